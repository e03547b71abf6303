"""A filter specification: its bands, checked, and its values at any frequencies."""

import math
import numbers
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._core.arrays import Array, scalar_if_bare
from ..._libraries import constant_on_host, is_complex, is_foreign
from ..functions import evaluate
from ..space import Space

TYPES = ("bandpass", "hilbert", "differentiator")


class Span(NamedTuple):
    """An interval in cycles a sample: band number `band`, or a gap between bands if None."""

    low: float
    high: float
    band: int | None

    @property
    def width(self) -> float:
        return self.high - self.low


def check_rate(fs: Any) -> float:
    if fs is None:
        return 1.0
    rate = scalar_if_bare(fs)
    if not isinstance(rate, numbers.Real) or not 0 < float(rate) < math.inf:
        raise ValueError(f"fs must be a positive number, but is {fs!r}")
    return float(rate)


def check_bands(bands: Any, rate: float) -> list[Span]:
    edges = constant_on_host("bands", as_array("bands", bands))
    paired = edges.ndim == 1 or (edges.ndim == 2 and edges.shape[1] == 2)
    if not paired or edges.size % 2 or edges.size == 0 or is_complex(edges):
        raise ValueError(f"bands must hold two real edges for each band, but is {edges.tolist()}")
    spans: list[Span] = []
    nyquist = rate / 2 * (1 + 4 * np.finfo(np.result_type(edges, 1.0)).eps)
    for band, (low, high) in enumerate(edges.reshape(-1, 2).tolist()):
        name = f"band {band} ({low:g} to {high:g})"
        if not (abs(low) <= nyquist and abs(high) <= nyquist):
            raise ValueError(f"{name} must lie within ±fs/2 = ±{rate / 2:g}; check fs")
        if low > high:
            raise ValueError(f"{name} is reversed; give its lower edge first")
        if spans and low / rate < spans[-1].high:
            raise ValueError(
                f"{name} overlaps or precedes band {band - 1}, which ends at "
                f"{spans[-1].high * rate:g}; bands must ascend, and may touch"
            )
        spans.append(Span(low / rate, high / rate, band))
    return spans


def gaps_of(bands: list[Span], real: bool) -> list[Span]:
    """What the bands leave out. With real taps, a band covers its mirror image too."""
    covered = [(x.low, x.high) for x in bands]
    start = 0.0 if real else -0.5
    if real:
        covered = sorted((max(low, -high, 0), max(high, -low)) for low, high in covered)
    ends = np.maximum.accumulate([start, *(high for _, high in covered)]).tolist()
    starts = [*(low for low, _ in covered), 0.5]
    return [Span(low, high, None) for low, high in zip(ends, starts, strict=True) if low < high]


def check_frequencies(frequencies: Any, bands: list[Span], fs: float) -> Array | None:
    """Those of a table, in cycles a sample."""
    if frequencies is None:
        return None
    given = constant_on_host("frequencies", as_array("frequencies", frequencies))
    if given.ndim != 1 or len(given) < 2 or is_complex(given) or not np.isfinite(given).all():
        raise ValueError(
            "frequencies must be a list of at least two finite real numbers, but has shape "
            f"{given.shape} and dtype {given.dtype}"
        )
    knots = given.astype(float) / fs
    if (falls := np.flatnonzero(np.diff(knots) < 0)).size:
        raise ValueError(
            f"frequencies must ascend, but {given[falls[0] + 1]:g} follows {given[falls[0]]:g}; "
            "sort them, with their values"
        )
    slack = 4 * np.finfo(np.result_type(given, 1.0)).eps
    if bands[0].low < knots[0] - slack or bands[-1].high > knots[-1] + slack:
        raise ValueError(
            f"frequencies run from {given[0]:g} to {given[-1]:g}, but the bands from "
            f"{bands[0].low * fs:g} to {bands[-1].high * fs:g}; keep the bands within the table, "
            "and check fs"
        )
    return knots


def _between(space: Space, first: Array, second: Array, share: Array) -> Array:
    """A straight line, of which either end may be infinite."""
    xp, along = space.xp, space.put(share)
    finite = xp.isfinite(first) & xp.isfinite(second)
    start, end = (xp.where(finite, x, 0.0) for x in (first, second))
    line = xp.where(finite, start + (end - start) * along, first + second)
    return xp.where(along <= 0, first, xp.where(along >= 1, second, line))


