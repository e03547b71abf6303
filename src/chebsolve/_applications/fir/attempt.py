"""Filters in the pipeline: their drafts, and what the audit is to ask of them."""

from dataclasses import dataclass
from functools import partial
from typing import Any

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
_ROUNDING_STAGES = 12
_RIDGE = 1e-9  # of the mean diagonal: keeps the corrections near round-off in size
_ROWS_A_RIPPLE = 8
_FUNCTION_BYTES = 1 << 16  # of the search of a band that has a function
# From so many unknowns, one exchange after another is quicker than a solve of them all.
_EXCHANGE_FROM, _FOREIGN_EXCHANGE_FROM = 40, 128


def check_settings(
    spec: FilterSpec,
    rtol: Any = None,
    method: Any = "auto",
    workers: Any = None,
    progress: Any = False,
) -> tuple[float, dict[str, Any]]:
    """Return the relative gap that a success promises, and the options of `solve`."""
    options = {"method": check_choice("method", method, Method), "workers": check_workers(workers)}
    promise = promise_of(rtol, minimum_phase.PROMISE if spec.minimum_phase else PROMISE)
    return promise, options | {"progress": check_flag("progress", progress)}


class NeedsCapError(Exception):
    """Its argument marks the problems whose free optimum cannot be proven."""


def _give_up(swamped: Array) -> None:
    if swamped.any():
        raise NeedsCapError(swamped)


def _is_near_its_bound(draft: Draft, promise: float, round_off: Array = 0.0) -> Array:
    found, lower = draft.found, HOST.put(draft.result.lower_bound)
    return found.holds & (found.error + round_off <= (1 + promise) * lower) & (lower < np.inf)


def _is_clearly_proven(spec: FilterSpec, draft: Draft, promise: float) -> bool:
    """Return whether every filter keeps the promise with so much to spare that no audit is needed
    to know it. With minimum phase the solver's bound is not one on the error, so it cannot tell.
    """
    taps, weight = abs(draft.answer).sum(axis=-1), spec.on_host.probed_goal[1].max(axis=-1)
    round_off = _SURE_ROUNDINGS * spec.space.eps * taps * weight + NOISES * draft.found.noise
    return not spec.minimum_phase and _is_near_its_bound(draft, promise, round_off).all()


def _trial_audit(spec: FilterSpec, draft: Draft, promise: float) -> Verdict:
    """Foresee the verdict, to choose what to try next. Only the pipeline's audit gives success."""
    audit = Audit(question_of(spec), spec.space.eps, promise, draft.proofs)
    return draft.verdict(audit, spec.space.eps)


def _needs_cap(spec: FilterSpec, draft: Draft, promise: float, may_cap: Array) -> Array:
    """Mark the filters that are unproven, and that a cap between the bands might help."""
    if not may_cap.any() or _is_clearly_proven(spec, draft, promise):
        return np.False_
    if not (helps := may_cap & free_gaps.cap_may_help(spec, draft)).any():
        return helps
    verdict = _trial_audit(spec, draft, promise)
    return helps & ~verdict.success & (verdict.lower_bound < np.inf)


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
    for fixed in np.unique(np.geomspace(1, n, _ROUNDING_STAGES).round()).astype(int).tolist():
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


def _filters_a_part(spec: FilterSpec, method: str) -> int:
    """Return 1 where the exchange is quicker, and otherwise as many filters as fit in memory."""
    unknowns, space = unknowns_of(spec), spec.space
    has_real_rows = unknowns.symmetric or spec.minimum_phase
    suits = method == "auto" and has_real_rows and spec.real and not spec.has_limits
    # A function that answers for the whole batch would do so again for each filter.
    suits &= not (space.has_gradient or spec.has_batched_function)
    if suits and unknowns.count >= (_EXCHANGE_FROM if space.is_numpy else _FOREIGN_EXCHANGE_FROM):
        return 1
    spans = [*spec.bands, *(x.span for x in spec.caps)]
    rows = _ROWS_A_RIPPLE * sum(np.max(ripples_in(spec, x)) + 4 for x in spans)
    row_bytes = unknowns.count * (8 if has_real_rows else 16)
    functions = _FUNCTION_BYTES * sum(map(spec.has_function, spans))
    return problems_a_part(space, rows * max(row_bytes, SEARCH_BYTES_A_ROW) + functions)


