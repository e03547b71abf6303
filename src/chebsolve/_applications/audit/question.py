"""What a caller asks of an answer: at each point of some sets, a value within an allowed set.

Arrays have the batch in front and the points last. For multipliers y, a set's `support` is the
largest Re(conj(y) u) over its members u.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._constraints import LinearConstraint
from ..._core.arrays import Array
from ..._libraries import to_host
from ..space import HOST
from ..spec.constraints import GivenConstraints


def times(y: Array, x: Array) -> Array:
    """y * x, where a multiplier of 0 makes even an infinite x count for nothing."""
    return np.where(y != 0, y * x, 0)


def picked(x: Array, index: Array, axis: int = -1) -> Array:
    """Entries along a negative axis, by an index whose batch axes broadcast with those of x."""
    if x.shape[axis] == 1:
        return x
    if index.ndim == 1 or x.ndim == -axis:
        return np.take(x, index, axis)
    batch = np.broadcast_shapes(x.shape[:axis], index.shape[:-1])
    index = np.broadcast_to(index, (*batch, index.shape[-1]))[(..., *[None] * (-1 - axis))]
    return np.take_along_axis(np.broadcast_to(x, (*batch, *x.shape[axis:])), index, axis)


class Lanes(NamedTuple):
    """Some problems of a batch, by their places in it when it is flattened.

    This cuts arrays by other code than the design's `Part`, so that no fault can be in both.
    """

    batch: tuple[int, ...]
    places: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.places)

    def rows_of(self, x: Array) -> Array:
        """Return these lanes of an array with the whole batch in front, on the host."""
        return np.asarray(to_host(x)[np.unravel_index(self.places, self.batch)])

    def of(self, x: Any, own_axes: int) -> Any:
        """Return these lanes of an argument that broadcasts. One that all share stays shared."""
        if x is None or (array := to_host(as_array("an argument", x))).ndim <= own_axes:
            return x
        own = array.shape[array.ndim - own_axes :]
        if array.size == np.prod(own):
            return array.reshape(own)
        return self.rows_of(np.broadcast_to(array, (*self.batch, *own)))


def own_shares(count: float) -> Array:
    """Both ends of an interval, and so many points between that no design has chosen."""
    inner = (np.arange(int(count) + 8) + 0.382) / (int(count) + 8)
    return np.concatenate([[0.0, 1.0], (1 - np.cos(np.pi * inner)) / 2])


class Goal(NamedTuple):
    """The error is `weight * abs(value - target)`. An infinite weight asks for equality."""

    target: Array
    weight: Array
    unit: Array = 0.0

    def excess(self, value: Array) -> Array:
        return np.where(self.weight == np.inf, abs(value - self.target), 0)

    def support(self, y: Array) -> Array:
        """At an error of 0."""
        return times(y.conj(), self.target).real


class Disc(NamedTuple):
    centre: Array
    radius: Array

    @property
    def unit(self) -> Array:
        """The length of which it may be exceeded by one part in a million."""
        return self.radius

    def excess(self, value: Array) -> Array:
        return abs(value - self.centre) - self.radius

    def support(self, y: Array) -> Array:
        return (y.conj() * self.centre).real + times(abs(y), self.radius)


class Range(NamedTuple):
    """Limits on the real part."""

    low: Array
    high: Array
    unit: Array = 0.0

    def excess(self, value: Array) -> Array:
        return np.maximum(self.low - value.real, value.real - self.high)

    def support(self, y: Array) -> Array:
        return times(y, np.where(y > 0, self.high, self.low))


class Ball(NamedTuple):
    """A limit on the 2-norm of all the values together."""

    centre: Array
    radius: Array
    unit: Array = 0.0

    def excess(self, value: Array) -> Array:
        return np.linalg.norm(value - self.centre, axis=-1, keepdims=True) - self.radius

    def support(self, y: Array) -> Array:
        along = (y.conj() * self.centre).real.sum(axis=-1, keepdims=True)
        return along + times(np.linalg.norm(y, axis=-1, keepdims=True), self.radius)


class Gains(NamedTuple):
    """All that is asked of the gain at some points, as limits on its square over `divisor`.

    Each of `asked` has its name, and a mask of the points at which it applies.
    """

    asked: list[tuple[str, Array, Goal | Disc]]
    divisor: Array

    def ends(self, error: Array) -> list[tuple[Array, Array]]:
        """The least and the greatest gain that each allows, at that error."""
        found = []
        for _, applies, asked in self.asked:
            centre, radius = asked[0], error / asked[1] if type(asked) is Goal else asked[1]
            radius = np.where(applies, radius, np.inf)
            found.append((np.maximum(centre - radius, 0), centre + radius))
        return found

    def support(self, y: Array, error: Array) -> Array:
        low, high = np.zeros(1), np.full(1, np.inf)
        for least, greatest in self.ends(error):
            low, high = np.maximum(low, least), np.minimum(high, greatest)
        high = np.where(self.divisor > 0, high, np.inf)
        return times(y, np.where(y > 0, high, low) ** 2 / np.maximum(self.divisor, 1e-300))

    def binding(self, y: Array) -> list[str]:
        """The names of the limits on which these multipliers rest."""
        ends = [np.where(y > 0, high, -low) for low, high in self.ends(np.inf)]
        tightest = np.min(np.broadcast_arrays(*ends), axis=0)
        counts = (y != 0) & (tightest < np.inf) & ((y > 0) | (tightest < 0))
        each = zip(self.asked, ends, strict=True)
        return [name for (name, _, _), end in each if (counts & (end == tightest)).any()]


class Requirement(NamedTuple):
    """One argument's demand on one set of points. The points of a list are its indices."""

    name: str  # under which a design offers its peaks and multipliers
    asks: Callable[[Array], Any]
    """From points to one of the sets above."""
    response: Callable[[Any, Array], tuple[Array, Array]]
    """From an answer and points to its values, and the moduli of the terms that they sum."""
    rows: Callable[[Array], Any]
    """From points to the map from all of the caller's unknowns to those values."""
    points: Array  # checked whatever the design says: edges, knots, a grid; or the whole list
    size: Array  # of the values of an ordinary answer
    contains: Callable[[Array], Array] | None = None  # None for a list
    spare: Array = None  # points that may help multipliers to balance
    label: str = ""  # for the caller, if not `name`


