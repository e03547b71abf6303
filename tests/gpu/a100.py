"""Have XLA's GPU compiler build a program for an A100, with no GPU, and read what it made."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import NamedTuple
from unittest import mock

import jax
from jax._src.lib import _jax
from jax.experimental import topologies

from chebsolve._libraries import JAX, NUMPY

BYTES_A_SECOND = 1555e9

_DEVICE = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": int(BYTES_A_SECOND),
    "device_memory_size": 40 * 2**30,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}


@cache
def _device():
    numbers = " ".join(f"{name}: {value}" for name, value in _DEVICE.items())
    description = (
        f"gpu_device_info {{ {numbers} cuda_compute_capability {{ major: 8 }} }} "
        'platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-40GB" '
        "runtime_version { major: 12 minor: 9 } dnn_version_info { major: 9 minor: 10 }"
    )
    found = topologies.get_topology_desc(
        "a100", "cuda", target_config=description, topology="1x1x1"
    )
    return found.devices[0]


@contextmanager
def as_if_on_a_gpu() -> Iterator[None]:
    on_gpu = partial(mock.patch.object, attribute="is_on_gpu", return_value=True)
    with on_gpu(JAX), on_gpu(NUMPY):
        yield


def compiled(function, *examples):
    """`function`, built for arrays with the shapes and types of the examples."""
    sharding = jax.sharding.SingleDeviceSharding(_device())
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), examples
    )
    with as_if_on_a_gpu():
        return jax.jit(function).lower(*shapes).compile()


class Loop(NamedTuple):
    trips: int | None  # None if that depends on the data
    kernels: int  # in its body, not counting inner loops and branches
    origin: str


_KERNEL = r" (?:fusion|custom-call|copy|sort)\("


def kernels_of(program):
    """Those of a program with no loops."""
    return len(re.findall(_KERNEL, program.as_text().partition("\nENTRY")[2]))


def bytes_and_operations(program):
    """XLA's counts for the fused program. With no GPU, only the CPU's client will count them."""
    module = program.runtime_executable().hlo_modules()[0]
    counts = _jax.hlo_module_cost_analysis(jax.devices("cpu")[0].client, module)
    return counts["bytes accessed"], counts["flops"]


def loops_of(program):
    text = program.as_text()
    blocks = re.split(r"^(?:ENTRY )?%?([\w.-]+) \(.*\{$", text, flags=re.MULTILINE)
    bodies, loops = dict(zip(blocks[1::2], blocks[2::2], strict=True)), []
    for line in re.findall(r"^.* while\(.*$", text, re.MULTILINE):
        body = bodies[re.search(r"body=%?([\w.-]+)", line)[1]]
        trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
        origin = re.search(r'op_name="([^"]*)"', line)
        kernels = len(re.findall(_KERNEL, body))
        loops.append(Loop(trips and int(trips[1]), kernels, origin[1] if origin else ""))
    return loops
