"""What the author of another library expects of this one."""

import pickle
import re
import sys
from typing import Literal, get_args, get_type_hints

import numpy as np
import pytest
from judge import check_optimal, fields_of, on_host
from scipy.optimize import Bounds, LinearConstraint

import chebsolve
from chebsolve import Status, UnsolvedWarning, approximate, design_array, design_fir, polyfit
from chebsolve._examples import gaussian

LOW = [0, 0.1, 0.3, 0.5], [1, 0]
CALLS = {
    chebsolve.solve: ([[1], [1]], [0, 1]),
    design_fir: (9, *LOW),
    design_array: ([0, 0.5, 1], 0, [-60, 60]),
    approximate: (np.exp, (0, 1), 2),
    polyfit: ([0, 1, 2], [0, 1, 4], 1),
}


@pytest.mark.parametrize("function", CALLS)
def test_all_cores_and_literal_options(function):
    assert function(*CALLS[function], workers=-1).success
    with pytest.raises(ValueError, match="or -1 for all cores, but is -2"):
        function(*CALLS[function], workers=-2)
    hints = get_type_hints(function)
    assert hints["method"] == Literal["auto", "simplex", "interior"]
    assert not [name for name, x in hints.items() if str in (x, *get_args(x))]


@pytest.mark.slow_on("jax")
def test_a_status_is_named_and_compared(backend):
    with pytest.warns(UnsolvedWarning):
        result = backend.solve({"A": np.ones((2, 1)), "f": np.array([[0, 1], [0, np.nan]])})
    assert [Status(x.status) for x in result] == [Status.OPTIMAL, Status.INVALID_INPUT]
    if backend.name != "strict":  # which takes no subclass of int
        assert on_host(result.status == Status.OPTIMAL).tolist() == [True, False]
        assert on_host(result.status != Status.OPTIMAL).tolist() == [False, True]
        assert result[1].status in (Status.INFEASIBLE, Status.INVALID_INPUT)


@pytest.mark.parametrize("padding", [np.nan, -np.inf, 1e308])
@pytest.mark.slow_on("jax")
def test_a_row_of_weight_0_may_hold_anything(backend, method, rng, padding):
    A, f, lengths = gaussian(rng, 3, 12, 2), gaussian(rng, 3, 12), [12, 9, 5]
    kept = np.arange(12) < np.c_[lengths]
    padded = {"A": np.where(kept[..., None], A, padding), "f": np.where(kept, f, padding)}
    result = backend.solve(padded | {"weights": kept * 1.0}, method=method)
    for k, m in enumerate(lengths):
        assert on_host(result.error)[k] == pytest.approx(chebsolve.solve(A[k, :m], f[k, :m]).error)
    check_optimal({"A": A, "f": f, "weights": kept * 1.0}, result)


@pytest.mark.slow_on("jax")
def test_a_shared_row_spoils_only_the_problems_that_weight_it(backend):
    problem = {"A": np.array([[1], [1], [np.nan]]), "f": np.array([0.0, 1, 5])}
    with pytest.warns(UnsolvedWarning, match="1 INVALID_INPUT"):
        r = fields_of(backend.solve(problem | {"weights": np.array([[1.0, 1, 0], [1, 1, 1]])}))
    assert (r.status.tolist(), r.error[0]) == ([0, 4], pytest.approx(0.5))


@pytest.mark.parametrize("padding", [np.nan, np.inf, 1e308])
@pytest.mark.parametrize("relative", [False, True])
def test_polyfit_ignores_a_point_of_weight_0(padding, relative):
    x, kept = np.linspace(1, 2, 20), np.arange(20) < [[18], [12]]
    alone = [polyfit(x[k], np.exp(x[k]), 3, relative=relative).error for k in kept]
    for points in (np.where(kept, x, padding), np.where(kept[0], x, padding)):
        fit = polyfit(
            points, np.where(kept, np.exp(x), padding), 3, weights=kept, relative=relative
        )
        np.testing.assert_allclose(fit.error, alone, rtol=1e-6)
        assert fit.success.all()


@pytest.mark.parametrize(
    "call",
    [
        lambda: design_array(np.arange(4) / 2, 0, [-50, 50, np.nan], beamwidth=20),
        lambda: design_fir(11, [0, 0.1, 0.2, 0.3, 0.4, 0.5], [1, np.nan, 0], weight=[1, 0, 1]),
        lambda: polyfit([0, 1, 2, 3], [1, np.inf, 4, 9], 1, relative=True),
        lambda: approximate(
            lambda x: np.where(x > [[2], [0.5]], np.inf, 1 + x * x), (0, 1), 1, relative=True
        )[1],
    ],
)
def test_no_front_end_hides_a_bad_number_behind_a_weight_of_0(call):
    with pytest.warns(UnsolvedWarning, match="INVALID_INPUT"):
        assert not call().success


