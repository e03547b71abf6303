"""A filter's specification, stated as a semi-infinite problem for the exchange loop.

`problem_of` turns a `FilterSpec` into row sets: one for the error in each band, and one for each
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
from ..engine.line import Line
from ..engine.problem import Piece, Problem, Role, excess_share, listed
from ..space import HOST, Space
from ..spec.bands import Span
from ..spec.filters import Cap, FilterSpec
from .response import Unknowns

# A delay beyond the ends of the filter makes the target oscillate. It is refused if it adds more
# than this many cycles over one band or gap.
_MOST_DELAY_CYCLES = 20_000
# A cap may be exceeded by this many roundings of the largest desired gain, beside its relative
# allowance.
_CAP_ROUNDINGS = 16


def unknowns_of(spec: FilterSpec) -> Unknowns:
    """Choose the unknowns, with symmetric taps if those are required or lose nothing.

    Real amplitudes with no `delay` require them. They lose nothing if the caller's delay is the
    middle of the filter, the amplitudes are real, and there is no limit on the taps themselves.
    """
    delay, odd = spec.given["delay"], spec.type != "bandpass"
    centred = isinstance(delay, numbers.Real) and delay == (spec.numtaps - 1) / 2
    symmetric = spec.has_real_amplitudes.all() and not spec.minimum_phase
    symmetric = symmetric and (delay is None or (centred and not spec.limits_the_taps))
    return Unknowns(spec.space, spec.numtaps, spec.real, bool(symmetric), odd)


def ripples_in(spec: FilterSpec, span: Span) -> Array:
    """Estimate how many ripples the error has in a band or gap.

    The ripples of the whole unit circle crowd into the bands, and a delay beyond the ends of the
    filter adds more. The estimate is a number, or has shape (..., 1) if the filters' bands differ.
    """
    degree, beyond = 2 * spec.numtaps - 1 if spec.minimum_phase else spec.numtaps, 0.0
    if spec.delay is not None and is_computed(spec.delay):
        delays = np.nan_to_num(HOST.put(spec.delay), posinf=0, neginf=0)
        beyond = max(delays.max(initial=0) - degree, 0) - delays.min(initial=0)
        if beyond * span.widest > _MOST_DELAY_CYCLES:
            raise ValueError(
                f"delay lies {beyond:.3g} samples beyond the {spec.numtaps} taps, so that no "
                "filter can follow it; check that it is in samples"
            )
    covered = np.minimum(sum(x.width for x in spec.bands) * (2 if spec.real else 1), 1)
    covered = np.where((covered > 0) & (span.band is not None), covered, 1)
    return span.width * (beyond + degree / covered)


def line_on(spec: FilterSpec, span: Span, pinned: bool = False) -> Line:
    """Build the domain on which a band or gap is sampled and searched for peaks.

    With `pinned`, which is meant for a cap, the first samples include the frequencies of `exact`.
    Without them, a spike between two samples could seem to satisfy both the cap and `exact`.
    """

    def functions(frequency: Array) -> Array:
        """Return the desired amplitude, the weight and 1 / each cap, as (..., any, points).

        The domain surveys these values to find where the caller's functions are not smooth.
        """
        host = spec.on_host
        found = [*host.goal(span, frequency)]
        found += [1 / host.allowed(x, frequency)[1] for x in host.caps if x.span == span]
        if span.is_shared:
            return HOST.concat([x.reshape(-1, len(frequency)) for x in found], -2)
        return HOST.concat([x[..., None, :] for x in found], -2)

    knots, ripples, eps = spec.knots(span), ripples_in(spec, span), spec.space.eps
    if has_function := spec.has_function(span):
        # A function's values are only as precise as the dtype that it returns.
        eps = max(
            Space(x=x).eps
            for x in [*spec.desired.examples.values(), *spec.weight.examples.values()]
        )
    return Line(
        spec.space,
        partial(spec.frequency_at, span),
        np.max(ripples, initial=0) if span.is_shared else ripples,
        knots=(span.share_at(knots), knots),
        pinned=spec.pinned_in(span) if pinned else (),
        functions=functions if has_function else None,
        eps=eps,
        batch=spec.shape,
    )


def problem_of(spec: FilterSpec, unknowns: Unknowns) -> Problem:
    """State the objective and the limits of a specification in terms of these unknowns.

    With minimum phase the values are gains, which are not linear in the taps. That problem can be
    searched for its peaks, but cannot be solved.
    """
    space, xp = spec.space, spec.space.xp
    # Whether the rows give the response, which includes the delay, rather than the amplitude.
    has_phase = not (unknowns.symmetric or spec.minimum_phase)

    def values(z: Array, frequency: Array) -> Array:
        found = unknowns.values(z, frequency)
        return xp.abs(found) if spec.minimum_phase else found

    def target(amplitude: Array, frequency: Array) -> Array:
        """Convert an amplitude to the value that the rows should give."""
        if has_phase:
            return amplitude * spec.phase(frequency)
        return xp.real(amplitude) if is_complex(amplitude) else amplitude

    def as_amplitudes(frequency: Array, y: Array) -> Array:
        """Convert the multipliers of these rows to those of the audit's, which give amplitudes."""
        return y * spec.on_host.phase(frequency).conj() if has_phase else y

    def on_span(
        name: str, role: Role, span: Span, data: Callable[[Array], tuple[Array, Array]]
    ) -> Piece:
        """Build the row set on a band or gap. `data` gives an amplitude, and a weight or radius."""

        def targeted(frequency: Array) -> tuple[Array, Array]:
            amplitude, second = data(frequency)
            return target(amplitude, frequency), second

        line = line_on(spec, span, role is Role.CAP)
        piece = Piece(name, role, line, unknowns.rows, targeted, values)
        piece.as_asked = lambda frequency, y: (frequency, as_amplitudes(frequency, y))
        return piece

    def allowance(cap: Cap, frequency: Array, error: Array) -> Array:
        """Return by how much a cap may be exceeded between the samples."""
        gain = xp.where(spec.largest_gain > 0, spec.largest_gain, 1.0)[..., None]
        round_off = _CAP_ROUNDINGS * space.eps * gain
        return excess_share(space) * spec.allowed(cap, frequency)[1] + round_off

    def pinned(name: str, frequency: Array, amplitude: Array, radius: Array) -> Piece:
        """Build the row set, of one row, for the fields of a `Pin`."""
        rows = unknowns.rows(frequency)
        piece = listed(name, Role.CAP, rows, target(amplitude, frequency), radius)
        piece.as_asked = lambda index, y: (index, as_amplitudes(frequency, y))
        return piece

    pieces = [on_span(f"band {x.band}", Role.GOAL, x, partial(spec.goal, x)) for x in spec.bands]
    pieces += [pinned(*x) for x in spec.pins]
    for cap in spec.caps:
        pieces.append(on_span(str(cap), Role.CAP, cap.span, partial(spec.allowed, cap)))
        pieces[-1].allowance = partial(allowance, cap)
    problem = Problem(space, spec.shape, unknowns.count, unknowns.real, pieces)
    if not spec.limits_the_taps:
        return problem

    # Add the limits on the taps themselves.
    problem.constraints = spec.constraints.on(
        space, unknowns.to_taps if unknowns.symmetric else None
    )
    if spec.max_tap is not None and unknowns.symmetric:
        pieces.append(listed("max_tap", Role.CAP, unknowns.to_taps, space.put(0), spec.max_tap))
    elif spec.max_tap is not None:
        problem.moduli = "max_tap", spec.max_tap
    # If only some filters of the batch need linear phase, because others have complex amplitudes,
    # the unknowns are all taps. The symmetry is then a constraint on just those filters.
    if not unknowns.symmetric and spec.linear_phase.any():
        slack = space.put(np.where(spec.linear_phase, 0, np.inf)[..., None])
        problem.constraints["linear phase"] = LinearConstraint(
            space.put(spec.symmetry_rows), -slack, slack
        )
    return problem
