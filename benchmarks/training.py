"""Time a solve as a layer of a network: `nox -s bench_training`.

The first table gives the cost of each gradient over that of the solve alone. The second sets a
training step, which is a solve and the gradient of a loss on z, beside cvxpylayers'.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from measure import best_times
from report import header, row
from workloads import Workload, random_batch, workload

import chebsolve
from chebsolve._examples import gaussian


def precoding() -> Workload:
    """The least peak on 200 antennas that gives each of 12 users its symbol."""
    rng = np.random.default_rng(0)
    channel = {"B": gaussian(rng, 12, 200), "g": gaussian(rng, 64, 12), "c": 0}
    return {"A": None, "f": np.zeros(200)} | channel


def tones() -> Workload:
    rng = np.random.default_rng(0)
    A = chebsolve.FourierMatrix(1024, rng.permutation(256)[:48])
    return {"A": A, "f": gaussian(rng, 16, 1024)}


PROBLEMS: dict[str, tuple[Callable[[], Workload], str]] = {
    "dense, 64 x 4": (partial(workload, "small", 1024), "f"),
    "dense, 256 x 8": (partial(workload, "medium", 256), "f"),
    "dense, 128 x 32, each its own": (partial(random_batch, 32, 128, 32, own=True), "A"),
    "discs": (partial(workload, "discs", 128), "c"),
    "precoding": (precoding, "g"),
    "tones": (tones, "f"),
}
"""Each problem, with the argument in which it is differentiated."""

LOSSES = {
    "error": lambda result: result.error.sum(),
    "z": lambda result: (abs(result.z) ** 2).sum(),
}


def _torch_steps(problem: Workload, name: str) -> dict[str, Callable[[], Any]]:
    data = {k: torch.tensor(x) if isinstance(x, np.ndarray) else x for k, x in problem.items()}

    def gradient(loss: Callable[..., Any]) -> Any:
        x = data[name].clone().requires_grad_()
        return torch.autograd.grad(loss(chebsolve.solve(**data | {name: x}, workers=1)), x)[0]

    steps = {k: partial(gradient, loss) for k, loss in LOSSES.items()}
    return {"solve": partial(chebsolve.solve, **data, workers=1)} | steps


def _jax_steps(problem: Workload, name: str) -> dict[str, Callable[[], Any]]:
    import jax

    jax.config.update("jax_enable_x64", True)

    def solved(x: Any) -> chebsolve.Result:
        return chebsolve.solve(**problem | {name: x}, rescue=False)

    functions = {k: jax.grad(lambda x, f=loss: f(solved(x))) for k, loss in LOSSES.items()}
    x = jax.numpy.asarray(problem[name])
    compiled = {
        k: jax.jit(f).lower(x).compile() for k, f in ({"solve": solved} | functions).items()
    }
    return {k: lambda f=f: jax.block_until_ready(f(x)) for k, f in compiled.items()}


def costs(library: str) -> None:
    header(f"{library}: problem", "solve, ms", "with the gradient of `error`", "of `z`")
    for label, (make, name) in PROBLEMS.items():
        times = best_times({"torch": _torch_steps, "jax": _jax_steps}[library](make(), name))
        ratios = (f"{times[k] / times['solve']:.2f}" for k in LOSSES)
        row(label, f"{1e3 * times['solve']:.0f}", *ratios)


def _peer_step(problem: Workload, name: str, solver: str) -> Callable[[], Any]:
    """Return cvxpylayers' step, on the real and imaginary parts. Its set-up is not timed."""
    import cvxpy as cp
    from cvxpylayers.torch import CvxpyLayer

    matrix = problem["B" if name == "g" else "A"]
    z, error = cp.Variable((2, matrix.shape[1])), cp.Variable()
    given = cp.Parameter((2, matrix.shape[0]))
    real, imag = matrix.real, matrix.imag
    residual = cp.vstack([real @ z[0] - imag @ z[1], imag @ z[0] + real @ z[1]]) - given
    bounded = z if name == "g" else residual
    constraints = [cp.SOC(error * np.ones(bounded.shape[1]), bounded, axis=0)]
    constraints += [residual == 0] * (name == "g")
    layer = CvxpyLayer(cp.Problem(cp.Minimize(error), constraints), [given], [z], solver=solver)
    settings = {"solve_method": "Clarabel", "n_jobs_forward": 1, "n_jobs_backward": 1}
    settings = settings if solver == "DIFFCP" else {}

    def step() -> Any:
        x = torch.tensor(problem[name], requires_grad=True)
        (found,) = layer(torch.stack([x.real, x.imag], dim=1), solver_args=settings)
        return torch.autograd.grad((found**2).sum(), x)[0]

    return step


def beside_peers() -> None:
    header("problem", "chebsolve, ms", "peer", "ms", "ratio", "median difference of the gradients")
    for label in ("dense, 256 x 8", "precoding"):
        make, name = PROBLEMS[label]
        problem = make()
        problem[name] = problem[name][:64]
        steps = {solver: _peer_step(problem, name, solver) for solver in ("MOREAU", "DIFFCP")}
        ours = _torch_steps(problem, name)["z"]
        gradient, times = ours(), best_times(steps | {"ours": ours}, rounds=3)
        for solver, step in steps.items():
            difference = ((step() - gradient).norm(dim=1) / gradient.norm(dim=1)).median()
            cells = f"{1e3 * times[solver]:,.0f}", f"{times[solver] / times['ours']:.1f}"
            row(label, f"{1e3 * times['ours']:.0f}", solver.title(), *cells, f"{difference:.0e}")


if __name__ == "__main__":
    studies = {
        "torch": partial(costs, "torch"),
        "jax": partial(costs, "jax"),
        "peers": beside_peers,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=studies, default=list(studies))
    torch.set_num_threads(1)
    for study in parser.parse_args().only:
        studies[study]()
