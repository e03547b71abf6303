"""Choose the origin and the unit of the preconditioned coordinates.

A `Frame` holds the targets, the constraint set and the tolerances in those coordinates. Each method
builds its own program from a frame and the axes, and uses them again to map its answer back.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, at_least, reciprocal, select
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..constraints.discs import NormBlock
from ..constraints.feasible_set import FeasibleSet
from ..plan import Plan, where_option
from ..problem.data import Problem
from ..problem.row_order import is_all_linear, simplex_supports
from ..problem.scales import Scales, constraint_terms
from .axes import Axes, fit_residuals, least_squares, refine_fit, safe_divisor, typical_weight
from .factor import squared_lengths


class ScaledConstraints(NamedTuple):
    """The constraints in preconditioned coordinates. Each array has shape (lanes, rows of C).

    Attributes:
        row_scale: The factor by which each constraint is multiplied. A scale of 0 drops the row.
        feasible_set: The constraint set about the origin, times `row_scale / unit`.
        round_off: The round-off in the position of each constraint's boundary, on that scale.
    """

    row_scale: Array
    feasible_set: FeasibleSet
    round_off: Array


class Frame(NamedTuple):
    """A problem in the coordinates x of `z = origin + unit * transform @ x`.

    The targets, `atol` and `error_limit` are divided by the unit.

    Attributes:
        origin: (lanes, n). The z at which x is 0.
        unit: (lanes,). The largest weighted residual, or scaled excess, at the origin.
        objective: The objective's block, centred on `w (f - A origin) / unit`.
        constraints: None if there are none.
        rtol: (lanes,). The relative duality gap that the method should aim at.
        atol: (lanes,). The absolute duality gap that it should aim at.
        error_limit: (lanes,). An error above this suggests that the constraints are infeasible.
    """

    origin: Array
    unit: Array
    objective: NormBlock
    constraints: ScaledConstraints | None
    rtol: Array
    atol: Array
    error_limit: Array

    @property
    def target(self) -> Array:
        """The target of the weighted rows of A, as (lanes, m)."""
        return self.objective.centre


def norm(ctx: Context, x: Array) -> Array:
    """Return the 2-norm of real or complex vectors along the last axis."""
    return ctx.xp.sqrt(squared_lengths(ctx, x, -1))


def frame_about(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    origin: Array,
    row_length: Array,
    in_row_space: Array = None,
) -> Frame:
    """Return the problem in preconditioned coordinates about a given origin, (lanes, n).

    `row_length`, of shape (lanes, rows of C), is how far each row of C moves when a typical row of
    A moves by 1. Its reciprocal becomes the row scale.

    A method needs a bounded set, so the open side of each half plane is closed at some distance. If
    `in_row_space` is given and marks every coordinate, A alone keeps z from drifting towards that
    side, which is then put far away.
    """
    xp, eps = ctx.xp, ctx.kind.eps
    feasible_set = problem.feasible_set
    constraints = None

    # The unit is the largest weighted residual at the origin, or the largest scaled excess.
    residual, round_off, constraint_residual = fit_residuals(ctx, problem, scales, origin)
    data_scale = scales.data_size * typical_weight(ctx, problem)
    if feasible_set is not None:
        residual = where_option(xp, plan.seek_feasible, 0.0, residual)
    size = problem.objective.group_norm_per_row(ctx, xp.abs(residual))
    largest = xp.max(size, axis=1)
    if feasible_set is not None:
        offset = -constraint_residual
        row_length = feasible_set.group_norm_per_row(ctx, row_length)
        excess = feasible_set.excess(ctx, offset)
        # Half planes that the lanes share keep the same row scales, and so remain one matrix.
        is_shared = is_all_linear(ctx.kind) and row_length.shape[0] == 1 < origin.shape[0]
        distance = feasible_set.group_norm_per_row(ctx, xp.abs(offset))
        zero_row_length = xp.maximum(distance, excess) / safe_divisor(ctx, data_scale)[:, None]
        row_length = xp.where(row_length > 0, row_length, 1.0 if is_shared else zero_row_length)
        row_scale = reciprocal(xp, row_length)
        terms = constraint_terms(ctx, problem, scales, origin)
        boundary_round_off = tol.CONSTRAINT_ROUNDINGS / 4 * eps * terms
        # An excess that is only round-off must not set the unit. The round-off is that of the
        # offset's sum, plus that of its modulus, which on CUDA is a few roundings.
        scaled_excess = (excess - eps * (terms + tol.MODULUS_ROUNDINGS * distance)) * row_scale
        scaled_excess = xp.where(xp.isnan(scaled_excess), -xp.inf, scaled_excess)
        largest = xp.maximum(largest, xp.max(scaled_excess, axis=1))
    unit = safe_divisor(ctx, largest)
    inverse_unit = (1 / unit)[:, None]
    rtol = xp.ones_like(unit) * tolerances.rtol * tolerances.rtol_safety_factor

    if feasible_set is not None:
        # Choose where to close the open sides of the half planes.
        boundary_distance = feasible_set.half_width(ctx)
        open_side = None
        if (is_linear := feasible_set.linear_mask(ctx)) is not None:
            boundary_distance = xp.where(is_linear, -excess, boundary_distance)
            open_side = plan.open_side_distance
            if open_side is None:
                open_side = ctx.full((1, 1), tol.OPEN_SIDE_DISTANCE)
            if in_row_space is not None:
                has_full_rank = xp.all(in_row_space, axis=1, keepdims=True)
                open_side = xp.where(has_full_rank, at_least(xp, open_side, eps**-0.5), open_side)
        # Drop a constraint whose boundary is too far away to reach, or to tell from its round-off.
        # It could only overflow.
        if not is_shared:
            is_near = boundary_distance * row_scale * inverse_unit < eps**-2
            row_scale = xp.where(is_near, row_scale, 0.0)
        scale = row_scale * inverse_unit
        scaled_round_off = boundary_round_off * scale
        # If a boundary is lost in round-off, move it outwards by that much.
        is_unresolved = scaled_round_off > tol.round_off_fraction(ctx.kind.double) / 4
        margin = xp.where(is_unresolved, scaled_round_off, 0.0)
        margin = where_option(xp, plan.no_shortcuts, scaled_round_off, margin)
        feasible_set = feasible_set.preconditioned(ctx, offset, scale, open_side)
        feasible_set = feasible_set.widened(ctx, margin)
        if plan.no_shortcuts is not None and not simplex_supports(ctx.kind):
            # A very large disc's cone loses its digits, and no simplex follows that could use cuts
            # instead. So replace it by a smaller disc that touches it nearest the origin.
            max_radius = xp.where(plan.no_shortcuts[:, None], plan.open_side_distance, xp.inf)
            feasible_set = feasible_set.with_radius_capped(ctx, max_radius)
        constraints = ScaledConstraints(row_scale, feasible_set, scaled_round_off)

    # By default the absolute tolerance is the rows' mean round-off, or 0 if a constraint has set
    # the unit. Of a caller's own `atol`, the method aims at half.
    is_nonzero = size > 0
    default_atol = xp.sum(xp.where(is_nonzero, round_off, 0.0), axis=1) / ctx.kind.m
    if plan.no_shortcuts is not None:  # any row may prove active, so take the least, not the mean
        min_round_off = xp.min(xp.where(is_nonzero, round_off, unit[:, None]), axis=1)
        default_atol = xp.where(plan.no_shortcuts, min_round_off, default_atol)
    default_atol = xp.where(largest > xp.max(size, axis=1), 0.0, default_atol)
    caller_atol = xp.ones_like(unit) * tolerances.atol
    return Frame(
        origin=origin,
        unit=unit,
        objective=problem.objective.with_centre(ctx, residual * inverse_unit),
        constraints=constraints,
        rtol=tol.GAP_SAFETY_FACTOR * rtol,
        atol=xp.where(caller_atol < 0, default_atol, caller_atol / 2) / unit,
        error_limit=tol.INFEASIBLE_ERROR_RATIO * (1 + data_scale / unit),
    )


def frame_about_fit(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    axes: Axes,
    *,
    far_open_sides: bool = False,
) -> Frame:
    """Return the problem in preconditioned coordinates about a least-squares fit along `axes`.

    The plan may ask to refine that fit, or to use an earlier point instead. `far_open_sides` lets
    the open sides of half planes be closed far away. The simplex starts from those sides, so it
    does not ask for that.
    """
    origin = least_squares(ctx, problem, axes, plan.seek_feasible)
    if plan.refine_fit is not None:
        refit = partial(refine_fit, ctx, problem, scales, axes, plan.seek_feasible, origin)
        origin = ctx.engine.where_needed(plan.refine_fit, refit, origin)
    if plan.reference is not None:
        origin = select(ctx.xp, plan.reference.is_origin, plan.reference.z, origin)
    row_length = None
    if problem.C is not None:
        inverse_weight = reciprocal(ctx.xp, axes.weights)
        row_length = norm(ctx, axes.constraints) * inverse_weight / math.sqrt(ctx.kind.n)
    in_row_space = axes.in_row_space if far_open_sides else None
    return frame_about(ctx, problem, scales, tolerances, plan, origin, row_length, in_row_space)
