"""The engine for JAX, which expresses the solver's loops in `lax` control flow.

All shapes are fixed and no value can be read while a program is traced. The engine therefore
gathers tiles of a fixed size, with the helpers of `tiles.py`. `compiled.py` builds the programs
that use it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add, mul, sub
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import cho_solve

from ..._core.arrays import Array, Tree, select
from ..._core.context import DONE, Context, ProblemKind, Stage
from ..host import cpu_pivots_per_round
from ..portable import MIN_NATIVE_SCATTER, PortablePrimitives
from .namespace import CpuNamespace, lapack_in_slices
from .tiles import StatePacking, gather, gather_lanes, map_in_slices, store_lanes

# The working memory at which a tile aims on a CPU.
_CPU_TILE_BYTES = 1 << 19
# Lanes with more working memory than this are advanced one at a time.
_MAX_TILED_LANE_BYTES = 64 << 20
# The fewest pivots in a round on a GPU.
_MIN_GPU_ROUND_PIVOTS = 16
# The fewest lanes in a tile on a CPU, and on a GPU.
_MIN_CPU_TILE_LANES, _MIN_GPU_TILE_LANES = 8, 256
# On a CPU a chunk is cut into at least so many tiles, or its last few lanes would cost too much.
_MIN_TILE_COUNT = 8
# Up to so many lanes cost less under a mask than in tiles, and compile far sooner.
_MAX_MASKED_LANES = 16


def _cholesky(matrix: Array) -> Array:
    """Return the lower Cholesky factor of each Hermitian positive definite matrix.

    The adjoint is passed, which is the same matrix. If it is real, it is then in LAPACK's
    column-major order without a copy.
    """
    return lax.linalg.cholesky(matrix.conj().mT, symmetrize_input=False)


def _cholesky_solve(lower: Array, rhs: Array) -> Array:
    """Solve `L L^H x = b`, for L in `lower` and each row b of `rhs`, (lanes, k, order)."""
    return cho_solve((lower, True), rhs.mT).mT


def _unit_slices(x: Array, axis: int) -> list[Array]:
    """Return the slices of length 1 along a negative axis. Keeping the axis saves an operation."""
    return [lax.slice_in_dim(x, k, k + 1, axis=x.ndim + axis) for k in range(x.shape[axis])]


@dataclass(frozen=True)
class CompiledEngine(PortablePrimitives):
    """An engine whose loops are traced and compiled. `on_cpu` says for which platform.

    Each pass of a loop gathers one tile of the lanes in one phase, so finished lanes cost nothing.
    """

    xp = jnp
    can_read_values = False
    on_cpu: bool

    @property
    def min_bytes_for_single(self) -> float:
        """More than for eager CPU engines, as the single-precision loops must be compiled too."""
        return 2**22

    def low_rank_product(self, left: Array, right: Array) -> Array:
        """Write the product as a sum of entrywise ones, which XLA fuses with their neighbours."""
        return reduce(add, map(mul, _unit_slices(left, -1), _unit_slices(right, -2)))

    def lorentz_product(self, first: Array, second: Array, signature: Array) -> Array:
        return reduce(sub, _unit_slices(first * second, -2))

    def contract_components(self, weights: Array, matrix: Array) -> Array:
        """Take one product for each component, to avoid a reshape.

        XLA would fuse a reshape with the work before it, and then fail to vectorise that work.
        """
        return reduce(add, jnp.unstack(weights.swapaxes(0, 1) @ matrix))

    def take_entries(self, table: Array, lanes: Array, column: Array) -> Array:
        flat_table = table.reshape(-1)
        return gather(flat_table, column if len(table) == 1 else lanes * table.shape[1] + column)

    def take_rows(self, matrix: Array, index: Array) -> Array:
        """Gather the real and imaginary components separately.

        In reverse mode a gather becomes a scatter, which a GPU cannot do on complex128.
        """
        if jnp.iscomplexobj(matrix):
            return lax.complex(*(self.take_rows(x, index) for x in (matrix.real, matrix.imag)))
        return super().take_rows(matrix, index)

    def top_k_indices(self, x: Array, count: int) -> Array:
        """Compare in single precision, as only there does XLA have a quicker way than sorting."""
        return lax.top_k(x.astype(jnp.float32), count)[1].astype(int)

    def apply_in_tiles(self, function: Callable[..., Tree], lane_bytes: int, *trees: Any) -> Tree:
        if lane_bytes <= _MAX_TILED_LANE_BYTES:
            max_lanes = max(_MAX_MASKED_LANES, _CPU_TILE_BYTES // lane_bytes)
        else:
            max_lanes = 1
        return map_in_slices(function, max_lanes, *trees) if self.on_cpu else function(*trees)

    def complex(self, real: Array, imag: Array) -> Array:
        return lax.complex(real, imag)

    def take_columns(self, table: Array, index: Array) -> Array:
        return jnp.take(table, index, axis=1, mode="clip")

    def scatter_add(self, index: Array, values: Array, length: int) -> Array:
        if not self.on_cpu or length < MIN_NATIVE_SCATTER:
            return super().scatter_add(index, values, length)
        lanes = jnp.arange(len(index))[:, None]
        return jnp.zeros((len(index), length), values.dtype).at[lanes, index].add(values)

    def device_of(self, x: Array) -> None:
        return None

    def _call_lapack(self, function: Callable[..., Array], matrix: Array, *others: Array) -> Array:
        """Apply a LAPACK routine: on a CPU in small batches, to avoid a deadlock."""
        if self.on_cpu:
            return lapack_in_slices(function, 1, matrix, *others)
        return function(matrix, *others)

    def solve_posdef(self, matrix: Array, rhs: Array) -> Array:
        def factor_and_solve(matrix: Array, rhs: Array) -> Array:
            return _cholesky_solve(_cholesky(matrix), rhs)

        return self._call_lapack(factor_and_solve, matrix, rhs[:, None, :])[:, 0]

    def factor_posdef(self, matrix: Array, ridge: float) -> Callable[[Array], Array]:
        lower = self._call_lapack(_cholesky, self.with_ridge(matrix, ridge))
        return partial(self._call_lapack, _cholesky_solve, lower)

    def pivots_per_round(self, basis_size: int) -> int:
        return max(cpu_pivots_per_round(basis_size), 0 if self.on_cpu else _MIN_GPU_ROUND_PIVOTS)

    def repeat(self, count: int, step: Callable[[Tree], Tree], state: Tree) -> Tree:
        return lax.scan(lambda carry, _: (step(carry), None), state, length=count)[0]

    def where_needed(self, is_needed: Array, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
        def compute_and_select() -> Tree:
            return select(jnp, is_needed, compute(), otherwise)

        return lax.cond(jnp.any(is_needed), compute_and_select, lambda: otherwise)

    def call_with_retry(
        self,
        function: Callable[[Array], Tree],
        argument: Array,
        needs_retry: Callable[[Tree], Array],
        retry_argument: Callable[[], Array],
    ) -> tuple[Tree, Tree]:
        """Run a loop of one or two passes, whose body holds the only call of the function."""
        # Under `jit`, `eval_shape` and the loop share one trace of the function.
        function = jax.jit(function)

        def loop_body(carry: tuple[Any, ...]) -> tuple[Any, ...]:
            # The carry is: whether this is the first pass, whether to run it, and the first and the
            # latest results.
            is_first, _, first, _ = carry
            latest = function(lax.cond(is_first, lambda: argument, retry_argument))
            first = lax.cond(is_first, lambda: latest, lambda: first)
            return False, is_first & jnp.any(needs_retry(latest)), first, latest

        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, argument))
        return lax.while_loop(lambda x: x[1], loop_body, (True, True, zeros, zeros))[2:]

    def _lanes_per_tile(self, count: int, lane_bytes: int) -> int:
        """Return how many of `count` lanes to advance together, if each works on `lane_bytes`."""
        if lane_bytes > _MAX_TILED_LANE_BYTES:
            return 1
        if lane_bytes == 0 or count <= _MAX_MASKED_LANES:
            return count
        if self.on_cpu:
            max_lanes = min(_CPU_TILE_BYTES // lane_bytes, count // _MIN_TILE_COUNT)
            return max(_MIN_CPU_TILE_LANES, max_lanes)
        return min(count, max(_MIN_GPU_TILE_LANES, count // 4))

    def _advance_tile(
        self,
        stage: Stage,
        tile_lanes: int,
        in_phase: Array,
        packing: StatePacking,
        tables: list[Array],
    ) -> list[Array]:
        """Advance the first `tile_lanes` lanes that `in_phase` marks, and return the new tables.

        If fewer are waiting, the tile is padded with copies of one of them, which all store the
        same values.
        """
        top_in_phase, lanes = lax.top_k(in_phase.astype(jnp.float32), tile_lanes)
        is_waiting = top_in_phase > 0
        padding_lane = jnp.max(lanes * top_in_phase.astype(lanes.dtype))
        lanes = jnp.where(is_waiting, lanes, padding_lane)
        data, old = gather_lanes((stage.data, tables), lanes)
        new = packing.pack(stage.advance(data, packing.unpack(old)))
        # Store only the tables that the stage has changed.
        changed = [k for k in range(len(new)) if new[k] is not old[k]]
        destinations, tiles = ([x[k] for k in changed] for x in (tables, new))
        updated = store_lanes(destinations, lanes, tiles, self.on_cpu)
        stored = dict(zip(changed, updated, strict=True))
        return [stored.get(k, table) for k, table in enumerate(tables)]

    def _run_phase(
        self, phase: int, stage: Stage, packing: StatePacking, tables: list[Array]
    ) -> list[Array]:
        """Advance the lanes in one phase until all have left it. `tables` is the packed state."""
        count = len(tables[0])
        tile_lanes = self._lanes_per_tile(count, stage.lane_bytes)

        def loop_body(tables: list[Array]) -> list[Array]:
            old = packing.unpack(tables)
            if tile_lanes < count:
                return self._advance_tile(stage, tile_lanes, old.phase == phase, packing, tables)
            new = stage.advance(stage.data, old)
            return packing.pack(new if count == 1 else select(jnp, old.phase == phase, new, old))

        def any_in_phase(tables: list[Array]) -> Array:
            return jnp.any(packing.unpack(tables).phase == phase)

        return lax.while_loop(any_in_phase, loop_body, tables)

    def run(self, stages: Sequence[Stage | None], state: Any) -> Any:
        """Go through the phases in order, emptying each, until all lanes are DONE.

        With a single stage there is no outer loop: it returns once every lane has left that phase.
        """
        count = len(state.phase)
        stage_by_phase = {k: x for k, x in enumerate(stages) if x is not None}
        is_tiled = any(
            self._lanes_per_tile(count, stage.lane_bytes) < count
            for stage in stage_by_phase.values()
        )
        packing = StatePacking.for_state(state, is_tiled=is_tiled)

        def run_all_phases(tables: list[Array]) -> list[Array]:
            for phase, stage in stage_by_phase.items():
                tables = self._run_phase(phase, stage, packing, tables)
            return tables

        def any_unfinished(tables: list[Array]) -> Array:
            return jnp.any(packing.unpack(tables).phase != DONE)

        tables = packing.pack(state)
        if len(stage_by_phase) == 1:
            return packing.unpack(run_all_phases(tables))
        return packing.unpack(lax.while_loop(any_unfinished, run_all_phases, tables))


def context_for(kind: ProblemKind) -> Context:
    """Return the context in which to trace the solver for JAX."""
    on_cpu = not kind.on_gpu
    return Context(CpuNamespace() if on_cpu else jnp, None, CompiledEngine(on_cpu), kind)
