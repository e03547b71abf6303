"""The exit codes of the `chebsolve` command."""

SOLVED = 0  # every problem is OPTIMAL
UNSOLVED = 1  # some problem is not, or a check of the demo or the benchmark failed
BAD_INPUT = 2  # the code that argparse also uses for bad flags
INTERRUPTED = 130  # the shell's convention for Ctrl-C: 128 + SIGINT
