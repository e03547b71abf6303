"""Function tables."""

import pickle

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.special import erf
from tables import least_error, true_errors

from chebsolve import DesignWarning, UnsolvedWarning, approximate_piecewise
from chebsolve._libraries import to_host

L = np.linspace
NOISY = 1e-3 * np.random.default_rng(0).normal(size=60)


def test_even_pieces_of_a_root():
    fit = approximate_piecewise(np.sqrt, L(1, 2, 65), 2)
    assert fit.success
    assert fit.coefficients.shape == (64, 3)
    assert fit.error == fit.errors.max() == pytest.approx(7.3073e-9, rel=1e-4)
    assert fit.error / 1.001 <= fit.lower_bound <= fit.error
    np.testing.assert_allclose(fit.errors, true_errors(fit, np.sqrt), rtol=1e-4)


@pytest.mark.slow_on("jax")
@pytest.mark.parametrize("options", [{}, {"continuous": True}, {"round_to": 30}])
def test_on_each_library(backend, options):
    breaks = np.array([-1, 0, 0.5, 2.5])
    fit = approximate_piecewise(lambda x: x * x * x, backend.asarray(breaks), 2, **options)
    assert type(fit.coefficients) is type(fit.breaks) is type(backend.asarray(breaks))
    assert bool(fit.success)
    # The error is a multiple of Chebyshev's polynomial, stretched to have zeros at the ends or not.
    best = np.diff(breaks) ** 3 / 32 / (0.75**1.5 if "continuous" in options else 1)
    np.testing.assert_allclose(to_host(fit.errors), best, rtol=1e-5)
    x = L(-2, 3, 12).reshape(3, 4)
    np.testing.assert_allclose(to_host(fit(backend.asarray(x))), fit.to_ppoly()(x), rtol=1e-13)
    assert "double cube(double x)" in fit.to_c("cube")


@pytest.mark.slow_on("jax")
def test_the_fewest_on_each_library(backend):
    fit = approximate_piecewise(
        lambda x: x * x, backend.asarray(np.array([0.0, 1])), 1, max_error=1e-3
    )
    assert fit.errors.shape == (12,)  # each has an error of its width squared over 8


def test_many_uneven_pieces_are_each_as_good_as_can_be():
    breaks = np.r_[0, np.geomspace(1e-9, 0.01, 1500), 0.5, 1]
    fit = approximate_piecewise(np.sqrt, breaks, 1)
    left, right = np.sqrt(breaks[:-1]), np.sqrt(breaks[1:])
    assert fit.success
    np.testing.assert_allclose(fit.errors, (right - left) ** 2 / (8 * (left + right)), rtol=1e-5)


def test_a_narrow_bump_among_many_pieces_is_seen():
    def bumped(x):
        return np.sin(x) + 1e-3 * np.exp(-(((x - 0.61234) / 3e-6) ** 2))

    fit = approximate_piecewise(bumped, L(0, 1, 301), 3)
    assert fit.success
    assert fit.errors.argmax() == 183
    assert fit.error == pytest.approx(5e-4, rel=2e-3)


@pytest.mark.parametrize(
    ("function", "ends", "deg", "max_error", "count"),
    [
        (erf, (0, 4), 3, 1e-7, 24),
        (np.log, (1, 2), 2, 1e-6, 16),
        (np.sqrt, (0, 1), 3, 1e-4, 10),
        (lambda x: np.sqrt(-x), (-1, 0), 3, 1e-4, 10),
        (lambda x: abs(x - 0.3), (-1, 1), 2, 1e-9, 2),
        (np.square, (0, 1), 1, 1.001 / 8 / 1000**2, 1000),
        (np.square, (0, 1), 1, 0.9999 / 8 / 1000**2, 1001),
        (np.square, (0, 0.33, 1), 1, 1.001 / 8 / 10**2, 11),
        (np.exp, (0, 1), 0, 0.01, 86),
        (np.exp, (0, 1), 9, 0.01, 1),
    ],
)
def test_the_fewest_pieces(function, ends, deg, max_error, count):
    fit = approximate_piecewise(function, ends, deg, max_error=max_error)
    assert fit.success
    assert len(fit.errors) == count
    assert set(ends) <= set(fit.breaks)
    assert true_errors(fit, function).max() <= fit.error * (1 + 1e-4) + 1e-15 <= max_error * 1.0001


