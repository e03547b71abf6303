import dataclasses

import numpy as np
import pytest
from judge import check_optimal, fields_of

import chebsolve
from chebsolve._examples import gaussian, paper_example


def nudged(rng, x):
    noise = gaussian(rng, *x.shape) if np.iscomplexobj(x) else rng.normal(size=x.shape)
    return x + 0.01 * noise


@pytest.fixture
def problem(rng):
    return {"A": gaussian(rng, 120, 6), "f": gaussian(rng, 12, 120), "d": np.full(6, 0.08)}


@pytest.mark.parametrize("changed", ["f", "d", "A"])
@pytest.mark.slow_on("jax", "strict")
def test_changed_data_need_at_most_half_the_pivots(backend, rng, problem, changed):
    first = backend.solve(problem)
    problem[changed] = problem["d"] * 1.02 if changed == "d" else nudged(rng, problem[changed])
    warm = check_optimal(problem, backend.solve(problem, warm_start=first))
    cold = fields_of(backend.solve(problem))
    np.testing.assert_allclose(warm.error, cold.error, rtol=1e-7)
    assert warm.iterations.sum() <= cold.iterations.sum() / 2


@pytest.mark.parametrize("kind", ["complex", "real", "p"])
def test_a_sweep_needs_at_most_half_the_pivots(rng, problem, kind):
    A, f = (problem[k].real if kind == "real" else problem[k] for k in "Af")
    options = {"p": 64} if kind == "p" else {}
    result, warm, cold = chebsolve.solve(A, f, **options), 0, 0
    for _ in range(5):
        f = nudged(rng, f)
        result, fresh = (chebsolve.solve(A, f, warm_start=x, **options) for x in (result, None))
        np.testing.assert_allclose(result.lower_bound, fresh.lower_bound, rtol=1e-7)
        warm, cold = warm + result.iterations.sum(), cold + fresh.iterations.sum()
    assert warm <= cold / 2


def test_a_finer_p_or_tolerance():
    problem = paper_example(6)
    coarse = chebsolve.solve(**problem, p=256)
    fine = chebsolve.solve(**problem, p=1024, warm_start=coarse)
    assert fine.lower_bound == pytest.approx(0.848541, abs=1e-6)
    assert fine.iterations < chebsolve.solve(**problem, p=1024).iterations
    check_optimal(problem, chebsolve.solve(**problem, rtol=1e-11, warm_start=fine), rtol=1e-11)
    back = chebsolve.solve(**problem, p=256, warm_start=fine)
    assert back.lower_bound == pytest.approx(coarse.lower_bound, rel=1e-10)


@pytest.mark.parametrize("p", [None, 32])
def test_a_useless_start_costs_only_time(rng, problem, p):
    expected = chebsolve.solve(**problem, p=p)
    other = chebsolve.solve(gaussian(rng, 120, 6), 1e9 * gaussian(rng, 120))
    for start in (
        other,
        dataclasses.replace(expected, z=expected.z * np.nan, dual=expected.dual * np.nan),
        dataclasses.replace(expected, z=expected.z * 1e200, dual=expected.dual + np.inf),
        dataclasses.replace(expected, basis=np.zeros_like(expected.basis)),
        dataclasses.replace(expected, basis=rng.integers(-500, 500, expected.basis.shape)),
    ):
        result = chebsolve.solve(**problem, p=p, warm_start=start)
        np.testing.assert_allclose(result.lower_bound, expected.lower_bound, rtol=1e-7)


def test_resuming_after_max_iter(problem):
    with pytest.warns(chebsolve.UnsolvedWarning):
        stopped = chebsolve.solve(**problem, max_iter=5)
    check_optimal(problem, chebsolve.solve(**problem, warm_start=stopped))


def test_a_start_of_another_shape_is_refused(problem):
    start = chebsolve.solve(**problem)
    with pytest.raises(ValueError, match=r"warm_start .* m=100.* had m=120"):
        chebsolve.solve(problem["A"][:100], problem["f"][:, :100], warm_start=start)
    with pytest.raises(ValueError, match=r"warm_start's batch shape .* \(5,\), but is \(12,\)"):
        chebsolve.solve(problem["A"], problem["f"][:5], warm_start=start)
    with pytest.raises(TypeError, match="warm_start must be an earlier Result"):
        chebsolve.solve(**problem, warm_start=start.z)
