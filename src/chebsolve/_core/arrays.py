"""Small operations on batches of arrays.

Inside the solver every array has one leading batch axis, whose entries are called lanes.
A batch axis of length 1 means that all lanes share the array.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any
Tree = TypeVar("Tree")

# CuPy's `solve` loops over the batch above this order; its `inv` never does.
_LARGEST_BATCHED_SOLVE = 256
# Once PyTorch's threads have been set, MKL's batched LU fails at an order at which MKL starts
# threads of its own: 151 on two cores (pytorch#141358). From here on, a loop costs little.
_LARGEST_BATCHED_MKL = 64


def map_tree(function: Callable[..., Array], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to each array of nested named tuples; None stays None."""
    if not isinstance(tree, tuple):
        return tree if tree is None else function(tree, *others)
    if others:
        fields = [map_tree(function, *group) for group in zip(tree, *others, strict=True)]
    else:
        fields = [map_tree(function, x) for x in tree]
    return tuple.__new__(type(tree), fields)


def scalar_if_bare(x: Array) -> Array:
    """A NumPy array with no axes as a scalar, as NumPy's own functions return it."""
    return x[()] if isinstance(x, np.ndarray) else x


def select(xp: Namespace, mask: Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Take each lane of `chosen` where `mask` holds, and of `otherwise` elsewhere."""

    def pick(first: Array, second: Array) -> Array:
        if first is second:
            return first
        return xp.where(mask[(slice(None),) + (None,) * (first.ndim - 1)], first, second)

    return map_tree(pick, chosen, otherwise)


def take_lanes(xp: Namespace, tree: Tree, lanes: Array) -> Tree:
    """Gather some lanes, leaving shared arrays shared."""
    return map_tree(lambda x: x if x.shape[0] == 1 else xp.take(x, lanes, axis=0), tree)


def join(xp: Namespace, parts: list[Array], axis: int) -> Array:
    """Concatenate arrays of which some may be shared."""
    if len(parts) == 1:
        return parts[0]
    count = max([part.shape[0] for part in parts])
    parts = [x if x.shape[0] == count else xp.broadcast_to(x, (count, *x.shape[1:])) for x in parts]
    return xp.concat(parts, axis=axis)


def vecmat(vector: Array, matrix: Array) -> Array:
    """`vector @ matrix` in each lane; a shared matrix takes a single product."""
    if matrix.shape[0] == 1:
        return vector @ matrix[0, ...]
    return (vector[:, None, :] @ matrix)[:, 0, :]


def matvec(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector` in each lane; a shared matrix takes a single product."""
    if matrix.shape[0] == 1:
        return vector @ matrix[0, ...].mT
    return (matrix @ vector[:, :, None])[:, :, 0]


def scatter_by_products(
    xp: Namespace, device: Any, index: Array, values: Array, size: int
) -> Array:
    """Sum each lane's values into a vector of that size. The array API has no scatter, but
    splitting an index into two digits turns one into a matrix product.
    """
    base = math.isqrt(size - 1) + 1
    digits = xp.arange(base, device=device)
    high = xp.astype((index // base)[:, None, :] == digits[:, None], values.dtype)
    low = xp.astype((index % base)[:, :, None] == digits, values.dtype)
    return xp.reshape((high * values[:, None, :]) @ low, (index.shape[0], base * base))[:, :size]


def in_row_order(xp: Namespace, x: Array) -> Array:
    """x laid out with its last axis contiguous; flattening is the portable way to ask."""
    return xp.reshape(xp.reshape(x, (-1,)), x.shape)


def diagonal_of(xp: Namespace, matrix: Array) -> Array:
    return xp.reshape(matrix, (matrix.shape[0], -1))[:, :: matrix.shape[-1] + 1]


def tall_product(tall: Array, square: Array) -> Array:
    """`tall @ square` with contiguous columns, along which later passes run fastest."""
    return (square.mT @ tall.mT).mT


def length(xp: Namespace, x: Array) -> Array:
    """The Euclidean length of real vectors along the last axis."""
    return xp.sqrt(xp.vecdot(x, x))


def length_of_parts(xp: Namespace, x: Array) -> Array:
    """The Euclidean length along the middle axis of (lanes, parts, rows), which stays."""
    return xp.sqrt(xp.sum(x * x, axis=1, keepdims=True))


def reciprocal(xp: Namespace, x: Array) -> Array:
    """1 / x for x >= 0, and 0 where x is too small to invert."""
    return 1 / xp.where(x >= float(xp.finfo(x.dtype).smallest_normal), x, xp.inf)


def at_least(xp: Namespace, x: Array, floor: float) -> Array:
    """max(x, floor), with NaN raised to the floor too.

    `clip` waits for the device on CuPy, and PyTorch's `maximum` refuses scalars.
    """
    return xp.where(x > floor, x, floor)


def at_most(xp: Namespace, x: Array, ceiling: float) -> Array:
    return xp.where(x < ceiling, x, ceiling)


def moved(xp: Namespace, start: Array, move: Array, length: Array) -> Array:
    end = move * length
    end += start
    return end


def is_out_of_memory(error: BaseException) -> bool:
    """PyTorch and JAX raise errors of their own, and CuPy a MemoryError."""
    words = f"{type(error).__name__} {error}"
    return isinstance(error, MemoryError) or "OutOfMemory" in words or "RESOURCE_EXHAUSTED" in words


def _lane_safe(xp: Namespace, by_lu: Callable[..., Array], matrix: Array, *right: Array) -> Array:
    """NumPy raises for a whole batch if one matrix is singular: give it NaN."""
    count, _, order = matrix.shape
    if count > 1 and order > _LARGEST_BATCHED_MKL and getattr(matrix, "is_cpu", False):
        return xp.concat([by_lu(*(x[k : k + 1] for x in (matrix, *right))) for k in range(count)])
    try:
        return by_lu(matrix, *right)
    except np.linalg.LinAlgError:
        regular = xp.isfinite(xp.linalg.slogdet(matrix)[1])[:, None, None]
        identity = xp.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        return xp.where(regular, by_lu(xp.where(regular, matrix, identity), *right), xp.nan)


def invert(xp: Namespace, matrix: Array) -> Array:
    """Invert each lane. A singular lane gives garbage, so callers check the residual."""
    return _lane_safe(xp, xp.linalg.inv, matrix)


def solve_rows(xp: Namespace, matrix: Array) -> Callable[[Array], Array]:
    """A function that solves for each row of (lanes, k, order). A singular lane gives garbage."""
    if matrix.shape[-1] <= _LARGEST_BATCHED_SOLVE or matrix.shape[0] == 1:
        return lambda right: _lane_safe(xp, xp.linalg.solve, matrix, right.mT).mT
    inverse = invert(xp, matrix).mT

    def solve(right: Array) -> Array:
        rough = right @ inverse
        return rough + (right - rough @ matrix.mT) @ inverse

    return solve
