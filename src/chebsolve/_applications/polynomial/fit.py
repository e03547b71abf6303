"""What a fit returns: a polynomial, or a table of pieces, and their other forms."""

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
from ..._core.optional import require
from ..._core.saved import Saveable, saved_as
from ..._libraries import constant_on_host, is_complex, is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..report import Design, warn_of_design
from ..space import HOST, Space
from ..spec.fits import Asked, Interval, Probes
from .basis import Basis, Nested
from .c_source import Form, Table, c_function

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
        errors = HOST.put(self.error)[None]
        probes = Probes(*(HOST.put(x)[None] for x in self._probes))
        table = Table(breaks, horner, values, errors, probes, self._asked, bool(self.success))
        return c_function(table, name, dtype)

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
        if self._probes is None or not is_computed(coefficients):
            return coefficients
        xp, (x, weights) = self._basis.space.xp, self._probes
        values = sum_of(self._basis.space.put(coefficients), x)
        fitted = self._basis.series(self._z, x)
        loss, scale = (
            to_host(xp.max(xp.where(weights > 0, xp.abs(each) * weights, 0.0), axis=-1))
            for each in (values - fitted, fitted)
        )
        error = to_host(self.error)
        roundings = _FORM_ROUNDINGS * (1 if form == "monomial" else self._basis.data_error)
        allowed = _FORM_LOSS * error + roundings * self._space.eps * scale
        if (lost := np.isfinite(allowed) & ~(loss <= allowed)).any():
            message = (
                f"the {form} coefficients lose the fit: they are off by {loss[lost][0]:.2g}, where "
                f"its error is {error[lost][0]:.3g}; evaluate by calling the fit"
            )
            warn_of_design(lost, message)
        return coefficients

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "PolynomialFit":
        pick, asked = partial(self._picked, own_axes=1, key=key), self._asked
        own = (self.error, self.success, self._z)
        error, success, z = (lanes_of(x, self.shape, key) for x in own)
        basis = self._basis.with_lanes(lambda x, axes: self._picked(x, axes, key))
        if asked is not None:
            asked = Asked(*asked[:4], *map_tree(pick, asked[4:]))
        kept = (self._space, map_tree(pick, self._probes), map_tree(pick, self._interval), asked)
        return PolynomialFit(error, success, self.result[key], basis, z, *kept)


@saved_as("piecewise fit")
@dataclass(frozen=True, eq=False)
class PiecewiseFit(Saveable):
    """What `approximate_piecewise` returns: call it to evaluate the pieces.

    A break belongs to the piece on its right, but for the last. Outside the breaks the first and
    the last polynomial go on, with no claim on their error.
    """

    breaks: Array = field(repr=False)
    """Ascending, and one more than there are pieces."""

    coefficients: Array = field(repr=False)
    """Of shape (pieces, deg + 1), lowest first, in x minus the piece's left end."""

    errors: Array = field(repr=False)
    """The largest weighted error of each piece."""

    error: Array
    """The largest of `errors`."""

    lower_bound: Array
    """No polynomials of this degree on these breaks that meet the limits have a smaller `error`."""

    success: Array
    """Whether each piece meets its limits, and is proven close to the best or is at round-off."""

    _basis: Nested = field(repr=False)  # its nodes are a piece's zeros, and then its left end
    _z: Array = field(repr=False)
    _space: Space = field(repr=False)  # of the caller
    _probes: Probes = field(repr=False)  # on the host
    _asked: Asked = field(repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """A table is no batch, so this is ()."""
        return ()

    @property
    def degree(self) -> int:
        """That of each piece."""
        return self._basis.powers[-1]

    @where_the_arrays_are
    def __call__(self, x: Any) -> Array:
        """The values at x, in its shape."""
        space, xp = self._basis.space, self._basis.space.xp
        x = space.put_real(x, "x")
        flat = xp.reshape(x, (-1,))
        piece = xp.searchsorted(self.breaks, flat, side="right") - 1
        last = self._z.shape[0] - 1
        piece = xp.where(piece < 0, 0, xp.where(piece > last, last, piece))
        basis = self._basis.with_lanes(lambda nodes, _: xp.take(nodes, piece, axis=0))
        values = basis.series(xp.take(self._z, piece, axis=0), flat[:, None])
        return xp.reshape(self._space.put(values), x.shape)

    @where_the_arrays_are
    def to_ppoly(self) -> Any:
        """The same pieces as a `scipy.interpolate.PPoly`, which also goes on outside the breaks."""
        interpolate = require("scipy.interpolate", "fast", "to_ppoly")
        coefficients = HOST.put(self.coefficients).T[::-1]
        return interpolate.PPoly(coefficients.copy(), HOST.put(self.breaks).copy())

    @where_the_arrays_are
    def to_c(self, name: str, dtype: Any = "double") -> str:
        """A self-contained C99 function of that name, in "double" or "float".

        Its comment gives the domain, and the error as measured in that arithmetic.
        """
        nodes, z, breaks = map(HOST.put, (self._basis.nodes, self._z, self.breaks))

        def values(own: slice, x: Array) -> Array:
            return dataclasses.replace(self._basis, space=HOST, nodes=nodes[own]).series(z[own], x)

        horner, errors = Form(z, nodes if self.degree else None), HOST.put(self.errors)
        table = Table(breaks, horner, values, errors, self._probes, self._asked, bool(self.success))
        return c_function(table, name, dtype)
