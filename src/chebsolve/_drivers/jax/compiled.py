"""The solver as programs that XLA compiles.

There are two forms. Inside `jit`, no value can be read, so `solve_whole` makes one program that
holds the loop over the chunks, the first pass and the rescue. Outside `jit`, `solve_by_stages` runs
a sequence of smaller programs on one chunk, and compiles each only when a problem first needs it.
"""

import math
from collections.abc import Callable
from functools import cache, partial, update_wrapper
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from ..._call.limits import chunk_count, chunk_size
from ..._core.arrays import Array, Tree, map_tree
from ..._core.context import DONE, Context, Kind
from ..._core.operands import Batch, Call, Operands, Tolerances
from ..._libraries import JAX
from ..._libraries.jax import ASSUMED_GPU_BYTES
from ..._solver.chunk import answer_to, needs_rescue, solve_chunk
from ..._solver.first_pass import Judged, certify, decision_of, first_pass
from ..._solver.methods import Method, first_method
from ..._solver.problem.units import is_extreme
from ..._solver.rescue import Search, best_decision, search_after, stages_of
from ..._solver.solution import Solution, blank_solution
from ..._solver.task import Task, task_of
from .engine import context_for

# These two options together nearly halve the time that XLA takes to compile for a CPU. The second
# selects its classic code emitters. A lower optimisation level would save a tenth more, and cost as
# much in every later call.
_QUICK_TO_COMPILE: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
_CLASSIC = {"xla_cpu_use_fusion_emitters": False}
# XLA splits each long sum into a tree of kernels, whose accuracy only far longer sums need. That is
# switched off for problems with up to so many rows.
_PLAIN_SUMS, _PLAIN_SUMS_UP_TO = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}, 4096


def gpu_memory(call: Call) -> float | None:
    """Return the memory of the accelerator that the call is traced for, or None for a CPU."""
    if not call.kind.on_gpu:
        return None
    return JAX.gpu_memory(None, call.operands) or ASSUMED_GPU_BYTES


def largest_chunk(call: Call) -> int:
    """Return the most lanes that the memory allows in one chunk."""
    return chunk_size(call, gpu_memory(call))


def _even_share(count: int, most: int) -> int:
    """Return one size, at most `most`, for all chunks, so that they share a compiled program."""
    return math.ceil(count / chunk_count(count, most))


def _with_piece(solution: Solution, piece: Solution, start: Array) -> Solution:
    """Return `solution` with the lanes from `start` on replaced by those of `piece`."""
    store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return map_tree(store, solution, piece)


def _as_arrays(ctx: Context, tolerances: Tolerances) -> Tolerances:
    """Return the tolerances in the working precision. `max_iter` stays an integer."""
    return map_tree(ctx.as_real, tolerances)._replace(max_iter=tolerances.max_iter)


def on_its_platform(program: Callable[[Kind], Tree], kind: Kind) -> Tree:
    """Return `program(kind)`, with `kind.on_gpu` set for the platform on which it will run.

    Inside `jit`, only the compiler knows whether the arrays are on an accelerator. So if there is
    one, both forms are traced, and the compiler keeps the one that applies.
    """
    # There is no accelerator.
    if jax.default_backend() == "cpu":
        return program(kind)
    cpu, other = (partial(program, kind._replace(on_gpu=x)) for x in (False, True))
    return lax.platform_dependent(cpu=cpu, default=other)


@partial(jax.jit, static_argnums=(2, 3))
def _whole(
    operands: Operands, tolerances: Tolerances, kind: Kind, shape: tuple[int, ...]
) -> Solution:
    """Solve a whole batch in one program."""
    return on_its_platform(lambda own: _in_chunks(Call(operands, shape, own, tolerances)), kind)


def _in_chunks(call: Call) -> Solution:
    """Trace a loop over chunks of equal size, and return the solution with one flat lane axis."""
    count = math.prod(call.shape)
    with JAX.usual_settings():
        ctx = context_for(call.kind)
        if count == 0:
            return blank_solution(ctx, 0)
        tolerances, batch = _as_arrays(ctx, call.tolerances), Batch(ctx, call.operands, call.shape)
        size = _even_share(count, largest_chunk(call))

        def solve_from(start: Array) -> Solution:
            return solve_chunk(ctx, batch.chunk(start + jnp.arange(size)), size, tolerances, None)

        def add_chunk(number: Array, solution: Solution) -> Solution:
            # The last chunk overlaps the one before, so that all have one shape.
            start = jnp.minimum(number * size, count - size)
            return _with_piece(solution, solve_from(start), start)

        if size == count:
            return solve_from(0)
        return lax.fori_loop(0, math.ceil(count / size), add_chunk, blank_solution(ctx, count))


def _task(
    chunk: Operands, tolerances: Tolerances, kind: Kind, lanes: int
) -> tuple[Context, Tolerances, Task]:
    """Return the context, tolerances and task of a chunk, with which each staged program starts."""
    ctx = context_for(kind)
    return ctx, _as_arrays(ctx, tolerances), task_of(ctx, chunk, lanes, None)


def _first_pass(
    chunk: Operands, tolerances: Tolerances, live: Array, *, kind: Kind, lanes: int
) -> tuple[Judged, Solution, Array, Array]:
    """Run the first pass on the first `live` of the chunk's `lanes` lanes. The rest are padding.

    Return the certified candidate, the solution that it gives, and two flags. The first flag says
    whether any lane needs the rescue. The second says whether `kind.ordinary` was assumed wrongly
    of any lane, in which case the pass must be discarded.
    """
    with JAX.usual_settings():
        ctx, tolerances, task = _task(chunk, tolerances, kind, lanes)
        wanted = (jnp.arange(lanes) < live) & task.problem.valid
        first = first_pass(ctx, tolerances, task, wanted)
        decision, void = decision_of(ctx, task, first), jnp.array(False)
        if kind.ordinary:
            unusual = is_extreme(ctx, task.problem, task.scales)
            if first_method(ctx, task)[0] != Method.INTERIOR_IN_OWN_BASIS:
                unusual |= first.offer.rank < kind.n
            void = jnp.any(unusual & wanted)
        undecided = jnp.any(needs_rescue(ctx, tolerances, task, decision) & wanted)
        return first, answer_to(ctx, tolerances, task, decision), undecided, void


