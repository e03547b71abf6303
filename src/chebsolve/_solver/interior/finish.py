"""From a point on the central path to an answer that can be proved.

Every row has some multiplier there, and equalities hold only as closely as the gap. One more
normal matrix serves to drop the idle rows, balance the rest, and meet the equalities.
"""

from typing import NamedTuple

from ..._core.arrays import Array, diagonal_of
from ..._core.context import Context
from .. import tolerances as tol
from .rows import Structure, adjoint, conjugate_of, forward, normal_matrix, solver_of
from .step import ConeProgram, Iterate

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
    program: ConeProgram,
    target: Array,
    start: _Balanced,
    weight: Array,
    equality: Array | None,
    dense: bool,
) -> _Balanced:
    """The least changes, as the weights measure them, that balance and meet the equalities."""
    xp, rows, eps = ctx.xp, program.rows, ctx.kind.eps
    if equality is not None:
        total = xp.sum(xp.where(equality, 0.0, weight), axis=1, keepdims=True)
        weight = xp.where(equality, tol.priority(eps) * total, weight)
    normal = normal_matrix(ctx, structure, rows, weight[:, None, :], None)
    terms, solve = xp.sqrt(diagonal_of(xp, normal)), solver_of(ctx, normal)

    def correct(old: _Balanced) -> _Balanced:
        x, right = old.x, [old.conjugates]
        if equality is not None:
            right.append(xp.where(equality, ctx.conj(forward(ctx, rows, x) - target) * weight, 0.0))
        moves = solve(adjoint(ctx, rows, xp.stack(right, axis=1)))
        if equality is not None:
            x = x - xp.where(xp.isfinite(moves[:, 1, :]), moves[:, 1, :], 0.0)
        change = ctx.conj(forward(ctx, rows, moves[:, 0, :])) * weight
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


def finish(
    ctx: Context, structure: Structure, program: ConeProgram, target: Array, end: Iterate
) -> Finished:
    xp, m = ctx.xp, ctx.kind.m
    size, whole = end.dual[:, 0, :], conjugate_of(ctx, end.dual)[:, 0, :]
    error, gap, count = end.error[:, 0, :], end.gap[:, 0, :], size.shape[1]
    width = program.slope[:, 0, :] * error
    if program.radius is not None:
        width = width + program.radius[:, 0, :]
    # A row's shares of the proof and of its own width multiply to the mean gap. The smaller of
    # the two is on its way to 0.
    share = size * width / error
    active = share > tol.ACTIVE_SHARE * xp.sqrt(gap / (count * error))
    weight, equality, conflict = size / width, None, end.steps < 0
    if program.radius is not None:
        shift = end.shift[:, 0, :]
        shift_cost = xp.vecdot(shift, size)[:, None]
        # Multipliers that have run away prove infeasibility, with no part for the rows of A.
        away = shift_cost > tol.CONFLICT_GAP
        major = (size * shift > tol.VANISHED / count * shift_cost) | (share > 1)
        equality, conflict = (width == 0) & ~away, away[:, 0]
        active = xp.where(away, major & (ctx.arange(count) >= m), active | equality)
        weight, share = (
            xp.where(away, size / (width + shift), weight),
            xp.where(equality, 2.0, share),
        )

    start = _Balanced(end.x, xp.where(active, whole, 0.0), conflict)
    few = _balance(
        ctx, structure, program, target, start, xp.where(active, weight, 0.0), equality, False
    )
    residual = forward(ctx, program.rows, few.x) - target
    loss = xp.sum(xp.abs(few.conjugates) * width - ctx.real(few.conjugates * residual), axis=1)
    allowed = (program.rtol / tol.INTERIOR_AIM * end.error + program.atol + end.gap)[:, 0, 0]

    def with_all_rows() -> _Balanced:
        """At a very degenerate optimum the multipliers fade away, and no few balance alone."""
        floor = tol.idle_weight(ctx.kind.eps) * error / (count * width * width)
        everything = start._replace(conjugates=whole)
        return _balance(ctx, structure, program, target, everything, weight + floor, equality, True)

    enough = (few.balanced & (loss <= allowed)) | conflict
    x, conjugates, _ = ctx.engine.where_needed(~enough, with_all_rows, few)
    return Finished(x, ctx.conj(conjugates), xp.where(active, share, 0.0))
