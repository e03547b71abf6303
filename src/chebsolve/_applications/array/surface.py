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
from ..backend import HOST, ArrayBackend, indices_of_highest
from ..exchange.line import LineDomain, local_peak_heights, with_neighbours
from ..exchange.problem import HeightFunction, Peaks
from ..exchange.rough import RoughCells, cartesian_product, estimate_round_off, round_off_probes
from .region import SidelobeRegion, radial_at

PATTERN_EPS = 6e-9
"""The relative rounding error that is assumed in the values of a pattern or an envelope.

A few errors of this size cannot move a sidelobe of -80 dB by 0.1%.
"""

# The number of points across a sidelobe, in the first samples and in the search grid.
INITIAL_POINTS_PER_LOBE, _GRID_POINTS_PER_LOBE = 1.3, 5
# A local maximum of the grid below this fraction of the threshold cannot hide a peak above it.
_MIN_SEED_FRACTION = 0.9
# Estimated heights are too inexact to rank the grid points above this fraction of the highest.
_NEAR_TIE_FRACTION = 0.996
# The number of times that the step is halved in climbing to a peak.
_STEP_HALVINGS = 5
# The 3 x 3 stencil of a climb, with its centre first.
_STENCIL = [(i, j) for i in (0, -1, 1) for j in (0, -1, 1)]

# The spacing, in degrees, of the survey that finds where the caller's functions are rough.
_SURVEY_STEP_DEGREES = 0.4
# A jump is located to this fraction of the globe.
_JUMP_RESOLUTION = 1e-7
# The most changes of curvature that one line may have and the others lack, round a circle of
# azimuth and up a line of elevation. That is about two for each degree.
_MAX_STRAY_INFLECTIONS = (720, 200)
# The largest azimuth and elevation of the globe. They stop short of the seam and of the poles,
# where tables jump.
_GLOBE_MAX_ANGLES = np.array([180, 90]) * (1 - 1e-8)
# The number of steps along each line on which spikes are sought, and how many are taken at once.
_SCAN_STEPS, _SCAN_BLOCK_STEPS = 2**17, 2**13
# The positions of those lines across the other axis of the globe.
_SCAN_LINE_POSITIONS = [0.23, 0.52, 0.68, 0.86]
# Smaller second differences of the logarithm are ignored. No smooth pattern bends this much from
# one point of a line to the next.
_MIN_SECOND_DIFFERENCE = 1e-5


def _newton_step(stencil_values: Array) -> Array:
    """Return Newton's step towards the maximum, from values on the stencil `_STENCIL`.

    The first nine entries of the last axis of `stencil_values` give the gradient g and the Hessian
    H by central differences. The step solves `H step = -g`, in units of the stencil's spacing, and
    has shape (..., 1, 2). It is 0 unless H is negative definite.
    """
    f = np.moveaxis(stencil_values, -1, 0)
    fx, fy = (f[6] - f[3]) / 2, (f[2] - f[1]) / 2
    fxx, fyy = f[6] + f[3] - 2 * f[0], f[2] + f[1] - 2 * f[0]
    fxy = (f[8] + f[4] - f[7] - f[5]) / 4
    step = np.stack([fxy * fy - fyy * fx, fxy * fx - fxx * fy]) / (fxx * fyy - fxy * fxy)
    return np.moveaxis(np.where((fxx < 0) & (fxx * fyy > fxy * fxy), step, 0), 0, -1)[..., None, :]


def _ring_samples(region: SidelobeRegion) -> Array:
    """Return the first samples of the region, which lie on rings round the look direction.

    They are about evenly spread over the sphere, and closer together at the edges of the region. A
    point that counts for no beam is left out.
    """
    fractions, bearings = [], []
    ring_count = math.ceil(INITIAL_POINTS_PER_LOBE * region.lobe_counts[0]) + 1
    for k, fraction in enumerate(np.linspace(0, 1, ring_count)):
        angle = region.main_lobe_edge + radial_at(fraction) * region.max_extent
        circumference = 2 * math.pi * np.max(abs(np.sin(angle)), initial=0)
        even_count = INITIAL_POINTS_PER_LOBE * circumference / region.lobe_width
        count = math.ceil(even_count * (2 if k == 0 else 1)) + 4
        fractions.append(np.full(count, fraction))
        bearings.append((np.arange(count) + (k % 2) / 2) / count)
    radial, bearing = radial_at(np.concatenate(fractions)), np.concatenate(bearings)
    points, is_included = region.from_chart(radial, bearing)
    is_used = is_included.reshape(-1, points.shape[-1]).any(axis=0) | (not is_included.size)
    return points[..., is_used]


