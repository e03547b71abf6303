"""An array's specification, stated as a problem for the exchange loop.

The objective is the largest `abs(response) / envelope` over the sidelobe region, or over the listed
sidelobes. The response is constrained to be 1 in the look direction and 0 at the nulls. The rows
come from `elements.py`, and `audit/arrays.py` states the same requirements independently.
"""

import math
from functools import cache, partial

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._constraints import NormConstraint
from ..._core.arrays import Array
from ..engine.line import Line
from ..engine.problem import Domain, Piece, Problem, Role, listed
from ..space import HOST
from ..spec.arrays import ArraySpec, as_directions, unit_vectors
from ..spec.domain import on_segment
from .elements import Elements
from .region import Region
from .surface import GAIN_EPS, START_DENSITY, RoughSurface, Surface

# A line array starts with this many points across each sidelobe, whose width is about one
# wavelength divided by the aperture.
_LINE_DENSITY = 4
# The steering matrix of the search grid is kept between rounds if it has at most this many entries.
_KEPT_ENTRIES = 2**24


def first_rows(spec: ArraySpec) -> float:
    """Estimate the number of directions, and so of rows, with which each design starts."""
    if spec.sidelobes is not None:
        return spec.sidelobes.shape[-spec.layout.list_axes]
    outwards, around = Region(spec).lobes
    return 2 * outwards * (_LINE_DENSITY if spec.layout.line else around * START_DENSITY**2 / 2)


def domains_of(spec: ArraySpec) -> list[tuple[Domain, Array]]:
    """Return the domains that make up the sidelobe region, each with a mask of the beams it serves.

    A line array has one domain on each side of its main lobe, and any other array has one surface.
    Each mask broadcasts to (..., 1). There are no domains if the caller listed the sidelobes.
    """
    if spec.sidelobes is not None:
        return []
    space, region, has_functions = spec.space, Region(spec), spec.layout.has_functions
    check_matrix_fits(
        max(math.prod(spec.shape), 1) * 2 * first_rows(spec),
        spec.count + (32 if region.line else 3),
        f"an array of {spec.count} elements, {spec.geometry.aperture:.3g} wavelengths across,",
        "check that positions are in wavelengths, or list the sidelobes that matter",
    )

    def functions(points: Array) -> Array:
        """Return 1 / envelope and the elements' patterns on the host, as (..., any, points).

        A domain surveys these values to find where the caller's functions are not smooth.
        """
        host, directions = spec.layout.on_host(), as_directions(points)
        gains = [] if host.pattern is None else [host.gains(directions).mT]
        return HOST.concat([host.importance(directions)[..., None, :], *gains], -2)

    surveyed = functions if has_functions else None
    line = partial(Line, functions=surveyed, eps=GAIN_EPS, batch=spec.shape)

    def side(turns: Array) -> tuple[Domain, Array]:
        """Return one side of a line array, and a mask of the beams that have room on that side.

        A beam has none if its main lobe reaches past the end of the region.
        """
        ends, counts = region.at(np.array([0.0, 1]), turns)
        near, far = np.split(np.sin(np.radians(ends)), 2, axis=-1)
        # With no pattern or envelope, the response depends only on the sine of the angle, so a side
        # that stays in front of the line is parametrised by that sine.
        is_even_in_sine = not has_functions and spec.region != "sphere"

        def place(share: Array) -> Array:
            if is_even_in_sine:
                return np.degrees(np.arcsin(on_segment(near, far, share).clip(-1, 1)))
            return region.at(share, turns)[0]

        width = abs(far - near) if is_even_in_sine else region.room_on_side(turns)
        ripples = np.maximum(width, 0) / region.lobe - 1
        return line(space, place, ripples, density=_LINE_DENSITY), counts[..., :1]

    if region.line:
        return [side(np.array(0.0)), side(np.array(0.5))]
    if has_functions and 0 not in spec.shape:
        return [(RoughSurface(space, region, functions, spec.shape), np.ones(1))]
    return [(Surface(space, region), np.ones(1))]


def _on_domain(elements: Elements, domain: Domain, counts: Array) -> Piece:
    """Build the objective's row set on one domain. A beam that `counts` omits has zero weight."""
    space = elements.space

    def directions(points: Array) -> Array:
        return space.put(as_directions(points))

    @cache
    def on_lattice() -> list[Array]:
        """Return the steering matrix of the domain's search grid, in blocks of rows."""
        return [elements.steering(x) for x in elements.in_parts(directions(domain.searched))]

    def values(weights: Array, points: Array) -> Array:
        """Return the response at the points, by the stored rows if they are a small search grid."""
        entries = points.size * math.prod(elements.positions.shape[:-1])
        if points is not domain.searched or entries > _KEPT_ENTRIES:
            return elements.response(weights, directions(points))
        return space.concat([space.product(x, weights) for x in on_lattice()], -1)

    def data(points: Array) -> tuple[Array, Array]:
        return space.put(0), elements.importance(directions(points)) * space.put(counts)

    return Piece(
        "sidelobes", Role.GOAL, domain, lambda x: elements.steering(directions(x)), data, values
    )


def _on_list(spec: ArraySpec, elements: Elements) -> Piece:
    """Build the objective's row set on the listed sidelobes.

    Each row has the weight 1 / envelope, or 0 if its direction is inside the main lobe.
    """
    assert spec.sidelobes is not None
    rows = math.prod(spec.sidelobes.shape) // elements.list_axes
    columns = spec.count / (1 if spec.sidelobes.ndim == elements.list_axes else 4)
    check_matrix_fits(
        rows, columns, f"{rows:,} sidelobes for {spec.count:,} elements", "list fewer"
    )
    steering = elements.steering(spec.sidelobes)
    space, weights = spec.space, elements.importance(spec.sidelobes)
    if spec.beamwidth is not None:
        look, each = (unit_vectors(space.xp, x, elements.line) for x in (spec.look, spec.sidelobes))
        edge = space.put(np.cos(np.radians(spec.half_width)) + 8 * space.eps)
        # The test is negated so that a direction with NaN keeps its weight, and is not ignored.
        weights = weights * space.put(~((look @ each.mT)[..., 0, :] > edge))
    return listed("sidelobes", Role.GOAL, steering, space.put(0), weights)


def problem_of(spec: ArraySpec, domains: list[tuple[Domain, Array]], elements: Elements) -> Problem:
    """State the objective and the limits, on the domains from `domains_of`."""
    space, xp = spec.space, spec.space.xp
    pieces = [_on_domain(elements, *x) for x in domains] or [_on_list(spec, elements)]
    for name, directions, response in (("look", spec.look, 1), ("nulls", spec.nulls, 0)):
        if directions is not None:
            rows = elements.steering(directions)
            pieces.append(listed(name, Role.CAP, rows, space.put(response), space.put(0)))
    constraints = spec.constraints.on(space)
    if spec.noise_cap is not None:
        # A cap on the noise gain bounds the 2-norm of the weights; see `noise_gain_db`.
        length = xp.linalg.vector_norm(spec.look_gains, axis=-1)
        radius = 10 ** (spec.noise_cap / 20) / xp.where(length > 0, length, 1.0)
        constraints["max_noise_gain_db"] = NormConstraint(None, radius)
    moduli = None if spec.bounds is None else (spec.bounds_name, spec.bounds)
    return Problem(space, spec.shape, spec.count, spec.real, pieces, constraints, moduli)
