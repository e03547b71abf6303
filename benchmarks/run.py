"""Run the benchmark: print its tables, and write results.json and throughput.png."""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
from functools import partial
from importlib.metadata import distributions
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from studies import STUDIES
from waiting import BESIDE

_ON_TWO_CORES = ("cores", "memory")
_ONE_STUDY = """
import json, pathlib, sys, studies
pathlib.Path(sys.argv[2]).write_text(json.dumps(studies.STUDIES[sys.argv[1]](sys.argv[3:])))
"""
_THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS")
_PACKAGES = (
    "chebsolve",
    "numpy",
    "scipy",
    "jax",
    "cupy",
    "torch",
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


def in_new_process(name: str, libraries: list[str]) -> Any:
    """Run a study on one core, or two. XLA sizes its thread pool when the process starts, and
    chebsolve starts no helpers from a pool's worker.
    """
    pin = None
    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))[: 2 if name in _ON_TWO_CORES else 1]
        pin = partial(os.sched_setaffinity, 0, cores)
    else:
        print("This system cannot pin a process, so JAX may use more than one core.")
    with tempfile.TemporaryDirectory() as folder:
        figures = Path(folder, "figures.json")
        command = [sys.executable, "-c", _ONE_STUDY, name, figures, *libraries]
        subprocess.run(command, cwd=Path(__file__).parent, preexec_fn=pin, check=True)
        return json.loads(figures.read_text())


def draw(sweeps: dict[str, Any], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.6), layout="constrained")
    labels = {
        "batch": "Problems in the batch (256 x 8)",
        "n": "Unknowns n (8n rows; from 256 problems down to 1)",
    }
    for ax, (axis, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        points = {int(value): x for value, x in sweeps[axis].items()}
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
    parser.add_argument("--backends", nargs="+", choices=["numpy", "jax", "cupy", "torch"])
    parser.add_argument("--output", type=Path, default=Path("build/bench"))
    parser.add_argument("--beside", metavar="REVISION", help="time its first answers too")
    options = parser.parse_args()
    os.environ[BESIDE] = options.beside or ""
    libraries = options.backends or libraries_present()
    os.environ.update(dict.fromkeys(_THREAD_SETTINGS, "1"))
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # JAX may share a GPU
    options.output.mkdir(parents=True, exist_ok=True)

    results = {"machine": machine(libraries)}
    for name in options.only:
        print(f"\n{STUDIES[name].__doc__}", flush=True)
        results[name] = in_new_process(name, libraries)
        (options.output / "results.json").write_text(json.dumps(results, indent=1) + "\n")
    if "sweeps" in results and find_spec("matplotlib"):
        draw(results["sweeps"], options.output / "throughput.png")
    print(f"\nWrote {options.output}")


if __name__ == "__main__":
    main()
