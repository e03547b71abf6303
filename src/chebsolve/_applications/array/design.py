"""Weights for an antenna or sonar array with the lowest peak sidelobe."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes
from ..._call.limits import MAX_UNKNOWNS, check_matrix_fits
from ..._core.arrays import Array
from ..._core.batched import Key, lanes_of
from ..._libraries import constant_on_host, has_dtype, is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..._solve import solve_quietly
from ..refinement import Peak, Refined, proven_when_rounded, refine
from ..space import Space
from ..verdict import Design, blank_if_infeasible, warn_of_design, warn_unless_proven
from . import advice
from .elements import Elements, check_positions, noise_gain_db, unit_vectors
from .region import REGIONS, Region
from .sampling import ArraySampling

_RTOL = 2e-4  # off a line: a closer solve costs twice the steps, and only adds rounds


@dataclass(frozen=True, eq=False)
class ArrayDesign(Design):
    """What `design_array` returns. Every array has the batch shape in front."""

    weights: Array
    """One weight an element, giving a response of 1 in the look direction; NaN if none can."""

    error: Array
    """The peak sidelobe as an amplitude, over the envelope if there is one.

    It is the peak over the whole region, or over `sidelobes` if those were listed.
    """

    success: Array
    """Whether `error` is proven within 0.1% of the best possible."""

    noise_gain_db: Array
    """10 log10(k sum(abs(weights)**2)) for k working elements: 0 for uniform weights."""

    result: Result
    """The solve on the last directions. Its `lower_bound` holds for the whole region too."""

    _elements: Elements = field(repr=False)
    _look: Array = field(repr=False)

    @property
    @where_the_arrays_are
    def sidelobe_db(self) -> Array:
        """`error` in decibels."""
        with np.errstate(divide="ignore"):
            return 20 * self._elements.space.xp.log10(self.error)

    @where_the_arrays_are
    def response(self, directions: Any) -> Array:
        """The complex beam pattern at a list of directions."""
        directions = self._elements.check_list("directions", directions)
        return self._elements.response(self.weights, directions)

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "ArrayDesign":
        elements, shape = self._elements, self.shape

        names = ("weights", "error", "success", "noise_gain_db")
        return dataclasses.replace(
            self,
            **{name: lanes_of(getattr(self, name), shape, key) for name in names},
            result=self.result[key],
            _elements=dataclasses.replace(
                elements, positions=self._picked(elements.positions, 2, key)
            ),
            _look=self._picked(self._look, elements.list_axes - 1, key),
        )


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


def _check_region(sidelobes: Any, beamwidth: Any, region: Any) -> None:
    if beamwidth is not None and not (
        isinstance(beamwidth, numbers.Real) and 0 < float(beamwidth) < 360
    ):
        raise ValueError(f"beamwidth must be between 0 and 360 degrees, but is {beamwidth!r}")
    if sidelobes is None and beamwidth is None:
        raise ValueError("give sidelobes, the directions to keep low, or a beamwidth, or both")
    if region is not None and region not in REGIONS:
        raise ValueError(f"region must be one of {', '.join(REGIONS)}, but is {region!r}")
    if region is not None and sidelobes is not None:
        raise ValueError("give sidelobes or region, not both: each says where to keep the gain low")


def _listed(elements: Elements, looks: Array, sidelobes: Array, beamwidth: Any) -> dict[str, Any]:
    space, weights = elements.space, elements.importance(sidelobes)
    rows, n = math.prod(sidelobes.shape) // elements.list_axes, elements.positions.shape[-2]
    what = f"{rows:,} sidelobes for {n:,} elements"
    check_matrix_fits(
        rows, n / (1 if sidelobes.ndim == elements.list_axes else 4), what, "list fewer"
    )
    if beamwidth is not None:
        towards, samples = (unit_vectors(space.xp, x, elements.line) for x in (looks, sidelobes))
        nearness = (towards @ samples.mT)[..., 0, :]
        outside = space.put(nearness <= math.cos(math.radians(beamwidth / 2)) + 8 * space.eps)
        weights = outside if weights is None else outside * weights
    A = elements.steering(sidelobes)
    return {"A": A, "f": space.put(np.zeros(A.shape[-2])), "weights": weights}


class _Task:
    """The arguments of a design in one precision, checked."""

    def __init__(
        self, elements: Elements, given: dict[str, Any], beamwidth: Any, region: Any
    ) -> None:
        space, n, axes = elements.space, elements.positions.shape[-2], elements.list_axes
        if n > MAX_UNKNOWNS:
            raise ValueError(f"positions has {n:,} elements, and the limit is {MAX_UNKNOWNS:,}")
        look = elements.check("look", given["look"])
        lists = {"look": look[..., None] if elements.line else look[..., None, :]}
        lists |= {
            k: elements.check_list(k, given[k])
            for k in ("nulls", "sidelobes")
            if given[k] is not None
        }
        bounds = _weight_bounds(space, n, given["max_weight"], given["failed"])
        shapes = {name: x.shape[:-axes] for name, x in lists.items()}
        shapes["failed or max_weight"] = () if bounds is None else bounds.shape[:-1]
        batch = broadcast_shapes(shapes | {"positions": elements.positions.shape[:-2]})

        B = space.concat([elements.steering(lists[k]) for k in ("look", "nulls") if k in lists], -2)
        constraints = {"B": B, "g": [1] + [0] * (B.shape[-2] - 1), "c": 0, "d": bounds}
        self.working = space.put(np.ones(n)) * (1.0 if bounds is None else space.put(bounds != 0))
        self.look_gains = space.xp.abs(B[..., 0, :]) * self.working
        self.bounds, self._steered = bounds, space.xp.conj(B[..., 0, :]) * self.working
        self._line = elements.line
        self._space, self.region, self._sampling = space, None, None
        if "sidelobes" in lists:
            self._problem = (
                _listed(elements, lists["look"], lists["sidelobes"], beamwidth) | constraints
            )
            return
        if not (is_computed(elements.positions) and is_computed(look)):
            raise ValueError("give sidelobes: the default needs the values of positions and look")
        look = constant_on_host("look", look, "; to move it, list the sidelobes")
        self.region = Region(to_host(elements.positions), look, float(beamwidth), region)
        self._sampling = ArraySampling(elements, self.region, constraints, batch)

    def solve(self, options: dict[str, Any]) -> Refined:
        if self._sampling is not None:
            rtol = options["rtol"] or (_RTOL if self._space.double and not self._line else None)
            return refine(self._sampling, options | {"rtol": rtol})
        result = solve_quietly(**self._problem, **options)
        return Refined(result, Peak(result.error, 0 * result.error), result.success)

    def too_narrow(self) -> Array:
        """Whether plain steered weights are highest at the main lobe's edge, not at another."""
        assert self._sampling is not None
        return self._sampling.peaks_beside_the_look(self._steered)

    def peak_of(self, result: Result, weights: Array) -> Peak:
        if self._sampling is not None:
            return self._sampling.search(result, weights)
        space, importance = self._space, self._problem["weights"]
        gain = space.xp.abs(space.product(self._problem["A"], space.complex(weights)))
        error = space.xp.max(gain if importance is None else gain * importance, axis=-1)
        return Peak(error, result.error - result.lower_bound)


