"""The public function `shortest_fir`, which finds the fewest taps that meet given ripples.

Each length is designed by `front_end.py` with the weights 1 / ripple, so it meets the ripples if
its error is at most 1. `length_search.py` searches a range of lengths in which a longer filter is
never worse. This module chooses those ranges and the first guess, and words the error if no length
is found.
"""

from collections.abc import Callable
from itertools import combinations, pairwise
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.constraints import as_constraints
from ..._call.limits import MAX_UNKNOWNS
from ..._call.progress import step_bar
from ..._constraints import LinearConstraint
from ..._libraries.settings import with_safe_settings
from ..._status import Status
from ..backend import HOST
from ..length_search import LengthSearch, Trial, make_trial
from ..pipeline import Outcome
from ..spec.constraints import Constraint
from ..spec.filters import FilterSpec, check_filter
from . import advice
from .design import FirDesign, finish_design
from .front_end import NeedsCapError, check_settings, design_and_audit

# The least ripple that is accepted, in rounding errors of the desired gain.
_MIN_RIPPLE_ROUNDINGS = 1e3
# The most taps that are tried without linear phase, where Remez's exchange does not apply and one
# design takes minutes; and the most with minimum phase.
_MAX_TAPS_GENERAL = 1000
_MAX_TAPS_MINIMUM_PHASE = 2000
# Beyond this many taps, the search goes on only while its errors fall.
_STALL_CHECK_LENGTH = 500
# This many lengths are tried in turn where a longer filter may be worse.
_LINEAR_SEARCH_LENGTHS = 100
# A minimum-phase filter needs about this fraction of the length of a linear-phase one.
_MINIMUM_PHASE_FRACTION = 0.8
# The options of `design_fir` that an error message may suggest relaxing.
_LIMIT_OPTIONS = (
    "delay",
    "max_error",
    "max_gain",
    "max_gain_between",
    "exact",
    "max_tap",
    "constraints",
)
# Those that control the solve, and those that are ignored.
_SOLVER_OPTIONS = ("rtol", "method", "workers", "progress")
_IGNORED_OPTIONS = ("maxiter", "grid_density")
# The tightest gap tolerance that is used to decide whether a length meets the ripples.
_MIN_GAP_TOLERANCE = 1e-5

# The specification at one length, with the outcome of its design.
_SpecAndOutcome = tuple[FilterSpec, Outcome]


def _check_ripples(spec: FilterSpec) -> None:
    """Raise a ValueError for ripples that no length can meet.

    A ripple must be positive and, for arguments in double precision, above round-off. At each
    frequency, the discs that the ripple and the caps allow must also intersect in pairs.
    """
    host = spec.on_host
    for span in host.bands:
        name = f"band {span.band} ({span.format_edges(spec.fs)})"
        frequency = host.probes(span)
        ripple = host.weight.at(HOST, span, frequency).real
        if not (ripple > 0).all():
            raise ValueError(
                f"ripple must be above 0, but is {ripple.min():g} in {name}. "
                "For an exact response, pass exact."
            )
        desired, weight = host.desired_and_weight(span, frequency)
        is_below_round_off = abs(desired) * weight * _MIN_RIPPLE_ROUNDINGS * HOST.eps > 1
        if spec.backend.double and is_below_round_off.any():
            too_small = np.broadcast_to(ripple, is_below_round_off.shape)[is_below_round_off][0]
            raise ValueError(
                f"ripple is {too_small:g} in {name}, which is below the round-off of the taps. "
                "Widen it."
            )
        discs = {"ripple": (desired, 1 / weight)}
        discs |= {x.argument: host.cap_disc(x, frequency) for x in host.caps if x.span == span}
        for first, second in combinations(discs, 2):
            first_centre, first_radius = discs[first]
            second_centre, second_radius = discs[second]
            distance = abs(first_centre - second_centre)
            if (distance > (first_radius + second_radius) * (1 + 1e-9)).any():
                raise ValueError(
                    f"No filter of any length meets {first} and {second} together in {name}, "
                    f"so relax {second}."
                )


