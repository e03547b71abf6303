"""Refuse arguments with masked entries, as conversion to a plain array would drop the mask.

This covers the masked arrays of NumPy, Astropy and PyTorch, also inside lists, Dask arrays and
xarray objects.
"""

from typing import Any

import numpy as np

from .._core.optional import module_if_loaded

_PLAIN_TYPES = {float, int, complex, bool, np.ndarray}


def has_masked_entries(x: Any) -> bool:
    """Return whether x, or an array that it holds as a list or a wrapper, has masked entries."""
    if type(x) in _PLAIN_TYPES or isinstance(x, np.generic | str):
        return False
    if isinstance(x, list | tuple):
        return not set(map(type, x)) <= _PLAIN_TYPES and any(map(has_masked_entries, x))
    if isinstance(x, np.ndarray):  # NumPy's and Astropy's masked arrays are subclasses
        mask = getattr(x, "mask", None)
        return mask is not None and mask.dtype == bool and bool(mask.any())
    if hasattr(x, "get_mask"):  # PyTorch's mask is true where an entry is valid
        return not x.get_mask().all()
    if hasattr(x, "__dask_graph__") and isinstance(getattr(x, "_meta", None), np.ndarray):
        # A Dask array is computed here only if it declares that its chunks are masked.
        if not hasattr(x._meta, "mask"):
            return False
        return bool(module_if_loaded("dask.array").ma.getmaskarray(x).any())
    if hasattr(x, "dims") and hasattr(x, "data"):  # xarray
        return has_masked_entries(x.data)
    return False


def strip_mask(x: Any, name: str) -> Any:
    """Return x without its mask, if it has one, and raise if the mask hides any entry."""
    if has_masked_entries(x):
        raise TypeError(
            f"{name} is a masked array, and its mask would be ignored. Pass {name}.filled(0), "
            "and give weight 0 to the rows that should be dropped."
        )
    return np.asarray(x) if isinstance(x, np.ndarray) else x
