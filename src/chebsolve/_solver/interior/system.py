"""The data of the cone program, and the linear system that each of its steps solves.

`step.py` states the program: each cone asks for |u| <= t, with u = M x - target and
t = limit + slope e + shift. For given vectors (p*, y*), a step asks that the new duals

    (p, y) = (p*, y*) - Q(dt, du),    where du = M dx and dt = slope de - shrink,

be dual feasible: M' y = 0 and sum(slope p) = 1. Write the axis of a cone's scaling Q as (a0, a1).
By the formula for Q in `cone.py`,

    p = p* - (a0**2 - spread) dt + a0 a1 . du,
    y = y* - a0 a1 dt + (spread I + a1 a1') du.

Dual feasibility then gives the normal equations, (5) in docs/method.md:

    [ N  -c] [dx]   [r]        N = M' (spread I + a1 a1') M,    r = -M' (y* + a0 a1 shrink),
    [-c'  k] [de] = [s],       c = M' (a0 a1 slope),            s = sum(slope p*) - 1,
                               k = sum(slope (a0**2 - spread)).

This uses the facts that a slope is 0 or 1, and that a cone of slope 1 has no shift. Each kind of
cone supplies its terms as `NormalTerms`, and the `matrices` package forms and factorises N.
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
    """The constants of one block's cones. Each is (lanes, 1, cones), or has one shared lane.

    Attributes:
        slope: The coefficient of e in t. It is 1 for the objective's cones, and for all cones in a
            search for a feasible point. Otherwise it is 0.
        half_width: The constraint's half width. A larger shift shrinks only as fast as the gap.
            None without constraints.
        has_interior: 0 for the objective's cones and for a constraint so narrow that it counts as
            an equality, and otherwise 1. None without constraints.
    """

    slope: Array
    half_width: Array = None
    has_interior: Array = None


class ConeProgram(NamedTuple):
    """The data that a step reads. The targets and limits enter only through the first slacks.

    Here and in `Iterate`, a real number for each lane has shape (lanes, 1, 1).

    Attributes:
        rows: The map M.
        shapes: The constants of each block's cones.
        least_shift: The smallest shift that is worth removing. None without constraints.
        rtol: The relative tolerance. The gap is closed once it is below `rtol * error + atol`.
        atol: The absolute tolerance.
        budget: The limit on each lane's count of steps, as (lanes,).
    """

    rows: RowMap
    shapes: tuple[ConeShape, ...]
    least_shift: Array
    rtol: Array
    atol: Array
    budget: Array


class Direction(NamedTuple):
    """The primal half of a search direction.

    Attributes:
        x: dx, as (lanes, 1, unknowns).
        error: de, as (lanes, 1, 1).
        slacks: The direction (dt, du) of each block's slacks.
    """

    x: Array
    error: Array
    slacks: list[Array]


class System(NamedTuple):
    """The factorised normal equations, with de eliminated by its Schur complement:

        de = (s + c' N^-1 r) / (k - c' N^-1 c),    dx = N^-1 r + de N^-1 c.

    Attributes:
        solve: The function that applies N^-1 to each row of a (lanes, any, unknowns) array.
        terms: Each block's terms of the equations.
        coupling: c, as (lanes, 1, unknowns).
        response: N^-1 c, in the same shape.
        schur: k - c' N^-1 c, as (lanes, 1, 1).
    """

    solve: Callable[[Array], Array]
    terms: list[NormalTerms]
    coupling: Array
    response: Array
    schur: Array


def dot(ctx: Context, first: Array, second: Array) -> Array:
    """Return the dot product of two (lanes, 1, size) arrays, as (lanes, 1, 1)."""
    return ctx.xp.vecdot(first, second)[:, :, None]


def weighted_total(ctx: Context, weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    """Return the sum over all cones of a weight times entry 0 of a vector, as (lanes, 1, 1).

    Each sequence has one array for each block.
    """
    total = dot(ctx, weights[0], vectors[0][:, :1, :])
    for k in range(1, len(weights)):
        total = total + dot(ctx, weights[k], vectors[k][:, :1, :])
    return total


def along_rows(ctx: Context, parts: list[Array]) -> Array:
    """Join one array for each block along the last axis, in the order of the rows."""
    return parts[0] if len(parts) == 1 else join(ctx.xp, parts, axis=2)


def _per_t(ctx: Context, terms: list[NormalTerms], changes: Sequence[Array]) -> Array:
    """Return `a0 a1 dt` as (lanes, components, rows), given each block's changes dt.

    This is the amount by which those changes of t lower the rows' multipliers y.
    """
    return along_rows(ctx, [own.per_t(changes[k]) for k, own in enumerate(terms)])


def _joined_axes(ctx: Context, terms: list[NormalTerms]) -> Array | None:
    """Join the blocks' `NormalTerms.axis`, with zeros where a block has none. None if none has."""
    if all(own.axis is None for own in terms):
        return None
    return along_rows(
        ctx, [ctx.xp.zeros_like(x.joint_axis) if x.axis is None else x.axis for x in terms]
    )


