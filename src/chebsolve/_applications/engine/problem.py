"""The types in which a front end states its problem for the exchange loop.

A `Problem` has one `Piece`, or row set, for each band of the objective and for each limit. A row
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
from ..space import Space
from ..spec.constraints import Constraint

Sizes = Callable[[Array], Array]
"""A function from points to the size of an error at each, with shape (..., points).

For the objective the size is the weighted error. `sizes_of` in draft.py defines it for a limit.
"""


class Peaks(NamedTuple):
    """The local maxima that a search has found on one domain."""

    points: Array
    """Where they are, with shape (..., peaks)."""
    heights: Array
    """The size at each. It is -inf in the padding of a problem with fewer peaks than the others."""
    noise: Array
    """The standard deviation of the heights' round-off, with shape (...)."""
    noisy_at: complex | None = None
    """A point at which the sizes are rough at every scale, if one was found."""


class Domain(Protocol):
    """A continuous set of points, such as a band or a sidelobe region, that can be searched."""

    ripples: float
    """About how many peaks an error has on the domain."""

    knots: int
    """How many knots of a table the caller has listed on the domain."""

    searched: Array
    """The points at which each search first evaluates the sizes."""

    has_functions: bool
    """Whether the sizes depend on functions of the caller's, which may be noisy."""

    def sample(self, dense: bool) -> Array:
        """Return the points of the first solve, or with `dense` enough to need no added peaks.

        A problem that needs fewer points than another repeats one of them.
        """

    def peaks(self, sizes: Sizes, floor: Array, accuracy: float, flanked: bool) -> Peaks:
        """Find the peaks of `sizes` that are above `floor`, (...), and the highest in any case.

        Each height is found to the relative `accuracy`. `flanked` also asks for a point on each
        side of a peak, halfway to where the sizes fall to the floor.
        """

    def highest(self, space: Space, sizes: Sizes) -> Array:
        """Estimate the largest size, (...), without reading any value, so that it can be traced."""


class Role(Enum):
    """Whether a row set belongs to the objective or is a limit, and so what its `data` mean."""

    GOAL = auto()
    """The objective. The data are the target and the weight of the error."""
    CAP = auto()
    """A disc constraint. The data are its centre and its radius."""
    RANGE = auto()
    """An interval constraint. The data are its low end and its high end."""


@dataclass(eq=False)
class Piece:
    """A row set: the rows that the objective or one limit has at each point of a domain or list."""

    name: str
    """The name of the audit's requirement to which its peaks and multipliers belong."""
    role: Role
    where: Domain | Array
    """A continuous domain, or an array of points that are all given to the solver."""
    rows: Callable[[Array], Array]
    """Maps points to the matrix, (..., points, unknowns), that gives the values there."""
    data: Callable[[Array], tuple[Array, Array]]
    """Maps points to the two arrays that `role` describes, which broadcast to (..., points)."""
    values: Callable[[Array, Array], Array] | None = None
    """Maps the unknowns and points to the values, if there is a quicker way than by `rows`."""
    allowance: Callable[[Array, Array], Array] | None = None
    """For a limit on a domain, maps points and the design's error to the excess allowed there."""
    as_asked: Callable[[Array, Array], tuple[Array, Array]] = lambda points, y: (points, y)
    """Converts points and their multipliers to the form that the audit's requirement takes."""

    @property
    def domain(self) -> Domain | None:
        """The continuous domain, or None for a list of points."""
        return None if isinstance(self.where, np.ndarray) else self.where


def listed(name: str, role: Role, rows: Array, first: Array, second: Array) -> Piece:
    """Return a row set whose rows and data are given in full. Its points are the rows' indices."""
    return Piece(name, role, np.arange(rows.shape[-2]), lambda _: rows, lambda _: (first, second))


@dataclass
class Problem:
    """A batch of semi-infinite minimax problems."""

    space: Space
    """The array back end in which the rows are built and solved."""
    shape: tuple[int, ...]
    """The batch shape."""
    unknowns: int
    """The number of unknowns."""
    real: bool
    """Whether the unknowns are real."""
    pieces: list[Piece]
    """The row sets of the objective and of the limits."""
    constraints: dict[str, Constraint] = field(default_factory=dict)
    """Constraints that go to `solve` as they are, under the names of the audit's requirements."""
    moduli: tuple[str, Array] | None = None
    """The requirement's name and the radii of any bounds on the moduli of the unknowns."""


def excess_share(space: Space) -> float:
    """Return the fraction of its radius by which the loop lets a limit be exceeded between samples.

    In double precision that is half of the one part in a million that the audit allows, which
    leaves the other half for the inaccuracy of the search. A traced design cannot add samples, and
    gets 0.1%.
    """
    return 1e-3 if space.traced else max(5e-7, 1e3 * space.eps)
