"""PABS: the largest projection of a number on p evenly spaced directions."""

import math
from collections.abc import Sequence

from .._arrays import Array, Namespace
from .._context import Context


def nearest_angle(xp: Namespace, parts: Sequence[Array], p: int) -> Array:
    """The index, as a float in [-p/2, p/2], of the direction nearest to each number.

    Rounding the argument makes the cost independent of p.
    """
    if len(parts) == 1:
        return xp.astype(parts[0] < 0, parts[0].dtype) * (p // 2)
    steps = xp.atan2(parts[1], parts[0]) * (p / (2 * math.pi))
    # A tie that round-off has nudged anticlockwise still goes to the clockwise neighbour.
    nudge = min(p * float(xp.finfo(steps.dtype).eps), 0.25)
    return xp.ceil(steps - (0.5 + nudge))


def direction(xp: Namespace, angle: Array, p: int, parts: int) -> tuple[Array, ...]:
    """The cosine and sine of an angle index; for real data, the sign alone."""
    radians = angle * (2 * math.pi / p)
    return (xp.cos(radians), xp.sin(radians)) if parts == 2 else (xp.cos(radians),)


def project(unit: Sequence[Array], parts: Sequence[Array]) -> Array:
    """Re(conj(unit) * number), from the parts of each."""
    total = unit[0] * parts[0]
    if len(parts) == 2:
        total += unit[1] * parts[1]
    return total


def pabs(xp: Namespace, parts: Sequence[Array], p: int) -> tuple[Array, Array, tuple[Array, ...]]:
    """The discretised modulus, with the angle index and the direction that attain it."""
    angle = nearest_angle(xp, parts, p)
    unit = direction(xp, angle, p, len(parts))
    return project(unit, parts), angle, unit


def modulus(ctx: Context, residual: Array) -> Array:
    """The size of a residual in the problem being solved: with a given p, its PABS."""
    if ctx.kind.polygons and ctx.kind.complex_data:
        return pabs(ctx.xp, ctx.parts(residual), ctx.kind.p)[0]
    return ctx.xp.abs(residual)


def dual_modulus(ctx: Context, multiplier: Array) -> Array:
    """The norm dual to `modulus`: the largest projection on a corner of the unit polygon."""
    if ctx.kind.polygons and ctx.kind.complex_data:
        half_step = math.pi / ctx.kind.p
        return modulus(ctx, multiplier * complex(1, math.tan(half_step)))
    return ctx.xp.abs(multiplier)
