"""Find the table that meets `max_error` with the fewest pieces, or explain why none does.

The search for breaks measures each piece by its minimax error on a grid. That is a lower bound on
its true error, and costs a small fraction of a full fit. So no fewer pieces will do, and the full
fit of `pieces.py` then shows whether these do. If they do not, the points that prove its lower
bounds join the grid, and the search is repeated.

A piece's error grows with its width, so a greedy partition is optimal: each piece extends as far as
the target error, `level`, allows. To avoid finding the breaks one by one, the farthest end is
computed for many starts at once, and interpolated between them to predict where the later pieces
will start. That is repeated until the end from each start of the partition has been computed.

Two greedy partitions bracket the least number of pieces. In one, the errors are just below the
level. In the other they are just above it, so any valid table has a break inside each of those
pieces. The search runs on the host.
"""

import bisect
import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..._call.progress import step_bar
from ..._core.arrays import Array
from ..._solve import solve_quietly
from ..engine.rough import noise_in, noise_probes
from ..pipeline import Outcome
from ..space import HOST, among, crowded
from ..spec.domain import on_segment
from .advice import AVOID_OBSTACLE, blocked_by
from .pieces import Pieces, Rows, errors_of

MOST_PIECES = 65_536

_EPS = float(np.finfo(float).eps)
# `first_guess` divides a piece into _ZOOM at each step. A piece spans at least _LEAST_SPACINGS
# floating-point spacings. _LEAST_POWER is a floor for width**degree; see `_least_width`.
_ZOOM, _LEAST_SPACINGS, _LEAST_POWER = 32, 64, 1e-250
# The slack is the fraction of the level by which the errors of a partition may differ from it. It
# lies between the first two numbers, and starts at _SLACK_IN_ALL * (degree + 1) / pieces.
_WIDEST_SLACK, _NARROWEST_SLACK, _SLACK_IN_ALL = 0.02, 1e-5, 0.2
# The slack is at least this many times the noise, so that noise does not carry errors out of it.
_NOISES = 4
# The most starts that are evaluated in the first and the second round, and the least to which a
# later round is limited.
_SCOUTS, _LEAST_AHEAD = (128, 1024), 16
# The range of the number of ends that are tried at once from one start.
_LEAST_TRIALS, _MOST_TRIALS = 3, 16
# The errors of this many pieces take about as long as the overhead of a call of the solver.
_PIECES_A_CALL = 96

# The grid's points for each coefficient, and about the most matrix entries in one call.
_POINTS_A_RIPPLE, _ENTRIES = 16, 2**21
# The grid also has points at these fractions of a piece's width from the nearest zero.
_BESIDE_A_ZERO = np.array([-1e-4, 1e-4])
# An error below this many times the round-off or noise of the function cannot be measured.
_ROUNDINGS = 2
# A grid may underestimate the error of a noisy function by this many times the noise.
_GRID_NOISES = 8
# The most tables that are fitted, and the number after which the level is lowered in any case,
# which gives up the least count in order to meet the error.
_TABLES, _TABLES_AT_LEVEL = 16, 8
# The range of the factor by which the level is lowered, as when rounding spoils a table.
_LEAST_FALL, _MOST_FALL = 0.97, 0.5


def _refusal(max_error: float, why: str) -> ValueError:
    """Return the exception which says that no table meets `max_error`, and why."""
    return ValueError(f"no number of pieces meets max_error={max_error:g}: {why}")


def _weighted_values(pieces: Pieces, x: Array) -> tuple[Array, Array]:
    """Return the function's values at x, and the weights of the error there.

    In a relative fit the weights are divided by the values, and are 0 where the function is.
    """
    y, weights = pieces.target.given(HOST, x)
    if np.any(weights < 0):
        raise ValueError(f"weight must be at least 0, but is not at {x[weights < 0][0]:g}")
    return y, np.where(y == 0, 0, weights / abs(y)) if pieces.target.relative else weights


