"""Remez's exchange, for one real linear-phase filter with no constraints.

The amplitude is a linear combination of n functions that form a Chebyshev system. By the
alternation theorem, the optimal weighted error has n + 1 extrema of equal height and alternating
sign. A trial set of n + 1 frequencies is called a *reference*, and the height of the error that
alternates on it is its *level*. A reference is a simplex basis, and all of it can be exchanged at
once.

`attempt.py` and `minimum_phase.py` try this before the general exchange loop. It only returns
candidate taps and multipliers, which the audit then checks.
"""

from typing import Any, cast

import numpy as np

from ..._call.progress import counted
from ..._core.arrays import Array, scalar_if_bare, solve_rows
from ..._result import Result
from ..audit.judge import Multipliers, Proof
from ..engine.draft import Draft, search
from ..engine.line import Line
from ..engine.problem import Problem, Role
from ..engine.refine import Aim
from ..space import HOST, crowded
from ..spec.bands import Span
from .response import Unknowns

_MOST_EXCHANGES = 40
# The exchange has converged when the highest ripple exceeds the level by at most this fraction of
# the gap that is aimed at.
_SETTLED = 0.04
# Bounds on the number of quadrature nodes in each band or gap, for the equilibrium measure.
_LEAST_NODES, _MOST_NODES = 200, 2000
# `_multipliers` forms about this many pairwise distances at a time.
_PIECE_ENTRIES = 2**15


def suits_exchange(problem: Problem, unknowns: Unknowns, bands: list[Span]) -> bool:
    """Return whether Remez's exchange can solve the problem, if its limits are left out.

    It needs a single filter with real symmetric or antisymmetric taps, and data that are neither
    traced nor differentiated. The bands must lie in [0, 0.5], have some width, and not touch.
    """
    space, edges = problem.space, np.array([(x.low, x.high) for x in bands]).ravel()
    return bool(
        unknowns.symmetric
        and unknowns.real_taps
        and not (space.traced or space.has_gradient or problem.shape)
        and edges[0] >= 0
        and (np.diff(edges) > 0).all()
        and all(x.width > 0 for x in _usable(unknowns, bands))
    )


def _zeros(unknowns: Unknowns) -> tuple[bool, bool]:
    """Return whether the symmetry forces a zero at frequency 0, and whether it does at fs/2."""
    return unknowns.odd, (unknowns.numtaps % 2 == 0) != unknowns.odd


def _usable(unknowns: Unknowns, bands: list[Span]) -> list[Span]:
    """Return the bands, shortened to keep just clear of a forced zero.

    The row vanishes at such a zero, so it cannot take part in an alternation.
    """
    clear, (at_start, at_end) = 1e-3 / unknowns.numtaps, _zeros(unknowns)
    low, high = clear * at_start, 0.5 - clear * at_end
    return [Span(max(x.low, low), min(x.high, high), x.band) for x in bands]


def _first_reference(unknowns: Unknowns, bands: list[Span], count: int) -> Array:
    """Return `count` ascending frequencies, distributed by the equilibrium measure of the bands.

    That is how the ripples of a long filter are distributed. Even spacing would give a level far
    below round-off, from which the exchange does not recover.

    In `x = cos(2 pi f)`, with the band edges x_k, the measure has the density

        abs(q(x)) / sqrt(abs(prod_k (x - x_k))),

    where q is a polynomial whose degree is one less than the number of bands.
    """
    nodes = min(max(2 * count, _LEAST_NODES), _MOST_NODES)
    spans, share = _usable(unknowns, bands), crowded((np.arange(nodes) + 0.5) / nodes)
    edges = np.array([(x.low, x.high) for x in spans]).ravel()

    def density(start: int) -> tuple[Array, Array]:
        """Return quadrature nodes between the edges `start` and `start + 1`, and their terms.

        The terms have shape (nodes, bands). Column j is `T_j(x) dx` over the density's square root,
        for the Chebyshev polynomial T_j.
        """
        frequency = edges[start] + (edges[start + 1] - edges[start]) * share
        distances = np.sin(np.pi * (frequency[:, None] + edges)) * np.sin(
            np.pi * (frequency[:, None] - edges)
        )
        step = np.gradient(frequency) * np.sin(2 * np.pi * frequency)
        powers = np.polynomial.chebyshev.chebvander(np.cos(2 * np.pi * frequency), len(spans) - 1)
        return frequency, powers * (step / np.sqrt(abs(2 * distances).prod(axis=1)))[:, None]

    # The numerator q is the polynomial for which the integral over each gap is 0.
    gaps = [density(2 * k + 1)[1].sum(axis=0) for k in range(len(spans) - 1)]
    numerator = np.linalg.svd(gaps)[2][-1] if gaps else np.ones(1)
    pieces = [density(2 * k) for k in range(len(spans))]
    masses = [np.cumsum(abs(values @ numerator)) for _, values in pieces]
    totals = np.cumsum([mass[-1] for mass in masses])
    # Each band gets one point, and the rest are shared in proportion to the bands' masses.
    spare = max(count - len(spans), 0)
    counts = np.diff(np.round(totals / totals[-1] * spare), prepend=0).astype(int) + 1
    at_start, at_end, points = *_zeros(unknowns), []
    for span, (frequency, _), mass, own in zip(bands, pieces, masses, counts, strict=True):
        # The first ripple lies half a step from a forced zero.
        first, last = at_start and span.low == 0, at_end and span.high == 0.5
        where = (np.arange(own) + first / 2) / max(own - 1 + (first + last) / 2, 1)
        points.append(np.interp(where * mass[-1], mass, frequency))
    return np.concatenate(points)[:count]


