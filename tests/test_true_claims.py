"""What the solver claims holds for the data exactly as given, and in good time."""

import numpy as np
import pytest
from exact import residual
from families import case_of, in_single, no_interior
from judge import INACCURATE, INFEASIBLE, OPTIMAL, check, check_optimal, check_witness, on_host
from oracles import clarabel_answer, clarabel_error
from scipy.linalg import toeplitz

import chebsolve
from chebsolve._examples import gaussian

pytestmark = [
    pytest.mark.filterwarnings("ignore::chebsolve.UnsolvedWarning"),
    pytest.mark.slow_on("jax", "strict", "torch", "cupy"),
]


def test_the_judge_s_sums_are_exact_where_plain_ones_are_lost():
    row, z = np.array([[1e17, 3, -1e17, 1 + 2.0**-30]]), np.array([1, 1, 1, 1 - 2.0**-30])
    assert residual(row, z, 4) == -(2.0**-60)
    assert residual(row * 1j, z * 1j, -4) == 2.0**-60


@pytest.fixture(scope="module")
def twins():
    """Two columns of B agree to five digits, so only a huge z meets the discs."""
    rng = np.random.default_rng(1)
    B = rng.normal(size=(300, 6, 4))
    B[..., 1] = B[..., 0] * (1 + 10 ** rng.uniform(-6, -4, (300, 1)) * rng.normal(size=(300, 6)))
    problem = {"A": rng.normal(size=(300, 40, 4)), "f": rng.normal(size=(300, 40)), "B": B}
    return in_single(problem | {"g": rng.normal(size=(300, 6))})


@pytest.mark.parametrize(("number", "optimum"), [(160, 123_799), (61, 187_217)])
def test_nearly_dependent_constraints_give_no_false_verdict(
    backend, twins, method, number, optimum
):
    problem = {name: x[number] for name, x in twins.items()} | {"c": 0.5}
    r = check(problem, backend.solve(problem, method=method))
    assert r.rank < 4 or r.lower_bound <= optimum
    assert r.status != OPTIMAL or r.error == pytest.approx(optimum, rel=0.02)


def test_at_full_rank_no_witness_refutes_a_batch_of_twins(twins, method):
    problem = {name: x[:100] for name, x in twins.items()}
    results = chebsolve.solve(**problem, c=0.5, method=method)
    witnesses = chebsolve.solve(**{k: np.float64(x) for k, x in problem.items()}, c=0.5 - 1e-7)
    for k in np.flatnonzero(results.rank == 4):
        one = {name: x[k] for name, x in problem.items()} | {"c": 0.5}
        best = check_witness(one, results[k], witnesses.z[k])
        assert results.status[k] != OPTIMAL or results.error[k] == pytest.approx(best, rel=0.02)
    decided = np.isin(results.status, (OPTIMAL, INFEASIBLE)) & (results.rank == 4)
    assert decided.mean() > 0.5


def test_a_bound_from_a_small_z_excuses_no_round_off_at_a_huge_one(twins, method):
    problem = {name: x[9] for name, x in twins.items()}
    assert clarabel_error({"A": np.float64(problem["B"]), "f": np.float64(problem["g"])}) > 0.53
    assert chebsolve.solve(**problem, c=0.5, method=method).status != OPTIMAL


def test_the_rank_tells_a_conflict_of_equal_rows_from_one_of_rounded_rows(rng, method):
    problem, row = {"A": rng.normal(size=(9, 3)), "f": np.ones(9), "c": 0.1}, rng.normal(size=3)
    exact, rounded = (
        chebsolve.solve(**problem, B=[row, k * row], g=[1, -k], method=method) for k in (4, 0.7)
    )
    assert (exact.status, exact.rank) == (INFEASIBLE, 3)
    assert (rounded.status, rounded.rank) == (INFEASIBLE, 2)


@pytest.mark.parametrize(
    ("dtype", "s"), [(np.float64, 1e-165), (np.float64, 1e200), (np.float32, 1e-23)]
)
def test_products_that_leave_the_range(backend, method, dtype, s):
    rng = np.random.default_rng(0)
    A, f, w = rng.normal(size=(20, 3)), rng.normal(size=20), rng.uniform(1, 2, 20)
    problem = {"A": dtype(A * s), "f": dtype(f), "weights": dtype(w * s), "d": 0.05 / s}
    result = backend.solve(problem, method=method)
    error, lower, z = (on_host(x) for x in (result.error, result.lower_bound, result.z))
    assert result.success
    accuracy = 2e-7 if dtype == np.float64 else 1e-3
    for value in (error / s, lower / s, (w * abs(A @ (z * s) - f)).max()):
        assert value == pytest.approx(4.178946, rel=accuracy)


