"""Lay out complex vectors and matrices as the real arrays that the simplex works on."""

from ..._core.arrays import Array, in_row_order, reciprocal, tall_product
from ..._core.context import Context
from .program import Parts, RowGroup

# A matrix of up to this many entries is also stored in the forms that are quickest to use.
_SMALL_SHARED, _SMALL_OWN = 2**15, 2**8


def _with_error_column(ctx: Context, parts: list[Array]) -> Array:
    return ctx.xp.concat([*parts, ctx.full((*parts[0].shape[:-1], 1), 0)], axis=-1)


def to_point(ctx: Context, x: Array) -> Array:
    """The point with these unknowns and an error of 0."""
    return _with_error_column(ctx, list(ctx.parts(x)) if ctx.kind.complex_z else [ctx.real(x)])


def from_point(ctx: Context, point: Array) -> Array:
    """The inverse of `to_point`."""
    n = ctx.kind.n
    if ctx.kind.complex_z:
        return ctx.combine((point[:, :n], point[:, n : 2 * n]))
    return ctx.as_data(point[:, :n])


def per_coordinate(ctx: Context, flags: Array) -> Array:
    """A flag for each unknown, as 0 or 1 for each coordinate of a point."""
    return _with_error_column(ctx, [ctx.as_real(flags)] * (2 if ctx.kind.complex_z else 1))


def _with_error_row(ctx: Context, rows: list[Array]) -> Array:
    return ctx.xp.concat([*rows, ctx.xp.zeros_like(rows[0][:, :1, :])], axis=1)


def _real_part_map(ctx: Context, columns: Array) -> Array:
    """The map from a point to Re(z @ columns)."""
    parts = ctx.parts(columns)
    return _with_error_row(ctx, [parts[0], -parts[1]] if ctx.kind.complex_z else [parts[0]])


def _block(ctx: Context, matrix: Array, target: Array, gain: Array, mix: Array) -> RowGroup:
    xp, (copies, rows, n) = ctx.xp, matrix.shape
    compact = rows * n <= (_SMALL_SHARED if copies == 1 else _SMALL_OWN)
    maps = [_real_part_map(ctx, matrix.mT)]
    if ctx.kind.complex_data and (compact or not ctx.kind.complex_z):
        maps.append(_real_part_map(ctx, -1j * matrix.mT))
    table = in_row_order(xp, xp.stack([x.mT for x in maps], axis=2)) if compact else None
    targets = [xp.asarray(part, copy=True) for part in ctx.parts(target)]
    return RowGroup(Parts(*(in_row_order(xp, x) for x in maps)), table, Parts(*targets), gain, mix)


def _mix(ctx: Context, transform: Array) -> Array:
    """The transform, as a real map of points."""
    if ctx.kind.complex_z:
        transform = ctx.xp.concat([transform, -1j * transform], axis=1)
    return _with_error_row(ctx, [_real_part_map(ctx, transform.mT).mT])


def plain_block(ctx: Context, matrix: Array, target: Array) -> RowGroup:
    """For rows that need no gain and no mix."""
    return _block(ctx, matrix, target, None, None)


def block_of(
    ctx: Context, matrix: Array, gain: Array | None, transform: Array, target: Array
) -> RowGroup:
    """The rows `gain * (matrix @ transform)`.

    They are multiplied out unless that would copy a shared matrix for each lane, and the
    copy would be larger than the transform that it replaces.
    """
    xp = ctx.xp
    if matrix.shape[0] > 1 or transform.shape[0] == 1 or matrix.shape[1] <= 2 * ctx.kind.n:
        product = tall_product(matrix if gain is None else matrix * gain[:, :, None], transform)
        return plain_block(ctx, product, target)
    if gain is not None and gain.shape[0] == 1:
        matrix, gain = matrix * gain[:, :, None], None
    if gain is not None:
        # Moving the scale into the mix keeps both within the range of single precision.
        largest = xp.max(gain, axis=1, keepdims=True)
        gain, transform = gain * reciprocal(xp, largest), transform * largest[:, :, None]
    columns = xp.max(xp.abs(matrix), axis=1)
    scaled = matrix * reciprocal(xp, columns)[:, None, :]
    return _block(ctx, scaled, target, gain, _mix(ctx, transform * columns[:, :, None]))
