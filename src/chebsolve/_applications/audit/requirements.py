"""The types in which the audit states a design problem.

An `AuditProblem` is a list of `Requirement`s. Each asks that, at every point of a domain or of a
list, the answer's value lie in a convex set: an `Objective`, `Disc`, `Range`, `Ball` or
`GainLimits`. `filters.py`, `arrays.py` and `fits.py` build such problems, and `verify.py` checks
answers against them.

Arrays have the batch axes first and the points last, (..., points), or broadcast to that. A set's
`excess` is the distance by which a value lies outside it, and its `support` is its support
function: the largest Re(conj(y) u) over its members u, for multipliers y. These are (A1) and (A2)
in docs/audit.md. By (A16), a set may be exceeded by a millionth of its `excess_scale`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._constraints import LinearConstraint
from ..._core.arrays import Array
from ..._libraries import to_host
from ..backend import HOST
from ..spec.constraints import GivenConstraints


def times_or_zero(y: Array, x: Array) -> Array:
    """Return y * x, but 0 wherever y is 0, even if x is infinite or NaN there."""
    return np.where(y != 0, y * x, 0)


def take_entries(x: Array, index: Array, axis: int = -1) -> Array:
    """Take entries of x along a negative axis, by an index of shape (..., count).

    The batch axes of the index broadcast with those of x. If the axis has length 1, it is shared by
    all points, and x is returned as it is.
    """
    if x.shape[axis] == 1:
        return x
    if index.ndim == 1 or x.ndim == -axis:
        return np.take(x, index, axis)
    batch = np.broadcast_shapes(x.shape[:axis], index.shape[:-1])
    index = np.broadcast_to(index, (*batch, index.shape[-1]))[(..., *[None] * (-1 - axis))]
    return np.take_along_axis(np.broadcast_to(x, (*batch, *x.shape[axis:])), index, axis)


class AuditLanes(NamedTuple):
    """Some problems of a batch, as the audit selects them.

    This does the job of the design's `Part` with separate code, so that one fault cannot affect
    both.
    """

    batch: tuple[int, ...]
    """The shape of the whole batch."""
    indices: Array
    """The problems' indices in the flattened batch. For a lone problem it has no axis."""

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.indices)

    def take_lanes(self, x: Array) -> Array:
        """Return these lanes of an array that has the whole batch in front, on the host."""
        return np.asarray(to_host(x)[np.unravel_index(self.indices, self.batch)])

    def select(self, x: Any, core_ndim: int) -> Any:
        """Return these lanes of an argument that broadcasts to the batch.

        The last `core_ndim` axes of x are not batch axes. An argument that all problems share stays
        shared.
        """
        if x is None or (array := to_host(as_array("an argument", x))).ndim <= core_ndim:
            return x
        core_shape = array.shape[array.ndim - core_ndim :]
        if array.size == np.prod(core_shape):
            return array.reshape(core_shape)
        return self.take_lanes(np.broadcast_to(array, (*self.batch, *core_shape)))


def audit_grid_fractions(count: float) -> Array:
    """Return the audit's own grid on an interval, as fractions of its length.

    The first two entries are the ends, 0 and 1. The other `int(count) + 8` cluster towards the ends
    as Chebyshev points do, with an offset that keeps them off the design's grids.
    """
    inner = (np.arange(int(count) + 8) + 0.382) / (int(count) + 8)
    return np.concatenate([[0.0, 1.0], (1 - np.cos(np.pi * inner)) / 2])


class Objective(NamedTuple):
    """The objective at some points, whose error is `weight * abs(value - target)`.

    An infinite weight requires the value to equal the target, so only such a point has an excess.
    """

    target: Array
    weight: Array
    excess_scale: Array = 0.0

    def excess(self, value: Array) -> Array:
        return np.where(self.weight == np.inf, abs(value - self.target), 0)

    def support(self, y: Array) -> Array:
        """Return the support function at an error of 0. An error of e adds `e * |y| / weight`."""
        return times_or_zero(y.conj(), self.target).real


class Disc(NamedTuple):
    """The limit `abs(value - centre) <= radius` at each point."""

    centre: Array
    radius: Array

    @property
    def excess_scale(self) -> Array:
        """The disc may be exceeded by a millionth of this length."""
        return self.radius

    def excess(self, value: Array) -> Array:
        return abs(value - self.centre) - self.radius

    def support(self, y: Array) -> Array:
        return (y.conj() * self.centre).real + times_or_zero(abs(y), self.radius)


