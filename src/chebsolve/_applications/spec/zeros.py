"""Locate the zeros of a function, and estimate their orders, for a fit with a relative error.

At a zero the relative error is 0 / 0, and is defined only as a limiting value. A polynomial can
share a zero of integer order. At a branch point its relative error tends to 1 or to infinity, and
if the function vanishes on an interval, the polynomial must be 0 everywhere.

A zero is found as a deep local minimum of the modulus on a grid. The function is then sampled at
geometrically shrinking distances from it, which are called *rungs*. These show the zero's order,
and how near to it the values are still accurate. `Target` in `fits.py` keeps the results. All of
this runs on the host.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from .domain import Arc, on_segment

CLEARANCE = 1e-7
"""Within this fraction of an arc from a zero, only the function's accurate values are used."""

# A local minimum is a zero if it is at most this fraction of the modulus `CLEARANCE` away.
_DEPTH = 1e-3
# The points of each grid that refines a minimum, and the number of grids. Each is 8 times finer.
_ZOOM_POINTS, _ZOOMS = 17, 20
# The uncertainty of a position that has been found as a fraction of an arc.
_SHARE_ERROR = 1e-14
# The distances from a zero at which the function is sampled, in lengths of the arc.
_RUNGS = 2.0 ** -np.arange(12, 136, 4)
# A function that is 0 at all points of the rung with this index vanishes on an interval.
_STRETCH_RUNG = 1
# A zero's position is rounded, so a rung tells its order only this many ulps or more away.
_PLACE_ROUNDINGS = 2**16
# Values below this fraction of the largest are not used, to keep the relative weights in range.
_LEAST_VALUE = 1e-120
# The largest relative noise with which a rung joins the fit, and with which it tells the order.
_ACCURATE, _LEGIBLE = 1e-11, 1e-4
# The relative sixth difference of values that are accurate to full precision.
_CLEAN = 1e-13
# An order this near to an integer counts as that integer. The tighter tolerance applies to values
# of full precision beside a zero at the origin.
_WHOLE, _EXACTLY_WHOLE = 5e-3, 1e-6

Function = Callable[[Array], Array]
"""A map from points, (m,), to values, on the host.

The values are (problems, m) for `zeros_on`, and one problem's (m,) for its helpers.
"""


class Zero(NamedTuple):
    """One problem's zero, as it is seen from one side.

    - `lane`: the problem's index in the flattened batch.
    - `point`: the position of the zero.
    - `order`: the power of the distance with which the function vanishes. It is inf beside an
      interval of zeros, and NaN if the function is too noisy to tell.
    - `whole`: whether the order is an integer. It is True unless the samples show otherwise.
    - `blur`: the function's relative noise at a distance d from the zero is about `blur / d`.
    - `clearance`: `CLEARANCE`, as a distance in the plane of the points.
    """

    lane: int
    point: complex
    order: float
    whole: bool
    blur: float
    clearance: float

    def __str__(self) -> str:
        if math.isinf(self.order):
            return f"function is 0 on a stretch beside {self.point:.4g}"
        return f"function has a branch point at {self.point:.4g}, a zero of order {self.order:.4g}"


class Zeros(NamedTuple):
    """The zeros of all problems of a batch on one arc.

    - `shares`: the distinct positions of the isolated zeros, as fractions of the arc.
    - `points`: those zeros, and the rungs within their clearance that are accurate enough to fit.
    - `each`: a record for each problem, zero and side.
    """

    shares: Array
    points: Array
    each: list[Zero]


def _stretch(lane: int, point: complex) -> Zero:
    """Return the record for a point of an interval on which the function is 0."""
    return Zero(lane, point, math.inf, False, 0, 0)


def _lowest_near(size: Function, arc: Arc, low: Array, high: Array) -> Array:
    """Return the fraction of the arc that minimises `size` in each bracket `low` to `high`."""
    rows = np.arange(len(low))
    for _ in range(_ZOOMS):
        near = np.linspace(low, high, _ZOOM_POINTS, axis=1)
        best = size(arc(near.ravel())).reshape(near.shape).argmin(axis=1)
        low, high = (near[rows, np.clip(best + k, 0, _ZOOM_POINTS - 1)] for k in (-1, 1))
    return near[rows, best]


def _order_of(values: Array, legible: Array, tolerance: Array) -> tuple[float, bool]:
    """Return the order of a zero, and whether it is an integer, from the moduli at the rungs.

    The arguments have shape (rungs,). The last three consecutive rungs that are marked `legible`
    give two estimates, each the slope of log(value) against log(distance). The order is fractional
    only if the nearer estimate is more than `tolerance` from an integer, and the other is about as
    far from it, within a factor of 2.
    """
    steady = np.flatnonzero(legible[:-2] & legible[1:-1] & legible[2:])
    if not len(steady):
        return math.nan, True
    last = slice(steady[-1], steady[-1] + 3)
    orders = -np.diff(np.log(values[last])) / np.log(_RUNGS[0] / _RUNGS[1])
    before, off = abs(orders - orders[1].round())
    return float(orders[1]), not (off > tolerance[last].max() and off / 2 < before < 2 * off)


