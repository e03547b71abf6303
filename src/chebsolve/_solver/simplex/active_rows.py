"""A few rows of each lane's problem, written out in real arithmetic.

`program` fetches rows in this form for the cuts of a basis, for a lower bound, and for Newton's
method. A point holds the real unknowns x and then the error e, and each row asks for
|u| <= radius + slope * e.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context


class ActiveRows(NamedTuple):
    """Some rows of each lane. A row's residual u has the components `maps @ point - target`."""

    maps: Array
    """The linear maps, (lanes, count, components, size). The coefficient of e is 0."""
    target: Array
    """The targets, (lanes, count, components)."""
    radius: Array
    """The radius of each row, (lanes, count), which is 0 for a row of the objective."""
    slope: Array
    """The rate at which each row's radius grows with e, (lanes, count)."""
    left_radius: Array = None
    """The radius on the side where Re(u) is negative, or None if the problem has no intervals."""

    def radius_towards(self, ctx: Context, real_part: Array) -> Array:
        """Return each row's radius in a direction whose real part is given."""
        if self.left_radius is None:
            return self.radius
        return ctx.xp.where(real_part < 0, self.left_radius, self.radius)


def as_matrix(ctx: Context, maps: Array) -> Array:
    """Reshape maps from (lanes, count, components, size) to (lanes, count * components, size)."""
    return ctx.xp.reshape(maps, (maps.shape[0], -1, maps.shape[-1]))


def with_error_coordinate(ctx: Context, vectors: Array, error_coordinate: Array) -> Array:
    """Return the vectors with `error_coordinate` in place of their last coordinate, e."""
    return ctx.xp.concat([vectors[..., :-1], error_coordinate[..., None]], axis=-1)
