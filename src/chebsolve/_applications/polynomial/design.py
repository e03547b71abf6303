"""`polyfit` and `approximate`: the minimax polynomial on given points, and on a domain.

Each checks its arguments with `spec/fits.py`, states the problem with `statement.py`, and runs it
through the shared pipeline as a `_Polynomials`. The search for the lowest degree that meets
`max_error` is here too. `pieces.py` reuses `fitted` for the pieces of a table.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..._call.options import Map, Method, check_flag, check_tolerance
from ..._call.progress import step_bar
from ..._core.arrays import Array
from ..._libraries import to_host
from ..._libraries.settings import where_the_arrays_are
from ..._status import Status
from ..audit.fits import is_representable, question_of_data, question_of_function
from ..audit.judge import Multipliers
from ..audit.question import Lanes, Question
from ..engine.draft import Draft
from ..engine.refine import Aim, refine
from ..fewest import Lengths, Trial, trial_of
from ..parts import Part
from ..pipeline import PROMISE, FrontEnd, Outcome, design, promise_of
from ..space import HOST, Space
from ..spec.fits import (
    Direction,
    Function,
    Shape,
    Target,
    check_data,
    check_max_error,
    check_powers,
)
from ..spec.formats import MOST_ROUNDED_POWERS, Format, check_round_to
from ..spec.zeros import Zero
from .advice import warn_of_fit, warn_of_function_fit
from .basis import Basis, nested
from .fit import PolynomialFit
from .rounding import rounded
from .statement import Statement, statement_on_domain, statement_on_points

# The relative gap at which the exchange loop aims. A fit's grids are small, so they can be refined
# until the digits that one would tabulate are right.
_GAP = 2e-6
# The solver's default `rtol` in double precision, unless the gap tolerance needs a smaller one.
_SOLVER_RTOL = 1e-7
# The highest degree that the search for `max_error` tries, unless `deg` or `round_to` limits it.
_HIGHEST_DEGREE = 1000
# The number of powers with which that search starts.
_FIRST_POWERS = 6
# The number of further powers that are tried if the lowest degree misses `max_error` once rounded.
_FURTHER_POWERS = 6


def as_called(basis: Basis, stored: Space, z: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Return the polynomial with the coefficients z, (..., n), as a function for the audit.

    The function maps points on the host, (..., m), to two arrays of that shape: the values that a
    caller gets in the precision of `stored`, and the terms of their sums, to which their round-off
    is proportional.
    """

    def values_and_terms(x: Array) -> tuple[Array, Array]:
        values, terms = basis.series_with_terms(z, basis.space.put(basis.space.padded(x)))
        values, terms = (HOST.put(each)[..., : x.shape[-1]] for each in (stored.put(values), terms))
        # The rounding errors of the recurrence's steps add at random, hence the square root.
        return values, terms * basis.data_error**0.5

    return values_and_terms


def aim_for(promise: float) -> Aim:
    """Return the tolerances of the exchange loop, for a fit with the gap tolerance `promise`."""
    gap = min(_GAP, promise / 4)
    return Aim(gap, promise, gap / 10)


def _noise_in_bound(target: Target | None, multipliers: Multipliers) -> tuple[Array, Zero | None]:
    """Estimate how much of the solver's lower bound is owed to noise beside the function's zeros.

    The bound is linear in the function's values. So a relative noise r at a point with the
    multiplier y and the value f can add `abs(y * f) * r` to it. Return the sum of these for each
    problem, (...), and the zero that adds the most, if any does.
    """
    if target is None:
        return 0.0, None
    cost, most, noisiest = np.zeros(target.batch), 0, None
    noisy = [zero for zero, _ in target.weighted_zeros if zero.whole and zero.blur]
    for _, x, y in (each for each in multipliers if noisy and each[0].startswith("arc")):
        pull = abs(y * target.given(HOST, x)[0])
        for zero in noisy:
            blur = zero.blur / np.maximum(abs(x - zero.point), zero.clearance)
            own = np.sum(pull * blur, axis=-1).flat[zero.lane]
            cost.flat[zero.lane] += own
            if own > most:
                noisiest, most = zero, own
    return cost, noisiest


