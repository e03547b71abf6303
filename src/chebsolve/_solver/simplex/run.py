"""Run the simplex method on a `LinearProgram`, from a cold or a warm start.

`attempt` calls `run_simplex`, which makes the first state and gives the engine one stage for each
phase. The engine applies the stages until every lane is DONE:

    Phase             Stage                                    Next phase
    PIVOT             a round of pivots (`rounds`)             the same, or REVIEW
    PIVOT_IN_SINGLE   the same, in single precision            the same, or REVIEW
    REVIEW            refine the basic solution (`review`)     any other, or DONE
    REFACTOR          invert the basis afresh (`review`)       REVIEW
    NEWTON            a step on the active rows (`finish`)     the same, pivots, REFACTOR or DONE

A cold start begins with pivots. A warm start begins with NEWTON if the problem has round discs
(`ProblemKind.is_curved`), and with REFACTOR if it is a linear program.
"""

from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, select
from ..._core.context import DONE, Context, Stage
from .. import tolerances as tol
from ..cuts import as_result_basis, basis_of_multipliers, split_into_cuts
from .finish import newton_step
from .newton import NewtonIterate
from .pricing import better_point, is_solved, price
from .program import LinearProgram, lane_bytes
from .review import refactor, review
from .rounds import pivot_round, round_in_single, single_suffices
from .start import starting_basis
from .state import NEWTON, REFACTOR, DualBound, Progress, SimplexState, pivot_phase
from .step import default_blend

_ROUND_SWEEPS = 8
"""About how many times a round of pivots passes over its memory."""

_WARM_PAIR_HALF_ANGLE = 0.15
"""Half the angle, in radians, between the two cuts of a pairing in a warm start.

The angle is wide, so that the row's multiplier still lies between the two cuts after the data have
changed.
"""


class InitialGuess(NamedTuple):
    """A warm start: an earlier answer, in the coordinates of this linear program.

    Every array but `is_used` is (lanes, size).
    """

    is_used: Array
    """Whether each lane is to use the warm start, (lanes,)."""
    point: Array
    """The earlier point, with e = 0."""
    row: Array
    """The row of each cut of the earlier basis, or -1 if it has none."""
    angle: Array
    """The index of each cut's angle."""
    multiplier: Array
    """The earlier multiplier of each row, in the first slot that holds the row, and otherwise 0."""


def _cold_state(ctx: Context, program: LinearProgram, in_single: bool) -> SimplexState:
    """Return the state of a cold start: the starting basis, the point x = 0 and the lower bound 0.

    `in_single` says whether single precision is worth using at all. A lane in which x = 0 is
    already optimal is DONE.
    """
    xp, basis = ctx.xp, starting_basis(ctx, program)
    count = basis.row.shape[0]
    zero, int_zero = ctx.full((count,), 0), ctx.full_int((count,), 0)
    best = price(ctx, program, ctx.arange(count), xp.zeros_like(basis.vertex)).trial
    multiplier = ctx.full(basis.row.shape, 0, ctx.data_dtype)

    # Newton's method is first tried at a narrower gap where pivots are cheap. It is never tried on
    # a linear program, or in a search for a feasible point.
    first_newton_gap = tol.LATE_NEWTON_GAP if in_single or ctx.kind.on_gpu else tol.NEWTON_GAP
    newton_gap = zero + (first_newton_gap if ctx.kind.is_curved else -xp.inf)
    if program.constraints is not None:
        newton_gap = xp.where(program.constraints.slope > 0, -xp.inf, newton_gap)
    progress = Progress(
        pivots=int_zero,
        in_single=single_suffices(ctx, program, best, zero) & in_single,
        blend=zero + default_blend(ctx),
        newton_gap=newton_gap,
        steps_since_review=int_zero,
        factored_at=int_zero,
        best_gap=zero + xp.inf,
        stalled_steps=int_zero,
    )
    return SimplexState(
        phase=xp.where(is_solved(ctx, program, best, zero), DONE, pivot_phase(ctx, progress)),
        basis=basis,
        best=best,
        bound=DualBound(basis.row, multiplier, zero, int_zero > 0),
        newton=NewtonIterate(best.point, basis.row, multiplier, int_zero, 0.1 * best.error),
        progress=progress,
    )


