"""A polynomial's limits: values that it must take, and bounds on it or on its slope.

The bounds hold on the whole interval that spans the domain. There the polynomial is written as a
Chebyshev series, so that one grid of angles serves every problem of a batch.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder

from ..._call.coerce import as_array
from ..._constraints import LinearConstraint
from ..._core.arrays import Array
from ..._libraries import is_complex, is_computed
from ..grid import Grid, crowded
from ..limits import RESOLUTION, Constraint, Continuous, Discs, Limits
from ..series import response
from ..space import Space
from .basis import Basis, chebyshev_rows

_DIRECTIONS = {"increasing": 1.0, "decreasing": -1.0}
_SPAN_POINTS = 4  # a power, that keep the basis moderate in the gaps
_ROUNDINGS = 16


class Interval(NamedTuple):
    """Both ends have shape (..., 1)."""

    low: Array
    high: Array


def interval_of(space: Space, x: Array, weights: Array | None) -> Interval | None:
    """The one that spans the points that count; None if they are complex."""
    if is_complex(x):
        return None
    xp, kept = space.xp, x == x if weights is None else weights != 0
    low = xp.min(xp.where(kept, x, xp.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(kept, x, -xp.inf), axis=-1, keepdims=True)
    return Interval(xp.where(low <= high, low, -1.0), xp.where(low <= high, high, 1.0))


class Shape:
    """The arguments `exact`, `bounds` and `monotone`, checked."""

    def __init__(self, exact: Any, bounds: Any, monotone: Any) -> None:
        if exact is not None and not isinstance(exact, Mapping):
            raise TypeError(f"exact must map points to values, as in {{0: 1}}, but is {exact!r}")
        if monotone is not None and (not isinstance(monotone, str) or monotone not in _DIRECTIONS):
            raise ValueError(f'monotone must be "increasing" or "decreasing", but is {monotone!r}')
        self._monotone, self._exact = monotone, {}
        self.given: dict[str, Any] = {}
        """The arrays, all of whose axes are batch axes."""
        for at, value in (exact or {}).items():
            point = as_array("each point in exact", at)
            if point.ndim or not np.isfinite(point):
                raise ValueError(f"each point in exact must be a finite number, but one is {at!r}")
            self._exact[name := f"exact at {point.item():.15g}"] = point
            self.given[name] = value
        if bounds is not None:
            if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
                raise ValueError(f"bounds must be a pair (low, high), but is {bounds!r}")
            for name, x, none in zip(("low", "high"), bounds, (-math.inf, math.inf), strict=True):
                self.given[f"bounds' {name}"] = none if x is None else x
        self.on_interval = ["bounds"] * (bounds is not None) + ["monotone"] * bool(monotone)
        self.batch_shapes = {k: tuple(as_array(k, x).shape) for k, x in self.given.items()}

    @property
    def is_complex(self) -> bool:
        values = (as_array(name, self.given[name]) for name in self._exact)
        return any(map(is_complex, (*values, *self._exact.values())))

    def with_gaps_filled(
        self, space: Space, x: Array, weights: Array | None, interval: Interval | None, powers: int
    ) -> tuple[Array, Array | None]:
        """The points on which to build the basis. One that suits the domain alone is huge in its
        gaps, and a bounded polynomial would be lost in the round-off of its terms.
        """
        if not self.on_interval or interval is None:
            return x, weights
        xp, shares = space.xp, space.put(crowded(np.linspace(0, 1, _SPAN_POINTS * powers + 2)))
        more = interval.low + (interval.high - interval.low) * shares
        if weights is not None:
            weights = weights + xp.zeros_like(x)
            least = xp.min(xp.where(weights > 0, weights, xp.inf), axis=-1, keepdims=True)
            least = xp.where(least < xp.inf, least, 1.0)
            weights = space.concat([weights, least + xp.zeros_like(more)], -1)
        return space.concat([x, more], -1), weights

    def limits(self, basis: Basis, interval: Interval | None, y: Array) -> Limits:
        """`y` holds the values to be fitted, which give the limits their scale."""
        space, discs = basis.space, {}
        for name, point in self._exact.items():
            value = space.put(self.given[name], name)[..., None]
            discs[name] = Discs(basis.values(space.put(point[None])), value, space.put([0]))
        if not self.on_interval:
            return Limits(space, discs, {})
        if interval is None or is_complex(y) or self.is_complex:
            raise TypeError(
                f"{self.on_interval[0]} needs a real fit, but the points or values are complex"
            )
        ends = {}
        fixed: dict[str, Constraint] = {}
        if "bounds" in self.on_interval:
            names = ("bounds' low", "bounds' high")
            low, high = (space.put_real(self.given[x], "bounds")[..., None] for x in names)
            if is_computed(low > high) and space.xp.all(low > high):
                raise ValueError("bounds must be (low, high), but low is above high")
            ends["bounds"] = low, high
            if discs:  # on the grid alone, a spike could reconcile the bounds with these
                x = space.put(np.array(list(self._exact.values())))
                inside = (interval.low <= x) & (x <= interval.high)
                lb, ub = (space.xp.where(inside, *x) for x in ((low, -math.inf), (high, math.inf)))
                fixed["bounds"] = LinearConstraint(basis.values(x), lb, ub)
        if self._monotone:
            ends["monotone"] = space.put([0.0]), space.put([math.inf])
        ranges = _Ranges(self, basis, interval, ends, y).continuous
        return Limits(space, discs, fixed, ranges=ranges)

    @property
    def direction(self) -> float:
        return _DIRECTIONS[self._monotone] if self._monotone else 0.0


class _Ranges:
    """The pieces are "bounds" and "monotone", and their points are angles."""

    def __init__(
        self,
        shape: Shape,
        basis: Basis,
        interval: Interval,
        ends: dict[str, tuple[Array, Array]],
        y: Array,
    ) -> None:
        space, xp, count = basis.space, basis.space.xp, basis.powers[-1] + 1
        self._space, self._ends, self._count = space, ends, count
        self._series = {"bounds": basis.chebyshev(*interval)}
        size = xp.max(xp.abs(y), axis=-1, keepdims=True)
        for x in shape.given.values():  # the limits alone may force the polynomial away from 0
            own = xp.abs(space.put(x))[..., None]
            size = xp.where((size > 0) | (own == xp.inf), size, own)
        size = xp.where(size > 0, size, 1.0)
        noise = _ROUNDINGS * space.eps * basis.data_error * size
        self._noise = {"bounds": noise, "monotone": noise * count**2}
        spread = (xp.max(y, axis=-1, keepdims=True) - xp.min(y, axis=-1, keepdims=True)) / 2
        self._units = {"monotone": xp.minimum(size, spread) + noise}
        if "monotone" in ends:
            slopes = np.zeros((count, count))
            slopes[: max(count - 1, 1)] = shape.direction * chebder(np.eye(count))
            self._series["monotone"] = space.matmul(space.put(slopes), self._series["bounds"])
        if "bounds" in ends:
            low, high = ends["bounds"]
            self._units["bounds"] = xp.minimum(size, (high - low) / 2) + noise
        grid = Grid(
            space,
            dict.fromkeys(ends, len(basis.powers)),
            lambda _, share: 2 * np.arcsin(np.sqrt(share)),
            RESOLUTION,
            smooth=True,
            batch=tuple(y.shape[:-1]),
        )
        self.continuous = Continuous(grid, self._rows, self._usage)

    def _rows(self, piece: str, angle: Array) -> tuple[Array, Array, Array]:
        space, zero = self._space, self._space.put(np.zeros(len(angle)))
        rows = space.put(chebyshev_rows(angle, self._count)) @ self._series[piece]
        return rows, self._ends[piece][0] + zero, self._ends[piece][1] + zero

    def _usage(self, z: Array, piece: str, angle: Array) -> Array:
        space, (low, high) = self._space, self._ends[piece]
        series = space.product(self._series[piece], z)
        values = space.xp.real(response(space, series, angle / (2 * np.pi)))
        excess = space.xp.maximum(values - high, low - values)
        return 1 + (excess - self._noise[piece]) / self._units[piece]
