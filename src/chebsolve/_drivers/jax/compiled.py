"""The solver as programs that XLA compiles.

There are two forms. Inside `jit`, no value can be read, so `solve_as_one_program` makes one program
that holds the loop over the chunks, the first pass and the rescue. Outside `jit`,
`solve_by_subprograms` runs a sequence of smaller programs on one chunk, and compiles each only when
a problem first needs it.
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
from ..._core.context import DONE, Context, ProblemKind
from ..._core.operands import Batch, Call, Operands, Tolerances
from ..._libraries import JAX
from ..._libraries.jax import ASSUMED_GPU_BYTES
from ..._solver.chunk import final_solution, needs_rescue, solve_chunk
from ..._solver.first_pass import Certified, certify, first_pass, first_pass_decision
from ..._solver.methods import Method, first_method
from ..._solver.problem.units import needs_rescaling
from ..._solver.rescue import RescueState, best_decision, rescue_stages, start_rescue
from ..._solver.solution import Solution, blank_solution
from ..._solver.task import Task, prepare_task
from .engine import context_for

# These two options together nearly halve the time that XLA takes to compile for a CPU. The second
# selects its classic code emitters. A lower optimisation level would save a tenth more, and cost as
# much in every later call.
_FAST_COMPILE_OPTIONS: dict[str, Any] = {"xla_llvm_disable_expensive_passes": True}
_CLASSIC_EMITTER_OPTIONS = {"xla_cpu_use_fusion_emitters": False}
# XLA splits each long sum into a tree of kernels, whose accuracy only far longer sums need. That is
# switched off for problems with up to `_MAX_PLAIN_SUM_ROWS` rows.
_PLAIN_SUM_OPTIONS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
_MAX_PLAIN_SUM_ROWS = 4096


def gpu_memory(call: Call) -> float | None:
    """Return the memory of the accelerator that the call is traced for, or None for a CPU."""
    if not call.kind.on_gpu:
        return None
    return JAX.gpu_memory(None, call.operands) or ASSUMED_GPU_BYTES


def max_chunk_lanes(call: Call) -> int:
    """Return the most lanes that the memory allows in one chunk."""
    return chunk_size(call, gpu_memory(call))


def _equal_chunk_size(count: int, max_lanes: int) -> int:
    """Return one size, at most `max_lanes`, for all chunks, so that they share a program."""
    return math.ceil(count / chunk_count(count, max_lanes))


def _store_chunk(solution: Solution, chunk_solution: Solution, start: Array) -> Solution:
    """Return `solution` with the lanes from `start` on replaced by those of `chunk_solution`."""
    store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
    return map_tree(store, solution, chunk_solution)


def _cast_tolerances(ctx: Context, tolerances: Tolerances) -> Tolerances:
    """Return the tolerances in the working precision. `max_iter` stays an integer."""
    return map_tree(ctx.as_real, tolerances)._replace(max_iter=tolerances.max_iter)


def dispatch_on_platform(program: Callable[[ProblemKind], Tree], kind: ProblemKind) -> Tree:
    """Return `program(kind)`, with `kind.on_gpu` set for the platform on which it will run.

    Inside `jit`, only the compiler knows whether the arrays are on an accelerator. So if there is
    one, both forms are traced, and the compiler keeps the one that applies.
    """
    # There is no accelerator.
    if jax.default_backend() == "cpu":
        return program(kind)
    cpu_program, gpu_program = (partial(program, kind._replace(on_gpu=x)) for x in (False, True))
    return lax.platform_dependent(cpu=cpu_program, default=gpu_program)


@partial(jax.jit, static_argnums=(2, 3))
def _batch_program(
    operands: Operands, tolerances: Tolerances, kind: ProblemKind, shape: tuple[int, ...]
) -> Solution:
    """Solve a whole batch in one program."""

    def program(platform_kind: ProblemKind) -> Solution:
        return _solve_in_chunks(Call(operands, shape, platform_kind, tolerances))

    return dispatch_on_platform(program, kind)


def _solve_in_chunks(call: Call) -> Solution:
    """Trace a loop over chunks of equal size, and return the solution with one flat lane axis."""
    count = math.prod(call.shape)
    with JAX.safe_settings():
        ctx = context_for(call.kind)
        if count == 0:
            return blank_solution(ctx, 0)
        tolerances = _cast_tolerances(ctx, call.tolerances)
        batch = Batch(ctx, call.operands, call.shape)
        size = _equal_chunk_size(count, max_chunk_lanes(call))

        def solve_from(start: Array) -> Solution:
            chunk = batch.take_chunk(start + jnp.arange(size))
            return solve_chunk(ctx, chunk, size, tolerances, None)

        def add_chunk(number: Array, solution: Solution) -> Solution:
            # The last chunk overlaps the one before, so that all have one shape.
            start = jnp.minimum(number * size, count - size)
            return _store_chunk(solution, solve_from(start), start)

        if size == count:
            return solve_from(0)
        return lax.fori_loop(0, math.ceil(count / size), add_chunk, blank_solution(ctx, count))


def _set_up_chunk(
    chunk: Operands, tolerances: Tolerances, kind: ProblemKind, lanes: int
) -> tuple[Context, Tolerances, Task]:
    """Return the context, tolerances and task of a chunk, with which each subprogram starts."""
    ctx = context_for(kind)
    return ctx, _cast_tolerances(ctx, tolerances), prepare_task(ctx, chunk, lanes, None)


def _first_pass(
    chunk: Operands, tolerances: Tolerances, problem_count: Array, *, kind: ProblemKind, lanes: int
) -> tuple[Certified, Solution, Array, Array]:
    """Run the first pass on the chunk's first `problem_count` lanes. The other lanes are padding.

    Return the certified candidate, the solution that it gives, and two flags. The first flag says
    whether any lane needs the rescue. The second says whether any lane breaks the assumption of
    `kind.assume_regular`, in which case the pass must be discarded.
    """
    with JAX.safe_settings():
        ctx, tolerances, task = _set_up_chunk(chunk, tolerances, kind, lanes)
        is_active = (jnp.arange(lanes) < problem_count) & task.problem.valid
        certified = first_pass(ctx, tolerances, task, is_active)
        decision = first_pass_decision(ctx, task, certified)
        must_redo = jnp.array(False)
        if kind.assume_regular:
            is_irregular = needs_rescaling(ctx, task.problem, task.scales)
            if first_method(ctx, task)[0] != Method.INTERIOR_ORIGINAL_BASIS:
                is_irregular |= certified.candidate.rank < kind.n
            must_redo = jnp.any(is_irregular & is_active)
        any_undecided = jnp.any(needs_rescue(ctx, tolerances, task, decision) & is_active)
        return certified, final_solution(ctx, tolerances, task, decision), any_undecided, must_redo


def _repair(
    chunk: Operands,
    tolerances: Tolerances,
    problem_count: Array,
    certified: Certified,
    *,
    kind: ProblemKind,
    lanes: int,
) -> tuple[Certified, Solution, Array]:
    """Finish the first pass with the repair of the multipliers, which `assume_regular` leaves out.

    Return the same as `_first_pass`, without its second flag.
    """
    with JAX.safe_settings():
        ctx, tolerances, task = _set_up_chunk(chunk, tolerances, kind, lanes)
        is_active = (jnp.arange(lanes) < problem_count) & task.problem.valid
        certified = certify(ctx, tolerances, task, *certified[:3], is_active, is_first=True)
        decision = first_pass_decision(ctx, task, certified)
        any_undecided = jnp.any(needs_rescue(ctx, tolerances, task, decision) & is_active)
        return certified, final_solution(ctx, tolerances, task, decision), any_undecided


def _rescue_start(
    chunk: Operands,
    tolerances: Tolerances,
    problem_count: Array,
    certified: Certified,
    *,
    kind: ProblemKind,
    lanes: int,
) -> tuple[RescueState, Array]:
    """Return the state of the rescue after the first pass, and the phase to run first.

    That is the highest phase of any lane, which is DONE only if all lanes are.
    """
    with JAX.safe_settings():
        ctx, tolerances, task = _set_up_chunk(chunk, tolerances, kind, lanes)
        state = start_rescue(ctx, tolerances, task, certified)
        phase = jnp.where(jnp.arange(lanes) < problem_count, state.phase, DONE)
        return state._replace(phase=phase), jnp.max(phase)


def _rescue_phase(
    chunk: Operands,
    tolerances: Tolerances,
    state: RescueState,
    *,
    kind: ProblemKind,
    lanes: int,
    phase: int,
) -> tuple[RescueState, Solution, Array]:
    """Advance the lanes in one phase of the rescue until all have left it.

    Return the new state, the best solution so far, and the phase to run next.
    """
    with JAX.safe_settings():
        ctx, tolerances, task = _set_up_chunk(chunk, tolerances, kind, lanes)
        stages = enumerate(rescue_stages(ctx, tolerances, task))
        state = ctx.engine.run([x if k == phase else None for k, x in stages], state)
        solution = final_solution(ctx, tolerances, task, best_decision(ctx, state))
        return state, solution, jnp.max(state.phase)


@cache
def _compiled(function: Callable[..., Any], kind: ProblemKind, **static: int) -> Callable[..., Any]:
    """Return `function` under `jit`, with `kind` and the `static` arguments fixed."""
    program = update_wrapper(partial(function, kind=kind, **static), function)
    if kind.on_gpu:
        return jax.jit(program)
    options = _FAST_COMPILE_OPTIONS | (_CLASSIC_EMITTER_OPTIONS if _has_classic_emitters() else {})
    options |= _PLAIN_SUM_OPTIONS if kind.rows <= _MAX_PLAIN_SUM_ROWS else {}
    return jax.jit(program, compiler_options=options)


@cache
def _has_classic_emitters() -> bool:
    """Return whether XLA has classic CPU emitters that can be trusted.

    Those of JAX 0.10.0 give Newton steps that go astray, so none before 0.10.2 is used. Later
    versions drop them, so from 0.11 a trial compilation decides.
    """
    if (0, 10, 2) <= jax.__version_info__ < (0, 11):
        return True
    try:
        jax.jit(jnp.negative, compiler_options=_CLASSIC_EMITTER_OPTIONS).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return bool(jax.__version_info__ >= (0, 10, 2))


@jax.jit
def _tracing_probe() -> Array:
    """Return a constant. Inside `jit` even that comes back as a tracer, which reveals the `jit`."""
    return jnp.zeros(())


def is_tracing(operands: Operands) -> bool:
    """Return whether this call is inside `jit` or another transformation."""
    leaves = jax.tree.leaves((operands, _tracing_probe()))
    return any(isinstance(x, jax.core.Tracer) for x in leaves)


def solve_as_one_program(call: Call) -> Solution:
    """Solve a call as one program, with the rescue if it is wanted. The lane axis stays flat."""
    # A program holds the memory of all its branches, so none may make a large matrix dense.
    kind = call.kind._replace(may_densify=False)
    return _batch_program(call.operands, call.tolerances, kind, call.shape)


def solve_by_subprograms(call: Call, problem_count: int) -> Solution:
    """Solve the first `problem_count` lanes of a chunk that has one lane axis, outside `jit`.

    The first pass is one program, compiled with `assume_regular`. The general first pass, the
    repair and each phase of the rescue are separate programs, each compiled when a problem first
    needs it.
    """
    # The choice of `rescue` is made below, outside the programs, so both choices share them.
    kind, lanes = call.kind._replace(rescue=True), call.shape[0]
    data = (call.operands, call.tolerances)
    # Try the small program. Then redo the pass if the data were not regular, or else repair the
    # multipliers if any lane is undecided.
    regular_pass = _compiled(_first_pass, kind._replace(assume_regular=True), lanes=lanes)
    certified, solution, any_undecided, must_redo = regular_pass(*data, problem_count)
    if must_redo:
        general_pass = _compiled(_first_pass, kind, lanes=lanes)
        certified, solution, any_undecided, _ = general_pass(*data, problem_count)
    elif any_undecided:
        repair = _compiled(_repair, kind, lanes=lanes)
        certified, solution, any_undecided = repair(*data, problem_count, certified)
    if not (call.kind.rescue and any_undecided):
        return solution
    # Run the rescue, one phase at a time.
    start = _compiled(_rescue_start, kind, lanes=lanes)
    state, next_phase = start(*data, problem_count, certified)
    while next_phase != DONE:
        advance = _compiled(_rescue_phase, kind, lanes=lanes, phase=int(next_phase))
        state, solution, next_phase = advance(*data, state)
    return solution
