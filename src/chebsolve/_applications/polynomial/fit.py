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
from ..._call.options import short_repr
from ..._core.arrays import Array, map_tree
from ..._core.batched import Key, index_batch
from ..._core.optional import import_optional
from ..._core.saved import Saveable, saved_as
from ..._libraries import constant_on_host, is_complex, is_computed, to_host
from ..._libraries.settings import with_safe_settings
from ..._result import Result
from ..backend import HOST, ArrayBackend
from ..report import Design, warn_of_design
from ..spec.fits import FitArguments, Interval, SamplePoints
from .basis import NestedBasis, PolynomialBasis
from .c_source import EvaluationForm, ExportedFit, c_function

# Without a warning, converted coefficients may be off by this fraction of the error, plus this many
# roundings of the polynomial's largest weighted value.
_CONVERSION_LOSS, _CONVERSION_ROUNDINGS = 0.01, 64


_Evaluator = Callable[[Array, Array], Array]
"""A map from coefficients, (..., n), and points, (..., m), to values as a caller computes them."""


def _horner(coefficients: Array, x: Array) -> Array:
    """Evaluate monomial coefficients, lowest first, by Horner's rule."""
    values = 0
    for k in reversed(range(coefficients.shape[-1])):
        values = values * x + coefficients[..., k, None]
    return values


def _clenshaw(low: Array, high: Array, coefficients: Array, x: Array) -> Array:
    """Evaluate a Chebyshev series on the interval from `low` to `high` by Clenshaw's recurrence."""
    t, current, previous = (2 * x - (low + high)) / (high - low), 0, 0
    for k in reversed(range(1, coefficients.shape[-1])):
        current, previous = 2 * t * current - previous + coefficients[..., k, None], current
    return t * current - previous + coefficients[..., :1]


