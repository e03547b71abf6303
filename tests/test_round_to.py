"""Coefficients in fixed and floating point."""

import itertools
import pickle
from fractions import Fraction

import numpy as np
import pytest
from scipy.special import erf

from chebsolve import DesignWarning, UnsolvedWarning, approximate, approximate_piecewise, polyfit
from chebsolve._libraries import to_host

L, F32, F16 = np.linspace, np.float32, np.float16

# The function, its domain, deg, round_to, whether it is relative, and the error of the polynomial
# from Sollya 8.0's fpminimax(f, powers, formats, domain, floating or fixed), by dirtyinfnorm.
SOLLYA = [
    (np.cos, (0, np.pi / 4), 3, [12, 10, 6, 4], False, 2.4414e-4),
    (np.log1p, (0, 1), 6, 16, False, 1.6209e-6),
    (np.exp, (0, 1), 8, F32, False, 8.6600e-11),
    (np.sin, (0, np.pi / 4), [1, 3, 5, 7], F32, True, 4.2265e-9),
    (np.arctan, (0, 1), range(1, 16, 2), F32, False, 3.7749e-8),
    (np.exp2, (-0.5, 0.5), 6, F32, True, 3.5839e-9),
    (np.exp2, (0, 1), 4, 15, False, 5.4504e-6),
    (np.sqrt, (1, 2), 5, 14, False, 2.8992e-5),
    (np.reciprocal, (1, 2), 6, 12, False, 8.9737e-6),
    (np.log, (1, 2), 10, F32, False, 1.9047e-9),
    (erf, (0, 2), 12, F32, False, 3.0307e-9),
    (np.tanh, (0, 3), 9, 20, False, 2.4132e-5),
    (np.exp, (-1, 1), 4, F16, False, 6.6260e-4),
    (np.cos, (0, np.pi / 2), range(0, 11, 2), F32, False, 4.4108e-10),
    (lambda x: x**-0.5, (1, 4), 5, [20, 18, 16, 14, 14, 14], True, 6.8665e-4),
    (np.exp, (0, 1), 10, F32, False, 1.5346e-12),
    (np.log, (100, 101), 3, 30, False, 3.1038e-10),
    (lambda x: 1 / (1 + 25 * x * x), (-1, 1), 20, 4, False, 2.4038e-2),
    (np.tan, (0, 1), 16, F32, False, 1.1563e-10),
    (lambda x: np.exp(-x * x), (0, 4), 14, 24, False, 2.2195e-6),
    (np.sin, (-3, 3), 11, F32, False, 5.5104e-8),
    (np.arcsin, (0, 0.5), 7, 8, False, 8.6877e-6),
    (np.exp, (5, 6), 7, F32, True, 1.3367e-9),
    (np.sin, (0, 1.5), 5, F16, False, 8.8845e-6),
]


def exactly(coefficients, x):
    terms = [Fraction(c) for c in coefficients]
    return np.array([float(sum(c * Fraction(t) ** k for k, c in enumerate(terms))) for t in x])


def is_representable(coefficients, round_to):
    if isinstance(round_to, type):
        return np.array_equal(coefficients.astype(round_to), coefficients)
    return not np.any(np.ldexp(coefficients, round_to) % 1)


@pytest.mark.parametrize(("function", "domain", "deg", "round_to", "relative", "sollya"), SOLLYA)
def test_as_good_as_sollya(function, domain, deg, round_to, relative, sollya):
    fit = approximate(function, domain, deg, relative=relative, round_to=round_to)
    assert fit.success
    assert is_representable(fit.monomial(), round_to)
    assert fit.lower_bound == approximate(function, domain, deg, relative=relative).lower_bound
    x = domain[0] + np.ptp(domain) * np.sin(L(1e-8, np.pi / 2, 700)) ** 2
    values, size = exactly(fit.monomial(), x), abs(function(x)) if relative else 1
    true = np.max(abs(values - function(x)) / size)
    assert true * (1 - 1e-3) <= fit.error <= true * 1.003
    assert true <= 1.01 * sollya
    np.testing.assert_allclose(fit(x), values, rtol=1e-15, atol=1e-25)


