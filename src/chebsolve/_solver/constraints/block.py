"""What the solver may ask of a block of constraints.

A block asks that the offsets u = C z - centre of its rows lie in a convex set. It is a named tuple
of arrays, and every argument and answer here has one entry a row unless it says otherwise.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

from ..._core.arrays import Array, Namespace
from ..._core.context import Context
from ..._core.operands import ConstraintArrays
from ..matrices.matrix import Matrix

Modulus = Callable[[Array], Array]
Reduction = Callable[[Array], Array]


class NormalTerms(NamedTuple):
    """A block's part of the normal matrix: the sum of `spread |u|**2 + (axis . u)**2` over its
    rows, and of `sum(joint_axis . u)**2` over its cones.
    """

    spread: Array
    axis: Array | None  # None for 0
    joint_axis: Array | None
    per_t: Callable[[Array], Array]  # the rows' multipliers that a change of each t causes


@dataclass(frozen=True)
class Cones(ABC):
    """A block as the interior method sees it: cones that ask for size(u) <= t.

    All is real. The rows' offsets u and their multipliers have shape (lanes, parts, rows): the real
    part, and for complex data the imaginary. A vector of the cones is (lanes, dimension, cones),
    and its entry 0 lies along the cone's axis. A number for each cone is (lanes, 1, cones).
    """

    rows: int
    count: int

    start_width: ClassVar[float] = 0.05
    """The least slack at the start, in units of the error."""

    @abstractmethod
    def size(self, ctx: Context, u: Array) -> Array: ...

    @abstractmethod
    def vector(self, ctx: Context, t: Array, u: Array) -> Array:
        """The slack of each cone."""

    @abstractmethod
    def multipliers(self, ctx: Context, vector: Array) -> Array:
        """Those of the rows, from a dual vector."""

    @abstractmethod
    def inner(self, ctx: Context, first: Array, second: Array) -> Array:
        """The Lorentz product."""

    @abstractmethod
    def normal_terms(self, ctx: Context, axis: Array, spread: Array) -> NormalTerms:
        """For the scaling d -> axis <axis, d> - spread d."""

    def per_cone(self, ctx: Context, x: Array) -> Array:
        """From numbers that the rows of a cone share."""
        return x

    def per_row(self, ctx: Context, x: Array) -> Array:
        """The sum over each row's cones."""
        return x

    def joined(self, following: "Cones") -> "Cones | None":
        """Return these cones and the following as one run, or None if they are of two types."""
        return None


class Block(ABC):
    __slots__ = ()

    centre: Array

    straight: ClassVar[bool] = False
    """Whether only Re(u) counts, and the set may have no end."""

    joint: ClassVar[bool] = False
    """Whether rows are bounded together, which the simplex's cuts of one row cannot describe."""

    # From the caller's arrays.

    @staticmethod
    def faults(xp: Namespace, arrays: ConstraintArrays) -> dict[str, Array]:
        """Where `lb` and `ub` make no sense, by the words that say why."""
        raise NotImplementedError

    @classmethod
    def of(cls, ctx: Context, arrays: ConstraintArrays) -> Self:
        """The block of several constraints, whose arrays are joined along the rows."""
        raise NotImplementedError

    # The set.

    @abstractmethod
    def excess(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        """How far u lies outside; negative inside."""

    @abstractmethod
    def beyond(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        """u less the nearest point of the set."""

    @abstractmethod
    def half_width(self, ctx: Context) -> Array:
        """0 for an equality, and infinite if the set has no end."""

    @abstractmethod
    def extent(self, ctx: Context) -> Array:
        """A bound on |C z|."""

    @abstractmethod
    def scaled(self, ctx: Context, factor: Array) -> Self:
        """For rows multiplied by a factor that is `pooled`."""

    def pooled(self, ctx: Context, x: Array, reduction: Reduction | None = None) -> Array:
        """Sizes that rows bounded together share: their 2-norm, unless a reduction is given."""
        return x

    def snapped(self, ctx: Context, rows: Matrix, z: Array) -> Array:
        """z moved so that it meets exactly each constraint on a single unknown."""
        return z

    def facing(self, ctx: Context, rows: Array, u: Array) -> Array:
        """The part of the rows that changes the excess at u."""
        return rows

    # The multipliers.

    @abstractmethod
    def cost(self, ctx: Context, y: Array, size: Array) -> Array:
        """Terms that add up to the largest Re(y^H u) over the set. `size` is y's dual modulus."""

    def admissible(self, ctx: Context, y: Array) -> Array:
        """y without any part whose cost is infinite."""
        return y

    # The methods.

    @abstractmethod
    def fit_target(self, ctx: Context, u: Array) -> Array:
        """The offset that a least-squares fit should move u towards."""

    @abstractmethod
    def about(self, ctx: Context, u: Array, scale: Array, open_side: Array) -> Self:
        """With the origin at u, and rows multiplied by `scale`, of which 0 drops a row.

        The set is bounded: an open side is closed at a distance of `open_side`.
        """

    @abstractmethod
    def widened(self, ctx: Context, margin: Array) -> Self:
        """With the edge moved out, unless the set is narrower than that move."""

    def near_side(self, ctx: Context, most: Array) -> Self:
        """A set of at most that radius within it, with the same edge nearest the origin."""
        return self

    @abstractmethod
    def sides(self, ctx: Context) -> tuple[Array, Array]:
        """How far the set reaches from the centre along the real axis: ahead, and behind."""

    @abstractmethod
    def cones(self) -> Cones: ...

    def cone_limits(self, ctx: Context) -> Array:
        """The t of each cone, as (lanes, 1, cones)."""
        return self.cones().per_cone(ctx, self.half_width(ctx)[:, None, :])

    # Derivatives.

    @abstractmethod
    def face(self, ctx: Context, y: Array) -> tuple[Array, Array]:
        """Return a target and a radius, such that multipliers near y press on the set at the
        point C z = target + radius y / |y|.
        """
