"""A matrix that stores all its entries, and has no structure to use.

Its terms of the normal matrix usually come from the Gram matrix of `normal.py`. A narrow matrix
that the lanes share instead keeps a table of each row's outer products, so that one matrix product
gives the terms of all lanes.
"""

from functools import cache
from typing import NamedTuple, Self

import numpy as np

from ..._core.arrays import Array, Namespace, as_contiguous, matvec, vecmat
from ..._core.context import Context
from ..._core.powers import times_power_of_two
from ..problem.real_layout import real_matrix, to_real_rows
from .matrix import Matrix, Moduli
from .normal import RowWeights

# A shared complex matrix is also kept as a real one, of twice its size, if at least this many lanes
# use it or it has at most this many entries. Otherwise memory, not arithmetic, limits its products.
_REAL_FORM_MIN_LANES, _REAL_FORM_MAX_ENTRIES = 4, 2**14
# A shared matrix gets a table of outer products if it has at most this many columns, and if
# rows * n**2 is at most this many entries for each lane, counting up to 16 lanes.
_TABLE_MAX_COLUMNS, _TABLE_ENTRIES_PER_LANE = 16, 2**15
# The `max_working_set_fraction` without that table, and with it.
_WORKING_SET_FRACTION, _FRACTION_WITH_TABLE = 0.6, 0.2


class _DenseModuliFields(NamedTuple):
    """The field of `DenseModuli`: the modulus of each entry, as (lanes, rows, n)."""

    entries: Array


class DenseModuli(_DenseModuliFields, Moduli):
    """The moduli of a dense matrix, all stored."""

    __slots__ = ()

    @property
    def rows(self) -> int:
        return self.entries.shape[1]

    def matvec(self, ctx: Context, x: Array) -> Array:
        return matvec(self.entries, x)

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return vecmat(y, self.entries)

    def column_maxima(self, ctx: Context, row_mask: Array | None) -> Array:
        xp, entries = ctx.xp, self.entries
        if row_mask is not None:
            if entries.shape[0] == 1:
                row_mask = xp.any(row_mask, axis=0, keepdims=True)
            entries = xp.where(row_mask[:, :, None], entries, 0.0)
        return xp.max(entries, axis=1)

    def row_exponents(self, ctx: Context, column_exponents: Array) -> Array:
        return ctx.xp.max(ctx.xp.log2(self.entries) - column_exponents[:, None, :], axis=2)


class OuterProducts(NamedTuple):
    """The upper triangles of each row's outer products with itself, for a shared matrix.

    Their weighted sums over the rows are the triangles of the H and S of `normal.py`.

    Attributes:
        hermitian: The triangle of conj(row)' row for each row, in real form: (1, rows, entries).
        symmetric: The triangle of row' row, as a `real_matrix`: (1, components, rows, entries).
        signs: The signs of H and of S in each of the sums H + S, H - S and S - H, as (1, sums, 2).
            Real unknowns need only the first sum.
        gather_index: The index of each entry of N among the entries of those sums, as
            (1, entries of N).
    """

    hermitian: Array
    symmetric: Array
    signs: Array
    gather_index: Array


@cache
def _triangle_indices(n: int, complex_z: bool) -> tuple[Array, ...]:
    """Return the row and column of each entry of an n x n upper triangle, and a `gather_index`."""
    row, column = np.triu_indices(n)
    index = np.empty((n, n), int)
    index[column, row] = index[row, column] = np.arange(len(row))
    if complex_z:
        # The table has the triangles of H + S, H - S and S - H, one after another. Each entry has
        # its real component, followed by its imaginary one.
        real, imag, triangle_size = 2 * index, 2 * index + 1, 2 * len(row)
        is_upper = np.arange(n)[:, None] <= np.arange(n)
        off_diagonal = np.where(is_upper, imag, imag + 2 * triangle_size)
        blocks = np.array([[real, off_diagonal], [off_diagonal.T, real + triangle_size]])
        index = blocks.transpose(2, 0, 3, 1)
    return row, column, index.reshape(1, -1)


def _outer_product_table(ctx: Context, entries: Array) -> OuterProducts:
    """Build the table of outer products for a shared matrix of shape (1, rows, n)."""
    indices = _triangle_indices(ctx.kind.n, ctx.kind.complex_z)
    row, column, gather_index = (ctx.xp.asarray(x, device=ctx.device, copy=True) for x in indices)
    left, right = (ctx.engine.take_columns(entries[0, ...], x)[None, ...] for x in (row, column))
    signs = ctx.constant([[[1, 1], [1, -1], [-1, 1]][: 3 if ctx.kind.complex_z else 1]])
    hermitian, symmetric = to_real_rows(ctx, ctx.conj(left) * right), real_matrix(ctx, left * right)
    return OuterProducts(hermitian, symmetric, signs, gather_index)


def _signed_sums(xp: Namespace, H: Array, S: Array, sign_of_H: Array, sign_of_S: Array) -> Array:
    sums = H * sign_of_H
    sums += S * sign_of_S
    return sums


