"""The preconditioned problem as the simplex sees it, in real arithmetic.

A point, of shape (lanes, size), holds the real unknowns x and then the error e. If z is complex, x
has all the real parts first and then all the imaginary ones. Each row has a complex residual
u(x), which for a constraint is its offset, and the problem is

    minimise e   subject to   |u(x)| <= radius + slope * e   in each row.

A row of the objective has radius 0 and slope 1. A constraint has slope 0, except in a lane that
only seeks a feasible point. The rows of the objective are numbered first.

`attempt` builds the `LinearProgram`. The rest of the simplex reads its rows in two ways:
`residuals` evaluates all of them at a point, and `fetch_rows` and `gather_rows` write a few of
them out.
"""

from typing import NamedTuple

from ..._core.arrays import Array, map_tree, matvec, vecmat
from ..._core.context import Context
from .active_rows import ActiveRows


class Components(NamedTuple):
    """The real and imaginary components of an array. `imag` is None if it is not stored."""

    real: Array
    imag: Array | None = None


class RowBlock(NamedTuple):
    """The rows of the objective, or those of all the constraints.

    Each component of their residuals is

        row_scale * ((real_transform @ point) @ matrix) - target.

    Keeping `row_scale` and `real_transform` apart lets the lanes share one matrix, although each
    lane has its own weights and coordinates.
    """

    matrix: Components
    """The maps from a point to each component of the residuals, as (lanes, size, rows).

    To save memory, a problem with complex z may store only the map to the real component. Applied
    to -iz, that map gives the imaginary component.
    """
    row_major: Array | None
    """A copy of a small `matrix` from which rows are quick to fetch, as
    (lanes, rows, components, size). It is None for a large matrix.
    """
    target: Components
    """The components of each row's target, as (lanes, rows)."""
    row_scale: Array | None
    """The row scales, (lanes, rows), or None if `matrix` includes them."""
    real_transform: Array | None
    """Each lane's change of coordinates, (lanes, size, size), or None if `matrix` includes it."""


class Radii(NamedTuple):
    """The radii of the constraints, each of shape (lanes, rows).

    A disc asks for |u| <= radius, and an interval for -left_radius <= Re(u) <= radius.
    """

    radius: Array
    left_radius: Array | None
    """The radius on the side where Re(u) is negative, or None if no row is an interval."""


class Constraints(NamedTuple):
    """The constraints of a `LinearProgram`."""

    rows: RowBlock
    """The rows of C, with their centres as the targets."""
    tightened: Radii
    """The radii of the cuts. They may be slightly reduced, so that z ends strictly inside."""
    relaxed: Radii
    """The radii against which a point is tested. They include the excess that is tolerated."""
    imag_mask: Array | None
    """A factor on each row's imaginary component, (1, rows): 0 for an interval, where it does not
    count, and 1 for a disc. It is None unless z is complex and there are intervals.
    """
    slope: Array
    """The slope of all the constraints, (lanes,): 1 if a lane only seeks a feasible point, or 0."""


class LinearProgram(NamedTuple):
    """The rows of the problem, and the criteria for stopping.

    An array has the shape (lanes,) unless another is given.
    """

    objective: RowBlock
    """The weighted rows of A."""
    constraints: Constraints | None
    """The constraints, or None if there are none."""
    in_row_space: Array
    """1 for each coordinate of x that moves the error, and otherwise 0, as (lanes, size)."""
    norm_bound: Array
    """A number such that the optimal x is no longer than the optimal error plus this."""
    rtol: Array
    """The relative gap tolerance."""
    atol: Array
    """The absolute gap tolerance."""
    error_limit: Array
    """The lower bound above which the constraints are probably infeasible, and the attempt ends."""
    multiplier_limit: Array | None
    """The sum of the basis's weights above which the attempt ends, so that the interior method can
    take over. It is None where the interior method would not.
    """
    max_pivots: Array
    """The most pivots that the attempt may take."""
    amplification: Array
    """The factor by which the `real_transform` matrices magnify round-off. Infinity forbids single
    precision.
    """


def _stored_components(components: Components) -> list[Array]:
    """Return the components that are stored."""
    return [component for component in components if component is not None]


def _has_real_map_only(block: RowBlock) -> bool:
    """Return whether the matrix holds only the map to the real component. See `RowBlock`."""
    return block.matrix.imag is None and block.target.imag is not None


def _append_times_i(ctx: Context, x: Array, sign: int) -> Array:
    """Return x followed by `sign * i * x`, as (count, 2 * size).

    Each row of x, which is (count, size), is a complex vector in the layout of a point. Its last
    coordinate is copied unchanged.
    """
    n = ctx.kind.n
    real, imag = x[:, :n], x[:, n:-1]
    times_i = [-imag, real] if sign > 0 else [imag, -real]
    return ctx.xp.concat([x, *times_i, x[:, -1:]], axis=1)


def residuals(ctx: Context, block: RowBlock, point: Array) -> list[Array]:
    """Return the components of every row's residual at a point, each as (lanes, rows).

    The arrays are new, so the caller may overwrite them. A shared matrix takes one matrix product
    for all the lanes.
    """
    if block.real_transform is not None:
        point = matvec(block.real_transform, point)
    if _has_real_map_only(block):
        # Im(row @ z) = Re(row @ -iz), so one product with z and -iz gives both components.
        both = ctx.xp.reshape(_append_times_i(ctx, point, -1), (-1, point.shape[1]))
        if block.matrix.real.shape[0] > 1:
            both = ctx.xp.reshape(both, (point.shape[0], 2, -1)) @ block.matrix.real
        else:
            both = ctx.xp.reshape(vecmat(both, block.matrix.real), (point.shape[0], 2, -1))
        scaled = both if block.row_scale is None else both * block.row_scale[:, None, :]
        return [scaled[:, 0, :] - block.target.real, scaled[:, 1, :] - block.target.imag]
    components = []
    for matrix, target in zip(_stored_components(block.matrix), block.target, strict=False):
        component = vecmat(point, matrix)
        if block.row_scale is not None:
            component *= block.row_scale
        component -= target
        components.append(component)
    return components


