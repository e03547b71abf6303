"""Decide a design's success, its lower bound, and whether its limits conflict.

Let multipliers y balance on the rows a_j of some points: sum(conj(y_j) a_j) = 0. Then every answer
has sum(Re(conj(y_j) value_j)) = 0. If it meets the limits with an error e, each term is at most
the support of the set that is allowed there, so

    0 <= sum(support_j(y_j)) + e sum(|y_j| / weight_j),

with the second sum over the goals alone. That bounds e from below; and if no goal has a
multiplier, a negative first sum shows that the limits conflict.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..space import HOST
from .question import Disc, Gains, Goal, Question, Range, Requirement, Support, picked, times

CANCELLATION = 1e4
"""Terms that are more than so many times the ordinary excuse no more round-off."""

_EPS = float(np.finfo(float).eps)
_LIMIT_EXCESS = 1e-6  # of a cap or of a bound's range, by which it may be passed
_SPARE_SHARE = 1e-3  # of an ordinary multiplier, which a spare point may be given
_FREELY = 1e100  # likewise, at a point where equality is asked
_RIDGE, _REPAIRS = 1e-13, 8
_ERROR_RANGE, _HALVINGS = 1e20, 40  # about the question's scale, in which a bound is sought

Multipliers = Sequence[tuple[str, Array, Array]]
"""Each entry has a requirement's name, some of its points, and a multiplier for each point."""


class Proof(NamedTuple):
    """What a design offers for its bound. None of it is trusted."""

    multipliers: Multipliers
    answer: Any  # near the best: the sums are taken there, where an imbalance matters least
    claim: Array  # the bound is at most this; inf for a conflict


class Verdict(NamedTuple):
    success: Array
    error: Array
    lower_bound: Array  # infinite if the limits conflict
    holds: Array  # whether the answer meets the limits
    round_off: Array  # of the error


def error_roundings(growth: float) -> float:
    """An error of so many rounding errors of its terms is taken for round-off."""
    return 64 + 16 * growth


def _row_roundings(growth: float) -> float:
    """A limit may be passed, and a column be out of balance, by so many."""
    return 64 + 2 * growth


def _is_real(asked: Any) -> bool:
    """Return whether a set limits only real numbers, so that its multipliers are real."""
    return isinstance(asked, Range | Gains)


def _total(terms: list[Array]) -> Array:
    return sum((x.sum(axis=-1) for x in terms), np.float64(0))


def _goal_sum(supports: list[Support]) -> Array:
    return _total([times(abs(x.y), 1 / x.asked.weight) for x in supports if type(x.asked) is Goal])


def _support_of(requirement: Requirement, points: Array, y: Array) -> Support:
    """The points that have multipliers. One outside the requirement's set has none."""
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
    size = abs(support.y)
    noise = _row_roundings(0) * _EPS * size.max(axis=-1, keepdims=True)
    y = np.where(where[..., None] & (size <= noise), 0, support.y)
    return support._replace(y=y, scale=abs(y))


def _spare_support(requirement: Requirement, total: Array) -> Support:
    points = requirement.spare
    asked, share = requirement.asks(points), _SPARE_SHARE * total[..., None] / points.shape[-1]
    scale = np.where(asked.weight == np.inf, _FREELY, times(share, asked.weight))
    return Support(requirement, points, np.zeros(scale.shape), asked, scale)


def _sum_of_rows(y: Array, rows: Array) -> Array:
    return y @ rows if rows.ndim == 2 else (y[..., None, :] @ rows)[..., 0, :]


