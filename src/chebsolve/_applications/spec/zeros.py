"""Locate the zeros of a function, and estimate their orders, for a fit with a relative error.

At a zero the relative error is 0 / 0, and is defined only as a limiting value. A polynomial can
share a zero of integer order. At a branch point its relative error tends to 1 or to infinity, and
if the function vanishes on an interval, the polynomial must be 0 everywhere.

A zero is found as a deep local minimum of the modulus on a grid. The function is then sampled at
geometrically shrinking distances from it. These samples show the zero's order, and how near to it
the values are still accurate. `TargetFunction` in `fits.py` keeps the results. All of this runs on
the host.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from .domain import Arc, points_on_segment

CLEARANCE = 1e-7
"""Within this fraction of an arc from a zero, only the function's accurate values are used."""

# A local minimum is a zero if it is at most this fraction of the modulus `CLEARANCE` away.
_MAX_ZERO_RATIO = 1e-3
# The points of each grid that refines a minimum, and the number of grids. Each is 8 times finer.
_REFINE_POINTS, _REFINEMENTS = 17, 20
# The uncertainty of a position that has been found as a fraction of an arc.
_FRACTION_ERROR = 1e-14
# The distances from a zero at which the function is sampled, in lengths of the arc.
_DISTANCES = 2.0 ** -np.arange(12, 136, 4)
# A function that is 0 at all points at the distance with this index vanishes on an interval.
_INTERVAL_TEST_INDEX = 1
# A zero's position is rounded, so a sample tells its order only this many ulps or more away.
_MIN_DISTANCE_ULPS = 2**16
# Values below this fraction of the largest are not used, to keep the relative weights in range.
_MIN_RELATIVE_VALUE = 1e-120
# The largest relative noise with which a sample joins the fit, and with which it tells the order.
_MAX_FIT_NOISE, _MAX_ORDER_NOISE = 1e-11, 1e-4
# The relative sixth difference of values that are accurate to full precision.
_FULL_PRECISION_NOISE = 1e-13
# An order this near to an integer counts as that integer. The tighter tolerance applies to values
# of full precision beside a zero at the origin.
_ORDER_TOLERANCE, _TIGHT_ORDER_TOLERANCE = 5e-3, 1e-6

Function = Callable[[Array], Array]
"""A map from points, (m,), to values, on the host.

The values are (problems, m) for `find_zeros`, and one problem's (m,) for its helpers.
"""


class Zero(NamedTuple):
    """One problem's zero, as it is seen from one side.

    - `lane`: the problem's index in the flattened batch.
    - `point`: the position of the zero.
    - `order`: the power of the distance with which the function vanishes. It is inf beside an
      interval of zeros, and NaN if the function is too noisy to tell.
    - `has_integer_order`: True unless the samples show that the order is not an integer.
    - `noise_scale`: the function's relative noise at a distance d is about `noise_scale / d`.
    - `clearance`: `CLEARANCE`, as a distance in the plane of the points.
    """

    lane: int
    point: complex
    order: float
    has_integer_order: bool
    noise_scale: float
    clearance: float

    def __str__(self) -> str:
        if math.isinf(self.order):
            return f"the function is 0 on a stretch beside {self.point:.4g}"
        return f"the function has a branch point at {self.point:.4g}, of order {self.order:.4g}"


class ArcZeros(NamedTuple):
    """The zeros of all problems of a batch on one arc.

    - `fractions`: the distinct positions of the isolated zeros, as fractions of the arc.
    - `points`: those zeros, and the samples within their clearance that are accurate enough to fit.
    - `records`: a record for each problem, zero and side.
    """

    fractions: Array
    points: Array
    records: list[Zero]


def _zero_on_interval(lane: int, point: complex) -> Zero:
    """Return the record for a point of an interval on which the function is 0."""
    return Zero(lane, point, math.inf, False, 0, 0)


