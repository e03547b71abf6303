"""The array namespace for JAX on a CPU: `jax.numpy`, with its slow or unsafe functions replaced."""

from collections.abc import Callable
from functools import partial
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import Array
from .tiles import map_in_slices

# The most work in one batched LAPACK call, counted as matrices * cost * order**3.
_MAX_LAPACK_WORK = 100_000


def lapack_in_slices(function: Callable[..., Any], cost: int, matrix: Array, *others: Array) -> Any:
    """Apply a LAPACK routine to so few matrices at a time that it stays on the calling thread.

    Given more, jaxlib shares them among the threads of XLA's pool, and blocks until they are done.
    If every thread of the pool does that, as when solves run side by side, they deadlock. `cost` is
    the work of the routine relative to that of an inverse.
    """
    max_lanes = max(1, _MAX_LAPACK_WORK // (cost * matrix.shape[-1] ** 3))
    return map_in_slices(function, max_lanes, matrix, *others)


class CpuNamespace:
    """`jax.numpy` with a quicker `argmax` and `take`, and a `linalg` that cannot deadlock."""

    linalg = SimpleNamespace(
        inv=partial(lapack_in_slices, jnp.linalg.inv, 1),
        eigh=partial(lapack_in_slices, jnp.linalg.eigh, 20),
    )

    @staticmethod
    def argmax(x: Array, axis: int) -> Array:
        """Find the maximum, and then its first position, by two `max` reductions.

        XLA vectorises those, but not its own `argmax`. The positions are held in the dtype of x,
        and single precision is exact only up to 2**24.
        """
        if not 64 <= x.shape[axis] <= 2**24:
            return jnp.argmax(x, axis=axis)
        countdown = x.shape[axis] - 1 - lax.broadcasted_iota(x.dtype, x.shape, axis)
        largest = jnp.max(x, axis=axis, keepdims=True)
        return x.shape[axis] - 1 - jnp.max(jnp.where(x < largest, 0, countdown), axis).astype(int)

    @staticmethod
    def take(x: Array, indices: Array, axis: int) -> Array:
        """Gather without wrapping or checking the indices, which are always in range."""
        return jnp.take(x, indices, axis=axis, mode="clip")

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)
