"""Coordinates on the sidelobe region, in which that region is a rectangle.

These coordinates are called the *chart*. The first, `along`, runs away from the look direction,
from 0 at the edge of the main lobe to 1 at the far end of the region. The second, `turns`, is the
bearing round the look direction, in turns. A line array has only its two sides, at 0 and 1/2.

If the region is half of the sphere, its boundary is the *horizon*. Some points of the rectangle
then lie beyond the horizon, and `Region.at` says which points count.

`statement.py` and `surface.py` sample and search the region through this chart. Everything here is
on the host.
"""

import math

import numpy as np

from ..._core.arrays import Array
from ..space import crowded
from ..spec.arrays import ArraySpec, angles_of, as_points, axes_across, unit_vectors

# How far the points of a grid move towards the ends of `along`, where sidelobes are narrower: 0
# would be even spacing, and 1 the spacing of Chebyshev points.
_CROWDING = 0.5


def along_at(share: Array) -> Array:
    """Map evenly spaced fractions in [0, 1] to values of `along` that are denser near both ends."""
    return share + _CROWDING * (crowded(share) - share)


class Region:
    """The sidelobe region of each beam: the directions outside its main lobe, up to any horizon.

    `line` says whether the array is a line, and `edge` is half the beamwidth in radians. Arrays
    that differ between the beams have shape (..., 1), so that they broadcast against a list of
    points.
    """

    def __init__(self, spec: ArraySpec) -> None:
        look = spec.look_on_host
        n, self.line, self._whole = spec.count, spec.layout.line, spec.region == "sphere"
        self.edge = np.radians(spec.half_width)
        # Closely spaced elements can make as many lobes as widely spaced ones.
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
            # `_reach` is the largest angle from the look direction to any direction of the region.
            self._look = np.radians(look)
            self._reach = self._reach_of_side(np.array([1, -1])).max(axis=-1, keepdims=True)
        else:
            self._front, self._centre = spec.front, unit_vectors(np, look, False)
            self._across = axes_across(self._centre)
            # The sine of the look direction's angle above the horizon, or 0 if there is no horizon.
            self._height = np.clip(np.vecdot(self._front, self._centre), 0, 1)
            self._reach = np.pi - np.arcsin(self._height)
        if (too_wide := self._reach < self.edge).any():
            beamwidth = np.broadcast_to(2 * spec.half_width, too_wide.shape)[too_wide][0]
            raise ValueError(
                f"beamwidth={beamwidth:g} leaves no direction for sidelobes; narrow it"
            )
        self.widest = float(np.max(self._reach - self.edge, initial=0))
        """The largest angle, in radians, from the edge of a main lobe to the far end of its region.
        """
        self.lobes = self.widest / self.lobe + 1, 2 * math.pi / self.lobe
        """About how many sidelobes lie across that angle, and how many round a great circle."""

    def room_on_side(self, turns: Array) -> Array:
        """Return the angle in radians from a line array's main lobe to the end of one side.

        `turns` is 0 or 1/2. The angle is negative if the main lobe reaches past that end.
        """
        return self._reach_of_side(1 - 4 * turns) - self.edge

    def _reach_of_side(self, side: Array) -> Array:
        """Return the angle from a line array's look direction to the end of the side +1 or -1."""
        return np.pi + 0 * side * self._look if self._whole else np.pi / 2 - side * self._look

    def _on_horizon(self, vectors: Array) -> Array:
        """Return the nearest unit vectors that are on the horizon and outside the main lobe."""
        # `ahead` is the point of the horizon below the look direction, and `aside` is a quarter
        # turn from it.
        level = np.sqrt(1 - self._height**2)
        ahead = self._centre - self._height[..., None] * self._front
        ahead = np.where(
            level[..., None] > 1e-6, ahead / level[..., None], axes_across(self._front)[0]
        )
        aside = np.cross(self._front, ahead)
        bearing = np.arctan2(np.vecdot(vectors, aside), np.vecdot(vectors, ahead))
        # The main lobe covers the horizon up to this bearing on each side of `ahead`.
        least = np.arccos(np.clip(np.cos(self.edge) / level, -1, 1))
        bearing = np.copysign(np.maximum(abs(bearing), least), bearing)[..., None]
        return np.cos(bearing) * ahead + np.sin(bearing) * aside

    def horizon(self, turns: Array) -> Array:
        """Return the (azimuth, elevation) of the directions at `turns` round the horizon.

        This is not for a line array. If the region has no horizon, the directions are arbitrary.
        """
        turn, (first, second) = 2 * np.pi * turns[..., None], axes_across(self._front)
        return angles_of(np.cos(turn) * first + np.sin(turn) * second)

    def _outwards(self, turns: Array) -> Array:
        """Return unit vectors at right angles to the look direction, at the bearings `turns`."""
        turn = 2 * np.pi * turns[..., None]
        return np.cos(turn) * self._across[0] + np.sin(turn) * self._across[1]

    def far_end(self, turns: Array) -> Array:
        """Return the `along` at which each bearing meets the horizon, or 1 if there is none.

        This is not for a line array.
        """
        angle = np.arctan2(self._height, -np.vecdot(self._outwards(turns), self._front))
        along = (angle - self.edge) / (self._reach - self.edge + 1e-300)
        return np.where(self._front.any(axis=-1), np.clip(along, 0, 1), 1)

    def chart_of(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return each direction's nearest `along` and `turns`, and whether it is in the region.

        `directions` is a list of (azimuth, elevation). This is not for a line array.
        """
        vectors = unit_vectors(np, directions, False)
        x, y, ahead = (np.vecdot(vectors, axis) for axis in (*self._across, self._centre))
        along = (np.arctan2(np.hypot(x, y), ahead) - self.edge) / (self._reach - self.edge + 1e-300)
        within = (along >= 0) & (np.vecdot(vectors, self._front) >= -1e-12)
        return np.clip(along, 0, 1), np.arctan2(y, x) / (2 * np.pi), within

    def at(self, along: Array, turns: Array) -> tuple[Array, Array]:
        """Return the directions at a list of chart coordinates, and a mask of those that count.

        Each direction is one number: an angle for a line array, and otherwise as `as_points` packs
        it. A point beyond the horizon is moved onto it, which samples that boundary exactly. It
        counts only if it was within about one sidelobe of the horizon. On a line, a side does not
        count if the main lobe covers all of it.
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
