"""Search for a good polynomial whose coefficients are representable in the format of `round_to`.

Near the best polynomial, the representable ones form a lattice. Its basis is reduced, and the
lattice points nearest to the best polynomial in a weighted 2-norm are the candidates. The best of
them is then improved by a local search in the maximum norm.

`design.py` and `pieces.py` call `round_coefficients` on a solved fit. The search runs on the host,
and only proposes coefficients: the audit measures them. Inside it the batch is flattened to one
axis of problems, and complex coefficients are held as their real and then their imaginary
components. Below, n is the number of these real coefficients.
"""

import math
from itertools import combinations
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, map_tree
from ..backend import HOST, indices_of_highest
from ..exchange.draft import Draft
from ..exchange.problem import Role, RowSet, SemiInfiniteProblem
from ..spec.formats import NumberFormat

# The lattice is not searched if rounding adds at most this fraction to the error.
_ACCEPTABLE_LOSS = 1e-3
# The most searches. Each adds the peaks that the points of the previous one missed.
_MAX_SEARCHES = 3
# A peak was missed if the true error is more than this many times the error on the points.
_MISSED_PEAK_RATIO = 1.02
# The most lattices in turn. A floating-point coefficient may move to where the spacing differs.
_MAX_LATTICES = 3
# The regularisation, relative to each column's norm. A move whose terms cancel to less than this is
# lost in round-off.
_RIDGE = 2.0**-48
# The weights of the heaviest rows in the 2-norm, as multiples of a typical row. The first is the
# cap for the rows at a zero of a relative fit. An exact value is tried with two weights in turn:
# one that meets it to round-off, and one that meets it only approximately.
_ZERO_WEIGHTS, _EXACT_WEIGHTS = (2.0**20,), (2.0**30, 2.0**5)
# The weight of a limit's excess relative to the error, for each kind of row set.
_PENALTIES = {Role.OBJECTIVE: 0, Role.DISC: 4, Role.RANGE: 1e3}
# A candidate that meets the limits is preferred even if its error is this many times larger.
_VIOLATION_FACTOR = 100
# A limit may be passed by this many roundings of the largest target value.
_LIMIT_ROUNDINGS = 32
# The step sizes of the local search, as fractions of the error. 0 means single lattice steps.
_STEP_FRACTIONS = [*(2.0 ** -np.arange(2, 9)), 0, 0, 0]
# With at most this many basis vectors, the local search tries their sums and differences too.
_MAX_SIZE_FOR_PAIRS = 12
# The range of the number of candidates, and about the most values that are computed at a time.
_MIN_CANDIDATES, _MAX_CANDIDATES, _BLOCK_ENTRIES = 32, 1024, 2**20
# The parameter delta of the Lovász condition.
_LOVASZ_DELTA = 0.95
# The most sweeps of the basis reduction, for each basis vector.
_SWEEPS_PER_VECTOR = 200
# The planes that extend a partial candidate in Babai's method, as offsets from the nearest.
_PLANE_OFFSETS = np.array([0, 1, -1, 2, -2])


def _lll_reduction(basis: Array) -> Array:
    """Return the unimodular U, (lattices, n, n), that makes `basis @ U` short and near orthogonal.

    `basis` has shape (lattices, rows, n), with its vectors as columns. This is the reduction of
    Lenstra, Lenstra and Lovász, in which all even pairs of neighbouring vectors are swapped at
    once, and then all odd pairs.
    """
    count, n = len(basis), basis.shape[-1]
    R: Array = np.linalg.qr(basis, "r")
    U = np.tile(np.eye(n), (count, 1, 1))
    final_U, lanes = np.empty_like(U), np.arange(count)
    for _ in range(_SWEEPS_PER_VECTOR * n):
        has_swapped = np.zeros(len(lanes), bool)
        for parity in (0, 1):
            # Size reduction: subtract integer multiples of each vector from the later ones.
            for k in reversed(range(n - 1)):
                multiples = np.rint(R[:, k, None, k + 1 :] / R[:, k, k, None, None])
                R[:, :, k + 1 :] -= R[:, :, k, None] * multiples
                U[:, :, k + 1 :] -= U[:, :, k, None] * multiples
            # Swap the pairs that violate the Lovász condition, and triangularise again.
            i, j = np.arange(parity, n - 1, 2), np.arange(parity + 1, n, 2)
            swaps = R[:, i, j] ** 2 + R[:, j, j] ** 2 < _LOVASZ_DELTA * R[:, i, i] ** 2
            order = np.tile(np.arange(n), (len(lanes), 1))
            order[:, i] += swaps
            order[:, j] -= swaps
            R, U = (np.take_along_axis(x, order[:, None, :], 2) for x in (R, U))
            R, has_swapped = np.linalg.qr(R, "r"), has_swapped | swaps.any(axis=1)
        # A lattice is reduced once a sweep makes no swap.
        final_U[lanes] = U
        R, U, lanes = R[has_swapped], U[has_swapped], lanes[has_swapped]
        if not len(lanes):
            break
    return final_U


