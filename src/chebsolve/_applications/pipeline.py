"""The path that every front end takes from its specification to the caller's design.

    specification -> draft each part -> join -> audit -> report

A front end checks its arguments, wraps them in a `FrontEnd`, and calls `design`. That cuts a large
batch into parts, has the front end make a `Draft` of each, joins the drafts, and audits them. It
returns an `Outcome`, from which the front end gives its warnings and builds its own design object.

Nothing that makes a draft is trusted. The audit comes last, and it alone decides `success`. It
starts again from the arguments of the whole call and from the joined values, and selects each part
of them with its own code, so a fault in cutting or joining is caught too. Only a traced design, as
under `jit`, has no audit; see traced.py. A *lane* is one problem of the batch.
"""

import dataclasses
import math
from abc import ABC, abstractmethod
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from .._call.options import check_flag, check_tolerance
from .._call.progress import step_bar
from .._core.arrays import Array, map_tree, scalar_if_bare
from .._libraries import is_foreign, library_of
from .._result import Result
from .._status import Status
from .audit.judge import Audit, Verdict
from .audit.question import Lanes, Question
from .engine.draft import Draft, Found
from .engine.results import joined_results
from .parts import Part, joined
from .space import HOST, Space
from .traced import error_and_success

PROMISE = 1e-3
"""The default gap tolerance: a successful design's error exceeds its bound by at most 0.1%."""


def promise_of(rtol: Any, default: float = PROMISE) -> float:
    """Return the gap tolerance: the caller's `rtol` once it is checked, or `default` for None."""
    if rtol is not None and not check_tolerance("rtol", rtol, 1) > 0:
        raise ValueError(f"rtol must be above 0, but is {rtol}")
    return default if rtol is None else float(rtol)


@dataclasses.dataclass
class FrontEnd(ABC):
    """One call of a front end, as the pipeline sees it.

    A subclass holds the specification. It says how to cut the batch into parts, how to design one
    part, and how the audit should state that part's problems.
    """

    space: Space
    """The array back end of the caller's arrays, in which the design is returned."""
    working: Space
    """The back end in which the design is computed: the same, in double precision if possible."""
    shape: tuple[int, ...]
    """The batch shape."""
    promise: float
    """The gap tolerance. A success has an error of at most `1 + promise` times its lower bound."""
    options: dict[str, Any]
    """The keyword options to pass to `solve`, such as `method` and `progress`."""

    def parts(self) -> list[Part]:
        """Return the parts in which to design the batch, or an empty list to design it whole."""
        return []

    @abstractmethod
    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Design one part of the batch, or all of it if `part` is None, with these solver options.

        The draft must have its `values` set, and its proofs unless it is traced.
        """

    @abstractmethod
    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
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
    `success` means only that the problem on the samples was solved.
    """
    notes: list[Any]
    """The `notes` of each part's draft."""
    gap: float
    """The gap tolerance, `FrontEnd.promise`."""
    error: Array = None
    """The error of the values that the caller gets, over the whole domain."""
    success: Array = None
    """Whether the limits hold, and the error is proven within the gap tolerance of the best."""
    verdict: Verdict = None  # type: ignore[assignment]
    """The audit's verdict. With `round_to`, it is the verdict on the fit before it was rounded."""
    rounded: Verdict | None = None
    """With `round_to`, the verdict on the rounded fit. Otherwise it is None."""
    found: Found = None  # type: ignore[assignment]
    """What the design's own search found, without the peaks. The warnings use its noise."""
    scale: Array = 0.0
    """The error of a trivial answer, such as 0."""
    conflict: list[str] = None  # type: ignore[assignment]
    """The names of the limits that cannot all be met, gathered over the infeasible problems."""
    spoiled: Array = np.False_
    """Marks the designs that fail only because they were stored in a lower precision or in another
    basis.
    """

    def blanked(self, space: Space, x: Array) -> Array:
        """Return x in that back end, with NaN for each infeasible problem.

        x has the batch axes first. The NaN keeps a caller from using a design that does not exist.
        """
        infeasible = self.result.status == int(Status.INFEASIBLE)
        infeasible = infeasible[(..., *[None] * (x.ndim - infeasible.ndim))]
        return scalar_if_bare(space.xp.where(infeasible, space.xp.nan, space.put(x)))


def design(front: FrontEnd) -> Outcome:
    """Draft the parts of a call, join them, and audit the values that the caller will get."""
    space = front.space
    parts = [] if space.traced else front.parts()
    drafts = _drafts(front, parts)
    values, result = _joined(space, parts, drafts)
    outcome = Outcome(values, space.rounded(result), [x.notes for x in drafts], front.promise)
    # The values of a traced design cannot be read, so it cannot be audited.
    if drafts[0].is_traced:
        error, success = error_and_success(drafts[0], space, front.promise)
        return outcome._replace(error=error, success=success)
    return _for_the_caller(space, _audited(front, parts, drafts, outcome))


def _drafts(front: FrontEnd, parts: list[Part]) -> list[Draft]:
    """Return a draft for each part, or one draft of the whole batch if there are no parts.

    A part's matrices are released as soon as it is designed, which keeps the memory bounded. The
    progress bar then counts parts, and the parts show none of their own.
    """
    if not parts:
        return [front.draft(None, front.options)]
    drafts, done = [], 0
    with step_bar(check_flag("progress", front.options["progress"]), "parts") as report:
        for part in parts:
            drafts.append(front.draft(part, front.options | {"progress": False}).without_matrices())
            done += part.lanes.size
            report(f"{done:,} of {math.prod(part.batch):,} designs")
    return drafts


