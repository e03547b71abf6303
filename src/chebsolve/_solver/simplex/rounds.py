"""The stages that take a round of pivots: a fixed number of calls of `step.pivot`.

A round runs in the working precision or, while the duality gap is wide, in single precision.
Afterwards a lane either takes another round or goes to `review`.
"""

from ..._core.arrays import Array, at_least, at_most, select
from ..._core.context import Context, rounding_error
from .. import tolerances as tol
from .pricing import gap, is_solved, noise
from .program import LinearProgram
from .start import pinned_slots
from .state import REVIEW, Incumbent, State
from .step import PivotState, Round, pivot, usual_blend

_SINGLE_EPS = rounding_error(double=False)


def single_noise(ctx: Context, program: LinearProgram, best: Incumbent) -> Array:
    """Estimate the round-off in a residual that is priced in single precision, as (lanes,)."""
    return noise(ctx, best) * (_SINGLE_EPS / ctx.kind.eps) * ctx.as_real(program.amplification)


def suits_single(ctx: Context, program: LinearProgram, best: Incumbent, level: Array) -> Array:
    """Mark the lanes whose gap to the bound `level` is far above single precision's round-off."""
    return gap(ctx, program, best, level) > tol.SINGLE_HEADROOM * single_noise(ctx, program, best)


def _pivots(
    ctx: Context, program: LinearProgram, iterate: PivotState, lower: Array, full_pivot: float
) -> PivotState:
    """Take one round of pivots in the precision of `ctx`.

    `lower`, (lanes,), is the best lower bound so far. `Round` explains `full_pivot`.
    """
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size

    # The ratio test's perturbation is a small share of the gap tolerance. It is kept above the
    # round-off of the weights, and below a size that would distort the choice of pivot.
    perturbation = at_least(
        xp, program.rtol * (tol.PERTURBATION_SHARE / size), tol.PERTURBATION_ROUNDINGS * eps
    )
    perturbation = at_most(xp, perturbation, tol.largest_perturbation(eps))
    fixed = Round(
        lanes=ctx.arange(lower.shape[0]),
        lower=lower,
        perturbation=perturbation[:, None] * ctx.jitter,
        least_pivot=perturbation,
        full_pivot=xp.full_like(lower, full_pivot),
        least_progress=full_pivot * noise(ctx, iterate.best),
        usual_blend=xp.full_like(lower, usual_blend(ctx)),
        starts_pinned=None if program.constraints is None else pinned_slots(ctx, program),
    )
    count = ctx.engine.pivots_per_round(size)
    return ctx.engine.repeat(count, lambda iterate: pivot(ctx, program, fixed, iterate), iterate)


def _iterate_of(state: State) -> PivotState:
    return PivotState(state.basis, state.best, state.progress.pivots, state.progress.blend)


def _after_round(
    ctx: Context, program: LinearProgram, state: State, iterate: PivotState, due: Array
) -> State:
    """Store the outcome of a round, and send the lanes that need a review to REVIEW.

    Those are the lanes that the caller marks as `due`, and those that are close enough for Newton's
    method, have gone long without a review, took no pivot, or have passed the error limit.
    """
    xp, size, progress = ctx.xp, ctx.kind.basis_size, state.progress
    level = at_least(xp, iterate.basis.vertex[:, -1], 0.0)
    unreviewed = progress.unreviewed + ctx.engine.pivots_per_round(size)
    due = (
        due
        | (gap(ctx, program, iterate.best, level) <= progress.newton_gap * level)
        | (unreviewed >= min(5 * size, 200))
        | (iterate.pivots == progress.pivots)
        | (level > ctx.as_real(program.error_limit))
    )
    return state._replace(
        phase=xp.where(due, REVIEW, state.phase),
        basis=iterate.basis,
        best=iterate.best,
        progress=progress._replace(
            pivots=iterate.pivots, blend=iterate.blend, unreviewed=unreviewed
        ),
    )


def pivot_round(ctx: Context, program: LinearProgram, state: State) -> State:
    """Take a round of pivots in the working precision. A lane that seems solved is then
    reviewed.
    """
    iterate = _pivots(ctx, program, _iterate_of(state), state.proof.lower, tol.SMALL_PIVOT)
    level = ctx.xp.maximum(iterate.basis.vertex[:, -1], state.proof.lower)
    return _after_round(ctx, program, state, iterate, is_solved(ctx, program, iterate.best, level))


def round_in_single(ctx: Context, single: Context, program: LinearProgram, state: State) -> State:
    """Take a round of pivots in single precision, which halves the memory traffic.

    `single` is the context of that precision, and `program` has been cast to it. The state is
    returned in double precision, in which all reviews and lower bounds are computed.
    """
    start = single.cast(ctx, _iterate_of(state))
    end = _pivots(single, program, start, single.as_real(state.proof.lower), tol.SMALL_SINGLE_PIVOT)
    iterate = ctx.cast(single, end)

    # A new best point was measured in single precision. Add the round-off of that to its error and
    # its excess, so that it cannot look better than it is.
    uncertainty = tol.SINGLE_CAUTION * single_noise(ctx, program, iterate.best)
    excess = None if iterate.best.excess is None else iterate.best.excess + uncertainty
    cautious = Incumbent(iterate.best.point, iterate.best.error + uncertainty, excess)
    iterate = iterate._replace(
        best=select(ctx.xp, end.best.error != start.best.error, cautious, state.best)
    )
    due = ~suits_single(ctx, program, iterate.best, iterate.basis.vertex[:, -1])
    return _after_round(ctx, program, state, iterate, due)
