"""The driver for JAX: compiled, differentiable, and sharded as its input is."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._call.limits import check_memory, chunk_size
from ..._call.progress import Report
from ..._core.context import Kind
from ..._core.memory import host_memory
from ..._core.operands import Batch, Call, Operands, Tolerances, in_batch_shape
from ..._libraries import JAX
from ..._solver.sensitivity import for_gradients, linearised
from ..._solver.solution import Solution
from .compiled import gpu_memory, is_tracing, on_its_platform, solve_whole
from .engine import context_for
from .sharding import find_layout, solve_by_shard
from .staged import solve_at_once
from .tiles import in_groups


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(
    kind: Kind, shape: tuple[int, ...], operands: Operands, tolerances: Tolerances
) -> Solution:
    call = Call(operands, shape, kind, tolerances)
    if is_tracing(operands):
        return solve_whole(call)
    return solve_at_once(call, 1, None, (math.prod(shape),))


@partial(jax.jit, static_argnums=(0, 1))
def _linearised(
    kind: Kind, shape: tuple[int, ...], solution: Solution, *data: Operands
) -> Solution:
    def program(own: Kind) -> Solution:
        ctx, call = context_for(own), Call(data[0], shape, own, Tolerances(0, 0, 0))
        of_chunk: Any = partial(linearised, ctx, jax.lax.stop_gradient)
        most = chunk_size(call, gpu_memory(call), derivative=True)
        if math.prod(shape) > most:  # keep no chunk's intermediate arrays for the backward pass
            of_chunk = jax.checkpoint(of_chunk)
        return in_groups(of_chunk, most, solution, *(Batch(ctx, x, shape).whole() for x in data))

    return on_its_platform(program, kind)


@_differentiable.defjvp
def _derivative(
    kind: Kind, shape: tuple[int, ...], primals: tuple[Operands, Tolerances], tangents: Any
) -> tuple[Solution, Solution]:
    operands, tolerances = primals
    with JAX.usual_settings():  # a derivative may be taken long after the call has returned
        solution = _differentiable(
            kind, shape, operands, for_gradients(kind, tolerances, jnp.maximum)
        )
        near = partial(_linearised, kind, shape, solution, operands)
        return solution, jax.jvp(near, (operands,), tangents[:1])[1]


def _solve_traced(call: Call) -> Solution:
    flat = _differentiable(call.kind, call.shape, call.operands, call.tolerances)
    return in_batch_shape(jnp, flat, call.shape)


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
    return solve_at_once(call, workers, report, call.shape)