@saved_as("polynomial fit", _backend="_space", _samples="_probes", _arguments="_asked")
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
    _basis: PolynomialBasis = field(repr=False)
    _z: Array = field(repr=False)
    # The caller's array back end and precision.
    _backend: ArrayBackend = field(repr=False)
    # These three are None in older pickles, and `_interval` is None for a complex domain too.
    _samples: SamplePoints | None = field(default=None, repr=False)
    _interval: Interval | None = field(default=None, repr=False)
    _arguments: FitArguments | None = field(default=None, repr=False)

    @property
    def degree(self) -> int:
        """The highest power in use."""
        return self._basis.powers[-1]

    @with_safe_settings
    def __call__(self, x: Any) -> Array:
        """Evaluate the polynomial at x. The result has the batch shape, followed by x's shape."""
        backend, z = self._basis.backend, self._z
        x = backend.as_float(x, "x")
        values = self._basis.series(z, backend.xp.reshape(x, (-1,)))
        return backend.xp.reshape(self._backend.as_float(values), (*z.shape[:-1], *x.shape))

    @with_safe_settings
    def monomial(self) -> Array:
        """Return the coefficients of 1, x, x**2, ..., lowest first, with 0 for a power not in use.

        At a high degree, or far from the origin, these coefficients are less accurate than calling
        the fit. A `DesignWarning` is issued if they add over 1% to the error.
        """
        with np.errstate(all="ignore"):
            coefficients, xp = self._basis.to_monomials(self._z), self._backend.xp
            coefficients = coefficients if is_complex(self._z) else xp.real(coefficients)
            return self._check_conversion("monomial", coefficients, _horner)

    @with_safe_settings
    def chebyshev(self, domain: Any = None) -> Array:
        """Return the coefficients of T0, T1, ... on the interval ``domain=(a, b)``, lowest first.

        The default interval is the one that spans the fit's domain. The polynomial equals
        ``numpy.polynomial.Chebyshev(coefficients, domain)``.
        """
        backend, xp, powers = self._basis.backend, self._basis.backend.xp, self._basis.powers
        low, high = self._chebyshev_interval(domain)
        with np.errstate(all="ignore"):
            coefficients = backend.matvec(self._basis.chebyshev_matrix(low, high), self._z)
            # An even or odd polynomial on a symmetric interval has no terms of the other parity.
            if len({k % 2 for k in powers}) == 1:
                parities = np.arange(self.degree + 1) % 2
                is_other_parity = backend.as_float(parities != self.degree % 2) > 0
                coefficients = xp.where(is_other_parity & (low == -high), 0.0, coefficients)
            return self._check_conversion("Chebyshev", coefficients, partial(_clenshaw, low, high))

    @with_safe_settings
    def to_c(self, name: str, dtype: Any = "double") -> str:
        """Return the source of a self-contained C99 function `name`, in "double" or "float".

        Its comment gives the domain, and the error as measured in that arithmetic. The function
        uses Horner's rule, or Newton's form if Horner's rule would be too inaccurate. If both would
        be, this raises a ValueError.
        """
        if self.shape:
            raise ValueError(
                f"to_c writes one fit, but this is a batch of shape {self.shape}. Index it first."
            )
        if self._samples is None:
            raise ValueError(
                "to_c needs the fit's sample points, but this fit was saved by a release that kept "
                "none. Make the fit again."
            )
        if self._interval is None:
            raise ValueError("to_c writes real functions, but this fit's domain is complex.")
        basis, backend, powers = self._basis, self._basis.backend, self._basis.powers
        # Write the polynomial as x**powers[0] times one in x**spacing, and as a table of one piece.
        spacing = math.gcd(*(k - powers[0] for k in powers)) or 1
        with np.errstate(all="ignore"):
            coefficients = HOST.as_float(basis.to_monomials(self._z))[None, powers[0] :: spacing]
        horner = EvaluationForm(coefficients, lowest_power=powers[0], spacing=spacing)

        def values(_: slice, x: Array) -> Array:
            return HOST.as_float(basis.series(self._z, backend.as_float(x[0])))[None]

        breaks = np.concatenate([*map(HOST.as_float, self._interval)])
        errors = HOST.as_float(self.error)[None]
        samples = SamplePoints(*(HOST.as_float(x)[None] for x in self._samples))
        is_proven = bool(self.success)
        table = ExportedFit(breaks, horner, values, errors, samples, self._arguments, is_proven)
        return c_function(table, name, dtype)

    def _chebyshev_interval(self, domain: Any) -> Interval:
        """Return the interval for `chebyshev`: `domain`, checked, or by default the fit's own."""
        if domain is None:
            if self._interval is None:
                raise ValueError("This fit has no real interval of its own. Pass domain=(a, b).")
            return self._interval
        ends = constant_on_host("domain", as_array("domain", domain))
        if ends.shape != (2,) or ends[0] == ends[1] or not np.isfinite(ends).all():
            raise ValueError(
                f"domain must be two different finite ends (a, b); got {short_repr(domain)}."
            )
        return Interval(*(self._basis.backend.as_float([x]) for x in ends))

    def _check_conversion(self, form_name: str, coefficients: Array, evaluate: _Evaluator) -> Array:
        """Return converted coefficients in the caller's precision, and warn if they are inaccurate.

        They are evaluated by `evaluate` at the sample points, and compared with the fit itself.
        `form_name` is their name in the warning.
        """
        coefficients = self._backend.as_float(coefficients)
        if self._samples is None or not is_computed(coefficients):
            return coefficients
        xp, (x, weights) = self._basis.backend.xp, self._samples
        values = evaluate(self._basis.backend.as_float(coefficients), x)
        fit_values = self._basis.series(self._z, x)
        deviation, scale = (
            to_host(xp.max(xp.where(weights > 0, xp.abs(array) * weights, 0.0), axis=-1))
            for array in (values - fit_values, fit_values)
        )
        error = to_host(self.error)
        value_roundings = 1 if form_name == "monomial" else self._basis.value_roundings
        roundings = _CONVERSION_ROUNDINGS * value_roundings
        tolerance = _CONVERSION_LOSS * error + roundings * self._backend.eps * scale
        if (is_inaccurate := np.isfinite(tolerance) & ~(deviation <= tolerance)).any():
            message = (
                f"The {form_name} coefficients lose the fit's accuracy: their values are off by "
                f"{deviation[is_inaccurate][0]:.2g}, whereas its error is "
                f"{error[is_inaccurate][0]:.3g}. Evaluate the polynomial by calling the fit."
            )
            warn_of_design(is_inaccurate, message)
        return coefficients

    @with_safe_settings
    def __getitem__(self, key: Key) -> "PolynomialFit":
        pick, arguments = partial(self._index_batch, core_ndim=1, key=key), self._arguments
        batched_fields = (self.error, self.success, self._z)
        error, success, z = (index_batch(x, self.shape, key) for x in batched_fields)
        basis = self._basis.select_lanes(lambda x, axes: self._index_batch(x, axes, key))
        if arguments is not None:
            arguments = FitArguments(*arguments[:4], *map_tree(pick, arguments[4:]))
        samples, interval = map_tree(pick, self._samples), map_tree(pick, self._interval)
        other_fields = (self._backend, samples, interval, arguments)
        return PolynomialFit(error, success, self.result[key], basis, z, *other_fields)


