"""The ratio test: which cut leaves the basis."""

from ..._core.arrays import Array, Namespace
from ..._core.context import Context


def _per_weight(xp: Namespace, rate: Array, weight: Array, perturbation: Array) -> Array:
    return rate / (weight + perturbation)


def ratio_test(
    ctx: Context,
    lanes: Array,
    column: Array,
    weight: Array,
    perturbation: Array,
    pinned: Array | None,
) -> tuple[Array, Array]:
    """The slot whose weight reaches zero first, and the pivot there.

    `column` is the entering cut in terms of the basis. Each weight is given a small perturbation,
    so that among near ties the largest pivot wins and round-off in the column never does.
    The perturbations differ from slot to slot, which keeps symmetric data from cycling.
    A `pinned` slot holds its coordinate at 0 from both sides, and leaves on either sign.
    """
    xp = ctx.xp
    rate = column if pinned is None else xp.where(pinned, xp.abs(column), column)
    slot = xp.argmax(ctx.engine.fused(_per_weight, rate, weight, perturbation), axis=1)
    return slot, ctx.engine.pick(column, lanes, slot)
