"""The warnings for a filter design that has failed, or is unlikely to be what was wanted.

`warn_of_filter` runs after the audit, and changes no result. It looks for the likely cause of each
failure and suggests a remedy; `report.py` has the wording that all front ends share. A list of
`Causes` pairs a mask of the filters that show a symptom with the advice for them.
"""

from functools import partial, reduce

import numpy as np

from ..._core.arrays import Array
from ..._status import Status
from ..pipeline import Outcome
from ..report import (
    Causes,
    is_near_round_off,
    noise_in,
    round_up,
    together,
    trouble_with_limits,
    unmet_limits,
    warn_of_design,
    warn_unless_proven,
)
from ..space import HOST
from ..spec.filters import FilterSpec
from .free_gaps import SOUND_GAIN
from .response import largest_gain

# With minimum phase, these are too small for a power spectrum to resolve: a stop band below `_DEEP`
# times the largest desired gain, and an error below `_FINE` times that of all-zero taps.
_DEEP, _FINE = 1e-5, 1e-9
# A tap, or a gain between the bands, is huge above this many times the largest desired gain.
_HUGE_GAIN = 30


def _sound_cap(spec: FilterSpec) -> str:
    """Return a `max_gain_between` argument to suggest: about twice the largest desired gain."""
    wanted = np.fmax.reduce(spec.largest_gain, axis=None, initial=0)
    return f"max_gain_between={round_up(SOUND_GAIN * wanted if 0 < wanted < np.inf else 1):g}"


def _too_deep(spec: FilterSpec, outcome: Outcome) -> Causes:
    """Find the minimum-phase designs that ask for more than the working precision can resolve.

    A power spectrum spans twice as many decibels as its gain, so the gain has only half the digits.
    """
    if not spec.minimum_phase:
        return []
    desired, weight = spec.probed_goal
    depths = [desired + outcome.verdict.error[..., None] / weight]
    depths += [np.add(*spec.allowed(x, spec.probes(x.span))) for x in spec.caps]
    deep = reduce(np.fmin, [np.fmin.reduce(x, axis=-1) for x in depths]) < _DEEP * spec.largest_gain
    told = "a stop band this deep is past what double precision can hold in a power spectrum"
    fine = outcome.verdict.error < _FINE * spec.zero_error
    return [
        (deep, f"{told}; use fewer taps, less weight or a wider cap there, or linear phase"),
        (fine, "the error is below what a power spectrum can resolve; use fewer taps"),
    ]


def _zero_stretch(spec: FilterSpec) -> Causes:
    """Find the caps that are 0 over an interval, rather than at isolated frequencies.

    A response that is fixed on an interval is fixed everywhere, but round-off hides that from the
    solver.
    """
    radii = {x: spec.allowed(x, spec.probes(x.span))[1] for x in spec.caps}
    zeros = {x: np.count_nonzero((radii[x] == 0) & (x.span.width > 0), axis=-1) for x in radii}
    return [(count > 2, f"{cap} is 0 over a stretch; widen it") for cap, count in zeros.items()]


def _causes(spec: FilterSpec, outcome: Outcome, taps: Array) -> Causes:
    """Return the possible causes of an unproven design. Each filter gets the first that applies."""
    largest = abs(HOST.put(outcome.result.z if spec.minimum_phase else taps)).max(axis=-1)
    wanted = spec.largest_gain ** (2 if spec.minimum_phase else 1)
    huge = largest > _HUGE_GAIN * wanted
    what = "power spectrum reaches" if spec.minimum_phase else "taps reach"
    told = f"the {what} {np.max(largest, where=huge, initial=0):.2g}, so round-off swamps the error"
    cure = "use fewer taps, or cap the gain where the weight is small"
    if spec.gaps and not any(x.span.band is None for x in spec.caps):
        cure = f"the gaps between the bands allow that, so pass {_sound_cap(spec)}"
    return [
        (
            outcome.spoiled,
            "rounding the taps to single precision costs more; pass desired in double",
        ),
        *_zero_stretch(spec),
        *unmet_limits(outcome),
        (huge, f"{told}; {cure}"),
        (
            is_near_round_off(outcome, outcome.verdict.round_off),
            "the error is too near round-off; use fewer taps, or a larger rtol",
        ),
        *_too_deep(spec, outcome),
        *noise_in("desired or weight", outcome, spec.fs),
        *trouble_with_limits(outcome, spec.has_limits),
    ]


