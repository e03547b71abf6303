"""The minimum-phase filter whose gain has the least error, found through its power spectrum.

For a trial value of the error, called a *level*, `power_spectrum.py` states a Chebyshev problem in
the power spectrum R. The level can be met if that problem's optimum is at most 1. The problem's
multipliers rule out every level below some bound, and the next level is just above that bound,
until one is met. Spectral factorisation of that level's R then gives the taps.
"""

import dataclasses
from typing import Any

import numpy as np

from ..._call.progress import step_bar
from ..._core.arrays import Array, linear_solver, scalar_if_0d
from ..._libraries import is_complex
from ..._result import Result
from ..._status import Status
from ..audit.filters import filter_audit_problem
from ..audit.verify import Audit, Proof, Verdict
from ..backend import HOST, ArrayBackend
from ..exchange.draft import Draft, SearchResult, search_domains
from ..exchange.loop import SampleSet, StopCriteria, run_exchange_loop
from ..exchange.problem import SemiInfiniteProblem
from ..spec.filters import FilterSpec
from .power_spectrum import PowerSpectrumProblem
from .remez import RemezExchange, remez_applies

DEFAULT_GAP_TOLERANCE = 1e-2
"""The default gap tolerance: the largest relative gap between a success's error and its bound."""

# A level lies this fraction of the gap tolerance above the bound, which keeps R that far above 0.
_LEVEL_STEP_FRACTION = 0.3
# R stays inside its allowed interval by this fraction of the gap tolerance.
_MARGIN_FRACTION = 1e-2
# The gap at which the exchange loop aims for each level, and the solver's `rtol`, as fractions of
# the gap tolerance.
_TARGET_GAP_FRACTION, _RTOL_FRACTION = 4e-3, 2e-3
# The first level, as a fraction of the error of all-zero taps.
_FIRST_LEVEL_FRACTION = 1e-2
# A level is at most this many times below the last, whose ripples must still be a good start.
_MAX_LEVEL_RATIO = 30
_MAX_LEVELS = 16
# A filter is overlong if the normalised error would stay below `_OVERLONG_ERROR` even at the least
# level. It is then designed again with `_SHORTENING_FACTOR` times as many taps.
_OVERLONG_ERROR, _SHORTENING_FACTOR = 0.3, 0.75
# These make up the solver's iteration limit. More iterations would only chase round-off.
_INTERIOR_STEPS, _PIVOTS_PER_UNKNOWN = 150, 15
# R has grown between the bands if a coefficient exceeds this many times its desired peak.
_MAX_GROWTH_FACTOR = 4
# The most steps of the spectral factorisation, whose residual falls by a factor of at least 4 in
# each.
_MAX_NEWTON_STEPS = 60
# Its residual is round-off below this many roundings of the taps' energy.
_RESIDUAL_ROUNDINGS = 8


def _solve_level(
    spectrum: PowerSpectrumProblem,
    remez: RemezExchange | None,
    points: SampleSet,
    gap_tolerance: float,
    options: dict[str, Any],
) -> Draft:
    """Solve the Chebyshev problem for the level to which `spectrum` is set.

    Remez's exchange is tried first if there is one, and the exchange loop runs if that does not
    settle the level. `remez` and `points` carry their frequencies over from the last level.
    """

    def is_accurate_enough(lower_bound: Array, search_result: SearchResult) -> Array:
        """Mark the problems that are solved accurately enough, given the solver's bound.

        It only matters on which side of 1 the optimum lies, so far from 1 the gap may be wide.
        """
        extra_gap = np.maximum(abs(1 - lower_bound) / 64, spectrum.resolution)
        is_close = search_result.error <= lower_bound * (1 + criteria.target_gap) + extra_gap
        return is_close & (search_result.meets_limits | (lower_bound > 1))

    criteria = StopCriteria(
        _TARGET_GAP_FRACTION * gap_tolerance,
        gap_tolerance / 10,
        _TARGET_GAP_FRACTION * gap_tolerance / 16,
        can_stop_early=is_accurate_enough,
    )
    if remez is not None and (draft := remez.run(criteria)) is not None:
        lower_bound, search_result = HOST.as_float(draft.result.lower_bound), draft.search
        is_met = search_result.error < 1 and search_result.meets_limits
        if lower_bound > 1 or is_met or is_accurate_enough(lower_bound, search_result):
            return draft
    # Where the allowed interval is almost as narrow as round-off, loosen the solver's tolerance and
    # lower its iteration limit, so that it does not chase round-off.
    resolution, rtol = float(spectrum.resolution.min(initial=1)), _RTOL_FRACTION * gap_tolerance
    pivots = 0 if resolution > rtol else _PIVOTS_PER_UNKNOWN * spectrum.unknowns.count
    solver_options = {
        "rtol": rtol,
        "atol": max(resolution, rtol),
        "max_iter": _INTERIOR_STEPS + pivots,
        "progress": False,
    }
    return run_exchange_loop(spectrum.problem, criteria, options | solver_options, points)


