"""The public function `design_array`, and the `ArrayDesign` that it returns.

The call checks its arguments with `spec/arrays.py`, and runs the shared pipeline. Each draft comes
from the exchange loop, on the problem that `statement.py` builds. `advice.py` gives the warnings.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._call.options import Map, Method
from ..._core.arrays import Array, map_tree
from ..._core.batched import Key, lanes_of
from ..._core.saved import SavedFunction, saved_as
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..audit.arrays import question_of
from ..audit.question import Lanes, Question
from ..engine.draft import Draft
from ..engine.refine import Aim, refine
from ..parts import SEARCH_BYTES_A_ROW, Part, parts_of, problems_a_part
from ..pipeline import PROMISE, FrontEnd, design
from ..report import Design
from ..space import HOST, Space
from ..spec.arrays import ArraySpec, RegionName, as_directions, check_positions, check_region
from ..spec.constraints import GivenConstraints
from .advice import warn_of_array
from .elements import Elements, MirroredElements, is_mirrored, noise_gain_db
from .region import Region
from .statement import domains_of, first_rows, problem_of
from .surface import RoughSurface

# How closely the exchange loop solves: to half of the gap tolerance. It also adds peaks up to 3%
# below the bound, as they would rise above it in the next round.
_AIM = Aim(gap=PROMISE / 2, promise=PROMISE, accuracy=1e-5, rising=0.03)
# The solver's `rtol` where the last digits are expensive. A more accurate solve costs up to twice
# the steps, and only adds rounds.
_SOLVER_RTOL = 2e-4

# From this many elements, on NumPy and on other back ends, the beams of an array that is not a line
# are designed one at a time. The search then outweighs the solve, and in a batch each beam would be
# searched for as many peaks, and as many rounds, as the worst.
_ALONE_FROM, _FOREIGN_ALONE_FROM = 30, 60


@saved_as("array design")
@dataclass(frozen=True, eq=False)
class ArrayDesign(Design):
    """The result of `design_array`. Every array has the batch shape in front."""

    weights: Array
    """The weight of each element, for a response of 1 in the look direction; NaN if infeasible."""

    error: Array
    """The peak sidelobe as an amplitude, divided by the envelope if there is one.

    It is the peak over the whole sidelobe region, or over `sidelobes` if those were listed.
    """

    success: Array
    """Whether the limits hold, and `error` is proven within 0.1% of the best possible.

    With listed `sidelobes`, twice any `rtol` that was passed is added to that tolerance.
    """

    noise_gain_db: Array
    """The squared norm of the weights times that of the working elements' response in the look
    direction, in decibels. It is 0 for the weights that are matched to that direction.
    """

    result: Result
    """The result of the last solve, with the audited `lower_bound` and `status`."""

    # The elements and some arguments of the call, which `response` and the plots need.
    _elements: Elements = field(repr=False)
    _look: Array = field(repr=False)
    _nulls: Array | None = field(default=None, repr=False)
    _max_noise_gain_db: Array | None = field(default=None, repr=False)

    def saved_fields(self) -> dict[str, Any]:
        """Return the fields to pickle.

        The pattern is saved with its value in the look direction, to detect if it changes later.
        """
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}
        elements = self._elements
        if elements.pattern is None:
            return fields
        pattern = SavedFunction.of(elements.pattern, elements.as_list(self._look))
        return fields | {"_elements": dataclasses.replace(elements, pattern=pattern)}

    @property
    @where_the_arrays_are
    def sidelobe_db(self) -> Array:
        """The peak sidelobe, `error`, in decibels."""
        with np.errstate(divide="ignore"):
            return 20 * self._elements.space.xp.log10(self.error)

    @where_the_arrays_are
    def response(self, directions: Any) -> Array:
        """Return the complex beam pattern at a list of directions."""
        directions = self._elements.check_list("directions", directions)
        return self._elements.response(self.weights, directions)

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "ArrayDesign":
        elements, shape = self._elements, self.shape
        positions = self._picked(elements.positions, 2, key)
        names = ("weights", "error", "success", "noise_gain_db")
        return dataclasses.replace(
            self,
            **{name: lanes_of(getattr(self, name), shape, key) for name in names},
            result=self.result[key],
            _elements=dataclasses.replace(elements, positions=positions),
            _look=self._picked(self._look, elements.list_axes - 1, key),
            _nulls=map_tree(lambda x: self._picked(x, elements.list_axes, key), self._nulls),
            _max_noise_gain_db=map_tree(lambda x: self._picked(x, 0, key), self._max_noise_gain_db),
        )


def _functions_serve_any_part(spec: ArraySpec) -> bool:
    """Return whether `pattern` and `envelope` can be evaluated for a part of the batch.

    They can unless their values have batch axes of their own, which is tested on the first beam.
    """
    layout = spec.layout
    if not layout.has_functions:
        return True
    first = spec.of_part(Part(spec.shape, np.array(0)))
    directions = first.sidelobes
    if directions is None:
        edge = Region(first).at(np.zeros(1), np.zeros(1))[0]
        directions = spec.space.put(as_directions(edge))
    try:
        if layout.pattern is not None:
            layout.gains(directions)
        return bool(layout.importance(directions).ndim == 1)
    except (ValueError, IndexError):
        # Any real fault in a function will be raised again when the whole batch is designed.
        return False


@dataclass
class _Beams(FrontEnd):
    """One call of the array front end.

    A draft's only value is the weights, of shape (..., n). Its `notes` say whether the search could
    resolve every feature of the caller's functions.
    """

    # The specification, in the working precision.
    spec: ArraySpec

    def parts(self) -> list[Part]:
        spec, layout, count = self.spec, self.spec.layout, math.prod(self.shape)
        # With these numbers of axes, the listed sidelobes and the positions have no batch axes. All
        # beams then share one matrix, and the batch is not split.
        shared = (layout.list_axes, 2)
        if count <= 1:
            return []
        if spec.sidelobes is not None and (spec.sidelobes.ndim, layout.positions.ndim) == shared:
            return []
        row_bytes = max(spec.count * (8 if is_mirrored(spec) else 16), SEARCH_BYTES_A_ROW)
        most = problems_a_part(spec.space, first_rows(spec) * row_bytes)
        alone_from = _ALONE_FROM if spec.space.is_numpy else _FOREIGN_ALONE_FROM
        if spec.sidelobes is None and not layout.line and spec.count >= alone_from:
            most = 1
        is_cut = most < count and _functions_serve_any_part(spec)
        return parts_of(spec.shape, most) if is_cut else []

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Design a part of the batch by the exchange loop, as a real problem if it is mirrored."""
        spec = self.spec if part is None else self.spec.of_part(part)
        space, rtol, domains = spec.space, options["rtol"], domains_of(spec)
        problem = problem_of(spec, domains, Elements(**vars(spec.layout)))
        mirrored, aim = is_mirrored(spec), _AIM._replace(promise=self.promise)
        # Loosen the solver's tolerance where the last digits are expensive. For instance, weights
        # at their caps make the optimum highly degenerate.
        is_dear = mirrored or spec.caps_weights or not (space.double and spec.layout.line)
        if domains and rtol is None and is_dear:
            options = options | {"rtol": _SOLVER_RTOL if space.double else PROMISE / 8}
        if mirrored:
            pairs = MirroredElements(**vars(spec.layout))
            draft = pairs.in_all_weights(
                spec, refine(problem_of(spec, domains, pairs), aim, options)
            )
        else:
            draft = refine(problem, aim, options)
        # A design cannot succeed if the search may have missed a peak.
        resolved = all(x.resolved for x, _ in domains if isinstance(x, RoughSurface))
        draft = draft.with_proof(1.0, HOST.put, rtol=rtol)
        draft = draft._replace(problem=problem, is_doubtful=(not resolved) | draft.is_doubtful)
        # If the caller's precision is lower, round the weights to it and search their error again.
        weights = self.space.put(draft.z)
        if self.space is not space:
            draft = draft.with_unknowns(problem, space.put(weights), aim.accuracy)
        return draft._replace(values=[weights], notes=resolved)

    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
        spec = self.spec.on_host if lanes is None else self.spec.on_host.of_part(lanes)
        return question_of(spec), HOST.put(values[0])


