"""Make use of singleton rows, each of which acts on one unknown alone.

A bound on an unknown is such a row, and so is a row of the identity. The repair moves a dual
residual into their multipliers. The interior method uses them to bound z, to drop redundant
constraints and to recognise an exact fit. Below, `entries` is the result of
`Matrix.singleton_entries`, of shape (lanes, rows).
"""

import math
from collections.abc import Callable

from .._core.arrays import Array, broadcast_concat, reciprocal
from .._core.context import Context
from . import tolerances as tol
from .matrices.matrix import Matrix
from .matrices.stack import stack_matrices
from .problem.data import (
    Problem,
    admissible_dual,
    apply_weights,
    needs_real_unknowns,
    offsets,
    project_to_bounds,
)


def _gather_by_unknown(ctx: Context, matrix: Matrix, entries: Array, x: Array) -> Array:
    """Give each singleton row the entry of x for its own unknown: from (lanes, n) to (lanes, rows).

    x must be finite. The results for other rows have no meaning.
    """
    return matrix.matvec(ctx, ctx.as_data(x)) / ctx.xp.where(entries != 0, entries, 1.0)


def _mark_cheapest_rows(ctx: Context, matrix: Matrix, entries: Array, cost: Array) -> Array:
    """Mark, for each unknown, the first of its singleton rows with the least finite `cost`."""
    xp = ctx.xp

    def is_least(values: Array, margin: float) -> Array:
        minima = matrix.column_minima(ctx, values)
        minima = _gather_by_unknown(ctx, matrix, entries, xp.where(minima < xp.inf, minima, 0.0))
        return (values < xp.inf) & (values <= ctx.real(minima) * (1 + 8 * ctx.kind.eps) + margin)

    # Break ties by the row number. Those are whole, so a margin of 0.25 covers their round-off.
    row_index = xp.where(is_least(cost, 0.0), ctx.as_real(ctx.arange(matrix.rows)), xp.inf)
    return is_least(row_index, 0.25)


def absorb_dual_residual(
    ctx: Context,
    problem: Problem,
    dual: Array,
    residual: Array,
    estimate_loss: Callable[[Array], Array],
) -> Array:
    """Move each component of a dual residual into the multiplier of a singleton row.

    `dual` has shape (lanes, rows), as has the result, and `residual` (lanes, n). Given the size of
    a change in each multiplier, `estimate_loss` returns what it would cost the bound, or inf to
    forbid it. Each unknown uses its cheapest row. No half plane's multiplier takes the wrong sign.
    """
    xp, matrix = ctx.xp, stack_matrices(ctx, [x for x in (problem.A, problem.C) if x is not None])
    if (entries := matrix.singleton_entries(ctx)) is None:
        return dual
    weight = apply_weights(problem, ctx.full((1, ctx.kind.m), 1))
    if problem.C is not None:
        weight = broadcast_concat(xp, [weight, ctx.full((1, problem.C.rows), 1)], axis=1)
    # A row with the weight w, the entry a in column k and the multiplier y adds w conj(a) y to
    # component k. So y must fall by a r[k] / (w |a|**2).
    inverse_entry = reciprocal(xp, xp.abs(entries))
    inverse_weighted_entry = inverse_entry * reciprocal(xp, weight)

    def absorb(state: tuple[Array, Array]) -> tuple[Array, Array]:
        dual, residual = state
        change = matrix.matvec(ctx, residual) * inverse_entry * inverse_weighted_entry
        new_dual = admissible_dual(ctx, problem, dual - change)
        # A half plane can take only one component of a complex change. The larger component is at
        # least 1 / sqrt(2) of the modulus, which is just over 0.7.
        can_absorb = (xp.abs(new_dual - dual) > 0.7 * xp.abs(change)) & (inverse_weighted_entry > 0)
        cost = xp.where(can_absorb, estimate_loss(xp.abs(change)), xp.inf)
        is_kept = xp.abs(new_dual) > tol.NEGLIGIBLE_FRACTION * xp.abs(dual)
        new_dual = xp.where(is_kept, new_dual, 0.0)
        new_dual = xp.where(_mark_cheapest_rows(ctx, matrix, entries, cost), new_dual, dual)
        residual_change = matrix.rmatvec(ctx, (new_dual - dual) * weight)
        remaining = residual + ctx.as_data(ctx.project_to_z_field(residual_change))
        is_significant = xp.abs(remaining) > ctx.kind.eps**0.5 * xp.abs(residual)
        return new_dual, xp.where(is_significant, remaining, 0.0)

    # A half plane absorbs only the real or the imaginary component, and leaves the other to another
    # row in a second pass.
    passes = 2 if needs_real_unknowns(ctx) else 1
    return ctx.engine.repeat(passes, absorb, (dual, residual))[0]


