import sys

import numpy as np
import pytest
from optional import optional

import chebsolve
from chebsolve import plot
from chebsolve._examples import gaussian

Figure = optional("matplotlib.figure", "Figure")


@pytest.fixture
def ax():
    return Figure().subplots()


def test_filter_pictures_show_the_chosen_filter(ax):
    bank = chebsolve.design_fir(21, [0, 100, 200, 500], [1, 0], delay=[4, 8], fs=1000)
    assert plot.filter_response(bank, ax, index=1) is ax
    frequency, gain = ax.lines[0].get_data()
    assert gain[frequency >= 200].max() == pytest.approx(20 * np.log10(bank.error[1]), abs=0.02)
    assert ax.get_xlabel() == "Frequency (Hz, at fs = 1000)"
    ax.clear()
    plot.filter_error(bank, ax=ax, index=0)
    assert ax.lines[1].get_ydata().max() == pytest.approx(bank.error[0], rel=1e-3)
    with pytest.raises(ValueError, match=r"index must pick one problem of the batch \(2,\)"):
        plot.filter_error(bank, ax)


def test_beam_patterns_peak_at_the_look_direction(ax):
    plot.beam_pattern(chebsolve.design_array(np.arange(12) / 2, 20, beamwidth=30), ax)
    angle, gain = ax.lines[0].get_data()
    assert angle[gain.argmax()] == pytest.approx(20, abs=1)
    flat = chebsolve.design_array(np.indices((4, 4)).reshape(2, -1).T / 2, (0, 90), beamwidth=70)
    mesh = plot.beam_pattern(flat, ax).collections[0]
    radius, gain = np.hypot(*np.moveaxis(mesh.get_coordinates(), -1, 0)), mesh.get_array()
    assert radius.max() == pytest.approx(1)
    assert abs(gain[radius == 0]).max() < 1e-6
    assert gain[radius > np.sin(np.radians(35))].max() == pytest.approx(flat.sidelobe_db, abs=0.1)
    assert ax.get_xlabel() == "u (direction cosine along x)"


def test_a_flat_array_in_another_plane_marks_its_look_direction(ax):
    positions = np.c_[np.zeros(16), np.indices((4, 4)).reshape(2, -1).T / 2]
    plot.beam_pattern(chebsolve.design_array(positions, (10, 0), beamwidth=70), ax)
    np.testing.assert_allclose(ax.lines[0].get_xydata(), [[np.sin(np.radians(10)), 0]], atol=1e-12)
    assert ax.get_ylabel() == "v (direction cosine along z)"


def test_real_residuals_are_drawn_against_the_row(ax):
    A, f = np.vander(np.arange(4), 2), [0, 1, 4, 9]
    _, everything, active = plot.residual(chebsolve.solve(A, f), A, f, ax).lines
    np.testing.assert_allclose(everything.get_xydata(), np.c_[:4, [-1, 1, 1, -1]], atol=1e-6)
    assert len(active.get_xdata()) >= 3
    assert ax.get_xlabel() == "Row of A"


def test_active_rows_lie_on_the_circle(ax, rng):
    A, f, weights = gaussian(rng, 40, 3), gaussian(rng, 2, 40), rng.uniform(1, 2, 40)
    result = chebsolve.solve(A, f, weights=weights)
    circle, everything, active = plot.residual(result, A, f, ax, weights=weights, index=1).lines
    assert len(everything.get_xdata()) == 40
    assert 4 <= len(active.get_xdata()) <= 7
    for line in (circle, active):
        np.testing.assert_allclose(np.hypot(*line.get_data()), result.error[1], rtol=1e-5)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="'plot' extra"):
        plot.residual(chebsolve.solve([[1]], [1]), [[1]], [1])


def test_the_limits_are_drawn(ax):
    options = {"weight": [0, 1], "max_error": [[0.1, np.inf], [0.01, np.inf]], "exact": {0.3: 0}}
    bank = chebsolve.design_fir(31, [0, 0.1, 0.15, 0.5], [1, 0], max_gain_between=2, **options)
    plot.filter_response(bank, ax, index=1)
    *caps, null = ax.lines[1:]
    assert [10 ** (x.get_ydata()[0] / 20) for x in caps] == pytest.approx([1.01, 0.99, 2])
    assert null.get_xdata()[0] == 0.3
    ax.clear()
    limit, error = plot.filter_error(bank, ax, index=0).lines[:2]
    assert limit.get_ydata()[0] == 0.1 == pytest.approx(error.get_ydata().max(), rel=1e-3)
    ax.clear()
    line = np.arange(16) / 4
    designs = chebsolve.design_array(line, 0, beamwidth=30, nulls=[50], max_noise_gain_db=[3, 5])
    plot.beam_pattern(designs, ax, index=1)
    assert ax.get_title() == "Noise gain 5.0 dB, capped at 5 dB"
    assert ax.lines[-1].get_xdata()[0] == 50


def test_a_filter_is_drawn_with_its_own_bands(ax):
    bank = chebsolve.design_fir(21, [[[0, 0.1], [0.2, 0.5]], [[0, 0.3], [0.35, 0.45]]], [1, 0])
    plot.filter_error(bank[::-1], ax, index=0)
    assert ax.lines[1].get_xdata()[[0, -1]].tolist() == [0.35, 0.45]
    assert ax.lines[1].get_ydata().max() == pytest.approx(bank.error[1], rel=1e-3)


def _labels(ax):
    return [x.get_text() for x in ax.get_legend().get_texts()]


def test_the_error_of_a_table_with_its_breaks_and_max_error(ax):
    fit = chebsolve.approximate_piecewise(np.log, (1, 2), 2, max_error=1e-4, relative=True)
    assert plot.fit_error(fit, np.log, ax) is ax
    assert np.nanmax(abs(ax.lines[0].get_ydata())) == pytest.approx(fit.error, rel=1e-3)
    assert [x[0, 0] for x in ax.collections[0].get_segments()] == fit.breaks.tolist()
    assert _labels(ax)[1:] == ["max_error 0.0001", "breaks"]
    assert ax.get_ylabel() == "Relative error"


def test_the_error_of_one_of_a_batch_with_its_limits(ax):
    def function(x):
        return np.sign(x) * np.array([[1], [2]])

    options = {"bounds": (None, [1, 2]), "exact": {1: [1, 2]}, "weight": abs}
    fits = chebsolve.approximate(function, [(-1, -0.2), (0.2, 1)], 7, **options)
    with pytest.raises(ValueError, match="pass its weight"):
        plot.fit_error(fits, function, ax, index=1)
    plot.fit_error(fits, function, ax, weight=abs, index=1)
    x, errors = ax.lines[0].get_data()
    assert np.nanmin(abs(x)) == 0.2
    assert np.nanmax(abs(errors)) == pytest.approx(fits.error[1], rel=1e-3)
    assert _labels(ax)[1:] == ["bounds", "exact"]
    assert ax.lines[3].get_ydata()[[0, -1]].tolist() == [4, 0]


def test_the_error_at_points_and_on_a_curve(ax):
    x = np.linspace(0, 1, 500)
    fit = chebsolve.polyfit(x, np.exp(x), 3)
    plot.fit_error(fit, (x, np.exp(x)), ax)
    assert abs(ax.lines[0].get_ydata()).max() == pytest.approx(fit.error)
    ax.clear()
    fit = chebsolve.approximate(np.exp, lambda t: np.exp(2j * np.pi * t), 3)
    plot.fit_error(fit, np.exp, ax)
    assert ax.lines[0].get_ydata().max() == pytest.approx(fit.error, rel=1e-3)
