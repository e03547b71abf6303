"""Measure the throughput on random problems of a shape of your choice."""

import argparse
import json
import platform
import sys
from pathlib import Path
from typing import Any

import numpy as np

from .. import __version__
from .._call.limits import check_matrix_fits
from .._examples import gaussian
from .._libraries import to_host
from .._result import Result
from .._solve import first_method_name
from .backends import (
    SolveArguments,
    add_backend_flag,
    add_method_flag,
    describe_device,
    timed_solve,
    use_backend,
    worst_gap,
)
from .exit_codes import SOLVED, UNSOLVED

# The rounding errors that `_count_confirmed` allows, for data whose entries are of order 1.
_CHECK_ROUNDINGS = 200
_REPORT_TEMPLATE = """\
{problem[batch]} problems of {problem[rows]} x {problem[unknowns]}, {problem[dtype]}, {backend}
on {device}
with {listing}
{problems_a_second:,.1f} problems a second, by the {method} method
first call {first_call_seconds:.2f} s, with any compiling; later calls {seconds:.3g} s
{optimal} OPTIMAL, {confirmed} confirmed by NumPy, worst gap {worst_gap:.1e}, \
{iterations:.0f} iterations a problem"""


def positive(text: str) -> int:
    """Parse the value of a flag that must be a positive integer."""
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"Expected a positive integer, but got {text!r}.")
    return int(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--batch", type=positive, default=1024, help="problems (default: 1024)")
    add("-m", "--rows", type=positive, default=256, help="rows of A (default: 256)")
    add("-n", "--unknowns", type=positive, default=8, help="columns of A (default: 8)")
    add("--precision", choices=("double", "single"), default="double", help="(default: double)")
    add("--real", action="store_true", help="real data in place of complex")
    add("--own", action="store_true", help="an A for each problem in place of a shared one")
    add("--rtol", type=float, help="the relative gap to reach")
    add("--workers", type=int, help="CPU cores (default: -1, all that are usable)")
    add("--repeats", type=positive, default=3, help="timed runs; the best counts (default: 3)")
    add("--bound", type=float, metavar="D", help="bound the modulus of each unknown by D")
    add("--json", type=Path, metavar="FILE", help="write the figures here too")
    add_method_flag(parser)
    add_backend_flag(parser)


def _random_batch(options: argparse.Namespace) -> SolveArguments:
    """Draw the batch of Gaussian problems that the flags describe, with a fixed seed."""
    rng, count, m, n = np.random.default_rng(0), options.batch, options.rows, options.unknowns
    entries = count * m * (n if options.own else 1) + m * n
    check_matrix_fits(entries, 1, "this batch", "lower --batch, --rows or --unknowns", 6)

    def draw(*shape: int) -> np.ndarray:
        x = rng.standard_normal(shape) if options.real else gaussian(rng, *shape)
        single_dtype = np.float32 if options.real else np.complex64
        return x.astype(single_dtype) if options.precision == "single" else x

    return {"A": draw(*[count] * options.own, m, n), "f": draw(count, m), "d": options.bound}


def _count_confirmed(problem: SolveArguments, result: Result, rtol: float | None) -> int:
    """Count the OPTIMAL answers that pass an independent check by NumPy in double precision.

    With multipliers y for the rows of A and v for the bounds |z| <= d, an answer passes if z is
    feasible, if the multipliers are dual feasible (`A^H y + v = 0` and `sum|y| <= 1`), and if its
    error is within `rtol` of the lower bound `-Re(y^H f) - d sum|v|`, all to round-off.
    """
    A, f, z, dual = (
        to_host(x) + np.float64(0) for x in (problem["A"], problem["f"], result.z, result.dual)
    )
    eps, m = np.finfo(problem["A"].dtype).eps, f.shape[1]
    rtol = (1e-7 if eps < 1e-10 else 1e-3) if rtol is None else rtol
    y, v, radius = dual[:, :m], dual[:, m:], np.inf if problem["d"] is None else problem["d"]
    error = abs((A @ z[..., None])[..., 0] - f).max(axis=1)
    lower_bound = -np.vecdot(y, f).real - abs(v).sum(axis=1) * (problem["d"] or 0)
    dual_residual = abs((y.conj()[:, None] @ A)[:, 0] + v.conj()).max(axis=1)
    round_off = _CHECK_ROUNDINGS * eps * (1 + abs(z).sum(axis=1))
    is_dual_feasible = (dual_residual <= round_off) & (abs(y).sum(axis=1) <= 1 + round_off)
    is_confirmed = (
        is_dual_feasible
        & (error - lower_bound <= rtol * error + round_off)
        & (abs(z).max(axis=1) <= radius + round_off)
    )
    return int((is_confirmed & to_host(result.success)).sum())


def run(options: argparse.Namespace) -> int:
    """Time the solves, check the answers, print the report and return the exit code."""
    if options.json and not options.json.parent.is_dir():
        raise ValueError(f"The folder {options.json.parent} for --json does not exist.")
    problem, count, library = _random_batch(options), options.batch, options.backend
    settings = {name: getattr(options, name) for name in ("rtol", "method", "workers")}
    with use_backend(library) as to_backend:
        # The first call includes any compiling, so it is reported separately from the repeats.
        backend_problem, times = to_backend(problem), []
        for _ in range(options.repeats + 1):
            result, seconds = timed_solve(backend_problem, **settings)
            times.append(seconds)
        versions = {"chebsolve": __version__, "python": platform.python_version()}
        versions |= {name: sys.modules[name].__version__ for name in ("numpy", library)}
        problem_flags = {
            name: getattr(options, name) for name in ("batch", "rows", "unknowns", "own", "bound")
        }
        report: dict[str, Any] = {
            "backend": library,
            "device": describe_device(library),
            "versions": versions,
            "method": first_method_name(backend_problem, options.method),
            "problem": problem_flags | settings | {"dtype": str(problem["A"].dtype)},
            "first_call_seconds": times[0],
            "seconds": min(times[1:]),
            "problems_a_second": count / min(times[1:]),
            "optimal": int(to_host(result.success).sum()),
            "confirmed": _count_confirmed(problem, result, options.rtol),
            "worst_gap": worst_gap(result),
            "iterations": float(to_host(result.iterations).mean()),
        }
    print(_REPORT_TEMPLATE.format(**report, listing=", ".join(map(" ".join, versions.items()))))
    if options.json:
        options.json.write_text(json.dumps(report, indent=1) + "\n")
    return SOLVED if report["confirmed"] == count else UNSOLVED
