"""The data of the cone program, and the linear system that each of its steps solves.

`step.py` states the program: each cone asks for |u| <= t, with u = M x - target and
t = limit + slope e + shift. For given vectors (p*, y*), a step asks that the new duals

    (p, y) = (p*, y*) - Q(dt, du),    where du = M dx and dt = slope de - reduction,

be dual feasible: M' y = 0 and sum(slope p) = 1. Here `reduction` is the amount of the cone's shift
that the step removes. Write the axis of a cone's scaling Q as (a0, a1), and its identity weight as
q. By the formula for Q in `cone.py`,

    p = p* - (a0**2 - q) dt + a0 a1 . du,
    y = y* - a0 a1 dt + (q I + a1 a1') du.

Dual feasibility then gives the normal equations, (5) in docs/method.md:

    [ N  -c] [dx]   [r]        N = M' (q I + a1 a1') M,       r = -M' (y* + a0 a1 reduction),
    [-c'  k] [de] = [s],       c = M' (a0 a1 slope),          s = sum(slope p*) - 1,
                               k = sum(slope (a0**2 - q)).

This uses the facts that a slope is 0 or 1, and that a cone of slope 1 has no shift. Each kind of
cone supplies its terms as `NormalTerms`, and the `matrices` package forms and factorises N.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from ..._core.arrays import Array, Namespace, broadcast_concat
from ..._core.context import Context
from ..constraints.block import NormalTerms
from ..matrices.normal import RowWeights
from ..matrices.row_map import RowMap, add_group_terms, adjoint, forward, normal_matrix
from .cone import Scaling
from .cone_layout import ConeLayout


class ConeConstants(NamedTuple):
    """The constants of one block's cones. Each is (lanes, 1, cones), or has one shared lane.

    Attributes:
        slope: The coefficient of e in t. It is 1 for the objective's cones, and for all cones in a
            search for a feasible point. Otherwise it is 0.
        half_width: The constraint's radius, or half the length of its interval. A larger shift
            shrinks only as fast as the gap. None without constraints.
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
        constants: The constants of each block's cones.
        min_shift: The smallest shift that is worth removing. None without constraints.
        rtol: The relative tolerance. The gap is closed once it is below `rtol * error + atol`.
        atol: The absolute tolerance.
        max_steps: The limit on each lane's count of steps, as (lanes,).
    """

    rows: RowMap
    constants: tuple[ConeConstants, ...]
    min_shift: Array
    rtol: Array
    atol: Array
    max_steps: Array


class PrimalDirection(NamedTuple):
    """The primal half of a search direction.

    Attributes:
        x: dx, as (lanes, 1, unknowns).
        error: de, as (lanes, 1, 1).
        slacks: The direction (dt, du) of each block's slacks.
    """

    x: Array
    error: Array
    slacks: list[Array]


class NormalEquations(NamedTuple):
    """The factorised normal equations, with de eliminated by its Schur complement:

        de = (s + c' N^-1 r) / (k - c' N^-1 c),    dx = N^-1 r + de N^-1 c.

    Attributes:
        solve: The function that applies N^-1 to each row of a (lanes, any, unknowns) array.
        terms: Each block's terms of the equations.
        coupling: c, as (lanes, 1, unknowns).
        dx_per_de: N^-1 c, in the same shape.
        schur: k - c' N^-1 c, as (lanes, 1, 1).
    """

    solve: Callable[[Array], Array]
    terms: list[NormalTerms]
    coupling: Array
    dx_per_de: Array
    schur: Array


def dot(ctx: Context, first: Array, second: Array) -> Array:
    """Return the dot product of two (lanes, 1, size) arrays, as (lanes, 1, 1)."""
    return ctx.xp.vecdot(first, second)[:, :, None]


def weighted_head_sum(ctx: Context, weights: Sequence[Array], vectors: Sequence[Array]) -> Array:
    """Return the sum over all cones of a weight times entry 0 of a vector, as (lanes, 1, 1).

    Each sequence has one array for each block.
    """
    total = dot(ctx, weights[0], vectors[0][:, :1, :])
    for k in range(1, len(weights)):
        total = total + dot(ctx, weights[k], vectors[k][:, :1, :])
    return total


def concat_blocks(ctx: Context, blocks: list[Array]) -> Array:
    """Join one array for each block along the last axis, in the order of the rows."""
    return blocks[0] if len(blocks) == 1 else broadcast_concat(ctx.xp, blocks, axis=2)


def _multiplier_decrease(ctx: Context, terms: list[NormalTerms], dt: Sequence[Array]) -> Array:
    """Return `a0 a1 dt` as (lanes, components, rows), given each block's changes dt.

    This is the amount by which those changes of t lower the rows' multipliers y.
    """
    decreases = [block_terms.dual_change_per_t(dt[k]) for k, block_terms in enumerate(terms)]
    return concat_blocks(ctx, decreases)


def _joined_axes(ctx: Context, terms: list[NormalTerms]) -> Array | None:
    """Join the blocks' `NormalTerms.axis`, or return None if no block has one.

    A block of balls has only a `group_axis`, and gets zeros of that shape.
    """
    if all(block_terms.axis is None for block_terms in terms):
        return None
    return concat_blocks(
        ctx, [ctx.xp.zeros_like(x.group_axis) if x.axis is None else x.axis for x in terms]
    )


def _p_decrease_per_t(xp: Namespace, a0: Array, identity_weight: Array) -> Array:
    """Return `a0**2 - identity_weight`, the fall of each cone's p for a unit increase of its t."""
    return a0 * a0 - identity_weight


