"""A fitted polynomial, and its other forms."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.options import quoted
from ..._core.arrays import Array, map_tree
from ..._core.batched import Key, lanes_of
from ..._core.saved import saved_as
from ..._libraries import constant_on_host, is_complex, is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..report import Design, warn_of_design
from ..space import HOST, Space
from ..spec.fits import Interval
from .basis import Basis
from .c_forms import Form, Table
from .c_source import c_function
from .probes import Asked, Probes

_FORM_LOSS, _FORM_ROUNDINGS = 0.01, 64  # allowed: a share of the error, and round-off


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


@saved_as("polynomial fit")
@dataclass(frozen=True, eq=False)
class PolynomialFit(Design):
    """What `polyfit` and `approximate` return: call it to evaluate the polynomial."""

    error: Array
    """The largest weighted error: at the points, or over the continuous domain.

    It is NaN, as the polynomial is, if the limits cannot be met.
    """

    success: Array
    """Whether the limits hold, and `error` is proven close to the best or is round-off."""

    result: Result
    """The underlying solve; its `z` holds the coefficients in the fit's own basis."""

    _basis: Basis = field(repr=False)
    _z: Array = field(repr=False)  # in the precision of the basis
    _space: Space = field(repr=False)  # of the caller
    _probes: Probes | None = field(default=None, repr=False)  # older pickles have none
    _interval: Interval | None = field(default=None, repr=False)  # nor does a complex domain
    _asked: Asked | None = field(default=None, repr=False)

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

    @where_the_arrays_are
    def to_c(self, name: str, dtype: Any = "double") -> str:
        """A self-contained C99 function of that name, in "double" or "float".

        Its comment gives the domain, and the error as measured in that arithmetic. It uses Horner's
        rule, or Newton's form where that would lose the fit; if both would, this raises.
        """
        if self.shape:
            raise ValueError(f"to_c writes one fit, but this is a batch of {self.shape}; index it")
        if self._probes is None:
            raise ValueError("this fit is from a release that kept no points; make it again")
        if self._interval is None:
            raise ValueError("to_c writes real functions, but this fit's domain is complex")
        basis, space, powers = self._basis, self._basis.space, self._basis.powers
        step = math.gcd(*(k - powers[0] for k in powers)) or 1
        with np.errstate(all="ignore"):
            coefficients = HOST.put(basis.monomials(self._z))[None, powers[0] :: step]
        horner = Form(coefficients, first=powers[0], spacing=step)

        def values(_: slice, x: Array) -> Array:
            return HOST.put(basis.series(self._z, space.put(x[0])))[None]

        breaks = np.concatenate([*map(HOST.put, self._interval)])
        probes = Probes(*(HOST.put(x)[None] for x in self._probes))
        zeros = None if self._asked is None else self._asked.zeros
        table = Table(breaks, horner, values, HOST.put(self.error)[None], probes, zeros)
        return c_function(table, self._asked, bool(self.success), name, dtype)

    def _interval_for(self, domain: Any) -> Interval:
        if domain is None:
            if self._interval is None:
                raise ValueError("this fit has no real interval of its own; pass domain=(a, b)")
            return self._interval
        ends = constant_on_host("domain", as_array("domain", domain))
        if ends.shape != (2,) or ends[0] == ends[1] or not np.isfinite(ends).all():
            raise ValueError(
                f"domain must be two different finite ends (a, b), but is {quoted(domain)}"
            )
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
        if (asked := self._asked) is not None:
            limits = map_tree(lambda x: self._picked(x, 1, key), asked[4:])
            arrays["_asked"] = Asked(*asked[:4], *limits)
        return dataclasses.replace(self, **arrays, result=self.result[key], _basis=basis)
