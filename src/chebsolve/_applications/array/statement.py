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
from ..backend import HOST
from ..exchange.line import LineDomain
from ..exchange.problem import Domain, Role, RowSet, SemiInfiniteProblem, explicit_row_set
from ..spec.arrays import ArraySpec, as_directions, unit_vectors
from ..spec.domain import points_on_segment
from .elements import Elements
from .region import SidelobeRegion
from .surface import INITIAL_POINTS_PER_LOBE, PATTERN_EPS, RoughSurface, Surface

# A line array starts with this many points across each sidelobe, whose width is about one
# wavelength divided by the aperture.
_LINE_POINTS_PER_LOBE = 4
# The steering matrix of the search grid is kept between rounds if it has at most this many entries.
_MAX_CACHED_ENTRIES = 2**24


def estimate_initial_rows(spec: ArraySpec) -> float:
    """Estimate the number of directions, and so of rows, with which each design starts."""
    if spec.sidelobes is not None:
        return spec.sidelobes.shape[-spec.layout.list_ndim]
    radial_lobes, circular_lobes = SidelobeRegion(spec).lobe_counts
    if spec.layout.is_line:
        return 2 * radial_lobes * _LINE_POINTS_PER_LOBE
    return 2 * radial_lobes * (circular_lobes * INITIAL_POINTS_PER_LOBE**2 / 2)


def sidelobe_domains(spec: ArraySpec) -> list[tuple[Domain, Array]]:
    """Return the domains that make up the sidelobe region, each with a mask of the beams it serves.

    A line array has one domain on each side of its main lobe, and any other array has one surface.
    Each mask broadcasts to (..., 1). There are no domains if the caller listed the sidelobes.
    """
    if spec.sidelobes is not None:
        return []
    backend, region, has_functions = spec.backend, SidelobeRegion(spec), spec.layout.has_functions
    n, aperture = spec.element_count, spec.geometry.aperture
    check_matrix_fits(
        max(math.prod(spec.shape), 1) * 2 * estimate_initial_rows(spec),
        n + (32 if region.is_line else 3),
        f"an array of {n} elements, {aperture:.3g} wavelengths across,",
        "check that positions are in wavelengths, or list the sidelobes that matter",
    )

    def function_values(points: Array) -> Array:
        """Return 1 / envelope and the elements' patterns on the host, as (..., any, points).

        A domain surveys these values to find where the caller's functions are not smooth.
        """
        host, directions = spec.layout.on_host(), as_directions(points)
        patterns = [] if host.pattern is None else [host.pattern_at(directions).mT]
        return HOST.concat([host.objective_weights(directions)[..., None, :], *patterns], -2)

    functions = function_values if has_functions else None
    make_line = partial(LineDomain, functions=functions, eps=PATTERN_EPS, batch=spec.shape)

    def side_domain(bearing: Array) -> tuple[Domain, Array]:
        """Return one side of a line array, and a mask of the beams that have room on that side.

        A beam has none if its main lobe reaches past the end of the region.
        """
        ends, is_included = region.from_chart(np.array([0.0, 1]), bearing)
        near_sine, far_sine = np.split(np.sin(np.radians(ends)), 2, axis=-1)
        # With no pattern or envelope, the response depends only on the sine of the angle, so a side
        # that stays in front of the line is parametrised by that sine.
        is_uniform_in_sine = not has_functions and spec.region != "sphere"

        def angle_at(fraction: Array) -> Array:
            if is_uniform_in_sine:
                sine = points_on_segment(near_sine, far_sine, fraction)
                return np.degrees(np.arcsin(sine.clip(-1, 1)))
            return region.from_chart(fraction, bearing)[0]

        width = abs(far_sine - near_sine) if is_uniform_in_sine else region.side_extent(bearing)
        ripples = np.maximum(width, 0) / region.lobe_width - 1
        domain = make_line(backend, angle_at, ripples, density=_LINE_POINTS_PER_LOBE)
        return domain, is_included[..., :1]

    if region.is_line:
        return [side_domain(np.array(0.0)), side_domain(np.array(0.5))]
    if has_functions and 0 not in spec.shape:
        return [(RoughSurface(backend, region, function_values, spec.shape), np.ones(1))]
    return [(Surface(backend, region), np.ones(1))]


