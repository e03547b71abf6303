"""Write complex unknowns as real ones, in which both methods work.

The real unknowns x are the real and imaginary components of conj(z) in turn. So Re(row @ z) is a
plain dot product of x with the row's own components, and neither needs a copy. If z is real, x is
z. In the shapes here, `components` is 2 for complex data and 1 for real data.
"""

from ..._core.arrays import Array
from ..._core.context import Context


def to_real(ctx: Context, rows: Array) -> Array:
    """Return the real rows that give Re(rows @ z) from x: from (..., n) to (..., real unknowns)."""
    return ctx.engine.to_pairs(rows) if ctx.kind.complex_z else ctx.real(rows)


def to_unknowns(ctx: Context, z: Array) -> Array:
    """Return the real unknowns x of z, along the last axis."""
    return to_real(ctx, ctx.conj(z))


def to_numbers(ctx: Context, x: Array) -> Array:
    """Return z from its real unknowns, along the last axis. This inverts `to_unknowns`."""
    return ctx.conj(ctx.engine.from_pairs(x)) if ctx.kind.complex_z else ctx.as_data(x)


def _maps_to_parts(ctx: Context, rows: Array) -> list[Array]:
    """Return the real rows that give Re(rows @ z) from x, and those that give Im(rows @ z)."""
    return [to_real(ctx, rows), to_real(ctx, -1j * rows)]


def for_real_unknowns(ctx: Context, rows: Array) -> Array:
    """Return rows of the data's type whose product with x equals `rows @ z`."""
    return ctx.engine.complex(*_maps_to_parts(ctx, rows)) if ctx.kind.complex_z else rows


def real_matrix(ctx: Context, rows: Array) -> Array:
    """Return the real matrix that maps x to the real and imaginary components of `rows @ z`.

    `rows` has shape (lanes, rows, n), and the result (lanes, components, rows, real unknowns).
    """
    if not ctx.kind.complex_data:
        return rows[:, None, ...]
    return ctx.xp.stack(_maps_to_parts(ctx, rows), axis=1)


def to_parts(ctx: Context, values: Array) -> Array:
    """Split (lanes, rows) into its real and imaginary components, as (lanes, components, rows)."""
    values = values[:, None, :]
    return ctx.xp.concat(list(ctx.parts(values)), axis=1) if ctx.kind.complex_data else values


def from_parts(ctx: Context, parts: Array) -> Array:
    """Join (lanes, components, rows) into numbers of the data's type. This inverts `to_parts`."""
    return ctx.combine([parts[:, k, :] for k in range(parts.shape[1])])
