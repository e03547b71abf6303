"""The stages between rounds of pivots: the review, and the refactorisation that it may call for.

The pivots of `rounds` only update the basis, so round-off builds up in it. A review corrects the
basic solution against the cuts themselves, records the lower bound that it proves, and chooses the
lane's next phase.
"""

from ..._core.arrays import Array, at_least, invert, select
from ..._core.context import DONE, Context
from .. import tolerances as tol
from ..cuts import merge_cuts
from .active_rows import with_last
from .basis import Cuts, cuts_of, drift, refine
from .newton import NewtonIterate
from .pricing import gap, is_solved
from .program import LinearProgram
from .proof import best_proof
from .rounds import suits_single
from .start import pinned_slots, starting_basis
from .state import NEWTON, REFACTOR, REVIEW, Basis, Progress, State, pivot_phase


def _watch_for_stall(ctx: Context, progress: Progress, remaining: Array) -> tuple[Progress, Array]:
    """Update the record of progress with the `remaining` gap, and mark the lanes that have stalled.

    A lane has stalled when its gap has not fallen clearly below the record for many steps. It then
    gives up, which ends any cycle.
    """
    xp, size = ctx.xp, ctx.kind.basis_size
    record = remaining < tol.STALL_RECORD * progress.record_gap
    idle = xp.where(record, 0, progress.idle + progress.unreviewed + 4)
    progress = progress._replace(
        record_gap=xp.where(record, remaining, progress.record_gap),
        idle=idle,
        unreviewed=xp.zeros_like(idle),
    )
    return progress, idle > tol.stall_steps(size)


def _turn_negative_cuts(
    ctx: Context, program: LinearProgram, basis: Basis, cuts: Cuts, remaining: Array
) -> tuple[Basis, Array]:
    """Reverse the cuts whose weights are negative, in the lanes where that is worthwhile.

    A negative weight on a cut gives its row the same multiplier as a positive weight on the
    opposite cut, whose angle differs by pi. The lower bound then falls short of the vertex's e by
    twice the weight's size times the row's half width. Reversing a cut spoils the vertex, so it
    waits until this loss exceeds both the `remaining` gap and a quarter of the gap tolerance.

    Return the basis, with every negative weight set to 0, and a mark on the lanes in which cuts
    were reversed. Their inverse is now out of date.
    """
    xp, level = ctx.xp, at_least(ctx.xp, basis.vertex[:, -1], 0.0)
    negative = (basis.weight < 0) & ~(pinned_slots(ctx, program) & (basis.row < 0))
    radius = cuts.rows.radius
    radius = radius if cuts.rows.behind is None else (radius + cuts.rows.behind) / 2
    width = cuts.rows.slope * xp.abs(basis.vertex[:, -1:]) + radius
    loss = -2 * xp.sum(xp.where(negative, basis.weight * width, 0.0), axis=1)
    turn = loss > xp.maximum(remaining, 0.25 * (program.rtol * level + program.atol))
    half_turn = xp.where(basis.angle > 0, -1.0, xp.ones_like(basis.angle)) * (ctx.kind.p // 2)
    angle = xp.where(turn[:, None] & negative, basis.angle + half_turn, basis.angle)
    return basis._replace(angle=angle, weight=at_least(xp, basis.weight, 0.0)), turn


def review(ctx: Context, program: LinearProgram, state: State) -> State:
    """Refine the basic solution, keep the bound that it proves, and choose each lane's next phase.

    A lane is DONE if it is solved, has stalled, has used up its pivots, or has passed the program's
    `error_limit` or `multiplier_limit`. Otherwise it goes to REFACTOR if its inverse is stale, to
    NEWTON if its gap is narrow enough, and else back to pivots.
    """
    # Refine the basic solution. The multiplier of a row is the sum of weight * exp(iθ) over its
    # cuts.
    xp, size, best = ctx.xp, ctx.kind.basis_size, state.best
    cuts = cuts_of(ctx, program, state.basis)
    basis = refine(ctx, state.basis, cuts)
    multiplier = merge_cuts(ctx, basis.row, basis.weight * cuts.phase)
    proof = best_proof(ctx, state.proof, basis.row, cuts.rows, multiplier, False)
    level = at_least(xp, basis.vertex[:, -1], 0.0)
    remaining = gap(ctx, program, best, level)
    progress, stalled = _watch_for_stall(ctx, state.progress, gap(ctx, program, best, proof.lower))

    # Decide whether single precision still serves, and whether the inverse is stale: out of date,
    # inaccurate, or updated too many times.
    basis, turned = _turn_negative_cuts(ctx, program, basis, cuts, remaining)
    age = progress.pivots - progress.factored_at
    error = drift(ctx, basis, cuts)
    in_single = (
        progress.in_single & suits_single(ctx, program, best, level) & (error < tol.SINGULAR_DRIFT)
    )
    progress = progress._replace(in_single=in_single & (progress.idle < 8 * size))
    drifted = ~(
        (error < tol.largest_drift(ctx.kind.eps))
        | (progress.in_single & (error < tol.SINGLE_DRIFT))
    )
    stale = turned | (drifted & (age > 0)) | (age > tol.REFACTOR_EVERY * size)

    # Choose the next phase.
    close = (remaining <= progress.newton_gap * level) & (level > 0) & ~stale
    finished = (
        is_solved(ctx, program, best, proof.lower)
        | stalled
        | (progress.pivots >= program.budget)
        | ((level > program.error_limit) & ~stale)
    )
    if program.multiplier_limit is not None:
        finished |= xp.sum(basis.weight, axis=1) > program.multiplier_limit
    phase = xp.where(close, NEWTON, pivot_phase(ctx, progress))
    phase = xp.where(finished, DONE, xp.where(stale, REFACTOR, phase))

    # Start Newton's method from the best point and these multipliers. If it fails, the simplex must
    # narrow the gap much further before the next try.
    next_gap = tol.NEWTON_GAP_FACTOR * remaining / xp.where(close, level, 1.0)
    progress = progress._replace(newton_gap=xp.where(close, next_gap, progress.newton_gap))
    newton = NewtonIterate(
        point=with_last(ctx, best.point, (level + best.error) / 2),
        row=xp.where(multiplier != 0, basis.row, -1),
        multiplier=multiplier,
        steps=xp.zeros_like(phase),
        first_gap=remaining,
    )
    return State(phase, basis, best, proof, newton, progress)


def refactor(ctx: Context, program: LinearProgram, state: State) -> State:
    """Invert the basis afresh, and send the lane to a review, which finds its vertex and weights.

    A lane whose basis is singular goes back to the starting basis, but keeps its best point and its
    best bound.
    """
    xp = ctx.xp
    cuts = cuts_of(ctx, program, state.basis)
    zero = xp.zeros_like(state.basis.vertex)

    # Inverting M', and not M, keeps the residual of the weights' system small. The lower bound
    # rests on the weights.
    basis = state.basis._replace(inverse=invert(xp, cuts.matrix.mT), vertex=zero, weight=zero)
    sound = drift(ctx, basis, cuts) < tol.SINGULAR_DRIFT
    return state._replace(
        phase=xp.full_like(state.phase, REVIEW),
        basis=select(xp, sound, basis, starting_basis(ctx, program)),
        progress=state.progress._replace(factored_at=state.progress.pivots),
    )
