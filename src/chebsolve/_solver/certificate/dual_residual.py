"""Account for the dual residual that round-off leaves in the multipliers.

If r = A^H (w y) + C^H v is not quite 0, the value that the multipliers prove holds at z, but
changes by Re(r^H (x - z)) on the way to another point x. See (C16) in docs/certificate.md. Nearly
dependent columns or constraints let x lie far away, and a few rounding errors in r can then
overturn the proof.

Each attempt comes with a `DistanceBound`, and `prove_bound` calls `subtract_residual_loss` to
subtract the loss that it allows. Where that loss is too large, `bound_by_correction` finds nearby
multipliers with next to no dual residual, and limits the bound to what those prove. The caller
still gets the uncorrected multipliers, as the correction is mostly below their last digit.
"""

import math
from typing import NamedTuple

from ..._core.arrays import Array, at_least, matvec, reciprocal, vecmat, vector_norm
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import dual_modulus
from ..precondition.factor import orthonormalise, rank_of, squared_lengths
from ..problem.data import (
    Problem,
    apply_weights,
    dense_rows_and_targets,
    in_real_unknowns,
    needs_real_unknowns,
)
from ..problem.real_layout import to_real_unknowns
from ..problem.row_order import is_small_when_dense
from ..problem.scales import Scales, limit_by_constraints
from ..solution import Candidate
from .accurate import accurate_eps, accurate_residual, underflow_threshold

_REFINEMENT_PASSES = 3
"""The passes of iterative refinement in `bound_by_correction`."""


class DistanceBound(NamedTuple):
    """A bound on how far a better point can lie from z.

    Two feasible points with errors of at most e differ in unknown k by at most about
    `2 unit_distance[k] (e + constraint_width)`. See (C18) in docs/certificate.md.

    Attributes:
        unit_distance: (lanes, n). How far each unknown can move if the weighted rows move by 1 in
            root mean square. It is inf where no limit is known.
        constraint_width: (lanes,). The 2-norm of the constraints' weighted half widths, in units of
            the error.
        max_distance: (lanes, n). A bound on the distance from z to any feasible point, whatever its
            error, as in (C24). It is None or inf if it is not known, and never None in a
            matrix-free problem.
        proven_value: (lanes,). The value that `bound_by_correction` has found the multipliers to
            prove, as in (C36). None if it has not run.
    """

    unit_distance: Array
    constraint_width: Array | float
    max_distance: Array = None
    proven_value: Array = None


def make_distance_bound(
    ctx: Context, problem: Problem, unit_distance: Array, weights: Array | None
) -> DistanceBound:
    """Complete a distance bound with its `constraint_width`, (C17) in docs/certificate.md.

    `weights`, of shape (lanes, rows of C), are those that the constraints had when `unit_distance`
    was computed. They are None if it came from A alone.
    """
    if weights is None or problem.feasible_set is None:
        return DistanceBound(unit_distance, 0.0)
    half_width = ctx.xp.where(weights > 0, problem.feasible_set.half_width(ctx), 0.0)
    return DistanceBound(unit_distance, vector_norm(ctx.xp, half_width * weights))


def with_full_arrays(ctx: Context, distance_bound: DistanceBound, lanes: int) -> DistanceBound:
    """Return the same distance bound with an array for every field and lane.

    The state of a loop must have that form. A field that was None becomes inf.
    """
    shapes = (lanes, ctx.kind.n), (lanes,), (lanes, ctx.kind.n), (lanes,)
    fields_and_shapes = zip(distance_bound, shapes, strict=True)
    return DistanceBound(
        *(ctx.full(shape, 0) + (math.inf if x is None else x) for x, shape in fields_and_shapes)
    )


