"""A filter's frequency response, as a linear function of its taps or of the design's unknowns.

The unknowns are the taps, or half as many coefficients if the taps are symmetric. `statement.py`,
`power.py` and `exchange.py` take their rows and values from here. The audit does not: it evaluates
the taps with its own code. Frequencies are in cycles per sample, and on the host.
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

# `response` splits the tap index only for filters of more than `_ONE_DIGIT` taps. On NumPy it forms
# about `_PART_ENTRIES` powers at a time.
_ONE_DIGIT, _PART_ENTRIES = 32, 2**17


def _powers(base: Array, count: int) -> Array:
    """Return `base**k` for k below `count`, as (..., count, points), by repeated doubling."""
    powers = np.ones((count, *base.shape), complex)
    done, factor = 1, base
    while done < count:
        more = min(done, count - done)
        np.multiply(powers[:more], factor, out=powers[done : done + more])
        done, factor = done + more, factor * factor
    return np.moveaxis(powers, 0, -2)


def response(space: Space, taps: Array, frequency: Array) -> Array:
    """Return `sum_k taps[k] exp(-2j pi f k)` at each frequency f, as (..., points).

    `taps` has shape (..., numtaps), and `frequency` has shape (points,) or (..., points). The index
    is split into two digits, `k = low * a + b`. The sums over b are then one matrix product, and
    only `low + high` powers are needed at each frequency.
    """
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
    """Estimate each filter's largest gain over some intervals, from taps (..., numtaps).

    No value is read on the host, so this also works under `jit`.
    """

    def in_span(span: Span) -> Array:
        line = Line(
            space, lambda share: span.low + span.width * share, taps.shape[-1] * span.widest / 4
        )
        return line.highest(space, lambda frequency: space.xp.abs(response(space, taps, frequency)))

    return reduce(space.xp.maximum, map(in_span, spans))


def _sine(cycles: Array, ahead: float) -> Array:
    """Return `sin(2 pi (cycles + ahead))`, which is exact at multiples of a quarter turn.

    `ahead` is 0 for a sine and 0.25 for a cosine. A term that vanishes, as at the Nyquist
    frequency, must be exactly 0, or huge taps could exploit its round-off.
    """
    # Subtract the nearest half turn, and take a remainder that is only round-off to be 0.
    halves = np.rint(2 * (cycles + ahead))
    rest = cycles - (halves / 2 - ahead)
    rest *= abs(rest) > 2**-50 * abs(cycles)
    halves /= 2
    # Convert to radians, and change the sign after an odd number of half turns.
    rest *= (2 * np.pi) - (8 * np.pi) * (halves - np.floor(halves))
    return np.sin(rest)


@dataclass(frozen=True)
class Unknowns:
    """The unknowns z of a filter design, and the linear maps from them to its taps and response.

    If the taps are not `symmetric`, z is the taps, and `rows` and `values` give the frequency
    response. If they are, z is real, and these give the real amplitude

        A(f) = sum_k a_k cos(2 pi f d_k) + sum_k b_k sin(2 pi f d_k),   with z = (a, b),

    where the d_k are the taps' distances from the middle of the filter. Real taps have only the
    cosines, or only the sines if they are antisymmetric. Complex taps have both.
    """

    space: Space
    numtaps: int
    real_taps: bool
    symmetric: bool
    # Whether the symmetry is odd (antisymmetric), as for a Hilbert transformer.
    odd: bool = False

    @property
    def count(self) -> int:
        """The number of unknowns."""
        return sum(map(len, self._offsets)) if self.symmetric else self.numtaps

    @property
    def real(self) -> bool:
        """Whether the unknowns are real."""
        return self.real_taps or self.symmetric

    @cached_property
    def _offsets(self) -> tuple[Array, Array]:
        """The distances d_k from the middle of the filter, for the cosines and for the sines."""
        half = np.arange(self.numtaps // 2, self.numtaps) - (self.numtaps - 1) / 2
        cosines, sines = half, half[half > 0]
        if self.real_taps:
            return (cosines[:0], sines) if self.odd else (cosines, sines[:0])
        return cosines, sines

    @cached_property
    def to_taps(self) -> Array:
        """For symmetric taps, the matrix of shape (numtaps, count) that maps z to the taps."""
        even, odd = self._offsets
        position = np.arange(self.numtaps)[:, None] - (self.numtaps - 1) / 2
        cosines = ((position == even) * 1.0 + (position == -even)) / 2
        sines = 0.5j * ((position == odd) * 1.0 - (position == -odd))
        matrix = np.hstack([cosines, sines]) * (1j if self.odd else 1)
        return self.space.put(matrix.real if self.real_taps else matrix)

    def taps(self, z: Array) -> Array:
        """Return the taps, (..., numtaps), for unknowns of shape (..., count)."""
        if not self.symmetric:
            return z
        if not self.real_taps:
            return self.space.product(self.to_taps, z)
        # This is `to_taps @ z` written out, as a long filter's matrix would be large.
        xp, has_middle = self.space.xp, self.numtaps % 2
        if self.odd:
            middle, half, sign = xp.zeros_like(z[..., :has_middle]), z / -2, -1
        else:
            middle, half, sign = z[..., :has_middle], z[..., has_middle:] / 2, 1
        return xp.concat([sign * xp.flip(half, axis=-1), middle, half], axis=-1)

    def rows(self, frequency: Array) -> Array:
        """Return the matrix, (..., points, count), from z to the response or the amplitude."""
        cycles = frequency[..., None]
        if not self.symmetric:
            cycles = -cycles * np.arange(self.numtaps)
            return self.space.put(_sine(cycles, 0.25) + 1j * _sine(cycles, 0.0))
        even, odd = self._offsets
        terms = [_sine(cycles * x, ahead) for x, ahead in ((even, 0.25), (odd, 0.0)) if len(x)]
        return self.space.put(np.concatenate(terms, axis=-1) if len(terms) > 1 else terms[0])

    def values(self, z: Array, frequency: Array) -> Array:
        """Return `rows(frequency) @ z`, as (..., points), without forming the matrix."""
        space, found = self.space, response(self.space, self.taps(z), frequency)
        if not self.symmetric:
            return found
        found = found * space.cis(space.put(np.pi * (self.numtaps - 1) * frequency))
        return space.xp.imag(found) if self.odd else space.xp.real(found)
