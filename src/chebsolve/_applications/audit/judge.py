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
from ..space import HOST
from .question import Disc, Gains, Goal, Question, Range, Requirement, Support, picked, times

CANCELLATION = 1e4
"""Terms that exceed the question's `scale` by more than this factor excuse no further round-off.

See (A18) in docs/audit.md.
"""

_EPS = float(np.finfo(float).eps)
# The fraction of a cap's radius, or of a bound's range, by which it may be exceeded; see (A16).
_LIMIT_EXCESS = 1e-6
# The scales of (A8). The spare points of a requirement together get this fraction of the
# objective's multipliers.
_SPARE_SHARE = 1e-3
# A spare point at which equality is required gets this scale, so that its multiplier is free.
_FREELY = 1e100
# The ridge of (A10), and the most times that the projection is computed.
_RIDGE, _REPAIRS = 1e-13, 8
# The bisection of (A27) starts at this factor on either side of the question's scale, and takes
# this many steps.
_ERROR_RANGE, _HALVINGS = 1e20, 40

Multipliers = Sequence[tuple[str, Array, Array]]
"""The multipliers of a design, as entries of the form (name, points, y).

The name is that of a requirement, and y, of shape (..., points), has a multiplier for each point.
They belong to the rows without their weights. A name may appear more than once.
"""


class Proof(NamedTuple):
    """The evidence that a design submits for its lower bound. None of it is trusted."""

    multipliers: Multipliers
    answer: Any
    """The reference answer z0 of (A6), in the form that `Requirement.response` takes. It should be
    near the optimum, where a dual residual matters least.
    """
    claim: Array
    """The bound that the design claims, (...), which caps the audit's; inf for infeasibility."""


class Verdict(NamedTuple):
    """What the audit finds for one answer. Each field has the batch shape."""

    success: Array
    """Whether the limits hold and the error is within the gap tolerance of the bound, by (A21)."""
    error: Array
    """The largest weighted error at the points that were checked."""
    lower_bound: Array
    """The audited lower bound on the error. It is infinite if the limits are infeasible."""
    holds: Array
    """Whether the answer meets the limits."""
    round_off: Array
    """An estimate of the round-off in `error`: one rounding error of its terms."""


def error_roundings(growth: float) -> float:
    """Return how many rounding errors of its terms an error may be excused, in (A18).

    `growth` is the number of rounding errors in a computed entry of a row.
    """
    return 64 + 16 * growth


def _row_roundings(growth: float) -> float:
    """Return k of (A7) and (A16): the rounding errors allowed in a dual residual or an excess."""
    return 64 + 2 * growth


def _is_real(asked: Any) -> bool:
    """Return whether a set limits only real numbers, so that its multipliers are real."""
    return isinstance(asked, Range | Gains)


def _total(terms: list[Array]) -> Array:
    """Sum a list of arrays of shape (..., points) over their points and over the list."""
    return sum((x.sum(axis=-1) for x in terms), np.float64(0))


def _goal_sum(supports: list[Support]) -> Array:
    """Return T of (A4), the sum of |y| / weight over the objective's points, with shape (...)."""
    return _total([times(abs(x.y), 1 / x.asked.weight) for x in supports if type(x.asked) is Goal])


def _support_of(requirement: Requirement, points: Array, y: Array) -> Support:
    """Collect a design's nonzero multipliers for one requirement, with the sets at their points.

    `points` and `y` have shape (..., points). A point outside the requirement's domain could prove
    nothing, so its multiplier becomes 0.
    """
    # Keep one list of points for the whole batch if it has at most 8 times as many as any problem
    # uses. Otherwise give each problem its own list, padded with multipliers of 0.
    used, count = y != 0, max(np.count_nonzero(y, axis=-1).max(initial=0), 1)
    index = np.flatnonzero(used.reshape(-1, y.shape[-1]).any(axis=0))
    if points.ndim > 1 or not 0 < len(index) <= 8 * count:
        index = np.argsort(~used, axis=-1, kind="stable")[..., :count]
    points, y = (picked(x, index) for x in (points, y))
    if requirement.contains is not None:
        y = np.where(requirement.contains(points), y, 0)
    asked = requirement.asks(points)
    y = y.real if _is_real(asked) else y
    return Support(requirement, points, y, asked, abs(y))


