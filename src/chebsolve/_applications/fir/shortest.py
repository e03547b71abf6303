"""The fewest taps that meet given ripples."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.limits import MAX_UNKNOWNS
from ..._libraries import is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._status import Status
from ..space import Space
from . import advice
from .design import Designed, FirDesign, designed, model_of, warn_of_filter
from .model import Model
from .spec import Profile, Span, check_bands, check_rate

_LEAST_RIPPLE = 1e3  # in rounding errors of the largest gain
_LONGEST_GENERAL = 1000  # taps, where the exchange does not serve and one design takes minutes
_HOPELESS = 3  # times the limit: a forecast beyond this is not worth following


def _weight_in(profile: Profile, band: int, span: Span, fs: float, frequency: Any) -> Any:
    space = Space(**profile.examples)
    value = space.put_real(profile.at(space, span, frequency / fs), "ripple")
    if not is_computed(value):
        raise ValueError("shortest_fir needs the values of ripple, so cannot be traced")
    if not space.xp.all(value > 0):
        raise ValueError(
            f"ripple must be above 0, but is not in band {band} ({span.low * fs:g} to "
            f"{span.high * fs:g}); for an exact response, pass exact"
        )
    return 1 / value


def _weight_of(ripple: Any, bands: Any, fs: float) -> Any:
    """For each band, 1 / ripple: a function, unless the ripple is constant there."""
    spans = check_bands(bands, fs)
    profile = Profile("ripple", ripple, spans, fs)
    weights = [partial(_weight_in, profile, band, span, fs) for band, span in enumerate(spans)]
    if profile.pieces or as_array("ripple", ripple).shape[-1:] == (2 * len(spans),):
        return weights
    return Space(**profile.examples).concat([x(np.zeros(1)) for x in weights], -1)


def _estimate(model: Model, fs: float) -> float:
    """Kaiser's estimate of the length. Raises if no length can do."""
    ends = []
    for span in model.bands:
        desired, weight = map(
            to_host, model.goal(span, model.frequency_at(span, np.array([0.0, 1])))
        )
        if (
            abs(desired) * weight
        ).max() * _LEAST_RIPPLE * model.space.eps > 1 and model.space.double:
            raise ValueError(
                f"ripple in band {span.band} is below the round-off of the taps; widen it"
            )
        ends.append((desired, 1 / weight))
    estimate = 8.0
    for below, above in zip(model.bands, model.bands[1:], strict=False):
        (first, narrow), (second, wide) = ends[below.band or 0], ends[above.band or 0]
        jump, room = abs(first[..., 1] - second[..., 0]), narrow[..., 1] + wide[..., 0]
        if above.low == below.high and (jump > room).any():
            raise ValueError(
                f"no filter can jump by more than the ripples at {above.low * fs:g}, where bands "
                f"{below.band} and {above.band} touch; leave a gap between them"
            )
        if (jump > room).any():
            decibels = 10 * np.log10(jump**2 / (narrow[..., 1] * wide[..., 0])).max()
            estimate = max(estimate, (decibels - 13) / (14.6 * (above.low - below.high)) + 1)
    return estimate


