"""What to tell the designer of an array that has failed, or is unlikely to be what was wanted."""

from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._status import Status
from ..verdict import round_up
from .region import Region

_SUPERDIRECTIVE_DB = 20  # of noise gain: then errors of 1% in the elements give sidelobes of 10%
_SOUND_WEIGHT = 3  # times a uniform weight, which keeps the noise gain below 10 dB
_NO_SUPPRESSION = 0.95  # of the main lobe


def sound_bound(total_gain: Array) -> str:
    """`total_gain` is the sum of the working elements' gains in the look direction."""
    least = np.min(total_gain, where=total_gain > 0, initial=np.inf)
    return f"max_weight={round_up(_SOUND_WEIGHT / least if least < np.inf else 1):g}"


def remedies(given: dict[str, Any], total_gain: Array) -> dict[Status, str]:
    causes = {
        "nulls": "move the nulls away from look, or use fewer",
        "max_weight": f"raise max_weight, as in {sound_bound(total_gain)}",
        "failed": "leave some elements working",
        "pattern": "check that pattern is not 0 at look",
    }
    advice = ", or ".join(text for name, text in causes.items() if given[name] is not None)
    advice = advice or "pass real=False"
    inaccurate = f"the best weights are huge; pass {sound_bound(total_gain)}"
    if given["max_weight"] is not None:
        inaccurate = "the sidelobes are near round-off; narrow the main lobe, or loosen rtol"
    return {
        Status.INFEASIBLE: f"no weights give a response of 1 at look; {advice}",
        Status.INVALID_INPUT: "look for NaN or inf in the positions, directions or pattern, and "
        "for a negative max_weight",
    } | dict.fromkeys((Status.MAX_ITER, Status.INACCURATE), inaccurate)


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
        f"elements would spoil the pattern; pass {sound_bound(gains.sum(axis=-1))}"
    )


def no_suppression(
    region: Region, name: str | None, error: Array, success: Array
) -> tuple[Array, str | None]:
    doubtful = success & (error > _NO_SUPPRESSION)
    if not doubtful.any():
        return doubtful, None
    if name == "sphere" and region.shape.flat.any():
        remedy = "a flat array mirrors its main lobe, so pass region='front', or a pattern"
    elif not region.line and region.shape.straight.any():
        remedy = "a straight array's main lobe is a cone, so pass positions of shape (n,)"
    else:
        remedy = "widen beamwidth, or move the positions closer if there is a grating lobe"
    return doubtful, f"the peak sidelobe is as high as the main lobe; {remedy}"
