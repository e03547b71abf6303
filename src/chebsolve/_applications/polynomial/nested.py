"""A polynomial as a table or a C function has it: c0 + (x - n0) (c1 + (x - n1) (c2 + ...)).

With equal nodes that is Horner's rule, and the coefficients are those of the powers of x - n0.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..._libraries import is_complex
from ..space import Space
from .basis import Basis


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Knuth's: the rounded sum, and exactly what it lacks."""
    total = a + b
    of_b = total - a
    return total, (a - (total - of_b)) + (b - of_b)


def _two_product(space: Space, a: Array, b: Array) -> tuple[Array, Array]:
    """Dekker's, likewise. Complex numbers take it part by part."""
    xp = space.xp
    if is_complex(b):
        a = space.complex(a)
        along, across = _two_product(space, a, xp.real(b)), _two_product(space, 1j * a, xp.imag(b))
        product, lost = _two_sum(along[0], across[0])
        return product, lost + along[1] + across[1]

    def halves(x: Array) -> tuple[Array, Array]:
        spread = x * (2.0 ** (27 if space.double else 12) + 1)
        high = spread - (spread - x)
        return high, x - high

    (a_high, a_low), (b_high, b_low), product = halves(a), halves(b), a * b
    lost = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return product, lost


@saved_as("nested form")
@dataclass(frozen=True)
class Nested(Basis):
    """Member k is the product of x - nodes[j] for j below k. `nodes` has shape (..., degree).

    A `compensated` sum has twice the digits, and so is true to coefficients whose terms cancel.
    """

    nodes: Array = None
    compensated: bool = False

    def _members(self, x: Array) -> list[Array]:
        members = [self.space.xp.ones_like(x) + self.space.put(np.zeros((*self._batch, 1)))]
        for k in range(self.powers[-1]):
            members.append(members[-1] * (x - self.nodes[..., k, None]))
        return members

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.nodes.shape[:-1])

    def values(self, x: Array) -> Array:
        members = self._members(x)
        return self.space.xp.stack([members[k] for k in self.powers], axis=-1)

    def slopes(self, x: Array) -> Array:
        members = self._members(x)
        slopes = [0 * members[0]]
        for k in range(self.powers[-1]):
            slopes.append(slopes[-1] * (x - self.nodes[..., k, None]) + members[k])
        return self.space.xp.stack([slopes[k] for k in self.powers], axis=-1)

    def series(self, z: Array, x: Array) -> Array:
        xp, place = self.space.xp, {power: k for k, power in enumerate(self.powers)}
        total = z[..., -1:] + xp.zeros_like(x)
        lost = xp.zeros_like(total)
        for k in reversed(range(self.powers[-1])):
            coefficient = z[..., place[k], None] if k in place else 0.0
            node = self.nodes[..., k, None]
            if not self.compensated:
                total = total * (x - node) + coefficient
                continue
            offset, in_offset = _two_sum(x, -node)
            product, in_product = _two_product(self.space, total, offset)
            lost = lost * offset + total * in_offset + in_product
            total, in_sum = _two_sum(product, coefficient)
            lost = lost + in_sum
        return total + xp.where(xp.isfinite(lost), lost, 0.0) if self.compensated else total

    def series_with_terms(self, z: Array, x: Array) -> tuple[Array, Array]:
        xp, values = self.space.xp, self.series(z, x)
        terms = self.space.product(xp.abs(self.values(x)), xp.abs(z))
        return values, xp.abs(values) + self.space.eps * terms if self.compensated else terms

    def with_lanes(self, pick: Callable[[Array, int], Array]) -> "Nested":
        return dataclasses.replace(self, nodes=pick(self.nodes, 1))


def nested(space: Space, powers: list[int], nodes: Array, compensated: bool) -> Nested:
    return Nested(space, powers, space.put([1.0]), None, nodes, compensated)


def coefficients_about(basis: Basis, z: Array, nodes: Array) -> Array:
    """Of a polynomial in neighbouring powers, in the nested form of all powers with these nodes."""
    space, xp, degree = basis.space, basis.space.xp, basis.powers[-1]
    assert basis.recurrence is not None
    about = space.concat([nodes, space.put(np.zeros(1))], -1) / basis.scale
    found = space.product(basis.recurrence.monomials(about).mT, z)
    for _ in range(basis.powers[0]):  # the common factor
        found = xp.roll(found, 1, axis=-1) + about * found
    return found / basis.scale ** space.put(np.arange(degree + 1))
