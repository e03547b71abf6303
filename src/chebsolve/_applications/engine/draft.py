"""A design that has yet to be audited, and the search that measures it between its samples.

The solver sees only finitely many points. `search` evaluates a solution over the continuous
domains, and returns its error and its peaks as a `Found`. The exchange loop in refine.py calls it
in every round.

A `Draft` holds the final solution with that search and with the solver's multipliers. It is what a
front end hands to the pipeline, and `Draft.verdict` submits it to the audit.
"""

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
"""A peak counts only if it exceeds a level by more than this many standard deviations of noise."""

# The audit is given this many peaks of each row set: the highest, and those that round-off might
# put above it.
_AUDITED_PEAKS = 8
# A noisy function is assumed to exceed the highest value seen by this many standard deviations.
_DOUBTED_NOISES = 2


class Found(NamedTuple):
    """What a search of the continuous domains has found for one solution.

    The arrays are on the host, and have the batch shape. Row sets on lists of points are left out,
    as the solver sees all of their points.
    """

    peaks: dict[Piece, Peaks]
    """The peaks of each row set that has a continuous domain."""
    error: Array
    """The height of the objective's highest peak, or 0 if it has no continuous domain."""
    noise: Array
    """The standard deviation of the error's round-off."""
    holds: Array
    """Whether every limit holds at its peaks, within its allowance."""
    noise_of_functions: Array
    """The same as `noise`, but over only the domains on which the caller has given functions."""
    noisy_at: complex | None
    """A point at which some error or limit is rough at every scale, if one was found."""

    def is_near(self, level: Array, gap: float) -> Array:
        """Mark the problems whose limits hold, with `error <= (1 + gap) * level` but for noise."""
        return self.holds & (self.error <= level * (1 + gap) + NOISES * self.noise)

    def highest_points(self) -> dict[str, Array]:
        """Return the points of the highest peaks of each row set, under its requirement's name."""
        found: dict[str, Array] = {}
        for piece, x in self.peaks.items():
            points = HOST.gather(x.points, highest_first(x.heights, _AUDITED_PEAKS))
            found[piece.name] = HOST.concat([found.get(piece.name, points[..., :0]), points], -1)
        return found


