"""What a user's clock shows: the first answer, and a second core."""

import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from io import BytesIO
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import stopwatch
from front_ends import failed_elements, filter_bank
from measure import RTOL, best_times, our_run
from peers import PEERS, cone_form, is_installed
from report import Figures, header, row
from workloads import workload

from chebsolve._libraries import to_host

BESIDE = "CHEBSOLVE_BESIDE"
"""The variable that names a git revision to time beside this checkout."""

_LONG_BATCHES = {"medium": 8192, "own": 3072, "large": 2048, "discs": 2048}
_PEER_PROBLEMS = 64  # for each process


def _timed(task: str, source: Path) -> Figures:
    command = [sys.executable, "-W", "ignore", stopwatch.__file__, task]
    environment = os.environ | {"PYTHONPATH": str(source), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output(command, env=environment))


def source_of(revision: str, folder: Path) -> Path:
    """Unpack the source of a git revision into the folder, and return its path."""
    command = ["git", "archive", revision, "src"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[1])
    with tarfile.open(fileobj=BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder / "src"


def first_answer(libraries: list[str]) -> Figures:
    """Seconds from a fresh process, with no cache on disk."""
    figures: Figures = {}
    checkout, revision = Path(__file__).parents[1], os.environ.get(BESIDE)
    header("task", "call", "seconds", *([revision, "ratio"] if revision else []))
    with tempfile.TemporaryDirectory() as folder:
        earlier = source_of(revision, Path(folder)) if revision else None
        for task in (x for x in stopwatch.TASKS if "jax" in libraries or not x.startswith("jax")):
            now = _timed(task, checkout / "src")
            before = _timed(task, earlier) if earlier else {}
            figures[task] = {"now": now, "before": before}
            for call, seconds in now.items():
                beside = [f"{before[call]:.3g}", f"{seconds / before[call]:.2f}"] if before else []
                row(task, call, f"{seconds:.3g}", *beside)
    return figures


@cache
def _peer_for(name: str) -> Any:
    return PEERS["QOCO"](cone_form(workload(name, _PEER_PROBLEMS), _PEER_PROBLEMS), RTOL)


def _run_peer(name: str) -> None:
    _peer_for(name)()


@cache
def _half_of(name: str) -> Any:
    return our_run(workload(name, _LONG_BATCHES[name] // 2), "numpy")


def _run_half(name: str) -> None:
    _half_of(name)()


def cores(libraries: list[str]) -> Figures:
    """Problems a second on two cores, beside QOCO in a pool of two processes.

    The ceiling is the gain of two processes that each hold half of the batch, and share nothing.
    """
    figures: Figures = {}
    others = [x for x in libraries if x == "jax"]
    ratios = [f"{x} ratio" for x in ("numpy", *others)]
    header("workload", "problems", "gain on NumPy", "ceiling", "numpy", *others, "QOCO", *ratios)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for name, count in _LONG_BATCHES.items():
            problem = workload(name, count)
            runs = {"one": our_run(problem, "numpy", 1)}
            runs |= {x: our_run(problem, x, 2) for x in ("numpy", *others)}
            assert all(to_host(run().success).all() for run in runs.values())
            if is_installed("QOCO"):
                runs["QOCO"] = lambda name=name: list(pool.map(_run_peer, [name] * 2))
            runs["apart"] = lambda name=name: list(pool.map(_run_half, [name] * 2))
            times = figures[name] = best_times(runs, 6)
            rates = [count / times[x] for x in ("numpy", *others)]
            peer = 2 * _PEER_PROBLEMS / times.get("QOCO", math.nan)
            row(
                name,
                count,
                *(f"{times['one'] / times[x]:.2f}" for x in ("numpy", "apart")),
                *(f"{x:,.0f}" for x in (*rates, peer)),
                *(f"{x / peer:.1f}" for x in rates),
            )
    header("front end", "gain on NumPy")
    for name, task in (("filter bank", filter_bank), ("failed elements", failed_elements)):
        design = task()[0]
        assert design(workers=2).success.all()
        times = figures[name] = best_times({x: partial(design, workers=x) for x in (1, 2)}, 4)
        row(name, f"{times[1] / times[2]:.2f}")
    return figures
