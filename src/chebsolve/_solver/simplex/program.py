"""The preconditioned problem as the simplex sees it, in real arithmetic.

A point, of shape (lanes, size), holds the real unknowns x and then the error e. If z is complex, x
has all the real components first and then all the imaginary ones. Each row has a complex residual
u(x), which for a constraint is its offset, and the problem is

    minimise e   subject to   |u(x)| <= radius + slope * e   in each row.

A row of the objective has radius 0 and slope 1. A constraint has slope 0, except in a lane that
only seeks a feasible point. The rows of the objective are numbered first.

`attempt` builds the `LinearProgram`. The rest of the simplex reads its rows in two ways:
`residuals` evaluates all of them at a point, and `fetch` and `rows_of` write a few of them out.
"""

from typing import NamedTuple

from ..._core.arrays import Array, map_tree, matvec, vecmat
from ..._core.context import Context
from .active_rows import ActiveRows


class Parts(NamedTuple):
    """The real and imaginary components of an array. `imag` is None if it is not stored."""

    real: Array
    imag: Array | None = None


class RowGroup(NamedTuple):
    """The rows of the objective, or those of all the constraints.

    Each component of their residuals is `gain * ((mix @ point) @ matrix) - target`. The factors
    `gain` and `mix` let the lanes share one matrix, although each lane has its own weights and
    coordinates.
    """

    matrix: Parts
    """The maps from a point to each component of the residuals, as (lanes, size, rows).

    To save memory, a problem with complex z may store only the map to the real component. Applied
    to -iz, that map gives the imaginary component.
    """
    table: Array | None
    """A copy of a small `matrix` from which rows are quick to fetch, as
    (lanes, rows, components, size). It is None for a large matrix.
    """
    target: Parts
    """The components of each row's target, as (lanes, rows)."""
    gain: Array | None
    """The row scales, (lanes, rows), or None if `matrix` includes them."""
    mix: Array | None
    """Each lane's change of coordinates, (lanes, size, size), or None if `matrix` includes it."""


class Outline(NamedTuple):
    """The radii of the constraints, each of shape (lanes, rows).

    A disc asks for |u| <= radius, and an interval for -behind <= Re(u) <= radius.
    """

    radius: Array
    behind: Array | None
    """The radius on the side where Re(u) is negative, or None if no row is an interval."""


class Constraints(NamedTuple):
    """The constraints of a `LinearProgram`."""

    rows: RowGroup
    """The rows of C, with their centres as the targets."""
    tightened: Outline
    """The radii of the cuts. They may be slightly reduced, so that z ends strictly inside."""
    limit: Outline
    """The radii against which a point is tested. They include the excess that is tolerated."""
    height: Array | None
    """A factor on each row's imaginary component, (1, rows): 0 for an interval, where it does not
    count, and 1 for a disc. It is None unless z is complex and there are intervals.
    """
    slope: Array
    """The slope of all the constraints, (lanes,): 1 if a lane only seeks a feasible point, or 0."""


class LinearProgram(NamedTuple):
    """The rows of the problem, and the criteria for stopping.

    An array has the shape (lanes,) unless another is given.
    """

    objective: RowGroup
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
    budget: Array
    """The most pivots that the attempt may take."""
    amplification: Array
    """The factor by which the `mix` matrices magnify round-off. Infinity forbids single
    precision.
    """


def _present(parts: Parts) -> list[Array]:
    """Return the components that are stored."""
    return [part for part in parts if part is not None]


def _is_halved(block: RowGroup) -> bool:
    """Return whether the matrix holds only the map to the real component. See `RowGroup`."""
    return block.matrix.imag is None and block.target.imag is not None


def _beside_turned(ctx: Context, x: Array, sign: int) -> Array:
    """Return x followed by `sign * i * x`, as (count, 2 * size).

    Each row of x, which is (count, size), is a complex vector in the layout of a point. Its last
    coordinate is copied unchanged.
    """
    n = ctx.kind.n
    real, imag = x[:, :n], x[:, n:-1]
    turned = [-imag, real] if sign > 0 else [imag, -real]
    return ctx.xp.concat([x, *turned, x[:, -1:]], axis=1)


def residuals(ctx: Context, block: RowGroup, point: Array) -> list[Array]:
    """Return the components of every row's residual at a point, each as (lanes, rows).

    The arrays are new, so the caller may overwrite them. A shared matrix takes one matrix product
    for all the lanes.
    """
    if block.mix is not None:
        point = matvec(block.mix, point)
    if _is_halved(block):
        # Im(row @ z) = Re(row @ -iz), so one product with z and -iz gives both components.
        both = ctx.xp.reshape(_beside_turned(ctx, point, -1), (-1, point.shape[1]))
        if block.matrix.real.shape[0] > 1:
            both = ctx.xp.reshape(both, (point.shape[0], 2, -1)) @ block.matrix.real
        else:
            both = ctx.xp.reshape(vecmat(both, block.matrix.real), (point.shape[0], 2, -1))
        halves = both if block.gain is None else both * block.gain[:, None, :]
        return [halves[:, 0, :] - block.target.real, halves[:, 1, :] - block.target.imag]
    parts = []
    for matrix, target in zip(_present(block.matrix), block.target, strict=False):
        part = vecmat(point, matrix)
        if block.gain is not None:
            part *= block.gain
        part -= target
        parts.append(part)
    return parts


