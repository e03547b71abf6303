"""Seeded families of awkward problems with half planes and norm bounds; see `families`.

Most take `norms`, which says whether some of their constraints are norm bounds.
"""

from dataclasses import replace
from functools import partial

import families
import numpy as np
from families import Case

from chebsolve import LinearConstraint, NormConstraint


def _intervals(draw, inside):
    """One-sided, two-sided, equal and absent limits about a known point."""
    rng, rows = draw.rng, draw.rng.integers(1, 3 * draw.n + 2)
    A = None if rng.random() < 0.3 else draw.data(rows, draw.n)
    value = (inside if A is None else A @ inside).real
    below, above = rng.uniform(0, 0.6, (2, len(value)))
    kind = rng.choice(5, len(value), p=[0.35, 0.35, 0.15, 0.05, 0.1])
    lb = value - np.choose(kind, [below, np.inf, below, 0, np.inf])
    return LinearConstraint(A, lb, value + np.choose(kind, [np.inf, above, above, 0, np.inf]))


def _ball(draw, inside):
    rng, rows = draw.rng, draw.rng.integers(1, 2 * draw.n + 2)
    A = None if rng.random() < 0.3 else draw.data(rows, draw.n)
    value, kind = inside if A is None else A @ inside, rng.choice(4, p=[0.5, 0.35, 0.07, 0.08])
    centre = [value + 0.3 * draw.data(len(value)), 0 * value, value, value][kind]
    ub = np.linalg.norm(value - centre) * rng.uniform(1.02, 1.5)
    return NormConstraint(A, np.array(np.inf if kind == 3 else ub), centre)


def _some(draw, norms, inside=None):
    inside = draw.unknowns(draw.n) * 0.5 if inside is None else inside
    makers = [_ball] * draw.rng.integers(1, 4) + [_intervals] * draw.rng.integers(2)
    makers = makers if norms else [_intervals] * draw.rng.integers(1, 3)
    return {"constraints": [makers[k](draw, inside) for k in draw.rng.permutation(len(makers))]}


def _matrix(draw, each):
    return np.eye(draw.n) if each.A is None else each.A


def _with_each(problem, change):
    return problem | {"constraints": [change(each) for each in problem["constraints"]]}


def _limits_times(each, factor):
    names = [name for name in vars(each) if name not in ("A", "group")]
    return replace(each, **{name: getattr(each, name) * factor for name in names})


def plain(draw, norms):
    return draw.problem() | _some(draw, norms)


def beside_discs(draw, norms):
    inside = draw.unknowns(draw.n) * 0.5
    return draw.problem() | draw.discs(inside) | _some(draw, norms, inside)


def awkward_objective(draw, norms):
    choices = "weighted symmetric repeated_rows small_integers zero_rows_and_columns filters"
    base = getattr(families, draw.rng.choice(choices.split()))(draw)
    base = {name: x for name, x in base.items() if name in ("A", "f", "weights", "real")}
    draw.n = base["A"].shape[1]
    return base | _some(draw, norms)


def underdetermined(draw, norms):
    base = draw.rng.choice([families.few_rows, families.dependent_columns])(draw)
    return draw.problem(base["A"], base["f"]) | _some(draw, norms)


def nearly_exact(draw, norms):
    A, z = draw.data(draw.m, draw.n), draw.unknowns(draw.n)
    noise = draw.rng.choice([0, 10 ** draw.rng.uniform(*((-4, -2) if draw.single else (-10, -3)))])
    at_edge = NormConstraint(None, np.linalg.norm(z)) if norms else LinearConstraint(None, z.real)
    limits = _some(draw, norms, z) if draw.rng.random() < 0.5 else {"constraints": [at_edge]}
    return draw.problem(A, A @ z + noise * draw.data(draw.m)) | limits


def far_away(draw, norms):
    inside = draw.unknowns(draw.n) * 10 ** draw.rng.uniform(1, 3)
    return draw.problem() | _some(draw, norms, inside)


