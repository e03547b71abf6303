"""The minimum-phase filter whose gain has the least error, found through its power spectrum.

For a trial value of the error, called a *level*, `power.py` states a Chebyshev problem in the power
spectrum R. The level can be met if that problem's optimum is at most 1. The problem's multipliers
rule out every level below some bound, and the next level is just above that bound, until one is
met. Spectral factorisation of that level's R then gives the taps.
"""

import dataclasses
from typing import Any

import numpy as np

from ..._call.progress import step_bar
from ..._core.arrays import Array, scalar_if_bare, solve_rows
from ..._libraries import is_complex
from ..._result import Result
from ..._status import Status
from ..audit.filters import question_of
from ..audit.judge import Audit, Proof, Verdict
from ..engine.draft import Draft, Found, search
from ..engine.problem import Problem
from ..engine.refine import Aim, Points, refine
from ..space import HOST, Space
from ..spec.filters import FilterSpec
from .exchange import Exchange, suits_exchange
from .power import Power

PROMISE = 1e-2
"""The default gap tolerance: the largest relative gap between a success's error and its bound."""

# Fractions of the gap tolerance. A level lies `_STEP` above the bound, which keeps R that far above
# 0. R stays `_MARGIN` inside its allowed interval. `_GAP` is the gap at which the exchange loop
# aims for each level, and `_TOLERANCE` is the solver's `rtol`.
_STEP, _MARGIN, _GAP, _TOLERANCE = 0.3, 1e-2, 4e-3, 2e-3
# The first level, as a fraction of the error of all-zero taps.
_FIRST_LEVEL = 1e-2
# A level is at most this many times below the last, whose ripples must still be a good start.
_MOST_FALL = 30
_MOST_LEVELS = 16
# A filter is overlong if the normalised error would stay below `_FAR_BELOW` even at the least
# level. It is then designed again with `_SHORTER` times as many taps.
_FAR_BELOW, _SHORTER = 0.3, 0.75
# These make up the solver's iteration limit. More iterations would only chase round-off.
_INTERIOR_STEPS, _PIVOTS_AN_UNKNOWN = 150, 15
# R has grown between the bands if a coefficient exceeds this many times its desired peak.
_GROWN = 4
# The most steps of the spectral factorisation, whose residual falls by a factor of at least 4 in
# each.
_NEWTON_STEPS = 60
# Its residual is round-off below this many roundings of the taps' energy.
_ROUNDINGS = 8


def _solve_level(
    power: Power, exchange: Exchange | None, points: Points, promise: float, options: dict[str, Any]
) -> Draft:
    """Solve the Chebyshev problem for the level to which `power` is set.

    Remez's exchange is tried first if there is one, and the exchange loop runs if that does not
    settle the level. `exchange` and `points` carry their frequencies over from the last level.
    """

    def will_do(lower: Array, found: Found) -> Array:
        """Mark the problems that are solved accurately enough, given the solver's bound `lower`.

        It only matters on which side of 1 the optimum lies, so far from 1 the gap may be wide.
        """
        slack = np.maximum(abs(1 - lower) / 64, power.blur)
        is_close = found.error <= lower * (1 + aim.gap) + slack
        return is_close & (found.holds | (lower > 1))

    aim = Aim(_GAP * promise, promise / 10, _GAP * promise / 16, will_do=will_do)
    if exchange is not None and (draft := exchange.run(aim)) is not None:
        lower, found = HOST.put(draft.result.lower_bound), draft.found
        if lower > 1 or (found.error < 1 and found.holds) or will_do(lower, found):
            return draft
    # Where the allowed interval is almost as narrow as round-off, loosen the solver's tolerance and
    # lower its iteration limit, so that it does not chase round-off.
    blur, rtol = float(power.blur.min(initial=1)), _TOLERANCE * promise
    pivots = 0 if blur > rtol else _PIVOTS_AN_UNKNOWN * power.unknowns.count
    limits = {"rtol": rtol, "atol": max(blur, rtol), "max_iter": _INTERIOR_STEPS + pivots}
    return refine(power.problem, aim, options | limits | {"progress": False}, points)


