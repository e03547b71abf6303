import numpy as np
import pytest
from judge import on_host
from oracles import clarabel_error

from chebsolve import Status, UnsolvedWarning, polyfit
from chebsolve._examples import gaussian

X = np.cos(np.pi * np.arange(241) / 240)


@pytest.mark.slow_on("jax")
def test_x_to_the_sixth_gives_chebyshev(backend):
    fit = polyfit(backend.asarray(X), np.stack([X**6, 2 * X**6 + X]), 5)
    np.testing.assert_allclose(on_host(fit.error), [1 / 32, 1 / 16], rtol=1e-7)
    expected = np.array([1, 0, -18, 0, 48, 0]) / 32
    np.testing.assert_allclose(on_host(fit.monomial())[0], expected, atol=1e-7)
    values = on_host(fit([[0.0, 1.0]]))
    np.testing.assert_allclose(values, np.array([[[1, 31]], [[2, 94]]]) / 32, atol=1e-7)


@pytest.mark.parametrize("domain", ["interval", "circle"])
def test_degree_100_far_from_the_origin(domain):
    if domain == "interval":
        t, between = np.cos(np.pi * np.arange(4041) / 4040), np.linspace(-1, 1, 999)
        centre, pole = 1000, 1.01
        expected = (pole - np.sqrt(pole**2 - 1)) ** 100 / (pole**2 - 1)
    else:
        t, between = (np.exp(2j * np.pi * np.arange(count) / count) for count in (1024, 999))
        centre, pole = 30 + 40j, 1.1
        expected = pole**-100 / (pole**2 - 1)
    x = centre + t
    fit = polyfit(x, 1 / (x - centre - pole), 100)
    assert fit.error == pytest.approx(expected, rel=1e-3)
    assert abs(fit(centre + between) - 1 / (between - pole)).max() < 1.01 * expected


@pytest.mark.parametrize("real", [False, True])
def test_weighted_complex_points_agree_with_clarabel(rng, real):
    x, y, weights = 1j + gaussian(rng, 50) / 2, gaussian(rng, 50), rng.uniform(0, 2, 50)
    fit = polyfit(x, y, 4, weights=weights, real=real)
    A = x[:, None] ** np.arange(5)
    expected = clarabel_error({"A": A, "f": y, "weights": weights, "real": real})
    assert fit.error == pytest.approx(expected, rel=1e-6)
    assert np.isrealobj(fit.monomial()) == real
    np.testing.assert_allclose(fit(x), A @ fit.monomial(), atol=1e-11)


def test_a_batch_of_domains_with_dropped_padding():
    x = np.stack([X, 5 + 2 * X])
    y, weights = x**3, np.ones(x.shape)
    x[0, 5], y[0, 5], weights[0, 5] = 1e200, 7, 0
    fit = polyfit(x, y, 2, weights=weights)
    np.testing.assert_allclose(fit.error, [1 / 4, 2], rtol=1e-7)
    np.testing.assert_allclose(fit.monomial()[0], [0, 0.75, 0], atol=1e-7)


def test_few_points_are_interpolated_and_degree_0_is_the_midrange():
    np.testing.assert_allclose(
        polyfit([0, 1, 2, 2], [1, 2, 5, 5], 6).monomial()[:3], [1, 0, 1], atol=1e-12
    )
    assert polyfit([0, 1, 2], [1, 2, 5], 0)(1j) == pytest.approx(3)


def test_bad_input():
    with pytest.warns(UnsolvedWarning):
        assert polyfit([0, np.nan, 2], [1, 2, 3], 1).result.status == Status.INVALID_INPUT
    with pytest.raises(ValueError, match=r"shapes \(3,\) and \(3, 2\)"):
        polyfit([0, 1, 2], np.ones((3, 2)), 1)
    with pytest.raises(ValueError, match="deg must be at most 9,999"):
        polyfit([0, 1], [0, 1], 10**5)
    with pytest.raises(ValueError, match="deg must be at least 0"):
        polyfit([0, 1], [0, 1], -1)
