"""Decide a design's success, its lower bound, and whether its limits are infeasible.

The bound is weak duality. Let the multipliers y be dual feasible on the rows a_j of some points, so
that sum(conj(y_j) a_j) = 0. Then the values u_j of every answer have sum(Re(conj(y_j) u_j)) = 0. If
the answer meets the limits with an error e, each term is at most the support function of the set
that is allowed at its point, so

    0 <= sum(support_j(y_j)) + e sum(|y_j| / weight_j),

where the second sum is over the objective's points alone. That bounds e from below. If the
objective has no multiplier, a negative first sum is an infeasibility certificate.

The numbers (A1), (A2), ... are those of the equations in docs/audit.md, whose symbols are used
here. That page also says which steps are exact and which are estimates of round-off. A leading
`...` in a shape stands for the batch axes.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..backend import HOST
from .requirements import (
    AuditProblem,
    Disc,
    DualBlock,
    GainLimits,
    Objective,
    Range,
    Requirement,
    take_entries,
    times_or_zero,
)

MAX_CANCELLATION = 1e4
"""Terms that exceed `error_scale` by more than this factor excuse no further round-off.

See (A18) in docs/audit.md.
"""

_EPS = float(np.finfo(float).eps)
# The fraction of a cap's radius, or of a bound's range, by which it may be exceeded; see (A16).
_ALLOWED_EXCESS_FRACTION = 1e-6
# The scales of (A8). The repair points of a requirement together get this fraction of the
# objective's multipliers.
_REPAIR_POINT_FRACTION = 1e-3
# A repair point at which equality is required gets this scale, so that its multiplier is free.
_FREE_MULTIPLIER_SCALE = 1e100
# The ridge of (A10), and the most times that the projection is computed.
_RIDGE, _MAX_PROJECTIONS = 1e-13, 8
# The bisection of (A27) starts at this factor on either side of the problem's `error_scale`, and
# takes this many steps.
_BISECTION_RANGE, _BISECTION_STEPS = 1e20, 40

Multipliers = Sequence[tuple[str, Array, Array]]
"""The multipliers of a design, as entries of the form (name, points, y).

The name is that of a requirement, and y, of shape (..., points), has a multiplier for each point.
They belong to the rows without their weights. A name may appear more than once.
"""


class Proof(NamedTuple):
    """The evidence that a design submits for its lower bound. None of it is trusted."""

    multipliers: Multipliers
    answer: Any
    """The reference answer z0 of (A6), in the form that `Requirement.evaluate` takes. It should be
    near the optimum, where a dual residual matters least.
    """
    claimed_bound: Array
    """The bound that the design claims, (...), which caps the audit's; inf for infeasibility."""


class Verdict(NamedTuple):
    """What the audit finds for one answer. Each field has the batch shape."""

    success: Array
    """Whether the limits hold and the error is within the gap tolerance of the bound, by (A21)."""
    error: Array
    """The largest weighted error at the points that were checked."""
    lower_bound: Array
    """The audited lower bound on the error. It is infinite if the limits are infeasible."""
    meets_limits: Array
    """Whether the answer meets the limits."""
    round_off: Array
    """An estimate of the round-off in `error`: one rounding error of its terms."""


def allowed_error_roundings(entry_roundings: float) -> float:
    """Return how many rounding errors of its terms an error may be excused, in (A18).

    `entry_roundings` is the number of rounding errors in a computed entry of a row.
    """
    return 64 + 16 * entry_roundings


def _allowed_roundings(entry_roundings: float) -> float:
    """Return k of (A7) and (A16): the rounding errors allowed in a dual residual or an excess."""
    return 64 + 2 * entry_roundings


def _has_real_multipliers(allowed_set: Any) -> bool:
    """Return whether a set limits only real numbers, so that its multipliers are real."""
    return isinstance(allowed_set, Range | GainLimits)


def _sum_over_points(terms: list[Array]) -> Array:
    """Sum a list of arrays of shape (..., points) over their points and over the list."""
    return sum((x.sum(axis=-1) for x in terms), np.float64(0))


def _objective_dual_norm(dual_blocks: list[DualBlock]) -> Array:
    """Return T of (A4), the sum of |y| / weight over the objective's points, with shape (...)."""
    blocks = [x for x in dual_blocks if type(x.allowed_set) is Objective]
    return _sum_over_points([times_or_zero(abs(x.y), 1 / x.allowed_set.weight) for x in blocks])