def _warm_state(
    ctx: Context, program: LinearProgram, cold: SimplexState, guess: InitialGuess
) -> SimplexState:
    """Return the state that starts from the guess in the lanes that use it, and else `cold`.

    Only the rows and angles of the basis are set, and `factored_at` is -1 to show that it has yet
    to be inverted. With round discs, Newton's method is tried first, and may make that unnecessary.
    """
    xp = ctx.xp
    warm_point = price(ctx, program, ctx.arange(guess.point.shape[0]), guess.point).trial
    row, angle, phase = guess.row, guess.angle, REFACTOR
    if ctx.kind.is_curved:
        # Rebuild the basis around the multipliers, with wide pairings.
        row, angle = split_into_cuts(ctx, guess.row, guess.multiplier, _WARM_PAIR_HALF_ANGLE)
        phase = NEWTON
    warm = cold._replace(
        phase=xp.full_like(cold.phase, phase),
        basis=cold.basis._replace(row=row, angle=angle),
        best=better_point(ctx, program, warm_point, cold.best, cold.bound.lower),
        newton=cold.newton._replace(
            point=guess.point + warm_point.error[:, None] * ctx.error_axis,
            row=xp.where(guess.multiplier != 0, guess.row, -1),
            multiplier=guess.multiplier,
            steps=cold.newton.steps - 1,
        ),
        progress=cold.progress._replace(factored_at=cold.progress.factored_at - 1),
    )
    return select(xp, guess.is_used & (cold.phase != DONE), warm, cold)


def _stages(ctx: Context, program: LinearProgram, in_single: bool) -> list[Stage | None]:
    """Return the stage of each phase, in the order of the phases' numbers.

    A phase that no lane can enter has None.
    """
    pivot_bytes, review_bytes = lane_bytes(ctx, program, 2), lane_bytes(ctx, program, 6)
    newton_stage = single_stage = None
    if ctx.kind.is_curved:
        newton_stage = Stage(
            partial(newton_step, ctx), program, review_bytes, 6, unused_fields=("basis",)
        )
    pivot_stage = Stage(partial(pivot_round, ctx), program, pivot_bytes, unused_fields=("newton",))
    if in_single:
        single_ctx = ctx.in_single_precision()
        advance = partial(round_in_single, ctx, single_ctx)
        data = single_ctx.cast(ctx, program)
        single_stage = pivot_stage._replace(advance=advance, data=data, lane_bytes=pivot_bytes // 2)
    refactor_stage = Stage(partial(refactor, ctx), program, review_bytes)
    review_stage = Stage(partial(review, ctx), program, review_bytes, runs_unchecked=True)
    return [newton_stage, refactor_stage, single_stage, pivot_stage, review_stage]


def run_simplex(
    ctx: Context, program: LinearProgram, selected: Array, guess: InitialGuess | None
) -> SimplexState:
    """Solve the lanes where `selected`, (lanes,), holds, and return the final state.

    The answer is in its fields `best` and `bound`. A lane may also end unsolved, for the reasons
    that `review` lists.
    """
    xp = ctx.xp

    # Decide whether there is enough work for single precision to pay. Without Newton's method, each
    # lane must afterwards invert its basis afresh in double precision, so the work of one lane
    # alone must be enough.
    lanes = selected.shape[0] if ctx.kind.is_curved else 1
    work = _ROUND_SWEEPS * lanes * lane_bytes(ctx, program, 2)
    in_single = ctx.kind.double and work > ctx.engine.min_bytes_for_single
    state = _cold_state(ctx, program, in_single)
    if guess is not None:
        state = _warm_state(ctx, program, state, guess)
    state = state._replace(phase=xp.where(selected, state.phase, DONE))
    return ctx.engine.run(_stages(ctx, program, in_single), state)


def reported_basis(ctx: Context, state: SimplexState) -> Array:
    """Return the row and the angle of each cut for `Result.basis`, as (lanes, size, 2)."""
    bound = state.bound
    simplex_basis = as_result_basis(ctx, state.basis.row, state.basis.angle)
    if not ctx.kind.is_curved:
        return simplex_basis

    # Newton's method does not update the basis. Where it gave the bound, report the basis that its
    # multipliers define.
    newton_basis = basis_of_multipliers(ctx, bound.row, bound.multiplier)
    return select(ctx.xp, bound.from_newton, newton_basis, simplex_basis)
