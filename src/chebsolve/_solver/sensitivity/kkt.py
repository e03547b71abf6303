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

from ..._core.arrays import (
    Array,
    at_least,
    at_most,
    broadcast_concat,
    map_tree,
    matvec,
    reciprocal,
    vecmat,
)
from ..._core.context import Context
from ..._core.operands import Operands
from ..._status import Status
from .. import tolerances as tol
from ..matrices.dense import Dense
from ..matrices.normal import RowWeights
from ..matrices.row_map import RowMap, add_group_terms, normal_matrix
from ..matrices.stack import stack_matrices
from ..precondition.axes import safe_divisor
from ..precondition.factor import orthonormalise
from ..problem.data import (
    Problem,
    apply_weights,
    linear_row_mask,
    offsets,
    prepare_problem,
    residuals,
)
from ..problem.real_layout import from_real_unknowns, to_components, to_real_unknowns
from ..problem.row_order import has_balls
from ..problem.scales import Scales, constraint_terms, measure_scales, row_terms
from ..solution import Solution
from .conditions import (
    KKTMatrix,
    Variables,
    all_cones,
    kkt_matrix,
    kkt_product,
    radial_component,
    stacked_matvec,
    stacked_rmatvec,
    variables_of,
    zero_unless_optimal,
)

_REFINEMENT_STEPS = 5
"""The number of solves with the regularised matrix in one iterative refinement."""

_CLEARLY_ACTIVE_RATIO = 100.0
"""A row is always active if its ratio of multiplier to slack in `_find_active_set` reaches this."""

KKTSolver = Callable[[Variables], Variables]
"""A function that solves a system with K approximately, given its right-hand side."""


class _ActiveSet(NamedTuple):
    """What the solve needs to know of each row beyond K, in arrays of shape (lanes, rows)."""

    row_scale: Array
    """The factor that brings the weighted rows of an active cone to about unit length. It is 0
    for an inactive row.
    """
    is_curved: Array
    """1 if the row has equations both along and across its direction, and 0 for a half plane."""


def _cone_sizes(ctx: Context, K: KKTMatrix) -> Array:
    """Give each row the number of rows in its cone."""
    sizes = [ctx.full((1, rows), cone_size) for rows, cone_size in K.block_sizes]
    return ctx.xp.concat(sizes, axis=1)


def _row_norms(ctx: Context, scales: Scales) -> Array:
    """Estimate the 2-norm of each row of A and C, (lanes, rows), with the columns equilibrated.

    The estimate is the geometric mean of the row's 1-norm and its largest entry.
    """
    xp, norms = ctx.xp, []
    for moduli in (x for x in (scales.abs_A, scales.abs_C) if x is not None):
        exponent = moduli.row_exponents(ctx, -xp.log2(scales.column_scale))
        root_of_largest = xp.exp(exponent * (math.log(2) / 2))
        norms.append(xp.sqrt(moduli.matvec(ctx, scales.column_scale)) * root_of_largest)
    return broadcast_concat(xp, norms, axis=1)


def _slacks(ctx: Context, problem: Problem, scales: Scales, point: Variables) -> Array:
    """Return how far each row is inside its cone, less its round-off, as (lanes, rows)."""
    residual_norms = problem.objective.group_norm_per_row(
        ctx, apply_weights(problem, ctx.xp.abs(residuals(ctx, problem, point.z)))
    )
    slacks = [point.error[:, None] - residual_norms]
    terms = [problem.objective.group_norm_per_row(ctx, row_terms(ctx, problem, scales, point.z))]
    if problem.feasible_set is not None:
        slacks.append(-problem.feasible_set.excess(ctx, offsets(ctx, problem, point.z)))
        terms.append(constraint_terms(ctx, problem, scales, point.z))
    round_off = tol.CONSTRAINT_ROUNDINGS * ctx.kind.eps * broadcast_concat(ctx.xp, terms, axis=1)
    return broadcast_concat(ctx.xp, slacks, axis=1) - round_off


