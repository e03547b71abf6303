"""Half planes and norm bounds: values from other solvers, batches, bad input and results."""

import pickle

import numpy as np
import pytest
from judge import FIELDS, INFEASIBLE, INVALID_INPUT, OPTIMAL, check, check_optimal
from oracles import clarabel_error, highs_error
from scipy import optimize, sparse

import chebsolve
from chebsolve import LinearConstraint, NormConstraint
from chebsolve._examples import gaussian

L = np.linspace
MIRROR = np.eye(16)[abs(np.arange(-15, 16))]  # from half of 31 symmetric taps to all


def amplitude(frequencies, taps=31):
    return (
        np.cos(2 * np.pi * np.outer(frequencies, np.arange(taps // 2 + 1)))
        * np.r_[1, [2] * (taps // 2)]
    )


def low_pass(constraint):
    A = amplitude(np.r_[L(0, 0.1, 201), L(0.15, 0.5, 701)])
    return {"A": A, "f": 1.0 * (np.arange(902) < 201), "constraints": constraint}


def power_spectrum():
    passband = LinearConstraint(amplitude(L(0, 0.06, 121), 59), 10**-0.1, 10**0.1)
    constraints = [passband, LinearConstraint(amplitude(L(0, 0.5, 1001), 59), 0)]
    return {"A": amplitude(L(0.12, 0.5, 761), 59), "f": np.zeros(761), "constraints": constraints}


def quarter_wave_line():
    u = np.sin(np.radians(np.r_[10:91, -90:-9]))
    A, norm = np.exp(0.5j * np.pi * np.outer(u, np.arange(16))), NormConstraint(None, 8**-0.5)
    return {"A": A, "f": np.zeros(162), "B": np.ones((1, 16)), "g": 1, "c": 0, "constraints": norm}


def mixed(rng, count=3):
    """Every kind, in an order that is not the solver's. All are active in some problem."""
    constraints = [
        NormConstraint(gaussian(rng, 2, 4), rng.uniform(0.1, 0.2, count), 0.05),
        LinearConstraint(gaussian(rng, count, 3, 4), -0.05, [0.1, np.inf, -0.05]),
        NormConstraint(None, 0.3),
        LinearConstraint(None, rng.uniform(-0.1, 0, (count, 4))),
        NormConstraint(gaussian(rng, 2, 4), 0.25),
    ]
    problem = {"A": gaussian(rng, 20, 4), "f": gaussian(rng, count, 20), "constraints": constraints}
    return problem | {"B": gaussian(rng, 1, 4), "c": 0.3}


def half_planes(rng, count=3):
    problem = mixed(rng, count)
    return problem | {"constraints": problem["constraints"][1::2]}


@pytest.mark.parametrize(
    ("problem", "right"),
    [
        (low_pass(LinearConstraint(amplitude(L(0, 0.5, 1001)), 0)), 0.02960679),
        (low_pass(LinearConstraint(np.diff(amplitude(L(0, 0.1, 201)), axis=0), ub=0)), 0.04499992),
        (low_pass(optimize.Bounds(0, np.inf)), 0.20028973),
        (power_spectrum(), 1.73464312e-6),
    ],
)
def test_filters_with_half_planes(problem, right, method):
    r = check_optimal(problem, chebsolve.solve(**problem, method=method))
    assert r.error == pytest.approx(right, rel=1e-6)


@pytest.mark.parametrize(
    ("problem", "right"),
    [(low_pass(NormConstraint(MIRROR, 0.47)), 0.04496015), (quarter_wave_line(), 0.23870532)],
)
def test_designs_with_a_norm_bound(problem, right):
    assert check_optimal(problem, chebsolve.solve(**problem)).error == pytest.approx(
        right, rel=1e-6
    )


def test_a_sign_is_exact_in_single_precision(method):
    rng = np.random.default_rng(0)
    A, f = np.float32(rng.random((120, 30))), np.float32(3 * rng.random(120))
    problem = {"A": A, "f": f, "constraints": LinearConstraint(None, 0)}
    r = check_optimal(problem, chebsolve.solve(**problem, method=method))
    assert r.z.dtype == np.float32
    assert r.z.min() >= 0
    assert r.error == pytest.approx(1.236061, rel=1e-3)
    with pytest.warns(RuntimeWarning, match="so wide.*LinearConstraint"):
        chebsolve.solve(A, f, h=1e6, d=1e6, method=method)
    assert chebsolve.solve(A, f, h=5, d=5, method=method).success


@pytest.mark.no_jax
def test_advice_reads_constraints_given_as_integers(backend):
    fit = {"A": np.eye(2), "f": np.array([-1.0, 3.0])}
    wide = {"B": np.array([[1, 0]]), "g": np.array([10**12]), "c": np.array([10**12])}
    with pytest.warns(RuntimeWarning, match="so wide"):
        # The simplex method ends on the blurred edge, whereas an interior point stays clear of it.
        backend.solve(fit | wide, rtol=0.1, method="simplex")
    ordinary = fit | {"h": np.array([0.5, 0.5]), "d": np.array([1, 1])}
    assert check_optimal(ordinary, backend.solve(ordinary)).error == pytest.approx(1.5)
    crossed = LinearConstraint(None, np.array([1, 1]), np.array([0.5, 2.0]))
    with pytest.warns(chebsolve.UnsolvedWarning, match="lb is above ub"):
        backend.solve(fit | {"constraints": crossed})


def test_both_ends_of_a_bound_are_exact_on_either_part(rng, method):
    turned = LinearConstraint(-1j * np.eye(6), 0.1, 0.7)
    problem = {"A": gaussian(rng, 30, 6), "f": 5 * gaussian(rng, 8, 30)}
    problem["constraints"] = [LinearConstraint(None, 0.1, 0.7), turned]
    z = check_optimal(problem, chebsolve.solve(**problem, method=method, rtol=1e-12), 1e-12).z
    for part in (z.real, z.imag):
        assert 0.1 <= part.min() < 0.1 + 1e-12
        assert 0.7 - 1e-12 < part.max() <= 0.7


@pytest.mark.parametrize("make", [mixed, half_planes])
def test_a_batch_on_each_library_agrees_with_clarabel(backend, rng, make):
    problem = make(rng)
    r = check_optimal(
        problem, backend.solve(problem, method="simplex" if make is half_planes else "auto")
    )
    expected = [clarabel_error(problem, (k,), (3,)) for k in range(3)]
    np.testing.assert_allclose(r.error, expected, rtol=1e-6)


@pytest.mark.parametrize("p", [4, 16])
def test_half_planes_with_polygons_agree_with_highs(rng, p, method):
    problem = half_planes(rng)
    result = chebsolve.solve(**problem, p=p, method=method)
    assert result.success.all()
    expected = [highs_error(problem, p, (k,), (3,)) for k in range(3)]
    np.testing.assert_allclose(result.lower_bound, expected, rtol=1e-8)


@pytest.mark.parametrize("real", [False, True])
def test_norm_bounds_reach_twelve_digits(rng, real):
    problem = mixed(rng, 8) | {"real": real}
    del problem["constraints"][1 : 1 + real]  # with half the freedom, its equality is too much
    check_optimal(problem, chebsolve.solve(**problem, rtol=1e-12), 1e-12)


def test_the_nearest_point_of_a_ball_has_a_closed_form():
    result = chebsolve.solve(
        np.eye(4), [3, 3j, -3, 3], constraints=NormConstraint(None, 2), rtol=1e-12
    )
    np.testing.assert_allclose(result.z, [1, 1j, -1, 1], atol=1e-10)
    np.testing.assert_allclose(result.dual[-4:], np.array([1, 1j, -1, 1]) / 4, atol=1e-10)


def test_a_constraint_can_be_off_for_some_problems(rng):
    A, f = gaussian(rng, 20, 4), gaussian(rng, 20)
    off = [
        NormConstraint(None, [0.1, np.inf, np.inf]),
        LinearConstraint(None, [[-np.inf], [0], [-np.inf]]),
    ]
    result = chebsolve.solve(A, f, constraints=off)
    alone = [NormConstraint(None, 0.1), LinearConstraint(None, 0), ()]
    expected = [chebsolve.solve(A, f, constraints=each).error for each in alone]
    np.testing.assert_allclose(result.error, expected, rtol=2e-7)
    assert not result.dual[2, 20:].any()


@pytest.mark.parametrize("rival", [NormConstraint(None, 1), LinearConstraint(None, ub=0.5)])
def test_the_multipliers_mark_a_conflict(rng, rival):
    constraints = [LinearConstraint(np.ones(4), 2.001), NormConstraint(None, 9), rival]
    problem = {"A": rng.normal(size=(9, 4)), "f": rng.normal(size=9), "constraints": constraints}
    with pytest.warns(chebsolve.UnsolvedWarning, match="INFEASIBLE"):
        r = check(problem, chebsolve.solve(**problem))
    assert r.status == INFEASIBLE
    assert (r.dual[13:] != 0).tolist() == [True] + [False] * 4 + [True] * 4


def test_scipy_s_constraints_and_other_spellings(rng):
    A, f, row = rng.normal(size=(20, 3)), rng.normal(size=20), [1, 2, 3]
    ours = [LinearConstraint([row], 1, 1), LinearConstraint(np.eye(3), [0, -np.inf, 0], 0.3)]
    expected = chebsolve.solve(A, f, constraints=ours).z
    for other in (
        (optimize.LinearConstraint(row, 1, 1), optimize.Bounds([0, -np.inf, 0], 0.3)),
        iter([LinearConstraint(row, 1, 1), LinearConstraint(None, [0, None, 0], 0.3)]),
        [*ours, LinearConstraint(np.zeros((0, 3))), LinearConstraint(row, None, None)],
    ):
        np.testing.assert_allclose(chebsolve.solve(A, f, constraints=other).z, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (LinearConstraint(None, [[0], [2], [0]], 1), "lb is above ub"),
        (LinearConstraint(None, [[0], [np.nan], [0]]), "lb or ub is NaN"),
        (LinearConstraint(None, [[0], [np.inf], [0]]), "lb is inf"),
        (
            LinearConstraint(np.array([1, np.inf, 1])[:, None, None] * np.ones(2), 0),
            "A has NaN or inf",
        ),
        (NormConstraint(None, [1, -1, 1]), "ub is negative"),
        (NormConstraint(None, [1, np.nan, 1]), "ub is NaN"),
        (NormConstraint(None, 1, [[0], [np.nan], [0]]), "centre has NaN"),
    ],
)
def test_bad_numbers_name_their_constraint_and_spoil_no_other_problem(rng, bad, words):
    problem = {"A": rng.normal(size=(9, 2)), "f": rng.normal(size=9)}
    problem["constraints"] = [LinearConstraint(None, -5), bad]
    with pytest.warns(chebsolve.UnsolvedWarning, match=rf"in constraints\[1\], {words}"):
        r = check(problem, chebsolve.solve(**problem))
    assert r.status.tolist() == [OPTIMAL, INVALID_INPUT, OPTIMAL]


@pytest.mark.parametrize(
    ("bad", "options", "error", "words"),
    [
        (LinearConstraint(np.ones((2, 3))), {}, ValueError, r"\[0\].A must have shape.*transposed"),
        (LinearConstraint(None, [0, 0, 0]), {}, ValueError, r"\[0\].lb must be a scalar or"),
        (LinearConstraint(None, 1j), {}, TypeError, r"\[0\].lb must be real"),
        (LinearConstraint(sparse.eye_array(2), 0), {}, TypeError, r"\[0\].A must be dense"),
        (NormConstraint(None, "1"), {}, TypeError, r"\[0\].ub must hold"),
        (NormConstraint(None, [1, 2], np.ones((3, 2))), {}, ValueError, r"\[0\].ub has \(2,\)"),
        ({"type": "ineq"}, {}, TypeError, "must be a LinearConstraint"),
        (NormConstraint(None, 1), {"method": "simplex"}, ValueError, "cannot take a Norm"),
        (NormConstraint(None, 1), {"p": 8}, ValueError, "cannot take a Norm"),
    ],
)
def test_bad_arguments_are_refused_by_name(bad, options, error, words):
    with pytest.raises(error, match=words):
        chebsolve.solve(np.ones((3, 2)), np.ones(3), constraints=bad, **options)


@pytest.mark.parametrize(("make", "method"), [(mixed, "auto"), (half_planes, "simplex")])
def test_a_warm_start_saves_iterations(rng, make, method):
    problem = make(rng, 8)
    first = chebsolve.solve(**problem, method=method)
    problem["f"] = problem["f"] + 1e-4 * gaussian(rng, 8, 20)
    r = check_optimal(problem, chebsolve.solve(**problem, method=method, warm_start=first))
    assert r.iterations.sum() < first.iterations.sum() / 2
    problem["constraints"] = problem["constraints"][1:]
    with pytest.raises(ValueError, match=r"warm_start must come from.*constraints of"):
        chebsolve.solve(**problem, warm_start=first)


def test_pairings_name_the_constraints_that_hold_z(rng, method):
    problem = half_planes(rng)
    result = chebsolve.solve(**problem, method=method)
    starts = {"A": 0, "B": 20, "constraints[0]": 25, "constraints[1]": 28}
    named = {(*x.problem, starts[x.group] + x.row) for x in result.pairings()}
    assert named >= set(zip(*np.nonzero(abs(result.dual) > 1e-6), strict=True))
    assert {x.angles for x in result.pairings() if x.group == "constraints[1]"} == {(2**29,)}


@pytest.mark.parametrize("suffix", ["npz", "mat"])
def test_results_are_saved_and_pickled_whole(rng, tmp_path, suffix):
    problem = mixed(rng)
    result = chebsolve.solve(**problem)
    result.save(tmp_path / f"result.{suffix}")
    for copy in (chebsolve.load(tmp_path / f"result.{suffix}"), pickle.loads(pickle.dumps(result))):
        for name in FIELDS:
            np.testing.assert_array_equal(getattr(copy, name), getattr(result, name))
        assert copy[1].pairings() == result[1].pairings()
        assert chebsolve.solve(**problem, warm_start=copy).success.all()
