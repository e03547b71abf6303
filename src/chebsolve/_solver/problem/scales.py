"""The sizes of a problem's data, and the terms that each of its sums is made of."""

from typing import NamedTuple

from ..._core.arrays import Array, reciprocal
from ..._core.context import Context
from .. import tolerances as tol
from ..matrices.matrix import Moduli
from .data import Problem, weigh


class Scales(NamedTuple):
    """Weights play no part here, beyond dropping rows, so a heavy one inflates nothing."""

    abs_A: Moduli
    abs_f: Array
    abs_C: Moduli  # None, with `row_size`, if there are no constraints
    step: Array  # the change in each unknown that moves a typical residual by about 1
    row_size: Array  # how far a change of `step` can move each constraint
    data: Array  # the size of A z that f or the constraints call for


def scales_of(ctx: Context, problem: Problem) -> Scales:
    xp = ctx.xp
    abs_A, abs_f = problem.A.moduli(ctx), xp.abs(problem.f)
    if problem.weights is None:
        kept, largest_f = ctx.full((1, ctx.kind.m), 1), xp.max(abs_f, axis=1)
    else:
        kept = ctx.as_real(problem.weights > 0)
        largest_f = xp.max(abs_f * kept, axis=1)
    columns = abs_A.column_means(ctx, kept)
    widest = xp.max(columns, axis=1, keepdims=True)
    step = reciprocal(xp, xp.where(columns > 0, columns, xp.where(widest > 0, widest, 1.0)))
    if (region := problem.region) is None:
        return Scales(abs_A, abs_f, None, step, None, largest_f)  # type: ignore[arg-type]
    abs_C = problem.C.moduli(ctx)
    row_size = region.pooled(ctx, abs_C.matvec(ctx, step))
    beyond = region.excess(ctx, region.centre(ctx) * (tol.EDGE_ROUNDINGS * ctx.kind.eps - 1))
    forced = xp.max(xp.where(beyond > 0, beyond, 0.0) * reciprocal(xp, row_size), axis=1)
    return Scales(abs_A, abs_f, abs_C, step, row_size, xp.maximum(largest_f, forced))


def row_terms(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """The moduli that each weighted residual is summed from."""
    return weigh(problem, scales.abs_A.matvec(ctx, ctx.xp.abs(z)) + scales.abs_f)


def constraint_terms(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """The moduli that each constraint is summed from."""
    xp, region = ctx.xp, problem.region
    assert region is not None
    return region.pooled(ctx, scales.abs_C.matvec(ctx, xp.abs(z)) + xp.abs(region.centre(ctx)))


def bounded_step(ctx: Context, problem: Problem, scales: Scales, step: Array) -> Array:
    """A step for each unknown, cut down to what the constraints other than equalities leave it."""
    xp, region = ctx.xp, problem.region
    if region is None:
        return step
    extent = xp.where(region.half_width(ctx) > 0, region.extent(ctx), xp.inf)
    return reciprocal(xp, reciprocal(xp, step) + scales.abs_C.rmatvec(ctx, reciprocal(xp, extent)))
