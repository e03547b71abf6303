"""The normal equations where A is diagonal: N = D + G' G, with few rows in G.

D comes from the diagonal matrices. It has a block for each unknown, of order 2 if that is
complex, and a term a a' for each group or ball of them. With F D F' = I and V = G F',

    N^-1 r = F' x,   x = F r - V' s,   (I + V V') s = V F r.

So only a matrix of the order of G's rows is factored. A vector is kept as the numbers whose parts
it has, as `from_pairs` gives them.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from ..._core.arrays import Array, at_least, join
from ..._core.context import Context
from .. import tolerances as tol
from .normal import NormalMatrix, RowWeights, weighted_rows

if TYPE_CHECKING:
    from .matrix import Matrix

_REFINEMENTS = 1  # of V x = s, which x loses to cancellation where G is heavy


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


def _through(steps: list[Callable[[Array], Array]], x: Array) -> Array:
    for step in steps:
        x = step(x)
    return x


@dataclass(frozen=True)
class LowRankNormal(NormalMatrix):
    """For one unknown's number c, the block of D gives `h c + s conj(c)`."""

    h: Array = None  # (lanes, 1, n)
    s: Array = None  # likewise; None for real unknowns
    rows: tuple[Array, ...] = ()  # of G, as real rows
    group_axes: Array = None  # the a of each group, one after another
    groups: int = 0

    corrections = 6  # Woodbury's identity loses more digits than a Cholesky factor does

    def plus_matrix(self, ctx: Context, matrix: "Matrix", weights: RowWeights) -> Self:
        return self.plus_rows(ctx, weighted_rows(ctx, weights.factors(ctx), matrix.to_dense(ctx)))

    def plus_rows(self, ctx: Context, rows: Array) -> Self:
        return replace(self, rows=(*self.rows, rows))

    def plus_diagonal(self, ctx: Context, h: Array, s: Array) -> Self:
        if not ctx.kind.complex_z:
            h, s = h + s, None
        if self.h is not None:
            h, s = self.h + h, None if s is None else self.s + s
        return replace(self, h=h, s=s)

    def plus_diagonal_groups(self, ctx: Context, axes: Array, groups: int) -> Self:
        """D can hold one way to group the unknowns. Any other makes a row of G for each group."""
        if self.group_axes is None and groups > 1:
            return replace(self, group_axes=axes, groups=groups)
        return super().plus_diagonal_groups(ctx, axes, groups)

    def diagonal(self, ctx: Context) -> Array:
        xp, found = ctx.xp, self.h
        if ctx.kind.complex_z:
            real = xp.real(self.s)
            found = ctx.engine.to_pairs(ctx.engine.complex(found + real, found - real))
        for rows in (*self.rows, *[self.group_axes] * (self.group_axes is not None)):
            found = found + xp.sum(rows * rows, axis=1, keepdims=True)
        return found[:, 0, :]

    def solver(self, ctx: Context, *, is_singular: bool = False) -> Callable[[Array], Array]:
        """D takes a ridge from the whole diagonal of N, as a dense matrix would. That keeps
        I + V V' within the precision, where rows of G hold an unknown that D leaves all but free.
        """
        xp, diagonal = ctx.xp, self.diagonal(ctx)[:, None, :]
        if ctx.kind.complex_z:
            diagonal = diagonal[:, :, ::2] + diagonal[:, :, 1::2]
        share = tol.low_rank_ridge_roundings(ctx.kind.double) * ctx.kind.eps
        share = ctx.kind.eps**0.5 if is_singular else share  # then it is all that D has
        roots = [_inverse_root(ctx, self.h, self.s, xp.where(diagonal > 0, share * diagonal, 1.0))]
        if self.group_axes is not None:
            roots.append(_group_inverse_root(ctx, roots[0](self.group_axes), self.groups))
        if not self.rows:
            return lambda right: _through(roots + roots[::-1], right)
        V = _through(roots, join(xp, list(self.rows), axis=1))
        small = ctx.engine.gram(V.mT) + ctx.eye(V.shape[1])
        solve_small = ctx.engine.factor_positive(small, ctx.kind.eps)

        def solve(right: Array) -> Array:
            x, s = _through(roots, right), 0.0
            for _ in range(1 + _REFINEMENTS):
                change = solve_small(x @ V.mT - s)
                x, s = x - change @ V, s + change
            return _through(roots[::-1], x)

        return solve
