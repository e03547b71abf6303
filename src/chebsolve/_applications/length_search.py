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
from .report import join_names

DesignT = TypeVar("DesignT")

# A forecast of more than this many times the greatest length allowed is not worth following.
_MAX_FORECAST_FACTOR = 1.5


class Trial(NamedTuple, Generic[DesignT]):
    """The design at one length. Its error and bound are the largest in the batch."""

    design: DesignT
    error: float
    """The error, in units of what is allowed. It is inf if the limits are not met."""
    lower_bound: float = 0.0
    """The audited lower bound, in the same units. Above 1, it proves the length too short."""
    is_at_round_off: bool = False
    """Whether the error is too large and yet only round-off, so that no greater length can help."""
    infeasible_limits: tuple[str, ...] = ()
    """The names of the limits that were proven infeasible together."""


def make_trial(design: DesignT, outcome: Outcome, max_error: Array = 1.0) -> Trial[DesignT]:
    """Summarise the outcome at one length, given the error that each problem allows."""
    verdict = outcome.verdict
    error = np.where(verdict.meets_limits & (verdict.error >= 0), verdict.error / max_error, np.inf)
    # A design can succeed with an error so far above its bound only if that error is round-off.
    is_at_round_off = (error > 1) & verdict.success & (verdict.lower_bound < verdict.error / 2)
    worst_error = float(error.max(initial=0))
    bound = float(np.max(verdict.lower_bound / max_error, initial=0))
    infeasible_limits = tuple(outcome.infeasible_limits)
    return Trial(design, worst_error, bound, is_at_round_off.any(), infeasible_limits)


class LengthSearch(Generic[DesignT]):
    """A search over lengths, which remembers each design that it has tried.

    `design_at` designs at one length, and `report` shows a line of progress. Below
    `min_give_up_length`, the search goes on however slowly the errors fall.
    """

    def __init__(
        self,
        design_at: Callable[[int], Trial[DesignT]],
        report: Callable[[str], None],
        min_give_up_length: int,
    ) -> None:
        self._design_at = design_at
        self._report = report
        self._min_give_up_length = min_give_up_length
        self.trials: dict[int, Trial[DesignT]] = {}

    def error_at(self, length: int) -> float:
        """Return the error at a length, designing it first if it has not been tried."""
        if length not in self.trials:
            self.trials[length] = trial = self._design_at(length)
            self._report(f"{length:,} gives {trial.error:.3g} times the error allowed")
        return self.trials[length].error

    def _forecast_length(self, short: int, long: int) -> float:
        """Return the length at which the error would be 1, if it is exponential in the length.

        The exponential is fitted to two lengths. The result is NaN unless the error falls between
        them.
        """
        short_error, long_error = self.error_at(short), self.error_at(long)
        if not 0 < long_error < short_error < math.inf:
            return math.nan
        return long + math.log(long_error) * (long - short) / math.log(short_error / long_error)

    def find_shortest(self, lengths: range, guess: float) -> int | None:
        """Return the least of the `lengths` whose error is at most 1, or None if none was found.

        The search starts near `guess`. It assumes that a greater length is never worse.
        """
        if not lengths:
            return None
        min_length, max_length, step = lengths[0], lengths[-1], lengths.step

        def round_to_length(length: float, low: int, high: int) -> int:
            """Round a length up to one of the `lengths`, and clip it between `low` and `high`."""
            return int(min(max(low + step * math.ceil((length - low) / step), low), high))

        # Lengthen the design until it is good enough, at most doubling it each time. `too_short` is
        # the greatest length that is known to be too short.
        too_short, length = min_length - step, round_to_length(guess, min_length, max_length)
        while self.error_at(length) > 1:
            if too_short >= min_length:
                forecast = self._forecast_length(too_short, length)
            else:
                forecast = 1.1 * length
            is_promising = forecast < _MAX_FORECAST_FACTOR * max_length
            has_stalled = length >= 1.5 * too_short and not is_promising
            if length == max_length or self.trials[length].is_at_round_off:
                return None
            if has_stalled and length >= self._min_give_up_length:
                return None
            next_length = 2 * length if math.isnan(forecast) else min(forecast, 2 * length)
            too_short, length = length, round_to_length(next_length, length + step, max_length)
        # Narrow the bracket. Until some length has failed, step down by growing strides.
        stride = step
        while length - too_short > step:
            if too_short >= min_length:
                trial_length = self._forecast_length(too_short, length)
            else:
                trial_length = length - stride
            # Flat stretches mislead the forecast, so keep each trial an eighth of the bracket away
            # from its ends.
            margin = (length - too_short) / 8 * (too_short >= min_length)
            if math.isnan(trial_length):
                trial_length = length - 4 * margin
            trial_length = min(max(trial_length, too_short + margin), length - margin)
            trial_length = round_to_length(trial_length, too_short + step, length - step)
            stride *= 3
            if self.error_at(trial_length) > 1:
                too_short = trial_length
            else:
                length = trial_length
        return length

    def failure_message(
        self,
        longest_by_family: list[int],
        describe: Callable[[int, str], str],
        target_name: str,
        remedy: str,
    ) -> str:
        """Return the message that no length was found to meet `target_name`.

        `longest_by_family` has, for each family of lengths such as odd or even, the longest that
        was tried. The message says that no design exists only if the lower bound rules out each of
        those, and then only up to the shortest of them. `describe(length, prefix)` words a design
        of that length, where the prefix is "up to " or empty. `remedy` is a clause that says what
        to do.
        """
        best_length, longest = min(self.trials, key=self.error_at), max(self.trials)
        if longest_by_family and all(self.trials[x].lower_bound > 1 for x in longest_by_family):
            opening = f"No {describe(min(longest_by_family), 'up to ')} meets"
            longest_trial = self.trials[max(longest_by_family)]
            if longest_trial.lower_bound == math.inf and longest_trial.infeasible_limits:
                names = join_names(list(longest_trial.infeasible_limits))
                return f"{opening} {names}; relax that."
            message = f"{opening} {target_name}."
        else:
            message = (
                f"Nothing was found to meet {target_name} in {len(self.trials)} tries, up to a "
                f"{describe(longest, '')}, though that is no proof that nothing does."
            )
        best = self.trials[best_length]
        if best.error == math.inf:
            return f"{message} None of those tried meets the limits; {remedy}."
        round_off_note = ", which is round-off" if best.is_at_round_off else ""
        return (
            f"{message} The best tried, a {describe(best_length, '')}, has {best.error:.3g} times "
            f"the error allowed{round_off_note}; {remedy}."
        )
