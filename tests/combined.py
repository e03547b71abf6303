"""Seeded designs with every option in combination and awkward values, written out on dense grids.

Each is a `Case` in the caller's own unknowns. `combined_judge.py` judges them.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from dense import towards

import chebsolve
from chebsolve import LinearConstraint, NormConstraint

INF = np.inf
POINTS = 1501  # an interval


class Discs(NamedTuple):
    """`abs(rows @ x - centre) <= radius`. For the error, the radii are one over the weights."""

    rows: np.ndarray
    centre: np.ndarray
    radius: np.ndarray


class Ranges(NamedTuple):
    """`low <= real(rows @ x) <= high`, to one part in a million of `unit`."""

    rows: np.ndarray
    low: np.ndarray
    high: np.ndarray
    unit: float = 0


class Ball(NamedTuple):
    radius: float


class Case(NamedTuple):
    design: Callable  # makes it
    answer: Callable  # a design's unknowns x
    goal: Discs
    limits: Callable  # those in force for a design
    span: np.ndarray  # the x that are allowed are its real combinations
    gap: float = 1e-3
    gain_only: bool = False
    digits_lost: float = 0  # of its terms, in the form that `answer` takes
    grid_error: float = 2e-3  # the share of an error that the dense grid may miss


def spaced(low, high):
    share = np.sin(np.linspace(0, np.pi / 2, POINTS)) ** 2
    return np.where(share < 0.5, low + (high - low) * share, high - (high - low) * (1 - share))


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _every(n, real):
    return np.eye(n) if real else np.hstack([np.eye(n), 1j * np.eye(n)])


def _constraints(rng, n, size):
    """On n unknowns that add up to about `size`: the argument, and the limits."""
    given, limits = [], []
    for kind in rng.choice(4, rng.integers(1, 3), replace=False):
        if kind == 0:
            given.append(NormConstraint(None, radius := size * rng.uniform(0.3, 0.9)))
            limits.append(Ball(radius))
            continue
        rows, low, high = [
            (np.eye(n), -size * rng.choice([0, 0.02, 0.1]), INF),
            (np.tri(n), -0.02 * size, rng.choice([1.05 * size, INF])),
            (np.eye(n)[rng.integers(n), None], 0, 0),
        ][kind - 1]
        given.append(LinearConstraint(None if kind == 1 else rows, low, high))
        limits.append(Ranges(rows, low, high))
    return pick(rng, iter, list, tuple)(given), limits


def _line(x, knots, values):
    """Between a finite knot and an infinite one, it is infinite."""
    inner = np.interp(x, knots, np.where(np.isinf(values), 0, values))
    return np.where(np.interp(x, knots, np.isinf(values)) > 0, INF, inner)


def _profile(rng, bands, knots, fs, draw, forms):
    """The argument, and its values in a band. `draw(band, count)` gives values for it."""
    form, count = pick(rng, *forms), len(bands)
    if form == "table" and knots is not None:
        owner = np.clip(np.searchsorted(bands[:, 0], knots, "right") - 1, 0, None)
        table = np.array([draw(k, 1)[0] for k in owner])
        if count == 1 or rng.random() < 0.7:
            return table, lambda _, f: _line(f, knots, table)
        rest = draw(1, 1)[0]
        return [table] + [rest] * (
            count - 1
        ), lambda k, f: rest + 0 * f if k else _line(f, knots, table)
    ends = np.array([draw(k, 2) for k in range(count)])
    if form == "edges" and np.diff(bands).all():
        return ends.ravel(), lambda k, f: _line(f, bands[k], ends[k])
    if form == "function" and np.isfinite(ends).all():

        def shape(k, f):
            return ends[k, 0] * np.sin(3 * (f - bands[0, 0])) ** 2 + ends[k, 1] * (k > 0)

        return [partial(lambda k, f: shape(k, f / fs), k) for k in range(count)], shape
    return ends[:, 0], lambda k, f: ends[k, 0] + 0 * f


def _bands(rng, numtaps, two_sided):
    count = pick(rng, 1, 2, 2, 2, 3)
    gaps = rng.uniform(0.5, 2.5, count + 1) / numtaps * rng.choice([1, 1, 1, 1, 1, 3], count + 1)
    gaps[[0, -1]] *= rng.random(2) < 0.3
    gaps[1:-1] *= rng.random(count - 1) > 0.03
    start = -0.5 if two_sided else 0.0
    gaps *= min(1, 0.7 * (0.5 - start) / (gaps.sum() + 1e-9))
    widths = rng.uniform(0.3, 1, count) * (np.arange(count) != rng.integers(1, 40))
    widths *= (0.5 - start - gaps.sum()) / widths.sum()
    edges = start + np.cumsum(np.ravel([gaps[:-1], widths], "F"))
    return np.round(edges * 2**20).clip(-(2**19), 2**19).reshape(-1, 2) / 2**20


def _filter(rng, gain_only):
    n, two_sided = int(rng.integers(4, 25 if gain_only else 41)), rng.random() < 0.2
    bands, fs, size = _bands(rng, n, two_sided), pick(rng, 1, 2, 2**15), pick(rng, 1, 1, 1e-6, 1e5)
    kind = "bandpass" if gain_only else pick(rng, *["bandpass"] * 6, "hilbert", "differentiator")
    real = rng.random() < (0.2 if two_sided else 0.93)
    delay = (
        None if gain_only else pick(rng, None, None, None, (n - 1) / 2, rng.uniform(0.3, 0.5) * n)
    )
    knots = np.unique(
        np.r_[bands.ravel(), np.round(rng.uniform(*bands.flat[[0, -1]], 6) * 2**20) / 2**20]
    )
    knots = knots if rng.random() < 0.5 and len(knots) not in (len(bands), 2 * len(bands)) else None
    passes = (np.arange(len(bands)) + rng.integers(2) * (len(bands) > 1)) % 2 == 0
    draws = {
        "desired": lambda k, c: size * passes[k] * rng.uniform(0.8, 1.2, c),
        "weight": lambda k, c: 10 ** rng.uniform(-1, 1, c) * (rng.random(c) > 0.15),
        "max_error": lambda k, c: (
            size * np.where(rng.random(c) < 0.6, INF, 10 ** rng.uniform(-1.7, 0, c))
        ),
        "max_gain": lambda k, c: (
            size * rng.choice([INF, INF, INF, 1.2, *[0.05, 1e-4, 0] * (not passes[k])], c)
        ),
    }
    options, at = {"fs": fs, "type": kind, "real": real, "delay": delay}, {}
    for name, share in (("desired", 1), ("weight", 0.7), ("max_error", 0.3), ("max_gain", 0.3)):
        at[name] = lambda k, f, name=name: (1 if name == "weight" else INF) + 0 * f
        if rng.random() < share:
            forms = ["constant", "edges", "table", "table", "function"]
            options[name], at[name] = _profile(rng, bands, knots, fs, draws[name], forms)
    tables = [x[0] if isinstance(x, list) else x for x in options.values()]
    if knots is not None and any(np.shape(x) == knots.shape for x in tables):
        options["frequencies"] = knots * fs
    turn = 1
    if isinstance(options["desired"], np.ndarray) and not gain_only:
        turn = pick(rng, *[1] * 6, 1 + 0j, np.exp(0.3j))
        options["desired"] = options["desired"] * turn
    centre = (n - 1) / 2 if delay is None else delay

    def rows(f):
        waves = np.exp(2j * np.pi * np.outer(f, centre - np.arange(n)))
        return waves if kind == "bandpass" else waves / 1j

    goals, limits = [], []
    for k, (low, high) in enumerate(bands):
        f = np.r_[
            spaced(low, high), [] if knots is None else knots[(low <= knots) & (knots <= high)]
        ]
        f = np.r_[f, [0, -1e-300] * int(low < 0 < high)]
        side, per = np.where((f < 0) | (high <= 0), -1, 1), 1
        if kind == "differentiator":  # its relative error at 0 is taken just beside it
            f = np.where(abs(f) < 1e-3 / n, side * 1e-3 / n, f)
        desired = at["desired"](k, f) * turn
        if kind == "differentiator":
            per, desired = np.where(desired != 0, abs(f), 1), desired * f
        desired = desired * side if kind == "hilbert" else desired
        with np.errstate(divide="ignore"):
            goals.append(Discs(rows(f), desired, per / at["weight"](k, f)))
        limits.append(Discs(rows(f), desired, per * at["max_error"](k, f)))
        limits.append(Discs(rows(f), 0 * f, at["max_gain"](k, f)))
        nearest = abs(f).argmin()
        counts = min(goals[-1].radius[nearest], limits[-2].radius[nearest]) < INF
        if kind == "differentiator" and low <= 0 <= high and counts and desired[nearest] != 0:
            limits.append(Discs(rows([0.0]), 0, 0))
    if rng.random() < 0.3:
        options["max_gain_between"] = size * pick(rng, 1.2, 1.2, 3, INF)
    if rng.random() < 0.3:
        places = [
            pick(rng, *bands[k], np.round(bands[k].mean() * 2**20) / 2**20)
            for k in range(len(bands))
        ]
        exact = {f: size * passes[k] for k, f in enumerate(places) if rng.random() < 0.7}
        options["exact"] = {f * fs: x for f, x in exact.items()}
        limits += [
            Discs(rows([f]), x * (-1 if f < 0 and kind != "bandpass" else 1), 0)
            for f, x in exact.items()
        ]
    if not gain_only and rng.random() < 0.2:
        options["max_tap"] = size * rng.uniform(0.2, 0.6, pick(rng, 1, n))
        limits.append(Discs(np.eye(n), 0, options["max_tap"]))
    if not gain_only and rng.random() < 0.3:
        options["constraints"], more = _constraints(rng, n, size)
        limits += more
    elif rng.random() < 0.15:
        options["method"] = pick(rng, "simplex", "interior")
    gap = (1e-2 if gain_only else 1e-3) * pick(rng, 1, 1, 1, 0.1, 10)
    options |= {"rtol": gap} | ({"phase": "minimum"} if gain_only else {})
    options["delay"] = delay if delay is None else pick(rng, float, np.array)(delay)

    def limits_for(design):
        f = np.linspace(0 if real else -0.5, 0.5, 2 * POINTS)
        f = np.union1d(f, abs(bands) if real else bands)

        def is_covered(f):
            mirrored = [f, -f] if real else [f]
            return np.any([(low <= x) & (x <= high) for low, high in bands for x in mirrored], 0)

        # By continuity, the cap also holds at a band's edge that borders a gap.
        beside = [(f + step).clip(f[0], f[-1]) for step in (-1e-9, 1e-9)]
        between = f[~(is_covered(beside[0]) & is_covered(beside[1]))]
        return [*limits, Discs(rows(between), 0, design.max_gain_between)]

    span = _every(n, real)
    if delay is None and turn == 1 and not gain_only:
        span = span + span[::-1].conj() * (1 if kind == "bandpass" else -1)
    desired, goal = options.pop("desired"), Discs(*map(np.concatenate, zip(*goals, strict=True)))
    design = partial(chebsolve.design_fir, n, bands * fs, desired, **options)
    return Case(
        design,
        lambda x: x.taps,
        goal,
        limits_for,
        span,
        gap,
        gain_only,
        grid_error=1e-2 if gain_only else 2e-3,
    )


def any_filter(rng):
    return _filter(rng, False)


def any_minimum_phase(rng):
    return _filter(rng, True)


def any_array(rng):
    line, size = rng.random() < 0.8, pick(rng, 1, 1e3, 1e-3, 1e-7)
    positions = (
        np.arange(rng.integers(2, 17))[:, None] if line else np.indices((3, 3)).reshape(2, -1).T
    )
    positions = (positions + rng.uniform(-0.1, 0.1, positions.shape)) * rng.uniform(0.25, 0.5)
    n, half = len(positions), min(rng.uniform(45, 80) / np.ptp(positions), 55)
    look = rng.uniform(-50, 50) if line else np.array([rng.uniform(-180, 180), rng.uniform(60, 90)])
    spread = pick(rng, 1, rng.uniform(0.5, 1.5, n) * np.exp(0.3j * rng.normal(size=n)))

    def tilt(directions):
        return np.cos(np.radians(directions)) if line else np.sin(np.radians(directions[..., 1]))

    def pattern(directions):
        gain = size * (0.3 + tilt(directions) ** 2)
        return gain[..., None] * spread if np.ndim(spread) else gain

    def envelope(directions):
        return 0.5 + abs(tilt(directions) - 0.6)

    def rows(directions):
        u = np.sin(np.radians(directions))[:, None] if line else towards(directions.T).T[:, :2]
        gains = pattern(directions).reshape(len(u), -1) if "pattern" in options else 1
        return np.exp(2j * np.pi * u @ positions.T) * gains

    options = {"beamwidth": pick(rng, float, np.array)(2 * half), "real": rng.random() < 0.15}
    options |= {
        k: x
        for k, x in (("pattern", pattern), ("envelope", envelope))
        if rng.random() < (0.6 if line else 0.2)
    }
    if line:
        kink = np.degrees(np.arccos(0.6))
        directions = np.r_[
            spaced(-90, 90), spaced(-90, 90) * 0.999, look - half, look + half, kink, -kink
        ]
        directions = directions[(abs(directions) <= 90) & (abs(directions - look) >= half - 1e-12)]
    else:
        grid = np.stack(np.meshgrid(np.arange(-180, 180, 2.0), np.arange(0, 90, 1.0)), -1).reshape(
            -1, 2
        )
        directions = grid[towards(grid.T).T @ towards(look) <= np.cos(np.radians(half))]
    listed = rng.random() < (0.3 if line else 0.7)
    if listed:
        directions = options["sidelobes"] = rng.permutation(directions)[
            : pick(rng, 2, n, 5 * n, 200)
        ]
    gains = abs(rows(np.array([look]))[0])
    working, limits = np.ones(n, bool), [Discs(rows(np.array([look])), 1, 0)]
    if rng.random() < 0.3:
        options["nulls"] = rng.permutation(directions)[:2]
        limits.append(Discs(rows(options["nulls"]), 0, 0))
    if rng.random() < 0.3:
        working = rng.random(n) > 0.15
        options["failed"] = ~working
        limits.append(Discs(np.eye(n)[~working], 0, 0))
    if rng.random() < 0.3:
        options["max_weight"] = rng.uniform(0.9, 3) / gains.sum()
        limits.append(Discs(np.eye(n), 0, options["max_weight"]))
    if rng.random() < 0.5 and working.any():
        cap = options["max_noise_gain_db"] = rng.uniform(-0.5, 10)
        limits.append(Ball(10 ** (cap / 20) / np.linalg.norm(gains[working])))
    if rng.random() < 0.2:
        options["constraints"], more = _constraints(rng, n, n / gains.sum())
        limits += more
    radius = envelope(directions) if "envelope" in options else np.ones(len(directions))
    return Case(
        partial(chebsolve.design_array, positions[:, 0] if line else positions, look, **options),
        lambda design: design.weights,
        Discs(rows(directions), 0 * radius, radius),
        lambda _: limits,
        _every(n, options["real"]),
        grid_error=2e-3 if line or listed else 0.15,
    )


def any_fit(rng):
    degree, size, length = (
        int(rng.integers(0, 9)),
        pick(rng, 1, 1, 1e-8, 1e6),
        pick(rng, 1, 1, 1e-3, 50),
    )
    some = np.flatnonzero(rng.random(degree + 1) < 0.6)
    powers = pick(rng, range(degree + 1), range(degree + 1), range(degree % 2, degree + 1, 2), some)
    powers = np.array(powers if len(powers) else [degree])
    shape = pick(
        rng, np.exp, np.sin, np.tanh, np.square, np.cos, abs, lambda t: t**3, lambda t: 1 / (3 + t)
    )
    ends = length * np.array(
        pick(rng, [0, 1], [-1, 1], [-1, 0], [-0.7, 1.3], [0.2, 1.5], [-1, -0.2, 0.3, 1])
    )
    on_points, in_plane = rng.random() < 0.4, rng.random() < 0.15 and shape is not abs
    ends = ends * np.exp(0.7j) + length * 0.2j * rng.integers(2) if in_plane else ends
    x = np.concatenate([spaced(*pair) for pair in ends.reshape(-1, 2)])
    x = (
        np.append(x, 0)
        if ends.real.min() < 0 < ends.real.max() and len(ends) == 2 and not in_plane
        else x
    )

    def function(x):
        return size * shape(x / length)

    def weight(x):
        return abs(x - ends[0]) ** 2 / length**2

    options = {"real": in_plane and rng.random() < 0.5}
    if on_points:
        x = rng.choice(np.r_[ends, rng.choice(x, 40)], pick(rng, 1, 2, 3, degree + 1, 10, 60))
    y, weights = function(x), np.ones(len(x))
    if on_points:
        y = y + size * pick(rng, 0, 0.03) * rng.normal(size=len(x))
    if rng.random() < 0.3:
        weights = weight(x)
        options["weights" if on_points else "weight"] = weights if on_points else weight
    vanishes = abs(y).min() < 1e-2 * size
    limits, kept = [], x[weights > 0] if on_points else x

    def rows(x):
        return (np.asarray(x)[:, None] / length) ** powers

    if rng.random() < 0.25 and (
        on_points or not vanishes or (shape in (np.sin, np.tanh, np.square) and 0 in x)
    ):
        options["relative"] = True
        limits.append(Discs(rows(x[(y == 0) & (weights > 0)]), 0, 0))
        weights = np.where(y == 0, 0, weights / np.where(y == 0, 1, abs(y)))
    if rng.random() < 0.4:
        places = {pick(rng, 0, *ends, 2 * length, rng.choice(x)) for _ in range(2)}
        options["exact"] = {
            at: function(at) * pick(rng, 1, 1, 0.9) + size * pick(rng, 0, 0, 0.1) for at in places
        }
        limits += [Discs(rows([at]), value, 0) for at, value in options["exact"].items()]
    if not in_plane and len(kept):
        pinned = np.real([0, *options.get("exact", ())])
        near = np.add.outer(pinned, length * np.outer([-1, 0, 1], np.geomspace(1e-6, 1e-2, 30)))
        across = np.unique(
            np.r_[spaced(kept.min(), kept.max()), near.ravel()].clip(kept.min(), kept.max())
        )
        unit = abs(y).max() or size
        if rng.random() < 0.4:
            low, high = pick(
                rng, (0, INF), (y.min(), y.max()), (-INF, 0.9 * y.max()), (-size, size)
            )
            options["bounds"] = low, high
            limits.append(Ranges(rows(across), low, high, unit))
        if rng.random() < 0.4:
            sign = pick(rng, 1, 1, -1)
            options["monotone"] = "increasing" if sign > 0 else "decreasing"
            slopes = powers * (across[:, None] / length) ** np.maximum(powers - 1, 0)
            limits.append(Ranges(sign * slopes * np.ptp(kept) / 2 / length, 0, INF, unit))
    gap = 1e-3 if on_points else pick(rng, 1e-3, 1e-3, 1e-6)
    if on_points:
        design = partial(chebsolve.polyfit, x, y, powers, **options)
    else:
        domain = [tuple(pair) for pair in ends.reshape(-1, 2)]
        design = partial(chebsolve.approximate, function, domain, powers, rtol=gap, **options)

    def answer(fit):
        coefficients = np.append(fit.monomial(), np.zeros(degree + 1))
        assert not np.nan_to_num(np.delete(coefficients, powers)).any()
        return coefficients[powers] * float(length) ** powers

    with np.errstate(divide="ignore"):
        goal = Discs(rows(x), y, 1 / weights)
    span = _every(len(powers), options["real"] or not in_plane)
    return Case(design, answer, goal, lambda _: limits, span, gap, digits_lost=1e-14)


COMBINED = [any_filter, any_minimum_phase, any_array, any_fit]


def case_of(family, seed):
    return family(np.random.default_rng([40 + COMBINED.index(family), seed]))