def _joined(space: Space, parts: list[Part], drafts: list[Draft]) -> tuple[list[Array], Result]:
    """Return the values and the solver's result for the whole batch, from those of its parts.

    A value that the drafts hold in NumPy is joined on the host.
    """
    if not parts:
        return drafts[0].values, drafts[0].result
    each = zip(*(x.values for x in drafts), strict=True)
    values = [joined(space if is_foreign(x[0]) else HOST, parts, list(x)) for x in each]
    return values, joined_results(space, parts, [x.result for x in drafts])


def _audited(front: FrontEnd, parts: list[Part], drafts: list[Draft], outcome: Outcome) -> Outcome:
    """Audit each part, and return the outcome with the findings for the whole batch.

    A lane that no part covers does not succeed.
    """
    findings, conflict, eps = [], [], front.working.eps
    # If the batch was designed whole, there is one draft, and its `part` is None.
    for part, draft in zip_longest(parts, drafts):
        # Restate this part's problems, and take its answer from the joined values.
        lanes = None if part is None else Lanes(front.shape, part.lanes)
        values = outcome.values if lanes is None else [lanes.rows_of(x) for x in outcome.values]
        question, answer = front.question(lanes, values, draft.notes)
        # Check the proofs of the lower bound, and then the answer.
        audit = Audit(question, eps, front.promise, draft.proofs)
        verdict = draft._replace(answer=answer).verdict(audit, front.space.eps)
        rounded, spoiled = None, False
        if draft.original is not None and draft.is_rounded:
            # With `round_to`, the bound applies to the unrounded fit, so that is judged too.
            verdict, rounded = draft.original.verdict(audit, front.space.eps), verdict
        elif draft.original is not None and not verdict.success.all():
            # Find out whether a failed design was a success before it was stored.
            spoiled = draft.original.verdict(audit, eps).success & ~verdict.success
        # Keep only the fields that have a value for each lane, as the parts are joined below.
        found = draft.found._replace(peaks=None, noisy_at=None)  # type: ignore[arg-type]
        findings.append((verdict, rounded, found, spoiled, audit.scale))
        conflict += audit.conflict

    def in_the_batch(*each: Array) -> Array:
        """Scatter one array for each part into an array of the batch shape, which starts as 0."""
        whole = np.zeros(front.shape, np.asarray(each[0]).dtype)
        for part, own in zip_longest(parts, each):
            whole[... if part is None else np.unravel_index(part.lanes, front.shape)] = own
        return whole

    verdict, rounded, found, spoiled, scale = map_tree(in_the_batch, *findings)
    noisy_at = next((x.found.noisy_at for x in drafts if x.found.noisy_at is not None), None)
    found, conflict = found._replace(noisy_at=noisy_at), list(dict.fromkeys(conflict))
    return outcome._replace(
        verdict=verdict,
        rounded=rounded,
        found=found,
        spoiled=spoiled,
        scale=scale,
        conflict=conflict,
    )


def _with_derivative(space: Space, value: Array, like: Array) -> Array:
    """Return the audit's `value` in the caller's library, with the derivative of `like`.

    `value` is on the host, where it has no derivative, and `like` is the solver's version of the
    same quantity. If autograd follows `like`, the result is `like` plus the constant
    `value - like`.
    """
    if not library_of(like).is_followed(like):
        return space.narrow(np.array(value))
    known = HOST.put(like)
    moved = like + space.put(np.where(np.isfinite(known), value - known, 0))
    return space.xp.where(space.put(np.isfinite(known)) > 0, moved, space.put(np.array(value)))


def _for_the_caller(space: Space, audited: Outcome) -> Outcome:
    """Set `result`, `error` and `success` from the audit's verdict, in the caller's arrays."""
    verdict, result = audited.verdict, audited.result
    # Only the audit can call a design infeasible, so the solver's INFEASIBLE becomes INACCURATE
    # unless the audit confirms it. An audited success is OPTIMAL whatever the solver said.
    status = HOST.put(result.status)
    status = np.where(status == Status.INFEASIBLE, Status.INACCURATE, status)
    is_infeasible = (verdict.lower_bound == np.inf) & (status != Status.INVALID_INPUT)
    status = np.where(is_infeasible, Status.INFEASIBLE, status)
    status = np.where(verdict.success, Status.OPTIMAL, status)
    status = scalar_if_bare(space.xp.astype(space.put(status), result.status.dtype))
    bound = _with_derivative(space, verdict.lower_bound, result.lower_bound)
    if audited.rounded is None:
        error, success = _with_derivative(space, verdict.error, result.error), verdict.success
    else:
        # With `round_to`, the error is the rounded fit's, which has no derivative. Success needs
        # the unrounded fit to be proven, and the rounded one to meet the limits.
        error = space.narrow(np.where(np.isfinite(verdict.error), audited.rounded.error, np.nan))
        success = verdict.success & audited.rounded.holds
    result = dataclasses.replace(result, lower_bound=bound, status=status)
    return audited._replace(result=result, error=error, success=space.put(success) > 0)
