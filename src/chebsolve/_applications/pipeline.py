"""The path that every front end takes from its specification to the caller's design.

    specification -> draft each part -> join -> audit -> report

A front end checks its arguments, wraps them in a `FrontEnd`, and calls `run_pipeline`. That cuts a
large batch into parts, has the front end make a `Draft` of each, joins the drafts, and audits them.
It returns an `Outcome`, from which the front end gives its warnings and builds its own design
object.

The audit comes last, and it alone decides `success`. It starts again from the arguments of the
whole call and from the joined values, and selects each part of them with its own code, so a fault
in cutting or joining is caught too. A draft's peaks and its margin for noise only add to what the
audit finds at its own points. docs/reliability.md lists the code that the two share. Only a traced
design, as under `jit`, has no audit; see traced.py. A *lane* is one problem of the batch.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._call.options import check_flag, check_tolerance
from .._call.progress import step_bar
from .._core.arrays import Array, map_tree, scalar_if_0d
from .._libraries import is_foreign, library_of
from .._result import Result
from .._status import Status
from .audit.requirements import AuditLanes, AuditProblem
from .audit.verify import Audit, Verdict
from .backend import HOST, ArrayBackend
from .exchange.draft import Draft, SearchResult
from .exchange.results import join_results
from .parts import Part, join_parts
from .traced import error_and_success

GAP_TOLERANCE = 1e-3
"""The default gap tolerance: a successful design's error exceeds its bound by at most 0.1%."""


def check_gap_tolerance(rtol: Any, default: float = GAP_TOLERANCE) -> float:
    """Return the gap tolerance: the caller's `rtol` once it is checked, or `default` for None."""
    if rtol is not None and not check_tolerance("rtol", rtol, 1) > 0:
        raise ValueError(f"rtol must be above 0, but is {rtol}.")
    return default if rtol is None else float(rtol)


@dataclasses.dataclass
class FrontEnd(ABC):
    """One call of a front end, as the pipeline sees it.

    A subclass holds the specification. It says how to cut the batch into parts, how to design one
    part, and how the audit should state that part's problems.
    """

    backend: ArrayBackend
    """The array back end of the caller's arrays, in which the design is returned."""
    working_backend: ArrayBackend
    """The back end in which the design is computed: the same, in double precision if possible."""
    shape: tuple[int, ...]
    """The batch shape."""
    gap_tolerance: float
    """A success has an error of at most `1 + gap_tolerance` times its lower bound."""
    options: dict[str, Any]
    """The keyword options to pass to `solve`, such as `method` and `progress`."""

    def parts(self) -> list[Part]:
        """Return the parts in which to design the batch, or an empty list to design it whole."""
        return []

    @abstractmethod
    def make_draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Design one part of the batch, or all of it if `part` is None, with these solver options.

        The draft must have its `values` set, and its proofs unless it is traced.
        """

    @abstractmethod
    def restate_for_audit(
        self, lanes: AuditLanes | None, values: list[Array], notes: Any
    ) -> tuple[AuditProblem, Any]:
        """Return the audit's statement of some problems, and their answer in the audit's form.

        `lanes` selects the problems, and is None for the whole batch. `values` are those lanes of
        the joined values, from which the answer must be made. `notes` are those of their draft.
        """


class Outcome(NamedTuple):
    """The audited designs of a whole batch, from which a front end builds what it returns.

    Arrays have the batch axes first. `result`, `error` and `success` are in the caller's array
    library. The fields after `success` are on the host, and keep their defaults if the design is
    traced, as nothing is then audited.
    """

    values: list[Array]
    """The `values` of the drafts, such as the taps, joined over the parts."""
    result: Result
    """The last solve, with the audited `lower_bound` and `status`. A status of OPTIMAL without
    `success` means only that the problem on the samples, before any rounding, was solved.
    """
    notes: list[Any]
    """The `notes` of each part's draft."""
    gap_tolerance: float
    """The same as `FrontEnd.gap_tolerance`."""
    error: Array = None
    """The error of the values that the caller gets, over the whole domain."""
    success: Array = None
    """Whether the limits hold, and the error is proven within the gap tolerance of the best. With
    `round_to`, that proof is for the fit before it was rounded.
    """
    verdict: Verdict = None  # type: ignore[assignment]
    """The audit's verdict. With `round_to`, it is the verdict on the fit before it was rounded."""
    rounded_verdict: Verdict | None = None
    """With `round_to`, the verdict on the rounded fit. Otherwise it is None."""
    search: SearchResult = None  # type: ignore[assignment]
    """What the design's own search found, without the peaks. The warnings use its noise levels."""
    error_scale: Array = 0.0
    """The error of a trivial answer, such as 0."""
    infeasible_limits: list[str] = None  # type: ignore[assignment]
    """The names of the limits that cannot all be met, gathered over the infeasible problems."""
    fails_when_stored: Array = np.False_
    """Marks the designs that fail only for being stored in a lower precision or another basis."""

    def nan_if_infeasible(self, backend: ArrayBackend, x: Array) -> Array:
        """Return x in that back end, with NaN for each infeasible problem.

        x has the batch axes first. The NaN keeps a caller from using a design that does not exist.
        """
        is_infeasible = self.result.status == int(Status.INFEASIBLE)
        is_infeasible = is_infeasible[(..., *[None] * (x.ndim - is_infeasible.ndim))]
        return scalar_if_0d(backend.xp.where(is_infeasible, backend.xp.nan, backend.as_float(x)))


