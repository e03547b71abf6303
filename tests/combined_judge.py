"""Judge a `Case`: its answer on the dense grid, and its bound by what other solvers reach there."""

import numpy as np
from combined import INF, Ball, Discs
from limited import designed
from oracles import clarabel_answer
from scipy.linalg import orth
from scipy.optimize import linprog
from scipy.signal import find_peaks

from chebsolve import LinearConstraint, NormConstraint, Status

ROUND_OFF = 1e-11  # of the size of an ordinary value


def _written_out(limit):
    """With an entry for each row, and without the rows that ask nothing."""
    if isinstance(limit, Ball):
        return limit
    parts = [np.broadcast_to(x, len(limit.rows)) for x in limit[1:]]
    asks = parts[1] < INF if isinstance(limit, Discs) else (parts[0] > -INF) | (parts[1] < INF)
    return type(limit)(limit.rows[asks], *(x[asks] for x in parts))


def _excess(limit, x, values_of=lambda values: values):
    """Beyond what is promised, over the size of the row."""
    if isinstance(limit, Ball):
        return np.array([np.linalg.norm(x) - limit.radius])
    values, size = values_of(limit.rows @ x), abs(limit.rows).max(axis=1, initial=0) + 1e-300
    if isinstance(limit, Discs):
        return (abs(values - limit.centre) - limit.radius * (1 + 1e-6)) / size
    return (
        np.maximum(limit.low - values.real, values.real - limit.high) - 1e-6 * limit.unit
    ) / size


def _peaks(sizes, most=60):
    found = find_peaks(np.r_[-INF, sizes, -INF])[0] - 1
    return found[np.argsort(-sizes[found])[:most]]


def _by_clarabel(goal, limits, chosen, span, size, scale):
    """The least error on the chosen rows, and an x that has it."""
    goal, *limits = (
        x if isinstance(x, Ball) else type(x)(*(part[k] for part in x))
        for x, k in zip([goal, *limits], chosen, strict=True)
    )
    A, span = goal.rows / goal.radius[:, None] / scale, span * size
    problem = {"A": np.vstack([A @ span, 0 * span[:1]]), "real": True, "constraints": []}
    problem["f"], discs = np.append(goal.centre / goal.radius / scale, 0), []
    for x in limits:
        if isinstance(x, Ball):
            problem["constraints"].append(NormConstraint(span / x.radius, 1 - 1e-7))
            continue
        per = 1 / (size * abs(x.rows).max(axis=1, initial=0) + 1e-300)
        per[~x.rows.any(axis=1)] = 1 / size
        rows = x.rows @ span * per[:, None]
        if isinstance(x, Discs):
            discs.append((rows, x.centre * per, x.radius * per))
        elif len(rows):
            problem["constraints"].append(LinearConstraint(rows, x.low * per, x.high * per))
    if discs := [x for x in discs if len(x[0])]:
        problem |= dict(zip("Bgc", map(np.concatenate, zip(*discs, strict=True)), strict=True))
    least, t = clarabel_answer(problem, tolerance=1e-10)
    return least * scale, None if t is None else span @ t


