"""All the blocks of a problem, side by side. Each method asks every block and joins the answers."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from ..._core.arrays import Array, join, map_tree
from ..._core.context import Context
from ..matrices.matrix import Matrix
from .block import Block, Modulus, Reduction


class Region(NamedTuple):
    """The set in which the rows C z must lie. `Block` says what each method means."""

    blocks: tuple[Block, ...]

    def _ask(self, question: Callable[..., Any], *arrays: Array) -> Iterator[Any]:
        """Each block's answer, given its own rows of the arrays."""
        start = 0
        for block in self.blocks:
            own = slice(start, start := start + block.centre.shape[1])
            yield question(
                block, *(arrays if len(self.blocks) == 1 else (x[:, own, ...] for x in arrays))
            )

    def _joined(self, ctx: Context, question: Callable[..., Array], *arrays: Array) -> Array:
        return join(ctx.xp, list(self._ask(question, *arrays)), axis=1)

    def _each_joined(self, ctx: Context, question: Callable[..., Any], *arrays: Array) -> Any:
        answers = zip(*self._ask(question, *arrays), strict=True)
        return tuple(join(ctx.xp, list(parts), axis=1) for parts in answers)

    def straight(self, ctx: Context) -> Array | None:
        """Which rows belong to a straight block, as (1, rows); None if none do."""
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
        """Return the region with a block in front, which joins the next if their cones can."""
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
    """The largest Re(y^H C z) that the region allows, and the moduli that it is summed from."""
    xp, centre, cost = ctx.xp, region.centre(ctx), region.cost(ctx, y, size)
    value = ctx.real(xp.vecdot(y, centre)) + xp.sum(cost, axis=1)
    return value, xp.sum(size * xp.abs(centre) + xp.abs(cost), axis=1)
