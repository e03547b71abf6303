"""Plot designs and results. This module needs matplotlib.

Each function draws on the axes `ax`, or on a new figure, and returns the axes. For a batch, `index`
selects the problem to draw.
"""

from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ._applications.array.design import ArrayDesign
from ._applications.backend import HOST, chebyshev_spacing
from ._applications.fir.design import FirDesign
from ._applications.fir.response import frequency_response
from ._applications.parts import Part
from ._applications.polynomial.fit import PiecewiseFit, PolynomialFit
from ._applications.spec.arrays import angles_of, geometry_of, perpendicular_axes, unit_vectors
from ._applications.spec.bands import Span
from ._applications.spec.domain import points_on_segment
from ._applications.spec.filters import Cap, FilterSpec
from ._applications.spec.fits import FitArguments
from ._call.coerce import as_array
from ._call.options import short_repr
from ._core.arrays import Array
from ._core.optional import import_optional
from ._libraries import to_host
from ._libraries.settings import with_safe_settings
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["beam_pattern", "filter_error", "filter_response", "fit_error", "residual"]

_Index = int | tuple[int, ...]
_Batch = TypeVar("_Batch", FirDesign, ArrayDesign, PolynomialFit, Result)
_LIMIT_STYLE: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1}
_DOTTED_STYLE: dict[str, Any] = _LIMIT_STYLE | {"linestyle": ":"}
_RING_STYLE: dict[str, Any] = {"color": "C3", "fillstyle": "none"}
# Roughly the fewest points at which a fit is drawn.
_MIN_FIT_POINTS = 2000
# The most pieces whose breaks are drawn as full lines.
_MAX_DRAWN_BREAKS = 256


def _axes(ax: "Axes | None") -> "Axes":
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is None:
        pyplot = import_optional("matplotlib.pyplot", "plot", "Plotting")
        return pyplot.subplots(layout="constrained")[1]
    return ax


def _select_problem(batch: _Batch, index: _Index) -> _Batch:
    """Return the single problem of a batch that `index` selects."""
    if np.size(index) != len(batch.shape):
        raise ValueError(
            f"index must pick one problem of the batch {batch.shape}, but is {short_repr(index)}."
        )
    return batch[index]


def _select_array(shape: tuple[int, ...], index: _Index, x: Any, core_axes: int) -> Array:
    """Return one problem's slice, on the host, of an array that broadcasts to the batch shape.

    The last `core_axes` axes of x belong to each problem, and the others are batch axes.
    """
    x = to_host(as_array("data", x))
    return np.broadcast_to(x, shape + x.shape[max(x.ndim - core_axes, 0) :])[index]


def _frequency_label(fs: float) -> str:
    units = {1.0: "cycles a sample", 2.0: "half-cycles a sample", 2 * np.pi: "radians a sample"}
    return f"Frequency ({units.get(fs, f'Hz, at fs = {fs:g}')})"


def _decibels(amplitude: Array) -> Array:
    """Return 20 log10 |amplitude|, with a floor of -400 dB so that a zero stays finite."""
    return 20 * np.log10(np.maximum(abs(amplitude), 1e-20))


def _design_spec(design: FirDesign) -> FilterSpec:
    """Return the specification of this design alone, as it stores that of its whole batch."""
    return design._spec.of_part(Part(design._spec.shape, design._lanes))


def _frequency_grid(spec: FilterSpec, span: Span) -> Array:
    """Return a plotting grid of frequencies across a band or a gap, in cycles per sample."""
    return spec.frequency_at(span, np.linspace(0, 1, 16 * spec.numtaps + 257))


