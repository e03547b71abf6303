"""Lay out complex vectors and matrices as the real arrays that the simplex works on."""

from ._arrays import Array, reciprocal
from ._context import Context
from ._simplex.program import Block


def _with_error_column(ctx: Context, parts: list[Array]) -> Array:
    return ctx.xp.concat([*parts, ctx.full((*parts[0].shape[:-1], 1), 0)], axis=-1)


def to_point(ctx: Context, x: Array) -> Array:
    """The point with these unknowns and an error of 0."""
    return _with_error_column(ctx, list(ctx.parts(x)) if ctx.kind.complex_z else [ctx.real(x)])


def from_point(ctx: Context, point: Array) -> Array:
    n = ctx.kind.n
    if ctx.kind.complex_z:
        return ctx.combine((point[:, :n], point[:, n : 2 * n]))
    return ctx.as_data(point[:, :n])


def per_coordinate(ctx: Context, flags: Array) -> Array:
    """A flag for each unknown, as 0 or 1 for each coordinate of a point."""
    return _with_error_column(ctx, [ctx.as_real(flags)] * (2 if ctx.kind.complex_z else 1))


def _rows(ctx: Context, matrix: Array) -> Array:
    parts = ctx.parts(matrix)
    if ctx.kind.complex_z:
        return _with_error_column(ctx, [parts[0], -parts[1]])
    return _with_error_column(ctx, [ctx.xp.concat(parts, axis=1)])


def _mix(ctx: Context, transform: Array) -> Array:
    xp = ctx.xp
    if ctx.kind.complex_z:
        rows = _rows(ctx, xp.concat([transform, -1j * transform], axis=1))
    else:
        rows = _with_error_column(ctx, [ctx.real(transform)])
    return xp.concat([rows, xp.zeros_like(rows[:, :1, :])], axis=1)


def block_of(
    ctx: Context,
    matrix: Array,
    gain: Array | None,
    transform: Array,
    target: Array,
    product: Array | None = None,
) -> Block:
    """The rows `gain * (matrix @ transform)`, which the caller may already have as `product`.

    They are multiplied out unless that would copy a shared matrix for each lane, and the
    copy would be larger than the transform that it replaces.
    """
    xp = ctx.xp
    target = xp.stack(ctx.parts(target), axis=1)
    if matrix.shape[0] > 1 or transform.shape[0] == 1 or matrix.shape[1] <= 2 * ctx.kind.n:
        if product is None:
            product = (matrix if gain is None else matrix * gain[:, :, None]) @ transform
        return Block(_rows(ctx, product), target, None, None)
    if gain is not None and gain.shape[0] == 1:
        matrix, gain = matrix * gain[:, :, None], None
    columns = xp.max(xp.abs(matrix), axis=1)
    scaled = matrix * reciprocal(xp, columns)[:, None, :]
    return Block(_rows(ctx, scaled), target, gain, _mix(ctx, transform * columns[:, :, None]))
