"""The table that meets `max_error` with the fewest pieces, or the reason why none does.

The breaks are sought with errors on a grid, which are bounds from below and cost a small share of
a fit. So no fewer pieces will do, and the fit shows whether these do. If not, the peaks that prove
its bound join the grid, and the search goes on.
"""

from functools import partial

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..._call.progress import step_bar
from ..._core.arrays import Array
from ..._solve import solve_quietly
from ..engine.rough import noise_in, noise_probes
from ..pipeline import Outcome
from ..space import HOST, among, crowded
from ..spec.domain import on_segment
from .advice import AVOID_OBSTACLE, blocked_by
from .breaks import MOST_PIECES, BreakSearch, NoReachError, TooManyError
from .pieces import Rows, TableSpec, errors_of, fitted_pieces

_POINTS_A_RIPPLE, _ENTRIES = 16, 2**21
_BESIDE_A_ZERO = np.array([-1e-4, 1e-4])  # of a piece
_ROUNDINGS = 2  # of the function's values, below which no error can be told
_NOISES = 8  # by which a grid may miss the error of a noisy function
_TABLES, _TABLES_AT_LEVEL = 16, 8  # that are tried; and before the count is given up for the error
_LEAST_FALL, _MOST_FALL = 0.97, 0.5  # of the level, where rounding spoils a table


class _RefusalError(Exception):
    """Its argument says why no number of pieces will do."""


def _weighted_values(spec: TableSpec, x: Array) -> tuple[Array, Array]:
    y, weights = spec.target.given(HOST, x)
    if np.any(weights < 0):
        raise ValueError(f"weight must be at least 0, but is not at {x[weights < 0][0]:g}")
    return y, np.where(y == 0, 0, weights / abs(y)) if spec.target.relative else weights


