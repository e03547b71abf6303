"""The driver for JAX: compiled, differentiable, and sharded as its input is."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._call.limits import check_memory
from ..._call.progress import Report
from ..._core.context import Kind
from ..._core.memory import host_memory
from ..._core.operands import Call, Operands, Tolerances, in_batch_shape
from ..._libraries import JAX
from ..._solver.sensitivity.accuracy import for_gradients
from ..._solver.sensitivity.conditions import check_has_gradient
from ..._solver.solution import Solution
from .compiled import is_tracing, solve_whole
from .derivatives import tangent_of
from .sharding import find_layout, solve_by_shard
from .staged import solve_at_once


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable(
    kind: Kind, shape: tuple[int, ...], operands: Operands, tolerances: Tolerances
) -> Solution:
    call = Call(operands, shape, kind, tolerances)
    if is_tracing(operands):
        return solve_whole(call)
    return solve_at_once(call, 1, None, (math.prod(shape),))


@_differentiable.defjvp
def _derivative(
    kind: Kind, shape: tuple[int, ...], primals: tuple[Operands, Tolerances], tangents: Any
) -> tuple[Solution, Solution]:
    (operands, tolerances), changes = primals, tangents[0]
    check_has_gradient(kind)
    with JAX.usual_settings():  # a derivative may be taken long after the call has returned
        finer = for_gradients(kind, tolerances, jnp.maximum)
        solution = _differentiable(kind, shape, operands, finer)
        return solution, tangent_of(Call(operands, shape, kind, tolerances), solution, changes)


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
