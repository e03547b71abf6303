"""The checked arguments of `approximate`, `approximate_piecewise` and `polyfit`.

`TargetFunction` holds a function with its weight and domain, `FitData` holds the points of
`polyfit`, and `FitLimits` holds the limits. From these, `polynomial/statement.py` builds the
problem that is solved, and `audit/fits.py` independently builds the requirements that are checked.
"""

import copy
import math
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes
from ..._call.limits import MAX_UNKNOWNS, check_batch_fits
from ..._call.options import check_flag, check_integer, short_repr
from ..._core.arrays import Array
from ..._core.saved import saved_as
from ..._libraries import constant_on_host, is_complex, is_computed
from ..backend import HOST, ArrayBackend, chebyshev_spacing
from .domain import Arc, arcs_of, foreign_arrays_in, points_on_segment, segment_ends
from .functions import evaluate, evaluate_per_problem
from .zeros import CLEARANCE, ArcZeros, Zero, find_zeros

Function = Callable[[Array], Any]
Direction = Literal["increasing", "decreasing"]

_DIRECTIONS = {None: 0.0, "increasing": 1.0, "decreasing": -1.0}
# The fractions of an arc at which zeros are sought, and at which a curve's extent is measured.
_SEARCH_FRACTIONS = chebyshev_spacing(np.linspace(0, 1, 4097))


def check_powers(deg: Any) -> list[int]:
    """Return the distinct powers, ascending, that a degree or a list of powers stands for."""
    if isinstance(deg, str) or np.ndim(deg) == 0:
        return list(range(check_integer("deg", deg, 0, MAX_UNKNOWNS - 1) + 1))
    powers = sorted({check_integer("Each power in deg", k, 0, MAX_UNKNOWNS - 1) for k in deg})
    if not powers:
        raise ValueError("deg must be a degree or list at least one power, but is empty.")
    return powers


@saved_as("interval")
class Interval(NamedTuple):
    """A real interval for each problem of a batch. Both ends have shape (..., 1)."""

    low: Array
    high: Array

    def at(self, backend: ArrayBackend, fraction: Array) -> Array:
        """Return the points, (..., m), that lie a `fraction`, (..., m), along the interval.

        Each is measured from the nearer end, so the fractions 0 and 1 give the ends exactly.
        """
        is_nearer_low, length = backend.as_float(fraction < 0.5) > 0, self.high - self.low
        past_low = length * backend.as_float(fraction)
        before_high = length * backend.as_float(1 - fraction)
        return backend.xp.where(is_nearer_low, self.low + past_low, self.high - before_high)


def spanning_interval(backend: ArrayBackend, x: Array, weights: Array | None) -> Interval | None:
    """Return the interval that spans the points x, (..., m), or None if they are complex.

    Points of weight 0 are left out. A problem with no point left gets the interval [-1, 1].
    """
    if is_complex(x):
        return None
    xp, is_used = backend.xp, x == x if weights is None else weights != 0
    low = xp.min(xp.where(is_used, x, xp.inf), axis=-1, keepdims=True)
    high = xp.max(xp.where(is_used, x, -xp.inf), axis=-1, keepdims=True)
    return Interval(xp.where(low <= high, low, -1.0), xp.where(low <= high, high, 1.0))


def relative_weights(backend: ArrayBackend, y: Array, weights: Array) -> Array:
    """Return `weights / abs(y)`, the weights of a relative error, with shape (..., m).

    Where y is 0, eps times the smallest nonzero `abs(y)` takes its place. That weight is so heavy
    that the polynomial vanishes there too.
    """
    xp, modulus = backend.xp, backend.xp.abs(y)
    # An infinite value would get a weight of 0, which would hide that it is invalid.
    modulus = xp.where(modulus == xp.inf, xp.nan, modulus)
    min_modulus = xp.min(xp.where(modulus > 0, modulus, xp.inf), axis=-1, keepdims=True)
    in_place_of_zero = xp.where(xp.isinf(min_modulus), 1.0, backend.eps * min_modulus)
    modulus = xp.where(modulus == 0, in_place_of_zero, modulus)
    return xp.where(weights == 0, 0.0, weights / modulus)


