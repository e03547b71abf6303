"""The loop of every front end: solve on the samples, find the peaks between them, solve again."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._call.options import check_flag
from ..._call.progress import step_bar
from ..._core.arrays import Array
from ..._libraries import is_computed
from ..._result import Result
from ..space import HOST
from .points import Points
from .problem import Problem, Role
from .results import solve_again
from .search import NOISES, Found, search

_CHASING_ROUNDS, _MOST_ROUNDS = 6, 40
_WELL_WITHIN = 0.75  # of the promised gap: the rest is for the search, and for rounding the answer


class Aim(NamedTuple):
    """How closely to solve. Gaps are shares of the bound."""

    gap: float
    promise: float  # that will do, once chasing the peaks has taken long
    accuracy: float  # of the peaks' heights
    rising: float = 0.0  # a peak within this share of the gap's end would pass it next round
    will_do: Callable[[Array, Found], Array] | None = None
    """From the bound and the search: problems that need no more rounds, whatever their gap."""


class Refined(NamedTuple):
    """Under `jit` there is only the result."""

    result: Result
    found: Found = None  # type: ignore[assignment]
    multipliers: list[tuple[str, Array, Array]] = None  # type: ignore[assignment]

    def missed(self, rtol: float | None) -> Array:
        """On the host: the problems whose solve fell short, if the caller set its tolerance."""
        return (rtol is not None) & (HOST.put(self.result.success) == 0)


def refine(
    problem: Problem, aim: Aim, options: dict[str, Any], points: Points | None = None
) -> Refined:
    """Under `jit` no peak can be read, so there is one solve on dense samples.

    `points` from an earlier call are a start, if the pieces have changed only in their data.
    """
    points, last, unsettled = points or Points(problem), None, np.True_
    continuous = any(x.domain for x in problem.pieces) and not problem.space.traced
    with step_bar(continuous and check_flag("progress", options["progress"]), "rounds") as report:
        options = options | {"progress": False} if continuous and not problem.shape else options
        for rounds in range(1, _MOST_ROUNDS + 1):
            arguments, layout = points.arguments(), points.layout()
            result = solve_again(problem.space, arguments, options, last, unsettled)
            if not is_computed(result.error):
                return Refined(result)
            lower, level = HOST.put(result.lower_bound), HOST.put(result.error)
            floor = np.where(lower < np.inf, lower, 0) * (1 - aim.rising)
            found = search(problem, result.z, result.error, floor, aim.accuracy)
            report(f"{result.dual.shape[-1]:,} rows, error {np.max(found.error, initial=0):.4g}")

            def is_within(gap: float, lower: Array = lower, found: Found = found) -> Array:
                return found.holds & (found.error <= lower * (1 + gap) + NOISES * found.noise)

            # A solve that has failed, or is itself at round-off, gains nothing from more rows.
            solved = (HOST.put(result.success) > 0) | (level <= lower * (1 + aim.gap))
            solved &= lower < np.inf
            unsettled = solved & ~is_within(aim.gap) & ~is_within(aim.gap / 4, level)
            if rounds >= _CHASING_ROUNDS:
                unsettled &= ~is_within(_WELL_WITHIN * aim.promise)
            if aim.will_do is not None:
                unsettled &= ~aim.will_do(lower, found)
            if rounds == _MOST_ROUNDS or not _add_peaks(points, found, unsettled, floor, aim):
                break
            if rounds == _CHASING_ROUNDS:
                # The optimum may not be unique, so that each solution slips through at new places.
                points.fill()
            if not problem.space.compiles:  # each set of problems is a new program
                last = points.renumbered(result, layout)
                if rounds == 1:
                    points.thin(result, unsettled)
    return Refined(result, found, points.multipliers(result, arguments["weights"]))


def _add_peaks(points: Points, found: Found, unsettled: Array, floor: Array, aim: Aim) -> bool:
    grew = False
    for piece, peaks in found.peaks.items():
        limit = (floor * (1 + aim.gap / 2) if piece.role is Role.GOAL else 1) + NOISES * peaks.noise
        grew |= points.add(piece, peaks, unsettled[..., None] & (peaks.heights > limit[..., None]))
    return grew
