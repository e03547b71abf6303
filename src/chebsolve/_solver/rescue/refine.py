"""Iterative refinement of a point in the caller's own data, for the REFINE_POINT phase.

A method's answer is accurate only relative to the largest numbers in its preconditioned
coordinates. The certificate asks for more: each residual must be accurate relative to its own
terms. The small least-squares corrections here provide that. Like a method, they only propose a
point, which the certificate then checks.
"""

from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, at_least, broadcast_concat, matvec, reciprocal, select, vecmat
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.accurate import accurate_residual, underflow_threshold
from ..pabs import modulus
from ..precondition.factor import adjoint_product
from ..problem.data import (
    Problem,
    apply_weights,
    dense_rows_and_targets,
    in_real_unknowns,
    needs_real_unknowns,
    offsets,
    project_to_bounds,
)
from ..problem.real_layout import from_real_unknowns
from ..problem.row_order import has_balls
from ..problem.scales import Scales, limit_by_constraints

_CORRECTIONS = 4
"""The number of corrections in one refinement."""


class _RefinementState(NamedTuple):
    """The state between the corrections of `refine_point`."""

    z: Array
    """The point, (lanes, n)."""
    is_active: Array
    """The rows, (lanes, rows), that a correction must take into account: those that have needed
    one, and those that are active from the start.
    """
    is_free: Array
    """The unknowns, (lanes, n), that may still change. An unknown is frozen once its correction is
    too small to move it.
    """


def _group_norms(ctx: Context, problem: Problem, sizes: Array) -> Array:
    """Return the weighted 2-norm of each row's group, divided by that row's own weight.

    `sizes`, (lanes, m), are those of the unweighted rows of A. Without groups they are unchanged.
    """
    objective = problem.objective
    if not objective.is_grouped or problem.weights is None:
        return objective.group_norm_per_row(ctx, sizes)
    weighted_norms = objective.group_norm_per_row(ctx, apply_weights(problem, sizes))
    return weighted_norms * reciprocal(ctx.xp, problem.weights)


def _pooled_sizes(ctx: Context, problem: Problem, sizes: Array) -> Array:
    """Replace the size of each row, of A or of a constraint, by that of its group or ball.

    `sizes` is (lanes, rows). The rows of A are treated as in `_group_norms`.
    """
    if not has_balls(ctx.kind):
        return sizes
    m = ctx.kind.m
    of_A = _group_norms(ctx, problem, sizes[:, :m])
    if problem.feasible_set is None:
        return of_A
    return ctx.xp.concat([of_A, problem.feasible_set.group_norm_per_row(ctx, sizes[:, m:])], axis=1)


def _ridge_solve(ctx: Context, matrix: Array, rhs: Array) -> Array:
    """Solve (M^H M + ridge I) x = rhs, where the ridge is of the size of the round-off in M^H M.

    M is `matrix`, (lanes, rows, n). Its entries must be of moderate size, but its rank may be any.
    """
    xp, eps = ctx.xp, ctx.kind.eps
    gram = adjoint_product(ctx, matrix, matrix)
    gram_norm = at_least(xp, xp.max(xp.sum(xp.abs(gram), axis=2), axis=1), eps)
    ridge = (tol.RIDGE_ROUNDINGS * eps * gram_norm)[:, None, None] * ctx.eye(ctx.kind.n)
    return ctx.as_data(ctx.engine.solve_posdef(gram + ridge, ctx.project_to_z_field(rhs)))


def _least_squares_step(ctx: Context, problem: Problem, rows: Array, residual: Array) -> Array:
    """Return the least-squares solution, (lanes, n), of `rows @ change = residual`.

    If z is complex and some rows bound only a real part, the system is solved in the real and
    imaginary parts of z.
    """
    if not needs_real_unknowns(ctx):
        return _ridge_solve(ctx, rows, ctx.conj(vecmat(ctx.conj(residual), rows)))
    real_ctx = ctx.with_real_unknowns()
    rows = in_real_unknowns(ctx, problem, rows)
    return from_real_unknowns(ctx, ctx.real(_least_squares_step(real_ctx, problem, rows, residual)))


