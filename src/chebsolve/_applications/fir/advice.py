"""What to tell the designer of a filter that has failed, or is unlikely to be what was wanted."""

from functools import partial, reduce

import numpy as np

from ..._core.arrays import Array
from ..._libraries import to_host
from ..._result import Result
from ..._status import Status
from ..grid import Grid
from ..limits import together
from ..refinement import Peak
from ..series import response
from ..verdict import (
    Causes,
    is_near_round_off,
    noise_in,
    round_up,
    trouble_with_limits,
    unmet_limits,
)
from .model import Model
from .spec import Span, gaps_of

_DEEP = 1e-5  # of the largest gain
_HUGE_GAIN = 30  # times the largest gain that is asked for


def largest_gain(model: Model, taps: Array, spans: list[Span]) -> Array:
    space = model.space
    ripples = {span: model.numtaps * span.width / 4 for span in spans}
    grid = Grid(space, ripples, lambda span, share: span.low + span.width * share)
    return grid.find(lambda _, frequency: space.xp.abs(response(space, taps, frequency)))


def _wanted_gain(model: Model) -> Array:
    """The largest gain that each design asks for, on the host."""
    places = partial(np.linspace, num=33)
    goals = [model.goal(x, model.frequency_at(x, places(0, 1)))[0] for x in model.bands]
    goals += [value[..., None] for value in model.exact.values()]
    return abs(to_host(model.space.concat(goals, -1))).max(axis=-1)


def _sound_cap(model: Model) -> str:
    wanted = np.nanmax(_wanted_gain(model), initial=0)
    return f"max_gain_between={round_up(2 * wanted if 0 < wanted < np.inf else 1):g}"


def _too_deep(model: Model, peak: Peak) -> Causes:
    """A power spectrum has twice the decibels of its gain, and so half the digits."""
    if not model.minimum_phase:
        return []
    error, wanted, depth = to_host(peak.error), _wanted_gain(model), []
    for span in model.bands:
        frequency = model.frequency_at(span, np.linspace(0, 1, 33))
        desired, weight = map(to_host, model.goal(span, frequency))
        depth.append((desired + error[..., None] / weight).min(axis=-1))
        for cap in (x for x in model.caps() if x.span == span):
            depth.append(np.add(*map(to_host, model.allowed(cap, frequency))).min(axis=-1))
    deep = reduce(np.fmin, depth) < _DEEP * wanted
    precision = "double" if to_host(peak.round_off).dtype == np.float64 else "single"
    told = f"a stop band this deep is past what {precision} precision can hold in a power spectrum"
    return [(deep, f"{told}; use fewer taps, less weight or a wider cap there, or linear phase")]


def _too_free(model: Model, result: Result) -> Causes:
    if not (model.minimum_phase and model.has_free_gaps):
        return []
    power = abs(to_host(result.z)).max(axis=-1)
    told = "the gaps between the bands let the best filter's power spectrum outgrow the precision"
    return [(power > _wanted_gain(model) ** 2, f"{told}; pass {_sound_cap(model)}")]


def causes(model: Model, result: Result, taps: Array, peak: Peak, spoiled: Array) -> Causes:
    """`spoiled` marks the designs that were proven until their taps were rounded."""
    largest = abs(to_host(taps)).max(axis=-1)
    huge = largest > _HUGE_GAIN * _wanted_gain(model)
    reach = np.max(largest, where=huge, initial=0)
    told = f"the taps reach {reach:.2g}, so round-off swamps the error"
    cure = "use fewer taps"
    if model.has_free_gaps:
        cure = f"the gaps between the bands allow that, so pass {_sound_cap(model)}"
    tiny = "the error is near round-off; use fewer taps"
    if to_host(peak.round_off).dtype == np.float32:
        tiny = "the error is too small for single precision; use double, or fewer taps"
    return [
        (
            to_host(spoiled),
            "rounding the taps to single precision costs more; pass desired in double",
        ),
        *unmet_limits(result),
        (huge, f"{told}; {cure}"),
        *_too_free(model, result),
        (is_near_round_off(peak.error, peak.round_off), tiny),
        *_too_deep(model, peak),
        *noise_in("desired or weight", peak, model.desired.fs),
        *trouble_with_limits(result, peak),
    ]


def remedies(model: Model, conflict: list[str]) -> dict[Status, str]:
    invalid = "look for NaN or inf in desired, delay or exact, and for a negative weight, cap or "
    invalid += "gain" if model.minimum_phase else "max_tap"
    kind = "linear-phase filter" if model.symmetric and not model.minimum_phase else "filter"
    return {
        Status.INFEASIBLE: f"no {kind} of {model.numtaps} taps meets {together(conflict)}; "
        "relax that, or change numtaps",
        Status.INVALID_INPUT: "; ".join(model.constraints.faults(model.space)) or invalid,
    }


def gain_between_bands(model: Model, taps: Array, success: Array) -> tuple[Array, str | None]:
    if not model.has_free_gaps:
        return success, None
    gaps = gaps_of(model.bands, model.real)
    gain, wanted = to_host(largest_gain(model, taps, gaps)), _wanted_gain(model)
    huge = success & (gain > _HUGE_GAIN * wanted) & (wanted > 0)
    if not huge.any():
        return huge, None
    peak = np.max(gain, where=huge, initial=0)
    return (
        huge,
        f"the gain reaches {peak:.2g} between the bands; to cap it, pass {_sound_cap(model)}",
    )


def unreachable(model: Model) -> list[tuple[float, Array]]:
    """Real taps have a real response at 0 and fs/2: the error that this forces at each."""
    forced = []
    for span in model.bands if model.real and not model.minimum_phase else []:
        for edge in (x for x in (-0.5, 0.0, 0.5) if span.low <= x <= span.high):
            desired, weight = model.goal(span, np.array([edge]))
            target = to_host(desired * model.phase(np.array([edge])))[..., 0]
            missed = (abs(target.real) <= 1e-4 * abs(target.imag)) & (target != 0)
            forced.append((edge, np.where(missed, abs(target) * to_host(weight)[..., 0], 0)))
    return forced


def forced_zero(model: Model, error: Array, fs: float) -> tuple[Array, str | None]:
    for edge, forced in unreachable(model):
        sets_error = (forced > 0) & (forced >= 0.99 * error)
        if sets_error.any():
            if edge == 0:
                cause, remedy = f"a {model.type} filter has a zero at 0", "start the band above 0"
            else:
                cause = f"a length of {model.numtaps} forces a zero at fs/2 = {fs / 2:g}"
                remedy = f"pass numtaps={model.numtaps + 1}, or end the band below fs/2"
                if model.delay is not None:
                    cause = f"this delay forces a zero at fs/2 = {fs / 2:g}"
                    remedy = "move the delay by half a sample, or end the band below fs/2"
            return sets_error, f"{cause}, where desired is not 0, and that sets the error; {remedy}"
    return np.zeros(np.shape(error), bool), None
