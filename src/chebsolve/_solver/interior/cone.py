"""The algebra of second-order cones, and the Nesterov-Todd scaling.

`step.py` states the cone program, and uses these functions on one block of cones at a time. Each
cone has a slack (t, u) with |u| < t, and a dual (p, y) with |y| < p. Here y is the multiplier of
the cone's rows, and points the same way as u, so the textbook's dual vector is (p, -y). Every inner
product is therefore the Lorentz product

    <(t, u), (p, y)> = t p - u . y.

In particular <slack, slack> = t**2 - |u|**2, which is positive inside the cone. A half line is a
cone of dimension 1, with no u or y, and the same formulas hold for it.

A vector of the cones has shape (lanes, dimension, cones), with t or p as its entry 0. A number for
each cone has shape (lanes, 1, cones). The private functions that take `xp` work entry by entry, so
that `engine.fused` can run each in one pass.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, Namespace
from ..._core.context import Context
from ..constraints.block import Cones


class ConePair(NamedTuple):
    """The slacks and the duals of one block's cones. `step` also uses it for their directions.

    Attributes:
        slack: The vectors (t, u).
        dual: The vectors (p, y).
        gaps: <slack, dual> for each cone, which is its term of the duality gap.
        shift: The amount by which each cone is still widened, or None without constraints.
    """

    slack: Array
    dual: Array
    gaps: Array
    shift: Array


class Scaling(NamedTuple):
    """The Nesterov-Todd scaling of one block's cones, as the linear map

        Q(v) = axis <axis, v> - spread v,    for which    Q(slack) = dual.

    In the usual notation Q is W^-2, but for the sign of y. With w the normalised scaling point and
    eta the scale factor of W, spread = 1 / eta**2 and axis = sqrt(2) w / eta. `polish.py` makes
    scalings of its own, which have only the first three fields.

    Attributes:
        inner: The block's Lorentz product.
        axis: The vector in Q.
        spread: The multiple of the identity in Q.
        shrink: The normalising factor in `axis = shrink * (spread * slack + dual)`.
        slack_square: <slack, slack>.
        dual_square: <dual, dual>.
    """

    inner: Callable[[Array, Array], Array]
    axis: Array
    spread: Array
    shrink: Array = None
    slack_square: Array = None
    dual_square: Array = None


class Eigenvalues(NamedTuple):
    """The two eigenvalues l1 and l2 of a direction `move`, relative to a `point` inside a cone.

    With v = point + length * move, they are defined by

        <v, v> = <point, point> (1 + length l1) (1 + length l2),

    so v stays inside the cone as long as both factors are positive.

    Attributes:
        mean: (l1 + l2) / 2, which is <point, move> / <point, point>.
        product: l1 l2, which is <move, move> / <point, point>.
    """

    mean: Array
    product: Array


def _spread_and_shrink(
    xp: Namespace, slack_square: Array, dual_square: Array, gaps: Array
) -> tuple[Array, Array]:
    """Return the `spread` and the `shrink` of `scaling_of`."""
    spread = xp.sqrt(dual_square / slack_square)
    return spread, 1 / xp.sqrt(spread * slack_square + gaps)


def _axis(xp: Namespace, slack: Array, dual: Array, spread: Array, shrink: Array) -> Array:
    """Return `shrink * (spread * slack + dual)`."""
    axis = spread * slack
    axis += dual
    axis *= shrink
    return axis


def scaling_of(ctx: Context, cones: Cones, pair: ConePair) -> Scaling:
    """Compute the Nesterov-Todd scaling of a block's cones:

        spread = sqrt(<dual, dual> / <slack, slack>),
        shrink = 1 / sqrt(spread <slack, slack> + <slack, dual>),
        axis   = shrink (spread slack + dual).

    Then <axis, slack> = 1 / shrink, from which Q(slack) = dual follows.
    """
    (slack, dual, gaps, _), inner, fused = pair, partial(cones.inner, ctx), ctx.engine.fused
    slack_square, dual_square = inner(slack, slack), inner(dual, dual)
    spread, shrink = fused(_spread_and_shrink, slack_square, dual_square, gaps)
    axis = fused(_axis, slack, dual, spread, shrink)
    return Scaling(inner, axis, spread, shrink, slack_square, dual_square)


def _dual_move(xp: Namespace, *arrays: Array) -> Array:
    """Return `target - dual - Q(slack_move)`, where `along` is <axis, slack_move>."""
    target, dual, axis, along, spread, slack_move = arrays
    move = spread * slack_move
    move += target
    move -= axis * along
    move -= dual
    return move


def dual_move(
    ctx: Context, scaling: Scaling, dual: Array, target: Array, slack_move: Array
) -> Array:
    """Return the direction of the dual that goes with a direction of the slack.

    It comes from the linearised complementarity condition,
    `dual + dual_move = target - Q(slack_move)`.
    """
    inner, axis, spread = scaling[:3]
    along = inner(axis, slack_move)
    return ctx.engine.fused(_dual_move, target, dual, axis, along, spread, slack_move)


def _eigenvalues(xp: Namespace, along: Array, own: Array, square: Array) -> tuple[Array, ...]:
    """Return the mean, the product and half the difference of the two `Eigenvalues`.

    `along` is <point, move>, `own` is <move, move>, and `square` is <point, point>.
    """
    mean, product = along / square, own / square
    half = mean * mean
    half -= product
    return mean, product, xp.sqrt(xp.abs(half))


def _inverse_max_step(xp: Namespace, along: Array, own: Array, square: Array) -> Array:
    """Return minus the smaller eigenvalue. The arguments are those of `_eigenvalues`."""
    mean, _, half = _eigenvalues(xp, along, own, square)
    half -= mean
    return half


def inverse_max_step(
    ctx: Context, scaling: Scaling, point: Array, square: Array, move: Array
) -> Array:
    """Return 1 / length for each cone, where `point + length * move` is on its boundary.

    `square` is <point, point>. The result is at most 0 if the direction never leaves the cone.
    """
    inner = scaling.inner
    return ctx.engine.fused(_inverse_max_step, inner(point, move), inner(move, move), square)


def _affine(xp: Namespace, along: Array, own: Array, square: Array) -> tuple[Array, ...]:
    """Return the eigenvalues' mean and product, and the larger of |l1 + 1/2| and |l2 + 1/2|."""
    mean, product, half = _eigenvalues(xp, along, own, square)
    half += xp.abs(mean + 0.5)
    return mean, product, half


