"""Helper processes, tried from scripts that have no main guard, as a user would write them."""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from judge import check_optimal
from workloads import random_batch

import chebsolve
from chebsolve._drivers import processes

PRELUDE = """
import multiprocessing, os, signal, sys, threading, time
import numpy as np, chebsolve
from chebsolve._drivers import eager, processes

processes._HELPERS.unshared_seconds = 1e9  # as after much work
rng = np.random.default_rng(0)
A, f = rng.normal(size=(128, 8)).view(complex), rng.normal(size=(3000, 128))
here, solve_chunk = [], eager.solve_chunk
eager.solve_chunk = lambda *x: here.append(x[2]) or solve_chunk(*x)


def helpers():
    return [x.pid for x in multiprocessing.active_children()]


def solve_with_helpers(**options):
    for _ in range(100):  # until they are up
        here.clear()
        result = chebsolve.solve(A, f, **options)
        if sum(here) < len(f):
            return result
    raise AssertionError("no helper took a chunk")
"""

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs signals")


def start(tmp_path, script):
    (tmp_path / "script.py").write_text(PRELUDE + script)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, tmp_path / "script.py"], start_new_session=True, **pipes
    )


def finish(process, code=0):
    """The pipes close only once every process that inherited them has ended."""
    try:
        out, err = process.communicate(timeout=120)
    finally:
        process.kill()
    assert process.returncode == code, err
    return out, err


@pytest.mark.parametrize("workers", [2, 6])
@pytest.mark.needs("joblib")
def test_helpers_give_the_same_answers_and_count_in_the_progress(tmp_path, workers):
    script = f"""
f = np.tile(f, ({workers} // 2, 1))
shared = solve_with_helpers(workers={workers}, progress=True)
assert len(helpers()) == (1 if {workers} == 2 else 6)
processes._HELPERS.last_used, processes._HELPERS.unshared_seconds = -1e9, -1e9
alone = chebsolve.solve(A, f, workers={workers})
assert shared.success.all()
for name in ("z", "error", "lower_bound", "dual", "basis", "iterations", "rank"):
    assert (getattr(shared, name) == getattr(alone, name)).all(), name
print(len(f))
"""
    out, err = finish(start(tmp_path, script))
    assert f"{int(out)}/{int(out)}" in err
    assert "Warning" not in err


@posix
@pytest.mark.needs("joblib")
def test_a_killed_helper_is_an_error_only_if_it_was_at_work(tmp_path):
    script = """
solve_with_helpers(workers=2)
os.kill(helpers()[0], signal.SIGKILL)
time.sleep(0.5)
assert solve_with_helpers(workers=2).success.all()
many = np.tile(f, (20, 1))
threading.Timer(0.5, os.kill, [helpers()[0], signal.SIGKILL]).start()
try:
    chebsolve.solve(A, many, workers=2)
except RuntimeError as error:
    print(error)
assert chebsolve.solve(A, f, workers=2).success.all()
"""
    assert "A worker process was killed" in finish(start(tmp_path, script))[0]


@posix
@pytest.mark.parametrize("interrupted", [True, False])
@pytest.mark.needs("joblib")
def test_no_helper_outlives_ctrl_c_or_a_killed_caller(tmp_path, interrupted):
    script = """
solve_with_helpers(workers=2)


def wait_in_mid_call(*_):  # between calls the helpers are meant to stay
    print("ready", flush=True)
    time.sleep(60)


eager.solve_chunk = wait_in_mid_call
try:
    chebsolve.solve(A, np.tile(f, (20, 1)), workers=2)
except KeyboardInterrupt:
    print("left", helpers())
"""
    process = start(tmp_path, script)
    assert process.stdout.readline() == "ready\n"
    time.sleep(0.1)
    if not interrupted:
        process.kill()
        finish(process, -signal.SIGKILL)
        return
    os.killpg(process.pid, signal.SIGINT)
    assert finish(process) == ("left []\n", "")


@pytest.mark.needs("joblib")
def test_no_helper_starts_for_little_work_or_inside_a_pool(monkeypatch):
    monkeypatch.setattr(processes, "_HELPERS", helpers := processes._HelperPools())
    problem = random_batch(3000, 128, 4)
    assert chebsolve.solve(**problem, workers=2).success.all()
    assert helpers.unshared_seconds > 0
    helpers.unshared_seconds = 1e9
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(chebsolve.solve, **problem, workers=2).result().success.all()
    assert not helpers.pools


def test_workers_may_be_a_map():
    problem, chunks = random_batch(3000, 64, 4), []

    def mapper(function, tasks):
        chunks.extend(tasks)
        return map(function, chunks)

    result = chebsolve.solve(**problem, workers=mapper)
    check_optimal({"A": problem["A"], "f": problem["f"][::97]}, result[::97])
    assert len(chunks) > 1
    bank = chebsolve.design_fir(9, [0, 0.3], [1], delay=np.linspace(3, 4, 5), workers=map)
    assert bank.success.all()
