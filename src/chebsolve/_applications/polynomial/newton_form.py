"""A basis for very uneven weights, whose members vanish exactly at the heaviest points."""

from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array, reciprocal
from ..._core.saved import saved_as
from ..space import Space


def power_of(u: Array, exponent: int) -> Array:
    """1 for an exponent of 0 or less, which stands in a term that is multiplied by 0."""
    return u**exponent if exponent > 0 else 0 * u + 1


def _difference(u: Array, node: Array, power: int) -> Array:
    """u**power - node**power, with no digits lost near the node."""
    others, high = 1, 1
    for _ in range(power - 1):
        high = high * node
        others = others * u + high
    return (u - node) * others if power > 1 else u - node


@saved_as("Newton form")
@dataclass(frozen=True)
class NewtonForm:
    """q[0] = gains[0], and q[k + 1] = q[k] * (u**spacing - nodes[k]**spacing) * gains[k + 1].

    As products, the members keep all their digits however small they are.
    """

    space: Space
    spacing: int
    nodes: list[Array]
    gains: list[Array]

    def values(self, u: Array) -> Array:
        """One member a row."""
        members = [self.space.xp.ones_like(u) * self.gains[0]]
        for node, gain in zip(self.nodes, self.gains[1:], strict=True):
            members.append(members[-1] * (_difference(u, node, self.spacing) * gain))
        return self.space.concat([x[..., None, :] for x in members], -2)

    def slopes(self, u: Array) -> Array:
        """Of each member, one a row."""
        member = self.space.xp.ones_like(u) * self.gains[0]
        slopes, inner = [0 * member], self.spacing * power_of(u, self.spacing - 1)
        for node, gain in zip(self.nodes, self.gains[1:], strict=True):
            factor = _difference(u, node, self.spacing)
            slopes.append((slopes[-1] * factor + member * inner) * gain)
            member = member * (factor * gain)
        return self.space.concat([x[..., None, :] for x in slopes], -2)

    def monomials(self, about: Array = None) -> Array:
        """One member a row, in powers of u**spacing, or in nested form with the nodes `about`."""
        xp = self.space.xp
        count, about = (len(self.gains), 0) if about is None else (about.shape[-1], about)
        members = [self.space.put(np.eye(1, count)[0]) * self.gains[0]]
        for node, gain in zip(self.nodes, self.gains[1:], strict=True):
            last, shift = members[-1], about - node**self.spacing
            members.append((xp.roll(last, 1, axis=-1) + shift * last) * gain)
        return self.space.concat([x[..., None, :] for x in members], -2)


def on_leja_points(space: Space, u: Array, weights: Array, degree: int, spacing: int) -> NewtonForm:
    """Each node is where the last member is largest under the weights, and it is 1 there.

    That is elimination with partial pivoting, so the weighted matrix is well conditioned.
    """
    xp, gains = space.xp, []
    nodes: list[Array] = []
    places, kept = xp.arange(u.shape[-1], device=space.home.device), weights > 0
    size = xp.where(kept, weights, 0.0) + xp.zeros_like(xp.abs(u))
    while True:
        gains.append(reciprocal(xp, xp.max(size, axis=-1, keepdims=True)))
        if len(gains) > degree:
            return NewtonForm(space, spacing, nodes, gains)
        heaviest = xp.argmax(size, axis=-1)[..., None] == places
        nodes.append(xp.sum(xp.where(heaviest, u, 0.0), axis=-1, keepdims=True))
        size = xp.where(kept, size * gains[-1] * xp.abs(_difference(u, nodes[-1], spacing)), 0.0)
