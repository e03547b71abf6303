"""The filter of minimum phase whose gain has the least error: find its power spectrum, and factor.

Each level of error is a Chebyshev problem. Its multipliers rule out every level below some bound,
and the next level is just above that bound, until one can be met.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, at_least, scalar_if_bare
from ..._libraries import to_host
from ..._result import Result
from ..._status import Status
from ..grid import Samples, on_samples
from ..limits import Limits
from ..refinement import Peak, Refined, is_proven
from ..verdict import PLAINLY_BROKEN
from .best import best_filter
from .factor import minimum_phase_factor
from .model import Model
from .power import PowerModel, caps_on_error, nulls_of
from .sampling import FirSampling
from .spec import Span

PROMISE = 1e-2
"""The most by which a successful design's error exceeds the proven bound."""

_ROOM = 0.3 * PROMISE  # of a level above the bound, which keeps R that far above 0
_GAP = _ROOM / 75
_FIRST_LEVEL = 1e-2  # of the error of no filter at all
_MOST_FALL = 30  # of one level from the last, whose ripples must still be a good start
_MOST_LEVELS = 16
_FAR_BELOW, _SHORTER = 0.3, 0.75
_SOUND_GAIN = 2  # between the bands, over the largest that is desired
_RANGE, _HALVINGS = 1e9, 32  # about the level, in which a bound is sought


class _PowerSampling(FirSampling):
    model: PowerModel

    def search(self, result: Result, z: Array) -> Peak:
        """All that matters is on which side of 1 the error lies, so far from 1 it may be rough."""
        xp, peak, lower = self.space.xp, super().search(result, z), result.lower_bound
        rough = xp.maximum(xp.abs(1 - lower) / 64, self.model.noise * self.heaviest / 16)
        return peak._replace(round_off=rough, constraints_hold=peak.constraints_hold | (lower > 1))

    def is_settled(self, result: Result, peak: Peak) -> Array:
        is_met = (peak.error < 1) & peak.constraints_hold
        return is_met | (result.lower_bound > 1) | super().is_settled(result, peak)


def _cost_of_margins(model: PowerModel, limits: Limits, result: Result) -> tuple[Array, Array]:
    """What the margins on the limits add to a proof, and all that the limits add."""
    xp, given, n = model.space.xp, limits.arguments(), result.z.shape[-1]
    discs = result.dual[..., result._m : result._m + result._l]
    margins = whole = xp.zeros_like(result.error)
    if result._l:
        radius = xp.where(discs != 0, given["c"], 0.0)
        # A margin is at most half of the radius that it was taken from.
        margins = xp.sum(xp.abs(discs) * model.margin(given["g"], 2 * radius), axis=-1)
        whole = -xp.sum(discs * given["g"] + xp.abs(discs) * radius, axis=-1)
    if result._rows:
        floors = result.dual[..., result._m + result._l + n :]
        own = -xp.sum(floors * given["constraints"][0].lb, axis=-1)
        margins, whole = margins + own, whole + own
    return margins, whole


def _least_error(model: PowerModel, samples: Samples, result: Result, margins: Array) -> Array:
    """The least level whose edges let ``sum(y * residual)`` reach what the multipliers prove."""
    space, xp = model.space, model.space.xp

    def rows_at(span: Span, frequency: Array) -> tuple[Array, ...]:
        power = space.put(np.maximum(model.null_power(frequency), space.eps**2))
        gain = (*model.gain.goal(span, frequency), model.most_miss(span, frequency))
        return power[:, None], *gain, *model.goal(span, frequency)

    power, desired, weight, most, middle, per_half = on_samples(space, samples, rows_at)
    y = result.dual[..., : result._m] * per_half
    round_off = 2 * space.eps * xp.sum(xp.abs(y), axis=-1) * xp.sum(xp.abs(result.z), axis=-1)
    proved = result.lower_bound - margins - round_off

    def is_ruled_out(level: Array) -> Array:
        miss = xp.minimum(level[..., None] / weight, most)
        miss = xp.where(y != 0, xp.where(y > 0, miss, -miss), 0.0)
        edge = at_least(xp, desired + miss, 0.0) ** 2 / power[:, 0]
        return xp.sum(y * (edge - middle), axis=-1) < proved

    low, high = model.level / _RANGE + 0 * proved, model.level * _RANGE
    any_at_all = is_ruled_out(low)
    for _ in range(_HALVINGS):
        level = xp.sqrt(low) * xp.sqrt(high)
        out = is_ruled_out(level)
        low, high = xp.where(out, level, low), xp.where(out, high, level)
    never = is_ruled_out(xp.full_like(low, xp.inf))
    return xp.where(never, xp.inf, xp.where(any_at_all, low, 0.0))


