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
from ..backend import HOST, ArrayBackend, chebyshev_spacing
from ..exchange.line import LineDomain
from ..exchange.problem import (
    Role,
    RowSet,
    SemiInfiniteProblem,
    allowed_excess_fraction,
    explicit_row_set,
)
from ..spec.domain import Arc, segment_ends
from ..spec.fits import (
    FitArguments,
    FitData,
    FitLimits,
    Interval,
    SamplePoints,
    TargetFunction,
    relative_weights,
    spanning_interval,
)
from .basis import PolynomialBasis, build_basis

# An arc starts with _POINTS_PER_RIPPLE points for each ripple of the error. `_arc_domain` divides
# that by 1 + powers // _POWERS_PER_THINNING, up to a cap.
_POINTS_PER_RIPPLE, _POWERS_PER_THINNING = 8, 64
# The rows for each power that `bounds` or `monotone` is taken to add, in the check of memory.
_ROWS_PER_POWER = 8
# The sample points for each power that a fit keeps as its `SamplePoints`.
_SAMPLES_PER_POWER = 16
# The points for each power that are spread over the interval, to keep the basis moderate in gaps.
_SPAN_POINTS_PER_POWER = 4
# A limit on the interval may be passed by this many times the round-off of a basis value.
_LIMIT_ROUNDINGS = 16
# A tiny error must not be bought by violating the limits. So the relative excess that is allowed is
# at most _EXCESS_PER_ERROR * error / scale + _MIN_EXCESS.
_EXCESS_PER_ERROR, _MIN_EXCESS = 1e-4, 2e-10


class FitStatement(NamedTuple):
    """A fit, ready for the exchange loop.

    - `problem_in_basis`: builds the problem whose unknowns are the coefficients in a given basis.
      Rounded coefficients and tables are solved in one basis, and measured in another.
    - `basis`: the basis in which the fit is solved.
    - `interval`: the interval that spans the domain, or None if that is complex.
    - `samples`: a sample of the points, with their weights.
    - `scale`: the error of the zero polynomial, (...).
    - `arguments`: the arguments that the finished fit remembers.
    - `target`: the function and its domain, or None for given points.
    """

    problem_in_basis: Callable[[PolynomialBasis], SemiInfiniteProblem]
    basis: PolynomialBasis
    interval: Interval | None
    samples: SamplePoints
    scale: Array
    arguments: FitArguments
    target: TargetFunction | None = None


def statement_on_points(
    backend: ArrayBackend, data: FitData, limits: FitLimits, powers: list[int], real: bool
) -> FitStatement:
    """State the fit of these powers to values at given points."""
    xp, n = backend.xp, len(powers)
    x, y, weights, relative, is_weighted, batch = data
    row_count = x.shape[-1] + _ROWS_PER_POWER * n * (limits.has_bounds + bool(limits.direction))
    description = f"a fit of {n:,} coefficients to {x.shape[-1]:,} points"
    check_matrix_fits(row_count, n, description, "use fewer points, or lower deg")
    weights = relative_weights(backend, y, weights) if relative else weights
    interval = spanning_interval(backend, x, weights)
    basis_weights = weights if is_weighted or relative else None
    basis = basis_with_limits(backend, limits, x, basis_weights, interval, powers, real)
    scale = xp.max(xp.abs(y) * weights, axis=-1)

    def problem_in_basis(basis: PolynomialBasis) -> SemiInfiniteProblem:
        # A comes from the recurrence that evaluates the finished fit, so `error` is true of those
        # values. A point of weight 0 gets a row of zeros, because the basis could overflow there if
        # it lies far from the others.
        A = basis.values(x)
        A = xp.where((weights == 0)[..., None], 0.0, A) if is_weighted else A
        objective = explicit_row_set("points", Role.OBJECTIVE, A, y, weights)
        objective.values = lambda z, _: basis.series(z, x)
        row_sets = [objective, *_limit_row_sets(limits, basis, interval, y, scale)]
        return SemiInfiniteProblem(backend, batch, n, real, row_sets)

    samples = _select_samples(backend, x, weights * backend.as_float((y != 0) | (not relative)), n)
    arguments = limits.fit_arguments(backend, None, np.zeros(0) if relative else None, is_weighted)
    return FitStatement(problem_in_basis, basis, interval, samples, scale, arguments)


