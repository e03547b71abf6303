"""Solve linear systems with the KKT matrix K of an optimum, which `conditions.py` defines.

The drivers call `solve_kkt` for the derivatives of z and of the multipliers. It finds the active
rows, equilibrates K, and reduces the system to a normal matrix like the interior method's.

What is factorised is a regularised matrix: each active row is imposed by a stiff penalty in place
of an equation, and z has a small ridge. Iterative refinement then removes the effect of both, as in
the proximal method of multipliers. At a degenerate optimum K is singular, and the refinement tends
to the solution of least norm if there is a solution.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from operator import add, mul, sub
from typing import NamedTuple

from ..._core.arrays import Array, at_least, at_most, join, map_tree, matvec, reciprocal, vecmat
from ..._core.context import Context
from ..._core.operands import Operands
from ..._status import Status
from .. import tolerances as tol
from ..matrices.dense import Dense
from ..matrices.normal import RowWeights
from ..matrices.row_map import RowMap, normal_matrix, with_groups
from ..matrices.stack import stacked
from ..precondition.axes import unit_of
from ..precondition.factor import orthonormalise
from ..problem.data import Problem, offsets, prepare, residuals, straight_rows, weigh
from ..problem.real_layout import to_numbers, to_parts, to_unknowns
from ..problem.row_order import has_balls
from ..problem.scales import Scales, constraint_terms, row_terms, scales_of
from ..solution import Solution
from .conditions import (
    KKTMatrix,
    Variables,
    all_cones,
    along_direction,
    kkt_matrix,
    kkt_product,
    times_adjoint,
    times_rows,
    variables_of,
    where_optimal,
)

_REFINEMENTS = 5
"""The number of solves with the regularised matrix in one iterative refinement."""

_CLEARLY_ACTIVE = 100.0
"""The ratio of a row's multiplier to its slack, as in `_active_rows`, from which the row is active
in any case.
"""

Solver = Callable[[Variables], Variables]
"""A function that takes the right side of a system with K, and returns an approximate solution."""


class _Rows(NamedTuple):
    """What the solve needs to know of each row, beyond what K holds. Each array is
    (lanes, rows).
    """

    gain: Array
    """The row scale that brings the weighted rows of an active cone to about unit length. It is 0
    for an inactive row.
    """
    is_curved: Array
    """1 if the row has an equation across its direction as well as along it, and 0 for a half
    plane.
    """


def _cone_sizes(ctx: Context, K: KKTMatrix) -> Array:
    """Give each row the number of rows in its cone."""
    return ctx.xp.concat([ctx.full((1, rows), size) for rows, size in K.blocks], axis=1)


def _row_lengths(ctx: Context, scales: Scales) -> Array:
    """Estimate the 2-norm of each row of A and C, (lanes, rows), with the columns equilibrated.

    The estimate is the geometric mean of the row's 1-norm and its largest entry.
    """
    xp, lengths = ctx.xp, []
    for moduli in (x for x in (scales.abs_A, scales.abs_C) if x is not None):
        exponent = moduli.row_exponents(ctx, -xp.log2(scales.step))
        root_of_largest = xp.exp(exponent * (math.log(2) / 2))
        lengths.append(xp.sqrt(moduli.matvec(ctx, scales.step)) * root_of_largest)
    return join(xp, lengths, axis=1)


def _slacks(ctx: Context, problem: Problem, scales: Scales, at: Variables) -> Array:
    """Return how far each row is inside its cone, less its round-off, as (lanes, rows)."""
    sizes = problem.objective.pooled(ctx, weigh(problem, ctx.xp.abs(residuals(ctx, problem, at.z))))
    slacks = [at.error[:, None] - sizes]
    terms = [problem.objective.pooled(ctx, row_terms(ctx, problem, scales, at.z))]
    if problem.region is not None:
        slacks.append(-problem.region.excess(ctx, offsets(ctx, problem, at.z)))
        terms.append(constraint_terms(ctx, problem, scales, at.z))
    round_off = tol.CONSTRAINT_ROUNDINGS * ctx.kind.eps * join(ctx.xp, terms, axis=1)
    return join(ctx.xp, slacks, axis=1) - round_off


def _active_rows(
    ctx: Context, problem: Problem, scales: Scales, K: KKTMatrix, at: Variables, is_optimal: Array
) -> tuple[KKTMatrix, _Rows]:
    """Find the active rows, and return K with the `_Rows` that mark them.

    By complementarity, either a row's multiplier or its slack is 0, so a row is active if

        ratio = (multiplier / largest multiplier of A) / (slack / error) >= 1,

    with all rows scaled to unit length. In a linear program the number of active rows is known, and
    sets the threshold instead. Equalities are always active. In an exact fit the certificate leaves
    no multipliers, and each row of A counts as an equality. A lane that is not optimal has no
    active rows.

    The K that is returned differs from the given one in two ways: an equality has a compliance of
    0, and a half plane has the direction 1.
    """
    xp, m, cones = ctx.xp, ctx.kind.m, all_cones(problem)

    # Find the multiplier (`pull`) and the slack that each row would have at unit length.
    length = cones.pooled(ctx, K.weight * _row_lengths(ctx, scales))
    per_length, pull = reciprocal(xp, length), cones.pooled(ctx, xp.abs(at.dual)) * length
    most = xp.max(pull[:, :m], axis=1, keepdims=True)
    pull, slack = pull * reciprocal(xp, most), _slacks(ctx, problem, scales, at) * per_length

    # This is the error, in the scale of the rows that have the largest multipliers.
    width = xp.max(xp.where(pull[:, :m] > 0.5, per_length[:, :m], 0.0), axis=1) * at.error
    is_equality = xp.where(K.slope > 0, most == 0, cones.half_width(ctx) == 0)
    ratio = xp.where(slack > 0, pull * width[:, None] / slack, xp.inf)
    ratio, least = xp.where(is_equality, xp.inf, xp.where(pull > 0, ratio, 0.0)), 1.0
    if not (ctx.kind.complex_data or has_balls(ctx.kind)):
        # A linear program has as many active rows as its basis has slots, unless further rows are
        # clearly active too.
        ranked = xp.sort(ratio, axis=1)[:, -ctx.kind.basis_size :]
        least = at_most(xp, ranked[:, :1], _CLEARLY_ACTIVE)
    is_active = (ratio >= least) & (ratio > 0) & is_optimal[:, None]

    is_curved, direction = xp.ones_like(pull), K.direction
    if (straight := straight_rows(ctx, problem)) is not None:
        is_curved = xp.where(straight, 0.0, is_curved)
        direction = xp.where(straight, 1.0, direction)
    K = K._replace(direction=direction, compliance=xp.where(is_equality, 0.0, K.compliance))
    return K, _Rows(xp.where(is_active, per_length, 0.0), is_curved)


def _equilibrated(ctx: Context, K: KKTMatrix, gain: Array) -> tuple[KKTMatrix, Variables]:
    """Return S K S, and the diagonal of the scaling S. `gain` is the row scale of `_Rows`.

    The rows then have about unit length, the largest slope is 1, and so is the compliance of a
    typical row of A. No curvature is left below the ridge, where it would only magnify round-off.
    """
    xp, slope, compliance = ctx.xp, K.slope * gain, K.compliance * gain * gain
    per_slope = 1 / unit_of(ctx, xp.max(slope, axis=1, keepdims=True))
    slope, curvature = slope * per_slope, reciprocal(xp, compliance)

    # Average the curvatures, with shares in proportion to the multipliers of the rows of A.
    share = curvature * slope * slope
    share = share * reciprocal(xp, xp.sum(share, axis=1, keepdims=True))
    typical = unit_of(ctx, xp.sum(share * curvature, axis=1, keepdims=True))
    compliance = at_most(xp, compliance * typical, 1 / tol.kkt_ridge(ctx.kind.eps))
    K = K._replace(weight=K.weight * gain, slope=slope, compliance=compliance)
    root = xp.sqrt(typical)
    return K, Variables(z=1 / root, error=(per_slope / root)[:, 0], dual=gain * root)


def _regularised_inverse(ctx: Context, K: KKTMatrix, rows: _Rows, step: Array) -> Solver:
    """Regularise and factorise an equilibrated K, and return a function that solves with it.

    Let (r_z, r_e, r_y) be the right side, and c the compliance. With a penalty p along each
    direction d, and a stiffness s = 1 / (c + 1 / p) across it, the third equation of `kkt_product`
    gives dy = W (w G dz - slope d de - r_y), where W = s I + (p - s) d d'. That leaves the system
    (5) of docs/method.md:

        [N  -b] [dz]   [r_z + G' w W r_y    ]        N = G' w W w G + ridge,
        [-b' k] [de] = [r_e - p slope d' r_y],       b = G' w p slope d,    k = p sum(slope**2).

    `step`, (lanes, n), is the change in each unknown that moves a typical row by 1. It scales the
    ridge.
    """
    xp, eps, is_active = ctx.xp, ctx.kind.eps, ctx.as_real(rows.gain > 0)
    penalty, ridge = tol.kkt_penalty(eps), tol.kkt_ridge(eps)
    stiffness = is_active * rows.is_curved / (K.compliance + 1 / penalty)
    extra = xp.abs(is_active * penalty - stiffness)

    # Form and factorise N. The term d d' of a cone of several rows couples those rows, so it is
    # added separately.
    matrix = RowMap(stacked(ctx, K.matrices), K.weight)
    axis, starts = K.direction * xp.sqrt(extra), accumulate((x for x, _ in K.blocks), initial=0)
    is_alone = ctx.as_real(_cone_sizes(ctx, K) == 1)
    weights = RowWeights(stiffness[:, None, :], to_parts(ctx, axis * is_alone))
    normal = normal_matrix(ctx, matrix, weights)
    for start, (count, size) in zip(starts, K.blocks, strict=False):
        if size > 1:
            own = to_parts(ctx, axis[:, start : start + count])
            normal = with_groups(ctx, normal, matrix, start, count // size, own)
    diagonal = (ridge / step / step)[:, None, :]
    normal = normal.plus_diagonal(ctx, diagonal, ctx.in_field(ctx.as_data(0 * diagonal)))
    solve_normal = normal.solver(ctx)

    def solve_for_z(right: Array) -> Array:
        """Solve N dz = right."""
        return to_numbers(ctx, solve_normal(to_unknowns(ctx, right)[:, None, :])[:, 0, :])

    def stiffened(u: Array) -> Array:
        """Return W u."""
        return stiffness * u + K.direction * (extra * along_direction(ctx, K, u))

    def dot(first: Array, second: Array) -> Array:
        return ctx.real(xp.vecdot(first, second))

    # Eliminate dz, which leaves for de the Schur complement k - b' N^-1 b. `coupling` is b.
    widening = K.slope * K.direction
    coupling = times_adjoint(ctx, K.matrices, K.weight * penalty * widening)
    response, own_stiffness = solve_for_z(coupling), penalty * dot(widening, widening)
    per_schur = 1 / at_least(xp, own_stiffness - dot(coupling, response), ridge)

    def solve(right: Variables) -> Variables:
        pulled = stiffened(right.dual)
        z = solve_for_z(right.z + times_adjoint(ctx, K.matrices, K.weight * pulled))
        error = (right.error - dot(widening, pulled) + dot(coupling, z)) * per_schur
        z = z + response * error[:, None]
        moved = K.weight * times_rows(ctx, K.matrices, z) - widening * error[:, None]
        return Variables(z, error, stiffened(moved - right.dual))

    return solve


def _refined_solve(
    ctx: Context, K: KKTMatrix, rows: _Rows, step: Array, right: Variables
) -> Variables:
    """Solve K v = right for an equilibrated K, by iterative refinement with the regularised one."""
    regularised_inverse = _regularised_inverse(ctx, K, rows, step)

    def refined(found: Variables) -> Variables:
        residual = map_tree(sub, right, kkt_product(ctx, K, found))
        return map_tree(add, found, regularised_inverse(residual))

    return ctx.engine.repeat(_REFINEMENTS, refined, map_tree(ctx.xp.zeros_like, right))


def _chosen_rows(
    ctx: Context, K: KKTMatrix, is_active: Array, most: int
) -> tuple[Array, tuple[tuple[int, int], ...]]:
    """Choose at most `most` cones from each block, the active ones first.

    Return the indices of their rows, as (lanes, rows chosen), and the `KKTMatrix.blocks` of those
    rows.
    """
    xp, start, places, blocks = ctx.xp, 0, [], []
    for rows, size in K.blocks:
        count = min(rows // size, most)
        cones = ctx.engine.largest(is_active[:, start : start + rows : size], count)
        members = start + cones[:, :, None] * size + ctx.arange(size)
        places.append(xp.reshape(members, (is_active.shape[0], count * size)))
        blocks.append((count * size, size))
        start += rows
    return xp.concat(places, axis=1), tuple(blocks)


def _solve_in_orthonormal_basis(
    ctx: Context, K: KKTMatrix, rows: _Rows, right: Variables, most_cones: int
) -> Variables:
    """Solve K v = right with at most `most_cones` cones of each block, as dense rows.

    The columns of those rows are orthonormalised first, so the solve works at any condition number
    and rank.
    """
    xp, (places, blocks) = ctx.xp, _chosen_rows(ctx, K, ctx.as_real(rows.gain > 0), most_cones)
    lanes, of_A = ctx.arange(places.shape[0])[:, None], blocks[0][0]

    def chosen(x: Array) -> Array:
        return ctx.engine.pick(x, lanes * int(x.shape[0] > 1), places)

    indices = (places[:, :of_A], places[:, of_A:] - ctx.kind.m)
    entries = [x.take_rows(ctx, index) for x, index in zip(K.matrices, indices, strict=False)]
    Q, transform = orthonormalise(ctx, join(xp, entries, axis=1), chosen(K.weight))
    slope, direction, compliance = map(chosen, (K.slope, K.direction, K.compliance))
    K = KKTMatrix((Dense(Q),), xp.ones_like(slope), slope, direction, compliance, blocks)
    right_z = ctx.as_data(ctx.in_field(ctx.conj(vecmat(ctx.conj(right.z), transform))))
    right, step = Variables(right_z, right.error, chosen(right.dual)), ctx.full((1, ctx.kind.n), 1)
    z, error, dual = _refined_solve(ctx, K, map_tree(chosen, rows), step, right)
    return Variables(matvec(transform, z), error, ctx.engine.scatter(places, dual, ctx.kind.rows))


def _solve_with_dense_rows(ctx: Context, K: KKTMatrix, rows: _Rows, right: Variables) -> Variables:
    """Solve K v = right with the dense rows of as few cones as will do.

    Only a degenerate optimum has more active cones than a simplex basis has slots. So that many
    cones of each block are used, and only the lanes with more are solved again with all the rows.
    """
    solve, slots = partial(_solve_in_orthonormal_basis, ctx, K, rows, right), ctx.kind.basis_size
    if all(count // size <= slots for count, size in K.blocks):
        return solve(slots)
    active_cones = ctx.xp.sum(ctx.xp.where(rows.gain > 0, 1 / _cone_sizes(ctx, K), 0.0), axis=1)
    return ctx.engine.where_needed(
        active_cones > slots + 0.5, partial(solve, ctx.kind.rows), solve(slots)
    )


def solve_kkt(ctx: Context, solution: Solution, data: Operands, right: Variables) -> Variables:
    """Return the change v that solves K v = right, for the KKT matrix K of the solution.

    Its multipliers are 0 on the inactive rows, and all of it is 0 in a lane that is not optimal.
    """
    problem, at = prepare(ctx, data, solution.status.shape[0]), variables_of(ctx, solution)
    scales, K = scales_of(ctx, problem), kkt_matrix(ctx, lambda x: x, problem, at)
    K, rows = _active_rows(ctx, problem, scales, K, at, solution.status == int(Status.OPTIMAL))
    K, scaling = _equilibrated(ctx, K, rows.gain)
    right = where_optimal(ctx, solution, map_tree(mul, right, scaling))
    if ctx.kind.matrix_free:
        found = _refined_solve(ctx, K, rows, scales.step, right)
    else:
        found = _solve_with_dense_rows(ctx, K, rows, right)
    return where_optimal(ctx, solution, map_tree(mul, found, scaling))
