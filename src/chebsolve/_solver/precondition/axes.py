"""The axes of the conditioned problem, and least-squares fits along them."""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, matvec, reciprocal
from ..._core.context import Context
from ..plan import if_set
from ..problem.data import Problem, weigh
from ..problem.scales import Scales, constraint_terms, row_terms
from .factor import Factor, coordinates, kept_directions

_REFITS = 4


class Axes(NamedTuple):
    """Orthonormal columns for the weighted rows of A, over sqrt(m), and of C."""

    transform: Array
    objective: Array
    outer: Array  # if not None, A's own Q: the rows of A are `outer @ objective`
    constraints: Array  # None, with their weights, if there are none
    weights: Array
    in_row_space: Array  # of A, for each coordinate: whether it moves the error


def coordinates_of(ctx: Context, axes: Axes, miss: Array, own_miss: Array) -> Array:
    """The least-squares fit to weighted misses of A, and to the constraints' own misses."""
    if axes.outer is not None:
        miss = coordinates(ctx, axes.outer, miss)
    x = coordinates(ctx, axes.objective, miss) / math.sqrt(ctx.kind.m)
    if axes.constraints is None:
        return x
    return x + coordinates(ctx, axes.constraints, own_miss * axes.weights)


def free_axes(ctx: Context, factor: Factor) -> Axes:
    """For A alone."""
    transform = factor.transform * math.sqrt(ctx.kind.m)
    return Axes(transform, factor.Q, None, None, None, kept_directions(ctx, factor))


def geometric_mean(ctx: Context, x: Array) -> Array:
    """Of the entries above 0 in each lane, and 0 if there are none. No outlier can sway it."""
    xp = ctx.xp
    count = xp.sum(ctx.as_real(x > 0), axis=1)
    logs = xp.sum(xp.log(xp.where(x > 0, x, 1.0)), axis=1)
    return xp.where(count > 0, xp.exp(logs * reciprocal(xp, count)), 0.0)


def typical_weight(ctx: Context, problem: Problem) -> Array:
    """The geometric mean of the rows' weights."""
    if problem.weights is None:
        return ctx.full((1,), 1)
    return unit_of(ctx, geometric_mean(ctx, problem.weights))


def unit_of(ctx: Context, largest: Array) -> Array:
    """That size, or 1 if it is too small to divide by."""
    return ctx.xp.where(reciprocal(ctx.xp, largest) > 0, largest, 1.0)


def misses_at(
    ctx: Context, problem: Problem, scales: Scales, z: Array
) -> tuple[Array, Array, Array]:
    """The weighted misses of A, their round-off, and the misses of the constraints' centres.

    A miss within its own round-off counts as 0, or a heavy row's would swamp all the others.
    """
    xp, eps = ctx.xp, ctx.kind.eps
    miss = weigh(problem, problem.f - problem.A.matvec(ctx, z))
    round_off = eps * row_terms(ctx, problem, scales, z)
    miss = xp.where(xp.abs(miss) > round_off, miss, 0.0)
    if problem.region is None:
        return miss, round_off, None
    own_miss = problem.region.centre(ctx) - problem.C.matvec(ctx, z)
    size = problem.region.pooled(ctx, xp.abs(own_miss))
    return (
        miss,
        round_off,
        xp.where(size > eps * constraint_terms(ctx, problem, scales, z), own_miss, 0.0),
    )


def _fit_to(
    ctx: Context, problem: Problem, axes: Axes, without_A: Array, miss: Array, own_miss: Array
) -> Array:
    """The least-squares change of z for the weighted misses of A, and the constraints' own."""
    if problem.region is not None:
        miss = if_set(ctx.xp, without_A, 0.0, miss)
        own_miss = own_miss + problem.region.fit_target(ctx, -own_miss)
    return matvec(axes.transform, coordinates_of(ctx, axes, miss, own_miss))


def least_squares(ctx: Context, problem: Problem, axes: Axes, without_A: Array = None) -> Array:
    """The fit to f and to the constraints; to those alone in the lanes that are `without_A`."""
    fit = partial(_fit_to, ctx, problem, axes, without_A)
    centre = problem.region and problem.region.centre(ctx)
    z = fit(weigh(problem, problem.f), centre)
    own_miss = problem.region and centre - problem.C.matvec(ctx, z)
    return z + fit(weigh(problem, problem.f - problem.A.matvec(ctx, z)), own_miss)


def refitted(
    ctx: Context, problem: Problem, scales: Scales, axes: Axes, without_A: Array, z: Array
) -> Array:
    """Heavy rows leak their round-off into a fit, which then takes longer to settle."""

    def refit(z: Array) -> Array:
        miss, _, own_miss = misses_at(ctx, problem, scales, z)
        return z + _fit_to(ctx, problem, axes, without_A, miss, own_miss)

    return ctx.engine.repeat(_REFITS, refit, z)