def _babai_candidates(basis: Array, target: Array, count: int) -> Array:
    """Return integer vectors k, (lattices, count, n), with a small `norm(basis @ k - target)`.

    `basis` has shape (lattices, rows, n), and `target` (lattices, rows). This is Babai's
    nearest-plane method as a beam search: the coordinates are chosen from the last to the first,
    and the best `count` partial choices are kept at each step. For a small n there may be fewer
    than `count`.
    """
    (Q, R), lanes = np.linalg.qr(basis), np.arange(len(basis))[:, None]
    residual = target[:, None, :] @ Q
    points, distance = np.zeros_like(residual), np.zeros((len(basis), 1))
    for k in reversed(range(basis.shape[-1])):
        diagonal = R[:, k, k, None, None]
        planes = np.rint(residual[:, :, k, None] / diagonal) + _PLANE_OFFSETS
        distances = distance[:, :, None] + (residual[:, :, k, None] - planes * diagonal) ** 2
        best = np.argsort(distances.reshape(len(basis), -1), axis=1)[:, :count]
        parent, child = divmod(best, len(_PLANE_OFFSETS))
        points, distance = points[lanes, parent], distances[lanes, parent, child]
        points[:, :, k] = planes[lanes, parent, child]
        residual = residual[lanes, parent] - points[:, :, k, None] * R[:, None, :, k]
    return points


class SampledProblem(NamedTuple):
    """The objective and the limits at the search's points, with the objective's points first.

    - `rows`: the map from the real coefficients to the values, (problems, points, n). Every other
      field has shape (problems, points).
    - `fit_values`: the values of the unrounded fit.
    - `is_objective`: marks the objective's points, whose error is `weight * abs(value - centre)`.
    - `centre`, `radius`, `low`, `high`: at a limit's point, the value must be within `radius` of
      `centre`, and its real part between `low` and `high`.
    - `weight`: at a limit's point, the penalty for each unit of excess.
    """

    rows: Array
    fit_values: Array
    centre: Array
    radius: Array
    low: Array
    high: Array
    weight: Array
    is_objective: Array


def _row_set_values(
    problem: SemiInfiniteProblem, row_set: RowSet, z: Array, points: Array
) -> Array:
    """Return the values of a row set at its points for the unknowns z, on the host."""
    if row_set.values is None:
        return HOST.as_float(problem.backend.matvec(row_set.rows(points), z))
    return HOST.as_float(row_set.values(z, points))


def _flatten_batch(shape: tuple[int, ...], x: Array, core_shape: tuple[int, ...]) -> Array:
    """Broadcast x to `(*shape, *core_shape)`, and flatten the batch axes, `shape`, to one."""
    return np.broadcast_to(x, (*shape, *core_shape)).reshape(math.prod(shape), *core_shape)