def _alternating(error: Array, count: int) -> Array:
    """Return the indices of `count` errors that alternate in sign and include the largest.

    `error` is in order of frequency. Fewer are returned if its sign changes too few times.
    """
    size, sign = abs(error), np.signbit(error)
    # Keep the largest error of each run of one sign.
    run = np.cumsum(np.concatenate([[False], sign[1:] != sign[:-1]]))
    kept = np.lexsort((-size, run))[np.searchsorted(run, np.arange(run[-1] + 1))].tolist()
    # Drop small errors in ways that keep the alternation: one at an end, or two neighbours.
    while len(kept) > count:
        heights = size[kept]
        least = int(heights.argmin())
        if len(kept) == count + 1 or least in (0, len(kept) - 1):
            del kept[0 if heights[0] < heights[-1] else -1]
        else:
            first = least - int(heights[least - 1] < heights[least + 1])
            del kept[first : first + 2]
    return np.array(kept)


def _multipliers(unknowns: Unknowns, reference: Array) -> Array:
    """Return a vector y of shape (n + 1,) with `y @ rows = 0`, for the reference's unweighted rows.

    The amplitude is Q(f) times a polynomial in `x = cos(2 pi f)`, where Q has a factor sin(pi f)
    for a forced zero at 0, and cos(pi f) for one at fs/2. So, up to a common scale, y comes from
    the barycentric weights:

        y_k = (-1)^k / (Q(f_k) prod_{j != k} abs(x_k - x_j)).

    Each difference is computed as a product of sines, so no digits are lost to cancellation.
    """
    angle, parts = np.pi * reference, []
    sines, cosines = np.sin(angle), np.cos(angle)
    for k in np.array_split(np.arange(len(angle)), 1 + len(angle) ** 2 // _PIECE_ENTRIES):
        distance = sines[k, None] * cosines + cosines[k, None] * sines
        distance *= np.sin(angle[k, None] - angle)
        distance[np.arange(len(k)), k] = 1
        parts.append(-np.log(abs(distance)).sum(axis=1))
    logs = np.concatenate(parts)
    at_start, at_end = _zeros(unknowns)
    common = sines**at_start * np.sin(np.pi * (0.5 - reference)) ** at_end
    return np.exp(logs - np.max(logs)) / common * (-1.0) ** np.arange(len(angle))


class Exchange:
    """Remez's exchange for one problem.

    If the problem's targets and weights change between runs, the next run starts from the last
    reference. A reference, like the grid on which the error is searched, is an array of ascending
    frequencies.
    """

    def __init__(self, problem: Problem, unknowns: Unknowns, bands: list[Span]) -> None:
        self._problem, self._unknowns, self._spans = problem, unknowns, _usable(unknowns, bands)
        self._goals = [x for x in problem.pieces if x.role is Role.GOAL]
        self._lines = [cast(Line, x.where) for x in self._goals]
        self._lattice = np.concatenate([x.lattice for x in self._lines])
        self._reference = _first_reference(unknowns, bands, unknowns.count + 1)
        self._tried: list[Array] = []

    def _by_band(self, frequency: Array, values: Array) -> list[Array]:
        """Split the values at ascending frequencies into those of each band."""
        return np.split(values, np.searchsorted(frequency, [x.low for x in self._spans[1:]]))

    def _data(self, frequency: Array) -> list[Array]:
        """Return the targets and the weights at ascending frequencies."""
        own = zip(self._goals, self._by_band(frequency, frequency), strict=True)
        each = [piece.data(points) for piece, points in own if len(points)]
        return [self._problem.space.xp.concat(list(x)) for x in zip(*each, strict=True)]

    def _levelled(self, reference: Array, sign: Array) -> tuple[Array, float]:
        """Return the unknowns z and the signed level for which the error alternates on a reference.

        With the alternating signs `sign`, they solve the square system of order n + 1

            rows @ z - sign * level / weight = target.
        """
        space, (target, weight) = self._problem.space, self._data(reference)
        last = (space.put(-sign) / weight)[:, None]
        matrix = space.xp.concat([self._unknowns.rows(reference), last], axis=1)
        solution = solve_rows(space.xp, matrix[None, ...])(target[None, None, :])[0, 0, :]
        return solution[:-1], float(HOST.put(solution[-1]))

    def _ripples(self, error: Array) -> tuple[Array, ...]:
        """Return the frequency and signed height of each peak of an error on the search grid."""
        found, errors = [], self._by_band(self._lattice, error)
        for line, span, own in zip(self._lines, self._spans, errors, strict=True):
            index, frequency, height = line.local_maxima(abs(own))
            found.append((frequency.clip(span.low, span.high), height * np.sign(own[index])))
        return tuple(np.concatenate(x) for x in zip(*found, strict=True))

    def _dual(self, reference: Array) -> tuple[Array, float]:
        """Return the multipliers y of a reference's unweighted rows, and the bound they prove.

        They are scaled so that `sum(abs(y) / weight) = 1`. The lower bound is then `-y @ target`,
        less an allowance for round-off.
        """
        target, weight = map(HOST.put, self._data(reference))
        y = _multipliers(self._unknowns, reference)
        y = y / np.sum(abs(y) / weight)
        round_off = 16 * len(y) * HOST.eps * abs(y) @ abs(target)
        return y * -np.copysign(1, y @ target), float(abs(y @ target) - round_off)

    def _named(self, reference: Array, y: Array) -> Multipliers:
        """Group the reference and its multipliers by band, under the names that the audit uses."""
        points, multipliers = self._by_band(reference, reference), self._by_band(reference, y)
        each = zip(self._goals, points, multipliers, strict=True)
        return [(piece.name, at, own) for piece, at, own in each if len(at)]

    def _result(self, reference: Array, z: Array, y: Array, level: float) -> Result:
        """Build the `Result` that `solve` would return for the rows of the reference alone."""
        space, xp, count = self._problem.space, self._problem.space.xp, len(y)
        dual = xp.concat([space.put(y) / self._data(reference)[1], xp.zeros_like(z)])
        numbers = {"error": abs(level), "lower_bound": abs(level), "violation": 0.0}
        integers: dict[str, Any] = {"status": 0, "iterations": len(self._tried), "rank": count - 1}
        integers["basis"] = np.stack([np.arange(count), y < 0], axis=1)
        fields = {k: space.narrow(x) for k, x in numbers.items()}
        fields |= {
            k: scalar_if_bare(xp.astype(space.put(x), xp.int32)) for k, x in integers.items()
        }
        return Result(z=z, dual=dual, p=2, _m=count, **fields)

    def run(self, aim: Aim, progress: bool = False) -> Draft | None:
        """Exchange references until the error is level, or until round-off stops the progress.

        Return a draft of the last filter that made progress, or None if not even the first did. The
        draft's search covers the whole problem, with any limits that the exchange ignores.
        """
        reference, count = self._reference, self._unknowns.count + 1
        sign, highest_level, lowest_peak, best = (-1.0) ** np.arange(count), 0.0, np.inf, None
        self._tried, settled = [], _SETTLED * aim.gap
        target, weight = self._data(self._lattice)
        for _ in counted(range(_MOST_EXCHANGES), progress, "exchanges"):
            # Solve on the reference, and find the ripples of the error.
            z, level = self._levelled(reference, sign)
            values = self._unknowns.values(z, self._lattice)
            ripples, error = self._ripples(HOST.put((values - target) * weight))
            peak = abs(error).max(initial=0)
            # If the level does not rise, nor the highest ripple fall, round-off has taken over.
            if not (abs(level) > highest_level or 0 < peak < lowest_peak * (1 - settled)):
                break
            self._tried.append(reference)
            best = reference, z, level
            # The ripples' heights are only estimates, so near the end a level that has stopped
            # rising is the better sign of convergence.
            has_stalled = abs(level) <= highest_level * (1 + settled)
            has_ended = has_stalled and peak <= abs(level) * (1 + aim.gap)
            if has_ended or not peak > abs(level) * (1 + settled):
                break
            highest_level, lowest_peak = max(abs(level), highest_level), min(peak, lowest_peak)
            # Choose the next reference from the ripples above the level and from the old reference.
            # With the old one among them, the candidates are sure to alternate.
            higher = abs(error) > abs(level)
            frequency = np.concatenate([ripples[higher], reference])
            error = np.concatenate([error[higher], level * sign])
            order = np.argsort(frequency)
            reference = frequency[order[_alternating(error[order], count)]]
            if len(reference) < count:
                break
        if best is None:
            return None
        reference, z, level = best
        self._reference, y = reference, self._dual(reference)[0]
        result = self._result(reference, z, y, level)
        found = search(self._problem, z, result.error, np.array(abs(level)), aim.accuracy)
        return Draft(self._problem, result, result.z, found, self._named(reference, y))

    def best_proof(self) -> Proof:
        """Return the multipliers of the last run that prove the highest bound.

        They are valid however ill-conditioned the taps are. A rise of the level may have been only
        round-off, so every reference of the run is considered.
        """
        duals = [(x, *self._dual(x)) for x in self._tried or [self._reference]]
        reference, y, level = max(duals, key=lambda x: np.nan_to_num(x[2]))
        return Proof(self._named(reference, y), np.zeros(self._unknowns.numtaps), np.fmax(level, 0))
