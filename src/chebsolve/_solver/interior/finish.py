"""Turn the last point on the central path into an answer that the certificate can accept.

On the path every row has a nonzero multiplier, and equalities hold only as closely as the gap. This
module sets the multipliers of the inactive rows to 0. With one more normal matrix, it then makes
the others dual feasible again, and moves x onto the equalities. The notation is that of `step.py`.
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

# The rounds of `_balance`. The last two run only if the active rows alone give no good multipliers.
_ACTIVE_ROWS, _ALL_ROWS, _ALL_ROWS_AGAIN = range(3)


class Finished(NamedTuple):
    """The answer of the interior method, in preconditioned coordinates.

    Attributes:
        x: The real unknowns, as (lanes, unknowns).
        dual: The multiplier of each row, as (lanes, rows) in the data's type.
        share: Each row's importance to the lower bound, as (lanes, rows). It is 0 for an inactive
            row, and is set high for an equality. The rows of `Result.basis` are chosen by it.
    """

    x: Array
    dual: Array
    share: Array


class _Rows(NamedTuple):
    """The rows at the end of the path. A number for each row has shape (lanes, 1, rows).

    Attributes:
        multipliers: y, as (lanes, components, rows).
        width: How far the row may be from its target: slope e plus the constraint's half width.
        weight: How readily `_balance` changes the row's multiplier. It is usually p / width.
        share: The row's share of the lower bound, p width / e. It is 2 for an equality.
        active: Whether the row keeps its multiplier.
        equality: Whether the row is an equality. None without constraints.
        conflict: Whether the multipliers have diverged, which suggests that the constraints are
            infeasible, as (lanes,). None without constraints.
    """

    multipliers: Array
    width: Array
    weight: Array
    share: Array
    active: Array
    equality: Array
    conflict: Array


class _Balancing(NamedTuple):
    """The state of the loop over `_balance`.

    Attributes:
        phase: (lanes,). It is DONE once a lane needs no further round.
        round: The number of the next round, as (lanes,).
        x: The real unknowns, as (lanes, unknowns).
        multipliers: y, as (lanes, components, rows).
        weight: The weight of each row, as (lanes, 1, rows). An inactive row's is 0 at first.
        negligible: The size below which a multiplier is set to 0, as its row is inactive after all.
    """

    phase: Array
    round: Array
    x: Array
    multipliers: Array
    weight: Array
    negligible: Array


def _classified(ctx: Context, structure: Structure, posed: Posed, end: Iterate) -> _Rows:
    """Decide which rows are active at the end of the path, and give each its weight."""
    xp, region, count = ctx.xp, posed.region, structure.cone_count

    def by_row(answer: Callable[[Cones, ConePair], Array]) -> Array:
        return along_rows(ctx, [answer(*x) for x in zip(structure.cones, end.pairs, strict=True)])

    size = by_row(lambda cones, pair: cones.per_row(ctx, pair.dual[:, :1, :]))
    multipliers = by_row(lambda cones, pair: cones.multipliers(ctx, pair.dual))
    width = posed.slope * end.error
    if region is not None:
        half_width, straight = region.half_width(ctx), region.straight(ctx)
        # The distance to an open side is arbitrary, so it is no measure of a half plane's width.
        if straight is not None:
            half_width = xp.where(straight, xp.minimum(half_width, end.error[:, 0, :]), half_width)
        width = width + half_width[:, None, :]
    # By complementarity, a row's share times its relative slack, (t - |u|) / width, is about
    # mu / e. The smaller of the two is tending to 0, so compare the share with sqrt(mu / e).
    share = size * width / end.error
    active = share > tol.ACTIVE_SHARE * xp.sqrt(end.gap / (count * end.error))
    if region is None:
        return _Rows(multipliers, width, size / width, share, active, None, None)
    # An infeasibility certificate has no multipliers on the rows of A. It keeps the constraints
    # that carry more than a negligible fraction of the shifts' cost, or have a share above 1.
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
    """Mark the lanes in which the multipliers y still prove that x is as nearly optimal as asked.

    With `total` the sum of the norms of the objective's multipliers, dual feasible y give the lower
    bound (y . u - support function) / total, as in equation (2) of docs/method.md. `loss` is
    `total` times the distance from that bound up to the error.
    """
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
    # If an active row was dropped by mistake, all the multipliers shrink to round-off or to 0.
    return (loss < allowed * total) & (total > tol.VANISHED)


def _balance(
    ctx: Context, structure: Structure, data: tuple[Posed, Iterate, _Rows], old: _Balancing
) -> _Balancing:
    """Take one round of corrections that make y dual feasible, and make x meet the equalities.

    The changes are the least in the norms that the diagonal matrix D of the weights defines. With r
    the residuals of the equalities, and 0 in the other rows, each correction solves

        M' D M [q1, q2] = M' [y, D r],    and then takes    y - D M q1    and    x - q2.

    The first round uses only the active rows. If that leaves a dual residual above round-off, or
    loses the gap, two more rounds start from the path's own multipliers on all rows.
    """
    xp, eps, (posed, end, every) = ctx.xp, ctx.kind.eps, data
    rows, weight, equality = posed.program.rows, old.weight, every.equality
    straight = posed.region.straight(ctx) if posed.region and ctx.kind.complex_z else None
    if equality is not None:
        # An equality has no width, so it gets a weight far above that of all other rows together.
        others = xp.sum(xp.where(equality, 0.0, weight), axis=2, keepdims=True)
        weight = xp.where(equality, tol.priority(eps) * others, weight)
    # Factorise M' D M. The lengths of the weighted columns give the scale of the round-off in M' y.
    normal = least_squares_matrix(ctx, rows, weight, straight)
    terms, solve = xp.sqrt(normal.diagonal(ctx)), normal.solver(ctx)
    if straight is not None:
        # The multiplier of a half plane has no imaginary component.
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

    # Correct several times with the one factorisation, and judge the result.
    x, y = ctx.engine.repeat(normal.corrections, correct, (old.x, old.multipliers))
    imbalance = xp.abs(adjoint(ctx, rows, y))[:, 0, :]
    enough = xp.all(imbalance <= tol.REFINABLE_ROUNDINGS * eps * terms, axis=1)
    enough = enough & _keeps_the_gap(ctx, structure, posed, end, x, y)
    enough = enough if every.conflict is None else enough | every.conflict
    new_round = old.round + 1
    phase = xp.where(new_round == _ALL_ROWS_AGAIN, old.phase, DONE)
    new = old._replace(phase=phase, round=new_round, x=x, multipliers=y)

    def with_all_rows() -> _Balancing:
        """Start again from the end of the path, with some weight on every row.

        At a very degenerate optimum the multipliers fall off gradually from row to row, and no
        small subset of them is dual feasible alone.
        """
        floor = tol.idle_weight(eps) * end.error / (structure.cone_count * every.width**2)
        start = (end.x[:, 0, :], every.multipliers, every.weight + floor)
        return _Balancing(old.phase, new.round, *start, xp.zeros_like(old.negligible))

    return ctx.engine.where_needed(~enough & (old.round == _ACTIVE_ROWS), with_all_rows, new)


def finish(ctx: Context, structure: Structure, posed: Posed, end: Iterate) -> Finished:
    """Set the multipliers of the inactive rows to 0, and make the others dual feasible."""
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
