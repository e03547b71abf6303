"""A dense matrix whose rows are geometric sequences with ratios of modulus 1.

Such are the rows of an FIR filter and of a uniform line array, and `_call/method.py` recognises
them. In the terms of `normal.py`, H is then a Toeplitz matrix and S is a Hankel matrix. So each
comes from 2n - 1 weighted sums over the rows, its *moments*, in place of a Gram matrix.
"""

from typing import Self

from ..._core.arrays import Array
from ..._core.context import Context
from .dense import Dense
from .normal import RowWeights


def _moment_indices(ctx: Context) -> Array:
    """Return the index of each entry of H, and of S, among its moments, as (1, 2, entries).

    H[k, l] is moment l - k + n - 1, and S[k, l] is moment k + l.
    """
    xp, n = ctx.xp, ctx.kind.n
    k, l = ctx.arange(n)[:, None], ctx.arange(n)
    index = xp.stack([l - k + n - 1, k + l])
    # The rows of N for the imaginary components read a second copy of each table.
    if ctx.kind.complex_z:
        index = xp.stack([index, index + 2 * n - 1], axis=2)
    return xp.reshape(index, (1, 2, -1))


class Toeplitz(Dense):
    """A dense matrix with geometric rows. It is H that is Toeplitz, not the matrix itself.

    Its `gram_tables` are the `_moment_indices`.
    """

    __slots__ = ()

    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Dense:  # type: ignore[override]
        """Return a plain `Dense`, since unequal column scales would destroy the structure."""
        return Dense(self.entries).scaled(ctx, row_exponents, column_exponents)

    def with_tables(self, ctx: Context, lanes: int) -> Self:
        return self.with_real_form(ctx, lanes)._replace(gram_tables=_moment_indices(ctx))

    @property
    def max_working_set_fraction(self) -> float:
        return 0.0

    def _moments(self, ctx: Context, weights: RowWeights) -> tuple[Array, Array]:
        """Return H[k, l] for each l - k, and S[k, l] for each k + l, both as (lanes, 2n - 1).

        One call of `adjoint` gives the first row of H, and the first and last rows of S. For real
        unknowns only their real components are kept.
        """
        xp, (h, *s_components) = ctx.xp, weights.h_and_s(ctx)
        first_column, last_column = (self.entries[:, :, k] for k in (0, ctx.kind.n - 1))
        s = ctx.from_components(s_components)[:, 0, :]
        factors = (h[:, 0, :] * first_column, s * ctx.conj(first_column), s * ctx.conj(last_column))
        components = [x for factor in factors for x in ctx.components(factor)]
        sums = self.adjoint(ctx, xp.stack(components, axis=1))
        sums = ctx.engine.from_real_pairs(sums) if ctx.kind.complex_z else sums
        negative_lags = xp.flip(sums[:, 0, 1:], axis=1)
        negative_lags = xp.conj(negative_lags) if ctx.kind.complex_z else negative_lags
        lags = xp.concat([negative_lags, sums[:, 0, :]], axis=1)
        return lags, xp.concat([sums[:, 1, :], sums[:, 2, 1:]], axis=1)

    def weighted_gram(self, ctx: Context, weights: RowWeights) -> Array:
        xp, terms = ctx.xp, []
        indices = _moment_indices(ctx) if self.gram_tables is None else self.gram_tables
        for k, moments in enumerate(self._moments(ctx, weights)):
            if ctx.kind.complex_z:
                rotation = (1j, -1j)[k]  # the rows for the imaginary components hold i (H - S)
                moments = xp.concat([moments, rotation * moments], axis=1)
            terms.append(ctx.engine.take_columns(moments, indices[0, k, :]))
        terms[0] += terms[1]
        normal = xp.reshape(terms[0], (terms[0].shape[0], -1, ctx.kind.n))
        return ctx.engine.to_real_pairs(normal) if ctx.kind.complex_z else normal
