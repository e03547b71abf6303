"""The axes of the conditioned problem, and least-squares fits along them."""

import math
from typing import NamedTuple

from ..._core.arrays import Array, matvec, reciprocal
from ..._core.context import Context
from .. import tolerances as tol
from ..layout import has_straight_rows
from ..plan import if_set
from ..problem import Problem, weigh
from ..scales import Scales, constraint_terms, row_terms
from .factor import Factor, coordinates, kept_directions

_MORE_FITS = 4


class Axes(NamedTuple):
    """Orthonormal columns for the weighted rows of A, over sqrt(m), and of C."""

    transform: Array
    objective: Array
    outer: Array  # if not None, A's own Q: the rows of A are `outer @ objective`
    constraints: Array  # None, with their weights, if there are none
    weights: Array
    seen: Array  # whether each coordinate moves the error


def coordinates_of(ctx: Context, axes: Axes, miss: Array, own_miss: Array) -> Array:
    """The least-squares fit to weighted misses of A, and to the constraints' own misses."""
    if axes.outer is not None:
        miss = coordinates(ctx, axes.outer, miss)
    x = coordinates(ctx, axes.objective, miss) / math.sqrt(ctx.kind.m)
    if axes.constraints is None:
        return x
    return x + coordinates(ctx, axes.constraints, own_miss * axes.weights)


def free_axes(ctx: Context, factor: Factor) -> Axes:
    transform = factor.transform * math.sqrt(ctx.kind.m)
    return Axes(transform, factor.Q, None, None, None, kept_directions(ctx, factor))


def geometric_mean(ctx: Context, x: Array) -> Array:
    """Of the entries above 0 in each lane, and 0 if there are none. No outlier can sway it."""
    xp = ctx.xp
    count = xp.sum(ctx.as_real(x > 0), axis=1)
    logs = xp.sum(xp.log(xp.where(x > 0, x, 1.0)), axis=1)
    return xp.where(count > 0, xp.exp(logs * reciprocal(xp, count)), 0.0)


def typical_weight(ctx: Context, problem: Problem) -> Array:
    if problem.weights is None:
        return ctx.full((1,), 1)
    return unit_of(ctx, geometric_mean(ctx, problem.weights))


def unit_of(ctx: Context, largest: Array) -> Array:
    return ctx.xp.where(reciprocal(ctx.xp, largest) > 0, largest, 1.0)


def misses_at(
    ctx: Context, problem: Problem, scales: Scales, z: Array
) -> tuple[Array, Array, Array]:
    """The weighted misses of A, their round-off, and the misses of the constraints' centres.

    A miss within its own round-off counts as 0, or a heavy row's would swamp all the others.
    """
    xp, eps = ctx.xp, ctx.kind.eps
    miss = weigh(problem, problem.f - matvec(problem.A, z))
    round_off = eps * row_terms(ctx, problem, scales, z)
    miss = xp.where(xp.abs(miss) > round_off, miss, 0.0)
    if problem.region is None:
        return miss, round_off, None
    own_miss = problem.region.centre(ctx) - matvec(problem.C, z)
    size = problem.region.pooled(ctx, xp.abs(own_miss))
    return (
        miss,
        round_off,
        xp.where(size > eps * constraint_terms(ctx, problem, scales, z), own_miss, 0.0),
    )


def least_squares(
    ctx: Context, problem: Problem, scales: Scales, axes: Axes, without_A: Array = None
) -> Array:
    """The fit to f and to the constraints; to those alone in the lanes that are `without_A`."""
    xp, region = ctx.xp, problem.region

    def correction(miss: Array, own_miss: Array) -> Array:
        if region is not None:
            miss = if_set(xp, without_A, 0.0, miss)
            own_miss = own_miss + region.aim(ctx, -own_miss)
        return matvec(axes.transform, coordinates_of(ctx, axes, miss, own_miss))

    def refit(z: Array) -> Array:
        miss, _, own_miss = misses_at(ctx, problem, scales, z)
        return z + correction(miss, own_miss)

    centre = region and region.centre(ctx)
    first = correction(weigh(problem, problem.f), centre)
    own_miss = region and centre - matvec(problem.C, first)
    miss = problem.f - matvec(problem.A, first)
    change = correction(weigh(problem, miss), own_miss)
    z = first + change
    # Heavy rows leak their round-off into the fit, which then takes longer to settle.
    moved = xp.max(xp.abs(change) / scales.step, axis=1)
    unsettled = moved > tol.CANCELLATION * ctx.kind.eps * xp.max(xp.abs(z) / scales.step, axis=1)
    if has_straight_rows(ctx.kind):  # their aim moves with z, and need only be near
        unsettled &= moved > xp.max(xp.abs(miss), axis=1) / 4
    return ctx.engine.where_needed(unsettled, lambda: ctx.engine.repeat(_MORE_FITS, refit, z), z)