def _make_dual_block(requirement: Requirement, points: Array, y: Array) -> DualBlock:
    """Collect a design's nonzero multipliers for one requirement, with the sets at their points.

    `points` and `y` have shape (..., points). A point outside the requirement's domain could prove
    nothing, so its multiplier becomes 0.
    """
    # Keep one list of points for the whole batch if it has at most 8 times as many as any problem
    # uses. Otherwise give each problem its own list, padded with multipliers of 0.
    is_nonzero, count = y != 0, max(np.count_nonzero(y, axis=-1).max(initial=0), 1)
    index = np.flatnonzero(is_nonzero.reshape(-1, y.shape[-1]).any(axis=0))
    if points.ndim > 1 or not 0 < len(index) <= 8 * count:
        index = np.argsort(~is_nonzero, axis=-1, kind="stable")[..., :count]
    points, y = (take_entries(x, index) for x in (points, y))
    if requirement.contains is not None:
        y = np.where(requirement.contains(points), y, 0)
    allowed_set = requirement.set_at(points)
    y = y.real if _has_real_multipliers(allowed_set) else y
    return DualBlock(requirement, points, y, allowed_set, abs(y))


def _drop_tiny_multipliers(dual_block: DualBlock, is_selected: Array) -> DualBlock:
    """Zero the multipliers that are round-off beside the largest, in the marked problems."""
    moduli = abs(dual_block.y)
    round_off = _allowed_roundings(0) * _EPS * moduli.max(axis=-1, keepdims=True)
    y = np.where(is_selected[..., None] & (moduli <= round_off), 0, dual_block.y)
    return dual_block._replace(y=y, scale=abs(y))


def _repair_point_block(requirement: Requirement, dual_norm: Array) -> DualBlock:
    """Return multipliers of 0 at a requirement's repair points, with the scales of (A8).

    `dual_norm` is T of (A4), with shape (...).
    """
    points = requirement.repair_points
    allowed_set = requirement.set_at(points)
    norm_per_point = _REPAIR_POINT_FRACTION * dual_norm[..., None] / points.shape[-1]
    scale = times_or_zero(norm_per_point, allowed_set.weight)
    scale = np.where(allowed_set.weight == np.inf, _FREE_MULTIPLIER_SCALE, scale)
    return DualBlock(requirement, points, np.zeros(scale.shape), allowed_set, scale)


def _combine_rows(y: Array, rows: Array) -> Array:
    """Return sum(y[j] * rows[j]), (..., n), from shapes (..., points) and (..., points, n)."""
    return y @ rows if rows.ndim == 2 else (y[..., None, :] @ rows)[..., 0, :]


