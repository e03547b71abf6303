"""The largest of several 2-norms: in the error, and in a NormConstraint."""

import pickle

import numpy as np
import pytest
import scipy.io
from families import case_of
from grouped_families import WITH_GROUPS
from judge import INFEASIBLE, OPTIMAL, check, check_optimal, on_host
from known import cn
from marks import slow, slow_on
from optional import optional
from oracles import clarabel_error
from stress import judge, may_stay_undecided, solve_case

import chebsolve
from chebsolve import LinearConstraint, NormConstraint, solve
from chebsolve._cli import main

da = optional("dask.array")


def pairs():
    rng = np.random.default_rng(1)
    return {"A": cn(rng, 60, 4), "f": cn(rng, 60), "group": 2}


def heating():
    rng = np.random.default_rng(2)
    B = cn(rng, 40, 4)
    field = {"B": B, "g": B @ cn(rng, 4), "c": 1}
    return {"A": cn(rng, 20, 4), "f": np.zeros(20), "group": 4} | field


def ball():
    return {"A": np.tile(np.eye(3), (3, 1)), "f": np.eye(3).ravel(), "group": 3}


def least_squares_filter():
    f = np.r_[np.linspace(0, 0.1, 201), np.linspace(0.15, 0.5, 701)]
    A, desired = np.cos(2 * np.pi * np.outer(f, np.arange(16))), 1.0 * (f <= 0.1)
    return {"A": A, "f": desired, "group": len(f), "B": A, "g": desired, "c": 0.03}


ERRORS = {pairs: 2.86305297, heating: 7.6123832, ball: (2 / 3) ** 0.5}
ERRORS[least_squares_filter] = 0.2810976


@pytest.mark.parametrize("case", [pairs, *slow_on("jax", heating, ball, least_squares_filter)])
def test_known_errors(backend, case):
    result = backend.solve(case())
    check_optimal(case(), result)
    assert float(on_host(result.error)) == pytest.approx(ERRORS[case], rel=3e-7)


def test_one_group_is_weighted_least_squares(rng):
    A, f, weights = cn(rng, 30, 4), cn(rng, 30), rng.uniform(0, 2, 30)
    z, (square,), *_ = np.linalg.lstsq(A * weights[:, None], f * weights)
    result = solve(A, f, weights=weights, group=30)
    assert result.error == pytest.approx(square**0.5, rel=1e-7)
    np.testing.assert_allclose(result.z, z, atol=1e-6)


def with_everything(rng, count, dtype):
    def draw(*shape):
        return (
            cn(rng, *shape).astype(dtype) if dtype in "FD" else cn(rng, *shape).real.astype(dtype)
        )

    caps = rng.uniform(0.2, 0.5, (count, 4)).astype(dtype.lower())
    constraints = [LinearConstraint(draw(2, 5), -0.1), NormConstraint(draw(8, 5), caps, group=2)]
    problem = {"A": draw(count, 45, 5), "f": 3 * draw(45), "weights": abs(draw(count, 45))}
    return problem | {"group": 3, "B": draw(1, 5), "c": 0, "d": 0.1, "constraints": constraints}


@pytest.mark.slow_on("jax")
@pytest.mark.parametrize("dtype", "DdFf")
def test_a_batch_with_weights_and_every_constraint(backend, rng, dtype):
    problem = with_everything(rng, 5, dtype)
    result = backend.solve(problem)
    check_optimal(problem, result)
    expected = [clarabel_error(problem, (k,), (5,)) for k in range(5)]
    np.testing.assert_allclose(
        on_host(result.error), expected, rtol=2e-3 if dtype in "Ff" else 1e-6
    )


@pytest.mark.parametrize("constrained", [False, True])
def test_a_large_batch_that_goes_on_with_few_groups(rng, constrained):
    problem = {"A": cn(rng, 600, 3), "f": cn(rng, 100, 600), "group": 2}
    problem |= {"d": 0.1} if constrained else {}
    result = solve(**problem)
    check_optimal(problem, result)
    assert result.error[7] == pytest.approx(clarabel_error(problem, (7,), (100,)), rel=1e-6)


def test_grouped_bounds_are_the_list_of_their_groups(rng):
    A, f, N, centre = cn(rng, 30, 4), 3 * cn(rng, 30), cn(rng, 3, 2, 4), 0.1 * cn(rng, 3, 2)
    caps = [0.3, np.inf, 0.2]
    listed = solve(
        A, f, constraints=[NormConstraint(*x) for x in zip(N, caps, centre, strict=True)]
    )
    one = NormConstraint(N.reshape(6, 4), caps, centre.ravel(), group=2)
    grouped = solve(A, f, constraints=one)
    assert grouped.error == pytest.approx(listed.error, rel=2e-7)
    assert grouped.error > 1.01 * solve(A, f).error
    np.testing.assert_allclose(grouped.dual, listed.dual, atol=1e-3)


