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
from ..problem.row_order import has_cuts
from .finish import Finished, finish
from .polish import from_the_path, polished
from .start import Posed, slacks_at
from .step import Iterate, step
from .structure import Structure
from .system import ConeProgram
from .working_set import may_pay, on_all_rows, working_set


def lane_bytes(ctx: Context, rows: RowMap) -> int:
    """Estimate the bytes of memory that one step reads and writes for one lane."""
    words = 30 * rows.matrix.shape[1] + rows.matrix.empty_normal().words(ctx)
    return int(rows.matrix.step_bytes(ctx) + words * (8 if ctx.kind.double else 4))


def _iterate(ctx: Context, structure: Structure, program: ConeProgram, start: Iterate) -> Iterate:
    """Take steps until every lane is DONE. A lane that has used up its budget takes none."""
    start = start._replace(phase=ctx.xp.where(start.steps < program.budget, start.phase, DONE))
    stage = Stage(partial(step, ctx, structure), program, lane_bytes(ctx, program.rows))
    return ctx.engine.run([stage], start)


def _only_until(ctx: Context, program: ConeProgram, gap: Array) -> ConeProgram:
    """Return the program that stops at a relative gap of `gap`, which has shape (lanes,).

    It does not go on to remove what is left of the shifts.
    """
    rough = program._replace(rtol=ctx.xp.maximum(gap[:, None, None], program.rtol))
    if program.least_shift is None:
        return rough
    return rough._replace(least_shift=program.least_shift + ctx.xp.inf)


def _narrowed(ctx: Context, structure: Structure, program: ConeProgram, start: Iterate) -> Iterate:
    """Take steps until the relative gap is `WORKING_SET_GAP`, which reveals the inactive rows.

    Only lanes that single precision could not bring so far take any. The old phases are restored,
    so that the caller can go on from the result.
    """
    xp, wide = ctx.xp, (start.gap > tol.WORKING_SET_GAP * start.error)[:, 0, 0]
    rough = _only_until(ctx, program, ctx.full((1,), tol.WORKING_SET_GAP))
    end = _iterate(ctx, structure, rough, start._replace(phase=xp.where(wide, start.phase, DONE)))
    return end._replace(phase=start.phase, closed=start.closed)


def _in_single(
    ctx: Context,
    structure: Structure,
    posed: Posed,
    start: Iterate,
    condition: Array,
    least_gap: float,
) -> Iterate:
    """Take the first steps in single precision, at half the cost, and return to double.

    The steps stop at a relative gap of `least_gap`, or at a wider one in proportion to `condition`.
    A lane for which that gap is too wide takes none. A lane whose result is not strictly inside its
    cones goes back to `start`, but its steps still count.
    """
    xp, single, program = ctx.xp, ctx.in_single_precision(), posed.program
    gap = at_least(xp, condition * tol.SINGLE_GAP_A_CONDITION, least_gap)
    rough = _only_until(ctx, program, gap)
    begin = start._replace(phase=xp.where(gap < tol.SINGLE_WORTHWHILE, start.phase, DONE))
    end = ctx.cast(single, _iterate(single, structure, *single.cast(ctx, (rough, begin))))

    # Recompute the slacks from x in double precision. That may leave one outside its cone.
    slacks = slacks_at(ctx, structure, posed, end.x, end.error, [pair.shift for pair in end.pairs])
    pairs, inside = [], []
    for cones, pair, slack in zip(structure.cones, end.pairs, slacks, strict=True):
        gaps = cones.inner(ctx, slack, pair.dual)
        squares = [cones.inner(ctx, x, x) for x in (slack, pair.dual)]
        inside.append(xp.all((squares[0] > 0) & (squares[1] > 0) & (gaps > 0), axis=2))
        pairs.append(pair._replace(slack=slack, gaps=gaps))
    carried = end._replace(pairs=tuple(pairs), closed=start.closed)
    usable = reduce(and_, inside)[:, 0] & (start.phase != DONE)
    return select(xp, usable, carried, start)._replace(phase=start.phase, steps=end.steps)


def _to_the_end(
    ctx: Context, structure: Structure, posed: Posed, start: Iterate, finer: Array
) -> tuple[Finished, Iterate]:
    """Take the remaining steps, and return the finished answer with the last iterate.

    The lanes marked in `finer` also get Newton's method, if the simplex cannot take the problem.
    """
    end = _iterate(ctx, structure, posed.program, start)
    if not has_cuts(ctx.kind):  # otherwise Newton's method is left to the simplex
        polish = partial(polished, ctx, structure, posed, from_the_path(ctx, end), finer, end)
        end = ctx.engine.where_needed(finer, polish, end)
    each = lane_bytes(ctx, posed.program.rows)
    return ctx.engine.in_tiles(partial(finish, ctx, structure), each, posed, end), end


def follow_path(
    ctx: Context,
    structure: Structure,
    posed: Posed,
    start: Iterate,
    condition: Array,
    finer: Array,
) -> tuple[Finished, Array]:
    """Solve the cone program from `start`, and return the answer and each lane's count of steps.

    `condition` estimates the condition number of the first normal matrix. `finer` marks the lanes
    that ask for more digits than the steps can give. Both are (lanes,), or have one shared lane.
    """
    few, work = None, finer.shape[0] * lane_bytes(ctx, posed.program.rows)
    if ctx.kind.double and work > ctx.engine.single_pays_from:
        narrows = may_pay(ctx, structure, posed.program.rows)
        least_gap = tol.WORKING_SET_GAP if narrows else tol.single_gap(ctx.kind.complex_data)
        start = _in_single(ctx, structure, posed, start, condition, least_gap)
        if narrows:
            start = _narrowed(ctx, structure, posed.program, start)
            few = working_set(ctx, structure, posed, start)
    if few is None:
        found, end = _to_the_end(ctx, structure, posed, start, finer)
        return found, end.steps

    # Finish on the working set, and check the answer against all rows.
    found, end = _to_the_end(*few[:4], finer & (few.start.phase != DONE))
    found, right = on_all_rows(ctx, structure, posed, few, found, end)

    def with_every_row() -> tuple[Finished, Array]:
        """Solve the lanes that failed the check again, from where the working set was chosen."""
        again = start._replace(phase=ctx.xp.where(right, DONE, start.phase), steps=end.steps)
        found, again = _to_the_end(ctx, structure, posed, again, finer & ~right)
        return found, again.steps

    return ctx.engine.where_needed(
        ~right & (start.phase != DONE), with_every_row, (found, end.steps)
    )
