"""Balls, which bound the 2-norm of the offsets of consecutive rows.

All the balls of a block have equally many rows. They serve a `NormConstraint`, and an objective
whose rows count in groups. Most of their methods come from `Round` in `discs.py`.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

from ..._core.arrays import Array, Namespace, in_row_order, length, length_of_parts, reciprocal
from ..._core.context import Context
from ..._core.operands import ConstraintArrays
from ..matrices.matrix import Matrix
from .block import Cones, NormalTerms, Reduction
from .discs import Round

FEW_ROWS = 8
"""Balls of up to this many rows are handled one row at a time, which is quicker than array
operations along so short an axis.
"""


def _grouped(xp: Namespace, x: Array, count: int) -> Array:
    """Reshape (lanes, rows) to (lanes, count, rows of a ball), for `count` balls."""
    return xp.reshape(x, (x.shape[0], count, -1))


def repeated(xp: Namespace, x: Array, rows: int) -> Array:
    """Repeat each ball's number for all its rows, from (lanes, balls) to (lanes, rows)."""
    lanes, count = x.shape
    if 1 < rows // count <= FEW_ROWS < count:
        return xp.reshape(xp.stack([x] * (rows // count), axis=2), (lanes, rows))
    return xp.reshape(xp.broadcast_to(x[:, :, None], (lanes, count, rows // count)), (lanes, rows))


@dataclass(frozen=True)
class BallCones(Cones):
    """One second-order cone for each ball, with the vector (t, Re(u), Im(u)) over its rows."""

    def _by_ball(self, ctx: Context, u: Array) -> Array:
        """Rearrange (lanes, components, rows) as (lanes, components * rows of a ball, balls)."""
        by_row = ctx.xp.reshape(u, (*u.shape[:2], self.count, -1))
        return ctx.xp.reshape(in_row_order(ctx.xp, by_row.mT), (u.shape[0], -1, self.count))

    def size(self, ctx: Context, u: Array) -> Array:
        return length_of_parts(ctx.xp, self._by_ball(ctx, u))

    def vector(self, ctx: Context, t: Array, u: Array) -> Array:
        return ctx.xp.concat([t, self._by_ball(ctx, u)], axis=1)

    def multipliers(self, ctx: Context, vector: Array) -> Array:
        shape = (vector.shape[0], ctx.kind.part_count)
        by_ball = ctx.xp.reshape(vector[:, 1:, :], (*shape, -1, self.count))
        if 1 < (size := by_ball.shape[2]) <= FEW_ROWS < self.count:
            by_row = ctx.xp.stack([by_ball[:, :, k, :] for k in range(size)], axis=3)
            return ctx.xp.reshape(by_row, (*shape, self.rows))
        return ctx.xp.reshape(by_ball.mT, (*shape, self.rows))

    def inner(self, ctx: Context, first: Array, second: Array) -> Array:
        terms = first * second
        return terms[:, :1, :] - ctx.xp.sum(terms[:, 1:, :], axis=1, keepdims=True)

    def normal_terms(self, ctx: Context, axis: Array, spread: Array) -> NormalTerms:
        off_axis = self.multipliers(ctx, axis)
        return NormalTerms(
            self.per_row(ctx, spread),
            None,
            off_axis,
            lambda t: off_axis * self.per_row(ctx, axis[:, :1, :] * t),
        )

    def per_cone(self, ctx: Context, x: Array) -> Array:
        return x[:, :, :: self.rows // self.count]

    def per_row(self, ctx: Context, x: Array) -> Array:
        return repeated(ctx.xp, x[:, 0, :], self.rows)[:, None, :]


class Balls(Round):
    """A block of balls. `radius` has one entry for each ball.

    A ball of radius 0 is an equality in each of its rows.
    """

    __slots__ = ()

    joint = True

    @staticmethod
    def faults(xp: Namespace, arrays: ConstraintArrays) -> dict[str, Array]:
        assert arrays.ub is not None
        return {"ub is NaN": xp.isnan(arrays.ub), "ub is negative": arrays.ub < 0}

    @classmethod
    def of(cls, ctx: Context, arrays: ConstraintArrays) -> Self:
        return cls(arrays.centre, arrays.ub)

    def _grouped(self, ctx: Context, x: Array) -> Array:
        return _grouped(ctx.xp, x, self.radius.shape[1])

    def _repeated(self, ctx: Context, x: Array) -> Array:
        return repeated(ctx.xp, x, self.centre.shape[1])

    def _own(self, ctx: Context, x: Array) -> Array:
        return self._grouped(ctx, x)[:, :, 0]

    def half_width(self, ctx: Context) -> Array:
        return self._repeated(ctx, self.radius)

    def pooled(self, ctx: Context, x: Array, reduction: Reduction | None = None) -> Array:
        each = self.norms(ctx, x) if reduction is None else reduction(self._grouped(ctx, x))
        return self._repeated(ctx, each)

    def norms(self, ctx: Context, sizes: Array) -> Array:
        """Return the 2-norm of each ball's sizes, as (lanes, balls).

        The sizes are first divided by their largest, so that no square overflows or underflows.
        """
        xp, size = ctx.xp, sizes.shape[1] // self.radius.shape[1]

        def unit_for(largest: Array) -> Array:
            return xp.where((largest > 0) & (largest < xp.inf), largest, 1.0)

        if size > FEW_ROWS:
            sizes = self._grouped(ctx, sizes)
            unit = unit_for(xp.max(sizes, axis=2))
            return unit * length(xp, sizes / unit[:, :, None])
        members = [sizes[:, k::size] for k in range(size)]
        unit = unit_for(reduce(xp.maximum, members))
        return unit * xp.sqrt(reduce(add, [(x / unit) ** 2 for x in members]))

    def snapped(self, ctx: Context, rows: Matrix, z: Array) -> Array:
        """Set each unknown that a singleton row in a ball of radius 0 fixes to its value."""
        xp, is_fixed = ctx.xp, self.half_width(ctx) == 0
        entries = rows.singleton_entries(ctx) if ctx.engine.may_hold(lambda: is_fixed) else None
        if entries is None:
            return z
        is_fixed, parts = is_fixed & (entries != 0), []
        values = ctx.as_data(ctx.in_field(self.centre / xp.where(entries != 0, entries, 1.0)))
        for value, part in zip(ctx.parts(values), ctx.parts(z), strict=True):
            fixed = rows.column_minima(ctx, xp.where(is_fixed, value, xp.inf))
            parts.append(xp.where(xp.isfinite(fixed), fixed, part))
        return ctx.combine(parts)

    def cost(self, ctx: Context, y: Array, size: Array) -> Array:
        """Divide each ball's `radius * norm(y)` among its rows, in proportion to `size**2`."""
        whole = self.pooled(ctx, size)
        share = size / ctx.xp.where(whole > 0, whole, 1.0)
        return share * size * ctx.xp.where(size > 0, self.half_width(ctx), 0.0)

    def cones(self) -> Cones:
        return BallCones(self.centre.shape[1], self.radius.shape[1])

    def facing(self, ctx: Context, rows: Array, u: Array) -> Array:
        """Multiply each ball's rows by d d^H, where d is the unit vector along its u.

        A ball of radius 0 keeps its rows, as every direction changes its excess.
        """
        xp, (_, height, n), count = ctx.xp, rows.shape, self.radius.shape[1]
        direction = self._grouped(ctx, u * reciprocal(xp, self.pooled(ctx, xp.abs(u))))
        along = ctx.conj(direction)[:, :, None, :] @ xp.reshape(rows, (rows.shape[0], count, -1, n))
        facing = xp.reshape(direction[:, :, :, None] * along, (-1, height, n))
        return xp.where((self.half_width(ctx) > 0)[:, :, None], facing, rows)
