"""Between rounds: refine the basis, record what it proves, and decide what comes next."""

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
    """A lane has stalled when its gap sets no record for many steps; that ends any cycle."""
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
    """A negative weight is a positive one on the opposite cut.

    Turning a cut spoils the vertex, so it waits until it costs the proof more than is left of
    the gap. The lanes where it happened are returned, as their inverse is now out of date.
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
    """Refine the basis, keep the bound that it proves, and choose each lane's next phase."""
    xp, size, best = ctx.xp, ctx.kind.basis_size, state.best
    cuts = cuts_of(ctx, program, state.basis)
    basis = refine(ctx, state.basis, cuts)
    multiplier = merge_cuts(ctx, basis.row, basis.weight * cuts.phase)
    proof = best_proof(ctx, state.proof, basis.row, cuts.rows, multiplier, False)
    level = at_least(xp, basis.vertex[:, -1], 0.0)
    remaining = gap(ctx, program, best, level)
    progress, stalled = _watch_for_stall(ctx, state.progress, gap(ctx, program, best, proof.lower))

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
    """Invert the basis afresh. A lane whose basis is singular starts again from its best point."""
    xp = ctx.xp
    cuts = cuts_of(ctx, program, state.basis)
    zero = xp.zeros_like(state.basis.vertex)
    # Inverting the transpose keeps the weights' residual small, and the proof rests on them.
    basis = state.basis._replace(inverse=invert(xp, cuts.matrix.mT), vertex=zero, weight=zero)
    sound = drift(ctx, basis, cuts) < tol.SINGULAR_DRIFT
    return state._replace(
        phase=xp.full_like(state.phase, REVIEW),
        basis=select(xp, sound, basis, starting_basis(ctx, program)),
        progress=state.progress._replace(factored_at=state.progress.pivots),
    )
