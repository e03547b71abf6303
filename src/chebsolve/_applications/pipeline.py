"""The one path from a front end's specification to what its caller gets.

    specification -> draft each part -> join -> audit -> report

Nothing that makes a draft is trusted. The audit comes last, and it alone decides `success`: it
takes the arguments of the whole call and the joined values, and cuts both up by its own code.
Only under `jit` is there no audit; see traced.py. A *lane* is one problem of the batch.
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
"""By default, the most by which a successful design's error exceeds the proven bound."""


def promise_of(rtol: Any, default: float = PROMISE) -> float:
    if rtol is not None and not check_tolerance("rtol", rtol, 1) > 0:
        raise ValueError(f"rtol must be above 0, but is {rtol}")
    return default if rtol is None else float(rtol)


@dataclasses.dataclass
class FrontEnd(ABC):
    """One call of a front end, as the pipeline sees it."""

    space: Space  # of the caller's arrays
    working: Space  # the same in double precision, if its library has that
    shape: tuple[int, ...]  # of the batch
    promise: float  # a success has an error within this share of its bound
    options: dict[str, Any]  # of `solve`

    def parts(self) -> list[Part]:
        """Return the parts in which to design the batch, or none to design it whole."""
        return []

    @abstractmethod
    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Design a part of the batch, or for None all of it."""

    @abstractmethod
    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
        """Return what is asked of some lanes (None for all), and their values for the audit."""


class Outcome(NamedTuple):
    """What a front end reports. Under `jit` it ends with `success`, as nothing is audited."""

    values: list[Array]
    result: Result  # with the audited bound; OPTIMAL without `success` is a fact of the samples
    notes: list[Any]  # of each part's draft
    gap: float  # the promise
    error: Array = None
    success: Array = None
    verdict: Verdict = None  # type: ignore[assignment]  # with `round_to`, before the rounding
    rounded: Verdict | None = None  # after it
    found: Found = None  # type: ignore[assignment]  # by the design's own search
    scale: Array = 0.0  # the error of an answer that does nothing
    conflict: list[str] = None  # type: ignore[assignment]  # limits that cannot all be met
    spoiled: Array = np.False_  # the problems that were proven until their answer was stored

    def blanked(self, space: Space, x: Array) -> Array:
        """Return x in that space, with NaN where no design exists, so that none seems to."""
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
    if drafts[0].is_traced:
        error, success = error_and_success(drafts[0], space, front.promise)
        return outcome._replace(error=error, success=success)
    return _for_the_caller(space, _audited(front, parts, drafts, outcome))


def _drafts(front: FrontEnd, parts: list[Part]) -> list[Draft]:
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
    if not parts:
        return drafts[0].values, drafts[0].result
    each = zip(*(x.values for x in drafts), strict=True)
    values = [joined(space if is_foreign(x[0]) else HOST, parts, list(x)) for x in each]
    return values, joined_results(space, parts, [x.result for x in drafts])


def _audited(front: FrontEnd, parts: list[Part], drafts: list[Draft], outcome: Outcome) -> Outcome:
    """Add what the audit finds in each part. A lane that no part covers does not succeed."""
    findings, conflict, eps = [], [], front.working.eps
    for part, draft in zip_longest(parts, drafts):
        lanes = None if part is None else Lanes(front.shape, part.lanes)
        values = outcome.values if lanes is None else [lanes.rows_of(x) for x in outcome.values]
        question, answer = front.question(lanes, values, draft.notes)
        audit = Audit(question, eps, front.promise, draft.proofs)
        verdict = draft._replace(answer=answer).verdict(audit, front.space.eps)
        rounded, spoiled = None, False
        if draft.original is not None and draft.is_rounded:
            verdict, rounded = draft.original.verdict(audit, front.space.eps), verdict
        elif draft.original is not None and not verdict.success.all():
            spoiled = draft.original.verdict(audit, eps).success & ~verdict.success
        found = draft.found._replace(peaks=None, noisy_at=None)  # type: ignore[arg-type]
        findings.append((verdict, rounded, found, spoiled, audit.scale))
        conflict += audit.conflict

    def in_the_batch(*each: Array) -> Array:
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
    """Return the audit's value, from the host, with the derivative of the solver's."""
    if not library_of(like).is_followed(like):
        return space.narrow(np.array(value))
    known = HOST.put(like)
    moved = like + space.put(np.where(np.isfinite(known), value - known, 0))
    return space.xp.where(space.put(np.isfinite(known)) > 0, moved, space.put(np.array(value)))


def _for_the_caller(space: Space, audited: Outcome) -> Outcome:
    """Put the verdict into the caller's arrays. Only the audit can call a design infeasible."""
    verdict, result = audited.verdict, audited.result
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
        error = space.narrow(np.where(np.isfinite(verdict.error), audited.rounded.error, np.nan))
        success = verdict.success & audited.rounded.holds
    result = dataclasses.replace(result, lower_bound=bound, status=status)
    return audited._replace(result=result, error=error, success=space.put(success) > 0)