def _errors_on_grid(pieces: Pieces, peaks: Array, left: Array, right: Array) -> Array:
    """Return the minimax error on a grid, (pieces,), of each piece from `left` to `right`.

    The grid is made of Chebyshev points, which include the peaks of a narrow piece's error, of
    those of the ascending `peaks` that lie in the piece, and of two points beside the nearest zero.
    """
    shares = crowded(np.linspace(0, 1, _POINTS_A_RIPPLE * (pieces.degree + 1) + 1))
    # Split a large batch, to bound the size of its matrices.
    if (blocks := len(left) * len(shares) * (pieces.degree + 1) // _ENTRIES) > 0 and len(left) > 1:
        each = (np.array_split(x, min(blocks + 1, len(x))) for x in (left, right))
        return np.concatenate(list(map(partial(_errors_on_grid, pieces, peaks), *each)))
    left, right = left[:, None], pieces.before(right)[:, None]
    x = np.hstack([on_segment(left, right, shares), among(peaks, left, right, most=len(shares))])
    width = np.where(right > left, right - left, 1)
    if len(zeros := pieces.target.zero_points):
        nearest = np.searchsorted((zeros[1:] + zeros[:-1]) / 2, (left + right) / 2)
        x = np.hstack([x, np.clip(zeros[nearest] + width * _BESIDE_A_ZERO, left, right)])
    x = x.astype(pieces.target.point_dtype, copy=False).astype(float, copy=False)
    (y, weights), A = (
        _weighted_values(pieces, x),
        chebvander(2 * (x - left) / width - 1, pieces.degree),
    )
    # Subtracting a constant leaves the error as it is. Without its value at the most heavily
    # weighted point, y has less round-off for the solver's tolerance to allow for.
    y = y - np.take_along_axis(y, weights.argmax(axis=1)[:, None], 1)
    # A continuous piece must interpolate the function at its ends: |B z - g| <= 0.
    ends = [0, len(shares) - 1]
    limits = {"B": A[:, ends], "g": y[:, ends], "c": 0} if pieces.continuous else {}
    return solve_quietly(A=A, f=y, weights=weights, **limits, **pieces.options).error


def _check_noise(pieces: Pieces, max_error: float) -> float:
    """Return the noise of the weighted function, which is at least one rounding error.

    Raise ValueError if `max_error` is too small to be told from the round-off or from the noise.
    """
    low, high = pieces.given_breaks[[0, -1]]
    x = on_segment(low, high, crowded(np.linspace(0, 1, 1025)))
    sizes = abs(np.multiply(*_weighted_values(pieces, x)))
    y, weights = _weighted_values(pieces, on_segment(low, high, noise_probes()))
    round_off = float(pieces.space.eps * sizes.max())
    noise = float(noise_in(y * np.repeat(weights[::7], 7)))
    if max_error < _ROUNDINGS * round_off:
        precision = "double" if pieces.space.double else "single"
        raise _refusal(
            max_error,
            f"near {x[sizes.argmax()]:.6g} that is below the round-off of function's values, "
            f"{_ROUNDINGS * round_off:.2g} in {precision} precision; widen max_error, or keep the "
            "breaks away from any pole",
        )
    if max_error < _ROUNDINGS * noise:
        raise _refusal(
            max_error,
            f"all over {x[0]:.6g} to {x[-1]:.6g}, function has noise of about "
            f"{_ROUNDINGS * noise:.2g}; compute it with more digits, or widen max_error",
        )
    return max(round_off, noise, 1e-30 * max_error)


def _no_reach(
    pieces: Pieces, max_error: float, left: float, right: float, error: float
) -> ValueError:
    """Return the exception for a piece that has this `error`, and can be made no narrower.

    The function's largest step in the piece is followed down to two neighbouring floating-point
    numbers. The values there tell a pole, a steep or noisy function, and a jump apart.
    """
    ends = np.array([left, right])
    for _ in range(300):
        x = np.linspace(ends[0], ends[1], 17)
        steps = abs(np.diff(_weighted_values(pieces, x)[0]))
        ends = x[steps.argmax() :][:2]
        if np.nextafter(ends[0], np.inf) >= ends[1]:
            break
    y, weights = _weighted_values(pieces, ends)
    if _ROUNDINGS * pieces.space.eps * abs(y * weights).max() > max_error:
        cause = f"reaches {abs(y).max():.2g}; keep the breaks away from a pole"
    elif abs(np.diff(y)[0]) * weights.max() < error / 4:
        cause = "is too steep or too noisy there; widen max_error"
    else:
        cause = (
            f"jumps from {y[0]:.17g} to {y[1]:.17g}; if that is a true jump, and not noise, "
            f"{'pass continuous=False and ' * pieces.continuous}add a break at {float(ends[1])!r}"
        )
    told = f"however narrow, a piece at {ends[1]:.6g} has an error of {error:.2g}"
    return _refusal(max_error, f"{told}, as function {cause}")


def _too_many(max_error: float, breaks: Array) -> ValueError:
    """Return the exception for a partition, `breaks`, that has passed `MOST_PIECES` pieces."""
    narrowest = np.diff(breaks).argmin()
    return ValueError(
        f"no number of pieces up to {MOST_PIECES:,} meets max_error={max_error:g}: so many "
        f"reach only to about {breaks[-1]:.6g}, and near {breaks[narrowest]:.6g} they are "
        f"{np.diff(breaks).min():.2g} wide; raise deg, or widen max_error"
    )


def _before_zeros(pieces: Pieces, breaks: Array) -> Array:
    """Return the breaks that let rounded pieces vanish exactly at the function's zeros.

    A rounded piece can vanish exactly at its left end, and at its right end if its width is a power
    of two. So these are the zeros, and for each the point that lies the largest power of two before
    it without passing the preceding one of `breaks`.
    """
    zeros = pieces.target.zero_points
    zeros = zeros[zeros > breaks[0]]
    reach = zeros - breaks[np.searchsorted(breaks, zeros) - 1]
    return np.append(zeros, zeros - 2.0 ** np.floor(np.log2(reach)))


class _Reaches(NamedTuple):
    """For each of some ascending `starts`, an estimate of the farthest end of a piece from it.

    Both arrays have shape (starts,).
    """

    starts: Array
    ends: Array


class _Window(NamedTuple):
    """The range of errors, from `low` to `high`, with which a piece counts as wide enough.

    The error may jump across the whole range as the piece widens. The piece then ends just after
    the jump if `overshoots` is set, and otherwise just before it.
    """

    low: float
    high: float
    overshoots: bool


@dataclass
class _BreakSearch:
    """A search for the fewest breaks, which raises ValueError if no number of them will do.

    - `pieces`: the checked call.
    - `max_error`: the caller's limit on the error. The level that is searched for may be lower.
    - `given`: the breaks that every partition must keep.
    - `noise`: the noise in a measured error.
    - `report`: shows a line of progress.
    - `peaks`: the points from earlier fits that join the grid, ascending.
    """

    pieces: Pieces
    max_error: float
    given: Array
    noise: float
    report: Callable[[str], None]
    peaks: Array

    @property
    def order(self) -> int:
        """The power of a piece's width by which a smooth function's error grows."""
        return self.pieces.degree + 1

    @cached_property
    def eps(self) -> float:
        """The relative spacing of the points."""
        return float(np.finfo(self.pieces.target.point_dtype).eps)

    def errors(self, left: Array, right: Array) -> Array:
        """Return a lower bound on the error of each of these pieces."""
        return _errors_on_grid(self.pieces, self.peaks, left, right)

    def _least_width(self, start: Array) -> Array:
        """Return the least width of a piece from each start.

        A narrower piece would hold too few floating-point numbers, or its coefficients would
        overflow.
        """
        floor = min(_LEAST_POWER ** (1 / max(self.order - 1, 2)), _EPS * np.ptp(self.given))
        return np.maximum(_LEAST_SPACINGS * self.eps * abs(start), floor)

    def _stop_after(self, start: Array) -> Array:
        """Return the first given break after each start, which a piece from there cannot pass."""
        return self.given[np.searchsorted(self.given, start, "right")]

    def first_guess(self, level: float) -> _Reaches:
        """Estimate the farthest ends, taking a piece's error to grow as `width**order`.

        The estimates come from equal pieces, and from repeated subdivision of the worst piece until
        it meets the level. That soon finds any jump or pole that no piece can span.
        """
        found, edges = _Reaches(np.zeros(0), np.zeros(0)), self.given
        edges = np.union1d(edges, np.linspace(edges[0], edges[-1], _ZOOM + 1))
        while True:
            starts, widths = edges[:-1], np.diff(edges)
            errors = np.maximum(self.errors(starts, edges[1:]), self.noise)
            ends = starts + widths * (level / errors) ** (1 / self.order)
            kept = (found.starts < edges[0]) | (found.starts >= edges[-1])
            order = np.argsort(starts := np.append(found.starts[kept], starts))
            found = _Reaches(starts[order], np.append(found.ends[kept], ends)[order])
            if errors[worst := errors.argmax()] <= level:
                return found
            left, right = edges[worst : worst + 2]
            steps = int(min((right - left) / self._least_width(max(-left, right)), _ZOOM))
            if steps < 2:
                raise _no_reach(self.pieces, self.max_error, left, right, errors[worst])
            edges = np.linspace(left, right, steps + 1)

    def _trials(self, bracket: Array, errors: Array, aim: float, count: int, tries: int) -> Array:
        """Return the next widths to try, (starts, count), in search of the error `aim`.

        `bracket`, (starts, 2), holds a width whose error is at most `aim` and one whose error is
        above it, and `errors` holds those errors. Either width may be NaN, if none is known yet.
        `tries` is the number of earlier rounds, and widens an extrapolation.
        """
        (short, long), (low, high) = (
            bracket.T[:, :, None],
            np.fmax(errors, self.noise).T[:, :, None],
        )
        # Within a bracket, interpolate log(error) against log(width) for the first trial, and space
        # the others geometrically.
        share = np.clip(np.nan_to_num(np.log(aim / low) / np.log(high / low), nan=0.5), 0, 1)
        shares = np.hstack([share, np.arange(1, count) / count + 0 * share])
        # With one side only, extrapolate by a range of power laws. Beside a branch point or a kink,
        # the error grows more slowly than width**order.
        known, error = np.fmax(short, long), np.where(np.isnan(long), low, high)
        powers = np.geomspace(1, 4.0 ** min(tries + 2, 16), count) / self.order
        beyond = known * np.exp(np.clip(np.log(aim / error) * powers, -40, 40))
        return np.where(np.isnan(short + long), beyond, short * (long / short) ** shares)

    def _reaches(self, starts: Array, guesses: Array, window: _Window) -> Array:
        """Return for each start an end, (starts,), at which the piece's error is in the window.

        A guess is accepted if its error is anywhere in the window. Any other end is brought into
        the middle half of it, so that the guesses which are interpolated from that end are likely
        to be accepted. A piece that arrives at a given break ends there, however small its error.
        """
        aim, margin = (window.low + window.high) / 2, (window.high - window.low) / 2
        stops, least = self._stop_after(starts), starts + self._least_width(starts)
        found, lanes, trials = np.empty_like(starts), np.arange(len(starts)), guesses[:, None]
        # The bracket of each start: an end whose error is at most the aim, and one above it.
        ends, errors = np.full((2, len(starts), 2), np.nan)
        for tries in itertools.count():
            # Measure the trial ends, and narrow each bracket.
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

            # A start is finished if an end is accepted, or if its bracket has closed on a jump in
            # the error. The search fails if even the narrowest piece has too large an error.
            has_ended = is_end.any(axis=1)
            is_stuck = ~has_ended & ~is_known[:, 0] & (ends[:, 1] <= least[lanes])
            if is_stuck.any():
                stuck = (x[is_stuck][0] for x in (start[:, 0], ends[:, 1], errors[:, 1]))
                raise _no_reach(self.pieces, self.max_error, *stuck)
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

    def _chain_by(self, reaches: _Reaches, known: dict[float, float]) -> list[float]:
        """Predict the breaks of the greedy partition, without measuring any error.

        `known` maps starts to their computed ends. Any other end is interpolated linearly from
        `reaches`. The list is cut short once it has more than `MOST_PIECES` pieces.
        """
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

    def _chain(self, window: _Window, guess: _Reaches) -> tuple[Array, _Reaches]:
        """Return the breaks of the greedy partition for a window, and the ends that were computed.

        Each round predicts the partition, and computes the ends from those of its starts that are
        new. The first new start follows from computed ends alone, so every round settles at least
        one more piece.
        """
        known: dict[float, float] = {}
        reaches, ahead, settled = guess, MOST_PIECES, 0
        for rounds in itertools.count():
            chain = np.array(self._chain_by(reaches, known))
            unknown = np.flatnonzero([x not in known for x in chain[:-1].tolist()])
            if len(chain) > MOST_PIECES + 1 and (rounds >= len(_SCOUTS) or not len(unknown)):
                raise _too_many(self.max_error, chain)
            if not len(unknown):
                break
            self.report(f"{unknown[0]:,} of about {len(chain) - 1:,} pieces")
            # The first rounds evaluate only a sample of the starts. Later ones limit how far they
            # look ahead, since few starts can be predicted where the ends vary irregularly.
            if rounds < len(_SCOUTS):
                unknown = unknown[:: 1 + len(unknown) // _SCOUTS[rounds]]
            else:
                ahead = max(min(ahead, len(chain)) // 2, 4 * (unknown[0] - settled), _LEAST_AHEAD)
                settled, unknown = unknown[0], unknown[: ahead if rounds > 4 else None]
            ends = self._reaches(chain[unknown], chain[unknown + 1], window)
            known.update(zip(chain[unknown].tolist(), ends.tolist(), strict=True))
            # If the partition was cut short, keep the first guess for the rest of the interval.
            later = guess.starts > (max(known) if len(chain) > MOST_PIECES + 1 else np.inf)
            starts = np.append(list(known), guess.starts[later])
            ends = np.append(list(known.values()), guess.ends[later])
            reaches = _Reaches(np.sort(starts), ends[np.argsort(starts)])
        return chain, reaches

    def fewest(self, level: float, guess: _Reaches) -> tuple[Array, _Reaches]:
        """Return the fewest breaks whose grid errors meet `level`, and a guess for a later search.

        The slack is narrowed until the partition just above the level has as many pieces as the one
        just below it, which shows that the count is the least, or until it can be narrowed no more.
        """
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


def _audited_table(search: _BreakSearch) -> tuple[Array, Outcome]:
    """Fit on the breaks that the search finds, and search again until the fit meets `max_error`.

    Return the breaks and the audited outcome, or raise ValueError.
    """
    pieces, max_error = search.pieces, search.max_error
    level, guess = max_error, search.first_guess(max_error)
    for tables in range(1, _TABLES + 1):
        breaks, guess = search.fewest(level, guess)
        if pieces.format and len(more := np.setdiff1d(_before_zeros(pieces, breaks), search.given)):
            search.given = np.union1d(search.given, more)
            breaks, guess = search.fewest(level, guess)
        outcome = pieces.fitted(breaks)
        errors = errors_of(outcome)
        unrounded, worst = outcome.verdict.error, int(np.argmax(errors))
        if errors[worst] <= max_error:
            return breaks, outcome
        if not np.isfinite(unrounded).all():
            break
        # Add the points that prove the failing pieces' bounds to the grid. If the grid had missed
        # more than noise explains, try again at the same level.
        search.peaks = np.union1d(search.peaks, Rows(*outcome.values).support[unrounded > level])
        missed = max(unrounded.max() - level, 0)
        if missed > _GRID_NOISES * outcome.found.noise.max() and tables < _TABLES_AT_LEVEL:
            continue
        # Otherwise lower the level, by what the grid missed and what rounding added.
        room = max_error - missed - np.max(errors - unrounded)
        level = max(min(room, _LEAST_FALL * level), _MOST_FALL * level, _ROUNDINGS * search.noise)
    cause = "the error is too near the noise of function or of the terms; widen it, or lower deg"
    if pieces.format:
        cause = "round_to is too coarse; give it more bits, or widen max_error"
    raise ValueError(
        f"nothing was found to meet max_error={max_error:g}: with {len(unrounded):,} pieces, that "
        f"from {breaks[worst]:.6g} to {breaks[worst + 1]:.6g} still has an error of "
        f"{errors[worst]:.3g}, as {cause}"
    )


def fewest_pieces(pieces: Pieces, max_error: float) -> tuple[Array, Outcome]:
    """Return the fewest breaks that meet `max_error`, on the host, and the pieces between them."""
    if any(weight > max_error for _, weight in pieces.target.obstacles.values()):
        raise _refusal(max_error, f"{blocked_by(pieces.target)}; {AVOID_OBSTACLE}")
    noise = _check_noise(pieces, max_error)
    given = np.union1d(pieces.given_breaks, pieces.target.zero_points if pieces.format else [])
    quiet = replace(pieces, options=pieces.options | {"progress": False})
    with step_bar(pieces.options["progress"], "rounds") as report:
        return _audited_table(_BreakSearch(quiet, max_error, given, noise, report, np.zeros(0)))
