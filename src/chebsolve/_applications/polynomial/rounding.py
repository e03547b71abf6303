"""Search for a good polynomial whose coefficients are representable in the format of `round_to`.

Near the best polynomial, the representable ones form a lattice. Its basis is reduced, and the
lattice points nearest to the best polynomial in a weighted 2-norm are the candidates. The best of
them is then improved by a local search in the maximum norm.

`design.py` and `pieces.py` call `rounded` on a solved fit. The search runs on the host, and only
proposes coefficients: the audit measures them. Inside it the batch is flattened to one axis of
problems, and complex coefficients are held as their real and then their imaginary components.
Below, n is the number of these real coefficients.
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

# The lattice is not searched if rounding adds at most this fraction to the error.
_GOOD_ENOUGH = 1e-3
# The most searches. Each adds the peaks that the points of the previous one missed.
_SEARCHES = 3
# A peak was missed if the true error is more than this many times the error on the points.
_MISSED = 1.02
# The most lattices in turn. A floating-point coefficient may move to where the spacing differs.
_LATTICES = 3
# The regularisation, relative to each column's norm. A move whose terms cancel to less than this is
# lost in round-off.
_RIDGE = 2.0**-48
# The weights of the heaviest rows in the 2-norm, as multiples of a typical row. The first is the
# cap for the rows at a zero of a relative fit. An exact value is tried with two weights in turn:
# one that meets it to round-off, and one that meets it only approximately.
_ZERO_WEIGHTS, _EXACT_WEIGHTS = (2.0**20,), (2.0**30, 2.0**5)
# The weight of a limit's excess relative to the error, for each kind of row set.
_PENALTIES = {Role.GOAL: 0, Role.CAP: 4, Role.RANGE: 1e3}
# A candidate that meets the limits is preferred even if its error is this many times larger.
_WORTH_OF_LIMITS = 100
# A limit may be passed by this many roundings of the largest target value.
_LIMIT_ROUNDINGS = 32
# The step sizes of the local search, as fractions of the error. 0 means single lattice steps.
_STRIDES = [*(2.0 ** -np.arange(2, 9)), 0, 0, 0]
# With at most this many basis vectors, the local search tries their sums and differences too.
_PAIRS_UP_TO = 12
# The range of the number of candidates, and about the most values that are computed at a time.
_LEAST_CANDIDATES, _MOST_CANDIDATES, _ENTRIES = 32, 1024, 2**20
# The parameter delta of the Lovász condition.
_LOVASZ = 0.95
# The most sweeps of the basis reduction, for each basis vector.
_SWEEPS_A_VECTOR = 200
# The planes that extend a partial candidate in Babai's method, as offsets from the nearest.
_CHILDREN = np.array([0, 1, -1, 2, -2])


def _reduction_of(basis: Array) -> Array:
    """Return the unimodular U, (lattices, n, n), that makes `basis @ U` short and near orthogonal.

    `basis` has shape (lattices, rows, n), with its vectors as columns. This is the reduction of
    Lenstra, Lenstra and Lovász, in which all even pairs of neighbouring vectors are swapped at
    once, and then all odd pairs.
    """
    count, n = len(basis), basis.shape[-1]
    R: Array = np.linalg.qr(basis, "r")
    U = np.tile(np.eye(n), (count, 1, 1))
    done, lanes = np.empty_like(U), np.arange(count)
    for _ in range(_SWEEPS_A_VECTOR * n):
        has_swapped = np.zeros(len(lanes), bool)
        for first in (0, 1):
            # Size reduction: subtract integer multiples of each vector from the later ones.
            for k in reversed(range(n - 1)):
                multiples = np.rint(R[:, k, None, k + 1 :] / R[:, k, k, None, None])
                R[:, :, k + 1 :] -= R[:, :, k, None] * multiples
                U[:, :, k + 1 :] -= U[:, :, k, None] * multiples
            # Swap the pairs that violate the Lovász condition, and triangularise again.
            i, j = np.arange(first, n - 1, 2), np.arange(first + 1, n, 2)
            swaps = R[:, i, j] ** 2 + R[:, j, j] ** 2 < _LOVASZ * R[:, i, i] ** 2
            order = np.tile(np.arange(n), (len(lanes), 1))
            order[:, i] += swaps
            order[:, j] -= swaps
            R, U = (np.take_along_axis(x, order[:, None, :], 2) for x in (R, U))
            R, has_swapped = np.linalg.qr(R, "r"), has_swapped | swaps.any(axis=1)
        # A lattice is reduced once a sweep makes no swap.
        done[lanes] = U
        R, U, lanes = R[has_swapped], U[has_swapped], lanes[has_swapped]
        if not len(lanes):
            break
    return done


def _near_points(basis: Array, target: Array, count: int) -> Array:
    """Return integer vectors k, (lattices, count, n), with a small `norm(basis @ k - target)`.

    `basis` has shape (lattices, rows, n), and `target` (lattices, rows). This is Babai's
    nearest-plane method as a beam search: the coordinates are chosen from the last to the first,
    and the best `count` partial choices are kept at each step. For a small n there may be fewer
    than `count`.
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
    """The objective and the limits at the search's points, with the objective's points first.

    - `rows`: the map from the real coefficients to the values, (problems, points, n). Every other
      field has shape (problems, points).
    - `best`: the values of the unrounded fit.
    - `is_goal`: marks the objective's points, where the error is `weight * abs(value - centre)`.
    - `centre`, `radius`, `low`, `high`: at a limit's point, the value must be within `radius` of
      `centre`, and its real part between `low` and `high`.
    - `weight`: at a limit's point, the penalty for each unit of excess.
    """

    rows: Array
    best: Array
    centre: Array
    radius: Array
    low: Array
    high: Array
    weight: Array
    is_goal: Array


