"""Put the engine's answers to the audit, and its verdict into the caller's arrays."""

import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._call.options import check_tolerance
from .._core.arrays import Array, scalar_if_bare
from .._libraries import library_of
from .._result import Result
from .._status import Status
from .audit.judge import Audit, Proof, Verdict, traced_success
from .audit.question import Question
from .engine.problem import Problem
from .engine.refine import Aim, Refined
from .engine.search import Found, search, traced_search
from .space import HOST, Space

PROMISE = 1e-3
"""By default, the most by which a successful design's error exceeds the proven bound."""

_DOUBTED_NOISES = 2  # standard deviations, by which a noisy function may exceed what was seen


def promise_of(rtol: Any, default: float = PROMISE) -> float:
    if rtol is not None and not check_tolerance("rtol", rtol, 1) > 0:
        raise ValueError(f"rtol must be above 0, but is {rtol}")
    return default if rtol is None else float(rtol)


class Outcome(NamedTuple):
    """The first four are in the caller's library, and under `jit` there is no more."""

    z: Array  # that was judged, in the precision of the design
    result: Result  # with the audited bound and status
    error: Array
    success: Array
    verdict: Verdict = None  # type: ignore[assignment]
    found: Found = None  # type: ignore[assignment]
    gap: float = 0.0  # that a success stands for
    scale: Array = 0.0  # the error of an answer that does nothing
    conflict: list[str] = None  # type: ignore[assignment]
    spoiled: Array = np.False_  # the problems that were proven until their answer was rounded

    def without_peaks(self) -> "Outcome":
        """Their pieces hold on to matrices."""
        return self._replace(found=self.found._replace(peaks={}))

    def blanked(self, space: Space, x: Array) -> Array:
        """In that space, and NaN where no design exists, so that nothing looks like one."""
        infeasible = self.result.status == int(Status.INFEASIBLE)
        infeasible = infeasible[(..., *[None] * (x.ndim - infeasible.ndim))]
        return scalar_if_bare(space.xp.where(infeasible, space.xp.nan, space.put(x)))


def _with_derivative(space: Space, value: Array, like: Array) -> Array:
    if not library_of(like).is_followed(like):
        return space.narrow(np.array(value))
    known = HOST.put(like)
    moved = like + space.put(np.where(np.isfinite(known), value - known, 0))
    return space.xp.where(space.put(np.isfinite(known)) > 0, moved, space.put(np.array(value)))


@dataclasses.dataclass
class Referee:
    """Between one problem and its audit. The caller's answer is `stored` in that space."""

    problem: Problem
    aim: Aim
    stored: Space
    question: Callable[[], Question]
    answer_of: Callable[[Array, Space], Any]
    """From z to the answer that the question takes, as a caller in that space has it."""
    scale: Array  # the error of an answer that does nothing
    rounds_z: bool = True  # or only the values that are computed from it
    disowned: Array = np.False_  # problems that the design itself knows to be doubtful

    @cached_property
    def audit(self) -> Audit:
        return Audit(self.question(), self.problem.space.eps, self.aim.promise)

    def searched(self, z: Array) -> Found:
        floor = np.where(self.audit.lower_bound < np.inf, self.audit.lower_bound, 0)
        return search(self.problem, z, self.problem.space.put(floor), floor, self.aim.accuracy)

    def judge(self, result: Result, z: Array, found: Found, space: Space) -> Outcome:
        """`found` is the search of z, and the answer is kept in that space."""
        doubt = np.where(self.disowned, np.inf, _DOUBTED_NOISES * found.noise_of_functions)
        verdict = self.audit.verdict(
            self.answer_of(z, space), found.highest_points(), space.eps, doubt
        )
        verdict = Verdict(*(np.broadcast_to(x, result.shape) for x in verdict))
        status = HOST.put(result.status)
        status = np.where(status == Status.INFEASIBLE, Status.INACCURATE, status)
        status = np.where(verdict.lower_bound == np.inf, Status.INFEASIBLE, status)
        # The solver ignores NaN in a row of weight 0, which a band's `desired` may not hold.
        status = np.where(np.isnan(HOST.put(self.scale)), Status.INVALID_INPUT, status)
        status = np.where(verdict.success, Status.OPTIMAL, status)
        status = scalar_if_bare(space.xp.astype(space.put(status), result.status.dtype))
        result = space.rounded(result)
        error = _with_derivative(space, verdict.error, result.error)
        bound = _with_derivative(space, verdict.lower_bound, result.lower_bound)
        result = dataclasses.replace(result, lower_bound=bound, status=status)
        success, audit = space.put(verdict.success) > 0, self.audit
        return Outcome(
            z, result, error, success, verdict, found, audit.gap, audit.scale, audit.conflict
        )

    def unrounded(self, refined: Refined, claim_less: Array = 0.0) -> Outcome:
        """On the engine's answer in its own precision, with its bound less `claim_less`."""
        result, space = refined.result, self.problem.space
        if refined.found is None:
            return self._traced(result)
        claim = np.maximum(HOST.put(result.lower_bound) - claim_less, 0)
        self.audit.admit(Proof(refined.multipliers, self.answer_of(result.z, space), claim))
        return self.judge(result, result.z, refined.found, space)

    def rounded(self, unrounded: Outcome, z: Array | None = None) -> Outcome:
        """On that answer, or on another z, as the caller will have it."""
        space, found = self.problem.space, unrounded.found
        if space is self.stored or found is None:
            return unrounded
        z = unrounded.z if z is None else z
        if self.rounds_z:
            found = self.searched(z := space.put(self.stored.put(z)))
        outcome = self.judge(unrounded.result, z, found, self.stored)
        return outcome._replace(spoiled=unrounded.verdict.success & ~outcome.verdict.success)

    def _traced(self, result: Result) -> Outcome:
        space, stored = self.problem.space, self.stored
        is_rounded = self.rounds_z and space is not stored
        z = space.put(stored.put(result.z)) if is_rounded else result.z
        error, holds = traced_search(self.problem, z, result.error, is_rounded)
        success = traced_success(result, error, holds, self.aim.promise, stored.eps * self.scale)
        return Outcome(z, stored.rounded(result), stored.put(error), success)
