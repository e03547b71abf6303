"""The `chebsolve` command, which parses its arguments and runs one subcommand.

Each of `demo.py`, `solve.py` and `bench.py` is a subcommand. Its module docstring is its help text,
`add_arguments` declares its flags, and `run` carries it out and returns the exit code.
"""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .. import __version__
from .exit_codes import BAD_INPUT, INTERRUPTED


def _report_interrupt() -> int:
    """Report an interruption on standard error, and return its exit code."""
    print("chebsolve: interrupted", file=sys.stderr, flush=True)
    return INTERRUPTED


@contextmanager
def exit_on_interrupt() -> Iterator[None]:
    """Make Ctrl-C exit the process at once, instead of raising `KeyboardInterrupt`.

    This is for imports, because a library that is interrupted while it loads reports an unrelated
    error. It does nothing outside the main thread, which alone may set a signal handler.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    previous_handler = signal.signal(signal.SIGINT, lambda *_: os._exit(_report_interrupt()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, previous_handler)


def _build_parser() -> argparse.ArgumentParser:
    """Import the subcommands, which loads NumPy, and build the argument parser."""
    with exit_on_interrupt():
        from . import bench, demo, solve

    parser = argparse.ArgumentParser(
        prog="chebsolve", description="Solve complex linear minimax problems with disc constraints."
    )
    parser.add_argument("--version", action="version", version=f"chebsolve {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in (("demo", demo), ("solve", solve), ("bench", bench)):
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit code. Bad input is reported as one line of text."""
    try:
        options = _build_parser().parse_args(arguments)
        return options.run(options)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        print(f"chebsolve: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return _report_interrupt()
