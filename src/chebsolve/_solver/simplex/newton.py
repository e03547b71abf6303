"""Newton's method on the active rows, which finishes the answer of either method.

With u the residual of an active row, y its multiplier and e the error, it solves equation (6)
of docs/method.md:

    sum(conj(row) * y) = 0,    sum(slope * |y|) = 1,    u = (radius + slope * e) * y / |y|.

The rows are held by a stiff penalty with multiplier updates, so that the system keeps its shape
and stays regular while rows come and go.
"""

from typing import NamedTuple

from ..._core.arrays import Array, matvec, vecmat
from ..._core.context import Context
from .. import tolerances as tol
from .active_rows import ActiveRows, as_matrix, with_last


class NewtonIterate(NamedTuple):
    """A slot is in use if its row is not negative."""

    point: Array
    row: Array
    multiplier: Array
    steps: Array  # -1 before the step that carries a warm start over to the new data
    first_gap: Array


def newton_move(
    ctx: Context, rows: ActiveRows, newton: NewtonIterate, scale: Array
) -> tuple[Array, ...]:
    """The next point, its multipliers, and which rows still want to be active."""
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size
    shape, scale = rows.target.shape, scale[:, None]
    residual = xp.reshape(matvec(as_matrix(ctx, rows.maps), newton.point), shape) - rows.target
    residual, weight = ctx.unstacked(residual), xp.abs(newton.multiplier)

    # An equality's residual vanishes, so its direction is that of its multiplier. After a
    # change of data, the old multipliers also point better than the residuals do.
    equality = by_multiplier = rows.radius + rows.slope == 0
    if rows.behind is not None:  # the end of an interval may be at 0 too
        equality, by_multiplier = (
            equality & (rows.behind == 0),
            equality | (rows.behind != rows.radius),
        )
    by_multiplier = (by_multiplier | (newton.steps[:, None] < 0)) & (weight > 0)
    pointer = xp.where(by_multiplier, newton.multiplier, residual) + eps**2
    distance = xp.abs(pointer)
    phase = pointer * (1 / distance)
    radius = rows.radius_towards(ctx, ctx.real(phase)) + rows.slope * newton.point[:, -1:]
    distance = xp.where(by_multiplier, radius, distance)
    along, across = ctx.parts(xp.conj(phase) * residual)
    along = along - radius

    stiffness = tol.newton_penalty(eps)
    penalty = ctx.as_real(newton.row >= 0) * (stiffness / size)
    curvature = xp.where(equality, penalty, xp.minimum(weight * scale / distance, penalty))

    # Each row, turned to its normal and its tangent and weighted: the Hessian is their Gram.
    (cos, sin), hard, bent = ctx.parts(phase), xp.sqrt(penalty), xp.sqrt(curvature)
    turn = xp.stack([hard * cos, hard * sin, -bent * sin, bent * cos], axis=2)
    turned = ctx.engine.thin_product(xp.reshape(turn, (*shape, 2)), rows.maps)
    tilt = xp.stack([-hard * rows.slope, xp.zeros_like(hard)], axis=2)
    turned = as_matrix(ctx, with_last(ctx, turned, tilt))
    hessian = ctx.engine.gram(turned)
    hessian += ctx.eye(size) * (tol.GRAM_ROUNDINGS * eps * stiffness)

    # The right side is also the multipliers after this step, in the units of the turned rows.
    right = [weight * scale / xp.where(hard > 0, hard, 1.0) + hard * along, bent * across]
    right = xp.reshape(xp.stack(right, axis=2), (shape[0], -1))
    # With T the turned rows:  T' T move = -(T' right + the error's unit vector).
    move = -ctx.engine.solve_positive(hessian, vecmat(right, turned) + ctx.error_axis * scale)

    right = xp.reshape(right + matvec(turned, move), shape)
    push, twist = hard * right[:, :, 0] / scale, bent * right[:, :, 1] / scale
    keep = (newton.row >= 0) & (equality | (push > 0))
    return newton.point + move, phase * ctx.combine((push, twist)), keep
