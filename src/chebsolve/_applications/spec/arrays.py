"""The specification of an antenna or sonar array: the checked arguments of `design_array`.

The design in `array/` and the audit in `audit/arrays.py` both read an `ArraySpec`. This module also
converts between the forms of a direction, and finds the geometry of the elements.

Directions are in degrees. For a line array, whose positions have one coordinate, a direction is one
angle from broadside, and a list of directions has shape (..., directions). For any other array it
is (azimuth, elevation), and a list has shape (..., directions, 2).
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes
from ..._call.limits import MAX_UNKNOWNS, check_batch_fits
from ..._call.options import check_choice, short_repr
from ..._core.arrays import Array
from ..._libraries import constant_on_host, has_dtype, is_complex, is_computed
from ..backend import HOST, ArrayBackend
from ..parts import LaneSelector
from .constraints import GivenConstraints

RegionName = Literal["front", "sphere"]

# Until it is audited, each beam keeps about this many complex numbers for each element, and this
# many more. They are used to refuse a batch that cannot fit in memory.
_NUMBERS_PER_ELEMENT, _NUMBERS_PER_BEAM = 32, 64
# Elements within this many wavelengths of a plane count as flat. In so thin an array, only huge
# weights could tell the front from the back.
_PLANAR_TOLERANCE = 0.05


def unit_vectors(xp: Any, directions: Array, is_line: bool) -> Array:
    """Return the unit vectors of directions, with their coordinates along the last axis.

    A line array lies along x, and the angle t from broadside gives (sin t, cos t). For any other
    array, each (azimuth, elevation) gives (x, y, z).
    """
    radians = directions * (math.pi / 180)
    if is_line:
        return xp.stack([xp.sin(radians), xp.cos(radians)], axis=-1)
    azimuth, elevation = radians[..., 0], radians[..., 1]
    cos_elevation = xp.cos(elevation)
    return xp.stack(
        [cos_elevation * xp.cos(azimuth), cos_elevation * xp.sin(azimuth), xp.sin(elevation)],
        axis=-1,
    )


def angles_of(vectors: Array) -> Array:
    """Return the (azimuth, elevation), in degrees, of unit vectors (..., 3) on the host."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))


def as_points(directions: Array) -> Array:
    """Pack each (azimuth, elevation) into the complex number `azimuth + 1j * elevation`.

    The exchange loop and the audit take each point of a domain to be one number.
    """
    return directions[..., 0] + 1j * directions[..., 1]


def as_directions(points: Array) -> Array:
    """Undo `as_points`. Real points are the angles of a line array, and are returned unchanged."""
    return np.stack([points.real, points.imag], axis=-1) if np.iscomplexobj(points) else points


def perpendicular_axes(vector: Array) -> tuple[Array, Array]:
    """Return two unit vectors that form an orthonormal basis with a unit vector (..., 3).

    The first is as near as possible to the x axis, or to the y axis if `vector` is itself near x.
    """
    first = np.eye(3)[np.where(abs(vector[..., 0]) > 0.9, 1, 0)]
    first = first - np.vecdot(first, vector)[..., None] * vector
    first /= np.linalg.norm(first, axis=-1, keepdims=True)
    return first, np.cross(vector, first)


class Geometry(NamedTuple):
    """The size and shape of an array. Each array field has the positions' batch shape in front."""

    # Twice the largest distance of any element from its array's centroid, in wavelengths.
    aperture: float
    # Whether the elements lie in a plane, to within `_PLANAR_TOLERANCE`.
    is_planar: Array
    # Whether they lie along one straight line, or nearly so.
    is_collinear: Array
    # The unit normal of the plane that fits them best, with shape (..., 3).
    normal: Array

    def normal_towards(self, look: Array) -> Array:
        """Return the normal on the same side of the plane as the unit vector `look`.

        If `look` lies in the plane, return the normal that points upwards.
        """
        side = np.vecdot(self.normal, look)
        side = np.where(abs(side) > 1e-9, side, self.normal @ [1e-6, 1e-3, 1])
        return self.normal * np.where(side < 0, -1, 1)[..., None]


