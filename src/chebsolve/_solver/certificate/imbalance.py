"""Account for the dual residual that round-off leaves in the multipliers.

If r = A^H (w y) + C^H v is not quite 0, the value that the multipliers prove holds at z, but
changes by Re(r^H (x - z)) on the way to another point x. See (C16) in docs/certificate.md. Nearly
dependent columns or constraints let x lie far away, and a few rounding errors in r can then
overturn the proof.

Each method supplies a distance bound, a `Reach`, and `prove` calls `discounted` to subtract the
loss that it allows. Where that loss is too large, `by_exact_balance` corrects the multipliers
instead.
"""

import math
from typing import NamedTuple

from ..._core.arrays import Array, at_least, length, matvec, reciprocal, vecmat
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import dual_modulus
from ..precondition.factor import orthonormalise, rank_of, squared_lengths
from ..problem.data import Problem, all_rows, in_real_unknowns, needs_real_unknowns, weigh
from ..problem.real_layout import to_unknowns
from ..problem.row_order import is_small
from ..problem.scales import Scales, bounded_step
from ..solution import Candidate
from .accurate import accurate_residual, accurate_rounding, tiny

_PASSES = 3
"""The passes of iterative refinement in `by_exact_balance`."""


class Reach(NamedTuple):
    """A distance bound, which limits how far a better point can lie from z.

    Two feasible points with errors of at most e differ in unknown k by at most about
    `2 step[k] (e + width)`. See (C18) in docs/certificate.md.

    Attributes:
        step: (lanes, n). How far each unknown can move if the weighted rows move by 1. It is inf
            where no limit is known.
        width: (lanes,). The 2-norm of the constraints' weighted half widths, in units of the error.
        distance: (lanes, n). A bound on the distance from z to any feasible point, whatever its
            error, as in (C24). None if it is not known.
        ceiling: (lanes,). The value that `by_exact_balance` has found the multipliers to prove, as
            in (C36). None if it has not run.
    """

    step: Array
    width: Array | float
    distance: Array = None
    ceiling: Array = None


def reach_of(ctx: Context, problem: Problem, step: Array, weights: Array | None) -> Reach:
    """Return the distance bound with this `step`, and the width of (C17) in docs/certificate.md.

    `weights`, of shape (lanes, rows of C), are those that the constraints had when `step` was
    computed. They are None if it came from A alone.
    """
    if weights is None or problem.region is None:
        return Reach(step, 0.0)
    half_width = ctx.xp.where(weights > 0, problem.region.half_width(ctx), 0.0)
    return Reach(step, length(ctx.xp, half_width * weights))


def in_full(ctx: Context, reach: Reach, lanes: int) -> Reach:
    """Return the same distance bound with an array for every field and lane.

    The state of a loop must have that form. A field that was None becomes inf.
    """
    shapes = (lanes, ctx.kind.n), (lanes,), (lanes, ctx.kind.n), (lanes,)
    each = zip(reach, shapes, strict=True)
    return Reach(*(ctx.full(shape, 0) + (math.inf if x is None else x) for x, shape in each))


