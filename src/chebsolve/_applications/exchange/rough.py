"""Find the peaks of an error where the caller's function is not smooth.

A search grid is only as fine as the design's own ripples need, so a table, a kink or a narrow bump
can hide between its points. The function is therefore surveyed once on a far finer lattice. The
cells of the grid in which it is not smooth are called *rough*. They are searched by subdivision, as
deeply as their second differences call for. line.py uses this with one axis, and array/surface.py
with two.

The subdivision is a beam search. A *patch* is a box within a cell that may still hold a higher
point, and the *beam width* is the number of patches that are kept at each depth.

A *position* is measured in cells, and a list of them has shape (groups, points, axes). There is one
group if all problems share their points, and otherwise one for each problem. All of this runs on
the host, and only chooses points.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from ..._core.arrays import Array
from ..backend import indices_of_highest
from .problem import HeightFunction, Peaks

MIN_SURVEY_POINTS = 2**16
"""The survey has at least this many points along an interval."""

# The dictionaries here are keyed by the number of axes. A patch is split into this many children.
_CHILDREN_PER_SPLIT = {1: 8, 2: 4}
# Between two points, a height is assumed to rise by at most this many second differences.
_MAX_RISE_FACTOR = 2
# The width of the beam at the start.
_INITIAL_BEAM_WIDTH = {1: 2**15, 2: 2**12}
_MIN_BEAM_WIDTH = 64
# The beam keeps its width for the first number of splits. It then halves with each split, up to the
# second number of times.
_FULL_WIDTH_DEPTH, _MAX_BEAM_HALVINGS = {1: 0, 2: 3}, 5
# A beam that problems share is widened by their number, up to this factor.
_MAX_SHARED_WIDENING = 16
# This many patches with the largest second differences are split whatever their height, since a
# cusp rises by more than its second differences suggest.
_ROUGHEST_PATCH_COUNT = 4
# A peak that is lower than this fraction of the highest can wait for a later round.
_MIN_HEIGHT_FRACTION = 0.9
# About this many values are evaluated at a time.
_ENTRIES_PER_SLICE = 2**19
# The number of runs of round-off probes, and the spacing within a run as a fraction of the domain.
# That spacing is far below any table's step, and above round-off.
_PROBE_RUNS, _PROBE_STEP = 15, 3.1e-7
# A function that is smooth to within this many standard deviations of its noise counts as smooth.
_SMOOTH_SIGMAS = 4

PointFunction = Callable[[Array], Array]


def round_off_probes() -> Array:
    """Return the fractions of an interval at which to measure a function's round-off.

    They come in runs of seven, so close that a smooth function's sixth difference is only
    round-off.
    """
    starts = (np.arange(_PROBE_RUNS) + 0.382) / _PROBE_RUNS
    return (starts[:, None] + _PROBE_STEP * np.arange(7)).ravel()


def estimate_round_off(values: Array) -> Array:
    """Estimate the standard deviation of the round-off in the values at `round_off_probes`.

    The values have shape (..., probes), and the result (...). Taking the median over the runs
    ignores a run that holds a kink.
    """
    runs = values.reshape(*values.shape[:-1], _PROBE_RUNS, 7)
    sixth_differences = runs @ np.array([1, -6, 15, -20, 15, -6, 1])
    # For normal errors, the median of a sixth difference's modulus is 20.5 deviations.
    return np.fmax(np.sort(abs(sixth_differences), axis=-1)[..., _PROBE_RUNS // 2] / 20.5, 0)


def cartesian_product(*axes: Array) -> Array:
    """Return every combination of those coordinates, with shape (points, axes)."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def _slices(count: int, entries_per_item: float) -> Iterator[slice]:
    """Cut `count` items into slices that each hold about `_ENTRIES_PER_SLICE` values."""
    size = max(1, int(_ENTRIES_PER_SLICE / entries_per_item))
    return (slice(k, k + size) for k in range(0, count, size))