def fitted(
    stated: Statement, promise: float, options: dict[str, Any], rtol: float | None = None
) -> Draft:
    """Solve a fit in its own basis by the exchange loop, and return the draft with its proof.

    `promise` is the gap tolerance. If the caller has set the solver's `rtol`, no fit succeeds
    unless that was met. The draft's notes are the pair that `_noise_in_bound` returns.
    """
    basis, problem = stated.basis, stated.problem_in(stated.basis)
    default_rtol = min(_SOLVER_RTOL, promise / 20) if basis.space.double else promise / 8
    draft = refine(problem, aim_for(promise), {"rtol": default_rtol} | options)
    noise, zero = _noise_in_bound(stated.target, draft.multipliers)
    draft = draft.with_proof(stated.scale, partial(as_called, basis, basis.space), noise, rtol)
    return draft._replace(notes=(noise, zero))


@dataclass
class _Polynomials(FrontEnd):
    """The front end for a batch of fits, whose only value is the coefficients in `basis`.

    - `stated`: the problem to solve.
    - `question_of_fit`: builds the audit's own statement of that problem.
    - `format`: the number format of `round_to`, or None.
    - `rtol`: the solver's tolerance, if the caller has set it.
    """

    stated: Statement
    question_of_fit: Callable[[], Question]
    format: Format | None
    rtol: float | None = None

    @cached_property
    def basis(self) -> Basis:
        """The basis of the fit that is returned. With `round_to`, it is the plain powers of x."""
        if self.format is None:
            return self.stated.basis
        space, powers = self.working, self.stated.basis.powers
        return nested(space, powers, space.put(np.zeros(powers[-1])), compensated=True)

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        draft, powers = fitted(self.stated, self.promise, options, self.rtol), self.basis.powers
        if self.format is None:
            # The coefficients keep the working precision, and only the values are rounded to the
            # caller's. With `original` set, the audit can tell whether that alone spoils a proof.
            if self.space is not self.working and not draft.is_traced:
                draft = draft._replace(original=draft)
            return draft._replace(values=[draft.z])
        if draft.is_traced:
            raise ValueError("round_to needs the values of the data, so cannot be traced")
        # Convert to monomial coefficients, and search for representable ones near them.
        unrounded = self.working.take(self.stated.basis.monomials(draft.z), np.array(powers))
        problem, accuracy = self.stated.problem_in(self.basis), aim_for(self.promise).accuracy
        format = self.format.stored_in(self.space, powers)
        draft = rounded(draft, problem, unrounded, format, accuracy)
        return draft._replace(values=[draft.z])

    def question(
        self, lanes: Lanes | None, values: list[Array], notes: Any
    ) -> tuple[Question, Any]:
        question, (z,) = self.question_of_fit(), values
        if self.format is not None:
            is_in_format = is_representable(HOST.put(z), self.format, self.basis.powers)
            question = question._replace(is_in_format=is_in_format)
        return question, as_called(self.basis, self.space, z)

    def fit(self, outcome: Outcome, max_error: Array = None) -> PolynomialFit:
        """Build the `PolynomialFit` that the caller gets, with NaN where no fit exists."""
        space, stated, (z,) = self.working, self.stated, outcome.values
        if outcome.rounded is not None:
            is_lost = space.put(np.isnan(outcome.verdict.error)[..., None]) > 0
            z = space.xp.where(is_lost, space.xp.nan, z)
        z, error = outcome.blanked(space, z), outcome.blanked(self.space, outcome.error)
        asked = stated.asked._replace(max_error=None if max_error is None else max_error[..., None])
        kept = (self.space, stated.probes, stated.interval, asked)
        return PolynomialFit(error, outcome.success, outcome.result, self.basis, z, *kept)


# A finished fit: the front end that made it, and its audited outcome.
_Fitted = tuple[_Polynomials, Outcome]


def _lowest_degree(
    fit_with: Callable[[list[int], Format | None], _Fitted],
    powers: list[int],
    format: Format | None,
    allowed: Array,
    progress: bool,
) -> _Fitted:
    """Return the fit that meets `max_error` with the fewest of `powers`, taken from the lowest.

    `fit_with` makes a fit from some powers and a format, and `allowed` is the checked `max_error`.
    The search uses unrounded fits, and rounding is tried from the degree that it finds. Raise
    ValueError if no fit is found.
    """

    def trial(count: int) -> Trial[_Fitted]:
        found = fit_with(powers[:count], None)
        if (to_host(found[1].result.status) == Status.INVALID_INPUT).any():
            raise ValueError("look for NaN or inf in function, exact or bounds, or negative weight")
        return trial_of(found, found[1], allowed)

    with step_bar(progress, "degrees") as report:
        lengths = Lengths(trial, report, len(powers))
        count = lengths.fewest(range(1, len(powers) + 1), _FIRST_POWERS)
    if count is not None and format is not None:
        counts = range(count, min(count + _FURTHER_POWERS, len(powers)) + 1)
        return _lowest_rounded((fit_with(powers[:k], format) for k in counts), allowed)
    if count is not None:
        return lengths.tried[count].design
    longest = max(lengths.tried)
    remedy = "widen max_error" + ", or raise deg" * (longest == len(powers))

    def kind(count: int, up_to: str) -> str:
        return f"polynomial of degree {up_to}{powers[count - 1]:,}"

    raise ValueError(lengths.refusal([longest], kind, "max_error", remedy))


