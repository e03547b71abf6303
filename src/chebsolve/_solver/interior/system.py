"""The cone program, and the linear system that each of its steps solves.

Cone j asks for size(u_j) <= t_j, with u = forward(x) - target and t = limit + slope * e + shift.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._core.arrays import Array, Namespace, join
from ..._core.context import Context
from ..constraints.block import NormalTerms
from ..matrices.normal import RowWeights
from ..matrices.row_map import RowMap, adjoint, forward, normal_matrix, with_groups
from .cone import Scaling
from .structure import Structure


class ConeShape(NamedTuple):
    """A number for each cone of a block. All but the first are None without constraints."""

    slope: Array  # 1 for a row of A, and for any in a search for a feasible point; else 0
    half_width: Array = None  # a larger shift shrinks only as fast as the gap
    has_interior: Array = None  # 0 for a row of A or what is as good as an equality, else 1


class ConeProgram(NamedTuple):
    """Here and in `Iterate`, a real number for each lane has shape (lanes, 1, 1)."""

    rows: RowMap
    shapes: tuple[ConeShape, ...]
    least_shift: Array  # that is worth removing; None if there are no constraints
    rtol: Array
    atol: Array
    budget: Array


class Direction(NamedTuple):
    x: Array  # (lanes, 1, unknowns)
    error: Array
    slacks: list[Array]


class System(NamedTuple):
    """The normal equations, (5) in docs/method.md, with de eliminated by its Schur complement:

    [N  -c] [dx]   [r]
    [-c' k] [de] = [s],    de = (s + c' N^-1 r) / (k - c' N^-1 c),    dx = N^-1 r + de N^-1 c.
    """

    solve: Callable[[Array], Array]
    terms: list[NormalTerms]
    coupling: Array  # c
    response: Array  # N^-1 c
    schur: Array  # k - c' N^-1 c


def dot(ctx: Context, first: Array, second: Array) -> Array:
    """Along the last axis of (lanes, 1, size), which stays."""
    return ctx.xp.vecdot(first, second)[:, :, None]


def weighted_total(ctx: Context, weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    """The sum over all cones of a weight times entry 0 of a vector."""
    total = dot(ctx, weights[0], vectors[0][:, :1, :])
    for k in range(1, len(weights)):
        total = total + dot(ctx, weights[k], vectors[k][:, :1, :])
    return total


def along_rows(ctx: Context, parts: list[Array]) -> Array:
    """The blocks' arrays, joined in the order of their rows."""
    return parts[0] if len(parts) == 1 else join(ctx.xp, parts, axis=2)


def _per_t(ctx: Context, terms: list[NormalTerms], changes: Sequence[Array]) -> Array:
    """The rows' multipliers that these changes of each block's t cause."""
    return along_rows(ctx, [own.per_t(changes[k]) for k, own in enumerate(terms)])


def _joined_axes(ctx: Context, terms: list[NormalTerms]) -> Array | None:
    if all(own.axis is None for own in terms):
        return None
    return along_rows(
        ctx, [ctx.xp.zeros_like(x.joint_axis) if x.axis is None else x.axis for x in terms]
    )


def _stiffness(xp: Namespace, along: Array, spread: Array) -> Array:
    """The change of each cone's p that a change of its t causes."""
    return along * along - spread


def factor(
    ctx: Context,
    structure: Structure,
    program: ConeProgram,
    scalings: Sequence[Scaling],
    shifts: Sequence[Array] | None,
) -> tuple[System, Array | None]:
    """The system; and -N^-1 r for the move that takes these shifts away."""
    xp, rows, terms, slopes, spreads, stiffness = ctx.xp, program.rows, [], [], [], []
    for k, (_, axis, spread, *_) in enumerate(scalings):
        terms.append(own := structure.cones[k].normal_terms(ctx, axis, spread))
        slopes.append(program.shapes[k].slope)
        spreads.append(own.spread)
        stiffness.append(ctx.engine.fused(_stiffness, axis[:, :1, :], spread))
    normal = normal_matrix(
        ctx, rows, RowWeights(along_rows(ctx, spreads), _joined_axes(ctx, terms))
    )
    for k, own in enumerate(terms):
        if own.joint_axis is not None:
            start = sum(cones.rows for cones in structure.cones[:k])
            normal = with_groups(ctx, normal, rows, start, structure.cones[k].count, own.joint_axis)
    solve, multipliers, imbalance_move = normal.solver(ctx), _per_t(ctx, terms, slopes), None
    if shifts is not None:
        multipliers = xp.concat([multipliers, _per_t(ctx, terms, shifts)], axis=1)
    coupling = adjoint(ctx, rows, multipliers)
    response = solve(coupling)
    if shifts is not None:
        coupling, response, imbalance_move = (
            coupling[:, :1, :],
            response[:, :1, :],
            response[:, 1:, :],
        )
    schur = weighted_total(ctx, slopes, stiffness) - dot(ctx, coupling, response)
    return System(solve, terms, coupling, response, schur), imbalance_move


def _error_move(xp: Namespace, weight: Array, coupled: Array, schur: Array) -> Array:
    return (weight - coupled - 1.0) / schur


def _x_move(xp: Namespace, response: Array, error: Array, imbalance_move: Array) -> Array:
    return response * error - imbalance_move


def direction(
    ctx: Context,
    structure: Structure,
    program: ConeProgram,
    system: System,
    imbalance_move: Array | None,
    weight: Array,
    shrinks: Sequence[Array] | None,
) -> Direction:
    """Solve the `System`, for N^-1 r = -imbalance_move (None for 0) and s = weight - 1."""
    if imbalance_move is None:
        error = (weight - 1.0) / system.schur
        x = system.response * error
    else:
        coupled, fused = dot(ctx, system.coupling, imbalance_move), ctx.engine.fused
        error = fused(_error_move, weight, coupled, system.schur)
        x = fused(_x_move, system.response, error, imbalance_move)
    slacks = []
    for k, u in enumerate(structure.by_block(forward(ctx, program.rows, x[:, 0, :]))):
        t = ctx.engine.thin_product(error, program.shapes[k].slope)
        slacks.append(structure.cones[k].vector(ctx, t if shrinks is None else t - shrinks[k], u))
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
    y = along_rows(ctx, [structure.cones[k].multipliers(ctx, x) for k, x in enumerate(duals)])
    if shrinks is not None:
        y = y + _per_t(ctx, system.terms, shrinks)
    imbalance_move = system.solve(adjoint(ctx, program.rows, y))
    weight = weighted_total(ctx, [shape.slope for shape in program.shapes], duals)
    return direction(ctx, structure, program, system, imbalance_move, weight, shrinks)
