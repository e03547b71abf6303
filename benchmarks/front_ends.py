"""The front ends on NumPy, beside the cone solvers and the Remez programs."""

import warnings
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from measure import best_times, compare, fastest, peak_bytes
from peers import PEERS
from report import Figures, header, rate, row
from workloads import line

import chebsolve

_LONG_FILTERS = {101: (0.4, 0.46), 1025: (1 / 64, 2 / 64), 2049: (3 / 128, 4 / 128)}
_LONG_FILTERS[4097] = (7 / 256, 8 / 256)


def filter_bank() -> tuple[Any, Figures]:
    bands, gains = [-0.5, -0.1125, -0.05, 0.15, 0.2125, 0.5], [0, 1, 0]
    delays = np.linspace(8, 14.4, 128)
    grid = [np.linspace(*x, 2 + int(1500 * np.ptp(x))) for x in np.reshape(bands, (3, 2))]
    f, passband = np.concatenate(grid), np.repeat(gains, [len(x) for x in grid])
    written = {"A": np.exp(-2j * np.pi * np.outer(f, np.arange(32)))}
    written["f"] = passband * np.exp(-2j * np.pi * np.outer(delays[::11], f))
    return partial(chebsolve.design_fir, 32, bands, gains, delay=delays), written


def failed_elements() -> tuple[Any, Figures]:
    pairs, angles = (
        list(combinations(range(50), 2)),
        np.degrees(np.arcsin(np.linspace(0.06, 1, 200))),
    )
    failed = np.array([np.isin(np.arange(50), pair) for pair in pairs])
    arguments = (np.arange(50) / 2, 0, np.r_[angles, -angles])
    return partial(chebsolve.design_array, *arguments, failed=failed), line(50, pairs[::102])


def _flat_array() -> tuple[Any, Figures]:
    """The peers get a fixed grid of 8 directions a sidelobe each way, and the main lobe's edge."""
    positions, edge = np.indices((8, 8)).reshape(2, -1).T / 2, np.radians(35 / 2)
    spacing = 1 / (8 * 3.5 * np.sqrt(2))
    k = np.arange(np.ceil(2 * np.pi * np.cos(edge) / spacing**2))
    level = np.sqrt(1 - (np.cos(edge) * k / len(k)) ** 2)
    turns = np.linspace(0, 2 * np.pi, 8 + int(4 * np.pi * np.sin(edge) / spacing), endpoint=False)
    uv = np.r_[level * np.exp(1j * np.pi * (3 - np.sqrt(5)) * k), np.sin(edge) * np.exp(1j * turns)]
    A = np.exp(2j * np.pi * np.c_[uv.real, uv.imag] @ positions.T)
    written = {"A": A, "f": np.zeros(len(A)), "B": np.ones((1, 64)), "g": 1, "c": 0}
    return partial(chebsolve.design_array, positions, (0, 90), beamwidth=35), written


def applications(libraries: list[str]) -> Figures:
    """The front ends on NumPy, beside the fastest cone solver."""
    figures: Figures = {}
    header("task", "designs a second", "fastest peer", "its rate", "ratio")
    for name, (design, written), peers in (
        ("filter bank", filter_bank(), list(PEERS)),
        ("failed elements", failed_elements(), list(PEERS)),
        ("8 x 8 array", _flat_array(), ["CVXOPT"]),
    ):
        found = design(workers=1)
        assert found.success.all()
        ours = found.error.size / best_times({name: partial(design, workers=1)}, 2)[name]
        report = compare(written, ["numpy"], peers, 1)
        best = max(peers, key=lambda peer: report.get(peer, {}).get("rate") or 0)
        figures[name] = {"rate": ours, "peers": report}
        ratio = ours / fastest(report, [best])
        row(name, f"{ours:.3g}", best, rate(report.get(best)), f"{ratio:.1f}")
    return figures


def _greedy_breaks(function: Any, low: float, high: float, deg: int, max_error: float) -> list:
    """Each piece's end is bisected to a thousandth of its width."""
    breaks = [low]
    while chebsolve.approximate(function, (start := breaks[-1], high), deg).error > max_error:
        passes, fails = start, high
        while fails - passes > 1e-3 * (fails - start):
            middle = (passes + fails) / 2
            meets = chebsolve.approximate(function, (start, middle), deg).error <= max_error
            passes, fails = (middle, fails) if meets else (passes, middle)
        breaks.append(passes)
    return [*breaks, high]


