"""The benchmarks of on_gpu.py, with the most informative first."""

from typing import NamedTuple

LIBRARIES = ("cupy", "jax", "torch")
LARGEST_REHEARSED_BATCH = 1000
SHAPES = {"small": (64, 4), "medium": (256, 8), "large": (512, 16), "discs": (256, 8)}
"""The rows and the unknowns of each workload. "discs" also bounds each unknown."""

_BATCHES = (100, 100_000, 1_000_000, 10_000, 1000)
_NUMPY_BATCH = 1000  # one core is no faster on a larger one
_PEER_BATCH = 100


class Benchmark(NamedTuple):
    """One timing. The library "peers" stands for all other solvers that are installed."""

    library: str
    workload: str
    precision: str
    batch: int
    method: str = "auto"

    @property
    def title(self) -> str:
        return f"{self.workload}, {self.precision}, {self.method}, {self.batch:,} problems"

    @property
    def file_name(self) -> str:
        return "-".join(map(str, self))


def benchmarks_for(libraries: list[str]) -> list[Benchmark]:
    """List the benchmarks of these libraries, each after the NumPy timing that it is set beside."""

    def series(workload: str, precision: str, batches: tuple[int, ...]) -> list[Benchmark]:
        on_numpy = Benchmark("numpy", workload, precision, _NUMPY_BATCH)
        return [
            on_numpy,
            *(Benchmark(x, workload, precision, k) for k in batches for x in libraries),
        ]

    planned = [
        *series("medium", "double", _BATCHES[:3]),
        Benchmark("peers", "medium", "double", _PEER_BATCH),
        *series("medium", "single", _BATCHES[1:2]),
        *series("medium", "double", _BATCHES),
        *(
            Benchmark(library, "medium", "double", batch, method)
            for batch in (100_000, 1000)
            for method in ("simplex", "interior")
            for library in libraries
        ),
    ]
    for workload in ("small", "large", "discs"):
        planned += series(workload, "double", _BATCHES[:2])
        planned.append(Benchmark("peers", workload, "double", _PEER_BATCH))
    for precision in ("single", "double"):
        planned += [x for workload in SHAPES for x in series(workload, precision, _BATCHES)]
    return list(dict.fromkeys(planned))
