"""How benchmarks/on_gpu.py copes with steps that fail. `nox -s rehearsal` runs it whole."""

import json
import time

import on_gpu
import pytest
from gpu_plan import LIBRARIES, Benchmark, benchmarks_for

PLANTED = """
import os, time
from pathlib import Path

def test_passes(backend): assert backend.solve({"A": [[1], [1]], "f": [0, 2]}).error == 1
def test_crashes(backend): os._exit(7)
def test_hangs(backend): time.sleep(600)
def test_fails(backend): assert 1 + 1 == 3
def test_lacks_a_package(backend): raise ModuleNotFoundError(name="zarr")
def test_sees_the_report_so_far(backend): assert "test_hangs" in Path({report!r}).read_text()
"""


def test_a_crash_or_a_hang_loses_only_its_own_test(tmp_path, monkeypatch):
    planted, report = tmp_path / "test_on_device.py", tmp_path / "report.json"
    planted.write_text(PLANTED.replace("{report!r}", repr(str(report))))
    monkeypatch.setenv("PYTEST_ADDOPTS", f'-p conftest "{planted.as_posix()}"')
    monkeypatch.setattr(on_gpu, "LIBRARIES", ("numpy",))
    monkeypatch.setattr(
        on_gpu, "benchmarks_for", lambda _: [Benchmark("numpy", "small", "double", 6)]
    )
    honest = on_gpu.TestQueue._read_journal

    def with_a_quick_clock(queue):
        honest(queue)
        if (queue._running or "").endswith("test_hangs[numpy]"):
            queue._last_event = time.time() - 1000

    monkeypatch.setattr(on_gpu.TestQueue, "_read_journal", with_a_quick_clock)
    assert on_gpu.main(["--rehearse", "--out", str(tmp_path)]) == 1
    found = json.loads(report.read_text())
    assert [x["outcome"] for x in found["tests"]] == ["passed", *["failed"] * 3, "passed"]
    assert "code 7" in found["tests"][1]["detail"]
    assert "hung" in found["tests"][2]["detail"]
    assert [x["reason"] for x in found["skipped"]] == ["zarr is not installed"]
    assert [(x["outcome"], x["on_gpu"]) for x in found["benchmarks"]] == [("passed", False)]
    assert (found["device"], found["passed"]) == (None, False)
    assert (tmp_path / "report.md").read_text().startswith("# REHEARSAL")


def test_without_a_gpu_it_fails_and_writes_no_report(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(on_gpu, "_has_gpu_driver", lambda: False)
    assert on_gpu.main(["--out", str(tmp_path)]) == 2
    assert "No GPU was found" in capsys.readouterr().err
    assert not (tmp_path / "report.json").exists()


@pytest.mark.parametrize("minutes", ["0", "-1", "nan", "inf", "soon"])
def test_a_bad_time_limit_is_refused(minutes, capsys):
    with pytest.raises(SystemExit):
        on_gpu.main(["--minutes", minutes])
    assert "expected a positive number" in capsys.readouterr().err


def test_every_benchmark_follows_its_timing_on_numpy():
    planned = benchmarks_for(list(LIBRARIES))
    assert {x.batch for x in planned if x.library == "cupy"} == {10**k for k in range(2, 7)}
    for k, each in enumerate(planned):
        assert ("numpy", *each[1:3]) in [x[:3] for x in planned[: k + 1]]
