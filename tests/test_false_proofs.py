"""One number much larger than the rest must excuse no error anywhere else."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from judge import INFEASIBLE, OPTIMAL, check, check_optimal, check_witness, on_host
from numpy.polynomial.chebyshev import chebvander
from scipy.signal import freqz

import chebsolve
from chebsolve._solver.certificate.dual_residual import DistanceBound, subtract_residual_loss

f4, f8 = np.float32, np.float64
pytestmark = pytest.mark.slow_on("jax", "strict")


@pytest.fixture
def solve(backend, method):
    def quietly(problem):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", chebsolve.UnsolvedWarning)
            return backend.solve(problem, method=method)

    return quietly


@pytest.mark.parametrize(("dtype", "large"), [(f4, 1e6), (f8, 1e16)])
def test_a_large_target_hides_no_conflict(solve, dtype, large):
    problem = {"A": dtype(np.eye(2)), "f": dtype([large, 0]), "d": [np.inf, 0.5]}
    problem |= {"B": [[0, 1]], "g": 1, "c": 0.1}
    assert check(problem, solve(problem)).status == INFEASIBLE


def test_a_large_target_loosens_no_disc(backend, method):
    problem = {"A": f4(np.eye(2)), "f": f4([1e7, 3]), "d": [np.inf, 0.5]}
    # z is a fifth of the error, so three digits of it take more than three of the error.
    r = check_optimal(problem, backend.solve(problem, method=method, rtol=1e-4))
    assert (r.z[1], r.error) == pytest.approx((0.5, 2.5), rel=1e-3)


@pytest.mark.parametrize(("dtype", "tiny"), [(f4, 1e-6), (f8, 1e-12)])
def test_a_tiny_matrix_loosens_no_equality(solve, rng, dtype, tiny):
    problem = {"A": dtype(tiny * rng.normal(size=(20, 4))), "f": dtype(rng.normal(size=20))}
    problem |= {"B": [[1, 1, 1, 1]], "g": 5, "c": 0, "d": 1}
    assert check(problem, solve(problem)).status == INFEASIBLE
    problem["g"] = 1
    z = check_optimal(problem, solve(problem)).z
    assert abs(f8(z).sum() - 1) <= 16 * np.finfo(dtype).eps


@pytest.mark.filterwarnings("ignore:a disc is so wide")
def test_a_wide_disc_has_no_wide_margin(solve):
    problem = {"A": np.ones((1, 1)), "f": np.zeros(1), "h": 5e9 + 1, "d": 5e9}
    assert check_optimal(problem, solve(problem)).z == pytest.approx([1], abs=1e-5)


def test_a_heavy_row_excuses_no_other(solve):
    x = np.linspace(-1, 1, 101)
    problem = {"A": f4(chebvander(x, 5)), "f": f4(np.exp(x)), "weights": f4(np.ones(101))}
    problem["weights"][50] = 1e6
    result = solve(problem)
    r = check(problem, result)
    interpolating = chebsolve.solve(f8(problem["A"]), np.exp(x), B=problem["A"][50:51], g=1, c=0)
    check_witness(problem, result, interpolating.z)
    assert r.lower_bound == pytest.approx(interpolating.error, rel=0.05)
    others = abs(f8(problem["A"]) @ r.z - problem["f"])
    assert others.max() == pytest.approx(interpolating.error, rel=0.05)
    assert r.status != OPTIMAL or r.error <= 0.0093


def test_raw_unix_times_are_solved_or_show_their_rank(solve):
    t = np.linspace(-1, 1, 25)
    A = (1.7e9 + 3600 * np.arange(25))[:, None] ** np.arange(4)
    problem = {"A": A, "f": np.exp(t) + np.sin(3 * t)}
    result = solve(problem)
    assert check(problem, result).lower_bound <= 0.153 or on_host(result.rank) < 4


@pytest.mark.parametrize(
    ("function", "x", "degree", "expected"),
    [
        (lambda x: x, np.array([1e-17, 0.5, 1]), 1, 0),
        (np.expm1, np.pi / 4 * np.cos(np.pi * np.arange(501) / 500), 5, 2.56206e-5),
        (np.cos, np.linspace(0, np.pi / 2, 100), 5, 1.82039e-5),
        (np.log, np.arange(0.5, 1.5, 0.001), 5, 4.50260e-4),
    ],
    ids=["line", "expm1", "cos", "log"],
)
def test_relative_fits_near_a_zero(backend, function, x, degree, expected):
    y = function(x)
    fit = chebsolve.polyfit(backend.asarray(x), y, degree, weights=1 / abs(y))
    assert on_host(fit.result.success)
    for value in (fit.error, fit.result.lower_bound, abs(on_host(fit(x)) / y - 1).max()):
        assert on_host(value) == pytest.approx(expected, rel=1e-5, abs=1e-14)


@pytest.mark.parametrize(
    ("numtaps", "bands", "desired", "weight", "optimum", "reached"),
    [
        (123, [0, 0.159, 0.222, 0.252, 0.278, 0.5], [0, 1, 0], [100, 1, 100], 7.28375e-3, 7.35e-3),
        (31, [0, 0.2, 0.3, 0.5], [1, 0], [1, 1000], 0.03879, 0.03883),
    ],
)
def test_single_precision_spoils_no_filter(
    backend, numtaps, bands, desired, weight, optimum, reached
):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        design = chebsolve.design_fir(numtaps, bands, backend.asarray(f4(desired)), weight=weight)
    taps, error = on_host(design.taps), on_host(design.error)
    assert taps.dtype == error.dtype == f4
    true = max(
        w * abs(abs(freqz(f8(taps), worN=np.linspace(*edges, 20001), fs=1)[1]) - gain).max()
        for edges, gain, w in zip(np.reshape(bands, (-1, 2)), desired, weight, strict=True)
    )
    assert error == pytest.approx(true, rel=1e-4)
    assert on_host(design.result.lower_bound) <= optimum * (1 + 2e-4)
    assert true <= reached
    assert on_host(design.success) == (true <= 1.001 * optimum)


def test_a_large_dual_residual_never_raises_a_bound():
    ctx = SimpleNamespace(xp=np, kind=SimpleNamespace(matrix_free=False))
    value, ones = np.array([-1.0, 0, 1]), np.ones((3, 2))
    lowered, _ = subtract_residual_loss(
        ctx, DistanceBound(ones, 0.0), value, np.ones(3), 10 * ones, ones > 0
    )
    assert (lowered <= value).all()


@pytest.mark.parametrize("unknowns", [3, 8])
def test_no_dependent_columns_pass_for_independent(unknowns):
    """Of so many null vectors, some are nearly orthogonal to any one probe vector."""
    rng = np.random.default_rng(0)
    shapes = (2000, 20, unknowns - 1), (2000, unknowns - 1, unknowns), (2000, 20)
    left, right, f = (rng.normal(size=shape) for shape in shapes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chebsolve.UnsolvedWarning)
        r = chebsolve.solve(f4(left @ right), f4(f), method="interior", rescue=False)
    assert not (r.success & (r.rank == unknowns)).any()
