"""Make the axes of the preconditioned coordinates from A and the constraints together.

A direction in which A is weak may be one in which the constraints are tight, and a method needs
both kinds of row to be well conditioned. So each constraint is weighted to be about as wide as the
optimal error, and the weighted rows of A and C are orthonormalised as one matrix.
"""

import math

from ..._core.arrays import Array, at_least, broadcast_concat, reciprocal, select
from ..._core.context import Context
from .. import tolerances as tol
from ..plan import Plan, where_option
from ..problem.data import Problem, apply_weights, offsets
from ..problem.row_order import is_all_linear
from ..problem.scales import Scales, constraint_terms, limit_by_constraints
from .axes import (
    Axes,
    fit_residuals,
    geometric_mean,
    least_squares,
    safe_divisor,
    typical_weight,
    unconstrained_axes,
)
from .factor import (
    Factor,
    nonzero_columns,
    orthonormalise,
    principal_axes,
    square_factor,
    squared_lengths,
)


def _estimate_optimal_error(
    ctx: Context, problem: Problem, factor: Factor, scales: Scales, plan: Plan
) -> tuple[Array, Array]:
    """Guess the optimal error, and return it with the excesses of the unconstrained fit.

    The guess, of shape (lanes,), is divided by the typical weight. The excesses have shape (lanes,
    rows of C). `factor` is that of the weighted A.
    """
    assert problem.feasible_set is not None
    xp, eps, weight = ctx.xp, ctx.kind.eps, typical_weight(ctx, problem)
    unconstrained = problem._replace(C=None, feasible_set=None)  # type: ignore[arg-type]
    z = least_squares(ctx, unconstrained, unconstrained_axes(ctx, factor))
    fit_error = xp.max(xp.abs(fit_residuals(ctx, unconstrained, scales, z)[0]), axis=1) / weight
    fit_excess = problem.feasible_set.excess(ctx, offsets(ctx, problem, z))
    max_excess = xp.max(at_least(xp, fit_excess, 0.0) * reciprocal(xp, scales.row_size), axis=1)
    upper_estimate = xp.maximum(xp.minimum(max_excess, scales.data_size), fit_error)
    # The optimum lies between the unconstrained fit's error and what meeting the constraints could
    # add to that, so take their geometric mean.
    lower_estimate = xp.maximum(fit_error, math.sqrt(eps) * upper_estimate)
    estimate = xp.sqrt(lower_estimate) * xp.sqrt(upper_estimate)
    # Keep the guess well above the round-off of a typical target. An earlier point's error is a
    # better guess, and gets a lower floor.
    typical_target = geometric_mean(ctx, scales.abs_f)
    capped_target = xp.minimum(typical_target, scales.data_size)
    typical_target = xp.where(typical_target > 0, capped_target, scales.data_size)
    typical_target = safe_divisor(ctx, typical_target)
    floor = typical_target * math.sqrt(eps)
    if (reference := plan.reference) is not None:
        estimate = xp.where(reference.is_origin, reference.error / weight, estimate)
        floor = xp.where(reference.is_origin, typical_target * eps**0.75, floor)
    estimate = xp.where(estimate > floor, estimate, floor)
    if plan.seek_feasible is not None:
        estimate = xp.where(plan.seek_feasible, safe_divisor(ctx, scales.data_size), estimate)
    return estimate, fit_excess


def _common_weight(ctx: Context, problem: Problem) -> Array:
    """Return the factor, (lanes, 1), that all constraints' weights have in common.

    It is the typical weight of A, reduced so that many constraints together weigh no more than n
    do.
    """
    rows_per_unknown = max(1, problem.C.shape[1] / ctx.kind.n)
    return typical_weight(ctx, problem)[:, None] / math.sqrt(rows_per_unknown)


def constraint_weights(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    plan: Plan,
    error: Array,
    fit_excess: Array = None,
) -> Array:
    """Return weights, (lanes, rows of C), that make each constraint about as wide as the error.

    `error` is the likely optimal error divided by the typical weight, as (lanes,). A half plane has
    no finite width, and so gets a weight of 0. But if the unconstrained fit's excesses are given as
    `fit_excess`, its width is taken from its slack and from how far its row is likely to move.
    """
    xp, eps, feasible_set = ctx.xp, ctx.kind.eps, problem.feasible_set
    assert feasible_set is not None
    error = error[:, None]
    # Estimate how far each row could move. An equality's width is a small fraction of that.
    z_change = limit_by_constraints(ctx, problem, scales, scales.column_scale * error)
    row_size = feasible_set.group_norm_per_row(ctx, scales.abs_C.matvec(ctx, z_change))
    if (reference := plan.reference) is not None:
        # A weak column of A suggests a large unknown; an earlier attempt may know better.
        terms = constraint_terms(ctx, problem, scales, reference.z)
        use_terms = (terms > 0) & (terms < row_size) & reference.sets_row_sizes[:, None]
        row_size = xp.where(use_terms, xp.maximum(terms, math.sqrt(eps) * row_size), row_size)
    equality_weight = xp.full_like(error, tol.EQUALITY_WEIGHT)
    equality_weight = where_option(
        xp, plan.heavy_equalities, tol.heavy_equality_weight(eps), equality_weight
    )
    width = xp.maximum(feasible_set.half_width(ctx), row_size / equality_weight)
    if fit_excess is not None and (is_linear := feasible_set.linear_mask(ctx)) is not None:
        if reference is not None:
            reference_excess = feasible_set.excess(ctx, offsets(ctx, problem, reference.z))
            fit_excess = select(xp, reference.is_origin, reference_excess, fit_excess)
        estimated_width = tol.HALF_PLANE_WIDTH * row_size + at_least(xp, -fit_excess, 0.0)
        # For complex z the weight acts on the imaginary part too, which no interval limits.
        use_estimate = is_linear & ((estimated_width < width) | ctx.kind.complex_z)
        width = xp.where(use_estimate, estimated_width, width)
    return error * _common_weight(ctx, problem) * reciprocal(xp, width)


