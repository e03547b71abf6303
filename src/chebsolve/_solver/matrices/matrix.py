"""The interface between the solver and a matrix, whatever its structure.

A matrix M has shape (lanes, rows, n), with one lane if all problems share it. Each kind is a named
tuple of arrays with that lane axis in front, so it is cut into lanes, cast and traced like any
other data. A kind must supply the abstract methods. The others work from its dense form, and it
overrides those that its structure makes cheaper.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from ..._core.arrays import Array, reciprocal
from ..._core.context import Context
from ..problem.real_layout import from_real_unknowns, to_components, to_real_rows, to_real_unknowns
from .normal import DenseNormal, NormalMatrix, RowWeights, gram_of_rows


class Moduli(ABC):
    """The matrix |M| of the entries' moduli, which gives the scale of each sum's round-off."""

    __slots__ = ()

    @property
    @abstractmethod
    def rows(self) -> int:
        """The number of rows."""

    @abstractmethod
    def matvec(self, ctx: Context, x: Array) -> Array:
        """Return |M| x, for a real x of shape (lanes, n)."""

    @abstractmethod
    def rmatvec(self, ctx: Context, y: Array) -> Array:
        """Return |M|' y, for a real y of shape (lanes, rows)."""

    @abstractmethod
    def column_maxima(self, ctx: Context, row_mask: Array | None) -> Array:
        """Return each column's largest entry, as (lanes, n).

        Only the rows marked in `row_mask`, (lanes, rows), have to count. None stands for all rows.
        """

    @abstractmethod
    def row_exponents(self, ctx: Context, column_exponents: Array) -> Array:
        """Return log2 of each row's largest entry, as (lanes, rows).

        Column k is first divided by `2**column_exponents[k]`.
        """

    def column_means(self, ctx: Context, row_mask: Array) -> Array:
        """Return each column's mean, (lanes, n), over the rows that a mask of 0s and 1s marks."""
        row_count = ctx.xp.sum(row_mask, axis=1, keepdims=True)
        return self.rmatvec(ctx, row_mask * reciprocal(ctx.xp, row_count))


