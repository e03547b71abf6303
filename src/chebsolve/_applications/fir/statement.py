"""A filter's specification, stated as a semi-infinite problem for the exchange loop.

`build_problem` turns a `FilterSpec` into row sets: one for the error in each band, and one for each
cap or exact response. Their rows come from `response.py`. `audit/filters.py` states the same
requirements independently, under the same names.
"""

import numbers
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._constraints import LinearConstraint
from ..._core.arrays import Array
from ..._libraries import is_complex, is_computed
from ..backend import HOST, ArrayBackend
from ..exchange.line import LineDomain
from ..exchange.problem import (
    Role,
    RowSet,
    SemiInfiniteProblem,
    allowed_excess_fraction,
    explicit_row_set,
)
from ..spec.bands import Span
from ..spec.filters import Cap, FilterSpec
from .response import Unknowns

# A delay beyond the ends of the filter makes the target oscillate. It is refused if it adds more
# than this many cycles over one band or gap.
_MAX_DELAY_CYCLES = 20_000
# A cap may be exceeded by this many roundings of the largest desired gain, beside its relative
# allowance.
_CAP_ROUNDINGS = 16


def choose_unknowns(spec: FilterSpec) -> Unknowns:
    """Choose the unknowns, with symmetric taps if those are required or lose nothing.

    Real amplitudes with no `delay` require them. They lose nothing if the caller's delay is the
    middle of the filter, the amplitudes are real, and there is no limit on the taps themselves.
    """
    delay, is_antisymmetric = spec.given["delay"], spec.type != "bandpass"
    is_delay_centred = isinstance(delay, numbers.Real) and delay == (spec.numtaps - 1) / 2
    has_real_amplitudes = spec.has_real_amplitudes.all() and not spec.minimum_phase
    delay_suits_symmetry = delay is None or (is_delay_centred and not spec.has_tap_limits)
    is_symmetric = has_real_amplitudes and delay_suits_symmetry
    return Unknowns(spec.backend, spec.numtaps, spec.real, bool(is_symmetric), is_antisymmetric)


def estimate_ripples(spec: FilterSpec, span: Span) -> Array:
    """Estimate how many ripples the error has in a band or gap.

    The ripples of the whole unit circle crowd into the bands, and a delay beyond the ends of the
    filter adds more. The estimate is a number, or has shape (..., 1) if the filters' bands differ.
    """
    length, excess_delay = 2 * spec.numtaps - 1 if spec.minimum_phase else spec.numtaps, 0.0
    if spec.delay is not None and is_computed(spec.delay):
        delays = np.nan_to_num(HOST.as_float(spec.delay), posinf=0, neginf=0)
        excess_delay = max(delays.max(initial=0) - length, 0) - delays.min(initial=0)
        if excess_delay * span.max_width > _MAX_DELAY_CYCLES:
            raise ValueError(
                f"delay lies {excess_delay:.3g} samples beyond the {spec.numtaps} taps, so no "
                "filter can follow it; check that it is in samples."
            )
    covered_fraction = np.minimum(sum(x.width for x in spec.bands) * (2 if spec.real else 1), 1)
    is_crowded = (covered_fraction > 0) & (span.band is not None)
    covered_fraction = np.where(is_crowded, covered_fraction, 1)
    return span.width * (excess_delay + length / covered_fraction)


def span_domain(spec: FilterSpec, span: Span, include_exact: bool = False) -> LineDomain:
    """Build the domain on which a band or gap is sampled and searched for peaks.

    `include_exact` is meant for a cap, and adds the frequencies of `exact` to the first samples.
    Without them, a spike between two samples could seem to satisfy both the cap and `exact`.
    """

    def function_values(frequency: Array) -> Array:
        """Return the desired amplitude, the weight and 1 / each cap, as (..., any, points).

        The domain surveys these values to find where the caller's functions are not smooth.
        """
        host = spec.on_host
        values = [*host.desired_and_weight(span, frequency)]
        values += [1 / host.cap_disc(x, frequency)[1] for x in host.caps if x.span == span]
        if span.is_shared:
            return HOST.concat([x.reshape(-1, len(frequency)) for x in values], -2)
        return HOST.concat([x[..., None, :] for x in values], -2)

    knots, ripples, eps = spec.knots(span), estimate_ripples(spec, span), spec.backend.eps
    if has_function := spec.has_function(span):
        # A function's values are only as precise as the dtype that it returns.
        examples = [*spec.desired.examples.values(), *spec.weight.examples.values()]
        eps = max(ArrayBackend(x=x).eps for x in examples)
    return LineDomain(
        spec.backend,
        partial(spec.frequency_at, span),
        np.max(ripples, initial=0) if span.is_shared else ripples,
        knots=(span.fraction_at(knots), knots),
        required_points=spec.exact_frequencies_in(span) if include_exact else (),
        functions=function_values if has_function else None,
        eps=eps,
        batch=spec.shape,
    )


