"""Put the engine's answer to the audit, and its verdict into the caller's arrays."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from .._call.inputs import check_tolerance
from .._core.arrays import Array, scalar_if_bare
from .._libraries import library_of
from .._result import Result
from .._status import Status
from .audit.judge import Audit, Proof, Verdict, traced_success
from .engine.problem import Problem
from .engine.refine import Refined
from .engine.search import Found, traced_search
from .space import HOST, Space

PROMISE = 1e-3
"""By default, the most by which a successful design's error exceeds the proven bound."""

_DOUBTED_NOISES = 2  # standard deviations, by which a noisy function may exceed what was seen


def promise_of(rtol: Any, default: float = PROMISE) -> float:
    if rtol is None:
        return default
    if not (rtol := check_tolerance("rtol", rtol, 1)) > 0:
        raise ValueError(f"rtol must be above 0, but is {rtol}")
    return float(rtol)


class Outcome(NamedTuple):
    """`result`, `error` and `success` are in the caller's library. Under `jit` there is no more."""

    result: Result  # with the audited bound and status
    error: Array
    success: Array
    verdict: Verdict = None  # type: ignore[assignment]
    audit: Audit = None  # type: ignore[assignment]
    found: Found = None  # type: ignore[assignment]

    def blanked(self, space: Space, x: Array) -> Array:
        """NaN where no design exists, so that nothing looks like one."""
        infeasible = self.result.status == int(Status.INFEASIBLE)
        infeasible = infeasible[(..., *[None] * (x.ndim - infeasible.ndim))]
        return scalar_if_bare(space.xp.where(infeasible, space.xp.nan, x))


def proof_of(refined: Refined, answer: Any) -> Proof:
    return Proof(refined.multipliers, answer, HOST.put(refined.result.lower_bound))


def _with_derivative(space: Space, value: Array, like: Array) -> Array:
    if not library_of(like).is_followed(like):
        return space.put(value)
    known = HOST.put(like)
    moved = like + space.put(np.where(np.isfinite(known), value - known, 0))
    return space.xp.where(space.put(np.isfinite(known)) > 0, moved, space.put(value))


def audited(
    audit: Audit,
    refined: Refined,
    answer: Any,
    promise: float,
    stored: Space,
    disowned: Array = False,
) -> Outcome:
    """`answer` is on the host, as it will be `stored`; the search in `refined` is of that answer.

    The design itself may have `disowned` some problems, which then cannot succeed.
    """
    result, found, xp = refined.result, refined.found, stored.xp
    doubt = np.where(disowned, np.inf, _DOUBTED_NOISES * found.noise_of_functions)
    verdict = audit.verdict(answer, found.highest_points(), promise, stored.eps, doubt)
    verdict = Verdict(*(np.broadcast_to(x, result.shape) for x in verdict))
    status = HOST.put(result.status)
    status = np.where(status == Status.INFEASIBLE, Status.INACCURATE, status)
    status = np.where(verdict.lower_bound == np.inf, Status.INFEASIBLE, status)
    status = np.where(verdict.success, Status.OPTIMAL, status)
    result = stored.rounded(result)
    error, bound = (
        scalar_if_bare(stored.put(_with_derivative(stored, np.array(x), like)))
        for x, like in ((verdict.error, result.error), (verdict.lower_bound, result.lower_bound))
    )
    status = scalar_if_bare(xp.astype(stored.put(status), result.status.dtype))
    result = dataclasses.replace(result, lower_bound=bound, status=status)
    outcome = Outcome(result, error, stored.put(verdict.success) > 0, verdict, audit, found)
    return outcome._replace(error=outcome.blanked(stored, error))


def unaudited(
    problem: Problem,
    result: Result,
    promise: float,
    stored: Space,
    round_off: Array,
    rounds_z: bool = True,
) -> Outcome:
    """Under `jit`. An error of `round_off` is as good as none."""
    space, is_rounded = problem.space, rounds_z and stored.double != problem.space.double
    z = space.put(stored.put(result.z)) if is_rounded else result.z
    error, holds = traced_search(problem, z, result.error, is_rounded)
    round_off = round_off + (result.error - result.lower_bound)  # which the solver has excused
    solved = result.success & holds
    success = traced_success(space.xp, solved, error, result.lower_bound, promise, round_off)
    outcome = Outcome(stored.rounded(result), stored.put(error), success)
    return outcome._replace(error=outcome.blanked(stored, outcome.error))
