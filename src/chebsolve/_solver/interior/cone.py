"""The algebra of second-order cones.

The slack of a cone is (t, u) with |u| < t, and its multiplier (p, y) with |y| < p. y points the
way that u does, so every inner product is the Lorentz product t p - u . y. `Cones` has the shapes.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context
from ..blocks.block import Cones


class ConePair(NamedTuple):
    """The iterate of one block's cones."""

    slack: Array
    dual: Array
    gaps: Array  # the inner product of the two
    shift: Array  # None if there are no constraints


class Scaling(NamedTuple):
    """The Nesterov-Todd scaling: the map d -> axis <axis, d> - spread d takes slack to dual."""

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
    half_difference: Array
    product: Array


def scaling_of(ctx: Context, cones: Cones, pair: ConePair) -> Scaling:
    xp, inner = ctx.xp, partial(cones.inner, ctx)
    slack_square, dual_square = inner(pair.slack, pair.slack), inner(pair.dual, pair.dual)
    spread = xp.sqrt(dual_square / slack_square)
    axis = spread * pair.slack
    axis += pair.dual
    shrink = 1 / xp.sqrt(spread * slack_square + pair.gaps)
    axis *= shrink
    return Scaling(inner, axis, spread, shrink, slack_square, dual_square)


def scale(scaling: Scaling, move: Array) -> Array:
    scaled = scaling.axis * scaling.inner(scaling.axis, move)
    scaled -= scaling.spread * move
    return scaled


def eigenvalues(
    ctx: Context, scaling: Scaling, point: Array, square: Array, move: Array
) -> Eigenvalues:
    mean, product = scaling.inner(point, move), scaling.inner(move, move)
    mean /= square
    product /= square
    half = mean * mean
    half -= product
    return Eigenvalues(mean, ctx.xp.sqrt(ctx.xp.abs(half)), product)


def corrected_dual(
    scaling: Scaling, slack: Array, affine: Array, own: Eigenvalues, centre: Array
) -> Array:
    """The dual that Mehrotra's corrector aims at, before the slack's move is allowed for.

    It is `centre * slack`, less the product of the two affine moves, divided in the scaled
    space. That lies in the span of three known vectors, so no vector need be scaled.
    """
    along = scaling.inner(scaling.axis, affine)
    ratio = along * scaling.shrink
    twice = ratio + ratio
    ratio += 1
    ratio *= along
    target = ratio * scaling.axis
    weight = twice * own.mean
    weight -= own.product
    weight *= scaling.spread
    weight += centre
    target += weight * slack
    twice += 1
    twice *= scaling.spread
    target -= twice * affine
    return target
