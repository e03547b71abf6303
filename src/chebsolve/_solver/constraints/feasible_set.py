"""The constraint set of a problem, which is the Cartesian product of its blocks' sets.

The rest of the solver works with a `FeasibleSet`, and so with all the rows of C at once.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._core.arrays import Array, broadcast_concat, map_tree
from ..._core.context import Context
from ..matrices.matrix import Matrix
from .block import Block, Modulus, Reduction


class FeasibleSet(NamedTuple):
    """The set in which C z must lie.

    Most methods call the method of the same name on every block, and join the results along the
    rows. `Block` documents them.

    Attributes:
        blocks: The blocks, in the order of their rows in C.
    """

    blocks: tuple[Block, ...]

    def _map_blocks(self, function: Callable[..., Any], *arrays: Array) -> Iterator[Any]:
        """Yield `function(block, *arrays)` for each block, with the arrays cut to its own rows."""
        start, is_split = 0, len(self.blocks) > 1
        for block in self.blocks:
            stop = start + block.centre.shape[1]
            block_arrays = [x[:, start:stop, ...] for x in arrays] if is_split else arrays
            yield function(block, *block_arrays)
            start = stop

    def _map_and_join(self, ctx: Context, function: Callable[..., Array], *arrays: Array) -> Array:
        """Join the blocks' results along the rows."""
        return broadcast_concat(ctx.xp, list(self._map_blocks(function, *arrays)), axis=1)

    def _map_to_set(self, function: Callable[..., Block], *arrays: Array) -> "FeasibleSet":
        """Make a new set of the blocks' results, which are blocks."""
        return FeasibleSet(tuple(self._map_blocks(function, *arrays)))

    def _map_and_join_tuples(
        self, ctx: Context, function: Callable[..., Any], *arrays: Array
    ) -> Any:
        """Join the blocks' results, which are tuples of arrays, into one such tuple."""
        results = zip(*self._map_blocks(function, *arrays), strict=True)
        return tuple(broadcast_concat(ctx.xp, list(per_block), axis=1) for per_block in results)

    def linear_mask(self, ctx: Context) -> Array | None:
        """Mark the rows of linear constraints, as (1, rows). Return None if there are none."""
        if not any(block.is_linear for block in self.blocks):
            return None
        return self._map_and_join(
            ctx, lambda b: ctx.full((1, b.centre.shape[1]), b.is_linear, ctx.xp.bool)
        )

    def centre(self, ctx: Context) -> Array:
        return self._map_and_join(ctx, lambda block: block.centre)

    def half_width(self, ctx: Context) -> Array:
        return self._map_and_join(ctx, lambda block: block.half_width(ctx))

    def max_modulus(self, ctx: Context) -> Array:
        return self._map_and_join(ctx, lambda block: block.max_modulus(ctx))

    def excess(self, ctx: Context, u: Array, modulus: Modulus | None = None) -> Array:
        modulus = modulus or ctx.xp.abs
        return self._map_and_join(ctx, lambda block, u: block.excess(ctx, u, modulus), u)

    def excess_vector(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        return self._map_and_join(ctx, lambda block, u: block.excess_vector(ctx, u, modulus), u)

    def group_norm_per_row(
        self, ctx: Context, x: Array, reduction: Reduction | None = None
    ) -> Array:
        if not any(block.is_grouped for block in self.blocks):
            return x
        return self._map_and_join(
            ctx, lambda block, x: block.group_norm_per_row(ctx, x, reduction), x
        )

    def project_to_bounds(self, ctx: Context, C: Matrix, z: Array) -> Array:
        start = 0
        for block in self.blocks:
            stop = start + block.centre.shape[1]
            z = block.project_to_bounds(ctx, C.row_range(ctx, start, stop), z)
            start = stop
        return z

    def with_first_block(self, ctx: Context, first: Block) -> "FeasibleSet":
        """Return the set with the block `first` in front, joined to the next if possible."""
        if first.cones().merged_with(self.blocks[0].cones()) is None:
            return FeasibleSet((first, *self.blocks))
        merged = map_tree(lambda *pair: ctx.xp.concat(pair, axis=1), first, self.blocks[0])
        return FeasibleSet((merged, *self.blocks[1:]))

    def project_on_normal(self, ctx: Context, rows: Array, u: Array) -> Array:
        return self._map_and_join(
            ctx, lambda block, rows, u: block.project_on_normal(ctx, rows, u), rows, u
        )

    def support_per_row(self, ctx: Context, y: Array, size: Array) -> Array:
        return self._map_and_join(
            ctx, lambda block, y, size: block.support_per_row(ctx, y, size), y, size
        )

    def admissible_dual(self, ctx: Context, y: Array) -> Array:
        return self._map_and_join(ctx, lambda block, y: block.admissible_dual(ctx, y), y)

    def fit_target(self, ctx: Context, u: Array) -> Array:
        return self._map_and_join(ctx, lambda block, u: block.fit_target(ctx, u), u)

    def real_extents(self, ctx: Context) -> tuple[Array, Array]:
        return self._map_and_join_tuples(ctx, lambda block: block.real_extents(ctx))

    def active_face(self, ctx: Context, y: Array) -> tuple[Array, Array]:
        return self._map_and_join_tuples(ctx, lambda block, y: block.active_face(ctx, y), y)

    def scaled(self, ctx: Context, factor: Array) -> "FeasibleSet":
        return self._map_to_set(lambda block, factor: block.scaled(ctx, factor), factor)

    def preconditioned(
        self, ctx: Context, u: Array, scale: Array, open_side_distance: Array
    ) -> "FeasibleSet":
        def precondition(block: Block, u: Array, scale: Array) -> Block:
            return block.preconditioned(ctx, u, scale, open_side_distance)

        return self._map_to_set(precondition, u, scale)

    def with_radius_capped(self, ctx: Context, max_radius: Array) -> "FeasibleSet":
        return self._map_to_set(lambda block: block.with_radius_capped(ctx, max_radius))

    def widened(self, ctx: Context, margin: Array) -> "FeasibleSet":
        return self._map_to_set(lambda block, margin: block.widened(ctx, margin), margin)


def support_function(
    ctx: Context, feasible_set: FeasibleSet, y: Array, size: Array
) -> tuple[Array, Array]:
    """Return the largest Re(y^H C z) that the constraint set allows, and the terms of that sum.

    `y` and its dual modulus `size` are (lanes, rows), and both results are (lanes,). The second is
    the scale of the round-off in the first.
    """
    xp, centre = ctx.xp, feasible_set.centre(ctx)
    per_row = feasible_set.support_per_row(ctx, y, size)
    value = ctx.real(xp.vecdot(y, centre)) + xp.sum(per_row, axis=1)
    return value, xp.sum(size * xp.abs(centre) + xp.abs(per_row), axis=1)