class Range(NamedTuple):
    """The limit `low <= Re(value) <= high` at each point. Its multipliers are real."""

    low: Array
    high: Array
    excess_scale: Array = 0.0

    def excess(self, value: Array) -> Array:
        return np.maximum(self.low - value.real, value.real - self.high)

    def support(self, y: Array) -> Array:
        return times_or_zero(y, np.where(y > 0, self.high, self.low))


class Ball(NamedTuple):
    """The limit `norm(value - centre) <= radius` on the values at all points together.

    The radius, the excess and the support function have shape (..., 1).
    """

    centre: Array
    radius: Array
    excess_scale: Array = 0.0

    def excess(self, value: Array) -> Array:
        return np.linalg.norm(value - self.centre, axis=-1, keepdims=True) - self.radius

    def support(self, y: Array) -> Array:
        centre_term = (y.conj() * self.centre).real.sum(axis=-1, keepdims=True)
        return centre_term + times_or_zero(np.linalg.norm(y, axis=-1, keepdims=True), self.radius)


class GainLimits(NamedTuple):
    """Everything that is asked of a minimum-phase filter's gain at some frequencies.

    The value that it limits is the power spectrum, `gain**2 / null_factor_power`, and its
    multipliers are real. See (A24) to (A26) in docs/audit.md.
    """

    conditions: list[tuple[str, Array, Objective | Disc]]
    """For each band, cap and exact value: its name, a mask of the frequencies at which it applies,
    and the set in which it requires the gain to lie.
    """
    null_factor_power: Array
    """D of (A24): the power spectrum of the factor that every filter with the nulls has."""

    def gain_intervals(self, error: Array) -> list[tuple[Array, Array]]:
        """Return the least and greatest gain that each of the `conditions` allows at that error."""
        intervals = []
        for _, applies, allowed_set in self.conditions:
            if isinstance(allowed_set, Objective):
                centre, radius = allowed_set.target, error / allowed_set.weight
            else:
                centre, radius = allowed_set.centre, allowed_set.radius
            radius = np.where(applies, radius, np.inf)
            intervals.append((np.maximum(centre - radius, 0), centre + radius))
        return intervals

    def support(self, y: Array, error: Array) -> Array:
        """Return the support function (A26) of the power spectra that have at most that error."""
        low, high = np.zeros(1), np.full(1, np.inf)
        for min_gain, max_gain in self.gain_intervals(error):
            low, high = np.maximum(low, min_gain), np.minimum(high, max_gain)
        # At a null the gain is 0 whatever the value, so the value has no upper limit.
        high = np.where(self.null_factor_power > 0, high, np.inf)
        extreme_value = np.where(y > 0, high, low) ** 2 / np.maximum(self.null_factor_power, 1e-300)
        return times_or_zero(y, extreme_value)

    def active_limit_names(self, y: Array) -> list[str]:
        """Return the names of the limits that are active for these multipliers.

        Such a limit gives the tightest upper edge where y > 0, or the tightest positive lower edge
        where y < 0.
        """
        signed_edges = [np.where(y > 0, high, -low) for low, high in self.gain_intervals(np.inf)]
        tightest = np.min(np.broadcast_arrays(*signed_edges), axis=0)
        is_active = (y != 0) & (tightest < np.inf) & ((y > 0) | (tightest < 0))
        pairs = zip(self.conditions, signed_edges, strict=True)
        return [name for (name, _, _), edge in pairs if (is_active & (edge == tightest)).any()]


class Requirement(NamedTuple):
    """The audit's statement of the objective or of one limit, on a domain or a list of points.

    The points of a list are its indices.
    """

    name: str
    """The name under which a design submits its peaks and multipliers for this requirement."""
    set_at: Callable[[Array], Any]
    """Maps points to the set in which their values must lie, such as an `Objective` or a `Disc`."""
    evaluate: Callable[[Any, Array], tuple[Array, Array]]
    """Maps an answer and points to the values there, and to the terms of each value: the sum of the
    moduli of what was added up.
    """
    rows: Callable[[Array], Any]
    """Maps points to the matrix, (..., points, n), from all of the caller's unknowns to the values.
    An `AuditProblem` with its own `rows` function may have this return something else.
    """
    points: Array
    """The points that are checked whatever the design reports: the edges, the knots and a grid of a
    domain, or the whole of a list.
    """
    typical_size: Array
    """The size of the values of an ordinary answer, (..., 1), which scales the tolerances."""
    contains: Callable[[Array], Array] | None = None
    """Marks the points that lie in the domain. It is None if there is no domain to be searched."""
    repair_points: Array = None
    """Further points that may be given multipliers to remove a dual residual; see (A8)."""
    label: str = ""
    """The name to show to the caller, if that is not `name`."""


