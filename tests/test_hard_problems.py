"""Problems that are degenerate, deficient in rank, badly scaled or large."""

import warnings
from itertools import combinations, product

import numpy as np
import pytest
from constrained_families import WITH_HALF_PLANES, WITH_NORMS
from families import FAMILIES, case_of, extreme_radii
from judge import INACCURATE, INFEASIBLE, OPTIMAL, check, check_optimal, written_out
from known import KNOWN, X0, dolph_chebyshev, lowpass
from marks import slow
from scipy.signal.windows import chebwin
from stress import judge, may_stay_undecided, solve_case
from workloads import NAMES, workload

import chebsolve
from chebsolve._examples import gaussian
from chebsolve._solver.simplex import run


def solve_quietly(problem, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", chebsolve.UnsolvedWarning)
        warnings.filterwarnings("ignore", "a disc is so wide")
        return chebsolve.solve(**problem, **options)


@pytest.mark.parametrize("name", KNOWN)
@pytest.mark.slow_on("jax", "strict")
def test_known_answers(backend, name, method):
    problem, expected, accuracy = KNOWN[name]
    r = check_optimal(problem, backend.solve(problem, method=method))
    assert r.error == pytest.approx(expected, rel=accuracy)
    if name == "all rows tie":
        assert abs(r.z).max() < 1e-7


def test_dolph_chebyshev_weights():
    with pytest.warns(UserWarning, match="attenuation"):
        window = chebwin(16, 20 * np.log10(np.cosh(15 * np.arccosh(X0))))
    z = chebsolve.solve(**dolph_chebyshev()).z
    np.testing.assert_allclose(z, window / window.sum(), atol=1e-7)


@pytest.mark.parametrize("seeds", [4, *slow(16)])
@pytest.mark.parametrize("family", FAMILIES)
def test_families_are_decided_and_right(family, method, seeds):
    compared = 0
    for seed in range(seeds):
        case = case_of(family, seed)
        result = solve_case(case, seed, method=method)
        assert result.status in (OPTIMAL, INFEASIBLE) or may_stay_undecided(family, case), seed
        compared += judge(case, result)
    assert compared >= seeds * 5 // 8


@pytest.mark.parametrize("method", ["interior", *slow("simplex")])
@pytest.mark.parametrize("family", FAMILIES)
def test_families_are_right_in_single_precision(family, method):
    decided = 0
    for seed in range(6):
        case = case_of(family, seed, single=True)
        result = solve_case(case, seed, method=method)
        judge(case, result)
        decided += result.status in (OPTIMAL, INFEASIBLE) or may_stay_undecided(family, case)
    assert decided >= 5


@pytest.mark.parametrize("seeds", [4, *slow(16)])
@pytest.mark.parametrize(
    ("family", "method"),
    [*product(WITH_HALF_PLANES, ["simplex", "interior"]), *product(WITH_NORMS, ["auto"])],
    ids=lambda x: getattr(x, "__name__", x),
)
def test_half_planes_and_norms_are_decided_and_right(family, method, seeds):
    for seed in range(seeds):
        case = case_of(family, seed, single=seed % 4 == 2)
        result = solve_case(case, seed, method=method)
        assert result.status in (OPTIMAL, INFEASIBLE) or may_stay_undecided(family, case), seed
        judge(case, result)


@pytest.mark.parametrize(
    ("name", "seed"), [("weak_objective", 19), ("shapes", 141), ("sparse_limits", 182)]
)
def test_multipliers_survive_a_barely_active_norm_or_a_set_with_no_interior(name, seed):
    case = case_of(next(x for x in WITH_NORMS if x.__name__ == f"norms_{name}"), seed)
    result = solve_case(case, 0)
    assert result.success
    judge(case, result)


@pytest.mark.parametrize("seed", [21, *slow(35)])
def test_a_remote_feasible_point_does_not_mislead_the_retries(seed):
    """Many wide discs act as half planes, and the first feasible point has a huge error."""
    case = case_of(extreme_radii, seed, large=True)
    result = solve_quietly(case.posed)
    assert result.success
    judge(case, result)


@pytest.mark.slow
def test_a_point_outside_a_blurred_edge_is_optimal_only_if_it_gains_nothing_by_that():
    """The retries reach the bound, but only 0.01 outside discs whose radii are near 1e13."""
    case = case_of(extreme_radii, 37, large=True)
    result = solve_quietly(case.posed | {"method": "simplex"})
    judge(case, result)
    assert result.error == pytest.approx(result.lower_bound, rel=1e-3)
    _, f, _, centre, radius = written_out(case.posed)
    y, v = np.split(result.dual, [len(f)])
    proven = -(np.vdot(y, f) + np.vdot(v, centre)).real - abs(v[v != 0]) @ radius[v != 0]
    assert result.status == INACCURATE or result.error >= (1 - 1e-3) * proven


@pytest.mark.parametrize("seed", [1, *slow(41)])
def test_an_error_that_is_bought_with_a_wide_disc_s_round_off_is_not_optimal(seed):
    """z is a whole unit outside a disc of radius 1e15, which lowers its error by over 0.1%."""
    case = case_of(extreme_radii, seed, large=True)
    result = solve_quietly(case.posed)
    assert result.status == chebsolve.Status.INACCURATE
    assert result.violation > 0.5
    assert result.error < 1.01 * result.lower_bound
    judge(case, result)


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_families_are_right_with_more_unknowns(family, single):
    case = case_of(family, 0, single, large=True)
    result = solve_quietly(case.posed, **case.options)
    assert result.status in (OPTIMAL, INFEASIBLE) or may_stay_undecided(family, case)
    judge(case, result)


@pytest.mark.parametrize("family", FAMILIES)
def test_families_are_invariant_under_order_scale_and_phase(family, rng):
    """The variants are solved as one batch, which also takes the batched code paths."""
    for seed in range(100, 104):
        problem = case_of(family, seed).plain
        A, f = problem["A"], problem["f"]
        weights, order = problem.get("weights", np.ones(len(f))), rng.permutation(len(f))
        phase = np.exp(0.7j) if np.iscomplexobj(A) else -1
        variants = problem | {
            "A": np.stack([A, A[order], A * 1e9, A * phase] * 8),
            "f": np.stack([f, f[order], f * 1e9, f * phase] * 8),
            "weights": np.stack([weights, weights[order], weights, weights] * 8),
        }
        r = check(variants, solve_quietly(variants))
        assert set(r.status) in ({OPTIMAL}, {INFEASIBLE})
        if r.status[0] == OPTIMAL:
            error = r.error / np.tile([1, 1, 1e9, 1], 8)
            np.testing.assert_allclose(error, error[0], rtol=2e-6, atol=1e-12)


@pytest.mark.parametrize("bounds", [{}, {"d": 1e9}, {"B": np.ones((1, 6)), "c": 1e6}])
def test_z_is_moderate_when_it_is_not_unique(rng, bounds, method):
    for A in (gaussian(rng, 3, 6), np.repeat(gaussian(rng, 30, 3), 2, axis=1)):
        problem = {"A": A, "f": gaussian(rng, len(A))} | bounds
        assert abs(check_optimal(problem, chebsolve.solve(**problem, method=method)).z).max() < 5


def test_a_direction_that_only_a_constraint_sees():
    problem = {"A": [[1, 0], [1, 0]], "f": [0, 2], "B": [[1, 1]], "g": 1e6, "c": 0}
    r = check_optimal(problem, chebsolve.solve(**problem))
    np.testing.assert_allclose(r.z, [1, 1e6 - 1])


@pytest.mark.parametrize("m", [6, 50])
def test_condition_1e10(rng, m):
    left, right = np.linalg.qr(gaussian(rng, m, 6))[0], np.linalg.qr(gaussian(rng, 6, 6))[0]
    f = gaussian(rng, 20, m)
    problem = {"A": left * np.geomspace(1, 1e-10, 6) @ right, "f": f}
    r = check_optimal(problem, chebsolve.solve(**problem))
    np.testing.assert_allclose(r.error, chebsolve.solve(left, f).error, atol=1e-4)


@pytest.mark.parametrize("degree", [30, 36, 44, 60])
def test_a_numerically_singular_basis_never_gives_a_false_bound(degree, method):
    x = np.cos(np.pi * np.arange(401) / 400)
    truth = chebsolve.solve(np.polynomial.chebyshev.chebvander(x, degree), abs(x)).error
    result = solve_quietly({"A": x[:, None] ** np.arange(degree + 1), "f": abs(x)}, method=method)
    assert result.lower_bound <= truth * (1 + 1e-4)
    assert not result.success or result.error <= truth * (1 + 1e-3)
    assert result.rank >= 30


def test_the_rank_is_found_even_if_zero_is_the_answer(rng, method):
    A = rng.normal(size=(20, 3)) @ rng.normal(size=(3, 5))
    assert chebsolve.solve(A, np.zeros(20), method=method).rank == 3


def test_dropped_rows_may_hold_any_finite_padding(rng):
    A, f = gaussian(rng, 30, 3), gaussian(rng, 40, 30)
    weights = np.tile(np.arange(30) < 20, (40, 1))
    expected = chebsolve.solve(A[:20], f[:, :20]).error
    A[20:], f[:, 20:] = 1e60, -1e60
    np.testing.assert_allclose(chebsolve.solve(A, f, weights=weights).error, expected, rtol=1e-7)


@pytest.mark.parametrize("taps", [64, 128, *slow(256)])
def test_long_filters(taps, method):
    check_optimal(lowpass(taps), chebsolve.solve(**lowpass(taps), method=method))


@pytest.mark.slow
def test_500_real_unknowns(method):
    x = np.cos(np.pi * np.arange(5001) / 5000)
    problem = {"A": np.polynomial.chebyshev.chebvander(x, 499), "f": abs(x)}
    r = check_optimal(problem, chebsolve.solve(**problem, method=method))
    assert 498 * r.error == pytest.approx(0.2801694990, rel=3e-3)  # Bernstein's constant


def test_100000_rows():
    u = np.exp(2j * np.pi * np.arange(100_000) / 100_000)
    problem = {"A": u[:, None] ** np.arange(8), "f": 1 / (u - 1.5)}
    r = check_optimal(problem, chebsolve.solve(**problem))
    assert r.error == pytest.approx(1 / (1.5**7 * 1.25), rel=1e-7)


@pytest.mark.parametrize("name", NAMES)
def test_single_precision_on_the_workloads(name, method):
    problem = {
        key: np.asarray(x).astype(np.complex64 if np.iscomplexobj(x) else np.float32)
        for key, x in workload(name, 1 if name in ("single", "tall") else 12).items()
    }
    assert (
        check_optimal(problem, chebsolve.solve(**problem, method=method)).error.dtype == np.float32
    )


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.slow_on("jax")
def test_tight_tolerance_gives_z_in_full(backend, rng, constrained, method):
    """The optimum is planted: nine rows of modulus 1 whose pulls balance."""
    A, z = gaussian(rng, 20, 60, 6), gaussian(rng, 20, 6)
    residual = np.exp(2j * np.pi * rng.random((20, 60)))
    residual[:, 9:] *= rng.uniform(0, 0.99, (20, 51))
    pull = rng.uniform(0.5, 1, (20, 9)) * residual[:, :9].conj()
    A[:, 0] = -np.einsum("bj,bjk->bk", pull[:, 1:], A[:, 1:9]) / pull[:, :1]
    f = np.einsum("bjk,bk->bj", A, z) - residual
    problem = {"A": A, "f": f}
    if constrained:
        problem = {"A": A[:, 2:], "f": f[:, 2:], "B": A[:, :2], "g": f[:, :2], "c": 1}
    r = check_optimal(problem, backend.solve(problem, rtol=1e-12, method=method), rtol=1e-12)
    np.testing.assert_allclose(r.error, 1, rtol=2e-12)
    np.testing.assert_allclose(r.z, z, atol=1e-10)


def test_the_simplex_finishes_alone_when_newton_fails(rng, monkeypatch):
    real_step = run.newton_step

    def useless_step(ctx, program, state):
        lost = state.newton._replace(point=state.newton.point * np.nan)
        return real_step(ctx, program, state._replace(newton=lost))

    problem = {"A": gaussian(rng, 60, 5), "f": gaussian(rng, 10, 60)}
    usual = chebsolve.solve(**problem, method="simplex")
    monkeypatch.setattr(run, "newton_step", useless_step)
    alone = check_optimal(problem, chebsolve.solve(**problem, method="simplex"))
    assert alone.iterations.sum() > usual.iterations.sum()


@pytest.mark.parametrize("damage", ["drift", "singular"])
def test_a_bad_basis_is_recovered_in_that_lane_alone(rng, monkeypatch, damage):
    real_review, hits = run.review, []

    def damaging_review(ctx, program, state):
        if not hits:
            hits.append(True)
            basis = state.basis
            inverse, row, angle = basis.inverse.copy(), basis.row.copy(), basis.angle.copy()
            inverse[0] *= 1.3
            if damage == "singular":
                row[0], angle[0] = row[0, 0], angle[0, 0]
            state = state._replace(basis=basis._replace(inverse=inverse, row=row, angle=angle))
        return real_review(ctx, program, state)

    problem = {"A": gaussian(rng, 60, 5), "f": gaussian(rng, 4, 60)}
    usual = chebsolve.solve(**problem, p=64)
    monkeypatch.setattr(run, "review", damaging_review)
    hurt = chebsolve.solve(**problem, p=64)
    np.testing.assert_allclose(hurt.lower_bound, usual.lower_bound, rtol=1e-10)
    assert hits
    assert (hurt.iterations != usual.iterations).sum() <= 1


@pytest.mark.parametrize(("seed", "n"), [(26, 22), *product(range(6), [50, 100])])
def test_unknowns_that_only_half_planes_hold(seed, n, method):
    """A convex fit to data of which half are missing."""
    rng = np.random.default_rng(seed)
    y, kept = np.linspace(0, 1, n) ** 2 + 0.1 * rng.normal(size=n), rng.random(n) > 0.5
    convex = chebsolve.LinearConstraint(np.diff(np.eye(n), 2, axis=0), 0)
    problem = {"A": np.eye(n), "f": y, "weights": kept * 1.0, "constraints": [convex]}
    result = check_optimal(problem, chebsolve.solve(**problem, method=method))
    # The optimum is half of the most that a point lies above a chord.
    x, y = np.flatnonzero(kept), y[kept]
    triples = np.array(list(combinations(range(len(x)), 3))).T
    (a, b, c), (ya, yb, yc) = x[triples], y[triples]
    above = yb - (ya * (c - b) + yc * (b - a)) / (c - a)
    assert result.error == pytest.approx(above.max() / 2, rel=2e-7)


@pytest.mark.parametrize("seed", [8, 9, 20])
def test_a_shape_whose_optimum_has_zeros_among_its_active_half_planes(seed):
    case = case_of(next(x for x in WITH_HALF_PLANES if x.__name__ == "planes_shapes"), seed)
    result = solve_case(case, seed, method="simplex")
    judge(case, result)
    assert result.status == OPTIMAL
