"""Minimax FIR filters: solve on a grid, find the peaks between its points, and solve again."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._call.coerce import as_array
from ..._call.inputs import broadcast_shapes, check_flag, check_integer
from ..._call.limits import MAX_UNKNOWNS, check_matrix_fits
from ..._call.method import check_method
from ..._core.arrays import Array
from ..._core.batched import Key, lanes_of
from ..._libraries import is_computed, to_host
from ..._libraries.settings import where_the_arrays_are
from ..._result import Result
from ..refinement import Peak, Refined, is_proven, proven_when_rounded, refine
from ..space import Space
from ..verdict import Causes, Design, blank_if_infeasible, warn_of_design, warn_unless_proven
from . import advice
from .exchange import exchange, judged, suits_exchange
from .model import Model
from .rounding import rounded_with_feedback
from .sampling import FirSampling
from .spec import TYPES, Profile, Span, check_bands, check_exact, check_rate

_ROWS_A_TAP = 8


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
    """Whether `error` is proven within 0.1% of the best possible, and the caps hold."""

    result: Result
    """The solve on the last grid. Its `lower_bound` holds for the continuous bands too."""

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


def _best_filter(sampling: FirSampling) -> Refined:
    model, bound = sampling.model, None
    what, found = f"a filter of {model.numtaps} taps", None
    if suits_exchange(model):
        check_matrix_fits(model.unknowns, model.unknowns, what, "use fewer taps", 12)
        found = exchange(model)
    if found is not None:
        references, z = found
        result = judged(model, references[-1], z)
        result = dataclasses.replace(result, iterations=result.iterations + len(references))
        peak = sampling.search(result, result.z)
        if success := is_proven(result, peak):
            return Refined(result, peak, success)
        # The levels that seemed to rise may have been round-off, so any may prove the most.
        bounds = (judged(model, x, model.space.xp.zeros_like(z)) for x in references)
        bound = max(bounds, key=lambda x: float(x.lower_bound))

    rows = _ROWS_A_TAP * model.numtaps // (2 if model.real else 1)
    check_matrix_fits(rows, model.unknowns, what, "use fewer taps")
    best = refine(sampling, model.options | {"data_error": model.data_error})
    if bound is not None and not best.success and bound.lower_bound > best.result.lower_bound:
        # Alternation proves a bound however ill-conditioned the taps are.
        proof = {name: getattr(bound, name) for name in ("lower_bound", "dual", "basis", "_m")}
        best = best._replace(result=dataclasses.replace(best.result, **proof))
    return best


def _in_single(
    sampling: FirSampling, narrow: Space, result: Result, peak: Peak
) -> tuple[Array, Peak, Array]:
    """The rounded taps, their own error, and whether that is still as good as promised."""
    wide, model, xp = sampling.space, sampling.model, narrow.xp

    def judged_as(z: Array) -> tuple[Array, Peak, Array]:
        taps = narrow.put(model.taps(z))
        own = peak._replace(error=sampling.peak_of(wide.put(taps)).error)
        return taps, own, proven_when_rounded(result, own, narrow.eps * sampling.scale)

    taps, own, kept = judged_as(result.z)
    if model.constrained or not is_computed(kept) or xp.all(kept | ~result.success):
        return taps, own, kept
    other, second, rescued = judged_as(
        rounded_with_feedback(wide, narrow, sampling.problem(), result.z)
    )
    better = second.error < own.error
    own = own._replace(error=xp.where(better, second.error, own.error))
    return xp.where(better[..., None], other, taps), own, kept | rescued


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
    max_gain: Any = None,
    max_gain_between: Any = None,
    exact: Any = None,
    max_tap: Any = None,
    method: str = "auto",
    maxiter: Any = None,
    grid_density: Any = None,
    workers: int | None = None,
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
    if isinstance(delay, int | float) and delay == (numtaps - 1) / 2:
        delay = None
    if max_tap is not None and as_array("max_tap", max_tap).shape[-1:] not in (
        (),
        (1,),
        (numtaps,),
    ):
        raise ValueError(f"max_tap must be a scalar or have {numtaps} values, one for each tap")

    given = {"desired": desired, "weight": 1 if weight is None else weight, "max_gain": max_gain}
    profiles = {name: Profile(name, x, spans, fs) for name, x in given.items() if x is not None}
    exact = check_exact(exact, fs)
    plain = {"delay": delay, "max_gain_between": max_gain_between, "max_tap": max_tap}
    listed = {name: x for profile in profiles.values() for name, x in profile.examples.items()}
    given = plain | listed | {f"exact[{at * fs:g}]": x for at, x in exact.items()}
    shapes = {name: as_array(name, x).shape for name, x in given.items() if x is not None}
    shape = broadcast_shapes(
        {k: x[:-1] if k in listed or k == "max_tap" else x for k, x in shapes.items()}
    )
    space = Space(**given)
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
    )


class Designed(NamedTuple):
    design: FirDesign
    causes: Callable[[], Causes]  # of any failure


def designed(numtaps: Any, bands: Any, desired: Any, **options: Any) -> Designed:
    """`design_fir` with no warnings."""
    model = model_of(numtaps, bands, desired, **options)
    space = model.space
    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), space.in_double() as wide:
        sampling = FirSampling(dataclasses.replace(model, space=wide))
        result, peak, success = _best_filter(sampling)
        taps, spoiled = sampling.model.taps(result.z), False
        if wide is not space:
            taps, peak, kept = _in_single(sampling, space, result, peak)
            spoiled, success = success & ~kept, success & kept
        error, result = space.narrow(peak.error), space.rounded(result)
    taps, error = (blank_if_infeasible(result, x) for x in (taps, error))
    design = FirDesign(taps, error, success, result, model, model.desired.fs, model.lanes())
    return Designed(design, partial(advice.causes, model, taps, peak, spoiled))


def warn_of_filter(design: FirDesign, causes: Callable[[], Causes]) -> None:
    if not is_computed(design.success):
        return
    model, success = design._model, to_host(design.success)
    with np.errstate(all="ignore"):
        warn_unless_proven(design, advice.remedies(model), causes)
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
    max_gain: Any = None,
    max_gain_between: Any = None,
    exact: Mapping[float, Any] | None = None,
    max_tap: Any = None,
    method: str = "auto",
    maxiter: int | None = None,
    grid_density: int | None = None,
    workers: int | None = None,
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
    max_gain
        A cap on the gain in each band, in any form that `weight` takes; inf for none.
    max_gain_between
        A cap on the gain at all frequencies outside the bands.
    exact
        Responses to meet exactly, as ``{frequency: value}``. The delay, and the factor
        ``1j * sign(f)`` of the other two types, apply to them as to `desired`.
    max_tap
        A bound on the modulus of the taps: a scalar, or shape (..., numtaps).
    method, workers, progress
        As in `solve`. "auto" takes Remez's exchange for one unconstrained linear-phase filter.
    maxiter, grid_density
        Taken so that a call written for `remez` runs, and of no effect: the grid refines itself.
    """
    design, causes = designed(
        numtaps, bands, desired, weight=weight, delay=delay, fs=fs, type=type, real=real,
        max_gain=max_gain, max_gain_between=max_gain_between, exact=exact, max_tap=max_tap,
        method=method, workers=workers, progress=progress,
    )  # fmt: skip
    warn_of_filter(design, causes)
    return design
