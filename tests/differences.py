"""Problems to differentiate, and central differences to check against."""

import numpy as np

from chebsolve import LinearConstraint, NormConstraint, solve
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
