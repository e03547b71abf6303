"""The warnings for a filter design that has failed, or is unlikely to be what was wanted.

`warn_of_filter` runs after the audit, and changes no result. It looks for the likely cause of each
failure and suggests a remedy; `report.py` has the wording that all front ends share. A list of
`Causes` pairs a mask of the filters that show a symptom with the advice for them.
"""

from functools import partial, reduce

import numpy as np

from ..._core.arrays import Array
from ..._status import Status
from ..backend import HOST
from ..pipeline import Outcome
from ..report import (
    Causes,
    infeasibility_causes,
    is_near_round_off,
    join_names,
    noisy_function_causes,
    round_up_two_digits,
    tight_limit_causes,
    warn_of_design,
    warn_unless_proven,
)
from ..spec.filters import FilterSpec
from .default_cap import DEFAULT_CAP_FACTOR
from .response import estimate_peak_gain

# A power spectrum cannot resolve a stop band below this fraction of the largest desired gain.
_DEEP_STOP_BAND_RATIO = 1e-5
# Nor can it resolve an error below this fraction of the error of all-zero taps.
_TINY_ERROR_RATIO = 1e-9
# A tap, or a gain between the bands, is huge above this many times the largest desired gain.
_HUGE_GAIN_FACTOR = 30


def _suggest_cap_between(spec: FilterSpec) -> str:
    """Return a `max_gain_between` argument to suggest: about twice the largest desired gain."""
    max_desired = np.fmax.reduce(spec.max_desired_gain, axis=None, initial=0)
    cap = DEFAULT_CAP_FACTOR * max_desired if 0 < max_desired < np.inf else 1
    return f"max_gain_between={round_up_two_digits(cap):g}"


def _precision_causes(spec: FilterSpec, outcome: Outcome) -> Causes:
    """Find the minimum-phase designs that ask for more than the working precision can resolve.

    A power spectrum spans twice as many decibels as its gain, so the gain has only half the digits.
    """
    if not spec.minimum_phase:
        return []
    desired, weight = spec.probed_desired_and_weight
    allowed_gains = [desired + outcome.verdict.error[..., None] / weight]
    allowed_gains += [np.add(*spec.cap_disc(x, spec.probes(x.span))) for x in spec.caps]
    min_allowed_gain = reduce(np.fmin, [np.fmin.reduce(x, axis=-1) for x in allowed_gains])
    is_too_deep = min_allowed_gain < _DEEP_STOP_BAND_RATIO * spec.max_desired_gain
    message = "a stop band this deep is past what double precision can hold in a power spectrum"
    is_error_tiny = outcome.verdict.error < _TINY_ERROR_RATIO * spec.zero_taps_error
    return [
        (
            is_too_deep,
            f"{message}; use fewer taps, less weight or a wider cap there, or linear phase",
        ),
        (is_error_tiny, "the error is below what a power spectrum can resolve; use fewer taps"),
    ]


def _zero_cap_causes(spec: FilterSpec) -> Causes:
    """Find the caps that are 0 over an interval, rather than at isolated frequencies.

    A response that is fixed on an interval is fixed everywhere, but round-off hides that from the
    solver.
    """
    causes: Causes = []
    for cap in spec.caps:
        radius = spec.cap_disc(cap, spec.probes(cap.span))[1]
        zero_count = np.count_nonzero((radius == 0) & (cap.span.width > 0), axis=-1)
        causes.append((zero_count > 2, f"{cap} is 0 over a stretch; widen it"))
    return causes


def _causes(spec: FilterSpec, outcome: Outcome, taps: Array) -> Causes:
    """Return the possible causes of an unproven design. Each filter gets the first that applies."""
    coefficients = HOST.as_float(outcome.result.z if spec.minimum_phase else taps)
    max_coefficient = abs(coefficients).max(axis=-1)
    max_desired = spec.max_desired_gain ** (2 if spec.minimum_phase else 1)
    is_huge = max_coefficient > _HUGE_GAIN_FACTOR * max_desired
    subject = "power spectrum reaches" if spec.minimum_phase else "taps reach"
    largest = np.max(max_coefficient, where=is_huge, initial=0)
    message = f"the {subject} {largest:.2g}, so round-off swamps the error"
    remedy = "use fewer taps, or cap the gain where the weight is small"
    if spec.gaps and not any(x.span.band is None for x in spec.caps):
        remedy = f"the gaps between the bands allow that, so pass {_suggest_cap_between(spec)}"
    return [
        (
            outcome.fails_when_stored,
            "rounding the taps to single precision raises the error; pass desired in double",
        ),
        *_zero_cap_causes(spec),
        *infeasibility_causes(outcome),
        (is_huge, f"{message}; {remedy}"),
        (
            is_near_round_off(outcome, outcome.verdict.round_off),
            "the error is too near round-off; use fewer taps, or a larger rtol",
        ),
        *_precision_causes(spec, outcome),
        *noisy_function_causes("desired or weight", outcome, spec.fs),
        *tight_limit_causes(outcome, spec.has_limits),
    ]


