"""A few rows of each lane, written out in real arithmetic.

A point holds the real unknowns x and then the error e. Each row asks for |u| <= radius + slope * e.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context


class ActiveRows(NamedTuple):
    """The parts of each residual u are `maps @ point - target`."""

    maps: Array  # (lanes, count, parts, basis size)
    target: Array  # (lanes, count, parts)
    radius: Array
    slope: Array
    behind: Array = None
    """If some rows are intervals: the radius on the side where u is negative."""

    def radius_towards(self, ctx: Context, real_part: Array) -> Array:
        if self.behind is None:
            return self.radius
        return ctx.xp.where(real_part < 0, self.behind, self.radius)


def as_matrix(ctx: Context, maps: Array) -> Array:
    """(lanes, count, parts, basis size) as one matrix a lane."""
    return ctx.xp.reshape(maps, (maps.shape[0], -1, maps.shape[-1]))


def with_last(ctx: Context, vectors: Array, last: Array) -> Array:
    """Replace the last coordinate, which belongs to the error."""
    return ctx.xp.concat([vectors[..., :-1], last[..., None]], axis=-1)
