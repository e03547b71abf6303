"""The engine for NumPy: cache-sized tiles of the lanes that are in the same phase."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache, partial
from operator import attrgetter
from typing import Any

import array_api_compat.numpy as compat_numpy
import numpy as np

from .._core.arrays import Array, Tree, diagonal_of, map_tree, select, solve_rows, take_lanes
from .._core.context import DONE, Stage
from . import lapack
from .portable import PortablePrimitives

_TILE_BYTES = 8 << 20  # smaller tiles fit a faster cache, but pay more for the interpreter
_LEAST_TILE, _LARGEST_TILE_BYTES = 48, 12 << 20
_THREADED_TILE_BYTES = 256 << 20
_LARGEST_RAISING_BLOCK = 31 << 20
_COMPLEX = {4: np.complex64, 8: np.complex128}
_SMALL_GRAM, _LONG_SORT = 40, 4
_WIDE = 20  # from this order, BLAS forms an outer product faster than einsum


class DirectNumpy:
    """array-api-compat's NumPy, with the commonest calls bound straight to their C code.

    The arrays of a pivot are small, and a Python wrapper costs as much as the work inside it.
    """

    def __init__(self) -> None:
        self.reshape, self.argmax = np.ndarray.reshape, np.ndarray.argmax
        self.astype, self.ceil = np.ndarray.astype, np.ceil
        self.sum, self.max = np.add.reduce, np.maximum.reduce
        self.min, self.vecdot = np.minimum.reduce, np.vecdot
        self.all, self.any = np.ndarray.all, np.ndarray.any
        self.concat = np.concatenate
        self.full, self.arange, self.eye = np.full, np.arange, np.eye
        self.zeros_like, self.ones_like, self.full_like = np.zeros_like, np.ones_like, np.full_like
        self.real, self.imag = attrgetter("real"), attrgetter("imag")

    @staticmethod
    def take(x: Array, indices: Array, axis: int) -> Array:
        """NumPy's own would first copy the whole of a strided array."""
        assert axis == 0
        return x.take(indices, 0) if x.flags.c_contiguous else x[indices]

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(compat_numpy, name))
        return getattr(self, name)


NUMPY = DirectNumpy()


@cache
def keep_freed_memory() -> None:
    """glibc returns freed memory to the system, at a page fault for each page that is used again,
    until it has seen a larger block freed. This one is never touched, and so costs nothing.
    """
    np.empty(_LARGEST_RAISING_BLOCK, np.uint8)


