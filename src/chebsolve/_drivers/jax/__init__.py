"""The driver for JAX, whose solve is compiled, differentiable, and sharded as its input is.

`solve_on_jax` chooses one of three paths. A sharded batch goes through `sharding.py`. A call inside
`jit` or another transformation becomes a single program of `compiled.py`, with the derivatives of
`derivatives.py`. Any other call goes to `untraced.py`, which compiles only the steps that it needs.
"""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from ..._call.limits import check_memory
from ..._call.progress import ProgressCallback
from ..._core.context import ProblemKind
from ..._core.memory import host_memory
from ..._core.operands import Call, Operands, Tolerances, reshape_to_batch
from ..._libraries import JAX
from ..._solver.sensitivity.accuracy import gradient_tolerances
from ..._solver.sensitivity.conditions import check_has_gradient
from ..._solver.solution import Solution
from .compiled import is_tracing, solve_as_one_program
from .derivatives import solution_tangent
from .sharding import find_layout, solve_by_shard
from .untraced import solve_untraced


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _differentiable_solve(
    kind: ProblemKind, shape: tuple[int, ...], operands: Operands, tolerances: Tolerances
) -> Solution:
    """Return the solution with one flat lane axis, as a function that JAX can differentiate."""
    call = Call(operands, shape, kind, tolerances)
    if is_tracing(operands):
        return solve_as_one_program(call)
    return solve_untraced(call, 1, None, (math.prod(shape),))


@_differentiable_solve.defjvp
def _solve_jvp(
    kind: ProblemKind, shape: tuple[int, ...], primals: tuple[Operands, Tolerances], tangents: Any
) -> tuple[Solution, Solution]:
    """Return the solution and its tangent, as the forward-mode rule of `_differentiable_solve`.

    The solve aims at a narrower duality gap than usual, since a derivative is only as accurate as
    the multipliers.
    """
    operands, tolerances = primals
    data_tangents = tangents[0]
    check_has_gradient(kind)
    # JAX may take a derivative long after the call has returned and left these settings.
    with JAX.safe_settings():
        tighter_tolerances = gradient_tolerances(kind, tolerances, jnp.maximum)
        solution = _differentiable_solve(kind, shape, operands, tighter_tolerances)
        call = Call(operands, shape, kind, tolerances)
        return solution, solution_tangent(call, solution, data_tangents)


def _solve_traced(call: Call) -> Solution:
    """Solve a call whose arrays may be traced, and return the solution with its batch axes."""
    flat = _differentiable_solve(call.kind, call.shape, call.operands, call.tolerances)
    return reshape_to_batch(jnp, flat, call.shape)


def solve_on_jax(call: Call, workers: int, report: ProgressCallback) -> Solution:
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
    return solve_untraced(call, workers, report, call.shape)
