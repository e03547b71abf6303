"""One attempt by the interior method, from a `Problem` to a `Candidate`.

`methods.py` calls one of two entry points. `attempt_in_original_basis` changes only the origin and
the unit of z, so it keeps the structure of A and never factorises it. `attempt_orthonormal` works
in orthonormal coordinates, and serves ill-conditioned problems too. Both build the cone program
with `start.py`, solve it with `path.py`, and map the answer back.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import (
    Array,
    broadcast_concat,
    map_tree,
    matvec,
    reciprocal,
    select,
    vector_norm,
)
from ..._core.context import DONE, Context, quasi_random
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.dual_residual import DistanceBound, make_distance_bound
from ..cuts import basis_of_multipliers
from ..matrices.dense import Dense
from ..matrices.row_map import RowMap, adjoint, least_squares_normal
from ..matrices.stack import stack_matrices
from ..plan import Plan
from ..precondition.axes import Axes, safe_divisor, typical_weight
from ..precondition.frame import Frame, frame_about, frame_about_fit
from ..precondition.joint import constraint_weights
from ..problem.data import Problem, apply_weights, linear_row_mask
from ..problem.real_layout import from_real_unknowns, to_components, to_real_unknowns
from ..problem.row_order import has_linear_rows
from ..problem.scales import Scales
from ..singletons import modulus_bounds, redundant_bounds, snap_to_exact_fit
from ..solution import Candidate
from .cone_layout import ConeLayout, cone_layout_of
from .path import follow_path, step_bytes_per_lane
from .polish import guess_from_warm_start, newton_polish
from .start import first_iterate, formulate


class _Preconditioned(NamedTuple):
    """A preconditioned problem, with z = origin + unit * transform @ x.

    Attributes:
        layout: The division of the rows into cones.
        rows: The map from x to the scaled rows of A and C.
        frame: The origin and the unit, with the targets, constraints and tolerances in those terms.
        transform: The change of basis, as (lanes, n, n). None in the original basis.
        rank: The rank to report for each lane. In the original basis, 0 marks a skipped lane.
        condition: An estimate of the condition number of the least-squares normal matrix.
    """

    layout: ConeLayout
    rows: RowMap
    frame: Frame
    transform: Array | None
    rank: Array
    condition: Array


def _basis_from_dual(ctx: Context, dual: Array, bound_fraction: Array) -> Array:
    """Return `Result.basis`, from the rows that carry the largest fractions of the lower bound.

    A degenerate optimum may have more active rows than a simplex basis can hold. `dual` and
    `bound_fraction` have shape (lanes, rows).
    """
    xp, basis_size = ctx.xp, ctx.kind.basis_size
    row = ctx.engine.top_k_indices(bound_fraction, min(basis_size, bound_fraction.shape[1]))
    lanes, empty_slots = ctx.arange(row.shape[0])[:, None], basis_size - row.shape[1]
    is_active = ctx.engine.take_entries(bound_fraction, lanes, row) > 0
    multiplier = ctx.engine.take_entries(dual, lanes, row)
    multiplier = xp.where(is_active, multiplier, 0.0)
    if empty_slots:
        row, multiplier = (
            xp.concat([x, ctx.full((row.shape[0], empty_slots), 0, x.dtype)], axis=1)
            for x in (row, multiplier)
        )
    return basis_of_multipliers(ctx, row, multiplier)


def _solve(
    ctx: Context,
    problem: _Preconditioned,
    plan: Plan,
    selected: Array,
    warm_start: tuple[Array, Array, Array] | None = None,
) -> Candidate:
    """Solve the `selected` lanes of a preconditioned problem, and answer in the caller's terms.

    `warm_start` has an earlier z, its multipliers, and a mask of the lanes that are to start from
    them. It is only for an attempt in the original basis.
    """
    xp, m = ctx.xp, ctx.kind.m
    layout, rows, frame, transform, rank, condition = problem
    formulation = formulate(ctx, layout, rows, frame, plan)
    start = first_iterate(ctx, layout, formulation, selected)
    if warm_start is not None:
        # Try Newton's method from the warm start. Where it fails, the usual start remains.
        warm_z, dual, is_warm = warm_start
        x = to_real_unknowns(ctx, (warm_z - frame.origin) * (1 / frame.unit)[:, None])
        if frame.constraints is not None:
            inverse_scale = reciprocal(xp, frame.constraints.row_scale)
            dual = xp.concat([dual[:, :m], dual[:, m:] * inverse_scale], axis=1)
        guess = guess_from_warm_start(ctx, layout, formulation, start, x, dual)
        tries_newton = (start.phase != DONE) & is_warm
        start = newton_polish(ctx, layout, formulation, guess, tries_newton, start)
    # Mark the lanes that ask for a narrower gap than the steps can reach.
    needs_polish = (start.phase != DONE) & (
        frame.rtol * tol.INTERIOR_SAFETY_FACTOR < formulation.program.rtol[:, 0, 0]
    )
    (x, dual, bound_fraction), steps = follow_path(
        ctx, layout, formulation, start, condition, needs_polish
    )

    # Undo the change of coordinates, and the scaling of the constraints' rows.
    dz, basis = from_real_unknowns(ctx, x), _basis_from_dual(ctx, dual, bound_fraction)
    dz = dz if transform is None else matvec(transform, dz)
    if frame.constraints is not None:
        dual = xp.concat([dual[:, :m], dual[:, m:] * frame.constraints.row_scale], axis=1)
    z = frame.origin + dz * frame.unit[:, None]
    return Candidate(z, dual, basis, steps, xp.broadcast_to(rank, selected.shape))


def attempt_orthonormal(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    axes: Axes,
    selected: Array,
) -> Candidate:
    """Run the method in the orthonormal coordinates of `axes`, at any condition and rank."""
    xp = ctx.xp
    frame = frame_about_fit(ctx, problem, scales, tolerances, plan, axes, far_open_sides=True)
    layout, matrices = cone_layout_of(problem), [Dense(axes.objective * math.sqrt(ctx.kind.m))]
    if frame.constraints is not None:
        row_scale = frame.constraints.row_scale * reciprocal(xp, axes.weights)
        matrices.append(Dense(axes.constraints * row_scale[:, :, None]))
    rows = RowMap(stack_matrices(ctx, matrices).with_tables(ctx, selected.shape[0]), None)
    rank = xp.sum(ctx.as_integer(xp.any(axes.transform != 0, axis=1)), axis=1)
    preconditioned = _Preconditioned(
        layout, rows, frame, axes.transform, rank, xp.ones_like(frame.unit)
    )
    return _solve(ctx, preconditioned, plan, selected)


def _solve_least_squares(
    ctx: Context, rows: RowMap, problem: Problem
) -> tuple[Array, Array, Array]:
    """Return a least-squares fit, an estimate of its condition number, and the columns' norms.

    With M the scaled rows, it solves

        M' M [q, x] = [probe, M' target].

    The probe is a fixed vector with no pattern, so q grows with the condition number. One step of
    inverse iteration follows, with q as the probe. The estimate is the largest entry of either
    answer, scaled as if the columns had norm 1, and is inf if a solve fails. The fit is (lanes, n).
    The estimate is (lanes,) and the norms are (lanes, n), with one lane if M is shared.
    """
    xp, unknowns = ctx.xp, ctx.kind.basis_size - 1
    lanes = max(rows.matrix.shape[0], 1 if rows.row_scale is None else rows.row_scale.shape[0])
    ones = ctx.full((lanes, 1, ctx.kind.rows), 1)
    normal = least_squares_normal(ctx, rows, ones, linear_row_mask(ctx, problem))
    column_norms = xp.sqrt(normal.diagonal(ctx))
    probe = ctx.constant(quasi_random(unknowns) ** 2 * unknowns % 1 - 0.5) * column_norms
    target = problem.f
    if problem.feasible_set is not None:
        centre = problem.feasible_set.centre(ctx)
        target = xp.concat([target, centre + problem.feasible_set.fit_target(ctx, -centre)], axis=1)
    target = target if rows.row_scale is None else target * rows.row_scale
    rhs = xp.reshape(adjoint(ctx, rows, to_components(ctx, target)), (lanes, -1, unknowns))
    solve = normal.factorise(ctx)
    solutions = solve(xp.concat([probe[:, None, :], rhs], axis=1))
    q, x = solutions[:, 0, :] * column_norms, xp.reshape(solutions[:, 1:, :], (-1, unknowns))
    # The fixed probe may be nearly orthogonal to a weak direction, but its answer is not.
    probe = q * (0.5 / vector_norm(xp, q))[:, None] * column_norms
    largest = xp.maximum(xp.abs(q), xp.abs(solve(probe[:, None, :])[:, 0, :] * column_norms))
    is_solved = (column_norms > 0) & xp.isfinite(largest)
    condition = xp.max(xp.where(is_solved, largest, xp.inf), axis=1)
    return from_real_unknowns(ctx, x), condition, column_norms[:, :: unknowns // ctx.kind.n]


class _InitialFit(NamedTuple):
    """A least-squares fit, and what its normal matrix shows about the rows.

    Attributes:
        origin: The fit, as (lanes, n). It is 0 where the rows are too ill-conditioned.
        condition: The estimate of the normal matrix's condition number.
        unit_distance: How far each unknown can move if the rows move by 1, or inf if that is not
            known.
    """

    origin: Array
    condition: Array
    unit_distance: Array


def _initial_fit(ctx: Context, problem: Problem, rows: RowMap) -> _InitialFit:
    """Fit the rows by least squares, and derive a distance bound from the condition estimate."""
    xp, solve_fit = ctx.xp, partial(_solve_least_squares, ctx)
    if rows.matrix.shape[0] == 1 and (rows.row_scale is None or rows.row_scale.shape[0] == 1):
        origin, condition, column_norms = solve_fit(rows, problem)
    else:
        origin, condition, column_norms = ctx.engine.apply_in_tiles(
            solve_fit, step_bytes_per_lane(ctx, rows), rows, problem
        )
    # This is (C22) in docs/certificate.md. The probes' entries are at most 1/2, so the condition
    # is at least twice its estimate.
    unit_distance = xp.sqrt((condition + 1) * (2 * ctx.kind.m))[:, None] / column_norms
    is_usable = (condition < tol.max_original_condition(ctx.kind.eps))[:, None]
    return _InitialFit(
        xp.where(is_usable, origin, 0.0), condition, xp.where(is_usable, unit_distance, xp.inf)
    )


def _with_row_scales(ctx: Context, problem: Problem, rows: RowMap, C_scales: Array) -> RowMap:
    """Return the map whose row scales are the weights for A, and `C_scales` for C."""
    A_scales = apply_weights(problem, ctx.full((1, ctx.kind.m), 1))
    return rows._replace(row_scale=broadcast_concat(ctx.xp, [A_scales, C_scales], axis=1))


def _refit_with_half_planes(
    ctx: Context, problem: Problem, rows: RowMap, row_norms: Array, fit: _InitialFit
) -> _InitialFit:
    """Fit the ill-conditioned lanes again, with every constraint at the scale of the rows of A.

    A half plane has no width, so it has little or no weight in the first fit, and the other rows
    may leave z undetermined. The new fit gives the steps a start, but for the same reason it gives
    no bound on how far z could move.
    """

    def refit() -> _InitialFit:
        assert problem.feasible_set is not None
        row_scale = reciprocal(ctx.xp, problem.feasible_set.group_norm_per_row(ctx, row_norms))
        new_fit = _initial_fit(ctx, problem, _with_row_scales(ctx, problem, rows, row_scale))
        return new_fit._replace(unit_distance=ctx.xp.full_like(new_fit.unit_distance, ctx.xp.inf))

    lanes = fit.origin.shape[0]
    fit = map_tree(lambda x: ctx.xp.broadcast_to(x, (lanes, *x.shape[1:])), fit)
    return ctx.engine.where_needed(
        ~(fit.condition < tol.max_original_condition(ctx.kind.eps)), refit, fit
    )


def _distance_bound_from_fit(
    ctx: Context,
    problem: Problem,
    z: Array,
    unit_distance: Array,
    weights: Array,
    structural_bound: Array,
) -> DistanceBound:
    """Return the distance bound that the certificate needs for an attempt in the original basis.

    `unit_distance` is from `_InitialFit`, and `weights` are the constraints' weights in that fit.
    `structural_bound` is from `Matrix.distance_bound`. Unless it is None or inf, it takes the place
    of the fit's bound. See (C23) and (C24) in docs/certificate.md.
    """
    xp, distance_bound = ctx.xp, make_distance_bound(ctx, problem, unit_distance, weights)
    if structural_bound is not None:
        is_known = structural_bound < xp.inf
        unit_distance = xp.where(is_known, math.sqrt(ctx.kind.n) * structural_bound, unit_distance)
        distance_bound = DistanceBound(
            unit_distance, xp.where(xp.all(is_known, axis=1), 0.0, distance_bound.constraint_width)
        )
    # No refinement follows that could prove infeasibility, so supply the distance that it needs.
    if ctx.kind.matrix_free:
        distance_bound = distance_bound._replace(
            max_distance=modulus_bounds(ctx, problem) + xp.abs(z)
        )
    return distance_bound


def attempt_in_original_basis(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    selected: Array,
    warm_start: tuple[Array, Array, Array] | None,
) -> tuple[Candidate, DistanceBound]:
    """Run the method in the original basis, and return the candidate and its distance bound.

    This needs no factorisation of A, and keeps its structure. Lanes that are too ill-conditioned
    are skipped, and get a rank of 0. `warm_start` is as in `_solve`.
    """
    xp, kind, row_norms, weights = ctx.xp, ctx.kind, None, None
    # Scale the rows, and fit them by least squares for an origin and a condition estimate.
    matrix = problem.A if problem.C is None else stack_matrices(ctx, [problem.A, problem.C])
    rows = RowMap(matrix.with_tables(ctx, selected.shape[0]), problem.weights)
    if problem.C is not None:
        weights = constraint_weights(
            ctx, problem, scales, plan, safe_divisor(ctx, scales.data_size)
        )
        rows = _with_row_scales(ctx, problem, rows, weights * math.sqrt(kind.m))
        column_scale = scales.column_scale / typical_weight(ctx, problem)[:, None]
        row_norms = xp.sqrt(
            map_tree(lambda x: x**2, scales.abs_C).matvec(ctx, column_scale**2) / kind.n
        )
    fit = _initial_fit(ctx, problem, rows)
    structural_bound = problem.A.distance_bound(ctx, problem.weights)
    if has_linear_rows(kind) and not kind.matrix_free:
        fit = _refit_with_half_planes(ctx, problem, rows, row_norms, fit)
    # If the structure of A bounds z, the steps do not need a good condition number.
    has_structural_bound = structural_bound is not None
    is_usable = (fit.condition < tol.max_original_condition(kind.eps)) | has_structural_bound

    # Choose the origin and the unit, and give the constraints their final row scales.
    origin = fit.origin
    if plan.reference is not None:
        origin = select(xp, plan.reference.is_origin, plan.reference.z, origin)
    if (is_redundant := redundant_bounds(ctx, problem, origin)) is not None:
        row_norms = xp.where(is_redundant, xp.inf, row_norms)  # which gives them a scale of 0
    frame = frame_about(ctx, problem, scales, tolerances, plan, origin, row_norms)
    if frame.constraints is not None:
        rows = _with_row_scales(ctx, problem, rows, frame.constraints.row_scale)
        if plan.seek_feasible is not None and kind.matrix_free:
            # In a search for a feasible point, the rows of A only keep z from drifting.
            is_downweighted = plan.seek_feasible[:, None] & (ctx.arange(kind.rows) < kind.m)
            rows = rows._replace(
                row_scale=xp.where(is_downweighted, kind.eps**0.25 * rows.row_scale, rows.row_scale)
            )
    rank = xp.where(is_usable, ctx.full_int(is_usable.shape, kind.n), 0)
    layout = cone_layout_of(problem)
    preconditioned = _Preconditioned(layout, rows, frame, None, rank, fit.condition)
    candidate = _solve(ctx, preconditioned, plan, selected & is_usable, warm_start)
    if structural_bound is not None:
        candidate = candidate._replace(
            z=snap_to_exact_fit(ctx, problem, candidate.z, structural_bound < xp.inf)
        )
    distance_bound = _distance_bound_from_fit(
        ctx, problem, candidate.z, fit.unit_distance, weights, structural_bound
    )
    return candidate, distance_bound