def _conflict(sampling: _PowerSampling, samples: Samples, result: Result) -> list[str]:
    """The names of the limits that cannot be met together, in any problem of the batch."""
    model, infeasible = sampling.model, to_host(result.status) == Status.INFEASIBLE
    if not infeasible.any():
        return []
    used, names, start = (to_host(result.dual) != 0) & infeasible[..., None], [], 0
    for span, frequency in samples:
        own, start = used[..., start : start + len(frequency)], start + len(frequency)
        most = to_host(model.most_miss(span, frequency))
        for cap in model.caps_on_error_in(span):
            tightest = to_host(model.gain.allowed(cap, frequency)[1]) == most
            names += [str(cap)] * bool((own & tightest & (most < np.inf)).any())
    has_limits = result._l or result._rows  # the exchange leaves out even the floors
    return names + (sampling.limits.conflict(result) if has_limits else [])


def _taps_of(model: PowerModel, z: Array) -> Array:
    space, lags = model.space, model.taps(z)[..., model.numtaps // 2 :]
    taps, n = minimum_phase_factor(space, lags), lags.shape[-1]
    if not model.nulls:
        return taps
    own = np.poly(np.exp(2j * np.pi * np.array(model.nulls)))
    product = np.array([np.convolve(x, own.real if model.real else own) for x in np.eye(n)])
    return space.matmul(taps, space.put(product))


class _Levels(NamedTuple):
    """Where the search over the levels has ended."""

    result: Result  # with the z of the lowest level met, and the bound and status of the filter
    taps: Array
    conflict: list[str]
    overlong: Array  # the best filter's error is far below the least level
    unbounded: Array  # R has grown between the bands until no level could be settled


def _search_levels(model: PowerModel, scale: Array) -> _Levels:
    space, xp = model.space, model.space.xp
    least = model.least_level + space.put(np.zeros(model.shape))
    level = xp.maximum(_FIRST_LEVEL * xp.where(scale > 0, scale, model.idle_level), least)
    sampling = _PowerSampling(model.at_level(level))
    bound, met, room, z = xp.zeros_like(level), xp.full_like(level, xp.inf), _ROOM + 0 * level, None
    for _ in range(_MOST_LEVELS):
        sampling.with_model(model := model.at_level(level))
        (result, peak, _), samples = best_filter(sampling, _GAP)
        margins, whole = _cost_of_margins(model, sampling.limits, result)
        found = _least_error(model, samples, result, margins)
        infeasible = result.status == int(Status.INFEASIBLE)
        found = xp.where(infeasible, xp.where(whole > margins, xp.inf, 0.0 * level), found)
        if model.caps_on_error and xp.any((found > model.idle_level) & (found < xp.inf)):
            # Caps that force so much may be met at no level. As constraints they prove that.
            return _search_levels(PowerModel.of(model.gain, ()), scale)
        is_met = (peak.error < 1) & peak.constraints_hold & ~infeasible
        better = (is_met & (level < met)) | (met == xp.inf)
        z = result.z if z is None else xp.where(better[..., None], result.z, z)
        met, bound = xp.where(is_met & better, level, met), xp.where(found > bound, found, bound)
        # A level that is neither met nor ruled out is blurred by round-off, so the next is wider.
        ruled_out = bound * (1 + _ROOM / 3) >= level
        room = xp.where(ruled_out, _ROOM, xp.where(is_met, room, 4 * room))
        lowest = xp.where(is_met | ruled_out, xp.maximum(bound, least), level)
        following = xp.maximum(lowest * (1 + room), level / _MOST_FALL)
        # The edges close in no faster than the square of the level.
        overlong = (peak.error * (level / least) ** 2 < _FAR_BELOW) & ~infeasible
        grown = xp.max(xp.abs(result.z), axis=-1) > _SOUND_GAIN**2 * model.peak
        unbounded = grown & ~(result.success | is_met | infeasible) & model.has_free_gaps
        going = (following * (1 + _ROOM) < met) & xp.isfinite(result.error)
        going &= ~(infeasible | overlong | unbounded)
        if not xp.any(going):
            break
        level = xp.where(going, following, level)
    status = xp.where(infeasible, int(Status.INACCURATE), result.status)
    status = xp.where(bound == xp.inf, int(Status.INFEASIBLE), status)
    status = xp.where(met < xp.inf, int(Status.OPTIMAL), status)
    fields: dict[str, Any] = {"z": z, "lower_bound": bound, "status": status}
    result = dataclasses.replace(result, **{k: scalar_if_bare(x) for k, x in fields.items()})
    conflict = _conflict(sampling, samples, result)
    unbounded &= result.violation <= PLAINLY_BROKEN  # or a further cap would not help
    return _Levels(result, _taps_of(model, z), conflict, overlong, unbounded)


def minimum_phase_filter(gain: FirSampling) -> tuple[Refined, Array, list[str]]:
    """The verdict on the taps, the taps, and the names of any limits that conflict."""
    space, xp, model = gain.space, gain.space.xp, gain.model

    def levels_of(model: Model) -> _Levels:
        return _search_levels(PowerModel.of(model, caps_on_error(model)), gain.scale)

    result, taps, conflict, overlong, unbounded = levels_of(model)
    floor = xp.where(result.lower_bound < xp.inf, result.lower_bound, 0.0)
    peak = gain.peak_of(taps, floor)

    def with_better(other: Array, tried: Array) -> tuple[Array, Peak]:
        spare = space.put(np.zeros(taps.shape[-1] - other.shape[-1]))
        other = space.concat([other, xp.astype(spare, taps.dtype)], -1)
        second = gain.peak_of(other, floor)
        holds = xp.ones_like(tried) & second.constraints_hold
        better = tried & holds & ((second.error < peak.error) | ~(holds & peak.constraints_hold))
        error = scalar_if_bare(xp.where(better, second.error, peak.error))
        new = peak._replace(error=error, constraints_hold=better | peak.constraints_hold)
        return xp.where(better[..., None], other, taps), new

    # Where taps are to spare, R is left to round-off between the bands, and fewer do better.
    while xp.any(overlong := overlong & ~is_proven(result, peak, PROMISE)):
        model = dataclasses.replace(model, numtaps=int(_SHORTER * model.numtaps))
        if model.numtaps <= len(nulls_of(model)):
            break
        shorter = levels_of(model)
        (taps, peak), overlong = with_better(shorter.taps, overlong), overlong & shorter.overlong
    if xp.any(unbounded):  # the best filter is out of reach, but a sound one is not
        cap = _SOUND_GAIN * xp.sqrt(PowerModel.of(model, ()).peak)
        capped = dataclasses.replace(gain.model, given=model.given | {"max_gain_between": cap})
        taps, peak = with_better(levels_of(capped).taps, unbounded)
    result = dataclasses.replace(result, error=peak.error)
    return Refined(result, peak, is_proven(result, peak, PROMISE)), taps, conflict
