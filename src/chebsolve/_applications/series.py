"""Trigonometric series at many points: a filter's response, or a Chebyshev series."""

import math
from collections.abc import Callable

import numpy as np

from .._core.arrays import Array
from .._libraries.phasors import cis
from .space import Space

_ONE_DIGIT, _PIECE_ENTRIES = 32, 2**17  # terms, and powers at a time


def _powers(base: Array, count: int) -> Array:
    """base**k for k below `count`, one a row, by doubling."""
    powers = np.ones((count, len(base)), complex)
    done, factor = 1, base
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], factor, out=powers[done : done + more])
        done, factor = done + more, factor * factor
    return powers


def _digits(count: int) -> tuple[int, int]:
    low = count if count <= _ONE_DIGIT else math.isqrt(2 * count)
    return low, math.ceil(count / low)


def response_at(space: Space, count: int, frequency: Array) -> Callable[[Array], Array]:
    """From so many taps to sum(taps[k] * exp(-2 pi i f k)), with k split into two digits so that
    it is one product.
    """
    xp, (low, high) = space.xp, _digits(count)
    fine = space.put(_powers(cis(-2 * np.pi * frequency), low))
    coarse = space.put(_powers(cis(-2 * np.pi * low * frequency), high)) if high > 1 else None
    spare = space.put(np.zeros(high * low - count, complex))

    def summed(taps: Array) -> Array:
        digits = xp.reshape(space.concat([space.complex(taps), spare], -1), (-1, low))
        sums = xp.reshape(digits @ fine, (*taps.shape[:-1], high, len(frequency)))
        return sums[..., 0, :] if coarse is None else xp.sum(sums * coarse, axis=-2)

    return summed


def response(space: Space, taps: Array, frequency: Array) -> Array:
    """The same for taps that are used once, a piece of the frequencies at a time."""
    count = taps.shape[-1]
    pieces = math.ceil(len(frequency) * _digits(count)[0] / _PIECE_ENTRIES)
    if pieces <= 1:
        return response_at(space, count, frequency)(taps)
    parts = [response_at(space, count, x)(taps) for x in np.array_split(frequency, pieces)]
    return space.xp.concat(parts, axis=-1)
