"""One predictor-corrector step of the interior-point method, which `path.py` repeats.

The cone program. Let M be the real linear map from the unknowns x to the scaled rows of A and C (a
`RowMap`). The rows are divided among second-order cones, and the program is

    minimise e   subject to   |u| <= t in each cone,
    where   u = (M x - target) on the cone's rows,   t = limit + slope e + shift.

A row or group of A has a slope of 1 and a limit of 0. A constraint has a slope of 0, and its radius
is its limit. A half plane has a cone of dimension 1, which asks for t - Re(u) >= 0. The rescue may
seek only a feasible point, and then gives the constraints a slope of 1 in place of their shifts.
The data are scaled so that e starts at about 1, so the constants in `tolerances.py` have no unit.

The optimality conditions. Each cone has a slack (t, u) and a dual (p, y) with |y| <= p; `cone.py`
defines their inner product < , >. The central path is the solution, for each mu > 0, of

    M' y = 0,   sum(slope p) = 1                      (dual feasibility)
    dual = mu slack / <slack, slack> in each cone     (complementarity)

with every shift 0. The duality gap is the sum of <slack, dual> over the cones, and on the path each
cone contributes mu.

The residuals. The dual residuals are M' y and sum(slope p) - 1. A full step removes them, and they
are never stored, because `system.py` solves for the new duals directly. So the stopping tests do
not check them. `finish.py` removes what is left of them, and the certificate checks the result.

The primal residuals are the shifts. A shift widens a constraint, so that the method can start
outside it, and the steps shrink it to 0. An equality is a cone of radius 0 whose shift shrinks only
as fast as the gap, which keeps its multiplier bounded. Once the gap is closed, the steps hold it
there and remove what is left of the shifts. No cone is narrowed to keep z strictly inside it, as
that could raise the optimum by more than a tiny error allows, or leave no feasible z at all.

All arrays are real: a complex row has two components, its real and its imaginary part. The private
functions that take `xp` work entry by entry, for `engine.fused`.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..._core.arrays import Array, Namespace, add_scaled, at_most
from ..._core.context import DONE, Context
from .. import tolerances as tol
from .cone import (
    ConePair,
    affine_eigenvalues,
    corrector_target,
    dual_direction,
    inverse_max_step,
    nesterov_todd_scaling,
)
from .cone_layout import ConeLayout
from .system import (
    ConeProgram,
    PrimalDirection,
    complete_direction,
    factorise_normal_equations,
    solve_for_direction,
    weighted_head_sum,
)


class Iterate(NamedTuple):
    """The state of the method: the primal point (x, e), and the slacks and duals of its cones.

    Attributes:
        phase: (lanes,). It is 0 while a lane takes steps, and then DONE.
        x: The real unknowns, as (lanes, 1, unknowns).
        error: The objective e, as (lanes, 1, 1).
        pairs: The slacks, duals and shifts of each block of cones.
        gap: The duality gap, as (lanes, 1, 1).
        shift_cost: The `dual_cost` of the shifts, as (lanes, 1, 1). None without constraints.
        is_gap_closed: Whether `gap + shift_cost` is within the tolerances, as (lanes, 1, 1). None
            without constraints.
        steps: The number of steps taken, as (lanes,).
    """

    phase: Array
    x: Array
    error: Array
    pairs: tuple[ConePair, ...]
    gap: Array
    shift_cost: Array
    is_gap_closed: Array
    steps: Array


def _max_over_cones(ctx: Context, blocks: list[Array]) -> Array:
    """Return the maximum over the cones of all blocks. The last axis stays, with length 1."""
    joined = blocks[0] if len(blocks) == 1 else ctx.xp.concat(blocks, axis=2)
    return ctx.xp.max(joined, axis=2, keepdims=True)


def dual_cost(ctx: Context, amounts: Sequence[Array], pairs: Sequence[ConePair]) -> Array:
    """Return sum(amount * p) over all cones, as (lanes, 1, 1).

    To first order, the optimum would fall by this much if each cone were widened by its amount.
    """
    return weighted_head_sum(ctx, amounts, [pair.dual for pair in pairs])


def _sigma(xp: Namespace, step_limit: Array) -> Array:
    """Return Mehrotra's centring parameter, sigma = (1 - length)**2 + MIN_CENTRING.

    Sigma is the fraction of the gap that the corrector aims to keep. The length is the predictor's
    longest step inside the cones, and `step_limit` is 1 / length - 1/2.
    """
    shortfall = (step_limit - 0.5) / (step_limit + 0.5)
    return shortfall * shortfall + tol.MIN_CENTRING


def _target_mu(xp: Namespace, step_limit: Array, gap: Array, cone_count: Array) -> Array:
    """Return mu, the corrector's target for the gap of each cone."""
    return _sigma(xp, step_limit) * gap / cone_count