def _find_active_set(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    K: KKTMatrix,
    point: Variables,
    is_optimal: Array,
) -> tuple[KKTMatrix, _ActiveSet]:
    """Return K, adjusted for equalities and half planes, and the active set.

    By complementarity, either a row's multiplier or its slack is 0, so a row is active if

        ratio = (multiplier / largest multiplier of A) / (slack / error) >= 1,

    with all rows scaled to unit length. In a linear program the number of active rows is known, and
    sets the threshold instead. Equalities are always active. In an exact fit the certificate leaves
    no multipliers, and each row of A counts as an equality. A lane that is not optimal has no
    active rows.

    The K that is returned differs from the given one in two ways: an equality has an inverse
    curvature of 0, and a half plane has the direction 1.
    """
    xp, m, cones = ctx.xp, ctx.kind.m, all_cones(problem)

    # Find the multiplier and the slack that each row would have at unit length.
    row_norms = cones.group_norm_per_row(ctx, K.weight * _row_norms(ctx, scales))
    inverse_norms = reciprocal(xp, row_norms)
    multiplier = cones.group_norm_per_row(ctx, xp.abs(point.dual)) * row_norms
    max_multiplier = xp.max(multiplier[:, :m], axis=1, keepdims=True)
    multiplier = multiplier * reciprocal(xp, max_multiplier)
    slack = _slacks(ctx, problem, scales, point) * inverse_norms

    # This is the error, in the scale of the rows that have the largest multipliers.
    error_scale = xp.max(xp.where(multiplier[:, :m] > 0.5, inverse_norms[:, :m], 0.0), axis=1)
    scaled_error = error_scale * point.error
    is_equality = xp.where(K.slope > 0, max_multiplier == 0, cones.half_width(ctx) == 0)
    ratio = xp.where(slack > 0, multiplier * scaled_error[:, None] / slack, xp.inf)
    ratio = xp.where(is_equality, xp.inf, xp.where(multiplier > 0, ratio, 0.0))
    threshold = 1.0
    if not (ctx.kind.complex_data or has_balls(ctx.kind)):
        # A linear program has as many active rows as its basis has slots, unless further rows are
        # clearly active too.
        largest_ratios = xp.sort(ratio, axis=1)[:, -ctx.kind.basis_size :]
        threshold = at_most(xp, largest_ratios[:, :1], _CLEARLY_ACTIVE_RATIO)
    is_active = (ratio >= threshold) & (ratio > 0) & is_optimal[:, None]

    is_curved, direction = xp.ones_like(multiplier), K.direction
    if (is_linear := linear_row_mask(ctx, problem)) is not None:
        is_curved = xp.where(is_linear, 0.0, is_curved)
        direction = xp.where(is_linear, 1.0, direction)
    inverse_curvature = xp.where(is_equality, 0.0, K.inverse_curvature)
    K = K._replace(direction=direction, inverse_curvature=inverse_curvature)
    return K, _ActiveSet(xp.where(is_active, inverse_norms, 0.0), is_curved)


def _equilibrate(ctx: Context, K: KKTMatrix, row_scale: Array) -> tuple[KKTMatrix, Variables]:
    """Return S K S, and the diagonal of the scaling S. `row_scale` is that of `_ActiveSet`.

    The rows then have about unit length, the largest slope is 1, and so is the curvature of a
    typical row of A. No curvature is left below the ridge, where it would only magnify round-off.
    """
    xp = ctx.xp
    slope = K.slope * row_scale
    inverse_curvature = K.inverse_curvature * row_scale * row_scale
    slope_scale = 1 / safe_divisor(ctx, xp.max(slope, axis=1, keepdims=True))
    slope, curvature = slope * slope_scale, reciprocal(xp, inverse_curvature)

    # Average the curvatures, with weights in proportion to the multipliers of the rows of A.
    fraction = curvature * slope * slope
    fraction = fraction * reciprocal(xp, xp.sum(fraction, axis=1, keepdims=True))
    typical_curvature = safe_divisor(ctx, xp.sum(fraction * curvature, axis=1, keepdims=True))
    inverse_curvature = at_most(
        xp, inverse_curvature * typical_curvature, 1 / tol.kkt_ridge(ctx.kind.eps)
    )
    K = K._replace(weight=K.weight * row_scale, slope=slope, inverse_curvature=inverse_curvature)
    root = xp.sqrt(typical_curvature)
    return K, Variables(z=1 / root, error=(slope_scale / root)[:, 0], dual=row_scale * root)


