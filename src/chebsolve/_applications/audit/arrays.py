"""State an array's specification for the audit.

The unknowns are the weights of all elements, even if the design paired them. See (A29) to (A31) in
docs/audit.md. Directions are in degrees. A point of the sidelobe region is an angle for a line
array, and otherwise the complex number azimuth + 1j * elevation.
"""

from functools import partial

import numpy as np

from ..._core.arrays import Array
from ..backend import HOST
from ..spec.arrays import (
    ArraySpec,
    angles_of,
    as_directions,
    as_points,
    perpendicular_axes,
    unit_vectors,
)
from .requirements import (
    AuditProblem,
    Ball,
    Disc,
    Objective,
    Requirement,
    audit_grid_fractions,
    constraint_requirements,
    matrix_requirement,
    take_entries,
)

# A direction whose cosine is this near to that of the region's edge counts as inside.
_EDGE_TOLERANCE = 1e-12
# Off a line, the audit's own grid has so many rings about the look direction, with so many
# directions on each.
_RING_COUNT, _POINTS_PER_RING = 12, 32
# The rows of a response are made in blocks of about this many entries.
_BLOCK_ENTRIES = 2**17


def _steering_matrix(spec: ArraySpec, directions: Array) -> Array:
    """Return the rows (A29) from the weights to the responses, (..., directions, elements)."""
    layout = spec.layout
    vectors = unit_vectors(np, directions, layout.is_line)[..., : layout.positions.shape[-1]]
    rows = HOST.cis(2 * np.pi * vectors @ layout.positions.mT)
    return rows if layout.pattern is None else rows * layout.pattern_at(directions)


def _response_and_terms(rows: Array, weights: Array) -> tuple[Array, Array]:
    """Return `rows @ weights` and its terms, both with shape (..., directions)."""
    return HOST.matvec(rows, weights), HOST.matvec(abs(rows), abs(weights))


def _listed_requirement(
    spec: ArraySpec, name: str, directions: Array, allowed_set: Objective | Disc
) -> Requirement:
    """Return the requirement that the responses in a list of directions lie in `allowed_set`."""
    rows = _steering_matrix(spec, directions)
    requirement = matrix_requirement(name, rows, allowed_set, spec.element_count, np.ones(1))
    return requirement._replace(typical_size=np.ones(1))


def _half_width(spec: ArraySpec) -> Array:
    """Return half of the caller's own beamwidth, with an axis for the directions."""
    return np.asarray(spec.beamwidth, float)[..., None] / 2


def _listed_weights(spec: ArraySpec, directions: Array) -> Array:
    """Return the weights of listed sidelobes: one over the envelope, or 0 within the main lobe.

    A direction of NaN keeps its weight, so that it is not silently dropped.
    """
    weights = spec.layout.objective_weights(directions)
    if spec.beamwidth is None:
        return weights
    look, vectors = (unit_vectors(np, x, spec.layout.is_line) for x in (spec.look, directions))
    edge_cosine = np.cos(np.radians(_half_width(spec))) + 8 * HOST.eps
    return weights * ~(np.vecdot(look, vectors) > edge_cosine)


def _is_in_region(spec: ArraySpec, points: Array) -> Array:
    """Mark the points that lie in the sidelobe region, by (A30) in docs/audit.md."""
    vectors = unit_vectors(np, as_directions(points), spec.layout.is_line)
    look = unit_vectors(np, spec.look, spec.layout.is_line)
    edge_cosine = np.cos(np.radians(_half_width(spec))) + _EDGE_TOLERANCE
    is_outside_main_lobe = np.vecdot(vectors, look) <= edge_cosine
    return is_outside_main_lobe & (np.vecdot(vectors, spec.front_axis) >= -_EDGE_TOLERANCE)