@saved_as("sample points")
class SamplePoints(NamedTuple):
    """A sample of a fit's points and their weights, both of shape (..., k).

    A fit keeps them to measure the accuracy that is lost in another form of its polynomial, such as
    the monomial coefficients or the C source.
    """

    x: Array
    weights: Array


@saved_as("fit's arguments")
class FitArguments(NamedTuple):
    """The arguments that a finished fit remembers, for its plots and its C source.

    - `segments`: the ends of each interval of a real domain, (intervals, 2). It is None for any
      other domain, and for given points.
    - `zeros`: the function's zeros, which the polynomial shares. It is None unless the error is
      relative.
    - `is_weighted`: whether the caller gave a weight.
    - `exact`: the points at which a value is prescribed.
    - `low`, `high`, `max_error`: the bounds and the error allowed, each (..., 1) or None.

    All arrays are on the host.
    """

    segments: Array
    zeros: Array
    is_weighted: bool
    exact: Array
    low: Array = None
    high: Array = None
    max_error: Array = None


class FitLimits:
    """The limits of a fit: the arguments `exact`, `bounds` and `monotone`, checked.

    `direction` is 1 for an increasing fit, -1 for a decreasing one, and otherwise 0.
    """

    def __init__(self, exact: Any, bounds: Any, monotone: Any) -> None:
        if exact is not None and not isinstance(exact, Mapping):
            raise TypeError(
                f"exact must map points to values, as in {{0: 1}}; got {short_repr(exact)}."
            )
        if not isinstance(monotone, str | None) or monotone not in _DIRECTIONS:
            raise ValueError(
                f'monotone must be "increasing" or "decreasing"; got {short_repr(monotone)}.'
            )
        self.direction, self.has_bounds = _DIRECTIONS[monotone], bounds is not None
        self.exact_points: dict[str, Array] = {}
        """Each exact point, of shape (1,), under the name that its value has in `arguments`."""
        self.arguments: dict[str, Any] = {}
        """The caller's exact values and bounds, by name. All of their axes are batch axes."""
        for location, value in (exact or {}).items():
            point = as_array("Each point in exact", location)
            if point.ndim or not np.isfinite(point):
                raise ValueError(
                    f"Each point in exact must be a finite number; got {short_repr(location)}."
                )
            name = f"exact at {point.item():.15g}"
            name = f"exact at {point.item()!r}" if name in self.exact_points else name
            self.exact_points[name], self.arguments[name] = point[None] + 0.0, value
        if bounds is not None:
            if isinstance(bounds, str) or not hasattr(bounds, "__len__") or len(bounds) != 2:
                raise ValueError(f"bounds must be a pair (low, high); got {short_repr(bounds)}.")
            low, high = bounds
            self.arguments["bounds' low"] = -math.inf if low is None else low
            self.arguments["bounds' high"] = math.inf if high is None else high
        self.batch_shapes = {k: tuple(as_array(k, x).shape) for k, x in self.arguments.items()}

    @property
    def has_interval_limit(self) -> bool:
        """Whether any limit applies to a whole interval, as `bounds` and `monotone` do."""
        return self.has_bounds or bool(self.direction)

    def fit_arguments(
        self, backend: ArrayBackend, segments: Array, zeros: Array, is_weighted: bool
    ) -> FitArguments:
        """Return what a fit with these limits remembers of its arguments."""
        bounds = self.bounds(HOST) if self.has_bounds and not backend.is_traced else ()
        exact = np.ravel(list(self.exact_points.values()))
        return FitArguments(segments, zeros, is_weighted, exact, *bounds)

    def check_real(self, interval: Interval | None, y: Array) -> None:
        """Raise TypeError if `bounds` or `monotone` is combined with complex points or values."""
        exact_values = [as_array(name, self.arguments[name]) for name in self.exact_points]
        values = [y, *self.exact_points.values(), *exact_values]
        if self.has_interval_limit and (interval is None or any(map(is_complex, values))):
            name = "bounds" if self.has_bounds else "monotone"
            if interval is None:
                culprit = "the points are"
            else:
                culprit = "the values are" if is_complex(y) else "a point or value in exact is"
            raise TypeError(f"{name} needs a real fit, but {culprit} complex.")

    def argument(self, backend: ArrayBackend, name: str) -> Array:
        """Return the entry of `arguments` with that name, as an array of shape (..., 1)."""
        return backend.as_float(self.arguments[name], name)[..., None]

    def bounds(self, backend: ArrayBackend) -> tuple[Array, Array]:
        """Return the low and the high bound, each (..., 1), and infinite where there is none.

        Bounds in the wrong order raise ValueError only if they are so in every problem.
        """
        names = ("bounds' low", "bounds' high")
        low, high = (backend.as_real(self.arguments[x], "bounds")[..., None] for x in names)
        if is_computed(low > high) and backend.xp.all(low > high):
            given = ", ".join(short_repr(self.arguments[x]) for x in names)
            raise ValueError(f"bounds must be (low, high), but low is above high in ({given}).")
        return low, high

    @property
    def fixed_value_points(self) -> Array:
        """The points at which the polynomial's value may be fixed, so the bounds are imposed too.

        They are the points of `exact`, and 0, where a polynomial with no constant term vanishes.
        """
        return np.concatenate([*self.exact_points.values(), np.zeros(1)])

    def bounds_at(self, backend: ArrayBackend, interval: Interval, x: Array) -> tuple[Array, Array]:
        """Return the bounds at the points x, each (..., m). They are infinite off the interval."""
        xp, is_inside = backend.xp, (interval.low <= x) & (x <= interval.high)
        low, high = self.bounds(backend)
        return xp.where(is_inside, low, -math.inf), xp.where(is_inside, high, math.inf)

    def value_scale(self, backend: ArrayBackend, y: Array) -> Array:
        """Return the scale of the polynomial's values, (..., 1), for the tolerances of the limits.

        It is the largest modulus of the values y, (..., m). If they are all 0, only the limits keep
        the polynomial from 0, so it is the modulus of the first finite nonzero limit, or else 1.
        """
        xp = backend.xp
        scale = xp.max(xp.abs(y), axis=-1, keepdims=True)
        for name in self.arguments:
            limit_modulus = xp.abs(self.argument(backend, name))
            scale = xp.where((scale > 0) | (limit_modulus == xp.inf), scale, limit_modulus)
        return xp.where(scale > 0, scale, 1.0)


