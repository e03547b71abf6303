"""A design that has yet to be audited, and the search that measures it between its samples.

The solver sees only finitely many points. `search_domains` evaluates a solution over the continuous
domains, and returns its error and its peaks as a `SearchResult`. The exchange loop in loop.py calls
it in every round.

A `Draft` holds the final solution with that search and with the solver's multipliers. It is what a
front end hands to the pipeline, and `Draft.submit_to` submits it to the audit.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, scalar_if_0d
from ..._result import Result
from ..._status import Status
from ..audit.verify import Audit, Multipliers, Proof, Verdict
from ..backend import HOST, ArrayBackend, indices_of_highest
from .problem import Peaks, Role, RowSet, SemiInfiniteProblem, allowed_excess_fraction

ROUND_OFF_SIGMAS = 6
"""A peak counts only if it exceeds a level by this many standard deviations of its round-off."""

# The audit is given this many peaks of each row set: the highest, and those that round-off might
# put above it.
_MAX_AUDITED_PEAKS = 8
# A noisy function is assumed to exceed the highest value seen by this many standard deviations.
_UNDERESTIMATE_SIGMAS = 2


class SearchResult(NamedTuple):
    """What a search of the continuous domains has found for one solution.

    The arrays are on the host, and have the batch shape. Row sets on lists of points are left out,
    as the solver sees all of their points.
    """

    peaks: dict[RowSet, Peaks]
    """The peaks of each row set that has a continuous domain."""
    error: Array
    """The height of the objective's highest peak, or 0 if it has no continuous domain. So this is
    the design's error only if the whole objective is on continuous domains.
    """
    round_off_std: Array
    """The standard deviation of the error's round-off."""
    meets_limits: Array
    """Whether every limit holds at its peaks, within its allowance."""
    function_noise: Array
    """Like `round_off_std`, but only over the domains that have functions of the caller's."""
    noisy_at: complex | None
    """A point at which some error or limit is rough at every scale, if one was found. It is
    complex if its domain lies in the complex plane.
    """

    def is_within_gap(self, level: Array, gap: float) -> Array:
        """Mark the problems whose limits hold and whose error is within `gap` of `level`.

        The gap is relative, and the error's round-off is excused.
        """
        max_error = level * (1 + gap) + ROUND_OFF_SIGMAS * self.round_off_std
        return self.meets_limits & (self.error <= max_error)

    def highest_points(self) -> dict[str, Array]:
        """Return the points of the highest peaks of each row set, under its requirement's name."""
        points_by_name: dict[str, Array] = {}
        for row_set, x in self.peaks.items():
            points = HOST.gather(x.points, indices_of_highest(x.heights, _MAX_AUDITED_PEAKS))
            earlier_points = points_by_name.get(row_set.name, points[..., :0])
            points_by_name[row_set.name] = HOST.concat([earlier_points, points], -1)
        return points_by_name


def row_set_heights(
    backend: ArrayBackend, row_set: RowSet, z: Array, error: Array, points: Array
) -> Array:
    """Return the quantity whose peaks are sought on a row set, with shape (..., points).

    For the objective it is z's weighted error, `weight * abs(value - target)`. For a limit it is

        1 + allowed_excess_fraction * (excess / allowance - 1),

    which is above 1 just where the excess is more than the allowance, the limit's feasibility
    tolerance. For a disc whose allowance is `allowed_excess_fraction` times its radius, that is
    about `abs(value - centre) / radius`. It is 0 where the limit is infinite or the excess is NaN.
    `error` is the design's error, on which an allowance may depend.
    """
    xp = backend.xp
    data = row_set.data(points)
    if row_set.values:
        values = row_set.values(z, points)
    else:
        values = backend.matvec(row_set.rows(points), z)
    if row_set.role is Role.OBJECTIVE:
        target, weight = data
        return xp.abs(values - target) * weight
    if row_set.role is Role.DISC:
        centre, radius = data
        excess = xp.abs(values - centre) - radius
    else:
        lower, upper = data
        excess = xp.maximum(lower - values, values - upper)
    assert row_set.allowance is not None
    height = 1 + allowed_excess_fraction(backend) * (excess / row_set.allowance(points, error) - 1)
    return xp.where(excess > -xp.inf, height, 0.0)


