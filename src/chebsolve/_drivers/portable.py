"""The primitives of an engine, written in plain array code that runs on any library.

Every engine derives from `PortablePrimitives`, overrides what its library can do more quickly, and
adds the loops. `Engine`, in `_core/context.py`, says what each primitive computes.
"""

from collections.abc import Callable
from typing import Any

from .._core.arrays import Array, Namespace, Tree, scatter_by_products, select, solve_rows

LONG_SCATTER = 1024
"""From this length of the result, a CPU's own scatter is quicker than `scatter_by_products`."""


def _with_ridge(xp: Namespace, matrix: Array, row: Array, column: Array, ridge: Array) -> Array:
    """Compute `with_ridge` entry by entry. `row` and `column` hold the indices of each entry."""
    return xp.where(row == column, xp.where(matrix == 0, 1.0, matrix + matrix * ridge), matrix)


def _plus_bands(xp: Namespace, *arrays: Array) -> Array:
    """Compute `plus_bands` entry by entry. `row ^ 1` is the other index of a row's 2 x 2 block."""
    matrix, row, column, diagonal, beside = arrays
    return matrix + xp.where(row == column, diagonal, xp.where((row ^ 1) == column, beside, 0.0))


class PortablePrimitives:
    """The default implementations of the primitives of `Engine`, in the namespace `xp`."""

    xp: Namespace
    can_look = True

    @property
    def single_pays_from(self) -> float:
        return 2**19

    def fused(self, function: Callable[..., Tree], *arrays: Array) -> Tree:
        return function(self.xp, *arrays)

    def thin_product(self, left: Array, right: Array) -> Array:
        return left * right if left.shape[-1] == 1 else left @ right

    def over_parts(self, weights: Array, matrix: Array) -> Array:
        reshape = self.xp.reshape
        return reshape(weights, (weights.shape[0], -1)) @ reshape(matrix, (-1, matrix.shape[2]))

    def largest(self, x: Array, count: int) -> Array:
        return self.xp.argsort(-x, axis=1)[:, :count]

    def lorentz(self, first: Array, second: Array, signature: Array) -> Array:
        return self.thin_product(signature, first * second)

    def pick(self, table: Array, lanes: Array, column: Array) -> Array:
        return table[lanes, column]

    def pick_rows(self, matrix: Array, index: Array) -> Array:
        xp, (copies, rows, n) = self.xp, matrix.shape
        if copies > 1:
            index = index + rows * xp.arange(copies, device=self.device_of(index))[:, None]
        taken = xp.take(xp.reshape(matrix, (-1, n)), xp.reshape(index, (-1,)), axis=0)
        return xp.reshape(taken, (*index.shape, n))

    def plus_bands(self, matrix: Array, diagonal: Array, beside: Array | None) -> Array:
        xp, place = self.xp, self.xp.arange(matrix.shape[-1], device=self.device_of(matrix))
        beside = xp.zeros_like(diagonal) if beside is None else xp.take(beside, place // 2, axis=1)
        places = place[None, :, None], place[None, None, :]
        return self.fused(_plus_bands, matrix, *places, diagonal[:, None, :], beside[:, None, :])

    def gram(self, matrix: Array) -> Array:
        return matrix.mT @ matrix

    def complex(self, real: Array, imag: Array) -> Array:
        return real + 1j * imag

    def to_pairs(self, x: Array) -> Array:
        pairs = self.xp.stack([self.xp.real(x), self.xp.imag(x)], axis=-1)
        return self.xp.reshape(pairs, (*x.shape[:-1], -1))

    def from_pairs(self, x: Array) -> Array:
        return self.complex(x[..., ::2], x[..., 1::2])

    def take_columns(self, table: Array, index: Array) -> Array:
        return self.xp.take(table, index, axis=1)

    def device_of(self, x: Array) -> Any:
        """Return the device on which to make arrays that will be combined with x."""
        return x.device

    def scatter(self, index: Array, values: Array, length: int) -> Array:
        return scatter_by_products(self.xp, self.device_of(index), index, values, length)

    def solve_positive(self, matrix: Array, right: Array) -> Array:
        return solve_rows(self.xp, matrix)(right[:, None, :])[:, 0, :]

    def with_ridge(self, matrix: Array, ridge: float) -> Array:
        """Return the matrices with each diagonal entry times `1 + ridge`, or 1 where it was 0.

        An override may do this in place.
        """
        place = self.xp.arange(matrix.shape[-1], device=self.device_of(matrix))
        return self.fused(_with_ridge, matrix, place[None, None, :], place[None, :, None], ridge)

    def factor_positive(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        return solve_rows(self.xp, self.with_ridge(matrix, ridge))

    def once_or_twice(
        self,
        function: Callable[[Array], Tree],
        argument: Array,
        needs_another: Callable[[Tree], Array],
        another: Callable[[], Array],
    ) -> tuple[Tree, Tree]:
        first = function(argument)
        return first, function(another()) if self.may_hold(lambda: needs_another(first)) else first

    def unless(self, rare: Array, exception: Callable[[], Tree], usual: Tree) -> Tree:
        return select(self.xp, rare, exception(), usual)

    def may_hold(self, condition: Callable[[], Array]) -> bool:
        return not self.can_look or bool(self.xp.any(condition()))

    def in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        return function(*trees)
