"""A sharded batch on several CPU devices, which JAX sets up only when it starts."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import re, sys
import jax, numpy as np, chebsolve
from jax.sharding import AxisType, NamedSharding, PartitionSpec

mesh = jax.make_mesh((4,), ("batch",), axis_types=(AxisType[sys.argv[1]],))
rng = np.random.default_rng(0)
A, f = rng.normal(size=(30, 3)), rng.normal(size=(3, 16, 30))
expected = chebsolve.solve(A, f)
sharded = jax.device_put(f, NamedSharding(mesh, PartitionSpec(None, "batch")))

compiled = jax.jit(lambda f: chebsolve.solve(A, f)).lower(sharded).compile()
assert not re.search("all-gather|all-reduce|all-to-all|collective-permute", compiled.as_text())
for result in (chebsolve.solve(A, sharded), compiled(sharded)):
    np.testing.assert_allclose(result.error, expected.error, rtol=1e-7)
    assert [shard.data.shape for shard in result.z.addressable_shards] == [(3, 4, 3)] * 4
    assert [shard.data.shape for shard in result.dual.addressable_shards] == [(3, 4, 33)] * 4

from chebsolve._drivers.jax import sharding
programs = sharding._shard_mapped_solve._cache_size()
assert chebsolve.solve(A, sharded, rtol=1e-9, max_iter=999).success.all()
assert sharding._shard_mapped_solve._cache_size() == programs

with jax.set_mesh(mesh):
    gradient = jax.grad(lambda f: chebsolve.solve(A, f).error.sum())(sharded)
np.testing.assert_allclose(gradient, -expected.dual[..., :30], atol=1e-7)
"""


@pytest.mark.parametrize("axis_type", ["Auto", "Explicit"])
@pytest.mark.slow
def test_each_shard_is_solved_where_it_is(axis_type):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_ENABLE_X64": "1"}
    subprocess.run([sys.executable, "-c", SCRIPT, axis_type], check=True, env=environment)


COMMITTED = """
import sys
import jax, numpy as np, chebsolve
second, A = jax.devices()[1], np.ones((3, 1))
f = jax.device_put(np.array([[0.0, 1, 5]]), second)
results = [chebsolve.solve(x, f) for x in (A, jax.numpy.asarray(A))] + [chebsolve.solve(A, f[:0])]
arrays = jax.tree.leaves(results)
if sys.argv[1] == "all":
    fit = chebsolve.polyfit([0.0, 1, 2], f, 1)
    design = chebsolve.design_fir(5, [0, 0.1, 0.4, 0.5], f[0, 1::-1])
    arrays += [fit.error, fit.success, fit([1.0]), design.taps, design.lower_bound]
    arrays += [jax.grad(lambda f: chebsolve.solve(A, f).error.sum())(f)]
    arrays += [jax.jit(lambda: chebsolve.solve(A, f, rescue=False).z)()]
assert [x.devices() for x in arrays] == [{second}] * len(arrays)
assert abs(results[0].error - 2.5) < 1e-2
"""


@pytest.mark.parametrize("calls", ["solve", pytest.param("all", marks=pytest.mark.slow)])
def test_results_land_where_an_argument_is_committed(calls):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", COMMITTED, calls], check=True, env=environment)
