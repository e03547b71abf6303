"""The exchange loop: solve on the samples, find the peaks between them, add those, and repeat.

`refine` is the loop. `Points` keeps the samples of each row set, and translates between them and
the arguments and results of `solve`.

The problems of a batch start at the same fractions of each domain, so they share one matrix if
their domains are equal. Each then gets its own peaks. A problem with fewer peaks than another is
padded with rows that ask nothing: they have a weight of 0, or infinite limits.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._call.options import check_flag
from ..._call.progress import step_bar
from ..._constraints import LinearConstraint
from ..._core.arrays import Array
from ..._libraries import is_computed
from ..._result import Result
from ..audit.judge import Multipliers
from ..space import HOST, highest_first
from .draft import NOISES, Draft, Found, search, sizes_of
from .problem import Peaks, Piece, Problem, Role
from .results import grown, solve_again

# The most rows that a row set gets for each ripple, beside one for each knot.
_ROWS_A_RIPPLE = 100
# The most peaks for each ripple that a problem adds in one round.
_PEAKS_A_RIPPLE = 6
# The same for the whole batch, where the problems pool their peaks in one matrix.
_POOLED_A_RIPPLE = 24
# The problems pool their peaks if their own matrices would together have more entries than this.
_OWN_ENTRIES = 2**25
# This is more entries than a part of a batch has. It is scaled as parts are, so that on a GPU,
# where a part may exceed `_OWN_ENTRIES`, a part still does not pool its peaks.
_PART_ENTRIES = 2**22
# Thinning keeps the points whose error is at least this fraction of the largest, and one in so many
# of the others.
_NEAR_TOP, _KEPT_ONE_IN = 0.95, 6
# The data of a padding row, which asks nothing.
_IDLE = {Role.GOAL: (0.0, 0.0), Role.CAP: (0.0, np.inf), Role.RANGE: (-np.inf, np.inf)}
# After the first number of rounds the domains are sampled densely, and a wider gap is accepted.
# After the second the loop stops.
_CHASING_ROUNDS, _MOST_ROUNDS = 6, 40
# That wider gap is this fraction of the gap tolerance. The rest is left for the inaccuracy of the
# search, and for rounding the answer.
_WELL_WITHIN = 0.75


class Aim(NamedTuple):
    """When the exchange loop may stop. Gaps are relative to the lower bound."""

    gap: float
    """The gap between the error and the lower bound at which the loop aims."""
    promise: float
    """The gap tolerance of a success. After several rounds, a gap well within it is accepted."""
    accuracy: float
    """The relative accuracy to which the heights of the peaks are found."""
    rising: float = 0.0
    """Peaks this fraction below the usual threshold are added too, as they would pass it next."""
    will_do: Callable[[Array, Found], Array] | None = None
    """Maps the lower bound and the search to a mask of the problems that need no more rounds,
    whatever their gap.
    """


def _is_no_repeat(points: Array) -> Array:
    """Mark the points that are not padding. In a problem's own list, a repeat is padding."""
    return np.ones(len(points), bool) if points.ndim == 1 else np.diff(points, prepend=np.nan) != 0


