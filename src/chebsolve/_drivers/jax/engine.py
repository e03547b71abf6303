"""The loops of the compiled solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from ..._core.arrays import Array, Tree, map_tree, select
from ..._core.context import DONE, Context, Kind, Stage
from ..host import cpu_round
from .namespace import CpuNamespace, in_small_batches

_CACHE_BYTES = 1 << 19
_GPU_ROUND = 16


def _by_cholesky(matrix: Array, right: Array) -> Array:
    lower = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return cho_solve((lower, True), right[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class CompiledEngine:
    """Each trip gathers a tile of lanes in one phase, so finished lanes cost nothing."""

    on_cpu: bool

    def thin_product(self, left: Array, right: Array) -> Array:
        """Written out, so that XLA fuses it with its neighbours."""
        first = left[..., :, :1] * right[..., :1, :]
        return first if left.shape[-1] == 1 else first + left[..., :, 1:] * right[..., 1:, :]

    def solve_positive(self, matrix: Array, right: Array) -> Array:
        if self.on_cpu:
            return in_small_batches(_by_cholesky, 1, matrix, right)
        return _by_cholesky(matrix, right)

    def pivots_per_round(self, basis_size: int) -> int:
        return max(cpu_round(basis_size), 0 if self.on_cpu else _GPU_ROUND)

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        return lax.scan(lambda carry, _: (step(carry), None), state, length=count)[0]

    def where_needed(self, needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        def mixed() -> Tree:
            return select(jnp, needed, compute(), otherwise)

        return lax.cond(jnp.any(needed), mixed, lambda: otherwise)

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

        if sum(stage is not None for stage in stages) == 1:
            return cycle(state)
        return lax.while_loop(lambda state: jnp.any(state.phase != DONE), cycle, state)


def context_for(kind: Kind) -> Context:
    on_cpu = jax.default_backend() == "cpu"
    return Context(CpuNamespace() if on_cpu else jnp, None, CompiledEngine(on_cpu), kind)