def run_pipeline(front_end: FrontEnd) -> Outcome:
    """Draft the parts of a call, join them, and audit the values that the caller will get."""
    backend = front_end.backend
    parts = [] if backend.is_traced else front_end.parts()
    drafts = _draft_parts(front_end, parts)
    values, result = _join_drafts(backend, parts, drafts)
    notes = [x.notes for x in drafts]
    outcome = Outcome(values, backend.cast_result(result), notes, front_end.gap_tolerance)
    # The values of a traced design cannot be read, so it cannot be audited.
    if drafts[0].is_traced:
        error, success = error_and_success(drafts[0], backend, front_end.gap_tolerance)
        return outcome._replace(error=error, success=success)
    return _apply_verdict(backend, _audit_parts(front_end, parts, drafts, outcome))


def _draft_parts(front_end: FrontEnd, parts: list[Part]) -> list[Draft]:
    """Return a draft for each part, or one draft of the whole batch if there are no parts.

    A part's matrices are released as soon as it is designed, which keeps the memory bounded. The
    progress bar then counts parts, and the parts show none of their own.
    """
    if not parts:
        return [front_end.make_draft(None, front_end.options)]
    drafts, done_count = [], 0
    part_options = front_end.options | {"progress": False}
    with step_bar(check_flag("progress", front_end.options["progress"]), "parts") as report:
        for part in parts:
            drafts.append(front_end.make_draft(part, part_options).without_matrices())
            done_count += part.lanes.size
            report(f"{done_count:,} of {math.prod(part.batch):,} designs")
    return drafts


def _join_drafts(
    backend: ArrayBackend, parts: list[Part], drafts: list[Draft]
) -> tuple[list[Array], Result]:
    """Return the values and the solver's result for the whole batch, from those of its parts.

    A value that the drafts hold in NumPy is joined on the host.
    """
    if not parts:
        return drafts[0].values, drafts[0].result
    values_by_part = zip(*(x.values for x in drafts), strict=True)
    values = [
        join_parts(backend if is_foreign(x[0]) else HOST, parts, list(x)) for x in values_by_part
    ]
    return values, join_results(backend, parts, [x.result for x in drafts])


