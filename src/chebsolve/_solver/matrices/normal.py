"""The normal matrix N of equation (5) in docs/method.md, and its dense form.

Let u be the real and imaginary components of a row's value at x. N is the matrix of the quadratic
form in x that sums `identity_weight |u|**2 + (axis . u)**2` over the rows. With u and the axis as
complex numbers, each term is `h |u|**2 + Re(conj(s) u**2)`, where

    h = identity_weight + |axis|**2 / 2,   s = axis**2 / 2.

So N is made of a Hermitian matrix H and a complex symmetric matrix S:

    H = sum(h conj(row)' row),   S = sum(conj(s) row' row),   N = [Re(H + S)  Im(S + H)]
                                                                  [Im(S - H)  Re(H - S)].

The blocks are those of Re(z) and -Im(z), which are interleaved in x and in the stored N. For real
unknowns N is the first block alone. Each kind of matrix adds its own rows' terms, in whichever way
is cheapest for it. The finish of the interior method and the repair use the same code for their
weighted least-squares problems.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from ..._core.arrays import Array, Namespace, diagonal_of
from ..._core.context import Context
from .. import tolerances as tol
from ..problem.real_layout import to_real_rows

if TYPE_CHECKING:
    from .matrix import Matrix

# `gram_of_rows` weights a large matrix in slices of about this size, but in at most this many.
_SLICE_BYTES, _MAX_SLICES = 8 << 20, 8


def _h_and_s(xp: Namespace, identity_weight: Array, real: Array, imag: Array) -> tuple[Array, ...]:
    """Return h, Re(s) and Im(s), for the axis `real + 1j * imag`."""
    imag_square = imag * imag
    s = real * real
    s -= imag_square
    s *= 0.5
    h = s + imag_square
    h += identity_weight
    return h, s, real * imag


def _cholesky_2x2(
    xp: Namespace, identity_weight: Array, real: Array, imag: Array
) -> tuple[Array, ...]:
    """Return the entries first, cross and second of a 2 x 2 Cholesky factor R.

    R is [[first, cross], [0, second]], and R' R = identity_weight I + (real, -imag)' (real, -imag).
    """
    pivot = identity_weight + real * real
    inverse_first = 1 / xp.sqrt(xp.where(pivot > 0, pivot, 1.0))
    second = xp.sqrt(identity_weight) * xp.sqrt(pivot + imag * imag)
    return pivot * inverse_first, real * imag * -inverse_first, second * inverse_first


class RowWeights(NamedTuple):
    """The weights in each row's term of N, `identity_weight |u|**2 + (axis . u)**2`.

    Attributes:
        identity_weight: The weight on every direction of u, as (lanes, 1, rows).
        axis: The direction that has more weight, as (lanes, components, rows). None stands for 0.
    """

    identity_weight: Array
    axis: Array | None

    def slice_rows(self, rows: slice) -> "RowWeights":
        """Return the weights of a range of the rows."""
        axis = None if self.axis is None else self.axis[:, :, rows]
        return RowWeights(self.identity_weight[:, :, rows], axis)

    def with_row_scale(self, row_scale: Array) -> "RowWeights":
        """Return the weights that have the effect of scaling the rows by factors, (lanes, rows)."""
        row_scale = row_scale[:, None, :]
        axis = None if self.axis is None else self.axis * row_scale
        return RowWeights(self.identity_weight * (row_scale * row_scale), axis)

    def h_and_s(self, ctx: Context) -> tuple[Array, ...]:
        """Return each row's h, and then the components of its s. Each is (lanes, 1, rows)."""
        identity_weight, axis = self
        if axis is None:
            return identity_weight, *[ctx.xp.zeros_like(identity_weight)] * ctx.kind.component_count
        if not ctx.kind.complex_data:  # u**2 is |u|**2, so h can stand for both
            return identity_weight + axis * axis, ctx.xp.zeros_like(identity_weight)
        return ctx.engine.fused(_h_and_s, identity_weight, axis[:, :1, :], axis[:, 1:, :])

    def cholesky_factors(self, ctx: Context) -> Array:
        """Return the Cholesky factor of each row's 2 x 2 term, as (lanes, components, rows).

        Each row of that factor is held as one complex number, so that the term is the sum of
        `Re(factor * u)**2` over axis 1. For real data there is one real factor.
        """
        xp, (identity_weight, axis) = ctx.xp, self
        if not ctx.kind.complex_data:
            return xp.sqrt(identity_weight if axis is None else identity_weight + axis * axis)
        if axis is None:
            root = ctx.as_data(xp.sqrt(identity_weight))
            return xp.concat([root, 1j * root], axis=1)
        first, cross, second = ctx.engine.fused(
            _cholesky_2x2, identity_weight, axis[:, :1, :], axis[:, 1:, :]
        )
        return xp.concat([ctx.engine.complex(first, cross), 1j * second], axis=1)


