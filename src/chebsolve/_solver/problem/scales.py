"""Measure the sizes of a problem's data, and the terms of each of its sums.

The terms of a sum are the sum of the moduli of what is added, and its round-off is proportional to
them. The certificate sets its tolerances by these, and preconditioning uses them to weight the
constraints. See (C6) and (C7) in docs/certificate.md.
"""

from typing import NamedTuple

from ..._core.arrays import Array, reciprocal
from ..._core.context import Context
from .. import tolerances as tol
from ..matrices.matrix import Moduli
from .data import Problem, apply_weights


class Scales(NamedTuple):
    """The sizes of a problem's data, as in (C7) in docs/certificate.md.

    The weights only decide which rows count, so that a heavy weight inflates nothing.

    Attributes:
        abs_A: The moduli of the entries of A.
        abs_f: (lanes, m). The moduli of f.
        abs_C: The moduli of the entries of C. None if there are no constraints.
        column_scale: (lanes, n). The change in each unknown that moves a typical residual by 1.
        row_size: (lanes, rows of C). How far a change of `column_scale` in z can move each
            constraint. None if there are no constraints.
        data_size: (lanes,). The size of A z that f or the constraints call for.
    """

    abs_A: Moduli
    abs_f: Array
    abs_C: Moduli
    column_scale: Array
    row_size: Array
    data_size: Array


def measure_scales(ctx: Context, problem: Problem) -> Scales:
    """Measure the problem's data, leaving out the rows of weight 0."""
    xp = ctx.xp
    abs_A, abs_f = problem.A.moduli(ctx), xp.abs(problem.f)
    if problem.weights is None:
        row_mask, largest_f = ctx.full((1, ctx.kind.m), 1), xp.max(abs_f, axis=1)
    else:
        row_mask = ctx.as_real(problem.weights > 0)
        largest_f = xp.max(abs_f * row_mask, axis=1)
    # A column of zeros takes the scale of the largest column.
    column_means = abs_A.column_means(ctx, row_mask)
    largest_mean = xp.max(column_means, axis=1, keepdims=True)
    fallback_mean = xp.where(largest_mean > 0, largest_mean, 1.0)
    column_scale = reciprocal(xp, xp.where(column_means > 0, column_means, fallback_mean))
    if (feasible_set := problem.feasible_set) is None:
        return Scales(abs_A, abs_f, None, column_scale, None, largest_f)  # type: ignore[arg-type]
    abs_C = problem.C.moduli(ctx)
    row_size = feasible_set.group_norm_per_row(ctx, abs_C.matvec(ctx, column_scale))
    # A constraint that z = 0 breaks by more than round-off forces A z to have some size.
    offset_at_zero = feasible_set.centre(ctx) * (tol.BOUNDARY_ROUNDINGS * ctx.kind.eps - 1)
    excess = feasible_set.excess(ctx, offset_at_zero)
    forced_size = xp.max(xp.where(excess > 0, excess, 0.0) * reciprocal(xp, row_size), axis=1)
    return Scales(abs_A, abs_f, abs_C, column_scale, row_size, xp.maximum(largest_f, forced_size))


def row_terms(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """Return the terms `w (|A| |z| + |f|)` of the weighted residuals, as (lanes, m).

    See (C6) in docs/certificate.md.
    """
    return apply_weights(problem, scales.abs_A.matvec(ctx, ctx.xp.abs(z)) + scales.abs_f)


def constraint_terms(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """Return the terms `|C| |z| + |centre|` of the offsets, as (lanes, rows of C).

    Each row of a ball gets the 2-norm over the ball. See (C6) in docs/certificate.md.
    """
    xp, feasible_set = ctx.xp, problem.feasible_set
    assert feasible_set is not None
    terms = scales.abs_C.matvec(ctx, xp.abs(z)) + xp.abs(feasible_set.centre(ctx))
    return feasible_set.group_norm_per_row(ctx, terms)


def limit_by_constraints(ctx: Context, problem: Problem, scales: Scales, move: Array) -> Array:
    """Reduce a move in each unknown, (lanes, n), to about what the constraints leave room for.

    The result is `1 / (1 / move + |C|' (1 / max_modulus))`, where `max_modulus` bounds |C z|.
    Equalities are left out.
    """
    xp, feasible_set = ctx.xp, problem.feasible_set
    if feasible_set is None:
        return move
    max_modulus = xp.where(feasible_set.half_width(ctx) > 0, feasible_set.max_modulus(ctx), xp.inf)
    inverse_limit = scales.abs_C.rmatvec(ctx, reciprocal(xp, max_modulus))
    return reciprocal(xp, reciprocal(xp, move) + inverse_limit)
