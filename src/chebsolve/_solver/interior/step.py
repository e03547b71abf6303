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
    Scaling,
    affine_eigenvalues,
    corrected_dual,
    inverse_max_step,
    less_scaled,
    scaling_of,
)
from .rows import Structure
from .system import ConeProgram, Direction, direction, direction_to, factor, weighted_total


class Iterate(NamedTuple):
    phase: Array
    x: Array  # (lanes, 1, unknowns)
    error: Array
    pairs: tuple[ConePair, ...]
    gap: Array
    shift_cost: Array  # the shifts' `dual_cost`; None, as is the next, without constraints
    closed: Array  # whether the gap is within the tolerances
    steps: Array


def _largest(ctx: Context, blocks: list[Array]) -> Array:
    joined = blocks[0] if len(blocks) == 1 else ctx.xp.concat(blocks, axis=2)
    return ctx.xp.max(joined, axis=2, keepdims=True)


def dual_cost(ctx: Context, amounts: Sequence[Array], pairs: Sequence[ConePair]) -> Array:
    """How far the optimum would fall if each cone were wider by so much."""
    return weighted_total(ctx, amounts, [pair.dual for pair in pairs])


def _centring(xp: Namespace, inverse_step: Array, gap: Array) -> tuple[Array, Array]:
    """The share of the gap to keep, and so the gap to aim at."""
    share = (inverse_step - 0.5) / (inverse_step + 0.5)
    sigma = share * share + tol.LEAST_CENTRING
    return sigma, sigma * gap


def _centring_with_shifts(xp: Namespace, *numbers: Array) -> tuple[Array, Array]:
    """The share of a shift that keeps pace with the gap to remove, and the gap to aim at."""
    inverse_step, gap, shift_cost, closed, rtol, error = numbers
    wide = xp.maximum(gap, at_most(xp, tol.GAP_OVER_SHIFTS * shift_cost, tol.WIDEST_GAP))
    sigma, target_gap = _centring(xp, inverse_step, wide)
    target_gap = xp.maximum(xp.where(closed, wide, target_gap), tol.NARROWEST_GAP * rtol * error)
    return xp.where(closed, 1.0, 1 - sigma), target_gap


def _shrink(xp: Namespace, shift: Array, half_width: Array, slowly: Array) -> Array:
    return xp.where(shift > half_width, shift * slowly, shift)


def _length(xp: Namespace, inverse_step: Array, error_move: Array) -> Array:
    """A short step stops further from the boundary, as the point is already badly centred."""
    # NaN if the move is, which XLA's long maxima pass over.
    inverse_step = inverse_step + 0 * error_move
    longest = 1 / xp.where(inverse_step < tol.TO_BOUNDARY, tol.TO_BOUNDARY, inverse_step)
    share = tol.TO_BOUNDARY - tol.SHORT_STEP_CAUTION + tol.SHORT_STEP_CAUTION * longest
    length = longest * share
    return xp.where(length > 1, 1.0, length)


