"""Recurrences that generate a well-conditioned basis of the polynomials on weighted points.

Arnoldi's process gives an orthonormal basis. For very uneven weights there is Newton's form on
Leja points, whose members vanish exactly at the heaviest points.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..._core.arrays import Array, at_least, reciprocal
from ..._core.saved import saved_as
from ..._libraries import is_complex
from ..space import Space

_BLOCK = 16


class _Stack:
    """Rows that are added one at a time, held in blocks so that few are copied again."""

    def __init__(self, space: Space, first: Array) -> None:
        self._space, self._blocks, self.last = space, [first], first

    def append(self, row: Array) -> None:
        self.last = row
        if self._blocks[-1].shape[-2] < _BLOCK:
            row = self._space.concat([self._blocks.pop(), row], -2)
        self._blocks.append(row)

    def mixed(self, shares: Array) -> Array:
        """`shares @ rows`."""
        ends = accumulate(x.shape[-2] for x in self._blocks)
        each = zip(ends, self._blocks, strict=True)
        return sum(self._space.matmul(shares[..., k - x.shape[-2] : k], x) for k, x in each)

    def overlaps(self, row: Array) -> Array:
        xp = self._space.xp
        conjugate = xp.conj if is_complex(row) else lambda x: x
        return conjugate(self._space.concat([conjugate(row) @ x.mT for x in self._blocks], -1))


@saved_as("recurrence")
@dataclass(frozen=True)
class Recurrence:
    """q[k + 1] = (t * q[k] - q[: k + 1] @ overlaps[k]) * gains[k], for t = (x - centre) * zoom.

    On real points only the last two overlaps are not 0, and only they are kept.
    """

    space: Space
    centre: Array
    zoom: Array
    overlaps: list[Array]
    gains: list[Array]

    @property
    def is_short(self) -> bool:
        return not self.overlaps or self.overlaps[-1].shape[-1] <= 2

    def members(self, one: Array, times_t: Callable[[Array], Array]) -> Iterator[Array]:
        """The basis, in any form in which polynomials can be multiplied by t."""
        yield one
        if self.is_short:
            before, last = one, one
            for overlap, gain in zip(self.overlaps, self.gains, strict=True):
                new = times_t(last) - overlap[..., -1] * last
                if overlap.shape[-1] > 1:
                    new -= overlap[..., 0] * before
                before, last = last, new * gain
                yield last
            return
        members = _Stack(self.space, one[..., None, :])
        for overlap, gain in zip(self.overlaps, self.gains, strict=True):
            new = (times_t(members.last[..., 0, :]) - members.mixed(overlap)[..., 0, :]) * gain
            members.append(new[..., None, :])
            yield new

    def run(self, one: Array, times_t: Callable[[Array], Array]) -> Array:
        """One member a row."""
        return self.space.concat([x[..., None, :] for x in self.members(one, times_t)], -2)

    def series(self, z: Array, x: Array) -> Array:
        """One polynomial's values, with no matrix held."""
        t, total = (x - self.centre) * self.zoom, 0
        for k, member in enumerate(self.members(self.space.xp.ones_like(t), lambda q: t * q)):
            total += z[..., k, None] * member
        return total

    def values(self, x: Array) -> Array:
        t = (x - self.centre) * self.zoom
        return self.run(self.space.xp.ones_like(t), lambda q: t * q)

    def slopes(self, x: Array) -> Array:
        """The recurrence runs on the values and the slopes together, laid end to end."""
        xp, t, count = self.space.xp, (x - self.centre) * self.zoom, x.shape[-1]

        def times_t(q: Array) -> Array:
            values, slopes = q[..., :count], q[..., count:]
            return xp.concat([t * values, t * slopes + self.zoom * values], axis=-1)

        one = xp.concat([xp.ones_like(t), xp.zeros_like(t)], axis=-1)
        return self.run(one, times_t)[..., count:]

    def monomials(self, about: Array = None) -> Array:
        """One member a row, in powers of x; or in the nested form with the nodes `about`."""
        xp = self.space.xp
        count, shift = (len(self.gains) + 1, 0) if about is None else (about.shape[-1], about)
        shift = shift - self.centre
        one = self.space.put(np.eye(1, count)[0]) + xp.zeros_like(shift)
        return self.run(one, lambda q: (xp.roll(q, 1, axis=-1) + shift * q) * self.zoom)


def where_largest(space: Space, x: Array, size: Array) -> Array:
    """Return the entry of x at which each problem's `size` is first largest, as (..., 1)."""
    xp = space.xp
    places = xp.arange(x.shape[-1], device=space.home.device)
    is_largest = xp.argmax(size, axis=-1)[..., None] == places
    return xp.sum(xp.where(is_largest, x, 0.0), axis=-1, keepdims=True)


def arnoldi(
    space: Space, x: Array, weights: Array, degree: int, real: bool, even: Recurrence | None = None
) -> Recurrence:
    """The basis that is orthonormal under the weights. `even` is that for weights of 0 and 1."""
    xp = space.xp

    def in_field(values: Array) -> Array:
        return xp.astype(xp.real(values), values.dtype) if real and is_complex(values) else values

    root = weights * reciprocal(xp, xp.max(weights, axis=-1, keepdims=True))
    # Beyond this the orthogonalisation would see only round-off; the solver takes the rest.
    root = xp.where(weights > 0, at_least(xp, root, space.eps**1.25), 0.0)
    root = root * reciprocal(xp, xp.linalg.vector_norm(root, axis=-1, keepdims=True))
    # Measured from the heaviest point, the centre is that point exactly if it outweighs the rest.
    anchor = where_largest(space, x, root)
    centre = in_field(anchor + xp.sum(root**2 * (x - anchor), axis=-1, keepdims=True))
    t = space.put(weights > 0) * (x - centre)
    zoom = reciprocal(xp, xp.max(xp.abs(t), axis=-1, keepdims=True))
    t = t * zoom
    members = _Stack(space, (root + xp.zeros_like(t))[..., None, :])
    overlaps, gains, t, before = [], [], t[..., None, :], None
    for k in range(degree):
        new, last = t * members.last, members.last
        if is_complex(t):
            overlap = in_field(members.overlaps(new))
            new = new - members.mixed(overlap)
        else:
            recent = last if before is None else xp.concat([before, last], axis=-2)
            overlap = new @ recent.mT
            new, before = new - overlap @ recent, last
        # A second pass removes what round-off left of the first.
        rest = in_field(members.overlaps(new))
        new, overlap = new - members.mixed(rest), overlap + rest[..., -overlap.shape[-1] :]
        size = xp.linalg.vector_norm(new, axis=-1)
        # Once there are as many members as distinct points, the rest are 0. Weights have no say.
        distinct = size > 64 * space.eps if even is None else even.gains[k] > 0
        gain = xp.where(distinct, reciprocal(xp, size), 0.0)
        members.append(new * gain[..., None])
        overlaps.append(overlap)
        gains.append(gain)
    return Recurrence(space, centre, zoom, overlaps, gains)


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
    xp, gains, kept = space.xp, [], weights > 0
    nodes: list[Array] = []
    size = xp.where(kept, weights, 0.0) + xp.zeros_like(xp.abs(u))
    while True:
        gains.append(reciprocal(xp, xp.max(size, axis=-1, keepdims=True)))
        if len(gains) > degree:
            return NewtonForm(space, spacing, nodes, gains)
        nodes.append(where_largest(space, u, size))
        size = xp.where(kept, size * gains[-1] * xp.abs(_difference(u, nodes[-1], spacing)), 0.0)
