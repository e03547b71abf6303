"""The minimax polynomial on given points."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._call.inputs import broadcast_shapes, check_flag
from ..._call.limits import check_matrix_fits
from ..._core.arrays import Array
from ..._drivers.numpy import Map
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..limits import Limits
from ..refinement import PROMISE, Peak, is_proven, proven_when_rounded, refine
from ..space import Space
from .basis import basis_on, check_powers
from .fit import (
    PolynomialFit,
    causes_in,
    fit_of,
    for_true_powers,
    probes_among,
    relative_weights,
    warn_of_fit,
)
from .shape import Shape, interval_of


class _OnPoints:
    """The points are all there are, so only the limits have anything between their samples."""

    def __init__(self, space: Space, objective: dict[str, Any], limits: Limits) -> None:
        self.space, self._objective, self._limits = space, objective, limits
        sizes, weights = space.xp.abs(objective["f"]), objective["weights"]
        self._scale = space.xp.max(sizes if weights is None else sizes * weights, axis=-1)

    def problem(self) -> dict[str, Any]:
        return self._objective | self._limits.arguments()

    def search(self, result: Result, z: Array) -> Peak:
        holds = self._limits.hold(z, result.error / self._scale)
        return Peak(result.error, result.error - result.lower_bound, holds)

    def add(self, limit: Array, unsettled: Array) -> bool:
        return self._limits.add(unsettled)

    def fill(self) -> None:
        self._limits.fill()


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
    monotone: str | None = None,
    method: str = "auto",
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
        Shape (..., m), at least 0. A weight of 0 drops a point.
    relative
        Divide the weights by ``abs(y)``. Where y is 0, so is the polynomial.
    real
        Keep the monomial coefficients real though the data are complex.
    exact
        Values to take exactly, as ``{point: value}``.
    bounds, monotone
        For a real fit: ``(low, high)``, with None for no limit; and "increasing" or "decreasing".
        They hold on the whole interval that spans the points, gaps included.
    method, rtol, workers, progress
        As in `solve`.
    """
    powers, shape = check_powers(deg), Shape(exact, bounds, monotone)
    given = Space(x=x, y=y, weights=weights, **shape.given)
    with given.in_double(lasting=True) as space:
        xp, x, y = space.xp, space.put(x, "x"), space.put(y, "y")
    if x.ndim == 0 or x.shape[-1] == 0 or y.shape[-1:] != x.shape[-1:]:
        raise ValueError(
            "x and y must hold the same number of points along their last axes, but have shapes "
            f"{tuple(x.shape)} and {tuple(y.shape)}; batch axes come first"
        )
    shapes, plain = {"x": x.shape[:-1], "y": y.shape[:-1]}, weights is None
    if weights is not None:
        weights = space.put_real(weights, "weights")
        if weights.shape[-1:] not in ((), x.shape[-1:]):
            raise ValueError(f"weights must have shape (..., {x.shape[-1]}), not {weights.shape}")
        shapes["weights"] = weights.shape[:-1]
    broadcast_shapes(shapes | shape.batch_shapes)
    what = f"a fit of {len(powers):,} coefficients to {x.shape[-1]:,} points"
    check_matrix_fits(x.shape[-1], len(powers), what, "use fewer points, or lower deg")

    with np.errstate(all="ignore"):  # a bad problem has a status to speak for it
        if check_flag("relative", relative):
            weights = relative_weights(space, y, weights)
        interval = interval_of(space, x, weights)
        spread = shape.with_gaps_filled(space, x, weights, interval, len(powers))
        basis = basis_on(space, *spread, powers, check_flag("real", real))
        counted = y if weights is None else xp.where(weights == 0, 0.0, y)
        limits = shape.limits(basis, interval, counted)
        # A comes from the recurrence that a call uses, so `error` is true of the call. A dropped
        # point gets a row of zeros, as far from the rest the basis could overflow.
        A = basis.values(x)
        A = A if weights is None else xp.where((weights == 0)[..., None], 0.0, A)
        options: dict[str, Any] = {
            "method": method,
            "rtol": rtol if space.double or rtol is not None else PROMISE,
            "workers": workers,
            "progress": progress,
        }
        sampling = _OnPoints(space, {"A": A, "f": y, "weights": weights, "real": real}, limits)
        result, (_, _, holds, *_), _ = refine(sampling, options)
        result, cost = for_true_powers(basis, sampling.problem(), result)
        scale = 1.0 if weights is None else weights * space.put((y != 0) | (not relative))

        def peak_as(output: Space) -> Peak:
            miss = xp.abs(space.put(output.put(space.product(A, result.z))) - y)
            round_off = basis.data_error * output.eps * xp.max(xp.abs(y) * scale, axis=-1)
            return Peak(xp.max(miss * scale, axis=-1), round_off, holds)

        peak, spoiled = peak_as(space), False
        peak = peak if relative else peak._replace(error=result.error)
        success = is_proven(result, peak, PROMISE + 2 * (rtol or (0 if space.double else PROMISE)))
        if given is not space:
            peak = peak_as(given)
            own = Peak(peak.error, result.error - result.lower_bound, holds)
            kept = proven_when_rounded(result, own, peak.round_off / basis.data_error)
            spoiled, success = success & ~kept, success & kept
        probes = probes_among(space, x, scale if weights is not None else None, len(powers))
    fit = fit_of(given, basis, result, peak.error, success, probes, interval)
    causes = partial(causes_in, fit, peak, cost, spoiled)
    warn_of_fit(fit, causes, limits.conflict(result), "x or y", "weights", relative and plain)
    return fit
