"""Make use of singleton rows, each of which acts on one unknown alone.

A bound on an unknown is such a row, and so is a row of the identity. The repair moves a dual
residual into their multipliers. The interior method uses them to bound z, to drop redundant
constraints and to recognise an exact fit. Below, `entries` is the result of
`Matrix.singleton_entries`, of shape (lanes, rows).
"""

import math
from collections.abc import Callable

from .._core.arrays import Array, join, reciprocal
from .._core.context import Context
from . import tolerances as tol
from .matrices.matrix import Matrix
from .matrices.stack import stacked
from .problem.data import Problem, admissible, needs_real_unknowns, offsets, snapped, weigh


def _at_own_unknown(ctx: Context, matrix: Matrix, entries: Array, x: Array) -> Array:
    """Give each singleton row the entry of x for its own unknown: from (lanes, n) to (lanes, rows).

    x must be finite. The results for other rows have no meaning.
    """
    return matrix.matvec(ctx, ctx.as_data(x)) / ctx.xp.where(entries != 0, entries, 1.0)


def _cheapest(ctx: Context, matrix: Matrix, entries: Array, cost: Array) -> Array:
    """Mark one row for each unknown: the first of its singleton rows with the least finite
    `cost`.
    """
    xp = ctx.xp

    def is_least(values: Array, margin: float) -> Array:
        least = matrix.column_minima(ctx, values)
        least = _at_own_unknown(ctx, matrix, entries, xp.where(least < xp.inf, least, 0.0))
        return (values < xp.inf) & (values <= ctx.real(least) * (1 + 8 * ctx.kind.eps) + margin)

    # Break ties by the row number. Those are whole, so a margin of 0.25 covers their round-off.
    place = xp.where(is_least(cost, 0.0), ctx.as_real(ctx.arange(matrix.rows)), xp.inf)
    return is_least(place, 0.25)


def absorbed(
    ctx: Context, problem: Problem, dual: Array, residual: Array, loss_of: Callable[[Array], Array]
) -> Array:
    """Move each component of a dual residual into the multiplier of a singleton row.

    `dual` has shape (lanes, rows), as has the result, and `residual` (lanes, n). Given the size of
    a change in each multiplier, `loss_of` returns what it would cost the bound, or inf to forbid
    it. Each unknown uses its cheapest row. No half plane's multiplier takes the wrong sign.
    """
    xp, matrix = ctx.xp, stacked(ctx, [x for x in (problem.A, problem.C) if x is not None])
    if (entries := matrix.singleton_entries(ctx)) is None:
        return dual
    weight = weigh(problem, ctx.full((1, ctx.kind.m), 1))
    if problem.C is not None:
        weight = join(xp, [weight, ctx.full((1, problem.C.rows), 1)], axis=1)
    # A row with the weight w, the entry a in column k and the multiplier y adds w conj(a) y to
    # component k. So y must fall by a r[k] / (w |a|**2).
    per_entry = reciprocal(xp, xp.abs(entries))
    per_component = per_entry * reciprocal(xp, weight)

    def absorb(both: tuple[Array, Array]) -> tuple[Array, Array]:
        dual, residual = both
        change = matrix.matvec(ctx, residual) * per_entry * per_component
        moved = admissible(ctx, problem, dual - change)
        # A half plane can take only one component of a complex change. The larger component is at
        # least 1 / sqrt(2) of the modulus, which is just over 0.7.
        is_able = (xp.abs(moved - dual) > 0.7 * xp.abs(change)) & (per_component > 0)
        cost = xp.where(is_able, loss_of(xp.abs(change)), xp.inf)
        moved = xp.where(xp.abs(moved) > tol.VANISHED * xp.abs(dual), moved, 0.0)
        moved = xp.where(_cheapest(ctx, matrix, entries, cost), moved, dual)
        left = residual + ctx.as_data(ctx.in_field(matrix.rmatvec(ctx, (moved - dual) * weight)))
        return moved, xp.where(xp.abs(left) > ctx.kind.eps**0.5 * xp.abs(residual), left, 0.0)

    # A half plane absorbs only the real or the imaginary component, and leaves the other to another
    # row in a second pass.
    passes = 2 if needs_real_unknowns(ctx) else 1
    return ctx.engine.repeat(passes, absorb, (dual, residual))[0]


def largest_moduli(ctx: Context, problem: Problem) -> Array:
    """Bound each |z_k| over the feasible points by the singleton constraints, as (lanes, n).

    The bound is inf where they set none. It enters the distance bound (C24) in docs/certificate.md.
    """
    entries = None if problem.region is None else problem.C.singleton_entries(ctx)
    if problem.region is None or entries is None:
        return ctx.full((1, ctx.kind.n), math.inf)
    extent = problem.region.extent(ctx) / ctx.xp.abs(entries)
    return problem.C.column_minima(ctx, ctx.xp.where(entries != 0, extent, math.inf))


def needless_bounds(ctx: Context, problem: Problem, z: Array) -> Array | None:
    """Mark the linear bounds that are redundant, as an equality fixes their unknown within them.

    The result has shape (lanes, rows of C), and is None if the problem can have no such bound. If
    one is met exactly it leaves no interior, and an interior method's multipliers would grow
    without limit.
    """
    xp, region = ctx.xp, problem.region
    if region is None or (straight := region.straight(ctx)) is None:
        return None
    is_equality = region.half_width(ctx) == 0
    if not ctx.engine.may_hold(lambda: is_equality):
        return None
    if (entries := problem.C.singleton_entries(ctx)) is None:
        return None
    fixes = is_equality & (entries != 0) & ~(straight & ctx.kind.complex_z)
    is_fixed = problem.C.column_minima(ctx, xp.where(fixes, ctx.full((1, 1), 0), xp.inf)) == 0
    is_fixed = _at_own_unknown(ctx, problem.C, entries, ctx.as_real(is_fixed)) != 0
    is_met = region.excess(ctx, offsets(ctx, problem, snapped(ctx, problem, z))) <= 0
    # Snapping also moves an unknown into its bounds, so the equality must still hold after it.
    broken = xp.any(fixes & ~is_met, axis=1, keepdims=True)
    return straight & (entries != 0) & is_fixed & is_met & ~is_equality & ~broken


def on_target_if_exact(ctx: Context, problem: Problem, z: Array, is_fitted: Array) -> Array:
    """For A = I, set the unknowns marked `is_fitted` to f, if all are within round-off of it.

    Where f is 0, a row has no terms of its own, so the certificate would excuse no residual there.
    """
    xp, target = ctx.xp, ctx.as_data(ctx.in_field(problem.f))
    noise = tol.COLUMN_ROUNDINGS * ctx.kind.eps * xp.max(xp.abs(z), axis=1, keepdims=True)
    is_exact = xp.all((xp.abs(z - target) <= noise) | ~is_fitted, axis=1, keepdims=True)
    return xp.where(is_exact & is_fitted, target, z)
