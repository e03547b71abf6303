"""The bands of a filter, the gaps between them, and the quantities that are given on the bands.

This module checks the arguments of `design_fir` that concern frequency, and `filters.py` assembles
them into a `FilterSpec`. Frequencies are divided by `fs` here, so they are in cycles per sample
from then on, and they stay on the host. In a batch, each filter may have its own bands.
"""

import math
import numbers
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.options import as_scalar, short_repr
from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..._libraries import constant_on_host, is_complex, is_foreign
from ..backend import HOST, ArrayBackend
from ..parts import LaneSelector
from .functions import evaluate, evaluate_per_problem

# An error message lists the values of `bands` if there are at most this many.
_MAX_LISTED_EDGES = 6


@saved_as("band")
class Span(NamedTuple):
    """A frequency interval in cycles per sample, which is either a band or a gap between bands.

    The edges `low` and `high` are numbers if all filters share them, and otherwise arrays of shape
    (..., 1). `band` is the index of the band, or None for a gap.
    """

    low: Array
    high: Array
    band: int | None

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Span) and self.band == other.band and self._has_edges_of(other)

    def _has_edges_of(self, other: "Span") -> bool:
        return np.array_equal(self.low, other.low) and np.array_equal(self.high, other.high)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(self.band)

    @property
    def is_shared(self) -> bool:
        """Whether all filters of the batch have the same edges."""
        return np.ndim(self.low) == 0

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def max_width(self) -> float:
        """The largest width that the interval has for any filter of the batch."""
        return float(np.max(self.width, initial=0))

    def format_edges(self, fs: float, digits: int = 6) -> str:
        """Format the edges for a message, in the units of `fs`, as in "0.1 to 0.2".

        An edge that differs between the filters is shown as its range, as in "0.1..0.15".
        """
        ranges = ((np.min(x, initial=0.5), np.max(x, initial=-0.5)) for x in self[:2])
        edge_texts = (dict.fromkeys(f"{x * fs:.{digits}g}" for x in ends) for ends in ranges)
        return " to ".join("..".join(x) for x in edge_texts)

    def fraction_at(self, frequency: Array) -> Array:
        """Return the position of each frequency in the interval, from 0 at `low` to 1 at `high`."""
        return (frequency - self.low) / np.where(self.width > 0, self.width, 1)

    def contains(self, frequency: Array) -> Array:
        """Mark the frequencies that lie in the closed interval."""
        return (self.low <= frequency) & (frequency <= self.high)

    def of_part(self, part: LaneSelector) -> "Span":
        """Return the interval for one part of the batch."""
        return _make_span(part.select(self.low, 1), part.select(self.high, 1), self.band)


def _make_span(low: Array, high: Array, band: int | None) -> Span:
    """Build a `Span`, whose edges are plain numbers if they are the same for all filters."""
    low, high = np.broadcast_arrays(low, high)
    if low.size and np.ptp(low) == 0 == np.ptp(high):
        return Span(float(low.flat[0]), float(high.flat[0]), band)
    return Span(low, high, band)


def _check_band_edges(edges: Array, fs: float, nyquist: float) -> None:
    """Raise a ValueError for the first band that is out of range, reversed or out of order.

    `edges` has shape (..., bands, 2), in the caller's units. `fs` is the sampling rate, and
    `nyquist` is half of it plus an allowance for round-off.
    """
    low, high = np.moveaxis(edges, -1, 0)
    before_first = np.full_like(high[..., :1], -math.inf)
    previous_high = np.concatenate([before_first, high[..., :-1]], axis=-1)
    is_out_of_range = ~((abs(low) <= nyquist) & (abs(high) <= nyquist))
    bad_bands = np.argwhere(is_out_of_range | (low > high) | (low / fs < previous_high / fs))
    if not bad_bands.size:
        return
    *batch_index, band = index = tuple(bad_bands[0].tolist())
    name = f"Band {band} ({low[index]:.15g} to {high[index]:.15g})"
    name += f" of bands[{', '.join(map(str, batch_index))}]" * bool(batch_index)
    if is_out_of_range[index]:
        raise ValueError(f"{name} must lie within ±fs/2 = ±{fs / 2:.15g}. Check fs.")
    if low[index] > high[index]:
        raise ValueError(f"{name} is reversed. Give its lower edge first.")
    raise ValueError(
        f"{name} overlaps or precedes band {band - 1}, which ends at {previous_high[index]:.15g}. "
        "The bands must ascend, though they may touch."
    )


