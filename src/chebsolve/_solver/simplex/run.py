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
(`Kind.smooth`), and with REFACTOR if it is a linear program.
"""

from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, select
from ..._core.context import DONE, Context, Stage
from .. import tolerances as tol
from ..cuts import as_pairs, basis_of_multipliers, split_into_cuts
from .finish import newton_step
from .newton import NewtonIterate
from .pricing import better_of, is_solved, price
from .program import LinearProgram, lane_bytes
from .review import refactor, review
from .rounds import pivot_round, round_in_single, suits_single
from .start import starting_basis
from .state import NEWTON, REFACTOR, Multipliers, Progress, State, pivot_phase
from .step import usual_blend

_ROUND_SWEEPS = 8
"""About how many times a round of pivots passes over its memory."""

_WARM_PAIR = 0.15
"""Half the angle, in radians, between the two cuts of a pairing in a warm start.

The angle is wide, so that the row's multiplier still lies between the two cuts after the data have
changed.
"""


class Guess(NamedTuple):
    """A warm start: an earlier answer, in the coordinates of this linear program.

    Every array but `use` is (lanes, size).
    """

    use: Array
    """Whether each lane is to use the warm start, (lanes,)."""
    point: Array
    """The earlier point, with e = 0."""
    row: Array
    """The row of each cut of the earlier basis, or -1 if it has none."""
    angle: Array
    """The index of each cut's angle."""
    multiplier: Array
    """The earlier multiplier of each row, in the first slot that holds the row, and otherwise 0."""


def _cold_state(ctx: Context, program: LinearProgram, in_single: bool) -> State:
    """Return the state of a cold start: the starting basis, the point x = 0 and the lower bound 0.

    `in_single` says whether single precision is worth using at all. A lane in which x = 0 is
    already optimal is DONE.
    """
    xp, basis = ctx.xp, starting_basis(ctx, program)
    count = basis.row.shape[0]
    zero, none = ctx.full((count,), 0), ctx.integers((count,), 0)
    best = price(ctx, program, ctx.arange(count), xp.zeros_like(basis.vertex)).best
    multiplier = ctx.full(basis.row.shape, 0, ctx.data_dtype)

    # Newton's method is first tried at a narrower gap where pivots are cheap. It is never tried on
    # a linear program, or in a search for a feasible point.
    first_gap = tol.LATE_NEWTON_GAP if in_single or ctx.kind.on_gpu else tol.NEWTON_GAP
    newton_gap = zero + (first_gap if ctx.kind.smooth else -xp.inf)
    if program.constraints is not None:
        newton_gap = xp.where(program.constraints.slope > 0, -xp.inf, newton_gap)
    progress = Progress(
        pivots=none,
        in_single=suits_single(ctx, program, best, zero) & in_single,
        blend=zero + usual_blend(ctx),
        newton_gap=newton_gap,
        unreviewed=none,
        factored_at=none,
        record_gap=zero + xp.inf,
        idle=none,
    )
    return State(
        phase=xp.where(is_solved(ctx, program, best, zero), DONE, pivot_phase(ctx, progress)),
        basis=basis,
        best=best,
        proof=Multipliers(basis.row, multiplier, zero, none > 0),
        newton=NewtonIterate(best.point, basis.row, multiplier, none, 0.1 * best.error),
        progress=progress,
    )


def _warm_state(ctx: Context, program: LinearProgram, cold: State, guess: Guess) -> State:
    """Return the state that starts from the guess in the lanes that use it, and else `cold`.

    Only the rows and angles of the basis are set, and `factored_at` is -1 to show that it has yet
    to be inverted. With round discs, Newton's method is tried first, and may make that unnecessary.
    """
    xp = ctx.xp
    found = price(ctx, program, ctx.arange(guess.point.shape[0]), guess.point).best
    row, angle, phase = guess.row, guess.angle, REFACTOR
    if ctx.kind.smooth:
        # Rebuild the basis around the multipliers, with wide pairings.
        row, angle = split_into_cuts(ctx, guess.row, guess.multiplier, _WARM_PAIR)
        phase = NEWTON
    warm = cold._replace(
        phase=xp.full_like(cold.phase, phase),
        basis=cold.basis._replace(row=row, angle=angle),
        best=better_of(ctx, program, found, cold.best, cold.proof.lower),
        newton=cold.newton._replace(
            point=guess.point + found.error[:, None] * ctx.error_axis,
            row=xp.where(guess.multiplier != 0, guess.row, -1),
            multiplier=guess.multiplier,
            steps=cold.newton.steps - 1,
        ),
        progress=cold.progress._replace(factored_at=cold.progress.factored_at - 1),
    )
    return select(xp, guess.use & (cold.phase != DONE), warm, cold)


def _stages(ctx: Context, program: LinearProgram, in_single: bool) -> list[Stage | None]:
    """Return the stage of each phase, in the order of the phases' numbers.

    A phase that no lane can enter has None.
    """
    pivoting, reviewing = lane_bytes(ctx, program, 2), lane_bytes(ctx, program, 6)
    newton = single = None
    if ctx.kind.smooth:
        newton = Stage(partial(newton_step, ctx), program, reviewing, 6, ignores=("basis",))
    usual = Stage(partial(pivot_round, ctx), program, pivoting, ignores=("newton",))
    if in_single:
        low = ctx.in_single_precision()
        advance, data = partial(round_in_single, ctx, low), low.cast(ctx, program)
        single = usual._replace(advance=advance, data=data, lane_bytes=pivoting // 2)
    refactoring = Stage(partial(refactor, ctx), program, reviewing)
    checking = Stage(partial(review, ctx), program, reviewing, usually_next=True)
    return [newton, refactoring, single, usual, checking]


def run_simplex(ctx: Context, program: LinearProgram, wanted: Array, guess: Guess | None) -> State:
    """Solve the lanes where `wanted`, (lanes,), holds, and return the final state.

    The answer is in its fields `best` and `proof`. A lane may also end unsolved, for the reasons
    that `review` lists.
    """
    xp = ctx.xp

    # Decide whether there is enough work for single precision to pay. Without Newton's method, each
    # lane must afterwards invert its basis afresh in double precision, so the work of one lane
    # alone must be enough.
    lanes = wanted.shape[0] if ctx.kind.smooth else 1
    work = _ROUND_SWEEPS * lanes * lane_bytes(ctx, program, 2)
    in_single = ctx.kind.double and work > ctx.engine.single_pays_from
    state = _cold_state(ctx, program, in_single)
    if guess is not None:
        state = _warm_state(ctx, program, state, guess)
    state = state._replace(phase=xp.where(wanted, state.phase, DONE))
    return ctx.engine.run(_stages(ctx, program, in_single), state)


def reported_basis(ctx: Context, end: State) -> Array:
    """Return the basis for `Result.basis`, as (lanes, size, 2): the row and the angle of each
    cut.
    """
    own, proof = as_pairs(ctx, end.basis.row, end.basis.angle), end.proof
    if not ctx.kind.smooth:
        return own

    # Newton's method does not update the basis. Where it gave the bound, report the basis that its
    # multipliers define.
    implied = basis_of_multipliers(ctx, proof.row, proof.multiplier)
    return select(ctx.xp, proof.from_newton, implied, own)