def geometry_of(positions: Array) -> Geometry:
    """Find the geometry from the principal axes of positions (..., n, coordinates) on the host."""
    if not np.isfinite(positions).all():
        invalid = positions[~np.isfinite(positions)][0]
        raise ValueError(f"positions must be finite, but holds {invalid}.")
    centred = positions - positions.mean(axis=-2, keepdims=True)
    centred = np.concatenate(
        [centred, np.zeros((*centred.shape[:-1], 3 - centred.shape[-1]))], axis=-1
    )
    # A slight bias settles a tie between axes in favour of z, as a line in the x-y plane has.
    principal_axes = np.linalg.eigh(centred.mT @ centred + np.diag([1e-9, 1e-9, 0]))[1]
    # The largest distance from the centroid along each axis, from the axis of least spread upwards.
    half_extents = abs(centred @ principal_axes).max(axis=-2)
    aperture = 2 * float(np.linalg.norm(centred, axis=-1).max(initial=0))
    is_collinear = half_extents[..., 1] <= np.minimum(_PLANAR_TOLERANCE, half_extents[..., 2] / 10)
    is_planar = half_extents[..., 0] <= _PLANAR_TOLERANCE
    return Geometry(aperture, is_planar, is_collinear, normal=principal_axes[..., 0])


def check_positions(backend: ArrayBackend, positions: Any) -> Array:
    """Check `positions`, and return them with shape (..., n, coordinates)."""
    positions = backend.as_real(positions, "positions")
    if positions.ndim == 1:
        positions = positions[:, None]
    if positions.ndim == 0 or positions.shape[-1] not in (1, 2, 3) or not positions.shape[-2]:
        raise ValueError(
            "positions must have shape (n,), or (..., n, k) with k = 1, 2 or 3 coordinates, "
            f"but has shape {tuple(positions.shape)}."
        )
    if (n := positions.shape[-2]) > MAX_UNKNOWNS:
        raise ValueError(f"positions has {n:,} elements, and the limit is {MAX_UNKNOWNS:,}.")
    return positions


def check_region(sidelobes: Any, beamwidth: Any, region: Any) -> Array | None:
    """Check the arguments that define the sidelobe region.

    Return the beamwidths as an array on the host, or None if there are none.
    """
    if sidelobes is None and beamwidth is None:
        raise ValueError(
            "The sidelobe region is not defined, so give sidelobes (the directions to keep low), "
            "a beamwidth, or both."
        )
    if region is not None:
        check_choice("region", region, RegionName)
    if region is not None and sidelobes is not None:
        raise ValueError(
            "Pass sidelobes or region, not both, as each says where to keep the gain low; "
            f"got sidelobes with region={region!r}."
        )
    if beamwidth is None:
        return None
    widths = constant_on_host("beamwidth", as_array("beamwidth", beamwidth))
    if is_complex(widths):
        raise ValueError(f"beamwidth must be real, but is {short_repr(beamwidth)}.")
    if (invalid := widths[~((widths > 0) & (widths < 360))]).size:
        verb = "holds" if widths.ndim else "is"
        raise ValueError(f"beamwidth must be between 0 and 360 degrees, but {verb} {invalid[0]}.")
    return widths.astype(float)


@dataclass(frozen=True)
class Layout:
    """The positions of the elements, with the caller's functions of direction.

    `pattern` gives the complex response of the elements, and `envelope` gives the relative
    amplitude that is allowed to the sidelobes. Each is None if it was not passed.
    """

    backend: ArrayBackend
    # In wavelengths, with shape (..., n, coordinates).
    positions: Array
    pattern: Callable[[Array], Any] | None
    envelope: Callable[[Array], Any] | None

    def on_host(self) -> "Layout":
        """Return the layout in NumPy and in double precision.

        The caller's functions are still called with arrays of the caller's library.
        """

        def with_host_input(function: Callable[[Array], Any] | None) -> Callable[..., Any] | None:
            return None if function is None else lambda x: function(self.backend.as_float(x))

        pattern, envelope = with_host_input(self.pattern), with_host_input(self.envelope)
        return Layout(HOST, HOST.as_float(self.positions), pattern, envelope)

    @property
    def is_line(self) -> bool:
        """Whether this is a line array, whose directions are single angles."""
        return bool(self.positions.shape[-1] == 1)

    @property
    def list_ndim(self) -> int:
        """The number of axes that a list of directions has after its batch axes."""
        return 1 if self.is_line else 2

    @property
    def has_functions(self) -> bool:
        return self.pattern is not None or self.envelope is not None

    def as_list(self, direction: Array) -> Array:
        """Return one direction, or a batch of them, as a list of one."""
        return direction[..., None] if self.is_line else direction[..., None, :]

    def check_directions(self, name: str, directions: Any) -> Array:
        """Check the directions in the argument `name`, and return them as a real array."""
        directions = self.backend.as_real(directions, name)
        if not self.is_line and directions.shape[-1:] != (2,):
            raise ValueError(
                f"{name} must hold (azimuth, elevation) pairs along its last axis, "
                f"but has shape {tuple(directions.shape)}."
            )
        return directions

    def check_direction_list(self, name: str, directions: Any) -> Array:
        """Check a list of directions. A single direction becomes a list of one."""
        directions = self.check_directions(name, directions)
        return directions[None, ...] if directions.ndim < self.list_ndim else directions

    def pattern_at(self, directions: Array) -> Array:
        """Return the elements' complex pattern at a list of directions, as (..., directions, n).

        The last axis has length 1 if all elements share one pattern.
        """
        assert self.pattern is not None
        shape, n = self._values_shape(directions), self.positions.shape[-2]
        values = self.backend.as_float(self.pattern(directions), "pattern")
        if values.shape not in ((), shape, (*shape, n)):
            raise ValueError(
                f"pattern must return shape {shape}, or {(*shape, n)} if each element has its own "
                f"response, but returned shape {tuple(values.shape)}."
            )
        is_shared = values.ndim <= len(shape)
        return self.backend.xp.broadcast_to(values, shape)[..., None] if is_shared else values

    def _values_shape(self, directions: Array) -> tuple[int, ...]:
        """Return the shape (..., directions) of one value for each direction of a list."""
        return tuple(directions.shape[: directions.ndim + 1 - self.list_ndim])

    def objective_weights(self, directions: Array) -> Array:
        """Return the objective's weight at a list of directions, as (..., directions).

        It is the reciprocal of the envelope, or 1 if there is none.
        """
        backend, shape = self.backend, self._values_shape(directions)
        if self.envelope is None:
            return backend.as_float(np.ones(shape[-1]))
        amplitude = backend.as_real(self.envelope(directions), "envelope")
        if amplitude.ndim and amplitude.shape[-1] != shape[-1]:
            raise ValueError(
                f"envelope must return one amplitude for each direction, with shape {shape}, but "
                f"returned shape {tuple(amplitude.shape)}."
            )
        is_positive = amplitude > 0
        if is_computed(is_positive) and not backend.xp.all(is_positive):
            raise ValueError(
                "envelope must return an amplitude above 0 in every direction, not decibels or "
                "NaN. For a response of 0, pass nulls."
            )
        return 1 / amplitude + backend.as_float(np.zeros(shape[-1]))