def _kaiser_estimate(spec: FilterSpec) -> float:
    """Return Kaiser's estimate of the length, for the most demanding transition of any filter.

    If the desired amplitude jumps across a gap between bands with the ripples r1 and r2, that is

        (10 log10(jump**2 / (r1 r2)) - 13) / (14.6 gap) + 1.

    Raise a ValueError if two bands touch, and ask for a larger jump than their ripples allow.
    """
    spec, band_ends, estimate = spec.on_host, [], 8.0
    for span in spec.bands:
        edges = spec.frequency_at(span, np.array([0.0, 1]))
        desired, weight = spec.desired_and_weight(span, edges)
        caps = [spec.cap_disc(x, edges)[1] for x in spec.caps if x[:2] == ("max_error", span)]
        band_ends.append((span, desired, np.min(np.broadcast_arrays(1 / weight, *caps), axis=0)))
    for lower, upper in pairwise(band_ends):
        lower_band, lower_desired, lower_ripples = lower
        upper_band, upper_desired, upper_ripples = upper
        jump = abs(lower_desired[..., 1] - upper_desired[..., 0])
        lower_ripple, upper_ripple = lower_ripples[..., 1], upper_ripples[..., 0]
        transition_width = np.atleast_1d(upper_band.low - lower_band.high)[..., 0]
        exceeds_ripples = jump > lower_ripple + upper_ripple
        if (is_impossible := exceeds_ripples & (transition_width == 0)).any():
            edge = np.broadcast_to(upper_band.low, (*is_impossible.shape, 1))[is_impossible][0, 0]
            raise ValueError(
                f"No filter can jump by more than the ripples at {edge * spec.fs:g}, where "
                f"bands {lower_band.band} and {upper_band.band} touch, so leave a gap between them."
            )
        attenuation_db = 10 * np.log10(jump**2 / (lower_ripple * upper_ripple))
        numtaps = (attenuation_db - 13) / (14.6 * transition_width) + 1
        estimate = float(np.max(np.where(exceeds_ripples, numtaps, 0), initial=estimate))
    return estimate * (_MINIMUM_PHASE_FRACTION if spec.minimum_phase else 1)


def _allows_zero_padding(constraint: Constraint) -> bool:
    """Return whether a filter that meets a constraint still does when it is padded with zeros.

    Raise a ValueError if the constraint suits only one length, as one with a matrix does.
    """
    is_linear = isinstance(constraint, LinearConstraint)
    limits = [vars(constraint)[x] for x in (("lb", "ub") if is_linear else ("centre",))]
    if constraint.A is not None or any(np.shape(x)[-1:] not in ((), (1,)) for x in limits):
        fault = "a limit for each tap" if constraint.A is None else "a matrix A"
        raise ValueError(
            f"constraints must suit any number of taps, but one has {fault}. Pass A=None with one "
            "limit for all taps, or a function from numtaps to the constraints."
        )
    first, last = (HOST.as_float(0 if x is None else x) for x in (limits[0], limits[-1]))
    return bool(((first <= 0) & (last >= 0)).all() if is_linear else not first.any())