def test_no_neighbouring_integers_do_better():
    x = L(-1, 1, 41)
    y = np.exp(x) + 0.02 * np.random.default_rng(1).normal(size=41)
    fit = polyfit(x, y, 3, round_to=3)
    moves = np.array([*itertools.product(range(-4, 5), repeat=4)])
    near = np.round(8 * polyfit(x, y, 3).monomial()) + moves
    best = abs(near / 8 @ np.vander(x, 4, increasing=True).T - y).max(axis=1).min()
    assert fit.error == pytest.approx(best, rel=1e-12)


def test_the_error_is_true_where_the_terms_cancel():
    def function(x):
        return np.sin(x - 300)

    fit, x = approximate(function, (300, 301), 6, round_to=np.float64), L(300, 301, 301)
    with pytest.warns(DesignWarning, match="coefficients lose the fit"):
        coefficients = fit.monomial()
    assert abs(exactly(coefficients, x) - function(x)).max() == pytest.approx(fit.error, rel=0.01)
    assert fit.error < 1e-5  # the constant term alone is a multiple of 1e-4


@pytest.mark.slow_on("jax")
def test_a_batch_on_each_library(backend):
    x = L(0, 1, 60)
    y = np.exp(np.array([[1], [0.5], [np.nan]]) * x)
    with pytest.warns(UnsolvedWarning, match="1 INVALID_INPUT"):
        fits = polyfit(backend.asarray(x), backend.asarray(y), 4, round_to=10)
    assert to_host(fits.success).tolist() == [True, True, False]
    assert type(fits.monomial()) is type(backend.asarray(x))
    for k in range(2):
        coefficients = to_host(fits[k].monomial())
        assert is_representable(coefficients, 10)
        true = abs(exactly(coefficients, x) - y[k]).max()
        assert to_host(fits.error)[k] == pytest.approx(true, rel=1e-9)
        assert true == pytest.approx(polyfit(x, y[k], 4, round_to=10).error, rel=0.05)
    assert np.isnan(to_host(fits.monomial())[2]).all()


def test_complex_coefficients_are_rounded_in_both_parts():
    u = np.exp(2j * np.pi * L(0, 1, 2001)) / 2 + 0.3j
    fit = approximate(np.exp, lambda t: np.exp(2j * np.pi * t) / 2 + 0.3j, 6, round_to=12)
    coefficients = fit.monomial()
    assert is_representable(coefficients.view(float), 12)
    assert fit.error == pytest.approx(
        abs(np.polyval(coefficients[::-1], u) - np.exp(u)).max(), rel=1e-3
    )
    nearest = np.round(4096 * approximate(np.exp, u[:-1:50], 6).monomial()) / 4096
    assert fit.error < abs(np.polyval(nearest[::-1], u) - np.exp(u)).max()


def test_single_precision_holds_the_coefficients_too():
    x = L(0, 1, 50, dtype=F32)
    fit = polyfit(x, np.exp(x), 3, round_to=40)
    assert fit.monomial().dtype == F32
    true = abs(exactly(fit.monomial().astype(float), x.astype(float)) - np.exp(x)).max()
    assert fit.error == pytest.approx(true, abs=2e-7)


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_limits_that_can_hold_do(bits):
    x = L(-4, 4, 20001)
    options = {"bounds": (-1, 1), "monotone": "increasing", "round_to": bits + 2 * np.arange(8)}
    fit = approximate(np.tanh, (-4, 4), 7, **options)
    values = np.polyval(fit.monomial()[::-1], x)
    assert fit.success
    assert abs(values).max() <= 1 + 1e-6
    assert np.diff(values).min() >= -1e-9
    assert fit.error <= 1.5 * fit.lower_bound
    fit = approximate(np.exp2, (0, 1), 4, exact={0: 1, 1: 2}, round_to=bits)
    assert fit.success
    assert (fit.monomial()[0], fit.monomial().sum()) == (1, 2)


def test_a_limit_that_rounding_breaks_is_no_success():
    with pytest.warns(UnsolvedWarning, match="no rounded coefficients were found that meet"):
        fit = approximate(np.exp, (0, 1), 4, exact={0: 1 + 1 / 3000}, round_to=10)
    assert not fit.success
    assert fit.error < 2e-3


