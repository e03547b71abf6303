"""Weights for an antenna or sonar array with the lowest peak sidelobe."""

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

_AIM = Aim(gap=PROMISE / 2, promise=PROMISE, accuracy=1e-5, rising=0.03)
_SOLVER_RTOL = 2e-4  # a closer solve costs up to twice the steps, and only adds rounds

# From so many elements off a line, the search outweighs the solve. In company each beam would be
# searched for as many peaks, and as many rounds, as the worst.
_ALONE_FROM, _FOREIGN_ALONE_FROM = 30, 60


@saved_as("array design")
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
    """The squared norm of the weights times that of the working elements' response in the look
    direction, in decibels. It is 0 for the weights that are matched to that direction.
    """

    result: Result
    """The solve on the last directions, with the audited `lower_bound` and `status`."""

    _elements: Elements = field(repr=False)
    _look: Array = field(repr=False)
    _nulls: Array | None = field(default=None, repr=False)
    _max_noise_gain_db: Array | None = field(default=None, repr=False)

    def saved_fields(self) -> dict[str, Any]:
        """Save the pattern with its value in the look direction, to tell if it has changed."""
        fields = {x.name: getattr(self, x.name) for x in dataclasses.fields(self)}
        elements = self._elements
        if elements.pattern is None:
            return fields
        pattern = SavedFunction.of(elements.pattern, elements.as_list(self._look))
        return fields | {"_elements": dataclasses.replace(elements, pattern=pattern)}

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
    """The caller's functions do, unless they answer with batch axes of their own."""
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
    except (ValueError, IndexError):  # any fault of theirs shows again when the whole is designed
        return False


@dataclass
class _Beams(FrontEnd):
    """The one value is the weights. The note says whether the search can see all features of the
    caller's functions.
    """

    spec: ArraySpec  # in the working precision

    def parts(self) -> list[Part]:
        spec, layout, count = self.spec, self.spec.layout, math.prod(self.shape)
        shared = (layout.list_axes, 2)  # the axes of a list and of positions that make one matrix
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
        spec = self.spec if part is None else self.spec.of_part(part)
        space, rtol, domains = spec.space, options["rtol"], domains_of(spec)
        problem = problem_of(spec, domains, Elements(**vars(spec.layout)))
        mirrored, aim = is_mirrored(spec), _AIM._replace(promise=self.promise)
        # Weights at their caps make the optimum so degenerate that the last digits are the dearest.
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
        resolved = all(x.resolved for x, _ in domains if isinstance(x, RoughSurface))
        draft = draft.with_proof(1.0, HOST.put, rtol=rtol)
        draft = draft._replace(problem=problem, is_doubtful=(not resolved) | draft.is_doubtful)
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
        In degrees. Directions less than half this from the look direction are left out. All of its
        axes are batch axes.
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
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), space.in_double() as wide:
        spec = ArraySpec(elements_in(wide), given, constraints, beamwidth, region, real)
        promise = PROMISE
        if sidelobes is not None:  # only the solver's own gap is left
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
