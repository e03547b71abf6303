"""The filter front end as the pipeline sees it: how to draft the filters, and what to audit.

`design.py` and `shortest.py` call `designed` with a checked specification. Each draft comes from
Remez's exchange, from the general exchange loop, or from the search for minimum phase. It is made
again with a cap between the bands if it needs one, and is then rounded to the caller's precision.
"""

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

# About how many rows the exchange loop starts with for each tap, for the check of memory.
_ROWS_A_TAP = 8
# Fractions of the gap tolerance: the gap at which the exchange loop aims, the accuracy of the
# heights of peaks, and the solver's `rtol` in double and in single precision. A more accurate solve
# would be wasted beside the error between the samples.
_GAP, _ACCURACY, _TOLERANCE, _SINGLE_TOLERANCE = 1 / 2, 1 / 200, 1 / 50, 1 / 8
# A design that meets the gap tolerance with this many roundings of the sum of its taps' moduli to
# spare will pass the audit.
_SURE_ROUNDINGS = 1000
# The most stages in which `_rounded_with_feedback` rounds the unknowns.
_ROUNDING_STAGES = 12
# The regularisation of its least-squares fits, relative to the mean diagonal of the Gram matrix. It
# keeps the corrections about as small as the rounding errors.
_RIDGE = 1e-9
# For sizing a part: the rows that a band starts with for each ripple, and the bytes that the search
# takes for a band that has a function.
_ROWS_A_RIPPLE = 8
_FUNCTION_BYTES = 1 << 16  # of the search of a band that has a function
# From this many unknowns, on NumPy and on other back ends, Remez's exchange on one filter after
# another is quicker than a batched solve.
_EXCHANGE_FROM, _FOREIGN_EXCHANGE_FROM = 40, 128


def check_settings(
    spec: FilterSpec,
    rtol: Any = None,
    method: Any = "auto",
    workers: Any = None,
    progress: Any = False,
) -> tuple[float, dict[str, Any]]:
    """Check the arguments that control the solve.

    Return the gap tolerance, and the options for `solve`.
    """
    options = {"method": check_choice("method", method, Method), "workers": check_workers(workers)}
    promise = promise_of(rtol, minimum_phase.PROMISE if spec.minimum_phase else PROMISE)
    return promise, options | {"progress": check_flag("progress", progress)}


class NeedsCapError(Exception):
    """Raised when some filters cannot be proven without a cap on the gain between their bands.

    Its argument is a mask of those filters.
    """


def _give_up(swamped: Array) -> None:
    """Raise `NeedsCapError` if the mask `swamped` marks any filter."""
    if swamped.any():
        raise NeedsCapError(swamped)


def _is_near_its_bound(draft: Draft, promise: float, round_off: Array = 0.0) -> Array:
    """Mark the filters that meet their limits and the gap tolerance, with `round_off` to spare.

    This trusts the design's own search and the solver's bound.
    """
    found, lower = draft.found, HOST.put(draft.result.lower_bound)
    return found.holds & (found.error + round_off <= (1 + promise) * lower) & (lower < np.inf)


def _is_clearly_proven(spec: FilterSpec, draft: Draft, promise: float) -> bool:
    """Return whether every filter meets the gap tolerance so clearly that no trial audit is needed.

    With minimum phase this is always false, as the solver's bound is not a bound on the error.
    """
    taps, weight = abs(draft.answer).sum(axis=-1), spec.on_host.probed_goal[1].max(axis=-1)
    round_off = _SURE_ROUNDINGS * spec.space.eps * taps * weight + NOISES * draft.found.noise
    return not spec.minimum_phase and _is_near_its_bound(draft, promise, round_off).all()


def _trial_audit(spec: FilterSpec, draft: Draft, promise: float) -> Verdict:
    """Predict the audit's verdict on a draft, in order to choose what to try next.

    Only the pipeline's own audit decides `success`.
    """
    audit = Audit(question_of(spec), spec.space.eps, promise, draft.proofs)
    return draft.verdict(audit, spec.space.eps)


def _needs_cap(spec: FilterSpec, draft: Draft, promise: float, may_cap: Array) -> Array:
    """Mark the unproven filters of `may_cap` that a cap between the bands may help."""
    if not may_cap.any() or _is_clearly_proven(spec, draft, promise):
        return np.False_
    if not (helps := may_cap & free_gaps.cap_may_help(spec, draft)).any():
        return helps
    verdict = _trial_audit(spec, draft, promise)
    return helps & ~verdict.success & (verdict.lower_bound < np.inf)


