"""Balls: the 2-norm of u is at most the radius, for each of several runs of as many rows."""

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Self

from ..._core.arrays import Array, Namespace, in_row_order, length, length_of_parts
from ..._core.context import Context
from ..._core.operands import ConstraintArrays
from ..matrices.matrix import Matrix
from .block import Cones, NormalTerms, Reduction, Tangent
from .discs import Round

FEW_ROWS = 8
"""In a ball. Work along so short an axis is slower than one row at a time."""


def _grouped(xp: Namespace, x: Array, count: int) -> Array:
    """(lanes, balls, rows of a ball), from one entry a row."""
    return xp.reshape(x, (x.shape[0], count, -1))


def repeated(xp: Namespace, x: Array, rows: int) -> Array:
    """(lanes, rows), from (lanes, balls)."""
    lanes, count = x.shape
    if 1 < rows // count <= FEW_ROWS < count:
        return xp.reshape(xp.stack([x] * (rows // count), axis=2), (lanes, rows))
    return xp.reshape(xp.broadcast_to(x[:, :, None], (lanes, count, rows // count)), (lanes, rows))


@dataclass(frozen=True)
class BallCones(Cones):
    """A second-order cone (t, real parts of u, imaginary parts) for each ball."""

    def _by_ball(self, ctx: Context, u: Array) -> Array:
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
    """`radius` has one entry a ball. A ball of radius 0 is an equality for each of its rows."""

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
        """Each ball's sizes are divided by their largest, so that no square leaves the range."""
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
        """A singleton row in a ball of radius 0 fixes its unknown."""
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
        whole = self.pooled(ctx, size)
        share = size / ctx.xp.where(whole > 0, whole, 1.0)
        return share * size * ctx.xp.where(size > 0, self.half_width(ctx), 0.0)

    def cones(self) -> Cones:
        return BallCones(self.centre.shape[1], self.radius.shape[1])

    def _direction(self, ctx: Context, u: Array) -> tuple[Array, Array]:
        """The unit vector along each ball's u, and the length of u. 0 has no direction."""
        xp = ctx.xp
        moved = self.pooled(ctx, ctx.as_real(u != 0), lambda x: xp.max(x, axis=2)) > 0
        # Both branches of a `where` are differentiated, so neither may take the root of 0.
        largest = self.pooled(ctx, xp.abs(xp.where(moved, u, 1.0)), lambda x: xp.max(x, axis=2))
        even = xp.where(moved, u, 1.0) * (1 / largest)
        squares = self.pooled(ctx, ctx.real(even * ctx.conj(even)), lambda x: xp.sum(x, axis=2))
        size = xp.sqrt(squares)
        return xp.where(moved, even * (1 / size), 0.0), xp.where(moved, size * largest, 0.0)

    def _along(self, ctx: Context, direction: Array, x: Array) -> Array:
        """`direction^H x` in each row of a ball that is no equality; x is (lanes, rows, k)."""
        xp, (_, rows, width), count = ctx.xp, x.shape, self.radius.shape[1]
        conjugate = ctx.conj(self._grouped(ctx, direction))[:, :, None, :]
        found = conjugate @ xp.reshape(x, (x.shape[0], count, -1, width))
        found = xp.broadcast_to(found, (found.shape[0], count, rows // count, width))
        found = xp.reshape(found, (found.shape[0], rows, width))
        return xp.where((self.half_width(ctx) > 0)[:, :, None], found, x)

    def facing(self, ctx: Context, rows: Array, u: Array) -> Array:
        direction, _ = self._direction(ctx, u)
        share = ctx.xp.where(self.half_width(ctx) > 0, direction, 1.0)
        return share[:, :, None] * self._along(ctx, direction, rows)

    def tangent(self, ctx: Context, rows: Array, y: Array) -> Tangent:
        """A ball's tangent plane, whose multiplier its first row carries."""
        xp, plain = ctx.xp, super().tangent(ctx, rows, y)
        direction, size = self._direction(ctx, y)
        first = ctx.arange(y.shape[1]) % (y.shape[1] // self.radius.shape[1]) == 0
        return plain._replace(
            matrix=self._along(ctx, direction, rows),
            target=self._along(ctx, direction, self.centre[:, :, None])[:, :, 0] + plain.radius,
            radius=xp.zeros_like(plain.radius),
            dual=xp.where(plain.equality, y, ctx.as_data(size * ctx.as_real(first))),
            straight=~plain.equality,
        )

    def curvature(self, ctx: Context, y: Array) -> Array:
        radius = self.half_width(ctx)
        return self._direction(ctx, y)[1] / ctx.xp.where(radius > 0, radius, ctx.xp.inf)

    def from_tangent(self, ctx: Context, y: Array, change: Array) -> Array:
        along = self._direction(ctx, y)[0] * self._repeated(ctx, self._own(ctx, change))
        return ctx.xp.where(self.half_width(ctx) > 0, along, change)
