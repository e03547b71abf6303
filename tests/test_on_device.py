"""Every feature once on the arrays' own device, with the most telling tests first.

benchmarks/on_gpu.py begins with these. They need only NumPy and SciPy to judge the answers, and the
`backend` fixture checks that inputs and results are on the device.
"""

import numpy as np
import pytest
from dense import dense_error, line_peak
from differences import central_difference, constrained_problem, like, solved
from judge import check, check_optimal, on_host
from known import KNOWN, cn, lowpass
from oracles import highs_error
from scipy.optimize import linprog
from scipy.signal import remez

import chebsolve
from chebsolve import LinearConstraint, NormConstraint, Status

pytestmark = pytest.mark.slow_on("jax")

LOWPASS = [0, 0.15, 0.25, 0.5]


def batch(rng, dtype=complex, count=12, m=40, n=4):
    return {"A": cn(rng, m, n).astype(dtype), "f": cn(rng, count, m).astype(dtype)}


@pytest.mark.parametrize(
    ("method", "dtype"),
    [("interior", "complex128"), ("simplex", "complex128"), ("interior", "complex64"),
     ("simplex", "complex64")],
)  # fmt: skip
def test_best_approximations_of_a_pole(backend, method, dtype):
    """On the unit circle, degree n - 1 leaves 1 / (u - a) an error of a**(1 - n) / (a**2 - 1)."""
    u, poles = np.exp(2j * np.pi * np.arange(128) / 128), np.linspace(1.3, 2, 12)
    problem = {"A": u[:, None] ** np.arange(4), "f": 1 / (u - poles[:, None])}
    problem = {name: x.astype(dtype) for name, x in problem.items()}
    found = check_optimal(problem, backend.solve(problem, method=method))
    assert found.z.dtype == dtype
    rtol = 2e-7 if dtype == "complex128" else 2e-3
    np.testing.assert_allclose(found.error, poles**-3 / (poles**2 - 1), rtol=rtol)


def test_every_kind_of_constraint_with_groups(backend, rng):
    problem = batch(rng) | {"group": 2, "weights": rng.uniform(0.5, 1, (12, 40))}
    problem |= {"B": cn(rng, 2, 4), "c": np.array([0, 0.2]), "d": np.array([0.06, 0.1, 9, np.inf])}
    problem["constraints"] = [
        LinearConstraint(cn(rng, 3, 4), -0.1, np.array([0.05, 0.1, np.inf])),
        NormConstraint(cn(rng, 4, 4), 0.35),
        NormConstraint(None, np.array([0.11, 0.08]), group=2),
    ]
    found = check_optimal(problem, backend.solve(problem))
    is_active = found.dual[:, 40:] != 0
    assert all(x.any() for x in np.split(is_active, [2, 6, 9, 13], axis=1))


def test_the_identity(backend, rng):
    """The least peak of z with b @ z = 1 is 1 / sum(abs(b))."""
    B = cn(rng, 6, 1, 300)
    problem = {"A": None, "f": np.zeros(300), "B": B, "g": 1, "c": 0}
    found = check_optimal(problem, backend.solve(problem))
    np.testing.assert_allclose(found.error, 1 / abs(B).sum(axis=(1, 2)), rtol=2e-7)


@pytest.mark.only_on("jax", "torch")
@pytest.mark.parametrize("kind", ["simplex, complex", "limits, complex", "identity, real data"])
def test_gradients(backend, rng, kind):
    problem = constrained_problem(rng, kind)
    mix = like(rng, solved(problem).z)

    def loss(problem, mix=mix, **options):
        result = solved(problem, **options)
        return result.error.sum() + (result.z * mix).real.sum()

    gradients = backend.gradient(lambda x: loss(x, backend.asarray(mix)), backend.move(problem))
    backend.check_device(*gradients.values())
    for name, gradient in gradients.items():
        direction = {k: like(rng, x) * (k == name) for k, x in problem.items()}
        (expected,) = central_difference(lambda x: [loss(x, rtol=1e-11)], problem, direction)
        slope = np.vdot(on_host(gradient), direction[name]).real
        assert slope == pytest.approx(expected, rel=1e-4, abs=1e-5), name


def test_design_fir(backend):
    delays = np.array([4.5, 5, 7])
    design = chebsolve.design_fir(15, LOWPASS, [1, 0], delay=backend.asarray(delays))
    backend.check_device(design.taps, design.error)
    assert on_host(design.success).all()
    for taps, error, delay in zip(on_host(design.taps), on_host(design.error), delays, strict=True):
        assert error == pytest.approx(dense_error(taps, LOWPASS, [1, 0], delay=delay), rel=1e-4)
    linear_phase = remez(15, LOWPASS, [1, 0], grid_density=256)
    assert error == pytest.approx(dense_error(linear_phase, LOWPASS, [1, 0]), rel=2e-3)


def test_discs_and_half_planes_against_highs(backend, rng, method):
    problem = {"A": rng.normal(size=(4, 30, 4)), "f": rng.normal(size=(4, 30)), "d": 0.2}
    problem |= {"B": rng.normal(size=(1, 4)), "g": 0.1, "c": 0}
    problem["constraints"] = [LinearConstraint(rng.normal(size=(3, 4)), ub=0.2)]
    found = check_optimal(problem, backend.solve(problem, method=method))
    expected = [highs_error(problem, 2, (k,), (4,)) for k in range(4)]
    np.testing.assert_allclose(found.error, expected, rtol=2e-7)


