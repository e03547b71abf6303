"""The public function `shortest_fir`, which finds the fewest taps that meet given ripples.

Each length is designed by `attempt.py` with the weights 1 / ripple, so it meets the ripples if its
error is at most 1. `fewest.py` searches a range of lengths in which a longer filter is never worse.
This module chooses those ranges and the first guess, and words the error if no length is found.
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
from ..._libraries.settings import where_the_arrays_are
from ..._status import Status
from ..fewest import Lengths, Trial, trial_of
from ..pipeline import Outcome
from ..space import HOST
from ..spec.constraints import Constraint
from ..spec.filters import FilterSpec, check_filter
from . import advice
from .attempt import NeedsCapError, check_settings, designed
from .design import FirDesign, reported

# The least ripple that is accepted, in rounding errors of the desired gain.
_LEAST_RIPPLE = 1e3
# The most taps that are tried without linear phase, where Remez's exchange does not apply and one
# design takes minutes; and the most with minimum phase.
_LONGEST_GENERAL = 1000
_LONGEST_MINIMUM = 2000
# Beyond this many taps, the search goes on only while its errors fall.
_PATIENCE = 500
# This many lengths are tried in turn where a longer filter may be worse.
_ONE_BY_ONE = 100
# A minimum-phase filter needs about this fraction of the length of a linear-phase one.
_MINIMUM_SHARE = 0.8
# The options of `design_fir` that an error message may suggest relaxing, those that control the
# solve, and those that are ignored.
_LIMITS = ("delay", "max_error", "max_gain", "max_gain_between", "exact", "max_tap", "constraints")
_SETTINGS = ("rtol", "method", "workers", "progress")
_WITHOUT_EFFECT = ("maxiter", "grid_density")
# The tightest gap tolerance that is used to decide whether a length meets the ripples.
_NARROWEST_GAP = 1e-5

# The specification at one length, with the outcome of its design.
_Tried = tuple[FilterSpec, Outcome]


def _check_ripples(spec: FilterSpec) -> None:
    """Raise a ValueError for ripples that no length can meet.

    A ripple must be positive and, for arguments in double precision, above round-off. At each
    frequency, the discs that the ripple and the caps allow must also intersect in pairs.
    """
    host = spec.on_host
    for span in host.bands:
        name = f"band {span.band} ({span.edges_in(spec.fs)})"
        frequency = host.probes(span)
        if not (host.weight.at(HOST, span, frequency).real > 0).all():
            raise ValueError(
                f"ripple must be above 0, but is not in {name}; for an exact response, pass exact"
            )
        desired, weight = host.goal(span, frequency)
        if spec.space.double and (abs(desired) * weight * _LEAST_RIPPLE * HOST.eps > 1).any():
            raise ValueError(f"ripple in {name} is below the round-off of the taps; widen it")
        discs = {"ripple": (desired, 1 / weight)}
        discs |= {x.argument: host.allowed(x, frequency) for x in host.caps if x.span == span}
        for (first, one), (second, other) in combinations(discs.items(), 2):
            if (abs(one[0] - other[0]) > (one[1] + other[1]) * (1 + 1e-9)).any():
                raise ValueError(
                    f"no filter of any length meets {first} and {second} together in {name}; "
                    f"relax {second}"
                )


def _estimate(spec: FilterSpec) -> float:
    """Return Kaiser's estimate of the length, for the most demanding transition of any filter.

    If the desired amplitude jumps across a gap between bands with the ripples r1 and r2, that is

        (10 log10(jump**2 / (r1 r2)) - 13) / (14.6 gap) + 1.

    Raise a ValueError if two bands touch, and ask for a larger jump than their ripples allow.
    """
    spec, ends, estimate = spec.on_host, [], 8.0
    for span in spec.bands:
        edges = spec.frequency_at(span, np.array([0.0, 1]))
        desired, weight = spec.goal(span, edges)
        caps = [spec.allowed(x, edges)[1] for x in spec.caps if x[:2] == ("max_error", span)]
        ends.append((span, desired, np.min(np.broadcast_arrays(1 / weight, *caps), axis=0)))
    for (below, first, narrow), (above, second, wide) in pairwise(ends):
        jump, narrow, wide = abs(first[..., 1] - second[..., 0]), narrow[..., 1], wide[..., 0]
        gap, jumps = np.atleast_1d(above.low - below.high)[..., 0], jump > narrow + wide
        if (touching := jumps & (gap == 0)).any():
            edge = np.broadcast_to(above.low, (*touching.shape, 1))[touching][0, 0]
            raise ValueError(
                f"no filter can jump by more than the ripples at {edge * spec.fs:g}, where "
                f"bands {below.band} and {above.band} touch; leave a gap between them"
            )
        taps = (10 * np.log10(jump**2 / (narrow * wide)) - 13) / (14.6 * gap) + 1
        estimate = float(np.max(np.where(jumps, taps, 0), initial=estimate))
    return estimate * (_MINIMUM_SHARE if spec.minimum_phase else 1)


def _allows_a_zero_tap(constraint: Constraint) -> bool:
    """Return whether a filter that meets a constraint still does when it is padded with zeros.

    Raise a ValueError if the constraint suits only one length, as one with a matrix does.
    """
    linear = isinstance(constraint, LinearConstraint)
    limits = [vars(constraint)[x] for x in (("lb", "ub") if linear else ("centre",))]
    if constraint.A is not None or any(np.shape(x)[-1:] not in ((), (1,)) for x in limits):
        raise ValueError(
            "constraints must suit any number of taps: pass A=None with one limit for all "
            "taps, or a function from numtaps to the constraints"
        )
    first, last = (HOST.put(0 if x is None else x) for x in (limits[0], limits[-1]))
    return bool(((first <= 0) & (last >= 0)).all() if linear else not first.any())


class _Search:
    """The search over the lengths of one specification.

    `spec_at(numtaps, constrained)` returns the specification at a length, with or without the
    caller's `constraints`. `is_monotone` says that a longer filter is never worse, even with them.
    `promise` is the gap tolerance, and `options` are those of `solve`.

    `limit` is the greatest length that may be tried, and `estimate` is Kaiser's estimate.
    """

    def __init__(
        self,
        spec_at: Callable[[int, bool], FilterSpec],
        is_monotone: bool,
        promise: float,
        options: dict[str, Any],
    ) -> None:
        self._spec_at, self._is_monotone = spec_at, is_monotone
        self._promise, self._options = promise, options | {"progress": False}
        self._plain = odd = spec_at(3, False)
        self.limit = MAX_UNKNOWNS if odd.linear_phase.all() else _LONGEST_GENERAL
        if odd.minimum_phase:
            self.limit = _LONGEST_MINIMUM
        self.estimate = _estimate(odd)
        # The estimate is far too high for narrow bands, so one beyond the limit only shortens the
        # search, and does not prevent it.
        end = 1 + (self.limit if self.estimate <= 1.2 * self.limit else _PATIENCE)
        # Find the ranges of lengths in which a longer filter is never worse. Padding with zeros
        # keeps a filter's gain and its delay. To keep linear phase it takes a zero at each end, so
        # odd and even lengths are then separate ranges.
        least = len(odd.nulls) + 1 if odd.minimum_phase else 1 if odd.type == "bandpass" else 2
        kinds = [range(least, end)]
        if odd.delay is None and not odd.minimum_phase:
            kinds = [range(least | 1, end, 2), range(2, end, 2)]
        # Drop a range if its forced zero at 0 or at fs/2 already exceeds the ripple.
        forced = [advice.unreachable(spec_at(x[1], False)) for x in kinds]
        self._kinds = [
            x for x, f in zip(kinds, forced, strict=True) if not any((e > 1).any() for _, e in f)
        ]
        if not self._kinds:
            raise ValueError(
                "real taps of any length have a zero at 0 or at fs/2, where desired is not 0; "
                "end the band short of there"
            )

    def _lengths(self, constrained: bool, capped: bool, report: Any) -> Lengths[_Tried | None]:
        """Return an empty record of trials, which designs each length when it is first asked for.

        `constrained` includes the caller's `constraints`, and `capped` adds the default cap between
        the bands. A length that needs that cap but lacks it has a design of None.
        """

        def trial_to(spec: FilterSpec, aim: float) -> Trial[_Tried | None]:
            """Design one length, aiming at the gap tolerance `aim`."""
            try:
                outcome = designed(spec, self._promise, self._options, aim, capped)
            except NeedsCapError:
                # An error of 0 makes the search go on among the shorter lengths.
                return Trial(None, 0.0)
            if (HOST.put(outcome.result.status) == Status.INVALID_INPUT).any():
                raise ValueError(advice.remedies(spec, [])[Status.INVALID_INPUT])
            return trial_of((spec, outcome), outcome)

        def trial(numtaps: int) -> Trial[_Tried | None]:
            """Design one length, and tighten the gap while 1 lies between bound and error."""
            spec, aim = self._spec_at(numtaps, constrained), self._promise
            found = trial_to(spec, aim)
            while found.lower_bound < 1 < found.error <= 1 + aim and aim > _NARROWEST_GAP:
                aim = max(min(aim / 10, (1 - found.lower_bound) / 2), _NARROWEST_GAP)
                closer = trial_to(spec, aim)
                found = closer if closer.design and closer.error < found.error else found
            return found

        return Lengths(trial, report, _PATIENCE)

    def _fewest(self, lengths: Lengths[Any], least: int = 0) -> int | None:
        """Return the shortest length from `least` upwards that meets the ripples, or None.

        Each range after the first is searched only below the best length so far.
        """
        best, guess = None, self.estimate if self.estimate <= self.limit else 8
        for kind in self._kinds:
            kind = kind[sum(x < least for x in kind) :]
            kind = kind if best is None else range(kind.start, best, kind.step)
            best = lengths.fewest(kind, max(guess, least) if best is None else best) or best
        return best

    def run(self, capped: bool, report: Any) -> tuple[Lengths[_Tried | None], int | None]:
        """Return the trials, and the least length that meets the ripples or needs the default cap.

        The length is None if none was found. `report` shows the progress.
        """
        lengths = self._lengths(self._is_monotone, capped, report)
        least = self._fewest(lengths)
        if self._is_monotone or least is None or lengths.tried[least].design is None:
            return lengths, least
        # That search left the constraints out, and no shorter filter can meet them. With them a
        # longer filter may be worse, so the next lengths are tried in turn.
        lengths = self._lengths(True, capped, report)
        in_turn = [x for x in range(least, least + _ONE_BY_ONE) if any(x in k for k in self._kinds)]
        found = next((x for x in in_turn if lengths.error(x) <= 1), None)
        return lengths, found or self._fewest(lengths, least + _ONE_BY_ONE)

    def refusal(self, lengths: Lengths[Any], capped: bool, options: dict[str, Any]) -> str:
        """Return the error message for a failed search. `options` are the caller's."""
        longest = [max((x for x in lengths.tried if x in k), default=0) for k in self._kinds]
        last = lengths.tried[max(lengths.tried)].design
        is_monotone = self._is_monotone or not last[0].constraints
        given = "".join(f", or relax {x}" for x in _LIMITS if options.get(x) is not None)
        remedy = f"widen ripple{given}"
        if self._plain.minimum_phase:
            remedy += "; a power spectrum cannot hold a stop band much below 115 dB"
        if self.estimate > self.limit:
            remedy = (
                f"by Kaiser's estimate these ripples need about {self.estimate:,.0f} taps, and the "
                f"limit is {self.limit:,}; widen the narrowest gap between the bands"
            )
        return lengths.refusal(
            longest if is_monotone and all(longest) else [],
            lambda numtaps, up_to: f"filter of {up_to}{numtaps:,} taps",
            "the ripples" + " with its gain between the bands capped" * capped,
            remedy,
        )


