"""The minimax polynomial of a function on a continuous domain."""

import math
from typing import Any

import numpy as np

from ..._call.inputs import check_flag
from ..._call.limits import check_matrix_fits
from ..._libraries import to_host
from ..._libraries.settings import where_the_arrays_are
from ..refinement import Peak, is_proven, proven_when_rounded, refine
from ..verdict import Causes, warn_of_design
from .basis import check_powers
from .fit import (
    PolynomialFit,
    causes_in,
    for_true_powers,
    warn_of_fit,
)
from .sampling import Function, PolynomialSampling, Target

_GAP = 2e-6  # the grids are small, so they are refined until the digits of a table are right
_ROWS_A_POWER = 8


@where_the_arrays_are
def approximate(
    function: Function,
    domain: Any,
    deg: Any,
    *,
    relative: bool = False,
    weight: Any = None,
    real: bool | None = None,
    method: str = "auto",
    workers: int | None = None,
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
    relative
        Divide the weight by ``abs(function)``. The polynomial then shares the function's zeros.
    weight
        A function of the points, at least 0.
    real
        Keep the monomial coefficients real though the domain or the values are complex.
    method, workers, progress
        As in `solve`.
    """
    powers, relative = check_powers(deg), check_flag("relative", relative)
    real = real is not None and check_flag("real", real)
    what = f"a polynomial of {len(powers):,} coefficients"
    check_matrix_fits(_ROWS_A_POWER * len(powers), len(powers), what, "lower deg")
    target = Target(function, weight, domain)
    given = target.space
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), given.in_double(lasting=True) as space:
        sampling = PolynomialSampling(space, target, powers, relative, real)
        options: dict[str, Any] = {"method": method, "workers": workers, "progress": progress}
        basis, spoiled = sampling.basis, False
        options["data_error"] = basis.data_error if basis.cancels else 1.0
        result, peak, success = refine(sampling, options, _GAP)
        noise = sampling.noise_at_zeros(result)
        result = sampling.with_limits(result, noise[0])
        result, cost = for_true_powers(basis, sampling.problem(), result)
        success = success & is_proven(result, peak)
        if given is not space:
            peak = sampling.peak_as(given, result)
            kept = proven_when_rounded(result, Peak(peak.error, 0.0), given.eps * sampling.scale)
            spoiled, success = success & ~kept, kept
    error, rounded = given.narrow(peak.error), given.rounded(result)
    fit = PolynomialFit(error, success, rounded, basis, result.z, given, sampling.probes)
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

    if obstacle is not None and (blocked & to_host(success)).any():
        warn_of_design(blocked & to_host(success), told)
    warn_of_fit(fit, causes, "function", "weight", relative and weight is None and obstacle is None)
    return fit
