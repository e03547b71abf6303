"""The lower bound that some multipliers prove for the preconditioned problem.

`review` passes in the multipliers of the basis, and `finish` those of Newton's method. The bound
only steers the simplex and tells it when to stop. The certificate computes its own, from the
caller's data.
"""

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
    """Return the new multipliers where they are dual feasible and prove more, and else `proof`.

    `row` and `multiplier` are (lanes, size), and `rows` are those rows written out. For multipliers
    y whose dual residual is 0 up to round-off, weak duality gives

        e >= -(Re(y^H target) + sum(radius * |y|)) / sum(slope * |y|).
    """
    xp = ctx.xp
    size = dual_modulus(ctx, multiplier)
    parts = xp.reshape(ctx.stacked(multiplier), (row.shape[0], -1))
    total = xp.sum(size * rows.slope, axis=1)
    value = xp.vecdot(parts, xp.reshape(rows.target, parts.shape))
    value += xp.sum(size * rows.radius_towards(ctx, ctx.real(multiplier)), axis=1)
    lower = -value / xp.where(total > 0, total, xp.inf)

    # Test the dual residual against its round-off.
    imbalance = length(xp, vecmat(parts, as_matrix(ctx, rows.maps)))
    roundings = tol.NEWTON_BALANCE_ROUNDINGS if from_newton else tol.BASIS_BALANCE_ROUNDINGS
    round_off = roundings * ctx.kind.eps * math.sqrt(ctx.kind.basis_size)
    stationary = imbalance <= round_off * xp.sum(size, axis=1)

    offered = Multipliers(row, multiplier, lower, xp.full_like(proof.from_newton, from_newton))
    return select(xp, stationary & (lower > proof.lower), offered, proof)
