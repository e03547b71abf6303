"""Array designs as an engineer asks for them, checked on dense grids."""

import numpy as np
import pytest
from dense import line_peak, surface_peak
from judge import on_host

from chebsolve import DesignWarning, UnsolvedWarning, design_array

UP = (0, 0, 1)


def square(k):
    return np.indices((k, k)).reshape(2, -1).T / 2


def assert_true_peak(design, peak):
    assert design.success
    assert design.error == pytest.approx(peak, rel=3e-4)
    assert peak <= 1.001 * design.result.lower_bound


GRID, NONE = square(4), np.zeros(16)
TILT = np.array([[0.6, 0, 0.8], [0, 1, 0]])


@pytest.mark.parametrize(
    ("positions", "look", "front"),
    [
        (GRID, (0, 90), UP),
        (np.c_[GRID, NONE + 0.3], (0, 90), UP),
        (np.c_[NONE, GRID], (0, 0), (1, 0, 0)),
        (np.c_[GRID, 1e-3 * np.sin(np.arange(16) ** 2)], (0, 90), UP),
        (GRID, (0, -90), (0, 0, -1)),
        (GRID @ TILT, (180, np.degrees(np.arcsin(0.6))), (-0.8, 0, 0.6)),
    ],
    ids=["plain", "raised", "upright", "uneven", "downwards", "tilted"],
)
def test_a_flat_array_gets_the_side_that_it_looks_to(positions, look, front):
    design = design_array(positions, look, beamwidth=60)
    assert design.sidelobe_db == pytest.approx(-16.22, abs=0.015)
    assert_true_peak(design, surface_peak(positions, design.weights, look, 60, front))


def test_region_overrides_the_side():
    with pytest.warns(DesignWarning, match="region='front'"):
        assert design_array(GRID, (0, 90), beamwidth=60, region="sphere").error == pytest.approx(1)
    cube = np.indices((3, 3, 3)).reshape(3, -1).T * 0.4
    front, whole = (design_array(cube, (0, 90), beamwidth=80, region=x) for x in ("front", None))
    assert_true_peak(front, surface_peak(cube, front.weights, (0, 90), 80, UP))
    assert_true_peak(whole, surface_peak(cube, whole.weights, (0, 90), 80))
    assert front.error < 0.9 * whole.error


@pytest.mark.parametrize("elevation", [0, 2, 15, 45])
def test_a_main_lobe_that_reaches_past_the_horizon(elevation):
    look = (30, elevation)
    design = design_array(GRID * 0.8, look, beamwidth=100, max_weight=0.2)
    assert_true_peak(design, surface_peak(GRID * 0.8, design.weights, look, 100, UP))


def test_a_line_cannot_look_behind_itself():
    with pytest.raises(ValueError, match="from -90 to 90"):
        design_array(np.arange(16) / 2, 120, beamwidth=20)


def test_a_straight_array_in_a_plane_is_told_to_be_a_line():
    with pytest.warns(DesignWarning, match=r"shape \(n,\)"):
        design_array(np.c_[np.arange(8) / 2, np.zeros(8)], (0, 90), beamwidth=40)


def test_superdirective_weights_are_told_of_with_their_cure():
    with pytest.warns(
        DesignWarning, match="pass max_noise_gain_db=10, or max_weight=0.19"
    ) as caught:
        design = design_array(np.arange(16) / 4, 0, beamwidth=20)
    assert caught[0].filename == __file__
    assert design.noise_gain_db == pytest.approx(72.9, abs=0.05)
    cured = design_array(np.arange(16) / 4, 0, beamwidth=20, max_weight=0.19)
    assert cured.noise_gain_db < 10
    assert_true_peak(cured, line_peak(np.arange(16) / 4, cured.weights, 0, 20))


def test_uniform_weights_on_the_working_elements_have_no_noise_gain():
    failed = np.arange(10) == 3
    design = design_array(
        np.arange(10) / 2, 0, beamwidth=30, failed=failed, max_weight=1 / 9 + 1e-9
    )
    assert design.noise_gain_db == pytest.approx(0, abs=1e-6)