class TargetFunction:
    """The function to be approximated, with its weight, its domain and the limits.

    The methods take points on the host. The caller's function and weight receive them as arrays of
    the domain's library. `backend` is the array back end that their results and the limits select,
    and `batch` is the shape to which their batch axes broadcast.
    """

    width_fraction = 1.0
    """The width of the widest piece, as a fraction of the caller's interval. See `on_pieces`."""

    def __init__(
        self, function: Function, weight: Any, domain: Any, relative: bool, limits: FitLimits
    ) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be callable; got {short_repr(function)}. For data, use polyfit."
            )
        self._function, self._weight, self.arcs = function, weight, arcs_of(domain)
        arrays = {f"domain's array {k}": x for k, x in enumerate(foreign_arrays_in(domain))}
        # A trial call at two points reveals the library, the precision and the batch shape.
        with ArrayBackend(**arrays).in_double(outlives_context=True) as self._argument_backend:
            trial_points = self.arcs[0](np.array([0.3, 0.7]))
            trial_data = {
                "function": self._values(trial_points),
                "weight": self._weights(trial_points),
            }
            self.backend = ArrayBackend(**trial_data, **arrays, **limits.arguments)
        self.relative, self.limits, self.is_weighted = relative, limits, weight is not None
        shapes = {k: tuple(as_array(k, x).shape[:-1]) for k, x in trial_data.items()}
        self._batch_sizes = [math.prod(x) for x in shapes.values()]
        self.batch = broadcast_shapes(shapes | limits.batch_shapes)
        check_batch_fits(math.prod(self.batch), _SEARCH_FRACTIONS.size, "fits")
        if relative and self.backend.is_traced:
            raise ValueError("relative=True needs the function's values, so it cannot be traced.")

    @property
    def point_dtype(self) -> Any:
        """The dtype of the points: double only if both the function and the fit use double."""
        with self.backend.in_double(outlives_context=True) as backend:
            return np.float64 if backend.double and self._argument_backend.double else np.float32

    @property
    def zero_points(self) -> Array:
        """The distinct points of `weighted_zeros`, ascending."""
        return np.unique([zero.point for zero, _ in self.weighted_zeros])

    def is_zero_from_left(self, x: Array) -> Array:
        """Mark those of the real points x that are zeros which the function nears from the left.

        A function that jumps to 0 at a point is as large one floating-point number before it as it
        is a thousand numbers before it. One that tends to 0 is far smaller at the nearer point.
        """
        is_zero = np.array(np.isin(x, self.zero_points))
        if is_zero.any():
            zeros = x[is_zero].astype(self.point_dtype)
            spacing = zeros - np.nextafter(zeros, -np.inf)
            near, far = (abs(self.data_by_problem(zeros - k * spacing)[0][0]) for k in (1, 1024))
            is_zero[is_zero] = near <= far / 2
        return is_zero

    def on_pieces(self, left: Array, right: Array, continuous: bool) -> "TargetFunction":
        """Return this target restricted to the pieces from `left` to `right` of its one interval.

        The ends have shape (pieces,), which becomes the batch shape, or () for a single piece. Only
        a single piece is searched for zeros, so in a relative fit a batch must hold none. With
        `continuous`, the function's values at both ends become exact values.
        """
        restricted = copy.copy(self)
        low, high = segment_ends(self.arcs[0]) or ()
        # Drop the cached zeros, which are those of the whole interval.
        for name in ("zeros", "weighted_zeros", "unmatchable_zeros"):
            vars(restricted).pop(name, None)
        restricted.batch, restricted.limits = np.shape(left), FitLimits(None, None, None)
        restricted.width_fraction = float(np.max(right - left) / abs(high - low))
        if continuous:
            for name, x in (("left", left), ("right", right)):
                name, x = f"the value at a piece's {name} end", x[..., None]
                restricted.limits.exact_points[name] = x
                restricted.limits.arguments[name] = self.values_and_weights(HOST, x)[0][..., 0]
        if restricted.batch:
            left, right, restricted.zeros = left[:, None], right[:, None], {}
        restricted.arcs = [partial(points_on_segment, left, right)]
        return restricted

    def _values(self, x: Array) -> Any:
        return evaluate("function", self._function, self._argument_backend.as_float(x), "point")

    def _weights(self, x: Array) -> Any:
        if not callable(self._weight):
            return 1 if self._weight is None else self._weight
        return evaluate("weight", self._weight, self._argument_backend.as_float(x), "point")

    def values_and_weights(self, backend: ArrayBackend, x: Array) -> tuple[Array, Array]:
        """Return the function's values and the caller's weights at the points x, each (..., m).

        The weights are not yet divided by the values for a relative error.
        """
        y = evaluate_per_problem(backend, self._values, x, self._batch_sizes[0])
        weights = evaluate_per_problem(backend, self._weights, x, self._batch_sizes[1])
        return y, backend.as_real(weights, "weight")

    def data_by_problem(self, x: Array) -> list[Array]:
        """Return the values and the weights at x, (m,), on the host and each (problems, m)."""
        shape, arrays = (*self.batch, len(x)), self.values_and_weights(HOST, x)
        return [np.broadcast_to(array, shape).reshape(-1, len(x)) for array in arrays]

    @cached_property
    def zeros(self) -> dict[Arc, ArcZeros]:
        """The function's zeros on each arc. It is empty unless the error is relative."""

        def values(x: Array) -> Array:
            return self.data_by_problem(x)[0]

        arcs = self.arcs if self.relative else []
        return {arc: find_zeros(values, arc, _SEARCH_FRACTIONS) for arc in arcs}

    @cached_property
    def weighted_zeros(self) -> list[tuple[Zero, float]]:
        """The zeros at which the weight is positive, each with that weight."""
        records = [zero for zeros in self.zeros.values() for zero in zeros.records]
        weights = [self.data_by_problem(np.array([x.point]))[1][x.lane, 0] for x in records]
        return [x for x in zip(records, weights, strict=True) if x[1] > 0]

    @cached_property
    def unmatchable_zeros(self) -> dict[int, tuple[Zero, float]]:
        """The zeros that no polynomial can share, with their weights, by lane.

        They are branch points and intervals of zeros. A problem with several keeps the one of the
        largest weight.
        """
        ranked = sorted(self.weighted_zeros, key=lambda x: x[1], reverse=True)
        return {x[0].lane: x for x in reversed(ranked) if not x[0].has_integer_order}

    @property
    def has_unmatchable_zero(self) -> Array:
        """A mask, of the batch shape, of the problems that are in `unmatchable_zeros`."""
        lanes = np.arange(math.prod(self.batch))
        return np.isin(lanes, list(self.unmatchable_zeros)).reshape(self.batch)

    @property
    def order_at_origin(self) -> int:
        """The order of a zero at 0 that all problems share, or 0 if they share none."""
        orders = [0] * math.prod(self.batch)
        for zero, _ in self.weighted_zeros:
            if zero.point == 0 and zero.has_integer_order and math.isfinite(zero.order):
                orders[zero.lane] = max(orders[zero.lane], round(zero.order))
        return min(orders, default=0)

    def points_near_zeros(self, arc: Arc) -> Array:
        """Return the zeros on an arc, and points near them at which the function is accurate."""
        if arc not in self.zeros:
            return arc(np.zeros(0))
        zeros = self.zeros[arc]
        return np.concatenate([zeros.points, self.points_at(arc, zeros.fractions)])

    def points_at(self, arc: Arc, fraction: Array) -> Array:
        """Return the points that lie a `fraction` along an arc, kept clear of the zeros.

        At a zero the relative error is 0 / 0, and is defined only as a limiting value. So a
        fraction within `CLEARANCE` of a zero is moved out to that distance, on a side that is on
        the arc.
        """
        for zero in self.zeros[arc].fractions if arc in self.zeros else ():
            moves_forward = ((fraction > zero) | (zero < CLEARANCE)) & (zero < 1 - CLEARANCE)
            side = np.where(moves_forward, 1, -1)
            fraction = np.where(abs(fraction - zero) < CLEARANCE, zero + side * CLEARANCE, fraction)
        return arc(fraction)

    def interval(self, backend: ArrayBackend) -> Interval | None:
        """Return the interval that spans the whole domain, or None if the domain is complex."""
        points = [
            arc(_SEARCH_FRACTIONS if segment_ends(arc) is None else np.arange(2))
            for arc in self.arcs
        ]
        return spanning_interval(backend, backend.as_float(np.concatenate(points, axis=-1)), None)