def test_polyfit_s_point_spoils_only_the_fits_that_weight_it():
    with pytest.warns(UnsolvedWarning, match="INVALID_INPUT"):
        fits = polyfit([0, 1, 2, np.nan], [0, 1, 4, 9], 1, weights=[[1, 1, 1, 0], [1, 1, 1, 1]])
    assert (fits.success.tolist(), fits.error[0]) == ([True, False], pytest.approx(0.5))


def test_designs_made_with_lambdas_are_pickled_whole(monkeypatch):
    tilt, angles = 0.5, np.linspace(-90, 90, 7)
    fir = design_fir(9, LOW[0], [lambda f: 1 + tilt * f, 0], weight=lambda f: 1 + f)
    shortest = chebsolve.shortest_fir(*LOW, lambda f: 0.1 + 0 * f)
    functions = {"pattern": lambda t: 1 + tilt * np.cos(np.radians(t)), "envelope": lambda t: 2}
    array, fit = (
        design_array(np.arange(6) / 2, 0, beamwidth=50, **functions),
        approximate(lambda x: x**3, (0, 1), 2),
    )
    copies = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps([fir, shortest, array, fit]))))
    band, at = fir._spec.bands[0], np.array([0.05])
    np.testing.assert_allclose(copies[0]._spec.desired_and_weight(band, at), [[1.025], [1.05]])
    np.testing.assert_array_equal(copies[1].taps, shortest.taps)
    np.testing.assert_array_equal(copies[2].response(angles), array.response(angles))
    assert copies[3](0.3) == fit(0.3)
    once_called = pickle.loads(pickle.dumps(copies[2]))
    np.testing.assert_array_equal(once_called.response(angles), array.response(angles))

    kept = pickle.dumps(array)
    monkeypatch.setattr(sys.implementation, "cache_tag", "cpython-399")
    np.testing.assert_array_equal(pickle.loads(kept).weights, array.weights)
    with pytest.raises(RuntimeError, match="pickled by cpython-3"):
        pickle.loads(kept).response(angles)


@pytest.mark.parametrize(
    "large", [list(range(10**4)), -np.ones((300, 3)), "x" * 10**4, [[-1.5] * 99] * 99], ids=type
)
@pytest.mark.parametrize(
    ("function", "name"),
    [
        *((chebsolve.solve, x) for x in ("method", "rtol", "max_iter", "real", "workers", "p")),
        *((design_fir, x) for x in ("fs", "type", "phase", "exact")),
        *((design_array, x) for x in ("beamwidth", "region")),
        *((approximate, x) for x in ("bounds", "monotone", "exact", "relative")),
    ],
)
def test_a_refusal_quotes_little_of_a_large_argument(function, name, large):
    with pytest.raises((TypeError, ValueError), match=name) as refusal:
        function(*CALLS[function], **{name: large})
    assert len(str(refusal.value)) < 200


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (
            lambda: design_fir(9, [0, 0.5000001], [1]),
            "(0 to 0.5000001) must lie within ±fs/2 = ±0.5",
        ),
        (lambda: design_fir(9, *LOW, exact={0.5000001: 0}), "frequency 0.5000001 must lie"),
        (lambda: design_fir(9, np.zeros(9999), [1]), "but is an array of shape (9999,)"),
        (lambda: design_fir(9, [0, 0.2000001, 0.2, 0.5], [1, 0]), "which ends at 0.2000001"),
        (lambda: approximate(np.exp, (0, 1), max_error=[1.0] * 999 + [-2]), "but holds -2.0"),
        (lambda: approximate(np.exp, (0, 1), max_error=1 + 0j), "max_error must be real"),
    ],
)
def test_a_refusal_is_true_of_what_it_quotes(call, words):
    with pytest.raises(ValueError, match=re.escape(words)):
        call()


def test_an_array_with_no_axes_serves_as_a_number(backend):
    rate, taps, rtol = (backend.asarray(np.array(x)) for x in (2.0, 9, 1e-4))
    design = design_fir(taps, [0, 0.2, 0.6, 1], [1, 0], fs=rate, rtol=rtol)
    assert design.error == design_fir(9, *LOW, rtol=1e-4).error


@pytest.mark.parametrize(
    "limit", [Bounds(None, 1), Bounds([None], [1]), LinearConstraint([[2]], ub=2)]
)
def test_scipy_s_constraints_follow_the_precision_of_the_data(limit):
    result = chebsolve.solve(np.ones((2, 1), "f"), np.array([3, 5], "f"), constraints=limit)
    assert (result.z.dtype, result.z[0]) == (np.float32, pytest.approx(1, abs=5e-3))


def test_a_front_end_keeps_single_precision_beside_scipy_s_bounds():
    design = design_fir(9, LOW[0], np.array(LOW[1], "f"), constraints=Bounds(None, 0.3))
    assert pickle.loads(pickle.dumps(design)).taps.dtype == np.float32
