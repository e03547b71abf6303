"""Call a function that the caller has given, and say clearly what is wrong with its answer."""

from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np

from .._call.coerce import as_array
from .._core.arrays import Array
from .._libraries import is_computed, to_host


def _takes_scalar(function: Callable[[Array], Any], point: Any) -> bool:
    try:
        function(point)
    except (TypeError, ValueError):
        return False
    return True


def evaluate(
    name: str, function: Callable[[Array], Any], points: Array, noun: str, may_be_inf: bool = False
) -> Any:
    """The values at some points, along the last axis; or one value for all."""
    try:
        with np.errstate(all="ignore"):
            value = function(points)
    except (TypeError, ValueError) as error:
        first = to_host(points)[0].item()
        if not _takes_scalar(function, first):
            raise
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(
            f"{name} must take an array, but works only on one {noun} at a time, such as "
            f"{first:g}; write it with NumPy's functions, or pass numpy.vectorize({name})"
        ) from error
    array = as_array(name, value)
    if array.shape[-1:] not in ((), (1,), points.shape):
        raise ValueError(
            f"{name} must return one value for each {noun} of the {points.shape[0]} it is given, "
            f"along the last axis, but returned shape {tuple(array.shape)}"
        )
    if is_computed(array):
        xp = compat.array_namespace(array)
        bad = xp.isnan(array + 0.0) if may_be_inf else ~xp.isfinite(array + 0.0)
        if is_computed(bad) and xp.any(bad):
            # A fault of only some problems in a batch is left to their statuses.
            everywhere = np.atleast_1d(to_host(bad)).all(axis=tuple(range(array.ndim - 1)))
            if everywhere.any():
                at = to_host(points)[everywhere.argmax()].item()
                raise ValueError(
                    f"{name} is not finite at the {noun} {at:g}; return its limit there, as "
                    "numpy.where or numpy.sinc can, or keep that point out of the range"
                )
    return value
