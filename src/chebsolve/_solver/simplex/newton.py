"""Newton's method on the KKT conditions of the active rows.

It can finish the answer of either method, and `finish` calls it for each step. With u the residual
of an active row, y its multiplier and e the error, it solves equation (6) of docs/method.md:

    sum(conj(row) * y) = 0,    sum(slope * |y|) = 1,    u = (radius + slope * e) * y / |y|.

The rows are not imposed as equations, but by a stiff penalty with multiplier updates, as in the
augmented Lagrangian method. The linear system therefore keeps its shape, and stays nonsingular,
while rows join and leave the active set.
"""

from typing import NamedTuple

from ..._core.arrays import Array, matvec, vecmat
from ..._core.context import Context
from .. import tolerances as tol
from .active_rows import ActiveRows, as_matrix, with_last


class NewtonIterate(NamedTuple):
    """The iterate of Newton's method, with its active set."""

    point: Array
    """The point (x, e), as (lanes, size)."""
    row: Array
    """The active row in each slot, (lanes, size). A slot is free if its row is negative."""
    multiplier: Array
    """The multiplier of each slot's row, (lanes, size)."""
    steps: Array
    """The number of steps in this try, (lanes,). It is -1 before the step that carries a warm start
    over to the new data.
    """
    first_gap: Array
    """The duality gap when this try began, (lanes,). A warm start has a tenth of the error at x = 0
    in its place.
    """


def newton_move(
    ctx: Context, rows: ActiveRows, newton: NewtonIterate, scale: Array
) -> tuple[Array, ...]:
    """Take one step, and return the next point, its multipliers, and which rows stay active.

    Each result is (lanes, size). `rows` are those of `newton.row`, and `scale`, (lanes,), is about
    the optimal error.

    Each row has a direction d, of modulus 1, in which its residual u meets its circle. Let `along`
    be Re(conj(d) u) - (radius + slope * e), and `across` be Im(conj(d) u). With d fixed, the next
    point minimises the quadratic model

        scale * e + sum(scale * |y| * along + penalty / 2 * along**2 + curvature / 2 * across**2),

    and the next multiplier is d * (|y| + (penalty * along + i * curvature * across) / scale) there.
    A row stays active if it is an equality, or if that has a positive component along d.
    """
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size
    shape, scale = rows.target.shape, scale[:, None]
    residual = xp.reshape(matvec(as_matrix(ctx, rows.maps), newton.point), shape) - rows.target
    residual, weight = ctx.unstacked(residual), xp.abs(newton.multiplier)

    # Choose each direction d, which is usually that of the residual. The residual of an equality
    # vanishes, so its direction is that of its multiplier. After a change of data, the old
    # multipliers are also a better guide than the residuals.
    equality = by_multiplier = rows.radius + rows.slope == 0
    if rows.behind is not None:
        # One end of an interval may be at 0 too. That is no equality, but the row must also follow
        # its multiplier.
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

    # The curvature is that of the Lagrangian round the row's circle. An equality has the full
    # penalty in both directions, and a free slot has none in either.
    stiffness = tol.newton_penalty(eps)
    penalty = ctx.as_real(newton.row >= 0) * (stiffness / size)
    curvature = xp.where(equality, penalty, xp.minimum(weight * scale / distance, penalty))

    # Build the matrix T. For each active row it has the gradient of `along` times the root of the
    # penalty, and the gradient of `across` times the root of the curvature. The Hessian of the
    # model is T' T, to which a small ridge is added.
    (cos, sin), hard, bent = ctx.parts(phase), xp.sqrt(penalty), xp.sqrt(curvature)
    turn = xp.stack([hard * cos, hard * sin, -bent * sin, bent * cos], axis=2)
    turned = ctx.engine.thin_product(xp.reshape(turn, (*shape, 2)), rows.maps)
    tilt = xp.stack([-hard * rows.slope, xp.zeros_like(hard)], axis=2)
    turned = as_matrix(ctx, with_last(ctx, turned, tilt))
    hessian = ctx.engine.gram(turned)
    hessian += ctx.eye(size) * (tol.GRAM_ROUNDINGS * eps * stiffness)

    # Solve for the minimum of the model:
    #
    #     T' T move = -(T' right + scale * (0, ..., 0, 1)).
    right = [weight * scale / xp.where(hard > 0, hard, 1.0) + hard * along, bent * across]
    right = xp.reshape(xp.stack(right, axis=2), (shape[0], -1))
    move = -ctx.engine.solve_positive(hessian, vecmat(right, turned) + ctx.error_axis * scale)

    # The new multipliers, in the scaling of the rows of T, are right + T move.
    right = xp.reshape(right + matvec(turned, move), shape)
    push, twist = hard * right[:, :, 0] / scale, bent * right[:, :, 1] / scale
    keep = (newton.row >= 0) & (equality | (push > 0))
    return newton.point + move, phase * ctx.combine((push, twist)), keep
