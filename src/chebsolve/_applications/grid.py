"""Grids on intervals, which grow where an error peaks between their points."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._call.coerce import to_host
from .._core.arrays import Array
from .._result import is_computed
from .space import Space

_POINTS_A_RIPPLE = 8
_FINE = 16  # search points for each starting point
_ROUGH = 2e-4  # a fourth difference above this share of a peak means that no parabola fits it
_ZOOM_POINTS, _ZOOMS, _MOST_ZOOMS = 17, 14, 64  # each is 8 times closer; that many peaks a piece

Samples = list[tuple[Any, Array]]
"""Points on the host, piece by piece."""

Values = Callable[[Any, Array], Array]
"""From a piece and some of its points to a size at each, along the last axis."""


class Peaks(NamedTuple):
    position: Array  # on the host: where each search point is, in steps
    height: Array  # at each that is a local maximum, else 0
    offset: Array  # from there to the maximum, in steps


def parabolic_peaks(space: Space, values: Array) -> tuple[Array, Array]:
    """The heights and offsets of `Peaks`, each from the parabola through three points."""
    xp = space.xp
    # A grid is a cosine of evenly spaced angles, so values continue past an edge as a mirror.
    left = xp.concat([values[..., 1:2], values[..., :-1]], axis=-1)
    right = xp.concat([values[..., 1:], values[..., -2:-1]], axis=-1)
    is_peak = (values >= left) & (values >= right)
    bend = 2 * values - left - right
    smooth = is_peak & (bend > 0) & (bend < 0.3 * values)  # not a jump in the specification
    offset = xp.where(smooth, (right - left) / (2 * xp.where(smooth, bend, 1.0)), 0.0)
    return xp.where(is_peak, values + offset * (right - left) / 4, 0.0), offset


def crowded(share: Array) -> Array:
    """Even steps from 0 to 1, moved towards both ends as the ripples of an error are."""
    return np.sin(np.pi / 2 * share) ** 2


def highest(space: Space, peaks: list[Peaks]) -> Array:
    tops = [space.xp.max(x.height, axis=-1, keepdims=True) for x in peaks]
    return space.xp.max(space.concat(tops, -1), axis=-1)


class Grid:
    """The points that the solver sees, and a much finer set on which peaks are sought.

    All problems of a batch use one grid, so that they share their matrix. `place` gives a
    piece's points at some shares of its length.
    """

    def __init__(
        self,
        space: Space,
        ripples: Mapping[Any, float],
        place: Callable[[Any, Array], Array],
        resolution: float = 1.0,
    ) -> None:
        self.space, self._place, self.resolution = space, place, resolution
        self.steps = {k: _FINE * _POINTS_A_RIPPLE * math.ceil(x + 4) for k, x in ripples.items()}
        self._taken = {piece: np.arange(0.0, n + 1, _FINE) for piece, n in self.steps.items()}
        self._samples = [(piece, self.at(piece, x)) for piece, x in self._taken.items()]
        self.search: Samples = [(k, self.at(k, np.arange(n + 1))) for k, n in self.steps.items()]
        self._found: list[tuple[Any, Peaks, float]] = []

    def share_at(self, piece: Hashable, position: Array) -> Array:
        return crowded(position / self.steps[piece])

    def at(self, piece: Hashable, position: Array) -> Array:
        return self._place(piece, self.share_at(piece, position))

    def zoom(self, piece: Hashable, position: Array, values: Values) -> Array:
        """The places of the maxima within a step of some positions, smooth or not."""
        reach, spread = 1.0, np.linspace(-1, 1, _ZOOM_POINTS)
        for _ in range(_ZOOMS):
            near = np.clip(position[:, None] + reach * spread, 0, self.steps[piece])
            sizes = to_host(values(piece, self.at(piece, near.ravel()))).reshape(-1, *near.shape)
            best = np.where(np.isnan(sizes), -np.inf, sizes).max(axis=0).argmax(axis=1)
            position, reach = near[np.arange(len(near)), best], reach * 2 / (_ZOOM_POINTS - 1)
        return position

    def _rough_peaks(
        self, piece: Hashable, sizes: Array, height: Array, values: Values
    ) -> Peaks | None:
        """The high peaks at a corner or a jump, found closely."""
        xp = self.space.xp
        wide = xp.concat(
            [xp.flip(sizes[..., 1:3], axis=-1), sizes, xp.flip(sizes[..., -3:-1], axis=-1)], axis=-1
        )
        fourth = (
            wide[..., :-4] + wide[..., 4:] - 4 * (wide[..., 1:-3] + wide[..., 3:-1]) + 6 * sizes
        )
        top = xp.max(height, axis=-1, keepdims=True)
        rough = (xp.abs(fourth) > _ROUGH * height) & (height > 0.5 * top)
        if not xp.any(rough):
            return None
        share = xp.reshape(xp.where(rough, height / top, 0.0), (-1, sizes.shape[-1]))
        share = to_host(xp.max(share, axis=0))
        chosen = np.argsort(-share)[: min(np.count_nonzero(share), _MOST_ZOOMS)]
        # Each problem counts as a share of its own peak, and one that has failed as nothing.
        position = self.zoom(piece, chosen.astype(float), lambda *x: values(*x) / top)
        exact = values(piece, self.at(piece, position))
        return Peaks(position, exact, xp.zeros_like(exact))

    def find(self, values: Values, smooth: bool = True) -> Array:
        """The largest of the values anywhere. Their peaks are kept for `add`."""
        self._found = []
        for piece, points in self.search:
            sizes = values(piece, points)
            height, offset = parabolic_peaks(self.space, sizes)
            self._found.append(
                (piece, Peaks(np.arange(len(points)), height, offset), self.resolution)
            )
            if not smooth and is_computed(sizes):
                rough = self._rough_peaks(piece, sizes, height, values)
                self._found += [] if rough is None else [(piece, rough, 0.0)]
        return highest(self.space, [peaks for _, peaks, _ in self._found])

    def add(self, limit: Array | float, unsettled: Array) -> bool:
        """Take in the peaks higher than `limit`; say whether any was new."""
        xp, grew = self.space.xp, False
        limit = limit if isinstance(limit, float) else limit[..., None]
        for piece, peaks, resolution in self._found:
            wanted = (peaks.height > limit) & unsettled[..., None]
            offset = to_host(xp.where(wanted, peaks.offset, xp.nan))
            found = np.nonzero(~np.isnan(offset))
            position = peaks.position[found[-1]] + offset[found]
            if resolution:  # rounding lets problems with nearly the same peak share a row
                position = np.round(position / resolution) * resolution
            grew |= self.take(piece, position)
        return grew

    def fill(self) -> None:
        """Take in every search point."""
        for piece, steps in self.steps.items():
            self.take(piece, np.arange(steps + 1))

    def take(self, piece: Hashable, position: Array) -> bool:
        new = np.setdiff1d(position, self._taken[piece])
        if new.size:
            self._taken[piece] = np.concatenate([self._taken[piece], new])
            self._samples.append((piece, self.at(piece, new)))
        return bool(new.size)

    def samples(self) -> Samples:
        """Where the library compiles, one point is repeated up to a count that seldom changes."""
        if not (self._samples and self.space.compiles):
            return list(self._samples)
        count = sum(len(x) for _, x in self._samples)
        room = 3 * sum(self.steps.values()) // (2 * _FINE)
        room *= 2 ** max(0, math.ceil(math.log2(count / room)))
        piece, points = self._samples[0]
        return [*self._samples, (piece, np.full(room - count, points[0]))]
