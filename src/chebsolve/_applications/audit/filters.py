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
from ..backend import HOST, entries_between
from ..spec.bands import Span
from ..spec.filters import FilterSpec
from .requirements import (
    AuditProblem,
    Disc,
    DualBlock,
    GainLimits,
    Objective,
    Range,
    Requirement,
    audit_grid_fractions,
    constraint_requirements,
    matrix_requirement,
)

# The audit's own grid has this many points in each 1 / numtaps of frequency.
_POINTS_PER_CYCLE = 4


def _dtft_and_terms(coefficients: Array, frequency: Array) -> tuple[Array, Array]:
    """Return sum(coefficients[k] * exp(-2 pi i f k)) by Horner's rule, and its terms.

    The values have shape (..., frequencies). The terms, sum(|coefficients|), have shape (..., 1).
    """
    phasor = np.exp(-2j * np.pi * frequency)
    total = np.zeros(np.broadcast_shapes((*coefficients.shape[:-1], 1), phasor.shape), complex)
    for coefficient in np.moveaxis(coefficients[..., None, ::-1].astype(complex), -1, 0):
        total *= phasor
        total += coefficient
    return total, abs(coefficients).sum(axis=-1, keepdims=True)


def _fourier_matrix(count: int, frequency: Array) -> Array:
    """Return exp(-2 pi i f k) for k from 0 to `count - 1`, with shape (..., frequencies, count)."""
    phasor = np.exp(-2j * np.pi * frequency.ravel())
    return np.vander(phasor, count, increasing=True).reshape(*frequency.shape, count)


def _typical_gain(spec: FilterSpec) -> Array:
    """Return the largest gain that is asked for, or 1 if that is 0, with shape (..., 1)."""
    return np.where(spec.max_desired_gain > 0, spec.max_desired_gain, 1)[..., None]


def _phase_factor(spec: FilterSpec, frequency: Array) -> Array:
    """Return P of (A22), the response that has an amplitude of 1, from the caller's own delay."""
    given_delay = spec.given["delay"]
    delay = (spec.numtaps - 1) / 2 if given_delay is None else HOST.as_float(given_delay)[..., None]
    return HOST.cis(2 * np.pi * (0.25 * (spec.type != "bandpass") - delay * frequency))


def _gaps_complement_bands(spec: FilterSpec) -> bool:
    """Return whether the specification's gaps are exactly the frequencies outside its bands.

    Between any two neighbouring edges there must be a band or a gap, and not both.
    """
    spans = (*spec.bands, *spec.gaps)
    span_edges = [abs(x) if spec.real else x for span in spans for x in (span.low, span.high)]
    ends = np.array([0 if spec.real else -0.5, 0.5])
    edges = np.sort(HOST.concat([ends, *map(np.atleast_1d, span_edges)], -1).clip(*ends))
    middle = (edges[..., 1:] + edges[..., :-1]) / 2
    images = [middle, -middle] if spec.real else [middle]
    in_band = sum((x.low < f) & (f < x.high) for x in spec.bands for f in images) > 0
    in_gap = sum((x.low < middle) & (middle < x.high) for x in spec.gaps) > 0
    return bool(np.all((in_band != in_gap) | (np.diff(edges) < 1e-12)))


def _amplitude(spec: FilterSpec, taps: Array, frequency: Array) -> tuple[Array, Array]:
    """Return the amplitude (A22) of the taps, or with minimum phase their gain, and its terms."""
    response, terms = _dtft_and_terms(taps, frequency)
    if spec.minimum_phase:
        # The gain has the round-off of the power spectrum from which the taps were factored.
        return abs(response), np.fmax(terms, terms**2 / _typical_gain(spec))
    return response / _phase_factor(spec, frequency), terms


def _amplitude_rows(spec: FilterSpec, frequency: Array) -> Array:
    """Return the matrix from the taps to the amplitudes, with shape (..., frequencies, numtaps)."""
    matrix = _fourier_matrix(spec.numtaps, frequency)
    return matrix * _phase_factor(spec, frequency).conj()[..., None]


def _is_in_span(spec: FilterSpec, span: Span, frequency: Array) -> Array:
    """Mark the frequencies in a band or gap, including an edge that has been moved off 0."""
    low, high = (spec.away_from_dc(span, x) for x in (span.low, span.high))
    return (np.minimum(low, span.low) <= frequency) & (frequency <= np.maximum(high, span.high))


def _response_requirements(spec: FilterSpec, typical_size: Array) -> list[Requirement]:
    """Return the requirements that `exact`, the bands and the caps put on the amplitude."""
    amplitude, rows = partial(_amplitude, spec), partial(_amplitude_rows, spec)

    def exact_requirement(name: str, frequency: Array, value: Array, radius: Array) -> Requirement:
        """Return the requirement on the amplitude at one frequency, as a list of one point."""
        return Requirement(
            name,
            lambda _: Disc(value, radius),
            lambda taps, _: amplitude(taps, frequency),
            lambda _: rows(frequency),
            np.arange(1),
            typical_size,
        )

    def span_requirement(
        name: str, span: Span, set_type: type, data: Callable[..., Any]
    ) -> Requirement:
        """Return the requirement on a band or gap, whose set is `set_type(*data(frequency))`."""
        fractions = audit_grid_fractions(_POINTS_PER_CYCLE * spec.numtaps * span.max_width)
        grid = spec.frequency_at(span, fractions)
        points = HOST.concat([grid, spec.knots(span), spec.exact_frequencies_in(span)], -1)
        contains = partial(_is_in_span, spec, span)
        return Requirement(
            name, lambda f: set_type(*data(f)), amplitude, rows, points, typical_size, contains
        )

    return [
        *(exact_requirement(*x) for x in spec.equalities),
        *(
            span_requirement(f"band {x.band}", x, Objective, partial(spec.desired_and_weight, x))
            for x in spec.bands
        ),
        *(span_requirement(str(x), x.span, Disc, partial(spec.cap_disc, x)) for x in spec.caps),
    ]


