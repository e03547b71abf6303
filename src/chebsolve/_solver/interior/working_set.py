"""Take the last steps with only those rows of A that may still prove to be active.

Once the gap is narrow, most rows are far inside their cones, yet each costs a step as much as any
other. So `path.py` goes on with a smaller problem, which keeps the rows of A with the least slack
and all the constraints. The rows that were dropped are checked once, at the end.
"""

from dataclasses import replace
from typing import NamedTuple

from ..._core.arrays import Array, at_least, length_of_parts, map_tree
from ..._core.context import DONE, Context
from .. import tolerances as tol
from ..constraints.block import Cones
from ..matrices.dense import Dense
from ..matrices.row_map import RowMap, forward
from ..matrices.stack import stacked
from .finish import Finished
from .start import Posed
from .step import Iterate
from .structure import Structure

_MOST_STEPS = 10
"""With all the active rows, 3 to 8 steps are usual. If one is missing, progress is very slow."""


class WorkingSet(NamedTuple):
    """The problem on a working set. Its first four fields are the arguments for solving it.

    Attributes:
        ctx: A context whose `kind.m` is the number of rows of A that are kept.
        structure: The cones that are kept.
        posed: The cone program of those cones.
        start: The iterate on those cones. A lane is DONE if too many of its rows may be active.
        rows: The index of each kept row among all rows, as (lanes, rows kept).
    """

    ctx: Context
    structure: Structure
    posed: Posed
    start: Iterate
    rows: Array


def _most_cones(ctx: Context, structure: Structure, rows: RowMap) -> int:
    """Return the most cones of the objective that a working set can have and still save time."""
    most_rows = int(rows.matrix.working_set_share * ctx.kind.rows) - (ctx.kind.rows - ctx.kind.m)
    return most_rows * structure.objective.count // ctx.kind.m


def may_pay(ctx: Context, structure: Structure, rows: RowMap) -> bool:
    """Return whether a working set is likely to save time.

    Under `jit` its size cannot be read. On a GPU the lanes step together, so one lane that must
    start again with all rows would cost the whole batch those kernel launches.
    """
    least = tol.least_working_set(ctx.kind.basis_size)
    is_possible = ctx.engine.can_look and not ctx.kind.on_gpu
    return is_possible and _most_cones(ctx, structure, rows) >= 1.1 * least