@where_the_arrays_are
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
    envelope: Callable[[Array], Any] | None = None,
    region: str | None = None,
    method: str = "auto",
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
        A list of directions that sample the sidelobe region. By default the whole region counts,
        and the design finds the directions that it needs.
    beamwidth
        In degrees. Directions less than half this from the look direction are left out.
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
    envelope
        A function from an array of directions to the relative amplitude allowed there.
    region
        "front" for the half of the sphere that the array looks into, or "sphere" for all of it.
        By default a line or a flat array has the front, and any other the sphere.
    method, rtol, workers, progress
        As in `solve`.
    """
    _check_region(sidelobes, beamwidth, region)
    given = {"look": look, "sidelobes": sidelobes, "nulls": nulls, "max_weight": max_weight}
    given["failed"] = failed
    space = Space(positions=positions, **given)
    options = {
        "real": real,
        "method": method,
        "rtol": rtol,
        "workers": workers,
        "progress": progress,
    }
    elements = Elements(space, check_positions(space, positions), pattern, envelope)
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), space.in_double() as wide:
        precise = Elements(wide, check_positions(wide, positions), pattern, envelope)
        task = _Task(precise, given, beamwidth, region)
        (result, peak, success), spoiled = task.solve(options), False
        if wide is not space:
            peak = task.peak_of(result, wide.put(space.put(result.z)))
            kept = proven_when_rounded(result, peak, space.eps)
            spoiled, success = success & ~kept, success & kept
        error, result, gains = (
            space.narrow(peak.error),
            space.rounded(result),
            space.put(task.look_gains),
        )
        weights, error = (blank_if_infeasible(result, x) for x in (result.z, error))
        noise = noise_gain_db(wide.xp, weights, space.put(task.working))
    look = elements.check("look", look)
    design = ArrayDesign(weights, error, success, noise, result, elements, look)
    if not all(map(is_computed, (success, weights, gains))):
        return design

    weights, error, success, noise, gains = map(to_host, (weights, error, success, noise, gains))
    if not success.all():
        remedies = advice.remedies(result, task.bounds, gains.sum(axis=-1))
        causes = partial(advice.causes, result, peak, gains, wide.eps, rtol, spoiled)
        warn_unless_proven(design, remedies, causes)
    warn_of_design(*advice.superdirective(weights, gains, noise, success))
    if task.region is not None and envelope is None:
        warn_of_design(*advice.no_suppression(task.region, region, error, success, task.too_narrow))
    return design
