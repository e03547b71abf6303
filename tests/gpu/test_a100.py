"""What XLA's GPU compiler makes of the solve: `nox -s a100`."""

from itertools import product
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from a100 import as_if_on_a_gpu, compiled, loops_of
from judge import check_optimal
from marks import slow
from workloads import random_batch

import chebsolve
from chebsolve._call.inputs import check_call
from chebsolve._drivers.jax import compiled as programs
from chebsolve._libraries import jax as adapter

pytestmark = pytest.mark.own_session

# More lanes than a tile, and more in a tile than any loop of the solver's own has trips.
LANES, OWN_TRIPS = 1024, 32
FULL = "discs and gradients"
QUICK = [("simplex", "complex128", FULL), ("interior", "complex64", "free")]


def over_the_lanes(program):
    """XLA keeps the name of the operation that it has expanded into a loop."""
    loops = loops_of(program)
    return [
        x
        for x in loops
        if (x.trips or 0) > OWN_TRIPS or x.origin.endswith(("scatter", "scatter-add", "gather"))
    ]


def test_a_loop_over_the_lanes_is_seen():
    x = np.zeros((LANES, 4), complex)
    program = compiled(lambda x, lanes: x.at[lanes].set(x[:256]), x, np.zeros(256, int))
    assert over_the_lanes(program)


@pytest.mark.parametrize(
    ("method", "dtype", "task"),
    [
        pytest.param(*case, marks=() if case in QUICK else pytest.mark.slow)
        for case in product(["simplex", "interior"], ["complex128", "complex64"], ["free", FULL])
    ],
)
def test_no_loop_over_the_lanes(method, dtype, task):
    problem = {k: x.astype(dtype) for k, x in random_batch(LANES, 64, 8).items()}

    def solve(problem):
        return chebsolve.solve(**problem, method=method)

    def loss(problem):
        result = solve(problem)
        return jnp.sum(result.error) + jnp.sum(result.z.real)

    if task != "free":
        radii = np.ones((LANES, 8), problem["A"].real.dtype)
        problem |= {"B": problem["A"][:2], "c": radii[:, :2], "d": radii}
    program = compiled(solve if task == "free" else jax.grad(loss), problem)
    assert len(loops_of(program)) >= 4
    assert not over_the_lanes(program)
    assert "gesvd" not in program.as_text()  # above order 32, cuSOLVER takes one SVD at a time


@pytest.mark.parametrize("method", ["simplex", *slow("interior")])
def test_the_gpu_s_code_path_gives_right_answers_on_a_cpu(method):
    problem = random_batch(300, 20, 2) | {"d": 0.1}
    with as_if_on_a_gpu():
        result = chebsolve.solve(**problem | {"f": jnp.asarray(problem["f"])}, method=method)
    check_optimal(problem, result)


def test_chunks_follow_the_device_s_memory(monkeypatch):
    with as_if_on_a_gpu():
        call = check_call(random_batch(2, 256, 8), False, None, None, None, None, None)[1]
    sizes = []
    for limit in (2e9, 20e9):
        device = SimpleNamespace(platform="gpu", memory_stats={"bytes_limit": limit}.copy)
        monkeypatch.setattr(adapter, "jax_device", lambda _, device=device: device)
        sizes.append(programs.max_chunk_lanes(call))
    assert sizes[1] == pytest.approx(10 * sizes[0], rel=0.01)
