"""The warnings for an array design that has failed, or is unlikely to be what was wanted.

`warn_of_array` runs after the audit, and changes no result. It looks for the likely cause of each
failure and suggests a remedy; `report.py` has the wording that all front ends share. Every
specification here is on the host.
"""

import numpy as np

from ..._core.arrays import Array
from ..._status import Status
from ..pipeline import PROMISE, Outcome
from ..report import (
    Causes,
    is_near_round_off,
    noise_in,
    round_up,
    together,
    trouble_with_limits,
    warn_of_design,
    warn_unless_proven,
)
from ..space import HOST
from ..spec.arrays import ArraySpec, as_directions
from .elements import Elements
from .region import Region, along_at

# Weights are superdirective above this noise gain, at which errors of 1% in the elements give
# sidelobes of 10%.
_SUPERDIRECTIVE_DB = 20
# The cap on the noise gain that the warnings suggest.
_SOUND_CAP = "max_noise_gain_db=10"
# The suggested `max_weight` is this many times a uniform weight, which keeps the noise gain below
# 10 dB.
_SOUND_WEIGHT = 3
# Weights are huge if the moduli of the terms of the response at `look`, which is 1, sum to more.
_HUGE_TERMS = 30
# A sidelobe above this fraction of the main lobe is reported as being as high as the main lobe.
_NO_SUPPRESSION = 0.95


def _sound_bound(spec: ArraySpec) -> str:
    """Return a `max_weight` argument to suggest, from the beam with the least total gain."""
    total_gain = spec.look_gains.sum(axis=-1)
    least = np.min(total_gain, where=total_gain > 0, initial=np.inf)
    return f"max_weight={round_up(_SOUND_WEIGHT / least if least < np.inf else 1):g}"


def _remedies(spec: ArraySpec, outcome: Outcome) -> dict[Status, str]:
    """Return the advice for the statuses INFEASIBLE and INVALID_INPUT."""
    deaf = (outcome.verdict.lower_bound == np.inf) & ~spec.look_gains.any(axis=-1)
    cures = {
        "nulls": "move the nulls away from look, or use fewer",
        "max_weight": f"raise max_weight, as in {_sound_bound(spec)}",
        "max_noise_gain_db": f"raise the cap on the noise gain, as in {_SOUND_CAP}",
        "constraints": "relax the constraints",
    }
    others = [name for name in outcome.conflict if name != "look"]
    advice = ["no working element has any gain there; check failed and pattern"] * bool(deaf.any())
    advice += [text for name, text in cures.items() if any(name in x for x in others)]
    return {
        Status.INFEASIBLE: "no weights give a response of 1 at look"
        + f" and meet {together(others)}" * bool(advice and others)
        + f"; {', or '.join(advice) or 'real ones cannot, so pass real=False'}",
        Status.INVALID_INPUT: "; ".join(spec.constraints.faults(HOST))
        or "look for NaN or inf in the positions, directions, pattern or max_noise_gain_db, and "
        "for a negative max_weight",
    }


def _causes(spec: ArraySpec, outcome: Outcome, rtol: float | None, resolved: bool) -> Causes:
    """Return the possible causes of an unproven design. Each beam gets the first that applies."""
    verdict, bound = outcome.verdict, f"{_SOUND_CAP}, or {_sound_bound(spec)}"
    swamped = is_near_round_off(outcome, verdict.round_off)
    huge = np.sum(abs(HOST.put(outcome.result.z)) * spec.look_gains, axis=-1) > _HUGE_TERMS
    is_close = verdict.error <= verdict.lower_bound * (1 + PROMISE)
    return [
        (
            not resolved,
            "pattern or envelope has features finer than half a degree that differ between "
            "elements or across both angles, so a peak may be missed; resample it at each degree, "
            "or list its own directions as sidelobes",
        ),
        (
            outcome.spoiled,
            f"single precision is too coarse for these weights; use double, or pass {bound}",
        ),
        (
            swamped & huge,
            f"the weights are so large that round-off swamps the sidelobes; pass {bound}",
        ),
        (swamped, "the sidelobes are near round-off; narrow the main lobe"),
        ((rtol or 0) > PROMISE / 2, f"rtol={rtol} leaves too wide a gap; tighten it"),
        ((rtol is not None) & is_close, "rtol is out of reach; loosen it"),
        *noise_in("pattern or envelope", outcome),
        *trouble_with_limits(outcome, True),
    ]


