"""The normal matrix N of equation (5) in docs/method.md: from the rows, or from sums that their
structure allows.

With u the parts of a row at x, N is the matrix of the sum of `spread |u|**2 + (axis . u)**2`. In
complex numbers each term is `h |u|**2 + Re(conj(s) u**2)`, with h = spread + |axis|**2 / 2 and
s = axis**2 / 2. So N is made of a Hermitian matrix H and a complex symmetric one S:

    H = sum(h conj(row)' row),   S = sum(conj(s) row' row),   N = [Re(H + S)  Im(S + H)]
                                                                  [Im(S - H)  Re(H - S)].
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from ..._core.arrays import Array, Namespace, diagonal_of, vecmat
from ..._core.context import Context
from ..._core.stacked import Stacked
from .. import tolerances as tol
from ..problem.real_layout import from_parts, real_matrix, to_real
from .low_rank import LowRank, diagonal_of_low_rank, solver_of_low_rank, with_groups
from .rows import Products, RowMap, Structure, adjoint

_PIECE_BYTES, _MOST_PIECES = 8 << 20, 8  # a large matrix is weighted a piece at a time


def _cholesky(xp: Namespace, spread: Array, real: Array, imag: Array) -> tuple[Array, ...]:
    """The factor [[first, cross], [0, second]] of `spread I + (real, -imag)' (real, -imag)`."""
    corner = spread + real * real
    per_first = 1 / xp.sqrt(xp.where(corner > 0, corner, 1.0))
    second = xp.sqrt(spread) * xp.sqrt(corner + imag * imag)
    return corner * per_first, real * imag * -per_first, second * per_first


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


def _row_factors(ctx: Context, spread: Array, axis: Array | None) -> Array:
    """The Cholesky factor of each row's own 2 x 2 matrix, as a number for each of its rows."""
    xp = ctx.xp
    if not ctx.kind.complex_data:
        factors = xp.sqrt(spread if axis is None else spread + axis * axis)
    elif axis is None:
        root = ctx.as_data(xp.sqrt(spread))
        factors = xp.concat([root, 1j * root], axis=1)
    else:
        first, cross, second = ctx.engine.fused(_cholesky, spread, axis[:, :1, :], axis[:, 1:, :])
        factors = xp.concat([ctx.engine.complex(first, cross), 1j * second], axis=1)
    return factors


def _from_rows(ctx: Context, matrix: Array, spread: Array, axis: Array | None) -> Array:
    """A Gram matrix of the rows, weighted by their factors."""
    xp, count, factors = ctx.xp, spread.shape[0], _row_factors(ctx, spread, axis)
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


def _h_and_s(xp: Namespace, spread: Array, real: Array, imag: Array) -> tuple[Array, ...]:
    """Each row's h, and the parts of its s."""
    imag_square = imag * imag
    s = real * real
    s -= imag_square
    s *= 0.5
    h = s + imag_square
    h += spread
    return h, s, real * imag


def _weights(ctx: Context, spread: Array, axis: Array | None) -> tuple[Array, ...]:
    """`_h_and_s` for any data. The axis may be None for 0."""
    if axis is None:
        return spread, *[ctx.xp.zeros_like(spread)] * ctx.kind.part_count
    if not ctx.kind.complex_data:  # u**2 is |u|**2, so h can stand for both
        return spread + axis * axis, ctx.xp.zeros_like(spread)
    return ctx.engine.fused(_h_and_s, spread, axis[:, :1, :], axis[:, 1:, :])


def moment_places(ctx: Context) -> Array:
    """The indices that `_from_moments` needs."""
    xp, n = ctx.xp, ctx.kind.n
    k, l = ctx.arange(n)[:, None], ctx.arange(n)
    # Each table holds 2n - 1 moments, and then the diagonal.
    index = xp.stack([xp.where(k == l, 2 * n - 1 + k, x) for x in (l - k + n - 1, k + l)])
    if ctx.kind.complex_z:
        index = xp.stack([index, index + 3 * n - 1], axis=2)
    return xp.reshape(index, (1, 2, -1))


def _moments(ctx: Context, rows: RowMap, m: int, h: Array, s: Array) -> tuple[Array, Array]:
    """H[k, l] for each l - k, and S[k, l] for each k + l, over the first m rows."""
    xp, kept = ctx.xp, ctx.as_real(ctx.arange(ctx.kind.rows) < m)
    first, last = (rows.matrix[:, :, k] * kept for k in (0, ctx.kind.n - 1))
    weights = (h[:, 0, :] * first, s * ctx.conj(first), s * ctx.conj(last))
    parts = xp.stack([part for weight in weights for part in ctx.parts(weight)], axis=1)
    sums = adjoint(ctx, rows._replace(gain=None), parts)
    sums = ctx.engine.from_pairs(sums) if ctx.kind.complex_z else sums
    behind = xp.flip(sums[:, 0, 1:], axis=1)
    lags = xp.concat([xp.conj(behind) if ctx.kind.complex_z else behind, sums[:, 0, :]], axis=1)
    return lags, xp.concat([sums[:, 1, :], sums[:, 2, 1:]], axis=1)


