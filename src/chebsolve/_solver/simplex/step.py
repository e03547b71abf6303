"""The pivot: price, choose the entering cut, run the ratio test, update the basis."""

from typing import NamedTuple

from ..._core.arrays import Array, matvec
from ..._core.context import Context
from ..cuts import ARTIFICIAL
from ..pabs import pabs_in
from .basis import Entering, Leaving, exchange
from .pricing import Priced, better_of, disc_is_worst, price
from .program import LinearProgram, fetch
from .ratio import ratio_test
from .state import Basis, Incumbent


class PivotState(NamedTuple):
    """The part of the state that a pivot changes."""

    basis: Basis
    best: Incumbent
    pivots: Array
    blend: Array


class Round(NamedTuple):
    """What stays the same through a round of pivots."""

    lanes: Array
    lower: Array
    perturbation: Array
    least_pivot: Array
    full_pivot: Array
    least_progress: Array  # of the violation times the pivot, up to a full one
    usual_blend: Array
    unseen: Array | None  # the slots that start pinned, if a constraint could release them


def usual_blend(ctx: Context) -> float:
    """How far from the best point towards the vertex to price.

    The vertex swings widely in many dimensions; cuts made nearer the best point last longer.
    """
    return float(min(0.5, max(0.12, 1.1 / ctx.kind.basis_size**0.5)))


def _entering_cut(
    ctx: Context, program: LinearProgram, lanes: Array, found: Priced, vertex: Array, level: Array
) -> Entering:
    """The deepest cut of the priced point's worst row."""
    xp, discs, point = ctx.xp, program.discs, found.best.point
    row, tilt, radius = found.objective_row, ctx.error_axis, None
    maps, target = fetch(ctx, program.objective, lanes, row)
    if discs is not None and found.disc_row is not None:
        is_disc, disc = disc_is_worst(program, found, level), found.disc_row
        disc_maps, disc_target = fetch(ctx, discs.block, lanes, disc)
        row = xp.where(is_disc, disc + ctx.kind.m, row)
        maps = xp.where(is_disc[:, None, None], disc_maps, maps)
        target = xp.where(is_disc[:, None], disc_target, target)
        tilt = xp.where(is_disc, discs.slope, 1.0)[:, None] * tilt
        radius = xp.where(is_disc, ctx.engine.pick(discs.radius, lanes, disc), 0.0)
    _, angle, unit = pabs_in(ctx, (maps @ point[:, :, None])[:, :, 0] - target)
    normal = ctx.engine.thin_product(unit[:, None, :], maps)[:, 0, :]
    normal -= tilt
    violation = xp.vecdot(normal, vertex) - xp.vecdot(unit, target)
    return Entering(row, angle, normal, violation if radius is None else violation - radius)


def pivot(ctx: Context, program: LinearProgram, fixed: Round, iterate: PivotState) -> PivotState:
    """One step of the revised simplex in every lane: a pure function with no host read."""
    xp, lanes, basis = ctx.xp, fixed.lanes, iterate.basis
    level = fixed.lower if program.discs is None else xp.maximum(basis.vertex[:, -1], fixed.lower)

    point = iterate.best.point + iterate.blend[:, None] * (basis.vertex - iterate.best.point)
    found = price(ctx, program, lanes, point)
    entering = _entering_cut(ctx, program, lanes, found, basis.vertex, level)

    column = matvec(basis.inverse, entering.normal)
    pinned = None if fixed.unseen is None else fixed.unseen & (basis.row == ARTIFICIAL)
    slot, element = ratio_test(ctx, lanes, column, basis.weight, fixed.perturbation, pinned)
    size = element
    if pinned is not None:
        size = xp.where(ctx.engine.pick(pinned, lanes, slot), xp.abs(element), element)
    go = xp.minimum(size, fixed.full_pivot) * entering.violation > fixed.least_progress
    go &= size > fixed.least_pivot
    go &= iterate.pivots < program.budget
    leaving = Leaving(slot, xp.where(go, element, xp.inf), go)

    return PivotState(
        basis=exchange(ctx, basis, lanes, entering, column, leaving),
        best=better_of(ctx, program, found.best, iterate.best, level),
        pivots=iterate.pivots + ctx.as_integer(go),
        # A cut that misses the vertex means that the vertex is good: price it next.
        blend=xp.where(go, fixed.usual_blend, 1.0),
    )
