"""Tables, kinks, bumps and zeros: the error of a design is that on a far denser grid."""

import numpy as np
import pytest
from dense import dense_error
from judge import on_host
from marks import slow
from numpy.polynomial.polynomial import polyval
from specifications import (
    FAMILIES,
    beside,
    filter_targets,
    fit_of,
    gelu,
    panel_of,
    panels,
    specification_of,
)
from stress_designs import judge

from chebsolve import DesignWarning, UnsolvedWarning, approximate, design_array, design_fir


def noisy(low, high, count, noise=0.01):
    knots = np.linspace(low, high, count)
    return knots, 1 + noise * np.random.default_rng(0).normal(size=count)


def relu(x):
    return np.maximum(x, 0)


@pytest.mark.parametrize("seed", [0, 1, *slow(*range(2, 8))])
@pytest.mark.parametrize("family", [x for x in FAMILIES if x is not panels])
def test_generated_specifications(family, seed):
    specification = specification_of(family, seed)
    assert judge(specification)[0].success or not specification.must_succeed


@pytest.mark.parametrize(
    ("gains", "expected"),
    [
        (sum(noisy(0, 0.5, 1601)), 0.030985),
        (np.array([1.002, 1.095, 1.196, 1.276, 1.418, 1.511]), 0.0045843),
    ],
)
def test_a_filter_for_a_measured_response(gains, expected):
    f = np.linspace(0, 0.5, len(gains))
    desired = [lambda x: np.interp(x, f, gains)]
    design = design_fir(21, [0, 0.5], desired[0])
    assert design.success
    assert design.error == pytest.approx(expected, rel=1e-3)
    assert design.error == pytest.approx(
        dense_error(design.taps, [0, 0.5], desired, points=80001), rel=1e-5
    )


def test_a_peak_just_beside_a_row_of_the_grid_gets_a_row_of_its_own():
    assert judge(specification_of(filter_targets, 24))[0].success


@pytest.mark.slow
def test_the_top_of_a_level_ridge_is_found():
    assert judge(specification_of(panels, 6))[0].success


def test_a_narrow_bump_is_seen():
    def bump(f):
        return 1 + 0.1 * np.exp(-(((f - 0.0317) / 2e-4) ** 2))

    bands = [0, 0.1, 0.15, 0.5]
    design = design_fir(31, bands, [bump, 0])
    assert design.success
    assert design.error == pytest.approx(dense_error(design.taps, bands, [bump, 0]), rel=1e-4)


@pytest.mark.slow_on("jax", "cupy")
def test_a_batch_of_tables_on_every_back_end(backend):
    knots, values = noisy(-1, 1, 3001)
    tables = np.stack([values, values[::-1] ** 2])

    def function(x):
        return backend.asarray(np.array([np.interp(on_host(x), knots, y) for y in tables]))

    fit = approximate(function, backend.asarray(np.array([-1.0, 1])), 4)
    assert on_host(fit.success).all()
    true = abs(on_host(fit(knots)) - tables).max(axis=1)
    np.testing.assert_allclose(on_host(fit.error), true, rtol=1e-5)


@pytest.mark.parametrize(
    ("function", "domain", "deg", "best"),
    [
        (np.sin, (0, np.pi), 14, 8.7e-15),
        (np.sin, (0, np.pi), 12, 3.36e-12),
        (lambda x: np.sin(x) ** 2, (0, np.pi), 5, 0.236973),
        (gelu, (-8, 8), 40, None),
    ],
)
def test_relative_fits_are_honest_at_zeros(function, domain, deg, best):
    options = {"relative": True, "round_off": 3e-15}
    fit, told, _ = judge(
        fit_of(function, domain, deg, beside([0, np.pi]), **options)._replace(rows=None)
    )
    assert "round-off" not in told
    if best is not None:
        assert fit.success
        assert fit.result.lower_bound <= 1.002 * best
        assert fit.error == pytest.approx(best, rel=2e-3, abs=3e-15)


@pytest.mark.parametrize(
    ("function", "domain", "deg", "cause"),
    [
        (np.sqrt, (0, 1), 23, "branch point at 0"),
        (relu, (-1, 1), 3, "0 on a stretch"),
        (lambda x: x**1.001, (0, 1), 8, "order 1.001"),
    ],
)
def test_where_no_polynomial_has_a_relative_error_below_1(function, domain, deg, cause):
    with pytest.warns(DesignWarning, match=cause):
        fit = approximate(function, domain, deg, relative=True)
    assert fit.error == pytest.approx(1)
    assert not fit.monomial().any()


