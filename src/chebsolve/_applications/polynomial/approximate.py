"""The minimax polynomial of a function on a continuous domain."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import to_host
from ..._call.inputs import check_flag
from ..._call.limits import check_matrix_fits
from ..._call.placement import where_the_arrays_are
from ..._core.arrays import Array
from ..._result import Result
from ..functions import evaluate
from ..grid import Grid, Samples
from ..refinement import Peak, proven_when_rounded, refine
from ..space import Space
from .basis import basis_on, check_powers
from .domain import Piece, arrays_in, pieces_of
from .fit import PolynomialFit, relative_weights, warn_of_fit

Function = Callable[[Array], Any]

_GAP = 2e-6  # the grids are small, so they are refined until the digits of a table are right
_RESOLUTION = 1 / 32  # of a search step, to match
_CLEARANCE = 1e-7  # of a piece: how near to a zero a relative error is taken
_ZERO_DEPTH = 1e-3  # a minimum is a zero if it is below this share of the value at that distance
_PIECE_ENTRIES = 2**20  # of the basis that is evaluated at a time
_ROWS_A_POWER = 8


class _Target:
    """The function and its weight. They are called with arrays of the domain's library."""

    def __init__(self, function: Function, weight: Any, domain: Any) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be callable, but is {function!r}; for data, use polyfit"
            )
        self._function, self._weight, self.pieces = function, weight, pieces_of(domain)
        arrays = {f"domain's array {k}": x for k, x in enumerate(arrays_in(domain))}
        with Space(**arrays).in_double(lasting=True) as self._argument_space:
            probe = self.pieces[0](np.array([0.3, 0.7]))
            self.space = Space(function=self.values(probe), weight=self.weights(probe), **arrays)

    def values(self, x: Array) -> Any:
        return evaluate("function", self._function, self._argument_space.put(x), "point")

    def weights(self, x: Array) -> Any:
        if not callable(self._weight):
            return self._weight
        return evaluate("weight", self._weight, self._argument_space.put(x), "point")


