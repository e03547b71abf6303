"""The array back end in which a front end builds its problem, and some helpers for lists of points.

An `ArrayBackend` is an array library, a device and a precision. The front ends keep their points
and their searches on the host, which is the back end `HOST`, and build their rows in the caller's
back end.
"""

import dataclasses
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._call.coerce import as_array, find_placement, move_to_device, uses_double
from .._core.arrays import Array, scalar_if_0d
from .._core.context import machine_epsilon
from .._core.memory import host_memory
from .._core.saved import saved_as
from .._libraries import (
    DASK,
    NUMPY,
    TORCH,
    is_complex,
    is_computed,
    is_foreign,
    library_of,
    phasors,
    to_host,
)
from .._libraries.torch import VMAP_ERROR_MESSAGE, is_vmapped
from .._result import Result

_NUMPY_WORKING_BYTES = 512 << 20
"""With blocks of the sizes that suit NumPy, a design needs up to half of this memory."""

# NumPy's real and complex dtypes, keyed by whether the precision is double.
_NUMPY_DTYPES = {True: (np.dtype("d"), np.dtype("D")), False: (np.dtype("f"), np.dtype("F"))}


@saved_as("array library")
class ArrayBackend:
    """An array library, device and precision, chosen from the caller's arrays as in `solve`.

    The keyword arguments are those arrays, under the names that an error message should use.

    Attributes
    ----------
    placement, xp
        The library with its device, and its array namespace.
    double, eps
        Whether the precision is double, and its machine epsilon.
    is_numpy
        Whether the library is NumPy.
    compiles_per_shape
        Whether the library compiles a program for each new shape, as JAX does.
    is_traced
        Whether values cannot be read, as inside `jit`.
    has_gradient
        Whether autograd or a JAX transformation follows any of the arrays.
    """

    def __init__(self, **arrays: Any) -> None:
        arrays = {name: x for name, x in arrays.items() if x is not None}
        self.placement = find_placement({name: as_array(name, x) for name, x in arrays.items()})
        if any(library_of(x) is TORCH and is_vmapped(x) for x in arrays.values()):
            raise NotImplementedError(VMAP_ERROR_MESSAGE)
        if self.placement.library is DASK:
            dask_name = next(name for name, x in arrays.items() if library_of(x) is DASK)
            raise TypeError(
                f"{dask_name} is a Dask array, but a design must read its values. Compute it "
                "first, or call this function inside dask.array.map_blocks."
            )
        self.xp = self.placement.xp
        self.double = uses_double(self.placement, arrays)
        self.eps = machine_epsilon(self.double)
        self.is_numpy = self.placement.library is NUMPY
        self.compiles_per_shape = self.placement.library.compiles
        self.is_traced = any(is_foreign(x) and not is_computed(x) for x in arrays.values())
        # Inside `jit`, even work on constants is traced.
        self.is_traced |= self.compiles_per_shape and not is_computed(self.xp.zeros(()) + 0)
        self.has_gradient = any(library_of(x).is_tracked(x) for x in arrays.values())

    @property
    def is_host(self) -> bool:
        """Whether this is NumPy in double precision, as `HOST` is."""
        return self.is_numpy and self.double

    @property
    def pads_shapes(self) -> bool:
        """Whether arrays are padded to a few shapes, because each new one would be compiled."""
        return self.compiles_per_shape and not self.is_traced

    def block_size(self, numpy_size: int, foreign_factor: int = 1) -> int:
        """Scale the size of a block of work that suits NumPy to this library and device.

        Other libraries pay more for each call, so on a CPU they take `foreign_factor` times as
        much. A GPU pays for each launch whatever its size, so its blocks grow with its free memory,
        as far as the host can hold the peaks that are found.
        """
        if self.is_numpy:
            return numpy_size
        free_bytes = self.placement.library.gpu_memory(self.placement.device, ())
        if free_bytes is None:
            return numpy_size * foreign_factor
        return max(int(numpy_size * min(free_bytes, host_memory()) / _NUMPY_WORKING_BYTES), 1)

    def saved_fields(self) -> dict[str, Any]:
        """Return an array to stand for the namespace, which cannot itself be pickled."""
        return {"example": self.as_float([0.0])}

    @contextmanager
    def in_double(self, *, outlives_context: bool = False) -> Iterator["ArrayBackend"]:
        """Yield this back end in double precision if its library has that, and otherwise as it is.

        If JAX's double precision is switched off, it is switched on inside the context. That is not
        possible while JAX traces, or if `outlives_context` says that the arrays will be used after
        the context ends.
        """
        is_temporary = not (outlives_context or self.is_traced)
        library, device = self.placement.library, self.placement.device
        double_context = None if self.double else library.enable_double(device, is_temporary)
        if double_context is None:
            yield self
            return
        double_backend = ArrayBackend()
        vars(double_backend).update(vars(self), double=True, eps=machine_epsilon(True))
        with double_context:
            yield double_backend

    def cast_result(self, result: Result) -> Result:
        """Return a result with its floating arrays in this back end's precision."""
        names = ("z", "error", "lower_bound", "violation", "dual")
        return dataclasses.replace(result, **{x: self.as_output(getattr(result, x)) for x in names})

    def as_output(self, x: Array) -> Array:
        """Return `as_float(x)`, but under NumPy as a scalar if it has no axes."""
        return scalar_if_0d(self.as_float(x))

    def as_float(self, x: Any, name: str = "an argument") -> Array:
        """Return x as a real or complex floating array of this back end. Errors call it `name`."""
        if self.is_numpy and type(x) is np.ndarray and x.dtype in _NUMPY_DTYPES[self.double]:
            return x
        x = as_array(name, x)
        x = to_host(x) if self.is_numpy else move_to_device(self.placement, x, self.double)
        if is_complex(x):
            return self.as_complex(x)
        return self.xp.astype(x, self.xp.float64 if self.double else self.xp.float32, copy=False)

    def as_real(self, x: Any, name: str) -> Array:
        """Return `as_float(x)`, or raise TypeError if x is complex."""
        x = self.as_float(x, name)
        if is_complex(x):
            raise TypeError(f"{name} must be real, but has dtype {x.dtype}.")
        return x

    def as_complex(self, x: Array) -> Array:
        dtype = self.xp.complex128 if self.double else self.xp.complex64
        return self.xp.astype(x, dtype, copy=False)

    def cis(self, radians: Array) -> Array:
        """Return `exp(1j * radians)`."""
        if self.is_numpy:
            return phasors.cis(radians)
        return self.xp.exp(self.as_complex(radians) * 1j)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        """Return `matrix @ vector`, (..., m), for shapes (..., m, n) and (..., n).

        A matrix that the whole batch shares takes a single matrix product.
        """
        if matrix.ndim == 2:
            return self.matmul(vector, matrix.mT)
        return self.matmul(matrix, vector[..., None])[..., 0]

    def matmul(self, left: Array, right: Array) -> Array:
        """Return `left @ right`, where one may be real and the other complex."""
        # Not every library promotes the operands of a product.
        if is_complex(left) != is_complex(right):
            left, right = self.as_complex(left), self.as_complex(right)
        return left @ right

    def take(self, x: Array, index: Array, axis: int = -1) -> Array:
        """Take entries of x along an axis, by an `index` that is on the host and has one axis."""
        return self.xp.take(x, self.xp.asarray(index, device=self.placement.device), axis=axis)

    def gather(self, x: Array, index: Array) -> Array:
        """Take entries along the last axis of x, by an index on the host of shape (..., count).

        The batch axes of the index broadcast with those of x.
        """
        if index.ndim == 1:
            return self.take(x, index)
        starts = np.arange(math.prod(x.shape[:-1])).reshape(*x.shape[:-1], 1) * x.shape[-1]
        index = starts + index
        return self.xp.reshape(self.take(self.xp.reshape(x, (-1,)), index.ravel()), index.shape)

    def pad_points(self, points: Array, min_length: int = 64) -> Array:
        """Pad a list of points on the host, if this back end compiles each new shape.

        The last point is repeated until the length is a power of two, and at least `min_length`.
        """
        if not self.pads_shapes:
            return points
        return pad_to(points, 2 ** math.ceil(math.log2(max(points.shape[-1], min_length))))

    def concat(self, arrays: list[Array], axis: int) -> Array:
        """Concatenate along a negative axis, broadcasting the axes before it."""
        if len(shapes := {tuple(x.shape[:axis]) for x in arrays}) > 1:
            batch = np.broadcast_shapes(*shapes)
            arrays = [self.xp.broadcast_to(x, (*batch, *x.shape[axis:])) for x in arrays]
        return self.xp.concat(arrays, axis=axis)


