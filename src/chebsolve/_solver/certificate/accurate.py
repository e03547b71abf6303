"""Matrix-vector products with nearly twice the digits of the working precision.

The certificate uses them to remove a dual residual, and the rescue to refine and measure a point.
They need only ordinary matrix products, so they run on every back end. See (C26) to (C28) in
docs/certificate.md.
"""

import math

from ..._core.arrays import Array, at_least, matvec
from ..._core.context import Context
from ..._core.powers import power_of_two


def underflow_threshold(ctx: Context) -> float:
    """Return the smallest number whose own round-off, eps times itself, does not underflow."""
    return float(ctx.xp.finfo(ctx.real_dtype).smallest_normal) / ctx.kind.eps


def _power_of_two_above(ctx: Context, size: Array) -> Array:
    """Return the least power of two that is at least `size`, or its neighbour if log2 errs."""
    exponent = ctx.xp.ceil(ctx.xp.log2(at_least(ctx.xp, size, underflow_threshold(ctx))))
    return power_of_two(ctx.xp, exponent, ctx.device)


def _slice_bits(ctx: Context, term_count: int) -> int:
    """Return how many bits each factor may have if a sum of `term_count` products is to be exact.

    This is the b of (C26) in docs/certificate.md.
    """
    return max(int(-math.log2(ctx.kind.eps * 2 * term_count)) // 2, 0)


def accurate_eps(ctx: Context, term_count: int) -> float:
    """Return the counterpart of eps for an `accurate_residual` that sums so many terms.

    This is the estimate (C28) in docs/certificate.md.
    """
    return ctx.kind.eps / 4.0 ** _slice_bits(ctx, term_count)


def _split_into_slices(ctx: Context, x: Array, bits: int) -> tuple[Array, Array, Array]:
    """Split numbers of modulus at most 1 into three slices that add up to them exactly.

    The first is a multiple of 2**-bits, the second is a multiple of 4**-bits, and the third is the
    rest. Real and imaginary components are split separately.
    """
    slices = []
    for grid_scale in (2.0**bits, 4.0**bits):
        rounded = [ctx.xp.round(c * grid_scale) * (1 / grid_scale) for c in ctx.components(x)]
        slices.append(ctx.from_components(rounded))
        x = x - slices[-1]
    return slices[0], slices[1], x


def accurate_residual(ctx: Context, matrix: Array, z: Array, target: Array | float) -> Array:
    """Return `matrix @ z - target` with nearly twice the digits, as (lanes, rows).

    `matrix` has shape (lanes, rows, n), and z (lanes, n). The leading slices of both lie on common
    grids, so their products and sums have no round-off. See (C27) in docs/certificate.md.
    """
    xp, bits = ctx.xp, _slice_bits(ctx, z.shape[1])
    # Scale by powers of two, so that the entries of z and of each row are at most 1.
    z_scale = _power_of_two_above(ctx, xp.abs(z))
    matrix, z = matrix * z_scale[:, None, :], z * (1 / z_scale)
    largest = xp.max(xp.abs(matrix), axis=2, keepdims=True)
    min_scale = underflow_threshold(ctx) * 4.0**bits * ctx.kind.eps
    row_scale = _power_of_two_above(ctx, largest + min_scale)
    # Of the three terms of (C27), only the third and smallest is rounded.
    high, middle, low = _split_into_slices(ctx, matrix * (1 / row_scale), bits)
    z_high, z_middle, z_low = _split_into_slices(ctx, z, bits)
    row_scale = row_scale[:, :, 0]
    first_term = matvec(high, z_high)
    second_term = matvec(high, z_middle) + matvec(middle, z_high)
    third_term = matvec(high, z_low) + matvec(middle, z - z_high) + matvec(low, z)
    return ((first_term * row_scale - target) + second_term * row_scale) + third_term * row_scale