def _project_multipliers(
    dual_blocks: list[DualBlock], rows: list[Array], terms: Array, real: bool
) -> list[DualBlock]:
    """Return the multipliers with the least change that makes them dual feasible.

    The change is measured in units of each multiplier's `scale`. `rows` has an array of shape
    (..., points, n) for each entry of `dual_blocks`, `terms` is C of (A7), with shape (..., n), and
    `real` says whether the unknowns are real.

    Write v = y / scale and B = diag(scale) rows diag(1 / terms), both in real components, as in
    (A9) in docs/audit.md. Dual feasibility is B' v = 0, so the least change is a projection:

        v -= Q Q' v,   where Q Q' = B (B' B + ridge^2 I)^-1 B'.                    (A10)

    The ridge leaves alone the directions in which B is only round-off. The result is not trusted,
    and the caller tests it again.
    """
    is_complex = any(map(np.iscomplexobj, [*rows, *(x.y for x in dual_blocks)]))
    column_scale = 1 / np.where(terms > 0, terms, np.inf)[..., None, :]
    # Scale the rows and the multipliers. Complex unknowns give two real conditions a column.
    scaled_rows, scaled_multipliers, signs = [], [], []
    for x, submatrix in zip(dual_blocks, rows, strict=True):
        submatrix = x.scale[..., None] * submatrix * column_scale
        if is_complex and not real:
            submatrix = np.concatenate([submatrix, 1j * submatrix], axis=-1)
        if is_complex and _has_real_multipliers(x.allowed_set):
            submatrix = submatrix.real + 0j
        scaled_rows.append(submatrix)
        scaled_multipliers.append(times_or_zero(x.y, 1 / x.scale))
        signs.append(np.sign(x.y.real) * isinstance(x.allowed_set, Range))
    B = HOST.concat(scaled_rows, -2)
    v = HOST.concat(scaled_multipliers, -1)
    sign = HOST.concat(signs, -1)
    # Stack the real components above the imaginary ones, so that the projection is real.
    count, ridge = v.shape[-1], _RIDGE * np.eye(B.shape[-1])
    if is_complex:
        B, v = HOST.concat([B.real, B.imag], -2), HOST.concat([v.real, v.imag], -1)
        sign = HOST.concat([sign, 0 * sign], -1)
    B, v = np.nan_to_num(B), np.nan_to_num(v)
    for _ in range(_MAX_PROJECTIONS):
        Q = np.linalg.qr(HOST.concat([B, ridge], -2))[0][..., : v.shape[-1], :]
        # The second pass removes what the ridge and round-off leave after the first.
        for _ in range(2):
            v = v - (Q @ _combine_rows(v, Q)[..., None])[..., 0]
        # A multiplier of a `Range` that changed sign would move to the other end of the interval.
        # Drop it and its row instead, and project again.
        if (keeps_sign := v * sign >= 0).all():
            break
        B, v = B * keeps_sign[..., None], v * keeps_sign
    # Undo the stacking and the scaling.
    v = v[..., :count] + 1j * v[..., count:] if is_complex else v
    v_by_block = np.split(v, np.cumsum([x.y.shape[-1] for x in dual_blocks])[:-1], axis=-1)
    return [
        x._replace(y=x.scale * (block_v.real if _has_real_multipliers(x.allowed_set) else block_v))
        for x, block_v in zip(dual_blocks, v_by_block, strict=True)
    ]


def _points_to_check(requirement: Requirement, peaks: dict[str, Array]) -> list[Array]:
    """Return the lists of points at which to check a requirement.

    They are its own points, and those of the design's peaks that lie in its domain. A peak outside
    the domain is replaced by the requirement's first point.
    """
    points = requirement.points
    if requirement.contains is None or requirement.name not in peaks:
        return [points] if points.shape[-1] else []
    peak_points = peaks[requirement.name]
    peak_points = np.where(requirement.contains(peak_points), peak_points, points[..., :1])
    if peak_points.ndim > 1:
        return [points, peak_points]
    return [np.concatenate([points, peak_points])]