def cpu_round(basis_size: int) -> int:
    """Pivots a round where looking at the stop flags is cheap."""
    return min(max(basis_size // 2, 6), 32)


def _tile(lane_bytes: int) -> int:
    least = min(_LEAST_TILE, _LARGEST_TILE_BYTES // lane_bytes)
    return max(_TILE_BYTES // lane_bytes, least, 1)


def _store(lanes: Array, whole: Array, old: Array, new: Array) -> Array:
    if new is not old:
        whole[lanes] = new
    return whole


@dataclass(frozen=True)
class HostEngine(PortablePrimitives):
    """Finished lanes cost nothing, and slow lanes from all over a chunk share their tiles."""

    xp = NUMPY
    stop: threading.Event
    threaded: bool = False  # then large tiles matter more than the cache

    def thin_product(self, left: Array, right: Array) -> Array:
        if left.shape[-1] > 1:
            return left @ right
        if left.shape[-2] == 1:
            return left * right
        if left.shape[-2] < _WIDE or left.ndim > 3:
            return np.einsum("...ik,...kj->...ij", left, right)
        # An inner dimension of 1 would bypass BLAS, so the product is taken in two halves.
        half = left.mT * 0.5
        return np.concat([half, half], axis=1).mT @ np.concat([right, right], axis=1)

    def largest(self, x: Array, count: int) -> Array:
        if x.shape[1] < _LONG_SORT * count:
            return (-x).argsort(axis=1)[:, :count]
        some = (-x).argpartition(count - 1, axis=1)[:, :count]
        lanes = np.arange(len(x))[:, None]
        return some[lanes, (-x[lanes, some]).argsort(axis=1)]

    def lorentz(self, first: Array, second: Array, signature: Array) -> Array:
        return signature @ (first * second)

    def gram(self, matrix: Array) -> Array:
        """BLAS's symmetric product does half the work, but is slower at a small order."""
        return matrix.mT @ (matrix.copy() if matrix.shape[-1] <= _SMALL_GRAM else matrix)

    def complex(self, real: Array, imag: Array) -> Array:
        x = np.empty(real.shape, _COMPLEX[real.itemsize])
        x.real, x.imag = real, imag
        return x

    def to_pairs(self, x: Array) -> Array:
        return np.ascontiguousarray(x).view(x.real.dtype)

    def from_pairs(self, x: Array) -> Array:
        return np.ascontiguousarray(x).view(_COMPLEX[x.itemsize])

    def take_columns(self, table: Array, index: Array) -> Array:
        return table.take(index, 1, mode="wrap")  # the quickest mode

    def scatter(self, index: Array, values: Array, length: int) -> Array:
        dense = np.zeros((len(index), length), values.dtype)
        flat = np.maximum(index, 0) + np.arange(len(index))[:, None] * length
        np.add.at(dense.reshape(-1), flat.ravel(), values.ravel())
        return dense

    def plus_bands(self, matrix: Array, diagonal: Array, beside: Array | None) -> Array:
        flat, order = np.ascontiguousarray(matrix).reshape(len(matrix), -1), matrix.shape[-1]
        flat[:, :: order + 1] += diagonal
        if beside is not None:
            flat[:, 1 :: 2 * order + 2] += beside
            flat[:, order :: 2 * order + 2] += beside
        return flat.reshape(matrix.shape)

    def with_ridge(self, matrix: Array, ridge: float) -> Array:
        matrix = np.ascontiguousarray(matrix)
        diagonal = diagonal_of(NUMPY, matrix)
        diagonal *= 1 + ridge
        diagonal += diagonal == 0
        return matrix

    def factor_positive(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        matrix = self.with_ridge(matrix, ridge)
        if lapack.serves(matrix):
            return lapack.by_cholesky(matrix)
        return solve_rows(NUMPY, matrix.mT)

    def _is_one_tile(self, count: int, lane_bytes: int) -> bool:
        return self.threaded and lane_bytes * count < _THREADED_TILE_BYTES

    def in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        counts = [1]
        for tree in trees:
            map_tree(lambda x: counts.append(x.shape[0]), tree)
        count, parts = max(counts), []
        tiles = round(count / _tile(lane_bytes))
        if tiles <= 1 or self._is_one_tile(count, lane_bytes):
            return function(*trees)
        for k in range(tiles):
            span = slice(count * k // tiles, count * (k + 1) // tiles)
            part = partial(map_tree, lambda x, span=span: x if x.shape[0] == 1 else x[span])
            parts.append(function(*map(part, trees)))
        return map_tree(lambda *pieces: np.concatenate(pieces), *parts)

    def pivots_per_round(self, basis_size: int) -> int:
        return cpu_round(basis_size)

    def _check_for_stop(self) -> None:
        if self.stop.is_set():
            raise CancelledError

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        for _ in range(count):
            self._check_for_stop()
            state = step(state)
        return state

    def where_needed(self, needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return select(NUMPY, needed, compute(), otherwise) if needed.any() else otherwise

    def unless(self, rare: Array, exception: Callable[[], Tree], usual: Tree) -> Tree:
        return self.where_needed(rare, exception, usual)

    def tile_of(self, tree: Tree, lanes: Array) -> Tree:
        return take_lanes(NUMPY, tree, lanes)

    def writable(self, x: Array) -> Array:
        return np.array(x, order="C")

    def run(self, stages: Sequence[Stage | None], state: Any) -> Any:
        count, writable = state.phase.shape[0], False
        while count == 1 and (stage := stages[state.phase[0]]) and state.phase[0] != DONE:
            self._check_for_stop()
            state = stage.advance(stage.data, state)
        while True:
            census = np.bincount(state.phase + 1, minlength=len(stages) + 1)[1:]
            phase = int(census.argmax())
            stage = stages[phase]
            if stage is None or census[phase] == 0:
                return state
            whole = not stage.lane_bytes or self._is_one_tile(count, stage.lane_bytes)
            tile = count if whole else _tile(stage.lane_bytes)
            tiles = max(1, round(census[phase] / tile))
            if census[phase] == count and not stage.lane_bytes:
                state, writable = stage.advance(stage.data, state), False
                continue
            if not writable:
                state, writable = map_tree(self.writable, state), True
            needed = state._replace(**dict.fromkeys(stage.ignores))
            for lanes in np.array_split(np.flatnonzero(state.phase == phase), tiles):
                if len(lanes) == 1 and 0 < stage.lane_bytes < _TILE_BYTES:
                    # Alone it would take BLAS's vector routines, and round as it does not
                    # in company: its answer would depend on its neighbours.
                    lanes = np.repeat(lanes, 2)
                data, old = self.tile_of(stage.data, lanes), self.tile_of(needed, lanes)
                new = stage.advance(data, old)
                while (new.phase == phase).all():  # the tile is in the cache: stay with it
                    self._check_for_stop()
                    new = stage.advance(data, new)
                map_tree(partial(_store, lanes), needed, old, new)
