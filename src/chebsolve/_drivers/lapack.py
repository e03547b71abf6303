"""Cholesky factorisation through SciPy's LAPACK, for the NumPy engine, if SciPy is installed.

NumPy has no triangular solve, so it must factorise a matrix again for each new right-hand side.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._core.arrays import Array

# Below this order, a separate call for each lane costs more than it saves.
MIN_ORDER = 32


@cache
def scipy_lapack() -> Any:
    """Return `scipy.linalg.lapack`, or None if SciPy is not installed."""
    try:
        from scipy.linalg import lapack
    except ImportError:
        return None
    return lapack


def is_worthwhile(matrix: Array) -> bool:
    """Return whether to use `cholesky_solver`. SciPy is not imported for a small matrix."""
    return matrix.shape[-1] >= MIN_ORDER and scipy_lapack() is not None


@cache
def _cholesky_routines(dtype: Any) -> Any:
    """Return LAPACK's Cholesky factorisation and the solve that uses it, for this dtype."""
    return scipy_lapack().get_lapack_funcs(("potrf", "potrs"), dtype=dtype)


def cholesky_solver(matrix: Array) -> Callable[[Array], Array]:
    """Factorise real positive definite matrices, and return a function that solves with them.

    `matrix`, (lanes, order, order), may be overwritten. The function takes right-hand sides as the
    rows of (lanes, k, order), and gives NaN for a matrix that is not positive definite.
    """
    potrf, potrs = _cholesky_routines(matrix.dtype)
    # The transpose of a symmetric matrix is the same matrix, in LAPACK's column-major order.
    factors = [potrf(lane_matrix.T, lower=1, clean=0, overwrite_a=1) for lane_matrix in matrix]

    def solve(rhs: Array) -> Array:
        solution = np.full(rhs.shape, np.nan, rhs.dtype)
        for lane, (factor, failed) in enumerate(factors):
            if not failed:
                solution[lane] = potrs(factor, rhs[lane].T, lower=1)[0].T
        return solution

    return solve
