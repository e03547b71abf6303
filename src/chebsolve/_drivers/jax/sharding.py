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

from ..._core.context import ProblemKind
from ..._core.operands import (
    Call,
    Operands,
    Tolerances,
    batch_shape,
    build_operands,
    named_operands,
)
from ..._solver.solution import Solution


class ShardLayout(NamedTuple):
    """How a batch is split over devices."""

    mesh: Any
    """JAX's mesh of the devices."""
    axes: tuple[tuple[str, ...], ...]
    """For each batch axis, the names of the mesh axes that split it."""


def _mesh_axis_names(entry: Any) -> tuple[str, ...]:
    """Return the names of the mesh axes in one entry of a `PartitionSpec`."""
    return () if entry is None else entry if isinstance(entry, tuple) else (entry,)


def find_layout(call: Call) -> ShardLayout | None:
    """Return how the batch is split, or None if the call sees only one device's data.

    Each batch axis is split as in the first operand that splits it, and no mesh axis is used twice.
    """
    mesh, is_traced = None, False
    axes: list[tuple[str, ...]] = [()] * len(call.shape)
    for name, x in named_operands(call.operands):
        is_traced |= isinstance(x, jax.core.Tracer)
        sharding = jax.typeof(x).sharding if isinstance(x, jax.core.Tracer) else x.sharding
        if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
            continue
        if AxisType.Manual in sharding.mesh.axis_types:
            # The caller's own `shard_map` has split the batch already.
            return None
        mesh, batch_ndim = sharding.mesh, len(batch_shape(name, x))
        batch_spec = tuple(sharding.spec)[:batch_ndim]
        for axis, entry in enumerate(batch_spec, start=len(axes) - batch_ndim):
            used_axes = {axis_name for names in axes for axis_name in names}
            if not axes[axis] and used_axes.isdisjoint(_mesh_axis_names(entry)):
                axes[axis] = _mesh_axis_names(entry)
    if mesh is None:
        return None
    if is_traced and not any(axes) and AxisType.Explicit not in mesh.axis_types:
        # Inside `jit`, a mesh with automatic axes does not reveal the layout. Split the first batch
        # axis whose length is a multiple of the number of devices.
        divisible_axes = [axis for axis, size in enumerate(call.shape) if size % mesh.size == 0]
        if divisible_axes:
            axes[divisible_axes[0]] = tuple(mesh.axis_names)
    return ShardLayout(mesh, tuple(axes))


@partial(jax.jit, static_argnums=(0, 2, 3, 5))
def _shard_mapped_solve(
    solve: Callable[[Call], Solution],
    operands: Operands,
    shape: tuple[int, ...],
    kind: ProblemKind,
    tolerances: Tolerances,
    layout: ShardLayout,
) -> Solution:
    """Run `solve` on each shard of the batch, and return a solution that is sharded likewise."""
    mesh, axes = layout
    # Split each operand as the batch is, but replicate it along the axes on which it broadcasts.
    specs, resharded = {}, {}
    for name, x in named_operands(operands):
        operand_shape = batch_shape(name, x)
        sizes_and_axes = zip(operand_shape, axes[len(axes) - len(operand_shape) :], strict=True)
        specs[name] = PartitionSpec(
            *(names if size > 1 and names else None for size, names in sizes_and_axes)
        )
        if AxisType.Explicit in mesh.axis_types:
            x = jax.reshard(x, NamedSharding(mesh, specs[name]))
        resharded[name] = x
    # Find the batch shape of one shard.
    shard_counts = [math.prod(mesh.shape[name] for name in names) for names in axes]
    shard_shape = tuple(size // count for size, count in zip(shape, shard_counts, strict=True))
    return jax.shard_map(
        lambda shard, tolerances: solve(Call(shard, shard_shape, kind, tolerances)),
        mesh=mesh,
        in_specs=(build_operands(specs), PartitionSpec()),
        out_specs=PartitionSpec(*(names or None for names in axes)),
        check_vma=False,
    )(build_operands(resharded), tolerances)


def solve_by_shard(solve: Callable[[Call], Solution], call: Call, layout: ShardLayout) -> Solution:
    """Solve a call by applying `solve` to each shard of the layout."""
    return _shard_mapped_solve(solve, *call, layout)
