"""The minimax polynomial on given points."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._call.inputs import broadcast_shapes
from ..._call.limits import check_matrix_fits
from ..._call.options import Map, Method, check_flag, check_tolerance
from ..._libraries.settings import where_the_arrays_are
from ..audit.fits import question_of_data
from ..engine.problem import Problem, Role, listed
from ..pipeline import PROMISE, design
from ..space import Space
from ..spec.fits import Data, Direction, Shape, check_powers, interval_of, relative_weights
from ..spec.formats import Rounding
from .advice import warn_of_fit
from .attempt import Polynomials, Stated
from .basis import Basis
from .fit import PolynomialFit
from .probes import probes_among
from .shape import asked_of, basis_for, limits_of

_ROWS_A_POWER = 8  # of a limit on the interval


def _check_data(space: Space, x: Any, y: Any, weights: Any, relative: bool) -> Data:
    x, y = space.put(x, "x"), space.put(y, "y")
    if x.ndim == 0 or x.shape[-1] == 0 or y.shape[-1:] != x.shape[-1:]:
        raise ValueError(
            "x and y must hold the same number of points along their last axes, but have shapes "
            f"{tuple(x.shape)} and {tuple(y.shape)}; batch axes come first"
        )
    weights = space.put_real(1 if weights is None else weights, "weights")
    if weights.shape[-1:] not in ((), x.shape[-1:]):
        raise ValueError(f"weights must have shape (..., {x.shape[-1]}), not {weights.shape}")
    broadcast_shapes({"x": x.shape[:-1], "y": y.shape[:-1], "weights": weights.shape[:-1]})
    return Data(x, y, weights + space.put(np.zeros(x.shape[-1])), check_flag("relative", relative))


def _without_padding(space: Space, data: Data) -> Data:
    """A point of weight 0 may hold anything. An x that is not finite, or that no problem uses, is
    replaced by another; wherever it counted, y becomes NaN.
    """
    xp, (x, y, weights, _) = space.xp, data
    dropped, finite = weights == 0, xp.isfinite(x)
    lead = dropped.ndim - x.ndim
    shared = tuple(k for k in range(dropped.ndim - 1) if k < lead or x.shape[k - lead] == 1)
    unused = xp.all(dropped, axis=shared, keepdims=True) if shared else dropped
    good = finite & ~xp.reshape(unused, unused.shape[max(lead, 0) :])
    places = xp.arange(x.shape[-1], device=space.home.device)
    first = xp.argmax(space.put(good), axis=-1)[..., None] == places
    stand_in = xp.sum(xp.where(first & good, x, 0.0), axis=-1, keepdims=True)
    y = xp.where(dropped, 0.0, xp.where(finite, y, xp.nan))
    return data._replace(x=xp.where(good, x, stand_in), y=y)


def _stated(
    space: Space, data: Data, is_weighted: bool, shape: Shape, powers: list[int], real: bool
) -> Stated:
    xp, (x, y, weights, relative), n = space.xp, data, len(powers)
    shapes = {"x": x.shape[:-1], "y": y.shape[:-1], "weights": weights.shape[:-1]}
    batch = broadcast_shapes(shapes | shape.batch_shapes)
    rows = x.shape[-1] + _ROWS_A_POWER * n * (shape.has_bounds + bool(shape.direction))
    what = f"a fit of {n:,} coefficients to {x.shape[-1]:,} points"
    check_matrix_fits(rows, n, what, "use fewer points, or lower deg")
    weights = relative_weights(space, y, weights) if relative else weights
    interval = interval_of(space, x, weights)
    basis = basis_for(
        space, shape, x, weights if is_weighted or relative else None, interval, powers, real
    )
    scale = xp.max(xp.abs(y) * weights, axis=-1)

    def problem_in(basis: Basis) -> Problem:
        # A comes from the recurrence that a call uses, so `error` is true of the call. A dropped
        # point gets a row of zeros, as far from the rest the basis could overflow.
        A = basis.values(x)
        A = xp.where((weights == 0)[..., None], 0.0, A) if is_weighted else A
        goal = listed("points", Role.GOAL, A, y, weights)
        goal.values = lambda z, _: basis.series(z, x)
        return Problem(space, batch, n, real, [goal, *limits_of(shape, basis, interval, y, scale)])

    probes = probes_among(space, x, weights * space.put((y != 0) | (not relative)), n)
    asked = asked_of(space, shape, None, np.zeros(0) if relative else None, is_weighted)
    return Stated(problem_in, basis, interval, probes, scale, asked)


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
    formats = None if round_to is None else Rounding(round_to).formats(powers)
    given = Space(x=x, y=y, weights=weights, **shape.given)
    real, is_weighted = check_flag("real", real), weights is not None
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), given.in_double(lasting=True) as space:
        data = _check_data(space, x, y, weights, relative)
        data = _without_padding(space, data) if is_weighted else data
        stated = _stated(space, data, is_weighted, shape, powers, real)
        own_rtol = rtol if space.double or rtol is not None else PROMISE
        options = {"method": method, "rtol": own_rtol, "workers": workers, "progress": progress}
        question = partial(question_of_data, data, shape, powers, real)
        promise = PROMISE + 2 * check_tolerance("rtol", own_rtol or 0, 1)
        batch = np.broadcast_shapes(*(x.shape[:-1] for x in data[:3]), *shape.batch_shapes.values())
        front = Polynomials(given, space, batch, promise, options, stated, question, formats, rtol)
        outcome = design(front)
    warn_of_fit(stated.basis, outcome, "x or y", "weights", relative and not is_weighted)
    return front.fit(outcome)
