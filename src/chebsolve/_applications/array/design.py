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

from ..._call.options import MapFunction, Method
from ..._core.arrays import Array, map_tree
from ..._core.batched import Key, index_batch
from ..._core.saved import SavedFunction, saved_as
from ..._libraries.settings import with_safe_settings
from ..._result import Result
from ..audit.arrays import array_audit_problem
from ..audit.requirements import AuditLanes, AuditProblem
from ..backend import HOST, ArrayBackend
from ..exchange.draft import Draft
from ..exchange.loop import StopCriteria, run_exchange_loop
from ..parts import SEARCH_BYTES_PER_ROW, Part, problems_per_part, split_batch
from ..pipeline import GAP_TOLERANCE, FrontEnd, run_pipeline
from ..report import Design
from ..spec.arrays import ArraySpec, RegionName, as_directions, check_positions, check_region
from ..spec.constraints import GivenConstraints
from .advice import warn_of_array
from .elements import Elements, SymmetricElements, is_centrosymmetric, noise_gain_db
from .region import SidelobeRegion
from .statement import build_problem, estimate_initial_rows, sidelobe_domains
from .surface import RoughSurface

# How closely the exchange loop solves: to half of the gap tolerance. It also adds peaks up to 3%
# below the bound, as they would rise above it in the next round.
_STOP_CRITERIA = StopCriteria(
    target_gap=GAP_TOLERANCE / 2,
    gap_tolerance=GAP_TOLERANCE,
    peak_accuracy=1e-5,
    threshold_margin=0.03,
)
# The solver's `rtol` where the last digits are expensive. A more accurate solve costs up to twice
# the steps, and only adds rounds.
_SOLVER_RTOL = 2e-4

# From this many elements, on NumPy and on other back ends, the beams of an array that is not a line
# are designed one at a time. The search then outweighs the solve, and in a batch each beam would be
# searched for as many peaks, and as many rounds, as the worst.
_UNBATCHED_MIN_ELEMENTS, _FOREIGN_UNBATCHED_MIN_ELEMENTS = 30, 60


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

    With listed `sidelobes`, twice any `rtol` that was passed is added to that tolerance. If
    none was passed and double precision is not available, the tolerance is 0.3%.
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
        pattern = SavedFunction.from_function(elements.pattern, elements.as_list(self._look))
        return fields | {"_elements": dataclasses.replace(elements, pattern=pattern)}

    @property
    @with_safe_settings
    def sidelobe_db(self) -> Array:
        """The peak sidelobe, `error`, in decibels."""
        with np.errstate(divide="ignore"):
            return 20 * self._elements.backend.xp.log10(self.error)

    @with_safe_settings
    def response(self, directions: Any) -> Array:
        """Return the complex beam pattern at a list of directions."""
        directions = self._elements.check_direction_list("directions", directions)
        return self._elements.response(self.weights, directions)

    @with_safe_settings
    def __getitem__(self, key: Key) -> "ArrayDesign":
        elements, shape = self._elements, self.shape
        positions = self._index_batch(elements.positions, 2, key)
        names = ("weights", "error", "success", "noise_gain_db")
        noise_gain_cap = map_tree(lambda x: self._index_batch(x, 0, key), self._max_noise_gain_db)
        return dataclasses.replace(
            self,
            **{name: index_batch(getattr(self, name), shape, key) for name in names},
            result=self.result[key],
            _elements=dataclasses.replace(elements, positions=positions),
            _look=self._index_batch(self._look, elements.list_ndim - 1, key),
            _nulls=map_tree(lambda x: self._index_batch(x, elements.list_ndim, key), self._nulls),
            _max_noise_gain_db=noise_gain_cap,
        )


def _functions_allow_parts(spec: ArraySpec) -> bool:
    """Return whether `pattern` and `envelope` can be evaluated for a part of the batch.

    They can unless their values have batch axes of their own, which is tested on the first beam.
    """
    layout = spec.layout
    if not layout.has_functions:
        return True
    first_beam = spec.of_part(Part(spec.shape, np.array(0)))
    directions = first_beam.sidelobes
    if directions is None:
        edge_point = SidelobeRegion(first_beam).from_chart(np.zeros(1), np.zeros(1))[0]
        directions = spec.backend.as_float(as_directions(edge_point))
    try:
        if layout.pattern is not None:
            layout.pattern_at(directions)
        return bool(layout.objective_weights(directions).ndim == 1)
    except (ValueError, IndexError):
        # Any real fault in a function will be raised again when the whole batch is designed.
        return False


