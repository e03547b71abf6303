"""A quick exp(1j * x) for NumPy, with which the front ends build their matrices.

NumPy's own complex exponential takes one number at a time, and is three times as slow.
"""

import math
from functools import cache

import numpy as np

from .._core.arrays import Array

# The length of the table. The angle that remains is at most pi / 2**13, so the Taylor series of its
# sine and cosine need only two terms and three.
_ENTRIES = 2**13
# The number of angles that are taken at a time, and the fewest for which the table is used.
_BLOCK, _PAYS_FROM = 2**14, 2**10


@cache
def _table() -> Array:
    """Return exp(2j pi k / N) for k = 0, ..., N - 1, where N is `_ENTRIES`."""
    return np.exp(2j * np.pi * np.fft.fftfreq(_ENTRIES))


def cis(radians: Array) -> Array:
    """Return exp(1j * radians), for a real NumPy array.

    For a large array of doubles, each angle is split as 2 pi k / N + r, with k the nearest integer.
    The result is entry k of the table times exp(1j * r), from Taylor series. The split perturbs the
    angle by about eps times its size.
    """
    if radians.dtype != np.float64 or radians.size < _PAYS_FROM:
        return np.exp(radians * 1j)
    flat, found = radians.ravel(), np.empty(radians.size, complex)
    for start in range(0, len(flat), _BLOCK):
        rest, own = flat[start : start + _BLOCK] * (_ENTRIES / math.tau), found[start:][:_BLOCK]
        nearest = np.rint(rest)
        rest -= nearest
        rest *= math.tau / _ENTRIES
        square = rest * rest
        own.real, own.imag = 1 + square * (square / 24 - 0.5), rest * (1 - square / 6)
        # Casting NaN to an integer is harmless here, as `own` is NaN there already.
        with np.errstate(invalid="ignore"):
            own *= _table().take(nearest.astype(np.int64) & (_ENTRIES - 1))
    return found.reshape(radians.shape)
