"""Find the peaks of an error where the caller's function is not smooth.

A search grid is only as fine as the design's own ripples need, so a table, a kink or a narrow bump
can hide between its points. The function is therefore surveyed once on a far finer lattice. The
cells of the grid in which it is not smooth are called *rough*. They are searched by subdivision, as
deeply as their second differences call for. line.py uses this with one axis, and array/surface.py
with two.

The subdivision is a beam search. A *patch* is a box within a cell that may still hold a higher
point, and the *beam* is the number of patches that are kept at each depth.

A *position* is measured in cells, and a list of them has shape (groups, points, axes). There is one
group if all problems share their points, and otherwise one for each problem. All of this runs on
the host, and only chooses points.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._core.arrays import Array
from ..space import highest_first
from .problem import Peaks, Sizes

LINE_POINTS = 2**16
"""The survey has at least this many points along an interval."""

# The dictionaries here are keyed by the number of axes. A patch is split into this many children.
_SPLITS = {1: 8, 2: 4}
# Between two points, a size is assumed to rise by at most this many second differences.
_BENDS = 2
# The width of the beam at the start.
_BEAMS = {1: 2**15, 2: 2**12}
_LEAST_BEAM = 64
# The beam keeps its width for the first number of splits. It then halves with each split, up to the
# second number of times.
_FULL_BEAMS, _HALVINGS = {1: 0, 2: 3}, 5
# A beam that problems share is widened by their number, up to this factor.
_MOST_SHARERS = 16
# This many patches with the largest second differences are split whatever their height, since a
# cusp rises by more than its second differences suggest.
_ROUGHEST = 4
# A peak that is lower than this fraction of the highest can wait for a later round.
_NEAR_THE_TOP = 0.9
# About this many values are evaluated at a time.
_ENTRIES = 2**19
# The number of runs of noise probes, and the spacing within a run as a fraction of the domain. That
# spacing is far below any table's step, and above round-off.
_PROBES, _PROBE_STEP = 15, 3.1e-7
# A function that is smooth to within this many standard deviations of its noise counts as smooth.
_NOISES = 4

Sampler = Callable[[Array], Array]


def noise_probes() -> Array:
    """Return the fractions of an interval at which to measure a function's noise.

    They come in runs of seven, so close that a smooth function's sixth difference is only
    round-off.
    """
    starts = (np.arange(_PROBES) + 0.382) / _PROBES
    return (starts[:, None] + _PROBE_STEP * np.arange(7)).ravel()


def noise_in(values: Array) -> Array:
    """Estimate the standard deviation of the round-off in the values at `noise_probes`.

    The values have shape (..., probes), and the result (...). Taking the median over the runs
    ignores a run that holds a kink.
    """
    sixth = values.reshape(*values.shape[:-1], _PROBES, 7) @ np.array([1, -6, 15, -20, 15, -6, 1])
    # For normal errors, the median of a sixth difference's modulus is 20.5 deviations.
    return np.fmax(np.sort(abs(sixth), axis=-1)[..., _PROBES // 2] / 20.5, 0)


def mesh(*axes: Array) -> Array:
    """Return every combination of those coordinates, with shape (points, axes)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _spans(count: int, entries_each: float) -> Iterator[slice]:
    """Cut `count` items, with that many values each, into slices of about `_ENTRIES` values."""
    size = max(1, int(_ENTRIES / entries_each))
    return (slice(k, k + size) for k in range(0, count, size))


def _best(score: Array, most: int) -> Array:
    """Return for each group the indices of its highest nonzero scores, up to `most` of them.

    A group with fewer such scores than another is padded with other indices.
    """
    return highest_first(np.where(score, score, -np.inf), most)


