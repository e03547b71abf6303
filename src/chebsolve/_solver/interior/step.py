"""One predictor-corrector step.

A shift lets the method start outside a constraint, and shrinks to 0. An equality is a cone whose
shift shrinks only as fast as the gap, which keeps its multiplier bounded. Once the gap is closed,
the steps hold it and remove what is left of the shifts. No cone is narrowed to keep z inside it,
as that could cost more than a tiny error allows, or leave no z at all.
"""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import NamedTuple

from ..._core.arrays import Array, at_most
from ..._core.context import DONE, Context
from .. import tolerances as tol
from .cone import ConePair, Scaling, corrected_dual, eigenvalues, scale, scaling_of
from .rows import Structure
from .system import ConeProgram, Direction, direction, direction_to, factor, total


class Iterate(NamedTuple):
    phase: Array
    x: Array
    error: Array
    pairs: tuple[ConePair, ...]
    gap: Array
    shift_cost: Array  # what the shifts are worth; None, as is the next, without constraints
    closed: Array  # whether the gap is
    steps: Array
    ridge: Array  # (lanes, 1): in units of the usual


def _largest(ctx: Context, blocks: Iterable[Array]) -> Array:
    return reduce(ctx.xp.maximum, (ctx.xp.max(x, axis=2, keepdims=True) for x in blocks))


def worth(ctx: Context, amounts: Iterable[Array], pairs: Sequence[ConePair]) -> Array:
    """What it would gain to widen each cone by so much."""
    each = zip(amounts, pairs, strict=True)
    return total(ctx.xp.vecdot(amount, pair.dual[:, :1, :]) for amount, pair in each)[:, :, None]


def _longest(ctx: Context, scalings: Sequence[Scaling], *both: Sequence[ConePair]) -> Array:
    """As (lanes, 2, 1), the longest steps up to 1 of the slacks and of the duals, less a margin."""
    xp, blocking = ctx.xp, []
    for scaling, pair, move in zip(scalings, *both, strict=True):
        slack = eigenvalues(ctx, scaling, pair.slack, scaling.slack_square, move.slack)
        dual = eigenvalues(ctx, scaling, pair.dual, scaling.dual_square, move.dual)
        blocking.append(xp.concat([x.half_difference - x.mean for x in (slack, dual)], axis=1))
    blocked = _largest(ctx, blocking)
    # A short step stops further from the boundary, as the point is already badly centred.
    longest = 1 / xp.where(blocked < tol.TO_BOUNDARY, tol.TO_BOUNDARY, blocked)
    return longest * (tol.TO_BOUNDARY - tol.SHORT_STEP_CAUTION + tol.SHORT_STEP_CAUTION * longest)


def step(ctx: Context, structure: Structure, program: ConeProgram, old: Iterate) -> Iterate:
    """A pure function with no host read."""
    xp, pairs, count = ctx.xp, old.pairs, sum(cones.count for cones in structure.cones)
    scalings = [scaling_of(ctx, *each) for each in zip(structure.cones, pairs, strict=True)]
    shifts = None if old.closed is None else [pair.shift for pair in pairs]

    # The predictor would close the gap at once. The dual's eigenvalues are then -1 less the
    # slack's, so one pair gives its step length.
    system, free = factor(ctx, structure, program, scalings, old.ridge, shifts)
    affine = direction(ctx, structure, program, system, free, -1, shifts).slacks
    owns = [
        eigenvalues(ctx, scaling, pair.slack, scaling.slack_square, move)
        for scaling, pair, move in zip(scalings, pairs, affine, strict=True)
    ]
    blocked = _largest(ctx, (xp.abs(own.mean + 0.5) + own.half_difference for own in owns))
    centring = ((blocked - 0.5) / (blocked + 0.5)) ** 2 + tol.LEAST_CENTRING

    if shifts is None:
        aim, shrinks = centring * old.gap, None
    else:
        kept, slowly = xp.where(old.closed, 1.0, centring), xp.where(old.closed, 1.0, 1 - centring)
        shrinks = [
            shift * xp.where(shift > shape.room, slowly, 1.0)
            for shift, shape in zip(shifts, program.shapes, strict=True)
        ]
        gap = xp.maximum(old.gap, at_most(xp, tol.GAP_OVER_SHIFTS * old.shift_cost, tol.WIDEST_GAP))
        aim = xp.maximum(kept * gap, tol.NARROWEST_GAP * program.rtol * old.error)
    mean_gap = aim / count
    duals = [
        corrected_dual(scaling, pair.slack, move, own, mean_gap / scaling.slack_square)
        for scaling, pair, move, own in zip(scalings, pairs, affine, owns, strict=True)
    ]
    move, moves = direction_to(ctx, structure, program, system, duals, shrinks), []
    for k, (scaling, dual, slack) in enumerate(zip(scalings, duals, move.slacks, strict=True)):
        dual -= scale(scaling, slack)
        dual -= pairs[k].dual
        moves.append(ConePair(slack, dual, None, shrinks and shrinks[k]))

    return _advanced(
        ctx, program, old, scalings, move, moves, _longest(ctx, scalings, pairs, moves)
    )


