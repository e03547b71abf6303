"""What is asked of an array library beyond the standard, and how a standard one answers."""

from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, Namespace


class Library:
    """An adapter never imports its library: if that is not loaded, no array can be of it."""

    name = "numpy"  # of the module that must be loaded
    compiles = False  # for each new shape
    takes_numpy = False  # NumPy's arrays may stand beside its own

    def owns(self, x: Any) -> bool:
        """Asked only if the library is loaded."""
        return hasattr(x, "__array_namespace__")

    def checked(self, name: str, x: Array) -> Array:
        """Return x for use, or raise if it is in a state in which it cannot be solved."""
        return x

    def device_of(self, x: Array) -> Any:
        return compat.device(x)

    def device_for(self, arrays: Sequence[Array]) -> Any:
        """Where the work on these arrays of its own goes."""
        return self.device_of(arrays[0])

    def is_on_gpu(self, device: Any, arrays: Iterable[Array]) -> bool:
        return False

    def gpu_memory(self, device: Any, arrays: Iterable[Array]) -> float | None:
        """Return the bytes that a call may count on in its GPU, or None if it has no GPU."""
        return None

    def defaults_to_double(self, xp: Namespace) -> bool:
        return True

    def in_double(self, device: Any, briefly: bool) -> AbstractContextManager[Any] | None:
        """A context in which it has double precision; None if it cannot."""
        return nullcontext()

    def is_computed(self, x: Array) -> bool:
        """Whether the values can be read without tracing or computing anything."""
        return True

    def is_followed(self, x: Array) -> bool:
        """Whether a transformation would lose track of x if its values were read."""
        return False

    def any(self, x: Array) -> bool:
        return bool(compat.array_namespace(x).any(x) if x.ndim else x)

    def strides(self, x: Array) -> tuple[int, ...]:
        """Empty if they are not to be relied on."""
        return ()

    def for_a_look(self, x: Array) -> Array:
        """x with no copy, in the library in which a few operations on it cost least."""
        return x

    def to_host(self, x: Array) -> Array:
        return np.from_dlpack(x, device="cpu")

    def usual_settings(self) -> AbstractContextManager[Any]:
        """A context that sets aside the caller's settings of the library, where they would spoil
        a solve. Above all, products of singles have all their digits in it.
        """
        return nullcontext()


class NumPy(Library):
    takes_numpy = True

    def strides(self, x: Array) -> tuple[int, ...]:
        return x.strides

    def to_host(self, x: Array) -> Array:
        return np.asarray(x)
