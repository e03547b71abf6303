"""The driver for eager libraries, which compute each operation when it is called.

It solves a batch one chunk at a time, and writes each answer into a solution that is allocated
once. CuPy, PyTorch and other array API libraries use `solve_on_device`. NumPy's driver, `numpy.py`,
uses the same `Assembly`, and adds processes and threads.
"""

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

# The fewest entries of a matrix for which BLAS may use several threads. On a smaller one they gain
# nothing, and on a busy machine they cost a great deal.
_THREADED_BLAS_FROM = 2**18

Span = tuple[int, int]
"""A range of consecutive lanes: the first, and the one after the last."""


def blas_threads(call: Call, cores: int) -> int:
    """Return how many threads BLAS may use: all `cores` for a large matrix, and otherwise one."""
    return cores if (call.kind.dual_size - call.kind.n) * call.kind.n >= _THREADED_BLAS_FROM else 1


def even_spans(count: int, most: int, threads: int = 1) -> list[Span]:
    """Cut `count` lanes into spans of nearly equal size, each of at most `most` lanes.

    If there are enough lanes, the number of spans is a multiple of `threads`.
    """
    chunks = chunk_count(count, most, threads)
    return [(count * k // chunks, count * (k + 1) // chunks) for k in range(chunks)]


class Assembly:
    """The solution of a call, which `solve` or `store` fills in one span of lanes at a time.

    If all lanes share A, and the simplex needs its factorisation, that is computed once for all
    chunks. `report`, if there is one, is given the number of lanes in each finished chunk.
    """

    def __init__(self, ctx: Context, call: Call, report: Report) -> None:
        self._ctx, self._call, self._report = ctx, call, report
        self.batch = Batch(ctx, call.operands, call.shape)
        self._factor = shared_factor(ctx, self.batch.operands) if self.batch.count > 1 else None
        self.solution = blank_solution(ctx, self.batch.count)
        self._in_chunks = ShrinkingChunks(self.batch.count)

    def solve(self, span: Span) -> None:
        """Solve the lanes of a span and store them, in smaller chunks if memory runs out."""
        self._in_chunks(self._solve_lanes, span)

    def _solve_lanes(self, start: int, end: int) -> None:
        # NumPy's error state belongs to a thread, and this may be running in a new one.
        with np.errstate(all="ignore"):
            chunk, tolerances = self.batch.span(start, end), self._call.tolerances
            part = solve_chunk(self._ctx, chunk, end - start, tolerances, self._factor)
        self.store((start, end), part)

    def store(self, span: Span, part: Solution) -> None:
        """Copy the solution of a span into the whole, skipping any field that is None."""
        for whole, piece in zip(self.solution, part, strict=True):
            if piece is not None:
                whole[slice(*span), ...] = piece
        if self._report is not None:
            self._report(span[1] - span[0])

    def finished(self) -> Solution:
        """Return the solution, with the batch axes of the call."""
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
    """Return the context in which to run a solve on the library and device of `home`.

    CuPy computes on the current device, whichever one holds the arrays, so that is set. PyTorch has
    CPU threads of its own, which are limited to `cores`.
    """
    if home.library is libraries.TORCH:
        from .torch.threads import thread_limit

        return thread_limit(cores)
    return home.device if home.library is libraries.CUPY else nullcontext()


def solve_on_device(home: Home, call: Call, cores: int, report: Report) -> Solution:
    """Solve a call on an eager library other than NumPy, in chunks sized to the free memory."""
    with _on_device(home, cores), blas_limit(blas_threads(call, cores)), np.errstate(all="ignore"):
        free, engine = home.library.gpu_memory(home.device, ()), _device_engine(home)
        check_memory(call, host_memory() if free is None else free)
        assembly = Assembly(Context(engine.xp, home.device, engine, call.kind), call, report)
        for span in even_spans(math.prod(call.shape), chunk_size(call, free)):
            assembly.solve(span)
        return assembly.finished()
