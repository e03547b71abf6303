"""The directions in which the caller's pattern or envelope is too rough for the search grid."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._libraries import to_host
from ..grid import usual_count
from ..rough import LINE_POINTS, Lattice, highest_around, lattice_for, summits_of, survey
from .elements import Elements
from .region import Region
from .spikes import spikes_along

_SURFACE_STEP = 0.4  # degrees between the points of a survey
_SMOOTH = 1e-7  # a gain that is this near to smooth cannot move a sidelobe of -80 dB by 0.1%
_ACCURACY = 1e-5  # of a peak's height
_FINEST = {1: 1e-11, 2: 1e-7}  # of its place, on a lattice of so many axes
_STRAY_BENDS = (720, 200)  # round a circle of azimuth, or up a line of elevation: 2 a degree
_GLOBE = np.array([180, 90]) * (1 - 1e-8)  # short of the seam and the poles, where tables jump

Chart = Callable[[Array, Array], tuple[Array, Array]]
"""From chart points to directions, and the weight of each."""


class Found(NamedTuple):
    """Each problem's peaks on the chart."""

    along: Array
    turns: Array
    height: Array


class Sheet(NamedTuple):
    """A lattice that is laid over a part of the region."""

    lattice: Lattice
    on_chart: Callable[[Array], tuple[Array, Array, Array]]
    """From shares of the lattice to chart points, and whether each is within the region."""


def _line(cells: int, on_chart: Callable[[Array], tuple[Array, Array]]) -> Sheet:
    lattice = lattice_for((cells,), LINE_POINTS / cells)
    return Sheet(lattice, lambda shares: (*on_chart(shares[..., 0]), True))


class RoughDirections:
    """A line is searched on each side. Any other array is searched on the two rims of its region,
    and between them in azimuth and elevation, along which tables are measured.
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
        cell = math.degrees(max(region.widest / (size[0] - 1), 2 * math.pi / size[1]))
        if elements.line:
            self._sheets = [
                _line(size[0] - 1, lambda along: (along, 0 * along)),
                _line(size[0] - 1, lambda along: (along, 0 * along + 0.5)),
            ]
        else:
            whole = lattice_for((size[0] - 1, size[1]), cell / _SURFACE_STEP)
            self._sheets = [
                _line(size[1], lambda turns: (0 * turns, turns)),
                _line(size[1], lambda turns: region.chart_of(region.horizon(turns))[:2]),
                Sheet(whole, lambda x: (x[..., 0] * region.far_end(x[..., 1]), x[..., 1], True)),
            ]
        self._rough, self._rounding = [], max(_SMOOTH, 16 * elements.space.eps)
        self.resolved = True
        for sheet in () if elements.space.traced else self._sheets:
            rough = survey(sheet.lattice, partial(self._quantities, sheet), self._rounding)
            if rough.any() and len(sheet.lattice.cells) == 2:
                sheet, rough = self._on_the_globe(sheet.lattice, rough, cell)
            if rough.any():
                self._rough.append((sheet, rough))

    def _on_the_globe(self, chart: Lattice, rough: Array, cell: float) -> tuple[Sheet, Array]:
        """Cells of azimuth and elevation that cover the rough cells of the chart.

        The survey cannot use them, as the caller's functions need have no value outside the region.
        """
        lattice = Lattice((math.ceil(360 / cell), math.ceil(180 / cell)), chart.fine)
        globe = Sheet(lattice, lambda shares: self._region.chart_of((2 * shares - 1) * _GLOBE))
        corners = lattice.corners(np.arange(math.prod(lattice.cells)))[None]
        covered = np.zeros((len(rough), corners.shape[1]), bool)
        for offset in Lattice((1, 1), lattice.split).points()[0]:
            along, turns, within = self._listed(globe, corners + offset)
            share = np.minimum(along / (self._region.far_end(turns) + 1e-300), 1)
            index = [np.floor(x * chart.cells[k]).astype(int) for k, x in enumerate((share, turns))]
            number = np.ravel_multi_index(tuple(index), chart.cells, ("clip", "wrap"))
            number, within = (self._by_group(x[..., None, :])[:, 0] for x in (number, within))
            covered |= np.take_along_axis(rough, number, 1) & within
        spikes = [spikes_along(k, partial(self._levels, globe), self._rounding) for k in (0, 1)]
        self.resolved = all(x.stray_bends <= _STRAY_BENDS[k] for k, x in enumerate(spikes))

        def snapped(position: Array, steps: Array) -> Array:
            shares, steps = position / lattice.cells, steps / lattice.cells
            moved = [x.snapped(shares[..., k], steps[k]) for k, x in enumerate(spikes)]
            return np.stack(moved, axis=-1) * lattice.cells

        globe = globe._replace(lattice=lattice._replace(snapped=snapped))
        return globe, highest_around(lattice, covered)

    def _levels(self, globe: Sheet, shares: Array, line: int) -> Array:
        """Each line adds up the elements' gains in other phases, to show what they do not share."""
        along, turns, within = globe.on_chart(shares)
        directions, weight = self._directions(along, turns)
        level = to_host(weight)
        if self._elements.pattern is not None:
            gains = to_host(self._elements.gains(directions))
            level = level * abs(gains @ np.exp(1j * line * np.arange(gains.shape[-1]) ** 2))
        with np.errstate(all="ignore"):
            return np.where(within, np.log(level[..., : len(shares)]), np.nan).reshape(
                -1, len(shares)
            )

    def _by_group(self, x: Array) -> Array:
        """From (..., any, points) to (groups, any, points)."""
        x = np.broadcast_to(x, (*self._groups, *x.shape[-2:])) if self._groups else x
        return x.reshape(math.prod(self._groups), -1, x.shape[-1])

    def _listed(self, sheet: Sheet, position: Array) -> tuple[Array, Array, Array]:
        """The chart points of positions, with the batch's own axes for the groups."""
        lanes = self._groups if len(position) > 1 else ()
        return sheet.on_chart(position.reshape(*lanes, *position.shape[1:]) / sheet.lattice.cells)

    def _directions(self, *points: Array) -> tuple[Array, Array]:
        space, count = self._elements.space, points[0].shape[-1]
        spare = usual_count(count) - count if space.compiles and not space.traced else 0
        edges = [(0, 0)] * (np.broadcast(*points).ndim - 1) + [(0, spare)]
        return self._chart(*(np.pad(x, edges, "edge") for x in np.broadcast_arrays(*points)))

    def _quantities(self, sheet: Sheet, position: Array) -> Array:
        elements, directions = (
            self._elements,
            self._directions(*self._listed(sheet, position)[:2])[0],
        )
        found = [] if elements.pattern is None else [elements.gains(directions).mT]
        if elements.envelope is not None:
            found.append(elements.importance(directions)[..., None, :])  # type: ignore[index]
        return self._by_group(to_host(elements.space.concat(found, -2))[..., : position.shape[1]])

    def _gains(self, z: Array, along: Array, turns: Array) -> Array:
        directions, weight = self._directions(along, turns)
        return self._elements.space.xp.abs(self._elements.response(z, directions)) * weight

    def _sizes(self, z: Array, sheet: Sheet, position: Array) -> Array:
        along, turns, within = self._listed(sheet, position)
        gains = to_host(self._gains(z, along, turns))[..., : position.shape[1]]
        return np.where(within, gains, np.nan).reshape(-1, position.shape[1])

    def highest(self, z: Array) -> Array:
        """At the survey's points, for when no value can be read."""
        space = self._elements.space
        gains = [self._gains(z, *self._listed(x, x.lattice.points())[:2]) for x in self._sheets]
        return space.xp.max(space.concat(gains, -1), axis=-1)

    def peaks(self, z: Array, floor: Array, noise: Array) -> tuple[list[Found], float | None]:
        """Those above `floor`; and on a line, any direction in which there is noise."""
        found, noisy_at = [], None
        for sheet, rough in self._rough:
            lattice, sizes = sheet.lattice, partial(self._sizes, z, sheet)
            limits = floor.ravel(), noise.ravel(), _ACCURACY, _FINEST[len(lattice.cells)]
            position, height, noisy = summits_of(lattice, rough, sizes, *limits)
            shares = position.reshape(*floor.shape, *position.shape[1:]) / lattice.cells
            found.append(Found(*sheet.on_chart(shares)[:2], height.reshape(*floor.shape, -1)))
            if noisy is not None and self._elements.line:
                point = sheet.on_chart(noisy[None] / lattice.cells)[:2]
                noisy_at = float(self._region.at(*point)[0].flat[0])
        return found, noisy_at
