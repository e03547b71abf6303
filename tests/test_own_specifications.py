"""Bands for each filter and a width for each beam, and batches that are designed in parts."""

import pickle
import tracemalloc

import numpy as np
import pytest
from batches import BATCHES, judge_batch
from dense import dense_error, gain_at, line_peak, surface_peak
from scipy.signal.windows import chebwin
from tables import TABLES, judge_table

from chebsolve import (
    DesignWarning,
    LinearConstraint,
    Status,
    UnsolvedWarning,
    design_array,
    design_fir,
    shortest_fir,
)
from chebsolve._applications import parts
from chebsolve._libraries import to_host

INF, LINE = np.inf, np.arange(16) / 2
EDGES = [(0.05, 0.12), (0.1, 0.15), (0.2, 0.28), (0.3, 0.4)]
BANDS = np.array([[(0, low), (high, 0.5)] for low, high in EDGES])
LOOKS, WIDTHS, NULLS = [0, 20, -35, 50], [20, 24, 30, 40], [[30], [-10], [5], [0]]


@pytest.fixture(params=["whole", "in pairs", "alone"])
def in_parts(request, monkeypatch):
    if request.param != "whole":
        most = 2 if request.param == "in pairs" else 1
        for module in ("fir.front_end", "array.design"):
            name = f"{parts.__package__}.{module}.problems_per_part"
            monkeypatch.setattr(name, lambda *_: most)


@pytest.mark.slow_on("jax")
def test_filters_with_their_own_edges(backend, in_parts):
    bank = design_fir(31, backend.asarray(BANDS), backend.asarray(np.array([1.0, 0])))
    assert to_host(bank.success).all()
    assert to_host(bank.error) == pytest.approx(
        [7.5041e-3, 2.4147e-2, 5.1123e-3, 1.5246e-3], rel=1e-3
    )
    for taps, bands, error in zip(to_host(bank.taps), BANDS, to_host(bank.error), strict=True):
        assert dense_error(taps, bands, [1, 0]) == pytest.approx(error, rel=1e-4)


@pytest.mark.slow_on("jax")
def test_beams_with_their_own_widths(backend, in_parts):
    widths = backend.asarray(np.array(WIDTHS))
    beams = design_array(backend.asarray(LINE), LOOKS, beamwidth=widths, nulls=NULLS)
    assert to_host(beams.success).all()
    assert to_host(beams.error) == pytest.approx([0.032045, 0.018910, 0.012785, 0.011668], rel=1e-3)
    each = zip(to_host(beams.weights), LOOKS, WIDTHS, to_host(beams.error), strict=True)
    for *design, error in each:
        assert line_peak(LINE, *design) == pytest.approx(error, rel=1e-4)
    assert abs(to_host(beams[1].response([20, -10])) - [1, 0]).max() < 1e-12


@pytest.mark.parametrize("count", [15, 16])
def test_a_mirrored_line_far_from_the_origin_has_dolph_s_weights(count):
    levels = np.array([50, 60])
    edges = np.arccos(1 / np.cosh(np.arccosh(10 ** (levels / 20)) / (count - 1))) * 2 / np.pi
    beams = design_array(
        100.25 + np.arange(count) / 2, 0, beamwidth=2 * np.degrees(np.arcsin(edges))
    )
    for beam, level in zip(beams, levels, strict=True):
        assert beam.sidelobe_db == pytest.approx(-level, abs=0.01)
        assert beam.weights == pytest.approx(
            chebwin(count, level) / chebwin(count, level).sum(), abs=1e-5
        )


def test_a_panel_with_a_width_for_each_look(in_parts):
    panel, looks = np.indices((4, 4)).reshape(2, -1).T / 2, np.array([[0, 90], [40, 60], [200, 75]])
    beams = design_array(panel, looks, beamwidth=[60, 80, 70])
    assert beams.success.all()
    peak = surface_peak(panel, beams.weights[1], looks[1], 80, [0, 0, 1], 20_000)
    assert peak == pytest.approx(beams.error[1], rel=1e-3)


def test_batch_axes_broadcast_with_a_table_a_function_and_limits(in_parts):
    knots, scales = np.linspace(0, 0.5, 6), np.array([1, 2.0])[:, None, None]
    options = {"frequencies": knots, "max_gain_between": 2.1, "exact": {0.45: 0}}
    options |= {"constraints": LinearConstraint(None, -0.2), "delay": 9}
    bank = design_fir(21, BANDS[:3], [1 - knots, 0], weight=lambda f: 1 + scales * f, **options)
    assert bank.shape == bank.result.shape == (2, 3)
    assert bank.success.all()
    alone = design_fir(21, BANDS[2], [1 - knots, 0], weight=lambda f: 1 + 2 * f, **options)
    assert pickle.loads(pickle.dumps(bank))[1, 2].error == pytest.approx(alone.error, rel=1e-3)
    active = np.take_along_axis(bank.result.dual, bank.result.basis[..., 0].astype(int), -1)
    assert (active[bank.result.basis[..., 0] >= 0] != 0).all()


