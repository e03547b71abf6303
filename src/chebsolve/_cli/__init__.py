"""The `chebsolve` command."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .. import __version__
from .exit_codes import BAD_INPUT, INTERRUPTED


def _say_interrupted() -> int:
    print("chebsolve: interrupted", file=sys.stderr, flush=True)
    return INTERRUPTED


@contextmanager
def leaving_on_interrupt() -> Iterator[None]:
    """For imports: a library that is interrupted while it loads reports some other fault."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = signal.signal(signal.SIGINT, lambda *_: os._exit(_say_interrupted()))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)


def _parser() -> argparse.ArgumentParser:
    with leaving_on_interrupt():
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
    try:
        options = _parser().parse_args(arguments)
        return options.run(options)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        print(f"chebsolve: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        return _say_interrupted()
