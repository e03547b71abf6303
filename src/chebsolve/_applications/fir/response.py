"""A filter's frequency response, as a linear function of its taps or of the design's unknowns.

The unknowns are the taps, or half as many coefficients if the taps are symmetric. `statement.py`,
`power_spectrum.py` and `remez.py` take their rows and values from here. The audit does not: it
evaluates the taps with its own code. Frequencies are in cycles per sample, and on the host.
"""

import math
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from ..._core.arrays import Array
from ..._libraries.phasors import cis
from ..backend import ArrayBackend
from ..exchange.line import LineDomain
from ..spec.bands import Span

# `frequency_response` splits the tap index only for filters of more than this many taps.
_MAX_UNSPLIT_TAPS = 32
# On NumPy it forms about this many powers at a time.
_BLOCK_ENTRIES = 2**17


def _powers(base: Array, count: int) -> Array:
    """Return `base**k` for k below `count`, as (..., count, points), by repeated doubling."""
    powers = np.ones((count, *base.shape), complex)
    done_count, factor = 1, base
    while done_count < count:
        new_count = min(done_count, count - done_count)
        np.multiply(powers[:new_count], factor, out=powers[done_count : done_count + new_count])
        done_count, factor = done_count + new_count, factor * factor
    return np.moveaxis(powers, 0, -2)


