"""Directions in degrees, and samples of the region that an array can see."""

import math

import numpy as np

from ..._core.arrays import Array
from ..space import Space

# Samples across a sidelobe, which is about one wavelength over the aperture wide.
_ALONG_A_LINE, _ON_THE_SPHERE = 32, 8


def unit_vectors(space: Space, directions: Array, line: bool) -> Array:
    """A line lies along x, with angles from broadside; otherwise (azimuth, elevation)."""
    xp, radians = space.xp, directions * (math.pi / 180)
    if line:
        return xp.stack([xp.sin(radians), xp.cos(radians)], axis=-1)
    azimuth, elevation = radians[..., 0], radians[..., 1]
    level = xp.cos(elevation)
    return xp.stack([level * xp.cos(azimuth), level * xp.sin(azimuth), xp.sin(elevation)], axis=-1)


def _angles(vectors: Array) -> Array:
    x, y, z = vectors.reshape(-1, 3).T
    return np.degrees(np.column_stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]))


def _main_lobe_edges(looks: Array, half_width: float, spacing: float) -> Array:
    """Unit vectors on a circle around each look direction."""
    centre = unit_vectors(Space(), looks.reshape(-1, 2), line=False)
    across = np.cross(centre, np.eye(3)[np.argmin(abs(centre), axis=1)])
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    count = 8 + math.ceil(2 * math.pi * math.sin(half_width) / spacing)
    turn = 2 * np.pi * np.arange(count)[:, None, None] / count
    ring = np.cos(turn) * across + np.sin(turn) * np.cross(centre, across)
    return (math.cos(half_width) * centre + math.sin(half_width) * ring).reshape(-1, 3)


def visible_region(positions: Array, looks: Array, beamwidth: float) -> Array:
    """Even samples of all directions, and the edges of each main lobe, where the pattern peaks.

    A flat array cannot tell above its plane from below, so it gets the upper half alone.
    """
    spread = positions - positions.mean(axis=-2, keepdims=True)
    aperture = max(2 * float(np.linalg.norm(spread, axis=-1).max()), 1)
    if positions.shape[-1] == 1:
        even = np.degrees(
            np.arcsin(np.linspace(-1, 1, 2 * math.ceil(_ALONG_A_LINE * aperture) + 1))
        )
        edges = np.add.outer(looks.ravel(), [-beamwidth / 2, beamwidth / 2]).ravel()
        return np.union1d(even, edges[abs(edges) <= 90])
    spacing = 1 / (_ON_THE_SPHERE * aperture)
    # A Fibonacci lattice: even steps in height, and the golden angle in azimuth.
    count = math.ceil(4 * math.pi / spacing**2)
    height, azimuth = np.linspace(-1, 1, count), np.arange(count) * math.pi * (3 - math.sqrt(5))
    level = np.sqrt(1 - height**2)
    lattice = np.column_stack([level * np.cos(azimuth), level * np.sin(azimuth), height])
    vectors = np.vstack(
        [lattice, _main_lobe_edges(looks, math.radians(beamwidth / 2), spacing / 2)]
    )
    flat = positions.shape[-1] == 2 or not spread[..., 2].any()
    return _angles(vectors[vectors[:, 2] >= 0] if flat else vectors)
