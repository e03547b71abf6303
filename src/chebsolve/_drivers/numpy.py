"""The driver for NumPy, which decides how to share a batch among the CPU's cores.

The chunks are solved in the calling thread, in helper processes (`processes.py`), in threads
(`threads.py`), or through a map that the caller passes as `workers`. The engine of each chunk is
that of `host.py` or of `interleaved.py`.
"""

import math
import sys
import threading
from typing import Any, NamedTuple

import numpy as np

from .._call.limits import CHUNK_BYTES, check_memory, problem_bytes
from .._call.options import ALL_CORES, MapFunction
from .._call.progress import ProgressCallback
from .._core.context import Context, ProblemKind
from .._core.memory import host_memory
from .._core.operands import Call, Operands, Tolerances
from .._solver.chunk import solve_chunk
from .._solver.solution import Solution
from .._solver.task import shared_factor
from . import lapack
from .cores import usable_cores, visible_cores
from .eager import LaneSpan, SolutionAssembler, blas_threads, even_spans
from .host import HostEngine, keep_freed_memory
from .interleaved import InterleavedEngine, suits_interleaved
from .processes import Job, may_start_processes, run_in_processes, should_use_helpers
from .threads import blas_limit, run_in_threads

# A problem's working memory is a fair measure of its time, at about this rate.
_BYTES_PER_SECOND = 600 << 20
# The seconds of work for which it is worth starting helper processes.
_MIN_SECONDS_FOR_HELPERS = 0.5
# In a smaller chunk than this, the slowest problems take too large a fraction of the time.
_MIN_CHUNK_BYTES = 12 << 20
# The memory that is allowed for each helper process, beside that of one problem on its own.
_PROCESS_BYTES = 3 * CHUNK_BYTES
# Threads take turns at the interpreter lock between array operations, and each handover costs as
# much as a small operation. So they gain only on large chunks, and only while they are few.
_BYTES_PER_THREAD, _MAX_THREADS = 128 << 20, 4


class _RemoteChunk(NamedTuple):
    """A chunk of `lanes` problems, with all that another process needs to solve it."""

    chunk: Operands
    lanes: int
    kind: ProblemKind
    tolerances: Tolerances


class _SparseSolution(NamedTuple):
    """A solution in a compact form for sending between processes: nearly all multipliers are 0."""

    without_dual: Solution
    """The solution, with None for `dual`."""
    dual_indices: Any
    """The indices of the nonzero entries in the flattened `dual`."""
    dual_values: Any
    """The values of those entries."""


def _context(
    kind: ProblemKind, lanes: int, stop: threading.Event, is_threaded: bool = False
) -> Context:
    """Return the context for `lanes` problems of this kind, with the engine that suits them."""
    keep_freed_memory()
    if kind.interior_first and kind.basis_size > lapack.MIN_ORDER:
        # SciPy brings its own BLAS. Load it now, so that `blas_limit` limits its threads too.
        lapack.scipy_lapack()
    engine_class = InterleavedEngine if suits_interleaved(kind, lanes) else HostEngine
    engine = engine_class(stop, is_threaded)
    return Context(engine.xp, "cpu", engine, kind)


def _solve_remote_chunk(remote: _RemoteChunk) -> _SparseSolution:
    """Solve one chunk on one core. A helper process or the caller's map runs this."""
    ctx = _context(remote.kind, remote.lanes, threading.Event())
    with blas_limit(1), np.errstate(all="ignore"):
        factor = shared_factor(ctx, remote.chunk) if remote.lanes > 1 else None
        solution = solve_chunk(ctx, remote.chunk, remote.lanes, remote.tolerances, factor)
    dual_indices = np.flatnonzero(solution.dual != 0)
    dual_values = solution.dual.ravel()[dual_indices]
    return _SparseSolution(solution._replace(dual=None), dual_indices, dual_values)


