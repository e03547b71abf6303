"""A function on its domain, stated for the engine."""

import math
from functools import partial

import numpy as np

from ..._call.limits import check_matrix_fits
from ..._core.arrays import Array
from ..engine.line import Line
from ..engine.problem import Piece, Problem, Role
from ..space import HOST, Space
from ..spec.domain import Arc, ends_of
from ..spec.fits import Target, relative_weights
from ..spec.zeros import Zero, shared_order_at_origin
from .attempt import Stated
from .basis import Basis
from .newton_form import NewtonForm
from .probes import probes_among
from .shape import asked_of, basis_for, limits_of

_POINTS_A_RIPPLE, _POWERS_A_THINNING = 8, 64
_SOLVER_RTOL = 1e-7


def solver_rtol(space: Space, promise: float) -> float:
    return min(_SOLVER_RTOL, promise / 20) if space.double else promise / 8


class OnDomain(Stated):
    """A problem with a zero that no polynomial can share is given rows of 0, and so the fit 0."""

    def __init__(self, space: Space, target: Target, powers: list[int], real: bool) -> None:
        what = f"a polynomial of {len(powers):,} coefficients"
        check_matrix_fits(_POINTS_A_RIPPLE * len(powers), len(powers), what, "lower deg")
        self._space, self._target, xp = space, target, space.xp
        self._possible = space.put(~target.has_obstacle[..., None]) if target.obstacles else None
        lines = [self._line_on(arc, len(powers)) for arc in target.arcs]
        beside = [target.zeros[x].points if target.zeros else x(np.zeros(0)) for x in target.arcs]
        spread = np.concatenate([x.sample(False) for x in lines], axis=-1)
        x = np.concatenate([*beside, spread], axis=-1)
        (y, weights), interval = self._data(x), target.interval(space)
        order = shared_order_at_origin(
            [x for x, _ in target.weighted_zeros], math.prod(target.batch)
        )
        powers = [k for k in powers if k >= order] or powers
        own_weights = weights if target.is_weighted or target.relative else None
        basis = basis_for(space, target.shape, space.put(x), own_weights, interval, powers, real)
        scale = xp.max(xp.abs(y) * weights, axis=-1)

        # Any other basis has no digits left beside a zero, and those rows would wreck its fit.
        self.follows_zeros = isinstance(basis.recurrence, NewtonForm)
        places = [
            *enumerate(lines),
            *(x for x in enumerate(beside) if self.follows_zeros and x[1].size),
        ]

        def problem_in(basis: Basis) -> Problem:
            def values(z: Array, x: Array) -> Array:
                return basis.series(z, space.put(x))

            def rows(x: Array) -> Array:
                found = basis.values(space.put(x))
                return found if self._possible is None else found * self._possible[..., None]

            pieces = [Piece(f"arc {k}", Role.GOAL, x, rows, self._data, values) for k, x in places]
            pieces += limits_of(target.shape, basis, interval, y, scale)
            return Problem(space, target.batch, len(basis.powers), real, pieces)

        probes = probes_among(space, space.put(spread), self._data(spread)[1], len(powers))
        zeros = target.zero_points if target.relative else None
        ends = [ends_of(arc) for arc in target.arcs]
        segments = None if interval is None or None in ends else np.array(ends)
        asked = asked_of(space, target.shape, segments, zeros, target.is_weighted)
        super().__init__(problem_in, basis, interval, probes, scale, asked)

    def _data(self, x: Array) -> tuple[Array, Array]:
        y, weights = self._target.given(self._space, x)
        if self._possible is not None:  # the relative error of the fit 0 is that from 1
            y = self._space.xp.where(self._possible > 0, y, 1.0)
        return y, relative_weights(self._space, y, weights) if self._target.relative else weights

    def _line_on(self, arc: Arc, powers: int) -> Line:
        target, count = self._target, len(self._target.arcs)

        def functions(x: Array) -> Array:
            y, weights = target.given(HOST, x)
            found = [y] + [x] * (ends_of(arc) is None)  # a curve can have corners
            if target.is_weighted or target.relative:
                found.append(relative_weights(HOST, y, weights) if target.relative else weights)
            if x.ndim > 1:
                return np.stack(found, axis=-2)
            return np.concatenate([each.reshape(-1, len(x)) for each in found])

        # At a high degree a further round costs less than rows that are far from any peak.
        # Each arc still keeps enough to hold the polynomial by itself.
        sparse = min(1 + powers // _POWERS_A_THINNING, 2 * count, max(1, 8 // count))
        return Line(
            self._space,
            partial(target.place, arc),
            powers * min(1, 2 / count),
            functions=functions,
            eps=target.space.eps,
            batch=target.batch,
            density=_POINTS_A_RIPPLE / sparse,
            share_of_whole=target.share_of_whole,
        )

    def owed_to_noise(self, multipliers: list[tuple[str, Array, Array]]) -> Array:
        """How much of a bound may be owed to the function's losing its digits beside its zeros."""
        target, cost, most = self._target, np.zeros(self._target.batch), 0
        self.noisiest_zero: Zero | None = None
        noisy = [zero for zero, _ in target.weighted_zeros if zero.whole and zero.blur]
        for _, x, y in (each for each in multipliers if noisy and each[0].startswith("arc")):
            pull = abs(y * target.given(HOST, x)[0])
            for zero in noisy:
                blur = zero.blur / np.maximum(abs(x - zero.point), zero.clearance)
                own = np.sum(pull * blur, axis=-1).flat[zero.lane]
                cost.flat[zero.lane] += own
                if own > most:
                    self.noisiest_zero, most = zero, own
        self.noise_cost = cost
        return cost
