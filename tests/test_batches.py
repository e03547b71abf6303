"""Random batches against other solvers, and the ways that batches broadcast."""

import dataclasses
import pickle
import tracemalloc

import array_api_compat
import numpy as np
import pytest
from judge import FIELDS, check_optimal, fields_of
from marks import slow_on
from optional import optional
from oracles import clarabel_error, highs_error

import chebsolve
from chebsolve._call import limits
from chebsolve._drivers import numpy as numpy_driver
from chebsolve._examples import gaussian

threadpool_info = optional("threadpoolctl", "threadpool_info")


def random_batch(rng, kind, count=6, m=40, n=4):
    problem = {"A": gaussian(rng, m, n), "f": gaussian(rng, count, m)}
    if kind == "own":
        problem["A"] = gaussian(rng, count, m, n)
    if kind == "real data":
        problem = {name: x.real for name, x in problem.items()}
    if kind == "weights":
        problem["weights"] = rng.uniform(0.1, 2, (count, m)) * (rng.random((count, m)) < 0.8)
    if kind in ("discs", "real z"):
        c = rng.uniform(0.3, 0.5, (count, 3)) * [1, 1, kind == "real z"]
        problem |= {"B": gaussian(rng, 3, n), "g": 0.1 * gaussian(rng, count, 3), "c": c}
        problem |= {"h": 0.02, "d": np.array([0.1, np.inf, 0.3, 0.5]), "real": kind == "real z"}
    return problem


KINDS = ["shared", "discs", *slow_on("jax strict", "own", "real data", "weights", "real z")]


@pytest.mark.parametrize("kind", KINDS)
def test_agrees_with_clarabel(backend, rng, kind, method):
    problem = random_batch(rng, kind)
    r = check_optimal(problem, backend.solve(problem, method=method))
    expected = [clarabel_error(problem, k, (6,)) for k in range(6)]
    np.testing.assert_allclose(r.error, expected, rtol=1.1e-7)
    assert r.z.dtype == (np.float64 if kind.startswith("real") else np.complex128)


@pytest.mark.no_jax
@pytest.mark.parametrize("p", [4, *slow_on("strict", 16)])
@pytest.mark.parametrize("kind", KINDS)
def test_small_p_agrees_with_highs(backend, rng, kind, p, method):
    problem = random_batch(rng, kind)
    p = 2 if (kind, p) == ("real data", 4) else p
    r = fields_of(backend.solve(problem, p=p, method=method))
    expected = [highs_error(problem, p, k, (6,)) for k in range(6)]
    np.testing.assert_allclose(r.lower_bound, expected, rtol=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_a_batch_agrees_with_its_problems_solved_singly(rng, kind):
    problem = random_batch(rng, kind, count=200)
    batch = check_optimal(problem, chebsolve.solve(**problem))
    for k in range(0, 200, 23):
        one = {key: x[k] if np.shape(x)[:1] == (200,) else x for key, x in problem.items()}
        single = chebsolve.solve(**one)
        assert single.error == pytest.approx(batch.error[k], rel=1e-7)
        np.testing.assert_allclose(single.z, batch.z[k], atol=1e-4)


@pytest.mark.slow_on("jax")
def test_batch_axes_broadcast(backend, rng):
    problem = {
        "A": gaussian(rng, 3, 1, 20, 2),
        "f": gaussian(rng, 4, 20),
        "d": np.array([0.05, 1]).reshape(2, 1, 1, 1),
    }
    r = check_optimal(problem, backend.solve(problem))
    assert r.z.shape == (2, 3, 4, 2)
    assert r.dual.shape == (2, 3, 4, 22)
    assert r.basis.shape == (2, 3, 4, 5, 2)


def test_results_stay_in_the_library_and_on_the_device(backend, rng):
    problem = random_batch(rng, "shared")
    A = backend.asarray(problem["A"])
    result = chebsolve.solve(A, problem["f"].tolist())
    for name in (*FIELDS, "success"):
        assert type(getattr(result, name)) is type(A)
        assert array_api_compat.device(getattr(result, name)) == array_api_compat.device(A)
    assert "6 OPTIMAL" in repr(result)
    assert len({entry.problem for entry in result.pairings()}) == 6


def test_single_precision_stays_single(backend, rng):
    problem = {k: x.astype(np.complex64) for k, x in random_batch(rng, "shared").items()}
    r = check_optimal(problem, backend.solve(problem))
    assert (r.z.dtype, r.dual.dtype) == (np.complex64, np.complex64)
    assert (r.error.dtype, r.lower_bound.dtype) == (np.float32, np.float32)


@pytest.mark.no_jax
def test_small_chunks_and_threads_give_the_same_answers(backend, rng, monkeypatch):
    problem = random_batch(rng, "discs", count=70)
    whole = chebsolve.solve(**problem, workers=1)
    before = threadpool_info()
    monkeypatch.setattr(limits, "CHUNK_BYTES", 300_000)
    for limit in ("CHUNK_BYTES", "_BYTES_PER_THREAD"):
        monkeypatch.setattr(numpy_driver, limit, 300_000)
    pieces = check_optimal(problem, backend.solve(problem, workers=3))
    np.testing.assert_allclose(pieces.error, whole.error, rtol=1e-7)
    assert threadpool_info() == before


@pytest.mark.parametrize("method", ["simplex", "interior"])
def test_a_shared_matrix_is_not_copied_for_each_problem(rng, method):
    A, f = gaussian(rng, 400, 24), gaussian(rng, 48, 400)
    options, peaks = {"d": np.full((48, 24), 0.1), "method": method, "workers": 1}, []
    chebsolve.solve(A, f[0])  # a process's first solve makes a large allocation of its own
    for matrix in (A, np.broadcast_to(A, (48, 400, 24)), np.tile(A, (48, 1, 1))):
        tracemalloc.start()
        assert chebsolve.solve(matrix, f, **options).success.all()
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 4 * A.nbytes
    if method == "simplex":  # the interior method gives each problem a working set of rows
        assert peaks[0] < peaks[2] - 48 * A.nbytes


@pytest.mark.slow
def test_working_memory_does_not_grow_with_a_strided_batch(rng, monkeypatch):
    monkeypatch.setattr(numpy_driver, "CHUNK_BYTES", 4 << 20)
    A, working = rng.normal(size=(200, 1)), []
    for count in (1000, 10_000):
        f = rng.normal(size=(200, count)).T
        tracemalloc.start()
        result = chebsolve.solve(A, f, workers=1)
        kept, peak = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        assert result.success.all()
        working.append(peak - kept)
    assert working[1] < 1.3 * working[0]


def test_result_is_immutable_and_picklable(rng):
    result = chebsolve.solve(**random_batch(rng, "discs"))
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.z = 0
    copy = pickle.loads(pickle.dumps(result))
    for name in FIELDS:
        np.testing.assert_array_equal(getattr(copy, name), getattr(result, name))
    assert copy.pairings() == result.pairings()


def test_one_problem_prints_a_summary():
    text = repr(chebsolve.solve([[1], [1]], [0, 3]))
    assert text.startswith("Result(OPTIMAL, error=1.5, lower_bound=1.5, violation=0,")
