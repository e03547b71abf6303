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
from ..constraints.discs import Round
from ..constraints.region import Region
from ..plan import Plan, if_set
from ..problem.data import Problem
from ..problem.row_order import has_cuts, is_all_straight
from ..problem.scales import Scales, constraint_terms
from .axes import Axes, least_squares, misses_at, refitted, typical_weight, unit_of
from .factor import squared_lengths


class Framed(NamedTuple):
    """The constraints in preconditioned coordinates. Each array has shape (lanes, rows of C).

    Attributes:
        gain: The row scale, by which each constraint is multiplied. A scale of 0 drops the row.
        region: The constraint set about the origin, times the row scales and divided by the unit.
        round_off: The round-off in the position of each constraint's boundary, on that scale.
    """

    gain: Array
    region: Region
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
    objective: Round
    constraints: Framed | None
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
    xp, eps, region, framed = ctx.xp, ctx.kind.eps, problem.region, None
    # The unit is the largest weighted residual at the origin, or the largest scaled excess.
    miss, round_off, own_miss = misses_at(ctx, problem, scales, origin)
    data = scales.data * typical_weight(ctx, problem)
    if region is not None:
        miss = if_set(xp, plan.seek_feasible, 0.0, miss)
    size = problem.objective.pooled(ctx, xp.abs(miss))
    largest = xp.max(size, axis=1)
    if region is not None:
        offset, row_length = -own_miss, region.pooled(ctx, row_length)
        outside = region.excess(ctx, offset)
        # Half planes that the lanes share keep the same row scales, and so remain one matrix.
        common = is_all_straight(ctx.kind) and row_length.shape[0] == 1 < origin.shape[0]
        distance = region.pooled(ctx, xp.abs(offset))
        if_zero_row = xp.maximum(distance, outside) / unit_of(ctx, data)[:, None]
        gain = reciprocal(xp, xp.where(row_length > 0, row_length, 1.0 if common else if_zero_row))
        terms = constraint_terms(ctx, problem, scales, origin)
        edge_round_off = tol.CONSTRAINT_ROUNDINGS / 4 * eps * terms
        # An excess that is only round-off must not set the unit. It has that of the offset's sum,
        # and that of its modulus, which on CUDA is a few roundings.
        excess = (outside - eps * (terms + tol.MODULUS_ROUNDINGS * distance)) * gain
        excess = xp.where(xp.isnan(excess), -xp.inf, excess)
        largest = xp.maximum(largest, xp.max(excess, axis=1))
    unit = unit_of(ctx, largest)
    per_unit, rtol = (
        (1 / unit)[:, None],
        xp.ones_like(unit) * tolerances.rtol * tolerances.rtol_safety_factor,
    )

    if region is not None:
        # Choose where to close the open sides of the half planes.
        span, open_side = region.half_width(ctx), None
        if (straight := region.straight(ctx)) is not None:
            span = xp.where(straight, -outside, span)
            open_side = (
                ctx.full((1, 1), tol.OPEN_SIDE) if plan.open_side is None else plan.open_side
            )
            if in_row_space is not None:
                held = xp.all(in_row_space, axis=1, keepdims=True)
                open_side = xp.where(held, at_least(xp, open_side, eps**-0.5), open_side)
        # Drop a constraint whose boundary is too far away to reach, or to tell from its round-off.
        # It could only overflow.
        if not common:
            gain = xp.where(span * gain * per_unit < eps**-2, gain, 0.0)
        scale = gain * per_unit
        blurred = edge_round_off * scale
        # If a boundary is lost in round-off, move it outwards by that much.
        lost = blurred > tol.round_off_share(ctx.kind.double) / 4
        margin = if_set(xp, plan.cautious, blurred, xp.where(lost, blurred, 0.0))
        region = region.about(ctx, offset, scale, open_side).widened(ctx, margin)
        if plan.cautious is not None and not has_cuts(ctx.kind):
            # A very large disc's cone loses its digits, and no simplex follows that could use cuts
            # instead. So replace it by a smaller disc that touches it nearest the origin.
            region = region.near_side(ctx, xp.where(plan.cautious[:, None], plan.open_side, xp.inf))
        framed = Framed(gain, region, blurred)

    # By default the absolute tolerance is the rows' mean round-off, or 0 if a constraint has set
    # the unit. Of a caller's own `atol`, the method aims at half.
    counted = size > 0
    finest = xp.sum(xp.where(counted, round_off, 0.0), axis=1) / ctx.kind.m
    if plan.cautious is not None:  # any row may prove active, so take the least, not the mean
        least = xp.min(xp.where(counted, round_off, unit[:, None]), axis=1)
        finest = xp.where(plan.cautious, least, finest)
    given = xp.ones_like(unit) * tolerances.atol
    return Frame(
        origin=origin,
        unit=unit,
        objective=problem.objective.centred(ctx, miss * per_unit),
        constraints=framed,
        rtol=tol.GAP_SAFETY_FACTOR * rtol,
        atol=xp.where(given < 0, xp.where(largest > xp.max(size, axis=1), 0.0, finest), given / 2)
        / unit,
        error_limit=tol.ERROR_LIMIT * (1 + data / unit),
    )


def frame_of(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    axes: Axes,
    *,
    far_sides: bool = False,
) -> Frame:
    """Return the problem in preconditioned coordinates about a least-squares fit along `axes`.

    The plan may ask to refine that fit, or to use an earlier point instead. `far_sides` lets the
    open sides of half planes be closed far away. The simplex starts from those sides, so it does
    not ask for that.
    """
    origin = least_squares(ctx, problem, axes, plan.seek_feasible)
    if plan.refit is not None:
        again = partial(refitted, ctx, problem, scales, axes, plan.seek_feasible, origin)
        origin = ctx.engine.where_needed(plan.refit, again, origin)
    if plan.anchor is not None:
        origin = select(ctx.xp, plan.anchor.is_origin, plan.anchor.z, origin)
    row_length = None
    if problem.C is not None:
        per_weight = reciprocal(ctx.xp, axes.weights)
        row_length = norm(ctx, axes.constraints) * per_weight / math.sqrt(ctx.kind.n)
    in_row_space = axes.in_row_space if far_sides else None
    return frame_about(ctx, problem, scales, tolerances, plan, origin, row_length, in_row_space)
