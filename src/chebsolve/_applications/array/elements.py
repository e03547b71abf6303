"""The response of an array, as a linear function of its weights.

`Elements` builds the steering matrices, which are the rows that `statement.py` gives the exchange
loop. `SymmetricElements` builds those of an equivalent real problem of half the size, for an array
that is symmetric about its centre.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..backend import HOST, ArrayBackend
from ..exchange.draft import Draft
from ..spec.arrays import ArraySpec, Layout, as_directions, unit_vectors

# On NumPy, a steering matrix that is used only once is formed in blocks of this many entries.
_BLOCK_ENTRIES = 2**17
# Other back ends take blocks this many times as large, as each call costs them more than leaving
# the cache does.
_FOREIGN_BLOCK_FACTOR = 16
# The midpoints of mirrored pairs may differ by round-off: their sums agree to within this many
# roundings of the largest coordinate.
_SYMMETRY_ROUNDINGS = 4


def noise_gain_db(xp: Any, weights: Array, look_gains: Array) -> Array:
    """Return `10 log10(norm(weights)**2 * norm(look_gains)**2)`, for arrays of shape (..., n)."""
    squared_norm = xp.sum(xp.real(weights * xp.conj(weights)), axis=-1)
    return 10 * xp.log10(xp.sum(look_gains**2, axis=-1) * squared_norm)


@saved_as("elements", backend="space")
class Elements(Layout):
    """A layout that can evaluate the array's response."""

    def steering_matrix(self, directions: Array) -> Array:
        """Return the steering matrix for a list of directions, with shape (..., directions, n).

        The entry for the unit vector u and the element at p is `pattern(u) exp(2j pi u . p)`.
        """
        backend, coordinate_count = self.backend, self.positions.shape[-1]
        vectors = unit_vectors(backend.xp, directions, self.is_line)
        rows = backend.cis((2 * math.pi * vectors[..., :coordinate_count]) @ self.positions.mT)
        return rows if self.pattern is None else rows * self.pattern_at(directions)

    def split_into_blocks(self, directions: Array) -> list[Array]:
        """Split a list of directions into blocks whose steering matrices are of moderate size."""
        axis = directions.ndim - self.list_ndim
        batch = np.broadcast_shapes(directions.shape[:axis], self.positions.shape[:-2])
        entries = self.backend.block_size(_BLOCK_ENTRIES, _FOREIGN_BLOCK_FACTOR)
        block_length = max(16, entries // (math.prod(batch) * self.positions.shape[-2] or 1))
        direction_count, batch_slices = directions.shape[axis], [slice(None)] * axis
        slices = [
            slice(k, min(k + block_length, direction_count))
            for k in range(0, max(direction_count, 1), block_length)
        ]
        return [directions[(*batch_slices, block, ...)] for block in slices]

    def response(self, weights: Array, directions: Array) -> Array:
        """Return the response, (..., directions), of weights (..., n) at a list of directions."""
        backend, blocks = self.backend, self.split_into_blocks(directions)
        responses = [backend.matvec(self.steering_matrix(x), weights) for x in blocks]
        return backend.xp.concat(responses, axis=-1)


def is_centrosymmetric(spec: ArraySpec) -> bool:
    """Return whether the design can be solved as the real problem of `SymmetricElements`.

    The elements must lie in pairs about a centre, first with last in the order given. There must be
    no pattern, no list of sidelobes and no limit but nulls, and the weights must be complex.
    """
    backend = spec.backend
    obstacles = (spec.layout.pattern, spec.weight_bounds, spec.max_noise_gain_db, spec.sidelobes)
    if any(x is not None for x in obstacles) or spec.constraints or spec.real:
        return False
    # A derivative may be taken towards positions that are not mirrored.
    if backend.is_traced or backend.has_gradient:
        return False
    positions = HOST.as_float(spec.layout.positions)
    pair_sums = positions + positions[..., ::-1, :]
    tolerance = _SYMMETRY_ROUNDINGS * HOST.eps * abs(positions).max(initial=0)
    return bool((abs(pair_sums - pair_sums[..., :1, :]) <= tolerance).all())


class SymmetricElements(Elements):
    """Elements that lie in pairs about a centre c, with conjugate weights in each pair.

    Such weights lose nothing. The response is then a real amplitude times a known phase, as that of
    a linear-phase filter is. If the element at p_k has the weight (a_k - 1j b_k) / 2, the response
    towards the unit vector u is

        exp(2j pi u . c) sum_k (a_k cos(t_k) + b_k sin(t_k)),   with t_k = 2 pi u . (p_k - c).

    So the problem has n real unknowns in place of n complex ones: the a_k, then the weight of a
    middle element if there is one, then the b_k. The audit still requires a proof in all weights.
    """

    def steering_matrix(self, directions: Array) -> Array:
        """Return the real matrix, (..., directions, n), from the unknowns to the amplitude."""
        backend, xp = self.backend, self.backend.xp
        element_count, coordinate_count = self.positions.shape[-2:]
        differences = self.positions - xp.flip(self.positions, axis=-2)
        pair_differences = differences[..., : (element_count + 1) // 2, :]
        vectors = unit_vectors(xp, directions, self.is_line)[..., :coordinate_count]
        phasors = backend.cis((math.pi * vectors) @ pair_differences.mT)
        return xp.concat([xp.real(phasors), xp.imag(phasors)[..., : element_count // 2]], axis=-1)

    def _phase_of_centre(self, backend: ArrayBackend, directions: Array) -> Array:
        """Return `exp(2j pi u . c)` at a list of directions, as (..., directions)."""
        twice_centre = backend.as_float(self.positions[..., :1, :] + self.positions[..., -1:, :])
        vectors = unit_vectors(backend.xp, backend.as_float(directions), self.is_line)
        vectors = vectors[..., : twice_centre.shape[-1]]
        return backend.cis((math.pi * vectors) @ twice_centre.mT)[..., 0]

    def to_complex_weights(self, spec: ArraySpec, draft: Draft) -> Draft:
        """Convert a draft of the real problem to one with the n complex weights.

        The weights are rotated so that the response in the look direction is 1, rather than the
        phase of the centre. The multipliers for the audit are rotated to match the complex rows.
        `result.dual` stays that of the real problem.
        """
        backend, xp, z = self.backend, self.backend.xp, draft.result.z
        n, pair_count = spec.element_count, spec.element_count // 2
        cosines = backend.as_complex(z[..., :pair_count])
        middle = backend.as_complex(z[..., pair_count : n - pair_count])
        sines = backend.as_complex(z[..., n - pair_count :])
        first_half = (cosines - 1j * sines) / 2
        weights = xp.concat([first_half, middle, xp.conj(xp.flip(first_half, axis=-1))], axis=-1)
        look_phase = self._phase_of_centre(backend, spec.look)
        direction_lists, multipliers = {"look": spec.look, "nulls": spec.nulls}, []
        for name, points, y in draft.multipliers:
            if name in ("sidelobes", *direction_lists):
                directions = direction_lists.get(name, as_directions(points))
                phase = self._phase_of_centre(HOST, directions)
                multipliers.append((name, points, y * phase * np.conj(HOST.as_float(look_phase))))
        dual = backend.as_complex(draft.result.dual)
        result = dataclasses.replace(draft.result, z=weights * xp.conj(look_phase), dual=dual)
        return draft._replace(result=result, z=result.z, multipliers=multipliers)