@pytest.mark.parametrize(
    ("function", "ends", "max_error", "relative"),
    [
        (lambda x: np.sqrt(abs(x - 0.3)), (-1, 1), 1e-3, False),
        (lambda x: np.interp(x, L(0, 1, 60), NOISY) + np.sin(5 * x), (0, 1), 1e-3, False),
        (lambda x: np.sin(x) + np.exp(-(((x - 0.7123) / 1e-4) ** 2)), (0, 2), 1e-2, False),
        (np.log, (0.5, 2), 1e-6, True),
    ],
)
def test_no_piece_could_reach_further(function, ends, max_error, relative):
    fit = approximate_piecewise(function, ends, 3, max_error=max_error, relative=relative)
    assert fit.success
    assert true_errors(fit, function, relative).max() <= fit.error * 1.0001 <= max_error * 1.0001
    landmarks = np.r_[0.3, 0.7123 + 1e-4 * L(-3, 3, 61), L(0, 1, 60), 1 - 1e-7, 1 + 1e-7]
    for left, right in zip(fit.breaks[:-2], fit.breaks[1:-1], strict=True):
        least = least_error(function, left, right, 3, relative, landmarks)
        assert least >= 0.97 * max_error


def test_continuous_pieces_take_the_values_at_their_ends():
    fit = approximate_piecewise(erf, (0, 4), 3, max_error=1e-6, continuous=True)
    at_right = (fit.coefficients * np.diff(fit.breaks)[:, None] ** np.arange(4)).sum(axis=1)
    assert fit.success
    np.testing.assert_allclose(fit.coefficients[:, 0], erf(fit.breaks[:-1]), atol=1e-15)
    np.testing.assert_allclose(at_right, erf(fit.breaks[1:]), atol=1e-15)
    assert true_errors(fit, erf).max() <= 1e-6


def test_a_weight():
    fit, x = approximate_piecewise(np.exp, (0, 1, 3), 2, weight=np.square), L(1, 3, 2001)
    rows, y = np.vander(x, 3) * x[:, None] ** 2, np.exp(x) * x * x
    matrix = np.c_[np.r_[rows, -rows], -np.ones(4002)]
    best = linprog([0, 0, 0, 1], matrix, np.r_[y, -y], bounds=(None, None)).fun
    assert fit.errors[1] == pytest.approx(best, rel=1e-5)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize(
    ("function", "breaks", "zeros"),
    [
        (np.sin, L(-np.pi, np.pi, 9), [0, np.pi]),
        (np.sin, [-1, 4], [0, np.pi]),
        (np.log, [0.5, 0.9, 1.3, 2], [1]),
        (lambda x: np.sin(x) ** 2, [-1, -0.2, 0.3, 1], [0]),
    ],
)
def test_a_relative_error_holds_beside_a_zero(function, breaks, zeros, continuous):
    fit = approximate_piecewise(function, breaks, 5, relative=True, continuous=continuous)
    x = np.add.outer(zeros, np.outer([-1, 1], np.geomspace(1e-15, 0.1, 50))).ravel()
    x = np.r_[x[x <= breaks[-1]], L(breaks[0], breaks[-1], 10000)]
    x = x[function(x) != 0]
    assert fit.success
    assert abs(fit(x) / function(x) - 1).max() == pytest.approx(fit.error, rel=1e-3)
    np.testing.assert_allclose(fit.to_ppoly()(x), fit(x), atol=1e-14)


@pytest.mark.parametrize("options", [{}, {"round_to": 20}, {"max_error": 1e-3}])
@pytest.mark.parametrize(
    ("at", "before", "after"),
    [(1, 0, 5), (1, 1, -1), (1, -1, 5), (1, -0.5, -1.5), (0, 3, 0)],
    ids=["a zero at the start", "to 0", "from 0", "zeros inside", "to 0 at the origin"],
)
def test_a_relative_table_may_jump_at_a_break_beside_a_zero(at, before, after, options):
    def lines(x):
        return x + np.where(x < at, before, after)

    fit = approximate_piecewise(lines, (at - 1, at, at + 1), 2, relative=True, **options)
    assert fit.success
    assert fit.lower_bound <= fit.error < 1e-12  # each piece is a line