@pytest.mark.slow
def test_16_by_16():
    design = design_array(square(16), (0, 90), beamwidth=20)
    assert design.sidelobe_db == pytest.approx(-29.85, abs=0.02)
    assert_true_peak(design, surface_peak(square(16), design.weights, (0, 90), 20, UP, 300_000))


@pytest.mark.slow
def test_a_wide_spiral_needs_few_rows():
    k = np.arange(64)
    spiral = 8.5 * np.sqrt((k + 0.5) / 64) * np.exp(1j * np.pi * (3 - np.sqrt(5)) * k)
    positions = np.c_[spiral.real, spiral.imag]
    design = design_array(positions, (0, 90), beamwidth=8)
    assert len(design.result.dual) < 6000
    assert_true_peak(design, surface_peak(positions, design.weights, (0, 90), 8, UP, 600_000))


def test_an_infeasible_design_looks_like_none():
    with pytest.warns(UnsolvedWarning, match="1 of 2 .* move the nulls"):
        designs = design_array(np.arange(16) / 2, [10, -30], beamwidth=20, nulls=10)
    assert designs.success.tolist() == [False, True]
    for values in (designs.weights, designs.sidelobe_db, designs.noise_gain_db):
        assert np.isnan(values[0]).all()
        assert np.isfinite(values[1]).all()


@pytest.mark.parametrize(
    "envelope", [lambda a: np.where(a > 30.3, 0.1, 1), lambda a: 1 / (1 + abs(a) / 10)]
)
def test_an_envelope_shapes_the_sidelobes(envelope):
    positions = np.arange(24) / 2
    design = design_array(positions, 0, beamwidth=16, envelope=envelope)
    assert design.success
    assert design.error == pytest.approx(
        line_peak(positions, design.weights, 0, 16, envelope), rel=1e-3
    )
    listed = design_array(positions, 0, np.linspace(-90, 90, 1801), beamwidth=16, envelope=envelope)
    assert listed.error == pytest.approx(design.error, rel=1e-2)


@pytest.mark.slow_on("jax")
def test_a_batch_of_looks_is_refined_on_every_back_end(backend):
    positions, looks = np.arange(12) / 2, np.array([0.0, 25])
    designs = design_array(backend.asarray(positions), looks, beamwidth=30)
    assert on_host(designs.success).all()
    for design, look in zip(designs, looks, strict=True):
        peak = line_peak(positions, on_host(design.weights), look, 30)
        assert on_host(design.error) == pytest.approx(peak, rel=3e-4)
        assert on_host(design.response([look])) == pytest.approx(1)


@pytest.mark.slow_on("jax")
def test_a_flat_array_in_single_precision_on_every_back_end(backend):
    design = design_array(backend.asarray(GRID.astype(np.float32)), (0, 90), beamwidth=60)
    weights = on_host(design.weights)
    assert (weights.dtype, bool(design.success)) == (np.complex64, True)
    assert on_host(design.error) == pytest.approx(
        surface_peak(GRID, weights, (0, 90), 60, UP), rel=3e-4
    )


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"region": "back"}, ValueError, "region must be one of front, sphere"),
        ({"region": "front", "sidelobes": [50]}, ValueError, "sidelobes or region"),
        ({"envelope": lambda a: a * 0 - 30}, ValueError, "not decibels"),
        ({"beamwidth": 200}, ValueError, "leaves no direction"),
        ({"positions": [0, np.nan]}, ValueError, "positions must be finite"),
        ({"positions": np.arange(16) * 1e7}, MemoryError, "positions are in wavelengths"),
    ],
)
def test_bad_specifications(arguments, error, words):
    with pytest.raises(error, match=words):
        design_array(**{"positions": np.arange(16) / 2, "look": 0, "beamwidth": 20} | arguments)
