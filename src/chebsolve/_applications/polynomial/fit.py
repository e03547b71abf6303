"""Minimax polynomials on given points."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.inputs import broadcast_shapes, check_flag
from ..._call.limits import check_matrix_fits
from ..._core.arrays import Array, map_tree, reciprocal
from ..._core.batched import Key, lanes_of
from ..._libraries import is_complex, is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..._solve import solve_quietly
from ..._status import Status
from ..refinement import PROMISE, Peak, is_proven, proven_when_rounded
from ..space import Space
from ..verdict import (
    Causes,
    Design,
    is_near_round_off,
    noise_in,
    warn_of_design,
    warn_unless_proven,
)
from .basis import Basis, basis_on, check_powers

_NO_BETTER_THAN_ZERO = 0.99  # the polynomial 0 has a relative error of 1
_PROBES_A_POWER = 16
_MONOMIAL_LOSS, _MONOMIAL_ROUNDINGS = 0.01, 64  # allowed: a share of the error, and round-off


class Probes(NamedTuple):
    """Some points of the fit, at which another form of its polynomial can be tried."""

    x: Array
    weights: Array


def probes_among(space: Space, x: Array, weights: Array | None, powers: int) -> Probes:
    count = x.shape[-1]
    chosen = np.linspace(0, count - 1, min(count, _PROBES_A_POWER * (powers + 4))).astype(int)
    chosen = space.xp.asarray(chosen, device=space.home.device)
    weights = space.put(np.zeros(count)) + (1.0 if weights is None else weights)
    return Probes(*(space.xp.take(each, chosen, axis=-1) for each in (x, weights)))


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
    _probes: Probes | None = field(default=None, repr=False)  # older pickles have none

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

        At a high degree, or far from the origin, they lose digits that a call keeps. A
        `DesignWarning` says so if that adds over 1% to the error.
        """
        with np.errstate(all="ignore"):
            coefficients, xp = self._basis.monomials(self._z), self._space.xp
            coefficients = coefficients if is_complex(self._z) else xp.real(coefficients)
            coefficients = self._space.put(coefficients)
            if self._probes is not None and is_computed(coefficients):
                warn_of_design(*self._loss_by(coefficients, self._probes))
        return coefficients

    def _loss_by(self, coefficients: Array, probes: Probes) -> tuple[Array, str | None]:
        """Try the monomial form by Horner's rule, as a caller would use it."""
        space, (x, weights) = self._basis.space, probes
        xp, coefficients, values = space.xp, space.put(coefficients), 0
        for k in reversed(range(coefficients.shape[-1])):
            values = values * x + coefficients[..., k, None]
        fitted = space.product(self._basis.values(x), self._z)
        loss, scale = (
            to_host(xp.max(xp.where(weights > 0, xp.abs(each) * weights, 0.0), axis=-1))
            for each in (values - fitted, fitted)
        )
        error = to_host(self.error)
        allowed = _MONOMIAL_LOSS * error + _MONOMIAL_ROUNDINGS * self._space.eps * scale
        lost = np.isfinite(allowed) & ~(loss <= allowed)
        if not lost.any():
            return lost, None
        return lost, (
            f"the monomial coefficients lose the fit: they are off by {loss[lost][0]:.2g}, where "
            f"its error is {error[lost][0]:.3g}; evaluate by calling the fit"
        )

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "PolynomialFit":
        arrays = {
            x: lanes_of(getattr(self, x), self.shape, key) for x in ("error", "success", "_z")
        }
        basis = self._basis.with_lanes(lambda x, axes: self._picked(x, axes, key))
        probes = map_tree(lambda x: self._picked(x, 1, key), self._probes)
        return dataclasses.replace(
            self, **arrays, result=self.result[key], _basis=basis, _probes=probes
        )


def relative_weights(space: Space, y: Array, weights: Array | None) -> Array:
    """`weights / abs(y)`. Where y is 0 the weight is so heavy that the polynomial vanishes too."""
    xp, size = space.xp, space.xp.abs(y)
    least = xp.min(xp.where(size > 0, size, xp.inf), axis=-1, keepdims=True)
    inverse = 1 / xp.where(size == 0, xp.where(xp.isinf(least), 1.0, space.eps * least), size)
    return inverse if weights is None else weights * inverse


def for_true_powers(basis: Basis, problem: dict[str, Any], result: Result) -> tuple[Result, Array]:
    """The result with a bound that holds for polynomials, and not just for their rounded values;
    and what that has cost.
    """
    space, xp = basis.space, basis.space.xp
    terms, pull = xp.abs(problem["A"]), xp.abs(result.dual[..., : result._m])
    if basis.cancels:  # but not in the common factor, which is the first member
        factor = terms[..., :1]
        terms = factor * xp.max(terms * reciprocal(xp, factor), axis=-2, keepdims=True)
    pull = pull if problem["weights"] is None else pull * problem["weights"]
    cost = xp.sum(pull * space.product(terms, xp.abs(result.z)), axis=-1)
    cost = cost * (space.eps * basis.data_error**0.5)  # the errors of the steps add at random
    lower = result.lower_bound - cost
    return dataclasses.replace(result, lower_bound=xp.where(lower < 0, 0.0, lower)), cost


def causes_in(fit: PolynomialFit, peak: Peak, cost: Array, spoiled: Array) -> Causes:
    """`cost` is that of `for_true_powers`; `spoiled` marks the fits that rounding has undone."""
    tiny = "the error is too near round-off; lower deg"
    if not fit._basis.space.double:
        tiny = "single precision is too coarse for this error; use double, or lower deg"
    cancelling = "the terms of these powers cancel; list fewer in deg, or evenly spaced ones"
    if fit._basis.recurrence is not None:
        cancelling = "the weights magnify round-off; narrow their range, or lower deg"
    return [
        (to_host(spoiled), "single precision is too coarse for this error; use double"),
        (is_near_round_off(peak.error, peak.round_off), tiny),
        *noise_in("function", peak),
        (is_near_round_off(peak.error, cost), cancelling),
    ]


def warn_of_fit(
    fit: PolynomialFit, causes: Callable[[], Causes], names: str, weight: str, relative: bool
) -> None:
    """`names` are the arguments that hold the data, and `weight` that of the weights."""
    if not is_computed(fit.success):
        return
    invalid = f"look for NaN or inf in {names}, and for negative {weight}"
    warn_unless_proven(fit, lambda: {Status.INVALID_INPUT: invalid}, causes)
    useless = to_host(fit.success) & (abs(to_host(fit.error) - 1) < 1 - _NO_BETTER_THAN_ZERO)
    if relative and useless.any():
        message = "the relative error is 1, as the polynomial cannot follow every zero or change "
        warn_of_design(useless, message + "of sign; raise deg, or pass relative=False")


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
        problem = {"A": A, "f": y, "weights": weights}
        result, cost = for_true_powers(
            basis, problem, solve_quietly(**problem, real=real, **options)
        )
        scale = 1.0 if weights is None else weights * space.put((y != 0) | (not relative))

        def peak_as(output: Space) -> Peak:
            miss = xp.abs(space.put(output.put(space.product(A, result.z))) - y)
            round_off = basis.data_error * output.eps * xp.max(xp.abs(y) * scale, axis=-1)
            return Peak(xp.max(miss * scale, axis=-1), round_off)

        peak, spoiled = peak_as(space), False
        peak = peak if relative else peak._replace(error=result.error)
        success = is_proven(result, peak, PROMISE + 2 * (rtol or (0 if space.double else PROMISE)))
        if given is not space:
            peak = peak_as(given)
            own = Peak(peak.error, result.error - result.lower_bound)
            kept = proven_when_rounded(result, own, peak.round_off / basis.data_error)
            spoiled, success = success & ~kept, success & kept
        probes = probes_among(space, x, scale if weights is not None else None, len(powers))
    error, rounded = given.narrow(peak.error), given.rounded(result)
    fit = PolynomialFit(error, success, rounded, basis, result.z, given, probes)
    causes = partial(causes_in, fit, peak, cost, spoiled)
    warn_of_fit(fit, causes, "x or y", "weights", relative and plain)
    return fit
