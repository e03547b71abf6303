"""Find the peaks of an error where the caller's function is rough.

A search grid is only as fine as the design's own ripples need. A table, a kink or a narrow bump
can hide between its points. So the function is surveyed once on a far finer lattice, and the cells
in which it is not smooth are searched by subdivision, as deep as their bends call for.

Positions are in cells, with shape (groups, points, axes). There is one group if all problems share
their points, and otherwise one for each. All of this is on the host, and only chooses points.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._core.arrays import Array
from ..space import highest_first
from .problem import Peaks, Sizes

LINE_POINTS = 2**16
"""The survey has at least so many points along an interval."""

_SPLITS = {1: 8, 2: 4}  # of a patch, along each of one or two axes
_BENDS = 2  # between two points a size is taken to rise by at most so many second differences
_BEAMS = {1: 2**15, 2: 2**12}  # the patches that are split at a time
_LEAST_BEAM = 64
_FULL_BEAMS, _HALVINGS = {1: 0, 2: 3}, 5  # it halves after so many splits, and so often
_MOST_SHARERS = 16  # problems that widen a shared beam
_ROUGHEST = 4  # patches that are split whatever their height, as a cusp rises more than it bends
_NEAR_THE_TOP = 0.9  # a peak lower than this share of the highest can wait for a later round
_ENTRIES = 2**19  # values at a time
_PROBES, _PROBE_STEP = 15, 3.1e-7  # of the domain: far below any table's step, and above round-off
_NOISES = 4  # standard deviations, within which a function is still smooth

Sampler = Callable[[Array], Array]


def noise_probes() -> Array:
    """Shares of an interval, in runs of seven so close that their sixth difference is round-off."""
    starts = (np.arange(_PROBES) + 0.382) / _PROBES
    return (starts[:, None] + _PROBE_STEP * np.arange(7)).ravel()


def noise_in(values: Array) -> Array:
    """The standard deviation of the round-off in the values at `noise_probes`.

    The median passes over a run that holds a kink.
    """
    sixth = values.reshape(*values.shape[:-1], _PROBES, 7) @ np.array([1, -6, 15, -20, 15, -6, 1])
    # For normal errors, the median of a sixth difference's modulus is 20.5 deviations.
    return np.fmax(np.sort(abs(sixth), axis=-1)[..., _PROBES // 2] / 20.5, 0)


def mesh(*axes: Array) -> Array:
    """Return every combination of those coordinates, with shape (points, axes)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _spans(count: int, entries_each: float) -> Iterator[slice]:
    size = max(1, int(_ENTRIES / entries_each))
    return (slice(k, k + size) for k in range(0, count, size))


def _best(score: Array, most: int) -> Array:
    """For each group, the places of its highest scores above 0; a group with fewer gets others."""
    return highest_first(np.where(score, score, -np.inf), most)