class DualBlock(NamedTuple):
    """The multipliers of one requirement, at the points that have any."""

    requirement: Requirement
    points: Array
    y: Array
    """The multipliers, (..., points)."""
    allowed_set: Any
    """The set that the requirement allows at these points."""
    scale: Array
    """The unit in which a change to each multiplier is measured, s of (A8)."""


def _default_rows(dual_blocks: list[DualBlock]) -> list[tuple[Array, Array]]:
    """Return the rows of each requirement at its multipliers' points, with their moduli."""
    matrices = [x.requirement.rows(x.points) for x in dual_blocks]
    return [(rows, abs(rows)) for rows in matrices]


class AuditProblem(NamedTuple):
    """A batch of design problems, as the audit states them."""

    requirements: list[Requirement]
    real: bool
    """Whether the unknowns are real."""
    error_scale: Array
    """The error of a trivial answer, such as 0, with shape (...). It scales the tolerances."""
    entry_roundings: float
    """About how many rounding errors a computed entry of a row has; g in docs/audit.md."""
    rows: Callable[[list[DualBlock]], list[tuple[Array, Array]]] = _default_rows
    """Maps the multipliers of a proof to a pair of arrays for each entry, both (..., points, n):
    its rows, and the terms of their entries. It sees all entries at once, so it can choose a basis.
    """
    known_bound: Array = 0.0
    """A lower bound on the error that needs no multipliers, K of (A15)."""
    is_consistent: bool = True
    """Whether the specification agrees with the audit's own reading. If not, nothing succeeds."""
    is_in_format: Array = np.True_
    """Whether the answer's coefficients are numbers that `round_to` allows, with shape (...)."""
    rounding_allowance: Array = 0.0
    """How far such rounded coefficients may miss a value that is required exactly, (A37)."""


def matrix_requirement(
    name: str, A: Array | None, allowed_set: Any, n: int, typical_size: Array
) -> Requirement:
    """Return the requirement that `A @ answer` lie in `allowed_set`.

    A has shape (..., rows, n), and None stands for the identity. The requirement's points are the
    indices of the rows. `typical_size` is that of the entries of an ordinary answer.
    """

    def rows(index: Array) -> Array:
        return (index[..., None] == np.arange(n)) * 1.0 if A is None else take_entries(A, index, -2)

    def evaluate(answer: Array, index: Array) -> tuple[Array, Array]:
        values = answer if A is None else HOST.matvec(A, answer)
        terms = abs(answer) if A is None else HOST.matvec(abs(A), abs(answer))
        return take_entries(values, index), take_entries(terms, index)

    def set_at(index: Array) -> Any:
        return type(allowed_set)(*(take_entries(np.atleast_1d(x), index) for x in allowed_set))

    # The values of an ordinary answer are at most its size times the largest 1-norm of a row.
    count, row_norms = (n, 1.0) if A is None else (A.shape[-2], abs(A).sum(axis=-1))
    max_row_norm = np.max(np.atleast_1d(row_norms), axis=-1, keepdims=True, initial=0)
    typical_size = typical_size * max_row_norm
    return Requirement(name, set_at, evaluate, rows, np.arange(count), typical_size)


def constraint_requirements(
    constraints: GivenConstraints, n: int, typical_size: Array
) -> list[Requirement]:
    """Return a requirement for each of the caller's `constraints` on n unknowns of that size."""
    requirements = []
    for name, x in constraints.by_name(HOST).items():
        allowed_set: Range | Ball
        if isinstance(x, LinearConstraint):
            allowed_set = Range(x.lb, x.ub)
        else:
            allowed_set = Ball(x.centre, x.ub[..., None])
        requirements.append(matrix_requirement(name, x.A, allowed_set, n, typical_size))
    return requirements