class Profile:
    """A quantity given for each band, at each edge, as a table, or as functions of frequency."""

    knots: Array = None  # the frequencies of a table

    def __init__(
        self, name: str, given: Any, bands: list[Span], fs: float, knots: Array = None
    ) -> None:
        self.name, self.fs, count = name, fs, len(bands)
        self.pieces: list[Any] | None = None
        if callable(given):
            self.pieces = [given] * count
        elif isinstance(given, list | tuple) and any(map(callable, given)):
            self.pieces = list(given)
        elif (
            isinstance(given, list | tuple)
            and len({np.ndim(x) > 0 for x in given if not is_foreign(x)}) > 1
        ):
            band = next(k for k, x in enumerate(given) if np.ndim(x))
            where = (
                f" ({bands[band].low * fs:g} to {bands[band].high * fs:g})" if band < count else ""
            )
            raise ValueError(
                f"{name} has several values for band {band}{where} but one for another; for a "
                f"slope, list one value for each of the {2 * count} edges, as in [1, 1, 1, 5]"
            )
        self.given, self.count = given, count
        length = (len(self.pieces),) if self.pieces else as_array(name, given).shape[-1:]
        if knots is not None and not self.pieces and length == knots.shape:
            self.knots = knots
        elif knots is not None and name == "desired":
            came = "is a function" if self.pieces else f"has {length[0] if length else 1}"
            raise ValueError(
                f"desired must have one value for each of the {len(knots)} frequencies, but "
                f"{came}; batch axes come first"
            )
        elif length not in ((), (count,), (count if self.pieces else 2 * count,)):
            table = "" if knots is None else f" or of the {len(knots)} frequencies"
            raise ValueError(
                f"{name} must have one value for each of the {count} bands, or one for each of "
                f"the {2 * count} edges{table}, but has {length[0]}; batch axes come first"
            )
        # What the values look like, from which the array library and precision are chosen.
        self.examples = {name: given}
        if self.pieces:
            self.examples = {
                f"{name} in band {x.band}": self._call(x, np.array([x.low, x.high])) for x in bands
            }

    @cached_property
    def _array(self) -> Array:
        return as_array(self.name, self.given)

    def may_be_rough(self, span: Span) -> bool:
        return self.knots is not None or bool(self.pieces and callable(self.pieces[span.band or 0]))

    def _call(self, span: Span, frequency: Array) -> Any:
        piece: Callable[[Array], Any] = self.pieces[span.band]  # type: ignore[index]
        if callable(piece):
            is_cap = self.name.startswith("max_")
            return evaluate(self.name, piece, frequency * self.fs, "frequency", is_cap)
        return as_array(self.name, piece)[..., None] if np.ndim(piece) else piece

    def at(self, space: Space, span: Span, frequency: Array) -> Array:
        """The values in one band, along the last axis."""
        assert span.band is not None
        zero = space.put(np.zeros_like(frequency))
        if self.pieces:
            return space.put(self._call(span, frequency), self.name) + zero
        values = space.put(self._array, self.name)
        if values.ndim == 0:
            return values + zero
        if (knots := self.knots) is not None:
            # A frequency listed twice makes a jump, of which a band's edge has its own side.
            left, right = (np.searchsorted(knots, frequency, x) for x in ("left", "right"))
            below = np.clip(np.where(frequency >= span.high, left, right) - 1, 0, len(knots) - 2)
            width = knots[below + 1] - knots[below]
            share = (frequency - knots[below]) / np.where(width > 0, width, 1)
            return _between(space, space.take(values, below), space.take(values, below + 1), share)
        if values.shape[-1] == self.count:
            return values[..., span.band, None] + zero
        first, second = (values[..., 2 * span.band + k, None] for k in (0, 1))
        return _between(space, first, second, (frequency - span.low) / (span.width or 1))


def check_exact(exact: Any, fs: float) -> dict[float, Any]:
    """The exact responses, by frequency in cycles a sample."""
    if exact is None:
        return {}
    if not isinstance(exact, Mapping):
        raise TypeError(
            f"exact must map frequencies to responses, as in {{0: 1}}, but is {exact!r}"
        )
    for frequency in exact:
        if not abs(frequency) <= fs / 2:
            raise ValueError(f"exact's frequency {frequency:g} must lie within ±fs/2 = ±{fs / 2:g}")
    return {frequency / fs: value for frequency, value in exact.items()}
