"""A large batch of designs is made a part at a time, so that its memory stays bounded."""

import math
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

import array_api_compat as compat
import numpy as np

from .._call.coerce import as_array
from .._core.arrays import Array
from .space import Space

SEARCH_BYTES_A_ROW = 200
"""However few its unknowns, a problem takes about so much for each row that it starts with."""

_PART_BYTES = 16 << 20  # of the matrices that a part starts with
_FOREIGN_FACTOR = 4  # other libraries pay more for each call, and for each new shape
_LEAST_PROBLEMS = 8  # larger problems save too little to pay for being padded to one another


class Slicer(Protocol):
    """What a specification needs to make the specification of some of its problems."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    def of(self, x: Any, own_axes: int) -> Any: ...


class Part(NamedTuple):
    """Some problems of a batch of that shape, by their places in it when it is flattened.

    A lone problem has `lanes` with no axis, and is designed just as a call of its own would be.
    """

    batch: tuple[int, ...]
    lanes: Array

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(np.shape(self.lanes))

    def of(self, x: Any, own_axes: int) -> Any:
        """This part of an argument that broadcasts to the batch. What it shares stays shared."""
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
    """How many problems to design together, if each starts with a matrix of that size."""
    most = int(space.block_size(_PART_BYTES, _FOREIGN_FACTOR) / max(matrix_bytes, 1))
    return most if most >= _LEAST_PROBLEMS else 1


def parts_of(batch: tuple[int, ...], most: int) -> list[Part]:
    """In order, and of even sizes."""
    count = math.prod(batch)
    if most == 1:
        return [Part(batch, np.array(lane)) for lane in range(count)]
    ends = np.linspace(0, count, math.ceil(count / most) + 1).round().astype(int)
    return [Part(batch, np.arange(start, end)) for start, end in pairwise(ends)]


def joined(space: Space, parts: list[Part], arrays: list[Array]) -> Array:
    """One array of the whole batch, from one for each part that has the part's shape in front."""
    own, each = tuple(arrays[0].shape[len(parts[0].shape) :]), zip(parts, arrays, strict=True)
    flat = space.xp.concat([space.xp.reshape(x, (part.lanes.size, *own)) for part, x in each])
    whole = space.xp.reshape(flat, (*parts[0].batch, *own))
    if (np.diff(lanes := np.concatenate([np.ravel(x.lanes) for x in parts])) > 0).all():
        return whole
    return space.xp.reshape(space.take(flat, np.argsort(lanes), 0), whole.shape)
