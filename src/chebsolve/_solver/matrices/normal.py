"""The normal matrix N of equation (5) in docs/method.md, and its dense form.

With u the real and imaginary parts of a row at x, N is the matrix of the sum over the rows of
`spread |u|**2 + (axis . u)**2`. In complex numbers each term is `h |u|**2 + Re(conj(s) u**2)`, with
h = spread + |axis|**2 / 2 and s = axis**2 / 2. So N is made of a Hermitian matrix H and a complex
symmetric one S:

    H = sum(h conj(row)' row),   S = sum(conj(s) row' row),   N = [Re(H + S)  Im(S + H)]
                                                                  [Im(S - H)  Re(H - S)].

Each kind of matrix adds its own rows' terms, in whichever of these ways is cheapest for it.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

from ..._core.arrays import Array, Namespace, diagonal_of
from ..._core.context import Context
from .. import tolerances as tol
from ..problem.real_layout import to_real

if TYPE_CHECKING:
    from .matrix import Matrix

_PIECE_BYTES, _MOST_PIECES = 8 << 20, 8  # a large matrix is weighted a piece at a time


def _h_and_s(xp: Namespace, spread: Array, real: Array, imag: Array) -> tuple[Array, ...]:
    imag_square = imag * imag
    s = real * real
    s -= imag_square
    s *= 0.5
    h = s + imag_square
    h += spread
    return h, s, real * imag


def _cholesky(xp: Namespace, spread: Array, real: Array, imag: Array) -> tuple[Array, ...]:
    """The factor [[first, cross], [0, second]] of `spread I + (real, -imag)' (real, -imag)`."""
    corner = spread + real * real
    per_first = 1 / xp.sqrt(xp.where(corner > 0, corner, 1.0))
    second = xp.sqrt(spread) * xp.sqrt(corner + imag * imag)
    return corner * per_first, real * imag * -per_first, second * per_first


class RowWeights(NamedTuple):
    """Each row's term of the normal matrix."""

    spread: Array  # (lanes, 1, rows)
    axis: Array | None  # (lanes, parts, rows); None for 0

    def of_rows(self, rows: slice) -> "RowWeights":
        axis = None if self.axis is None else self.axis[:, :, rows]
        return RowWeights(self.spread[:, :, rows], axis)

    def times(self, factors: Array) -> "RowWeights":
        """Return the weights that stand for multiplying the rows by factors, (lanes, rows)."""
        factors = factors[:, None, :]
        axis = None if self.axis is None else self.axis * factors
        return RowWeights(self.spread * (factors * factors), axis)

    def h_and_s(self, ctx: Context) -> tuple[Array, ...]:
        """Return each row's h, and then the parts of its s. Each has shape (lanes, 1, rows)."""
        spread, axis = self
        if axis is None:
            return spread, *[ctx.xp.zeros_like(spread)] * ctx.kind.part_count
        if not ctx.kind.complex_data:  # u**2 is |u|**2, so h can stand for both
            return spread + axis * axis, ctx.xp.zeros_like(spread)
        return ctx.engine.fused(_h_and_s, spread, axis[:, :1, :], axis[:, 1:, :])

    def factors(self, ctx: Context) -> Array:
        """Return the Cholesky factor of each row's 2 x 2 term, with one number for each of its
        rows. The term is the sum of `Re(factor * u)**2` over those.
        """
        xp, (spread, axis) = ctx.xp, self
        if not ctx.kind.complex_data:
            return xp.sqrt(spread if axis is None else spread + axis * axis)
        if axis is None:
            root = ctx.as_data(xp.sqrt(spread))
            return xp.concat([root, 1j * root], axis=1)
        first, cross, second = ctx.engine.fused(_cholesky, spread, axis[:, :1, :], axis[:, 1:, :])
        return xp.concat([ctx.engine.complex(first, cross), 1j * second], axis=1)


