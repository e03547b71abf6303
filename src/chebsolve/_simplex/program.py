"""The conditioned problem as the simplex sees it, in real arithmetic.

A point holds the real unknowns x and then the error e. Each row has a complex residual
u(x) and asks for |u(x)| <= radius + slope * e. A row of the objective has radius 0 and
slope 1; a constraint has slope 0. Rows are numbered objective first.
"""

from typing import NamedTuple

from .._arrays import Array, matvec
from .._context import Context


class Block(NamedTuple):
    """Rows whose residual is `gain * (matrix @ (mix @ point)) - target`.

    `gain` and `mix` let the lanes share one matrix though each has its own weights and
    coordinates. For complex z the matrix gives the real parts, and gives the imaginary parts
    when applied to -iz. For real z and complex data it holds both, one above the other.
    """

    matrix: Array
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


class Rows(NamedTuple):
    """Some rows of each lane, written out: part k of a residual is maps[k] @ point - target."""

    maps: tuple[Array, ...]
    target: Array
    radius: Array
    slope: Array


def residuals(ctx: Context, block: Block, point: Array) -> Array:
    """The parts of every row's residual, by one matrix product if the matrix is shared."""
    xp = ctx.xp
    lanes, size = point.shape
    if block.mix is not None:
        point = matvec(block.mix, point)
    if ctx.kind.complex_z:
        point = xp.concat([point, ctx.turn(point)], axis=1)
    if block.matrix.shape[0] == 1:
        product = xp.reshape(point, (-1, size)) @ block.matrix[0, ...].mT
    else:
        product = xp.reshape(point, (lanes, -1, size)) @ block.matrix.mT
    product = xp.reshape(product, block.target.shape)
    if block.gain is not None:
        product *= block.gain[:, None, :]
    product -= block.target
    return product


def maps_of(ctx: Context, block: Block, lanes: Array, row: Array) -> tuple[Array, ...]:
    """The linear maps from a point to the parts of the residual of some rows.

    `row` is (lanes,) or (lanes, count), and `lanes` broadcasts against it.
    """
    xp = ctx.xp
    copies, height, size = block.matrix.shape
    flat = xp.reshape(block.matrix, (-1, size))
    first = row if copies == 1 else row + lanes * height

    def fetch(index: Array) -> Array:
        if row.ndim == 1:
            found = xp.take(flat, index, axis=0)
            if block.mix is not None:
                found = matvec(block.mix.mT, found)
        else:
            found = xp.take(flat, xp.reshape(index, (-1,)), axis=0)
            found = xp.reshape(found, (*row.shape, size))
            if block.mix is not None:
                found = found @ block.mix
        return found if block.gain is None else found * block.gain[lanes, row][..., None]

    real_map = fetch(first)
    if ctx.kind.complex_z:
        return real_map, -ctx.turn(real_map)
    return (real_map, fetch(first + height // 2)) if ctx.kind.complex_data else (real_map,)


def rows_of(ctx: Context, program: Program, row: Array) -> Rows:
    """Write out the (lanes, count) rows named; a negative name stands for row 0."""
    xp, m = ctx.xp, ctx.kind.m
    lanes = ctx.arange(row.shape[0])[:, None]

    def fetch(block: Block, index: Array) -> tuple[tuple[Array, ...], Array]:
        parts = [block.target[:, k, :][lanes, index] for k in range(block.target.shape[1])]
        return maps_of(ctx, block, lanes, index), ctx.combine(parts)

    maps, target = fetch(program.objective, xp.where((row >= 0) & (row < m), row, 0))
    discs = program.discs
    if discs is None:
        return Rows(maps, target, ctx.full((1, 1), 0), ctx.full((1, 1), 1))
    is_disc = row >= m
    disc = xp.where(is_disc, row - m, 0)
    disc_maps, disc_target = fetch(discs.block, disc)
    return Rows(
        tuple(xp.where(is_disc[..., None], *pair) for pair in zip(disc_maps, maps, strict=True)),
        xp.where(is_disc, disc_target, target),
        xp.where(is_disc, discs.radius[lanes, disc], 0.0),
        xp.where(is_disc, discs.slope[:, None], 1.0),
    )


def lane_bytes(ctx: Context, program: Program) -> int:
    """The memory that one lane sweeps in a pivot."""
    words = 2 * ctx.kind.basis_size**2
    for block in (program.objective, *([] if program.discs is None else [program.discs.block])):
        words += 3 * block.target.shape[1] * block.target.shape[2]
        for own in (block.matrix, block.mix):
            if own is not None and own.shape[0] > 1:
                words += own.shape[1] * own.shape[2]
    return int(words) * (8 if ctx.kind.double else 4)
