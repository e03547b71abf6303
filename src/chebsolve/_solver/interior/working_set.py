"""Go on with only those rows of A that may still prove to be active.

Once the gap is narrow most rows are far inside their cones, and each costs as much as any other.
The rows that are dropped are looked at once more, at the end.
"""

from typing import NamedTuple

from ..._core.arrays import Array, length_of_parts, map_tree
from ..._core.context import DONE, Context
from .. import tolerances as tol
from ..constraints.balls import BallCones
from ..constraints.block import Cones
from ..constraints.discs import DiscCones
from ..problem.groups import pooled
from .finish import Finished
from .rows import RowMap, Structure, forward
from .start import Posed
from .step import Iterate

# The most of all rows that it may keep; fewer where the lanes share their rows' products.
_WORTHWHILE, _WORTHWHILE_IF_TABLED = 0.6, 0.2


class WorkingSet(NamedTuple):
    """A smaller problem, whose lanes are DONE where too many rows are in doubt."""

    ctx: Context
    structure: Structure
    posed: Posed
    start: Iterate
    rows: Array  # (lanes, rows kept): their places among all


def _slack(ctx: Context, iterate: Iterate) -> Array:
    """Between each row of A, or each group, and the error."""
    slack = iterate.pairs[0].slack[:, :, : ctx.kind.groups]
    return (slack[:, :1, :] - length_of_parts(ctx.xp, slack[:, 1:, :]))[:, 0, :]


def _most_rows(ctx: Context, rows: RowMap) -> int:
    """Of A, or its groups, in a working set that still saves time."""
    share = _WORTHWHILE if rows.products is None else _WORTHWHILE_IF_TABLED
    return (int(share * ctx.kind.rows) - (ctx.kind.rows - ctx.kind.m)) // ctx.kind.group


def may_pay(ctx: Context, structure: Structure, rows: RowMap) -> bool:
    """Never where the engine cannot look at how many rows it needs."""
    enough = _most_rows(ctx, rows) >= 1.1 * tol.least_working_set(ctx.kind.basis_size)
    return enough and ctx.engine.can_look and not (structure.toeplitz or ctx.kind.identity)


def working_set(
    ctx: Context, structure: Structure, posed: Posed, start: Iterate
) -> WorkingSet | None:
    """None if too many rows are in doubt in every lane."""
    xp, kind, least = ctx.xp, ctx.kind, tol.least_working_set(ctx.kind.basis_size)
    most, slack = _most_rows(ctx, posed.program.rows), _slack(ctx, start)
    in_doubt = xp.count_nonzero(slack < tol.IN_DOUBT * start.gap[:, 0, :], axis=1)
    fits = (in_doubt <= most) & (start.phase != DONE)
    if (count := int(xp.max(xp.where(fits, in_doubt, -1)))) < 0:
        return None
    count, lanes = max(count, least), ctx.arange(slack.shape[0])[:, None]
    others = xp.broadcast_to(ctx.arange(kind.rows)[kind.m :], (slack.shape[0], kind.rows - kind.m))
    kept = kept_cones = xp.concat([ctx.engine.largest(-slack, count), others], axis=1)
    first: Cones = DiscCones(count + kind.disc_rows, count + kind.disc_rows)
    if kind.group > 1:
        members = kept_cones[:, :count, None] * kind.group + ctx.arange(kind.group)
        kept = xp.concat([xp.reshape(members, (slack.shape[0], -1)), others], axis=1)
        first = BallCones(count * kind.group, count)

    def own(x: Array) -> Array:
        """Along the last axis, which has the rows of A first, or is of its groups."""
        index = kept[:, : count * kind.group + x.shape[-1] - kind.m]
        index = kept_cones[:, :count] if x.shape[-1] < kind.m else index
        if x.ndim == 2:
            return ctx.engine.pick(x, lanes * int(x.shape[0] > 1), index)
        return xp.stack([own(x[:, k, :]) for k in range(x.shape[1])], axis=1)

    def alike(x: Array) -> Array:
        """For what is the same in all rows of A."""
        return x[..., (kind.groups - count) * (kind.group if x.shape[-1] >= kind.m else 1) :]

    matrix, gain, _, _, moment_places = posed.program.rows
    places = xp.reshape(kept + lanes * (kind.rows * (matrix.shape[0] > 1)), (-1,))
    matrix = xp.take(xp.reshape(matrix, (-1, kind.n)), places, axis=0)
    matrix = xp.reshape(matrix, (*kept.shape, kind.n))
    rows = RowMap(matrix, map_tree(own, gain), None, None, moment_places)
    shapes, limits, region = posed.program.shapes, posed.limits, posed.region
    program = posed.program._replace(rows=rows, shapes=(map_tree(alike, shapes[0]), *shapes[1:]))
    if limits is not None and region is not None:
        limits = (alike(limits[0]), *limits[1:])
        region = region._replace(blocks=(map_tree(own, region.blocks[0]), *region.blocks[1:]))
    pairs = (map_tree(own, start.pairs[0]), *start.pairs[1:])
    return WorkingSet(
        Context(xp, ctx.device, ctx.engine, kind._replace(m=count * kind.group)),
        structure._replace(cones=(first, *structure.cones[1:])),
        Posed(program, own(posed.target), alike(posed.slope), limits, region),
        start._replace(
            phase=xp.where(fits, start.phase, DONE),
            pairs=pairs,
            gap=sum(xp.sum(pair.gaps, axis=2, keepdims=True) for pair in pairs),
        ),
        kept,
    )


def on_all_rows(
    ctx: Context, posed: Posed, few: WorkingSet, found: Finished, end: Iterate
) -> tuple[Finished, Array]:
    """The answer with a multiplier for every row, and whether it stands. Without a row that is
    active after all, the steps either break that row or stall.
    """
    xp, m = ctx.xp, ctx.kind.m
    residual = forward(ctx, posed.program.rows, found.x) - posed.target
    sizes = pooled(ctx, length_of_parts(xp, residual)[:, 0, :m])
    lanes, own = ctx.arange(sizes.shape[0])[:, None], few.rows[:, : few.ctx.kind.m]
    worst_kept = xp.max(ctx.engine.pick(sizes, lanes, own), axis=1)
    within = xp.max(sizes, axis=1) <= xp.maximum(worst_kept, end.error[:, 0, 0])
    closed = end.gap < tol.NEARLY_RIGHT * (posed.program.rtol * end.error + posed.program.atol)
    dual, share = (
        ctx.engine.scatter(few.rows, x, ctx.kind.rows) for x in (found.dual, found.share)
    )
    return Finished(found.x, dual, share), within & closed[:, 0, 0] & (few.start.phase != DONE)
