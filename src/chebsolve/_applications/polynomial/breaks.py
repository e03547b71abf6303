"""The fewest pieces whose errors are all at most some level. All of this is on the host.

A piece's error grows with it, so the fewest are those that each reach as far as they can. The
reach from any start is found for many starts at once, and is interpolated between them to tell
where the pieces after a new one will start. That is repeated until each start's reach is known.

Two such chains bracket the count: one whose errors are just below the level, and one whose errors
are just above it, so that each of its pieces needs a break inside.
"""

import bisect
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array

MOST_PIECES = 65_536

Errors = Callable[[Array, Array], Array]
"""From the ends of some pieces to the least error of each."""

_EPS = float(np.finfo(float).eps)
_ZOOM, _LEAST_SPACINGS, _LEAST_POWER = 32, 64, 1e-250
# Shares of the level: that a chain's errors may be away from it; and for each piece and degree.
_WIDEST_SLACK, _NARROWEST_SLACK, _SLACK_IN_ALL = 0.02, 1e-5, 0.2
_NOISES = 4  # in a slack, so that noise does not carry errors out of it
_SCOUTS, _LEAST_AHEAD = (128, 1024), 16  # starts: in the first rounds, and in any
_LEAST_TRIALS, _MOST_TRIALS = 3, 16  # ends from one start at a time
_PIECES_A_CALL = 96  # whose errors take as long as the call itself


class NoReachError(Exception):
    """A piece can be no narrower, and yet fails. The arguments are its ends and its error."""


class TooManyError(Exception):
    """Its argument holds the first `MOST_PIECES` breaks."""


class Reaches(NamedTuple):
    """From each of some ascending starts, about how far a piece can go."""

    starts: Array
    ends: Array


class _Window(NamedTuple):
    """The errors with which a piece has gone far enough. Across a jump in the error, it stops
    short unless it `overshoots`.
    """

    low: float
    high: float
    overshoots: bool


