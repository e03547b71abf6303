"""The fewest taps that meet given ripples."""

import math
from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.constraints import as_constraints
from ..._call.limits import MAX_UNKNOWNS
from ..._constraints import LinearConstraint
from ..._libraries import is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._status import Status
from ..fewest import Lengths
from ..limits import together
from ..space import Space
from . import advice
from .design import Designed, FirDesign, designed, model_of, warn_of_filter
from .model import Model
from .power import nulls_of
from .spec import Profile, Span, check_bands, check_frequencies, check_rate

_LEAST_RIPPLE = 1e3  # in rounding errors of the largest gain
_LONGEST_GENERAL = 1000  # taps, where the exchange does not serve and one design takes minutes
_LONGEST_MINIMUM = 2000
_MINIMUM_SHARE = 0.8  # of a linear-phase filter's length, which one of minimum phase about needs
_LIMITS = ("delay", "max_error", "max_gain", "max_gain_between", "exact", "max_tap", "constraints")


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


def _weight_of(ripple: Any, bands: Any, fs: float, frequencies: Any) -> Any:
    """For each band, 1 / ripple: a function, unless the ripple is constant there."""
    spans = check_bands(bands, fs)
    profile = Profile("ripple", ripple, spans, fs, check_frequencies(frequencies, spans, fs))
    weights = [partial(_weight_in, profile, band, span, fs) for band, span in enumerate(spans)]
    if profile.pieces or profile.knots is not None:
        return weights
    if as_array("ripple", ripple).shape[-1:] == (2 * len(spans),):
        return weights
    constants = Space(**profile.examples).concat([x(np.zeros(1)) for x in weights], -1)
    # As long as a table, they would be read as one.
    return weights if np.size(frequencies) == len(spans) > 1 else constants


def _estimate(model: Model, fs: float) -> float:
    """Kaiser's estimate of the length. Raises if no length can do."""
    ends = []
    for span in model.bands:
        edges = model.frequency_at(span, np.array([0.0, 1]))
        desired, weight = map(to_host, model.goal(span, edges))
        if (
            abs(desired) * weight
        ).max() * _LEAST_RIPPLE * model.space.eps > 1 and model.space.double:
            raise ValueError(
                f"ripple in band {span.band} is below the round-off of the taps; widen it"
            )
        with np.errstate(divide="ignore"):
            ripple = 1 / weight
        for cap in (x for x in model.caps() if x.span == span and x.argument == "max_error"):
            ripple = np.minimum(ripple, to_host(model.allowed(cap, edges)[1]))
        ends.append((desired, ripple))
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
            decibels = 10 * np.log10((jump**2 / (narrow[..., 1] * wide[..., 0])).max())
            estimate = max(estimate, (decibels - 13) / (14.6 * (above.low - below.high)) + 1)
    return estimate


def _in_ripples(found: Designed) -> float:
    """The error of the worst problem of a batch; infinite if one does not meet its limits."""
    design = found.design
    if (to_host(design.result.status) == Status.INVALID_INPUT).any():
        raise ValueError(advice.remedies(design._model, [])[Status.INVALID_INPUT])
    error = np.where(to_host(found.holds), to_host(design.error), np.inf)
    return float(np.nan_to_num(error, nan=np.inf, posinf=np.inf).max())


def _for_length(options: dict[str, Any], numtaps: int) -> dict[str, Any]:
    given = options.get("constraints")
    if callable(given):
        return options | {"constraints": given(numtaps)}
    for each in as_constraints(given):
        limits = [x for name, x in vars(each).items() if name in ("lb", "centre")]
        limits += [each.ub] * isinstance(each, LinearConstraint)
        if each.A is not None or any(np.shape(x)[-1:] not in ((), (1,)) for x in limits):
            raise ValueError(
                "constraints must suit any number of taps: pass A=None with one limit for all "
                "taps, or a function from numtaps to the constraints"
            )
    return options


def _failure(search: Lengths[Designed], options: dict[str, Any], limit: int) -> str:
    if not search.tried:
        return (
            "real taps of any length have a zero at 0 or at fs/2, where desired is not 0; "
            "end the band short of there"
        )
    closest, longest = min(search.tried, key=search.error), max(search.tried)
    if search.error(closest) == math.inf and (conflict := search.tried[longest].conflict):
        return f"no filter of up to {longest:,} taps meets {together(conflict)}; relax that"
    given = [x for x in _LIMITS if options.get(x) is not None]
    deep = "; a power spectrum cannot hold a stop band much below 115 dB"
    return (
        f"no filter of up to {limit:,} taps was found to meet the ripples: the best tried, "
        f"of {closest} taps, has {search.error(closest):.3g} times as much; widen ripple"
        + "".join(f", or relax {name}" for name in given)
        + deep * (options.get("phase") is not None)
    )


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
        Any other arguments of `design_fir`, but for `weight`. `constraints` with a matrix depend
        on the length, so pass a function from `numtaps` to them.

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
    weight = {"weight": _weight_of(ripple, bands, fs, options.get("frequencies"))}
    plain = {name: x for name, x in options.items() if name != "constraints"}
    odd, even = (model_of(numtaps, bands, desired, **plain, **weight) for numtaps in (3, 2))
    if odd.space.traced:
        raise ValueError("shortest_fir needs the values of its arguments, so cannot be traced")

    estimate, limit = _estimate(odd, fs), MAX_UNKNOWNS if odd.symmetric else _LONGEST_GENERAL
    starts = [(1 if odd.type == "bandpass" else 3, odd), (2, even)]
    if odd.minimum_phase:  # its parity does not matter
        estimate, limit = _MINIMUM_SHARE * estimate, _LONGEST_MINIMUM
        starts = [(len(nulls_of(odd)) + 1, odd)]
    if estimate > 1.2 * limit:
        raise ValueError(
            f"these ripples need about {estimate:,.0f} taps, and the limit is {limit:,}; widen "
            "the narrowest gap between the bands, or the ripple beside it"
        )

    def design(numtaps: int) -> Designed:
        return designed(numtaps, bands, desired, **_for_length(options, numtaps), **weight)

    search, best = Lengths(design, _in_ripples, limit, len(starts)), None
    for least, model in starts:
        if not any((forced > 1).any() for _, forced in advice.unreachable(model)):
            most = limit if best is None else best - 1
            best = search.fewest(least, round(estimate) if best is None else most, most) or best
    if best is None:
        raise ValueError(_failure(search, options, limit))
    warn_of_filter(search.tried[best])
    return search.tried[best].design