def _lowest_rounded(fits: Iterable[_Fitted], allowed: Array) -> _Fitted:
    """Return the first rounded fit that meets its limits and `max_error`, or raise ValueError."""
    closest, degree = np.inf, 0
    for front, outcome in fits:
        assert outcome.rounded is not None
        times = np.max(np.where(outcome.rounded.holds, outcome.rounded.error / allowed, np.inf))
        if times <= 1:
            return front, outcome
        closest, degree = min(closest, times), front.stated.basis.powers[-1]
    told = f"the best has {closest:.3g} times as much"
    if closest == np.inf:
        told = "none meets the limits"
    raise ValueError(
        f"no rounded polynomial of degree up to {degree} was found to meet max_error: {told}; "
        "give round_to more bits, or widen max_error"
    )


@where_the_arrays_are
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
    workers: int | Map | None = None,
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
        raise TypeError("give deg, the degree, or max_error to find the lowest that meets it")
    format, highest = None if round_to is None else check_round_to(round_to), _HIGHEST_DEGREE
    if format is not None:
        listed = len(format.least) if np.ndim(format.least) else 0
        highest = (listed or MOST_ROUNDED_POWERS) - 1
    powers = check_powers(highest if deg is None else deg)
    format = None if format is None else format.by_power(powers)
    relative, real = check_flag("relative", relative), real is not None and check_flag("real", real)
    target = Target(function, weight, domain, relative, Shape(exact, bounds, monotone))
    promise, progress = promise_of(rtol), check_flag("progress", progress)
    options = {"method": method, "workers": workers, "progress": progress and max_error is None}

    def fit_with(powers: list[int], format: Format | None) -> _Fitted:
        # NumPy's warnings are silenced, since a problem with bad numbers is reported by its status.
        with np.errstate(all="ignore"), target.space.in_double(lasting=True) as space:
            stated = statement_on_domain(space, target, powers, real)
            question = partial(question_of_function, target, powers, real, space)
            common = (target.space, space, target.batch, promise, options)
            front = _Polynomials(*common, stated, question, format)
            return front, design(front)

    if max_error is None:
        (front, outcome), allowed = fit_with(powers, format), None
    else:
        allowed = check_max_error(max_error, target)
        front, outcome = _lowest_degree(fit_with, powers, format, allowed, progress)
    warn_of_function_fit(front.stated.basis, outcome, target)
    return front.fit(outcome, allowed)


@where_the_arrays_are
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
    workers: int | Map | None = None,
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
    powers, shape = check_powers(deg), Shape(exact, bounds, monotone)
    format = None if round_to is None else check_round_to(round_to).by_power(powers)
    given = Space(x=x, y=y, weights=weights, **shape.given)
    real = check_flag("real", real)
    # NumPy's warnings are silenced, since a problem with bad numbers is reported by its status.
    with np.errstate(all="ignore"), given.in_double(lasting=True) as space:
        data = check_data(space, x, y, weights, relative, shape)
        stated = statement_on_points(space, data, shape, powers, real)
        # Here `rtol` is the solver's own, and the audit's gap tolerance is widened to allow for it.
        own_rtol = rtol if space.double or rtol is not None else PROMISE
        options = {"method": method, "rtol": own_rtol, "workers": workers, "progress": progress}
        question = partial(question_of_data, data, shape, powers, real)
        promise = PROMISE + 2 * check_tolerance("rtol", own_rtol or 0, 1)
        front = _Polynomials(
            given, space, data.batch, promise, options, stated, question, format, rtol
        )
        outcome = design(front)
    warn_of_fit(stated.basis, outcome, "x or y", "weights", relative and weights is None)
    return front.fit(outcome)
