"""The default cap on the gain between the bands, and the tests for when a filter needs it.

If the bands leave wide gaps, the optimal taps can be so large that round-off swamps the error, and
the design cannot be proven. A cap on the gain in the gaps keeps the taps small. `attempt.py` adds
it only for the filters that need it.
"""

import numpy as np

from ..._core.arrays import Array
from ..._status import Status
from ..audit.judge import CANCELLATION
from ..engine.draft import Draft
from ..parts import Part
from ..space import HOST, crowded
from ..spec.filters import FilterSpec
from .response import Unknowns, largest_gain
from .statement import ripples_in

SOUND_GAIN = 2
"""The default cap, as a multiple of the largest desired gain."""

# The gaps are wide if they span this many ripples in all. The taps can grow tenfold with each
# ripple, and fewer than this leave enough digits.
_WIDE = 8
# A proof is out of reach if the round-off of the least-squares filter exceeds this fraction of the
# gap between error and bound that the tolerance allows.
_HOPELESS = 0.25
# The density of the grid for that least-squares filter.
_POINTS_A_RIPPLE = 4


def may_be_capped(spec: FilterSpec) -> Array:
    """Mark, on the host, the filters that may be given the default cap.

    They must have gaps, no `max_gain_between` of the caller's, and a desired gain that is not 0
    everywhere. Under `jit` no cap is added.
    """
    free = bool(spec.gaps) and spec.max_gain_between is None and not spec.space.traced
    return np.full(spec.shape, free) & (free and spec.on_host.largest_gain > 0)


def with_sound_cap(spec: FilterSpec, capped: Array) -> FilterSpec:
    """Return the specification with the default cap on the filters that `capped` marks.

    The cap limits the gain between the bands to twice the filter's largest desired gain.
    """
    if not capped.any():
        return spec
    return spec.with_cap_between(np.where(capped, SOUND_GAIN * spec.on_host.largest_gain, np.inf))


def is_hopeless(spec: FilterSpec, symmetric: bool, promise: float) -> Array:
    """Mark the filters for which round-off swamps even the least-squares design.

    This predicts that the minimax design cannot be proven without a cap, in a fraction of the time
    that a failed solve would take. `symmetric` is as in `Unknowns`, and `promise` is the gap
    tolerance. Nothing is marked if the gaps are narrow, the taps are limited, or the phase is
    minimum.
    """
    spec, circle = spec.on_host, 2 if spec.real else 1
    free = spec.numtaps * sum(x.width for x in spec.gaps) * circle
    if np.all(free < _WIDE) or spec.limits_the_taps or spec.minimum_phase:
        return np.False_
    # Filters with their own bands have their own matrices, and are tested one at a time.
    if not spec.shares_bands:
        wide = np.broadcast_to(free >= _WIDE, (*spec.shape, 1)).flatten()
        for lane in np.flatnonzero(wide):
            wide[lane] = is_hopeless(spec.of_part(Part(spec.shape, lane)), symmetric, promise)
        return wide.reshape(spec.shape)
    # Sample the bands, and fit the target by unweighted least squares.
    counts = [int(_POINTS_A_RIPPLE * (ripples_in(spec, x) + 4)) for x in spec.bands]
    points = [
        spec.frequency_at(x, crowded(np.linspace(0, 1, k)))
        for x, k in zip(spec.bands, counts, strict=True)
    ]
    goals = [spec.goal(*x) for x in zip(spec.bands, points, strict=True)]
    target, weight = (HOST.concat(list(x), -1) for x in zip(*goals, strict=True))
    frequency, odd = np.concatenate(points), spec.type != "bandpass"
    rows = Unknowns(HOST, spec.numtaps, spec.real, symmetric, odd).rows(frequency)
    target = target.real if symmetric else target * spec.phase(frequency)
    if spec.real and not symmetric:
        rows, target = (
            np.concatenate([rows.real, rows.imag]),
            HOST.concat([target.real, target.imag], -1),
        )
        weight = np.tile(weight, 2)
    right = np.nan_to_num(target.reshape(-1, len(rows)).T, posinf=0, neginf=0)
    z = np.linalg.lstsq(rows, right, rcond=4 * HOST.eps)[0].T.reshape(*target.shape[:-1], -1)
    # Compare the round-off of the response, which grows with the taps, with the weighted error.
    error, terms = (weight * abs(z @ rows.T - target)).max(axis=-1), abs(z).sum(axis=-1)
    is_huge = terms > CANCELLATION * spec.largest_gain
    return is_huge & (HOST.eps * terms * weight.max(axis=-1) > _HOPELESS * promise * error)


def cap_may_help(spec: FilterSpec, draft: Draft) -> Array:
    """Mark the valid filters whose solve has failed, or whose gain would exceed the default cap."""
    status = HOST.put(draft.result.status)
    gain = largest_gain(HOST, draft.answer, spec.gaps)
    is_sound = gain <= SOUND_GAIN * spec.on_host.largest_gain
    return (status != Status.INVALID_INPUT) & ((status != Status.OPTIMAL) | ~is_sound)
