"""Seeded families with groups, and with the identity for A; see `families`."""

import constrained_families as constrained
import numpy as np
from constrained_families import WITH_HALF_PLANES, WITH_NORMS
from families import FAMILIES, Case

from chebsolve import LinearConstraint, NormConstraint


def _in_groups(problem, group):
    """With its first rows again, if that takes more."""
    rows = np.arange(-(-len(problem["f"]) // group) * group) % len(problem["f"])
    by_row = {k: problem[k][rows] for k in ("A", "f", "weights") if np.ndim(problem.get(k))}
    return problem | by_row | {"group": group}


class _Grouped:
    """Any other family, with its rows in groups. A pool of processes can pickle it."""

    def __init__(self, family):
        self.family, self.__name__ = family, f"groups_{family.__name__}"

    def __call__(self, draw):
        made = self.family(draw)
        case = made if isinstance(made, Case) else Case(made, made, scale=1)
        rows = len(case.posed["f"])
        group = int(draw.rng.choice([2, 2, 3, 4, 11, rows]))
        plain = _in_groups(case.plain, group)
        scale = case.scale if len(case.plain["f"]) == rows else np.nan
        return case._replace(plain=plain, posed=_in_groups(case.posed, group), scale=scale)


def _grouped_balls(draw, inside, identity=False):
    """Some of radius 0 or inf, about a known point."""
    rng, n = draw.rng, len(inside)
    group = int(rng.choice([k for k in (1, 2, 3, 4) if n % k == 0 or not identity]))
    A = None if identity else draw.data(group * rng.integers(1, 2 + min(n // 8, 3 * n)), n)
    value = (inside if identity else A @ inside).reshape(-1, group)
    kind = rng.choice(3, len(value), p=[0.85, 0.07, 0.08])
    centre = value + 0.3 * draw.data(*value.shape) * (kind != 1)[:, None]
    radius = np.linalg.norm(value - centre, axis=1) * rng.uniform(1.02, 1.5, len(value))
    return NormConstraint(A, np.choose(kind, [radius, 0, np.inf]), centre.ravel(), group=group)


def grouped_bounds(draw):
    inside = draw.unknowns(draw.n) * 0.5
    found = [
        _grouped_balls(draw, inside, draw.rng.random() < 0.3)
        for _ in range(draw.rng.integers(1, 4))
    ]
    found += constrained._some(draw, True, inside)["constraints"] * int(draw.rng.random() < 0.3)
    problem = draw.problem() | {"constraints": found}
    return _in_groups(problem, int(draw.rng.integers(1, 4)))


def smallest_balls(draw):
    """Around points that may repeat, or lie on a sphere or a line."""
    rng, k = draw.rng, draw.n % 4 + 2
    points = draw.data(draw.m, k)
    points = [
        points,
        points.round(),
        points / np.linalg.norm(points, axis=1, keepdims=True),
        points[:, :1] * points[0],
        points + 1e6 ** (not draw.single),
    ][rng.integers(5)]
    return draw.problem(np.tile(np.eye(k), (draw.m, 1)), points.ravel()) | {"group": k}


def _identity(draw):
    """With enough unknowns that it is not formed; and a point that is to be feasible."""
    rng, draw.n = draw.rng, 12 * int(draw.rng.integers(*(4, 8) if draw.n < 25 else (22, 60)))
    problem = draw.problem(np.eye(draw.n), draw.data(draw.n) * rng.integers(2)) | {"A": None}
    if rng.random() < 0.3:
        problem["weights"] = 10 ** rng.uniform(-2, 1, draw.n) * (
            rng.random(draw.n) > rng.choice([0, 0.03])
        )
    if rng.random() < 0.3:
        problem["group"] = int(rng.choice([2, 3, 12, draw.n]))
    inside, B = draw.unknowns(draw.n), draw.data(rng.integers(1, 9), draw.n)
    radii = rng.choice([0, 0, 1]) * rng.uniform(0, 2, len(B)) * (rng.random(len(B)) < 0.7)
    return problem | {"B": B, "g": B @ inside, "c": radii}, inside


def least_peak(draw):
    return _identity(draw)[0]


def least_peak_with_limits(draw):
    rng, (problem, inside) = draw.rng, _identity(draw)
    rows, real = draw.data(rng.integers(1, 4), draw.n), inside.real
    each = [
        LinearConstraint(None, real - rng.uniform(0, 1, draw.n), np.where(real > 0, np.inf, 0)),
        LinearConstraint(rows, (rows @ inside).real),
        NormConstraint(None, np.linalg.norm(inside) * rng.uniform(1, 1.2), 0 * inside),
        NormConstraint(rows, np.array(0.5), rows @ inside),
        _grouped_balls(draw, inside, identity=True),
        _grouped_balls(draw, inside),
    ]
    problem["constraints"] = [x for x in each if rng.random() < 0.3]
    if rng.random() < 0.4:
        problem["h"] = np.where(rng.random(draw.n) < 0.1, inside, 0)
        problem["d"] = abs(inside - problem["h"]) * rng.choice([1.05, 2, np.inf], draw.n) ** (
            problem["h"] == 0
        )
    return problem


def least_peak_at_its_limit(draw):
    """Actuators that saturate: a bound that is too low, or only just high enough."""
    rng, (problem, inside) = draw.rng, _identity(draw)
    least = abs(np.linalg.lstsq(problem["B"], problem["g"])[0]).mean() * rng.uniform(0.3, 2)
    if rng.random() < 0.5:
        return problem | {"d": least * rng.uniform(0.5, 1.5, len(inside))}
    return problem | {"constraints": [NormConstraint(None, np.array(least * draw.n**0.5))]}


def least_peak_badly_scaled(draw):
    rng, problem = draw.rng, _identity(draw)[0]
    reach = 3 if draw.single else 12
    rows, size = 10 ** rng.uniform(-reach, reach, len(problem["B"])), 10 ** rng.uniform(-4, 4) ** 3
    size = float(np.clip(size, 1e-12, 1e12)) if draw.single else size
    posed = problem | {"B": problem["B"] * rows[:, None], "f": problem["f"] * size}
    posed |= {name: problem[name] * rows * size for name in "gc"}
    return Case(problem, posed, lambda z: z * size, size)


def least_peak_with_awkward_rows(draw):
    """Rows that repeat or are sparse, of small integers, or smooth."""
    rng, (problem, inside) = draw.rng, _identity(draw)
    B = problem["B"]
    B = [
        np.vstack([B, B[:1], 0 * B[:1]]),
        B * (rng.random(B.shape) < 0.1),
        B.round(),
        np.linspace(-1, 1, draw.n) ** np.arange(min(len(B), 5))[:, None] + 0 * B[0],
        B * 10 ** rng.uniform(-3, 0, draw.n),
    ][rng.integers(5)]
    return problem | {"B": B, "g": B @ inside, "c": np.zeros(len(B))}


WITH_GROUPS = [
    *map(_Grouped, [*FAMILIES, *WITH_HALF_PLANES[:6], *WITH_NORMS]),
    grouped_bounds,
    smallest_balls,
]
WITH_IDENTITY = [
    least_peak,
    least_peak_with_limits,
    least_peak_at_its_limit,
    least_peak_badly_scaled,
    least_peak_with_awkward_rows,
]