class Support(NamedTuple):
    """The multipliers of one requirement. `scale` is how readily each may be changed."""

    requirement: Requirement
    points: Array
    y: Array
    asked: Any
    scale: Array


def _own_rows(supports: list[Support]) -> list[tuple[Array, Array]]:
    each = [x.requirement.rows(x.points) for x in supports]
    return [(rows, abs(rows)) for rows in each]


class Question(NamedTuple):
    requirements: list[Requirement]
    real: bool  # the unknowns
    scale: Array  # the error of an answer that does nothing
    growth: float  # the rounding errors in a computed entry of a row
    rows: Callable[[list[Support]], list[tuple[Array, Array]]] = _own_rows
    """The rows of each, with the moduli of the terms of their entries."""
    known_bound: Array = 0.0  # one that needs no multipliers
    is_sound: bool = True  # whether the specification agrees with the audit's own reading
    is_in_format: Array = np.True_  # whether the coefficients are numbers that `round_to` allows
    rounding_allowance: Array = 0.0  # by which those may miss a value that is asked exactly


def on_unknowns(name: str, A: Array | None, asked: Any, n: int, size: Array) -> Requirement:
    """A limit on `A @ answer`, or on the answer itself, whose entries are of that size."""

    def rows(index: Array) -> Array:
        return (index[..., None] == np.arange(n)) * 1.0 if A is None else picked(A, index, -2)

    def response(answer: Array, index: Array) -> tuple[Array, Array]:
        values = answer if A is None else HOST.product(A, answer)
        terms = abs(answer) if A is None else HOST.product(abs(A), abs(answer))
        return picked(values, index), picked(terms, index)

    def asks(index: Array) -> Any:
        return type(asked)(*(picked(np.atleast_1d(x), index) for x in asked))

    count, gain = (n, 1.0) if A is None else (A.shape[-2], abs(A).sum(axis=-1))
    size = size * np.max(np.atleast_1d(gain), axis=-1, keepdims=True, initial=0)
    return Requirement(name, asks, response, rows, np.arange(count), size)


def given_constraints(constraints: GivenConstraints, n: int, size: Array) -> list[Requirement]:
    found = []
    for name, x in constraints.on(HOST).items():
        is_linear = isinstance(x, LinearConstraint)
        asked = Range(x.lb, x.ub) if is_linear else Ball(x.centre, x.ub[..., None])  # type: ignore[union-attr]
        found.append(on_unknowns(name, x.A, asked, n, size))
    return found
