"""Every status, and the proof that goes with it."""

import dataclasses

import numpy as np
import pytest
from judge import check, check_optimal, fields_of
from marks import slow_on

import chebsolve
from chebsolve import Status, UnsolvedWarning
from chebsolve._examples import gaussian
from chebsolve._solver.simplex import attempt


def test_one_batch_holds_every_fault_and_warns_once(backend, rng):
    count = 9
    clean = {
        "A": gaussian(rng, count, 30, 4),
        "f": gaussian(rng, count, 30),
        "weights": np.ones((count, 30)),
        "B": np.ones((count, 1, 4)),
        "g": np.zeros((count, 1)),
        "c": np.ones((count, 1)),
        "d": np.ones((count, 4)),
    }
    bad = {name: x.copy() for name, x in clean.items()}
    bad["A"][1, 3, 2], bad["f"][2, 0], bad["weights"][3, 5] = np.nan, np.inf, -1
    bad["c"][4], bad["d"][5, 1], bad["B"][6, 0, 0], bad["g"][7] = -1, np.nan, -np.inf, 6
    with pytest.warns(UnsolvedWarning, match="7 of 9 .* 1 INFEASIBLE .* 6 INVALID_INPUT") as caught:
        r = check(bad, backend.solve(bad))
    assert len(caught) == 1
    assert caught[0].filename.endswith("conftest.py")
    assert r.status.tolist() == [0, *[Status.INVALID_INPUT] * 6, Status.INFEASIBLE, 0]
    assert np.isnan(r.error[1:7]).all()
    assert r.lower_bound[7] == np.inf
    expected = fields_of(backend.solve(clean))
    np.testing.assert_allclose(r.z[[0, 8]], expected.z[[0, 8]], rtol=1e-9)


def test_nan_in_a_shared_matrix_marks_every_problem():
    with pytest.warns(UnsolvedWarning, match="2 of 2"):
        result = chebsolve.solve([[1.0], [np.nan]], [[1, 2], [3, 4]])
    assert (result.status == Status.INVALID_INPUT).all()


@pytest.mark.parametrize("miss", [1, 1e-3, *slow_on("strict", 1e-6)])
@pytest.mark.slow_on("jax")
def test_discs_that_miss_narrowly_are_infeasible(backend, rng, miss):
    problem = {"A": gaussian(rng, 20, 2), "f": gaussian(rng, 20), "d": 1}
    problem |= {"B": np.ones((1, 2)), "g": np.array([(3 + miss) * np.exp(1j)]), "c": 1}
    with pytest.warns(UnsolvedWarning, match="INFEASIBLE"):
        assert check(problem, backend.solve(problem)).status == Status.INFEASIBLE
    problem["g"] = problem["g"] * (3 - miss) / (3 + miss)
    check_optimal(problem, backend.solve(problem))


@pytest.mark.parametrize(
    "discs",
    [
        {"B": [[1, 1], [2, 2]], "g": [1, 2 + 1e-9], "c": 0},
        {"B": [[0, 0]], "g": 2, "c": 1},
        {"h": [1j, 0], "d": [0, 1], "real": True},
        {"h": [2j, 0], "d": 1, "real": True},
    ],
)
def test_plain_contradictions(discs):
    problem = {"A": np.eye(2), "f": np.ones(2)} | discs
    with pytest.warns(UnsolvedWarning):
        assert check(problem, chebsolve.solve(**problem)).status == Status.INFEASIBLE


@pytest.mark.parametrize("max_iter", [0, 3, 30])
@pytest.mark.slow_on("jax")
def test_max_iter_keeps_true_bounds(backend, rng, max_iter):
    problem = {"A": gaussian(rng, 200, 8), "f": gaussian(rng, 5, 200)}
    optimum = chebsolve.solve(**problem).error
    with pytest.warns(UnsolvedWarning, match="5 MAX_ITER"):
        r = check(problem, backend.solve(problem, max_iter=max_iter, method="simplex"))
    assert (r.iterations == max_iter).all()
    assert (r.lower_bound <= optimum).all()
    assert (optimum <= r.error).all()
    assert max_iter < 30 or (r.lower_bound > 0.5 * optimum).all()


def test_an_unreachable_tolerance_is_inaccurate_with_true_bounds(rng):
    A = gaussian(rng, 30, 4)
    problem = {"A": A, "f": A @ gaussian(rng, 4)}
    with pytest.warns(UnsolvedWarning, match="INACCURATE"):
        r = check(problem, chebsolve.solve(**problem, atol=0))
    assert r.error < 1e-14


def test_atol_stops_early(rng, method):
    problem = {"A": gaussian(rng, 200, 8), "f": gaussian(rng, 200)}
    loose = chebsolve.solve(**problem, atol=0.5, method=method)
    assert loose.error - loose.lower_bound <= 0.5
    assert loose.iterations < chebsolve.solve(**problem, method=method).iterations


@pytest.mark.parametrize("lie", ["point", "multiplier"])
def test_the_status_does_not_trust_the_simplex(rng, monkeypatch, lie):
    honest = attempt.run_simplex

    def lying(*arguments):
        answer = honest(*arguments)
        if lie == "point":
            return answer._replace(best=answer.best._replace(point=answer.best.point + 1e-3))
        multiplier = np.roll(answer.bound.multiplier, 1)
        return answer._replace(bound=answer.bound._replace(multiplier=multiplier))

    monkeypatch.setattr(attempt, "run_simplex", lying)
    problem = {"A": gaussian(rng, 30, 3), "f": gaussian(rng, 30)}
    with pytest.warns(UnsolvedWarning):
        assert (
            check(problem, chebsolve.solve(**problem, method="simplex")).status == Status.INACCURATE
        )


def test_the_judge_rejects_false_claims(rng):
    problem = {"A": gaussian(rng, 30, 3), "f": gaussian(rng, 30), "d": 0.05}
    good = chebsolve.solve(**problem)
    for change in (
        {"z": good.z * 1.0001},
        {"lower_bound": good.lower_bound * 1.000001},
        {"lower_bound": good.lower_bound * 0.999999},
        {"dual": np.roll(good.dual, 1)},
        {"status": np.int32(Status.INFEASIBLE)},
    ):
        with pytest.raises(AssertionError):
            check(problem, dataclasses.replace(good, **change))
