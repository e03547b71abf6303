"""None for A: the identity, which is not formed."""

import tracemalloc

import numpy as np
import pytest
from families import case_of
from grouped_families import (
    WITH_IDENTITY,
    least_peak_at_its_limit,
    least_peak_with_awkward_rows,
    least_peak_with_limits,
)
from judge import INFEASIBLE, OPTIMAL, check_optimal, on_host
from known import cn
from marks import slow
from optional import optional
from stress import judge, solve_case

from chebsolve import LinearConstraint, NormConstraint, Status, solve

da = optional("dask.array")


def precoder(rng, *batch, k=16, n=128):
    return {
        "A": None,
        "f": np.zeros(n),
        "B": cn(rng, *batch, k, n),
        "g": cn(rng, *batch, k),
        "c": 0,
    }


def test_a_known_precoder(backend):
    problem = precoder(np.random.default_rng(3))
    result = backend.solve(problem)
    check_optimal(problem, result)
    assert float(on_host(result.error)) == pytest.approx(0.0355774, rel=2e-6)


@pytest.mark.parametrize("n", [3, 40, 5000])
def test_one_equation_has_a_closed_form(rng, n):
    """By Hoelder's inequality, the least peak is |g| over the 1-norm of the row."""
    problem = precoder(rng, 2, k=1, n=n)
    expected = abs(problem["g"][:, 0]) / abs(problem["B"]).sum(axis=(1, 2))
    result = solve(**problem)
    assert result.success.all()
    np.testing.assert_allclose(result.error, expected, rtol=2e-7)


@pytest.mark.slow_on("jax")
@pytest.mark.parametrize("variant", ["complex", "real z", "real data", "single", "groups"])
def test_it_is_the_formed_identity_with_every_option(backend, rng, variant):
    problem = precoder(rng, 3, k=3, n=48) | {"f": 0.1 * cn(rng, 48), "d": 0.25}
    problem |= {"weights": rng.uniform(0.5, 2, (3, 48))}
    for name in "fBg":
        problem[name] = problem[name].real if variant == "real data" else problem[name]
    if variant == "single":
        problem |= {name: problem[name].astype("F") for name in "fBg"}
        problem["weights"] = problem["weights"].astype("f")
    problem["constraints"] = [LinearConstraint(None, -0.2), NormConstraint(None, 0.3, group=4)]
    problem |= {"real z": {"real": True}, "groups": {"group": 2}}.get(variant, {})
    result, formed = backend.solve(problem), solve(**problem | {"A": np.eye(48)})
    check_optimal(problem, result)
    rtol = 2e-3 if variant == "single" else 2e-7
    np.testing.assert_allclose(on_host(result.error), formed.error, rtol=rtol)


@pytest.mark.parametrize("options", [{"method": "simplex"}, {"p": 16}])
def test_the_simplex_takes_it_too(rng, options):
    problem = precoder(rng, k=2, n=30)
    formed = solve(**problem | {"A": np.eye(30)}, **options)
    assert solve(**problem, **options).error == pytest.approx(formed.error, rel=1e-9)


def test_with_no_constraint_z_is_f(rng):
    f = cn(rng, 2, 300)
    result = solve(None, f)
    assert result.success.all()
    np.testing.assert_array_equal(result.z, f)


def test_ten_thousand_unknowns_take_little_memory(rng):
    problem = precoder(rng, k=32, n=10_000)
    tracemalloc.start()
    result = solve(**problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success
    assert peak < 100e6  # the identity alone would take 800 MB
    np.testing.assert_allclose(problem["B"] @ result.z, problem["g"], atol=1e-12)
    v = result.dual[10_000:10_032]
    bound = abs(np.vdot(v, problem["g"])) / abs(v.conj() @ problem["B"]).sum()
    assert abs(result.z).max() == pytest.approx(bound, rel=2e-7)


@pytest.mark.filterwarnings("ignore::chebsolve.UnsolvedWarning")
def test_a_conflict_or_bad_data_harms_no_other_problem(rng):
    problem = precoder(rng, 3, k=4, n=400) | {"d": np.array([[1], [1e-4], [1]])}
    problem["B"][2, 0, 0] = np.nan
    assert list(solve(**problem).status) == [OPTIMAL, INFEASIBLE, Status.INVALID_INPUT]


def test_f_must_give_the_size():
    with pytest.raises(ValueError, match="A=None for the identity, f must have shape"):
        solve(None, 0, B=np.ones((1, 4)), g=1, c=0)


def test_half_planes_on_many_unknowns():
    problem = precoder(np.random.default_rng(0), k=8, n=20_000) | {"g": 1}
    result = solve(**problem, constraints=LinearConstraint(None, 0))
    assert result.success
    assert result.z.real.min() >= 0


def test_too_many_unknowns_to_form_it():
    with pytest.raises(ValueError, match="only by the interior method"):
        solve(None, np.zeros(20_000), method="simplex")


def test_a_warm_start_and_dask(rng):
    problem = precoder(rng, 4, k=3, n=300)
    first = solve(**problem)
    check_optimal(problem, solve(**problem, warm_start=first))
    lazy = solve(**problem | {"B": da.from_array(problem["B"], (2, 3, 300))})
    np.testing.assert_allclose(lazy.error.compute(), first.error, rtol=2e-7)


@pytest.mark.slow
def test_jit_and_vmap(rng):
    jax = pytest.importorskip("jax")
    problem = precoder(rng, 3, k=4, n=300)

    def error(B, g):
        return solve(**problem | {"B": B, "g": g}).error

    found = jax.jit(jax.vmap(error))(problem["B"], problem["g"])
    np.testing.assert_allclose(found, solve(**problem).error, rtol=2e-7)


@pytest.mark.parametrize("seeds", [4, *slow(16)])
@pytest.mark.parametrize("family", WITH_IDENTITY, ids=lambda x: x.__name__)
def test_generated_problems_are_decided_and_right(family, seeds):
    for seed in range(seeds):
        case = case_of(family, seed, single=seed % 4 == 2)
        result = solve_case(case, seed)
        assert result.status in (OPTIMAL, INFEASIBLE), seed
        judge(case, result)


@pytest.mark.parametrize(
    ("family", "seed"), [(least_peak_at_its_limit, 33), (least_peak_with_awkward_rows, 50)]
)
def test_multipliers_survive_where_too_few_real_rows_seem_active(family, seed):
    case = case_of(family, seed, large=True)
    result = solve_case(case, 0)
    assert result.status in (OPTIMAL, INFEASIBLE)
    judge(case, result)


def test_no_multiplier_is_left_to_hide_in_the_allowance_for_underflow():
    """One unknown is fixed far from its target, so the other multipliers fall to about 1e-37."""
    case = case_of(least_peak_with_limits, 97, single=True)
    result = solve_case(case, 97, method="interior")
    assert result.success
    judge(case, result)
