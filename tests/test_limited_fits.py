"""Polynomials with pinned values, bounds or a monotone shape; the lowest degree; Chebyshev form."""

import pickle

import numpy as np
import pytest
from dense import fit_error, interval
from limited import judge_one, shaped_fits
from numpy.polynomial import Chebyshev
from scipy.special import erf, iv, jv

from chebsolve import DesignWarning, Status, UnsolvedWarning, approximate, polyfit
from chebsolve._libraries import to_host

SPAN = interval(-1, 1, 100_000)


@pytest.mark.parametrize("seed", range(8))
def test_generated_specifications(seed):
    fit, _, confirmed = judge_one(shaped_fits, seed)
    assert fit.success or fit.result.status == Status.INFEASIBLE
    assert confirmed


@pytest.mark.slow_on("jax")
def test_bounds_hold_in_the_gap(backend):
    high = backend.asarray(np.array([0.8, 0.6]))
    domain = [(-1, -0.25), (0.25, 1)]
    fits = approximate(lambda x: 1 / (32 * x * x), domain, range(0, 21, 2), bounds=(-0.8, high))
    assert to_host(fits.success).all()
    assert to_host(fits.error)[0] == pytest.approx(0.0088804, rel=1e-4)
    assert to_host(fits(SPAN)).max(axis=-1) == pytest.approx([0.8, 0.6], rel=1e-6)
    assert not to_host(fits.chebyshev())[:, 1::2].any()


def test_a_bounded_sign_function_of_degree_201():
    fit = approximate(np.sign, [(-1, -0.05), (0.05, 1)], range(1, 202, 2), bounds=(-1, 1))
    free = approximate(np.sign, [(-1, -0.05), (0.05, 1)], range(1, 202, 2))
    # The free fit, shrunk to stay within 1, is the best.
    assert fit.error == pytest.approx(2 * free.error / (1 + free.error), rel=1e-3)
    assert fit.success
    assert abs(Chebyshev(fit.chebyshev())(SPAN)).max() <= 1 + 1e-6


def test_pinned_values():
    fit = approximate(lambda x: np.log2(1 + x), (0, 1), 2, exact={0: 0, 1: 1})
    assert fit.error == pytest.approx(0.0076363, rel=1e-4)
    assert fit([0, 1]) == pytest.approx([0, 1], abs=1e-15)
    circle = np.exp(2j * np.pi * np.arange(64) / 64)
    assert polyfit(circle, np.exp(circle), 3, exact={1j: 2j})(1j) == pytest.approx(2j, abs=1e-14)


@pytest.mark.parametrize(("sign", "direction"), [(1, "increasing"), (-1, "decreasing")])
def test_monotone(sign, direction):
    fit = approximate(lambda x: sign * erf(4 * x), (-1, 1), 7, monotone=direction)
    assert fit.error == pytest.approx(0.145442, rel=1e-4)
    assert (sign * Chebyshev(fit.chebyshev()).deriv()(SPAN)).min() > -1e-6


@pytest.mark.slow_on("jax")
def test_each_problem_s_own_points_set_its_interval(backend, rng):
    x = np.sort(rng.uniform(0, 1, (2, 60))) + np.array([[0], [5]])
    y, weights = np.tanh(20 * (x % 1 - 0.5)), np.ones((2, 60))
    x[1, -1], weights[1, -1] = 1e3, 0
    options = {"monotone": "increasing", "bounds": (-1, None)}
    fits = polyfit(backend.asarray(x), y, 8, weights=weights, **options)
    assert to_host(fits.success).all()
    for k, own in enumerate((x[0], x[1, :-1])):
        values = to_host(fits[k](np.linspace(own[0], own[-1], 20001)))
        assert values.min() >= -1 - 1e-6
        assert np.diff(values).min() > -1e-10
        alone = polyfit(own, y[k, : len(own)], 8, **options)
        assert to_host(fits.error)[k] == pytest.approx(alone.error, rel=1e-5)


@pytest.mark.parametrize("degree", [27, 60])
def test_an_exact_value_between_the_grid_s_points_conflicts_with_a_bound(degree):
    with pytest.warns(UnsolvedWarning, match="exact at 0.5 and bounds together"):
        fit = approximate(
            np.sign, [(-1, -0.2), (0.2, 1)], degree, bounds=(None, 1), exact={0.5: 1.1}
        )
    assert np.isnan(fit.error)


def test_an_exact_value_beyond_the_interval_is_free_of_the_bounds():
    fit = approximate(np.sin, (0, 1), 5, bounds=(0, 1), exact={3: -2})
    assert fit.success
    assert fit(3) == pytest.approx(-2)


