"""Faults around the design code, which the last audit must refuse; and hard specifications."""

import dataclasses
import re
import tracemalloc
import warnings

import numpy as np
import pytest

from chebsolve import (
    DesignWarning,
    UnsolvedWarning,
    approximate,
    approximate_piecewise,
    design_array,
    design_fir,
    polyfit,
    shortest_fir,
)
from chebsolve._applications import pipeline
from chebsolve._applications.array import design as array_design
from chebsolve._applications.fir import front_end as fir_front_end
from chebsolve._applications.parts import Part
from chebsolve._applications.polynomial import pieces
from chebsolve._applications.spec import filters
from chebsolve._applications.spec.arrays import ArraySpec
from chebsolve._applications.spec.formats import NumberFormat
from chebsolve._call import limits

LOW, LINE = ([0, 0.1, 0.2, 0.5], [1, 0]), np.arange(10) / 2
BATCHES = {
    "filters": lambda: design_fir(15, *LOW, weight=np.c_[np.ones(16), np.geomspace(1, 50, 16)]),
    "beams": lambda: design_array(LINE, 0, beamwidth=np.linspace(25, 50, 16)),
}


@pytest.fixture(autouse=True)
def _small_parts(monkeypatch):
    for module in (array_design, fir_front_end, pieces):
        monkeypatch.setattr(module, "problems_per_part", lambda *_: 8)


def refused(monkeypatch, call, *fault):
    """The call must succeed without the fault, and nowhere with it."""
    assert call().success.all()
    monkeypatch.setattr(*fault)
    with pytest.warns(UnsolvedWarning):
        assert not call().success.any()


def table():
    return approximate_piecewise(np.exp, np.linspace(0, 4, 17), 2)


@pytest.mark.parametrize("name", BATCHES)
def test_a_fault_in_the_slicing(monkeypatch, name):
    def of_other_lanes(part, x, axes, right=Part.select):
        return right(part._replace(lanes=15 - part.lanes), x, axes)

    refused(monkeypatch, BATCHES[name], Part, "select", of_other_lanes)


@pytest.mark.parametrize("call", [*BATCHES.values(), table])
def test_a_fault_in_the_joining(monkeypatch, call):
    def reordered(space, parts, arrays, right=pipeline.join_parts):
        return right(space, parts, arrays[::-1])

    refused(monkeypatch, call, pipeline, "join_parts", reordered)


def test_a_part_that_is_left_out(monkeypatch):
    def twice_the_first(batch, most):
        return [Part(batch, np.arange(8))] * 2

    monkeypatch.setattr(fir_front_end, "split_batch", twice_the_first)
    with pytest.warns(UnsolvedWarning):
        assert not BATCHES["filters"]().success[8:].any()


@pytest.mark.parametrize(
    "call",
    [
        lambda: approximate(np.exp, (0, 1), 3, round_to=np.float16),
        lambda: approximate_piecewise(np.exp, [0, 1, 2], 3, round_to=12),
    ],
)
def test_a_fault_in_the_rounding(monkeypatch, call):
    refused(monkeypatch, call, NumberFormat, "nearest", lambda _, x: x * (1 + 2.0**-30))


def test_a_fault_in_the_end_of_a_piece(monkeypatch):
    refused(
        monkeypatch, table, pieces.TableFrontEnd, "last_points_of", lambda _, right: right - 0.01
    )


@pytest.mark.parametrize("move", [-0.02, 0.002])
def test_a_fault_in_the_gaps(monkeypatch, move):
    def moved(bands, real, right=filters.gaps_of):
        return [x._replace(low=x.low + move) for x in right(bands, real)]

    def call():
        return design_fir(21, *LOW, delay=4, max_gain_between=1)

    refused(monkeypatch, call, filters, "gaps_of", moved)


@pytest.mark.parametrize("sidelobes", [None, np.arange(-90, 91)])
@pytest.mark.parametrize("share", [0.45, 0.55])
def test_a_fault_in_the_beamwidth(monkeypatch, share, sidelobes):
    def call():
        return design_array(LINE, 0, sidelobes, beamwidth=30)

    wrong = property(lambda spec: float(spec.beamwidth) * share)
    refused(monkeypatch, call, ArraySpec, "half_beamwidth", wrong)


def test_a_fault_in_the_delay(monkeypatch):
    def late(spec, frequency, right=filters.FilterSpec.phase_factor):
        return right(dataclasses.replace(spec, given=spec.given | {"delay": 5.1}), frequency)

    refused(
        monkeypatch, lambda: design_fir(15, *LOW, delay=5), filters.FilterSpec, "phase_factor", late
    )


def relative_error(fit, function, low, high):
    x = np.r_[np.linspace(low, high, 20_000), np.outer([-1, 1], 10.0 ** -np.arange(2, 12)).ravel()]
    x = x[(low <= x) & (x <= high) & (x != 0)]
    return abs(fit(x) / function(x) - 1).max()