def subtract_residual_loss(
    ctx: Context,
    distance_bound: DistanceBound,
    value: Array,
    dual_norm: Array,
    residual: Array,
    is_used: Array,
) -> tuple[Array, Array | None]:
    """Subtract from the value of some multipliers what their dual residual could cost.

    This is (C41) in docs/certificate.md. The loss is next to nothing for well-conditioned data.
    `value` and `dual_norm` have shape (lanes,), and `dual_norm` is the dual norm of the objective's
    multipliers. It is 0 for an infeasibility certificate, where the error sets no limit on z, so
    that `max_distance`, from the constraints, must. `residual`, of shape (lanes, n), bounds the
    moduli of the dual residual, and `is_used` marks the columns on which any multiplier acts.

    A large matrix-free problem has no way to examine an unknown that has no distance bound. Its
    column is taken to be exactly dependent on the others, so that its component of the dual
    residual costs nothing. The second result marks the lanes in which such a column is used, as the
    proof then rests on that assumption. It is None unless the problem is matrix-free.
    """
    xp, is_rank_deficient = ctx.xp, None
    unit_distance, max_distance = distance_bound.unit_distance, distance_bound.max_distance
    if ctx.kind.matrix_free:
        is_unbounded = xp.isinf(xp.where(dual_norm[:, None] > 0, unit_distance, max_distance))
        is_rank_deficient = xp.any(is_unbounded & is_used, axis=1)
        # A small problem keeps its infinite loss, as the rescue can make it dense.
        is_dropped = is_unbounded & (~is_used | (not is_small_when_dense(ctx.kind)))
        unit_distance = xp.where(is_dropped, 0.0, unit_distance)
        max_distance = xp.where(is_dropped, 0.0, max_distance)
    # (C25) for an infeasibility certificate, and the estimate (C20) for a lower bound. That has
    # the 2-norm of the unknowns' losses in place of their sum, as round-off has no preferred sign.
    infeasibility_value = (
        0.0 if max_distance is None else value - xp.sum(residual * max_distance, axis=1)
    )
    width = at_least(xp, value / dual_norm, 0.0) + distance_bound.constraint_width
    loss = vector_norm(xp, residual * unit_distance) * 2 * width
    value = xp.where(dual_norm > 0, value - loss, infeasibility_value)
    if distance_bound.proven_value is not None:
        value = xp.minimum(value, distance_bound.proven_value)
    return value, is_rank_deficient


def _row_widths(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    error_estimate: Array,
    residual_size: Array,
    dual: Array,
) -> Array:
    """Return how far each unweighted row can lie from its target at a better point.

    This is (C29) in docs/certificate.md. The result has shape (lanes, rows), for A and then C, and
    is inf for a row that sets no limit. `error_estimate` is roughly the optimal error, and
    `residual_size` is the size of a large unweighted residual. Both have shape (lanes, 1).
    """
    xp, m, feasible_set = ctx.xp, ctx.kind.m, problem.feasible_set
    weight = apply_weights(problem, xp.ones_like(scales.abs_f))
    width = xp.where(error_estimate > 0, error_estimate, xp.inf) / weight
    if feasible_set is None:
        return width
    # As in preconditioning, an equality's width is a small fraction of how far its row could move.
    z_move = limit_by_constraints(ctx, problem, scales, scales.column_scale * residual_size)
    row_move = feasible_set.group_norm_per_row(ctx, scales.abs_C.matvec(ctx, z_move))
    half_width = feasible_set.half_width(ctx)
    if (is_linear := feasible_set.linear_mask(ctx)) is not None:
        # Complementarity, (C30): at a better point, a half plane's slack times its multiplier is
        # less than the error.
        size = xp.abs(dual[:, m:])
        total_cost = error_estimate * xp.sum(xp.abs(dual[:, :m]), axis=1, keepdims=True)
        total_cost = xp.where(total_cost > 0, total_cost, xp.vecdot(size, row_move)[:, None])
        slack = xp.where(is_linear & (size > 0), total_cost / size, xp.inf)
        half_width = xp.minimum(half_width, slack)
    return xp.concat([width, xp.maximum(half_width, row_move / tol.EQUALITY_WEIGHT)], axis=1)