def _target_mu_with_shifts(
    xp: Namespace,
    step_limit: Array,
    gap: Array,
    cone_count: Array,
    shift_cost: Array,
    is_gap_closed: Array,
    rtol: Array,
    error: Array,
) -> tuple[Array, Array]:
    """Return mu for a problem with constraints, and the fraction to remove of a large shift.

    The gap is first raised to a multiple of the shifts' cost. With a smaller gap the slacks would
    be too near the boundary for the multipliers to grow, as they must while the shifts shrink. A
    gap that is already closed is not reduced, and then the whole of each shift is removed.
    Otherwise the fraction is 1 - sigma, so that a large shift falls as fast as the gap.
    """
    gap_floor = at_most(xp, tol.GAP_FLOOR_PER_SHIFT_COST * shift_cost, tol.MAX_GAP_FLOOR)
    raised_gap = xp.maximum(gap, gap_floor)
    sigma = _sigma(xp, step_limit)
    target_gap = xp.maximum(
        xp.where(is_gap_closed, raised_gap, sigma * raised_gap),
        tol.MIN_TARGET_GAP_FRACTION * rtol * error,
    )
    return target_gap / cone_count, xp.where(is_gap_closed, 1.0, 1 - sigma)


def _shift_reduction(
    xp: Namespace, shift: Array, half_width: Array, reduction_fraction: Array
) -> Array:
    """Return the amount of each shift that a full step removes.

    That is all of it, unless it exceeds the constraint's half width, as an equality's always does.
    Then it is `reduction_fraction` times the shift.
    """
    return xp.where(shift > half_width, shift * reduction_fraction, shift)


def _step_length(xp: Namespace, inverse_step: Array, de: Array) -> Array:
    """Return the step length, at most 1, from the largest `inverse_max_step` of any cone.

    The step goes most of the way to the nearest boundary. A short step stops further from it, as
    the point is already badly centred.
    """
    # Make the length NaN if the direction is. A long maximum in XLA passes over NaN.
    inverse_step = inverse_step + 0.0 * de
    max_length = 1.0 / xp.where(
        inverse_step < tol.FRACTION_TO_BOUNDARY, tol.FRACTION_TO_BOUNDARY, inverse_step
    )
    boundary_fraction = (
        tol.FRACTION_TO_BOUNDARY - tol.SHORT_STEP_BACKOFF + tol.SHORT_STEP_BACKOFF * max_length
    )
    length = max_length * boundary_fraction
    return xp.where(length > 1.0, 1.0, length)