class Audit:
    """The audit of one batch of designs.

    `add_proof` checks a proof and raises `lower_bound` to what it shows. `check_answer` then checks
    an answer against the problem and that bound. `eps` is the machine epsilon in which the designs
    were computed. A successful design has an error of at most `1 + gap_tolerance` times the bound.
    Any `proofs` are added at once.
    """

    def __init__(
        self, problem: AuditProblem, eps: float, gap_tolerance: float, proofs: Sequence[Proof] = ()
    ) -> None:
        self._problem = problem
        self._eps = eps
        self.gap_tolerance = gap_tolerance
        self.error_scale = problem.error_scale
        self._requirement_by_name = {x.name: x for x in problem.requirements}
        self.lower_bound: Array = np.float64(0)
        """The highest bound that any proof has shown, for each problem."""
        self.infeasible_limits: list[str] = []
        """The names of the limits that cannot be met together, gathered over all problems."""
        self._checked_proofs: list[tuple[Proof, Array]] = []
        for proof in proofs:
            self.add_proof(proof)

    @property
    def best_proofs(self) -> tuple[Proof, ...]:
        """The proofs on which `lower_bound` rests in at least one problem."""
        best, needs_proof = [], np.asarray(self.lower_bound > 0)
        for proof, bound in self._checked_proofs:
            if (needs_proof & (bound == self.lower_bound)).any():
                best.append(proof)
                needs_proof = needs_proof & (bound < self.lower_bound)
        return tuple(best)

    def _make_dual_feasible(self, dual_blocks: list[DualBlock]) -> tuple[list[DualBlock], Array]:
        """Test the multipliers for dual feasibility in all unknowns, and repair those that fail.

        Return the multipliers, and a mask, (...), of the problems in which they now pass (A7) in
        docs/audit.md.
        """
        problem = self._problem
        rows, moduli = map(list, zip(*problem.rows(dual_blocks), strict=True))
        # This is C of (A7). It is computed once, from the scales before any repair.
        terms = sum(_combine_rows(x.scale, a) for x, a in zip(dual_blocks, moduli, strict=True))
        tolerance = _allowed_roundings(problem.entry_roundings) * _EPS * terms

        def check_dual_residual(dual_blocks: list[DualBlock]) -> Array:
            """Mark the problems whose dual residual, r of (A3), is round-off in every column."""
            pairs = zip(dual_blocks, rows, strict=True)
            dual_residual: Array = sum(_combine_rows(x.y.conj(), a) for x, a in pairs)
            dual_residual = abs(dual_residual.real if problem.real else dual_residual)
            return (dual_residual <= tolerance).all(axis=-1)

        is_dual_feasible = check_dual_residual(dual_blocks)
        if is_dual_feasible.all():
            return dual_blocks, is_dual_feasible
        repaired_blocks = _project_multipliers(dual_blocks, rows, terms, problem.real)
        pairs = zip(dual_blocks, repaired_blocks, strict=True)
        dual_blocks = [
            x._replace(y=np.where(is_dual_feasible[..., None], x.y, new.y)) for x, new in pairs
        ]
        return dual_blocks, check_dual_residual(dual_blocks)

    def _dual_bound(self, candidate_blocks: list[DualBlock], answer: Any) -> Array:
        """Return the lower bound that some multipliers show, with shape (...).

        This is L of (A12) in docs/audit.md, with `answer` as the reference z0. It is inf where the
        multipliers are an infeasibility certificate, and 0 where they show nothing.
        """
        problem, dual_norm = self._problem, _objective_dual_norm(candidate_blocks)
        repair_blocks = [
            _repair_point_block(x, dual_norm)
            for x in problem.requirements
            if x.repair_points is not None
        ]
        dual_blocks, is_dual_feasible = self._make_dual_feasible(candidate_blocks + repair_blocks)

        # Compute V(z0) of (A3) and its round-off E of (A11). V(z0) would be 0 but for the dual
        # residual, so it measures the effect of that residual at the answer.
        values, terms = [], []
        for x, original in zip(dual_blocks, candidate_blocks + repair_blocks, strict=True):
            if not (x.y.any() or original.y.any()):
                continue
            value, value_terms = x.requirement.evaluate(answer, x.points)
            # A multiplier that the repair has shrunk is dual feasible only to the round-off of
            # its former size.
            shrinkage = np.maximum(abs(original.y) - abs(x.y), 0)
            shrinkage_penalty = _allowed_roundings(problem.entry_roundings) * shrinkage
            value_terms = value_terms + problem.entry_roundings**0.5 * abs(value)
            values.append(times_or_zero(x.y.conj(), value).real)
            terms.append(times_or_zero(abs(x.y) + shrinkage_penalty, value_terms))
        value_at_answer = _sum_over_points(values) - self._eps * _sum_over_points(terms)
        if isinstance(dual_blocks[0].allowed_set, GainLimits):
            bound = self._gain_error_bound(dual_blocks, value_at_answer)
        else:
            # These are S and T of (A4).
            support_values = [x.allowed_set.support(x.y) for x in dual_blocks]
            total_support = _sum_over_points(support_values)
            dual_norm = np.maximum(dual_norm, _objective_dual_norm(dual_blocks))
            # The margin of (A14). No answer meets infeasible limits, so their round-off is taken to
            # be that of an answer of ordinary size.
            typical_terms = _sum_over_points(
                [x.scale * x.requirement.typical_size for x in candidate_blocks]
                + [*map(abs, support_values)]
            )
            is_infeasible = -total_support > _allowed_roundings(0) * self._eps * typical_terms
            bound = (value_at_answer - total_support) / dual_norm
            bound = np.where(dual_norm > 0, bound, times_or_zero(is_infeasible, np.inf))
        return np.where(is_dual_feasible & (bound > 0), bound, 0)

    def add_proof(self, proof: Proof) -> None:
        """Check a proof, and raise `lower_bound` to what it shows, by (A15) in docs/audit.md.

        Multipliers under a name that no requirement has are ignored. If the proof is an
        infeasibility certificate, the limits that it needs are added to `infeasible_limits`.
        """
        candidate_blocks = [
            _make_dual_block(self._requirement_by_name[name], points, y)
            for name, points, y in proof.multipliers
            if name in self._requirement_by_name
        ]
        if not (candidate_blocks and self._problem.is_consistent):
            return
        bound = self._dual_bound(candidate_blocks, proof.answer)
        if (is_unconfirmed := np.asarray((proof.claimed_bound == np.inf) & (bound < np.inf))).any():
            # The design claims infeasibility, so try again without the tiniest multipliers. Their
            # residual cannot be cancelled in a column where the infeasible rows vanish.
            candidate_blocks = [_drop_tiny_multipliers(x, is_unconfirmed) for x in candidate_blocks]
            bound = np.maximum(bound, self._dual_bound(candidate_blocks, proof.answer))
        bound = np.maximum(bound, self._problem.known_bound)
        bound = np.minimum(bound, proof.claimed_bound)
        self.lower_bound = np.maximum(self.lower_bound, bound)
        self._checked_proofs.append((proof, bound))
        if (bound == np.inf).any():
            names = self._infeasible_limit_names(candidate_blocks, proof.answer, bound == np.inf)
            self.infeasible_limits = list(dict.fromkeys(self.infeasible_limits + names))

    def _gain_error_bound(self, dual_blocks: list[DualBlock], value_at_answer: Array) -> Array:
        """Return the largest error of a gain that multipliers on the power spectrum rule out.

        The limits on a power spectrum are not linear in the error, so this bisects the logarithm of
        the error with the test (A27) in docs/audit.md. That test's right side, `V(z0) - E`, is
        `value_at_answer`. The result is inf if every error is ruled out, and 0 if none is.
        """

        def is_ruled_out(error: Array) -> Array:
            support_values = [x.allowed_set.support(x.y, error[..., None]) for x in dual_blocks]
            return _sum_over_points(support_values) < value_at_answer

        error_scale = np.where(self.error_scale > 0, self.error_scale, 1) + 0 * value_at_answer
        initial_low = low = error_scale / _BISECTION_RANGE
        high = error_scale * _BISECTION_RANGE
        for _ in range(_BISECTION_STEPS):
            middle = np.sqrt(low) * np.sqrt(high)
            is_below_bound = is_ruled_out(middle)
            low = np.where(is_below_bound, middle, low)
            high = np.where(is_below_bound, high, middle)
        return np.where(is_ruled_out(np.inf + low), np.inf, np.where(low > initial_low, low, 0))

    def _infeasible_limit_names(
        self, candidate_blocks: list[DualBlock], answer: Any, is_selected: Array
    ) -> list[str]:
        """Name the limits that an infeasibility certificate needs, in the selected problems.

        From last to first, each limit is left out if the certificate still holds without its
        multipliers.
        """
        needed_blocks = [x for x in candidate_blocks if (x.y * is_selected[..., None]).any()]
        for dual_block in needed_blocks[::-1]:
            others = [x for x in needed_blocks if x is not dual_block]
            if others and (self._dual_bound(others, answer) == np.inf)[is_selected].all():
                needed_blocks = others
        if isinstance(needed_blocks[0].allowed_set, GainLimits):
            return [
                name
                for x in needed_blocks
                for name in x.allowed_set.active_limit_names(x.y * is_selected[..., None])
            ]
        return [x.requirement.label or x.requirement.name for x in needed_blocks]

    def check_answer(
        self,
        answer: Any,
        peaks: dict[str, Array],
        stored_eps: float,
        search_uncertainty: Array,
        is_rounded: bool,
    ) -> Verdict:
        """Check an answer against the problem and the bound, by (A16) to (A21) in docs/audit.md.

        `peaks` has the highest points that the design's search found, under each requirement's
        name. If a continuous domain has no entry, it was not searched, and the design cannot
        succeed. `stored_eps` is the machine epsilon in which the answer is stored.
        `search_uncertainty`, of shape (...), is how far the search may have underestimated the
        error. `is_rounded` says that `round_to` has rounded the answer, whose coefficients must
        then be in that format.
        """
        allowance = self._problem.rounding_allowance if is_rounded else 0.0
        requirements, bound = self._problem.requirements, self.lower_bound
        # Check every requirement, and keep the worst of each finding.
        checks = [
            self._check_requirement(x, answer, points, stored_eps, allowance)
            for x in requirements
            for points in _points_to_check(x, peaks)
        ]
        worst_findings = (reduce(np.maximum, x) for x in zip(*checks, strict=True))
        is_violated, error, net_error, round_off = worst_findings
        was_searched = all(x.contains is None or x.name in peaks for x in requirements)
        has_valid_format = self._problem.is_in_format | (not is_rounded)
        meets_limits = ~is_violated & (bound < np.inf)
        meets_limits = meets_limits & self._problem.is_consistent & has_valid_format
        # The two cases of (A19): the duality gap is small, or the answer is exact as stored.
        storage_round_off = stored_eps * self.error_scale
        pessimistic_error = net_error + np.maximum(search_uncertainty - storage_round_off, 0)
        is_close = pessimistic_error <= (1 + self.gap_tolerance) * bound
        is_exact = (bound <= storage_round_off) & (error <= 4 * storage_round_off)
        is_close |= is_exact & (search_uncertainty < np.inf)
        # The safeguard (A20). An answer that meets the limits and beats the bound shows a fault.
        max_credible_bound = (1 + self.gap_tolerance) * error + 4 * storage_round_off + round_off
        is_bound_refuted = meets_limits & (bound > max_credible_bound)
        # The verdict, (A21).
        bound = np.where(is_bound_refuted, 0, np.where(meets_limits, np.fmin(bound, error), bound))
        success = meets_limits & was_searched & is_close & ~is_bound_refuted
        return Verdict(*np.broadcast_arrays(success, error, bound, meets_limits, round_off))

    def _check_requirement(
        self,
        requirement: Requirement,
        answer: Any,
        points: Array,
        stored_eps: float,
        allowance: Array,
    ) -> tuple[Array, ...]:
        """Check an answer against one requirement at some points.

        Return four arrays of shape (...): whether a limit is broken; the error; the error less the
        round-off that is excused, which the bound must come near; and the round-off of the error.
        For a limit, the last three are values that do not change a maximum.

        What is excused is capped, so that a huge answer cannot give itself a huge tolerance.
        """
        eps, entry_roundings = self._eps, self._problem.entry_roundings
        error_scale, typical_size = self.error_scale[..., None], requirement.typical_size
        allowed_set = requirement.set_at(points)
        value, terms = requirement.evaluate(answer, points)
        # The excess that is tolerated, (A16).
        round_off = _allowed_roundings(entry_roundings) * eps * np.maximum(terms, typical_size)
        max_round_off = _ALLOWED_EXCESS_FRACTION * typical_size * max(1, eps / 1e-10)
        tolerance = np.minimum(round_off, max_round_off)
        tolerance = tolerance + _ALLOWED_EXCESS_FRACTION * allowed_set.excess_scale
        tolerance = tolerance + stored_eps * terms * (stored_eps > eps)
        tolerance = tolerance + allowance * (type(allowed_set) is Disc)
        is_violated = ~(allowed_set.excess(value) <= np.fmax(tolerance, 0)).all(axis=-1)
        if type(allowed_set) is not Objective:
            return is_violated, 0.0, -np.inf, 0.0
        # A point of infinite weight is an equality, and was checked above. A negative weight is
        # invalid, and makes the error NaN.
        weight = np.where(allowed_set.weight == np.inf, 0, allowed_set.weight)
        weight = np.where(weight < 0, np.nan, weight)
        # The errors of (A17), and the round-off that (A18) excuses.
        errors = times_or_zero(weight, abs(value - allowed_set.target))
        terms = times_or_zero(weight, terms)
        ordinary_terms = terms.clip(error_scale, (1 + entry_roundings) * error_scale)
        capped_terms = np.minimum(terms, MAX_CANCELLATION * error_scale)
        excused_terms = allowed_error_roundings(entry_roundings) * ordinary_terms + 8 * capped_terms
        net_errors = errors - eps * excused_terms
        return is_violated, errors.max(axis=-1), net_errors.max(axis=-1), (eps * terms).max(axis=-1)
