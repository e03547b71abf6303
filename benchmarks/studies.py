"""The parts of the benchmark. Each prints its table and returns its figures."""

import resource
import sys
import time
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from measure import RTOL, best_times, compare, fastest, our_run
from peers import PEERS
from workloads import BATCHED, NAMES, random_batch, with_stragglers, workload

import chebsolve
from chebsolve._call.coerce import to_host
from chebsolve._drivers.threads import usable_cores
from chebsolve._examples import gaussian
from chebsolve._solver.solution import Solution

Figures = dict[str, Any]


def row(*cells: Any) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def header(*cells: Any) -> None:
    print()
    row(*cells)
    row(*["---"] * len(cells))


def rate(entry: Figures) -> str:
    if entry["rate"] is None:
        return f"failed {entry['failures']} of {entry['problems']}"
    return f"{entry['rate']:,.0f}" if entry["rate"] >= 100 else f"{entry['rate']:.3g}"


def throughput(libraries: list[str]) -> Figures:
    """Problems a second on the eight workloads, and the ratios to the fastest peer."""
    peers, figures = list(PEERS), {}
    header("workload", *libraries, *peers, *(f"{x} ratio" for x in libraries), "pivots", "peak MB")
    for name in NAMES:
        # The pivots of a lone problem are a matter of luck, so several are drawn.
        draws = {"single": 16, "tall": 4}.get(name)
        problem, rounds = workload(name, draws), 2 if name == "tall" else 5
        report = figures[name] = compare(problem, libraries, peers, rounds, singly=bool(draws))
        for library in libraries:
            report[library]["ratio"] = fastest(report, [library]) / fastest(report, peers)
        row(
            name,
            *(rate(report[x]) for x in libraries + peers),
            *(f"{report[x]['ratio']:.1f}" for x in libraries),
            f"{report[libraries[0]]['pivots']:.0f}",
            f"{report['numpy']['peak_bytes'] / 1e6:.0f}" if "numpy" in report else "",
        )
    ratios = {x: [figures[name][x]["ratio"] for name in BATCHED] for x in libraries}
    ratios["best"] = np.max(list(ratios.values()), axis=0).tolist()
    print()
    for label, values in ratios.items():
        mean = figures[f"geometric mean, {label}"] = float(np.exp(np.mean(np.log(values))))
        print(f"Batched workloads, {label}: geometric mean {mean:.1f}, least {min(values):.1f}")
    for library in set(libraries) - {"numpy"}:
        extra = {n: figures[n][library] for n in NAMES}
        listing = [f"{n} {x['first_call_seconds'] - x['seconds']:.1f}" for n, x in extra.items()]
        print(f"Seconds that {library}'s first call spends compiling: {', '.join(listing)}")
    return figures


def sweeps(libraries: list[str]) -> Figures:
    """Throughput against the batch size and against n, for the plots."""
    shapes = {
        "batch": {count: (count, 256, 8) for count in (1, 10, 100, 1000, 10000)},
        "n": {n: (256, 32 * n, n) for n in (2, 4, 8, 16, 32)},
    }
    figures: Figures = {}
    for axis, cases in shapes.items():
        header(axis, *libraries, "QOCO")
        for value, shape in cases.items():
            report = compare(random_batch(*shape), libraries, ["QOCO"], 3)
            figures.setdefault(axis, {})[value] = report
            row(value, *map(rate, report.values()))
    print()
    for library in libraries:
        growth = figures["batch"][1000][library]["rate"] / figures["batch"][10000][library]["rate"]
        print(f"Cost a problem, 10,000 over 1,000 problems, {library}: {growth:.2f}")
    return figures


def workers(libraries: list[str]) -> Figures:
    """Two workers on two cores, over one worker on one core."""
    figures = {}
    for library in set(libraries) - {"cupy"}:
        for name in ("medium", "large"):
            run = our_run(workload(name), library, usable_cores())
            assert to_host(run().success).all()
            figures[f"{name}, {library}"] = best_times({name: run}, 12)[name]
    return figures


