"""Write complex unknowns as real ones, in which both methods work.

The real unknowns x are the real and imaginary components of conj(z) in turn. So Re(row @ z) is a
plain dot product of x with the row's own components, and neither needs a copy. If z is real, x is
z. In the shapes here, `components` is 2 for complex data and 1 for real data.
"""

from ..._core.arrays import Array
from ..._core.context import Context


def to_real_rows(ctx: Context, rows: Array) -> Array:
    """Return the real rows that give Re(rows @ z) from x: from (..., n) to (..., real unknowns)."""
    return ctx.engine.to_real_pairs(rows) if ctx.kind.complex_z else ctx.real(rows)


def to_real_unknowns(ctx: Context, z: Array) -> Array:
    """Return the real unknowns x of z, along the last axis."""
    return to_real_rows(ctx, ctx.conj(z))


def from_real_unknowns(ctx: Context, x: Array) -> Array:
    """Return z from its real unknowns, along the last axis. This inverts `to_real_unknowns`."""
    return ctx.conj(ctx.engine.from_real_pairs(x)) if ctx.kind.complex_z else ctx.as_data(x)


def _component_rows(ctx: Context, rows: Array) -> list[Array]:
    """Return the real rows that give Re(rows @ z) from x, and those that give Im(rows @ z)."""
    return [to_real_rows(ctx, rows), to_real_rows(ctx, -1j * rows)]


def rows_for_real_unknowns(ctx: Context, rows: Array) -> Array:
    """Return rows of the data's type whose product with x equals `rows @ z`."""
    return ctx.engine.complex(*_component_rows(ctx, rows)) if ctx.kind.complex_z else rows


def real_matrix(ctx: Context, rows: Array) -> Array:
    """Return the real matrix that maps x to the real and imaginary components of `rows @ z`.

    `rows` has shape (lanes, rows, n), and the result (lanes, components, rows, real unknowns).
    """
    if not ctx.kind.complex_data:
        return rows[:, None, ...]
    return ctx.xp.stack(_component_rows(ctx, rows), axis=1)


def to_components(ctx: Context, values: Array) -> Array:
    """Split (lanes, rows) into its real and imaginary components, as (lanes, components, rows)."""
    values = values[:, None, :]
    return ctx.xp.concat(list(ctx.components(values)), axis=1) if ctx.kind.complex_data else values


def from_components(ctx: Context, components: Array) -> Array:
    """Join (lanes, components, rows) into (lanes, rows). This inverts `to_components`."""
    return ctx.from_components([components[:, k, :] for k in range(components.shape[1])])