def _lags(power: Power, z: Array) -> Array:
    """Return the autocorrelation from lag 0 upwards, for the unknowns z of the power spectrum."""
    return power.unknowns.taps(z)[..., power.unknowns.numtaps // 2 :]


def _spectral_factor(space: Space, lags: Array) -> Array:
    """Return the minimum-phase taps h with `sum_i h[i + k] conj(h[i]) = lags[k]` for each k.

    `lags` and h have shape (..., n), and the spectrum of `lags` must be positive.

    This is Wilson's method, which is Newton's method on the taps' autocorrelation. From a start of
    minimum phase, every iterate has minimum phase. The taps' power spectrum comes out right to
    round-off, however near its zeros are to the unit circle. With the Toeplitz matrix
    `T[k, j] = h[j - k]` and the Hankel matrix `K[k, j] = h[k + j]`, the step a + 1j b solves

        (conj(T) + K) a + 1j (conj(T) - K) b = lags - K conj(h).

    For real taps b is 0. Otherwise the real and imaginary components form a system of order 2n.
    """
    xp, shape, n = space.xp, lags.shape, lags.shape[-1]
    lags, k = xp.reshape(lags, (-1, n)), np.arange(n)
    energy, first = xp.abs(lags[:, :1]), space.put(k == 0)
    # Index n stands for a tap beyond either end, which is 0.
    ahead, behind = np.minimum(k[:, None] + k, n), np.where(k >= k[:, None], k - k[:, None], n)
    best = taps = xp.astype(xp.sqrt(energy) * first, lags.dtype)
    least = xp.full_like(energy, xp.inf)
    for _ in range(_NEWTON_STEPS):
        padded = xp.concat([taps, xp.zeros_like(taps[:, :1])], axis=1)
        hankel, toeplitz = (
            xp.reshape(space.take(padded, x.ravel()), (-1, n, n)) for x in (ahead, behind)
        )
        residual = lags - (hankel @ xp.conj(taps)[:, :, None])[:, :, 0]
        size = xp.max(xp.abs(residual), axis=1, keepdims=True)
        # Stop once every residual is at round-off and has ceased to halve.
        if not xp.any((size < least / 2) | (size > _ROUNDINGS * space.eps * energy)):
            break
        best, least = xp.where(size < least, taps, best), xp.where(size < least, size, least)
        by_real = xp.conj(toeplitz) + hankel
        if not is_complex(lags):
            taps = taps + solve_rows(xp, by_real)(residual[:, None, :])[:, 0, :]
            continue
        # The imaginary component of the equation for lag 0 is empty, so it is replaced by one that
        # keeps the first tap real.
        by_imag = xp.conj(toeplitz) - hankel
        upper = xp.concat([xp.real(by_real), -xp.imag(by_imag)], axis=2)
        lower = xp.concat([xp.imag(by_real), xp.real(by_imag) + first[:, None] * first], axis=2)
        right = xp.concat([xp.real(residual), xp.imag(residual) * (1 - first)], axis=1)
        move = solve_rows(xp, xp.concat([upper, lower], axis=1))(right[:, None, :])[:, 0, :]
        taps = taps + space.complex(move[:, :n]) + 1j * space.complex(move[:, n:])
    return xp.reshape(best, shape)


def _factored(spec: FilterSpec, lags: Array) -> Array:
    """Return the taps: the spectral factor of `lags`, convolved with the null filter.

    The null filter has one zero on the unit circle at each of `spec.nulls`. The taps have shape
    (..., numtaps).
    """
    space, n = spec.space, lags.shape[-1]
    taps = _spectral_factor(space, lags)
    if not len(spec.nulls):
        return taps
    own = np.poly(np.exp(2j * np.pi * spec.nulls))
    product = np.array([np.convolve(x, own.real if spec.real else own) for x in np.eye(n)])
    return space.matmul(taps, space.put(product))


def _weights_vary(spec: FilterSpec) -> bool:
    """Return whether the weight on the power spectrum varies within a band, as beside a null."""
    weights = (spec.on_host.goal(band, spec.probes(band))[1] for band in spec.bands)
    return len(spec.nulls) > 0 or any(np.ptp(x, axis=-1).any() for x in weights)


def _search_levels(
    spec: FilterSpec,
    audit: Audit,
    options: dict[str, Any],
    merges_caps: bool = True,
    within_bands: bool = False,
) -> tuple[Result, Array, Array]:
    """Find the lowest level that each filter can meet.

    `audit` turns each level's multipliers into a lower bound on the error, and keeps the best.
    `merges_caps` and `within_bands` are passed to `Power`. The search starts again with the other
    setting of either if it gets stuck.

    Return the solver's result with that level's z, the taps that factor it, and a mask of the
    *overlong* filters. Their best error is far below `Power.least_level`, the least level that the
    precision can resolve.
    """
    space, xp, promise = spec.space, spec.space.xp, audit.gap
    power = Power(spec, _MARGIN * promise, merges_caps, within_bands)
    points, exchange = Points(power.problem), None
    may_exchange = options["method"] == "auto" and not power.is_constrained
    if may_exchange and suits_exchange(power.problem, power.unknowns, spec.bands):
        exchange = Exchange(power.problem, power.unknowns, spec.bands)
    # For each filter, `level` is the next level to try, `met` is the lowest that has been met, and
    # `step` is the relative distance from the bound to the next level.
    scale = np.asarray(spec.on_host.zero_error)
    least, usual_step = power.least_level + np.zeros(spec.shape), _STEP * promise
    level = np.maximum(np.where(scale > 0, scale, power.idle_level) * _FIRST_LEVEL, least)
    met, step, z = np.full(spec.shape, np.inf), np.full(spec.shape, usual_step), None
    free_gaps = bool(spec.gaps) and (
        spec.max_gain_between is None or HOST.put(spec.max_gain_between) == np.inf
    )
    with step_bar(options["progress"], "levels") as report:
        for _ in range(_MOST_LEVELS):
            # Solve this level, and let the audit raise the bound from its multipliers.
            power.set_level(level)
            solved = _solve_level(power, exchange, points, promise, options)
            result, found = solved.result, solved.found
            lower, status = HOST.put(result.lower_bound), HOST.put(result.status)
            claim = np.where(lower > 1, np.inf, level + 0 * lower)
            lags = np.where(lower[..., None] < np.inf, HOST.put(_lags(power, result.z)), 0)
            audit.admit(Proof(solved.multipliers, lags, claim))
            bound, infeasible = audit.lower_bound, status == Status.INFEASIBLE
            report(f"error at least {np.max(bound, initial=0):.4g}")
            if power.merged and ((bound > power.idle_level) & (bound < np.inf)).any():
                # Caps that force so large an error may be impossible to meet at any level. Only as
                # constraints can they yield an infeasibility certificate.
                return _search_levels(spec, audit, options, False, within_bands)
            # Keep the z of the lowest level that is met, or the latest z until one is.
            is_met = (found.error < 1) & found.holds & ~infeasible
            better = (is_met & (level < met)) | (met == np.inf)
            z = result.z if z is None else xp.where(space.put(better[..., None]) > 0, result.z, z)
            met = np.where(is_met & better, level, met)
            # Choose the next level. One that is neither met nor ruled out is blurred by round-off,
            # so the next step is longer.
            ruled_out = bound * (1 + usual_step / 3) >= level
            if (~is_met & ~ruled_out).any() and not within_bands and _weights_vary(spec):
                return _search_levels(spec, audit, options, merges_caps, within_bands=True)
            step = np.where(ruled_out, usual_step, np.where(is_met, step, 4 * step))
            lowest = np.where(is_met | ruled_out, np.maximum(bound, least), level)
            following = np.maximum(lowest * (1 + step), level / _MOST_FALL)
            # The allowed interval narrows no faster than the square of the level, which bounds the
            # normalised error at the least level.
            overlong = (found.error * (level / least) ** 2 < _FAR_BELOW) & ~infeasible
            # With no cap between the bands, R may grow there until no level can be decided.
            grown = HOST.put(xp.max(xp.abs(result.z), axis=-1) > _GROWN * power.peak) > 0
            unbounded = grown & free_gaps & ~is_met & (status != Status.OPTIMAL)
            # Go on while the next level is usefully below the lowest that has been met.
            going = (following * (1 + usual_step) < met) & np.isfinite(lower + found.error)
            going = (going | (infeasible & ruled_out & (following < met))) & ~(overlong | unbounded)
            if not going.any():
                break
            level = np.where(going, following, level)
    status = xp.where(space.put(met < np.inf) > 0, int(Status.OPTIMAL), result.status)
    result = dataclasses.replace(result, z=z, status=scalar_if_bare(status))
    return result, _factored(spec, _lags(power, z)), overlong


def minimum_phase_filter(
    spec: FilterSpec, problem: Problem, aim: Aim, options: dict[str, Any]
) -> Draft:
    """Design the minimum-phase filters of a specification, and return their draft.

    `problem` states the error and the limits in terms of the gain, and is used only to search the
    finished taps. The draft's `z` holds the taps, and its `result.z` the power spectrum's unknowns.
    """
    space, xp = spec.space, spec.space.xp
    audit = Audit(question_of(spec), space.eps, aim.promise)
    result, taps, overlong = _search_levels(spec, audit, options)
    floor = np.nan_to_num(audit.lower_bound, posinf=0)

    def draft_with(taps: Array) -> Draft:
        """Search the error of these taps, and return them with the best proofs so far."""
        found = search(problem, taps, space.put(floor), floor, aim.accuracy)
        own = dataclasses.replace(result, error=space.narrow(found.error))
        draft = Draft(problem, own, taps, found).with_proof(spec.zero_error, HOST.put)
        return draft._replace(proofs=audit.best_proofs)

    def verdict_of(draft: Draft) -> Verdict:
        return draft.verdict(audit, space.eps)

    def better_of(first: Draft, taps: Array, tried: Array) -> Draft:
        """Return a draft that takes `taps` for the filters in `tried` that they improve."""
        old, new = verdict_of(first), verdict_of(draft_with(taps))
        better = tried & new.holds & ((new.error < old.error) | ~old.holds)
        return draft_with(xp.where(space.put(better[..., None]) > 0, taps, first.z))

    draft, shorter_spec = draft_with(taps), spec
    # If only desired gains of 0 have any weight, all-zero taps have an error of 0, which is below
    # every level.
    if (is_idle := spec.on_host.zero_error == 0).any():
        draft = better_of(draft, 0 * taps, is_idle)
    # With taps to spare, R between the bands is determined only by round-off. A shorter filter,
    # padded with zeros, then does better.
    while overlong.any() and (overlong := overlong & ~verdict_of(draft).success).any():
        shorter_spec = dataclasses.replace(spec, numtaps=int(_SHORTER * shorter_spec.numtaps))
        if shorter_spec.numtaps <= len(spec.nulls):
            break
        own_audit = Audit(question_of(shorter_spec), space.eps, aim.promise)
        _, shorter, still_overlong = _search_levels(shorter_spec, own_audit, options)
        spare = xp.astype(space.put(np.zeros(spec.numtaps - shorter_spec.numtaps)), taps.dtype)
        draft = better_of(draft, space.concat([shorter, spare], -1), overlong)
        overlong = overlong & still_overlong
    return draft