def step(ctx: Context, layout: ConeLayout, program: ConeProgram, old: Iterate) -> Iterate:
    """Take one Mehrotra predictor-corrector step, and decide whether each lane needs another.

    With Q the Nesterov-Todd scaling of `cone.py`, the predictor and the corrector each solve the
    Newton equations

        du = M dx,   dt = slope de - reduction           (the direction of each slack)
        new (p, y) = (p*, y*) - Q(dt, du)                (linearised complementarity)
        M' (new y) = 0,   sum(slope (new p)) = 1         (dual feasibility)

    where `reduction` is the amount of each shift to remove, and (p*, y*) is a target for each
    cone's dual. `system.py` reduces them to equation (5) of docs/method.md. The two solves differ
    only in their right-hand sides, so they share one factorisation.
    """
    pairs, fused, blocks = old.pairs, ctx.engine.fused, range(len(old.pairs))
    # Compute the scaling, and factorise the normal matrix.
    scalings = [nesterov_todd_scaling(ctx, layout.cones[k], pairs[k]) for k in blocks]
    has_constraints = old.is_gap_closed is not None
    shifts = [pair.shift for pair in pairs] if has_constraints else None
    system, dx_correction = factorise_normal_equations(ctx, layout, program, scalings, shifts)

    # The predictor, or affine-scaling direction, has (p*, y*) = 0 and removes the whole of each
    # shift, so it would close the gap at once. How far it could go sets mu.
    d_affine = complete_direction(ctx, layout, program, system, dx_correction, 0.0, shifts).slacks
    affine = [affine_eigenvalues(ctx, scalings[k], pairs[k].slack, d_affine[k]) for k in blocks]
    eigenvalues, step_limits = zip(*affine, strict=True)
    step_limit = _max_over_cones(ctx, list(step_limits))
    shift_reductions = None
    scalars = (step_limit, old.gap, float(layout.cone_count))
    if shifts is None:
        mu = fused(_target_mu, *scalars)
    else:
        shift_scalars = (old.shift_cost, old.is_gap_closed, program.rtol, old.error)
        mu, reduction_fraction = fused(_target_mu_with_shifts, *scalars, *shift_scalars)
        shift_reductions = [
            fused(_shift_reduction, shifts[k], program.constants[k].half_width, reduction_fraction)
            for k in blocks
        ]

    # The corrector aims at the central path for that mu, with Mehrotra's second-order term.
    targets = [
        corrector_target(ctx, scalings[k], pairs[k].slack, d_affine[k], eigenvalues[k], mu)
        for k in blocks
    ]
    primal_direction = solve_for_direction(ctx, layout, program, system, targets, shift_reductions)
    # Recover the directions of the duals, and find where each direction leaves its cone.
    pair_directions, inverse_steps = [], []
    for k in blocks:
        scaling, pair, d_slack = scalings[k], pairs[k], primal_direction.slacks[k]
        d_dual = dual_direction(ctx, scaling, pair.dual, targets[k], d_slack)
        reduction = None if shift_reductions is None else shift_reductions[k]
        pair_directions.append(ConePair(d_slack, d_dual, None, reduction))
        slack_and_dual = [
            inverse_max_step(ctx, scaling, pair.slack, scaling.slack_square, d_slack),
            inverse_max_step(ctx, scaling, pair.dual, scaling.dual_square, d_dual),
        ]
        inverse_steps.append(ctx.xp.concat(slack_and_dual, axis=1))

    # The slacks and the duals have a step length each, so `lengths` is (lanes, 2, 1).
    lengths = fused(_step_length, _max_over_cones(ctx, inverse_steps), primal_direction.error)
    shorter_length, has_failed = fused(_shorter_step, lengths[:, 0, 0], lengths[:, 1, 0])
    length, dual_length = lengths[:, :1, :], lengths[:, 1:, :]
    new = _apply_step(ctx, old, primal_direction, pair_directions, length, dual_length)
    new = ctx.engine.where_rare(has_failed, lambda: old, new)
    return _check_convergence(ctx, layout, program, new, shorter_length)


def _shorter_step(xp: Namespace, length: Array, dual_length: Array) -> tuple[Array, Array]:
    """Return the shorter of the two step lengths, and whether it is NaN or not positive.

    A lane whose step has failed in that way keeps its old iterate, and stops.
    """
    shorter = xp.minimum(length, dual_length)
    return shorter, ~(shorter > 0.0)


def _remaining_shift(xp: Namespace, shift: Array, reduction: Array, length: Array) -> Array:
    """Return what is left of a shift after a step of that length."""
    return shift - length * reduction


