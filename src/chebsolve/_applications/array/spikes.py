"""The spikes of a fine table in azimuth or in elevation, which no lattice over a sphere resolves.

They are found once along a few lines, and the lattice's points are then moved onto them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array

_POINTS, _AT_A_TIME = 2**17, 2**13  # along each line
_LINES = [0.23, 0.52, 0.68, 0.86]  # their places across the other axis
_LEAST_BEND = 1e-5  # of the logarithm; no smooth gain bends so much from one point to the next

Levels = Callable[[Array, int], Array]
"""From shares of both axes and the line's number to log gains (any, points); NaN if outside."""


class Spikes(NamedTuple):
    shares: Array  # lowest spike first
    stray_bends: int  # the most on any line that the others lack

    def snapped(self, shares: Array, step: float) -> Array:
        """Multiples of the step, each moved to the highest spike within half a step."""
        if not len(self.shares):
            return shares
        highest_first = self.shares[::-1]
        nodes, best = np.unique(np.rint(highest_first / step), return_index=True)
        own = np.rint(shares / step)
        found = np.searchsorted(nodes, own).clip(max=len(nodes) - 1)
        return np.where(nodes[found] == own, highest_first[best[found]], shares)


def _reversals(bends: Array) -> int:
    signs = np.sign(bends[abs(bends) > _LEAST_BEND])
    return int(np.count_nonzero(np.diff(signs)))


def spikes_along(axis: int, levels: Levels, rounding: float) -> Spikes:
    slopes, strays = [], 0
    for start in range(0, _POINTS, _AT_A_TIME):
        along = np.arange(start, start + _AT_A_TIME + 1) / _POINTS
        lines = [np.roll(np.c_[along, 0 * along + across], axis, 1) for across in _LINES]
        own = np.diff(np.concatenate([levels(x, k) for k, x in enumerate(lines)]))
        own[~np.isfinite(own)] = np.nan
        slopes.append(np.nanmedian(np.where(np.isnan(own).all(axis=0), 0, own), axis=0))
        strays += np.array([_reversals(x) for x in np.diff(own - slopes[-1])])
    slope = np.concatenate(slopes)
    tops = np.flatnonzero((slope[:-1] > rounding) & (slope[1:] <= rounding))
    order = np.argsort(np.cumsum(slope)[tops])
    return Spikes((tops[order] + 1) / _POINTS, int(np.max(strays)))
