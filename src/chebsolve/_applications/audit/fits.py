"""State a polynomial fit for the audit, and check rounded coefficients.

The unknowns are the coefficients of all of the caller's powers. See (A32) to (A37) in
docs/audit.md. An answer is a `Polynomial`: a function from points to its values and their terms.

The polynomial basis depends on the multipliers, so a requirement's `rows` does not return a matrix
here. It returns (x, slope). Where `slope` is 0 the row gives p(x), and elsewhere it gives
`slope * p'(x)`. `_rows` builds the matrices of all requirements from those, in one basis.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebpts1, chebval, chebvander

from ..._core.arrays import Array
from ..space import HOST, Space
from ..spec.domain import Arc, ends_of
from ..spec.fits import Data, Interval, Shape, Target, interval_of
from ..spec.formats import Format
from .question import Disc, Goal, Question, Range, Requirement, Support, own_shares, picked

Polynomial = Callable[[Array], tuple[Array, Array]]

# The audit's own grids have this many points for each power.
_POINTS_A_POWER = 2
# The tolerance for a point's lying on a segment, as a fraction of the moduli of its ends.
_ON_THE_SEGMENT = 1e-14
# A point beside a zero at the origin is within the first fraction of the domain's size. Such points
# are multiplied by the second number to give spare points that are nearer still.
_NEAR_THE_ORIGIN, _NEARER = 1e-6, 2.0**-32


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
    is_value, pairs = slope == 0, real and np.iscomplexobj(x)
    # Start from x**first. `derivative` and `step` are the derivatives of the member and of the next
    # factor, times `slope`, and `terms` are those of `derivative`.
    value = x**first + 0 * scale
    derivative = terms = first * x ** max(first - 1, 0) * slope + 0 * scale
    step = spacing * x ** max(spacing - 1, 0) * slope
    rows, moduli, shift = [], [], 0
    node, pending = x[..., :1], np.False_
    for _ in powers:
        row = value + shift if is_value.all() else np.where(is_value, value, derivative)
        # Find the pivot, and normalise the member so that its largest scaled entry is 1. A member
        # that vanishes at every point becomes 0, and so do all later ones.
        sizes = scale * abs(row)
        pivot = np.nan_to_num(sizes).argmax(axis=-1)[..., None]
        largest = np.take_along_axis(sizes, pivot, -1)
        gain = 1 / np.where(largest > 1e-290, largest, np.inf)
        value = value * gain
        rows.append(row * gain)
        moduli.append(abs(rows[-1]))
        # Multiply by the next factor. `pending` marks the problems that owe a conjugate node.
        node = np.where(pending, node.conj(), picked(x, pivot))
        factor = _power_difference(x, node, spacing)
        if not is_value.all():
            moduli[-1] = np.where(is_value, moduli[-1], abs(terms) * gain)
            derivative = derivative * gain * factor + value * step
            terms = abs(terms * gain * factor) + abs(value * step)
        if pairs:
            # The member between a node and its conjugate must have real coefficients, so its factor
            # has only the real component of `node**spacing`.
            shift = np.where(pending, 0, 1j * (node**spacing).imag) * value
            pending = ~pending & ((node**spacing).imag != 0)
        value = value * factor
    return np.stack(rows, axis=-1), np.stack(moduli, axis=-1)


def _is_evenly_spaced(powers: list[int]) -> bool:
    return len(set(np.diff(powers))) <= 1


def _rows(powers: list[int], real: bool, supports: list[Support]) -> list[tuple[Array, Array]]:
    """Return the rows at the points of all multipliers, in one basis, with their entries' terms.

    This is the question's `rows`. Evenly spaced powers get a Newton basis, and any others get the
    plain powers of x over its largest modulus.
    """
    each = [np.broadcast_arrays(*x.requirement.rows(x.points), x.scale) for x in supports]
    x, slope, scale = (HOST.concat(list(parts), -1) for parts in zip(*each, strict=True))
    # A point that can have no multiplier must not affect the basis, so replace it by one that can.
    x = np.where(scale > 0, x, picked(x, scale.argmax(axis=-1)[..., None]))
    reach = abs(x).max(axis=-1, keepdims=True)
    if _is_evenly_spaced(powers):
        # Dividing by a power of two is exact, and so keeps the distances between near points.
        reach = 2.0 ** np.frexp(reach)[1]
        rows, moduli = _newton_rows(x / reach, slope / reach, scale, powers, real)
    else:
        u, slope = ((each / np.where(reach > 0, reach, 1))[..., None] for each in (x, slope))
        k = np.array(powers)
        rows = np.where(slope == 0, u**k, k * u ** np.maximum(k - 1, 0) * slope)
        moduli = abs(rows)
    ends = np.cumsum([x.y.shape[-1] for x in supports])[:-1]
    return list(zip(np.split(rows, ends, -2), np.split(moduli, ends, -2), strict=True))


def _on_values(
    name: str, asks: Callable[[Array], Any], locate: Callable[[Array], Array], **others: Any
) -> Requirement:
    """Return a requirement on the polynomial's values.

    `locate` maps the requirement's points to their x, and `others` are further fields of the
    `Requirement`.
    """
    return Requirement(
        name, asks, lambda p, at: p(locate(at)), lambda at: (locate(at), 0), **others
    )


def _slopes(
    interval: Interval, direction: float, degree: int, p: Polynomial, share: Array
) -> tuple[Array, Array]:
    """Return `direction * p'(x)` times half the interval's length, and an estimate of its terms.

    `share` gives each x as a fraction of the interval. The slopes come from the Chebyshev series
    through the polynomial's values. This is (A34) in docs/audit.md.
    """
    nodes = chebpts1(degree + 1)
    values, terms = p(interval.at(HOST, (1 + nodes) / 2))
    series = np.moveaxis(values @ chebvander(nodes, degree) * (2 / len(nodes)), -1, 0)
    slopes = chebval(2 * share - 1, chebder(series)[..., None], tensor=False)
    return direction * slopes, terms.max(axis=-1, keepdims=True) * len(nodes) ** 2


def _shape_requirements(
    shape: Shape, interval: Interval | None, powers: list[int], size: Array, rounded: Any
) -> list[Requirement]:
    """Return the requirements of `exact`, `bounds` and `monotone`.

    `interval` spans the domain, and is None for a complex one. A point of a requirement on it is a
    fraction of its length. `rounded` rounds an x to the precision of the polynomial. The bounds are
    also checked at the points where `exact`, or the lack of a constant term, may fix the value.
    """
    found = []
    for name, point in shape.exact.items():
        asks = partial(lambda name, _: Disc(shape.value(HOST, name), np.zeros(1)), name)
        locate = partial(picked, rounded(point))
        found.append(_on_values(name, asks, locate, points=np.arange(1), size=size))
    if interval is None:
        return found
    on_interval = {"points": own_shares(_POINTS_A_POWER * powers[-1])}
    on_interval["contains"] = lambda share: (share >= 0) & (share <= 1)
    if shape.has_bounds:
        low, high = shape.bounds(HOST)
        unit, x = np.minimum(size, (high - low) / 2), rounded(shape.points_to_bound)
        locate = partial(interval.at, HOST)
        found.append(
            _on_values("bounds", lambda _: Range(low, high, unit), locate, size=size, **on_interval)
        )
        found.append(
            _on_values(
                "bounds at points",
                lambda index: Range(*shape.bounds_at(HOST, interval, x[index]), unit),
                lambda index: x[index],
                points=np.arange(len(x)),
                size=size,
                label="bounds",
            )
        )
    if shape.direction:
        factor = shape.direction * (interval.high - interval.low) / 2
        found.append(
            Requirement(
                "monotone",
                lambda _: Range(0.0, np.inf, size),
                partial(_slopes, interval, shape.direction, powers[-1]),
                lambda share: (interval.at(HOST, share), factor),
                size=size * (1 + powers[-1]),
                **on_interval,
            )
        )
    return found


def _goal(y: Array, weights: Array, relative: bool) -> Goal:
    """Return the objective for the target values y, with the weights of (A32)."""
    return Goal(y, np.where(weights == 0, 0, weights / abs(y)) if relative else weights)


def _question(
    goals: list[Requirement],
    shape: Shape,
    interval: Interval | None,
    powers: list[int],
    real: bool,
    rounded: Any,
) -> Question:
    """Return the question of a fit, from its objective `goals` and the limits in `shape`.

    The goals come without a `size`, which is found here from the target values at their points.
    """
    asked = [np.broadcast_arrays(*x.asks(x.points)[:2]) for x in goals]
    y, weight = (HOST.concat(list(x), -1) for x in zip(*asked, strict=True))
    y = np.where(weight == 0, 0, y)
    size, scale = shape.size(HOST, y), np.where(y == 0, 0, abs(y) * weight).max(axis=-1)
    requirements = [x._replace(size=size) for x in goals]
    requirements += _shape_requirements(shape, interval, powers, size, rounded)
    return Question(requirements, real, scale, len(powers), partial(_rows, powers, real))


def _is_on(arc: Arc, x: Array) -> Array:
    """Mark the points that lie on an arc of the domain.

    A curve is known only through the caller's own function, so every point is accepted for it.
    """
    if (ends := ends_of(arc)) is None:
        return np.ones(x.shape, bool)
    slack = _ON_THE_SEGMENT * (abs(ends[0]) + abs(ends[1]))
    return abs(x - ends[0]) + abs(x - ends[1]) <= abs(ends[1] - ends[0]) + slack


def question_of_function(target: Target, powers: list[int], real: bool, space: Space) -> Question:
    """Return the audit's statement of a fit to a function on its domain.

    `space` is the array back end of the polynomial, to whose precision its points are rounded.
    """

    def rounded(x: Array) -> Array:
        return x if space.double else HOST.put(space.put(x))

    def asks(x: Array) -> Goal:
        return _goal(*target.given(HOST, x), target.relative)

    goals, shares = [], own_shares(_POINTS_A_POWER * len(powers) / len(target.arcs))
    for number, arc in enumerate(target.arcs):
        grid, near = target.place(arc, shares), target.beside_zeros(arc)
        at_origin = near[(abs(near) < _NEAR_THE_ORIGIN * abs(grid).max()) & (near == 0).any()]
        points = HOST.concat([grid, near], -1)
        # Plain powers lose their digits beside any zero but the origin, so with them the spare
        # points leave out the other zeros, and the ends.
        spare = points if _is_evenly_spaced(powers) else np.concatenate([grid[2:], at_origin])
        # Points nearer to the origin than the design's show that no lower power can help.
        spare = HOST.concat([spare, at_origin[at_origin != 0] * _NEARER], -1)
        others = {"points": points, "spare": spare, "contains": partial(_is_on, arc)}
        goals.append(_on_values(f"arc {number}", asks, rounded, size=None, **others))
    # The known bound (A35). At a branch point the relative error of any polynomial tends to 1 or
    # more. On a stretch of zeros it is infinite for every polynomial but 0.
    known = np.zeros(target.batch)
    for lane, (zero, weight) in target.obstacles.items():
        known.flat[lane] = weight if np.isfinite(zero.order) else np.finfo(float).max
    question = _question(goals, target.shape, target.interval(HOST), powers, real, rounded)
    return question._replace(known_bound=known)


def question_of_data(data: Data, shape: Shape, powers: list[int], real: bool) -> Question:
    """Return the audit's statement of a fit to the listed points of `polyfit`."""
    x, y, weights = map(HOST.put, data[:3])
    goal, index = _goal(y, weights, data.relative), np.arange(x.shape[-1])
    spare = index[:: max(len(index) // (_POINTS_A_POWER * len(powers) + 8), 1)]
    if not _is_evenly_spaced(powers):
        # A free multiplier at a zero must act on one column alone, as (A8) explains. With plain
        # powers it does so only at the origin.
        is_free = (goal.weight == np.inf) & (x != 0)
        spare = spare[~is_free.reshape(-1, len(index)).any(axis=0)[spare]]
    fitted = _on_values(
        "points",
        lambda index: Goal(*(picked(each, index) for each in goal[:2])),
        partial(picked, x),
        points=index,
        size=None,
        spare=spare if spare.size else None,
    )
    return _question([fitted], shape, interval_of(HOST, x, weights), powers, real, lambda x: x)


def is_representable(coefficients: Array, format: Format, powers: list[int]) -> Array:
    """Mark the polynomials whose coefficients, (..., powers), are all numbers of the format.

    This is (A36) in docs/audit.md.
    """
    parts = np.stack([coefficients.real, coefficients.imag])
    is_multiple = np.fmod(parts, np.ldexp(1.0, format.least[powers])) == 0
    is_short = np.ldexp(np.frexp(parts)[0], format.digits) % 1 == 0
    return (is_multiple & is_short & (abs(parts) <= format.largest)).all(axis=(0, -1))


def rounding_allowance(coefficients: Array, format: Format, width: Array) -> Array:
    """Return the most that rounding its coefficients can change a piece's values, (..., 1).

    The coefficients, (..., powers), are about the piece's left end, and `width` has shape (...).
    This is (A37) in docs/audit.md.
    """
    digits, least, _ = format
    spacing = np.maximum(abs(coefficients) * np.ldexp(2.0, -digits), np.ldexp(1.0, least))
    return np.sum(spacing / 2 * width[..., None] ** np.arange(len(least)), -1, keepdims=True)


def last_points(target: Target, given_breaks: Array, right: Array) -> Array:
    """Return the last point of each piece of a table, given the pieces' `right` ends.

    An inner break that the caller gave belongs to the next piece, so the piece before it ends at
    the floating-point number just below. A zero that the function nears from the left is shared.
    """
    before = np.nextafter(right.astype(target.point_dtype), target.point_dtype(-np.inf))
    is_open = np.isin(right, given_breaks[1:-1]) & ~target.is_zero_from_left(right)
    return np.where(is_open, before, right)
