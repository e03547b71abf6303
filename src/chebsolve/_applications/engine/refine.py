"""The exchange method: solve on the samples, find the peaks between them, add those, solve again.

The problems of a batch start on the same shares of a domain, and so with one matrix if their
domains are equal. Each then gets its own peaks, padded with rows that ask nothing.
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

_ROWS_A_RIPPLE = 100  # the most that a piece gets, beside one for each knot
_PEAKS_A_RIPPLE = 6  # in one round
_POOLED_A_RIPPLE = 24  # likewise, where the problems pool their peaks
_OWN_ENTRIES = 2**25  # of all problems' own matrices together: beyond this they pool their peaks
_PART_ENTRIES = 2**22  # more than a part of a batch has, which on a GPU may be above the last
_NEAR_TOP, _KEPT_ONE_IN = 0.95, 6  # of the error; and of the points below that, in thinning
_IDLE = {Role.GOAL: (0.0, 0.0), Role.CAP: (0.0, np.inf), Role.RANGE: (-np.inf, np.inf)}
_CHASING_ROUNDS, _MOST_ROUNDS = 6, 40
_WELL_WITHIN = 0.75  # of the promised gap: the rest is for the search, and for rounding the answer


class Aim(NamedTuple):
    """How closely to solve. Gaps are shares of the bound."""

    gap: float
    promise: float  # that will do, once chasing the peaks has taken long
    accuracy: float  # of the peaks' heights
    rising: float = 0.0  # a peak within this share of the gap's end would pass it next round
    will_do: Callable[[Array, Found], Array] | None = None
    """From the bound and the search: problems that need no more rounds, whatever their gap."""


def _is_no_repeat(points: Array) -> Array:
    """In a problem's own list, where a repeat is padding."""
    return np.ones(len(points), bool) if points.ndim == 1 else np.diff(points, prepend=np.nan) != 0


class Points:
    """The points at which each piece is sampled so far, as the arguments of `solve`."""

    def __init__(self, problem: Problem) -> None:
        self._problem, space = problem, problem.space
        self.of: dict[Piece, Array] = {
            x: x.domain.sample(False) if x.domain else x.where for x in problem.pieces
        }
        self._live = {piece: _is_no_repeat(x) for piece, x in self.of.items()}
        rows = sum(x.shape[-1] for piece, x in self.of.items() if piece.domain)
        entries = math.prod(problem.shape) * rows * problem.unknowns
        self._pooled = entries > max(_OWN_ENTRIES, space.block_size(_PART_ENTRIES))
        self._pooled &= all(x.ndim == 1 for x in self.of.values())
        self._matrices: dict[Piece, Array] = {}
        self._first = {role: self._count(role) for role in Role}
        # Where each shape is compiled, the first round is given the shapes of the later ones.
        if space.keeps_shapes and not self._pooled:
            for piece, points in self.of.items():
                shape = (*problem.shape, points.shape[-1]) if piece.domain else points.shape
                self.of[piece] = np.broadcast_to(points, np.broadcast_shapes(shape, points.shape))

    def _pieces(self, role: Role) -> list[Piece]:
        return [x for x in self.of if x.role is role]

    def _count(self, role: Role) -> int:
        return sum(self.of[x].shape[-1] for x in self._pieces(role))

    def _is_padded(self, role: Role) -> bool:
        """Return whether the role gets spare rows, so that its shape lasts for some rounds."""
        return self._problem.space.keeps_shapes and any(x.domain for x in self._pieces(role))

    def _spare_rows(self, role: Role) -> int:
        if not self._is_padded(role):
            return 0
        count = self._count(role)
        return int(2 ** math.ceil(math.log2(max(count, 1.5 * self._first[role])))) - count

    def _append(self, piece: Piece, points: Array, live: Array) -> None:
        self.of[piece] = HOST.concat([self.of[piece], points], -1)
        self._live[piece] = HOST.concat([self._live[piece], live], -1)

    def _room(self, piece: Piece) -> float:
        assert piece.domain is not None
        most = _ROWS_A_RIPPLE * piece.domain.ripples + piece.domain.knots
        return math.floor(most) - self.of[piece].shape[-1]

    def add(self, piece: Piece, peaks: Peaks, wanted: Array) -> bool:
        """Take in the highest of the peaks that are wanted; say whether any was new."""
        assert piece.domain is not None
        if not wanted.any() or self._room(piece) <= 0:
            return False
        old, ripples = self.of[piece], piece.domain.ripples
        heights = np.where(wanted, peaks.heights, -np.inf)
        index = highest_first(heights, min(_PEAKS_A_RIPPLE * ripples, self._room(piece)))
        points, live = HOST.gather(peaks.points, index), HOST.gather(wanted, index)
        if self._pooled or points.ndim == 1:
            points = np.setdiff1d(points[live], old)
            most = min(_POOLED_A_RIPPLE * ripples, self._room(piece))
            points = points[:: math.ceil(len(points) / most) or 1]
            live = np.ones(len(points), bool)
        else:
            is_old = (points[..., None] == old[..., None, :]) & self._live[piece][..., None, :]
            live = live & ~is_old.any(axis=-1)
        if live.any():
            self._append(piece, points, live)
        return bool(live.any())

    def thin(self, result: Result, where: Array) -> None:
        """In those problems, drop most of their own points at which the error is far from its top.

        Any that turns out to matter comes back as a peak.
        """
        space, level = self._problem.space, HOST.put(result.error)[..., None]
        for piece in (x for x in self._pieces(Role.GOAL) if x.domain and self.of[x].ndim > 1):
            points = self.of[piece]
            is_low = HOST.put(sizes_of(space, piece, result.z, None, points)) < _NEAR_TOP * level
            is_spare = np.arange(points.shape[-1]) % _KEPT_ONE_IN > 0
            self._live[piece] = self._live[piece] & ~(is_low & is_spare & where[..., None])

    def fill(self) -> None:
        """Sample each domain densely."""
        for piece, points in [(x, x.domain.sample(True)) for x in self.of if x.domain]:
            if self.of[piece].shape[-1] < points.shape[-1] <= self._room(piece):
                self._append(piece, points, _is_no_repeat(points))

    def _matrix(self, piece: Piece, points: Array) -> Array:
        """Only the rows of new points are made, unless that would be a new shape to compile."""
        space = self._problem.space
        known = None if space.keeps_shapes else self._matrices.get(piece)
        if known is None:
            known = piece.rows(points)
        elif known.shape[-2] < points.shape[-1]:
            known = space.concat([known, piece.rows(points[..., known.shape[-2] :])], -2)
        self._matrices[piece] = known
        return known

    def _rows(self, role: Role) -> list[Array]:
        """The matrix of a role's pieces, and their two vectors of data."""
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
            index = np.concatenate([*kept, spare])
            found = [space.take(x, index, k) for x, k in zip(found, axes, strict=True)]
            if not self._pooled:
                live = np.broadcast_to(live, (*self._problem.shape, len(index)))
        elif live.all():
            return found
        (matrix, *data), live = found, space.put(live) > 0
        return [matrix, *(space.xp.where(live, *x) for x in zip(data, _IDLE[role], strict=True))]

    def arguments(self) -> dict[str, Any]:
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
        """The owners of a result's multipliers, in order, and how many each has."""
        problem, n = self._problem, self._problem.unknowns

        def of_role(role: Role) -> list[tuple[Piece | str | None, int]]:
            pieces = [(x, self.of[x].shape[-1]) for x in self._pieces(role)]
            return [*pieces, (None, self._spare_rows(role))]

        given = [(k, n if x.A is None else x.A.shape[-2]) for k, x in problem.constraints.items()]
        moduli = (problem.moduli[0] if problem.moduli else None, n)
        return [*of_role(Role.GOAL), *of_role(Role.CAP), moduli, *given, *of_role(Role.RANGE)]

    def multipliers(self, result: Result, weights: Array) -> Multipliers:
        """On the host, as the audit takes them: of the unweighted rows, under their names."""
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
        """A result that had that layout, with its rows renumbered for the present one. The
        problems that are settled keep it, and are not solved again.
        """
        old, new = (np.array([count for _, count in x]) for x in (before, self.layout()))
        ranges = (self._count(Role.RANGE),) if self._pieces(Role.RANGE) else ()
        rows = result._rows[: len(self._problem.constraints)] + ranges
        result = grown(self._problem.space, result, old, new)
        return dataclasses.replace(result, _m=self._count(Role.GOAL), _rows=rows)


