"""Fit one batch of polynomials, and have it audited."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array
from ..audit.judge import Audit, Proof, error_roundings
from ..audit.question import Question
from ..engine.problem import Problem
from ..engine.refine import Aim, refine
from ..outcome import Outcome, audited, unaudited
from ..space import HOST, Space
from ..spec.fits import Interval
from .basis import Basis
from .fit import PolynomialFit, Probes

_GAP = 2e-6  # the grids are small, so they are refined until the digits of a table are right


@dataclass
class Stated:
    problem: Problem
    basis: Basis
    interval: Interval | None
    probes: Probes
    scale: Array  # the error of the polynomial 0

    def owed_to_noise(self, multipliers: list[tuple[str, Array, Array]]) -> Array:
        """What is to be taken off the solver's bound."""
        return 0.0


class Fitted(NamedTuple):
    fit: PolynomialFit
    outcome: Outcome
    spoiled: Array = np.False_  # on the host: the fits that were proven until they were rounded
    owed_to_noise: Array = 0.0


def _as_called(basis: Basis, z: Array, stored: Space, x: Array) -> tuple[Array, Array]:
    """On the host: the values as a caller gets them, and the moduli of their terms."""
    space, xp = basis.space, basis.space.xp
    rows = basis.values(space.put(space.padded(x)))
    values, terms = stored.put(space.product(rows, z)), space.product(xp.abs(rows), xp.abs(z))
    values, terms = (HOST.put(each)[..., : x.shape[-1]] for each in (values, terms))
    return values, terms * basis.data_error**0.5  # the errors of the steps add at random


def fitted(
    stated: Stated,
    question: Callable[[], Question],
    stored: Space,
    promise: float,
    options: dict[str, Any],
    needs_rtol: bool = False,
) -> Fitted:
    """With `needs_rtol`, no fit succeeds unless its solve has met the `rtol` of `options`."""
    problem, basis, space = stated.problem, stated.basis, stated.problem.space
    gap, spoiled, noise = min(_GAP, promise / 4), np.False_, 0.0
    refined = refine(problem, Aim(gap, promise, gap / 10), options)
    result = refined.result
    if refined.found is None:
        round_off = error_roundings(len(basis.powers)) * stored.eps * stated.scale
        outcome = unaudited(problem, result, promise, stored, round_off, rounds_z=False)
    else:
        audit, noise = Audit(question(), space.eps), stated.owed_to_noise(refined.multipliers)
        exact, rounded = (partial(_as_called, basis, result.z, x) for x in (space, stored))
        claim = np.maximum(HOST.put(result.lower_bound) - noise, 0)
        audit.admit(Proof(refined.multipliers, exact, claim))
        disowned = needs_rtol & (HOST.put(result.success) == 0)
        outcome = audited(audit, refined, rounded, promise, stored, disowned)
        if stored is not space and not outcome.verdict.success.all():
            proven = audited(audit, refined, exact, promise, space, disowned).verdict.success
            spoiled = proven & ~outcome.verdict.success
    judged, z = (outcome.error, outcome.success, outcome.result), outcome.blanked(space, result.z)
    fit = PolynomialFit(*judged, basis, z, stored, stated.probes, stated.interval)
    return Fitted(fit, outcome, spoiled, noise)
