"""The rows of A and of the constraints, as a linear map from the real unknowns to their parts."""

from itertools import accumulate, pairwise
from typing import NamedTuple

from ..._core.arrays import Array, in_row_order, matvec
from ..._core.context import Context
from ..constraints.block import Cones
from ..problem.real_layout import real_matrix, to_numbers, to_parts, to_real

# A shared complex matrix is kept as a real one too, of twice its size, if so many lanes use it or
# it has no more than so many entries. Otherwise memory, not arithmetic, limits its products.
_REAL_FROM_LANES, _REAL_UP_TO_ENTRIES = 4, 2**14


class Products(NamedTuple):
    """The upper triangles of each row's outer products with itself, for lanes that share it."""

    hermitian: Array  # of conj(row) and row
    symmetric: Array  # of row and row, as a `real_matrix`
    signs: Array  # of the two in each of the sums that hold the entries of the normal matrix
    gather: Array  # where each entry is among those sums


class RowMap(NamedTuple):
    """The rows of A, then those of C, each times its gain. The last three may be None."""

    matrix: Array
    gain: Array | None
    as_real: Array  # its `real_matrix`
    products: Products | None = None
    moment_places: Array = None  # where each entry of the normal matrix finds its two moments


class Structure(NamedTuple):
    """The cones of each block, and the rows whose part of the normal matrix needs no product."""

    cones: tuple[Cones, ...]
    toeplitz: int = 0  # so many rows at the start are geometric sequences on the unit circle
    diagonal: int = 0  # so many at the end of the discs are the identity

    @property
    def cone_count(self) -> int:
        return sum([cones.count for cones in self.cones])

    @property
    def special(self) -> int:
        return self.toeplitz + self.diagonal

    def by_block(self, x: Array) -> list[Array]:
        """Split along the last axis, which has one entry a row."""
        if len(self.cones) == 1:
            return [x]
        ends = list(accumulate((cones.rows for cones in self.cones), initial=0))
        return [x[..., start:end] for start, end in pairwise(ends)]


def row_map(ctx: Context, matrix: Array, gain: Array | None, lanes: int) -> RowMap:
    """For that many lanes."""
    if ctx.kind.identity:
        return RowMap(matrix, gain, None)
    matrix, (copies, rows, n) = in_row_order(ctx.xp, matrix), matrix.shape
    pays = lanes >= _REAL_FROM_LANES or rows * n <= _REAL_UP_TO_ENTRIES or not ctx.kind.complex_data
    return RowMap(matrix, gain, real_matrix(ctx, matrix) if pays and copies == 1 else None)


def forward(ctx: Context, rows: RowMap, x: Array) -> Array:
    """The parts of each row at x, as (lanes, parts, rows)."""
    if rows.as_real is None:
        u = to_parts(ctx, matvec(rows.matrix, to_numbers(ctx, x)))
    else:
        u = x @ ctx.xp.reshape(rows.as_real, (-1, x.shape[1])).mT
        u = ctx.xp.reshape(u, (x.shape[0], ctx.kind.part_count, -1))
    return u if rows.gain is None else u * rows.gain[:, None, :]


def adjoint(ctx: Context, rows: RowMap, y: Array) -> Array:
    """The transpose of `forward`, for k sets of multipliers: from (lanes, k * parts, rows) to
    (lanes, k, unknowns).
    """
    y = y if rows.gain is None else y * rows.gain[:, None, :]
    if rows.as_real is not None:
        sums = ctx.engine.over_parts(
            ctx.xp.reshape(y, (-1, ctx.kind.part_count, y.shape[2])), rows.as_real[0, ...]
        )
        return ctx.xp.reshape(sums, (y.shape[0], -1, sums.shape[1]))
    if ctx.kind.complex_data:
        y = ctx.engine.complex(y[:, ::2, :], -y[:, 1::2, :])
    return to_real(ctx, rows.matrix.left_product(y) if ctx.kind.identity else y @ rows.matrix)
