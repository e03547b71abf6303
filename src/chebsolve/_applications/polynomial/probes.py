"""What a fit remembers of its question, in place of the caller's functions."""

from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..space import Space

_PROBES_A_POWER = 16


@saved_as("sample points")
class Probes(NamedTuple):
    """Some points of the fit, at which another form of its polynomial can be tried."""

    x: Array
    weights: Array


@saved_as("fit's arguments")
class Asked(NamedTuple):
    """On the host. The last three have the batch in front, and a last axis of length 1."""

    segments: Array  # the ends of each interval of a real domain; None for any other, or for points
    zeros: Array  # that the polynomial shares; None unless the error is relative
    is_weighted: bool
    exact: Array  # the points
    low: Array = None
    high: Array = None
    max_error: Array = None


def probes_among(space: Space, x: Array, weights: Array, powers: int) -> Probes:
    count = x.shape[-1]
    chosen = np.linspace(0, count - 1, min(count, _PROBES_A_POWER * (powers + 4))).astype(int)
    chosen = space.xp.asarray(chosen, device=space.home.device)
    weights = space.put(np.zeros(count)) + weights
    return Probes(*(space.xp.take(each, chosen, axis=-1) for each in (x, weights)))