def _draw_gain_limits(spec: FilterSpec, ax: "Axes") -> list[float]:
    """Draw a filter's caps and exact values, and return the caps' median levels in decibels.

    The vertical axis must include those levels for the caps to be visible.
    """
    fs, levels = spec.fs, []
    for cap in spec.caps:
        frequency = _frequency_grid(spec, cap.span)
        centre, radius = (abs(to_host(x)) for x in spec.cap_disc(cap, frequency))
        for edge in (centre + radius, centre - radius):
            if (is_visible := (edge > 0) & (edge < np.inf)).any():
                edge_db = np.where(is_visible, _decibels(edge), np.nan)
                ax.plot(frequency * fs, edge_db, **_LIMIT_STYLE)
                levels.append(float(np.median(_decibels(edge[is_visible]))))
    for exact_frequency, value in spec.exact.items():
        if (gain := abs(to_host(value))) > 0:
            ax.plot(exact_frequency * fs, _decibels(gain), "o", clip_on=False, **_RING_STYLE)
        else:
            ax.axvline(exact_frequency * fs, **_DOTTED_STYLE)
    return levels


@with_safe_settings
def filter_response(design: FirDesign, ax: "Axes | None" = None, *, index: _Index = ()) -> "Axes":
    """Plot a filter's gain in decibels, with its bands shaded and its limits dashed."""
    design = _select_problem(design, index)
    spec, fs, taps = _design_spec(design), design._spec.fs, design.taps
    one_sided = spec.real and spec.bands[0].low >= 0
    frequency = np.linspace(0 if one_sided else -0.5, 0.5, 32 * spec.numtaps + 513)
    gain = _decibels(to_host(frequency_response(spec.backend, taps, frequency)))
    ax = _axes(ax)
    for span in spec.bands:
        ax.axvspan(span.low * fs, span.high * fs, color="0.93", zorder=0)
    ax.plot(frequency * fs, gain)
    levels = _draw_gain_limits(spec, ax)
    ax.set(xlabel=_frequency_label(fs), ylabel="Gain (dB)", xlim=frequency[[0, -1]] * fs)
    if np.isfinite(gain).all():
        ax.set_ylim(min([np.percentile(gain, 10), *levels]) - 15, max([gain.max(), *levels]) + 5)
    return ax


@with_safe_settings
def filter_error(design: FirDesign, ax: "Axes | None" = None, *, index: _Index = ()) -> "Axes":
    """Plot the modulus of a filter's weighted error in each band.

    Lines mark the largest error, and `max_error` where it was given.
    """
    design = _select_problem(design, index)
    spec, peak = _design_spec(design), float(design.error)
    ax, top = _axes(ax), peak
    label: str | None = "max_error"
    for span in spec.bands:
        frequency, cap = _frequency_grid(spec, span), Cap("max_error", span, design._spec.fs)
        desired, weight = map(to_host, spec.desired_and_weight(span, frequency))
        actual = to_host(frequency_response(spec.backend, design.taps, frequency))
        if spec.minimum_phase:
            amplitude = abs(actual)
        else:
            amplitude = actual / to_host(spec.phase_factor(frequency))
        deviation = abs(amplitude - desired)
        if cap in spec.caps:
            limit = to_host(spec.cap_disc(cap, frequency)[1])
            # A band that has a cap but a weight of 0 is drawn unweighted.
            weight = weight if weight.any() or np.isinf(limit).all() else weight + 1
            limit = np.where((weight > 0) & np.isfinite(limit), limit, np.nan) * weight
            if np.isfinite(limit).any():
                ax.plot(frequency * design._spec.fs, limit, label=label, **_DOTTED_STYLE)
                label = None
        ax.plot(frequency * design._spec.fs, deviation * weight, color="C0")
        top = max(top, (deviation * weight).max())
    ax.axhline(peak, label=f"error {peak:.4g}", **_LIMIT_STYLE)
    ax.set(xlabel=_frequency_label(design._spec.fs), ylabel="Weighted error (amplitude)")
    ax.set_ylim(0, 1.25 * top if top > 0 else None)
    ax.legend(loc="upper right")
    return ax


def _draw_line_pattern(design: ArrayDesign, ax: "Axes", level: float) -> None:
    """Draw a line array's gain against angle, with its peak sidelobe `level` in decibels."""
    elements, angle = design._elements, np.linspace(-90, 90, 3601)
    gain, sidelobe_weight = _decibels(to_host(design.response(angle))), None
    ax.plot(angle, gain)
    if elements.envelope is not None:
        sidelobe_weight = to_host(elements.objective_weights(elements.backend.as_float(angle)))
    if sidelobe_weight is None or sidelobe_weight.ndim > 1:
        limit = np.full(1, level)
        ax.axhline(level, label=f"peak sidelobe {level:.1f} dB", **_LIMIT_STYLE)
    else:
        limit = np.where(sidelobe_weight > 0, level - _decibels(sidelobe_weight), np.nan)
        ax.plot(angle, limit, label=f"envelope at {level:.1f} dB", **_LIMIT_STYLE)
    for null in () if design._nulls is None else to_host(design._nulls):
        ax.axvline(null, **_DOTTED_STYLE)
    ax.set(xlabel="Angle from broadside (degrees)", ylabel="Gain (dB)", xlim=(-90, 90))
    if np.isfinite(level):
        ax.set_ylim(np.nanmin(limit) - 25, gain.max() + 6)
    ax.legend(loc="upper right")


def _cosine_label(name: str, axis: Array) -> str:
    """Return the label of the direction cosine along the unit vector `axis`."""
    nearest = int(abs(axis).argmax())
    axis_text = "({:.2g}, {:.2g}, {:.2g})".format(*axis.round(2) + 0)
    if abs(axis[nearest]) > 0.999:
        axis_text = "-" * int(axis[nearest] < 0) + "xyz"[nearest]
    return f"{name} (direction cosine along {axis_text})"


def _draw_surface_pattern(design: ArrayDesign, ax: "Axes", level: float) -> None:
    """Draw the gain of a planar or three-dimensional array as a colour map.

    `level` is the peak sidelobe in decibels. The look direction and the nulls are marked.
    """
    geometry, look = geometry_of(to_host(design._elements.positions)), to_host(design._look)
    nulls = np.zeros((0, 2)) if design._nulls is None else to_host(design._nulls)
    if geometry.is_planar:
        # Project the hemisphere that holds the look direction onto the plane of the array.
        look_vector = unit_vectors(np, look, False)
        normal, radius = geometry.normal_towards(look_vector), np.linspace(0, 1, 151)[:, None]
        u_axis, v_axis = perpendicular_axes(normal)
        angle = np.linspace(0, 2 * np.pi, 481)
        x, y = radius * np.cos(angle), radius * np.sin(angle)
        height = np.sqrt(1 - radius**2)[..., None] * normal
        directions = angles_of(x[..., None] * u_axis + y[..., None] * v_axis + height)
        look = (look_vector @ u_axis, look_vector @ v_axis)
        nulls = unit_vectors(np, nulls, False) @ np.stack([u_axis, v_axis], axis=1)
        ax.set(xlabel=_cosine_label("u", u_axis), ylabel=_cosine_label("v", v_axis), aspect="equal")
    else:
        x, y = np.meshgrid(np.arange(-180, 181), np.arange(-90, 91))
        directions = np.stack([x, y], axis=-1)
        ax.set(xlabel="Azimuth (degrees)", ylabel="Elevation (degrees)")
    gain = _decibels(to_host(design.response(directions.reshape(-1, 2)))).reshape(x.shape)
    mesh = ax.pcolormesh(x, y, gain, vmin=level - 15, shading="gouraud", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="Gain (dB)")
    ax.plot(*look, "+", color="C3")
    if len(nulls):
        ax.plot(*nulls.T, "x", color="C3")
    ax.set_title(f"Peak sidelobe {level:.1f} dB")


@with_safe_settings
def beam_pattern(design: ArrayDesign, ax: "Axes | None" = None, *, index: _Index = ()) -> "Axes":
    """Plot an array's beam pattern in decibels, with its nulls and any cap on its noise gain.

    The pattern is drawn against angle for a line array, in the disc of direction cosines (u, v) for
    a planar array, and otherwise over azimuth and elevation.
    """
    design, ax = _select_problem(design, index), _axes(ax)
    draw = _draw_line_pattern if design._elements.is_line else _draw_surface_pattern
    draw(design, ax, float(_decibels(to_host(design.error))))
    if design._max_noise_gain_db is not None and (cap := float(design._max_noise_gain_db)) < np.inf:
        noise_text = f"Noise gain {float(design.noise_gain_db):.1f} dB, capped at {cap:g} dB"
        ax.set_title("\n".join(filter(None, [ax.get_title(), noise_text])))
    return ax


