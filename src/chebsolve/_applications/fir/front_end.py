"""The filter front end as the pipeline sees it: how to draft the filters, and what to audit.

`design.py` and `shortest.py` call `design_and_audit` with a checked specification. Each draft comes
from Remez's exchange, from the general exchange loop, or from the search for minimum phase. It is
made again with a cap between the bands if it needs one, and then rounded to the caller's precision.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._call.options import Method, check_choice, check_flag, check_workers
from ..._core.arrays import Array, linear_solver
from ..audit.filters import filter_audit_problem
from ..audit.requirements import AuditLanes, AuditProblem
from ..audit.verify import Audit, Proof, Verdict
from ..backend import HOST, ArrayBackend
from ..exchange.draft import ROUND_OFF_SIGMAS, Draft
from ..exchange.loop import SampleSet, StopCriteria, run_exchange_loop
from ..parts import SEARCH_BYTES_PER_ROW, Part, problems_per_part, split_batch
from ..pipeline import GAP_TOLERANCE, FrontEnd, Outcome, check_gap_tolerance, run_pipeline
from ..spec.filters import FilterSpec
from . import default_cap, minimum_phase
from .remez import RemezExchange, remez_applies
from .response import Unknowns
from .statement import build_problem, choose_unknowns, estimate_ripples

# About how many rows the exchange loop starts with for each tap, for the check of memory.
_ROWS_PER_TAP = 8
# The gap at which the exchange loop aims, as a fraction of the gap tolerance.
_TARGET_GAP_FRACTION = 1 / 2
# The accuracy of the heights of peaks, as a fraction of the gap tolerance.
_ACCURACY_FRACTION = 1 / 200
# The solver's `rtol` in double and in single precision, as fractions of the gap tolerance. A more
# accurate solve would be wasted beside the error between the samples.
_RTOL_FRACTION, _SINGLE_RTOL_FRACTION = 1 / 50, 1 / 8
# A design that meets the gap tolerance with this many roundings of the sum of its taps' moduli to
# spare will pass the audit.
_SAFE_MARGIN_ROUNDINGS = 1000
# The most stages in which `_round_with_feedback` rounds the unknowns.
_MAX_ROUNDING_STAGES = 12
# The regularisation of its least-squares fits, relative to the mean diagonal of the Gram matrix. It
# keeps the corrections about as small as the rounding errors.
_RIDGE = 1e-9
# For sizing a part: the rows that a band starts with for each ripple, and the bytes that the search
# takes for a band that has a function.
_ROWS_PER_RIPPLE = 8
_FUNCTION_SEARCH_BYTES = 1 << 16
# From this many unknowns, on NumPy and on other back ends, Remez's exchange on one filter after
# another is quicker than a batched solve.
_REMEZ_MIN_UNKNOWNS, _FOREIGN_REMEZ_MIN_UNKNOWNS = 40, 128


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
    default = minimum_phase.DEFAULT_GAP_TOLERANCE if spec.minimum_phase else GAP_TOLERANCE
    gap_tolerance = check_gap_tolerance(rtol, default)
    return gap_tolerance, options | {"progress": check_flag("progress", progress)}


class NeedsCapError(Exception):
    """Raised when some filters cannot be proven without a cap on the gain between their bands.

    Its argument is a mask of those filters.
    """


def _raise_if_cap_needed(needs_cap: Array) -> None:
    """Raise `NeedsCapError` if the mask `needs_cap` marks any filter."""
    if needs_cap.any():
        raise NeedsCapError(needs_cap)


def _meets_gap_tolerance(draft: Draft, gap_tolerance: float, round_off: Array = 0.0) -> Array:
    """Mark the filters that meet their limits and the gap tolerance, with `round_off` to spare.

    This trusts the design's own search and the solver's bound.
    """
    search_result, lower_bound = draft.search, HOST.as_float(draft.result.lower_bound)
    return (
        search_result.meets_limits
        & (search_result.error + round_off <= (1 + gap_tolerance) * lower_bound)
        & (lower_bound < np.inf)
    )


def _is_clearly_proven(spec: FilterSpec, draft: Draft, gap_tolerance: float) -> bool:
    """Return whether every filter meets the gap tolerance so clearly that no trial audit is needed.

    With minimum phase this is always false, as the solver's bound is not a bound on the error.
    """
    taps_one_norm = abs(draft.answer).sum(axis=-1)
    max_weight = spec.on_host.probed_desired_and_weight[1].max(axis=-1)
    round_off = (
        _SAFE_MARGIN_ROUNDINGS * spec.backend.eps * taps_one_norm * max_weight
        + ROUND_OFF_SIGMAS * draft.search.round_off_std
    )
    return not spec.minimum_phase and _meets_gap_tolerance(draft, gap_tolerance, round_off).all()


def _trial_audit(spec: FilterSpec, draft: Draft, gap_tolerance: float) -> Verdict:
    """Predict the audit's verdict on a draft, in order to choose what to try next.

    Only the pipeline's own audit decides `success`.
    """
    audit = Audit(filter_audit_problem(spec), spec.backend.eps, gap_tolerance, draft.proofs)
    return draft.submit_to(audit, spec.backend.eps)


def _needs_cap(spec: FilterSpec, draft: Draft, gap_tolerance: float, may_cap: Array) -> Array:
    """Mark the unproven filters of `may_cap` that a cap between the bands may help."""
    if not may_cap.any() or _is_clearly_proven(spec, draft, gap_tolerance):
        return np.False_
    if not (may_help := may_cap & default_cap.cap_may_help(spec, draft)).any():
        return may_help
    verdict = _trial_audit(spec, draft, gap_tolerance)
    return may_help & ~verdict.success & (verdict.lower_bound < np.inf)


def _round_with_feedback(
    working_backend: ArrayBackend,
    storage_backend: ArrayBackend,
    solve_arguments: dict[str, Any],
    z: Array,
) -> Array:
    """Round z to the precision of `storage_backend` in stages, compensating for each one's errors.

    z has shape (..., n). It and the arguments of `solve` are in the precision of `working_backend`.
    The unknowns are rounded in order of decreasing modulus. After each stage, those that are still
    free are refitted so that the weighted response changes least in the 2-norm. With the Gram
    matrix `G = (w A)^H (w A)` and a change d of z, that is

        G[free, free] d[free] = -G[free, rounded] d[rounded].
    """
    xp, n = working_backend.xp, z.shape[-1]
    rows = solve_arguments["A"] * solve_arguments["weights"][..., None]
    gram = xp.conj(rows).mT @ rows
    gram = xp.real(gram) if solve_arguments["real"] else gram
    identity = working_backend.as_float(np.eye(n))
    gram = gram / xp.mean(xp.abs(xp.linalg.diagonal(gram)), axis=-1)[..., None, None]
    gram = xp.where(xp.isfinite(gram), gram, 0.0) + _RIDGE * identity
    # `rank` is the rank of each unknown by modulus, with 0 for the largest.
    rank, adjusted = xp.argsort(xp.argsort(-xp.abs(z), axis=-1), axis=-1), z
    rounded_counts = np.unique(np.geomspace(1, n, _MAX_ROUNDING_STAGES).round()).astype(int)
    for rounded_count in rounded_counts.tolist():
        is_free = working_backend.as_float(rank >= rounded_count)
        change = (working_backend.as_float(storage_backend.as_float(adjusted)) - z) * (1 - is_free)
        # The rounded unknowns get rows of the identity, so that each stage has the same shapes.
        free_block = gram * is_free[..., None] * is_free[..., None, :]
        system = free_block + identity * (1 - is_free[..., None])
        rhs = (gram @ change[..., None]) * is_free[..., None]
        correction = linear_solver(xp, xp.reshape(system, (-1, n, n)))(xp.reshape(rhs, (-1, 1, n)))
        adjusted = z + change - xp.reshape(correction, z.shape)
    return adjusted


def _round_to_single(
    spec: FilterSpec, storage_backend: ArrayBackend, criteria: StopCriteria, unrounded: Draft
) -> Draft:
    """Round a draft to the single precision of `storage_backend`, and search its error again.

    Each unknown is first rounded to the nearest value. If that loses the gap tolerance, and the
    filters have no limits and are not of minimum phase, `_round_with_feedback` is tried too. Each
    filter then keeps the better of the two.
    """
    backend, problem = spec.backend, unrounded.problem

    def round_and_search(z: Array) -> Draft:
        rounded = backend.as_float(storage_backend.as_float(z))
        return unrounded.with_unknowns(problem, rounded, criteria.peak_accuracy)

    nearest = round_and_search(unrounded.z)
    if spec.has_limits or spec.minimum_phase or nearest.is_traced:
        return nearest
    meets_tolerance = partial(_meets_gap_tolerance, gap_tolerance=criteria.gap_tolerance)
    if not (meets_tolerance(unrounded) & ~meets_tolerance(nearest)).any():
        return nearest
    solve_arguments = SampleSet(problem).solve_arguments()
    compensated_z = _round_with_feedback(backend, storage_backend, solve_arguments, unrounded.z)
    compensated = round_and_search(compensated_z)
    is_better = backend.as_float(compensated.search.error < nearest.search.error)[..., None] > 0
    return round_and_search(backend.xp.where(is_better, compensated.z, nearest.z))


def _filters_per_part(spec: FilterSpec, method: str) -> int:
    """Return how many filters to design together.

    That is 1 where Remez's exchange is quicker, and otherwise as many as fit a part's memory.
    """
    unknowns, backend = choose_unknowns(spec), spec.backend
    has_real_rows = unknowns.symmetric or spec.minimum_phase
    can_use_remez = method == "auto" and has_real_rows and spec.real and not spec.has_limits
    # A function that returns values for the whole batch would do so again for each filter.
    can_use_remez &= not (backend.has_gradient or spec.has_batched_function)
    min_unknowns = _REMEZ_MIN_UNKNOWNS if backend.is_numpy else _FOREIGN_REMEZ_MIN_UNKNOWNS
    if can_use_remez and unknowns.count >= min_unknowns:
        return 1
    spans = [*spec.bands, *(x.span for x in spec.caps)]
    row_count = _ROWS_PER_RIPPLE * sum(np.max(estimate_ripples(spec, x)) + 4 for x in spans)
    row_bytes = unknowns.count * (8 if has_real_rows else 16)
    function_bytes = _FUNCTION_SEARCH_BYTES * sum(map(spec.has_function, spans))
    filter_bytes = row_count * max(row_bytes, SEARCH_BYTES_PER_ROW) + function_bytes
    return problems_per_part(backend, filter_bytes)


@dataclass
class FirFrontEnd(FrontEnd):
    """One call of the filter front end.

    A draft has two `values`: the taps, of shape (..., numtaps), and a mask on the host of the
    filters that were given the default cap between their bands.
    """

    # The specification, in the working precision.
    spec: FilterSpec
    # How closely to solve. Its gap tolerance may be tighter than that of the call.
    criteria: StopCriteria
    # True caps the gain between the bands wherever that is allowed, and None only where it is
    # needed. With False, a filter that needs the cap raises `NeedsCapError`.
    use_default_cap: bool | None

    def parts(self) -> list[Part]:
        if not self.shape or 0 in self.shape:
            return []
        part_size = _filters_per_part(self.spec.on_backend(self.backend), self.options["method"])
        parts = split_batch(self.shape, part_size)
        return [] if len(parts) == 1 and parts[0].shape else parts

    def make_draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        """Design a part of the batch, and start again with a cap for any filters that need one."""
        original_spec = self.spec if part is None else self.spec.of_part(part)
        unknowns, may_cap = choose_unknowns(original_spec), default_cap.may_be_capped(original_spec)
        is_capped, draft = may_cap & bool(self.use_default_cap), None
        while draft is None:
            spec = default_cap.with_default_cap(original_spec, is_capped)
            try:
                draft = self._solve(spec, unknowns, options, may_cap & ~is_capped)
            except NeedsCapError as error:
                if self.use_default_cap is not None:
                    raise
                is_capped = is_capped | error.args[0]
        if self.backend is not self.working_backend:
            draft = _round_to_single(spec, self.backend, self.criteria, draft)
        taps = self.backend.as_float(unknowns.taps(draft.z))
        return draft._replace(values=[taps, np.asarray(is_capped)])

    def _solve(
        self, spec: FilterSpec, unknowns: Unknowns, options: dict[str, Any], may_cap: Array
    ) -> Draft:
        """Design the filters by Remez's exchange if it suffices, or else by the exchange loop.

        Minimum phase has its own search. Raise `NeedsCapError` if any filter that `may_cap` marks
        needs a cap between its bands.
        """
        problem, criteria = build_problem(spec, unknowns), self.criteria
        description = f"a filter of {spec.numtaps} taps"
        check_fits = partial(
            check_matrix_fits, columns=unknowns.count, what=description, remedy="use fewer taps"
        )
        if spec.minimum_phase:
            check_fits(2 * unknowns.count)
            draft = minimum_phase.design_minimum_phase(spec, problem, criteria, options)
            _raise_if_cap_needed(_needs_cap(spec, draft, self.gap_tolerance, may_cap))
            return draft

        def with_proof(draft: Draft) -> Draft:
            return draft.with_proof(spec.zero_taps_error, lambda z: HOST.as_float(unknowns.taps(z)))

        # Try Remez's exchange first. Even if it fails, its multipliers may give the best bound.
        proofs: list[Proof] = []
        may_use_remez = options["method"] == "auto" and not spec.has_limits
        if may_use_remez and remez_applies(problem, unknowns, spec.bands):
            check_fits(unknowns.count, item_bytes=12)
            remez = RemezExchange(problem, unknowns, spec.bands)
            if (remez_draft := remez.run(criteria, options["progress"])) is not None:
                draft = with_proof(remez_draft)
                is_proven = _is_clearly_proven(spec, draft, criteria.gap_tolerance)
                if is_proven or _trial_audit(spec, draft, criteria.gap_tolerance).success:
                    return draft
                proofs += draft.proofs
            proofs.append(remez.best_proof())
        # Run the exchange loop, unless a least-squares fit shows that a cap will be needed.
        check_fits(_ROWS_PER_TAP * spec.numtaps // (2 if spec.real else 1))
        if may_cap.any():
            gap_tolerance = criteria.gap_tolerance
            needs_cap = default_cap.predict_needs_cap(spec, unknowns.symmetric, gap_tolerance)
            _raise_if_cap_needed(may_cap & needs_cap)
        rtol_fraction = _RTOL_FRACTION if spec.backend.double else _SINGLE_RTOL_FRACTION
        rtol = criteria.gap_tolerance * rtol_fraction
        draft = with_proof(run_exchange_loop(problem, criteria, options | {"rtol": rtol}))
        draft = draft._replace(proofs=(*proofs, *draft.proofs))
        _raise_if_cap_needed(_needs_cap(spec, draft, self.gap_tolerance, may_cap))
        return draft

    def restate_for_audit(
        self, lanes: AuditLanes | None, values: list[Array], notes: Any
    ) -> tuple[AuditProblem, Any]:
        spec, (taps, is_capped) = self.spec.on_host, values
        spec = spec if lanes is None else spec.of_part(lanes)
        spec = default_cap.with_default_cap(spec, is_capped)
        return filter_audit_problem(spec), HOST.as_float(taps)


def design_and_audit(
    spec: FilterSpec,
    gap_tolerance: float,
    options: dict[str, Any],
    target_gap: float | None = None,
    use_default_cap: bool | None = None,
) -> Outcome:
    """Design and audit the filters of a specification, in double precision if it is available.

    `gap_tolerance` decides `success`, and `target_gap` is a tighter tolerance to aim for.
    `options` are those of `solve`, and `use_default_cap` is as in `FirFrontEnd`.
    """
    target_gap = target_gap or gap_tolerance
    criteria = StopCriteria(
        _TARGET_GAP_FRACTION * target_gap, target_gap, _ACCURACY_FRACTION * target_gap
    )
    # A problem with invalid numbers is reported by its status, so NumPy need not warn.
    with np.errstate(all="ignore"), spec.backend.in_double() as working_backend:
        base_fields = (spec.backend, working_backend, spec.shape, gap_tolerance, options)
        return run_pipeline(
            FirFrontEnd(*base_fields, spec.on_backend(working_backend), criteria, use_default_cap)
        )
