"""What the round-off in the multipliers' balance can cost their proof.

With r = A^H (w y) + C^H v not quite 0, the value that they prove holds at z, but changes by
Re(r^H (z' - z)) on the way to another point z'. Nearly dependent columns or constraints let z'
lie far away, and then a few rounding errors in r can overturn the proof. A `Reach` limits that
loss, and `discounted` takes it off.
"""

import math
from typing import NamedTuple

from ..._core.arrays import Array, length, matvec, reciprocal, vecmat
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


class Reach(NamedTuple):
    """Feasible points of error e differ by about 2 `step` (e + `width`) at the most."""

    step: Array  # for each unknown
    width: Array | float  # the constraints' half widths together, in units of the error
    distance: Array = None  # from z to any feasible point, for each unknown, if that is known
    ceiling: Array = None  # what `by_exact_balance` has found that the multipliers prove


def reach_of(ctx: Context, problem: Problem, step: Array, weights: Array | None) -> Reach:
    """`step` is how far each unknown goes if the rows, with the constraints' weights, move by 1."""
    if weights is None or problem.region is None:
        return Reach(step, 0.0)
    half_width = ctx.xp.where(weights > 0, problem.region.half_width(ctx), 0.0)
    return Reach(step, length(ctx.xp, half_width * weights))


def in_full(ctx: Context, reach: Reach, lanes: int) -> Reach:
    """Return the same reach with an array for every field and lane, as a loop's state must have."""
    shapes = (lanes, ctx.kind.n), (lanes,), (lanes, ctx.kind.n), (lanes,)
    each = zip(reach, shapes, strict=True)
    return Reach(*(ctx.full(shape, 0) + (math.inf if x is None else x) for x, shape in each))


def discounted(
    ctx: Context, reach: Reach, value: Array, total: Array, residual: Array, is_used: Array
) -> tuple[Array, Array | None]:
    """Take off a proof's value what a dual residual of at most `residual` could cost it.

    That is next to nothing for well-conditioned data. `total` is the objective's dual norm, and is
    0 for an infeasibility certificate. There the error sets no limit on z, so the constraints' own
    `distance` must.

    Without dense matrices, nothing can look further into an unknown that has no limit. Its column
    is dependent on the others to working precision, and is taken as exactly so. The flag marks the
    lanes whose proof leans on that: those in which such a column `is_used` by a multiplier.
    """
    xp, step, distance, is_deficient = ctx.xp, reach.step, reach.distance, None
    if ctx.kind.matrix_free:
        is_loose = xp.isinf(xp.where(total[:, None] > 0, step, distance))
        is_deficient = xp.any(is_loose & is_used, axis=1)
        is_dropped = is_loose & (~is_used | (not is_small(ctx.kind)))
        step, distance = (xp.where(is_dropped, 0.0, x) for x in (step, distance))
    conflict = 0.0 if distance is None else value - xp.sum(residual * distance, axis=1)
    loss = length(xp, residual * step) * 2 * (value / total + reach.width)
    value = xp.where(total > 0, value - loss, conflict)
    return value if reach.ceiling is None else xp.minimum(value, reach.ceiling), is_deficient


def _widths(
    ctx: Context, problem: Problem, scales: Scales, level: Array, miss: Array, dual: Array
) -> Array:
    """How far each unweighted row can be from its target; inf for one that sets no limit."""
    xp, m, region = ctx.xp, ctx.kind.m, problem.region
    width = xp.where(level > 0, level, xp.inf) / weigh(problem, xp.ones_like(scales.abs_f))
    if region is None:
        return width
    # An equality gets a small share of how far its row could move, as in the conditioning.
    move = region.pooled(
        ctx, scales.abs_C.matvec(ctx, bounded_step(ctx, problem, scales, scales.step * miss))
    )
    half_width = region.half_width(ctx)
    if (straight := region.straight(ctx)) is not None:
        # At a better point, a half plane's slack times its multiplier is less than the error.
        size = xp.abs(dual[:, m:])
        total_cost = level * xp.sum(xp.abs(dual[:, :m]), axis=1, keepdims=True)
        total_cost = xp.where(total_cost > 0, total_cost, xp.vecdot(size, move)[:, None])
        slack = xp.where(straight & (size > 0), total_cost / size, xp.inf)
        half_width = xp.minimum(half_width, slack)
    return xp.concat([width, xp.maximum(half_width, move / tol.EQUALITY_WEIGHT)], axis=1)