@pytest.mark.filterwarnings("ignore::chebsolve.UnsolvedWarning")
def test_a_conflict_or_a_bad_limit_harms_no_other_problem(rng):
    caps = np.array([[1.1, 1], [0.9, 1], [np.nan, 1]])
    balls = NormConstraint(np.tile(np.eye(2), (2, 1)), caps, np.array([1.0, 0, -1, 0]), group=2)
    problem = {"A": cn(rng, 12, 2), "f": cn(rng, 12), "group": 3, "constraints": [balls]}
    result = solve(**problem)
    assert list(result.status) == [OPTIMAL, INFEASIBLE, chebsolve.Status.INVALID_INPUT]
    check(problem, result)


def test_a_warm_start_and_a_tight_tolerance():
    first = solve(**pairs())
    again = solve(**pairs(), warm_start=first, rtol=1e-12)
    check_optimal(pairs(), again, rtol=1e-12)
    assert again.iterations < first.iterations


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"group": 7}, ValueError, "group=7 must divide the 60 rows of A"),
        ({"group": 0}, ValueError, "group"),
        ({"group": 2.5}, TypeError, "group"),
        ({"method": "simplex"}, ValueError, "cannot take a group"),
        ({"p": 8}, ValueError, r"cannot take a group of \d+ rows\. Leave out p"),
        (
            {"constraints": NormConstraint(None, 1, group=3)},
            ValueError,
            "group=3 must divide the 4",
        ),
        ({"constraints": NormConstraint(None, [1, 1, 1], group=2)}, ValueError, "of its groups"),
    ],
)
def test_refusals(change, error, message):
    with pytest.raises(error, match=message):
        solve(**pairs() | change)


@pytest.mark.parametrize("seeds", [2, *slow(4)])
@pytest.mark.parametrize("family", WITH_GROUPS, ids=lambda x: x.__name__)
def test_generated_problems_are_decided_and_right(family, seeds):
    for seed in range(seeds):
        case = case_of(family, seed)
        result = solve_case(case, seed)
        assert result.status in (OPTIMAL, INFEASIBLE) or may_stay_undecided(family, case), seed
        judge(case, result)


def test_a_vast_disc_is_as_good_as_its_half_plane(rng):
    problem = {"A": cn(rng, 48, 2), "f": cn(rng, 48), "group": 3}
    with pytest.warns(RuntimeWarning, match="round-off blurs its edge"):
        disc = solve(**problem, B=[[1, 0]], g=1e11 + 1, c=1e11)
    assert disc.success
    plane = solve(**problem, constraints=LinearConstraint([[1, 0]], 1))
    assert disc.error == pytest.approx(plane.error, rel=1e-3)


@pytest.mark.slow
def test_jit_and_vmap(rng):
    jax = pytest.importorskip("jax")
    A, f, caps = cn(rng, 24, 4), cn(rng, 3, 24), rng.uniform(0.1, 0.3, (3, 2))

    def error(f, caps):
        return solve(A, f, group=3, constraints=NormConstraint(None, caps, group=2)).error

    np.testing.assert_allclose(jax.jit(jax.vmap(error))(f, caps), error(f, caps), rtol=2e-7)


def test_dask_and_pickle(rng):
    problem = with_everything(rng, 4, "D")
    lazy = solve(**pickle.loads(pickle.dumps(problem)) | {"A": da.from_array(problem["A"], 2)})
    np.testing.assert_allclose(lazy.error.compute(), solve(**problem).error, rtol=2e-7)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_the_command_line_and_its_saved_result(tmp_path, suffix):
    problem, source, saved = pairs(), tmp_path / f"in{suffix}", tmp_path / f"out{suffix}"
    arrays = {name: problem[name] for name in "Af"} | {"norm_ub": [0.1, 0.2], "norm_group": 2.0}
    np.savez(source, **arrays) if suffix == ".npz" else scipy.io.savemat(source, arrays)
    assert main(["solve", str(source), "--group", "2", "-o", str(saved)]) == 0
    problem["constraints"] = [NormConstraint(None, np.array([0.1, 0.2]), group=2)]
    check_optimal(problem, chebsolve.load(saved))


def test_a_front_end_takes_grouped_bounds():
    limit = NormConstraint(None, 0.3, group=3)
    design = chebsolve.design_fir(12, [(0, 0.2), (0.3, 0.5)], [1, 0], constraints=limit)
    assert design.success
    assert np.linalg.norm(design.taps.reshape(4, 3), axis=1).max() == pytest.approx(0.3)
