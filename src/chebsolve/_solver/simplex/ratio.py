"""The ratio test, by which `step` chooses the cut that leaves the basis.

Each slot of the basis holds a cut, whose weight is its Lagrange multiplier. If the entering cut is
given the weight t, the weights of the basis must become weight - t * column to stay dual feasible.
As t grows, the first weight to reach 0 is the one with the least ratio weight / column, among those
whose entry of the column is positive.
"""

from ..._core.arrays import Array, Namespace
from ..._core.context import Context


def _reciprocal_ratios(xp: Namespace, rate: Array, weight: Array, perturbation: Array) -> Array:
    """Return the reciprocal of each perturbed ratio. Its maximum needs no test of the sign."""
    return rate / (weight + perturbation)


def ratio_test(
    ctx: Context,
    lanes: Array,
    column: Array,
    weight: Array,
    perturbation: Array,
    pinned: Array | None,
) -> tuple[Array, Array]:
    """Return the slot whose weight reaches 0 first, and the pivot element `column[slot]`.

    `column` expresses the entering cut in the cuts of the basis. It is (lanes, size), as are
    `weight`, `perturbation` and `pinned`, and each result is (lanes,). If no weight falls, the
    pivot element is not positive, and the caller takes no pivot.

    A small perturbation is added to each weight. Among near ties the largest pivot element then
    wins, rather than an entry of the column that is only round-off. The perturbation differs from
    slot to slot, which keeps symmetric data from cycling.

    A `pinned` slot holds its coordinate at 0 from both sides, like an equality, so it may leave on
    an entry of either sign.
    """
    xp = ctx.xp
    rate = column if pinned is None else xp.where(pinned, xp.abs(column), column)
    slot = xp.argmax(ctx.engine.fused(_reciprocal_ratios, rate, weight, perturbation), axis=1)
    return slot, ctx.engine.take_entries(column, lanes, slot)
