"""One predictor-corrector step of the interior-point method, which `path.py` repeats.

The cone program. Let M be the real linear map from the unknowns x to the scaled rows of A and C (a
`RowMap`). The rows are divided among second-order cones, and the program is

    minimise e   subject to   |u| <= t in each cone,
    where   u = (M x - target) on the cone's rows,   t = limit + slope e + shift.

A row or group of A has a slope of 1 and a limit of 0. A constraint has a slope of 0, and its radius
is its limit. A half plane has a cone of dimension 1, which asks for t - Re(u) >= 0.

The optimality conditions. Each cone has a slack (t, u) and a dual (p, y) with |y| <= p; `cone.py`
defines their inner product < , >. The central path is the solution, for each mu > 0, of

    M' y = 0,   sum(slope p) = 1                      (dual feasibility)
    dual = mu slack / <slack, slack> in each cone     (complementarity)

with every shift 0. The duality gap is the sum of <slack, dual> over the cones, and on the path each
cone contributes mu.

The residuals. The dual residuals are M' y and sum(slope p) - 1. A full step removes them, and they
are never stored, because `system.py` solves for the new duals directly. The primal residuals are
the shifts. A shift widens a constraint, so that the method can start outside it, and the steps
shrink it to 0. An equality is a cone of radius 0 whose shift shrinks only as fast as the gap, which
keeps its multiplier bounded. Once the gap is closed, the steps hold it there and remove what is
left of the shifts. No cone is narrowed to keep z strictly inside it, as that could raise the
optimum by more than a tiny error allows, or leave no feasible z at all.

All arrays are real: a complex row has two components, its real and its imaginary part. The private
functions that take `xp` work entry by entry, for `engine.fused`.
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
    """The state of the method: the primal point (x, e), and the slacks and duals of its cones.

    Attributes:
        phase: (lanes,). It is 0 while a lane takes steps, and then DONE.
        x: The real unknowns, as (lanes, 1, unknowns).
        error: The objective e, as (lanes, 1, 1).
        pairs: The slacks, duals and shifts of each block of cones.
        gap: The duality gap, as (lanes, 1, 1).
        shift_cost: The `dual_cost` of the shifts, as (lanes, 1, 1). None without constraints.
        closed: Whether `gap + shift_cost` is within the tolerances. None without constraints.
        steps: The number of steps taken, as (lanes,).
    """

    phase: Array
    x: Array
    error: Array
    pairs: tuple[ConePair, ...]
    gap: Array
    shift_cost: Array
    closed: Array
    steps: Array


def _largest(ctx: Context, blocks: list[Array]) -> Array:
    """Return the maximum over the cones of all blocks. The last axis stays, with length 1."""
    joined = blocks[0] if len(blocks) == 1 else ctx.xp.concat(blocks, axis=2)
    return ctx.xp.max(joined, axis=2, keepdims=True)


def dual_cost(ctx: Context, amounts: Sequence[Array], pairs: Sequence[ConePair]) -> Array:
    """Return sum(amount * p) over all cones, as (lanes, 1, 1).

    To first order, the optimum would fall by this much if each cone were widened by its amount.
    """
    return weighted_total(ctx, amounts, [pair.dual for pair in pairs])


def _sigma(xp: Namespace, inverse_step: Array) -> Array:
    """Return Mehrotra's centring parameter, sigma = (1 - length)**2 + LEAST_CENTRING.

    Sigma is the fraction of the gap that the corrector aims to keep. The length is the predictor's
    longest step inside the cones, and `inverse_step` is 1 / length - 1/2.
    """
    share = (inverse_step - 0.5) / (inverse_step + 0.5)
    return share * share + tol.LEAST_CENTRING


def _centring(xp: Namespace, inverse_step: Array, gap: Array, cones: Array) -> Array:
    """Return mu, the corrector's target for the gap of each cone. `cones` is their number."""
    return _sigma(xp, inverse_step) * gap / cones


def _centring_with_shifts(xp: Namespace, *numbers: Array) -> tuple[Array, Array]:
    """Return mu for a problem with constraints, and the fraction to remove of a large shift.

    Sigma multiplies a gap that is raised to a multiple of the shifts' cost, since narrower cones
    would not let the multipliers grow. A gap that is already closed is held and not reduced, and
    then the whole of each shift is removed. Otherwise the fraction is 1 - sigma, so that a large
    shift falls as fast as the gap.
    """
    inverse_step, gap, cones, shift_cost, closed, rtol, error = numbers
    wide = xp.maximum(gap, at_most(xp, tol.GAP_OVER_SHIFTS * shift_cost, tol.WIDEST_GAP))
    sigma = _sigma(xp, inverse_step)
    target_gap = xp.maximum(xp.where(closed, wide, sigma * wide), tol.NARROWEST_GAP * rtol * error)
    return target_gap / cones, xp.where(closed, 1.0, 1 - sigma)


def _shrink(xp: Namespace, shift: Array, half_width: Array, slowly: Array) -> Array:
    """Return the amount of each shift that a full step removes.

    That is all of it, unless it exceeds the constraint's half width, as an equality's always does.
    Then it is the fraction `slowly`.
    """
    return xp.where(shift > half_width, shift * slowly, shift)


