"""Convert between the multipliers of rows and the cuts of a simplex basis.

The simplex has a real weight for each cut, which it names by a row and an angle. Newton's method,
the interior method and the certificate have one complex multiplier for each row. Both methods use
this module to report `Result.basis`, and the simplex also uses it for its bounds and warm starts.

The arrays `row`, `angle` and `multiplier` are (lanes, size), with one entry for each slot of the
basis.
"""

import math

from .._core.arrays import Array
from .._core.context import Context
from .pabs import nearest_angle

ARTIFICIAL = -1
"""The row number of a slot that holds no cut of the problem, but only its starting cut."""

_REPORTED_PAIR = 2.0**-12
"""Half the angle, in radians, between the two cuts of a pairing in `basis_of_multipliers`."""


def merge_cuts(ctx: Context, row: Array, multiplier: Array) -> Array:
    """Add up the multipliers of each row's cuts, in the first slot that holds the row.

    The row's other slots get 0, and so do the slots whose row is negative.
    """
    xp = ctx.xp
    same = ctx.as_real(row[:, :, None] == row[:, None, :])
    total = ctx.unstacked(same @ ctx.stacked(multiplier))
    return xp.where((xp.argmax(same, axis=2) == ctx.slots) & (row >= 0), total, 0.0)


def split_into_cuts(
    ctx: Context, row: Array, multiplier: Array, half_width: float
) -> tuple[Array, Array]:
    """Return the rows and the angle indices of a basis that can carry these multipliers.

    Each row with a nonzero multiplier gets a cut at that multiplier's angle. The slots that are
    left over make pairings for the rows with the largest multipliers: such a row has two cuts
    instead, `half_width` radians to either side. Any slot that is still empty is `ARTIFICIAL`.
    """
    xp, slots, pick = ctx.xp, ctx.slots, ctx.engine.pick
    lanes = ctx.arange(row.shape[0])[:, None]

    # The first `used` slots take one cut of each row, and the later slots take second cuts.
    size = xp.abs(multiplier)
    used = xp.count_nonzero(size, axis=1, keepdims=True)
    second, pairs = slots >= used, ctx.kind.basis_size - used
    if ctx.kind.further_rows:
        # Only the objective's rows and the discs can have pairings, so they are ranked first.
        curved = (row < ctx.kind.m + ctx.kind.disc_rows) & (size > 0)
        pairs = xp.minimum(pairs, xp.count_nonzero(curved, axis=1, keepdims=True))
        size = xp.where(curved, size, -ctx.as_real(size == 0))

    # Give each slot its row, by rank. `side` is -1 or 1 for the two cuts of a pairing, and 0 for a
    # single cut.
    rank = xp.where(second, slots - used, slots)
    source = pick(xp.argsort(-size, axis=1), lanes, rank)
    side = ctx.as_real(rank < pairs) * (2 * ctx.as_real(second) - 1)
    steps, filled = round(half_width * ctx.kind.p / (2 * math.pi)), rank < used
    pointer = pick(multiplier, lanes, source)
    if ctx.kind.further_rows:
        filled &= ~second | (rank < pairs)
    if not ctx.kind.complex_data:
        # With real data every row is an interval, which has no pairing.
        filled &= ~second
    elif steps == 0:
        # The polygon is too coarse for so close a pairing. Take the two angles on either side of
        # the multiplier instead.
        pointer = pointer * ctx.combine((xp.ones_like(side), side * math.tan(math.pi / ctx.kind.p)))
    angle = nearest_angle(xp, ctx.stacked(pointer), ctx.kind.p, ctx.kind.eps) + side * steps
    return xp.where(filled, pick(row, lanes, source), ARTIFICIAL), xp.where(filled, angle, 0.0)


def basis_of_multipliers(ctx: Context, row: Array, multiplier: Array) -> Array:
    """Return the basis that some multipliers define, in the form of `as_pairs`."""
    return as_pairs(ctx, *split_into_cuts(ctx, row, multiplier, _REPORTED_PAIR))


def as_pairs(ctx: Context, row: Array, angle: Array) -> Array:
    """Return each slot's row and angle index in the form of `Result.basis`.

    That is an integer array of shape (lanes, size, 2), with the angle indices in [0, p).
    """
    return ctx.xp.stack([row, ctx.as_integer(angle) % ctx.kind.p], axis=2)