def check_max_error(max_error: Any, target: TargetFunction) -> Array:
    """Return `max_error` on the host, checked to be positive and to broadcast with the batch."""
    if target.backend.is_traced:
        raise ValueError("max_error needs the function's values, so it cannot be traced.")
    allowed_error = constant_on_host("max_error", as_array("max_error", max_error))
    if is_complex(allowed_error):
        raise ValueError(f"max_error must be real, but has dtype {allowed_error.dtype}.")
    if (invalid := allowed_error[~(allowed_error > 0)]).size:
        verb = "holds" if allowed_error.ndim else "is"
        raise ValueError(f"max_error must be above 0, but {verb} {invalid[0]}.")
    broadcast_shapes({"function": target.batch, "max_error": allowed_error.shape})
    return allowed_error


class FitData(NamedTuple):
    """The checked data of `polyfit`.

    - `x`, `y`, `weights`: the points, the values and the weights, each (..., m). The weights are
      not yet divided by the values for a relative error.
    - `relative`: whether the error is relative.
    - `is_weighted`: whether the caller gave weights.
    - `batch`: the batch shape, to which the limits contribute too.
    """

    x: Array
    y: Array
    weights: Array
    relative: bool
    is_weighted: bool
    batch: tuple[int, ...]


def check_data(
    backend: ArrayBackend, x: Any, y: Any, weights: Any, relative: Any, limits: FitLimits
) -> FitData:
    """Return the checked data of `polyfit` in `backend`, with harmless values at weights of 0."""
    x, y, is_weighted = backend.as_float(x, "x"), backend.as_float(y, "y"), weights is not None
    if x.ndim == 0 or x.shape[-1] == 0 or y.shape[-1:] != x.shape[-1:]:
        raise ValueError(
            "x and y must hold the same nonzero number of points along their last axes, but have "
            f"shapes {tuple(x.shape)} and {tuple(y.shape)}. Batch axes come first."
        )
    weights = backend.as_real(1 if weights is None else weights, "weights")
    if weights.shape[-1:] not in ((), x.shape[-1:]):
        raise ValueError(
            f"weights must have shape (..., {x.shape[-1]}); got {tuple(weights.shape)}."
        )
    shapes = {"x": x.shape[:-1], "y": y.shape[:-1], "weights": weights.shape[:-1]}
    batch = broadcast_shapes(shapes | limits.batch_shapes)
    weights = weights + backend.as_float(np.zeros(x.shape[-1]))
    if is_weighted:
        x, y = _mask_unused_points(backend, x, y, weights)
    return FitData(x, y, weights, check_flag("relative", relative), is_weighted, batch)


