"""`approximate_piecewise`: a minimax polynomial between each two breaks of an interval.

This module checks the arguments and builds the result. `pieces.py` fits the pieces on given breaks,
and `breaks.py` chooses the breaks that meet `max_error`.
"""

from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.limits import MAX_UNKNOWNS
from ..._call.options import (
    MapFunction,
    Method,
    check_choice,
    check_flag,
    check_integer,
    check_workers,
    short_repr,
)
from ..._core.arrays import Array
from ..._libraries import constant_on_host, is_complex, is_foreign
from ..._libraries.settings import with_safe_settings
from ..backend import HOST
from ..pipeline import Outcome, check_gap_tolerance
from ..spec.fits import (
    FitArguments,
    FitLimits,
    Function,
    SamplePoints,
    TargetFunction,
    check_max_error,
)
from ..spec.formats import check_round_to
from .advice import warn_of_table
from .breaks import fewest_pieces
from .fit import PiecewiseFit
from .pieces import TableArrays, TableFrontEnd, piece_errors


def _check_breaks(breaks: Any) -> Array:
    """Return the breaks on the host in double precision, checked to be finite and ascending."""
    points = constant_on_host("breaks", as_array("breaks", breaks))
    if points.ndim != 1 or len(points) < 2 or is_complex(points) or not np.isfinite(points).all():
        raise ValueError(
            f"breaks must be a list of at least two finite real numbers; got {short_repr(breaks)}."
        )
    _check_ascending(points := points.astype(float), "")
    return points


def _check_ascending(points: Array, qualifier: str) -> None:
    """Raise ValueError unless the points ascend strictly. `qualifier` goes into the message."""
    if (descents := np.flatnonzero(np.diff(points) <= 0)).size:
        raise ValueError(
            f"breaks must ascend strictly{qualifier}, but {points[descents[0] + 1]:.17g} follows "
            f"{points[descents[0]]:.17g}."
        )


def _check_target(
    function: Function, weight: Any, breaks: Any, relative: bool
) -> tuple[TargetFunction, Array]:
    """Return the checked target on the whole interval, and the breaks on the host.

    The breaks are rounded to the precision in which the function receives its points.
    """
    points = _check_breaks(breaks)
    ends = (breaks[0], breaks[-1]) if is_foreign(breaks) else (points[0], points[-1])
    target = TargetFunction(function, weight, ends, relative, FitLimits(None, None, None))
    if target.backend.is_traced:
        raise ValueError(
            "approximate_piecewise needs the function's values, so it cannot be traced."
        )
    if target.batch:
        raise ValueError(
            "function and weight must give one value at each point, but give a batch of shape "
            f"{target.batch}. Make a separate table for each function."
        )
    if is_complex(target.values_and_weights(HOST, points[:1])[0]):
        raise TypeError(
            "function must be real, but returned complex values. Fit its real and imaginary parts "
            "separately."
        )
    if target.point_dtype is np.float32:
        _check_ascending(points := points.astype(np.float32).astype(float), " in single precision")
    return target, points


def _build_table(
    front_end: TableFrontEnd, breaks: Array, outcome: Outcome, max_error: Array
) -> PiecewiseFit:
    """Build the `PiecewiseFit` that the caller gets, with NaN in any piece that has no fit."""
    backend, caller_backend, verdict = front_end.working_backend, front_end.backend, outcome.verdict
    arrays, errors = TableArrays(*outcome.values), piece_errors(outcome)
    target = front_end.target
    zeros = target.zero_points if target.relative else None
    exact = breaks if front_end.continuous else breaks[:0]
    segments = breaks[None, [0, -1]]
    arguments = FitArguments(segments, zeros, target.is_weighted, exact, max_error=max_error)
    has_no_fit = np.isnan(errors)[:, None] | (verdict.lower_bound[:, None] == np.inf)
    has_failed = backend.as_float(has_no_fit) > 0
    nan_where_failed = partial(backend.xp.where, has_failed, backend.as_float(np.nan))
    return PiecewiseFit(
        breaks=backend.as_float(breaks),
        coefficients=caller_backend.as_float(nan_where_failed(arrays.coefficients)),
        errors=caller_backend.as_float(np.array(errors)),
        error=caller_backend.as_output(errors.max()),
        lower_bound=caller_backend.as_output(verdict.lower_bound.max()),
        success=caller_backend.as_output(HOST.as_float(outcome.success).all()) > 0,
        _basis=front_end.table_basis(arrays.nodes),
        _z=nan_where_failed(arrays.z),
        _backend=caller_backend,
        _samples=SamplePoints(arrays.sample_points, arrays.sample_weights),
        _arguments=arguments,
    )


@with_safe_settings
def approximate_piecewise(
    function: Function,
    breaks: Any,
    deg: int,
    *,
    max_error: float | None = None,
    continuous: bool = False,
    relative: bool = False,
    weight: Any = None,
    round_to: Any = None,
    method: Method = "auto",
    rtol: float | None = None,
    workers: int | MapFunction | None = None,
    progress: bool = False,
) -> PiecewiseFit:
    """Fit a minimax polynomial between each two neighbouring breaks.

    On each piece, the polynomial p minimises the largest ``weight * abs(p - function)``.

    Parameters
    ----------
    function
        Maps an array of real points to a real value at each. It may jump at a break, which
        belongs to the piece on its right.
    breaks
        The ends of the pieces: at least two ascending numbers.
    deg
        The degree of every piece.
    max_error
        Add the fewest further breaks with which no piece has a larger error, up to 65,536 pieces.
    continuous
        Each piece takes the function's value at both of its ends; with `round_to`, as nearly as
        rounding its coefficients allows.
    relative, weight, round_to, rtol
        As in `approximate`. `round_to` rounds `coefficients`.
    method, workers
        As in `solve`.
    progress
        Show the parts of the batch, or the rounds of the search for breaks. Needs tqdm.

    Raises
    ------
    ValueError
        If no table was found to meet `max_error`. The message says why, and where.
    """
    degree = check_integer("deg", deg, 0, MAX_UNKNOWNS - 1)
    continuous = check_flag("continuous", continuous)
    if continuous and degree == 0:
        raise ValueError(
            "continuous=True needs a deg of at least 1, to take a value at each end; got 0."
        )
    powers = list(range(degree + 1))
    format = None if round_to is None else check_round_to(round_to).for_powers(powers)
    options = {"method": check_choice("method", method, Method), "workers": check_workers(workers)}
    options["progress"] = check_flag("progress", progress)
    target, points = _check_target(function, weight, breaks, check_flag("relative", relative))
    with np.errstate(all="ignore"), target.backend.in_double(outlives_context=True) as backend:
        base_fields = (target.backend, backend, (), check_gap_tolerance(rtol), options)
        front_end = TableFrontEnd(*base_fields, target, degree, continuous, format, points)
        allowed_error = None
        if max_error is None:
            outcome = front_end.fit_pieces(points)
        elif (allowed_error := check_max_error(max_error, target)).ndim:
            raise ValueError(f"max_error must be one number; got {short_repr(max_error)}.")
        else:
            points, outcome = fewest_pieces(front_end, min(float(allowed_error), 1e300))
        warn_of_table(outcome, target, points, continuous)
        allowed_error = None if allowed_error is None else allowed_error[None]
        return _build_table(front_end, points, outcome, allowed_error)