def statement_on_domain(
    backend: ArrayBackend, target: TargetFunction, powers: list[int], real: bool
) -> FitStatement:
    """State the fit of these powers to a function on its domain.

    In a relative fit, a problem with a zero that no polynomial can share is given rows of zeros, so
    its fit is the zero polynomial.
    """
    description = f"a polynomial of {len(powers):,} coefficients"
    check_matrix_fits(_POINTS_PER_RIPPLE * len(powers), len(powers), description, "lower deg")
    xp = backend.xp
    is_matchable = None
    if target.unmatchable_zeros:
        is_matchable = backend.as_float(~target.has_unmatchable_zero[..., None])

    def data(x: Array) -> tuple[Array, Array]:
        y, weights = target.values_and_weights(backend, x)
        # The zero polynomial has a relative error of 1, which is also its error from y = 1.
        if is_matchable is not None:
            y = xp.where(is_matchable > 0, y, 1.0)
        return y, relative_weights(backend, y, weights) if target.relative else weights

    # The basis is built on the first points of each arc, and on the points beside the zeros.
    lines = [_arc_domain(backend, target, arc, len(powers)) for arc in target.arcs]
    near_zeros = [target.zeros[x].points if target.zeros else x(np.zeros(0)) for x in target.arcs]
    grid = np.concatenate([x.sample(False) for x in lines], axis=-1)
    x = np.concatenate([*near_zeros, grid], axis=-1)
    y, weights = data(x)
    interval = target.interval(backend)
    # Floating-point numbers are too dense near 0 to sample the whole approach to a zero there. The
    # powers below its order are left out instead, so the polynomial shares it exactly.
    order = target.order_at_origin
    powers = [k for k in powers if k >= order] or powers
    basis_weights = weights if target.is_weighted or target.relative else None
    points = backend.as_float(x)
    basis = basis_with_limits(backend, target.limits, points, basis_weights, interval, powers, real)
    scale = xp.max(xp.abs(y) * weights, axis=-1)
    # Only Newton's form gets rows at the points beside the zeros. Any other basis has no accurate
    # digits there, and those rows would ruin its fit.
    near_zero_sets = [(k, x) for k, x in enumerate(near_zeros) if basis.is_newton and x.size]
    point_sets = [*enumerate(lines), *near_zero_sets]

    def problem_in_basis(basis: PolynomialBasis) -> SemiInfiniteProblem:
        def values(z: Array, x: Array) -> Array:
            return basis.series(z, backend.as_float(x))

        def rows(x: Array) -> Array:
            matrix = basis.values(backend.as_float(x))
            return matrix if is_matchable is None else matrix * is_matchable[..., None]

        row_sets = [
            RowSet(f"arc {k}", Role.OBJECTIVE, x, rows, data, values) for k, x in point_sets
        ]
        row_sets += _limit_row_sets(target.limits, basis, interval, y, scale)
        return SemiInfiniteProblem(backend, target.batch, len(basis.powers), real, row_sets)

    samples = _select_samples(backend, backend.as_float(grid), data(grid)[1], len(powers))
    zeros = target.zero_points if target.relative else None
    ends = [segment_ends(arc) for arc in target.arcs]
    segments = None if interval is None or None in ends else np.array(ends)
    arguments = target.limits.fit_arguments(backend, segments, zeros, target.is_weighted)
    return FitStatement(problem_in_basis, basis, interval, samples, scale, arguments, target)


