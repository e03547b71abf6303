"""The types in which a front end states its problem for the exchange loop.

A `SemiInfiniteProblem` has one `RowSet` for each band of the objective and for each limit. A row
set lies on a list of points or on a continuous `Domain`, which knows how to sample and search
itself.

A point is one real or complex number, on the host. A list of points has shape (..., points), or
just (points,) if all problems of the batch share it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

from ..._core.arrays import Array
from ..backend import ArrayBackend
from ..spec.constraints import Constraint

HeightFunction = Callable[[Array], Array]
"""A function from points to the height of an error at each, with shape (..., points).

For the objective the height is the weighted error. `row_set_heights` in draft.py defines it for a
limit.
"""


class Peaks(NamedTuple):
    """The local maxima that a search has found on one domain."""

    points: Array
    """Where they are, with shape (..., peaks)."""
    heights: Array
    """Their heights, padded with -inf in a problem with fewer peaks than the others."""
    round_off_std: Array
    """The standard deviation of the heights' round-off, with shape (...)."""
    noisy_at: complex | None = None
    """A point at which the heights are rough at every scale, if one was found."""


class Domain(Protocol):
    """A continuous set of points, such as a band or a sidelobe region, that can be searched."""

    ripple_count: float
    """About how many peaks an error has on the domain."""

    knot_count: int
    """How many knots of a table the caller has listed on the domain."""

    search_points: Array
    """The points at which each search first evaluates the heights."""

    has_functions: bool
    """Whether the heights depend on functions of the caller's, which may be noisy."""

    def sample(self, dense: bool) -> Array:
        """Return the points of the first solve, or with `dense` enough to need no added peaks.

        A problem that needs fewer points than another repeats one of them.
        """

    def find_peaks(
        self, heights_at: HeightFunction, threshold: Array, accuracy: float, with_flanks: bool
    ) -> Peaks:
        """Find the highest peak of `heights_at`, and all others above `threshold`, (...).

        Each height is found to the relative `accuracy`. `with_flanks` also asks for a point on each
        side of a peak, halfway to where the heights fall to the threshold.
        """

    def estimate_maximum(self, backend: ArrayBackend, heights_at: HeightFunction) -> Array:
        """Estimate the largest height, (...), by operations that can be traced."""


class Role(Enum):
    """Whether a row set belongs to the objective or is a limit, and so what its `data` mean."""

    OBJECTIVE = auto()
    """The objective. The data are the target and the weight of the error."""
    DISC = auto()
    """A disc constraint. The data are its centre and its radius."""
    RANGE = auto()
    """An interval constraint. The data are its low end and its high end."""


@dataclass(eq=False)
class RowSet:
    """The rows that the objective or one limit has at each point of a domain or list."""

    name: str
    """The name of the audit's requirement to which its peaks and multipliers belong."""
    role: Role
    domain_or_points: Domain | Array
    """A continuous domain, or an array of points that are all given to the solver."""
    rows: Callable[[Array], Array]
    """Maps points to the matrix, (..., points, unknowns), that gives the values there."""
    data: Callable[[Array], tuple[Array, Array]]
    """Maps points to the two arrays that `role` describes, which broadcast to (..., points)."""
    values: Callable[[Array, Array], Array] | None = None
    """Maps the unknowns and points to the values, if there is a quicker way than by `rows`."""
    allowance: Callable[[Array, Array], Array] | None = None
    """For a limit on a domain, maps points and the design's error to the excess allowed there."""
    to_audit_form: Callable[[Array, Array], tuple[Array, Array]] = lambda points, y: (points, y)
    """Converts points and their multipliers to the form that the audit's requirement takes."""

    @property
    def domain(self) -> Domain | None:
        """The continuous domain, or None for a list of points."""
        return None if isinstance(self.domain_or_points, np.ndarray) else self.domain_or_points


def explicit_row_set(
    name: str, role: Role, rows: Array, first_data: Array, second_data: Array
) -> RowSet:
    """Return a row set whose rows and data are given in full. Its points are the rows' indices."""
    indices = np.arange(rows.shape[-2])
    return RowSet(name, role, indices, lambda _: rows, lambda _: (first_data, second_data))


@dataclass
class SemiInfiniteProblem:
    """A batch of semi-infinite minimax problems."""

    backend: ArrayBackend
    """The array back end in which the rows are built and solved."""
    shape: tuple[int, ...]
    """The batch shape."""
    unknown_count: int
    """The number of unknowns."""
    real: bool
    """Whether the unknowns are real."""
    row_sets: list[RowSet]
    """The row sets of the objective and of the limits."""
    constraints: dict[str, Constraint] = field(default_factory=dict)
    """Constraints that go to `solve` as they are, under the names of the audit's requirements."""
    modulus_bounds: tuple[str, Array] | None = None
    """The requirement's name and the radii of any bounds on the moduli of the unknowns."""


def allowed_excess_fraction(backend: ArrayBackend) -> float:
    """Return the fraction of its radius by which the loop lets a limit be exceeded between samples.

    In double precision that is half of the one part in a million that the audit allows, which
    leaves the other half for the inaccuracy of the search. A traced design cannot add samples, and
    gets 0.1%.
    """
    return 1e-3 if backend.is_traced else max(5e-7, 1e3 * backend.eps)
