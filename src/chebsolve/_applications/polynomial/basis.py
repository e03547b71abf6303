"""Polynomial bases for a given set of powers.

A fit is solved in a `Basis`, which `basis_on` builds from a recurrence of `recurrences.py` so that
it is well conditioned on the fit's points. `Nested` is the basis of Horner's rule and of Newton's
form, in which tables and rounded coefficients are held.

Throughout, the points x have shape (..., m), and the coefficients z have shape (..., n), where n is
the number of powers. The degree is the highest power.
"""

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

# About the most entries of the basis matrix that `series` forms at a time.
_PART_ENTRIES = 2**20
# A single polynomial is summed with no matrix. Each point then counts as this many entries, which
# makes the blocks small enough to stay in the cache.
_SERIES_ENTRIES = 64


@saved_as("basis")
@dataclass(frozen=True)
class Basis:
    """A basis of the polynomials in the ascending `powers`, in the variable u = x / scale.

    For evenly spaced powers, basis polynomial k is `u**powers[0] * q[k](u**spacing)`, where
    `recurrence` generates the polynomials q. For any other powers it is `u**powers[k]`, and
    `recurrence` is None. `scale` has shape (..., 1), and is 1 if no power is missing.
    """

    space: Space
    powers: list[int]
    scale: Array
    recurrence: Recurrence | NewtonForm | None

    @property
    def spacing(self) -> int:
        """The difference between the first two powers, or 0 if there is only one."""
        return self.powers[min(1, len(self.powers) - 1)] - self.powers[0]

    @property
    def data_error(self) -> float:
        """The error of a basis value, in units of eps. Each step of a recurrence adds a little."""
        return 1 + len(self.powers) / 4

    @property
    def is_newton(self) -> bool:
        """Whether this is Newton's form, which keeps its relative accuracy near a node."""
        return isinstance(self.recurrence, NewtonForm)

    def split(self, x: Array) -> tuple[Array, Array]:
        """Return the common factor `u**powers[0]`, and the argument of the recurrence.

        That argument is `u**spacing`, except that Newton's form takes u and forms the power itself.
        """
        first, u = self.powers[0], x / self.scale
        spaced = self.spacing > 1 and not self.is_newton
        return u**first if first else self.space.xp.ones_like(u), u**self.spacing if spaced else u

    def values(self, x: Array) -> Array:
        """Return the basis matrix, (..., m, n), which has a row for each point."""
        if self.recurrence is None:
            u = x / self.scale
            return self.space.xp.stack([power_of(u, k) for k in self.powers], axis=-1)
        factor, variable = self.split(x)
        return self.recurrence.values(variable).mT * factor[..., None]

    def slopes(self, x: Array) -> Array:
        """Return the derivative of each basis polynomial at each point, (..., m, n).

        If the derivatives of all these powers vanish at 0, the row for x = 0 is exactly 0.
        """
        u, per_x, first = x / self.scale, 1 / self.scale[..., None], self.powers[0]
        if self.recurrence is None:
            slopes = [k * power_of(u, k - 1) for k in self.powers]
            return self.space.xp.stack(slopes, axis=-1) * per_x
        # Apply the chain rule to u**spacing, and then the product rule to the common factor.
        factor, variable = self.split(x)
        if isinstance(self.recurrence, Recurrence) and self.spacing > 1:
            factor = factor * (self.spacing * u ** (self.spacing - 1))
        slopes = self.recurrence.slopes(variable).mT * factor[..., None]
        if first:
            outer = first * power_of(u, first - 1)
            slopes = slopes + self.recurrence.values(variable).mT * outer[..., None]
        return slopes * per_x

    def series(self, z: Array, x: Array) -> Array:
        """Return the values at x, (..., m), of the polynomials with the coefficients z."""
        space, count = self.space, x.shape[-1]
        is_short = isinstance(self.recurrence, Recurrence) and self.recurrence.is_short
        # A single polynomial is summed along a three-term recurrence. A batch repays a matrix.
        by_matrix = z.ndim > 1 or not is_short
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
        """Return `series(z, x)`, and the sum of the moduli of its terms, both (..., m)."""
        space, rows = self.space, self.values(x)
        return space.product(rows, z), space.product(space.xp.abs(rows), space.xp.abs(z))

    def chebyshev(self, low: Array, high: Array) -> Array:
        """Return the matrix, (..., degree + 1, n), that maps z to Chebyshev coefficients.

        These are the coefficients of T0, T1, ... on the interval from `low` to `high`, each
        (..., 1). They come from a discrete cosine transform of the values at the Chebyshev points.
        """
        space, count = self.space, self.powers[-1] + 1
        shares = (2 * np.arange(count) + 1) / (2 * count)
        transform = np.cos(np.pi * np.arange(count)[:, None] * shares) * (2 / count)
        transform[0] /= 2
        x = (low + high) / 2 + (high - low) / 2 * space.put(np.cos(np.pi * shares))
        return space.matmul(space.put(transform), self.values(x))

    def monomials(self, z: Array) -> Array:
        """Convert z to the coefficients of 1, x, x**2, ..., with shape (..., degree + 1)."""
        space = self.space
        if self.recurrence is not None:
            z = space.product(self.recurrence.monomials().mT, z)
        if self.powers == list(range(len(self.powers))):
            return z
        z = z / self.scale ** space.put(self.powers)
        return z @ space.xp.astype(space.put(np.eye(self.powers[-1] + 1)[self.powers]), z.dtype)

    def with_lanes(self, pick: Callable[[Array, int], Array]) -> "Basis":
        """Return the basis of some problems of the batch.

        `pick(array, k)` must index the batch axes of an array whose last k axes are not batch axes.
        """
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
    """Build a basis for these powers that is well conditioned on the weighted points x.

    `weights` has shape (..., m), or is None for equal weights. With `real`, the basis polynomials
    have real coefficients even if x is complex. Unevenly spaced powers get scaled monomials.
    Otherwise, weighted points get Newton's form on Leja points, unless x is complex and `real` is
    set. The remaining cases get Arnoldi's orthonormal basis.
    """
    xp, degree = space.xp, len(powers) - 1
    kept = space.put(np.ones(x.shape[-1]))
    kept = kept if weights is None else kept * space.put(weights > 0)
    # Complex nodes would give Newton's form complex coefficients.
    by_nodes = weights is not None and not (real and is_complex(x))
    scale = space.put([1.0])
    # If some powers are missing, scale the points to a largest modulus of about 1.
    if powers[-1] > degree:
        largest = xp.max(xp.abs(x) * kept, axis=-1, keepdims=True)
        scale = xp.where(largest > 0, largest, 1.0)
        # Division by a power of two is exact, so it keeps the distances between near points.
        if by_nodes:
            scale = power_of_two(xp, xp.round(xp.log2(scale)), space.home.device)
    basis = Basis(space, powers, scale, None)
    if len(set(np.diff(powers))) > 1:
        return basis
    factor, variable = basis.split(x)
    size = kept * xp.abs(factor)
    if by_nodes:
        form = on_leja_points(space, x / scale, size * weights, degree, basis.spacing)
        return dataclasses.replace(basis, recurrence=form)
    # A first run with equal weights finds how many basis polynomials the points can support.
    recurrence = arnoldi(space, variable, space.put(size > 0), degree, real)
    if weights is not None or powers[0]:
        size = size if weights is None else size * weights
        recurrence = arnoldi(space, variable, size, degree, real, recurrence)
    return dataclasses.replace(basis, recurrence=recurrence)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded sum a + b and its exact rounding error, by Knuth's TwoSum."""
    total = a + b
    of_b = total - a
    return total, (a - (total - of_b)) + (b - of_b)