def _autocorrelation(spectrum: PowerSpectrumProblem, z: Array) -> Array:
    """Return the autocorrelation from lag 0 upwards, for the unknowns z of the power spectrum."""
    return spectrum.unknowns.taps(z)[..., spectrum.unknowns.numtaps // 2 :]


def _spectral_factor(backend: ArrayBackend, autocorrelation: Array) -> Array:
    """Return the minimum-phase taps h that have the autocorrelation r.

    That is, `sum_i h[i + k] conj(h[i]) = r[k]` for each k. r and h have shape (..., n), and the
    spectrum of r must be positive.

    This is Wilson's method, which is Newton's method on the taps' autocorrelation. From a start of
    minimum phase, every iterate has minimum phase. The taps' power spectrum comes out right to
    round-off, however near its zeros are to the unit circle. With the Toeplitz matrix
    `T[k, j] = h[j - k]` and the Hankel matrix `K[k, j] = h[k + j]`, the step a + 1j b solves

        (conj(T) + K) a + 1j (conj(T) - K) b = r - K conj(h).

    For real taps b is 0. Otherwise the real and imaginary components form a system of order 2n.
    """
    xp, shape, n = backend.xp, autocorrelation.shape, autocorrelation.shape[-1]
    autocorrelation, k = xp.reshape(autocorrelation, (-1, n)), np.arange(n)
    energy, impulse = xp.abs(autocorrelation[:, :1]), backend.as_float(k == 0)
    # Index n stands for a tap beyond either end, which is 0.
    hankel_index = np.minimum(k[:, None] + k, n)
    toeplitz_index = np.where(k >= k[:, None], k - k[:, None], n)
    best = taps = xp.astype(xp.sqrt(energy) * impulse, autocorrelation.dtype)
    best_residual = xp.full_like(energy, xp.inf)
    for _ in range(_MAX_NEWTON_STEPS):
        padded = xp.concat([taps, xp.zeros_like(taps[:, :1])], axis=1)
        hankel = xp.reshape(backend.take(padded, hankel_index.ravel()), (-1, n, n))
        toeplitz = xp.reshape(backend.take(padded, toeplitz_index.ravel()), (-1, n, n))
        residual = autocorrelation - (hankel @ xp.conj(taps)[:, :, None])[:, :, 0]
        residual_norm = xp.max(xp.abs(residual), axis=1, keepdims=True)
        # Stop once every residual is at round-off and has ceased to halve.
        has_halved = residual_norm < best_residual / 2
        is_above_round_off = residual_norm > _RESIDUAL_ROUNDINGS * backend.eps * energy
        if not xp.any(has_halved | is_above_round_off):
            break
        is_better = residual_norm < best_residual
        best = xp.where(is_better, taps, best)
        best_residual = xp.where(is_better, residual_norm, best_residual)
        real_jacobian = xp.conj(toeplitz) + hankel
        if not is_complex(autocorrelation):
            taps = taps + linear_solver(xp, real_jacobian)(residual[:, None, :])[:, 0, :]
            continue
        # The imaginary component of the equation for lag 0 is empty, so it is replaced by one that
        # keeps the first tap real.
        imag_jacobian = xp.conj(toeplitz) - hankel
        upper_block = xp.concat([xp.real(real_jacobian), -xp.imag(imag_jacobian)], axis=2)
        lower_right = xp.real(imag_jacobian) + impulse[:, None] * impulse
        lower_block = xp.concat([xp.imag(real_jacobian), lower_right], axis=2)
        jacobian = xp.concat([upper_block, lower_block], axis=1)
        rhs = xp.concat([xp.real(residual), xp.imag(residual) * (1 - impulse)], axis=1)
        step = linear_solver(xp, jacobian)(rhs[:, None, :])[:, 0, :]
        taps = taps + backend.as_complex(step[:, :n]) + 1j * backend.as_complex(step[:, n:])
    return xp.reshape(best, shape)


def _taps_from_spectrum(spec: FilterSpec, autocorrelation: Array) -> Array:
    """Return the taps: the spectral factor of `autocorrelation`, convolved with the null filter.

    The null filter has one zero on the unit circle at each of `spec.nulls`. The taps have shape
    (..., numtaps).
    """
    backend, n = spec.backend, autocorrelation.shape[-1]
    taps = _spectral_factor(backend, autocorrelation)
    if not len(spec.nulls):
        return taps
    null_filter = np.poly(np.exp(2j * np.pi * spec.nulls))
    null_filter = null_filter.real if spec.real else null_filter
    convolution_matrix = np.array([np.convolve(x, null_filter) for x in np.eye(n)])
    return backend.matmul(taps, backend.as_float(convolution_matrix))


def _weights_vary(spec: FilterSpec) -> bool:
    """Return whether the weight on the power spectrum varies within a band, as beside a null."""
    weights = (spec.on_host.desired_and_weight(band, spec.probes(band))[1] for band in spec.bands)
    return len(spec.nulls) > 0 or any(np.ptp(x, axis=-1).any() for x in weights)


def _search_levels(
    spec: FilterSpec,
    audit: Audit,
    options: dict[str, Any],
    merge_caps: bool = True,
    check_within_bands: bool = False,
) -> tuple[Result, Array, Array]:
    """Find the lowest level that each filter can meet.

    `audit` turns each level's multipliers into a lower bound on the error, and keeps the best.
    `merge_caps` and `check_within_bands` are passed to `PowerSpectrumProblem`. If the search gets
    stuck, it starts again with the other setting of one of them.

    Return the solver's result with that level's z, the taps that factor it, and a mask of the
    *overlong* filters. Their best error is far below `PowerSpectrumProblem.min_level`, the least
    level that the precision can resolve.
    """
    backend, xp, gap_tolerance = spec.backend, spec.backend.xp, audit.gap_tolerance
    margin_fraction = _MARGIN_FRACTION * gap_tolerance
    spectrum = PowerSpectrumProblem(spec, margin_fraction, merge_caps, check_within_bands)
    points, remez = SampleSet(spectrum.problem), None
    may_use_remez = options["method"] == "auto" and not spectrum.is_constrained
    if may_use_remez and remez_applies(spectrum.problem, spectrum.unknowns, spec.bands):
        remez = RemezExchange(spectrum.problem, spectrum.unknowns, spec.bands)
    # For each filter, `level` is the next level to try, `best_level` is the lowest that has been
    # met, and `step` is the relative distance from the bound to the next level.
    zero_taps_error = np.asarray(spec.on_host.zero_taps_error)
    min_level = spectrum.min_level + np.zeros(spec.shape)
    default_step = _LEVEL_STEP_FRACTION * gap_tolerance
    error_scale = np.where(zero_taps_error > 0, zero_taps_error, spectrum.trivial_level)
    level = np.maximum(error_scale * _FIRST_LEVEL_FRACTION, min_level)
    best_level, step, z = np.full(spec.shape, np.inf), np.full(spec.shape, default_step), None
    has_uncapped_gaps = bool(spec.gaps) and (
        spec.max_gain_between is None or HOST.as_float(spec.max_gain_between) == np.inf
    )
    with step_bar(options["progress"], "levels") as report:
        for _ in range(_MAX_LEVELS):
            # Solve this level, and let the audit raise the bound from its multipliers.
            spectrum.set_level(level)
            draft = _solve_level(spectrum, remez, points, gap_tolerance, options)
            result, search_result = draft.result, draft.search
            normalised_bound = HOST.as_float(result.lower_bound)
            status = HOST.as_float(result.status)
            claimed_bound = np.where(normalised_bound > 1, np.inf, level + 0 * normalised_bound)
            autocorrelation = HOST.as_float(_autocorrelation(spectrum, result.z))
            autocorrelation = np.where(normalised_bound[..., None] < np.inf, autocorrelation, 0)
            audit.add_proof(Proof(draft.multipliers, autocorrelation, claimed_bound))
            lower_bound, is_infeasible = audit.lower_bound, status == Status.INFEASIBLE
            report(f"error at least {np.max(lower_bound, initial=0):.4g}")
            is_above_trivial = (lower_bound > spectrum.trivial_level) & (lower_bound < np.inf)
            if spectrum.merged_caps and is_above_trivial.any():
                # Caps that force so large an error may be impossible to meet at any level. Only as
                # constraints can they yield an infeasibility certificate.
                return _search_levels(spec, audit, options, False, check_within_bands)
            # Keep the z of the lowest level that is met, or the latest z until one is.
            is_met = (search_result.error < 1) & search_result.meets_limits & ~is_infeasible
            is_better = (is_met & (level < best_level)) | (best_level == np.inf)
            if z is None:
                z = result.z
            else:
                z = xp.where(backend.as_float(is_better[..., None]) > 0, result.z, z)
            best_level = np.where(is_met & is_better, level, best_level)
            # Choose the next level. One that is neither met nor ruled out is blurred by round-off,
            # so the next step is longer.
            is_ruled_out = lower_bound * (1 + default_step / 3) >= level
            if (~is_met & ~is_ruled_out).any() and not check_within_bands and _weights_vary(spec):
                return _search_levels(spec, audit, options, merge_caps, check_within_bands=True)
            step = np.where(is_ruled_out, default_step, np.where(is_met, step, 4 * step))
            base_level = np.where(is_met | is_ruled_out, np.maximum(lower_bound, min_level), level)
            next_level = np.maximum(base_level * (1 + step), level / _MAX_LEVEL_RATIO)
            # The allowed interval narrows no faster than the square of the level, which bounds the
            # normalised error at the least level.
            error_at_min_level = search_result.error * (level / min_level) ** 2
            is_overlong = (error_at_min_level < _OVERLONG_ERROR) & ~is_infeasible
            # With no cap between the bands, R may grow there until no level can be decided.
            max_coefficient = xp.max(xp.abs(result.z), axis=-1)
            has_grown = HOST.as_float(max_coefficient > _MAX_GROWTH_FACTOR * spectrum.peak) > 0
            is_unbounded = has_grown & has_uncapped_gaps & ~is_met & (status != Status.OPTIMAL)
            # Go on while the next level is usefully below the lowest that has been met.
            is_finite = np.isfinite(normalised_bound + search_result.error)
            may_improve = (next_level * (1 + default_step) < best_level) & is_finite
            may_become_feasible = is_infeasible & is_ruled_out & (next_level < best_level)
            is_searching = (may_improve | may_become_feasible) & ~(is_overlong | is_unbounded)
            if not is_searching.any():
                break
            level = np.where(is_searching, next_level, level)
    status = xp.where(backend.as_float(best_level < np.inf) > 0, int(Status.OPTIMAL), result.status)
    result = dataclasses.replace(result, z=z, status=scalar_if_0d(status))
    return result, _taps_from_spectrum(spec, _autocorrelation(spectrum, z)), is_overlong


def design_minimum_phase(
    spec: FilterSpec, problem: SemiInfiniteProblem, criteria: StopCriteria, options: dict[str, Any]
) -> Draft:
    """Design the minimum-phase filters of a specification, and return their draft.

    `problem` states the error and the limits in terms of the gain, and is used only to search the
    finished taps. The draft's `z` holds the taps, and its `result.z` the power spectrum's unknowns.
    """
    backend, xp = spec.backend, spec.backend.xp
    audit = Audit(filter_audit_problem(spec), backend.eps, criteria.gap_tolerance)
    result, taps, is_overlong = _search_levels(spec, audit, options)
    lower_bound = np.nan_to_num(audit.lower_bound, posinf=0)

    def draft_with(taps: Array) -> Draft:
        """Search the error of these taps, and return them with the best proofs so far."""
        search_result = search_domains(
            problem, taps, backend.as_float(lower_bound), lower_bound, criteria.peak_accuracy
        )
        updated_result = dataclasses.replace(result, error=backend.as_output(search_result.error))
        draft = Draft(problem, updated_result, taps, search_result)
        draft = draft.with_proof(spec.zero_taps_error, HOST.as_float)
        return draft._replace(proofs=audit.best_proofs)

    def verdict_of(draft: Draft) -> Verdict:
        return draft.submit_to(audit, backend.eps)

    def better_of(current: Draft, taps: Array, is_eligible: Array) -> Draft:
        """Return a draft that takes `taps` for the filters in `is_eligible` that they improve."""
        old_verdict, new_verdict = verdict_of(current), verdict_of(draft_with(taps))
        improves = (new_verdict.error < old_verdict.error) | ~old_verdict.meets_limits
        is_better = is_eligible & new_verdict.meets_limits & improves
        return draft_with(xp.where(backend.as_float(is_better[..., None]) > 0, taps, current.z))

    draft, shorter_spec = draft_with(taps), spec
    # If only desired gains of 0 have any weight, all-zero taps have an error of 0, which is below
    # every level.
    if (is_trivial := spec.on_host.zero_taps_error == 0).any():
        draft = better_of(draft, 0 * taps, is_trivial)
    # With taps to spare, R between the bands is determined only by round-off. A shorter filter,
    # padded with zeros, then does better.
    while is_overlong.any() and (is_overlong := is_overlong & ~verdict_of(draft).success).any():
        numtaps = int(_SHORTENING_FACTOR * shorter_spec.numtaps)
        if numtaps <= len(spec.nulls):
            break
        shorter_spec = dataclasses.replace(spec, numtaps=numtaps)
        shorter_problem = filter_audit_problem(shorter_spec)
        shorter_audit = Audit(shorter_problem, backend.eps, criteria.gap_tolerance)
        _, shorter_taps, still_overlong = _search_levels(shorter_spec, shorter_audit, options)
        padding = xp.astype(backend.as_float(np.zeros(spec.numtaps - numtaps)), taps.dtype)
        draft = better_of(draft, backend.concat([shorter_taps, padding], -1), is_overlong)
        is_overlong = is_overlong & still_overlong
    return draft
