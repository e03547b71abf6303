"""The parts of the benchmark. Each prints its table and returns its figures."""

import multiprocessing
import re
import sys
from itertools import product
from pathlib import Path

import numpy as np
from front_ends import applications, free_stretches, high_degree, long_filters, own_specifications
from measure import RTOL, best_times, compare, fastest, our_run, peak_bytes
from peers import LINEAR_PEERS, PEERS
from report import Figures, header, rate, row
from waiting import cores, first_answer
from workloads import (
    BATCHED,
    CONSTRAINED,
    EVERYDAY,
    GROUPS_AND_IDENTITY,
    LARGE_BATCHES,
    LONE,
    NAMES,
    RESERVED_TONES,
    Workload,
    is_linear,
    random_batch,
    with_stragglers,
    workload,
)

import chebsolve
from chebsolve._examples import gaussian
from chebsolve._libraries import to_host
from chebsolve._solver.solution import Solution

# On the next smaller workloads the sparse solvers are already behind CVXOPT.
_DENSE_PEER_ONLY = ("fir128", "planar16", "fir256")
_LARGEST_FOR_CVXOPT = 4096  # rows of tone reservation
_DRAWS = {"single": 16, "tall": 4}  # the iterations of a lone problem are a matter of luck
_SIMPLEX_PATIENCE = 6000  # pivots, after which it has lost by far


def _table(problems: dict[str, Workload], libraries: list[str], rounds: int) -> Figures:
    figures, ratios = {}, [f"{x} ratio" for x in libraries]
    linear = [name for name, problem in problems.items() if is_linear(problem)]
    columns = [*PEERS, *(LINEAR_PEERS if linear else ())]
    header("workload", *libraries, *columns, *ratios, "iterations", "peak MB")
    for name, problem in problems.items():
        peers = ["CVXOPT"] if name in _DENSE_PEER_ONLY else list(PEERS)
        peers += LINEAR_PEERS if name in linear else ()
        singly, own_rounds = name in _DRAWS, 1 if name == "tall" else rounds
        report = figures[name] = compare(problem, libraries, peers, own_rounds, singly)
        for library in libraries:
            report[library]["ratio"] = fastest(report, [library]) / fastest(report, peers)
        row(
            name,
            *(rate(report.get(x)) for x in (*libraries, *columns)),
            *(f"{report[x]['ratio']:.1f}" for x in libraries),
            f"{report[libraries[0]]['iterations']:.0f}",
            f"{report['numpy']['peak_bytes'] / 1e6:.0f}" if "numpy" in report else "",
        )
    print()
    for library in set(libraries) - {"numpy"}:
        extra = {name: figures[name][library] for name in problems}
        listing = [f"{n} {x['first_call_seconds'] - x['seconds']:.1f}" for n, x in extra.items()]
        print(f"Seconds that {library}'s first call spends compiling: {', '.join(listing)}")
    return figures


def _with_means(figures: Figures, libraries: list[str], groups: Figures) -> Figures:
    for (label, names), library in product(groups.items(), libraries):
        values = [figures[name][library]["ratio"] for name in names]
        mean = figures[f"{label}, {library}"] = float(np.exp(np.mean(np.log(values))))
        print(f"{label}, {library}: geometric mean {mean:.1f}, least {min(values):.1f}")
    return figures


def throughput(libraries: list[str]) -> Figures:
    """Problems a second on the small workloads, and the ratios to the fastest peer."""
    problems = {name: workload(name, _DRAWS.get(name)) for name in (*NAMES, "paper")}
    return _with_means(_table(problems, libraries, 5), libraries, {"batched": BATCHED})


def large(libraries: list[str]) -> Figures:
    """The same on the large workloads."""
    problems = {name: workload(name) for name in (*LONE, *LARGE_BATCHES)}
    groups = {"lone": LONE, "batches": LARGE_BATCHES}
    return _with_means(_table(problems, libraries, 2), libraries, groups)


