"""The filter design as a minimax problem on a chosen set of frequencies."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._call.coerce import is_complex
from ..._core.arrays import Array
from ..space import Space
from .spec import Profile, Span

_STRIDE = 32  # taps a matrix product, in evaluating a response

Samples = list[tuple[Span, Array]]
"""Frequencies in cycles a sample, span by span."""


def _cis(cycles: Array) -> Array:
    """exp(2 pi i cycles), exact at quarter turns.

    A term that vanishes, as at Nyquist, must be 0, or huge taps could exploit its round-off.
    """
    quarters = np.round(4 * cycles)
    turn = np.array([1, 1j, -1, -1j])[quarters.astype(int) % 4]
    rest = cycles - quarters / 4
    return turn * np.exp(2j * np.pi * np.where(abs(rest) > 2**-50 * abs(cycles), rest, 0))


def response(space: Space, taps: Array, frequency: Array) -> Array:
    """sum(taps[k] * exp(-2 pi i f k)) by Horner's rule, many taps a step."""
    count, taps = taps.shape[-1], space.complex(taps)
    stride = min(count, _STRIDE)
    step = np.exp(-2j * np.pi * frequency)
    powers = space.put(np.vander(step, stride + 1, increasing=True).T)
    total = 0
    for start in reversed(range(0, count, stride)):
        end = min(start + stride, count)
        total = total * powers[stride, :] + taps[..., start:end] @ powers[: end - start, :]
    return total


@dataclass(frozen=True)
class Model:
    space: Space
    numtaps: int
    bands: list[Span]
    type: str
    real: bool
    desired: Profile
    weight: Profile
    max_gain: Profile | None
    max_gain_between: Array | None
    max_tap: Array | None
    exact: dict[float, Array]
    delay: Array | None  # None for linear phase

    @cached_property
    def symmetric(self) -> bool:
        """Whether symmetric taps are optimal, so that a real problem of half the size serves."""
        values = [*self.desired.examples.values(), *self.exact.values()]
        return self.delay is None and not any(is_complex(self.space.put(x)) for x in values)

    @cached_property
    def _offsets(self) -> tuple[Array, Array]:
        """The distances from the middle tap of the cosine terms, and of the sine terms."""
        half = np.arange(self.numtaps // 2, self.numtaps) - (self.numtaps - 1) / 2
        even, odd = half, half[half > 0]
        if self.real:
            return (even, odd[:0]) if self.type == "bandpass" else (even[:0], odd)
        return even, odd

    @cached_property
    def _unknowns_to_taps(self) -> Array:
        even, odd = self._offsets
        position = np.arange(self.numtaps)[:, None] - (self.numtaps - 1) / 2
        cosines = ((position == even) * 1.0 + (position == -even)) / 2
        sines = 0.5j * ((position == odd) * 1.0 - (position == -odd))
        matrix = np.hstack([cosines, sines]) * (1 if self.type == "bandpass" else 1j)
        return self.space.put(matrix.real if self.real else matrix)

    def taps(self, z: Array) -> Array:
        return self.space.product(self._unknowns_to_taps, z) if self.symmetric else z

    def _rows(self, frequency: Array) -> Array:
        """The map from the unknowns to the response; if symmetric, to the amplitude."""
        cycles = frequency[:, None]
        if not self.symmetric:
            return self.space.put(_cis(-cycles * np.arange(self.numtaps)))
        even, odd = self._offsets
        return self.space.put(np.hstack([_cis(cycles * even).real, _cis(cycles * odd).imag]))

    def phase(self, frequency: Array) -> Array:
        """What an amplitude is multiplied by to give a response."""
        space = self.space
        delay = (self.numtaps - 1) / 2 if self.delay is None else self.delay[..., None]
        turn = space.cis(space.put(-2 * np.pi * frequency) * delay)
        return turn if self.type == "bandpass" else 1j * turn

    def away_from_dc(self, span: Span, frequency: Array) -> Array:
        """A differentiator's relative error at 0 is a limit, and is taken just beside it."""
        if self.type != "differentiator" or span.band is None:
            return frequency
        least = 1e-3 / self.numtaps
        side = np.where((frequency < 0) | (span.high <= 0), -least, least)
        return np.where(abs(frequency) < least, side, frequency)

    def goal(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        """The desired amplitude and the weight in one band."""
        space = self.space
        desired = self.desired.at(space, span, frequency)
        weight = space.put_real(self.weight.at(space, span, frequency), "weight")
        if self.type == "hilbert":
            return desired * space.put(np.where((frequency < 0) | (span.high <= 0), -1, 1)), weight
        if self.type == "differentiator":
            relative = space.xp.where(desired != 0, weight / space.put(abs(frequency)), weight)
            return desired * space.put(frequency), relative
        return desired, weight

    def cap(self, span: Span, frequency: Array) -> Array:
        """The largest gain allowed in a band or a gap."""
        if span.band is not None and self.max_gain is not None:
            return self.max_gain.at(self.space, span, frequency)
        assert self.max_gain_between is not None
        return self.max_gain_between[..., None] + self.space.put(np.zeros_like(frequency))

    def _target(self, amplitude: Array, frequency: Array) -> Array:
        return amplitude if self.symmetric else amplitude * self.phase(frequency)

    def _fixed_discs(self) -> list[tuple[Array, Array, Array]]:
        space, discs = self.space, []
        exact = dict(self.exact)
        if self.type == "differentiator" and any(x.low <= 0 <= x.high for x in self.bands):
            exact.setdefault(0.0, space.put(0))  # or the relative error would be unbounded
        for at, value in exact.items():
            frequency = np.array([at])
            value = -value if self.type != "bandpass" and at < 0 else value
            target = self._target(value[..., None], frequency)
            discs.append((self._rows(frequency), target, space.put([0])))
        if self.max_tap is not None and self.symmetric:
            zero = space.put(np.zeros(self.numtaps))
            discs.append((self._unknowns_to_taps, zero, self.max_tap + zero))
        return discs

    def problem(self, fitted: Samples, capped: Samples) -> dict[str, Any]:
        """The arguments of `solve`. The caps come last in B, so that more can be added."""
        space = self.space
        frequency = np.concatenate([x for _, x in fitted])
        goals = zip(*(self.goal(*x) for x in fitted), strict=True)
        desired, weight = (space.concat(list(part), -1) for part in goals)
        target = self._target(desired, frequency)
        problem = {"A": self._rows(frequency), "f": target, "weights": weight}
        problem["real"] = self.real or self.symmetric
        discs = self._fixed_discs()
        discs += [(self._rows(x), space.put(0 * x), self.cap(span, x)) for span, x in capped]
        if discs:
            B, g, c = map(list, zip(*discs, strict=True))
            problem |= {
                "B": space.concat(B, -2),
                "g": space.concat(g, -1),
                "c": space.concat(c, -1),
            }
        if self.max_tap is not None and not self.symmetric:
            problem["d"] = self.max_tap
        return problem