def _from_moments(
    ctx: Context, structure: Structure, rows: RowMap, spread: Array, axis: Array | None
) -> Array:
    """For rows that are geometric sequences, H is Toeplitz and S is Hankel. For rows of the
    identity, both are diagonal.
    """
    xp, n, count = ctx.xp, ctx.kind.n, spread.shape[0]
    h, *s_parts = _weights(ctx, spread, axis)
    s = ctx.combine(s_parts)[:, 0, :]
    if structure.toeplitz:
        lags, totals = _moments(ctx, rows, structure.toeplitz, h, s)
    else:
        lags = totals = ctx.full((count, 2 * n - 1), 0, ctx.z_dtype)
    diagonals = [lags[:, n - 1 : n] + 0 * lags[:, :n], totals[:, ::2]]
    if structure.diagonal:
        own = slice(ctx.kind.m + ctx.kind.l, ctx.kind.m + ctx.kind.disc_rows)
        diagonals = [diagonals[0] + h[:, 0, own], diagonals[1] + ctx.in_field(ctx.conj(s[:, own]))]
    matrices = []
    for k, (moments, turn) in enumerate(((lags, 1j), (totals, -1j))):
        table = xp.concat([moments, diagonals[k]], axis=1)
        table = xp.concat([table, turn * table], axis=1) if ctx.kind.complex_z else table
        matrices.append(ctx.engine.take_columns(table, rows.moment_places[0, k, :]))
    matrices[0] += matrices[1]
    normal = xp.reshape(matrices[0], (count, -1, n))
    return ctx.engine.to_pairs(normal) if ctx.kind.complex_z else normal


@cache
def _triangle(n: int, complex_z: bool) -> tuple[Array, ...]:
    """The row and the column of each entry of an upper triangle, and `Products.gather`."""
    row, column = np.triu_indices(n)
    place = np.empty((n, n), int)
    place[column, row] = place[row, column] = np.arange(len(row))
    if complex_z:
        # Among the real and imaginary parts, in turn, of S + H, of H - S and of S - H.
        real, imag, each = 2 * place, 2 * place + 1, 2 * len(row)
        across = np.where(np.arange(n)[:, None] <= np.arange(n), imag, imag + 2 * each)
        place = np.array([[real, across], [across.T, real + each]]).transpose(2, 0, 3, 1)
    return row, column, place.reshape(1, -1)


def products_of(ctx: Context, matrix: Array) -> Products:
    """For a matrix that all lanes share."""
    places = _triangle(ctx.kind.n, ctx.kind.complex_z)
    row, column, gather = (ctx.xp.asarray(x, device=ctx.device, copy=True) for x in places)
    left, right = (ctx.engine.take_columns(matrix[0, ...], x)[None, ...] for x in (row, column))
    signs = ctx.constant([[[1, 1], [1, -1], [-1, 1]][: 3 if ctx.kind.complex_z else 1]])
    hermitian, symmetric = to_real(ctx, ctx.conj(left) * right), real_matrix(ctx, left * right)
    return Products(hermitian, symmetric, signs, gather)


def _signed_sums(xp: Namespace, H: Array, S: Array, sign_of_H: Array, sign_of_S: Array) -> Array:
    sums = H * sign_of_H
    sums += S * sign_of_S
    return sums


def _from_products(ctx: Context, products: Products, spread: Array, axis: Array | None) -> Array:
    """H and S are each one product of all lanes' weights with a table."""
    xp, size, (hermitian, symmetric, signs, gather) = ctx.xp, ctx.kind.basis_size - 1, products
    if axis is None:
        sums = vecmat(spread[:, 0, :], hermitian)[:, None, :] * signs[:, :, :1]
    else:
        h, *s = _weights(ctx, spread, axis)
        H = vecmat(h[:, 0, :], hermitian)[:, None, :]
        S = ctx.engine.over_parts(xp.concat(s, axis=1), symmetric[0, ...])[:, None, :]
        sums = ctx.engine.fused(_signed_sums, H, S, signs[:, :, :1], signs[:, :, 1:])
    entries = ctx.engine.take_columns(xp.reshape(sums, (sums.shape[0], -1)), gather[0, :])
    return xp.reshape(entries, (-1, size, size))


