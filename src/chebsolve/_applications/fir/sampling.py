"""A filter design on a grid of frequencies that can grow."""

from functools import partial
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._libraries import is_computed, to_host
from ..._result import Result
from ..grid import Grid
from ..refinement import Peak
from .model import Model, response
from .spec import Span, gaps_of

_CAP_EXCESS, _TRACED_CAP_EXCESS = 1e-6, 1e-3
_CAP_RESOLUTION = 1 / 32  # of a search step: a cap is held much more closely than the error


def weighted_error(model: Model, taps: Array, span: Span, frequency: Array) -> Array:
    desired, weight = model.goal(span, frequency)
    miss = response(model.space, taps, frequency) - desired * model.phase(frequency)
    return weight * model.space.xp.abs(miss)


def _relative_gain(model: Model, taps: Array, span: Span, frequency: Array) -> Array:
    """The gain over its cap; 0 where the cap is 0, which the solver holds as an equality."""
    xp, cap = model.space.xp, model.cap(span, frequency)
    return xp.abs(response(model.space, taps, frequency)) / xp.where(cap > 0, cap, xp.inf)


def _degree(model: Model) -> float:
    """The ripples that the whole circle would hold."""
    degree = float(model.numtaps)
    if model.delay is None or not is_computed(model.delay):
        return degree
    delays = to_host(model.delay)
    delays = delays[np.isfinite(delays)]
    return float(max(degree, delays.max(initial=0)) - delays.min(initial=0))


class FirSampling:
    def __init__(self, model: Model) -> None:
        self.model, self.space, degree = model, model.space, _degree(model)
        capped = list(model.bands) if model.max_gain is not None else []
        if model.max_gain_between is not None:
            capped += gaps_of(model.bands, model.real)
        # The ripples of the whole circle crowd into the bands.
        covered = min(sum(x.width for x in model.bands) * (2 if model.real else 1), 1) or 1
        ripples = {x: degree * x.width / covered for x in model.bands}
        self._fitted = Grid(self.space, ripples, model.frequency_at)
        ripples = {x: degree * x.width for x in capped}
        self._capped = Grid(self.space, ripples, model.frequency_at, _CAP_RESOLUTION)
        self._cap_limit = 1 + max(_CAP_EXCESS, 1e3 * self.space.eps)
        if self.space.traced:
            self._cap_limit = 1 + _TRACED_CAP_EXCESS
        goals = [model.goal(*x) for x in self._fitted.samples()]
        desired, weight = (self.space.concat(list(x), -1) for x in zip(*goals, strict=True))
        self._heaviest = self.space.xp.max(weight, axis=-1)
        self.scale = self.space.xp.max(self.space.xp.abs(desired) * weight, axis=-1)
        """The error of no filter at all."""
        for span in model.bands:
            if model.desired.is_function(span) or model.weight.is_function(span):
                self._fitted.survey(span, lambda *x: list(model.goal(*x)), model.given_eps)
            if model.max_gain is not None and model.max_gain.is_function(span):
                self._capped.survey(span, lambda *x: [1 / model.cap(*x)], model.given_eps)

    def problem(self) -> dict[str, Any]:
        if self.space.traced:
            return self.model.problem(self._fitted.search, self._capped.search)
        return self.model.problem(self._fitted.samples(), self._capped.samples())

    def search(self, result: Result, z: Array) -> Peak:
        peak = self.peak_of(self.model.taps(z), result.lower_bound)
        return peak._replace(error=self.space.xp.maximum(peak.error, result.error))

    def peak_of(self, taps: Array, floor: Array | float = 0.0) -> Peak:
        model, xp, eps = self.model, self.space.xp, self.space.eps
        round_off = 8 * model.data_error * eps * xp.sum(xp.abs(taps), axis=-1) * self._heaviest
        # The cap keeps huge taps from excusing a large error.
        ordinary = 8 * model.data_error * eps * self.scale * model.numtaps
        round_off = xp.minimum(round_off, xp.minimum(ordinary, eps**0.5 * self.scale))
        error = self._fitted.find(partial(weighted_error, model, taps), floor, round_off / 8)
        peak = Peak(error, round_off, noisy_at=self._fitted.noisy_at)
        if not self._capped.search:
            return peak
        gain = self._capped.find(partial(_relative_gain, model, taps), 1.0)
        return peak._replace(constraints_hold=gain <= self._cap_limit)

    def add(self, limit: Array, unsettled: Array) -> bool:
        return self._fitted.add(limit, unsettled) | self._capped.add(self._cap_limit, unsettled)

    def fill(self) -> None:
        self._fitted.fill()
        self._capped.fill()
