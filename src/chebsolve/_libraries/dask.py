"""The adapter for Dask, whose arrays are lazy and have chunks of another library.

Dask's driver is in `_drivers/dask.py`.
"""

from collections.abc import Callable, Iterable
from typing import Any

import array_api_compat as compat

from .._core.arrays import Array
from .base import Library
from .masks import strip_mask


class Dask(Library):
    """The adapter for Dask. `chunk_to_host` converts a computed array of any library to NumPy."""

    module_name, accepts_numpy = "dask.array", True

    def __init__(self, chunk_to_host: Callable[[Array], Array]) -> None:
        self._chunk_to_host = chunk_to_host

    def owns(self, x: Any) -> bool:
        return compat.is_dask_array(x)

    def check_argument(self, name: str, x: Array) -> Array:
        """Refuse an unknown shape, and add a lazy check that no chunk has masked entries.

        Chunks that are read from a file may turn out to be masked only when they are computed.
        """
        # Dask gives an unknown length as NaN.
        if any(size != size for size in x.shape):
            raise ValueError(
                f"{name} has the partly unknown shape {x.shape}. Call {name}.compute_chunk_sizes()."
            )
        return x.map_blocks(strip_mask, name, meta=strip_mask(x._meta, name))

    def device_of(self, x: Array) -> None:
        """Return None, as the device of each chunk is found when it is solved."""

    def is_on_gpu(self, device: Any, arrays: Iterable[Array]) -> bool:
        return any(compat.is_cupy_array(getattr(x, "_meta", x)) for x in arrays)

    def is_computed(self, x: Array) -> bool:
        return False

    def to_host(self, x: Array) -> Array:
        return self._chunk_to_host(x.compute())
