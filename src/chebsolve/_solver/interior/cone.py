"""The algebra of second-order cones, and the Nesterov-Todd scaling.

`step.py` states the cone program, and uses these functions on one block of cones at a time. Each
cone has a slack (t, u) with |u| < t, and a dual (p, y) with |y| < p. Here y is the multiplier of
the cone's rows, and points the same way as u, so the textbook's dual vector is (p, -y). Every inner
product is therefore the Lorentz product

    <(t, u), (p, y)> = t p - u . y.

In particular <slack, slack> = t**2 - |u|**2, which is positive inside the cone. A half line is a
cone of dimension 1, whose slack is the one number t - Re(u), and the formulas of this file hold for
it. `HalfLineCones` in constraints/intervals.py gives its terms of the normal equations.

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

        Q(v) = axis <axis, v> - identity_weight v,    for which    Q(slack) = dual.

    In the usual notation Q is W^-2, but for the sign of y. With w the normalised scaling point and
    eta the scale factor of W, identity_weight = 1 / eta**2 and axis = sqrt(2) w / eta. `polish.py`
    makes scalings of its own, which have only the first three fields.

    Attributes:
        inner: The block's Lorentz product.
        axis: The vector in Q.
        identity_weight: The multiple of the identity that Q subtracts.
        normaliser: The factor in `axis = normaliser * (identity_weight * slack + dual)`.
        slack_square: <slack, slack>.
        dual_square: <dual, dual>.
    """

    inner: Callable[[Array, Array], Array]
    axis: Array
    identity_weight: Array
    normaliser: Array = None
    slack_square: Array = None
    dual_square: Array = None


class Eigenvalues(NamedTuple):
    """The two eigenvalues l1 and l2 of a direction d, relative to a point inside a cone.

    With v = point + length * d, they are defined by

        <v, v> = <point, point> (1 + length l1) (1 + length l2),

    so v stays inside the cone as long as both factors are positive.

    Attributes:
        mean: (l1 + l2) / 2, which is <point, d> / <point, point>.
        product: l1 l2, which is <d, d> / <point, point>.
    """

    mean: Array
    product: Array


def _scaling_factors(
    xp: Namespace, slack_square: Array, dual_square: Array, gaps: Array
) -> tuple[Array, Array]:
    """Return the `identity_weight` and the `normaliser` of `nesterov_todd_scaling`."""
    identity_weight = xp.sqrt(dual_square / slack_square)
    return identity_weight, 1 / xp.sqrt(identity_weight * slack_square + gaps)


def _scaling_axis(
    xp: Namespace, slack: Array, dual: Array, identity_weight: Array, normaliser: Array
) -> Array:
    """Return `normaliser * (identity_weight * slack + dual)`."""
    axis = identity_weight * slack
    axis += dual
    axis *= normaliser
    return axis


def nesterov_todd_scaling(ctx: Context, cones: Cones, pair: ConePair) -> Scaling:
    """Compute the Nesterov-Todd scaling of a block's cones:

        identity_weight = sqrt(<dual, dual> / <slack, slack>),
        normaliser      = 1 / sqrt(identity_weight <slack, slack> + <slack, dual>),
        axis            = normaliser (identity_weight slack + dual).

    Then <axis, slack> = 1 / normaliser, from which Q(slack) = dual follows.
    """
    slack, dual, gaps, _ = pair
    inner, fused = partial(cones.lorentz_product, ctx), ctx.engine.fused
    slack_square, dual_square = inner(slack, slack), inner(dual, dual)
    identity_weight, normaliser = fused(_scaling_factors, slack_square, dual_square, gaps)
    axis = fused(_scaling_axis, slack, dual, identity_weight, normaliser)
    return Scaling(inner, axis, identity_weight, normaliser, slack_square, dual_square)


def _dual_direction(
    xp: Namespace,
    target: Array,
    dual: Array,
    axis: Array,
    axis_dot: Array,
    identity_weight: Array,
    d_slack: Array,
) -> Array:
    """Return `target - dual - Q(d_slack)`, where `axis_dot` is <axis, d_slack>."""
    d_dual = identity_weight * d_slack
    d_dual += target
    d_dual -= axis * axis_dot
    d_dual -= dual
    return d_dual


def dual_direction(
    ctx: Context, scaling: Scaling, dual: Array, target: Array, d_slack: Array
) -> Array:
    """Return the direction of the dual that goes with a direction of the slack.

    It comes from the linearised complementarity condition, `dual + d_dual = target - Q(d_slack)`.
    """
    inner, axis, identity_weight = scaling[:3]
    axis_dot = inner(axis, d_slack)
    return ctx.engine.fused(_dual_direction, target, dual, axis, axis_dot, identity_weight, d_slack)


