"""Seeded specifications with hard limits, written out on a dense grid, and their judges."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebder, chebvander
from oracles import clarabel_answer, highs_answer
from scipy.optimize import linprog
from scipy.signal import find_peaks
from scipy.special import erf

import chebsolve
from chebsolve import LinearConstraint, NormConstraint, Status

POINTS = 6001  # an interval
INF = np.inf


class Rows(NamedTuple):
    """`abs(matrix @ z - centre) <= radius`; with `ends`, `lb <= matrix @ z <= ub` instead."""

    matrix: np.ndarray
    centre: np.ndarray = 0
    radius: np.ndarray = 1
    ends: tuple | None = None

    def usage(self, z):
        """1 at the limit. The radius is the unit of a pair of ends."""
        if self.ends is None:
            return abs(self.matrix @ z - self.centre) / self.radius
        values = (self.matrix @ z).real
        return 1 + np.maximum(self.ends[0] - values, values - self.ends[1]) / self.radius

    def only(self, k):
        full = (np.broadcast_to(x, len(self.matrix))[k] for x in self[1:3])
        return Rows(self.matrix[k], *full, self.ends)


class Limited(NamedTuple):
    design: Callable
    answer: Callable  # a design's unknowns, in the terms of the rows
    objective: Rows  # whose radii are one over the weights
    limits: list
    fixed: list  # constraints that need no grid
    real: bool = True


def _equal(row, value):
    parts = [(1, np.real(value)), (-1j, np.imag(value))][: 1 + np.iscomplexobj(row)]
    return [LinearConstraint(turn * np.atleast_2d(row), x, x) for turn, x in parts]


def _spaced(low, high):
    return low + (high - low) * np.sin(np.linspace(0, np.pi / 2, POINTS)) ** 2


def _low_pass(rng, numtaps):
    edge = rng.uniform(0.08, 0.3)
    return [0, edge, edge + rng.uniform(1, 2.5) / numtaps, 0.5]


def masks(rng):
    """Linear-phase, low-delay and complex filters."""
    numtaps, kind = 2 * int(rng.integers(7, 18)) + 1, rng.choice(["linear", "delay", "complex"])
    bands, gains = _low_pass(rng, numtaps), [1, 0]
    if kind == "complex":
        bands, gains = [-0.5, bands[1] - bands[2], *bands], [0, 1, 0]
    delay = numtaps // 2 if kind == "linear" else round(numtaps * rng.uniform(0.3, 0.45))
    held = np.arange(len(gains)) == rng.integers(len(gains))
    cap = np.where(held, 10 ** rng.uniform(-3.5, -1), rng.choice([INF, INF, 0.1]))
    weight = np.where(held, rng.choice([0, 0, 1]), rng.uniform(1, 5))
    options, fixed = {"weight": weight, "max_error": cap}, []
    to_taps = np.eye(numtaps)
    if kind == "linear":
        to_taps = np.maximum(to_taps, to_taps[::-1])[:, : delay + 1]

    def rows(f):
        waves = np.exp(2j * np.pi * np.outer(f, delay - np.arange(numtaps))) @ to_taps
        return waves.real if kind == "linear" else waves

    if rng.random() < 0.3:
        options["exact"], fixed = {0: 1}, _equal(rows([0.0])[0], 1.0)
    if rng.random() < 0.4:
        matrix, most = np.tri(numtaps), rng.uniform(1.02, 1.1)
        own = LinearConstraint(matrix, ub=most)
        if rng.random() < 0.5:
            own = NormConstraint(np.eye(numtaps), rng.uniform(0.9, 1.1) * np.sqrt(2 * bands[-3]))
        options["constraints"] = own
        fixed.append(type(own)(**vars(own) | {"A": own.A @ to_taps}))
    each = [rows(_spaced(*edges)) for edges in np.reshape(bands, (-1, 2))]
    counted = np.repeat(weight > 0, POINTS)
    goal, per = (np.repeat(x, POINTS)[counted] for x in (gains, weight))
    options |= {} if kind == "linear" else {"delay": delay}
    return Limited(
        lambda: chebsolve.design_fir(numtaps, bands, gains, **options),
        lambda design: design.taps[: to_taps.shape[1]],
        Rows(np.vstack(each)[counted], goal, 1 / per),
        [Rows(*x) for x in zip(each, gains, cap, strict=True) if x[2] < INF],
        fixed,
        kind != "complex",
    )


def quiet_arrays(rng):
    n, look = int(rng.integers(6, 20)), rng.uniform(-30, 30)
    positions = np.arange(n) * rng.uniform(0.2, 0.5) + rng.uniform(-0.05, 0.05, n)
    half, cap = min(rng.uniform(45, 70) / np.ptp(positions), 50), rng.uniform(-0.3, 8)
    failed = np.arange(n) == rng.integers(2 * n)

    def rows(angle):
        return np.exp(2j * np.pi * np.outer(np.sin(np.radians(angle)), positions[~failed]))

    k, options = (~failed).sum(), {"max_noise_gain_db": cap, "failed": failed}
    fixed = [*_equal(rows([look])[0], 1), NormConstraint(np.eye(k), np.sqrt(10 ** (cap / 10) / k))]
    if rng.random() < 0.4:
        options["constraints"] = LinearConstraint(None, least := -rng.uniform(0, 1) / n)
        fixed.append(LinearConstraint(np.eye(k), least))
    return Limited(
        lambda: chebsolve.design_array(positions, look, beamwidth=2 * half, **options),
        lambda design: design.weights[~failed],
        Rows(rows(np.r_[_spaced(-90, look - half), _spaced(look + half, 90)])),
        [],
        fixed,
        real=False,
    )


def shaped_fits(rng):
    """On an interval, on one with a gap, or at noisy points."""
    deg, steep, at = int(rng.integers(3, 25)), rng.uniform(3, 15), rng.uniform(-0.4, 0.4)
    size, (low, width) = 10 ** rng.uniform(-3, 3), rng.uniform([-5, 0.1], [5, 10])
    kind, options, limits, fixed = rng.choice(["whole", "gap", "points"]), {}, [], []

    def function(x):
        return size * erf(steep * (2 * (x - low) / width - 1 - at))

    def place(t):
        return low + width * (np.asarray(t) + 1) / 2

    span = chebvander(_spaced(-1, 1), deg)
    wanted = rng.permutation([True, rng.random() < 0.4, rng.random() < 0.4])
    if wanted[0]:
        ends = size * np.where(rng.random(2) < 0.7, [-1, 1], [-INF, 1.02]) * rng.choice([1, 0.99])
        options["bounds"], limits = tuple(ends), [Rows(span, radius=size, ends=ends)]
    if wanted[1]:
        options["monotone"] = "increasing"
        limits.append(Rows(span[:, :-1] @ chebder(np.eye(deg + 1)), radius=size, ends=(0, INF)))
    if wanted[2]:
        points = np.array([-1, rng.uniform(-0.9, 0.9)])
        values = function(place(points)) * rng.choice([0.95, 0.95, -1.5]) + 0.03 * size * points
        options["exact"] = dict(zip(place(points), values, strict=True))
        fixed = [LinearConstraint(chebvander(points, deg), values, values)]
    pieces = [(-1, at - 0.1), (at + 0.1, 1)] if kind == "gap" else [(-1, 1)]
    t = np.concatenate([_spaced(*x) for x in pieces])
    if kind == "points":
        t = np.r_[-1, np.sort(rng.uniform(-1, 1, 150)), 1]
    y = function(place(t)) + (kind == "points") * 0.02 * size * rng.normal(size=len(t))

    def design():
        if kind == "points":
            return chebsolve.polyfit(place(t), y, deg, **options)
        return chebsolve.approximate(function, [tuple(place(x)) for x in pieces], deg, **options)

    scaled = [x._replace(matrix=x.matrix * size) for x in limits]
    fixed = [LinearConstraint(x.A, x.lb / size, x.ub / size) for x in fixed]
    objective = Rows(chebvander(t, deg) * size, y)
    return Limited(design, lambda fit: fit.chebyshev() / size, objective, scaled, fixed)


def _peaks(rows, z):
    return find_peaks(np.r_[-INF, rows.usage(z), -INF])[0] - 1


def _clarabel_on(case, chosen, scale):
    objective, *limits = (
        x.only(k) for x, k in zip([case.objective, *case.limits], chosen, strict=True)
    )
    per = 1 / (objective.radius * scale)
    problem = {"A": objective.matrix * per[:, None], "f": objective.centre * per, "real": case.real}
    problem["constraints"] = case.fixed + [
        LinearConstraint(x.matrix / x.radius[:, None], x.ends[0] / x.radius, x.ends[1] / x.radius)
        for x in limits
        if x.ends is not None
    ]
    if discs := [x for x in limits if x.ends is None]:
        problem["B"] = np.vstack([x.matrix / x.radius[:, None] for x in discs])
        problem |= {"g": np.concatenate([x.centre / x.radius for x in discs]), "c": 1.0}
    least, z = clarabel_answer(problem, tolerance=1e-7)
    if np.isnan(least) and not np.iscomplexobj(objective.matrix):  # HiGHS decides more of those
        least, z = highs_answer(problem, 2)
    return least * scale, z


def _confirms(case, bound, z, scale):
    """Whether Clarabel's least error, on ever more of the dense grid, comes up to the bound."""
    every = [case.objective, *case.limits]
    chosen = [np.arange(0, len(x.matrix), 1 + len(x.matrix) // 150) for x in every]
    for _ in range(12):
        if z is not None:
            chosen = [np.union1d(k, _peaks(x, z)) for k, x in zip(chosen, every, strict=True)]
        least, z = _clarabel_on(case, chosen, scale)
        if z is None or least >= bound:
            return least >= bound
        holds = all(x.usage(z).max() <= 1 + 1e-8 for x in case.limits)
        reached = case.objective.usage(z).max()
        # Between the points of the grid it may still break a limit, and gain a little by that.
        assert not holds or reached >= bound * (1 - 1e-3), f"Clarabel reached {reached:.7g}"
    return False


def designed(design, check=True):
    """With its warnings, of which one must say so if it has not succeeded."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        design = design()
    kinds, told = {x.category for x in caught}, " ".join(str(x.message) for x in caught)
    assert kinds <= {chebsolve.UnsolvedWarning, chebsolve.DesignWarning}, told
    assert not check or bool(design.success) != (chebsolve.UnsolvedWarning in kinds)
    return design, told


def judge_limited(case):
    """Assert that every claim is true; give the design, its warnings, and what was confirmed."""
    design, told = designed(case.design)
    z, bound = case.answer(design), design.result.lower_bound
    if design.result.status == Status.INFEASIBLE:
        assert np.isnan(z).all()
        return design, told, _confirms(case, INF, None, np.max(np.abs(case.objective.centre)) or 1)
    true = case.objective.usage(z).max()
    figures = f"error {design.error:.7g}, true {true:.7g}, bound {bound:.7g}. {told}"
    assert true <= design.error * (1 + 1e-4) <= true * (1 + 2e-3), figures
    if design.success:
        assert true <= 1.001 * bound, figures
        for rows in case.limits:
            assert rows.usage(z).max() <= 1 + 1e-6, f"a limit is used {rows.usage(z).max()} times"
        for x in case.fixed:
            norm = isinstance(x, NormConstraint)
            values = np.linalg.norm(x.A @ z) if norm else (x.A @ z).real
            assert np.all((values <= x.ub + 1e-11) & (norm or values >= x.lb - 1e-11)), x
    return design, told, _confirms(case, bound * (1 - 1e-4), z, true)


class GainOnly(NamedTuple):
    numtaps: int
    bands: list
    gains: list
    weight: np.ndarray
    cap: np.ndarray


def minimum_phase(rng):
    numtaps = int(rng.integers(12, 40))
    bands, gains = _low_pass(rng, numtaps), [1, 0][:: rng.choice([1, -1])]
    if rng.random() < 0.25:
        bands, gains = [-0.5, bands[1] - bands[2], *bands], [0, 1, 0]
    held = np.arange(len(gains)) == rng.integers(2 * len(gains))
    weight = np.where(held, rng.integers(2), 10 ** rng.uniform(0, 1, len(gains)))
    return GainOnly(numtaps, bands, gains, weight, np.where(held, 10 ** rng.uniform(-2.5, -1), INF))


def least_excess(case, level, points=1500):
    """By HiGHS: the least share of their distance by which a power spectrum misses its edges."""
    k, matrix, right = np.arange(case.numtaps), [], []

    def rows(f):
        angles = 2 * np.pi * np.outer(f, k)
        return np.hstack([np.cos(angles), *[np.sin(angles[:, 1:])] * (case.bands[0] < 0)])

    for edges, gain, weight, cap in zip(np.reshape(case.bands, (-1, 2)), *case[2:], strict=True):
        radius, own = (
            min(level / weight if weight else INF, cap),
            rows(_spaced(*edges)[:: POINTS // points]),
        )
        low, high = max(gain - radius, 0) ** 2, (gain + radius) ** 2
        for sign, edge in ((1, high), (-1, low)):
            matrix.append(np.c_[sign * own / (high - low), -np.ones(len(own))])
            right.append(np.full(len(own), sign * edge / (high - low)))
    for edges in np.reshape(case.bands[1:-1], (-1, 2)):
        matrix.append(np.c_[-1e3 * rows(np.linspace(*edges, 200)), np.zeros(200)])
        right.append(np.zeros(200))
    cost = np.eye(matrix[0].shape[1])[-1]
    found = linprog(cost, np.vstack(matrix), np.concatenate(right), bounds=(None, None))
    return found.fun if found.status == 0 else np.nan


def judge_gain_only(case):
    design, told = designed(
        lambda: chebsolve.design_fir(
            *case[:3], weight=case.weight, max_error=case.cap, phase="minimum"
        )
    )
    true, bound = 0, design.result.lower_bound
    for edges, gain, weight, cap in zip(np.reshape(case.bands, (-1, 2)), *case[2:], strict=True):
        miss = abs(abs(np.polyval(design.taps, np.exp(2j * np.pi * _spaced(*edges)))) - gain).max()
        true = max(true, weight * miss)
        assert not design.success or miss <= cap * (1 + 1e-6)
    figures = f"error {design.error:.7g}, true {true:.7g}, bound {bound:.7g}. {told}"
    assert true <= design.error * (1 + 1e-4) <= true * (1 + 2e-3), figures
    assert not design.success or true <= 1.01 * bound, figures
    assert abs(np.roots(design.taps)).max() <= 1 + 1e-6
    excess = least_excess(case, bound * (1 - 3e-3), 750)
    assert not excess < -2e-3, f"HiGHS meets a lower error with {-excess:.2g} to spare: {figures}"
    return design, told, excess > 0


LIMITED = {
    masks: judge_limited,
    minimum_phase: judge_gain_only,
    quiet_arrays: judge_limited,
    shaped_fits: judge_limited,
}


def judge_one(family, seed):
    return LIMITED[family](family(np.random.default_rng([20 + list(LIMITED).index(family), seed])))
