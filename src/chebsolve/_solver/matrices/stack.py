"""Matrices of different kinds, one above another.

A stack holds the rows of C, or of A and C together, and lets each submatrix keep its structure.
Each method passes every submatrix its own rows of the arguments, and joins or adds the results.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import groupby
from operator import add
from typing import Any, NamedTuple, Self

from ..._core.arrays import Array, join
from ..._core.context import Context
from .dense import Dense
from .matrix import Matrix, Moduli
from .normal import NormalMatrix, RowWeights

_AS_ONE_UP_TO = 2**16
"""A shared stack with at most this many entries is also kept as one dense matrix."""


class _Parts(NamedTuple):
    """The fields of a stack, and of its moduli.

    Attributes:
        members: The submatrices, from the top down.
        as_one: All rows as one dense matrix, if one product is quicker than one for each submatrix.
    """

    members: tuple[Any, ...]
    as_one: Dense | None = None

    def _with_rows(self) -> Iterator[tuple[Any, slice]]:
        """Yield each submatrix, with the slice of the stack's rows that it holds."""
        start = 0
        for part in self.members:
            yield part, slice(start, start := start + part.rows)


class StackModuli(_Parts, Moduli):
    """The moduli of a stack, whose members are the `Moduli` of its submatrices."""

    __slots__ = ()

    @property
    def rows(self) -> int:
        return sum(x.rows for x in self.members)

    def matvec(self, ctx: Context, x: Array) -> Array:
        return join(ctx.xp, [part.matvec(ctx, x) for part in self.members], axis=1)

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return reduce(add, [part.rmatvec(ctx, y[:, rows]) for part, rows in self._with_rows()])

    def column_maxima(self, ctx: Context, kept: Array | None) -> Array:
        each = ((x, None if kept is None else kept[:, rows]) for x, rows in self._with_rows())
        return reduce(ctx.xp.maximum, [part.column_maxima(ctx, own) for part, own in each])

    def row_exponents(self, ctx: Context, column_exponents: Array) -> Array:
        return join(ctx.xp, [x.row_exponents(ctx, column_exponents) for x in self.members], axis=1)


class Stack(_Parts, Matrix):
    """Two or more matrices, one above another. Make one with `stacked`.

    The first submatrix holds the objective's rows, if the stack has any, and so decides the form of
    the normal matrix.
    """

    __slots__ = ()

    @property
    def parts(self) -> tuple[Matrix, ...]:
        return self.members

    def _joined(self, ctx: Context, of_part: Callable[[Matrix], Array], axis: int = 1) -> Array:
        """Join the result of `of_part` for each submatrix, along the axis of the rows."""
        return join(ctx.xp, [of_part(x) for x in self.members], axis)

    def _zero_if_none(self, ctx: Context, found: list[Array]) -> Array | None:
        """Join the submatrices' results, each (lanes, rows), with zeros for any that is None.

        Return None if all are None.
        """
        if (given := next((x for x in found if x is not None), None)) is None:
            return None
        each = zip(self.members, found, strict=True)
        filled = [ctx.full((1, part.rows), 0, given.dtype) if x is None else x for part, x in each]
        return join(ctx.xp, filled, axis=1)

    @property
    def shape(self) -> tuple[int, int, int]:
        lanes, rows, columns = zip(*(x.shape for x in self.members), strict=True)
        return max(lanes), sum(rows), columns[0]

    def to_dense(self, ctx: Context) -> Array:
        return self._joined(ctx, lambda part: part.to_dense(ctx))

    def matvec(self, ctx: Context, z: Array) -> Array:
        return self._joined(ctx, lambda part: part.matvec(ctx, z))

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return reduce(add, [part.rmatvec(ctx, y[:, rows]) for part, rows in self._with_rows()])

    def moduli(self, ctx: Context) -> Moduli:
        return StackModuli(tuple(x.moduli(ctx) for x in self.members))

    def matvec_round_off(self, ctx: Context, moduli: Array) -> Array | None:
        return self._zero_if_none(ctx, [x.matvec_round_off(ctx, moduli) for x in self.members])

    def rmatvec_round_off(self, ctx: Context, moduli: Array) -> Array | None:
        each = [part.rmatvec_round_off(ctx, moduli[:, rows]) for part, rows in self._with_rows()]
        bounds = [x for x in each if x is not None]
        return reduce(add, bounds) if bounds else None

    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Self:
        def own(rows: slice) -> Array | None:
            return None if row_exponents is None else row_exponents[:, rows]

        each = self._with_rows()
        return type(self)(tuple(x.scaled(ctx, own(rows), column_exponents) for x, rows in each))

    def singleton_entries(self, ctx: Context) -> Array | None:
        return self._zero_if_none(ctx, [x.singleton_entries(ctx) for x in self.members])

    def column_minima(self, ctx: Context, values: Array) -> Array:
        each = [part.column_minima(ctx, values[:, rows]) for part, rows in self._with_rows()]
        return reduce(ctx.xp.minimum, each)

    def row_range(self, ctx: Context, start: int, stop: int) -> Matrix:
        return stacked(
            ctx,
            [
                part.row_range(ctx, max(start - rows.start, 0), min(stop, rows.stop) - rows.start)
                for part, rows in self._with_rows()
                if rows.start < stop and start < rows.stop
            ],
        )

    def prepared(self, ctx: Context, lanes: int) -> Self:
        copies, rows, n = self.shape
        is_small = copies == 1 and rows * n <= _AS_ONE_UP_TO and not ctx.kind.matrix_free
        as_one = Dense(self.to_dense(ctx)).with_real_form(ctx, lanes) if is_small else None
        return type(self)(tuple(x.prepared(ctx, lanes) for x in self.members), as_one)

    @property
    def working_set_share(self) -> float:
        return self.members[0].working_set_share

    def step_bytes(self, ctx: Context) -> int:
        return sum(x.step_bytes(ctx) for x in self.members)

    def forward(self, ctx: Context, x: Array) -> Array:
        if self.as_one is not None:
            return self.as_one.forward(ctx, x)
        return self._joined(ctx, lambda part: part.forward(ctx, x), axis=2)

    def adjoint(self, ctx: Context, y: Array) -> Array:
        if self.as_one is not None:
            return self.as_one.adjoint(ctx, y)
        return reduce(add, [part.adjoint(ctx, y[:, :, rows]) for part, rows in self._with_rows()])

    def empty_normal(self) -> NormalMatrix:
        return self.members[0].empty_normal()

    def add_to(self, ctx: Context, normal: NormalMatrix, weights: RowWeights) -> NormalMatrix:
        for part, rows in self._with_rows():
            normal = part.add_to(ctx, normal, weights.of_rows(rows))
        return normal

    def add_groups_to(
        self, ctx: Context, normal: NormalMatrix, weights: Array, size: int
    ) -> NormalMatrix:
        for part, rows in self._with_rows():
            normal = part.add_groups_to(ctx, normal, weights[:, rows], size)
        return normal


def stacked(ctx: Context, matrices: Sequence[Matrix]) -> Matrix:
    """Put the matrices one above another.

    Neighbours of the type `Dense` itself, not of a subclass, become one matrix. If only one matrix
    remains, it is returned as it is.
    """
    parts: list[Matrix] = []
    for kind, run in groupby([x for matrix in matrices for x in matrix.parts], type):
        if kind is Dense:
            parts.append(Dense(join(ctx.xp, [x.to_dense(ctx) for x in run], axis=1)))
        else:
            parts.extend(run)
    return parts[0] if len(parts) == 1 else Stack(tuple(parts))
