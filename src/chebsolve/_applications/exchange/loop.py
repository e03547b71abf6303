"""The exchange loop: solve on the samples, find the peaks between them, add those, and repeat.

`run_exchange_loop` is the loop. `SampleSet` keeps the samples of each row set, and translates
between them and the arguments and results of `solve`.

The problems of a batch start at the same fractions of each domain, so they share one matrix if
their domains are equal. Each then gets its own peaks. A problem with fewer peaks than another is
padded with rows that ask nothing: they have a weight of 0, or infinite limits.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._call.options import check_flag
from ..._call.progress import step_bar
from ..._constraints import LinearConstraint
from ..._core.arrays import Array
from ..._libraries import is_computed
from ..._result import Result
from ..audit.verify import Multipliers
from ..backend import HOST, indices_of_highest
from .draft import ROUND_OFF_SIGMAS, Draft, SearchResult, row_set_heights, search_domains
from .problem import Peaks, Role, RowSet, SemiInfiniteProblem
from .results import renumber_after_append, solve_subset

# The most rows that a row set gets for each ripple, beside one for each knot.
_MAX_ROWS_PER_RIPPLE = 100
# The most peaks for each ripple that a problem adds in one round.
_MAX_PEAKS_PER_RIPPLE = 6
# The same for the whole batch, where the problems pool their peaks in one matrix.
_MAX_POOLED_PER_RIPPLE = 24
# The problems pool their peaks if their own matrices would together have more entries than this.
_MAX_UNPOOLED_ENTRIES = 2**25
# Only a batch that is designed whole pools its peaks, and never a part. A part has fewer entries
# than this, once it is scaled for the device as parts are, so the threshold is raised to it.
_MAX_PART_ENTRIES = 2**22
# Thinning keeps the points whose error is at least this fraction of the largest.
_THINNING_FRACTION = 0.95
# It also keeps one in this many of the others.
_THINNING_STRIDE = 6
# The data of a padding row, which asks nothing.
_PADDING_DATA = {
    Role.OBJECTIVE: (0.0, 0.0),
    Role.DISC: (0.0, np.inf),
    Role.RANGE: (-np.inf, np.inf),
}
_MAX_ROUNDS = 40
# After this many rounds the domains are sampled densely, and a wider gap is accepted.
_ROUNDS_BEFORE_DENSE = 6
# That wider gap is this fraction of the gap tolerance. The rest is left for the inaccuracy of the
# search, and for rounding the answer.
_RELAXED_GAP_FRACTION = 0.75


class StopCriteria(NamedTuple):
    """When the exchange loop may stop. Gaps are relative to the lower bound."""

    target_gap: float
    """The gap between the error and the lower bound at which the loop aims."""
    gap_tolerance: float
    """The gap tolerance of a success. After several rounds, a gap well within it is accepted."""
    peak_accuracy: float
    """The relative accuracy to which the heights of the peaks are found."""
    threshold_margin: float = 0.0
    """Peaks this fraction below the lower bound are added too, as they would pass it next."""
    can_stop_early: Callable[[Array, SearchResult], Array] | None = None
    """Maps the lower bound and the search to a mask of the problems that need no more rounds,
    whatever their gap.
    """


def _is_not_padding(points: Array) -> Array:
    """Mark the points that are not padding. In a problem's own list, a repeat is padding."""
    return np.ones(len(points), bool) if points.ndim == 1 else np.diff(points, prepend=np.nan) != 0


