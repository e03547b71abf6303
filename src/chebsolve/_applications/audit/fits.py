"""State a polynomial fit for the audit, and check rounded coefficients.

The unknowns are the coefficients of all of the caller's powers. See (A32) to (A37) in
docs/audit.md. An answer is a `PolynomialFunction`: a function from points to its values and their
terms.

The polynomial basis depends on the multipliers, so a requirement's `rows` does not return a matrix
here. It returns (x, slope). Where `slope` is 0 the row gives p(x), and elsewhere it gives
`slope * p'(x)`. `_rows_in_common_basis` builds the matrices of all requirements from those, in one
basis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebpts1, chebval, chebvander

from ..._core.arrays import Array
from ..backend import HOST, ArrayBackend
from ..spec.domain import Arc, segment_ends
from ..spec.fits import FitData, FitLimits, Interval, TargetFunction, spanning_interval
from ..spec.formats import NumberFormat
from .requirements import (
    AuditProblem,
    Disc,
    DualBlock,
    Objective,
    Range,
    Requirement,
    audit_grid_fractions,
    take_entries,
)

PolynomialFunction = Callable[[Array], tuple[Array, Array]]

# The audit's own grids have this many points for each power.
_POINTS_PER_POWER = 2
# The tolerance for a point's lying on a segment, as a fraction of the moduli of its ends.
_SEGMENT_TOLERANCE = 1e-14
# A point beside a zero at the origin is within the first fraction of the domain's size. Such points
# are multiplied by the second number to give repair points that are nearer still.
_NEAR_ORIGIN_FRACTION, _ORIGIN_SHRINK_FACTOR = 1e-6, 2.0**-32


def _power_difference(x: Array, node: Array, power: int) -> Array:
    """Return `x**power - node**power` as a product, so that no digits are lost near the node."""
    quotient = 1
    for k in range(1, power):
        quotient = quotient * x + node**k
    return (x - node) * quotient


def _newton_rows(
    x: Array, slope: Array, scale: Array, powers: list[int], real: bool
) -> tuple[Array, Array]:
    """Return rows in a Newton basis for evenly spaced powers, and the terms of their entries.

    x, `slope` and the multipliers' `scale` have shape (..., points), and both results have shape
    (..., points, powers). The basis is (A33) in docs/audit.md: each member is the one before times
    `x**spacing - node**spacing`, where the node is the point with the largest scaled entry. These
    are weighted Leja points.

    That amounts to elimination with pivoting, so an ill-conditioned basis cannot hide a dual
    residual. The entries are products, and so keep their digits. For real coefficients, complex
    nodes come in conjugate pairs.
    """
    first, spacing = powers[0], powers[min(1, len(powers) - 1)] - powers[0]
    is_value, has_conjugate_pairs = slope == 0, real and np.iscomplexobj(x)
    # Start from x**first. `derivative` and `factor_derivative` belong to the member and to the next
    # factor, and are multiplied by `slope`. `terms` are those of `derivative`.
    value = x**first + 0 * scale
    derivative = terms = first * x ** max(first - 1, 0) * slope + 0 * scale
    factor_derivative = spacing * x ** max(spacing - 1, 0) * slope
    rows, moduli, shift = [], [], 0
    node, needs_conjugate = x[..., :1], np.False_
    for _ in powers:
        row = value + shift if is_value.all() else np.where(is_value, value, derivative)
        # Find the pivot, and normalise the member so that its largest scaled entry is 1. A member
        # that vanishes at every point becomes 0, and so do all later ones.
        scaled_moduli = scale * abs(row)
        pivot = np.nan_to_num(scaled_moduli).argmax(axis=-1)[..., None]
        largest = np.take_along_axis(scaled_moduli, pivot, -1)
        normaliser = 1 / np.where(largest > 1e-290, largest, np.inf)
        value = value * normaliser
        rows.append(row * normaliser)
        moduli.append(abs(rows[-1]))
        # Multiply by the next factor. `needs_conjugate` marks where a conjugate node is due.
        node = np.where(needs_conjugate, node.conj(), take_entries(x, pivot))
        factor = _power_difference(x, node, spacing)
        if not is_value.all():
            moduli[-1] = np.where(is_value, moduli[-1], abs(terms) * normaliser)
            derivative = derivative * normaliser * factor + value * factor_derivative
            terms = abs(terms * normaliser * factor) + abs(value * factor_derivative)
        if has_conjugate_pairs:
            # The member between a node and its conjugate must have real coefficients, so its factor
            # has only the real component of `node**spacing`.
            shift = np.where(needs_conjugate, 0, 1j * (node**spacing).imag) * value
            needs_conjugate = ~needs_conjugate & ((node**spacing).imag != 0)
        value = value * factor
    return np.stack(rows, axis=-1), np.stack(moduli, axis=-1)


def _is_evenly_spaced(powers: list[int]) -> bool:
    return len(set(np.diff(powers))) <= 1


def _rows_in_common_basis(
    powers: list[int], real: bool, dual_blocks: list[DualBlock]
) -> list[tuple[Array, Array]]:
    """Return the rows at the points of all multipliers, in one basis, with their entries' terms.

    This is a fit's `AuditProblem.rows`. Evenly spaced powers get a Newton basis, and any others get
    the plain powers of x over its largest modulus.
    """
    arrays = [np.broadcast_arrays(*x.requirement.rows(x.points), x.scale) for x in dual_blocks]
    x, slope, scale = (HOST.concat(list(column), -1) for column in zip(*arrays, strict=True))
    # A point that can have no multiplier must not affect the basis, so replace it by one that can.
    x = np.where(scale > 0, x, take_entries(x, scale.argmax(axis=-1)[..., None]))
    radius = abs(x).max(axis=-1, keepdims=True)
    if _is_evenly_spaced(powers):
        # Dividing by a power of two is exact, and so keeps the distances between near points.
        radius = 2.0 ** np.frexp(radius)[1]
        rows, moduli = _newton_rows(x / radius, slope / radius, scale, powers, real)
    else:
        u, slope = ((a / np.where(radius > 0, radius, 1))[..., None] for a in (x, slope))
        k = np.array(powers)
        rows = np.where(slope == 0, u**k, k * u ** np.maximum(k - 1, 0) * slope)
        moduli = abs(rows)
    split_indices = np.cumsum([x.y.shape[-1] for x in dual_blocks])[:-1]
    row_blocks, modulus_blocks = (np.split(a, split_indices, -2) for a in (rows, moduli))
    return list(zip(row_blocks, modulus_blocks, strict=True))


def _value_requirement(
    name: str, set_at: Callable[[Array], Any], to_x: Callable[[Array], Array], **fields: Any
) -> Requirement:
    """Return a requirement on the polynomial's values.

    `to_x` maps the requirement's points to their x, and `fields` are further fields of the
    `Requirement`.
    """
    return Requirement(
        name, set_at, lambda p, points: p(to_x(points)), lambda points: (to_x(points), 0), **fields
    )


def _slopes_and_terms(
    interval: Interval, direction: float, degree: int, p: PolynomialFunction, fraction: Array
) -> tuple[Array, Array]:
    """Return `direction * p'(x)` times half the interval's length, and an estimate of its terms.

    `fraction` gives each x as a fraction of the interval. The slopes come from the Chebyshev series
    through the polynomial's values. This is (A34) in docs/audit.md.
    """
    nodes = chebpts1(degree + 1)
    values, terms = p(interval.at(HOST, (1 + nodes) / 2))
    series = np.moveaxis(values @ chebvander(nodes, degree) * (2 / len(nodes)), -1, 0)
    slopes = chebval(2 * fraction - 1, chebder(series)[..., None], tensor=False)
    return direction * slopes, terms.max(axis=-1, keepdims=True) * len(nodes) ** 2


def _limit_requirements(
    limits: FitLimits,
    interval: Interval | None,
    powers: list[int],
    typical_size: Array,
    round_points: Any,
) -> list[Requirement]:
    """Return the requirements of `exact`, `bounds` and `monotone`.

    `interval` spans the domain, and is None for a complex one. A point of a requirement on it is a
    fraction of its length. `round_points` rounds an x to the precision of the polynomial. The
    bounds are also checked at the points where `exact`, or the lack of a constant term, may fix the
    value.
    """
    requirements = []
    for name, point in limits.exact_points.items():
        set_at = partial(lambda name, _: Disc(limits.argument(HOST, name), np.zeros(1)), name)
        to_x = partial(take_entries, round_points(point))
        requirements.append(
            _value_requirement(name, set_at, to_x, points=np.arange(1), typical_size=typical_size)
        )
    if interval is None:
        return requirements
    interval_fields = {"points": audit_grid_fractions(_POINTS_PER_POWER * powers[-1])}
    interval_fields["contains"] = lambda fraction: (fraction >= 0) & (fraction <= 1)
    if limits.has_bounds:
        low, high = limits.bounds(HOST)
        excess_scale = np.minimum(typical_size, (high - low) / 2)
        x = round_points(limits.fixed_value_points)
        to_x = partial(interval.at, HOST)
        requirements.append(
            _value_requirement(
                "bounds",
                lambda _: Range(low, high, excess_scale),
                to_x,
                typical_size=typical_size,
                **interval_fields,
            )
        )
        requirements.append(
            _value_requirement(
                "bounds at points",
                lambda index: Range(*limits.bounds_at(HOST, interval, x[index]), excess_scale),
                lambda index: x[index],
                points=np.arange(len(x)),
                typical_size=typical_size,
                label="bounds",
            )
        )
    if limits.direction:
        factor = limits.direction * (interval.high - interval.low) / 2
        requirements.append(
            Requirement(
                "monotone",
                lambda _: Range(0.0, np.inf, typical_size),
                partial(_slopes_and_terms, interval, limits.direction, powers[-1]),
                lambda fraction: (interval.at(HOST, fraction), factor),
                typical_size=typical_size * (1 + powers[-1]),
                **interval_fields,
            )
        )
    return requirements


def _make_objective(y: Array, weights: Array, relative: bool) -> Objective:
    """Return the objective for the target values y, with the weights of (A32)."""
    return Objective(y, np.where(weights == 0, 0, weights / abs(y)) if relative else weights)


def _fit_audit_problem(
    objectives: list[Requirement],
    limits: FitLimits,
    interval: Interval | None,
    powers: list[int],
    real: bool,
    round_points: Any,
) -> AuditProblem:
    """Return the audit's statement of a fit, from its `objectives` and its `limits`.

    The objectives come without a `typical_size`, which is found here from their target values.
    """
    targets_and_weights = [np.broadcast_arrays(*x.set_at(x.points)[:2]) for x in objectives]
    y, weight = (HOST.concat(list(x), -1) for x in zip(*targets_and_weights, strict=True))
    y = np.where(weight == 0, 0, y)
    typical_size = limits.value_scale(HOST, y)
    error_scale = np.where(y == 0, 0, abs(y) * weight).max(axis=-1)
    requirements = [x._replace(typical_size=typical_size) for x in objectives]
    requirements += _limit_requirements(limits, interval, powers, typical_size, round_points)
    rows = partial(_rows_in_common_basis, powers, real)
    return AuditProblem(requirements, real, error_scale, len(powers), rows)


def _is_on_arc(arc: Arc, x: Array) -> Array:
    """Mark the points that lie on an arc of the domain.

    A curve is known only through the caller's own function, so every point is accepted for it.
    """
    if (ends := segment_ends(arc)) is None:
        return np.ones(x.shape, bool)
    tolerance = _SEGMENT_TOLERANCE * (abs(ends[0]) + abs(ends[1]))
    return abs(x - ends[0]) + abs(x - ends[1]) <= abs(ends[1] - ends[0]) + tolerance


def function_audit_problem(
    target: TargetFunction, powers: list[int], real: bool, backend: ArrayBackend
) -> AuditProblem:
    """Return the audit's statement of a fit to a function on its domain.

    `backend` is the array back end of the polynomial, to whose precision its points are rounded.
    """

    def round_points(x: Array) -> Array:
        return x if backend.double else HOST.as_float(backend.as_float(x))

    def set_at(x: Array) -> Objective:
        return _make_objective(*target.values_and_weights(HOST, x), target.relative)

    objectives = []
    fractions = audit_grid_fractions(_POINTS_PER_POWER * len(powers) / len(target.arcs))
    for number, arc in enumerate(target.arcs):
        grid, near_zeros = target.points_at(arc, fractions), target.points_near_zeros(arc)
        is_near_origin = abs(near_zeros) < _NEAR_ORIGIN_FRACTION * abs(grid).max()
        near_origin = near_zeros[is_near_origin & (near_zeros == 0).any()]
        points = HOST.concat([grid, near_zeros], -1)
        # Plain powers lose their digits beside any zero but the origin, so with them the repair
        # points leave out the other zeros, and the ends.
        if _is_evenly_spaced(powers):
            repair_points = points
        else:
            repair_points = np.concatenate([grid[2:], near_origin])
        # Points nearer to the origin than the design's show that no lower power can help.
        nearer_points = near_origin[near_origin != 0] * _ORIGIN_SHRINK_FACTOR
        objective = _value_requirement(
            f"arc {number}",
            set_at,
            round_points,
            points=points,
            typical_size=None,
            contains=partial(_is_on_arc, arc),
            repair_points=HOST.concat([repair_points, nearer_points], -1),
        )
        objectives.append(objective)
    # The known bound (A35). At a branch point the relative error of any polynomial tends to 1 or
    # more. On a stretch of zeros it is infinite for every polynomial but 0.
    known_bound = np.zeros(target.batch)
    for lane, (zero, weight) in target.unmatchable_zeros.items():
        known_bound.flat[lane] = weight if np.isfinite(zero.order) else np.finfo(float).max
    interval = target.interval(HOST)
    problem = _fit_audit_problem(objectives, target.limits, interval, powers, real, round_points)
    return problem._replace(known_bound=known_bound)


def data_audit_problem(
    data: FitData, limits: FitLimits, powers: list[int], real: bool
) -> AuditProblem:
    """Return the audit's statement of a fit to the listed points of `polyfit`."""
    x, y, weights = map(HOST.as_float, data[:3])
    objective, index = _make_objective(y, weights, data.relative), np.arange(x.shape[-1])
    repair_points = index[:: max(len(index) // (_POINTS_PER_POWER * len(powers) + 8), 1)]
    if not _is_evenly_spaced(powers):
        # A free multiplier at a zero must act on one column alone, as (A8) explains. With plain
        # powers it does so only at the origin.
        is_free = (objective.weight == np.inf) & (x != 0)
        repair_points = repair_points[~is_free.reshape(-1, len(index)).any(axis=0)[repair_points]]
    requirement = _value_requirement(
        "points",
        lambda index: Objective(*(take_entries(array, index) for array in objective[:2])),
        partial(take_entries, x),
        points=index,
        typical_size=None,
        repair_points=repair_points if repair_points.size else None,
    )
    interval = spanning_interval(HOST, x, weights)
    return _fit_audit_problem([requirement], limits, interval, powers, real, lambda x: x)


def is_representable(coefficients: Array, format: NumberFormat, powers: list[int]) -> Array:
    """Mark the polynomials whose coefficients, (..., powers), are all numbers of the format.

    This is (A36) in docs/audit.md.
    """
    components = np.stack([coefficients.real, coefficients.imag])
    is_multiple = np.fmod(components, np.ldexp(1.0, format.min_exponent[powers])) == 0
    fits_significand = np.ldexp(np.frexp(components)[0], format.significant_bits) % 1 == 0
    is_in_range = abs(components) <= format.max_value
    return (is_multiple & fits_significand & is_in_range).all(axis=(0, -1))


def rounding_allowance(coefficients: Array, format: NumberFormat, width: Array) -> Array:
    """Return the most that rounding its coefficients can change a piece's values, (..., 1).

    The coefficients, (..., powers), are about the piece's left end, and `width` has shape (...).
    This is (A37) in docs/audit.md.
    """
    bits, min_exponents = format.significant_bits, format.min_exponent
    spacing = np.maximum(abs(coefficients) * np.ldexp(2.0, -bits), np.ldexp(1.0, min_exponents))
    changes = spacing / 2 * width[..., None] ** np.arange(len(min_exponents))
    return np.sum(changes, -1, keepdims=True)


def last_points(target: TargetFunction, given_breaks: Array, right: Array) -> Array:
    """Return the last point of each piece of a table, given the pieces' `right` ends.

    An inner break that the caller gave belongs to the next piece, so the piece before it ends at
    the floating-point number just below. A zero that the function nears from the left is shared.
    """
    just_below = np.nextafter(right.astype(target.point_dtype), target.point_dtype(-np.inf))
    is_open = np.isin(right, given_breaks[1:-1]) & ~target.is_zero_from_left(right)
    return np.where(is_open, just_below, right)
