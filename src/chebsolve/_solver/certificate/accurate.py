"""Products with more digits than the precision has."""

import math

from ..._core.arrays import Array, at_least, matvec
from ..._core.context import Context
from ..._core.powers import power_of_two


def tiny(ctx: Context) -> float:
    """The least number whose own round-off does not underflow."""
    return float(ctx.xp.finfo(ctx.real_dtype).smallest_normal) / ctx.kind.eps


def _power_above(ctx: Context, size: Array) -> Array:
    """The least power of two that is no smaller than `size`, or its neighbour if log2 errs."""
    exponent = ctx.xp.ceil(ctx.xp.log2(at_least(ctx.xp, size, tiny(ctx))))
    return power_of_two(ctx.xp, exponent, ctx.device)


def _slice_bits(ctx: Context, terms: int) -> int:
    """So many bits of each factor keep a sum of that many products exact."""
    return max(int(-math.log2(ctx.kind.eps * 2 * terms)) // 2, 0)


def accurate_rounding(ctx: Context, terms: int) -> float:
    """One rounding error of an `accurate_residual` that sums so many terms."""
    return ctx.kind.eps / 4.0 ** _slice_bits(ctx, terms)


def _slices(ctx: Context, x: Array, bits: int) -> tuple[Array, Array, Array]:
    """Split numbers of at most 1 into their first bits, the next as many, and the rest."""
    slices = []
    for per_grid in (2.0**bits, 4.0**bits):
        rounded = [ctx.xp.round(part * per_grid) * (1 / per_grid) for part in ctx.parts(x)]
        slices.append(ctx.combine(rounded))
        x = x - slices[-1]
    return slices[0], slices[1], x


def accurate_residual(ctx: Context, matrix: Array, z: Array, target: Array | float) -> Array:
    """`matrix @ z - target` with nearly twice the digits.

    The leading bits of both factors lie on common grids, so their products have no round-off.
    """
    xp, bits = ctx.xp, _slice_bits(ctx, z.shape[1])
    scale = _power_above(ctx, xp.abs(z))
    matrix, z = matrix * scale[:, None, :], z * (1 / scale)
    largest = xp.max(xp.abs(matrix), axis=2, keepdims=True)
    least = tiny(ctx) * 4.0**bits * ctx.kind.eps
    row_scale = _power_above(ctx, largest + least)
    high, middle, low = _slices(ctx, matrix * (1 / row_scale), bits)
    head, neck, tail = _slices(ctx, z, bits)
    row_scale = row_scale[:, :, 0]
    second = matvec(high, neck) + matvec(middle, head)
    third = matvec(high, tail) + matvec(middle, z - head) + matvec(low, z)
    return ((matvec(high, head) * row_scale - target) + second * row_scale) + third * row_scale
