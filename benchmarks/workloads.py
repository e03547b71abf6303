"""The benchmark workloads, as seeded keyword arguments of `solve`."""

from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

import chebsolve
from chebsolve import LinearConstraint, NormConstraint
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
    if name in _OTHERS:
        return _OTHERS[name]()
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
    shapes = [np.shape(problem.get(name))[:-core] for name, core in cores.items()]
    return int(np.prod(np.broadcast_shapes(*shapes)))


def matrix_of(problem: Workload) -> Any:
    return np.eye(problem["f"].shape[-1]) if problem["A"] is None else np.asarray(problem["A"])


def matrix_of_constraint(problem: Workload, constraint: Any) -> Any:
    return np.eye(matrix_of(problem).shape[-1]) if constraint.A is None else constraint.A


def has_complex_z(problem: Workload) -> bool:
    return any(np.iscomplexobj(problem.get(x)) for x in "AB") and not problem.get("real")


def is_linear(problem: Workload) -> bool:
    return "group" not in problem and not any(np.iscomplexobj(problem.get(x)) for x in "AB")


def with_stragglers(present: bool) -> Workload:
    """Problems with one column of A in use; if `present`, one in a hundred uses all sixteen."""
    problem = random_batch(1000, 128, 16, own=True)
    problem["A"][(np.arange(1000) % 100 > 0) | (not present), :, 1:] = 0
    return problem


def line(n: int, failed: Any = ((7, 30),)) -> Workload:
    """A half-wave line with the lowest sidelobes, and some elements fixed at 0."""
    u = np.linspace(3 / n, 1, 4 * n)
    A = np.exp(1j * np.pi * np.outer(np.r_[u, -u], np.arange(n)))
    d = np.where([np.isin(np.arange(n), pair) for pair in failed], 0, np.inf)
    problem = {"A": A, "f": np.zeros(8 * n), "B": np.ones((1, n)), "g": 1, "c": 0}
    return problem | {"d": d[0] if len(d) == 1 else d}


def planar(k: int) -> Workload:
    """An uneven k x k array, steered off broadside, with bounded weights."""
    positions = np.indices((k, k)).reshape(2, -1).T / 2
    positions = positions + np.random.default_rng(0).uniform(-0.1, 0.1, positions.shape)
    uv, look = np.linspace(-1, 1, 4 * k)[np.indices((4 * k, 4 * k)).reshape(2, -1).T], [0.3, 0]
    uv = uv[(np.hypot(*uv.T) <= 1) & (np.hypot(*(uv - look).T) > 3 / k)]
    A, B = (np.exp(2j * np.pi * np.asarray(x) @ positions.T) for x in (uv, [look]))
    return {"A": A, "f": np.zeros(len(A)), "B": B, "g": 1, "c": 0, "d": 2.5 / k**2}


def low_delay(n: int, count: int = 1) -> Workload:
    """Complex low-pass filters on 16 points a tap."""
    stopband = np.linspace(0.3 + 4 / n, 1.9 - 4 / n, 12 * n)
    w = np.pi * np.r_[np.linspace(-0.1, 0.3, 4 * n), stopband]
    delay = n * np.random.default_rng(0).uniform(0.25, 0.45, count)
    f = np.exp(-1j * np.outer(delay, w)) * (np.arange(16 * n) < 4 * n)
    return {"A": np.exp(-1j * np.outer(w, np.arange(n))), "f": f[0] if count == 1 else f}


def tones(count: int = 16) -> Workload:
    """Lower the peak of OFDM symbols of 256 tones, of which 128 at random places are free."""
    rng = np.random.default_rng(0)
    free = rng.permutation(256) < 128
    inverse = np.fft.ifft(np.eye(256), axis=0, norm="ortho")
    symbols = 1j ** rng.integers(4, size=(count, 128)) * np.exp(0.25j * np.pi)
    return {"A": inverse[:, free], "f": -symbols @ inverse[:, ~free].T}