def search_domains(
    problem: SemiInfiniteProblem, z: Array, error_estimate: Array, threshold: Array, accuracy: float
) -> SearchResult:
    """Search every continuous domain of a problem for the peaks of the solution z.

    The objective's peaks above `threshold`, which is on the host with shape (...), are found to the
    relative `accuracy`. A limit's peaks are found where it is exceeded. The limits' allowances may
    depend on `error_estimate`.
    """
    backend, peaks = problem.backend, {}
    error = round_off_std = function_noise = np.zeros(z.shape[:-1])
    meets_limits = np.ones(z.shape[:-1], bool)

    def heights_on_host(row_set: RowSet, points: Array) -> Array:
        """Evaluate the heights in the problem's own array library, and copy them to the host."""
        heights = row_set_heights(backend, row_set, z, error_estimate, backend.pad_points(points))
        return HOST.as_float(heights)[..., : points.shape[-1]]

    for row_set, domain in [(x, x.domain) for x in problem.row_sets if x.domain and error.size]:
        heights_at = partial(heights_on_host, row_set)
        if row_set.role is Role.OBJECTIVE:
            found = domain.find_peaks(
                heights_at, threshold + 0 * error, accuracy, with_flanks=False
            )
            error = np.maximum(error, found.heights.max(-1))
            round_off_std = np.fmax(round_off_std, found.round_off_std)
            function_noise = np.fmax(function_noise, found.round_off_std * domain.has_functions)
        else:
            # The search may miss only a small fraction of what a limit may be exceeded by.
            limit_accuracy = allowed_excess_fraction(backend) / 8
            found = domain.find_peaks(
                heights_at, 1 + 0 * round_off_std, limit_accuracy, with_flanks=True
            )
            max_height = 1 + ROUND_OFF_SIGMAS * found.round_off_std
            meets_limits = meets_limits & (found.heights.max(axis=-1) <= max_height)
        peaks[row_set] = found
    noisy_at = next((x.noisy_at for x in peaks.values() if x.noisy_at is not None), None)
    return SearchResult(peaks, error, round_off_std, meets_limits, function_noise, noisy_at)


