"""An objective whose rows count `kind.group` at a time, by their 2-norm.

Such groups are balls about f that the error widens, as lone rows are discs. Without groups each
function here does no work at all.
"""

from functools import reduce
from operator import add

from ..._core.arrays import Array
from ..._core.context import Context
from ..constraints.balls import FEW_ROWS, Balls, norm_of_sizes, repeated
from ..constraints.block import Block
from ..constraints.discs import Discs


def group_norms(ctx: Context, sizes: Array) -> Array:
    """One for each group, from a size for each row of A."""
    xp, group = ctx.xp, ctx.kind.group
    if group == 1:
        return sizes
    if group > FEW_ROWS:
        return norm_of_sizes(xp, xp.reshape(sizes, (sizes.shape[0], -1, group)))
    members = [sizes[:, k::group] for k in range(group)]
    largest = reduce(xp.maximum, members)
    unit = xp.where((largest > 0) & (largest < xp.inf), largest, 1.0)
    return unit * xp.sqrt(reduce(add, [(x / unit) ** 2 for x in members]))


def pooled(ctx: Context, sizes: Array) -> Array:
    """For each row of A, the norm of its group."""
    if ctx.kind.group == 1:
        return sizes
    return repeated(ctx.xp, group_norms(ctx, sizes), ctx.kind.m)


def dual_norm(ctx: Context, sizes: Array, factors: Array = None) -> Array:
    """Of the multipliers of A, from their moduli times any factors: what a proof scales to 1."""
    if factors is None:
        return ctx.xp.sum(group_norms(ctx, sizes), axis=1)
    return ctx.xp.vecdot(sizes, factors) if ctx.kind.group == 1 else dual_norm(ctx, sizes * factors)


def objective_block(ctx: Context, target: Array, error: Array | None = None) -> Block:
    """The set that the weighted rows of A are in at that error, of shape (lanes, 1); or at 0."""
    radius = ctx.xp.zeros_like(ctx.real(target))
    if ctx.kind.group == 1:
        return Discs(target, radius if error is None else radius + error)
    radius = radius[:, :: ctx.kind.group]
    return Balls(target, radius if error is None else radius + error)
