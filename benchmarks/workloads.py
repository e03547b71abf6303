"""The eight benchmark workloads, as seeded keyword arguments of `solve`."""

from typing import Any

import numpy as np

from chebsolve._examples import gaussian, paper_example

Workload = dict[str, Any]

BATCHED = ("small", "medium", "own", "large", "fir", "discs")
NAMES = (*BATCHED, "single", "tall")

_GAUSSIAN_SHAPES = {
    "small": (4096, 64, 4),
    "medium": (1024, 256, 8),
    "own": (512, 256, 8),
    "large": (256, 512, 16),
    "single": (1, 256, 8),
    "tall": (1, 20000, 10),
}


def random_batch(count: int, m: int, n: int, *, own: bool = False) -> Workload:
    rng = np.random.default_rng(0)
    return {"A": gaussian(rng, *([count] if own else []), m, n), "f": gaussian(rng, count, m)}


def workload(name: str, count: int | None = None) -> Workload:
    rng = np.random.default_rng(0)
    if name == "fir":
        w = np.pi * np.concatenate([np.linspace(-0.1, 0.3, 128), np.linspace(0.425, 1.775, 384)])
        delay = rng.uniform(8, 14.4, count or 128)
        f = np.exp(-1j * np.outer(delay, w)) * (np.arange(512) < 128)
        return {"A": np.exp(-1j * np.outer(w, np.arange(32))), "f": f}
    if name == "discs":
        count = count or 512
        radii = {"c": rng.uniform(0.5, 1, (count, 2)), "d": rng.uniform(0.15, 0.3, (count, 8))}
        return paper_example(8) | radii
    usual, m, n = _GAUSSIAN_SHAPES[name]
    return random_batch(
        count or usual, m, n, own=name == "own" or (usual == 1 and count is not None)
    )


def batch_size(problem: Workload) -> int:
    cores = {"A": 2, "B": 2} | dict.fromkeys(("f", "g", "c", "h", "d"), 1)
    shapes = [np.shape(problem[name])[:-core] for name, core in cores.items() if name in problem]
    return int(np.prod(np.broadcast_shapes(*shapes)))


def with_stragglers(present: bool) -> Workload:
    """Problems with one column of A in use; if `present`, one in a hundred uses all sixteen."""
    problem = random_batch(1000, 128, 16, own=True)
    problem["A"][(np.arange(1000) % 100 > 0) | (not present), :, 1:] = 0
    return problem
