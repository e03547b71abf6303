"""Test and time chebsolve on this machine's GPU, within a fixed time.

The command runs from a checkout and installs nothing. It tests and times each of CuPy, JAX and
PyTorch that can use a GPU, always in a process of its own, and does the most informative work
first. It rewrites DIR/report.json and DIR/report.md after every step. The exit code is 0 if every
test that it ran passed, 1 if one did not or a benchmark failed, and 2 if there is no GPU.
"""

import argparse
import ctypes
import json
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from gpu_plan import LARGEST_REHEARSED_BATCH, LIBRARIES, Benchmark, benchmarks_for
from gpu_report import Report

_CHECKOUT = Path(__file__).resolve().parents[1]
_STEP = Path(__file__).with_name("gpu_step.py")
_REQUIRED = {"numpy": "NumPy", "scipy": "SciPy", "pytest": "pytest"}
_REQUIRED |= {"array_api_compat": "array-api-compat"}
_POLL_SECONDS, _SECONDS_TO_CLOSE = 0.1, 2.0
_LEAST_STEP_LIMIT = 150.0  # seconds; a first test may have to compile 200 kernels
_LEAST_BENCHMARK_SECONDS = 3.0  # a process needs about so long to import its library
_MOST_TEST_PROCESSES = 3  # for one library; each holds its own context on the device
_OUT_OF_TIME = "the time ran out; pass a larger --minutes"


