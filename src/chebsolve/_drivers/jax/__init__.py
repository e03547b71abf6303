"""The driver for JAX: compiled, differentiable, and sharded as its input is."""

import math
from functools import partial

import jax
import jax.numpy as jnp

from ..._call.limits import check_memory
from ..._call.progress import Report
from ..._core.context import Kind
from ..._core.memory import host_memory
from ..._core.operands import Call, Operands, in_batch_shape
from ..._solver.sensitivity import for_gradients, linearised
from ..._solver.solution import Solution
from .compiled import is_tracing, on_its_platform, solve_whole
from .engine import context_for
from .sharding import find_layout, solve_by_shard
from .staged import solve_at_once


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(call: Call, operands: Operands) -> Solution:
    call = call._replace(operands=operands)
    if is_tracing(operands):
        return solve_whole(call)
    return solve_at_once(call, 1, None, (math.prod(call.shape),))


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
