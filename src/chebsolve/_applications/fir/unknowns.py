"""The unknowns in which a filter is designed: its taps, or half of them if they are symmetric."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._core.arrays import Array
from ..space import Space
from .series import response


def _sine(cycles: Array, ahead: float) -> Array:
    """sin(2 pi (cycles + ahead)), exact at quarter turns.

    A term that vanishes, as at Nyquist, must be 0, or huge taps could exploit its round-off.
    """
    halves = np.rint(2 * (cycles + ahead))
    rest = cycles - (halves / 2 - ahead)
    rest *= abs(rest) > 2**-50 * abs(cycles)
    halves /= 2
    rest *= (2 * np.pi) - (8 * np.pi) * (halves - np.floor(halves))  # the sign of that half turn
    return np.sin(rest)


@dataclass(frozen=True)
class Unknowns:
    """Symmetric taps have real unknowns, whose values are amplitudes; others give responses."""

    space: Space
    numtaps: int
    real_taps: bool
    symmetric: bool
    odd: bool = False  # the symmetry, as of a Hilbert transformer

    @property
    def count(self) -> int:
        return sum(map(len, self._offsets)) if self.symmetric else self.numtaps

    @property
    def real(self) -> bool:
        return self.real_taps or self.symmetric

    @cached_property
    def _offsets(self) -> tuple[Array, Array]:
        """The distances from the middle tap of the cosine terms, and of the sine terms."""
        half = np.arange(self.numtaps // 2, self.numtaps) - (self.numtaps - 1) / 2
        cosines, sines = half, half[half > 0]
        if self.real_taps:
            return (cosines[:0], sines) if self.odd else (cosines, sines[:0])
        return cosines, sines

    @cached_property
    def to_taps(self) -> Array:
        """The matrix of `taps`, for symmetric ones."""
        even, odd = self._offsets
        position = np.arange(self.numtaps)[:, None] - (self.numtaps - 1) / 2
        cosines = ((position == even) * 1.0 + (position == -even)) / 2
        sines = 0.5j * ((position == odd) * 1.0 - (position == -odd))
        matrix = np.hstack([cosines, sines]) * (1j if self.odd else 1)
        return self.space.put(matrix.real if self.real_taps else matrix)

    def taps(self, z: Array) -> Array:
        if not self.symmetric:
            return z
        if not self.real_taps:
            return self.space.product(self.to_taps, z)
        # The same product, written out, as a long filter's matrix would be large.
        xp, has_middle = self.space.xp, self.numtaps % 2
        if self.odd:
            middle, half, sign = xp.zeros_like(z[..., :has_middle]), z / -2, -1
        else:
            middle, half, sign = z[..., :has_middle], z[..., has_middle:] / 2, 1
        return xp.concat([sign * xp.flip(half, axis=-1), middle, half], axis=-1)

    def rows(self, frequency: Array) -> Array:
        cycles = frequency[..., None]
        if not self.symmetric:
            cycles = -cycles * np.arange(self.numtaps)
            return self.space.put(_sine(cycles, 0.25) + 1j * _sine(cycles, 0.0))
        even, odd = self._offsets
        terms = [_sine(cycles * x, ahead) for x, ahead in ((even, 0.25), (odd, 0.0)) if len(x)]
        return self.space.put(np.concatenate(terms, axis=-1) if len(terms) > 1 else terms[0])

    def values(self, z: Array, frequency: Array) -> Array:
        """`rows(frequency) @ z`, with no matrix."""
        space, found = self.space, response(self.space, self.taps(z), frequency)
        if not self.symmetric:
            return found
        found = found * space.cis(space.put(np.pi * (self.numtaps - 1) * frequency))
        return space.xp.imag(found) if self.odd else space.xp.real(found)
