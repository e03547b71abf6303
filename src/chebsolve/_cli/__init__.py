"""The `chebsolve` command."""

import argparse
import sys
from collections.abc import Sequence

from .. import __version__
from . import bench, demo, solve
from .exit_codes import BAD_INPUT, INTERRUPTED


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        prog="chebsolve", description="Solve complex linear minimax problems with disc constraints."
    )
    parser.add_argument("--version", action="version", version=f"chebsolve {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name, command in (("demo", demo), ("solve", solve), ("bench", bench)):
        subparser = commands.add_parser(name, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    options = parser.parse_args(arguments)
    try:
        return options.run(options)
    except (ValueError, TypeError, OSError, MemoryError, ImportError) as error:
        print(f"chebsolve: {' '.join(str(error).split())}", file=sys.stderr)
        return BAD_INPUT
    except KeyboardInterrupt:
        print("chebsolve: interrupted", file=sys.stderr)
        return INTERRUPTED
