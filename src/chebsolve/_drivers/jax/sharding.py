"""Solve a batch that is sharded over several devices, with each shard on its own device.

`find_layout` reads the sharding of the operands. `solve_by_shard` then runs the usual traced solve
under `shard_map`, so that the batch is never gathered.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from ..._core.context import Kind
from ..._core.operands import Call, Operands, Tolerances, batch_shape, operands_of, present
from ..._solver.solution import Solution


class Layout(NamedTuple):
    """How a batch is split over devices."""

    mesh: Any
    """JAX's mesh of the devices."""
    axes: tuple[tuple[str, ...], ...]
    """For each batch axis, the names of the mesh axes that split it."""


def _names(entry: Any) -> tuple[str, ...]:
    """Return the names of the mesh axes in one entry of a `PartitionSpec`."""
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def find_layout(call: Call) -> Layout | None:
    """Return how the batch is split, or None if the call sees only one device's data.

    Each batch axis is split as in the first operand that splits it, and no mesh axis is used twice.
    """
    mesh, traced = None, False
    axes: list[tuple[str, ...]] = [()] * len(call.shape)
    for name, x in present(call.operands):
        traced |= isinstance(x, jax.core.Tracer)
        sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
            continue
        if AxisType.Manual in sharding.mesh.axis_types:
            # The caller's own `shard_map` has split the batch already.
            return None
        mesh, own = sharding.mesh, len(batch_shape(name, x))
        for axis, entry in enumerate(tuple(sharding.spec)[:own], start=len(axes) - own):
            taken = {each for names in axes for each in names}
            if not axes[axis] and taken.isdisjoint(_names(entry)):
                axes[axis] = _names(entry)
    if mesh is None:
        return None
    if traced and not any(axes) and AxisType.Explicit not in mesh.axis_types:
        # Inside `jit`, a mesh with automatic axes does not reveal the layout. Split the first batch
        # axis whose length is a multiple of the number of devices.
        even = [axis for axis, size in enumerate(call.shape) if size % mesh.size == 0]
        if even:
            axes[even[0]] = tuple(mesh.axis_names)
    return Layout(mesh, tuple(axes))


@partial(jax.jit, static_argnums=(0, 2, 3, 5))
def _mapped(
    solve: Callable[[Call], Solution],
    operands: Operands,
    shape: tuple[int, ...],
    kind: Kind,
    tolerances: Tolerances,
    layout: Layout,
) -> Solution:
    """Run `solve` on each shard of the batch, and return a solution that is sharded likewise."""
    mesh, axes = layout
    # Split each operand as the batch is, but replicate it along the axes on which it broadcasts.
    specs, placed = {}, {}
    for name, x in present(operands):
        own = batch_shape(name, x)
        split = zip(own, axes[len(axes) - len(own) :], strict=True)
        specs[name] = PartitionSpec(
            *(names if size > 1 and names else None for size, names in split)
        )
        explicit = AxisType.Explicit in mesh.axis_types
        placed[name] = jax.reshard(x, NamedSharding(mesh, specs[name])) if explicit else x
    # Find the batch shape of one shard.
    shards = [math.prod(mesh.shape[name] for name in names) for names in axes]
    local = tuple(size // count for size, count in zip(shape, shards, strict=True))
    return jax.shard_map(
        lambda shard, tolerances: solve(Call(shard, local, kind, tolerances)),
        mesh=mesh,
        in_specs=(operands_of(specs), PartitionSpec()),
        out_specs=PartitionSpec(*(names or None for names in axes)),
        check_vma=False,
    )(operands_of(placed), tolerances)


def solve_by_shard(solve: Callable[[Call], Solution], call: Call, layout: Layout) -> Solution:
    """Solve a call by applying `solve` to each shard of the layout."""
    return _mapped(solve, *call, layout)