def _values(problem: Problem, piece: Piece, z: Array, points: Array) -> Array:
    """Return the values of a row set at its points for the unknowns z, on the host."""
    if piece.values is None:
        return HOST.put(problem.space.product(piece.rows(points), z))
    return HOST.put(piece.values(z, points))


def _by_problem(shape: tuple[int, ...], x: Array, own: tuple[int, ...]) -> Array:
    """Broadcast x to the batch `shape` followed by `own`, and flatten the batch to one axis."""
    return np.broadcast_to(x, (*shape, *own)).reshape(math.prod(shape), *own)


class Search:
    """The lattice search for a batch of fits, on a set of points that grows as peaks are found.

    The unknowns of `problem` are the coefficients to be rounded. The draft's problem has the same
    row sets, in the basis in which it was solved. For `may_miss`, see `rounded`.
    """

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
        """Add the highest peaks of each of a draft's row sets to the search's points."""
        for k, piece in enumerate(draft.problem.pieces):
            if (peaks := draft.found.peaks.get(piece)) is not None:
                index = highest_first(peaks.heights, 2 * self._problem.unknowns + 2)
                self._points[k] = HOST.concat(
                    [self._points[k], HOST.gather(peaks.points, index)], -1
                )

    def _in_parts(self, x: Array) -> Array:
        """Return coefficients as real numbers, (problems, n): the real, then any imaginary ones."""
        return np.concatenate([x.real, x.imag], axis=-1) if self._is_complex else x.real

    def _as_coefficients(self, parts: Array) -> Array:
        """Undo `_in_parts`, and restore the batch shape and the problem's array back end."""
        n = self._problem.unknowns
        found = parts[:, :n] + 1j * parts[:, n:] if self._is_complex else parts
        return self._problem.space.put(found.reshape(*self._problem.shape, n))

    def _samples(self) -> Samples:
        """Evaluate all row sets at the current points, and join them in one `Samples`."""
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
        # Widen the limits by round-off, and bring their penalties to the units of the error.
        size = np.max(abs(found.centre), axis=1, keepdims=True, initial=1e-300)
        slack = _LIMIT_ROUNDINGS * problem.space.eps * size
        weight = found.weight * np.where(found.is_goal, 1, self._scale[:, None] / size)
        radius = np.where(found.is_goal, 0, found.radius + slack)
        found = found._replace(radius=radius, low=found.low - slack, high=found.high + slack)
        return found._replace(weight=weight, rows=np.where(weight[..., None] > 0, found.rows, 0))

    def _values_of(self, samples: Samples, parts: Array) -> Array:
        """Return the values, (problems, points), for the real coefficients `parts`.

        They come from a compensated sum, since a product with `samples.rows` may lose digits.
        """
        problem, z = self._problem, self._as_coefficients(parts)
        each = zip(problem.pieces, self._points, strict=True)
        found = [_values(problem, piece, z, points) for piece, points in each]
        found = [_by_problem(problem.shape, x, x.shape[-1:]) for x in found]
        return np.where(samples.weight > 0, np.concatenate(found, axis=1), 0)

    def best(self, unrounded: Array, start: Array) -> tuple[Array, Array]:
        """Return the best representable coefficients found near `unrounded`, and their error.

        The arguments and the coefficients have shape (..., powers). On the search's points, the
        result is no worse than `start` rounded to nearest, nor than the zero polynomial. The error,
        (...), is that on those points, and is inf if a limit is violated there.
        """
        samples, n = self._samples(), unrounded.shape[-1]
        unrounded, start = (
            np.nan_to_num(self._in_parts(_by_problem(self._problem.shape, HOST.put(x), (n,))))
            for x in (unrounded, start)
        )
        # Widen each exact value by the most that rounding each coefficient to nearest can move it.
        if self._may_miss:
            reach = (abs(samples.rows) @ self._format.spacing(unrounded)[..., None])[..., 0]
            samples = samples._replace(radius=samples.radius + ~samples.is_goal * reach / 2)
        best, least = np.zeros_like(start), np.full(len(start), np.inf)
        is_pinned, pinned = self._pinned(samples)

        def keep_better(parts: Array) -> None:
            """Make these coefficients the best so far, in each problem whose cost they lower."""
            parts = np.where(is_pinned, pinned, parts)
            cost = _costs(samples, self._values_of(samples, parts)[:, None, :])[:, 0]
            best[cost < least], least[:] = parts[cost < least], np.fmin(cost, least)

        # Begin with plain rounding, and with the zero polynomial.
        keep_better(self._format.nearest(start))
        keep_better(np.zeros_like(start))
        round_off = self._problem.space.eps * self._scale
        enough = self._error * (1 + _GOOD_ENOUGH) + round_off
        has_exact = any(x.role is Role.CAP for x in self._problem.pieces)
        # Finer steps would change the error by next to nothing, but an exact value needs them.
        negligible = round_off / 64 + (0 if has_exact else _GOOD_ENOUGH / n * self._error)
        # Search a lattice about the latest coefficients, for the problems that are not yet good
        # enough. Repeat that where the coefficients have moved to another spacing.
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
        """Find the constant terms that are fixed by an exact value at the origin.

        Return a mask of those coefficients and their rounded values, both of shape (problems, n).
        """
        n, rows = self._problem.unknowns, samples.rows[..., : self._problem.unknowns]
        is_exact = ~samples.is_goal & (samples.radius < np.inf)
        at_origin = is_exact & (rows == np.eye(1, n)).all(axis=-1)
        value = np.take_along_axis(samples.centre, at_origin.argmax(axis=1)[:, None], 1)
        is_pinned = at_origin.any(axis=1, keepdims=True) & (np.arange(n) == 0)
        pinned = self._format.nearest(self._in_parts(value * np.eye(1, n)))
        return np.tile(is_pinned, 1 + self._is_complex), pinned

    def _steps(self, samples: Samples, parts: Array, negligible: Array) -> Array:
        """Return the lattice's step in each coefficient, (problems, n).

        It is the format's spacing at `parts`, unless a larger power of two still changes the
        weighted error by only about `negligible`, (problems,).
        """
        goal_weight = (samples.weight * samples.is_goal)[..., None]
        reach = np.max(abs(samples.rows) * goal_weight, axis=1, initial=0)
        typical = np.median(abs(samples.rows) * samples.weight[..., None], axis=1)
        least = negligible[:, None] / np.where(typical > 0, np.minimum(reach, 1e4 * typical), reach)
        least = np.ldexp(0.5, np.frexp(least)[1]) * (np.isfinite(least) & (least > 0))
        return np.maximum(self._format.spacing(parts), least)