def uneven_rows(draw, norms):
    def scaled(each):
        A = _matrix(draw, each)
        factor = 10 ** draw.rng.uniform(-8, 8, len(A) if hasattr(each, "lb") else ())
        return replace(_limits_times(each, factor), A=A * np.asarray(factor)[..., None])

    problem = plain(draw, norms)
    return Case(problem, _with_each(problem, scaled), scale=1)


def uneven_unknowns(draw, norms):
    problem, factor = plain(draw, norms), 10 ** draw.rng.uniform(-6, 6, draw.n)
    posed = _with_each(problem, lambda each: replace(each, A=_matrix(draw, each) * factor))
    return Case(problem, posed | {"A": problem["A"] * factor}, lambda z: z / factor, 1)


def extreme_units(draw, norms):
    problem, most = plain(draw, norms), 11 if draw.single else 95
    A, f, C = 10 ** draw.rng.uniform(-most, most, 3)

    def scaled(each):
        return replace(_limits_times(each, C * (f / A)), A=_matrix(draw, each) * C)

    posed = _with_each(problem, scaled) | {"A": problem["A"] * A, "f": problem["f"] * f}
    return Case(problem, posed, lambda z: z * (f / A), f)


def ill_conditioned_unknowns(draw, norms):
    problem, change = plain(draw, norms), families.ill_conditioned_matrix(draw)
    posed = _with_each(problem, lambda each: replace(each, A=_matrix(draw, each) @ change))
    lift = partial(np.linalg.solve, change)
    return Case(
        problem, posed | {"A": problem["A"] @ change}, lambda z: lift(z.astype(change.dtype))
    )


def weak_objective(draw, norms):
    """A alone is ill-conditioned, and z is held by bounds or by its norm."""
    A, size = (
        draw.data(draw.m, draw.n) @ families.ill_conditioned_matrix(draw),
        draw.rng.uniform(1, 30),
    )
    box = [LinearConstraint(turn * np.eye(draw.n), -size, size) for turn in (1, 1j)]
    held = [NormConstraint(None, size)] if norms else box[: 1 + (draw.field == "complex")]
    return draw.problem(A) | {"constraints": held}


def stand_ins_for_infinity(draw, norms):
    """Absent limits written as large numbers."""

    def finite(each):
        large = 10 ** draw.rng.uniform(6, 30)
        names = [name for name in ("lb", "ub") if hasattr(each, name)]
        return replace(each, **{x: np.clip(getattr(each, x), -large, large) for x in names})

    problem = plain(draw, norms)
    return Case(problem, _with_each(problem, finite), scale=1)


def redundant(draw, norms):
    """Constraints given twice, and many half planes through one point."""
    inside = draw.unknowns(draw.n) * 0.5
    problem = draw.problem() | _some(draw, norms, inside)
    again = [_limits_times(replace(x, A=2 * _matrix(draw, x)), 2) for x in problem["constraints"]]
    A = draw.data(3 * draw.n, draw.n)
    A *= np.sign((A @ draw.unknowns(draw.n)).real)[:, None]
    cone = [LinearConstraint(A, (A @ inside).real)] * draw.rng.integers(2)
    return problem | {"constraints": problem["constraints"] + again + cone}


def conflicting_pair(draw, norms):
    """Two constraints that miss, or overlap, by as little as 1e-6."""
    rng, z, way = draw.rng, draw.unknowns(draw.n), draw.unknowns(draw.n)
    way /= np.linalg.norm(way)
    miss = rng.choice([1, 1, -1]) * 10 ** rng.uniform(-3 if draw.single else -6, -0.5)
    row, level = way.conj()[None], np.vdot(way, z).real
    first = NormConstraint(None, 1, z - way) if norms else LinearConstraint(row, ub=level)
    second = LinearConstraint(4 * row, 4 * (level + miss))
    if norms and rng.random() < 0.5:
        second = NormConstraint(None, 2, z + (2 + miss) * way)
    return draw.problem() | {"constraints": [first, second]}


