"""State an array's specification for the audit.

The unknowns are the weights of all elements, even if the design paired them. See (A29) to (A31) in
docs/audit.md. Directions are in degrees. A point of the sidelobe region is an angle for a line
array, and otherwise the complex number azimuth + 1j * elevation.
"""

from functools import partial

import numpy as np

from ..._core.arrays import Array
from ..space import HOST
from ..spec.arrays import ArraySpec, angles_of, as_directions, as_points, axes_across, unit_vectors
from .question import (
    Ball,
    Disc,
    Goal,
    Question,
    Requirement,
    given_constraints,
    on_unknowns,
    own_shares,
    picked,
)

# A direction whose cosine is this near to that of the region's edge counts as inside.
_ON_THE_EDGE = 1e-12
# Off a line, the audit's own grid has so many rings about the look direction, with so many
# directions on each.
_RINGS, _TURNS = 12, 32
# The rows of a response are made in blocks of about this many entries.
_BLOCK_ENTRIES = 2**17


def _steering(spec: ArraySpec, directions: Array) -> Array:
    """Return the rows (A29) from the weights to the responses, (..., directions, elements)."""
    layout = spec.layout
    vectors = unit_vectors(np, directions, layout.line)[..., : layout.positions.shape[-1]]
    rows = HOST.cis(2 * np.pi * vectors @ layout.positions.mT)
    return rows if layout.pattern is None else rows * layout.gains(directions)


def _response(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Return `rows @ weights` and its terms, both with shape (..., directions)."""
    return HOST.product(rows, weights), HOST.product(abs(rows), abs(weights))


def _listed(spec: ArraySpec, name: str, directions: Array, asked: Goal | Disc) -> Requirement:
    """Return the requirement that the responses in a list of directions lie in the set `asked`."""
    found = on_unknowns(name, _steering(spec, directions), asked, spec.count, np.ones(1))
    return found._replace(size=np.ones(1))


def _half_width(spec: ArraySpec) -> Array:
    """Return half of the caller's own beamwidth, with an axis for the directions."""
    return np.asarray(spec.beamwidth, float)[..., None] / 2


def _listed_weights(spec: ArraySpec, directions: Array) -> Array:
    """Return the weights of listed sidelobes: one over the envelope, or 0 within the main lobe.

    A direction of NaN keeps its weight, so that it is not silently dropped.
    """
    weights = spec.layout.importance(directions)
    if spec.beamwidth is None:
        return weights
    look, listed = (unit_vectors(np, x, spec.layout.line) for x in (spec.look, directions))
    edge = np.cos(np.radians(_half_width(spec))) + 8 * HOST.eps
    return weights * ~(np.vecdot(look, listed) > edge)


def _is_in_region(spec: ArraySpec, points: Array) -> Array:
    """Mark the points that lie in the sidelobe region, by (A30) in docs/audit.md."""
    vectors, look = (
        unit_vectors(np, x, spec.layout.line) for x in (as_directions(points), spec.look)
    )
    outside = np.vecdot(vectors, look) <= np.cos(np.radians(_half_width(spec))) + _ON_THE_EDGE
    return outside & (np.vecdot(vectors, spec.front) >= -_ON_THE_EDGE)


def _own_directions(spec: ArraySpec) -> Array:
    """Return the audit's own grid: the edge of the main lobe, and points all over the region."""
    half = _half_width(spec)
    if spec.layout.line:
        # Go outwards from the main lobe on both sides, and add the two endfire directions.
        away = half + (180 - half) * own_shares(16 * spec.geometry.aperture)
        ends = np.array([-90.0, 90]) + 0 * spec.look
        points = HOST.concat([spec.look - away, spec.look + away, ends], -1)
        points = np.where(abs(points) > 180, points - 360 * np.sign(points), points)
    else:
        # Lay rings about the look direction, from the main lobe's edge to the opposite pole.
        look = unit_vectors(np, spec.look, False)
        shares = np.repeat(np.linspace(0, 1, _RINGS), _TURNS)
        away = np.radians(half + (180 - half) * shares)[..., None]
        turn = 2 * np.pi * (np.arange(_RINGS * _TURNS) + 0.382)[:, None] / _TURNS
        first, second = axes_across(look)
        sideways = np.cos(turn) * first + np.sin(turn) * second
        points = as_points(angles_of(np.cos(away) * look + np.sin(away) * sideways))
    # Drop the points outside the region, where the caller's functions need have no value. A problem
    # that keeps fewer points than another repeats its first.
    inside = _is_in_region(spec, points)
    if inside.ndim == 1:
        return points[inside]
    order = np.argsort(~inside, axis=-1, kind="stable")
    order = order[..., : np.count_nonzero(inside, axis=-1).max(initial=1)]
    return picked(points, np.where(picked(inside, order), order, order[..., :1]))


def _region(spec: ArraySpec) -> Requirement:
    """Return the objective on the continuous sidelobe region."""

    def rows(points: Array) -> Array:
        return _steering(spec, as_directions(points))

    def asks(points: Array) -> Goal:
        return Goal(np.zeros(1), spec.layout.importance(as_directions(points)))

    def response(weights: Array, points: Array) -> tuple[Array, Array]:
        entries = np.broadcast(points, spec.layout.positions[..., :1, 0]).size * spec.count
        blocks = np.array_split(points, min(1 + entries // _BLOCK_ENTRIES, points.shape[-1]), -1)
        values, terms = zip(*(_response(rows(x), weights) for x in blocks), strict=True)
        return np.concatenate(values, -1), np.concatenate(terms, -1)

    points, contains = _own_directions(spec), partial(_is_in_region, spec)
    return Requirement("sidelobes", asks, response, rows, points, np.ones(1), contains)


def question_of(spec: ArraySpec) -> Question:
    """Return the audit's statement of a batch of arrays, whose `spec` must be on the host."""
    n, gains = spec.count, spec.look_gains
    if spec.sidelobes is None:
        sidelobes = _region(spec)
    else:
        weights = _listed_weights(spec, spec.sidelobes)
        sidelobes = _listed(spec, "sidelobes", spec.sidelobes, Goal(0, weights))
    requirements = [sidelobes, _listed(spec, "look", spec.look, Disc(1, 0))]
    if spec.nulls is not None:
        requirements.append(_listed(spec, "nulls", spec.nulls, Disc(0, 0)))
    total = gains.sum(axis=-1, keepdims=True)
    # An ordinary weight has the size of uniform weights with a response of 1.
    size = 1 / np.where(total > 0, total, 1)
    if spec.bounds is not None:
        requirements.append(on_unknowns(spec.bounds_name, None, Disc(0, spec.bounds), n, size))
    requirements += given_constraints(spec.constraints, n, size)
    if spec.noise_cap is not None:
        # This is (A31).
        radius = np.sqrt(10 ** (spec.noise_cap / 10) / np.sum(gains**2, axis=-1))[..., None]
        requirements.append(on_unknowns("max_noise_gain_db", None, Ball(0, radius), n, size))
    # The scale is the error of a gain of 1 in every direction. The round-off of a row grows with
    # its largest phase.
    scale = sidelobes.asks(sidelobes.points).weight.max(axis=-1, initial=0)
    furthest = np.nan_to_num(abs(spec.layout.positions).sum(axis=-1)).max(initial=1)
    return Question(requirements, spec.real, scale, float(2 * np.pi * furthest))
