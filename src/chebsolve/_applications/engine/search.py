"""How an answer fares between the samples: its error's peaks, and its limits'."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..space import HOST, Space
from .line import highest_first, take
from .problem import Peaks, Piece, Problem, Role, Sizes, excess_share

NOISES = 6
"""A peak within so many standard deviations of round-off is not one."""

_AUDITED_PEAKS = 8  # of each piece: the highest, and those that round-off might put above it


class Found(NamedTuple):
    """On the host. The listed pieces are left out, as the solver sees all of their points."""

    peaks: dict[Piece, Peaks]
    error: Array
    noise: Array  # the standard deviation of the error's round-off
    holds: Array  # whether the limits do
    noise_of_functions: Array  # the part of `noise` on domains with functions of the caller's
    noisy_at: complex | None  # a point at which some size is rough at every scale

    def highest_points(self) -> dict[str, Array]:
        """Return the highest peaks of each piece, under its name."""
        found: dict[str, Array] = {}
        for piece, x in self.peaks.items():
            points = take(x.points, highest_first(x.heights, _AUDITED_PEAKS))
            found[piece.name] = HOST.concat([found.get(piece.name, points[..., :0]), points], -1)
        return found


def sizes_of(space: Space, piece: Piece, z: Array, error: Array, points: Array) -> Array:
    """The weighted error; or how much of a limit is used, with 1 at the excess that is allowed."""
    xp, (first, second) = space.xp, piece.data(points)
    values = piece.values(z, points) if piece.values else space.product(piece.rows(points), z)
    if piece.role is Role.GOAL:
        return xp.abs(values - first) * second
    if piece.role is Role.CAP:
        excess = xp.abs(values - first) - second
    else:
        excess = xp.maximum(first - values, values - second)
    assert piece.allowance is not None
    usage = 1 + excess_share(space) * (excess / piece.allowance(points, error) - 1)
    return xp.where(excess > -xp.inf, usage, 0.0)


def on_host(space: Space, sizes: Sizes) -> Sizes:
    return lambda points: HOST.put(sizes(space.padded(points)))[..., : points.shape[-1]]


def search(problem: Problem, z: Array, level: Array, floor: Array, accuracy: float) -> Found:
    """Find the error's peaks above `floor` to the share `accuracy`. `level` is about the error."""
    space, peaks = problem.space, {}
    error = noise = of_functions = np.zeros(z.shape[:-1])
    holds = np.ones(z.shape[:-1], bool)
    for piece in (x for x in problem.pieces if x.domain is not None and error.size):
        assert piece.domain is not None
        sizes = on_host(space, partial(sizes_of, space, piece, z, level))
        if piece.role is Role.GOAL:
            found = peaks[piece] = piece.domain.peaks(sizes, floor + 0 * error, accuracy, False)
            error, noise = np.maximum(error, found.heights.max(-1)), np.fmax(noise, found.noise)
            of_functions = np.fmax(of_functions, found.noise * piece.domain.has_functions)
        else:
            found = peaks[piece] = piece.domain.peaks(
                sizes, 1 + 0 * noise, excess_share(space) / 8, True
            )
            holds = holds & (found.heights.max(axis=-1) <= 1 + NOISES * found.noise)
    noisy_at = next((x.noisy_at for x in peaks.values() if x.noisy_at is not None), None)
    return Found(peaks, error, noise, holds, of_functions, noisy_at)
