"""Newton's method on the active cones, for problems that the simplex cannot finish.

It gives more digits than the interior steps can, and it also serves warm starts. Like
`simplex/newton.py`, it solves equation (6) of docs/method.md by an augmented Lagrangian method:
each active cone is held on its boundary by a stiff penalty, and its multiplier is updated.

Each Newton step has the form of an interior step, so `system.py` solves it. With d the unit vector
along y, or along u if y is 0, an active cone has the scaling

    axis = sqrt(penalty) (1, d),    identity_weight = p / |u|,

in which the axis holds the penalty and the identity weight holds the boundary's curvature. An
inactive cone has a scaling of 0. The notation is that of `step.py`.
"""

from functools import partial, reduce
from typing import NamedTuple

from ..._core.arrays import Array, at_least, component_norm, map_tree, reciprocal, select
from ..._core.context import DONE, Context, Stage
from .. import tolerances as tol
from ..problem.real_layout import to_components
from .cone import Scaling, dual_direction
from .cone_layout import ConeLayout
from .start import Formulation, slacks_at
from .step import Iterate
from .system import factorise_normal_equations, solve_for_direction

_MAX_NEWTON_STEPS = 8


class _NewtonState(NamedTuple):
    """The state of Newton's method.

    Attributes:
        phase: (lanes,). It is DONE once a lane has stopped.
        x: The real unknowns, as (lanes, 1, unknowns).
        error: The objective e, as (lanes, 1, 1).
        duals: The vectors (p, y) of each block. They are 0 for an inactive cone.
        steps: The number of Newton steps taken, as (lanes,).
        residual: The largest relative residual of the optimality conditions, as (lanes, 1, 1): the
            violation of a cone, the slack of an active one, or a negative p. It is inf at first.
    """

    phase: Array
    x: Array
    error: Array
    duals: tuple[Array, ...]
    steps: Array
    residual: Array


class _ConeValues(NamedTuple):
    """One block's cones at a point, with no shifts.

    Attributes:
        slack: The vectors (t, u).
        u_norm: |u|, as (lanes, 1, cones). It is 0 for a half line.
        excess: |u| - t, which is positive outside the cone.
        is_equality: Whether the cone has neither width nor slope, and so asks for u = 0.
    """

    slack: Array
    u_norm: Array
    excess: Array
    is_equality: Array


def _tail_norm(ctx: Context, vector: Array) -> Array:
    """Return |u| for each vector (t, u) of the cones, as (lanes, 1, cones)."""
    return component_norm(ctx.xp, vector[:, 1:, :])


def _evaluate_cones(
    ctx: Context, layout: ConeLayout, formulation: Formulation, x: Array, error: Array
) -> list[_ConeValues]:
    """Evaluate each block's cones at the point (x, error)."""
    values, slacks = [], slacks_at(ctx, layout, formulation, x, error, [0.0] * len(layout.cones))
    for k, cones in enumerate(layout.cones):
        half_width = 0.0
        if formulation.feasible_set is not None:
            block = formulation.feasible_set.blocks[k]
            half_width = cones.per_cone(ctx, block.half_width(ctx)[:, None, :])
        u_norm = _tail_norm(ctx, slacks[k])
        is_equality = half_width + formulation.program.constants[k].slope == 0
        values.append(_ConeValues(slacks[k], u_norm, u_norm - slacks[k][:, :1, :], is_equality))
    return values


