"""The pivot, and a round of pivots."""

from typing import NamedTuple

from .._arrays import Array, at_least, matvec
from .._context import Context
from .basis import Entering, exchange
from .pabs import pabs, project
from .pricing import Survey, better_of, disc_is_worst, gap, is_solved, noise, survey
from .program import Program, maps_of
from .ratio import ratio_test
from .start import pinned_slots
from .state import PIVOT, REVIEW, Basis, Best, State


class Walk(NamedTuple):
    """The part of the state that a pivot changes."""

    basis: Basis
    best: Best
    pivots: Array
    stride: Array


class Round(NamedTuple):
    """What stays the same through a round."""

    lanes: Array
    lower: Array
    cushion: Array
    least_violation: Array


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
        parts = tuple(xp.where(is_disc, *pair) for pair in zip(disc.parts, parts, strict=True))
        maps = tuple(xp.where(is_disc[:, None], *x) for x in zip(disc_maps, maps, strict=True))
        slope = xp.where(is_disc, discs.slope, 1.0)
        tilt = slope[:, None] * tilt
        allowance = slope * allowance + xp.where(is_disc, discs.radius[lanes, disc.row], 0.0)
    value, angle, unit = pabs(xp, parts, ctx.kind.p)
    normal = project([x[:, None] for x in unit], maps)
    normal -= tilt
    return Entering(row, angle, normal, value - allowance + xp.vecdot(normal, vertex - point))


def pivot(ctx: Context, program: Program, fixed: Round, walk: Walk) -> Walk:
    """One step of the revised simplex in every lane: a pure function with no host read."""
    xp, lanes, basis = ctx.xp, fixed.lanes, walk.basis
    level = xp.maximum(basis.vertex[:, -1], fixed.lower)

    point = walk.best.point + walk.stride[:, None] * (basis.vertex - walk.best.point)
    found = survey(ctx, program, lanes, point)
    entering = _entering_cut(ctx, program, lanes, found, basis.vertex, level)

    column = matvec(basis.inverse, entering.normal)
    pinned = None if program.discs is None else pinned_slots(ctx, program, basis.row)
    slot, blocked = ratio_test(ctx, lanes, column, basis.weight, fixed.cushion, pinned)
    go = blocked & (entering.violation > fixed.least_violation) & (walk.pivots < program.budget)

    return Walk(
        basis=exchange(ctx, basis, lanes, entering, column, slot, go),
        best=better_of(ctx, program, found.best, walk.best, level),
        pivots=walk.pivots + ctx.as_integer(go),
        # A cut that misses the vertex means the vertex is good: price it next.
        stride=xp.where(go, usual_stride(ctx), xp.ones_like(walk.stride)),
    )


def pivot_round(ctx: Context, program: Program, state: State) -> State:
    """Take several pivots, then send on to review the lanes that may be ready for it."""
    xp, size, progress = ctx.xp, ctx.kind.basis_size, state.progress
    count = ctx.engine.pivots_per_round(size)
    cushion = at_least(xp, program.rtol * (1e-2 / size), 16 * ctx.kind.eps)
    cushion = xp.where(cushion < ctx.kind.eps**0.7, cushion, ctx.kind.eps**0.7)
    fixed = Round(
        lanes=ctx.arange(state.phase.shape[0]),
        lower=state.proof.lower,
        cushion=cushion[:, None] * ctx.jitter,
        least_violation=noise(ctx, state.best),
    )
    walk = Walk(state.basis, state.best, progress.pivots, progress.stride)
    walk = ctx.engine.repeat(count, lambda walk: pivot(ctx, program, fixed, walk), walk)

    level = at_least(xp, walk.basis.vertex[:, -1], 0.0)
    unreviewed = progress.unreviewed + count
    due = (
        (gap(ctx, program, walk.best, level) <= progress.newton_gap * level)
        | is_solved(ctx, program, walk.best, xp.maximum(level, fixed.lower))
        | (unreviewed >= min(4 * size, 200))
        | (walk.pivots == progress.pivots)
        | (level > program.ceiling)
    )
    return state._replace(
        phase=xp.where(due, REVIEW, xp.full_like(state.phase, PIVOT)),
        basis=walk.basis,
        best=walk.best,
        progress=progress._replace(pivots=walk.pivots, stride=walk.stride, unreviewed=unreviewed),
    )
