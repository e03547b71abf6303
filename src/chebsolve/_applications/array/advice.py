"""What to tell the designer of an array that has failed, or is unlikely to be what was wanted."""

from collections.abc import Callable

import numpy as np

from ..._core.arrays import Array
from ..._libraries import to_host
from ..._result import Result
from ..._status import Status
from ..limits import together
from ..refinement import PROMISE, Peak
from ..verdict import Causes, is_near_round_off, noise_in, round_up
from .region import Region

_SUPERDIRECTIVE_DB = 20  # of noise gain: then errors of 1% in the elements give sidelobes of 10%
_SOUND_DB = 10
_SOUND_WEIGHT = 3  # times a uniform weight, which keeps the noise gain below 10 dB
_HUGE_TERMS = 30  # times the response that the weights add up to
_NO_SUPPRESSION = 0.95  # of the main lobe


def sound_bound(total_gain: Array) -> str:
    """`total_gain` is the sum of the working elements' gains in the look direction."""
    least = np.min(total_gain, where=total_gain > 0, initial=np.inf)
    return f"max_weight={round_up(_SOUND_WEIGHT / least if least < np.inf else 1):g}"


def sound_cap(gains: Array) -> str:
    """So many decibels above the least noise gain that the working elements allow."""
    with np.errstate(all="ignore"):
        least = 10 * np.log10(np.count_nonzero(gains, axis=-1) / np.sum(gains**2, axis=-1))
    highest = np.max(least, where=np.isfinite(least), initial=-np.inf)
    return f"max_noise_gain_db={np.ceil(highest - 1e-9) + _SOUND_DB if highest > -np.inf else 0:g}"


def remedies(
    result: Result, conflict: list[str], faults: list[str], gains: Array
) -> dict[Status, str]:
    """`conflict` names the limits that the multipliers mark, and `faults` are of `constraints`."""
    total_gain = gains.sum(axis=-1)
    deaf = (to_host(result.status) == Status.INFEASIBLE) & (total_gain == 0)
    cures = {
        "nulls": "move the nulls away from look, or use fewer",
        "max_weight": f"raise max_weight, as in {sound_bound(total_gain)}",
        "max_noise_gain_db": f"raise the cap on the noise gain, as in {sound_cap(gains)}",
        "constraints": "relax the constraints",
    }
    others = [name for name in conflict if name != "look"]
    advice = [text for name, text in cures.items() if any(x.startswith(name) for x in others)]
    advice = ["no working element has any gain there; check failed and pattern"] * int(
        deaf.any()
    ) + advice
    return {
        Status.INFEASIBLE: "no weights give a response of 1 at look"
        + f" and meet {together(others)}" * bool(advice and others)
        + f"; {', or '.join(advice) or 'real ones cannot, so pass real=False'}",
        Status.INVALID_INPUT: "; ".join(faults)
        or "look for NaN or inf in the positions, directions, pattern or max_noise_gain_db, and "
        "for a negative max_weight",
    }


def causes(
    result: Result, peak: Peak, gains: Array, eps: float, rtol: float | None, spoiled: Array
) -> Causes:
    """`spoiled` marks the designs that were proven until their weights were rounded."""
    error, lower = to_host(peak.error), to_host(result.lower_bound)
    terms = np.sum(abs(to_host(result.z)) * gains, axis=-1)
    swamped, huge = is_near_round_off(error, eps * terms), terms > _HUGE_TERMS
    bound = f"{sound_cap(gains)}, or {sound_bound(gains.sum(axis=-1))}"
    return [
        (
            not peak.resolved,
            "pattern or envelope has features finer than half a degree that differ between "
            "elements or across both angles, so a peak may be missed; resample it at each degree, "
            "or list its own directions as sidelobes",
        ),
        (
            to_host(spoiled),
            f"single precision is too coarse for these weights; use double, or pass {bound}",
        ),
        (
            swamped & huge,
            f"the weights are so large that round-off swamps the sidelobes; pass {bound}",
        ),
        (swamped, "the sidelobes are near round-off; narrow the main lobe"),
        ((rtol or 0) > PROMISE / 2, f"rtol={rtol} leaves too wide a gap; tighten it"),
        ((rtol is not None) & (error <= lower * (1 + PROMISE)), "rtol is out of reach; loosen it"),
        *noise_in("pattern or envelope", peak),
    ]


def superdirective(
    weights: Array, gains: Array, noise_gain_db: Array, success: Array
) -> tuple[Array, str | None]:
    """The elements' own gain is allowed for, so that weak elements alone raise no warning."""
    sensitivity = np.sum(abs(weights) ** 2, axis=-1) * np.sum(gains**2, axis=-1)
    doubtful = success & (sensitivity > 10 ** (_SUPERDIRECTIVE_DB / 10))
    if not doubtful.any():
        return doubtful, None
    return doubtful, (
        f"the weights are superdirective, with a noise gain of "
        f"{np.max(noise_gain_db, where=doubtful, initial=-np.inf):.0f} dB, so tiny errors in the "
        f"elements would spoil the pattern; pass {sound_cap(gains)}, or "
        + sound_bound(gains.sum(axis=-1))
    )


def no_suppression(
    region: Region, name: str | None, error: Array, success: Array, too_narrow: Callable[[], Array]
) -> tuple[Array, str | None]:
    doubtful = success & (error > _NO_SUPPRESSION)
    if not doubtful.any():
        return doubtful, None
    if name == "sphere" and region.shape.flat.any():
        remedy = "a flat array mirrors its main lobe, so pass region='front', or a pattern"
    elif not region.line and region.shape.straight.any():
        remedy = "a straight array's main lobe is a cone, so pass positions of shape (n,)"
    elif (doubtful & too_narrow()).any():
        remedy = "the array cannot make a beam so narrow, so widen beamwidth"
    else:
        remedy = "the array has a grating lobe, so move the positions closer"
    return doubtful, f"the peak sidelobe is as high as the main lobe; {remedy}"