def test_a_relative_fit_keeps_its_zero():
    fit = approximate(np.log, (1, 2), 6, relative=True, round_to=F32)
    assert sum(map(Fraction, fit.monomial())) == 0
    assert fit.success
    assert fit.error < 1.1 * fit.lower_bound


def test_the_lowest_degree_once_rounded():
    assert approximate(np.exp, (0, 0.9), max_error=2e-5).degree == 4
    fit = approximate(np.exp, (0, 0.9), max_error=2e-5, round_to=9)
    assert fit.error <= 2e-5 < approximate(np.exp, (0, 0.9), fit.degree - 1, round_to=9).error
    assert is_representable(fit.monomial(), 9)
    with pytest.raises(ValueError, match="no rounded polynomial of degree up to 11"):
        approximate(np.exp, (1 / 3, 1), max_error=1e-6, round_to=-1)


def test_a_table_in_fixed_point():
    fit = approximate_piecewise(np.sqrt, L(1, 2, 65), 2, round_to=[25, 15, 11])
    assert is_representable(fit.coefficients, np.array([25, 15, 11]))
    assert fit.lower_bound == pytest.approx(7.3073e-9, rel=1e-4)
    assert fit.success
    t = L(0, 1 / 64, 2001)
    values = fit.coefficients @ np.vander(t, 3, increasing=True).T
    true = abs(values - np.sqrt(fit.breaks[:-1, None] + t)).max(axis=1)
    np.testing.assert_allclose(fit.errors, true, rtol=1e-4)
    assert fit.error < 5.7e-8  # that of rounding with refits


@pytest.mark.parametrize("round_to", [22, F32])
def test_max_error_holds_after_rounding(round_to):
    fit, x = (
        approximate_piecewise(erf, (0, 3), 3, max_error=4e-7, round_to=round_to),
        L(0, 3, 100001),
    )
    assert abs(fit.to_ppoly()(x) - erf(x)).max() <= fit.error * (1 + 1e-6) <= 4e-7
    assert is_representable(fit.coefficients, round_to)
    assert len(fit.errors) <= 1 + len(approximate_piecewise(erf, (0, 3), 3, max_error=4e-7).errors)


@pytest.mark.parametrize(
    "round_to", ["float16", np.dtype(F16), "bfloat16", np.int64(7), np.array(7)]
)
def test_forms_of_round_to(round_to):
    fit = pickle.loads(pickle.dumps(approximate(np.exp, (0, 1), 3, round_to=round_to)))
    assert is_representable(fit.monomial(), F16)
    assert fit.error < 3e-3


def test_bits_by_power_or_by_coefficient():
    by_power = approximate(np.sin, (0, 1), [1, 3], round_to=[9, 5]).monomial()
    by_coefficient = approximate(np.sin, (0, 1), [1, 3], round_to=[0, 9, 0, 5]).monomial()
    assert by_power.tolist() == by_coefficient.tolist()
    assert is_representable(by_power, np.array([0, 9, 0, 5]))


@pytest.mark.parametrize(
    "round_to", [1.5, True, np.int32, "fixed", "float", [1, 2], [], [1, 2, 3, 4.5], 10**6, {3}]
)
def test_a_bad_round_to(round_to):
    for call in (approximate, approximate_piecewise):
        with pytest.raises((TypeError, ValueError), match="round_to"):
            call(np.exp, (0, 1), 3, round_to=round_to)


def test_rounding_that_leaves_nothing():
    with pytest.warns(DesignWarning, match="little better than 0"):
        fit = approximate(lambda x: np.sin(x) / 100, (0, 1), 3, round_to=0)
    assert fit.error <= np.sin(1) / 100


@pytest.mark.slow
def test_a_format_that_cannot_hold_the_coefficients_is_named_as_the_cause():
    """The last pieces are so narrow that their coefficients of degree 5 pass 1e38."""

    def table(round_to):
        options = {"continuous": True, "max_error": 600, "round_to": round_to}
        return approximate_piecewise(lambda x: 1e7 * np.cbrt(1 - x), [0, 1], 5, **options)

    held = table(np.float64)
    assert held.error <= 600
    assert abs(held.coefficients).max() > float(np.finfo(np.float32).max)
    with pytest.raises(ValueError, match=r"No table was found .* round_to .* too small a range"):
        table(np.float32)
