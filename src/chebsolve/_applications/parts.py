"""Cut a large batch of designs into parts, and join the parts' arrays again.

The pipeline designs one part at a time, so that its memory stays bounded. Each front end chooses
its parts with `problems_per_part` and `split_batch`.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import array_api_compat as compat
import numpy as np

from .._call.coerce import as_array
from .._core.arrays import Array
from .backend import ArrayBackend

SEARCH_BYTES_PER_ROW = 200
"""A problem takes about this many bytes for each row it starts with, however few its unknowns."""

# The size of the matrices with which a part starts, on NumPy.
_PART_BYTES = 16 << 20
# Parts are this much larger in other libraries, which pay more for each call and each new shape.
_NON_NUMPY_FACTOR = 4
# If fewer problems than this fit in a part, each is designed alone. Such large problems save too
# little in a batch to pay for being padded to one another.
_MIN_PART_SIZE = 8


class LaneSelector(Protocol):
    """What a specification needs in order to select some of its problems.

    The design's `Part` and the audit's `AuditLanes` both provide it.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def select(self, x: Any, core_ndim: int) -> Any: ...


class Part(NamedTuple):
    """Some problems of a batch that are designed together."""

    batch: tuple[int, ...]
    """The shape of the whole batch."""
    lanes: Array
    """The problems' indices in the flattened batch. For a lone problem it has no axis, and that
    problem is designed just as it would be in a call of its own.
    """

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.shape(self.lanes))

    def select(self, x: Any, core_ndim: int) -> Any:
        """Return this part of an argument that broadcasts to the batch.

        The last `core_ndim` axes of x are not batch axes. If all of the part's problems share one
        entry of x, that entry is returned with no batch axis.
        """
        if x is None or (array := as_array("an argument", x)).ndim <= core_ndim:
            return x
        xp, batch_ndim = compat.array_namespace(array), array.ndim - core_ndim
        batch, core_shape = tuple(array.shape[:batch_ndim]), tuple(array.shape[batch_ndim:])
        indices = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), self.batch)
        indices = np.ravel(indices.flat[self.lanes])
        flat = xp.reshape(array, (math.prod(batch), *core_shape))
        if (indices == indices[0]).all():
            return flat[int(indices[0]), ...]
        return xp.take(flat, xp.asarray(indices, device=compat.device(array)), axis=0)


def problems_per_part(backend: ArrayBackend, matrix_bytes: float) -> int:
    """Return how many problems to design together, if each starts with a matrix of that size."""
    max_size = int(backend.block_size(_PART_BYTES, _NON_NUMPY_FACTOR) / max(matrix_bytes, 1))
    return max_size if max_size >= _MIN_PART_SIZE else 1


def split_batch(batch: tuple[int, ...], max_size: int) -> list[Part]:
    """Cut a batch into consecutive parts of nearly equal size, of at most `max_size` problems."""
    count = math.prod(batch)
    if max_size == 1:
        return [Part(batch, np.array(lane)) for lane in range(count)]
    ends = np.linspace(0, count, math.ceil(count / max_size) + 1).round().astype(int)
    return [Part(batch, np.arange(start, end)) for start, end in pairwise(ends)]


def join_parts(backend: ArrayBackend, parts: list[Part], arrays: list[Array]) -> Array:
    """Join one array for each part into an array of the whole batch.

    Each array has its part's shape in front. The parts must cover the batch, in any order.
    """
    core_shape = tuple(arrays[0].shape[len(parts[0].shape) :])
    pairs = zip(parts, arrays, strict=True)
    flat_parts = [backend.xp.reshape(x, (part.lanes.size, *core_shape)) for part, x in pairs]
    flat = backend.xp.concat(flat_parts)
    whole = backend.xp.reshape(flat, (*parts[0].batch, *core_shape))
    lanes = np.concatenate([np.ravel(x.lanes) for x in parts])
    if (np.diff(lanes) > 0).all():
        return whole
    return backend.xp.reshape(backend.take(flat, np.argsort(lanes), 0), whole.shape)
