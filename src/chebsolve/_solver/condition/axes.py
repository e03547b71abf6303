"""The axes of the conditioned problem, and least-squares fits along them."""

import math
from typing import NamedTuple

from ..._core.arrays import Array, matvec, reciprocal
from ..._core.context import Context
from .. import tolerances as tol
from ..problem import Problem, weigh
from ..scales import Scales, disc_terms, row_terms
from .factor import Factor, coordinates, kept_directions

_MORE_FITS = 4


class Axes(NamedTuple):
    """Orthonormal columns for the weighted rows of A, over sqrt(m), and the weighted discs."""

    transform: Array
    objective: Array
    outer: Array  # if not None, A's own Q: the rows of A are `outer @ objective`
    discs: Array  # None, with their weights, if there are no discs
    disc_weights: Array
    seen: Array  # whether each coordinate moves the error


def coordinates_of(ctx: Context, axes: Axes, miss: Array, disc_miss: Array) -> Array:
    """The least-squares fit to weighted misses of A, and to misses of the discs."""
    if axes.outer is not None:
        miss = coordinates(ctx, axes.outer, miss)
    x = coordinates(ctx, axes.objective, miss) / math.sqrt(ctx.kind.m)
    if axes.discs is None:
        return x
    return x + coordinates(ctx, axes.discs, disc_miss * axes.disc_weights)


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
    """The weighted misses of A, their round-off, and the misses of the discs.

    A miss within its own round-off counts as 0, or a heavy row's would swamp all the others.
    """
    xp, eps = ctx.xp, ctx.kind.eps
    miss = weigh(problem, problem.f - matvec(problem.A, z))
    round_off = eps * row_terms(ctx, problem, scales, z)
    miss = xp.where(xp.abs(miss) > round_off, miss, 0.0)
    if problem.C is None:
        return miss, round_off, None
    disc_miss = problem.centre - matvec(problem.C, z)
    resolved = xp.abs(disc_miss) > eps * disc_terms(ctx, problem, scales, z)
    return miss, round_off, xp.where(resolved, disc_miss, 0.0)


def nearest_points(ctx: Context, problem: Problem) -> Array:
    """From each disc's centre to its point nearest 0, lest a wide disc drag a fit far away."""
    xp, centre, radius = ctx.xp, problem.centre, problem.radius
    return -centre * xp.where(xp.abs(centre) > radius, radius / xp.abs(centre), 1.0)


def least_squares(
    ctx: Context, problem: Problem, scales: Scales, axes: Axes, on: Array = None
) -> Array:
    xp = ctx.xp
    shift = None if problem.C is None else nearest_points(ctx, problem)

    def correction(miss: Array, disc_miss: Array) -> Array:
        if shift is not None:
            miss, disc_miss = miss * on, disc_miss + shift
        return matvec(axes.transform, coordinates_of(ctx, axes, miss, disc_miss))

    def refit(z: Array) -> Array:
        miss, _, disc_miss = misses_at(ctx, problem, scales, z)
        return z + correction(miss, disc_miss)

    first = correction(weigh(problem, problem.f), problem.centre)
    disc_miss = None if problem.C is None else problem.centre - matvec(problem.C, first)
    change = correction(weigh(problem, problem.f - matvec(problem.A, first)), disc_miss)
    z = first + change
    # Heavy rows leak their round-off into the fit, which then takes longer to settle.
    moved = xp.max(xp.abs(change) / scales.step, axis=1)
    unsettled = moved > tol.CANCELLATION * ctx.kind.eps * xp.max(xp.abs(z) / scales.step, axis=1)
    return ctx.engine.where_needed(unsettled, lambda: ctx.engine.repeat(_MORE_FITS, refit, z), z)
