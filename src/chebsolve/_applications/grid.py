"""Grids on intervals, which grow where an error peaks between their points."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array
from .._libraries import to_host
from .rough import LINE_POINTS, Lattice, lattice_for, summits_of, survey
from .space import Space

_POINTS_A_RIPPLE = 8
_FINE = 16  # search points for each starting point
_ACCURACY, _FINEST = 2e-7, 2.0**-54  # of a rough peak's height, and of its place in its piece
_SMOOTH_ROUNDINGS, _SMOOTH_FLOOR = 16, 1e-12  # a function that is this near to smooth is so

Samples = list[tuple[Any, Array]]
"""Points on the host, piece by piece."""

Values = Callable[[Any, Array], Array]
"""From a piece and some of its points to a size at each, along the last axis."""

Quantities = Callable[[Any, Array], list[Array]]
"""Likewise, to all that the caller's functions make of them."""


class Peaks(NamedTuple):
    position: Array  # on the host: where each candidate is, in steps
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


def usual_count(count: int) -> int:
    """One of few counts, to which points are padded where the library compiles."""
    return int(2 ** math.ceil(math.log2(max(count, 512))))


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
        self._rough: dict[Hashable, tuple[Lattice, Array]] = {}
        self.noisy_at: Any = None
        """A point at which the last search met noise at every scale, if it did."""

    def share_at(self, piece: Hashable, position: Array) -> Array:
        return crowded(position / self.steps[piece])

    def at(self, piece: Hashable, position: Array) -> Array:
        return self._place(piece, self.share_at(piece, position))

    def _on_host(self, piece: Hashable, values: Values, position: Array) -> Array:
        """(problems, points). Where the library compiles, the points come in few counts."""
        count = position.size
        spare = usual_count(count) - count if self.space.compiles else 0
        points = self.at(piece, np.pad(position.ravel(), (0, spare), "edge"))
        return to_host(values(piece, points)).reshape(-1, len(points))[:, :count]

    def survey(self, piece: Hashable, quantities: Quantities, eps: float) -> None:
        """Note where functions of the caller's, of that precision, are too rough for parabolas."""
        space, steps = self.space, self.steps[piece]
        lattice, rough = lattice_for((steps,), LINE_POINTS / steps), np.ones((1, steps), bool)

        def together(piece: Hashable, points: Array) -> Array:
            rows = [space.xp.reshape(x, (-1, len(points))) for x in quantities(piece, points)]
            return space.concat(rows, -2)

        if not space.traced:
            rounding = max(_SMOOTH_ROUNDINGS * eps, _SMOOTH_FLOOR)
            rough = survey(lattice, lambda x: self._on_host(piece, together, x)[None], rounding)
        if rough.any():
            self._rough[piece] = lattice, rough

    def _search_roughly(self, piece: Hashable, values: Values, floor: Array, noise: Array) -> Array:
        """The sizes at each problem's highest point in the rough cells."""
        lattice, rough = self._rough[piece]
        if self.space.traced:
            return values(piece, self.at(piece, lattice.points().ravel()))
        least, blur = (np.broadcast_to(to_host(x), floor.shape).ravel() for x in (floor, noise))
        sizes = partial(self._on_host, piece, values)
        position, height, noisy_at = summits_of(
            lattice, rough, sizes, least, blur, _ACCURACY, _FINEST
        )
        if noisy_at is not None:
            self.noisy_at = self.at(piece, noisy_at)[0]
        shape, position = (*floor.shape, height.shape[1]), position[..., 0]
        self._found.append((piece, Peaks(position.reshape(shape), height.reshape(shape), 0.0), 0.0))
        # They are taken again in the library, which may have to differentiate them.
        return values(
            piece, self.at(piece, position[np.arange(len(height)), height.argmax(axis=1)])
        )

    def find(self, values: Values, floor: Array | float = 0.0, noise: Array | float = 0.0) -> Array:
        """The largest of the values anywhere. Their peaks above `floor` are kept for `add`.

        `noise` is the values' round-off.
        """
        space, xp, heights = self.space, self.space.xp, []
        self._found, self.noisy_at = [], None
        for piece, points in self.search:
            height, offset = parabolic_peaks(space, values(piece, points))
            if piece in self._rough:
                rough = np.pad(self._rough[piece][1][0], 1, "edge")
                height = height * space.put(~(rough[:-1] & rough[1:]))
            self._found.append(
                (piece, Peaks(np.arange(len(points)), height, offset), self.resolution)
            )
            heights.append(xp.max(height, axis=-1, keepdims=True))
        for piece in self._rough if math.prod(heights[0].shape) else ():
            sizes = self._search_roughly(piece, values, floor + 0 * heights[0][..., 0], noise)
            heights.append(xp.max(sizes, axis=-1, keepdims=True))
        return xp.max(space.concat(heights, -1), axis=-1)

    def add(self, limit: Array | float, unsettled: Array) -> bool:
        """Take in the peaks higher than `limit`; say whether any was new."""
        limit, grew = np.where(to_host(unsettled), to_host(limit), np.inf)[..., None], False
        for piece, peaks, resolution in self._found:
            wanted = to_host(peaks.height) > limit
            position = np.broadcast_to(peaks.position + to_host(peaks.offset), wanted.shape)[wanted]
            if resolution:  # rounding lets problems with nearly the same peak share a row, once
                rounded = np.round(position / resolution) * resolution
                position = np.where(np.isin(rounded, self._taken[piece]), position, rounded)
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
