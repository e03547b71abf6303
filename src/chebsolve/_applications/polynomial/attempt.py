"""Fit one batch of polynomials, and have it audited."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from ..._core.arrays import Array
from ..audit.question import Question
from ..engine.problem import Problem
from ..engine.refine import Aim, refine
from ..outcome import Outcome, Referee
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
    rtol: float | None = None,
) -> Fitted:
    """If the caller has set the solver's `rtol`, no fit succeeds unless that was met."""
    problem, basis, gap = stated.problem, stated.basis, min(_GAP, promise / 4)

    def answer_of(z: Array, space: Space) -> Any:
        return partial(_as_called, basis, z, space)

    aim = Aim(gap, promise, gap / 10)
    referee = Referee(problem, aim, stored, question, answer_of, stated.scale, rounds_z=False)
    refined, noise = refine(problem, aim, options), 0.0
    if refined.found is not None:
        referee.disowned, noise = refined.missed(rtol), stated.owed_to_noise(refined.multipliers)
    outcome = referee.rounded(referee.unrounded(refined, noise))
    error, z = outcome.blanked(stored, outcome.error), outcome.blanked(problem.space, outcome.z)
    fit = PolynomialFit(
        error, outcome.success, outcome.result, basis, z, stored, stated.probes, stated.interval
    )
    return Fitted(fit, outcome, noise)