def _worker_spans(call: Call, workers: int) -> list[LaneSpan]:
    """Return the spans of the chunks in which to share a call among so many workers.

    Each chunk has a fixed cost, so they are as few as give each worker the same number. A small
    batch is cut for fewer workers, to keep each chunk above `_MIN_CHUNK_BYTES`.
    """
    count, bytes_per_problem = math.prod(call.shape), problem_bytes(call)
    useful_workers = max(1, min(workers, count * bytes_per_problem // _MIN_CHUNK_BYTES))
    return even_spans(count, CHUNK_BYTES // bytes_per_problem, useful_workers)


def _make_job(assembler: SolutionAssembler, call: Call) -> Job[LaneSpan]:
    """Return the functions that send a span to another process, and store its answer."""

    def remote_chunk_of(span: LaneSpan) -> _RemoteChunk:
        start, end = span
        chunk = assembler.batch.take_span(start, end)
        return _RemoteChunk(chunk, end - start, call.kind, call.tolerances)

    def store(span: LaneSpan, sparse: _SparseSolution) -> None:
        assembler.solution.dual[slice(*span)].ravel()[sparse.dual_indices] = sparse.dual_values
        assembler.store(span, sparse.without_dual)

    return Job(_solve_remote_chunk, remote_chunk_of, store, assembler.solve)


def _useful_threads(call: Call, workers: int) -> int:
    """Return how many threads, up to `workers`, the call can use with profit."""
    count = math.prod(call.shape)
    if not _has_interpreter_lock():
        return max(1, min(workers, count // 32))
    max_by_work = count * problem_bytes(call) // _BYTES_PER_THREAD
    return max(1, min(workers, count, max_by_work, _MAX_THREADS))


def _has_interpreter_lock() -> bool:
    return bool(getattr(sys, "_is_gil_enabled", lambda: True)())


def _useful_processes(call: Call, workers: int) -> int:
    """Return how many processes, up to `workers`, the call can use with profit.

    Each needs enough work, and together they may take half of the memory. Free-threaded Python uses
    threads instead.
    """
    count, bytes_per_problem = math.prod(call.shape), problem_bytes(call)
    max_processes = min(workers, count, count * bytes_per_problem // (2 * _MIN_CHUNK_BYTES))
    if max_processes < 2 or not (_has_interpreter_lock() and may_start_processes()):
        return 1
    bytes_per_process = _PROCESS_BYTES + problem_bytes(call, standalone=True)
    return max(1, int(min(max_processes, host_memory() / 2 / bytes_per_process)))


def _solve_with_map(mapper: MapFunction, call: Call, report: ProgressCallback) -> Solution:
    """Solve a call by passing its chunks to the caller's map, which must keep their order."""
    assembler = SolutionAssembler(_context(call.kind, 1, threading.Event()), call, report)
    job, spans = _make_job(assembler, call), _worker_spans(call, usable_cores())
    for span, answer in zip(spans, mapper(job.function, map(job.task_of, spans)), strict=True):
        job.store(span, answer)
    return assembler.final_solution()


def _solve_on_cores(workers: int, call: Call, report: ProgressCallback) -> Solution:
    """Solve a call on at most `workers` cores: by processes if they pay, or else by threads."""

    def cap_to_cores(requested: int) -> int:
        """Cap `requested` at the usable cores, which are counted only if it is more than one."""
        if workers == ALL_CORES and requested > 1:
            return min(requested, usable_cores())
        return requested

    count, bytes_per_problem = math.prod(call.shape), problem_bytes(call)
    estimated_seconds = count * bytes_per_problem / _BYTES_PER_SECOND
    stop = threading.Event()
    cores = visible_cores() if workers == ALL_CORES else workers
    processes = _useful_processes(call, cores)
    threads = 1 if processes > 1 else cap_to_cores(_useful_threads(call, cores))
    ctx = _context(call.kind, count, stop, threads > 1)
    # BLAS gets the cores that the processes or threads leave over.
    with blas_limit(max(1, cap_to_cores(blas_threads(call, cores)) // max(threads, processes))):
        assembler = SolutionAssembler(ctx, call, report)
        if processes == 1:
            max_lanes = CHUNK_BYTES * min(threads, _MAX_THREADS) // threads // bytes_per_problem
            run_in_threads(assembler.solve, even_spans(count, max_lanes, threads), threads, stop)
        elif (
            should_use_helpers(estimated_seconds, _MIN_SECONDS_FOR_HELPERS)
            and cap_to_cores(processes) > 1
        ):
            job = _make_job(assembler, call)
            run_in_processes(job, _worker_spans(call, processes), cap_to_cores(processes))
        else:
            # Use the chunks that the helpers would have had, so that the answers are the same.
            run_in_threads(assembler.solve, _worker_spans(call, processes), 1, stop)
    return assembler.final_solution()


def solve_on_numpy(call: Call, workers: int | MapFunction, report: ProgressCallback) -> Solution:
    """Solve a call on NumPy arrays. `workers` is a number of cores, or a map."""
    check_memory(call, host_memory())
    with np.errstate(all="ignore"):
        if callable(workers):
            return _solve_with_map(workers, call, report)
        return _solve_on_cores(workers, call, report)
