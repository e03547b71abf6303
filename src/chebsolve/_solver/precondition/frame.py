"""The origin and the unit of the conditioned problem, and the way back to the caller's."""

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
    """Each constraint times its gain, about the origin. A gain of 0 drops a row."""

    gain: Array
    region: Region
    round_off: Array  # of the edge


class Frame(NamedTuple):
    """Where z = origin + unit * transform @ x. Sizes are in units."""

    origin: Array
    unit: Array
    objective: Round  # about the target of the weighted rows of A
    constraints: Framed | None
    rtol: Array
    atol: Array
    error_limit: Array

    @property
    def target(self) -> Array:
        return self.objective.centre


def norm(ctx: Context, x: Array) -> Array:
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
    """`row_length` is how far each row of C moves when a typical row of A moves by 1.

    If every coordinate is `in_row_space`, A alone keeps z from drifting along an open side.
    """
    xp, eps, region, framed = ctx.xp, ctx.kind.eps, problem.region, None
    miss, round_off, own_miss = misses_at(ctx, problem, scales, origin)
    data = scales.data * typical_weight(ctx, problem)
    if region is not None:
        miss = if_set(xp, plan.seek_feasible, 0.0, miss)
    size = problem.objective.pooled(ctx, xp.abs(miss))
    largest = xp.max(size, axis=1)
    if region is not None:
        offset, row_length = -own_miss, region.pooled(ctx, row_length)
        outside = region.excess(ctx, offset)
        # Half planes that the lanes share keep one gain, and so one matrix.
        common = is_all_straight(ctx.kind) and row_length.shape[0] == 1 < origin.shape[0]
        if_zero_row = (
            xp.maximum(region.pooled(ctx, xp.abs(offset)), outside) / unit_of(ctx, data)[:, None]
        )
        gain = reciprocal(xp, xp.where(row_length > 0, row_length, 1.0 if common else if_zero_row))
        terms = constraint_terms(ctx, problem, scales, origin)
        edge_round_off = tol.CONSTRAINT_ROUNDINGS / 4 * eps * terms
        excess = (outside - edge_round_off) * gain
        excess = xp.where(xp.isnan(excess), -xp.inf, excess)
        largest = xp.maximum(largest, xp.max(excess, axis=1))
    unit = unit_of(ctx, largest)
    per_unit, rtol = (
        (1 / unit)[:, None],
        xp.ones_like(unit) * tolerances.rtol * tolerances.rtol_safety_factor,
    )

    if region is not None:
        # A set too wide to reach, or to tell from its round-off, could only overflow.
        span, open_side = region.half_width(ctx), None
        if (straight := region.straight(ctx)) is not None:
            span = xp.where(straight, -outside, span)
            open_side = (
                ctx.full((1, 1), tol.OPEN_SIDE) if plan.open_side is None else plan.open_side
            )
            if in_row_space is not None:
                held = xp.all(in_row_space, axis=1, keepdims=True)
                open_side = xp.where(held, at_least(xp, open_side, eps**-0.5), open_side)
        if not common:
            gain = xp.where(span * gain * per_unit < eps**-2, gain, 0.0)
        scale = gain * per_unit
        blurred = edge_round_off * scale
        # If an edge is lost in round-off, move it to the far side of that.
        lost = blurred > tol.round_off_share(ctx.kind.double) / 4
        margin = if_set(xp, plan.cautious, blurred, xp.where(lost, blurred, 0.0))
        region = region.about(ctx, offset, scale, open_side).widened(ctx, margin)
        if plan.cautious is not None and not has_cuts(ctx.kind):
            # A vast disc's cone loses its digits, and no simplex follows to cut it instead.
            region = region.near_side(ctx, xp.where(plan.cautious[:, None], plan.open_side, xp.inf))
        framed = Framed(gain, region, blurred)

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
    """The simplex starts from the closed sides of half planes, so wants no `far_sides`."""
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
