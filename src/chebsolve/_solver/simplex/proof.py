"""Lower bounds from multipliers."""

import math

from ..._core.arrays import Array, length, select, vecmat
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import dual_modulus
from .active_rows import ActiveRows, as_matrix
from .state import Multipliers


def best_proof(
    ctx: Context,
    proof: Multipliers,
    row: Array,
    rows: ActiveRows,
    multiplier: Array,
    from_newton: bool,
) -> Multipliers:
    """Replace the proof where these multipliers are stationary and prove more."""
    xp = ctx.xp
    size = dual_modulus(ctx, multiplier)
    parts = xp.reshape(ctx.stacked(multiplier), (row.shape[0], -1))
    total = xp.sum(size * rows.slope, axis=1)
    value = xp.vecdot(parts, xp.reshape(rows.target, parts.shape))
    value += xp.sum(size * rows.radius_towards(ctx, ctx.real(multiplier)), axis=1)
    lower = -value / xp.where(total > 0, total, xp.inf)

    imbalance = length(xp, vecmat(parts, as_matrix(ctx, rows.maps)))
    roundings = tol.NEWTON_BALANCE_ROUNDINGS if from_newton else tol.BASIS_BALANCE_ROUNDINGS
    round_off = roundings * ctx.kind.eps * math.sqrt(ctx.kind.basis_size)
    stationary = imbalance <= round_off * xp.sum(size, axis=1)

    offered = Multipliers(row, multiplier, lower, xp.full_like(proof.from_newton, from_newton))
    return select(xp, stationary & (lower > proof.lower), offered, proof)
