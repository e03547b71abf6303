"""The conditioned problem as the simplex sees it, in real arithmetic.

A point holds the real unknowns x and then the error e. Each row has a complex residual
u(x) and asks for |u(x)| <= radius + slope * e. A row of the objective has radius 0 and
slope 1; a constraint has slope 0. Rows are numbered objective first.
"""

from typing import NamedTuple

from .._arrays import Array, matvec, vecmat
from .._context import Context


class Block(NamedTuple):
    """Rows whose residual is `gain * ((mix @ point) @ matrix) - target`.

    `gain` and `mix` let the lanes share one matrix though each has its own weights and
    coordinates. The matrix holds the maps to the real and the imaginary parts side by side.
    To save memory, for complex z it may hold the first alone: applied to -iz, that gives the
    second.
    """

    matrix: Array  # (lanes, basis size, parts * rows)
    table: Array | None  # (1, rows, parts, basis size): a shared matrix, laid out for fetching
    target: Array  # (lanes, parts, rows)
    gain: Array | None
    mix: Array | None


class Discs(NamedTuple):
    block: Block
    radius: Array
    limit: Array  # the radius and the excess that is tolerated
    slope: Array  # 1 in a lane that only looks for a feasible point, else 0


class Program(NamedTuple):
    objective: Block
    discs: Discs | None
    seen: Array  # 1 for each coordinate that moves the error, else 0
    reach: Array  # the optimal x is no longer than the optimal error plus this
    rtol: Array
    atol: Array
    leak: Array  # how far from stationary a proof may be, beyond round-off
    ceiling: Array  # an error above this suggests that the constraints cannot be met
    budget: Array  # pivots left
    blur: Array  # how much the mixes magnify round-off; infinite to forbid single precision


class Rows(NamedTuple):
    """Some rows of each lane, written out: a residual's parts are maps @ point - target."""

    maps: Array  # (lanes, count, parts, basis size)
    target: Array  # (lanes, count, parts)
    radius: Array
    slope: Array


def _is_halved(block: Block) -> bool:
    return block.matrix.shape[2] < block.target.shape[1] * block.target.shape[2]


def residuals(ctx: Context, block: Block, point: Array) -> Array:
    """The parts of every row's residual, by one matrix product if the matrix is shared."""
    xp = ctx.xp
    if block.mix is not None:
        point = matvec(block.mix, point)
    if _is_halved(block):
        both = xp.concat([point, ctx.turn(point)], axis=1)
        if block.matrix.shape[0] == 1:
            product = vecmat(xp.reshape(both, (-1, point.shape[1])), block.matrix)
        else:
            product = xp.reshape(both, (point.shape[0], 2, -1)) @ block.matrix
    else:
        product = vecmat(point, block.matrix)
    product = xp.reshape(product, block.target.shape)
    if block.gain is not None:
        product *= block.gain[:, None, :]
    product -= block.target
    return product


def maps_of(ctx: Context, block: Block, lanes: Array, row: Array) -> Array:
    """The linear maps from a point to the parts of the residual of some rows.

    `row` is (lanes,) or (lanes, count), and `lanes` broadcasts against it.
    """
    xp, size = ctx.xp, ctx.kind.basis_size
    parts, height = block.target.shape[1:]
    shape = (*row.shape, parts, size)
    if block.table is not None:
        maps = xp.take(block.table[0, ...], xp.reshape(row, (-1,)), axis=0)
    else:
        width = block.matrix.shape[2]
        first = row if block.matrix.shape[0] == 1 else row + lanes * (size * width)
        offsets = ctx.slots * width
        if width > height:
            offsets = xp.concat([offsets, offsets + height])
        index = xp.reshape(first[..., None] + offsets, (-1,))
        maps = xp.take(xp.reshape(block.matrix, (-1,)), index, axis=0)
        if _is_halved(block):
            maps = xp.reshape(maps, (-1, size))
            maps = xp.concat([maps, -ctx.turn(maps)], axis=1)
    if block.mix is not None:
        maps = xp.reshape(maps, (row.shape[0], -1, size)) @ block.mix
    maps = xp.reshape(maps, shape)
    return maps if block.gain is None else maps * block.gain[lanes, row][..., None, None]


def parts_at(ctx: Context, values: Array, lanes: Array, row: Array) -> Array:
    """From (lanes, parts, rows), the parts of some rows, along the last axis."""
    return values[lanes[..., None], ctx.slots[: values.shape[1]], row[..., None]]


def rows_of(ctx: Context, program: Program, row: Array) -> Rows:
    """Write out the (lanes, count) rows named; a negative name stands for row 0."""
    xp, m, discs = ctx.xp, ctx.kind.m, program.discs
    lanes = ctx.arange(row.shape[0])[:, None]

    def fetch(block: Block, index: Array) -> tuple[Array, Array]:
        return maps_of(ctx, block, lanes, index), parts_at(ctx, block.target, lanes, index)

    maps, target = fetch(program.objective, xp.where((row >= 0) & (row < m), row, 0))
    if discs is None:
        return Rows(maps, target, ctx.full((1, 1), 0), ctx.full((1, 1), 1))
    is_disc = row >= m
    disc = xp.where(is_disc, row - m, 0)
    disc_maps, disc_target = fetch(discs.block, disc)
    return Rows(
        xp.where(is_disc[..., None, None], disc_maps, maps),
        xp.where(is_disc[..., None], disc_target, target),
        xp.where(is_disc, discs.radius[lanes, disc], 0.0),
        xp.where(is_disc, discs.slope[:, None], 1.0),
    )


def as_matrix(ctx: Context, maps: Array) -> Array:
    """(lanes, count, parts, basis size) as one matrix a lane."""
    return ctx.xp.reshape(maps, (maps.shape[0], -1, maps.shape[-1]))


def with_last(ctx: Context, vectors: Array, last: Array) -> Array:
    """Replace the last coordinate, which belongs to the error."""
    return ctx.xp.concat([vectors[..., :-1], last[..., None]], axis=-1)


def lane_bytes(ctx: Context, program: Program, squares: int) -> int:
    """The memory that one lane sweeps in pricing, and in `squares` matrices like the basis."""
    words = squares * ctx.kind.basis_size**2
    for block in (program.objective, *([] if program.discs is None else [program.discs.block])):
        words += 3 * block.target.shape[1] * block.target.shape[2]
        for own in (block.matrix, block.mix):
            if own is not None and own.shape[0] > 1:
                words += own.shape[1] * own.shape[2]
    return int(words) * (8 if ctx.kind.double else 4)