class Points:
    """The points at which each row set has been sampled so far, and the rows at those points."""

    def __init__(self, problem: Problem) -> None:
        self._problem, space = problem, problem.space
        self.of: dict[Piece, Array] = {
            x: x.domain.sample(False) if x.domain else x.where for x in problem.pieces
        }
        """The points of each row set, with shape (points,) or (..., points)."""
        # Padding, and points that `thin` has dropped, are not live. Their rows ask nothing.
        self._live = {piece: _is_no_repeat(x) for piece, x in self.of.items()}
        # If matrices of their own would be too large, problems that share their points go on
        # sharing them, and pool their peaks.
        rows = sum(x.shape[-1] for piece, x in self.of.items() if piece.domain)
        entries = math.prod(problem.shape) * rows * problem.unknowns
        self._pooled = entries > max(_OWN_ENTRIES, space.block_size(_PART_ENTRIES))
        self._pooled &= all(x.ndim == 1 for x in self.of.values())
        self._matrices: dict[Piece, Array] = {}
        self._first = {role: self._count(role) for role in Role}
        # Where each new shape is compiled, give the first round the shapes of the later ones.
        if space.keeps_shapes and not self._pooled:
            for piece, points in self.of.items():
                shape = (*problem.shape, points.shape[-1]) if piece.domain else points.shape
                self.of[piece] = np.broadcast_to(points, np.broadcast_shapes(shape, points.shape))

    def _pieces(self, role: Role) -> list[Piece]:
        return [x for x in self.of if x.role is role]

    def _count(self, role: Role) -> int:
        """Return the number of points in all row sets of that role."""
        return sum(self.of[x].shape[-1] for x in self._pieces(role))

    def _is_padded(self, role: Role) -> bool:
        """Return whether the role gets spare rows, so that its shape lasts for several rounds."""
        return self._problem.space.keeps_shapes and any(x.domain for x in self._pieces(role))

    def _spare_rows(self, role: Role) -> int:
        """Count the rows that pad a role to a power of two, 1.5 times its first count or more."""
        if not self._is_padded(role):
            return 0
        count = self._count(role)
        return int(2 ** math.ceil(math.log2(max(count, 1.5 * self._first[role])))) - count

    def _append(self, piece: Piece, points: Array, live: Array) -> None:
        self.of[piece] = HOST.concat([self.of[piece], points], -1)
        self._live[piece] = HOST.concat([self._live[piece], live], -1)

    def _room(self, piece: Piece) -> float:
        """Return how many more points a row set on a domain may be given."""
        assert piece.domain is not None
        most = _ROWS_A_RIPPLE * piece.domain.ripples + piece.domain.knots
        return math.floor(most) - self.of[piece].shape[-1]

    def add(self, piece: Piece, peaks: Peaks, wanted: Array) -> bool:
        """Add the highest of a row set's `wanted` peaks, and return whether any of them was new.

        `wanted` is a mask of shape (..., peaks).
        """
        assert piece.domain is not None
        if not wanted.any() or self._room(piece) <= 0:
            return False
        old, ripples = self.of[piece], piece.domain.ripples
        heights = np.where(wanted, peaks.heights, -np.inf)
        index = highest_first(heights, min(_PEAKS_A_RIPPLE * ripples, self._room(piece)))
        points, live = HOST.gather(peaks.points, index), HOST.gather(wanted, index)
        if self._pooled or points.ndim == 1:
            # The list is shared, so pool the new points, and subsample them if they are many.
            points = np.setdiff1d(points[live], old)
            most = min(_POOLED_A_RIPPLE * ripples, self._room(piece))
            points = points[:: math.ceil(len(points) / most) or 1]
            live = np.ones(len(points), bool)
        else:
            # Each problem has its own list, in which a point that it already has becomes padding.
            is_old = (points[..., None] == old[..., None, :]) & self._live[piece][..., None, :]
            live = live & ~is_old.any(axis=-1)
        if live.any():
            self._append(piece, points, live)
        return bool(live.any())

    def thin(self, result: Result, where: Array) -> None:
        """Drop most of the points at which the error is well below its maximum.

        This applies to the problems that `where` marks, if they have points of their own. A point
        that turns out to matter comes back as a peak.
        """
        space, level = self._problem.space, HOST.put(result.error)[..., None]
        for piece in (x for x in self._pieces(Role.GOAL) if x.domain and self.of[x].ndim > 1):
            points = self.of[piece]
            is_low = HOST.put(sizes_of(space, piece, result.z, None, points)) < _NEAR_TOP * level
            is_spare = np.arange(points.shape[-1]) % _KEPT_ONE_IN > 0
            self._live[piece] = self._live[piece] & ~(is_low & is_spare & where[..., None])

    def fill(self) -> None:
        """Add a dense sample of each domain, if it has more points than are there and they fit."""
        for piece, points in [(x, x.domain.sample(True)) for x in self.of if x.domain]:
            if self.of[piece].shape[-1] < points.shape[-1] <= self._room(piece):
                self._append(piece, points, _is_no_repeat(points))

    def _matrix(self, piece: Piece, points: Array) -> Array:
        """Return the rows of a row set at its points, with shape (..., points, unknowns).

        Only the rows of new points are computed, unless that would be a new shape to compile.
        """
        space = self._problem.space
        known = None if space.keeps_shapes else self._matrices.get(piece)
        if known is None:
            known = piece.rows(points)
        elif known.shape[-2] < points.shape[-1]:
            known = space.concat([known, piece.rows(points[..., known.shape[-2] :])], -2)
        self._matrices[piece] = known
        return known

    def _rows(self, role: Role) -> list[Array]:
        """Return the matrix of all row sets of one role, and their two arrays of data.

        The shapes are (..., rows, unknowns) and (..., rows). The rows that are not live, and the
        spare rows at the end, get the data of `_IDLE`.
        """
        space, parts, kept, start = self._problem.space, [], [], 0
        for piece in self._pieces(role):
            own = self.of[piece]
            points = space.padded(own) if piece.domain else own
            zero = space.put(np.zeros(points.shape[-1]))
            parts.append((self._matrix(piece, points), *(x + zero for x in piece.data(points))))
            kept.append(start + np.arange(own.shape[-1]))
            start += points.shape[-1]
        axes, spare = (-2, -1, -1), np.zeros(self._spare_rows(role), int)
        found = [
            space.concat(list(x), k) if len(x) > 1 else x[0]
            for x, k in zip(zip(*parts, strict=True), axes, strict=True)
        ]
        live = HOST.concat([*(self._live[x] for x in self._pieces(role)), spare > 0], -1)
        if self._is_padded(role):
            # Remove the padding of each row set, and append copies of row 0 as the spare rows.
            index = np.concatenate([*kept, spare])
            found = [space.take(x, index, k) for x, k in zip(found, axes, strict=True)]
            if not self._pooled:
                live = np.broadcast_to(live, (*self._problem.shape, len(index)))
        elif live.all():
            return found
        (matrix, *data), live = found, space.put(live) > 0
        return [matrix, *(space.xp.where(live, *x) for x in zip(data, _IDLE[role], strict=True))]

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments of `solve` for the present points."""
        problem = self._problem
        found = dict(zip(("A", "f", "weights"), self._rows(Role.GOAL), strict=True))
        if self._pieces(Role.CAP):
            found |= dict(zip("Bgc", self._rows(Role.CAP), strict=True))
        if problem.moduli is not None:
            found["d"] = problem.moduli[1]
        constraints = list(problem.constraints.values())
        if self._pieces(Role.RANGE):
            constraints.append(LinearConstraint(*self._rows(Role.RANGE)))
        return found | {"constraints": constraints, "real": problem.real}

    def layout(self) -> list[tuple[Piece | str | None, int]]:
        """Return the runs of rows in a result's `dual`, in order, each as (owner, length).

        An owner is a row set, the name of a constraint, or None for rows that ask nothing.
        """
        problem, n = self._problem, self._problem.unknowns

        def of_role(role: Role) -> list[tuple[Piece | str | None, int]]:
            pieces = [(x, self.of[x].shape[-1]) for x in self._pieces(role)]
            return [*pieces, (None, self._spare_rows(role))]

        given = [(k, n if x.A is None else x.A.shape[-2]) for k, x in problem.constraints.items()]
        moduli = (problem.moduli[0] if problem.moduli else None, n)
        return [*of_role(Role.GOAL), *of_role(Role.CAP), moduli, *given, *of_role(Role.RANGE)]

    def multipliers(self, result: Result, weights: Array) -> Multipliers:
        """Return a result's multipliers on the host, in the form that the audit takes.

        The objective's multipliers are multiplied by its `weights`, so that they belong to the
        unweighted rows. Each run is listed under its requirement's name, with its points.
        """
        owners, counts = zip(*self.layout(), strict=True)
        dual, found = HOST.put(result.dual), []
        dual = HOST.concat([dual[..., : result._m] * HOST.put(weights), dual[..., result._m :]], -1)
        for owner, y in zip(owners, np.split(dual, np.cumsum(counts)[:-1], -1), strict=True):
            if isinstance(owner, Piece) and y.shape[-1]:
                found.append((owner.name, *owner.as_asked(self.of[owner], y)))
            elif isinstance(owner, str) and y.shape[-1]:
                found.append((owner, np.arange(y.shape[-1]), y))
        return found

    def renumbered(self, result: Result, before: list[tuple[Any, int]]) -> Result:
        """Renumber a result from the layout `before` to the present layout.

        The problems that are settled can then keep that result, and need not be solved again.
        """
        old, new = (np.array([count for _, count in x]) for x in (before, self.layout()))
        ranges = (self._count(Role.RANGE),) if self._pieces(Role.RANGE) else ()
        rows = result._rows[: len(self._problem.constraints)] + ranges
        result = grown(self._problem.space, result, old, new)
        return dataclasses.replace(result, _m=self._count(Role.GOAL), _rows=rows)


def refine(
    problem: Problem, aim: Aim, options: dict[str, Any], points: Points | None = None
) -> Draft:
    """Run the exchange loop on a batch of problems, and return the draft of its last round.

    `options` are those of `solve`. The `points` of an earlier call can be passed as a start, if the
    row sets have changed only in their data. Under `jit` no peak can be read, so there is one solve
    on dense samples.
    """
    points, last, unsettled = points or Points(problem), None, np.True_
    continuous = any(x.domain for x in problem.pieces) and not problem.space.traced
    with step_bar(continuous and check_flag("progress", options["progress"]), "rounds") as report:
        options = options | {"progress": False} if continuous and not problem.shape else options
        for rounds in range(1, _MOST_ROUNDS + 1):
            # Solve on the samples, and search the domains between them.
            arguments, layout = points.arguments(), points.layout()
            result = solve_again(problem.space, arguments, options, last, unsettled)
            if not is_computed(result.error):
                return Draft(problem, result, result.z)
            lower, level = HOST.put(result.lower_bound), HOST.put(result.error)
            floor = np.where(lower < np.inf, lower, 0) * (1 - aim.rising)
            found = search(problem, result.z, result.error, floor, aim.accuracy)
            report(f"{result.dual.shape[-1]:,} rows, error {np.max(found.error, initial=0):.4g}")

            # Decide which problems need another round. More rows do not help a solve that has
            # failed or is infeasible. Nor do they help once the error is near the lower bound, or
            # is hardly above the error on the samples, as when the solve is at round-off.
            solved = (HOST.put(result.success) > 0) | (level <= lower * (1 + aim.gap))
            solved &= lower < np.inf
            unsettled = solved & ~found.is_near(lower, aim.gap) & ~found.is_near(level, aim.gap / 4)
            if rounds >= _CHASING_ROUNDS:
                unsettled &= ~found.is_near(lower, _WELL_WITHIN * aim.promise)
            if aim.will_do is not None:
                unsettled &= ~aim.will_do(lower, found)
            if rounds == _MOST_ROUNDS or not _add_peaks(points, found, unsettled, floor, aim):
                break
            if rounds == _CHASING_ROUNDS:
                # The optimum may not be unique, so that each solution has its peaks at new places.
                # A dense sample leaves them no room.
                points.fill()
            # A library that compiles would need a new program for each subset of the problems, so
            # it solves them all in every round.
            if not problem.space.compiles:
                last = points.renumbered(result, layout)
                if rounds == 1:
                    points.thin(result, unsettled)
    return Draft(problem, result, result.z, found, points.multipliers(result, arguments["weights"]))


def _add_peaks(points: Points, found: Found, unsettled: Array, floor: Array, aim: Aim) -> bool:
    """Add the unsettled problems' peaks that are too high, and return whether any was new.

    The objective's peaks must exceed `floor` by half of the gap, and a limit's must exceed 1, in
    both cases by more than the noise.
    """
    grew = False
    for piece, peaks in found.peaks.items():
        limit = (floor * (1 + aim.gap / 2) if piece.role is Role.GOAL else 1) + NOISES * peaks.noise
        grew |= points.add(piece, peaks, unsettled[..., None] & (peaks.heights > limit[..., None]))
    return grew
