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

_PAIRING_HALF_ANGLE = 2.0**-12
"""Half the angle, in radians, between the two cuts of a pairing in `basis_of_multipliers`."""


def merge_cuts(ctx: Context, row: Array, multiplier: Array) -> Array:
    """Add up the multipliers of each row's cuts, in the first slot that holds the row.

    The row's other slots get 0, and so do the slots whose row is negative.
    """
    xp = ctx.xp
    is_same_row = ctx.as_real(row[:, :, None] == row[:, None, :])
    total = ctx.unstack_components(is_same_row @ ctx.stack_components(multiplier))
    return xp.where((xp.argmax(is_same_row, axis=2) == ctx.slots) & (row >= 0), total, 0.0)


def split_into_cuts(
    ctx: Context, row: Array, multiplier: Array, half_angle: float
) -> tuple[Array, Array]:
    """Return the rows and the angle indices of a basis that can carry these multipliers.

    Each row with a nonzero multiplier gets a cut at that multiplier's angle. The slots that are
    left over make pairings for the rows with the largest multipliers: such a row has two cuts
    instead, `half_angle` radians to either side. Any slot that is still empty is `ARTIFICIAL`.
    """
    xp, slots, pick = ctx.xp, ctx.slots, ctx.engine.take_entries
    lanes = ctx.arange(row.shape[0])[:, None]

    # The first `used_slots` slots take one cut of each row, and the later slots take second cuts.
    magnitude = xp.abs(multiplier)
    used_slots = xp.count_nonzero(magnitude, axis=1, keepdims=True)
    is_second_cut, pairing_count = slots >= used_slots, ctx.kind.basis_size - used_slots
    if ctx.kind.extra_rows:
        # Only the objective's rows and the discs can have pairings, so they are ranked first.
        is_curved = (row < ctx.kind.m + ctx.kind.disc_rows) & (magnitude > 0)
        curved_count = xp.count_nonzero(is_curved, axis=1, keepdims=True)
        pairing_count = xp.minimum(pairing_count, curved_count)
        magnitude = xp.where(is_curved, magnitude, -ctx.as_real(magnitude == 0))

    # Give each slot its row, by rank. `side` is -1 or 1 for the two cuts of a pairing, and 0 for a
    # single cut.
    ranking = xp.where(is_second_cut, slots - used_slots, slots)
    source_slot = pick(xp.argsort(-magnitude, axis=1), lanes, ranking)
    side = ctx.as_real(ranking < pairing_count) * (2 * ctx.as_real(is_second_cut) - 1)
    angle_steps = round(half_angle * ctx.kind.p / (2 * math.pi))
    is_filled = ranking < used_slots
    direction = pick(multiplier, lanes, source_slot)
    if ctx.kind.extra_rows:
        is_filled &= ~is_second_cut | (ranking < pairing_count)
    if not ctx.kind.complex_data:
        # With real data every row is an interval, which has no pairing.
        is_filled &= ~is_second_cut
    elif angle_steps == 0:
        # The polygon is too coarse for so close a pairing. Take the two angles on either side of
        # the multiplier instead.
        rotation = ctx.from_components((xp.ones_like(side), side * math.tan(math.pi / ctx.kind.p)))
        direction = direction * rotation
    nearest = nearest_angle(xp, ctx.stack_components(direction), ctx.kind.p, ctx.kind.eps)
    cut_row = xp.where(is_filled, pick(row, lanes, source_slot), ARTIFICIAL)
    return cut_row, xp.where(is_filled, nearest + side * angle_steps, 0.0)


def basis_of_multipliers(ctx: Context, row: Array, multiplier: Array) -> Array:
    """Return the basis that some multipliers define, in the form of `as_result_basis`."""
    return as_result_basis(ctx, *split_into_cuts(ctx, row, multiplier, _PAIRING_HALF_ANGLE))


def as_result_basis(ctx: Context, row: Array, angle: Array) -> Array:
    """Return each slot's row and angle index in the form of `Result.basis`.

    That is an integer array of shape (lanes, size, 2), with the angle indices in [0, p).
    """
    return ctx.xp.stack([row, ctx.as_integer(angle) % ctx.kind.p], axis=2)
