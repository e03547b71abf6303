"""The normal equations for a diagonal A, solved by Woodbury's identity.

The normal matrix is N = D + G' G, where G has the few dense rows. D comes from the diagonal
matrices. It has a block for each unknown, of order 2 if that is complex, and a term a a' for each
group or ball of unknowns. With F D F' = I and V = G F',

    N^-1 r = F' x,   x = F r - V' s,   (I + V V') s = V F r.

So the only matrix to be factorised has the order of G's number of rows. F has a closed form: it is
`_inverse_root`, followed by `_group_inverse_root` if there are groups.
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

_REFINEMENTS = 1
"""The steps of iterative refinement of V x = s, which cancellation in x spoils where G is large."""


def _inverse_root(ctx: Context, h: Array, s: Array, ridge: Array) -> Callable[[Array], Array]:
    """Return a function that applies the inverse square root of D's blocks, each plus its ridge.

    It treats the two real unknowns of a block as one complex number c, as `from_pairs` gives it.
    The block maps c to `h c + s conj(c)`, and its eigenvalues are h + |s| and h - |s|. Its inverse
    square root has the same form. For real unknowns, s is None and the block is h.
    """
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
    """Return a function that applies the inverse square root of I + v v' in each group.

    With root = sqrt(1 + v' v), that is I - v v' / (root (1 + root)). The groups' vectors v are one
    after another, as (lanes, 1, real unknowns).
    """
    xp, v = ctx.xp, ctx.xp.reshape(v, (v.shape[0], 1, groups, -1))
    root = xp.sqrt(1 + xp.sum(v * v, axis=3, keepdims=True))
    pull = v / (root * (1 + root))

    def apply(x: Array) -> Array:
        own = xp.reshape(x, (*x.shape[:2], groups, -1))
        return xp.reshape(own - pull * xp.sum(own * v, axis=3, keepdims=True), x.shape)

    return apply


def _through(steps: list[Callable[[Array], Array]], x: Array) -> Array:
    """Apply the functions to x, one after another."""
    for step in steps:
        x = step(x)
    return x


@dataclass(frozen=True)
class LowRankNormal(NormalMatrix):
    """The normal matrix N = D + G' G, kept as its terms.

    Attributes:
        h: With s, the blocks of D, as (lanes, 1, n). A block maps its unknown's complex number c to
            `h c + s conj(c)`.
        s: In the same shape as h. None for real unknowns.
        rows: The real rows of G, in arrays of shape (lanes, any, real unknowns).
        group_axes: The vectors a of D's terms a a', one after another. None if there are none.
        groups: The number of those vectors.
    """

    h: Array = None
    s: Array = None
    rows: tuple[Array, ...] = ()
    group_axes: Array = None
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
        """Add the groups' terms to D, which can hold only one grouping of the unknowns.

        Any further grouping, or a single group of all unknowns, adds a row to G for each group.
        """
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
        """Factorise I + V V', and return a function that solves N x = r.

        The ridge of D is in proportion to the whole diagonal of N, as a dense matrix's would be.
        That keeps I + V V' within the working precision where D is nearly 0 for an unknown, which
        only the rows of G then determine.
        """
        xp, diagonal = ctx.xp, self.diagonal(ctx)[:, None, :]
        if ctx.kind.complex_z:
            diagonal = diagonal[:, :, ::2] + diagonal[:, :, 1::2]
        share = tol.low_rank_ridge_roundings(ctx.kind.double) * ctx.kind.eps
        # If N is singular by design, the ridge may be all that a block of D has, so it is larger.
        share = ctx.kind.eps**0.5 if is_singular else share
        roots = [_inverse_root(ctx, self.h, self.s, xp.where(diagonal > 0, share * diagonal, 1.0))]
        if self.group_axes is not None:
            roots.append(_group_inverse_root(ctx, roots[0](self.group_axes), self.groups))
        if not self.rows:
            return lambda right: _through(roots + roots[::-1], right)
        # `roots` applies F, and in reverse order it applies F'.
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