def _repaired(
    supports: list[Support], rows: list[Array], terms: Array, real: bool
) -> list[Support]:
    """With the least change of the multipliers, in units of their `scale`, that balances them.

    In those units and in real numbers, that is a projection: u -= Q Q^T u, where Q spans the
    columns of the scaled rows. A ridge keeps out the directions that are round-off.
    """
    is_complex = any(map(np.iscomplexobj, [*rows, *(x.y for x in supports)]))
    per_column = 1 / np.where(terms > 0, terms, np.inf)[..., None, :]
    blocks, shares, signs = [], [], []
    for x, own in zip(supports, rows, strict=True):
        own = x.scale[..., None] * own * per_column
        own = np.concatenate([own, 1j * own], axis=-1) if is_complex and not real else own
        blocks.append(own.real + 0j if _is_real(x.asked) and is_complex else own)
        shares.append(times(x.y, 1 / x.scale))
        signs.append(np.sign(x.y.real) * isinstance(x.asked, Range))
    M, u, sign = HOST.concat(blocks, -2), HOST.concat(shares, -1), HOST.concat(signs, -1)
    count, ridge = u.shape[-1], _RIDGE * np.eye(M.shape[-1])
    if is_complex:
        M, u = HOST.concat([M.real, M.imag], -2), HOST.concat([u.real, u.imag], -1)
        sign = HOST.concat([sign, 0 * sign], -1)
    M, u = np.nan_to_num(M), np.nan_to_num(u)
    for _ in range(_REPAIRS):
        Q = np.linalg.qr(HOST.concat([M, ridge], -2))[0][..., : u.shape[-1], :]
        for _ in range(2):  # the second time for the ridge and the round-off of the first
            u = u - (Q @ _sum_of_rows(u, Q)[..., None])[..., 0]
        # A multiplier that would change to the other end of its range is dropped instead.
        if (kept := u * sign >= 0).all():
            break
        M, u = M * kept[..., None], u * kept
    u = u[..., :count] + 1j * u[..., count:] if is_complex else u
    shares = np.split(u, np.cumsum([x.y.shape[-1] for x in supports])[:-1], axis=-1)
    return [
        x._replace(y=x.scale * (own.real if _is_real(x.asked) else own))
        for x, own in zip(supports, shares, strict=True)
    ]


def _lists(requirement: Requirement, peaks: dict[str, Array]) -> list[Array]:
    """Its own points, and the design's peaks that are in its set."""
    points = requirement.points
    if requirement.contains is None or requirement.name not in peaks:
        return [points] if points.shape[-1] else []
    found = peaks[requirement.name]
    found = np.where(requirement.contains(found), found, points[..., :1])
    return [points, found] if found.ndim > 1 else [np.concatenate([points, found])]


