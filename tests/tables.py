"""Seeded function tables and rounded fits, with judges that owe the front ends nothing."""

import numpy as np
from compiled import error_in_c
from limited import designed
from numpy.polynomial.chebyshev import chebvander
from scipy.optimize import linprog
from scipy.special import erf

import chebsolve

SHARES = np.sin(np.linspace(0, np.pi / 2, 1501)) ** 2


def points_in(left, right, landmarks=()):
    inner = np.clip(landmarks, left, right)
    return np.unique(np.r_[left + (right - left) * SHARES[:-1], np.nextafter(right, left), inner])


def true_errors(fit, function, relative=False, weight=np.ones_like, landmarks=()):
    """Of each row of `coefficients`, in extended precision where there is any."""
    found = []
    for left, right, row in zip(fit.breaks[:-1], fit.breaks[1:], fit.coefficients, strict=True):
        x = points_in(left, right, landmarks)
        y = function(x)
        misses = abs(np.polyval(row[::-1], x.astype(np.longdouble) - left) - y) * weight(x)
        kept = abs(y) > 1e-5 * abs(y).max() if relative else x == x
        found.append(float(np.max(misses[kept] / (abs(y[kept]) if relative else 1))))
    return np.array(found)


def least_error(
    function, left, right, deg, relative=False, landmarks=(), weight=np.ones_like, continuous=False
):
    """By HiGHS, on what a least-squares fit leaves, as its tolerances are absolute."""
    x = points_in(left, right, landmarks)
    x = x[function(x) != 0] if relative and not continuous else x
    y, rows = function(x), chebvander(2 * (x - left) / (right - left) - 1, deg)
    weights = weight(x) / (np.where(y == 0, np.inf, abs(y)) if relative else 1)
    weights, largest = weights / weights.max(), weights.max()
    y = y - rows @ np.linalg.lstsq(rows * weights[:, None], y * weights)[0]
    unit = abs(y * weights).max() or 1
    per = 1 / np.median(weights)
    weighted, goal = rows * weights[:, None] * per, y * weights / unit
    matrix = np.c_[np.r_[weighted, -weighted], -np.ones(2 * len(x))]
    ends = (np.c_[rows[[0, -1]] * per, [0, 0]], y[[0, -1]] / unit) if continuous else (None, None)
    found = linprog(np.eye(deg + 2)[-1], matrix, np.r_[goal, -goal], *ends, bounds=(None, None))
    return found.fun * unit * largest


def _pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def _function(rng):
    """Scaled and moved: with its ends, its size, its kinks, and whether it may be relative."""
    kink, knots = rng.uniform(0.1, 0.9), np.linspace(0, 1, 12)
    table = rng.uniform(1, 1.1, 12)
    shape, kinks, may_be_relative = _pick(
        rng,
        *[(x, [], True) for x in (np.exp, erf, np.log1p, np.arctan, lambda t: 1 / (0.1 + t))],
        (lambda t: np.cos(9 * t), [], False),
        (lambda t: np.sin(t - kink), [], True),
        (np.sqrt, [], False),
        (lambda t: np.cbrt(1 - t), [], False),
        (lambda t: 1 + abs(t - kink) ** 1.5, [kink], True),
        (lambda t: np.exp(abs(t - kink)), [kink], True),
        (lambda t: np.interp(t, knots, table) + t * t, knots, True),
    )
    size, length = _pick(rng, 1, 1, 1e-9, 1e7), 2.0 ** _pick(rng, 0, 0, -12, 9)
    start = length * _pick(rng, 0, 0, -1, 3)
    kinks = start + length * np.array(kinks)
    return (
        lambda x: size * shape((x - start) / length),
        (start, start + length),
        size,
        kinks,
        may_be_relative,
    )


def _formats(rng, size, length, deg):
    bits = rng.integers(10, 24) + np.round(np.log2(length) * np.arange(deg + 1) - np.log2(size))
    return _pick(rng, np.float32, np.float64, bits.astype(int))


def _assert_representable(coefficients, round_to):
    if isinstance(round_to, type):
        assert np.array_equal(coefficients.astype(round_to), coefficients)
    else:
        assert not np.any(np.ldexp(coefficients, round_to) % 1)


def _most_rounding(table, round_to):
    """The most that rounding the coefficients to nearest can change any piece."""
    if round_to is None:
        return 0
    if isinstance(round_to, type):
        spacing = abs(table.coefficients) * np.finfo(round_to).eps
    else:
        spacing = 2.0**-round_to
    return (
        (spacing / 2 * np.diff(table.breaks)[:, None] ** np.arange(table.degree + 1)).sum(1).max()
    )