def weighted_rows(ctx: Context, factors: Array, entries: Array) -> Array:
    """Return a real matrix G for which the terms of these dense rows add up to G' G.

    `factors` is from `RowWeights.cholesky_factors`, and `entries` is (lanes, rows, n). G has shape
    (lanes, components * rows, real unknowns), and its rows are in no particular order.
    """
    xp = ctx.xp
    if ctx.kind.complex_z or not ctx.kind.complex_data:
        rows = to_real_rows(ctx, factors[..., None] * entries[:, None, ...])
    else:  # for real unknowns, half of a complex product would be thrown away
        left, right = (
            xp.reshape(ctx.engine.to_real_pairs(x), (*x.shape, 2))
            for x in (ctx.conj(factors.mT), entries)
        )
        rows = ctx.engine.low_rank_product(left, right.mT)
    return xp.reshape(rows, (rows.shape[0], -1, rows.shape[-1]))


def gram_of_rows(ctx: Context, entries: Array, weights: RowWeights) -> Array:
    """Return the terms of dense rows as the Gram matrix of their `weighted_rows`."""
    factors, (_, row_count, n), gram = weights.cholesky_factors(ctx), entries.shape, None
    slice_count = min(_MAX_SLICES, 1 + row_count * n * ctx.kind.entry_bytes // _SLICE_BYTES)
    rows_per_slice = math.ceil(row_count / slice_count)
    for start in range(0, row_count, rows_per_slice):
        row_slice = slice(start, min(start + rows_per_slice, row_count))
        slice_gram = ctx.engine.gram(
            weighted_rows(ctx, factors[:, :, row_slice], entries[:, row_slice, :])
        )
        if gram is None:
            gram = slice_gram
        else:
            gram += slice_gram
    return gram


class NormalMatrix(ABC):
    """A normal matrix N, which is built up as a sum of terms and then factorised.

    Each `plus_` method returns the new sum, and may overwrite the old one.
    """

    correction_steps: ClassVar[int]
    """The number of corrections with one factorisation that reduce a residual to round-off."""

    @abstractmethod
    def plus_matrix(self, ctx: Context, matrix: "Matrix", weights: RowWeights) -> Self:
        """Add the terms of a matrix's rows, with these weights."""

    @abstractmethod
    def plus_rows(self, ctx: Context, rows: Array) -> Self:
        """Add G' G, for real rows G of shape (lanes, any, real unknowns)."""

    @abstractmethod
    def plus_diagonal(self, ctx: Context, h: Array, s: Array) -> Self:
        """Add the diagonal h to H, and the diagonal s to S. Each has shape (lanes, 1, n)."""

    def plus_diagonal_groups(self, ctx: Context, axes: Array, group_count: int) -> Self:
        """Divide the real unknowns into `group_count` equal runs, and add a block a a' for each.

        `axes` has the vectors a, one after another, as (lanes, 1, real unknowns).
        """
        unknowns = axes.shape[2]
        group_of_unknown = ctx.arange(unknowns) // (unknowns // group_count)
        is_member = group_of_unknown == ctx.arange(group_count)[:, None]
        return self.plus_rows(ctx, ctx.xp.where(is_member, axes, 0.0))

    def numbers_per_step(self, ctx: Context) -> int:
        """Estimate how many real numbers of N a step reads and writes for one lane."""
        return 0

    @abstractmethod
    def diagonal(self, ctx: Context) -> Array:
        """Return the diagonal of N, as (lanes, real unknowns)."""

    @abstractmethod
    def factorise(self, ctx: Context, *, is_singular: bool = False) -> Callable[[Array], Array]:
        """Factorise N, which may overwrite it, and return a function that solves N x = r.

        That function takes k right-hand sides as (lanes, k, real unknowns). A small ridge is added
        to the diagonal, so that dependent columns leave N regular. If N `is_singular` by design,
        the right-hand sides must lie in its range.
        """


@dataclass(frozen=True)
class DenseNormal(NormalMatrix):
    """A normal matrix with all its entries stored.

    Attributes:
        entries: N, as (lanes, real unknowns, real unknowns). None stands for 0.
    """

    entries: Array

    correction_steps = 2

    def _plus(self, terms: Array) -> Self:
        """Return the sum of N and `terms`, which is overwritten."""
        if self.entries is not None:
            terms += self.entries
        return type(self)(terms)

    def plus_matrix(self, ctx: Context, matrix: "Matrix", weights: RowWeights) -> Self:
        return self._plus(matrix.weighted_gram(ctx, weights))

    def plus_rows(self, ctx: Context, rows: Array) -> Self:
        return self._plus(ctx.engine.gram(rows))

    def plus_diagonal(self, ctx: Context, h: Array, s: Array) -> Self:
        xp, h, s = ctx.xp, h[:, 0, :], s[:, 0, :]
        if not ctx.kind.complex_z:
            return type(self)(ctx.engine.add_block_diagonal(self.entries, h + s, None))
        real, imag = xp.real(s), xp.imag(s)
        main_diagonal = ctx.engine.to_real_pairs(ctx.engine.complex(h + real, h - real))
        return type(self)(ctx.engine.add_block_diagonal(self.entries, main_diagonal, imag))

    def numbers_per_step(self, ctx: Context) -> int:
        return 3 * ctx.kind.basis_size**2

    def diagonal(self, ctx: Context) -> Array:
        return diagonal_of(ctx.xp, self.entries)

    def factorise(self, ctx: Context, *, is_singular: bool = False) -> Callable[[Array], Array]:
        roundings = tol.step_ridge_roundings(ctx.kind.double, self.entries.shape[-1])
        return ctx.engine.factor_posdef(self.entries, roundings * ctx.kind.eps)
