"""The warnings for an array design that has failed, or is unlikely to be what was wanted.

`warn_of_array` runs after the audit, and changes no result. It looks for the likely cause of each
failure and suggests a remedy; `report.py` has the wording that all front ends share. Every
specification here is on the host.
"""

import numpy as np

from ..._core.arrays import Array
from ..._status import Status
from ..backend import HOST
from ..pipeline import GAP_TOLERANCE, Outcome
from ..report import (
    Causes,
    is_near_round_off,
    join_names,
    noisy_function_causes,
    round_up_two_digits,
    tight_limit_causes,
    warn_of_design,
    warn_unless_proven,
)
from ..spec.arrays import ArraySpec, as_directions
from .elements import Elements
from .region import SidelobeRegion, radial_at

# Weights are superdirective above this noise gain, at which errors of 1% in the elements give
# sidelobes of 10%.
_SUPERDIRECTIVE_DB = 20
# The cap on the noise gain that the warnings suggest.
_SUGGESTED_NOISE_CAP = "max_noise_gain_db=10"
# The suggested `max_weight` is this many times a uniform weight, which keeps the noise gain below
# 10 dB.
_MAX_WEIGHT_FACTOR = 3
# Weights are huge if the moduli of the terms of the response at `look`, which is 1, sum to more.
_HUGE_TERM_SUM = 30
# A sidelobe above this fraction of the main lobe is reported as being as high as the main lobe.
_HIGH_SIDELOBE_RATIO = 0.95


def _suggest_max_weight(spec: ArraySpec) -> str:
    """Return a `max_weight` argument to suggest, from the beam with the least total gain."""
    total_gain = spec.look_gains.sum(axis=-1)
    min_total_gain = np.min(total_gain, where=total_gain > 0, initial=np.inf)
    max_weight = _MAX_WEIGHT_FACTOR / min_total_gain if min_total_gain < np.inf else 1
    return f"max_weight={round_up_two_digits(max_weight):g}"


def _remedies(spec: ArraySpec, outcome: Outcome) -> dict[Status, str]:
    """Return the advice for the statuses INFEASIBLE and INVALID_INPUT."""
    has_no_look_gain = (outcome.verdict.lower_bound == np.inf) & ~spec.look_gains.any(axis=-1)
    remedy_by_limit = {
        "nulls": "move the nulls away from look, or use fewer",
        "max_weight": f"raise max_weight, as in {_suggest_max_weight(spec)}",
        "max_noise_gain_db": f"raise the cap on the noise gain, as in {_SUGGESTED_NOISE_CAP}",
        "constraints": "relax the constraints",
    }
    infeasible_limits = [name for name in outcome.infeasible_limits if name != "look"]
    advice = []
    if has_no_look_gain.any():
        advice.append("no working element has any gain there; check failed and pattern")
    for limit, remedy in remedy_by_limit.items():
        if any(limit in name for name in infeasible_limits):
            advice.append(remedy)
    cause = "no weights give a response of 1 at look"
    if advice and infeasible_limits:
        cause += f" and meet {join_names(infeasible_limits)}"
    infeasible_advice = ", or ".join(advice) or "real ones cannot, so pass real=False"
    invalid_advice = "; ".join(spec.constraints.describe_faults(HOST)) or (
        "look for NaN or inf in the positions, directions, pattern or max_noise_gain_db, and "
        "for a negative max_weight"
    )
    return {
        Status.INFEASIBLE: f"{cause}; {infeasible_advice}",
        Status.INVALID_INPUT: invalid_advice,
    }


def _causes(spec: ArraySpec, outcome: Outcome, rtol: float | None, is_resolved: bool) -> Causes:
    """Return the possible causes of an unproven design. Each beam gets the first that applies."""
    verdict, suggestion = outcome.verdict, f"{_SUGGESTED_NOISE_CAP}, or {_suggest_max_weight(spec)}"
    at_round_off = is_near_round_off(outcome, verdict.round_off)
    terms = np.sum(abs(HOST.as_float(outcome.result.z)) * spec.look_gains, axis=-1)
    has_huge_weights = terms > _HUGE_TERM_SUM
    is_close = verdict.error <= verdict.lower_bound * (1 + GAP_TOLERANCE)
    return [
        (
            not is_resolved,
            "pattern or envelope has features finer than half a degree that differ between "
            "elements or across both angles, so a peak may be missed; resample it at each degree, "
            "or list its own directions as sidelobes",
        ),
        (
            outcome.fails_when_stored,
            f"single precision is too coarse for these weights; use double, or pass {suggestion}",
        ),
        (
            at_round_off & has_huge_weights,
            f"the weights are so large that round-off swamps the sidelobes; pass {suggestion}",
        ),
        (at_round_off, "the sidelobes are near round-off; narrow the main lobe"),
        ((rtol or 0) > GAP_TOLERANCE / 2, f"rtol={rtol} leaves too wide a gap; tighten it"),
        ((rtol is not None) & is_close, f"rtol={rtol} cannot be reached; loosen it"),
        *noisy_function_causes("pattern or envelope", outcome),
        *tight_limit_causes(outcome, True),
    ]


