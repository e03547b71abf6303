"""Bases for a set of powers: one in which a fit is solved, and the nested form that is exported."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._core.arrays import Array
from ..._core.powers import power_of_two
from ..._core.saved import saved_as
from ..._libraries import is_complex
from ..space import Space
from .recurrences import NewtonForm, Recurrence, arnoldi, on_leja_points, power_of

_PART_ENTRIES = 2**20  # of the basis that is evaluated at a time
_SERIES_ENTRIES = 64  # a lone series is summed on so few points at a time that they stay in cache


@saved_as("basis")
@dataclass(frozen=True)
class Basis:
    """For evenly spaced powers, u**first times polynomials in u**spacing, where u = x / scale.

    For any others, the powers of u themselves; `recurrence` is then None.
    """

    space: Space
    powers: list[int]
    scale: Array
    recurrence: Recurrence | NewtonForm | None

    @property
    def spacing(self) -> int:
        return self.powers[min(1, len(self.powers) - 1)] - self.powers[0]

    @property
    def data_error(self) -> float:
        """The rounding errors in a value: a recurrence loses a little at each step."""
        return 1 + len(self.powers) / 4

    @property
    def is_newton(self) -> bool:
        """Whether the members are products, which keep their digits beside a node."""
        return isinstance(self.recurrence, NewtonForm)

    def split(self, x: Array) -> tuple[Array, Array]:
        """The common factor, and the variable of the recurrence."""
        first, u = self.powers[0], x / self.scale
        spaced = self.spacing > 1 and not self.is_newton
        return u**first if first else self.space.xp.ones_like(u), u**self.spacing if spaced else u

    def values(self, x: Array) -> Array:
        """One row a point."""
        if self.recurrence is None:
            u = x / self.scale
            return self.space.xp.stack([power_of(u, k) for k in self.powers], axis=-1)
        factor, variable = self.split(x)
        return self.recurrence.values(variable).mT * factor[..., None]

    def slopes(self, x: Array) -> Array:
        """Likewise. One that vanishes at 0 for all these powers is exactly 0 there."""
        u, per_x, first = x / self.scale, 1 / self.scale[..., None], self.powers[0]
        if self.recurrence is None:
            slopes = [k * power_of(u, k - 1) for k in self.powers]
            return self.space.xp.stack(slopes, axis=-1) * per_x
        factor, variable = self.split(x)
        if isinstance(self.recurrence, Recurrence) and self.spacing > 1:
            factor = factor * (self.spacing * u ** (self.spacing - 1))
        slopes = self.recurrence.slopes(variable).mT * factor[..., None]
        if first:
            outer = first * power_of(u, first - 1)
            slopes = slopes + self.recurrence.values(variable).mT * outer[..., None]
        return slopes * per_x

    def series(self, z: Array, x: Array) -> Array:
        """The values of the polynomials with these coefficients."""
        space, count = self.space, x.shape[-1]
        is_short = isinstance(self.recurrence, Recurrence) and self.recurrence.is_short
        by_matrix = z.ndim > 1 or not is_short  # a batch repays the forming of a matrix
        each = z.shape[-1] * math.prod(x.shape[:-1]) if by_matrix else _SERIES_ENTRIES
        step = max(space.block_size(_PART_ENTRIES) // (each or 1), 1)
        if count > step and not space.compiles:
            parts = [x[..., k : min(k + step, count)] for k in range(0, count, step)]
            return space.xp.concat([self.series(z, part) for part in parts], axis=-1)
        if by_matrix:
            return self.space.product(self.values(x), z)
        assert isinstance(self.recurrence, Recurrence)
        factor, variable = self.split(x)
        return self.recurrence.series(z, variable) * factor

    def series_with_terms(self, z: Array, x: Array) -> tuple[Array, Array]:
        """With the moduli that each is summed from."""
        space, rows = self.space, self.values(x)
        return space.product(rows, z), space.product(space.xp.abs(rows), space.xp.abs(z))

    def chebyshev(self, low: Array, high: Array) -> Array:
        """One member a column: its coefficients of T0, T1, ... between those ends."""
        space, count = self.space, self.powers[-1] + 1
        shares = (2 * np.arange(count) + 1) / (2 * count)
        transform = np.cos(np.pi * np.arange(count)[:, None] * shares) * (2 / count)
        transform[0] /= 2
        x = (low + high) / 2 + (high - low) / 2 * space.put(np.cos(np.pi * shares))
        return space.matmul(space.put(transform), self.values(x))

    def monomials(self, z: Array) -> Array:
        """The coefficients of all powers up to the highest."""
        space = self.space
        if self.recurrence is not None:
            z = space.product(self.recurrence.monomials().mT, z)
        if self.powers == list(range(len(self.powers))):
            return z
        z = z / self.scale ** space.put(self.powers)
        return z @ space.xp.astype(space.put(np.eye(self.powers[-1] + 1)[self.powers]), z.dtype)

    def with_lanes(self, pick: Callable[[Array, int], Array]) -> "Basis":
        """`pick` indexes the batch axes of an array with so many axes of its own."""
        new = self.recurrence

        def each(arrays: list[Array], axes: int) -> list[Array]:
            return [pick(x, axes) for x in arrays]

        if isinstance(new, NewtonForm):
            new = dataclasses.replace(new, nodes=each(new.nodes, 1), gains=each(new.gains, 1))
        elif new is not None:
            centre, zoom = each([new.centre, new.zoom], 1)
            new = Recurrence(new.space, centre, zoom, each(new.overlaps, 2), each(new.gains, 1))
        return dataclasses.replace(self, scale=pick(self.scale, 1), recurrence=new)


def basis_on(space: Space, x: Array, weights: Array | None, powers: list[int], real: bool) -> Basis:
    xp, degree = space.xp, len(powers) - 1
    kept = space.put(np.ones(x.shape[-1]))
    kept = kept if weights is None else kept * space.put(weights > 0)
    # Complex nodes would give complex coefficients.
    by_nodes = weights is not None and not (real and is_complex(x))
    scale = space.put([1.0])
    if powers[-1] > degree:
        largest = xp.max(xp.abs(x) * kept, axis=-1, keepdims=True)
        scale = xp.where(largest > 0, largest, 1.0)
        if by_nodes:  # dividing by it must keep the distances between near points
            scale = power_of_two(xp, xp.round(xp.log2(scale)), space.home.device)
    basis = Basis(space, powers, scale, None)
    if len(set(np.diff(powers))) > 1:
        return basis
    factor, variable = basis.split(x)
    size = kept * xp.abs(factor)
    if by_nodes:
        form = on_leja_points(space, x / scale, size * weights, degree, basis.spacing)
        return dataclasses.replace(basis, recurrence=form)
    recurrence = arnoldi(space, variable, space.put(size > 0), degree, real)
    if weights is not None or powers[0]:
        size = size if weights is None else size * weights
        recurrence = arnoldi(space, variable, size, degree, real, recurrence)
    return dataclasses.replace(basis, recurrence=recurrence)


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

    A table or a C function has this form: c0 + (x - n0) (c1 + (x - n1) (c2 + ...)). With equal
    nodes that is Horner's rule, and the coefficients are those of the powers of x - n0.

    A `compensated` sum has twice the digits, and so is true to coefficients whose terms cancel.
    """

    nodes: Array = None
    compensated: bool = False

    def _members(self, x: Array) -> list[Array]:
        batch = self.space.put(np.zeros((*self.nodes.shape[:-1], 1)))
        members = [self.space.xp.ones_like(x) + batch]
        for k in range(self.powers[-1]):
            members.append(members[-1] * (x - self.nodes[..., k, None]))
        return members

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
