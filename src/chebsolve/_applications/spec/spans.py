"""The bands of a filter, and the gaps between them. In a batch, each filter may have its own."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.options import quoted
from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..._libraries import constant_on_host, is_complex
from ..parts import Slicer
from ..space import HOST

_LISTED_EDGES = 6  # in a message


@saved_as("band")
class Span(NamedTuple):
    """An interval in cycles a sample: band number `band`, or a gap between bands if None.

    Its edges are numbers if all filters share them, and otherwise arrays of shape (..., 1).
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
        return np.ndim(self.low) == 0

    @property
    def width(self) -> Array:
        return self.high - self.low

    @property
    def widest(self) -> float:
        return float(np.max(self.width, initial=0))

    def edges_in(self, fs: float, digits: int = 6) -> str:
        """Where the filters differ, with the range of each edge."""
        ranges = ((np.min(x, initial=0.5), np.max(x, initial=-0.5)) for x in self[:2])
        words = (dict.fromkeys(f"{x * fs:.{digits}g}" for x in ends) for ends in ranges)
        return " to ".join("..".join(x) for x in words)

    def share_at(self, frequency: Array) -> Array:
        return (frequency - self.low) / np.where(self.width > 0, self.width, 1)

    def holds(self, frequency: Array) -> Array:
        return (self.low <= frequency) & (frequency <= self.high)

    def of_part(self, part: Slicer) -> "Span":
        return _span(part.of(self.low, 1), part.of(self.high, 1), self.band)


def _span(low: Array, high: Array, band: int | None) -> Span:
    low, high = np.broadcast_arrays(low, high)
    if low.size and np.ptp(low) == 0 == np.ptp(high):
        return Span(float(low.flat[0]), float(high.flat[0]), band)
    return Span(low, high, band)


def _check_order(edges: Array, rate: float, nyquist: float) -> None:
    """`edges` has shape (..., bands, 2)."""
    low, high = np.moveaxis(edges, -1, 0)
    before = np.concatenate([np.full_like(high[..., :1], -math.inf), high[..., :-1]], axis=-1)
    outside = ~((abs(low) <= nyquist) & (abs(high) <= nyquist))
    if not (faults := np.argwhere(outside | (low > high) | (low / rate < before / rate))).size:
        return
    *lane, band = at = tuple(faults[0].tolist())
    name = f"band {band} ({low[at]:.15g} to {high[at]:.15g})"
    name += f" of bands[{', '.join(map(str, lane))}]" * bool(lane)
    if outside[at]:
        raise ValueError(f"{name} must lie within ±fs/2 = ±{rate / 2:.15g}; check fs")
    if low[at] > high[at]:
        raise ValueError(f"{name} is reversed; give its lower edge first")
    raise ValueError(
        f"{name} overlaps or precedes band {band - 1}, which ends at {before[at]:.15g}; "
        "bands must ascend, and may touch"
    )


def check_bands(bands: Any, rate: float) -> tuple[list[Span], tuple[int, ...]]:
    """With their batch shape."""
    edges = constant_on_host("bands", as_array("bands", bands))
    own = edges.shape[-2:]
    paired = edges.size % 2 == 0 if edges.ndim == 1 else own[1:] == (2,)
    if not paired or 0 in own or is_complex(edges):
        given = quoted(edges.tolist() if edges.size <= _LISTED_EDGES else edges)
        batched = "; a batch of them has shape (..., count, 2)" * (edges.ndim > 1 and not paired)
        raise ValueError(
            "bands must hold two real edges for each band, as a flat list or a list of pairs, "
            f"but is {given}{', which is complex' * is_complex(edges)}{batched}"
        )
    nyquist = float(rate / 2 * (1 + 4 * np.finfo(np.result_type(edges, 1.0)).eps))
    edges = (edges.reshape(-1, 2) if edges.ndim == 1 else edges).astype(float)
    _check_order(edges, rate, nyquist)
    pairs = enumerate(np.moveaxis(edges / rate, -2, 0))
    return [_span(x[..., :1], x[..., 1:], band) for band, x in pairs], edges.shape[:-2]


def gaps_of(bands: list[Span], real: bool) -> list[Span]:
    """What the bands leave out. With real taps, a band covers its mirror image too.

    A gap has no width for a filter that lacks it, and then stands for no frequency at all.
    """
    low = HOST.concat([np.atleast_1d(x.low) for x in bands], -1)
    high = HOST.concat([np.atleast_1d(x.high) for x in bands], -1)
    if real:
        low, high = np.maximum(np.maximum(low, -high), 0), np.maximum(high, -low)
        order = np.argsort(low, axis=-1, kind="stable")
        low, high = (np.take_along_axis(x, order, -1) for x in (low, high))
    ends = np.maximum.accumulate(HOST.concat([np.array([0 if real else -0.5]), high], -1), -1)
    starts = np.maximum(HOST.concat([low, np.array([0.5])], -1), ends)
    gaps = [_span(ends[..., k, None], starts[..., k, None], None) for k in range(len(bands) + 1)]
    return [x for x in gaps if x.widest > 0]
