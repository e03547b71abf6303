"""The driver for NumPy, which decides how to share a batch among the CPU's cores.

The chunks are solved in the calling thread, in helper processes (`processes.py`), in threads
(`threads.py`), or through a map that the caller passes as `workers`. The engine of each chunk is
that of `host.py` or of `narrow.py`.
"""

import math
import sys
import threading
from typing import Any, NamedTuple

import numpy as np

from .._call.limits import CHUNK_BYTES, check_memory, problem_bytes
from .._call.options import ALL_CORES, Map
from .._call.progress import Report
from .._core.context import Context, Kind
from .._core.memory import host_memory
from .._core.operands import Call, Operands, Tolerances
from .._solver.chunk import solve_chunk
from .._solver.solution import Solution
from .._solver.task import shared_factor
from . import lapack
from .cores import usable_cores, visible_cores
from .eager import Assembly, Span, blas_threads, even_spans
from .host import HostEngine, keep_freed_memory
from .narrow import NarrowEngine, is_narrow
from .processes import Job, may_start_processes, repay, share_out
from .threads import blas_limit, for_each

# A problem's working memory is a fair measure of its time, at about this rate.
_BYTES_A_SECOND = 600 << 20
# The seconds of work for which it is worth starting helper processes.
_START_SECONDS = 0.5
# In a smaller chunk than this, the slowest problems take too large a share of the time.
_LEAST_CHUNK_BYTES = 12 << 20
# The memory that is allowed for each helper process, beside that of one problem on its own.
_PROCESS_BYTES = 3 * CHUNK_BYTES
# Threads take turns at the interpreter lock between array operations, and each handover costs as
# much as a small operation. So they gain only on large chunks, and only while they are few.
_BYTES_A_THREAD, _MOST_THREADS = 128 << 20, 4


class _Task(NamedTuple):
    """A chunk of `lanes` problems, with all that another process needs to solve it."""

    chunk: Operands
    lanes: int
    kind: Kind
    tolerances: Tolerances


class _Packed(NamedTuple):
    """A solution in a compact form for sending between processes: nearly all multipliers are 0."""

    others: Solution
    """The solution, with None for `dual`."""
    places: Any
    """The indices of the nonzero entries in the flattened `dual`."""
    multipliers: Any
    """The values of those entries."""


def _context(kind: Kind, lanes: int, stop: threading.Event, threaded: bool = False) -> Context:
    """Return the context for `lanes` problems of this kind, with the engine that suits them."""
    keep_freed_memory()
    if kind.interior and kind.basis_size > lapack.FROM_ORDER:
        # SciPy brings its own BLAS. Load it now, so that `blas_limit` limits its threads too.
        lapack.scipy_lapack()
    engine = (NarrowEngine if is_narrow(kind, lanes) else HostEngine)(stop, threaded)
    return Context(engine.xp, "cpu", engine, kind)


def _solve_task(task: _Task) -> _Packed:
    """Solve one chunk on one core. A helper process or the caller's map runs this."""
    ctx = _context(task.kind, task.lanes, threading.Event())
    with blas_limit(1), np.errstate(all="ignore"):
        factor = shared_factor(ctx, task.chunk) if task.lanes > 1 else None
        solution = solve_chunk(ctx, task.chunk, task.lanes, task.tolerances, factor)
    places = np.flatnonzero(solution.dual != 0)
    return _Packed(solution._replace(dual=None), places, solution.dual.ravel()[places])