class RoughCells:
    """A lattice of that `shape` over a domain, and which of its cells are rough.

    The survey takes at least `steps` steps across a cell. `chart` maps shares of the lattice to
    points, and to whether each is within the domain. `groups` is the batch shape if each problem
    has its own chart, and otherwise empty. `snapped` moves positions, by up to half of their steps
    along each axis, to where sizes may be higher.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        steps: float,
        chart: Callable[[Array], tuple[Array, Array]],
        groups: tuple[int, ...],
        snapped: Callable[[Array, Array], Array] = lambda position, steps: position,
    ) -> None:
        self.shape, self.snapped, self._chart, self._groups = shape, snapped, chart, groups
        self.axes, self.split = len(shape), _SPLITS[len(shape)]
        self.steps = self.split * math.ceil(steps / self.split)
        self.nodes = mesh(*[np.arange(self.split + 1) / self.split] * self.axes)
        """The points at which a patch is sampled, as shares of its width."""
        self.rough = np.zeros((math.prod(groups), math.prod(shape)), bool)

    def corners(self, number: Array) -> Array:
        """Return the position of the first corner of each of those cells."""
        return np.stack(np.unravel_index(number, self.shape), axis=-1)

    def points_at(self, position: Array) -> tuple[Array, Array]:
        """Return the points at those positions, and whether each is within the domain."""
        lanes = self._groups if len(position) > 1 else ()
        return self._chart(position.reshape(*lanes, *position.shape[1:]) / self.shape)

    def by_group(self, x: Array) -> Array:
        """From (..., any, points) to (groups, any, points)."""
        x = np.broadcast_to(x, (*self._groups, *x.shape[-2:])) if self._groups else x
        return x.reshape(len(self.rough), math.prod(x.shape[len(self._groups) : -1]), x.shape[-1])

    def highest_around(self, x: Array) -> Array:
        """Return for each cell the highest value of x among that cell and its neighbours."""
        around = x.reshape(len(x), *self.shape)
        for axis in range(1, around.ndim):
            own = np.moveaxis(around, axis, 0)
            edged = np.concatenate([own[:1], own, own[-1:]])
            around = np.moveaxis(np.maximum(np.maximum(edged[:-2], edged[2:]), own), 0, axis)
        return around.reshape(x.shape)

    def mark(self, cells: Array) -> None:
        """Mark those cells and their neighbours as rough."""
        np.put_along_axis(self.rough, self.by_group(cells[..., None, :])[:, 0], True, 1)
        self.rough = self.highest_around(self.rough)

    def survey(self, functions: Sampler, rounding: float) -> None:
        """Mark the cells in which any of `functions` is rough, and their neighbours.

        A cell is smooth if a polynomial of low degree fits each function along each axis, to the
        share `rounding` or to the function's own round-off.
        """

        def values_at(position: Array) -> Array:
            return self.by_group(functions(self.points_at(position)[0]))

        axes, steps, count = self.axes, self.steps, math.prod(self.shape)
        # A window overlaps its neighbours, so that a kink on their border shows.
        along, terms = np.arange(steps + 3) / steps, 8 if steps >= 16 else min(6, steps + 1)
        smooth = np.linalg.qr(np.vander(along - along.mean(), terms))[0]
        window, found = mesh(*[along] * axes), []
        noise = noise_in(values_at(noise_probes()[None, :, None] * self.shape))
        for span in _spans(count, len(window) * noise.size):
            starts = self.corners(np.arange(count)[span]) - 1 / steps
            starts = np.clip(starts, 0, np.array(self.shape) - along[-1])
            values = values_at((starts[:, None] + window).reshape(1, -1, axes))
            values = values.reshape(*values.shape[:2], len(starts), *[len(along)] * axes)
            rough = False
            for axis in range(-axes, 0):
                lines = np.moveaxis(values, axis, -1).reshape(-1, len(along))
                residual = lines - lines @ smooth @ smooth.T
                allowed = rounding**2 / len(along) * np.vecdot(lines, lines).real
                excess = np.vecdot(residual, residual).real - allowed
                excess = excess.reshape(*values.shape[:3], -1).max(axis=3) / len(along)
                rough = rough | (excess > (_NOISES * noise[..., None]) ** 2).any(axis=1)
            found.append(rough)
        self.rough |= self.highest_around(np.concatenate(found, axis=1))

    def between_rough_cells(self, batch: tuple[int, ...]) -> Array:
        """For each corner of a line's cells."""
        rough = np.concatenate([self.rough[:, :1], self.rough, self.rough[:, -1:]], axis=1)
        return (rough[:, :-1] & rough[:, 1:]).reshape(*(batch if self._groups else ()), -1)

    def peaks(
        self, sizes: Sizes, floor: Array, noise: Array, accuracy: float, finest: float, share: float
    ) -> tuple[Array, Peaks]:
        """Find the highest point of each rough cell: its shares of the lattice, and the peak.

        Heights above each problem's `floor` are found to the share `accuracy`, in sizes that have
        that much `noise`, and jumps to the share `finest` of the lattice. A height is -inf where a
        neighbouring cell is higher. A domain that is a `share` of a whole gets that of the beam.
        """

        def sizes_at(position: Array) -> Array:
            points, within = self.points_at(position)
            return np.where(within, sizes(points), np.nan).reshape(-1, position.shape[1])

        axes, batch, cells = self.axes, floor.shape, _best(self.rough, self.rough.size)
        floor, margin = np.nan_to_num(floor).reshape(-1, 1), _NOISES * noise.reshape(-1, 1)
        search, noisy_at = _Subdivision(self, cells, len(floor)), None
        sharers = min(len(floor) // len(cells), _MOST_SHARERS)
        for depth in itertools.count():
            scores, rises = search.look(sizes_at, floor, accuracy, margin)
            rises *= search.width / self.split >= finest * np.array(self.shape)
            if not rises.any():
                break
            beam = (_BEAMS[axes] >> min(max(depth - _FULL_BEAMS[axes], 0), _HALVINGS)) * sharers
            beam = max(int(beam * share), _LEAST_BEAM)
            search.descend(rises.argmax(), _best(scores[rises.argmax()], beam))
            # On a line, corners thin out as the patches shrink, and only noise keeps the beam full.
            if axes == 1 and depth >= _HALVINGS and search.corner.shape[1] == beam:
                noisy_at = self.points_at(search.corner[:1, :1])[0].flat[0]
        everywhere = np.zeros((len(floor), math.prod(self.shape)))
        np.put_along_axis(everywhere, np.broadcast_to(cells, search.height.shape), search.height, 1)
        around = np.take_along_axis(self.highest_around(everywhere), cells, 1)
        heights = np.where((search.height < around) | (around == 0), -np.inf, search.height)
        shares = search.position.reshape(*batch, -1, axes) / self.shape
        return shares, Peaks(self._chart(shares)[0], heights.reshape(*batch, -1), noise, noisy_at)


class _Subdivision:
    """The best so far in each rough cell, and the patches that could still beat it.

    Patches are split along one axis at a time, as a table may be rough along only one.
    """

    def __init__(self, lattice: RoughCells, cells: Array, lanes: int) -> None:
        self._lattice, self._axes, self._split = lattice, lattice.axes, lattice.split
        self.width = np.full(self._axes, self._split / lattice.steps)
        first = mesh(*[np.arange(lattice.steps // self._split) * x for x in self.width])
        corners = lattice.corners(cells)[:, :, None] + first
        self.corner = corners.reshape(len(cells), -1, self._axes)
        self._cell = np.tile(np.repeat(np.arange(cells.shape[1]), len(first)), (len(cells), 1))
        self.height = np.zeros((lanes, cells.shape[1]))
        self.position = np.zeros((*self.height.shape, self._axes))

    def _record(self, span: slice, points: Array, sizes: Array) -> None:
        lanes, patches = np.indices(sizes.shape[:2], sparse=True)
        node = sizes.argmax(axis=2)
        height, cell = sizes[lanes, patches, node], np.broadcast_to(self._cell[:, span], node.shape)
        np.maximum.at(self.height, (lanes, cell), height)
        lane, patch = np.nonzero(height == self.height[lanes, cell])
        highest = points[lane % len(points), patch, node[lane, patch]]
        self.position[lane, cell[lane, patch]] = highest

    def _scores(
        self, span: slice, sizes: Array, floor: Array, negligible: Array
    ) -> tuple[Array, Array]:
        """For each axis, and child along it: 0 if it cannot matter, else about its height.

        Also how much the patches that matter may rise along each axis.
        """
        block = sizes.reshape(*sizes.shape[:2], *[self._split + 1] * self._axes)
        own = tuple(range(2, block.ndim))
        bends = [np.fmax.reduce(abs(np.diff(block, 2, k)), own, initial=0) for k in own]
        rises = _BENDS * np.stack(bends)[..., None]
        nodes = np.stack([np.fmax.reduce(block, tuple({*own} - {k}), initial=0) for k in own])
        height, rise = np.maximum(nodes[..., :-1], nodes[..., 1:]), rises.sum(axis=0)
        to_beat = np.maximum(np.take_along_axis(self.height, self._cell[:, span], 1), floor)
        live = height + rise > to_beat[..., None]
        roughest = np.sort(rise, axis=1)[:, -min(_ROUGHEST, rise.shape[1]), None]
        live |= (rise >= roughest) & (height == height.max(axis=-1, keepdims=True))
        live &= rise > negligible[..., None]
        unit = floor[..., None] + 1e-300
        score = np.where(live, (height + rise / 4) / unit, 0)
        score = score.max(axis=1, keepdims=True) if len(self.corner) == 1 else score
        return score, np.where(live, rises / unit, 0).sum(axis=(1, 2, 3))

    def look(
        self, sizes: Sampler, floor: Array, accuracy: float, noise: Array
    ) -> tuple[Array, Array]:
        """Sample the patches, and give the `_scores` of them all."""
        scores, rises, lanes = [], np.zeros(self._axes), len(self.height)
        for span in _spans(self.corner.shape[1], lanes * len(self._lattice.nodes)):
            points = self.corner[:, span, None] + self.width * self._lattice.nodes
            points = self._lattice.snapped(points, self.width / self._split)
            found = sizes(points.reshape(len(points), -1, self._axes))
            found = np.where(np.isfinite(found), found, np.nan).reshape(lanes, *points.shape[1:3])
            self._record(span, points, np.fmax(found, 0))
            floor = np.fmax(floor, _NEAR_THE_TOP * self.height.max(axis=1, keepdims=True))
            score, rise = self._scores(span, found, floor, accuracy * floor + 4 * _BENDS * noise)
            scores.append(score)
            rises += rise
        return np.concatenate(scores, axis=2).reshape(self._axes, len(self.corner), -1), rises

    def descend(self, axis: int, chosen: Array) -> None:
        self.width[axis] /= self._split
        groups, (parent, child) = np.arange(len(chosen))[:, None], divmod(chosen, self._split)
        self.corner, self._cell = self.corner[groups, parent], self._cell[groups, parent]
        self.corner[..., axis] += self.width[axis] * child
