"""Polynomials on continuous domains, checked on dense grids."""

import math

import numpy as np
import pytest
from dense import fit_error, interval
from judge import on_host
from numpy.polynomial.polynomial import polyval

from chebsolve import DesignWarning, approximate, polyfit

PI = np.pi


def circle(t):
    return np.exp(2j * PI * t)


@pytest.mark.parametrize(
    ("function", "domain", "deg", "relative", "points", "expected"),
    [
        (np.exp, (-1, 1), 5, False, interval(-1, 1), 4.52055e-5),
        (np.sin, (0, PI / 4), [1, 3, 5, 7], True, interval(0, PI / 4), 3.23820e-9),
        (np.sign, [(-1, -0.1), (0.1, 1)], 15, False, interval(0.1, 1), 0.120632),
        (np.sign, (0.1, 1), range(1, 16, 2), False, interval(0.1, 1), 0.120632),
        (lambda u: 1 / (u - 1.5), circle, 7, False, circle(interval(0, 1)), 1 / (1.5**7 * 1.25)),
        (lambda u: u**4, (-1j, 1j), 3, False, interval(-1j, 1j), 1 / 8),
    ],
)
def test_known_errors(function, domain, deg, relative, points, expected):
    fit = approximate(function, domain, deg, relative=relative)
    assert fit.success
    assert fit.error == pytest.approx(expected, rel=1e-5, abs=0)
    for form in (fit, lambda x: polyval(x, fit.monomial())):
        assert fit_error(form, function, points, relative) == pytest.approx(
            expected, rel=1e-5, abs=0
        )


@pytest.mark.parametrize(
    ("function", "domain", "deg"),
    [
        (np.expm1, (-PI / 4, PI / 4), 5),
        (np.cos, (0, PI / 2), 5),
        (np.cos, (0, PI / 2), [0, 2, 4, 6]),
        (np.log, (0.5, 1.5), 5),
        (np.sin, (-1, 4), 9),
        (lambda x: x * np.sin(x), (-1, 2), 8),
        (np.sin, (0, 1), [1, 2, 5]),
    ],
)
def test_a_relative_error_at_zeros_that_the_polynomial_shares(function, domain, deg):
    fit = approximate(function, domain, deg, relative=True)
    true = fit_error(fit, function, interval(*domain, 4000), relative=True)
    assert fit.success
    assert (fit.error, fit.result.lower_bound) == pytest.approx((true, true), rel=1e-3)


def test_too_many_zeros_are_told_of():
    with pytest.warns(DesignWarning, match="relative=False") as caught:
        approximate(np.sin, (-1, 20), 3, relative=True)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("function", [abs, lambda x: np.sqrt(abs(x))])
def test_a_corner_between_the_grid_points_is_found(function):
    fit = approximate(function, (-1, 1.3), 12)
    true = fit_error(fit, function, np.r_[0, interval(-1, 1.3)])
    assert fit.success
    assert fit.error == pytest.approx(true, rel=1e-4)


def test_a_polygon_by_its_corners_or_its_sides():
    corners = [1, 1j, -1, -1j]
    sides = list(zip(corners, np.roll(corners, -1), strict=True))
    fit, points = (
        approximate(np.exp, corners, 6),
        np.concatenate([interval(*x, 4000) for x in sides]),
    )
    assert fit.error == pytest.approx(fit_error(fit, np.exp, points), rel=1e-5)
    assert fit.error == pytest.approx(approximate(np.exp, sides, 6, real=True).error, rel=1e-5)


def test_a_weight_of_one_over_the_function_is_a_relative_error():
    weighted = approximate(np.exp, (0, 2), 4, weight=lambda x: np.exp(-x))
    assert weighted.error == pytest.approx(
        approximate(np.exp, (0, 2), 4, relative=True).error, rel=1e-5
    )


@pytest.mark.slow_on("jax")
def test_a_batch_on_every_back_end(backend):
    scales = backend.asarray(np.array([[1.0], [-2]]))
    fits = approximate(lambda x: scales * x**4, backend.asarray(np.array([-1.0, 1])), 3)
    assert type(fits.error) is type(scales)
    np.testing.assert_allclose(on_host(fits.error), [1 / 8, 1 / 4], rtol=1e-5)
    np.testing.assert_allclose(on_host(fits[1].monomial()), [1 / 4, 0, -2, 0], atol=1e-5)


def test_single_precision_values():
    fit = approximate(lambda x: np.exp(x).astype(np.float32), (-1, 1), 3)
    assert (fit.error.dtype, fit.success) == (np.float32, True)
    assert fit_error(fit, np.exp, interval(-1, 1)) == pytest.approx(5.52837e-3, rel=1e-3)


def test_polyfit_with_listed_powers_and_exact_zeros():
    x = np.linspace(0, PI / 4, 2001)
    odd = polyfit(x, np.sin(x), [7, 1, 5, 3], relative=True)
    assert odd.error == pytest.approx(3.23820e-9, rel=1e-4, abs=0)
    assert not odd.monomial()[::2].any()
    full = polyfit(x, np.sin(x), 5, relative=True)
    assert full.error == pytest.approx(fit_error(full, np.sin, x[1:], relative=True))
    assert abs(full(0.0)) < 1e-20


def test_fits_with_weights_of_their_own_are_indexed():
    x, weights = np.linspace(-1, 1, 30), np.linspace([1] * 30, np.arange(1, 31), 3)
    fits = polyfit(x, np.exp(x), 3, weights=weights)
    np.testing.assert_allclose(
        fits[2](x), polyfit(x, np.exp(x), 3, weights=weights[2])(x), atol=1e-8
    )


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ({"function": math.exp}, TypeError, r"numpy.vectorize\(function\)"),
        ({"function": np.log}, ValueError, "function is not finite at the point 0"),
        ({"function": [1, 2]}, TypeError, "use polyfit"),
        ({"domain": 1}, ValueError, "domain must be a segment"),
        ({"domain": (0, 1, 2)}, ValueError, "pass pairs"),
        ({"domain": (0, np.inf)}, ValueError, "finite ends"),
        ({"deg": []}, ValueError, "at least one power"),
        ({"deg": [1, -1]}, ValueError, "Each power in deg"),
    ],
)
def test_bad_input(arguments, error, words):
    with pytest.raises(error, match=words):
        approximate(**{"function": np.exp, "domain": (0, 1), "deg": 3} | arguments)
