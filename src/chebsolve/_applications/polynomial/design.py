"""`polyfit` and `approximate`: the minimax polynomial on given points, and on a domain."""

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

_GAP = 2e-6  # the grids are small, so they are refined until the digits of a table are right
_SOLVER_RTOL = 1e-7
_HIGHEST_DEGREE = 1000  # that `max_error` tries unless `deg` says otherwise
_FIRST_POWERS = 6
_FURTHER_POWERS = 6  # that are tried where rounding spoils the lowest degree


def as_called(basis: Basis, stored: Space, z: Array) -> Callable[[Array], tuple[Array, Array]]:
    """Return a polynomial as the audit takes it: a function from points on the host to the values
    that a caller in that space gets, and to the moduli of their terms.
    """

    def values_and_terms(x: Array) -> tuple[Array, Array]:
        values, terms = basis.series_with_terms(z, basis.space.put(basis.space.padded(x)))
        values, terms = (HOST.put(each)[..., : x.shape[-1]] for each in (stored.put(values), terms))
        return values, terms * basis.data_error**0.5  # the errors of the steps add at random

    return values_and_terms


def aim_for(promise: float) -> Aim:
    gap = min(_GAP, promise / 4)
    return Aim(gap, promise, gap / 10)


def _noise_in_bound(target: Target | None, multipliers: Multipliers) -> tuple[Array, Zero | None]:
    """Return how much of the solver's bound may come from the function's losing its digits beside
    its zeros, and the zero that adds the most.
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
    """Solve a fit in its own basis. The draft's notes are what `_noise_in_bound` returns.

    If the caller has set the solver's `rtol`, no fit succeeds unless that was met.
    """
    basis, problem = stated.basis, stated.problem_in(stated.basis)
    default_rtol = min(_SOLVER_RTOL, promise / 20) if basis.space.double else promise / 8
    draft = refine(problem, aim_for(promise), {"rtol": default_rtol} | options)
    noise, zero = _noise_in_bound(stated.target, draft.multipliers)
    draft = draft.with_proof(stated.scale, partial(as_called, basis, basis.space), noise, rtol)
    return draft._replace(notes=(noise, zero))


@dataclass
class _Polynomials(FrontEnd):
    """A batch of fits, whose one value is the coefficients in `basis`."""

    stated: Statement
    question_of_fit: Callable[[], Question]
    format: Format | None
    rtol: float | None = None  # of the solver, if the caller has set it

    @cached_property
    def basis(self) -> Basis:
        """The basis of the fit that is returned. Rounded coefficients are those of the powers."""
        if self.format is None:
            return self.stated.basis
        space, powers = self.working, self.stated.basis.powers
        return nested(space, powers, space.put(np.zeros(powers[-1])), compensated=True)

    def draft(self, part: Part | None, options: dict[str, Any]) -> Draft:
        draft, powers = fitted(self.stated, self.promise, options, self.rtol), self.basis.powers
        if self.format is None:
            # The coefficients keep the working precision, and only a call's values are rounded.
            if self.space is not self.working and not draft.is_traced:
                draft = draft._replace(original=draft)
            return draft._replace(values=[draft.z])
        if draft.is_traced:
            raise ValueError("round_to needs the values of the data, so cannot be traced")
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
        """Return what the caller gets."""
        space, stated, (z,) = self.working, self.stated, outcome.values
        if outcome.rounded is not None:
            is_lost = space.put(np.isnan(outcome.verdict.error)[..., None]) > 0
            z = space.xp.where(is_lost, space.xp.nan, z)
        z, error = outcome.blanked(space, z), outcome.blanked(self.space, outcome.error)
        asked = stated.asked._replace(max_error=None if max_error is None else max_error[..., None])
        kept = (self.space, stated.probes, stated.interval, asked)
        return PolynomialFit(error, outcome.success, outcome.result, self.basis, z, *kept)


_Fitted = tuple[_Polynomials, Outcome]


def _lowest_degree(
    fit_with: Callable[[list[int], Format | None], _Fitted],
    powers: list[int],
    format: Format | None,
    allowed: Array,
    progress: bool,
) -> _Fitted:
    """Return the fit that meets `max_error` with the fewest of the powers, taken in order."""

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
    """Return the first of some rounded fits that meets `max_error`."""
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
    """The polynomial that minimises the largest ``weight * abs(p - function)`` on a domain.

    Parameters
    ----------
    function
        From an array of points to a value at each. Leading axes of its result are batch axes.
        It is called with NumPy arrays, unless the domain holds arrays of another library.
    domain
        A segment `(a, b)` with real or complex ends; the corners of a polygon; a curve, as a
        function on [0, 1]; or a list of those. For a function that is analytic in a region,
        the boundary serves.
    deg
        The degree, or a list of the powers to use.
    max_error
        Find the lowest degree with at most this error. `deg` is then the highest allowed, by
        default 1,000, or the powers to draw on. A batch gets the one degree that serves all.
    relative
        Divide the weight by ``abs(function)``. The polynomial then shares the function's zeros.
    weight
        A function of the points, at least 0.
    real
        Keep the monomial coefficients real though the domain or the values are complex.
    exact
        Values to take exactly, as ``{point: value}``.
    bounds, monotone
        For a real fit: ``(low, high)``, with None for no limit; and "increasing" or "decreasing".
        They hold on the whole interval that spans the domain, gaps included.
    round_to
        A floating dtype, or the number of fractional bits: one for all powers, or one for each.
        The coefficients of `monomial()` are then such numbers, and `error` is that polynomial's.
        `lower_bound` and the proof are the unrounded fit's, and `success` also needs the limits
        to hold after rounding.
    rtol
        The gap between `error` and `lower_bound` that `success` stands for: by default 1e-3.
    method, workers
        As in `solve`.
    progress
        Show the rounds of the fit, or the degrees that `max_error` tries. Needs tqdm.

    Raises
    ------
    ValueError
        If no degree was found to meet `max_error`. It says that none does only with a proof.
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
        # A bad problem has a status to speak for it.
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
    """The polynomial that minimises ``max(weights * abs(p(x) - y))``.

    Parameters
    ----------
    x, y
        Real or complex, of shape (..., m). A batch of y shares one basis.
    deg
        The degree, or a list of the powers to use. With no more distinct points than
        coefficients, the polynomial interpolates.
    weights
        Shape (..., m), at least 0. A point of weight 0 is ignored, whatever it holds.
    relative
        Divide the weights by ``abs(y)``. Where y is 0, so is the polynomial.
    real
        Keep the monomial coefficients real though the data are complex.
    exact
        Values to take exactly, as ``{point: value}``.
    bounds, monotone
        For a real fit: ``(low, high)``, with None for no limit; and "increasing" or "decreasing".
        They hold on the whole interval that spans the points, gaps included.
    round_to
        As in `approximate`.
    method, rtol, workers, progress
        As in `solve`.
    """
    powers, shape = check_powers(deg), Shape(exact, bounds, monotone)
    format = None if round_to is None else check_round_to(round_to).by_power(powers)
    given = Space(x=x, y=y, weights=weights, **shape.given)
    real = check_flag("real", real)
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), given.in_double(lasting=True) as space:
        data = check_data(space, x, y, weights, relative, shape)
        stated = statement_on_points(space, data, shape, powers, real)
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
