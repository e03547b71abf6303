"""`polyfit` and `approximate`: the minimax polynomial on given points, and on a domain.

Each checks its arguments with `spec/fits.py`, states the problem with `statement.py`, and runs it
through the shared pipeline as a `_FitFrontEnd`. The search for the lowest degree that meets
`max_error` is here too. `pieces.py` reuses `solve_fit` for the pieces of a table.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._call.options import MapFunction, Method, check_flag, check_tolerance
from ..._call.progress import step_bar
from ..._core.arrays import Array
from ..._libraries import to_host
from ..._libraries.settings import with_safe_settings
from ..._status import Status
from ..audit.fits import data_audit_problem, function_audit_problem, is_representable
from ..audit.requirements import AuditLanes, AuditProblem
from ..audit.verify import Multipliers
from ..backend import HOST, ArrayBackend
from ..exchange.draft import Draft
from ..exchange.loop import StopCriteria, run_exchange_loop
from ..length_search import LengthSearch, Trial, make_trial
from ..parts import Part
from ..pipeline import GAP_TOLERANCE, FrontEnd, Outcome, check_gap_tolerance, run_pipeline
from ..spec.fits import (
    Direction,
    FitLimits,
    Function,
    TargetFunction,
    check_data,
    check_max_error,
    check_powers,
)
from ..spec.formats import MAX_ROUNDED_POWERS, NumberFormat, check_round_to
from ..spec.zeros import Zero
from .advice import warn_of_fit, warn_of_function_fit
from .basis import PolynomialBasis, nested_basis
from .fit import PolynomialFit
from .rounding import round_coefficients
from .statement import FitStatement, statement_on_domain, statement_on_points

# The relative gap at which the exchange loop aims. A fit's grids are small, so they can be refined
# until the digits that one would tabulate are right.
_TARGET_GAP = 2e-6
# The solver's default `rtol` in double precision, unless the gap tolerance needs a smaller one.
_SOLVER_RTOL = 1e-7
# The highest degree that the search for `max_error` tries, unless `deg` or `round_to` limits it.
_MAX_DEGREE = 1000
# The number of powers with which that search starts.
_INITIAL_POWERS = 6
# The number of further powers that are tried if rounding takes the error above `max_error`.
_EXTRA_POWERS = 6


def polynomial_for_audit(
    basis: PolynomialBasis, caller_backend: ArrayBackend, z: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """Return the polynomial with the coefficients z, (..., n), as a function for the audit.

    The function maps points on the host, (..., m), to two arrays of that shape: the values that a
    caller gets in the precision of `caller_backend`, and the terms of their sums, to which their
    round-off is proportional.
    """

    def values_and_terms(x: Array) -> tuple[Array, Array]:
        padded_x, count = basis.backend.as_float(basis.backend.pad_points(x)), x.shape[-1]
        values, terms = basis.series_with_terms(z, padded_x)
        values = HOST.as_float(caller_backend.as_float(values))[..., :count]
        terms = HOST.as_float(terms)[..., :count]
        # The rounding errors of the recurrence's steps add at random, hence the square root.
        return values, terms * basis.value_roundings**0.5

    return values_and_terms


def stop_criteria(gap_tolerance: float) -> StopCriteria:
    """Return the exchange loop's stopping criteria, for a fit with this gap tolerance."""
    gap = min(_TARGET_GAP, gap_tolerance / 4)
    return StopCriteria(gap, gap_tolerance, gap / 10)


def _noise_in_bound(
    target: TargetFunction | None, multipliers: Multipliers
) -> tuple[Array, Zero | None]:
    """Estimate how much of the solver's lower bound is owed to noise beside the function's zeros.

    The bound is linear in the function's values. So a relative noise r at a point with the
    multiplier y and the value f can add `abs(y * f) * r` to it. Return the sum of these for each
    problem, (...), and the zero that adds the most, if any does.
    """
    if target is None:
        return 0.0, None
    total, max_contribution, noisiest = np.zeros(target.batch), 0, None
    noisy_zeros = [
        zero for zero, _ in target.weighted_zeros if zero.has_integer_order and zero.noise_scale
    ]
    for _, x, y in (entry for entry in multipliers if noisy_zeros and entry[0].startswith("arc")):
        sensitivity = abs(y * target.values_and_weights(HOST, x)[0])
        for zero in noisy_zeros:
            relative_noise = zero.noise_scale / np.maximum(abs(x - zero.point), zero.clearance)
            contribution = np.sum(sensitivity * relative_noise, axis=-1).flat[zero.lane]
            total.flat[zero.lane] += contribution
            if contribution > max_contribution:
                noisiest, max_contribution = zero, contribution
    return total, noisiest