@dataclass
class _ArrayFrontEnd(FrontEnd):
    """One call of the array front end.

    A draft's only value is the weights, of shape (..., n). Its `notes` say whether the search could
    resolve every feature of the caller's functions.
    """

    # The specification, in the working precision.
    spec: ArraySpec

    def parts(self) -> list[Part]:
        spec, layout, beam_count = self.spec, self.spec.layout, math.prod(self.shape)
        if beam_count <= 1:
            return []
        # If neither the listed sidelobes nor the positions have batch axes, all beams share one
        # matrix, and the batch is not split.
        shares_sidelobes = spec.sidelobes is not None and spec.sidelobes.ndim == layout.list_ndim
        if shares_sidelobes and layout.positions.ndim == 2:
            return []
        entry_bytes = 8 if is_centrosymmetric(spec) else 16
        row_bytes = max(spec.element_count * entry_bytes, SEARCH_BYTES_PER_ROW)
        part_size = problems_per_part(spec.backend, estimate_initial_rows(spec) * row_bytes)
        is_numpy = spec.backend.is_numpy
        min_elements = _UNBATCHED_MIN_ELEMENTS if is_numpy else _FOREIGN_UNBATCHED_MIN_ELEMENTS
        if spec.sidelobes is None and not layout.is_line and spec.element_count >= min_elements:
            part_size = 1
        should_split = part_size < beam_count and _functions_allow_parts(spec)
        return split_batch(spec.shape, part_size) if should_split else []

    def make_draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Design a part of the batch by the exchange loop, as a real problem where possible."""
        spec = self.spec if part is None else self.spec.of_part(part)
        backend, rtol, domains = spec.backend, options["rtol"], sidelobe_domains(spec)
        problem = build_problem(spec, domains, Elements(**vars(spec.layout)))
        has_symmetry = is_centrosymmetric(spec)
        criteria = _STOP_CRITERIA._replace(gap_tolerance=self.gap_tolerance)
        # Loosen the solver's tolerance where the last digits are expensive. For instance, weights
        # at their caps make the optimum highly degenerate.
        is_line_in_double = backend.double and spec.layout.is_line
        is_expensive = has_symmetry or spec.has_max_weight or not is_line_in_double
        if domains and rtol is None and is_expensive:
            options = options | {"rtol": _SOLVER_RTOL if backend.double else GAP_TOLERANCE / 8}
        if has_symmetry:
            symmetric_elements = SymmetricElements(**vars(spec.layout))
            real_problem = build_problem(spec, domains, symmetric_elements)
            real_draft = run_exchange_loop(real_problem, criteria, options)
            draft = symmetric_elements.to_complex_weights(spec, real_draft)
        else:
            draft = run_exchange_loop(problem, criteria, options)
        # A design cannot succeed if the search may have missed a peak.
        is_resolved = all(x.is_resolved for x, _ in domains if isinstance(x, RoughSurface))
        draft = draft.with_proof(1.0, HOST.as_float, rtol=rtol)
        is_unreliable = (not is_resolved) | draft.is_unreliable
        draft = draft._replace(problem=problem, is_unreliable=is_unreliable)
        # If the caller's precision is lower, round the weights to it and search their error again.
        weights = self.backend.as_float(draft.z)
        if self.backend is not backend:
            draft = draft.with_unknowns(problem, backend.as_float(weights), criteria.peak_accuracy)
        return draft._replace(values=[weights], notes=is_resolved)

    def restate_for_audit(
        self, lanes: AuditLanes | None, values: list[Array], notes: Any
    ) -> tuple[AuditProblem, Any]:
        spec = self.spec.on_host if lanes is None else self.spec.on_host.of_part(lanes)
        return array_audit_problem(spec), HOST.as_float(values[0])


@with_safe_settings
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
    workers: int | MapFunction | None = None,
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
        raise ValueError(
            'method="simplex" cannot take max_noise_gain_db. Use method="auto" or "interior".'
        )
    n = check_positions(ArrayBackend(positions=positions), positions).shape[-2]
    constraints = GivenConstraints(constraints, n)
    backend = ArrayBackend(**given, **constraints.given)

    def make_elements(backend: ArrayBackend) -> Elements:
        return Elements(backend, check_positions(backend, positions), pattern, envelope)

    options = {"method": method, "rtol": rtol, "workers": workers, "progress": progress}
    # A problem with invalid numbers is reported by its status, so NumPy need not warn.
    with np.errstate(all="ignore"), backend.in_double() as working_backend:
        layout = make_elements(working_backend)
        spec = ArraySpec(layout, given, constraints, beamwidth, region, real)
        gap_tolerance = GAP_TOLERANCE
        # Listed sidelobes need no search, so the only gap is the solver's own. Allow for it.
        if sidelobes is not None:
            gap_tolerance += 2 * (rtol or (0 if working_backend.double else GAP_TOLERANCE))
        outcome = run_pipeline(
            _ArrayFrontEnd(backend, working_backend, spec.shape, gap_tolerance, options, spec)
        )
        working_weights = working_backend.as_float(outcome.values[0])
        noise_db = noise_gain_db(working_backend.xp, working_weights, spec.look_gains)
        noise_db = outcome.nan_if_infeasible(backend, noise_db)
        if outcome.verdict is not None:
            warn_of_array(spec.on_host, outcome, noise_db, rtol, all(outcome.notes))
    elements = make_elements(backend)
    look = elements.check_directions("look", look)
    nulls = None if nulls is None else elements.check_direction_list("nulls", nulls)
    noise_gain_cap = None if max_noise_gain_db is None else backend.as_float(max_noise_gain_db)
    return ArrayDesign(
        weights=outcome.nan_if_infeasible(backend, outcome.values[0]),
        error=outcome.nan_if_infeasible(backend, outcome.error),
        success=outcome.success,
        noise_gain_db=noise_db,
        result=outcome.result,
        _elements=elements,
        _look=look,
        _nulls=nulls,
        _max_noise_gain_db=noise_gain_cap,
    )
