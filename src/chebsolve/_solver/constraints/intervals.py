"""Intervals, which require lower <= Re(u) <= upper in each row.

They serve a `LinearConstraint`. Each finite end is a half plane. A row has one real multiplier,
which is positive if the upper end is active and negative if the lower end is.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

from ..._core.arrays import Array, Namespace
from ..._core.context import Context
from ..._core.operands import ConstraintArrays
from ..matrices.matrix import Matrix
from .block import Block, Cones, Modulus, NormalTerms


@dataclass(frozen=True)
class HalfLineCones(Cones):
    """Two cones of dimension 1 for each row.

    The slacks are t - Re(u) for all the upper ends, followed by t + Re(u) for all the lower ends. A
    row's multiplier is the dual of its upper end minus that of its lower end.
    """

    min_start_slack = 0.5

    def _with_zero_imag(self, ctx: Context, x: Array) -> Array:
        """Give x, (lanes, 1, rows), an imaginary component of 0 if the data are complex."""
        return ctx.xp.concat([x, ctx.xp.zeros_like(x)], axis=1) if ctx.kind.complex_data else x

    def size(self, ctx: Context, u: Array) -> Array:
        return ctx.xp.concat([u[:, :1, :], -u[:, :1, :]], axis=2)

    def slack_vector(self, ctx: Context, t: Array, u: Array) -> Array:
        return t - self.size(ctx, u)

    def multipliers(self, ctx: Context, vector: Array) -> Array:
        return self._with_zero_imag(ctx, vector[:, :, : self.rows] - vector[:, :, self.rows :])

    def lorentz_product(self, ctx: Context, first: Array, second: Array) -> Array:
        return first * second

    def normal_terms(self, ctx: Context, axis: Array, identity_weight: Array) -> NormalTerms:
        # On a half line the scaling is one number, which in an interior step is dual / slack. A row
        # adds Re(u)**2 times the sum of its two.
        ratio = axis * axis - identity_weight
        root = ctx.xp.sqrt(self.per_row(ctx, ratio))
        axis = self._with_zero_imag(ctx, root)
        return NormalTerms(0 * root, axis, None, lambda t: self.multipliers(ctx, ratio * t))

    def per_cone(self, ctx: Context, x: Array) -> Array:
        return ctx.xp.concat([x, x], axis=2)

    def per_row(self, ctx: Context, x: Array) -> Array:
        return x[:, :, : self.rows] + x[:, :, self.rows :]


class _IntervalFields(NamedTuple):
    """The fields of `Intervals`. Each has shape (lanes, rows).

    Attributes:
        centre: The value from which the offsets are measured. It is real, but has the data's type.
        lower: The least Re(u), or -inf.
        upper: The greatest Re(u), or inf.
    """

    centre: Array
    lower: Array
    upper: Array


class Intervals(_IntervalFields, Block):
    """A block of intervals.

    It is made with a centre of 0, or with the value of an equality, so that the caller's ends are
    not rounded.
    """

    __slots__ = ()

    is_linear = True

    @staticmethod
    def invalid_masks(xp: Namespace, arrays: ConstraintArrays) -> dict[str, Array]:
        lb, ub = arrays.lb, arrays.ub
        assert lb is not None and ub is not None  # noqa: PT018
        return {
            "lb or ub is NaN": xp.isnan(lb) | xp.isnan(ub),
            "lb is above ub": lb > ub,
            "lb is inf, or ub is -inf": (lb == xp.inf) | (ub == -xp.inf),
        }

    @classmethod
    def from_arrays(cls, ctx: Context, arrays: ConstraintArrays) -> Self:
        centre = ctx.xp.where(arrays.lb == arrays.ub, arrays.ub, 0.0)
        return cls(ctx.as_data(centre), arrays.lb - centre, arrays.ub - centre)

    def _nearest(self, ctx: Context, u: Array) -> Array:
        """Return the point of each interval that is nearest Re(u)."""
        return ctx.xp.minimum(ctx.xp.maximum(ctx.real(u), self.lower), self.upper)

    def excess(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        return ctx.xp.maximum(ctx.real(u) - self.upper, self.lower - ctx.real(u))

    def excess_vector(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        return ctx.as_data(ctx.real(u) - self._nearest(ctx, u))

    def half_width(self, ctx: Context) -> Array:
        return self.upper / 2 - self.lower / 2

    def max_modulus(self, ctx: Context) -> Array:
        xp = ctx.xp
        if ctx.kind.complex_z:  # the imaginary part is free
            return xp.full_like(self.upper, xp.inf)
        return xp.abs(self.centre) + xp.maximum(xp.abs(self.lower), xp.abs(self.upper))

    def scaled(self, ctx: Context, factor: Array) -> Self:
        return type(self)(*(x * factor for x in self))

    def project_to_bounds(self, ctx: Context, rows: Matrix, z: Array) -> Array:
        """Clip each unknown to the bounds that singleton rows put on it.

        Such a row bounds the real component of its unknown if its entry is real, and the imaginary
        component if its entry is imaginary.
        """
        if (entries := rows.singleton_entries(ctx)) is None:
            return z
        xp, components = ctx.xp, list(ctx.components(z))
        ends = [ctx.real(self.centre) + end for end in (self.lower, self.upper)]
        coefficients = [ctx.real(entries), *([-xp.imag(entries)] if ctx.kind.complex_z else [])]
        for k, coefficient in enumerate(coefficients):
            is_bound = coefficient != 0
            if ctx.kind.complex_z:
                is_bound = is_bound & (coefficients[1 - k] == 0)
            limits = [end / coefficient for end in ends]
            lower_limit = -rows.column_minima(ctx, xp.where(is_bound, -xp.minimum(*limits), xp.inf))
            upper_limit = rows.column_minima(ctx, xp.where(is_bound, xp.maximum(*limits), xp.inf))
            clipped = xp.minimum(xp.maximum(components[k], lower_limit), upper_limit)
            components[k] = xp.where(xp.isfinite(clipped), clipped, components[k])
        return ctx.from_components(components)

    def _active_end(self, ctx: Context, y: Array) -> Array:
        """Return the end that each multiplier's sign makes active, or 0 for a multiplier of 0."""
        xp, y = ctx.xp, ctx.real(y)
        return xp.where(y > 0, self.upper, xp.where(y < 0, self.lower, 0.0))

    def support_per_row(self, ctx: Context, y: Array, size: Array) -> Array:
        return ctx.real(y) * self._active_end(ctx, y)

    def admissible_dual(self, ctx: Context, y: Array) -> Array:
        has_finite_end = ctx.xp.isfinite(self._active_end(ctx, y))
        return ctx.as_data(ctx.xp.where(has_finite_end, ctx.real(y), 0.0))

    def fit_target(self, ctx: Context, u: Array) -> Array:
        return u - self.excess_vector(ctx, u, ctx.xp.abs)

    def preconditioned(
        self, ctx: Context, u: Array, scale: Array, open_side_distance: Array
    ) -> Self:
        # The new centre is the point of the interval that is nearest the origin.
        xp, nearest = ctx.xp, self._nearest(ctx, u)

        def scaled_extent(extent: Array) -> Array:
            is_near = (scale > 0) & (extent * scale < open_side_distance)
            return xp.where(is_near, extent * scale, open_side_distance)

        extent_below = scaled_extent(nearest - self.lower)
        extent_above = scaled_extent(self.upper - nearest)
        return type(self)(ctx.as_data((nearest - ctx.real(u)) * scale), -extent_below, extent_above)

    def widened(self, ctx: Context, margin: Array) -> Self:
        margin = ctx.xp.where(self.half_width(ctx) > margin, margin, 0.0)
        return self._replace(lower=self.lower - margin, upper=self.upper + margin)

    def real_extents(self, ctx: Context) -> tuple[Array, Array]:
        return self.upper, -self.lower

    def cones(self) -> Cones:
        return HalfLineCones(self.centre.shape[1], 2 * self.centre.shape[1])

    def cone_limits(self, ctx: Context) -> Array:
        return ctx.xp.concat(list(self.real_extents(ctx)), axis=1)[:, None, :]

    def active_face(self, ctx: Context, y: Array) -> tuple[Array, Array]:
        return self.centre + self._active_end(ctx, y), ctx.xp.zeros_like(self.upper)
