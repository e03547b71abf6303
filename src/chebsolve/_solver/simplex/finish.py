"""The NEWTON stage, which finishes an answer that the simplex has brought close to the optimum.

On round discs, cuts close the duality gap only linearly, and give z only half as many digits as the
error. Once the basis holds nearly the right rows, a few Newton steps do the rest. `newton` computes
a step, and this module manages the active set and decides when to stop.

The steps only propose points and multipliers. The basis is left as it was, and the simplex carries
on from it if they do not close the gap.
"""

from ..._core.arrays import Array, at_least
from ..._core.context import DONE, Context
from .newton import NewtonIterate, newton_move
from .pricing import Priced, better_of, constraint_is_worst, gap, is_solved, price
from .program import LinearProgram, rows_of
from .proof import best_proof
from .state import NEWTON, REFACTOR, State, pivot_phase

_MAX_STEPS = 10
"""The most Newton steps in one try."""

_STEPS_OF_GRACE = 3
"""From this step on, Newton's iterate must be about as close to optimal as the simplex was."""


def _admit(ctx: Context, program: LinearProgram, row: Array, found: Priced) -> Array:
    """Add the priced point's worst row to the active set `row`, which is (lanes, size).

    Nothing changes if the row is there already, or if no slot is free. A free slot holds -1.
    """
    xp = ctx.xp
    worst = found.objective_row
    if found.constraint_row is not None:
        chosen = constraint_is_worst(program, found, found.best.point[:, -1])
        worst = xp.where(chosen, found.constraint_row + ctx.kind.m, worst)
    first_free = ctx.slots == xp.argmin(row, axis=1)[:, None]
    absent = ~xp.any(row == worst[:, None], axis=1, keepdims=True)
    return xp.where(first_free & absent & (row < 0), worst[:, None], row)


def newton_step(ctx: Context, program: LinearProgram, state: State) -> State:
    """Take one Newton step on equation (6) of docs/method.md, and update the active set.

    A row leaves the set if its multiplier points the wrong way, and the worst row may join it. The
    lane is then DONE, takes another step, or goes back to the simplex.
    """
    xp, newton = ctx.xp, state.newton
    scale = at_least(xp, xp.maximum(state.best.error, state.proof.lower), ctx.kind.eps)
    rows = rows_of(ctx, program, newton.row)
    point, multiplier, keep = newton_move(ctx, rows, newton, scale)

    # Keep the new multipliers and the new point wherever they are the best so far.
    proof = best_proof(ctx, state.proof, newton.row, rows, multiplier, True)
    found = price(ctx, program, ctx.arange(point.shape[0]), point)
    best = better_of(ctx, program, found.best, state.best, proof.lower)

    # Go on only while the steps seem to be converging.
    steps = newton.steps + 1
    allowed = xp.where(steps < _STEPS_OF_GRACE, 2 * scale, 3 * newton.first_gap)
    hopeful = (steps < _MAX_STEPS) & (gap(ctx, program, found.best, proof.lower) < allowed)

    # The basis of a warm start has never been inverted, which must be done before any pivot.
    fallback = xp.where(state.progress.factored_at < 0, REFACTOR, pivot_phase(ctx, state.progress))
    phase = xp.where(hopeful, NEWTON, fallback)
    row = _admit(ctx, program, xp.where(keep, newton.row, -1), found)

    # A row that is only nearly active can keep a small multiplier although the gap is closed, and
    # that would spoil a gradient. Such a row shows itself by a multiplier that points the wrong
    # way, so a solved lane that has just dropped a row takes another step. The sign does not show
    # in the first step of a warm start, which follows the old multipliers. So where the interior
    # method goes first, that step is followed by another too.
    doubtful = xp.any((newton.row >= 0) & ~keep, axis=1)
    if ctx.kind.interior:
        doubtful |= newton.steps < 0
    solved = is_solved(ctx, program, best, proof.lower)
    return state._replace(
        phase=xp.where(solved & ~(hopeful & doubtful), DONE, phase),
        best=best,
        proof=proof,
        newton=NewtonIterate(point, row, xp.where(keep, multiplier, 0.0), steps, newton.first_gap),
    )
