"""Cut a large batch of designs into parts, and join the parts' arrays again.

The pipeline designs one part at a time, so that its memory stays bounded. Each front end chooses
its parts with `problems_a_part` and `parts_of`.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import array_api_compat as compat
import numpy as np

from .._call.coerce import as_array
from .._core.arrays import Array
from .space import Space

SEARCH_BYTES_A_ROW = 200
"""A problem takes about this many bytes for each row it starts with, however few its unknowns."""

# The size of the matrices with which a part starts, on NumPy.
_PART_BYTES = 16 << 20
# Parts are this much larger in other libraries, which pay more for each call and each new shape.
_FOREIGN_FACTOR = 4
# If fewer problems than this fit in a part, each is designed alone. Such large problems save too
# little in a batch to pay for being padded to one another.
_LEAST_PROBLEMS = 8


class Slicer(Protocol):
    """What a specification needs in order to select some of its problems.

    The design's `Part` and the audit's `Lanes` both provide it.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    def of(self, x: Any, own_axes: int) -> Any: ...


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

    def of(self, x: Any, own_axes: int) -> Any:
        """Return this part of an argument that broadcasts to the batch.

        The last `own_axes` axes of x are not batch axes. If all of the part's problems share one
        entry of x, that entry is returned with no batch axis.
        """
        if x is None or (array := as_array("an argument", x)).ndim <= own_axes:
            return x
        xp, split = compat.array_namespace(array), array.ndim - own_axes
        batch, own = tuple(array.shape[:split]), tuple(array.shape[split:])
        places = np.broadcast_to(np.arange(math.prod(batch)).reshape(batch), self.batch)
        places = np.ravel(places.flat[self.lanes])
        flat = xp.reshape(array, (math.prod(batch), *own))
        if (places == places[0]).all():
            return flat[int(places[0]), ...]
        return xp.take(flat, xp.asarray(places, device=compat.device(array)), axis=0)


def problems_a_part(space: Space, matrix_bytes: float) -> int:
    """Return how many problems to design together, if each starts with a matrix of that size."""
    most = int(space.block_size(_PART_BYTES, _FOREIGN_FACTOR) / max(matrix_bytes, 1))
    return most if most >= _LEAST_PROBLEMS else 1


def parts_of(batch: tuple[int, ...], most: int) -> list[Part]:
    """Cut a batch into consecutive parts of nearly equal size, of at most `most` problems."""
    count = math.prod(batch)
    if most == 1:
        return [Part(batch, np.array(lane)) for lane in range(count)]
    ends = np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int)
    return [Part(batch, np.arange(start, end)) for start, end in pairwise(ends)]


def joined(space: Space, parts: list[Part], arrays: list[Array]) -> Array:
    """Join one array for each part into an array of the whole batch.

    Each array has its part's shape in front. The parts must cover the batch, in any order.
    """
    own, each = tuple(arrays[0].shape[len(parts[0].shape) :]), zip(parts, arrays, strict=True)
    flat = space.xp.concat([space.xp.reshape(x, (part.lanes.size, *own)) for part, x in each])
    whole = space.xp.reshape(flat, (*parts[0].batch, *own))
    if (np.diff(lanes := np.concatenate([np.ravel(x.lanes) for x in parts])) > 0).all():
        return whole
    return space.xp.reshape(space.take(flat, np.argsort(lanes), 0), whole.shape)
