"""The JAX driver for a call outside `jit`.

It cuts the batch into chunks, and pads their lanes and rows to standard sizes, so that few programs
need be compiled. `solve_by_stages` in `compiled.py` solves each chunk. On a CPU, threads share the
chunks.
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
from ..._call.progress import Report
from ..._core.arrays import Array, Namespace, map_tree
from ..._core.context import Kind
from ..._core.operands import Batch, Call, Operands, in_batch_shape, present
from ..._libraries import JAX
from ..._libraries.jax import jax_device
from ..._solver.solution import Solution, blank_solution
from ..chunks import ShrinkingChunks
from ..eager import even_spans
from ..threads import blas_limit, for_each
from .compiled import largest_chunk, solve_by_stages
from .engine import context_for
from .padding import padded, trimmed, usual_kind

# The most working memory of a chunk on a CPU.
_CPU_CHUNK_BYTES = 48 << 20
# On a CPU, one thread is used for each so many bytes of the batch's working memory.
_BYTES_A_THREAD = 4 << 20


def _usual_lanes(call: Call, count: int) -> int:
    """Return the number of lanes in each padded chunk, for a batch of `count` problems.

    It is the least power of 2 that holds the batch, or the largest that memory allows. Padding
    lanes take no iterations. On a GPU they cost even less, so powers of 4 are used, which gives
    fewer programs.
    """
    base, most = 4, largest_chunk(call)
    if not call.kind.on_gpu:
        base, most = 2, min(most, _CPU_CHUNK_BYTES // problem_bytes(call))
    lanes = 1
    while lanes < count and lanes * base <= most:
        lanes *= base
    return lanes


def _chunk(
    xp: Namespace,
    shape: tuple[int, ...],
    lanes: int,
    kind: Kind,
    usual: Kind,
    operands: Operands,
    start: Array,
) -> Operands:
    """Return the operands of `lanes` lanes from `start` on, with their rows padded to `usual`.

    Lanes past the end of the batch repeat its last problem.
    """
    batch = Batch(SimpleNamespace(xp=xp), operands, shape)  # type: ignore[arg-type]
    return padded(
        xp, batch.chunk(xp.minimum(start + xp.arange(lanes), batch.count - 1)), kind, usual
    )


def _joined(xp: Namespace, shape: tuple[int, ...], pieces: list[Solution]) -> Solution:
    """Concatenate the solutions of the chunks, and give the result the batch axes `shape`."""
    whole = map_tree(lambda *x: xp.concatenate(x), *pieces) if len(pieces) > 1 else pieces[0]
    return in_batch_shape(xp, whole, shape)


# On a GPU, compiled programs cut, trim and join the chunks.
_on_device = SimpleNamespace(
    chunk=jax.jit(partial(_chunk, jnp), static_argnums=range(4)),
    trimmed=jax.jit(partial(trimmed, jnp), static_argnums=range(1, 4)),
    joined=jax.jit(partial(_joined, jnp), static_argnums=0),
)
# On a CPU, NumPy can view the arrays, and do the same with nothing to compile.
_in_memory = SimpleNamespace(
    chunk=partial(_chunk, np), trimmed=partial(trimmed, np), joined=partial(_joined, np)
)


def solve_at_once(call: Call, workers: int, report: Report, shape: tuple[int, ...]) -> Solution:
    """Solve a call whose arrays hold values, and return the solution with batch axes `shape`."""
    count, kind, threads = math.prod(call.shape), call.kind, 1
    arrays = [x for _, x in present(call.operands)]
    # Results are committed to their device only if the arguments are.
    device, committed = jax_device(arrays), any(getattr(x, "committed", False) for x in arrays)
    put: Any = partial(jax.device_put, device=device if committed else None)
    if count == 0:
        return put(in_batch_shape(jnp, blank_solution(context_for(kind), 0), shape))
    # Choose the padded sizes, the spans of the chunks and the number of threads.
    usual = usual_kind(kind)
    size, cut, operands = _usual_lanes(call._replace(kind=usual), count), _on_device, call.operands
    if not kind.on_gpu:
        cut, operands = _in_memory, map_tree(np.asarray, operands)
        threads = max(1, min(workers, count, count * problem_bytes(call) // _BYTES_A_THREAD))
    spans, pieces = even_spans(count, size, threads), {}
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve_lanes(start: int, end: int) -> None:
        """Pad, solve and trim the lanes from `start` up to `end`, and keep them in `pieces`."""
        live = end - start
        # A span is shorter than all the planned ones only after memory has run out. It then needs a
        # smaller program.
        lanes = size if live >= count // len(spans) else 2 ** math.ceil(math.log2(live))
        # A new thread does not inherit the caller's JAX settings, so they are entered again.
        placed = nullcontext() if committed else jax.default_device(device)
        with jax.enable_x64(double), JAX.usual_settings(), placed:
            chunk = cut.chunk(call.shape, lanes, kind, usual, operands, start)
            chunk = put(chunk) if committed else chunk
            piece = solve_by_stages(Call(chunk, (lanes,), usual, call.tolerances), live)
            piece = piece if kind.on_gpu else map_tree(np.asarray, piece)
            pieces[start] = cut.trimmed(piece, live, kind, usual)
        if report is not None:
            report(live)

    with blas_limit(1):
        for_each(partial(ShrinkingChunks(size), solve_lanes), spans, threads, threading.Event())
    return put(cut.joined(shape, [pieces.pop(start) for start in sorted(pieces)]))