def factorise_normal_equations(
    ctx: Context,
    layout: ConeLayout,
    program: ConeProgram,
    scalings: Sequence[Scaling],
    shifts: Sequence[Array] | None,
) -> tuple[NormalEquations, Array | None]:
    """Form and factorise the normal equations for these scalings.

    The second result is -N^-1 r for the predictor, which has y* = 0 and removes the whole of each
    shift. It is found in the same solve as N^-1 c. Without shifts r is 0, and that result is None.
    """
    xp, rows = ctx.xp, program.rows
    terms, slopes, identity_weights, p_decreases = [], [], [], []
    for k, (_, axis, identity_weight, *_) in enumerate(scalings):
        terms.append(block_terms := layout.cones[k].normal_terms(ctx, axis, identity_weight))
        slopes.append(program.constants[k].slope)
        identity_weights.append(block_terms.identity_weight)
        p_decreases.append(ctx.engine.fused(_p_decrease_per_t, axis[:, :1, :], identity_weight))
    # Form N. The term a1 a1' of a ball couples its rows, and so is added separately.
    normal = normal_matrix(
        ctx, rows, RowWeights(concat_blocks(ctx, identity_weights), _joined_axes(ctx, terms))
    )
    for k, block_terms in enumerate(terms):
        if block_terms.group_axis is not None:
            start = sum(cones.rows for cones in layout.cones[:k])
            normal = add_group_terms(
                ctx, normal, rows, start, layout.cones[k].count, block_terms.group_axis
            )
    # Factorise N, and solve for c and for the predictor's -r together.
    solve = normal.factorise(ctx)
    decreases = _multiplier_decrease(ctx, terms, slopes)
    if shifts is not None:
        decreases = xp.concat([decreases, _multiplier_decrease(ctx, terms, shifts)], axis=1)
    right_sides = adjoint(ctx, rows, decreases)  # (lanes, 1 or 2, unknowns)
    solutions = solve(right_sides)
    coupling, dx_per_de, dx_correction = right_sides, solutions, None
    if shifts is not None:
        coupling = right_sides[:, :1, :]
        dx_per_de, dx_correction = solutions[:, :1, :], solutions[:, 1:, :]
    schur = weighted_head_sum(ctx, slopes, p_decreases) - dot(ctx, coupling, dx_per_de)
    return NormalEquations(solve, terms, coupling, dx_per_de, schur), dx_correction


def _error_direction(xp: Namespace, p_sum: Array, c_dot_correction: Array, schur: Array) -> Array:
    """Return de = (s + c' N^-1 r) / schur, for s = p_sum - 1 and c' N^-1 r = -c_dot_correction."""
    return (p_sum - c_dot_correction - 1.0) / schur


def _x_direction(xp: Namespace, dx_per_de: Array, de: Array, dx_correction: Array) -> Array:
    """Return dx = de N^-1 c + N^-1 r, where N^-1 r = -dx_correction."""
    return dx_per_de * de - dx_correction


def complete_direction(
    ctx: Context,
    layout: ConeLayout,
    program: ConeProgram,
    system: NormalEquations,
    dx_correction: Array | None,
    p_sum: Array,
    shift_reductions: Sequence[Array] | None,
) -> PrimalDirection:
    """Complete the solution of the normal equations, and derive the directions of the slacks.

    `dx_correction` is -N^-1 r, or None if r = 0. `p_sum` is sum(slope p*), so s = p_sum - 1.
    `shift_reductions` has the amount to remove of each block's shifts, or is None for none.
    """
    if dx_correction is None:
        de = (p_sum - 1.0) / system.schur
        dx = system.dx_per_de * de
    else:
        c_dot_correction, fused = dot(ctx, system.coupling, dx_correction), ctx.engine.fused
        de = fused(_error_direction, p_sum, c_dot_correction, system.schur)
        dx = fused(_x_direction, system.dx_per_de, de, dx_correction)
    # du = M dx, and dt = slope de - reduction.
    d_slacks = []
    for k, du in enumerate(layout.split_by_block(forward(ctx, program.rows, dx[:, 0, :]))):
        dt = ctx.engine.low_rank_product(de, program.constants[k].slope)
        dt = dt if shift_reductions is None else dt - shift_reductions[k]
        d_slacks.append(layout.cones[k].slack_vector(ctx, dt, du))
    return PrimalDirection(dx, de, d_slacks)


def solve_for_direction(
    ctx: Context,
    layout: ConeLayout,
    program: ConeProgram,
    system: NormalEquations,
    targets: Sequence[Array],
    shift_reductions: Sequence[Array] | None,
) -> PrimalDirection:
    """Solve the normal equations for the targets (p*, y*), which `targets` has for each block.

    After a full step in this direction, the duals `(p*, y*) - Q(dt, du)` are dual feasible.
    """
    y = concat_blocks(ctx, [layout.cones[k].multipliers(ctx, x) for k, x in enumerate(targets)])
    if shift_reductions is not None:
        y = y + _multiplier_decrease(ctx, system.terms, shift_reductions)
    dx_correction = system.solve(adjoint(ctx, program.rows, y))
    p_sum = weighted_head_sum(ctx, [constants.slope for constants in program.constants], targets)
    return complete_direction(ctx, layout, program, system, dx_correction, p_sum, shift_reductions)
