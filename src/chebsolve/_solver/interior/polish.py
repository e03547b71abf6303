"""Newton's method on the active cones, for problems that the simplex cannot finish.

It gives more digits than the interior steps can, and it also serves warm starts. Like
`simplex/newton.py`, it solves equation (6) of docs/method.md by an augmented Lagrangian method:
each active cone is held on its boundary by a stiff penalty, and its multiplier is updated.

Each Newton step has the form of an interior step, so `system.py` solves it. With d the unit vector
along y, or along u if y is 0, an active cone has the scaling

    axis = sqrt(penalty) (1, d),    spread = p / |u|,

in which the axis holds the penalty and the spread holds the boundary's curvature. An inactive cone
has a scaling of 0. The notation is that of `step.py`.
"""

from functools import partial, reduce
from typing import NamedTuple

from ..._core.arrays import Array, at_least, length_of_parts, map_tree, reciprocal, select
from ..._core.context import DONE, Context, Stage
from .. import tolerances as tol
from ..problem.real_layout import to_parts
from .cone import Scaling, dual_move
from .start import Posed, slacks_at
from .step import Iterate
from .structure import Structure
from .system import direction_to, factor

_MOST_STEPS = 8


class _Polished(NamedTuple):
    """The state of Newton's method.

    Attributes:
        phase: (lanes,). It is DONE once a lane has stopped.
        x: The real unknowns, as (lanes, 1, unknowns).
        error: The objective e, as (lanes, 1, 1).
        duals: The vectors (p, y) of each block. They are 0 for an inactive cone.
        steps: The number of Newton steps taken, as (lanes,).
        miss: The largest relative residual of the optimality conditions, as (lanes, 1, 1): the
            violation of a cone, the slack of an active one, or a negative p. It is inf at first.
    """

    phase: Array
    x: Array
    error: Array
    duals: tuple[Array, ...]
    steps: Array
    miss: Array


class _Cone(NamedTuple):
    """One block's cones at a point, with no shifts.

    Attributes:
        slack: The vectors (t, u).
        size: |u|, as (lanes, 1, cones). It is 0 for a half line.
        excess: |u| - t, which is positive outside the cone.
        equality: Whether the cone has neither width nor slope, and so asks for u = 0.
    """

    slack: Array
    size: Array
    excess: Array
    equality: Array


def _length(ctx: Context, vector: Array) -> Array:
    """Return |u| for each vector (t, u) of the cones, as (lanes, 1, cones)."""
    return length_of_parts(ctx.xp, vector[:, 1:, :])


def _cones_at(
    ctx: Context, structure: Structure, posed: Posed, x: Array, error: Array
) -> list[_Cone]:
    """Evaluate each block's cones at the point (x, error)."""
    found, slacks = [], slacks_at(ctx, structure, posed, x, error, [0.0] * len(structure.cones))
    for k, cones in enumerate(structure.cones):
        width = 0.0
        if posed.region is not None:
            width = cones.per_cone(ctx, posed.region.blocks[k].half_width(ctx)[:, None, :])
        size, equality = _length(ctx, slacks[k]), width + posed.program.shapes[k].slope == 0
        found.append(_Cone(slacks[k], size, size - slacks[k][:, :1, :], equality))
    return found


def _linearised(
    ctx: Context, cone: _Cone, dual: Array, penalty: Array, first: Array
) -> tuple[Array, Array, Array]:
    """Return the axis and the spread of a block's scaling, and the target of its dual.

    The target is the new dual if the slack does not move. For an active cone it is

        (p + penalty (d . u - t)) (1, d) + spread (0, u - (d . u) d).

    `first` marks the lanes that are taking their first step.
    """
    xp, weight = ctx.xp, dual[:, :1, :]
    # A cone is active if its updated multiplier is positive. The first step goes by the old
    # multipliers alone, since after a change of data they are a better guide than the slacks.
    held = xp.where(first, weight, weight + penalty * cone.excess) > 0
    pointer = xp.where(weight > 0, dual, cone.slack)
    unit = pointer[:, 1:, :] * reciprocal(xp, _length(ctx, pointer))
    normal = xp.concat([xp.ones_like(weight), unit], axis=1)
    along = xp.sum(unit * cone.slack[:, 1:, :], axis=1, keepdims=True)
    across = xp.concat([xp.zeros_like(weight), cone.slack[:, 1:, :] - along * unit], axis=1)
    spread = xp.minimum(at_least(xp, weight, 0.0) * reciprocal(xp, cone.size), penalty / 2)
    # An equality on half lines keeps both of them active. Any other equality has a plain quadratic
    # penalty on u, with no axis and with the penalty as its spread.
    if dual.shape[1] == 1:
        held, fixed = held | cone.equality, cone.equality & False
    else:
        held, fixed = held & ~cone.equality, cone.equality
    on = ctx.as_real(held)
    target = (weight + penalty * (along - cone.slack[:, :1, :])) * normal + spread * across
    target = xp.where(fixed, dual + penalty * cone.slack, on * target)
    return on * xp.sqrt(penalty) * normal, xp.where(fixed, penalty, on * spread), target


