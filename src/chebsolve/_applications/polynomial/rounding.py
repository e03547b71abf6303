"""Search the polynomials whose coefficients can be represented.

Near the best polynomial they form a lattice. In a reduced basis, its points that are nearest in
the 2-norm are candidates, and the best of those descends in the maximum norm. All of this is on
the host, and only proposes coefficients: the audit measures them.
"""

import math
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, map_tree
from ..engine.draft import Draft
from ..engine.line import highest_first, take
from ..engine.problem import Piece, Problem, Role
from ..space import HOST
from ..spec.formats import Format
from .lattice import near_points, reduction_of

_GOOD_ENOUGH = 1e-3  # share of the error that rounding may add, with no search
_SEARCHES = 3  # each with the peaks that the last one's points missed
_MISSED = 1.02  # times the error on those points
_LATTICES = 3  # a floating coefficient may move to where its numbers are spaced otherwise
_RIDGE = 2.0**-48  # of each column: a move whose terms cancel by more is lost in round-off
# Times a typical row, in the 2-norm: a zero of a relative fit; and an exact value, first so as to
# meet it to round-off, and then only nearly.
_ZERO_WEIGHTS, _EXACT_WEIGHTS = (2.0**20,), (2.0**30, 2.0**5)
_PENALTIES = {Role.GOAL: 0, Role.CAP: 4, Role.RANGE: 1e3}  # of a limit's excess, beside the error
_WORTH_OF_LIMITS = 100  # holding them may cost so many times the error
_LIMIT_ROUNDINGS = 32
_STRIDES = [*(2.0 ** -np.arange(2, 9)), 0, 0, 0]  # of the descent, as shares of the error
_PAIRS_UP_TO = 12  # vectors, whose sums and differences are tried too
_LEAST_CANDIDATES, _MOST_CANDIDATES, _ENTRIES = 32, 1024, 2**20


class Samples(NamedTuple):
    """Of all pieces, at some points. Each array has a problem for each entry of its first axis.

    At a goal the error is `weight * abs(value - centre)`. At a limit, `weight` is the penalty on
    how far the value is beyond `radius` from `centre`, or its real part outside `low` to `high`.
    """

    rows: Array  # from the real coefficients
    best: Array  # the values of the unrounded fit
    centre: Array
    radius: Array
    low: Array
    high: Array
    weight: Array
    is_goal: Array


def _values(problem: Problem, piece: Piece, z: Array, points: Array) -> Array:
    space = problem.space
    return HOST.put(
        piece.values(z, points) if piece.values else space.product(piece.rows(points), z)
    )


def _by_problem(shape: tuple[int, ...], x: Array, own: tuple[int, ...]) -> Array:
    return np.broadcast_to(x, (*shape, *own)).reshape(math.prod(shape), *own)


