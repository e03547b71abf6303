"""Lower bounds from multipliers, and the passage between multipliers and cuts."""

import math

from ..._core.arrays import Array, length, select, vecmat
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import dual_modulus, nearest_angle
from .program import Rows, as_matrix
from .state import ARTIFICIAL, Proof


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
    xp, slots = ctx.xp, ctx.slots
    lanes = ctx.arange(row.shape[0])[:, None]
    size = xp.abs(multiplier)
    used = xp.sum(ctx.as_integer(size > 0), axis=1, keepdims=True)
    second = slots >= used
    rank = xp.where(second, slots - used, slots)
    source = xp.argsort(-size, axis=1)[lanes, rank]
    side = ctx.as_real(rank < ctx.kind.basis_size - used) * (2 * ctx.as_real(second) - 1)
    steps, filled = round(half_width * ctx.kind.p / (2 * math.pi)), rank < used
    pointer = multiplier[lanes, source]
    if not ctx.kind.complex_data:
        filled &= ~second  # an interval has no pairs
    elif steps == 0:  # a coarse polygon has the neighbours of the multiplier, and no closer pair
        pointer = pointer * ctx.combine((xp.ones_like(side), side * math.tan(math.pi / ctx.kind.p)))
    angle = nearest_angle(xp, ctx.stacked(pointer), ctx.kind.p, ctx.kind.eps) + side * steps
    return xp.where(filled, row[lanes, source], ARTIFICIAL), xp.where(filled, angle, 0.0)


def strengthen(
    ctx: Context,
    proof: Proof,
    row: Array,
    rows: Rows,
    multiplier: Array,
    from_newton: bool,
) -> Proof:
    """Replace the proof where these multipliers are stationary and prove more."""
    xp = ctx.xp
    size = dual_modulus(ctx, multiplier)
    parts = xp.reshape(ctx.stacked(multiplier), (row.shape[0], -1))
    total = xp.sum(size * rows.slope, axis=1)
    value = xp.vecdot(parts, xp.reshape(rows.target, parts.shape))
    value += xp.sum(size * rows.radius, axis=1)
    lower = -value / xp.where(total > 0, total, xp.inf)

    imbalance = length(xp, vecmat(parts, as_matrix(ctx, rows.maps)))
    roundings = tol.NEWTON_BALANCE_ROUNDINGS if from_newton else tol.BASIS_BALANCE_ROUNDINGS
    round_off = roundings * ctx.kind.eps * math.sqrt(ctx.kind.basis_size)
    stationary = imbalance <= round_off * xp.sum(size, axis=1)

    offered = Proof(row, multiplier, lower, xp.full_like(proof.from_newton, from_newton))
    return select(xp, stationary & (lower > proof.lower), offered, proof)
