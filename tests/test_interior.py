"""The interior method, its use of structure, and the choice between the methods."""

import sys
import tracemalloc

import numpy as np
import pytest
from judge import INFEASIBLE, check, check_optimal, fields_of
from oracles import clarabel_error
from workloads import line, low_delay, planar, random_batch, tones

import chebsolve
from chebsolve import UnsolvedWarning
from chebsolve._call import method as choice
from chebsolve._drivers import lapack
from chebsolve._examples import gaussian, paper_example
from chebsolve._solver import methods, tolerances
from chebsolve._solver.interior import path
from chebsolve._solver.matrices import toeplitz


@pytest.fixture
def no_simplex(monkeypatch):
    monkeypatch.setattr(methods, "attempt_simplex", lambda *_: pytest.fail("the simplex ran"))


def interior(problem, **options):
    return chebsolve.solve(**problem, method="interior", **options)


@pytest.mark.usefixtures("no_simplex")
@pytest.mark.parametrize(
    "problem",
    [
        line(32),
        line(32) | {"real": True},
        planar(5),
        low_delay(24),
        {"A": tones(1)["A"][:, :30], "f": tones(1)["f"][0]},
        {"A": tones(1)["A"][:, :30], "f": tones(1)["f"][0], "real": True},
    ],
)
def test_it_needs_no_help_on_the_problems_that_users_bring(problem):
    r = check_optimal(problem, interior(problem))
    assert r.error == pytest.approx(clarabel_error(problem), rel=2e-7)
    assert r.iterations <= 25


@pytest.mark.slow_on("jax")
@pytest.mark.parametrize("real", [False, True])
def test_moments_give_the_steps_that_rows_do(backend, rng, monkeypatch, real):
    """The rows are scaled and shifted, as an element pattern and an offset line make them."""
    problem = line(16, [(2, 5), (3, 4)]) | {"weights": rng.uniform(1, 2, (2, 128)), "real": real}
    problem["A"] = problem["A"] * gaussian(rng, 128, 1)
    problem["d"] = np.minimum(problem["d"], 0.1)
    verdicts, honest = [], choice._has_toeplitz_gram
    monkeypatch.setattr(
        choice, "_has_toeplitz_gram", lambda *x: verdicts.append(honest(*x)) or True
    )
    by_moments = check_optimal(problem, backend.solve(problem, method="interior"))
    monkeypatch.setattr(choice, "_has_toeplitz_gram", lambda *_: False)
    by_rows = fields_of(interior(problem))
    assert verdicts == [True]
    np.testing.assert_allclose(by_moments.error, by_rows.error, rtol=1e-7)
    assert abs(by_moments.iterations - by_rows.iterations).max() <= 2


def test_one_wrong_entry_is_not_taken_for_structure(monkeypatch):
    monkeypatch.setattr(toeplitz.Toeplitz, "_moments", lambda *_: pytest.fail("moments were used"))
    problem = low_delay(16)
    problem["A"][101, 7] *= 1.001
    check_optimal(problem, interior(problem))


@pytest.mark.usefixtures("no_simplex")
def test_a_very_degenerate_optimum():
    """The edge of the main lobe sets the error, and the multipliers fade away from it."""
    positions, rings = np.indices((8, 8)).reshape(2, -1).T / 2, np.linspace(0.3, 1, 9)
    turns = [np.exp(2j * np.pi * np.arange(k) / k) for k in (400, *[70] * 8)]
    uv = np.concatenate([radius * turn for radius, turn in zip(rings, turns, strict=True)])
    A = np.exp(2j * np.pi * np.c_[uv.real, uv.imag] @ positions.T)
    problem = {"A": A, "f": np.zeros(len(A)), "B": np.ones((1, 64)), "g": 1, "c": 0}
    check_optimal(problem, interior(problem))


@pytest.mark.usefixtures("no_simplex")
@pytest.mark.parametrize("condition", [1e4, 1e9])
def test_ill_conditioned_and_dependent_columns(rng, condition):
    left, f = np.linalg.qr(gaussian(rng, 200, 20))[0], gaussian(rng, 200)
    A = left * np.geomspace(1, 1 / condition, 20) @ np.linalg.qr(gaussian(rng, 20, 20))[0]
    problem = {"A": np.c_[A, 2 * A[:, :3]], "f": f}
    r = check_optimal(problem, interior(problem))
    assert r.rank == 20
    assert r.error == pytest.approx(clarabel_error({"A": left, "f": f}), rel=1e-5)