def test_extreme_units_keep_warm_starts_multipliers_and_conflicts(rng):
    plain = {"A": gaussian(rng, 30, 3), "f": gaussian(rng, 30), "B": gaussian(rng, 2, 3)}
    problem = {"A": plain["A"] * 1e-310, "f": plain["f"] * 1e-200, "B": plain["B"] * 1e-250}
    problem |= {"c": 1e-142, "d": 1e109}
    result = chebsolve.solve(**problem)
    expected = clarabel_error(plain | {"c": 1e-2, "d": 0.1})
    assert check_optimal(problem, result).error == pytest.approx(expected * 1e-200, rel=1e-6, abs=0)
    assert chebsolve.solve(**problem, warm_start=result).iterations < result.iterations / 2
    problem |= {"g": 1e-139}
    assert check(problem, chebsolve.solve(**problem)).status == INFEASIBLE


@pytest.mark.parametrize("scale", [1e200, 1e-200])
def test_an_answer_out_of_range_is_not_optimal(rng, scale):
    A, f = rng.normal(size=(9, 2)), rng.normal(size=9)
    result = chebsolve.solve(A / scale, f * scale)
    assert (result.status, result.error) == (INACCURATE, np.inf)
    assert result.lower_bound / scale == pytest.approx(clarabel_error({"A": A, "f": f}), rel=1e-6)


@pytest.mark.parametrize(("radius", "status"), [(1, OPTIMAL), (1e9, INACCURATE)])
@pytest.mark.filterwarnings("ignore:a disc is so wide")
def test_explicit_tolerances_are_met_or_the_status_says_not(method, radius, status):
    rng = np.random.default_rng(0)
    problem = {"A": rng.random((120, 30)), "f": 3 * rng.random(120), "h": radius, "d": radius}
    tolerances = {"rtol": 1e-12, "atol": 0}
    r = check(problem, chebsolve.solve(**problem, **tolerances, method=method), **tolerances)
    assert r.status == status
    assert r.error == pytest.approx(1.236061, rel=1e-5)


MANY_STEPS = 45  # an ordinary problem takes 10 to 20, and the simplex would take hundreds


def blurred(seed):
    rng = np.random.default_rng(seed)
    blur, sharp = toeplitz(np.exp(-((np.arange(120) / 3) ** 2))), rng.random(120) < 0.1
    return {"A": blur, "f": blur @ sharp + 1e-6 * rng.uniform(-1, 1, 120), "h": 0.5, "d": 0.5}


@pytest.mark.parametrize("seed", [10, 15])
def test_a_column_whose_terms_underflow_spoils_no_proof(seed):
    assert check_optimal(blurred(seed), chebsolve.solve(**blurred(seed))).iterations < MANY_STEPS


def test_an_error_that_is_tiny_beside_the_radii(backend):
    problem = blurred(1)
    r = check_optimal(problem, backend.solve(problem))
    assert r.error == pytest.approx(9.546577e-7, rel=2e-7, abs=0)
    assert r.iterations < MANY_STEPS


@pytest.mark.parametrize("field", [np.real, np.asarray])
def test_an_exact_fit_at_a_corner(rng, field):
    A, z = field(gaussian(rng, 70, 100)), field(gaussian(rng, 100))
    problem = {"A": A, "f": A @ (z / abs(z)), "d": 1}
    r = check_optimal(problem, chebsolve.solve(**problem))
    assert r.error < 1e-12
    assert r.iterations < MANY_STEPS


@pytest.mark.parametrize(("field", "most"), [(np.real, MANY_STEPS), (np.asarray, 3 * MANY_STEPS)])
def test_a_feasible_set_with_no_interior(rng, field, most):
    held = np.arange(30) < 10
    problem = {"A": field(gaussian(rng, 100, 30)), "f": field(gaussian(rng, 100))}
    expected = clarabel_answer(problem | {"h": held, "d": ~held})[0]
    problem |= {"B": [held], "g": 10, "c": 0, "d": 1}
    r = check_optimal(problem, chebsolve.solve(**problem))
    assert r.error == pytest.approx(expected, rel=1e-6)
    assert r.iterations < most


@pytest.mark.parametrize("seed", [7, 8, 12, 27])
def test_the_simplex_hands_over_discs_that_only_just_meet(seed):
    case = case_of(no_interior, seed)
    r = check_optimal(case.posed, chebsolve.solve(**case.posed, method="simplex"))
    assert r.error == pytest.approx(clarabel_error(case.plain), rel=1e-6)
    assert r.iterations < 400