def crowded_limits(draw, norms):
    """Random constraints, which as often as not have no point in common."""
    rng, rows = draw.rng, draw.rng.integers(1, 5 * draw.n + 1)
    found = [LinearConstraint(draw.data(rows, draw.n), rng.normal(size=rows))]
    for size in rng.integers(1, draw.n + 2, rng.integers(1, 4) * norms):
        ub = np.sqrt(size) * rng.uniform(0.5, 3)
        found.append(NormConstraint(draw.data(size, draw.n), ub, draw.data(size)))
    return draw.problem() | {"constraints": found}


def tangent(draw, norms):
    """Sets that touch exactly, so that nothing lies inside both."""
    rng, n = draw.rng, draw.n
    used = np.arange(n) < rng.choice([k for k in (1, 4, 9) if k <= n])
    signs, corner = rng.choice([-1.0, 1], n) * used, rng.integers(-2, 3, n) * 1.0
    plane = LinearConstraint(signs[None], signs @ corner)
    problem, radius = draw.problem(), np.sqrt(used.sum())
    if not norms:
        box = LinearConstraint(np.diag(signs), ub=signs * corner)
        fixed = LinearConstraint(np.diag(signs), signs * corner, signs * corner)
        return Case(
            problem | {"constraints": [fixed]}, problem | {"constraints": [plane, box]}, scale=1
        )
    ball, opposite = (NormConstraint(None, radius, corner + k * signs) for k in (-1, 1))
    touching = [ball, plane if rng.random() < 0.5 else opposite]
    return Case(problem | {"h": corner, "d": 0}, problem | {"constraints": touching})


def shapes(draw, norms):
    """Monotone, convex or non-negative fits, in powers or in Chebyshev polynomials."""
    rng, draw.field = draw.rng, "real"
    x, grid = np.linspace(-1, 1, draw.m + 10), np.linspace(-1, 1, rng.integers(5, 120))
    basis = rng.choice([np.polynomial.Polynomial, np.polynomial.Chebyshev][draw.single :])
    columns = [basis.basis(k) for k in range(min(draw.n, 12) + 1)]
    f = [abs(x), np.sign(x), np.maximum(x, 0) ** 2, np.sin(4 * x)][rng.integers(4)]
    order, noise = rng.integers(3), rng.choice([0, 0.05]) * draw.data(len(x))
    found = [LinearConstraint(np.column_stack([p.deriv(order)(grid) for p in columns]), 0)]
    found += [NormConstraint(None, rng.uniform(0.3, 3))] * norms
    A = np.column_stack([p(x) for p in columns])
    return draw.problem(A, f + noise) | {"constraints": found}


def sparse_limits(draw, norms):
    """Signs and orderings of the unknowns, many of which end at exactly 0."""
    rng, n = draw.rng, draw.n
    A = abs(draw.data(draw.m, n)) if rng.random() < 0.5 else draw.data(draw.m, n)
    found = [LinearConstraint(None, 0), LinearConstraint(np.diff(np.eye(n), axis=0), 0)]
    found += [LinearConstraint(np.ones((1, n)), 1, 1)]
    found = [each for each in found if rng.random() < 0.6] or found[:1]
    found += [NormConstraint(np.eye(n)[: n // 2 + 1], rng.choice([0, 0.5, 1.5]))] * norms
    return draw.problem(A + 0 * draw.data(1)) | {"constraints": found}


_BOTH = (
    plain,
    beside_discs,
    awkward_objective,
    underdetermined,
    nearly_exact,
    far_away,
    uneven_rows,
    uneven_unknowns,
    extreme_units,
    ill_conditioned_unknowns,
    weak_objective,
    stand_ins_for_infinity,
    redundant,
    conflicting_pair,
    crowded_limits,
    tangent,
    shapes,
    sparse_limits,
)


class _Family:
    """One of those above, with `norms` fixed. A pool of processes can pickle it."""

    def __init__(self, make, norms):
        self.make, self.norms = make, norms
        self.__name__ = f"{'norms' if norms else 'planes'}_{make.__name__}"

    def __call__(self, draw):
        return self.make(draw, self.norms)


WITH_HALF_PLANES, WITH_NORMS = ([_Family(x, norms) for x in _BOTH] for norms in (False, True))
