"""Follow the central path from the first iterate to the end.

The central path is the curve of points at which every cone has the same gap mu; `step.py` has its
equations. It leads to an optimum as mu falls to 0. `follow_path`, which `attempt.py` calls, goes
along it in up to four stretches:

1. If the work is large enough, it takes the first steps in single precision.
2. If that is likely to save time too, it goes on to a gap of `WORKING_SET_GAP`, and then keeps only
   the rows of A that may still be active (`working_set.py`).
3. It takes steps until the gap is closed.
4. It applies Newton's method if more digits are wanted (`polish.py`), and removes the multipliers
   of the inactive rows (`finish.py`).

A lane whose working set lacked an active row repeats the last two with all rows.
"""

from functools import partial, reduce
from operator import and_

from ..._core.arrays import Array, at_least, select
from ..._core.context import DONE, Context, Stage
from .. import tolerances as tol
from ..matrices.row_map import RowMap
from ..problem.row_order import simplex_supports
from .cone_layout import ConeLayout
from .finish import InteriorAnswer, finish
from .polish import guess_from_path, newton_polish
from .start import Formulation, slacks_at
from .step import Iterate, step
from .system import ConeProgram
from .working_set import choose_working_set, extend_to_all_rows, working_set_saves_time


def step_bytes_per_lane(ctx: Context, rows: RowMap) -> int:
    """Estimate the bytes of memory that one step reads and writes for one lane."""
    normal_numbers = rows.matrix.zero_normal_matrix().numbers_per_step(ctx)
    real_numbers = 30 * rows.matrix.shape[1] + normal_numbers
    return int(rows.matrix.step_bytes(ctx) + real_numbers * (8 if ctx.kind.double else 4))


def _take_steps(ctx: Context, layout: ConeLayout, program: ConeProgram, start: Iterate) -> Iterate:
    """Take steps until every lane is DONE. A lane that has reached `max_steps` takes none."""
    start = start._replace(phase=ctx.xp.where(start.steps < program.max_steps, start.phase, DONE))
    stage = Stage(partial(step, ctx, layout), program, step_bytes_per_lane(ctx, program.rows))
    return ctx.engine.run([stage], start)


def _stopping_at_gap(ctx: Context, program: ConeProgram, gap: Array) -> ConeProgram:
    """Return the program that stops at a relative gap of `gap`, which has shape (lanes,).

    It does not go on to remove what is left of the shifts.
    """
    loose_program = program._replace(rtol=ctx.xp.maximum(gap[:, None, None], program.rtol))
    if program.min_shift is None:
        return loose_program
    return loose_program._replace(min_shift=program.min_shift + ctx.xp.inf)


def _step_to_working_set_gap(
    ctx: Context, layout: ConeLayout, program: ConeProgram, start: Iterate
) -> Iterate:
    """Take steps until the relative gap is `WORKING_SET_GAP`, which reveals the inactive rows.

    Only lanes that single precision could not bring so far take any. The old phases are restored,
    so that the caller can go on from the result.
    """
    xp, is_gap_wide = ctx.xp, (start.gap > tol.WORKING_SET_GAP * start.error)[:, 0, 0]
    loose_program = _stopping_at_gap(ctx, program, ctx.full((1,), tol.WORKING_SET_GAP))
    masked_start = start._replace(phase=xp.where(is_gap_wide, start.phase, DONE))
    final_iterate = _take_steps(ctx, layout, loose_program, masked_start)
    return final_iterate._replace(phase=start.phase, is_gap_closed=start.is_gap_closed)


