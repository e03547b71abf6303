"""The scale of a problem's data, and the round-off that follows from it."""

from typing import NamedTuple

from .._core.arrays import Array, matvec, reciprocal
from .._core.context import Context
from .problem import Problem, weigh


class Scales(NamedTuple):
    columns: Array  # the largest weighted modulus in each column of A
    step: Array  # the change in each unknown that moves a residual by about 1
    largest_f: Array
    data: Array  # the size of A z that f or the constraints call for
    row_size: Array  # how far a change of `step` can move each constraint; None if there are none


def scales_of(ctx: Context, problem: Problem, columns: Array) -> Scales:
    xp = ctx.xp
    widest = xp.max(columns, axis=1, keepdims=True)
    step = reciprocal(xp, xp.where(columns > 0, columns, xp.where(widest > 0, widest, 1.0)))
    largest_f = xp.max(weigh(problem, xp.abs(problem.f)), axis=1)
    if problem.C is None:
        return Scales(columns, step, largest_f, largest_f, None)
    row_size = matvec(xp.abs(problem.C), step)
    beyond = xp.abs(problem.centre) - problem.radius
    forced = xp.max(xp.where(beyond > 0, beyond, 0.0) * reciprocal(xp, row_size), axis=1)
    return Scales(columns, step, largest_f, xp.maximum(largest_f, forced), row_size)


def residual_round_off(ctx: Context, scales: Scales, z: Array) -> Array:
    """One rounding error of the largest terms of a weighted residual at z."""
    terms = ctx.xp.sum(scales.columns * ctx.xp.abs(z), axis=1)
    return ctx.kind.eps * (scales.largest_f + terms)


def natural_size(ctx: Context, scales: Scales, z: Array) -> Array:
    """How large each unknown could be without changing the scale of the problem."""
    xp = ctx.xp
    size = xp.maximum(xp.max(xp.abs(z) / scales.step, axis=1), scales.data)
    return size[:, None] * scales.step


def disc_round_off(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """One rounding error of each constraint at z.

    An unknown that is 0 only by cancellation carries the round-off of its natural size, though
    never of more than the largest unknown.
    """
    xp = ctx.xp
    natural = natural_size(ctx, scales, z)
    largest = xp.maximum(xp.max(xp.abs(z), axis=1), xp.min(natural, axis=1))
    size = xp.minimum(natural, largest[:, None])
    return ctx.kind.eps * (matvec(xp.abs(problem.C), size) + xp.abs(problem.centre))
