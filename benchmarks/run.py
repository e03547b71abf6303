"""Run the benchmark: print its tables, and write results.json and throughput.png."""

import argparse
import json
import multiprocessing
import os
import platform
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from report import header, row
from studies import STUDIES

_THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS")
_PACKAGES = (
    "chebsolve",
    "numpy",
    "scipy",
    "jax",
    "cupy",
    "qoco",
    "ecos",
    "clarabel",
    "moreau",
    "cvxopt",
    "highspy",
)


def libraries_present() -> list[str]:
    found = ["numpy"] + ["jax"] * (find_spec("jax") is not None)
    return found + ["cupy"] * (find_spec("cupy") is not None and Path("/dev/nvidiactl").exists())


def machine(libraries: list[str]) -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    versions = {x.name: x.version for x in distributions() if x.name.lower().startswith(_PACKAGES)}
    gpu = None
    if "cupy" in libraries:
        import cupy

        gpu = cupy.cuda.runtime.getDeviceProperties(0)["name"].decode()
    return {
        "processor": names[0] if names else platform.processor(),
        "cores": os.cpu_count(),
        "gpu": gpu,
        "system": f"{platform.system()} {platform.machine()}",
        "versions": {"python": platform.python_version(), **dict(sorted(versions.items()))},
    }


def in_new_process(name: str, libraries: list[str], count: int) -> Any:
    """Run a study on `count` cores. XLA sizes its thread pool when the process starts."""
    can_pin = hasattr(os, "sched_setaffinity")
    if can_pin:
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[:count])
    else:
        print("This system cannot pin a process, so JAX may use more than one core.")
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            return pool.submit(STUDIES[name], libraries).result()
    finally:
        if can_pin:
            os.sched_setaffinity(0, cores)


def run_study(name: str, libraries: list[str]) -> Any:
    if name != "workers":
        return in_new_process(name, libraries, 2 if name == "memory" else 1)
    one, two = (in_new_process(name, libraries, count) for count in (1, 2))
    gains = {case: one[case] / two[case] for case in sorted(one)}
    header("workload", "gain")
    for case, gain in gains.items():
        row(case, f"{gain:.2f}")
    return gains


def draw(sweeps: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = {
        "batch": "Problems in the batch (256 x 8)",
        "n": "Unknowns n (8n rows; from 256 problems down to 1)",
    }
    for ax, (axis, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        points = sweeps[axis]
        for solver in next(iter(points.values())):
            rates = {value: x[solver]["rate"] for value, x in points.items() if solver in x}
            ax.loglog(list(rates), list(rates.values()), "o-", label=solver)
        ax.set(xlabel=label, ylabel="Problems a second, one core")
        ax.set_xticks(list(points), [f"{x:,}" for x in points])
        ax.set_xticks([], minor=True)
        ax.grid(alpha=0.3)
        ax.legend()
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--backends", nargs="+", choices=["numpy", "jax", "cupy"])
    parser.add_argument("--output", type=Path, default=Path("build/bench"))
    options = parser.parse_args()
    libraries = options.backends or libraries_present()
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    options.output.mkdir(parents=True, exist_ok=True)

    results = {"machine": machine(libraries)}
    for name in options.only:
        print(f"\n{STUDIES[name].__doc__}", flush=True)
        results[name] = run_study(name, libraries)
        (options.output / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    if "sweeps" in results:
        draw(results["sweeps"], options.output / "throughput.png")
    print(f"\nWrote {options.output}")


if __name__ == "__main__":
    main()