def _eigenvalues(
    xp: Namespace, cross_term: Array, direction_square: Array, point_square: Array
) -> tuple[Array, ...]:
    """Return the mean, the product and half the difference of the two `Eigenvalues`.

    The arguments after `xp` are <point, d>, <d, d> and <point, point>.
    """
    mean, product = cross_term / point_square, direction_square / point_square
    discriminant = mean * mean
    discriminant -= product
    return mean, product, xp.sqrt(xp.abs(discriminant))


def _inverse_max_step(
    xp: Namespace, cross_term: Array, direction_square: Array, point_square: Array
) -> Array:
    """Return minus the smaller eigenvalue. The arguments are those of `_eigenvalues`."""
    mean, _, half_difference = _eigenvalues(xp, cross_term, direction_square, point_square)
    half_difference -= mean
    return half_difference


def inverse_max_step(
    ctx: Context, scaling: Scaling, point: Array, point_square: Array, direction: Array
) -> Array:
    """Return 1 / length for each cone, where `point + length * direction` is on its boundary.

    `point_square` is <point, point>. The result is at most 0 if the direction never leaves the
    cone, so that a step may have any length.
    """
    inner = scaling.inner
    return ctx.engine.fused(
        _inverse_max_step, inner(point, direction), inner(direction, direction), point_square
    )


def _affine_eigenvalues(
    xp: Namespace, cross_term: Array, direction_square: Array, point_square: Array
) -> tuple[Array, ...]:
    """Return the eigenvalues' mean and product, and the larger of |l1 + 1/2| and |l2 + 1/2|."""
    mean, product, half_difference = _eigenvalues(xp, cross_term, direction_square, point_square)
    half_difference += xp.abs(mean + 0.5)
    return mean, product, half_difference


def affine_eigenvalues(
    ctx: Context, scaling: Scaling, slack: Array, d_slack: Array
) -> tuple[Eigenvalues, Array]:
    """Return the eigenvalues of the predictor's direction of a slack, and a limit on its step.

    The predictor's direction of the dual is `-dual - Q(d_slack)`, so it has the eigenvalue -1 - l
    for each eigenvalue l of the slack's. One pair therefore gives both step lengths. The second
    result is 1 / length - 1/2 for each cone, where length is the longest step that keeps both the
    slack and the dual inside it.
    """
    inner, point_square = scaling.inner, scaling.slack_square
    mean, product, step_limit = ctx.engine.fused(
        _affine_eigenvalues, inner(slack, d_slack), inner(d_slack, d_slack), point_square
    )
    return Eigenvalues(mean, product), step_limit


def _corrector_target(
    xp: Namespace,
    axis: Array,
    identity_weight: Array,
    normaliser: Array,
    slack_square: Array,
    slack: Array,
    d_affine: Array,
    axis_dot: Array,
    mean: Array,
    product: Array,
    mu: Array,
) -> Array:
    """Evaluate `corrector_target` as a linear combination of `axis`, `slack` and `d_affine`.

    `axis_dot` is <axis, d_affine>, and `mean` and `product` are the `Eigenvalues` of `d_affine`.
    With g = axis_dot * normaliser and q = identity_weight, the result is

        (1 + g) axis_dot axis + (q (2 g mean - product) + mu / slack_square) slack
            - q (1 + 2 g) d_affine.

    It is computed in place, to save temporary arrays.
    """
    axis_factor = axis_dot * normaliser
    affine_factor = axis_factor + axis_factor
    axis_factor += 1
    axis_factor *= axis_dot
    target = axis_factor * axis
    slack_factor = affine_factor * mean
    slack_factor -= product
    slack_factor *= identity_weight
    slack_factor += mu / slack_square
    target += slack_factor * slack
    affine_factor += 1
    affine_factor *= identity_weight
    target -= affine_factor * d_affine
    return target


def corrector_target(
    ctx: Context,
    scaling: Scaling,
    slack: Array,
    d_affine: Array,
    eigenvalues: Eigenvalues,
    mu: Array,
) -> Array:
    """Return the `target` of Mehrotra's corrector, as `dual_direction` takes it:

        target = mu slack / <slack, slack> - (second-order term).

    The first term is the dual that is central for this slack, with a gap of mu in each cone. The
    second is the Jordan product of the predictor's two scaled directions, divided by the scaled
    iterate and mapped back. On a half line it is `d_slack * d_dual / slack`. It lies in the span of
    the scaling's axis, the slack and `d_affine`, so no vector has to be scaled by W.

    `d_affine` is the predictor's direction of the slack, and `eigenvalues` has its eigenvalues.
    `mu` has shape (lanes, 1, 1).
    """
    axis_dot = scaling.inner(scaling.axis, d_affine)
    return ctx.engine.fused(
        _corrector_target, *scaling[1:5], slack, d_affine, axis_dot, *eigenvalues, mu
    )