class Matrix(ABC):
    """A batch of matrices M, which the solver reaches only through these methods."""

    __slots__ = ()

    stores_entries: ClassVar[bool] = True
    """Whether the caller's array is the matrix itself, and not a few numbers that define it."""

    @classmethod
    def from_array(cls, ctx: Context, array: Array, rows: int) -> Self:
        """Make the matrix of a chunk from the caller's array, which is None for the identity."""
        raise NotImplementedError

    @staticmethod
    def is_faster_than_dense(rows: int, n: int) -> bool:
        """Return whether the interior method is quicker with the structure than with dense rows."""
        return True

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """(lanes, rows, n), with one lane if the matrix is shared."""

    @property
    def rows(self) -> int:
        return self.shape[1]

    @abstractmethod
    def to_dense(self, ctx: Context) -> Array:
        """Return all the entries, as (lanes, rows, n)."""

    @abstractmethod
    def matvec(self, ctx: Context, z: Array) -> Array:
        """Return M z, for z of shape (lanes, n)."""

    @abstractmethod
    def rmatvec(self, ctx: Context, y: Array) -> Array:
        """Return M^H y, for y of shape (lanes, rows)."""

    # For the scales and the certificate.

    @abstractmethod
    def moduli(self, ctx: Context) -> Moduli:
        """Return |M|, the matrix of the entries' moduli."""

    def matvec_round_off(self, ctx: Context, moduli: Array) -> Array | None:
        """Bound the error of each entry of `matvec`, for a z with these moduli.

        None means that each entry is a plain sum, whose round-off is proportional to its own terms.
        The certificate allows for that in any case.
        """
        return None

    def rmatvec_round_off(self, ctx: Context, moduli: Array) -> Array | None:
        """Bound the error of each entry of `rmatvec`, as `matvec_round_off` does."""
        return None

    @abstractmethod
    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Self:
        """Return the matrix with entry (j, k) multiplied by a power of two.

        The exponent is `row_exponents[j] + column_exponents[k]`. Those arrays are (lanes, rows) and
        (lanes, n), and None leaves the rows unscaled.
        """

    def singleton_entries(self, ctx: Context) -> Array | None:
        """Return the one nonzero entry of each singleton row, and 0 for other rows: (lanes, rows).

        A *singleton row* acts on one unknown alone. None means that there is no such row.
        """
        return None

    def column_minima(self, ctx: Context, values: Array) -> Array:
        """Return, for each column, the least of the values of its singleton rows, or inf.

        `values` has shape (lanes, rows), and is inf for each row that is not a singleton.
        """
        return ctx.full((1, self.shape[2]), ctx.xp.inf)

    def distance_bound(self, ctx: Context, weights: Array | None) -> Array | None:
        """Bound each |z_k| by the structure alone, given that |weights * (M z)| <= 1 in every row.

        The result is (lanes, n), with inf where there is no bound. It is None for a kind of matrix
        that never gives one. The certificate uses it in (C23) of docs/certificate.md.
        """
        return None

    # Other matrices from this one.

    def real_part(self, ctx: Context) -> "Matrix":
        """Return Re(M), with entries of the data's type."""
        return as_dense_matrix(ctx, self).real_part(ctx)

    def row_range(self, ctx: Context, start: int, stop: int) -> "Matrix":
        """Return the matrix of the rows from `start` up to, but not including, `stop`."""
        is_all_rows = (start, stop) == (0, self.shape[1])
        return self if is_all_rows else as_dense_matrix(ctx, self).row_range(ctx, start, stop)

    def take_rows(self, ctx: Context, index: Array) -> Array:
        """Gather the rows that `index`, (lanes, count), names for each lane: (lanes, count, n)."""
        return ctx.engine.take_rows(self.to_dense(ctx), index)

    @property
    def submatrices(self) -> tuple["Matrix", ...]:
        """The submatrices that this matrix stacks. Any matrix but a stack has only itself."""
        return (self,)

    # For the interior method, which works in the real unknowns x of problem/real_layout.py.

    def with_tables(self, ctx: Context, lanes: int) -> Self:
        """Return the matrix with any precomputed tables that save time for this many lanes."""
        return self

    @property
    def max_working_set_fraction(self) -> float:
        """The largest fraction of the rows for which a dense working set still saves time.

        It is 0 if the structure makes the normal matrix so cheap that dropping rows gains nothing.
        """
        return 0.0

    def step_bytes(self, ctx: Context) -> int:
        """Estimate the bytes that a step reads and writes for these rows in one lane.

        The arrays of the cones are not counted.
        """
        return 0

    def forward(self, ctx: Context, x: Array) -> Array:
        """Return the real and imaginary components of M z, as (lanes, components, rows).

        `x` has the real unknowns of z, as (lanes, real unknowns).
        """
        return to_components(ctx, self.matvec(ctx, from_real_unknowns(ctx, x)))

    def adjoint(self, ctx: Context, y: Array) -> Array:
        """Apply the transpose of `forward` to k sets of multipliers at once.

        It maps (lanes, k * components, rows) to (lanes, k, real unknowns).
        """
        if ctx.kind.complex_data:
            y = ctx.engine.complex(y[:, ::2, :], y[:, 1::2, :])
        sums = [self.rmatvec(ctx, y[:, k, :]) for k in range(y.shape[1])]
        return to_real_unknowns(ctx, ctx.xp.stack(sums, axis=1))

    def zero_normal_matrix(self) -> NormalMatrix:
        """Return a normal matrix of 0, in the form that suits a problem with this objective."""
        return DenseNormal(None)

    def add_to_normal(
        self, ctx: Context, normal: NormalMatrix, weights: RowWeights
    ) -> NormalMatrix:
        """Add these rows' terms to a normal matrix."""
        return normal.plus_matrix(ctx, self, weights)

    def weighted_gram(self, ctx: Context, weights: RowWeights) -> Array:
        """Return these rows' terms of N as a real array, (lanes, unknowns, unknowns)."""
        return gram_of_rows(ctx, self.to_dense(ctx), weights)

    def add_groups_to_normal(
        self, ctx: Context, normal: NormalMatrix, weights: Array, group_size: int
    ) -> NormalMatrix:
        """Add `Re(sum(weights * u))**2` to a normal matrix for each group of `group_size` rows.

        Here u = M z, and `weights` is (lanes, rows) in the data's type.
        """
        return normal.plus_rows(ctx, to_real_rows(ctx, self.group_sums(ctx, weights, group_size)))

    def group_sums(self, ctx: Context, weights: Array, group_size: int) -> Array:
        """Return the weighted sum of each group of `group_size` rows, as (lanes, groups, n)."""
        xp, (_, rows, n) = ctx.xp, self.shape
        matrix = xp.reshape(self.to_dense(ctx), (-1, rows // group_size, group_size, n))
        weights = xp.reshape(weights, (-1, rows // group_size, 1, group_size))
        if matrix.shape[0] > 1 or weights.shape[0] == 1:
            return (weights @ matrix)[:, :, 0, :]
        # One product for each group serves all lanes.
        by_group = xp.permute_dims(weights[:, :, 0, :], (1, 0, 2)) @ matrix[0, ...]
        return xp.permute_dims(by_group, (1, 0, 2))


def as_dense_matrix(ctx: Context, matrix: Matrix) -> Matrix:
    """Return the same matrix with all its entries stored."""
    from .dense import Dense  # imported here, as dense.py imports this module

    return Dense(matrix.to_dense(ctx))