def test_a_function_that_touches_its_bounds_is_fitted_to_ten_digits():
    powers = range(0, 200, 2)
    fit = approximate(lambda x: np.cos(100 * x), (-1, 1), powers, max_error=1e-10, bounds=(-1, 1))
    assert fit.success
    assert abs(fit(SPAN) - np.cos(100 * SPAN)).max() <= 1e-10
    # Any lower degree errs by a quarter of pi times the first Chebyshev coefficient left out.
    assert np.pi / 2 * abs(jv(fit.degree, 100)) > 1e-10


def test_a_conflict_is_named():
    with pytest.warns(UnsolvedWarning, match="exact at 0, exact at 0.5 and monotone together"):
        fit = approximate(
            np.exp, (-1, 1), 6, monotone="increasing", exact={0: 1, 0.5: 0}, bounds=(-9, 9)
        )
    assert np.isnan([fit.error, fit(0.3), *fit.monomial(), *fit.chebyshev()]).all()
    with pytest.raises(ValueError, match="meets exact at 0 and bounds together"):
        approximate(np.exp, (-1, 1), 8, max_error=0.1, exact={0: 1}, bounds=(2, 3))


def test_the_lowest_degree():
    fit = approximate(erf, (0, 4), max_error=1e-6)
    assert (fit.degree, fit.success) == (15, True)
    assert fit_error(fit, erf, interval(0, 4)) <= 1e-6 < approximate(erf, (0, 4), 14).error
    odd = approximate(np.sin, (0, np.pi / 4), range(1, 99, 2), max_error=1e-8, relative=True)
    assert odd.degree == 7
    assert approximate(np.cos, (0, 1), max_error=1).degree == 0
    with pytest.raises(ValueError, match=r"degree up to 10 .* or raise deg"):
        approximate(erf, (0, 4), 10, max_error=1e-6)
    with pytest.raises(ValueError, match="was found to meet max_error"):
        approximate(np.exp, (0, 1), max_error=1e-20)


def test_chebyshev_coefficients():
    fit = pickle.loads(pickle.dumps(approximate(np.exp, (-1, 1), 13)))
    assert fit.chebyshev() == pytest.approx(iv(range(14), 1) * np.r_[1, [2] * 13], abs=1e-14)
    x = np.linspace(2, 5, 50)
    fit = polyfit(x, np.log(x), 6)
    for domain in (None, (0, 7), (5, 2)):
        series = Chebyshev(fit.chebyshev(domain), domain or (2, 5))
        assert series(x) == pytest.approx(fit(x), abs=1e-12)
    with pytest.warns(DesignWarning, match="Chebyshev coefficients lose the fit"):
        approximate(np.abs, (-1, 1), 40).chebyshev((-9, 9))


def test_even_powers_to_degree_500():
    def kink(x):
        return 1.5 * np.maximum(abs(x) - 0.5, 0)

    fit = approximate(kink, [(0, 0.49), (0.51, 1)], range(0, 501, 2))
    x = np.r_[interval(0, 0.49), interval(0.51, 1)]
    error = Chebyshev(fit.chebyshev((-1, 1)))(x) - kink(x)
    assert fit.success
    assert abs(error).max() == pytest.approx(fit.error, rel=1e-3)
    # As many alternations as there are powers, and one more, prove it the best.
    assert np.count_nonzero(np.diff(np.sign(error[abs(error) > 0.998 * fit.error]))) >= 251


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"deg": None}, TypeError, "give deg"),
        ({"max_error": 0}, ValueError, "max_error must be above 0"),
        ({"monotone": True}, ValueError, "monotone must be"),
        ({"bounds": 1}, ValueError, "bounds must be a pair"),
        ({"bounds": (2, 1)}, ValueError, "low is above high"),
        ({"exact": [0, 1]}, TypeError, "exact must map"),
        ({"domain": (0, 1j), "bounds": (0, 1)}, TypeError, "bounds needs a real fit"),
    ],
)
def test_bad_arguments(options, kind, words):
    with pytest.raises(kind, match=words):
        approximate(np.exp, **{"domain": (0, 1), "deg": 3} | options)


def test_a_conflict_is_proven_where_the_limit_s_row_vanishes_at_the_origin():
    """An even polynomial that never falls is constant, so cannot take two values."""
    limits = {"exact": {0: 0.1, 100: 0.9}, "monotone": "increasing"}
    with pytest.warns(UnsolvedWarning):
        fit = approximate(lambda x: np.sin(x / 50), [(-50, -10), (15, 50)], [0, 2], **limits)
    assert fit.result.status == Status.INFEASIBLE
