"""A specification of the gain alone, as a linear-phase problem in the power spectrum R = |H|**2.

An error of at most `level` asks that R lie between two edges at each frequency. Measured from
their middle, in units of half their distance, that is a Chebyshev problem, and the level can be
met if its error is at most 1. Below 1, R is positive in the bands, and so has a factor.
A cap on the error only narrows those edges.

Nulls are kept out of it: H is their own filter times another, and R is that other's spectrum.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..engine.problem import Piece, Problem, Role, excess_share
from ..space import HOST
from ..spec.bands import Span
from ..spec.filters import Cap, FilterSpec
from .response import Unknowns
from .statement import line_on

_NOISE_ROUNDINGS = 16  # of the peak of R
_NOISES_A_BAND = 32  # in the narrowest half distance between the edges
_NULL_WIDTH = 1 / 30  # of a ripple: within this of a null, the upper edge stops rising
# Edges that are far wider than R no longer keep it clear of 0. That is so beyond some times the
# largest gain, or the narrowest edges of the band; and likely below some share of the most weight.
_WIDE_GAIN, _WIDE_IN_BAND, _LIGHT = 4, 30, 1e-3


def _is_centred(spec: FilterSpec, cap: Cap) -> bool:
    """Return whether a cap is centred on the desired gain. One of 0 is left to be an equality."""
    if cap.span.band is None:
        return False
    if cap.argument != "max_error" and spec.desired.has_function(cap.span):
        return False
    centre, radius = spec.allowed(cap, frequency := spec.probes(cap.span))
    centred = (centre == spec.goal(cap.span, frequency)[0]) | (radius == np.inf)
    return bool(spec.space.xp.all(centred & (radius > 0)))


class Power:
    """`problem` is that of the last level set. With `merges_caps`, the caps that are centred on
    the desired gain narrow the edges; all others are constraints. R keeps the share `margin` of two
    edges' distance inside them, so that its factor still lies between them.

    Where the edges are far wider than R, an error below 1 barely keeps R from 0, and a constraint
    does so instead. That rules out the exchange, so it is done for edges that are wide only beside
    the others of their band just if `within_bands` asks for it.
    """

    def __init__(
        self, spec: FilterSpec, margin: float, merges_caps: bool, within_bands: bool
    ) -> None:
        space, xp, nulls = spec.space, spec.space.xp, len(spec.nulls)
        if nulls >= spec.numtaps:
            raise ValueError(
                f"the nulls that are asked for take {nulls + 1} taps, but numtaps is {spec.numtaps}"
            )
        self._spec, self._margin_share, self._within_bands = spec, margin, within_bands
        self.merged = [x for x in spec.caps if merges_caps and _is_centred(spec, x)]
        self.caps = [x for x in spec.caps if x not in self.merged]
        self.unknowns = Unknowns(space, 2 * (spec.numtaps - nulls) - 1, spec.real, True)
        self._pins = [
            (x.frequency, x.amplitude**2 / space.put(self._null_power(x.frequency, 0)))
            for x in spec.pins
            if x.frequency[0] % 1 not in spec.nulls
        ]
        desired, weight = spec.probed_goal
        power = self._guarded_power(HOST.concat([spec.probes(x) for x in spec.bands], -1))
        peak = xp.max(space.concat([desired**2 / power, *(x[1] for x in self._pins)], -1), axis=-1)
        self.peak = xp.where(peak > 0, peak, 1.0)
        """Of R, as desired."""
        self.noise = _NOISE_ROUNDINGS * space.eps * self.peak[..., None]
        """The round-off of R."""
        least = HOST.put(xp.max(weight * self._least_miss(desired, power), axis=-1))
        self.least_level = np.where(least > 0, least, 1.0)  # with no weight, any level is as good
        heaviest = xp.max(weight, axis=-1, keepdims=True)
        self.idle_level = HOST.put(xp.max(desired, axis=-1) * heaviest[..., 0])
        """Above this every gain up to the largest desired is allowed."""
        self._light = {
            x: self._heaviest_in(x) for x in spec.bands if self._may_be_wide(x, heaviest)
        }
        self.problem = Problem(space, spec.shape, self.unknowns.count, True, self._pieces())

    @property
    def is_constrained(self) -> bool:
        return bool(self._pins or self.caps)

    def set_level(self, level: Array) -> None:
        spec, xp = self._spec, self._spec.space.xp
        self._level = spec.space.put(level)[..., None]
        halves = [1 / self._goal(x, spec.probes(x))[1] for x in spec.bands]
        halves += [self._allowed(x, spec.probes(x.span))[1] for x in self.caps]
        halves = spec.space.concat(halves, -1)
        narrowest = xp.min(xp.where(halves > 0, halves, xp.inf), axis=-1, keepdims=True)
        self._floor = self._margin_share * xp.where(narrowest < np.inf, narrowest, 0.0) + self.noise
        self.blur = np.nan_to_num(HOST.put(self.noise / narrowest)[..., 0]) / _NOISE_ROUNDINGS
        """One rounding error of R, in units of the error."""

    def _null_power(self, frequency: Array, width: float) -> Array:
        each = (2 * np.sin(np.pi * (frequency[..., None] - self._spec.nulls))) ** 2
        return np.prod(np.maximum(each, width**2), axis=-1)

    def _guarded_power(self, frequency: Array) -> Array:
        """Of the nulls' own filter."""
        width = 2 * np.pi * _NULL_WIDTH / self._spec.numtaps
        return self._spec.space.put(self._null_power(frequency, width))

    def _as_asked(self, frequency: Array, y: Array) -> tuple[Array, Array]:
        """Beside a null the upper edge is lower than was asked, so it can prove nothing."""
        guarded = self._null_power(frequency, 0) < HOST.put(self._guarded_power(frequency)) / 2
        return frequency, np.where(guarded & (y > 0), 0, y)

    def _least_miss(self, desired: Array, power: Array) -> Array:
        """Below this the edges are too close for the precision."""
        room = 2 * _NOISES_A_BAND * self.noise * power
        return room / (self._spec.space.xp.sqrt(desired**2 + room) + desired)

    def _heaviest_in(self, span: Span) -> Array:
        """Return the most weight that a band puts on the root of R, which a null lowers."""
        spec, frequency = self._spec, self._spec.probes(span)
        weight = spec.goal(span, frequency)[1] * self._guarded_power(frequency) ** 0.5
        return spec.space.xp.max(weight, axis=-1, keepdims=True)

    def _may_be_wide(self, span: Span, heaviest: Array) -> bool:
        spec, frequency = self._spec, self._spec.probes(span)
        weight = spec.goal(span, frequency)[1]
        uncapped = self._most_miss(span, frequency) > spec.largest_gain[..., None]
        light = (weight <= _LIGHT * heaviest) & uncapped
        if self._within_bands:
            on_root = weight * self._guarded_power(frequency) ** 0.5
            light = light | (_WIDE_IN_BAND * on_root < self._heaviest_in(span))
        return spec.has_function(span) or bool(spec.space.xp.any(light))

    def _edges(self, centre: Array, radius: Array, power: Array) -> tuple[Array, Array]:
        """From the gains allowed to the middle of the edges of R, and half their distance."""
        xp = self._spec.space.xp
        finite = radius < xp.inf
        reach = xp.where(finite, radius, 0.0)
        middle = xp.where(centre > reach, centre**2 + reach**2, (centre + reach) ** 2 / 2)
        half = xp.where(centre > reach, 2 * centre * reach, middle)
        half = xp.where((radius >= 0) & (centre >= 0), xp.where(finite, half, xp.inf), xp.nan)
        return middle / power, half / power

    def _margin(self, centre: Array, radius: Array) -> Array:
        """A cap on the gain, centred on 0, needs only round-off, and `exact` may touch it."""
        xp = self._spec.space.xp
        margin = xp.where(centre == 0, 0.0, self._margin_share * radius) + self.noise
        return xp.where(radius < xp.inf, xp.minimum(margin, radius / 2), 0.0)

    def _most_miss(self, span: Span, frequency: Array) -> Array:
        """Of the gain, that the merged caps allow."""
        spec = self._spec
        radii = [spec.allowed(x, frequency)[1] for x in self.merged if x.span == span]
        return reduce(spec.space.xp.minimum, radii, spec.space.put(np.full(1, np.inf)))

    def _band(self, span: Span, frequency: Array) -> tuple[Array, Array, Array]:
        """The middle of a band's edges and half their distance, and where they are wide."""
        spec, xp = self._spec, self._spec.space.xp
        desired, weight = spec.goal(span, frequency)
        # A cap too narrow for the precision is met as nearly as can be.
        least = self._least_miss(desired, power := self._guarded_power(frequency))
        radius, most = self._level / weight, xp.maximum(self._most_miss(span, frequency), least)
        reach, wide = xp.minimum(radius, most), radius < 0
        middle, half = self._edges(desired, reach, power)
        is_capped = most < radius * (1 + self._margin_share)
        if span in self._light:
            wide = reach > _WIDE_GAIN * spec.largest_gain[..., None]
            if self._within_bands:
                is_light = reach * self._light[span] > _WIDE_IN_BAND * self._level * power**0.5
                wide = wide | (is_light & (reach > desired))
        margin = xp.where(is_capped, self._margin(middle, half), 0.0)
        # A margin above a lower edge of 0 would lift R far above a deep stop band beside it.
        lowered = xp.where(desired <= most, margin / 2, 0.0)
        return middle - lowered, half - margin + lowered, wide

    def _goal(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        xp, (middle, half, idle) = self._spec.space.xp, self._band(span, frequency)
        # Under a tighter cap the edges are idle, and R would lie so near to one as to seem tight.
        for cap in (x for x in self.caps if x.span == span):
            centre, radius = self._allowed(cap, frequency)
            idle = idle | (xp.abs(centre - middle) + radius <= half * (1 + self._margin_share))
        return xp.where(idle, 0.0, middle), xp.where(idle, 0.0, 1 / half)

    def _allowed(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        space, (centre, radius) = self._spec.space, self._spec.allowed(cap, frequency)
        # A cap may fall to 0 at a null, which meets it whatever R is.
        at_null = (power := space.put(self._null_power(frequency, 0))) < space.eps**1.5
        radius = space.xp.where(at_null & (centre <= radius), np.inf, radius)
        middle, half = self._edges(centre, radius, space.xp.where(at_null, space.eps, power))
        # A cap on the gain has no lower edge, whose margin would lift R far above a deep stop band.
        return (middle, half) if cap.argument == "max_error" else (0 * middle, middle + half)

    def _cap(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        centre, radius = self._allowed(cap, frequency)
        return centre, radius - self._margin(centre, radius)

    def _cap_allowance(self, cap: Cap, frequency: Array, error: Array) -> Array:
        centre, radius = self._allowed(cap, frequency)
        margin, space = self._margin(centre, radius), self._spec.space
        return space.xp.where(radius > 0, margin / 2 + excess_share(space) * radius, self.noise)

    def _range(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        """Where the goal does not keep R positive, this does; with a band's wide upper edge."""
        space = self._spec.space
        if span.band is None:
            return self._floor, space.put(np.inf)
        middle, half, wide = self._band(span, frequency)
        return self._floor, space.xp.where(wide, (middle + half) * (1 - self._margin_share), np.inf)

    def _pieces(self) -> list[Piece]:
        spec, rows = self._spec, self.unknowns.rows

        def on(span: Span, role: Role, data: Callable[..., Any], **more: Any) -> Piece:
            line = line_on(spec, span, role is Role.CAP)
            return Piece("power", role, line, rows, data, self.unknowns.values, **more)

        def pinned(frequency: Array, power: Array) -> Piece:
            return Piece("power", Role.CAP, frequency, rows, lambda _: (power, spec.space.put(0)))

        pieces = [
            on(x, Role.GOAL, partial(self._goal, x), as_asked=self._as_asked) for x in spec.bands
        ]
        pieces += [pinned(*x) for x in self._pins]
        for cap in self.caps:
            allowance = partial(self._cap_allowance, cap)
            pieces.append(on(cap.span, Role.CAP, partial(self._cap, cap), allowance=allowance))
        # The floor is there to keep R above 0, so half of it will do.
        return pieces + [
            on(x, Role.RANGE, partial(self._range, x), allowance=lambda *_: self._floor / 2)
            for x in [*spec.gaps, *self._light]
        ]