def reserved_tones(size: int, reserved: int) -> Workload:
    """Lower the peak of one OFDM symbol, oversampled four times, by its reserved carriers. An
    earlier release, which has no `FourierMatrix`, gets the dense matrix.
    """
    rng, carriers = np.random.default_rng(0), np.arange(size // 4) - size // 8
    free = rng.permutation(carriers)[:reserved]
    spectrum = np.zeros(size, complex)
    spectrum[carriers] = 1j ** rng.integers(4, size=len(carriers)) * ~np.isin(carriers, free)
    f = -np.fft.ifft(spectrum, norm="forward")
    if hasattr(chebsolve, "FourierMatrix"):
        return {"A": chebsolve.FourierMatrix(size, free), "f": f}
    return {"A": np.exp(2j * np.pi / size * (np.outer(np.arange(size), free) % size)), "f": f}


def monotone() -> Workload:
    """Noisy rising curves, each fitted by a polynomial that rises at 150 points."""
    rng, x, basis = np.random.default_rng(0), np.linspace(-1, 1, 300), np.polynomial.chebyshev
    f = np.tanh(rng.uniform(2, 8, (400, 1)) * (x - rng.uniform(-0.5, 0.5, (400, 1))))
    slopes = basis.chebval(np.linspace(-1, 1, 150), basis.chebder(np.eye(10))).T
    problem = {"A": basis.chebvander(x, 9), "f": f + 0.02 * rng.normal(size=f.shape)}
    return problem | {"constraints": [LinearConstraint(slopes, 0)]}


def energy() -> Workload:
    """A bound of about half the norm that z would have without it."""
    return random_batch(128, 300, 24) | {"constraints": [NormConstraint(np.eye(24), 0.2)]}


def broadband(sensors: int = 12, taps: int = 17) -> Workload:
    """A line with a filter on each sensor: a flat broadside response, low sidelobes, and a cap on
    the noise gain at each of 30 frequencies.
    """
    w, place = np.pi * np.linspace(0.3, 0.9, 30), np.arange(sensors) - (sensors - 1) / 2
    delays = np.exp(-1j * np.outer(w, np.arange(taps) - taps // 2))
    filters = [np.kron(np.eye(sensors), x) for x in delays]
    u = np.sin(np.radians(np.r_[0, 25:91:3, -25:-91:-3]))
    A = np.vstack(
        [np.exp(1j * x * np.outer(u, place)) @ each for x, each in zip(w, filters, strict=True)]
    )
    caps = [NormConstraint(each, 0.33) for each in filters]
    return {"A": A, "f": np.tile(u == 0, 30) * 1.0, "real": True, "constraints": caps}


def pairs() -> Workload:
    return random_batch(128, 300, 12) | {"group": 2}


def balls() -> Workload:
    """The smallest ball around each cloud of 200 points in space."""
    points = np.random.default_rng(0).normal(size=(1000, 200, 3))
    return {"A": np.tile(np.eye(3), (200, 1)), "f": points.reshape(1000, -1), "group": 3}


def precoders() -> Workload:
    """The least peak on 256 antennas that gives each of 16 users its symbol."""
    rng = np.random.default_rng(0)
    channels = {"B": gaussian(rng, 64, 16, 256), "g": gaussian(rng, 64, 16), "c": 0}
    return {"A": None, "f": np.zeros(256)} | channels


def allocation() -> Workload:
    """Three moments from four control surfaces with limits. Half of the demands cannot be met."""
    A = np.array([[0, -4, 4, 1.5], [1.6, -1.3, -1.3, 0], [0, -0.3, 0.3, -0.9]])
    f = np.random.default_rng(0).normal(size=(2000, 3)) * [4, 1, 0.7]
    limits = LinearConstraint(
        None, np.array([-1, -0.5, -0.5, -0.5]), np.array([0.4, 0.5, 0.5, 0.5])
    )
    return {"A": A, "f": f, "group": 3, "constraints": [limits]}


def least_squares(m: int, n: int, *, on_a_simplex: bool = False) -> Workload:
    """Non-negative least squares; on a simplex, the unknowns also add up to 1."""
    rng, total = np.random.default_rng(0), LinearConstraint(np.ones((1, n)), 1, 1)
    constraints = [LinearConstraint(None, 0), *[total] * on_a_simplex]
    problem = {"A": rng.normal(size=(m, n)), "f": 2 * rng.normal(size=(2000, m))}
    return problem | {"group": m, "constraints": constraints}


EVERYDAY = {
    "allocation": allocation,
    "nonnegative": partial(least_squares, 6, 3),
    "thrusters": partial(least_squares, 6, 8),
    "mixture": partial(least_squares, 10, 6, on_a_simplex=True),
}
GROUPS_AND_IDENTITY = {"pairs": pairs, "balls": balls, "precoders": precoders}
CONSTRAINED = {"monotone": monotone, "energy": energy, "broadband": broadband}
LONE = {
    "line50": partial(line, 50),
    "line128": partial(line, 128),
    "planar8": partial(planar, 8),
    "planar16": partial(planar, 16),
    "fir128": partial(low_delay, 128),
    "fir256": partial(low_delay, 256),
}
RESERVED_TONES = {
    f"tones{size}x{n}": partial(reserved_tones, size, n)
    for size, n in (
        (4096, 128),
        (4096, 256),
        (16384, 128),
        (16384, 256),
        (65536, 128),
        (65536, 256),
    )
}
LARGE_BATCHES = {
    "sweep": lambda: line(50, list(combinations(range(50), 2))),
    "bank": partial(low_delay, 64, 64),
    "tones": tones,
}
_OTHERS = (
    GROUPS_AND_IDENTITY | CONSTRAINED | LONE | LARGE_BATCHES | {"paper": partial(paper_example, 8)}
)
_OTHERS |= EVERYDAY | RESERVED_TONES
EVERY_NAME = (*NAMES, *_OTHERS)
