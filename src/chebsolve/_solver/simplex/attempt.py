"""One attempt by the simplex method, which is the entry point of this package.

`methods.run_method` passes in the problem and its orthonormal coordinates. This module builds the
`LinearProgram` in the unknowns x of `z = origin + unit * transform @ x`, has `run` solve it, and
maps the answer back to a candidate for the certificate.
"""

import math
from typing import NamedTuple

from ..._core.arrays import Array, map_tree, matvec, reciprocal
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..cuts import merge_cuts
from ..plan import Plan, where_option
from ..precondition.axes import Axes, fit_coordinates, fit_residuals
from ..precondition.frame import Frame, frame_about_fit, norm
from ..problem.data import Problem
from ..problem.scales import Scales
from ..solution import Candidate
from .program import Constraints, LinearProgram, Radii, RowBlock
from .realify import from_point, per_coordinate, plain_block, to_point, transformed_block
from .run import InitialGuess, reported_basis, run_simplex

_FEASIBILITY_RTOL = 0.5
"""The relative gap tolerance of a search for a feasible point. It is loose, because only the sign
of the least excess over the constraints matters.
"""


class WarmStart(NamedTuple):
    """A warm start: an earlier answer, with its rows in the solver's order."""

    z: Array
    """The point, (lanes, n)."""
    dual: Array
    """The multipliers of all the rows, (lanes, rows)."""
    basis: Array
    """The row and the angle index of each cut, (lanes, size, 2)."""
    is_used: Array
    """Whether each lane is to use the warm start, (lanes,)."""


def _row_scales_at(ctx: Context, frame: Frame, row: Array) -> Array:
    """Return the row scale that preconditioning gave each of the rows `row`, (lanes, size).

    It is 1 for a row of A, whose weight does not count here.
    """
    xp, m = ctx.xp, ctx.kind.m
    if frame.constraints is None:
        return ctx.full((1, 1), 1)
    row_scale = frame.constraints.row_scale
    lanes = ctx.arange(row_scale.shape[0])[:, None]
    return xp.where(row < m, 1.0, row_scale[lanes, xp.where(row < m, 0, row - m)])


def _objective_rows(
    ctx: Context, problem: Problem, axes: Axes, frame: Frame, share_matrix: bool
) -> RowBlock:
    """Return the weighted rows of A in the preconditioned coordinates.

    With `share_matrix`, the lanes keep one matrix where that saves memory, and each has its own
    `RowBlock.real_transform`.
    """
    sqrt_m = math.sqrt(ctx.kind.m)
    if not share_matrix:
        return plain_block(ctx, axes.objective * sqrt_m, frame.target)
    if axes.outer_Q is not None and axes.outer_Q.shape[0] == 1:
        # Share the orthonormal factor Q of A. Each lane's transform then stays small, however
        # ill-conditioned A is.
        return transformed_block(ctx, axes.outer_Q * sqrt_m, None, axes.objective, frame.target)
    transform = axes.transform * ctx.as_real(axes.in_row_space)[:, None, :]
    return transformed_block(ctx, problem.A.to_dense(ctx), problem.weights, transform, frame.target)


def _build_constraints(
    ctx: Context, problem: Problem, plan: Plan, axes: Axes, frame: Frame, share_matrix: bool
) -> Constraints:
    """Return the rows of the constraints in the preconditioned coordinates, with their radii."""
    assert frame.constraints is not None
    xp = ctx.xp
    row_scale, feasible_set, round_off = frame.constraints
    if share_matrix:
        rows = transformed_block(
            ctx, problem.C.to_dense(ctx), row_scale, axes.transform, feasible_set.centre(ctx)
        )
    else:
        row_scale = row_scale * reciprocal(xp, axes.weights)
        rows = plain_block(ctx, axes.constraints * row_scale[:, :, None], feasible_set.centre(ctx))
    is_linear = feasible_set.linear_mask(ctx)
    right_radius, left_radius = feasible_set.real_extents(ctx)
    radii = Radii(right_radius, None if is_linear is None else left_radius)

    # Aim a small margin inside each round disc. A linear constraint needs none, since a vertex
    # meets it exactly. A retry (`no_shortcuts`) has none either, as the margin may be why an
    # earlier attempt failed.
    margin_factor = tol.DISC_MARGIN / tol.GAP_SAFETY_FACTOR * float(ctx.kind.is_curved)
    margin = where_option(xp, plan.no_shortcuts, 0.0, margin_factor * frame.rtol)[:, None]
    imag_mask = None
    if is_linear is not None:
        margin = xp.where(is_linear, 0.0, margin)
        imag_mask = ctx.as_real(~is_linear) if ctx.kind.complex_z else None
    unit_round_off = tol.CONSTRAINT_ROUNDINGS * ctx.kind.eps
    return Constraints(
        rows,
        tightened=map_tree(lambda radius: radius - xp.minimum(margin, radius / 2), radii),
        relaxed=map_tree(lambda radius: radius + round_off + unit_round_off, radii),
        imag_mask=imag_mask,
        slope=where_option(xp, plan.seek_feasible, 1.0, xp.zeros_like(frame.unit)),
    )