def _step(ctx: Context, structure: Structure, posed: Posed, old: _Polished) -> _Polished:
    """Take one Newton step on equation (6) of docs/method.md."""
    xp, eps, program = ctx.xp, ctx.kind.eps, posed.program
    penalty = tol.newton_penalty(eps) / ctx.kind.basis_size / at_least(xp, old.error, eps)
    first, scalings, targets = xp.isinf(old.miss), [], []
    for k, cone in enumerate(_cones_at(ctx, structure, posed, old.x, old.error)):
        axis, spread, target = _linearised(ctx, cone, old.duals[k], penalty, first)
        scalings.append(Scaling(partial(structure.cones[k].inner, ctx), axis, spread))
        targets.append(target)
    system, _ = factor(ctx, structure, program, scalings, None)
    move = direction_to(ctx, structure, program, system, targets, None)
    # Take the full step, drop the multipliers that are not positive, and measure the residual.
    x, error, duals, misses = old.x + move.x, old.error + move.error, [], []
    for k, cone in enumerate(_cones_at(ctx, structure, posed, x, error)):
        dual = dual_move(ctx, scalings[k], 0.0, targets[k], move.slacks[k])
        kept = (dual[:, :1, :] > 0) | cone.equality
        duals.append(xp.where(kept, dual, 0.0))
        # Dropping a multiplier leaves a dual residual, which takes another step to remove.
        miss = xp.where(kept, xp.abs(cone.excess), xp.maximum(cone.excess, -dual[:, :1, :]))
        miss = miss / (1 + cone.size + xp.abs(error))
        misses.append(xp.max(xp.where(xp.isnan(miss), 1.0, miss), axis=2, keepdims=True))
    miss, steps = reduce(xp.maximum, misses), old.steps + 1
    # Stop when the residual is at round-off, has not fallen, or is large beside the error.
    going = (miss > tol.POLISHED_ROUNDINGS * eps) & (miss < xp.minimum(old.miss, 2 * xp.abs(error)))
    going = going[:, 0, 0] & (steps < _MOST_STEPS) & (steps < program.budget)
    return _Polished(xp.where(going, old.phase, DONE), x, error, tuple(duals), steps, miss)


def polished(
    ctx: Context,
    structure: Structure,
    posed: Posed,
    guess: Iterate,
    wanted: Array,
    otherwise: Iterate,
) -> Iterate:
    """Run Newton's method from `guess` in the `wanted` lanes.

    A lane that converges gets the optimum, as an iterate that is DONE and has no shifts and a
    negligible gap. Its slacks are not updated. Every other lane gets `otherwise`. The Newton steps
    are added to the count in either case.
    """
    xp, eps, none = ctx.xp, ctx.kind.eps, ctx.xp.zeros_like(guess.steps)
    phase = xp.where(wanted & (guess.steps < posed.program.budget), none, DONE)
    duals, unknown = tuple(x.dual for x in guess.pairs), xp.full_like(guess.error, xp.inf)
    start = _Polished(phase, guess.x, guess.error, duals, none, unknown)
    left = posed._replace(program=posed.program._replace(budget=posed.program.budget - guess.steps))
    end = ctx.engine.run([Stage(partial(_step, ctx, structure), left)], start)
    pairs = tuple(
        pair._replace(dual=dual, shift=map_tree(xp.zeros_like, pair.shift))
        for pair, dual in zip(guess.pairs, end.duals, strict=True)
    )
    found = guess._replace(
        phase=none + DONE, x=end.x, error=end.error, pairs=pairs, gap=eps * eps * end.error
    )._replace(shift_cost=map_tree(xp.zeros_like, guess.shift_cost))
    reached = ((end.miss <= eps**0.75) & (end.error > 0))[:, 0, 0]
    return select(xp, reached, found, otherwise)._replace(steps=otherwise.steps + end.steps)


def from_the_path(ctx: Context, end: Iterate) -> Iterate:
    """Make a guess for Newton's method from the last iterate of the path.

    A cone keeps its dual if p e is larger than its slack t - |u|, and otherwise starts inactive.
    """
    pairs = []
    for pair in end.pairs:
        slack = pair.slack[:, :1, :] - _length(ctx, pair.slack)
        pairs.append(
            pair._replace(dual=pair.dual * ctx.as_real(pair.dual[:, :1, :] * end.error > slack))
        )
    return end._replace(pairs=tuple(pairs))


def from_an_answer(
    ctx: Context, structure: Structure, posed: Posed, start: Iterate, x: Array, dual: Array
) -> Iterate:
    """Make a guess for Newton's method from a warm start, in preconditioned coordinates.

    `x` is (lanes, unknowns), and `dual` is (lanes, rows). Each cone gets p = |y|, and the error is
    the largest residual at x. `start` supplies the other fields.
    """
    xp, pairs = ctx.xp, []
    for cones, pair, y in zip(
        structure.cones, start.pairs, structure.by_block(to_parts(ctx, dual)), strict=True
    ):
        weight = at_least(xp, cones.size(ctx, y), 0.0)
        pairs.append(
            pair._replace(dual=xp.concat([weight, cones.vector(ctx, weight, y)[:, 1:, :]], axis=1))
        )
    x = x[:, None, :]
    sizes = _cones_at(ctx, structure, posed, x, start.error)[0].size
    sizes = sizes[:, :, : structure.objective.count]
    return start._replace(x=x, error=xp.max(sizes, axis=2, keepdims=True), pairs=tuple(pairs))
