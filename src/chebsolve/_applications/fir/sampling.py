"""A filter design on a grid of frequencies that can grow."""

from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._libraries import is_computed, to_host
from ..._result import Result
from ..grid import Grid, Samples
from ..limits import RESOLUTION, Continuous, Discs, Limits
from ..refinement import Peak, is_proven
from ..series import response
from .model import Cap, Model
from .spec import Profile, Span


def weighted_error(model: Model, taps: Array, span: Span, frequency: Array) -> Array:
    desired, weight = model.goal(span, frequency)
    return weight * model.miss(taps, desired, frequency)


def _degree(model: Model) -> float:
    """The ripples that the whole circle would hold."""
    degree = float(model.numtaps) * (2 if model.minimum_phase else 1)
    if model.delay is None or not is_computed(model.delay):
        return degree
    delays = to_host(model.delay)
    delays = delays[np.isfinite(delays)]
    return float(max(degree, delays.max(initial=0)) - delays.min(initial=0))


class FirSampling:
    def __init__(self, model: Model) -> None:
        self.model, self.space, self._degree = model, model.space, _degree(model)
        # The ripples of the whole circle crowd into the bands.
        covered = min(sum(x.width for x in model.bands) * (2 if model.real else 1), 1) or 1
        ripples = {x: self._degree * x.width / covered for x in model.bands}
        self._fitted = Grid(self.space, ripples, model.frequency_at, batch=model.shape)
        self._scale_of_goal()
        self.reference: Any = None
        """Where the last exchange ended, from which the next can start."""
        for span in model.bands:
            self._survey(self._fitted, span, span, model.goal, model.profiles_of_goal(span))
        caps = self._grid_of([x for x in model.caps() if self._is_set(x)])
        for cap in (x for x in caps.steps if x.span.band is not None):
            profiles = [getattr(model, cap.argument)]
            profiles += [model.desired] * (cap.argument == "max_error")
            self._survey(caps, cap, cap.span, self._cap_quantities, profiles)
        floors = self._grid_of(model.floors(), smooth=True)
        to_taps = model.unknowns_to_taps if model.constraints and model.symmetric else None
        self.limits = Limits(
            self.space,
            model.fixed_discs() | self._caps_at_exact(list(caps.steps)),
            model.constraints.on(self.space, to_taps),
            None if model.max_tap is None or model.symmetric else ("max_tap", model.max_tap),
            Continuous(caps, self._cap_rows, self._cap_usage),
            Continuous(floors, self._floor_rows, self._floor_usage),
        )

    def _scale_of_goal(self) -> None:
        xp, model = self.space.xp, self.model
        goals = [model.goal(*x) for x in self._fitted.samples()]
        desired, weight = (self.space.concat(list(x), -1) for x in zip(*goals, strict=True))
        self.heaviest = xp.max(weight, axis=-1)
        self.scale = xp.max(xp.abs(desired) * weight, axis=-1)
        """The error of no filter at all."""

    def with_model(self, model: Model) -> None:
        """Go on, with the grids as they are, for a model that differs only in its numbers."""
        self.model = model
        self._scale_of_goal()

    def _is_set(self, cap: Cap) -> bool:
        """Whether a cap may be finite anywhere in its band."""
        if cap.span.band is None or getattr(self.model, cap.argument).may_be_rough(cap.span):
            return True
        radius = self.model.allowed(cap, self.model.frequency_at(cap.span, np.arange(2.0)))[1]
        return not is_computed(radius) or not self.space.xp.all(radius == np.inf)

    def _grid_of(self, caps: list[Cap], smooth: bool = False) -> Grid:
        ripples = {x: self._degree * x.span.width for x in caps}
        most = self._degree * len({x.argument for x in caps}) / (2 if self.model.real else 1)

        def place(cap: Cap, share: Array) -> Array:
            return self.model.frequency_at(cap.span, share)

        return Grid(self.space, ripples, place, RESOLUTION, most, smooth, batch=self.model.shape)

    def _survey(
        self, grid: Grid, piece: Any, span: Span, quantities: Any, profiles: list[Profile]
    ) -> None:
        if any(x.may_be_rough(span) for x in profiles):
            grid.survey(piece, lambda *x: list(quantities(*x)), self.model.given_eps)
        for knots in (x.knots for x in profiles if x.knots is not None and span.width):
            grid.look_at(piece, (knots - span.low) / span.width)

    def _cap_quantities(self, cap: Cap, frequency: Array) -> tuple[Array, Array]:
        centre, radius = self.model.allowed(cap, frequency)
        return centre, 1 / radius

    def _cap_rows(self, cap: Cap, frequency: Array) -> tuple[Array, Array, Array]:
        centre, radius = self.model.allowed(cap, frequency)
        target = self.model.target(centre, frequency)
        return self.model.rows(frequency), target, radius - self.model.margin(centre, radius)

    def _caps_at_exact(self, caps: list[Cap]) -> dict[str, Discs]:
        """On the grid alone, a spike between two points could reconcile them with `exact`."""
        at = np.array(list(self.model.exact))
        at = np.concatenate([at, -at[at != 0]]) if self.model.real else at
        inside = {x: at[(x.span.low <= at) & (at <= x.span.high)] for x in caps}
        return {
            str(cap): Discs(*self._cap_rows(cap, self.model.away_from_dc(cap.span, x)))
            for cap, x in inside.items()
            if len(x)
        }

    def _cap_usage(self, taps: Array, cap: Cap, frequency: Array) -> Array:
        """0 where the cap is 0, which the solver holds as an equality."""
        centre, radius = self.model.allowed(cap, frequency)
        radius = self.space.xp.where(
            radius > 0, radius - self.model.margin(centre, radius) / 2, np.inf
        )
        return self.model.miss(taps, centre, frequency) / radius

    def _floor_rows(self, cap: Cap, frequency: Array) -> tuple[Array, Array, Array]:
        floor = self.model.floor(cap, frequency)
        return self.model.rows(frequency), floor, self.space.put(np.full(len(frequency), np.inf))

    def _floor_usage(self, taps: Array, cap: Cap, frequency: Array) -> Array:
        """A floor is there to keep the amplitude above 0, so half of it will do."""
        xp, model = self.space.xp, self.model
        turned = response(self.space, taps, frequency) * xp.conj(model.phase(frequency))
        return 1.5 - xp.real(turned) / model.floor(cap, frequency)

    def samples(self) -> Samples:
        return self._fitted.solved_on()

    def problem(self) -> dict[str, Any]:
        return self.model.objective(self.samples()) | self.limits.arguments()

    def search(self, result: Result, z: Array) -> Peak:
        peak = self.peak_of(self.model.taps(z), result.lower_bound)
        return peak._replace(error=self.space.xp.maximum(peak.error, result.error))

    def peak_of(self, taps: Array, floor: Array | float = 0.0) -> Peak:
        model, xp, eps = self.model, self.space.xp, self.space.eps
        round_off = 8 * model.data_error * eps * xp.sum(xp.abs(taps), axis=-1) * self.heaviest
        # The cap keeps huge taps from excusing a large error.
        ordinary = 8 * model.data_error * eps * self.scale * model.numtaps
        round_off = xp.minimum(round_off, xp.minimum(ordinary, eps**0.5 * self.scale))
        error = self._fitted.find(partial(weighted_error, model, taps), floor, round_off / 8)
        return Peak(error, round_off, self.limits.hold(taps), self._fitted.noisy_at)

    def is_settled(self, result: Result, peak: Peak) -> Array:
        return is_proven(result, peak)

    def add(self, limit: Array, unsettled: Array) -> bool:
        return self._fitted.add(limit, unsettled) | self.limits.add(unsettled)

    def fill(self) -> None:
        self._fitted.fill()
        self.limits.fill()
