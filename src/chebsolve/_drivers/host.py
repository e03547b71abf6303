"""The engine and the array namespace for NumPy.

On the host, reading a value costs nothing. So the engine gathers the lanes that are in the same
phase into tiles that fit the cache, and advances only those. `numpy.py` is its driver, and
`interleaved.py` adapts it to tiny problems.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache, partial
from operator import attrgetter
from typing import Any

import array_api_compat.numpy as compat_numpy
import numpy as np

from .._core.arrays import Array, Tree, diagonal_of, linear_solver, map_tree, select, take_lanes
from .._core.context import DONE, Stage
from . import lapack
from .portable import PortablePrimitives

# The usual working memory of a tile. Smaller tiles fit a faster cache, but spend more of their time
# in the interpreter.
_TILE_BYTES = 8 << 20
# A tile is enlarged towards this many lanes, as long as it stays within these bytes.
_MIN_TILE_LANES, _MAX_TILE_BYTES = 48, 12 << 20
# With several threads, a chunk with less working memory than this is a single tile.
_THREADED_TILE_BYTES = 256 << 20
# Freeing a block raises glibc's thresholds to suit it, but only if it is under 32 MiB.
_MALLOC_WARM_UP_BYTES = 31 << 20
# The complex dtype for each size, in bytes, of a real component.
_COMPLEX_DTYPES = {4: np.complex64, 8: np.complex128}
# The largest order at which `gram` uses the general product.
_MAX_GEMM_GRAM_ORDER = 40
# From this ratio of all entries to wanted ones, `top_k_indices` partitions before it sorts.
_MIN_PARTITION_RATIO = 4
# From this order, BLAS forms an outer product faster than `einsum` does.
_MIN_BLAS_OUTER_ORDER = 20


class DirectNumpy:
    """The NumPy namespace of array-api-compat, with the commonest calls bound to their C code.

    The arrays of a pivot are small, so a Python wrapper costs as much as the work inside it.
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
        """Gather along axis 0. A strided array is indexed, as `np.take` would copy all of it."""
        assert axis == 0
        return x.take(indices, 0) if x.flags.c_contiguous else x[indices]

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, getattr(compat_numpy, name))
        return getattr(self, name)


NUMPY = DirectNumpy()


@cache
def keep_freed_memory() -> None:
    """Make glibc keep freed memory for reuse, by allocating and freeing one large block.

    Until it has seen a larger block freed, glibc returns freed memory to the system, which costs a
    page fault for each page that is used again. This block is never touched, and so costs nothing.
    """
    np.empty(_MALLOC_WARM_UP_BYTES, np.uint8)


