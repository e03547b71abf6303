"""State a filter's specification for the audit.

The unknowns are all of the taps, even if the design used symmetry to halve them. With minimum
phase, the answer is still the taps, but the bound is proved in the coefficients of the power
spectrum. See (A22) to (A28) in docs/audit.md. Frequencies are in cycles a sample.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..space import HOST, among
from ..spec.bands import Span
from ..spec.filters import FilterSpec
from .question import (
    Disc,
    Gains,
    Goal,
    Question,
    Range,
    Requirement,
    Support,
    given_constraints,
    on_unknowns,
    own_shares,
)

# The audit's own grid has this many points in each 1 / numtaps of frequency.
_POINTS_A_CYCLE = 4


def _series(coefficients: Array, frequency: Array) -> tuple[Array, Array]:
    """Return sum(coefficients[k] * exp(-2 pi i f k)) by Horner's rule, and its terms.

    The values have shape (..., frequencies). The terms, sum(|coefficients|), have shape (..., 1).
    """
    turn = np.exp(-2j * np.pi * frequency)
    total = np.zeros(np.broadcast_shapes((*coefficients.shape[:-1], 1), turn.shape), complex)
    for coefficient in np.moveaxis(coefficients[..., None, ::-1].astype(complex), -1, 0):
        total *= turn
        total += coefficient
    return total, abs(coefficients).sum(axis=-1, keepdims=True)


def _waves(count: int, frequency: Array) -> Array:
    """Return exp(-2 pi i f k) for k from 0 to `count - 1`, with shape (..., frequencies, count)."""
    turn = np.exp(-2j * np.pi * frequency.ravel())
    return np.vander(turn, count, increasing=True).reshape(*frequency.shape, count)


def _size(spec: FilterSpec) -> Array:
    """Return the largest gain that is asked for, or 1 if that is 0, with shape (..., 1)."""
    return np.where(spec.largest_gain > 0, spec.largest_gain, 1)[..., None]


def _phase(spec: FilterSpec, frequency: Array) -> Array:
    """Return P of (A22), the response that has an amplitude of 1, from the caller's own delay."""
    given = spec.given["delay"]
    delay = (spec.numtaps - 1) / 2 if given is None else HOST.put(given)[..., None]
    return HOST.cis(2 * np.pi * (0.25 * (spec.type != "bandpass") - delay * frequency))


def _gaps_are_right(spec: FilterSpec) -> bool:
    """Return whether the specification's gaps are exactly the frequencies outside its bands.

    Between any two neighbouring edges there must be a band or a gap, and not both.
    """
    each = [abs(x) if spec.real else x for span in (*spec.bands, *spec.gaps) for x in span[:2]]
    ends = np.array([0 if spec.real else -0.5, 0.5])
    edges = np.sort(HOST.concat([ends, *map(np.atleast_1d, each)], -1).clip(*ends))
    middle = (edges[..., 1:] + edges[..., :-1]) / 2
    images = [middle, -middle] if spec.real else [middle]
    in_band = sum((x.low < f) & (f < x.high) for x in spec.bands for f in images) > 0
    in_gap = sum((x.low < middle) & (middle < x.high) for x in spec.gaps) > 0
    return bool(np.all((in_band != in_gap) | (np.diff(edges) < 1e-12)))


def _amplitude(spec: FilterSpec, taps: Array, frequency: Array) -> tuple[Array, Array]:
    """Return the amplitude (A22) of the taps, or with minimum phase their gain, and its terms."""
    response, terms = _series(taps, frequency)
    if spec.minimum_phase:
        # The gain has the round-off of the power spectrum from which the taps were factored.
        return abs(response), np.fmax(terms, terms**2 / _size(spec))
    return response / _phase(spec, frequency), terms


def _rows(spec: FilterSpec, frequency: Array) -> Array:
    """Return the matrix from the taps to the amplitudes, with shape (..., frequencies, numtaps)."""
    return _waves(spec.numtaps, frequency) * _phase(spec, frequency).conj()[..., None]


def _is_within(spec: FilterSpec, span: Span, frequency: Array) -> Array:
    """Mark the frequencies in a band or gap, including an edge that has been moved off 0."""
    low, high = (spec.away_from_dc(span, x) for x in (span.low, span.high))
    return (np.minimum(low, span.low) <= frequency) & (frequency <= np.maximum(high, span.high))