def _approach(
    function: Function, lane: int, point: complex, step: complex, scale: float
) -> tuple[Array, Zero]:
    """Sample a function at the rungs on one side of its zero at `point`.

    Return the points within the clearance that are accurate enough to fit, and the record of the
    zero. `step` is the direction along the arc times the arc's length, and `scale` is the
    function's largest modulus.
    """
    length = 2.0 ** np.ceil(np.log2(abs(step)))
    spacing = np.spacing(abs(point))
    rungs = _RUNGS[_RUNGS * length > spacing / 16]
    # Each rung has seven points, so close together that their sixth difference is only noise.
    starts = np.maximum(length * rungs[:, None], spacing)
    points = point + step / abs(step) * (starts + np.maximum(starts / 256, spacing) * np.arange(7))
    if len(rungs) <= _STRETCH_RUNG:
        return points[:0, 0], Zero(lane, point, math.nan, True, 0, 0)
    values = function(points.ravel()).reshape(points.shape)
    if not values[_STRETCH_RUNG].any():
        return points[:0, 0], _stretch(lane, point)
    # The relative noise of a rung is infinite if its values are too small, or repeat.
    size = abs(values[:, 0])
    changing = (size > _LEAST_VALUE * scale) & (np.diff(values) != 0).all(axis=1)
    noise = np.where(changing, abs(np.diff(values, 6)[:, 0]) / size, np.inf)
    # Within the clearance, keep the rungs before the first inaccurate one.
    inside = rungs < CLEARANCE
    fitted = points[inside, 0][np.logical_and.accumulate(noise[inside] <= _ACCURATE)]
    legible = (noise <= _LEGIBLE) & (starts[:, 0] >= _PLACE_ROUNDINGS * spacing)
    tolerance = np.where((noise <= _CLEAN) & (point == 0), _EXACTLY_WHOLE, _WHOLE)
    # A sixth difference is about ten times the largest error of its values.
    blurs = np.where((noise > _CLEAN) & (rungs > CLEARANCE / 2), np.fmin(noise / 10, 1), 0)
    blur, clearance = float((blurs * starts[:, 0]).max()), CLEARANCE * abs(step)
    return fitted, Zero(lane, point, *_order_of(size, legible, tolerance), blur, clearance)


def _snapped(function: Function, arc: Arc, share: float) -> complex:
    """Return the point of the zero that was found at the fraction `share` of an arc.

    Fractions can be coarser than the floating-point numbers about the zero, so the modulus is
    minimised again between the points just before and after it. The result is exactly 0 if the arc
    passes through the origin within the clearance, and the modulus is no larger there.
    """
    before, after = arc(np.clip(share + np.array([-_SHARE_ERROR, _SHARE_ERROR]), 0, 1))

    def chord(share: Array) -> Array:
        return on_segment(before, after, share)

    point = chord(_lowest_near(lambda x: abs(function(x)), chord, np.zeros(1), np.ones(1)))[0]
    before, after = arc(np.clip(share + np.array([-CLEARANCE, CLEARANCE]), 0, 1))
    is_beside = abs(before) + abs(after) > abs(after - before) * (1 + 1e-12)
    if is_beside or (before * np.conj(after)).real > 0:  # 0 is not in the domain
        return point
    at_zero, at_point = abs(function(np.array([0 * point, point])))
    return 0 * point if at_zero <= at_point else point


def zeros_on(function: Function, arc: Arc, shares: Array) -> Zeros:
    """Find every problem's zeros on an arc, starting from a grid at the fractions `shares`."""
    grid = arc(shares)
    found, points, each = [], [grid[:0]], []
    for lane, size in enumerate(abs(function(grid))):

        def own(x: Array, lane: int = lane) -> Array:
            return function(x)[lane]

        # Two neighbouring zeros of the grid mean an interval of zeros. Record up to 16 of its
        # points.
        stretch = np.flatnonzero((size[:-1] == 0) & (size[1:] == 0) & (grid[:-1] != grid[1:]))
        if size.any() and len(stretch):
            each += [_stretch(lane, x) for x in grid[stretch[:: len(stretch) // 16 + 1]]]
            continue
        # Refine each local minimum of the modulus, and keep those that are deep enough.
        left, right = np.r_[size[1], size[:-1]], np.r_[size[1:], size[-2]]
        dips = np.flatnonzero((size <= np.minimum(left, right)) & (size < np.maximum(left, right)))
        if not len(dips):
            continue
        bracket = (shares[np.clip(dips + k, 0, len(shares) - 1)] for k in (-1, 1))
        lowest = np.unique(_lowest_near(lambda x: abs(own(x)), arc, *bracket))
        beside = lowest + np.where(lowest < 0.5, CLEARANCE, -CLEARANCE)
        depth = abs(own(arc(lowest))) / abs(own(arc(beside)))
        for share in lowest[~(depth > _DEPTH)]:
            point = _snapped(own, arc, share)
            found.append(share)
            points.append(np.array([point]))
            # Examine the zero from each side on which the arc has room for the rungs.
            for side, room in ((1, 1 - share), (-1, share)):
                if room > 2 * _RUNGS[0]:
                    step = (arc(np.array([share + side * 1e-6]))[0] - point) / 1e-6
                    rungs, zero = _approach(own, lane, point, step, size.max())
                    points.append(rungs)
                    each.append(zero)
    return Zeros(np.unique(found), np.unique(np.concatenate(points)), each)