@pytest.mark.parametrize(
    ("function", "direction", "real"),
    [(np.expm1, 1, False), (lambda x: x**3 * np.exp(x), 1, False), (np.expm1, 1j, True)],
)
def test_a_zero_at_the_origin_is_shared_exactly(function, direction, real):
    fit = approximate(function, (-direction, direction), 8, relative=True, real=real)
    x = direction * np.r_[np.linspace(-1, 1, 4000), np.geomspace(1e-100, 1, 500)]
    assert fit.success
    assert abs(fit(x) / function(x) - 1).max() == pytest.approx(fit.error, rel=1e-3)


@pytest.mark.parametrize(
    ("function", "end", "deg", "cause", "elsewhere"),
    [
        (lambda x: np.sin(np.pi * x), 1, 14, "loses its digits beside its zero at 1", 1e-8),
        (lambda x: 1 - np.cos(x), 1, 8, "loses its digits beside its zero at 0", 0.1),
        (np.sin, np.pi, [0, 1, 2, 3, 5, 8], "only evenly spaced powers", 0.01),
    ],
)
def test_a_zero_that_cannot_be_followed_is_named(function, end, deg, cause, elsewhere):
    with pytest.warns(UnsolvedWarning, match=cause):
        fit = approximate(function, (0, end), deg, relative=True)
    x = np.linspace(0, end, 1001)[1:-1]
    assert not fit.success
    assert abs(fit(x) / function(x) - 1).max() <= min(elsewhere, fit.error)


def test_monomial_warns_when_it_loses_the_fit():
    fit, x = approximate(relu, (-1, 1), 63), np.linspace(-1, 1, 1001)
    with pytest.warns(DesignWarning, match="lose the fit") as caught:
        coefficients = fit.monomial()
    assert caught[0].filename == __file__
    assert abs(polyval(x, coefficients) - relu(x)).max() > 1 > 400 * fit.error


@pytest.mark.parametrize(
    ("axis", "count"),
    [(1, 2001), *(pytest.param(*x, marks=pytest.mark.slow) for x in [(1, 10_000), (0, 10_000)])],
)
def test_a_panel_with_a_fine_table_of_one_angle(axis, count):
    knots, values = noisy(*[(-180, 180), (0, 90)][axis], count)
    grids = [np.linspace(-180, 180, 721), np.linspace(0, 90, 181)]
    grids[axis] = knots

    def pattern(directions):
        return np.interp(directions[..., axis], knots, values)

    assert judge(panel_of(2, (30, 70), 60, grids, {"pattern": pattern}, pattern))[0].success


@pytest.mark.parametrize("count", slow(91, 3000))
def test_a_panel_s_elements_may_have_tables_of_their_own_at_each_degree(count):
    knots, values = np.linspace(0, 90, count), noisy(0, 1, 4 * count)[1].reshape(4, count)

    def pattern(directions):
        return np.stack([np.interp(directions[..., 1], knots, x) for x in values], axis=-1)

    positions = np.indices((2, 2)).reshape(2, -1).T / 2
    if count > 200:
        with pytest.warns(UnsolvedWarning, match="resample it at each degree"):
            assert not design_array(positions, (0, 90), beamwidth=120, pattern=pattern).success
        return
    design = design_array(positions, (0, 90), beamwidth=120, pattern=pattern)
    grid = np.stack(np.meshgrid(np.arange(-180, 180, 0.2), np.arange(121) / 4), -1).reshape(-1, 2)
    assert design.success
    assert abs(design.response(grid)).max() == pytest.approx(design.error, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("batch", ["looks", "failures", "positions"])
def test_a_batch_of_panels_with_a_kinked_envelope(batch):
    def envelope(directions):
        return 1 + abs(directions[..., 1] - 20.3) / 30

    positions = np.indices((3, 3)).reshape(2, -1).T / 2
    shared = {"positions": positions, "look": (20, 80), "beamwidth": 90, "envelope": envelope}
    name, values = {
        "looks": ("look", np.array([[20, 80], [-100, 65]])),
        "positions": ("positions", np.stack([positions, 0.9 * positions])),
        "failures": ("failed", np.eye(9, dtype=bool)[:2]),
    }[batch]
    designs = design_array(**shared | {name: values})
    assert designs.success.all()
    alone = [design_array(**shared | {name: x}).error for x in values]
    np.testing.assert_allclose(designs.error, alone, rtol=1e-3)