def weighted_rows(ctx: Context, factors: Array, entries: Array) -> Array:
    """Return the real rows G, in any order, for which these rows' terms add up to G' G."""
    xp = ctx.xp
    if ctx.kind.complex_z or not ctx.kind.complex_data:
        rows = to_real(ctx, factors[..., None] * entries[:, None, ...])
    else:  # for real unknowns, half of a complex product would be thrown away
        left, right = (
            xp.reshape(ctx.engine.to_pairs(x), (*x.shape, 2))
            for x in (ctx.conj(factors.mT), entries)
        )
        rows = ctx.engine.thin_product(left, right.mT)
    return xp.reshape(rows, (rows.shape[0], -1, rows.shape[-1]))


def gram_of_rows(ctx: Context, entries: Array, weights: RowWeights) -> Array:
    """Return the terms of dense rows as the Gram matrix of their `weighted_rows`."""
    factors, (_, height, n), gram = weights.factors(ctx), entries.shape, None
    pieces = min(_MOST_PIECES, 1 + height * n * ctx.kind.number_bytes // _PIECE_BYTES)
    piece = math.ceil(height / pieces)
    for start in range(0, height, piece):
        span = slice(start, min(start + piece, height))
        own = ctx.engine.gram(weighted_rows(ctx, factors[:, :, span], entries[:, span, :]))
        if gram is None:
            gram = own
        else:
            gram += own
    return gram


class NormalMatrix(ABC):
    """A sum of rows' terms. Each `plus_` method returns the new sum, and may overwrite the old."""

    corrections: ClassVar[int]
    """How many corrections with one factorisation take a residual down to round-off."""

    @abstractmethod
    def plus_matrix(self, ctx: Context, matrix: "Matrix", weights: RowWeights) -> Self: ...

    @abstractmethod
    def plus_rows(self, ctx: Context, rows: Array) -> Self:
        """Add G' G, for real rows G of shape (lanes, any, real unknowns)."""

    @abstractmethod
    def plus_diagonal(self, ctx: Context, h: Array, s: Array) -> Self:
        """Add these diagonals to H and to S. Each has shape (lanes, 1, n)."""

    def plus_diagonal_groups(self, ctx: Context, axes: Array, groups: int) -> Self:
        """Add a a' for each of so many equal runs of the real unknowns. `axes` has the vectors a,
        one after another, as (lanes, 1, real unknowns).
        """
        size = axes.shape[2]
        is_member = ctx.arange(size) // (size // groups) == ctx.arange(groups)[:, None]
        return self.plus_rows(ctx, ctx.xp.where(is_member, axes, 0.0))

    def words(self, ctx: Context) -> int:
        """Estimate the real numbers that one lane sweeps, beside those of the rows."""
        return 0

    @abstractmethod
    def diagonal(self, ctx: Context) -> Array: ...

    @abstractmethod
    def solver(self, ctx: Context, *, is_singular: bool = False) -> Callable[[Array], Array]:
        """Factorise N, and return a function that solves for right sides of shape
        (lanes, k, real unknowns). It may overwrite N.

        If N `is_singular` by design, the right sides must lie in its range.
        """


@dataclass(frozen=True)
class DenseNormal(NormalMatrix):
    entries: Array  # None for 0

    corrections = 2

    def _plus(self, terms: Array) -> Self:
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
            return type(self)(ctx.engine.plus_bands(self.entries, h + s, None))
        real, imag = xp.real(s), xp.imag(s)
        main = ctx.engine.to_pairs(ctx.engine.complex(h + real, h - real))
        return type(self)(ctx.engine.plus_bands(self.entries, main, imag))

    def words(self, ctx: Context) -> int:
        return 3 * ctx.kind.basis_size**2

    def diagonal(self, ctx: Context) -> Array:
        return diagonal_of(ctx.xp, self.entries)

    def solver(self, ctx: Context, *, is_singular: bool = False) -> Callable[[Array], Array]:
        roundings = tol.step_ridge_roundings(ctx.kind.double, self.entries.shape[-1])
        return ctx.engine.factor_positive(self.entries, roundings * ctx.kind.eps)