@where_the_arrays_are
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
            raise TypeError(f"shortest_fir takes no {name}, as {reason}; or use design_fir")
    max_tap, given = options.get("max_tap"), options.get("constraints")
    if max_tap is not None and as_array("max_tap", max_tap).shape[-1:] not in ((), (1,)):
        raise ValueError("max_tap must be one bound for all taps, as their number is not yet known")
    given = given if callable(given) else as_constraints(given)  # an iterator is read only once
    is_monotone = not callable(given) and all([_allows_a_zero_tap(x) for x in given])  # noqa: C419
    apart = (*_SETTINGS, *_WITHOUT_EFFECT, "constraints")
    plain = {name: x for name, x in options.items() if name not in apart}

    def spec_at(numtaps: int, constrained: bool) -> FilterSpec:
        constraints = () if not constrained else given(numtaps) if callable(given) else given
        return check_filter(
            numtaps, bands, desired, ripple=ripple, constraints=constraints, **plain
        )

    with np.errstate(all="ignore"):
        spec = spec_at(3, not callable(given))
        if spec.space.traced:
            raise ValueError("shortest_fir needs the values of its arguments, so cannot be traced")
        settings = {x: options[x] for x in _SETTINGS if x in options}
        promise, solver_options = check_settings(spec, **settings)
        _check_ripples(spec)
        search = _Search(spec_at, is_monotone, promise, solver_options)
    with step_bar(solver_options["progress"], "lengths") as report:
        # Search without the default cap first, and again with it if the length found needs it.
        for capped in (False, True):
            lengths, best = search.run(capped, report)
            if best is None:
                raise ValueError(search.refusal(lengths, capped, options))
            if (found := lengths.tried[best].design) is not None:
                break
    assert found is not None
    return reported(*found)
