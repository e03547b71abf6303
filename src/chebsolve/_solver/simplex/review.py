"""The stages between rounds of pivots: the review, and the refactorisation that it may call for.

The pivots of `rounds` only update the basis, so round-off builds up in it. A review corrects the
basic solution against the cuts themselves, records the lower bound that it proves, and chooses the
lane's next phase.
"""

from ..._core.arrays import Array, at_least, invert, select
from ..._core.context import DONE, Context
from .. import tolerances as tol
from ..cuts import merge_cuts
from .active_rows import with_error_coordinate
from .basis import BasisSystem, basis_system, inverse_drift, refine_basic_solution
from .dual_bound import better_bound
from .newton import NewtonIterate
from .pricing import gap, is_solved
from .program import LinearProgram
from .rounds import single_suffices
from .start import pinned_slots, starting_basis
from .state import NEWTON, REFACTOR, REVIEW, Basis, Progress, SimplexState, pivot_phase


def _detect_stall(ctx: Context, progress: Progress, current_gap: Array) -> tuple[Progress, Array]:
    """Update the record of progress with the current gap, and mark the lanes that have stalled.

    A lane has stalled when its gap has not fallen clearly below the record for many steps. It then
    gives up, which ends any cycle.
    """
    xp, size = ctx.xp, ctx.kind.basis_size
    has_improved = current_gap < tol.PROGRESS_FRACTION * progress.best_gap
    # A review counts as a few steps, so that a lane which takes no pivots stalls too.
    steps = progress.stalled_steps + progress.steps_since_review + 4
    stalled_steps = xp.where(has_improved, 0, steps)
    progress = progress._replace(
        best_gap=xp.where(has_improved, current_gap, progress.best_gap),
        stalled_steps=stalled_steps,
        steps_since_review=xp.zeros_like(stalled_steps),
    )
    return progress, stalled_steps > tol.max_stalled_steps(size)


