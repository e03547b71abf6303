"""After any call the process is as it was, and a call works however the process is set up."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from importlib.machinery import ModuleSpec
from types import ModuleType

import pytest
from optional import optional
from workloads import random_batch

import chebsolve
from chebsolve._drivers import eager, threads

da = optional("dask.array")
ThreadpoolController = optional("threadpoolctl", "ThreadpoolController")
threadpool_limits = optional("threadpoolctl", "threadpool_limits")


def blas_threads():
    return {x["num_threads"] for x in threads._blas_libraries(True).info()}


@pytest.fixture
def three_blas_threads():
    import scipy.linalg  # noqa: F401 (it brings a second BLAS)

    before = ThreadpoolController().select(user_api="blas").limit(limits=3)
    with threadpool_limits(3):  # on leaving, it lets other threads set limits again
        pass
    assert blas_threads() == {3}
    yield
    before.restore_original_limits()
    with threadpool_limits(None):
        pass


@pytest.mark.parametrize("first_to_end", [0, 1])
@pytest.mark.parametrize("raises", [False, True])
def test_overlapping_solves_put_blas_back(three_blas_threads, monkeypatch, first_to_end, raises):
    began, may_end = threading.Semaphore(0), [threading.Event(), threading.Event()]
    seen, honest = [], eager.solve_chunk

    def held(*arguments):
        seen.append(blas_threads())
        began.release()
        assert may_end[arguments[2] - 1].wait(60)
        if raises:
            raise ZeroDivisionError
        return honest(*arguments)

    monkeypatch.setattr(eager, "solve_chunk", held)
    with ThreadPoolExecutor(2) as pool:
        solves = []
        for count in (1, 2):
            solves.append(pool.submit(chebsolve.solve, **random_batch(count, 20, 2)))
            assert began.acquire(timeout=60)
        for k in (first_to_end, 1 - first_to_end):
            may_end[k].set()
            assert isinstance(solves[k].exception(), ZeroDivisionError) == raises
        assert (seen, blas_threads()) == ([{1}, {1}], {3})
        with threadpool_limits(2):
            assert blas_threads() == {2}


def test_a_solve_on_dask_s_threads_puts_blas_back(three_blas_threads):
    problem = random_batch(48, 30, 3)
    lazy = chebsolve.solve(problem["A"], da.from_array(problem["f"], chunks=(2, 30)))
    assert lazy.success.compute(scheduler="threads", num_workers=4).all()
    assert blas_threads() == {3}


def test_a_limit_of_the_caller_s_that_ends_in_mid_solve_is_not_put_back(three_blas_threads):
    limit = threads.blas_limit(1)
    with ThreadPoolExecutor(1) as pool:
        with threadpool_limits(2):
            pool.submit(limit.__enter__).result()
            was_heeded = blas_threads() == {1}  # before threadpoolctl 3.8, any thread was
        pool.submit(limit.__exit__, None, None, None).result()
    assert was_heeded or blas_threads() == {3}


@pytest.mark.parametrize("name", ["jax", "torch", "cupy", "dask.array", "scipy.optimize"])
def test_a_library_that_another_thread_is_importing_is_left_alone(monkeypatch, name):
    for each in (name, "torch._dynamo"):
        monkeypatch.setitem(sys.modules, each, module := ModuleType(each))
        module.__spec__ = ModuleSpec(each, None)
        module.__spec__._initializing = True

    class Row(tuple):  # a type that nothing has been asked of yet
        pass

    result = chebsolve.solve(Row([[1], [1]]), range(2), d=Row([2]))
    assert result.error == pytest.approx(0.5)
    assert chebsolve.design_fir(5, Row([0, 0.1, 0.4, 0.5]), Row([1, 0])).success


LARGE_BATCH = """
import multiprocessing, numpy as np, chebsolve
from chebsolve._drivers import processes
processes._HELPERS.unshared_seconds = 1e9  # as after much work
rng = np.random.default_rng(0)
A, f = rng.normal(size=(128, 8)).view(complex), rng.normal(size=(2500, 128))
assert chebsolve.solve(A, f, workers=WORKERS).success.all()
assert not multiprocessing.active_children()
"""
NO_SEMAPHORES = """
import _multiprocessing
class SemLock(_multiprocessing.SemLock):
    def __new__(*_, **__):
        raise OSError(38, "Function not implemented")
_multiprocessing.SemLock = SemLock
"""


@pytest.mark.parametrize(
    ("prelude", "variables", "workers"),
    [
        (NO_SEMAPHORES, {}, 2),
        ("import joblib" + NO_SEMAPHORES, {}, 6),
        ("import sys; sys.executable = None", {}, 2),
        ("", {"JOBLIB_MULTIPROCESSING": "0"}, 2),
        ("", {"LOKY_MAX_CPU_COUNT": "1"}, None),
        ("import joblib; joblib.cpu_count = lambda: 1", {}, -1),
    ],
    ids=["no semaphores", "none left", "no executable", "switched off", "one core", "a quota"],
)
@pytest.mark.needs("joblib")
def test_a_large_batch_stays_in_one_process_where_it_must(prelude, variables, workers):
    script = prelude + LARGE_BATCH.replace("WORKERS", str(workers))
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    subprocess.run(command, check=True, env=os.environ | variables)


def test_a_small_solve_imports_no_extra():
    script = """
import sys, chebsolve
assert chebsolve.solve([[1], [1]], [0, 1], workers=-1).success
assert not {"joblib", "scipy", "cloudpickle"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