def _audit_grid(spec: ArraySpec) -> Array:
    """Return the audit's own grid: the edge of the main lobe, and points all over the region."""
    half_width = _half_width(spec)
    if spec.layout.is_line:
        # Go outwards from the main lobe on both sides, and add the two endfire directions.
        fractions = audit_grid_fractions(16 * spec.geometry.aperture)
        angle_from_look = half_width + (180 - half_width) * fractions
        endfire = np.array([-90.0, 90]) + 0 * spec.look
        left, right = spec.look - angle_from_look, spec.look + angle_from_look
        points = HOST.concat([left, right, endfire], -1)
        points = np.where(abs(points) > 180, points - 360 * np.sign(points), points)
    else:
        # Lay rings about the look direction, from the main lobe's edge to the opposite pole.
        look = unit_vectors(np, spec.look, False)
        fractions = np.repeat(np.linspace(0, 1, _RING_COUNT), _POINTS_PER_RING)
        angle_from_look = np.radians(half_width + (180 - half_width) * fractions)[..., None]
        bearing_steps = (np.arange(_RING_COUNT * _POINTS_PER_RING) + 0.382)[:, None]
        bearing = 2 * np.pi * bearing_steps / _POINTS_PER_RING
        first_axis, second_axis = perpendicular_axes(look)
        sideways = np.cos(bearing) * first_axis + np.sin(bearing) * second_axis
        vectors = np.cos(angle_from_look) * look + np.sin(angle_from_look) * sideways
        points = as_points(angles_of(vectors))
    # Drop the points outside the region, where the caller's functions need have no value. A problem
    # that keeps fewer points than another repeats its first.
    is_inside = _is_in_region(spec, points)
    if is_inside.ndim == 1:
        return points[is_inside]
    order = np.argsort(~is_inside, axis=-1, kind="stable")
    order = order[..., : np.count_nonzero(is_inside, axis=-1).max(initial=1)]
    return take_entries(points, np.where(take_entries(is_inside, order), order, order[..., :1]))


def _region_requirement(spec: ArraySpec) -> Requirement:
    """Return the objective on the continuous sidelobe region."""

    def rows(points: Array) -> Array:
        return _steering_matrix(spec, as_directions(points))

    def set_at(points: Array) -> Objective:
        return Objective(np.zeros(1), spec.layout.objective_weights(as_directions(points)))

    def evaluate(weights: Array, points: Array) -> tuple[Array, Array]:
        entries = np.broadcast(points, spec.layout.positions[..., :1, 0]).size * spec.element_count
        blocks = np.array_split(points, min(1 + entries // _BLOCK_ENTRIES, points.shape[-1]), -1)
        values, terms = zip(*(_response_and_terms(rows(x), weights) for x in blocks), strict=True)
        return np.concatenate(values, -1), np.concatenate(terms, -1)

    points, contains = _audit_grid(spec), partial(_is_in_region, spec)
    return Requirement("sidelobes", set_at, evaluate, rows, points, np.ones(1), contains)


def array_audit_problem(spec: ArraySpec) -> AuditProblem:
    """Return the audit's statement of a batch of arrays, whose `spec` must be on the host."""
    n, gains = spec.element_count, spec.look_gains
    if spec.sidelobes is None:
        sidelobes = _region_requirement(spec)
    else:
        weights = _listed_weights(spec, spec.sidelobes)
        sidelobes = _listed_requirement(spec, "sidelobes", spec.sidelobes, Objective(0, weights))
    requirements = [sidelobes, _listed_requirement(spec, "look", spec.look, Disc(1, 0))]
    if spec.nulls is not None:
        requirements.append(_listed_requirement(spec, "nulls", spec.nulls, Disc(0, 0)))
    total_gain = gains.sum(axis=-1, keepdims=True)
    # An ordinary weight has the size of uniform weights with a response of 1.
    typical_size = 1 / np.where(total_gain > 0, total_gain, 1)
    if spec.weight_bounds is not None:
        name, discs = spec.weight_bounds_name, Disc(0, spec.weight_bounds)
        requirements.append(matrix_requirement(name, None, discs, n, typical_size))
    requirements += constraint_requirements(spec.constraints, n, typical_size)
    if spec.max_noise_gain_db is not None:
        # This is (A31).
        radius = np.sqrt(10 ** (spec.max_noise_gain_db / 10) / np.sum(gains**2, axis=-1))[..., None]
        ball = Ball(0, radius)
        requirements.append(matrix_requirement("max_noise_gain_db", None, ball, n, typical_size))
    # `error_scale` is the error of a gain of 1 in every direction. The round-off of a row grows
    # with its largest phase.
    error_scale = sidelobes.set_at(sidelobes.points).weight.max(axis=-1, initial=0)
    max_position_norm = np.nan_to_num(abs(spec.layout.positions).sum(axis=-1)).max(initial=1)
    return AuditProblem(requirements, spec.real, error_scale, float(2 * np.pi * max_position_norm))
