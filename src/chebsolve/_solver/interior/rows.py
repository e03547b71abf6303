"""The rows as a linear map of the real unknowns, and their normal matrix."""

import math
from collections.abc import Callable
from functools import cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from ..._core.arrays import Array, Namespace, join, matvec, vecmat
from ..._core.context import Context
from .. import tolerances as tol
from ..blocks.block import Cones
from ..real_layout import to_numbers, to_real

_PIECE_BYTES, _MOST_PIECES = 8 << 20, 8  # a large matrix is weighted a piece at a time


class Products(NamedTuple):
    """The upper triangles of each row's outer products with itself, for lanes that share it."""

    hermitian: Array  # as pairs of real numbers, since its weights are real
    symmetric: Array
    gather: Array  # where each entry of the normal matrix is, in a triangle or its mirror image


class RowMap(NamedTuple):
    """The rows of A, then those of C, each times its gain."""

    matrix: Array
    gain: Array | None
    gather: Array  # None, or where each entry of the normal matrix finds its two moments
    products: Products | None = None


class Structure(NamedTuple):
    """The cones of each block, and the rows whose part of the normal matrix needs no product."""

    cones: tuple[Cones, ...]
    toeplitz: int = 0  # so many rows at the start are geometric sequences on the unit circle
    diagonal: int = 0  # so many at the end of the first block are the identity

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


def forward(ctx: Context, rows: RowMap, x: Array) -> Array:
    z, matrix = to_numbers(ctx, x), rows.matrix
    shared = matrix.shape[0] == 1
    values = ctx.engine.shared_product(z, matrix[0, ...].mT) if shared else matvec(matrix, z)
    return values if rows.gain is None else values * rows.gain


def _sums(ctx: Context, weights: Array, matrix: Array) -> Array:
    """(lanes, k, rows) @ (rows, n); a shared matrix takes a single product."""
    if matrix.shape[0] > 1 or weights.shape[0] == 1:
        return weights @ matrix
    flat = ctx.engine.shared_product(
        ctx.xp.reshape(weights, (-1, weights.shape[2])), matrix[0, ...]
    )
    return ctx.xp.reshape(flat, (*weights.shape[:2], -1))


def adjoint(ctx: Context, rows: RowMap, conjugates: Array) -> Array:
    """The gradients of Re(conjugates @ forward(x)), for (lanes, k, rows) conjugated multipliers."""
    scaled = conjugates if rows.gain is None else conjugates * rows.gain[:, None, :]
    return to_real(ctx, _sums(ctx, scaled, rows.matrix))


def gather_pattern(ctx: Context) -> Array:
    """The indices that `_from_moments` needs."""
    xp, n = ctx.xp, ctx.kind.n
    k, l = ctx.arange(n)[:, None], ctx.arange(n)
    # Each table holds 2n - 1 moments, and then the diagonal.
    index = xp.stack([xp.where(k == l, 2 * n - 1 + k, x) for x in (l - k + n - 1, k + l)])
    if ctx.kind.complex_z:
        index = xp.stack([index, index + 3 * n - 1], axis=2)
    return xp.reshape(index, (1, 2, -1))


def _cholesky(xp: Namespace, spread: Array, real: Array, imag: Array) -> tuple[Array, ...]:
    """The factor [[first, cross], [0, second]] of `spread I + (real, imag)' (real, imag)`."""
    corner = spread + real * real
    per_first = 1 / xp.sqrt(xp.where(corner > 0, corner, 1.0))
    second = xp.sqrt(spread) * xp.sqrt(corner + imag * imag)
    return corner * per_first, real * imag * per_first, second * per_first


def _weighted(ctx: Context, factors: Array, matrix: Array) -> Array:
    """The real rows of each factor times its row, in any order."""
    if ctx.kind.complex_z or not ctx.kind.complex_data:
        return to_real(ctx, factors[..., None] * matrix[:, None, ...])
    # For real unknowns, half of a complex product would be thrown away.
    left, right = (
        ctx.xp.reshape(ctx.engine.to_pairs(x), (*x.shape, 2))
        for x in (ctx.conj(factors.mT), matrix)
    )
    return ctx.engine.thin_product(left, right.mT)