def _maps_from_matrix(ctx: Context, block: RowBlock, lanes: Array, row: Array) -> Array:
    """Gather some rows of a `RowBlock` that has no `row_major` copy.

    The result has one line for each entry of `row`, with the maps to the components side by side.
    The block's `real_transform` and `row_scale` are not yet applied.
    """
    xp = ctx.xp
    matrix_lanes, size, row_count = block.matrix.real.shape
    start = row if matrix_lanes == 1 else row + lanes * (size * row_count)
    index = xp.reshape(start[..., None] + ctx.slots * row_count, (-1,))
    maps = [
        xp.reshape(xp.take(xp.reshape(matrix, (-1,)), index, axis=0), (-1, size))
        for matrix in _stored_components(block.matrix)
    ]
    if _has_real_map_only(block):
        return _append_times_i(ctx, maps[0], 1)
    return xp.concat(maps, axis=1)


def fetch_rows(ctx: Context, block: RowBlock, lanes: Array, row: Array) -> tuple[Array, Array]:
    """Return the maps and the targets of some rows, such that u = `maps @ point - target`.

    `row` is (lanes,) or (lanes, count), and `lanes` holds the lane numbers in a shape that
    broadcasts against it. The maps have the shape of `row` followed by (components, size), and the
    targets that of `row` followed by (components,).
    """
    xp, size = ctx.xp, ctx.kind.basis_size
    row_major = block.row_major
    pick = ctx.engine.take_entries
    target = xp.concat(
        [pick(component, lanes, row)[..., None] for component in _stored_components(block.target)],
        axis=-1,
    )
    if row_major is None:
        maps = _maps_from_matrix(ctx, block, lanes, row)
    else:
        index = row if row_major.shape[0] == 1 else row + lanes * row_major.shape[1]
        row_major = xp.reshape(row_major, (-1, row_major.shape[2] * size))
        maps = xp.take(row_major, xp.reshape(index, (-1,)), axis=0)
    if block.real_transform is not None:
        maps = xp.reshape(maps, (row.shape[0], -1, size)) @ block.real_transform
    maps = xp.reshape(maps, (*target.shape, size))
    if block.row_scale is not None:
        maps = maps * pick(block.row_scale, lanes, row)[..., None, None]
    return maps, target


def fetch_constraints(
    ctx: Context, constraints: Constraints, lanes: Array, row: Array
) -> ActiveRows:
    """Return some rows of the constraints, with their tightened radii but without their slope.

    The arguments are those of `fetch_rows`, and `row` counts from the first constraint.
    """
    xp = ctx.xp
    maps, target = fetch_rows(ctx, constraints.rows, lanes, row)
    if constraints.imag_mask is not None:
        imag_mask = ctx.engine.take_entries(constraints.imag_mask, 0 * lanes, row)
        maps = maps * xp.stack([xp.ones_like(imag_mask), imag_mask], axis=-1)[..., None]
    radius, left_radius = map_tree(
        lambda x: ctx.engine.take_entries(x, lanes, row), constraints.tightened
    )
    return ActiveRows(maps, target, radius, None, left_radius)


def gather_rows(ctx: Context, program: LinearProgram, row: Array) -> ActiveRows:
    """Write out the rows, of the objective or of the constraints, whose numbers are in `row`.

    `row` is (lanes, count). A negative number gives row 0, as a placeholder.
    """
    xp, m, constraints = ctx.xp, ctx.kind.m, program.constraints
    lanes = ctx.arange(row.shape[0])[:, None]
    objective_row = xp.where((row >= 0) & (row < m), row, 0)
    maps, target = fetch_rows(ctx, program.objective, lanes, objective_row)
    if constraints is None:
        return ActiveRows(maps, target, ctx.full((1, 1), 0), ctx.full((1, 1), 1))
    is_constraint = row >= m
    constraint_row = xp.where(is_constraint, row - m, 0)
    constraint_rows = fetch_constraints(ctx, constraints, lanes, constraint_row)
    left_radius = constraint_rows.left_radius
    return ActiveRows(
        xp.where(is_constraint[..., None, None], constraint_rows.maps, maps),
        xp.where(is_constraint[..., None], constraint_rows.target, target),
        xp.where(is_constraint, constraint_rows.radius, 0.0),
        xp.where(is_constraint, constraints.slope[:, None], 1.0),
        None if left_radius is None else xp.where(is_constraint, left_radius, 0.0),
    )


def lane_bytes(ctx: Context, program: LinearProgram, square_matrices: int) -> int:
    """Return the bytes that a lane reads to price, plus `square_matrices` of (size, size)."""
    entries = square_matrices * ctx.kind.basis_size**2
    blocks = [program.objective]
    if program.constraints is not None:
        blocks.append(program.constraints.rows)
    for block in blocks:
        entries += sum(2 * component.shape[1] for component in _stored_components(block.target))
        for matrix in (*block.matrix, block.real_transform):
            if matrix is not None and matrix.shape[0] > 1:
                entries += matrix.shape[1] * matrix.shape[2]
    return int(entries) * (8 if ctx.kind.double else 4)
