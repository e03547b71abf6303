"""The pivot: price, choose the entering cut, run the ratio test, update the basis."""

from typing import NamedTuple

from .._arrays import Array, matvec
from .._context import Context
from .basis import Entering, exchange
from .pabs import pabs_in
from .pricing import Survey, better_of, disc_is_worst, survey
from .program import Program, maps_of
from .ratio import ratio_test
from .start import pinned_slots
from .state import Basis, Best


class Walk(NamedTuple):
    """The part of the state that a pivot changes."""

    basis: Basis
    best: Best
    pivots: Array
    stride: Array


class Round(NamedTuple):
    """What stays the same through a round of pivots."""

    lanes: Array
    lower: Array
    cushion: Array
    least_pivot: Array
    least_violation: Array
    usual_stride: Array


def usual_stride(ctx: Context) -> float:
    """How far from the best point towards the vertex to price.

    The vertex swings widely in many dimensions; cuts made nearer the best point last longer.
    """
    return float(min(0.5, max(0.12, 1.3 / ctx.kind.basis_size**0.5)))


def _entering_cut(
    ctx: Context, program: Program, lanes: Array, found: Survey, vertex: Array, level: Array
) -> Entering:
    """The deepest cut of the surveyed point's worst row."""
    xp, discs, point = ctx.xp, program.discs, found.best.point
    row, parts = found.objective.row, found.objective.parts
    maps = maps_of(ctx, program.objective, lanes, row)
    tilt, allowance = ctx.error_axis, point[:, -1]
    if discs is not None and found.disc is not None:
        is_disc, disc = disc_is_worst(program, found, level), found.disc
        disc_maps = maps_of(ctx, discs.block, lanes, disc.row)
        row = xp.where(is_disc, disc.row + ctx.kind.m, row)
        parts = xp.where(is_disc[:, None], disc.parts, parts)
        maps = xp.where(is_disc[:, None, None], disc_maps, maps)
        slope = xp.where(is_disc, discs.slope, 1.0)
        tilt = slope[:, None] * tilt
        allowance = slope * allowance + xp.where(is_disc, discs.radius[lanes, disc.row], 0.0)
    value, angle, unit = pabs_in(ctx, parts)
    normal = ctx.engine.thin_product(unit[:, None, :], maps)[:, 0, :]
    normal -= tilt
    return Entering(row, angle, normal, value - allowance + xp.vecdot(normal, vertex - point))


def pivot(ctx: Context, program: Program, fixed: Round, walk: Walk) -> Walk:
    """One step of the revised simplex in every lane: a pure function with no host read."""
    xp, lanes, basis = ctx.xp, fixed.lanes, walk.basis
    level = fixed.lower if program.discs is None else xp.maximum(basis.vertex[:, -1], fixed.lower)

    point = walk.best.point + walk.stride[:, None] * (basis.vertex - walk.best.point)
    found = survey(ctx, program, lanes, point)
    entering = _entering_cut(ctx, program, lanes, found, basis.vertex, level)

    column = matvec(basis.inverse, entering.normal)
    pinned = None if program.discs is None else pinned_slots(ctx, program, basis.row)
    slot, size = ratio_test(ctx, lanes, column, basis.weight, fixed.cushion, pinned)
    go = (size > fixed.least_pivot) & (entering.violation > fixed.least_violation)
    go &= walk.pivots < program.budget

    return Walk(
        basis=exchange(ctx, basis, lanes, entering, column, slot, go),
        best=better_of(ctx, program, found.best, walk.best, level),
        pivots=walk.pivots + ctx.as_integer(go),
        # A cut that misses the vertex means that the vertex is good: price it next.
        stride=xp.where(go, fixed.usual_stride, 1.0),
    )
