"""Search the polynomials whose coefficients can be represented.

Near the best polynomial they form a lattice. In a reduced basis, its points that are nearest in
the 2-norm are candidates, and the best of those descends in the maximum norm. All of this is on
the host, and only proposes coefficients: the audit measures them.
"""

import math
from itertools import combinations
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, map_tree
from ..engine.draft import Draft
from ..engine.problem import Piece, Problem, Role
from ..space import HOST, highest_first
from ..spec.formats import Format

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
_LOVASZ = 0.95
_SWEEPS_A_VECTOR = 200
_CHILDREN = np.array([0, 1, -1, 2, -2])  # of a partial point: its nearest planes


def _reduction_of(basis: Array) -> Array:
    """The unimodular U for which `basis @ U` is short and nearly orthogonal.

    This is the reduction of Lenstra, Lenstra and Lovász, with every other pair swapped at once.
    The bases have shape (lattices, rows, n), with one vector a column.
    """
    count, n = len(basis), basis.shape[-1]
    R: Array = np.linalg.qr(basis, "r")
    U = np.tile(np.eye(n), (count, 1, 1))
    done, lanes = np.empty_like(U), np.arange(count)
    for _ in range(_SWEEPS_A_VECTOR * n):
        has_swapped = np.zeros(len(lanes), bool)
        for first in (0, 1):
            for k in reversed(range(n - 1)):
                multiples = np.rint(R[:, k, None, k + 1 :] / R[:, k, k, None, None])
                R[:, :, k + 1 :] -= R[:, :, k, None] * multiples
                U[:, :, k + 1 :] -= U[:, :, k, None] * multiples
            i, j = np.arange(first, n - 1, 2), np.arange(first + 1, n, 2)
            swaps = R[:, i, j] ** 2 + R[:, j, j] ** 2 < _LOVASZ * R[:, i, i] ** 2
            order = np.tile(np.arange(n), (len(lanes), 1))
            order[:, i] += swaps
            order[:, j] -= swaps
            R, U = (np.take_along_axis(x, order[:, None, :], 2) for x in (R, U))
            R, has_swapped = np.linalg.qr(R, "r"), has_swapped | swaps.any(axis=1)
        done[lanes] = U
        R, U, lanes = R[has_swapped], U[has_swapped], lanes[has_swapped]
        if not len(lanes):
            break
    return done