class _ShortestSearch:
    """The search over the lengths of one specification.

    `spec_at(numtaps, with_constraints)` returns the specification at a length, with or without the
    caller's `constraints`. `is_monotone` says that a longer filter is never worse, even with them.
    `options` are those of `solve`. The attribute `max_taps` is the greatest length to try.
    """

    def __init__(
        self,
        spec_at: Callable[[int, bool], FilterSpec],
        is_monotone: bool,
        gap_tolerance: float,
        options: dict[str, Any],
    ) -> None:
        self._spec_at, self._is_monotone = spec_at, is_monotone
        self._gap_tolerance, self._options = gap_tolerance, options | {"progress": False}
        self._base_spec = base_spec = spec_at(3, False)
        self.max_taps = MAX_UNKNOWNS if base_spec.needs_linear_phase.all() else _MAX_TAPS_GENERAL
        if base_spec.minimum_phase:
            self.max_taps = _MAX_TAPS_MINIMUM_PHASE
        self.kaiser_estimate = _kaiser_estimate(base_spec)
        # The estimate is far too high for narrow bands, so one beyond the limit only shortens the
        # search, and does not prevent it.
        may_be_reachable = self.kaiser_estimate <= 1.2 * self.max_taps
        end = 1 + (self.max_taps if may_be_reachable else _STALL_CHECK_LENGTH)
        # Find the ranges of lengths in which a longer filter is never worse. Padding with zeros
        # keeps a filter's gain and its delay. To keep linear phase it takes a zero at each end, so
        # odd and even lengths are then separate ranges.
        if base_spec.minimum_phase:
            min_taps = len(base_spec.nulls) + 1
        else:
            min_taps = 1 if base_spec.type == "bandpass" else 2
        length_ranges = [range(min_taps, end)]
        if base_spec.delay is None and not base_spec.minimum_phase:
            length_ranges = [range(min_taps | 1, end, 2), range(2, end, 2)]
        # Drop a range if its forced zero at 0 or at fs/2 already exceeds the ripple.
        self._length_ranges: list[range] = []
        for length_range in length_ranges:
            forced_errors = advice.forced_zero_errors(spec_at(length_range[1], False))
            if not any((error > 1).any() for _, error in forced_errors):
                self._length_ranges.append(length_range)
        if not self._length_ranges:
            raise ValueError(
                "Real taps of any length have a zero at 0 or at fs/2, where desired is not 0. "
                "End the band short of that frequency."
            )

    def _new_trials(
        self, with_constraints: bool, use_default_cap: bool, report: Any
    ) -> LengthSearch[_SpecAndOutcome | None]:
        """Return an empty record of trials, which designs each length when it is first asked for.

        `with_constraints` includes the caller's `constraints`, and `use_default_cap` adds the
        default cap between the bands. A length that needs that cap but lacks it has no design.
        """

        def design_to_gap(spec: FilterSpec, target_gap: float) -> Trial[_SpecAndOutcome | None]:
            """Design one length, aiming at `target_gap`."""
            try:
                outcome = design_and_audit(
                    spec, self._gap_tolerance, self._options, target_gap, use_default_cap
                )
            except NeedsCapError:
                # An error of 0 makes the search go on among the shorter lengths.
                return Trial(None, 0.0)
            if (HOST.as_float(outcome.result.status) == Status.INVALID_INPUT).any():
                remedy = advice.remedies(spec, [])[Status.INVALID_INPUT]
                raise ValueError(f"The specification has invalid numbers: {remedy}.")
            return make_trial((spec, outcome), outcome)

        def design_length(numtaps: int) -> Trial[_SpecAndOutcome | None]:
            """Design one length, and tighten the gap while 1 lies between bound and error."""
            spec, target_gap = self._spec_at(numtaps, with_constraints), self._gap_tolerance
            best = design_to_gap(spec, target_gap)
            while (
                best.lower_bound < 1 < best.error <= 1 + target_gap
                and target_gap > _MIN_GAP_TOLERANCE
            ):
                tighter_gap = min(target_gap / 10, (1 - best.lower_bound) / 2)
                target_gap = max(tighter_gap, _MIN_GAP_TOLERANCE)
                retry = design_to_gap(spec, target_gap)
                best = retry if retry.design and retry.error < best.error else best
            return best

        return LengthSearch(design_length, report, _STALL_CHECK_LENGTH)

    def _shortest_length(self, lengths: LengthSearch[Any], min_taps: int = 0) -> int | None:
        """Return the shortest length from `min_taps` upwards that meets the ripples, or None.

        Each range after the first is searched only below the best length so far.
        """
        best, guess = None, self.kaiser_estimate if self.kaiser_estimate <= self.max_taps else 8
        for length_range in self._length_ranges:
            length_range = length_range[sum(x < min_taps for x in length_range) :]
            if best is not None:
                length_range = range(length_range.start, best, length_range.step)
            start = max(guess, min_taps) if best is None else best
            best = lengths.find_shortest(length_range, start) or best
        return best

    def run(
        self, use_default_cap: bool, report: Any
    ) -> tuple[LengthSearch[_SpecAndOutcome | None], int | None]:
        """Return the trials, and the least length that meets the ripples or needs the default cap.

        The length is None if none was found. `report` shows the progress.
        """
        lengths = self._new_trials(self._is_monotone, use_default_cap, report)
        shortest = self._shortest_length(lengths)
        if self._is_monotone or shortest is None or lengths.trials[shortest].design is None:
            return lengths, shortest
        # That search left the constraints out, and no shorter filter can meet them. With them a
        # longer filter may be worse, so the next lengths are tried in turn.
        lengths = self._new_trials(True, use_default_cap, report)
        end = shortest + _LINEAR_SEARCH_LENGTHS
        next_lengths = [x for x in range(shortest, end) if any(x in k for k in self._length_ranges)]
        first_success = next((x for x in next_lengths if lengths.error_at(x) <= 1), None)
        return lengths, first_success or self._shortest_length(lengths, end)

    def failure_message(
        self, lengths: LengthSearch[Any], use_default_cap: bool, options: dict[str, Any]
    ) -> str:
        """Return the error message for a failed search. `options` are the caller's."""
        longest = [
            max((x for x in lengths.trials if x in k), default=0) for k in self._length_ranges
        ]
        longest_design = lengths.trials[max(lengths.trials)].design
        is_monotone = self._is_monotone or not longest_design[0].constraints
        given_limits = [x for x in _LIMIT_OPTIONS if options.get(x) is not None]
        remedy = "widen ripple" + "".join(f", or relax {x}" for x in given_limits)
        if self._base_spec.minimum_phase:
            remedy += "; a power spectrum cannot hold a stop band much below 115 dB"
        if self.kaiser_estimate > self.max_taps:
            remedy = (
                f"by Kaiser's estimate these ripples need about {self.kaiser_estimate:,.0f} taps, "
                f"and the limit is {self.max_taps:,}; widen the narrowest gap between the bands"
            )
        return lengths.failure_message(
            longest if is_monotone and all(longest) else [],
            lambda numtaps, up_to: f"filter of {up_to}{numtaps:,} taps",
            "the ripples" + " with its gain between the bands capped" * use_default_cap,
            remedy,
        )


