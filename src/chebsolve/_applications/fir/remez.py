"""Remez's exchange, for one real linear-phase filter with no constraints.

The amplitude is a linear combination of n functions that form a Chebyshev system. By the
alternation theorem, the optimal weighted error has n + 1 extrema of equal height and alternating
sign. A trial set of n + 1 frequencies is called a *reference*, and the height of the error that
alternates on it is its *level*. A reference is a simplex basis, and all of it can be exchanged at
once.

`front_end.py` and `minimum_phase.py` try this before the general exchange loop. It only returns
candidate taps and multipliers, which the audit then checks.
"""

from typing import Any, cast

import numpy as np

from ..._call.progress import steps_with_bar
from ..._core.arrays import Array, linear_solver, scalar_if_0d
from ..._result import Result
from ..audit.verify import Multipliers, Proof
from ..backend import HOST, chebyshev_spacing
from ..exchange.draft import Draft, search_domains
from ..exchange.line import LineDomain
from ..exchange.loop import StopCriteria
from ..exchange.problem import Role, SemiInfiniteProblem
from ..spec.bands import Span
from .response import Unknowns

_MAX_EXCHANGES = 40
# The exchange has converged when the highest ripple exceeds the level by at most this fraction of
# the gap that is aimed at.
_CONVERGENCE_FRACTION = 0.04
# Bounds on the number of quadrature nodes in each band or gap, for the equilibrium measure.
_MIN_QUADRATURE_NODES, _MAX_QUADRATURE_NODES = 200, 2000
# `_reference_multipliers` forms about this many pairwise distances at a time.
_BLOCK_ENTRIES = 2**15


def remez_applies(problem: SemiInfiniteProblem, unknowns: Unknowns, bands: list[Span]) -> bool:
    """Return whether Remez's exchange can solve the problem, if its limits are left out.

    It needs a single filter with real symmetric or antisymmetric taps, and data that are neither
    traced nor differentiated. The bands must lie in [0, 0.5], have some width, and not touch.
    """
    backend, edges = problem.backend, np.array([(x.low, x.high) for x in bands]).ravel()
    return bool(
        unknowns.symmetric
        and unknowns.real_taps
        and not (backend.is_traced or backend.has_gradient or problem.shape)
        and edges[0] >= 0
        and (np.diff(edges) > 0).all()
        and all(x.width > 0 for x in _trim_bands(unknowns, bands))
    )


def _forced_zeros(unknowns: Unknowns) -> tuple[bool, bool]:
    """Return whether the symmetry forces a zero at frequency 0, and whether it does at fs/2."""
    return unknowns.antisymmetric, (unknowns.numtaps % 2 == 0) != unknowns.antisymmetric


def _trim_bands(unknowns: Unknowns, bands: list[Span]) -> list[Span]:
    """Return the bands, shortened to keep just clear of a forced zero.

    The row vanishes at such a zero, so it cannot take part in an alternation.
    """
    clearance, (zero_at_dc, zero_at_nyquist) = 1e-3 / unknowns.numtaps, _forced_zeros(unknowns)
    low, high = clearance * zero_at_dc, 0.5 - clearance * zero_at_nyquist
    return [Span(max(x.low, low), min(x.high, high), x.band) for x in bands]