@where_the_arrays_are
def design_array(
    positions: Any,
    look: Any,
    sidelobes: Any = None,
    *,
    beamwidth: Any = None,
    nulls: Any = None,
    max_weight: Any = None,
    max_noise_gain_db: Any = None,
    constraints: Any = (),
    real: bool = False,
    pattern: Callable[[Array], Any] | None = None,
    failed: Any = None,
    envelope: Callable[[Array], Any] | None = None,
    region: RegionName | None = None,
    method: Method = "auto",
    rtol: float | None = None,
    workers: int | Map | None = None,
    progress: bool = False,
) -> ArrayDesign:
    """Find the weights with the lowest peak sidelobe, and a response of 1 in the look direction.

    The response towards the unit vector u is
    ``sum(weights * gain * exp(2j * pi * positions @ u))``; the weights are not conjugated. For a
    line, a direction is an angle in degrees from broadside, positive towards increasing position.
    Otherwise it is (azimuth, elevation) in degrees: azimuth from x towards y, and elevation from
    the x-y plane towards z.

    Parameters
    ----------
    positions
        The positions of the elements in wavelengths, with shape (n,) for a line, or (..., n, 2) or
        (..., n, 3).
    look
        The direction of the main lobe, or a batch of such directions.
    sidelobes
        A list of directions that sample the sidelobe region. By default the whole region counts,
        and the design finds the directions that it needs.
    beamwidth
        The width of the main lobe in degrees. Directions less than half of this from the look
        direction are left out of the sidelobe region. All of its axes are batch axes.
    nulls
        A list of directions in which the response must be 0.
    max_weight
        A bound on the modulus of the weights: a scalar, or an array of shape (..., n).
    max_noise_gain_db
        A cap on `noise_gain_db`; inf for none. All of its axes are batch axes.
    constraints
        Constraints on the weights, as in `solve`.
    real
        Whether the weights must be real.
    pattern
        A function from an array of directions to the elements' complex response. It returns one
        value for each direction, or has one more axis with a value for each element.
    failed
        A boolean mask of shape (..., n). The elements that it marks get a weight of 0.
    envelope
        A function from an array of directions to the relative amplitude allowed there.
    region
        "front" for the half of the sphere that the array looks into, or "sphere" for all of it.
        The default is the front for a line or a flat array, and the sphere for any other.
    method, rtol, workers, progress
        As in `solve`.
    """
    beamwidth = check_region(sidelobes, beamwidth, region)
    given = {
        "positions": positions,
        "look": look,
        "sidelobes": sidelobes,
        "nulls": nulls,
        "max_weight": max_weight,
        "failed": failed,
        "max_noise_gain_db": max_noise_gain_db,
    }
    if max_noise_gain_db is not None and method == "simplex":
        raise ValueError('method="simplex" cannot take max_noise_gain_db; use "auto" or "interior"')
    n = check_positions(Space(positions=positions), positions).shape[-2]
    constraints = GivenConstraints(constraints, n)
    space = Space(**given, **constraints.given)

    def elements_in(space: Space) -> Elements:
        return Elements(space, check_positions(space, positions), pattern, envelope)

    options = {"method": method, "rtol": rtol, "workers": workers, "progress": progress}
    # A problem with invalid numbers is reported by its status, so NumPy need not warn.
    with np.errstate(all="ignore"), space.in_double() as wide:
        spec = ArraySpec(elements_in(wide), given, constraints, beamwidth, region, real)
        promise = PROMISE
        # Listed sidelobes need no search, so the only gap is the solver's own. Allow for it.
        if sidelobes is not None:
            promise += 2 * (rtol or (0 if wide.double else PROMISE))
        outcome = design(_Beams(space, wide, spec.shape, promise, options, spec))
        noise = noise_gain_db(wide.xp, wide.put(outcome.values[0]), spec.look_gains)
        noise = outcome.blanked(space, noise)
        if outcome.verdict is not None:
            warn_of_array(spec.on_host, outcome, noise, rtol, all(outcome.notes))
    elements, weights = elements_in(space), outcome.blanked(space, outcome.values[0])
    look = elements.check("look", look)
    nulls = None if nulls is None else elements.check_list("nulls", nulls)
    cap = None if max_noise_gain_db is None else space.put(max_noise_gain_db)
    judged = outcome.blanked(space, outcome.error), outcome.success, noise, outcome.result
    return ArrayDesign(weights, *judged, elements, look, nulls, cap)