def _two_product(space: Space, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded product a * b and its rounding error, by Dekker's TwoProduct.

    A complex b is split into its real and imaginary components, whose products are then added.
    """
    xp = space.xp
    if is_complex(b):
        a = space.complex(a)
        along, across = _two_product(space, a, xp.real(b)), _two_product(space, 1j * a, xp.imag(b))
        product, lost = _two_sum(along[0], across[0])
        return product, lost + along[1] + across[1]

    def halves(x: Array) -> tuple[Array, Array]:
        """Split x exactly into two numbers of half its precision, whose products are exact."""
        spread = x * (2.0 ** (27 if space.double else 12) + 1)
        high = spread - (spread - x)
        return high, x - high

    (a_high, a_low), (b_high, b_low), product = halves(a), halves(b), a * b
    lost = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return product, lost


@saved_as("nested form")
@dataclass(frozen=True)
class Nested(Basis):
    """The basis in which polynomial k is the product of x - nodes[j] over all j below k.

    Tables and C functions use this nested form, c0 + (x - n0) (c1 + (x - n1) (c2 + ...)). `nodes`
    has shape (..., degree). With equal nodes the form is Horner's rule, and the coefficients are
    those of the powers of x - n0. Only the polynomials whose k is in `powers` are used.

    With `compensated`, `series` also accumulates its rounding errors, which doubles its precision.
    It is then accurate even for coefficients whose terms cancel.
    """

    nodes: Array = None
    compensated: bool = False

    def _members(self, x: Array) -> list[Array]:
        """Return the products for every k from 0 to the degree, each of shape (..., m)."""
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
        """Return `series(z, x)`, and the quantity to which its round-off is proportional.

        For a compensated sum, that is the modulus of the value plus eps times the terms.
        """
        xp, values = self.space.xp, self.series(z, x)
        terms = self.space.product(xp.abs(self.values(x)), xp.abs(z))
        return values, xp.abs(values) + self.space.eps * terms if self.compensated else terms

    def with_lanes(self, pick: Callable[[Array, int], Array]) -> "Nested":
        return dataclasses.replace(self, nodes=pick(self.nodes, 1))


def nested(space: Space, powers: list[int], nodes: Array, compensated: bool) -> Nested:
    """Build the nested basis for these powers, with `nodes` of shape (..., degree)."""
    return Nested(space, powers, space.put([1.0]), None, nodes, compensated)


def coefficients_about(basis: Basis, z: Array, nodes: Array) -> Array:
    """Convert z from `basis` to the nested form with these nodes, (..., degree).

    The powers of `basis` must be consecutive, but need not start at 0. The result has a coefficient
    for every power from 0, and so the shape (..., degree + 1).
    """
    space, xp, degree = basis.space, basis.space.xp, basis.powers[-1]
    assert basis.recurrence is not None
    about = space.concat([nodes, space.put(np.zeros(1))], -1) / basis.scale
    found = space.product(basis.recurrence.monomials(about).mT, z)
    # Multiply by the common factor u**powers[0], one u at a time.
    for _ in range(basis.powers[0]):
        found = xp.roll(found, 1, axis=-1) + about * found
    return found / basis.scale ** space.put(np.arange(degree + 1))
