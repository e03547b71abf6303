"""Limits on memory are heeded before anything large is made, and running out loses nothing."""

import ctypes
import gc
import subprocess
import sys
import weakref
from types import SimpleNamespace

import numpy as np
import pytest
from judge import check_optimal
from scipy import sparse
from scipy.io import savemat
from workloads import random_batch

import chebsolve
from chebsolve._cli import main
from chebsolve._core import memory
from chebsolve._drivers import eager

LIMITED = """
import resource, sys
resource.setrlimit(resource.RLIMIT_AS, (2 << 30, 2 << 30))
import numpy as np, chebsolve
from chebsolve._cli import main
assert main(["solve", sys.argv[1], "-o", sys.argv[2]]) == 2
for call in (
    lambda: chebsolve.design_array(np.arange(5000) / 2, 0, beamwidth=1),
    lambda: chebsolve.design_fir(5000, [0, 0.2, 0.3, 0.5], [1, 0], delay=900),
    lambda: chebsolve.design_fir(10_000, [0, 0.2, 0.201, 0.5], [1, 0]),
    lambda: chebsolve.polyfit(np.arange(10**6), np.ones(10**6), 500),
    lambda: chebsolve.approximate(np.exp, (0, 1), 5000),
    lambda: chebsolve.solve(np.broadcast_to(1.0, (10**6, 100)), np.ones(10**6)),
):
    try:
        call()
    except MemoryError as error:
        print(error, file=sys.stderr)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v is enforced only on Linux")
def test_ulimit_is_heeded_with_the_need_and_the_limit(tmp_path):
    savemat(tmp_path / "p.mat", {"A": sparse.csc_array((10**5, 10**4)), "f": np.ones(10**5)})
    command = [sys.executable, "-c", LIMITED, tmp_path / "p.mat", tmp_path / "r.npz"]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stderr.splitlines()
    assert len(lines) == 7
    for line in lines:
        assert "needs about" in line
        assert "the limit is 1." in line or "the limit is 2." in line


@pytest.mark.parametrize(
    ("own", "file"),
    [("0::/a/b", "a/memory.max"), ("5:memory:/a/b", "memory/a/b/memory.limit_in_bytes")],
)
def test_a_container_s_limit_is_found_above_the_process(tmp_path, monkeypatch, own, file):
    (tmp_path / file).parent.mkdir(parents=True)
    for name, text in ((file, "5000000\n"), ("memory.max", "max\n"), ("own", own)):
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_PROCESS_CGROUPS", tmp_path / "own")
    assert memory._machine_limit.__wrapped__() == 5e6


def test_the_memory_of_a_windows_machine_is_read(monkeypatch):
    class MemoryStatusEx(ctypes.Structure):
        sizes = ("total", "free", "page", "free_page", "virtual", "free_virtual", "extended")
        _fields_ = (
            *[(x, ctypes.c_uint32) for x in ("length", "load")],
            *[(x, ctypes.c_uint64) for x in sizes],
        )

    def fill(buffer):
        status = MemoryStatusEx.from_buffer(buffer)
        status.load, status.total, status.free = 50, 16 << 30, 8 << 30
        return status.length == ctypes.sizeof(status)

    windll = SimpleNamespace(kernel32=SimpleNamespace(GlobalMemoryStatusEx=fill))
    monkeypatch.setattr(ctypes, "windll", windll, raising=False)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    assert memory._physical_memory() == 16 << 30


def test_a_huge_sparse_matrix_is_refused_as_it_is(tmp_path, capsys):
    A, f = sparse.eye_array(20_000, format="csc"), np.ones(20_000)
    with pytest.raises(TypeError, match="past the limit of 10,000"):
        chebsolve.solve(A, f)
    savemat(tmp_path / "p.mat", {"A": A, "f": f})
    assert main(["solve", str(tmp_path / "p.mat"), "-o", str(tmp_path / "r.npz")]) == 2
    assert "20,000 columns" in capsys.readouterr().err


def test_elements_very_far_apart_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "_machine_limit", lambda: 64e9)
    with pytest.raises(MemoryError, match="positions are in wavelengths"):
        chebsolve.design_array(np.arange(16) * 1e5, 0, beamwidth=20)


@pytest.mark.parametrize("fault", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: no room")])
def test_running_out_goes_on_with_smaller_chunks(monkeypatch, fault):
    sizes, honest = [], eager.solve_chunk

    def cramped(ctx, chunk, count, *rest):
        if count > 6:
            raise fault
        sizes.append(count)
        return honest(ctx, chunk, count, *rest)

    monkeypatch.setattr(eager, "solve_chunk", cramped)
    problem = random_batch(23, 20, 2)
    check_optimal(problem, chebsolve.solve(**problem))
    assert sizes == [6, 6, 6, 5]


def test_another_error_is_not_taken_for_running_out(monkeypatch):
    def broken(*_):
        raise RuntimeError("a fault")

    monkeypatch.setattr(eager, "solve_chunk", broken)
    with pytest.raises(RuntimeError, match="a fault"):
        chebsolve.solve(**random_batch(4, 20, 2))


def test_a_result_is_freed_without_the_garbage_collector(rng):
    gc.disable()
    try:
        result = chebsolve.solve(rng.normal(size=(50, 2)), rng.normal(size=(9, 50)), workers=1)
        memory = weakref.ref(result.dual.base)
        del result
        assert memory() is None
    finally:
        gc.enable()