def errors_on_grid(spec: TableSpec, peaks: Array, left: Array, right: Array) -> Array:
    """The grid holds the peaks of a narrow piece's error, and any of those ascending `peaks`."""
    shares = crowded(np.linspace(0, 1, _POINTS_A_RIPPLE * (spec.degree + 1) + 1))
    if (blocks := len(left) * len(shares) * (spec.degree + 1) // _ENTRIES) > 0 and len(left) > 1:
        each = (np.array_split(x, min(blocks + 1, len(x))) for x in (left, right))
        return np.concatenate(list(map(partial(errors_on_grid, spec, peaks), *each)))
    left, right = left[:, None], spec.before(right)[:, None]
    x = np.hstack([on_segment(left, right, shares), among(peaks, left, right, most=len(shares))])
    width = np.where(right > left, right - left, 1)
    if len(zeros := spec.target.zero_points):
        nearest = np.searchsorted((zeros[1:] + zeros[:-1]) / 2, (left + right) / 2)
        x = np.hstack([x, np.clip(zeros[nearest] + width * _BESIDE_A_ZERO, left, right)])
    x = x.astype(spec.target.point_dtype, copy=False).astype(float, copy=False)
    (y, weights), A = _weighted_values(spec, x), chebvander(2 * (x - left) / width - 1, spec.degree)
    # Less its value where the weight is largest, it has less round-off for the solver to excuse.
    y = y - np.take_along_axis(y, weights.argmax(axis=1)[:, None], 1)
    ends = [0, len(shares) - 1]
    limits = {"B": A[:, ends], "g": y[:, ends], "c": 0} if spec.continuous else {}
    options = spec.options | {"progress": False}
    return solve_quietly(A=A, f=y, weights=weights, **limits, **options).error


def _check_noise(spec: TableSpec, max_error: float) -> float:
    """Returns that of the weighted values, which is at least one rounding error."""
    low, high = spec.breaks[[0, -1]]
    x = on_segment(low, high, crowded(np.linspace(0, 1, 1025)))
    sizes = abs(np.multiply(*_weighted_values(spec, x)))
    y, weights = _weighted_values(spec, on_segment(low, high, noise_probes()))
    round_off = float(spec.target.space.eps * sizes.max())
    noise = float(noise_in(y * np.repeat(weights[::7], 7)))
    if max_error < _ROUNDINGS * round_off:
        precision = "double" if spec.target.space.double else "single"
        raise _RefusalError(
            f"near {x[sizes.argmax()]:.6g} that is below the round-off of function's values, "
            f"{_ROUNDINGS * round_off:.2g} in {precision} precision; widen max_error, or keep the "
            "breaks away from any pole"
        )
    if max_error < _ROUNDINGS * noise:
        raise _RefusalError(
            f"all over {x[0]:.6g} to {x[-1]:.6g}, function has noise of about "
            f"{_ROUNDINGS * noise:.2g}; compute it with more digits, or widen max_error"
        )
    return max(round_off, noise, 1e-30 * max_error)


def _why_no_reach(
    spec: TableSpec, max_error: float, left: float, right: float, error: float
) -> str:
    """A jump is followed down to two neighbouring numbers."""
    ends = np.array([left, right])
    for _ in range(300):
        x = np.linspace(ends[0], ends[1], 17)
        steps = abs(np.diff(_weighted_values(spec, x)[0]))
        ends = x[steps.argmax() :][:2]
        if np.nextafter(ends[0], np.inf) >= ends[1]:
            break
    y, weights = _weighted_values(spec, ends)
    told = f"however narrow, a piece at {ends[1]:.6g} has an error of {error:.2g}"
    if _ROUNDINGS * spec.target.space.eps * abs(y * weights).max() > max_error:
        return f"{told}, as function reaches {abs(y).max():.2g}; keep the breaks away from a pole"
    if abs(np.diff(y)[0]) * weights.max() < error / 4:
        return f"{told}, as function is too steep or too noisy there; widen max_error"
    cure = f"{'pass continuous=False and ' * spec.continuous}add a break at {float(ends[1])!r}"
    return (
        f"{told}, as function jumps from {y[0]:.17g} to {y[1]:.17g}; if that is a true jump, and "
        f"not noise, {cure}"
    )


def _before_zeros(spec: TableSpec, breaks: Array) -> Array:
    """Return the breaks with which rounded pieces can vanish exactly at the function's zeros.

    A piece can do so at its left end, and at its right end if its width is a power of two.
    """
    zeros = spec.target.zero_points
    zeros = zeros[zeros > breaks[0]]
    reach = zeros - breaks[np.searchsorted(breaks, zeros) - 1]
    return np.append(zeros, zeros - 2.0 ** np.floor(np.log2(reach)))


def _table(spec: TableSpec, max_error: float, search: BreakSearch) -> tuple[Array, Outcome]:
    quiet, peaks = spec._replace(options=spec.options | {"progress": False}), np.zeros(0)
    level, guess = max_error, search.first_guess(max_error)
    for tables in range(1, _TABLES + 1):
        breaks, guess = search.fewest(level, guess)
        if spec.formats and len(more := np.setdiff1d(_before_zeros(spec, breaks), search.given)):
            search.given = np.union1d(search.given, more)
            breaks, guess = search.fewest(level, guess)
        outcome = fitted_pieces(quiet, breaks)
        errors = errors_of(outcome)
        unrounded, worst = outcome.verdict.error, int(np.argmax(errors))
        if errors[worst] <= max_error:
            return breaks, outcome
        if not np.isfinite(unrounded).all():
            break
        peaks = np.union1d(peaks, Rows(*outcome.values).support[unrounded > level])
        search.errors = partial(errors_on_grid, spec, peaks)
        missed = max(unrounded.max() - level, 0)
        if missed > _NOISES * outcome.found.noise.max() and tables < _TABLES_AT_LEVEL:
            continue
        room = max_error - missed - np.max(errors - unrounded)
        level = max(min(room, _LEAST_FALL * level), _MOST_FALL * level, _ROUNDINGS * search.noise)
    cause = "the error is too near the noise of function or of the terms; widen it, or lower deg"
    if spec.formats:
        cause = "round_to is too coarse; give it more bits, or widen max_error"
    raise ValueError(
        f"nothing was found to meet max_error={max_error:g}: with {len(unrounded):,} pieces, that "
        f"from {breaks[worst]:.6g} to {breaks[worst + 1]:.6g} still has an error of "
        f"{errors[worst]:.3g}, as {cause}"
    )


@np.errstate(all="ignore")
def fewest_pieces(spec: TableSpec, max_error: float) -> tuple[Array, Outcome]:
    """The breaks, on the host, and the pieces between them."""
    refusal = f"no number of pieces meets max_error={max_error:g}"
    eps = float(np.finfo(spec.target.point_dtype).eps)
    try:
        if any(weight > max_error for _, weight in spec.target.obstacles.values()):
            raise _RefusalError(f"{blocked_by(spec.target)}; {AVOID_OBSTACLE}")
        errors, noise = partial(errors_on_grid, spec, np.zeros(0)), _check_noise(spec, max_error)
        with step_bar(spec.options["progress"], "rounds") as report:
            given = np.union1d(spec.breaks, spec.target.zero_points if spec.formats else [])
            search = BreakSearch(errors, given, spec.degree + 1, eps, noise, report)
            return _table(spec, max_error, search)
    except _RefusalError as error:
        raise ValueError(f"{refusal}: {error}") from None
    except NoReachError as error:
        raise ValueError(f"{refusal}: {_why_no_reach(spec, max_error, *error.args)}") from None
    except TooManyError as error:
        breaks = error.args[0]
        narrowest = np.diff(breaks).argmin()
        raise ValueError(
            f"no number of pieces up to {MOST_PIECES:,} meets max_error={max_error:g}: so many "
            f"reach only to about {breaks[-1]:.6g}, and near {breaks[narrowest]:.6g} they are "
            f"{np.diff(breaks).min():.2g} wide; raise deg, or widen max_error"
        ) from None
