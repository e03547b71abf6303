"""Pictures of designs and results. Needs matplotlib.

Each function draws on `ax`, or on a new figure, and returns the axes. For a batch, `index`
picks the problem.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from ._applications.array.design import ArrayDesign
from ._applications.fir.design import FirDesign
from ._applications.fir.model import response
from ._applications.fir.sampling import weighted_error
from ._call.coerce import as_array, to_host
from ._core.arrays import Array
from ._core.optional import require
from ._result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["beam_pattern", "filter_error", "filter_response", "residual"]

_Index = int | tuple[int, ...]
_LIMIT_STYLE: dict[str, Any] = {"color": "C3", "linestyle": "--", "linewidth": 1}


def _axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        return require("matplotlib.pyplot", "plot", "Plotting").subplots(layout="constrained")[1]
    return ax


def _pick(result: Result, index: _Index, x: Any, core_axes: int = 0) -> Array:
    """One problem's part of an array that broadcasts to the batch."""
    batch, x = tuple(result.status.shape), to_host(as_array("data", x))
    if np.size(index) != len(batch):
        raise ValueError(f"index must pick one problem of the batch {batch}, but is {index}")
    return np.broadcast_to(x, batch + x.shape[max(x.ndim - core_axes, 0) :])[index]


def _decibels(amplitude: Array) -> Array:
    return 20 * np.log10(np.maximum(abs(amplitude), 1e-20))


def filter_response(design: FirDesign, ax: "Axes | None" = None, *, index: _Index = ()) -> "Axes":
    """The gain in decibels, with the bands shaded."""
    model, fs = design._model, design._fs
    taps = model.space.put(_pick(design.result, index, design.taps, 1))
    one_sided = model.real and model.bands[0].low >= 0
    frequency = np.linspace(0 if one_sided else -0.5, 0.5, 32 * model.numtaps + 513)
    gain = _decibels(to_host(response(model.space, taps, frequency)))
    ax = _axes(ax)
    for span in model.bands:
        ax.axvspan(span.low * fs, span.high * fs, color="0.93", zorder=0)
    ax.plot(frequency * fs, gain)
    ax.set(xlabel="Frequency", ylabel="Gain (dB)", xlim=frequency[[0, -1]] * fs)
    if np.isfinite(gain).all():
        ax.set_ylim(np.percentile(gain, 10) - 15, gain.max() + 5)
    return ax


def filter_error(design: FirDesign, ax: "Axes | None" = None, *, index: _Index = ()) -> "Axes":
    """The modulus of the weighted error in each band, under its maximum."""
    model, peak = design._model, float(_pick(design.result, index, design.error))
    ax = _axes(ax)
    for span in model.bands:
        frequency = np.linspace(span.low, span.high, 16 * model.numtaps + 257)
        error = weighted_error(model, design.taps, span, model.away_from_dc(span, frequency))
        ax.plot(frequency * design._fs, _pick(design.result, index, error, 1), color="C0")
    ax.axhline(peak, label=f"error {peak:.4g}", **_LIMIT_STYLE)
    ax.set(xlabel="Frequency", ylabel="Weighted error", ylim=(0, 1.25 * peak if peak > 0 else None))
    ax.legend(loc="upper right")
    return ax


def beam_pattern(design: ArrayDesign, ax: "Axes | None" = None, *, index: _Index = ()) -> "Axes":
    """The pattern in decibels: against angle for a line, else over azimuth and elevation."""
    line, result = design._elements.line, design.result
    level = float(_decibels(_pick(result, index, design.error)))
    ax = _axes(ax)
    if line:
        angle = np.linspace(-90, 90, 3601)
        gain = _decibels(_pick(result, index, design.response(angle), 1))
        ax.plot(angle, gain)
        ax.axhline(level, label=f"peak sidelobe {level:.1f} dB", **_LIMIT_STYLE)
        ax.set(xlabel="Angle from broadside (degrees)", ylabel="Gain (dB)", xlim=(-90, 90))
        if np.isfinite(level):
            ax.set_ylim(level - 25, gain.max() + 6)
        ax.legend(loc="upper right")
        return ax
    lowest = 0 if design._elements.positions.shape[-1] == 2 else -90
    grid = np.stack(np.meshgrid(np.arange(-180, 181), np.arange(lowest, 91)), axis=-1)
    gain = _decibels(_pick(result, index, design.response(grid.reshape(-1, 2)), 1))
    mesh = ax.pcolormesh(grid[..., 0], grid[..., 1], gain.reshape(grid.shape[:2]), vmin=level - 15)
    ax.figure.colorbar(mesh, ax=ax, label="Gain (dB)")
    ax.plot(*_pick(result, index, design._look, 1), "+", color="C3")
    ax.set(xlabel="Azimuth (degrees)", ylabel="Elevation (degrees)")
    ax.set_title(f"Peak sidelobe {level:.1f} dB")
    return ax


def residual(
    result: Result,
    A: Any,
    f: Any,
    ax: "Axes | None" = None,
    *,
    weights: Any = 1,
    index: _Index = (),
) -> "Axes":
    """The weighted residuals in the complex plane, their bounding circle and the active rows."""
    z, dual = (_pick(result, index, x, 1) for x in (result.z, result.dual))
    values = _pick(result, index, A, 2) @ z - _pick(result, index, f, 1)
    values = values * _pick(result, index, weights, 1)
    error, active = float(_pick(result, index, result.error)), values[dual[: len(values)] != 0]
    circle = error * np.exp(1j * np.linspace(0, 2 * np.pi, 361))
    ax = _axes(ax)
    ax.plot(circle.real, circle.imag, label=f"error {error:.4g}", **_LIMIT_STYLE)
    ax.plot(values.real, values.imag, ".", markersize=3, label="residuals")
    ax.plot(active.real, active.imag, "o", color="C3", fillstyle="none", label="active rows")
    ax.set(xlabel="Real part", ylabel="Imaginary part", aspect="equal")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax
