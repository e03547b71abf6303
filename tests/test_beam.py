from itertools import combinations

import numpy as np
import pytest
from judge import on_host
from oracles import clarabel_error
from scipy.signal.windows import chebwin

from chebsolve import UnsolvedWarning, design_array

LINE = np.arange(16) / 2
X0 = np.cosh(np.arccosh(10 ** (50 / 20)) / 15)  # 50 dB sidelobes
EDGE = np.degrees(np.arcsin(2 * np.arccos(1 / X0) / np.pi))
WINDOW = chebwin(16, 50) / chebwin(16, 50).sum()


def steering(positions, directions):
    azimuth, elevation = np.radians(np.atleast_2d(directions)).T
    u = [
        np.cos(elevation) * np.cos(azimuth),
        np.cos(elevation) * np.sin(azimuth),
        np.sin(elevation),
    ]
    return np.exp(2j * np.pi * np.transpose(u)[:, : positions.shape[1]] @ positions.T)


@pytest.mark.parametrize("look", [0, 20])
@pytest.mark.slow_on("jax")
def test_a_uniform_line_gives_dolph_chebyshev(backend, look):
    psi = 2 * np.arccos(np.cos(np.pi * np.arange(121) / 120) / X0)
    shift = np.sin(np.radians(look))
    sidelobes = np.degrees(np.arcsin((psi / np.pi + shift + 1) % 2 - 1))
    design = design_array(backend.asarray(LINE), look, sidelobes)
    assert on_host(design.sidelobe_db) == pytest.approx(-50, abs=1e-5)
    steered = WINDOW * np.exp(-2j * np.pi * LINE * shift)
    np.testing.assert_allclose(on_host(design.weights), steered, atol=1e-7)
    np.testing.assert_allclose(on_host(design.response([look])), 1, atol=1e-12)


def test_a_beamwidth_alone_gives_dolph_chebyshev():
    design = design_array(LINE, 0, beamwidth=2 * EDGE, real=True)
    assert design.weights.dtype == np.float64
    np.testing.assert_allclose(design.weights, WINDOW, atol=2e-5)


@pytest.mark.parametrize("coordinates", [2, 3])
def test_any_positions_with_every_option_agree_with_clarabel(rng, coordinates):
    positions, look, nulls = rng.uniform(0, 2, (14, coordinates)), (30, 50), [(-90, 10), (150, 40)]
    sidelobes = np.column_stack([rng.uniform(-180, 180, 300), rng.uniform(0, 25, 300)])
    failed, spread = np.arange(14) == 3, rng.uniform(0.8, 1.2, 14)

    def pattern(directions):
        return (1 + np.sin(np.radians(np.asarray(directions)[..., 1:]))) * spread

    design = design_array(
        positions, look, sidelobes, nulls=nulls, max_weight=0.07, failed=failed, pattern=pattern
    )
    A, B = (steering(positions, x) * pattern(x) for x in (sidelobes, [look, *nulls]))
    problem = {"A": A, "f": 0, "B": B, "g": [1, 0, 0], "c": 0, "d": 0.07 * ~failed}
    assert design.error == pytest.approx(clarabel_error(problem), rel=1e-6)
    np.testing.assert_allclose(B @ design.weights, [1, 0, 0], atol=1e-12)
    assert design.weights[3] == 0


@pytest.mark.parametrize("coordinates", [2, 3])
def test_the_default_region_misses_little(rng, coordinates):
    positions = np.indices((4,) * 2 if coordinates == 2 else (3,) * 3).reshape(coordinates, -1).T
    design = design_array(positions * 0.45, (40, 70), beamwidth=70)
    probes = np.column_stack([rng.uniform(-180, 180, 50000), rng.uniform(-90, 90, 50000)])
    probes[:, 1] = abs(probes[:, 1]) if coordinates == 2 else probes[:, 1]
    vectors = np.angle(steering(np.eye(3) / (2 * np.pi), [(40, 70), *probes]))
    outside = vectors[1:] @ vectors[0] < np.cos(np.radians(35))
    assert abs(design.response(probes[outside])).max() == pytest.approx(design.error, rel=0.05)


def test_a_batch_of_looks_matches_single_designs():
    looks = np.array([-30, 0, 12.5])
    sidelobes = np.linspace(-90, 90, 361)
    batch = design_array(LINE, looks, sidelobes, beamwidth=20)
    for look, error in zip(looks, batch.error, strict=True):
        alone = design_array(LINE, look, sidelobes[abs(sidelobes - look) >= 10])
        assert error == pytest.approx(alone.error, rel=1e-6)


def test_a_batch_of_failures_matches_arrays_without_those_elements():
    failed = np.array([np.isin(np.arange(16), pair) for pair in combinations(range(16), 2)])
    sidelobes = np.r_[-90:-11, 12:91]
    batch = design_array(LINE, 0, sidelobes, failed=failed)
    assert not batch.weights[failed].any()
    for k in range(0, 120, 17):
        alone = design_array(LINE[~failed[k]], 0, sidelobes)
        assert batch.error[k] == pytest.approx(alone.error, rel=1e-6)


def test_a_null_on_the_look_direction_is_infeasible():
    with pytest.warns(UnsolvedWarning, match="INFEASIBLE"):
        design_array(LINE, 10, beamwidth=20, nulls=10)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"beamwidth": None}, "give sidelobes"),
        ({"beamwidth": -3}, "beamwidth must be"),
        ({"look": [0, 1], "failed": np.zeros((3, 16), bool)}, r"look has \(2,\), failed"),
        ({"failed": [3, 4]}, "boolean mask"),
        ({"positions": np.ones((2, 16))}, "positions must have shape"),
        ({"positions": np.ones((16, 2))}, r"look must hold \(azimuth, elevation\)"),
        ({"pattern": lambda x: np.ones(3)}, "pattern must return"),
        ({"max_weight": [1, 2]}, "max_weight"),
    ],
)
def test_bad_specifications(arguments, words):
    with pytest.raises(ValueError, match=words):
        design_array(**{"positions": LINE, "look": 0, "beamwidth": 20} | arguments)