def constrained(libraries: list[str]) -> Figures:
    """The same with half planes and norm bounds."""
    return _table({name: workload(name) for name in CONSTRAINED}, libraries, 3)


def groups_and_identity(libraries: list[str]) -> Figures:
    """The same with groups of rows, and with the identity for A."""
    return _table({name: workload(name) for name in GROUPS_AND_IDENTITY}, libraries, 3)


def everyday(libraries: list[str]) -> Figures:
    """Batches of 2,000 small problems with a 2-norm error and limits, beside the cone solvers."""
    return _table({name: workload(name) for name in EVERYDAY}, libraries, 5)


def fourier(libraries: list[str]) -> Figures:
    """Seconds for one symbol's tone reservation: by FFTs, with the dense matrix, and by CVXOPT."""
    figures: Figures = {}
    header("workload", *libraries, "dense", "gain on NumPy", "CVXOPT", "peak MB")
    for name in RESERVED_TONES:
        problem = workload(name)
        dense = problem | {"A": problem["A"].to_dense()}
        runs = {x: our_run(problem, x) for x in libraries} | {"dense": our_run(dense, "numpy")}
        runs.setdefault("numpy", our_run(problem, "numpy"))
        errors = [float(to_host(run().error)) for run in runs.values()]
        assert max(errors) <= min(errors) * (1 + 2 * RTOL)
        times = figures[name] = best_times(runs, 2)
        peer = None
        if len(problem["f"]) <= _LARGEST_FOR_CVXOPT:
            peer = compare(dense, ["numpy"], ["CVXOPT"], 1).get("CVXOPT")
        times["CVXOPT"], times["peak_bytes"] = peer and peer["seconds"], peak_bytes(runs["numpy"])
        row(
            name,
            *(f"{times[x]:.3g}" for x in (*libraries, "dense")),
            f"{times['dense'] / times['numpy']:.1f}",
            f"{times['CVXOPT']:.3g}" if peer else "",
            f"{times['peak_bytes'] / 1e6:.0f}",
        )
    gains = [x["dense"] / x["numpy"] for x in figures.values()]
    print(f"\nGeometric mean of the gains: {np.exp(np.mean(np.log(gains))):.1f}")
    return figures


def methods(libraries: list[str]) -> Figures:
    """The time of each method, and of the automatic choice, over that of the faster."""
    figures: Figures = {}
    choices = ("simplex", "interior", "auto")
    header("workload", *(f"{library} {x}" for library in libraries for x in choices))
    for name in (*NAMES, "paper", *LONE, *LARGE_BATCHES):
        problem, cells = workload(name), []
        if name == "sweep":  # all of it would take the simplex minutes
            problem["d"] = problem["d"][::16]
        for library in libraries:
            options = {"max_iter": _SIMPLEX_PATIENCE}
            runs = {x: our_run(problem | options | {"method": x}, library) for x in choices}
            solved = {x: to_host(run().success).all() for x, run in runs.items()}
            times = best_times(runs, 1)
            if (rounds := min(15, int(4 / sum(times.values())))) > 1:
                times = best_times(runs, rounds)
            best = min(times[x] for x in choices[:2] if solved[x])
            figures[f"{name}, {library}"] = times
            cells += ["over " * (not solved[x]) + f"{times[x] / best:.2f}" for x in choices]
        row(name, *cells)
    return figures


