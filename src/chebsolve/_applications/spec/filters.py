"""The specification of an FIR filter: the checked arguments of `design_fir` or `shortest_fir`.

`check_filter` builds a `FilterSpec` from the bands and profiles of `bands.py`. The design in `fir/`
and the audit in `audit/filters.py` both ask it for the desired amplitude, the weight and the limits
at any frequency.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes
from ..._call.limits import MAX_UNKNOWNS, check_batch_fits
from ..._call.options import check_choice, check_flag, check_integer, short_repr
from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..._libraries import is_complex, is_computed
from ..backend import HOST, ArrayBackend, chebyshev_spacing, entries_between
from ..parts import LaneSelector
from .bands import (
    Profile,
    Span,
    check_bands,
    check_exact,
    check_frequencies,
    check_sampling_rate,
    gaps_of,
)
from .constraints import GivenConstraints

FilterType = Literal["bandpass", "hilbert", "differentiator"]

_NO_CONSTRAINTS = GivenConstraints()
# The fractions of a band's width at which `FilterSpec.probes` samples it.
_PROBE_FRACTIONS = chebyshev_spacing(np.linspace(0, 1, 256))


class Cap(NamedTuple):
    """The cap that one argument puts on one band or gap.

    `argument` is "max_gain", "max_error" or "max_gain_between". The sampling rate `fs` is only for
    the cap's name, `str(cap)`, which appears in messages and matches a row set to its requirement.
    """

    argument: str
    span: Span
    fs: float

    def __str__(self) -> str:
        if self.span.band is None:
            return f"{self.argument} from {self.span.format_edges(self.fs)}"
        return f"{self.argument} in band {self.span.band} ({self.span.format_edges(self.fs)})"


class Equality(NamedTuple):
    """An amplitude that must be met exactly at one frequency. Each array has shape (..., 1).

    The constraint is the disc `abs(A(frequency) - amplitude) <= radius`, for the filter's amplitude
    A. `name` appears in messages, and matches the row set to its requirement.
    """

    name: str
    frequency: Array
    amplitude: Array
    # 0 for an equality, or inf for a filter of the batch to which it does not apply.
    radius: Array


@saved_as("filter specification", backend="space")
@dataclass(frozen=True)
class FilterSpec:
    """The checked specification of one filter, or of a batch of them.

    Frequencies are in cycles per sample. They are on the host, and a list of them has shape
    (points,) or, if the filters have their own, (..., points). Values at those frequencies have
    shape (..., points), and are arrays of `backend`.

    The *amplitude* of a filter is its frequency response divided by `phase_factor`, which takes out
    the delay. With minimum phase, the amplitude is the gain.
    """

    backend: ArrayBackend
    numtaps: int
    bands: list[Span]
    # One of `FilterType`.
    type: str
    # Whether the taps are real.
    real: bool
    desired: Profile
    # The weight. If this profile's name is "ripple", it holds the reciprocal of the weight.
    weight: Profile
    max_gain: Profile | None
    # `delay`, `max_gain_between` and `max_tap`, as the caller gave them.
    given: dict[str, Any]
    # The values of `exact` as the caller gave them, keyed by frequency in cycles per sample.
    given_exact: dict[float, Any]
    # The batch shape.
    shape: tuple[int, ...]
    max_error: Profile | None = None
    constraints: GivenConstraints = _NO_CONSTRAINTS
    minimum_phase: bool = False

    @cached_property
    def _moved_to_host(self) -> "FilterSpec":
        return dataclasses.replace(self, backend=HOST)

    @property
    def on_host(self) -> "FilterSpec":
        """The same specification, with its values in NumPy and in double precision."""
        return self if self.backend.is_host else self._moved_to_host

    def on_backend(self, backend: ArrayBackend) -> "FilterSpec":
        """Return the same specification on another back end, or in another precision."""
        return self if backend is self.backend else dataclasses.replace(self, backend=backend)

    def with_cap_between(self, cap: Array) -> "FilterSpec":
        """Return the specification with `max_gain_between` set to `cap`, of the batch shape."""
        return dataclasses.replace(self, given=self.given | {"max_gain_between": cap})

    def of_part(self, part: LaneSelector) -> "FilterSpec":
        """Return the specification for one part of the batch."""
        profiles = {x: getattr(self, x) for x in ("desired", "weight", "max_gain", "max_error")}
        return dataclasses.replace(
            self,
            **{name: x and x.of_part(part) for name, x in profiles.items()},
            bands=[x.of_part(part) for x in self.bands],
            given={name: part.select(x, int(name == "max_tap")) for name, x in self.given.items()},
            given_exact={frequency: part.select(x, 0) for frequency, x in self.given_exact.items()},
            shape=part.shape,
            constraints=self.constraints.of_part(part),
        )

    def _optional_array(self, name: str) -> Array | None:
        """Return an argument in `given` as a real array, or None if it was not passed."""
        return None if self.given[name] is None else self.backend.as_real(self.given[name], name)

    @cached_property
    def delay(self) -> Array | None:
        return self._optional_array("delay")

    @cached_property
    def max_gain_between(self) -> Array | None:
        return self._optional_array("max_gain_between")

    @cached_property
    def max_tap(self) -> Array | None:
        return self._optional_array("max_tap")

    @cached_property
    def exact(self) -> dict[float, Array]:
        return {f: self.backend.as_float(x, "exact") for f, x in self.given_exact.items()}

    @property
    def fs(self) -> float:
        return self.desired.fs

    @property
    def shares_bands(self) -> bool:
        """Whether all filters of the batch have the same band edges."""
        return all(x.is_shared for x in self.bands)

    @cached_property
    def gaps(self) -> list[Span]:
        return gaps_of(self.bands, self.real)

    @property
    def has_tap_limits(self) -> bool:
        """Whether any limit is on the taps themselves, rather than on the response."""
        return bool(self.constraints) or self.max_tap is not None

    @property
    def has_limits(self) -> bool:
        return bool(self.caps or self.exact or self.has_tap_limits)

    @cached_property
    def has_real_amplitudes(self) -> Array:
        """A mask on the host of the filters whose desired and exact amplitudes are all real.

        Under `jit` no value can be read, so an array of a complex dtype counts as complex.
        """
        values = [self.desired.at(self.backend, x, self.probes(x)) for x in self.bands]
        is_real: Array = np.True_
        for x in filter(is_complex, [*values, *(x[..., None] for x in self.exact.values())]):
            is_real = is_real & (is_computed(x) and ~HOST.as_float(x).imag.any(axis=-1))
        return is_real

    @property
    def needs_linear_phase(self) -> Array:
        """A mask on the host of the filters whose taps must be symmetric or antisymmetric."""
        return self.has_real_amplitudes & (self.delay is None)

    def phase_factor(self, frequency: Array) -> Array:
        """Return the response that has an amplitude of 1, which is `exp(-2j pi f delay)`.

        The default delay is (numtaps - 1) / 2. A Hilbert transformer or a differentiator has a
        further factor of 1j.
        """
        backend = self.backend
        delay = (self.numtaps - 1) / 2 if self.delay is None else self.delay[..., None]
        phasor = backend.cis(backend.as_float(-2 * np.pi * frequency) * delay)
        return phasor if self.type == "bandpass" else 1j * phasor

    def frequency_at(self, span: Span, fraction: Array) -> Array:
        """Return the frequencies that lie `fraction` of the way through a band or gap."""
        frequency = np.where(fraction == 1, span.high, span.low + span.width * fraction)
        return self.away_from_dc(span, frequency)

    def away_from_dc(self, span: Span, frequency: Array) -> Array:
        """Move the frequencies in a differentiator's band that are at or very near 0 to beside it.

        Its relative error is 0 / 0 at frequency 0, so that limiting value is taken at a distance of
        1e-3 / numtaps. For other filters, and in gaps, the frequencies are returned unchanged.
        """
        if self.type != "differentiator" or span.band is None:
            return frequency
        min_distance = 1e-3 / self.numtaps
        beside_dc = np.where((frequency < 0) | (span.high <= 0), -min_distance, min_distance)
        return np.where(abs(frequency) < min_distance, beside_dc, frequency)

    def _profiles(self, span: Span) -> list[Profile]:
        """Return the profiles that apply to a band. A gap has none."""
        profiles = (self.desired, self.weight, self.max_gain, self.max_error)
        return [x for x in profiles if x is not None and span.band is not None]

    def has_function(self, span: Span) -> bool:
        """Return whether the desired amplitude, the weight or a cap is a function in this band."""
        return any(x.has_function(span) for x in self._profiles(span))

    @property
    def has_batched_function(self) -> bool:
        """Whether any of the caller's functions returns values for more than one filter."""
        return any(x.has_batched_function(k) for k in self.bands for x in self._profiles(k))

    def knots(self, span: Span) -> Array:
        """Return the frequencies inside a band at which the specification has a corner or a jump.

        These are the knots of its tables, and 0 for a Hilbert transformer or a differentiator. Each
        jump is listed with the floating-point number below it, so that both sides are sampled.
        """
        knots = next((x.knots for x in self._profiles(span) if x.has_table(span)), np.zeros(0))
        jumps = knots[1:][np.diff(knots) == 0]
        if self.type != "bandpass" and span.band is not None:  # the sign changes at 0
            knots, jumps = np.append(knots, 0), np.append(jumps, 0)
        knots = np.union1d(knots, np.nextafter(jumps, -1))
        inner_knots = entries_between(knots, np.nextafter(span.low, 1), np.nextafter(span.high, -1))
        return self.away_from_dc(span, inner_knots)

    def exact_frequencies_in(self, span: Span) -> Array:
        """Return the frequencies of `exact` that lie in a band or gap.

        With real taps, their mirror images count too.
        """
        frequencies = np.array(list(self.given_exact), float)
        frequencies = np.union1d(frequencies, -frequencies if self.real else frequencies)
        return self.away_from_dc(span, entries_between(frequencies, span.low, span.high))

    def probes(self, span: Span) -> Array:
        """Return a fixed sample of a band or gap, with its knots, for inspecting the specification.

        Properties such as `max_desired_gain` and `nulls` are read from the values there.
        """
        return HOST.concat([self.frequency_at(span, _PROBE_FRACTIONS), self.knots(span)], -1)

    def desired_and_weight(self, span: Span, frequency: Array) -> tuple[Array, Array]:
        """Return the desired amplitude and the weight at frequencies in one band.

        The weighted error is `weight * abs(amplitude - desired)`. For a Hilbert transformer the
        caller's `desired` is multiplied by sign(f). For a differentiator it is multiplied by f, and
        where it is not 0 the weight is divided by abs(f), which makes the error relative.
        """
        backend = self.backend
        desired = self.desired.at(backend, span, frequency)
        weight = backend.as_real(self.weight.at(backend, span, frequency), self.weight.name)
        if self.weight.name == "ripple":
            weight = 1 / weight
        if self.type == "hilbert":
            sign = np.where((frequency < 0) | (span.high <= 0), -1, 1)
            return desired * backend.as_float(sign), weight
        if self.type == "differentiator":
            relative_weight = weight / backend.as_float(abs(frequency))
            weight = backend.xp.where(desired != 0, relative_weight, weight)
            return desired * backend.as_float(frequency), weight
        return desired, weight

    @cached_property
    def caps(self) -> list[Cap]:
        """The caps on bands and gaps, without those that are known to be infinite throughout."""
        profiles = [x for x in (self.max_gain, self.max_error) if x is not None]
        caps = [Cap(x.name, span, self.fs) for x in profiles for span in self.bands]
        if self.max_gain_between is not None:
            caps += [Cap("max_gain_between", gap, self.fs) for gap in self.gaps]

        def may_be_finite(cap: Cap) -> bool:
            """Return whether the cap may be finite somewhere. A function or traced array may be."""
            if cap.span.band is not None and getattr(self, cap.argument).has_function(cap.span):
                return True
            radius = self.cap_disc(cap, self.probes(cap.span))[1]
            return not is_computed(radius) or not self.backend.xp.all(radius == np.inf)

        return list(filter(may_be_finite, caps))

    def cap_disc(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        """Return the centre and the radius of the disc in which a cap keeps the amplitude.

        The centre is the desired amplitude for `max_error`, and 0 for a cap on the gain. The radius
        is inf where the cap does not apply, as for a filter that lacks the gap.
        """
        backend, zero = self.backend, self.backend.as_float(np.zeros_like(frequency))
        if cap.span.band is None:
            assert self.max_gain_between is not None
            radius = self.max_gain_between[..., None] + zero
            if np.all(has_gap := cap.span.width > 0):
                return zero, radius
            no_cap = backend.as_float(np.inf)
            return zero, backend.xp.where(backend.as_float(has_gap) > 0, radius, no_cap)
        radius = getattr(self, cap.argument).at(backend, cap.span, frequency)
        radius = backend.as_real(radius, cap.argument)
        if cap.argument == "max_gain":
            return zero, radius
        desired = self.desired_and_weight(cap.span, frequency)[0]
        # A differentiator's cap is on the relative error, as its weighted error is.
        if self.type == "differentiator":
            scaled_radius = radius * backend.as_float(abs(frequency))
            radius = backend.xp.where(desired != 0, scaled_radius, radius)
        return desired, radius

    @cached_property
    def equalities(self) -> list[Equality]:
        """The equality constraints on the amplitude: `exact`, and a differentiator's zero at 0."""
        backend, equalities = self.backend, []
        for frequency, value in self.exact.items():
            value = -value if self.type != "bandpass" and frequency < 0 else value
            value = backend.xp.abs(value) if self.minimum_phase else value
            name = f"exact at {frequency * self.fs:.15g}"
            point, radius = np.array([frequency], float), backend.as_float([0])
            equalities.append(Equality(name, point, value[..., None], radius))
        for span in self.bands if self.type == "differentiator" else ():
            if np.any(contains_dc := span.contains(0)):
                # Unless the response is 0 at frequency 0, the relative error is unbounded there.
                # That matters only if `desired` is not 0, and the error has a weight or a cap.
                beside_dc = self.away_from_dc(span, np.zeros(1).clip(span.low, span.high))
                desired, weight = self.desired_and_weight(span, beside_dc)
                is_required = weight > 0
                for cap in (x for x in self.caps if x[:2] == ("max_error", span)):
                    is_required = is_required | (self.cap_disc(cap, beside_dc)[1] < np.inf)
                is_required = is_required & (desired != 0) & (backend.as_float(contains_dc) > 0)
                zero, infinity = backend.as_float(0), backend.as_float(np.inf)
                radius = backend.xp.where(is_required, zero, infinity)
                name = f"a differentiator's zero at 0 in band {span.band}"
                equalities.append(Equality(name, np.zeros(1), backend.as_float([0]), radius))
        return equalities

    @property
    def symmetry_rows(self) -> Array:
        """A matrix S on the host, such that taps h have linear phase if `Re(S @ h) = 0`.

        That says that h is its own reversed conjugate, or minus that for a Hilbert transformer or a
        differentiator. S has `numtaps` rows for real taps, and twice as many for complex ones.
        """
        identity = np.eye(self.numtaps)
        mirror = identity[::-1] * (1 if self.type == "bandpass" else -1)
        rows = identity - mirror
        return rows if self.real else np.concatenate([rows, 1j * (identity + mirror)])

    @cached_property
    def nulls(self) -> Array:
        """The frequencies in [0, 1) at which every filter of the batch must have a gain of 0.

        A null comes from `exact`, or from a cap that is 0 at an isolated frequency. With real taps,
        the mirror image of each is listed too.
        """
        nulls = np.array([f for f, value in self.exact.items() if not HOST.as_float(value).any()])
        for cap in self.caps:
            frequency = self.probes(cap.span)
            is_zero = sum(abs(x) for x in self.on_host.cap_disc(cap, frequency)) == 0
            nulls = np.append(nulls, _isolated_zeros(frequency, is_zero))
        return np.unique((np.concatenate([nulls, -nulls]) if self.real else nulls) % 1)

    @cached_property
    def probed_desired_and_weight(self) -> tuple[Array, Array]:
        """The desired amplitude and the weight at the `probes` of all bands, as (..., points)."""
        per_band = [self.desired_and_weight(x, self.probes(x)) for x in self.bands]
        desired, weight = (self.backend.concat(list(x), -1) for x in zip(*per_band, strict=True))
        return desired, weight

    @cached_property
    def max_desired_gain(self) -> Array:
        """The largest gain that each filter is asked for, in its bands or in `exact`."""
        xp = self.backend.xp
        amplitudes = [self.probed_desired_and_weight[0], *(x.amplitude for x in self.equalities)]
        return xp.max(self.backend.concat([xp.abs(x) for x in amplitudes], -1), axis=-1)

    @cached_property
    def zero_taps_error(self) -> Array:
        """The weighted error that each filter would have if all its taps were 0."""
        xp, (desired, weight) = self.backend.xp, self.probed_desired_and_weight
        return xp.max(xp.abs(desired) * weight, axis=-1)


def _isolated_zeros(frequency: Array, is_zero: Array) -> Array:
    """Return the frequencies at which `is_zero` marks an isolated zero for every filter.

    A zero is isolated if the neighbouring frequency on each side is not marked. `frequency` has
    shape (points,) or (..., points), in any order, and `is_zero` has shape (..., points).
    """

    def zeros_of_one_filter(frequency: Array, is_zero: Array) -> Array:
        frequency, index = np.unique(frequency, return_index=True)
        padded_mask = np.pad(is_zero[index], 1)
        return frequency[padded_mask[1:-1] & ~padded_mask[:-2] & ~padded_mask[2:]]

    masks = is_zero.reshape(-1, is_zero.shape[-1])
    if frequency.ndim == 1:
        return zeros_of_one_filter(frequency, masks.all(axis=0))
    if not (len(masks) and masks.any(axis=1).all()):
        return np.zeros(0)
    frequency_lists = np.broadcast_to(frequency, is_zero.shape).reshape(masks.shape)
    return reduce(np.intersect1d, map(zeros_of_one_filter, frequency_lists, masks))


def _check_phase(phase: Any, type: str, **incompatible: Any) -> bool:
    """Check `phase`, and return whether it asks for minimum phase.

    `incompatible` holds the arguments that cannot be combined with minimum phase, by name.
    """
    if phase is None:
        return False
    if not isinstance(phase, str) or phase != "minimum":
        raise ValueError(
            f'phase must be "minimum" or None, but is {short_repr(phase)}. '
            "For any other phase, pass a delay or a complex desired."
        )
    for name, x in incompatible.items():
        if x is not None:
            raise ValueError(f'phase="minimum" takes no {name}, as it designs the gain alone.')
    if type != "bandpass":
        raise ValueError(f'phase="minimum" takes no type={type!r}. Give its gain as desired.')
    return True


def check_filter(
    numtaps: Any,
    bands: Any,
    desired: Any,
    *,
    weight: Any = None,
    ripple: Any = None,
    delay: Any = None,
    fs: Any = 1.0,
    type: str = "bandpass",
    real: bool | None = None,
    phase: str | None = None,
    frequencies: Any = None,
    max_error: Any = None,
    max_gain: Any = None,
    max_gain_between: Any = None,
    exact: Any = None,
    max_tap: Any = None,
    constraints: Any = (),
) -> FilterSpec:
    """Check the arguments of `design_fir`, and return them as a specification.

    `shortest_fir` passes `ripple` in place of `weight`.
    """
    fs = check_sampling_rate(fs)
    numtaps = check_integer("numtaps", numtaps, 1, MAX_UNKNOWNS)
    spans, bands_batch_shape = check_bands(bands, fs)
    check_choice("type", type, FilterType)
    real = bool(np.all(spans[0].low >= 0)) if real is None else check_flag("real", real)
    if numtaps == 1 and type != "bandpass":
        raise ValueError(f"numtaps must be at least 2 for a {type} filter, but is 1.")
    max_tap_shape: tuple[int, ...] = (
        () if max_tap is None else as_array("max_tap", max_tap).shape[-1:]
    )
    if max_tap_shape not in ((), (1,), (numtaps,)):
        raise ValueError(
            f"max_tap must be a scalar or have one value for each of the {numtaps} taps, "
            f"but has {max_tap_shape[0]}."
        )

    # Check the quantities that are given on the bands, and then the remaining limits.
    weight = 1 if weight is None and ripple is None else weight
    given = {"desired": desired, "weight": weight, "ripple": ripple}
    given |= {"max_gain": max_gain, "max_error": max_error}
    knots = check_frequencies(frequencies, fs)
    profiles = {k: Profile(k, x, spans, fs, knots) for k, x in given.items() if x is not None}
    if knots is not None and all(x.knots is None for x in profiles.values()):
        raise ValueError(
            f"desired, or a weight or cap, must have one value for each of the {len(knots)} "
            "frequencies, but none has. Batch axes come first."
        )
    exact, constraints = check_exact(exact, fs), GivenConstraints(constraints, numtaps)
    incompatible = {"delay": delay, "max_tap": max_tap, "constraints": constraints or None}
    is_minimum_phase = _check_phase(phase, type, **incompatible)

    # Find the batch shape and the array back end from all of the arrays together.
    non_profiles = {"delay": delay, "max_gain_between": max_gain_between, "max_tap": max_tap}
    examples = {name: x for profile in profiles.values() for name, x in profile.examples.items()}
    exact_values = {f"exact[{frequency * fs:g}]": x for frequency, x in exact.items()}
    given = non_profiles | examples | exact_values
    shapes = {name: as_array(name, x).shape for name, x in given.items() if x is not None}
    batch_shapes = {k: x[:-1] if k in examples or k == "max_tap" else x for k, x in shapes.items()}
    shape = broadcast_shapes(batch_shapes | constraints.batch_shapes | {"bands": bands_batch_shape})
    backend = ArrayBackend(**given, **constraints.given)
    if is_minimum_phase and backend.is_traced:
        raise ValueError('phase="minimum" needs the values of the arguments, so cannot be traced.')
    spec = FilterSpec(
        backend=backend,
        numtaps=numtaps,
        bands=spans,
        type=type,
        real=real,
        desired=profiles["desired"],
        weight=profiles["weight" if ripple is None else "ripple"],
        max_gain=profiles.get("max_gain"),
        given=non_profiles,
        given_exact=exact,
        shape=shape,
        max_error=profiles.get("max_error"),
        constraints=constraints,
        minimum_phase=is_minimum_phase,
    )
    check_batch_fits(math.prod(shape), _PROBE_FRACTIONS.size * len(spans) + 64 * numtaps, "filters")
    if is_minimum_phase and is_complex(spec.probed_desired_and_weight[0]):
        raise TypeError(
            'With phase="minimum", desired must be a real gain, but is complex. Pass its modulus.'
        )
    return spec