def _zero_negligible(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """Return z with 0 for each unknown that is lost in the round-off of the others.

    A sum of only such unknowns cannot be made to vanish, relative to its own terms, in any other
    way.
    """
    xp = ctx.xp
    size = xp.abs(z) / scales.column_scale
    round_off = tol.DUAL_RESIDUAL_ROUNDINGS * ctx.kind.eps * xp.max(size, axis=1, keepdims=True)
    return project_to_bounds(ctx, problem, xp.where(size > round_off, z, 0.0))


def refine_point(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    z: Array,
    target_error: Array,
    zero_negligible: Array,
) -> Array:
    """Return z after a least change that meets the constraints and corrects the rows of A.

    A row of A is corrected only if its round-off matters, beside the gap tolerance. Its weighted
    residual is then brought down to `target_error`, (lanes,). In the lanes where `zero_negligible`
    holds, the unknowns that are only round-off become 0, and stay 0.

    Each of the corrections solves, by weighted least squares over the active rows G of A and C,

        G change = the part of each residual or offset that is in excess,

    and subtracts the change from z. The right side is 0 for an active row that needs no correction.
    """
    z = select(ctx.xp, zero_negligible, _zero_negligible(ctx, problem, scales, z), z)
    xp, eps, m = ctx.xp, ctx.kind.eps, ctx.kind.m
    matrix, target = dense_rows_and_targets(ctx, problem)

    # Equilibrate the columns by `column_scale`, and the rows by `row_scale`. An unknown that is
    # fixed by a simple disc of radius 0 gets a column scale of 0.
    data_size = scales.data_size[:, None] + underflow_threshold(ctx)
    column_scale = limit_by_constraints(ctx, problem, scales, scales.column_scale * data_size)
    feasible_set = problem.feasible_set
    half_width: Array = feasible_set and feasible_set.half_width(ctx)
    if ctx.kind.simple_discs:
        simple_radius = half_width[:, ctx.kind.l : ctx.kind.disc_rows]
        column_scale = xp.where(simple_radius > 0, column_scale, 0.0)
    column_scale = column_scale * reciprocal(xp, xp.max(column_scale, axis=1, keepdims=True))
    abs_matrix = xp.abs(matrix)
    row_scale = reciprocal(xp, _pooled_sizes(ctx, problem, matvec(abs_matrix, column_scale)))
    scaled = matrix * row_scale[:, :, None] * column_scale[:, None, :]

    # The modulus that each unweighted residual may have.
    inverse_weight = 1 / apply_weights(problem, xp.ones_like(scales.abs_f))
    max_modulus = xp.where(
        xp.isfinite(inverse_weight), target_error[:, None] * inverse_weight, xp.inf
    )

    def correct(state: _RefinementState) -> _RefinementState:
        z = state.z

        # A row of A is corrected if it passes its `threshold`, and is then moved to its `goal`, one
        # rounding inside what is allowed. A row whose round-off does not matter has no limit.
        terms = _pooled_sizes(ctx, problem, matvec(abs_matrix, xp.abs(z)) + xp.abs(target))
        round_off = eps * terms[:, :m]
        goal = at_least(xp, max_modulus - round_off, 0.0)
        threshold = max_modulus + xp.minimum(
            2 * round_off, tol.round_off_fraction(ctx.kind.double) * max_modulus
        )
        threshold = xp.where(round_off > 0.1 * tolerances.rtol * max_modulus, threshold, xp.inf)
        threshold = xp.where(max_modulus > 0, threshold, 2 * round_off)
        tolerance = xp.where(xp.isfinite(max_modulus) & (max_modulus > 0), max_modulus, round_off)
        residual = accurate_residual(ctx, matrix, z, target)
        rows = scaled
        size = _group_norms(ctx, problem, modulus(ctx, residual[:, :m]))
        if problem.objective.is_grouped:
            # The row scales are those of the weighted groups. Only the component of a change along
            # a group's weighted residual alters the group's norm.
            block = problem.objective.with_centre(ctx, problem.f, target_error)
            normal_rows = block.project_on_normal(
                ctx, scaled[:, :m, :], apply_weights(problem, residual[:, :m])
            )
            rows = broadcast_concat(xp, [normal_rows, scaled[:, m:, :]], axis=1)
        is_violated = size > threshold
        excess = residual[:, :m] * (1 - goal / size)
        if feasible_set is not None:
            # A constraint is corrected if it is violated by more than a few roundings.
            offset = residual[:, m:]
            modulus_of = partial(modulus, ctx)
            tolerance = xp.concat([tolerance, eps * terms[:, m:]], axis=1)
            max_excess = tol.BOUNDARY_ROUNDINGS * eps * terms[:, m:]
            is_outside = feasible_set.excess(ctx, offset, modulus_of) > max_excess
            constraint_excess = feasible_set.excess_vector(ctx, offset, modulus_of)
            if has_balls(ctx.kind):
                normal_rows = feasible_set.project_on_normal(ctx, scaled[:, m:, :], offset)
                rows = broadcast_concat(xp, [rows[:, :m, :], normal_rows], axis=1)
            is_violated = xp.concat([is_violated, is_outside], axis=1)
            excess = xp.concat([excess, constraint_excess], axis=1)
        excess = xp.where(is_violated, excess, 0.0)
        is_active = state.is_active | is_violated

        # Weight the active rows, so that one with a wide tolerance yields to one with a narrow one.
        scaled_tolerance = xp.where(is_active, tolerance * row_scale, 0.0)
        max_tolerance = xp.max(scaled_tolerance, axis=1, keepdims=True)
        divisor = max_tolerance + tol.max_weight_ratio(eps) * scaled_tolerance
        row_weight = ctx.as_real(is_active) * max_tolerance / (divisor + underflow_threshold(ctx))
        rows = rows * row_weight[:, :, None] * ctx.as_real(state.is_free)[:, None, :]
        change = _least_squares_step(ctx, problem, rows, excess * row_scale * row_weight)

        # An unknown that the correction all but cancels was round-off, and becomes exactly 0.
        max_change = xp.max(xp.abs(change), axis=1, keepdims=True)
        change_round_off = tol.NEGLIGIBLE_FRACTION * max_change * column_scale
        change = change * column_scale
        negligible = xp.maximum(tol.NEGLIGIBLE_FRACTION * xp.abs(z), change_round_off)
        is_cancelled = xp.abs(z - change) < negligible
        new_z = xp.where(is_cancelled, 0.0, z - change)
        is_free = state.is_free & ((xp.abs(change) > eps * xp.abs(z)) | (change == 0))
        return _RefinementState(project_to_bounds(ctx, problem, new_z), is_active, is_free)

    # The rows of A that must be met exactly, and the equalities, are active from the start.
    is_active = max_modulus == 0
    if feasible_set is not None:
        is_tight = half_width == 0
        if (is_linear := feasible_set.linear_mask(ctx)) is not None:
            # A half plane is active too if it is no further inside than the worst constraint is
            # outside, since correcting the one could violate the other. But round-off must be free
            # to vanish, so with `zero_negligible` only the half planes that are met exactly are
            # active, such as a bound that `project_to_bounds` enforces.
            scaled_excess = feasible_set.excess(ctx, offsets(ctx, problem, z)) * row_scale[:, m:]
            max_violation = at_least(xp, xp.max(scaled_excess, axis=1, keepdims=True), 0.0)
            is_tight |= is_linear & select(
                xp, zero_negligible, scaled_excess == 0, scaled_excess >= -max_violation
            )
        is_active = xp.concat([is_active, is_tight], axis=1)
    is_free = (z != 0) | ~zero_negligible[:, None]
    return ctx.engine.repeat(_CORRECTIONS, correct, _RefinementState(z, is_active, is_free)).z