class Draft(NamedTuple):
    """The designs of one part of a batch, with their multipliers, before the audit.

    A draft is filled in by stages, each of which returns a new draft:

        1. The exchange loop, or Remez's exchange, sets the fields up to `multipliers`.
        2. `with_proof` prepares it for the audit, and sets the next four.
        3. If the front end rounds the solution or changes its basis, `with_unknowns` replaces
           z and its search. `result` and `proofs` remain those of the solver.
        4. The front end sets `values` from the final z, and any `notes`.
        5. In a batch of several parts, the pipeline calls `without_matrices` to save memory.

    A traced draft, as under `jit`, has no search and no proof.
    """

    problem: SemiInfiniteProblem
    """The problem whose unknowns are z."""
    result: Result
    """The result of the last solve, on the final samples."""
    z: Array
    """The solution, (..., unknowns), in the working precision."""
    search: SearchResult = None  # type: ignore[assignment]
    """What the search found for z. It is None if the draft is traced."""
    multipliers: Multipliers = ()
    """The multipliers of the last solve, under the names of the audit's requirements."""
    error_scale: Array = 1.0
    """The error of a trivial answer, such as 0. A traced draft's round-off is scaled by it."""
    answer: Any = None
    """z in the form that the audit evaluates: all taps, all weights, or a polynomial's function."""
    proofs: tuple[Proof, ...] = ()
    """The evidence for the lower bound, which the audit will check."""
    is_unreliable: Array = np.False_
    """Marks the problems that the design itself knows to be unreliable. They cannot succeed."""
    original: "Draft | None" = None
    """The draft as it was before z was rounded or put in another basis, if it has been."""
    is_rounded: bool = False
    """Whether `round_to` has rounded z. If so, only `original` need be near the lower bound."""
    values: list[Array] = None  # type: ignore[assignment]
    """The arrays from which the caller's design is made, each with the part's batch axes first."""
    notes: Any = None
    """Anything else that the front end wants back from the pipeline."""
    peak_points: dict[str, Array] | None = None
    """The highest peaks under each requirement's name, as saved by `without_matrices`."""

    @property
    def is_traced(self) -> bool:
        return self.search is None

    def with_proof(
        self,
        error_scale: Array,
        to_answer: Callable[[Array], Any],
        bound_deduction: Array = 0.0,
        rtol: float | None = None,
    ) -> "Draft":
        """Return the draft with its multipliers packed as a proof of the solver's lower bound.

        `error_scale` becomes the field of that name, and `to_answer` converts z to `answer`.
        `bound_deduction` is subtracted from the bound that is claimed, as that much may be due to
        noise in the caller's function. `rtol` is None unless the front end passes the caller's
        `rtol` on to the solver, in which case an unsolved problem is marked in `is_unreliable`.
        """
        result, backend = self.result, self.problem.backend
        if self.is_traced:
            return self._replace(error_scale=error_scale)
        is_unreliable = (rtol is not None) & (HOST.as_float(result.success) == 0)
        # The solver ignores NaN in a row of weight 0, but a band's `desired` must not hold any. It
        # shows in the scale, so mark such a problem as invalid here.
        if (is_nan := np.isnan(HOST.as_float(error_scale))).any():
            is_invalid = backend.as_float(is_nan) > 0
            status = backend.xp.where(is_invalid, int(Status.INVALID_INPUT), result.status)
            result = dataclasses.replace(result, status=scalar_if_0d(status))
        answer = to_answer(self.z)
        claimed_bound = np.maximum(HOST.as_float(result.lower_bound) - bound_deduction, 0)
        proofs = (Proof(self.multipliers, answer, claimed_bound),)
        return self._replace(
            result=result,
            error_scale=error_scale,
            answer=answer,
            proofs=proofs,
            is_unreliable=is_unreliable,
        )

    def with_unknowns(self, problem: SemiInfiniteProblem, z: Array, accuracy: float) -> "Draft":
        """Return the draft with another solution z, which is searched afresh to that `accuracy`.

        `problem` is the one whose unknowns z are, and may be the same problem in another basis. The
        draft before the first such change is kept as `original`. `answer` is cleared, as the
        pipeline makes it anew from the final `values`.
        """
        original, search = self.original or self, self.search
        if not self.is_traced:
            threshold = np.nan_to_num(HOST.as_float(self.result.lower_bound), posinf=0)
            error_estimate = problem.backend.as_float(threshold)
            search = search_domains(problem, z, error_estimate, threshold, accuracy)
        return self._replace(problem=problem, z=z, search=search, answer=None, original=original)

    def without_matrices(self) -> "Draft":
        """Return the draft without its problem, whose matrices the audit does not need.

        The peaks are keyed by row sets, which would keep those matrices alive. So only the highest
        are kept, by name, in `peak_points`.
        """
        return self._replace(
            problem=None,  # type: ignore[arg-type]
            search=self.search._replace(peaks={}),
            peak_points=self.search.highest_points(),
            original=self.original and self.original.without_matrices(),
        )

    def submit_to(self, audit: Audit, stored_eps: float) -> Verdict:
        """Have the audit check `answer` at its own points, and at the peaks that the search found.

        `stored_eps` is the machine epsilon in which the answer is stored.
        """
        # This is how far the search may have underestimated the error, in (A19) in docs/audit.md.
        noise_margin = _UNDERESTIMATE_SIGMAS * self.search.function_noise
        uncertainty = np.where(self.is_unreliable, np.inf, noise_margin)
        peaks = self.peak_points or self.search.highest_points()
        return audit.check_answer(self.answer, peaks, stored_eps, uncertainty, self.is_rounded)
