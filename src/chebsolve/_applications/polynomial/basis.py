"""Polynomial bases for a given set of powers.

A fit is solved in a `PolynomialBasis`. `build_basis` makes one that is well conditioned on the
fit's points, from a recurrence of `recurrences.py`. `NestedBasis` is the basis of Horner's rule and
of Newton's form, in which tables and rounded coefficients are held.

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
from ..backend import ArrayBackend
from .recurrences import NewtonForm, Recurrence, arnoldi, clamped_power, leja_newton_form

# About the most entries of the basis matrix that `series` forms at a time.
_BLOCK_ENTRIES = 2**20
# A single polynomial is summed with no matrix. Each point then counts as this many entries, which
# makes the blocks small enough to stay in the cache.
_ENTRIES_PER_POINT = 64


@saved_as("basis", backend="space")
@dataclass(frozen=True)
class PolynomialBasis:
    """A basis of the polynomials in the ascending `powers`, in the variable u = x / scale.

    For evenly spaced powers, basis polynomial k is `u**powers[0] * q[k](u**spacing)`, where
    `recurrence` generates the polynomials q. For any other powers it is `u**powers[k]`, and
    `recurrence` is None. `scale` has shape (..., 1), and is 1 if no power is missing.
    """

    backend: ArrayBackend
    powers: list[int]
    scale: Array
    recurrence: Recurrence | NewtonForm | None

    @property
    def spacing(self) -> int:
        """The difference between the first two powers, or 0 if there is only one."""
        return self.powers[min(1, len(self.powers) - 1)] - self.powers[0]

    @property
    def value_roundings(self) -> float:
        """The error of a basis value, in units of eps. Each step of a recurrence adds a little."""
        return 1 + len(self.powers) / 4

    @property
    def is_newton(self) -> bool:
        """Whether this is Newton's form, which keeps its relative accuracy near a node."""
        return isinstance(self.recurrence, NewtonForm)

    def factor_and_argument(self, x: Array) -> tuple[Array, Array]:
        """Return the common factor `u**powers[0]`, and the argument of the recurrence.

        That argument is `u**spacing`, except that Newton's form takes u and forms the power itself.
        """
        lowest_power, u = self.powers[0], x / self.scale
        factor = u**lowest_power if lowest_power else self.backend.xp.ones_like(u)
        needs_power = self.spacing > 1 and not self.is_newton
        argument = u**self.spacing if needs_power else u
        return factor, argument

    def values(self, x: Array) -> Array:
        """Return the basis matrix, (..., m, n), which has a row for each point."""
        if self.recurrence is None:
            u = x / self.scale
            return self.backend.xp.stack([clamped_power(u, k) for k in self.powers], axis=-1)
        factor, argument = self.factor_and_argument(x)
        return self.recurrence.values(argument).mT * factor[..., None]

    def derivatives(self, x: Array) -> Array:
        """Return the derivative of each basis polynomial at each point, (..., m, n).

        If the derivatives of all these powers vanish at 0, the row for x = 0 is exactly 0.
        """
        u, du_dx, lowest_power = x / self.scale, 1 / self.scale[..., None], self.powers[0]
        if self.recurrence is None:
            derivatives = [k * clamped_power(u, k - 1) for k in self.powers]
            return self.backend.xp.stack(derivatives, axis=-1) * du_dx
        # Apply the chain rule to u**spacing, and then the product rule to the common factor.
        factor, argument = self.factor_and_argument(x)
        if isinstance(self.recurrence, Recurrence) and self.spacing > 1:
            factor = factor * (self.spacing * u ** (self.spacing - 1))
        derivatives = self.recurrence.derivatives(argument).mT * factor[..., None]
        if lowest_power:
            factor_derivative = lowest_power * clamped_power(u, lowest_power - 1)
            values = self.recurrence.values(argument).mT
            derivatives = derivatives + values * factor_derivative[..., None]
        return derivatives * du_dx

    def series(self, z: Array, x: Array) -> Array:
        """Return the values at x, (..., m), of the polynomials with the coefficients z."""
        backend, count = self.backend, x.shape[-1]
        is_three_term = isinstance(self.recurrence, Recurrence) and self.recurrence.is_three_term
        # A single polynomial is summed along a three-term recurrence. A batch is worth a matrix.
        use_matrix = z.ndim > 1 or not is_three_term
        entries_per_point = (
            z.shape[-1] * math.prod(x.shape[:-1]) if use_matrix else _ENTRIES_PER_POINT
        )
        block_size = max(backend.block_size(_BLOCK_ENTRIES) // (entries_per_point or 1), 1)
        if count > block_size and not backend.compiles_per_shape:
            blocks = [x[..., k : min(k + block_size, count)] for k in range(0, count, block_size)]
            return backend.xp.concat([self.series(z, block) for block in blocks], axis=-1)
        if use_matrix:
            return self.backend.matvec(self.values(x), z)
        assert isinstance(self.recurrence, Recurrence)
        factor, argument = self.factor_and_argument(x)
        return self.recurrence.series(z, argument) * factor

    def series_with_terms(self, z: Array, x: Array) -> tuple[Array, Array]:
        """Return `series(z, x)`, and the sum of the moduli of its terms, both (..., m)."""
        backend, rows = self.backend, self.values(x)
        return backend.matvec(rows, z), backend.matvec(backend.xp.abs(rows), backend.xp.abs(z))

    def chebyshev_matrix(self, low: Array, high: Array) -> Array:
        """Return the matrix, (..., degree + 1, n), that maps z to Chebyshev coefficients.

        These are the coefficients of T0, T1, ... on the interval from `low` to `high`, each
        (..., 1). They come from a discrete cosine transform of the values at the Chebyshev points.
        """
        backend, count = self.backend, self.powers[-1] + 1
        fractions = (2 * np.arange(count) + 1) / (2 * count)
        transform = np.cos(np.pi * np.arange(count)[:, None] * fractions) * (2 / count)
        transform[0] /= 2
        x = (low + high) / 2 + (high - low) / 2 * backend.as_float(np.cos(np.pi * fractions))
        return backend.matmul(backend.as_float(transform), self.values(x))

    def to_monomials(self, z: Array) -> Array:
        """Convert z to the coefficients of 1, x, x**2, ..., with shape (..., degree + 1)."""
        backend = self.backend
        if self.recurrence is not None:
            z = backend.matvec(self.recurrence.coefficient_matrix().mT, z)
        if self.powers == list(range(len(self.powers))):
            return z
        z = z / self.scale ** backend.as_float(self.powers)
        placement = backend.as_float(np.eye(self.powers[-1] + 1)[self.powers])
        return z @ backend.xp.astype(placement, z.dtype)

    def select_lanes(self, pick: Callable[[Array, int], Array]) -> "PolynomialBasis":
        """Return the basis of some problems of the batch.

        `pick(array, k)` must index the batch axes of an array whose last k axes are not batch axes.
        """
        recurrence = self.recurrence

        def pick_all(arrays: list[Array], axes: int) -> list[Array]:
            return [pick(x, axes) for x in arrays]

        if isinstance(recurrence, NewtonForm):
            nodes, normalisers = pick_all(recurrence.nodes, 1), pick_all(recurrence.normalisers, 1)
            recurrence = dataclasses.replace(recurrence, nodes=nodes, normalisers=normalisers)
        elif recurrence is not None:
            centre, x_scale = pick_all([recurrence.centre, recurrence.scale], 1)
            overlaps = pick_all(recurrence.overlaps, 2)
            normalisers = pick_all(recurrence.normalisers, 1)
            recurrence = Recurrence(recurrence.backend, centre, x_scale, overlaps, normalisers)
        return dataclasses.replace(self, scale=pick(self.scale, 1), recurrence=recurrence)


def build_basis(
    backend: ArrayBackend, x: Array, weights: Array | None, powers: list[int], real: bool
) -> PolynomialBasis:
    """Build a basis for these powers that is well conditioned on the weighted points x.

    `weights` has shape (..., m), or is None for equal weights. With `real`, the basis polynomials
    have real coefficients even if x is complex. Unevenly spaced powers get scaled monomials.
    Otherwise, weighted points get Newton's form on Leja points, unless x is complex and `real` is
    set. The remaining cases get Arnoldi's orthonormal basis.
    """
    xp, degree = backend.xp, len(powers) - 1
    mask = backend.as_float(np.ones(x.shape[-1]))
    mask = mask if weights is None else mask * backend.as_float(weights > 0)
    # Complex nodes would give Newton's form complex coefficients.
    use_newton = weights is not None and not (real and is_complex(x))
    scale = backend.as_float([1.0])
    # If some powers are missing, scale the points to a largest modulus of about 1.
    if powers[-1] > degree:
        largest = xp.max(xp.abs(x) * mask, axis=-1, keepdims=True)
        scale = xp.where(largest > 0, largest, 1.0)
        # Division by a power of two is exact, so it keeps the distances between near points.
        if use_newton:
            scale = power_of_two(xp, xp.round(xp.log2(scale)), backend.placement.device)
    basis = PolynomialBasis(backend, powers, scale, None)
    if len(set(np.diff(powers))) > 1:
        return basis
    factor, argument = basis.factor_and_argument(x)
    row_weights = mask * xp.abs(factor)
    if use_newton:
        form = leja_newton_form(backend, x / scale, row_weights * weights, degree, basis.spacing)
        return dataclasses.replace(basis, recurrence=form)
    # A first run with equal weights finds how many basis polynomials the points can support.
    recurrence = arnoldi(backend, argument, backend.as_float(row_weights > 0), degree, real)
    if weights is not None or powers[0]:
        row_weights = row_weights if weights is None else row_weights * weights
        recurrence = arnoldi(backend, argument, row_weights, degree, real, recurrence)
    return dataclasses.replace(basis, recurrence=recurrence)


def _two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded sum a + b and its exact rounding error, by Knuth's TwoSum."""
    total = a + b
    b_virtual = total - a
    return total, (a - (total - b_virtual)) + (b - b_virtual)


def _two_product(backend: ArrayBackend, a: Array, b: Array) -> tuple[Array, Array]:
    """Return the rounded product a * b and its rounding error, by Dekker's TwoProduct.

    A complex b is split into its real and imaginary components, whose products are then added.
    """
    xp = backend.xp
    if is_complex(b):
        a = backend.as_complex(a)
        by_real, real_error = _two_product(backend, a, xp.real(b))
        by_imag, imag_error = _two_product(backend, 1j * a, xp.imag(b))
        product, error = _two_sum(by_real, by_imag)
        return product, error + real_error + imag_error

    def halves(x: Array) -> tuple[Array, Array]:
        """Split x exactly into two numbers of half its precision, whose products are exact."""
        scaled = x * (2.0 ** (27 if backend.double else 12) + 1)
        high = scaled - (scaled - x)
        return high, x - high

    a_high, a_low = halves(a)
    b_high, b_low = halves(b)
    product = a * b
    error = ((a_high * b_high - product) + a_high * b_low + a_low * b_high) + a_low * b_low
    return product, error


@saved_as("nested form", backend="space")
@dataclass(frozen=True)
class NestedBasis(PolynomialBasis):
    """The basis in which polynomial k is the product of x - nodes[j] over all j below k.

    Tables and C functions use this nested form, c0 + (x - n0) (c1 + (x - n1) (c2 + ...)). `nodes`
    has shape (..., degree). With equal nodes the form is Horner's rule, and the coefficients are
    those of the powers of x - n0. Only the polynomials whose k is in `powers` are used.

    With `compensated`, `series` also accumulates its rounding errors, which doubles its precision.
    It is then accurate even for coefficients whose terms cancel.
    """

    nodes: Array = None
    compensated: bool = False

    def _products(self, x: Array) -> list[Array]:
        """Return the products for every k from 0 to the degree, each of shape (..., m)."""
        batch = self.backend.as_float(np.zeros((*self.nodes.shape[:-1], 1)))
        products = [self.backend.xp.ones_like(x) + batch]
        for k in range(self.powers[-1]):
            products.append(products[-1] * (x - self.nodes[..., k, None]))
        return products

    def values(self, x: Array) -> Array:
        products = self._products(x)
        return self.backend.xp.stack([products[k] for k in self.powers], axis=-1)

    def derivatives(self, x: Array) -> Array:
        products = self._products(x)
        derivatives = [0 * products[0]]
        for k in range(self.powers[-1]):
            derivatives.append(derivatives[-1] * (x - self.nodes[..., k, None]) + products[k])
        return self.backend.xp.stack([derivatives[k] for k in self.powers], axis=-1)

    def series(self, z: Array, x: Array) -> Array:
        xp, index_of = self.backend.xp, {power: k for k, power in enumerate(self.powers)}
        total = z[..., -1:] + xp.zeros_like(x)
        error = xp.zeros_like(total)
        for k in reversed(range(self.powers[-1])):
            coefficient = z[..., index_of[k], None] if k in index_of else 0.0
            node = self.nodes[..., k, None]
            if not self.compensated:
                total = total * (x - node) + coefficient
                continue
            offset, offset_error = _two_sum(x, -node)
            product, product_error = _two_product(self.backend, total, offset)
            error = error * offset + total * offset_error + product_error
            total, sum_error = _two_sum(product, coefficient)
            error = error + sum_error
        return total + xp.where(xp.isfinite(error), error, 0.0) if self.compensated else total

    def series_with_terms(self, z: Array, x: Array) -> tuple[Array, Array]:
        """Return `series(z, x)`, and the quantity to which its round-off is proportional.

        For a compensated sum, that is the modulus of the value plus eps times the terms.
        """
        xp, values = self.backend.xp, self.series(z, x)
        terms = self.backend.matvec(xp.abs(self.values(x)), xp.abs(z))
        return values, xp.abs(values) + self.backend.eps * terms if self.compensated else terms

    def select_lanes(self, pick: Callable[[Array, int], Array]) -> "NestedBasis":
        return dataclasses.replace(self, nodes=pick(self.nodes, 1))


def nested_basis(
    backend: ArrayBackend, powers: list[int], nodes: Array, compensated: bool
) -> NestedBasis:
    """Build the nested basis for these powers, with `nodes` of shape (..., degree)."""
    return NestedBasis(backend, powers, backend.as_float([1.0]), None, nodes, compensated)


def nested_coefficients(basis: PolynomialBasis, z: Array, nodes: Array) -> Array:
    """Convert z from `basis` to the nested form with these nodes, (..., degree).

    The powers of `basis` must be consecutive, but need not start at 0. The result has a coefficient
    for every power from 0, and so the shape (..., degree + 1).
    """
    backend, xp, degree = basis.backend, basis.backend.xp, basis.powers[-1]
    assert basis.recurrence is not None
    scaled_nodes = backend.concat([nodes, backend.as_float(np.zeros(1))], -1) / basis.scale
    coefficients = backend.matvec(basis.recurrence.coefficient_matrix(scaled_nodes).mT, z)
    # Multiply by the common factor u**powers[0], one u at a time.
    for _ in range(basis.powers[0]):
        coefficients = xp.roll(coefficients, 1, axis=-1) + scaled_nodes * coefficients
    return coefficients / basis.scale ** backend.as_float(np.arange(degree + 1))
