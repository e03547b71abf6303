"""Run the simplex on a conditioned program, from a cold or a warm start."""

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

_ROUND_SWEEPS = 8  # a round of pivots sweeps its memory about so many times

# Half the angle between the two cuts of a pair. A warm start opens them wide, so that the
# multiplier still lies between them after the data have changed.
_WARM_PAIR = 0.15


class Guess(NamedTuple):
    """An earlier answer in this program's coordinates, for the lanes where `use` holds."""

    use: Array
    point: Array
    row: Array
    angle: Array
    multiplier: Array


def _cold_state(ctx: Context, program: LinearProgram, in_single: bool) -> State:
    """The starting basis, with x = 0 as the best point."""
    xp, basis = ctx.xp, starting_basis(ctx, program)
    count = basis.row.shape[0]
    zero, none = ctx.full((count,), 0), ctx.integers((count,), 0)
    best = price(ctx, program, ctx.arange(count), xp.zeros_like(basis.vertex)).best
    multiplier = ctx.full(basis.row.shape, 0, ctx.data_dtype)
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
    """The guess's basis, which goes first to Newton's method or to be inverted."""
    xp = ctx.xp
    found = price(ctx, program, ctx.arange(guess.point.shape[0]), guess.point).best
    row, angle, phase = guess.row, guess.angle, REFACTOR
    if ctx.kind.smooth:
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
    """The stage of each phase; None for a phase that no lane can enter."""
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
    """Solve the lanes where `wanted` holds."""
    xp = ctx.xp
    # Without Newton's method the basis must be inverted afresh in double, a cost for each lane.
    lanes = wanted.shape[0] if ctx.kind.smooth else 1
    work = _ROUND_SWEEPS * lanes * lane_bytes(ctx, program, 2)
    in_single = ctx.kind.double and work > ctx.engine.single_pays_from
    state = _cold_state(ctx, program, in_single)
    if guess is not None:
        state = _warm_state(ctx, program, state, guess)
    state = state._replace(phase=xp.where(wanted, state.phase, DONE))
    return ctx.engine.run(_stages(ctx, program, in_single), state)


def reported_basis(ctx: Context, end: State) -> Array:
    """That of `Result.basis`."""
    own, proof = as_pairs(ctx, end.basis.row, end.basis.angle), end.proof
    if not ctx.kind.smooth:
        return own
    # Newton leaves the basis behind.
    implied = basis_of_multipliers(ctx, proof.row, proof.multiplier)
    return select(ctx.xp, proof.from_newton, implied, own)
