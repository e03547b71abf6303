"""The minimax polynomial of a function on a continuous domain."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes, check_flag
from ..._call.limits import check_matrix_fits
from ..._core.arrays import Array
from ..._drivers.numpy import Map
from ..._libraries import constant_on_host, is_complex, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._status import Status
from ..fewest import Lengths
from ..limits import together
from ..refinement import Peak, is_proven, proven_when_rounded, refine
from ..verdict import Causes, warn_of_design
from .basis import check_powers
from .fit import PolynomialFit, causes_in, fit_of, for_true_powers, warn_of_fit
from .sampling import Function, PolynomialSampling, Target
from .shape import Shape

_GAP = 2e-6  # the grids are small, so they are refined until the digits of a table are right
_ROWS_A_POWER = 8
_HIGHEST_DEGREE = 1000  # that `max_error` tries unless `deg` says otherwise
_FIRST_POWERS = 6


class _Fitted(NamedTuple):
    fit: PolynomialFit
    warn: Callable[[], None]
    conflict: list[str]
    holds: Array  # whether it meets the limits


def _fitted(
    target: Target, powers: list[int], relative: bool, real: bool, options: dict[str, Any]
) -> _Fitted:
    what, given = f"a polynomial of {len(powers):,} coefficients", target.space
    check_matrix_fits(_ROWS_A_POWER * len(powers), len(powers), what, "lower deg")
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), given.in_double(lasting=True) as space:
        sampling = PolynomialSampling(space, target, powers, relative, real)
        basis, spoiled = sampling.basis, False
        options = options | {"data_error": basis.data_error if basis.cancels else 1.0}
        result, peak, success = refine(sampling, options, _GAP)
        noise, conflict = sampling.noise_at_zeros(result), sampling.limits.conflict(result)
        result = sampling.with_limits(result, noise[0])
        result, cost = for_true_powers(basis, sampling.problem(), result)
        success = success & is_proven(result, peak)
        if given is not space:
            peak = sampling.peak_as(given, result)
            own = Peak(peak.error, 0.0, peak.constraints_hold)
            kept = proven_when_rounded(result, own, given.eps * sampling.scale)
            spoiled, success = success & ~kept, kept
    fit = fit_of(given, basis, result, peak.error, success, sampling.probes, sampling.interval)
    blocked = np.isin(np.arange(math.prod(fit.shape)), list(sampling.obstacles)).reshape(fit.shape)
    obstacle = next((x for x, _ in sampling.obstacles.values()), None)
    told = (
        f"{obstacle}, where no polynomial has a relative error below 1, so the fit is 0; "
        "pass relative=False, or keep the domain away from there"
    )

    def causes() -> Causes:
        return [
            (blocked, told),
            *sampling.causes(peak, noise),
            *causes_in(fit, peak, cost, spoiled),
        ]

    def warn() -> None:
        if obstacle is not None and (blocked & to_host(success)).any():
            warn_of_design(blocked & to_host(success), told)
        plainly_relative = relative and not target.is_weighted and obstacle is None
        warn_of_fit(fit, causes, conflict, "function", "weight", plainly_relative)

    holds = (result.success | (result.violation <= 0)) & peak.constraints_hold
    return _Fitted(fit, warn, conflict, holds)


def _lowest_degree(
    fitted: Callable[[list[int]], _Fitted], powers: list[int], target: Target, max_error: Any
) -> _Fitted:
    if target.space.traced:
        raise ValueError("max_error needs the function's values, so cannot be traced")
    allowed = constant_on_host("max_error", as_array("max_error", max_error))
    if is_complex(allowed) or not (allowed > 0).all():
        raise ValueError(f"max_error must be above 0, but is {max_error!r}")
    broadcast_shapes({"function": target.batch, "max_error": allowed.shape})

    def in_units(found: _Fitted) -> float:
        """The error of the worst problem of a batch."""
        if (to_host(found.fit.result.status) == Status.INVALID_INPUT).any():
            raise ValueError("look for NaN or inf in function, exact or bounds, or negative weight")
        error = np.where(to_host(found.holds), to_host(found.fit.error), np.inf)
        return float(np.nan_to_num(error / allowed, nan=np.inf, posinf=np.inf).max(initial=0))

    search = Lengths(lambda count: fitted(powers[:count]), in_units, len(powers), 1)
    if (count := search.fewest(1, _FIRST_POWERS, len(powers))) is not None:
        return search.tried[count]
    closest, longest = min(search.tried, key=search.error), search.tried[max(search.tried)]
    if search.error(closest) == math.inf and longest.conflict:
        raise ValueError(
            f"no polynomial of degree up to {longest.fit.degree} meets "
            f"{together(longest.conflict)}; relax that"
        )
    raise ValueError(
        f"no polynomial of degree up to {powers[-1]:,} was found to meet max_error: the best "
        f"tried, of degree {powers[closest - 1]}, has {search.error(closest):.3g} times as much; "
        "widen max_error" + ", or raise deg" * (closest == len(powers))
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
    monotone: str | None = None,
    method: str = "auto",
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
    method, workers, progress
        As in `solve`.

    Raises
    ------
    ValueError
        If no degree that is allowed meets `max_error`.
    """
    if deg is None and max_error is None:
        raise TypeError("give deg, the degree, or max_error to find the lowest that meets it")
    powers = check_powers(_HIGHEST_DEGREE if deg is None else deg)
    relative, real = check_flag("relative", relative), real is not None and check_flag("real", real)
    target = Target(function, weight, domain, Shape(exact, bounds, monotone))
    options = {"method": method, "workers": workers, "progress": progress}
    fitted = partial(_fitted, target, relative=relative, real=real, options=options)
    found = (
        fitted(powers) if max_error is None else _lowest_degree(fitted, powers, target, max_error)
    )
    found.warn()
    return found.fit
