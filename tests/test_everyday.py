"""Small problems from applications, whose multipliers need the repair, and the limits on work."""

import numpy as np
import pytest
from everyday_families import EVERYDAY
from families import case_of
from judge import check_optimal
from known import cn
from oracles import clarabel_answer
from stress import judge, solve_case

from chebsolve import LinearConstraint, Status, design_array, solve
from chebsolve._solver.rescue import attempts

EFFECTORS = np.array([[0, -4, 4, 1.5], [1.6, -1.3, -1.3, 0], [0, -0.3, 0.3, -0.9]])
LIMITS = LinearConstraint(None, [-1, -0.5, -0.5, -0.5], [0.4, 0.5, 0.5, 0.5])


def test_an_allocation_is_decided_by_the_first_pass():
    result = solve(EFFECTORS, [-4.1, -1, 0.2], group=3, constraints=LIMITS, rescue=False)
    assert result.status == Status.OPTIMAL
    assert result.error == pytest.approx(0.00124649914, rel=1e-6)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_batch_of_allocations_is_decided(dtype):
    demands = np.random.default_rng(0).normal(size=(2000, 3)) * [4, 1, 0.7]
    problem = {"A": EFFECTORS.astype(dtype), "f": demands.astype(dtype), "group": 3}
    result = solve(**problem, constraints=LIMITS)
    assert result.success.all()
    some = problem | {"f": problem["f"][:40], "constraints": [LIMITS]}
    check_optimal(some, result[:40])


@pytest.mark.parametrize("method", ["simplex", "interior"])
def test_the_nearest_side_of_a_polygon(method):
    angles = 2 * np.pi * np.arange(1, 37) / 36
    sides = LinearConstraint(np.c_[np.cos(angles), np.sin(angles)], -1)
    result = solve([[0, 1.0]], [-10.0], constraints=sides, method=method)
    assert result.status == Status.OPTIMAL
    assert result.lower_bound == pytest.approx(9)


def test_the_identity_with_sparse_equations():
    rng = np.random.default_rng(0)
    B = rng.normal(size=(8, 300)) * (rng.random((8, 300)) < 0.1)
    g, weights = rng.normal(size=8), rng.uniform(0.5, 2, 300)
    result = solve(None, np.zeros(300), B=B, g=g, c=0, weights=weights, group=2)
    assert result.status == Status.OPTIMAL
    assert result.error == pytest.approx(0.10820658, rel=1e-6)


def test_the_identity_with_unknowns_held_at_zero():
    rng, radii = np.random.default_rng(0), np.where(np.arange(300) < 30, 0, np.inf)
    B, g = rng.normal(size=(8, 300)), rng.normal(size=8)
    positive = LinearConstraint(None, 0)
    result = solve(None, np.zeros(300), B=B, g=g, c=0, d=radii, constraints=positive)
    assert result.status == Status.OPTIMAL
    assert result.error == pytest.approx(0.02678606, rel=1e-6)


@pytest.mark.slow
def test_a_long_array_with_capped_weights():
    design = design_array(np.arange(256) / 2, 10, beamwidth=2, max_weight=0.0043)
    assert design.success
    assert design.error == pytest.approx(0.05621, rel=1e-3)


@pytest.mark.needs("clarabel")
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("family", EVERYDAY, ids=lambda x: x.__name__)
def test_the_everyday_families_are_decided(family, single):
    for seed in (0, 2, 4):
        case = case_of(family, seed, single, False)
        result = solve_case(case, seed)
        assert result.status in (Status.OPTIMAL, Status.INFEASIBLE)
        judge(case, result)


@pytest.mark.needs("clarabel")
@pytest.mark.parametrize("options", [{}, {"d": 0.3}, {"group": 2, "real": True}])
def test_a_wide_batch_of_tiny_problems_agrees_with_clarabel(rng, options):
    """On NumPy such a batch is laid out with the problems along the fastest axis."""
    problem = {"A": cn(rng, 300, 6, 2), "f": cn(rng, 300, 6)} | options
    result = solve(**problem, method="interior", workers=1)
    check_optimal(problem, result)
    for k in (0, 299):
        expected, _ = clarabel_answer(problem | {"A": problem["A"][k], "f": problem["f"][k]})
        assert result.error[k] == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::chebsolve.UnsolvedWarning")
@pytest.mark.parametrize("method", ["simplex", "interior"])
@pytest.mark.parametrize("options", [{}, {"d": 0.05}, {"rtol": 1e-12}])
def test_max_iter_limits_all_the_work(rng, method, options):
    A, f = cn(rng, 100, 6), cn(rng, 6, 100)
    for limit in (0, 1, 3, 7, 12, 30):
        assert solve(A, f, method=method, max_iter=limit, **options).iterations.max() <= limit


@pytest.mark.filterwarnings("ignore::chebsolve.UnsolvedWarning")
def test_a_problem_out_of_iterations_is_not_rescued(rng, monkeypatch):
    monkeypatch.setattr(attempts, "_certify", lambda *_: pytest.fail("The rescue ran."))
    assert (solve(cn(rng, 512, 32), cn(rng, 4, 512), max_iter=3).status == Status.MAX_ITER).all()
