"""The solve as compiled programs."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..._call.limits import chunk_count, gpu_chunk, problem_bytes
from ..._core.arrays import Array, Tree, map_tree
from ..._core.context import DONE, Context, Kind
from ..._core.operands import Batch, Call, Operands, Tolerances, in_batch_shape
from ..._libraries.jax import jax_device
from ..._solver.attempts import (
    answer_to,
    first_phase,
    first_search,
    solve_chunk,
    stages_of,
    task_of,
)
from ..._solver.search import Search
from ..._solver.solution import Solution, blank_solution
from .engine import context_for

_CPU_CHUNK_BYTES = 96 << 20
_UNKNOWN_GPU_BYTES = 8 << 30
_LARGE_BATCH = 100  # problems, from which quick code matters more than quick compiling


class Target(NamedTuple):
    """What one compiled program is made for."""

    kind: Kind
    shape: tuple[int, ...]  # of the whole batch
    lanes: tuple[int, ...]  # of the part that it solves


def largest_chunk(call: Call) -> int:
    """On a GPU it follows from the memory's limit, as what is free would compile anew each time."""
    if not call.kind.on_gpu:
        return _CPU_CHUNK_BYTES // problem_bytes(call)
    statistics = jax_device(call.operands).memory_stats() or {}
    return gpu_chunk(call, statistics.get("bytes_limit", _UNKNOWN_GPU_BYTES))


def even_share(count: int, most: int, threads: int = 1) -> int:
    """The one size that all chunks take, so that they share a compiled program."""
    return math.ceil(count / chunk_count(count, most, threads))


def with_piece(solution: Solution, piece: Solution, start: Array) -> Solution:
    store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return map_tree(store, solution, piece)


def _as_arrays(ctx: Context, tolerances: Tolerances) -> Tolerances:
    return map_tree(ctx.as_real, tolerances)._replace(max_iter=tolerances.max_iter)


# Left to itself, a recent GPU multiplies single precision with ten-bit mantissas.
_full_precision = partial(jax.default_matmul_precision, "highest")


def on_its_platform(program: Callable[[Kind], Tree], kind: Kind) -> Tree:
    """Inside `jit`, only the compiler knows whether the arrays are on an accelerator."""
    if jax.default_backend() == "cpu":  # there is none
        return program(kind)
    cpu, other = (partial(program, kind._replace(on_gpu=x)) for x in (False, True))
    return lax.platform_dependent(cpu=cpu, default=other)


@partial(jax.jit, static_argnums=(2, 3))
def _whole(
    operands: Operands, tolerances: Tolerances, kind: Kind, shape: tuple[int, ...]
) -> Solution:
    return on_its_platform(lambda own: _in_chunks(Call(operands, shape, own, tolerances)), kind)


def _in_chunks(call: Call) -> Solution:
    count = math.prod(call.shape)
    with _full_precision():
        ctx = context_for(call.kind)
        if count == 0:
            return blank_solution(ctx, 0)
        tolerances, batch = _as_arrays(ctx, call.tolerances), Batch(ctx, call.operands, call.shape)
        size = even_share(count, largest_chunk(call))

        def solve_from(start: Array) -> Solution:
            return solve_chunk(ctx, batch.chunk(start + jnp.arange(size)), size, tolerances, None)

        def add_chunk(number: Array, solution: Solution) -> Solution:
            # The last chunk overlaps the one before, so that all have one shape.
            start = jnp.minimum(number * size, count - size)
            return with_piece(solution, solve_from(start), start)

        if size == count:
            return solve_from(0)
        return lax.fori_loop(0, math.ceil(count / size), add_chunk, blank_solution(ctx, count))


def _one_stage(
    operands: Operands,
    tolerances: Tolerances,
    first: Array,
    search: Search | None,
    target: Target,
    phase: int | None,
) -> tuple[Search, Solution, Array]:
    """Take some lanes through one phase, by default their first; say which is due next."""
    count = math.prod(target.lanes)
    with _full_precision():
        ctx = context_for(target.kind)
        tolerances = _as_arrays(ctx, tolerances)
        chunk = Batch(ctx, operands, target.shape).chunk(first + jnp.arange(count))
        task = task_of(ctx, chunk, count, None)
        phase = first_phase(ctx, task) if phase is None else phase
        stages = [x if k == phase else None for k, x in enumerate(stages_of(ctx, tolerances, task))]
        search = ctx.engine.run(stages, first_search(ctx, task) if search is None else search)
        solution = answer_to(ctx, tolerances, task, search)
        return search, in_batch_shape(jnp, solution, target.lanes), jnp.max(search.phase)


@cache
def _compiled_stage(quickly: bool) -> Callable[..., tuple[Search, Solution, Array]]:
    """XLA's classic generator for CPUs compiles a third sooner, to code a tenth slower."""
    # That of JAX 0.10.0 gives Newton steps that go astray, where the newer generator's do not.
    quickly = quickly and jax.__version_info__ >= (0, 10, 2)
    options = {"xla_cpu_use_fusion_emitters": False} if quickly else None
    if quickly:
        try:
            jax.jit(jnp.negative, compiler_options=options).lower(0.0).compile()
        except jax.errors.JaxRuntimeError:  # this XLA no longer has the choice
            options = None
    return jax.jit(_one_stage, static_argnums=(4, 5), compiler_options=options)


@jax.jit
def _probe() -> Array:
    """Inside `jit` even a constant comes back as a tracer."""
    return jnp.zeros(())


def is_tracing(operands: Operands) -> bool:
    """Whether this call is inside `jit` or another transformation."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((operands, _probe())))


def solve_whole(call: Call) -> Solution:
    """The flat solution, as one program that holds every fallback."""
    return _whole(call.operands, call.tolerances, call.kind, call.shape)


def solve_by_stages(call: Call, first: int, lanes: tuple[int, ...]) -> Solution:
    """Solve the problems from number `first` on, as many as fill the shape `lanes`.

    Each phase is a program of its own, so a fallback is compiled when a problem first needs it.
    """
    target = Target(call.kind, call.shape, lanes)
    stage = _compiled_stage(not call.kind.on_gpu and math.prod(call.shape) < _LARGE_BATCH)
    advance = partial(stage, call.operands, call.tolerances, first)
    search, solution, phase = advance(None, target, None)
    while int(phase) != DONE:
        search, solution, phase = advance(search, target, int(phase))
    return solution
