"""Measure the throughput on random problems of a shape of your choice."""

import argparse

import numpy as np

from .._call.coerce import to_host
from .._examples import gaussian
from .backends import add_backend_flag, backend, timed_solve, worst_gap
from .exit_codes import SOLVED, UNSOLVED


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a positive integer, but got {text!r}")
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
    add("--workers", type=positive, help="CPU threads (default: all usable cores)")
    add("--repeats", type=positive, default=3, help="timed runs; the best counts (default: 3)")
    add_backend_flag(parser)


def run(options: argparse.Namespace) -> int:
    rng, count = np.random.default_rng(0), options.batch

    def draw(*shape: int) -> np.ndarray:
        x = rng.standard_normal(shape) if options.real else gaussian(rng, *shape)
        single = np.float32 if options.real else np.complex64
        return x.astype(single) if options.precision == "single" else x

    A = draw(*([count] if options.own else []), options.rows, options.unknowns)
    with backend(options.backend) as move:
        problem = move({"A": A, "f": draw(count, options.rows)})
        times = []
        for _ in range(options.repeats + 1):
            result, seconds = timed_solve(problem, rtol=options.rtol, workers=options.workers)
            times.append(seconds)
        solved, best = int(to_host(result.success).sum()), min(times[1:])
        print(
            f"{count} problems of {options.rows} x {options.unknowns}, {A.dtype}, {options.backend}"
        )
        print(f"{count / best:,.1f} problems a second ({1e3 * best / count:.3g} ms each)")
        print(f"first call {times[0]:.2f} s, with any compiling; later calls {best:.3g} s")
        print(f"{solved} OPTIMAL, worst gap {worst_gap(result):.1e}, ", end="")
        print(f"{to_host(result.iterations).mean():.0f} pivots a problem")
    return SOLVED if solved == count else UNSOLVED
