"""Remez's exchange, for one linear-phase filter with no constraints.

Its n unknowns weight a Chebyshev system, so the optimum has n + 1 ripples of equal height and
alternating sign. Those frequencies, the reference, are a simplex basis, and all of it can be
exchanged at once. The exchange only offers taps and multipliers: the certificate judges them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, solve_rows
from ..._libraries import to_host
from ..._result import Result
from ..._solve import certify
from ..grid import crowded, parabolic_peaks
from ..series import response_at
from .model import Model
from .spec import Span

_POINTS_A_RIPPLE = 16
_MOST_EXCHANGES = 40
_SETTLED = 2e-5  # between the highest ripple and the level
_LEAST_NODES, _MOST_NODES = 200, 2000  # of the quadrature for the equilibrium measure
_PIECE_ENTRIES = 2**15


class Reference(NamedTuple):
    """Ascending frequencies, with the number of the band of each."""

    frequency: Array
    band: Array

    def samples(self, model: Model) -> list[tuple[Span, Array]]:
        pieces = [(x, self.frequency[self.band == x.band]) for x in model.bands]
        return [(span, frequency) for span, frequency in pieces if len(frequency)]


def suits_exchange(model: Model) -> bool:
    edges = np.array([(x.low, x.high) for x in model.bands]).ravel()
    return bool(
        model.options["method"] == "auto"
        and model.symmetric
        and model.real
        and not (model.space.traced or model.constrained or model.shape)
        and edges[0] >= 0
        and (np.diff(edges) > 0).all()
    )


def _zeros(model: Model) -> tuple[bool, bool]:
    """Whether every such filter vanishes at frequency 0, and at half the sampling rate."""
    odd_symmetry = model.type != "bandpass"
    return odd_symmetry, (model.numtaps % 2 == 0) != odd_symmetry


def _usable(model: Model) -> list[Span]:
    """The bands, kept just clear of a forced zero, where a row has no sign."""
    clear, (at_start, at_end) = 1e-3 / model.numtaps, _zeros(model)
    low, high = clear * at_start, 0.5 - clear * at_end
    return [Span(max(x.low, low), min(x.high, high), x.band) for x in model.bands]


def _first_reference(model: Model, count: int) -> Reference:
    """Points spread as the bands' equilibrium measure is, which is how long filters' ripples are.

    Even spacing would give a level far below round-off, from which no exchange recovers.
    """
    nodes = min(max(2 * count, _LEAST_NODES), _MOST_NODES)
    spans, share = _usable(model), crowded((np.arange(nodes) + 0.5) / nodes)
    edges = np.array([(x.low, x.high) for x in spans]).ravel()

    def density(start: int) -> tuple[Array, Array]:
        """Between two neighbouring edges: each power of the cosine, over the root of them all."""
        frequency = edges[start] + (edges[start + 1] - edges[start]) * share
        distances = np.sin(np.pi * (frequency[:, None] + edges)) * np.sin(
            np.pi * (frequency[:, None] - edges)
        )
        step = np.gradient(frequency) * np.sin(2 * np.pi * frequency)
        powers = np.polynomial.chebyshev.chebvander(np.cos(2 * np.pi * frequency), len(spans) - 1)
        return frequency, powers * (step / np.sqrt(abs(2 * distances).prod(axis=1)))[:, None]

    # The numerator is the polynomial that leaves no mass in any gap.
    gaps = [density(2 * k + 1)[1].sum(axis=0) for k in range(len(spans) - 1)]
    numerator = np.linalg.svd(gaps)[2][-1] if gaps else np.ones(1)
    pieces = [density(2 * k) for k in range(len(spans))]
    masses = [np.cumsum(abs(values @ numerator)) for _, values in pieces]
    totals = np.cumsum([mass[-1] for mass in masses])
    spare = max(count - len(spans), 0)
    counts = np.diff(np.round(totals / totals[-1] * spare), prepend=0).astype(int) + 1
    at_start, at_end, points = *_zeros(model), []
    for span, (frequency, _), mass, own in zip(model.bands, pieces, masses, counts, strict=True):
        # The first ripple lies half a step from a forced zero.
        first, last = at_start and span.low == 0, at_end and span.high == 0.5
        where = (np.arange(own) + first / 2) / max(own - 1 + (first + last) / 2, 1)
        points.append(np.interp(where * mass[-1], mass, frequency))
    band = np.repeat(np.arange(len(spans)), counts)
    return Reference(np.concatenate(points)[:count], band[:count])


def _alternating(error: Array, count: int) -> Array:
    """The indices of `count` errors of alternating sign, the largest among them; or of fewer."""
    size, sign = abs(error), np.signbit(error)
    run = np.cumsum(np.concatenate([[False], sign[1:] != sign[:-1]]))
    kept = np.lexsort((-size, run))[np.searchsorted(run, np.arange(run[-1] + 1))].tolist()
    while len(kept) > count:
        heights = size[kept]
        least = int(heights.argmin())
        if len(kept) == count + 1 or least in (0, len(kept) - 1):
            del kept[0 if heights[0] < heights[-1] else -1]
        else:
            first = least - int(heights[least - 1] < heights[least + 1])
            del kept[first : first + 2]
    return np.array(kept)


def _ripple_finder(
    model: Model, spans: list[Span], counts: Array
) -> Callable[[Array], tuple[Array, ...]]:
    """From taps to the frequency, the band and the signed height of each ripple, on the host."""
    space, xp, steps = model.space, model.space.xp, _POINTS_A_RIPPLE * (counts + 2)
    # The bands lie end to end, each with the mirror image of a point beyond either of its edges.
    band = np.repeat(np.arange(len(spans)), steps + 3)
    place = np.concatenate([np.arange(-1, x + 2) for x in steps])
    low, width = np.array([(x.low, x.width) for x in spans])[band].T
    frequency, inside = (
        low + width * crowded(place / steps[band]),
        (place >= 0) & (place <= steps[band]),
    )
    goals = [model.goal(x, frequency[band == k]) for k, x in enumerate(spans)]
    desired, weight = (xp.concat(list(x)) for x in zip(*goals, strict=True))
    response, back = response_at(space, model.numtaps, frequency), xp.conj(model.phase(frequency))

    def ripples(taps: Array) -> tuple[Array, ...]:
        error = weight * (xp.real(response(taps) * back) - desired)
        height, offset = map(to_host, parabolic_peaks(space, xp.abs(error)))
        at = np.flatnonzero((height != 0) & inside)
        found = low[at] + width[at] * crowded((place[at] + offset[at]) / steps[band[at]])
        return found, band[at], height[at] * np.sign(to_host(error)[at])

    return ripples


def _multipliers(model: Model, reference: Reference) -> Array:
    """The unweighted rows' null vector, from barycentric weights, which lose no digits."""
    angle, parts = np.pi * reference.frequency, []
    sines, cosines = np.sin(angle), np.cos(angle)
    for k in np.array_split(np.arange(len(angle)), 1 + len(angle) ** 2 // _PIECE_ENTRIES):
        distance = sines[k, None] * cosines + cosines[k, None] * sines
        distance *= np.sin(angle[k, None] - angle)
        distance[np.arange(len(k)), k] = 1
        parts.append(-np.log(abs(distance)).sum(axis=1))
    logs = np.concatenate(parts)
    at_start, at_end = _zeros(model)
    common = sines**at_start * np.sin(np.pi * (0.5 - reference.frequency)) ** at_end
    return np.exp(logs - np.max(logs)) / common * (-1.0) ** np.arange(len(angle))


def judged(model: Model, reference: Reference, z: Array) -> Result:
    """The certificate's verdict on z and on the multipliers of the reference."""
    space, xp, count = model.space, model.space.xp, len(reference.frequency)
    problem = model.objective(reference.samples(model))
    y = space.put(_multipliers(model, reference))
    y = xp.where(xp.sum(y * problem["f"]) > 0, -y, y) / problem["weights"]
    dual = xp.concat([y / xp.sum(xp.abs(y)), xp.zeros_like(z)])
    rows = xp.arange(count, device=space.home.device)
    basis = xp.stack([rows, xp.astype(y < 0, rows.dtype)], axis=1)
    return certify(problem, z, dual, basis, _SETTLED, model.data_error, model.options["workers"])


def exchange(model: Model, start: Reference | None) -> tuple[list[Reference], Array] | None:
    """The references that made progress, in order, and the solution on the last."""
    space, xp, spans, count = model.space, model.space.xp, _usable(model), model.unknowns + 1
    if any(span.width <= 0 for span in spans):
        return None
    reference, sign = start or _first_reference(model, count), (-1.0) ** np.arange(count)
    ripples = _ripple_finder(model, spans, np.bincount(reference.band, minlength=len(spans)))
    references, best, highest_level, lowest_peak = [], None, 0.0, np.inf
    for _ in range(_MOST_EXCHANGES):
        problem = model.objective(reference.samples(model))
        matrix = xp.concat([problem["A"], (space.put(-sign) / problem["weights"])[:, None]], axis=1)
        solution = solve_rows(xp, matrix[None, ...])(problem["f"][None, None, :])[0, 0, :]
        z, level = solution[:-1], float(to_host(solution[-1]))
        frequency, band, error = ripples(model.taps(z))
        peak = abs(error).max(initial=0)
        # If the level does not rise, nor the highest ripple fall, round-off has taken over.
        if not (abs(level) > highest_level or 0 < peak < lowest_peak * (1 - _SETTLED)):
            break
        references.append(reference)
        best = (references, z)
        highest_level, lowest_peak = max(abs(level), highest_level), min(peak, lowest_peak)
        if not peak > abs(level) * (1 + _SETTLED):
            break
        # With the old reference among them, the candidates are sure to alternate.
        higher = abs(error) > abs(level)
        old = (reference.frequency, reference.band, level * sign)
        frequency, band, error = (
            np.concatenate([x[higher], y])
            for x, y in zip((frequency, band, error), old, strict=True)
        )
        order = np.argsort(frequency)
        chosen = order[_alternating(error[order], count)]
        if len(chosen) < count:
            break
        reference = Reference(frequency[chosen], band[chosen])
    return best
