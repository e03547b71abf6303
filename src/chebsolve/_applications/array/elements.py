"""The response of an array, as a linear function of its weights.

`Elements` builds the steering matrices, which are the rows that `statement.py` gives the exchange
loop. `MirroredElements` builds those of an equivalent real problem of half the size, for an array
that is symmetric about its centre.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..engine.draft import Draft
from ..space import HOST, Space
from ..spec.arrays import ArraySpec, Layout, as_directions, unit_vectors

# On NumPy, a steering matrix that is used only once is formed in blocks of this many entries.
_PART_ENTRIES = 2**17
# Other back ends take blocks this many times as large, as each call costs them more than leaving
# the cache does.
_FOREIGN_FACTOR = 16
# The midpoints of mirrored pairs may differ by round-off: their sums agree to within this many
# roundings of the largest coordinate.
_ROUNDINGS = 4


def noise_gain_db(xp: Any, weights: Array, look_gains: Array) -> Array:
    """Return `10 log10(norm(weights)**2 * norm(look_gains)**2)`, for arrays of shape (..., n)."""
    power = xp.sum(xp.real(weights * xp.conj(weights)), axis=-1)
    return 10 * xp.log10(xp.sum(look_gains**2, axis=-1) * power)


@saved_as("elements")
class Elements(Layout):
    """A layout that can evaluate the array's response."""

    def steering(self, directions: Array) -> Array:
        """Return the steering matrix for a list of directions, with shape (..., directions, n).

        The entry for the unit vector u and the element at p is `pattern(u) exp(2j pi u . p)`.
        """
        space, coordinates = self.space, self.positions.shape[-1]
        vectors = unit_vectors(space.xp, directions, self.line)
        rows = space.cis((2 * math.pi * vectors[..., :coordinates]) @ self.positions.mT)
        return rows if self.pattern is None else rows * self.gains(directions)

    def in_parts(self, directions: Array) -> list[Array]:
        """Split a list of directions into blocks whose steering matrices are of moderate size."""
        axis = directions.ndim - self.list_axes
        batch = np.broadcast_shapes(directions.shape[:axis], self.positions.shape[:-2])
        entries = self.space.block_size(_PART_ENTRIES, _FOREIGN_FACTOR)
        size = max(16, entries // (math.prod(batch) * self.positions.shape[-2] or 1))
        count, lead = directions.shape[axis], [slice(None)] * axis
        spans = [slice(k, min(k + size, count)) for k in range(0, max(count, 1), size)]
        return [directions[(*lead, span, ...)] for span in spans]

    def response(self, weights: Array, directions: Array) -> Array:
        """Return the response, (..., directions), of weights (..., n) at a list of directions."""
        space = self.space
        parts = [space.product(self.steering(x), weights) for x in self.in_parts(directions)]
        return space.xp.concat(parts, axis=-1)


def is_mirrored(spec: ArraySpec) -> bool:
    """Return whether the design can be solved as the real problem of `MirroredElements`.

    The elements must lie in pairs about a centre, first with last in the order given. There must be
    no pattern, no list of sidelobes and no limit but nulls, and the weights must be complex.
    """
    space, limits = spec.space, (spec.layout.pattern, spec.bounds, spec.noise_cap, spec.sidelobes)
    if any(x is not None for x in limits) or spec.constraints or spec.real:
        return False
    # A derivative may be taken towards positions that are not mirrored.
    if space.traced or space.has_gradient:
        return False
    positions = HOST.put(spec.layout.positions)
    sums = positions + positions[..., ::-1, :]
    allowed = _ROUNDINGS * HOST.eps * abs(positions).max(initial=0)
    return bool((abs(sums - sums[..., :1, :]) <= allowed).all())


class MirroredElements(Elements):
    """Elements that lie in pairs about a centre c, with conjugate weights in each pair.

    Such weights lose nothing. The response is then a real amplitude times a known phase, as that of
    a linear-phase filter is. If the element at p_k has the weight (a_k - 1j b_k) / 2, the response
    towards the unit vector u is

        exp(2j pi u . c) sum_k (a_k cos(t_k) + b_k sin(t_k)),   with t_k = 2 pi u . (p_k - c).

    So the problem has n real unknowns in place of n complex ones: the a_k, then the weight of a
    middle element if there is one, then the b_k. The audit still requires a proof in all weights.
    """

    def steering(self, directions: Array) -> Array:
        """Return the real matrix, (..., directions, n), from the unknowns to the amplitude."""
        space, xp, (count, coordinates) = self.space, self.space.xp, self.positions.shape[-2:]
        offsets = (self.positions - xp.flip(self.positions, axis=-2))[..., : (count + 1) // 2, :]
        vectors = unit_vectors(xp, directions, self.line)[..., :coordinates]
        waves = space.cis((math.pi * vectors) @ offsets.mT)
        return xp.concat([xp.real(waves), xp.imag(waves)[..., : count // 2]], axis=-1)

    def _phase_of_centre(self, space: Space, directions: Array) -> Array:
        """Return `exp(2j pi u . c)` at a list of directions, as (..., directions)."""
        ends = space.put(self.positions[..., :1, :] + self.positions[..., -1:, :])
        vectors = unit_vectors(space.xp, space.put(directions), self.line)[..., : ends.shape[-1]]
        return space.cis((math.pi * vectors) @ ends.mT)[..., 0]

    def in_all_weights(self, spec: ArraySpec, draft: Draft) -> Draft:
        """Convert a draft of the real problem to one with the n complex weights.

        The weights are rotated so that the response in the look direction is 1, rather than the
        phase of the centre. The multipliers for the audit are rotated to match the complex rows.
        `result.dual` stays that of the real problem.
        """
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