def _without_noise(support: Support, where: Array) -> Support:
    """Zero the multipliers that are round-off beside the largest, in the marked problems."""
    size = abs(support.y)
    noise = _row_roundings(0) * _EPS * size.max(axis=-1, keepdims=True)
    y = np.where(where[..., None] & (size <= noise), 0, support.y)
    return support._replace(y=y, scale=abs(y))


def _spare_support(requirement: Requirement, total: Array) -> Support:
    """Return multipliers of 0 at a requirement's spare points, with the scales of (A8).

    `total` is T of (A4), with shape (...).
    """
    points = requirement.spare
    asked, share = requirement.asks(points), _SPARE_SHARE * total[..., None] / points.shape[-1]
    scale = np.where(asked.weight == np.inf, _FREELY, times(share, asked.weight))
    return Support(requirement, points, np.zeros(scale.shape), asked, scale)


def _sum_of_rows(y: Array, rows: Array) -> Array:
    """Return sum(y[j] * rows[j]), (..., n), from shapes (..., points) and (..., points, n)."""
    return y @ rows if rows.ndim == 2 else (y[..., None, :] @ rows)[..., 0, :]


def _repaired(
    supports: list[Support], rows: list[Array], terms: Array, real: bool
) -> list[Support]:
    """Return the multipliers with the least change that makes them dual feasible.

    The change is measured in units of each multiplier's `scale`. `rows` has an array of shape
    (..., points, n) for each entry of `supports`, `terms` is C of (A7), with shape (..., n), and
    `real` says whether the unknowns are real.

    Write u = y / scale and M = diag(scale) rows diag(1 / terms), both in real components. They are
    v and B in (A9) in docs/audit.md. Dual feasibility is M' u = 0, so the least change is a
    projection:

        u -= Q Q' u,   where Q Q' = M (M' M + ridge^2 I)^-1 M'.                    (A10)

    The ridge leaves alone the directions in which M is only round-off. The result is not trusted,
    and the caller tests it again.
    """
    is_complex = any(map(np.iscomplexobj, [*rows, *(x.y for x in supports)]))
    per_column = 1 / np.where(terms > 0, terms, np.inf)[..., None, :]
    # Scale the rows and the multipliers. Complex unknowns give two real conditions a column.
    blocks, shares, signs = [], [], []
    for x, own in zip(supports, rows, strict=True):
        own = x.scale[..., None] * own * per_column
        own = np.concatenate([own, 1j * own], axis=-1) if is_complex and not real else own
        blocks.append(own.real + 0j if _is_real(x.asked) and is_complex else own)
        shares.append(times(x.y, 1 / x.scale))
        signs.append(np.sign(x.y.real) * isinstance(x.asked, Range))
    M, u, sign = HOST.concat(blocks, -2), HOST.concat(shares, -1), HOST.concat(signs, -1)
    # Stack the real components above the imaginary ones, so that the projection is real.
    count, ridge = u.shape[-1], _RIDGE * np.eye(M.shape[-1])
    if is_complex:
        M, u = HOST.concat([M.real, M.imag], -2), HOST.concat([u.real, u.imag], -1)
        sign = HOST.concat([sign, 0 * sign], -1)
    M, u = np.nan_to_num(M), np.nan_to_num(u)
    for _ in range(_REPAIRS):
        Q = np.linalg.qr(HOST.concat([M, ridge], -2))[0][..., : u.shape[-1], :]
        # The second pass removes what the ridge and round-off leave after the first.
        for _ in range(2):
            u = u - (Q @ _sum_of_rows(u, Q)[..., None])[..., 0]
        # A multiplier of a `Range` that changed sign would move to the other end of the interval.
        # Drop it and its row instead, and project again.
        if (kept := u * sign >= 0).all():
            break
        M, u = M * kept[..., None], u * kept
    # Undo the stacking and the scaling.
    u = u[..., :count] + 1j * u[..., count:] if is_complex else u
    shares = np.split(u, np.cumsum([x.y.shape[-1] for x in supports])[:-1], axis=-1)
    return [
        x._replace(y=x.scale * (own.real if _is_real(x.asked) else own))
        for x, own in zip(supports, shares, strict=True)
    ]


