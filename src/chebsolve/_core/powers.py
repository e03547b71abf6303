"""Exact powers of two, with which the solver can rescale data without rounding errors.

They are looked up in a table, because CUDA's `pow` may be wrong by two units in the last place, and
the array API has no `ldexp`.
"""

from functools import cache, reduce
from operator import mul
from typing import Any

import numpy as np

from .arrays import Array, Namespace, at_least, at_most
from .context import Context


@cache
def _power_table(bits: int) -> tuple[int, Array]:
    """Return the first exponent and the table of consecutive powers, for floats of so many bits.

    The first entry underflows to 0, and the last overflows to infinity.
    """
    finfo = np.finfo(f"float{bits}")
    exponents = np.arange(finfo.minexp - finfo.nmant - 1, finfo.maxexp + 1, dtype=np.int32)
    with np.errstate(all="ignore"):
        return int(exponents[0]), np.ldexp(finfo.dtype.type(1), exponents)


def power_of_two(xp: Namespace, exponent: Array, device: Any) -> Array:
    """Return `2**exponent` exactly, or 0 or infinity if it is out of range.

    `exponent` is a floating array of whole numbers, and the result has its shape and precision.
    """
    min_exponent, table = _power_table(xp.finfo(exponent.dtype).bits)
    index = at_most(xp, at_least(xp, exponent - min_exponent, 0.0), len(table) - 1.0)
    index = xp.astype(xp.reshape(index, (-1,)), xp.int32)
    powers = xp.take(xp.asarray(table, device=device, copy=True), index, axis=0)
    return xp.reshape(powers, exponent.shape)


def factors_of_power(ctx: Context, exponent: Array) -> tuple[Array, ...]:
    """Return three powers of two whose product is `2**exponent`, which may be out of range."""
    third = ctx.xp.trunc(exponent / 3)
    powers = power_of_two(ctx.xp, ctx.xp.stack([third, exponent - 2 * third]), ctx.device)
    return (powers[0, ...],) * 2 + (powers[1, ...],)


def times_power_of_two(ctx: Context, x: Array, exponent: Array) -> Array:
    """Return `x * 2**exponent`, even where the power alone would overflow or underflow."""
    return reduce(mul, factors_of_power(ctx, exponent), x)