def frequency_response(backend: ArrayBackend, taps: Array, frequency: Array) -> Array:
    """Return `sum_k taps[k] exp(-2j pi f k)` at each frequency f, as (..., points).

    `taps` has shape (..., numtaps), and `frequency` has shape (points,) or (..., points). The index
    is split into two digits, `k = column_count * a + b`. The sums over b are then one matrix
    product, and only `column_count + row_count` powers are needed at each frequency.
    """
    xp, numtaps = backend.xp, taps.shape[-1]
    column_count = numtaps if numtaps <= _MAX_UNSPLIT_TAPS else math.isqrt(2 * numtaps)
    row_count, batch = math.ceil(numtaps / column_count), taps.shape[:-1]
    padding = backend.as_float(np.zeros(row_count * column_count - numtaps, complex))
    padded_taps = backend.concat([backend.as_complex(taps), padding], -1)
    shape = (-1, column_count) if frequency.ndim == 1 else (*batch, row_count, column_count)
    reshaped_taps = xp.reshape(padded_taps, shape)

    def evaluate_block(frequency: Array) -> Array:
        sums = reshaped_taps @ backend.as_float(_powers(cis(-2 * np.pi * frequency), column_count))
        sums = sums if frequency.ndim > 1 else xp.reshape(sums, (*batch, row_count, len(frequency)))
        if row_count == 1:
            return sums[..., 0, :]
        row_powers = _powers(cis(-2 * np.pi * column_count * frequency), row_count)
        return xp.sum(sums * backend.as_float(row_powers), axis=-2)

    block_size = backend.block_size(_BLOCK_ENTRIES)
    block_count = min(frequency.size * column_count // block_size, frequency.shape[-1])
    if block_count <= 1 or backend.compiles_per_shape:
        return evaluate_block(frequency)
    blocks = np.array_split(frequency, block_count, -1)
    return xp.concat([evaluate_block(x) for x in blocks], axis=-1)


def estimate_peak_gain(backend: ArrayBackend, taps: Array, spans: list[Span]) -> Array:
    """Estimate each filter's largest gain over some intervals, from taps (..., numtaps).

    No value is read on the host, so this also works under `jit`.
    """

    def gain_at(frequency: Array) -> Array:
        return backend.xp.abs(frequency_response(backend, taps, frequency))

    def peak_in_span(span: Span) -> Array:
        ripples = taps.shape[-1] * span.max_width / 4
        domain = LineDomain(backend, lambda fraction: span.low + span.width * fraction, ripples)
        return domain.estimate_maximum(backend, gain_at)

    return reduce(backend.xp.maximum, map(peak_in_span, spans))


def _sin_of_cycles(cycles: Array, phase_shift: float) -> Array:
    """Return `sin(2 pi (cycles + phase_shift))`, which is exact at multiples of a quarter turn.

    `phase_shift` is 0 for a sine and 0.25 for a cosine. A term that vanishes, as at the Nyquist
    frequency, must be exactly 0, or huge taps could exploit its round-off.
    """
    # Subtract the nearest half turn, and take a remainder that is only round-off to be 0.
    half_turns = np.rint(2 * (cycles + phase_shift))
    remainder = cycles - (half_turns / 2 - phase_shift)
    remainder *= abs(remainder) > 2**-50 * abs(cycles)
    half_turns /= 2
    # Convert to radians, and change the sign after an odd number of half turns.
    remainder *= (2 * np.pi) - (8 * np.pi) * (half_turns - np.floor(half_turns))
    return np.sin(remainder)


@dataclass(frozen=True)
class Unknowns:
    """The unknowns z of a filter design, and the linear maps from them to its taps and response.

    If the taps are not `symmetric`, z is the taps, and `rows` and `values` give the frequency
    response. If they are, z is real, and these give the real amplitude

        A(f) = sum_k a_k cos(2 pi f d_k) + sum_k b_k sin(2 pi f d_k),   with z = (a, b),

    where the d_k are the taps' distances from the middle of the filter. Real taps have only the
    cosines, or only the sines if they are antisymmetric. Complex taps have both.
    """

    backend: ArrayBackend
    numtaps: int
    real_taps: bool
    symmetric: bool
    # Whether the symmetry is odd (antisymmetric), as for a Hilbert transformer.
    antisymmetric: bool = False

    @property
    def count(self) -> int:
        """The number of unknowns."""
        return sum(map(len, self._tap_distances)) if self.symmetric else self.numtaps

    @property
    def real(self) -> bool:
        """Whether the unknowns are real."""
        return self.real_taps or self.symmetric

    @cached_property
    def _tap_distances(self) -> tuple[Array, Array]:
        """The distances d_k from the middle of the filter, for the cosines and for the sines."""
        distances = np.arange(self.numtaps // 2, self.numtaps) - (self.numtaps - 1) / 2
        cosines, sines = distances, distances[distances > 0]
        if self.real_taps:
            return (cosines[:0], sines) if self.antisymmetric else (cosines, sines[:0])
        return cosines, sines

    @cached_property
    def tap_matrix(self) -> Array:
        """For symmetric taps, the matrix of shape (numtaps, count) that maps z to the taps."""
        cosine_distances, sine_distances = self._tap_distances
        position = np.arange(self.numtaps)[:, None] - (self.numtaps - 1) / 2
        cosines = ((position == cosine_distances) * 1.0 + (position == -cosine_distances)) / 2
        sines = 0.5j * ((position == sine_distances) * 1.0 - (position == -sine_distances))
        matrix = np.hstack([cosines, sines]) * (1j if self.antisymmetric else 1)
        return self.backend.as_float(matrix.real if self.real_taps else matrix)

    def taps(self, z: Array) -> Array:
        """Return the taps, (..., numtaps), for unknowns of shape (..., count)."""
        if not self.symmetric:
            return z
        if not self.real_taps:
            return self.backend.matvec(self.tap_matrix, z)
        # This is `tap_matrix @ z` written out, as a long filter's matrix would be large.
        xp, has_middle = self.backend.xp, self.numtaps % 2
        if self.antisymmetric:
            middle, half, sign = xp.zeros_like(z[..., :has_middle]), z / -2, -1
        else:
            middle, half, sign = z[..., :has_middle], z[..., has_middle:] / 2, 1
        return xp.concat([sign * xp.flip(half, axis=-1), middle, half], axis=-1)

    def rows(self, frequency: Array) -> Array:
        """Return the matrix, (..., points, count), from z to the response or the amplitude."""
        cycles = frequency[..., None]
        if not self.symmetric:
            cycles = -cycles * np.arange(self.numtaps)
            phasors = _sin_of_cycles(cycles, 0.25) + 1j * _sin_of_cycles(cycles, 0.0)
            return self.backend.as_float(phasors)
        cosine_distances, sine_distances = self._tap_distances
        column_blocks = [
            _sin_of_cycles(cycles * x, phase_shift)
            for x, phase_shift in ((cosine_distances, 0.25), (sine_distances, 0.0))
            if len(x)
        ]
        if len(column_blocks) == 1:
            return self.backend.as_float(column_blocks[0])
        return self.backend.as_float(np.concatenate(column_blocks, axis=-1))

    def values(self, z: Array, frequency: Array) -> Array:
        """Return `rows(frequency) @ z`, as (..., points), without forming the matrix."""
        backend, responses = self.backend, frequency_response(self.backend, self.taps(z), frequency)
        if not self.symmetric:
            return responses
        delay_phase = backend.as_float(np.pi * (self.numtaps - 1) * frequency)
        responses = responses * backend.cis(delay_phase)
        return backend.xp.imag(responses) if self.antisymmetric else backend.xp.real(responses)