def _lists(requirement: Requirement, peaks: dict[str, Array]) -> list[Array]:
    """Return the lists of points at which to check a requirement.

    They are its own points, and those of the design's peaks that lie in its domain. A peak outside
    the domain is replaced by the requirement's first point.
    """
    points = requirement.points
    if requirement.contains is None or requirement.name not in peaks:
        return [points] if points.shape[-1] else []
    found = peaks[requirement.name]
    found = np.where(requirement.contains(found), found, points[..., :1])
    return [points, found] if found.ndim > 1 else [np.concatenate([points, found])]


class Audit:
    """The audit of one batch of designs.

    `admit` checks a proof and raises `lower_bound` to what it shows. `verdict` then checks an
    answer against the question and that bound. `eps` is the machine epsilon in which the designs
    were computed, and `gap` is the gap tolerance: a successful design has an error of at most
    `1 + gap` times the bound. Any `proofs` are admitted at once.
    """

    def __init__(
        self, question: Question, eps: float, gap: float, proofs: Sequence[Proof] = ()
    ) -> None:
        self._question, self._eps, self.gap, self.scale = question, eps, gap, question.scale
        self._by_name = {x.name: x for x in question.requirements}
        self.lower_bound: Array = np.float64(0)
        """The highest bound that any admitted proof has shown, for each problem."""
        self.conflict: list[str] = []
        """The names of the limits that cannot be met together, gathered over all problems."""
        self._admitted: list[tuple[Proof, Array]] = []
        for proof in proofs:
            self.admit(proof)

    @property
    def best_proofs(self) -> tuple[Proof, ...]:
        """The admitted proofs on which `lower_bound` rests in at least one problem."""
        best, is_open = [], np.asarray(self.lower_bound > 0)
        for proof, bound in self._admitted:
            if (is_open & (bound == self.lower_bound)).any():
                best.append(proof)
                is_open = is_open & (bound < self.lower_bound)
        return tuple(best)

    def _balanced(self, supports: list[Support]) -> tuple[list[Support], Array]:
        """Test the multipliers for dual feasibility in all unknowns, and correct those that fail.

        Return the multipliers, and a mask, (...), of the problems in which they now pass (A7) in
        docs/audit.md.
        """
        question = self._question
        rows, moduli = map(list, zip(*question.rows(supports), strict=True))
        # This is C of (A7). It is computed once, from the scales before any correction.
        terms = sum(_sum_of_rows(x.scale, own) for x, own in zip(supports, moduli, strict=True))

        def balances(supports: list[Support]) -> Array:
            """Mark the problems whose dual residual, r of (A3), is round-off in every column."""
            each = zip(supports, rows, strict=True)
            imbalance: Array = sum(_sum_of_rows(x.y.conj(), own) for x, own in each)
            imbalance = abs(imbalance.real if question.real else imbalance)
            return (imbalance <= _row_roundings(question.growth) * _EPS * terms).all(axis=-1)

        balanced = balances(supports)
        if balanced.all():
            return supports, balanced
        repaired = _repaired(supports, rows, terms, question.real)
        each = zip(supports, repaired, strict=True)
        supports = [x._replace(y=np.where(balanced[..., None], x.y, new.y)) for x, new in each]
        return supports, balances(supports)

    def _bound(self, offered: list[Support], answer: Any) -> Array:
        """Return the lower bound that some multipliers show, with shape (...).

        This is L of (A12) in docs/audit.md, with `answer` as the reference z0. It is inf where the
        multipliers are an infeasibility certificate, and 0 where they show nothing.
        """
        question, total = self._question, _goal_sum(offered)
        spare = [_spare_support(x, total) for x in question.requirements if x.spare is not None]
        supports, balanced = self._balanced(offered + spare)

        # Compute V(z0) of (A3) and its round-off E of (A11). V(z0) would be 0 but for the dual
        # residual, so it measures the effect of that residual at the answer.
        values, terms = [], []
        for x, before in zip(supports, offered + spare, strict=True):
            if not (x.y.any() or before.y.any()):
                continue
            value, own = x.requirement.response(answer, x.points)
            # A multiplier that the correction has shrunk is dual feasible only to the round-off of
            # its former size.
            lost = _row_roundings(question.growth) * np.maximum(abs(before.y) - abs(x.y), 0)
            values.append(times(x.y.conj(), value).real)
            terms.append(times(abs(x.y) + lost, own + question.growth**0.5 * abs(value)))
        at_answer = _total(values) - self._eps * _total(terms)
        if isinstance(supports[0].asked, Gains):
            bound = self._bound_on_gain(supports, at_answer)
        else:
            # The sum of these is S of (A4).
            sums = [x.asked.support(x.y) for x in supports]
            total = np.maximum(total, _goal_sum(supports))
            # The margin of (A14). No answer meets infeasible limits, so their round-off is taken to
            # be that of an answer of ordinary size.
            ordinary = _total([x.scale * x.requirement.size for x in offered] + [*map(abs, sums)])
            conflicts = -_total(sums) > _row_roundings(0) * self._eps * ordinary
            bound = (at_answer - _total(sums)) / total
            bound = np.where(total > 0, bound, times(conflicts, np.inf))
        return np.where(balanced & (bound > 0), bound, 0)

    def admit(self, proof: Proof) -> None:
        """Check a proof, and raise `lower_bound` to what it shows, by (A15) in docs/audit.md.

        Multipliers under a name that no requirement has are ignored. If the proof is an
        infeasibility certificate, the limits that it needs are added to `conflict`.
        """
        known = [(self._by_name[x], *rest) for x, *rest in proof.multipliers if x in self._by_name]
        offered = [_support_of(*x) for x in known]
        if not (offered and self._question.is_sound):
            return
        bound = self._bound(offered, proof.answer)
        if (unconfirmed := np.asarray((proof.claim == np.inf) & (bound < np.inf))).any():
            # The design claims infeasibility, so try again without the tiniest multipliers. Their
            # residual cannot be cancelled in a column where the infeasible rows vanish.
            offered = [_without_noise(x, unconfirmed) for x in offered]
            bound = np.maximum(bound, self._bound(offered, proof.answer))
        bound = np.maximum(bound, self._question.known_bound)
        bound = np.minimum(bound, proof.claim)
        self.lower_bound = np.maximum(self.lower_bound, bound)
        self._admitted.append((proof, bound))
        if (bound == np.inf).any():
            names = self._names_in_conflict(offered, proof.answer, bound == np.inf)
            self.conflict = list(dict.fromkeys(self.conflict + names))

    def _bound_on_gain(self, supports: list[Support], at_answer: Array) -> Array:
        """Return the largest error of a gain that multipliers on the power spectrum rule out.

        The limits on a power spectrum are not linear in the error, so this bisects the logarithm of
        the error with the test (A27) in docs/audit.md. `at_answer` is that test's right side, V(z0)
        - E. The result is inf if every error is ruled out, and 0 if none is.
        """

        def is_ruled_out(error: Array) -> Array:
            return _total([x.asked.support(x.y, error[..., None]) for x in supports]) < at_answer

        scale = np.where(self._question.scale > 0, self._question.scale, 1) + 0 * at_answer
        least = low = scale / _ERROR_RANGE
        high = scale * _ERROR_RANGE
        for _ in range(_HALVINGS):
            middle = np.sqrt(low) * np.sqrt(high)
            out = is_ruled_out(middle)
            low, high = np.where(out, middle, low), np.where(out, high, middle)
        return np.where(is_ruled_out(np.inf + low), np.inf, np.where(low > least, low, 0))

    def _names_in_conflict(self, offered: list[Support], answer: Any, where: Array) -> list[str]:
        """Name the limits that an infeasibility certificate needs, in the problems marked `where`.

        From last to first, each limit is left out if the certificate still holds without its
        multipliers.
        """
        used = [x for x in offered if (x.y * where[..., None]).any()]
        for each in used[::-1]:
            others = [x for x in used if x is not each]
            if others and (self._bound(others, answer) == np.inf)[where].all():
                used = others
        if isinstance(used[0].asked, Gains):
            return [name for x in used for name in x.asked.binding(x.y * where[..., None])]
        return [x.requirement.label or x.requirement.name for x in used]

    def verdict(
        self,
        answer: Any,
        peaks: dict[str, Array],
        stored_eps: float,
        doubt: Array,
        is_rounded: bool,
    ) -> Verdict:
        """Check an answer against the question and the bound, by (A16) to (A21) in docs/audit.md.

        `peaks` has the highest points that the design's search found, under each requirement's
        name. If a continuous domain has no entry, it was not searched, and the design cannot
        succeed. `stored_eps` is the machine epsilon in which the answer is stored. `doubt`, of
        shape (...), is how far the search may have underestimated the error. `is_rounded` says that
        `round_to` has rounded the answer, whose coefficients must then be in that format.
        """
        allowance = self._question.rounding_allowance if is_rounded else 0.0
        requirements, bound = self._question.requirements, self.lower_bound
        # Check every requirement, and keep the worst of each finding.
        checks = [
            self._check(x, answer, at, stored_eps, allowance)
            for x in requirements
            for at in _lists(x, peaks)
        ]
        broken, error, needed, round_off = (
            reduce(np.maximum, x) for x in zip(*checks, strict=True)
        )
        searched = all(x.contains is None or x.name in peaks for x in requirements)
        holds, stored = ~broken & (bound < np.inf), stored_eps * self.scale
        holds = holds & self._question.is_sound & (self._question.is_in_format | (not is_rounded))
        # The two cases of (A19): the duality gap is small, or the answer is exact as stored.
        is_close = needed + np.maximum(doubt - stored, 0) <= (1 + self.gap) * bound
        is_close |= (bound <= stored) & (error <= 4 * stored) & (doubt < np.inf)
        # An answer that meets the limits and beats the bound shows that something is at fault. This
        # is the safeguard (A20), and the next two lines are (A21).
        beaten = holds & (bound > (1 + self.gap) * error + 4 * stored + round_off)
        bound = np.where(beaten, 0, np.where(holds, np.fmin(bound, error), bound))
        success = holds & searched & is_close & ~beaten
        return Verdict(*np.broadcast_arrays(success, error, bound, holds, round_off))

    def _check(
        self, each: Requirement, answer: Any, points: Array, stored_eps: float, allowance: Array
    ) -> tuple[Array, ...]:
        """Check an answer against one requirement at some points.

        Return four arrays of shape (...): whether a limit is broken; the error; the error less the
        round-off that is excused, which the bound must come near; and the round-off of the error.
        For a limit, the last three are values that do not change a maximum.

        What is excused is capped, so that a huge answer cannot give itself a huge tolerance.
        """
        eps, growth, scale = self._eps, self._question.growth, self.scale[..., None]
        asked, (value, terms) = each.asks(points), each.response(answer, points)
        # The excess that is tolerated, (A16).
        slack = _row_roundings(growth) * eps * np.maximum(terms, each.size)
        slack = np.minimum(slack, _LIMIT_EXCESS * each.size * max(1, eps / 1e-10))
        slack = slack + _LIMIT_EXCESS * asked.unit + stored_eps * terms * (stored_eps > eps)
        slack = slack + allowance * (type(asked) is Disc)
        broken = ~(asked.excess(value) <= np.fmax(slack, 0)).all(axis=-1)
        if type(asked) is not Goal:
            return broken, 0.0, -np.inf, 0.0
        # A point of infinite weight is an equality, and was checked above. A negative weight is
        # invalid, and makes the error NaN.
        weight = np.where(asked.weight == np.inf, 0, asked.weight)
        weight = np.where(weight < 0, np.nan, weight)
        # The errors of (A17), and the round-off that (A18) excuses.
        errors, terms = times(weight, abs(value - asked.target)), times(weight, terms)
        excused = error_roundings(growth) * terms.clip(scale, (1 + growth) * scale)
        excused = eps * (excused + 8 * np.minimum(terms, CANCELLATION * scale))
        return broken, *(x.max(axis=-1) for x in (errors, errors - excused, eps * terms))
