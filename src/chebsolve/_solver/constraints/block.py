"""The interface between the solver and a block of constraints of one kind.

A `Block` requires the offsets u = C z - centre of its rows to lie in a convex set. It is a named
tuple of arrays, and does not hold the rows of C. Its `Cones` describe the same set to the interior
method. Every array that a block's methods take or return has shape (lanes, rows), unless the method
says otherwise.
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
"""The modulus of each entry: the true one, or the discretised one if the caller passed `p`."""
Reduction = Callable[[Array], Array]
"""A function that reduces (lanes, balls, rows of a ball) to (lanes, balls)."""


class NormalTerms(NamedTuple):
    """A block's terms of the normal equations, which `interior/system.py` derives.

    With u the real and imaginary components of a row, the block adds this quadratic form to N:

        sum over the rows of    identity_weight |u|**2 + (axis . u)**2,
        sum over the cones of   (sum over the cone's rows of group_axis . u)**2.

    Attributes:
        identity_weight: (lanes, 1, rows).
        axis: (lanes, components, rows), or None for 0.
        group_axis: The same, for cones that have several rows.
        dual_change_per_t: The map from a change of each cone's t, as (lanes, 1, cones), to the
            decrease that it causes in the rows' multipliers, as (lanes, components, rows).
    """

    identity_weight: Array
    axis: Array | None
    group_axis: Array | None
    dual_change_per_t: Callable[[Array], Array]


@dataclass(frozen=True)
class Cones(ABC):
    """A block as the interior method sees it: cones that each require size(u) <= t.

    All arrays here are real. The rows' offsets u and their multipliers have shape
    (lanes, components, rows). The components are the real one and, for complex data, the imaginary
    one. A vector of the cones has shape (lanes, dimension, cones), and its entry 0 lies along the
    cone's axis. A number for each cone has shape (lanes, 1, cones).

    Attributes:
        rows: The number of rows.
        count: The number of cones.
    """

    rows: int
    count: int

    min_start_slack: ClassVar[float] = 0.05
    """The least slack of a constraint at the first iterate, in units of the error."""

    @abstractmethod
    def size(self, ctx: Context, u: Array) -> Array:
        """Return the quantity that t must bound in each cone: a norm of u, or Re(u) with a sign."""

    @abstractmethod
    def slack_vector(self, ctx: Context, t: Array, u: Array) -> Array:
        """Return the slack vector of each cone, from its t and the rows' offsets u."""

    @abstractmethod
    def multipliers(self, ctx: Context, vector: Array) -> Array:
        """Return the multipliers of the rows, from the dual vectors of the cones."""

    @abstractmethod
    def lorentz_product(self, ctx: Context, first: Array, second: Array) -> Array:
        """Return the Lorentz product in each cone, <(t, u), (p, y)> = t p - u . y."""

    @abstractmethod
    def normal_terms(self, ctx: Context, axis: Array, identity_weight: Array) -> NormalTerms:
        """Return the block's terms for the scaling Q(v) = axis <axis, v> - identity_weight v."""

    def per_cone(self, ctx: Context, x: Array) -> Array:
        """Turn a number for each row into one for each cone. The rows of a cone must agree."""
        return x

    def per_row(self, ctx: Context, x: Array) -> Array:
        """Turn a number for each cone into one for each row, by summing over the row's cones."""
        return x

    def merged_with(self, next_cones: "Cones") -> "Cones | None":
        """Return these cones and the following ones as one block, or None if they cannot join."""
        return None


class Block(ABC):
    """The convex set in which the offsets u = C z - centre of some rows must lie."""

    __slots__ = ()

    centre: Array

    is_linear: ClassVar[bool] = False
    """Whether the constraints are linear: only Re(u) counts, and the set may be unbounded."""

    is_grouped: ClassVar[bool] = False
    """Whether rows are bounded together. A simplex cut has one row, and cannot describe that."""

    # Construction from the caller's arrays.

    @staticmethod
    def invalid_masks(xp: Namespace, arrays: ConstraintArrays) -> dict[str, Array]:
        """Map each possible fault of `lb` and `ub` to a mask of where it occurs.

        A fault is described by a clause, which becomes part of a warning.
        """
        raise NotImplementedError

    @classmethod
    def from_arrays(cls, ctx: Context, arrays: ConstraintArrays) -> Self:
        """Make one block of several constraints, whose arrays are already joined along the rows."""
        raise NotImplementedError

    # The geometry of the set.

    @abstractmethod
    def excess(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        """Return the distance by which u lies outside the set. It is negative inside."""

    @abstractmethod
    def excess_vector(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        """Return u minus its projection onto the set, which is 0 inside."""

    @abstractmethod
    def half_width(self, ctx: Context) -> Array:
        """Return the radius, or half the interval's length: 0 for an equality, inf if unbounded."""

    @abstractmethod
    def max_modulus(self, ctx: Context) -> Array:
        """Return an upper bound on |C z| in each row for every feasible z, or inf."""

    @abstractmethod
    def scaled(self, ctx: Context, factor: Array) -> Self:
        """Return the block for rows that are multiplied by `factor`.

        Rows that are bounded together must have the same factor.
        """

    def group_norm_per_row(
        self, ctx: Context, x: Array, reduction: Reduction | None = None
    ) -> Array:
        """Give each row the 2-norm of the sizes x over all the rows that are bounded with it.

        A `reduction`, if given, replaces the 2-norm. A row that is bounded alone keeps its x.
        """
        return x

    def project_to_bounds(self, ctx: Context, rows: Matrix, z: Array) -> Array:
        """Move z, which is (lanes, n), so that it exactly meets the constraints on single unknowns.

        `rows` are this block's rows of C.
        """
        return z

    def project_on_normal(self, ctx: Context, rows: Array, u: Array) -> Array:
        """Project the dense `rows`, (lanes, rows, n), onto the directions that change the excess.

        The excess is taken at u. Only a block whose rows are bounded together changes them.
        """
        return rows

    # The multipliers.

    @abstractmethod
    def support_per_row(self, ctx: Context, y: Array, size: Array) -> Array:
        """Return terms that add up to the support function, the largest Re(y^H u) over the set.

        `size` is the dual modulus of y, which is |y| unless the discs are replaced by polygons.
        See (C1) in docs/certificate.md.
        """

    def admissible_dual(self, ctx: Context, y: Array) -> Array:
        """Return y without any component for which the support function would be infinite."""
        return y

    # For preconditioning, the simplex and the interior method.

    @abstractmethod
    def fit_target(self, ctx: Context, u: Array) -> Array:
        """Return the offset in the set that a least-squares fit should aim at, starting from u."""

    @abstractmethod
    def preconditioned(
        self, ctx: Context, u: Array, scale: Array, open_side_distance: Array
    ) -> Self:
        """Return the block in preconditioned coordinates, whose origin has the offsets u.

        The rows are multiplied by `scale`, and a scale of 0 makes a row's constraint always hold. A
        side of an interval that is open, or further away than `open_side_distance`, is closed at
        that distance.
        """

    @abstractmethod
    def widened(self, ctx: Context, margin: Array) -> Self:
        """Return the block with its boundary moved out by `margin`.

        A set whose half width is not above the margin stays as it is, and so does an equality.
        """

    def with_radius_capped(self, ctx: Context, max_radius: Array) -> Self:
        """Replace each disc or ball that is larger than `max_radius` by one of that radius.

        The new set lies inside the old, and touches it at the point of the boundary that is nearest
        the origin. A set stays as it is if the origin is at least `max_radius` inside it, and so
        does an interval.
        """
        return self

    @abstractmethod
    def real_extents(self, ctx: Context) -> tuple[Array, Array]:
        """Return how far the set extends from its centre along the real axis: up, and down."""

    @abstractmethod
    def cones(self) -> Cones:
        """Return the cones that describe this block to the interior method."""

    def cone_limits(self, ctx: Context) -> Array:
        """Return each cone's t, which is a radius or an interval's end, as (lanes, 1, cones)."""
        return self.cones().per_cone(ctx, self.half_width(ctx)[:, None, :])

    # For derivatives of the solution.

    @abstractmethod
    def active_face(self, ctx: Context, y: Array) -> tuple[Array, Array]:
        """Describe the face of the set that is active for multipliers near y.

        The result is a target and a radius, such that the constraint is active at the point
        C z = target + radius y / |y|.
        """
