"""The interface of a library's adapter, and the adapter for NumPy.

`Library` lists what chebsolve needs to know beyond the array API standard. Its own methods give the
answers for a library that offers nothing but the standard.
"""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, Namespace


class Library:
    """The adapter for an array library.

    An adapter never imports its library, as no array can belong to one that is not loaded.
    """

    module_name = "numpy"
    """The module that must be loaded for an array of this library to exist."""
    compiles = False
    """Whether the library compiles a program for each new shape."""
    accepts_numpy = False
    """Whether NumPy arrays may be used beside its own without being converted."""

    def owns(self, x: Any) -> bool:
        """Return whether x is an array of this library. It is called only if that is loaded."""
        return hasattr(x, "__array_namespace__")

    def check_argument(self, name: str, x: Array) -> Array:
        """Return the argument x ready for use, or raise if its state rules out a solve."""
        return x

    def device_of(self, x: Array) -> Any:
        """Return the device of x, or None if the library places its arrays by itself."""
        return compat.device(x)

    def common_device(self, arrays: Sequence[Array]) -> Any:
        """Return the device on which to work with these arrays of this library."""
        return self.device_of(arrays[0])

    def is_on_gpu(self, device: Any, arrays: Iterable[Array]) -> bool:
        """Return whether a call with this device and these arrays runs on an accelerator."""
        return False

    def gpu_memory(self, device: Any, arrays: Iterable[Array]) -> float | None:
        """Return the bytes of GPU memory that a call may use, or None if there is no figure."""
        return None

    def defaults_to_double(self, xp: Namespace) -> bool:
        """Return whether the working precision is double when no floating array decides it."""
        return True

    def enable_double(self, device: Any, temporary: bool) -> AbstractContextManager[Any] | None:
        """Return a context in which double precision is available, or None if there is none.

        `temporary` says that no array of doubles will outlive the context.
        """
        return nullcontext()

    def is_computed(self, x: Array) -> bool:
        """Return whether the values of x can be read without tracing or computing anything."""
        return True

    def is_tracked(self, x: Array) -> bool:
        """Return whether tracing or differentiation tracks x, and would lose it if it were read."""
        return False

    def any(self, x: Array) -> bool:
        """Return whether any entry of x is true."""
        return bool(compat.array_namespace(x).any(x) if x.ndim else x)

    def strides(self, x: Array) -> tuple[int, ...]:
        """Return the strides of x, or () if they are not to be relied on.

        A stride of 0 reveals a broadcast array, which the solver can share among lanes.
        """
        return ()

    def view_for_inspection(self, x: Array) -> Array:
        """Return x, without a copy, in the library in which a few operations on it cost least."""
        return x

    def to_host(self, x: Array) -> Array:
        """Return x as a NumPy array."""
        return np.from_dlpack(x, device="cpu")

    def safe_settings(self) -> AbstractContextManager[Any]:
        """Return a context that overrides those settings of the library that would spoil a solve.

        Above all, matrix products in single precision keep their full accuracy in it.
        """
        return nullcontext()


class NumPy(Library):
    """The adapter for NumPy arrays, and for lists and scalars."""

    accepts_numpy = True

    def strides(self, x: Array) -> tuple[int, ...]:
        return x.strides

    def to_host(self, x: Array) -> Array:
        return np.asarray(x)
