"""A design that has yet to be audited, with the evidence that it offers."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._core.arrays import Array, scalar_if_bare
from .._result import Result
from .._status import Status
from .audit.judge import Proof
from .engine.problem import Problem
from .engine.refine import Refined
from .engine.search import Found, search
from .space import HOST


class Draft(NamedTuple):
    """The designs of one part of a batch. Under `jit` there is no search, and no proof.

    `with_unknowns` replaces z and its search, while `result` and the proofs stay the solver's. The
    front end fills in `values` last, from the final z.
    """

    problem: Problem
    result: Result  # of the last solve
    z: Array  # the problem's unknowns, in the working precision
    scale: Array  # the error of an answer that does nothing
    found: Found = None  # type: ignore[assignment]  # by the search of z
    proofs: tuple[Proof, ...] = ()
    answer: Any = None  # z as the audit takes it
    is_doubtful: Array = np.False_  # the problems that the design itself knows to be so
    original: "Draft | None" = None  # before z was rounded, or put in another form
    is_rounded: bool = False  # by `round_to`, so that only `original` need be near the bound
    values: list[Array] = None  # type: ignore[assignment]  # for the caller, by lane
    notes: Any = None  # whatever else the front end wants back
    kept_points: dict[str, Array] | None = None  # what `without_matrices` leaves of the peaks

    @property
    def is_traced(self) -> bool:
        return self.found is None

    def highest_points(self) -> dict[str, Array]:
        """Return the highest peaks of each piece, under its name."""
        return self.found.highest_points() if self.kept_points is None else self.kept_points

    def with_unknowns(self, problem: Problem, z: Array, accuracy: float) -> "Draft":
        """Return the draft with another z, which may be that of another form of the problem."""
        first, found = self.original or self, self.found
        if not self.is_traced:
            floor = np.nan_to_num(HOST.put(self.result.lower_bound), posinf=0)
            found = search(problem, z, problem.space.put(floor), floor, accuracy)
        return self._replace(problem=problem, z=z, found=found, answer=None, original=first)

    def without_matrices(self) -> "Draft":
        """Let go of the problem's matrices, which the audit does not need."""
        return self._replace(
            problem=None,  # type: ignore[arg-type]
            found=self.found._replace(peaks={}),
            kept_points=self.highest_points(),
            original=self.original and self.original.without_matrices(),
        )


def draft_of(
    problem: Problem,
    refined: Refined,
    scale: Array,
    answer_of: Callable[[Array], Any],
    claim_less: Array = 0.0,
) -> Draft:
    """Return the engine's answer as a draft, which claims the solver's bound. `claim_less` is the
    part of that bound which may be owed to noise in the caller's function.
    """
    result, space = refined.result, problem.space
    if refined.found is None:
        return Draft(problem, result, result.z, scale)
    # The solver ignores NaN in a row of weight 0, which a band's `desired` may not hold.
    if (is_invalid := np.isnan(HOST.put(scale))).any():
        status = space.xp.where(space.put(is_invalid) > 0, int(Status.INVALID_INPUT), result.status)
        result = dataclasses.replace(result, status=scalar_if_bare(status))
    answer, claim = answer_of(result.z), np.maximum(HOST.put(result.lower_bound) - claim_less, 0)
    proof = Proof(refined.multipliers, answer, claim)
    return Draft(problem, result, result.z, scale, refined.found, (proof,), answer)
