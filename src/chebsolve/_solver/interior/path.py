"""Follow the central path to its end: the first steps in single precision, and the last on a
working set of rows, where either pays.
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
    """The memory that a step sweeps for one lane."""
    words = 30 * rows.matrix.shape[1] + rows.matrix.empty_normal().words(ctx)
    return int(rows.matrix.step_bytes(ctx) + words * (8 if ctx.kind.double else 4))


def _iterate(ctx: Context, structure: Structure, program: ConeProgram, start: Iterate) -> Iterate:
    """Step until each lane is DONE."""
    start = start._replace(phase=ctx.xp.where(start.steps < program.budget, start.phase, DONE))
    stage = Stage(partial(step, ctx, structure), program, lane_bytes(ctx, program.rows))
    return ctx.engine.run([stage], start)


def _only_until(ctx: Context, program: ConeProgram, gap: Array) -> ConeProgram:
    """The program that ends at that gap, whatever is left of the shifts."""
    rough = program._replace(rtol=ctx.xp.maximum(gap[:, None, None], program.rtol))
    if program.least_shift is None:
        return rough
    return rough._replace(least_shift=program.least_shift + ctx.xp.inf)


def _narrowed(ctx: Context, structure: Structure, program: ConeProgram, start: Iterate) -> Iterate:
    """Step on until the gap tells the idle rows, where single precision could not get so far."""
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
    """Take the first steps in single precision, at half the cost."""
    xp, single, program = ctx.xp, ctx.in_single_precision(), posed.program
    gap = at_least(xp, condition * tol.SINGLE_GAP_A_CONDITION, least_gap)
    rough = _only_until(ctx, program, gap)
    begin = start._replace(phase=xp.where(gap < tol.SINGLE_WORTHWHILE, start.phase, DONE))
    end = ctx.cast(single, _iterate(single, structure, *single.cast(ctx, (rough, begin))))

    # The slacks are made to agree with x again, which may leave one outside its cone.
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
    """Take the remaining steps, and finish."""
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
    """The answer and the count of steps. `condition` is that of the first normal matrix, and
    `finer` marks the lanes that want more digits than the steps can give.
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

    found, end = _to_the_end(*few[:4], finer & (few.start.phase != DONE))
    found, right = on_all_rows(ctx, structure, posed, few, found, end)

    def with_every_row() -> tuple[Finished, Array]:
        again = start._replace(phase=ctx.xp.where(right, DONE, start.phase), steps=end.steps)
        found, again = _to_the_end(ctx, structure, posed, again, finer & ~right)
        return found, again.steps

    return ctx.engine.where_needed(
        ~right & (start.phase != DONE), with_every_row, (found, end.steps)
    )
