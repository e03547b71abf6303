"""Newton's method on the cones, for problems that the simplex cannot finish.

It solves the equations of `newton`, with the linear algebra of an interior step: a cone that is
held has the scaling axis = sqrt(penalty) (1, u / |u|), spread = p / |u|, and any other has none.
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
    phase: Array
    x: Array
    error: Array
    duals: tuple[Array, ...]
    steps: Array
    miss: Array  # the largest by which a cone is broken, or one that is held is slack


class _Cone(NamedTuple):
    """A block's cones at a point."""

    slack: Array
    size: Array
    excess: Array
    equality: Array


def _length(ctx: Context, vector: Array) -> Array:
    """Of the part of a cone's vector that is off its axis."""
    return length_of_parts(ctx.xp, vector[:, 1:, :])


def _cones_at(
    ctx: Context, structure: Structure, posed: Posed, x: Array, error: Array
) -> list[_Cone]:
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
    """The axis and the spread of a block's scaling, and its dual if nothing moves."""
    xp, weight = ctx.xp, dual[:, :1, :]
    # After a change of data, the old multipliers know better than the slacks do.
    held = xp.where(first, weight, weight + penalty * cone.excess) > 0
    pointer = xp.where(weight > 0, dual, cone.slack)
    unit = pointer[:, 1:, :] * reciprocal(xp, _length(ctx, pointer))
    normal = xp.concat([xp.ones_like(weight), unit], axis=1)
    along = xp.sum(unit * cone.slack[:, 1:, :], axis=1, keepdims=True)
    across = xp.concat([xp.zeros_like(weight), cone.slack[:, 1:, :] - along * unit], axis=1)
    spread = xp.minimum(at_least(xp, weight, 0.0) * reciprocal(xp, cone.size), penalty / 2)
    if dual.shape[1] == 1:
        held, fixed = held | cone.equality, cone.equality & False
    else:
        held, fixed = held & ~cone.equality, cone.equality
    on = ctx.as_real(held)
    target = (weight + penalty * (along - cone.slack[:, :1, :])) * normal + spread * across
    target = xp.where(fixed, dual + penalty * cone.slack, on * target)
    return on * xp.sqrt(penalty) * normal, xp.where(fixed, penalty, on * spread), target


def _step(ctx: Context, structure: Structure, posed: Posed, old: _Polished) -> _Polished:
    """One Newton step on equation (6) of docs/method.md."""
    xp, eps, program = ctx.xp, ctx.kind.eps, posed.program
    penalty = tol.newton_penalty(eps) / ctx.kind.basis_size / at_least(xp, old.error, eps)
    first, scalings, targets = xp.isinf(old.miss), [], []
    for k, cone in enumerate(_cones_at(ctx, structure, posed, old.x, old.error)):
        axis, spread, target = _linearised(ctx, cone, old.duals[k], penalty, first)
        scalings.append(Scaling(partial(structure.cones[k].inner, ctx), axis, spread))
        targets.append(target)
    system, _ = factor(ctx, structure, program, scalings, None)
    move = direction_to(ctx, structure, program, system, targets, None)
    x, error, duals, misses = old.x + move.x, old.error + move.error, [], []
    for k, cone in enumerate(_cones_at(ctx, structure, posed, x, error)):
        dual = dual_move(ctx, scalings[k], 0.0, targets[k], move.slacks[k])
        kept = (dual[:, :1, :] > 0) | cone.equality
        duals.append(xp.where(kept, dual, 0.0))
        # Dropping a multiplier upsets the balance, which takes another step to mend.
        miss = xp.where(kept, xp.abs(cone.excess), xp.maximum(cone.excess, -dual[:, :1, :]))
        miss = miss / (1 + cone.size + xp.abs(error))
        misses.append(xp.max(xp.where(xp.isnan(miss), 1.0, miss), axis=2, keepdims=True))
    miss, steps = reduce(xp.maximum, misses), old.steps + 1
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
    """The optimum, in the lanes that want it and where Newton's method reaches it from `guess`."""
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
    """The end of the path as a guess: a cone keeps its multiplier if that beats its slack."""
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
    """An earlier answer as a guess. `dual` has one multiplier a row."""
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
