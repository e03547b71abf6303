"""A polynomial's question, in all of the caller's powers.

An answer is a function from points to its values, with the moduli of their terms. `rows` of a
requirement gives only the points and the factor of a slope, from which `_rows` makes one basis.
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

_POINTS_A_POWER = 2
_ON_THE_SEGMENT = 1e-14  # of its ends' moduli
_NEAR_THE_ORIGIN, _NEARER = 1e-6, 2.0**-32  # of the domain's size, and of those points


def _power_difference(x: Array, node: Array, power: int) -> Array:
    """x**power - node**power, with no digits lost near the node."""
    quotient = 1
    for k in range(1, power):
        quotient = quotient * x + node**k
    return (x - node) * quotient


def _newton_rows(
    x: Array, slope: Array, scale: Array, powers: list[int], real: bool
) -> tuple[Array, Array]:
    """For evenly spaced powers, Newton's form on the Leja points of the scaled rows.

    That is elimination with pivoting, so no imbalance can hide behind a poor basis; and as
    products the entries keep their digits. For real coefficients, complex nodes come in pairs.
    """
    first, spacing = powers[0], powers[min(1, len(powers) - 1)] - powers[0]
    is_value, pairs = slope == 0, real and np.iscomplexobj(x)
    value = x**first + 0 * scale
    derivative = terms = first * x ** max(first - 1, 0) * slope + 0 * scale
    step = spacing * x ** max(spacing - 1, 0) * slope
    rows, moduli, shift = [], [], 0
    node, pending = x[..., :1], np.False_
    for _ in powers:
        row = value + shift if is_value.all() else np.where(is_value, value, derivative)
        sizes = scale * abs(row)
        pivot = np.nan_to_num(sizes).argmax(axis=-1)[..., None]
        largest = np.take_along_axis(sizes, pivot, -1)
        gain = 1 / np.where(largest > 1e-290, largest, np.inf)
        value = value * gain
        rows.append(row * gain)
        moduli.append(abs(rows[-1]))
        node = np.where(pending, node.conj(), picked(x, pivot))
        factor = _power_difference(x, node, spacing)
        if not is_value.all():
            moduli[-1] = np.where(is_value, moduli[-1], abs(terms) * gain)
            derivative = derivative * gain * factor + value * step
            terms = abs(terms * gain * factor) + abs(value * step)
        if pairs:  # between the two of a pair, the member has the node's real part instead
            shift = np.where(pending, 0, 1j * (node**spacing).imag) * value
            pending = ~pending & ((node**spacing).imag != 0)
        value = value * factor
    return np.stack(rows, axis=-1), np.stack(moduli, axis=-1)


def _is_evenly_spaced(powers: list[int]) -> bool:
    return len(set(np.diff(powers))) <= 1


def _rows(powers: list[int], real: bool, supports: list[Support]) -> list[tuple[Array, Array]]:
    each = [np.broadcast_arrays(*x.requirement.rows(x.points), x.scale) for x in supports]
    x, slope, scale = (HOST.concat(list(parts), -1) for parts in zip(*each, strict=True))
    x = np.where(scale > 0, x, picked(x, scale.argmax(axis=-1)[..., None]))
    reach = abs(x).max(axis=-1, keepdims=True)
    if _is_evenly_spaced(powers):
        reach = 2.0 ** np.frexp(reach)[1]  # dividing by it keeps the distances between near points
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
    """`locate` gives the x of each point."""
    return Requirement(
        name, asks, lambda p, at: p(locate(at)), lambda at: (locate(at), 0), **others
    )


def _slopes(
    interval: Interval, direction: float, degree: int, p: Polynomial, share: Array
) -> tuple[Array, Array]:
    """Over half the interval, from the Chebyshev series through the polynomial's values."""
    nodes = chebpts1(degree + 1)
    values, terms = p(interval.at(HOST, (1 + nodes) / 2))
    series = np.moveaxis(values @ chebvander(nodes, degree) * (2 / len(nodes)), -1, 0)
    slopes = chebval(2 * share - 1, chebder(series)[..., None], tensor=False)
    return direction * slopes, terms.max(axis=-1, keepdims=True) * len(nodes) ** 2


def _shape_requirements(
    shape: Shape, interval: Interval | None, powers: list[int], size: Array, rounded: Any
) -> list[Requirement]:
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
    return Goal(y, np.where(weights == 0, 0, weights / abs(y)) if relative else weights)


