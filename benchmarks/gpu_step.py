"""One step of on_gpu.py: find a library's device, or time one batch on it.

The arguments are the request, as JSON, and the file for the answer. Each step has a new process, so
its first call includes all compiling, and the device's peak memory is its own.
"""

import json
import math
import os
import shutil
import sys
import time
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from backends import is_on_gpu
from gpu_plan import SHAPES, Benchmark
from judge import FIELDS, check_optimal, on_host

from chebsolve._cli.backends import describe_device, timed_solve, use_backend
from chebsolve._core.arrays import is_out_of_memory
from chebsolve._examples import gaussian
from chebsolve._solve import first_method_name

_JUDGED = 16  # answers of each batch, spread evenly over it
_TIMING_SECONDS, _MOST_REPEATS = 1.0, 5


def _without_a_gpu(library: str) -> str | None:
    """Say why the library cannot use a GPU, or return None if it can."""
    module = import_module(library)
    if library == "jax":
        return "JAX finds only a CPU" if module.default_backend() == "cpu" else None
    if library == "torch":
        return None if module.cuda.is_available() else "PyTorch finds no CUDA device"
    try:
        module.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        return f"CuPy finds no CUDA device ({error})"
    return None


def probe(library: str, rehearsal: bool) -> dict[str, Any]:
    """Return the library's device and version, once a sum has been computed there."""
    if not rehearsal and (reason := _without_a_gpu(library)):
        return {"skipped": reason}
    with use_backend(library) as move:
        x = move({"x": np.ones(2)})["x"]
        assert float(x.sum()) == 2
        assert rehearsal or is_on_gpu(x), "the library's arrays are not on its GPU"
        return {"device": describe_device(library), "version": sys.modules[library].__version__}


def _problem(benchmark: Benchmark, move: Any) -> dict[str, Any]:
    """Draw complex Gaussian problems that share A. Each f is the sum of two rows of small tables,
    so that a million distinct ones are made on the device and never pass through the host.
    """
    rng, (m, n), count = np.random.default_rng(0), SHAPES[benchmark.workload], benchmark.batch
    dtype, side = (
        {"double": complex, "single": np.complex64}[benchmark.precision],
        math.isqrt(count),
    )
    side = next(k for k in range(side, 0, -1) if count % k == 0)
    shapes = {"A": (m, n), "first": (count // side, 1, m), "second": (side, m)}
    drawn = move({name: gaussian(rng, *shape).astype(dtype) for name, shape in shapes.items()})
    f = (drawn["first"] * 0.5**0.5 + drawn["second"] * 0.5**0.5).reshape(count, m)
    return {"A": drawn["A"], "f": f} | ({"d": 0.05} if benchmark.workload == "discs" else {})


def _peak_device_bytes(library: str) -> int | None:
    """Return the most memory that the process has used on its GPU, with its inputs and results."""
    module = sys.modules[library]
    if library == "cupy":  # its pool keeps every block, so this includes some that were idle
        return module.get_default_memory_pool().total_bytes()
    if library == "jax":
        return (module.devices()[0].memory_stats() or {}).get("peak_bytes_in_use")
    if library == "torch" and module.cuda.is_available():
        return module.cuda.max_memory_allocated()
    return None


def _judge_a_sample(problem: dict[str, Any], result: Any) -> None:
    """Raise an AssertionError unless some answers are proven by the data, as NumPy reads them."""
    lanes = np.linspace(0, len(result) - 1, _JUDGED).astype(int).tolist()

    def sample(x: Any) -> Any:
        return np.stack([on_host(x[k]) for k in lanes])

    answers = SimpleNamespace(**{name: sample(getattr(result, name)) for name in FIELDS})
    check_optimal(problem | {"A": on_host(problem["A"]), "f": sample(problem["f"])}, answers)


def time_chebsolve(benchmark: Benchmark, rehearsal: bool) -> dict[str, Any]:
    library, options = benchmark.library, {"method": benchmark.method, "workers": 1}
    with use_backend(library) as move:
        problem = _problem(benchmark, move)
        on_host(problem["f"][-1])  # this waits until the data are ready
        result, first_call = timed_solve(problem, **options)
        if library != "numpy" and not rehearsal:
            assert all(map(is_on_gpu, (problem["f"], result.z))), "the arrays are not on the GPU"
        unsolved = int(np.count_nonzero(on_host(result.status)))
        assert not unsolved, f"{unsolved:,} problems did not end OPTIMAL"
        _judge_a_sample(problem, result)
        del result
        times, start = [], time.perf_counter()
        while len(times) < _MOST_REPEATS and time.perf_counter() - start < _TIMING_SECONDS:
            times.append(timed_solve(problem, **options)[1])
        return {
            "method_used": first_method_name(problem, benchmark.method),
            "problems_a_second": benchmark.batch / min(times),
            "first_call_seconds": first_call,
            "peak_device_bytes": _peak_device_bytes(library),
        }


def time_peers(benchmark: Benchmark) -> dict[str, Any]:
    from measure import compare
    from peers import PEERS, is_installed

    names = list(filter(is_installed, PEERS))
    if not names:
        return {"skipped": f"none of {', '.join(PEERS)} is installed"}
    figures = compare(_problem(benchmark, dict), ["numpy"], names, rounds=1)
    return {"peers": {name: figures[name]["rate"] for name in names}}


def answer(request: dict[str, Any]) -> dict[str, Any]:
    rehearsal, library = request["rehearsal"], request.get("probe")
    library = library or request["benchmark"]["library"]
    if rehearsal and library == "cupy":
        if not shutil.which("g++"):
            return {"skipped": "the simulated CUDA runtime needs g++"}
        import_module("simulated_cuda")
    if "probe" in request:
        return probe(library, rehearsal)
    benchmark = Benchmark(**request["benchmark"])
    if library in ("numpy", "peers") and hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    try:
        return time_peers(benchmark) if library == "peers" else time_chebsolve(benchmark, rehearsal)
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        return {"skipped": f"the batch does not fit in memory ({str(error)[:200]})"}


if __name__ == "__main__":
    unfinished = Path(sys.argv[2]).with_suffix(".unfinished")
    unfinished.write_text(json.dumps(answer(json.loads(sys.argv[1]))), "utf-8")
    unfinished.replace(sys.argv[2])