def working_set(
    ctx: Context, structure: Structure, posed: Posed, start: Iterate
) -> WorkingSet | None:
    """Return the problem on the cones with the least slack at `start`.

    A cone of the objective may be active if its slack t - |u| is below `IN_DOUBT` times the gap.
    All lanes keep equally many cones, which is enough for every lane that does not have too many
    such cones. The result is None if every lane has too many, or is DONE.
    """
    xp, kind, least = ctx.xp, ctx.kind, tol.least_working_set(ctx.kind.basis_size)
    cones, size = structure.objective.count, kind.m // structure.objective.count
    # Count the cones that may be active, and choose the rows to keep.
    slack = start.pairs[0].slack[:, :, :cones]
    slack = (slack[:, :1, :] - length_of_parts(xp, slack[:, 1:, :]))[:, 0, :]
    in_doubt = xp.count_nonzero(slack < tol.IN_DOUBT * start.gap[:, 0, :], axis=1)
    fits = (in_doubt <= _most_cones(ctx, structure, posed.program.rows)) & (start.phase != DONE)
    if (count := int(xp.max(xp.where(fits, in_doubt, -1)))) < 0:
        return None
    count, lanes = max(count, least), ctx.arange(slack.shape[0])[:, None]
    others = xp.broadcast_to(ctx.arange(kind.rows)[kind.m :], (slack.shape[0], kind.rows - kind.m))
    kept_cones = ctx.engine.largest(-slack, count)
    members = xp.reshape(kept_cones[:, :, None] * size + ctx.arange(size), (slack.shape[0], -1))
    kept = xp.concat([members, others], axis=1)

    def fewer(x: Cones) -> Cones:
        """Return the cones of the first block, less those that are dropped."""
        return replace(x, rows=x.rows - (cones - count) * size, count=x.count - (cones - count))

    def own(x: Array) -> Array:
        """Gather each lane's kept entries along the last axis.

        That axis has either the rows of A followed by any others, or one entry for each group.
        """
        index = kept[:, : count * size + x.shape[-1] - kind.m]
        index = kept_cones if x.shape[-1] < kind.m else index
        if x.ndim == 2:
            return ctx.engine.pick(x, lanes * int(x.shape[0] > 1), index)
        return xp.stack([own(x[:, k, :]) for k in range(x.shape[1])], axis=1)

    def alike(x: Array) -> Array:
        """Shorten the last axis of an array whose entries are the same for all rows of A."""
        return x[..., (cones - count) * (size if x.shape[-1] >= kind.m else 1) :]

    # Restrict the matrix, the program and the iterate to those rows.
    matrix, gain = posed.program.rows
    first, *rest = matrix.parts  # the first holds the rows of A, and may hold some of the others
    chosen = first.take_rows(ctx, kept[:, : count * size + first.shape[1] - kind.m])
    rows = RowMap(stacked(ctx, [Dense(chosen), *rest]), map_tree(own, gain))
    shapes, limits, region = posed.program.shapes, posed.limits, posed.region
    program = posed.program._replace(rows=rows, shapes=(map_tree(alike, shapes[0]), *shapes[1:]))
    budget = xp.minimum(program.budget, start.steps + _MOST_STEPS)
    program = program._replace(budget=budget)
    if limits is not None and region is not None:
        limits = (alike(limits[0]), *limits[1:])
        region = region._replace(blocks=(map_tree(own, region.blocks[0]), *region.blocks[1:]))
    pairs = (map_tree(own, start.pairs[0]), *start.pairs[1:])
    return WorkingSet(
        Context(xp, ctx.device, ctx.engine, kind._replace(m=count * size)),
        Structure((fewer(structure.cones[0]), *structure.cones[1:]), fewer(structure.objective)),
        Posed(program, own(posed.target), alike(posed.slope), limits, region),
        start._replace(
            phase=xp.where(fits, start.phase, DONE),
            pairs=pairs,
            gap=sum(xp.sum(pair.gaps, axis=2, keepdims=True) for pair in pairs),
        ),
        kept,
    )


def on_all_rows(
    ctx: Context, structure: Structure, posed: Posed, few: WorkingSet, found: Finished, end: Iterate
) -> tuple[Finished, Array]:
    """Extend a working set's answer to all rows, and mark the lanes in which it is valid.

    The dropped rows get multipliers of 0. If one of them is active after all, the steps either
    violate it or stall. So an answer is valid if its gap is closed, and no dropped row has a
    residual above both the error and the residuals of the kept rows.
    """
    xp, m = ctx.xp, ctx.kind.m
    residual = forward(ctx, posed.program.rows, found.x) - posed.target
    cones = structure.objective
    sizes = cones.per_row(ctx, cones.size(ctx, residual[:, :, :m]))[:, 0, :]
    lanes, own = ctx.arange(sizes.shape[0])[:, None], few.rows[:, : few.ctx.kind.m]
    worst_kept = xp.max(ctx.engine.pick(sizes, lanes, own), axis=1)
    within = xp.max(sizes, axis=1) <= xp.maximum(worst_kept, end.error[:, 0, 0])
    program, least_gap = posed.program, tol.least_interior_gap(ctx.kind.eps, smooth=True)
    closed = (
        end.gap
        < at_least(xp, program.rtol, tol.NEARLY_RIGHT * least_gap) * end.error + program.atol
    )
    dual, share = (
        ctx.engine.scatter(few.rows, x, ctx.kind.rows) for x in (found.dual, found.share)
    )
    return Finished(found.x, dual, share), within & closed[:, 0, 0] & (few.start.phase != DONE)
