"""Problems to differentiate, and central differences to check against."""

from functools import partial

import numpy as np

from chebsolve import FourierMatrix, LinearConstraint, NormConstraint, solve
from chebsolve._examples import gaussian


def constrained_problem(rng, kind):
    def draw(*shape):
        return rng.normal(size=shape) if "real data" in kind else gaussian(rng, *shape)

    problem = {"A": draw(30, 5), "f": 3 * draw(3, 30), "weights": rng.uniform(0.5, 1, (3, 30))}
    problem |= {"B": draw(2, 5), "g": 0.02 * draw(3, 2), "c": np.array([0.1, 0.15])}
    if "groups" in kind:
        problem["caps"] = np.array([0.04, 0.05, 9])
        return problem | {"N": draw(6, 5), "centre": 0.01 * draw(6), "c": 0.3 * problem["c"]}
    if "identity" in kind:
        del problem["A"]
        problem |= {"f": 0.1 * draw(3, 30), "B": draw(2, 30), "g": 30 * draw(3, 2)}
        return problem | {"h": 0.01 * draw(30), "d": np.r_[0.05, np.full(29, 99)]}
    if kind.startswith("limits"):
        problem |= {
            "g": 0.3 * problem["g"],
            "c": 0.3 * problem["c"],
            "L": draw(3, 5),
            "lb": np.array([-0.01, -0.02, -9]),
            "ub": np.full((3, 3), 0.02),
        }
        return problem | {"N": draw(4, 5), "centre": 0.01 * draw(4), "norm": np.full(3, 0.1)}
    return problem | {"h": 0.01 * draw(5), "d": np.array([0.05, 0.1, 9, 9, 9])}


def solved(problem, **options):
    """A problem is a flat dictionary, so that its constraints' arrays can be moved by name."""
    problem = dict(problem)
    if "L" in problem:
        linear = LinearConstraint(*map(problem.pop, ("L", "lb", "ub")))
        norm = NormConstraint(*map(problem.pop, ("N", "norm", "centre")))
        options |= {"constraints": [linear, norm], "method": "auto"}
    if "caps" in problem:
        norms = NormConstraint(*map(problem.pop, ("N", "caps", "centre")), group=2)
        options |= {"constraints": norms, "group": 2, "method": "auto"}
    if "A" not in problem:
        problem["A"], options["method"] = None, "auto"
    return solve(**problem, **options)


def like(rng, x):
    return gaussian(rng, *x.shape) if np.iscomplexobj(x) else rng.normal(size=x.shape)


def central_difference(function, problem, direction, step=1e-5):
    ends = [function({k: x + t * direction[k] for k, x in problem.items()}) for t in (step, -step)]
    return [(ahead - behind) / (2 * step) for ahead, behind in zip(*ends, strict=True)]


def z_slope(problem, direction, observed, mix):
    """The slope of the error plus a mixture of what is observed of z, by central differences."""

    def loss(moved):
        result = solve(**problem | moved, rtol=1e-13)
        return [result.error.sum() + (observed(result.z) * mix).real.sum()]

    return central_difference(loss, {k: problem[k] for k in direction}, direction)[0]


# Each of the following returns a problem, a function that draws a direction in which its solution
# is differentiable, and a function that picks out the part of z that is unique.


def _regular(problem, names):
    return problem, lambda rng: {k: like(rng, problem[k]) for k in names}, lambda z: z


def _identity(rng, real_data=False, **options):
    def draw(*shape):
        return rng.normal(size=shape) if real_data else gaussian(rng, *shape)

    problem = {"A": None, "f": 0.01 * draw(2, 48), "B": draw(4, 48), "g": 9 * draw(2, 4), "c": 0}
    problem |= {"weights": rng.uniform(0.5, 1, 48)} | options
    return _regular(problem, ["f", "B", "g", "weights"])


def _fourier(rng, **options):
    problem = {"A": FourierMatrix(256, rng.permutation(64)[:32])}
    problem["f"] = np.fft.fft(rng.normal(size=(2, 256))) + gaussian(rng, 2, 256)
    return _regular(problem | {"weights": rng.uniform(0.5, 1, 256)} | options, ["f", "weights"])


def _fourier_constraint(rng):
    problem = {"A": gaussian(rng, 60, 32), "f": gaussian(rng, 2, 60), "c": np.full(256, 0.4)}
    return _regular(problem | {"B": FourierMatrix(256, rng.permutation(64)[:32])}, "Afc")


STRUCTURED = {
    "identity": _identity,
    "identity, real data": partial(_identity, real_data=True),
    "identity, groups": partial(_identity, group=3),
    "identity, discs": partial(_identity, d=np.where(np.arange(48) < 6, np.arange(48) / 50, 9)),
    "identity, half planes": partial(_identity, constraints=LinearConstraint(None, -0.1)),
    "identity, balls": partial(
        _identity, constraints=NormConstraint(None, [0.3] + [9] * 11, group=4)
    ),
    "Fourier": _fourier,
    "Fourier, real z": partial(_fourier, real=True),
    "Fourier, groups and a ball": partial(_fourier, group=2, constraints=NormConstraint(None, 0.3)),
    "Fourier constraint": _fourier_constraint,
}


def _repeated_rows(rng):
    problem = {"A": np.tile(gaussian(rng, 12, 3), (3, 1)), "f": np.tile(gaussian(rng, 12), 3)}
    direction = {"A": np.tile(gaussian(rng, 12, 3), (3, 1)), "f": np.tile(gaussian(rng, 12), 3)}
    return problem, lambda _: direction, lambda z: z


def _repeated_equalities(rng):
    problem = {"A": gaussian(rng, 20, 3), "f": gaussian(rng, 20), "g": np.ones(4), "c": 0}
    return _regular(problem | {"B": np.ones((4, 3))}, "Af")


def _repeated_columns(rng, A):
    problem, moved, _ = _regular({"A": A, "f": gaussian(rng, A.shape[0])}, "f")
    return problem, moved, lambda z: z[:1] + z[-1:]


def _free_unknown(rng):
    """The last unknown only has to stay within its bounds."""
    A = np.c_[rng.normal(size=(20, 3)), np.zeros(20)]
    problem, moved, _ = _regular({"A": A, "f": rng.normal(size=20), "d": 1}, "f")
    return problem, moved, lambda z: z[:3]


def _exact_fit(rng):
    A = np.linspace(0, 1, 200)[:, None] ** np.arange(5)
    return {"A": A, "f": A @ np.ones(5)}, lambda rng: {"f": A @ rng.normal(size=5)}, lambda z: z


def _monomials(rng):
    x = np.linspace(0, 1, 60)
    return _regular({"A": x[:, None] ** np.arange(10), "f": abs(x - 0.4) ** 0.5}, "f")


def _toeplitz(rng):
    A = np.exp(1j * np.outer(rng.uniform(-3, 3, 80), np.arange(14)))
    return _regular({"A": A, "f": gaussian(rng, 80), "method": "interior"}, "Af")


DEGENERATE = {
    "repeated rows": _repeated_rows,
    "repeated equalities": _repeated_equalities,
    "repeated columns": lambda rng: _repeated_columns(rng, gaussian(rng, 20, 3)[:, [0, 1, 2, 0]]),
    "repeated frequencies": lambda rng: _repeated_columns(rng, FourierMatrix(256, [*range(32), 0])),
    "a free unknown": _free_unknown,
    "an exact fit": _exact_fit,
    "ill-conditioned": _monomials,
    "Toeplitz, which the change ends": _toeplitz,
}
