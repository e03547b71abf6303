"""The primitives of an engine, written in plain array code that runs on any library.

Every engine derives from `PortablePrimitives`, overrides what its library can do more quickly, and
adds the loops. `Engine`, in `_core/context.py`, says what each primitive computes.
"""

from collections.abc import Callable
from typing import Any

from .._core.arrays import Array, Namespace, Tree, linear_solver, scatter_by_products, select

MIN_NATIVE_SCATTER = 1024
"""From this length of the result, a CPU's own scatter is quicker than `scatter_by_products`."""


def _ridge_kernel(xp: Namespace, matrix: Array, row: Array, column: Array, ridge: Array) -> Array:
    """Compute `with_ridge` entry by entry. `row` and `column` hold the indices of each entry."""
    return xp.where(row == column, xp.where(matrix == 0, 1.0, matrix + matrix * ridge), matrix)


def _block_diagonal_kernel(
    xp: Namespace, matrix: Array, row: Array, column: Array, diagonal: Array, off_diagonal: Array
) -> Array:
    """Compute `add_block_diagonal` entry by entry."""
    # `row ^ 1` is the other index in a row's 2 x 2 block.
    blocks = xp.where(row == column, diagonal, xp.where((row ^ 1) == column, off_diagonal, 0.0))
    return matrix + blocks


class PortablePrimitives:
    """The default implementations of the primitives of `Engine`, in the namespace `xp`."""

    xp: Namespace
    can_read_values = True

    @property
    def min_bytes_for_single(self) -> float:
        return 2**19

    def fused(self, function: Callable[..., Tree], *arrays: Array) -> Tree:
        return function(self.xp, *arrays)

    def low_rank_product(self, left: Array, right: Array) -> Array:
        return left * right if left.shape[-1] == 1 else left @ right

    def contract_components(self, weights: Array, matrix: Array) -> Array:
        reshape = self.xp.reshape
        return reshape(weights, (weights.shape[0], -1)) @ reshape(matrix, (-1, matrix.shape[2]))

    def top_k_indices(self, x: Array, count: int) -> Array:
        return self.xp.argsort(-x, axis=1)[:, :count]

    def lorentz_product(self, first: Array, second: Array, signature: Array) -> Array:
        return self.low_rank_product(signature, first * second)

    def take_entries(self, table: Array, lanes: Array, column: Array) -> Array:
        return table[lanes, column]

    def take_rows(self, matrix: Array, index: Array) -> Array:
        xp = self.xp
        matrix_count, rows, n = matrix.shape
        if matrix_count > 1:
            index = index + rows * xp.arange(matrix_count, device=self.device_of(index))[:, None]
        flat_rows = xp.take(xp.reshape(matrix, (-1, n)), xp.reshape(index, (-1,)), axis=0)
        return xp.reshape(flat_rows, (*index.shape, n))

    def add_block_diagonal(
        self, matrix: Array, diagonal: Array, off_diagonal: Array | None
    ) -> Array:
        xp = self.xp
        index = xp.arange(matrix.shape[-1], device=self.device_of(matrix))
        if off_diagonal is None:
            off_diagonal = xp.zeros_like(diagonal)
        else:
            off_diagonal = xp.take(off_diagonal, index // 2, axis=1)
        row, column = index[None, :, None], index[None, None, :]
        diagonals = diagonal[:, None, :], off_diagonal[:, None, :]
        return self.fused(_block_diagonal_kernel, matrix, row, column, *diagonals)

    def gram(self, matrix: Array) -> Array:
        return matrix.mT @ matrix

    def complex(self, real: Array, imag: Array) -> Array:
        return real + 1j * imag

    def to_real_pairs(self, x: Array) -> Array:
        pairs = self.xp.stack([self.xp.real(x), self.xp.imag(x)], axis=-1)
        return self.xp.reshape(pairs, (*x.shape[:-1], -1))

    def from_real_pairs(self, x: Array) -> Array:
        return self.complex(x[..., ::2], x[..., 1::2])

    def take_columns(self, table: Array, index: Array) -> Array:
        return self.xp.take(table, index, axis=1)

    def device_of(self, x: Array) -> Any:
        """Return the device on which to make arrays that will be combined with x."""
        return x.device

    def scatter_add(self, index: Array, values: Array, length: int) -> Array:
        return scatter_by_products(self.xp, self.device_of(index), index, values, length)

    def solve_posdef(self, matrix: Array, rhs: Array) -> Array:
        return linear_solver(self.xp, matrix)(rhs[:, None, :])[:, 0, :]

    def with_ridge(self, matrix: Array, ridge: float) -> Array:
        """Return the matrices with each diagonal entry times `1 + ridge`, or 1 where it was 0.

        An override may do this in place.
        """
        index = self.xp.arange(matrix.shape[-1], device=self.device_of(matrix))
        return self.fused(_ridge_kernel, matrix, index[None, None, :], index[None, :, None], ridge)

    def factor_posdef(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        return linear_solver(self.xp, self.with_ridge(matrix, ridge))

    def call_with_retry(
        self,
        function: Callable[[Array], Tree],
        argument: Array,
        needs_retry: Callable[[Tree], Array],
        retry_argument: Callable[[], Array],
    ) -> tuple[Tree, Tree]:
        first = function(argument)
        if self.may_be_true(lambda: needs_retry(first)):
            return first, function(retry_argument())
        return first, first

    def where_rare(self, is_rare: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return select(self.xp, is_rare, compute(), otherwise)

    def may_be_true(self, condition: Callable[[], Array]) -> bool:
        return not self.can_read_values or bool(self.xp.any(condition()))

    def apply_in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        return function(*trees)