def _regularised_inverse(
    ctx: Context, K: KKTMatrix, active_set: _ActiveSet, column_scale: Array
) -> KKTSolver:
    """Regularise and factorise an equilibrated K, and return a function that solves with it.

    Let (r_z, r_e, r_y) be the right-hand side, and c the inverse curvature. With a penalty p along
    each direction d, and a weight s = 1 / (c + 1 / p) across it, the third equation of
    `kkt_product` gives dy = W (w G dz - slope d de - r_y), where W = s I + (p - s) d d'. That
    leaves the system (5) of docs/method.md:

        [N  -b] [dz]   [r_z + G' w W r_y    ]        N = G' w W w G + ridge,
        [-b' k] [de] = [r_e - p slope d' r_y],       b = G' w p slope d,    k = p sum(slope**2).

    `column_scale`, (lanes, n), is the change in each unknown that moves a typical row by 1. It
    scales the ridge.
    """
    xp, eps, is_active = ctx.xp, ctx.kind.eps, ctx.as_real(active_set.row_scale > 0)
    penalty, ridge = tol.kkt_penalty(eps), tol.kkt_ridge(eps)
    tangent_weight = is_active * active_set.is_curved / (K.inverse_curvature + 1 / penalty)
    radial_excess = xp.abs(is_active * penalty - tangent_weight)

    # Form and factorise N. The term d d' of a cone of several rows couples those rows, so it is
    # added separately.
    row_map = RowMap(stack_matrices(ctx, K.matrices), K.weight)
    axis = K.direction * xp.sqrt(radial_excess)
    starts = accumulate((row_count for row_count, _ in K.block_sizes), initial=0)
    is_single_row = ctx.as_real(_cone_sizes(ctx, K) == 1)
    weights = RowWeights(tangent_weight[:, None, :], to_components(ctx, axis * is_single_row))
    normal = normal_matrix(ctx, row_map, weights)
    for start, (row_count, cone_size) in zip(starts, K.block_sizes, strict=False):
        if cone_size > 1:
            block_axis = to_components(ctx, axis[:, start : start + row_count])
            cone_count = row_count // cone_size
            normal = add_group_terms(ctx, normal, row_map, start, cone_count, block_axis)
    diagonal = (ridge / column_scale / column_scale)[:, None, :]
    normal = normal.plus_diagonal(ctx, diagonal, ctx.project_to_z_field(ctx.as_data(0 * diagonal)))
    solve_normal = normal.factorise(ctx)

    def solve_for_z(rhs: Array) -> Array:
        """Solve N dz = rhs."""
        dx = solve_normal(to_real_unknowns(ctx, rhs)[:, None, :])[:, 0, :]
        return from_real_unknowns(ctx, dx)

    def apply_W(u: Array) -> Array:
        return tangent_weight * u + K.direction * (radial_excess * radial_component(ctx, K, u))

    def dot(first: Array, second: Array) -> Array:
        return ctx.real(xp.vecdot(first, second))

    # Eliminate dz, which leaves for de the Schur complement k - b' N^-1 b. `coupling` is b.
    du_per_de = K.slope * K.direction
    coupling = stacked_rmatvec(ctx, K.matrices, K.weight * penalty * du_per_de)
    dz_per_de, error_diagonal = solve_for_z(coupling), penalty * dot(du_per_de, du_per_de)
    inverse_schur = 1 / at_least(xp, error_diagonal - dot(coupling, dz_per_de), ridge)

    def solve(rhs: Variables) -> Variables:
        weighted_rhs = apply_W(rhs.dual)
        z = solve_for_z(rhs.z + stacked_rmatvec(ctx, K.matrices, K.weight * weighted_rhs))
        error = (rhs.error - dot(du_per_de, weighted_rhs) + dot(coupling, z)) * inverse_schur
        z = z + dz_per_de * error[:, None]
        du = K.weight * stacked_matvec(ctx, K.matrices, z) - du_per_de * error[:, None]
        return Variables(z, error, apply_W(du - rhs.dual))

    return solve


def _refined_solve(
    ctx: Context, K: KKTMatrix, active_set: _ActiveSet, column_scale: Array, rhs: Variables
) -> Variables:
    """Solve K v = rhs for an equilibrated K, by iterative refinement with the regularised one."""
    regularised_inverse = _regularised_inverse(ctx, K, active_set, column_scale)

    def refine(change: Variables) -> Variables:
        residual = map_tree(sub, rhs, kkt_product(ctx, K, change))
        return map_tree(add, change, regularised_inverse(residual))

    return ctx.engine.repeat(_REFINEMENT_STEPS, refine, map_tree(ctx.xp.zeros_like, rhs))