def _apply_step(
    ctx: Context,
    old: Iterate,
    primal_direction: PrimalDirection,
    pair_directions: Sequence[ConePair],
    length: Array,
    dual_length: Array,
) -> Iterate:
    """Return the iterate after a step. Its gaps are still the old ones, until `_check_convergence`.

    The unknowns, the error, the slacks and the shifts move by `length`, and the duals by
    `dual_length`.
    """
    fused, pairs = ctx.engine.fused, []
    for (slack, dual, gaps, shift), d_pair in zip(old.pairs, pair_directions, strict=True):
        slack = fused(add_scaled, slack, d_pair.slack, length)
        dual = fused(add_scaled, dual, d_pair.dual, dual_length)
        shift = None if shift is None else fused(_remaining_shift, shift, d_pair.shift, length)
        pairs.append(ConePair(slack, dual, gaps, shift))
    x = fused(add_scaled, old.x, primal_direction.x, length)
    error = fused(add_scaled, old.error, primal_direction.error, length)
    return Iterate(old.phase, x, error, tuple(pairs), *old[4:])


def _is_gap_open(xp: Namespace, gap: Array, error: Array, rtol: Array, atol: Array) -> Array:
    """Mark the lanes whose gap is above the tolerance. Without constraints, these go on."""
    return rtol * error + atol < gap


def _stopping_test_with_shifts(
    xp: Namespace,
    gap: Array,
    error: Array,
    rtol: Array,
    atol: Array,
    shift_cost: Array,
    interior_cost: Array,
    largest_shift: Array,
    min_shift: Array,
) -> tuple[Array, Array]:
    """Mark the lanes of a problem with constraints that go on, and those whose gap is closed.

    A lane goes on until its gap is closed and its shifts are harmless. It also stops if the cost of
    its shifts is very large. The multipliers are then diverging, as they do when the constraints
    are infeasible.
    """
    # `interior_cost` is the number of cones times the sum of p over the constraints that have an
    # interior. A point on the central path is about mu / p inside each cone, which for those
    # constraints is at least gap / interior_cost. A smaller shift leaves the point feasible.
    # If no constraint has an interior, the quotient is inf, and `rtol` alone limits the shifts.
    harmless_shift = xp.minimum(tol.HARMLESS_SHIFT_FRACTION * gap / interior_cost, rtol)
    is_gap_closed = gap + shift_cost < rtol * error + atol
    should_continue = ~is_gap_closed | (largest_shift > harmless_shift + min_shift)
    return should_continue & (shift_cost < tol.INFEASIBLE_SHIFT_COST), is_gap_closed


def _next_phase(
    xp: Namespace,
    phase: Array,
    steps: Array,
    max_steps: Array,
    should_continue: Array,
    length: Array,
) -> tuple[Array, Array]:
    """Return the next phase, and the new count of steps.

    A lane is DONE if it need not go on, its step was too short, or it has reached `max_steps`.
    """
    steps = steps + 1
    is_running = should_continue & (length > tol.MIN_STEP_LENGTH) & (steps < max_steps)
    return xp.where(is_running, phase, DONE), steps


def _check_convergence(
    ctx: Context, layout: ConeLayout, program: ConeProgram, new: Iterate, length: Array
) -> Iterate:
    """Measure the duality gap after a step of that length, and decide whether to take another."""
    xp, fused, pairs, gap = ctx.xp, ctx.engine.fused, [], None
    for cones, (slack, dual, _, shift) in zip(layout.cones, new.pairs, strict=True):
        pairs.append(ConePair(slack, dual, cones.lorentz_product(ctx, slack, dual), shift))
        block_gap = xp.sum(pairs[-1].gaps, axis=2, keepdims=True)
        gap = block_gap if gap is None else gap + block_gap
    shift_cost, is_gap_closed, scalars = None, None, (gap, new.error, program.rtol, program.atol)
    if new.is_gap_closed is None:
        should_continue = fused(_is_gap_open, *scalars)
    else:
        shifts, has_interior = [x.shift for x in pairs], [x.has_interior for x in program.constants]
        shift_cost = dual_cost(ctx, shifts, pairs)
        interior_cost = layout.cone_count * dual_cost(ctx, has_interior, pairs)
        shift_scalars = (shift_cost, interior_cost, _max_over_cones(ctx, shifts), program.min_shift)
        should_continue, is_gap_closed = fused(_stopping_test_with_shifts, *scalars, *shift_scalars)
    phase, steps = fused(
        _next_phase, new.phase, new.steps, program.max_steps, should_continue[:, 0, 0], length
    )
    return Iterate(phase, new.x, new.error, tuple(pairs), gap, shift_cost, is_gap_closed, steps)
