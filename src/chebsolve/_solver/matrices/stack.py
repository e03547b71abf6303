"""Matrices of different kinds, one above another.

A stack holds the rows of C, or of A and C together, and lets each submatrix keep its structure.
Each method passes every submatrix its own rows of the arguments, and joins or adds the results.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import groupby
from operator import add
from typing import Any, NamedTuple, Self

from ..._core.arrays import Array, broadcast_concat
from ..._core.context import Context
from .dense import Dense
from .matrix import Matrix, Moduli
from .normal import NormalMatrix, RowWeights

_DENSE_COPY_MAX_ENTRIES = 2**16
"""A shared stack with at most this many entries is also kept as one dense matrix."""


class _StackFields(NamedTuple):
    """The fields of a stack, and of its moduli.

    Attributes:
        members: The submatrices, from the top down.
        dense_copy: All rows as one dense matrix, if one product is quicker than one for each
            submatrix. Otherwise it is None.
    """

    members: tuple[Any, ...]
    dense_copy: Dense | None = None

    def _members_and_rows(self) -> Iterator[tuple[Any, slice]]:
        """Yield each submatrix, with the slice of the stack's rows that it holds."""
        start = 0
        for submatrix in self.members:
            yield submatrix, slice(start, start := start + submatrix.rows)


class StackModuli(_StackFields, Moduli):
    """The moduli of a stack, whose members are the `Moduli` of its submatrices."""

    __slots__ = ()

    @property
    def rows(self) -> int:
        return sum(x.rows for x in self.members)

    def matvec(self, ctx: Context, x: Array) -> Array:
        return broadcast_concat(ctx.xp, [member.matvec(ctx, x) for member in self.members], axis=1)

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return reduce(add, [x.rmatvec(ctx, y[:, rows]) for x, rows in self._members_and_rows()])

    def column_maxima(self, ctx: Context, row_mask: Array | None) -> Array:
        maxima = [
            x.column_maxima(ctx, None if row_mask is None else row_mask[:, rows])
            for x, rows in self._members_and_rows()
        ]
        return reduce(ctx.xp.maximum, maxima)

    def row_exponents(self, ctx: Context, column_exponents: Array) -> Array:
        exponents = [x.row_exponents(ctx, column_exponents) for x in self.members]
        return broadcast_concat(ctx.xp, exponents, axis=1)