def _initial_reference(unknowns: Unknowns, bands: list[Span], count: int) -> Array:
    """Return `count` ascending frequencies, distributed by the equilibrium measure of the bands.

    That is how the ripples of a long filter are distributed. Even spacing would give a level far
    below round-off, from which the exchange does not recover.

    In `x = cos(2 pi f)`, with the band edges x_k, the measure has the density

        abs(q(x)) / sqrt(abs(prod_k (x - x_k))),

    where q is a polynomial whose degree is one less than the number of bands.
    """
    node_count = min(max(2 * count, _MIN_QUADRATURE_NODES), _MAX_QUADRATURE_NODES)
    spans = _trim_bands(unknowns, bands)
    fraction = chebyshev_spacing((np.arange(node_count) + 0.5) / node_count)
    edges = np.array([(x.low, x.high) for x in spans]).ravel()

    def quadrature_terms(start: int) -> tuple[Array, Array]:
        """Return quadrature nodes between the edges `start` and `start + 1`, and their terms.

        The terms have shape (nodes, bands). Column j is `T_j(x) dx` over the density's square root,
        for the Chebyshev polynomial T_j.
        """
        frequency = edges[start] + (edges[start + 1] - edges[start]) * fraction
        sums, differences = frequency[:, None] + edges, frequency[:, None] - edges
        distances = np.sin(np.pi * sums) * np.sin(np.pi * differences)
        x = np.cos(2 * np.pi * frequency)
        dx = np.gradient(frequency) * np.sin(2 * np.pi * frequency)
        chebyshev_values = np.polynomial.chebyshev.chebvander(x, len(spans) - 1)
        node_weights = dx / np.sqrt(abs(2 * distances).prod(axis=1))
        return frequency, chebyshev_values * node_weights[:, None]

    # The numerator q is the polynomial for which the integral over each gap is 0.
    gap_integrals = [quadrature_terms(2 * k + 1)[1].sum(axis=0) for k in range(len(spans) - 1)]
    numerator = np.linalg.svd(gap_integrals)[2][-1] if gap_integrals else np.ones(1)
    band_terms = [quadrature_terms(2 * k) for k in range(len(spans))]
    masses = [np.cumsum(abs(values @ numerator)) for _, values in band_terms]
    cumulative_masses = np.cumsum([mass[-1] for mass in masses])
    # Each band gets one point, and the rest are shared in proportion to the bands' masses.
    remaining_count = max(count - len(spans), 0)
    cumulative_counts = np.round(cumulative_masses / cumulative_masses[-1] * remaining_count)
    counts = np.diff(cumulative_counts, prepend=0).astype(int) + 1
    zero_at_dc, zero_at_nyquist = _forced_zeros(unknowns)
    points = []
    for k, span in enumerate(bands):
        frequency, mass, point_count = band_terms[k][0], masses[k], counts[k]
        # The first ripple lies half a step from a forced zero.
        starts_at_zero = zero_at_dc and span.low == 0
        ends_at_zero = zero_at_nyquist and span.high == 0.5
        step_count = max(point_count - 1 + (starts_at_zero + ends_at_zero) / 2, 1)
        quantiles = (np.arange(point_count) + starts_at_zero / 2) / step_count
        points.append(np.interp(quantiles * mass[-1], mass, frequency))
    return np.concatenate(points)[:count]


def _select_alternating(error: Array, count: int) -> Array:
    """Return the indices of `count` errors that alternate in sign and include the largest.

    `error` is in order of frequency. Fewer are returned if its sign changes too few times.
    """
    magnitude, sign = abs(error), np.signbit(error)
    # Keep the largest error of each run of one sign.
    run = np.cumsum(np.concatenate([[False], sign[1:] != sign[:-1]]))
    indices = np.lexsort((-magnitude, run))[np.searchsorted(run, np.arange(run[-1] + 1))].tolist()
    # Drop small errors in ways that keep the alternation: one at an end, or two neighbours.
    while len(indices) > count:
        heights = magnitude[indices]
        smallest = int(heights.argmin())
        if len(indices) == count + 1 or smallest in (0, len(indices) - 1):
            del indices[0 if heights[0] < heights[-1] else -1]
        else:
            first = smallest - int(heights[smallest - 1] < heights[smallest + 1])
            del indices[first : first + 2]
    return np.array(indices)


