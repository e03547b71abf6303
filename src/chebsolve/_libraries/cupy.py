"""The adapter for CuPy, which reports its free memory and switches TF32 off.

CuPy's engine is in `_drivers/cupy.py`.
"""

import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import array_api_compat as compat

from .._core.arrays import Array
from .._core.process_wide import ProcessWideSetting
from .base import Library


@ProcessWideSetting
@contextmanager
def _without_tf32(cupy: Any) -> Iterator[None]:
    """Make single-precision products use full precision, by setting CuPy's compute type.

    One setting serves both float32 and complex64. The pedantic type is left as it is.
    """
    previous_type = cupy._core.get_compute_type(cupy.float32)
    if previous_type == cupy._core._routines_linalg.COMPUTE_TYPE_PEDANTIC:
        yield
        return
    cupy._core.set_compute_type(cupy.float32, cupy._core._routines_linalg.COMPUTE_TYPE_DEFAULT)
    try:
        yield
    finally:
        cupy._core.set_compute_type(cupy.float32, previous_type)


class CuPy(Library):
    module_name = "cupy"

    def owns(self, x: Any) -> bool:
        return compat.is_cupy_array(x)

    def is_on_gpu(self, device: Any, arrays: Iterable[Array]) -> bool:
        return True

    def gpu_memory(self, device: Any, arrays: Iterable[Array]) -> float:
        """Return the free bytes, with the pool's spare blocks, within any limit of the pool."""
        pool = sys.modules["cupy"].get_default_memory_pool()
        with device:
            free, limit = device.mem_info[0] + pool.free_bytes(), pool.get_limit()
            return float(min(free, limit - pool.used_bytes()) if limit else free)

    def strides(self, x: Array) -> tuple[int, ...]:
        return x.strides

    def to_host(self, x: Array) -> Array:
        return x.get()

    def safe_settings(self) -> AbstractContextManager[Any]:
        return _without_tf32(sys.modules["cupy"])