@dataclass
class Filters(FrontEnd):
    """The values are the taps, and the lanes that have had the gain between their bands capped."""

    spec: FilterSpec  # in the working precision
    aim: Aim  # whose gap may be narrower than the promise
    capped: bool | None  # whether to cap the gain between the bands; None where needed

    def parts(self) -> list[Part]:
        if not self.shape or 0 in self.shape:
            return []
        most = _filters_a_part(self.spec.in_space(self.space), self.options["method"])
        parts = parts_of(self.shape, most)
        return [] if len(parts) == 1 and parts[0].shape else parts

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Leave each problem free between its bands, unless it cannot be proven so."""
        free = self.spec if part is None else self.spec.of_part(part)
        unknowns, may_cap = unknowns_of(free), free_gaps.may_be_capped(free)
        capped, draft = may_cap & bool(self.capped), None
        while draft is None:
            spec = free_gaps.with_sound_cap(free, capped)
            try:
                draft = self._solve(spec, unknowns, options, may_cap & ~capped)
            except NeedsCapError as error:
                if self.capped is not None:
                    raise
                capped = capped | error.args[0]
        if self.space is not self.working:
            draft = _in_single(spec, self.space, self.aim, draft)
        return draft._replace(values=[self.space.put(unknowns.taps(draft.z)), np.asarray(capped)])

    def _solve(
        self, spec: FilterSpec, unknowns: Unknowns, options: dict[str, Any], may_cap: Array
    ) -> Draft:
        """Design by Remez's exchange where that serves, and else by the engine's own rounds.

        Raise `NeedsCapError` if any problem that `may_cap` marks needs a cap between its bands.
        """
        problem, aim = problem_of(spec, unknowns), self.aim
        what = f"a filter of {spec.numtaps} taps"
        check_fits = partial(
            check_matrix_fits, columns=unknowns.count, what=what, remedy="use fewer taps"
        )
        if spec.minimum_phase:
            check_fits(2 * unknowns.count)
            draft = minimum_phase.minimum_phase_filter(spec, problem, aim, options)
            _give_up(_needs_cap(spec, draft, self.promise, may_cap))
            return draft

        def with_proof(draft: Draft) -> Draft:
            return draft.with_proof(spec.zero_error, lambda z: HOST.put(unknowns.taps(z)))

        proofs: list[Proof] = []
        may_exchange = options["method"] == "auto" and not spec.has_limits
        if may_exchange and suits_exchange(problem, unknowns, spec.bands):
            check_fits(unknowns.count, item_bytes=12)
            exchange = Exchange(problem, unknowns, spec.bands)
            if (exchanged := exchange.run(aim, options["progress"])) is not None:
                draft = with_proof(exchanged)
                is_proven = _is_clearly_proven(spec, draft, aim.promise)
                if is_proven or _trial_audit(spec, draft, aim.promise).success:
                    return draft
                proofs += draft.proofs
            proofs.append(exchange.best_proof())
        check_fits(_ROWS_A_TAP * spec.numtaps // (2 if spec.real else 1))
        if may_cap.any():
            _give_up(may_cap & free_gaps.is_hopeless(spec, unknowns.symmetric, aim.promise))
        rtol = aim.promise * (_TOLERANCE if spec.space.double else _SINGLE_TOLERANCE)
        draft = with_proof(refine(problem, aim, options | {"rtol": rtol}))
        draft = draft._replace(proofs=(*proofs, *draft.proofs))
        _give_up(_needs_cap(spec, draft, self.promise, may_cap))
        return draft

    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
        spec, (taps, capped) = self.spec.on_host, values
        spec = spec if lanes is None else spec.of_part(lanes)
        return question_of(free_gaps.with_sound_cap(spec, capped)), HOST.put(taps)


def designed(
    spec: FilterSpec,
    promise: float,
    options: dict[str, Any],
    gap: float | None = None,
    capped: bool | None = None,
) -> Outcome:
    """Design and audit the filters of a specification, to the promise or to a narrower `gap`."""
    gap = gap or promise
    aim = Aim(_GAP * gap, gap, _ACCURACY * gap)
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), spec.space.in_double() as working:
        common = (spec.space, working, spec.shape, promise, options)
        return design(Filters(*common, spec.in_space(working), aim, capped))
