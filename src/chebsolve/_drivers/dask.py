"""The driver for Dask, which builds a lazy graph with one task for each chunk of the batch.

Dask schedules the tasks. Each one calls the driver of the library that its chunk belongs to.
"""

from collections.abc import Callable
from functools import partial
from operator import attrgetter
from threading import Event
from typing import Any

import array_api_compat as compat
import dask.array as da
import numpy as np

from .._call.coerce import find_placement, move_to_device
from .._core.arrays import Array
from .._core.context import Context
from .._core.operands import Call, Operands, batch_shape, build_operands, core_ndim, named_operands
from .._libraries import Placement
from .._solver.solution import Solution, blank_solution
from .host import NUMPY, HostEngine

Driver = Callable[[Placement, Call], Solution]


def _unwrap(chunk: Any) -> Array:
    """Return the array of a chunk, which Dask nests in one list for each axis of one problem."""
    return _unwrap(chunk[0]) if isinstance(chunk, list) else chunk


def _solve_chunk(driver: Driver, call: Call, names: list[str], *chunks: Any) -> Solution:
    """Solve one chunk with `driver`. This is the function that each Dask task runs.

    `chunks` are the operands with those `names`, and `call` supplies the kind and the tolerances.
    """
    arrays = dict(zip(names, map(_unwrap, chunks), strict=True))
    placement = find_placement(arrays)
    placed_arrays = {
        k: move_to_device(placement, x, call.kind.double, k == "warm_basis")
        for k, x in arrays.items()
    }
    shape = np.broadcast_shapes(*(batch_shape(name, x) for name, x in arrays.items()))
    return driver(placement, call._replace(operands=build_operands(placed_arrays), shape=shape))


def _as_dask_array(name: str, x: Array) -> Array:
    """Return the operand x as a Dask array that is chunked along its batch axes alone.

    Any other array becomes a single chunk, which all tasks share.
    """
    if not compat.is_dask_array(x):
        return da.from_array(x, chunks=-1, asarray=False, name=False)
    return x.rechunk(dict.fromkeys(range(x.ndim - core_ndim(name), x.ndim), -1))


def _lazy_field(solutions: Array, placement: Placement, name: str, example: Array) -> Array:
    """Return the field `name` as a Dask array, from one that holds a `Solution` for each chunk.

    `example` has the dtype of the field, and its shape after one lane axis.
    """
    batch_axes = tuple(range(solutions.ndim))
    core_sizes = dict(enumerate(example.shape[1:], solutions.ndim))
    # An empty array tells Dask the library and the dtype of the chunks.
    empty = np.empty((0,) * (len(batch_axes) + len(core_sizes)), example.dtype)
    meta = placement.xp.asarray(empty, device=placement.device)
    return da.blockwise(
        attrgetter(name),
        (*batch_axes, *core_sizes),
        solutions,
        batch_axes,
        new_axes=core_sizes,
        meta=meta,
    )


def solve_lazily(call: Call, driver: Driver) -> Solution:
    """Return a solution whose fields are lazy Dask arrays. `driver` will solve each chunk."""
    arrays = {name: _as_dask_array(name, x) for name, x in named_operands(call.operands)}
    # Label the axes for `blockwise`. Batch axes are matched from the right, as in broadcasting. The
    # other axes have labels of their own, which the output lacks.
    batch_labels = tuple(f"batch {axis}" for axis in range(len(call.shape)))
    labelled_arrays = []
    for name, x in arrays.items():
        operand_labels = batch_labels[len(batch_labels) - len(batch_shape(name, x)) :]
        core_labels = [f"{name} {axis}" for axis in range(core_ndim(name))]
        labelled_arrays += [x, (*operand_labels, *core_labels)]
    # The task holds no operands, so that they enter the graph only as Dask arrays.
    task = partial(_solve_chunk, driver, call._replace(operands=Operands(None, None)), list(arrays))
    meta = np.empty((0,) * len(batch_labels), object)
    solutions = da.blockwise(task, batch_labels, *labelled_arrays, token="chebsolve", meta=meta)

    # Split the solutions into one array for each field.
    placement = find_placement({name: x._meta for name, x in arrays.items()})
    examples = blank_solution(Context(NUMPY, "cpu", HostEngine(Event()), call.kind), 0)
    fields = [_lazy_field(solutions, placement, name, x) for name, x in examples._asdict().items()]
    return Solution(*fields)
