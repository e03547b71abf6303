"""What is particular to CuPy, on a GPU or with `-p simulated_cuda`, as in `nox -s cupy`."""

import pickle
import re
from fractions import Fraction
from functools import reduce
from pathlib import Path

import array_api_compat.cupy
import cupy
import numpy as np
import pytest
from judge import check_optimal, on_host
from marks import slow
from optional import optional
from stress import EVERY_FAMILY, FOR_THE_SIMPLEX, run_one
from workloads import random_batch

import chebsolve
from chebsolve import _libraries as libraries
from chebsolve._call.inputs import check_call
from chebsolve._call.limits import chunk_size
from chebsolve._cli import main
from chebsolve._core.context import Context
from chebsolve._drivers import eager
from chebsolve._drivers.cupy import CUPY, CupyEngine
from chebsolve._libraries import to_host
from chebsolve._solver.certificate.accurate import accurate_residual

da = optional("dask.array")

pytestmark = pytest.mark.own_session


def on_device(problem):
    return {k: cupy.asarray(x) if isinstance(x, np.ndarray) else x for k, x in problem.items()}


@pytest.fixture
def pool():
    pool = cupy.get_default_memory_pool()
    pool.free_all_blocks()
    yield pool
    pool.set_limit(0)


@pytest.fixture
def chunks(monkeypatch):
    """The size of each chunk that is tried."""
    sizes, honest = [], eager.solve_chunk
    monkeypatch.setattr(eager, "solve_chunk", lambda *x: sizes.append(x[2]) or honest(*x))
    return sizes


def test_chunks_heed_the_pool_s_limit(pool, chunks):
    problem = random_batch(40, 64, 4)
    moved = on_device(problem)
    pool.set_limit(pool.used_bytes() + 3_000_000)
    check_optimal(problem, chebsolve.solve(**moved))
    assert (sum(chunks), len(chunks) > 1) == (40, True)


def test_running_out_of_device_memory_loses_nothing(pool, chunks, monkeypatch):
    """Another program has taken the memory that seemed free."""
    monkeypatch.setattr(libraries.CUPY, "gpu_memory", lambda *_: 1e10)
    problem = random_batch(64, 64, 4)
    moved = on_device(problem)
    pool.set_limit(pool.used_bytes() + 1_000_000)
    check_optimal(problem, chebsolve.solve(**moved))
    assert chunks[0] == 64 > chunks[-1]


def test_chunks_leave_room_for_the_workspace_of_eigh():
    call = check_call(on_device(random_batch(2, 3, 2)), False, None, None, None, None, None)[1]
    assert chunk_size(call, 4e9) * 1050 * 16 <= 1e9
    assert chunk_size(call, 1e15) * 1050 < 2**31


def test_a_broadcast_matrix_is_seen_as_shared(monkeypatch):
    copies, honest = [], eager.solve_chunk
    monkeypatch.setattr(eager, "solve_chunk", lambda *x: copies.append(len(x[1].A)) or honest(*x))
    problem = on_device(random_batch(5, 20, 2))
    assert chebsolve.solve(cupy.broadcast_to(problem["A"], (5, 20, 2)), problem["f"]).shape == (5,)
    assert copies == [1]


def test_dask_arrays_of_cupy_chunks():
    problem = random_batch(4, 20, 2)
    f = da.from_array(problem["f"], chunks=(2, 20)).map_blocks(cupy.asarray)
    error = to_host(chebsolve.solve(problem["A"], f).error)
    np.testing.assert_allclose(error, chebsolve.solve(**problem).error, rtol=1e-7)


def test_a_list_of_arrays_is_named_as_one():
    with pytest.raises(TypeError, match="f must be one array, but is a list of cupy arrays"):
        chebsolve.solve(cupy.ones((3, 1)), [cupy.ones(3), cupy.ones(3)])


def test_a_result_is_pickled():
    result = chebsolve.solve(**on_device(random_batch(2, 20, 2)))
    np.testing.assert_array_equal(on_host(pickle.loads(pickle.dumps(result)).z), result.z.get())


def test_the_demo(capsys):
    assert main(["demo", "--backend", "cupy"]) == 0
    assert re.search(r" 5 +0\.848662 +0\.848662", capsys.readouterr().out)


def test_missing_cuda_libraries_are_told_of_before_any_work(capsys, monkeypatch):
    def missing(*_):
        raise RuntimeError("libnvrtc.so: cannot open shared object file")

    monkeypatch.setattr(cupy, "ones", missing)
    assert main(["demo", "--backend", "cupy"]) == 2
    assert "'cupy-cuda13'" in capsys.readouterr().err


def test_cupy_has_every_function_that_the_source_names():
    source = "".join(x.read_text("utf-8") for x in Path(chebsolve.__file__).parent.rglob("*.py"))
    for name in set(re.findall(r"\bxp\.((?:linalg\.)?\w+)", source)):
        assert reduce(getattr, name.split("."), array_api_compat.cupy) is not None


def test_the_accurate_residual_has_nearly_twice_the_digits(rng):
    A, z = rng.normal(size=(40, 6)), rng.normal(size=6) * 2.0 ** rng.integers(-30, 30, 6)
    A /= abs(z)
    problem = on_device({"A": A, "f": A @ z})
    kind = check_call(problem, False, *[None] * 5)[1].kind
    ctx = Context(CUPY, problem["A"].device, CupyEngine(CUPY), kind)
    found = accurate_residual(ctx, problem["A"][None], cupy.asarray(z[None]), problem["f"])
    exactly = np.vectorize(Fraction)
    assert abs(found.get()[0] - (exactly(A) @ exactly(z) - exactly(A @ z))).max() < 1e-29


@pytest.mark.parametrize("precision", ["double", *slow("single")])
@pytest.mark.parametrize("seed", [0, *slow(2, 4)])
@pytest.mark.parametrize("family", EVERY_FAMILY, ids=lambda x: x.__name__)
def test_each_family_s_proofs_hold_under_cuda_s_errors(family, seed, precision):
    method = "simplex" if family in FOR_THE_SIMPLEX[::2] else "interior"
    there, here = (run_one((family, seed, precision, False, x, method)) for x in ("cupy", "numpy"))
    assert there[0] != "wrong"
    assert there[0] == here[0] or here[0] == "INACCURATE"


@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64", "complex128"])
def test_cholesky_solves_and_marks_an_indefinite_matrix(rng, dtype):
    root, right = (rng.normal(size=(*x, 2)) @ [1, 1j] for x in ((3, 6, 12), (3, 6)))
    root, right = (x if "complex" in dtype else x.real for x in (root, right))
    matrix = root @ root.conj().mT * np.array([1, -1, 1])[:, None, None]
    moved = cupy.asarray(matrix.astype(dtype))
    found = CupyEngine(CUPY).solve_posdef(moved, cupy.asarray(right.astype(dtype))).get()
    expected = np.linalg.solve(matrix, right[..., None])[..., 0]
    np.testing.assert_allclose(found[::2], expected[::2], atol=100 * np.finfo(dtype).eps)
    assert np.isnan(found[1]).all()
    np.testing.assert_array_equal(moved.get(), matrix.astype(dtype))
