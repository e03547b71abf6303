"""An array's specification, stated for the engine."""

import math
from functools import cache, partial

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._constraints import NormConstraint
from ..._core.arrays import Array
from ..engine.line import Line
from ..engine.problem import Domain, Piece, Problem, Role, listed
from ..engine.surface import Surface
from ..spec.arrays import ArraySpec, as_directions
from ..spec.domain import on_segment
from .elements import Elements
from .region import Region, along_at
from .rough import GAIN_EPS, RoughSurface, functions_of

# Points across a sidelobe, which is about one wavelength over the aperture wide.
_LINE_START, _SURFACE_START, _SURFACE_SEARCH = 4, 1.3, 5
_KEPT_ENTRIES = 2**24


def _rings(region: Region) -> Array:
    """Points that are about evenly spread over the sphere, and closer at the edges."""
    shares, turns = [], []
    rings = math.ceil(_SURFACE_START * (region.widest / region.lobe + 1)) + 1
    for k, share in enumerate(np.linspace(0, 1, rings)):
        radius = np.max(abs(np.sin(region.edge + along_at(share) * region.widest)), initial=0)
        girth = 2 * math.pi * radius
        count = math.ceil(_SURFACE_START * girth / region.lobe * (2 if k == 0 else 1)) + 4
        shares.append(np.full(count, share))
        turns.append((np.arange(count) + (k % 2) / 2) / count)
    points, counts = region.at(along_at(np.concatenate(shares)), np.concatenate(turns))
    return points[..., counts.reshape(-1, points.shape[-1]).any(axis=0) | (not counts.size)]


def _by_angle(region: Region, turns: float, share: Array) -> Array:
    return region.at(share, np.array(turns))[0]


def _by_sine(near: Array, far: Array, share: Array) -> Array:
    return np.degrees(np.arcsin(on_segment(near, far, share).clip(-1, 1)))


def first_rows(spec: ArraySpec) -> float:
    """About how many directions each design starts with."""
    if spec.sidelobes is not None:
        return spec.sidelobes.shape[-spec.layout.list_axes]
    region = Region(spec)
    lobes, around = region.widest / region.lobe + 1, 2 * math.pi / region.lobe
    return 2 * lobes * (_LINE_START if region.line else around * _SURFACE_START**2 / 2)


def domains_of(spec: ArraySpec) -> list[tuple[Domain, Array]]:
    """Those that make up the sidelobe region, each with whether it counts for each design."""
    if spec.sidelobes is not None:
        return []
    space, region, functions = spec.space, Region(spec), functions_of(spec.layout)
    check_matrix_fits(
        max(math.prod(spec.shape), 1) * 2 * first_rows(spec),
        spec.count + (32 if region.line else 3),
        f"an array of {spec.count} elements, {spec.geometry.aperture:.3g} wavelengths across,",
        "check that positions are in wavelengths, or list the sidelobes that matter",
    )

    def side(turns: float) -> tuple[Domain, Array]:
        """It has no room if the main lobe reaches the end of the region."""

        ends, counts = region.at(np.array([0.0, 1]), np.array(turns))
        place, width = partial(_by_angle, region, turns), region.room_on_side(turns)
        if functions is None and spec.region != "sphere":  # the sidelobes are even in the sine
            near, far = np.split(np.sin(np.radians(ends)), 2, axis=-1)
            place, width = partial(_by_sine, near, far), abs(far - near)
        line = partial(Line, functions=functions, eps=GAIN_EPS, batch=spec.shape)
        ripples = np.maximum(width, 0) / region.lobe - 1
        return line(space, place, ripples, density=_LINE_START), counts[..., :1]

    if region.line:
        return [side(0.0), side(0.5)]
    lobes, around = region.widest / region.lobe + 1, 2 * math.pi / region.lobe
    size = math.ceil(_SURFACE_SEARCH * lobes) + 1, math.ceil(_SURFACE_SEARCH * around)
    surface = Surface(space, lambda x, turns: region.at(along_at(x), turns), size, _rings(region))
    if functions is None or not math.prod(spec.shape):
        return [(surface, np.ones(1))]
    return [(RoughSurface(surface, region, spec.layout, size, spec.shape), np.ones(1))]


def _on_domain(elements: Elements, domain: Domain, counts: Array) -> Piece:
    space = elements.space

    def directions(points: Array) -> Array:
        return space.put(as_directions(points))

    @cache
    def on_lattice() -> list[Array]:
        return [elements.steering(x) for x in elements.in_parts(directions(domain.searched))]

    def values(weights: Array, points: Array) -> Array:
        """The rows of the search lattice are kept between rounds, if they are not many."""
        entries = points.size * math.prod(elements.positions.shape[:-1])
        if points is not domain.searched or entries > _KEPT_ENTRIES:
            return elements.response(weights, directions(points))
        return space.concat([space.product(x, weights) for x in on_lattice()], -1)

    return Piece(
        "sidelobes",
        Role.GOAL,
        domain,
        lambda x: elements.steering(directions(x)),
        lambda x: (space.put(0), elements.importance(directions(x)) * space.put(counts)),
        values,
    )


def _on_list(spec: ArraySpec, elements: Elements) -> Piece:
    assert spec.sidelobes is not None
    rows = math.prod(spec.sidelobes.shape) // elements.list_axes
    columns = spec.count / (1 if spec.sidelobes.ndim == elements.list_axes else 4)
    check_matrix_fits(
        rows, columns, f"{rows:,} sidelobes for {spec.count:,} elements", "list fewer"
    )
    steering, zero = elements.steering(spec.sidelobes), spec.space.put(0)
    return listed("sidelobes", Role.GOAL, steering, zero, spec.listed_weights())


def problem_of(spec: ArraySpec, domains: list[tuple[Domain, Array]], elements: Elements) -> Problem:
    space, xp = spec.space, spec.space.xp
    pieces = [_on_domain(elements, *x) for x in domains] or [_on_list(spec, elements)]
    for name, directions, response in (("look", spec.look, 1), ("nulls", spec.nulls, 0)):
        if directions is not None:
            rows = elements.steering(directions)
            pieces.append(listed(name, Role.CAP, rows, space.put(response), space.put(0)))
    constraints = spec.constraints.on(space)
    if spec.noise_cap is not None:
        length = xp.linalg.vector_norm(spec.look_gains, axis=-1)
        radius = 10 ** (spec.noise_cap / 20) / xp.where(length > 0, length, 1.0)
        constraints["max_noise_gain_db"] = NormConstraint(None, radius)
    moduli = None if spec.bounds is None else (spec.bounds_name, spec.bounds)
    return Problem(space, spec.shape, spec.count, spec.real, pieces, constraints, moduli)
