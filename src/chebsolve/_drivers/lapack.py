"""Cholesky factorisation through SciPy's LAPACK, for the NumPy engine, if SciPy is installed.

NumPy has no triangular solve, so it must factorise a matrix again for each new right-hand side.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._core.arrays import Array

# Below this order, a separate call for each lane costs more than it saves.
FROM_ORDER = 32


@cache
def scipy_lapack() -> Any:
    """Return `scipy.linalg.lapack`, or None if SciPy is not installed."""
    try:
        from scipy.linalg import lapack
    except ImportError:
        return None
    return lapack


def serves(matrix: Array) -> bool:
    """Return whether to use `by_cholesky`. SciPy is not imported for a small matrix."""
    return matrix.shape[-1] >= FROM_ORDER and scipy_lapack() is not None


@cache
def _routines(dtype: Any) -> Any:
    """Return LAPACK's Cholesky factorisation and the solve that uses it, for this dtype."""
    return scipy_lapack().get_lapack_funcs(("potrf", "potrs"), dtype=dtype)


def by_cholesky(matrix: Array) -> Callable[[Array], Array]:
    """Factorise real positive definite matrices, and return a function that solves with them.

    `matrix`, (lanes, order, order), may be overwritten. The function takes right-hand sides as the
    rows of (lanes, k, order), and gives NaN for a matrix that is not positive definite.
    """
    potrf, potrs = _routines(matrix.dtype)
    # The transpose of a symmetric matrix is the same matrix, in LAPACK's column-major order.
    factors = [potrf(each.T, lower=1, clean=0, overwrite_a=1) for each in matrix]

    def solve(right: Array) -> Array:
        found = np.full(right.shape, np.nan, right.dtype)
        for lane, (factor, failed) in enumerate(factors):
            if not failed:
                found[lane] = potrs(factor, right[lane].T, lower=1)[0].T
        return found

    return solve
