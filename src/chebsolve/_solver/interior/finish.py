"""From a point on the central path to an answer that can be proved.

Every row has some multiplier there, and equalities hold only as closely as the gap. One more
normal matrix serves to drop the idle rows, balance the rest, and meet the equalities.
"""

from typing import NamedTuple

from ..._core.arrays import Array, diagonal_of, select
from ..._core.context import Context
from .. import tolerances as tol
from .rows import Structure, adjoint, conjugate_of, forward, normal_matrix, solver_of
from .step import Iterate, Program

_PASSES = 2


class Finished(NamedTuple):
    x: Array
    dual: Array
    share: Array  # how much each row matters to the proof; most for an equality


def finish(
    ctx: Context, structure: Structure, program: Program, target: Array, end: Iterate
) -> Finished:
    xp, rows, m, eps = ctx.xp, program.rows, ctx.kind.m, ctx.kind.eps
    size, whole = end.dual[:, 0, :], conjugate_of(ctx, end.dual)[:, 0, :]
    error, gap, count = end.error[:, 0, :], end.gap[:, 0, :], size.shape[1]
    width = program.slope[:, 0, :] * error
    if program.radius is not None:
        width = width + program.radius[:, 0, :]
    # A row's shares of the proof and of its own width multiply to the mean gap. The smaller of
    # the two is on its way to 0.
    share = size * width / error
    active = share > tol.ACTIVE_SHARE * xp.sqrt(gap / (count * error))
    weight = xp.where(active, size / width, 0.0)
    conflict = None
    if program.radius is not None:
        equality = width == 0
        bought = xp.vecdot(end.shift[:, 0, :], size)
        conflict = (bought > tol.CONFLICT_GAP)[:, None]
        # Multipliers that have run away prove infeasibility, with no part for the rows of A.
        loose = size / (width + end.shift[:, 0, :])
        major = (size * end.shift[:, 0, :] > tol.VANISHED / count * bought[:, None]) | (share > 1)
        active = xp.where(conflict, major & (ctx.arange(count) >= m), active | equality)
        stiff = tol.priority(eps) * xp.sum(xp.where(equality, 0.0, weight), axis=1, keepdims=True)
        weight = xp.where(conflict, loose * ctx.as_real(active), xp.where(equality, stiff, weight))
        share, held = xp.where(equality, 2.0, share), ctx.as_real(equality & ~conflict) * weight
    normal = normal_matrix(ctx, structure, rows, weight[:, None, :], None)
    terms, solve = xp.sqrt(diagonal_of(xp, normal) * error), solver_of(ctx, normal)

    x, kept = end.x, xp.where(active, whole, 0.0)
    for number in range(_PASSES):
        pulls = [kept]
        if conflict is not None:
            pulls.append(ctx.conj(forward(ctx, rows, x) - target) * held)
        moves = solve(adjoint(ctx, rows, xp.stack(pulls, axis=1)))
        kept = kept - ctx.conj(forward(ctx, rows, moves[:, 0, :])) * weight
        if number == 0:  # a row in doubt that has lost its multiplier was idle after all
            lost = (xp.abs(kept) < tol.VANISHED * size) & (width > 0)
            kept = xp.where(lost, 0.0, kept)
        if conflict is not None:
            x = x - xp.where(xp.isfinite(moves[:, 1, :]), moves[:, 1, :], 0.0)

    # If the active rows cannot balance alone, or prove too little, all multipliers are offered.
    residual, modulus = forward(ctx, rows, x) - target, xp.abs(kept)
    loss = xp.vecdot(modulus, width + 0 * modulus) - ctx.real(xp.sum(kept * residual, axis=1))
    imbalance = xp.abs(adjoint(ctx, rows, kept[:, None, :]))[:, 0, :]
    allowed = (program.rtol / tol.INTERIOR_AIM * end.error + program.atol + 2 * end.gap)[:, 0, 0]
    good = (loss <= allowed) & xp.all(imbalance <= tol.refinable(eps) * terms, axis=1)
    if conflict is not None:
        good = good | conflict[:, 0]
    return Finished(x, ctx.conj(select(xp, good, kept, whole)), xp.where(active, share, 0.0))