class LatticeSearch:
    """The lattice search for a batch of fits, on a set of points that grows as peaks are found.

    The unknowns of `problem` are the coefficients to be rounded. The draft's problem has the same
    row sets, in the basis in which it was solved. For `relax_exact`, see `round_coefficients`.
    """

    def __init__(
        self, problem: SemiInfiniteProblem, draft: Draft, format: NumberFormat, relax_exact: bool
    ) -> None:
        error = np.maximum(draft.search.error, HOST.as_float(draft.result.error))
        self._problem, self._solved_problem, self._z = problem, draft.problem, draft.z
        self._level, self._relax_exact = problem.backend.as_float(error), relax_exact
        self._error = _flatten_batch(problem.shape, HOST.as_float(error), ())
        self._scale = _flatten_batch(problem.shape, HOST.as_float(draft.error_scale), ())
        self._is_complex = np.iscomplexobj(HOST.as_float(draft.z))
        min_exponent = np.tile(format.min_exponent, 1 + self._is_complex)
        self._format = format._replace(min_exponent=min_exponent)
        self._points = [
            x.domain.sample(True) if x.domain else x.domain_or_points for x in problem.row_sets
        ]

    def add_peaks(self, draft: Draft) -> None:
        """Add the highest peaks of each of a draft's row sets to the search's points."""
        for k, row_set in enumerate(draft.problem.row_sets):
            if (peaks := draft.search.peaks.get(row_set)) is not None:
                index = indices_of_highest(peaks.heights, 2 * self._problem.unknown_count + 2)
                highest = HOST.gather(peaks.points, index)
                self._points[k] = HOST.concat([self._points[k], highest], -1)

    def _to_components(self, x: Array) -> Array:
        """Return coefficients as real numbers, (problems, n): the real, then any imaginary ones."""
        return np.concatenate([x.real, x.imag], axis=-1) if self._is_complex else x.real

    def _from_components(self, components: Array) -> Array:
        """Undo `_to_components`, and restore the batch shape and the problem's array back end."""
        n = self._problem.unknown_count
        coefficients = components
        if self._is_complex:
            coefficients = components[:, :n] + 1j * components[:, n:]
        return self._problem.backend.as_float(coefficients.reshape(*self._problem.shape, n))

    def _sample_problem(self) -> SampledProblem:
        """Evaluate all row sets at the current points, and join them in one `SampledProblem`."""
        problem, per_row_set = self._problem, []
        row_sets = zip(problem.row_sets, self._solved_problem.row_sets, self._points, strict=True)
        for row_set, solved_row_set, points in row_sets:
            rows = HOST.as_float(row_set.rows(points))
            first, second = map(HOST.as_float, row_set.data(points))
            rows = np.concatenate([rows, 1j * rows], axis=-1) if self._is_complex else rows
            slack = 0
            if row_set.allowance:
                slack = HOST.as_float(row_set.allowance(points, self._level))
            # The fields `centre`, `radius`, `low`, `high` and `weight`.
            fields_by_role = {
                Role.OBJECTIVE: (first, 0, -np.inf, np.inf, second),
                Role.DISC: (first, second, -np.inf, np.inf, _PENALTIES[Role.DISC]),
                Role.RANGE: (0, np.inf, first - slack, second + slack, _PENALTIES[Role.RANGE]),
            }
            fit_values = _row_set_values(self._solved_problem, solved_row_set, self._z, points)
            fields = (fit_values, *fields_by_role[row_set.role], row_set.role is Role.OBJECTIVE)
            vectors = [_flatten_batch(problem.shape, x, rows.shape[-2:-1]) for x in fields]
            per_row_set.append([_flatten_batch(problem.shape, rows, rows.shape[-2:]), *vectors])
        joined_fields = (np.concatenate(x, axis=1) for x in zip(*per_row_set, strict=True))
        samples = SampledProblem(*joined_fields)
        # Widen the limits by round-off, and bring their penalties to the units of the error.
        value_scale = np.max(abs(samples.centre), axis=1, keepdims=True, initial=1e-300)
        slack = _LIMIT_ROUNDINGS * problem.backend.eps * value_scale
        unit_factor = np.where(samples.is_objective, 1, self._scale[:, None] / value_scale)
        weight = samples.weight * unit_factor
        return samples._replace(
            rows=np.where(weight[..., None] > 0, samples.rows, 0),
            radius=np.where(samples.is_objective, 0, samples.radius + slack),
            low=samples.low - slack,
            high=samples.high + slack,
            weight=weight,
        )

    def _evaluate(self, samples: SampledProblem, components: Array) -> Array:
        """Return the values, (problems, points), for the real coefficients `components`.

        They come from a compensated sum, since a product with `samples.rows` may lose digits.
        """
        problem, z = self._problem, self._from_components(components)
        row_sets = zip(problem.row_sets, self._points, strict=True)
        values = [_row_set_values(problem, row_set, z, points) for row_set, points in row_sets]
        values = [_flatten_batch(problem.shape, x, x.shape[-1:]) for x in values]
        return np.where(samples.weight > 0, np.concatenate(values, axis=1), 0)

    def best_coefficients(self, unrounded: Array, start: Array) -> tuple[Array, Array]:
        """Return the best representable coefficients found near `unrounded`, and their error.

        The arguments and the coefficients have shape (..., powers). On the search's points, the
        result is no worse than `start` rounded to nearest, nor than the zero polynomial. The error,
        (...), is that on those points, and is inf if a limit is violated there.
        """
        samples, n = self._sample_problem(), unrounded.shape[-1]

        def flat_components(x: Array) -> Array:
            flat = _flatten_batch(self._problem.shape, HOST.as_float(x), (n,))
            return np.nan_to_num(self._to_components(flat))

        unrounded, start = flat_components(unrounded), flat_components(start)
        # Widen each exact value by the most that rounding each coefficient to nearest can move it.
        if self._relax_exact:
            sensitivity = (abs(samples.rows) @ self._format.spacing(unrounded)[..., None])[..., 0]
            radius = samples.radius + ~samples.is_objective * sensitivity / 2
            samples = samples._replace(radius=radius)
        best, best_cost = np.zeros_like(start), np.full(len(start), np.inf)
        is_fixed, fixed_values = self._fixed_constant_terms(samples)

        def keep_better(components: Array) -> None:
            """Make these coefficients the best so far, in each problem whose cost they lower."""
            components = np.where(is_fixed, fixed_values, components)
            cost = _merit(samples, self._evaluate(samples, components)[:, None, :])[:, 0]
            is_better = cost < best_cost
            best[is_better] = components[is_better]
            best_cost[:] = np.fmin(cost, best_cost)

        # Begin with plain rounding, and with the zero polynomial.
        keep_better(self._format.nearest(start))
        keep_better(np.zeros_like(start))
        round_off = self._problem.backend.eps * self._scale
        acceptable_error = self._error * (1 + _ACCEPTABLE_LOSS) + round_off
        has_exact = any(x.role is Role.DISC for x in self._problem.row_sets)
        # Finer steps would change the error by next to nothing, but an exact value needs them.
        negligible_error = round_off / 64 + (0 if has_exact else _ACCEPTABLE_LOSS / n * self._error)
        # Search a lattice about the latest coefficients, for the problems that are not yet good
        # enough. Repeat that where the coefficients have moved to another spacing.
        for max_weight_ratio in _EXACT_WEIGHTS if has_exact else _ZERO_WEIGHTS:
            components, steps = unrounded, np.zeros(1)
            for _ in range(_MAX_LATTICES):
                previous_steps = steps
                steps = self._lattice_steps(samples, components, negligible_error)
                has_new_steps = np.any(steps != previous_steps, axis=1)
                active = np.flatnonzero((best_cost > acceptable_error) & has_new_steps)
                if not len(active):
                    break
                components = self._format.nearest(np.rint(components / steps) * steps)
                values, count = self._evaluate(samples, components), samples.fit_values.shape[1]
                blocks = min(len(active), 1 + len(active) * count // 2**15)
                for lanes in np.array_split(active, blocks):
                    block_samples = map_tree(itemgetter(lanes), samples)
                    lattice = (self._format, components[lanes], values[lanes], steps[lanes])
                    components[lanes] = _best_lattice_point(
                        block_samples, *lattice, max_weight_ratio
                    )
                keep_better(components)
        error, penalty = _error_and_penalty(samples, self._evaluate(samples, best)[:, None, :])
        error = np.where(penalty > 0, np.inf, error + round_off[:, None])
        return self._from_components(best), error.reshape(self._problem.shape)

    def _fixed_constant_terms(self, samples: SampledProblem) -> tuple[Array, Array]:
        """Find the constant terms that are fixed by an exact value at the origin.

        Return a mask of those coefficients and their rounded values, both of shape (problems, n).
        """
        n, rows = self._problem.unknown_count, samples.rows[..., : self._problem.unknown_count]
        is_exact = ~samples.is_objective & (samples.radius < np.inf)
        at_origin = is_exact & (rows == np.eye(1, n)).all(axis=-1)
        value = np.take_along_axis(samples.centre, at_origin.argmax(axis=1)[:, None], 1)
        is_fixed = at_origin.any(axis=1, keepdims=True) & (np.arange(n) == 0)
        fixed_values = self._format.nearest(self._to_components(value * np.eye(1, n)))
        return np.tile(is_fixed, 1 + self._is_complex), fixed_values

    def _lattice_steps(
        self, samples: SampledProblem, components: Array, negligible_error: Array
    ) -> Array:
        """Return the lattice's step in each coefficient, (problems, n).

        It is the format's spacing at `components`, unless a larger power of two still changes the
        weighted error by only about `negligible_error`, (problems,).
        """
        objective_weight = (samples.weight * samples.is_objective)[..., None]
        max_effect = np.max(abs(samples.rows) * objective_weight, axis=1, initial=0)
        median_effect = np.median(abs(samples.rows) * samples.weight[..., None], axis=1)
        capped_effect = np.minimum(max_effect, 1e4 * median_effect)
        effect = np.where(median_effect > 0, capped_effect, max_effect)
        min_steps = negligible_error[:, None] / effect
        # Round each step down to a power of two.
        is_usable = np.isfinite(min_steps) & (min_steps > 0)
        min_steps = np.ldexp(0.5, np.frexp(min_steps)[1]) * is_usable
        return np.maximum(self._format.spacing(components), min_steps)


def _error_and_penalty(samples: SampledProblem, values: Array) -> tuple[Array, Array]:
    """Return the error, and the largest weighted excess over the limits, of each candidate.

    `values` has shape (problems, candidates, points), and both results (problems, candidates).
    """
    centre, radius, low, high, weight, is_objective = (x[:, None, :] for x in samples[2:])
    distances, objective_count = abs(values - centre), np.count_nonzero(is_objective[:1])
    objective, limits = np.s_[..., :objective_count], np.s_[..., objective_count:]
    error = np.max(distances[objective] * weight[objective], axis=-1)
    real = values[limits].real
    range_excess = np.maximum(low[limits] - real, real - high[limits])
    excess = np.maximum(distances[limits] - radius[limits], range_excess)
    return error, np.max(excess * weight[limits], axis=-1, initial=0)


def _merit(samples: SampledProblem, values: Array) -> Array:
    """Return the merit function: a candidate's error, or far more if it violates a limit."""
    error, penalty = _error_and_penalty(samples, values)
    return np.where(penalty > 0, _VIOLATION_FACTOR * (error + penalty), error)


def _closest_vector_problem(
    samples: SampledProblem, values: Array, steps: Array, max_weight_ratio: float
) -> tuple[Array, Array]:
    """Return the basis and the target of the closest-vector problem that guides the search.

    From coefficients that have these `values`, the move `steps * k`, for an integer k, should
    minimise

        norm(W (rows (steps * k) - (fit_values - values)))**2 + norm(ridge k)**2.

    The diagonal W makes this 2-norm a fair guide to the maximum norm. It holds the objective's
    weights, capped so that no row is more than `max_weight_ratio` times the median row. An exact
    value gets that cap, and any other limit gets 0. Complex rows are split into two real ones, and
    the ridge's rows come last. The shapes are (problems, rows, n) and (problems, rows).
    """
    basis = samples.rows * steps[:, None, :]
    row_norms = np.linalg.norm(basis, axis=2)
    is_weighted = samples.is_objective & (samples.weight > 0)
    weighted_norms = np.sort(np.where(is_weighted, row_norms * samples.weight, np.inf), axis=1)
    median_norm = np.take_along_axis(weighted_norms, is_weighted.sum(axis=1, keepdims=True) // 2, 1)
    max_weight = np.where(row_norms > 0, max_weight_ratio * median_norm / row_norms, 0)
    weight = np.where(samples.is_objective, np.minimum(samples.weight, max_weight), 0)
    is_exact = ~samples.is_objective & (samples.radius < np.inf)
    weight = np.where(is_exact, max_weight, weight) / median_norm
    basis, target = basis * weight[..., None], (samples.fit_values - values) * weight
    if np.iscomplexobj(basis) or np.iscomplexobj(target):
        basis, target = (np.concatenate([x.real, x.imag], axis=1) for x in (basis, target))
    basis, target = (np.nan_to_num(x, posinf=0, neginf=0) for x in (basis, target))
    column_norms = np.linalg.norm(basis, axis=1)
    ridge_diagonal = np.where(column_norms > 0, _RIDGE * column_norms, 1)
    ridge = ridge_diagonal[:, None, :] * np.eye(basis.shape[2])
    return np.concatenate([basis, ridge], axis=1), np.pad(target, [(0, 0), (0, len(ridge[0]))])


def _best_lattice_point(
    samples: SampledProblem,
    format: NumberFormat,
    origin: Array,
    values: Array,
    steps: Array,
    max_weight_ratio: float,
) -> Array:
    """Return the best coefficients found, (problems, n), among `origin + steps * k` for integer k.

    `values`, (problems, points), are those of `origin`. For `max_weight_ratio`, see
    `_closest_vector_problem`.
    """
    block_size = max(_BLOCK_ENTRIES // values.size, 1)

    def best_move(moves: Array) -> tuple[Array, Array]:
        """Return the best of the moves, (problems, candidates, n), and its cost."""
        moves, costs = format.nearest(origin[:, None, :] + moves) - origin[:, None, :], []
        for k in range(0, moves.shape[1], block_size):
            new_values = values[:, None, :] + moves[:, k : k + block_size] @ samples.rows.mT
            costs.append(np.nan_to_num(_merit(samples, new_values), nan=np.inf))
        cost = np.concatenate(costs, axis=1)
        return moves[np.arange(len(moves)), cost.argmin(axis=1)], cost.min(axis=1)

    # Reduce the lattice, and take the best of the points that are nearest in the 2-norm.
    basis, target = _closest_vector_problem(samples, values, steps, max_weight_ratio)
    U, n = _lll_reduction(basis), basis.shape[2]
    vectors = U.mT * steps[:, None, :]
    count = int(np.clip(block_size, _MIN_CANDIDATES, _MAX_CANDIDATES))
    move, cost = best_move(_babai_candidates(basis @ U, target, count) @ vectors)

    # Search locally along the reduced vectors, with shrinking steps. The directions include 0, so
    # that staying put is always a candidate.
    identity = np.eye(n)
    pairs = [a + sign * b for a, b in combinations(identity, 2) for sign in (1, -1)]
    directions = np.array([*identity, *pairs * (n <= _MAX_SIZE_FOR_PAIRS)])
    directions = np.concatenate([0 * identity[:1], directions, -directions])
    objective_weight = (samples.weight * samples.is_objective)[:, None, :]
    effects = np.max(abs(vectors @ samples.rows.mT) * objective_weight, axis=2)
    for step_fraction in _STEP_FRACTIONS:
        multiples = np.nan_to_num(step_fraction * cost[:, None] / effects, posinf=0).round().clip(1)
        move, cost = best_move(move[:, None, :] + directions * multiples[:, None, :] @ vectors)
    return format.nearest(origin + move)


def round_coefficients(
    draft: Draft,
    problem: SemiInfiniteProblem,
    coefficients: Array,
    format: NumberFormat,
    accuracy: float,
    relax_exact: bool = False,
) -> Draft:
    """Return the draft with the best representable coefficients found near `coefficients`.

    `coefficients`, (..., powers), are the unrounded fit, as the unknowns of `problem`. After each
    lattice search, the peaks of the new error are found to the relative `accuracy`, and the search
    is repeated with any that it had missed. With `relax_exact`, an exact value need hold only as
    closely as rounding each coefficient to nearest would keep it.
    """
    search, z = LatticeSearch(problem, draft, format, relax_exact), coefficients
    search.add_peaks(draft)
    for _ in range(_MAX_SEARCHES):
        z, sampled_error = search.best_coefficients(coefficients, z)
        new_draft = draft.with_unknowns(problem, z, accuracy)
        has_higher_peak = new_draft.search.error > _MISSED_PEAK_RATIO * sampled_error
        has_missed_peak = ~new_draft.search.meets_limits | has_higher_peak
        if not (has_missed_peak & (sampled_error < np.inf)).any():
            break
        search.add_peaks(new_draft)
    return new_draft._replace(is_rounded=True)
