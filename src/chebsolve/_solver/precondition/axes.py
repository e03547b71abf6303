"""The axes of the preconditioned coordinates, and least-squares fits along them.

The axes come from a factor of A, here, or from A and the constraints together, in `joint.py`.
`frame.py` takes a fit as its origin. The residuals in this module are target minus value, so that
fitting them gives the step to add to z.
"""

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
"""The further steps of iterative refinement in `refitted`."""


class Axes(NamedTuple):
    """A change of variables that makes the weighted columns of A and C orthonormal together.

    Each column of the right side is of unit length, or is 0 beyond the rank:

        [diag(w) A / sqrt(m)]               [outer @ objective]
        [diag(weights) C    ] @ transform = [constraints      ]

    Attributes:
        transform: (lanes, n, n). The map from the coordinates to a change of z.
        objective: (lanes, m, n), or (lanes, n, n) if there is an `outer`.
        outer: (lanes, m, n). The orthonormal factor Q of A alone, which the lanes may share. None
            stands for the identity.
        constraints: (lanes, rows of C, n). None if there are no constraints.
        weights: (lanes, rows of C). The weight of each constraint. None if there are none.
        in_row_space: (lanes, n). Whether each coordinate lies in the row space of A, and so moves
            the error.
    """

    transform: Array
    objective: Array
    outer: Array
    constraints: Array
    weights: Array
    in_row_space: Array


def coordinates_of(ctx: Context, axes: Axes, miss: Array, own_miss: Array) -> Array:
    """Return the coordinates, (lanes, n), of the least-squares fit to some residuals.

    `miss` holds the weighted residuals of A, as (lanes, m). `own_miss` holds the unweighted ones of
    the constraints, as (lanes, rows of C).
    """
    if axes.outer is not None:
        miss = coordinates(ctx, axes.outer, miss)
    x = coordinates(ctx, axes.objective, miss) / math.sqrt(ctx.kind.m)
    if axes.constraints is None:
        return x
    return x + coordinates(ctx, axes.constraints, own_miss * axes.weights)


def free_axes(ctx: Context, factor: Factor) -> Axes:
    """Return the axes of the unconstrained problem, from the factor of the weighted A."""
    transform = factor.transform * math.sqrt(ctx.kind.m)
    return Axes(transform, factor.Q, None, None, None, kept_directions(ctx, factor))


def geometric_mean(ctx: Context, x: Array) -> Array:
    """Return the geometric mean of each lane's positive entries, or 0 if it has none.

    Unlike the arithmetic mean, it is not dominated by one outlier.
    """
    xp = ctx.xp
    count = xp.sum(ctx.as_real(x > 0), axis=1)
    logs = xp.sum(xp.log(xp.where(x > 0, x, 1.0)), axis=1)
    return xp.where(count > 0, xp.exp(logs * reciprocal(xp, count)), 0.0)


def typical_weight(ctx: Context, problem: Problem) -> Array:
    """Return the geometric mean of the positive weights of A's rows, as (lanes,)."""
    if problem.weights is None:
        return ctx.full((1,), 1)
    return unit_of(ctx, geometric_mean(ctx, problem.weights))


def unit_of(ctx: Context, largest: Array) -> Array:
    """Return `largest`, with 1 wherever it is too small or too large to divide by."""
    return ctx.xp.where(reciprocal(ctx.xp, largest) > 0, largest, 1.0)


def misses_at(
    ctx: Context, problem: Problem, scales: Scales, z: Array
) -> tuple[Array, Array, Array]:
    """Return `w (f - A z)`, its round-off, and `centre - C z` or None if there are no constraints.

    The first two have shape (lanes, m). A residual within its own round-off is returned as 0, or
    that of a heavy row would swamp all the others.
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
    """Return the change of z that fits these residuals of A and of the constraints.

    A constraint is fitted to the `fit_target` of its set, and not to its centre. The lanes marked
    `without_A` take the residuals of A as 0.
    """
    if problem.region is not None:
        miss = if_set(ctx.xp, without_A, 0.0, miss)
        own_miss = own_miss + problem.region.fit_target(ctx, -own_miss)
    return matvec(axes.transform, coordinates_of(ctx, axes, miss, own_miss))


def least_squares(ctx: Context, problem: Problem, axes: Axes, without_A: Array = None) -> Array:
    """Return the least-squares fit z to f and to the constraints, after one step of refinement.

    The lanes marked `without_A` fit only the constraints.
    """
    fit = partial(_fit_to, ctx, problem, axes, without_A)
    centre = problem.region and problem.region.centre(ctx)
    z = fit(weigh(problem, problem.f), centre)
    own_miss = problem.region and centre - problem.C.matvec(ctx, z)
    return z + fit(weigh(problem, problem.f - problem.A.matvec(ctx, z)), own_miss)


def refitted(
    ctx: Context, problem: Problem, scales: Scales, axes: Axes, without_A: Array, z: Array
) -> Array:
    """Refine a least-squares fit z further, ignoring the residuals that are only round-off.

    Heavy rows leak their round-off into a fit, which then needs more steps to converge.
    """

    def refit(z: Array) -> Array:
        miss, _, own_miss = misses_at(ctx, problem, scales, z)
        return z + _fit_to(ctx, problem, axes, without_A, miss, own_miss)

    return ctx.engine.repeat(_REFITS, refit, z)