class _Sampling:
    def __init__(
        self, space: Space, target: _Target, powers: list[int], relative: bool, real: bool
    ) -> None:
        self.space, self._target, self._relative, self._real = space, target, relative, real
        count = len(target.pieces)
        ripples = dict.fromkeys(target.pieces, len(powers) * min(1, 2 / count))
        self._zeros: dict[Piece, Array] = {}
        self._grid, self._exact = Grid(space, ripples, self._place, _RESOLUTION), []
        if relative:
            found = {piece: self._zeros_of(piece, x) for piece, x in self._grid.search}
            self._zeros, self._exact = found, [(k, k(x)) for k, x in found.items() if len(x)]
            self._grid = Grid(space, ripples, self._place, _RESOLUTION)
        x, y, weights = self._goal(self._exact + self._grid.samples())
        self.basis = basis_on(space, x, weights, powers, real)
        sizes = space.xp.abs(y) if weights is None else space.xp.abs(y) * weights
        self.scale = space.xp.max(sizes, axis=-1)
        """The error of the polynomial 0."""
        self.data_error = 1 + len(powers) / 4  # the recurrence loses a little at each step

    def _place(self, piece: Piece, share: Array) -> Array:
        """A relative error at a zero is a limit, and is taken just beside it."""
        for zero in self._zeros.get(piece, ()):
            side = np.where(((share > zero) | (zero < _CLEARANCE)) & (zero < 1 - _CLEARANCE), 1, -1)
            share = np.where(abs(share - zero) < _CLEARANCE, zero + side * _CLEARANCE, share)
        return piece(share)

    def _sizes(self, x: Array) -> Array:
        values = to_host(self.space.put(self._target.values(x)))
        return abs(values + np.zeros(len(x))).reshape(-1, len(x))

    def _zeros_of(self, piece: Piece, x: Array) -> Array:
        """The shares of the piece at which the function, or one of a batch, vanishes."""
        zeros = []
        for lane, size in enumerate(self._sizes(x)):
            left, right = np.r_[size[1], size[:-1]], np.r_[size[1:], size[-2]]
            dips = np.flatnonzero(
                (size <= np.minimum(left, right)) & (size < np.maximum(left, right) / 2)
            )
            if not len(dips):
                continue

            def depth(piece: Piece, x: Array, lane: int = lane) -> Array:
                return -self._sizes(x)[lane]

            share = self._grid.share_at(piece, self._grid.zoom(piece, dips + 0.0, depth))
            share = np.where(abs(share - share.round(12)) < 4e-16, share.round(12), share)
            beside = np.clip(share + np.where(share < 0.5, _CLEARANCE, -_CLEARANCE), 0, 1)
            zeros += list(
                share[-depth(piece, piece(share)) <= -_ZERO_DEPTH * depth(piece, piece(beside))]
            )
        return np.unique(zeros)

    def _goal(self, samples: Samples) -> tuple[Array, Array, Array | None]:
        space, points = self.space, np.concatenate([x for _, x in samples])
        zero = space.put(np.zeros(len(points)))
        y, weights = space.put(self._target.values(points)) + zero, self._target.weights(points)
        weights = None if weights is None else space.put_real(weights, "weight") + zero
        return (
            space.put(points),
            y,
            relative_weights(space, y, weights) if self._relative else weights,
        )

    def problem(self) -> dict[str, Any]:
        grid = self._grid.search if self.space.traced else self._grid.samples()
        x, y, weights = self._goal(self._exact + grid)
        return {"A": self.basis.values(x), "f": y, "weights": weights, "real": self._real}

    def _errors(self, z: Array, output: Space, piece: Piece, points: Array) -> Array:
        space, parts = self.space, []
        for some in np.array_split(points, 1 + len(points) * z.shape[-1] // _PIECE_ENTRIES):
            x, y, weights = self._goal([(piece, some)])
            miss = space.xp.abs(space.put(output.put(space.product(self.basis.values(x), z))) - y)
            parts.append(miss if weights is None else miss * weights)
        return space.xp.concat(parts, axis=-1)

    def search(self, result: Result, z: Array) -> Peak:
        error = self._grid.find(partial(self._errors, z, self.space), smooth=False)
        round_off = 2 * self.data_error * self.space.eps * self.scale
        # A function that is computed in single precision is no smoother than that.
        round_off = (
            round_off
            + (self._target.space.eps > self.space.eps) * self._target.space.eps * self.scale
        )
        return Peak(self.space.xp.maximum(error, result.lower_bound), round_off)

    def rounded_error(self, z: Array) -> Array:
        """The error of the values as the caller gets them."""
        return self._grid.find(partial(self._errors, z, self._target.space), smooth=False)

    def add(self, limit: Array, unsettled: Array) -> bool:
        return self._grid.add(limit, unsettled)

    def fill(self) -> None:
        self._grid.fill()


@where_the_arrays_are
def approximate(
    function: Function,
    domain: Any,
    deg: Any,
    *,
    relative: bool = False,
    weight: Any = None,
    real: bool | None = None,
    method: str = "auto",
    workers: int | None = None,
    progress: bool = False,
) -> PolynomialFit:
    """The polynomial that minimises the largest ``weight * abs(p - function)`` on a domain.

    Parameters
    ----------
    function
        From an array of points to a value at each. Leading axes of its result are batch axes.
        It is called with NumPy arrays, unless the domain holds arrays of another library.
    domain
        A segment `(a, b)` with real or complex ends; the corners of a polygon; a curve, as a
        function on [0, 1]; or a list of those. For a function that is analytic in a region,
        the boundary serves.
    deg
        The degree, or a list of the powers to use.
    relative
        Divide the weight by ``abs(function)``. The polynomial then shares the function's zeros.
    weight
        A function of the points, at least 0.
    real
        Keep the monomial coefficients real though the domain or the values are complex.
    method, workers, progress
        As in `solve`.
    """
    powers, relative = check_powers(deg), check_flag("relative", relative)
    real = real is not None and check_flag("real", real)
    what = f"a polynomial of {len(powers):,} coefficients"
    check_matrix_fits(_ROWS_A_POWER * len(powers), len(powers), what, "lower deg")
    target = _Target(function, weight, domain)
    given = target.space
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), given.in_double(lasting=True) as space:
        sampling = _Sampling(space, target, powers, relative, real)
        options = {"method": method, "workers": workers, "progress": progress}
        result, peak, success = refine(
            sampling, options | {"data_error": sampling.data_error}, _GAP
        )
        if given is not space:
            peak = Peak(sampling.rounded_error(result.z), 0.0)
            success = proven_when_rounded(result, peak, given.eps * sampling.scale)
    error = given.narrow(peak.error)
    fit = PolynomialFit(error, success, given.rounded(result), sampling.basis, result.z, given)
    warn_of_fit(fit, "function", "weight", relative and weight is None)
    return fit
