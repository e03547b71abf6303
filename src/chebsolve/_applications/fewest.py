"""The fewest taps, or powers, with which an error of at most 1 is met."""

import math
from collections.abc import Callable
from typing import Generic, TypeVar

Design = TypeVar("Design")

_HOPELESS = 3  # times the limit: a forecast beyond this is not worth following


class Lengths(Generic[Design]):
    """The designs tried so far. Among lengths that are `step` apart, a longer is never worse."""

    def __init__(
        self,
        design: Callable[[int], Design],
        error_of: Callable[[Design], float],
        limit: int,
        step: int,
    ) -> None:
        self._design, self._error_of, self._limit, self._step = design, error_of, limit, step
        self.tried: dict[int, Design] = {}

    def error(self, length: int) -> float:
        if length not in self.tried:
            self.tried[length] = self._design(length)
        return self._error_of(self.tried[length])

    def _forecast(self, short: int, long: int) -> float:
        """The length at which the error reaches 1, if it goes on falling exponentially."""
        first, second = self.error(short), self.error(long)
        if not 0 < second < first < math.inf:
            return math.nan
        return long + math.log(second) * (long - short) / math.log(first / second)

    def fewest(self, least: int, guess: int, most: int) -> int | None:
        """Among least, least + step, ... up to `most`."""
        step = self._step

        def snapped(length: float, low: int, high: int) -> int:
            return int(min(max(low + step * math.ceil((length - low) / step), low), high))

        most -= (most - least) % step
        if most < least:
            return None
        fails, length, misses = least - step, snapped(guess, least, most), 0
        while self.error(length) > 1:
            forecast = self._forecast(fails, length) if fails >= least else 1.1 * length
            # Twice in a row, and over a doubling, so that one flat stretch ends nothing.
            stalled = length >= 1.5 * fails and not forecast < _HOPELESS * self._limit
            misses = misses + 1 if stalled else 0
            if length == most or misses == 3:
                return None
            ahead = 2 * length if math.isnan(forecast) else min(forecast, 2 * length)
            fails, length = length, snapped(ahead, length + step, most)
        stride = step
        while length - fails > step:
            trial = self._forecast(fails, length) if fails >= least else length - stride
            # Flat stretches mislead the forecast, so each step takes a fair share off the bracket.
            margin = (length - fails) / 8 * (fails >= least)
            trial = (
                min(max(trial, fails + margin), length - margin)
                if trial == trial
                else length - 4 * margin
            )
            trial, stride = snapped(trial, fails + step, length - step), 3 * stride
            fails, length = (trial, length) if self.error(trial) > 1 else (fails, trial)
        return length
