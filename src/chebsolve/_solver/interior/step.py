"""One predictor-corrector step.

A shift lets the method start outside a constraint, and shrinks to 0. An equality is a cone whose
shift shrinks only as fast as the gap, which keeps its multiplier bounded. Once the gap is closed,
the steps hold it and remove what is left of the shifts. No cone is narrowed to keep z inside it,
as that could cost more than a tiny error allows, or leave no z at all.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..._core.arrays import Array, Namespace, at_most, moved
from ..._core.context import DONE, Context
from .. import tolerances as tol
from .cone import (
    ConePair,
    affine_eigenvalues,
    corrected_dual,
    dual_move,
    inverse_max_step,
    scaling_of,
)
from .structure import Structure
from .system import ConeProgram, Direction, direction, direction_to, factor, weighted_total


class Iterate(NamedTuple):
    """The primal point (x, error), with the slacks and the duals of its cones."""

    phase: Array
    x: Array  # (lanes, 1, unknowns)
    error: Array
    pairs: tuple[ConePair, ...]
    gap: Array
    shift_cost: Array  # the shifts' `dual_cost`; None, as is the next, without constraints
    closed: Array  # whether the gap is within the tolerances
    steps: Array


def _largest(ctx: Context, blocks: list[Array]) -> Array:
    """Over the cones of all blocks."""
    joined = blocks[0] if len(blocks) == 1 else ctx.xp.concat(blocks, axis=2)
    return ctx.xp.max(joined, axis=2, keepdims=True)


def dual_cost(ctx: Context, amounts: Sequence[Array], pairs: Sequence[ConePair]) -> Array:
    """How far the optimum would fall if each cone were wider by so much."""
    return weighted_total(ctx, amounts, [pair.dual for pair in pairs])


def _sigma(xp: Namespace, inverse_step: Array) -> Array:
    """Mehrotra's share of the gap to keep, from how far the predictor could go."""
    share = (inverse_step - 0.5) / (inverse_step + 0.5)
    return share * share + tol.LEAST_CENTRING


def _centring(xp: Namespace, inverse_step: Array, gap: Array, cones: Array) -> Array:
    """mu: the gap that the corrector aims at in each cone."""
    return _sigma(xp, inverse_step) * gap / cones


def _centring_with_shifts(xp: Namespace, *numbers: Array) -> tuple[Array, Array]:
    """mu, and the share to remove of a shift that keeps pace with the gap."""
    inverse_step, gap, cones, shift_cost, closed, rtol, error = numbers
    wide = xp.maximum(gap, at_most(xp, tol.GAP_OVER_SHIFTS * shift_cost, tol.WIDEST_GAP))
    sigma = _sigma(xp, inverse_step)
    target_gap = xp.maximum(xp.where(closed, wide, sigma * wide), tol.NARROWEST_GAP * rtol * error)
    return target_gap / cones, xp.where(closed, 1.0, 1 - sigma)


def _shrink(xp: Namespace, shift: Array, half_width: Array, slowly: Array) -> Array:
    """How much of a shift a full step removes."""
    return xp.where(shift > half_width, shift * slowly, shift)


def _step_length(xp: Namespace, inverse_step: Array, error_move: Array) -> Array:
    """A short step stops further from the boundary, as the point is already badly centred."""
    # NaN if the move is, which XLA's long maxima pass over.
    inverse_step = inverse_step + 0.0 * error_move
    longest = 1.0 / xp.where(inverse_step < tol.TO_BOUNDARY, tol.TO_BOUNDARY, inverse_step)
    share = tol.TO_BOUNDARY - tol.SHORT_STEP_CAUTION + tol.SHORT_STEP_CAUTION * longest
    length = longest * share
    return xp.where(length > 1.0, 1.0, length)


