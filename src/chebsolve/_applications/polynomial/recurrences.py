"""Recurrences that generate a well-conditioned basis of the polynomials on weighted points.

Arnoldi's process gives an orthonormal basis. For very uneven weights there is Newton's form on Leja
points, whose basis polynomials vanish exactly at the most heavily weighted points. `build_basis` in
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
from ..backend import ArrayBackend

# The number of rows in a full block of a `_GrowingMatrix`.
_BLOCK_ROWS = 16


class _GrowingMatrix:
    """A matrix that grows by one row, (..., 1, m), at a time.

    It is held in blocks, so that appending a row copies only the last block.
    """

    def __init__(self, backend: ArrayBackend, first: Array) -> None:
        self._backend, self._blocks, self.last = backend, [first], first

    def append(self, row: Array) -> None:
        self.last = row
        if self._blocks[-1].shape[-2] < _BLOCK_ROWS:
            row = self._backend.concat([self._blocks.pop(), row], -2)
        self._blocks.append(row)

    def combine_rows(self, coefficients: Array) -> Array:
        """Return `coefficients @ rows`, (..., 1, m), for `coefficients` of shape (..., 1, k)."""
        ends = accumulate(x.shape[-2] for x in self._blocks)
        blocks, matmul = zip(ends, self._blocks, strict=True), self._backend.matmul
        return sum(matmul(coefficients[..., k - x.shape[-2] : k], x) for k, x in blocks)

    def inner_products(self, row: Array) -> Array:
        """Return the inner products `row @ rows^H`, (..., 1, k), with the k rows held."""
        xp = self._backend.xp
        conjugate = xp.conj if is_complex(row) else lambda x: x
        return conjugate(self._backend.concat([conjugate(row) @ x.mT for x in self._blocks], -1))


@saved_as("recurrence", backend="space", scale="zoom", normalisers="gains")
@dataclass(frozen=True)
class Recurrence:
    """The recurrence from Arnoldi's process, which evaluates its basis at any points.

    With t = (x - centre) * scale, and q[0] = 1,

        q[k + 1] = (t * q[k] - sum over j <= k of overlaps[k][j] * q[j]) * normalisers[k].

    `overlaps[k]`, (..., 1, k + 1), holds the Gram-Schmidt coefficients, and `normalisers[k]` is the
    factor that normalises the new polynomial. It has shape (..., 1), as do `centre` and `scale`. On
    real points only the last two coefficients are nonzero, and only they are kept.
    """

    backend: ArrayBackend
    centre: Array
    scale: Array
    overlaps: list[Array]
    normalisers: list[Array]

    @property
    def is_three_term(self) -> bool:
        """Whether this is a three-term recurrence, as it is on real points."""
        return not self.overlaps or self.overlaps[-1].shape[-1] <= 2

    def polynomials(self, one: Array, times_t: Callable[[Array], Array]) -> Iterator[Array]:
        """Yield the basis polynomials in turn, in any representation as vectors.

        `one` represents the polynomial 1, and `times_t` multiplies a polynomial by t. So the same
        recurrence can run on values, on derivatives or on coefficients.
        """
        yield one
        if self.is_three_term:
            previous, last = one, one
            for h, normaliser in zip(self.overlaps, self.normalisers, strict=True):
                q_next = times_t(last) - h[..., -1] * last
                if h.shape[-1] > 1:
                    q_next -= h[..., 0] * previous
                previous, last = last, q_next * normaliser
                yield last
            return
        basis_rows = _GrowingMatrix(self.backend, one[..., None, :])
        for h, normaliser in zip(self.overlaps, self.normalisers, strict=True):
            q_next = times_t(basis_rows.last[..., 0, :]) - basis_rows.combine_rows(h)[..., 0, :]
            q_next = q_next * normaliser
            basis_rows.append(q_next[..., None, :])
            yield q_next

    def as_matrix(self, one: Array, times_t: Callable[[Array], Array]) -> Array:
        """Stack the vectors of `polynomials` as the rows of a matrix, (..., n, length)."""
        return self.backend.concat([x[..., None, :] for x in self.polynomials(one, times_t)], -2)

    def series(self, z: Array, x: Array) -> Array:
        """Return the values of the polynomial with the coefficients z, without forming a matrix."""
        t, total = (x - self.centre) * self.scale, 0
        for k, q_k in enumerate(self.polynomials(self.backend.xp.ones_like(t), lambda q: t * q)):
            total += z[..., k, None] * q_k
        return total

    def values(self, x: Array) -> Array:
        """Return the value of each basis polynomial at each point, (..., n, m)."""
        t = (x - self.centre) * self.scale
        return self.as_matrix(self.backend.xp.ones_like(t), lambda q: t * q)

    def derivatives(self, x: Array) -> Array:
        """Return the derivative of each basis polynomial at each point, (..., n, m).

        The recurrence runs on the values and the derivatives together, concatenated in one vector.
        """
        xp, t, count = self.backend.xp, (x - self.centre) * self.scale, x.shape[-1]

        def times_t(q: Array) -> Array:
            values, derivatives = q[..., :count], q[..., count:]
            return xp.concat([t * values, t * derivatives + self.scale * values], axis=-1)

        one = xp.concat([xp.ones_like(t), xp.zeros_like(t)], axis=-1)
        return self.as_matrix(one, times_t)[..., count:]

    def coefficient_matrix(self, nested_nodes: Array = None) -> Array:
        """Return the coefficients of each basis polynomial in powers of x, (..., n, n).

        With `nested_nodes`, (..., k), return instead those of the nested form with these nodes,
        (..., n, k).
        """
        xp = self.backend.xp
        if nested_nodes is None:
            count, nested_nodes = len(self.normalisers) + 1, 0
        else:
            count = nested_nodes.shape[-1]
        shift = nested_nodes - self.centre
        one = self.backend.as_float(np.eye(1, count)[0]) + xp.zeros_like(shift)
        return self.as_matrix(one, lambda q: (xp.roll(q, 1, axis=-1) + shift * q) * self.scale)


def value_at_argmax(backend: ArrayBackend, x: Array, key: Array) -> Array:
    """Return the entry of x, as (..., 1), at the first maximum of `key` along the last axis."""
    xp = backend.xp
    indices = xp.arange(x.shape[-1], device=backend.placement.device)
    is_largest = xp.argmax(key, axis=-1)[..., None] == indices
    return xp.sum(xp.where(is_largest, x, 0.0), axis=-1, keepdims=True)


def arnoldi(
    backend: ArrayBackend,
    x: Array,
    weights: Array,
    degree: int,
    real: bool,
    unweighted: Recurrence | None = None,
) -> Recurrence:
    """Build the basis up to `degree` that is orthonormal on the weighted points.

    The inner product is `sum(w**2 * conj(p(x)) * q(x))`, where w is `weights` scaled to unit norm.
    With `real`, only its real part is used, so the polynomials have real coefficients. Once there
    are as many polynomials as distinct points, the rest are 0. `unweighted` is the recurrence for
    weights of 0 and 1 on the same points. If it is given, it decides where that happens, so that
    small weights are not mistaken for missing points.
    """
    xp = backend.xp

    def real_if_required(values: Array) -> Array:
        return xp.astype(xp.real(values), values.dtype) if real and is_complex(values) else values

    unit_weights = weights * reciprocal(xp, xp.max(weights, axis=-1, keepdims=True))
    # Smaller weights would be lost in the orthogonalisation's round-off, so they are raised to this
    # floor. The solver copes with the rest of their range.
    unit_weights = xp.where(weights > 0, at_least(xp, unit_weights, backend.eps**1.25), 0.0)
    weight_norm = xp.linalg.vector_norm(unit_weights, axis=-1, keepdims=True)
    unit_weights = unit_weights * reciprocal(xp, weight_norm)
    # Centre the points on their weighted mean, and scale them into the unit disc. The mean is
    # measured from the heaviest point, so it is exactly that point if that outweighs the rest.
    heaviest_point = value_at_argmax(backend, x, unit_weights)
    mean_offset = xp.sum(unit_weights**2 * (x - heaviest_point), axis=-1, keepdims=True)
    centre = real_if_required(heaviest_point + mean_offset)
    t = backend.as_float(weights > 0) * (x - centre)
    x_scale = reciprocal(xp, xp.max(xp.abs(t), axis=-1, keepdims=True))
    t = t * x_scale
    basis_rows = _GrowingMatrix(backend, (unit_weights + xp.zeros_like(t))[..., None, :])
    overlaps, normalisers = [], []
    t, previous = t[..., None, :], None
    for k in range(degree):
        # Multiply by t, and orthogonalise: against all earlier polynomials on complex points, and
        # against the last two on real ones.
        q_next, last = t * basis_rows.last, basis_rows.last
        if is_complex(t):
            h = real_if_required(basis_rows.inner_products(q_next))
            q_next = q_next - basis_rows.combine_rows(h)
        else:
            last_two = last if previous is None else xp.concat([previous, last], axis=-2)
            h = q_next @ last_two.mT
            q_next, previous = q_next - h @ last_two, last
        # A second pass, against all of them, removes what round-off left in the first.
        correction = real_if_required(basis_rows.inner_products(q_next))
        q_next = q_next - basis_rows.combine_rows(correction)
        h = h + correction[..., -h.shape[-1] :]
        norm = xp.linalg.vector_norm(q_next, axis=-1)
        # Normalise the new polynomial, or make it 0 if the distinct points are used up.
        if unweighted is None:
            is_independent = norm > 64 * backend.eps
        else:
            is_independent = unweighted.normalisers[k] > 0
        normaliser = xp.where(is_independent, reciprocal(xp, norm), 0.0)
        basis_rows.append(q_next * normaliser[..., None])
        overlaps.append(h)
        normalisers.append(normaliser)
    return Recurrence(backend, centre, x_scale, overlaps, normalisers)


def clamped_power(u: Array, exponent: int) -> Array:
    """Return `u**exponent`, or 1 if the exponent is 0 or less.

    A negative exponent arises only in the derivative of a constant, where it is multiplied by 0.
    """
    return u**exponent if exponent > 0 else 0 * u + 1


def _power_difference(u: Array, node: Array, power: int) -> Array:
    """Return `u**power - node**power`, factored so that no digits are lost near the node."""
    quotient, node_power = 1, 1
    for _ in range(power - 1):
        node_power = node_power * node
        quotient = quotient * u + node_power
    return (u - node) * quotient if power > 1 else u - node


@saved_as("Newton form", backend="space", normalisers="gains")
@dataclass(frozen=True)
class NewtonForm:
    """Newton's basis in the variable `u**spacing`, with each polynomial scaled.

        q[0] = normalisers[0],
        q[k + 1] = q[k] * (u**spacing - nodes[k]**spacing) * normalisers[k + 1].

    Each node and each scale factor in `normalisers` has shape (..., 1). Because the polynomials are
    products, their values keep full relative accuracy however small they are.
    """

    backend: ArrayBackend
    spacing: int
    nodes: list[Array]
    normalisers: list[Array]

    def values(self, u: Array) -> Array:
        """Return the value of each basis polynomial at each point, (..., n, m)."""
        basis_rows = [self.backend.xp.ones_like(u) * self.normalisers[0]]
        for node, normaliser in zip(self.nodes, self.normalisers[1:], strict=True):
            factor = _power_difference(u, node, self.spacing)
            basis_rows.append(basis_rows[-1] * (factor * normaliser))
        return self.backend.concat([x[..., None, :] for x in basis_rows], -2)

    def derivatives(self, u: Array) -> Array:
        """Return the derivative by u of each basis polynomial at each point, (..., n, m)."""
        q_k = self.backend.xp.ones_like(u) * self.normalisers[0]
        derivatives = [0 * q_k]
        factor_derivative = self.spacing * clamped_power(u, self.spacing - 1)
        for node, normaliser in zip(self.nodes, self.normalisers[1:], strict=True):
            factor = _power_difference(u, node, self.spacing)
            derivatives.append((derivatives[-1] * factor + q_k * factor_derivative) * normaliser)
            q_k = q_k * (factor * normaliser)
        return self.backend.concat([x[..., None, :] for x in derivatives], -2)

    def coefficient_matrix(self, nested_nodes: Array = None) -> Array:
        """Return the coefficients of each basis polynomial in powers of `u**spacing`, (..., n, n).

        With `nested_nodes`, (..., k), return instead those of the nested form with these nodes,
        (..., n, k).
        """
        xp = self.backend.xp
        if nested_nodes is None:
            count, nested_nodes = len(self.normalisers), 0
        else:
            count = nested_nodes.shape[-1]
        basis_rows = [self.backend.as_float(np.eye(1, count)[0]) * self.normalisers[0]]
        for node, normaliser in zip(self.nodes, self.normalisers[1:], strict=True):
            last, shift = basis_rows[-1], nested_nodes - node**self.spacing
            basis_rows.append((xp.roll(last, 1, axis=-1) + shift * last) * normaliser)
        return self.backend.concat([x[..., None, :] for x in basis_rows], -2)


def leja_newton_form(
    backend: ArrayBackend, u: Array, weights: Array, degree: int, spacing: int
) -> NewtonForm:
    """Build Newton's basis up to `degree`, with its nodes at weighted Leja points among u.

    Each node is the point at which the latest polynomial has its largest weighted modulus, and the
    polynomial is scaled to make that 1. This is Gaussian elimination with partial pivoting, so the
    weighted basis matrix is well conditioned.
    """
    xp, normalisers, is_used = backend.xp, [], weights > 0
    nodes: list[Array] = []
    moduli = xp.where(is_used, weights, 0.0) + xp.zeros_like(xp.abs(u))
    while True:
        normalisers.append(reciprocal(xp, xp.max(moduli, axis=-1, keepdims=True)))
        if len(normalisers) > degree:
            return NewtonForm(backend, spacing, nodes, normalisers)
        nodes.append(value_at_argmax(backend, u, moduli))
        distances = xp.abs(_power_difference(u, nodes[-1], spacing))
        moduli = xp.where(is_used, moduli * normalisers[-1] * distances, 0.0)