def _weight_bounds(backend: ArrayBackend, n: int, max_weight: Any, failed: Any) -> Array | None:
    """Combine `max_weight` and `failed` into bounds on the moduli of the n weights.

    A failed element has a bound of 0, and an unbounded one has inf. The bounds broadcast to
    (..., n), and are None if neither argument was passed.
    """
    bound = None if max_weight is None else backend.as_real(max_weight, "max_weight")
    if bound is not None and bound.shape[-1:] not in ((), (1,), (n,)):
        raise ValueError(
            f"max_weight must be a scalar or have shape (..., {n}), "
            f"but has shape {tuple(bound.shape)}."
        )
    if failed is None:
        return bound
    mask = as_array("failed", failed)
    if not has_dtype(mask, "bool") or mask.shape[-1:] != (n,):
        raise ValueError(
            f"failed must be a boolean mask of shape (..., {n}), True for a failed element, "
            f"but has shape {tuple(mask.shape)} and dtype {mask.dtype}."
        )
    bound = backend.as_float(math.inf) if bound is None else bound
    return backend.xp.where(backend.as_float(mask) > 0, 0.0, bound)


@dataclass(eq=False)
class ArraySpec:
    """The checked specification of one beam, or of a batch of them.

    `__post_init__` checks the arrays in `given`, and keeps them on `backend`, which is the layout's
    back end:

    - `look` is a list of one direction. `nulls` and `sidelobes` are lists, or None.
    - `weight_bounds` holds the bounds on the moduli of the weights, or None. `weight_bounds_name`
      names the arguments that set them, and `has_max_weight` says whether `max_weight` is one.
    - `max_noise_gain_db` has only batch axes, or is None.

    It also sets `element_count`, the number of elements, and `shape`, the batch shape.
    """

    layout: Layout
    # The array arguments by name, as the caller passed them.
    given: dict[str, Any]
    constraints: GivenConstraints
    # In degrees, on the host. All of its axes are batch axes.
    beamwidth: Array | None
    # "front" or "sphere", or None to choose from the geometry.
    region: str | None
    # Whether the weights must be real.
    real: bool

    def __post_init__(self) -> None:
        layout, given = self.layout, self.given
        backend, n = layout.backend, layout.positions.shape[-2]
        self.backend, self.element_count = backend, n
        self.look = layout.as_list(layout.check_directions("look", given["look"]))
        self.nulls, self.sidelobes = (
            None if given[x] is None else layout.check_direction_list(x, given[x])
            for x in ("nulls", "sidelobes")
        )
        bounds = _weight_bounds(backend, n, given["max_weight"], given["failed"])
        bound_names = [x for x in ("max_weight", "failed") if given[x] is not None]
        self.weight_bounds, self.weight_bounds_name = bounds, " with ".join(bound_names)
        self.has_max_weight = given["max_weight"] is not None
        cap = given["max_noise_gain_db"]
        cap = None if cap is None else backend.as_real(cap, "max_noise_gain_db")
        self.max_noise_gain_db = cap

        lists = {"look": self.look, "nulls": self.nulls, "sidelobes": self.sidelobes}
        shapes = {name: x.shape[: -layout.list_ndim] for name, x in lists.items() if x is not None}
        shapes["failed or max_weight"] = () if bounds is None else bounds.shape[:-1]
        shapes["max_noise_gain_db"] = () if cap is None else cap.shape
        shapes["beamwidth"] = () if self.beamwidth is None else self.beamwidth.shape
        shapes |= self.constraints.batch_shapes | {"positions": layout.positions.shape[:-2]}
        self.shape = broadcast_shapes(shapes)
        numbers_per_beam = _NUMBERS_PER_ELEMENT * n + _NUMBERS_PER_BEAM
        check_batch_fits(math.prod(self.shape), numbers_per_beam, "beams")

    def of_part(self, part: LaneSelector) -> "ArraySpec":
        """Return the specification for one part of the batch."""
        layout, list_ndim = self.layout, self.layout.list_ndim
        core_ndim = {
            "positions": 2,
            "look": list_ndim - 1,
            "sidelobes": list_ndim,
            "nulls": list_ndim,
            "max_weight": 1,
            "failed": 1,
            "max_noise_gain_db": 0,
        }
        given = {name: part.select(x, core_ndim[name]) for name, x in self.given.items()}
        layout = dataclasses.replace(layout, positions=part.select(layout.positions, 2))
        constraints, beamwidth = self.constraints.of_part(part), part.select(self.beamwidth, 0)
        sliced = ArraySpec(layout, given, constraints, beamwidth, self.region, self.real)
        sliced.shape = part.shape
        return sliced

    @cached_property
    def on_host(self) -> "ArraySpec":
        """The same specification, with its arrays in NumPy and in double precision."""
        return dataclasses.replace(self, layout=self.layout.on_host())

    @property
    def half_beamwidth(self) -> Array:
        """Half the beamwidth in degrees, on the host: a number, or (..., 1) if the beams differ."""
        assert self.beamwidth is not None
        return self.beamwidth[..., None] / 2 if self.beamwidth.ndim else float(self.beamwidth) / 2

    @cached_property
    def look_gains(self) -> Array:
        """Each element's gain in the look direction, as (..., n). It is 0 for a failed element."""
        backend, gains = self.backend, self.backend.as_float(np.ones(self.element_count))
        if self.layout.pattern is not None:
            gains = gains * backend.xp.abs(self.layout.pattern_at(self.look)[..., 0, :])
        if self.weight_bounds is not None:
            gains = gains * backend.as_float(self.weight_bounds != 0)
        return gains

    def _untraced_argument(self, name: str) -> Array:
        """Return an argument as the caller gave it, and raise a ValueError if it is traced.

        The checked copy will not do, because inside `jit` even a constant becomes traced once any
        operation is applied to it.
        """
        if not is_computed(x := as_array(name, self.given[name])):
            raise ValueError(
                f"{name} is traced or lazy, but the default sidelobe region needs its values. "
                "Make it a constant, or give sidelobes as a list of directions."
            )
        return x

    @cached_property
    def geometry(self) -> Geometry:
        return geometry_of(check_positions(HOST, self._untraced_argument("positions")))

    @cached_property
    def look_on_host(self) -> Array:
        """The look direction as a list of one, on the host. It must be a constant of the call."""
        remedy = "; to move it, list the sidelobes"
        look = constant_on_host("look", self._untraced_argument("look"), remedy)
        return self.layout.as_list(HOST.as_float(look))

    @cached_property
    def front_axis(self) -> Array:
        """The vector on whose side the sidelobe region lies, on the host.

        The region holds only unit vectors u with `u . front_axis >= 0`, so a zero vector stands for
        the whole sphere. Otherwise it is broadside for a line, the normal that faces the look
        direction for a flat array, and the look direction for any other. Its shape is (1, 2) for a
        line, and otherwise (..., 1, 3).
        """
        if self.layout.is_line:
            return np.array([[0.0, self.region != "sphere"]])
        look = unit_vectors(np, self.look_on_host, is_line=False)[..., 0, :]
        is_planar = self.geometry.is_planar
        front = np.where(is_planar[..., None], self.geometry.normal_towards(look), look)
        has_horizon = is_planar
        if self.region is not None:
            has_horizon = np.full(is_planar.shape, self.region == "front")
        return (front * has_horizon[..., None])[..., None, :]
