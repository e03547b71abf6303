"""Cholesky factors from SciPy, if it is installed. NumPy cannot reuse a factor."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from .._core.arrays import Array

FROM_ORDER = 32  # below this, a call for each lane costs more than it saves


@cache
def scipy_lapack() -> Any:
    try:
        from scipy.linalg import lapack
    except ImportError:
        return None
    return lapack


def serves(matrix: Array) -> bool:
    """A small problem does not repay importing SciPy."""
    return matrix.shape[-1] >= FROM_ORDER and scipy_lapack() is not None


@cache
def _routines(dtype: Any) -> Any:
    return scipy_lapack().get_lapack_funcs(("potrf", "potrs"), dtype=dtype)


def by_cholesky(matrix: Array) -> Callable[[Array], Array]:
    """A function that solves for each row of (lanes, k, order). A failed lane gives NaN."""
    potrf, potrs = _routines(matrix.dtype)
    # The transpose of a symmetric matrix is that matrix in LAPACK's own order.
    factors = [potrf(each.T, lower=1, clean=0, overwrite_a=1) for each in matrix]

    def solve(right: Array) -> Array:
        found = np.full(right.shape, np.nan, right.dtype)
        for lane, (factor, failed) in enumerate(factors):
            if not failed:
                found[lane] = potrs(factor, right[lane].T, lower=1)[0].T
        return found

    return solve
