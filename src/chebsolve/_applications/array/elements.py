"""The response of an array's elements."""

import math
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..spec.arrays import Layout, unit_vectors

_PART_ENTRIES = 2**17  # of a steering matrix that is used once
_FOREIGN_FACTOR = 16  # other libraries pay more for each call than for leaving the cache


def noise_gain_db(xp: Any, weights: Array, look_gains: Array) -> Array:
    power = xp.sum(xp.real(weights * xp.conj(weights)), axis=-1)
    return 10 * xp.log10(xp.sum(look_gains**2, axis=-1) * power)


@saved_as("elements")
class Elements(Layout):
    def steering(self, directions: Array) -> Array:
        """The response of each element to a list of directions: (..., directions, n)."""
        space, coordinates = self.space, self.positions.shape[-1]
        vectors = unit_vectors(space.xp, directions, self.line)
        rows = space.cis((2 * math.pi * vectors[..., :coordinates]) @ self.positions.mT)
        return rows if self.pattern is None else rows * self.gains(directions)

    def in_parts(self, directions: Array) -> list[Array]:
        """A list of directions in parts whose steering matrices are of moderate size."""
        axis = directions.ndim - self.list_axes
        batch = np.broadcast_shapes(directions.shape[:axis], self.positions.shape[:-2])
        entries = self.space.block_size(_PART_ENTRIES, _FOREIGN_FACTOR)
        size = max(16, entries // (math.prod(batch) * self.positions.shape[-2] or 1))
        count, lead = directions.shape[axis], [slice(None)] * axis
        spans = [slice(k, min(k + size, count)) for k in range(0, max(count, 1), size)]
        return [directions[(*lead, span, ...)] for span in spans]

    def response(self, weights: Array, directions: Array) -> Array:
        space = self.space
        parts = [space.product(self.steering(x), weights) for x in self.in_parts(directions)]
        return space.xp.concat(parts, axis=-1)
