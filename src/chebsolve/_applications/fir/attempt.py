"""Design one batch of filters, and have it audited."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.inputs import check_flag, check_integer
from ..._call.limits import check_matrix_fits
from ..._call.method import check_method
from ..._core.arrays import Array
from ..audit.filters import question_of
from ..audit.judge import Audit, Proof, error_roundings
from ..engine.points import Points
from ..engine.problem import Problem
from ..engine.refine import Aim, Refined, refine
from ..engine.search import search
from ..outcome import PROMISE, Outcome, audited, promise_of, proof_of, unaudited
from ..space import HOST, Space
from ..spec.filters import FilterSpec
from . import free_gaps, minimum_phase
from .exchange import Exchange, suits_exchange
from .rounding import rounded_with_feedback
from .statement import problem_of, unknowns_of
from .unknowns import Unknowns

_ROWS_A_TAP = 8
# Shares of the promise. A closer solve would be lost beside the error between the samples.
_GAP, _ACCURACY, _TOLERANCE, _SINGLE_TOLERANCE = 1 / 2, 1 / 200, 1 / 50, 1 / 8


class Settings(NamedTuple):
    promise: float
    options: dict[str, Any]  # of `solve`


def check_settings(
    spec: FilterSpec,
    rtol: Any = None,
    method: Any = "auto",
    workers: Any = None,
    progress: Any = False,
) -> Settings:
    if workers is not None and not callable(workers):  # the exchange calls no solve to check it
        check_integer("workers", workers, 1)
    options = {"method": check_method(method), "workers": workers}
    promise = promise_of(rtol, minimum_phase.PROMISE if spec.minimum_phase else PROMISE)
    return Settings(promise, options | {"progress": check_flag("progress", progress)})


class Designed(NamedTuple):
    spec: FilterSpec  # with any cap that has been added
    taps: Array
    outcome: Outcome
    capped: Array = np.False_  # on the host: the problems that have had the cap added
    spoiled: Array = np.False_  # those that were proven until their taps were rounded


class _Attempt:
    """`spec` is in the precision of the design, and `stored` is the caller's space."""

    def __init__(self, spec: FilterSpec, stored: Space, settings: Settings) -> None:
        self._spec, self._stored, (self._promise, self._options) = spec, stored, settings
        self._unknowns: Unknowns = unknowns_of(spec)
        self._problem: Problem = problem_of(spec, self._unknowns)
        self._aim = Aim(_GAP * self._promise, self._promise, _ACCURACY * self._promise)
        self._check_fits = partial(
            check_matrix_fits,
            columns=self._unknowns.count,
            what=f"a filter of {spec.numtaps} taps",
            remedy="use fewer taps",
        )

    def _refined(self) -> Refined:
        spec = self._spec
        self._check_fits(_ROWS_A_TAP * spec.numtaps // (2 if spec.real else 1))
        rtol = self._promise * (_TOLERANCE if spec.space.double else _SINGLE_TOLERANCE)
        # The phase of tap k is off by about k rounding errors.
        options = self._options | {"rtol": rtol, "data_error": 1 + spec.numtaps / 16}
        return refine(self._problem, self._aim, options)

    def traced(self) -> tuple[Array, Outcome]:
        spec, result = self._spec, self._refined().result
        round_off = error_roundings(spec.numtaps) * spec.space.eps * spec.zero_error
        outcome = unaudited(self._problem, result, self._promise, self._stored, round_off)
        return self._stored.put(self._unknowns.taps(result.z)), outcome

    def _judged(self, refined: Refined, z: Array, stored: Space) -> Outcome:
        taps = HOST.put(self._unknowns.taps(z))
        if refined.multipliers is not None:
            self._audit.admit(proof_of(refined, taps))
        return audited(self._audit, refined, taps, self._promise, stored)

    def best(self, may_give_up: Array) -> tuple[Array, Outcome] | Array:
        """z and its outcome; or the problems, of those that may, for which that is hopeless."""
        spec, problem, unknowns = self._spec, self._problem, self._unknowns
        self._audit, exchange = Audit(question_of(spec), spec.space.eps), None
        if spec.minimum_phase:
            self._check_fits(2 * unknowns.count)
            refined, z = minimum_phase.minimum_phase_filter(
                spec, problem, self._audit, self._aim, self._options
            )
            return z, self._judged(refined, z, spec.space)
        is_free = not (spec.caps or spec.exact or spec.limits_the_taps)
        if (
            self._options["method"] == "auto"
            and is_free
            and suits_exchange(problem, unknowns, spec.bands)
        ):
            self._check_fits(unknowns.count, item_bytes=12)
            exchange = Exchange(problem, unknowns, spec.bands)
            if (exchanged := exchange.run(self._aim, self._options["progress"])) is not None:
                outcome = self._judged(exchanged, exchanged.result.z, spec.space)
                if outcome.verdict.success:
                    return exchanged.result.z, outcome
        if may_give_up.any():
            self._check_fits(_ROWS_A_TAP * spec.numtaps // 2)
            hopeless = may_give_up & free_gaps.is_hopeless(spec, unknowns.symmetric, self._promise)
            if hopeless.any():
                return hopeless
        refined = self._refined()
        if exchange is not None:
            multipliers, level = exchange.best_alternation()
            self._audit.admit(Proof(multipliers, np.zeros(spec.numtaps), np.array(level)))
        return refined.result.z, self._judged(refined, refined.result.z, spec.space)

    def taps(self, z: Array) -> Array:
        return self._stored.put(self._unknowns.taps(z))

    def in_single(self, z: Array, wide: Outcome) -> tuple[Array, Outcome]:
        """The rounded z, and the outcome of the taps as they then are."""
        spec, space, stored = self._spec, self._spec.space, self._stored
        floor = np.where(wide.verdict.lower_bound < np.inf, wide.verdict.lower_bound, 0)

        def rounded(z: Array) -> tuple[Array, Outcome]:
            z = space.put(stored.put(z))
            found = search(self._problem, z, None, floor, self._aim.accuracy)
            return z, self._judged(Refined(wide.result, found), z, stored)

        plain, outcome = rounded(z)
        is_limited = spec.caps or spec.exact or spec.limits_the_taps or spec.minimum_phase
        if is_limited or not (wide.verdict.success & ~outcome.verdict.success).any():
            return plain, outcome
        other, second = rounded(
            rounded_with_feedback(space, stored, Points(self._problem).arguments(), z)
        )
        better = space.put(second.verdict.error < outcome.verdict.error)[..., None] > 0
        return rounded(space.xp.where(better, other, plain))


def attempt(
    spec: FilterSpec, settings: Settings, capped: Array, may_cap: Array
) -> Designed | Array:
    """With the sound cap on the problems that are `capped`. If any that `may_cap` marks needs it
    too, this gives those instead of a design.
    """
    stored, spec, spoiled = spec.space, free_gaps.with_sound_cap(spec, capped), np.False_
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), stored.in_double() as space:
        work = _Attempt(spec.in_space(space), stored, settings)
        if space.traced:
            return Designed(spec, *work.traced())
        if not isinstance(best := work.best(may_cap), tuple):
            return best
        z, outcome = best
        if (
            may_cap.any()
            and (swamped := may_cap & free_gaps.is_swamped(spec, outcome, work.taps(z))).any()
        ):
            return swamped
        if space is not stored:
            proven, (z, outcome) = outcome.verdict.success, work.in_single(z, outcome)
            spoiled = proven & ~outcome.verdict.success
        return Designed(spec, work.taps(z), outcome, capped, spoiled)


def designed(spec: FilterSpec, settings: Settings) -> Designed:
    """Each problem is free between its bands, unless it cannot be proven so."""
    may_cap = free_gaps.may_be_capped(spec)
    capped = np.zeros_like(may_cap)
    while not isinstance(found := attempt(spec, settings, capped, may_cap & ~capped), Designed):
        capped = capped | found
    return found
