"""Minimax polynomials on given points."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._call.coerce import is_complex, to_host
from ..._call.inputs import broadcast_shapes, check_flag
from ..._call.limits import check_matrix_fits
from ..._call.placement import where_the_arrays_are
from ..._core.arrays import Array
from ..._core.batched import Key, lanes_of
from ..._result import Result, is_computed
from ..._solve import solve_quietly
from ..._status import Status
from ..refinement import Peak, proven_when_rounded
from ..space import Space
from ..verdict import Design, warn_of_design, warn_unless_proven
from .basis import Basis, basis_on, check_powers

_NO_BETTER_THAN_ZERO = 0.99  # the polynomial 0 has a relative error of 1


@dataclass(frozen=True, eq=False)
class PolynomialFit(Design):
    """What `polyfit` and `approximate` return: call it to evaluate the polynomial."""

    error: Array
    """The largest weighted error: at the points, or over the continuous domain."""

    success: Array
    """Whether `error` is proven within 0.1% of the best possible, or is round-off."""

    result: Result
    """The underlying solve; its `z` holds the coefficients in the fit's own basis."""

    _basis: Basis = field(repr=False)
    _z: Array = field(repr=False)  # in the precision of the basis
    _space: Space = field(repr=False)  # of the caller

    @where_the_arrays_are
    def __call__(self, x: Any) -> Array:
        """The values at x, with the batch shape in front of x's."""
        space, z = self._basis.space, self._z
        x = space.put(x, "x")
        values = space.product(self._basis.values(space.xp.reshape(x, (-1,))), z)
        return space.xp.reshape(self._space.put(values), (*z.shape[:-1], *x.shape))

    @where_the_arrays_are
    def monomial(self) -> Array:
        """The coefficients of 1, x, x**2, ..., lowest first, with 0 for a power not in use.

        At a high degree, or far from the origin, they lose digits that a call keeps.
        """
        coefficients, xp = self._basis.monomials(self._z), self._space.xp
        return self._space.put(coefficients if is_complex(self._z) else xp.real(coefficients))

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "PolynomialFit":
        arrays = {
            x: lanes_of(getattr(self, x), self.shape, key) for x in ("error", "success", "_z")
        }
        basis = self._basis.with_lanes(lambda x, axes: self._picked(x, axes, key))
        return dataclasses.replace(self, **arrays, result=self.result[key], _basis=basis)


def relative_weights(space: Space, y: Array, weights: Array | None) -> Array:
    """`weights / abs(y)`. Where y is 0 the weight is so heavy that the polynomial vanishes too."""
    xp, size = space.xp, space.xp.abs(y)
    least = xp.min(xp.where(size > 0, size, xp.inf), axis=-1, keepdims=True)
    inverse = 1 / xp.where(size == 0, xp.where(xp.isinf(least), 1.0, space.eps * least), size)
    return inverse if weights is None else weights * inverse


def warn_of_fit(fit: PolynomialFit, names: str, weight: str, relative: bool) -> None:
    """`names` are the arguments that hold the data, and `weight` that of the weights."""
    if not is_computed(fit.success):
        return
    lower = (
        "lower deg" if fit._basis.recurrence else "list fewer powers in deg, or evenly spaced ones"
    )
    remedies = dict.fromkeys(Status, f"the error is too near round-off; {lower}")
    remedies[Status.INVALID_INPUT] = f"look for NaN or inf in {names}, and for negative {weight}"
    unproven = f"the error is too near round-off, or the data too rough; {lower}"
    if not fit._space.double:
        unproven = f"single precision is too coarse for this error; use double, or {lower}"
    warn_unless_proven(fit.result, fit.success, remedies, unproven, 1)
    useless = to_host(fit.success) & (abs(to_host(fit.error) - 1) < 1 - _NO_BETTER_THAN_ZERO)
    if relative and useless.any():
        message = "the relative error is 1, as the polynomial cannot follow every zero or change "
        warn_of_design(useless, message + "of sign; raise deg, or pass relative=False", 1)


@where_the_arrays_are
def polyfit(
    x: Any,
    y: Any,
    deg: Any,
    *,
    weights: Any = None,
    relative: bool = False,
    real: bool = False,
    method: str = "auto",
    rtol: float | None = None,
    workers: int | None = None,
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
    method, rtol, workers, progress
        As in `solve`.
    """
    powers, given = check_powers(deg), Space(x=x, y=y, weights=weights)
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
    broadcast_shapes(shapes)
    what = f"a fit of {len(powers):,} coefficients to {x.shape[-1]:,} points"
    check_matrix_fits(x.shape[-1], len(powers), what, "use fewer points, or lower deg")

    with np.errstate(all="ignore"):  # a bad problem has a status to speak for it
        if check_flag("relative", relative):
            weights = relative_weights(space, y, weights)
        basis = basis_on(space, x, weights, powers, check_flag("real", real))
        # A comes from the recurrence that a call uses, so `error` is true of the call. A dropped
        # point gets a row of zeros, as far from the rest the basis could overflow.
        A = basis.values(x)
        A = A if weights is None else xp.where((weights == 0)[..., None], 0.0, A)
        options: dict[str, Any] = {
            "method": method,
            "rtol": rtol,
            "workers": workers,
            "progress": progress,
        }
        result = solve_quietly(A, y, weights=weights, real=real, **options)
        error, success = result.error, result.success
        if given is not space or relative:
            scale = 1.0 if weights is None else weights * space.put((y != 0) | (not relative))
            miss = xp.abs(space.put(given.put(space.product(A, result.z))) - y)
            error = xp.max(miss * scale, axis=-1)
        if given is not space:
            round_off = given.eps * xp.max(xp.abs(y) * scale, axis=-1)
            peak = Peak(error, result.error - result.lower_bound)
            success = proven_when_rounded(result, peak, round_off)
    fit = PolynomialFit(given.narrow(error), success, given.rounded(result), basis, result.z, given)
    warn_of_fit(fit, "x or y", "weights", relative and plain)
    return fit