def remedies(spec: FilterSpec, infeasible_limits: list[str]) -> dict[Status, str]:
    """Return the advice for the statuses INFEASIBLE and INVALID_INPUT.

    `infeasible_limits` names the limits on which the infeasibility certificate rests.
    """
    invalid_advice = "; ".join(spec.constraints.describe_faults(spec.backend)) or (
        "look for NaN or inf in desired, delay or exact, and for a negative weight, cap or "
        + ("gain" if spec.minimum_phase else "max_tap")
    )
    is_linear_phase = spec.needs_linear_phase.all() and not spec.minimum_phase
    noun = "linear-phase filter" if is_linear_phase else "filter"
    cause = f"no {noun} of {spec.numtaps} taps meets {join_names(infeasible_limits)}"
    return {
        Status.INFEASIBLE: f"{cause}; relax that, or change numtaps",
        Status.INVALID_INPUT: invalid_advice,
    }


def _warn_of_added_cap(spec: FilterSpec, is_capped: Array) -> None:
    """Warn that the filters marked in `is_capped` were given a cap between their bands."""
    cap = np.max(HOST.as_float(spec.max_gain_between), where=is_capped, initial=0)
    # `repr` gives the fewest digits that read back as the same cap, and so give the same design.
    cap_text = repr(float(cap)).removesuffix(".0")
    warn_of_design(
        is_capped,
        "the best filter needs taps too large to prove in double precision, so the gain outside "
        "the bands is capped at twice the largest desired gain, and success refers to the capped "
        f"problem; pass max_gain_between={cap_text} or another value to choose the cap, or inf to "
        "forbid it",
    )


def _warn_of_gain_between_bands(spec: FilterSpec, taps: Array, is_uncapped: Array) -> None:
    """Warn of a huge gain between the bands, in the filters that `is_uncapped` marks.

    `is_uncapped` marks the successful designs that have no cap there. `taps` is on the host.
    """
    # The gain is at most the sum of the taps' moduli, so most filters need no search.
    huge_gain = _HUGE_GAIN_FACTOR * spec.max_desired_gain
    is_huge = is_uncapped & (spec.max_desired_gain > 0) & (abs(taps).sum(-1) > huge_gain)
    if not (spec.gaps and is_huge.any()):
        return
    gain = estimate_peak_gain(HOST, taps, spec.gaps)
    if (is_huge := is_huge & (gain > huge_gain)).any():
        message = f"the gain reaches {np.max(gain, where=is_huge, initial=0):.2g} between the bands"
        warn_of_design(is_huge, f"{message}; to cap it, pass {_suggest_cap_between(spec)}")


def forced_zero_errors(spec: FilterSpec) -> list[tuple[float, Array]]:
    """Return the error that real taps cannot avoid at the frequencies 0 and ±fs/2.

    Real taps have a real response there. If the target response is imaginary, the best that they
    can do is a zero, with an error of `weight * abs(target)`. The list has a pair (frequency,
    error) for each such frequency in a band. The error is 0 for a filter that has no forced zero.
    """
    spec, errors = spec.on_host, []
    for span in spec.bands if spec.real and not spec.minimum_phase else []:
        for edge in (x for x in (-0.5, 0.0, 0.5) if np.any(span.contains(x))):
            frequency = np.array([edge]).clip(span.low, span.high)
            desired, weight = spec.desired_and_weight(span, frequency)
            target = (desired * spec.phase_factor(np.array([edge])) * span.contains(edge))[..., 0]
            is_imaginary = (abs(target.real) <= 1e-4 * abs(target.imag)) & (target != 0)
            errors.append((edge, np.where(is_imaginary, abs(target) * weight[..., 0], 0)))
    return errors


def _forced_zero_warning(spec: FilterSpec, error: Array) -> tuple[Array, str | None]:
    """Mark the filters whose `error` is set by a forced zero, and return a message or None."""
    for edge, forced_error in forced_zero_errors(spec):
        sets_error = (forced_error > 0) & (forced_error >= 0.99 * error)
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
    spec, is_capped = spec.on_host, outcome.values[1]
    if is_capped.any():
        _warn_of_added_cap(spec, is_capped)
    causes = partial(_causes, spec, outcome, taps)
    warn_unless_proven(outcome, partial(remedies, spec, outcome.infeasible_limits), causes)
    error = np.where(verdict.lower_bound < np.inf, verdict.error, np.nan)
    has_forced_zero, message = _forced_zero_warning(spec, error)
    warn_of_design(has_forced_zero, message)
    is_uncapped = (spec.max_gain_between is None or is_capped.any()) & ~is_capped
    needs_check = verdict.success & is_uncapped & ~has_forced_zero
    _warn_of_gain_between_bands(spec, HOST.as_float(taps), needs_check)
