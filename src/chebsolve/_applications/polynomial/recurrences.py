"""Recurrences that generate a well-conditioned basis of the polynomials on weighted points.

Arnoldi's process gives an orthonormal basis. For very uneven weights there is Newton's form on Leja
points, whose basis polynomials vanish exactly at the most heavily weighted points. `basis_on` in
`basis.py` chooses between the two.

Points and weights have shape (..., m), and n is the number of basis polynomials. In this module
each basis polynomial is a row, so a matrix of values has shape (..., n, m).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..._core.arrays import Array, at_least, reciprocal
from ..._core.saved import saved_as
from ..._libraries import is_complex
from ..space import Space

# The number of rows in a full block of a `_Stack`.
_BLOCK = 16


class _Stack:
    """A matrix that grows by one row, (..., 1, m), at a time.

    It is held in blocks, so that appending a row copies only the last block.
    """

    def __init__(self, space: Space, first: Array) -> None:
        self._space, self._blocks, self.last = space, [first], first

    def append(self, row: Array) -> None:
        self.last = row
        if self._blocks[-1].shape[-2] < _BLOCK:
            row = self._space.concat([self._blocks.pop(), row], -2)
        self._blocks.append(row)

    def mixed(self, shares: Array) -> Array:
        """Return `shares @ rows`, (..., 1, m), for coefficients `shares` of shape (..., 1, k)."""
        ends = accumulate(x.shape[-2] for x in self._blocks)
        each = zip(ends, self._blocks, strict=True)
        return sum(self._space.matmul(shares[..., k - x.shape[-2] : k], x) for k, x in each)

    def overlaps(self, row: Array) -> Array:
        """Return the inner products `row @ rows^H`, (..., 1, k), with the k rows held."""
        xp = self._space.xp
        conjugate = xp.conj if is_complex(row) else lambda x: x
        return conjugate(self._space.concat([conjugate(row) @ x.mT for x in self._blocks], -1))


@saved_as("recurrence")
@dataclass(frozen=True)
class Recurrence:
    """The recurrence from Arnoldi's process, which evaluates its basis at any points.

    With t = (x - centre) * zoom, and q[0] = 1,

        q[k + 1] = (t * q[k] - sum over j <= k of overlaps[k][j] * q[j]) * gains[k].

    `overlaps[k]`, (..., 1, k + 1), holds the Gram-Schmidt coefficients, and `gains[k]` is the
    factor that normalises the new polynomial. It has shape (..., 1), as do `centre` and `zoom`. On
    real points only the last two coefficients are nonzero, and only they are kept.
    """

    space: Space
    centre: Array
    zoom: Array
    overlaps: list[Array]
    gains: list[Array]

    @property
    def is_short(self) -> bool:
        """Whether this is a three-term recurrence, as it is on real points."""
        return not self.overlaps or self.overlaps[-1].shape[-1] <= 2

    def members(self, one: Array, times_t: Callable[[Array], Array]) -> Iterator[Array]:
        """Yield the basis polynomials in turn, in any representation as vectors.

        `one` represents the polynomial 1, and `times_t` multiplies a polynomial by t. So the same
        recurrence can run on values, on derivatives or on coefficients.
        """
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
        """Return the vectors that `members` yields as the rows of a matrix, (..., n, length)."""
        return self.space.concat([x[..., None, :] for x in self.members(one, times_t)], -2)

    def series(self, z: Array, x: Array) -> Array:
        """Return the values of the polynomial with the coefficients z, without forming a matrix."""
        t, total = (x - self.centre) * self.zoom, 0
        for k, member in enumerate(self.members(self.space.xp.ones_like(t), lambda q: t * q)):
            total += z[..., k, None] * member
        return total

    def values(self, x: Array) -> Array:
        """Return the value of each basis polynomial at each point, (..., n, m)."""
        t = (x - self.centre) * self.zoom
        return self.run(self.space.xp.ones_like(t), lambda q: t * q)

    def slopes(self, x: Array) -> Array:
        """Return the derivative of each basis polynomial at each point, (..., n, m).

        The recurrence runs on the values and the derivatives together, concatenated in one vector.
        """
        xp, t, count = self.space.xp, (x - self.centre) * self.zoom, x.shape[-1]

        def times_t(q: Array) -> Array:
            values, slopes = q[..., :count], q[..., count:]
            return xp.concat([t * values, t * slopes + self.zoom * values], axis=-1)

        one = xp.concat([xp.ones_like(t), xp.zeros_like(t)], axis=-1)
        return self.run(one, times_t)[..., count:]

    def monomials(self, about: Array = None) -> Array:
        """Return the coefficients of each basis polynomial in powers of x, (..., n, n).

        With `about`, (..., k), return instead those of the nested form with these nodes,
        (..., n, k).
        """
        xp = self.space.xp
        count, shift = (len(self.gains) + 1, 0) if about is None else (about.shape[-1], about)
        shift = shift - self.centre
        one = self.space.put(np.eye(1, count)[0]) + xp.zeros_like(shift)
        return self.run(one, lambda q: (xp.roll(q, 1, axis=-1) + shift * q) * self.zoom)


def where_largest(space: Space, x: Array, size: Array) -> Array:
    """Return the entry of x, as (..., 1), at the first maximum of `size` along the last axis."""
    xp = space.xp
    places = xp.arange(x.shape[-1], device=space.home.device)
    is_largest = xp.argmax(size, axis=-1)[..., None] == places
    return xp.sum(xp.where(is_largest, x, 0.0), axis=-1, keepdims=True)


def arnoldi(
    space: Space, x: Array, weights: Array, degree: int, real: bool, even: Recurrence | None = None
) -> Recurrence:
    """Build the basis up to `degree` that is orthonormal on the weighted points.

    The inner product is `sum(w**2 * conj(p(x)) * q(x))`, where w is `weights` scaled to unit norm.
    With `real`, only its real part is used, so the polynomials have real coefficients. Once there
    are as many polynomials as distinct points, the rest are 0. `even` is the recurrence for weights
    of 0 and 1 on the same points. If it is given, it decides where that happens, so that small
    weights are not mistaken for missing points.
    """
    xp = space.xp

    def in_field(values: Array) -> Array:
        return xp.astype(xp.real(values), values.dtype) if real and is_complex(values) else values

    root = weights * reciprocal(xp, xp.max(weights, axis=-1, keepdims=True))
    # Smaller weights would be lost in the orthogonalisation's round-off, so they are raised to this
    # floor. The solver copes with the rest of their range.
    root = xp.where(weights > 0, at_least(xp, root, space.eps**1.25), 0.0)
    root = root * reciprocal(xp, xp.linalg.vector_norm(root, axis=-1, keepdims=True))
    # Centre the points on their weighted mean, and scale them into the unit disc. The mean is
    # measured from the heaviest point, so it is exactly that point if that outweighs the rest.
    anchor = where_largest(space, x, root)
    centre = in_field(anchor + xp.sum(root**2 * (x - anchor), axis=-1, keepdims=True))
    t = space.put(weights > 0) * (x - centre)
    zoom = reciprocal(xp, xp.max(xp.abs(t), axis=-1, keepdims=True))
    t = t * zoom
    members = _Stack(space, (root + xp.zeros_like(t))[..., None, :])
    overlaps, gains, t, before = [], [], t[..., None, :], None
    for k in range(degree):
        # Multiply by t, and orthogonalise: against all earlier polynomials on complex points, and
        # against the last two on real ones.
        new, last = t * members.last, members.last
        if is_complex(t):
            overlap = in_field(members.overlaps(new))
            new = new - members.mixed(overlap)
        else:
            recent = last if before is None else xp.concat([before, last], axis=-2)
            overlap = new @ recent.mT
            new, before = new - overlap @ recent, last
        # A second pass, against all of them, removes what round-off left in the first.
        rest = in_field(members.overlaps(new))
        new, overlap = new - members.mixed(rest), overlap + rest[..., -overlap.shape[-1] :]
        size = xp.linalg.vector_norm(new, axis=-1)
        # Normalise the new polynomial, or make it 0 if the distinct points are used up.
        distinct = size > 64 * space.eps if even is None else even.gains[k] > 0
        gain = xp.where(distinct, reciprocal(xp, size), 0.0)
        members.append(new * gain[..., None])
        overlaps.append(overlap)
        gains.append(gain)
    return Recurrence(space, centre, zoom, overlaps, gains)


def power_of(u: Array, exponent: int) -> Array:
    """Return `u**exponent`, or 1 if the exponent is 0 or less.

    A negative exponent arises only in the derivative of a constant, where it is multiplied by 0.
    """
    return u**exponent if exponent > 0 else 0 * u + 1


def _difference(u: Array, node: Array, power: int) -> Array:
    """Return `u**power - node**power`, factored so that no digits are lost near the node."""
    others, high = 1, 1
    for _ in range(power - 1):
        high = high * node
        others = others * u + high
    return (u - node) * others if power > 1 else u - node


@saved_as("Newton form")
@dataclass(frozen=True)
class NewtonForm:
    """Newton's basis in the variable `u**spacing`, with each polynomial scaled.

        q[0] = gains[0],    q[k + 1] = q[k] * (u**spacing - nodes[k]**spacing) * gains[k + 1].

    Each node and each scale factor in `gains` has shape (..., 1). Because the polynomials are
    products, their values keep full relative accuracy however small they are.
    """

    space: Space
    spacing: int
    nodes: list[Array]
    gains: list[Array]

    def values(self, u: Array) -> Array:
        """Return the value of each basis polynomial at each point, (..., n, m)."""
        members = [self.space.xp.ones_like(u) * self.gains[0]]
        for node, gain in zip(self.nodes, self.gains[1:], strict=True):
            members.append(members[-1] * (_difference(u, node, self.spacing) * gain))
        return self.space.concat([x[..., None, :] for x in members], -2)

    def slopes(self, u: Array) -> Array:
        """Return the derivative by u of each basis polynomial at each point, (..., n, m)."""
        member = self.space.xp.ones_like(u) * self.gains[0]
        slopes, inner = [0 * member], self.spacing * power_of(u, self.spacing - 1)
        for node, gain in zip(self.nodes, self.gains[1:], strict=True):
            factor = _difference(u, node, self.spacing)
            slopes.append((slopes[-1] * factor + member * inner) * gain)
            member = member * (factor * gain)
        return self.space.concat([x[..., None, :] for x in slopes], -2)

    def monomials(self, about: Array = None) -> Array:
        """Return the coefficients of each basis polynomial in powers of `u**spacing`, (..., n, n).

        With `about`, (..., k), return instead those of the nested form with these nodes,
        (..., n, k).
        """
        xp = self.space.xp
        count, about = (len(self.gains), 0) if about is None else (about.shape[-1], about)
        members = [self.space.put(np.eye(1, count)[0]) * self.gains[0]]
        for node, gain in zip(self.nodes, self.gains[1:], strict=True):
            last, shift = members[-1], about - node**self.spacing
            members.append((xp.roll(last, 1, axis=-1) + shift * last) * gain)
        return self.space.concat([x[..., None, :] for x in members], -2)


def on_leja_points(space: Space, u: Array, weights: Array, degree: int, spacing: int) -> NewtonForm:
    """Build Newton's basis up to `degree`, with its nodes at weighted Leja points among u.

    Each node is the point at which the latest polynomial has its largest weighted modulus, and the
    polynomial is scaled to make that 1. This is Gaussian elimination with partial pivoting, so the
    weighted basis matrix is well conditioned.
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