def _linearise(
    ctx: Context, cone: _ConeValues, dual: Array, penalty: Array, is_first_step: Array
) -> tuple[Array, Array, Array]:
    """Return the axis and the identity weight of a block's scaling, and the target of its dual.

    The target is the new dual if the slack does not move. For an active cone it is

        (p + penalty (d . u - t)) (1, d) + identity_weight (0, u - (d . u) d).
    """
    xp, p = ctx.xp, dual[:, :1, :]
    # A cone is active if its updated multiplier is positive. The first step goes by the old
    # multipliers alone, since after a change of data they are a better guide than the slacks.
    is_active = xp.where(is_first_step, p, p + penalty * cone.excess) > 0
    direction_source = xp.where(p > 0, dual, cone.slack)
    unit_vector = direction_source[:, 1:, :] * reciprocal(xp, _tail_norm(ctx, direction_source))
    boundary_normal = xp.concat([xp.ones_like(p), unit_vector], axis=1)
    radial = xp.sum(unit_vector * cone.slack[:, 1:, :], axis=1, keepdims=True)
    tangential = xp.concat([xp.zeros_like(p), cone.slack[:, 1:, :] - radial * unit_vector], axis=1)
    identity_weight = xp.minimum(at_least(xp, p, 0.0) * reciprocal(xp, cone.u_norm), penalty / 2)
    # An equality on half lines keeps both of them active. Any other equality has a plain quadratic
    # penalty on u, with no axis and with the penalty as its identity weight.
    if dual.shape[1] == 1:
        is_active, is_quadratic = is_active | cone.is_equality, cone.is_equality & False
    else:
        is_active, is_quadratic = is_active & ~cone.is_equality, cone.is_equality
    active_mask = ctx.as_real(is_active)
    new_p = p + penalty * (radial - cone.slack[:, :1, :])
    target = new_p * boundary_normal + identity_weight * tangential
    target = xp.where(is_quadratic, dual + penalty * cone.slack, active_mask * target)
    return (
        active_mask * xp.sqrt(penalty) * boundary_normal,
        xp.where(is_quadratic, penalty, active_mask * identity_weight),
        target,
    )


def _newton_step(
    ctx: Context, layout: ConeLayout, formulation: Formulation, old: _NewtonState
) -> _NewtonState:
    """Take one Newton step on equation (6) of docs/method.md."""
    xp, eps, program = ctx.xp, ctx.kind.eps, formulation.program
    penalty = tol.newton_penalty(eps) / ctx.kind.basis_size / at_least(xp, old.error, eps)
    is_first_step, scalings, targets = xp.isinf(old.residual), [], []
    for k, cone in enumerate(_evaluate_cones(ctx, layout, formulation, old.x, old.error)):
        axis, identity_weight, target = _linearise(ctx, cone, old.duals[k], penalty, is_first_step)
        inner = partial(layout.cones[k].lorentz_product, ctx)
        scalings.append(Scaling(inner, axis, identity_weight))
        targets.append(target)
    system, _ = factorise_normal_equations(ctx, layout, program, scalings, None)
    direction = solve_for_direction(ctx, layout, program, system, targets, None)
    # Take the full step, drop the multipliers that are not positive, and measure the residual.
    x, error, duals, block_residuals = old.x + direction.x, old.error + direction.error, [], []
    for k, cone in enumerate(_evaluate_cones(ctx, layout, formulation, x, error)):
        dual = dual_direction(ctx, scalings[k], 0.0, targets[k], direction.slacks[k])
        is_active = (dual[:, :1, :] > 0) | cone.is_equality
        duals.append(xp.where(is_active, dual, 0.0))
        # Dropping a multiplier leaves a dual residual, which takes another step to remove.
        residual = xp.where(
            is_active, xp.abs(cone.excess), xp.maximum(cone.excess, -dual[:, :1, :])
        )
        residual = residual / (1 + cone.u_norm + xp.abs(error))
        block_residuals.append(
            xp.max(xp.where(xp.isnan(residual), 1.0, residual), axis=2, keepdims=True)
        )
    residual, steps = reduce(xp.maximum, block_residuals), old.steps + 1
    # Stop when the residual is at round-off, has not fallen, or is large beside the error.
    is_above_round_off = residual > tol.POLISH_ROUNDINGS * eps
    is_converging = residual < xp.minimum(old.residual, 2 * xp.abs(error))
    should_continue = (is_above_round_off & is_converging)[:, 0, 0]
    should_continue = should_continue & (steps < _MAX_NEWTON_STEPS) & (steps < program.max_steps)
    phase = xp.where(should_continue, old.phase, DONE)
    return _NewtonState(phase, x, error, tuple(duals), steps, residual)