def _on_the_response(spec: FilterSpec, size: Array) -> list[Requirement]:
    """Return the requirements that `exact`, the bands and the caps put on the amplitude."""
    amplitude, rows = partial(_amplitude, spec), partial(_rows, spec)

    def at_pin(name: str, frequency: Array, value: Array, radius: Array) -> Requirement:
        """Return the requirement on the amplitude at one frequency, as a list of one point."""
        return Requirement(
            name,
            lambda _: Disc(value, radius),
            lambda taps, _: amplitude(taps, frequency),
            lambda _: rows(frequency),
            np.arange(1),
            size,
        )

    def on_span(name: str, span: Span, kind: type, data: Callable[..., Any]) -> Requirement:
        """Return the requirement on a band or gap, whose set is `kind(*data(frequency))`."""
        grid = spec.frequency_at(span, own_shares(_POINTS_A_CYCLE * spec.numtaps * span.widest))
        points = HOST.concat([grid, spec.knots(span), spec.pinned_in(span)], -1)
        contains = partial(_is_within, spec, span)
        return Requirement(name, lambda f: kind(*data(f)), amplitude, rows, points, size, contains)

    return [
        *(at_pin(*x) for x in spec.pins),
        *(on_span(f"band {x.band}", x, Goal, partial(spec.goal, x)) for x in spec.bands),
        *(on_span(str(x), x.span, Disc, partial(spec.allowed, x)) for x in spec.caps),
    ]


def _rows_in_symmetric_taps(spec: FilterSpec, supports: list[Support]) -> list[tuple[Array, Array]]:
    """Return the rows, and their terms, in real unknowns that describe all linear-phase taps.

    The taps are q plus or minus its reversed conjugate, and the unknowns are the real and imaginary
    components of q. This is (A23) in docs/audit.md.
    """
    sign, found = 1 if spec.type == "bandpass" else -1, []
    for rows in (x.requirement.rows(x.points) for x in supports):
        mirror, terms = sign * rows[..., ::-1], abs(rows) + abs(rows[..., ::-1])
        parts = [rows + mirror] if spec.real else [rows + mirror, 1j * (rows - mirror)]
        found.append((np.concatenate(parts, axis=-1), np.tile(terms, len(parts))))
    return found


def _power_spectrum(spec: FilterSpec, on_the_gain: list[Requirement], size: Array) -> Requirement:
    """Return the requirement in which the bound of a minimum-phase filter is proved.

    It combines the requirements `on_the_gain` into limits on the power spectrum. Every filter with
    the required nulls has their factor, so the value is the power spectrum of the remaining factor,
    (A24) in docs/audit.md. The answer of a proof is that factor's autocorrelation, from lag 0. The
    requirement has no points of its own, as it serves only for the bound.
    """
    pinned = {x.name: x.frequency for x in spec.pins}

    def asks(frequency: Array) -> Gains:
        asked = []
        for each in on_the_gain:
            applies = each.contains(frequency) if each.contains else frequency == pinned[each.name]
            asked.append(
                (each.name, applies, each.asks(np.where(applies, frequency, each.points[..., :1])))
            )
        distances = (frequency[..., None] - spec.nulls + 0.5) % 1 - 0.5
        return Gains(asked, np.prod(4 * np.sin(np.pi * distances) ** 2, axis=-1))

    def power(lags: Array, frequency: Array) -> tuple[Array, Array]:
        half, terms = _series(lags, frequency)
        return 2 * half.real - lags[..., :1].real, np.maximum(2 * terms, size**2)

    rows = partial(_waves, spec.numtaps - len(spec.nulls))
    return Requirement("power", asks, power, rows, np.zeros(0), size**2)


def _error_at_nulls(spec: FilterSpec) -> Array:
    """Return the error that the nulls inside the bands force on any filter, (A28)."""
    error, nulls = np.float64(0), np.concatenate([spec.nulls - 1, spec.nulls])
    for span in spec.bands:
        if (inside := among(nulls, span.low, span.high)).size:
            forced = np.multiply(*spec.goal(span, inside)) * np.isin(inside, nulls)
            error = np.maximum(error, forced.max(axis=-1))
    return error


def question_of(spec: FilterSpec) -> Question:
    """Return the audit's statement of a batch of filters."""
    spec, n = spec.on_host, spec.numtaps
    size = _size(spec)
    requirements = _on_the_response(spec, size)
    is_sound = spec.max_gain_between is None or _gaps_are_right(spec)
    question = Question(requirements, spec.real, spec.zero_error, n, is_sound=is_sound)
    if spec.minimum_phase:
        requirements.append(_power_spectrum(spec, list(requirements), size))
        return question._replace(known_bound=_error_at_nulls(spec))
    if spec.max_tap is not None:
        requirements.append(on_unknowns("max_tap", None, Disc(0, spec.max_tap), n, size))
    requirements += given_constraints(spec.constraints, n, size)
    # Linear phase is a limit only if the taps are constrained. With limits on the response alone,
    # symmetric taps lose nothing, and the proof must show that.
    if spec.limits_the_taps and spec.linear_phase.any():
        slack = np.where(spec.linear_phase, 0, np.inf)[..., None]
        asked = Range(-slack, slack)
        requirements.append(on_unknowns("linear phase", spec.symmetry_rows, asked, n, size))
        if spec.linear_phase.all():
            return question._replace(real=True, rows=partial(_rows_in_symmetric_taps, spec))
    return question