def sizes_of(space: Space, piece: Piece, z: Array, error: Array, points: Array) -> Array:
    """Return the quantity whose peaks are sought on a row set, with shape (..., points).

    For the objective it is z's weighted error, `weight * abs(value - target)`. For a limit it is

        1 + excess_share * (excess / allowance - 1),

    which is above 1 just where the excess is more than is allowed. For a disc whose allowance is
    `excess_share` times its radius, that is about `abs(value - centre) / radius`. It is 0 where the
    limit is infinite. `error` is the design's error, on which an allowance may depend.
    """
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
    """Search every continuous domain of a problem for the peaks of the solution z.

    The objective's peaks above `floor`, which is on the host with shape (...), are found to the
    relative `accuracy`. A limit's peaks are found where it is exceeded. `level` is an estimate of
    the error, for the limits' allowances.
    """
    space, peaks = problem.space, {}
    error = noise = of_functions = np.zeros(z.shape[:-1])
    holds = np.ones(z.shape[:-1], bool)

    def sizes_on_host(piece: Piece, points: Array) -> Array:
        """Evaluate the sizes in the problem's own array library, and copy them to the host."""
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
    """The designs of one part of a batch, with their multipliers, before the audit.

    A draft is filled in by stages, each of which returns a new draft:

        1. The exchange loop, or Remez's exchange, sets the fields up to `multipliers`.
        2. `with_proof` prepares it for the audit, and sets the next four.
        3. If the front end rounds the solution or changes its basis, `with_unknowns` replaces
           z and its search. `result` and `proofs` remain those of the solver.
        4. The front end sets `values` from the final z, and any `notes`.
        5. In a batch of several parts, the pipeline calls `without_matrices` to save memory.

    A traced draft, as under `jit`, has no search and no proof.
    """

    problem: Problem
    """The problem whose unknowns are z."""
    result: Result
    """The result of the last solve, on the final samples."""
    z: Array
    """The solution, (..., unknowns), in the working precision."""
    found: Found = None  # type: ignore[assignment]
    """What the search found for z. It is None if the draft is traced."""
    multipliers: Multipliers = ()
    """The multipliers of the last solve, under the names of the audit's requirements."""
    scale: Array = 1.0
    """The error of a trivial answer, such as 0. A traced draft's round-off is scaled by it."""
    answer: Any = None
    """z in the form that the audit evaluates: all taps, all weights, or a polynomial's function."""
    proofs: tuple[Proof, ...] = ()
    """The evidence for the lower bound, which the audit will check."""
    is_doubtful: Array = np.False_
    """Marks the problems that the design itself knows to be unreliable. They cannot succeed."""
    original: "Draft | None" = None
    """The draft as it was before z was rounded or put in another basis, if it has been."""
    is_rounded: bool = False
    """Whether `round_to` has rounded z. If so, only `original` need be near the lower bound."""
    values: list[Array] = None  # type: ignore[assignment]
    """The arrays from which the caller's design is made, each with the part's batch axes first."""
    notes: Any = None
    """Anything else that the front end wants back from the pipeline."""
    kept_points: dict[str, Array] | None = None
    """The highest peaks under each requirement's name, as saved by `without_matrices`."""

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
        """Return the draft with its multipliers packed as a proof of the solver's lower bound.

        `scale` becomes the field of that name, and `answer_of` converts z to `answer`. `claim_less`
        is subtracted from the bound that is claimed, as that much may be due to noise in the
        caller's function. `rtol` is the solver's tolerance if the caller has set one. A problem
        that the solver did not solve to it is then doubtful.
        """
        result, space = self.result, self.problem.space
        if self.is_traced:
            return self._replace(scale=scale)
        missed = (rtol is not None) & (HOST.put(result.success) == 0)
        # The solver ignores NaN in a row of weight 0, but a band's `desired` must not hold any. It
        # shows in the scale, so mark such a problem as invalid here.
        if (is_nan := np.isnan(HOST.put(scale))).any():
            status = space.xp.where(space.put(is_nan) > 0, int(Status.INVALID_INPUT), result.status)
            result = dataclasses.replace(result, status=scalar_if_bare(status))
        answer, claim = answer_of(self.z), np.maximum(HOST.put(result.lower_bound) - claim_less, 0)
        proofs = (Proof(self.multipliers, answer, claim),)
        return self._replace(
            result=result, scale=scale, answer=answer, proofs=proofs, is_doubtful=missed
        )

    def with_unknowns(self, problem: Problem, z: Array, accuracy: float) -> "Draft":
        """Return the draft with another solution z, which is searched afresh to that `accuracy`.

        `problem` is the one whose unknowns z are, and may be the same problem in another basis. The
        draft before the first such change is kept as `original`. `answer` is cleared, as the
        pipeline makes it anew from the final `values`.
        """
        first, found = self.original or self, self.found
        if not self.is_traced:
            floor = np.nan_to_num(HOST.put(self.result.lower_bound), posinf=0)
            found = search(problem, z, problem.space.put(floor), floor, accuracy)
        return self._replace(problem=problem, z=z, found=found, answer=None, original=first)

    def without_matrices(self) -> "Draft":
        """Return the draft without its problem, whose matrices the audit does not need.

        The peaks are keyed by row sets, which would keep those matrices alive. So only the highest
        are kept, by name, in `kept_points`.
        """
        return self._replace(
            problem=None,  # type: ignore[arg-type]
            found=self.found._replace(peaks={}),
            kept_points=self.found.highest_points(),
            original=self.original and self.original.without_matrices(),
        )

    def verdict(self, audit: Audit, stored_eps: float) -> Verdict:
        """Have the audit check `answer` at its own points, and at the peaks that the search found.

        `stored_eps` is the machine epsilon in which the answer is stored.
        """
        # This is how far the search may have underestimated the error, in (A19) in docs/audit.md.
        doubt = np.where(self.is_doubtful, np.inf, _DOUBTED_NOISES * self.found.noise_of_functions)
        peaks = self.kept_points or self.found.highest_points()
        return audit.verdict(self.answer, peaks, stored_eps, doubt, self.is_rounded)
