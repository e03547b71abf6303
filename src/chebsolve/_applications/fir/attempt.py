"""Filters in the pipeline: their drafts, and what the audit is to ask of them."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._call.options import Method, check_choice, check_flag, check_workers
from ..._core.arrays import Array, solve_rows
from ..audit.filters import question_of
from ..audit.judge import Audit, Proof, Verdict
from ..audit.question import Lanes, Question
from ..engine.draft import NOISES, Draft
from ..engine.refine import Aim, Points, refine
from ..parts import SEARCH_BYTES_A_ROW, Part, parts_of, problems_a_part
from ..pipeline import PROMISE, FrontEnd, Outcome, design, promise_of
from ..space import HOST, Space
from ..spec.filters import FilterSpec
from . import free_gaps, minimum_phase
from .exchange import Exchange, suits_exchange
from .response import Unknowns
from .statement import problem_of, ripples_in, unknowns_of

_ROWS_A_TAP = 8
# Shares of the promise. A closer solve would be lost beside the error between the samples.
_GAP, _ACCURACY, _TOLERANCE, _SINGLE_TOLERANCE = 1 / 2, 1 / 200, 1 / 50, 1 / 8
_SURE_ROUNDINGS = 1000  # of the taps' sum: a gap with so much to spare will pass the audit
_GROUPS = 12
_RIDGE = 1e-9  # of the mean diagonal: keeps the corrections near round-off in size
_ROWS_A_RIPPLE = 8
_FUNCTION_BYTES = 1 << 16  # of the search of a band that has a function
# From so many unknowns, one exchange after another is quicker than a solve of them all.
_EXCHANGE_FROM, _FOREIGN_EXCHANGE_FROM = 40, 128


class Settings(NamedTuple):
    promise: float  # that a success stands for
    options: dict[str, Any]  # of `solve`
    aim: float  # the gap that the design works to: the promise, or a narrower one
    capped: bool | None = None  # whether to cap the gain between the bands; None where needed


def check_settings(
    spec: FilterSpec,
    rtol: Any = None,
    method: Any = "auto",
    workers: Any = None,
    progress: Any = False,
) -> Settings:
    options = {"method": check_choice("method", method, Method), "workers": check_workers(workers)}
    promise = promise_of(rtol, minimum_phase.PROMISE if spec.minimum_phase else PROMISE)
    return Settings(promise, options | {"progress": check_flag("progress", progress)}, promise)


class NeedsCapError(Exception):
    """Its argument marks the problems whose free optimum cannot be proven."""


def _give_up(swamped: Array) -> None:
    if swamped.any():
        raise NeedsCapError(swamped)


def _is_near_its_bound(draft: Draft, promise: float, round_off: Array = 0.0) -> Array:
    found, lower = draft.found, HOST.put(draft.result.lower_bound)
    return found.holds & (found.error + round_off <= (1 + promise) * lower) & (lower < np.inf)


def _doubts(spec: FilterSpec, draft: Draft, promise: float) -> Verdict | None:
    """Return the verdict of a trial audit; or None, without one, if all are clearly proven."""
    taps, weight = abs(draft.answer).sum(axis=-1), spec.on_host.probed_goal[1].max(axis=-1)
    round_off = _SURE_ROUNDINGS * spec.space.eps * taps * weight + NOISES * draft.found.noise
    if _is_near_its_bound(draft, promise, round_off).all() and not spec.minimum_phase:
        return None
    audit = Audit(question_of(spec), spec.space.eps, promise, draft.proofs)
    verdict = draft.verdict(audit, spec.space.eps)
    return None if verdict.success.all() else verdict


def _best(
    spec: FilterSpec, unknowns: Unknowns, aim: Aim, options: dict[str, Any], may_cap: Array
) -> Draft:
    """Design by the exchange where that serves, and else by the engine's own rounds."""
    problem = problem_of(spec, unknowns)
    proofs: list[Proof] = []
    what = f"a filter of {spec.numtaps} taps"
    check_fits = partial(
        check_matrix_fits, columns=unknowns.count, what=what, remedy="use fewer taps"
    )
    if spec.minimum_phase:
        check_fits(2 * unknowns.count)
        return minimum_phase.minimum_phase_filter(spec, problem, aim, options)
    as_draft = partial(
        Draft.with_proof, scale=spec.zero_error, answer_of=lambda z: HOST.put(unknowns.taps(z))
    )
    may_exchange = options["method"] == "auto" and not spec.has_limits
    if may_exchange and suits_exchange(problem, unknowns, spec.bands):
        check_fits(unknowns.count, item_bytes=12)
        exchange = Exchange(problem, unknowns, spec.bands)
        if (exchanged := exchange.run(aim, options["progress"])) is not None:
            if _doubts(spec, draft := as_draft(exchanged), aim.promise) is None:
                return draft
            proofs += draft.proofs
        multipliers, level = exchange.best_alternation()
        proofs.append(Proof(multipliers, np.zeros(spec.numtaps), np.array(level)))
    check_fits(_ROWS_A_TAP * spec.numtaps // (2 if spec.real else 1))
    if may_cap.any():
        _give_up(may_cap & free_gaps.is_hopeless(spec, unknowns.symmetric, aim.promise))
    rtol = aim.promise * (_TOLERANCE if spec.space.double else _SINGLE_TOLERANCE)
    draft = as_draft(refine(problem, aim, options | {"rtol": rtol}))
    return draft._replace(proofs=(*proofs, *draft.proofs))


def _rounded_with_feedback(wide: Space, narrow: Space, problem: dict[str, Any], z: Array) -> Array:
    """The largest unknowns are rounded first, and the rest refitted by least squares each time."""
    xp, n = wide.xp, z.shape[-1]
    rows = problem["A"] * problem["weights"][..., None]
    gram = xp.conj(rows).mT @ rows
    gram = xp.real(gram) if problem["real"] else gram
    identity = wide.put(np.eye(n))
    gram = gram / xp.mean(xp.abs(xp.linalg.diagonal(gram)), axis=-1)[..., None, None]
    gram = xp.where(xp.isfinite(gram), gram, 0.0) + _RIDGE * identity
    place, moved = xp.argsort(xp.argsort(-xp.abs(z), axis=-1), axis=-1), z
    for fixed in np.unique(np.geomspace(1, n, _GROUPS).round()).astype(int).tolist():
        free = wide.put(place >= fixed)
        change = (wide.put(narrow.put(moved)) - z) * (1 - free)
        system = gram * free[..., None] * free[..., None, :] + identity * (1 - free[..., None])
        pull = (gram @ change[..., None]) * free[..., None]
        refit = solve_rows(xp, xp.reshape(system, (-1, n, n)))(xp.reshape(pull, (-1, 1, n)))
        moved = z + change - xp.reshape(refit, z.shape)
    return moved


def _in_single(spec: FilterSpec, stored: Space, aim: Aim, unrounded: Draft) -> Draft:
    """Where plain rounding spoils a filter with no limits, later taps make up for earlier ones."""
    space, problem = spec.space, unrounded.problem

    def rounded(z: Array) -> Draft:
        return unrounded.with_unknowns(problem, space.put(stored.put(z)), aim.accuracy)

    plain = rounded(unrounded.z)
    if spec.has_limits or spec.minimum_phase or plain.is_traced:
        return plain
    is_near = partial(_is_near_its_bound, promise=aim.promise)
    if not (is_near(unrounded) & ~is_near(plain)).any():
        return plain
    other = rounded(_rounded_with_feedback(space, stored, Points(problem).arguments(), unrounded.z))
    is_better = space.put(other.found.error < plain.found.error)[..., None] > 0
    return rounded(space.xp.where(is_better, other.z, plain.z))


def _prefers_exchange(spec: FilterSpec, method: str) -> bool:
    unknowns, space = unknowns_of(spec), spec.space
    suits = (unknowns.symmetric or spec.minimum_phase) and spec.real and not spec.has_limits
    least = _EXCHANGE_FROM if space.is_numpy else _FOREIGN_EXCHANGE_FROM
    # A function that answers for the whole batch would do so again for each filter.
    suits &= method == "auto" and not (space.has_gradient or spec.has_batched_function)
    return suits and unknowns.count >= least


def _filters_a_part(spec: FilterSpec, method: str) -> int:
    if _prefers_exchange(spec, method):
        return 1
    unknowns, spans = unknowns_of(spec), [*spec.bands, *(x.span for x in spec.caps)]
    rows = _ROWS_A_RIPPLE * sum(np.max(ripples_in(spec, x)) + 4 for x in spans)
    row_bytes = unknowns.count * (8 if unknowns.symmetric or spec.minimum_phase else 16)
    functions = _FUNCTION_BYTES * sum(map(spec.has_function, spans))
    return problems_a_part(spec.space, rows * max(row_bytes, SEARCH_BYTES_A_ROW) + functions)


def parts_for(spec: FilterSpec, method: str) -> list[Part]:
    """Return the parts, or none if the batch is to be designed whole."""
    if not spec.shape or 0 in spec.shape:
        return []
    parts = parts_of(spec.shape, _filters_a_part(spec, method))
    return [] if len(parts) == 1 and parts[0].shape else parts


@dataclass
class Filters(FrontEnd):
    """The values are the taps, and the lanes that have had the gain between their bands capped."""

    spec: FilterSpec  # in the working precision
    settings: Settings

    def parts(self) -> list[Part]:
        return parts_for(self.spec.in_space(self.space), self.options["method"])

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Leave each problem free between its bands, unless it cannot be proven so."""
        spec = self.spec if part is None else self.spec.of_part(part)
        may_cap = free_gaps.may_be_capped(spec)
        capped = may_cap & bool(self.settings.capped)
        while True:
            try:
                return self._attempt(spec, options, capped, may_cap & ~capped)
            except NeedsCapError as error:
                if self.settings.capped is not None:
                    raise
                capped = capped | error.args[0]

    def _attempt(
        self, spec: FilterSpec, options: dict[str, Any], capped: Array, may_cap: Array
    ) -> Draft:
        """Design with the cap where `capped` holds. Raise if any that `may_cap` marks needs it."""
        spec, gap = free_gaps.with_sound_cap(spec, capped), self.settings.aim
        unknowns, aim = unknowns_of(spec), Aim(_GAP * gap, gap, _ACCURACY * gap)
        draft = _best(spec, unknowns, aim, options, may_cap)
        if may_cap.any() and (verdict := _doubts(spec, draft, self.promise)) is not None:
            _give_up(may_cap & free_gaps.is_swamped(spec, draft, verdict))
        if self.space is not self.working:
            draft = _in_single(spec, self.space, aim, draft)
        return draft._replace(values=[self.space.put(unknowns.taps(draft.z)), np.asarray(capped)])

    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
        spec, (taps, capped) = self.spec.on_host, values
        spec = spec if lanes is None else spec.of_part(lanes)
        return question_of(free_gaps.with_sound_cap(spec, capped)), HOST.put(taps)


def designed(spec: FilterSpec, settings: Settings) -> Outcome:
    """Design and audit the filters of a specification."""
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), spec.space.in_double() as working:
        common = (spec.space, working, spec.shape, settings.promise, settings.options)
        return design(Filters(*common, spec.in_space(working), settings))
