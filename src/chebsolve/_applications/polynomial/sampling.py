"""A function on its domain, at the points that refinement has chosen so far."""

import dataclasses
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes
from ..._core.arrays import Array
from ..._libraries import to_host
from ..._result import Result
from ..functions import evaluate
from ..grid import Grid, Samples
from ..refinement import PROMISE, Peak
from ..space import Space
from ..verdict import Causes
from .basis import basis_on
from .domain import Piece, arrays_in, is_curve, pieces_of
from .fit import (
    probes_among,
    relative_weights,
)
from .newton_form import NewtonForm
from .shape import Shape, interval_of
from .zeros import CLEARANCE, Zero, Zeros, shared_order_at_origin, zeros_on

Function = Callable[[Array], Any]

_RESOLUTION = 1 / 32  # of a search step, so that the digits of a table are right
_POWERS_A_THINNING = 64
_PIECE_ENTRIES = 2**20  # of the basis that is evaluated at a time
_SERIES_ENTRIES = 64  # a lone series is summed on so few points at a time that they stay in cache


class Target:
    """The function and its weight. They are called with arrays of the domain's library."""

    def __init__(self, function: Function, weight: Any, domain: Any, shape: Shape) -> None:
        if not callable(function):
            raise TypeError(
                f"function must be callable, but is {function!r}; for data, use polyfit"
            )
        self._function, self._weight, self.pieces = function, weight, pieces_of(domain)
        arrays = {f"domain's array {k}": x for k, x in enumerate(arrays_in(domain))}
        with Space(**arrays).in_double(lasting=True) as self._argument_space:
            probe = self.pieces[0](np.array([0.3, 0.7]))
            given = {"function": self.values(probe), "weight": self.weights(probe)}
            self.space = Space(**given, **arrays, **shape.given)
        self.shape, self.is_weighted = shape, weight is not None
        shapes = {k: tuple(as_array(k, x).shape[:-1]) for k, x in given.items() if x is not None}
        self.batch = broadcast_shapes(shapes | shape.batch_shapes)

    def values(self, x: Array) -> Any:
        return evaluate("function", self._function, self._argument_space.put(x), "point")

    def weights(self, x: Array) -> Any:
        if not callable(self._weight):
            return self._weight
        return evaluate("weight", self._weight, self._argument_space.put(x), "point")


