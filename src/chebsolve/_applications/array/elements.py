"""The response of an array's elements, in all of their weights or in those of mirrored pairs."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..engine.draft import Draft
from ..space import HOST, Space
from ..spec.arrays import ArraySpec, Layout, as_directions, unit_vectors

_PART_ENTRIES = 2**17  # of a steering matrix that is used once
_FOREIGN_FACTOR = 16  # other libraries pay more for each call than for leaving the cache
_ROUNDINGS = 4  # of the furthest position, by which a pair may miss the centre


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


def is_mirrored(spec: ArraySpec) -> bool:
    """Return whether the elements are mirrored, in the order given, and each pair is alike."""
    space, limits = spec.space, (spec.layout.pattern, spec.bounds, spec.noise_cap, spec.sidelobes)
    if any(x is not None for x in limits) or spec.constraints or spec.real:
        return False
    if space.traced or space.has_gradient:  # a derivative may be towards positions that are not
        return False
    positions = HOST.put(spec.layout.positions)
    sums = positions + positions[..., ::-1, :]
    allowed = _ROUNDINGS * HOST.eps * abs(positions).max(initial=0)
    return bool((abs(sums - sums[..., :1, :]) <= allowed).all())


class MirroredElements(Elements):
    """Elements that lie in pairs about a centre lose nothing if a pair's weights are conjugates.

    The response is then a real amplitude times a known phase, as that of a linear-phase filter is.
    So the problem is real, with half as many unknowns, which weight the cosine of each pair's
    phase, and then its sine. The audit still asks for a proof in all weights.
    """

    def steering(self, directions: Array) -> Array:
        space, xp, (count, coordinates) = self.space, self.space.xp, self.positions.shape[-2:]
        offsets = (self.positions - xp.flip(self.positions, axis=-2))[..., : (count + 1) // 2, :]
        vectors = unit_vectors(xp, directions, self.line)[..., :coordinates]
        waves = space.cis((math.pi * vectors) @ offsets.mT)
        return xp.concat([xp.real(waves), xp.imag(waves)[..., : count // 2]], axis=-1)

    def _phase_of_centre(self, space: Space, directions: Array) -> Array:
        ends = space.put(self.positions[..., :1, :] + self.positions[..., -1:, :])
        vectors = unit_vectors(space.xp, space.put(directions), self.line)[..., : ends.shape[-1]]
        return space.cis((math.pi * vectors) @ ends.mT)[..., 0]

    def in_all_weights(self, spec: ArraySpec, draft: Draft) -> Draft:
        """The answer and the multipliers of the real problem, as those of the whole one."""
        space, xp, z, pairs = self.space, self.space.xp, draft.result.z, spec.count // 2
        cosines, middle = space.complex(z[..., :pairs]), z[..., pairs : spec.count - pairs]
        half = (cosines - 1j * space.complex(z[..., spec.count - pairs :])) / 2
        weights = xp.concat([half, space.complex(middle), xp.conj(xp.flip(half, axis=-1))], axis=-1)
        at_look = self._phase_of_centre(space, spec.look)
        lists, multipliers = {"look": spec.look, "nulls": spec.nulls}, []
        for name, points, y in draft.multipliers:
            if name in ("sidelobes", *lists):
                phase = self._phase_of_centre(HOST, lists.get(name, as_directions(points)))
                multipliers.append((name, points, y * phase * np.conj(HOST.put(at_look))))
        dual = space.complex(draft.result.dual)
        result = dataclasses.replace(draft.result, z=weights * xp.conj(at_look), dual=dual)
        return draft._replace(result=result, z=result.z, multipliers=multipliers)
