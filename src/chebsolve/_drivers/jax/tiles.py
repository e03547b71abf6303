"""Work on a few lanes at a time, in few operations: XLA compiles a kernel for nearly each."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import Array, Tree

_WIDE_BYTES = 256  # of one lane

_slice = partial(lax.dynamic_slice_in_dim, allow_negative_indices=False)
_with_slice = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)


def gather(x: Array, *index: Array) -> Array:
    """The indices are in range, so they need neither wrapping nor checking."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def gather_lanes(tree: Tree, lanes: Array) -> Tree:
    return jax.tree.map(lambda x: x if len(x) == 1 else gather(x, lanes), tree)


def in_groups(function: Callable[..., Tree], most: int, *trees: Any) -> Tree:
    """`function(*trees)`, for at most so many neighbouring lanes at a time."""
    count = max(len(x) for x in jax.tree.leaves(trees))
    if count <= most:
        return function(*trees)
    groups = math.ceil(count / most)
    size = math.ceil(count / groups)

    def of_group(number: Array) -> Tree:
        start = jnp.minimum(number * size, count - size)  # the last overlaps the one before
        return function(
            *jax.tree.map(lambda x: x if len(x) == 1 else _slice(x, start, size), trees)
        )

    def joined(x: Array) -> Array:
        x = x.reshape(-1, *x.shape[2:])
        return x if len(x) == count else jnp.concat([x[: count - size], x[-size:]])

    return jax.tree.map(joined, lax.map(of_group, jnp.arange(groups)))


def store_lanes(wholes: list[Array], lanes: Array, tiles: list[Array], on_cpu: bool) -> list[Array]:
    """Each array with its tile in those lanes."""
    # On a CPU, XLA makes each wide scatter a loop of six kernels. One loop serves them all.
    wide = [k for k, x in enumerate(tiles) if on_cpu and x.nbytes > _WIDE_BYTES * len(x)]

    def store_lane(place: Array, arrays: list[Array]) -> list[Array]:
        pairs, lane = zip(wide, arrays, strict=True), _slice(lanes, place, 1)[0]
        return [_with_slice(whole, _slice(tiles[k], place, 1), lane) for k, whole in pairs]

    stored = lax.fori_loop(0, len(lanes), store_lane, [wholes[k] for k in wide]) if wide else []
    return [
        stored[wide.index(k)] if k in wide else _scattered(wholes[k], lanes, tile, on_cpu)
        for k, tile in enumerate(tiles)
    ]


def _scattered(whole: Array, lanes: Array, tile: Array, on_cpu: bool) -> Array:
    if on_cpu or not jnp.iscomplexobj(whole):
        return whole.at[lanes].set(tile, mode="promise_in_bounds", wrap_negative_indices=False)
    # On a GPU, XLA would turn a complex128 scatter into a loop over the lanes.
    parts = ((whole.real, tile.real), (whole.imag, tile.imag))
    return lax.complex(*(_scattered(x, lanes, own, on_cpu) for x, own in parts))


class Packing(NamedTuple):
    """A state as fewer arrays, each of which takes a gather and a store for every tile.

    Those of one dtype that have one number a lane become the columns of one table.
    """

    structure: Any
    shapes: list[tuple[int, ...]]  # of each array, less its lanes
    members: list[list[int]]  # the arrays of each table

    @classmethod
    def of(cls, state: Any, *, tiled: bool) -> "Packing":
        (arrays, structure), members = jax.tree.flatten(state), dict[Any, list[int]]()
        for k, x in enumerate(arrays):
            members.setdefault(str(x.dtype) if tiled and x.size == len(x) else k, []).append(k)
        return cls(structure, [x.shape[1:] for x in arrays], list(members.values()))

    def pack(self, state: Any) -> list[Array]:
        arrays = jax.tree.leaves(state)
        return [
            jnp.concat([arrays[k].reshape(-1, 1) for k in members], axis=1)
            if len(members) > 1
            else arrays[members[0]]
            for members in self.members
        ]

    def unpack(self, tables: list[Array]) -> Any:
        arrays = {}
        for table, members in zip(tables, self.members, strict=True):
            columns = lax.split(table, [1] * len(members), 1) if len(members) > 1 else [table]
            for k, column in zip(members, columns, strict=True):
                arrays[k] = column.reshape(len(table), *self.shapes[k])
        return jax.tree.unflatten(self.structure, [arrays[k] for k in sorted(arrays)])
