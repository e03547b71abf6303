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
from .active_rows import ActiveRows, as_matrix, with_error_coordinate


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
    initial_gap: Array
    """The duality gap when this try began, (lanes,). A warm start has a tenth of the error at x = 0
    in its place.
    """


def solve_newton_model(
    ctx: Context, rows: ActiveRows, newton: NewtonIterate, scale: Array
) -> tuple[Array, ...]:
    """Take one step, and return the next point, its multipliers, and which rows stay active.

    Each result is (lanes, size). `rows` are those of `newton.row`, and `scale`, (lanes,), is about
    the optimal error.

    Each row has a direction d, of modulus 1, in which its residual u meets its circle. Let `radial`
    be Re(conj(d) u) - (radius + slope * e), and `tangential` be Im(conj(d) u). With d fixed, the
    next point minimises the quadratic model

        scale * e + sum(scale * |y| * radial + (penalty * radial**2 + curvature * tangential**2)/2).

    At that point, the next multiplier is

        d * (|y| + (penalty * radial + i * curvature * tangential) / scale).

    A row stays active if it is an equality, or if that multiplier has a positive component along d.
    """
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size
    shape, scale = rows.target.shape, scale[:, None]
    residual = xp.reshape(matvec(as_matrix(ctx, rows.maps), newton.point), shape) - rows.target
    residual = ctx.unstack_components(residual)
    modulus = xp.abs(newton.multiplier)

    # Choose each direction d, which is usually that of the residual. The residual of an equality
    # vanishes, so its direction is that of its multiplier. After a change of data, the old
    # multipliers are also a better guide than the residuals.
    is_equality = follows_multiplier = rows.radius + rows.slope == 0
    if rows.left_radius is not None:
        # One end of an interval may be at 0 too. That is no equality, but the row must also follow
        # its multiplier.
        follows_multiplier = is_equality | (rows.left_radius != rows.radius)
        is_equality = is_equality & (rows.left_radius == 0)
    follows_multiplier = (follows_multiplier | (newton.steps[:, None] < 0)) & (modulus > 0)
    raw_direction = xp.where(follows_multiplier, newton.multiplier, residual) + eps**2
    distance = xp.abs(raw_direction)
    direction = raw_direction * (1 / distance)
    radius = rows.radius_towards(ctx, ctx.real(direction)) + rows.slope * newton.point[:, -1:]
    distance = xp.where(follows_multiplier, radius, distance)
    radial, tangential = ctx.components(xp.conj(direction) * residual)
    radial = radial - radius

    # The curvature is that of the Lagrangian round the row's circle. An equality has the full
    # penalty in both directions, and a free slot has none in either.
    total_penalty = tol.newton_penalty(eps)
    penalty = ctx.as_real(newton.row >= 0) * (total_penalty / size)
    curvature = xp.where(is_equality, penalty, xp.minimum(modulus * scale / distance, penalty))

    # Build the Jacobian J. For each active row it has the gradient of `radial` times the root of
    # the penalty, and the gradient of `tangential` times the root of the curvature. The Hessian of
    # the model is J' J, to which a small ridge is added.
    cos, sin = ctx.components(direction)
    sqrt_penalty = xp.sqrt(penalty)
    sqrt_curvature = xp.sqrt(curvature)
    rotation = xp.stack(
        [sqrt_penalty * cos, sqrt_penalty * sin, -sqrt_curvature * sin, sqrt_curvature * cos],
        axis=2,
    )
    jacobian = ctx.engine.low_rank_product(xp.reshape(rotation, (*shape, 2)), rows.maps)
    error_column = xp.stack([-sqrt_penalty * rows.slope, xp.zeros_like(sqrt_penalty)], axis=2)
    jacobian = as_matrix(ctx, with_error_coordinate(ctx, jacobian, error_column))
    hessian = ctx.engine.gram(jacobian)
    hessian += ctx.eye(size) * (tol.GRAM_ROUNDINGS * eps * total_penalty)

    # Solve for the minimum of the model:
    #
    #     J' J step = -(J' rhs + scale * (0, ..., 0, 1)).
    rhs = [
        modulus * scale / xp.where(sqrt_penalty > 0, sqrt_penalty, 1.0) + sqrt_penalty * radial,
        sqrt_curvature * tangential,
    ]
    rhs = xp.reshape(xp.stack(rhs, axis=2), (shape[0], -1))
    step = -ctx.engine.solve_posdef(hessian, vecmat(rhs, jacobian) + ctx.error_axis * scale)

    # The new multipliers, in the scaling of the rows of J, are rhs + J step.
    rhs = xp.reshape(rhs + matvec(jacobian, step), shape)
    y_radial = sqrt_penalty * rhs[:, :, 0] / scale
    y_tangential = sqrt_curvature * rhs[:, :, 1] / scale
    stays_active = (newton.row >= 0) & (is_equality | (y_radial > 0))
    multiplier = direction * ctx.from_components((y_radial, y_tangential))
    return newton.point + step, multiplier, stays_active
