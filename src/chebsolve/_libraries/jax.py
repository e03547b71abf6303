"""The adapter for JAX, which knows of tracers, of committed devices and of `jax_enable_x64`.

JAX's driver is in `_drivers/jax`.
"""

import sys
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext
from typing import Any

import array_api_compat as compat
import numpy as np

from .._core.arrays import Array, Namespace
from .base import Library

ASSUMED_GPU_BYTES = 8 << 30
"""The memory that is assumed for an accelerator that does not report its own."""


def _is_committed(x: Array) -> bool:
    """Return whether x has values, and was explicitly placed on its device."""
    return not isinstance(x, sys.modules["jax"].core.Tracer) and x.committed


def jax_device(arrays: Iterable[Array]) -> Any:
    """Return a device that holds the JAX arrays, or JAX's default if none has values yet.

    As in JAX's own functions, an array that is committed to its device decides for the others.
    """
    jax = sys.modules["jax"]
    values = (x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x for x in arrays)
    if jax_arrays := [x for x in values if isinstance(x, jax.Array)]:
        return next(iter(max(jax_arrays, key=_is_committed).devices()))
    default = jax.config.jax_default_device
    return jax.devices(default)[0] if default is None or isinstance(default, str) else default


class Jax(Library):
    module_name, compiles = "jax", True

    def owns(self, x: Any) -> bool:
        return compat.is_jax_array(x)

    def check_argument(self, name: str, x: Array) -> Array:
        if not all(isinstance(size, int) for size in x.shape):
            raise ValueError(
                f"{name} has the symbolic shape {x.shape}, but shapes must be fixed, as they "
                "decide the method and the chunks. Export a function for each batch size."
            )
        return x

    def device_of(self, x: Array) -> None:
        """Return None: JAX places results by itself, and may shard an array over devices."""

    def common_device(self, arrays: Sequence[Array]) -> Any:
        """Return the one device to which the arrays are committed.

        Return None if none is committed, or if any is sharded or traced.
        """
        committed = list(filter(_is_committed, arrays))
        is_sharded = any(len(x.devices()) > 1 for x in committed)
        if not committed or is_sharded or any(map(self.is_tracked, arrays)):
            return None
        return jax_device(committed)

    def is_on_gpu(self, device: Any, arrays: Iterable[Array]) -> bool:
        return bool(jax_device(arrays).platform != "cpu")

    def gpu_memory(self, device: Any, arrays: Iterable[Array]) -> float | None:
        """Return the allocator's limit, rather than the memory that is free.

        Chunk sizes that followed the free memory would differ from call to call, and each size
        would be compiled anew.
        """
        device = device or jax_device(arrays)
        if device.platform == "cpu":
            return None
        return float((device.memory_stats() or {}).get("bytes_limit", ASSUMED_GPU_BYTES))

    def defaults_to_double(self, xp: Namespace) -> bool:
        return bool(xp.asarray(0.0).dtype == xp.float64)

    def enable_double(self, device: Any, temporary: bool) -> AbstractContextManager[Any] | None:
        """If `jax_enable_x64` is off, switch it on, unless arrays must outlive the context."""
        jax = sys.modules["jax"]
        if jax.config.jax_enable_x64:
            return nullcontext()
        return jax.enable_x64(True) if temporary else None

    def is_computed(self, x: Array) -> bool:
        return not self.is_tracked(x)

    def is_tracked(self, x: Array) -> bool:
        return isinstance(x, sys.modules["jax"].core.Tracer)

    def any(self, x: Array) -> bool:
        """Use NumPy if possible, as compiling for each new shape takes longer than reading x."""
        return bool(np.any(np.asarray(x))) if x.is_fully_addressable else super().any(x)

    def view_for_inspection(self, x: Array) -> Array:
        """Return a NumPy view of an array on the CPU, since NumPy has nothing to compile."""
        return np.asarray(x) if [device.platform for device in x.devices()] == ["cpu"] else x

    def to_host(self, x: Array) -> Array:
        return np.asarray(x)

    def safe_settings(self) -> AbstractContextManager[Any]:
        """Set full-precision products and the default rules, for the calling thread alone.

        The checks for NaN and inf are switched off, as those values are normal in masked lanes.
        """
        jax = sys.modules["jax"]
        with ExitStack() as settings:
            for setting in (
                jax.default_matmul_precision("highest"),
                jax.numpy_dtype_promotion("standard"),
                jax.numpy_rank_promotion("allow"),
                jax.transfer_guard("allow"),
                jax.debug_nans(False),
                jax.debug_infs(False),
            ):
                settings.enter_context(setting)
            return settings.pop_all()