class SampleSet:
    """The points at which each row set has been sampled so far, and the rows at those points."""

    def __init__(self, problem: SemiInfiniteProblem) -> None:
        self._problem, backend = problem, problem.backend
        self.points: dict[RowSet, Array] = {
            x: x.domain.sample(dense=False) if x.domain else x.domain_or_points
            for x in problem.row_sets
        }
        """The points of each row set, with shape (points,) or (..., points)."""
        # Padding, and points that `thin` has dropped, are unused. Their rows ask nothing.
        self._is_used = {row_set: _is_not_padding(x) for row_set, x in self.points.items()}
        # If matrices of their own would be too large, problems that share their points go on
        # sharing them, and pool their peaks.
        row_count = sum(x.shape[-1] for row_set, x in self.points.items() if row_set.domain)
        entries = math.prod(problem.shape) * row_count * problem.unknown_count
        max_entries = max(_MAX_UNPOOLED_ENTRIES, backend.block_size(_MAX_PART_ENTRIES))
        self._is_pooled = entries > max_entries
        self._is_pooled &= all(x.ndim == 1 for x in self.points.values())
        self._matrices: dict[RowSet, Array] = {}
        self._initial_counts = {role: self._point_count(role) for role in Role}
        # Where each new shape is compiled, give the first round the shapes of the later ones.
        if backend.pads_shapes and not self._is_pooled:
            for row_set, points in self.points.items():
                shape = (*problem.shape, points.shape[-1]) if row_set.domain else points.shape
                shape = np.broadcast_shapes(shape, points.shape)
                self.points[row_set] = np.broadcast_to(points, shape)

    def _row_sets(self, role: Role) -> list[RowSet]:
        return [x for x in self.points if x.role is role]

    def _point_count(self, role: Role) -> int:
        """Return the number of points in all row sets of that role."""
        return sum(self.points[x].shape[-1] for x in self._row_sets(role))

    def _is_padded(self, role: Role) -> bool:
        """Return whether the role gets padding rows, so that its shape lasts for several rounds."""
        return self._problem.backend.pads_shapes and any(x.domain for x in self._row_sets(role))

    def _padding_count(self, role: Role) -> int:
        """Count the rows that pad a role to a power of two, 1.5 times its first count or more."""
        if not self._is_padded(role):
            return 0
        count = self._point_count(role)
        return int(2 ** math.ceil(math.log2(max(count, 1.5 * self._initial_counts[role])))) - count

    def _append(self, row_set: RowSet, points: Array, is_used: Array) -> None:
        self.points[row_set] = HOST.concat([self.points[row_set], points], -1)
        self._is_used[row_set] = HOST.concat([self._is_used[row_set], is_used], -1)

    def _remaining_capacity(self, row_set: RowSet) -> float:
        """Return how many more points a row set on a domain may be given."""
        assert row_set.domain is not None
        max_count = _MAX_ROWS_PER_RIPPLE * row_set.domain.ripple_count + row_set.domain.knot_count
        return math.floor(max_count) - self.points[row_set].shape[-1]

    def add_peaks(self, row_set: RowSet, peaks: Peaks, is_selected: Array) -> bool:
        """Add the highest of a row set's selected peaks, and return whether any was new.

        `is_selected` is a mask of shape (..., peaks).
        """
        assert row_set.domain is not None
        capacity = self._remaining_capacity(row_set)
        if not is_selected.any() or capacity <= 0:
            return False
        old_points, ripple_count = self.points[row_set], row_set.domain.ripple_count
        heights = np.where(is_selected, peaks.heights, -np.inf)
        index = indices_of_highest(heights, min(_MAX_PEAKS_PER_RIPPLE * ripple_count, capacity))
        points, is_used = HOST.gather(peaks.points, index), HOST.gather(is_selected, index)
        if self._is_pooled or points.ndim == 1:
            # The list is shared, so pool the new points, and subsample them if they are many.
            points = np.setdiff1d(points[is_used], old_points)
            max_count = min(_MAX_POOLED_PER_RIPPLE * ripple_count, capacity)
            points = points[:: math.ceil(len(points) / max_count) or 1]
            is_used = np.ones(len(points), bool)
        else:
            # Each problem has its own list, in which a point that it already has becomes padding.
            is_equal = points[..., None] == old_points[..., None, :]
            is_old = is_equal & self._is_used[row_set][..., None, :]
            is_used = is_used & ~is_old.any(axis=-1)
        if is_used.any():
            self._append(row_set, points, is_used)
        return bool(is_used.any())

    def thin(self, result: Result, is_selected: Array) -> None:
        """Drop most of the points at which the error is well below its maximum.

        This applies to the problems that `is_selected` marks, if they have points of their own. A
        point that turns out to matter comes back as a peak. A dropped point keeps its row in the
        matrix, with a weight of 0.
        """
        backend, sampled_error = self._problem.backend, HOST.as_float(result.error)[..., None]
        for row_set in self._row_sets(Role.OBJECTIVE):
            points = self.points[row_set]
            if not (row_set.domain and points.ndim > 1):
                continue
            heights = HOST.as_float(row_set_heights(backend, row_set, result.z, None, points))
            is_low = heights < _THINNING_FRACTION * sampled_error
            is_off_stride = np.arange(points.shape[-1]) % _THINNING_STRIDE > 0
            is_dropped = is_low & is_off_stride & is_selected[..., None]
            self._is_used[row_set] = self._is_used[row_set] & ~is_dropped

    def add_dense_samples(self) -> None:
        """Add a dense sample of each domain, if it has more points than are there and they fit."""
        for row_set, points in [(x, x.domain.sample(dense=True)) for x in self.points if x.domain]:
            old_count = self.points[row_set].shape[-1]
            if old_count < points.shape[-1] <= self._remaining_capacity(row_set):
                self._append(row_set, points, _is_not_padding(points))

    def _matrix(self, row_set: RowSet, points: Array) -> Array:
        """Return the rows of a row set at its points, with shape (..., points, unknowns).

        Only the rows of new points are computed, unless that would be a new shape to compile.
        """
        backend = self._problem.backend
        matrix = None if backend.pads_shapes else self._matrices.get(row_set)
        if matrix is None:
            matrix = row_set.rows(points)
        elif matrix.shape[-2] < points.shape[-1]:
            matrix = backend.concat([matrix, row_set.rows(points[..., matrix.shape[-2] :])], -2)
        self._matrices[row_set] = matrix
        return matrix

    def _stacked_rows(self, role: Role) -> list[Array]:
        """Return the matrix of all row sets of one role, and their two arrays of data.

        The shapes are (..., rows, unknowns) and (..., rows). The unused rows, and the padding rows
        at the end, get the data of `_PADDING_DATA`.
        """
        backend, submatrices, unpadded_indices, start = self._problem.backend, [], [], 0
        for row_set in self._row_sets(role):
            unpadded_points = self.points[row_set]
            points = backend.pad_points(unpadded_points) if row_set.domain else unpadded_points
            zero = backend.as_float(np.zeros(points.shape[-1]))
            matrix = self._matrix(row_set, points)
            submatrices.append((matrix, *(x + zero for x in row_set.data(points))))
            unpadded_indices.append(start + np.arange(unpadded_points.shape[-1]))
            start += points.shape[-1]
        axes, padding_indices = (-2, -1, -1), np.zeros(self._padding_count(role), int)
        stacked = [
            backend.concat(list(x), axis) if len(x) > 1 else x[0]
            for x, axis in zip(zip(*submatrices, strict=True), axes, strict=True)
        ]
        used_masks = [self._is_used[x] for x in self._row_sets(role)]
        is_used = HOST.concat([*used_masks, np.zeros(len(padding_indices), bool)], -1)
        if self._is_padded(role):
            # Remove the padding of each row set, and append copies of row 0 to pad the whole role.
            index = np.concatenate([*unpadded_indices, padding_indices])
            stacked = [backend.take(x, index, axis) for x, axis in zip(stacked, axes, strict=True)]
            if not self._is_pooled:
                is_used = np.broadcast_to(is_used, (*self._problem.shape, len(index)))
        elif is_used.all():
            return stacked
        matrix, *data = stacked
        is_used = backend.as_float(is_used) > 0
        pairs = zip(data, _PADDING_DATA[role], strict=True)
        return [matrix, *(backend.xp.where(is_used, x, padding) for x, padding in pairs)]

    def solve_arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `solve` for the present points."""
        problem = self._problem
        A, f, weights = self._stacked_rows(Role.OBJECTIVE)
        arguments: dict[str, Any] = {"A": A, "f": f, "weights": weights}
        if self._row_sets(Role.DISC):
            arguments |= dict(zip("Bgc", self._stacked_rows(Role.DISC), strict=True))
        if problem.modulus_bounds is not None:
            arguments["d"] = problem.modulus_bounds[1]
        constraints = list(problem.constraints.values())
        if self._row_sets(Role.RANGE):
            constraints.append(LinearConstraint(*self._stacked_rows(Role.RANGE)))
        return arguments | {"constraints": constraints, "real": problem.real}

    def dual_layout(self) -> list[tuple[RowSet | str | None, int]]:
        """Return the runs of rows in a result's `dual`, in order, each as (owner, length).

        An owner is a row set, the name of a constraint, or None for rows that ask nothing.
        """
        problem, n = self._problem, self._problem.unknown_count

        def runs_of_role(role: Role) -> list[tuple[RowSet | str | None, int]]:
            runs = [(x, self.points[x].shape[-1]) for x in self._row_sets(role)]
            return [*runs, (None, self._padding_count(role))]

        constraint_runs = [
            (k, n if x.A is None else x.A.shape[-2]) for k, x in problem.constraints.items()
        ]
        modulus_run = (problem.modulus_bounds[0] if problem.modulus_bounds else None, n)
        return [
            *runs_of_role(Role.OBJECTIVE),
            *runs_of_role(Role.DISC),
            modulus_run,
            *constraint_runs,
            *runs_of_role(Role.RANGE),
        ]

    def multipliers(self, result: Result, weights: Array) -> Multipliers:
        """Return a result's multipliers on the host, in the form that the audit takes.

        The objective's multipliers are multiplied by its `weights`, so that they belong to the
        unweighted rows. Each run is listed under its requirement's name, with its points.
        """
        owners, counts = zip(*self.dual_layout(), strict=True)
        dual, entries = HOST.as_float(result.dual), []
        objective_dual = dual[..., : result._m] * HOST.as_float(weights)
        dual = HOST.concat([objective_dual, dual[..., result._m :]], -1)
        for owner, y in zip(owners, np.split(dual, np.cumsum(counts)[:-1], -1), strict=True):
            if isinstance(owner, RowSet) and y.shape[-1]:
                entries.append((owner.name, *owner.to_audit_form(self.points[owner], y)))
            elif isinstance(owner, str) and y.shape[-1]:
                entries.append((owner, np.arange(y.shape[-1]), y))
        return entries

    def renumber_result(self, result: Result, old_layout: list[tuple[Any, int]]) -> Result:
        """Renumber a result from `old_layout` to the present `dual_layout`.

        The problems that have converged can then keep that result, and need not be solved again.
        """
        old_lengths = np.array([count for _, count in old_layout])
        new_lengths = np.array([count for _, count in self.dual_layout()])
        range_rows = (self._point_count(Role.RANGE),) if self._row_sets(Role.RANGE) else ()
        constraint_rows = result._rows[: len(self._problem.constraints)] + range_rows
        result = renumber_after_append(self._problem.backend, result, old_lengths, new_lengths)
        m = self._point_count(Role.OBJECTIVE)
        return dataclasses.replace(result, _m=m, _rows=constraint_rows)


def run_exchange_loop(
    problem: SemiInfiniteProblem,
    criteria: StopCriteria,
    options: dict[str, Any],
    samples: SampleSet | None = None,
) -> Draft:
    """Run the exchange loop on a batch of problems, and return the draft of its last round.

    `options` are those of `solve`. The `samples` of an earlier call can be passed as a start, if
    the row sets have changed only in their data. Under `jit` no peak can be read, so there is one
    solve, for which each domain gives a dense first sample.
    """
    backend, samples = problem.backend, samples or SampleSet(problem)
    previous_result, needs_round = None, np.True_
    is_continuous = any(x.domain for x in problem.row_sets) and not backend.is_traced
    shows_progress = is_continuous and check_flag("progress", options["progress"])
    with step_bar(shows_progress, "rounds") as report:
        options = options | {"progress": False} if is_continuous and not problem.shape else options
        for round_number in range(1, _MAX_ROUNDS + 1):
            # Solve on the samples, and search the domains between them.
            arguments, layout = samples.solve_arguments(), samples.dual_layout()
            result = solve_subset(backend, arguments, options, previous_result, needs_round)
            if not is_computed(result.error):
                return Draft(problem, result, result.z)
            lower_bound = HOST.as_float(result.lower_bound)
            sampled_error = HOST.as_float(result.error)
            finite_bound = np.where(lower_bound < np.inf, lower_bound, 0)
            threshold = finite_bound * (1 - criteria.threshold_margin)
            search_result = search_domains(
                problem, result.z, result.error, threshold, criteria.peak_accuracy
            )
            max_error = np.max(search_result.error, initial=0)
            report(f"{result.dual.shape[-1]:,} rows, error {max_error:.4g}")

            # Decide which problems need another round. More rows do not help a solve that is
            # infeasible, or that has failed with a gap above the target. Nor do they help once the
            # error is near the lower bound, or is hardly above the error on the samples, as when
            # the solve is at round-off.
            is_solved = HOST.as_float(result.success) > 0
            is_solved |= sampled_error <= lower_bound * (1 + criteria.target_gap)
            is_solved &= lower_bound < np.inf
            needs_round = (
                is_solved
                & ~search_result.is_within_gap(lower_bound, criteria.target_gap)
                & ~search_result.is_within_gap(sampled_error, criteria.target_gap / 4)
            )
            if round_number >= _ROUNDS_BEFORE_DENSE:
                relaxed_gap = _RELAXED_GAP_FRACTION * criteria.gap_tolerance
                needs_round &= ~search_result.is_within_gap(lower_bound, relaxed_gap)
            if criteria.can_stop_early is not None:
                needs_round &= ~criteria.can_stop_early(lower_bound, search_result)
            if round_number == _MAX_ROUNDS:
                break
            if not _add_high_peaks(samples, search_result, needs_round, threshold, criteria):
                break
            if round_number == _ROUNDS_BEFORE_DENSE:
                # The optimum may not be unique, so that each solution has its peaks at new places.
                # A dense sample leaves them no room.
                samples.add_dense_samples()
            # A library that compiles would need a new program for each subset of the problems, so
            # it solves them all in every round.
            if not backend.compiles_per_shape:
                previous_result = samples.renumber_result(result, layout)
                if round_number == 1:
                    samples.thin(result, needs_round)
    multipliers = samples.multipliers(result, arguments["weights"])
    return Draft(problem, result, result.z, search_result, multipliers)


def _add_high_peaks(
    samples: SampleSet,
    search_result: SearchResult,
    needs_round: Array,
    threshold: Array,
    criteria: StopCriteria,
) -> bool:
    """Add the unconverged problems' peaks that are too high, and return whether any was new.

    The objective's peaks must exceed `threshold` by half of the target gap, and a limit's must
    exceed 1, in both cases by more than their round-off.
    """
    has_new_points = False
    for row_set, peaks in search_result.peaks.items():
        level = threshold * (1 + criteria.target_gap / 2) if row_set.role is Role.OBJECTIVE else 1
        min_height = level + ROUND_OFF_SIGMAS * peaks.round_off_std
        is_selected = needs_round[..., None] & (peaks.heights > min_height[..., None])
        has_new_points |= samples.add_peaks(row_set, peaks, is_selected)
    return has_new_points
