"""The results of the polynomial front ends: `PolynomialFit` and `PiecewiseFit`.

Each evaluates itself in the basis that it holds, and converts itself to other forms: monomial or
Chebyshev coefficients, SciPy's `PPoly`, or C source by way of `c_source.py`.
"""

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

# Without a warning, converted coefficients may be off by this fraction of the error, plus this many
# roundings of the polynomial's largest weighted value.
_FORM_LOSS, _FORM_ROUNDINGS = 0.01, 64


_Sum = Callable[[Array, Array], Array]
"""A map from coefficients, (..., n), and points, (..., m), to values as a caller computes them."""


def _by_horner(coefficients: Array, x: Array) -> Array:
    """Evaluate monomial coefficients, lowest first, by Horner's rule."""
    values = 0
    for k in reversed(range(coefficients.shape[-1])):
        values = values * x + coefficients[..., k, None]
    return values


def _by_clenshaw(low: Array, high: Array, coefficients: Array, x: Array) -> Array:
    """Evaluate a Chebyshev series on the interval from `low` to `high` by Clenshaw's recurrence."""
    t, last, before = (2 * x - (low + high)) / (high - low), 0, 0
    for k in reversed(range(1, coefficients.shape[-1])):
        last, before = 2 * t * last - before + coefficients[..., k, None], last
    return t * last - before + coefficients[..., :1]


