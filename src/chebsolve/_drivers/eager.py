"""The driver for eager libraries, which compute each operation when it is called.

It solves a batch one chunk at a time, and writes each answer into a solution that is allocated
once. CuPy, PyTorch and other array API libraries use `solve_on_device`. NumPy's driver, `numpy.py`,
uses the same `SolutionAssembler`, and adds processes and threads.
"""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .. import _libraries as libraries
from .._call.limits import check_memory, chunk_count, chunk_size
from .._call.progress import ProgressCallback
from .._core.context import Context
from .._core.memory import host_memory
from .._core.operands import Batch, Call, reshape_to_batch
from .._libraries import Placement
from .._solver.chunk import solve_chunk
from .._solver.solution import Solution, blank_solution
from .._solver.task import shared_factor
from .chunks import ShrinkingChunks
from .device import DeviceEngine
from .threads import blas_limit

# The fewest entries of a matrix for which BLAS may use several threads. On a smaller one they gain
# nothing, and on a busy machine they cost a great deal.
_MIN_THREADED_BLAS_SIZE = 2**18

LaneSpan = tuple[int, int]
"""A range of consecutive lanes: the first, and the one after the last."""


def blas_threads(call: Call, cores: int) -> int:
    """Return how many threads BLAS may use: all `cores` for a large matrix, and otherwise one."""
    matrix_entries = (call.kind.dual_size - call.kind.n) * call.kind.n
    return cores if matrix_entries >= _MIN_THREADED_BLAS_SIZE else 1


def even_spans(count: int, max_lanes: int, threads: int = 1) -> list[LaneSpan]:
    """Cut `count` lanes into spans of nearly equal size, each of at most `max_lanes` lanes.

    If there are enough lanes, the number of spans is a multiple of `threads`.
    """
    chunks = chunk_count(count, max_lanes, threads)
    return [(count * k // chunks, count * (k + 1) // chunks) for k in range(chunks)]


class SolutionAssembler:
    """The solution of a call, which `solve` or `store` fills in one span of lanes at a time.

    If all lanes share A, and the simplex needs its factorisation, that is computed once for all
    chunks. `report`, if there is one, is given the number of lanes in each finished chunk.
    """

    def __init__(self, ctx: Context, call: Call, report: ProgressCallback) -> None:
        self._ctx, self._call, self._report = ctx, call, report
        self.batch = Batch(ctx, call.operands, call.shape)
        self._factor = shared_factor(ctx, self.batch.operands) if self.batch.count > 1 else None
        self.solution = blank_solution(ctx, self.batch.count)
        self._shrinking_chunks = ShrinkingChunks(self.batch.count)

    def solve(self, span: LaneSpan) -> None:
        """Solve the lanes of a span and store them, in smaller chunks if memory runs out."""
        self._shrinking_chunks(self._solve_lanes, span)

    def _solve_lanes(self, start: int, end: int) -> None:
        # NumPy's error state belongs to a thread, and this may be running in a new one.
        with np.errstate(all="ignore"):
            chunk, tolerances = self.batch.take_span(start, end), self._call.tolerances
            chunk_solution = solve_chunk(self._ctx, chunk, end - start, tolerances, self._factor)
        self.store((start, end), chunk_solution)

    def store(self, span: LaneSpan, chunk_solution: Solution) -> None:
        """Copy the solution of a span into the whole, skipping any field that is None."""
        for destination, values in zip(self.solution, chunk_solution, strict=True):
            if values is not None:
                destination[slice(*span), ...] = values
        if self._report is not None:
            self._report(span[1] - span[0])

    def final_solution(self) -> Solution:
        """Return the solution, with the batch axes of the call."""
        return reshape_to_batch(self._ctx.xp, self.solution, self._call.shape)


def _device_engine(placement: Placement) -> DeviceEngine:
    if placement.library is libraries.CUPY:
        from .cupy import CUPY, CupyEngine

        return CupyEngine(CUPY, on_gpu=True)
    if placement.library is libraries.TORCH:
        from .torch.engine import TORCH, TorchEngine

        return TorchEngine(TORCH, on_gpu=placement.device.type != "cpu")
    return DeviceEngine(placement.xp)


def _device_context(placement: Placement, cores: int) -> AbstractContextManager[Any]:
    """Return the context in which to run a solve on the library and device of `placement`.

    CuPy computes on the current device, whichever one holds the arrays, so that is set. PyTorch has
    CPU threads of its own, which are limited to `cores`.
    """
    if placement.library is libraries.TORCH:
        from .torch.threads import thread_limit

        return thread_limit(cores)
    return placement.device if placement.library is libraries.CUPY else nullcontext()


def solve_on_device(
    placement: Placement, call: Call, cores: int, report: ProgressCallback
) -> Solution:
    """Solve a call on an eager library other than NumPy, in chunks sized to the free memory."""
    with (
        _device_context(placement, cores),
        blas_limit(blas_threads(call, cores)),
        np.errstate(all="ignore"),
    ):
        free_bytes = placement.library.gpu_memory(placement.device, ())
        engine = _device_engine(placement)
        check_memory(call, host_memory() if free_bytes is None else free_bytes)
        ctx = Context(engine.xp, placement.device, engine, call.kind)
        assembler = SolutionAssembler(ctx, call, report)
        for span in even_spans(math.prod(call.shape), chunk_size(call, free_bytes)):
            assembler.solve(span)
        return assembler.final_solution()