def step(ctx: Context, structure: Structure, program: ConeProgram, old: Iterate) -> Iterate:
    """One Mehrotra predictor-corrector step: Nesterov-Todd scaling, one factorisation, and a
    solve of equation (5) of docs/method.md for each of the predictor and the corrector.
    """
    pairs, fused, blocks = old.pairs, ctx.engine.fused, range(len(old.pairs))
    scalings = [scaling_of(ctx, structure.cones[k], pairs[k]) for k in blocks]
    shifts = None if old.closed is None else [pair.shift for pair in pairs]

    # The predictor would close the gap at once.
    system, at_fixed_error = factor(ctx, structure, program, scalings, shifts)
    affine = direction(ctx, structure, program, system, at_fixed_error, -1, shifts).slacks
    owns = [affine_eigenvalues(ctx, scalings[k], pairs[k].slack, affine[k]) for k in blocks]
    inverse_step, shrinks = _largest(ctx, [own[1] for own in owns]), None
    if shifts is None:
        _, target_gap = fused(_centring, inverse_step, old.gap)
    else:
        numbers = (old.gap, old.shift_cost, old.closed, program.rtol, old.error)
        slowly, target_gap = fused(_centring_with_shifts, inverse_step, *numbers)
        shrinks = [fused(_shrink, shifts[k], program.shapes[k].half_width, slowly) for k in blocks]

    mu = target_gap / structure.cone_count
    duals = [
        corrected_dual(ctx, scalings[k], pairs[k].slack, affine[k], owns[k][0], mu) for k in blocks
    ]
    move, moves, inverse_step = (
        direction_to(ctx, structure, program, system, duals, shrinks),
        [],
        [],
    )
    for k in blocks:
        scaling, pair, slack = scalings[k], pairs[k], move.slacks[k]
        dual = less_scaled(ctx, scaling, duals[k], slack)
        dual -= pair.dual
        moves.append(ConePair(slack, dual, None, shrinks and shrinks[k]))
        both = [
            inverse_max_step(ctx, scaling, pair.slack, scaling.slack_square, slack),
            inverse_max_step(ctx, scaling, pair.dual, scaling.dual_square, dual),
        ]
        inverse_step.append(ctx.xp.concat(both, axis=1))
    lengths = fused(_length, _largest(ctx, inverse_step), move.error)
    return _advanced(ctx, program, old, scalings, move, moves, lengths)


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


def _next_phase(xp: Namespace, *numbers: Array) -> tuple[Array, ...]:
    """With the count of steps, and whether the move was not a number."""
    phase, steps, budget, going, length, dual_length = numbers
    steps, shorter = steps + 1, xp.minimum(length, dual_length)
    going = going & (shorter > tol.LEAST_STEP) & (steps < budget)
    return xp.where(going, phase, DONE), steps, ~(shorter > 0)


def _advanced(
    ctx: Context,
    program: ConeProgram,
    old: Iterate,
    scalings: Sequence[Scaling],
    move: Direction,
    moves: Sequence[ConePair],
    lengths: Array,
) -> Iterate:
    """The slacks and the duals have a length each. A move's shift is the amount to take away.

    A lane whose move is not a number ends where it is.
    """
    xp, fused, pairs, gap = ctx.xp, ctx.engine.fused, [], None
    length, dual_length = lengths[:, :1, :], lengths[:, 1:, :]
    for k, (slack, dual, _, shift) in enumerate(old.pairs):
        slack = fused(moved, slack, moves[k].slack, length)
        dual = fused(moved, dual, moves[k].dual, dual_length)
        shift = None if shift is None else shift - length * moves[k].shift
        pairs.append(ConePair(slack, dual, scalings[k].inner(slack, dual), shift))
        own = xp.sum(pairs[k].gaps, axis=2, keepdims=True)
        gap = own if gap is None else gap + own
    x, error = (
        fused(moved, old.x, move.x, length),
        fused(moved, old.error, move.error, length),
    )

    shift_cost = closed = None
    if old.closed is None:
        going = fused(_is_open, gap, error, program.rtol, program.atol)
    else:
        shifts, count = [pair.shift for pair in pairs], sum([x.gaps.shape[2] for x in pairs])
        shift_cost = dual_cost(ctx, shifts, pairs)
        interior_cost = count * dual_cost(
            ctx, [shape.has_interior for shape in program.shapes], pairs
        )
        numbers = (shift_cost, interior_cost, _largest(ctx, shifts), program.least_shift)
        going, closed = fused(_is_open_or_shifted, gap, error, program.rtol, program.atol, *numbers)
    phase, steps, failed = fused(
        _next_phase,
        old.phase,
        old.steps,
        program.budget,
        going[:, 0, 0],
        length[:, 0, 0],
        dual_length[:, 0, 0],
    )
    new = Iterate(phase, x, error, tuple(pairs), gap, shift_cost, closed, steps)
    return ctx.engine.unless(failed, lambda: old._replace(phase=phase, steps=steps), new)
