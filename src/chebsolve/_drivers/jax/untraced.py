"""The JAX driver for a call outside `jit`.

It cuts the batch into chunks, and pads their lanes and rows to standard sizes, so that few programs
need be compiled. `solve_by_subprograms` in `compiled.py` solves each chunk. On a CPU, threads share
the chunks.
"""

import math
import threading
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._call.limits import problem_bytes
from ..._call.progress import ProgressCallback
from ..._core.arrays import Array, Namespace, map_tree
from ..._core.context import ProblemKind
from ..._core.operands import Batch, Call, Operands, named_operands, reshape_to_batch
from ..._libraries import JAX
from ..._libraries.jax import jax_device
from ..._solver.solution import Solution, blank_solution
from ..chunks import ShrinkingChunks
from ..eager import even_spans
from ..threads import blas_limit, run_in_threads
from .compiled import max_chunk_lanes, solve_by_subprograms
from .engine import context_for
from .padding import pad_chunk, trim_solution, with_padded_sizes

# The most working memory of a chunk on a CPU.
_MAX_CPU_CHUNK_BYTES = 48 << 20
# On a CPU, one thread is used for each so many bytes of the batch's working memory.
_BYTES_PER_THREAD = 4 << 20


def _padded_lane_count(call: Call, count: int) -> int:
    """Return the number of lanes in each padded chunk, for a batch of `count` problems.

    It is the least power of 2 that holds the batch, or the largest that memory allows. Padding
    lanes take no iterations. On a GPU they cost even less, so powers of 4 are used, which gives
    fewer programs.
    """
    base, max_lanes = 4, max_chunk_lanes(call)
    if not call.kind.on_gpu:
        base, max_lanes = 2, min(max_lanes, _MAX_CPU_CHUNK_BYTES // problem_bytes(call))
    lanes = 1
    while lanes < count and lanes * base <= max_lanes:
        lanes *= base
    return lanes


def _padded_chunk(
    xp: Namespace,
    shape: tuple[int, ...],
    lanes: int,
    kind: ProblemKind,
    padded_kind: ProblemKind,
    operands: Operands,
    start: Array,
) -> Operands:
    """Return the operands of `lanes` lanes from `start` on, with rows padded to `padded_kind`.

    Lanes past the end of the batch repeat its last problem.
    """
    batch = Batch(SimpleNamespace(xp=xp), operands, shape)  # type: ignore[arg-type]
    chunk = batch.take_chunk(xp.minimum(start + xp.arange(lanes), batch.count - 1))
    return pad_chunk(xp, chunk, kind, padded_kind)


def _concat_solutions(
    xp: Namespace, shape: tuple[int, ...], chunk_solutions: list[Solution]
) -> Solution:
    """Concatenate the solutions of the chunks, and give the result the batch axes `shape`."""
    if len(chunk_solutions) > 1:
        solution = map_tree(lambda *x: xp.concatenate(x), *chunk_solutions)
    else:
        solution = chunk_solutions[0]
    return reshape_to_batch(xp, solution, shape)


# On a GPU, compiled programs cut, trim and join the chunks.
_JITTED_CHUNK_OPS = SimpleNamespace(
    cut=jax.jit(partial(_padded_chunk, jnp), static_argnums=range(4)),
    trim=jax.jit(partial(trim_solution, jnp), static_argnums=range(1, 4)),
    join=jax.jit(partial(_concat_solutions, jnp), static_argnums=0),
)
# On a CPU, NumPy can view the arrays, and do the same with nothing to compile.
_NUMPY_CHUNK_OPS = SimpleNamespace(
    cut=partial(_padded_chunk, np),
    trim=partial(trim_solution, np),
    join=partial(_concat_solutions, np),
)


def solve_untraced(
    call: Call, workers: int, report: ProgressCallback, shape: tuple[int, ...]
) -> Solution:
    """Solve a call whose arrays hold values, and return the solution with batch axes `shape`."""
    count, kind, threads = math.prod(call.shape), call.kind, 1
    arrays = [x for _, x in named_operands(call.operands)]
    # Results are committed to their device only if the arguments are.
    device = jax_device(arrays)
    is_committed = any(getattr(x, "committed", False) for x in arrays)
    to_device: Any = partial(jax.device_put, device=device if is_committed else None)
    if count == 0:
        return to_device(reshape_to_batch(jnp, blank_solution(context_for(kind), 0), shape))
    # Choose the padded sizes, the spans of the chunks and the number of threads.
    padded_kind = with_padded_sizes(kind)
    chunk_lanes = _padded_lane_count(call._replace(kind=padded_kind), count)
    chunk_ops, operands = _JITTED_CHUNK_OPS, call.operands
    if not kind.on_gpu:
        chunk_ops, operands = _NUMPY_CHUNK_OPS, map_tree(np.asarray, operands)
        threads = max(1, min(workers, count, count * problem_bytes(call) // _BYTES_PER_THREAD))
    spans = even_spans(count, chunk_lanes, threads)
    chunk_solutions: dict[int, Solution] = {}
    x64_enabled = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve_lanes(start: int, end: int) -> None:
        """Pad, solve and trim the lanes from `start` up to `end`, into `chunk_solutions`."""
        problem_count = end - start
        # A span is shorter than all the planned ones only after memory has run out. It then needs a
        # smaller program.
        is_planned = problem_count >= count // len(spans)
        lanes = chunk_lanes if is_planned else 2 ** math.ceil(math.log2(problem_count))
        # A new thread does not inherit the caller's JAX settings, so they are entered again.
        device_context = nullcontext() if is_committed else jax.default_device(device)
        with jax.enable_x64(x64_enabled), JAX.safe_settings(), device_context:
            chunk = chunk_ops.cut(call.shape, lanes, kind, padded_kind, operands, start)
            chunk = to_device(chunk) if is_committed else chunk
            padded_call = Call(chunk, (lanes,), padded_kind, call.tolerances)
            solution = solve_by_subprograms(padded_call, problem_count)
            solution = solution if kind.on_gpu else map_tree(np.asarray, solution)
            chunk_solutions[start] = chunk_ops.trim(solution, problem_count, kind, padded_kind)
        if report is not None:
            report(problem_count)

    solve_span = partial(ShrinkingChunks(chunk_lanes), solve_lanes)
    with blas_limit(1):
        run_in_threads(solve_span, spans, threads, threading.Event())
    joined = chunk_ops.join(shape, [chunk_solutions.pop(k) for k in sorted(chunk_solutions)])
    return to_device(joined)
