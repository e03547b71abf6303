"""The loop of every front end: solve on a grid, find the peaks between its points, solve again."""

import dataclasses
from typing import Any, NamedTuple, Protocol

import numpy as np

from .._core.arrays import Array
from .._libraries import is_computed
from .._result import Result
from .._solve import solve_quietly
from .space import Space

PROMISE = 1e-3
"""The most by which a successful design's error exceeds the proven bound."""

AIM = PROMISE / 2  # the rest is for the error of the search, and for rounding the answer
_ROUND_OFF_ROOM = 32  # a round-off estimate that stops the search may fall this far short
_CHASING_ROUNDS, _MAX_ROUNDS = 6, 60


class Peak(NamedTuple):
    """What a search of the continuous domain found."""

    error: Array
    round_off: Array  # of the error
    constraints_hold: Array | bool = True
    noisy_at: complex | None = None  # a point where the caller's function is rough at every scale
    resolved: bool = True  # False if that function has features that the search may miss


class Sampling(Protocol):
    """A problem on a continuous domain, with the points at which it is sampled so far."""

    space: Space

    def problem(self) -> dict[str, Any]:
        """The arguments of `solve`. New rows come last in A, in B and in the last constraint."""

    def search(self, result: Result, z: Array) -> Peak:
        """Find the peaks of z's error, and remember them."""

    def add(self, limit: Array, unsettled: Array) -> bool:
        """Sample the unsettled problems' peaks above `limit`; say whether any was new."""

    def fill(self) -> None:
        """Sample densely, as chasing the peaks has not ended."""


class Refined(NamedTuple):
    result: Result
    peak: Peak
    success: Array


def is_proven(result: Result, peak: Peak, gap: float = PROMISE) -> Array:
    limit = result.lower_bound * (1 + gap) + _ROUND_OFF_ROOM * peak.round_off
    return result.success & (peak.error <= limit) & peak.constraints_hold


def proven_when_rounded(
    result: Result, peak: Peak, round_off: Array, gap: float = PROMISE
) -> Array:
    """Whether an answer that has been rounded, and has this error now, still keeps the promise.

    Where the optimum is below the rounding's own `round_off`, an error of that size does.
    """
    at_round_off = (result.lower_bound <= round_off) & (peak.error <= 4 * round_off)
    return is_proven(result, peak, gap) | (result.success & at_round_off & peak.constraints_hold)


def refine(sampling: Sampling, options: dict[str, Any], gap: float = AIM) -> Refined:
    """Under `jit` no peak can be read, so there is one solve on the grid as it stands."""
    if not sampling.space.double:  # the usual tolerance alone would use up the promise
        options = options | {"rtol": options.get("rtol") or PROMISE / 8}
    xp, problem, start = sampling.space.xp, sampling.problem(), None
    for rounds in range(1, _MAX_ROUNDS + 1):
        result = solve_quietly(**problem, **options, warm_start=start, start_if_simplex=True)
        peak = sampling.search(result, result.z)
        success = is_proven(result, peak, 1.5 * AIM)
        if not is_computed(success):
            break
        limit = result.lower_bound * (1 + gap) + peak.round_off
        unsettled = result.success & (~success | (peak.error > limit))
        good_enough = rounds >= _CHASING_ROUNDS and xp.all(success == result.success)
        if good_enough or rounds == _MAX_ROUNDS or not xp.any(unsettled):
            break
        if not sampling.add(limit, unsettled):
            break
        if rounds == _CHASING_ROUNDS:
            # The optimum may not be unique, so that each solution slips through at new places.
            sampling.fill()
        problem = sampling.problem()
        if not sampling.space.compiles:  # a warm start would be a second program
            start = with_more_rows(sampling.space, result, problem)
    return Refined(result, peak, success & peak.resolved)


def with_more_rows(space: Space, result: Result, problem: dict[str, Any]) -> Result:
    """A result as a warm start for its problem with rows added at the ends of its matrices."""
    xp, n = space.xp, result.z.shape[-1]
    rows = [n if x.A is None else x.A.shape[-2] for x in problem.get("constraints", ())]
    new = [problem["A"].shape[-2], problem["B"].shape[-2] if "B" in problem else 0, n, *rows]
    old = [result._m, result._l, n, *result._rows]
    if new == old:
        return result
    pieces, start, row = [], 0, result.basis[..., 0]
    for before, after in zip(old, new, strict=True):
        pieces += [result.dual[..., start : start + before], space.put(np.zeros(after - before))]
        start += before
        row = xp.where(result.basis[..., 0] >= start, row + (after - before), row)
    basis = xp.stack([row, result.basis[..., 1]], axis=-1)
    dual = space.concat(pieces, -1)
    return dataclasses.replace(result, dual=dual, basis=basis, _m=new[0], _rows=tuple(rows))