class Audit:
    """Of the designs of one batch. `eps` is the rounding error in which they were computed, and
    a success has an error within the share `gap` of the bound.
    """

    def __init__(
        self, question: Question, eps: float, gap: float, proofs: Sequence[Proof] = ()
    ) -> None:
        self._question, self._eps, self.gap, self.scale = question, eps, gap, question.scale
        self._by_name = {x.name: x for x in question.requirements}
        self.lower_bound: Array = np.float64(0)
        """The highest that any proof has shown."""
        self.conflict: list[str] = []
        """The limits that cannot be met together, in any problem."""
        self._admitted: list[tuple[Proof, Array]] = []
        for proof in proofs:
            self.admit(proof)

    @property
    def best_proofs(self) -> tuple[Proof, ...]:
        """Those of the admitted proofs on which `lower_bound` rests in some problem."""
        best, is_open = [], np.asarray(self.lower_bound > 0)
        for proof, bound in self._admitted:
            if (is_open & (bound == self.lower_bound)).any():
                best.append(proof)
                is_open = is_open & (bound < self.lower_bound)
        return tuple(best)

    def _balanced(self, supports: list[Support]) -> tuple[list[Support], Array]:
        """Multipliers that balance in all unknowns, and the problems for which they do."""
        question = self._question
        rows, moduli = map(list, zip(*question.rows(supports), strict=True))
        terms = sum(_sum_of_rows(x.scale, own) for x, own in zip(supports, moduli, strict=True))

        def balances(supports: list[Support]) -> Array:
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
        question, total = self._question, _goal_sum(offered)
        spare = [_spare_support(x, total) for x in question.requirements if x.spare is not None]
        supports, balanced = self._balanced(offered + spare)

        # The sum over an answer's values is 0 but for the imbalance, and shows what that costs.
        values, terms = [], []
        for x, before in zip(supports, offered + spare, strict=True):
            if not (x.y.any() or before.y.any()):
                continue
            value, own = x.requirement.response(answer, x.points)
            # What a repair has left of a multiplier balances only to the round-off of the whole.
            lost = _row_roundings(question.growth) * np.maximum(abs(before.y) - abs(x.y), 0)
            values.append(times(x.y.conj(), value).real)
            terms.append(times(abs(x.y) + lost, own + question.growth**0.5 * abs(value)))
        at_answer = _total(values) - self._eps * _total(terms)
        if isinstance(supports[0].asked, Gains):
            bound = self._bound_on_gain(supports, at_answer)
        else:
            sums = [x.asked.support(x.y) for x in supports]
            total = np.maximum(total, _goal_sum(supports))
            # No answer meets conflicting limits, so their round-off is that of an ordinary one.
            ordinary = _total([x.scale * x.requirement.size for x in offered] + [*map(abs, sums)])
            conflicts = -_total(sums) > _row_roundings(0) * self._eps * ordinary
            bound = (at_answer - _total(sums)) / total
            bound = np.where(total > 0, bound, times(conflicts, np.inf))
        return np.where(balanced & (bound > 0), bound, 0)

    def admit(self, proof: Proof) -> None:
        """Raise `lower_bound` to what a proof shows."""
        known = [(self._by_name[x], *rest) for x, *rest in proof.multipliers if x in self._by_name]
        offered = [_support_of(*x) for x in known]
        if not (offered and self._question.is_sound):
            return
        bound = self._bound(offered, proof.answer)
        if (unconfirmed := np.asarray((proof.claim == np.inf) & (bound < np.inf))).any():
            # Noise cannot be balanced in a column where the rows that conflict vanish.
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
        """The limits on a power spectrum are not linear in the error, so this bisects."""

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
        """A limit is left out if the proof stands without its multipliers."""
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
        """On an answer that is stored with that rounding error.

        `peaks` are the points that the design's search found highest, and `doubt` is by how much
        that search may have missed the error. A continuum that was not searched cannot succeed.
        An answer that `is_rounded` by `round_to` must be in its format.
        """
        allowance = self._question.rounding_allowance if is_rounded else 0.0
        requirements, bound = self._question.requirements, self.lower_bound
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
        is_close = needed + np.maximum(doubt - stored, 0) <= (1 + self.gap) * bound
        is_close |= (bound <= stored) & (error <= 4 * stored) & (doubt < np.inf)
        # An answer that meets the limits and beats the bound shows that something is at fault.
        beaten = holds & (bound > (1 + self.gap) * error + 4 * stored + round_off)
        bound = np.where(beaten, 0, np.where(holds, np.fmin(bound, error), bound))
        success = holds & searched & is_close & ~beaten
        return Verdict(*np.broadcast_arrays(success, error, bound, holds, round_off))

    def _check(
        self, each: Requirement, answer: Any, points: Array, stored_eps: float, allowance: Array
    ) -> tuple[Array, ...]:
        """At some points: whether a limit is broken; the error; the bound that would prove it, once
        round-off is excused; and that round-off.

        The caps on what is excused keep a huge answer from buying itself a huge tolerance.
        """
        eps, growth, scale = self._eps, self._question.growth, self.scale[..., None]
        asked, (value, terms) = each.asks(points), each.response(answer, points)
        slack = _row_roundings(growth) * eps * np.maximum(terms, each.size)
        slack = np.minimum(slack, _LIMIT_EXCESS * each.size * max(1, eps / 1e-10))
        slack = slack + _LIMIT_EXCESS * asked.unit + stored_eps * terms * (stored_eps > eps)
        slack = slack + allowance * (type(asked) is Disc)
        broken = ~(asked.excess(value) <= np.fmax(slack, 0)).all(axis=-1)
        if type(asked) is not Goal:
            return broken, 0.0, -np.inf, 0.0
        weight = np.where(asked.weight == np.inf, 0, asked.weight)
        weight = np.where(weight < 0, np.nan, weight)
        errors, terms = times(weight, abs(value - asked.target)), times(weight, terms)
        excused = error_roundings(growth) * terms.clip(scale, (1 + growth) * scale)
        excused = eps * (excused + 8 * np.minimum(terms, CANCELLATION * scale))
        return broken, *(x.max(axis=-1) for x in (errors, errors - excused, eps * terms))