def _minimise_in_brackets(modulus: Function, arc: Arc, low: Array, high: Array) -> Array:
    """Return the fraction of the arc that minimises `modulus` in each bracket `low` to `high`."""
    rows = np.arange(len(low))
    for _ in range(_REFINEMENTS):
        grid = np.linspace(low, high, _REFINE_POINTS, axis=1)
        best = modulus(arc(grid.ravel())).reshape(grid.shape).argmin(axis=1)
        low, high = (grid[rows, np.clip(best + k, 0, _REFINE_POINTS - 1)] for k in (-1, 1))
    return grid[rows, best]


def _estimate_order(values: Array, is_reliable: Array, tolerance: Array) -> tuple[float, bool]:
    """Return the order of a zero, and whether it is an integer, from the moduli near it.

    The arguments have an entry for each distance, from the farthest. The last three consecutive
    ones that are marked `is_reliable` give two estimates, each the slope of log(value) against
    log(distance). The order is fractional only if the nearer estimate is more than `tolerance` from
    an integer, and the other is about as far from it, within a factor of 2.
    """
    run_starts = np.flatnonzero(is_reliable[:-2] & is_reliable[1:-1] & is_reliable[2:])
    if not len(run_starts):
        return math.nan, True
    last_run = slice(run_starts[-1], run_starts[-1] + 3)
    orders = -np.diff(np.log(values[last_run])) / np.log(_DISTANCES[0] / _DISTANCES[1])
    far_deviation, deviation = abs(orders - orders[1].round())
    is_consistent = deviation / 2 < far_deviation < 2 * deviation
    is_fractional = deviation > tolerance[last_run].max() and is_consistent
    return float(orders[1]), not is_fractional


def _sample_near_zero(
    function: Function, lane: int, point: complex, tangent: complex, scale: float
) -> tuple[Array, Zero]:
    """Sample a function at shrinking distances on one side of its zero at `point`.

    Return the points within the clearance that are accurate enough to fit, and the record of the
    zero. `tangent` is the direction along the arc times the arc's length, and `scale` is the
    function's largest modulus.
    """
    length = 2.0 ** np.ceil(np.log2(abs(tangent)))
    spacing = np.spacing(abs(point))
    distances = _DISTANCES[_DISTANCES * length > spacing / 16]
    # Each distance has seven points, so close together that their sixth difference is only noise.
    starts = np.maximum(length * distances[:, None], spacing)
    offsets = starts + np.maximum(starts / 256, spacing) * np.arange(7)
    points = point + tangent / abs(tangent) * offsets
    if len(distances) <= _INTERVAL_TEST_INDEX:
        return points[:0, 0], Zero(lane, point, math.nan, True, 0, 0)
    values = function(points.ravel()).reshape(points.shape)
    if not values[_INTERVAL_TEST_INDEX].any():
        return points[:0, 0], _zero_on_interval(lane, point)
    # The relative noise at a distance is infinite if the values there are too small, or repeat.
    modulus = abs(values[:, 0])
    is_usable = (modulus > _MIN_RELATIVE_VALUE * scale) & (np.diff(values) != 0).all(axis=1)
    noise = np.where(is_usable, abs(np.diff(values, 6)[:, 0]) / modulus, np.inf)
    # Within the clearance, keep the samples before the first inaccurate one.
    in_clearance = distances < CLEARANCE
    is_accurate = np.logical_and.accumulate(noise[in_clearance] <= _MAX_FIT_NOISE)
    fit_points = points[in_clearance, 0][is_accurate]
    is_reliable = (noise <= _MAX_ORDER_NOISE) & (starts[:, 0] >= _MIN_DISTANCE_ULPS * spacing)
    is_precise = (noise <= _FULL_PRECISION_NOISE) & (point == 0)
    tolerance = np.where(is_precise, _TIGHT_ORDER_TOLERANCE, _ORDER_TOLERANCE)
    # A sixth difference is about ten times the largest error of its values.
    is_noisy = (noise > _FULL_PRECISION_NOISE) & (distances > CLEARANCE / 2)
    relative_errors = np.where(is_noisy, np.fmin(noise / 10, 1), 0)
    noise_scale, clearance = float((relative_errors * starts[:, 0]).max()), CLEARANCE * abs(tangent)
    order, has_integer_order = _estimate_order(modulus, is_reliable, tolerance)
    return fit_points, Zero(lane, point, order, has_integer_order, noise_scale, clearance)