class Surface:
    """A sidelobe region over two angles, on which the weighted response is smooth.

    It implements the protocol `Domain`. The search grid has `_grid_shape` points along the two
    coordinates of the chart. `_grid_nodes`, of shape (points, 2), holds their coordinates before
    `radial_at` is applied, and `_is_included` marks those that count.
    """

    knot_count, has_functions = 0, False

    def __init__(self, backend: ArrayBackend, region: SidelobeRegion) -> None:
        self._region = region
        radial_lobes, circular_lobes = region.lobe_counts
        radial_count = math.ceil(_GRID_POINTS_PER_LOBE * radial_lobes) + 1
        bearing_count = math.ceil(_GRID_POINTS_PER_LOBE * circular_lobes)
        self._grid_shape = radial_count, bearing_count
        bearings = np.arange(bearing_count) / bearing_count
        self._grid_nodes = cartesian_product(np.linspace(0, 1, radial_count), bearings)
        self.search_points, self._is_included = self._points_at(self._grid_nodes)
        rings = _ring_samples(region)
        self.ripple_count = float(rings.shape[-1])
        self._initial_samples = self.search_points if backend.is_traced else rings

    def _points_at(self, nodes: Array) -> tuple[Array, Array]:
        """Return the points at grid coordinates (..., points, 2), and which of them count."""
        return self._region.from_chart(radial_at(nodes[..., 0]), nodes[..., 1])

    def sample(self, dense: bool) -> Array:
        """Return the first samples, whether or not `dense` is set.

        A dense grid would be too large, and the interior method's solutions do not need one.
        """
        return self._initial_samples

    def _ridge_heights(self, xp: Namespace, values: Array) -> Array:
        """Return the estimated height of the ridge at each grid point that is on one, and else 0.

        A point is on a ridge if it is a local maximum along either coordinate. `values` has shape
        (..., points), and the result has shape (..., *_grid_shape).
        """
        values = xp.reshape(values, (*values.shape[:-1], *self._grid_shape))
        before, after = xp.roll(values, 1, axis=-1), xp.roll(values, -1, axis=-1)
        bearing_maxima = local_peak_heights(xp, before, values, after)
        radial_maxima = local_peak_heights(xp, *with_neighbours(xp, values.mT)).mT
        return xp.maximum(radial_maxima, bearing_maxima)

    def estimate_maximum(self, backend: ArrayBackend, heights_at: HeightFunction) -> Array:
        values = heights_at(self.search_points) * backend.as_float(self._is_included)
        return backend.xp.max(self._ridge_heights(backend.xp, values), axis=(-2, -1))

    def _refine_peaks(self, heights_at: HeightFunction, heights: Array) -> tuple[Array, Array]:
        """Climb from grid points to the nearby peaks, and return those points and their heights.

        `heights` has shape (..., *_grid_shape), and is -inf where no climb need start. Each step
        moves to the highest point of a 3 x 3 stencil, whose spacing is then halved. Such moves
        stall on a narrow ridge, so the point that the last stencil's Newton step gives is also
        tried.
        """
        batch = heights.shape[:-2]
        flat_heights = heights.reshape(*batch, math.prod(self._grid_shape))
        index = indices_of_highest(flat_heights, 4 * self.ripple_count)
        step = 1 / np.array([self._grid_shape[0] - 1, self._grid_shape[1]])
        point = newton_point = self._grid_nodes[index][..., None, :]
        for halvings in range(1, _STEP_HALVINGS + 1):
            stencil_nodes = point + step / 2**halvings * _STENCIL
            trial_nodes = np.concatenate([stencil_nodes, newton_point], axis=-2)
            trial_nodes[..., 0] = np.clip(trial_nodes[..., 0], 0, 1)
            flat_nodes = trial_nodes.reshape(*batch, math.prod(trial_nodes.shape[-3:-1]), 2)
            points, is_included = self._points_at(flat_nodes)
            values = (heights_at(points) * is_included).reshape(trial_nodes.shape[:-1])
            newton_point = point + step * np.clip(_newton_step(values) / 2**halvings, -1, 1)
            best = values.argmax(axis=-1)[..., None, None]
            point = np.take_along_axis(trial_nodes, best, axis=-2)
        return self._points_at(point[..., 0, :])[0], values.max(axis=-1)

    def find_peaks(
        self, heights_at: HeightFunction, threshold: Array, accuracy: float, with_flanks: bool
    ) -> Peaks:
        # Climb from each ridge point that is the highest of its 3 x 3 neighbourhood, and is not far
        # below the threshold.
        ridges = self._ridge_heights(np, heights_at(self.search_points) * self._is_included)
        max_height = ridges.max(axis=(-2, -1), keepdims=True)
        padded = np.pad(ridges, [(0, 0)] * (ridges.ndim - 2) + [(1, 1), (0, 0)])
        radial_max = np.maximum(np.maximum(padded[..., :-2, :], padded[..., 2:, :]), ridges)
        adjacent_max = np.maximum(np.roll(radial_max, 1, -1), np.roll(radial_max, -1, -1))
        is_highest = ridges >= np.maximum(adjacent_max, radial_max)
        is_seed = is_highest & (ridges > _MIN_SEED_FRACTION * threshold[..., None, None])
        points, heights = self._refine_peaks(heights_at, np.where(is_seed, ridges, -np.inf))
        # A nearly level ridge may be highest far from any of those points. So climb from all other
        # points that are almost the highest, and keep the best peak that they reach.
        is_near_tie = (ridges > _NEAR_TIE_FRACTION * max_height) & ~is_seed
        tie_ridges = np.where(is_near_tie, ridges, -np.inf)
        tie_points, tie_heights = self._refine_peaks(heights_at, tie_ridges)
        best = tie_heights.argmax(axis=-1)[..., None]
        points = np.concatenate([points, HOST.gather(tie_points, best)], axis=-1)
        heights = np.concatenate([heights, HOST.gather(tie_heights, best)], axis=-1)
        # Measure the round-off of the values, from runs of very close points.
        probes = self._points_at(np.outer(round_off_probes(), [1, 7]))[0]
        return Peaks(points, heights, estimate_round_off(heights_at(probes)))


