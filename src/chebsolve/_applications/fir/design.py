"""The public function `design_fir`, and the `FirDesign` that it returns.

The call checks its arguments with `spec/filters.py`, designs and audits the filters with
`front_end.py`, and gives the warnings of `advice.py`.
"""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from ..._call.options import MapFunction, Method
from ..._core.arrays import Array, scalar_if_0d
from ..._core.batched import Key, index_batch
from ..._core.saved import saved_as
from ..._libraries import to_host
from ..._libraries.settings import with_safe_settings
from ..._result import Result
from ..pipeline import Outcome
from ..report import Design
from ..spec.bands import Span
from ..spec.filters import FilterSpec, FilterType, check_filter
from .advice import warn_of_filter
from .default_cap import with_default_cap
from .front_end import check_settings, design_and_audit
from .response import estimate_peak_gain


@saved_as("filter design", _spec="_model")
@dataclass(frozen=True, eq=False)
class FirDesign(Design):
    """The result of `design_fir` or `shortest_fir`. Every array has the batch shape in front.

    NumPy and SciPy convert a design to its taps, so it can be used like the result of `remez`.
    """

    taps: Array
    """The impulse response, ready for `scipy.signal.lfilter` and `freqz`; NaN if infeasible."""

    error: Array
    """The largest weighted error over the continuous bands."""

    success: Array
    """Whether the limits hold, and `error` is proven within `rtol` of the best possible."""

    result: Result
    """The result of the solve on the last grid, with the audited `lower_bound` and `status`.

    With ``phase="minimum"`` its `z` and `dual` are those of the power spectrum.
    """

    # The specification of the whole call, with any cap that was added.
    _spec: FilterSpec = field(repr=False)
    # The indices of these filters in the flattened batch of `_spec`, which indexing leaves whole.
    _lanes: Array = field(repr=False)

    @property
    @with_safe_settings
    def peak_gain(self) -> Array:
        """The largest gain at any frequency."""
        all_frequencies = Span(0.0 if self._spec.real else -0.5, 0.5, None)
        with np.errstate(all="ignore"):
            return estimate_peak_gain(self._spec.backend, self.taps, [all_frequencies])

    @property
    @with_safe_settings
    def max_gain_between(self) -> Array:
        """The cap on the gain outside the bands: yours, the one that was added, or inf for none."""
        spec, backend = self._spec, self._spec.backend
        cap = backend.as_float(np.inf) if spec.max_gain_between is None else spec.max_gain_between
        cap = backend.xp.reshape(cap + backend.as_float(np.zeros(spec.shape)), (-1,))
        cap = backend.take(cap, np.ravel(self._lanes))
        return scalar_if_0d(backend.xp.reshape(cap, self.shape))

    @with_safe_settings
    def __getitem__(self, key: Key) -> "FirDesign":
        names = ("taps", "error", "success")
        arrays = {name: index_batch(getattr(self, name), self.shape, key) for name in names}
        return dataclasses.replace(self, **arrays, result=self.result[key], _lanes=self._lanes[key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(to_host(self.taps), dtype=dtype, copy=copy)


def finish_design(spec: FilterSpec, outcome: Outcome) -> FirDesign:
    """Give the warnings about an outcome, and return it as a `FirDesign`."""
    taps, is_capped = outcome.nan_if_infeasible(spec.backend, outcome.values[0]), outcome.values[1]
    spec = with_default_cap(spec, is_capped)
    warn_of_filter(spec, outcome, taps)
    lanes = np.arange(math.prod(spec.shape)).reshape(spec.shape)
    error = outcome.nan_if_infeasible(spec.backend, outcome.error)
    return FirDesign(taps, error, outcome.success, outcome.result, spec, lanes)


@with_safe_settings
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
    workers: int | MapFunction | None = None,
    progress: bool = False,
) -> FirDesign:
    """Design the FIR filter with the least maximum weighted error over the bands.

    The target response is ``desired * exp(-2j * pi * delay * f / fs)``. Leading axes of the arrays
    are batch axes, so one call can design a filter bank.

    Parameters
    ----------
    numtaps, bands, fs
        As in `scipy.signal.remez`. Edges may be negative, down to -fs/2, and bands may touch.
        If `bands` has shape (..., count, 2) with three axes or more, each filter has its own bands.
    desired, weight
        One value for each band; or one for each band edge, interpolated linearly; or a function of
        an array of frequencies; or a list with a function or a value for each band. `desired` may
        be complex.
    delay
        The delay in samples, which may be any real number. The default, (numtaps - 1) / 2, gives
        linear phase.
    type
        As in `remez`. "hilbert" multiplies `desired` by ``1j * sign(f)``. "differentiator"
        multiplies it by ``1j * f / fs``, and divides the weight by ``abs(f / fs)`` where
        `desired` is not 0.
    real
        Whether the taps are real. By default they are, unless any band edge is negative.
    phase
        With "minimum", only the gain counts: the error is ``weight * abs(abs(H) - desired)``, and
        the taps have minimum phase. It cannot be combined with `delay`, `type`, `max_tap` or
        `constraints`.
    frequencies
        The ascending frequencies of a table. Any of `desired`, `weight`, `max_error` and `max_gain`
        that has one value for each of them is interpolated linearly between them. So is any item
        of that length in a list with one item for each band.
    max_error
        A cap on the unweighted error in each band, in any form that `weight` takes; inf for none.
        A band of weight 0 only has to meet its cap.
    max_gain
        A cap on the gain in each band, in the same forms.
    max_gain_between
        A cap on the gain at all frequencies outside the bands. If it is not given, and a filter's
        best taps are too large to be proven optimal, that filter is capped at twice its largest
        desired gain, with a `DesignWarning`. Pass inf to forbid that.
    exact
        Responses to meet exactly, as ``{frequency: value}``. The delay, and the factor
        ``1j * sign(f)`` of the other two types, apply to them as to `desired`.
    max_tap
        A bound on the modulus of the taps: a scalar, or an array of shape (..., numtaps).
    constraints
        Constraints on the taps, as in `solve`. Without a `delay` the taps keep their linear phase.
    rtol
        The largest relative gap between `error` and `lower_bound` that counts as `success`. The
        default is 1e-3, or 1e-2 with minimum phase.
    method, workers
        As in `solve`. "auto" uses Remez's exchange for one unconstrained linear-phase filter.
    progress
        Whether to show the rounds of the design. This needs tqdm.
    maxiter, grid_density
        These have no effect, as the grid is refined automatically. They are accepted so that a
        call written for `remez` runs.
    """
    spec = check_filter(
        numtaps, bands, desired, weight=weight, delay=delay, fs=fs, type=type, real=real,
        phase=phase, frequencies=frequencies, max_error=max_error, max_gain=max_gain,
        max_gain_between=max_gain_between, exact=exact, max_tap=max_tap, constraints=constraints,
    )  # fmt: skip
    gap_tolerance, options = check_settings(spec, rtol, method, workers, progress)
    return finish_design(spec, design_and_audit(spec, gap_tolerance, options))
