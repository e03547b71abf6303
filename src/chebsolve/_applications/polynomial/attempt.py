"""Polynomials in the pipeline: their drafts, and what the audit is to ask of them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..audit.fits import is_representable
from ..audit.question import Lanes, Question
from ..engine.draft import Draft
from ..engine.problem import Problem
from ..engine.refine import Aim, refine
from ..parts import Part
from ..pipeline import FrontEnd, Outcome
from ..space import HOST, Space
from ..spec.fits import Interval
from ..spec.formats import Format, format_for
from .basis import Basis
from .fit import PolynomialFit
from .nested import nested
from .probes import Asked, Probes
from .rounding import rounded

_GAP = 2e-6  # the grids are small, so they are refined until the digits of a table are right


@dataclass
class Stated:
    """A fit as the engine takes it, in any basis."""

    problem_in: Callable[[Basis], Problem]
    basis: Basis  # in which it is solved
    interval: Interval | None
    probes: Probes
    scale: Array  # the error of the polynomial 0
    asked: Asked

    def owed_to_noise(self, multipliers: list[tuple[str, Array, Array]]) -> Array:
        """Return what is to be taken off the solver's bound."""
        return 0.0


def as_called(basis: Basis, stored: Space, z: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Return a polynomial as the audit takes it: a function from points on the host to the values
    that a caller in that space gets, and to the moduli of their terms.
    """

    def values_and_terms(x: Array) -> tuple[Array, Array]:
        values, terms = basis.series_with_terms(z, basis.space.put(basis.space.padded(x)))
        values, terms = (HOST.put(each)[..., : x.shape[-1]] for each in (stored.put(values), terms))
        return values, terms * basis.data_error**0.5  # the errors of the steps add at random

    return values_and_terms


def aim_for(promise: float) -> Aim:
    gap = min(_GAP, promise / 4)
    return Aim(gap, promise, gap / 10)


def fitted(
    stated: Stated, promise: float, options: dict[str, Any], rtol: float | None = None
) -> Draft:
    """If the caller has set the solver's `rtol`, no fit succeeds unless that was met."""
    basis, problem = stated.basis, stated.problem_in(stated.basis)
    draft = refine(problem, aim_for(promise), options)
    noise = 0.0 if draft.is_traced else stated.owed_to_noise(list(draft.multipliers))
    return draft.with_proof(stated.scale, partial(as_called, basis, basis.space), noise, rtol)


@dataclass
class Polynomials(FrontEnd):
    """The one value is the coefficients, and the note is their basis."""

    stated: Stated
    question_of_fit: Callable[[], Question]
    formats: dict[int, Format] | None
    rtol: float | None = None  # of the solver, if the caller has set it

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        draft, basis = fitted(self.stated, self.promise, options, self.rtol), self.stated.basis
        if self.formats is None:
            # The coefficients keep the working precision, and only a call's values are rounded.
            if self.space is not self.working and not draft.is_traced:
                draft = draft._replace(original=draft)
            return draft._replace(values=[draft.z], notes=basis)
        if draft.is_traced:
            raise ValueError("round_to needs the values of the data, so cannot be traced")
        space, powers = self.working, basis.powers
        monomials = nested(space, powers, space.put(np.zeros(powers[-1])), compensated=True)
        unrounded = space.take(basis.monomials(draft.z), np.array(powers))
        format = format_for(self.formats, powers, self.space)
        problem, accuracy = self.stated.problem_in(monomials), aim_for(self.promise).accuracy
        draft = rounded(draft, problem, unrounded, format, accuracy)
        return draft._replace(values=[draft.z], notes=monomials)

    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
        question, (z,) = self.question_of_fit(), values
        if self.formats is not None:
            formats = [self.formats[k] for k in notes.powers]
            question = question._replace(is_in_format=is_representable(HOST.put(z), formats))
        return question, as_called(notes, self.space, z)

    def fit(self, outcome: Outcome) -> PolynomialFit:
        """Return what the caller gets."""
        space, stated, (z,) = self.working, self.stated, outcome.values
        if outcome.rounded is not None:
            is_lost = space.put(np.isnan(outcome.verdict.error)[..., None]) > 0
            z = space.xp.where(is_lost, space.xp.nan, z)
        z, kept = outcome.blanked(space, z), (stated.probes, stated.interval, stated.asked)
        error = outcome.blanked(self.space, outcome.error)
        return PolynomialFit(
            error, outcome.success, outcome.result, outcome.notes[0], z, self.space, *kept
        )