def _stiffness(xp: Namespace, along: Array, spread: Array) -> Array:
    """Return `a0**2 - spread`, the fall of each cone's p for a unit increase of its t."""
    return along * along - spread


def factor(
    ctx: Context,
    structure: Structure,
    program: ConeProgram,
    scalings: Sequence[Scaling],
    shifts: Sequence[Array] | None,
) -> tuple[System, Array | None]:
    """Form and factorise the normal equations for these scalings.

    The second result is -N^-1 r for the predictor, in which y* = 0 and `shrink` is the whole of
    `shifts`. It is found in the same solve as N^-1 c. Without shifts r is 0, and it is None.
    """
    xp, rows, terms, slopes, spreads, stiffness = ctx.xp, program.rows, [], [], [], []
    for k, (_, axis, spread, *_) in enumerate(scalings):
        terms.append(own := structure.cones[k].normal_terms(ctx, axis, spread))
        slopes.append(program.shapes[k].slope)
        spreads.append(own.spread)
        stiffness.append(ctx.engine.fused(_stiffness, axis[:, :1, :], spread))
    # Form N. The term a1 a1' of a ball couples its rows, and so is added separately.
    normal = normal_matrix(
        ctx, rows, RowWeights(along_rows(ctx, spreads), _joined_axes(ctx, terms))
    )
    for k, own in enumerate(terms):
        if own.joint_axis is not None:
            start = sum(cones.rows for cones in structure.cones[:k])
            normal = with_groups(ctx, normal, rows, start, structure.cones[k].count, own.joint_axis)
    # Factorise N, and solve for c and for the predictor's -r together.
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
    """Return de = (s + c' N^-1 r) / schur, where s = weight - 1 and c' N^-1 r = -coupled."""
    return (weight - coupled - 1.0) / schur


def _x_move(xp: Namespace, response: Array, error: Array, imbalance_move: Array) -> Array:
    """Return dx = de N^-1 c + N^-1 r, where `error` is de and N^-1 r = -imbalance_move."""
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
    """Complete the solution of the normal equations, and derive the directions of the slacks.

    `imbalance_move` is -N^-1 r, or None if r = 0. `weight` is sum(slope p*), so s = weight - 1.
    `shrinks` has the amount to remove of each block's shifts, or is None for none.
    """
    if imbalance_move is None:
        error = (weight - 1.0) / system.schur
        x = system.response * error
    else:
        coupled, fused = dot(ctx, system.coupling, imbalance_move), ctx.engine.fused
        error = fused(_error_move, weight, coupled, system.schur)
        x = fused(_x_move, system.response, error, imbalance_move)
    # du = M dx, and dt = slope de - shrink.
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
    """Solve the normal equations for the targets (p*, y*), which `duals` has for each block.

    After a full step in this direction, the duals `(p*, y*) - Q(dt, du)` are dual feasible.
    """
    y = along_rows(ctx, [structure.cones[k].multipliers(ctx, x) for k, x in enumerate(duals)])
    if shrinks is not None:
        y = y + _per_t(ctx, system.terms, shrinks)
    imbalance_move = system.solve(adjoint(ctx, program.rows, y))
    weight = weighted_total(ctx, [shape.slope for shape in program.shapes], duals)
    return direction(ctx, structure, program, system, imbalance_move, weight, shrinks)
