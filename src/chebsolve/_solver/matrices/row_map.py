"""The scaled rows of A and C, as a real linear map from the real unknowns x.

The interior method and the repair work with this map, which `interior/step.py` calls M. The row
scales are kept apart from the matrix, so lanes with different scales can still share it, and it
keeps its structure.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context
from ..problem.real_layout import from_components
from .matrix import Matrix
from .normal import NormalMatrix, RowWeights


class RowMap(NamedTuple):
    """The map x -> diag(row_scale) [A; C] x.

    Attributes:
        matrix: The rows of A, with those of C below them.
        row_scale: The scale of each row, as (lanes, rows). None stands for 1.
    """

    matrix: Matrix
    row_scale: Array | None


def forward(ctx: Context, rows: RowMap, x: Array) -> Array:
    """Apply the map to x, (lanes, unknowns), and return (lanes, components, rows)."""
    u = rows.matrix.forward(ctx, x)
    return u if rows.row_scale is None else u * rows.row_scale[:, None, :]


def adjoint(ctx: Context, rows: RowMap, y: Array) -> Array:
    """Apply the transpose of `forward` to k sets of multipliers at once.

    It maps (lanes, k * components, rows) to (lanes, k, unknowns).
    """
    return rows.matrix.adjoint(ctx, y if rows.row_scale is None else y * rows.row_scale[:, None, :])


def normal_matrix(ctx: Context, rows: RowMap, weights: RowWeights) -> NormalMatrix:
    """Form the normal matrix of the scaled rows, with these weights."""
    weights = weights if rows.row_scale is None else weights.with_row_scale(rows.row_scale)
    return rows.matrix.add_to_normal(ctx, rows.matrix.zero_normal_matrix(), weights)


def add_group_terms(
    ctx: Context, normal: NormalMatrix, rows: RowMap, start: int, cone_count: int, axis: Array
) -> NormalMatrix:
    """Add the terms that couple the rows of each ball to a normal matrix.

    `axis` is (lanes, components, rows of the block), for the block that begins at row `start`. Its
    rows form `cone_count` equal groups, and each group adds `sum(axis . u)**2`.
    """
    stop, weights = start + axis.shape[2], ctx.conj(from_components(ctx, axis))
    weights = weights if rows.row_scale is None else weights * rows.row_scale[:, start:stop]
    submatrix = rows.matrix.row_range(ctx, start, stop)
    return submatrix.add_groups_to_normal(ctx, normal, weights, axis.shape[2] // cone_count)


def least_squares_normal(
    ctx: Context, rows: RowMap, weight: Array, is_linear: Array | None
) -> NormalMatrix:
    """Form the normal matrix of `sum(weight * |u|**2)`, for a weight of shape (lanes, 1, rows).

    `is_linear` marks the rows of linear constraints, of which only Re(u) counts.
    """
    if is_linear is None or not ctx.kind.complex_z:
        return normal_matrix(ctx, rows, RowWeights(weight, None))
    xp, is_linear = ctx.xp, is_linear[:, None, :]
    root = xp.where(is_linear, xp.sqrt(weight), 0.0)
    axis = xp.concat([root, xp.zeros_like(root)], axis=1)
    return normal_matrix(ctx, rows, RowWeights(xp.where(is_linear, 0.0, weight), axis))