def build_problem(spec: FilterSpec, unknowns: Unknowns) -> SemiInfiniteProblem:
    """State the objective and the limits of a specification in terms of these unknowns.

    With minimum phase the values are gains, which are not linear in the taps. That problem can be
    searched for its peaks, but cannot be solved.
    """
    backend, xp = spec.backend, spec.backend.xp
    # Whether the rows give the response, which includes the delay, rather than the amplitude.
    has_phase = not (unknowns.symmetric or spec.minimum_phase)

    def evaluate(z: Array, frequency: Array) -> Array:
        linear_values = unknowns.values(z, frequency)
        return xp.abs(linear_values) if spec.minimum_phase else linear_values

    def to_target(amplitude: Array, frequency: Array) -> Array:
        """Convert an amplitude to the value that the rows should give."""
        if has_phase:
            return amplitude * spec.phase_factor(frequency)
        return xp.real(amplitude) if is_complex(amplitude) else amplitude

    def multipliers_for_audit(frequency: Array, y: Array) -> Array:
        """Convert the multipliers of these rows to those of the audit's, which give amplitudes."""
        return y * spec.on_host.phase_factor(frequency).conj() if has_phase else y

    def span_row_set(
        name: str, role: Role, span: Span, data: Callable[[Array], tuple[Array, Array]]
    ) -> RowSet:
        """Build the row set on a band or gap. `data` gives an amplitude, and a weight or radius."""

        def target_data(frequency: Array) -> tuple[Array, Array]:
            amplitude, weight_or_radius = data(frequency)
            return to_target(amplitude, frequency), weight_or_radius

        def to_audit_form(frequency: Array, y: Array) -> tuple[Array, Array]:
            return frequency, multipliers_for_audit(frequency, y)

        domain = span_domain(spec, span, include_exact=role is Role.DISC)
        row_set = RowSet(name, role, domain, unknowns.rows, target_data, evaluate)
        row_set.to_audit_form = to_audit_form
        return row_set

    def cap_allowance(cap: Cap, frequency: Array, error: Array) -> Array:
        """Return by how much a cap may be exceeded between the samples."""
        gain = xp.where(spec.max_desired_gain > 0, spec.max_desired_gain, 1.0)[..., None]
        round_off = _CAP_ROUNDINGS * backend.eps * gain
        return allowed_excess_fraction(backend) * spec.cap_disc(cap, frequency)[1] + round_off

    def equality_row_set(name: str, frequency: Array, amplitude: Array, radius: Array) -> RowSet:
        """Build the row set, of one row, for the fields of an `Equality`."""
        rows = unknowns.rows(frequency)
        row_set = explicit_row_set(name, Role.DISC, rows, to_target(amplitude, frequency), radius)
        row_set.to_audit_form = lambda index, y: (index, multipliers_for_audit(frequency, y))
        return row_set

    row_sets = [
        span_row_set(f"band {x.band}", Role.OBJECTIVE, x, partial(spec.desired_and_weight, x))
        for x in spec.bands
    ]
    row_sets += [equality_row_set(*x) for x in spec.equalities]
    for cap in spec.caps:
        row_sets.append(span_row_set(str(cap), Role.DISC, cap.span, partial(spec.cap_disc, cap)))
        row_sets[-1].allowance = partial(cap_allowance, cap)
    problem = SemiInfiniteProblem(backend, spec.shape, unknowns.count, unknowns.real, row_sets)
    if not spec.has_tap_limits:
        return problem

    # Add the limits on the taps themselves.
    tap_matrix = unknowns.tap_matrix if unknowns.symmetric else None
    problem.constraints = spec.constraints.by_name(backend, tap_matrix)
    if spec.max_tap is not None and tap_matrix is not None:
        centre = backend.as_float(0)
        row_sets.append(explicit_row_set("max_tap", Role.DISC, tap_matrix, centre, spec.max_tap))
    elif spec.max_tap is not None:
        problem.modulus_bounds = "max_tap", spec.max_tap
    # If only some filters of the batch need linear phase, because others have complex amplitudes,
    # the unknowns are all taps. The symmetry is then a constraint on just those filters.
    if not unknowns.symmetric and spec.needs_linear_phase.any():
        tolerance = backend.as_float(np.where(spec.needs_linear_phase, 0, np.inf)[..., None])
        rows = backend.as_float(spec.symmetry_rows)
        problem.constraints["linear phase"] = LinearConstraint(rows, -tolerance, tolerance)
    return problem
