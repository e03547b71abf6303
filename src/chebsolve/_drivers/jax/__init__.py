"""The driver for JAX: compiled, differentiable, and sharded as its input is."""

import math
import threading
from functools import partial

import jax
import jax.numpy as jnp

from ..._call.limits import check_memory, problem_bytes
from ..._call.progress import Report
from ..._core.arrays import is_out_of_memory
from ..._core.context import Kind
from ..._core.memory import host_memory
from ..._core.operands import Call, Operands, in_batch_shape
from ..._solver.sensitivity import for_gradients, linearised
from ..._solver.solution import Solution, blank_solution
from ..chunks import ShrinkingChunks
from ..threads import blas_limit, for_each
from .compiled import (
    even_share,
    is_tracing,
    largest_chunk,
    on_its_platform,
    solve_by_stages,
    solve_whole,
    with_piece,
)
from .engine import context_for
from .sharding import find_layout, solve_by_shard

_BYTES_A_THREAD = 4 << 20


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(call: Call, operands: Operands) -> Solution:
    call = call._replace(operands=operands)
    if is_tracing(operands):
        return solve_whole(call)
    return _solve_at_once(call, 1, None, (math.prod(call.shape),))


@partial(jax.jit, static_argnums=(0, 1))
def _linearised(
    kind: Kind, shape: tuple[int, ...], solution: Solution, *data: Operands
) -> Solution:
    def program(own: Kind) -> Solution:
        return linearised(context_for(own), jax.lax.stop_gradient, shape, solution, *data)

    with jax.default_matmul_precision("highest"):
        return on_its_platform(program, kind)


@_differentiable.defjvp
def _derivative(
    call: Call, primals: tuple[Operands], tangents: tuple[Operands]
) -> tuple[Solution, Solution]:
    solution = _differentiable(for_gradients(call), *primals)
    near = partial(_linearised, call.kind, call.shape, solution, *primals)
    return solution, jax.jvp(near, primals, tangents)[1]


def _solve_traced(call: Call) -> Solution:
    # The call goes in as a constant, so it must not hold the arrays.
    flat = _differentiable(call._replace(operands=Operands(None, None)), call.operands)
    return in_batch_shape(jnp, flat, call.shape)


_store = jax.jit(with_piece, donate_argnums=0)


def _solve_at_once(call: Call, workers: int, report: Report, shape: tuple[int, ...]) -> Solution:
    """Run pieces of one shape, since one program could not be shared out, watched or stopped."""
    count, threads = math.prod(call.shape), 1
    if not call.kind.on_gpu:
        threads = max(1, min(workers, count, count * problem_bytes(call) // _BYTES_A_THREAD))
    size = even_share(count, largest_chunk(call), threads) if count else 0
    if 0 < size == count and report is None:
        try:
            return solve_by_stages(call, 0, shape)
        except RuntimeError as error:
            if count == 1 or not is_out_of_memory(error):
                raise
            size = (count + 1) // 2
    solution, lock = blank_solution(context_for(call.kind), count), threading.Lock()
    double = jax.config.jax_enable_x64  # type: ignore[attr-defined]

    def solve_lanes(start: int, end: int) -> None:
        nonlocal solution
        with jax.enable_x64(double):  # a new thread does not inherit the caller's context
            piece = jax.block_until_ready(solve_by_stages(call, start, (end - start,)))
            with lock:
                solution = _store(solution, piece, start)

    pieces = ShrinkingChunks(solve_lanes, size)

    def solve_piece(start: int) -> None:
        first = min(start, count - size)  # the last overlaps the one before, to keep the shape
        pieces((first, first + size))
        if report is not None:
            report(min(size, count - start))

    with blas_limit(1):
        for_each(solve_piece, range(0, count, size or 1), threads, threading.Event())
    return solution if len(shape) == 1 else in_batch_shape(jnp, solution, shape)


def solve_on_jax(call: Call, workers: int, report: Report) -> Solution:
    if not call.kind.on_gpu:
        check_memory(call, host_memory())
    layout = find_layout(call)
    if layout is not None:
        solution = solve_by_shard(_solve_traced, call, layout)
        if report is not None:
            report(jax.block_until_ready(solution).status.size)
        return solution
    if is_tracing(call.operands):
        return _solve_traced(call)
    return _solve_at_once(call, workers, report, call.shape)
