"""State a polynomial fit as a problem for the exchange loop.

From a specification in `spec/fits.py`, this module chooses a polynomial basis, and builds the row
sets: those of the error, at given points or on each arc of a domain, and one for each limit.
`design.py` and `pieces.py` solve the result. The name of each row set must be that of the matching
requirement in `audit/fits.py`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._core.arrays import Array, at_most
from ..engine.line import Line
from ..engine.problem import Piece, Problem, Role, excess_share, listed
from ..space import HOST, Space, crowded
from ..spec.domain import Arc, ends_of
from ..spec.fits import (
    Asked,
    Data,
    Interval,
    Probes,
    Shape,
    Target,
    interval_of,
    relative_weights,
)
from .basis import Basis, basis_on

# An arc starts with _POINTS_A_RIPPLE points for each ripple of the error. `_line_on` divides that
# by 1 + powers // _POWERS_A_THINNING, up to a cap.
_POINTS_A_RIPPLE, _POWERS_A_THINNING = 8, 64
# The rows for each power that `bounds` or `monotone` is taken to add, in the check of memory.
_ROWS_A_POWER = 8
# The sample points for each power that a fit keeps as its `Probes`.
_PROBES_A_POWER = 16
# The points for each power that are spread over the interval, to keep the basis moderate in gaps.
_SPAN_POINTS = 4
# A limit on the interval may be passed by this many times the round-off of a basis value.
_ROUNDINGS = 16
# A tiny error must not be bought by violating the limits. So the relative excess that is allowed is
# at most _SHARE_OF_ERROR * error / scale + _LEAST_EXCESS.
_SHARE_OF_ERROR, _LEAST_EXCESS = 1e-4, 2e-10


class Statement(NamedTuple):
    """A fit, ready for the exchange loop.

    - `problem_in`: builds the problem with the coefficients of any basis as its unknowns. Rounded
      coefficients and tables are measured in another basis than the one that is solved in.
    - `basis`: the basis in which the fit is solved.
    - `interval`: the interval that spans the domain, or None if that is complex.
    - `probes`: a sample of the points, with their weights.
    - `scale`: the error of the zero polynomial, (...).
    - `asked`: the arguments that the finished fit remembers.
    - `target`: the function and its domain, or None for given points.
    """

    problem_in: Callable[[Basis], Problem]
    basis: Basis
    interval: Interval | None
    probes: Probes
    scale: Array
    asked: Asked
    target: Target | None = None


def statement_on_points(
    space: Space, data: Data, shape: Shape, powers: list[int], real: bool
) -> Statement:
    """State the fit of these powers to values at given points."""
    xp, (x, y, weights, relative, is_weighted, batch), n = space.xp, data, len(powers)
    rows = x.shape[-1] + _ROWS_A_POWER * n * (shape.has_bounds + bool(shape.direction))
    what = f"a fit of {n:,} coefficients to {x.shape[-1]:,} points"
    check_matrix_fits(rows, n, what, "use fewer points, or lower deg")
    weights = relative_weights(space, y, weights) if relative else weights
    interval = interval_of(space, x, weights)
    own_weights = weights if is_weighted or relative else None
    basis = basis_for(space, shape, x, own_weights, interval, powers, real)
    scale = xp.max(xp.abs(y) * weights, axis=-1)

    def problem_in(basis: Basis) -> Problem:
        # A comes from the recurrence that evaluates the finished fit, so `error` is true of those
        # values. A point of weight 0 gets a row of zeros, because the basis could overflow there if
        # it lies far from the others.
        A = basis.values(x)
        A = xp.where((weights == 0)[..., None], 0.0, A) if is_weighted else A
        goal = listed("points", Role.GOAL, A, y, weights)
        goal.values = lambda z, _: basis.series(z, x)
        return Problem(space, batch, n, real, [goal, *_limits(shape, basis, interval, y, scale)])

    probes = _probes_among(space, x, weights * space.put((y != 0) | (not relative)), n)
    asked = shape.asked(space, None, np.zeros(0) if relative else None, is_weighted)
    return Statement(problem_in, basis, interval, probes, scale, asked)


def statement_on_domain(space: Space, target: Target, powers: list[int], real: bool) -> Statement:
    """State the fit of these powers to a function on its domain.

    In a relative fit, a problem with a zero that no polynomial can share is given rows of zeros, so
    its fit is the zero polynomial.
    """
    what = f"a polynomial of {len(powers):,} coefficients"
    check_matrix_fits(_POINTS_A_RIPPLE * len(powers), len(powers), what, "lower deg")
    xp = space.xp
    possible = space.put(~target.has_obstacle[..., None]) if target.obstacles else None

    def data(x: Array) -> tuple[Array, Array]:
        y, weights = target.given(space, x)
        # The zero polynomial has a relative error of 1, which is also its error from y = 1.
        if possible is not None:
            y = xp.where(possible > 0, y, 1.0)
        return y, relative_weights(space, y, weights) if target.relative else weights

    # The basis is built on the first points of each arc, and on the points beside the zeros.
    lines = [_line_on(space, target, arc, len(powers)) for arc in target.arcs]
    beside = [target.zeros[x].points if target.zeros else x(np.zeros(0)) for x in target.arcs]
    spread = np.concatenate([x.sample(False) for x in lines], axis=-1)
    x = np.concatenate([*beside, spread], axis=-1)
    (y, weights), interval = data(x), target.interval(space)
    # Floating-point numbers are too dense near 0 to sample the whole approach to a zero there. The
    # powers below its order are left out instead, so the polynomial shares it exactly.
    order = target.order_at_origin
    powers = [k for k in powers if k >= order] or powers
    own_weights = weights if target.is_weighted or target.relative else None
    basis = basis_for(space, target.shape, space.put(x), own_weights, interval, powers, real)
    scale = xp.max(xp.abs(y) * weights, axis=-1)
    # Only Newton's form gets rows at the points beside the zeros. Any other basis has no accurate
    # digits there, and those rows would ruin its fit.
    places = [*enumerate(lines), *(x for x in enumerate(beside) if basis.is_newton and x[1].size)]

    def problem_in(basis: Basis) -> Problem:
        def values(z: Array, x: Array) -> Array:
            return basis.series(z, space.put(x))

        def rows(x: Array) -> Array:
            found = basis.values(space.put(x))
            return found if possible is None else found * possible[..., None]

        pieces = [Piece(f"arc {k}", Role.GOAL, x, rows, data, values) for k, x in places]
        pieces += _limits(target.shape, basis, interval, y, scale)
        return Problem(space, target.batch, len(basis.powers), real, pieces)

    probes = _probes_among(space, space.put(spread), data(spread)[1], len(powers))
    zeros = target.zero_points if target.relative else None
    ends = [ends_of(arc) for arc in target.arcs]
    segments = None if interval is None or None in ends else np.array(ends)
    asked = target.shape.asked(space, segments, zeros, target.is_weighted)
    return Statement(problem_in, basis, interval, probes, scale, asked, target)


def _line_on(space: Space, target: Target, arc: Arc, powers: int) -> Line:
    """Return an arc as a domain that the exchange loop can sample and search.

    `powers` is the number of coefficients, from which the number of ripples is estimated.
    """
    count = len(target.arcs)

    def functions(x: Array) -> Array:
        """Return the data that the search surveys for kinks and jumps, (..., any, m)."""
        y, weights = target.given(HOST, x)
        found = [y] + [x] * (ends_of(arc) is None)  # a curve can have corners
        if target.is_weighted or target.relative:
            found.append(relative_weights(HOST, y, weights) if target.relative else weights)
        if x.ndim > 1:
            return np.stack(found, axis=-2)
        return np.concatenate([each.reshape(-1, len(x)) for each in found])

    # At a high degree, a further round costs less than rows that are far from any peak, so the
    # first points are thinned. Each arc still keeps enough to determine the polynomial by itself.
    sparse = min(1 + powers // _POWERS_A_THINNING, 2 * count, max(1, 8 // count))
    return Line(
        space,
        partial(target.place, arc),
        powers * min(1, 2 / count),
        functions=functions,
        eps=target.space.eps,
        batch=target.batch,
        density=_POINTS_A_RIPPLE / sparse,
        share_of_whole=target.share_of_whole,
    )


def _probes_among(space: Space, x: Array, weights: Array, powers: int) -> Probes:
    """Return an evenly spread selection of the points x, (..., m), with their weights."""
    count = x.shape[-1]
    chosen = np.linspace(0, count - 1, min(count, _PROBES_A_POWER * (powers + 4))).astype(int)
    return Probes(space.take(x, chosen), space.take(space.put(np.zeros(count)) + weights, chosen))


def basis_for(
    space: Space,
    shape: Shape,
    x: Array,
    weights: Array | None,
    interval: Interval | None,
    powers: list[int],
    real: bool,
) -> Basis:
    """Build a basis on the points that are fitted, and on those at which the limits apply.

    A basis on the fitted points alone may have too few nonzero polynomials. It is also huge in the
    gaps between them, where a bounded polynomial would be lost in the round-off of its terms. The
    added points get the smallest positive weight of the fitted ones.
    """
    xp, more = space.xp, [space.put(point) for point in shape.exact.values()]
    if shape.on_interval and interval is not None:
        more.append(interval.at(space, crowded(np.linspace(0, 1, _SPAN_POINTS * len(powers) + 2))))
    if not more:
        return basis_on(space, x, weights, powers, real)
    # Arnoldi's recurrence is unstable at an isolated point, such as an exact one. Passing weights
    # selects Newton's form where that is possible.
    if weights is not None or shape.exact:
        weights = (1.0 if weights is None else weights) + xp.zeros_like(xp.abs(x))
        least = xp.min(xp.where(weights > 0, weights, xp.inf), axis=-1, keepdims=True)
        least = xp.where(least < xp.inf, least, 1.0)
        weights = space.concat([weights, *(least + xp.zeros_like(xp.abs(x)) for x in more)], -1)
    return basis_on(space, space.concat([x, *more], -1), weights, powers, real)


def _at_points(name: str, role: Role, basis: Basis, x: Array, first: Array, second: Array) -> Piece:
    """Return a row set on the polynomial's values at x. `role` says what the two data mean."""
    piece = listed(name, role, basis.values(x), first, second)
    piece.values = lambda z, _: basis.series(z, x)
    return piece