HOST = ArrayBackend()
"""NumPy in double precision. Its `as_float` copies an array of any library to the host."""


def pad_to(x: Array, count: int) -> Array:
    """Cut the last axis of x to the length `count`, or extend it by repeating its last entry."""
    return x[..., np.minimum(np.arange(count), x.shape[-1] - 1)]


def indices_of_highest(heights: Array, max_count: float) -> Array:
    """Return the indices of each problem's highest entries above -inf, in descending order.

    `heights` has shape (..., points), and the result (..., count), where count is at least 1 and at
    most `max_count`. A problem with fewer such entries than another is padded with other indices.
    """
    count = min(np.count_nonzero(heights > -np.inf, axis=-1).max(initial=0), math.ceil(max_count))
    return np.argsort(-heights, axis=-1, kind="stable")[..., : max(count, 1)]


def entries_between(
    ascending: Array, low: Array, high: Array, max_count: float = math.inf
) -> Array:
    """Return the entries of a sorted list that lie from `low` to `high`, both included.

    If there are more than `max_count`, that many are taken, evenly spread. Ends of shape (..., 1)
    give a list for each problem, padded with `low`.
    """
    first, end = np.searchsorted(ascending, low, "left"), np.searchsorted(ascending, high, "right")
    count = int(np.minimum(np.max(end - first, initial=0), max_count))
    index = first + np.arange(count) * np.maximum(end - first, count) // max(count, 1)
    return np.where(index < end, ascending[np.minimum(index, len(ascending) - 1)], low)


def chebyshev_spacing(fraction: Array) -> Array:
    """Return `sin(pi * fraction / 2)**2`, which maps even steps in [0, 1] to Chebyshev points.

    Those cluster towards both ends, as the ripples of an error do. The middle stays exactly 0.5.
    Otherwise the middle of an interval about the origin would be just beside 0, where a row that
    should vanish would consist of round-off.
    """
    return np.where(fraction == 0.5, 0.5, np.sin(np.pi / 2 * fraction) ** 2)
