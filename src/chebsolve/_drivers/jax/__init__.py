"""The driver for JAX, whose solve is compiled, differentiable, and sharded as its input is.

`solve_on_jax` chooses one of three paths. A sharded batch goes through `sharding.py`. A call inside
`jit` or another transformation becomes a single program of `compiled.py`, with the derivatives of
`derivatives.py`. Any other call goes to `staged.py`, which compiles only the steps that it needs.
"""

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
    """Return the solution with one flat lane axis, as a function that JAX can differentiate."""
    call = Call(operands, shape, kind, tolerances)
    if is_tracing(operands):
        return solve_whole(call)
    return solve_at_once(call, 1, None, (math.prod(shape),))


@_differentiable.defjvp
def _derivative(
    kind: Kind, shape: tuple[int, ...], primals: tuple[Operands, Tolerances], tangents: Any
) -> tuple[Solution, Solution]:
    """Return the solution and its tangent. This is the forward-mode rule of `_differentiable`.

    The solve aims at a narrower duality gap than usual, since a derivative is only as accurate as
    the multipliers.
    """
    (operands, tolerances), changes = primals, tangents[0]
    check_has_gradient(kind)
    # JAX may take a derivative long after the call has returned and left these settings.
    with JAX.usual_settings():
        finer = for_gradients(kind, tolerances, jnp.maximum)
        solution = _differentiable(kind, shape, operands, finer)
        return solution, tangent_of(Call(operands, shape, kind, tolerances), solution, changes)


def _solve_traced(call: Call) -> Solution:
    """Solve a call whose arrays may be traced, and return the solution with its batch axes."""
    flat = _differentiable(call.kind, call.shape, call.operands, call.tolerances)
    return in_batch_shape(jnp, flat, call.shape)


def solve_on_jax(call: Call, workers: int, report: Report) -> Solution:
    """Solve a call on JAX arrays. `workers` limits the threads on a CPU, outside `jit`."""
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
