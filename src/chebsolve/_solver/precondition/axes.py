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
from ..plan import where_option
from ..problem.data import Problem, apply_weights
from ..problem.scales import Scales, constraint_terms, row_terms
from .factor import Factor, coordinates_in, nonzero_columns

_REFINEMENT_STEPS = 4
"""The further steps of iterative refinement in `refine_fit`."""


class Axes(NamedTuple):
    """A change of variables that makes the weighted columns of A and C orthonormal together.

    Each column of the right side is of unit length, or is 0 beyond the rank:

        [diag(w) A / sqrt(m)]               [outer_Q @ objective]
        [diag(weights) C    ] @ transform = [constraints        ]

    Attributes:
        transform: (lanes, n, n). The map from the coordinates to a change of z.
        objective: (lanes, m, n), or (lanes, n, n) if there is an `outer_Q`.
        outer_Q: (lanes, m, n). The orthonormal factor Q of A alone, which the lanes may share. None
            stands for the identity.
        constraints: (lanes, rows of C, n). None if there are no constraints.
        weights: (lanes, rows of C). The weight of each constraint. None if there are none.
        in_row_space: (lanes, n). Whether each coordinate lies in the row space of A, and so moves
            the error.
    """

    transform: Array
    objective: Array
    outer_Q: Array
    constraints: Array
    weights: Array
    in_row_space: Array


def fit_coordinates(ctx: Context, axes: Axes, residual: Array, constraint_residual: Array) -> Array:
    """Return the coordinates, (lanes, n), of the least-squares fit to some residuals.

    `residual` holds the weighted residuals of A, as (lanes, m). `constraint_residual` holds the
    unweighted ones of the constraints, as (lanes, rows of C).
    """
    if axes.outer_Q is not None:
        residual = coordinates_in(ctx, axes.outer_Q, residual)
    x = coordinates_in(ctx, axes.objective, residual) / math.sqrt(ctx.kind.m)
    if axes.constraints is None:
        return x
    return x + coordinates_in(ctx, axes.constraints, constraint_residual * axes.weights)


def unconstrained_axes(ctx: Context, factor: Factor) -> Axes:
    """Return the axes of the unconstrained problem, from the factor of the weighted A."""
    transform = factor.transform * math.sqrt(ctx.kind.m)
    return Axes(transform, factor.Q, None, None, None, nonzero_columns(ctx, factor))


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
    return safe_divisor(ctx, geometric_mean(ctx, problem.weights))


def safe_divisor(ctx: Context, value: Array) -> Array:
    """Return `value`, with 1 wherever it is too small or too large to divide by."""
    return ctx.xp.where(reciprocal(ctx.xp, value) > 0, value, 1.0)


def fit_residuals(
    ctx: Context, problem: Problem, scales: Scales, z: Array
) -> tuple[Array, Array, Array]:
    """Return `w (f - A z)`, its round-off, and `centre - C z` or None if there are no constraints.

    The first two have shape (lanes, m). A residual within its own round-off is returned as 0, or
    that of a heavy row would swamp all the others.
    """
    xp, eps = ctx.xp, ctx.kind.eps
    residual = apply_weights(problem, problem.f - problem.A.matvec(ctx, z))
    round_off = eps * row_terms(ctx, problem, scales, z)
    residual = xp.where(xp.abs(residual) > round_off, residual, 0.0)
    if problem.feasible_set is None:
        return residual, round_off, None
    constraint_residual = problem.feasible_set.centre(ctx) - problem.C.matvec(ctx, z)
    size = problem.feasible_set.group_norm_per_row(ctx, xp.abs(constraint_residual))
    is_significant = size > eps * constraint_terms(ctx, problem, scales, z)
    return residual, round_off, xp.where(is_significant, constraint_residual, 0.0)


def _fit_step(
    ctx: Context,
    problem: Problem,
    axes: Axes,
    ignore_A: Array,
    residual: Array,
    constraint_residual: Array,
) -> Array:
    """Return the change of z that fits these residuals of A and of the constraints.

    A constraint is fitted to the `fit_target` of its set, and not to its centre. The lanes marked
    `ignore_A` take the residuals of A as 0.
    """
    if problem.feasible_set is not None:
        residual = where_option(ctx.xp, ignore_A, 0.0, residual)
        target = problem.feasible_set.fit_target(ctx, -constraint_residual)
        constraint_residual = constraint_residual + target
    return matvec(axes.transform, fit_coordinates(ctx, axes, residual, constraint_residual))


def least_squares(ctx: Context, problem: Problem, axes: Axes, ignore_A: Array = None) -> Array:
    """Return the least-squares fit z to f and to the constraints, after one step of refinement.

    The lanes marked `ignore_A` fit only the constraints.
    """
    fit = partial(_fit_step, ctx, problem, axes, ignore_A)
    centre = problem.feasible_set and problem.feasible_set.centre(ctx)
    z = fit(apply_weights(problem, problem.f), centre)
    constraint_residual = problem.feasible_set and centre - problem.C.matvec(ctx, z)
    residual = apply_weights(problem, problem.f - problem.A.matvec(ctx, z))
    return z + fit(residual, constraint_residual)


def refine_fit(
    ctx: Context, problem: Problem, scales: Scales, axes: Axes, ignore_A: Array, z: Array
) -> Array:
    """Refine a least-squares fit z further, ignoring the residuals that are only round-off.

    Heavy rows leak their round-off into a fit, which then needs more steps to converge.
    """

    def refit(z: Array) -> Array:
        residual, _, constraint_residual = fit_residuals(ctx, problem, scales, z)
        return z + _fit_step(ctx, problem, axes, ignore_A, residual, constraint_residual)

    return ctx.engine.repeat(_REFINEMENT_STEPS, refit, z)
