"""Have a fit audited again in the form that the caller keeps: rounded, or as a table's row."""

import dataclasses

import numpy as np

from ..._core.arrays import Array
from ..engine.line import highest_first, take
from ..engine.search import Found
from ..outcome import Outcome, Referee
from ..space import HOST
from ..spec.formats import Format, format_for
from .attempt import Fitted, answer_in
from .nested import Nested, nested
from .rounding import Search

_SEARCHES = 3  # each with the peaks that the last one's points missed
_MISSED = 1.02  # times the error on those points


def _referee_of(found: Fitted, basis: Nested) -> Referee:
    """With the bound that the fit has proven."""
    problem = found.stated.problem_in(basis)
    referee = dataclasses.replace(found.referee, problem=problem, answer_of=answer_in(basis))
    referee.audit = found.referee.audit
    return referee


def _judged(found: Fitted, referee: Referee, z: Array) -> Outcome:
    return referee.judge(found.outcome.result, z, referee.searched(z), referee.stored)


def restated(found: Fitted, basis: Nested, z: Array) -> Outcome:
    """The same polynomial in another basis, which must succeed there too."""
    outcome = _judged(found, _referee_of(found, basis), z)
    return outcome._replace(spoiled=found.outcome.verdict.success & ~outcome.verdict.success)


def _add_peaks(search: Search, referee: Referee, found: Found) -> None:
    """The pieces of `found` are the referee's."""
    for k, piece in enumerate(referee.problem.pieces):
        if (peaks := found.peaks.get(piece)) is not None:
            index = highest_first(peaks.heights, 2 * referee.problem.unknowns + 2)
            search.points[k] = HOST.concat([search.points[k], take(peaks.points, index)], -1)


def rounded(found: Fitted, basis: Nested, unrounded: Array, formats: dict[int, Format]) -> Outcome:
    """The best coefficients found near those. Their verdict's `success` says nothing."""
    referee, first = _referee_of(found, basis), found.outcome
    format = format_for(formats, basis.powers, referee.stored)
    error = basis.space.put(first.verdict.error)
    search = Search(referee.problem, found.referee.problem, first.z, error, referee.scale, format)
    _add_peaks(search, found.referee, first.found)
    z = unrounded
    for _ in range(_SEARCHES):
        z, on_points = search.best(unrounded, z)
        outcome = _judged(found, referee, z)
        is_missed = ~outcome.verdict.holds | (outcome.verdict.error > _MISSED * on_points)
        if not (is_missed & (on_points < np.inf)).any():
            break
        _add_peaks(search, referee, outcome.found)
    return outcome


@np.errstate(all="ignore")
def with_rounded_powers(found: Fitted, formats: dict[int, Format]) -> Fitted:
    fit, first = found.fit, found.outcome
    space, stored, powers = fit._basis.space, fit._space, fit._basis.powers
    if first.verdict is None:
        raise ValueError("round_to needs the values of the data, so cannot be traced")
    basis = nested(space, powers, space.put(np.zeros(powers[-1])), compensated=True)
    unrounded = space.take(fit._basis.monomials(first.z), np.array(powers))
    outcome = rounded(found, basis, unrounded, formats)
    is_lost = space.put(np.isnan(first.verdict.error)[..., None]) > 0
    fit = dataclasses.replace(
        fit,
        error=first.blanked(stored, stored.put(outcome.verdict.error + 0 * first.verdict.error)),
        success=stored.put(first.verdict.success & outcome.verdict.holds) > 0,
        _basis=basis,
        _z=first.blanked(space, space.xp.where(is_lost, space.xp.nan, outcome.z)),
    )
    return found._replace(fit=fit, rounded=outcome.verdict)