def _superdirective_warning(
    spec: ArraySpec, noise_gain_db: Array, success: Array
) -> tuple[Array, str | None]:
    """Mark the successful beams with an uncapped, huge noise gain, and return a message or None."""
    is_uncapped = True if spec.max_noise_gain_db is None else spec.max_noise_gain_db == np.inf
    needs_warning = success & is_uncapped & (noise_gain_db > _SUPERDIRECTIVE_DB)
    if not needs_warning.any():
        return needs_warning, None
    highest_db = np.max(noise_gain_db, where=needs_warning, initial=-np.inf)
    return needs_warning, (
        f"the weights are superdirective, with a noise gain of {highest_db:.0f} dB, so tiny errors "
        "in the elements would spoil the pattern; "
        f"pass {_SUGGESTED_NOISE_CAP}, or {_suggest_max_weight(spec)}"
    )


def _is_too_narrow(spec: ArraySpec) -> Array:
    """Mark the beams whose `beamwidth` is narrower than the array's natural main lobe.

    With plain steered weights, such a beam is highest at the edge of the main lobe. A beam with a
    grating lobe is highest elsewhere in the sidelobe region.
    """
    region, elements = SidelobeRegion(spec), Elements(**vars(spec.layout))
    steered_weights = elements.steering_matrix(spec.look)[..., 0, :].conj() * (spec.look_gains > 0)
    radial = radial_at(np.linspace(0, 1, int(4 * region.max_extent / region.lobe_width) + 4))
    bearing_count = 2 if region.is_line else int(16 / region.lobe_width)
    bearing = np.arange(bearing_count) / bearing_count
    radial_grid, bearing_grid = np.meshgrid(radial, bearing, indexing="ij")
    points, is_included = region.from_chart(radial_grid.ravel(), bearing_grid.ravel())
    gain = abs(elements.response(steered_weights, as_directions(points))) * is_included
    return gain[..., :bearing_count].max(axis=-1) >= gain.max(axis=-1)


def _high_sidelobe_warning(spec: ArraySpec, outcome: Outcome) -> tuple[Array, str | None]:
    """Mark the successful beams with a sidelobe as high as the main lobe; add a message or None.

    There is no message if the caller listed the sidelobes or gave an envelope.
    """
    needs_warning = outcome.verdict.success & (outcome.verdict.error > _HIGH_SIDELOBE_RATIO)
    if spec.sidelobes is not None or spec.layout.envelope is not None or not needs_warning.any():
        return needs_warning, None
    if spec.region == "sphere" and spec.geometry.is_planar.any():
        remedy = "a flat array mirrors its main lobe, so pass region='front', or a pattern"
    elif not spec.layout.is_line and spec.geometry.is_collinear.any():
        remedy = "a straight array's main lobe is a cone, so pass positions of shape (n,)"
    elif (needs_warning & _is_too_narrow(spec)).any():
        remedy = "the array cannot make a beam so narrow, so widen beamwidth"
    else:
        remedy = "the array has a grating lobe, so move the positions closer"
    return needs_warning, f"the peak sidelobe is as high as the main lobe; {remedy}"


@np.errstate(all="ignore")
def warn_of_array(
    spec: ArraySpec, outcome: Outcome, noise_gain_db: Array, rtol: float | None, is_resolved: bool
) -> None:
    """Give all warnings about an audited design.

    `spec` is on the host, and `rtol` is the caller's. `is_resolved` says whether the search could
    resolve every feature of `pattern` and `envelope`.
    """
    warn_unless_proven(
        outcome, lambda: _remedies(spec, outcome), lambda: _causes(spec, outcome, rtol, is_resolved)
    )
    noise_gain_db = HOST.as_float(noise_gain_db)
    warn_of_design(*_superdirective_warning(spec, noise_gain_db, outcome.verdict.success))
    warn_of_design(*_high_sidelobe_warning(spec, outcome))