@with_safe_settings
def shortest_fir(bands: Any, desired: Any, ripple: Any, **options: Any) -> FirDesign:
    """Design the filter with the fewest taps whose error is at most `ripple` in each band.

    Both odd and even lengths are tried. The design's `error` is in units of the ripple, so it is at
    most 1. A batch gets the one length that serves all of its filters. If every length that can be
    proven without a cap between the bands is too short, all lengths get the default cap that
    `design_fir` describes under `max_gain_between`.

    Parameters
    ----------
    bands, desired
        As in `design_fir`.
    ripple
        The largest error allowed, as an amplitude: 60 dB down is 0.001. It may take any form
        that `weight` takes in `design_fir`.
    options
        Any other arguments of `design_fir`, except `weight`. `constraints` with a matrix depend
        on the length, so pass a function that takes `numtaps` and returns them.

    Raises
    ------
    ValueError
        If no length was found. The message says that no filter exists only for the lengths at
        which that is proven.
    """
    for name, reason in (("weight", "ripple sets the weights"), ("numtaps", "it finds the length")):
        if name in options:
            raise TypeError(
                f"shortest_fir takes no {name}, as {reason}. To choose it, use design_fir."
            )
    max_tap, given_constraints = options.get("max_tap"), options.get("constraints")
    max_tap_shape = () if max_tap is None else tuple(as_array("max_tap", max_tap).shape)
    if max_tap_shape[-1:] not in ((), (1,)):
        raise ValueError(
            "max_tap must be one bound for all taps, as their number is not yet known, "
            f"but has shape {max_tap_shape}."
        )
    is_monotone = False
    if not callable(given_constraints):
        # An iterator can be read only once, so it is converted here.
        given_constraints = as_constraints(given_constraints)
        # This is a list so that every constraint is checked, even after one that forbids padding.
        allows_padding = [_allows_zero_padding(x) for x in given_constraints]
        is_monotone = all(allows_padding)
    separate_options = (*_SOLVER_OPTIONS, *_IGNORED_OPTIONS, "constraints")
    spec_options = {name: x for name, x in options.items() if name not in separate_options}

    def spec_at(numtaps: int, with_constraints: bool) -> FilterSpec:
        constraints: Any = given_constraints if with_constraints else ()
        if callable(constraints):
            constraints = constraints(numtaps)
        return check_filter(
            numtaps, bands, desired, ripple=ripple, constraints=constraints, **spec_options
        )

    with np.errstate(all="ignore"):
        spec = spec_at(3, not callable(given_constraints))
        if spec.backend.is_traced:
            raise ValueError("shortest_fir needs the values of its arguments, so cannot be traced.")
        settings = {x: options[x] for x in _SOLVER_OPTIONS if x in options}
        gap_tolerance, solver_options = check_settings(spec, **settings)
        _check_ripples(spec)
        search = _ShortestSearch(spec_at, is_monotone, gap_tolerance, solver_options)
    with step_bar(solver_options["progress"], "lengths") as report:
        # Search without the default cap first, and again with it if the length found needs it.
        for use_default_cap in (False, True):
            lengths, best = search.run(use_default_cap, report)
            if best is None:
                raise ValueError(search.failure_message(lengths, use_default_cap, options))
            if (spec_and_outcome := lengths.trials[best].design) is not None:
                break
    assert spec_and_outcome is not None
    return finish_design(*spec_and_outcome)
