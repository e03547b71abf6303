"""Spectral factorisation, by Wilson's method: Newton's method on the taps' autocorrelation.

From a start of minimum phase every iterate has it. The taps' power spectrum comes out right to
round-off, however near its zeros are to the unit circle.
"""

import numpy as np

from ..._core.arrays import Array, solve_rows
from ..._libraries import is_complex
from ..space import Space

_MOST_STEPS = 60  # the residual falls by at least 4 in each
_ROUNDINGS = 8


def minimum_phase_factor(space: Space, lags: Array) -> Array:
    """Taps h with ``sum(h[i + k] * conj(h[i])) == lags[k]``, whose spectrum must be positive."""
    xp, shape, n = space.xp, lags.shape, lags.shape[-1]
    lags, k = xp.reshape(lags, (-1, n)), np.arange(n)
    energy, first = xp.abs(lags[:, :1]), space.put(k == 0)
    # Index n stands for a tap beyond the ends.
    ahead, behind = np.minimum(k[:, None] + k, n), np.where(k >= k[:, None], k - k[:, None], n)
    best = taps = xp.astype(xp.sqrt(energy) * first, lags.dtype)
    least = xp.full_like(energy, xp.inf)
    for _ in range(_MOST_STEPS):
        padded = xp.concat([taps, xp.zeros_like(taps[:, :1])], axis=1)
        hankel, toeplitz = (
            xp.reshape(space.take(padded, x.ravel()), (-1, n, n)) for x in (ahead, behind)
        )
        residual = lags - (hankel @ xp.conj(taps)[:, :, None])[:, :, 0]
        size = xp.max(xp.abs(residual), axis=1, keepdims=True)
        if not xp.any((size < least / 2) | (size > _ROUNDINGS * space.eps * energy)):
            break
        best, least = xp.where(size < least, taps, best), xp.where(size < least, size, least)
        by_real = xp.conj(toeplitz) + hankel
        if not is_complex(lags):
            taps = taps + solve_rows(xp, by_real)(residual[:, None, :])[:, 0, :]
            continue
        # Lag 0 has no imaginary part, and that equation keeps the first tap real instead.
        by_imag = xp.conj(toeplitz) - hankel
        upper = xp.concat([xp.real(by_real), -xp.imag(by_imag)], axis=2)
        lower = xp.concat([xp.imag(by_real), xp.real(by_imag) + first[:, None] * first], axis=2)
        right = xp.concat([xp.real(residual), xp.imag(residual) * (1 - first)], axis=1)
        move = solve_rows(xp, xp.concat([upper, lower], axis=1))(right[:, None, :])[:, 0, :]
        taps = taps + space.complex(move[:, :n]) + 1j * space.complex(move[:, n:])
    return xp.reshape(best, shape)
