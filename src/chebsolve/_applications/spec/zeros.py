"""The zeros of a function, at which a relative error is a limit.

A polynomial can share a zero of whole order. At a branch point its relative error tends to 1 or
to infinity, and on a stretch of zeros it must be 0 altogether.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from .domain import Arc, on_segment

CLEARANCE = 1e-7
"""Of an arc: within this of a zero, a function is used only where it has kept its digits."""

_DEPTH = 1e-3  # a minimum is a zero if it is below this share of the value at that distance
_ZOOM_POINTS, _ZOOMS = 17, 20  # each is 8 times closer
_SHARE_ERROR = 1e-14  # of a place that is found as a share
_RUNGS = 2.0 ** -np.arange(12, 136, 4)  # distances from a zero, in lengths of the arc
_STRETCH_RUNG = 1
_PLACE_ROUNDINGS = 2**16  # a rung tells the order only so far from a zero, whose place is rounded
_LEAST_VALUE = 1e-120  # of the largest: the weights must stay in range
_ACCURATE, _LEGIBLE = 1e-11, 1e-4  # the noise up to which a rung is fitted, and tells the order
_CLEAN = 1e-13  # a sixth difference of values that have all their digits
_WHOLE, _EXACTLY_WHOLE = 5e-3, 1e-6  # an order this near to a whole number is taken as that

Function = Callable[[Array], Array]
"""From points to values of shape (problems, points), on the host."""


class Zero(NamedTuple):
    """One problem's zero, from one side."""

    lane: int
    point: complex
    order: float  # inf beside a stretch of zeros; NaN if the function is too noisy to tell
    whole: bool  # as far as can be told
    blur: float  # the function's relative noise at a distance, times that distance
    clearance: float  # as a distance

    def __str__(self) -> str:
        if math.isinf(self.order):
            return f"function is 0 on a stretch beside {self.point:.4g}"
        return f"function has a branch point at {self.point:.4g}, a zero of order {self.order:.4g}"


class Zeros(NamedTuple):
    shares: Array
    points: Array  # the zeros, and points within their clearance
    each: list[Zero]


def _stretch(lane: int, point: complex) -> Zero:
    return Zero(lane, point, math.inf, False, 0, 0)


def _lowest_near(size: Function, arc: Arc, low: Array, high: Array) -> Array:
    """The share at which a size is least, between each pair."""
    rows = np.arange(len(low))
    for _ in range(_ZOOMS):
        near = np.linspace(low, high, _ZOOM_POINTS, axis=1)
        best = size(arc(near.ravel())).reshape(near.shape).argmin(axis=1)
        low, high = (near[rows, np.clip(best + k, 0, _ZOOM_POINTS - 1)] for k in (-1, 1))
    return near[rows, best]


def _order_of(values: Array, legible: Array, tolerance: Array) -> tuple[float, bool]:
    """The power of the distance by which the values fall; whole, unless it is steadily not."""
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
    """Down a ladder to a zero: the rungs that can be fitted, and what they tell of it.

    `step` is the way along the arc, times its length.
    """
    length = 2.0 ** np.ceil(np.log2(abs(step)))
    spacing = np.spacing(abs(point))
    rungs = _RUNGS[_RUNGS * length > spacing / 16]
    # Seven points a rung, whose sixth difference is all noise.
    starts = np.maximum(length * rungs[:, None], spacing)
    points = point + step / abs(step) * (starts + np.maximum(starts / 256, spacing) * np.arange(7))
    if len(rungs) <= _STRETCH_RUNG:
        return points[:0, 0], Zero(lane, point, math.nan, True, 0, 0)
    values = function(points.ravel()).reshape(points.shape)
    if not values[_STRETCH_RUNG].any():
        return points[:0, 0], _stretch(lane, point)
    size = abs(values[:, 0])
    changing = (size > _LEAST_VALUE * scale) & (np.diff(values) != 0).all(axis=1)
    noise = np.where(changing, abs(np.diff(values, 6)[:, 0]) / size, np.inf)
    inside = rungs < CLEARANCE
    fitted = points[inside, 0][np.logical_and.accumulate(noise[inside] <= _ACCURATE)]
    legible = (noise <= _LEGIBLE) & (starts[:, 0] >= _PLACE_ROUNDINGS * spacing)
    tolerance = np.where((noise <= _CLEAN) & (point == 0), _EXACTLY_WHOLE, _WHOLE)
    # A sixth difference is about ten times the largest error of its values.
    blurs = np.where((noise > _CLEAN) & (rungs > CLEARANCE / 2), np.fmin(noise / 10, 1), 0)
    blur, clearance = float((blurs * starts[:, 0]).max()), CLEARANCE * abs(step)
    return fitted, Zero(lane, point, *_order_of(size, legible, tolerance), blur, clearance)


def _snapped(function: Function, arc: Arc, share: float) -> complex:
    """The lowest number at a share, which is coarser; or 0 if that serves as well."""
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
    """Those of every problem of a batch. `shares` are those of a search grid."""
    grid = arc(shares)
    found, points, each = [], [grid[:0]], []
    for lane, size in enumerate(abs(function(grid))):

        def own(x: Array, lane: int = lane) -> Array:
            return function(x)[lane]

        stretch = np.flatnonzero((size[:-1] == 0) & (size[1:] == 0) & (grid[:-1] != grid[1:]))
        if size.any() and len(stretch):
            each += [_stretch(lane, x) for x in grid[stretch[:: len(stretch) // 16 + 1]]]
            continue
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
            for side, room in ((1, 1 - share), (-1, share)):
                if room > 2 * _RUNGS[0]:
                    step = (arc(np.array([share + side * 1e-6]))[0] - point) / 1e-6
                    rungs, zero = _approach(own, lane, point, step, size.max())
                    points.append(rungs)
                    each.append(zero)
    return Zeros(np.unique(found), np.unique(np.concatenate(points)), each)
