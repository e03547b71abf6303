"""The origin and the unit of the conditioned problem, and the way back to the caller's."""

import math
from typing import NamedTuple

from ..._core.arrays import Array, reciprocal, select
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..plan import Plan
from ..problem import Problem
from ..scales import Scales, disc_terms
from .axes import Axes, least_squares, misses_at, typical_weight, unit_of
from .factor import squared_lengths


class ScaledDiscs(NamedTuple):
    """Each disc times its gain, about the origin. A gain of 0 drops a disc."""

    gain: Array
    target: Array
    radius: Array
    round_off: Array  # of the edge


class Frame(NamedTuple):
    """Where z = origin + unit * transform @ x. Sizes are in units."""

    origin: Array
    unit: Array
    target: Array  # of the weighted rows of A
    discs: ScaledDiscs | None
    rtol: Array
    atol: Array
    error_limit: Array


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
) -> Frame:
    """`row_length` is how far each disc's row moves when a typical row of A moves by 1."""
    xp, eps, discs = ctx.xp, ctx.kind.eps, None
    miss, round_off, disc_miss = misses_at(ctx, problem, scales, origin)
    data = scales.data * typical_weight(ctx, problem)
    if problem.C is not None:
        miss = miss * ctx.as_real(~plan.seek_feasible)[:, None]
    size = xp.abs(miss)
    largest = xp.max(size, axis=1)
    if problem.C is not None:
        if_zero_row = xp.abs(disc_miss) / unit_of(ctx, data)[:, None]
        gain = reciprocal(xp, xp.where(row_length > 0, row_length, if_zero_row))
        disc_round_off = eps * disc_terms(ctx, problem, scales, origin)
        excess = (xp.abs(disc_miss) - problem.radius - disc_round_off) * gain
        excess = xp.where(xp.isnan(excess), -xp.inf, excess)
        largest = xp.maximum(largest, xp.max(excess, axis=1))
    unit = unit_of(ctx, largest)
    per_unit, rtol = (1 / unit)[:, None], xp.ones_like(unit) * tolerances.rtol * tolerances.care

    if problem.C is not None:
        # A disc too wide to reach, or to tell from its round-off, could only overflow.
        near = problem.radius * gain * per_unit < eps**-2
        gain = xp.where(near, gain, 0.0)
        scale = gain * per_unit
        radius = xp.where(near, problem.radius * scale, 0.0)
        blurred = tol.DISC_ROUNDINGS / 4 * disc_round_off * scale
        # If the edge of a wide disc is lost in round-off, aim at the far side of that.
        vague = (plan.retries > 0)[:, None] | (blurred > tol.round_off_share(ctx.kind.double) / 4)
        radius = radius + xp.where(vague & (radius > blurred), blurred, 0.0)
        discs = ScaledDiscs(gain, disc_miss * scale, radius, blurred)

    # Any row may prove to be active, so a retry aims at the least round-off, not the usual.
    counted = size > 0
    usual = xp.sum(xp.where(counted, round_off, 0.0), axis=1) / ctx.kind.m
    finest = xp.min(xp.where(counted, round_off, unit[:, None]), axis=1)
    finest = xp.where(plan.retries == 0, usual, finest) * tolerances.data_error
    given = xp.ones_like(unit) * tolerances.atol
    return Frame(
        origin=origin,
        unit=unit,
        target=miss * per_unit,
        discs=discs,
        rtol=tol.GAP_AIM * rtol,
        atol=xp.where(given < 0, xp.where(largest > xp.max(size, axis=1), 0.0, finest), given / 2)
        / unit,
        error_limit=tol.ERROR_LIMIT * (1 + data / unit),
    )


def frame_of(
    ctx: Context, problem: Problem, scales: Scales, tolerances: Tolerances, plan: Plan, axes: Axes
) -> Frame:
    origin = least_squares(ctx, problem, scales, axes, ctx.as_real(~plan.seek_feasible)[:, None])
    origin = select(ctx.xp, plan.anchored, plan.z, origin)
    row_length = None
    if problem.C is not None:
        per_weight = reciprocal(ctx.xp, axes.disc_weights)
        row_length = norm(ctx, axes.discs) * per_weight / math.sqrt(ctx.kind.n)
    return frame_about(ctx, problem, scales, tolerances, plan, origin, row_length)
