"""Balls, which bound the 2-norm of the offsets of consecutive rows.

All the balls of a block have equally many rows. They serve a `NormConstraint`, and an objective
whose rows count in groups. Most of their methods come from `NormBlock` in `discs.py`.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

from ..._core.arrays import Array, Namespace, as_contiguous, component_norm, reciprocal, vector_norm
from ..._core.context import Context
from ..._core.operands import ConstraintArrays
from ..matrices.matrix import Matrix
from .block import Cones, NormalTerms, Reduction
from .discs import NormBlock

MAX_UNROLLED_ROWS = 8
"""Balls of up to this many rows are handled one row at a time, which is quicker than array
operations along so short an axis.
"""


def _reshape_by_ball(xp: Namespace, x: Array, count: int) -> Array:
    """Reshape (lanes, rows) to (lanes, count, rows of a ball), for `count` balls."""
    return xp.reshape(x, (x.shape[0], count, -1))


def repeat_per_row(xp: Namespace, x: Array, rows: int) -> Array:
    """Repeat each ball's number for all its rows, from (lanes, balls) to (lanes, rows)."""
    lanes, count = x.shape
    if 1 < rows // count <= MAX_UNROLLED_ROWS < count:
        return xp.reshape(xp.stack([x] * (rows // count), axis=2), (lanes, rows))
    return xp.reshape(xp.broadcast_to(x[:, :, None], (lanes, count, rows // count)), (lanes, rows))


@dataclass(frozen=True)
class BallCones(Cones):
    """One second-order cone for each ball, with the vector (t, Re(u), Im(u)) over its rows."""

    def _by_cone(self, ctx: Context, u: Array) -> Array:
        """Rearrange (lanes, components, rows) as (lanes, components * rows of a ball, balls)."""
        by_row = ctx.xp.reshape(u, (*u.shape[:2], self.count, -1))
        return ctx.xp.reshape(as_contiguous(ctx.xp, by_row.mT), (u.shape[0], -1, self.count))

    def size(self, ctx: Context, u: Array) -> Array:
        return component_norm(ctx.xp, self._by_cone(ctx, u))

    def slack_vector(self, ctx: Context, t: Array, u: Array) -> Array:
        return ctx.xp.concat([t, self._by_cone(ctx, u)], axis=1)

    def multipliers(self, ctx: Context, vector: Array) -> Array:
        shape = (vector.shape[0], ctx.kind.component_count)
        by_ball = ctx.xp.reshape(vector[:, 1:, :], (*shape, -1, self.count))
        if 1 < (ball_rows := by_ball.shape[2]) <= MAX_UNROLLED_ROWS < self.count:
            by_row = ctx.xp.stack([by_ball[:, :, k, :] for k in range(ball_rows)], axis=3)
            return ctx.xp.reshape(by_row, (*shape, self.rows))
        return ctx.xp.reshape(by_ball.mT, (*shape, self.rows))

    def lorentz_product(self, ctx: Context, first: Array, second: Array) -> Array:
        terms = first * second
        return terms[:, :1, :] - ctx.xp.sum(terms[:, 1:, :], axis=1, keepdims=True)

    def normal_terms(self, ctx: Context, axis: Array, identity_weight: Array) -> NormalTerms:
        off_axis = self.multipliers(ctx, axis)
        return NormalTerms(
            self.per_row(ctx, identity_weight),
            None,
            off_axis,
            lambda t: off_axis * self.per_row(ctx, axis[:, :1, :] * t),
        )

    def per_cone(self, ctx: Context, x: Array) -> Array:
        return x[:, :, :: self.rows // self.count]

    def per_row(self, ctx: Context, x: Array) -> Array:
        return repeat_per_row(ctx.xp, x[:, 0, :], self.rows)[:, None, :]


class Balls(NormBlock):
    """A block of balls. `radius` has one entry for each ball.

    A ball of radius 0 is an equality in each of its rows.
    """

    __slots__ = ()

    is_grouped = True

    @staticmethod
    def invalid_masks(xp: Namespace, arrays: ConstraintArrays) -> dict[str, Array]:
        assert arrays.ub is not None
        return {"ub is NaN": xp.isnan(arrays.ub), "ub is negative": arrays.ub < 0}

    @classmethod
    def from_arrays(cls, ctx: Context, arrays: ConstraintArrays) -> Self:
        return cls(arrays.centre, arrays.ub)

    def _by_ball(self, ctx: Context, x: Array) -> Array:
        return _reshape_by_ball(ctx.xp, x, self.radius.shape[1])

    def _per_row(self, ctx: Context, x: Array) -> Array:
        return repeat_per_row(ctx.xp, x, self.centre.shape[1])

    def _per_group(self, ctx: Context, x: Array) -> Array:
        return self._by_ball(ctx, x)[:, :, 0]

    def half_width(self, ctx: Context) -> Array:
        return self._per_row(ctx, self.radius)

    def group_norm_per_row(
        self, ctx: Context, x: Array, reduction: Reduction | None = None
    ) -> Array:
        per_ball = self.norms(ctx, x) if reduction is None else reduction(self._by_ball(ctx, x))
        return self._per_row(ctx, per_ball)

    def norms(self, ctx: Context, sizes: Array) -> Array:
        """Return the 2-norm of each ball's sizes, as (lanes, balls).

        The sizes are first divided by their largest, so that no square overflows or underflows.
        """
        xp, ball_rows = ctx.xp, sizes.shape[1] // self.radius.shape[1]

        def safe_scale(largest: Array) -> Array:
            return xp.where((largest > 0) & (largest < xp.inf), largest, 1.0)

        if ball_rows > MAX_UNROLLED_ROWS:
            sizes = self._by_ball(ctx, sizes)
            scale = safe_scale(xp.max(sizes, axis=2))
            return scale * vector_norm(xp, sizes / scale[:, :, None])
        members = [sizes[:, k::ball_rows] for k in range(ball_rows)]
        scale = safe_scale(reduce(xp.maximum, members))
        return scale * xp.sqrt(reduce(add, [(x / scale) ** 2 for x in members]))

    def project_to_bounds(self, ctx: Context, rows: Matrix, z: Array) -> Array:
        """Give an unknown its exact value if a singleton row in a ball of radius 0 fixes it."""
        xp, is_fixed = ctx.xp, self.half_width(ctx) == 0
        entries = rows.singleton_entries(ctx) if ctx.engine.may_be_true(lambda: is_fixed) else None
        if entries is None:
            return z
        is_fixed, components = is_fixed & (entries != 0), []
        values = self.centre / xp.where(entries != 0, entries, 1.0)
        values = ctx.as_data(ctx.project_to_z_field(values))
        for value, component in zip(ctx.components(values), ctx.components(z), strict=True):
            fixed_value = rows.column_minima(ctx, xp.where(is_fixed, value, xp.inf))
            components.append(xp.where(xp.isfinite(fixed_value), fixed_value, component))
        return ctx.from_components(components)

    def support_per_row(self, ctx: Context, y: Array, size: Array) -> Array:
        """Divide each ball's `radius * norm(y)` among its rows, in proportion to `size**2`."""
        ball_norm = self.group_norm_per_row(ctx, size)
        fraction = size / ctx.xp.where(ball_norm > 0, ball_norm, 1.0)
        return fraction * size * ctx.xp.where(size > 0, self.half_width(ctx), 0.0)

    def cones(self) -> Cones:
        return BallCones(self.centre.shape[1], self.radius.shape[1])

    def project_on_normal(self, ctx: Context, rows: Array, u: Array) -> Array:
        """Multiply each ball's rows by d d^H, where d is the unit vector along its u.

        A ball of radius 0 keeps its rows, as every direction changes its excess.
        """
        xp, (_, row_count, n), count = ctx.xp, rows.shape, self.radius.shape[1]
        direction = self._by_ball(ctx, u * reciprocal(xp, self.group_norm_per_row(ctx, xp.abs(u))))
        rows_by_ball = xp.reshape(rows, (rows.shape[0], count, -1, n))
        normal_component = ctx.conj(direction)[:, :, None, :] @ rows_by_ball
        projected = xp.reshape(direction[:, :, :, None] * normal_component, (-1, row_count, n))
        return xp.where((self.half_width(ctx) > 0)[:, :, None], projected, rows)