def _rows_in_symmetric_taps(
    spec: FilterSpec, dual_blocks: list[DualBlock]
) -> list[tuple[Array, Array]]:
    """Return the rows, and their terms, in real unknowns that describe all linear-phase taps.

    The taps are q plus or minus its reversed conjugate, and the unknowns are the real and imaginary
    components of q. This is (A23) in docs/audit.md.
    """
    sign, row_pairs = 1 if spec.type == "bandpass" else -1, []
    for rows in (x.requirement.rows(x.points) for x in dual_blocks):
        reversed_rows, terms = sign * rows[..., ::-1], abs(rows) + abs(rows[..., ::-1])
        components = [rows + reversed_rows]
        if not spec.real:
            components.append(1j * (rows - reversed_rows))
        row_pairs.append((np.concatenate(components, axis=-1), np.tile(terms, len(components))))
    return row_pairs


def _power_requirement(
    spec: FilterSpec, gain_requirements: list[Requirement], typical_size: Array
) -> Requirement:
    """Return the requirement in which the bound of a minimum-phase filter is proved.

    It combines `gain_requirements` into limits on the power spectrum. Every filter with
    the required nulls has their factor, so the value is the power spectrum of the remaining factor,
    (A24) in docs/audit.md. The answer of a proof is that factor's autocorrelation, from lag 0. The
    requirement has no points of its own, as it serves only for the bound.
    """
    exact_frequencies = {x.name: x.frequency for x in spec.equalities}

    def set_at(frequency: Array) -> GainLimits:
        conditions = []
        for requirement in gain_requirements:
            if requirement.contains:
                applies = requirement.contains(frequency)
            else:
                applies = frequency == exact_frequencies[requirement.name]
            valid_frequency = np.where(applies, frequency, requirement.points[..., :1])
            conditions.append((requirement.name, applies, requirement.set_at(valid_frequency)))
        distances = (frequency[..., None] - spec.nulls + 0.5) % 1 - 0.5
        return GainLimits(conditions, np.prod(4 * np.sin(np.pi * distances) ** 2, axis=-1))

    def power(autocorrelation: Array, frequency: Array) -> tuple[Array, Array]:
        one_sided_sum, terms = _dtft_and_terms(autocorrelation, frequency)
        value = 2 * one_sided_sum.real - autocorrelation[..., :1].real
        return value, np.maximum(2 * terms, typical_size**2)

    rows = partial(_fourier_matrix, spec.numtaps - len(spec.nulls))
    return Requirement("power", set_at, power, rows, np.zeros(0), typical_size**2)


def _error_at_nulls(spec: FilterSpec) -> Array:
    """Return the error that the nulls inside the bands force on any filter, (A28)."""
    error, nulls = np.float64(0), np.concatenate([spec.nulls - 1, spec.nulls])
    for span in spec.bands:
        if (nulls_in_band := entries_between(nulls, span.low, span.high)).size:
            desired, weight = spec.desired_and_weight(span, nulls_in_band)
            # A problem's list may be padded with a frequency that is not a null.
            forced_errors = np.multiply(desired, weight) * np.isin(nulls_in_band, nulls)
            error = np.maximum(error, forced_errors.max(axis=-1))
    return error


def filter_audit_problem(spec: FilterSpec) -> AuditProblem:
    """Return the audit's statement of a batch of filters."""
    spec, n = spec.on_host, spec.numtaps
    typical_size = _typical_gain(spec)
    requirements = _response_requirements(spec, typical_size)
    is_consistent = spec.max_gain_between is None or _gaps_complement_bands(spec)
    problem = AuditProblem(
        requirements, spec.real, spec.zero_taps_error, n, is_consistent=is_consistent
    )
    if spec.minimum_phase:
        requirements.append(_power_requirement(spec, list(requirements), typical_size))
        return problem._replace(known_bound=_error_at_nulls(spec))
    if spec.max_tap is not None:
        tap_discs = Disc(0, spec.max_tap)
        requirements.append(matrix_requirement("max_tap", None, tap_discs, n, typical_size))
    requirements += constraint_requirements(spec.constraints, n, typical_size)
    # Linear phase is a limit only if the taps are constrained. With limits on the response alone,
    # symmetric taps lose nothing, and the proof must show that.
    if spec.has_tap_limits and spec.needs_linear_phase.any():
        slack = np.where(spec.needs_linear_phase, 0, np.inf)[..., None]
        allowed_set = Range(-slack, slack)
        requirements.append(
            matrix_requirement("linear phase", spec.symmetry_rows, allowed_set, n, typical_size)
        )
        if spec.needs_linear_phase.all():
            return problem._replace(real=True, rows=partial(_rows_in_symmetric_taps, spec))
    return problem
