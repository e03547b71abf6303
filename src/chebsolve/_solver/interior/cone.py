"""The algebra of second-order cones.

The slack of a cone is (t, u) with |u| < t, and its multiplier (p, y) with |y| < p. y points the
way that u does, so every inner product is the Lorentz product t p - u . y. `Cones` has the shapes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, Namespace
from ..._core.context import Context
from ..constraints.block import Cones


class ConePair(NamedTuple):
    """The iterate of one block's cones."""

    slack: Array
    dual: Array
    gaps: Array  # the inner product of the two
    shift: Array  # None if there are no constraints


class Scaling(NamedTuple):
    """The Nesterov-Todd scaling: the map d -> axis <axis, d> - spread d takes slack to dual.

    In the usual notation it is W^-2, with spread = 1 / eta**2 and axis = sqrt(2) w / eta.
    """

    inner: Callable[[Array, Array], Array]
    axis: Array
    spread: Array
    shrink: Array = None  # the axis is (spread * slack + dual) times this
    slack_square: Array = None
    dual_square: Array = None


class Eigenvalues(NamedTuple):
    """The two of a move, relative to a point.

    `point + length * move` stays in the cone while 1 + length * eigenvalue > 0 for both.
    """

    mean: Array
    product: Array


def _spread_and_shrink(
    xp: Namespace, slack_square: Array, dual_square: Array, gaps: Array
) -> tuple[Array, Array]:
    spread = xp.sqrt(dual_square / slack_square)
    return spread, 1 / xp.sqrt(spread * slack_square + gaps)


def _axis(xp: Namespace, slack: Array, dual: Array, spread: Array, shrink: Array) -> Array:
    axis = spread * slack
    axis += dual
    axis *= shrink
    return axis


def scaling_of(ctx: Context, cones: Cones, pair: ConePair) -> Scaling:
    """The scaling point is along spread * slack + dual."""
    (slack, dual, gaps, _), inner, fused = pair, partial(cones.inner, ctx), ctx.engine.fused
    slack_square, dual_square = inner(slack, slack), inner(dual, dual)
    spread, shrink = fused(_spread_and_shrink, slack_square, dual_square, gaps)
    axis = fused(_axis, slack, dual, spread, shrink)
    return Scaling(inner, axis, spread, shrink, slack_square, dual_square)


def _dual_move(xp: Namespace, *arrays: Array) -> Array:
    target, dual, axis, along, spread, slack_move = arrays
    move = spread * slack_move
    move += target
    move -= axis * along
    move -= dual
    return move


def dual_move(
    ctx: Context, scaling: Scaling, dual: Array, target: Array, slack_move: Array
) -> Array:
    """The move from `dual` to `target` less the scaled move of the slack."""
    inner, axis, spread = scaling[:3]
    along = inner(axis, slack_move)
    return ctx.engine.fused(_dual_move, target, dual, axis, along, spread, slack_move)


def _eigenvalues(xp: Namespace, along: Array, own: Array, square: Array) -> tuple[Array, ...]:
    """Their mean, their product and half of their difference."""
    mean, product = along / square, own / square
    half = mean * mean
    half -= product
    return mean, product, xp.sqrt(xp.abs(half))


def _inverse_max_step(xp: Namespace, along: Array, own: Array, square: Array) -> Array:
    """Minus the smaller eigenvalue."""
    mean, _, half = _eigenvalues(xp, along, own, square)
    half -= mean
    return half


def inverse_max_step(
    ctx: Context, scaling: Scaling, point: Array, square: Array, move: Array
) -> Array:
    """One over the length of the step that would reach each cone's boundary."""
    inner = scaling.inner
    return ctx.engine.fused(_inverse_max_step, inner(point, move), inner(move, move), square)


def _affine(xp: Namespace, along: Array, own: Array, square: Array) -> tuple[Array, ...]:
    mean, product, half = _eigenvalues(xp, along, own, square)
    half += xp.abs(mean + 0.5)
    return mean, product, half


def affine_eigenvalues(
    ctx: Context, scaling: Scaling, slack: Array, move: Array
) -> tuple[Eigenvalues, Array]:
    """Those of the predictor's move of a slack, and the larger `inverse_max_step` less 1/2.

    The dual's are -1 less the slack's, so one pair gives both step lengths.
    """
    inner, square = scaling.inner, scaling.slack_square
    mean, product, inverse_step = ctx.engine.fused(
        _affine, inner(slack, move), inner(move, move), square
    )
    return Eigenvalues(mean, product), inverse_step


def _corrected(xp: Namespace, *arrays: Array) -> Array:
    axis, spread, shrink, slack_square, slack, affine, along, mean, product, mu = arrays
    ratio = along * shrink
    twice = ratio + ratio
    ratio += 1
    ratio *= along
    target = ratio * axis
    weight = twice * mean
    weight -= product
    weight *= spread
    weight += mu / slack_square
    target += weight * slack
    twice += 1
    twice *= spread
    target -= twice * affine
    return target


def corrected_dual(
    ctx: Context, scaling: Scaling, slack: Array, affine: Array, own: Eigenvalues, mu: Array
) -> Array:
    """The dual that Mehrotra's corrector aims at, before the slack's move is allowed for.

    It is the central one for that gap, less the product of the two affine moves, divided in the
    scaled space. That lies in the span of three known vectors, so no vector need be scaled.
    """
    along = scaling.inner(scaling.axis, affine)
    return ctx.engine.fused(_corrected, *scaling[1:5], slack, affine, along, *own, mu)