def modulus_bounds(ctx: Context, problem: Problem) -> Array:
    """Bound each |z_k| over the feasible points by the singleton constraints, as (lanes, n).

    The bound is inf where they set none. It enters the distance bound (C24) in docs/certificate.md.
    """
    entries = None if problem.feasible_set is None else problem.C.singleton_entries(ctx)
    if problem.feasible_set is None or entries is None:
        return ctx.full((1, ctx.kind.n), math.inf)
    max_modulus = problem.feasible_set.max_modulus(ctx) / ctx.xp.abs(entries)
    return problem.C.column_minima(ctx, ctx.xp.where(entries != 0, max_modulus, math.inf))


def redundant_bounds(ctx: Context, problem: Problem, z: Array) -> Array | None:
    """Mark the linear bounds that are redundant, as an equality fixes their unknown within them.

    The result has shape (lanes, rows of C), and is None if the problem can have no such bound. If
    one is met exactly it leaves no interior, and an interior method's multipliers would grow
    without limit.
    """
    xp, feasible_set = ctx.xp, problem.feasible_set
    if feasible_set is None or (is_linear := feasible_set.linear_mask(ctx)) is None:
        return None
    is_equality = feasible_set.half_width(ctx) == 0
    if not ctx.engine.may_be_true(lambda: is_equality):
        return None
    if (entries := problem.C.singleton_entries(ctx)) is None:
        return None
    fixes_unknown = is_equality & (entries != 0) & ~(is_linear & ctx.kind.complex_z)
    zero_if_fixing = xp.where(fixes_unknown, ctx.full((1, 1), 0), xp.inf)
    is_fixed = problem.C.column_minima(ctx, zero_if_fixing) == 0
    is_fixed = _gather_by_unknown(ctx, problem.C, entries, ctx.as_real(is_fixed)) != 0
    projected = project_to_bounds(ctx, problem, z)
    is_met = feasible_set.excess(ctx, offsets(ctx, problem, projected)) <= 0
    # Projection also moves an unknown into its bounds, so the equality must still hold after it.
    breaks_equality = xp.any(fixes_unknown & ~is_met, axis=1, keepdims=True)
    return is_linear & (entries != 0) & is_fixed & is_met & ~is_equality & ~breaks_equality


def snap_to_exact_fit(ctx: Context, problem: Problem, z: Array, is_fitted: Array) -> Array:
    """For A = I, set the unknowns marked `is_fitted` to f, if all are within round-off of it.

    Where f is 0, a row has no terms of its own, so the certificate would excuse no residual there.
    """
    xp, target = ctx.xp, ctx.as_data(ctx.project_to_z_field(problem.f))
    largest = xp.max(xp.abs(z), axis=1, keepdims=True)
    round_off = tol.DUAL_RESIDUAL_ROUNDINGS * ctx.kind.eps * largest
    is_exact = xp.all((xp.abs(z - target) <= round_off) | ~is_fitted, axis=1, keepdims=True)
    return xp.where(is_exact & is_fitted, target, z)