def _reverse_negative_cuts(
    ctx: Context, program: LinearProgram, basis: Basis, system: BasisSystem, current_gap: Array
) -> tuple[Basis, Array]:
    """Reverse the cuts whose weights are negative, in the lanes where that is worthwhile.

    A negative weight on a cut gives its row the same multiplier as a positive weight on the
    opposite cut, whose angle differs by pi. The lower bound then falls short of the vertex's e by
    twice the weight's size times the row's half width. Reversing a cut spoils the vertex, so it
    waits until this loss exceeds both `current_gap` and a quarter of the gap tolerance.

    Return the basis, with every negative weight set to 0, and a mark on the lanes in which cuts
    were reversed. Their inverse is now out of date.
    """
    xp = ctx.xp
    vertex_bound = at_least(xp, basis.vertex[:, -1], 0.0)
    negative = (basis.weight < 0) & ~(pinned_slots(ctx, program) & (basis.row < 0))
    radius = system.rows.radius
    radius = radius if system.rows.left_radius is None else (radius + system.rows.left_radius) / 2
    half_width = system.rows.slope * xp.abs(basis.vertex[:, -1:]) + radius
    loss = -2 * xp.sum(xp.where(negative, basis.weight * half_width, 0.0), axis=1)
    gap_tolerance = program.rtol * vertex_bound + program.atol
    should_reverse = loss > xp.maximum(current_gap, 0.25 * gap_tolerance)
    half_turn = xp.where(basis.angle > 0, -1.0, xp.ones_like(basis.angle)) * (ctx.kind.p // 2)
    angle = xp.where(should_reverse[:, None] & negative, basis.angle + half_turn, basis.angle)
    return basis._replace(angle=angle, weight=at_least(xp, basis.weight, 0.0)), should_reverse


def review(ctx: Context, program: LinearProgram, state: SimplexState) -> SimplexState:
    """Refine the basic solution, keep the bound that it proves, and choose each lane's next phase.

    A lane is DONE if it is solved, has stalled, has used up its pivots, or has passed the program's
    `error_limit` or `multiplier_limit`. Otherwise it goes to REFACTOR if its inverse is stale, to
    NEWTON if its gap is narrow enough, and else back to pivots.
    """
    xp, size, best = ctx.xp, ctx.kind.basis_size, state.best

    # Refine the basic solution. A row's multiplier is the sum of weight * exp(iθ) over its cuts.
    system = basis_system(ctx, program, state.basis)
    basis = refine_basic_solution(ctx, state.basis, system)
    multiplier = merge_cuts(ctx, basis.row, basis.weight * system.phasor)
    bound = better_bound(ctx, state.bound, basis.row, system.rows, multiplier, False)
    vertex_bound = at_least(xp, basis.vertex[:, -1], 0.0)
    current_gap = gap(ctx, program, best, vertex_bound)
    progress, stalled = _detect_stall(ctx, state.progress, gap(ctx, program, best, bound.lower))

    # Decide whether single precision still serves, and whether the inverse is stale: out of date,
    # inaccurate, or updated too many times.
    basis, was_reversed = _reverse_negative_cuts(ctx, program, basis, system, current_gap)
    inverse_age = progress.pivots - progress.factored_at
    inverse_error = inverse_drift(ctx, basis, system)
    in_single = (
        progress.in_single
        & single_suffices(ctx, program, best, vertex_bound)
        & (inverse_error < tol.SINGULAR_INVERSE_ERROR)
    )
    progress = progress._replace(in_single=in_single & (progress.stalled_steps < 8 * size))
    drifted = ~(
        (inverse_error < tol.max_inverse_error(ctx.kind.eps))
        | (progress.in_single & (inverse_error < tol.SINGLE_MAX_INVERSE_ERROR))
    )
    stale = was_reversed | (drifted & (inverse_age > 0)) | (inverse_age > tol.REFACTOR_EVERY * size)

    # Choose the next phase.
    try_newton = (current_gap <= progress.newton_gap * vertex_bound) & (vertex_bound > 0) & ~stale
    finished = (
        is_solved(ctx, program, best, bound.lower)
        | stalled
        | (progress.pivots >= program.max_pivots)
        | ((vertex_bound > program.error_limit) & ~stale)
    )
    if program.multiplier_limit is not None:
        finished |= xp.sum(basis.weight, axis=1) > program.multiplier_limit
    phase = xp.where(try_newton, NEWTON, pivot_phase(ctx, progress))
    phase = xp.where(finished, DONE, xp.where(stale, REFACTOR, phase))

    # Start Newton's method from the best point and these multipliers. If it fails, the simplex must
    # narrow the gap much further before the next try.
    next_gap = tol.NEWTON_GAP_FACTOR * current_gap / xp.where(try_newton, vertex_bound, 1.0)
    progress = progress._replace(newton_gap=xp.where(try_newton, next_gap, progress.newton_gap))
    newton = NewtonIterate(
        point=with_error_coordinate(ctx, best.point, (vertex_bound + best.error) / 2),
        row=xp.where(multiplier != 0, basis.row, -1),
        multiplier=multiplier,
        steps=xp.zeros_like(phase),
        initial_gap=current_gap,
    )
    return SimplexState(phase, basis, best, bound, newton, progress)


def refactor(ctx: Context, program: LinearProgram, state: SimplexState) -> SimplexState:
    """Invert the basis afresh, and send the lane to a review, which finds its vertex and weights.

    A lane whose basis is singular goes back to the starting basis, but keeps its best point and its
    best bound.
    """
    xp = ctx.xp
    system = basis_system(ctx, program, state.basis)
    zero = xp.zeros_like(state.basis.vertex)

    # Inverting M', and not M, keeps the residual of the weights' system small. The lower bound
    # rests on the weights.
    basis = state.basis._replace(inverse=invert(xp, system.matrix.mT), vertex=zero, weight=zero)
    is_nonsingular = inverse_drift(ctx, basis, system) < tol.SINGULAR_INVERSE_ERROR
    return state._replace(
        phase=xp.full_like(state.phase, REVIEW),
        basis=select(xp, is_nonsingular, basis, starting_basis(ctx, program)),
        progress=state.progress._replace(factored_at=state.progress.pivots),
    )
