"""For libraries that compute at once: solve a batch a chunk at a time. NumPy adds its own cores."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .. import _libraries as libraries
from .._call.limits import check_memory, chunk_count, chunk_size
from .._call.progress import Report
from .._core.context import Context
from .._core.memory import host_memory
from .._core.operands import Batch, Call, in_batch_shape
from .._libraries import Home
from .._solver.chunk import solve_chunk
from .._solver.solution import Solution, blank_solution
from .._solver.task import shared_factor
from .chunks import ShrinkingChunks
from .device import DeviceEngine
from .threads import blas_limit

# On a smaller matrix BLAS's threads gain nothing, and on a busy machine they cost a great deal.
_THREADED_BLAS_FROM = 2**18

Span = tuple[int, int]


def blas_threads(call: Call, cores: int) -> int:
    return cores if (call.kind.dual_size - call.kind.n) * call.kind.n >= _THREADED_BLAS_FROM else 1


def even_spans(count: int, most: int, threads: int = 1) -> list[Span]:
    """Chunks of nearly equal size."""
    chunks = chunk_count(count, most, threads)
    return [(count * k // chunks, count * (k + 1) // chunks) for k in range(chunks)]


class Assembly:
    """A call's solution, filled in by `solve` or `store` a span of lanes at a time."""

    def __init__(self, ctx: Context, call: Call, report: Report) -> None:
        self._ctx, self._call, self._report = ctx, call, report
        self.batch = Batch(ctx, call.operands, call.shape)
        self._factor = shared_factor(ctx, self.batch.operands) if self.batch.count > 1 else None
        self.solution = blank_solution(ctx, self.batch.count)
        self._in_chunks = ShrinkingChunks(self.batch.count)

    def solve(self, span: Span) -> None:
        self._in_chunks(self._solve_lanes, span)

    def _solve_lanes(self, start: int, end: int) -> None:
        with np.errstate(all="ignore"):  # each thread has its own
            chunk, tolerances = self.batch.span(start, end), self._call.tolerances
            part = solve_chunk(self._ctx, chunk, end - start, tolerances, self._factor)
        self.store((start, end), part)

    def store(self, span: Span, part: Solution) -> None:
        for whole, piece in zip(self.solution, part, strict=True):
            if piece is not None:
                whole[slice(*span), ...] = piece
        if self._report is not None:
            self._report(span[1] - span[0])

    def finished(self) -> Solution:
        return in_batch_shape(self._ctx.xp, self.solution, self._call.shape)


def _device_engine(home: Home) -> DeviceEngine:
    if home.library is libraries.CUPY:
        from .cupy import CUPY, CupyEngine

        return CupyEngine(CUPY, on_gpu=True)
    if home.library is libraries.TORCH:
        from .torch.engine import TORCH, TorchEngine

        return TorchEngine(TORCH, on_gpu=home.device.type != "cpu")
    return DeviceEngine(home.xp)


def _on_device(home: Home, cores: int) -> AbstractContextManager[Any]:
    """CuPy computes on the current device, whichever one holds the arrays. PyTorch's CPU has
    threads of its own.
    """
    if home.library is libraries.TORCH:
        from .torch.threads import thread_limit

        return thread_limit(cores)
    return home.device if home.library is libraries.CUPY else nullcontext()


def solve_on_device(home: Home, call: Call, cores: int, report: Report) -> Solution:
    with _on_device(home, cores), blas_limit(blas_threads(call, cores)), np.errstate(all="ignore"):
        free, engine = home.library.gpu_memory(home.device, ()), _device_engine(home)
        check_memory(call, host_memory() if free is None else free)
        assembly = Assembly(Context(engine.xp, home.device, engine, call.kind), call, report)
        for span in even_spans(math.prod(call.shape), chunk_size(call, free)):
            assembly.solve(span)
        return assembly.finished()
