"""A filter's frequency response, as a linear function of its taps or of the design's unknowns.

The unknowns are the taps, or half of them if the taps are symmetric.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..._core.arrays import Array
from ..._libraries.phasors import cis
from ..engine.line import Line
from ..space import Space
from ..spec.bands import Span

_ONE_DIGIT, _PART_ENTRIES = 32, 2**17  # taps, and powers at a time


def _powers(base: Array, count: int) -> Array:
    """base**k for k below `count`, one a row, by doubling."""
    powers = np.ones((count, *base.shape), complex)
    done, factor = 1, base
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], factor, out=powers[done : done + more])
        done, factor = done + more, factor * factor
    return np.moveaxis(powers, 0, -2)


def response(space: Space, taps: Array, frequency: Array) -> Array:
    """sum(taps[k] * exp(-2 pi i f k)), with k split into two digits so that it is one product."""
    xp, count = space.xp, taps.shape[-1]
    low = count if count <= _ONE_DIGIT else math.isqrt(2 * count)
    high, batch = math.ceil(count / low), taps.shape[:-1]
    digits = space.concat(
        [space.complex(taps), space.put(np.zeros(high * low - count, complex))], -1
    )
    digits = xp.reshape(digits, (-1, low) if frequency.ndim == 1 else (*batch, high, low))

    def summed(frequency: Array) -> Array:
        sums = digits @ space.put(_powers(cis(-2 * np.pi * frequency), low))
        sums = sums if frequency.ndim > 1 else xp.reshape(sums, (*batch, high, len(frequency)))
        if high == 1:
            return sums[..., 0, :]
        return xp.sum(sums * space.put(_powers(cis(-2 * np.pi * low * frequency), high)), axis=-2)

    parts = min(frequency.size * low // space.block_size(_PART_ENTRIES), frequency.shape[-1])
    if parts <= 1 or space.compiles:
        return summed(frequency)
    return xp.concat([summed(x) for x in np.array_split(frequency, parts, -1)], axis=-1)


def largest_gain(space: Space, taps: Array, spans: list[Span]) -> Array:
    def in_span(span: Span) -> Array:
        line = Line(
            space, lambda share: span.low + span.width * share, taps.shape[-1] * span.widest / 4
        )
        return line.highest(space, lambda frequency: space.xp.abs(response(space, taps, frequency)))

    return reduce(space.xp.maximum, map(in_span, spans))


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
