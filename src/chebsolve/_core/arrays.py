"""Small operations on batches of arrays, written for any array library.

Inside the solver every array has one leading batch axis, whose entries are called lanes. Each lane
is one problem. A batch axis of length 1 means that all lanes share the array. A "tree" is an array,
None, or a tuple or named tuple of trees. `xp` is always the array namespace.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np

Array: TypeAlias = Any
Namespace: TypeAlias = Any
Tree = TypeVar("Tree")

# CuPy's `solve` loops over the batch above this order; its `inv` never does.
_MAX_BATCHED_SOLVE_ORDER = 256
# Once PyTorch's thread count has been set, MKL's batched LU fails at the orders at which MKL starts
# threads of its own: from 151 on two cores. Above this order, a loop over the lanes costs little.
_MAX_BATCHED_MKL_ORDER = 64


def map_tree(function: Callable[..., Array], tree: Tree, *others: Any) -> Tree:
    """Apply `function` to each array of `tree`, and return the results in the same structure.

    The matching entries of `others` are passed as further arguments. None in `tree` stays None.
    """
    if not isinstance(tree, tuple):
        return tree if tree is None else function(tree, *others)
    if others:
        fields = [map_tree(function, *subtrees) for subtrees in zip(tree, *others, strict=True)]
    else:
        fields = [map_tree(function, x) for x in tree]
    return tuple.__new__(type(tree), fields)


def scalar_if_0d(x: Array) -> Array:
    """Return a NumPy array with no axes as a scalar, as NumPy's own functions do; otherwise x."""
    return x[()] if isinstance(x, np.ndarray) else x