def solve_fit(
    statement: FitStatement,
    gap_tolerance: float,
    options: dict[str, Any],
    rtol: float | None = None,
) -> Draft:
    """Solve a fit in its own basis by the exchange loop, and return the draft with its proof.

    If the caller has set the solver's `rtol`, no fit succeeds unless that was met. The draft's
    notes are the pair that `_noise_in_bound` returns.
    """
    basis, problem = statement.basis, statement.problem_in_basis(statement.basis)
    default_rtol = gap_tolerance / 8
    if basis.backend.double:
        default_rtol = min(_SOLVER_RTOL, gap_tolerance / 20)
    criteria = stop_criteria(gap_tolerance)
    draft = run_exchange_loop(problem, criteria, {"rtol": default_rtol} | options)
    noise, zero = _noise_in_bound(statement.target, draft.multipliers)
    to_answer = partial(polynomial_for_audit, basis, basis.backend)
    draft = draft.with_proof(statement.scale, to_answer, noise, rtol)
    return draft._replace(notes=(noise, zero))


@dataclass
class _FitFrontEnd(FrontEnd):
    """The front end for a batch of fits, whose only value is the coefficients in `basis`.

    - `statement`: the problem to solve.
    - `build_audit_problem`: builds the audit's own statement of that problem.
    - `format`: the number format of `round_to`, or None.
    - `rtol`: the solver's tolerance, if the caller has set it.
    """

    statement: FitStatement
    build_audit_problem: Callable[[], AuditProblem]
    format: NumberFormat | None
    rtol: float | None = None

    @cached_property
    def basis(self) -> PolynomialBasis:
        """The basis of the fit that is returned. With `round_to`, it is the plain powers of x."""
        if self.format is None:
            return self.statement.basis
        backend, powers = self.working_backend, self.statement.basis.powers
        nodes = backend.as_float(np.zeros(powers[-1]))
        return nested_basis(backend, powers, nodes, compensated=True)

    def make_draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        draft = solve_fit(self.statement, self.gap_tolerance, options, self.rtol)
        powers = self.basis.powers
        if self.format is None:
            # The coefficients keep the working precision, and only the values are rounded to the
            # caller's. With `original` set, the audit can tell whether that alone spoils a proof.
            if self.backend is not self.working_backend and not draft.is_traced:
                draft = draft._replace(original=draft)
            return draft._replace(values=[draft.z])
        if draft.is_traced:
            raise ValueError("round_to needs the values of the data, so it cannot be traced.")
        # Convert to monomial coefficients, and search for representable ones near them.
        monomials = self.statement.basis.to_monomials(draft.z)
        unrounded = self.working_backend.take(monomials, np.array(powers))
        problem = self.statement.problem_in_basis(self.basis)
        accuracy = stop_criteria(self.gap_tolerance).peak_accuracy
        format = self.format.stored_in(self.backend, powers)
        draft = round_coefficients(draft, problem, unrounded, format, accuracy)
        return draft._replace(values=[draft.z])

    def restate_for_audit(
        self, lanes: AuditLanes | None, values: list[Array], notes: Any
    ) -> tuple[AuditProblem, Any]:
        audit_problem, (z,) = self.build_audit_problem(), values
        if self.format is not None:
            is_in_format = is_representable(HOST.as_float(z), self.format, self.basis.powers)
            audit_problem = audit_problem._replace(is_in_format=is_in_format)
        return audit_problem, polynomial_for_audit(self.basis, self.backend, z)

    def build_fit(self, outcome: Outcome, max_error: Array = None) -> PolynomialFit:
        """Build the `PolynomialFit` that the caller gets, with NaN where no fit exists."""
        backend, statement, (z,) = self.working_backend, self.statement, outcome.values
        if outcome.rounded_verdict is not None:
            has_failed = backend.as_float(np.isnan(outcome.verdict.error)[..., None]) > 0
            z = backend.xp.where(has_failed, backend.xp.nan, z)
        z = outcome.nan_if_infeasible(backend, z)
        allowed_error = None if max_error is None else max_error[..., None]
        return PolynomialFit(
            error=outcome.nan_if_infeasible(self.backend, outcome.error),
            success=outcome.success,
            result=outcome.result,
            _basis=self.basis,
            _z=z,
            _backend=self.backend,
            _samples=statement.samples,
            _interval=statement.interval,
            _arguments=statement.arguments._replace(max_error=allowed_error),
        )


# A finished fit: the front end that made it, and its audited outcome.
_AuditedFit = tuple[_FitFrontEnd, Outcome]