def refine(
    problem: Problem, aim: Aim, options: dict[str, Any], points: Points | None = None
) -> Draft:
    """Under `jit` no peak can be read, so there is one solve on dense samples.

    `points` from an earlier call are a start, if the pieces have changed only in their data.
    """
    points, last, unsettled = points or Points(problem), None, np.True_
    continuous = any(x.domain for x in problem.pieces) and not problem.space.traced
    with step_bar(continuous and check_flag("progress", options["progress"]), "rounds") as report:
        options = options | {"progress": False} if continuous and not problem.shape else options
        for rounds in range(1, _MOST_ROUNDS + 1):
            arguments, layout = points.arguments(), points.layout()
            result = solve_again(problem.space, arguments, options, last, unsettled)
            if not is_computed(result.error):
                return Draft(problem, result, result.z)
            lower, level = HOST.put(result.lower_bound), HOST.put(result.error)
            floor = np.where(lower < np.inf, lower, 0) * (1 - aim.rising)
            found = search(problem, result.z, result.error, floor, aim.accuracy)
            report(f"{result.dual.shape[-1]:,} rows, error {np.max(found.error, initial=0):.4g}")

            # A solve that has failed, or is itself at round-off, gains nothing from more rows.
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
                # The optimum may not be unique, so that each solution slips through at new places.
                points.fill()
            if not problem.space.compiles:  # each set of problems is a new program
                last = points.renumbered(result, layout)
                if rounds == 1:
                    points.thin(result, unsettled)
    return Draft(problem, result, result.z, found, points.multipliers(result, arguments["weights"]))


def _add_peaks(points: Points, found: Found, unsettled: Array, floor: Array, aim: Aim) -> bool:
    grew = False
    for piece, peaks in found.peaks.items():
        limit = (floor * (1 + aim.gap / 2) if piece.role is Role.GOAL else 1) + NOISES * peaks.noise
        grew |= points.add(piece, peaks, unsettled[..., None] & (peaks.heights > limit[..., None]))
    return grew
