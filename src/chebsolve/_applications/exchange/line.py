"""Sample an interval, and find the peaks of an error on it.

`LineDomain` is the `Domain` of a filter's band, of an arc of a polynomial's domain, and of one side
of a line array. It searches a lattice and refines each local maximum with parabolas. Where the
caller's functions are not smooth, it also uses the subdivision of rough.py.

Three coordinates are used. A *point* is in the front end's own units. A *fraction* runs from 0 to 1
along the interval. A *position* counts the steps of the search lattice, and has the fraction
`chebyshev_spacing(position / steps)`. As a function of position, the error continues past each end
as its mirror image, so a maximum at an end is found like any other.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array, Namespace
from ..backend import HOST, ArrayBackend, chebyshev_spacing, indices_of_highest
from .problem import HeightFunction, Peaks
from .rough import MIN_SURVEY_POINTS, RoughCells, estimate_round_off, round_off_probes

# For each ripple: the steps of the search lattice, the points of a dense sample, and the points of
# a traced design's only sample.
_STEPS_PER_RIPPLE, _DENSE_PER_RIPPLE, _TRACED_PER_RIPPLE = 16, 32, 128
# The fewest steps with a function of the caller's, which may have more ripples than the design.
_MIN_FUNCTION_STEPS = 1024
# The factor by which the spacing shrinks as a peak is refined, and the most refinements.
_ZOOM_FACTOR, _MAX_ZOOMS = 8, 16
# Where several searches are merged, only the highest peak is kept in each run of so many steps.
_STEPS_PER_PEAK = 2
# A function counts as smooth if it is so within this many rounding errors, or this relative error.
_SMOOTH_ROUNDINGS, _MIN_SMOOTH_RTOL = 16, 1e-12
# A jump is located to this fraction of the interval.
_JUMP_RESOLUTION = 2.0**-54


def fit_parabolas(
    xp: Namespace, left: Array, middle: Array, right: Array
) -> tuple[Array, Array, Array]:
    """Fit a parabola through values at -1, 0 and 1, entry by entry.

    Return its maximum, the place of that maximum, and its curvature, taken as minus its second
    derivative. If the parabola is not concave, the middle value and the place 0 are returned.
    """
    curvature = 2 * middle - left - right
    is_concave = curvature > 0
    offset = xp.where(is_concave, (right - left) / (2 * xp.where(is_concave, curvature, 1.0)), 0.0)
    return middle + offset * (right - left) / 4, offset, curvature


def with_neighbours(xp: Namespace, values: Array) -> tuple[Array, Array, Array]:
    """Return the left neighbours, the values and the right neighbours, reflecting at both ends."""
    left = xp.concat([values[..., 1:2], values[..., :-1]], axis=-1)
    return left, values, xp.concat([values[..., 1:], values[..., -2:-1]], axis=-1)


def local_peak_heights(xp: Namespace, left: Array, middle: Array, right: Array) -> Array:
    """Return the height of each local maximum among the `middle` values, and 0 elsewhere.

    The height is that of the parabola through the neighbours, unless its curvature is so large as
    to suggest a jump. Then it is the value itself.
    """
    vertex_height, _, curvature = fit_parabolas(xp, left, middle, right)
    vertex_height = xp.where(curvature < 0.3 * middle, vertex_height, middle)
    return xp.where((middle >= left) & (middle >= right), vertex_height, 0.0)


class LineDomain:
    """An interval, as a `Domain` of the exchange loop.

    Parameters
    ----------
    to_points
        Maps fractions of the interval to points.
    ripple_count
        About how many ripples the design has on the interval; four more are allowed for. It may
        have shape (..., 1) if the problems have intervals of their own.
    knots
        The fractions and the points at which a table of the caller's has a corner.
    required_points
        Points that every sample must include.
    functions, eps
        A map from points to the values of the caller's functions, with shape (..., any, points),
        and the machine epsilon of those values. They are surveyed once for rough places.
    batch
        The batch shape.
    density
        The number of points for each ripple in the first sample.
    width_fraction
        If each interval is at most this fraction of a longer one, as the pieces of a table are,
        it is searched only as finely as the longer one would be.
    """

    def __init__(
        self,
        backend: ArrayBackend,
        to_points: Callable[[Array], Array],
        ripple_count: Array,
        *,
        knots: tuple[Array, Array] | None = None,
        required_points: Array = (),
        functions: Callable[[Array], Array] | None = None,
        eps: float = 0.0,
        batch: tuple[int, ...] = (),
        density: float = 8,
        width_fraction: float = 1,
    ) -> None:
        self._to_points, self._required_points, self._density = to_points, required_points, density
        self._lane_ripple_counts = ripple_count + 4
        self.ripple_count = float(np.max(ripple_count, initial=-3)) + 4
        self.has_functions, self._is_traced = bool(functions), backend.is_traced
        min_steps = _MIN_FUNCTION_STEPS * width_fraction * bool(functions)
        self._steps = math.ceil(max(_STEPS_PER_RIPPLE * self.ripple_count, min_steps))
        self._knot_points: Array
        fractions, self._knot_points = knots or (np.zeros(0), np.zeros(0))
        self.knot_count = fractions.shape[-1]
        self._knot_positions = np.arcsin(np.sqrt(fractions.clip(0, 1))) * (2 / np.pi * self._steps)
        # Each search evaluates the lattice, followed by the probes that measure round-off.
        positions = np.concatenate([np.arange(self._steps + 1), self._steps * round_off_probes()])
        self.search_points = self._points_at(positions)
        self.lattice = self.search_points[..., : self._steps + 1]
        # Find the cells of the lattice that hold a knot, or in which a function is not smooth.
        self._rough_cells, self._width_fraction = None, width_fraction
        if (functions or self.knot_count) and not backend.is_traced and math.prod(batch):
            cells = RoughCells(
                (self._steps,),
                MIN_SURVEY_POINTS * width_fraction / self._steps,
                lambda fractions: (to_points(chebyshev_spacing(fractions[..., 0])), True),
                batch if self.search_points.ndim > 1 else (),
            )
            cells.mark_rough(np.minimum(self._knot_positions.astype(int), self._steps - 1))
            if functions:
                cells.survey(functions, max(_SMOOTH_ROUNDINGS * eps, _MIN_SMOOTH_RTOL))
            self._rough_cells = cells if cells.is_rough.any() else None

    @property
    def is_rough(self) -> bool:
        """Whether any cell of the lattice must be searched by subdivision."""
        return self._rough_cells is not None

    def _points_at(self, position: Array) -> Array:
        """Return the points at those positions on the lattice."""
        return self._to_points(chebyshev_spacing(position / self._steps))

    def sample(self, dense: bool) -> Array:
        if self._is_traced:
            steps = np.ceil(_TRACED_PER_RIPPLE * self.ripple_count)
        else:
            density = _DENSE_PER_RIPPLE if dense else self._density
            steps = np.ceil(density * self._lane_ripple_counts)
        fractions = np.minimum(np.arange(np.max(steps, initial=1) + 1) / steps, 1)
        points = self._to_points(chebyshev_spacing(fractions))
        # A traced design cannot add peaks later, so its sample includes the knots.
        knot_points = self._knot_points if self._is_traced else ()
        extra_points = [x for x in (self._required_points, knot_points) if np.size(x)]
        return HOST.concat([points, *extra_points], -1) if extra_points else points

    def estimate_maximum(self, backend: ArrayBackend, heights_at: HeightFunction) -> Array:
        xp, count = backend.xp, math.ceil(_TRACED_PER_RIPPLE * self.ripple_count)
        count *= math.ceil(MIN_SURVEY_POINTS / count) if self.has_functions else 1
        values = heights_at(self._to_points(chebyshev_spacing(np.linspace(0, 1, count + 1))))
        if not (self.has_functions or self.knot_count):
            values = local_peak_heights(xp, *with_neighbours(xp, values))
        return xp.max(values, axis=-1)

    def local_maxima(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the indices, points and heights of the local maxima of one problem's `values`.

        The values are those at `lattice`. The points and heights are estimated by parabolas, with
        no further evaluation.
        """
        neighbours = with_neighbours(np, values)
        heights, offsets = local_peak_heights(np, *neighbours), fit_parabolas(np, *neighbours)[1]
        index = np.flatnonzero(heights)
        positions = index + offsets[index] * (heights > values)[index]
        return index, self._points_at(positions), heights[index]

    def _refine_peaks(
        self,
        heights_at: HeightFunction,
        centre: Array,
        values: Array,
        is_active: Array,
        tolerance: Array,
    ) -> tuple[Array, Array]:
        """Refine the peaks near some lattice positions, and return their positions and heights.

        `centre` has shape (..., peaks), and `values` has shape (..., 3, peaks), with the heights to
        the left of each centre, at it, and to its right. `is_active` marks the entries that are not
        padding; the others get a height of -inf. `tolerance` is the error allowed in a height.

        Parabolas are fitted through ever closer points. Those lie on finer lattices, so that the
        problems of a batch share most of their evaluations.
        """
        step, best_position, height = np.ones(centre.shape), centre, np.full(centre.shape, -np.inf)
        for zooms in range(_MAX_ZOOMS + 1):
            vertex_height, offset, curvature = fit_parabolas(np, *np.moveaxis(values, -2, 0))
            best_offset, max_value = values.argmax(axis=-2) - 1, values.max(axis=-2)
            best_position = np.where(max_value > height, centre + best_offset * step, best_position)
            height, is_bracketed = np.fmax(max_value, height), (curvature > 0) & (abs(offset) <= 1)
            # Estimate the error of the parabola's maximum. It comes from the cubic term, which
            # every ripple has.
            cubic_error = curvature * (abs(offset) + step) * step / 16
            error_estimate = np.where(is_bracketed, cubic_error, abs(curvature))
            if zooms == _MAX_ZOOMS or not (is_active & (error_estimate > tolerance)).any():
                break
            # Move towards the maximum, and shrink the step if it is bracketed or was overshot.
            centre = centre + step * np.where(curvature > 0, offset.clip(-2, 2), 2 * best_offset)
            step = np.where(is_bracketed | (max_value < height), step / _ZOOM_FACTOR, step)
            centre = np.round(centre / step * 2) * step / 2
            stencil = np.stack([centre - step, centre, centre + step], axis=-2)
            stencil_points = self._points_at(stencil.reshape(*centre.shape[:-1], -1))
            values = heights_at(stencil_points).reshape(stencil.shape)
        # Use the parabola's maximum where it is reliable, and otherwise the highest value seen.
        is_reliable = is_bracketed & (error_estimate <= tolerance) & (vertex_height >= height)
        vertex_position = centre + step * np.round(offset * 256) / 256
        best_position = np.where(is_reliable, vertex_position, best_position)
        height = np.where(is_reliable, vertex_height, height)
        return best_position, np.where(is_active, height, -np.inf)

    def _thin_peaks(self, positions: Array, heights: Array) -> Array:
        """Return the heights, with -inf for all but the highest in each run of a few steps."""
        bin_count = self._steps // _STEPS_PER_PEAK + 1
        lanes = np.arange(math.prod(heights.shape[:-1])).reshape(*heights.shape[:-1], 1)
        bin_in_lane = (positions.clip(0, self._steps) // _STEPS_PER_PEAK).astype(int)
        bin_index = lanes * bin_count + bin_in_lane
        bin_maxima = np.full(lanes.size * bin_count, -np.inf)
        np.fmax.at(bin_maxima, bin_index, heights)
        return np.where(heights == bin_maxima[bin_index], heights, -np.inf)

    def find_peaks(
        self, heights_at: HeightFunction, threshold: Array, accuracy: float, with_flanks: bool
    ) -> Peaks:
        # Find the local maxima on the lattice that may reach the threshold, and refine them.
        values, probe_values = np.split(heights_at(self.search_points), [self._steps + 1], axis=-1)
        round_off_std, noisy_at = estimate_round_off(probe_values), None
        threshold = threshold[..., None]
        left, middle, right = with_neighbours(np, values)
        vertex_height, _, curvature = fit_parabolas(np, left, middle, right)
        max_value = values.max(axis=-1, keepdims=True)
        # A parabola's maximum errs by a small fraction of its curvature, so allow a quarter.
        is_high = vertex_height + curvature / 4 >= np.fmin(threshold, max_value)
        is_peak = (middle >= left) & (middle >= right) & is_high
        if self._rough_cells is not None:
            is_peak &= ~self._rough_cells.is_between_rough_cells(values.shape[:-1])
        index = indices_of_highest(np.where(is_peak, vertex_height, -np.inf), self._steps / 8)
        tolerance = accuracy * np.fmax(abs(threshold), max_value) + 4 * round_off_std[..., None]
        stencil_values = np.stack([HOST.gather(x, index) for x in (left, middle, right)], axis=-2)
        position, height = self._refine_peaks(
            heights_at, index * 1.0, stencil_values, HOST.gather(is_peak, index), tolerance
        )

        # Add the peaks of the rough cells, and the heights at the knots.
        peak_lists = [(position, self._points_at(position), height)]
        if self._rough_cells is not None:
            fractions, rough_peaks = self._rough_cells.find_peaks(
                heights_at,
                threshold[..., 0],
                round_off_std,
                accuracy,
                _JUMP_RESOLUTION,
                self._width_fraction,
            )
            rough_positions = fractions[..., 0] * self._steps
            peak_lists.append((rough_positions, rough_peaks.points, rough_peaks.heights))
            noisy_at = rough_peaks.noisy_at
        if self.knot_count:
            knot_heights = heights_at(self._knot_points)
            peak_lists.append((self._knot_positions, self._knot_points, knot_heights))
        columns = zip(*peak_lists, strict=True)
        positions, points, heights = (HOST.concat(list(x), -1) for x in columns)
        heights = heights if len(peak_lists) == 1 else self._thin_peaks(positions, heights)
        if with_flanks:
            # Where a curve only touches its limit, each peak lies midway between two samples, so
            # adding it halves their distance. Adding its flanks too quarters the distance. A flank
            # is halfway to where the peak's parabola falls to the threshold.
            flank_offset = np.sqrt((height - threshold) / (2 * HOST.gather(curvature, index)))
            flank_offset = np.where(flank_offset < _STEPS_PER_RIPPLE / 4, flank_offset, 0)
            flanks = np.concatenate([position - flank_offset, position + flank_offset], axis=-1)
            flank_height = np.where(flank_offset > 0, height - (height - threshold) / 4, -np.inf)
            points = HOST.concat([points, self._points_at(np.round(flanks * 4096) / 4096)], -1)
            heights = np.concatenate([heights, np.tile(flank_height, 2)], axis=-1)
        return Peaks(points, heights, round_off_std, noisy_at)
