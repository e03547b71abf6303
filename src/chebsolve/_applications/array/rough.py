"""The directions in which the caller's pattern or envelope is too rough for the search grid."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import to_host
from ..._core.arrays import Array
from ..grid import usual_count
from ..rough import LINE_POINTS, Lattice, Summits, lattice_for, summits_of, survey
from .elements import Elements
from .region import Region

_SURFACE_STEP, _SWEEP_STEP = 0.4, 0.004  # degrees between the points of a survey, and of a sweep
_SMOOTH = 1e-7  # a gain that is this near to smooth cannot move a sidelobe of -80 dB by 0.1%
_ACCURACY = 1e-5  # of a peak's height
_WORTH_A_SWEEP = 0.98  # of the highest peak
_FINEST = {1: 1e-11, 2: 1e-3}  # of its place, on a lattice of so many axes

Chart = Callable[[Array, Array], tuple[Array, Array]]
"""From chart points to directions, and the weight of each."""


class Found(NamedTuple):
    """Each problem's peaks on the chart."""

    along: Array
    turns: Array
    height: Array


def _summits(lattice: Lattice, *arguments: Any) -> Summits:
    return summits_of(lattice, *arguments, accuracy=_ACCURACY, finest=_FINEST[len(lattice.cells)])


class RoughDirections:
    """A line has a lattice for each side. Any other array has one, over the whole chart.

    That one cannot be as fine, so its peaks are then followed in azimuth and in elevation, along
    which tables are measured.
    """

    def __init__(
        self,
        elements: Elements,
        region: Region,
        chart: Chart,
        size: tuple[int, int],
        batch: tuple[int, ...],
    ) -> None:
        self._elements, self._region, self._chart = elements, region, chart
        shared = chart(np.zeros(1), np.zeros(1))[0].ndim == elements.list_axes
        self._groups = () if shared else batch
        self._cell = math.degrees(max(region.widest / (size[0] - 1), 2 * math.pi / size[1]))
        if elements.line:
            self._lattice = lattice_for((size[0] - 1,), LINE_POINTS / (size[0] - 1))
        else:
            self._lattice = lattice_for((size[0] - 1, size[1]), self._cell / _SURFACE_STEP)
        self._sides, self._rough = (0.0, 0.5) if elements.line else (None,), {}
        for side in () if elements.space.traced else self._sides:
            rounding = max(_SMOOTH, 16 * elements.space.eps)
            rough = survey(self._lattice, partial(self._quantities, side), rounding)
            if rough.any():
                self._rough[side] = rough

    def _on_chart(self, side: float | None, position: Array) -> tuple[Array, Array]:
        shares = position / self._lattice.cells
        return shares[..., 0], shares[..., 1] if side is None else 0 * shares[..., 0] + side

    def _listed(self, side: float | None, position: Array) -> tuple[Array, Array]:
        """`_on_chart`, with the batch's own axes for the groups."""
        lanes = self._groups if len(position) > 1 else ()
        return self._on_chart(side, position.reshape(*lanes, *position.shape[1:]))

    def _directions(self, *points: Array) -> tuple[Array, Array]:
        space, count = self._elements.space, points[0].shape[-1]
        spare = usual_count(count) - count if space.compiles and not space.traced else 0
        edges = [(0, 0)] * (points[0].ndim - 1) + [(0, spare)]
        return self._chart(*(np.pad(x, edges, "edge") for x in points))

    def _quantities(self, side: float | None, position: Array) -> Array:
        elements, (directions, _) = self._elements, self._directions(*self._listed(side, position))
        found = [] if elements.pattern is None else [elements.gains(directions).mT]
        if elements.envelope is not None:
            found.append(elements.importance(directions)[..., None, :])  # type: ignore[index]
        values = to_host(elements.space.concat(found, -2))[..., : position.shape[1]]
        if self._groups:
            values = np.broadcast_to(values, (*self._groups, *values.shape[-2:]))
        return values.reshape(math.prod(self._groups), -1, position.shape[1])

    def _gains(self, z: Array, along: Array, turns: Array) -> Array:
        directions, weight = self._directions(along, turns)
        return self._elements.space.xp.abs(self._elements.response(z, directions)) * weight

    def _sizes(self, z: Array, side: float | None, position: Array) -> Array:
        gains = to_host(self._gains(z, *self._listed(side, position)))
        return gains.reshape(-1, gains.shape[-1])[:, : position.shape[1]]

    def highest(self, z: Array) -> Array:
        """At the survey's points, for when no value can be read."""
        space, points = self._elements.space, self._lattice.points()
        gains = [self._gains(z, *self._listed(side, points)) for side in self._sides]
        return space.xp.max(space.concat(gains, -1), axis=-1)

    def _swept(self, z: Array, peaks: Found, axis: int, reach: float, noise: Array) -> Found:
        """Move each peak to the highest point within `reach` degrees in azimuth or elevation."""
        shape, lattice = peaks.height.shape, lattice_for((1,), 2 * reach / _SWEEP_STEP)
        centres = self._region.at(peaks.along, peaks.turns)[0][..., None, :]

        def on_chart(position: Array) -> tuple[Array, Array]:
            moves = reach * (2 * position.reshape(*shape, -1, 1) - 1) * np.eye(2)[axis]
            return self._region.chart_of((centres + moves).reshape(*shape[:-1], -1, 2))

        def sizes(position: Array) -> Array:
            points = on_chart(position)
            gains = to_host(self._gains(z, *points))[..., : points[0].shape[-1]]
            return gains.reshape(position.shape[:2])

        floor, noise = peaks.height.ravel(), np.broadcast_to(noise[..., None], shape).ravel()
        position, height, _ = _summits(lattice, np.ones((floor.size, 1), bool), sizes, floor, noise)
        moved = Found(*on_chart(position), height.reshape(shape))
        return Found(*np.where(moved.height > peaks.height, moved, peaks))

    def _followed(self, z: Array, peaks: Found, floor: Array, noise: Array) -> Found:
        high = peaks.height > _WORTH_A_SWEEP * np.fmax(floor, peaks.height.max(axis=-1))[..., None]
        best = np.argsort(-peaks.height, axis=-1)[..., : high.sum(axis=-1).max(initial=1)]
        peaks = Found(*(np.take_along_axis(x, best, axis=-1) for x in peaks))
        for axis, share in ((1, 1), (0, 1), (1, 1 / 16)):
            peaks = self._swept(z, peaks, axis, share * self._cell, noise)
        return peaks

    def peaks(self, z: Array, floor: Array, noise: Array) -> tuple[list[Found], float | None]:
        """Those above `floor`; and on a line, any direction in which there is noise."""
        found, noisy_at = [], None
        for side, rough in self._rough.items():
            position, height, noisy = _summits(
                self._lattice, rough, partial(self._sizes, z, side), floor.ravel(), noise.ravel()
            )
            parts = (*self._on_chart(side, position), height)
            found.append(Found(*(x.reshape(*floor.shape, -1) for x in parts)))
            if side is None:
                found.append(self._followed(z, found[0], floor, noise))
            elif noisy is not None:
                noisy_at = float(self._region.at(*self._on_chart(side, noisy[None]))[0].flat[0])
        return found, noisy_at
