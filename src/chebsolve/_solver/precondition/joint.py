"""Make the axes of the preconditioned coordinates from A and the constraints together.

A direction in which A is weak may be one in which the constraints are tight, and a method needs
both kinds of row to be well conditioned. So each constraint is weighted to be about as wide as the
optimal error, and the weighted rows of A and C are orthonormalised as one matrix.
"""

import math

from ..._core.arrays import Array, at_least, join, reciprocal, select
from ..._core.context import Context
from .. import tolerances as tol
from ..plan import Plan, if_set
from ..problem.data import Problem, offsets, weigh
from ..problem.row_order import is_all_straight
from ..problem.scales import Scales, bounded_step, constraint_terms
from .axes import Axes, free_axes, geometric_mean, least_squares, misses_at, typical_weight, unit_of
from .factor import (
    Factor,
    kept_directions,
    orthonormalise,
    principal_axes,
    square_factor,
    squared_lengths,
)


def _likely_error(
    ctx: Context, problem: Problem, factor: Factor, scales: Scales, plan: Plan
) -> tuple[Array, Array]:
    """Guess the optimal error, and return it with the excesses of the unconstrained fit.

    The guess, of shape (lanes,), is divided by the typical weight. The excesses have shape (lanes,
    rows of C). `factor` is that of the weighted A.
    """
    assert problem.region is not None
    xp, eps, weight = ctx.xp, ctx.kind.eps, typical_weight(ctx, problem)
    free = problem._replace(C=None, region=None)  # type: ignore[arg-type]
    z = least_squares(ctx, free, free_axes(ctx, factor))
    least = xp.max(xp.abs(misses_at(ctx, free, scales, z)[0]), axis=1) / weight
    outside = problem.region.excess(ctx, offsets(ctx, problem, z))
    excess = xp.max(at_least(xp, outside, 0.0) * reciprocal(xp, scales.row_size), axis=1)
    most = xp.maximum(xp.minimum(excess, scales.data), least)
    # The optimum lies between the unconstrained fit's error and what meeting the constraints could
    # add to that, so take their geometric mean.
    guess = xp.sqrt(xp.maximum(least, math.sqrt(eps) * most)) * xp.sqrt(most)
    # Keep the guess well above the round-off of a typical target. An earlier point's error is a
    # better guess, and gets a lower floor.
    typical = geometric_mean(ctx, scales.abs_f)
    typical = unit_of(ctx, xp.where(typical > 0, xp.minimum(typical, scales.data), scales.data))
    floor = typical * math.sqrt(eps)
    if (anchor := plan.anchor) is not None:
        guess = xp.where(anchor.is_origin, anchor.error / weight, guess)
        floor = xp.where(anchor.is_origin, typical * eps**0.75, floor)
    guess = xp.where(guess > floor, guess, floor)
    if plan.seek_feasible is not None:
        guess = xp.where(plan.seek_feasible, unit_of(ctx, scales.data), guess)
    return guess, outside


def _share(ctx: Context, problem: Problem) -> Array:
    """Return the factor, (lanes, 1), that all constraints' weights have in common.

    It is the typical weight of A, reduced so that many constraints together weigh no more than n
    do.
    """
    rows = max(1, problem.C.shape[1] / ctx.kind.n)
    return typical_weight(ctx, problem)[:, None] / math.sqrt(rows)


def constraint_weights(
    ctx: Context, problem: Problem, scales: Scales, plan: Plan, error: Array, outside: Array = None
) -> Array:
    """Return weights, (lanes, rows of C), that make each constraint about as wide as the error.

    `error` is the likely optimal error divided by the typical weight, as (lanes,). A half plane has
    no finite width, and so gets a weight of 0. But if the unconstrained fit's excesses are given as
    `outside`, its width is taken from its slack and from how far its row is likely to move.
    """
    xp, eps, region = ctx.xp, ctx.kind.eps, problem.region
    assert region is not None
    error = error[:, None]
    # Estimate how far each row could move. An equality's width is a small share of that.
    row_size = scales.abs_C.matvec(ctx, bounded_step(ctx, problem, scales, scales.step * error))
    row_size = region.pooled(ctx, row_size)
    if (anchor := plan.anchor) is not None:
        # A weak column of A suggests a large unknown; an earlier attempt may know better.
        observed = constraint_terms(ctx, problem, scales, anchor.z)
        trusted = (observed > 0) & (observed < row_size) & anchor.sets_row_sizes[:, None]
        row_size = xp.where(trusted, xp.maximum(observed, math.sqrt(eps) * row_size), row_size)
    heaviest = xp.full_like(error, tol.EQUALITY_WEIGHT)
    heaviest = if_set(xp, plan.heavy_equalities, tol.heavy_equality_weight(eps), heaviest)
    width = xp.maximum(region.half_width(ctx), row_size / heaviest)
    if outside is not None and (straight := region.straight(ctx)) is not None:
        if anchor is not None:
            at_anchor = region.excess(ctx, offsets(ctx, problem, anchor.z))
            outside = select(xp, anchor.is_origin, at_anchor, outside)
        likely = tol.HALF_PLANE_WIDTH * row_size + at_least(xp, -outside, 0.0)
        # For complex z the weight acts on the imaginary component too, which no interval limits.
        width = xp.where(straight & ((likely < width) | ctx.kind.complex_z), likely, width)
    return error * _share(ctx, problem) * reciprocal(xp, width)


