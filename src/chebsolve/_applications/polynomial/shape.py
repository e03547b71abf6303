"""A polynomial's limits: values that it must take, and bounds on it or on its slope.

The bounds hold on the whole interval that spans the domain. Their points are shares of it, which
serve every problem of a batch.
"""

import math
from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array, at_most
from ..engine.line import Line
from ..engine.problem import Piece, Role, excess_share, listed
from ..space import HOST, Space, crowded
from ..spec.fits import Interval, Shape
from .basis import Basis, basis_on
from .probes import Asked

_SPAN_POINTS = 4  # a power, that keep the basis moderate in the gaps
_ROUNDINGS = 16
# A tiny error must not be bought by breaking the limits.
_SHARE_OF_ERROR, _LEAST_EXCESS = 1e-4, 2e-10


def basis_for(
    space: Space,
    shape: Shape,
    x: Array,
    weights: Array | None,
    interval: Interval | None,
    powers: list[int],
    real: bool,
) -> Basis:
    """A basis on the points that are fitted, and on those that the limits hold.

    One on the first alone may have too few members. It is also huge in their gaps, where a bounded
    polynomial would be lost in the round-off of its terms.
    """
    xp, more = space.xp, [space.put(point) for point in shape.exact.values()]
    if shape.on_interval and interval is not None:
        more.append(interval.at(space, crowded(np.linspace(0, 1, _SPAN_POINTS * len(powers) + 2))))
    if not more:
        return basis_on(space, x, weights, powers, real)
    if weights is not None or shape.exact:  # Arnoldi's recurrence is unstable at a lone point
        weights = (1.0 if weights is None else weights) + xp.zeros_like(xp.abs(x))
        least = xp.min(xp.where(weights > 0, weights, xp.inf), axis=-1, keepdims=True)
        least = xp.where(least < xp.inf, least, 1.0)
        weights = space.concat([weights, *(least + xp.zeros_like(xp.abs(x)) for x in more)], -1)
    return basis_on(space, space.concat([x, *more], -1), weights, powers, real)


def asked_of(space: Space, shape: Shape, segments: Array, zeros: Array, is_weighted: bool) -> Asked:
    bounds = shape.bounds(HOST) if shape.has_bounds and not space.traced else ()
    return Asked(segments, zeros, is_weighted, np.ravel(list(shape.exact.values())), *bounds)


def at_points(name: str, role: Role, basis: Basis, x: Array, first: Array, second: Array) -> Piece:
    piece = listed(name, role, basis.values(x), first, second)
    piece.values = lambda z, _: basis.series(z, x)
    return piece


def limits_of(
    shape: Shape, basis: Basis, interval: Interval | None, y: Array, scale: Array
) -> list[Piece]:
    """`y` holds the values to be fitted, and `scale` is the error of the polynomial 0."""
    space, xp, degree = basis.space, basis.space.xp, basis.powers[-1]
    shape.check_real(interval, y)
    pieces = [
        at_points(name, Role.CAP, basis, space.put(x), shape.value(space, name), space.put(0))
        for name, x in shape.exact.items()
    ]
    if not shape.on_interval or interval is None:
        return pieces
    size = shape.size(space, y)
    noise = _ROUNDINGS * space.eps * basis.data_error * size

    def on_interval(
        name: str,
        rows: Callable[[Array], Array],
        ends: tuple[Array, Array],
        unit: Array,
        noise: Array,
    ) -> Piece:
        def allowance(shares: Array, error: Array) -> Array:
            if space.traced:
                return excess_share(space) * unit + noise
            share = at_most(
                xp, _SHARE_OF_ERROR * error / scale + _LEAST_EXCESS, excess_share(space)
            )
            return share[..., None] * unit + noise

        ripples = max(min(degree + 1, 2 * len(basis.powers)), math.sqrt(degree))
        line = Line(space, lambda share: share, ripples)
        return Piece(
            name,
            Role.RANGE,
            line,
            lambda x: rows(interval.at(space, x)),
            lambda _: ends,
            None,
            allowance,
        )

    if shape.has_bounds:
        low, high = shape.bounds(space)
        unit = xp.minimum(size, (high - low) / 2)
        pieces.append(on_interval("bounds", basis.values, (low, high), unit, noise))
        pieces[-1].values = lambda z, shares: basis.series(z, interval.at(space, shares))
        # On other samples alone, a spike could reconcile the bounds with a value that is pinned.
        x = space.put(shape.points_to_bound)
        ends = shape.bounds_at(space, interval, x)
        pieces.append(at_points("bounds at points", Role.RANGE, basis, x, *ends))
    if shape.direction:
        factor = (shape.direction * (interval.high - interval.low) / 2)[..., None]
        spread = (xp.max(y, axis=-1, keepdims=True) - xp.min(y, axis=-1, keepdims=True)) / 2
        ends, noise = (space.put(0), space.put(math.inf)), noise * (degree + 1) ** 2
        pieces.append(
            on_interval(
                "monotone",
                lambda x: basis.slopes(x) * factor,
                ends,
                xp.minimum(size, spread),
                noise,
            )
        )
    return pieces
