"""The whole solve as one compiled program."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._call.limits import chunk_count, problem_bytes
from ..._core.arrays import Array, map_tree
from ..._core.context import Kind
from ..._core.operands import Batch, Call, Operands, Tolerances, in_batch_shape
from ..._solver.attempts import shared_factor, solve_chunk
from ..._solver.outcome import Outcome, blank_outcome
from .engine import context_for

_CPU_CHUNK_BYTES, _GPU_CHUNK_BYTES = 96 << 20, 2 << 30


class Target(NamedTuple):
    """What one compiled program is made for."""

    kind: Kind
    shape: tuple[int, ...]  # of the whole batch
    lanes: tuple[int, ...]  # of the part that it solves
    on_cpu: bool


def chunk_bytes(on_cpu: bool) -> int:
    return _CPU_CHUNK_BYTES if on_cpu else _GPU_CHUNK_BYTES


def even_share(count: int, most: int, threads: int = 1) -> int:
    """The one size that all chunks take, so that they share a compiled program."""
    return math.ceil(count / chunk_count(count, most, threads))


def with_piece(outcome: Outcome, piece: Outcome, start: Array) -> Outcome:
    store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return map_tree(store, outcome, piece)


def _solve_lanes(
    operands: Operands, tolerances: Tolerances, first: Array, target: Target
) -> Outcome:
    count = math.prod(target.lanes)
    # Left to itself, a recent GPU multiplies single precision with ten-bit mantissas.
    with jax.default_matmul_precision("highest"):
        ctx = context_for(target.kind)
        if count == 0:
            return in_batch_shape(jnp, blank_outcome(ctx, 0), target.lanes)
        rtol, atol, max_iter, data_error = tolerances
        tolerances = Tolerances(
            ctx.as_real(rtol), ctx.as_real(atol), max_iter, ctx.as_real(data_error)
        )
        batch = Batch(ctx, operands, target.shape)
        factor = shared_factor(ctx, batch.operands)
        each = problem_bytes(Call(operands, target.shape, target.kind, tolerances))
        size = even_share(count, chunk_bytes(target.on_cpu) // each)

        def solve_from(start: Array) -> Outcome:
            chunk = batch.chunk(first + start + jnp.arange(size))
            return solve_chunk(ctx, chunk, size, tolerances, factor)

        def add_chunk(number: Array, outcome: Outcome) -> Outcome:
            # The last chunk overlaps the one before, so that all have one shape.
            start = jnp.minimum(number * size, count - size)
            return with_piece(outcome, solve_from(start), start)

        if size == count:
            flat = solve_from(0)
        else:
            flat = lax.fori_loop(0, math.ceil(count / size), add_chunk, blank_outcome(ctx, count))
        return in_batch_shape(jnp, flat, target.lanes)


@cache
def _compiled(quick_build: bool) -> Callable[..., Outcome]:
    """On a CPU, XLA's classic code generator compiles in half the time, to code as fast."""
    options = {"xla_cpu_use_fusion_emitters": False} if quick_build else None
    if quick_build:
        try:
            jax.jit(jnp.negative, compiler_options=options).lower(0.0).compile()
        except jax.errors.JaxRuntimeError:  # this XLA no longer has the choice
            options = None
    return jax.jit(_solve_lanes, static_argnums=3, compiler_options=options)


@jax.jit
def _probe() -> Array:
    """Inside `jit` even a constant comes back as a tracer."""
    return jnp.zeros(())


def is_tracing(operands: Operands) -> bool:
    """Whether this call is inside `jit` or another transformation."""
    return any(isinstance(x, jax.core.Tracer) for x in (*operands, _probe()))


def solve_compiled(call: Call, tracing: bool, first: int, lanes: tuple[int, ...]) -> Outcome:
    """Solve the problems from number `first` on, as many as fill the shape `lanes`."""
    on_cpu = jax.default_backend() == "cpu"
    # Only the outermost `jit` may choose compiler options.
    solve = _compiled(on_cpu and not tracing)
    return solve(
        call.operands, call.tolerances, first, Target(call.kind, call.shape, lanes, on_cpu)
    )
