"""Find the table that meets `max_error` with the fewest pieces, or explain why none does.

The search for breaks measures each piece by its minimax error on a grid. That is a lower bound on
its true error, and costs a small fraction of a full fit. So no fewer pieces will do, and the full
fit of `pieces.py` then shows whether these do. If they do not, the points that prove its lower
bounds join the grid, and the search is repeated.

A piece's error grows with its width, so a greedy partition is optimal: each piece extends as far as
a target error, called the *level*, allows. To avoid finding the breaks one by one, the farthest end
is computed for many starts at once, and interpolated between them to predict where the later pieces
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
from ..backend import HOST, chebyshev_spacing, entries_between
from ..exchange.rough import estimate_round_off, round_off_probes
from ..pipeline import Outcome
from ..spec.domain import points_on_segment
from .advice import UNMATCHABLE_ZERO_REMEDY, describe_unmatchable_zero
from .pieces import TableArrays, TableFrontEnd, piece_errors

MAX_PIECES = 65_536

_EPS = float(np.finfo(float).eps)
# The number of pieces into which `first_guess` divides the worst one at each step.
_SUBDIVISIONS = 32
# The least width of a piece in floating-point spacings, and a floor for width**degree.
_MIN_WIDTH_ULPS, _MIN_WIDTH_POWER = 64, 1e-250
# The slack is the fraction of the level by which the errors of a partition may differ from it. It
# starts at _TOTAL_SLACK * (degree + 1) / pieces, and is kept between the other two numbers.
_MAX_SLACK, _MIN_SLACK, _TOTAL_SLACK = 0.02, 1e-5, 0.2
# The slack is at least this many times the noise, so that noise does not carry errors out of it.
_SLACK_NOISE_FACTOR = 4
# The most starts that are evaluated in the first and in the second round.
_EARLY_ROUND_STARTS = (128, 1024)
# A later round may always evaluate this many starts.
_MIN_LOOKAHEAD = 16
# The range of the number of ends that are tried at once from one start.
_MIN_TRIALS, _MAX_TRIALS = 3, 16
# The errors of this many pieces take about as long as the overhead of a call of the solver.
_PIECES_PER_CALL = 96

# The grid's points for each coefficient, and about the most matrix entries in one call.
_POINTS_PER_RIPPLE, _BLOCK_ENTRIES = 16, 2**21
# The grid also has points at these fractions of a piece's width from the nearest zero.
_ZERO_OFFSETS = np.array([-1e-4, 1e-4])
# An error below this many times the round-off or noise of the function cannot be measured.
_MIN_ERROR_FACTOR = 2
# A grid may underestimate the error of a noisy function by this many times the noise.
_GRID_NOISE_FACTOR = 8
# The most tables that are fitted, and the number after which the level is lowered in any case.
# Lowering it may add pieces beyond the fewest, but helps to meet the error.
_MAX_TABLES, _MAX_TABLES_AT_LEVEL = 16, 8
# The range of the factor by which the level is lowered, as when rounding spoils a table.
_MAX_LEVEL_FACTOR, _MIN_LEVEL_FACTOR = 0.97, 0.5


class _NoPartitionError(ValueError):
    """No choice of breaks meets the level at which the search was made."""


def _no_table_error(max_error: float, reason: str) -> ValueError:
    """Return the exception which says that no table meets `max_error`.

    `reason` begins as a clause that follows a colon, and ends with advice and a full stop.
    """
    return _NoPartitionError(f"No number of pieces meets max_error={max_error:g}: {reason}")


def _values_and_weights(front_end: TableFrontEnd, x: Array) -> tuple[Array, Array]:
    """Return the function's values at x, and the weights of the error there.

    In a relative fit the weights are divided by the values, and are 0 where the function is.
    """
    y, weights = front_end.target.values_and_weights(HOST, x)
    if np.any(weights < 0):
        weight, point = weights[weights < 0][0], x[weights < 0][0]
        raise ValueError(f"weight must be at least 0, but is {weight:g} at the point {point:g}.")
    return y, np.where(y == 0, 0, weights / abs(y)) if front_end.target.relative else weights


def _errors_on_grid(front_end: TableFrontEnd, peaks: Array, left: Array, right: Array) -> Array:
    """Return the minimax error on a grid, (pieces,), of each piece from `left` to `right`.

    The grid is made of Chebyshev points, which include the peaks of a narrow piece's error, of
    those of the ascending `peaks` that lie in the piece, and of two points beside the nearest zero.
    """
    term_count = front_end.degree + 1
    fractions = chebyshev_spacing(np.linspace(0, 1, _POINTS_PER_RIPPLE * term_count + 1))
    # Split a large batch, to bound the size of its matrices.
    blocks = len(left) * len(fractions) * term_count // _BLOCK_ENTRIES
    if blocks > 0 and len(left) > 1:
        edge_blocks = (np.array_split(x, min(blocks + 1, len(x))) for x in (left, right))
        return np.concatenate(list(map(partial(_errors_on_grid, front_end, peaks), *edge_blocks)))
    left, right = left[:, None], front_end.last_points_of(right)[:, None]
    chebyshev_points = points_on_segment(left, right, fractions)
    x = np.hstack([chebyshev_points, entries_between(peaks, left, right, max_count=len(fractions))])
    width = np.where(right > left, right - left, 1)
    if len(zeros := front_end.target.zero_points):
        nearest = np.searchsorted((zeros[1:] + zeros[:-1]) / 2, (left + right) / 2)
        x = np.hstack([x, np.clip(zeros[nearest] + width * _ZERO_OFFSETS, left, right)])
    x = x.astype(front_end.target.point_dtype, copy=False).astype(float, copy=False)
    y, weights = _values_and_weights(front_end, x)
    A = chebvander(2 * (x - left) / width - 1, front_end.degree)
    # Subtracting a constant leaves the error as it is. Without its value at the most heavily
    # weighted point, y has less round-off for the solver's tolerance to allow for.
    y = y - np.take_along_axis(y, weights.argmax(axis=1)[:, None], 1)
    # A continuous piece must interpolate the function at its ends: |B z - g| <= 0.
    ends = [0, len(fractions) - 1]
    limits = {"B": A[:, ends], "g": y[:, ends], "c": 0} if front_end.continuous else {}
    return solve_quietly(A=A, f=y, weights=weights, **limits, **front_end.options).error


def _check_noise(front_end: TableFrontEnd, max_error: float) -> float:
    """Return the noise of the weighted function, which is at least one rounding error.

    Raise ValueError if `max_error` is too small to be told from the round-off or from the noise.
    """
    low, high = front_end.given_breaks[[0, -1]]
    x = points_on_segment(low, high, chebyshev_spacing(np.linspace(0, 1, 1025)))
    moduli = abs(np.multiply(*_values_and_weights(front_end, x)))
    y, weights = _values_and_weights(front_end, points_on_segment(low, high, round_off_probes()))
    round_off = float(front_end.backend.eps * moduli.max())
    noise = float(estimate_round_off(y * np.repeat(weights[::7], 7)))
    if max_error < _MIN_ERROR_FACTOR * round_off:
        precision = "double" if front_end.backend.double else "single"
        raise _no_table_error(
            max_error,
            f"near {x[moduli.argmax()]:.6g} that is below the round-off of the function's values, "
            f"which is {_MIN_ERROR_FACTOR * round_off:.2g} in {precision} precision. Widen "
            "max_error, or keep the breaks away from any pole.",
        )
    if max_error < _MIN_ERROR_FACTOR * noise:
        raise _no_table_error(
            max_error,
            f"from {x[0]:.6g} to {x[-1]:.6g}, the function has noise of about "
            f"{_MIN_ERROR_FACTOR * noise:.2g}. Compute it with more digits, or widen max_error.",
        )
    return max(round_off, noise, 1e-30 * max_error)


def _narrowest_piece_error(
    front_end: TableFrontEnd, max_error: float, left: float, right: float, error: float
) -> ValueError:
    """Return the exception for a piece that has this `error`, and can be made no narrower.

    The function's largest step in the piece is followed down to two neighbouring floating-point
    numbers. The values there tell a pole, a steep or noisy function, and a jump apart.
    """
    ends = np.array([left, right])
    for _ in range(300):
        x = np.linspace(ends[0], ends[1], 17)
        steps = abs(np.diff(_values_and_weights(front_end, x)[0]))
        ends = x[steps.argmax() :][:2]
        if np.nextafter(ends[0], np.inf) >= ends[1]:
            break
    y, weights = _values_and_weights(front_end, ends)
    if _MIN_ERROR_FACTOR * front_end.backend.eps * abs(y * weights).max() > max_error:
        cause = f"reaches {abs(y).max():.2g}. Keep the breaks away from any pole."
    elif abs(np.diff(y)[0]) * weights.max() < error / 4:
        cause = "is too steep or too noisy there. Widen max_error."
    else:
        remedy = "pass continuous=False and add" if front_end.continuous else "add"
        cause = (
            f"jumps from {y[0]:.17g} to {y[1]:.17g}. If that is a true jump, and not noise, "
            f"{remedy} a break at {float(ends[1])!r}."
        )
    symptom = f"however narrow, a piece at {ends[1]:.6g} has an error of {error:.2g}"
    return _no_table_error(max_error, f"{symptom}, because the function {cause}")


def _too_many_pieces_error(max_error: float, breaks: Array) -> ValueError:
    """Return the exception for a partition, `breaks`, that has passed `MAX_PIECES` pieces."""
    narrowest = np.diff(breaks).argmin()
    return _NoPartitionError(
        f"No number of pieces up to {MAX_PIECES:,} meets max_error={max_error:g}. That many "
        f"extend only to about {breaks[-1]:.6g}, and near {breaks[narrowest]:.6g} they are "
        f"{np.diff(breaks).min():.2g} wide. Raise deg, or widen max_error."
    )


def _breaks_for_zeros(front_end: TableFrontEnd, breaks: Array) -> Array:
    """Return the breaks that let rounded pieces vanish exactly at the function's zeros.

    A rounded piece can vanish exactly at its left end, and at its right end if its width is a power
    of two. So these are the zeros, and for each the point that lies the largest power of two before
    it without passing the preceding one of `breaks`.
    """
    zeros = front_end.target.zero_points
    zeros = zeros[zeros > breaks[0]]
    distance = zeros - breaks[np.searchsorted(breaks, zeros) - 1]
    return np.append(zeros, zeros - 2.0 ** np.floor(np.log2(distance)))


class _FarthestEnds(NamedTuple):
    """For each of some ascending `starts`, an estimate of the farthest end of a piece from it.

    Both arrays have shape (starts,).
    """

    starts: Array
    ends: Array


class _ErrorWindow(NamedTuple):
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

    - `front_end`: holds the checked arguments, and fits the pieces.
    - `max_error`: the caller's limit on the error. The level that is searched for may be lower.
    - `fixed_breaks`: the breaks that every partition must keep.
    - `noise`: the noise in a measured error.
    - `report`: shows a line of progress.
    - `peaks`: the points from earlier fits that join the grid, ascending.
    """

    front_end: TableFrontEnd
    max_error: float
    fixed_breaks: Array
    noise: float
    report: Callable[[str], None]
    peaks: Array

    @property
    def order(self) -> int:
        """The power of a piece's width by which a smooth function's error grows."""
        return self.front_end.degree + 1

    @cached_property
    def eps(self) -> float:
        """The relative spacing of the points."""
        return float(np.finfo(self.front_end.target.point_dtype).eps)

    def errors(self, left: Array, right: Array) -> Array:
        """Return a lower bound on the error of each of these pieces."""
        return _errors_on_grid(self.front_end, self.peaks, left, right)

    def _min_width(self, start: Array) -> Array:
        """Return the least width of a piece from each start.

        A narrower piece would hold too few floating-point numbers, or its coefficients would
        overflow.
        """
        overflow_width = _MIN_WIDTH_POWER ** (1 / max(self.order - 1, 2))
        floor = min(overflow_width, _EPS * np.ptp(self.fixed_breaks))
        return np.maximum(_MIN_WIDTH_ULPS * self.eps * abs(start), floor)

    def _next_fixed_break(self, start: Array) -> Array:
        """Return the first fixed break after each start, which a piece from there cannot pass."""
        return self.fixed_breaks[np.searchsorted(self.fixed_breaks, start, "right")]

    def first_guess(self, level: float) -> _FarthestEnds:
        """Estimate the farthest ends, taking a piece's error to grow as `width**order`.

        The estimates come from equal pieces, and from repeated subdivision of the worst piece until
        it meets the level. That soon finds any jump or pole that no piece can span.
        """
        guess, edges = _FarthestEnds(np.zeros(0), np.zeros(0)), self.fixed_breaks
        edges = np.union1d(edges, np.linspace(edges[0], edges[-1], _SUBDIVISIONS + 1))
        while True:
            starts, widths = edges[:-1], np.diff(edges)
            errors = np.maximum(self.errors(starts, edges[1:]), self.noise)
            ends = starts + widths * (level / errors) ** (1 / self.order)
            is_outside = (guess.starts < edges[0]) | (guess.starts >= edges[-1])
            starts = np.append(guess.starts[is_outside], starts)
            ends = np.append(guess.ends[is_outside], ends)
            by_start = np.argsort(starts)
            guess = _FarthestEnds(starts[by_start], ends[by_start])
            if errors[worst := errors.argmax()] <= level:
                return guess
            left, right = edges[worst : worst + 2]
            steps = int(min((right - left) / self._min_width(max(-left, right)), _SUBDIVISIONS))
            if steps < 2:
                raise _narrowest_piece_error(
                    self.front_end, self.max_error, left, right, errors[worst]
                )
            edges = np.linspace(left, right, steps + 1)

    def _trial_widths(
        self, bracket: Array, errors: Array, target_error: float, count: int, iteration: int
    ) -> Array:
        """Return the next widths to try, (starts, count), in search of `target_error`.

        `bracket`, (starts, 2), holds a width whose error is at most `target_error` and one whose
        error is above it, and `errors` holds those errors. Either width may be NaN, if none is
        known yet. `iteration` counts the earlier calls, and widens an extrapolation.
        """
        short, long = bracket.T[:, :, None]
        low, high = np.fmax(errors, self.noise).T[:, :, None]
        # Within a bracket, interpolate log(error) against log(width) for the first trial, and space
        # the others geometrically.
        fraction = np.log(target_error / low) / np.log(high / low)
        fraction = np.clip(np.nan_to_num(fraction, nan=0.5), 0, 1)
        fractions = np.hstack([fraction, np.arange(1, count) / count + 0 * fraction])
        # With one side only, extrapolate by a range of power laws. Beside a branch point or a kink,
        # the error grows more slowly than width**order.
        known_width, error = np.fmax(short, long), np.where(np.isnan(long), low, high)
        exponents = np.geomspace(1, 4.0 ** min(iteration + 2, 16), count) / self.order
        log_factors = np.clip(np.log(target_error / error) * exponents, -40, 40)
        extrapolated = known_width * np.exp(log_factors)
        return np.where(np.isnan(short + long), extrapolated, short * (long / short) ** fractions)

    def _find_ends(self, starts: Array, guesses: Array, window: _ErrorWindow) -> Array:
        """Return for each start an end, (starts,), at which the piece's error is in the window.

        A guess is accepted if its error is anywhere in the window. Any other end is brought into
        the middle half of it, so that the guesses which are interpolated from that end are likely
        to be accepted. A piece that arrives at a fixed break ends there, however small its error.
        """
        target_error, margin = (window.low + window.high) / 2, (window.high - window.low) / 2
        stops, min_ends = self._next_fixed_break(starts), starts + self._min_width(starts)
        final_ends, lanes, trials = np.empty_like(starts), np.arange(len(starts)), guesses[:, None]
        # The bracket of each start: an end whose error is at most the target, and one above it.
        ends, errors = np.full((2, len(starts), 2), np.nan)
        for iteration in itertools.count():
            # Measure the trial ends, and narrow each bracket.
            start, stop = starts[lanes, None], stops[lanes, None]
            trials = np.minimum(np.maximum(trials, min_ends[lanes, None]), stop)
            trial_errors = self.errors(np.repeat(start, trials.shape[1]), trials.ravel())
            trial_errors = np.hstack([errors, trial_errors.reshape(trials.shape)])
            trials = np.hstack([ends, trials])
            tolerance = margin if iteration == 0 else margin / 2
            is_near_target = abs(trial_errors - target_error) <= tolerance
            is_accepted = is_near_target | ((trials == stop) & (trial_errors <= window.high))
            long = np.where(trial_errors > target_error, trials, np.inf)
            is_short = (trial_errors <= target_error) & (trials < long.min(axis=1)[:, None])
            short = np.where(is_short, trials, -np.inf)
            index = np.stack([short.argmax(axis=1), long.argmin(axis=1)], axis=1)
            is_known = np.isfinite([short.max(axis=1), long.min(axis=1)]).T
            ends = np.where(is_known, np.take_along_axis(trials, index, 1), np.nan)
            errors = np.where(is_known, np.take_along_axis(trial_errors, index, 1), np.nan)

            # A start is finished if an end is accepted, or if its bracket has closed on a jump in
            # the error. The search fails if even the narrowest piece has too large an error.
            has_accepted = is_accepted.any(axis=1)
            has_failed = ~has_accepted & ~is_known[:, 0] & (ends[:, 1] <= min_ends[lanes])
            if has_failed.any():
                failed_piece = (x[has_failed][0] for x in (start[:, 0], ends[:, 1], errors[:, 1]))
                raise _narrowest_piece_error(self.front_end, self.max_error, *failed_piece)
            magnitude = np.fmax(abs(ends[:, 1]), abs(start[:, 0]))
            is_closed = np.diff(ends)[:, 0] <= 8 * self.eps * magnitude
            farthest = np.where(is_accepted, trials, -np.inf).max(axis=1)
            final_ends[lanes] = np.where(has_accepted, farthest, ends[:, int(window.overshoots)])
            is_active = ~(has_accepted | is_closed)
            lanes, ends, errors, start = (x[is_active] for x in (lanes, ends, errors, start))
            if not len(lanes):
                break
            count = int(np.clip(_PIECES_PER_CALL // len(lanes), _MIN_TRIALS, _MAX_TRIALS))
            widths = self._trial_widths(ends - start, errors, target_error, count, iteration)
            trials = start + widths
        return final_ends

    def _predict_breaks(
        self, farthest_ends: _FarthestEnds, known_ends: dict[float, float]
    ) -> list[float]:
        """Predict the breaks of the greedy partition, without measuring any error.

        `known_ends` maps starts to their computed ends. Any other end is interpolated linearly from
        `farthest_ends`. The list is cut short once it has more than `MAX_PIECES` pieces.
        """
        starts, ends = farthest_ends.starts.tolist(), farthest_ends.ends.tolist()
        breaks = [float(self.fixed_breaks[0])]
        relative_floor, floor = _MIN_WIDTH_ULPS * self.eps, float(self._min_width(np.float64(0)))
        for stop in self.fixed_breaks[1:].tolist():
            while (start := breaks[-1]) < stop and len(breaks) <= MAX_PIECES + 1:
                if (end := known_ends.get(start)) is None:
                    k = max(bisect.bisect_right(starts, start) - 1, 0)
                    slope = 1.0
                    if k + 1 < len(starts) and start > starts[k]:
                        slope = (ends[k + 1] - ends[k]) / (starts[k + 1] - starts[k])
                    end = ends[k] + slope * (start - starts[k])
                    end = min(max(end, start + max(relative_floor * abs(start), floor)), stop)
                breaks.append(end)
        return breaks

    def _greedy_breaks(
        self, window: _ErrorWindow, guess: _FarthestEnds
    ) -> tuple[Array, _FarthestEnds]:
        """Return the breaks of the greedy partition for a window, and the ends that were computed.

        Each round predicts the partition, and computes the ends from those of its starts that are
        new. The first new start follows from computed ends alone, so every round settles at least
        one more piece.
        """
        known_ends: dict[float, float] = {}
        farthest_ends, lookahead, settled_count = guess, MAX_PIECES, 0
        for rounds in itertools.count():
            breaks = np.array(self._predict_breaks(farthest_ends, known_ends))
            pending = np.flatnonzero([x not in known_ends for x in breaks[:-1].tolist()])
            is_cut_short = len(breaks) > MAX_PIECES + 1
            if is_cut_short and (rounds >= len(_EARLY_ROUND_STARTS) or not len(pending)):
                raise _too_many_pieces_error(self.max_error, breaks)
            if not len(pending):
                break
            self.report(f"{pending[0]:,} of about {len(breaks) - 1:,} pieces")
            # The first rounds evaluate only a sample of the starts. Later ones limit how far they
            # look ahead, since few starts can be predicted where the ends vary irregularly.
            if rounds < len(_EARLY_ROUND_STARTS):
                pending = pending[:: 1 + len(pending) // _EARLY_ROUND_STARTS[rounds]]
            else:
                halved, newly_settled = min(lookahead, len(breaks)) // 2, pending[0] - settled_count
                lookahead = max(halved, 4 * newly_settled, _MIN_LOOKAHEAD)
                settled_count = pending[0]
                pending = pending[: lookahead if rounds > 4 else None]
            ends = self._find_ends(breaks[pending], breaks[pending + 1], window)
            known_ends.update(zip(breaks[pending].tolist(), ends.tolist(), strict=True))
            # If the partition was cut short, keep the first guess for the rest of the interval.
            is_later = guess.starts > (max(known_ends) if is_cut_short else np.inf)
            starts = np.append(list(known_ends), guess.starts[is_later])
            ends = np.append(list(known_ends.values()), guess.ends[is_later])
            farthest_ends = _FarthestEnds(np.sort(starts), ends[np.argsort(starts)])
        return breaks, farthest_ends

    def fewest_breaks(self, level: float, guess: _FarthestEnds) -> tuple[Array, _FarthestEnds]:
        """Return the fewest breaks whose grid errors meet `level`, and a guess for a later search.

        The slack is narrowed until the partition just above the level has as many pieces as the one
        just below it, which shows that the count is the least, or until it can be narrowed no more.
        """
        min_slack = min(max(_MIN_SLACK, _SLACK_NOISE_FACTOR * self.noise / level), 0.5)
        slack = min(_MAX_SLACK, _TOTAL_SLACK * self.order / len(self._predict_breaks(guess, {})))
        while True:
            slack = max(slack, min_slack)
            lower_window = _ErrorWindow(level * (1 - slack), level * (1 - slack / 4), False)
            breaks, guess = self._greedy_breaks(lower_window, guess)
            if slack == min_slack or len(breaks) == len(self.fixed_breaks):
                return breaks, guess
            upper_window = _ErrorWindow(level, level * (1 + slack), True)
            loose_breaks, _ = self._greedy_breaks(upper_window, guess)
            if len(loose_breaks) >= len(breaks):
                return breaks, guess
            slack /= 16


def _find_breaks(
    search: _BreakSearch, level: float, guess: _FarthestEnds
) -> tuple[Array, _FarthestEnds]:
    """Return the fewest breaks at this level, with those that rounded pieces need at the zeros."""
    breaks, guess = search.fewest_breaks(level, guess)
    if search.front_end.format:
        new_breaks = np.setdiff1d(_breaks_for_zeros(search.front_end, breaks), search.fixed_breaks)
        if len(new_breaks):
            search.fixed_breaks = np.union1d(search.fixed_breaks, new_breaks)
            return search.fewest_breaks(level, guess)
    return breaks, guess


def _search_and_fit(search: _BreakSearch) -> tuple[Array, Outcome]:
    """Fit on the breaks that the search finds, and search again until the fit meets `max_error`.

    Return the breaks and the audited outcome, or raise ValueError.
    """
    front_end, max_error = search.front_end, search.max_error
    level, guess = max_error, search.first_guess(max_error)
    for table_count in range(1, _MAX_TABLES + 1):
        try:
            breaks, guess = _find_breaks(search, level, guess)
        except _NoPartitionError:
            # A failure at a lowered level proves nothing about `max_error`. The cause to report is
            # then whatever spoiled the last table.
            if level < max_error:
                break
            raise
        outcome = front_end.fit_pieces(breaks)
        errors = piece_errors(outcome)
        unrounded_errors, worst = outcome.verdict.error, int(np.argmax(errors))
        if errors[worst] <= max_error:
            return breaks, outcome
        if not np.isfinite(unrounded_errors).all():
            break
        # Add the points that prove the failing pieces' bounds to the grid. If the grid had missed
        # more than noise explains, try again at the same level.
        support = TableArrays(*outcome.values).support[unrounded_errors > level]
        search.peaks = np.union1d(search.peaks, support)
        underestimate = max(unrounded_errors.max() - level, 0)
        noise_allowance = _GRID_NOISE_FACTOR * outcome.search.round_off_std.max()
        if underestimate > noise_allowance and table_count < _MAX_TABLES_AT_LEVEL:
            continue
        # Otherwise lower the level, by what the grid missed and what rounding added.
        safe_level = max_error - underestimate - np.max(errors - unrounded_errors)
        lowered_level = min(safe_level, _MAX_LEVEL_FACTOR * level)
        level = max(lowered_level, _MIN_LEVEL_FACTOR * level, _MIN_ERROR_FACTOR * search.noise)
    cause = (
        "that is too near the function's noise or the polynomial's round-off. Widen max_error, or "
        "lower deg."
    )
    if front_end.format:
        cause = (
            "round_to is too coarse, or has too small a range. Give it more bits, lower deg, or "
            "widen max_error."
        )
    raise ValueError(
        f"No table was found to meet max_error={max_error:g}. With {len(unrounded_errors):,} "
        f"pieces, the one from {breaks[worst]:.15g} to {breaks[worst + 1]:.15g} still has an "
        f"error of {errors[worst]:.3g}, because {cause}"
    )


def fewest_pieces(front_end: TableFrontEnd, max_error: float) -> tuple[Array, Outcome]:
    """Return the fewest breaks that meet `max_error`, on the host, and the pieces between them."""
    target = front_end.target
    if any(weight > max_error for _, weight in target.unmatchable_zeros.values()):
        reason = f"{describe_unmatchable_zero(target)}; {UNMATCHABLE_ZERO_REMEDY}."
        raise _no_table_error(max_error, reason)
    noise = _check_noise(front_end, max_error)
    zeros = target.zero_points if front_end.format else []
    fixed_breaks = np.union1d(front_end.given_breaks, zeros)
    quiet_front_end = replace(front_end, options=front_end.options | {"progress": False})
    with step_bar(front_end.options["progress"], "rounds") as report:
        search = _BreakSearch(quiet_front_end, max_error, fixed_breaks, noise, report, np.zeros(0))
        return _search_and_fit(search)
