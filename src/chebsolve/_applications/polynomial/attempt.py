"""Fit one batch of polynomials, and have it audited."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ..._core.arrays import Array
from ..audit.judge import Verdict
from ..audit.question import Question
from ..engine.problem import Problem
from ..engine.refine import Aim, refine
from ..outcome import Outcome, Referee
from ..space import HOST, Space
from ..spec.fits import Interval
from .basis import Basis
from .fit import PolynomialFit
from .probes import Asked, Probes

_GAP = 2e-6  # the grids are small, so they are refined until the digits of a table are right


@dataclass
class Stated:
    problem_in: Callable[[Basis], Problem]
    basis: Basis
    interval: Interval | None
    probes: Probes
    scale: Array  # the error of the polynomial 0
    asked: Asked

    def owed_to_noise(self, multipliers: list[tuple[str, Array, Array]]) -> Array:
        """What is to be taken off the solver's bound."""
        return 0.0


class Fitted(NamedTuple):
    fit: PolynomialFit
    outcome: Outcome
    stated: Stated
    referee: Referee
    multipliers: list[tuple[str, Array, Array]]
    owed_to_noise: Array = 0.0
    rounded: Verdict | None = None  # on the fit, if it has been rounded since `outcome`


def answer_in(basis: Basis) -> Callable[[Array, Space], Any]:
    """From coefficients, and the caller's space, to the polynomial as the audit takes it."""
    return lambda z, stored: partial(_as_called, basis, z, stored)


def _as_called(basis: Basis, z: Array, stored: Space, x: Array) -> tuple[Array, Array]:
    """On the host: the values as a caller gets them, and the moduli of their terms."""
    values, terms = basis.series_with_terms(z, basis.space.put(basis.space.padded(x)))
    values, terms = (HOST.put(each)[..., : x.shape[-1]] for each in (stored.put(values), terms))
    return values, terms * basis.data_error**0.5  # the errors of the steps add at random


def fitted(
    stated: Stated,
    question: Callable[[], Question],
    stored: Space,
    promise: float,
    options: dict[str, Any],
    rtol: float | None = None,
) -> Fitted:
    """If the caller has set the solver's `rtol`, no fit succeeds unless that was met."""
    basis, gap = stated.basis, min(_GAP, promise / 4)
    problem, answer_of = stated.problem_in(basis), answer_in(basis)
    aim = Aim(gap, promise, gap / 10)
    referee = Referee(problem, aim, stored, question, answer_of, stated.scale, rounds_z=False)
    refined, noise = refine(problem, aim, options), 0.0
    if refined.found is not None:
        referee.disowned, noise = refined.missed(rtol), stated.owed_to_noise(refined.multipliers)
    outcome = referee.rounded(referee.unrounded(refined, noise))
    error, z = outcome.blanked(stored, outcome.error), outcome.blanked(problem.space, outcome.z)
    private = (basis, z, stored, stated.probes, stated.interval, stated.asked)
    fit = PolynomialFit(error, outcome.success, outcome.result, *private)
    return Fitted(fit, outcome, stated, referee, refined.multipliers, noise)
