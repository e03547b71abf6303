"""Weights for an antenna or sonar array with the lowest peak sidelobe."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._call.coerce import as_array, has_dtype, to_host
from ..._call.inputs import broadcast_shapes
from ..._core.arrays import Array
from ..._result import Result, is_computed
from ..._solve import solve_quietly, warn_of_failures
from ..space import Space
from .directions import unit_vectors, visible_region


@dataclass(frozen=True)
class Elements:
    space: Space
    positions: Array  # (..., n, coordinates)
    pattern: Callable[[Array], Any] | None

    @property
    def line(self) -> bool:
        return bool(self.positions.shape[-1] == 1)

    def check(self, name: str, directions: Any) -> Array:
        directions = self.space.put_real(directions, name)
        if not self.line and directions.shape[-1:] != (2,):
            raise ValueError(
                f"{name} must hold (azimuth, elevation) pairs along its last axis, "
                f"but has shape {tuple(directions.shape)}"
            )
        return directions

    def check_list(self, name: str, directions: Any) -> Array:
        directions = self.check(name, directions)
        return directions[None, ...] if directions.ndim == (0 if self.line else 1) else directions

    def steering(self, directions: Array) -> Array:
        """The response of each element to a list of directions: (..., directions, n)."""
        space, (n, coordinates) = self.space, self.positions.shape[-2:]
        vectors = unit_vectors(space, directions, self.line)
        rows = space.cis(2 * math.pi * (vectors[..., :coordinates] @ self.positions.mT))
        if self.pattern is None:
            return rows
        gain, shape = space.put(self.pattern(directions), "pattern"), tuple(vectors.shape[:-1])
        if gain.shape not in ((), shape, (*shape, n)):
            raise ValueError(
                f"pattern must return shape {shape}, or {(*shape, n)} for a gain an element, "
                f"but returned {tuple(gain.shape)}"
            )
        return rows * (gain[..., None] if gain.shape == shape else gain)


@dataclass(frozen=True, eq=False)
class ArrayDesign:
    """What `design_array` returns. Every array has the batch shape in front."""

    weights: Array
    """One weight an element, giving a response of 1 in the look direction."""

    error: Array
    """The peak sidelobe over the sampled directions, as an amplitude."""

    result: Result
    """The underlying solve."""

    _elements: Elements = field(repr=False)
    _look: Array = field(repr=False)

    @property
    def sidelobe_db(self) -> Array:
        """The peak sidelobe in decibels."""
        with np.errstate(divide="ignore"):
            return 20 * self._elements.space.xp.log10(self.error)

    def response(self, directions: Any) -> Array:
        """The complex beam pattern at a list of directions."""
        elements, space = self._elements, self._elements.space
        rows = elements.steering(elements.check_list("directions", directions))
        return space.product(rows, space.complex(self.weights))


def _check_positions(space: Space, positions: Any) -> Array:
    positions = space.put_real(positions, "positions")
    if positions.ndim == 1:
        return positions[:, None]
    if positions.ndim == 0 or positions.shape[-1] not in (1, 2, 3):
        raise ValueError(
            "positions must have shape (n,), or (..., n, k) with k = 1, 2 or 3 coordinates, "
            f"but has shape {tuple(positions.shape)}"
        )
    return positions


def _weight_bounds(space: Space, n: int, max_weight: Any, failed: Any) -> Array | None:
    bound = None if max_weight is None else space.put_real(max_weight, "max_weight")
    if bound is not None and bound.shape[-1:] not in ((), (1,), (n,)):
        raise ValueError(f"max_weight must be a scalar or have shape (..., {n}), not {bound.shape}")
    if failed is None:
        return bound
    mask = as_array("failed", failed)
    if not has_dtype(mask, "bool") or mask.shape[-1:] != (n,):
        raise ValueError(
            f"failed must be a boolean mask of shape (..., {n}), True for a failed element, "
            f"but has shape {tuple(mask.shape)} and dtype {mask.dtype}"
        )
    return space.xp.where(space.put(mask) > 0, 0.0, space.put(math.inf) if bound is None else bound)


def _problem(
    elements: Elements,
    look: Any,
    sidelobes: Any,
    beamwidth: Any,
    nulls: Any,
    max_weight: Any,
    failed: Any,
) -> dict[str, Any]:
    space = elements.space
    look = elements.check("look", look)
    if beamwidth is not None and not (
        isinstance(beamwidth, numbers.Real) and 0 < float(beamwidth) < 360
    ):
        raise ValueError(f"beamwidth must be between 0 and 360 degrees, but is {beamwidth!r}")
    if sidelobes is None:
        if beamwidth is None:
            raise ValueError("give sidelobes, the directions to keep low, or a beamwidth, or both")
        if not (is_computed(elements.positions) and is_computed(look)):
            raise ValueError("give sidelobes: the default needs the values of positions and look")
        sidelobes = visible_region(to_host(elements.positions), to_host(look), float(beamwidth))
    sidelobes = elements.check_list("sidelobes", sidelobes)

    looks = look[..., None] if elements.line else look[..., None, :]
    outside = None
    if beamwidth is not None:
        towards, samples = (unit_vectors(space, x, elements.line) for x in (looks, sidelobes))
        nearness = (towards @ samples.mT)[..., 0, :]
        outside = space.put(nearness <= math.cos(math.radians(beamwidth / 2)) + 8 * space.eps)
    fixed = [looks] if nulls is None else [looks, elements.check_list("nulls", nulls)]
    bounds = _weight_bounds(space, elements.positions.shape[-2], max_weight, failed)
    lists = dict(zip(("look", "nulls"), fixed, strict=False), sidelobes=sidelobes)
    shapes = {name: x.shape[: -1 if elements.line else -2] for name, x in lists.items()}
    shapes["failed or max_weight"] = () if bounds is None else bounds.shape[:-1]
    broadcast_shapes(shapes | {"positions": elements.positions.shape[:-2]})
    A, B = elements.steering(sidelobes), space.concat(list(map(elements.steering, fixed)), -2)
    problem = {"A": A, "f": space.put(np.zeros(A.shape[-2])), "weights": outside, "B": B}
    return problem | {"g": [1] + [0] * (B.shape[-2] - 1), "c": 0, "d": bounds}


def design_array(
    positions: Any,
    look: Any,
    sidelobes: Any = None,
    *,
    beamwidth: float | None = None,
    nulls: Any = None,
    max_weight: Any = None,
    real: bool = False,
    pattern: Callable[[Array], Any] | None = None,
    failed: Any = None,
    rtol: float | None = None,
    workers: int | None = None,
    progress: bool = False,
) -> ArrayDesign:
    """The weights that minimise the peak sidelobe, with a response of 1 in the look direction.

    The response towards the unit vector u is ``sum(weights * gain * exp(2j * pi * positions @
    u))``; the weights are not conjugated. For a line, a direction is an angle in degrees from
    broadside, positive towards increasing position. Otherwise it is (azimuth, elevation) in
    degrees: azimuth from x towards y, and elevation from the x-y plane towards z.

    Parameters
    ----------
    positions
        In wavelengths: shape (n,) for a line, or (..., n, 2) or (..., n, 3).
    look
        A direction, or a batch of them.
    sidelobes
        A list of directions that sample the sidelobe region. By default, all that are visible.
    beamwidth
        In degrees. Samples less than half this from the look direction are left out.
    nulls
        A list of directions in which the response is 0.
    max_weight
        A bound on the modulus of the weights: a scalar, or shape (..., n).
    real
        Keep the weights real.
    pattern
        A function from an array of directions to the elements' complex gain: one a direction,
        or with one more axis for a gain an element.
    failed
        A boolean mask of shape (..., n). The elements marked get weight 0.
    rtol, workers, progress
        As in `solve`.
    """
    space = Space(
        positions=positions,
        look=look,
        sidelobes=sidelobes,
        nulls=nulls,
        max_weight=max_weight,
        failed=failed,
    )
    options: dict[str, Any] = {"real": real, "rtol": rtol, "workers": workers, "progress": progress}
    elements = Elements(space, _check_positions(space, positions), pattern)
    with space.in_double() as wide:
        precise = Elements(wide, _check_positions(wide, positions), pattern)
        problem = _problem(precise, look, sidelobes, beamwidth, nulls, max_weight, failed)
        result = solve_quietly(**problem, **options)
        error = result.error
        if wide is not space:
            result = space.rounded(result)
            gain = wide.xp.abs(wide.product(problem["A"], wide.complex(result.z)))
            gain = gain if problem["weights"] is None else gain * problem["weights"]
            error = space.narrow(wide.xp.max(gain, axis=-1))
    warn_of_failures(result)
    return ArrayDesign(result.z, error, result, elements, elements.check("look", look))
