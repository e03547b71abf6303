"""Discs, which require |u| <= radius in each row.

This module also has `NormBlock`, the base that discs share with the balls of `balls.py`. The
objective is a block of discs or balls too, whose radius is the error.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self

from ..._core.arrays import Array, Namespace, at_least, component_norm
from ..._core.context import Context
from .. import tolerances as tol
from ..matrices.matrix import Matrix
from ..pabs import modulus as polygon_modulus
from .block import Block, Cones, Modulus, NormalTerms


def _axis_product(xp: Namespace, off_axis: Array, on_axis: Array, t: Array) -> Array:
    """Return a0 a1 t, for a scaling whose axis is (a0, a1) = (on_axis, off_axis)."""
    return off_axis * (on_axis * t)


@dataclass(frozen=True)
class DiscCones(Cones):
    """One second-order cone (t, u) for each row, of dimension 3, or 2 for real data."""

    def size(self, ctx: Context, u: Array) -> Array:
        return component_norm(ctx.xp, u)

    def slack_vector(self, ctx: Context, t: Array, u: Array) -> Array:
        return ctx.xp.concat([t, u], axis=1)

    def multipliers(self, ctx: Context, vector: Array) -> Array:
        return vector[:, 1:, :]

    def lorentz_product(self, ctx: Context, first: Array, second: Array) -> Array:
        return ctx.engine.lorentz_product(first, second, ctx.signature)

    def normal_terms(self, ctx: Context, axis: Array, identity_weight: Array) -> NormalTerms:
        on_axis, off_axis = axis[:, :1, :], axis[:, 1:, :]
        dual_change_per_t = partial(ctx.engine.fused, _axis_product, off_axis, on_axis)
        return NormalTerms(identity_weight, off_axis, None, dual_change_per_t)

    def merged_with(self, next_cones: Cones) -> Cones | None:
        rows = self.rows + next_cones.rows
        return DiscCones(rows, rows) if isinstance(next_cones, DiscCones) else None


class CentreAndRadius(NamedTuple):
    """The fields of a `NormBlock`.

    Attributes:
        centre: The centre of each row, as (lanes, rows) in the data's type.
        radius: The radius of each disc or ball, as (lanes, discs or balls). It may be 0 or inf.
    """

    centre: Array
    radius: Array


class NormBlock(CentreAndRadius, Block):
    """The base of discs and balls, which require the norm of each group of u to be within a radius.

    The objective is such a block too. Its centre is f, and its radius of 0 is widened by the error.
    """

    __slots__ = ()

    def _per_group(self, ctx: Context, x: Array) -> Array:
        """Reduce x, (lanes, rows), to one number for each disc or ball, whose rows must agree."""
        return x

    def norms(self, ctx: Context, sizes: Array) -> Array:
        """Return the norm of each disc's or ball's rows, from the modulus of each row."""
        return sizes

    def dual_norm(self, ctx: Context, sizes: Array) -> Array:
        """Return the sum of the multipliers' `norms`, as (lanes,), from the modulus of each.

        The lower bound of equation (2) in docs/method.md takes the objective's sum to be 1.
        """
        return ctx.xp.sum(self.norms(ctx, sizes), axis=1)

    def with_centre(self, ctx: Context, centre: Array, radius: Array | None = None) -> Self:
        """Return equally many discs or balls about another centre.

        `radius` has shape (lanes,), and is 0 if it is not given.
        """
        zero = ctx.full((centre.shape[0], self.radius.shape[1]), 0)
        return type(self)(centre, zero if radius is None else zero + radius[:, None])

    def half_width(self, ctx: Context) -> Array:
        return self.radius

    def max_modulus(self, ctx: Context) -> Array:
        return self.half_width(ctx) + ctx.xp.abs(self.centre)

    def excess(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        return self.group_norm_per_row(ctx, modulus(u)) - self.half_width(ctx)

    def excess_vector(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        size, radius = self.group_norm_per_row(ctx, modulus(u)), self.half_width(ctx)
        return ctx.xp.where(size > radius, u * (1 - radius / size), 0.0)

    def scaled(self, ctx: Context, factor: Array) -> Self:
        return type(self)(self.centre * factor, self.radius * self._per_group(ctx, factor))

    def fit_target(self, ctx: Context, u: Array) -> Array:
        """Aim at the point of the set where C z is nearest 0, whatever u is.

        The centre of a wide disc could drag the fit far away.
        """
        size, radius = self.group_norm_per_row(ctx, ctx.xp.abs(self.centre)), self.half_width(ctx)
        return -self.centre * ctx.xp.where(size > radius, radius / size, 1.0)

    def preconditioned(
        self, ctx: Context, u: Array, scale: Array, open_side_distance: Array
    ) -> Self:
        group_scale = self._per_group(ctx, scale)
        return type(self)(-u * scale, ctx.xp.where(group_scale > 0, self.radius * group_scale, 1.0))

    def widened(self, ctx: Context, margin: Array) -> Self:
        margin = self._per_group(ctx, margin)
        return self._replace(radius=self.radius + ctx.xp.where(self.radius > margin, margin, 0.0))

    def with_radius_capped(self, ctx: Context, max_radius: Array) -> Self:
        xp, radius = ctx.xp, self.half_width(ctx)
        size = self.group_norm_per_row(ctx, xp.abs(self.centre))
        is_too_large = (radius > max_radius) & (radius - size < max_radius)
        centre = self.centre * xp.where(is_too_large, (max_radius - (radius - size)) / size, 1.0)
        return type(self)(centre, self._per_group(ctx, xp.where(is_too_large, max_radius, radius)))

    def real_extents(self, ctx: Context) -> tuple[Array, Array]:
        return (self.half_width(ctx),) * 2

    def active_face(self, ctx: Context, y: Array) -> tuple[Array, Array]:
        radius = self.half_width(ctx)
        return self.centre, ctx.xp.where(ctx.xp.isfinite(radius), radius, 0.0)


class Discs(NormBlock):
    """The block of all discs: first the general ones, and then the simple ones."""

    __slots__ = ()

    def support_per_row(self, ctx: Context, y: Array, size: Array) -> Array:
        return size * ctx.xp.where(size > 0, self.radius, 0.0)

    def project_to_bounds(self, ctx: Context, rows: Matrix, z: Array) -> Array:
        """Project each unknown that lies outside its simple disc onto the boundary."""
        xp, n = ctx.xp, ctx.kind.n
        if not ctx.kind.simple_discs:
            return z
        centre, radius = self.centre[:, -n:], self.radius[:, -n:]
        middle, half_width = ctx.as_data(ctx.project_to_z_field(centre)), radius
        if ctx.kind.complex_data and not ctx.kind.complex_z:
            # A real unknown is confined to the chord that the disc cuts from the real axis.
            height = xp.abs(xp.imag(centre))
            half_width = xp.sqrt(at_least(xp, radius - height, 0.0)) * xp.sqrt(radius + height)
        on_boundary = middle + (z - middle) * (half_width / polygon_modulus(ctx, z - middle))
        # If the centre is far away, round-off blurs the boundary, and a move onto it would not be
        # small. So only a violation beyond that round-off counts.
        round_off = tol.BOUNDARY_ROUNDINGS * ctx.kind.eps * xp.abs(centre)
        is_outside = polygon_modulus(ctx, z - centre) > radius + round_off
        projected = xp.where(is_outside & xp.isfinite(on_boundary), on_boundary, z)
        return xp.where(radius == 0, middle, projected)

    def cones(self) -> Cones:
        return DiscCones(self.centre.shape[1], self.centre.shape[1])
