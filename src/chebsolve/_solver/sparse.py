"""Multipliers on a few rows, written out for all."""

import math

from .._core.arrays import Array
from .._core.context import Context


def scatter(ctx: Context, row: Array, values: Array, length: int) -> Array:
    """A dense vector from (row, value) pairs, with no item assignment.

    Splitting a row number into two digits turns the scatter into a small matrix product.
    """
    xp, base = ctx.xp, math.isqrt(length - 1) + 1
    digits = ctx.arange(base)
    high = ctx.as_real((row // base)[:, None, :] == digits[:, None])
    low = ctx.as_real((row % base)[:, :, None] == digits)
    dense = ctx.combine([(high * part[:, None, :]) @ low for part in ctx.parts(values)])
    return xp.reshape(dense, (row.shape[0], -1))[:, :length]