@saved_as("polynomial fit")
@dataclass(frozen=True, eq=False)
class PolynomialFit(Design):
    """The result of `polyfit` and `approximate`. Call it to evaluate the polynomial."""

    error: Array
    """The largest weighted error: at the points, or over the continuous domain.

    It is NaN, as the polynomial is, if the limits cannot be met.
    """

    success: Array
    """Whether the limits hold, and `error` is proven close to the best or is round-off."""

    result: Result
    """The underlying solve; its `z` holds the coefficients in the fit's own basis."""

    # The polynomial: its basis, and its coefficients, (..., n), in the precision of that basis.
    _basis: Basis = field(repr=False)
    _z: Array = field(repr=False)
    # The caller's array back end and precision.
    _space: Space = field(repr=False)
    # These three are None in older pickles, and `_interval` is None for a complex domain too.
    _probes: Probes | None = field(default=None, repr=False)
    _interval: Interval | None = field(default=None, repr=False)
    _asked: Asked | None = field(default=None, repr=False)

    @property
    def degree(self) -> int:
        """The highest power in use."""
        return self._basis.powers[-1]

    @where_the_arrays_are
    def __call__(self, x: Any) -> Array:
        """Evaluate the polynomial at x. The result has the batch shape, followed by x's shape."""
        space, z = self._basis.space, self._z
        x = space.put(x, "x")
        values = self._basis.series(z, space.xp.reshape(x, (-1,)))
        return space.xp.reshape(self._space.put(values), (*z.shape[:-1], *x.shape))

    @where_the_arrays_are
    def monomial(self) -> Array:
        """Return the coefficients of 1, x, x**2, ..., lowest first, with 0 for a power not in use.

        At a high degree, or far from the origin, these coefficients are less accurate than calling
        the fit. A `DesignWarning` is issued if they add over 1% to the error.
        """
        with np.errstate(all="ignore"):
            coefficients, xp = self._basis.monomials(self._z), self._space.xp
            coefficients = coefficients if is_complex(self._z) else xp.real(coefficients)
            return self._checked("monomial", coefficients, _by_horner)

    @where_the_arrays_are
    def chebyshev(self, domain: Any = None) -> Array:
        """Return the coefficients of T0, T1, ... on the interval ``domain=(a, b)``, lowest first.

        The default interval is the one that spans the fit's domain. The polynomial equals
        ``numpy.polynomial.Chebyshev(coefficients, domain)``.
        """
        space, xp, powers = self._basis.space, self._basis.space.xp, self._basis.powers
        low, high = self._interval_for(domain)
        with np.errstate(all="ignore"):
            coefficients = space.product(self._basis.chebyshev(low, high), self._z)
            # An even or odd polynomial on a symmetric interval gets exact zeros for the other
            # parity.
            if len({k % 2 for k in powers}) == 1:
                other = space.put(np.arange(self.degree + 1) % 2 != self.degree % 2) > 0
                coefficients = xp.where(other & (low == -high), 0.0, coefficients)
            return self._checked("Chebyshev", coefficients, partial(_by_clenshaw, low, high))

    @where_the_arrays_are
    def to_c(self, name: str, dtype: Any = "double") -> str:
        """Return the source of a self-contained C99 function `name`, in "double" or "float".

        Its comment gives the domain, and the error as measured in that arithmetic. The function
        uses Horner's rule, or Newton's form if Horner's rule would be too inaccurate. If both would
        be, this raises a ValueError.
        """
        if self.shape:
            raise ValueError(f"to_c writes one fit, but this is a batch of {self.shape}; index it")
        if self._probes is None:
            raise ValueError("this fit is from a release that kept no points; make it again")
        if self._interval is None:
            raise ValueError("to_c writes real functions, but this fit's domain is complex")
        basis, space, powers = self._basis, self._basis.space, self._basis.powers
        # Write the polynomial as x**first times one in x**step, and as a table of one piece.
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
        """Return the interval for `chebyshev`: `domain`, checked, or by default the fit's own."""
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
        """Return converted coefficients in the caller's precision, and warn if they are inaccurate.

        They are evaluated by `sum_of` at the sample points, and compared with the fit itself.
        `form` is their name in the warning.
        """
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
    """The result of `approximate_piecewise`: a table of polynomials. Call it to evaluate it.

    Each break except the last belongs to the piece on its right. Outside the breaks, the first and
    the last polynomial are extrapolated, with no claim on their error.
    """

    breaks: Array = field(repr=False)
    """The ends of the pieces, ascending, with shape (pieces + 1,)."""

    coefficients: Array = field(repr=False)
    """The coefficients, (pieces, deg + 1), of the powers of x minus the piece's left end.

    The lowest power comes first.
    """

    errors: Array = field(repr=False)
    """The largest weighted error of each piece."""

    error: Array
    """The largest of `errors`."""

    lower_bound: Array
    """No polynomials of this degree on these breaks that meet the limits have a smaller `error`."""

    success: Array
    """Whether each piece meets its limits, and is proven close to the best or is at round-off."""

    # The pieces in nested form, with coefficients of shape (pieces, deg + 1). A piece's nodes are
    # the zeros that it has as factors, if any, and then its left end, repeated.
    _basis: Nested = field(repr=False)
    _z: Array = field(repr=False)
    # The caller's array back end and precision.
    _space: Space = field(repr=False)
    # The sample points of each piece, on the host.
    _probes: Probes = field(repr=False)
    _asked: Asked = field(repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape, which is always (), since a table is not a batch."""
        return ()

    @property
    def degree(self) -> int:
        """The degree of every piece."""
        return self._basis.powers[-1]

    @where_the_arrays_are
    def __call__(self, x: Any) -> Array:
        """Evaluate the table at x. The result has the shape of x."""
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
        """Return the table as a `scipy.interpolate.PPoly`, which extrapolates in the same way."""
        interpolate = require("scipy.interpolate", "fast", "to_ppoly")
        coefficients = HOST.put(self.coefficients).T[::-1]
        return interpolate.PPoly(coefficients.copy(), HOST.put(self.breaks).copy())

    @where_the_arrays_are
    def to_c(self, name: str, dtype: Any = "double") -> str:
        """Return the source of a self-contained C99 function `name`, in "double" or "float".

        Its comment gives the domain, and the error as measured in that arithmetic.
        """
        nodes, z, breaks = map(HOST.put, (self._basis.nodes, self._z, self.breaks))

        def values(own: slice, x: Array) -> Array:
            return dataclasses.replace(self._basis, space=HOST, nodes=nodes[own]).series(z[own], x)

        horner, errors = Form(z, nodes if self.degree else None), HOST.put(self.errors)
        table = Table(breaks, horner, values, errors, self._probes, self._asked, bool(self.success))
        return c_function(table, name, dtype)