def select(xp: Namespace, mask: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Take each lane from `if_true` where `mask`, (lanes,), holds, and else from `if_false`."""

    def select_array(first: Array, second: Array) -> Array:
        if first is second:
            return first
        return xp.where(mask[(slice(None),) + (None,) * (first.ndim - 1)], first, second)

    return map_tree(select_array, if_true, if_false)


def take_lanes(xp: Namespace, tree: Tree, lanes: Array) -> Tree:
    """Gather the lanes with the indices `lanes` from each array. Shared arrays stay shared."""
    return map_tree(lambda x: x if x.shape[0] == 1 else xp.take(x, lanes, axis=0), tree)


def broadcast_concat(xp: Namespace, arrays: list[Array], axis: int) -> Array:
    """Concatenate arrays along `axis`, after broadcasting any shared ones to all lanes."""
    if len(arrays) == 1:
        return arrays[0]
    count = max([array.shape[0] for array in arrays])
    arrays = [
        x if x.shape[0] == count else xp.broadcast_to(x, (count, *x.shape[1:])) for x in arrays
    ]
    return xp.concat(arrays, axis=axis)


def vecmat(vector: Array, matrix: Array) -> Array:
    """Return `vector @ matrix` in each lane: (lanes, m) and (lanes, m, n) give (lanes, n).

    A shared matrix takes a single matrix product for all lanes.
    """
    if matrix.shape[0] == 1:
        return vector @ matrix[0, ...]
    return (vector[:, None, :] @ matrix)[:, 0, :]


def matvec(matrix: Array, vector: Array) -> Array:
    """Return `matrix @ vector` in each lane: (lanes, m, n) and (lanes, n) give (lanes, m).

    A shared matrix takes a single matrix product for all lanes.
    """
    if matrix.shape[0] == 1:
        return vector @ matrix[0, ...].mT
    return (matrix @ vector[:, :, None])[:, :, 0]


def scatter_by_products(
    xp: Namespace, device: Any, index: Array, values: Array, size: int
) -> Array:
    """Add each lane's `values`, (lanes, k), into zeros of shape (lanes, size), at `index`.

    The array API has no scatter. Instead each index is written as two digits in a base of about
    sqrt(size). With H and L the one-hot matrices of the high and low digits, the result is
    `H diag(values) L`, flattened. A negative index adds nothing.
    """
    base = math.isqrt(size - 1) + 1
    digits = xp.arange(base, device=device)
    high = xp.astype((index // base)[:, None, :] == digits[:, None], values.dtype)
    low = xp.astype((index % base)[:, :, None] == digits, values.dtype)
    return xp.reshape((high * values[:, None, :]) @ low, (index.shape[0], base * base))[:, :size]


def as_contiguous(xp: Namespace, x: Array) -> Array:
    """Return x in row-major (C) layout. Flattening it is the portable way to ask for that."""
    return xp.reshape(xp.reshape(x, (-1,)), x.shape)


def diagonal_of(xp: Namespace, matrix: Array) -> Array:
    """Return the diagonals, (lanes, n), of square matrices: a view, if they are contiguous."""
    return xp.reshape(matrix, (matrix.shape[0], -1))[:, :: matrix.shape[-1] + 1]


def tall_product(tall: Array, square: Array) -> Array:
    """Return `tall @ square` with contiguous columns, along which later operations run fastest."""
    return (square.mT @ tall.mT).mT


def vector_norm(xp: Namespace, x: Array) -> Array:
    """Return the 2-norm of real vectors along the last axis."""
    return xp.sqrt(xp.vecdot(x, x))


def component_norm(xp: Namespace, x: Array) -> Array:
    """Return the 2-norm along the middle axis: (lanes, components, rows) gives (lanes, 1, rows)."""
    return xp.sqrt(xp.sum(x * x, axis=1, keepdims=True))


def reciprocal(xp: Namespace, x: Array) -> Array:
    """Return 1 / x for x >= 0, and 0 where x is below the smallest normal number or is NaN."""
    return 1 / xp.where(x >= float(xp.finfo(x.dtype).smallest_normal), x, xp.inf)


def at_least(xp: Namespace, x: Array, floor: float) -> Array:
    """Return max(x, floor), with NaN replaced by the floor too.

    `where` is used because `clip` waits for the device on CuPy, and PyTorch's `maximum` refuses
    scalars.
    """
    return xp.where(x > floor, x, floor)


def at_most(xp: Namespace, x: Array, ceiling: float) -> Array:
    """Return min(x, ceiling), with NaN replaced by the ceiling too."""
    return xp.where(x < ceiling, x, ceiling)


def add_scaled(xp: Namespace, start: Array, direction: Array, step_length: Array) -> Array:
    """Return `start + step_length * direction`, allocating one array. Use with `Engine.fused`."""
    end = direction * step_length
    end += start
    return end


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an exception from any array library means that memory has run out.

    NumPy and CuPy raise a `MemoryError`. PyTorch and JAX raise errors of their own.
    """
    message = f"{type(error).__name__} {error}"
    return (
        isinstance(error, MemoryError)
        or "OutOfMemory" in message
        or "RESOURCE_EXHAUSTED" in message
    )


def _apply_lu_safely(
    xp: Namespace, lu_routine: Callable[..., Array], matrix: Array, *rhs: Array
) -> Array:
    """Return `lu_routine(matrix, *rhs)`, without letting one singular lane spoil the batch.

    `lu_routine` is the library's `inv` or `solve`. NumPy raises for the whole batch if one matrix
    is singular, so such matrices are replaced by the identity, and their lanes get NaN.
    """
    count, _, order = matrix.shape
    # Only PyTorch's tensors have `is_cpu`.
    if count > 1 and order > _MAX_BATCHED_MKL_ORDER and getattr(matrix, "is_cpu", False):
        lane_results = [lu_routine(*(x[k : k + 1] for x in (matrix, *rhs))) for k in range(count)]
        return xp.concat(lane_results)
    try:
        return lu_routine(matrix, *rhs)
    except np.linalg.LinAlgError:
        is_nonsingular = xp.isfinite(xp.linalg.slogdet(matrix)[1])[:, None, None]
        identity = xp.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        nonsingular_matrix = xp.where(is_nonsingular, matrix, identity)
        return xp.where(is_nonsingular, lu_routine(nonsingular_matrix, *rhs), xp.nan)


def invert(xp: Namespace, matrix: Array) -> Array:
    """Invert each lane's matrix. A singular one gives garbage, so callers check the residual."""
    return _apply_lu_safely(xp, xp.linalg.inv, matrix)


def linear_solver(xp: Namespace, matrix: Array) -> Callable[[Array], Array]:
    """Return a function that solves `matrix @ x = b` in each lane. A singular lane gives garbage.

    `matrix` has shape (lanes, order, order). The function takes k right-hand sides b as the rows of
    an array of shape (lanes, k, order), and returns the solutions in the same form.
    """
    if matrix.shape[-1] <= _MAX_BATCHED_SOLVE_ORDER or matrix.shape[0] == 1:
        return lambda rhs: _apply_lu_safely(xp, xp.linalg.solve, matrix, rhs.mT).mT
    inverse = invert(xp, matrix).mT

    def solve(rhs: Array) -> Array:
        """Multiply by the inverse, and take one step of iterative refinement."""
        estimate = rhs @ inverse
        return estimate + (rhs - estimate @ matrix.mT) @ inverse

    return solve