def _shares(call: Call, workers: int) -> list[Span]:
    """Return the spans of the chunks in which to share a call among so many workers.

    Each chunk has a fixed cost, so they are as few as give each worker the same number. A small
    batch is cut for fewer workers, to keep each chunk above `_LEAST_CHUNK_BYTES`.
    """
    count, each = math.prod(call.shape), problem_bytes(call)
    busy = max(1, min(workers, count * each // _LEAST_CHUNK_BYTES))
    return even_spans(count, CHUNK_BYTES // each, busy)


def _job(assembly: Assembly, call: Call) -> Job[Span]:
    """Return the functions that send a span to another process, and store its answer."""

    def task_of(span: Span) -> _Task:
        return _Task(assembly.batch.span(*span), span[1] - span[0], call.kind, call.tolerances)

    def store(span: Span, packed: _Packed) -> None:
        assembly.solution.dual[slice(*span)].ravel()[packed.places] = packed.multipliers
        assembly.store(span, packed.others)

    return Job(_solve_task, task_of, store, assembly.solve)


def _useful_threads(call: Call, workers: int) -> int:
    """Return how many threads, up to `workers`, the call can use with profit."""
    count = math.prod(call.shape)
    if not _has_interpreter_lock():
        return max(1, min(workers, count // 32))
    worth = count * problem_bytes(call) // _BYTES_A_THREAD
    return max(1, min(workers, count, worth, _MOST_THREADS))


def _has_interpreter_lock() -> bool:
    return bool(getattr(sys, "_is_gil_enabled", lambda: True)())


def _useful_processes(call: Call, workers: int) -> int:
    """Return how many processes, up to `workers`, the call can use with profit.

    Each needs enough work, and together they may take half of the memory. Free-threaded Python uses
    threads instead.
    """
    count, each = math.prod(call.shape), problem_bytes(call)
    most = min(workers, count, count * each // (2 * _LEAST_CHUNK_BYTES))
    if most < 2 or not (_has_interpreter_lock() and may_start_processes()):
        return 1
    needed = _PROCESS_BYTES + problem_bytes(call, alone=True)
    return max(1, int(min(most, host_memory() / 2 / needed)))


def _through(mapper: Map, call: Call, report: Report) -> Solution:
    """Solve a call by passing its chunks to the caller's map, which must keep their order."""
    assembly = Assembly(_context(call.kind, 1, threading.Event()), call, report)
    job, spans = _job(assembly, call), _shares(call, usable_cores())
    for span, answer in zip(spans, mapper(job.function, map(job.task_of, spans)), strict=True):
        job.store(span, answer)
    return assembly.finished()


def _on_cores(workers: int, call: Call, report: Report) -> Solution:
    """Solve a call on at most `workers` cores: by processes if they pay, or else by threads."""

    def usable(wanted: int) -> int:
        """Cap `wanted` at the usable cores, which are counted only if it is more than one."""
        return min(wanted, usable_cores()) if workers == ALL_CORES and wanted > 1 else wanted

    count, each, stop = math.prod(call.shape), problem_bytes(call), threading.Event()
    cores = visible_cores() if workers == ALL_CORES else workers
    processes = _useful_processes(call, cores)
    threads = 1 if processes > 1 else usable(_useful_threads(call, cores))
    ctx = _context(call.kind, count, stop, threads > 1)
    # BLAS gets the cores that the processes or threads leave over.
    with blas_limit(max(1, usable(blas_threads(call, cores)) // max(threads, processes))):
        assembly = Assembly(ctx, call, report)
        if processes == 1:
            most = CHUNK_BYTES * min(threads, _MOST_THREADS) // threads // each
            for_each(assembly.solve, even_spans(count, most, threads), threads, stop)
        elif repay(count * each / _BYTES_A_SECOND, _START_SECONDS) and usable(processes) > 1:
            share_out(_job(assembly, call), _shares(call, processes), usable(processes))
        else:
            # Use the chunks that the helpers would have had, so that the answers are the same.
            for_each(assembly.solve, _shares(call, processes), 1, stop)
    return assembly.finished()


def solve_on_numpy(call: Call, workers: int | Map, report: Report) -> Solution:
    """Solve a call on NumPy arrays. `workers` is a number of cores, or a map."""
    check_memory(call, host_memory())
    with np.errstate(all="ignore"):
        if callable(workers):
            return _through(workers, call, report)
        return _on_cores(workers, call, report)