def _choose_rows(
    ctx: Context, K: KKTMatrix, is_active: Array, max_cones: int
) -> tuple[Array, tuple[tuple[int, int], ...]]:
    """Choose at most `max_cones` cones from each block, the active ones first.

    Return the indices of their rows, as (lanes, rows chosen), and their `KKTMatrix.block_sizes`.
    """
    xp, start, row_indices, block_sizes = ctx.xp, 0, [], []
    for rows, cone_size in K.block_sizes:
        cone_count = min(rows // cone_size, max_cones)
        cones = ctx.engine.top_k_indices(is_active[:, start : start + rows : cone_size], cone_count)
        cone_rows = start + cones[:, :, None] * cone_size + ctx.arange(cone_size)
        row_indices.append(xp.reshape(cone_rows, (is_active.shape[0], cone_count * cone_size)))
        block_sizes.append((cone_count * cone_size, cone_size))
        start += rows
    return xp.concat(row_indices, axis=1), tuple(block_sizes)


def _solve_in_orthonormal_basis(
    ctx: Context, K: KKTMatrix, active_set: _ActiveSet, rhs: Variables, max_cones: int
) -> Variables:
    """Solve K v = rhs with at most `max_cones` cones of each block, as dense rows.

    The columns of those rows are orthonormalised first, so the solve works at any condition number
    and rank.
    """
    xp, is_active = ctx.xp, ctx.as_real(active_set.row_scale > 0)
    row_indices, block_sizes = _choose_rows(ctx, K, is_active, max_cones)
    lanes, rows_from_A = ctx.arange(row_indices.shape[0])[:, None], block_sizes[0][0]

    def gather(x: Array) -> Array:
        return ctx.engine.take_entries(x, lanes * int(x.shape[0] > 1), row_indices)

    indices = (row_indices[:, :rows_from_A], row_indices[:, rows_from_A:] - ctx.kind.m)
    entries = [x.take_rows(ctx, index) for x, index in zip(K.matrices, indices, strict=False)]
    Q, transform = orthonormalise(ctx, broadcast_concat(xp, entries, axis=1), gather(K.weight))
    slope, direction, inverse_curvature = map(gather, (K.slope, K.direction, K.inverse_curvature))
    K = KKTMatrix(
        (Dense(Q),), xp.ones_like(slope), slope, direction, inverse_curvature, block_sizes
    )
    rhs_z = ctx.as_data(ctx.project_to_z_field(ctx.conj(vecmat(ctx.conj(rhs.z), transform))))
    rhs, column_scale = Variables(rhs_z, rhs.error, gather(rhs.dual)), ctx.full((1, ctx.kind.n), 1)
    z, error, dual = _refined_solve(ctx, K, map_tree(gather, active_set), column_scale, rhs)
    z = matvec(transform, z)
    return Variables(z, error, ctx.engine.scatter_add(row_indices, dual, ctx.kind.rows))


def _solve_with_dense_rows(
    ctx: Context, K: KKTMatrix, active_set: _ActiveSet, rhs: Variables
) -> Variables:
    """Solve K v = rhs with the dense rows of as few cones as will do.

    Only a degenerate optimum has more active cones than a simplex basis has slots. So that many
    cones of each block are used, and only the lanes with more are solved again with all the rows.
    """
    xp, slots = ctx.xp, ctx.kind.basis_size
    solve = partial(_solve_in_orthonormal_basis, ctx, K, active_set, rhs)
    if all(row_count // cone_size <= slots for row_count, cone_size in K.block_sizes):
        return solve(slots)
    active_cones = xp.sum(xp.where(active_set.row_scale > 0, 1 / _cone_sizes(ctx, K), 0.0), axis=1)
    is_degenerate = active_cones > slots + 0.5
    return ctx.engine.where_needed(is_degenerate, partial(solve, ctx.kind.rows), solve(slots))


def solve_kkt(ctx: Context, solution: Solution, data: Operands, rhs: Variables) -> Variables:
    """Return the change v that solves K v = rhs, for the KKT matrix K of the solution.

    Its multipliers are 0 on the inactive rows, and all of it is 0 in a lane that is not optimal.
    """
    problem = prepare_problem(ctx, data, solution.status.shape[0])
    point = variables_of(ctx, solution)
    scales, K = measure_scales(ctx, problem), kkt_matrix(ctx, lambda x: x, problem, point)
    is_optimal = solution.status == int(Status.OPTIMAL)
    K, active_set = _find_active_set(ctx, problem, scales, K, point, is_optimal)
    K, scaling = _equilibrate(ctx, K, active_set.row_scale)
    rhs = zero_unless_optimal(ctx, solution, map_tree(mul, rhs, scaling))
    if ctx.kind.matrix_free:
        change = _refined_solve(ctx, K, active_set, scales.column_scale, rhs)
    else:
        change = _solve_with_dense_rows(ctx, K, active_set, rhs)
    return zero_unless_optimal(ctx, solution, map_tree(mul, change, scaling))