class PolynomialSampling:
    def __init__(
        self, space: Space, target: Target, powers: list[int], relative: bool, real: bool
    ) -> None:
        self.space, self._target, self._relative, self._real = space, target, relative, real
        count = len(target.pieces)
        ripples = dict.fromkeys(target.pieces, len(powers) * min(1, 2 / count))
        self._zeros: dict[Piece, Zeros] = {}
        self.obstacles: dict[int, tuple[Zero, float]] = {}
        """For each problem that has a zero which no polynomial can share, with the weight there."""
        # At a high degree a further round costs less than rows that are far from any peak.
        # Each piece still keeps enough to hold the polynomial by itself.
        sparse = min(1 + len(powers) // _POWERS_A_THINNING, 2 * count, max(1, 8 // count))
        grid = partial(
            Grid, space, ripples, self._place, _RESOLUTION, sparse=sparse, batch=target.batch
        )
        self._grid, self._possible = grid(), None
        if relative:
            self._find_zeros()
            self._grid = grid()
        self._near_zeros = [(k, x.points) for k, x in self._zeros.items() if len(x.points)]
        x, y, weights = self._goal(self._near_zeros + self._grid.samples())
        self._each = [zero for zeros in self._zeros.values() for zero in zeros.each]
        if self._each and weights is not None:
            order = shared_order_at_origin(self._counted(), math.prod(weights.shape[:-1]))
            powers = [k for k in powers if k >= order] or powers
        everywhere = np.concatenate([x for _, x in self._grid.search])
        self.interval = interval_of(space, space.put(everywhere), None)
        self.basis = basis_on(
            space,
            *target.shape.with_gaps_filled(space, x, weights, self.interval, len(powers)),
            powers,
            real,
        )
        self.limits = target.shape.limits(self.basis, self.interval, y)
        # Any other basis has no digits left beside a zero, and those rows would wreck its fit.
        self._fitted = self._near_zeros if isinstance(self.basis.recurrence, NewtonForm) else []
        sizes = space.xp.abs(y) if weights is None else space.xp.abs(y) * weights
        self._error_elsewhere: Array = None  # than at the numbers next to the zeros
        self.scale = space.xp.max(sizes, axis=-1)
        """The error of the polynomial 0."""
        self.probes = probes_among(space, *self._goal(self._grid.samples())[::2], len(powers))
        for piece in target.pieces:
            self._grid.survey(piece, self._quantities, max(space.eps, target.space.eps))

    def _quantities(self, piece: Piece, points: Array) -> list[Array]:
        x, y, weights = self._goal([(piece, points)])
        # A curve can have corners, but a segment cannot.
        return [y] + [x] * is_curve(piece) + ([] if weights is None else [weights])

    def _place(self, piece: Piece, share: Array) -> Array:
        """A relative error at a zero is a limit, and is taken just beside it."""
        for zero in self._zeros[piece].shares if piece in self._zeros else ():
            side = np.where(((share > zero) | (zero < CLEARANCE)) & (zero < 1 - CLEARANCE), 1, -1)
            share = np.where(abs(share - zero) < CLEARANCE, zero + side * CLEARANCE, share)
        return piece(share)

    def _given(self, points: Array) -> tuple[Array, Array | None]:
        """The function's values and the caller's weights."""
        space = self.space
        zero = space.put(np.zeros((*self._target.batch, len(points))))
        y, weights = space.put(self._target.values(points)) + zero, self._target.weights(points)
        if weights is not None:
            weights = space.put_real(weights, "weight") + space.put(np.zeros(len(points)))
        return y, weights

    def _on_host(self, points: Array) -> tuple[Array, ...]:
        """Likewise, with both in the shape of the batch."""
        y, weights = self._given(points)
        return np.broadcast_arrays(to_host(y), 1.0 if weights is None else to_host(weights))

    def _weights_at(self, zero: Zero) -> Array:
        return self._on_host(np.array([zero.point]))[1][..., 0]

    def _counted(self) -> list[Zero]:
        return [zero for zero in self._each if self._weights_at(zero).flat[zero.lane] > 0]

    def _find_zeros(self) -> None:
        if self.space.traced:
            raise ValueError("relative=True needs the function's values, so cannot be traced")
        for piece, steps in self._grid.steps.items():
            shares = self._grid.share_at(piece, np.arange(steps + 1))
            zeros = zeros_on(lambda x: self._on_host(x)[0].reshape(-1, len(x)), piece, shares)
            self._zeros[piece] = zeros
            for obstacle in (zero for zero in zeros.each if not zero.whole):
                weights = self._weights_at(obstacle)
                if weights.flat[obstacle.lane] > self.obstacles.get(obstacle.lane, (0, 0))[1]:
                    self.obstacles[obstacle.lane] = obstacle, weights.flat[obstacle.lane]
                    lanes = np.arange(weights.size).reshape(*weights.shape, 1)
                    self._possible = self.space.put(~np.isin(lanes, list(self.obstacles)))

    def _goal(self, samples: Samples) -> tuple[Array, Array, Array | None]:
        space, points = self.space, np.concatenate([x for _, x in samples])
        y, weights = self._given(points)
        if self._possible is not None:  # there the fit is 0, whose relative error is that from 1
            y = space.xp.where(self._possible > 0, y, 1.0)
        weights = relative_weights(space, y, weights) if self._relative else weights
        return space.put(points), y, weights

    def problem(self) -> dict[str, Any]:
        x, y, weights = self._goal(self._fitted + self._grid.solved_on())
        A = self.basis.values(x)
        A = A if self._possible is None else A * self._possible[..., None]
        return {"A": A, "f": y, "weights": weights, "real": self._real} | self.limits.arguments()

    def noise_at_zeros(self, result: Result) -> tuple[Array, Zero | None]:
        """On the host: how much of the bound may be owed to a function's losing its digits
        beside its zeros; and the zero that costs most.
        """
        cost, worst, most = np.zeros(result.shape), None, 0
        noisy = [zero for zero in self._each if zero.whole and zero.blur]
        if not noisy:
            return cost, worst
        x = np.concatenate([x for _, x in self._fitted + self._grid.samples()])
        pull = abs(to_host(result.dual)[..., : len(x)]) * self._on_host(x)[1]
        for zero in noisy:
            own = pull @ (zero.blur / np.maximum(abs(x - zero.point), zero.clearance))
            cost.flat[zero.lane] += own.flat[zero.lane]
            if own.flat[zero.lane] > most:
                worst, most = zero, own.flat[zero.lane]
        return cost, worst

    def with_limits(self, result: Result, noise: Array) -> Result:
        """A branch point shows only that no error is below the weight there."""
        limit, space = np.full(result.shape, np.inf), self.space
        for lane, (obstacle, weight) in self.obstacles.items():
            limit.flat[lane] = weight if np.isfinite(obstacle.order) else np.inf
        lower = space.xp.minimum(result.lower_bound - space.put(noise), space.put(limit))
        return dataclasses.replace(result, lower_bound=lower)

    def causes(self, peak: Peak, noise: tuple[Array, Zero | None]) -> Causes:
        error, (cost, zero) = to_host(peak.error), noise
        elsewhere = to_host(self._error_elsewhere)
        beside = (error > (1 + PROMISE) * elsewhere) & (not self._fitted)
        unshared = (
            f"the error is {elsewhere.max():.3g} but for the last digits beside a zero, which only "
            "evenly spaced powers can follow, and only without real=True"
        )
        blurred = (
            f"function loses its digits beside its zero at {zero.point if zero else 0:.4g}; "
            "compute it without cancellation there, or lower deg"
        )
        return [(beside, unshared), (cost > PROMISE / 4 * error, blurred)]

    def _errors(self, z: Array, output: Space, piece: Piece, points: Array) -> Array:
        space, parts = self.space, []
        entries = len(points) * (z.shape[-1] if self.basis.holds_a_matrix(z) else _SERIES_ENTRIES)
        for some in np.array_split(points, 1 + entries // _PIECE_ENTRIES):
            x, y, weights = self._goal([(piece, some)])
            miss = space.xp.abs(space.put(output.put(self.basis.series(z, x))) - y)
            parts.append(miss if weights is None else miss * weights)
        return space.xp.concat(parts, axis=-1)

    def peak_as(self, output: Space, result: Result) -> Peak:
        """Of the values as a caller in that space gets them."""
        xp, errors = self.space.xp, partial(self._errors, result.z, output)
        # A function that is computed in single precision is no smoother than that.
        coarse = self._target.space.eps * (self._target.space.eps > self.space.eps)
        round_off = (2 * self.basis.data_error * self.space.eps + coarse) * self.scale
        error = self._grid.find(errors, result.lower_bound, round_off)
        self._error_elsewhere = error
        for piece, points in self._near_zeros:
            counted = self._given(points)[0] != 0
            error = xp.maximum(
                error, xp.max(xp.where(counted, errors(piece, points), 0.0), axis=-1)
            )
        error = xp.maximum(error, result.lower_bound)
        holds = self.limits.hold(result.z, result.error / self.scale)
        return Peak(error, round_off, holds, self._grid.noisy_at)

    def search(self, result: Result, z: Array) -> Peak:
        return self.peak_as(self.space, result)

    def add(self, limit: Array, unsettled: Array) -> bool:
        return self._grid.add(limit, unsettled) | self.limits.add(unsettled)

    def fill(self) -> None:
        self._grid.fill()
        self.limits.fill()
