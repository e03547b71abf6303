"""A diagonal matrix with positive entries, which is the identity before or after equilibration.

It serves `A=None`, the simple discs, and constraints on z itself. As the objective's matrix, it
gives the normal matrix the form of `low_rank.py`.
"""

from typing import NamedTuple, Self

from ..._core.arrays import Array
from ..._core.context import Context
from ..._core.powers import times_power_of_two
from ..problem.real_layout import to_real_rows
from .low_rank import LowRankNormal
from .matrix import Matrix, Moduli
from .normal import NormalMatrix, RowWeights

_NUMBERS_PER_ROW = 5  # the numbers that a step reads and writes for each row


class _DiagonalFields(NamedTuple):
    """The field of a diagonal matrix: its real diagonal, as (lanes, n)."""

    entries: Array


class DiagonalModuli(_DiagonalFields, Moduli):
    """The moduli of a diagonal matrix, which are its own entries."""

    __slots__ = ()

    @property
    def rows(self) -> int:
        return self.entries.shape[1]

    def matvec(self, ctx: Context, x: Array) -> Array:
        return self.entries * x

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return self.entries * y

    def column_maxima(self, ctx: Context, row_mask: Array | None) -> Array:
        """Return the diagonal. A row of weight 0 counts too, as it cannot hold a bad number."""
        return self.entries

    def column_means(self, ctx: Context, row_mask: Array) -> Array:
        """Return the diagonal. The zeros off it do not count, and so do not lower the mean."""
        return self.entries

    def row_exponents(self, ctx: Context, column_exponents: Array) -> Array:
        return ctx.xp.log2(self.entries) - column_exponents


class Diagonal(_DiagonalFields, Matrix):
    """A square diagonal matrix with positive entries."""

    __slots__ = ()

    stores_entries = False

    @classmethod
    def from_array(cls, ctx: Context, array: None, rows: int) -> Self:
        return cls(ctx.full((1, rows), 1))

    @staticmethod
    def is_faster_than_dense(rows: int, n: int) -> bool:
        return n >= 24

    @property
    def shape(self) -> tuple[int, int, int]:
        lanes, n = self.entries.shape
        return lanes, n, n

    def to_dense(self, ctx: Context) -> Array:
        return ctx.as_data(self.entries[:, :, None] * ctx.eye(self.shape[1]))

    def matvec(self, ctx: Context, z: Array) -> Array:
        return self.entries * z

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return self.entries * y

    def moduli(self, ctx: Context) -> Moduli:
        return DiagonalModuli(self.entries)

    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Self:
        exponents = column_exponents if row_exponents is None else row_exponents + column_exponents
        return type(self)(times_power_of_two(ctx, self.entries, exponents))

    def singleton_entries(self, ctx: Context) -> Array:
        return ctx.as_data(self.entries)

    def column_minima(self, ctx: Context, values: Array) -> Array:
        return values

    def distance_bound(self, ctx: Context, weights: Array | None) -> Array:
        return 1 / (self.entries if weights is None else self.entries * weights)

    def real_part(self, ctx: Context) -> Matrix:
        return self

    def take_rows(self, ctx: Context, index: Array) -> Array:
        is_on_diagonal = index[:, :, None] == ctx.arange(self.shape[1])
        return ctx.as_data(ctx.xp.where(is_on_diagonal, self.entries[:, None, :], 0.0))

    def step_bytes(self, ctx: Context) -> int:
        return _NUMBERS_PER_ROW * self.shape[1] * ctx.kind.entry_bytes

    def forward(self, ctx: Context, x: Array) -> Array:
        xp = ctx.xp
        if ctx.kind.complex_z:
            # The real unknowns are Re(z) and -Im(z) in turn.
            components = [x[:, ::2] * self.entries, x[:, 1::2] * -self.entries]
        else:
            components = [x := x * self.entries, xp.zeros_like(x)][: ctx.kind.component_count]
        return xp.stack(components, axis=1)

    def adjoint(self, ctx: Context, y: Array) -> Array:
        entries = self.entries[:, None, :]
        if not ctx.kind.complex_z:
            return y[:, :: ctx.kind.component_count, :] * entries
        real, imag = y[:, ::2, :] * entries, y[:, 1::2, :] * -entries
        return ctx.engine.to_real_pairs(ctx.engine.complex(real, imag))

    def zero_normal_matrix(self) -> NormalMatrix:
        return LowRankNormal()

    def add_to_normal(
        self, ctx: Context, normal: NormalMatrix, weights: RowWeights
    ) -> NormalMatrix:
        h, *s = weights.with_row_scale(self.entries).h_and_s(ctx)
        s_diagonal = ctx.project_to_z_field(ctx.conj(ctx.from_components(s)))
        return normal.plus_diagonal(ctx, h, s_diagonal)

    def add_groups_to_normal(
        self, ctx: Context, normal: NormalMatrix, weights: Array, group_size: int
    ) -> NormalMatrix:
        axes = to_real_rows(ctx, (weights * self.entries)[:, None, :])
        return normal.plus_diagonal_groups(ctx, axes, self.shape[1] // group_size)
