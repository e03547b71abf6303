"""Lay out complex vectors and matrices as the real arrays on which the simplex works.

`attempt` uses these functions to build the `RowBlock`s of a linear program, and to convert between
unknowns and points. A point is (Re x, Im x, e) if z is complex, and (x, e) if it is real.
"""

from ..._core.arrays import Array, as_contiguous, reciprocal, tall_product
from ..._core.context import Context
from .program import Components, RowBlock

_SMALL_SHARED_ENTRIES, _SMALL_PER_LANE_ENTRIES = 2**15, 2**8
"""The most entries of a matrix that counts as small, if the lanes share it and if each has its own.
A small matrix is also stored in the redundant forms that are quickest to use.
"""


def _with_error_column(ctx: Context, components: list[Array]) -> Array:
    """Join the arrays along their last axis, and append a 0 for the coordinate e."""
    return ctx.xp.concat([*components, ctx.full((*components[0].shape[:-1], 1), 0)], axis=-1)


def to_point(ctx: Context, x: Array) -> Array:
    """Return the point, (lanes, size), with the unknowns x, (lanes, n), and with e = 0."""
    return _with_error_column(ctx, list(ctx.components(x)) if ctx.kind.complex_z else [ctx.real(x)])


def from_point(ctx: Context, point: Array) -> Array:
    """Return the unknowns of a point, as (lanes, n) in the data's dtype. This undoes `to_point`."""
    n = ctx.kind.n
    if ctx.kind.complex_z:
        return ctx.from_components((point[:, :n], point[:, n : 2 * n]))
    return ctx.as_data(point[:, :n])


def per_coordinate(ctx: Context, flags: Array) -> Array:
    """Spread a flag for each unknown to a 0 or 1 for each coordinate of a point, with 0 for e."""
    return _with_error_column(ctx, [ctx.as_real(flags)] * (2 if ctx.kind.complex_z else 1))


def _with_error_row(ctx: Context, rows: list[Array]) -> Array:
    """Stack the matrices one above another, and append a row of zeros for the coordinate e."""
    return ctx.xp.concat([*rows, ctx.xp.zeros_like(rows[0][:, :1, :])], axis=1)


def _real_part_map(ctx: Context, columns: Array) -> Array:
    """Return the real matrix R for which `point @ R` is Re(z @ columns).

    `columns` is (lanes, n, count), and R is (lanes, size, count).
    """
    components = ctx.components(columns)
    rows = [components[0], -components[1]] if ctx.kind.complex_z else [components[0]]
    return _with_error_row(ctx, rows)


def _build_block(
    ctx: Context, matrix: Array, target: Array, row_scale: Array, real_transform: Array
) -> RowBlock:
    """Return the `RowBlock` of a matrix, (lanes, rows, n), and its targets, (lanes, rows)."""
    xp = ctx.xp
    matrix_lanes, rows, n = matrix.shape
    is_small = rows * n <= (_SMALL_SHARED_ENTRIES if matrix_lanes == 1 else _SMALL_PER_LANE_ENTRIES)
    maps = [_real_part_map(ctx, matrix.mT)]

    # Im(u) = Re(-iu). A large matrix with complex z does without this map; see `RowBlock`.
    if ctx.kind.complex_data and (is_small or not ctx.kind.complex_z):
        maps.append(_real_part_map(ctx, -1j * matrix.mT))
    row_major = as_contiguous(xp, xp.stack([x.mT for x in maps], axis=2)) if is_small else None
    targets = [xp.asarray(component, copy=True) for component in ctx.components(target)]
    return RowBlock(
        Components(*(as_contiguous(xp, x) for x in maps)),
        row_major,
        Components(*targets),
        row_scale,
        real_transform,
    )


def _real_transform(ctx: Context, transform: Array) -> Array:
    """Return a transform of the unknowns, (lanes, n, n), as a real map of points.

    The result is (lanes, size, size), and it maps e to 0.
    """
    if ctx.kind.complex_z:
        transform = ctx.xp.concat([transform, -1j * transform], axis=1)
    return _with_error_row(ctx, [_real_part_map(ctx, transform.mT).mT])


def plain_block(ctx: Context, matrix: Array, target: Array) -> RowBlock:
    """Return the `RowBlock` of a matrix that needs no row scales and no change of coordinates."""
    return _build_block(ctx, matrix, target, None, None)


def transformed_block(
    ctx: Context, matrix: Array, row_scale: Array | None, transform: Array, target: Array
) -> RowBlock:
    """Return the `RowBlock` of the rows `row_scale * (matrix @ transform)`.

    `matrix` is (lanes, rows, n), `row_scale` is (lanes, rows), and `transform` is (lanes, n, n).
    The product is usually formed. The factors are kept apart only if the lanes share the matrix
    but not the transform, and the matrix has more than 2n rows. A copy of it for each lane would
    then be larger than the transform that it replaces.
    """
    xp = ctx.xp
    if matrix.shape[0] > 1 or transform.shape[0] == 1 or matrix.shape[1] <= 2 * ctx.kind.n:
        product = tall_product(
            matrix if row_scale is None else matrix * row_scale[:, :, None], transform
        )
        return plain_block(ctx, product, target)
    if row_scale is not None and row_scale.shape[0] == 1:
        matrix, row_scale = matrix * row_scale[:, :, None], None
    if row_scale is not None:
        # Move the common size of the row scales into the transform, which keeps both within the
        # range of single precision.
        max_scale = xp.max(row_scale, axis=1, keepdims=True)
        row_scale = row_scale * reciprocal(xp, max_scale)
        transform = transform * max_scale[:, :, None]

    # Equilibrate the columns of the matrix, and move their sizes into the transform too.
    column_sizes = xp.max(xp.abs(matrix), axis=1)
    scaled = matrix * reciprocal(xp, column_sizes)[:, None, :]
    real_transform = _real_transform(ctx, transform * column_sizes[:, :, None])
    return _build_block(ctx, scaled, target, row_scale, real_transform)
