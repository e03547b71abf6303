"""The report of on_gpu.py, which is written anew after every step, as JSON and as Markdown."""

import json
import platform
import threading
from collections import Counter
from pathlib import Path
from typing import Any

from gpu_plan import Benchmark

_REHEARSAL = "REHEARSAL: no GPU was used, and no figure here says anything about one."
_CALLS_A_BENCHMARK = 2  # at the least: the first, and one that is timed


def _table(header: list[str], rows: list[list[Any]]) -> list[str]:
    lines = [header, ["---"] * len(header), *rows]
    return ["", *("| " + " | ".join(map(str, cells)) + " |" for cells in lines)] if rows else []


def _figure(value: float | None, unit: float = 1) -> str:
    if value is None:
        return ""
    return f"{value / unit:,.0f}" if value >= 100 * unit else f"{value / unit:.3g}"


class Report:
    """Several threads may add to it. Nothing is written until `begin`, so that a run which finds
    no GPU leaves an earlier report as it was.
    """

    def __init__(self, folder: Path, rehearsal: bool) -> None:
        self._folder, self._rehearsal = folder, rehearsal
        self._lock, self._has_begun, self._has_finished = threading.RLock(), False, False
        self._libraries: dict[str, dict[str, Any]] = {}
        self._tests: list[dict[str, Any]] = []
        self._benchmarks: list[dict[str, Any]] = []
        self._skipped: list[dict[str, Any]] = []

    @property
    def _device(self) -> str | None:
        names = [x["device"].split(",")[0] for x in self._libraries.values()]
        return None if self._rehearsal or not names else names[0]

    def _failures(self) -> list[dict[str, Any]]:
        return [x for x in self._tests + self._benchmarks if x["outcome"] != "passed"]

    @property
    def passed(self) -> bool:
        """Whether at least one test ran, and no test or benchmark failed."""
        return bool(self._tests) and not self._failures()

    def begin(self, libraries: dict[str, dict[str, Any]]) -> None:
        self._libraries, self._has_begun = libraries, True
        print(self._title(), flush=True)
        self._write()

    def finish(self) -> str:
        """Mark the report as complete, and return its text."""
        self._has_finished = True
        self._write()
        return f"\n{self._markdown()}\nThe report is in {self._folder}."

    def _add(self, entries: list[dict[str, Any]], *new: dict[str, Any]) -> None:
        with self._lock:
            entries.extend(new)
            self._write()

    def skip(self, library: str, what: str | list[str], reason: str) -> None:
        names = [what] if isinstance(what, str) else what
        self._add(
            self._skipped, *({"library": library, "name": x, "reason": reason} for x in names)
        )

    def add_test(self, library: str, name: str, outcome: str, seconds: float, detail: str) -> None:
        if outcome == "skipped":
            self.skip(library, name, detail)
            return
        entry = {"library": library, "name": name, "outcome": outcome, "seconds": round(seconds, 2)}
        self._add(self._tests, entry | ({"detail": detail} if detail else {}))
        if self._has_begun:
            print(f"{outcome}: {library} {name} ({seconds:.1f} s)", flush=True)

    def add_benchmark(self, benchmark: Benchmark, figures: dict[str, Any]) -> None:
        entry = benchmark._asdict() | {"name": benchmark.title, "outcome": "passed"}
        entry["on_gpu"] = not self._rehearsal and benchmark.library not in ("numpy", "peers")
        if "failed" in figures:
            entries = [entry | {"outcome": "failed", "detail": figures["failed"]}]
        elif "peers" in figures:  # a peer that missed the tolerance has no rate
            entries = [
                entry | {"library": name, "problems_a_second": rate}
                for name, rate in figures["peers"].items()
            ]
        else:
            entries = [entry | figures]
        for each in entries:
            rate, on_numpy = each.get("problems_a_second"), self._rates(benchmark, "numpy")
            each["times_numpy"] = rate / max(on_numpy.values()) if rate and on_numpy else None
            print(f"{each['outcome']}: {each['library']} {each['name']}", flush=True)
        self._add(self._benchmarks, *entries)

    def _rates(self, benchmark: Benchmark, library: str) -> dict[int, float]:
        """Return that library's problems a second on the same workload, by the batch's size."""
        like = (library, benchmark.workload, benchmark.precision, "auto", "passed")
        keys = ("library", "workload", "precision", "method", "outcome")
        alike = [x for x in self._benchmarks if tuple(x[key] for key in keys) == like]
        return {x["batch"]: x["problems_a_second"] for x in alike}

    def expected_seconds(self, benchmark: Benchmark) -> float:
        """Estimate a benchmark's time from a batch of a tenth of its size or more, or return 0.

        A smaller batch is no guide on a GPU, where its time is that of the launches.
        """
        rates = self._rates(benchmark, benchmark.library)
        near = [rate for batch, rate in rates.items() if 10 * batch >= benchmark.batch]
        return _CALLS_A_BENCHMARK * benchmark.batch / max(near) if near else 0.0

    def reasons(self) -> str:
        """List why each library was skipped or could not start."""
        each = [(x["library"], x.get("reason") or x["detail"]) for x in self._skipped + self._tests]
        return "\n".join(f"  {library}: {reason}" for library, reason in each)

    def _title(self) -> str:
        return _REHEARSAL if self._rehearsal else f"chebsolve on {self._device}"

    def _markdown(self) -> str:
        lines = [f"# {self._title()}"]
        if not self._has_finished:
            lines += ["", "The run has not finished."]
        counts = Counter((x["library"], x["outcome"]) for x in self._tests)
        lines += _table(
            ["library", "version", "device", "tests passed", "failed"],
            [
                [name, x["version"], x["device"], counts[name, "passed"], counts[name, "failed"]]
                for name, x in self._libraries.items()
            ],
        )
        figures = {"problems_a_second": 1, "times_numpy": 1, "first_call_seconds": 1}
        figures |= {"peak_device_bytes": 1e6}
        columns = ["problems a second", "times one NumPy core", "first call, s", "peak device MB"]
        order = ("workload", "precision", "method", "batch", "library")
        lines += _table(
            ["benchmark", "library", *columns],
            [
                [x["name"], x["library"], *(_figure(x.get(k), unit) for k, unit in figures.items())]
                for x in sorted(self._benchmarks, key=lambda x: [x[key] for key in order])
                if x["outcome"] == "passed"
            ],
        )
        skipped = Counter((x["library"], x["reason"].splitlines()[0]) for x in self._skipped)
        lines += _table(
            ["library", "skipped because", "steps"], [[*x, k] for x, k in skipped.items()]
        )
        for x in self._failures():
            lines += ["", f"## FAILED: {x['library']} {x['name']}", "", "```", x["detail"], "```"]
        if self._has_finished and not self._tests:
            lines += ["", "FAILED: no test ran."]
        return "\n".join(lines) + "\n"

    def _write(self) -> None:
        if not self._has_begun:
            return
        contents = {"rehearsal": self._rehearsal and _REHEARSAL, "device": self._device}
        contents |= {"finished": self._has_finished, "passed": self.passed}
        contents |= {"python": platform.python_version(), "libraries": self._libraries}
        contents |= {"tests": self._tests, "benchmarks": self._benchmarks, "skipped": self._skipped}
        texts = {"report.json": json.dumps(contents, indent=1), "report.md": self._markdown()}
        for name, text in texts.items():  # a rename never leaves half of a file
            unfinished = self._folder / f"{name}.unfinished"
            unfinished.write_text(text, "utf-8")
            unfinished.replace(self._folder / name)
