"""What the command's exit code means."""

SOLVED = 0
UNSOLVED = 1
BAD_INPUT = 2  # as argparse uses for bad flags
INTERRUPTED = 130
