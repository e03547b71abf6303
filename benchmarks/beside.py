"""Time every workload on this checkout and on an earlier revision, in turn, on one core.

`python benchmarks/beside.py REVISION` prints the ratio of the best times. With `--compile` it times
the compiling of `jax.jit(solve)` instead. Each version runs in a process of its own.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from report import header, row

_CHECKOUT = Path(__file__).resolve().parents[1]
_COMPILED = {
    "dense": "medium",
    "one dense problem": "single",
    "dense with discs": "discs",
    "identity": "precoders",
}
_LEAST_SECONDS = 0.2  # a shorter solve is repeated


@cache
def _solve_of(name: str, library: str) -> Callable[[], Any]:
    from measure import our_run
    from workloads import workload

    run = our_run(workload(name), library)
    run()
    return run


def _seconds_to_solve(name: str, library: str) -> float:
    from measure import seconds_of

    times = [seconds_of(_solve_of(name, library))]
    while sum(times) < _LEAST_SECONDS:
        times.append(seconds_of(_solve_of(name, library)))
    return min(times)


def _seconds_to_compile(name: str) -> float:
    import jax
    from workloads import workload

    import chebsolve

    jax.config.update("jax_enable_x64", True)
    jax.clear_caches()
    problem, start = workload(_COMPILED[name]), time.perf_counter()
    jax.jit(lambda f: chebsolve.solve(**problem | {"f": f})).lower(problem["f"]).compile()
    return time.perf_counter() - start


def _serve(library: str) -> None:
    """Answer each workload's name on the standard input with its seconds."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
    for name in map(str.strip, sys.stdin):
        is_compiled = name in _COMPILED
        print(_seconds_to_compile(name) if is_compiled else _seconds_to_solve(name, library))


def _server(source: Path, library: str) -> subprocess.Popen[str]:
    settings = {"PYTHONPATH": str(source), "OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-u", "-c", f"import beside; beside._serve({library!r})"]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen(command, cwd=Path(__file__).parent, env=os.environ | settings, **pipes)


def _ask(server: Any, name: str) -> float:
    print(name, file=server.stdin, flush=True)
    return float(server.stdout.readline())


def main() -> None:
    from waiting import source_of
    from workloads import EVERY_NAME

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--only", nargs="+", choices=[*EVERY_NAME, *_COMPILED])
    parser.add_argument("--backend", default="numpy")
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    header("workload", f"{options.revision}, s", "now, s", "ratio")
    with tempfile.TemporaryDirectory() as folder:
        sources = (source_of(options.revision, Path(folder)), _CHECKOUT / "src")
        with (
            _server(sources[0], options.backend) as old,
            _server(sources[1], options.backend) as new,
        ):
            for name in options.only or (_COMPILED if options.compile else EVERY_NAME):
                times = [(_ask(old, name), _ask(new, name)) for _ in range(options.rounds)]
                before, now = map(min, zip(*times, strict=True))
                row(name, f"{before:.3g}", f"{now:.3g}", f"{now / before:.2f}")


if __name__ == "__main__":
    main()