def step(ctx: Context, structure: Structure, program: ConeProgram, old: Iterate) -> Iterate:
    """One Mehrotra predictor-corrector step: Nesterov-Todd scaling, one factorisation, and a
    solve of equation (5) of docs/method.md for each of the predictor and the corrector.
    """
    pairs, fused, blocks = old.pairs, ctx.engine.fused, range(len(old.pairs))
    scalings = [scaling_of(ctx, structure.cones[k], pairs[k]) for k in blocks]
    shifts = None if old.closed is None else [pair.shift for pair in pairs]
    system, imbalance_move = factor(ctx, structure, program, scalings, shifts)

    # The predictor would close the gap at once. How far it could go sets the gap to aim at.
    affine = direction(ctx, structure, program, system, imbalance_move, 0.0, shifts).slacks
    predicted = [affine_eigenvalues(ctx, scalings[k], pairs[k].slack, affine[k]) for k in blocks]
    inverse_step, shrinks = _largest(ctx, [own[1] for own in predicted]), None
    numbers = (inverse_step, old.gap, float(structure.cone_count))
    if shifts is None:
        mu = fused(_centring, *numbers)
    else:
        of_shifts = (old.shift_cost, old.closed, program.rtol, old.error)
        mu, slowly = fused(_centring_with_shifts, *numbers, *of_shifts)
        shrinks = [fused(_shrink, shifts[k], program.shapes[k].half_width, slowly) for k in blocks]

    # The corrector.
    targets = [
        corrected_dual(ctx, scalings[k], pairs[k].slack, affine[k], predicted[k][0], mu)
        for k in blocks
    ]
    move = direction_to(ctx, structure, program, system, targets, shrinks)
    moves, inverse_steps = [], []
    for k in blocks:
        scaling, pair, slack = scalings[k], pairs[k], move.slacks[k]
        dual = dual_move(ctx, scaling, pair.dual, targets[k], slack)
        moves.append(ConePair(slack, dual, None, shrinks and shrinks[k]))
        both = [
            inverse_max_step(ctx, scaling, pair.slack, scaling.slack_square, slack),
            inverse_max_step(ctx, scaling, pair.dual, scaling.dual_square, dual),
        ]
        inverse_steps.append(ctx.xp.concat(both, axis=1))

    # The slacks and the duals have a step length each.
    lengths = fused(_step_length, _largest(ctx, inverse_steps), move.error)
    shorter, failed = fused(_shorter, lengths[:, 0, 0], lengths[:, 1, 0])
    new = _moved(ctx, old, move, moves, lengths[:, :1, :], lengths[:, 1:, :])
    return _assessed(ctx, structure, program, ctx.engine.unless(failed, lambda: old, new), shorter)


def _shorter(xp: Namespace, length: Array, dual_length: Array) -> tuple[Array, Array]:
    """With whether it is not a number. Such a lane ends where it is."""
    shorter = xp.minimum(length, dual_length)
    return shorter, ~(shorter > 0.0)


def _shrunk(xp: Namespace, shift: Array, shrink: Array, length: Array) -> Array:
    return shift - length * shrink


def _moved(
    ctx: Context,
    old: Iterate,
    move: Direction,
    moves: Sequence[ConePair],
    length: Array,
    dual_length: Array,
) -> Iterate:
    """The next point, with the gaps of the last."""
    fused, pairs = ctx.engine.fused, []
    for (slack, dual, gaps, shift), own in zip(old.pairs, moves, strict=True):
        slack, dual = (
            fused(moved, slack, own.slack, length),
            fused(moved, dual, own.dual, dual_length),
        )
        shift = None if shift is None else fused(_shrunk, shift, own.shift, length)
        pairs.append(ConePair(slack, dual, gaps, shift))
    x, error = fused(moved, old.x, move.x, length), fused(moved, old.error, move.error, length)
    return Iterate(old.phase, x, error, tuple(pairs), *old[4:])


def _is_open(xp: Namespace, gap: Array, error: Array, rtol: Array, atol: Array) -> Array:
    return rtol * error + atol < gap


def _is_open_or_shifted(xp: Namespace, *numbers: Array) -> tuple[Array, Array]:
    """Whether to go on, and whether the gap is closed."""
    gap, error, rtol, atol, shift_cost, interior_cost, largest_shift, least_shift = numbers
    # The central path is gap / interior_cost inside each cone, so a smaller shift is harmless.
    harmless = xp.minimum(tol.SHIFT_SHARE * gap / interior_cost, rtol)
    closed = gap + shift_cost < rtol * error + atol
    going = ~closed | (largest_shift > harmless + least_shift)
    return going & (shift_cost < tol.CONFLICT_GAP), closed


def _next_phase(xp: Namespace, *numbers: Array) -> tuple[Array, Array]:
    """With the count of steps."""
    phase, steps, budget, going, length = numbers
    steps = steps + 1
    return xp.where(going & (length > tol.LEAST_STEP) & (steps < budget), phase, DONE), steps


def _assessed(
    ctx: Context, structure: Structure, program: ConeProgram, new: Iterate, length: Array
) -> Iterate:
    """Measure the gap after a step of that length, and decide whether to take another."""
    xp, fused, pairs, gap = ctx.xp, ctx.engine.fused, [], None
    for cones, (slack, dual, _, shift) in zip(structure.cones, new.pairs, strict=True):
        pairs.append(ConePair(slack, dual, cones.inner(ctx, slack, dual), shift))
        own = xp.sum(pairs[-1].gaps, axis=2, keepdims=True)
        gap = own if gap is None else gap + own
    shift_cost, closed, numbers = None, None, (gap, new.error, program.rtol, program.atol)
    if new.closed is None:
        going = fused(_is_open, *numbers)
    else:
        shifts, interiors = [x.shift for x in pairs], [x.has_interior for x in program.shapes]
        shift_cost = dual_cost(ctx, shifts, pairs)
        interior_cost = structure.cone_count * dual_cost(ctx, interiors, pairs)
        of_shifts = (shift_cost, interior_cost, _largest(ctx, shifts), program.least_shift)
        going, closed = fused(_is_open_or_shifted, *numbers, *of_shifts)
    phase, steps = fused(_next_phase, new.phase, new.steps, program.budget, going[:, 0, 0], length)
    return Iterate(phase, new.x, new.error, tuple(pairs), gap, shift_cost, closed, steps)