def _arc_domain(
    backend: ArrayBackend, target: TargetFunction, arc: Arc, power_count: int
) -> LineDomain:
    """Return an arc as a domain that the exchange loop can sample and search.

    `power_count` is the number of coefficients, from which the number of ripples is estimated.
    """
    arc_count = len(target.arcs)

    def functions(x: Array) -> Array:
        """Return the data that the search surveys for kinks and jumps, (..., any, m)."""
        y, weights = target.values_and_weights(HOST, x)
        surveyed = [y] + [x] * (segment_ends(arc) is None)  # a curve can have corners
        if target.is_weighted or target.relative:
            surveyed.append(relative_weights(HOST, y, weights) if target.relative else weights)
        if x.ndim > 1:
            return np.stack(surveyed, axis=-2)
        return np.concatenate([array.reshape(-1, len(x)) for array in surveyed])

    # At a high degree, a further round costs less than rows that are far from any peak, so the
    # first points are thinned. Each arc still keeps enough to determine the polynomial by itself.
    thinning = min(1 + power_count // _POWERS_PER_THINNING, 2 * arc_count, max(1, 8 // arc_count))
    return LineDomain(
        backend,
        partial(target.points_at, arc),
        power_count * min(1, 2 / arc_count),
        functions=functions,
        eps=target.backend.eps,
        batch=target.batch,
        density=_POINTS_PER_RIPPLE / thinning,
        width_fraction=target.width_fraction,
    )


def _select_samples(
    backend: ArrayBackend, x: Array, weights: Array, power_count: int
) -> SamplePoints:
    """Return an evenly spread selection of the points x, (..., m), with their weights."""
    count = x.shape[-1]
    sample_count = min(count, _SAMPLES_PER_POWER * (power_count + 4))
    indices = np.linspace(0, count - 1, sample_count).astype(int)
    weights = backend.as_float(np.zeros(count)) + weights
    return SamplePoints(backend.take(x, indices), backend.take(weights, indices))


def basis_with_limits(
    backend: ArrayBackend,
    limits: FitLimits,
    x: Array,
    weights: Array | None,
    interval: Interval | None,
    powers: list[int],
    real: bool,
) -> PolynomialBasis:
    """Build a basis on the points that are fitted, and on those at which the limits apply.

    A basis on the fitted points alone may have too few nonzero polynomials. It is also huge in the
    gaps between them, where a bounded polynomial would be lost in the round-off of its terms. The
    added points get the smallest positive weight of the fitted ones.
    """
    xp = backend.xp
    limit_points = [backend.as_float(point) for point in limits.exact_points.values()]
    if limits.has_interval_limit and interval is not None:
        fractions = chebyshev_spacing(np.linspace(0, 1, _SPAN_POINTS_PER_POWER * len(powers) + 2))
        limit_points.append(interval.at(backend, fractions))
    if not limit_points:
        return build_basis(backend, x, weights, powers, real)
    # Arnoldi's recurrence is unstable at an isolated point, such as an exact one. Passing weights
    # selects Newton's form where that is possible.
    if weights is not None or limits.exact_points:
        weights = (1.0 if weights is None else weights) + xp.zeros_like(xp.abs(x))
        min_weight = xp.min(xp.where(weights > 0, weights, xp.inf), axis=-1, keepdims=True)
        min_weight = xp.where(min_weight < xp.inf, min_weight, 1.0)
        limit_weights = [min_weight + xp.zeros_like(xp.abs(x)) for x in limit_points]
        weights = backend.concat([weights, *limit_weights], -1)
    return build_basis(backend, backend.concat([x, *limit_points], -1), weights, powers, real)


def _point_row_set(
    name: str, role: Role, basis: PolynomialBasis, x: Array, first: Array, second: Array
) -> RowSet:
    """Return a row set on the polynomial's values at x. `role` defines `first` and `second`."""
    row_set = explicit_row_set(name, role, basis.values(x), first, second)
    row_set.values = lambda z, _: basis.series(z, x)
    return row_set


def _limit_row_sets(
    limits: FitLimits, basis: PolynomialBasis, interval: Interval | None, y: Array, scale: Array
) -> list[RowSet]:
    """Return the row sets for the exact values, the bounds and the sign of the derivative.

    The last two apply on the whole interval that spans the domain. Their points are fractions of
    that interval, so the same points serve every problem of a batch. `y`, (..., m), holds the
    values to be fitted, and `scale`, (...), is the error of the zero polynomial.
    """
    backend, xp, degree = basis.backend, basis.backend.xp, basis.powers[-1]
    limits.check_real(interval, y)
    # An exact value is a disc of radius 0.
    row_sets = []
    for name, point in limits.exact_points.items():
        x, value = backend.as_float(point), limits.argument(backend, name)
        row_sets.append(_point_row_set(name, Role.DISC, basis, x, value, backend.as_float(0)))
    if not limits.has_interval_limit or interval is None:
        return row_sets
    value_scale, max_fraction = limits.value_scale(backend, y), allowed_excess_fraction(backend)
    round_off = _LIMIT_ROUNDINGS * backend.eps * basis.value_roundings * value_scale

    def interval_row_set(
        name: str,
        rows: Callable[[Array], Array],
        ends: tuple[Array, Array],
        excess_scale: Array,
        round_off: Array,
    ) -> RowSet:
        """Return the row set that keeps `rows(x) @ z` between `ends` on the whole interval.

        The excess that is allowed is a small fraction of `excess_scale`, plus `round_off`.
        """

        def allowance(fractions: Array, error: Array) -> Array:
            if backend.is_traced:
                return max_fraction * excess_scale + round_off
            fraction = at_most(xp, _EXCESS_PER_ERROR * error / scale + _MIN_EXCESS, max_fraction)
            return fraction[..., None] * excess_scale + round_off

        def rows_at(fractions: Array) -> Array:
            return rows(interval.at(backend, fractions))

        ripples = max(min(degree + 1, 2 * len(basis.powers)), math.sqrt(degree))
        line = LineDomain(backend, lambda fraction: fraction, ripples)
        return RowSet(name, Role.RANGE, line, rows_at, lambda _: ends, None, allowance)

    if limits.has_bounds:
        low, high = limits.bounds(backend)
        excess_scale = xp.minimum(value_scale, (high - low) / 2)
        bounds = interval_row_set("bounds", basis.values, (low, high), excess_scale, round_off)
        bounds.values = lambda z, fractions: basis.series(z, interval.at(backend, fractions))
        row_sets.append(bounds)
        # Impose the bounds also where the value may be fixed. With only the other samples, a spike
        # between them could seem to reconcile the bounds with that value.
        x = backend.as_float(limits.fixed_value_points)
        ends = limits.bounds_at(backend, interval, x)
        row_sets.append(_point_row_set("bounds at points", Role.RANGE, basis, x, *ends))
    if limits.direction:
        # The derivative is multiplied by the direction, and is taken with respect to a variable
        # that runs from -1 to 1. Its round-off grows with the square of the degree.
        factor = (limits.direction * (interval.high - interval.low) / 2)[..., None]
        half_range = (xp.max(y, axis=-1, keepdims=True) - xp.min(y, axis=-1, keepdims=True)) / 2
        ends = (backend.as_float(0), backend.as_float(math.inf))
        round_off = round_off * (degree + 1) ** 2
        excess_scale = xp.minimum(value_scale, half_range)

        def slopes(x: Array) -> Array:
            return basis.derivatives(x) * factor

        row_sets.append(interval_row_set("monotone", slopes, ends, excess_scale, round_off))
    return row_sets