class Search:
    """`problem` is in the coefficients, and the draft's has the same pieces in its own basis."""

    def __init__(self, problem: Problem, draft: Draft, format: Format, may_miss: bool) -> None:
        error = np.maximum(draft.found.error, HOST.put(draft.result.error))
        self._problem, self._fitted, self._z = problem, draft.problem, draft.z
        self._level, self._may_miss = problem.space.put(error), may_miss
        self._error, self._scale = (
            _by_problem(problem.shape, HOST.put(x), ()) for x in (error, draft.scale)
        )
        self._is_complex = np.iscomplexobj(HOST.put(draft.z))
        self._format = format._replace(least=np.tile(format.least, 1 + self._is_complex))
        self._points = [x.domain.sample(True) if x.domain else x.where for x in problem.pieces]

    def add_peaks(self, draft: Draft) -> None:
        """Search on the highest peaks of a draft too."""
        for k, piece in enumerate(draft.problem.pieces):
            if (peaks := draft.found.peaks.get(piece)) is not None:
                index = highest_first(peaks.heights, 2 * self._problem.unknowns + 2)
                self._points[k] = HOST.concat([self._points[k], take(peaks.points, index)], -1)

    def _in_parts(self, x: Array) -> Array:
        return np.concatenate([x.real, x.imag], axis=-1) if self._is_complex else x.real

    def _as_coefficients(self, parts: Array) -> Array:
        n = self._problem.unknowns
        found = parts[:, :n] + 1j * parts[:, n:] if self._is_complex else parts
        return self._problem.space.put(found.reshape(*self._problem.shape, n))

    def _samples(self) -> Samples:
        problem, each = self._problem, []
        for piece, fitted, points in zip(
            problem.pieces, self._fitted.pieces, self._points, strict=True
        ):
            rows, (first, second) = HOST.put(piece.rows(points)), map(HOST.put, piece.data(points))
            rows = np.concatenate([rows, 1j * rows], axis=-1) if self._is_complex else rows
            slack = HOST.put(piece.allowance(points, self._level)) if piece.allowance else 0
            sets = {
                Role.GOAL: (first, 0, -np.inf, np.inf, second),
                Role.CAP: (first, second, -np.inf, np.inf, _PENALTIES[Role.CAP]),
                Role.RANGE: (0, np.inf, first - slack, second + slack, _PENALTIES[Role.RANGE]),
            }
            best = _values(self._fitted, fitted, self._z, points)
            own = (best, *sets[piece.role], piece.role is Role.GOAL)
            vectors = [_by_problem(problem.shape, x, rows.shape[-2:-1]) for x in own]
            each.append([_by_problem(problem.shape, rows, rows.shape[-2:]), *vectors])
        found = Samples(*(np.concatenate(x, axis=1) for x in zip(*each, strict=True)))
        size = np.max(abs(found.centre), axis=1, keepdims=True, initial=1e-300)
        slack = _LIMIT_ROUNDINGS * problem.space.eps * size
        weight = found.weight * np.where(found.is_goal, 1, self._scale[:, None] / size)
        radius = np.where(found.is_goal, 0, found.radius + slack)
        found = found._replace(radius=radius, low=found.low - slack, high=found.high + slack)
        return found._replace(weight=weight, rows=np.where(weight[..., None] > 0, found.rows, 0))

    def _values_of(self, samples: Samples, parts: Array) -> Array:
        """To all of their digits, which a product with the rows may not have."""
        problem, z = self._problem, self._as_coefficients(parts)
        each = zip(problem.pieces, self._points, strict=True)
        found = [_values(problem, piece, z, points) for piece, points in each]
        found = [_by_problem(problem.shape, x, x.shape[-1:]) for x in found]
        return np.where(samples.weight > 0, np.concatenate(found, axis=1), 0)

    def best(self, unrounded: Array, start: Array) -> tuple[Array, Array]:
        """Coefficients that are no worse on the points than `start` rounded to nearest, or 0.

        With their error there, which is inf if they break a limit.
        """
        samples, n = self._samples(), unrounded.shape[-1]
        unrounded, start = (
            np.nan_to_num(self._in_parts(_by_problem(self._problem.shape, HOST.put(x), (n,))))
            for x in (unrounded, start)
        )
        if self._may_miss:
            reach = (abs(samples.rows) @ self._format.spacing(unrounded)[..., None])[..., 0]
            samples = samples._replace(radius=samples.radius + ~samples.is_goal * reach / 2)
        best, least = np.zeros_like(start), np.full(len(start), np.inf)
        is_pinned, pinned = self._pinned(samples)

        def keep_better(parts: Array) -> None:
            parts = np.where(is_pinned, pinned, parts)
            cost = _costs(samples, self._values_of(samples, parts)[:, None, :])[:, 0]
            best[cost < least], least[:] = parts[cost < least], np.fmin(cost, least)

        keep_better(self._format.nearest(start))
        keep_better(np.zeros_like(start))
        round_off = self._problem.space.eps * self._scale
        enough = self._error * (1 + _GOOD_ENOUGH) + round_off
        has_exact = any(x.role is Role.CAP for x in self._problem.pieces)
        # Finer steps would change the error by next to nothing, but an exact value needs them.
        negligible = round_off / 64 + (0 if has_exact else _GOOD_ENOUGH / n * self._error)
        for heaviest in _EXACT_WEIGHTS if has_exact else _ZERO_WEIGHTS:
            parts, steps = unrounded, np.zeros(1)
            for _ in range(_LATTICES):
                last, steps = steps, self._steps(samples, parts, negligible)
                wanted = np.flatnonzero((least > enough) & np.any(steps != last, axis=1))
                if not len(wanted):
                    break
                parts = self._format.nearest(np.rint(parts / steps) * steps)
                values, count = self._values_of(samples, parts), samples.best.shape[1]
                for lanes in np.array_split(
                    wanted, min(len(wanted), 1 + len(wanted) * count // 2**15)
                ):
                    own = map_tree(lambda x, lanes=lanes: x[lanes], samples)
                    lattice = _Lattice(own, self._format, parts[lanes], values[lanes], steps[lanes])
                    parts[lanes] = lattice.best_point(heaviest)
                keep_better(parts)
        error, penalty = _error_and_penalty(samples, self._values_of(samples, best)[:, None, :])
        error = np.where(penalty > 0, np.inf, error + round_off[:, None])
        return self._as_coefficients(best), error.reshape(self._problem.shape)

    def _pinned(self, samples: Samples) -> tuple[Array, Array]:
        """Mark the constant terms that a value at the origin decides, and return those values."""
        n, rows = self._problem.unknowns, samples.rows[..., : self._problem.unknowns]
        is_exact = ~samples.is_goal & (samples.radius < np.inf)
        at_origin = is_exact & (rows == np.eye(1, n)).all(axis=-1)
        value = np.take_along_axis(samples.centre, at_origin.argmax(axis=1)[:, None], 1)
        is_pinned = at_origin.any(axis=1, keepdims=True) & (np.arange(n) == 0)
        pinned = self._format.nearest(self._in_parts(value * np.eye(1, n)))
        return np.tile(is_pinned, 1 + self._is_complex), pinned

    def _steps(self, samples: Samples, parts: Array, negligible: Array) -> Array:
        """Between the values of each coefficient that are worth trying."""
        reach = np.max(
            abs(samples.rows) * (samples.weight * samples.is_goal)[..., None], axis=1, initial=0
        )
        typical = np.median(abs(samples.rows) * samples.weight[..., None], axis=1)
        least = negligible[:, None] / np.where(typical > 0, np.minimum(reach, 1e4 * typical), reach)
        least = np.ldexp(0.5, np.frexp(least)[1]) * (np.isfinite(least) & (least > 0))
        return np.maximum(self._format.spacing(parts), least)


def _error_and_penalty(samples: Samples, values: Array) -> tuple[Array, Array]:
    """Of candidates whose values have shape (problems, candidates, points)."""
    centre, radius, low, high, weight, is_goal = (x[:, None, :] for x in samples[2:])
    misses, goals = abs(values - centre), np.count_nonzero(is_goal[:1])
    error = np.max(misses[..., :goals] * weight[..., :goals], axis=-1)
    low, high, real = low[..., goals:], high[..., goals:], values[..., goals:].real
    excess = np.maximum(
        misses[..., goals:] - radius[..., goals:], np.maximum(low - real, real - high)
    )
    return error, np.max(excess * weight[..., goals:], axis=-1, initial=0)


def _costs(samples: Samples, values: Array) -> Array:
    error, penalty = _error_and_penalty(samples, values)
    return np.where(penalty > 0, _WORTH_OF_LIMITS * (error + penalty), error)


class _Lattice:
    """About an `origin`, whose `values` are known, with those `steps` of the coefficients."""

    def __init__(
        self, samples: Samples, format: Format, origin: Array, values: Array, steps: Array
    ) -> None:
        self._samples, self._format = samples, format
        self._origin, self._values, self._steps = origin, values, steps

    def _best_of(self, moves: Array) -> tuple[Array, Array]:
        """Of moves from the origin with shape (problems, candidates, n); with its cost."""
        origin, rows, costs = self._origin[:, None, :], self._samples.rows.mT, []
        moves = self._format.nearest(origin + moves) - origin
        size = max(_ENTRIES // self._values.size, 1)
        for k in range(0, moves.shape[1], size):
            values = self._values[:, None, :] + moves[:, k : k + size] @ rows
            costs.append(np.nan_to_num(_costs(self._samples, values), nan=np.inf))
        lanes, cost = np.arange(len(moves)), np.concatenate(costs, axis=1)
        return moves[lanes, cost.argmin(axis=1)], cost.min(axis=1)

    def _in_least_squares(self, heaviest: float) -> tuple[Array, Array]:
        """The basis and the target, in real rows whose weights make the 2-norm a fair guide."""
        samples, basis = self._samples, self._samples.rows * self._steps[:, None, :]
        norms, counts = np.linalg.norm(basis, axis=2), samples.is_goal & (samples.weight > 0)
        sizes = np.sort(np.where(counts, norms * samples.weight, np.inf), axis=1)
        typical = np.take_along_axis(sizes, counts.sum(axis=1, keepdims=True) // 2, 1)
        most = np.where(norms > 0, heaviest * typical / norms, 0)
        weight = np.where(samples.is_goal, np.minimum(samples.weight, most), 0)
        weight = np.where(~samples.is_goal & (samples.radius < np.inf), most, weight) / typical
        basis, target = basis * weight[..., None], (samples.best - self._values) * weight
        if np.iscomplexobj(basis) or np.iscomplexobj(target):
            basis, target = (np.concatenate([x.real, x.imag], axis=1) for x in (basis, target))
        basis, target = (np.nan_to_num(x, posinf=0, neginf=0) for x in (basis, target))
        lengths = np.linalg.norm(basis, axis=1)
        ridge = np.where(lengths > 0, _RIDGE * lengths, 1)[:, None, :] * np.eye(basis.shape[2])
        return np.concatenate([basis, ridge], axis=1), np.pad(target, [(0, 0), (0, len(ridge[0]))])

    def best_point(self, heaviest: float) -> Array:
        samples, (basis, target) = self._samples, self._in_least_squares(heaviest)
        U, n = reduction_of(basis), basis.shape[2]
        vectors = U.mT * self._steps[:, None, :]
        count = int(np.clip(_ENTRIES // self._values.size, _LEAST_CANDIDATES, _MOST_CANDIDATES))
        move, cost = self._best_of(near_points(basis @ U, target, count) @ vectors)

        unit = np.eye(n)
        pairs = [a + sign * b for a, b in combinations(unit, 2) for sign in (1, -1)]
        directions = np.array([*unit, *pairs * (n <= _PAIRS_UP_TO)])
        directions = np.concatenate([0 * unit[:1], directions, -directions])
        goal_weight = (samples.weight * samples.is_goal)[:, None, :]
        effects = np.max(abs(vectors @ samples.rows.mT) * goal_weight, axis=2)
        for stride in _STRIDES:
            multiples = np.nan_to_num(stride * cost[:, None] / effects, posinf=0).round().clip(1)
            move, cost = self._best_of(
                move[:, None, :] + directions * multiples[:, None, :] @ vectors
            )
        return self._format.nearest(self._origin + move)


def rounded(
    draft: Draft,
    problem: Problem,
    coefficients: Array,
    format: Format,
    accuracy: float,
    may_miss: bool = False,
) -> Draft:
    """Return the draft with the best coefficients found near those, which are the unknowns of
    `problem`. With `may_miss`, an exact value need hold only as closely as plain rounding keeps it.
    """
    search, z = Search(problem, draft, format, may_miss), coefficients
    search.add_peaks(draft)
    for _ in range(_SEARCHES):
        z, on_points = search.best(coefficients, z)
        new = draft.with_unknowns(problem, z, accuracy)
        is_missed = ~new.found.holds | (new.found.error > _MISSED * on_points)
        if not (is_missed & (on_points < np.inf)).any():
            break
        search.add_peaks(new)
    return new._replace(is_rounded=True)