def _gram_from_table(ctx: Context, products: OuterProducts, weights: RowWeights) -> Array:
    """Return the rows' terms of the normal matrix, from the table of their outer products.

    H and S are each one matrix product of the weights of all lanes with a table.
    """
    xp, unknowns = ctx.xp, ctx.kind.basis_size - 1
    hermitian, symmetric, signs, gather_index = products
    if weights.axis is None:
        sums = vecmat(weights.identity_weight[:, 0, :], hermitian)[:, None, :] * signs[:, :, :1]
    else:
        h, *s = weights.h_and_s(ctx)
        H = vecmat(h[:, 0, :], hermitian)[:, None, :]
        S = ctx.engine.contract_components(xp.concat(s, axis=1), symmetric[0, ...])[:, None, :]
        sums = ctx.engine.fused(_signed_sums, H, S, signs[:, :, :1], signs[:, :, 1:])
    entries = ctx.engine.take_columns(xp.reshape(sums, (sums.shape[0], -1)), gather_index[0, :])
    return xp.reshape(entries, (-1, unknowns, unknowns))


class _DenseFields(NamedTuple):
    """The fields of `Dense`.

    Attributes:
        entries: The matrix, as (lanes, rows, n).
        real_form: Its `real_matrix`, if `with_tables` has found that worth keeping.
        gram_tables: The tables that `with_tables` has made for `weighted_gram`, if any.
    """

    entries: Array
    real_form: Array = None
    gram_tables: Array = None


class Dense(_DenseFields, Matrix):
    """A matrix with all its entries stored."""

    __slots__ = ()

    @classmethod
    def from_array(cls, ctx: Context, array: Array, rows: int) -> Self:
        return cls(array)

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.entries.shape

    def to_dense(self, ctx: Context) -> Array:
        return self.entries

    def matvec(self, ctx: Context, z: Array) -> Array:
        return matvec(self.entries, z)

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return ctx.conj(vecmat(ctx.conj(y), self.entries))

    def moduli(self, ctx: Context) -> Moduli:
        return DenseModuli(ctx.xp.abs(self.entries))

    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Self:
        """Scale the entries, and set any that overflow to 0.

        Only a row of weight 0 can overflow, as it may hold any numbers.
        """
        exponents = column_exponents[:, None, :]
        exponents = exponents if row_exponents is None else row_exponents[:, :, None] + exponents
        entries = times_power_of_two(ctx, self.entries, exponents)
        return type(self)(ctx.xp.where(ctx.xp.isfinite(entries), entries, 0.0))

    def singleton_entries(self, ctx: Context) -> Array | None:
        xp = ctx.xp
        is_singleton = xp.count_nonzero(self.entries, axis=2) == 1
        if not ctx.engine.may_be_true(lambda: is_singleton):
            return None
        return xp.where(is_singleton, xp.sum(self.entries, axis=2), 0.0)

    def column_minima(self, ctx: Context, values: Array) -> Array:
        return ctx.xp.min(ctx.xp.where(self.entries != 0, values[:, :, None], ctx.xp.inf), axis=1)

    def real_part(self, ctx: Context) -> Matrix:
        return Dense(ctx.as_data(ctx.real(self.entries)))

    def row_range(self, ctx: Context, start: int, stop: int) -> Matrix:
        is_all_rows = (start, stop) == (0, self.shape[1])
        return self if is_all_rows else Dense(self.entries[:, start:stop, :])

    def with_real_form(self, ctx: Context, lanes: int) -> Self:
        """Return the matrix in row-major order, with its real form if that is quicker to use."""
        entries, (matrix_lanes, rows, n) = as_contiguous(ctx.xp, self.entries), self.shape
        is_faster = lanes >= _REAL_FORM_MIN_LANES or rows * n <= _REAL_FORM_MAX_ENTRIES
        is_faster = matrix_lanes == 1 and (is_faster or not ctx.kind.complex_data)
        return type(self)(entries, real_matrix(ctx, entries) if is_faster else None)

    def with_tables(self, ctx: Context, lanes: int) -> Self:
        matrix, (matrix_lanes, rows, n) = self.with_real_form(ctx, lanes), self.shape
        max_entries = _TABLE_ENTRIES_PER_LANE * min(lanes, 16)
        is_small = n <= _TABLE_MAX_COLUMNS and rows * n**2 <= max_entries
        if matrix_lanes == 1 and is_small:
            return matrix._replace(gram_tables=_outer_product_table(ctx, matrix.entries))
        return matrix

    @property
    def max_working_set_fraction(self) -> float:
        return _WORKING_SET_FRACTION if self.gram_tables is None else _FRACTION_WITH_TABLE

    def step_bytes(self, ctx: Context) -> int:
        _, rows, n = self.shape
        return 2 * rows * n * ctx.kind.entry_bytes if self.gram_tables is None else 0

    def forward(self, ctx: Context, x: Array) -> Array:
        if self.real_form is None:
            return super().forward(ctx, x)
        u = x @ ctx.xp.reshape(self.real_form, (-1, x.shape[1])).mT
        return ctx.xp.reshape(u, (x.shape[0], ctx.kind.component_count, -1))

    def adjoint(self, ctx: Context, y: Array) -> Array:
        xp = ctx.xp
        if self.real_form is not None:
            y_sets = xp.reshape(y, (-1, ctx.kind.component_count, y.shape[2]))
            sums = ctx.engine.contract_components(y_sets, self.real_form[0, ...])
            return xp.reshape(sums, (y.shape[0], -1, sums.shape[1]))
        if ctx.kind.complex_data:
            y = ctx.engine.complex(y[:, ::2, :], -y[:, 1::2, :])
        return to_real_rows(ctx, y @ self.entries)

    def weighted_gram(self, ctx: Context, weights: RowWeights) -> Array:
        if self.gram_tables is None:
            return super().weighted_gram(ctx, weights)
        return _gram_from_table(ctx, self.gram_tables, weights)
