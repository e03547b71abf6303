"""Seeded families of small, well-scaled problems of the kinds that applications pose every day.

Their multipliers have components with few terms or none, which no method balances by itself. See
`families` for what a family is.
"""

import numpy as np

from chebsolve import LinearConstraint, NormConstraint


def _effectors(draw):
    """A few demands, met by 3 to 8 real actuators of which some act on only some demands."""
    rng = draw.rng
    n, m = int(rng.integers(3, 9)), int(rng.integers(2, 7))
    A = (rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.8)).round(rng.choice([1, 8]))
    A[rng.integers(m, size=n), np.arange(n)] = rng.uniform(0.3, 2, n)
    return {"A": A, "f": rng.normal(size=m) * rng.choice([1, 3, 10]), "group": m}, n


def allocation(draw):
    problem, n = _effectors(draw)
    limits = -draw.rng.uniform(0.3, 1, n), draw.rng.uniform(0.3, 1, n)
    return problem | {"constraints": [LinearConstraint(None, *limits)]}


def nonnegative(draw):
    problem, _ = _effectors(draw)
    return problem | {"constraints": [LinearConstraint(None, 0)]}


def mixture(draw):
    problem, n = _effectors(draw)
    simplex = [LinearConstraint(None, 0), LinearConstraint(np.ones((1, n)), 1, 1)]
    return problem | {"constraints": simplex}


def polygon(draw):
    """The nearest point of a regular polygon, in one coordinate or in both."""
    rng, sides = draw.rng, int(draw.rng.choice([4, 6, 8, 12, 36, 100]))
    angle = 2 * np.pi * np.arange(1, sides + 1) / sides
    A = [np.eye(2)[:1], np.eye(2)[1:], np.eye(2), rng.normal(size=(1, 2))][rng.integers(4)]
    f = rng.choice([-1, 1], len(A)) * rng.uniform(2, 10, len(A)) * abs(A).sum(axis=1)
    sides = LinearConstraint(np.c_[np.cos(angle), np.sin(angle)], -1)
    return {"A": A, "f": f, "group": int(rng.choice([1, len(A)])), "constraints": [sides]}


def sparse_everyday(draw):
    """Each row of A and of the constraints has two or three entries."""
    rng, n = draw.rng, int(draw.rng.integers(3, 13))

    def rows(count):
        return draw.data(count, n) * (rng.random((count, n)).argsort() < rng.integers(2, 4))

    A, inside, C = np.vstack([rows(n), np.eye(n)]), draw.unknowns(n) / 2, rows(rng.integers(1, n))
    limit = [
        LinearConstraint(C, ub=(C @ inside).real + rng.uniform(0, 0.3, len(C))),
        NormConstraint(C, np.array(0.3), C @ inside),
    ][rng.integers(2)]
    return draw.problem(A) | {"constraints": [limit], "group": int(rng.integers(1, 3))}


def _least_peak(draw, density):
    """With up to 3,000 unknowns, though few are so large. `inside` is feasible."""
    rng = draw.rng
    n = 12 * int(np.exp(rng.uniform(np.log(3), np.log(250 if rng.random() < 0.03 else 30))))
    B = draw.data(int(rng.integers(1, 9)), n)
    B = B * (rng.random(B.shape) < max(density, 24 / n))
    problem = {"A": None, "f": np.zeros(n), "real": bool(draw.field == "real z"), "B": B, "c": 0}
    if rng.random() < 0.5:
        problem["weights"] = rng.uniform(0.5, 2, n)
    return problem | {"group": int(rng.choice([1, 1, 2, 3]))}, draw.unknowns(n) / n**0.5


def sparse_least_peak(draw):
    problem, inside = _least_peak(draw, 0.1)
    return problem | {"g": problem["B"] @ inside}


def held_at_zero(draw):
    """Some unknowns, or groups of them, are switched off; the others may have to be positive."""
    rng, (problem, inside) = draw.rng, _least_peak(draw, draw.rng.choice([0.3, 1]))
    size = int(rng.choice([1, 1, 3]))
    radii = np.where(rng.random(len(inside) // size) < 0.1, 0, np.inf)
    inside = inside * (np.repeat(radii, size) > 0)
    problem |= {"d": radii} if size == 1 else {}
    constraints = [NormConstraint(None, radii, group=size)] * (size > 1)
    if rng.random() < 0.5:
        inside = inside - inside.real + abs(inside.real)
        constraints.append(LinearConstraint(None, 0))
    return problem | {"g": problem["B"] @ inside, "constraints": constraints}


EVERYDAY = [allocation, nonnegative, mixture, polygon, sparse_everyday, sparse_least_peak]
EVERYDAY.append(held_at_zero)
