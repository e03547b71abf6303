"""The driver for libraries that compute at once: cut the batch into chunks and solve each."""

import math
import sys
import threading
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from .. import _libraries as libraries
from .._call.limits import check_memory, chunk_count, gpu_chunk, problem_bytes
from .._call.progress import Report
from .._core.context import Context, Engine
from .._core.memory import host_memory
from .._core.operands import Batch, Call, in_batch_shape
from .._libraries import Home
from .._solver.attempts import shared_factor, solve_chunk
from .._solver.solution import Solution, blank_solution
from . import lapack
from .chunks import ShrinkingChunks
from .device import DeviceEngine
from .host import NUMPY, HostEngine, keep_freed_memory
from .threads import blas_limit, for_each

_HOST_BUDGET = 384 << 20  # for all threads together
_CHUNK_BYTES = 96 << 20  # for a thread that runs alone
# Threads take turns at the interpreter lock between array operations, and each handover costs
# as much as a small operation. They gain only on large chunks, and only while they are few.
_BYTES_A_THREAD, _MOST_THREADS = 128 << 20, 4
# On a smaller matrix BLAS's threads gain nothing, and on a busy machine they cost a great deal.
_THREADED_BLAS_FROM = 2**18


def _device_memory(home: Home) -> float | None:
    """The free bytes on a GPU; None for arrays in host memory."""
    if home.library is libraries.CUPY:
        from . import cupy

        return cupy.free_bytes(home.device)
    if home.library is libraries.TORCH and home.device.type == "cuda":
        from .torch import engine

        return engine.free_bytes(home.device)
    return None


def _device_engine(home: Home) -> DeviceEngine:
    if home.library is libraries.CUPY:
        from .cupy import CUPY, CupyEngine

        return CupyEngine(CUPY)
    if home.library is libraries.TORCH:
        from .torch.engine import TORCH, TorchEngine

        return TorchEngine(TORCH)
    return DeviceEngine(home.xp)


def _useful_threads(call: Call, workers: int) -> int:
    count = math.prod(call.shape)
    if not getattr(sys, "_is_gil_enabled", lambda: True)():
        return max(1, min(workers, count // 32))
    worth = count * problem_bytes(call) // _BYTES_A_THREAD
    return max(1, min(workers, count, worth, _MOST_THREADS))


def _spans(count: int, most: int, threads: int) -> list[tuple[int, int]]:
    """Chunks of nearly equal size."""
    chunks = chunk_count(count, most, threads)
    return [(count * k // chunks, count * (k + 1) // chunks) for k in range(chunks)]


def _on_device(home: Home) -> AbstractContextManager[Any]:
    """CuPy computes on the current device, whichever one holds the arrays."""
    return home.device if home.library is libraries.CUPY else nullcontext()


def solve_eagerly(home: Home, call: Call, workers: int, report: Report) -> Solution:
    count, stop = math.prod(call.shape), threading.Event()
    with _on_device(home):
        on_device = _device_memory(home)
    check_memory(call, host_memory() if on_device is None else on_device)
    engine: Engine
    if home.library is libraries.NUMPY:
        keep_freed_memory()
        threads = _useful_threads(call, workers)
        if call.kind.interior and call.kind.basis_size > lapack.FROM_ORDER:
            lapack.scipy_lapack()  # it brings a BLAS of its own, whose threads must be limited too
        xp, engine = NUMPY, HostEngine(stop, threaded=threads > 1)
    else:
        threads, engine = 1, _device_engine(home)
        xp = engine.xp
    most = (_CHUNK_BYTES if threads == 1 else _HOST_BUDGET // threads) // problem_bytes(call)
    if on_device is not None:
        most = gpu_chunk(call, on_device)

    large = (call.kind.dual_size - call.kind.n) * call.kind.n >= _THREADED_BLAS_FROM
    blas_threads = workers // threads if large else 1

    with _on_device(home), blas_limit(blas_threads), np.errstate(all="ignore"):
        ctx = Context(xp, home.device, engine, call.kind)
        if count == 0:
            return in_batch_shape(home.xp, blank_solution(ctx, 0), call.shape)
        batch = Batch(ctx, call.operands, call.shape)
        factor = shared_factor(ctx, batch.operands)
        solution = blank_solution(ctx, count)

        def solve_lanes(start: int, end: int) -> None:
            with np.errstate(all="ignore"):  # each thread has its own
                chunk = batch.chunk(ctx.arange(end - start) + start)
                part = solve_chunk(ctx, chunk, end - start, call.tolerances, factor)
            for whole, piece in zip(solution, part, strict=True):
                whole[start:end, ...] = piece
            if report is not None:
                report(end - start)

        solve_span = ShrinkingChunks(solve_lanes, count)
        for_each(solve_span, _spans(count, most, threads), threads, stop)
    return in_batch_shape(home.xp, solution, call.shape)
