"""Weights for an antenna or sonar array with the lowest peak sidelobe."""

import dataclasses
import numbers
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array, map_tree
from ..._core.batched import Key, lanes_of
from ..._drivers.numpy import Map
from ..._libraries import is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..limits import GivenConstraints
from ..refinement import proven_when_rounded
from ..space import Space
from ..verdict import Design, blank_if_infeasible, warn_of_design, warn_unless_proven
from . import advice
from .elements import Elements, check_positions, noise_gain_db
from .region import REGIONS
from .task import Task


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
    _nulls: Array | None = field(default=None, repr=False)
    _max_noise_gain_db: Array | None = field(default=None, repr=False)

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
            _nulls=map_tree(lambda x: self._picked(x, elements.list_axes, key), self._nulls),
            _max_noise_gain_db=map_tree(lambda x: self._picked(x, 0, key), self._max_noise_gain_db),
        )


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


@where_the_arrays_are
def design_array(
    positions: Any,
    look: Any,
    sidelobes: Any = None,
    *,
    beamwidth: float | None = None,
    nulls: Any = None,
    max_weight: Any = None,
    max_noise_gain_db: Any = None,
    constraints: Any = (),
    real: bool = False,
    pattern: Callable[[Array], Any] | None = None,
    failed: Any = None,
    envelope: Callable[[Array], Any] | None = None,
    region: str | None = None,
    method: str = "auto",
    rtol: float | None = None,
    workers: int | Map | None = None,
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
    max_noise_gain_db
        A cap on `noise_gain_db`; inf for none. All of its axes are batch axes.
    constraints
        As in `solve`, on the weights.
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
    given |= {"failed": failed, "max_noise_gain_db": max_noise_gain_db}
    if max_noise_gain_db is not None and method == "simplex":
        raise ValueError('method="simplex" cannot take max_noise_gain_db; use "auto" or "interior"')
    n = check_positions(Space(positions=positions), positions).shape[-2]
    constraints = GivenConstraints(constraints, n)
    space = Space(positions=positions, **given, **constraints.given)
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
        task = Task(precise, given, constraints, beamwidth, region)
        (result, peak, success), spoiled = task.solve(options), False
        conflict = task.limits.conflict(result)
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
    nulls = None if nulls is None else elements.check_list("nulls", nulls)
    cap = None if max_noise_gain_db is None else space.put(max_noise_gain_db)
    design = ArrayDesign(weights, error, success, noise, result, elements, look, nulls, cap)
    if not all(map(is_computed, (success, weights, gains))):
        return design

    weights, error, success, noise, gains = map(to_host, (weights, error, success, noise, gains))
    if not success.all():
        remedies = partial(advice.remedies, result, conflict, constraints.faults(space), gains)
        causes = partial(advice.causes, result, peak, gains, wide.eps, rtol, spoiled)
        warn_unless_proven(design, remedies, causes)
    uncapped = success if cap is None else success & (to_host(cap) == np.inf)
    warn_of_design(*advice.superdirective(weights, gains, noise, uncapped))
    if task.region is not None and envelope is None:
        warn_of_design(*advice.no_suppression(task.region, region, error, success, task.too_narrow))
    return design
