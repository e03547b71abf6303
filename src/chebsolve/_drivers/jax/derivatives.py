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
from ..._core.context import Context, Kind
from ..._core.operands import Batch, Call, Operands, Tolerances
from ..._solver.problem.row_order import callers_dual
from ..._solver.sensitivity.accuracy import for_active_rows, sharpened, warm_started
from ..._solver.sensitivity.conditions import (
    Variables,
    lagrangian,
    lagrangian_gradient,
    times_kkt_matrix,
)
from ..._solver.sensitivity.kkt import solve_kkt
from ..._solver.solution import Solution
from .compiled import gpu_memory, on_its_platform, solve_whole
from .engine import context_for
from .tiles import in_groups


def _error_change(
    ctx: Context, _: Tolerances, solution: Solution, data: Operands, changes: Operands
) -> Array:
    """Return the tangent of the optimal error, (lanes,): that of L with its variables fixed."""
    return jax.jvp(partial(lagrangian, ctx, lax.stop_gradient, solution), (data,), (changes,))[1]


def _packed(variables: Variables) -> Array:
    """Return (z, e, y) as one array, of shape (lanes, n + 1 + rows).

    JAX cannot transpose a solve whose right-hand side has a separate array that is known to be 0.
    """
    return jnp.concat([variables.z, variables.error[:, None], variables.dual], axis=1)


def _unpacked(ctx: Context, x: Array) -> Variables:
    """Undo `_packed`."""
    n = ctx.kind.n
    return Variables(x[:, :n], jnp.real(x[:, n]), x[:, n + 1 :])


def _z_and_dual_change(
    ctx: Context, tolerances: Tolerances, solution: Solution, data: Operands, changes: Operands
) -> tuple[Array, Array]:
    """Return the tangents of z and of the multipliers, when the data have the tangent `changes`.

    They come from differentiating the optimality condition grad L = 0:

        K (dz, de, dy) = -(the tangent of grad L, with z, e and y held fixed).
    """
    # Solve again from the solution, to a narrower gap, to tell which rows are active.
    finer = for_active_rows(ctx.kind, tolerances, jnp.maximum)
    warm, finer = lax.stop_gradient((warm_started(data, solution), finer))
    again = solve_whole(Call(warm, solution.status.shape, ctx.kind._replace(rescue=False), finer))
    solution = sharpened(ctx, lax.stop_gradient, solution, again)
    # Form the right-hand side. JAX derives the solve's own derivatives from `product`.
    gradient = partial(lagrangian_gradient, ctx, lax.stop_gradient, solution)
    right = -_packed(jax.jvp(gradient, (data,), (changes,))[1])

    def product(x: Array) -> Array:
        return _packed(times_kkt_matrix(ctx, lax.stop_gradient, solution, data, _unpacked(ctx, x)))

    def solve(_: Any, x: Array) -> Array:
        return _packed(solve_kkt(ctx, *lax.stop_gradient((solution, data)), _unpacked(ctx, x)))

    def solve_transposed(_: Any, x: Array) -> Array:
        """Solve with JAX's transpose of K, which does not conjugate.

        K is symmetric as a map of real and imaginary components, so that is `conj(K conj(x))`.
        """
        return jnp.conj(solve(None, jnp.conj(x)))

    change = _unpacked(ctx, lax.custom_linear_solve(product, right, solve, solve_transposed))
    return ctx.in_field(change.z), callers_dual(ctx, change.dual)


def _is_inexact(x: Array) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))


def _zero_change(x: Array) -> Array:
    """Return the tangent of a constant. That of an integer array has the special dtype `float0`."""
    return jnp.zeros_like(x) if _is_inexact(x) else np.zeros(x.shape, jax.dtypes.float0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _in_chunks(
    change_of: Callable[..., Tree],
    kind: Kind,
    shape: tuple[int, ...],
    tolerances: Tolerances,
    solution: Solution,
    data: Operands,
    changes: Operands,
) -> Tree:
    """Apply `change_of`, which is `_error_change` or `_z_and_dual_change`, a chunk at a time."""

    def program(own: Kind) -> Tree:
        ctx, call = context_for(own), Call(data, shape, own, tolerances)

        # With a checkpoint, reverse mode stores no intermediate values of a chunk, and recomputes
        # only those that it needs.
        of_chunk = jax.checkpoint(partial(change_of, ctx, tolerances))
        most = chunk_size(call, gpu_memory(call), derivative=True)
        flat = (Batch(ctx, x, shape).whole() for x in (data, changes))
        return in_groups(of_chunk, most, solution, *flat)

    return on_its_platform(program, kind)


def tangent_of(call: Call, solution: Solution, changes: Operands) -> Solution:
    """Return the tangent of a solution with a flat lane axis, for these tangents of the operands.

    `lower_bound` gets the tangent of `error`. The fields other than those, `z` and `dual` get 0.
    """
    tangent = map_tree(_zero_change, solution)
    if math.prod(call.shape) == 0:
        return tangent
    # The optimum does not depend on the warm start.
    cold: dict[str, Any] = {"warm_z": None, "warm_dual": None, "warm_basis": None}
    data, changes = (x._replace(**cold) for x in (call.operands, changes))
    # Integers have tangents on which no arithmetic can be done, so they become constant floats.
    data = map_tree(lambda x: x if _is_inexact(x) else x.astype(solution.error.dtype), data)
    changes = map_tree(lambda x, t: t if _is_inexact(t) else jnp.zeros_like(x), data, changes)
    arguments = (call.kind, call.shape, call.tolerances, solution, data, changes)
    error = _in_chunks(_error_change, *arguments)
    z, dual = _in_chunks(_z_and_dual_change, *arguments)
    return tangent._replace(z=z, error=error, lower_bound=error, dual=dual)
