"""The loops of the compiled solver."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, mul, sub
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from ..._core.arrays import Array, Tree, map_tree, select, take_lanes
from ..._core.context import DONE, Context, Kind, Stage
from ..host import cpu_round
from ..portable import PortablePrimitives
from .namespace import CpuNamespace, in_groups, in_small_batches

_CACHE_BYTES = 1 << 19
_HUGE_LANE_BYTES = 64 << 20
_GPU_ROUND = 16
_WIDE_BYTES = 256
_TILES = 8  # at the least, or the last few lanes would cost too much
_SPLIT_PAYS_FROM = 4  # rows of a complex product


_one = partial(lax.dynamic_slice_in_dim, slice_size=1, allow_negative_indices=False)
_with_one = partial(lax.dynamic_update_slice_in_dim, axis=0, allow_negative_indices=False)
_cholesky = partial(lax.linalg.cholesky, symmetrize_input=False)


def _substitute(lower: Array, right: Array) -> Array:
    return cho_solve((lower, True), right.mT).mT


def _slices(x: Array, axis: int) -> list[Array]:
    """Each keeps the axis, and so is one operation."""
    return [lax.slice_in_dim(x, k, k + 1, axis=x.ndim + axis) for k in range(x.shape[axis])]


def _at(x: Array, *index: Array) -> Array:
    """The indices are in range, so they need neither wrapping nor checking."""
    return x.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _gather(lanes: Array, x: Array) -> Array:
    return x if x.shape[0] == 1 else _at(x, lanes)


@dataclass(frozen=True)
class CompiledEngine(PortablePrimitives):
    """Each trip gathers a tile of lanes in one phase, so finished lanes cost nothing."""

    xp = jnp
    can_look = False
    on_cpu: bool

    def thin_product(self, left: Array, right: Array) -> Array:
        """Written out, so that XLA fuses it with its neighbours."""
        return reduce(add, map(mul, _slices(left, -1), _slices(right, -2)))

    def lorentz(self, first: Array, second: Array, signature: Array) -> Array:
        return reduce(sub, _slices(first * second, -2))

    def shared_product(self, left: Array, right: Array) -> Array:
        """On a CPU, XLA's real product is over twice as fast as its complex one."""
        rows, columns = left.shape[0], right.shape[1]
        if not (self.on_cpu and jnp.iscomplexobj(left) and rows >= _SPLIT_PAYS_FROM):
            return left @ right
        x = jnp.concat([left.real, left.imag]) @ jnp.concat([right.real, right.imag], axis=1)
        upper, lower = x[:rows], x[rows:]
        return lax.complex(
            upper[:, :columns] - lower[:, columns:], upper[:, columns:] + lower[:, :columns]
        )

    def pick(self, table: Array, lanes: Array, column: Array) -> Array:
        return _at(
            table.reshape(-1), column if len(table) == 1 else lanes * table.shape[1] + column
        )

    def largest(self, x: Array, count: int) -> Array:
        """Only in single precision does XLA have something quicker than a sort."""
        return lax.top_k(x.astype(jnp.float32), count)[1].astype(int)

    def in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        count = max(x.shape[0] for x in jax.tree.leaves(trees))
        tile = self._tile(count, lane_bytes)
        if tile == count or not self.on_cpu:
            return function(*trees)
        return in_groups(lambda lanes: function(*take_lanes(jnp, trees, lanes)), count, tile)

    def complex(self, real: Array, imag: Array) -> Array:
        return lax.complex(real, imag)

    def take_columns(self, table: Array, index: Array) -> Array:
        return jnp.take(table, index, axis=1, mode="clip")

    def device_of(self, x: Array) -> None:
        return None

    def _lapack(self, function: Callable[..., Array], matrix: Array, *others: Array) -> Array:
        return (
            in_small_batches(function, 1, matrix, *others)
            if self.on_cpu
            else function(matrix, *others)
        )

    def solve_positive(self, matrix: Array, right: Array) -> Array:
        return self._lapack(lambda a, b: _substitute(_cholesky(a), b), matrix, right[:, None, :])[
            :, 0
        ]

    def factor_positive(self, matrix: Array, ridge: Array) -> Callable[[Array], Array]:
        lower = self._lapack(_cholesky, self.with_ridge(matrix, ridge))
        return partial(self._lapack, _substitute, lower)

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
        if lane_bytes > _HUGE_LANE_BYTES:
            return 1
        if self.on_cpu:
            return min(count, max(8, min(_CACHE_BYTES // lane_bytes, count // _TILES)))
        return min(count, max(256, count // 4))

    def _stored(self, lanes: Array, state: Tree, old: Tree, new: Tree) -> Tree:
        """The state with whatever has changed in a tile."""
        whole, structure = jax.tree.flatten(state)
        pairs = enumerate(zip(jax.tree.leaves(old), jax.tree.leaves(new), strict=True))
        changed = {k: after for k, (before, after) in pairs if after is not before}
        # On a CPU, XLA makes each wide scatter a loop of six kernels. One loop serves them all.
        wide = [k for k, x in changed.items() if self.on_cpu and x.nbytes > _WIDE_BYTES * len(x)]

        def store_lane(place: Array, arrays: list[Array]) -> list[Array]:
            lane = _one(lanes, place)[0]
            return [
                _with_one(x, _one(changed[k], place), lane)
                for k, x in zip(wide, arrays, strict=True)
            ]

        stored = lax.fori_loop(0, len(lanes), store_lane, [whole[k] for k in wide]) if wide else []
        for k, tile in changed.items():
            whole[k] = stored[wide.index(k)] if k in wide else self._scatter(whole[k], lanes, tile)
        return jax.tree.unflatten(structure, whole)

    def _scatter(self, whole: Array, lanes: Array, tile: Array) -> Array:
        if self.on_cpu or not jnp.iscomplexobj(whole):
            return whole.at[lanes].set(tile, mode="promise_in_bounds", wrap_negative_indices=False)
        # On a GPU, XLA would turn a complex128 scatter into a loop over the lanes.
        parts = ((whole.real, tile.real), (whole.imag, tile.imag))
        return lax.complex(*(self._scatter(x, lanes, own) for x, own in parts))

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
            # Padding repeats a real lane, which is then stored more than once.
            lanes = jnp.nonzero(waiting, size=tile, fill_value=count)[0]
            lanes = jnp.where(lanes < count, lanes, lanes[0])
            data, old = map_tree(partial(_gather, lanes), (stage.data, state))
            return self._stored(lanes, state, old, stage.advance(data, old))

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
    on_cpu = not kind.on_gpu
    return Context(CpuNamespace() if on_cpu else jnp, None, CompiledEngine(on_cpu), kind)