def test_idle_rows_have_no_multiplier_and_the_basis_names_the_active():
    problem = paper_example(8)
    result = interior(problem)
    size = abs(problem["A"] @ result.z - 1)
    assert size[result.dual[:285] != 0].min() > (1 - 1e-3) * result.error
    table = result.pairings()
    assert [(x.group, x.row) for x in table if x.group != "A"] == [("B", 1), ("z", 1)]
    assert sum(len(entry.angles) for entry in table) == 17


@pytest.mark.parametrize("real", [False, True])
def test_the_simplex_takes_over_for_p(real):
    result = interior(paper_example(8), p=1024, real=real)
    assert result.lower_bound == pytest.approx(0.877424 if real else 0.825552, abs=1e-6)
    cold = chebsolve.solve(**paper_example(8), p=1024, real=real, method="simplex")
    assert result.iterations < cold.iterations


@pytest.mark.parametrize("miss", [1, 1e-7])
def test_infeasibility_is_proved(rng, miss):
    problem = {"A": gaussian(rng, 60, 10), "f": gaussian(rng, 60), "d": 0.1}
    problem |= {"B": np.ones((1, 10)), "g": 1 + miss, "c": 0}
    with pytest.warns(UnsolvedWarning, match="INFEASIBLE"):
        assert check(problem, interior(problem)).status == INFEASIBLE


@pytest.mark.parametrize("max_iter", [0, 2, 6])
def test_max_iter_counts_steps_and_keeps_true_bounds(max_iter):
    problem = random_batch(3, 100, 6)
    with pytest.warns(UnsolvedWarning, match="3 MAX_ITER"):
        r = check(problem, interior(problem, max_iter=max_iter))
    optimum = chebsolve.solve(**problem, method="simplex").error
    assert (r.iterations == max_iter).all()
    assert ((r.lower_bound <= optimum) & (optimum <= r.error)).all()
    assert max_iter < 6 or (r.lower_bound > 0.9 * optimum).all()


@pytest.mark.parametrize("lie", ["point", "multiplier"])
def test_a_wrong_offer_is_not_believed(monkeypatch, lie):
    honest = path.finish

    def lying(*arguments):
        x, dual, share = honest(*arguments)
        return (x + 1e-2, dual, share) if lie == "point" else (x, np.roll(dual, 1), share)

    problem = random_batch(2, 60, 4)
    usual = interior(problem)
    monkeypatch.setattr(path, "finish", lying)
    r = check_optimal(problem, interior(problem))
    assert (r.iterations > usual.iterations).all()


@pytest.mark.parametrize("earlier", ["simplex", "interior"])
@pytest.mark.parametrize("data", [np.real, np.asarray])
def test_either_method_starts_from_either(rng, earlier, method, data):
    A, f = data(gaussian(rng, 120, 6)), data(gaussian(rng, 12, 120))
    first = chebsolve.solve(A, f, method=earlier)
    problem = {"A": A, "f": f + 1e-3 * data(gaussian(rng, 12, 120))}
    warm = check_optimal(problem, chebsolve.solve(**problem, method=method, warm_start=first))
    assert warm.iterations.sum() < chebsolve.solve(**problem, method=method).iterations.sum() / 4


def test_without_scipy(monkeypatch):
    expected = interior(line(32)).error
    monkeypatch.setitem(sys.modules, "scipy.linalg", None)
    monkeypatch.setattr(lapack, "scipy_lapack", lapack.scipy_lapack.__wrapped__)
    assert check_optimal(line(32), interior(line(32))).error == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize(
    ("problem", "expected"),
    [
        (random_batch(1024, 64, 4), "simplex"),
        (random_batch(1, 20_000, 10), "simplex"),
        (paper_example(8) | {"p": 1024}, "simplex"),
        (paper_example(8), "interior"),
        (low_delay(32, 128), "interior"),
        (random_batch(1, 12_000, 32), "interior"),
    ],
)
def test_auto_chooses_by_shape(problem, expected):
    chosen = chebsolve.solve(**problem, method=expected).iterations
    np.testing.assert_array_equal(chebsolve.solve(**problem).iterations, chosen)