def _moved(
    scaling: Scaling, old: ConePair, move: ConePair, length: Array, dual_length: Array
) -> ConePair:
    """This overwrites the move, whose shift is the amount by which to shrink."""
    slack, dual, _, shrink = move
    slack *= length
    slack += old.slack
    dual *= dual_length
    dual += old.dual
    shift = None if shrink is None else old.shift - length * shrink
    return ConePair(slack, dual, scaling.inner(slack, dual), shift)


def _advanced(
    ctx: Context,
    program: ConeProgram,
    old: Iterate,
    scalings: Sequence[Scaling],
    move: Direction,
    moves: Sequence[ConePair],
    longest: Array,
) -> Iterate:
    """A lane whose move is not a number stays where it is, and tries again with a larger ridge."""
    xp, shift_cost, closed = ctx.xp, None, None
    lengths, shorter = at_most(xp, longest, 1.0), xp.min(longest, axis=1, keepdims=True)
    length, dual_length = lengths[:, :1, :], lengths[:, 1:, :]
    pairs = tuple(
        _moved(*each, length, dual_length) for each in zip(scalings, old.pairs, moves, strict=True)
    )
    error = old.error + length * move.error
    gap = total(xp.sum(pair.gaps, axis=2, keepdims=True) for pair in pairs)
    allowed = program.rtol * error + program.atol

    if old.closed is None:
        going = allowed < gap
    else:
        shifts, count = [pair.shift for pair in pairs], sum(pair.gaps.shape[2] for pair in pairs)
        shift_cost = worth(ctx, shifts, pairs)
        # The central path stays this far inside each cone, so a smaller shift leaves z inside too.
        inside = gap / worth(ctx, (shape.roomy for shape in program.shapes), pairs)
        harmless = xp.minimum(inside * (tol.SHIFT_SHARE / count), program.rtol)
        closed = gap + shift_cost < allowed
        going = ~closed | (_largest(ctx, shifts) > harmless + program.least_shift)
        going &= shift_cost < tol.CONFLICT_GAP
    steps = old.steps + 1
    going = (going & (shorter > tol.LEAST_STEP))[:, 0, 0] & (steps < program.budget)
    x = old.x + length[:, 0, :] * move.x
    phase = xp.where(going, old.phase, DONE)
    new = Iterate(phase, x, error, pairs, gap, shift_cost, closed, steps, old.ridge)

    def held_back() -> Iterate:
        again = (old.ridge[:, 0] < program.most_ridge) & (steps < program.budget)
        phase, ridge = xp.where(again, old.phase, DONE), old.ridge * tol.RIDGE_GROWTH
        return old._replace(phase=phase, steps=steps, ridge=ridge)

    return ctx.engine.unless(~(shorter[:, 0, 0] > 0), held_back, new)