def discounted(
    ctx: Context, reach: Reach, value: Array, total: Array, residual: Array, is_used: Array
) -> tuple[Array, Array | None]:
    """Subtract from the value of some multipliers what their dual residual could cost.

    This is (C41) in docs/certificate.md. The loss is next to nothing for well-conditioned data.
    `value` and `total` have shape (lanes,), and `total` is the dual norm of the objective's
    multipliers. It is 0 for an infeasibility certificate, where the error sets no limit on z, so
    that the constraints' own `distance` must. `residual`, of shape (lanes, n), bounds the moduli of
    the dual residual, and `is_used` marks the columns on which any multiplier acts.

    A large matrix-free problem has no way to examine an unknown that has no distance bound. Its
    column is taken to be exactly dependent on the others, so that its component of the dual
    residual costs nothing. The second result marks the lanes in which such a column is used, as the
    proof then rests on that assumption. It is None unless the problem is matrix-free.
    """
    xp, step, distance, is_deficient = ctx.xp, reach.step, reach.distance, None
    if ctx.kind.matrix_free:
        is_loose = xp.isinf(xp.where(total[:, None] > 0, step, distance))
        is_deficient = xp.any(is_loose & is_used, axis=1)
        # A small problem keeps its infinite loss, as the rescue can make it dense.
        is_dropped = is_loose & (~is_used | (not is_small(ctx.kind)))
        step, distance = (xp.where(is_dropped, 0.0, x) for x in (step, distance))
    # (C25) for an infeasibility certificate, and the estimate (C20) for a lower bound.
    conflict = 0.0 if distance is None else value - xp.sum(residual * distance, axis=1)
    loss = length(xp, residual * step) * 2 * (at_least(xp, value / total, 0.0) + reach.width)
    value = xp.where(total > 0, value - loss, conflict)
    return value if reach.ceiling is None else xp.minimum(value, reach.ceiling), is_deficient


def _widths(
    ctx: Context, problem: Problem, scales: Scales, level: Array, miss: Array, dual: Array
) -> Array:
    """Return how far each unweighted row can lie from its target at a better point.

    This is (C29) in docs/certificate.md. The result has shape (lanes, rows), for A and then C, and
    is inf for a row that sets no limit. `level` is about the optimal error, and `miss` is the size
    of a large unweighted residual. Both have shape (lanes, 1).
    """
    xp, m, region = ctx.xp, ctx.kind.m, problem.region
    width = xp.where(level > 0, level, xp.inf) / weigh(problem, xp.ones_like(scales.abs_f))
    if region is None:
        return width
    # As in preconditioning, an equality's width is a small share of how far its row could move.
    move = region.pooled(
        ctx, scales.abs_C.matvec(ctx, bounded_step(ctx, problem, scales, scales.step * miss))
    )
    half_width = region.half_width(ctx)
    if (straight := region.straight(ctx)) is not None:
        # Complementarity, (C30): at a better point, a half plane's slack times its multiplier is
        # less than the error.
        size = xp.abs(dual[:, m:])
        total_cost = level * xp.sum(xp.abs(dual[:, :m]), axis=1, keepdims=True)
        total_cost = xp.where(total_cost > 0, total_cost, xp.vecdot(size, move)[:, None])
        slack = xp.where(straight & (size > 0), total_cost / size, xp.inf)
        half_width = xp.minimum(half_width, slack)
    return xp.concat([width, xp.maximum(half_width, move / tol.EQUALITY_WEIGHT)], axis=1)