def _build_program(
    ctx: Context, problem: Problem, plan: Plan, axes: Axes, frame: Frame, share_matrix: bool
) -> LinearProgram:
    """Build the linear program of one attempt, with its criteria for stopping."""
    xp = ctx.xp
    blocks = [_objective_rows(ctx, problem, axes, frame, share_matrix)]
    norm_bound = xp.zeros_like(frame.unit)
    constraints = constraint_residual = None
    if frame.constraints is not None:
        constraints = _build_constraints(ctx, problem, plan, axes, frame, share_matrix)
        blocks.append(constraints.rows)

        # In orthonormal coordinates, |x| is at most the error, plus the norm of the weighted radii,
        # plus the length of the least-squares fit to the targets. `norm_bound` is the sum of the
        # last two.
        inverse_scale = reciprocal(xp, frame.constraints.row_scale)
        max_radius, left_radius = constraints.relaxed
        constraint_residual = frame.constraints.feasible_set.centre(ctx) * inverse_scale
        max_radius = max_radius if left_radius is None else xp.maximum(max_radius, left_radius)
        norm_bound = norm(ctx, max_radius * inverse_scale * axes.weights)

    # A large `real_transform` magnifies round-off. A retry does without single precision.
    amplification = where_option(xp, plan.no_shortcuts, xp.inf, xp.ones_like(frame.unit))
    for block in blocks:
        if block.real_transform is not None:
            largest_entry = xp.max(xp.abs(block.real_transform), axis=(1, 2))
            amplification = xp.maximum(amplification, largest_entry / 4)

    # Very large multipliers suggest discs that only just meet. The simplex then gives way to the
    # interior method, if that has not gone first.
    multiplier_limit = None
    if constraints is not None and ctx.kind.is_curved and not ctx.kind.interior_first:
        multiplier_limit = xp.full_like(frame.unit, tol.MAX_MULTIPLIER_SUM)
        multiplier_limit = where_option(xp, plan.no_shortcuts, xp.inf, multiplier_limit)
    fit_length = norm(ctx, fit_coordinates(ctx, axes, frame.target, constraint_residual))
    return LinearProgram(
        objective=blocks[0],
        constraints=constraints,
        in_row_space=per_coordinate(ctx, axes.in_row_space),
        norm_bound=norm_bound + fit_length,
        rtol=where_option(xp, plan.seek_feasible, _FEASIBILITY_RTOL, frame.rtol),
        atol=frame.atol,
        error_limit=xp.full_like(frame.unit, xp.inf) if constraints is None else frame.error_limit,
        multiplier_limit=multiplier_limit,
        max_pivots=plan.max_iterations,
        amplification=amplification,
    )


def _precondition_warm_start(
    ctx: Context, problem: Problem, scales: Scales, axes: Axes, frame: Frame, warm: WarmStart
) -> InitialGuess:
    """Carry a warm start into the preconditioned coordinates.

    A lane does not use it if its point is not finite, or if its basis names no row of the problem.
    """
    xp = ctx.xp
    z, dual, basis, is_used = warm

    # Look up the multiplier of each row of the basis, and adjust it for the row scale.
    is_valid_row = (basis[:, :, 0] >= 0) & (basis[:, :, 0] < ctx.kind.rows)
    row = xp.where(is_valid_row, basis[:, :, 0], -1)
    multiplier = dual[ctx.arange(row.shape[0])[:, None], xp.where(is_valid_row, row, 0)]
    multiplier = merge_cuts(ctx, row, multiplier * reciprocal(xp, _row_scales_at(ctx, frame, row)))

    # Merging has counted a row's multiplier once for each of its cuts, which is undone below.
    cuts_per_row = xp.sum(ctx.as_real(row[:, :, None] == row[:, None, :]), axis=2)

    # Find the x that moves the residuals from those of the origin to those of z.
    at_origin, at_z = (fit_residuals(ctx, problem, scales, point) for point in (frame.origin, z))
    constraint_change = None if problem.C is None else at_origin[2] - at_z[2]
    x = fit_coordinates(ctx, axes, at_origin[0] - at_z[0], constraint_change)
    x = x * (1 / frame.unit)[:, None]
    is_finite = xp.all(xp.isfinite(x) & xp.isfinite(z), axis=1)
    is_used = is_used & is_finite & xp.any(is_valid_row, axis=1)
    angle = xp.where(is_valid_row, ctx.as_real(basis[:, :, 1]), 0.0)
    return InitialGuess(is_used, to_point(ctx, x), row, angle, multiplier / cuts_per_row)


def attempt_simplex(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    axes: Axes,
    selected: Array,
    warm: WarmStart | None,
    share_matrix: bool,
) -> Candidate:
    """Solve the lanes where `selected` holds by the simplex method, and return the candidate.

    `axes` are the orthonormal coordinates, and `plan` has the options of this attempt. With
    `share_matrix`, all the lanes price with one copy of A, although each has its own weights or
    coordinates.
    """
    xp = ctx.xp
    frame = frame_about_fit(ctx, problem, scales, tolerances, plan, axes)
    guess = warm and _precondition_warm_start(ctx, problem, scales, axes, frame, warm)
    program = _build_program(ctx, problem, plan, axes, frame, share_matrix)
    final_state = run_simplex(ctx, program, selected, guess)
    del program
    step = matvec(axes.transform, from_point(ctx, final_state.best.point))
    multiplier = final_state.bound.multiplier * _row_scales_at(ctx, frame, final_state.bound.row)
    rank = xp.sum(ctx.as_integer(xp.any(axes.transform != 0, axis=1)), axis=1)
    return Candidate(
        z=frame.origin + step * frame.unit[:, None],
        dual=ctx.engine.scatter_add(final_state.bound.row, multiplier, ctx.kind.rows),
        basis=reported_basis(ctx, final_state),
        iterations=final_state.progress.pivots,
        rank=xp.broadcast_to(rank, selected.shape),
    )
