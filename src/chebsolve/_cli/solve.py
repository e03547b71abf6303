"""Solve the problems in a .npz or MATLAB .mat file."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from .._call.advice import remedies_for
from .._files.results import check_destination, write_result
from .._libraries import to_host
from .._result import Result, count_statuses, load, to_record
from .._status import Status
from .backends import add_backend_flag, add_method_flag, timed_solve, use_backend
from .constraints import gather_constraints, is_constraint_name
from .exit_codes import SOLVED, UNSOLVED
from .problem import ARRAY_ARGUMENTS, ProblemFile, read_problem

# The flags that are passed to `solve` unchanged, under the same names.
_SOLVE_OPTIONS = ("group", "real", "method", "rtol", "atol", "p", "max_iter", "workers")


def _parse_assignment(text: str) -> tuple[str, str]:
    """Parse a value of `--var`, NAME=VARIABLE, into the argument and the variable."""
    name, _, variable = text.partition("=")
    if not (name in ARRAY_ARGUMENTS or is_constraint_name(name)) or not variable:
        raise argparse.ArgumentTypeError(
            f"Expected NAME=VARIABLE, but got {text!r}. NAME must be one of "
            f"{', '.join(ARRAY_ARGUMENTS)}, or a constraint's argument such as linear_lb."
        )
    return name, variable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.epilog = "Exit codes: 0 all solved, 1 some unsolved, 2 bad input, 130 interrupted."
    add = parser.add_argument
    add("problem", type=Path, help="holds A and f, and perhaps weights, B, g, c, h and d")
    add(
        "-o", "--output", type=Path, required=True, metavar="RESULT", help="a .npz or .mat to write"
    )
    add_layout_flag = parser.add_mutually_exclusive_group().add_argument
    add_layout_flag(
        "--batch-last",
        action="store_const",
        const=True,
        help="problems, and a .mat result, are stacked on the last axis, as is usual in MATLAB",
    )
    add_layout_flag(
        "--batch-first",
        action="store_const",
        const=False,
        dest="batch_last",
        help="they are stacked on the first axis (the default)",
    )
    add(
        "--var",
        action="append",
        type=_parse_assignment,
        default=[],
        metavar="NAME=VARIABLE",
        help="take an argument from a variable of another name, as in f=b or A=problem.X",
    )
    add("--ignore", action="append", default=[], metavar="NAME", help="ignore this variable")
    add("--group", type=int, default=1, help="rows of A that count together, by their 2-norm")
    add("--real", action="store_true", help="keep z real")
    add("--rtol", type=float, help="the relative gap to reach")
    add("--atol", type=float, help="the absolute gap to reach")
    add("-p", "--p", type=int, help="solve the paper's discretised problem with p angles")
    add("--max-iter", type=int, help="the most pivots and interior steps for one problem")
    add("--warm-start", type=Path, metavar="EARLIER", help="a result file to start from")
    add("--workers", type=int, help="CPU cores (default: -1, all that are usable)")
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar (default: on a terminal, if tqdm is installed)",
    )
    add_method_flag(parser)
    add_backend_flag(parser)


def _print_summary(problem_file: ProblemFile, result: Result, seconds: float) -> None:
    """Print the variables that were read, and the number of problems with each status.

    Notes point out ignored variables that look like options or bounds, and any rank below n.
    """
    used, ignored = ", ".join(problem_file.used_names), ", ".join(problem_file.ignored_names)
    print(f"read {used}; ignored {ignored}" if ignored else f"read {used}")
    for name in problem_file.ignored_names:
        if (name := name.rpartition(".")[2]) in _SOLVE_OPTIONS:
            print(f"Note: {name} is not read from the file; use --{name.replace('_', '-')}.")
        elif name in ("lb", "ub"):
            print(f"Note: {name} is not read. To bound z by it, use --var linear_{name}={name}.")
    status, error = to_host(result.status), to_host(result.error)
    m, n = result._m, result.z.shape[-1]
    print(f"{status.size} problem{'s' * (status.size != 1)} of {m} x {n} in {seconds:.2f} s")
    for outcome, count in count_statuses(status).items():
        if outcome == Status.OPTIMAL:
            low, high = np.min(error[status == outcome]), np.max(error[status == outcome])
            remark = f"error {low:.7g}" + (f" to {high:.7g}" if high > low else "")
        else:
            remark = remedies_for(problem_file.call)[outcome]
        print(f"{count:>8} {outcome.name}: {remark}")
    rank = to_host(result.rank)[status != Status.INVALID_INPUT]
    if (rank < n).any():
        print(f"{(rank < n).sum():>8} of rank below {n}: only {rank.min()} columns are independent")


def run(options: argparse.Namespace) -> int:
    """Read and solve the problems, write the result file, and return the exit code."""
    overrides = dict(options.var)
    problem_file = read_problem(options.problem, options.batch_last, options.ignore, overrides)
    inputs = [x for x in (options.problem, options.warm_start) if x]
    check_destination(options.output, inputs, problem_file.dual_bytes)
    settings = {name: getattr(options, name) for name in _SOLVE_OPTIONS}
    settings["warm_start"] = options.warm_start and load(options.warm_start)
    settings["progress"] = options.progress
    if options.progress is None:
        settings["progress"] = sys.stderr.isatty() and find_spec("tqdm") is not None
    with use_backend(options.backend) as to_backend:
        arguments = gather_constraints(to_backend(problem_file.arguments))
        result, seconds = timed_solve(arguments, **settings)
        write_result(options.output, to_record(result), bool(options.batch_last))
        _print_summary(problem_file, result, seconds)
        print(f"wrote {options.output}")
        return SOLVED if to_host(result.success).all() else UNSOLVED