def _maps_from_matrix(ctx: Context, block: RowGroup, lanes: Array, row: Array) -> Array:
    """Gather some rows of a `RowGroup` that has no table, before its `mix` and `gain` are applied.

    The result has one line for each entry of `row`, with the maps to the components side by side.
    """
    xp = ctx.xp
    copies, size, height = block.matrix.real.shape
    first = row if copies == 1 else row + lanes * (size * height)
    index = xp.reshape(first[..., None] + ctx.slots * height, (-1,))
    maps = [
        xp.reshape(xp.take(xp.reshape(matrix, (-1,)), index, axis=0), (-1, size))
        for matrix in _present(block.matrix)
    ]
    return _beside_turned(ctx, maps[0], 1) if _is_halved(block) else xp.concat(maps, axis=1)


def fetch(ctx: Context, block: RowGroup, lanes: Array, row: Array) -> tuple[Array, Array]:
    """Return the maps and the targets of some rows, such that u = `maps @ point - target`.

    `row` is (lanes,) or (lanes, count), and `lanes` holds the lane numbers in a shape that
    broadcasts against it. The maps have the shape of `row` followed by (components, size), and the
    targets that of `row` followed by (components,).
    """
    xp, size, table, pick = ctx.xp, ctx.kind.basis_size, block.table, ctx.engine.pick
    target = xp.concat(
        [pick(part, lanes, row)[..., None] for part in _present(block.target)], axis=-1
    )
    if table is None:
        maps = _maps_from_matrix(ctx, block, lanes, row)
    else:
        index = row if table.shape[0] == 1 else row + lanes * table.shape[1]
        table = xp.reshape(table, (-1, table.shape[2] * size))
        maps = xp.take(table, xp.reshape(index, (-1,)), axis=0)
    if block.mix is not None:
        maps = xp.reshape(maps, (row.shape[0], -1, size)) @ block.mix
    maps = xp.reshape(maps, (*target.shape, size))
    if block.gain is not None:
        maps = maps * pick(block.gain, lanes, row)[..., None, None]
    return maps, target


def fetch_constraints(
    ctx: Context, constraints: Constraints, lanes: Array, row: Array
) -> ActiveRows:
    """Return some rows of the constraints, with their tightened radii but without their slope.

    The arguments are those of `fetch`, and `row` counts from the first constraint.
    """
    xp, (maps, target) = ctx.xp, fetch(ctx, constraints.rows, lanes, row)
    if constraints.height is not None:
        height = ctx.engine.pick(constraints.height, 0 * lanes, row)
        maps = maps * xp.stack([xp.ones_like(height), height], axis=-1)[..., None]
    radius, behind = map_tree(lambda x: ctx.engine.pick(x, lanes, row), constraints.tightened)
    return ActiveRows(maps, target, radius, None, behind)


def rows_of(ctx: Context, program: LinearProgram, row: Array) -> ActiveRows:
    """Write out the rows, of the objective or of the constraints, whose numbers are in `row`.

    `row` is (lanes, count). A negative number gives row 0, as a placeholder.
    """
    xp, m, constraints = ctx.xp, ctx.kind.m, program.constraints
    lanes = ctx.arange(row.shape[0])[:, None]
    objective = xp.where((row >= 0) & (row < m), row, 0)
    maps, target = fetch(ctx, program.objective, lanes, objective)
    if constraints is None:
        return ActiveRows(maps, target, ctx.full((1, 1), 0), ctx.full((1, 1), 1))
    chosen = row >= m
    own = fetch_constraints(ctx, constraints, lanes, xp.where(chosen, row - m, 0))
    return ActiveRows(
        xp.where(chosen[..., None, None], own.maps, maps),
        xp.where(chosen[..., None], own.target, target),
        xp.where(chosen, own.radius, 0.0),
        xp.where(chosen, constraints.slope[:, None], 1.0),
        None if own.behind is None else xp.where(chosen, own.behind, 0.0),
    )


def lane_bytes(ctx: Context, program: LinearProgram, squares: int) -> int:
    """Return the bytes that one lane sweeps in pricing, and in `squares` matrices of the basis's
    size.
    """
    words = squares * ctx.kind.basis_size**2
    for block in (
        program.objective,
        *([] if program.constraints is None else [program.constraints.rows]),
    ):
        words += sum(2 * part.shape[1] for part in _present(block.target))
        for own in (*block.matrix, block.mix):
            if own is not None and own.shape[0] > 1:
                words += own.shape[1] * own.shape[2]
    return int(words) * (8 if ctx.kind.double else 4)