def _confirms_bound(case, goal, limits, bound, x, size):
    """Whether Clarabel's least error, on ever more of the dense grid, comes up to the bound."""
    real_span = orth(np.vstack([case.span.real, case.span.imag]))
    span = real_span[: len(case.span)] + 1j * real_span[len(case.span) :]
    span, every = span if span.imag.any() else span.real, [goal, *limits]
    counts = [1 if isinstance(each, Ball) else len(each.rows) for each in every]
    chosen = [np.arange(0, count, 1 + count // 100) for count in counts]
    scale = bound if bound < INF else np.max(abs(goal.centre) / goal.radius, initial=0) or 1
    for _ in range(10):
        if x is not None:
            sizes = [
                abs(goal.rows @ x - goal.centre) / goal.radius,
                *(_excess(k, x) for k in limits),
            ]
            chosen = [np.union1d(k, _peaks(s)) for k, s in zip(chosen, sizes, strict=True)]
        least, x = _by_clarabel(goal, limits, chosen, span, size, scale)
        if x is None or least >= bound * (1 - case.grid_error):
            return least >= bound * (1 - case.grid_error)
        reached = np.max(abs(goal.rows @ x - goal.centre) / goal.radius, initial=0)
        holds = all((_excess(each, x) <= 1e-13 * size).all() for each in limits)
        assert not holds or reached >= bound * (1 - case.grid_error), f"Clarabel reached {reached}"
    return False


def _confirms_bound_on_gain(case, goal, limits, bound, size):
    """By HiGHS: whether no power spectrum lies well between the edges of a slightly lower error."""
    n, real = len(case.span), not np.iscomplexobj(case.span)
    around = np.exp(2j * np.pi * np.outer(np.linspace(-0.5, 0.5, 1201), -np.arange(n)))
    discs = [Discs(around, np.zeros(1201), np.full(1201, INF)), *limits]
    discs += [goal._replace(radius=goal.radius * 0.97 * bound)] * int(bound < INF)
    rows, centre, radius = (
        np.concatenate([x[k][:: 1 + len(x[k]) // 1300] for x in discs]) for k in range(3)
    )
    rows = rows / rows[:, :1]
    rows = rows.real if real else np.hstack([rows.real, rows.imag[:, 1:]])
    low, high = (np.maximum(abs(centre) + sign * radius, 0) ** 2 / size**2 for sign in (-1, 1))
    high = np.minimum(high, 1e4)
    per = 1 / np.where(high > low, high - low, 1)
    spare = np.where(low > 0, 1, np.min((high - low)[high > low]) * per) * (high > low)
    matrix = np.block(
        [[rows * per[:, None], (high > low)[:, None]], [-rows * per[:, None], spare[:, None]]]
    )
    cost, right = -np.eye(matrix.shape[1])[-1], np.r_[high * per, -low * per]
    found = linprog(cost, matrix, right, bounds=(None, None), options={"time_limit": 5})
    if found.status == 0 and -found.fun > 0.02:
        broken = (matrix[:, :-1] @ found.x[:-1] - right).max()
        assert broken > 1e-13, f"HiGHS meets a lower error with {-found.fun:.2g} to spare"
    return found.status == 2 or (found.status == 0 and found.fun >= -1e-9)


def judge_case(case):
    """Assert that every claim is true; give the design, its warnings, and what was confirmed."""
    design, told = designed(case.design)
    goal, limits = _written_out(case.goal), [_written_out(x) for x in case.limits(design)]
    asked = [x for x in (case.goal, *limits) if isinstance(x, Discs) and len(x.rows)]
    size = max(np.max(abs(x.centre)) / (np.max(abs(x.rows)) or 1) for x in asked) or 1.0
    x, bound = design_answer(case, design), float(design.lower_bound)
    values_of = abs if case.gain_only else lambda values: values
    if design.result.status == Status.INFEASIBLE:
        assert np.isnan(x).all()
        assert bound == INF
        x = None
    else:
        errors = abs(values_of(goal.rows @ x) - goal.centre) / goal.radius
        true = errors.max(initial=0)
        terms = abs(goal.rows) @ abs(x) + abs(goal.centre)
        ordinary = ROUND_OFF * np.max(abs(goal.rows).max(axis=1) * size / goal.radius, initial=0)
        floor = ordinary + 1e-14 * np.max(terms / goal.radius, initial=0)
        lost = case.digits_lost * np.max(terms / goal.radius, initial=0)
        figures = f"error {design.error:.9g}, true {true:.9g}, bound {bound:.9g}. {told}"
        assert true <= design.error * (1 + case.gap / 10) + floor, figures
        assert design.error <= true * (1 + case.grid_error) + floor, figures
        if design.success:
            assert true <= (1 + case.gap) * bound + 10 * ordinary + lost, figures
            assert bound <= design.error, figures
            in_span = np.linalg.lstsq(
                np.vstack([case.span.real, case.span.imag]), np.r_[x.real, x.imag]
            )[0]
            assert abs(case.span @ in_span - x).max() <= 1e-12 * abs(x).max(), "not of its kind"
            # A gain of minimum phase is as accurate as the power spectrum that it comes from.
            summed = abs(x).sum() * (max(abs(x).sum() / size, 1) if case.gain_only else 1)
            for each in limits:
                worst = _excess(each, x, values_of).max(initial=0)
                assert worst <= ROUND_OFF * size + 1e-14 * summed, f"a limit is passed by {worst}"
        if bound <= 1e3 * floor:
            return design, told, bool(design.success)
    if case.gain_only:
        return design, told, _confirms_bound_on_gain(case, goal, limits, bound, size)
    return design, told, _confirms_bound(case, goal, limits, bound, x, size)


def design_answer(case, design):
    """`monomial` may warn of digits that the judge's own allowance covers."""
    return designed(lambda: case.answer(design), check=False)[0]
