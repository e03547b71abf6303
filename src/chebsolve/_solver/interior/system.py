"""The cone program, and the linear system that each of its steps solves.

Cone j asks for size(u_j) <= t_j, with u = forward(x) - target and t = limit + slope * e + shift.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

from ..._core.arrays import Array, join
from ..._core.context import Context
from ..blocks.block import NormalTerms
from .cone import Scaling
from .rows import RowMap, Structure, adjoint, forward, joint_matrix, normal_matrix, solver_of


class ConeShape(NamedTuple):
    """A number for each cone of a block. All but the first are None without constraints."""

    slope: Array  # 1 for a row of A, and for any in a search for a feasible point; else 0
    room: Array = None  # a larger shift shrinks only as fast as the gap
    roomy: Array = None  # 0 for a row of A or what is as good as an equality, else 1


class ConeProgram(NamedTuple):
    """Here and in `Iterate`, a real number for each lane has shape (lanes, 1, 1)."""

    rows: RowMap
    shapes: tuple[ConeShape, ...]
    least_shift: Array  # that is worth removing; None if there are no constraints
    rtol: Array
    atol: Array
    budget: Array
    most_ridge: Array  # beyond which a normal matrix that cannot be factored ends the run


class Direction(NamedTuple):
    x: Array
    error: Array
    slacks: list[Array]


class System(NamedTuple):
    """The normal equations, with the error eliminated by its Schur complement:

    [N  -c] [dx]   [r]
    [-c' k] [de] = [s],    de = (s + c' N^-1 r) / (k - c' N^-1 c),    dx = N^-1 r + de N^-1 c.
    """

    solve: Callable[[Array], Array]
    terms: list[NormalTerms]
    coupling: Array  # c
    response: Array  # N^-1 c
    schur: Array  # k - c' N^-1 c


def total(terms: Iterable[Array]) -> Array:
    """As `sum`, which would begin by adding 0."""
    return reduce(add, terms)


def along_rows(ctx: Context, parts: Iterable[Array]) -> Array:
    return join(ctx.xp, list(parts), axis=2)


def per_t(ctx: Context, terms: list[NormalTerms], changes: Iterable[Array]) -> Array:
    """The conjugate multipliers that these changes of each block's t cause."""
    return along_rows(ctx, (own.per_t(t) for own, t in zip(terms, changes, strict=True)))


def factor(
    ctx: Context,
    structure: Structure,
    program: ConeProgram,
    scalings: Sequence[Scaling],
    ridge: Array,
    shifts: Sequence[Array] | None,
) -> tuple[System, Array | None]:
    """The system, and the move of x that takes these shifts away while the error is held."""
    xp, rows, slopes = ctx.xp, program.rows, [shape.slope for shape in program.shapes]
    terms = [
        cones.normal_terms(ctx, scaling.axis, scaling.spread)
        for cones, scaling in zip(structure.cones, scalings, strict=True)
    ]
    spread, axis = (along_rows(ctx, (own[k] for own in terms)) for k in range(2))
    normal, start = normal_matrix(ctx, structure, rows, spread, axis), 0
    for cones, own in zip(structure.cones, terms, strict=True):
        if own.joint_axis is not None:
            normal += joint_matrix(ctx, rows, start, own.joint_axis)
        start += cones.rows
    solve, conjugates = solver_of(ctx, normal, ridge), per_t(ctx, terms, slopes)
    if shifts is not None:
        conjugates = xp.concat([conjugates, per_t(ctx, terms, (-x for x in shifts))], axis=1)
    gradients = adjoint(ctx, rows, conjugates)
    moves = solve(gradients)
    coupling, response = gradients[:, 0, :], moves[:, 0, :]
    k = total(
        xp.vecdot(scaling.axis[:, :1, :] * scaling.axis[:, :1, :] - scaling.spread, slope)
        for scaling, slope in zip(scalings, slopes, strict=True)
    )
    schur = (k - xp.vecdot(coupling, response)[:, None])[:, :, None]
    return System(solve, terms, coupling, response, schur), None if shifts is None else moves[
        :, 1, :
    ]


def direction(
    ctx: Context,
    structure: Structure,
    program: ConeProgram,
    system: System,
    free: Array,
    error_rhs: Array,
    shrinks: Sequence[Array] | None,
) -> Direction:
    """The move, from that of x with the error held, and the right side of the error's equation."""
    if free is not None:
        error_rhs = error_rhs + ctx.xp.vecdot(system.coupling, free)[:, None, None]
    error = error_rhs / system.schur
    x, ts = system.response * error[:, 0, :], [shape.slope * error for shape in program.shapes]
    if free is not None:
        x += free
    if shrinks is not None:
        ts = [t - shrink for t, shrink in zip(ts, shrinks, strict=True)]
    us = structure.by_block(forward(ctx, program.rows, x)[:, None, :])
    slacks = [cones.vector(ctx, t, u) for cones, t, u in zip(structure.cones, ts, us, strict=True)]
    return Direction(x, error, slacks)


def direction_to(
    ctx: Context,
    structure: Structure,
    program: ConeProgram,
    system: System,
    duals: Sequence[Array],
    shrinks: Sequence[Array] | None,
) -> Direction:
    """The move after which `duals`, less the scaled moves of the slacks, balance."""
    conjugate = along_rows(
        ctx,
        (cones.conjugate(ctx, dual) for cones, dual in zip(structure.cones, duals, strict=True)),
    )
    if shrinks is not None:
        conjugate = conjugate + per_t(ctx, system.terms, shrinks)
    free = -system.solve(adjoint(ctx, program.rows, conjugate))[:, 0, :]
    weight = total(
        ctx.xp.vecdot(dual[:, :1, :], shape.slope)
        for dual, shape in zip(duals, program.shapes, strict=True)
    )
    return direction(ctx, structure, program, system, free, weight[:, :, None] - 1, shrinks)