def _from_rows(ctx: Context, matrix: Array, spread: Array, axis: Array | None) -> Array:
    """Each row is weighted by the Cholesky factor of its own 2 x 2 matrix."""
    xp, count = ctx.xp, spread.shape[0]
    if not ctx.kind.complex_data:
        factors = xp.sqrt(spread if axis is None else spread + axis * axis)
    else:
        parts = (0 * spread,) * 2 if axis is None else ctx.parts(axis)
        first, cross, second = ctx.engine.fused(_cholesky, spread, *parts)
        factors = xp.concat([ctx.engine.complex(first, cross), 1j * second], axis=1)

    height, size = matrix.shape[1], matrix.shape[1] * matrix.shape[2] * ctx.kind.number_bytes
    piece = math.ceil(height / min(_MOST_PIECES, 1 + size // _PIECE_BYTES))
    normal = None
    for start in range(0, height, piece):
        span = slice(start, min(start + piece, height))
        weighted = _weighted(ctx, factors[:, :, span], matrix[:, span, :])
        weighted = xp.reshape(weighted, (count, -1, weighted.shape[-1]))
        if normal is None:
            normal = ctx.engine.gram(weighted)
        else:
            normal += ctx.engine.gram(weighted)
    return normal


def _from_moments(
    ctx: Context, structure: Structure, rows: RowMap, spread: Array, axis: Array | None
) -> Array:
    """Rows that are geometric sequences give a Toeplitz matrix plus a Hankel one."""
    xp, n, m, count = ctx.xp, ctx.kind.n, structure.toeplitz, spread.shape[0]
    hermitian, symmetric = ctx.as_data(spread), ctx.as_data(0 * spread)
    if axis is not None:
        half = axis * 0.5
        hermitian, symmetric = hermitian + half * ctx.conj(axis), half * axis
    if m:
        A = rows.matrix[:, :m, :]
        first, last = A[:, None, :, 0], A[:, None, :, n - 1]
        weights = [
            hermitian[..., :m] * ctx.conj(first),
            *(symmetric[..., :m] * x for x in (first, last)),
        ]
        sums = _sums(ctx, xp.concat(weights, axis=1), A)
        lags = xp.concat([ctx.conj(xp.flip(sums[:, 0, 1:], axis=1)), sums[:, 0, :]], axis=1)
        totals = xp.concat([sums[:, 1, :], sums[:, 2, 1:]], axis=1)
    else:
        lags = totals = ctx.full((count, 2 * n - 1), 0, ctx.data_dtype)
    diagonals = [lags[:, n - 1 : n] + 0 * lags[:, :n], totals[:, ::2]]
    if structure.diagonal:
        own = slice(structure.cones[0].rows - n, structure.cones[0].rows)
        diagonals = [diagonals[0] + hermitian[:, 0, own], diagonals[1] + symmetric[:, 0, own]]
    parts = []
    for k, (moments, turn) in enumerate(((lags, 1j), (totals, -1j))):
        table = xp.concat([moments, diagonals[k]], axis=1)
        table = xp.concat([table, turn * table], axis=1) if ctx.kind.complex_z else ctx.real(table)
        parts.append(ctx.engine.take_columns(table, rows.gather[0, k, :]))
    parts[0] += parts[1]
    normal = xp.reshape(parts[0], (count, -1, n))
    return ctx.engine.to_pairs(normal) if ctx.kind.complex_z else normal


@cache
def _triangle(n: int, complex_z: bool) -> tuple[Array, ...]:
    """The row and the column of each entry of a triangle, and `Products.gather`."""
    row, column = np.triu_indices(n)
    place = np.empty((n, n), int)
    place[column, row] = np.arange(len(row)) + len(row)
    place[row, column] = np.arange(len(row))
    place = np.hstack([place, place + 2 * len(row)]) if complex_z else place
    return row, column, place.reshape(1, -1)


def products_of(ctx: Context, matrix: Array) -> Products:
    places = _triangle(ctx.kind.n, ctx.kind.complex_z)
    row, column, gather = (ctx.xp.asarray(x, device=ctx.device, copy=True) for x in places)
    left, right = (ctx.engine.take_columns(matrix[0, ...], x)[None, ...] for x in (row, column))
    return Products(ctx.engine.to_pairs(ctx.conj(left) * right), left * right, gather)


def _from_products(ctx: Context, products: Products, spread: Array, axis: Array) -> Array:
    xp, n, half = ctx.xp, ctx.kind.n, axis[:, 0, :] * 0.5
    weights = spread[:, 0, :] + xp.real(half * xp.conj(axis[:, 0, :]))
    upper = ctx.engine.from_pairs(vecmat(weights, products.hermitian))
    symmetric = ctx.engine.shared_product(half * axis[:, 0, :], products.symmetric[0, ...])
    hermitian = xp.concat([upper[:, None, :], xp.conj(upper)[:, None, :]], axis=1)
    table = hermitian + symmetric[:, None, :]
    if ctx.kind.complex_z:
        table = xp.concat([table, 1j * (hermitian - symmetric[:, None, :])], axis=1)
    table = xp.reshape(ctx.in_field(table), (table.shape[0], -1))
    normal = ctx.engine.take_columns(table, products.gather[0, :])
    normal = xp.reshape(normal, (table.shape[0], -1, n))
    return ctx.engine.to_pairs(normal) if ctx.kind.complex_z else normal


def normal_matrix(
    ctx: Context, structure: Structure, rows: RowMap, spread: Array, axis: Array | None
) -> Array:
    """The matrix of the sum of `spread |u|**2 + Re(axis u)**2`, where u = forward(x).

    Both have shape (lanes, 1, rows).
    """
    if rows.gain is not None:
        gain = rows.gain[:, None, :]
        spread, axis = spread * (gain * gain), None if axis is None else axis * gain
    if rows.products is not None:
        axis = ctx.as_data(0 * spread) if axis is None else axis
        return _from_products(ctx, rows.products, spread, axis)
    normal = _from_moments(ctx, structure, rows, spread, axis) if structure.special else None
    spans, first = [slice(structure.toeplitz, spread.shape[2])], structure.cones[0].rows
    if structure.diagonal:
        spans = [
            slice(structure.toeplitz, first - structure.diagonal),
            slice(first, spread.shape[2]),
        ]
    for dense in (span for span in spans if span.start < span.stop):
        some = None if axis is None else axis[:, :, dense]
        product = _from_rows(ctx, rows.matrix[:, dense, :], spread[:, :, dense], some)
        if normal is not None:
            product += normal
        normal = product
    return normal


def joint_matrix(ctx: Context, rows: RowMap, start: int, axis: Array) -> Array:
    """The matrix of the sum of `Re(sum(axis u))**2`, for runs of rows from `start` on."""
    xp, (_, count, size) = ctx.xp, axis.shape
    span = slice(start, start + count * size)
    if rows.gain is not None:
        axis = axis * xp.reshape(rows.gain[:, span], (-1, count, size))
    matrix = xp.reshape(rows.matrix[:, span, :], (-1, count, size, ctx.kind.n))
    return ctx.engine.gram(to_real(ctx, (axis[:, :, None, :] @ matrix)[:, :, 0, :]))


def weighted_normal(
    ctx: Context, structure: Structure, rows: RowMap, weight: Array, straight: Array | None
) -> Array:
    """The normal matrix of least squares, in which a straight row has only its real part."""
    if straight is None or not ctx.kind.complex_z:
        return normal_matrix(ctx, structure, rows, weight[:, None, :], None)
    spread, axis = ctx.xp.where(straight, 0.0, weight), ctx.xp.where(straight, weight**0.5, 0.0)
    return normal_matrix(ctx, structure, rows, spread[:, None, :], ctx.as_data(axis)[:, None, :])


def solver_of(ctx: Context, normal: Array, growth: Array = 1.0) -> Callable[[Array], Array]:
    """A function that solves the normal equations for (lanes, k, unknowns) right sides."""
    return ctx.engine.factor_positive(normal, tol.RIDGE_ROUNDINGS * ctx.kind.eps * growth)


def stacked_rows(ctx: Context, objective: Array, C: Array | None) -> Array:
    return objective if C is None else join(ctx.xp, [objective, C], axis=1)