class RoughCells:
    """A lattice of cells over a domain, with a record of which cells are rough.

    Parameters
    ----------
    shape
        The number of cells along each axis.
    steps
        The survey takes at least this many steps across a cell.
    chart
        Maps fractions of the lattice, (..., points, axes), to points of the domain, and to
        whether each is within it.
    groups
        The batch shape if each problem has its own chart, and otherwise empty.
    snapped
        Given positions and the step along each axis, moves each position by up to half a step to
        where the sizes may be higher.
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
        """The points at which a patch is sampled, as fractions of its width, (points, axes)."""
        self.rough = np.zeros((math.prod(groups), math.prod(shape)), bool)
        """Marks the rough cells, with shape (groups, cells). Cells are numbered in C order."""

    def corners(self, number: Array) -> Array:
        """Return the position of the first corner of each of those cells."""
        return np.stack(np.unravel_index(number, self.shape), axis=-1)

    def points_at(self, position: Array) -> tuple[Array, Array]:
        """Return the points at those positions, and whether each is within the domain."""
        lanes = self._groups if len(position) > 1 else ()
        return self._chart(position.reshape(*lanes, *position.shape[1:]) / self.shape)

    def by_group(self, x: Array) -> Array:
        """Reshape x from (..., any, points) to (groups, any, points).

        If there is one group, the batch axes are merged into the middle axis.
        """
        x = np.broadcast_to(x, (*self._groups, *x.shape[-2:])) if self._groups else x
        return x.reshape(len(self.rough), math.prod(x.shape[len(self._groups) : -1]), x.shape[-1])

    def highest_around(self, x: Array) -> Array:
        """Return the maximum of x, (any, cells), over each cell and its neighbours."""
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

        `functions` maps points to values of shape (..., any, points). A cell is smooth if a
        polynomial of low degree fits each function along each axis, to the relative error
        `rounding` or to the function's own noise.
        """

        def values_at(position: Array) -> Array:
            return self.by_group(functions(self.points_at(position)[0]))

        axes, steps, count = self.axes, self.steps, math.prod(self.shape)
        # Each cell is sampled on a window that overlaps its neighbours, so that a kink on their
        # border shows. The columns of `smooth` are orthonormal polynomials on that window.
        along, terms = np.arange(steps + 3) / steps, 8 if steps >= 16 else min(6, steps + 1)
        smooth = np.linalg.qr(np.vander(along - along.mean(), terms))[0]
        window, found = mesh(*[along] * axes), []
        noise = noise_in(values_at(noise_probes()[None, :, None] * self.shape))
        for span in _spans(count, len(window) * noise.size):
            starts = self.corners(np.arange(count)[span]) - 1 / steps
            starts = np.clip(starts, 0, np.array(self.shape) - along[-1])
            values = values_at((starts[:, None] + window).reshape(1, -1, axes))
            values = values.reshape(*values.shape[:2], len(starts), *[len(along)] * axes)
            # Along each axis, compare the residual of the least-squares fit with what is allowed.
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
        """Mark the lattice points of a line that have only rough cells beside them."""
        rough = np.concatenate([self.rough[:, :1], self.rough, self.rough[:, -1:]], axis=1)
        return (rough[:, :-1] & rough[:, 1:]).reshape(*(batch if self._groups else ()), -1)

    def peaks(
        self, sizes: Sizes, floor: Array, noise: Array, accuracy: float, finest: float, share: float
    ) -> tuple[Array, Peaks]:
        """Find the highest point of each rough cell.

        Return where those points are, as fractions of the lattice with shape (..., cells, axes),
        and the same points as `Peaks`. A height is -inf where a neighbouring cell is higher.

        `floor` and `noise`, the standard deviation of the sizes' round-off, have the batch shape.
        Heights above the floor are found to the relative `accuracy`, and jumps are located to the
        fraction `finest` of the lattice. A domain that is the fraction `share` of a larger one gets
        that fraction of the beam.
        """

        def sizes_at(position: Array) -> Array:
            points, within = self.points_at(position)
            return np.where(within, sizes(points), np.nan).reshape(-1, position.shape[1])

        axes, batch, cells = self.axes, floor.shape, _best(self.rough, self.rough.size)
        floor, margin = np.nan_to_num(floor).reshape(-1, 1), _NOISES * noise.reshape(-1, 1)
        search, noisy_at = _Subdivision(self, cells, len(floor)), None
        sharers = min(len(floor) // len(cells), _MOST_SHARERS)
        for depth in itertools.count():
            # Sample the patches. Stop when none can rise further along an axis that can be split.
            scores, rises = search.look(sizes_at, floor, accuracy, margin)
            rises *= search.width / self.split >= finest * np.array(self.shape)
            if not rises.any():
                break
            # Split along the axis with the most to gain, and keep the best children.
            beam = (_BEAMS[axes] >> min(max(depth - _FULL_BEAMS[axes], 0), _HALVINGS)) * sharers
            beam = max(int(beam * share), _LEAST_BEAM)
            search.descend(rises.argmax(), _best(scores[rises.argmax()], beam))
            # On a line, fewer patches hold a kink as they shrink, so only noise keeps the beam
            # full.
            if axes == 1 and depth >= _HALVINGS and search.corner.shape[1] == beam:
                noisy_at = self.points_at(search.corner[:1, :1])[0].flat[0]
        # Keep only the cells that are at least as high as their neighbours.
        everywhere = np.zeros((len(floor), math.prod(self.shape)))
        np.put_along_axis(everywhere, np.broadcast_to(cells, search.height.shape), search.height, 1)
        around = np.take_along_axis(self.highest_around(everywhere), cells, 1)
        heights = np.where((search.height < around) | (around == 0), -np.inf, search.height)
        shares = search.position.reshape(*batch, -1, axes) / self.shape
        return shares, Peaks(self._chart(shares)[0], heights.reshape(*batch, -1), noise, noisy_at)


class _Subdivision:
    """The state of the beam search: the best point in each rough cell, and the remaining patches.

    `cells` has the numbers of the rough cells, with shape (groups, cells), and `lanes` is the
    number of problems. Patches are split along one axis at a time, as a table may be rough along
    only one.
    """

    def __init__(self, lattice: RoughCells, cells: Array, lanes: int) -> None:
        self._lattice, self._axes, self._split = lattice, lattice.axes, lattice.split
        self.width = np.full(self._axes, self._split / lattice.steps)
        """The width of every patch along each axis, in cells."""
        first = mesh(*[np.arange(lattice.steps // self._split) * x for x in self.width])
        corners = lattice.corners(cells)[:, :, None] + first
        self.corner = corners.reshape(len(cells), -1, self._axes)
        """The position of each patch's first corner, with shape (groups, patches, axes)."""
        self._cell = np.tile(np.repeat(np.arange(cells.shape[1]), len(first)), (len(cells), 1))
        """The index into `cells` of the cell that holds each patch, (groups, patches)."""
        self.height = np.zeros((lanes, cells.shape[1]))
        """The largest size found so far in each rough cell, with shape (lanes, cells)."""
        self.position = np.zeros((*self.height.shape, self._axes))
        """Where that size was found, with shape (lanes, cells, axes)."""

    def _record(self, span: slice, points: Array, sizes: Array) -> None:
        """Update each cell's best point from the `sizes`, (lanes, patches, nodes), of some patches.

        `span` selects the patches, and `points` has the positions of their nodes.
        """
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
        """Score the children that some patches would have, for a split along each axis.

        The scores have shape (axes, groups, patches, children). A score is about the child's height
        over the floor, or 0 if the child cannot matter. Also return, for each axis, the total by
        which the children that matter may rise along it. A rise of at most `negligible`,
        (lanes, 1), does not matter.
        """
        block = sizes.reshape(*sizes.shape[:2], *[self._split + 1] * self._axes)
        own = tuple(range(2, block.ndim))
        # Estimate from the second differences how far each patch may rise between its nodes.
        bends = [np.fmax.reduce(abs(np.diff(block, 2, k)), own, initial=0) for k in own]
        rises = _BENDS * np.stack(bends)[..., None]
        nodes = np.stack([np.fmax.reduce(block, tuple({*own} - {k}), initial=0) for k in own])
        height, rise = np.maximum(nodes[..., :-1], nodes[..., 1:]), rises.sum(axis=0)
        # A child matters if it may beat both its cell's best and the floor. So does the highest
        # child of each of the roughest patches.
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
        """Sample every patch, record the best points, and return the `_scores` of all children.

        The scores have shape (axes, groups, patches * children), and the rises have shape (axes,).
        """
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
        """Split the patches along an axis, and keep the `chosen` children, (groups, beam).

        Children are numbered as in the scores that `look` returns.
        """
        self.width[axis] /= self._split
        groups, (parent, child) = np.arange(len(chosen))[:, None], divmod(chosen, self._split)
        self.corner, self._cell = self.corner[groups, parent], self._cell[groups, parent]
        self.corner[..., axis] += self.width[axis] * child