def check_bands(bands: Any, fs: float) -> tuple[list[Span], tuple[int, ...]]:
    """Check `bands`, and return them in cycles per sample, with their batch shape.

    `bands` is a flat list of edges or has shape (..., count, 2). `fs` is the sampling rate.
    """
    edges = constant_on_host("bands", as_array("bands", bands))
    core_shape = edges.shape[-2:]
    is_paired = edges.size % 2 == 0 if edges.ndim == 1 else core_shape[1:] == (2,)
    if not is_paired or 0 in core_shape or is_complex(edges):
        edges_text = short_repr(edges.tolist() if edges.size <= _MAX_LISTED_EDGES else edges)
        edges_text += ", which is complex" * is_complex(edges)
        may_be_batch = edges.ndim > 1 and not is_paired
        batch_hint = " A batch of them has shape (..., count, 2)." * may_be_batch
        raise ValueError(
            "bands must hold two real edges for each band, as a flat list or a list of pairs, "
            f"but is {edges_text}.{batch_hint}"
        )
    nyquist = float(fs / 2 * (1 + 4 * np.finfo(np.result_type(edges, 1.0)).eps))
    edges = (edges.reshape(-1, 2) if edges.ndim == 1 else edges).astype(float)
    _check_band_edges(edges, fs, nyquist)
    pairs = enumerate(np.moveaxis(edges / fs, -2, 0))
    return [_make_span(x[..., :1], x[..., 1:], band) for band, x in pairs], edges.shape[:-2]


def gaps_of(bands: list[Span], real: bool) -> list[Span]:
    """Return the intervals of frequency that no band covers.

    With complex taps they lie in [-0.5, 0.5]. With real taps a band also covers its mirror image,
    and the gaps lie in [0, 0.5].

    Some filters of a batch may lack a gap that others have. For them it has zero width, and then
    stands for no frequency at all. A gap that every filter lacks is left out.
    """
    low = HOST.concat([np.atleast_1d(x.low) for x in bands], -1)
    high = HOST.concat([np.atleast_1d(x.high) for x in bands], -1)
    if real:
        # Fold the bands onto the non-negative frequencies, and sort them again.
        low, high = np.maximum(np.maximum(low, -high), 0), np.maximum(high, -low)
        order = np.argsort(low, axis=-1, kind="stable")
        low, high = (np.take_along_axis(x, order, -1) for x in (low, high))
    # Gap k runs from the highest edge of the bands before band k to the start of band k.
    gap_lows = np.maximum.accumulate(HOST.concat([np.array([0 if real else -0.5]), high], -1), -1)
    gap_highs = np.maximum(HOST.concat([low, np.array([0.5])], -1), gap_lows)
    gaps = [
        _make_span(gap_lows[..., k, None], gap_highs[..., k, None], None)
        for k in range(len(bands) + 1)
    ]
    return [x for x in gaps if x.max_width > 0]


def check_sampling_rate(fs: Any) -> float:
    """Check `fs`, and return the sampling rate. None stands for 1."""
    if fs is None:
        return 1.0
    rate = as_scalar("fs", fs)
    if not isinstance(rate, numbers.Real) or not 0 < float(rate) < math.inf:
        raise ValueError(f"fs must be a positive number, but is {short_repr(fs)}.")
    return float(rate)


def check_frequencies(frequencies: Any, fs: float) -> Array | None:
    """Check the `frequencies` of a table, and return them in cycles per sample, or None."""
    if frequencies is None:
        return None
    given = constant_on_host("frequencies", as_array("frequencies", frequencies))
    if given.ndim != 1 or len(given) < 2:
        raise ValueError(
            f"frequencies must be a list of at least two numbers, but has shape {given.shape}."
        )
    if is_complex(given):
        raise ValueError(f"frequencies must be real, but has dtype {given.dtype}.")
    if (invalid := given[~np.isfinite(given)]).size:
        raise ValueError(f"frequencies must be finite, but holds {invalid[0]}.")
    knots = given.astype(float) / fs
    if (descents := np.flatnonzero(np.diff(knots) < 0)).size:
        raise ValueError(
            f"frequencies must ascend, but {given[descents[0] + 1]:.15g} follows "
            f"{given[descents[0]]:.15g}. Sort them, together with their values."
        )
    return knots


def _interpolate_linearly(
    backend: ArrayBackend, first: Array, second: Array, fraction: Array
) -> Array:
    """Interpolate linearly from `first` at `fraction` 0 to `second` at `fraction` 1.

    Either end may be infinite. The result is then infinite everywhere strictly between the ends.
    """
    xp, t = backend.xp, backend.as_float(fraction)
    is_finite = xp.isfinite(first) & xp.isfinite(second)
    start, end = (xp.where(is_finite, x, 0.0) for x in (first, second))
    interpolated = xp.where(is_finite, start + (end - start) * t, first + second)
    return xp.where(t <= 0, first, xp.where(t >= 1, second, interpolated))