def cpu_pivots_per_round(basis_size: int) -> int:
    """Return the pivots in a round on a CPU, where checking for stopped lanes is cheap."""
    return min(max(basis_size // 2, 6), 32)


def _lanes_per_tile(lane_bytes: int) -> int:
    """Return the number of lanes in a tile, if each has `lane_bytes` of working memory."""
    min_lanes = min(_MIN_TILE_LANES, _MAX_TILE_BYTES // lane_bytes)
    return max(_TILE_BYTES // lane_bytes, min_lanes, 1)


def _store_tile(lanes: Array, destination: Array, old: Array, new: Array) -> Array:
    """Write a tile's `new` values into its `lanes` of `destination`, unless `new` is `old`."""
    if new is not old:
        destination[lanes] = new
    return destination


@dataclass(frozen=True)
class HostEngine(PortablePrimitives):
    """An engine that advances tiles of the lanes that are in the same phase.

    Finished lanes cost nothing, and slow lanes from all over a chunk are gathered into the same
    tiles.
    """

    xp = NUMPY
    stop: threading.Event
    """Once another thread sets this, the loops raise `CancelledError` at their next iteration."""
    is_threaded: bool = False
    """Whether several threads share the call. Large tiles then matter more than the cache."""

    def low_rank_product(self, left: Array, right: Array) -> Array:
        if left.shape[-1] > 1:
            return left @ right
        if left.shape[-2] == 1:
            return left * right
        if left.shape[-2] < _MIN_BLAS_OUTER_ORDER or left.ndim > 3:
            return np.einsum("...ik,...kj->...ij", left, right)
        # With an inner dimension of 1 NumPy would not call BLAS, so the outer product is written as
        # the sum of two equal halves.
        half = left.mT * 0.5
        return np.concat([half, half], axis=1).mT @ np.concat([right, right], axis=1)

    def top_k_indices(self, x: Array, count: int) -> Array:
        if x.shape[1] < _MIN_PARTITION_RATIO * count:
            return (-x).argsort(axis=1)[:, :count]
        unsorted_top = (-x).argpartition(count - 1, axis=1)[:, :count]
        lanes = np.arange(len(x))[:, None]
        return unsorted_top[lanes, (-x[lanes, unsorted_top]).argsort(axis=1)]

    def lorentz_product(self, first: Array, second: Array, signature: Array) -> Array:
        return signature @ (first * second)

    def gram(self, matrix: Array) -> Array:
        """Use BLAS's symmetric product, which does half the work, unless the order is small.

        At a small order the general product is quicker. Copying one operand makes NumPy use it.
        """
        return matrix.mT @ (matrix.copy() if matrix.shape[-1] <= _MAX_GEMM_GRAM_ORDER else matrix)

    def complex(self, real: Array, imag: Array) -> Array:
        x = np.empty(real.shape, _COMPLEX_DTYPES[real.itemsize])
        x.real, x.imag = real, imag
        return x

    def to_real_pairs(self, x: Array) -> Array:
        return np.ascontiguousarray(x).view(x.real.dtype)

    def from_real_pairs(self, x: Array) -> Array:
        return np.ascontiguousarray(x).view(_COMPLEX_DTYPES[x.itemsize])

    def take_columns(self, table: Array, index: Array) -> Array:
        # No index needs wrapping, but this is the quickest mode.
        return table.take(index, 1, mode="wrap")

    def scatter_add(self, index: Array, values: Array, length: int) -> Array:
        dense = np.zeros((len(index), length), values.dtype)
        flat = np.maximum(index, 0) + np.arange(len(index))[:, None] * length
        np.add.at(dense.reshape(-1), flat.ravel(), values.ravel())
        return dense

    def add_block_diagonal(
        self, matrix: Array, diagonal: Array, off_diagonal: Array | None
    ) -> Array:
        flat, order = np.ascontiguousarray(matrix).reshape(len(matrix), -1), matrix.shape[-1]
        flat[:, :: order + 1] += diagonal
        if off_diagonal is not None:
            flat[:, 1 :: 2 * order + 2] += off_diagonal
            flat[:, order :: 2 * order + 2] += off_diagonal
        return flat.reshape(matrix.shape)

    def with_ridge(self, matrix: Array, ridge: float) -> Array:
        matrix = np.ascontiguousarray(matrix)
        diagonal = diagonal_of(NUMPY, matrix)
        diagonal *= 1 + ridge
        diagonal += diagonal == 0
        return matrix

    def factor_posdef(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        matrix = self.with_ridge(matrix, ridge)
        if lapack.is_worthwhile(matrix):
            return lapack.cholesky_solver(matrix)
        return linear_solver(NUMPY, matrix.mT)

    def _is_one_tile(self, count: int, lane_bytes: int) -> bool:
        """Return whether all `count` lanes are to be advanced together, for the sake of threads."""
        return self.is_threaded and lane_bytes * count < _THREADED_TILE_BYTES

    def apply_in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        counts = [1]
        for tree in trees:
            map_tree(lambda x: counts.append(x.shape[0]), tree)
        count, tile_results = max(counts), []
        tile_count = round(count / _lanes_per_tile(lane_bytes))
        if tile_count <= 1 or self._is_one_tile(count, lane_bytes):
            return function(*trees)
        for k in range(tile_count):
            span = slice(count * k // tile_count, count * (k + 1) // tile_count)
            slice_tree = partial(map_tree, lambda x, span=span: x if x.shape[0] == 1 else x[span])
            tile_results.append(function(*map(slice_tree, trees)))
        return map_tree(lambda *arrays: np.concatenate(arrays), *tile_results)

    def pivots_per_round(self, basis_size: int) -> int:
        return cpu_pivots_per_round(basis_size)

    def _check_for_stop(self) -> None:
        if self.stop.is_set():
            raise CancelledError

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        for _ in range(count):
            self._check_for_stop()
            state = step(state)
        return state

    def where_needed(self, is_needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return select(NUMPY, is_needed, compute(), otherwise) if is_needed.any() else otherwise

    def where_rare(self, is_rare: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        return self.where_needed(is_rare, compute, otherwise)

    def gather_tile(self, tree: Tree, lanes: Array) -> Tree:
        """Gather the given lanes of a tree, in this engine's memory layout."""
        return take_lanes(NUMPY, tree, lanes)

    def writable_copy(self, x: Array) -> Array:
        """Return a copy of x that may be assigned to, in this engine's memory layout."""
        return np.array(x, order="C")

    def run(self, stages: Sequence[Stage | None], state: Any) -> Any:
        count, is_writable = state.phase.shape[0], False
        # A single problem needs no gathering.
        while count == 1 and (stage := stages[state.phase[0]]) and state.phase[0] != DONE:
            self._check_for_stop()
            state = stage.advance(stage.data, state)
        while True:
            # Take the phase that has the most lanes, and decide into how many tiles to cut them.
            phase_counts = np.bincount(state.phase + 1, minlength=len(stages) + 1)[1:]
            phase = int(phase_counts.argmax())
            stage = stages[phase]
            if stage is None or phase_counts[phase] == 0:
                return state
            is_one_tile = not stage.lane_bytes or self._is_one_tile(count, stage.lane_bytes)
            tile_lanes = count if is_one_tile else _lanes_per_tile(stage.lane_bytes)
            tile_count = max(1, round(phase_counts[phase] / tile_lanes))
            # If the stage is to take every lane at once, nothing need be gathered.
            if phase_counts[phase] == count and not stage.lane_bytes:
                state, is_writable = stage.advance(stage.data, state), False
                continue
            # Tiles are written back in place, so the state must first have arrays of its own.
            if not is_writable:
                state, is_writable = map_tree(self.writable_copy, state), True
            used_state = state._replace(**dict.fromkeys(stage.unused_fields))
            for lanes in np.array_split(np.flatnonzero(state.phase == phase), tile_count):
                if len(lanes) == 1 and 0 < stage.lane_bytes < _TILE_BYTES:
                    # A single lane would go to BLAS's vector routines, which round differently from
                    # the matrix routines. Its answer would then depend on how many other lanes were
                    # in its phase.
                    lanes = np.repeat(lanes, 2)
                data, old = self.gather_tile(stage.data, lanes), self.gather_tile(used_state, lanes)
                new = stage.advance(data, old)
                # The tile is in the cache now, so keep advancing it until a lane changes phase.
                while (new.phase == phase).all():
                    self._check_for_stop()
                    new = stage.advance(data, new)
                map_tree(partial(_store_tile, lanes), used_state, old, new)