def _reference_multipliers(unknowns: Unknowns, reference: Array) -> Array:
    """Return a vector y of shape (n + 1,) with `y @ rows = 0`, for the reference's unweighted rows.

    The amplitude is Q(f) times a polynomial in `x = cos(2 pi f)`, where Q has a factor sin(pi f)
    for a forced zero at 0, and cos(pi f) for one at fs/2. So, up to a common scale, y comes from
    the barycentric weights:

        y_k = (-1)^k / (Q(f_k) prod_{j != k} abs(x_k - x_j)).

    Each difference is computed as a product of sines, so no digits are lost to cancellation.
    """
    angle, blocks = np.pi * reference, []
    sines, cosines = np.sin(angle), np.cos(angle)
    for k in np.array_split(np.arange(len(angle)), 1 + len(angle) ** 2 // _BLOCK_ENTRIES):
        distance = sines[k, None] * cosines + cosines[k, None] * sines
        distance *= np.sin(angle[k, None] - angle)
        distance[np.arange(len(k)), k] = 1
        blocks.append(-np.log(abs(distance)).sum(axis=1))
    log_weights = np.concatenate(blocks)
    zero_at_dc, zero_at_nyquist = _forced_zeros(unknowns)
    q_factor = sines**zero_at_dc * np.sin(np.pi * (0.5 - reference)) ** zero_at_nyquist
    return np.exp(log_weights - np.max(log_weights)) / q_factor * (-1.0) ** np.arange(len(angle))


class RemezExchange:
    """Remez's exchange for one problem.

    If the problem's targets and weights change between runs, the next run starts from the last
    reference. A reference, like the grid on which the error is searched, is an array of ascending
    frequencies.
    """

    def __init__(self, problem: SemiInfiniteProblem, unknowns: Unknowns, bands: list[Span]) -> None:
        self._problem, self._unknowns, self._spans = problem, unknowns, _trim_bands(unknowns, bands)
        self._objective_row_sets = [x for x in problem.row_sets if x.role is Role.OBJECTIVE]
        self._domains = [cast(LineDomain, x.domain_or_points) for x in self._objective_row_sets]
        self._search_grid = np.concatenate([x.lattice for x in self._domains])
        self._reference = _initial_reference(unknowns, bands, unknowns.count + 1)
        self._tried_references: list[Array] = []

    def _split_by_band(self, frequency: Array, values: Array) -> list[Array]:
        """Split the values at ascending frequencies into those of each band."""
        return np.split(values, np.searchsorted(frequency, [x.low for x in self._spans[1:]]))

    def _target_and_weight(self, frequency: Array) -> list[Array]:
        """Return the targets and the weights at ascending frequencies."""
        band_points = self._split_by_band(frequency, frequency)
        bands = zip(self._objective_row_sets, band_points, strict=True)
        per_band = [row_set.data(points) for row_set, points in bands if len(points)]
        return [self._problem.backend.xp.concat(list(x)) for x in zip(*per_band, strict=True)]

    def _solve_on_reference(self, reference: Array, sign: Array) -> tuple[Array, float]:
        """Return the unknowns z and the signed level for which the error alternates on a reference.

        With the alternating signs `sign`, they solve the square system of order n + 1

            rows @ z - sign * level / weight = target.
        """
        backend, (target, weight) = self._problem.backend, self._target_and_weight(reference)
        level_column = (backend.as_float(-sign) / weight)[:, None]
        matrix = backend.xp.concat([self._unknowns.rows(reference), level_column], axis=1)
        solution = linear_solver(backend.xp, matrix[None, ...])(target[None, None, :])[0, 0, :]
        return solution[:-1], float(HOST.as_float(solution[-1]))

    def _find_extrema(self, error: Array) -> tuple[Array, ...]:
        """Return the frequency and signed height of each peak of an error on the search grid."""
        extrema, band_errors = [], self._split_by_band(self._search_grid, error)
        for domain, span, band_error in zip(self._domains, self._spans, band_errors, strict=True):
            index, frequency, height = domain.local_maxima(abs(band_error))
            signed_height = height * np.sign(band_error[index])
            extrema.append((frequency.clip(span.low, span.high), signed_height))
        return tuple(np.concatenate(x) for x in zip(*extrema, strict=True))

    def _multipliers_and_bound(self, reference: Array) -> tuple[Array, float]:
        """Return the multipliers y of a reference's unweighted rows, and the bound they prove.

        They are scaled so that `sum(abs(y) / weight) = 1`. The lower bound is then `-y @ target`,
        less an allowance for round-off.
        """
        target, weight = map(HOST.as_float, self._target_and_weight(reference))
        y = _reference_multipliers(self._unknowns, reference)
        y = y / np.sum(abs(y) / weight)
        round_off = 16 * len(y) * HOST.eps * abs(y) @ abs(target)
        return y * -np.copysign(1, y @ target), float(abs(y @ target) - round_off)

    def _named_multipliers(self, reference: Array, y: Array) -> Multipliers:
        """Group the reference and its multipliers by band, under the names that the audit uses."""
        points = self._split_by_band(reference, reference)
        multipliers = self._split_by_band(reference, y)
        bands = zip(self._objective_row_sets, points, multipliers, strict=True)
        return [
            (row_set.name, band_points, band_y)
            for row_set, band_points, band_y in bands
            if len(band_points)
        ]

    def _build_result(self, reference: Array, z: Array, y: Array, level: float) -> Result:
        """Build the `Result` that `solve` would return for the rows of the reference alone."""
        backend, xp, count = self._problem.backend, self._problem.backend.xp, len(y)
        weight = self._target_and_weight(reference)[1]
        dual = xp.concat([backend.as_float(y) / weight, xp.zeros_like(z)])
        float_fields = {"error": abs(level), "lower_bound": abs(level), "violation": 0.0}
        integer_fields: dict[str, Any] = {
            "status": 0,
            "iterations": len(self._tried_references),
            "rank": count - 1,
            "basis": np.stack([np.arange(count), y < 0], axis=1),
        }
        fields = {k: backend.as_output(x) for k, x in float_fields.items()}
        fields |= {
            k: scalar_if_0d(xp.astype(backend.as_float(x), xp.int32))
            for k, x in integer_fields.items()
        }
        return Result(z=z, dual=dual, p=2, _m=count, **fields)

    def run(self, criteria: StopCriteria, progress: bool = False) -> Draft | None:
        """Exchange references until the error is level, or until round-off stops the progress.

        Return a draft of the last filter that made progress, or None if not even the first did. The
        draft's search covers the whole problem, with any limits that the exchange ignores.
        """
        reference, count = self._reference, self._unknowns.count + 1
        sign, highest_level, lowest_peak, best = (-1.0) ** np.arange(count), 0.0, np.inf, None
        self._tried_references, tolerance = [], _CONVERGENCE_FRACTION * criteria.target_gap
        target, weight = self._target_and_weight(self._search_grid)
        for _ in steps_with_bar(range(_MAX_EXCHANGES), progress, "exchanges"):
            # Solve on the reference, and find the ripples of the error.
            z, level = self._solve_on_reference(reference, sign)
            values = self._unknowns.values(z, self._search_grid)
            grid_error = HOST.as_float((values - target) * weight)
            extremal_frequencies, error = self._find_extrema(grid_error)
            peak = abs(error).max(initial=0)
            # If the level does not rise, nor the highest ripple fall, round-off has taken over.
            if not (abs(level) > highest_level or 0 < peak < lowest_peak * (1 - tolerance)):
                break
            self._tried_references.append(reference)
            best = reference, z, level
            # The ripples' heights are only estimates, so near the end a level that has stopped
            # rising is the better sign of convergence.
            has_stalled = abs(level) <= highest_level * (1 + tolerance)
            is_converged = has_stalled and peak <= abs(level) * (1 + criteria.target_gap)
            if is_converged or not peak > abs(level) * (1 + tolerance):
                break
            highest_level, lowest_peak = max(abs(level), highest_level), min(peak, lowest_peak)
            # Choose the next reference from the ripples above the level and from the old reference.
            # With the old one among them, the candidates are sure to alternate.
            is_above_level = abs(error) > abs(level)
            frequency = np.concatenate([extremal_frequencies[is_above_level], reference])
            error = np.concatenate([error[is_above_level], level * sign])
            order = np.argsort(frequency)
            reference = frequency[order[_select_alternating(error[order], count)]]
            if len(reference) < count:
                break
        if best is None:
            return None
        reference, z, level = best
        self._reference, y = reference, self._multipliers_and_bound(reference)[0]
        result = self._build_result(reference, z, y, level)
        search_result = search_domains(
            self._problem, z, result.error, np.array(abs(level)), criteria.peak_accuracy
        )
        multipliers = self._named_multipliers(reference, y)
        return Draft(self._problem, result, result.z, search_result, multipliers)

    def best_proof(self) -> Proof:
        """Return the multipliers of the last run that prove the highest bound.

        They are valid however ill-conditioned the taps are. A rise of the level may have been only
        round-off, so every reference of the run is considered.
        """
        references = self._tried_references or [self._reference]
        duals = [(x, *self._multipliers_and_bound(x)) for x in references]
        reference, y, lower_bound = max(duals, key=lambda x: np.nan_to_num(x[2]))
        multipliers = self._named_multipliers(reference, y)
        return Proof(multipliers, np.zeros(self._unknowns.numtaps), np.fmax(lower_bound, 0))