def _repair(
    chunk: Operands, tolerances: Tolerances, live: Array, first: Judged, *, kind: Kind, lanes: int
) -> tuple[Judged, Solution, Array]:
    """Finish the first pass with the repair of the multipliers, which `ordinary` leaves out.

    Return the same as `_first_pass`, without its second flag.
    """
    with JAX.usual_settings():
        ctx, tolerances, task = _task(chunk, tolerances, kind, lanes)
        wanted = (jnp.arange(lanes) < live) & task.problem.valid
        first = certify(ctx, tolerances, task, *first[:3], wanted, is_first=True)
        decision = decision_of(ctx, task, first)
        undecided = jnp.any(needs_rescue(ctx, tolerances, task, decision) & wanted)
        return first, answer_to(ctx, tolerances, task, decision), undecided


def _rescue_start(
    chunk: Operands, tolerances: Tolerances, live: Array, first: Judged, *, kind: Kind, lanes: int
) -> tuple[Search, Array]:
    """Return the state of the rescue after the first pass, and the phase to run first.

    That is the highest phase of any lane, which is DONE only if all lanes are.
    """
    with JAX.usual_settings():
        ctx, tolerances, task = _task(chunk, tolerances, kind, lanes)
        search = search_after(ctx, tolerances, task, first)
        phase = jnp.where(jnp.arange(lanes) < live, search.phase, DONE)
        return search._replace(phase=phase), jnp.max(phase)


def _rescue_phase(
    chunk: Operands, tolerances: Tolerances, search: Search, *, kind: Kind, lanes: int, phase: int
) -> tuple[Search, Solution, Array]:
    """Advance the lanes in one phase of the rescue until all have left it.

    Return the new state, the best solution so far, and the phase to run next.
    """
    with JAX.usual_settings():
        ctx, tolerances, task = _task(chunk, tolerances, kind, lanes)
        stages = enumerate(stages_of(ctx, tolerances, task))
        search = ctx.engine.run([x if k == phase else None for k, x in stages], search)
        solution = answer_to(ctx, tolerances, task, best_decision(ctx, search))
        return search, solution, jnp.max(search.phase)


@cache
def _compiled(function: Callable[..., Any], kind: Kind, **static: int) -> Callable[..., Any]:
    """Return `function` under `jit`, with `kind` and the `static` arguments fixed."""
    program = update_wrapper(partial(function, kind=kind, **static), function)
    if kind.on_gpu:
        return jax.jit(program)
    options = _QUICK_TO_COMPILE | (_CLASSIC if _has_classic() else {})
    options |= _PLAIN_SUMS if kind.rows <= _PLAIN_SUMS_UP_TO else {}
    return jax.jit(program, compiler_options=options)


@cache
def _has_classic() -> bool:
    """Return whether XLA has classic CPU emitters that can be trusted.

    Those of JAX 0.10.0 give Newton steps that go astray, so none before 0.10.2 is used. Later
    versions drop them, so from 0.11 a trial compilation decides.
    """
    if (0, 10, 2) <= jax.__version_info__ < (0, 11):
        return True
    try:
        jax.jit(jnp.negative, compiler_options=_CLASSIC).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return bool(jax.__version_info__ >= (0, 10, 2))


@jax.jit
def _probe() -> Array:
    """Return a constant. Inside `jit` even that comes back as a tracer, which reveals the `jit`."""
    return jnp.zeros(())


def is_tracing(operands: Operands) -> bool:
    """Return whether this call is inside `jit` or another transformation."""
    return any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves((operands, _probe())))


def solve_whole(call: Call) -> Solution:
    """Solve a call as one program, with the rescue if it is wanted. The lane axis stays flat."""
    # A program holds the memory of all its branches, so none may make a large matrix dense.
    kind = call.kind._replace(may_form=False)
    return _whole(call.operands, call.tolerances, kind, call.shape)


def solve_by_stages(call: Call, live: int) -> Solution:
    """Solve the first `live` lanes of a chunk that has one lane axis, outside `jit`.

    The first pass is one program, which assumes that the data are `ordinary`. The general first
    pass, the repair and each phase of the rescue are separate programs, each compiled when a
    problem first needs it.
    """
    # The choice of `rescue` is made below, outside the programs, so both choices share them.
    kind, lanes = call.kind._replace(rescue=True), call.shape[0]
    # Try the small program. Then redo the pass if the data were not ordinary, or else repair the
    # multipliers if any lane is undecided.
    data, ordinary = (call.operands, call.tolerances), kind._replace(ordinary=True)
    first, solution, undecided, void = _compiled(_first_pass, ordinary, lanes=lanes)(*data, live)
    if void:
        first, solution, undecided, _ = _compiled(_first_pass, kind, lanes=lanes)(*data, live)
    elif undecided:
        first, solution, undecided = _compiled(_repair, kind, lanes=lanes)(*data, live, first)
    if not (call.kind.rescue and undecided):
        return solution
    # Run the rescue, one phase at a time.
    search, due = _compiled(_rescue_start, kind, lanes=lanes)(*data, live, first)
    while due != DONE:
        advance = _compiled(_rescue_phase, kind, lanes=lanes, phase=int(due))
        search, solution, due = advance(*data, search)
    return solution
