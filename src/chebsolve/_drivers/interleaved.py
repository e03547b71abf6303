"""The NumPy engine for large batches of tiny problems, under the interior method.

NumPy's inner loop runs along the axis that is contiguous in memory. If that axis has only three or
four entries, nearly all the time goes on starting the loop. So this variant of the engine in
`host.py` keeps the lanes contiguous instead. Shapes stay as they are, with the lanes first. Only
the strides differ, and NumPy's entrywise operations pass those on to their results.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._core.arrays import Array, Tree, map_tree
from .._core.context import ProblemKind
from .host import DirectNumpy, HostEngine

# The engine is used from so many lanes, and up to so many real unknowns and real rows. A complex
# row counts as two.
_MIN_LANES, _MAX_REAL_UNKNOWNS, _MAX_REAL_ROWS = 128, 10, 48


def suits_interleaved(kind: ProblemKind, lanes: int) -> bool:
    """Return whether `InterleavedEngine` suits a batch of `lanes` problems of this kind."""
    is_tiny = (
        kind.basis_size - 1 <= _MAX_REAL_UNKNOWNS
        and kind.rows * kind.component_count <= _MAX_REAL_ROWS
    )
    return kind.interior_first and is_tiny and lanes >= _MIN_LANES


def _lanes_last(x: Array) -> Array:
    """Return a view of x with its first axis moved to the end."""
    return x.transpose(*range(1, x.ndim), 0)


def _lanes_first(x: Array) -> Array:
    """Return a view of x with its last axis moved to the front."""
    return x.transpose(-1, *range(x.ndim - 1))


def _with_contiguous_lanes(x: Array) -> Array:
    """Return x with the same shape and values, and with its lane axis contiguous in memory."""
    if x.ndim < 2 or x.strides[0] == x.itemsize or len(x) == 1:
        return x
    return _lanes_first(np.ascontiguousarray(_lanes_last(x)))


class _InterleavedNumpy(DirectNumpy):
    """The NumPy namespace, with a `reshape`, `concat` and `vecdot` that keep lanes contiguous."""

    def __init__(self) -> None:
        super().__init__()
        vars(self).update(reshape=self._reshape, concat=self._concat, vecdot=self._vecdot)

    @staticmethod
    def _reshape(x: Array, shape: tuple[int, ...]) -> Array:
        if shape and x.ndim and shape[0] in (-1, len(x)):
            return _with_contiguous_lanes(x.reshape(shape))
        return x.reshape(shape)

    @staticmethod
    def _concat(arrays: list[Array], axis: int = 0) -> Array:
        if axis == 0 or arrays[0].ndim < 2:
            return np.concatenate(arrays, axis)
        shape = list(arrays[0].shape)
        shape[axis] = sum([x.shape[axis] for x in arrays])
        joined = _lanes_first(np.empty((*shape[1:], shape[0]), np.result_type(*arrays)))
        return np.concatenate(arrays, axis, out=joined)

    @staticmethod
    def _vecdot(first: Array, second: Array, axis: int = -1) -> Array:
        return np.add.reduce(first.conj() * second, axis)


class InterleavedEngine(HostEngine):
    """The host engine, with tiles and primitives that keep the lane axis contiguous in memory."""

    xp = _InterleavedNumpy()

    @property
    def min_bytes_for_single(self) -> float:
        """Infinity: such small arrays stay in the cache, so halving their bytes saves nothing."""
        return math.inf

    def low_rank_product(self, left: Array, right: Array) -> Array:
        if left.shape[-1] > 1 or left.ndim != 3:
            return super().low_rank_product(left, right)
        return _lanes_first(_lanes_last(left) * _lanes_last(right))

    def gather_tile(self, tree: Tree, lanes: Array) -> Tree:
        def take(x: Array) -> Array:
            return x if len(x) == 1 else _lanes_first(_lanes_last(x).take(lanes, -1))

        return map_tree(take, tree)

    def writable_copy(self, x: Array) -> Array:
        return _lanes_first(np.array(_lanes_last(x), order="C"))

    def lorentz_product(self, first: Array, second: Array, signature: Array) -> Array:
        terms = first * second
        return terms[:, :1] - np.add.reduce(terms[:, 1:], 1, keepdims=True)

    def contract_components(self, weights: Array, matrix: Array) -> Array:
        flat_weights = _lanes_last(weights).reshape(-1, len(weights))
        return (matrix.reshape(len(flat_weights), -1).T @ flat_weights).T

    def take_columns(self, table: Array, index: Array) -> Array:
        return table.T.take(index, 0).T

    def gram(self, matrix: Array) -> Array:
        columns = _lanes_last(_with_contiguous_lanes(matrix))
        return _lanes_first(np.einsum("kil,kjl->ijl", columns, columns))

    def factor_posdef(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        """Factorise all lanes at once as L D L', one column at a time and without pivoting.

        `factor`, (order, order, lanes), ends with D on its diagonal, and the unit lower triangular
        L below it.
        """
        factor: Any = np.array(_lanes_last(matrix), order="C")
        order = len(factor)
        diagonal = factor.reshape(order * order, -1)[:: order + 1]
        diagonal *= 1 + ridge
        diagonal += diagonal == 0
        for k in range(order - 1):
            row = factor[k, k + 1 :]
            factor[k + 1 :, k] = column = row / factor[k, k]
            factor[k + 1 :, k + 1 :] -= column[:, None] * row

        def solve(rhs: Array) -> Array:
            # Solve L y = b, D w = y and L' x = w in turn, in an array of shape (order, k, lanes).
            x = np.array(rhs.T, order="C")
            for k in range(order - 1):
                x[k + 1 :] -= factor[k + 1 :, k, None] * x[k]
            x /= diagonal[:, None]
            for k in range(order - 1, 0, -1):
                x[:k] -= factor[k, :k, None] * x[k]
            return x.T

        return solve
