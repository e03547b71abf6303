"""The sidelobe region, on the host, as a chart in which it is a rectangle.

The first coordinate runs from 0 at the edge of the main lobe to 1 at the region's far end.
The second goes round the look direction, in turns; a line has only its two sides, 0 and 1/2.
"""

import math

import numpy as np

from ..._core.arrays import Array
from ..space import crowded
from ..spec.arrays import ArraySpec, angles_of, as_points, axes_across, unit_vectors

_CROWDING = 0.5  # how far a lattice moves towards the ends, where sidelobes are narrower


def along_at(share: Array) -> Array:
    """The first coordinate at even steps of a lattice."""
    return share + _CROWDING * (crowded(share) - share)


class Region:
    def __init__(self, spec: ArraySpec) -> None:
        look = spec.look_on_host
        n, self.line, self._whole = spec.count, spec.layout.line, spec.region == "sphere"
        self.edge = np.radians(spec.half_width)
        # Crowded elements can make as many lobes as spread ones.
        self.lobe = 1 / max(spec.geometry.aperture, (n if self.line else math.sqrt(n)) / 2, 2)
        """About the width of a sidelobe, in radians."""
        if not np.isfinite(look).all():
            raise ValueError("look must be finite, but holds NaN or inf")
        if self.line:
            if not self._whole and (abs(look) > 90).any():
                raise ValueError(
                    f"look must be from -90 to 90 degrees from broadside for a line, but is "
                    f"{look.flat[abs(look).argmax()]:g}; behind the line is a mirror image"
                )
            self._look = np.radians(look)
            self._reach = self._reach_of_side(np.array([1, -1])).max(axis=-1, keepdims=True)
        else:
            self._front, self._centre = spec.front, unit_vectors(np, look, False)
            self._across = axes_across(self._centre)
            self._height = np.clip(np.vecdot(self._front, self._centre), 0, 1)
            self._reach = np.pi - np.arcsin(self._height)
        if (too_wide := self._reach < self.edge).any():
            beamwidth = np.broadcast_to(2 * spec.half_width, too_wide.shape)[too_wide][0]
            raise ValueError(
                f"beamwidth={beamwidth:g} leaves no direction for sidelobes; narrow it"
            )
        self.widest = float(np.max(self._reach - self.edge, initial=0))
        """The longest way, in radians, from the main lobe to the edge of the region."""
        self.lobes = self.widest / self.lobe + 1, 2 * math.pi / self.lobe
        """About how many sidelobes lie along that way, and round a great circle."""

    def room_on_side(self, turns: Array) -> Array:
        """For each line, in radians: from its main lobe to that end of the region."""
        return self._reach_of_side(1 - 4 * turns) - self.edge

    def _reach_of_side(self, side: Array) -> Array:
        return np.pi + 0 * side * self._look if self._whole else np.pi / 2 - side * self._look

    def _on_horizon(self, vectors: Array) -> Array:
        """The nearest directions on the horizon that are outside the main lobe."""
        level = np.sqrt(1 - self._height**2)
        ahead = self._centre - self._height[..., None] * self._front
        ahead = np.where(
            level[..., None] > 1e-6, ahead / level[..., None], axes_across(self._front)[0]
        )
        aside = np.cross(self._front, ahead)
        bearing = np.arctan2(np.vecdot(vectors, aside), np.vecdot(vectors, ahead))
        least = np.arccos(np.clip(np.cos(self.edge) / level, -1, 1))
        bearing = np.copysign(np.maximum(abs(bearing), least), bearing)[..., None]
        return np.cos(bearing) * ahead + np.sin(bearing) * aside

    def horizon(self, turns: Array) -> Array:
        """Off a line, a list of directions round it; where there is none, any directions."""
        turn, (first, second) = 2 * np.pi * turns[..., None], axes_across(self._front)
        return angles_of(np.cos(turn) * first + np.sin(turn) * second)

    def _outwards(self, turns: Array) -> Array:
        turn = 2 * np.pi * turns[..., None]
        return np.cos(turn) * self._across[0] + np.sin(turn) * self._across[1]

    def far_end(self, turns: Array) -> Array:
        """Off a line, the first coordinate of the horizon; 1 where there is none."""
        angle = np.arctan2(self._height, -np.vecdot(self._outwards(turns), self._front))
        along = (angle - self.edge) / (self._reach - self.edge + 1e-300)
        return np.where(self._front.any(axis=-1), np.clip(along, 0, 1), 1)

    def chart_of(self, directions: Array) -> tuple[Array, Array, Array]:
        """Off a line, the chart points nearest to a list of directions, and which are within it."""
        vectors = unit_vectors(np, directions, False)
        x, y, ahead = (np.vecdot(vectors, axis) for axis in (*self._across, self._centre))
        along = (np.arctan2(np.hypot(x, y), ahead) - self.edge) / (self._reach - self.edge + 1e-300)
        within = (along >= 0) & (np.vecdot(vectors, self._front) >= -1e-12)
        return np.clip(along, 0, 1), np.arctan2(y, x) / (2 * np.pi), within

    def at(self, along: Array, turns: Array) -> tuple[Array, Array]:
        """The points at a list of chart points, and whether each counts.

        A point just past the horizon is moved onto it, which samples that edge exactly.
        """
        if self.line:
            side, room = 1 - 4 * turns, self.room_on_side(turns)
            degrees = np.degrees(self._look + side * (self.edge + along * np.maximum(room, 0)))
            degrees = np.where(abs(degrees) > 180, degrees - 360 * np.sign(degrees), degrees)
            return degrees, np.broadcast_to(room >= -1e-12, degrees.shape)
        angle = (self.edge + along * (self._reach - self.edge))[..., None]
        vectors = np.cos(angle) * self._centre + np.sin(angle) * self._outwards(turns)
        height = np.vecdot(vectors, self._front)
        if (height < -1e-12).any():
            vectors = np.where(height[..., None] < -1e-12, self._on_horizon(vectors), vectors)
        return as_points(angles_of(vectors)), height > -self.lobe
