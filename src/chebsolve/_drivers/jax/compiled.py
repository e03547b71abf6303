"""The whole solve as one compiled program."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from ..._arrays import Array, Tree, map_tree, select
from ..._attempts import Outcome, blank_outcome, shared_factor, solve_chunk
from ..._context import DONE, Context, Kind, Stage
from ..._limits import problem_bytes
from ..._problem import Batch, Call, Operands, Tolerances
from ..host import cpu_round

_CPU_CHUNK_BYTES, _GPU_CHUNK_BYTES = 96 << 20, 2 << 30
_CACHE_BYTES = 1 << 20
_GPU_ROUND = 16


class _TunedJnp:
    """jax.numpy, less two habits that are slow on a CPU."""

    @staticmethod
    def argmax(x: Array, axis: int) -> Array:
        """XLA does not vectorise its argmax, but it does two plain reductions."""
        if not 64 <= x.shape[axis] <= 2**24:
            return jnp.argmax(x, axis=axis)
        countdown = x.shape[axis] - 1 - lax.broadcasted_iota(x.dtype, x.shape, axis)
        largest = jnp.max(x, axis=axis, keepdims=True)
        return x.shape[axis] - 1 - jnp.max(jnp.where(x < largest, 0, countdown), axis).astype(int)

    @staticmethod
    def take(x: Array, indices: Array, axis: int) -> Array:
        """Indices are always in range, so they need neither wrapping nor checking."""
        return jnp.take(x, indices, axis=axis, mode="clip")

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)


@dataclass(frozen=True)
class CompiledEngine:
    """Each trip gathers a tile of lanes in one phase, so finished lanes cost nothing."""

    on_cpu: bool

    def thin_product(self, left: Array, right: Array) -> Array:
        """Written out, so that XLA fuses it with its neighbours."""
        first = left[..., :, :1] * right[..., :1, :]
        return first if left.shape[-1] == 1 else first + left[..., :, 1:] * right[..., 1:, :]

    def solve_positive(self, matrix: Array, right: Array) -> Array:
        lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return cho_solve((lower, True), right[:, :, None])[:, :, 0]

    def pivots_per_round(self, basis_size: int) -> int:
        return max(cpu_round(basis_size), 0 if self.on_cpu else _GPU_ROUND)

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        return lax.scan(lambda carry, _: (step(carry), None), state, length=count)[0]

    def _tile(self, count: int, lane_bytes: int) -> int:
        if lane_bytes == 0:
            return count
        if self.on_cpu:
            return min(count, max(8, min(_CACHE_BYTES // lane_bytes, count // 16)))
        return min(count, max(256, count // 4))

    def _drain(self, phase: int, stage: Stage, state: Any) -> Any:
        """Advance the lanes in one phase, a tile at a time, until all have left it."""
        count = state.phase.shape[0]
        tile = self._tile(count, stage.lane_bytes)

        def trip(state: Any) -> Any:
            waiting = state.phase == phase
            if count == 1:
                return stage.advance(stage.data, state)
            if tile == count:
                return select(jnp, waiting, stage.advance(stage.data, state), state)
            # Padding repeats a real lane, and is dropped when the tile is stored.
            lanes = jnp.nonzero(waiting, size=tile, fill_value=count)[0]
            source = jnp.where(lanes < count, lanes, lanes[0])
            data, old = (
                map_tree(lambda x: x if x.shape[0] == 1 else x[source], tree)
                for tree in (stage.data, state)
            )

            def store(whole: Array, before: Array, after: Array) -> Array:
                return whole if after is before else whole.at[lanes].set(after, mode="drop")

            return map_tree(store, state, old, stage.advance(data, old))

        return lax.while_loop(lambda state: jnp.any(state.phase == phase), trip, state)

    def run(self, stages: Sequence[Stage | None], state: Any) -> Any:
        def cycle(state: Any) -> Any:
            for phase, stage in enumerate(stages):
                state = state if stage is None else self._drain(phase, stage, state)
            return state

        if len(stages) == 1:
            return cycle(state)
        return lax.while_loop(lambda state: jnp.any(state.phase != DONE), cycle, state)


def context_for(kind: Kind, on_cpu: bool) -> Context:
    return Context(_TunedJnp(), None, CompiledEngine(on_cpu), kind)


def _solve_flat(
    operands: Operands, tolerances: Tolerances, shape: tuple[int, ...], kind: Kind, on_cpu: bool
) -> Outcome:
    # Left to itself, a recent GPU multiplies single precision with ten-bit mantissas.
    with jax.default_matmul_precision("highest"):
        ctx = context_for(kind, on_cpu)
        count = math.prod(shape)
        if count == 0:
            return blank_outcome(ctx, 0)
        rtol, atol, max_iter, data_error = tolerances
        tolerances = Tolerances(
            ctx.as_real(rtol), ctx.as_real(atol), max_iter, ctx.as_real(data_error)
        )
        batch = Batch(ctx, operands, shape)
        factor = shared_factor(ctx, batch.operands)
        each = problem_bytes(Call(operands, shape, kind, tolerances))
        chunks = math.ceil(count * each / (_CPU_CHUNK_BYTES if on_cpu else _GPU_CHUNK_BYTES))
        size = math.ceil(count / chunks)

        def solve_from(start: Array) -> Outcome:
            return solve_chunk(ctx, batch.chunk(start + jnp.arange(size)), size, tolerances, factor)

        if size == count:
            return solve_from(0)

        def add_chunk(number: Array, outcome: Outcome) -> Outcome:
            # The last chunk overlaps the one before, so that all have one shape.
            start = jnp.minimum(number * size, count - size)
            store = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return map_tree(store, outcome, solve_from(start))

        return lax.fori_loop(0, math.ceil(count / size), add_chunk, blank_outcome(ctx, count))


@cache
def _compiled(quick_build: bool) -> Callable[..., Outcome]:
    """On a CPU, XLA's classic code generator compiles in half the time, to code as fast."""
    options = {"xla_cpu_use_fusion_emitters": False} if quick_build else None
    if quick_build:
        try:
            jax.jit(jnp.negative, compiler_options=options).lower(0.0).compile()
        except jax.errors.JaxRuntimeError:  # this XLA no longer has the choice
            options = None
    return jax.jit(_solve_flat, static_argnums=(2, 3, 4), compiler_options=options)


def is_tracing(operands: Operands) -> bool:
    """Whether this call is inside `jit` or another transformation."""
    return any(isinstance(x, jax.core.Tracer) for x in (*operands, jax.device_put(0)))


def solve_compiled(call: Call) -> Outcome:
    """Solve a batch on one device; the outcome has one flat batch axis."""
    on_cpu = jax.default_backend() == "cpu"
    # Only the outermost `jit` may choose compiler options.
    solve = _compiled(on_cpu and not is_tracing(call.operands))
    return solve(call.operands, call.tolerances, call.shape, call.kind, on_cpu)
