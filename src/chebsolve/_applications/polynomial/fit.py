"""A fitted polynomial, and the verdict on it."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._core.arrays import Array, map_tree, reciprocal
from ..._core.batched import Key, lanes_of
from ..._libraries import constant_on_host, is_complex, is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..._status import Status
from ..limits import together
from ..refinement import Peak
from ..space import Space
from ..verdict import (
    Causes,
    Design,
    blank_if_infeasible,
    is_near_round_off,
    noise_in,
    trouble_with_limits,
    unmet_limits,
    warn_of_design,
    warn_unless_proven,
)
from .basis import Basis
from .shape import Interval

_NO_BETTER_THAN_ZERO = 0.99  # the polynomial 0 has a relative error of 1
_PROBES_A_POWER = 16
_FORM_LOSS, _FORM_ROUNDINGS = 0.01, 64  # allowed: a share of the error, and round-off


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


_Sum = Callable[[Array, Array], Array]
"""From coefficients and points to values, as a caller would compute them."""


def _by_horner(coefficients: Array, x: Array) -> Array:
    values = 0
    for k in reversed(range(coefficients.shape[-1])):
        values = values * x + coefficients[..., k, None]
    return values


def _by_clenshaw(low: Array, high: Array, coefficients: Array, x: Array) -> Array:
    t, last, before = (2 * x - (low + high)) / (high - low), 0, 0
    for k in reversed(range(1, coefficients.shape[-1])):
        last, before = 2 * t * last - before + coefficients[..., k, None], last
    return t * last - before + coefficients[..., :1]


@dataclass(frozen=True, eq=False)
class PolynomialFit(Design):
    """What `polyfit` and `approximate` return: call it to evaluate the polynomial."""

    error: Array
    """The largest weighted error: at the points, or over the continuous domain.

    It is NaN, as the polynomial is, if the limits cannot be met.
    """

    success: Array
    """Whether the limits hold, and `error` is proven within 0.1% of the best or is round-off."""

    result: Result
    """The underlying solve; its `z` holds the coefficients in the fit's own basis."""

    _basis: Basis = field(repr=False)
    _z: Array = field(repr=False)  # in the precision of the basis
    _space: Space = field(repr=False)  # of the caller
    _probes: Probes | None = field(default=None, repr=False)  # older pickles have none
    _interval: Interval | None = field(default=None, repr=False)  # nor does a complex domain

    @property
    def degree(self) -> int:
        """The highest power in use."""
        return self._basis.powers[-1]

    @where_the_arrays_are
    def __call__(self, x: Any) -> Array:
        """The values at x, with the batch shape in front of x's."""
        space, z = self._basis.space, self._z
        x = space.put(x, "x")
        values = self._basis.series(z, space.xp.reshape(x, (-1,)))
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
            return self._checked("monomial", coefficients, _by_horner)

    @where_the_arrays_are
    def chebyshev(self, domain: Any = None) -> Array:
        """The coefficients of T0, T1, ... on the interval ``domain=(a, b)``, lowest first.

        By default that is the one that spans the fit's domain. They are those of
        ``numpy.polynomial.Chebyshev(coefficients, domain)``.
        """
        space, xp, powers = self._basis.space, self._basis.space.xp, self._basis.powers
        low, high = self._interval_for(domain)
        with np.errstate(all="ignore"):
            coefficients = space.product(self._basis.chebyshev(low, high), self._z)
            if len({k % 2 for k in powers}) == 1:  # the other parity is 0, not round-off
                other = space.put(np.arange(self.degree + 1) % 2 != self.degree % 2) > 0
                coefficients = xp.where(other & (low == -high), 0.0, coefficients)
            return self._checked("Chebyshev", coefficients, partial(_by_clenshaw, low, high))

    def _interval_for(self, domain: Any) -> Interval:
        if domain is None:
            if self._interval is None:
                raise ValueError("this fit has no real interval of its own; pass domain=(a, b)")
            return self._interval
        ends = constant_on_host("domain", as_array("domain", domain))
        if ends.shape != (2,) or ends[0] == ends[1] or not np.isfinite(ends).all():
            raise ValueError(f"domain must be two different finite ends (a, b), but is {domain!r}")
        return Interval(*(self._basis.space.put([x]) for x in ends))

    def _checked(self, form: str, coefficients: Array, sum_of: _Sum) -> Array:
        """In the caller's precision, and with a warning if they do not give the fit back."""
        coefficients = self._space.put(coefficients)
        if self._probes is not None and is_computed(coefficients):
            values = sum_of(self._basis.space.put(coefficients), self._probes.x)
            warn_of_design(*self._loss_by(form, values, self._probes))
        return coefficients

    def _loss_by(self, form: str, values: Array, probes: Probes) -> tuple[Array, str | None]:
        xp, (x, weights) = self._basis.space.xp, probes
        fitted = self._basis.series(self._z, x)
        loss, scale = (
            to_host(xp.max(xp.where(weights > 0, xp.abs(each) * weights, 0.0), axis=-1))
            for each in (values - fitted, fitted)
        )
        error = to_host(self.error)
        roundings = _FORM_ROUNDINGS * (1 if form == "monomial" else self._basis.data_error)
        allowed = _FORM_LOSS * error + roundings * self._space.eps * scale
        lost = np.isfinite(allowed) & ~(loss <= allowed)
        if not lost.any():
            return lost, None
        return lost, (
            f"the {form} coefficients lose the fit: they are off by {loss[lost][0]:.2g}, where "
            f"its error is {error[lost][0]:.3g}; evaluate by calling the fit"
        )

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "PolynomialFit":
        arrays = {
            x: lanes_of(getattr(self, x), self.shape, key) for x in ("error", "success", "_z")
        }
        basis = self._basis.with_lanes(lambda x, axes: self._picked(x, axes, key))
        for name in ("_probes", "_interval"):
            arrays[name] = map_tree(lambda x: self._picked(x, 1, key), getattr(self, name))
        return dataclasses.replace(self, **arrays, result=self.result[key], _basis=basis)


