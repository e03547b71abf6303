"""PABS: the largest projection of a number on p evenly spaced directions."""

import math

from .._core.arrays import Array, Namespace
from .._core.context import Context


def nearest_angle(xp: Namespace, parts: Array, p: int, eps: float) -> Array:
    """The index, as a float in [-p/2, p/2], of the direction nearest to each number.

    The last axis holds the real and imaginary parts, or for real data the first alone.
    Rounding the argument makes the cost independent of p.
    """
    if parts.shape[-1] == 1:
        return xp.astype(parts[..., 0] < 0, parts.dtype) * (p // 2)
    steps = xp.atan2(parts[..., 1], parts[..., 0]) * (p / (2 * math.pi))
    # A tie that round-off has nudged anticlockwise still goes to the clockwise neighbour.
    return xp.ceil(steps - (0.5 + min(p * eps, 0.25)))


def direction(xp: Namespace, angle: Array, p: int, quarter_turns: Array) -> Array:
    """The parts of the unit number at an angle index."""
    return xp.cos(angle[..., None] * (2 * math.pi / p) - quarter_turns)


def pabs(
    xp: Namespace, parts: Array, p: int, eps: float, quarter_turns: Array
) -> tuple[Array, Array, Array]:
    """The discretised modulus, with the angle index and the direction that attain it."""
    angle = nearest_angle(xp, parts, p, eps)
    unit = direction(xp, angle, p, quarter_turns)
    return xp.vecdot(unit, parts), angle, unit


def pabs_in(ctx: Context, parts: Array) -> tuple[Array, Array, Array]:
    """`pabs` with the call's own p."""
    return pabs(ctx.xp, parts, ctx.kind.p, ctx.kind.eps, ctx.quarter_turns)


def modulus(ctx: Context, residual: Array) -> Array:
    """The size of a residual in the problem being solved: with a given p, its PABS."""
    if ctx.kind.polygons and ctx.kind.complex_data:
        return pabs_in(ctx, ctx.stacked(residual))[0]
    return ctx.xp.abs(residual)


def dual_modulus(ctx: Context, multiplier: Array) -> Array:
    """The norm dual to `modulus`: the largest projection on a corner of the unit polygon."""
    if ctx.kind.polygons and ctx.kind.complex_data:
        half_step = math.pi / ctx.kind.p
        return modulus(ctx, multiplier * complex(1, math.tan(half_step)))
    return ctx.xp.abs(multiplier)