def _mask_unused_points(
    backend: ArrayBackend, x: Array, y: Array, weights: Array
) -> tuple[Array, Array]:
    """Return x and y with harmless values at the points of weight 0, which may hold anything.

    Such a point gets y = 0. An x that is not finite, or that no problem uses, is replaced by the
    first usable x. If a non-finite x has a nonzero weight, its y becomes NaN, so that the problem
    is still reported as invalid.
    """
    xp = backend.xp
    has_zero_weight, is_finite = weights == 0, xp.isfinite(x)
    # Problems may share their x, so a point is unused only if all that share it give it weight 0.
    extra_axes = has_zero_weight.ndim - x.ndim
    shared_axes = tuple(
        k for k in range(has_zero_weight.ndim - 1) if k < extra_axes or x.shape[k - extra_axes] == 1
    )
    is_unused = has_zero_weight
    if shared_axes:
        is_unused = xp.all(has_zero_weight, axis=shared_axes, keepdims=True)
    is_usable = is_finite & ~xp.reshape(is_unused, is_unused.shape[max(extra_axes, 0) :])
    indices = xp.arange(x.shape[-1], device=backend.placement.device)
    is_first = xp.argmax(backend.as_float(is_usable), axis=-1)[..., None] == indices
    fill_value = xp.sum(xp.where(is_first & is_usable, x, 0.0), axis=-1, keepdims=True)
    x = xp.where(is_usable, x, fill_value)
    y = xp.where(has_zero_weight, 0.0, xp.where(is_finite, y, xp.nan))
    return x, y
