"""Minimax FIR filters: the call, its checks and its answer."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..._call.options import Map, Method
from ..._core.arrays import Array, scalar_if_bare
from ..._core.batched import Key, lanes_of
from ..._core.saved import saved_as
from ..._libraries import to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..pipeline import Outcome
from ..report import Design
from ..spec.bands import Span
from ..spec.filters import FilterSpec, FilterType, check_filter
from .advice import warn_of_filter
from .attempt import check_settings, designed
from .free_gaps import with_sound_cap
from .response import largest_gain


@saved_as("filter design")
@dataclass(frozen=True, eq=False)
class FirDesign(Design):
    """What `design_fir` returns. Every array has the batch shape in front.

    NumPy and SciPy take a design for its taps, as they would the result of `remez`.
    """

    taps: Array
    """The impulse response, ready for `scipy.signal.lfilter` and `freqz`; NaN if infeasible."""

    error: Array
    """The largest weighted error over the continuous bands."""

    success: Array
    """Whether the limits hold, and `error` is proven within `rtol` of the best possible."""

    result: Result
    """The solve on the last grid, with the audited `lower_bound` and `status`.

    With ``phase="minimum"`` its `z` and `dual` are those of the power spectrum.
    """

    _model: FilterSpec = field(repr=False)
    _lanes: Array = field(repr=False)  # which of its problems these are

    @property
    @where_the_arrays_are
    def peak_gain(self) -> Array:
        """The largest gain at any frequency."""
        circle = Span(0.0 if self._model.real else -0.5, 0.5, None)
        with np.errstate(all="ignore"):
            return largest_gain(self._model.space, self.taps, [circle])

    @property
    @where_the_arrays_are
    def max_gain_between(self) -> Array:
        """The cap that was in force outside the bands: yours, the one that was added, or inf."""
        spec, space = self._model, self._model.space
        cap = space.put(np.inf) if spec.max_gain_between is None else spec.max_gain_between
        cap = space.xp.reshape(cap + space.put(np.zeros(spec.shape)), (-1,))
        return scalar_if_bare(space.xp.reshape(space.take(cap, np.ravel(self._lanes)), self.shape))

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "FirDesign":
        names = ("taps", "error", "success")
        arrays = {name: lanes_of(getattr(self, name), self.shape, key) for name in names}
        return dataclasses.replace(self, **arrays, result=self.result[key], _lanes=self._lanes[key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(to_host(self.taps), dtype=dtype, copy=copy)


def reported(spec: FilterSpec, outcome: Outcome) -> FirDesign:
    """Give the warnings, and return the design."""
    taps, capped = outcome.blanked(spec.space, outcome.values[0]), outcome.values[1]
    spec = with_sound_cap(spec, capped)
    warn_of_filter(spec, outcome, taps)
    lanes = np.arange(math.prod(spec.shape)).reshape(spec.shape)
    error = outcome.blanked(spec.space, outcome.error)
    return FirDesign(taps, error, outcome.success, outcome.result, spec, lanes)


@where_the_arrays_are
def design_fir(
    numtaps: int,
    bands: Any,
    desired: Any,
    *,
    weight: Any = None,
    delay: Any = None,
    fs: float | None = 1.0,
    type: FilterType = "bandpass",
    real: bool | None = None,
    phase: Literal["minimum"] | None = None,
    frequencies: Any = None,
    max_error: Any = None,
    max_gain: Any = None,
    max_gain_between: Any = None,
    exact: Mapping[float, Any] | None = None,
    max_tap: Any = None,
    constraints: Any = (),
    method: Method = "auto",
    rtol: float | None = None,
    maxiter: int | None = None,
    grid_density: int | None = None,
    workers: int | Map | None = None,
    progress: bool = False,
) -> FirDesign:
    """The FIR filter with the least maximum weighted error over the bands.

    The response aimed at is ``desired * exp(-2j * pi * delay * f / fs)``. Leading axes of
    the arrays are batch axes, and design a filter bank in one call.

    Parameters
    ----------
    numtaps, bands, fs
        As in `scipy.signal.remez`. Edges may be negative, down to -fs/2, and bands may touch.
        With `bands` of shape (..., count, 2), and three axes or more, each filter has its own.
    desired, weight
        One value a band; one an edge, joined by straight lines; a function of an array of
        frequencies; or a list with a function or a value for each band. `desired` may be complex.
    delay
        In samples; any real number. The default, (numtaps - 1) / 2, is linear phase.
    type
        As in `remez`. "hilbert" multiplies `desired` by ``1j * sign(f)``. "differentiator"
        multiplies it by ``1j * f / fs``, and divides the weight by ``abs(f / fs)`` where
        `desired` is not 0.
    real
        Whether the taps are real. By default they are, unless any edge of the call is negative.
    phase
        With "minimum", only the gain counts: the error is ``weight * abs(abs(H) - desired)``, and
        the taps have minimum phase. It takes no `delay`, `type`, `max_tap` or `constraints`.
    frequencies
        Makes `desired`, `weight`, `max_error` or `max_gain` a table if it is as long: linear
        between these ascending frequencies. In a list by band, so is any item that is as long.
    max_error
        A cap on the unweighted error in each band, in any form that `weight` takes; inf for none.
        A band of weight 0 is only held to its cap.
    max_gain
        Likewise, a cap on the gain.
    max_gain_between
        A cap on the gain at all frequencies outside the bands. With none, a filter whose best
        taps are too large to prove gets twice the largest desired gain, and a `DesignWarning`;
        inf forbids that.
    exact
        Responses to meet exactly, as ``{frequency: value}``. The delay, and the factor
        ``1j * sign(f)`` of the other two types, apply to them as to `desired`.
    max_tap
        A bound on the modulus of the taps: a scalar, or shape (..., numtaps).
    constraints
        As in `solve`, on the taps. Without a `delay` the taps keep their linear phase.
    rtol
        The gap between `error` and `lower_bound` that `success` stands for: by default 1e-3, or
        1e-2 with minimum phase.
    method, workers
        As in `solve`. "auto" takes Remez's exchange for one unconstrained linear-phase filter.
    progress
        Show the rounds of the design. Needs tqdm.
    maxiter, grid_density
        Taken so that a call written for `remez` runs, and of no effect: the grid refines itself.
    """
    spec = check_filter(
        numtaps, bands, desired, weight=weight, delay=delay, fs=fs, type=type, real=real,
        phase=phase, frequencies=frequencies, max_error=max_error, max_gain=max_gain,
        max_gain_between=max_gain_between, exact=exact, max_tap=max_tap, constraints=constraints,
    )  # fmt: skip
    promise, options = check_settings(spec, rtol, method, workers, progress)
    return reported(spec, designed(spec, promise, options))
