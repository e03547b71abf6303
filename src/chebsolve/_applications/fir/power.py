"""A specification of the gain alone, as a linear-phase problem in the power spectrum R = |H|**2.

An error of at most `level` asks that R lie between two edges at each frequency. Measured from
their middle, in units of half their distance, that is a Chebyshev problem, and the level can be
met if its error is at most 1. Below 1, R is positive in the bands, and so has a factor.
A cap on the error only narrows those edges.

Nulls are kept out of it: H is their own filter times another, and R is that other's spectrum.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._libraries import to_host
from ..grid import crowded
from .model import Cap, Model
from .spec import Profile, Span, gaps_of

MARGIN = 1e-4  # of the distance between two edges, so that the factor still lies between them
_NOISE_ROUNDINGS = 16  # of the peak of R
_NOISES_A_BAND = 32  # in the narrowest half distance between the edges
_NULL_WIDTH = 1 / 30  # of a ripple: within this of a null, the upper edge stops rising
_TOLERANCE = 2e-5
_INTERIOR_STEPS, _PIVOTS_AN_UNKNOWN = 150, 15  # more would only chase round-off
_PROBES = 256  # frequencies a band, at which its sizes are taken


def nulls_of(gain: Model) -> list[float]:
    """With real taps, each has its mirror image."""
    nulls = [at for at, value in gain.exact.items() if not to_host(value).any()]
    nulls += [-at for at in nulls] * gain.real
    return sorted({at % 1 for at in nulls})


def _probes(span: Span) -> Array:
    return span.low + span.width * crowded(np.linspace(0, 1, _PROBES))


def caps_on_error(gain: Model) -> tuple[Cap, ...]:
    """Those that are centred on the desired gain. One of 0 is left to be an equality."""

    def is_centred(cap: Cap) -> bool:
        if cap.span.band is None:
            return False
        if cap.argument != "max_error" and gain.desired.may_be_rough(cap.span):
            return False
        centre, radius = gain.allowed(cap, frequency := _probes(cap.span))
        centred = (centre == gain.goal(cap.span, frequency)[0]) | (radius == np.inf)
        return bool(gain.space.xp.all(centred & (radius > 0)))

    return tuple(filter(is_centred, gain.caps()))


@dataclass(frozen=True)
class PowerModel(Model):
    gain: Model = None  # type: ignore[assignment]
    nulls: tuple[float, ...] = ()
    level: Array = None
    caps_on_error: tuple[Cap, ...] = ()  # they narrow the edges; the others are constraints

    @classmethod
    def of(cls, gain: Model, caps_on_error: tuple[Cap, ...]) -> "PowerModel":
        nulls = nulls_of(gain)
        if len(nulls) >= gain.numtaps:
            raise ValueError(
                f"the nulls in exact take {len(nulls) + 1} taps, but numtaps is {gain.numtaps}"
            )
        own = {x.name: getattr(gain, x.name) for x in dataclasses.fields(gain)}
        own |= {"numtaps": 2 * (gain.numtaps - len(nulls)) - 1, "minimum_phase": False}
        model = cls(**own, gain=gain, nulls=tuple(nulls), caps_on_error=caps_on_error)
        exact = {
            at: gain.space.xp.abs(value) ** 2 / model.null_power(np.array([at]))[0]
            for at, value in gain.exact.items()
            if at % 1 not in nulls
        }
        return dataclasses.replace(model, given_exact=exact)

    def at_level(self, level: Array) -> "PowerModel":
        """Where the edges are within reach of round-off, the solver is not to chase that."""
        model = dataclasses.replace(self, level=level)
        blur = np.nanmin(to_host(model.noise / model._narrowest), initial=1) / _NOISE_ROUNDINGS
        options = {"rtol": _TOLERANCE, "atol": max(float(blur), _TOLERANCE)}
        pivots = 0 if blur > _TOLERANCE else _PIVOTS_AN_UNKNOWN * self.unknowns
        options["max_iter"] = _INTERIOR_STEPS + pivots
        return dataclasses.replace(model, options=self.options | options)

    def null_power(self, frequency: Array) -> Array:
        """Of the nulls' own filter, on the host."""
        return np.prod((2 * np.sin(np.pi * (frequency[:, None] - self.nulls))) ** 2, axis=1)

    def _guarded_power(self, frequency: Array) -> Array:
        width = 2 * np.pi * _NULL_WIDTH / self.gain.numtaps
        each = (2 * np.sin(np.pi * (frequency[:, None] - self.nulls))) ** 2
        return self.space.put(np.prod(np.maximum(each, width**2), axis=1))

    def _band(self, centre: Array, radius: Array, frequency: Array) -> tuple[Array, Array]:
        """From the gains allowed to the middle of the edges of R, and half their distance."""
        xp, power = self.space.xp, self._guarded_power(frequency)
        finite = radius < xp.inf
        reach = xp.where(finite, radius, 0.0)
        middle = xp.where(centre > reach, centre**2 + reach**2, (centre + reach) ** 2 / 2)
        half = xp.where(centre > reach, 2 * centre * reach, middle)
        half = xp.where((radius >= 0) & (centre >= 0), xp.where(finite, half, xp.inf), xp.nan)
        return middle / power, half / power

    def caps(self) -> list[Cap]:
        return [x for x in self.gain.caps() if x not in self.caps_on_error]

    @property
    def constrained(self) -> bool:
        return bool(self.exact or self.caps())

    def caps_on_error_in(self, span: Span) -> list[Cap]:
        return [x for x in self.caps_on_error if x.span == span]

    def _cap_profiles(self, span: Span) -> list[Profile]:
        return [getattr(self, x.argument) for x in self.caps_on_error_in(span)]

    def profiles_of_goal(self, span: Span) -> list[Profile]:
        return super().profiles_of_goal(span) + self._cap_profiles(span)

    def most_miss(self, span: Span, frequency: Array) -> Array:
        """Of the gain, that the caps on the error allow."""
        most = self.space.put(np.full(len(frequency), np.inf))
        for cap in self.caps_on_error_in(span):
            most = self.space.xp.minimum(most, self.gain.allowed(cap, frequency)[1])
        return most

    def goal(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        xp, (desired, weight) = self.space.xp, self.gain.goal(span, frequency)
        radius, most = self.level[..., None] / weight, self.most_miss(span, frequency)
        # A cap too narrow for the precision is met as nearly as can be.
        most = xp.maximum(most, self._least_miss(desired, self._guarded_power(frequency)))
        middle, half = self._band(desired, xp.minimum(radius, most), frequency)
        half = half - xp.where(most < radius * (1 + MARGIN), self.margin(middle, half), 0.0)
        # Under a tighter cap the edges are idle, and R would lie so near to one as to seem tight.
        for cap in (x for x in self.caps() if x.span == span):
            centre, radius = self.allowed(cap, frequency)
            half = xp.where(xp.abs(centre - middle) + radius <= half * (1 + MARGIN), xp.inf, half)
        return middle, 1 / half

    def allowed(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        middle, half = self._band(*self.gain.allowed(cap, frequency), frequency)
        if cap.argument == "max_error":
            return middle, half
        # No lower edge, whose margin would lift R far above a deep stop band.
        return 0 * middle, middle + half

    def margin(self, centre: Array, radius: Array) -> Array:
        """A cap on the gain, centred on 0, needs only round-off, and `exact` may touch it."""
        xp = self.space.xp
        margin = xp.where(centre == 0, 0.0, MARGIN * radius) + self.noise[..., None]
        margin = xp.minimum(margin, radius / 2)
        return xp.where(radius < xp.inf, margin, 0.0)

    @cached_property
    def _probed(self) -> list[Array]:
        """The desired gain, the weight and the nulls' power, all over the bands."""
        places = [(x, _probes(x)) for x in self.bands]
        each = ((*self.gain.goal(*x), self._guarded_power(x[1])) for x in places)
        return [self.space.concat(list(x), -1) for x in zip(*each, strict=True)]

    @cached_property
    def peak(self) -> Array:
        """Of R, as desired."""
        xp, (desired, _, power) = self.space.xp, self._probed
        sizes = [desired**2 / power, *(x[..., None] for x in self.exact.values())]
        peak = xp.max(self.space.concat(sizes, -1), axis=-1)
        return xp.where(peak > 0, peak, 1.0)

    @cached_property
    def noise(self) -> Array:
        """The round-off of R."""
        return _NOISE_ROUNDINGS * self.space.eps * self.peak

    def _least_miss(self, desired: Array, power: Array) -> Array:
        """Below this the edges are too close for the precision."""
        room = 2 * _NOISES_A_BAND * self.noise[..., None] * power
        return room / (self.space.xp.sqrt(desired**2 + room) + desired)

    @cached_property
    def idle_level(self) -> Array:
        """Above this every gain up to the largest desired is allowed."""
        xp, (desired, weight, _) = self.space.xp, self._probed
        return xp.max(desired, axis=-1) * xp.max(weight, axis=-1)

    @cached_property
    def least_level(self) -> Array:
        xp, (desired, weight, power) = self.space.xp, self._probed
        least = xp.max(weight * self._least_miss(desired, power), axis=-1)
        return xp.where(least > 0, least, 1.0)  # with no weight, any level is as good

    def floors(self) -> list[Cap]:
        """Where nothing else keeps R positive."""

        def may_be_free(span: Span) -> bool:
            unweighted = self.gain.goal(span, frequency := _probes(span))[1] == 0
            if not any(x.may_be_rough(span) for x in self._cap_profiles(span)):
                unweighted = unweighted & (self.most_miss(span, frequency) == np.inf)
            return self.weight.may_be_rough(span) or bool(self.space.xp.any(unweighted))

        spans = [*gaps_of(self.bands, self.real), *filter(may_be_free, self.bands)]
        return [Cap("", span, self.desired.fs) for span in spans]

    @cached_property
    def _narrowest(self) -> Array:
        """The least half distance between the edges."""
        halves: list[Any] = [1 / self.goal(x, _probes(x))[1] for x in self.bands]
        halves += [self.allowed(x, _probes(x.span))[1] for x in self.caps()]
        return self.space.xp.min(self.space.concat(halves, -1), axis=-1)

    def floor(self, cap: Cap, frequency: Array) -> Array:
        least = self.space.xp.where(self._narrowest < np.inf, self._narrowest, 0.0)
        return (MARGIN * least + self.noise)[..., None] + self.space.put(np.zeros_like(frequency))
