"""The driver for JAX: compiled, differentiable, and sharded as its input is."""

import math
from functools import partial

import jax
import jax.numpy as jnp

from ..._arrays import map_tree
from ..._attempts import Outcome
from ..._limits import check_memory, host_memory, problem_bytes
from ..._problem import Batch, Call, Operands, in_batch_shape
from ..._progress import Report
from .compiled import context_for, is_tracing, solve_compiled
from .gradients import linearised
from .sharding import find_layout, solve_by_shard

_BYTES_A_REPORT = 96 << 20


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _differentiable(call: Call, operands: Operands) -> Outcome:
    return solve_compiled(call._replace(operands=operands))


@_differentiable.defjvp
def _derivative(
    call: Call, primals: tuple[Operands], tangents: tuple[Operands]
) -> tuple[Outcome, Outcome]:
    outcome = _differentiable(call, *primals)
    near = partial(linearised, call.kind, call.shape, outcome, *primals)
    return outcome, jax.jvp(near, primals, tangents)[1]


def _solve_whole(call: Call) -> Outcome:
    # The call goes in as a constant, so it must not hold the arrays.
    flat = _differentiable(call._replace(operands=Operands(None, None)), call.operands)
    return in_batch_shape(jnp, flat, call.shape)


def _solve_in_pieces(call: Call, report: Report) -> Outcome:
    """A compiled program cannot report or be interrupted, so run several of one shape."""
    assert report is not None
    batch = Batch(context_for(call.kind, on_cpu=True), call.operands, call.shape)
    size = math.ceil(batch.count / math.ceil(batch.count * problem_bytes(call) / _BYTES_A_REPORT))
    pieces = []
    for start in range(0, batch.count, size):
        chunk = batch.chunk(jnp.minimum(start + jnp.arange(size), batch.count - 1))
        piece = _solve_whole(call._replace(operands=chunk, shape=(size,)))
        pieces.append(jax.block_until_ready(piece))
        report(min(size, batch.count - start))
    flat = map_tree(lambda *parts: jnp.concat(parts)[: batch.count], *pieces)
    return in_batch_shape(jnp, flat, call.shape)


def solve_on_jax(call: Call, report: Report) -> Outcome:
    if jax.default_backend() == "cpu":
        check_memory(call, host_memory())
    layout, count = find_layout(call), math.prod(call.shape)
    if report is None or count == 0 or is_tracing(call.operands):
        return _solve_whole(call) if layout is None else solve_by_shard(_solve_whole, call, layout)
    if layout is None:
        return _solve_in_pieces(call, report)
    outcome = jax.block_until_ready(solve_by_shard(_solve_whole, call, layout))
    report(count)
    return outcome
