"""A design that has yet to be audited, and the search that measures it between the samples."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._core.arrays import Array, scalar_if_bare
from ..._result import Result
from ..._status import Status
from ..audit.judge import Audit, Multipliers, Proof, Verdict
from ..space import HOST, Space, highest_first
from .problem import Peaks, Piece, Problem, Role, excess_share

NOISES = 6
"""A peak within so many standard deviations of round-off is not one."""

_AUDITED_PEAKS = 8  # of each piece: the highest, and those that round-off might put above it
_DOUBTED_NOISES = 2  # standard deviations, by which a noisy function may exceed what was seen


class Found(NamedTuple):
    """On the host. The listed pieces are left out, as the solver sees all of their points."""

    peaks: dict[Piece, Peaks]
    error: Array
    noise: Array  # the standard deviation of the error's round-off
    holds: Array  # whether the limits do
    noise_of_functions: Array  # the part of `noise` on domains with functions of the caller's
    noisy_at: complex | None  # a point at which some size is rough at every scale

    def is_near(self, level: Array, gap: float) -> Array:
        """Return whether the limits hold, and the error is within the share `gap` of a level."""
        return self.holds & (self.error <= level * (1 + gap) + NOISES * self.noise)

    def highest_points(self) -> dict[str, Array]:
        """Return the highest peaks of each piece, under its name."""
        found: dict[str, Array] = {}
        for piece, x in self.peaks.items():
            points = HOST.gather(x.points, highest_first(x.heights, _AUDITED_PEAKS))
            found[piece.name] = HOST.concat([found.get(piece.name, points[..., :0]), points], -1)
        return found


def sizes_of(space: Space, piece: Piece, z: Array, error: Array, points: Array) -> Array:
    """The weighted error; or how much of a limit is used, with 1 at the excess that is allowed."""
    xp, (first, second) = space.xp, piece.data(points)
    values = piece.values(z, points) if piece.values else space.product(piece.rows(points), z)
    if piece.role is Role.GOAL:
        return xp.abs(values - first) * second
    if piece.role is Role.CAP:
        excess = xp.abs(values - first) - second
    else:
        excess = xp.maximum(first - values, values - second)
    assert piece.allowance is not None
    usage = 1 + excess_share(space) * (excess / piece.allowance(points, error) - 1)
    return xp.where(excess > -xp.inf, usage, 0.0)


def search(problem: Problem, z: Array, level: Array, floor: Array, accuracy: float) -> Found:
    """Find the error's peaks above `floor` to the share `accuracy`. `level` is about the error."""
    space, peaks = problem.space, {}
    error = noise = of_functions = np.zeros(z.shape[:-1])
    holds = np.ones(z.shape[:-1], bool)

    def sizes_on_host(piece: Piece, points: Array) -> Array:
        sizes = sizes_of(space, piece, z, level, space.padded(points))
        return HOST.put(sizes)[..., : points.shape[-1]]

    for piece, domain in [(x, x.domain) for x in problem.pieces if x.domain and error.size]:
        sizes = partial(sizes_on_host, piece)
        if piece.role is Role.GOAL:
            found = domain.peaks(sizes, floor + 0 * error, accuracy, False)
            error, noise = np.maximum(error, found.heights.max(-1)), np.fmax(noise, found.noise)
            of_functions = np.fmax(of_functions, found.noise * domain.has_functions)
        else:
            found = domain.peaks(sizes, 1 + 0 * noise, excess_share(space) / 8, True)
            holds = holds & (found.heights.max(axis=-1) <= 1 + NOISES * found.noise)
        peaks[piece] = found
    noisy_at = next((x.noisy_at for x in peaks.values() if x.noisy_at is not None), None)
    return Found(peaks, error, noise, holds, of_functions, noisy_at)


class Draft(NamedTuple):
    """The designs of one part of a batch. Under `jit` there is no search, and no proof.

    A solver fills in the fields up to `multipliers`, and `with_proof` the next four.
    `with_unknowns` replaces z and its search, while `result` and the proofs stay the solver's. The
    front end fills in `values` last, from the final z.
    """

    problem: Problem
    result: Result  # of the last solve
    z: Array  # the problem's unknowns, in the working precision
    found: Found = None  # type: ignore[assignment]  # by the search of z
    multipliers: Multipliers = ()  # of the last solve
    scale: Array = 1.0  # the error of an answer that does nothing
    answer: Any = None  # z as the audit takes it
    proofs: tuple[Proof, ...] = ()
    is_doubtful: Array = np.False_  # the problems that the design itself knows to be so
    original: "Draft | None" = None  # before z was rounded, or put in another form
    is_rounded: bool = False  # by `round_to`, so that only `original` need be near the bound
    values: list[Array] = None  # type: ignore[assignment]  # for the caller, by lane
    notes: Any = None  # whatever else the front end wants back
    kept_points: dict[str, Array] | None = None  # what `without_matrices` leaves of the peaks

    @property
    def is_traced(self) -> bool:
        return self.found is None

    def with_proof(
        self,
        scale: Array,
        answer_of: Callable[[Array], Any],
        claim_less: Array = 0.0,
        rtol: float | None = None,
    ) -> "Draft":
        """Return the draft with its multipliers offered as a proof of the solver's bound.

        `claim_less` is the part of that bound which may be owed to noise in the caller's function.
        If the caller has set the solver's `rtol`, a problem that fell short of it is doubtful.
        """
        result, space = self.result, self.problem.space
        if self.is_traced:
            return self._replace(scale=scale)
        missed = (rtol is not None) & (HOST.put(result.success) == 0)
        # The solver ignores NaN in a row of weight 0, which a band's `desired` may not hold.
        if (is_nan := np.isnan(HOST.put(scale))).any():
            status = space.xp.where(space.put(is_nan) > 0, int(Status.INVALID_INPUT), result.status)
            result = dataclasses.replace(result, status=scalar_if_bare(status))
        answer, claim = answer_of(self.z), np.maximum(HOST.put(result.lower_bound) - claim_less, 0)
        proofs = (Proof(self.multipliers, answer, claim),)
        return self._replace(
            result=result, scale=scale, answer=answer, proofs=proofs, is_doubtful=missed
        )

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
            kept_points=self.found.highest_points(),
            original=self.original and self.original.without_matrices(),
        )

    def verdict(self, audit: Audit, stored_eps: float) -> Verdict:
        """Have `answer` judged at the audit's own points, and at the peaks that were found."""
        doubt = np.where(self.is_doubtful, np.inf, _DOUBTED_NOISES * self.found.noise_of_functions)
        peaks = self.kept_points or self.found.highest_points()
        return audit.verdict(self.answer, peaks, stored_eps, doubt, self.is_rounded)
