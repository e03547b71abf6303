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
from .data import Problem, weigh


class Scales(NamedTuple):
    """The sizes of a problem's data, as in (C7) in docs/certificate.md.

    The weights only decide which rows count, so that a heavy weight inflates nothing.

    Attributes:
        abs_A: The moduli of the entries of A.
        abs_f: (lanes, m). The moduli of f.
        abs_C: The moduli of the entries of C. None if there are no constraints.
        step: (lanes, n). The change in each unknown that moves a typical residual by about 1.
        row_size: (lanes, rows of C). How far a change of `step` can move each constraint. None if
            there are no constraints.
        data: (lanes,). The size of A z that f or the constraints call for.
    """

    abs_A: Moduli
    abs_f: Array
    abs_C: Moduli
    step: Array
    row_size: Array
    data: Array


def scales_of(ctx: Context, problem: Problem) -> Scales:
    """Measure the problem's data, leaving out the rows of weight 0."""
    xp = ctx.xp
    abs_A, abs_f = problem.A.moduli(ctx), xp.abs(problem.f)
    if problem.weights is None:
        kept, largest_f = ctx.full((1, ctx.kind.m), 1), xp.max(abs_f, axis=1)
    else:
        kept = ctx.as_real(problem.weights > 0)
        largest_f = xp.max(abs_f * kept, axis=1)
    # A column of zeros takes the step of the largest column.
    columns = abs_A.column_means(ctx, kept)
    widest = xp.max(columns, axis=1, keepdims=True)
    step = reciprocal(xp, xp.where(columns > 0, columns, xp.where(widest > 0, widest, 1.0)))
    if (region := problem.region) is None:
        return Scales(abs_A, abs_f, None, step, None, largest_f)  # type: ignore[arg-type]
    abs_C = problem.C.moduli(ctx)
    row_size = region.pooled(ctx, abs_C.matvec(ctx, step))
    # A constraint that z = 0 breaks by more than round-off forces A z to have some size.
    beyond = region.excess(ctx, region.centre(ctx) * (tol.EDGE_ROUNDINGS * ctx.kind.eps - 1))
    forced = xp.max(xp.where(beyond > 0, beyond, 0.0) * reciprocal(xp, row_size), axis=1)
    return Scales(abs_A, abs_f, abs_C, step, row_size, xp.maximum(largest_f, forced))


def row_terms(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """Return the terms `w (|A| |z| + |f|)` of the weighted residuals, as (lanes, m).

    See (C6) in docs/certificate.md.
    """
    return weigh(problem, scales.abs_A.matvec(ctx, ctx.xp.abs(z)) + scales.abs_f)


def constraint_terms(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """Return the terms `|C| |z| + |centre|` of the offsets, as (lanes, rows of C).

    Each row of a ball gets the 2-norm over the ball. See (C6) in docs/certificate.md.
    """
    xp, region = ctx.xp, problem.region
    assert region is not None
    return region.pooled(ctx, scales.abs_C.matvec(ctx, xp.abs(z)) + xp.abs(region.centre(ctx)))


def bounded_step(ctx: Context, problem: Problem, scales: Scales, step: Array) -> Array:
    """Reduce a step in each unknown, (lanes, n), to about what the constraints leave room for.

    The result is `1 / (1 / step + |C|' (1 / extent))`, where `extent` bounds |C z|. Equalities are
    left out.
    """
    xp, region = ctx.xp, problem.region
    if region is None:
        return step
    extent = xp.where(region.half_width(ctx) > 0, region.extent(ctx), xp.inf)
    return reciprocal(xp, reciprocal(xp, step) + scales.abs_C.rmatvec(ctx, reciprocal(xp, extent)))
