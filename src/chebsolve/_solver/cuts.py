"""The passage between multipliers and the cuts of a basis, each named by its row and angle."""

import math

from .._core.arrays import Array
from .._core.context import Context
from .pabs import nearest_angle

ARTIFICIAL = -1
"""The row of a slot that still holds its starting cut."""

_REPORTED_PAIR = 2.0**-12  # half the angle between the two cuts of a pair


def merge_cuts(ctx: Context, row: Array, multiplier: Array) -> Array:
    """Add up the multipliers of each row's cuts, in the first slot that holds the row."""
    xp = ctx.xp
    same = ctx.as_real(row[:, :, None] == row[:, None, :])
    total = ctx.unstacked(same @ ctx.stacked(multiplier))
    return xp.where((xp.argmax(same, axis=2) == ctx.slots) & (row >= 0), total, 0.0)


def split_into_cuts(
    ctx: Context, row: Array, multiplier: Array, half_width: float
) -> tuple[Array, Array]:
    """The rows and angles of a basis that carries these multipliers.

    Each row gets a cut at its multiplier's angle. The slots left over make pairs of the
    heaviest rows, `half_width` radians to either side.
    """
    xp, slots, pick = ctx.xp, ctx.slots, ctx.engine.pick
    lanes = ctx.arange(row.shape[0])[:, None]
    size = xp.abs(multiplier)
    used = xp.count_nonzero(size, axis=1, keepdims=True)
    second, pairs = slots >= used, ctx.kind.basis_size - used
    if ctx.kind.further_rows:  # only discs have pairs, so they go first
        curved = (row < ctx.kind.m + ctx.kind.disc_rows) & (size > 0)
        pairs = xp.minimum(pairs, xp.count_nonzero(curved, axis=1, keepdims=True))
        size = xp.where(curved, size, -ctx.as_real(size == 0))
    rank = xp.where(second, slots - used, slots)
    source = pick(xp.argsort(-size, axis=1), lanes, rank)
    side = ctx.as_real(rank < pairs) * (2 * ctx.as_real(second) - 1)
    steps, filled = round(half_width * ctx.kind.p / (2 * math.pi)), rank < used
    pointer = pick(multiplier, lanes, source)
    if ctx.kind.further_rows:
        filled &= ~second | (rank < pairs)
    if not ctx.kind.complex_data:
        filled &= ~second  # an interval has no pairs
    elif steps == 0:  # a coarse polygon has the neighbours of the multiplier, and no closer pair
        pointer = pointer * ctx.combine((xp.ones_like(side), side * math.tan(math.pi / ctx.kind.p)))
    angle = nearest_angle(xp, ctx.stacked(pointer), ctx.kind.p, ctx.kind.eps) + side * steps
    return xp.where(filled, pick(row, lanes, source), ARTIFICIAL), xp.where(filled, angle, 0.0)


def basis_of_multipliers(ctx: Context, row: Array, multiplier: Array) -> Array:
    """The basis that some multipliers define, as `Result.basis` has it."""
    return as_pairs(ctx, *split_into_cuts(ctx, row, multiplier, _REPORTED_PAIR))


def as_pairs(ctx: Context, row: Array, angle: Array) -> Array:
    """Each slot's row and angle index, as `Result.basis` has them."""
    return ctx.xp.stack([row, ctx.as_integer(angle) % ctx.kind.p], axis=2)
