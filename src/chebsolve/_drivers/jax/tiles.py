"""Gather, advance and store a few lanes at a time, for the JAX engine.

XLA compiles a kernel for nearly every operation, so these helpers use as few as they can.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import Array, Tree

# An array counts as wide if one lane of it has more bytes than this.
_WIDE_LANE_BYTES = 256

_slice = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_update_slice = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


def gather(x: Array, *index: Array) -> Array:
    """Return `x[index]` without wrapping or checking the indices, which must be in range."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def gather_lanes(tree: Tree, lanes: Array) -> Tree:
    """Gather the lanes with the indices `lanes` from each array. Shared arrays stay shared."""
    return jax.tree.map(lambda x: x if len(x) == 1 else gather(x, lanes), tree)


def map_in_slices(function: Callable[..., Tree], max_lanes: int, *trees: Any) -> Tree:
    """Return `function(*trees)`, computed in a loop over slices of at most `max_lanes` lanes."""
    count = max(len(x) for x in jax.tree.leaves(trees))
    if count <= max_lanes:
        return function(*trees)
    slice_count = math.ceil(count / max_lanes)
    size = math.ceil(count / slice_count)

    def apply_to_slice(number: Array) -> Tree:
        # The last slice overlaps the one before, so that all have one shape.
        start = jnp.minimum(number * size, count - size)
        slices = jax.tree.map(lambda x: x if len(x) == 1 else _slice(x, start, size), trees)
        return function(*slices)

    def concat_slices(x: Array) -> Array:
        """Flatten the results, (slices, size, ...), into lanes, and drop the overlap."""
        x = x.reshape(-1, *x.shape[2:])
        return x if len(x) == count else jnp.concat([x[: count - size], x[-size:]])

    return jax.tree.map(concat_slices, lax.map(apply_to_slice, jnp.arange(slice_count)))


def store_lanes(
    destinations: list[Array], lanes: Array, tiles: list[Array], on_cpu: bool
) -> list[Array]:
    """Return each of `destinations` with the matching array of `tiles` written into `lanes`."""
    # On a CPU, XLA makes each scatter of a wide array a loop of six kernels. So the wide arrays are
    # stored by one explicit loop over the lanes, which serves them all.
    wide_indices = [
        k for k, x in enumerate(tiles) if on_cpu and x.nbytes > _WIDE_LANE_BYTES * len(x)
    ]

    def store_lane(position: Array, arrays: list[Array]) -> list[Array]:
        lane = _slice(lanes, position, 1)[0]
        return [
            _update_slice(destination, _slice(tiles[k], position, 1), lane)
            for k, destination in zip(wide_indices, arrays, strict=True)
        ]

    stored: dict[int, Array] = {}
    if wide_indices:
        wide = lax.fori_loop(0, len(lanes), store_lane, [destinations[k] for k in wide_indices])
        stored = dict(zip(wide_indices, wide, strict=True))
    return [
        stored[k] if k in stored else _scatter_lanes(destinations[k], lanes, tile, on_cpu)
        for k, tile in enumerate(tiles)
    ]


def _scatter_lanes(destination: Array, lanes: Array, tile: Array, on_cpu: bool) -> Array:
    """Return `destination` with `tile` written into the given lanes, by a scatter."""
    if on_cpu or not jnp.iscomplexobj(destination):
        return destination.at[lanes].set(
            tile, mode="promise_in_bounds", wrap_negative_indices=False
        )
    # On a GPU, XLA would turn a complex128 scatter into a loop over the lanes.
    components = ((destination.real, tile.real), (destination.imag, tile.imag))
    return lax.complex(*(_scatter_lanes(x, lanes, values, on_cpu) for x, values in components))


class StatePacking(NamedTuple):
    """A way to hold a loop's state in fewer arrays, as each costs a gather and a store per tile.

    The arrays that have one number for each lane and the same dtype become the columns of one
    table. Every other array is a table on its own.
    """

    structure: Any
    """JAX's tree structure of the state."""
    shapes: list[tuple[int, ...]]
    """The shape of each array of the state, without its lane axis."""
    members: list[list[int]]
    """For each table, the positions of its arrays in the flattened state."""

    @classmethod
    def for_state(cls, state: Any, *, is_tiled: bool) -> "StatePacking":
        """Return the packing for a state. Arrays are merged only if `is_tiled` is true."""
        arrays, structure = jax.tree.flatten(state)
        members: dict[Any, list[int]] = {}
        for k, x in enumerate(arrays):
            members.setdefault(str(x.dtype) if is_tiled and x.size == len(x) else k, []).append(k)
        return cls(structure, [x.shape[1:] for x in arrays], list(members.values()))

    def pack(self, state: Any) -> list[Array]:
        """Return the tables that hold a state."""
        arrays = jax.tree.leaves(state)
        return [
            jnp.concat([arrays[k].reshape(-1, 1) for k in members], axis=1)
            if len(members) > 1
            else arrays[members[0]]
            for members in self.members
        ]

    def unpack(self, tables: list[Array]) -> Any:
        """Return the state that the tables hold."""
        arrays = {}
        for table, members in zip(tables, self.members, strict=True):
            columns = lax.split(table, [1] * len(members), 1) if len(members) > 1 else [table]
            for k, column in zip(members, columns, strict=True):
                arrays[k] = column.reshape(len(table), *self.shapes[k])
        return jax.tree.unflatten(self.structure, [arrays[k] for k in sorted(arrays)])
