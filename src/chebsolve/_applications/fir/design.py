"""Minimax FIR filters: solve on a grid, find the peaks between its points, and solve again."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import array_api_compat as compat
import numpy as np

from ..._call.coerce import as_array, to_host
from ..._call.inputs import broadcast_shapes, check_flag, check_integer
from ..._call.limits import MAX_UNKNOWNS
from ..._core.arrays import Array
from ..._result import Result, is_computed
from ..._solve import UnsolvedWarning, solve_quietly, warn_of_failures
from ..space import Space
from .grid import Grid, Peaks, find_peaks, with_more_rows
from .model import Model, response
from .spec import TYPES, Profile, Span, check_bands, check_exact, gaps_of

_GAP = 5e-4  # between the true error and the bound: half of what is promised
_CAP_EXCESS = 1e-6
_CHASING_ROUNDS, _MAX_ROUNDS = 6, 30


@dataclass(frozen=True, eq=False)
class FirDesign:
    """What `design_fir` returns. Every array has the batch shape in front."""

    taps: Array
    """The impulse response, ready for `scipy.signal.lfilter` and `freqz`."""

    error: Array
    """The largest weighted error over the continuous bands."""

    success: Array
    """Whether `error` is proven within 0.1% of the best possible, and the caps hold."""

    result: Result
    """The solve on the last grid. Its `lower_bound` holds for the continuous bands too."""

    _model: Model = field(repr=False)
    _fs: float = field(repr=False)


def weighted_error(model: Model, taps: Array, span: Span, frequency: Array) -> Array:
    desired, weight = model.goal(span, frequency)
    miss = response(model.space, taps, frequency) - desired * model.phase(frequency)
    return weight * model.space.xp.abs(miss)


def _relative_gain(model: Model, taps: Array, span: Span, frequency: Array) -> Array:
    """The gain over its cap; 0 where the cap is 0, which the solver holds as an equality."""
    xp, cap = model.space.xp, model.cap(span, frequency)
    return xp.abs(response(model.space, taps, frequency)) / xp.where(cap > 0, cap, xp.inf)


def _highest(space: Space, peaks: list[Peaks]) -> Array:
    tops = [space.xp.max(x.height, axis=-1, keepdims=True) for x in peaks]
    return space.xp.max(space.concat(tops, -1), axis=-1)


def _grids(model: Model) -> tuple[Grid, Grid]:
    """The grids of the bands and of the caps."""
    degree = float(model.numtaps)
    if model.delay is not None and is_computed(model.delay):
        delays = to_host(model.delay)
        delays = delays[np.isfinite(delays)]
        degree = float(max(degree, delays.max(initial=0)) - delays.min(initial=0))
    capped = list(model.bands) if model.max_gain is not None else []
    if model.max_gain_between is not None:
        capped += gaps_of(model.bands, model.real)
    # The ripples that the whole circle would hold crowd into the bands.
    covered = sum(x.high - x.low for x in model.bands) * (2 if model.real else 1)
    fitted = Grid(model, model.bands, degree / (min(covered, 1) or 1), 1)
    return fitted, Grid(model, capped, degree, 1 / 32)


def _design(model: Model, narrow: Model, fs: float, options: dict[str, Any]) -> FirDesign:
    space, xp = model.space, model.space.xp
    fitted, capped = _grids(model)
    # Padding keeps the shapes, and so spares JAX a compile for each round.
    samples = Grid.padded if compat.is_jax_namespace(xp) else lambda grid: grid.samples
    problem, start = model.problem(samples(fitted), samples(capped)), None
    adaptive = all(is_computed(x) for name, x in problem.items() if name != "real")
    if not adaptive:
        problem = model.problem(fitted.search, capped.search)
    cap_limit = 1 + (max(_CAP_EXCESS, 1e3 * space.eps) if adaptive else 1e-3)

    data_error = 1 + model.numtaps / 16  # the phase of tap k is off by about k rounding errors

    for rounds in range(1, _MAX_ROUNDS + 1):
        result = solve_quietly(**problem, warm_start=start, data_error=data_error, **options)
        taps = model.taps(result.z)
        ripples = [find_peaks(space, weighted_error(model, taps, *x)) for x in fitted.search]
        gains = [find_peaks(space, _relative_gain(model, taps, *x)) for x in capped.search]

        terms = xp.sum(xp.abs(taps), axis=-1) * xp.max(problem["weights"], axis=-1)
        round_off = 8 * data_error * space.eps * terms
        # The cap keeps huge taps from excusing a large error.
        scale = xp.max(xp.abs(problem["f"]) * problem["weights"], axis=-1)
        round_off = xp.minimum(round_off, space.eps**0.5 * scale)
        limit = result.lower_bound * (1 + _GAP) + round_off
        error = xp.maximum(_highest(space, ripples), result.error)
        success = result.success & (error <= limit + 31 * round_off)
        if gains:
            success = success & (_highest(space, gains) <= cap_limit)
        if not adaptive:
            break

        unsettled = (result.success & (~success | (error > limit)))[..., None]
        grew = False
        for grid, found, above in ((fitted, ripples, limit[..., None]), (capped, gains, cap_limit)):
            above = xp.where(unsettled, above, xp.full_like(limit[..., None], math.inf))
            for (span, _), peaks in zip(grid.search, found, strict=True):
                grew |= grid.add(span, peaks, above)
        if not grew or (rounds >= _CHASING_ROUNDS and xp.all(success == result.success)):
            break
        if rounds == _CHASING_ROUNDS:
            # The optimum is not unique, and each solution slips through at new places.
            fitted.fill()
            capped.fill()
        problem = model.problem(samples(fitted), samples(capped))
        discs = problem["B"].shape[-2] if "B" in problem else 0
        start = with_more_rows(space, result, problem["A"].shape[0], discs)
    if narrow.space is not space:
        taps = narrow.space.put(taps)
        ripples = [find_peaks(space, weighted_error(model, taps, *x)) for x in fitted.search]
        error = _highest(space, ripples)
        success = success & (error <= result.lower_bound * (1 + 2 * _GAP) + 32 * round_off)
        error, result = narrow.space.narrow(error), narrow.space.rounded(result)
    return FirDesign(taps, error, success, result, narrow, fs)


def design_fir(
    numtaps: int,
    bands: Any,
    desired: Any,
    *,
    weight: Any = None,
    delay: Any = None,
    fs: float = 1.0,
    type: str = "bandpass",
    real: bool | None = None,
    max_gain: Any = None,
    max_gain_between: Any = None,
    exact: Mapping[float, Any] | None = None,
    max_tap: Any = None,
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
    workers, progress
        As in `solve`.
    """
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
    broadcast_shapes({k: x[:-1] if k in listed or k == "max_tap" else x for k, x in shapes.items()})
    space = Space(**given)

    def model_in(space: Space) -> Model:
        return Model(
            space=space,
            numtaps=numtaps,
            bands=spans,
            type=type,
            real=real,
            desired=profiles["desired"],
            weight=profiles["weight"],
            max_gain=profiles.get("max_gain"),
            exact={at: space.put(x, "exact") for at, x in exact.items()},
            **{name: None if x is None else space.put_real(x, name) for name, x in plain.items()},
        )

    # A bad problem has a status to speak for it.
    with np.errstate(all="ignore"), space.in_double() as wide:
        options = {"workers": workers, "progress": progress}
        design = _design(model_in(wide), model_in(space), fs, options)
    warn_of_failures(design.result)
    if is_computed(design.success) and space.xp.any(design.success != design.result.success):
        message = "some filters are not proven within 0.1% of the best; see the design's success"
        warnings.warn(message, UnsolvedWarning, stacklevel=2)
    return design