def _lowest_degree(
    make_fit: Callable[[list[int], NumberFormat | None], _AuditedFit],
    powers: list[int],
    format: NumberFormat | None,
    allowed_error: Array,
    progress: bool,
) -> _AuditedFit:
    """Return the fit that meets `max_error` with the fewest of `powers`, taken from the lowest.

    `make_fit` makes a fit from some powers and a format, and `allowed_error` is the checked
    `max_error`. The search uses unrounded fits, and rounding is tried from the degree that it
    finds. Raise ValueError if no fit is found.
    """

    def trial(count: int) -> Trial[_AuditedFit]:
        audited_fit = make_fit(powers[:count], None)
        if (to_host(audited_fit[1].result.status) == Status.INVALID_INPUT).any():
            raise ValueError(
                "The fit's data are invalid. Look for NaN or inf in function, exact or bounds, and "
                "for a negative weight."
            )
        return make_trial(audited_fit, audited_fit[1], allowed_error)

    with step_bar(progress, "degrees") as report:
        search = LengthSearch(trial, report, len(powers))
        count = search.find_shortest(range(1, len(powers) + 1), _INITIAL_POWERS)
    if count is not None and format is not None:
        counts = range(count, min(count + _EXTRA_POWERS, len(powers)) + 1)
        return _lowest_rounded((make_fit(powers[:k], format) for k in counts), allowed_error)
    if count is not None:
        return search.trials[count].design
    max_count = max(search.trials)
    remedy = "widen max_error" + ", or raise deg" * (max_count == len(powers))

    def describe(count: int, up_to: str) -> str:
        return f"polynomial of degree {up_to}{powers[count - 1]:,}"

    raise ValueError(search.failure_message([max_count], describe, "max_error", remedy))


def _lowest_rounded(fits: Iterable[_AuditedFit], allowed_error: Array) -> _AuditedFit:
    """Return the first rounded fit that meets its limits and `max_error`, or raise ValueError."""
    best_ratio, degree = np.inf, 0
    for front_end, outcome in fits:
        verdict = outcome.rounded_verdict
        assert verdict is not None
        ratio = np.max(np.where(verdict.meets_limits, verdict.error / allowed_error, np.inf))
        if ratio <= 1:
            return front_end, outcome
        best_ratio, degree = min(best_ratio, ratio), front_end.statement.basis.powers[-1]
    reason = f"The best has {best_ratio:.3g} times that error."
    if best_ratio == np.inf:
        reason = "None of those tried meets the limits."
    raise ValueError(
        f"The search found no rounded polynomial of degree up to {degree} that meets max_error. "
        f"{reason} Give round_to more bits, or widen max_error."
    )


@with_safe_settings
def approximate(
    function: Function,
    domain: Any,
    deg: Any = None,
    *,
    max_error: Any = None,
    relative: bool = False,
    weight: Any = None,
    real: bool | None = None,
    exact: Mapping[Any, Any] | None = None,
    bounds: Any = None,
    monotone: Direction | None = None,
    round_to: Any = None,
    method: Method = "auto",
    rtol: float | None = None,
    workers: int | MapFunction | None = None,
    progress: bool = False,
) -> PolynomialFit:
    """Find the polynomial p that minimises the largest ``weight * abs(p - function)`` on a domain.

    Parameters
    ----------
    function
        Maps an array of points to a value at each. Leading axes of its result are batch axes.
        It is called with NumPy arrays, unless the domain holds arrays of another library.
    domain
        A segment `(a, b)` with real or complex ends; the corners of a polygon; a curve, as a
        function on [0, 1]; or a list of those. For a function that is analytic in a region,
        it is enough to pass the region's boundary.
    deg
        The degree, or a list of the powers to use.
    max_error
        Find the lowest degree with at most this error. `deg` is then the highest allowed, by
        default 1,000 without `round_to`, or a list of powers to take from the lowest upwards.
        A batch gets one degree, the lowest that is enough for all of its problems.
    relative
        Divide the weight by ``abs(function)``. The polynomial then shares the function's zeros.
    weight
        A function of the points, whose values are at least 0.
    real
        Keep the monomial coefficients real even if the domain or the values are complex.
    exact
        Values that the polynomial must take exactly, as ``{point: value}``.
    bounds, monotone
        Limits on a real fit. `bounds` is ``(low, high)``, with None for no limit, and
        `monotone` is "increasing" or "decreasing".
        Both hold on the whole interval that spans the domain, gaps included.
    round_to
        A floating dtype, or the number of fractional bits: one for all powers, or one for each.
        The coefficients of `monomial()` are then such numbers, and `error` is that polynomial's.
        `lower_bound` and the proof are the unrounded fit's, and `success` also needs the limits
        to hold after rounding.
    rtol
        The largest relative gap between `error` and `lower_bound` with which a fit succeeds.
        The default is 1e-3.
    method, workers
        As in `solve`.
    progress
        Show the rounds of the fit, or the degrees that `max_error` tries. Needs tqdm.

    Raises
    ------
    ValueError
        If no degree was found to meet `max_error`. The message says that none can meet it only
        if a lower bound proves that.
    """
    if deg is None and max_error is None:
        raise TypeError("You must give deg, or max_error to find the lowest degree that meets it.")
    format = None if round_to is None else check_round_to(round_to)
    max_degree = _MAX_DEGREE
    if format is not None:
        format_count = len(format.min_exponent) if np.ndim(format.min_exponent) else 0
        max_degree = (format_count or MAX_ROUNDED_POWERS) - 1
    powers = check_powers(max_degree if deg is None else deg)
    format = None if format is None else format.for_powers(powers)
    relative = check_flag("relative", relative)
    real = real is not None and check_flag("real", real)
    target = TargetFunction(function, weight, domain, relative, FitLimits(exact, bounds, monotone))
    gap_tolerance, progress = check_gap_tolerance(rtol), check_flag("progress", progress)
    options = {"method": method, "workers": workers, "progress": progress and max_error is None}

    def make_fit(powers: list[int], format: NumberFormat | None) -> _AuditedFit:
        # NumPy's warnings are silenced, since a problem with bad numbers is reported by its status.
        with np.errstate(all="ignore"), target.backend.in_double(outlives_context=True) as backend:
            statement = statement_on_domain(backend, target, powers, real)
            build_audit_problem = partial(function_audit_problem, target, powers, real, backend)
            base_fields = (target.backend, backend, target.batch, gap_tolerance, options)
            front_end = _FitFrontEnd(*base_fields, statement, build_audit_problem, format)
            return front_end, run_pipeline(front_end)

    if max_error is None:
        allowed_error = None
        front_end, outcome = make_fit(powers, format)
    else:
        allowed_error = check_max_error(max_error, target)
        front_end, outcome = _lowest_degree(make_fit, powers, format, allowed_error, progress)
    warn_of_function_fit(front_end.statement.basis, outcome, target)
    return front_end.build_fit(outcome, allowed_error)


