"""Trigonometric series at many points: a filter's response, or a Chebyshev series."""

import math

import numpy as np

from .._core.arrays import Array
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


def response(space: Space, taps: Array, frequency: Array) -> Array:
    """sum(taps[k] * exp(-2 pi i f k)), with k split into two digits so that it is one product."""
    xp, (*batch, count) = space.xp, taps.shape
    low = count if count <= _ONE_DIGIT else math.isqrt(2 * count)
    high = math.ceil(count / low)
    padded = space.concat([space.complex(taps), space.put(np.zeros(high * low - count))], -1)
    digits, parts = xp.reshape(padded, (-1, low)), []
    for some in np.array_split(frequency, math.ceil(len(frequency) * low / _PIECE_ENTRIES)):
        sums = digits @ space.put(_powers(np.exp(-2j * np.pi * some), low))
        sums = xp.reshape(sums, (*batch, high, len(some)))
        if high > 1:
            sums = sums * space.put(_powers(np.exp(-2j * np.pi * low * some), high))
        parts.append(xp.sum(sums, axis=-2))
    return xp.concat(parts, axis=-1)