def test_an_unknown_method_is_refused():
    with pytest.raises(ValueError, match="method must be one of auto, simplex, interior"):
        chebsolve.solve([[1]], [1], method="remez")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["dense", "structured", "ill-conditioned"])
def test_a_lone_problem_takes_at_most_eight_times_its_matrix(rng, kind):
    problem = low_delay(512) if kind == "structured" else random_batch(1, 16_000, 256)
    if kind == "ill-conditioned":
        problem["A"][:, 1] = problem["A"][:, 0] + 1e-8 * problem["A"][:, 1]
        problem["d"] = 1e3
    tracemalloc.start()
    result = chebsolve.solve(**problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success.all()
    assert peak <= 8 * problem["A"].nbytes + 100e6


@pytest.mark.usefixtures("no_simplex")
@pytest.mark.parametrize("too_few", [False, True])
def test_a_working_set_of_rows_gives_the_optimum_of_all(monkeypatch, too_few):
    """A set that lacks active rows must be found out, and the steps taken again."""
    problem, heights, honest = random_batch(6, 900, 18), [], path.step
    monkeypatch.setattr(path, "step", lambda *x: heights.append(x[0].kind.m) or honest(*x))
    if too_few:
        monkeypatch.setattr(tolerances, "WORKING_SET_SLACK_FACTOR", 0)
        monkeypatch.setattr(tolerances, "min_working_set_size", lambda size: 25)
    result = check_optimal(problem, interior(problem))
    assert min(heights) < 300
    assert (heights[-1] == 900) == too_few
    expected = clarabel_error({"A": problem["A"], "f": problem["f"][0]})
    assert result.error[0] == pytest.approx(expected, rel=1e-6)


def test_a_tall_smooth_problem_has_its_closed_form():
    u = np.exp(2j * np.pi * np.arange(50_000) / 50_000)
    result = chebsolve.solve(u[:, None] ** np.arange(32), 1 / (u - 1.1))
    assert result.success
    assert result.error == pytest.approx(1.1**-31 / 0.21, rel=1e-6)


@pytest.mark.usefixtures("no_simplex")
def test_steps_that_stall_on_a_working_set_are_taken_again_on_all_rows(monkeypatch):
    honest = path.step

    def stalling(ctx, structure, program, old):
        is_whole = ctx.kind.m == 900
        return (
            honest(ctx, structure, program, old) if is_whole else old._replace(phase=old.phase - 1)
        )

    monkeypatch.setattr(path, "step", stalling)
    problem = random_batch(6, 900, 18)
    check_optimal(problem, chebsolve.solve(**problem, method="interior", rescue=False))


def test_multipliers_that_shrink_to_zero_are_not_taken_for_a_proof():
    """On a fine grid some active rows look idle, and the others then have no balance but 0."""
    band = np.r_[np.linspace(0, 0.15, 77), np.linspace(0.2, 0.5, 154)]
    A, f = np.cos(2 * np.pi * np.outer(band, np.arange(21))), 1.0 * (band < 0.18)
    weights = np.where(f > 0, 1, np.linspace(1, 10, 300)[:, None])
    problem = {"A": A, "f": f, "weights": weights}
    result = chebsolve.solve(**problem, method="interior", rtol=2e-5, rescue=False, workers=1)
    assert result.success.all()
    by_simplex = chebsolve.solve(**problem, method="simplex", workers=1)
    np.testing.assert_allclose(result.error, by_simplex.error, rtol=2e-5)


@pytest.mark.parametrize("radius", [1e6, 1e7, 1e8])
def test_the_first_pass_reaches_the_edge_of_a_vast_disc(radius):
    """The disc stands for z >= 1, so the point nearest to (0, 3) is at a distance of sqrt(2)."""
    discs = {"h": [1 + radius, 0], "d": [radius, 2]}
    result = chebsolve.solve(np.eye(2), [0.0, 3], **discs, group=2, rescue=False)
    assert result.success
    assert result.error == pytest.approx(np.sqrt(2), rel=1e-5)