def test_a_batch_beyond_the_limits_of_batched_routines(backend, rng):
    """Each problem has its own matrix, so `eigh` gets 40,000 of them on a GPU. The best line
    through three points errs by a closed form.
    """
    count = 40_000 if backend.on_gpu else 50
    x, f = np.arange(3) + rng.uniform(0, 0.5, (count, 3)), rng.normal(size=(count, 3))
    result = backend.solve({"A": x[..., None] ** np.arange(2), "f": f}, method="simplex")
    chord = f[:, 0] + (f[:, 2] - f[:, 0]) * (x[:, 1] - x[:, 0]) / (x[:, 2] - x[:, 0])
    assert on_host(result.success).all()
    np.testing.assert_allclose(on_host(result.error), abs(f[:, 1] - chord) / 2, 2e-7, 1e-14)


def test_design_array(backend):
    """Dolph's weights give a half-wave line sidelobes of 1 / T_{n-1}(x)."""
    positions = np.arange(10) / 2
    design = chebsolve.design_array(backend.asarray(positions), 0, beamwidth=40)
    backend.check_device(design.weights, design.error)
    x = 1 / np.cos(np.pi / 2 * np.sin(np.radians(20)))
    assert bool(design.success)
    peak = line_peak(positions, on_host(design.weights), 0, 40)
    assert peak == pytest.approx(1 / np.cosh(9 * np.arccosh(x)), rel=2e-3)


def test_approximate(backend):
    """Degree 3 leaves x**4 an error of 1/8 on [-1, 1]."""
    fit = chebsolve.approximate(lambda x: x * x * x * x, backend.asarray(np.array([-1.0, 1])), 3)
    x = np.linspace(-1, 1, 2001)
    values = fit(backend.asarray(x))
    backend.check_device(fit.error, values)
    assert bool(fit.success)
    assert abs(on_host(values) - x**4).max() == pytest.approx(1 / 8, rel=2e-3)


def test_polyfit(backend, rng):
    x, y = np.linspace(0, 1, 30), rng.normal(size=(3, 30))
    fit = chebsolve.polyfit(backend.asarray(x), backend.asarray(y), 2)
    backend.check_device(fit.error)
    rows = np.c_[np.kron([[1], [-1]], x[:, None] ** np.arange(3)), -np.ones(60)]
    expected = [linprog([0, 0, 0, 1], rows, np.r_[v, -v], bounds=(None, None)).fun for v in y]
    assert on_host(fit.success).all()
    np.testing.assert_allclose(on_host(fit.error), expected, rtol=1e-6)


def test_approximate_piecewise(backend):
    """A line leaves x**2 an error of width**2 / 8."""
    fit = chebsolve.approximate_piecewise(lambda x: x * x, backend.asarray(np.arange(5) / 4), 1)
    x = np.linspace(0, 1, 801)
    values = fit(backend.asarray(x))
    backend.check_device(fit.coefficients, values)
    assert bool(fit.success)
    assert abs(on_host(values) - x**2).max() == pytest.approx(1 / 128, rel=2e-3)


def test_shortest_fir(backend):
    design = chebsolve.shortest_fir(LOWPASS, backend.asarray(np.array([1.0, 0])), 0.05)
    backend.check_device(design.taps)
    taps = on_host(design.taps)
    assert dense_error(taps, LOWPASS, [1, 0]) <= 0.05
    for shorter in (len(taps) - 1, len(taps) - 2):
        assert dense_error(remez(shorter, LOWPASS, [1, 0]), LOWPASS, [1, 0]) > 0.05


def test_constraints_in_single_precision(backend, rng):
    problem = batch(rng, np.complex64) | {"group": 2, "d": 0.15}
    problem["constraints"] = [
        LinearConstraint(cn(rng, 3, 4).astype(np.complex64), -0.1, 0.1),
        NormConstraint(None, 0.2),
    ]
    assert check_optimal(problem, backend.solve(problem)).z.dtype == np.complex64


def test_bad_problems_get_their_statuses_and_spoil_no_others(backend, rng, method):
    problem = batch(rng, count=3) | {"B": np.ones((1, 4)), "g": np.c_[[0.0, 0, 9]], "c": 0, "d": 1}
    problem["f"][1, 0] = np.nan
    with pytest.warns(chebsolve.UnsolvedWarning):
        found = check(problem, backend.solve(problem, method=method))
    assert list(found.status) == [Status.OPTIMAL, Status.INVALID_INPUT, Status.INFEASIBLE]


def test_a_warm_start(backend, rng):
    problem = batch(rng)
    cold = backend.solve(problem, method="simplex")
    problem["f"] = problem["f"] + 1e-4 * cn(rng, 12, 40)
    warm = check_optimal(problem, backend.solve(problem, method="simplex", warm_start=cold))
    assert warm.iterations.sum() < on_host(cold.iterations).sum() / 2


def test_an_ill_conditioned_matrix(backend):
    problem, error, rtol = KNOWN["abs, real"]
    assert check_optimal(problem, backend.solve(problem)).error == pytest.approx(error, rel=rtol)


def test_a_filter_whose_normal_matrix_has_an_order_above_256(backend):
    problem = lowpass(130)
    check_optimal(problem, backend.solve(problem))


@pytest.mark.only_on("jax")
def test_under_jit(backend, rng):
    import jax

    problem = batch(rng)
    result = jax.jit(lambda x: chebsolve.solve(**x))(backend.move(problem))
    backend.check_device(result.z, result.error)
    check_optimal(problem, result)