def _separate_null_space(
    ctx: Context, joint: Factor, rows: int, column_sizes: Array
) -> tuple[Factor, Array]:
    """Rotate the factor so that each direction in the null space of A is a coordinate of its own.

    The first `rows` rows of `joint.Q` belong to A, and `column_sizes`, (lanes, n), is the typical
    size of each weighted column of A. Return the factor, and a mask of the coordinates that lie in
    the row space of A, as (lanes, n).
    """
    xp, is_nonzero = ctx.xp, nonzero_columns(ctx, joint)
    _, vectors = principal_axes(ctx, joint.Q[:, :rows, :], is_nonzero)
    rotated = Factor(joint.Q @ vectors, joint.transform @ vectors)
    squared_terms = squared_lengths(ctx, rotated.transform * column_sizes[:, :, None], -2)
    floor = (tol.RANK_ROUNDINGS * ctx.kind.eps) ** 2 * (squared_terms + ctx.kind.n)
    in_row_space = squared_lengths(ctx, rotated.Q[:, :rows, :], -2) > floor
    # Rotating spreads the round-off of the weak directions over all, so do it only if needed.
    needs_rotation = xp.any(~in_row_space & nonzero_columns(ctx, rotated), axis=1)
    joint = select(xp, needs_rotation, rotated, joint)
    return joint, select(xp, needs_rotation, in_row_space, is_nonzero)


def joint_axes(
    ctx: Context,
    problem: Problem,
    factor: Factor,
    scales: Scales,
    plan: Plan,
    use_square_factor: bool,
) -> Axes:
    """Return the axes that orthonormalise the weighted rows of A and of C together.

    `factor` is that of the weighted A alone. With `use_square_factor`, A = Q R enters only through
    its square factor R, so that the lanes can go on sharing the rows of Q. That is quicker, but
    loses the lightly weighted rows beside a very heavy one.
    """
    xp, sqrt_m, seek_feasible = ctx.xp, math.sqrt(ctx.kind.m), plan.seek_feasible
    # Choose the constraints' weights.
    if use_square_factor and is_all_linear(ctx.kind):
        # Half planes have no width of their own, so lanes that share them share coordinates too.
        width = tol.HALF_PLANE_WIDTH * scales.row_size
        seek_feasible = None
        weights = _common_weight(ctx, problem) * reciprocal(xp, width)
    else:
        error, fit_excess = _estimate_optimal_error(ctx, problem, factor, scales, plan)
        weights = constraint_weights(ctx, problem, scales, plan, error, fit_excess)

    # Orthonormalise A, or R, above C. A search for a feasible point gives A a weight of 0.
    top = problem.A.to_dense(ctx)
    top_weights = apply_weights(problem, xp.ones_like(scales.abs_f))
    if use_square_factor:
        weighted = top if problem.weights is None else top * problem.weights[:, :, None]
        top = square_factor(ctx, factor.Q, weighted)
        top_weights = ctx.full((1, ctx.kind.n), 1)
    rows = top.shape[1]
    top_weights = where_option(xp, seek_feasible, 0.0, top_weights / sqrt_m)
    all_weights = broadcast_concat(xp, [top_weights, weights], axis=1)
    joint = orthonormalise(
        ctx, broadcast_concat(xp, [top, problem.C.to_dense(ctx)], axis=1), all_weights
    )
    column_sizes = typical_weight(ctx, problem)[:, None] * reciprocal(xp, scales.column_scale)
    joint, in_row_space = _separate_null_space(ctx, joint, rows, column_sizes)
    objective = joint.Q[:, :rows, :] * ctx.as_real(in_row_space)[:, None, :]
    if seek_feasible is not None:
        in_row_space = select(xp, seek_feasible, nonzero_columns(ctx, joint), in_row_space)
    outer_Q = factor.Q if use_square_factor else None
    return Axes(joint.transform, objective, outer_Q, joint.Q[:, rows:, :], weights, in_row_space)
