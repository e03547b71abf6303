"""The filter design as a minimax problem on a chosen set of frequencies."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._libraries import is_complex
from ..grid import Samples, on_samples
from ..limits import Discs, GivenConstraints
from ..series import response
from ..space import Space
from .spec import Profile, Span, gaps_of

_NO_CONSTRAINTS = GivenConstraints()


class Cap(NamedTuple):
    """One argument's limit on one band or gap."""

    argument: str
    span: Span
    fs: float

    def __str__(self) -> str:
        if not self.argument:  # not the caller's
            return ""
        edges = f"{self.span.low * self.fs:g} to {self.span.high * self.fs:g}"
        if self.span.band is None:
            return f"{self.argument} from {edges}"
        return f"{self.argument} in band {self.span.band} ({edges})"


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
class Model:
    space: Space
    numtaps: int
    bands: list[Span]
    type: str
    real: bool
    desired: Profile
    weight: Profile
    max_gain: Profile | None
    given: dict[str, Any]  # `delay`, `max_gain_between` and `max_tap`, as the caller gave them
    given_exact: dict[float, Any]
    shape: tuple[int, ...]  # of the batch
    options: dict[str, Any]  # of `solve`
    max_error: Profile | None = None
    constraints: GivenConstraints = _NO_CONSTRAINTS
    minimum_phase: bool = False  # then only the gain counts

    def lanes(self) -> Array:
        """The number of each problem, in the batch's shape."""
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def _optional(self, name: str) -> Array | None:
        return None if self.given[name] is None else self.space.put_real(self.given[name], name)

    @cached_property
    def delay(self) -> Array | None:
        """None for linear phase."""
        return self._optional("delay")

    @cached_property
    def max_gain_between(self) -> Array | None:
        return self._optional("max_gain_between")

    @cached_property
    def max_tap(self) -> Array | None:
        return self._optional("max_tap")

    @cached_property
    def exact(self) -> dict[float, Array]:
        return {at: self.space.put(x, "exact") for at, x in self.given_exact.items()}

    @property
    def data_error(self) -> float:
        """The phase of tap k is off by about k rounding errors."""
        return 1 + self.numtaps / 16

    @property
    def given_eps(self) -> float:
        """One rounding error of the coarsest values that the caller's functions return."""
        profiles = (self.desired, self.weight, self.max_gain, self.max_error)
        examples = [x for own in profiles if own and own.pieces for x in own.examples.values()]
        return max([self.space.eps, *(Space(example=x).eps for x in examples)])

    @property
    def constrained(self) -> bool:
        limits = (self.max_gain, self.max_error, self.max_gain_between, self.max_tap)
        return bool(self.exact or self.constraints) or any(x is not None for x in limits)

    @property
    def has_free_gaps(self) -> bool:
        return bool(gaps_of(self.bands, self.real)) and self.max_gain_between is None

    @property
    def unknowns(self) -> int:
        return sum(map(len, self._offsets)) if self.symmetric else self.numtaps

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
    def unknowns_to_taps(self) -> Array:
        even, odd = self._offsets
        position = np.arange(self.numtaps)[:, None] - (self.numtaps - 1) / 2
        cosines = ((position == even) * 1.0 + (position == -even)) / 2
        sines = 0.5j * ((position == odd) * 1.0 - (position == -odd))
        matrix = np.hstack([cosines, sines]) * (1 if self.type == "bandpass" else 1j)
        return self.space.put(matrix.real if self.real else matrix)

    def taps(self, z: Array) -> Array:
        if not self.symmetric:
            return z
        if not self.real:
            return self.space.product(self.unknowns_to_taps, z)
        # The same product, written out, as a long filter's matrix would be large.
        xp, odd = self.space.xp, self.numtaps % 2
        if self.type == "bandpass":
            middle, half, sign = z[..., :odd], z[..., odd:] / 2, 1
        else:
            middle, half, sign = xp.zeros_like(z[..., :odd]), z / -2, -1
        return xp.concat([sign * xp.flip(half, axis=-1), middle, half], axis=-1)

    def rows(self, frequency: Array) -> Array:
        """The map from the unknowns to the response; if symmetric, to the amplitude."""
        cycles = frequency[:, None]
        if not self.symmetric:
            cycles = -cycles * np.arange(self.numtaps)
            return self.space.put(_sine(cycles, 0.25) + 1j * _sine(cycles, 0.0))
        even, odd = self._offsets
        terms = [_sine(cycles * x, ahead) for x, ahead in ((even, 0.25), (odd, 0.0)) if len(x)]
        return self.space.put(np.hstack(terms) if len(terms) > 1 else terms[0])

    def phase(self, frequency: Array) -> Array:
        """What an amplitude is multiplied by to give a response."""
        space = self.space
        delay = (self.numtaps - 1) / 2 if self.delay is None else self.delay[..., None]
        turn = space.cis(space.put(-2 * np.pi * frequency) * delay)
        return turn if self.type == "bandpass" else 1j * turn

    def frequency_at(self, span: Span, share: Array) -> Array:
        frequency = np.where(share == 1, span.high, span.low + span.width * share)
        return self.away_from_dc(span, frequency)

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

    def profiles_of_goal(self, span: Span) -> list[Profile]:
        return [self.desired, self.weight]

    def miss(self, taps: Array, amplitude: Array, frequency: Array) -> Array:
        """How far the response of the taps is from the one with that amplitude."""
        xp, found = self.space.xp, response(self.space, taps, frequency)
        if self.minimum_phase:
            return xp.abs(xp.abs(found) - amplitude)
        return xp.abs(found - amplitude * self.phase(frequency))

    def caps(self) -> list[Cap]:
        profiles = [x for x in (self.max_gain, self.max_error) if x is not None]
        found = [(x.name, span) for x in profiles for span in self.bands]
        if self.max_gain_between is not None:
            found += [("max_gain_between", gap) for gap in gaps_of(self.bands, self.real)]
        return [Cap(*x, self.desired.fs) for x in found]

    def allowed(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        """The amplitude at the centre of what a cap allows, and the distance allowed from it."""
        space, zero = self.space, self.space.put(np.zeros_like(frequency))
        if cap.span.band is None:
            assert self.max_gain_between is not None
            return zero, self.max_gain_between[..., None] + zero
        radius = getattr(self, cap.argument).at(space, cap.span, frequency)
        radius = space.put_real(radius, cap.argument)
        if cap.argument == "max_gain":
            return zero, radius
        desired = self.goal(cap.span, frequency)[0]
        if self.type == "differentiator":  # relative, as its weighted error is
            radius = space.xp.where(desired != 0, radius * space.put(abs(frequency)), radius)
        return desired, radius

    def margin(self, centre: Array, radius: Array) -> Array | float:
        """How far inside a cap the solver is to stay."""
        return 0.0

    def floors(self) -> list[Cap]:
        """Where the amplitude is held above `floor`, as only a power spectrum's is."""
        return []

    def floor(self, cap: Cap, frequency: Array) -> Array:
        raise NotImplementedError

    def target(self, amplitude: Array, frequency: Array) -> Array:
        return amplitude if self.symmetric else amplitude * self.phase(frequency)

    def fixed_discs(self) -> dict[str, Discs]:
        space, discs = self.space, {}
        exact = {at: (f"exact at {at * self.desired.fs:.15g}", x) for at, x in self.exact.items()}
        if self.type == "differentiator" and any(x.low <= 0 <= x.high for x in self.bands):
            # Without it the relative error would be unbounded.
            exact.setdefault(0.0, ("a differentiator's zero at 0", space.put(0)))
        for at, (name, value) in exact.items():
            frequency = np.array([at])
            value = -value if self.type != "bandpass" and at < 0 else value
            target = self.target(value[..., None], frequency)
            discs[name] = Discs(self.rows(frequency), target, space.put([0]))
        if self.max_tap is not None and self.symmetric:
            zero = space.put(np.zeros(self.numtaps))
            discs["max_tap"] = Discs(self.unknowns_to_taps, zero, self.max_tap + zero)
        return discs

    def objective(self, samples: Samples) -> dict[str, Any]:
        """The arguments of `solve`, but for the limits."""

        def rows_at(span: Span, frequency: Array) -> tuple[Array, ...]:
            desired, weight = self.goal(span, frequency)
            return self.rows(frequency), self.target(desired, frequency), weight

        A, f, weights = on_samples(self.space, samples, rows_at)
        return {"A": A, "f": f, "weights": weights, "real": self.real or self.symmetric}
