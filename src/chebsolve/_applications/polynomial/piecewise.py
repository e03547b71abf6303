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
    Map,
    Method,
    check_choice,
    check_flag,
    check_integer,
    check_workers,
    quoted,
)
from ..._core.arrays import Array
from ..._libraries import constant_on_host, is_complex, is_foreign
from ..._libraries.settings import where_the_arrays_are
from ..pipeline import Outcome, promise_of
from ..space import HOST
from ..spec.fits import Asked, Function, Probes, Shape, Target, check_max_error
from ..spec.formats import check_round_to
from .advice import warn_of_table
from .breaks import fewest_pieces
from .fit import PiecewiseFit
from .pieces import Pieces, Rows, errors_of


def _check_breaks(breaks: Any) -> Array:
    """Return the breaks on the host in double precision, checked to be finite and ascending."""
    points = constant_on_host("breaks", as_array("breaks", breaks))
    if points.ndim != 1 or len(points) < 2 or is_complex(points) or not np.isfinite(points).all():
        raise ValueError(
            f"breaks must be a list of at least two finite real numbers, but is {quoted(breaks)}"
        )
    _check_ascending(points := points.astype(float), "")
    return points


def _check_ascending(points: Array, how: str) -> None:
    """Raise ValueError unless the points ascend strictly. `how` qualifies that in the message."""
    if (falls := np.flatnonzero(np.diff(points) <= 0)).size:
        raise ValueError(
            f"breaks must ascend strictly{how}, but {points[falls[0] + 1]:.17g} follows "
            f"{points[falls[0]]:.17g}"
        )


def _target_on(
    function: Function, weight: Any, breaks: Any, relative: bool
) -> tuple[Target, Array]:
    """Return the checked target on the whole interval, and the breaks on the host.

    The breaks are rounded to the precision in which the function receives its points.
    """
    points = _check_breaks(breaks)
    ends = (breaks[0], breaks[-1]) if is_foreign(breaks) else (points[0], points[-1])
    target = Target(function, weight, ends, relative, Shape(None, None, None))
    if target.space.traced:
        raise ValueError("approximate_piecewise needs the function's values, so cannot be traced")
    if target.batch:
        raise ValueError(
            "function and weight must give one value at each point, as the pieces are the batch, "
            f"but give a batch of shape {target.batch}; make a table for each"
        )
    if is_complex(target.given(HOST, points[:1])[0]):
        raise TypeError("function must be real; fit its real and imaginary parts apart")
    if target.point_dtype is np.float32:
        _check_ascending(points := points.astype(np.float32).astype(float), " in single precision")
    return target, points


def _table(pieces: Pieces, breaks: Array, outcome: Outcome, max_error: Array) -> PiecewiseFit:
    """Build the `PiecewiseFit` that the caller gets, with NaN in any piece that has no fit."""
    space, stored, verdict = pieces.working, pieces.space, outcome.verdict
    rows, errors = Rows(*outcome.values), errors_of(outcome)
    target = pieces.target
    zeros = target.zero_points if target.relative else None
    exact = breaks if pieces.continuous else breaks[:0]
    asked = Asked(breaks[None, [0, -1]], zeros, target.is_weighted, exact, max_error=max_error)
    is_lost = space.put(np.isnan(errors)[:, None] | (verdict.lower_bound[:, None] == np.inf)) > 0
    blanked = partial(space.xp.where, is_lost, space.put(np.nan))
    return PiecewiseFit(
        breaks=space.put(breaks),
        coefficients=stored.put(blanked(rows.coefficients)),
        errors=stored.put(np.array(errors)),
        error=stored.narrow(errors.max()),
        lower_bound=stored.narrow(verdict.lower_bound.max()),
        success=stored.narrow(HOST.put(outcome.success).all()) > 0,
        _basis=pieces.nested(rows.nodes),
        _z=blanked(rows.z),
        _space=stored,
        _probes=Probes(rows.probes, rows.probe_weights),
        _asked=asked,
    )


@where_the_arrays_are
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
    workers: int | Map | None = None,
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
        raise ValueError("continuous=True needs a deg of at least 1, to take a value at each end")
    format = (
        None if round_to is None else check_round_to(round_to).by_power(list(range(degree + 1)))
    )
    options = {"method": check_choice("method", method, Method), "workers": check_workers(workers)}
    options["progress"] = check_flag("progress", progress)
    target, points = _target_on(function, weight, breaks, check_flag("relative", relative))
    with np.errstate(all="ignore"), target.space.in_double(lasting=True) as space:
        common = (target.space, space, (), promise_of(rtol), options)
        pieces = Pieces(*common, target, degree, continuous, format, points)
        allowed = None
        if max_error is None:
            outcome = pieces.fitted(points)
        elif (allowed := check_max_error(max_error, target)).ndim:
            raise ValueError(f"max_error must be one number, but is {quoted(max_error)}")
        else:
            points, outcome = fewest_pieces(pieces, min(float(allowed), 1e300))
        warn_of_table(outcome, target, points, continuous)
        return _table(pieces, points, outcome, allowed if allowed is None else allowed[None])
