"""Move NumPy data to the array library that `--backend` names, and time a solve there.

All three subcommands use these helpers.
"""

import argparse
import platform
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_args

import numpy as np

from .._call.options import Method
from .._core.optional import import_optional
from .._drivers.cores import usable_cores
from .._libraries import to_host
from .._result import Result
from .._solve import solve_quietly
from . import exit_on_interrupt

BACKENDS = ("numpy", "jax", "cupy", "torch")

SolveArguments = dict[str, Any]  # keyword arguments of `solve`


def add_backend_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--backend", choices=BACKENDS, default="numpy", help="the array library (default: numpy)"
    )


def add_method_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--method", choices=get_args(Method), default="auto", help="(default: auto)"
    )


def _make_converter(asarray: Callable[[Any], Any]) -> Callable[[SolveArguments], SolveArguments]:
    """Return a function that applies `asarray` to a problem's NumPy arrays, except scalars."""
    return lambda problem: {
        name: asarray(x) if isinstance(x, np.ndarray) and x.ndim else x
        for name, x in problem.items()
    }


@contextmanager
def use_backend(name: str) -> Iterator[Callable[[SolveArguments], SolveArguments]]:
    """Load an array library, and yield a function that moves a problem's arrays to it.

    The arrays keep their precision, so JAX has double precision enabled inside the context. PyTorch
    uses a GPU if it has one. For CuPy, `OSError` is raised unless it can run a kernel on a GPU.
    """
    if name == "numpy":
        yield _make_converter(np.asarray)
        return
    with exit_on_interrupt():
        library = import_optional(name, name, f"--backend {name}")
    if name == "jax":
        with library.enable_x64(True):
            yield _make_converter(library.numpy.asarray)
        return
    if name == "torch":
        device = "cuda" if library.cuda.is_available() else "cpu"
        yield _make_converter(lambda x: library.asarray(np.array(x), device=device))
        return
    try:
        library.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise OSError(f"CuPy cannot find a GPU ({error}).") from error
    try:
        library.ones(2).sum().get()
    except Exception as error:  # it fails in many ways where CUDA's libraries are missing
        raise OSError(
            f"CuPy finds a GPU but cannot run a kernel on it ({error}). Install chebsolve's "
            "'cupy' extra, or 'cupy-cuda13' for CUDA 13, which bring CUDA's libraries."
        ) from error
    yield _make_converter(library.asarray)


def describe_device(name: str) -> str:
    """Describe the CPU or GPU on which `use_backend` puts the arrays of an imported library."""
    library = sys.modules[name]
    if name == "cupy":
        runtime = library.cuda.runtime
        model = runtime.getDeviceProperties(runtime.getDevice())["name"].decode()
        return f"{model}, CUDA {runtime.runtimeGetVersion()}, driver {runtime.driverGetVersion()}"
    if name == "jax" and library.default_backend() != "cpu":
        return str(library.devices()[0].device_kind)
    if name == "torch" and library.cuda.is_available():
        return str(library.cuda.get_device_name())
    cpuinfo = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", cpuinfo.read_text() if cpuinfo.exists() else "")
    return f"CPU, {models[0] if models else platform.machine()}, {usable_cores()} usable cores"


def timed_solve(arguments: SolveArguments, **options: Any) -> tuple[Result, float]:
    """Solve without warnings, wait for the device, and return the result and the seconds taken."""
    start = time.perf_counter()
    result = solve_quietly(**arguments, **options)
    to_host(result.status)
    return result, time.perf_counter() - start


def worst_gap(result: Result) -> float:
    """Return the batch's largest duality gap, relative to the error wherever that is not 0."""
    error, lower = to_host(result.error), to_host(result.lower_bound)
    return float(np.max((error - lower) / np.where(error > 0, error, 1)))
