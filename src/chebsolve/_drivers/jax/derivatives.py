"""The forward-mode derivative of a solution, which JAX transposes for reverse mode.

`_solver/sensitivity` has the mathematics, in terms of the Lagrangian L and the KKT matrix K. The
tangent of the error and that of z are separate programs, so a gradient of the error alone never
runs the second.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..._call.limits import chunk_size
from ..._core.arrays import Array, Tree, map_tree
from ..._core.context import Context, ProblemKind
from ..._core.operands import Batch, Call, Operands, Tolerances
from ..._solver.problem.row_order import callers_dual
from ..._solver.sensitivity.accuracy import (
    active_set_tolerances,
    with_refined_values,
    with_warm_start,
)
from ..._solver.sensitivity.conditions import (
    Variables,
    lagrangian,
    lagrangian_gradient,
    times_kkt_matrix,
)
from ..._solver.sensitivity.kkt import solve_kkt
from ..._solver.solution import Solution
from .compiled import dispatch_on_platform, gpu_memory, solve_as_one_program
from .engine import context_for
from .tiles import map_in_slices


def _error_tangent(
    ctx: Context, _: Tolerances, solution: Solution, data: Operands, data_tangents: Operands
) -> Array:
    """Return the tangent of the optimal error, (lanes,): that of L with its variables fixed."""
    lagrangian_of_data = partial(lagrangian, ctx, lax.stop_gradient, solution)
    return jax.jvp(lagrangian_of_data, (data,), (data_tangents,))[1]


def _pack(variables: Variables) -> Array:
    """Return (z, e, y) as one array, of shape (lanes, n + 1 + rows).

    JAX cannot transpose a solve whose right-hand side has a separate array that is known to be 0.
    """
    return jnp.concat([variables.z, variables.error[:, None], variables.dual], axis=1)


def _unpack(ctx: Context, x: Array) -> Variables:
    """Undo `_pack`."""
    n = ctx.kind.n
    return Variables(x[:, :n], jnp.real(x[:, n]), x[:, n + 1 :])


def _z_and_dual_tangents(
    ctx: Context,
    tolerances: Tolerances,
    solution: Solution,
    data: Operands,
    data_tangents: Operands,
) -> tuple[Array, Array]:
    """Return the tangents of z and of the multipliers, given those of the data.

    They come from differentiating the optimality condition grad L = 0:

        K (dz, de, dy) = -(the tangent of grad L, with z, e and y held fixed).
    """
    # Solve again from the solution, to a narrower gap, to tell which rows are active.
    tighter_tolerances = active_set_tolerances(ctx.kind, tolerances, jnp.maximum)
    warm_operands, tighter_tolerances = lax.stop_gradient(
        (with_warm_start(data, solution), tighter_tolerances)
    )
    kind = ctx.kind._replace(rescue=False)
    warm_call = Call(warm_operands, solution.status.shape, kind, tighter_tolerances)
    refined_solution = solve_as_one_program(warm_call)
    solution = with_refined_values(ctx, lax.stop_gradient, solution, refined_solution)
    # Form the right-hand side. JAX derives the solve's own derivatives from `kkt_product`.
    gradient = partial(lagrangian_gradient, ctx, lax.stop_gradient, solution)
    rhs = -_pack(jax.jvp(gradient, (data,), (data_tangents,))[1])

    def kkt_product(x: Array) -> Array:
        return _pack(times_kkt_matrix(ctx, lax.stop_gradient, solution, data, _unpack(ctx, x)))

    def solve(_: Any, x: Array) -> Array:
        return _pack(solve_kkt(ctx, *lax.stop_gradient((solution, data)), _unpack(ctx, x)))

    def solve_transposed(_: Any, x: Array) -> Array:
        """Solve with JAX's transpose of K, which does not conjugate.

        K is symmetric as a map of real and imaginary components, so that transpose takes x to
        `conj(K conj(x))`.
        """
        return jnp.conj(solve(None, jnp.conj(x)))

    tangent = _unpack(ctx, lax.custom_linear_solve(kkt_product, rhs, solve, solve_transposed))
    return ctx.project_to_z_field(tangent.z), callers_dual(ctx, tangent.dual)


def _is_inexact(x: Array) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))


def _zero_tangent(x: Array) -> Array:
    """Return the tangent of a constant. That of an integer array has the special dtype `float0`."""
    return jnp.zeros_like(x) if _is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _tangent_in_chunks(
    tangent_function: Callable[..., Tree],
    kind: ProblemKind,
    shape: tuple[int, ...],
    tolerances: Tolerances,
    solution: Solution,
    data: Operands,
    data_tangents: Operands,
) -> Tree:
    """Apply `tangent_function` (`_error_tangent` or `_z_and_dual_tangents`) a chunk at a time."""

    def program(platform_kind: ProblemKind) -> Tree:
        ctx, call = context_for(platform_kind), Call(data, shape, platform_kind, tolerances)

        # With a checkpoint, reverse mode stores no intermediate values of a chunk, and recomputes
        # only those that it needs.
        chunk_tangent = jax.checkpoint(partial(tangent_function, ctx, tolerances))
        max_lanes = chunk_size(call, gpu_memory(call), derivative=True)
        flat = (Batch(ctx, x, shape).all_lanes() for x in (data, data_tangents))
        return map_in_slices(chunk_tangent, max_lanes, solution, *flat)

    return dispatch_on_platform(program, kind)


def solution_tangent(call: Call, solution: Solution, data_tangents: Operands) -> Solution:
    """Return the tangent of a solution with a flat lane axis, for these tangents of the operands.

    `lower_bound` gets the tangent of `error`. The fields other than those, `z` and `dual` get 0.
    """
    tangent = map_tree(_zero_tangent, solution)
    if math.prod(call.shape) == 0:
        return tangent
    # The optimum does not depend on the warm start.
    no_warm_start: dict[str, Any] = {"warm_z": None, "warm_dual": None, "warm_basis": None}
    data, data_tangents = (x._replace(**no_warm_start) for x in (call.operands, data_tangents))
    # Integers have tangents on which no arithmetic can be done, so they become constant floats.
    data = map_tree(lambda x: x if _is_inexact(x) else x.astype(solution.error.dtype), data)
    data_tangents = map_tree(
        lambda x, t: t if _is_inexact(t) else jnp.zeros_like(x), data, data_tangents
    )
    arguments = (call.kind, call.shape, call.tolerances, solution, data, data_tangents)
    error = _tangent_in_chunks(_error_tangent, *arguments)
    z, dual = _tangent_in_chunks(_z_and_dual_tangents, *arguments)
    return tangent._replace(z=z, error=error, lower_bound=error, dual=dual)