def _fit_plot_points(fit: PolynomialFit | PiecewiseFit, fit_arguments: FitArguments) -> Array:
    """Return the points at which to draw a fit's error, with shape (lines, points).

    Each row is drawn as one line. It covers one piece of a table, or one interval of a real domain,
    with the points clustered towards its ends. Any other fit has one row, of its stored points.
    """
    if isinstance(fit, PiecewiseFit):
        breaks = HOST.as_float(fit.breaks)
        ends = np.stack([breaks[:-1], np.nextafter(breaks[1:], -np.inf)], axis=1)
    elif (ends := fit_arguments.segments) is None:
        assert fit._samples is not None
        return HOST.as_float(fit._samples.x)[None]
    count = max(_MIN_FIT_POINTS // len(ends), 16 * (fit.degree + 1))
    fractions = chebyshev_spacing(np.linspace(0, 1, count + 1))
    return points_on_segment(ends[:, :1], ends[:, 1:], fractions)


def _draw_fit_limits(
    ax: "Axes", fit_arguments: FitArguments, x: Array, y: Array, weights: Array
) -> None:
    """Draw a fit's `max_error` and its bounds, on the scale of the weighted error.

    A bound b on the polynomial becomes the curve `(b - y) * weights`. x, y and `weights` are
    vectors, in increasing order of x.
    """
    if fit_arguments.max_error is not None:
        style: dict[str, Any] = _DOTTED_STYLE | {"color": "0.3"}
        max_error = float(fit_arguments.max_error[0])
        ax.axhline(max_error, label=f"max_error {max_error:.4g}", **style)
        ax.axhline(-max_error, **style)
    low, high = fit_arguments.low, fit_arguments.high
    bounds = [bound for bound in (low, high) if bound is not None and np.isfinite(bound)]
    for index, bound in enumerate(bounds):
        ax.plot(x, (bound - y) * weights, label=None if index else "bounds", color="C1")


@with_safe_settings
def fit_error(
    fit: PolynomialFit | PiecewiseFit,
    function: Any,
    ax: "Axes | None" = None,
    *,
    weight: Any = None,
    index: _Index = (),
) -> "Axes":
    """Plot the weighted error of a fit or a table, with its maximum, breaks and limits.

    A fit stores neither its `function` nor its `weight`, so pass them again. For a fit from
    `polyfit`, pass ``(x, y)`` and the weights. A complex error is drawn as its modulus.
    """
    shape = fit.shape
    if not isinstance(fit, PiecewiseFit):
        fit = _select_problem(fit, index)
    if (fit_arguments := fit._arguments) is None:
        raise ValueError(
            "This fit was saved by an earlier release, which did not store enough to plot it. "
            "Compute the fit again."
        )
    if fit_arguments.is_weighted and weight is None:
        raise ValueError("This fit is weighted, so pass its weight too.")
    if not (callable(function) or (isinstance(function, tuple | list) and len(function) == 2)):
        raise TypeError(f"function must be callable, or (x, y), but is {short_repr(function)}.")

    def evaluate(source: Any) -> Array:
        """Return this problem's values at x, from a function, an array or a scalar."""
        values = source(fit._basis.backend.as_float(x)) if callable(source) else source
        return _select_array(shape, index, values, 1) + np.zeros(len(x))

    # Evaluate the weighted error along each line.
    is_relative = fit_arguments.zeros is not None
    if callable(function):
        lines = _fit_plot_points(fit, fit_arguments)
    else:
        lines = _select_array(shape, index, function[0], 1)[None]
    x, line_starts = lines.ravel(), np.arange(1, len(lines)) * lines.shape[1]
    with np.errstate(all="ignore"):
        y = evaluate(function if callable(function) else function[1])
        weights = evaluate(1 if weight is None else weight)
        if is_relative:
            weights = np.where(y == 0, np.nan, weights / abs(y))
        errors = (to_host(fit(x)) - y) * weights
    # Draw it, with NaN between the lines so that they are not joined.
    ax, peak, is_real = _axes(ax), float(fit.error), not np.iscomplexobj(errors)
    abscissa = np.linspace(0, 1, len(x)) if np.iscomplexobj(x) else x
    curve = (
        np.insert(coordinate, line_starts, np.nan)
        for coordinate in (abscissa, errors if is_real else abs(errors))
    )
    ax.plot(*curve, "-" if callable(function) else ".", linewidth=1, markersize=3)
    ax.axhline(peak, label=f"error {peak:.4g}", **_LIMIT_STYLE)
    if is_real:
        ax.axhline(-peak, **_LIMIT_STYLE)
    # Add the limits, the exact points and the breaks.
    if not np.iscomplexobj(x):
        order = np.argsort(x, kind="stable")
        with np.errstate(all="ignore"):
            _draw_fit_limits(ax, fit_arguments, x[order], y[order], weights[order])
        if len(exact := fit_arguments.exact.real) and not isinstance(fit, PiecewiseFit):
            transform = ax.get_xaxis_transform()
            ax.vlines(exact, 0, 1, transform=transform, label="exact", **_DOTTED_STYLE)
    if isinstance(fit, PiecewiseFit):
        breaks = HOST.as_float(fit.breaks)
        # Many breaks are drawn as short ticks, which leave the curve in view.
        height = 1 if len(lines) <= _MAX_DRAWN_BREAKS else 0.03
        style: dict[str, Any] = {"color": "0.8", "linewidth": 0.8, "zorder": 0, "label": "breaks"}
        ax.vlines(breaks, 0, height, transform=ax.get_xaxis_transform(), **style)
    qualifiers = ["weighted"] * fit_arguments.is_weighted + ["relative"] * is_relative
    ax.set(xlabel="x" if abscissa is x else "Fraction of the points along the domain")
    ax.set(ylabel=" ".join([*qualifiers, "error" if is_real else "error's modulus"]).capitalize())
    top = max(peak, 0 if fit_arguments.max_error is None else fit_arguments.max_error[0])
    if 0 < top < np.inf:
        ax.set_ylim(-1.15 * top * is_real, 1.6 * top)
    ax.legend(loc="upper right", ncols=4, fontsize="small")
    return ax


@with_safe_settings
def residual(
    result: Result,
    A: Any,
    f: Any,
    ax: "Axes | None" = None,
    *,
    weights: Any = 1,
    index: _Index = (),
) -> "Axes":
    """Plot the weighted residuals of a result, with their bound and with the active rows circled.

    Pass the `A`, `f` and `weights` that were given to `solve`. Complex residuals are drawn in the
    complex plane, and real ones against the row number.
    """
    single_result = _select_problem(result, index)
    select = partial(_select_array, result.shape, index)
    fitted = to_host(single_result.z) if A is None else select(A, 2) @ to_host(single_result.z)
    values = (fitted - select(f, 1)) * select(weights, 1)
    error, active = float(single_result.error), to_host(single_result.dual)[: len(values)] != 0
    ax = _axes(ax)
    if np.iscomplexobj(values):
        circle = error * np.exp(1j * np.linspace(0, 2 * np.pi, 361))
        x, y, bound = values.real, values.imag, (circle.real, circle.imag)
        ax.set(
            xlabel="Real part (weighted, in units of f)", ylabel="Imaginary part", aspect="equal"
        )
    else:
        x, y, last = np.arange(len(values)), values, len(values) - 1
        bound = ([0, last, np.nan, 0, last], [error, error, np.nan, -error, -error])
        ax.set(xlabel="Row of A", ylabel="Residual (weighted, in units of f)")
    ax.plot(*bound, label=f"error {error:.4g}", **_LIMIT_STYLE)
    ax.plot(x, y, ".", markersize=3, label="residuals")
    ax.plot(x[active], y[active], "o", label="active rows", **_RING_STYLE)
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax
