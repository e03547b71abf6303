"""The sidelobes of an array whose pattern or envelope may be too rough for the search lattice."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._core.arrays import Array
from ..engine.line import Line
from ..engine.problem import Domain, Peaks, Sizes
from ..engine.rough import Lattice, RoughCells, highest_around, lattice_for
from ..engine.surface import Surface
from ..space import HOST, Space
from ..spec.arrays import Layout, as_directions
from .region import Region
from .spikes import spikes_along

GAIN_EPS = 6e-9
"""Some roundings of this size in a gain cannot move a sidelobe of -80 dB by 0.1%."""

_SURFACE_STEP = 0.4  # degrees between the points of a survey
_FINEST = 1e-7  # of the globe, to which a jump is found
_STRAY_BENDS = (720, 200)  # round a circle of azimuth, or up a line of elevation: 2 a degree
_GLOBE = np.array([180, 90]) * (1 - 1e-8)  # short of the seam and the poles, where tables jump


def functions_of(layout: Layout) -> Callable[[Array], Array] | None:
    """From points to the envelope's weight and the elements' gains, on the host, one a row."""

    def functions(points: Array) -> Array:
        host, directions = layout.on_host(), as_directions(points)
        gains = [] if layout.pattern is None else [host.gains(directions).mT]
        return HOST.concat([host.importance(directions)[..., None, :], *gains], -2)

    return functions if layout.pattern or layout.envelope else None


class RoughSurface:
    """A surface that is also searched on its two rims, and between them in azimuth and elevation,
    along which tables are measured. `resolved` is whether that can see all of their features.
    """

    knots, has_functions = 0, True

    def __init__(
        self,
        smooth: Surface,
        region: Region,
        layout: Layout,
        size: tuple[int, int],
        batch: tuple[int, ...],
    ) -> None:
        space, functions = layout.space, functions_of(layout)
        assert functions is not None
        self._smooth, self._region, self._functions = smooth, region, functions
        self.ripples, self.sample, self.resolved = smooth.ripples, smooth.sample, True
        self.searched = smooth.searched
        self._rounding = 16 * max(GAIN_EPS, space.eps)
        rims = [
            lambda turns: region.at(0 * turns, turns)[0],
            lambda turns: region.at(*region.chart_of(region.horizon(turns))[:2])[0],
        ]
        line = partial(Line, functions=functions, eps=self._rounding / 16, batch=batch)
        self._rims = [line(space, x, 2 * math.pi / region.lobe) for x in rims]

        def chart(shares: Array) -> tuple[Array, Array]:
            along, turns = shares[..., 0], shares[..., 1]
            return region.at(along * region.far_end(turns), turns)[0], np.True_

        self._groups = batch if smooth.sample(False).ndim > 1 else ()
        cell = math.degrees(max(region.widest / (size[0] - 1), 2 * math.pi / size[1]))
        lattice = lattice_for((size[0] - 1, size[1]), cell / _SURFACE_STEP)
        self._cells = RoughCells(lattice, chart, self._groups)
        if not space.traced:
            self._cells.survey(functions, self._rounding)
        if self._cells.rough.any():
            self._cells = self._on_the_globe(self._cells, cell)

    def _from_globe(self, shares: Array) -> tuple[Array, Array, Array]:
        return self._region.chart_of((2 * shares - 1) * _GLOBE)

    def _globe_chart(self, shares: Array) -> tuple[Array, Array]:
        along, turns, within = self._from_globe(shares)
        return self._region.at(along, turns)[0], within

    def _on_the_globe(self, charted: RoughCells, cell: float) -> RoughCells:
        """Cells of azimuth and elevation that cover the rough cells of the chart.

        The survey cannot use them, as the caller's functions need have no value outside the region.
        """
        cells, counts = (math.ceil(360 / cell), math.ceil(180 / cell)), charted.lattice.cells
        spikes = [spikes_along(k, self._levels, self._rounding) for k in (0, 1)]
        self.resolved = all(x.stray_bends <= _STRAY_BENDS[k] for k, x in enumerate(spikes))

        def snapped(position: Array, steps: Array) -> Array:
            shares, steps = position / cells, steps / cells
            moved = [x.snapped(shares[..., k], steps[k]) for k, x in enumerate(spikes)]
            return np.stack(moved, axis=-1) * cells

        lattice = Lattice(cells, charted.lattice.fine, snapped)
        globe = RoughCells(lattice, self._globe_chart, self._groups)
        corners = lattice.corners(np.arange(math.prod(cells)))
        for offset in Lattice((1, 1), lattice.split).points()[0]:
            along, turns, within = self._from_globe((corners + offset) / cells)
            share = np.minimum(along / (self._region.far_end(turns) + 1e-300), 1)
            index = [np.floor(x * counts[k]).astype(int) for k, x in enumerate((share, turns))]
            number = np.ravel_multi_index(tuple(index), counts, ("clip", "wrap"))
            number, within = (globe.by_group(x[..., None, :])[:, 0] for x in (number, within))
            globe.rough |= np.take_along_axis(charted.rough, number, 1) & within
        globe.rough = highest_around(lattice, globe.rough)
        return globe

    def _levels(self, shares: Array, line: int) -> Array:
        """Each line adds up the elements' gains in other phases, to show what they do not share."""
        points, within = self._globe_chart(shares)
        level, gains = np.split(self._functions(points), [1], axis=-2)
        if count := gains.shape[-2]:
            level = level * (np.exp(1j * line * np.arange(count) ** 2) @ gains)[..., None, :]
        return np.where(within, np.log(abs(level[..., 0, :])), np.nan).reshape(-1, len(shares))

    def highest(self, space: Space, sizes: Sizes) -> Array:
        xp, cells = space.xp, self._cells
        found = xp.max(sizes(cells.points_at(cells.lattice.points())[0]), axis=-1)
        domains: list[Domain] = [self._smooth, *self._rims]
        for domain in domains:
            found = xp.maximum(found, domain.highest(space, sizes))
        return found

    def peaks(self, sizes: Sizes, floor: Array, accuracy: float, flanked: bool) -> Peaks:
        smooth = self._smooth.peaks(sizes, floor, accuracy, flanked)
        found = [smooth[:2]]
        found += [x.peaks(sizes, floor, accuracy, flanked)[:2] for x in self._rims if x.is_rough]
        if self._cells.rough.any():
            found.append(self._cells.peaks(sizes, floor, smooth.noise, accuracy, _FINEST)[1:3])
        points, heights = (HOST.concat(list(x), -1) for x in zip(*found, strict=True))
        return Peaks(points, heights, smooth.noise)
