"""Put NumPy data on the array library that a flag names, and time a solve there."""

import argparse
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._call.coerce import to_host
from .._core.optional import require
from .._result import Result
from .._solve import solve_quietly

BACKENDS = ("numpy", "jax", "cupy")

Problem = dict[str, Any]


def add_backend_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend", choices=BACKENDS, default="numpy", help="the array library (default: numpy)"
    )


def _mover(asarray: Callable[[Any], Any]) -> Callable[[Problem], Problem]:
    return lambda problem: {
        name: asarray(x) if isinstance(x, np.ndarray) and x.ndim else x
        for name, x in problem.items()
    }


@contextmanager
def backend(name: str) -> Iterator[Callable[[Problem], Problem]]:
    """Give a function that moves a problem's arrays to the library, keeping their precision."""
    if name == "numpy":
        yield _mover(np.asarray)
        return
    library = require(name, name, f"--backend {name}")
    if name == "jax":
        with library.enable_x64(True):
            yield _mover(library.numpy.asarray)
        return
    try:
        library.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise OSError(f"CuPy cannot find a GPU: {error}") from error
    yield _mover(library.asarray)


def timed_solve(problem: Problem, **options: Any) -> tuple[Result, float]:
    """The result and the seconds it took, with the device waited for."""
    start = time.perf_counter()
    result = solve_quietly(**problem, **options)
    to_host(result.status)
    return result, time.perf_counter() - start


def worst_gap(result: Result) -> float:
    error, lower = to_host(result.error), to_host(result.lower_bound)
    return float(np.max((error - lower) / np.where(error > 0, error, 1)))