@dataclass
class BreakSearch:
    """`order` is the power of a piece's width by which a smooth function's error grows."""

    errors: Errors
    given: Array  # the breaks to keep
    order: int
    eps: float  # of the points
    noise: float  # of an error
    report: Callable[[str], None]

    def _least_width(self, start: Array) -> Array:
        """A narrower piece holds too few numbers, or its coefficients overflow."""
        floor = min(_LEAST_POWER ** (1 / max(self.order - 1, 2)), _EPS * np.ptp(self.given))
        return np.maximum(_LEAST_SPACINGS * self.eps * abs(start), floor)

    def _stop_after(self, start: Array) -> Array:
        return self.given[np.searchsorted(self.given, start, "right")]

    def first_guess(self, level: float) -> Reaches:
        """From even pieces, and from ever narrower ones about the worst, which soon meet whatever
        no piece can span.
        """
        found, edges = Reaches(np.zeros(0), np.zeros(0)), self.given
        edges = np.union1d(edges, np.linspace(edges[0], edges[-1], _ZOOM + 1))
        while True:
            starts, widths = edges[:-1], np.diff(edges)
            errors = np.maximum(self.errors(starts, edges[1:]), self.noise)
            ends = starts + widths * (level / errors) ** (1 / self.order)
            kept = (found.starts < edges[0]) | (found.starts >= edges[-1])
            order = np.argsort(starts := np.append(found.starts[kept], starts))
            found = Reaches(starts[order], np.append(found.ends[kept], ends)[order])
            if errors[worst := errors.argmax()] <= level:
                return found
            left, right = edges[worst : worst + 2]
            steps = int(min((right - left) / self._least_width(max(-left, right)), _ZOOM))
            if steps < 2:
                raise NoReachError(left, right, errors[worst])
            edges = np.linspace(left, right, steps + 1)

    def _trials(self, bracket: Array, errors: Array, aim: float, count: int, tries: int) -> Array:
        """Widths to try, from one that passes and one that fails; either may be NaN for none."""
        (short, long), (low, high) = (
            bracket.T[:, :, None],
            np.fmax(errors, self.noise).T[:, :, None],
        )
        share = np.clip(np.nan_to_num(np.log(aim / low) / np.log(high / low), nan=0.5), 0, 1)
        shares = np.hstack([share, np.arange(1, count) / count + 0 * share])
        # Beside a branch point or a kink, the error grows more slowly than the order says.
        known, error = np.fmax(short, long), np.where(np.isnan(long), low, high)
        powers = np.geomspace(1, 4.0 ** min(tries + 2, 16), count) / self.order
        beyond = known * np.exp(np.clip(np.log(aim / error) * powers, -40, 40))
        return np.where(np.isnan(short + long), beyond, short * (long / short) ** shares)

    def _reaches(self, starts: Array, guesses: Array, window: _Window) -> Array:
        """A guess stands if it is in the window. Any other end is brought near to its middle, so
        that those which are interpolated from it are likely to stand.
        """
        aim, margin = (window.low + window.high) / 2, (window.high - window.low) / 2
        stops, least = self._stop_after(starts), starts + self._least_width(starts)
        found, lanes, trials = np.empty_like(starts), np.arange(len(starts)), guesses[:, None]
        ends, errors = np.full((2, len(starts), 2), np.nan)  # that pass, and that fail
        for tries in itertools.count():
            start, stop = starts[lanes, None], stops[lanes, None]
            trials = np.minimum(np.maximum(trials, least[lanes, None]), stop)
            sizes = self.errors(np.repeat(start, trials.shape[1]), trials.ravel())
            trials, sizes = (
                np.hstack([ends, trials]),
                np.hstack([errors, sizes.reshape(trials.shape)]),
            )
            allowed = margin if tries == 0 else margin / 2
            is_end = (abs(sizes - aim) <= allowed) | ((trials == stop) & (sizes <= window.high))
            long = np.where(sizes > aim, trials, np.inf)
            short = np.where((sizes <= aim) & (trials < long.min(axis=1)[:, None]), trials, -np.inf)
            index = np.stack([short.argmax(axis=1), long.argmin(axis=1)], axis=1)
            is_known = np.isfinite([short.max(axis=1), long.min(axis=1)]).T
            ends, errors = (
                np.where(is_known, np.take_along_axis(x, index, 1), np.nan) for x in (trials, sizes)
            )

            has_ended = is_end.any(axis=1)
            is_stuck = ~has_ended & ~is_known[:, 0] & (ends[:, 1] <= least[lanes])
            if is_stuck.any():
                raise NoReachError(
                    *(x[is_stuck][0] for x in (start[:, 0], ends[:, 1], errors[:, 1]))
                )
            is_tight = np.diff(ends)[:, 0] <= 8 * self.eps * np.fmax(
                abs(ends[:, 1]), abs(start[:, 0])
            )
            farthest = np.where(is_end, trials, -np.inf).max(axis=1)
            found[lanes] = np.where(has_ended, farthest, ends[:, int(window.overshoots)])
            going = ~(has_ended | is_tight)
            lanes, ends, errors, start = lanes[going], ends[going], errors[going], start[going]
            if not len(lanes):
                break
            count = int(np.clip(_PIECES_A_CALL // len(lanes), _LEAST_TRIALS, _MOST_TRIALS))
            trials = start + self._trials(ends - start, errors, aim, count, tries)
        return found

    def _chain_by(self, reaches: Reaches, known: dict[float, float]) -> list[float]:
        """The breaks, if the reaches are as interpolated; it ends early if there are too many."""
        starts, ends, chain = reaches.starts.tolist(), reaches.ends.tolist(), [float(self.given[0])]
        spacings, floor = _LEAST_SPACINGS * self.eps, float(self._least_width(np.float64(0)))
        for stop in self.given[1:].tolist():
            while (start := chain[-1]) < stop and len(chain) <= MOST_PIECES + 1:
                if (end := known.get(start)) is None:
                    k = max(bisect.bisect_right(starts, start) - 1, 0)
                    slope = 1.0
                    if k + 1 < len(starts) and start > starts[k]:
                        slope = (ends[k + 1] - ends[k]) / (starts[k + 1] - starts[k])
                    end = ends[k] + slope * (start - starts[k])
                    end = min(max(end, start + max(spacings * abs(start), floor)), stop)
                chain.append(end)
        return chain

    def _chain(self, window: _Window, guess: Reaches) -> tuple[Array, Reaches]:
        known: dict[float, float] = {}
        reaches, ahead, settled = guess, MOST_PIECES, 0
        for rounds in itertools.count():
            chain = np.array(self._chain_by(reaches, known))
            unknown = np.flatnonzero([x not in known for x in chain[:-1].tolist()])
            if len(chain) > MOST_PIECES + 1 and (rounds >= len(_SCOUTS) or not len(unknown)):
                raise TooManyError(chain)
            if not len(unknown):
                break
            self.report(f"{unknown[0]:,} of about {len(chain) - 1:,} pieces")
            if rounds < len(_SCOUTS):
                unknown = unknown[:: 1 + len(unknown) // _SCOUTS[rounds]]
            else:  # where the reach is rough, few pieces can be foreseen
                ahead = max(min(ahead, len(chain)) // 2, 4 * (unknown[0] - settled), _LEAST_AHEAD)
                settled, unknown = unknown[0], unknown[: ahead if rounds > 4 else None]
            ends = self._reaches(chain[unknown], chain[unknown + 1], window)
            known.update(zip(chain[unknown].tolist(), ends.tolist(), strict=True))
            later = guess.starts > (max(known) if len(chain) > MOST_PIECES + 1 else np.inf)
            starts = np.append(list(known), guess.starts[later])
            ends = np.append(list(known.values()), guess.ends[later])
            reaches = Reaches(np.sort(starts), ends[np.argsort(starts)])
        return chain, reaches

    @np.errstate(all="ignore")
    def fewest(self, level: float, guess: Reaches) -> tuple[Array, Reaches]:
        """The breaks, and a guess for another search."""
        narrowest = min(max(_NARROWEST_SLACK, _NOISES * self.noise / level), 0.5)
        slack = min(_WIDEST_SLACK, _SLACK_IN_ALL * self.order / len(self._chain_by(guess, {})))
        while True:
            slack = max(slack, narrowest)
            below = _Window(level * (1 - slack), level * (1 - slack / 4), False)
            breaks, guess = self._chain(below, guess)
            if slack == narrowest or len(breaks) == len(self.given):
                return breaks, guess
            too_few = self._chain(_Window(level, level * (1 + slack), True), guess)[0]
            if len(too_few) >= len(breaks):
                return breaks, guess
            slack /= 16