def _near_points(basis: Array, target: Array, count: int) -> Array:
    """The whole coordinates of so many points near each target: (lattices, count, n).

    It is Babai's choice of the nearest plane, with the best `count` choices kept at each step.
    """
    (Q, R), lanes = np.linalg.qr(basis), np.arange(len(basis))[:, None]
    rest = target[:, None, :] @ Q
    points, distance = np.zeros_like(rest), np.zeros((len(basis), 1))
    for k in reversed(range(basis.shape[-1])):
        height = R[:, k, k, None, None]
        planes = np.rint(rest[:, :, k, None] / height) + _CHILDREN
        distances = distance[:, :, None] + (rest[:, :, k, None] - planes * height) ** 2
        best = np.argsort(distances.reshape(len(basis), -1), axis=1)[:, :count]
        parent, child = divmod(best, len(_CHILDREN))
        points, distance = points[lanes, parent], distances[lanes, parent, child]
        points[:, :, k] = planes[lanes, parent, child]
        rest = rest[lanes, parent] - points[:, :, k, None] * R[:, None, :, k]
    return points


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
    if piece.values is None:
        return HOST.put(problem.space.product(piece.rows(points), z))
    return HOST.put(piece.values(z, points))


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
                self._points[k] = HOST.concat(
                    [self._points[k], HOST.gather(peaks.points, index)], -1
                )

    def _in_parts(self, x: Array) -> Array:
        return np.concatenate([x.real, x.imag], axis=-1) if self._is_complex else x.real

    def _as_coefficients(self, parts: Array) -> Array:
        n = self._problem.unknowns
        found = parts[:, :n] + 1j * parts[:, n:] if self._is_complex else parts
        return self._problem.space.put(found.reshape(*self._problem.shape, n))

    def _samples(self) -> Samples:
        problem, each = self._problem, []
        pieces = zip(problem.pieces, self._fitted.pieces, self._points, strict=True)
        for piece, fitted, points in pieces:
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
                blocks = min(len(wanted), 1 + len(wanted) * count // 2**15)
                for lanes in np.array_split(wanted, blocks):
                    own = map_tree(itemgetter(lanes), samples)
                    lattice = (self._format, parts[lanes], values[lanes], steps[lanes])
                    parts[lanes] = _best_lattice_point(own, *lattice, heaviest)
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
        goal_weight = (samples.weight * samples.is_goal)[..., None]
        reach = np.max(abs(samples.rows) * goal_weight, axis=1, initial=0)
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
    outside = np.maximum(low - real, real - high)
    excess = np.maximum(misses[..., goals:] - radius[..., goals:], outside)
    return error, np.max(excess * weight[..., goals:], axis=-1, initial=0)


def _costs(samples: Samples, values: Array) -> Array:
    error, penalty = _error_and_penalty(samples, values)
    return np.where(penalty > 0, _WORTH_OF_LIMITS * (error + penalty), error)


def _in_least_squares(
    samples: Samples, values: Array, steps: Array, heaviest: float
) -> tuple[Array, Array]:
    """The basis and the target, in real rows whose weights make the 2-norm a fair guide."""
    basis = samples.rows * steps[:, None, :]
    norms, counts = np.linalg.norm(basis, axis=2), samples.is_goal & (samples.weight > 0)
    sizes = np.sort(np.where(counts, norms * samples.weight, np.inf), axis=1)
    typical = np.take_along_axis(sizes, counts.sum(axis=1, keepdims=True) // 2, 1)
    most = np.where(norms > 0, heaviest * typical / norms, 0)
    weight = np.where(samples.is_goal, np.minimum(samples.weight, most), 0)
    weight = np.where(~samples.is_goal & (samples.radius < np.inf), most, weight) / typical
    basis, target = basis * weight[..., None], (samples.best - values) * weight
    if np.iscomplexobj(basis) or np.iscomplexobj(target):
        basis, target = (np.concatenate([x.real, x.imag], axis=1) for x in (basis, target))
    basis, target = (np.nan_to_num(x, posinf=0, neginf=0) for x in (basis, target))
    lengths = np.linalg.norm(basis, axis=1)
    ridge = np.where(lengths > 0, _RIDGE * lengths, 1)[:, None, :] * np.eye(basis.shape[2])
    return np.concatenate([basis, ridge], axis=1), np.pad(target, [(0, 0), (0, len(ridge[0]))])


def _best_lattice_point(
    samples: Samples, format: Format, origin: Array, values: Array, steps: Array, heaviest: float
) -> Array:
    """Search the lattice with these steps about an origin, whose values are known."""
    at_a_time = max(_ENTRIES // values.size, 1)

    def best_of(moves: Array) -> tuple[Array, Array]:
        """Return the best of the moves, (problems, candidates, n), and its cost."""
        moves, costs = format.nearest(origin[:, None, :] + moves) - origin[:, None, :], []
        for k in range(0, moves.shape[1], at_a_time):
            moved = values[:, None, :] + moves[:, k : k + at_a_time] @ samples.rows.mT
            costs.append(np.nan_to_num(_costs(samples, moved), nan=np.inf))
        cost = np.concatenate(costs, axis=1)
        return moves[np.arange(len(moves)), cost.argmin(axis=1)], cost.min(axis=1)

    basis, target = _in_least_squares(samples, values, steps, heaviest)
    U, n = _reduction_of(basis), basis.shape[2]
    vectors = U.mT * steps[:, None, :]
    count = int(np.clip(at_a_time, _LEAST_CANDIDATES, _MOST_CANDIDATES))
    move, cost = best_of(_near_points(basis @ U, target, count) @ vectors)

    unit = np.eye(n)
    pairs = [a + sign * b for a, b in combinations(unit, 2) for sign in (1, -1)]
    directions = np.array([*unit, *pairs * (n <= _PAIRS_UP_TO)])
    directions = np.concatenate([0 * unit[:1], directions, -directions])
    goal_weight = (samples.weight * samples.is_goal)[:, None, :]
    effects = np.max(abs(vectors @ samples.rows.mT) * goal_weight, axis=2)
    for stride in _STRIDES:
        multiples = np.nan_to_num(stride * cost[:, None] / effects, posinf=0).round().clip(1)
        move, cost = best_of(move[:, None, :] + directions * multiples[:, None, :] @ vectors)
    return format.nearest(origin + move)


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
