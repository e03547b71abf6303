"""The minimax polynomial of a function on a continuous domain."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes
from ..._call.options import Map, Method, check_flag
from ..._call.progress import step_bar
from ..._core.arrays import Array
from ..._libraries import constant_on_host, is_complex, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._status import Status
from ..audit.fits import question_of_function
from ..fewest import Lengths, Trial, trial_of
from ..pipeline import Outcome, design, promise_of
from ..spec.fits import Direction, Function, Shape, Target, check_powers
from ..spec.formats import MOST_ROUNDED_POWERS, Format, Rounding
from .advice import warn_of_function_fit
from .attempt import Polynomials
from .fit import PolynomialFit
from .on_domain import OnDomain, solver_rtol

_HIGHEST_DEGREE = 1000  # that `max_error` tries unless `deg` says otherwise
_FIRST_POWERS = 6
_FURTHER_POWERS = 6  # that are tried where rounding spoils the lowest degree


_Fitted = tuple[Polynomials, Outcome]


def _fitted(
    target: Target,
    real: bool,
    promise: float,
    options: dict[str, Any],
    powers: list[int],
    formats: dict[int, Format] | None = None,
) -> _Fitted:
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), target.space.in_double(lasting=True) as space:
        options = options | {"rtol": solver_rtol(space, promise)}
        question = partial(question_of_function, target, powers, real, space)
        common = (target.space, space, target.batch, promise, options)
        front = Polynomials(*common, OnDomain(space, target, powers, real), question, formats)
        return front, design(front)


def check_max_error(max_error: Any, target: Target) -> Array:
    if target.space.traced:
        raise ValueError("max_error needs the function's values, so cannot be traced")
    allowed = constant_on_host("max_error", as_array("max_error", max_error))
    if is_complex(allowed):
        raise ValueError(f"max_error must be real, but has dtype {allowed.dtype}")
    if (refused := allowed[~(allowed > 0)]).size:
        raise ValueError(
            f"max_error must be above 0, but {'holds' if allowed.ndim else 'is'} {refused[0]}"
        )
    broadcast_shapes({"function": target.batch, "max_error": allowed.shape})
    return allowed


def _lowest_degree(
    fit_with: Callable[[list[int]], _Fitted], powers: list[int], allowed: Array, progress: bool
) -> tuple[_Fitted, int]:
    """With how many of the powers it has."""

    def trial(count: int) -> Trial[_Fitted]:
        found = fit_with(powers[:count])
        if (to_host(found[1].result.status) == Status.INVALID_INPUT).any():
            raise ValueError("look for NaN or inf in function, exact or bounds, or negative weight")
        return trial_of(found, found[1], allowed)

    with step_bar(progress, "degrees") as report:
        lengths = Lengths(trial, report, len(powers))
        count = lengths.fewest(range(1, len(powers) + 1), _FIRST_POWERS)
    if count is not None:
        return lengths.tried[count].design, count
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
    told = (
        "none meets the limits"
        if closest == np.inf
        else f"the best has {closest:.3g} times as much"
    )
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
    rounding, highest = None if round_to is None else Rounding(round_to), _HIGHEST_DEGREE
    if rounding is not None:
        highest = (len(rounding.bits) if rounding.bits else MOST_ROUNDED_POWERS) - 1
    powers = check_powers(highest if deg is None else deg)
    formats = None if rounding is None else rounding.formats(powers)
    relative, real = check_flag("relative", relative), real is not None and check_flag("real", real)
    target = Target(function, weight, domain, relative, Shape(exact, bounds, monotone))
    promise, progress = promise_of(rtol), check_flag("progress", progress)
    options = {"method": method, "workers": workers, "progress": progress and max_error is None}
    fit_with, allowed = partial(_fitted, target, real, promise, options), None
    if max_error is None:
        front, outcome = fit_with(powers, formats)
    else:
        allowed = check_max_error(max_error, target)
        (front, outcome), count = _lowest_degree(fit_with, powers, allowed, progress)
        if formats:
            counts = range(count, min(count + _FURTHER_POWERS, len(powers)) + 1)
            front, outcome = _lowest_rounded(
                (fit_with(powers[:k], formats) for k in counts), allowed
            )
        front.stated.asked = front.stated.asked._replace(max_error=allowed[..., None])
    warn_of_function_fit(cast(OnDomain, front.stated), outcome, target)
    return front.fit(outcome)
