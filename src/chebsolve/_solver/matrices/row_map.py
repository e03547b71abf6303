"""The rows of A and of the constraints, as a linear map from the real unknowns to their parts."""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context
from ..problem.real_layout import from_parts
from .matrix import Matrix
from .normal import NormalMatrix, RowWeights


class RowMap(NamedTuple):
    """The map x -> diag(gain) [A; C] x. A gain of None is 1."""

    matrix: Matrix
    gain: Array | None


def forward(ctx: Context, rows: RowMap, x: Array) -> Array:
    """The parts of each row at x, as (lanes, parts, rows)."""
    u = rows.matrix.forward(ctx, x)
    return u if rows.gain is None else u * rows.gain[:, None, :]


def adjoint(ctx: Context, rows: RowMap, y: Array) -> Array:
    """The transpose of `forward`, for k sets of multipliers: from (lanes, k * parts, rows) to
    (lanes, k, unknowns).
    """
    return rows.matrix.adjoint(ctx, y if rows.gain is None else y * rows.gain[:, None, :])


def normal_matrix(ctx: Context, rows: RowMap, weights: RowWeights) -> NormalMatrix:
    weights = weights if rows.gain is None else weights.times(rows.gain)
    return rows.matrix.add_to(ctx, rows.matrix.empty_normal(), weights)


def with_groups(
    ctx: Context, normal: NormalMatrix, rows: RowMap, start: int, cones: int, axis: Array
) -> NormalMatrix:
    """Add `sum(axis . u)**2` for each of so many equal groups of the rows from `start` on."""
    stop, weights = start + axis.shape[2], ctx.conj(from_parts(ctx, axis))
    weights = weights if rows.gain is None else weights * rows.gain[:, start:stop]
    own = rows.matrix.row_range(ctx, start, stop)
    return own.add_groups_to(ctx, normal, weights, axis.shape[2] // cones)


def least_squares_matrix(
    ctx: Context, rows: RowMap, weight: Array, straight: Array | None
) -> NormalMatrix:
    """For a weight on each |u|**2, as (lanes, 1, rows). A `straight` row has only a real part."""
    if straight is None or not ctx.kind.complex_z:
        return normal_matrix(ctx, rows, RowWeights(weight, None))
    xp, straight = ctx.xp, straight[:, None, :]
    root = xp.where(straight, xp.sqrt(weight), 0.0)
    axis = xp.concat([root, xp.zeros_like(root)], axis=1)
    return normal_matrix(ctx, rows, RowWeights(xp.where(straight, 0.0, weight), axis))