@saved_as("piecewise fit", _backend="_space", _samples="_probes", _arguments="_asked")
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
    _basis: NestedBasis = field(repr=False)
    _z: Array = field(repr=False)
    # The caller's array back end and precision.
    _backend: ArrayBackend = field(repr=False)
    # The sample points of each piece, on the host.
    _samples: SamplePoints = field(repr=False)
    _arguments: FitArguments = field(repr=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape, which is always (), since a table is not a batch."""
        return ()

    @property
    def degree(self) -> int:
        """The degree of every piece."""
        return self._basis.powers[-1]

    @with_safe_settings
    def __call__(self, x: Any) -> Array:
        """Evaluate the table at x. The result has the shape of x."""
        backend, xp = self._basis.backend, self._basis.backend.xp
        x = backend.as_real(x, "x")
        flat = xp.reshape(x, (-1,))
        piece = xp.searchsorted(self.breaks, flat, side="right") - 1
        last = self._z.shape[0] - 1
        piece = xp.where(piece < 0, 0, xp.where(piece > last, last, piece))
        basis = self._basis.select_lanes(lambda nodes, _: xp.take(nodes, piece, axis=0))
        values = basis.series(xp.take(self._z, piece, axis=0), flat[:, None])
        return xp.reshape(self._backend.as_float(values), x.shape)

    @with_safe_settings
    def to_ppoly(self) -> Any:
        """Return the table as a `scipy.interpolate.PPoly`, which extrapolates in the same way."""
        interpolate = import_optional("scipy.interpolate", "fast", "to_ppoly")
        coefficients = HOST.as_float(self.coefficients).T[::-1]
        return interpolate.PPoly(coefficients.copy(), HOST.as_float(self.breaks).copy())

    @with_safe_settings
    def to_c(self, name: str, dtype: Any = "double") -> str:
        """Return the source of a self-contained C99 function `name`, in "double" or "float".

        Its comment gives the domain, and the error as measured in that arithmetic.
        """
        nodes, z, breaks = map(HOST.as_float, (self._basis.nodes, self._z, self.breaks))

        def values(piece_slice: slice, x: Array) -> Array:
            basis = dataclasses.replace(self._basis, backend=HOST, nodes=nodes[piece_slice])
            return basis.series(z[piece_slice], x)

        horner = EvaluationForm(z, nodes if self.degree else None)
        errors, samples, is_proven = HOST.as_float(self.errors), self._samples, bool(self.success)
        table = ExportedFit(breaks, horner, values, errors, samples, self._arguments, is_proven)
        return c_function(table, name, dtype)
