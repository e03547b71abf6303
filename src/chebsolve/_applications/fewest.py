"""The fewest taps, or powers, with which an error of at most 1 is met."""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from .._core.arrays import Array
from .pipeline import Outcome
from .report import together

Design = TypeVar("Design")

_HOPELESS = 1.5  # times the limit: a forecast beyond this is not worth following


class Trial(NamedTuple, Generic[Design]):
    """Errors are those of the worst problem of a batch, in units of what is allowed."""

    design: Design
    error: float  # inf if the limits are not met
    lower_bound: float = 0.0
    at_round_off: bool = False  # so that no greater length can do better
    conflict: tuple[str, ...] = ()


def trial_of(design: Design, outcome: Outcome, allowed: Array = 1.0) -> Trial[Design]:
    verdict = outcome.verdict
    error = np.where(verdict.holds & (verdict.error >= 0), verdict.error / allowed, np.inf)
    at_round_off = (error > 1) & verdict.success & (verdict.lower_bound < verdict.error / 2)
    bound = np.max(verdict.lower_bound / allowed, initial=0)
    conflict = tuple(outcome.conflict)
    return Trial(design, float(error.max(initial=0)), float(bound), at_round_off.any(), conflict)


class Lengths(Generic[Design]):
    """The designs tried so far. Up to `patience`, a search goes on however flat the errors are."""

    def __init__(
        self, attempt: Callable[[int], Trial[Design]], report: Callable[[str], None], patience: int
    ) -> None:
        self._attempt, self._report, self._patience = attempt, report, patience
        self.tried: dict[int, Trial[Design]] = {}

    def error(self, length: int) -> float:
        if length not in self.tried:
            self.tried[length] = self._attempt(length)
            self._report(f"{length:,} gives {self.tried[length].error:.3g} times the error allowed")
        return self.tried[length].error

    def _forecast(self, short: int, long: int) -> float:
        """The length at which the error reaches 1, if it goes on falling exponentially."""
        first, second = self.error(short), self.error(long)
        if not 0 < second < first < math.inf:
            return math.nan
        return long + math.log(second) * (long - short) / math.log(first / second)

    def fewest(self, lengths: range, guess: float) -> int | None:
        """Among lengths of which a longer is never worse."""
        if not lengths:
            return None
        least, most, step = lengths[0], lengths[-1], lengths.step

        def snapped(length: float, low: int, high: int) -> int:
            return int(min(max(low + step * math.ceil((length - low) / step), low), high))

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
        stride = step
        while length - fails > step:
            trial = self._forecast(fails, length) if fails >= least else length - stride
            # Flat stretches mislead the forecast, so each step takes a fair share off the bracket.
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
        """It says "none" only up to the longest of the `proven` lengths, if a bound rules out each.

        `kind` words a length, after "up to" or nothing, and `what` is to be met.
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
