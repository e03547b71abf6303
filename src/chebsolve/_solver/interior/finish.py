"""From a point on the central path to an answer that can be proved.

Every row has some multiplier there, and equalities hold only as closely as the gap. One more
normal matrix serves to drop the idle rows, balance the rest, and meet the equalities.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, length_of_parts
from ..._core.context import DONE, Context, Stage
from .. import tolerances as tol
from ..constraints.block import Cones
from ..matrices.row_map import adjoint, forward, least_squares_matrix
from ..problem.real_layout import from_parts
from .cone import ConePair
from .start import Posed
from .step import Iterate
from .structure import Structure
from .system import along_rows

# The rounds of `_balance`. The last two are for a problem whose active rows do not balance alone.
_ACTIVE_ROWS, _ALL_ROWS, _ALL_ROWS_AGAIN = range(3)


class Finished(NamedTuple):
    x: Array
    dual: Array
    share: Array  # how much each row matters to the proof; most for an equality


class _Rows(NamedTuple):
    """The rows at the end of the path. A number for each has shape (lanes, 1, rows)."""

    multipliers: Array
    width: Array  # how far each may be from its target
    weight: Array  # how readily its multiplier changes
    share: Array
    active: Array
    equality: Array  # None without constraints
    conflict: Array  # (lanes,): the multipliers have run away, and so suggest infeasibility


class _Balancing(NamedTuple):
    phase: Array
    round: Array
    x: Array
    multipliers: Array
    weight: Array
    negligible: Array  # a multiplier that shrinks below this was an idle row's after all


def _classified(ctx: Context, structure: Structure, posed: Posed, end: Iterate) -> _Rows:
    """Tell the active rows from the idle."""
    xp, region, count = ctx.xp, posed.region, structure.cone_count

    def by_row(answer: Callable[[Cones, ConePair], Array]) -> Array:
        return along_rows(ctx, [answer(*x) for x in zip(structure.cones, end.pairs, strict=True)])

    size = by_row(lambda cones, pair: cones.per_row(ctx, pair.dual[:, :1, :]))
    multipliers = by_row(lambda cones, pair: cones.multipliers(ctx, pair.dual))
    width = posed.slope * end.error
    if region is not None:
        half_width, straight = region.half_width(ctx), region.straight(ctx)
        if straight is not None:  # an open side is no measure of a half plane
            half_width = xp.where(straight, xp.minimum(half_width, end.error[:, 0, :]), half_width)
        width = width + half_width[:, None, :]
    # A row's shares of the proof and of its own width multiply to the mean gap. The smaller of
    # the two is on its way to 0.
    share = size * width / end.error
    active = share > tol.ACTIVE_SHARE * xp.sqrt(end.gap / (count * end.error))
    if region is None:
        return _Rows(multipliers, width, size / width, share, active, None, None)
    # The proof of a conflict has no part for the rows of A.
    conflict = end.shift_cost > tol.CONFLICT_GAP
    shift = by_row(lambda cones, pair: cones.per_row(ctx, pair.shift))
    major = (size * shift > tol.VANISHED / count * end.shift_cost) | (share > 1)
    equality = (width == 0) & ~conflict
    return _Rows(
        multipliers,
        width,
        weight=size / (width + xp.where(conflict, shift, 0.0)),
        share=xp.where(equality, 2.0, share),
        active=xp.where(
            conflict, major & (ctx.arange(ctx.kind.rows) >= ctx.kind.m), active | equality
        ),
        equality=equality,
        conflict=conflict[:, 0, 0],
    )


def _keeps_the_gap(
    ctx: Context, structure: Structure, posed: Posed, end: Iterate, x: Array, y: Array
) -> Array:
    """Whether the multipliers y still prove x as nearly optimal as was asked."""
    xp, program, size = ctx.xp, posed.program, length_of_parts(ctx.xp, y)
    residual = forward(ctx, program.rows, x) - posed.target
    m = structure.objective.rows
    total = xp.sum(structure.objective.size(ctx, y[:, :, :m]), axis=(1, 2))
    if posed.region is not None:  # in a search for a feasible point, the error widens all rows
        total = total + xp.vecdot(size[:, :, m:], posed.slope[:, :, m:])[:, 0]
    loss = total * end.error[:, 0, 0] - xp.sum(y * residual, axis=(1, 2))
    allowed = (program.rtol / tol.INTERIOR_SAFETY_FACTOR * end.error + program.atol + end.gap)[
        :, 0, 0
    ]
    if posed.region is not None:
        loss = loss + xp.sum(posed.region.cost(ctx, from_parts(ctx, y), size[:, 0, :]), axis=1)
    # Without a row that was wrongly dropped, all multipliers shrink, to noise or to 0.
    return (loss < allowed * total) & (total > tol.VANISHED)


def _balance(
    ctx: Context, structure: Structure, data: tuple[Posed, Iterate, _Rows], old: _Balancing
) -> _Balancing:
    """The least changes, as the weights D measure them, that balance y and meet the equalities.

    With G the rows and r the equalities' misses:  G' D G [p, q] = G' [y, D r],  and then
    y -= D G p  and  x -= q.
    """
    xp, eps, (posed, end, every) = ctx.xp, ctx.kind.eps, data
    rows, weight, equality = posed.program.rows, old.weight, every.equality
    straight = posed.region.straight(ctx) if posed.region and ctx.kind.complex_z else None
    if equality is not None:
        others = xp.sum(xp.where(equality, 0.0, weight), axis=2, keepdims=True)
        weight = xp.where(equality, tol.priority(eps) * others, weight)
    normal = least_squares_matrix(ctx, rows, weight, straight)
    terms, solve = xp.sqrt(normal.diagonal(ctx)), normal.solver(ctx)
    if straight is not None:
        weight = xp.concat([weight, xp.where(straight[:, None, :], 0.0, weight)], axis=1)

    def correct(both: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = both
        y = right = xp.where(length_of_parts(xp, y) < old.negligible, 0.0, y)
        if equality is not None:
            miss = forward(ctx, rows, x) - posed.target
            right = xp.concat([y, xp.where(equality, weight * miss, 0.0)], axis=1)
        moves = solve(adjoint(ctx, rows, right))
        if equality is not None:
            x = x - xp.where(xp.isfinite(moves[:, 1, :]), moves[:, 1, :], 0.0)
        return x, y - weight * forward(ctx, rows, moves[:, 0, :])

    x, y = ctx.engine.repeat(normal.corrections, correct, (old.x, old.multipliers))
    imbalance = xp.abs(adjoint(ctx, rows, y))[:, 0, :]
    enough = xp.all(imbalance <= tol.REFINABLE_ROUNDINGS * eps * terms, axis=1)
    enough = enough & _keeps_the_gap(ctx, structure, posed, end, x, y)
    enough = enough if every.conflict is None else enough | every.conflict
    new_round = old.round + 1
    phase = xp.where(new_round == _ALL_ROWS_AGAIN, old.phase, DONE)
    new = old._replace(phase=phase, round=new_round, x=x, multipliers=y)

    def with_all_rows() -> _Balancing:
        """At a very degenerate optimum the multipliers fade away, and no few balance alone."""
        floor = tol.idle_weight(eps) * end.error / (structure.cone_count * every.width**2)
        start = (end.x[:, 0, :], every.multipliers, every.weight + floor)
        return _Balancing(old.phase, new.round, *start, xp.zeros_like(old.negligible))

    return ctx.engine.where_needed(~enough & (old.round == _ACTIVE_ROWS), with_all_rows, new)


def finish(ctx: Context, structure: Structure, posed: Posed, end: Iterate) -> Finished:
    """Drop the idle rows' multipliers, and balance the rest."""
    xp, every, none = ctx.xp, _classified(ctx, structure, posed, end), ctx.xp.zeros_like(end.steps)
    y, weight, share = (
        xp.where(every.active, x, 0.0) for x in (every.multipliers, every.weight, every.share)
    )
    negligible = tol.VANISHED * length_of_parts(xp, y)
    if every.equality is not None:
        negligible = xp.where(every.equality, 0.0, negligible)
    stage = Stage(partial(_balance, ctx, structure), (posed, end, every))
    last = ctx.engine.run([stage], _Balancing(none, none, end.x[:, 0, :], y, weight, negligible))
    return Finished(last.x, from_parts(ctx, last.multipliers), share[:, 0, :])
