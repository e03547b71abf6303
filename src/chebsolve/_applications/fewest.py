"""Search for the fewest taps, or powers, with which a design meets the error that is allowed.

`shortest_fir`, and `approximate` with `max_error`, run the whole pipeline at one length after
another. This module chooses those lengths, and words the refusal if none will do. Errors are in
units of what is allowed, so a length is enough if its error is at most 1.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._core.arrays import Array
from .pipeline import Outcome
from .report import together

Design = TypeVar("Design")

# A forecast of more than this many times the greatest length allowed is not worth following.
_HOPELESS = 1.5


class Trial(NamedTuple, Generic[Design]):
    """The design at one length. Its error and bound are the largest in the batch."""

    design: Design
    error: float
    """The error, in units of what is allowed. It is inf if the limits are not met."""
    lower_bound: float = 0.0
    """The audited lower bound, in the same units. Above 1, it proves that the length is too short.
    """
    at_round_off: bool = False
    """Whether the error is too large and yet only round-off, so that no greater length can help."""
    conflict: tuple[str, ...] = ()
    """The names of the limits that were proven infeasible together."""


def trial_of(design: Design, outcome: Outcome, allowed: Array = 1.0) -> Trial[Design]:
    """Summarise the outcome at one length, given the error that is `allowed` in each problem."""
    verdict = outcome.verdict
    error = np.where(verdict.holds & (verdict.error >= 0), verdict.error / allowed, np.inf)
    # A design can succeed with an error so far above its bound only if that error is round-off.
    at_round_off = (error > 1) & verdict.success & (verdict.lower_bound < verdict.error / 2)
    bound = np.max(verdict.lower_bound / allowed, initial=0)
    conflict = tuple(outcome.conflict)
    return Trial(design, float(error.max(initial=0)), float(bound), at_round_off.any(), conflict)


class Lengths(Generic[Design]):
    """A search over lengths, which remembers each design that it has tried.

    `attempt` designs at one length, and `report` shows a line of progress. Below the length
    `patience`, the search goes on however slowly the errors fall.
    """

    def __init__(
        self, attempt: Callable[[int], Trial[Design]], report: Callable[[str], None], patience: int
    ) -> None:
        self._attempt, self._report, self._patience = attempt, report, patience
        self.tried: dict[int, Trial[Design]] = {}

    def error(self, length: int) -> float:
        """Return the error at a length, designing it first if it has not been tried."""
        if length not in self.tried:
            self.tried[length] = self._attempt(length)
            self._report(f"{length:,} gives {self.tried[length].error:.3g} times the error allowed")
        return self.tried[length].error

    def _forecast(self, short: int, long: int) -> float:
        """Return the length at which the error would be 1, if it is exponential in the length.

        The exponential is fitted to two lengths. The result is NaN unless the error falls between
        them.
        """
        first, second = self.error(short), self.error(long)
        if not 0 < second < first < math.inf:
            return math.nan
        return long + math.log(second) * (long - short) / math.log(first / second)

    def fewest(self, lengths: range, guess: float) -> int | None:
        """Return the least of the `lengths` whose error is at most 1, or None if none was found.

        The search starts near `guess`. It assumes that a greater length is never worse.
        """
        if not lengths:
            return None
        least, most, step = lengths[0], lengths[-1], lengths.step

        def snapped(length: float, low: int, high: int) -> int:
            """Round a length up to one of the `lengths`, and clip it between `low` and `high`."""
            return int(min(max(low + step * math.ceil((length - low) / step), low), high))

        # Lengthen the design until it is good enough, at most doubling it each time. `fails` is the
        # greatest length that is known to be too short.
        fails, length = least - step, snapped(guess, least, most)
        while self.error(length) > 1:
            forecast = self._forecast(fails, length) if fails >= least else 1.1 * length
            is_flat = length >= 1.5 * fails and not forecast < _HOPELESS * most
            if length == most or self.tried[length].at_round_off:
                return None
            if is_flat and length >= self._patience:
                return None
            ahead = 2 * length if math.isnan(forecast) else min(forecast, 2 * length)
            fails, length = length, snapped(ahead, length + step, most)
        # Narrow the bracket. Until some length has failed, step down by growing strides.
        stride = step
        while length - fails > step:
            trial = self._forecast(fails, length) if fails >= least else length - stride
            # Flat stretches mislead the forecast, so keep each trial an eighth of the bracket away
            # from its ends.
            margin = (length - fails) / 8 * (fails >= least)
            if math.isnan(trial):
                trial = length - 4 * margin
            trial = min(max(trial, fails + margin), length - margin)
            trial, stride = snapped(trial, fails + step, length - step), 3 * stride
            fails, length = (trial, length) if self.error(trial) > 1 else (fails, trial)
        return length

    def refusal(
        self, proven: list[int], kind: Callable[[int, str], str], what: str, remedy: str
    ) -> str:
        """Return the message that says that no length was found to meet `what`, with a `remedy`.

        `proven` has, for each family of lengths such as odd or even, the longest that was tried.
        The message says that no design exists only if the lower bound rules out each of those, and
        then only up to the shortest of them. `kind(length, prefix)` words a design of that length,
        where the prefix is "up to " or empty.
        """
        closest, longest = min(self.tried, key=self.error), max(self.tried)
        if proven and all(self.tried[x].lower_bound > 1 for x in proven):
            start, last = f"no {kind(min(proven), 'up to ')} meets", self.tried[max(proven)]
            if last.lower_bound == math.inf and last.conflict:
                return f"{start} {together(list(last.conflict))}; relax that"
            told = f"{start} {what}"
        else:
            told = (
                f"nothing was found to meet {what} in {len(self.tried)} tries, the longest a "
                f"{kind(longest, '')}, though that is no proof that nothing does"
            )
        if self.error(closest) == math.inf:
            return f"{told}: none of those tried meets the limits; {remedy}"
        return (
            f"{told}: the best tried, a {kind(closest, '')}, has {self.error(closest):.3g} times "
            f"as much{', which is round-off' * bool(self.tried[closest].at_round_off)}; {remedy}"
        )
