"""PABS, the discretised modulus of Streit's paper.

For a complex number u, it is the largest projection on p evenly spaced directions:

    PABS(u) = max over k of Re(exp(-2 pi i k / p) u),    PABS(u) <= |u| <= PABS(u) sec(pi / p).

The set PABS(u) <= r is the regular polygon of p sides around the disc |u| <= r. The simplex uses
the angle that attains the maximum to choose a cut. If the caller passes `p`, the certificate also
measures with PABS in place of the modulus.

An argument named `components` has the shape (..., components). Its last axis holds the real and the
imaginary component, or only the first if the data are real.
"""

import math

from .._core.arrays import Array, Namespace
from .._core.context import Context


def nearest_angle(xp: Namespace, components: Array, p: int, eps: float) -> Array:
    """Return the index k of the direction 2 pi k / p that is nearest to each number.

    The index is a float in [-p/2, p/2], and for real data it is 0 or p/2. It comes from rounding
    the number's argument, so the cost does not depend on p.
    """
    if components.shape[-1] == 1:
        return xp.astype(components[..., 0] < 0, components.dtype) * (p // 2)
    angle_steps = xp.atan2(components[..., 1], components[..., 0]) * (p / (2 * math.pi))

    # A tie goes to the clockwise neighbour, even if round-off has nudged it anticlockwise.
    return xp.ceil(angle_steps - (0.5 + min(p * eps, 0.25)))


def unit_direction(xp: Namespace, angle: Array, p: int, quarter_turns: Array) -> Array:
    """Return (cos θ, sin θ) for θ = 2 pi `angle` / p, along a new last axis.

    `quarter_turns` is `Context.component_angles`. For real data it leaves only the cosine.
    """
    return xp.cos(angle[..., None] * (2 * math.pi / p) - quarter_turns)


def pabs(
    xp: Namespace, components: Array, p: int, eps: float, quarter_turns: Array
) -> tuple[Array, Array, Array]:
    """Return the PABS of each number, with the angle index and the direction that attain it.

    The first two have the shape (...), and the direction is (..., components).
    """
    angle = nearest_angle(xp, components, p, eps)
    direction = unit_direction(xp, angle, p, quarter_turns)
    return xp.vecdot(direction, components), angle, direction


def pabs_in_context(ctx: Context, components: Array) -> tuple[Array, Array, Array]:
    """Return `pabs` with the p and the precision of the call."""
    return pabs(ctx.xp, components, ctx.kind.p, ctx.kind.eps, ctx.component_angles)


def modulus(ctx: Context, residual: Array) -> Array:
    """Return the size of each residual in the problem that is being solved.

    That is its PABS if the caller passed `p`, and otherwise its modulus.
    """
    if ctx.kind.is_discretised and ctx.kind.complex_data:
        return pabs_in_context(ctx, ctx.stack_components(residual))[0]
    return ctx.xp.abs(residual)


def dual_modulus(ctx: Context, multiplier: Array) -> Array:
    """Return the size of each multiplier in the norm that is dual to `modulus`.

    If the caller passed `p`, that is the largest projection on a corner of the polygon
    PABS(u) <= 1. Otherwise it is the modulus.
    """
    if ctx.kind.is_discretised and ctx.kind.complex_data:
        # The corners lie midway between the p directions, at a distance of sec(pi / p).
        half_step = math.pi / ctx.kind.p
        return modulus(ctx, multiplier * complex(1, math.tan(half_step)))
    return ctx.xp.abs(multiplier)
