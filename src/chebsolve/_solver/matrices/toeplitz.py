"""A dense matrix whose rows are geometric sequences on a circle, as a filter's or a uniform line's.

In the terms of normal.py, H is then a Toeplitz matrix and S a Hankel matrix. So both come from
2n - 1 weighted sums of the rows, their *moments*, in place of a Gram matrix.
"""

from typing import Self

from ..._core.arrays import Array
from ..._core.context import Context
from .dense import Dense
from .normal import RowWeights


def _moment_places(ctx: Context) -> Array:
    """Return where each entry of the normal matrix finds its moment of H, and its moment of S."""
    xp, n = ctx.xp, ctx.kind.n
    k, l = ctx.arange(n)[:, None], ctx.arange(n)
    index = xp.stack([l - k + n - 1, k + l])
    if ctx.kind.complex_z:  # the rows of the imaginary parts read a second copy of each table
        index = xp.stack([index, index + 2 * n - 1], axis=2)
    return xp.reshape(index, (1, 2, -1))


class Toeplitz(Dense):
    __slots__ = ()

    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Dense:  # type: ignore[override]
        """Columns of unequal scale would end the structure."""
        return Dense(self.entries).scaled(ctx, row_exponents, column_exponents)

    def prepared(self, ctx: Context, lanes: int) -> Self:
        return self.with_real_form(ctx, lanes)._replace(gram_tables=_moment_places(ctx))

    @property
    def working_set_share(self) -> float:
        return 0.0

    def _moments(self, ctx: Context, weights: RowWeights) -> tuple[Array, Array]:
        """Return H[k, l] for each l - k, and S[k, l] for each k + l."""
        xp, (h, *s_parts) = ctx.xp, weights.h_and_s(ctx)
        first, last = (self.entries[:, :, k] for k in (0, ctx.kind.n - 1))
        s = ctx.combine(s_parts)[:, 0, :]
        factors = (h[:, 0, :] * first, s * ctx.conj(first), s * ctx.conj(last))
        sums = self.adjoint(ctx, xp.stack([x for each in factors for x in ctx.parts(each)], axis=1))
        sums = ctx.engine.from_pairs(sums) if ctx.kind.complex_z else sums
        behind = xp.flip(sums[:, 0, 1:], axis=1)
        lags = xp.concat([xp.conj(behind) if ctx.kind.complex_z else behind, sums[:, 0, :]], axis=1)
        return lags, xp.concat([sums[:, 1, :], sums[:, 2, 1:]], axis=1)

    def weighted_gram(self, ctx: Context, weights: RowWeights) -> Array:
        xp, terms = ctx.xp, []
        places = _moment_places(ctx) if self.gram_tables is None else self.gram_tables
        for k, (table, turn) in enumerate(zip(self._moments(ctx, weights), (1j, -1j), strict=True)):
            table = xp.concat([table, turn * table], axis=1) if ctx.kind.complex_z else table
            terms.append(ctx.engine.take_columns(table, places[0, k, :]))
        terms[0] += terms[1]
        normal = xp.reshape(terms[0], (terms[0].shape[0], -1, ctx.kind.n))
        return ctx.engine.to_pairs(normal) if ctx.kind.complex_z else normal