def _count_inflections(second_differences: Array) -> int:
    """Count the changes of sign among the second differences, ignoring the negligible ones."""
    signs = np.sign(second_differences[abs(second_differences) > _MIN_SECOND_DIFFERENCE])
    return int(np.count_nonzero(np.diff(signs)))


def _snap_to_spikes(spikes: Array, fractions: Array, step: float) -> Array:
    """Move each of `fractions`, a multiple of `step`, onto any spike within half a step of it.

    Of several such spikes it takes the first in `spikes`, which lists the highest first.
    """
    if not len(spikes):
        return fractions
    spike_nodes, highest_spike = np.unique(np.rint(spikes / step), return_index=True)
    nearest_nodes = np.rint(fractions / step)
    match = np.searchsorted(spike_nodes, nearest_nodes).clip(max=len(spike_nodes) - 1)
    return np.where(spike_nodes[match] == nearest_nodes, spikes[highest_spike[match]], fractions)


class RoughSurface(Surface):
    """A sidelobe region with a pattern or an envelope, which may be rough.

    Beside the search of `Surface`, it searches the two boundaries of the region: the edge of the
    main lobe, and the horizon. Between them it subdivides the rough cells in azimuth and elevation,
    as tables are measured along those axes. `is_resolved` says whether this can find every feature
    of the caller's functions.

    `functions` maps points to 1 / envelope and the elements' patterns, with shape
    (..., any, points). `batch` is the batch shape.
    """

    has_functions = True

    def __init__(
        self,
        backend: ArrayBackend,
        region: SidelobeRegion,
        functions: Callable[[Array], Array],
        batch: tuple[int, ...],
    ) -> None:
        super().__init__(backend, region)
        self._functions, self.is_resolved = functions, True
        self._round_off = 16 * max(PATTERN_EPS, backend.eps)

        def on_main_lobe_edge(bearing: Array) -> Array:
            return region.from_chart(0 * bearing, bearing)[0]

        def on_horizon(bearing: Array) -> Array:
            radial, chart_bearing, _ = region.to_chart(region.horizon_directions(bearing))
            return region.from_chart(radial, chart_bearing)[0]

        boundaries = [on_main_lobe_edge, on_horizon]
        make_line = partial(LineDomain, functions=functions, eps=self._round_off / 16, batch=batch)
        self._boundaries = [make_line(backend, x, region.lobe_counts[1]) for x in boundaries]

        def chart(fractions: Array) -> tuple[Array, Array]:
            """Map the unit square onto the region, with each bearing ending at the horizon."""
            radial, bearing = fractions[..., 0], fractions[..., 1]
            points, _ = region.from_chart(radial * region.radial_at_horizon(bearing), bearing)
            return points, np.True_

        # Survey the functions on the cells of the chart. If any are rough, change to the globe.
        self._group_shape = batch if self._initial_samples.ndim > 1 else ()
        shape = self._grid_shape[0] - 1, self._grid_shape[1]
        cell_degrees = math.degrees(max(region.max_extent / shape[0], 2 * math.pi / shape[1]))
        steps_per_cell = cell_degrees / _SURVEY_STEP_DEGREES
        self._cells = RoughCells(shape, steps_per_cell, chart, self._group_shape)
        if not backend.is_traced:
            self._cells.survey(functions, self._round_off)
        if self._cells.is_rough.any():
            self._cells = self._globe_cells(self._cells, cell_degrees)

    def _globe_to_chart(self, fractions: Array) -> tuple[Array, Array, Array]:
        """Return `SidelobeRegion.to_chart` for coordinates (..., points, 2) on the globe."""
        return self._region.to_chart((2 * fractions - 1) * _GLOBE_MAX_ANGLES)

    def _globe_to_points(self, fractions: Array) -> tuple[Array, Array]:
        """Return the region's points for coordinates on the globe, and a mask of those inside it.

        Coordinates outside the region give a point on its boundary.
        """
        radial, bearing, is_inside = self._globe_to_chart(fractions)
        return self._region.from_chart(radial, bearing)[0], is_inside

    def _globe_cells(self, chart_cells: RoughCells, cell_degrees: float) -> RoughCells:
        """Return cells in azimuth and elevation, marked rough where those of `chart_cells` are.

        The cells are about `cell_degrees` wide. The survey itself cannot use them, as the caller's
        functions need not be defined outside the region. This also sets `is_resolved`.
        """
        shape = math.ceil(360 / cell_degrees), math.ceil(180 / cell_degrees)
        spikes, stray_inflections = zip(self._find_spikes(0), self._find_spikes(1), strict=True)
        self.is_resolved = bool(np.less_equal(stray_inflections, _MAX_STRAY_INFLECTIONS).all())

        def snap(position: Array, steps: Array) -> Array:
            """Move positions, which are in units of cells, onto the spikes along each axis."""
            fractions, steps = position / shape, steps / shape
            snapped = [_snap_to_spikes(spikes[k], fractions[..., k], steps[k]) for k in (0, 1)]
            return np.stack(snapped, axis=-1) * shape

        globe_cells = RoughCells(
            shape, chart_cells.steps, self._globe_to_points, self._group_shape, snap
        )
        # A cell of the globe is rough if any of its nodes lies in a rough cell of the chart, or if
        # that holds for one of its neighbours.
        corners = globe_cells.corners(np.arange(math.prod(shape)))
        for offset in globe_cells.nodes:
            radial, bearing, is_inside = self._globe_to_chart((corners + offset) / shape)
            horizon_radial = self._region.radial_at_horizon(bearing)
            radial_fraction = np.minimum(radial / (horizon_radial + 1e-300), 1)
            row = np.floor(radial_fraction * chart_cells.shape[0]).astype(int)
            column = np.floor(bearing * chart_cells.shape[1]).astype(int)
            flat_index = np.ravel_multi_index((row, column), chart_cells.shape, ("clip", "wrap"))
            flat_index = globe_cells.by_group(flat_index[..., None, :])[:, 0]
            is_inside = globe_cells.by_group(is_inside[..., None, :])[:, 0]
            is_rough = np.take_along_axis(chart_cells.is_rough, flat_index, 1)
            globe_cells.is_rough |= is_rough & is_inside
        globe_cells.is_rough = globe_cells.neighbourhood_max(globe_cells.is_rough)
        return globe_cells

    def _log_magnitudes(self, fractions: Array, line_index: int) -> Array:
        """Return `log(abs(sum of the elements' patterns) / envelope)` along one line of the globe.

        `fractions` has shape (points, 2). The result has shape (any, points), and is NaN outside
        the region. Each `line_index` sums the patterns with different phases, so that a feature
        which the elements do not share differs between the lines.
        """
        points, is_inside = self._globe_to_points(fractions)
        values, patterns = np.split(self._functions(points), [1], axis=-2)
        if pattern_count := patterns.shape[-2]:
            phasors = np.exp(1j * line_index * np.arange(pattern_count) ** 2)
            values = values * (phasors @ patterns)[..., None, :]
        logarithms = np.where(is_inside, np.log(abs(values[..., 0, :])), np.nan)
        return logarithms.reshape(-1, len(fractions))

    def _find_spikes(self, axis: int) -> tuple[Array, int]:
        """Find the spikes along one axis of the globe, which is 0 for azimuth and 1 for elevation.

        A table along this axis adds the same slope to the logarithm on every line. So the median of
        the lines' slopes is taken to be the table's, and the spikes are its local maxima.

        Return their coordinates, with the highest spike first. Also return the most changes of
        curvature that any one line has once the median is subtracted. A large count shows fine
        features that are not such a table.
        """
        median_slopes, stray_inflections = [], 0
        for start in range(0, _SCAN_STEPS, _SCAN_BLOCK_STEPS):
            positions = np.arange(start, start + _SCAN_BLOCK_STEPS + 1) / _SCAN_STEPS
            lines = [
                np.roll(np.c_[positions, 0 * positions + line_position], axis, 1)
                for line_position in _SCAN_LINE_POSITIONS
            ]
            logarithms = [self._log_magnitudes(x, k) for k, x in enumerate(lines)]
            line_slopes = np.diff(np.concatenate(logarithms))
            line_slopes[~np.isfinite(line_slopes)] = np.nan
            is_missing = np.isnan(line_slopes).all(axis=0)
            median_slopes.append(np.nanmedian(np.where(is_missing, 0, line_slopes), axis=0))
            second_differences = np.diff(line_slopes - median_slopes[-1])
            stray_inflections += np.array([_count_inflections(x) for x in second_differences])
        slope = np.concatenate(median_slopes)
        maxima = np.flatnonzero((slope[:-1] > self._round_off) & (slope[1:] <= self._round_off))
        order = np.argsort(np.cumsum(slope)[maxima])
        return (maxima[order[::-1]] + 1) / _SCAN_STEPS, int(np.max(stray_inflections))

    def estimate_maximum(self, backend: ArrayBackend, heights_at: HeightFunction) -> Array:
        xp, cells = backend.xp, self._cells
        axes = [np.arange(x * cells.steps + 1) / cells.steps for x in cells.shape]
        survey_nodes = cartesian_product(*axes)
        largest = xp.max(heights_at(cells.points_at(survey_nodes[None])[0]), axis=-1)
        largest = xp.maximum(largest, super().estimate_maximum(backend, heights_at))
        for boundary in self._boundaries:
            largest = xp.maximum(largest, boundary.estimate_maximum(backend, heights_at))
        return largest

    def find_peaks(
        self, heights_at: HeightFunction, threshold: Array, accuracy: float, with_flanks: bool
    ) -> Peaks:
        peak_sets = [super().find_peaks(heights_at, threshold, accuracy, with_flanks)]
        peak_sets += [
            x.find_peaks(heights_at, threshold, accuracy, with_flanks)
            for x in self._boundaries
            if x.is_rough
        ]
        round_off_std = peak_sets[0].round_off_std
        if self._cells.is_rough.any():
            _, cell_peaks = self._cells.find_peaks(
                heights_at, threshold, round_off_std, accuracy, _JUMP_RESOLUTION, 1
            )
            peak_sets.append(cell_peaks)
        points = HOST.concat([x.points for x in peak_sets], -1)
        heights = HOST.concat([x.heights for x in peak_sets], -1)
        return Peaks(points, heights, round_off_std)