def stragglers(libraries: list[str]) -> Figures:
    """The cost of a batch in which one problem in a hundred is much harder."""
    figures = {}
    header("library", "pivots, hard over easy", "time, with over without")
    for library in libraries:
        runs = {
            key: our_run(with_stragglers(key == "with"), library) for key in ("with", "without")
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

    def resident() -> int:
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        return peak * (1 if sys.platform == "darwin" else 1024)

    problem = workload("small", 1_000_000)
    before = resident()
    result = chebsolve.solve(**problem, rtol=RTOL)
    assert result.success.all()
    working = resident() - before - sum(getattr(result, x).nbytes for x in Solution._fields)
    print(f"\nA million small problems: {working / 1e6:.0f} MB beyond inputs and results")
    return {"working_bytes": working}


def warm_start(libraries: list[str]) -> Figures:
    """A sweep in which f changes by 1% a step."""
    figures, rng = {}, np.random.default_rng(1)
    header("workload", "pivots, warm", "pivots, cold", "time, warm over cold")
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


def operations(libraries: list[str]) -> Figures:
    """What a pivot asks of a device, from the tests' counting array library."""
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from counting import count_pivots, counted, log

    figures = {}
    header("workload", "operations a pivot", "kB a pivot and problem", "pivots a host read")
    for name in BATCHED:
        costs = count_pivots(setattr)
        chebsolve.solve(**counted(workload(name, 128)))
        kernels, moved, _ = costs[0]
        figures[name] = [int(kernels), moved / 128e3, len(costs) / len(log.reads)]
        row(name, *(f"{x:.0f}" for x in figures[name]))
    return figures


def _failed_elements() -> tuple[Figures, Figures]:
    """The arguments of `design_array`, and the same problems written out for a cone solver."""
    positions, angles = np.arange(50) / 2, np.degrees(np.arcsin(np.linspace(0.06, 1, 200)))
    sidelobes = np.concatenate([-angles, angles])
    failed = np.array([np.isin(np.arange(50), pair) for pair in combinations(range(50), 2)])
    A = np.exp(2j * np.pi * np.outer(np.sin(np.radians(sidelobes)), positions))
    written = {"A": A, "f": np.zeros(400), "B": np.ones((1, 50)), "g": 1, "c": 0}
    written["d"] = np.where(failed, 0, np.inf)[:: 1225 // 12]
    return {"positions": positions, "look": 0, "sidelobes": sidelobes, "failed": failed}, written


def applications(libraries: list[str]) -> Figures:
    """The front ends on NumPy, beside the fastest cone solver and the Remez programs."""
    import pm_remez
    from scipy.signal import remez

    bands, delays = [-0.05, 0.15, 0.2125, 0.5], np.linspace(8, 14.4, 128)
    bands, gains = [-0.5, -0.1125, *bands], [0, 1, 0]
    grid = [
        np.linspace(*edges, 2 + int(1500 * np.ptp(edges))) for edges in np.reshape(bands, (3, 2))
    ]
    f, passband = np.concatenate(grid), np.repeat(gains, [len(x) for x in grid])
    bank = {"A": np.exp(-2j * np.pi * np.outer(f, np.arange(32)))}
    bank["f"] = passband * np.exp(-2j * np.pi * np.outer(delays[::11], f))
    array, array_written = _failed_elements()
    jobs = {
        "filter bank": (
            lambda: chebsolve.design_fir(32, bands, gains, delay=delays, workers=1),
            bank,
        ),
        "failed elements": (lambda: chebsolve.design_array(**array, workers=1), array_written),
    }
    figures: Figures = {}
    header("task", "designs a second", "fastest peer", "its rate", "ratio")
    for name, (run, written) in jobs.items():
        start = time.perf_counter()
        design = run()
        ours = design.error.size / (time.perf_counter() - start)
        assert getattr(design, "success", design.result.success).all()
        report = compare(written, ["numpy"], list(PEERS), 2)
        best = max(PEERS, key=lambda peer: report[peer]["rate"] or 0)
        figures[name] = {"rate": ours, "peers": report}
        row(name, f"{ours:.3g}", best, rate(report[best]), f"{ours / fastest(report, [best]):.1f}")

    edges = [0, 0.2, 0.23, 0.5]
    designers = {
        "design_fir": lambda: chebsolve.design_fir(101, edges, [1, 0], workers=1).taps,
        "scipy.signal.remez": lambda: remez(101, edges, [1, 0]),
        "pm-remez": lambda: pm_remez.remez(101, edges, [1, 0]).impulse_response,
    }
    header("101 linear-phase taps", "ms", "true error")
    frequency = np.fft.rfftfreq(2**20)
    for name, seconds in best_times(designers, 15).items():
        miss = abs(abs(np.fft.rfft(designers[name](), 2**20)) - (frequency <= 0.2))
        error = miss[(frequency <= 0.2) | (frequency >= 0.23)].max()
        figures[name] = {"seconds": seconds, "error": error}
        row(name, f"{1e3 * seconds:.2g}", f"{error:.5g}")
    return figures


STUDIES = {
    study.__name__: study
    for study in (
        throughput,
        sweeps,
        workers,
        stragglers,
        memory,
        warm_start,
        operations,
        applications,
    )
}
