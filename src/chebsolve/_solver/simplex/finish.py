"""The NEWTON stage, which finishes an answer that the simplex has brought close to the optimum.

On round discs, cuts close the duality gap only linearly, and give z only half as many digits as the
error. Once the basis holds nearly the right rows, a few Newton steps do the rest. `newton` computes
a step, and this module manages the active set and decides when to stop.

The steps only propose points and multipliers. The basis is left as it was, and the simplex carries
on from it if they do not close the gap.
"""

from ..._core.arrays import Array, at_least
from ..._core.context import DONE, Context
from .dual_bound import better_bound
from .newton import NewtonIterate, solve_newton_model
from .pricing import PricedPoint, better_point, constraint_is_worst, gap, is_solved, price
from .program import LinearProgram, gather_rows
from .state import NEWTON, REFACTOR, SimplexState, pivot_phase

_MAX_STEPS = 10
"""The most Newton steps in one try."""

_STRICT_GAP_FROM_STEP = 3
"""From this step on, Newton's iterate must be about as close to optimal as the simplex was."""


def _add_worst_row(ctx: Context, program: LinearProgram, row: Array, priced: PricedPoint) -> Array:
    """Add the priced point's worst row to the active set `row`, which is (lanes, size).

    Nothing changes if the row is there already, or if no slot is free. A free slot holds -1.
    """
    xp = ctx.xp
    worst_row = priced.objective_row
    if priced.constraint_row is not None:
        is_constraint = constraint_is_worst(program, priced, priced.trial.point[:, -1])
        worst_row = xp.where(is_constraint, priced.constraint_row + ctx.kind.m, worst_row)
    first_free = ctx.slots == xp.argmin(row, axis=1)[:, None]
    is_absent = ~xp.any(row == worst_row[:, None], axis=1, keepdims=True)
    return xp.where(first_free & is_absent & (row < 0), worst_row[:, None], row)


def newton_step(ctx: Context, program: LinearProgram, state: SimplexState) -> SimplexState:
    """Take one Newton step on equation (6) of docs/method.md, and update the active set.

    A row leaves the set if its multiplier points the wrong way, and the worst row may join it. The
    lane is then DONE, takes another step, or goes back to the simplex.
    """
    xp, newton = ctx.xp, state.newton
    scale = at_least(xp, xp.maximum(state.best.error, state.bound.lower), ctx.kind.eps)
    rows = gather_rows(ctx, program, newton.row)
    point, multiplier, stays_active = solve_newton_model(ctx, rows, newton, scale)

    # Keep the new multipliers and the new point wherever they are the best so far.
    bound = better_bound(ctx, state.bound, newton.row, rows, multiplier, True)
    priced = price(ctx, program, ctx.arange(point.shape[0]), point)
    best = better_point(ctx, program, priced.trial, state.best, bound.lower)

    # Go on only while the steps seem to be converging.
    steps = newton.steps + 1
    max_gap = xp.where(steps < _STRICT_GAP_FROM_STEP, 2 * scale, 3 * newton.initial_gap)
    is_converging = (steps < _MAX_STEPS) & (gap(ctx, program, priced.trial, bound.lower) < max_gap)

    # The basis of a warm start has never been inverted, which must be done before any pivot.
    fallback = xp.where(state.progress.factored_at < 0, REFACTOR, pivot_phase(ctx, state.progress))
    phase = xp.where(is_converging, NEWTON, fallback)
    row = _add_worst_row(ctx, program, xp.where(stays_active, newton.row, -1), priced)

    # A row that is only nearly active can keep a small multiplier although the gap is closed, and
    # that would spoil a gradient. Such a row shows itself by a multiplier that points the wrong
    # way, so a solved lane that has just dropped a row takes another step. The sign does not show
    # in the first step of a warm start, which follows the old multipliers. So where the interior
    # method goes first, that step is followed by another too.
    needs_extra_step = xp.any((newton.row >= 0) & ~stays_active, axis=1)
    if ctx.kind.interior_first:
        needs_extra_step |= newton.steps < 0
    solved = is_solved(ctx, program, best, bound.lower)
    multiplier = xp.where(stays_active, multiplier, 0.0)
    return state._replace(
        phase=xp.where(solved & ~(is_converging & needs_extra_step), DONE, phase),
        best=best,
        bound=bound,
        newton=NewtonIterate(point, row, multiplier, steps, newton.initial_gap),
    )