def _superdirective(
    spec: ArraySpec, noise_gain_db: Array, success: Array
) -> tuple[Array, str | None]:
    """Mark the successful beams with an uncapped, huge noise gain, and return a message or None."""
    uncapped = True if spec.noise_cap is None else spec.noise_cap == np.inf
    doubtful = success & uncapped & (noise_gain_db > _SUPERDIRECTIVE_DB)
    if not doubtful.any():
        return doubtful, None
    return doubtful, (
        f"the weights are superdirective, with a noise gain of "
        f"{np.max(noise_gain_db, where=doubtful, initial=-np.inf):.0f} dB, so tiny errors in the "
        f"elements would spoil the pattern; pass {_SOUND_CAP}, or {_sound_bound(spec)}"
    )


def _is_too_narrow(spec: ArraySpec) -> Array:
    """Mark the beams whose `beamwidth` is narrower than the array's natural main lobe.

    With plain steered weights, such a beam is highest at the edge of the main lobe. A beam with a
    grating lobe is highest elsewhere in the sidelobe region.
    """
    region, elements = Region(spec), Elements(**vars(spec.layout))
    steered = elements.steering(spec.look)[..., 0, :].conj() * (spec.look_gains > 0)
    along = along_at(np.linspace(0, 1, int(4 * region.widest / region.lobe) + 4))
    turns = np.arange(count := 2 if region.line else int(16 / region.lobe)) / count
    points, counts = region.at(*(x.ravel() for x in np.meshgrid(along, turns, indexing="ij")))
    gain = abs(elements.response(steered, as_directions(points))) * counts
    return gain[..., :count].max(axis=-1) >= gain.max(axis=-1)


def _no_suppression(spec: ArraySpec, outcome: Outcome) -> tuple[Array, str | None]:
    """Mark the successful beams with a sidelobe as high as the main lobe; add a message or None.

    There is no message if the caller listed the sidelobes or gave an envelope.
    """
    doubtful = outcome.verdict.success & (outcome.verdict.error > _NO_SUPPRESSION)
    if spec.sidelobes is not None or spec.layout.envelope is not None or not doubtful.any():
        return doubtful, None
    if spec.region == "sphere" and spec.geometry.flat.any():
        remedy = "a flat array mirrors its main lobe, so pass region='front', or a pattern"
    elif not spec.layout.line and spec.geometry.straight.any():
        remedy = "a straight array's main lobe is a cone, so pass positions of shape (n,)"
    elif (doubtful & _is_too_narrow(spec)).any():
        remedy = "the array cannot make a beam so narrow, so widen beamwidth"
    else:
        remedy = "the array has a grating lobe, so move the positions closer"
    return doubtful, f"the peak sidelobe is as high as the main lobe; {remedy}"


@np.errstate(all="ignore")
def warn_of_array(
    spec: ArraySpec, outcome: Outcome, noise_gain_db: Array, rtol: float | None, resolved: bool
) -> None:
    """Give all warnings about an audited design.

    `spec` is on the host, and `rtol` is the caller's. `resolved` says whether the search could
    resolve every feature of `pattern` and `envelope`.
    """
    warn_unless_proven(
        outcome, lambda: _remedies(spec, outcome), lambda: _causes(spec, outcome, rtol, resolved)
    )
    warn_of_design(*_superdirective(spec, HOST.put(noise_gain_db), outcome.verdict.success))
    warn_of_design(*_no_suppression(spec, outcome))
