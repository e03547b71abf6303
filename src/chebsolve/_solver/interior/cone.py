"""The algebra of second-order cones, one for each row.

A vector has shape (lanes, 1 + parts, rows), and a scalar (lanes, 1, rows). The slack of a row is
(t, u) with |u| < t, and its multiplier (p, y) with |y| < p. y points the way that u does, so
every inner product is the Lorentz product t p - u . y.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context


class Scaling(NamedTuple):
    """The Nesterov-Todd scaling: the map d -> axis <axis, d> - spread d takes slack to dual."""

    axis: Array
    spread: Array
    shrink: Array  # the axis is (spread * slack + dual) times this


class Eigenvalues(NamedTuple):
    """The two of a move, relative to a point.

    `point + length * move` stays in the cone while 1 + length * eigenvalue > 0 for both.
    """

    mean: Array
    half_difference: Array
    product: Array


def lorentz(ctx: Context, first: Array, second: Array) -> Array:
    return ctx.engine.lorentz(first, second, ctx.signature)


def scaling_of(
    ctx: Context, slack: Array, dual: Array, slack_square: Array, dual_square: Array, gaps: Array
) -> Scaling:
    xp = ctx.xp
    spread = xp.sqrt(dual_square / slack_square)
    axis = spread * slack
    axis += dual
    shrink = 1 / xp.sqrt(spread * slack_square + gaps)
    axis *= shrink
    return Scaling(axis, spread, shrink)


def scale(ctx: Context, scaling: Scaling, move: Array) -> Array:
    scaled = scaling.axis * lorentz(ctx, scaling.axis, move)
    scaled -= scaling.spread * move
    return scaled


def eigenvalues(ctx: Context, point: Array, square: Array, move: Array) -> Eigenvalues:
    mean, product = lorentz(ctx, point, move), lorentz(ctx, move, move)
    mean /= square
    product /= square
    half = mean * mean
    half -= product
    return Eigenvalues(mean, ctx.xp.sqrt(ctx.xp.abs(half)), product)


def corrected_dual(
    ctx: Context, scaling: Scaling, slack: Array, affine: Array, own: Eigenvalues, centre: Array
) -> Array:
    """The dual that Mehrotra's corrector aims at, before the slack's move is allowed for.

    It is `centre * slack`, less the product of the two affine moves, divided in the scaled
    space. That lies in the span of three known vectors, so no vector need be scaled.
    """
    along = lorentz(ctx, scaling.axis, affine)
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