@pytest.mark.parametrize(
    ("function", "end"),
    [
        (np.tanh, 4),
        *(
            pytest.param(*x, marks=pytest.mark.slow)
            for x in [(np.sin, 3), (np.expm1, 4), (np.log1p, 0.9)]
        ),
    ],
)
def test_a_break_at_a_zero_of_a_relative_table(function, end):
    fit = approximate_piecewise(function, (-end, 0, end), 3, relative=True, max_error=1e-4)
    assert fit.success
    assert len(fit.errors) == 10 or function is not np.tanh
    assert relative_error(fit, function, -end, end) <= 1e-4


def test_a_rounded_relative_table_through_a_zero():
    options = {"relative": True, "max_error": 1e-3, "round_to": np.float32}
    fit = approximate_piecewise(np.tanh, (-4, 4), 3, **options)
    assert fit.success
    assert len(fit.errors) < 16
    assert relative_error(fit, np.tanh, -4, 4) <= 1e-3


@pytest.mark.parametrize(("round_to", "most_jump"), [(np.float32, 2.0**-23), (20, 2.0**-19)])
def test_a_continuous_table_that_is_rounded(round_to, most_jump):
    breaks = np.linspace(1, 2, 9)
    fit = approximate_piecewise(np.log, breaks, 2, continuous=True, round_to=round_to)
    assert fit.success
    assert fit.error == pytest.approx(2.62e-5, rel=3e-3 if round_to is np.float32 else 5e-2)
    assert abs(fit(np.nextafter(breaks[1:-1], 0)) - fit(breaks[1:-1])).max() <= most_jump


@pytest.mark.parametrize("round_to", [np.float64, np.float32, 30])
def test_an_exact_value_at_the_origin_is_kept_to_the_last_bit(round_to):
    fit = approximate(np.exp2, (-0.5, 0.5), 7, relative=True, exact={0: 1}, round_to=round_to)
    assert fit.success
    assert fit.monomial()[0] == 1


@pytest.mark.parametrize("side", [1, -1])
def test_a_function_is_not_called_at_a_zero_just_outside_its_domain(side):
    def function(x):
        assert (side * x > 0).all()
        return 2 * np.sin(x / 2) ** 2 / x

    fit = approximate(function, sorted([side * 2.0**-126, side]), [1, 3, 5], relative=True)
    assert fit.success
    assert fit.error == pytest.approx(1.58076e-6, rel=1e-4)


def test_the_shortest_filter_is_not_lost_in_the_gap():
    design = shortest_fir([0, 0.2, 0.25, 0.5], [1, 0], [0.013555, 0.0013555], phase="minimum")
    assert (len(design.taps), design.success) == (41, True)
    assert design.error <= 1


@pytest.mark.slow
def test_minimum_phase_with_a_weight_that_varies():
    e = np.array([0, 1.4, 2.3, 256]) / 512
    design = design_fir(512, e, [1, 0], weight=[400, lambda f: 3.4 * f / e[2]], phase="minimum")
    assert design.success
    assert design.error == pytest.approx(1.15, rel=2e-2)


def test_minimum_phase_with_a_null_beside_its_mirror_image():
    limits = {"exact": {0.49: 0}, "max_error": [0.01, np.inf]}
    design = design_fir(12, [0, 0.33, 0.39, 0.5], [1, 0], weight=[1, 10], phase="minimum", **limits)
    assert design.success


def test_a_tiny_ring_is_not_called_straight():
    ring = 0.006 * np.exp(2j * np.pi * np.arange(6) / 6)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design_array(np.c_[ring.real, ring.imag], (0, 0), beamwidth=90, max_noise_gain_db=15)
    assert ["widen beamwidth" in str(x.message) for x in caught] == [True]


def test_a_dask_array_is_named():
    import dask.array as da

    with pytest.raises(TypeError, match="y is a Dask array"):
        polyfit(np.arange(4.0), da.ones((2, 4)), 1)


def test_a_batch_beyond_the_memory_is_refused_at_once(monkeypatch):
    monkeypatch.setattr(limits, "host_memory", lambda: 4 << 30)
    with pytest.raises(MemoryError, match=r"3,000,000 beams.*limit is 4"):
        design_array(LINE, np.linspace(0, 30, 3_000_000), beamwidth=40)
    with pytest.raises(MemoryError, match=r"8,388,608 pieces.*limit is 4"):
        approximate_piecewise(np.exp, np.linspace(0, 1, 2**23 + 1), 2)


@pytest.mark.slow
def test_the_c_of_a_long_table_takes_memory_in_proportion(monkeypatch):
    monkeypatch.undo()
    fit = approximate_piecewise(np.exp, np.linspace(0, 1, 8193), 2)
    tracemalloc.start()
    text = fit.to_c("f")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6 + 10 * len(text)


@pytest.mark.parametrize(
    ("name", "told"),
    [("exp", "-fno-builtin"), ("sqrtf", "-fno-builtin"), ("new", "C++"), ("linux", "macro")],
)
def test_a_c_name_that_clashes(name, told):
    with pytest.warns(DesignWarning, match=re.escape(told)):
        text = approximate(np.exp, (0, 1), 3).to_c(name, "float")
    assert "-ffast-math" in text
    assert re.search(r"0x1\.[0-9a-f]+p[-+]\d+f", text)
    assert not re.search(r"\de[-+]\d+f", text)
