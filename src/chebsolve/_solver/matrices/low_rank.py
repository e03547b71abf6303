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

from ..._core.arrays import Array, at_least, broadcast_concat
from ..._core.context import Context
from .. import tolerances as tol
from .normal import NormalMatrix, RowWeights, weighted_rows

if TYPE_CHECKING:
    from .matrix import Matrix

_REFINEMENT_STEPS = 1
"""The steps of iterative refinement of V x = s, which cancellation in x spoils where G is large."""


def _inverse_root(ctx: Context, h: Array, s: Array, ridge: Array) -> Callable[[Array], Array]:
    """Return a function that applies the inverse square root of D's blocks, each plus its ridge.

    It treats the two real unknowns of a block as one complex number c, as `from_real_pairs` does.
    The block maps c to `h c + s conj(c)`, and its eigenvalues are h + |s| and h - |s|. Its inverse
    square root has the same form. For real unknowns, s is None and the block is h.
    """
    xp = ctx.xp
    if s is None:
        inverse_sqrt = 1 / xp.sqrt(h + ridge)
        return lambda x: x * inverse_sqrt
    s_modulus = xp.abs(s)
    larger_root = xp.sqrt(h + s_modulus + ridge)
    smaller_root = xp.sqrt(at_least(xp, h - s_modulus, 0.0) + ridge)
    direct_factor = ctx.as_data((1 / larger_root + 1 / smaller_root) / 2)
    conjugate_factor = s * (
        (1 / larger_root - 1 / smaller_root) / (2 * xp.where(s_modulus > 0, s_modulus, 1.0))
    )

    def apply(x: Array) -> Array:
        numbers = ctx.engine.from_real_pairs(x)
        product = xp.conj(numbers) * conjugate_factor
        product += numbers * direct_factor
        return ctx.engine.to_real_pairs(product)

    return apply


def _group_inverse_root(ctx: Context, v: Array, group_count: int) -> Callable[[Array], Array]:
    """Return a function that applies the inverse square root of I + v v' in each group.

    With root = sqrt(1 + v' v), that is I - v v' / (root (1 + root)). The groups' vectors v are one
    after another, as (lanes, 1, real unknowns).
    """
    xp, v = ctx.xp, ctx.xp.reshape(v, (v.shape[0], 1, group_count, -1))
    root = xp.sqrt(1 + xp.sum(v * v, axis=3, keepdims=True))
    scaled_v = v / (root * (1 + root))

    def apply(x: Array) -> Array:
        by_group = xp.reshape(x, (*x.shape[:2], group_count, -1))
        dot_v = xp.sum(by_group * v, axis=3, keepdims=True)
        return xp.reshape(by_group - scaled_v * dot_v, x.shape)

    return apply


def _apply_in_order(operators: list[Callable[[Array], Array]], x: Array) -> Array:
    """Apply the functions to x, one after another."""
    for operator in operators:
        x = operator(x)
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
        group_count: The number of those vectors.
    """

    h: Array = None
    s: Array = None
    rows: tuple[Array, ...] = ()
    group_axes: Array = None
    group_count: int = 0

    correction_steps = 6  # Woodbury's identity loses more digits than a Cholesky factor does

    def plus_matrix(self, ctx: Context, matrix: "Matrix", weights: RowWeights) -> Self:
        rows = weighted_rows(ctx, weights.cholesky_factors(ctx), matrix.to_dense(ctx))
        return self.plus_rows(ctx, rows)

    def plus_rows(self, ctx: Context, rows: Array) -> Self:
        return replace(self, rows=(*self.rows, rows))

    def plus_diagonal(self, ctx: Context, h: Array, s: Array) -> Self:
        if not ctx.kind.complex_z:
            h, s = h + s, None
        if self.h is not None:
            h, s = self.h + h, None if s is None else self.s + s
        return replace(self, h=h, s=s)

    def plus_diagonal_groups(self, ctx: Context, axes: Array, group_count: int) -> Self:
        """Add the groups' terms to D, which can hold only one grouping of the unknowns.

        Any further grouping, or a single group of all unknowns, adds a row to G for each group.
        """
        if self.group_axes is None and group_count > 1:
            return replace(self, group_axes=axes, group_count=group_count)
        return super().plus_diagonal_groups(ctx, axes, group_count)

    def diagonal(self, ctx: Context) -> Array:
        xp, total = ctx.xp, self.h
        if ctx.kind.complex_z:
            real = xp.real(self.s)
            total = ctx.engine.to_real_pairs(ctx.engine.complex(total + real, total - real))
        for rows in (*self.rows, *[self.group_axes] * (self.group_axes is not None)):
            total = total + xp.sum(rows * rows, axis=1, keepdims=True)
        return total[:, 0, :]

    def factorise(self, ctx: Context, *, is_singular: bool = False) -> Callable[[Array], Array]:
        """Factorise I + V V', and return a function that solves N x = r.

        The ridge of D is in proportion to the whole diagonal of N, as a dense matrix's would be.
        That keeps I + V V' within the working precision where D is nearly 0 for an unknown, which
        only the rows of G then determine.
        """
        xp, diagonal = ctx.xp, self.diagonal(ctx)[:, None, :]
        if ctx.kind.complex_z:
            diagonal = diagonal[:, :, ::2] + diagonal[:, :, 1::2]
        relative_ridge = tol.low_rank_ridge_roundings(ctx.kind.double) * ctx.kind.eps
        # If N is singular by design, the ridge may be all that a block of D has, so it is larger.
        relative_ridge = ctx.kind.eps**0.5 if is_singular else relative_ridge
        ridge = xp.where(diagonal > 0, relative_ridge * diagonal, 1.0)
        inverse_roots = [_inverse_root(ctx, self.h, self.s, ridge)]
        if self.group_axes is not None:
            scaled_axes = inverse_roots[0](self.group_axes)
            inverse_roots.append(_group_inverse_root(ctx, scaled_axes, self.group_count))
        if not self.rows:
            return lambda rhs: _apply_in_order(inverse_roots + inverse_roots[::-1], rhs)
        # `inverse_roots` applies F, and in reverse order it applies F'.
        V = _apply_in_order(inverse_roots, broadcast_concat(xp, list(self.rows), axis=1))
        capacitance = ctx.engine.gram(V.mT) + ctx.eye(V.shape[1])
        solve_capacitance = ctx.engine.factor_posdef(capacitance, ctx.kind.eps)

        def solve(rhs: Array) -> Array:
            x, s = _apply_in_order(inverse_roots, rhs), 0.0
            for _ in range(1 + _REFINEMENT_STEPS):
                correction = solve_capacitance(x @ V.mT - s)
                x, s = x - correction @ V, s + correction
            return _apply_in_order(inverse_roots[::-1], x)

        return solve
