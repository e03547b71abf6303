"""How a front end states its problem.

A point is one real or complex number, on the host. Lists of points run along the last axis, and
have the batch in front unless all problems share them.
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
"""From points to the size of an error at each."""


class Peaks(NamedTuple):
    points: Array
    heights: Array  # -inf where a problem has fewer peaks than the others
    noise: Array  # the standard deviation of the heights' round-off
    noisy_at: complex | None = None  # a point at which the sizes are rough at every scale


class Domain(Protocol):
    ripples: float
    """About how many peaks an error has on it."""

    knots: int
    """How many points the caller has listed on it."""

    searched: Array
    """The points on which each search begins."""

    has_functions: bool
    """Whether the sizes depend on functions of the caller's, which may be noisy."""

    def sample(self, dense: bool) -> Array:
        """Points to start from; with `dense`, enough to do with no peaks added.

        A problem that needs fewer than another repeats one.
        """

    def peaks(self, sizes: Sizes, floor: Array, accuracy: float, flanked: bool) -> Peaks:
        """Those above `floor`, and the highest, each to that share of its height.

        `flanked` asks also for a point on each side of a peak, halfway down to the floor.
        """

    def highest(self, space: Space, sizes: Sizes) -> Array:
        """The largest size, estimated without reading any value."""


class Role(Enum):
    """What a piece's `data` are."""

    GOAL = auto()  # the target and the weight of the error
    CAP = auto()  # the centre and the radius of a disc
    RANGE = auto()  # the low and the high end of an interval


@dataclass(eq=False)
class Piece:
    """A part of the error, or a limit, at each point of a domain or of a list."""

    name: str  # of the audit's requirement
    role: Role
    where: Domain | Array
    rows: Callable[[Array], Array]
    """From points to the map from the unknowns to the values there."""
    data: Callable[[Array], tuple[Array, Array]]
    values: Callable[[Array, Array], Array] | None = None
    """From the unknowns and points to those values, if there is a quicker way than by `rows`."""
    allowance: Callable[[Array, Array], Array] | None = None
    """Of a limit on a domain: from points and the error to the excess that is allowed there."""
    as_asked: Callable[[Array, Array], tuple[Array, Array]] = lambda points, y: (points, y)
    """From points and their multipliers to those of the audit's requirement."""

    @property
    def domain(self) -> Domain | None:
        return None if isinstance(self.where, np.ndarray) else self.where


def listed(name: str, role: Role, rows: Array, first: Array, second: Array) -> Piece:
    """A piece whose rows and data are all given. Its points are their indices."""
    return Piece(name, role, np.arange(rows.shape[-2]), lambda _: rows, lambda _: (first, second))


@dataclass
class Problem:
    space: Space
    shape: tuple[int, ...]  # of the batch
    unknowns: int
    real: bool
    pieces: list[Piece]
    constraints: dict[str, Constraint] = field(default_factory=dict)
    moduli: tuple[str, Array] | None = None  # the name and the radii of bounds on the unknowns


def excess_share(space: Space) -> float:
    """Of a limit's radius, by which the engine lets it be passed between the samples.

    That is half of what is promised, and the rest is for the search.
    """
    return 1e-3 if space.traced else max(5e-7, 1e3 * space.eps)