def by_exact_balance(
    ctx: Context, problem: Problem, scales: Scales, offer: Candidate, level: Array
) -> tuple[Reach, Array]:
    """Find nearby multipliers that are dual feasible to twice the digits, and what they prove.

    This is (C29) to (C37) in docs/certificate.md. It is sharper than any other distance bound, but
    needs dense matrices. `level`, of shape (lanes,), is about the optimal error.

    Return a `Reach` whose `ceiling` is the proven value and which asks for no other loss, and a
    rank. That is the candidate's own rank, but at most n - 1 where no such multipliers are found,
    as the proof then rests on rows or columns that are dependent only to working precision.
    """
    z, dual = offer.z, offer.dual
    xp, m, eps, (matrix, target) = ctx.xp, ctx.kind.m, ctx.kind.eps, all_rows(ctx, problem)
    count, region, linear = target.shape[1], problem.region, ctx
    if needs_real_unknowns(ctx):
        matrix, z = in_real_unknowns(ctx, problem, matrix), ctx.as_data(to_unknowns(ctx, z))
        linear = ctx.with_real_unknowns()
    abs_matrix = xp.abs(matrix)
    weight = weigh(problem, xp.ones_like(scales.abs_f))
    total = problem.objective.dual_norm(ctx, dual_modulus(ctx, dual[:, :m]))
    level = xp.where(total > 0, level, 0.0)[:, None]
    # Take multipliers of the unweighted rows, so that no product with a weight is rounded again.
    y = dual[:, :m] * weight
    if region is not None:
        y = xp.concat([y, dual[:, m:]], axis=1)
    residual = matvec(matrix, z) - target
    # The widths of the rows, (C29). A row with no width gets a scale of 0, and is not changed.
    largest_miss = xp.max(xp.where(weight > 0, xp.abs(residual[:, :m]), 0.0), axis=1, keepdims=True)
    miss = xp.where(level > 0, largest_miss, scales.data[:, None]) + tiny(ctx)
    width = _widths(ctx, problem, scales, level, miss, dual)
    width = xp.where(xp.isfinite(width), width, 0.0)

    # The row scales, (C31). A change costs least in a row that has a multiplier already.
    share = xp.abs(y) * width
    share = share * reciprocal(xp, xp.sum(share, axis=1, keepdims=True))
    gain = xp.sqrt(share + tol.idle_weight(eps) / count) * reciprocal(xp, width)
    factor = orthonormalise(linear, matrix, gain)

    def in_coordinates(imbalance: Array) -> Array:
        """Return `transform^H r`, given the conjugate of a dual residual r."""
        return ctx.as_data(linear.in_field(ctx.conj(vecmat(imbalance, factor.transform))))

    def correct(change: Array) -> Array:
        """Refine the solution of `matrix^H change = -r` that has the least `|change / gain|`."""
        return change - gain * matvec(factor.Q, in_coordinates(left_by(change)))

    def left_by(change: Array) -> Array:
        """Return the conjugate of the dual residual of `y + change`."""
        return ctx.as_data(linear.in_field(imbalance + vecmat(ctx.conj(change), matrix)))

    # Remove the dual residual, (C32), and estimate the error of what is left, (C33).
    imbalance = accurate_residual(ctx, matrix.mT, ctx.conj(y), 0.0)
    change = ctx.engine.repeat(_PASSES, correct, xp.zeros_like(y))
    left, exact = left_by(change), y + change
    noise = vecmat(accurate_rounding(ctx, count) * xp.abs(y) + eps * xp.abs(change), abs_matrix)
    noise = noise + count * eps * tiny(ctx)

    # The value of the corrected multipliers at z, (C34).
    size = dual_modulus(ctx, exact)
    value = -ctx.real(xp.vecdot(exact, target))
    if region is not None:
        value = value - xp.sum(region.cost(ctx, exact[:, m:], size[:, m:]), axis=1)
    value = value + ctx.real(xp.sum(left * z, axis=1))
    value = value - eps * xp.vecdot(xp.abs(change), xp.abs(target) + xp.abs(residual))
    # Subtract what the remaining dual residual could cost, and restore the scale, (C36).
    residue = xp.sqrt(squared_lengths(ctx, in_coordinates(left), -1))
    residue = residue + length(xp, noise * xp.sum(xp.abs(factor.transform), axis=2))
    value = value - residue * length(xp, gain * (xp.abs(residual) + width))
    new_total = problem.objective.dual_norm(ctx, size[:, :m] * reciprocal(xp, weight))
    value = xp.where(total > 0, value * (total / new_total), value)

    # Test whether more than noise is left along a dropped direction, (C37).
    per_column = reciprocal(xp, vecmat(gain, abs_matrix))
    worst_left, worst_noise = (xp.max(x * per_column, axis=1) for x in (xp.abs(left), noise))
    rank_deficient_proof = (rank_of(ctx, factor) < linear.kind.n) & (
        worst_left > tol.RANK_ROUNDINGS * worst_noise
    )
    none = ctx.full((1, ctx.kind.n), 0)
    rank = offer.rank - ctx.as_integer(rank_deficient_proof & (offer.rank == ctx.kind.n))
    return in_full(ctx, Reach(none, 0.0, none, ceiling=value), z.shape[0]), rank