class Stack(_StackFields, Matrix):
    """Two or more matrices, one above another. Make one with `stack_matrices`.

    The first submatrix holds the objective's rows, if the stack has any, and so decides the form of
    the normal matrix.
    """

    __slots__ = ()

    @property
    def submatrices(self) -> tuple[Matrix, ...]:
        return self.members

    def _concat_results(
        self, ctx: Context, compute: Callable[[Matrix], Array], axis: int = 1
    ) -> Array:
        """Join the result of `compute` for each submatrix, along the axis of the rows."""
        return broadcast_concat(ctx.xp, [compute(x) for x in self.members], axis)

    def _concat_optional(self, ctx: Context, results: list[Array]) -> Array | None:
        """Join the submatrices' results, each (lanes, rows), with zeros for any that is None.

        Return None if all are None.
        """
        if (first_result := next((x for x in results if x is not None), None)) is None:
            return None
        members_and_results = zip(self.members, results, strict=True)
        filled = [
            ctx.full((1, submatrix.rows), 0, first_result.dtype) if x is None else x
            for submatrix, x in members_and_results
        ]
        return broadcast_concat(ctx.xp, filled, axis=1)

    @property
    def shape(self) -> tuple[int, int, int]:
        lanes, rows, columns = zip(*(x.shape for x in self.members), strict=True)
        return max(lanes), sum(rows), columns[0]

    def to_dense(self, ctx: Context) -> Array:
        return self._concat_results(ctx, lambda submatrix: submatrix.to_dense(ctx))

    def matvec(self, ctx: Context, z: Array) -> Array:
        return self._concat_results(ctx, lambda submatrix: submatrix.matvec(ctx, z))

    def rmatvec(self, ctx: Context, y: Array) -> Array:
        return reduce(add, [x.rmatvec(ctx, y[:, rows]) for x, rows in self._members_and_rows()])

    def moduli(self, ctx: Context) -> Moduli:
        return StackModuli(tuple(x.moduli(ctx) for x in self.members))

    def matvec_round_off(self, ctx: Context, moduli: Array) -> Array | None:
        return self._concat_optional(ctx, [x.matvec_round_off(ctx, moduli) for x in self.members])

    def rmatvec_round_off(self, ctx: Context, moduli: Array) -> Array | None:
        optional_bounds = [
            x.rmatvec_round_off(ctx, moduli[:, rows]) for x, rows in self._members_and_rows()
        ]
        bounds = [x for x in optional_bounds if x is not None]
        return reduce(add, bounds) if bounds else None

    def scaled(self, ctx: Context, row_exponents: Array | None, column_exponents: Array) -> Self:
        def exponents_in(rows: slice) -> Array | None:
            return None if row_exponents is None else row_exponents[:, rows]

        members = [
            x.scaled(ctx, exponents_in(rows), column_exponents)
            for x, rows in self._members_and_rows()
        ]
        return type(self)(tuple(members))

    def singleton_entries(self, ctx: Context) -> Array | None:
        return self._concat_optional(ctx, [x.singleton_entries(ctx) for x in self.members])

    def column_minima(self, ctx: Context, values: Array) -> Array:
        minima = [x.column_minima(ctx, values[:, rows]) for x, rows in self._members_and_rows()]
        return reduce(ctx.xp.minimum, minima)

    def row_range(self, ctx: Context, start: int, stop: int) -> Matrix:
        members = [
            x.row_range(ctx, max(start - rows.start, 0), min(stop, rows.stop) - rows.start)
            for x, rows in self._members_and_rows()
            if rows.start < stop and start < rows.stop
        ]
        return stack_matrices(ctx, members)

    def with_tables(self, ctx: Context, lanes: int) -> Self:
        matrix_lanes, rows, n = self.shape
        is_small = rows * n <= _DENSE_COPY_MAX_ENTRIES
        dense_copy = None
        if matrix_lanes == 1 and is_small and not ctx.kind.matrix_free:
            dense_copy = Dense(self.to_dense(ctx)).with_real_form(ctx, lanes)
        return type(self)(tuple(x.with_tables(ctx, lanes) for x in self.members), dense_copy)

    @property
    def max_working_set_fraction(self) -> float:
        return self.members[0].max_working_set_fraction

    def step_bytes(self, ctx: Context) -> int:
        return sum(x.step_bytes(ctx) for x in self.members)

    def forward(self, ctx: Context, x: Array) -> Array:
        if self.dense_copy is not None:
            return self.dense_copy.forward(ctx, x)
        return self._concat_results(ctx, lambda submatrix: submatrix.forward(ctx, x), axis=2)

    def adjoint(self, ctx: Context, y: Array) -> Array:
        if self.dense_copy is not None:
            return self.dense_copy.adjoint(ctx, y)
        return reduce(add, [x.adjoint(ctx, y[:, :, rows]) for x, rows in self._members_and_rows()])

    def zero_normal_matrix(self) -> NormalMatrix:
        return self.members[0].zero_normal_matrix()

    def add_to_normal(
        self, ctx: Context, normal: NormalMatrix, weights: RowWeights
    ) -> NormalMatrix:
        for submatrix, rows in self._members_and_rows():
            normal = submatrix.add_to_normal(ctx, normal, weights.slice_rows(rows))
        return normal

    def add_groups_to_normal(
        self, ctx: Context, normal: NormalMatrix, weights: Array, group_size: int
    ) -> NormalMatrix:
        for submatrix, rows in self._members_and_rows():
            normal = submatrix.add_groups_to_normal(ctx, normal, weights[:, rows], group_size)
        return normal


def stack_matrices(ctx: Context, matrices: Sequence[Matrix]) -> Matrix:
    """Put the matrices one above another.

    Neighbours of the type `Dense` itself, not of a subclass, become one matrix. If only one matrix
    remains, it is returned as it is.
    """
    submatrices: list[Matrix] = []
    members = [x for matrix in matrices for x in matrix.submatrices]
    for matrix_type, neighbours in groupby(members, type):
        if matrix_type is Dense:
            entries = broadcast_concat(ctx.xp, [x.to_dense(ctx) for x in neighbours], axis=1)
            submatrices.append(Dense(entries))
        else:
            submatrices.extend(neighbours)
    return submatrices[0] if len(submatrices) == 1 else Stack(tuple(submatrices))
