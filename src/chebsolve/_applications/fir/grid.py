"""Frequency grids that grow where a design peaks between their points."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._call.coerce import to_host
from ..._core.arrays import Array
from ..._result import Result
from ..space import Space
from .model import Model, Samples
from .spec import Span

_POINTS_A_RIPPLE = 8
_FINE = 16  # search points for each starting point


class Peaks(NamedTuple):
    height: Array  # at each search point that is a local maximum, else 0
    offset: Array  # from that point to the maximum, in steps


def find_peaks(space: Space, values: Array) -> Peaks:
    """The local maxima along the last axis, each placed by the parabola through three points."""
    xp = space.xp
    # A grid is a cosine of evenly spaced angles, so values continue past an edge as a mirror.
    left = xp.concat([values[..., 1:2], values[..., :-1]], axis=-1)
    right = xp.concat([values[..., 1:], values[..., -2:-1]], axis=-1)
    is_peak = (values >= left) & (values >= right)
    bend = 2 * values - left - right
    smooth = is_peak & (bend > 0) & (bend < 0.1 * values)  # not a jump in the specification
    offset = xp.where(smooth, (right - left) / (2 * xp.where(smooth, bend, 1.0)), 0.0)
    return Peaks(xp.where(is_peak, values + offset * (right - left) / 4, 0.0), offset)


class Grid:
    """The frequencies that the solver sees, and a much finer set on which peaks are sought.

    All problems of a batch use one grid, so that they share their matrix. Points crowd
    towards the edges of each span, as the ripples do.
    """

    def __init__(self, model: Model, spans: list[Span], ripples: float, resolution: float) -> None:
        self._model, self._resolution = model, resolution
        self._steps = {
            span: _FINE * _POINTS_A_RIPPLE * math.ceil(ripples * (span.high - span.low) + 4)
            for span in spans
        }
        self._taken = {span: np.arange(0, n + 1, _FINE) for span, n in self._steps.items()}
        self.search: Samples = [self._at(span, np.arange(n + 1)) for span, n in self._steps.items()]
        self.samples: Samples = [self._at(*item) for item in self._taken.items()]

    def _at(self, span: Span, position: Array) -> tuple[Span, Array]:
        along = np.sin(np.pi / 2 * position / self._steps[span]) ** 2
        frequency = np.where(along == 1, span.high, span.low + (span.high - span.low) * along)
        return span, self._model.away_from_dc(span, frequency)

    def add(self, span: Span, peaks: Peaks, above: Array) -> bool:
        """Take in the peaks higher than `above`; say whether any was new."""
        xp = self._model.space.xp
        offset = to_host(xp.where(peaks.height > above, peaks.offset, xp.nan))
        found = np.nonzero(~np.isnan(offset))
        # Rounding lets problems with nearly the same peak share a row.
        position = np.round((found[-1] + offset[found]) / self._resolution) * self._resolution
        return self._take(span, position)

    def fill(self) -> None:
        """Take in every search point."""
        for span, steps in self._steps.items():
            self._take(span, np.arange(steps + 1))

    def _take(self, span: Span, position: Array) -> bool:
        new = np.setdiff1d(position, self._taken[span])
        if new.size:
            self._taken[span] = np.concatenate([self._taken[span], new])
            self.samples.append(self._at(span, new))
        return bool(new.size)

    def padded(self) -> Samples:
        """The samples, with one repeated up to a count that seldom changes."""
        if not self.samples:
            return []
        count = sum(len(x) for _, x in self.samples)
        room = 3 * sum(self._steps.values()) // (2 * _FINE)
        room *= 2 ** max(0, math.ceil(math.log2(count / room)))
        span, frequency = self.samples[0]
        return [*self.samples, (span, np.full(room - count, frequency[0]))]


def with_more_rows(space: Space, result: Result, m: int, l: int) -> Result:
    """A result as a warm start for its problem with rows added at the ends of A and B."""
    xp, n, old_m = space.xp, result.z.shape[-1], result._m
    old_l = result.dual.shape[-1] - old_m - n
    blank = [space.put(np.zeros(count)) for count in (m - old_m, l - old_l)]
    dual, row = result.dual, result.basis[..., 0]
    pieces = [dual[..., :old_m], blank[0], dual[..., old_m:-n], blank[1], dual[..., -n:]]
    row = xp.where(row >= old_m + old_l, row + (l - old_l), row)
    row = xp.where(row >= old_m, row + (m - old_m), row)
    basis = xp.stack([row, result.basis[..., 1]], axis=-1)
    return dataclasses.replace(result, dual=space.concat(pieces, -1), basis=basis, _m=m)