def newton_polish(
    ctx: Context,
    layout: ConeLayout,
    formulation: Formulation,
    guess: Iterate,
    selected: Array,
    fallback: Iterate,
) -> Iterate:
    """Run Newton's method from `guess` in the `selected` lanes.

    A lane that converges gets the optimum, as an iterate that is DONE and has no shifts and a
    negligible gap. Its slacks are not updated. Every other lane gets `fallback`. The Newton steps
    are added to the count in either case.
    """
    xp, eps, zeros = ctx.xp, ctx.kind.eps, ctx.xp.zeros_like(guess.steps)
    phase = xp.where(selected & (guess.steps < formulation.program.max_steps), zeros, DONE)
    duals, initial_residual = tuple(x.dual for x in guess.pairs), xp.full_like(guess.error, xp.inf)
    start = _NewtonState(phase, guess.x, guess.error, duals, zeros, initial_residual)
    program = formulation.program._replace(max_steps=formulation.program.max_steps - guess.steps)
    stage = Stage(partial(_newton_step, ctx, layout), formulation._replace(program=program))
    final_state = ctx.engine.run([stage], start)
    pairs = tuple(
        pair._replace(dual=dual, shift=map_tree(xp.zeros_like, pair.shift))
        for pair, dual in zip(guess.pairs, final_state.duals, strict=True)
    )
    optimum = guess._replace(
        phase=zeros + DONE,
        x=final_state.x,
        error=final_state.error,
        pairs=pairs,
        gap=eps * eps * final_state.error,
        shift_cost=map_tree(xp.zeros_like, guess.shift_cost),
    )
    is_converged = ((final_state.residual <= eps**0.75) & (final_state.error > 0))[:, 0, 0]
    chosen = select(xp, is_converged, optimum, fallback)
    return chosen._replace(steps=fallback.steps + final_state.steps)


def guess_from_path(ctx: Context, final_iterate: Iterate) -> Iterate:
    """Make a guess for Newton's method from the last iterate of the path.

    A cone keeps its dual if p e is larger than its slack t - |u|, and otherwise starts inactive.
    """
    pairs = []
    for pair in final_iterate.pairs:
        slack = pair.slack[:, :1, :] - _tail_norm(ctx, pair.slack)
        is_active = pair.dual[:, :1, :] * final_iterate.error > slack
        pairs.append(pair._replace(dual=pair.dual * ctx.as_real(is_active)))
    return final_iterate._replace(pairs=tuple(pairs))


def guess_from_warm_start(
    ctx: Context,
    layout: ConeLayout,
    formulation: Formulation,
    start: Iterate,
    x: Array,
    dual: Array,
) -> Iterate:
    """Make a guess for Newton's method from a warm start, in preconditioned coordinates.

    `x` is (lanes, unknowns), and `dual` is (lanes, rows). Each cone gets p = |y|, and the error is
    the largest residual at x. `start` supplies the other fields.
    """
    xp, pairs = ctx.xp, []
    y_by_block = layout.split_by_block(to_components(ctx, dual))
    for cones, pair, y in zip(layout.cones, start.pairs, y_by_block, strict=True):
        p = at_least(xp, cones.size(ctx, y), 0.0)
        block_dual = xp.concat([p, cones.slack_vector(ctx, p, y)[:, 1:, :]], axis=1)
        pairs.append(pair._replace(dual=block_dual))
    x = x[:, None, :]
    u_norms = _evaluate_cones(ctx, layout, formulation, x, start.error)[0].u_norm
    u_norms = u_norms[:, :, : layout.objective.count]
    return start._replace(x=x, error=xp.max(u_norms, axis=2, keepdims=True), pairs=tuple(pairs))