def _rounded_with_feedback(wide: Space, narrow: Space, problem: dict[str, Any], z: Array) -> Array:
    """Round z to the precision of `narrow` in stages, and compensate for each stage's errors.

    `problem` holds the arguments of `solve`. They and z, of shape (..., n), are in the precision of
    `wide`. The unknowns are rounded in order of decreasing modulus. After each stage, those that
    are still free are refitted so that the weighted response changes least in the 2-norm. With the
    Gram matrix `G = (w A)^H (w A)` and a change d of z, that is

        G[free, free] d[free] = -G[free, rounded] d[rounded].
    """
    xp, n = wide.xp, z.shape[-1]
    rows = problem["A"] * problem["weights"][..., None]
    gram = xp.conj(rows).mT @ rows
    gram = xp.real(gram) if problem["real"] else gram
    identity = wide.put(np.eye(n))
    gram = gram / xp.mean(xp.abs(xp.linalg.diagonal(gram)), axis=-1)[..., None, None]
    gram = xp.where(xp.isfinite(gram), gram, 0.0) + _RIDGE * identity
    # `place` is the rank of each unknown by modulus, with 0 for the largest.
    place, moved = xp.argsort(xp.argsort(-xp.abs(z), axis=-1), axis=-1), z
    for fixed in np.unique(np.geomspace(1, n, _ROUNDING_STAGES).round()).astype(int).tolist():
        free = wide.put(place >= fixed)
        change = (wide.put(narrow.put(moved)) - z) * (1 - free)
        # The rounded unknowns get rows of the identity, so that each stage has the same shapes.
        system = gram * free[..., None] * free[..., None, :] + identity * (1 - free[..., None])
        pull = (gram @ change[..., None]) * free[..., None]
        refit = solve_rows(xp, xp.reshape(system, (-1, n, n)))(xp.reshape(pull, (-1, 1, n)))
        moved = z + change - xp.reshape(refit, z.shape)
    return moved


def _in_single(spec: FilterSpec, stored: Space, aim: Aim, unrounded: Draft) -> Draft:
    """Round a draft to the caller's single precision, `stored`, and search its error again.

    Each unknown is first rounded to the nearest value. If that loses the gap tolerance, and the
    filters have no limits and are not of minimum phase, `_rounded_with_feedback` is tried too. Each
    filter then keeps the better of the two.
    """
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
    """Return how many filters to design together.

    That is 1 where Remez's exchange is quicker, and otherwise as many as fit a part's memory.
    """
    unknowns, space = unknowns_of(spec), spec.space
    has_real_rows = unknowns.symmetric or spec.minimum_phase
    suits = method == "auto" and has_real_rows and spec.real and not spec.has_limits
    # A function that returns values for the whole batch would do so again for each filter.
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
    """One call of the filter front end.

    A draft has two `values`: the taps, of shape (..., numtaps), and a mask on the host of the
    filters that were given the default cap between their bands.
    """

    # The specification, in the working precision.
    spec: FilterSpec
    # How closely to solve. Its gap tolerance may be tighter than that of the call.
    aim: Aim
    # True caps the gain between the bands wherever that is allowed, and None only where it is
    # needed. With False, a filter that needs the cap raises `NeedsCapError`.
    capped: bool | None

    def parts(self) -> list[Part]:
        if not self.shape or 0 in self.shape:
            return []
        most = _filters_a_part(self.spec.in_space(self.space), self.options["method"])
        parts = parts_of(self.shape, most)
        return [] if len(parts) == 1 and parts[0].shape else parts

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Design a part of the batch, and start again with a cap for any filters that need one."""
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
        """Design the filters by Remez's exchange if it suffices, or else by the exchange loop.

        Minimum phase has its own search. Raise `NeedsCapError` if any filter that `may_cap` marks
        needs a cap between its bands.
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

        # Try Remez's exchange first. Even if it fails, its multipliers may give the best bound.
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
        # Run the exchange loop, unless a least-squares fit shows that a cap will be needed.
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
    """Design and audit the filters of a specification, in double precision if it is available.

    `promise` is the gap tolerance that decides `success`, and `gap` is a tighter one to aim for.
    `options` are those of `solve`, and `capped` is as in `Filters`.
    """
    gap = gap or promise
    aim = Aim(_GAP * gap, gap, _ACCURACY * gap)
    # A problem with invalid numbers is reported by its status, so NumPy need not warn.
    with np.errstate(all="ignore"), spec.space.in_double() as working:
        common = (spec.space, working, spec.shape, promise, options)
        return design(Filters(*common, spec.in_space(working), aim, capped))