def by_exact_balance(
    ctx: Context, problem: Problem, scales: Scales, offer: Candidate, level: Array
) -> tuple[Reach, Array]:
    """Sharp: find multipliers nearby that balance to twice the digits, and take what they prove.

    `level` is about the optimal error. The rank that is returned is the offer's, or one less than
    full where there are no such multipliers, as the proof then leans on rows or columns that are
    dependent only to working precision.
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
    # Multipliers of the unweighted rows, so that no product with a weight is rounded again.
    y = dual[:, :m] * weight
    if region is not None:
        y = xp.concat([y, dual[:, m:]], axis=1)
    residual = matvec(matrix, z) - target
    largest_miss = xp.max(xp.where(weight > 0, xp.abs(residual[:, :m]), 0.0), axis=1, keepdims=True)
    miss = xp.where(level > 0, largest_miss, scales.data[:, None]) + tiny(ctx)
    width = _widths(ctx, problem, scales, level, miss, dual)
    width = xp.where(xp.isfinite(width), width, 0.0)

    # A change costs least in a row that has a multiplier already.
    share = xp.abs(y) * width
    share = share * reciprocal(xp, xp.sum(share, axis=1, keepdims=True))
    gain = xp.sqrt(share + tol.idle_weight(eps) / count) * reciprocal(xp, width)
    factor = orthonormalise(linear, matrix, gain)

    def in_coordinates(imbalance: Array) -> Array:
        return ctx.as_data(linear.in_field(ctx.conj(vecmat(imbalance, factor.transform))))

    def correct(change: Array) -> Array:
        return change - gain * matvec(factor.Q, in_coordinates(left_by(change)))

    def left_by(change: Array) -> Array:
        return ctx.as_data(linear.in_field(imbalance + vecmat(ctx.conj(change), matrix)))

    imbalance = accurate_residual(ctx, matrix.mT, ctx.conj(y), 0.0)
    change = ctx.engine.repeat(_PASSES, correct, xp.zeros_like(y))
    left, exact = left_by(change), y + change
    noise = vecmat(accurate_rounding(ctx, count) * xp.abs(y) + eps * xp.abs(change), abs_matrix)
    noise = noise + count * eps * tiny(ctx)

    size = dual_modulus(ctx, exact)
    value = -ctx.real(xp.vecdot(exact, target))
    if region is not None:
        value = value - xp.sum(region.cost(ctx, exact[:, m:], size[:, m:]), axis=1)
    value = value + ctx.real(xp.sum(left * z, axis=1))
    value = value - eps * xp.vecdot(xp.abs(change), xp.abs(target) + xp.abs(residual))
    residue = xp.sqrt(squared_lengths(ctx, in_coordinates(left), -1))
    residue = residue + length(xp, noise * xp.sum(xp.abs(factor.transform), axis=2))
    value = value - residue * length(xp, gain * (xp.abs(residual) + width))
    new_total = problem.objective.dual_norm(ctx, size[:, :m] * reciprocal(xp, weight))
    value = xp.where(total > 0, value * (total / new_total), value)

    per_column = reciprocal(xp, vecmat(gain, abs_matrix))
    worst_left, worst_noise = (xp.max(x * per_column, axis=1) for x in (xp.abs(left), noise))
    rank_deficient_proof = (rank_of(ctx, factor) < linear.kind.n) & (
        worst_left > tol.RANK_ROUNDINGS * worst_noise
    )
    none = ctx.full((1, ctx.kind.n), 0)
    rank = offer.rank - ctx.as_integer(rank_deficient_proof & (offer.rank == ctx.kind.n))
    return in_full(ctx, Reach(none, 0.0, none, ceiling=value), z.shape[0]), rank
