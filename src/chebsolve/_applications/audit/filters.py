"""A filter's question, in all of its taps; with minimum phase, in all of its power spectrum."""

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

_POINTS_A_CYCLE = 4


def _series(coefficients: Array, frequency: Array) -> tuple[Array, Array]:
    """sum(coefficients[k] * exp(-2 pi i f k)) by Horner's rule, and the moduli of its terms."""
    turn = np.exp(-2j * np.pi * frequency)
    total = np.zeros(np.broadcast_shapes((*coefficients.shape[:-1], 1), turn.shape), complex)
    for coefficient in np.moveaxis(coefficients[..., None, ::-1].astype(complex), -1, 0):
        total *= turn
        total += coefficient
    return total, abs(coefficients).sum(axis=-1, keepdims=True)


def _waves(count: int, frequency: Array) -> Array:
    turn = np.exp(-2j * np.pi * frequency.ravel())
    return np.vander(turn, count, increasing=True).reshape(*frequency.shape, count)


def _size(spec: FilterSpec) -> Array:
    return np.where(spec.largest_gain > 0, spec.largest_gain, 1)[..., None]


def _phase(spec: FilterSpec, frequency: Array) -> Array:
    """Return the response that stands for an amplitude of 1, from the caller's own delay."""
    given = spec.given["delay"]
    delay = (spec.numtaps - 1) / 2 if given is None else HOST.put(given)[..., None]
    return HOST.cis(2 * np.pi * (0.25 * (spec.type != "bandpass") - delay * frequency))


def _gaps_are_right(spec: FilterSpec) -> bool:
    """Check that, between any two neighbouring edges, there is either a band or a gap."""
    each = [abs(x) if spec.real else x for span in (*spec.bands, *spec.gaps) for x in span[:2]]
    ends = np.array([0 if spec.real else -0.5, 0.5])
    edges = np.sort(HOST.concat([ends, *map(np.atleast_1d, each)], -1).clip(*ends))
    middle = (edges[..., 1:] + edges[..., :-1]) / 2
    images = [middle, -middle] if spec.real else [middle]
    in_band = sum((x.low < f) & (f < x.high) for x in spec.bands for f in images) > 0
    in_gap = sum((x.low < middle) & (middle < x.high) for x in spec.gaps) > 0
    return bool(np.all((in_band != in_gap) | (np.diff(edges) < 1e-12)))


def _amplitude(spec: FilterSpec, taps: Array, frequency: Array) -> tuple[Array, Array]:
    response, terms = _series(taps, frequency)
    if spec.minimum_phase:  # the gain has the round-off of the power spectrum that it came from
        return abs(response), np.fmax(terms, terms**2 / _size(spec))
    return response / _phase(spec, frequency), terms


def _rows(spec: FilterSpec, frequency: Array) -> Array:
    return _waves(spec.numtaps, frequency) * _phase(spec, frequency).conj()[..., None]


def _is_within(spec: FilterSpec, span: Span, frequency: Array) -> Array:
    low, high = (spec.away_from_dc(span, x) for x in (span.low, span.high))
    return (np.minimum(low, span.low) <= frequency) & (frequency <= np.maximum(high, span.high))


def _on_the_response(spec: FilterSpec, size: Array) -> list[Requirement]:
    """Return what `exact`, the bands and the caps ask of the amplitude."""
    amplitude, rows = partial(_amplitude, spec), partial(_rows, spec)

    def at_pin(name: str, frequency: Array, value: Array, radius: Array) -> Requirement:
        return Requirement(
            name,
            lambda _: Disc(value, radius),
            lambda taps, _: amplitude(taps, frequency),
            lambda _: rows(frequency),
            np.arange(1),
            size,
        )

    def on_span(name: str, span: Span, kind: type, data: Callable[..., Any]) -> Requirement:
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
    """In the real and imaginary parts of u, where the taps are u plus its mirror image."""
    sign, found = 1 if spec.type == "bandpass" else -1, []
    for rows in (x.requirement.rows(x.points) for x in supports):
        mirror, terms = sign * rows[..., ::-1], abs(rows) + abs(rows[..., ::-1])
        parts = [rows + mirror] if spec.real else [rows + mirror, 1j * (rows - mirror)]
        found.append((np.concatenate(parts, axis=-1), np.tile(terms, len(parts))))
    return found


def _power_spectrum(spec: FilterSpec, on_the_gain: list[Requirement], size: Array) -> Requirement:
    """Every filter with the nulls has a power spectrum that theirs divides. The answer of a proof
    is the quotient's autocorrelation, from lag 0.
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
    error, nulls = np.float64(0), np.concatenate([spec.nulls - 1, spec.nulls])
    for span in spec.bands:
        if (inside := among(nulls, span.low, span.high)).size:
            forced = np.multiply(*spec.goal(span, inside)) * np.isin(inside, nulls)
            error = np.maximum(error, forced.max(axis=-1))
    return error


def question_of(spec: FilterSpec) -> Question:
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
    # With limits on the response alone, symmetric taps lose nothing, and the proof must show it.
    if spec.limits_the_taps and spec.linear_phase.any():
        slack = np.where(spec.linear_phase, 0, np.inf)[..., None]
        asked = Range(-slack, slack)
        requirements.append(on_unknowns("linear phase", spec.symmetry_rows, asked, n, size))
        if spec.linear_phase.all():
            return question._replace(real=True, rows=partial(_rows_in_symmetric_taps, spec))
    return question