def _best_indices(score: Array, max_count: int) -> Array:
    """Return for each group the indices of its highest nonzero scores, up to `max_count` of them.

    A group with fewer such scores than another is padded with other indices.
    """
    return indices_of_highest(np.where(score, score, -np.inf), max_count)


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
    group_shape
        The batch shape if each problem has its own chart, and otherwise empty.
    snap
        Given positions and the step along each axis, moves each position by up to half a step to
        where the height may be greater.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        steps: float,
        chart: Callable[[Array], tuple[Array, Array]],
        group_shape: tuple[int, ...],
        snap: Callable[[Array, Array], Array] = lambda position, steps: position,
    ) -> None:
        self.shape, self.snap, self._chart, self._group_shape = shape, snap, chart, group_shape
        self.ndim, self.split_count = len(shape), _CHILDREN_PER_SPLIT[len(shape)]
        self.steps = self.split_count * math.ceil(steps / self.split_count)
        node_axis = np.arange(self.split_count + 1) / self.split_count
        self.nodes = cartesian_product(*[node_axis] * self.ndim)
        """The points at which a patch is sampled, as fractions of its width, (points, axes)."""
        self.is_rough = np.zeros((math.prod(group_shape), math.prod(shape)), bool)
        """Marks the rough cells, with shape (groups, cells). Cells are numbered in C order."""

    def corners(self, cell_index: Array) -> Array:
        """Return the position of the first corner of each of those cells."""
        return np.stack(np.unravel_index(cell_index, self.shape), axis=-1)

    def points_at(self, position: Array) -> tuple[Array, Array]:
        """Return the points at those positions, and whether each is within the domain."""
        lanes = self._group_shape if len(position) > 1 else ()
        return self._chart(position.reshape(*lanes, *position.shape[1:]) / self.shape)

    def by_group(self, x: Array) -> Array:
        """Reshape x from (..., any, points) to (groups, any, points).

        If there is one group, the batch axes are merged into the middle axis.
        """
        x = np.broadcast_to(x, (*self._group_shape, *x.shape[-2:])) if self._group_shape else x
        merged_length = math.prod(x.shape[len(self._group_shape) : -1])
        return x.reshape(len(self.is_rough), merged_length, x.shape[-1])

    def neighbourhood_max(self, x: Array) -> Array:
        """Return the maximum of x, (any, cells), over each cell and its neighbours."""
        maxima = x.reshape(len(x), *self.shape)
        for axis in range(1, maxima.ndim):
            along_axis = np.moveaxis(maxima, axis, 0)
            edge_padded = np.concatenate([along_axis[:1], along_axis, along_axis[-1:]])
            neighbour_max = np.maximum(edge_padded[:-2], edge_padded[2:])
            maxima = np.moveaxis(np.maximum(neighbour_max, along_axis), 0, axis)
        return maxima.reshape(x.shape)

    def mark_rough(self, cells: Array) -> None:
        """Mark those cells and their neighbours as rough."""
        np.put_along_axis(self.is_rough, self.by_group(cells[..., None, :])[:, 0], True, 1)
        self.is_rough = self.neighbourhood_max(self.is_rough)

    def survey(self, functions: PointFunction, rtol: float) -> None:
        """Mark the cells in which any of `functions` is rough, and their neighbours.

        `functions` maps points to values of shape (..., any, points). A cell is smooth if a
        polynomial of low degree fits each function along each axis, to the relative error
        `rtol` or to the function's own noise.
        """

        def values_at(position: Array) -> Array:
            return self.by_group(functions(self.points_at(position)[0]))

        ndim, steps, cell_count = self.ndim, self.steps, math.prod(self.shape)
        # Each cell is sampled on a window that overlaps its neighbours, so that a kink on their
        # border shows. The columns of `Q` are orthonormal polynomials on that window.
        window_axis = np.arange(steps + 3) / steps
        basis_size = 8 if steps >= 16 else min(6, steps + 1)
        Q = np.linalg.qr(np.vander(window_axis - window_axis.mean(), basis_size))[0]
        window, rough_masks = cartesian_product(*[window_axis] * ndim), []
        probe_values = values_at(round_off_probes()[None, :, None] * self.shape)
        round_off_std = estimate_round_off(probe_values)
        for items in _slices(cell_count, len(window) * round_off_std.size):
            starts = self.corners(np.arange(cell_count)[items]) - 1 / steps
            starts = np.clip(starts, 0, np.array(self.shape) - window_axis[-1])
            values = values_at((starts[:, None] + window).reshape(1, -1, ndim))
            values = values.reshape(*values.shape[:2], len(starts), *[len(window_axis)] * ndim)
            # Along each axis, compare the residual of the least-squares fit with what is allowed.
            is_rough = False
            for axis in range(-ndim, 0):
                lines = np.moveaxis(values, axis, -1).reshape(-1, len(window_axis))
                residual = lines - lines @ Q @ Q.T
                allowed_square = rtol**2 / len(window_axis) * np.vecdot(lines, lines).real
                excess = np.vecdot(residual, residual).real - allowed_square
                excess = excess.reshape(*values.shape[:3], -1).max(axis=3) / len(window_axis)
                exceeds_noise = excess > (_SMOOTH_SIGMAS * round_off_std[..., None]) ** 2
                is_rough = is_rough | exceeds_noise.any(axis=1)
            rough_masks.append(is_rough)
        self.is_rough |= self.neighbourhood_max(np.concatenate(rough_masks, axis=1))

    def is_between_rough_cells(self, batch: tuple[int, ...]) -> Array:
        """Mark the lattice points of a line that have only rough cells beside them."""
        padded = np.concatenate([self.is_rough[:, :1], self.is_rough, self.is_rough[:, -1:]], 1)
        lanes = batch if self._group_shape else ()
        return (padded[:, :-1] & padded[:, 1:]).reshape(*lanes, -1)

    def find_peaks(
        self,
        heights_at: HeightFunction,
        threshold: Array,
        round_off_std: Array,
        accuracy: float,
        resolution: float,
        width_fraction: float,
    ) -> tuple[Array, Peaks]:
        """Find the highest point of each rough cell.

        Return where those points are, as fractions of the lattice with shape (..., cells, axes),
        and the same points as `Peaks`. A height is -inf where a neighbouring cell is higher.

        `threshold` and `round_off_std`, the standard deviation of the heights' round-off, have the
        batch shape. Heights above the threshold are found to the relative `accuracy`, and jumps are
        located to the fraction `resolution` of the lattice. A domain that is `width_fraction` of a
        larger one gets that fraction of the beam.
        """

        def heights_at_positions(position: Array) -> Array:
            points, is_inside = self.points_at(position)
            return np.where(is_inside, heights_at(points), np.nan).reshape(-1, position.shape[1])

        ndim, batch = self.ndim, threshold.shape
        cells = _best_indices(self.is_rough, self.is_rough.size)
        threshold = np.nan_to_num(threshold).reshape(-1, 1)
        margin = _SMOOTH_SIGMAS * round_off_std.reshape(-1, 1)
        beam, noisy_at = _BeamSearch(self, cells, len(threshold)), None
        widening = min(len(threshold) // len(cells), _MAX_SHARED_WIDENING)
        for depth in itertools.count():
            # Sample the patches. Stop when none can rise further along an axis that can be split.
            scores, rises = beam.sample_patches(heights_at_positions, threshold, accuracy, margin)
            rises *= beam.patch_width / self.split_count >= resolution * np.array(self.shape)
            if not rises.any():
                break
            # Split along the axis with the most to gain, and keep the best children.
            halvings = min(max(depth - _FULL_WIDTH_DEPTH[ndim], 0), _MAX_BEAM_HALVINGS)
            beam_width = (_INITIAL_BEAM_WIDTH[ndim] >> halvings) * widening
            beam_width = max(int(beam_width * width_fraction), _MIN_BEAM_WIDTH)
            beam.split_patches(rises.argmax(), _best_indices(scores[rises.argmax()], beam_width))
            # On a line, fewer patches hold a kink as they shrink, so only noise fills the beam.
            if ndim == 1 and depth >= _MAX_BEAM_HALVINGS and beam.corner.shape[1] == beam_width:
                noisy_at = self.points_at(beam.corner[:1, :1])[0].flat[0]
        # Keep only the cells that are at least as high as their neighbours.
        heights = beam.best_height
        all_cell_heights = np.zeros((len(threshold), math.prod(self.shape)))
        np.put_along_axis(all_cell_heights, np.broadcast_to(cells, heights.shape), heights, 1)
        neighbour_max = np.take_along_axis(self.neighbourhood_max(all_cell_heights), cells, 1)
        heights = np.where((heights < neighbour_max) | (neighbour_max == 0), -np.inf, heights)
        fractions = beam.best_position.reshape(*batch, -1, ndim) / self.shape
        points = self._chart(fractions)[0]
        return fractions, Peaks(points, heights.reshape(*batch, -1), round_off_std, noisy_at)


class _BeamSearch:
    """The state of the beam search: the best point in each rough cell, and the remaining patches.

    `cells` has the numbers of the rough cells, with shape (groups, cells), and `lanes` is the
    number of problems. Patches are split along one axis at a time, as a table may be rough along
    only one.
    """

    def __init__(self, lattice: RoughCells, cells: Array, lanes: int) -> None:
        self._lattice, self._ndim, self._split_count = lattice, lattice.ndim, lattice.split_count
        self.patch_width = np.full(self._ndim, self._split_count / lattice.steps)
        """The width of every patch along each axis, in cells."""
        patch_indices = np.arange(lattice.steps // self._split_count)
        patch_offsets = cartesian_product(*[patch_indices * x for x in self.patch_width])
        corners = lattice.corners(cells)[:, :, None] + patch_offsets
        self.corner = corners.reshape(len(cells), -1, self._ndim)
        """The position of each patch's first corner, with shape (groups, patches, axes)."""
        patch_cell = np.repeat(np.arange(cells.shape[1]), len(patch_offsets))
        self._patch_cell = np.tile(patch_cell, (len(cells), 1))
        """The index into `cells` of the cell that holds each patch, (groups, patches)."""
        self.best_height = np.zeros((lanes, cells.shape[1]))
        """The largest height found so far in each rough cell, with shape (lanes, cells)."""
        self.best_position = np.zeros((*self.best_height.shape, self._ndim))
        """Where that height was found, with shape (lanes, cells, axes)."""

    def _update_best(self, items: slice, points: Array, node_heights: Array) -> None:
        """Update each cell's best point from the heights at the nodes of some patches.

        `items` selects the patches, and `points` has the positions of their nodes. `node_heights`
        has shape (lanes, patches, nodes).
        """
        lanes, patches = np.indices(node_heights.shape[:2], sparse=True)
        node = node_heights.argmax(axis=2)
        height = node_heights[lanes, patches, node]
        cell = np.broadcast_to(self._patch_cell[:, items], node.shape)
        np.maximum.at(self.best_height, (lanes, cell), height)
        lane, patch = np.nonzero(height == self.best_height[lanes, cell])
        best_points = points[lane % len(points), patch, node[lane, patch]]
        self.best_position[lane, cell[lane, patch]] = best_points

    def _score_children(
        self, items: slice, node_heights: Array, threshold: Array, min_rise: Array
    ) -> tuple[Array, Array]:
        """Score the children that some patches would have, for a split along each axis.

        The scores have shape (axes, groups, patches, children). A score is about the child's height
        divided by the threshold, or 0 if the child cannot matter. Also return, for each axis, the
        total by which the children that matter may rise along it. A rise of at most `min_rise`,
        (lanes, 1), does not matter.
        """
        node_shape = (self._split_count + 1,) * self._ndim
        height_grid = node_heights.reshape(*node_heights.shape[:2], *node_shape)
        node_axes = tuple(range(2, height_grid.ndim))
        # Estimate from the second differences how far each patch may rise between its nodes.
        second_differences = [
            np.fmax.reduce(abs(np.diff(height_grid, 2, k)), node_axes, initial=0) for k in node_axes
        ]
        rises = _MAX_RISE_FACTOR * np.stack(second_differences)[..., None]
        slice_maxima = np.stack(
            [np.fmax.reduce(height_grid, tuple({*node_axes} - {k}), initial=0) for k in node_axes]
        )
        height, rise = np.maximum(slice_maxima[..., :-1], slice_maxima[..., 1:]), rises.sum(axis=0)
        # A child matters if it may beat both its cell's best and the threshold. So does the highest
        # child of each of the roughest patches.
        cell_best = np.take_along_axis(self.best_height, self._patch_cell[:, items], 1)
        height_to_beat = np.maximum(cell_best, threshold)
        is_promising = height + rise > height_to_beat[..., None]
        roughest_rise = np.sort(rise, axis=1)[:, -min(_ROUGHEST_PATCH_COUNT, rise.shape[1]), None]
        is_promising |= (rise >= roughest_rise) & (height == height.max(axis=-1, keepdims=True))
        is_promising &= rise > min_rise[..., None]
        unit = threshold[..., None] + 1e-300
        score = np.where(is_promising, (height + rise / 4) / unit, 0)
        score = score.max(axis=1, keepdims=True) if len(self.corner) == 1 else score
        return score, np.where(is_promising, rises / unit, 0).sum(axis=(1, 2, 3))

    def sample_patches(
        self, heights_at: PointFunction, threshold: Array, accuracy: float, round_off_margin: Array
    ) -> tuple[Array, Array]:
        """Sample every patch, record the best points, and score all children.

        Return the scores and the rises of `_score_children`, with the shapes
        (axes, groups, patches * children) and (axes,).
        """
        scores, rises, lanes = [], np.zeros(self._ndim), len(self.best_height)
        for items in _slices(self.corner.shape[1], lanes * len(self._lattice.nodes)):
            points = self.corner[:, items, None] + self.patch_width * self._lattice.nodes
            points = self._lattice.snap(points, self.patch_width / self._split_count)
            node_heights = heights_at(points.reshape(len(points), -1, self._ndim))
            node_heights = np.where(np.isfinite(node_heights), node_heights, np.nan)
            node_heights = node_heights.reshape(lanes, *points.shape[1:3])
            self._update_best(items, points, np.fmax(node_heights, 0))
            highest = self.best_height.max(axis=1, keepdims=True)
            threshold = np.fmax(threshold, _MIN_HEIGHT_FRACTION * highest)
            min_rise = accuracy * threshold + 4 * _MAX_RISE_FACTOR * round_off_margin
            score, rise = self._score_children(items, node_heights, threshold, min_rise)
            scores.append(score)
            rises += rise
        return np.concatenate(scores, axis=2).reshape(self._ndim, len(self.corner), -1), rises

    def split_patches(self, axis: int, kept_children: Array) -> None:
        """Split the patches along an axis, and keep only `kept_children`, (groups, beam width).

        Children are numbered as in the scores that `sample_patches` returns.
        """
        self.patch_width[axis] /= self._split_count
        groups = np.arange(len(kept_children))[:, None]
        parent, child = divmod(kept_children, self._split_count)
        self.corner = self.corner[groups, parent]
        self._patch_cell = self._patch_cell[groups, parent]
        self.corner[..., axis] += self.patch_width[axis] * child