def _assert_c_is_as_stated(rng, fit, function, breaks, relative):
    stated, found = error_in_c(fit, function, breaks, _pick(rng, "double", "float"), relative)
    assert found <= stated * (1 + 1e-3) + 4e-16 * (
        relative or abs(function(np.array(breaks))).max()
    )


def any_table(rng, is_rounded=False):
    function, ends, size, kinks, may_be_relative = _function(rng)
    deg, relative = int(rng.integers(1, 6)), may_be_relative and rng.random() < 0.3
    inner = rng.uniform(*ends, _pick(rng, 0, 0, 3, 90))
    breaks, options = np.unique(np.r_[ends, inner]), {"continuous": rng.random() < 0.25}
    if is_weighted := rng.random() < 0.2:
        options["weight"] = lambda x: 0.2 + ((x - ends[0]) / np.ptp(ends)) ** 2
    if rng.random() < 0.5:
        options["max_error"] = (1 if relative else size) * 10 ** rng.uniform(-2.5 - deg / 2, -2)
    judged = {
        "relative": relative,
        "landmarks": kinks,
        "weight": options.get("weight", np.ones_like),
    }
    if is_rounded and relative:  # only the search for breaks can put them where zeros need them
        breaks, options["max_error"] = np.array(ends), 10 ** rng.uniform(-4, -2)
        options["round_to"] = _pick(rng, np.float32, np.float64)
    elif is_rounded or (rng.random() < 0.25 and not (relative or options["continuous"])):
        options["round_to"] = _formats(rng, size / 2**8, np.ptp(ends), deg)
    call = chebsolve.approximate_piecewise
    fit, told = designed(lambda: call(function, breaks, deg, relative=relative, **options))

    true, floor = true_errors(fit, function, **judged), 1e-10 if relative else 1e-13 * size
    assert (true <= fit.errors * (1 + 1e-4) + floor).all(), f"true {true}, stated {fit.errors}"
    assert not fit.success or (fit.errors <= true * 1.01 + floor).all(), (
        f"true {true}, stated {fit.errors}"
    )
    assert fit.error <= options.get("max_error", np.inf)
    assert set(breaks) <= set(fit.breaks)
    if "round_to" in options:
        _assert_representable(fit.coefficients, options["round_to"])
    if options["continuous"] and fit.success:
        x = np.r_[fit.breaks, np.nextafter(fit.breaks[1:], -np.inf)]
        assert abs(
            fit(x) - function(np.r_[fit.breaks, fit.breaks[1:]])
        ).max() <= 1e-6 * fit.error + 1e-12 * size + _most_rounding(fit, options.get("round_to"))
    if not is_weighted:
        _assert_c_is_as_stated(rng, fit, function, fit.breaks, relative)
    if not fit.success or "round_to" in options or fit.error < 1e3 * floor:
        return fit, told, False
    added = np.flatnonzero(~np.isin(fit.breaks[1:], breaks))
    for k in {fit.errors.argmax(), *rng.permutation(added)[:3]}:
        least = least_error(
            function, *fit.breaks[k : k + 2], deg, continuous=options["continuous"], **judged
        )
        assert fit.errors[k] <= 1.01 * least + floor, f"HiGHS reaches {least} on piece {k}"
        assert k not in added or least >= 0.95 * options["max_error"], f"piece {k} could be longer"
    return fit, told, True


def any_rounded_fit(rng):
    function, ends, size, kinks, may_be_relative = _function(rng)
    deg, x = int(rng.integers(0, 9)), points_in(*ends, [*kinks, ends[1]])
    relative = may_be_relative and abs(function(x)).min() > 1e-2 * size and rng.random() < 0.4
    options = {"relative": relative, "round_to": _formats(rng, size, np.ptp(ends), deg)}
    y = function(x)
    if rng.random() < 0.3:
        options["bounds"] = y.min(), y.max()
    if rng.random() < 0.5:
        x, y = x[::20], y[::20]
        fit, told = designed(lambda: chebsolve.polyfit(x, y, deg, **options))
        plain = chebsolve.polyfit(x, y, deg, relative=relative)
    else:
        fit, told = designed(lambda: chebsolve.approximate(function, ends, deg, **options))
        plain = chebsolve.approximate(function, ends, deg, relative=relative)
        _assert_c_is_as_stated(rng, fit, function, ends, relative)
    coefficients, unrounded = (designed(each.monomial, check=False)[0] for each in (fit, plain))
    _assert_representable(coefficients, round_to := options["round_to"])

    def values_of(coefficients):
        return np.polyval(coefficients[::-1], x.astype(np.longdouble)).astype(float)

    per = 1 / abs(y) if relative else 1
    floor = np.max(
        per
        * (1e-14 * size + np.finfo(np.longdouble).eps * np.polyval(abs(coefficients[::-1]), abs(x)))
    )
    true = np.max(abs(values_of(coefficients) - y) * per)
    assert fit.error / 1.01 - floor <= true <= fit.error * (1 + 1e-4) + floor, (
        f"{true}, {fit.error}"
    )
    if "bounds" not in options:
        is_dtype = isinstance(round_to, type)
        nearest = (
            unrounded.astype(round_to)
            if is_dtype
            else np.ldexp(np.rint(np.ldexp(unrounded, round_to)), -round_to)
        )
        assert true <= 1.003 * np.max(abs(values_of(nearest) - y) * per) + floor
    elif fit.success:
        low, high = np.array(options["bounds"]) + np.array([-2e-6, 2e-6]) * abs(y).max()
        assert low <= values_of(coefficients).min() <= values_of(coefficients).max() <= high
    return fit, told, False


