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
from ..backend import HOST
from ..exchange.problem import Role, RowSet, SemiInfiniteProblem, allowed_excess_fraction
from ..spec.bands import Span
from ..spec.filters import Cap, FilterSpec
from .response import Unknowns
from .statement import span_domain

# The round-off of R is taken to be this many roundings of its peak.
_SPECTRUM_ROUNDINGS = 16
# The narrowest half-width that is asked for is about this many times that round-off.
_MIN_WIDTH_FACTOR = 32
# Within this fraction of a ripple from a null, the allowed interval stops rising.
_NULL_GUARD_FRACTION = 1 / 30
# An allowed interval that is far wider than R no longer keeps R clear of 0. It counts as wide if it
# lets the gain deviate by over `_WIDE_GAIN_FACTOR` times the largest desired gain, or by over
# `_WIDE_IN_BAND_FACTOR` times the least deviation allowed in its band. That is likely where the
# weight is at most `_SMALL_WEIGHT_RATIO` times the largest weight.
_WIDE_GAIN_FACTOR, _WIDE_IN_BAND_FACTOR, _SMALL_WEIGHT_RATIO = 4, 30, 1e-3


def _is_centred(spec: FilterSpec, cap: Cap) -> bool:
    """Return whether a cap is centred on the desired gain, so that it can narrow the interval.

    A cap with a radius of 0 does not count, and is left to be an equality constraint.
    """
    if cap.span.band is None:
        return False
    if cap.argument != "max_error" and spec.desired.has_function(cap.span):
        return False
    centre, radius = spec.cap_disc(cap, frequency := spec.probes(cap.span))
    is_centred = (centre == spec.desired_and_weight(cap.span, frequency)[0]) | (radius == np.inf)
    return bool(spec.backend.xp.all(is_centred & (radius > 0)))


