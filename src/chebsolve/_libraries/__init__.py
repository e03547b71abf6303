"""One adapter for each array library, and queries that work on an array of any of them.

The array API does not cover devices, memory, tracing or precision settings. The code that checks a
call, the drivers and the front ends ask an adapter about those. `base.py` defines its interface.
"""

from typing import Any, NamedTuple

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, Namespace
from .._core.optional import module_if_loaded
from .base import Library, NumPy
from .cupy import CuPy
from .dask import Dask
from .jax import Jax
from .torch import Torch

_NUMPY_TYPES = (np.ndarray, np.generic, float, int, list)


class Placement(NamedTuple):
    """The library, namespace and device of a call's arrays, which its results share."""

    library: Library
    xp: Namespace
    device: Any


def library_of(x: Any) -> Library:
    """Return the adapter for x. Whatever no other library owns, such as a list, is NumPy's."""
    if isinstance(x, _NUMPY_TYPES):
        return NUMPY
    for library in FOREIGN_LIBRARIES:
        if module_if_loaded(library.module_name) and library.owns(x):
            return library
    return NUMPY


def is_foreign(x: Any) -> bool:
    """Return whether x is an array of a library other than NumPy."""
    return library_of(x) is not NUMPY


def has_dtype(x: Array, kind: str | tuple[str, ...]) -> bool:
    """Return whether the dtype of x is of an array API kind, such as "real floating"."""
    return bool(compat.array_namespace(x).isdtype(x.dtype, kind))


def is_complex(x: Array) -> bool:
    # Most libraries use NumPy's dtypes, which answer far sooner than `isdtype` does.
    dtype = x.dtype
    return dtype.kind == "c" if isinstance(dtype, np.dtype) else has_dtype(x, "complex floating")


def is_computed(x: Any) -> bool:
    """Return whether x is an array whose values can be read now: neither traced nor lazy."""
    library = library_of(x)
    return isinstance(x, np.ndarray | np.generic) if library is NUMPY else library.is_computed(x)


def to_host(x: Array) -> Array:
    """Return x as a NumPy array, as for printing and plotting. The solver never calls this."""
    return library_of(x).to_host(x)


def constant_on_host(name: str, x: Array, remedy: str = "") -> Array:
    """Return x as a NumPy array, for an argument that decides the structure of a problem.

    Raise `TypeError` if x is traced or has a gradient, since its derivative would be lost silently.
    The message names the argument `name`, and ends with `remedy`, a clause that starts with "; ".
    """
    if library_of(x).is_tracked(x):
        raise TypeError(f"{name} must be a constant, but is traced or has a gradient{remedy}.")
    return to_host(x)


NUMPY, JAX, TORCH, CUPY, DASK = NumPy(), Jax(), Torch(), CuPy(), Dask(to_host)
# The last adapter takes any other library that follows the array API.
FOREIGN_LIBRARIES = (JAX, TORCH, CUPY, DASK, Library())
