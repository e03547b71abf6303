"""The search for sidelobe peaks over two angles, for an array that is not a line.

`Surface` and `RoughSurface` are domains for the exchange loop. They evaluate the weighted response
on a grid in the chart of `region.py`, and climb from the grid's local maxima to the peaks.

A pattern or an envelope may vary too quickly for that grid, and is then called *rough*. A fine
table in azimuth or in elevation can even have spikes that no grid over a sphere resolves. Those are
found once, along a few lines, and the points of the search are then moved onto them. That search
uses the *globe*: azimuth and elevation, each scaled to run from 0 to 1.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._core.arrays import Array, Namespace
from ..engine.line import Line, crests, mirrored
from ..engine.problem import Peaks, Sizes
from ..engine.rough import RoughCells, mesh, noise_in, noise_probes
from ..space import HOST, Space, highest_first
from .region import Region, along_at

GAIN_EPS = 6e-9
"""The relative rounding error that is assumed in the values of a pattern or an envelope.

A few errors of this size cannot move a sidelobe of -80 dB by 0.1%.
"""

# The number of points across a sidelobe, in the first samples and in the search grid.
START_DENSITY, _SEARCH_DENSITY = 1.3, 5
# A local maximum of the grid below this fraction of the floor cannot hide a peak above the floor.
_NEAR_THE_TOP = 0.9
# Estimated heights are too inexact to rank the grid points above this fraction of the highest.
_LEVEL = 0.996
# The number of times that the step is halved in climbing to a peak.
_HALVINGS = 5
# The 3 x 3 stencil of a climb, with its centre first.
_MOVES = [(i, j) for i in (0, -1, 1) for j in (0, -1, 1)]

# The spacing, in degrees, of the survey that finds where the caller's functions are rough.
_SURFACE_STEP = 0.4
# A jump is located to this fraction of the globe.
_FINEST = 1e-7
# The most changes of curvature that one line may have and the others lack, round a circle of
# azimuth and up a line of elevation. That is about two for each degree.
_STRAY_BENDS = (720, 200)
# The largest azimuth and elevation of the globe. They stop short of the seam and of the poles,
# where tables jump.
_GLOBE = np.array([180, 90]) * (1 - 1e-8)
# The number of steps along each line on which spikes are sought, and how many are taken at once.
_POINTS, _AT_A_TIME = 2**17, 2**13
# The positions of those lines across the other axis of the globe.
_LINES = [0.23, 0.52, 0.68, 0.86]
# Smaller second differences of the logarithm are ignored. No smooth pattern bends this much from
# one point of a line to the next.
_LEAST_BEND = 1e-5


def _newton_step(sizes: Array) -> Array:
    """Return Newton's step towards the maximum, from values on the stencil `_MOVES`.

    The first nine entries of the last axis of `sizes` give the gradient g and the Hessian H by
    central differences. The step solves `H step = -g`, in units of the stencil's spacing, and has
    shape (..., 1, 2). It is 0 unless H is negative definite.
    """
    g = np.moveaxis(sizes, -1, 0)
    x, y = (g[6] - g[3]) / 2, (g[2] - g[1]) / 2
    xx, yy = g[6] + g[3] - 2 * g[0], g[2] + g[1] - 2 * g[0]
    xy = (g[8] + g[4] - g[7] - g[5]) / 4
    step = np.stack([xy * y - yy * x, xy * x - xx * y]) / (xx * yy - xy * xy)
    return np.moveaxis(np.where((xx < 0) & (xx * yy > xy * xy), step, 0), 0, -1)[..., None, :]


def _rings(region: Region) -> Array:
    """Return the first samples of the region, which lie on rings round the look direction.

    They are about evenly spread over the sphere, and closer together at the edges of the region. A
    point that counts for no beam is left out.
    """
    shares, turns = [], []
    for k, share in enumerate(np.linspace(0, 1, math.ceil(START_DENSITY * region.lobes[0]) + 1)):
        radius = np.max(abs(np.sin(region.edge + along_at(share) * region.widest)), initial=0)
        girth = 2 * math.pi * radius
        count = math.ceil(START_DENSITY * girth / region.lobe * (2 if k == 0 else 1)) + 4
        shares.append(np.full(count, share))
        turns.append((np.arange(count) + (k % 2) / 2) / count)
    points, counts = region.at(along_at(np.concatenate(shares)), np.concatenate(turns))
    return points[..., counts.reshape(-1, points.shape[-1]).any(axis=0) | (not counts.size)]


class Surface:
    """A sidelobe region over two angles, on which the weighted response is smooth.

    It implements the protocol `Domain`. The search grid has `_size` points along the two
    coordinates of the chart. `_nodes`, of shape (points, 2), holds their coordinates before
    `along_at` is applied, and `_counts` marks those that count.
    """

    knots, has_functions = 0, False

    def __init__(self, space: Space, region: Region) -> None:
        self._region, (outwards, around) = region, region.lobes
        self._size = math.ceil(_SEARCH_DENSITY * outwards) + 1, math.ceil(_SEARCH_DENSITY * around)
        self._nodes = mesh(
            np.linspace(0, 1, self._size[0]), np.arange(self._size[1]) / self._size[1]
        )
        self.searched, self._counts = self._chart(self._nodes)
        rings = _rings(region)
        self.ripples, self._start = float(rings.shape[-1]), self.searched if space.traced else rings

    def _chart(self, nodes: Array) -> tuple[Array, Array]:
        """Return the points at grid coordinates (..., points, 2), and which of them count."""
        return self._region.at(along_at(nodes[..., 0]), nodes[..., 1])

    def sample(self, dense: bool) -> Array:
        """Return the first samples, whether or not `dense` is set.

        A dense grid would be too large, and the interior method's solutions do not need one.
        """
        return self._start

    def _crests(self, xp: Namespace, values: Array) -> Array:
        """Return the estimated height of the ridge at each grid point that is on one, and else 0.

        A point is on a ridge if it is a local maximum along either coordinate. `values` has shape
        (..., points), and the result has shape (..., *_size).
        """
        values = xp.reshape(values, (*values.shape[:-1], *self._size))
        around = crests(xp, xp.roll(values, 1, axis=-1), values, xp.roll(values, -1, axis=-1))
        return xp.maximum(crests(xp, *mirrored(xp, values.mT)).mT, around)

    def highest(self, space: Space, sizes: Sizes) -> Array:
        values = sizes(self.searched) * space.put(self._counts)
        return space.xp.max(self._crests(space.xp, values), axis=(-2, -1))

    def _climb(self, sizes: Sizes, heights: Array) -> tuple[Array, Array]:
        """Climb from grid points to the nearby peaks, and return those points and their heights.

        `heights` has shape (..., *_size), and is -inf where no climb need start. Each step moves to
        the highest point of a 3 x 3 stencil, whose spacing is then halved. Such moves stall on a
        narrow ridge, so the point that the last stencil's Newton step gives is tried too.
        """
        batch = heights.shape[:-2]
        index = highest_first(heights.reshape(*batch, math.prod(self._size)), 4 * self.ripples)
        step = 1 / np.array([self._size[0] - 1, self._size[1]])
        point = leap = self._nodes[index][..., None, :]
        for halvings in range(1, _HALVINGS + 1):
            near = np.concatenate([point + step / 2**halvings * _MOVES, leap], axis=-2)
            near[..., 0] = np.clip(near[..., 0], 0, 1)
            flat = near.reshape(*batch, math.prod(near.shape[-3:-1]), 2)
            points, counts = self._chart(flat)
            values = (sizes(points) * counts).reshape(near.shape[:-1])
            leap = point + step * np.clip(_newton_step(values) / 2**halvings, -1, 1)
            point = np.take_along_axis(near, values.argmax(axis=-1)[..., None, None], axis=-2)
        return self._chart(point[..., 0, :])[0], values.max(axis=-1)

    def peaks(self, sizes: Sizes, floor: Array, accuracy: float, flanked: bool) -> Peaks:
        # Climb from each ridge point that is the highest of its 3 x 3 neighbourhood, and is not far
        # below the floor.
        ridges = self._crests(np, sizes(self.searched) * self._counts)
        highest = ridges.max(axis=(-2, -1), keepdims=True)
        around = np.pad(ridges, [(0, 0)] * (ridges.ndim - 2) + [(1, 1), (0, 0)])
        around = np.maximum(np.maximum(around[..., :-2, :], around[..., 2:, :]), ridges)
        around = np.maximum(np.maximum(np.roll(around, 1, -1), np.roll(around, -1, -1)), around)
        is_seed = (ridges >= around) & (ridges > _NEAR_THE_TOP * floor[..., None, None])
        points, heights = self._climb(sizes, np.where(is_seed, ridges, -np.inf))
        # A nearly level ridge may be highest far from any of those points. So climb from all other
        # points that are almost the highest, and keep the best peak that they reach.
        is_level = (ridges > _LEVEL * highest) & ~is_seed
        more, tops = self._climb(sizes, np.where(is_level, ridges, -np.inf))
        best = tops.argmax(axis=-1)[..., None]
        points = np.concatenate([points, HOST.gather(more, best)], axis=-1)
        heights = np.concatenate([heights, HOST.gather(tops, best)], axis=-1)
        # Measure the round-off of the values, from runs of very close points.
        probes = self._chart(np.outer(noise_probes(), [1, 7]))[0]
        return Peaks(points, heights, noise_in(sizes(probes)))


def _reversals(bends: Array) -> int:
    """Count the changes of sign among the second differences that exceed `_LEAST_BEND` in size."""
    signs = np.sign(bends[abs(bends) > _LEAST_BEND])
    return int(np.count_nonzero(np.diff(signs)))


def _snapped(spikes: Array, shares: Array, step: float) -> Array:
    """Move each of `shares`, a multiple of `step`, onto any spike within half a step of it.

    Of several such spikes it takes the first in `spikes`, which lists the highest first.
    """
    if not len(spikes):
        return shares
    nodes, best = np.unique(np.rint(spikes / step), return_index=True)
    own = np.rint(shares / step)
    found = np.searchsorted(nodes, own).clip(max=len(nodes) - 1)
    return np.where(nodes[found] == own, spikes[best[found]], shares)


class RoughSurface(Surface):
    """A sidelobe region with a pattern or an envelope, which may be rough.

    Beside the search of `Surface`, it searches the two boundaries of the region: the edge of the
    main lobe, and the horizon. Between them it subdivides the rough cells in azimuth and elevation,
    as tables are measured along those axes. `resolved` says whether this can find every feature of
    the caller's functions.

    `functions` maps points to 1 / envelope and the elements' patterns, with shape
    (..., any, points). `batch` is the batch shape.
    """

    has_functions = True

    def __init__(
        self,
        space: Space,
        region: Region,
        functions: Callable[[Array], Array],
        batch: tuple[int, ...],
    ) -> None:
        super().__init__(space, region)
        self._functions, self.resolved = functions, True
        self._rounding = 16 * max(GAIN_EPS, space.eps)
        rims = [
            lambda turns: region.at(0 * turns, turns)[0],
            lambda turns: region.at(*region.chart_of(region.horizon(turns))[:2])[0],
        ]
        line = partial(Line, functions=functions, eps=self._rounding / 16, batch=batch)
        self._rims = [line(space, x, region.lobes[1]) for x in rims]

        def chart(shares: Array) -> tuple[Array, Array]:
            """Map the unit square onto the region, with each bearing ending at the horizon."""
            along, turns = shares[..., 0], shares[..., 1]
            return region.at(along * region.far_end(turns), turns)[0], np.True_

        # Survey the functions on the cells of the chart. If any are rough, change to the globe.
        self._groups = batch if self._start.ndim > 1 else ()
        shape = self._size[0] - 1, self._size[1]
        cell = math.degrees(max(region.widest / shape[0], 2 * math.pi / shape[1]))
        self._cells = RoughCells(shape, cell / _SURFACE_STEP, chart, self._groups)
        if not space.traced:
            self._cells.survey(functions, self._rounding)
        if self._cells.rough.any():
            self._cells = self._on_the_globe(self._cells, cell)

    def _from_globe(self, shares: Array) -> tuple[Array, Array, Array]:
        """Return `Region.chart_of` for coordinates on the globe, of shape (..., points, 2)."""
        return self._region.chart_of((2 * shares - 1) * _GLOBE)

    def _globe_chart(self, shares: Array) -> tuple[Array, Array]:
        """Return the region's points for coordinates on the globe, and a mask of those inside it.

        Coordinates outside the region give a point on its boundary.
        """
        along, turns, within = self._from_globe(shares)
        return self._region.at(along, turns)[0], within

    def _on_the_globe(self, charted: RoughCells, cell: float) -> RoughCells:
        """Return cells in azimuth and elevation, marked rough where those of `charted` are.

        The cells are about `cell` degrees wide. The survey itself cannot use them, as the caller's
        functions need not be defined outside the region. This also sets `resolved`.
        """
        shape = math.ceil(360 / cell), math.ceil(180 / cell)
        spikes, strays = zip(self._spikes_along(0), self._spikes_along(1), strict=True)
        self.resolved = bool(np.less_equal(strays, _STRAY_BENDS).all())

        def snapped(position: Array, steps: Array) -> Array:
            """Move positions, which are in units of cells, onto the spikes along each axis."""
            shares, steps = position / shape, steps / shape
            moved = [_snapped(x, shares[..., k], steps[k]) for k, x in enumerate(spikes)]
            return np.stack(moved, axis=-1) * shape

        globe = RoughCells(shape, charted.steps, self._globe_chart, self._groups, snapped)
        # A cell of the globe is rough if any of its nodes lies in a rough cell of the chart, or if
        # that holds for one of its neighbours.
        corners = globe.corners(np.arange(math.prod(shape)))
        for offset in globe.nodes:
            along, turns, within = self._from_globe((corners + offset) / shape)
            share = np.minimum(along / (self._region.far_end(turns) + 1e-300), 1)
            index = [
                np.floor(x * charted.shape[k]).astype(int) for k, x in enumerate((share, turns))
            ]
            number = np.ravel_multi_index(tuple(index), charted.shape, ("clip", "wrap"))
            number, within = (globe.by_group(x[..., None, :])[:, 0] for x in (number, within))
            globe.rough |= np.take_along_axis(charted.rough, number, 1) & within
        globe.rough = globe.highest_around(globe.rough)
        return globe

    def _levels(self, shares: Array, line: int) -> Array:
        """Return `log(abs(sum of the elements' patterns) / envelope)` along one line of the globe.

        `shares` has shape (points, 2). The result has shape (any, points), and is NaN outside the
        region. Each `line` sums the patterns with different phases, so that a feature which the
        elements do not share differs between the lines.
        """
        points, within = self._globe_chart(shares)
        level, gains = np.split(self._functions(points), [1], axis=-2)
        if count := gains.shape[-2]:
            level = level * (np.exp(1j * line * np.arange(count) ** 2) @ gains)[..., None, :]
        return np.where(within, np.log(abs(level[..., 0, :])), np.nan).reshape(-1, len(shares))

    def _spikes_along(self, axis: int) -> tuple[Array, int]:
        """Find the spikes along one axis of the globe, which is 0 for azimuth and 1 for elevation.

        A table along this axis adds the same slope to the logarithm on every line. So the median of
        the lines' slopes is taken to be the table's, and the spikes are its local maxima.

        Return their coordinates, with the highest spike first. Also return the most changes of
        curvature that any one line has once the median is subtracted. A large count shows fine
        features that are not such a table.
        """
        slopes, strays = [], 0
        for start in range(0, _POINTS, _AT_A_TIME):
            along = np.arange(start, start + _AT_A_TIME + 1) / _POINTS
            lines = [np.roll(np.c_[along, 0 * along + across], axis, 1) for across in _LINES]
            own = np.diff(np.concatenate([self._levels(x, k) for k, x in enumerate(lines)]))
            own[~np.isfinite(own)] = np.nan
            slopes.append(np.nanmedian(np.where(np.isnan(own).all(axis=0), 0, own), axis=0))
            strays += np.array([_reversals(x) for x in np.diff(own - slopes[-1])])
        slope = np.concatenate(slopes)
        tops = np.flatnonzero((slope[:-1] > self._rounding) & (slope[1:] <= self._rounding))
        order = np.argsort(np.cumsum(slope)[tops])
        return (tops[order[::-1]] + 1) / _POINTS, int(np.max(strays))

    def highest(self, space: Space, sizes: Sizes) -> Array:
        xp, cells = space.xp, self._cells
        surveyed = mesh(*(np.arange(x * cells.steps + 1) / cells.steps for x in cells.shape))
        found = xp.max(sizes(cells.points_at(surveyed[None])[0]), axis=-1)
        for other in (
            super().highest(space, sizes),
            *[x.highest(space, sizes) for x in self._rims],
        ):
            found = xp.maximum(found, other)
        return found

    def peaks(self, sizes: Sizes, floor: Array, accuracy: float, flanked: bool) -> Peaks:
        found = [super().peaks(sizes, floor, accuracy, flanked)]
        found += [x.peaks(sizes, floor, accuracy, flanked) for x in self._rims if x.is_rough]
        if self._cells.rough.any():
            found.append(self._cells.peaks(sizes, floor, found[0].noise, accuracy, _FINEST, 1)[1])
        points = HOST.concat([x.points for x in found], -1)
        return Peaks(points, HOST.concat([x.heights for x in found], -1), found[0].noise)