def test_a_gap_that_only_some_filters_have():
    bands = np.array([[(0, 0.1), (0.2, 0.5)], [(0.05, 0.1), (0.2, 0.45)], [(0, 0.2), (0.2, 0.5)]])
    bank = design_fir(21, bands, [1, 0], max_gain_between=[1.0, 1.0, 0.01])
    assert bank.success.all()
    assert abs(gain_at(bank.taps[1], np.linspace(0, 0.05))).max() <= 1 + 1e-6
    assert bank.error[2] == pytest.approx(0.5, rel=1e-3)
    assert bank.error[0] == pytest.approx(design_fir(21, bands[0], [1, 0]).error, rel=1e-3)


def test_an_unmeetable_specification_harms_no_other(in_parts):
    with pytest.warns(UnsolvedWarning, match="1 of 4 .* INFEASIBLE .*max_gain in band 1") as told:
        bank = design_fir(31, BANDS, [1, 0], max_error=[0.02, INF], max_gain=[INF, 0.02])
    assert len(told) == 1
    assert bank.result.status.tolist() == [0, Status.INFEASIBLE, 0, 0]
    assert bank.error[[0, 2, 3]] == pytest.approx([7.5041e-3, 5.1123e-3, 1.5246e-3], rel=1e-3)
    with pytest.warns(UnsolvedWarning, match="1 of 4 .* INFEASIBLE .*nulls"):
        beams = design_array(LINE, LOOKS, beamwidth=WIDTHS, nulls=[[30], [20], [5], [0]])
    assert np.isnan(beams.weights[1]).all()
    assert beams.error[[0, 2, 3]] == pytest.approx([0.032045, 0.012785, 0.011668], rel=1e-3)


def test_only_the_filter_that_needs_it_gets_the_cap_between_its_bands(in_parts):
    bands = [[(0, 0.1), (0.12, 0.5)], [(0, 0.02), (0.04, 0.1)], [(0, 0.2), (0.22, 0.5)]]
    with pytest.warns(DesignWarning, match="In 1 of 3 designs"):
        bank = design_fir(61, bands, [1, 0])
    assert bank.success.all()
    assert bank.max_gain_between.tolist() == [INF, 2, INF]


def test_the_shortest_filters_get_the_length_of_the_hardest():
    bank = shortest_fir(BANDS, [1, 0], 0.02)
    assert bank.taps.shape == (4, len(shortest_fir(BANDS[1], [1, 0], 0.02).taps))
    assert (bank.error <= 1).all()


def test_a_function_with_batch_axes_of_its_own_keeps_a_batch_whole(in_parts):
    def envelope(angle):
        return 1 + np.array([[0], [1], [2], [3]]) * abs(angle) / 90

    beams = design_array(LINE, LOOKS, beamwidth=WIDTHS, envelope=envelope)
    peak = line_peak(LINE, beams.weights[3], 50, 40, lambda x: envelope(x)[3])
    assert peak == pytest.approx(beams.error[3], rel=1e-4)


def test_empty_batches():
    assert design_fir(11, np.zeros((0, 2, 2)), [1, 0]).taps.shape == (0, 11)
    assert design_array(LINE, 0, beamwidth=np.zeros(0)).weights.shape == (0, 16)


def test_memory_stays_bounded_as_a_batch_grows(monkeypatch):
    monkeypatch.setattr(parts, "_PART_BYTES", 1 << 20)

    def peak(count):
        tracemalloc.start()
        design_array(LINE, np.linspace(-40, 40, count), beamwidth=np.linspace(20, 30, count))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(60) < 40 << 20
    assert peak(600) < 2 * peak(120)


@pytest.mark.parametrize(
    ("call", "told"),
    [
        (
            lambda: design_fir(9, BANDS[:, ::-1], [1, 0]),
            r"Band 1 \(0 to 0.05\) of bands\[0\] overlaps",
        ),
        (
            lambda: design_fir(9, BANDS * [[[1]], [[1]], [[2]], [[1]]], [1, 0]),
            r"bands\[2\] must lie",
        ),
        (lambda: design_fir(9, BANDS.reshape(4, 4), [1, 0]), r"shape \(..., count, 2\)"),
        (lambda: design_fir(9, BANDS, [1, 0], delay=[1, 2, 3]), "bands"),
        (lambda: design_array(LINE, LOOKS, beamwidth=[20, 30]), "beamwidth"),
        (lambda: design_array(LINE, 0, beamwidth=[20, np.nan]), "360 degrees, but holds nan"),
        (lambda: design_array(LINE, 0, beamwidth=[20, 200]), "beamwidth=200 leaves no direction"),
    ],
)
def test_bad_input(call, told):
    with pytest.raises(ValueError, match=told):
        call()


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("family", [*BATCHES, *TABLES])
def test_generated_cases(family, seed):
    design, told, _ = (judge_batch if family in BATCHES else judge_table)(family, seed)
    assert design.success or design.lower_bound == INF, told