def fit_of(
    given: Space,
    basis: Basis,
    result: Result,
    error: Array,
    success: Array,
    probes: Probes,
    interval: Interval | None,
) -> PolynomialFit:
    error, z = (blank_if_infeasible(result, x) for x in (given.narrow(error), result.z))
    return PolynomialFit(error, success, given.rounded(result), basis, z, given, probes, interval)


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
    matrices = [problem["B"]] if "B" in problem else []
    starts = [result._m] * len(matrices) + [result._m + result._l + result.z.shape[-1]]
    matrices += [x.A for x in problem.get("constraints", ())]
    for start, rows in zip(starts, matrices, strict=False):
        pull = xp.abs(result.dual[..., start : start + rows.shape[-2]])
        cost = cost + xp.sum(pull * space.product(xp.abs(rows), xp.abs(result.z)), axis=-1)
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
        *unmet_limits(fit.result),
        (is_near_round_off(peak.error, peak.round_off), tiny),
        *noise_in("function", peak),
        (is_near_round_off(peak.error, cost), cancelling),
        *trouble_with_limits(fit.result, peak),
    ]


def warn_of_fit(
    fit: PolynomialFit,
    causes: Callable[[], Causes],
    conflict: list[str],
    names: str,
    weight: str,
    relative: bool,
) -> None:
    """`names` are the arguments that hold the data, and `weight` that of the weights."""
    if not is_computed(fit.success):
        return
    invalid = f"look for NaN or inf in {names}, and for negative {weight}"
    if fit.result._l or fit.result._rows:
        invalid += ", NaN in exact or bounds, or a low bound above the high"
    infeasible = f"no polynomial of these powers meets {together(conflict)}; relax that"
    remedies = {Status.INVALID_INPUT: invalid, Status.INFEASIBLE: f"{infeasible}, or raise deg"}
    warn_unless_proven(fit, lambda: remedies, causes)
    useless = to_host(fit.success) & (abs(to_host(fit.error) - 1) < 1 - _NO_BETTER_THAN_ZERO)
    if relative and useless.any():
        message = "the relative error is 1, as the polynomial cannot follow every zero or change "
        warn_of_design(useless, message + "of sign; raise deg, or pass relative=False")
