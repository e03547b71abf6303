"""jax.numpy, less some habits that are slow or unsafe on a CPU."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import Array
from .tiles import in_groups

_LAPACK_WORK = 100_000  # in units of order**3 * cost


def in_small_batches(function: Callable[..., Any], cost: int, matrix: Array, *others: Array) -> Any:
    """Apply a LAPACK routine to few enough matrices at a time that it stays on its thread.

    Given more, jaxlib shares them out over XLA's pool and blocks until they are done. If every
    thread of the pool does that, as when solves run side by side, none ever is.
    """
    most = max(1, _LAPACK_WORK // (cost * matrix.shape[-1] ** 3))
    return in_groups(function, most, matrix, *others)


class CpuNamespace:
    linalg = SimpleNamespace(
        inv=partial(in_small_batches, jnp.linalg.inv, 1),
        eigh=partial(in_small_batches, jnp.linalg.eigh, 20),
    )

    @staticmethod
    def argmax(x: Array, axis: int) -> Array:
        """XLA does not vectorise its argmax, but it does two plain reductions."""
        if not 64 <= x.shape[axis] <= 2**24:
            return jnp.argmax(x, axis=axis)
        countdown = x.shape[axis] - 1 - lax.broadcasted_iota(x.dtype, x.shape, axis)
        largest = jnp.max(x, axis=axis, keepdims=True)
        return x.shape[axis] - 1 - jnp.max(jnp.where(x < largest, 0, countdown), axis).astype(int)

    @staticmethod
    def take(x: Array, indices: Array, axis: int) -> Array:
        """Indices are always in range, so they need neither wrapping nor checking."""
        return jnp.take(x, indices, axis=axis, mode="clip")

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)
