"""Lay out complex vectors and matrices as the real arrays on which the simplex works.

`attempt` uses these functions to build the `RowGroup`s of a linear program, and to convert between
unknowns and points. A point is (Re x, Im x, e) if z is complex, and (x, e) if it is real.
"""

from ..._core.arrays import Array, in_row_order, reciprocal, tall_product
from ..._core.context import Context
from .program import Parts, RowGroup

_SMALL_SHARED, _SMALL_OWN = 2**15, 2**8
"""The most entries of a matrix that counts as small, if the lanes share it and if each has its own.
A small matrix is also stored in the redundant forms that are quickest to use.
"""


def _with_error_column(ctx: Context, parts: list[Array]) -> Array:
    """Join the arrays along their last axis, and append a 0 for the coordinate e."""
    return ctx.xp.concat([*parts, ctx.full((*parts[0].shape[:-1], 1), 0)], axis=-1)


def to_point(ctx: Context, x: Array) -> Array:
    """Return the point, (lanes, size), with the unknowns x, (lanes, n), and with e = 0."""
    return _with_error_column(ctx, list(ctx.parts(x)) if ctx.kind.complex_z else [ctx.real(x)])


def from_point(ctx: Context, point: Array) -> Array:
    """Return the unknowns of a point, as (lanes, n) in the data's dtype. This undoes `to_point`."""
    n = ctx.kind.n
    if ctx.kind.complex_z:
        return ctx.combine((point[:, :n], point[:, n : 2 * n]))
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
    parts = ctx.parts(columns)
    return _with_error_row(ctx, [parts[0], -parts[1]] if ctx.kind.complex_z else [parts[0]])


def _block(ctx: Context, matrix: Array, target: Array, gain: Array, mix: Array) -> RowGroup:
    """Return the `RowGroup` of a matrix, (lanes, rows, n), and its targets, (lanes, rows)."""
    xp, (copies, rows, n) = ctx.xp, matrix.shape
    compact = rows * n <= (_SMALL_SHARED if copies == 1 else _SMALL_OWN)
    maps = [_real_part_map(ctx, matrix.mT)]

    # Im(u) = Re(-iu). A large matrix with complex z does without this map; see `RowGroup`.
    if ctx.kind.complex_data and (compact or not ctx.kind.complex_z):
        maps.append(_real_part_map(ctx, -1j * matrix.mT))
    table = in_row_order(xp, xp.stack([x.mT for x in maps], axis=2)) if compact else None
    targets = [xp.asarray(part, copy=True) for part in ctx.parts(target)]
    return RowGroup(Parts(*(in_row_order(xp, x) for x in maps)), table, Parts(*targets), gain, mix)


def _mix(ctx: Context, transform: Array) -> Array:
    """Return a transform of the unknowns, (lanes, n, n), as a real map of points.

    The result is (lanes, size, size), and it maps e to 0.
    """
    if ctx.kind.complex_z:
        transform = ctx.xp.concat([transform, -1j * transform], axis=1)
    return _with_error_row(ctx, [_real_part_map(ctx, transform.mT).mT])


def plain_block(ctx: Context, matrix: Array, target: Array) -> RowGroup:
    """Return the `RowGroup` of a matrix that needs no row scales and no change of coordinates."""
    return _block(ctx, matrix, target, None, None)


def block_of(
    ctx: Context, matrix: Array, gain: Array | None, transform: Array, target: Array
) -> RowGroup:
    """Return the `RowGroup` of the rows `gain * (matrix @ transform)`.

    `matrix` is (lanes, rows, n), the row scales `gain` are (lanes, rows), and `transform` is
    (lanes, n, n). The product is usually formed. The factors are kept apart only if the lanes share
    the matrix but not the transform, and the matrix has more than 2n rows. A copy of it for each
    lane would then be larger than the transform that it replaces.
    """
    xp = ctx.xp
    if matrix.shape[0] > 1 or transform.shape[0] == 1 or matrix.shape[1] <= 2 * ctx.kind.n:
        product = tall_product(matrix if gain is None else matrix * gain[:, :, None], transform)
        return plain_block(ctx, product, target)
    if gain is not None and gain.shape[0] == 1:
        matrix, gain = matrix * gain[:, :, None], None
    if gain is not None:
        # Move the common size of the row scales into the `mix`, which keeps both within the range
        # of single precision.
        largest = xp.max(gain, axis=1, keepdims=True)
        gain, transform = gain * reciprocal(xp, largest), transform * largest[:, :, None]

    # Equilibrate the columns of the matrix, and move their sizes into the `mix` too.
    columns = xp.max(xp.abs(matrix), axis=1)
    scaled = matrix * reciprocal(xp, columns)[:, None, :]
    return _block(ctx, scaled, target, gain, _mix(ctx, transform * columns[:, :, None]))
