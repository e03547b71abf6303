"""The elements of an array, and their response towards directions in degrees."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._libraries import is_computed
from ..space import Space

_PIECE_ENTRIES = 2**21  # of a steering matrix that is used once


def unit_vectors(xp: Any, directions: Array, line: bool) -> Array:
    """A line lies along x, with angles from broadside; otherwise (azimuth, elevation)."""
    radians = directions * (math.pi / 180)
    if line:
        return xp.stack([xp.sin(radians), xp.cos(radians)], axis=-1)
    azimuth, elevation = radians[..., 0], radians[..., 1]
    level = xp.cos(elevation)
    return xp.stack([level * xp.cos(azimuth), level * xp.sin(azimuth), xp.sin(elevation)], axis=-1)


def angles_of(vectors: Array) -> Array:
    """The (azimuth, elevation) of unit vectors on the host."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def noise_gain_db(xp: Any, weights: Array, working: Array) -> Array:
    """`working` is 1 for each element that works, and 0 for one that has failed."""
    power = xp.sum(xp.real(weights * xp.conj(weights)), axis=-1)
    return 10 * xp.log10(xp.sum(working, axis=-1) * power)


def check_positions(space: Space, positions: Any) -> Array:
    positions = space.put_real(positions, "positions")
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim == 0 or positions.shape[-1] not in (1, 2, 3) or not positions.shape[-2]:
        raise ValueError(
            "positions must have shape (n,), or (..., n, k) with k = 1, 2 or 3 coordinates, "
            f"but has shape {tuple(positions.shape)}"
        )
    return positions


@dataclass(frozen=True)
class Elements:
    space: Space
    positions: Array  # (..., n, coordinates)
    pattern: Callable[[Array], Any] | None
    envelope: Callable[[Array], Any] | None

    @property
    def line(self) -> bool:
        return bool(self.positions.shape[-1] == 1)

    @property
    def list_axes(self) -> int:
        """The axes of a list of directions."""
        return 1 if self.line else 2

    def check(self, name: str, directions: Any) -> Array:
        directions = self.space.put_real(directions, name)
        if not self.line and directions.shape[-1:] != (2,):
            raise ValueError(
                f"{name} must hold (azimuth, elevation) pairs along its last axis, "
                f"but has shape {tuple(directions.shape)}"
            )
        return directions

    def check_list(self, name: str, directions: Any) -> Array:
        directions = self.check(name, directions)
        return directions[None, ...] if directions.ndim < self.list_axes else directions

    def steering(self, directions: Array) -> Array:
        """The response of each element to a list of directions: (..., directions, n)."""
        space, coordinates = self.space, self.positions.shape[-1]
        vectors = unit_vectors(space.xp, directions, self.line)
        rows = space.cis((2 * math.pi * vectors[..., :coordinates]) @ self.positions.mT)
        return rows if self.pattern is None else rows * self.gains(directions)

    def gains(self, directions: Array) -> Array:
        """The pattern at a list of directions; the last axis is 1 if the elements share it."""
        assert self.pattern is not None
        shape, n = self._shape_of(directions), self.positions.shape[-2]
        gain = self.space.put(self.pattern(directions), "pattern")
        if gain.shape not in ((), shape, (*shape, n)):
            raise ValueError(
                f"pattern must return shape {shape}, or {(*shape, n)} for a gain an element, "
                f"but returned {tuple(gain.shape)}"
            )
        return (
            gain if gain.ndim > len(shape) else self.space.xp.broadcast_to(gain, shape)[..., None]
        )

    def _shape_of(self, directions: Array) -> tuple[int, ...]:
        return tuple(directions.shape[: directions.ndim + 1 - self.list_axes])

    def pieces(self, directions: Array) -> list[Array]:
        """A list of directions in parts whose steering matrices are of moderate size."""
        axis = directions.ndim - self.list_axes
        batch = np.broadcast_shapes(directions.shape[:axis], self.positions.shape[:-2])
        size = max(16, _PIECE_ENTRIES // (math.prod(batch) * self.positions.shape[-2] or 1))
        count, lead = directions.shape[axis], [slice(None)] * axis
        spans = [slice(k, min(k + size, count)) for k in range(0, max(count, 1), size)]
        return [directions[(*lead, span, ...)] for span in spans]

    def response(self, weights: Array, directions: Array) -> Array:
        space, weights = self.space, self.space.complex(weights)
        parts = [space.product(self.steering(x), weights) for x in self.pieces(directions)]
        return space.xp.concat(parts, axis=-1)

    def importance(self, directions: Array) -> Array | None:
        """1 over the envelope at a list of directions."""
        if self.envelope is None:
            return None
        space, shape = self.space, self._shape_of(directions)
        allowed = space.put_real(self.envelope(directions), "envelope")
        if allowed.ndim and allowed.shape[-1] != shape[-1]:
            raise ValueError(
                f"envelope must return one amplitude for each direction, shape {shape}, but "
                f"returned {tuple(allowed.shape)}"
            )
        positive = allowed > 0
        if is_computed(positive) and not space.xp.all(positive):
            raise ValueError(
                "envelope must be an amplitude above 0 in every direction, not decibels or NaN; "
                "for a response of 0, pass nulls"
            )
        return 1 / allowed + space.put(np.zeros(shape[-1]))