def _is_list_by_band(given: Any) -> bool:
    """Return whether `given` is a list with one item for each band that cannot form an array.

    That is so if it holds a function, or mixes scalars with arrays.
    """
    if not isinstance(given, list | tuple):
        return False
    return any(map(callable, given)) or len({is_foreign(x) or np.ndim(x) > 0 for x in given}) > 1


@saved_as("values on bands", per_band="pieces")
class Profile:
    """A quantity that is given on the bands: the desired amplitude, a weight, a ripple or a cap.

    The caller may give it as a scalar, as one value for each band, as one for each band edge, as a
    table over `frequencies`, as a function of frequency, or as a list with a function, a table or a
    value for each band. `at` evaluates any of these forms.

    `name` is the name of the argument, `given` is its value, `fs` is the sampling rate, and `count`
    is the number of bands. `per_band` has one item for each band if `given` is a function or such a
    list, and is None if `given` is one array.
    """

    # The frequencies of the table in cycles per sample, or None if this quantity has no table.
    knots: Array = None
    # A function returns values for the whole batch. These parts are taken of them, in turn.
    _parts: tuple[LaneSelector, ...] = ()

    def __init__(
        self, name: str, given: Any, bands: list[Span], fs: float, knots: Array = None
    ) -> None:
        self.name, self.given, self.fs, self.count = name, given, fs, len(bands)
        self.per_band: list[Any] | None = None
        if callable(given) or _is_list_by_band(given):
            self.per_band = [given] * self.count if callable(given) else list(given)
        self.knots = knots
        if not any(map(self._is_table, self.per_band or [given])):
            self.knots = None
        self._check_lengths(bands, knots)
        # Sample values, by name, from which the array library, the precision and the batch shape
        # are found.
        self.examples = {name: given}
        if self.per_band:
            self.examples = {f"{name} in band {x.band}": self._example_values(x) for x in bands}

    def saved_fields(self) -> dict[str, Any]:
        names = ("name", "given", "fs", "count", "per_band", "knots", "examples")
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_saved_fields(cls, **fields: Any) -> "Profile":
        """Restore a saved profile without calling its functions, which may not run here."""
        profile = object.__new__(cls)
        vars(profile).update(fields)
        return profile

    def _is_table(self, x: Any) -> bool:
        """Return whether `x` is an array whose last axis is as long as the list of knots."""
        if self.knots is None or callable(x):
            return False
        return bool(as_array(self.name, x).shape[-1:] == self.knots.shape)

    def _check_lengths(self, bands: list[Span], knots: Array) -> None:
        """Check that the number of values suits the bands, and that a table covers its bands."""
        name, count = self.name, self.count
        if self.per_band and self.knots is None and not any(map(callable, self.per_band)):
            band = next(k for k, x in enumerate(self.per_band) if is_foreign(x) or np.ndim(x))
            edges_text = f" ({bands[band].format_edges(self.fs)})" if band < count else ""
            raise ValueError(
                f"{name} has several values for band {band}{edges_text}, but one for another band. "
                f"For a slope, list one value for each of the {2 * count} edges, as in "
                "[1, 1, 1, 5]. For a table, list one for each entry of frequencies."
            )
        length = (len(self.per_band),) if self.per_band else self._array.shape[-1:]
        valid_lengths = [(), (count,)] + [(2 * count,), np.shape(knots)] * (not self.per_band)
        if length not in valid_lengths:
            table_hint = "" if knots is None else f" or of the {len(knots)} frequencies"
            raise ValueError(
                f"{name} must have one value for each of the {count} bands, or one for each of "
                f"the {2 * count} edges{table_hint}, but has {length[0]}. Batch axes come first."
            )
        # The edges or the table may be in single precision.
        tolerance = float(np.finfo(np.float32).eps)
        for span in filter(self.has_table, bands):
            if np.any((span.low < knots[0] - tolerance) | (span.high > knots[-1] + tolerance)):
                first, last = knots[[0, -1]] * self.fs
                raise ValueError(
                    f"frequencies runs from {first:.15g} to {last:.15g}, but the table of {name} "
                    f"serves band {span.band} ({span.format_edges(self.fs, 15)}). "
                    "Check fs, and keep the bands within the table."
                )

    @cached_property
    def _array(self) -> Array:
        return as_array(self.name, self.given)

    def _given_for(self, span: Span) -> Any:
        """Return the item of `per_band` for a band, or the one array that serves all bands."""
        return self.per_band[span.band or 0] if self.per_band else self._array

    @cached_property
    def _table_flags(self) -> list[bool]:
        """Whether each item of `per_band`, or else the one array, is a table."""
        return [self._is_table(x) for x in self.per_band or [self._array]]

    def has_table(self, span: Span) -> bool:
        return self._table_flags[(span.band or 0) if self.per_band else 0]

    def of_part(self, part: LaneSelector) -> "Profile":
        """Return the profile for one part of the batch."""
        # The copy keeps `_table_flags`, as a part may be as long as a table by chance.
        table_flags, sliced = self._table_flags, object.__new__(Profile)
        vars(sliced).update(vars(self), _parts=(*self._parts, part))
        if self.per_band:
            items = zip(self.per_band, table_flags, strict=True)
            sliced.per_band = [
                x if callable(x) else part.select(x, int(is_table)) for x, is_table in items
            ]
        else:
            sliced.given = vars(sliced)["_array"] = part.select(self._array, 1)
        return sliced

    def _function_batch_size(self, span: Span) -> int:
        """Return the size of the batch for which the band's function returns values."""
        return math.prod(np.shape(self.examples[f"{self.name} in band {span.band}"])[:-1])

    def has_batched_function(self, span: Span) -> bool:
        """Return whether the band has a function that returns values for more than one filter."""
        return self.has_function(span) and self._function_batch_size(span) > 1

    def has_function(self, span: Span) -> bool:
        return callable(self._given_for(span))

    def _call_function(self, span: Span, frequency: Array) -> Any:
        """Call the band's function at a list of frequencies, and keep this part's values.

        The function gets the frequencies in the caller's units. Only a cap may return inf.
        """
        is_cap = self.name.startswith("max_")
        function = self._given_for(span)
        values = evaluate(self.name, function, frequency * self.fs, "frequency", is_cap)
        for part in self._parts:
            values = part.select(values, 1)
        return values

    def _example_values(self, span: Span) -> Any:
        """Return sample values for one band, with any batch axes in front of the last axis."""
        if self.has_function(span):
            return self._call_function(span, np.r_[np.ravel(span.low)[:1], np.ravel(span.high)[:1]])
        given = self._given_for(span)
        is_batch = np.ndim(given) and not self.has_table(span)
        return as_array(self.name, given)[..., None] if is_batch else given

    def at(self, backend: ArrayBackend, span: Span, frequency: Array) -> Array:
        """Return the values at frequencies of shape (..., points) in one band.

        The result has shape (..., points) too, and is an array of `backend`.
        """
        assert span.band is not None
        if self.has_function(span):
            call, batch_size = partial(self._call_function, span), self._function_batch_size(span)
            return evaluate_per_problem(backend, call, frequency, batch_size)
        values = backend.as_float(self._given_for(span), self.name)
        zero = backend.as_float(0 * frequency)
        if self.has_table(span):
            return self._interpolate_table(backend, values, span, frequency)
        if self.per_band or values.ndim == 0:
            return values[..., None] + zero
        if values.shape[-1] == self.count:
            return values[..., span.band, None] + zero
        first, second = (values[..., 2 * span.band + k, None] for k in (0, 1))
        return _interpolate_linearly(backend, first, second, span.fraction_at(frequency))

    def _interpolate_table(
        self, backend: ArrayBackend, table: Array, span: Span, frequency: Array
    ) -> Array:
        """Interpolate a table of shape (..., knots) linearly, at frequencies in one band.

        A frequency that is listed twice makes a jump. If a band's edge lies on a jump, it takes the
        value on that band's own side.
        """
        left, right = (np.searchsorted(self.knots, frequency, x) for x in ("left", "right"))
        knot_above = np.where(frequency >= span.high, left, right)
        knot_below = np.clip(knot_above - 1, 0, len(self.knots) - 2)
        width = self.knots[knot_below + 1] - self.knots[knot_below]
        fraction = (frequency - self.knots[knot_below]) / np.where(width > 0, width, 1)
        first, second = backend.gather(table, knot_below), backend.gather(table, knot_below + 1)
        return _interpolate_linearly(backend, first, second, fraction)


def check_exact(exact: Any, fs: float) -> dict[float, Any]:
    """Check `exact`, and return its responses keyed by frequency in cycles per sample."""
    if exact is None:
        return {}
    if not isinstance(exact, Mapping):
        raise TypeError(
            f"exact must map frequencies to responses, as in {{0: 1}}, but is {short_repr(exact)}."
        )
    for frequency in exact:
        if not isinstance(as_scalar("exact's frequency", frequency), numbers.Real):
            raise TypeError(
                f"exact's frequencies must be real numbers, but one is {short_repr(frequency)}."
            )
        if not abs(frequency) <= fs / 2:
            raise ValueError(
                f"exact's frequency {frequency:.15g} must lie within ±fs/2 = ±{fs / 2:.15g}."
            )
    return {frequency / fs: value for frequency, value in exact.items()}