def _error_and_penalty(samples: Samples, values: Array) -> tuple[Array, Array]:
    """Return the error, and the largest weighted excess over the limits, of each candidate.

    `values` has shape (problems, candidates, points), and both results (problems, candidates).
    """
    centre, radius, low, high, weight, is_goal = (x[:, None, :] for x in samples[2:])
    misses, goals = abs(values - centre), np.count_nonzero(is_goal[:1])
    error = np.max(misses[..., :goals] * weight[..., :goals], axis=-1)
    low, high, real = low[..., goals:], high[..., goals:], values[..., goals:].real
    outside = np.maximum(low - real, real - high)
    excess = np.maximum(misses[..., goals:] - radius[..., goals:], outside)
    return error, np.max(excess * weight[..., goals:], axis=-1, initial=0)


def _costs(samples: Samples, values: Array) -> Array:
    """Return the merit function: a candidate's error, or far more if it violates a limit."""
    error, penalty = _error_and_penalty(samples, values)
    return np.where(penalty > 0, _WORTH_OF_LIMITS * (error + penalty), error)


def _in_least_squares(
    samples: Samples, values: Array, steps: Array, heaviest: float
) -> tuple[Array, Array]:
    """Return the basis and the target of the closest-vector problem that guides the search.

    From coefficients that have these `values`, the move `steps * k`, for an integer k, should
    minimise

        norm(W (rows (steps * k) - (best - values)))**2 + norm(ridge k)**2.

    The diagonal W makes this 2-norm a fair guide to the maximum norm. It holds the objective's
    weights, capped so that no row is more than `heaviest` times the median row. An exact value gets
    that cap, and any other limit gets 0. Complex rows are split into two real ones, and the ridge's
    rows come last. The shapes are (problems, rows, n) and (problems, rows).
    """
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
    """Return the best coefficients found, (problems, n), among `origin + steps * k` for integer k.

    `values`, (problems, points), are those of `origin`. For `heaviest`, see `_in_least_squares`.
    """
    at_a_time = max(_ENTRIES // values.size, 1)

    def best_of(moves: Array) -> tuple[Array, Array]:
        """Return the best of the moves, (problems, candidates, n), and its cost."""
        moves, costs = format.nearest(origin[:, None, :] + moves) - origin[:, None, :], []
        for k in range(0, moves.shape[1], at_a_time):
            moved = values[:, None, :] + moves[:, k : k + at_a_time] @ samples.rows.mT
            costs.append(np.nan_to_num(_costs(samples, moved), nan=np.inf))
        cost = np.concatenate(costs, axis=1)
        return moves[np.arange(len(moves)), cost.argmin(axis=1)], cost.min(axis=1)

    # Reduce the lattice, and take the best of the points that are nearest in the 2-norm.
    basis, target = _in_least_squares(samples, values, steps, heaviest)
    U, n = _reduction_of(basis), basis.shape[2]
    vectors = U.mT * steps[:, None, :]
    count = int(np.clip(at_a_time, _LEAST_CANDIDATES, _MOST_CANDIDATES))
    move, cost = best_of(_near_points(basis @ U, target, count) @ vectors)

    # Search locally along the reduced vectors, with shrinking steps. The directions include 0, so
    # that staying put is always a candidate.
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
    """Return the draft with the best representable coefficients found near `coefficients`.

    `coefficients`, (..., powers), are the unrounded fit, as the unknowns of `problem`. After each
    lattice search, the peaks of the new error are found to the relative `accuracy`, and the search
    is repeated with any that it had missed. With `may_miss`, an exact value need hold only as
    closely as rounding each coefficient to nearest would keep it.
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
