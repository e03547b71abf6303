"""Sample an interval, and find the peaks of an error on it.

`Line` is the `Domain` of a filter's band, of an arc of a polynomial's domain, and of one side of a
line array. It searches a lattice and refines each local maximum with parabolas. Where the caller's
functions are not smooth, it also uses the subdivision of rough.py.

Three coordinates are used. A *point* is in the front end's own units. A *share* is a fraction of
the interval, from 0 to 1. A *position* counts the steps of the search lattice, and has the share
`crowded(position / steps)`. As a function of position, the error continues past each end as its
mirror image, so a maximum at an end is found like any other.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array, Namespace
from ..space import HOST, Space, crowded, highest_first
from .problem import Peaks, Sizes
from .rough import LINE_POINTS, RoughCells, noise_in, noise_probes

# For each ripple: the steps of the search lattice, the points of a dense sample, and the points of
# a traced design's only sample.
_STEPS_A_RIPPLE, _DENSE_POINTS, _TRACED_POINTS = 16, 32, 128
# The fewest steps with a function of the caller's, which may have more ripples than the design.
_LEAST_STEPS = 1024
# The factor by which the spacing shrinks as a peak is refined, and the most refinements.
_ZOOM, _MOST_ZOOMS = 8, 16
# Where several searches are merged, only the highest peak is kept in each run of so many steps.
_STEPS_A_PEAK = 2
# A function counts as smooth if it is so within this many rounding errors, or this relative error.
_SMOOTH_ROUNDINGS, _SMOOTH_FLOOR = 16, 1e-12
# A jump is located to this fraction of the interval.
_FINEST = 2.0**-54


def parabolas(
    xp: Namespace, left: Array, middle: Array, right: Array
) -> tuple[Array, Array, Array]:
    """Fit a parabola through values at -1, 0 and 1, entry by entry.

    Return its maximum, the place of that maximum, and its *bend*, which is minus its second
    derivative. If the parabola is not concave, the middle value and the place 0 are returned.
    """
    bend = 2 * middle - left - right
    place = xp.where(bend > 0, (right - left) / (2 * xp.where(bend > 0, bend, 1.0)), 0.0)
    return middle + place * (right - left) / 4, place, bend


def mirrored(xp: Namespace, values: Array) -> tuple[Array, Array, Array]:
    """Return the left neighbours, the values and the right neighbours, reflecting at both ends."""
    left = xp.concat([values[..., 1:2], values[..., :-1]], axis=-1)
    return left, values, xp.concat([values[..., 1:], values[..., -2:-1]], axis=-1)


def crests(xp: Namespace, left: Array, middle: Array, right: Array) -> Array:
    """Return the height of each local maximum among the `middle` values, and 0 elsewhere.

    The height is that of the parabola through the neighbours, unless the bend is so large as to
    suggest a jump. Then it is the value itself.
    """
    top, _, bend = parabolas(xp, left, middle, right)
    top = xp.where(bend < 0.3 * middle, top, middle)
    return xp.where((middle >= left) & (middle >= right), top, 0.0)


class Line:
    """An interval, as a `Domain` of the exchange loop.

    Parameters
    ----------
    place
        Maps shares of the interval to points.
    ripples
        About how many ripples the design has on the interval; four more are allowed for. It may
        have shape (..., 1) if the problems have intervals of their own.
    knots
        The shares and the points at which a table of the caller's has a corner.
    pinned
        Points that every sample must include.
    functions, eps
        A map from points to the values of the caller's functions, with shape (..., any, points),
        and the machine epsilon of those values. They are surveyed once for rough places.
    batch
        The batch shape.
    density
        The number of points for each ripple in the first sample.
    share_of_whole
        If each interval is at most this fraction of a longer one, as the pieces of a table are,
        it is searched only as finely as the longer one would be.
    """

    def __init__(
        self,
        space: Space,
        place: Callable[[Array], Array],
        ripples: Array,
        *,
        knots: tuple[Array, Array] | None = None,
        pinned: Array = (),
        functions: Callable[[Array], Array] | None = None,
        eps: float = 0.0,
        batch: tuple[int, ...] = (),
        density: float = 8,
        share_of_whole: float = 1,
    ) -> None:
        self._place, self._pinned, self._density = place, pinned, density
        self._own_ripples, self.ripples = ripples + 4, float(np.max(ripples, initial=-3)) + 4
        self.has_functions, self._traced = bool(functions), space.traced
        least_steps = _LEAST_STEPS * share_of_whole * bool(functions)
        self._steps = math.ceil(max(_STEPS_A_RIPPLE * self.ripples, least_steps))
        self._knots: Array
        shares, self._knots = knots or (np.zeros(0), np.zeros(0))
        self.knots = shares.shape[-1]
        self._knot_positions = np.arcsin(np.sqrt(shares.clip(0, 1))) * (2 / np.pi * self._steps)
        # Each search evaluates the lattice, followed by the probes that measure the noise.
        positions = np.concatenate([np.arange(self._steps + 1), self._steps * noise_probes()])
        self.searched = self._at(positions)
        self.lattice = self.searched[..., : self._steps + 1]
        # Find the cells of the lattice that hold a knot, or in which a function is not smooth.
        self._rough, self._share_of_whole = None, share_of_whole
        if (functions or self.knots) and not space.traced and math.prod(batch):
            cells = RoughCells(
                (self._steps,),
                LINE_POINTS * share_of_whole / self._steps,
                lambda shares: (place(crowded(shares[..., 0])), True),
                batch if self.searched.ndim > 1 else (),
            )
            cells.mark(np.minimum(self._knot_positions.astype(int), self._steps - 1))
            if functions:
                cells.survey(functions, max(_SMOOTH_ROUNDINGS * eps, _SMOOTH_FLOOR))
            self._rough = cells if cells.rough.any() else None

    @property
    def is_rough(self) -> bool:
        """Whether any cell of the lattice must be searched by subdivision."""
        return self._rough is not None

    def _at(self, position: Array) -> Array:
        """Return the points at those positions on the lattice."""
        return self._place(crowded(position / self._steps))

    def sample(self, dense: bool) -> Array:
        density = _TRACED_POINTS if self._traced else _DENSE_POINTS if dense else self._density
        steps = np.ceil(density * (self.ripples if self._traced else self._own_ripples))
        shares = np.minimum(np.arange(np.max(steps, initial=1) + 1) / steps, 1)
        points = self._place(crowded(shares))
        listed = [x for x in (self._pinned, *[self._knots] * self._traced) if np.size(x)]
        return HOST.concat([points, *listed], -1) if listed else points

    def highest(self, space: Space, sizes: Sizes) -> Array:
        xp, count = space.xp, math.ceil(_TRACED_POINTS * self.ripples)
        count *= math.ceil(LINE_POINTS / count) if self.has_functions else 1
        values = sizes(self._place(crowded(np.linspace(0, 1, count + 1))))
        if not (self.has_functions or self.knots):
            values = crests(xp, *mirrored(xp, values))
        return xp.max(values, axis=-1)

    def local_maxima(self, values: Array) -> tuple[Array, Array, Array]:
        """Return the indices, points and heights of the local maxima of one problem's `values`.

        The values are those at `lattice`. The points and heights are estimated by parabolas, with
        no further evaluation.
        """
        neighbours = mirrored(np, values)
        heights, offsets = crests(np, *neighbours), parabolas(np, *neighbours)[1]
        index = np.flatnonzero(heights)
        return index, self._at(index + offsets[index] * (heights > values)[index]), heights[index]

    def _climb(
        self, sizes: Sizes, centre: Array, values: Array, live: Array, tolerance: Array
    ) -> tuple[Array, Array]:
        """Refine the peaks near some lattice positions, and return their positions and heights.

        `centre` has shape (..., peaks), and `values` has shape (..., 3, peaks), with the sizes to
        the left of each centre, at it, and to its right. `live` marks the entries that are not
        padding; the others get a height of -inf. `tolerance` is the error allowed in a height.

        Parabolas are fitted through ever closer points. Those lie on finer lattices, so that the
        problems of a batch share most of their evaluations.
        """
        step, best, height = np.ones(centre.shape), centre, np.full(centre.shape, -np.inf)
        for zooms in range(_MOST_ZOOMS + 1):
            top, offset, bend = parabolas(np, *np.moveaxis(values, -2, 0))
            own, highest = values.argmax(axis=-2) - 1, values.max(axis=-2)
            best = np.where(highest > height, centre + own * step, best)
            height, bracketed = np.fmax(highest, height), (bend > 0) & (abs(offset) <= 1)
            # Estimate the error of the parabola's maximum. It comes from the cubic term, which
            # every ripple has.
            doubt = np.where(bracketed, bend * (abs(offset) + step) * step / 16, abs(bend))
            if zooms == _MOST_ZOOMS or not (live & (doubt > tolerance)).any():
                break
            # Move towards the maximum, and shrink the step if it is bracketed or was overshot.
            centre = centre + step * np.where(bend > 0, offset.clip(-2, 2), 2 * own)
            step = np.where(bracketed | (highest < height), step / _ZOOM, step)
            centre = np.round(centre / step * 2) * step / 2
            near = np.stack([centre - step, centre, centre + step], axis=-2)
            values = sizes(self._at(near.reshape(*centre.shape[:-1], -1))).reshape(near.shape)
        # Use the parabola's maximum where it is reliable, and otherwise the highest value seen.
        smooth = bracketed & (doubt <= tolerance) & (top >= height)
        best = np.where(smooth, centre + step * np.round(offset * 256) / 256, best)
        return best, np.where(live, np.where(smooth, top, height), -np.inf)

    def _thinned(self, positions: Array, heights: Array) -> Array:
        """Return the heights, with -inf for all but the highest in each run of a few steps."""
        stretches = self._steps // _STEPS_A_PEAK + 1
        lanes = np.arange(math.prod(heights.shape[:-1])).reshape(*heights.shape[:-1], 1)
        stretch = lanes * stretches + (positions.clip(0, self._steps) // _STEPS_A_PEAK).astype(int)
        tops = np.full(lanes.size * stretches, -np.inf)
        np.fmax.at(tops, stretch, heights)
        return np.where(heights == tops[stretch], heights, -np.inf)

    def peaks(self, sizes: Sizes, floor: Array, accuracy: float, flanked: bool) -> Peaks:
        # Find the local maxima on the lattice that may reach the floor, and refine them.
        values, probes = np.split(sizes(self.searched), [self._steps + 1], axis=-1)
        noise, noisy_at, floor = noise_in(probes), None, floor[..., None]
        left, middle, right = mirrored(np, values)
        top, _, bend = parabolas(np, left, middle, right)
        highest = values.max(axis=-1, keepdims=True)
        # The error of a parabola's maximum is a small fraction of its bend, so allow a quarter.
        is_peak = (middle >= left) & (middle >= right) & (top + bend / 4 >= np.fmin(floor, highest))
        if self._rough is not None:
            is_peak &= ~self._rough.between_rough_cells(values.shape[:-1])
        index = highest_first(np.where(is_peak, top, -np.inf), self._steps / 8)
        tolerance = accuracy * np.fmax(abs(floor), highest) + 4 * noise[..., None]
        near = np.stack([HOST.gather(x, index) for x in (left, middle, right)], axis=-2)
        position, height = self._climb(
            sizes, index * 1.0, near, HOST.gather(is_peak, index), tolerance
        )

        # Add the peaks of the rough cells, and the sizes at the knots.
        found = [(position, self._at(position), height)]
        if self._rough is not None:
            shares, rough = self._rough.peaks(
                sizes, floor[..., 0], noise, accuracy, _FINEST, self._share_of_whole
            )
            found.append((shares[..., 0] * self._steps, rough.points, rough.heights))
            noisy_at = rough.noisy_at
        if self.knots:
            found.append((self._knot_positions, self._knots, sizes(self._knots)))
        positions, points, heights = (HOST.concat(list(x), -1) for x in zip(*found, strict=True))
        heights = heights if len(found) == 1 else self._thinned(positions, heights)
        if flanked:
            # Where a curve only touches its limit, each peak lies midway between two samples, so
            # adding it halves their distance. Adding its flanks too quarters the distance. A flank
            # is halfway to where the peak's parabola falls to the floor.
            reach = np.sqrt((height - floor) / (2 * HOST.gather(bend, index)))
            reach = np.where(reach < _STEPS_A_RIPPLE / 4, reach, 0)
            flanks = np.concatenate([position - reach, position + reach], axis=-1)
            below = np.tile(np.where(reach > 0, height - (height - floor) / 4, -np.inf), 2)
            points = HOST.concat([points, self._at(np.round(flanks * 4096) / 4096)], -1)
            heights = np.concatenate([heights, below], axis=-1)
        return Peaks(points, heights, noise, noisy_at)