def _refine_zero(function: Function, arc: Arc, fraction: float) -> complex:
    """Return the point of the zero that was found at this fraction of an arc.

    Fractions can be coarser than the floating-point numbers about the zero, so the modulus is
    minimised again between the points just before and after it. The result is exactly 0 if the arc
    passes through the origin within the clearance, and the modulus is no larger there.
    """
    before, after = arc(np.clip(fraction + np.array([-_FRACTION_ERROR, _FRACTION_ERROR]), 0, 1))

    def chord(fraction: Array) -> Array:
        return points_on_segment(before, after, fraction)

    minimiser = _minimise_in_brackets(lambda x: abs(function(x)), chord, np.zeros(1), np.ones(1))
    point = chord(minimiser)[0]
    before, after = arc(np.clip(fraction + np.array([-CLEARANCE, CLEARANCE]), 0, 1))
    is_off_origin = abs(before) + abs(after) > abs(after - before) * (1 + 1e-12)
    if is_off_origin or (before * np.conj(after)).real > 0:  # 0 is not in the domain
        return point
    at_zero, at_point = abs(function(np.array([0 * point, point])))
    return 0 * point if at_zero <= at_point else point


def find_zeros(function: Function, arc: Arc, fractions: Array) -> ArcZeros:
    """Find every problem's zeros on an arc, starting from a grid at these fractions of it."""
    grid = arc(fractions)
    zero_fractions, points, records = [], [grid[:0]], []
    for lane, modulus in enumerate(abs(function(grid))):

        def lane_function(x: Array, lane: int = lane) -> Array:
            return function(x)[lane]

        # Two neighbouring zeros of the grid mean an interval of zeros. Record up to 16 points.
        is_zero = modulus == 0
        zero_run = np.flatnonzero(is_zero[:-1] & is_zero[1:] & (grid[:-1] != grid[1:]))
        if modulus.any() and len(zero_run):
            selected = zero_run[:: len(zero_run) // 16 + 1]
            records += [_zero_on_interval(lane, x) for x in grid[selected]]
            continue
        # Refine each local minimum of the modulus, and keep those that are deep enough.
        left, right = np.r_[modulus[1], modulus[:-1]], np.r_[modulus[1:], modulus[-2]]
        is_minimum = (modulus <= np.minimum(left, right)) & (modulus < np.maximum(left, right))
        minima = np.flatnonzero(is_minimum)
        if not len(minima):
            continue
        bracket = (fractions[np.clip(minima + k, 0, len(fractions) - 1)] for k in (-1, 1))
        minimisers = _minimise_in_brackets(lambda x: abs(lane_function(x)), arc, *bracket)
        minimisers = np.unique(minimisers)
        neighbours = minimisers + np.where(minimisers < 0.5, CLEARANCE, -CLEARANCE)
        ratio = abs(lane_function(arc(minimisers))) / abs(lane_function(arc(neighbours)))
        for fraction in minimisers[~(ratio > _MAX_ZERO_RATIO)]:
            point = _refine_zero(lane_function, arc, fraction)
            zero_fractions.append(fraction)
            points.append(np.array([point]))
            # Examine the zero from each side on which the arc has room for the samples.
            for side, length_left in ((1, 1 - fraction), (-1, fraction)):
                if length_left > 2 * _DISTANCES[0]:
                    tangent = (arc(np.array([fraction + side * 1e-6]))[0] - point) / 1e-6
                    fit_points, zero = _sample_near_zero(
                        lane_function, lane, point, tangent, modulus.max()
                    )
                    points.append(fit_points)
                    records.append(zero)
    return ArcZeros(np.unique(zero_fractions), np.unique(np.concatenate(points)), records)
