"""Call a function that the caller has supplied, and check what it returns.

The specifications evaluate the caller's functions, such as targets, weights and curves, through
`evaluate`, so that a mistake in one gives a clear message.
"""

from collections.abc import Callable
from typing import Any

import array_api_compat as compat
import numpy as np

from ..._call.coerce import as_array
from ..._core.arrays import Array
from ..._libraries import is_computed, to_host
from ..backend import ArrayBackend

# About the most values, over the whole batch, that `evaluate_per_problem` asks for in one call.
_VALUES_PER_CALL = 2**22


def _takes_scalar(function: Callable[[Array], Any], point: Any) -> bool:
    """Return whether the function accepts this single point without an error."""
    try:
        function(point)
    except (TypeError, ValueError):
        return False
    return True


def evaluate(
    name: str, function: Callable[[Array], Any], points: Array, noun: str, may_be_inf: bool = False
) -> Any:
    """Return `function(points)` unchanged, after checking it. `points` has shape (m,).

    The result must have shape (..., m), or hold one value for all points. It is refused if at some
    point it is not finite in every problem of the batch; with `may_be_inf`, only NaN counts. The
    messages call the function `name`, and a point `noun`, such as "frequency".
    """
    try:
        with np.errstate(all="ignore"):
            value = function(points)
    except (TypeError, ValueError) as error:
        # If it works on a scalar, the function is merely not vectorised, and the message says so.
        first_point = to_host(points)[0].item()
        if not _takes_scalar(function, first_point):
            raise
        error_type = TypeError if isinstance(error, TypeError) else ValueError
        raise error_type(
            f"{name} must take an array, but works only on one {noun} at a time, such as "
            f"{first_point:g}. Write it with NumPy's functions, or pass numpy.vectorize({name})."
        ) from error
    array = as_array(name, value)
    if array.shape[-1:] not in ((), (1,), points.shape):
        raise ValueError(
            f"{name} must return one value for each {noun}, along the last axis. It was given "
            f"{points.shape[0]}, and returned shape {tuple(array.shape)}."
        )
    if is_computed(array):
        xp = compat.array_namespace(array)
        is_invalid = xp.isnan(array + 0.0) if may_be_inf else ~xp.isfinite(array + 0.0)
        if is_computed(is_invalid) and xp.any(is_invalid):
            # A bad value in only some problems of a batch is reported by their statuses.
            batch_axes = tuple(range(array.ndim - 1))
            is_invalid_in_all = np.atleast_1d(to_host(is_invalid)).all(axis=batch_axes)
            if is_invalid_in_all.any():
                point = to_host(points)[is_invalid_in_all.argmax()].item()
                raise ValueError(
                    f"{name} is not finite at the {noun} {point:g}. Return its limit there, as "
                    "numpy.where or numpy.sinc can, or keep that point out of the range."
                )
    return value


def evaluate_per_problem(
    backend: ArrayBackend, function: Callable[[Array], Any], points: Array, batch_size: int
) -> Array:
    """Return a function's values, (..., m), at points that may differ between the problems.

    `points` is on the host, with shape (m,) or (..., m). The function takes a single list of
    points, and evaluates all `batch_size` of its problems there. So it is called on the distinct
    points, a block at a time, and each problem then picks out the values at its own.
    """

    def values_at(block: Array) -> Array:
        return backend.as_float(function(block)) + backend.as_float(np.zeros(len(block)))

    if points.ndim == 1:
        return values_at(points)
    if not points.size:
        return backend.as_float(np.zeros(points.shape))
    # A function with no batch of its own is simply called on all the points.
    if batch_size == 1:
        flat = points.ravel()
        values = values_at(backend.pad_points(flat, 512))[..., : len(flat)]
        shape = np.broadcast_shapes((*values.shape[:-1], 1), points.shape)
        return backend.xp.reshape(values, shape)
    distinct, index = np.unique(points, return_inverse=True)
    index, block_size = index.reshape(points.shape), max(_VALUES_PER_CALL // batch_size, 512)
    merged = None
    for start in range(0, len(distinct), block_size):
        block = backend.pad_points(distinct[start : start + block_size], 512)
        values = backend.gather(values_at(block), np.clip(index - start, 0, len(block) - 1))
        if merged is not None:
            values = backend.xp.where(backend.as_float(index >= start) > 0, values, merged)
        merged = values
    return merged