def _audit_parts(
    front_end: FrontEnd, parts: list[Part], drafts: list[Draft], outcome: Outcome
) -> Outcome:
    """Audit each part, and return the outcome with the findings for the whole batch.

    A lane that no part covers does not succeed.
    """
    findings, infeasible_limits = [], []
    eps, stored_eps = front_end.working_backend.eps, front_end.backend.eps
    # If the batch was designed whole, there is one draft, and its `part` is None.
    for part, draft in zip_longest(parts, drafts):
        # Restate this part's problems, and take its answer from the joined values.
        lanes = None if part is None else AuditLanes(front_end.shape, part.lanes)
        values = outcome.values if lanes is None else [lanes.take_lanes(x) for x in outcome.values]
        audit_problem, answer = front_end.restate_for_audit(lanes, values, draft.notes)
        # Check the proofs of the lower bound, and then the answer.
        audit = Audit(audit_problem, eps, front_end.gap_tolerance, draft.proofs)
        verdict = draft._replace(answer=answer).submit_to(audit, stored_eps)
        rounded_verdict, fails_when_stored = None, False
        if draft.original is not None and draft.is_rounded:
            # With `round_to`, the bound applies to the unrounded fit, so that is judged too.
            rounded_verdict = verdict
            verdict = draft.original.submit_to(audit, stored_eps)
        elif draft.original is not None and not verdict.success.all():
            # Find out whether a failed design was a success before it was stored.
            fails_when_stored = draft.original.submit_to(audit, eps).success & ~verdict.success
        # Keep only the fields that have a value for each lane, as the parts are joined below.
        search = draft.search._replace(peaks=None, noisy_at=None)  # type: ignore[arg-type]
        findings.append((verdict, rounded_verdict, search, fails_when_stored, audit.error_scale))
        infeasible_limits += audit.infeasible_limits

    def scatter_to_batch(*arrays: Array) -> Array:
        """Scatter one array for each part into an array of the batch shape, which starts as 0."""
        whole = np.zeros(front_end.shape, np.asarray(arrays[0]).dtype)
        for part, part_array in zip_longest(parts, arrays):
            index = ... if part is None else np.unravel_index(part.lanes, front_end.shape)
            whole[index] = part_array
        return whole

    joined_findings = map_tree(scatter_to_batch, *findings)
    verdict, rounded_verdict, search, fails_when_stored, error_scale = joined_findings
    noisy_at = next((x.search.noisy_at for x in drafts if x.search.noisy_at is not None), None)
    return outcome._replace(
        verdict=verdict,
        rounded_verdict=rounded_verdict,
        search=search._replace(noisy_at=noisy_at),
        fails_when_stored=fails_when_stored,
        error_scale=error_scale,
        infeasible_limits=list(dict.fromkeys(infeasible_limits)),
    )


def _with_derivative(backend: ArrayBackend, value: Array, solver_value: Array) -> Array:
    """Return the audit's `value` in the caller's library, with the derivative of `solver_value`.

    `value` is on the host, where it has no derivative, and `solver_value` is the solver's version
    of the same quantity. If autograd follows `solver_value`, the result is `solver_value` plus the
    constant `value - solver_value`.
    """
    if not library_of(solver_value).is_tracked(solver_value):
        return backend.as_output(np.array(value))
    solver_on_host = HOST.as_float(solver_value)
    is_finite = np.isfinite(solver_on_host)
    shifted_value = solver_value + backend.as_float(np.where(is_finite, value - solver_on_host, 0))
    plain_value = backend.as_float(np.array(value))
    return backend.xp.where(backend.as_float(is_finite) > 0, shifted_value, plain_value)


def _apply_verdict(backend: ArrayBackend, outcome: Outcome) -> Outcome:
    """Set `result`, `error` and `success` from the audit's verdict, in the caller's arrays."""
    verdict, result = outcome.verdict, outcome.result
    # Only the audit can call a design infeasible, so the solver's INFEASIBLE becomes INACCURATE
    # unless the audit confirms it. An audited success is OPTIMAL whatever the solver said.
    status = HOST.as_float(result.status)
    status = np.where(status == Status.INFEASIBLE, Status.INACCURATE, status)
    is_infeasible = (verdict.lower_bound == np.inf) & (status != Status.INVALID_INPUT)
    status = np.where(is_infeasible, Status.INFEASIBLE, status)
    status = np.where(verdict.success, Status.OPTIMAL, status)
    status = scalar_if_0d(backend.xp.astype(backend.as_float(status), result.status.dtype))
    bound = _with_derivative(backend, verdict.lower_bound, result.lower_bound)
    if outcome.rounded_verdict is None:
        error, success = _with_derivative(backend, verdict.error, result.error), verdict.success
    else:
        # With `round_to`, the error is the rounded fit's, which has no derivative. Success needs
        # the unrounded fit to be proven, and the rounded one to meet the limits.
        rounded_error = np.where(np.isfinite(verdict.error), outcome.rounded_verdict.error, np.nan)
        error = backend.as_output(rounded_error)
        success = verdict.success & outcome.rounded_verdict.meets_limits
    result = dataclasses.replace(result, lower_bound=bound, status=status)
    return outcome._replace(result=result, error=error, success=backend.as_float(success) > 0)