def remedies(spec: FilterSpec, conflict: list[str]) -> dict[Status, str]:
    """Return the advice for the statuses INFEASIBLE and INVALID_INPUT.

    `conflict` names the limits on which the infeasibility certificate rests.
    """
    invalid = "look for NaN or inf in desired, delay or exact, and for a negative weight, cap or "
    invalid += "gain" if spec.minimum_phase else "max_tap"
    is_linear = spec.linear_phase.all() and not spec.minimum_phase
    return {
        Status.INFEASIBLE: f"no {'linear-phase ' * bool(is_linear)}filter of {spec.numtaps} taps "
        f"meets {together(conflict)}; relax that, or change numtaps",
        Status.INVALID_INPUT: "; ".join(spec.constraints.faults(spec.space)) or invalid,
    }


def _warn_of_added_cap(spec: FilterSpec, capped: Array) -> None:
    """Warn that the filters marked in `capped` were given a cap between their bands."""
    cap = np.max(HOST.put(spec.max_gain_between), where=capped, initial=0)
    warn_of_design(
        capped,
        "the best filter needs taps too large to prove in double precision, so the gain outside "
        f"the bands is capped at twice the largest desired, and success is about that problem; "
        f"pass max_gain_between={cap:.17g} or another cap to choose, or inf to forbid it",
    )


def _warn_of_gain_between_bands(spec: FilterSpec, taps: Array, free: Array) -> None:
    """Warn of a huge gain between the bands, in the filters that `free` marks.

    `free` marks the successful designs that have no cap there. `taps` is on the host.
    """
    # The gain is at most the sum of the taps' moduli, so most filters need no search.
    huge = free & (spec.largest_gain > 0) & (abs(taps).sum(-1) > _HUGE_GAIN * spec.largest_gain)
    if not (spec.gaps and huge.any()):
        return
    gain = largest_gain(HOST, taps, spec.gaps)
    if (huge := huge & (gain > _HUGE_GAIN * spec.largest_gain)).any():
        told = f"the gain reaches {np.max(gain, where=huge, initial=0):.2g} between the bands"
        warn_of_design(huge, f"{told}; to cap it, pass {_sound_cap(spec)}")


def unreachable(spec: FilterSpec) -> list[tuple[float, Array]]:
    """Return the error that real taps cannot avoid at the frequencies 0 and ±fs/2.

    Real taps have a real response there. If the target response is imaginary, the best that they
    can do is a zero, with an error of `weight * abs(target)`. The list has a pair (frequency,
    error) for each such frequency in a band. The error is 0 for a filter that has no forced zero.
    """
    spec, forced = spec.on_host, []
    for span in spec.bands if spec.real and not spec.minimum_phase else []:
        for edge in (x for x in (-0.5, 0.0, 0.5) if np.any(span.holds(x))):
            desired, weight = spec.goal(span, np.array([edge]).clip(span.low, span.high))
            target = (desired * spec.phase(np.array([edge])) * span.holds(edge))[..., 0]
            missed = (abs(target.real) <= 1e-4 * abs(target.imag)) & (target != 0)
            forced.append((edge, np.where(missed, abs(target) * weight[..., 0], 0)))
    return forced


def _forced_zero(spec: FilterSpec, error: Array) -> tuple[Array, str | None]:
    """Mark the filters whose `error` is set by a forced zero, and return a message or None."""
    for edge, forced in unreachable(spec):
        sets_error = (forced > 0) & (forced >= 0.99 * error)
        if sets_error.any():
            if edge == 0:
                cause, remedy = f"a {spec.type} filter has a zero at 0", "start the band above 0"
            else:
                cause = f"a length of {spec.numtaps} forces a zero at fs/2 = {spec.fs / 2:g}"
                remedy = f"pass numtaps={spec.numtaps + 1}, or end the band below fs/2"
                if spec.delay is not None:
                    cause = f"this delay forces a zero at fs/2 = {spec.fs / 2:g}"
                    remedy = "move the delay by half a sample, or end the band below fs/2"
            return sets_error, f"{cause}, where desired is not 0, and that sets the error; {remedy}"
    return np.zeros(np.shape(error), bool), None


@np.errstate(all="ignore")
def warn_of_filter(spec: FilterSpec, outcome: Outcome, taps: Array) -> None:
    """Give all warnings about a finished design. Under `jit` there is no audit, and so none."""
    if (verdict := outcome.verdict) is None:
        return
    spec, capped = spec.on_host, outcome.values[1]
    if capped.any():
        _warn_of_added_cap(spec, capped)
    causes = partial(_causes, spec, outcome, taps)
    warn_unless_proven(outcome, partial(remedies, spec, outcome.conflict), causes)
    error = np.where(verdict.lower_bound < np.inf, verdict.error, np.nan)
    forced, message = _forced_zero(spec, error)
    warn_of_design(forced, message)
    free = (spec.max_gain_between is None or capped.any()) & ~capped
    _warn_of_gain_between_bands(spec, HOST.put(taps), verdict.success & free & ~forced)