@dataclass
class Run:
    """The settings, the clock and the report that all steps of one run share."""

    report: Report
    folder: Path
    rehearsal: bool
    start: float
    seconds: float
    children: set[subprocess.Popen[bytes]] = field(default_factory=set)

    def time_at(self, share: float) -> float:
        """Return the clock's time when that share of the run has passed."""
        return self.start + share * (self.seconds - _SECONDS_TO_CLOSE)

    @property
    def step_limit(self) -> float:
        """A step that takes more seconds than this is taken to hang."""
        return max(0.3 * self.seconds, _LEAST_STEP_LIMIT)

    def environment(self) -> dict[str, str]:
        folders = [_CHECKOUT / x for x in ("src", "benchmarks", "tests", "tests/gpu")]
        paths = [*map(str, folders), *filter(None, [os.environ.get("PYTHONPATH")])]
        found = os.environ | {"PYTHONPATH": os.pathsep.join(paths), "PYTHONUNBUFFERED": "1"}
        for name in ("OMP", "OPENBLAS", "MKL", "RAYON"):
            found[f"{name}_NUM_THREADS"] = "1"
        found["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # JAX would take most of the memory
        found["PYTEST_DISABLE_PLUGIN_AUTOLOAD"] = "1"
        if self.rehearsal:
            found |= {"JAX_PLATFORMS": "cpu", "CUDA_VISIBLE_DEVICES": ""}
        return found

    @contextmanager
    def child(self, arguments: list[Any], log: Path) -> Iterator[subprocess.Popen[bytes]]:
        """Start Python with its output in a file, and on leaving kill all that it has started."""
        with log.open("ab") as output:
            process = subprocess.Popen(
                [sys.executable, *map(str, arguments)],
                cwd=_CHECKOUT,
                env=self.environment(),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                start_new_session=True,
            )
        self.children.add(process)
        try:
            yield process
        finally:
            _kill(process)
            self.children.discard(process)

    def stop(self) -> None:
        """End the run at once: no step starts after this."""
        self.seconds = 0
        for process in list(self.children):
            _kill(process)


def _kill(process: subprocess.Popen[bytes]) -> None:
    with suppress(ProcessLookupError, PermissionError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
    with suppress(subprocess.TimeoutExpired):  # a process inside a stuck driver cannot be killed
        process.wait(_SECONDS_TO_CLOSE / 4)


def _last_lines(log: Path) -> str:
    return "\n".join(log.read_text("utf-8", "replace").strip().splitlines()[-12:])


def _in_threads(run: Run, function: Callable[[Any], Any], items: list[Any]) -> list[Any]:
    with ThreadPoolExecutor(max(len(items), 1)) as pool:
        try:
            return list(pool.map(function, items))
        except BaseException:
            run.stop()
            raise


def _take_step(run: Run, name: str, request: dict[str, Any], until: float) -> dict[str, Any]:
    """Have gpu_step.py answer a request. In place of figures, the answer may have the key
    "skipped", "failed" or "timed_out", with a reason.
    """
    answer, log = (run.folder / "logs" / f"{name}.{x}" for x in ("json", "txt"))
    answer.unlink(missing_ok=True)
    request, start = request | {"rehearsal": run.rehearsal}, time.time()
    with run.child([_STEP, json.dumps(request), answer], log) as process:
        with suppress(subprocess.TimeoutExpired):
            process.wait(max(min(until - start, run.step_limit), 0))
        code = process.poll()
    if answer.exists():
        return json.loads(answer.read_text("utf-8"))
    if code is None:
        return {"timed_out": f"it was stopped after {time.time() - start:.0f} s"}
    return {"failed": f"its process ended with code {code}:\n{_last_lines(log)}"}


def _has_gpu_driver() -> bool:
    """Look for NVIDIA's or AMD's driver, which is far quicker than importing a library."""
    with suppress(OSError):
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        return True
    return Path("/dev/kfd").exists()


def find_devices(run: Run, libraries: list[str]) -> dict[str, dict[str, Any]]:
    """Return the device and the version of each library that works, and report the others."""

    def probe(library: str) -> dict[str, Any]:
        if find_spec(library) is None:
            return {"skipped": "it is not installed"}
        return _take_step(run, f"probe-{library}", {"probe": library}, run.time_at(1))

    found = {}
    for library, answer in zip(libraries, _in_threads(run, probe, libraries), strict=True):
        if "device" in answer:
            found[library] = answer
        elif "skipped" in answer:
            run.report.skip(library, "all tests and benchmarks", answer["skipped"])
        else:
            run.report.add_test(library, "start the library", "failed", 0, *answer.values())
    return found


class TestQueue:
    """A share of one library's tests, which pytest takes in order and records in a journal.

    tests/gpu/journal.py writes that file, and passes over the tests that it already names. So a
    new process goes on after a test that hung or crashed, and a later round after the last.
    """

    def __init__(self, run: Run, library: str, share: int, shares: int) -> None:
        self._run, self._library, self._share = run, library, f"{share}/{shares}"
        self._log = run.folder / "logs" / f"tests-{library}-{share}.txt"
        self._journal = self._log.with_suffix(".jsonl")
        self._journal.write_bytes(b"")
        self._lines_read = 0
        self._waiting: list[str] | None = None  # until pytest has collected the tests
        self._running: str | None = None
        self._last_event = time.time()

    def _arguments(self, until: float) -> list[Any]:
        simulated = self._run.rehearsal and self._library == "cupy"
        return [
            *("-m", "pytest", "-q", "-p", "no:cacheprovider", "-p", "journal"),
            *(("-p", "simulated_cuda") if simulated else ()),
            *(() if self._run.rehearsal and not simulated else ("--gpu",)),
            *("--backend", self._library, "--continue-on-collection-errors"),
            *(f"--journal={self._journal}", f"--share={self._share}", f"--start-until={until}"),
        ]

    def _read_journal(self) -> None:
        lines = self._journal.read_text("utf-8").split("\n")[:-1]  # the last may be unfinished
        for event in map(json.loads, lines[self._lines_read :]):
            self._last_event = time.time()
            if "waiting" in event:
                self._waiting = event["waiting"]
            elif "started" in event and self._waiting is not None:
                self._running = event["started"]
                self._waiting.remove(event["started"])
            else:
                self._running = None
                self._run.report.add_test(self._library, **event)
        self._lines_read = len(lines)

    def _fail(self, name: str, cause: str) -> None:
        seconds, detail = time.time() - self._last_event, f"{cause}:\n{_last_lines(self._log)}"
        self._run.report.add_test(self._library, name, "failed", seconds, detail)

    def _run_one_process(self, until: float) -> None:
        run, before, self._last_event = self._run, self._lines_read, time.time()
        with run.child(self._arguments(until), self._log) as process:
            while (code := process.poll()) is None:
                if time.time() > min(self._last_event + run.step_limit, run.time_at(1)):
                    break
                time.sleep(_POLL_SECONDS)
                self._read_journal()
        self._read_journal()
        cause = "It hung, or needs more time" if code is None else f"It ended with code {code}"
        if self._running is not None:
            self._fail(self._running, cause)
            self._running = None
        elif self._lines_read == before and (code is not None or time.time() < run.time_at(1)):
            self._fail("start pytest", cause)
            self._waiting = []

    def run_until(self, until: float) -> None:
        """Start tests until that time. The last may run on, up to the limit for one step."""
        while self._waiting != [] and time.time() < min(until, self._run.time_at(1)):
            self._run_one_process(until)

    def report_the_rest(self, reason: str) -> None:
        names = ["its tests"] if self._waiting is None else self._waiting
        self._run.report.skip(self._library, names, reason)


def _reason_to_skip(run: Run, benchmark: Benchmark) -> str | None:
    if run.rehearsal and benchmark.batch > LARGEST_REHEARSED_BATCH:
        return "the batch is too large for a rehearsal"
    needed = run.report.expected_seconds(benchmark)
    if needed > min(run.step_limit, run.time_at(1) - time.time()):
        return f"a smaller batch suggests that it would take {needed:.0f} s"
    return None


def run_benchmarks(run: Run, waiting: list[Benchmark], until: float) -> None:
    """Take benchmarks from the front of the list, one at a time so that none disturbs another."""
    while waiting and time.time() < min(until, run.time_at(1) - _LEAST_BENCHMARK_SECONDS):
        benchmark = waiting.pop(0)
        if reason := _reason_to_skip(run, benchmark):
            answer = {"skipped": reason}
        else:
            request = {"benchmark": benchmark._asdict()}
            answer = _take_step(run, benchmark.file_name, request, run.time_at(1))
        if reason := answer.get("skipped") or answer.get("timed_out"):
            run.report.skip(benchmark.library, benchmark.title, reason)
        else:
            run.report.add_benchmark(benchmark, answer)


def test_and_time(run: Run, libraries: list[str]) -> None:
    """Take tests and benchmarks in turn, so that a short run has the first of both."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    shares = min(max((cores or 1) // (2 * len(libraries)), 1), _MOST_TEST_PROCESSES)
    queues = [TestQueue(run, x, k, shares) for x in libraries for k in range(shares)]
    benchmarks, reason = benchmarks_for(libraries), "the run was interrupted"
    # The last test that starts must have time to finish.
    last_test = run.time_at(1) - min(run.step_limit, run.seconds / 2)
    try:
        for tests_until, benchmarks_until in (
            (run.time_at(0.3), run.time_at(0.55)),
            (last_test, run.time_at(1)),
        ):
            _in_threads(run, lambda queue, until=tests_until: queue.run_until(until), queues)
            run_benchmarks(run, benchmarks, benchmarks_until)
        reason = _OUT_OF_TIME
    finally:
        for queue in queues:
            queue.report_the_rest(reason)
        for benchmark in benchmarks:
            run.report.skip(benchmark.library, benchmark.title, reason)


def _minutes(text: str) -> float:
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise argparse.ArgumentTypeError(f"expected a positive number, but got {text!r}")


def _options(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--minutes", type=_minutes, default=9, help="end within this time (default: 9)")
    add("--out", type=Path, metavar="DIR", help="(default: build/gpu, or build/rehearsal)")
    add("--rehearse", action="store_true", help="use the CPU, and simulate CuPy's device")
    add("--libraries", nargs="+", choices=LIBRARIES, default=LIBRARIES, help="(default: all)")
    options = parser.parse_args(arguments)
    if missing := [name for module, name in _REQUIRED.items() if find_spec(module) is None]:
        parser.error(f"this command needs {' and '.join(missing)}, which could not be found")
    options.out = options.out or _CHECKOUT / "build" / ("rehearsal" if options.rehearse else "gpu")
    try:
        (options.out / "logs").mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(f"the folder for --out cannot be made: {error}")
    return options


def main(arguments: list[str] | None = None) -> int:
    start, options = time.time(), _options(arguments)
    report = Report(options.out, options.rehearse)
    run = Run(report, options.out.resolve(), options.rehearse, start, 60 * options.minutes)
    may_work = options.rehearse or _has_gpu_driver()
    devices = find_devices(run, list(dict.fromkeys(options.libraries))) if may_work else {}
    if not devices and options.rehearse:
        devices = find_devices(run, ["numpy"])
    if not devices and not options.rehearse:
        reasons = report.reasons() if may_work else "  This machine has no CUDA or ROCm driver."
        print(f"No GPU was found.\n{reasons}", file=sys.stderr)
        print("To try this command without a GPU, pass --rehearse.", file=sys.stderr)
        return 2
    report.begin(devices)
    if devices:
        test_and_time(run, list(devices))
    print(report.finish())
    return 0 if report.passed else 1


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        sys.exit(main())
    except KeyboardInterrupt:
        print("The run was interrupted. Its report has every step that ended.", file=sys.stderr)
        sys.exit(130)
