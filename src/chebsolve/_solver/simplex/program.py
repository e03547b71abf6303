"""The conditioned problem as the simplex sees it, in real arithmetic.

A point holds the real unknowns x and then the error e. Each row has a complex residual
u(x) and asks for |u(x)| <= radius + slope * e. A row of the objective has radius 0 and
slope 1; a constraint has slope 0. Rows are numbered objective first.
"""

from typing import NamedTuple

from ..._core.arrays import Array, map_tree, matvec, vecmat
from ..._core.context import Context
from .active_rows import ActiveRows


class Parts(NamedTuple):
    real: Array
    imag: Array | None = None


class RowGroup(NamedTuple):
    """Rows whose residual is `gain * ((mix @ point) @ matrix) - target`, part by part.

    `gain` and `mix` let the lanes share one matrix though each has its own weights and
    coordinates. To save memory, for complex z the matrix may have its real part alone:
    applied to -iz, that gives the imaginary part.
    """

    matrix: Parts  # each (lanes, basis size, rows)
    table: Array | None  # (lanes, rows, parts, basis size): a small matrix again, for fetching
    target: Parts  # each (lanes, rows)
    gain: Array | None
    mix: Array | None


class Outline(NamedTuple):
    """How far each constraint's residual may go from 0."""

    radius: Array
    behind: Array | None  # if some rows are intervals: the radius where the residual is negative


class Constraints(NamedTuple):
    rows: RowGroup
    tightened: Outline  # for the cuts, so that z ends strictly inside
    limit: Outline  # with the excess that is tolerated
    height: Array | None  # 0 for a row whose imaginary part does not count, else 1
    slope: Array  # 1 in a lane that only looks for a feasible point, else 0


class LinearProgram(NamedTuple):
    """The rows, and when to stop."""

    objective: RowGroup
    constraints: Constraints | None
    in_row_space: Array  # 1 for each coordinate that moves the error, else 0
    norm_bound: Array  # the optimal x is no longer than the optimal error plus this
    rtol: Array
    atol: Array
    error_limit: Array  # an error above this suggests that the constraints cannot be met
    multiplier_limit: Array | None  # beyond which the interior method is to take over
    budget: Array  # pivots left
    amplification: Array  # of round-off, by the mixes; infinite to forbid single precision


def _present(parts: Parts) -> list[Array]:
    return [part for part in parts if part is not None]


def _is_halved(block: RowGroup) -> bool:
    """Whether the matrix has its real part alone; see `RowGroup`."""
    return block.matrix.imag is None and block.target.imag is not None


def _beside_turned(ctx: Context, x: Array, sign: int) -> Array:
    """x beside sign * i * x, for a complex vector held as (real parts, imaginary parts)."""
    n = ctx.kind.n
    real, imag = x[:, :n], x[:, n:-1]
    turned = [-imag, real] if sign > 0 else [imag, -real]
    return ctx.xp.concat([x, *turned, x[:, -1:]], axis=1)


def residuals(ctx: Context, block: RowGroup, point: Array) -> list[Array]:
    """The parts of every row's residual, as fresh arrays. A shared matrix takes one product."""
    if block.mix is not None:
        point = matvec(block.mix, point)
    if _is_halved(block):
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
    """Those rows' maps, for a group that has no table."""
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
    """The maps and the targets of some rows, as in `ActiveRows`.

    `row` is (lanes,) or (lanes, count), and `lanes` broadcasts against it.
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
    """As `fetch`, for rows numbered among the constraints. Their slope is left out."""
    xp, (maps, target) = ctx.xp, fetch(ctx, constraints.rows, lanes, row)
    if constraints.height is not None:
        height = ctx.engine.pick(constraints.height, 0 * lanes, row)
        maps = maps * xp.stack([xp.ones_like(height), height], axis=-1)[..., None]
    radius, behind = map_tree(lambda x: ctx.engine.pick(x, lanes, row), constraints.tightened)
    return ActiveRows(maps, target, radius, None, behind)


def rows_of(ctx: Context, program: LinearProgram, row: Array) -> ActiveRows:
    """Write out the (lanes, count) rows named; a negative name stands for row 0."""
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
    """The memory that one lane sweeps in pricing, and in `squares` matrices like the basis."""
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
