"""The stages that take a round of pivots: a fixed number of calls of `step.pivot`.

A round runs in the working precision or, while the duality gap is wide, in single precision.
Afterwards a lane either takes another round or goes to `review`.
"""

from ..._core.arrays import Array, at_least, at_most, select
from ..._core.context import Context, machine_epsilon
from .. import tolerances as tol
from .pricing import gap, is_solved, pricing_round_off
from .program import LinearProgram
from .start import pinned_slots
from .state import REVIEW, Incumbent, SimplexState
from .step import PivotState, RoundConstants, default_blend, pivot

_SINGLE_EPS = machine_epsilon(double=False)


def single_round_off(ctx: Context, program: LinearProgram, best: Incumbent) -> Array:
    """Estimate the round-off in a residual that is priced in single precision, as (lanes,)."""
    eps_ratio = _SINGLE_EPS / ctx.kind.eps
    return pricing_round_off(ctx, best) * eps_ratio * ctx.as_real(program.amplification)


def single_suffices(
    ctx: Context, program: LinearProgram, best: Incumbent, lower_bound: Array
) -> Array:
    """Mark the lanes whose gap to `lower_bound` is far above single precision's round-off."""
    current_gap = gap(ctx, program, best, lower_bound)
    return current_gap > tol.SINGLE_MIN_GAP_FACTOR * single_round_off(ctx, program, best)


def _take_pivots(
    ctx: Context, program: LinearProgram, iterate: PivotState, lower: Array, small_pivot: float
) -> PivotState:
    """Take one round of pivots in the precision of `ctx`.

    `lower`, (lanes,), is the best lower bound so far. `RoundConstants` explains `small_pivot`.
    """
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size

    # The ratio test's perturbation is a small fraction of the gap tolerance. It is kept above the
    # round-off of the weights, and below a size that would distort the choice of pivot.
    perturbation = at_least(
        xp, program.rtol * (tol.PERTURBATION_FRACTION / size), tol.PERTURBATION_ROUNDINGS * eps
    )
    perturbation = at_most(xp, perturbation, tol.max_perturbation(eps))
    constants = RoundConstants(
        lanes=ctx.arange(lower.shape[0]),
        lower=lower,
        perturbation=perturbation[:, None] * ctx.jitter,
        min_pivot=perturbation,
        small_pivot=xp.full_like(lower, small_pivot),
        min_progress=small_pivot * pricing_round_off(ctx, iterate.best),
        default_blend=xp.full_like(lower, default_blend(ctx)),
        pinned_at_start=None if program.constraints is None else pinned_slots(ctx, program),
    )
    count = ctx.engine.pivots_per_round(size)
    return ctx.engine.repeat(
        count, lambda iterate: pivot(ctx, program, constants, iterate), iterate
    )


def _pivot_state(state: SimplexState) -> PivotState:
    return PivotState(state.basis, state.best, state.progress.pivots, state.progress.blend)


def _after_round(
    ctx: Context,
    program: LinearProgram,
    state: SimplexState,
    iterate: PivotState,
    needs_review: Array,
) -> SimplexState:
    """Store the outcome of a round, and send the lanes that need a review to REVIEW.

    Those are the lanes that the caller marks in `needs_review`, and those that are close enough for
    Newton's method, have gone long without a review, took no pivot, or have passed the error limit.
    """
    xp, size, progress = ctx.xp, ctx.kind.basis_size, state.progress
    vertex_bound = at_least(xp, iterate.basis.vertex[:, -1], 0.0)
    unreviewed = progress.steps_since_review + ctx.engine.pivots_per_round(size)
    needs_review = (
        needs_review
        | (gap(ctx, program, iterate.best, vertex_bound) <= progress.newton_gap * vertex_bound)
        | (unreviewed >= min(5 * size, 200))
        | (iterate.pivots == progress.pivots)
        | (vertex_bound > ctx.as_real(program.error_limit))
    )
    return state._replace(
        phase=xp.where(needs_review, REVIEW, state.phase),
        basis=iterate.basis,
        best=iterate.best,
        progress=progress._replace(
            pivots=iterate.pivots, blend=iterate.blend, steps_since_review=unreviewed
        ),
    )


def pivot_round(ctx: Context, program: LinearProgram, state: SimplexState) -> SimplexState:
    """Take a round of pivots in the working precision. Lanes that seem solved go to REVIEW."""
    iterate = _take_pivots(ctx, program, _pivot_state(state), state.bound.lower, tol.SMALL_PIVOT)
    lower_bound = ctx.xp.maximum(iterate.basis.vertex[:, -1], state.bound.lower)
    seems_solved = is_solved(ctx, program, iterate.best, lower_bound)
    return _after_round(ctx, program, state, iterate, seems_solved)


def round_in_single(
    ctx: Context, single_ctx: Context, program: LinearProgram, state: SimplexState
) -> SimplexState:
    """Take a round of pivots in single precision, which halves the memory traffic.

    `single_ctx` is the context of that precision, and `program` has been cast to it. The state is
    returned in double precision, in which all reviews and lower bounds are computed.
    """
    start = single_ctx.cast(ctx, _pivot_state(state))
    lower = single_ctx.as_real(state.bound.lower)
    end = _take_pivots(single_ctx, program, start, lower, tol.SMALL_SINGLE_PIVOT)
    iterate = ctx.cast(single_ctx, end)

    # A new best point was measured in single precision. Add the round-off of that to its error and
    # its excess, so that it cannot look better than it is.
    uncertainty = tol.SINGLE_MARGIN_FACTOR * single_round_off(ctx, program, iterate.best)
    excess = None if iterate.best.excess is None else iterate.best.excess + uncertainty
    pessimistic = Incumbent(iterate.best.point, iterate.best.error + uncertainty, excess)
    iterate = iterate._replace(
        best=select(ctx.xp, end.best.error != start.best.error, pessimistic, state.best)
    )
    needs_review = ~single_suffices(ctx, program, iterate.best, iterate.basis.vertex[:, -1])
    return _after_round(ctx, program, state, iterate, needs_review)