def _step_length(xp: Namespace, inverse_step: Array, error_move: Array) -> Array:
    """Return the step length, at most 1, from the largest `inverse_max_step` of any cone.

    The step goes most of the way to the nearest boundary. A short step stops further from it, as
    the point is already badly centred.
    """
    # Make the length NaN if the direction is. A long maximum in XLA passes over NaN.
    inverse_step = inverse_step + 0.0 * error_move
    longest = 1.0 / xp.where(inverse_step < tol.TO_BOUNDARY, tol.TO_BOUNDARY, inverse_step)
    share = tol.TO_BOUNDARY - tol.SHORT_STEP_CAUTION + tol.SHORT_STEP_CAUTION * longest
    length = longest * share
    return xp.where(length > 1.0, 1.0, length)


def step(ctx: Context, structure: Structure, program: ConeProgram, old: Iterate) -> Iterate:
    """Take one Mehrotra predictor-corrector step, and decide whether each lane needs another.

    With Q the Nesterov-Todd scaling of `cone.py`, the predictor and the corrector each solve the
    Newton equations

        du = M dx,   dt = slope de - shrink              (the direction of each slack)
        new (p, y) = (p*, y*) - Q(dt, du)                (linearised complementarity)
        M' (new y) = 0,   sum(slope (new p)) = 1         (dual feasibility)

    where `shrink` is the amount of each shift to remove, and (p*, y*) is a target for each cone's
    dual. `system.py` reduces them to equation (5) of docs/method.md. The two solves differ only in
    their right-hand sides, so they share one factorisation.
    """
    pairs, fused, blocks = old.pairs, ctx.engine.fused, range(len(old.pairs))
    # Compute the scaling, and factorise the normal matrix.
    scalings = [scaling_of(ctx, structure.cones[k], pairs[k]) for k in blocks]
    shifts = None if old.closed is None else [pair.shift for pair in pairs]
    system, imbalance_move = factor(ctx, structure, program, scalings, shifts)

    # The predictor, or affine-scaling direction, has (p*, y*) = 0 and removes the whole of each
    # shift, so it would close the gap at once. How far it could go sets mu.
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

    # The corrector aims at the central path for that mu, with Mehrotra's second-order term.
    targets = [
        corrected_dual(ctx, scalings[k], pairs[k].slack, affine[k], predicted[k][0], mu)
        for k in blocks
    ]
    move = direction_to(ctx, structure, program, system, targets, shrinks)
    # Recover the directions of the duals, and find where each direction leaves its cone.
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

    # The slacks and the duals have a step length each, so `lengths` is (lanes, 2, 1).
    lengths = fused(_step_length, _largest(ctx, inverse_steps), move.error)
    shorter, failed = fused(_shorter, lengths[:, 0, 0], lengths[:, 1, 0])
    new = _moved(ctx, old, move, moves, lengths[:, :1, :], lengths[:, 1:, :])
    return _assessed(ctx, structure, program, ctx.engine.unless(failed, lambda: old, new), shorter)


def _shorter(xp: Namespace, length: Array, dual_length: Array) -> tuple[Array, Array]:
    """Return the shorter of the two step lengths, and whether it is NaN or not positive.

    A lane whose step has failed in that way keeps its old iterate, and stops.
    """
    shorter = xp.minimum(length, dual_length)
    return shorter, ~(shorter > 0.0)


def _shrunk(xp: Namespace, shift: Array, shrink: Array, length: Array) -> Array:
    """Return what is left of a shift after a step of that length."""
    return shift - length * shrink


def _moved(
    ctx: Context,
    old: Iterate,
    move: Direction,
    moves: Sequence[ConePair],
    length: Array,
    dual_length: Array,
) -> Iterate:
    """Return the iterate after a step. Its gaps are still the old ones, until `_assessed`.

    The unknowns, the error, the slacks and the shifts move by `length`, and the duals by
    `dual_length`.
    """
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
    """Mark the lanes whose gap is above the tolerance. Without constraints, these go on."""
    return rtol * error + atol < gap


def _is_open_or_shifted(xp: Namespace, *numbers: Array) -> tuple[Array, Array]:
    """Mark the lanes of a problem with constraints that go on, and those whose gap is closed.

    A lane goes on until its gap is closed and its shifts are harmless. It also stops if the cost of
    its shifts is so large that the constraints appear to be infeasible.
    """
    gap, error, rtol, atol, shift_cost, interior_cost, largest_shift, least_shift = numbers
    # `interior_cost` is the number of cones times the sum of p over the constraints that have an
    # interior. A point on the central path is about mu / p inside each cone, which is at least gap
    # / interior_cost for those constraints. A smaller shift leaves the point feasible.
    harmless = xp.minimum(tol.SHIFT_SHARE * gap / interior_cost, rtol)
    closed = gap + shift_cost < rtol * error + atol
    going = ~closed | (largest_shift > harmless + least_shift)
    return going & (shift_cost < tol.CONFLICT_GAP), closed


def _next_phase(xp: Namespace, *numbers: Array) -> tuple[Array, Array]:
    """Return the next phase, and the new count of steps.

    A lane is DONE if it need not go on, its step was too short, or it has used up its budget.
    """
    phase, steps, budget, going, length = numbers
    steps = steps + 1
    return xp.where(going & (length > tol.LEAST_STEP) & (steps < budget), phase, DONE), steps


def _assessed(
    ctx: Context, structure: Structure, program: ConeProgram, new: Iterate, length: Array
) -> Iterate:
    """Measure the duality gap after a step of that length, and decide whether to take another."""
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
