"""exp(1j * x) for NumPy, whose own takes one number at a time and is three times as slow."""

import math
from functools import cache

import numpy as np

from .._core.arrays import Array

_ENTRIES = 2**13  # of the table; the angle left over then needs two terms of each series
_BLOCK, _PAYS_FROM = 2**14, 2**10  # numbers


@cache
def _table() -> Array:
    return np.exp(2j * np.pi * np.fft.fftfreq(_ENTRIES))


def cis(radians: Array) -> Array:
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
        with np.errstate(invalid="ignore"):  # NaN has spread to `own` already
            own *= _table().take(nearest.astype(np.int64) & (_ENTRIES - 1))
    return found.reshape(radians.shape)