def _question(
    goals: list[Requirement],
    shape: Shape,
    interval: Interval | None,
    powers: list[int],
    real: bool,
    rounded: Any,
) -> Question:
    asked = [np.broadcast_arrays(*x.asks(x.points)[:2]) for x in goals]
    y, weight = (HOST.concat(list(x), -1) for x in zip(*asked, strict=True))
    y = np.where(weight == 0, 0, y)
    size, scale = shape.size(HOST, y), np.where(y == 0, 0, abs(y) * weight).max(axis=-1)
    requirements = [x._replace(size=size) for x in goals]
    requirements += _shape_requirements(shape, interval, powers, size, rounded)
    return Question(requirements, real, scale, len(powers), partial(_rows, powers, real))


def _is_on(arc: Arc, x: Array) -> Array:
    """A curve's points are known only through the caller's own function."""
    if (ends := ends_of(arc)) is None:
        return np.ones(x.shape, bool)
    slack = _ON_THE_SEGMENT * (abs(ends[0]) + abs(ends[1]))
    return abs(x - ends[0]) + abs(x - ends[1]) <= abs(ends[1] - ends[0]) + slack


def question_of_function(target: Target, powers: list[int], real: bool, space: Space) -> Question:
    """`space` is that of the polynomial, to whose precision its points are rounded."""

    def rounded(x: Array) -> Array:
        return x if space.double else HOST.put(space.put(x))

    def asks(x: Array) -> Goal:
        return _goal(*target.given(HOST, x), target.relative)

    goals, shares = [], own_shares(_POINTS_A_POWER * len(powers) / len(target.arcs))
    for number, arc in enumerate(target.arcs):
        grid, near = target.place(arc, shares), target.beside_zeros(arc)
        at_origin = near[(abs(near) < _NEAR_THE_ORIGIN * abs(grid).max()) & (near == 0).any()]
        # Plain powers keep no digits beside any other zero.
        points = HOST.concat([grid, near], -1)
        spare = points if _is_evenly_spaced(powers) else np.concatenate([grid[2:], at_origin])
        # Points nearer still than the design's show that no lower power can help.
        spare = HOST.concat([spare, at_origin[at_origin != 0] * _NEARER], -1)
        others = {"points": points, "spare": spare, "contains": partial(_is_on, arc)}
        goals.append(_on_values(f"arc {number}", asks, rounded, size=None, **others))
    # At a branch point the relative error of any polynomial tends to 1 or more. On a stretch of
    # zeros it is infinite, but for the polynomial 0.
    known = np.zeros(target.batch)
    for lane, (zero, weight) in target.obstacles.items():
        known.flat[lane] = weight if np.isfinite(zero.order) else np.finfo(float).max
    question = _question(goals, target.shape, target.interval(HOST), powers, real, rounded)
    return question._replace(known_bound=known)


def question_of_data(data: Data, shape: Shape, powers: list[int], real: bool) -> Question:
    x, y, weights = map(HOST.put, data[:3])
    goal, index = _goal(y, weights, data.relative), np.arange(x.shape[-1])
    fitted = _on_values(
        "points",
        lambda index: Goal(*(picked(each, index) for each in goal[:2])),
        partial(picked, x),
        points=index,
        size=None,
        spare=index[:: max(len(index) // (_POINTS_A_POWER * len(powers) + 8), 1)],
    )
    return _question([fitted], shape, interval_of(HOST, x, weights), powers, real, lambda x: x)


def is_representable(coefficients: Array, format: Format, powers: list[int]) -> Array:
    """Mark the polynomials whose coefficients, (..., powers), are all numbers of the format."""
    parts = np.stack([coefficients.real, coefficients.imag])
    is_multiple = np.fmod(parts, np.ldexp(1.0, format.least[powers])) == 0
    is_short = np.ldexp(np.frexp(parts)[0], format.digits) % 1 == 0
    return (is_multiple & is_short & (abs(parts) <= format.largest)).all(axis=(0, -1))


def rounding_allowance(coefficients: Array, format: Format, width: Array) -> Array:
    """Return the most that rounding each coefficient can change a piece of that width, (..., 1)."""
    digits, least, _ = format
    spacing = np.maximum(abs(coefficients) * np.ldexp(2.0, -digits), np.ldexp(1.0, least))
    return np.sum(spacing / 2 * width[..., None] ** np.arange(len(least)), -1, keepdims=True)


def last_points(target: Target, given_breaks: Array, right: Array) -> Array:
    """Return the last point of each piece. A caller's inner break belongs to the next piece."""
    before = np.nextafter(right.astype(target.point_dtype), target.point_dtype(-np.inf))
    return np.where(np.isin(right, given_breaks[1:-1]), before, right)