def _limits(
    shape: Shape, basis: Basis, interval: Interval | None, y: Array, scale: Array
) -> list[Piece]:
    """Return the row sets for the exact values, the bounds and the sign of the derivative.

    The last two apply on the whole interval that spans the domain. Their points are fractions of
    that interval, so the same points serve every problem of a batch. `y`, (..., m), holds the
    values to be fitted, and `scale`, (...), is the error of the zero polynomial.
    """
    space, xp, degree = basis.space, basis.space.xp, basis.powers[-1]
    shape.check_real(interval, y)
    # An exact value is a disc of radius 0.
    pieces = [
        _at_points(name, Role.CAP, basis, space.put(x), shape.value(space, name), space.put(0))
        for name, x in shape.exact.items()
    ]
    if not shape.on_interval or interval is None:
        return pieces
    size, most = shape.size(space, y), excess_share(space)
    noise = _ROUNDINGS * space.eps * basis.data_error * size

    def on_interval(
        name: str,
        rows: Callable[[Array], Array],
        ends: tuple[Array, Array],
        unit: Array,
        noise: Array,
    ) -> Piece:
        """Return the row set that keeps `rows(x) @ z` between `ends` on the whole interval.

        The excess that is allowed is a small fraction of `unit`, plus the round-off `noise`.
        """

        def allowance(shares: Array, error: Array) -> Array:
            if space.traced:
                return most * unit + noise
            share = at_most(xp, _SHARE_OF_ERROR * error / scale + _LEAST_EXCESS, most)
            return share[..., None] * unit + noise

        def rows_at(shares: Array) -> Array:
            return rows(interval.at(space, shares))

        ripples = max(min(degree + 1, 2 * len(basis.powers)), math.sqrt(degree))
        line = Line(space, lambda share: share, ripples)
        return Piece(name, Role.RANGE, line, rows_at, lambda _: ends, None, allowance)

    if shape.has_bounds:
        low, high = shape.bounds(space)
        unit = xp.minimum(size, (high - low) / 2)
        pieces.append(on_interval("bounds", basis.values, (low, high), unit, noise))
        pieces[-1].values = lambda z, shares: basis.series(z, interval.at(space, shares))
        # Impose the bounds also where the value may be fixed. With only the other samples, a spike
        # between them could seem to reconcile the bounds with that value.
        x = space.put(shape.points_to_bound)
        ends = shape.bounds_at(space, interval, x)
        pieces.append(_at_points("bounds at points", Role.RANGE, basis, x, *ends))
    if shape.direction:
        # The derivative is signed, and taken by a variable that runs from -1 to 1. Its round-off
        # grows with the square of the degree.
        factor = (shape.direction * (interval.high - interval.low) / 2)[..., None]
        spread = (xp.max(y, axis=-1, keepdims=True) - xp.min(y, axis=-1, keepdims=True)) / 2
        ends, noise = (space.put(0), space.put(math.inf)), noise * (degree + 1) ** 2
        unit = xp.minimum(size, spread)
        pieces.append(
            on_interval("monotone", lambda x: basis.slopes(x) * factor, ends, unit, noise)
        )
    return pieces