def sweeps(libraries: list[str]) -> Figures:
    """Throughput against the batch size and against n, for the plots."""
    shapes = {
        "batch": {count: (count, 256, 8) for count in (1, 10, 100, 1000, 10000)},
        "n": {n: (max(1, min(256, 2**16 // n**2)), 8 * n, n) for n in (2**k for k in range(1, 10))},
    }
    figures: Figures = {}
    for axis, cases in shapes.items():
        header(axis, *libraries, "QOCO", "CVXOPT")
        for value, shape in cases.items():
            peers = ["QOCO"] * (shape[2] <= 64) + ["CVXOPT"]
            report = compare(random_batch(*shape), libraries, peers, 3 if shape[2] <= 64 else 1)
            figures.setdefault(axis, {})[int(value)] = report
            row(value, *(rate(report.get(x)) for x in (*libraries, "QOCO", "CVXOPT")))
    print()
    for library in libraries:
        growth = figures["batch"][1000][library]["rate"] / figures["batch"][10000][library]["rate"]
        print(f"Cost a problem, 10,000 over 1,000 problems, {library}: {growth:.2f}")
    return figures


def stragglers(libraries: list[str]) -> Figures:
    """The simplex's cost for a batch in which one problem in a hundred is much harder."""
    figures = {}
    header("library", "pivots, hard over easy", "time, with over without")
    for library in libraries:
        runs = {
            key: our_run(with_stragglers(key == "with") | {"method": "simplex"}, library)
            for key in ("with", "without")
        }
        result = runs["with"]()
        assert to_host(result.success).all()
        assert to_host(runs["without"]().success).all()
        pivots, times = to_host(result.iterations), best_times(runs)
        harder = pivots[::100].mean() / np.delete(pivots, np.s_[::100]).mean()
        figures[library] = {"pivots": harder, "time": times["with"] / times["without"]}
        row(library, f"{harder:.1f}", f"{figures[library]['time']:.2f}")
    return figures


def memory(libraries: list[str]) -> Figures:
    """The working memory of a million `small` problems on NumPy, from the resident size."""
    import resource  # Windows has none, and the other studies must run there

    def resident() -> int:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak * (1 if sys.platform == "darwin" else 1024)

    problem = workload("small", 1_000_000)
    before = resident()
    result = chebsolve.solve(**problem, rtol=RTOL)
    assert result.success.all()
    working = resident() - before - sum(getattr(result, x).nbytes for x in Solution._fields)
    statuses = [Path(f"/proc/{x.pid}/status") for x in multiprocessing.active_children()]
    peaks = [re.findall(r"VmHWM:\s+(\d+)", x.read_text())[0] for x in statuses if x.exists()]
    helpers = [1024 * int(x) for x in peaks]
    print(f"\nA million small problems: {working / 1e6:.0f} MB beyond inputs and results")
    print(f"The helper processes in all: {sum(helpers) / 1e6:.0f} MB")
    return {"working_bytes": working, "helper_bytes": helpers}


def warm_start(libraries: list[str]) -> Figures:
    """A sweep in which f changes by 1% a step."""
    figures, rng = {}, np.random.default_rng(1)
    header("workload", "iterations, warm", "iterations, cold", "time, warm over cold")
    for name in ("medium", "large", "fir", "discs"):
        problem = workload(name, 128)
        earlier, totals = chebsolve.solve(**problem), np.zeros(4)
        for step in range(1, 6):
            if name == "fir":
                problem["f"] = problem["f"] * np.exp(0.01j * np.linspace(-1.7, 12, 512))
            else:
                f = problem["f"]
                problem["f"] = f + 0.01 * np.sqrt(np.mean(abs(f) ** 2) / 2) * gaussian(
                    rng, *f.shape
                )
            runs = {"warm": our_run(problem | {"warm_start": earlier}, "numpy")}
            runs["cold"] = our_run(problem, "numpy")
            earlier, cold = runs["warm"](), runs["cold"]()
            assert earlier.success.all(), step
            totals += [
                earlier.iterations.mean(),
                cold.iterations.mean(),
                *best_times(runs, 2).values(),
            ]
        figures[name] = {
            "warm": totals[0] / 5,
            "cold": totals[1] / 5,
            "time": totals[2] / totals[3],
        }
        row(name, *(f"{x:.3g}" for x in figures[name].values()))
    return figures


STUDIES = {
    study.__name__: study
    for study in (
        throughput,
        large,
        constrained,
        groups_and_identity,
        everyday,
        fourier,
        methods,
        sweeps,
        first_answer,
        cores,
        stragglers,
        memory,
        warm_start,
        applications,
        own_specifications,
        long_filters,
        high_degree,
        free_stretches,
    )
}