def test_a_break_belongs_to_the_piece_on_its_right_and_the_ends_go_on():
    fit = approximate_piecewise(
        lambda x: np.where(x < 0.3, x, 5 - x), (0, 0.3, 1), 1, max_error=1e-9
    )
    x = np.array([-1, 0, np.nextafter(0.3, 0), 0.3, 1, 2, np.nan])
    expected = [-1, 0, 0.3, 4.7, 4, 3, np.nan]
    np.testing.assert_allclose(fit(x), expected, atol=1e-13)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(fit)).to_ppoly()(x), expected, atol=1e-13)
    assert np.ndim(fit(0.5)) == 0
    assert fit([]).shape == (0,)


def test_single_precision():
    fit = approximate_piecewise(lambda x: np.exp(x).astype(np.float32), L(0, 1, 3), 1)
    assert fit.coefficients.dtype == fit(0.5).dtype == np.float32
    assert fit.success
    np.testing.assert_allclose(fit.errors, true_errors(fit, np.exp), atol=5e-7)


def test_coefficients_that_lose_the_fit_are_no_success():
    with pytest.warns(UnsolvedWarning, match="lose the fit's digits.* from -1 to 1"):
        fit = approximate_piecewise(abs, (-2, -1, 1), 30)
    assert not fit.success
    assert fit.errors[1] > 0.5 * true_errors(fit, abs)[1] > fit.lower_bound


def test_a_branch_point_of_a_relative_fit():
    with pytest.warns(DesignWarning, match="branch point at 0"):
        fit = approximate_piecewise(np.sqrt, (0, 1, 2), 2, relative=True)
    assert fit.errors[0] == 1
    assert fit.errors[1] < 1e-3


@pytest.mark.parametrize(
    ("function", "ends", "options", "told"),
    [
        (lambda x: 1.0 * (x > 0.3), (0, 1), {}, "jumps from 0 to 1.* break at 0.30000000000000004"),
        (np.sign, (-1, 2), {}, "a piece at .* jumps"),
        (np.floor, (0, 1, 1.5), {"continuous": True}, "continuous=False and add a break at 1.0"),
        (np.tan, (0, 2), {}, "at 1.5708 .* pole"),
        (np.log, (0, 1), {}, "not finite at the point 0"),
        (np.exp, (0, 1), {"max_error": 1e-17}, "near 1 that is below the round-off"),
        (lambda x: np.exp(x) + 1e11 - 1e11, (0, 1), {}, "noise|jumps"),
        (lambda x: np.sin(1e5 * x), (0, 1), {"max_error": 1e-9}, "up to 65,536 .* near .* wide"),
        (np.sqrt, (0, 1), {"relative": True}, "branch point at 0"),
        (np.exp, (0, 1), {"round_to": 12}, "from .* to .* round_to is too coarse"),
    ],
)
def test_why_and_where_no_number_of_pieces_will_do(function, ends, options, told):
    with pytest.raises(ValueError, match=told):
        approximate_piecewise(function, ends, 3, **{"max_error": 1e-6} | options)


@pytest.mark.parametrize(
    ("changed", "told"),
    [
        ({"breaks": (0, 2, 1)}, "ascend strictly, but 1 follows 2"),
        ({"breaks": (0, 1, 1)}, "ascend strictly"),
        *(({"breaks": x}, "breaks must") for x in (3, [1], [[0, 1]], [0, np.inf], [0, 1j], "ab")),
        *(({"deg": x}, "deg must") for x in (-1, 1.5, [1, 3])),
        ({"deg": 0, "continuous": True}, "needs a deg of at least 1"),
        *(({"max_error": x}, "max_error must") for x in (0, -1, np.nan, [1, 2], 1j)),
        ({"function": lambda x: 1j * x}, "must be real"),
        ({"function": lambda x: x * [[1], [2]]}, r"batch of shape \(2,\)"),
        ({"function": [1, 2]}, "must be callable"),
        ({"weight": lambda x: x - 0.5, "max_error": 1e-3}, "weight must be at least 0"),
        ({"continuous": "yes"}, "continuous must be True or False"),
    ],
)
def test_bad_input(changed, told):
    with pytest.raises((TypeError, ValueError), match=told):
        approximate_piecewise(**{"function": np.exp, "breaks": (0, 1), "deg": 2} | changed)


def test_a_bad_piece_harms_no_other():
    with pytest.warns(UnsolvedWarning, match="1 INVALID_INPUT"):
        fit = approximate_piecewise(np.exp, (0, 1, 2), 2, weight=lambda x: x - 0.5)
    assert not fit.success
    assert np.isnan(fit.coefficients[0]).all()
    assert np.isfinite(fit.errors[1])