def _batch_and_loop(call: Any, *columns: Any, step: int = 4) -> tuple[Any, Any, int]:
    """The loop takes every few problems, and its time is multiplied by that step."""
    each = list(zip(*columns, strict=True))[::step]
    return partial(call, *columns), lambda: [call(*x) for x in each], step


def own_specifications(libraries: list[str]) -> Figures:
    """Batches in which each problem has its own edges, width or interval, beside a loop."""
    from scipy.special import erf

    def bank(numtaps: int, **options: Any) -> tuple[Any, Any, int]:
        edge = np.linspace(0.05, 0.35, 64)
        bands = np.c_[0 * edge, edge, edge + 2.2 / numtaps, 0 * edge + 0.5].reshape(-1, 2, 2)
        fir = partial(chebsolve.design_fir, numtaps, desired=[1, 0], workers=1, **options)
        return _batch_and_loop(fir, bands)

    def beams(positions: Any, *columns: Any, step: int = 4, **options: Any) -> tuple[Any, Any, int]:
        design = partial(chebsolve.design_array, positions, workers=1, **options)
        return _batch_and_loop(lambda x, width: design(x, beamwidth=width), *columns, step=step)

    table = partial(chebsolve.approximate_piecewise, workers=1)
    looks, line, breaks = np.linspace(-50, 50, 256), np.arange(64) / 2, np.linspace(0, 30, 1025)
    widths, panel = 5 / np.cos(np.radians(looks)), np.indices((8, 8)).reshape(2, -1).T / 2
    around = np.c_[np.linspace(0, 300, 16), np.linspace(55, 90, 16)]
    cases = {
        **{f"64 low-delay filters of {n} taps": bank(n, delay=n // 3) for n in (31, 41, 64)},
        **{f"64 linear-phase filters of {n} taps": bank(n) for n in (31, 301)},
        "256 beams of a 64-element line": beams(line, looks, widths),
        "the same with max_weight": beams(line, looks, widths, step=8, max_weight=0.03),
        "16 looks of an 8 x 8 panel": beams(panel, around, np.full(16, 40), step=1),
        "1,024 pieces of degree 3": (
            partial(table, np.sin, breaks, 3),
            lambda: [
                chebsolve.approximate(np.sin, x, 3) for x in np.c_[breaks[:-1], breaks[1:]][::8]
            ],
            8,
        ),
    }
    for function, ends, deg, error in (
        (erf, (0, 4), 3, 1e-7),
        (np.log, (1, 2), 2, 1e-6),
        (np.sqrt, (0, 1), 3, 1e-4),
    ):
        fewest = partial(table, function, ends, deg, max_error=error)
        greedy = partial(_greedy_breaks, function, *ends, deg, error)
        cases[f"the fewest pieces of {function.__name__}"] = fewest, greedy, 1
    figures: Figures = {}
    header("task", "seconds", "a loop's", "ratio", "peak MB")
    for name, (batch, loop, step) in cases.items():
        assert np.all(batch().success)
        ours, looped = best_times({"batch": batch, "loop": loop}, 2).values()
        megabytes = peak_bytes(batch) / 1e6
        figures[name] = {"seconds": ours, "loop": looped * step, "megabytes": megabytes}
        row(
            name,
            f"{ours:.2f}",
            f"{looped * step:.2f}",
            f"{looped * step / ours:.1f}",
            f"{megabytes:.0f}",
        )
    return figures


def long_filters(libraries: list[str]) -> Figures:
    """One linear-phase filter, beside `scipy.signal.remez`."""
    from scipy.signal import remez

    figures: Figures = {}
    header("taps", "design_fir, ms", "remez, ms", "times as long", "its error", "remez's error")
    frequency = np.linspace(0, 1, 2**21 + 1)
    for numtaps, (low, high) in _LONG_FILTERS.items():
        arguments = (numtaps, [0, low, high, 1], [1, 0])
        runs = {"design_fir": partial(chebsolve.design_fir, *arguments, fs=2, workers=1)}
        runs["remez"], errors = partial(remez, *arguments, fs=2), {}
        for name, run in runs.items():
            miss = abs(abs(np.fft.rfft(np.asarray(run()), 2**22)) - (frequency <= low))
            errors[name] = miss[(frequency <= low) | (frequency >= high)].max()
        times = best_times(runs, 3)
        figures[numtaps] = {"seconds": times, "errors": errors}
        ratio = f"{times['design_fir'] / times['remez']:.1f}"
        row(
            numtaps,
            *(f"{1e3 * x:,.1f}" for x in times.values()),
            ratio,
            *(f"{x:.4e}" for x in errors.values()),
        )
    return figures


def high_degree(libraries: list[str]) -> Figures:
    """Even powers up to 500, beside one `solve` on 500 points."""

    def kink(x: Any) -> Any:
        return 1.5 * np.maximum(abs(x) - 0.5, 0)

    domain, angles = [(0, 0.49), (0.51, 1)], np.arccos([0, 0.49, 0.51, 1])
    x = np.cos(np.r_[np.linspace(*angles[:2], 165), np.linspace(*angles[2:], 335)])
    A = np.polynomial.chebyshev.chebvander(x, 500)[:, ::2]
    runs = {
        "approximate": partial(chebsolve.approximate, kink, domain, range(0, 501, 2)),
        "solve": partial(chebsolve.solve, A, kink(x)),
    }
    assert all(run().success for run in runs.values())
    times = best_times(runs, 3)
    header("approximate, ms", "solve, ms", "times as long")
    row(*(f"{1e3 * x:.0f}" for x in times.values()), f"{times['approximate'] / times['solve']:.1f}")
    return times


def free_stretches(libraries: list[str]) -> Figures:
    """Specifications that leave much of the spectrum free, beside well-behaved ones of the size."""
    fir, fit = chebsolve.design_fir, chebsolve.approximate
    audio = {"frequencies": [20, 100, 1000, 3000, 6000, 10000, 20000], "fs": 48000}
    gains, starts = 10 ** (np.array([6, 2, 0, -4, 3, -2, 5]) / 20), np.arange(256)[:, None] / 256
    pairs = {
        f"equaliser, {n} taps": (
            partial(fir, n, [20, 20000], gains, **audio),
            partial(fir, n, [0, 0.1, 0.1 + 2.5 / n, 0.5], [1, 0], max_gain_between=1),
        )
        for n in (127, 511, 1023)
    }
    audio = audio | {"frequencies": [20, 200, 2000, 5000, 8000, 12000, 20000]}
    gains, low = 10 ** (np.array([0, 0, 0, -1, -3, -4, 1]) / 20), ([0, 0.1, 0.15, 0.5], [1, 0])
    pairs["minimum phase, 64 taps"] = (
        partial(fir, 64, [20, 20000], gains, **audio, phase="minimum"),
        partial(fir, 64, [0, 0.1, 0.13, 0.5], [1, 0], max_gain_between=1, phase="minimum"),
    )
    pairs["shortest Hilbert, 338 taps"] = (
        partial(chebsolve.shortest_fir, [0.005, 0.05], [1], 1e-3, type="hilbert"),
        partial(chebsolve.shortest_fir, [0, 0.1, 0.11, 0.5], [1, 0], 1e-3, max_gain_between=1),
    )
    pairs["complex, half the circle free"] = (
        partial(fir, 80, *low, real=False, delay=30),
        partial(fir, 80, *low, real=False, delay=30, max_gain_between=2),
    )
    pairs["256 logarithms, with round-off"] = (
        partial(fit, lambda t: np.log(1 + starts + t / 256), (0, 1), 3),
        partial(fit, lambda t: np.log1p(starts + t / 256), (0, 1), 3),
    )
    figures: Figures = {}
    header("design", "seconds", "a well-behaved one", "times as long")
    with warnings.catch_warnings(action="ignore", category=chebsolve.DesignWarning):
        for name, runs in pairs.items():
            free, plain = best_times(
                {k: partial(x, workers=1) for k, x in enumerate(runs)}, 2
            ).values()
            figures[name] = {"seconds": free, "well-behaved": plain}
            row(name, f"{free:.2f}", f"{plain:.2f}", f"{free / plain:.1f}")
    return figures
