"""Finish by Newton's method what the simplex has brought close.

Cuts close the gap only linearly, and give z half the digits of the error. Once the basis names
nearly the right rows, a few Newton steps do the rest. They only offer points and proofs: the basis
is left as it was, and the simplex carries on from it if the offers do not close the gap.
"""

from ..._core.arrays import Array, at_least
from ..._core.context import DONE, Context
from .newton import NewtonIterate, newton_move
from .pricing import Priced, better_of, constraint_is_worst, gap, is_solved, price
from .program import LinearProgram, rows_of
from .proof import best_proof
from .state import NEWTON, REFACTOR, State, pivot_phase

_MAX_STEPS = 10
_STEPS_OF_GRACE = 3  # after these, Newton must be about as close as the simplex was


def _admit(ctx: Context, program: LinearProgram, row: Array, found: Priced) -> Array:
    """Put the worst row into a free slot, unless it is already there."""
    xp = ctx.xp
    worst = found.objective_row
    if found.constraint_row is not None:
        chosen = constraint_is_worst(program, found, found.best.point[:, -1])
        worst = xp.where(chosen, found.constraint_row + ctx.kind.m, worst)
    first_free = ctx.slots == xp.argmin(row, axis=1)[:, None]
    absent = ~xp.any(row == worst[:, None], axis=1, keepdims=True)
    return xp.where(first_free & absent & (row < 0), worst[:, None], row)


def newton_step(ctx: Context, program: LinearProgram, state: State) -> State:
    """One step on equation (6) of docs/method.md, after which the worst row may join."""
    xp, newton = ctx.xp, state.newton
    scale = at_least(xp, xp.maximum(state.best.error, state.proof.lower), ctx.kind.eps)
    rows = rows_of(ctx, program, newton.row)
    point, multiplier, keep = newton_move(ctx, rows, newton, scale)

    proof = best_proof(ctx, state.proof, newton.row, rows, multiplier, True)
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
        newton=NewtonIterate(point, row, xp.where(keep, multiplier, 0.0), steps, newton.first_gap),
    )
