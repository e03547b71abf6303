"""Grids on intervals, which grow where an error peaks between their points."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from itertools import chain, repeat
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


def smooth_peaks(space: Space, values: Array) -> tuple[Array, Array]:
    """Likewise, from five points, for values that have no jump and may be of either sign."""
    xp, count = space.xp, values.shape[-1]
    ends = xp.flip(values[..., 1:3], axis=-1), xp.flip(values[..., -3:-1], axis=-1)
    mirrored = xp.concat([ends[0], values, ends[1]], axis=-1)
    far_left, left, _, right, far_right = (mirrored[..., k : k + count] for k in range(5))
    is_peak, bend = (values >= left) & (values >= right), 2 * values - left - right
    curved = is_peak & (bend > 0)
    offset = xp.where(curved, (right - left) / (2 * xp.where(curved, bend, 1.0)), 0.0)
    third = (far_right - far_left) / 2 - (right - left)
    fourth = far_right + far_left - 2 * values + 4 * bend
    further = offset * (offset * offset - 1) * (third / 6 + offset * fourth / 24)
    return xp.where(is_peak, values + offset * (right - left) / 4 + further, 0.0), offset


def crowded(share: Array) -> Array:
    """Even steps from 0 to 1, moved towards both ends as the ripples of an error are."""
    return np.sin(np.pi / 2 * share) ** 2


def usual_count(count: int) -> int:
    """One of few counts, to which points are padded where the library compiles."""
    return int(2 ** math.ceil(math.log2(max(count, 512))))


def _growth(batch: tuple[int, ...]) -> float:
    """How far a grid usually grows. Each problem brings its peaks, but shares more and more."""
    doublings = (math.prod(batch) - 1).bit_length()
    return float(1.5 * 2 ** (doublings / 5))


class Grid:
    """The points that the solver sees, and a much finer set on which peaks are sought.

    All problems of a batch use one grid, so that they share their matrix. `place` gives a
    piece's points at some shares of its length. `most` is the ripples that all pieces could hold,
    whatever their ends: where the library compiles, every shape follows from that and from
    the size of the `batch`. The solver starts with one in `sparse` of the usual points.
    """

    def __init__(
        self,
        space: Space,
        ripples: Mapping[Any, float],
        place: Callable[[Any, Array], Array],
        resolution: float = 1.0,
        most: float | None = None,
        smooth: bool = False,
        sparse: int = 1,
        batch: tuple[int, ...] = (),
    ) -> None:
        self.space, self._place, self.resolution = space, place, resolution
        self._peaks_of = smooth_peaks if smooth else parabolic_peaks
        most = round(sum(ripples.values()) if most is None else most, 6)
        counts = {k: _POINTS_A_RIPPLE * math.ceil(x + 4) for k, x in ripples.items()}
        self.steps = {k: _FINE * count for k, count in counts.items()}
        if space.compiles and not space.traced:
            self.steps = dict.fromkeys(counts, _FINE * _POINTS_A_RIPPLE * math.ceil(most + 4))
        self._room = math.ceil(_growth(batch) * _POINTS_A_RIPPLE * (most + 5 * len(counts)))
        self._taken = {k: np.linspace(0, self.steps[k], n // sparse + 1) for k, n in counts.items()}
        self._samples = [(piece, self.at(piece, x)) for piece, x in self._taken.items()]
        self.search: Samples = [(k, self.at(k, np.arange(n + 1))) for k, n in self.steps.items()]
        self._found: list[tuple[Any, Peaks, float]] = []
        self._rough: dict[Hashable, tuple[Lattice, Array]] = {}
        self._corners: dict[Hashable, Array] = {}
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

    def look_at(self, piece: Hashable, shares: Array) -> None:
        """Search these shares of a piece too: a table may peak at any of its points."""
        shares = np.unique(shares[(shares > 0) & (shares < 1)])
        if shares.size:
            self._corners[piece] = np.arcsin(np.sqrt(shares)) * (2 / np.pi * self.steps[piece])

    def _search_corners(self, piece: Hashable, values: Values) -> Array:
        """The sizes there. The highest of each stretch of a few steps is kept as a peak."""
        position = self._corners[piece]
        spare = usual_count(len(position)) - len(position) if self.space.compiles else 0
        position = np.pad(position, (0, spare), "edge")
        sizes = values(piece, self.at(piece, position))
        if not self.space.traced:
            height, stretch = to_host(sizes), np.unique(position // _FINE, return_inverse=True)[1]
            tops = np.maximum.reduceat(height, np.flatnonzero(np.diff(stretch, prepend=-1)), -1)
            height = np.where(height == tops[..., stretch], height, 0)
            self._found.append((piece, Peaks(position, height, 0.0), 0.0))
        return sizes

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
            height, offset = self._peaks_of(space, values(piece, points))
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
        for piece in self._corners:
            heights.append(xp.max(self._search_corners(piece, values), axis=-1, keepdims=True))
        return xp.max(space.concat(heights, -1), axis=-1)

    def add(self, limit: Array | float, unsettled: Array, beside: bool = False) -> bool:
        """Take in the peaks higher than `limit`; say whether any was new.

        Where a curve only touches its limit, each peak lies midway between two samples, and halves
        their distance. With `beside`, points on both sides quarter it instead.
        """
        limit, grew = np.where(to_host(unsettled), to_host(limit), np.inf)[..., None], False
        for piece, peaks, resolution in self._found:
            wanted = to_host(peaks.height) > limit
            position = np.broadcast_to(peaks.position + to_host(peaks.offset), wanted.shape)[wanted]
            if resolution and beside:
                taken = np.sort(self._taken[piece])
                after = np.clip(np.searchsorted(taken, position), 1, len(taken) - 1)
                half = np.minimum(taken[after] - position, position - taken[after - 1]) / 2
                position = np.concatenate([position, position - half, position + half])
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
        if not (self._samples and self.space.compiles) or self.space.traced:
            return list(self._samples)
        count = sum(len(x) for _, x in self._samples)
        room = self._room * 2 ** max(0, math.ceil(math.log2(count / self._room)))
        piece, points = self._samples[0]
        return [*self._samples, (piece, np.full(room - count, points[0]))]

    def solved_on(self) -> Samples:
        """Under `jit` no peak can be added, so the solver gets every search point."""
        return self.search if self.space.traced else self.samples()

    def sampled(self, rows_at: Callable[[Any, Array], tuple[Array, ...]]) -> tuple[Array, ...]:
        return on_samples(self.space, self.solved_on(), rows_at)

    def names(self) -> list[str]:
        """Of the piece of each row."""
        return [name for piece, x in self.solved_on() for name in [str(piece)] * len(x)]


def on_samples(
    space: Space, samples: Samples, rows_at: Callable[[Any, Array], tuple[Array, ...]]
) -> tuple[Array, ...]:
    """A matrix and some vectors, with a row for each sample, from one call for each piece."""
    numbers = {piece: k for k, piece in enumerate(dict(samples))}
    owner = np.repeat([numbers[piece] for piece, _ in samples], [len(x) for _, x in samples])
    points, row = np.concatenate([x for _, x in samples]), np.empty(len(owner), int)
    parts, start = [], 0
    for piece, number in numbers.items():
        own = np.flatnonzero(owner == number)
        row[own] = start + np.arange(len(own))
        if space.compiles and not space.traced:
            own = np.pad(own, (0, len(points) - len(own)), "edge")
        parts.append(rows_at(piece, points[own]))
        start += len(own)
    in_order = len(numbers) == len(samples) and (space.traced or not space.compiles)
    joined = [
        (space.concat(list(x), axis), axis)
        for x, axis in zip(zip(*parts, strict=True), chain([-2], repeat(-1)), strict=False)
    ]
    return tuple(x if in_order else space.take(x, row, axis) for x, axis in joined)