def _objective_on_domain(elements: Elements, domain: Domain, is_included: Array) -> RowSet:
    """Build the objective's row set on one domain, with a weight of 0 outside `is_included`."""
    backend = elements.backend

    def directions(points: Array) -> Array:
        return backend.as_float(as_directions(points))

    def rows(points: Array) -> Array:
        return elements.steering_matrix(directions(points))

    @cache
    def grid_steering_blocks() -> list[Array]:
        """Return the steering matrix of the domain's search grid, in blocks of rows."""
        blocks = elements.split_into_blocks(directions(domain.search_points))
        return [elements.steering_matrix(x) for x in blocks]

    def response_at(weights: Array, points: Array) -> Array:
        """Return the response at the points, by the stored rows if they are a small search grid."""
        entries = points.size * math.prod(elements.positions.shape[:-1])
        if points is not domain.search_points or entries > _MAX_CACHED_ENTRIES:
            return elements.response(weights, directions(points))
        return backend.concat([backend.matvec(x, weights) for x in grid_steering_blocks()], -1)

    def target_and_weight(points: Array) -> tuple[Array, Array]:
        weight = elements.objective_weights(directions(points)) * backend.as_float(is_included)
        return backend.as_float(0), weight

    return RowSet("sidelobes", Role.OBJECTIVE, domain, rows, target_and_weight, response_at)


def _objective_on_list(spec: ArraySpec, elements: Elements) -> RowSet:
    """Build the objective's row set on the listed sidelobes.

    Each row has the weight 1 / envelope, or 0 if its direction is inside the main lobe.
    """
    assert spec.sidelobes is not None
    row_count = math.prod(spec.sidelobes.shape) // elements.list_ndim
    column_count = spec.element_count / (1 if spec.sidelobes.ndim == elements.list_ndim else 4)
    description = f"a list of {row_count:,} sidelobes for {spec.element_count:,} elements"
    check_matrix_fits(row_count, column_count, description, "list fewer")
    steering = elements.steering_matrix(spec.sidelobes)
    backend, row_weights = spec.backend, elements.objective_weights(spec.sidelobes)
    if spec.beamwidth is not None:
        look_vector = unit_vectors(backend.xp, spec.look, elements.is_line)
        sidelobe_vectors = unit_vectors(backend.xp, spec.sidelobes, elements.is_line)
        cos_angle = (look_vector @ sidelobe_vectors.mT)[..., 0, :]
        cos_edge = backend.as_float(np.cos(np.radians(spec.half_beamwidth)) + 8 * backend.eps)
        # The test is negated so that a direction with NaN keeps its weight, and is not ignored.
        row_weights = row_weights * backend.as_float(~(cos_angle > cos_edge))
    return explicit_row_set("sidelobes", Role.OBJECTIVE, steering, backend.as_float(0), row_weights)


def build_problem(
    spec: ArraySpec, domains: list[tuple[Domain, Array]], elements: Elements
) -> SemiInfiniteProblem:
    """State the objective and the limits, on the domains from `sidelobe_domains`."""
    backend, xp = spec.backend, spec.backend.xp
    row_sets = [_objective_on_domain(elements, *x) for x in domains]
    if not domains:
        row_sets.append(_objective_on_list(spec, elements))
    for name, directions, response in (("look", spec.look, 1), ("nulls", spec.nulls, 0)):
        if directions is not None:
            rows = elements.steering_matrix(directions)
            centre, radius = backend.as_float(response), backend.as_float(0)
            row_sets.append(explicit_row_set(name, Role.DISC, rows, centre, radius))
    constraints = spec.constraints.by_name(backend)
    if spec.max_noise_gain_db is not None:
        # A cap on the noise gain bounds the 2-norm of the weights; see `noise_gain_db`.
        look_gain_norm = xp.linalg.vector_norm(spec.look_gains, axis=-1)
        look_gain_norm = xp.where(look_gain_norm > 0, look_gain_norm, 1.0)
        radius = 10 ** (spec.max_noise_gain_db / 20) / look_gain_norm
        constraints["max_noise_gain_db"] = NormConstraint(None, radius)
    modulus_bounds = None
    if spec.weight_bounds is not None:
        modulus_bounds = spec.weight_bounds_name, spec.weight_bounds
    return SemiInfiniteProblem(
        backend, spec.shape, spec.element_count, spec.real, row_sets, constraints, modulus_bounds
    )
