"""From a point on the central path to an answer that can be proved.

Every row has some multiplier there, and equalities hold only as closely as the gap. One more
normal matrix serves to drop the idle rows, balance the rest, and meet the equalities.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._core.arrays import Array, diagonal_of
from ..._core.context import Context
from .. import tolerances as tol
from ..blocks.block import Cones
from .cone import ConePair
from .rows import Structure, adjoint, forward, solver_of, weighted_normal
from .start import Posed
from .step import Iterate
from .system import along_rows

_DENSE_PASSES = 4


class Finished(NamedTuple):
    x: Array
    dual: Array
    share: Array  # how much each row matters to the proof; most for an equality


class _Balanced(NamedTuple):
    x: Array
    conjugates: Array  # of the multipliers
    balanced: Array


def _balance(
    ctx: Context,
    structure: Structure,
    posed: Posed,
    start: _Balanced,
    weight: Array,
    equality: Array | None,
    dense: bool,
) -> _Balanced:
    """The least changes, as the weights measure them, that balance and meet the equalities."""
    xp, rows, eps = ctx.xp, posed.program.rows, ctx.kind.eps
    straight = posed.region.straight(ctx) if posed.region and ctx.kind.complex_z else None

    def weighted(values: Array) -> Array:
        if straight is not None:
            values = xp.where(straight, ctx.as_data(ctx.real(values)), values)
        return ctx.conj(values) * weight

    if equality is not None:
        others = xp.sum(xp.where(equality, 0.0, weight), axis=1, keepdims=True)
        weight = xp.where(equality, tol.priority(eps) * others, weight)
    normal = weighted_normal(ctx, structure, rows, weight, straight)
    terms, solve = xp.sqrt(diagonal_of(xp, normal)), solver_of(ctx, normal)

    def correct(old: _Balanced) -> _Balanced:
        x, right = old.x, [old.conjugates]
        if equality is not None:
            right.append(xp.where(equality, weighted(forward(ctx, rows, x) - posed.target), 0.0))
        moves = solve(adjoint(ctx, rows, xp.stack(right, axis=1)))
        if equality is not None:
            x = x - xp.where(xp.isfinite(moves[:, 1, :]), moves[:, 1, :], 0.0)
        change = weighted(forward(ctx, rows, moves[:, 0, :]))
        return old._replace(x=x, conjugates=old.conjugates - change)

    if dense:
        return ctx.engine.repeat(_DENSE_PASSES, correct, start)
    new = correct(start)
    # A row in doubt that has lost its multiplier was idle after all.
    lost = xp.abs(new.conjugates) < tol.VANISHED * xp.abs(start.conjugates)
    lost = lost if equality is None else lost & ~equality
    new = correct(new._replace(conjugates=xp.where(lost, 0.0, new.conjugates)))
    imbalance = xp.abs(adjoint(ctx, rows, new.conjugates[:, None, :]))[:, 0, :]
    return new._replace(balanced=xp.all(imbalance <= tol.REFINABLE_ROUNDINGS * eps * terms, axis=1))


def finish(ctx: Context, structure: Structure, posed: Posed, end: Iterate) -> Finished:
    xp, m, program, region = ctx.xp, ctx.kind.m, posed.program, posed.region

    def by_row(answer: Callable[[Cones, ConePair], Array]) -> Array:
        each = zip(structure.cones, end.pairs, strict=True)
        return along_rows(ctx, [answer(*x) for x in each])[:, 0, :]

    size = by_row(lambda cones, pair: cones.per_row(ctx, pair.dual[:, :1, :]))
    whole = by_row(lambda cones, pair: cones.conjugate(ctx, pair.dual))
    error, gap, count = end.error[:, 0, :], end.gap[:, 0, :], structure.cone_count
    width = level = posed.slope * error
    if region is not None:
        half_width, straight = region.half_width(ctx), region.straight(ctx)
        if straight is not None:  # an open side is no measure of a half plane
            half_width = xp.where(straight, xp.minimum(half_width, error), half_width)
        width = width + half_width
    # A row's shares of the proof and of its own width multiply to the mean gap. The smaller of
    # the two is on its way to 0.
    share = size * width / error
    active = share > tol.ACTIVE_SHARE * xp.sqrt(gap / (count * error))
    weight, equality, conflict = size / width, None, end.steps < 0
    if region is not None:
        shift = by_row(lambda cones, pair: cones.per_row(ctx, pair.shift))
        shift_cost = end.shift_cost[:, 0, :]
        # Multipliers that have run away prove infeasibility, with no part for the rows of A.
        away = shift_cost > tol.CONFLICT_GAP
        major = (size * shift > tol.VANISHED / count * shift_cost) | (share > 1)
        equality, conflict = (width == 0) & ~away, away[:, 0]
        active = xp.where(away, major & (ctx.arange(size.shape[1]) >= m), active | equality)
        weight, share = (
            xp.where(away, size / (width + shift), weight),
            xp.where(equality, 2.0, share),
        )

    start = _Balanced(end.x, xp.where(active, whole, 0.0), conflict)
    few = _balance(ctx, structure, posed, start, xp.where(active, weight, 0.0), equality, False)
    residual, size_left = forward(ctx, program.rows, few.x) - posed.target, xp.abs(few.conjugates)
    loss = size_left * level - ctx.real(few.conjugates * residual)
    if region is not None:
        loss += region.cost(ctx, few.conjugates, size_left)
    allowed = (program.rtol / tol.INTERIOR_AIM * end.error + program.atol + end.gap)[:, 0, 0]
    if region is not None:  # without a row that was wrongly dropped, all may have shrunk to noise
        allowed = allowed * xp.sum(size_left * posed.slope, axis=1)

    def with_all_rows() -> _Balanced:
        """At a very degenerate optimum the multipliers fade away, and no few balance alone."""
        floor = tol.idle_weight(ctx.kind.eps) * error / (count * width * width)
        everything = start._replace(conjugates=whole)
        return _balance(ctx, structure, posed, everything, weight + floor, equality, True)

    enough = (few.balanced & (xp.sum(loss, axis=1) < allowed)) | conflict
    x, conjugates, _ = ctx.engine.where_needed(~enough, with_all_rows, few)
    return Finished(x, ctx.conj(conjugates), xp.where(active, share, 0.0))