def bound_by_correction(
    ctx: Context, problem: Problem, scales: Scales, candidate: Candidate, error_estimate: Array
) -> tuple[DistanceBound, Array]:
    """Find nearby multipliers that are dual feasible to twice the digits, and what they prove.

    This is (C29) to (C37) in docs/certificate.md. It is sharper than any other distance bound, but
    needs dense matrices. `error_estimate`, of shape (lanes,), is roughly the optimal error.

    Return a `DistanceBound` that holds their `proven_value`, and a rank. Its distances are 0, as
    that value already includes the loss. The rank is the candidate's own, but at most n - 1 where
    no such multipliers are found, as the proof then rests on rows or columns that are dependent
    only to working precision.
    """
    z, dual = candidate.z, candidate.dual
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps
    matrix, target = dense_rows_and_targets(ctx, problem)
    row_count, feasible_set, solve_ctx = target.shape[1], problem.feasible_set, ctx
    if needs_real_unknowns(ctx):
        matrix, z = in_real_unknowns(ctx, problem, matrix), ctx.as_data(to_real_unknowns(ctx, z))
        solve_ctx = ctx.with_real_unknowns()
    abs_matrix = xp.abs(matrix)
    weight = apply_weights(problem, xp.ones_like(scales.abs_f))
    dual_norm = problem.objective.dual_norm(ctx, dual_modulus(ctx, dual[:, :m]))
    error_estimate = xp.where(dual_norm > 0, error_estimate, 0.0)[:, None]
    # Take multipliers of the unweighted rows, so that no product with a weight is rounded again.
    y = dual[:, :m] * weight
    if feasible_set is not None:
        y = xp.concat([y, dual[:, m:]], axis=1)
    residual = matvec(matrix, z) - target
    # The widths of the rows, (C29). An unlimited row gets a scale of 0, and is not changed.
    max_residual = xp.max(xp.where(weight > 0, xp.abs(residual[:, :m]), 0.0), axis=1, keepdims=True)
    residual_size = xp.where(error_estimate > 0, max_residual, scales.data_size[:, None])
    residual_size = residual_size + underflow_threshold(ctx)
    width = _row_widths(ctx, problem, scales, error_estimate, residual_size, dual)
    width = xp.where(xp.isfinite(width), width, 0.0)

    # The row scales, (C31). A change costs least in a row that has a multiplier already.
    fraction = xp.abs(y) * width
    fraction = fraction * reciprocal(xp, xp.sum(fraction, axis=1, keepdims=True))
    row_scale = xp.sqrt(fraction + tol.inactive_row_weight(eps) / row_count) * reciprocal(xp, width)
    factor = orthonormalise(solve_ctx, matrix, row_scale)

    def in_coordinates(conj_dual_residual: Array) -> Array:
        """Return `transform^H r`, given the conjugate of a dual residual r."""
        coordinates = ctx.conj(vecmat(conj_dual_residual, factor.transform))
        return ctx.as_data(solve_ctx.project_to_z_field(coordinates))

    def correct(change: Array) -> Array:
        """Refine the solution of `matrix^H change = -r` with the least `|change / row_scale|`."""
        return change - row_scale * matvec(factor.Q, in_coordinates(dual_residual_after(change)))

    def dual_residual_after(change: Array) -> Array:
        """Return the conjugate of the dual residual of `y + change`."""
        total = conj_dual_residual + vecmat(ctx.conj(change), matrix)
        return ctx.as_data(solve_ctx.project_to_z_field(total))

    # Remove the dual residual, (C32), and estimate the error of what is left, (C33).
    conj_dual_residual = accurate_residual(ctx, matrix.mT, ctx.conj(y), 0.0)
    change = ctx.engine.repeat(_REFINEMENT_PASSES, correct, xp.zeros_like(y))
    remaining, corrected = dual_residual_after(change), y + change
    round_off = vecmat(accurate_eps(ctx, row_count) * xp.abs(y) + eps * xp.abs(change), abs_matrix)
    round_off = round_off + row_count * eps * underflow_threshold(ctx)

    # The value of the corrected multipliers at z, (C34).
    size = dual_modulus(ctx, corrected)
    value = -ctx.real(xp.vecdot(corrected, target))
    if feasible_set is not None:
        support = feasible_set.support_per_row(ctx, corrected[:, m:], size[:, m:])
        value = value - xp.sum(support, axis=1)
    value = value + ctx.real(xp.sum(remaining * z, axis=1))
    value = value - eps * xp.vecdot(xp.abs(change), xp.abs(target) + xp.abs(residual))
    # Subtract what the remaining dual residual could cost, and restore the scale, (C36).
    remaining_norm = xp.sqrt(squared_lengths(ctx, in_coordinates(remaining), -1))
    unit_distance = xp.sum(xp.abs(factor.transform), axis=2)
    remaining_norm = remaining_norm + vector_norm(xp, round_off * unit_distance)
    value = value - remaining_norm * vector_norm(xp, row_scale * (xp.abs(residual) + width))
    new_dual_norm = problem.objective.dual_norm(ctx, size[:, :m] * reciprocal(xp, weight))
    value = xp.where(dual_norm > 0, value * (dual_norm / new_dual_norm), value)

    # Test whether more than round-off is left along a dropped direction, (C37).
    inverse_column_size = reciprocal(xp, vecmat(row_scale, abs_matrix))
    max_remaining = xp.max(xp.abs(remaining) * inverse_column_size, axis=1)
    max_round_off = xp.max(round_off * inverse_column_size, axis=1)
    has_dropped_directions = rank_of(ctx, factor) < solve_ctx.kind.n
    exceeds_round_off = max_remaining > tol.RANK_ROUNDINGS * max_round_off
    is_rank_deficient = has_dropped_directions & exceeds_round_off
    zeros = ctx.full((1, ctx.kind.n), 0)
    rank = candidate.rank - ctx.as_integer(is_rank_deficient & (candidate.rank == ctx.kind.n))
    distance_bound = DistanceBound(zeros, 0.0, zeros, proven_value=value)
    return with_full_arrays(ctx, distance_bound, z.shape[0]), rank
