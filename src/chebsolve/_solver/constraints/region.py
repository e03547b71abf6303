"""The constraint set of a problem, which is the Cartesian product of its blocks' sets.

The rest of the solver works with a `Region`, and so with all the rows of C at once.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._core.arrays import Array, join, map_tree
from ..._core.context import Context
from ..matrices.matrix import Matrix
from .block import Block, Modulus, Reduction


class Region(NamedTuple):
    """The set in which C z must lie.

    Most methods call the method of the same name on every block, and join the results along the
    rows. `Block` documents them.

    Attributes:
        blocks: The blocks, in the order of their rows in C.
    """

    blocks: tuple[Block, ...]

    def _ask(self, question: Callable[..., Any], *arrays: Array) -> Iterator[Any]:
        """Yield `question(block, *arrays)` for each block, with the arrays cut to its own rows."""
        start = 0
        for block in self.blocks:
            own = slice(start, start := start + block.centre.shape[1])
            yield question(
                block, *(arrays if len(self.blocks) == 1 else (x[:, own, ...] for x in arrays))
            )

    def _joined(self, ctx: Context, question: Callable[..., Array], *arrays: Array) -> Array:
        """Join the blocks' results along the rows."""
        return join(ctx.xp, list(self._ask(question, *arrays)), axis=1)

    def _each_joined(self, ctx: Context, question: Callable[..., Any], *arrays: Array) -> Any:
        """Join the blocks' results, which are tuples of arrays, into one such tuple."""
        answers = zip(*self._ask(question, *arrays), strict=True)
        return tuple(join(ctx.xp, list(parts), axis=1) for parts in answers)

    def straight(self, ctx: Context) -> Array | None:
        """Mark the rows of linear constraints, as (1, rows). Return None if there are none."""
        if not any(block.straight for block in self.blocks):
            return None
        return self._joined(
            ctx, lambda b: ctx.full((1, b.centre.shape[1]), b.straight, ctx.xp.bool)
        )

    def centre(self, ctx: Context) -> Array:
        return self._joined(ctx, lambda block: block.centre)

    def half_width(self, ctx: Context) -> Array:
        return self._joined(ctx, lambda block: block.half_width(ctx))

    def extent(self, ctx: Context) -> Array:
        return self._joined(ctx, lambda block: block.extent(ctx))

    def excess(self, ctx: Context, u: Array, modulus: Modulus | None = None) -> Array:
        return self._joined(ctx, lambda block, u: block.excess(ctx, u, modulus or ctx.xp.abs), u)

    def beyond(self, ctx: Context, u: Array, modulus: Modulus) -> Array:
        return self._joined(ctx, lambda block, u: block.beyond(ctx, u, modulus), u)

    def pooled(self, ctx: Context, x: Array, reduction: Reduction | None = None) -> Array:
        if not any(block.joint for block in self.blocks):
            return x
        return self._joined(ctx, lambda block, x: block.pooled(ctx, x, reduction), x)

    def snapped(self, ctx: Context, C: Matrix, z: Array) -> Array:
        start = 0
        for block in self.blocks:
            rows = C.row_range(ctx, start, start := start + block.centre.shape[1])
            z = block.snapped(ctx, rows, z)
        return z

    def after(self, ctx: Context, first: Block) -> "Region":
        """Return the set with the block `first` in front, joined to the next if possible."""
        if first.cones().joined(self.blocks[0].cones()) is None:
            return Region((first, *self.blocks))
        both = map_tree(lambda *pair: ctx.xp.concat(pair, axis=1), first, self.blocks[0])
        return Region((both, *self.blocks[1:]))

    def facing(self, ctx: Context, rows: Array, u: Array) -> Array:
        return self._joined(ctx, lambda block, *own: block.facing(ctx, *own), rows, u)

    def cost(self, ctx: Context, y: Array, size: Array) -> Array:
        return self._joined(ctx, lambda block, *own: block.cost(ctx, *own), y, size)

    def admissible(self, ctx: Context, y: Array) -> Array:
        return self._joined(ctx, lambda block, y: block.admissible(ctx, y), y)

    def fit_target(self, ctx: Context, u: Array) -> Array:
        return self._joined(ctx, lambda block, u: block.fit_target(ctx, u), u)

    def sides(self, ctx: Context) -> tuple[Array, Array]:
        return self._each_joined(ctx, lambda block: block.sides(ctx))

    def face(self, ctx: Context, y: Array) -> tuple[Array, Array]:
        return self._each_joined(ctx, lambda block, y: block.face(ctx, y), y)

    def scaled(self, ctx: Context, factor: Array) -> "Region":
        return Region(tuple(self._ask(lambda block, own: block.scaled(ctx, own), factor)))

    def about(self, ctx: Context, u: Array, scale: Array, open_side: Array) -> "Region":
        return Region(
            tuple(self._ask(lambda block, *own: block.about(ctx, *own, open_side), u, scale))
        )

    def near_side(self, ctx: Context, most: Array) -> "Region":
        return Region(tuple(block.near_side(ctx, most) for block in self.blocks))

    def widened(self, ctx: Context, margin: Array) -> "Region":
        return Region(tuple(self._ask(lambda block, own: block.widened(ctx, own), margin)))


def support(ctx: Context, region: Region, y: Array, size: Array) -> tuple[Array, Array]:
    """Return the largest Re(y^H C z) that the constraint set allows, and the terms of that sum.

    `y` and its dual modulus `size` are (lanes, rows), and both results are (lanes,). The second is
    the scale of the round-off in the first.
    """
    xp, centre, cost = ctx.xp, region.centre(ctx), region.cost(ctx, y, size)
    value = ctx.real(xp.vecdot(y, centre)) + xp.sum(cost, axis=1)
    return value, xp.sum(size * xp.abs(centre) + xp.abs(cost), axis=1)
