"""The default cap on the gain between the bands, and the tests for when a filter needs it.

If the bands leave wide gaps, the optimal taps can be so large that round-off swamps the error, and
the design cannot be proven. A cap on the gain in the gaps keeps the taps small. `front_end.py` adds
it only for the filters that need it.
"""

import numpy as np

from ..._core.arrays import Array
from ..._status import Status
from ..audit.verify import MAX_CANCELLATION
from ..backend import HOST, chebyshev_spacing
from ..exchange.draft import Draft
from ..parts import Part
from ..spec.filters import FilterSpec
from .response import Unknowns, estimate_peak_gain
from .statement import estimate_ripples

DEFAULT_CAP_FACTOR = 2
"""The default cap, as a multiple of the largest desired gain."""

# The gaps are wide if they span this many ripples in all. The taps can grow tenfold with each
# ripple, and fewer than this leave enough digits.
_WIDE_GAP_RIPPLES = 8
# A proof is out of reach if the round-off of the least-squares filter exceeds this fraction of the
# gap between error and bound that the tolerance allows.
_MAX_ROUND_OFF_FRACTION = 0.25
# The density of the grid for that least-squares filter.
_POINTS_PER_RIPPLE = 4


def may_be_capped(spec: FilterSpec) -> Array:
    """Mark, on the host, the filters that may be given the default cap.

    They must have gaps, no `max_gain_between` of the caller's, and a desired gain that is not 0
    everywhere. Under `jit` no cap is added.
    """
    if not spec.gaps or spec.max_gain_between is not None or spec.backend.is_traced:
        return np.full(spec.shape, False)
    return np.full(spec.shape, True) & (spec.on_host.max_desired_gain > 0)


def with_default_cap(spec: FilterSpec, is_capped: Array) -> FilterSpec:
    """Return the specification with the default cap on the filters that `is_capped` marks.

    The cap limits the gain between the bands to twice the filter's largest desired gain.
    """
    if not is_capped.any():
        return spec
    cap = DEFAULT_CAP_FACTOR * spec.on_host.max_desired_gain
    return spec.with_cap_between(np.where(is_capped, cap, np.inf))


def predict_needs_cap(spec: FilterSpec, symmetric: bool, gap_tolerance: float) -> Array:
    """Mark the filters for which round-off swamps even the least-squares design.

    This predicts that the minimax design cannot be proven without a cap, in a fraction of the time
    that a failed solve would take. `symmetric` is as in `Unknowns`. Nothing is marked if the gaps
    are narrow, the taps are limited, or the phase is minimum.
    """
    spec, mirror_factor = spec.on_host, 2 if spec.real else 1
    gap_ripples = spec.numtaps * sum(x.width for x in spec.gaps) * mirror_factor
    if np.all(gap_ripples < _WIDE_GAP_RIPPLES) or spec.has_tap_limits or spec.minimum_phase:
        return np.False_
    # Filters with their own bands have their own matrices, and are tested one at a time.
    if not spec.shares_bands:
        needs_cap = np.broadcast_to(gap_ripples >= _WIDE_GAP_RIPPLES, (*spec.shape, 1)).flatten()
        for lane in np.flatnonzero(needs_cap):
            lane_spec = spec.of_part(Part(spec.shape, lane))
            needs_cap[lane] = predict_needs_cap(lane_spec, symmetric, gap_tolerance)
        return needs_cap.reshape(spec.shape)
    # Sample the bands, and fit the target by unweighted least squares.
    point_counts = [int(_POINTS_PER_RIPPLE * (estimate_ripples(spec, x) + 4)) for x in spec.bands]
    points = [
        spec.frequency_at(x, chebyshev_spacing(np.linspace(0, 1, k)))
        for x, k in zip(spec.bands, point_counts, strict=True)
    ]
    per_band = [spec.desired_and_weight(*x) for x in zip(spec.bands, points, strict=True)]
    target, weight = (HOST.concat(list(x), -1) for x in zip(*per_band, strict=True))
    frequency, is_antisymmetric = np.concatenate(points), spec.type != "bandpass"
    rows = Unknowns(HOST, spec.numtaps, spec.real, symmetric, is_antisymmetric).rows(frequency)
    target = target.real if symmetric else target * spec.phase_factor(frequency)
    if spec.real and not symmetric:
        rows = np.concatenate([rows.real, rows.imag])
        target = HOST.concat([target.real, target.imag], -1)
        weight = np.tile(weight, 2)
    rhs = np.nan_to_num(target.reshape(-1, len(rows)).T, posinf=0, neginf=0)
    z = np.linalg.lstsq(rows, rhs, rcond=4 * HOST.eps)[0].T.reshape(*target.shape[:-1], -1)
    # Compare the round-off of the response, which grows with the taps, with the weighted error.
    error, terms = (weight * abs(z @ rows.T - target)).max(axis=-1), abs(z).sum(axis=-1)
    is_huge = terms > MAX_CANCELLATION * spec.max_desired_gain
    round_off = HOST.eps * terms * weight.max(axis=-1)
    return is_huge & (round_off > _MAX_ROUND_OFF_FRACTION * gap_tolerance * error)


def cap_may_help(spec: FilterSpec, draft: Draft) -> Array:
    """Mark the valid filters whose solve has failed, or whose gain would exceed the default cap."""
    status = HOST.as_float(draft.result.status)
    gain = estimate_peak_gain(HOST, draft.answer, spec.gaps)
    is_within_cap = gain <= DEFAULT_CAP_FACTOR * spec.on_host.max_desired_gain
    return (status != Status.INVALID_INPUT) & ((status != Status.OPTIMAL) | ~is_within_cap)
