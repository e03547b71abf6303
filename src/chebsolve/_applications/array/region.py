"""The sidelobe region, on the host, as a chart in which it is a rectangle.

The first coordinate runs from 0 at the edge of the main lobe to 1 at the edge of the region.
The second goes round the look direction, in turns; a line has only its two sides, 0 and 1/2.
"""

import math
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from .elements import angles_of, unit_vectors

REGIONS = ("front", "sphere")

_FLAT = 0.05  # wavelengths from a plane: thinner, and only huge weights could tell front from back


class Shape(NamedTuple):
    """How the elements lie. Arrays have the positions' batch shape in front."""

    aperture: float  # in wavelengths
    flat: Array
    straight: Array
    normal: Array


def shape_of(positions: Array) -> Shape:
    if not np.isfinite(positions).all():
        raise ValueError("positions must be finite, but hold NaN or inf")
    spread = positions - positions.mean(axis=-2, keepdims=True)
    spread = np.concatenate([spread, np.zeros((*spread.shape[:-1], 3 - spread.shape[-1]))], axis=-1)
    # A slight bias settles a tie between axes in favour of z, as a line in the x-y plane has.
    axes = np.linalg.eigh(spread.mT @ spread + np.diag([1e-9, 1e-9, 0]))[1]
    thickness = abs(spread @ axes).max(axis=-2)
    aperture = 2 * float(np.linalg.norm(spread, axis=-1).max(initial=0))
    return Shape(aperture, thickness[..., 0] <= _FLAT, thickness[..., 1] <= _FLAT, axes[..., 0])


def facing(normal: Array, look: Array) -> Array:
    """The normal on the side of the look direction; upwards if that lies in the plane."""
    side = np.vecdot(normal, look)
    side = np.where(abs(side) > 1e-9, side, normal @ [1e-6, 1e-3, 1])
    return normal * np.where(side < 0, -1, 1)[..., None]


def axes_across(vector: Array) -> tuple[Array, Array]:
    """Two unit vectors at right angles to one, as near to two of x, y and z as can be."""
    first = np.eye(3)[np.where(abs(vector[..., 0]) > 0.9, 1, 0)]
    first = first - np.vecdot(first, vector)[..., None] * vector
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return first, np.cross(vector, first)


class Region:
    def __init__(self, positions: Array, look: Array, beamwidth: float, region: str | None) -> None:
        self.line, self.shape = positions.shape[-1] == 1, shape_of(positions)
        self.edge, self._whole = math.radians(beamwidth / 2), region == "sphere"
        if not np.isfinite(look).all():
            raise ValueError("look must be finite, but holds NaN or inf")
        if self.line:
            if not self._whole and (abs(look) > 90).any():
                raise ValueError(
                    f"look must be from -90 to 90 degrees from broadside for a line, but is "
                    f"{look.flat[abs(look).argmax()]:g}; behind the line is a mirror image"
                )
            self._look = np.radians(look)[..., None]
            turns = np.array([0, 0.5])
        else:
            centre: Array = unit_vectors(np, look, False)
            flat: Array = self.shape.flat[..., None]
            front: Array = np.where(flat, facing(self.shape.normal, centre), centre)
            bounded = flat if region is None else np.full(flat.shape, region == "front")
            # With no front there is no horizon.
            self._front = (front * bounded)[..., None, :]
            self._centre, self._across = centre[..., None, :], axes_across(centre[..., None, :])
            turns = np.linspace(0, 1, 64)
        self.widest = float((self._reach(turns) - self.edge).max(initial=0))
        """The longest way, in radians, from the main lobe to the edge of the region."""
        if (self._reach(turns).max(axis=-1) < self.edge).any():
            raise ValueError(
                f"beamwidth={beamwidth:g} leaves no direction for sidelobes; narrow it"
            )

    def _outwards(self, turns: Array) -> Array:
        angle = 2 * np.pi * turns[..., None]
        return np.cos(angle) * self._across[0] + np.sin(angle) * self._across[1]

    def _reach(self, turns: Array) -> Array:
        """The angle from the look direction to the edge of the region."""
        if self.line:
            side = 1 - 4 * turns
            return np.pi + 0 * side * self._look if self._whole else np.pi / 2 - side * self._look
        height, climb = (
            np.vecdot(self._front, self._centre),
            np.vecdot(self._front, self._outwards(turns)),
        )
        return np.where((height == 0) & (climb == 0), np.pi, np.arctan2(abs(height), -climb))

    def at(self, along: Array, turns: Array) -> tuple[Array, Array]:
        """The directions at a list of chart points, and whether each is in the region.

        One is not where the main lobe reaches past the horizon.
        """
        reach = self._reach(turns)
        angle = self.edge + along * np.maximum(reach - self.edge, 0)
        inside = np.broadcast_to(reach >= self.edge - 1e-12, angle.shape)
        if self.line:
            degrees = np.degrees(self._look + (1 - 4 * turns) * angle)
            return np.where(abs(degrees) > 180, degrees - 360 * np.sign(degrees), degrees), inside
        angle = angle[..., None]
        return angles_of(
            np.cos(angle) * self._centre + np.sin(angle) * self._outwards(turns)
        ), inside
