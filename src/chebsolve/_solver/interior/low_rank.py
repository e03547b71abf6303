"""The normal equations where A is the identity: N = D + G' G, with few rows in G.

D comes from the rows of the identity. It has a block for each unknown, of order 2 if that is
complex, and a term a a' for each group or ball of them. With F D F' = I and V = G F',

    N^-1 r = F' x,   x = F r - V' s,   (I + V V') s = V F r.

So only a matrix of the order of G's rows is factored. A vector is kept as the numbers whose parts
it has, as `from_pairs` gives them.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._core.arrays import Array, at_least, join
from ..._core.context import Context
from .. import tolerances as tol

_REFINEMENTS = 1  # of V x = s, which x loses to cancellation where G is heavy


class LowRank(NamedTuple):
    """For one unknown's number c, the block of D gives `h c + s conj(c)`."""

    h: Array  # (lanes, 1, n)
    s: Array  # likewise; None for real unknowns
    rows: tuple[Array, ...]  # of G, as real rows
    pooled: Array = None  # the a of each group, one after another
    groups: int = 0


def _as_real(ctx: Context, x: Array) -> Array:
    return ctx.engine.to_pairs(x) if ctx.kind.complex_z else x


def with_groups(ctx: Context, normal: LowRank, axes: Array, groups: int) -> LowRank:
    """With a a' for each of so many runs of unknowns; `axes` has the a, as (lanes, 1, n).

    D can hold only one way to group them. Any other makes a row of G for each of its groups.
    """
    axes = _as_real(ctx, ctx.in_field(axes))
    if normal.pooled is None and groups > 1:
        return normal._replace(pooled=axes, groups=groups)
    is_member = (
        ctx.arange(axes.shape[2]) // (axes.shape[2] // groups) == ctx.arange(groups)[:, None]
    )
    return normal._replace(rows=(*normal.rows, ctx.xp.where(is_member, axes, 0.0)))


def diagonal_of_low_rank(ctx: Context, normal: LowRank) -> Array:
    xp, found = ctx.xp, normal.h
    if ctx.kind.complex_z:
        found = ctx.engine.to_pairs(
            ctx.engine.complex(found + xp.real(normal.s), found - xp.real(normal.s))
        )
    for rows in (*normal.rows, *[normal.pooled] * (normal.pooled is not None)):
        found = found + xp.sum(rows * rows, axis=1, keepdims=True)
    return found[:, 0, :]


def _inverse_root(ctx: Context, h: Array, s: Array, ridge: Array) -> Callable[[Array], Array]:
    """Of the blocks, whose eigenvalues are h + |s| and h - |s|, each with the ridge added."""
    xp = ctx.xp
    if s is None:
        root = 1 / xp.sqrt(h + ridge)
        return lambda x: x * root
    size = xp.abs(s)
    stiff, soft = xp.sqrt(h + size + ridge), xp.sqrt(at_least(xp, h - size, 0.0) + ridge)
    mean = ctx.as_data((1 / stiff + 1 / soft) / 2)
    turned = s * ((1 / stiff - 1 / soft) / (2 * xp.where(size > 0, size, 1.0)))

    def apply(x: Array) -> Array:
        numbers = ctx.engine.from_pairs(x)
        found = xp.conj(numbers) * turned
        found += numbers * mean
        return ctx.engine.to_pairs(found)

    return apply


def _group_inverse_root(ctx: Context, v: Array, groups: int) -> Callable[[Array], Array]:
    """Of I + v v', for each group of the unknowns."""
    xp, v = ctx.xp, ctx.xp.reshape(v, (v.shape[0], 1, groups, -1))
    root = xp.sqrt(1 + xp.sum(v * v, axis=3, keepdims=True))
    pull = v / (root * (1 + root))

    def apply(x: Array) -> Array:
        own = xp.reshape(x, (*x.shape[:2], groups, -1))
        return xp.reshape(own - pull * xp.sum(own * v, axis=3, keepdims=True), x.shape)

    return apply


def solver_of_low_rank(ctx: Context, normal: LowRank) -> Callable[[Array], Array]:
    """A function that solves for (lanes, k, unknowns) right sides.

    D takes a ridge from the whole diagonal of N, as a dense matrix would. That keeps I + V V'
    within the precision, where rows of G hold an unknown that D leaves all but free.
    """
    xp, diagonal = ctx.xp, diagonal_of_low_rank(ctx, normal)[:, None, :]
    if ctx.kind.complex_z:
        diagonal = diagonal[:, :, ::2] + diagonal[:, :, 1::2]
    share = tol.low_rank_ridge_roundings(ctx.kind.double) * ctx.kind.eps
    roots = [_inverse_root(ctx, normal.h, normal.s, xp.where(diagonal > 0, share * diagonal, 1.0))]
    if normal.pooled is not None:
        roots.append(_group_inverse_root(ctx, roots[0](normal.pooled), normal.groups))

    def through(steps: list[Callable[[Array], Array]], x: Array) -> Array:
        for step in steps:
            x = step(x)
        return x

    if not normal.rows:
        return lambda right: through(roots + roots[::-1], right)
    V = through(roots, join(xp, list(normal.rows), axis=1))
    solve_small = ctx.engine.factor_positive(
        ctx.engine.gram(V.mT) + ctx.eye(V.shape[1]), ctx.kind.eps
    )

    def solve(right: Array) -> Array:
        x, s = through(roots, right), 0.0
        for _ in range(1 + _REFINEMENTS):
            change = solve_small(x @ V.mT - s)
            x, s = x - change @ V, s + change
        return through(roots[::-1], x)

    return solve