def affine_eigenvalues(
    ctx: Context, scaling: Scaling, slack: Array, move: Array
) -> tuple[Eigenvalues, Array]:
    """Return the eigenvalues of the predictor's direction of a slack, and a limit on its step.

    The predictor's direction of the dual is `-dual - Q(move)`, so it has the eigenvalue -1 - l for
    each eigenvalue l of the slack's. One pair therefore gives both step lengths. The second result
    is 1 / length - 1/2 for each cone, where length is the longest step that keeps both the slack
    and the dual inside it.
    """
    inner, square = scaling.inner, scaling.slack_square
    mean, product, inverse_step = ctx.engine.fused(
        _affine, inner(slack, move), inner(move, move), square
    )
    return Eigenvalues(mean, product), inverse_step


def _corrected(xp: Namespace, *arrays: Array) -> Array:
    """Evaluate `corrected_dual` as a linear combination of `axis`, `slack` and `affine`.

    `along` is <axis, affine>, and `mean` and `product` are the `Eigenvalues` of `affine`.
    """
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
    """Return the `target` of Mehrotra's corrector, as `dual_move` takes it:

        target = mu slack / <slack, slack> - (second-order term).

    The first term is the dual that is central for this slack, with a gap of mu in each cone. The
    second is the Jordan product of the predictor's two scaled directions, divided by the scaled
    iterate and mapped back. On a half line it is `slack_move * dual_move / slack`. It lies in the
    span of the scaling's axis, the slack and `affine`, so no vector has to be scaled by W.

    `affine` is the predictor's direction of the slack, and `own` has its eigenvalues. `mu` has
    shape (lanes, 1, 1).
    """
    along = scaling.inner(scaling.axis, affine)
    return ctx.engine.fused(_corrected, *scaling[1:5], slack, affine, along, *own, mu)