def _low_rank(ctx: Context, matrix: Stacked, spread: Array, axis: Array | None) -> LowRank:
    """The diagonal runs of rows make D, and the dense ones G."""
    xp, h, s, dense = ctx.xp, 0.0, 0.0, []
    for run, own in matrix.with_rows():
        numbers = spread[:, :, own], None if axis is None else axis[:, :, own]
        if run.ndim == 3:
            weighted = _weighted(ctx, _row_factors(ctx, *numbers), run)
            dense.append(xp.reshape(weighted, (weighted.shape[0], -1, weighted.shape[-1])))
        else:
            own_h, *own_s = _weights(ctx, *numbers)
            h, s = h + own_h, s + ctx.in_field(ctx.conj(ctx.combine(own_s)))
    return LowRank(h, s, tuple(dense)) if ctx.kind.complex_z else LowRank(h + s, None, tuple(dense))


def normal_matrix(
    ctx: Context, structure: Structure, rows: RowMap, spread: Array, axis: Array | None
) -> Array:
    """`spread` has shape (lanes, 1, rows), and `axis` (lanes, parts, rows)."""
    if rows.gain is not None:
        gain = rows.gain[:, None, :]
        spread, axis = spread * (gain * gain), None if axis is None else axis * gain
    if ctx.kind.identity:
        return _low_rank(ctx, rows.matrix, spread, axis)
    if rows.products is not None:
        return _from_products(ctx, rows.products, spread, axis)
    normal = _from_moments(ctx, structure, rows, spread, axis) if structure.special else None
    spans, first = [slice(structure.toeplitz, spread.shape[2])], ctx.kind.m + ctx.kind.disc_rows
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


def _joint_rows(ctx: Context, weights: Array, matrix: Array, size: int) -> Array:
    """The weighted sum of each run of so many rows, as real rows."""
    xp, cones = ctx.xp, matrix.shape[1] // size
    matrix = xp.reshape(matrix, (-1, cones, size, ctx.kind.n))
    weights = xp.reshape(weights, (-1, cones, 1, size))
    if matrix.shape[0] > 1 or weights.shape[0] == 1:
        return to_real(ctx, (weights @ matrix)[:, :, 0, :])
    # One product for each cone serves all lanes.
    by_cone = xp.permute_dims(weights[:, :, 0, :], (1, 0, 2)) @ matrix[0, ...]
    return xp.permute_dims(to_real(ctx, by_cone), (1, 0, 2))


def with_joint(
    ctx: Context, normal: Array, rows: RowMap, start: int, cones: int, axis: Array
) -> Array:
    """Add the sum of `sum(axis . u)**2`, for so many runs of rows from `start` on."""
    span, size = slice(start, start + axis.shape[2]), axis.shape[2] // cones
    weights = ctx.conj(from_parts(ctx, axis))
    weights = weights if rows.gain is None else weights * rows.gain[:, span]
    if not ctx.kind.identity:
        normal += ctx.engine.gram(_joint_rows(ctx, weights, rows.matrix[:, span, :], size))
        return normal
    for run, own in rows.matrix.between(span).with_rows():
        if run.ndim == 2:
            normal = with_groups(ctx, normal, weights[:, None, own], ctx.kind.n // size)
        else:
            normal = normal._replace(
                rows=(*normal.rows, _joint_rows(ctx, weights[:, own], run, size))
            )
    return normal


def least_squares_matrix(
    ctx: Context, structure: Structure, rows: RowMap, weight: Array, straight: Array | None
) -> Array:
    """For a weight on each |u|**2, as (lanes, 1, rows). A `straight` row has only a real part."""
    if straight is None or not ctx.kind.complex_z:
        return normal_matrix(ctx, structure, rows, weight, None)
    xp, straight = ctx.xp, straight[:, None, :]
    root = xp.where(straight, xp.sqrt(weight), 0.0)
    axis = xp.concat([root, xp.zeros_like(root)], axis=1)
    return normal_matrix(ctx, structure, rows, xp.where(straight, 0.0, weight), axis)


def normal_diagonal(ctx: Context, normal: Array) -> Array:
    return diagonal_of_low_rank(ctx, normal) if ctx.kind.identity else diagonal_of(ctx.xp, normal)


def solver_of(ctx: Context, normal: Array) -> Callable[[Array], Array]:
    """A function that solves the normal equations for (lanes, k, unknowns) right sides."""
    if ctx.kind.identity:
        return solver_of_low_rank(ctx, normal)
    roundings = tol.step_ridge_roundings(ctx.kind.double, normal.shape[-1])
    return ctx.engine.factor_positive(normal, roundings * ctx.kind.eps)
