"""The pytest plug-in through which benchmarks/on_gpu.py runs tests and follows them.

It keeps the tests that use the device, puts those of test_on_device.py first, and appends a line of
JSON to a journal as each one starts and ends. It passes over tests that the journal already names.
"""

import json
import re
import time
from pathlib import Path

import pytest

FIRST, OF_CUPY = "test_on_device.py", "tests/gpu/test_cupy.py"
_BROKEN_CONTEXT = re.compile(r"cudaError|CUDA error|CUDA_ERROR")
_DETAIL = 3000  # characters


def pytest_addoption(parser):
    parser.addoption("--journal", type=Path, required=True)
    parser.addoption("--share", default="0/1", help="k/n takes every nth test, from the kth on")
    parser.addoption("--start-until", type=float, default=float("inf"), help="a Unix time")


def pytest_configure(config):
    config.option.also.append(FIRST)
    if not config.option.file_or_dir:
        own = {"cupy": [OF_CUPY], "torch": ["tests/pytorch"]}.get(config.option.backend[0], [])
        config.args = [*sorted(map(str, Path("tests").glob("test_*.py"))), *own]
    config.pluginmanager.register(Journal(config))


class Journal:
    def __init__(self, config):
        self._options, self._path = config.option, config.option.journal
        events = [json.loads(line) for line in self._path.read_text("utf-8").splitlines()]
        self._named = {event.get("started") or event.get("name") for event in events}
        self._reports = []

    def _write(self, **event):
        with self._path.open("a", encoding="utf-8") as journal:
            journal.write(json.dumps(event) + "\n")

    def _write_outcome(self, name, reports):
        failed, skipped = ([x for x in reports if x.outcome == y] for y in ("failed", "skipped"))
        outcome, detail = "passed", ""
        if failed:
            outcome, detail = "failed", failed[0].longreprtext[-_DETAIL:]
        elif skipped:
            outcome, detail = "skipped", skipped[0].longrepr[2].removeprefix("Skipped: ")
        seconds = sum(getattr(x, "duration", 0) for x in reports)
        self._write(name=name, outcome=outcome, seconds=seconds, detail=detail)
        return detail

    def pytest_collectreport(self, report):
        if not report.passed and report.nodeid not in self._named:
            self._write_outcome(report.nodeid, [report])

    @pytest.hookimpl(trylast=True)
    def pytest_collection_modifyitems(self, items):
        share, shares = map(int, self._options.share.split("/"))
        on_device = [x for x in items if "backend" in x.fixturenames or OF_CUPY in x.nodeid]
        on_device.sort(key=lambda item: item.path.name != FIRST)
        items[:] = [x for x in on_device[share::shares] if x.nodeid not in self._named]
        self._write(waiting=[x.nodeid for x in items])

    def pytest_runtest_logreport(self, report):
        self._reports.append(report)

    @pytest.hookimpl(wrapper=True)
    def pytest_runtest_protocol(self, item):
        if time.time() > self._options.start_until:
            pytest.exit("This round's time is over.", returncode=0)
        self._write(started=item.nodeid)
        self._reports = []
        done = yield
        if _BROKEN_CONTEXT.search(self._write_outcome(item.nodeid, self._reports)):
            pytest.exit("After a CUDA error, every later call of this process may fail.", 1)
        return done
