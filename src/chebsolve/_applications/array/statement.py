"""An array's specification, stated for the engine."""

import math
from functools import partial

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._constraints import NormConstraint
from ..._core.arrays import Array
from ..engine.line import Line
from ..engine.problem import Domain, Piece, Problem, Role, listed
from ..engine.surface import Surface
from ..spec.arrays import ArraySpec, as_directions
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
        girth = 2 * math.pi * abs(math.sin(region.edge + along_at(share) * region.widest))
        count = math.ceil(_SURFACE_START * girth / region.lobe * (2 if k == 0 else 1)) + 4
        shares.append(np.full(count, share))
        turns.append((np.arange(count) + (k % 2) / 2) / count)
    points, counts = region.at(along_at(np.concatenate(shares)), np.concatenate(turns))
    return points[..., counts.reshape(-1, points.shape[-1]).any(axis=0) | (not counts.size)]


def _over_region(spec: ArraySpec, elements: Elements) -> list[Piece]:
    space, region, functions = spec.space, Region(spec), functions_of(elements)
    lobes, around = region.widest / region.lobe + 1, 2 * math.pi / region.lobe
    rows = 2 * lobes * (2 * _LINE_START if region.line else around * _SURFACE_START**2)
    check_matrix_fits(
        max(math.prod(spec.shape), 1) * rows,
        spec.count + (32 if region.line else 3),
        f"an array of {spec.count} elements, {spec.geometry.aperture:.3g} wavelengths across,",
        "check that positions are in wavelengths, or list the sidelobes that matter",
    )

    def directions(points: Array) -> Array:
        return space.put(as_directions(points))

    kept: dict[int, Array] = {}

    def values(lattice: Array, weights: Array, points: Array) -> Array:
        """The rows of a domain's search lattice are kept between rounds, if they are not many."""
        entries = points.size * math.prod(elements.positions.shape[:-1])
        if points is not lattice or entries > _KEPT_ENTRIES:
            return elements.response(weights, directions(points))
        if id(lattice) not in kept:
            kept[id(lattice)] = elements.steering(directions(points))
        return space.product(kept[id(lattice)], weights)

    def piece_on(domain: Domain, counts: Array) -> Piece:
        return Piece(
            "sidelobes",
            Role.GOAL,
            domain,
            lambda x: elements.steering(directions(x)),
            lambda x: (space.put(0), elements.importance(directions(x)) * space.put(counts)),
            partial(values, domain.searched),
        )

    def side(turns: float) -> Piece:
        """It has no room if the main lobe reaches the end of the region."""

        def place(share: Array) -> Array:
            return region.at(share, np.array(turns))[0]

        line = partial(Line, functions=functions, eps=GAIN_EPS, batch=spec.shape)
        return piece_on(
            line(space, place, lobes - 2, density=_LINE_START),
            region.at(np.zeros(1), np.array(turns))[1],
        )

    if region.line:
        return [side(0.0), side(0.5)]
    size = math.ceil(_SURFACE_SEARCH * lobes) + 1, math.ceil(_SURFACE_SEARCH * around)
    surface = Surface(space, lambda x, turns: region.at(along_at(x), turns), size, _rings(region))
    if functions is None or not math.prod(spec.shape):
        return [piece_on(surface, np.ones(1))]
    return [piece_on(RoughSurface(surface, region, elements, size, spec.shape), np.ones(1))]


def _on_list(spec: ArraySpec, elements: Elements) -> Piece:
    assert spec.sidelobes is not None
    rows = math.prod(spec.sidelobes.shape) // elements.list_axes
    columns = spec.count / (1 if spec.sidelobes.ndim == elements.list_axes else 4)
    check_matrix_fits(
        rows, columns, f"{rows:,} sidelobes for {spec.count:,} elements", "list fewer"
    )
    steering, zero = elements.steering(spec.sidelobes), spec.space.put(0)
    return listed("sidelobes", Role.GOAL, steering, zero, spec.listed_weights())


def problem_of(spec: ArraySpec) -> Problem:
    space, xp, elements = spec.space, spec.space.xp, Elements(**vars(spec.layout))
    pieces = _over_region(spec, elements) if spec.sidelobes is None else [_on_list(spec, elements)]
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