def rounded_table(rng):
    return any_table(rng, is_rounded=True)


def relative_table_at_a_zero(rng):
    function, end = _pick(rng, np.tanh, np.sin, np.expm1, np.log1p, erf), rng.uniform(0.3, 0.9)
    breaks = _pick(rng, [-end, 0, end], [-end, end], [0, end], [-end, 0])
    options = {"max_error": 10 ** rng.uniform(-5, -3), "round_to": _pick(rng, None, np.float32)}
    call, deg = chebsolve.approximate_piecewise, int(rng.integers(2, 5))
    fit, told = designed(lambda: call(function, breaks, deg, relative=True, **options))
    x = np.r_[np.linspace(-end, end, 5000), np.outer([-1, 1], 10.0 ** -np.arange(1, 9)).ravel()]
    x = x[(breaks[0] <= x) & (x <= breaks[-1])]
    assert abs(fit(x) / function(x) - 1).max() <= fit.error * (1 + 1e-3) + 1e-7
    assert fit.error <= options["max_error"]
    return fit, told, False


def rounded_fit_with_limits(rng):
    function = _pick(rng, np.exp, np.exp2, lambda x: 1 + np.tanh(x))
    ends, round_to = (
        (-rng.uniform(0, 1), rng.uniform(0.3, 1)),
        _pick(rng, np.float32, np.float64, 24),
    )
    options = {"exact": {0: 1}, "monotone": "increasing", "relative": True, "weight": np.cosh}
    options = {name: x for name, x in options.items() if rng.random() < 0.5}
    deg, x = int(rng.integers(2, 8)), np.linspace(*ends, 3001)
    fit, told = designed(
        lambda: chebsolve.approximate(function, ends, deg, round_to=round_to, **options)
    )
    coefficients = fit.monomial()
    _assert_representable(coefficients, round_to)
    values = np.polyval(coefficients[::-1], x)
    weights = np.cosh(x) ** ("weight" in options) / function(x) ** ("relative" in options)
    assert (abs(values - function(x)) * weights).max() <= fit.error * (1 + 1e-4) + 1e-15
    assert "exact" not in options or coefficients[0] == 1
    assert not (fit.success and "monotone" in options) or np.diff(values).min() > -1e-9
    return fit, told, False


def minimum_phase_with_a_steep_weight(rng):
    numtaps, edge = int(rng.integers(16, 120)), rng.uniform(0.01, 0.15)
    stop, power = edge + rng.uniform(0.8, 2) / numtaps, rng.uniform(-1, 1.5)
    weight = [10 ** rng.uniform(0, 2), lambda f: (f / stop) ** power]
    bands = [0, edge, stop, 0.5]
    design, told = designed(
        lambda: chebsolve.design_fir(numtaps, bands, [1, 0], weight=weight, phase="minimum")
    )
    f, gain = np.fft.rfftfreq(2**15), abs(np.fft.rfft(design.taps, 2**15))
    true = max(
        weight[0] * abs(gain[f <= edge] - 1).max(),
        (weight[1](f[f >= stop]) * gain[f >= stop]).max(),
    )
    assert true <= design.error * (1 + 1e-4)
    assert not design.success or true <= 1.01 * design.lower_bound
    return design, told, False


TABLES = [any_table, any_rounded_fit, rounded_table, relative_table_at_a_zero]
TABLES += [rounded_fit_with_limits, minimum_phase_with_a_steep_weight]


def judge_table(family, seed):
    """Assert that every claim is true; give the fit, its warnings, and what was confirmed."""
    return family(np.random.default_rng([60 + TABLES.index(family), seed]))
