"""An array's question, in all of its weights."""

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

_ON_THE_EDGE = 1e-12  # of a cosine
_RINGS, _TURNS = 12, 32  # of the audit's own directions off a line
_BLOCK_ENTRIES = 2**17  # of the rows that are made at a time


def _steering(spec: ArraySpec, directions: Array) -> Array:
    layout = spec.layout
    vectors = unit_vectors(np, directions, layout.line)[..., : layout.positions.shape[-1]]
    rows = HOST.cis(2 * np.pi * vectors @ layout.positions.mT)
    return rows if layout.pattern is None else rows * layout.gains(directions)


def _response(rows: Array, weights: Array) -> tuple[Array, Array]:
    return HOST.product(rows, weights), HOST.product(abs(rows), abs(weights))


def _listed(spec: ArraySpec, name: str, directions: Array, asked: Goal | Disc) -> Requirement:
    found = on_unknowns(name, _steering(spec, directions), asked, spec.count, np.ones(1))
    return found._replace(size=np.ones(1))


def _half_width(spec: ArraySpec) -> Array:
    """Return half of the caller's own beamwidth, with an axis for the directions."""
    return np.asarray(spec.beamwidth, float)[..., None] / 2


def _listed_weights(spec: ArraySpec, directions: Array) -> Array:
    """Return one over the envelope, and 0 within the main lobe. A direction of NaN counts."""
    weights = spec.layout.importance(directions)
    if spec.beamwidth is None:
        return weights
    look, listed = (unit_vectors(np, x, spec.layout.line) for x in (spec.look, directions))
    edge = np.cos(np.radians(_half_width(spec))) + 8 * HOST.eps
    return weights * ~(np.vecdot(look, listed) > edge)


def _is_in_region(spec: ArraySpec, points: Array) -> Array:
    vectors, look = (
        unit_vectors(np, x, spec.layout.line) for x in (as_directions(points), spec.look)
    )
    outside = np.vecdot(vectors, look) <= np.cos(np.radians(_half_width(spec))) + _ON_THE_EDGE
    return outside & (np.vecdot(vectors, spec.front) >= -_ON_THE_EDGE)


def _own_directions(spec: ArraySpec) -> Array:
    """The edge of the main lobe, and directions all over the region."""
    half = _half_width(spec)
    if spec.layout.line:
        away = half + (180 - half) * own_shares(16 * spec.geometry.aperture)
        ends = np.array([-90.0, 90]) + 0 * spec.look
        points = HOST.concat([spec.look - away, spec.look + away, ends], -1)
        points = np.where(abs(points) > 180, points - 360 * np.sign(points), points)
    else:
        look = unit_vectors(np, spec.look, False)
        shares = np.repeat(np.linspace(0, 1, _RINGS), _TURNS)
        away = np.radians(half + (180 - half) * shares)[..., None]
        turn = 2 * np.pi * (np.arange(_RINGS * _TURNS) + 0.382)[:, None] / _TURNS
        first, second = axes_across(look)
        sideways = np.cos(turn) * first + np.sin(turn) * second
        points = as_points(angles_of(np.cos(away) * look + np.sin(away) * sideways))
    # The caller's functions need have no value outside the region.
    inside = _is_in_region(spec, points)
    if inside.ndim == 1:
        return points[inside]
    order = np.argsort(~inside, axis=-1, kind="stable")
    order = order[..., : np.count_nonzero(inside, axis=-1).max(initial=1)]
    return picked(points, np.where(picked(inside, order), order, order[..., :1]))


def _region(spec: ArraySpec) -> Requirement:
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
    """`spec` is on the host."""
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
    size = 1 / np.where(total > 0, total, 1)  # of uniform weights
    if spec.bounds is not None:
        requirements.append(on_unknowns(spec.bounds_name, None, Disc(0, spec.bounds), n, size))
    requirements += given_constraints(spec.constraints, n, size)
    if spec.noise_cap is not None:
        radius = np.sqrt(10 ** (spec.noise_cap / 10) / np.sum(gains**2, axis=-1))[..., None]
        requirements.append(on_unknowns("max_noise_gain_db", None, Ball(0, radius), n, size))
    scale = sidelobes.asks(sidelobes.points).weight.max(axis=-1, initial=0)
    furthest = np.nan_to_num(abs(spec.layout.positions).sum(axis=-1)).max(initial=1)
    return Question(requirements, spec.real, scale, float(2 * np.pi * furthest))
