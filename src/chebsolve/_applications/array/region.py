"""Coordinates on the sidelobe region, in which that region is a rectangle.

These coordinates are called the *chart*. The first, `radial`, runs away from the look direction,
from 0 at the edge of the main lobe to 1 at the far end of the region. The second, `bearing`, is the
angle round the look direction, in turns. A line array has only its two sides, at 0 and 1/2.

If the region is half of the sphere, its boundary is the *horizon*. Some points of the rectangle
then lie beyond the horizon, and `SidelobeRegion.from_chart` says which points count.

`statement.py` and `surface.py` sample and search the region through this chart. Everything here is
on the host.
"""

import math

import numpy as np

from ..._core.arrays import Array
from ..backend import chebyshev_spacing
from ..spec.arrays import ArraySpec, angles_of, as_points, perpendicular_axes, unit_vectors

# How far the points of a grid move towards the ends of `radial`, where sidelobes are narrower: 0
# would be even spacing, and 1 the spacing of Chebyshev points.
_END_CLUSTERING = 0.5


def radial_at(fraction: Array) -> Array:
    """Map evenly spaced fractions in [0, 1] to values of `radial` that crowd towards both ends."""
    return fraction + _END_CLUSTERING * (chebyshev_spacing(fraction) - fraction)


class SidelobeRegion:
    """The sidelobe region of each beam: the directions outside its main lobe, up to any horizon.

    `main_lobe_edge` is half the beamwidth, and `_max_angle` is the largest angle from the look
    direction to any direction of the region. Both are in radians. Arrays that differ between the
    beams have shape (..., 1), so that they broadcast against a list of points.
    """

    def __init__(self, spec: ArraySpec) -> None:
        look, n = spec.look_on_host, spec.element_count
        self.is_line = spec.layout.is_line
        self._is_whole_sphere = spec.region == "sphere"
        self.main_lobe_edge = np.radians(spec.half_beamwidth)
        # Closely spaced elements can make as many lobes as widely spaced ones.
        half_wavelength_aperture = (n if self.is_line else math.sqrt(n)) / 2
        self.lobe_width = 1 / max(spec.geometry.aperture, half_wavelength_aperture, 2)
        """About the width of a sidelobe, in radians."""
        if not np.isfinite(look).all():
            raise ValueError(f"look must be finite, but holds {look[~np.isfinite(look)][0]}.")
        if self.is_line:
            if not self._is_whole_sphere and (abs(look) > 90).any():
                raise ValueError(
                    "look must be from -90 to 90 degrees from broadside for a line, but is "
                    f"{look.flat[abs(look).argmax()]:g}. The response behind a line mirrors that "
                    "in front of it."
                )
            self._look_angle = np.radians(look)
            self._max_angle = self._max_angle_on_side(np.array([1, -1])).max(axis=-1, keepdims=True)
        else:
            self._front_axis = spec.front_axis
            self._look_vector = unit_vectors(np, look, is_line=False)
            self._transverse_axes = perpendicular_axes(self._look_vector)
            # The sine of the look direction's angle above the horizon, or 0 if there is no horizon.
            self._look_height = np.clip(np.vecdot(self._front_axis, self._look_vector), 0, 1)
            self._max_angle = np.pi - np.arcsin(self._look_height)
        if (too_wide := self._max_angle < self.main_lobe_edge).any():
            beamwidth = np.broadcast_to(2 * spec.half_beamwidth, too_wide.shape)[too_wide][0]
            raise ValueError(
                f"beamwidth={beamwidth:g} leaves no direction for sidelobes. Narrow it."
            )
        self.max_extent = float(np.max(self._max_angle - self.main_lobe_edge, initial=0))
        """The largest angle, in radians, from a main lobe's edge to the far end of its region."""
        self.lobe_counts = self.max_extent / self.lobe_width + 1, 2 * math.pi / self.lobe_width
        """About how many sidelobes lie across that angle, and how many round a great circle."""

    def side_extent(self, bearing: Array) -> Array:
        """Return the angle in radians from a line array's main lobe to the end of one side.

        `bearing` is 0 or 1/2. The angle is negative if the main lobe reaches past that end.
        """
        return self._max_angle_on_side(1 - 4 * bearing) - self.main_lobe_edge

    def _max_angle_on_side(self, side: Array) -> Array:
        """Return the angle from a line array's look direction to the end of the side +1 or -1."""
        if self._is_whole_sphere:
            return np.pi + 0 * side * self._look_angle
        return np.pi / 2 - side * self._look_angle

    def _project_to_horizon(self, vectors: Array) -> Array:
        """Return the nearest unit vectors that are on the horizon and outside the main lobe."""
        # `forward` is the point of the horizon below the look direction, and `sideways` is a
        # quarter turn from it.
        cos_elevation = np.sqrt(1 - self._look_height**2)
        forward = self._look_vector - self._look_height[..., None] * self._front_axis
        forward = np.where(
            cos_elevation[..., None] > 1e-6,
            forward / cos_elevation[..., None],
            perpendicular_axes(self._front_axis)[0],
        )
        sideways = np.cross(self._front_axis, forward)
        angle = np.arctan2(np.vecdot(vectors, sideways), np.vecdot(vectors, forward))
        # The main lobe covers the horizon up to this bearing on each side of `forward`.
        min_angle = np.arccos(np.clip(np.cos(self.main_lobe_edge) / cos_elevation, -1, 1))
        angle = np.copysign(np.maximum(abs(angle), min_angle), angle)[..., None]
        return np.cos(angle) * forward + np.sin(angle) * sideways

    def horizon_directions(self, bearing: Array) -> Array:
        """Return the (azimuth, elevation) of the directions at `bearing` round the horizon.

        This is not for a line array. If the region has no horizon, the directions are arbitrary.
        """
        bearing_angle = 2 * np.pi * bearing[..., None]
        first, second = perpendicular_axes(self._front_axis)
        return angles_of(np.cos(bearing_angle) * first + np.sin(bearing_angle) * second)

    def _bearing_vectors(self, bearing: Array) -> Array:
        """Return the unit vector at right angles to the look direction for each bearing."""
        bearing_angle = 2 * np.pi * bearing[..., None]
        first, second = self._transverse_axes
        return np.cos(bearing_angle) * first + np.sin(bearing_angle) * second

    def _radial_at_angle(self, angle: Array) -> Array:
        """Return the `radial`, unclipped, at an angle in radians from the look direction."""
        return (angle - self.main_lobe_edge) / (self._max_angle - self.main_lobe_edge + 1e-300)

    def radial_at_horizon(self, bearing: Array) -> Array:
        """Return the `radial` at which each bearing meets the horizon, or 1 if there is none.

        This is not for a line array.
        """
        descent = -np.vecdot(self._bearing_vectors(bearing), self._front_axis)
        radial = self._radial_at_angle(np.arctan2(self._look_height, descent))
        return np.where(self._front_axis.any(axis=-1), np.clip(radial, 0, 1), 1)

    def to_chart(self, directions: Array) -> tuple[Array, Array, Array]:
        """Return each direction's nearest `radial` and `bearing`, and whether it is in the region.

        `directions` is a list of (azimuth, elevation). This is not for a line array.
        """
        vectors = unit_vectors(np, directions, is_line=False)
        x, y, z = (np.vecdot(vectors, axis) for axis in (*self._transverse_axes, self._look_vector))
        radial = self._radial_at_angle(np.arctan2(np.hypot(x, y), z))
        is_inside = (radial >= 0) & (np.vecdot(vectors, self._front_axis) >= -1e-12)
        return np.clip(radial, 0, 1), np.arctan2(y, x) / (2 * np.pi), is_inside

    def from_chart(self, radial: Array, bearing: Array) -> tuple[Array, Array]:
        """Return the directions at a list of chart coordinates, and a mask of those that count.

        Each direction is one number: an angle for a line array, and otherwise as `as_points` packs
        it. A point beyond the horizon is moved onto it, which samples that boundary exactly. It
        counts only if it was within about one sidelobe of the horizon. On a line, a side does not
        count if the main lobe covers all of it.
        """
        if self.is_line:
            side, extent = 1 - 4 * bearing, self.side_extent(bearing)
            angle = self.main_lobe_edge + radial * np.maximum(extent, 0)
            degrees = np.degrees(self._look_angle + side * angle)
            degrees = np.where(abs(degrees) > 180, degrees - 360 * np.sign(degrees), degrees)
            return degrees, np.broadcast_to(extent >= -1e-12, degrees.shape)
        angle = (self.main_lobe_edge + radial * (self._max_angle - self.main_lobe_edge))[..., None]
        vectors = np.cos(angle) * self._look_vector + np.sin(angle) * self._bearing_vectors(bearing)
        height = np.vecdot(vectors, self._front_axis)
        if (is_beyond_horizon := height[..., None] < -1e-12).any():
            vectors = np.where(is_beyond_horizon, self._project_to_horizon(vectors), vectors)
        return as_points(angles_of(vectors)), height > -self.lobe_width