def _separate_null_space(
    ctx: Context, joint: Factor, rows: int, terms: Array
) -> tuple[Factor, Array]:
    """Rotate the factor so that each direction in the null space of A is a coordinate of its own.

    The first `rows` rows of `joint.Q` belong to A, and `terms`, of shape (lanes, n), is the typical
    size of each weighted column of A. Return the factor, and a mask of the coordinates that lie in
    the row space of A, as (lanes, n).
    """
    xp, kept = ctx.xp, kept_directions(ctx, joint)
    _, axes = principal_axes(ctx, joint.Q[:, :rows, :], kept)
    rotated = Factor(joint.Q @ axes, joint.transform @ axes)
    noise = squared_lengths(ctx, rotated.transform * terms[:, :, None], -2) + ctx.kind.n
    floor = (tol.RANK_ROUNDINGS * ctx.kind.eps) ** 2 * noise
    in_row_space = squared_lengths(ctx, rotated.Q[:, :rows, :], -2) > floor
    # Rotating spreads the round-off of the weak directions over all, so do it only if needed.
    needed = xp.any(~in_row_space & kept_directions(ctx, rotated), axis=1)
    return select(xp, needed, rotated, joint), select(xp, needed, in_row_space, kept)


def joint_axes(
    ctx: Context, problem: Problem, factor: Factor, scales: Scales, plan: Plan, reduce: bool
) -> Axes:
    """Return the axes that orthonormalise the weighted rows of A and of C together.

    `factor` is that of the weighted A alone. With `reduce`, A = Q R enters only through its square
    factor R, so that the lanes can go on sharing the rows of Q. That is quicker, but loses the
    lightly weighted rows beside a very heavy one.
    """
    xp, root, seek = ctx.xp, math.sqrt(ctx.kind.m), plan.seek_feasible
    # Choose the constraints' weights.
    if reduce and is_all_straight(ctx.kind):
        # Half planes have no width of their own, so lanes that share them share coordinates too.
        width, seek = tol.HALF_PLANE_WIDTH * scales.row_size, None
        weights = _share(ctx, problem) * reciprocal(xp, width)
    else:
        error, outside = _likely_error(ctx, problem, factor, scales, plan)
        weights = constraint_weights(ctx, problem, scales, plan, error, outside)

    # Orthonormalise A, or R, above C. A search for a feasible point gives A a weight of 0.
    top, top_weights = problem.A.to_dense(ctx), weigh(problem, xp.ones_like(scales.abs_f))
    if reduce:
        weighted = top if problem.weights is None else top * problem.weights[:, :, None]
        top, top_weights = square_factor(ctx, factor.Q, weighted), ctx.full((1, ctx.kind.n), 1)
    rows = top.shape[1]
    weights_of_all = join(xp, [if_set(xp, seek, 0.0, top_weights / root), weights], axis=1)
    joint = orthonormalise(ctx, join(xp, [top, problem.C.to_dense(ctx)], axis=1), weights_of_all)
    terms = typical_weight(ctx, problem)[:, None] * reciprocal(xp, scales.step)
    joint, in_row_space = _separate_null_space(ctx, joint, rows, terms)
    objective = joint.Q[:, :rows, :] * ctx.as_real(in_row_space)[:, None, :]
    if seek is not None:
        in_row_space = select(xp, seek, kept_directions(ctx, joint), in_row_space)
    outer = factor.Q if reduce else None
    return Axes(joint.transform, objective, outer, joint.Q[:, rows:, :], weights, in_row_space)
