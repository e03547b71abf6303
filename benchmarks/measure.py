"""Time chebsolve and its peers fairly, and check every answer."""

import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from peers import LINEAR_PEERS, PEERS, cone_form, is_installed, stacked
from workloads import Workload, batch_size, has_complex_z, matrix_of, matrix_of_constraint

import chebsolve
from chebsolve._cli.backends import timed_solve, use_backend
from chebsolve._libraries import to_host

RTOL = 1e-7
ROUNDS = 5
_PEER_SECONDS = 0.4  # a round; a peer gets as many of the problems as fit


def seconds_of(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def best_times(runs: dict[str, Callable[[], Any]], rounds: int = ROUNDS) -> dict[str, float]:
    """The best time of each run. They take turns, so a slow spell of the machine hits all."""
    times = [{name: seconds_of(run) for name, run in runs.items()} for _ in range(rounds)]
    return {name: min(each[name] for each in times) for name in runs}


def is_solved(problem: Workload, k: int, z: Any, lower_bound: float, slack: float) -> bool:
    """Whether z meets the constraints and the proven bound, recomputed from the data."""
    rows, targets, radii = stacked(problem, k)
    size, objective = abs(rows @ z - targets), np.isnan(radii)
    error = np.linalg.norm(size[objective].reshape(-1, problem.get("group", 1)), axis=1).max()
    excess = (size - radii)[~objective].max(initial=0)
    for each in problem.get("constraints", ()):
        values = matrix_of_constraint(problem, each) @ z
        if isinstance(each, chebsolve.NormConstraint):
            excess = max(excess, np.linalg.norm(values) - each.ub)
        else:
            excess = max(excess, *(values.real - each.ub), *(each.lb - values.real))
    return bool(max(error - lower_bound, excess) <= slack * max(error, 1))


def our_run(problem: Workload, library: str, workers: int = 1) -> Callable[[], chebsolve.Result]:
    """The whole `solve` call on data already in the library, with the device waited for."""
    with use_backend(library) as move:
        moved = move(problem)

    def run() -> chebsolve.Result:
        with use_backend(library):
            return timed_solve(moved, rtol=RTOL, workers=workers)[0]

    return run


def _run_singly(problem: Workload, library: str) -> Callable[[], list[chebsolve.Result]]:
    count = batch_size(problem)
    runs = [our_run({name: x[k] for name, x in problem.items()}, library) for k in range(count)]
    return lambda: [run() for run in runs]


def _field(results: chebsolve.Result | list[chebsolve.Result], name: str) -> Any:
    results = results if isinstance(results, list) else [results]
    return np.concatenate([to_host(getattr(x, name)).ravel() for x in results])


def peak_bytes(run: Callable[[], Any]) -> int:
    """The most that NumPy allocates during a run, results included."""
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _peer_run(problem: Workload, name: str, lower: Any) -> tuple[Callable[[], Any], int, int]:
    """A peer's run, the number of problems in it, and how many it fails."""
    total, n = batch_size(problem), matrix_of(problem).shape[-1]
    count, peer = min(total, 2), (PEERS | LINEAR_PEERS)[name]
    if total > 2:
        each = seconds_of(peer(cone_form(problem, 2), RTOL)) / 2
        count = min(total, max(4, int(_PEER_SECONDS / each)))
    run = peer(cone_form(problem, count), RTOL)
    points = [x[:n] + 1j * x[n:-1] if has_complex_z(problem) else x[:n] for x in run()]
    # A peer measures its tolerance in its own way, so it is allowed ten times ours.
    failures = sum(not is_solved(problem, k, z, lower[k], 10 * RTOL) for k, z in enumerate(points))
    return run, count, failures


def compare(
    problem: Workload,
    libraries: list[str],
    peers: list[str],
    rounds: int = ROUNDS,
    singly: bool = False,
) -> dict[str, dict[str, Any]]:
    """Problems a second for each solver, on one core. A solver with a failure gets no rate.

    A peer that is not installed is left out. `singly` gives chebsolve the problems one at a time.
    """
    total, runs, report = batch_size(problem), {}, {}
    for library in libraries:
        runs[library] = (_run_singly if singly else our_run)(problem, library)
        start = time.perf_counter()
        result = runs[library]()
        first_call = time.perf_counter() - start
        z = _field(result, "z").reshape(total, -1)
        lower, success = _field(result, "lower_bound"), _field(result, "success")
        good = [success[k] and is_solved(problem, k, z[k], lower[k], RTOL) for k in range(total)]
        report[library] = {
            "problems": total,
            "failures": total - int(np.sum(good)),
            "iterations": float(_field(result, "iterations").mean()),
            "first_call_seconds": first_call,
        }
    for name in filter(is_installed, peers):
        runs[name], count, failures = _peer_run(problem, name, lower)
        report[name] = {"problems": count, "failures": failures}
    # A run of a few milliseconds is repeated, so that it is not timed with a cold cache.
    repeats = {name: max(1, min(20, int(0.1 / seconds_of(run)))) for name, run in runs.items()}
    looped = {name: lambda n=name: [runs[n]() for _ in range(repeats[n])] for name in runs}
    for name, seconds in best_times(looped, rounds).items():
        entry = report[name]
        entry["seconds"] = seconds / repeats[name]
        entry["rate"] = None if entry["failures"] else entry["problems"] / entry["seconds"]
    if "numpy" in report:
        report["numpy"]["peak_bytes"] = peak_bytes(runs["numpy"])
    return report


def fastest(report: dict[str, dict[str, Any]], names: list[str]) -> float:
    """The best rate among some solvers; NaN if none solved everything."""
    rates = [report[name]["rate"] for name in names if name in report]
    return max(filter(None, rates), default=np.nan)
