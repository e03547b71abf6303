"""The lower bound that some multipliers prove for the preconditioned problem.

`review` passes in the multipliers of the basis, and `finish` those of Newton's method. The bound
only steers the simplex and tells it when to stop. The certificate computes its own, from the
caller's data.
"""

import math

from ..._core.arrays import Array, select, vecmat, vector_norm
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import dual_modulus
from .active_rows import ActiveRows, as_matrix
from .state import DualBound


def better_bound(
    ctx: Context,
    old_bound: DualBound,
    row: Array,
    rows: ActiveRows,
    multiplier: Array,
    from_newton: bool,
) -> DualBound:
    """Return the new multipliers where they are dual feasible and prove more, and else `old_bound`.

    `row` and `multiplier` are (lanes, size), and `rows` are those rows written out. For multipliers
    y whose dual residual is 0 up to round-off, weak duality gives

        e >= -(Re(y^H target) + sum(radius * |y|)) / sum(slope * |y|).
    """
    xp = ctx.xp
    modulus = dual_modulus(ctx, multiplier)
    components = xp.reshape(ctx.stack_components(multiplier), (row.shape[0], -1))
    denominator = xp.sum(modulus * rows.slope, axis=1)
    numerator = xp.vecdot(components, xp.reshape(rows.target, components.shape))
    numerator += xp.sum(modulus * rows.radius_towards(ctx, ctx.real(multiplier)), axis=1)
    lower = -numerator / xp.where(denominator > 0, denominator, xp.inf)

    # Test the dual residual against its round-off.
    dual_residual = vector_norm(xp, vecmat(components, as_matrix(ctx, rows.maps)))
    roundings = tol.NEWTON_DUAL_ROUNDINGS if from_newton else tol.BASIS_DUAL_ROUNDINGS
    round_off = roundings * ctx.kind.eps * math.sqrt(ctx.kind.basis_size)
    is_dual_feasible = dual_residual <= round_off * xp.sum(modulus, axis=1)

    new_bound = DualBound(row, multiplier, lower, xp.full_like(old_bound.from_newton, from_newton))
    return select(xp, is_dual_feasible & (lower > old_bound.lower), new_bound, old_bound)
