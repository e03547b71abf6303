"""Minimax FIR filters: the call, its checks and its answer."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes, check_flag, check_integer
from ..._call.limits import MAX_UNKNOWNS
from ..._call.method import check_method
from ..._core.arrays import Array
from ..._core.batched import Key, lanes_of
from ..._drivers.numpy import Map
from ..._libraries import is_complex, is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..limits import GivenConstraints
from ..refinement import PROMISE, Peak, proven_when_rounded
from ..space import Space
from ..verdict import (
    PLAINLY_BROKEN,
    Causes,
    Design,
    blank_if_infeasible,
    warn_of_design,
    warn_unless_proven,
)
from . import advice, minimum_phase
from .best import best_filter
from .model import Model
from .rounding import rounded_with_feedback
from .sampling import FirSampling
from .spec import TYPES, Profile, Span, check_bands, check_exact, check_frequencies, check_rate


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
    """Whether the limits hold, and `error` is proven within 0.1% of the best possible; with
    ``phase="minimum"``, within 1%.
    """

    result: Result
    """The solve on the last grid. Its `lower_bound` holds for the continuous bands too.

    With ``phase="minimum"`` its `z` and `dual` are those of the power spectrum.
    """

    _model: Model = field(repr=False)
    _fs: float = field(repr=False)
    _lanes: Array = field(repr=False)  # which of the model's problems these are

    @property
    @where_the_arrays_are
    def peak_gain(self) -> Array:
        """The largest gain at any frequency."""
        circle = Span(0.0 if self._model.real else -0.5, 0.5, None)
        with np.errstate(all="ignore"):
            return advice.largest_gain(self._model, self.taps, [circle])

    @where_the_arrays_are
    def __getitem__(self, key: Key) -> "FirDesign":
        names = ("taps", "error", "success")
        arrays = {name: lanes_of(getattr(self, name), self.shape, key) for name in names}
        return dataclasses.replace(self, **arrays, result=self.result[key], _lanes=self._lanes[key])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return np.array(to_host(self.taps), dtype=dtype, copy=copy)


def _in_single(
    sampling: FirSampling, narrow: Space, result: Result, peak: Peak, taps: Array
) -> tuple[Array, Peak, Array]:
    """The rounded taps, their own error, and whether that is still as good as promised."""
    wide, model, xp = sampling.space, sampling.model, narrow.xp

    def judged_as(taps: Array) -> tuple[Array, Peak, Array]:
        taps = narrow.put(taps)
        own = peak._replace(error=sampling.peak_of(wide.put(taps)).error)
        round_off = narrow.eps * sampling.scale
        return taps, own, proven_when_rounded(result, own, round_off, _promise(model))

    taps, own, kept = judged_as(taps)
    plain = not (model.constrained or model.minimum_phase)
    if not (plain and is_computed(kept)) or xp.all(kept | ~result.success):
        return taps, own, kept
    other, second, rescued = judged_as(
        model.taps(rounded_with_feedback(wide, narrow, sampling.problem(), result.z))
    )
    better = second.error < own.error
    own = own._replace(error=xp.where(better, second.error, own.error))
    return xp.where(better[..., None], other, taps), own, kept | rescued


def _promise(model: Model) -> float:
    return minimum_phase.PROMISE if model.minimum_phase else PROMISE


def _check_phase(phase: Any, type: str, desired: Profile, **on_the_taps: Any) -> bool:
    """Whether it is to be minimum."""
    if phase is None:
        return False
    if not isinstance(phase, str) or phase != "minimum":
        raise ValueError(f'phase must be "minimum" or None, but is {phase!r}; or pass a delay')
    for name, x in on_the_taps.items():
        if x is not None:
            raise ValueError(f'phase="minimum" takes no {name}, as it designs the gain alone')
    if type != "bandpass":
        raise ValueError(f'phase="minimum" takes no type={type!r}; give its gain as desired')
    if any(is_complex(as_array("desired", x)) for x in desired.examples.values()):
        raise TypeError('with phase="minimum", desired must be a real gain; pass its modulus')
    return True


def model_of(
    numtaps: Any,
    bands: Any,
    desired: Any,
    *,
    weight: Any = None,
    delay: Any = None,
    fs: Any = 1.0,
    type: str = "bandpass",
    real: bool | None = None,
    phase: str | None = None,
    frequencies: Any = None,
    max_error: Any = None,
    max_gain: Any = None,
    max_gain_between: Any = None,
    exact: Any = None,
    max_tap: Any = None,
    constraints: Any = (),
    method: str = "auto",
    maxiter: Any = None,
    grid_density: Any = None,
    workers: int | Map | None = None,
    progress: bool = False,
) -> Model:
    """Check the arguments of `design_fir`."""
    fs = check_rate(fs)
    numtaps, spans = check_integer("numtaps", numtaps, 1, MAX_UNKNOWNS), check_bands(bands, fs)
    if type not in TYPES:
        raise ValueError(f"type must be one of {', '.join(TYPES)}, but is {type!r}")
    real = spans[0].low >= 0 if real is None else check_flag("real", real)
    if numtaps == 1 and type != "bandpass":
        raise ValueError(f"numtaps must be at least 2 for a {type} filter, but is 1")
    if max_tap is not None and as_array("max_tap", max_tap).shape[-1:] not in (
        (),
        (1,),
        (numtaps,),
    ):
        raise ValueError(f"max_tap must be a scalar or have {numtaps} values, one for each tap")

    given = {"desired": desired, "weight": 1 if weight is None else weight, "max_gain": max_gain}
    given, knots = given | {"max_error": max_error}, check_frequencies(frequencies, spans, fs)
    profiles = {k: Profile(k, x, spans, fs, knots) for k, x in given.items() if x is not None}
    exact, constraints = check_exact(exact, fs), GivenConstraints(constraints, numtaps)
    on_the_taps = {"delay": delay, "max_tap": max_tap, "constraints": constraints or None}
    minimum = _check_phase(phase, type, profiles["desired"], **on_the_taps)
    if isinstance(delay, int | float) and delay == (numtaps - 1) / 2:
        delay = None
    plain = {"delay": delay, "max_gain_between": max_gain_between, "max_tap": max_tap}
    listed = {name: x for profile in profiles.values() for name, x in profile.examples.items()}
    given = plain | listed | {f"exact[{at * fs:g}]": x for at, x in exact.items()}
    shapes = {name: as_array(name, x).shape for name, x in given.items() if x is not None}
    shape = broadcast_shapes(
        {k: x[:-1] if k in listed or k == "max_tap" else x for k, x in shapes.items()}
        | constraints.batch_shapes
    )
    space = Space(**given, **constraints.given)
    if minimum and space.traced:
        raise ValueError('phase="minimum" needs the values of its arguments, so cannot be traced')
    return Model(
        space=space,
        numtaps=numtaps,
        bands=spans,
        type=type,
        real=real,
        desired=profiles["desired"],
        weight=profiles["weight"],
        max_gain=profiles.get("max_gain"),
        given=plain,
        given_exact=exact,
        shape=shape,
        options={"method": check_method(method), "workers": workers, "progress": progress},
        max_error=profiles.get("max_error"),
        constraints=constraints,
        minimum_phase=minimum,
    )


class Designed(NamedTuple):
    design: FirDesign
    causes: Callable[[], Causes]  # of any failure
    conflict: list[str]  # the limits that cannot be met
    holds: Array  # whether the taps meet the limits


def designed(numtaps: Any, bands: Any, desired: Any, **options: Any) -> Designed:
    """`design_fir` with no warnings."""
    model = model_of(numtaps, bands, desired, **options)
    space = model.space
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), space.in_double() as wide:
        sampling = FirSampling(dataclasses.replace(model, space=wide))
        if model.minimum_phase:
            (result, peak, success), taps, conflict = minimum_phase.minimum_phase_filter(sampling)
        else:
            result, peak, success = best_filter(sampling)[0]
            taps, conflict = sampling.model.taps(result.z), sampling.limits.conflict(result)
        spoiled = False
        if wide is not space:
            taps, peak, kept = _in_single(sampling, space, result, peak, taps)
            spoiled, success = success & ~kept, success & kept
        error, result = space.narrow(peak.error), space.rounded(result)
    taps, error = (blank_if_infeasible(result, x) for x in (taps, error))
    design = FirDesign(taps, error, success, result, model, model.desired.fs, model.lanes())
    holds = (result.success | (result.violation <= PLAINLY_BROKEN)) & peak.constraints_hold
    return Designed(
        design, partial(advice.causes, model, result, taps, peak, spoiled), conflict, holds
    )


def warn_of_filter(found: Designed) -> None:
    design, causes, conflict, _ = found
    if not is_computed(design.success):
        return
    model, success = design._model, to_host(design.success)
    with np.errstate(all="ignore"):
        remedies = partial(advice.remedies, model, conflict)
        warn_unless_proven(design, remedies, causes, _promise(model))
        forced, message = advice.forced_zero(model, to_host(design.error), design._fs)
        warn_of_design(forced, message)
        warn_of_design(*advice.gain_between_bands(model, design.taps, success & ~forced))


@where_the_arrays_are
def design_fir(
    numtaps: int,
    bands: Any,
    desired: Any,
    *,
    weight: Any = None,
    delay: Any = None,
    fs: float | None = 1.0,
    type: str = "bandpass",
    real: bool | None = None,
    phase: str | None = None,
    frequencies: Any = None,
    max_error: Any = None,
    max_gain: Any = None,
    max_gain_between: Any = None,
    exact: Mapping[float, Any] | None = None,
    max_tap: Any = None,
    constraints: Any = (),
    method: str = "auto",
    maxiter: int | None = None,
    grid_density: int | None = None,
    workers: int | Map | None = None,
    progress: bool = False,
) -> FirDesign:
    """The FIR filter with the least maximum weighted error over the bands.

    The response aimed at is ``desired * exp(-2j * pi * delay * f / fs)``. Leading axes of
    every array but `bands` are batch axes, and design a filter bank in one call.

    Parameters
    ----------
    numtaps, bands, fs
        As in `scipy.signal.remez`. Edges may be negative, down to -fs/2, and bands may touch.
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
        Whether the taps are real. By default they are, unless an edge is negative.
    phase
        With "minimum", only the gain counts: the error is ``weight * abs(abs(H) - desired)``, and
        the taps have minimum phase. It takes no `delay`, `type`, `max_tap` or `constraints`.
    frequencies
        Makes `desired` a table at these ascending frequencies, and linear between them. So is
        `weight`, `max_error` or `max_gain` if it is as long.
    max_error
        A cap on the unweighted error in each band, in any form that `weight` takes; inf for none.
        A band of weight 0 is only held to its cap.
    max_gain
        Likewise, a cap on the gain.
    max_gain_between
        A cap on the gain at all frequencies outside the bands.
    exact
        Responses to meet exactly, as ``{frequency: value}``. The delay, and the factor
        ``1j * sign(f)`` of the other two types, apply to them as to `desired`.
    max_tap
        A bound on the modulus of the taps: a scalar, or shape (..., numtaps).
    constraints
        As in `solve`, on the taps. Without a `delay` the taps keep their linear phase.
    method, workers, progress
        As in `solve`. "auto" takes Remez's exchange for one unconstrained linear-phase filter.
    maxiter, grid_density
        Taken so that a call written for `remez` runs, and of no effect: the grid refines itself.
    """
    found = designed(
        numtaps, bands, desired, weight=weight, delay=delay, fs=fs, type=type, real=real,
        phase=phase, frequencies=frequencies, max_error=max_error, max_gain=max_gain,
        max_gain_between=max_gain_between, exact=exact, max_tap=max_tap, constraints=constraints,
        method=method, workers=workers, progress=progress,
    )  # fmt: skip
    warn_of_filter(found)
    return found.design