def _step_in_single_precision(
    ctx: Context,
    layout: ConeLayout,
    formulation: Formulation,
    start: Iterate,
    condition: Array,
    min_gap: float,
) -> Iterate:
    """Take the first steps in single precision, at half the cost, and return to double.

    The steps stop at a relative gap of `min_gap`, or at a wider one in proportion to `condition`.
    A lane for which that gap is too wide takes none. A lane whose result is not strictly inside its
    cones goes back to `start`, but its steps still count.
    """
    xp, single_ctx, program = ctx.xp, ctx.in_single_precision(), formulation.program
    gap = at_least(xp, condition * tol.SINGLE_GAP_PER_CONDITION, min_gap)
    loose_program = _stopping_at_gap(ctx, program, gap)
    masked_start = start._replace(phase=xp.where(gap < tol.SINGLE_MAX_STOP_GAP, start.phase, DONE))
    final_iterate = ctx.cast(
        single_ctx,
        _take_steps(single_ctx, layout, *single_ctx.cast(ctx, (loose_program, masked_start))),
    )

    # Recompute the slacks from x in double precision. That may leave one outside its cone.
    shifts = [pair.shift for pair in final_iterate.pairs]
    slacks = slacks_at(ctx, layout, formulation, final_iterate.x, final_iterate.error, shifts)
    pairs, is_inside = [], []
    for cones, pair, slack in zip(layout.cones, final_iterate.pairs, slacks, strict=True):
        gaps = cones.lorentz_product(ctx, slack, pair.dual)
        squares = [cones.lorentz_product(ctx, x, x) for x in (slack, pair.dual)]
        is_inside.append(xp.all((squares[0] > 0) & (squares[1] > 0) & (gaps > 0), axis=2))
        pairs.append(pair._replace(slack=slack, gaps=gaps))
    in_double = final_iterate._replace(pairs=tuple(pairs), is_gap_closed=start.is_gap_closed)
    is_usable = reduce(and_, is_inside)[:, 0] & (start.phase != DONE)
    chosen = select(xp, is_usable, in_double, start)
    return chosen._replace(phase=start.phase, steps=final_iterate.steps)


def _step_and_finish(
    ctx: Context, layout: ConeLayout, formulation: Formulation, start: Iterate, needs_polish: Array
) -> tuple[InteriorAnswer, Iterate]:
    """Take the remaining steps, and return the finished answer with the last iterate.

    If the simplex cannot take the problem, the lanes in `needs_polish` also get Newton's method.
    """
    final_iterate = _take_steps(ctx, layout, formulation.program, start)
    if not simplex_supports(ctx.kind):  # otherwise Newton's method is left to the simplex
        guess = guess_from_path(ctx, final_iterate)
        run_polish = partial(
            newton_polish, ctx, layout, formulation, guess, needs_polish, final_iterate
        )
        final_iterate = ctx.engine.where_needed(needs_polish, run_polish, final_iterate)
    bytes_per_lane = step_bytes_per_lane(ctx, formulation.program.rows)
    finish_tile = partial(finish, ctx, layout)
    answer = ctx.engine.apply_in_tiles(finish_tile, bytes_per_lane, formulation, final_iterate)
    return answer, final_iterate


def follow_path(
    ctx: Context,
    layout: ConeLayout,
    formulation: Formulation,
    start: Iterate,
    condition: Array,
    needs_polish: Array,
) -> tuple[InteriorAnswer, Array]:
    """Solve the cone program from `start`, and return the answer and each lane's count of steps.

    `condition` estimates the condition number of the first normal matrix. `needs_polish` marks the
    lanes that ask for more digits than the steps can give. Both are (lanes,), or have one shared
    lane.
    """
    reduced = None
    batch_bytes = needs_polish.shape[0] * step_bytes_per_lane(ctx, formulation.program.rows)
    if ctx.kind.double and batch_bytes > ctx.engine.min_bytes_for_single:
        uses_working_set = working_set_saves_time(ctx, layout, formulation.program.rows)
        if uses_working_set:
            min_gap = tol.WORKING_SET_GAP
        else:
            min_gap = tol.min_gap_in_single(ctx.kind.complex_data)
        start = _step_in_single_precision(ctx, layout, formulation, start, condition, min_gap)
        if uses_working_set:
            start = _step_to_working_set_gap(ctx, layout, formulation.program, start)
            reduced = choose_working_set(ctx, layout, formulation, start)
    if reduced is None:
        answer, final_iterate = _step_and_finish(ctx, layout, formulation, start, needs_polish)
        return answer, final_iterate.steps

    # Finish on the working set, and check the answer against all rows.
    answer, final_iterate = _step_and_finish(
        *reduced[:4], needs_polish & (reduced.start.phase != DONE)
    )
    answer, is_valid = extend_to_all_rows(ctx, layout, formulation, reduced, answer, final_iterate)

    def retry_on_all_rows() -> tuple[InteriorAnswer, Array]:
        """Solve the lanes that failed the check again, from where the working set was chosen."""
        retry_iterate = start._replace(
            phase=ctx.xp.where(is_valid, DONE, start.phase), steps=final_iterate.steps
        )
        answer, retry_iterate = _step_and_finish(
            ctx, layout, formulation, retry_iterate, needs_polish & ~is_valid
        )
        return answer, retry_iterate.steps

    return ctx.engine.where_needed(
        ~is_valid & (start.phase != DONE), retry_on_all_rows, (answer, final_iterate.steps)
    )