@with_safe_settings
def polyfit(
    x: Any,
    y: Any,
    deg: Any,
    *,
    weights: Any = None,
    relative: bool = False,
    real: bool = False,
    exact: Mapping[Any, Any] | None = None,
    bounds: Any = None,
    monotone: Direction | None = None,
    round_to: Any = None,
    method: Method = "auto",
    rtol: float | None = None,
    workers: int | MapFunction | None = None,
    progress: bool = False,
) -> PolynomialFit:
    """Find the polynomial p that minimises ``max(weights * abs(p(x) - y))``.

    Parameters
    ----------
    x, y
        The points and the values, real or complex, of shape (..., m). A batch of y on the same
        points shares one polynomial basis.
    deg
        The degree, or a list of the powers to use. With no more distinct points than
        coefficients, the polynomial interpolates.
    weights
        Weights of at least 0, of shape (..., m). A point of weight 0 is ignored, whatever its
        x and y are.
    relative
        Divide the weights by ``abs(y)``. Where y is 0, so is the polynomial.
    real
        Keep the monomial coefficients real even if the data are complex.
    exact
        Values that the polynomial must take exactly, as ``{point: value}``.
    bounds, monotone
        Limits on a real fit. `bounds` is ``(low, high)``, with None for no limit, and
        `monotone` is "increasing" or "decreasing".
        Both hold on the whole interval that spans the points, gaps included.
    round_to
        As in `approximate`.
    method, rtol, workers, progress
        As in `solve`.
    """
    powers, limits = check_powers(deg), FitLimits(exact, bounds, monotone)
    format = None if round_to is None else check_round_to(round_to).for_powers(powers)
    caller_backend = ArrayBackend(x=x, y=y, weights=weights, **limits.arguments)
    real = check_flag("real", real)
    # NumPy's warnings are silenced, since a problem with bad numbers is reported by its status.
    with np.errstate(all="ignore"), caller_backend.in_double(outlives_context=True) as backend:
        data = check_data(backend, x, y, weights, relative, limits)
        statement = statement_on_points(backend, data, limits, powers, real)
        # Here `rtol` is the solver's own, and the audit's gap tolerance is widened to allow for it.
        solver_rtol = rtol if backend.double or rtol is not None else GAP_TOLERANCE
        options = {"method": method, "rtol": solver_rtol, "workers": workers, "progress": progress}
        build_audit_problem = partial(data_audit_problem, data, limits, powers, real)
        gap_tolerance = GAP_TOLERANCE + 2 * check_tolerance("rtol", solver_rtol or 0, 1)
        base_fields = (caller_backend, backend, data.batch, gap_tolerance, options)
        front_end = _FitFrontEnd(*base_fields, statement, build_audit_problem, format, rtol)
        outcome = run_pipeline(front_end)
    warn_of_fit(statement.basis, outcome, "x or y", "weights", relative and weights is None)
    return front_end.build_fit(outcome)