class PowerSpectrumProblem:
    """The Chebyshev problem in the power spectrum R, for one level of error at a time.

    The row sets of `problem` read the level that `set_level` set last. `unknowns` describes R as
    the amplitude of a symmetric filter of about twice the length.

    With `merge_caps`, the caps that are centred on the desired gain narrow the allowed interval,
    and are listed in `merged_caps`. All others are constraints, listed in `constraint_caps`. R
    stays inside a cap by `margin_fraction` of its half-width, so that the spectral factor still
    meets it.

    Where the allowed interval is far wider than R, a normalised error below 1 barely keeps R above
    0, so a constraint does that instead. Remez's exchange cannot impose such a constraint. So an
    interval that is wide only compared with the rest of its band gets one only if
    `check_within_bands` is set.
    """

    def __init__(
        self, spec: FilterSpec, margin_fraction: float, merge_caps: bool, check_within_bands: bool
    ) -> None:
        backend, xp, null_count = spec.backend, spec.backend.xp, len(spec.nulls)
        if null_count >= spec.numtaps:
            raise ValueError(
                f"The nulls that are asked for take {null_count + 1} taps, but numtaps is "
                f"{spec.numtaps}. Use more taps, or fewer nulls."
            )
        self._spec = spec
        self._margin_fraction = margin_fraction
        self._check_within_bands = check_within_bands
        self.merged_caps = [x for x in spec.caps if merge_caps and _is_centred(spec, x)]
        self.constraint_caps = [x for x in spec.caps if x not in self.merged_caps]
        self.unknowns = Unknowns(backend, 2 * (spec.numtaps - null_count) - 1, spec.real, True)
        # The frequency and the value of R for each exact gain that is not a null.
        self._equalities = [
            (x.frequency, x.amplitude**2 / backend.as_float(self._null_power(x.frequency, 0)))
            for x in spec.equalities
            if x.frequency[0] % 1 not in spec.nulls
        ]
        desired, weight = spec.probed_desired_and_weight
        null_power = self._guarded_null_power(HOST.concat([spec.probes(x) for x in spec.bands], -1))
        desired_powers = [desired**2 / null_power, *(x[1] for x in self._equalities)]
        peak = xp.max(backend.concat(desired_powers, -1), axis=-1)
        self.peak = xp.where(peak > 0, peak, 1.0)
        """The largest desired value of R for each filter, or 1 if that is 0."""
        self.round_off = _SPECTRUM_ROUNDINGS * backend.eps * self.peak[..., None]
        """The round-off of R, with shape (..., 1)."""
        min_errors = weight * self._min_deviation(desired, null_power)
        min_level = HOST.as_float(xp.max(min_errors, axis=-1))
        # The least level that the precision can resolve. With no weight, any level is as good.
        self.min_level = np.where(min_level > 0, min_level, 1.0)
        max_weight = xp.max(weight, axis=-1, keepdims=True)
        self.trivial_level = HOST.as_float(xp.max(desired, axis=-1) * max_weight[..., 0])
        """The level above which every gain up to the largest desired one is allowed."""
        # The bands whose allowed interval may be wide, each with its `_max_weight_in`.
        self._wide_band_weights = {
            x: self._max_weight_in(x) for x in spec.bands if self._may_be_wide(x, max_weight)
        }
        row_sets = self._build_row_sets()
        self.problem = SemiInfiniteProblem(backend, spec.shape, self.unknowns.count, True, row_sets)

    @property
    def is_constrained(self) -> bool:
        """Whether any exact gain or cap is a constraint, which rules out Remez's exchange."""
        return bool(self._equalities or self.constraint_caps)

    def set_level(self, level: Array) -> None:
        """Set the level of error for each filter, from an array on the host of the batch shape."""
        spec, xp = self._spec, self._spec.backend.xp
        self._level = spec.backend.as_float(level)[..., None]
        half_widths = [1 / self._target_and_weight(x, spec.probes(x))[1] for x in spec.bands]
        half_widths += [self._cap_interval(x, spec.probes(x.span))[1] for x in self.constraint_caps]
        half_widths = spec.backend.concat(half_widths, -1)
        narrowest = xp.min(xp.where(half_widths > 0, half_widths, xp.inf), axis=-1, keepdims=True)
        # The least value of R in the gaps, and in the bands whose allowed interval may be wide.
        margin = self._margin_fraction * xp.where(narrowest < np.inf, narrowest, 0.0)
        self._positivity_floor = margin + self.round_off
        normalised_round_off = HOST.as_float(self.round_off / narrowest)[..., 0]
        self.resolution = np.nan_to_num(normalised_round_off) / _SPECTRUM_ROUNDINGS
        """One rounding error of R, in units of the normalised error."""

    def _null_power(self, frequency: Array, guard_width: float) -> Array:
        """Return the null filter's `abs(N)**2 = prod_k (2 sin(pi (f - f_k)))**2`, on the host.

        The product is over the nulls f_k, and each factor is raised to at least `guard_width**2`.
        """
        factors = (2 * np.sin(np.pi * (frequency[..., None] - self._spec.nulls))) ** 2
        return np.prod(np.maximum(factors, guard_width**2), axis=-1)

    def _guarded_null_power(self, frequency: Array) -> Array:
        """Return the null filter's power spectrum, kept above 0 so that it can be a divisor."""
        guard_width = 2 * np.pi * _NULL_GUARD_FRACTION / self._spec.numtaps
        return self._spec.backend.as_float(self._null_power(frequency, guard_width))

    def _to_audit_form(self, frequency: Array, y: Array) -> tuple[Array, Array]:
        """Return the frequencies and the multipliers y of a band, as the audit should get them.

        Beside a null, `_guarded_null_power` makes the interval's upper end lower than the caller
        asked. That end proves nothing, so its multipliers, the positive ones, are set to 0.
        """
        guarded_power = HOST.as_float(self._guarded_null_power(frequency))
        is_guarded = self._null_power(frequency, 0) < guarded_power / 2
        return frequency, np.where(is_guarded & (y > 0), 0, y)

    def _min_deviation(self, desired: Array, null_power: Array) -> Array:
        """Return the least deviation r of the gain for which the precision resolves the interval.

        With the null filter's power spectrum `null_power`, it solves

            (desired + r)**2 - desired**2 = 2 * _MIN_WIDTH_FACTOR * round_off * null_power.
        """
        min_width = 2 * _MIN_WIDTH_FACTOR * self.round_off * null_power
        return min_width / (self._spec.backend.xp.sqrt(desired**2 + min_width) + desired)

    def _max_weight_in(self, span: Span) -> Array:
        """Return a band's largest weight on sqrt(R), which is `weight * abs(N)`, as (..., 1)."""
        spec, frequency = self._spec, self._spec.probes(span)
        weight = spec.desired_and_weight(span, frequency)[1]
        root_weight = weight * self._guarded_null_power(frequency) ** 0.5
        return spec.backend.xp.max(root_weight, axis=-1, keepdims=True)

    def _may_be_wide(self, span: Span, max_weight: Array) -> bool:
        """Return whether the allowed interval may be wide somewhere in a band, for any filter.

        `max_weight` is each filter's largest weight. A band with a function always counts.
        """
        spec, frequency = self._spec, self._spec.probes(span)
        weight = spec.desired_and_weight(span, frequency)[1]
        is_uncapped = self._max_deviation(span, frequency) > spec.max_desired_gain[..., None]
        has_small_weight = (weight <= _SMALL_WEIGHT_RATIO * max_weight) & is_uncapped
        if self._check_within_bands:
            root_weight = weight * self._guarded_null_power(frequency) ** 0.5
            is_small_in_band = _WIDE_IN_BAND_FACTOR * root_weight < self._max_weight_in(span)
            has_small_weight = has_small_weight | is_small_in_band
        return spec.has_function(span) or bool(spec.backend.xp.any(has_small_weight))

    def _spectrum_interval(
        self, centre: Array, radius: Array, null_power: Array
    ) -> tuple[Array, Array]:
        """Return the midpoint and the half-width of the interval of R, for a range of gains.

        The gain may be within `radius` of `centre`, and `null_power` is the null filter's power
        spectrum. The half-width is inf for an infinite radius, and NaN if the centre or the radius
        is negative.
        """
        xp = self._spec.backend.xp
        is_finite = radius < xp.inf
        deviation = xp.where(is_finite, radius, 0.0)
        excludes_zero = centre > deviation
        midpoint = xp.where(excludes_zero, centre**2 + deviation**2, (centre + deviation) ** 2 / 2)
        half_width = xp.where(excludes_zero, 2 * centre * deviation, midpoint)
        half_width = xp.where(is_finite, half_width, xp.inf)
        half_width = xp.where((radius >= 0) & (centre >= 0), half_width, xp.nan)
        return midpoint / null_power, half_width / null_power

    def _cap_margin(self, centre: Array, radius: Array) -> Array:
        """Return how far R must stay inside a cap with this centre and radius, in units of R.

        A cap on the gain, which is centred on 0, gets a margin for round-off only, as `exact` may
        touch it.
        """
        xp = self._spec.backend.xp
        margin = xp.where(centre == 0, 0.0, self._margin_fraction * radius) + self.round_off
        return xp.where(radius < xp.inf, xp.minimum(margin, radius / 2), 0.0)

    def _max_deviation(self, span: Span, frequency: Array) -> Array:
        """Return the largest deviation of the gain that the merged caps allow, or inf for none."""
        spec = self._spec
        radii = [spec.cap_disc(x, frequency)[1] for x in self.merged_caps if x.span == span]
        return reduce(spec.backend.xp.minimum, radii, spec.backend.as_float(np.full(1, np.inf)))

    def _allowed_interval(self, span: Span, frequency: Array) -> tuple[Array, Array, Array]:
        """Return the midpoint and half-width of a band's allowed interval, and where it is wide.

        The interval is that of the current level, narrowed by the merged caps with their margin.
        """
        spec, xp = self._spec, self._spec.backend.xp
        desired, weight = spec.desired_and_weight(span, frequency)
        null_power = self._guarded_null_power(frequency)
        # A cap too narrow for the precision is met as nearly as can be.
        min_deviation = self._min_deviation(desired, null_power)
        max_deviation = xp.maximum(self._max_deviation(span, frequency), min_deviation)
        radius = self._level / weight
        deviation, is_wide = xp.minimum(radius, max_deviation), radius < 0
        midpoint, half_width = self._spectrum_interval(desired, deviation, null_power)
        is_capped = max_deviation < radius * (1 + self._margin_fraction)
        if span in self._wide_band_weights:
            is_wide = deviation > _WIDE_GAIN_FACTOR * spec.max_desired_gain[..., None]
            if self._check_within_bands:
                has_small_weight = (
                    deviation * self._wide_band_weights[span]
                    > _WIDE_IN_BAND_FACTOR * self._level * null_power**0.5
                )
                is_wide = is_wide | (has_small_weight & (deviation > desired))
        margin = xp.where(is_capped, self._cap_margin(midpoint, half_width), 0.0)
        # A lower end of 0 gets no margin, which would lift R far above a deep stop band beside it.
        midpoint_shift = xp.where(desired <= max_deviation, margin / 2, 0.0)
        return midpoint - midpoint_shift, half_width - margin + midpoint_shift, is_wide

    def _target_and_weight(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        """Return the objective's target and weight in a band: the midpoint and 1 / half-width.

        Both are 0 where the interval is wide, or where a cap that is a constraint lies within it.
        """
        xp = self._spec.backend.xp
        midpoint, half_width, is_omitted = self._allowed_interval(span, frequency)
        # Under a tighter cap the interval is redundant, and R would lie so near to one of its ends
        # that the row would seem active.
        for cap in (x for x in self.constraint_caps if x.span == span):
            centre, radius = self._cap_interval(cap, frequency)
            farthest = xp.abs(centre - midpoint) + radius
            is_omitted = is_omitted | (farthest <= half_width * (1 + self._margin_fraction))
        return xp.where(is_omitted, 0.0, midpoint), xp.where(is_omitted, 0.0, 1 / half_width)

    def _cap_interval(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        """Return the centre and the radius of the values of R that a cap allows, with no margin."""
        backend, (centre, radius) = self._spec.backend, self._spec.cap_disc(cap, frequency)
        # A cap may fall to 0 at a null, where the null filter meets it whatever R is.
        null_power = backend.as_float(self._null_power(frequency, 0))
        at_null = null_power < backend.eps**1.5
        radius = backend.xp.where(at_null & (centre <= radius), np.inf, radius)
        null_power = backend.xp.where(at_null, backend.eps, null_power)
        midpoint, half_width = self._spectrum_interval(centre, radius, null_power)
        if cap.argument == "max_error":
            return midpoint, half_width
        # A cap on the gain is centred on 0, so that it has no lower end at 0. The margin on such an
        # end would lift R far above a deep stop band.
        return 0 * midpoint, midpoint + half_width

    def _tightened_cap(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        """Return the centre and the radius of a cap's constraint on R, with its margin."""
        centre, radius = self._cap_interval(cap, frequency)
        return centre, radius - self._cap_margin(centre, radius)

    def _cap_allowance(self, cap: Cap, frequency: Array, error: Array) -> Array:
        """Return by how much R may exceed a cap's constraint between the samples."""
        centre, radius = self._cap_interval(cap, frequency)
        margin, backend = self._cap_margin(centre, radius), self._spec.backend
        allowance = margin / 2 + allowed_excess_fraction(backend) * radius
        return backend.xp.where(radius > 0, allowance, self.round_off)

    def _spectrum_limits(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        """Return the lower and upper limits on R where the objective does not keep it positive.

        The lower limit is a small positive floor. The upper limit is just inside the allowed
        interval where that is wide, and is otherwise inf.
        """
        backend = self._spec.backend
        if span.band is None:
            return self._positivity_floor, backend.as_float(np.inf)
        midpoint, half_width, is_wide = self._allowed_interval(span, frequency)
        upper_limit = (midpoint + half_width) * (1 - self._margin_fraction)
        return self._positivity_floor, backend.xp.where(is_wide, upper_limit, np.inf)

    def _build_row_sets(self) -> list[RowSet]:
        """Build the row sets of the bands, the exact gains, the caps and `_spectrum_limits`.

        All are named "power", as the audit has one requirement for the whole power spectrum.
        """
        spec, rows = self._spec, self.unknowns.rows

        def span_row_set(
            span: Span, role: Role, data: Callable[..., Any], **extra_fields: Any
        ) -> RowSet:
            domain = span_domain(spec, span, include_exact=role is Role.DISC)
            return RowSet("power", role, domain, rows, data, self.unknowns.values, **extra_fields)

        def equality_row_set(frequency: Array, exact_power: Array) -> RowSet:
            radius = spec.backend.as_float(0)
            return RowSet("power", Role.DISC, frequency, rows, lambda _: (exact_power, radius))

        def floor_allowance(frequency: Array, error: Array) -> Array:
            # The floor only keeps R above 0, so R may fall to half of it between the samples.
            return self._positivity_floor / 2

        row_sets = []
        for band in spec.bands:
            data, to_audit_form = partial(self._target_and_weight, band), self._to_audit_form
            row_sets.append(span_row_set(band, Role.OBJECTIVE, data, to_audit_form=to_audit_form))
        row_sets += [equality_row_set(*x) for x in self._equalities]
        for cap in self.constraint_caps:
            data, allowance = partial(self._tightened_cap, cap), partial(self._cap_allowance, cap)
            row_sets.append(span_row_set(cap.span, Role.DISC, data, allowance=allowance))
        for span in [*spec.gaps, *self._wide_band_weights]:
            data = partial(self._spectrum_limits, span)
            row_sets.append(span_row_set(span, Role.RANGE, data, allowance=floor_allowance))
        return row_sets
