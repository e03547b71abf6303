"""A round of pivots, in the working precision or, while the gap is wide, in single."""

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
    """The round-off of pricing in single precision."""
    return noise(ctx, best) * (_SINGLE_EPS / ctx.kind.eps) * ctx.as_real(program.amplification)


def suits_single(ctx: Context, program: LinearProgram, best: Incumbent, level: Array) -> Array:
    """Whether the gap is still far above the round-off of single precision."""
    return gap(ctx, program, best, level) > tol.SINGLE_HEADROOM * single_noise(ctx, program, best)


def _pivots(
    ctx: Context, program: LinearProgram, iterate: PivotState, lower: Array, full_pivot: float
) -> PivotState:
    """One round of them. `lower` is the best bound so far."""
    xp, eps, size = ctx.xp, ctx.kind.eps, ctx.kind.basis_size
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
    """Send on to review the lanes that may be ready for it."""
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
    """In the working precision."""
    iterate = _pivots(ctx, program, _iterate_of(state), state.proof.lower, tol.SMALL_PIVOT)
    level = ctx.xp.maximum(iterate.basis.vertex[:, -1], state.proof.lower)
    return _after_round(ctx, program, state, iterate, is_solved(ctx, program, iterate.best, level))


def round_in_single(ctx: Context, single: Context, program: LinearProgram, state: State) -> State:
    """The same pivots at half the memory traffic. Reviews and proofs stay in double."""
    start = single.cast(ctx, _iterate_of(state))
    end = _pivots(single, program, start, single.as_real(state.proof.lower), tol.SMALL_SINGLE_PIVOT)
    iterate = ctx.cast(single, end)

    # A new best point must not look better than it is.
    uncertainty = tol.SINGLE_CAUTION * single_noise(ctx, program, iterate.best)
    excess = None if iterate.best.excess is None else iterate.best.excess + uncertainty
    cautious = Incumbent(iterate.best.point, iterate.best.error + uncertainty, excess)
    iterate = iterate._replace(
        best=select(ctx.xp, end.best.error != start.best.error, cautious, state.best)
    )
    due = ~suits_single(ctx, program, iterate.best, iterate.basis.vertex[:, -1])
    return _after_round(ctx, program, state, iterate, due)
