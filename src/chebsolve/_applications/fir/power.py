"""A specification of the gain alone, stated as a linear-phase problem in the power spectrum.

The power spectrum `R = abs(H)**2` is linear in the autocorrelation of the taps. A weighted error of
at most `level` allows the gain to differ from the desired gain d by `r = level / weight`. So at
each frequency R must lie in the *allowed interval*

    max(d - r, 0)**2 <= R <= (d + r)**2.

Minimising the largest `abs(R - midpoint) / half_width` is a Chebyshev problem, and the level can be
met if this *normalised error* is at most 1. Below 1, R is positive in the bands, as a spectral
factor requires. A cap on the error only narrows the interval.

Nulls are factored out. H is the *null filter* N, which has just those zeros, times another filter.
R is then the spectrum of that other filter, and the interval is divided by `abs(N)**2`.

`minimum_phase.py` searches over the levels, and factors R.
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

# The round-off of R is taken to be this many roundings of its peak.
_NOISE_ROUNDINGS = 16
# The narrowest half-width that is asked for is about this many times that round-off.
_NOISES_A_BAND = 32
# Within this fraction of a ripple from a null, the allowed interval stops rising.
_NULL_WIDTH = 1 / 30
# An allowed interval that is far wider than R no longer keeps R clear of 0. It counts as wide if it
# lets the gain deviate by over `_WIDE_GAIN` times the largest desired gain, or by over
# `_WIDE_IN_BAND` times the least deviation allowed in its band. That is likely where the weight is
# at most `_LIGHT` times the largest weight.
_WIDE_GAIN, _WIDE_IN_BAND, _LIGHT = 4, 30, 1e-3


def _is_centred(spec: FilterSpec, cap: Cap) -> bool:
    """Return whether a cap is centred on the desired gain, so that it can narrow the interval.

    A cap with a radius of 0 does not count, and is left to be an equality constraint.
    """
    if cap.span.band is None:
        return False
    if cap.argument != "max_error" and spec.desired.has_function(cap.span):
        return False
    centre, radius = spec.allowed(cap, frequency := spec.probes(cap.span))
    centred = (centre == spec.goal(cap.span, frequency)[0]) | (radius == np.inf)
    return bool(spec.space.xp.all(centred & (radius > 0)))


class Power:
    """The Chebyshev problem in the power spectrum R, for one level of error at a time.

    The row sets of `problem` read the level that `set_level` set last. `unknowns` describes R as
    the amplitude of a symmetric filter of about twice the length.

    With `merges_caps`, the caps that are centred on the desired gain narrow the allowed interval,
    and are listed in `merged`. All others are constraints, and are listed in `caps`. R keeps the
    fraction `margin` of a cap's half-width inside it, so that the spectral factor still meets it.

    Where the allowed interval is far wider than R, a normalised error below 1 barely keeps R above
    0, so a constraint does that instead. Remez's exchange cannot impose such a constraint. So an
    interval that is wide only compared with the rest of its band gets one only if `within_bands` is
    set.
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
        # The frequency and the value of R for each exact gain that is not a null.
        self._pins = [
            (x.frequency, x.amplitude**2 / space.put(self._null_power(x.frequency, 0)))
            for x in spec.pins
            if x.frequency[0] % 1 not in spec.nulls
        ]
        desired, weight = spec.probed_goal
        power = self._guarded_power(HOST.concat([spec.probes(x) for x in spec.bands], -1))
        peak = xp.max(space.concat([desired**2 / power, *(x[1] for x in self._pins)], -1), axis=-1)
        self.peak = xp.where(peak > 0, peak, 1.0)
        """The largest desired value of R for each filter, or 1 if that is 0."""
        self.noise = _NOISE_ROUNDINGS * space.eps * self.peak[..., None]
        """The round-off of R, with shape (..., 1)."""
        least = HOST.put(xp.max(weight * self._least_miss(desired, power), axis=-1))
        # The least level that the precision can resolve. With no weight, any level is as good.
        self.least_level = np.where(least > 0, least, 1.0)
        heaviest = xp.max(weight, axis=-1, keepdims=True)
        self.idle_level = HOST.put(xp.max(desired, axis=-1) * heaviest[..., 0])
        """The level above which every gain up to the largest desired one is allowed."""
        # The bands whose allowed interval may be wide, each with its `_heaviest_in`.
        self._light = {
            x: self._heaviest_in(x) for x in spec.bands if self._may_be_wide(x, heaviest)
        }
        self.problem = Problem(space, spec.shape, self.unknowns.count, True, self._pieces())

    @property
    def is_constrained(self) -> bool:
        """Whether any exact gain or cap is a constraint, which rules out Remez's exchange."""
        return bool(self._pins or self.caps)

    def set_level(self, level: Array) -> None:
        """Set the level of error for each filter, from an array on the host of the batch shape."""
        spec, xp = self._spec, self._spec.space.xp
        self._level = spec.space.put(level)[..., None]
        halves = [1 / self._goal(x, spec.probes(x))[1] for x in spec.bands]
        halves += [self._allowed(x, spec.probes(x.span))[1] for x in self.caps]
        halves = spec.space.concat(halves, -1)
        narrowest = xp.min(xp.where(halves > 0, halves, xp.inf), axis=-1, keepdims=True)
        # The least value of R in the gaps, and in the bands whose allowed interval may be wide.
        self._floor = self._margin_share * xp.where(narrowest < np.inf, narrowest, 0.0) + self.noise
        self.blur = np.nan_to_num(HOST.put(self.noise / narrowest)[..., 0]) / _NOISE_ROUNDINGS
        """One rounding error of R, in units of the normalised error."""

    def _null_power(self, frequency: Array, width: float) -> Array:
        """Return the null filter's `abs(N)**2 = prod_k (2 sin(pi (f - f_k)))**2`, on the host.

        The product is over the nulls f_k, and each factor is raised to at least `width**2`.
        """
        each = (2 * np.sin(np.pi * (frequency[..., None] - self._spec.nulls))) ** 2
        return np.prod(np.maximum(each, width**2), axis=-1)

    def _guarded_power(self, frequency: Array) -> Array:
        """Return the null filter's power spectrum, kept above 0 so that it can be a divisor."""
        width = 2 * np.pi * _NULL_WIDTH / self._spec.numtaps
        return self._spec.space.put(self._null_power(frequency, width))

    def _as_asked(self, frequency: Array, y: Array) -> tuple[Array, Array]:
        """Return the frequencies and the multipliers y of a band, as the audit should get them.

        Beside a null, `_guarded_power` makes the interval's upper end lower than the caller asked.
        That end proves nothing, so its multipliers, the positive ones, are set to 0.
        """
        guarded = self._null_power(frequency, 0) < HOST.put(self._guarded_power(frequency)) / 2
        return frequency, np.where(guarded & (y > 0), 0, y)

    def _least_miss(self, desired: Array, power: Array) -> Array:
        """Return the least deviation r of the gain for which the precision resolves the interval.

        It solves `(desired + r)**2 - desired**2 = 2 * _NOISES_A_BAND * noise * power`, where
        `power` is the null filter's power spectrum.
        """
        room = 2 * _NOISES_A_BAND * self.noise * power
        return room / (self._spec.space.xp.sqrt(desired**2 + room) + desired)

    def _heaviest_in(self, span: Span) -> Array:
        """Return a band's largest weight on sqrt(R), which is `weight * abs(N)`, as (..., 1)."""
        spec, frequency = self._spec, self._spec.probes(span)
        weight = spec.goal(span, frequency)[1] * self._guarded_power(frequency) ** 0.5
        return spec.space.xp.max(weight, axis=-1, keepdims=True)

    def _may_be_wide(self, span: Span, heaviest: Array) -> bool:
        """Return whether the allowed interval may be wide somewhere in a band, for any filter.

        `heaviest` is each filter's largest weight. A band with a function always counts.
        """
        spec, frequency = self._spec, self._spec.probes(span)
        weight = spec.goal(span, frequency)[1]
        uncapped = self._most_miss(span, frequency) > spec.largest_gain[..., None]
        light = (weight <= _LIGHT * heaviest) & uncapped
        if self._within_bands:
            on_root = weight * self._guarded_power(frequency) ** 0.5
            light = light | (_WIDE_IN_BAND * on_root < self._heaviest_in(span))
        return spec.has_function(span) or bool(spec.space.xp.any(light))

    def _edges(self, centre: Array, radius: Array, power: Array) -> tuple[Array, Array]:
        """Return the midpoint and the half-width of the interval of R, for a range of gains.

        The gain may be within `radius` of `centre`, and `power` is the null filter's power
        spectrum. The half-width is inf for an infinite radius, and NaN if the centre or the radius
        is negative.
        """
        xp = self._spec.space.xp
        finite = radius < xp.inf
        reach = xp.where(finite, radius, 0.0)
        middle = xp.where(centre > reach, centre**2 + reach**2, (centre + reach) ** 2 / 2)
        half = xp.where(centre > reach, 2 * centre * reach, middle)
        half = xp.where((radius >= 0) & (centre >= 0), xp.where(finite, half, xp.inf), xp.nan)
        return middle / power, half / power

    def _margin(self, centre: Array, radius: Array) -> Array:
        """Return how far R must stay inside a cap with this centre and radius, in units of R.

        A cap on the gain, which is centred on 0, gets a margin for round-off only, as `exact` may
        touch it.
        """
        xp = self._spec.space.xp
        margin = xp.where(centre == 0, 0.0, self._margin_share * radius) + self.noise
        return xp.where(radius < xp.inf, xp.minimum(margin, radius / 2), 0.0)

    def _most_miss(self, span: Span, frequency: Array) -> Array:
        """Return the largest deviation of the gain that the merged caps allow, or inf for none."""
        spec = self._spec
        radii = [spec.allowed(x, frequency)[1] for x in self.merged if x.span == span]
        return reduce(spec.space.xp.minimum, radii, spec.space.put(np.full(1, np.inf)))

    def _band(self, span: Span, frequency: Array) -> tuple[Array, Array, Array]:
        """Return the midpoint and half-width of a band's allowed interval, and where it is wide.

        The interval is that of the current level, narrowed by the merged caps with their margin.
        """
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
        # A lower end of 0 gets no margin, which would lift R far above a deep stop band beside it.
        lowered = xp.where(desired <= most, margin / 2, 0.0)
        return middle - lowered, half - margin + lowered, wide

    def _goal(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        """Return the objective's target and weight in a band: the midpoint and 1 / half-width.

        Both are 0 where the interval is wide, or where a cap that is a constraint lies within it.
        """
        xp, (middle, half, idle) = self._spec.space.xp, self._band(span, frequency)
        # Under a tighter cap the interval is redundant, and R would lie so near to one of its ends
        # that the row would seem active.
        for cap in (x for x in self.caps if x.span == span):
            centre, radius = self._allowed(cap, frequency)
            idle = idle | (xp.abs(centre - middle) + radius <= half * (1 + self._margin_share))
        return xp.where(idle, 0.0, middle), xp.where(idle, 0.0, 1 / half)

    def _allowed(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        """Return the centre and the radius of the values of R that a cap allows, with no margin."""
        space, (centre, radius) = self._spec.space, self._spec.allowed(cap, frequency)
        # A cap may fall to 0 at a null, where the null filter meets it whatever R is.
        at_null = (power := space.put(self._null_power(frequency, 0))) < space.eps**1.5
        radius = space.xp.where(at_null & (centre <= radius), np.inf, radius)
        middle, half = self._edges(centre, radius, space.xp.where(at_null, space.eps, power))
        # A cap on the gain is centred on 0, so that it has no lower end at 0. The margin on such an
        # end would lift R far above a deep stop band.
        return (middle, half) if cap.argument == "max_error" else (0 * middle, middle + half)

    def _cap(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        """Return the centre and the radius of a cap's constraint on R, with its margin."""
        centre, radius = self._allowed(cap, frequency)
        return centre, radius - self._margin(centre, radius)

    def _cap_allowance(self, cap: Cap, frequency: Array, error: Array) -> Array:
        """Return by how much R may exceed a cap's constraint between the samples."""
        centre, radius = self._allowed(cap, frequency)
        margin, space = self._margin(centre, radius), self._spec.space
        return space.xp.where(radius > 0, margin / 2 + excess_share(space) * radius, self.noise)

    def _range(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        """Return the lower and upper limits on R where the objective does not keep it positive.

        The lower limit is a small positive floor. The upper limit is just inside the allowed
        interval where that is wide, and is otherwise inf.
        """
        space = self._spec.space
        if span.band is None:
            return self._floor, space.put(np.inf)
        middle, half, wide = self._band(span, frequency)
        return self._floor, space.xp.where(wide, (middle + half) * (1 - self._margin_share), np.inf)

    def _pieces(self) -> list[Piece]:
        """Build the row sets: the bands, the exact gains, the caps, and the limits of `_range`.

        All are named "power", as the audit has one requirement for the whole power spectrum.
        """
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
        # The floor is only there to keep R above 0, so R may fall to half of it between samples.
        return pieces + [
            on(x, Role.RANGE, partial(self._range, x), allowance=lambda *_: self._floor / 2)
            for x in [*spec.gaps, *self._light]
        ]
