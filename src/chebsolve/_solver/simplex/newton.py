"""Newton's method on the active rows, to finish what the simplex has brought close.

Cuts close the gap only linearly, and give z half the digits of the error. Once the basis
names nearly the right rows, a few Newton steps do the rest. The active rows are held by a
stiff penalty with multiplier updates, so that the system keeps its shape and stays regular
while rows come and go. Newton only offers points and proofs: the basis is left as it was,
and the simplex carries on from it if the offers do not close the gap.
"""

from ..._core.arrays import Array, at_least, matvec, vecmat
from ..._core.context import DONE, Context
from .. import tolerances as tol
from .pricing import Priced, better_of, disc_is_worst, gap, is_solved, price
from .program import Program, Rows, as_matrix, rows_of, with_last
from .proof import strengthen
from .state import NEWTON, REFACTOR, Newton, State, pivot_phase

_MAX_STEPS = 10
_STEPS_OF_GRACE = 3  # after these, Newton must be about as close as the simplex was


def _solve_step(ctx: Context, rows: Rows, newton: Newton, scale: Array) -> tuple[Array, ...]:
    """The next point, its multipliers, and which rows still want to be active."""
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size
    shape, scale = rows.target.shape, scale[:, None]
    residual = xp.reshape(matvec(as_matrix(ctx, rows.maps), newton.point), shape) - rows.target
    residual, weight = ctx.unstacked(residual), xp.abs(newton.multiplier)

    # An equality's residual vanishes, so its direction is that of its multiplier. After a
    # change of data, the old multipliers also point better than the residuals do.
    equality = rows.radius + rows.slope == 0
    radius = rows.radius + rows.slope * newton.point[:, -1:]
    by_multiplier = (equality | (newton.steps[:, None] < 0)) & (weight > 0)
    pointer = xp.where(by_multiplier, newton.multiplier, residual) + eps**2
    distance = xp.abs(pointer)
    phase = pointer * (1 / distance)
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

    # `load` is the multipliers after this step, in the units of the turned rows.
    load = [weight * scale / xp.where(hard > 0, hard, 1.0) + hard * along, bent * across]
    load = xp.reshape(xp.stack(load, axis=2), (shape[0], -1))
    move = -ctx.engine.solve_positive(hessian, vecmat(load, turned) + ctx.error_axis * scale)

    load = xp.reshape(load + matvec(turned, move), shape)
    push, twist = hard * load[:, :, 0] / scale, bent * load[:, :, 1] / scale
    keep = (newton.row >= 0) & (equality | (push > 0))
    return newton.point + move, phase * ctx.combine((push, twist)), keep


def _admit(ctx: Context, program: Program, row: Array, found: Priced) -> Array:
    """Put the worst row into a free slot, unless it is already there."""
    xp = ctx.xp
    worst = found.objective_row
    if found.disc_row is not None:
        is_disc = disc_is_worst(program, found, found.best.point[:, -1])
        worst = xp.where(is_disc, found.disc_row + ctx.kind.m, worst)
    first_free = ctx.slots == xp.argmin(row, axis=1)[:, None]
    absent = ~xp.any(row == worst[:, None], axis=1, keepdims=True)
    return xp.where(first_free & absent & (row < 0), worst[:, None], row)


def newton_step(ctx: Context, program: Program, state: State) -> State:
    xp, newton = ctx.xp, state.newton
    scale = at_least(xp, xp.maximum(state.best.error, state.proof.lower), ctx.kind.eps)
    rows = rows_of(ctx, program, newton.row)
    point, multiplier, keep = _solve_step(ctx, rows, newton, scale)

    proof = strengthen(ctx, state.proof, newton.row, rows, multiplier, True)
    found = price(ctx, program, ctx.arange(point.shape[0]), point)
    best = better_of(ctx, program, found.best, state.best, proof.lower)

    steps = newton.steps + 1
    allowed = xp.where(steps < _STEPS_OF_GRACE, 2 * scale, 3 * newton.first_gap)
    hopeful = (steps < _MAX_STEPS) & (gap(ctx, program, found.best, proof.lower) < allowed)
    # A warm start comes here before its basis has ever been inverted.
    fallback = xp.where(state.progress.factored_at < 0, REFACTOR, pivot_phase(ctx, state.progress))
    phase = xp.where(hopeful, NEWTON, fallback)
    row = _admit(ctx, program, xp.where(keep, newton.row, -1), found)
    # A nearly active row can keep a multiplier within the gap, and would spoil a gradient. It
    # shows by pulling the wrong way, though not in a first step that follows old multipliers.
    doubtful = xp.any((newton.row >= 0) & ~keep, axis=1)
    if ctx.kind.interior:
        doubtful |= newton.steps < 0
    solved = is_solved(ctx, program, best, proof.lower)
    return state._replace(
        phase=xp.where(solved & ~(hopeful & doubtful), DONE, phase),
        best=best,
        proof=proof,
        newton=Newton(point, row, xp.where(keep, multiplier, 0.0), steps, newton.first_gap),
    )
