"""A quick exp(1j * x) for NumPy, with which the front ends build their matrices.

NumPy's own complex exponential takes one number at a time, and is three times as slow.
"""

import math
from functools import cache

import numpy as np

from .._core.arrays import Array

# The length of the table. The angle that remains is at most pi / 2**13, so the Taylor series of its
# sine and cosine need only two terms and three.
_TABLE_SIZE = 2**13
# The number of angles that are taken at a time, and the fewest for which the table is used.
_ANGLES_PER_PASS, _MIN_ANGLES_FOR_TABLE = 2**14, 2**10


@cache
def _roots_of_unity() -> Array:
    """Return exp(2j pi k / N) for k = 0, ..., N - 1, where N is `_TABLE_SIZE`."""
    return np.exp(2j * np.pi * np.fft.fftfreq(_TABLE_SIZE))


def cis(radians: Array) -> Array:
    """Return exp(1j * radians), for a real NumPy array.

    For a large array of doubles, each angle is split as 2 pi k / N + r, with k the nearest integer.
    The result is entry k of the table times exp(1j * r), from Taylor series. The split perturbs the
    angle by about eps times its size.
    """
    if radians.dtype != np.float64 or radians.size < _MIN_ANGLES_FOR_TABLE:
        return np.exp(radians * 1j)
    flat, phasors = radians.ravel(), np.empty(radians.size, complex)
    for start in range(0, len(flat), _ANGLES_PER_PASS):
        stop = start + _ANGLES_PER_PASS
        remainder = flat[start:stop] * (_TABLE_SIZE / math.tau)
        out = phasors[start:stop]
        nearest = np.rint(remainder)
        remainder -= nearest
        remainder *= math.tau / _TABLE_SIZE
        square = remainder * remainder
        out.real, out.imag = 1 + square * (square / 24 - 0.5), remainder * (1 - square / 6)
        # Casting NaN to an integer is harmless here, as `out` is NaN there already.
        with np.errstate(invalid="ignore"):
            out *= _roots_of_unity().take(nearest.astype(np.int64) & (_TABLE_SIZE - 1))
    return phasors.reshape(radians.shape)
