"""What a solve asks of a GPU, counted without one. Nothing here is a time on a GPU.

`nox -s cupy` runs `launches`, and `nox -s a100` runs `a100`.
"""

import sys
import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from report import header, row
from workloads import random_batch, workload

import chebsolve

sys.path += [str(Path(__file__).parents[1] / folder) for folder in ("tests", "tests/gpu")]

_OPERATIONS_A_SECOND = {True: 9.7e12, False: 19.5e12}  # an A100's peak, in double and in single
_LAUNCH_SECONDS = 5e-6  # assumed
_LANES = 4096


def launches() -> None:
    import simulated_cuda  # isort: skip
    import cupy

    header("whole solve", "auto", "simplex", "host reads, auto", "new kernels, auto")
    calls = (((16, 256, 8), {}), ((16, 256, 8), {"d": 0.05}), ((2, 256, 32), {}))

    def counted(method: str, shape: tuple[int, int, int], discs: dict[str, float]) -> Any:
        problem = {k: cupy.asarray(x) for k, x in random_batch(*shape).items()}
        before, kernels = simulated_cuda.counts(), len(simulated_cuda.compiled_sources)
        result = chebsolve.solve(**problem, **discs, method=method)
        made = simulated_cuda.counts() - before, len(simulated_cuda.compiled_sources) - kernels
        assert result.success.all()
        return made

    auto, simplex = ([counted(x, *call) for call in calls] for x in ("auto", "simplex"))
    for (shape, discs), (made, kernels), (other, _) in zip(calls, auto, simplex, strict=True):
        name = "{} problems of {} x {}".format(*shape) + ", with `d=0.05`" * bool(discs)
        row(name, f"{made.total():,}", f"{other.total():,}", made["downloads"], kernels)


def _watching(record: Any) -> ExitStack:
    """Call `record(function, ctx, arguments)` for each kind of iteration."""
    from chebsolve._solver.interior import path
    from chebsolve._solver.simplex import rounds, run

    def watched(function: Any, ctx: Any, *arguments: Any) -> Any:
        record(function, ctx, arguments)
        return function(ctx, *arguments)

    stack = ExitStack()
    for module, name in (
        (rounds, "pivot"),
        (run, "newton_step"),
        (run, "review"),
        (path, "step"),
    ):
        stack.enter_context(
            mock.patch.object(module, name, partial(watched, getattr(module, name)))
        )
    return stack


def _estimate(name: str, method: str) -> tuple[float, ...]:
    """A problem's bytes, operations and seconds in a large batch, and a call's launches."""
    import a100
    import jax

    from chebsolve._drivers.jax.engine import context_for
    from chebsolve._solver.interior import path
    from chebsolve._solver.interior.step import step

    def lanes_of(arguments: Any) -> int:
        return max(x.shape[0] for x in jax.tree.leaves(arguments[-1]))

    taken, examples = Counter(), {}

    def count(function: Any, ctx: Any, arguments: Any) -> None:
        taken[function, ctx.kind.double] += lanes_of(arguments) / 128

    def keep(function: Any, ctx: Any, arguments: Any) -> None:
        fixed = arguments[:-2] if function is step else ()
        shapes = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), arguments[len(fixed) :]
        )
        examples.setdefault((function, ctx.kind.double), (ctx.kind, fixed, shapes))

    # NumPy counts the iterations, so it must do without the working set, as JAX does.
    with _watching(count), mock.patch.object(path, "working_set_saves_time", return_value=False):
        chebsolve.solve(**workload(name, 128), method=method, workers=1)
    with _watching(keep), a100.as_if_on_a_gpu():
        jax.eval_shape(partial(chebsolve.solve, method=method), **workload(name, _LANES))
    totals = np.zeros(4)
    for (function, double), times in taken.items():
        kind, fixed, shapes = examples[function, double]

        def once(
            *arguments: Any, function: Any = function, kind: Any = kind, fixed: Any = fixed
        ) -> Any:
            with jax.default_matmul_precision("highest"):
                return function(context_for(kind), *fixed, *arguments)

        program = a100.compiled(once, *shapes)
        moved, done = (x / lanes_of(shapes) for x in a100.bytes_and_operations(program))
        seconds = max(moved / a100.BYTES_A_SECOND, done / _OPERATIONS_A_SECOND[double])
        totals += times * np.array([moved, done, seconds, a100.kernels_of(program)])
    return tuple(totals)


def a100() -> None:
    import jax

    jax.config.update("jax_enable_x64", True)
    columns = ("MB a problem", "million operations", "problems a second", "launches", "pays from")
    header("workload", "method", *columns)
    for name in ("medium", "large", "discs"):
        problem, times = workload(name), []
        for _ in range(3):
            start = time.perf_counter()
            count = chebsolve.solve(**problem, workers=1).error.size
            times.append((time.perf_counter() - start) / count)
        for method in ("simplex", "interior"):
            moved, done, seconds, kernels = _estimate(name, method)
            batch = kernels * _LAUNCH_SECONDS / (min(times) - seconds)
            rounded = (f"{float(f'{x:.2g}'):,.0f}" for x in (1 / seconds, kernels, batch))
            row(name, method, f"{moved / 1e6:.1f}", f"{done / 1e6:.1f}", *rounded)


if __name__ == "__main__":
    {"launches": launches, "a100": a100}[sys.argv[1]]()