class _Search:
    """The designs tried so far. Within one parity, a longer filter is never worse."""

    def __init__(self, design: Callable[[int], Designed], limit: int) -> None:
        self._design, self.limit = design, limit
        self.tried: dict[int, Designed] = {}

    def error(self, numtaps: int) -> float:
        """In ripples, for the worst problem of a batch."""
        if numtaps not in self.tried:
            self.tried[numtaps] = self._design(numtaps)
        design = self.tried[numtaps][0]
        error = np.where(to_host(design.result.violation) > 1e-6, np.inf, to_host(design.error))
        if (to_host(design.result.status) == Status.INVALID_INPUT).any():
            raise ValueError(advice.remedies(design._model)[Status.INVALID_INPUT])
        return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())

    def _forecast(self, short: int, long: int) -> float:
        """The length at which the error reaches 1, if it goes on falling exponentially."""
        first, second = self.error(short), self.error(long)
        if not 0 < second < first < math.inf:
            return math.nan
        return long + math.log(second) * (long - short) / math.log(first / second)

    def fewest(self, least: int, guess: int, most: int) -> int | None:
        """Among least, least + 2, ... up to `most`."""

        def snapped(length: float, low: int, high: int) -> int:
            return int(min(max(low + 2 * math.ceil((length - low) / 2), low), high))

        most -= (most - least) % 2
        if most < least:
            return None
        fails, length, misses = least - 2, snapped(guess, least, most), 0
        while self.error(length) > 1:
            forecast = self._forecast(fails, length) if fails >= least else 1.1 * length
            # Twice in a row, and over a doubling, so that one flat stretch ends nothing.
            stalled = length >= 1.5 * fails and not forecast < _HOPELESS * self.limit
            misses = misses + 1 if stalled else 0
            if length == most or misses == 3:
                return None
            ahead = 2 * length if math.isnan(forecast) else min(forecast, 2 * length)
            fails, length = length, snapped(ahead, length + 2, most)
        stride = 2
        while length - fails > 2:
            trial = self._forecast(fails, length) if fails >= least else length - stride
            # Flat stretches mislead the forecast, so each step takes a fair share off the bracket.
            margin = (length - fails) / 8 * (fails >= least)
            trial = (
                min(max(trial, fails + margin), length - margin)
                if trial == trial
                else length - 4 * margin
            )
            trial, stride = snapped(trial, fails + 2, length - 2), 3 * stride
            fails, length = (trial, length) if self.error(trial) > 1 else (fails, trial)
        return length


@where_the_arrays_are
def shortest_fir(bands: Any, desired: Any, ripple: Any, **options: Any) -> FirDesign:
    """The filter with the fewest taps whose error is at most `ripple` in each band.

    Both odd and even lengths are tried. The design's `error` is in units of the ripple, so it
    is at most 1. A batch gets the one length that serves all of its filters.

    Parameters
    ----------
    bands, desired
        As in `design_fir`.
    ripple
        The largest error allowed, as an amplitude: 60 dB down is 0.001. It may take any form
        that `weight` takes there.
    options
        Any other arguments of `design_fir`, but for `weight`.

    Raises
    ------
    ValueError
        If no length within the limits meets the ripples.
    """
    for name, reason in (("weight", "ripple sets the weights"), ("numtaps", "it finds the length")):
        if name in options:
            raise TypeError(f"shortest_fir takes no {name}, as {reason}; or use design_fir")
    if options.get("max_tap") is not None and as_array("max_tap", options["max_tap"]).shape[
        -1:
    ] not in ((), (1,)):
        raise ValueError("max_tap must be one bound for all taps, as their number is not yet known")
    fs = check_rate(options.get("fs"))
    options["weight"] = _weight_of(ripple, bands, fs)
    odd, even = (model_of(numtaps, bands, desired, **options) for numtaps in (3, 2))
    if odd.space.traced:
        raise ValueError("shortest_fir needs the values of its arguments, so cannot be traced")

    estimate, limit = _estimate(odd, fs), MAX_UNKNOWNS if odd.symmetric else _LONGEST_GENERAL
    if estimate > 1.2 * limit:
        raise ValueError(
            f"these ripples need about {estimate:,.0f} taps, and the limit is {limit:,}; widen "
            "the narrowest gap between the bands, or the ripple beside it"
        )
    search, best = _Search(lambda n: designed(n, bands, desired, **options), limit), None
    for least, model in ((1 if odd.type == "bandpass" else 3, odd), (2, even)):
        if not any((forced > 1).any() for _, forced in advice.unreachable(model)):
            most = limit if best is None else best - 1
            best = search.fewest(least, round(estimate) if best is None else most, most) or best
    if best is None and not search.tried:
        raise ValueError(
            "real taps of any length have a zero at 0 or at fs/2, where desired is not 0; "
            "end the band short of there"
        )
    if best is None:
        closest = min(search.tried, key=search.error)
        given = [
            x
            for x in ("delay", "max_gain", "max_gain_between", "exact", "max_tap")
            if options.get(x) is not None
        ]
        raise ValueError(
            f"no filter of up to {limit:,} taps was found to meet the ripples: the best tried, "
            f"of {closest} taps, has {search.error(closest):.3g} times as much; widen ripple"
            + "".join(f", or relax {name}" for name in given)
        )
    warn_of_filter(*search.tried[best])
    return search.tried[best][0]
