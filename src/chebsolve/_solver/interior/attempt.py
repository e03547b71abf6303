"""One attempt by the interior method, in the caller's own basis or in orthonormal coordinates."""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, join, map_tree, matvec, reciprocal, select
from ..._core.context import DONE, Context, patternless
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.imbalance import Reach, reach_of
from ..cuts import basis_of_multipliers
from ..matrices.dense import Dense
from ..matrices.row_map import RowMap, adjoint, least_squares_matrix
from ..matrices.stack import stacked
from ..plan import Plan
from ..precondition.axes import Axes, typical_weight, unit_of
from ..precondition.frame import Frame, frame_about, frame_of
from ..precondition.joint import constraint_weights
from ..problem.data import Problem, straight_rows, weigh
from ..problem.real_layout import to_numbers, to_parts, to_unknowns
from ..problem.row_order import has_straight_rows
from ..problem.scales import Scales
from ..singletons import largest_moduli, needless_bounds, on_target_if_exact
from ..solution import Candidate
from .path import follow_path, lane_bytes
from .polish import from_an_answer, polished
from .start import first_iterate, pose
from .structure import Structure, structure_of


class _Conditioned(NamedTuple):
    """A problem as the steps see it. Its x is in the units of the frame."""

    structure: Structure
    rows: RowMap
    frame: Frame
    transform: Array | None
    rank: Array
    condition: Array  # of the normal matrix of least squares


def _basis(ctx: Context, dual: Array, share: Array) -> Array:
    """The basis of the rows that matter most; a degenerate optimum may have more active ones."""
    xp, size = ctx.xp, ctx.kind.basis_size
    row = ctx.engine.largest(share, min(size, share.shape[1]))
    lanes, missing = ctx.arange(row.shape[0])[:, None], size - row.shape[1]
    active, multiplier = ctx.engine.pick(share, lanes, row) > 0, ctx.engine.pick(dual, lanes, row)
    multiplier = xp.where(active, multiplier, 0.0)
    if missing:
        row, multiplier = (
            xp.concat([x, ctx.full((row.shape[0], missing), 0, x.dtype)], axis=1)
            for x in (row, multiplier)
        )
    return basis_of_multipliers(ctx, row, multiplier)


def _solve(
    ctx: Context,
    problem: _Conditioned,
    plan: Plan,
    wanted: Array,
    warm: tuple[Array, Array, Array] | None = None,
) -> Candidate:
    """`warm` has an earlier z, its multipliers and the lanes that are to start from them. It is
    for an attempt in the caller's own basis.
    """
    xp, m, (structure, rows, frame, transform, rank, condition) = ctx.xp, ctx.kind.m, problem
    posed = pose(ctx, structure, rows, frame, plan)
    start = first_iterate(ctx, structure, posed, wanted)
    if warm is not None:
        x = to_unknowns(ctx, (warm[0] - frame.origin) * (1 / frame.unit)[:, None])
        dual = warm[1]
        if frame.constraints is not None:
            per_gain = reciprocal(xp, frame.constraints.gain)
            dual = xp.concat([dual[:, :m], dual[:, m:] * per_gain], axis=1)
        guess = from_an_answer(ctx, structure, posed, start, x, dual)
        start = polished(ctx, structure, posed, guess, (start.phase != DONE) & warm[2], start)
    finer = (start.phase != DONE) & (
        frame.rtol * tol.INTERIOR_SAFETY_FACTOR < posed.program.rtol[:, 0, 0]
    )
    (x, dual, share), steps = follow_path(ctx, structure, posed, start, condition, finer)

    move, basis = to_numbers(ctx, x), _basis(ctx, dual, share)
    move = move if transform is None else matvec(transform, move)
    if frame.constraints is not None:
        dual = xp.concat([dual[:, :m], dual[:, m:] * frame.constraints.gain], axis=1)
    z = frame.origin + move * frame.unit[:, None]
    return Candidate(z, dual, basis, steps, xp.broadcast_to(rank, wanted.shape))


def attempt_conditioned(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    axes: Axes,
    wanted: Array,
) -> Candidate:
    """In the orthonormal coordinates of `axes`, which serve at any condition and rank."""
    xp, frame = ctx.xp, frame_of(ctx, problem, scales, tolerances, plan, axes, far_sides=True)
    structure, matrices = structure_of(problem), [Dense(axes.objective * math.sqrt(ctx.kind.m))]
    if frame.constraints is not None:
        gain = frame.constraints.gain * reciprocal(xp, axes.weights)
        matrices.append(Dense(axes.constraints * gain[:, :, None]))
    rows = RowMap(stacked(ctx, matrices).prepared(ctx, wanted.shape[0]), None)
    rank = xp.sum(ctx.as_integer(xp.any(axes.transform != 0, axis=1)), axis=1)
    conditioned = _Conditioned(
        structure, rows, frame, axes.transform, rank, xp.ones_like(frame.unit)
    )
    return _solve(ctx, conditioned, plan, wanted)


def _fit_in_own_basis(ctx: Context, rows: RowMap, problem: Problem) -> tuple[Array, Array, Array]:
    """A least-squares fit, an estimate of its condition, and the lengths of the columns.

    With G the rows, it solves G' G [p, x] = [probe, G' target]. The probe has no pattern, so p
    grows with the condition.
    """
    xp, size = ctx.xp, ctx.kind.basis_size - 1
    lanes = max(rows.matrix.shape[0], 1 if rows.gain is None else rows.gain.shape[0])
    ones = ctx.full((lanes, 1, ctx.kind.rows), 1)
    normal = least_squares_matrix(ctx, rows, ones, straight_rows(ctx, problem))
    root = xp.sqrt(normal.diagonal(ctx))
    probe = ctx.constant(patternless(size) ** 2 * size % 1 - 0.5) * root
    target = problem.f
    if problem.region is not None:
        centre = problem.region.centre(ctx)
        target = xp.concat([target, centre + problem.region.fit_target(ctx, -centre)], axis=1)
    target = target if rows.gain is None else target * rows.gain
    right = xp.reshape(adjoint(ctx, rows, to_parts(ctx, target)), (lanes, -1, size))
    found = normal.solver(ctx)(xp.concat([probe[:, None, :], right], axis=1))
    answer, x = found[:, 0, :], xp.reshape(found[:, 1:, :], (-1, size))
    solved = (root > 0) & xp.isfinite(answer)
    condition = xp.max(xp.where(solved, xp.abs(answer * root), xp.inf), axis=1)
    return to_numbers(ctx, x), condition, root[:, :: size // ctx.kind.n]


class _Start(NamedTuple):
    """A least-squares fit, and what its normal matrix says of the rows."""

    origin: Array
    condition: Array
    step: Array  # how far each unknown goes if the rows move by 1; inf if that is not known


def _start_in_own_basis(ctx: Context, problem: Problem, rows: RowMap) -> _Start:
    xp, fit = ctx.xp, partial(_fit_in_own_basis, ctx)
    if rows.matrix.shape[0] == 1 and (rows.gain is None or rows.gain.shape[0] == 1):
        origin, condition, columns = fit(rows, problem)
    else:
        origin, condition, columns = ctx.engine.in_tiles(fit, lane_bytes(ctx, rows), rows, problem)
    # The probe's entries are below 1/2, so the condition is at least twice its estimate.
    step = xp.sqrt((condition + 1) * (2 * ctx.kind.m))[:, None] / columns
    is_usable = (condition < tol.own_basis_condition(ctx.kind.eps))[:, None]
    return _Start(xp.where(is_usable, origin, 0.0), condition, xp.where(is_usable, step, xp.inf))


def _with_gain(ctx: Context, problem: Problem, rows: RowMap, of_constraints: Array) -> RowMap:
    of_A = weigh(problem, ctx.full((1, ctx.kind.m), 1))
    return rows._replace(gain=join(ctx.xp, [of_A, of_constraints], axis=1))


def _held_by_half_planes(
    ctx: Context, problem: Problem, rows: RowMap, row_length: Array, start: _Start
) -> _Start:
    """Where the other rows leave z free, fit again with every constraint at the scale of A.

    That gives the steps a start, but no bound on how far z could go, as a half plane has no width.
    """

    def again() -> _Start:
        assert problem.region is not None
        gain = reciprocal(ctx.xp, problem.region.pooled(ctx, row_length))
        found = _start_in_own_basis(ctx, problem, _with_gain(ctx, problem, rows, gain))
        return found._replace(step=ctx.xp.full_like(found.step, ctx.xp.inf))

    lanes = start.origin.shape[0]
    start = map_tree(lambda x: ctx.xp.broadcast_to(x, (lanes, *x.shape[1:])), start)
    return ctx.engine.where_needed(
        ~(start.condition < tol.own_basis_condition(ctx.kind.eps)), again, start
    )


def _reach_in_own_basis(
    ctx: Context, problem: Problem, z: Array, step: Array, weights: Array, known_step: Array
) -> Reach:
    """`known_step` is from the structure of A, and is None or inf where that says nothing."""
    xp, reach = ctx.xp, reach_of(ctx, problem, step, weights)
    if known_step is not None:
        is_known = known_step < xp.inf
        step = xp.where(is_known, math.sqrt(ctx.kind.n) * known_step, step)
        reach = Reach(step, xp.where(xp.all(is_known, axis=1), 0.0, reach.width))
    if ctx.kind.matrix_free:  # no refinement follows that could prove a conflict
        reach = reach._replace(distance=largest_moduli(ctx, problem) + xp.abs(z))
    return reach


def attempt_in_own_basis(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    wanted: Array,
    warm: tuple[Array, Array, Array] | None,
) -> tuple[Candidate, Reach]:
    """This needs no factor of A, and keeps its structure. Ill-conditioned lanes are skipped."""
    xp, kind, row_length, weights = ctx.xp, ctx.kind, None, None
    matrix = problem.A if problem.C is None else stacked(ctx, [problem.A, problem.C])
    rows = RowMap(matrix.prepared(ctx, wanted.shape[0]), problem.weights)
    if problem.C is not None:
        weights = constraint_weights(ctx, problem, scales, plan, unit_of(ctx, scales.data))
        rows = _with_gain(ctx, problem, rows, weights * math.sqrt(kind.m))
        steps = scales.step / typical_weight(ctx, problem)[:, None]
        row_length = xp.sqrt(map_tree(lambda x: x**2, scales.abs_C).matvec(ctx, steps**2) / kind.n)
    start = _start_in_own_basis(ctx, problem, rows)
    known_step = problem.A.distance_bound(ctx, problem.weights)
    if has_straight_rows(kind) and not kind.matrix_free:
        start = _held_by_half_planes(ctx, problem, rows, row_length, start)
    # If A's structure holds z, the steps need no good condition.
    usable = (start.condition < tol.own_basis_condition(kind.eps)) | (known_step is not None)

    origin = start.origin
    if plan.anchor is not None:
        origin = select(xp, plan.anchor.is_origin, plan.anchor.z, origin)
    if (is_needless := needless_bounds(ctx, problem, origin)) is not None:
        row_length = xp.where(is_needless, xp.inf, row_length)  # which gives them a gain of 0
    frame = frame_about(ctx, problem, scales, tolerances, plan, origin, row_length)
    if frame.constraints is not None:
        rows = _with_gain(ctx, problem, rows, frame.constraints.gain)
        if plan.seek_feasible is not None and kind.matrix_free:
            # The rows of A then do no more than hold z in place.
            is_idle = plan.seek_feasible[:, None] & (ctx.arange(kind.rows) < kind.m)
            rows = rows._replace(gain=xp.where(is_idle, kind.eps**0.25 * rows.gain, rows.gain))
    rank = xp.where(usable, ctx.integers(usable.shape, kind.n), 0)
    conditioned = _Conditioned(structure_of(problem), rows, frame, None, rank, start.condition)
    found = _solve(ctx, conditioned, plan, wanted & usable, warm)
    if known_step is not None:
        found = found._replace(z=on_target_if_exact(ctx, problem, found.z, known_step < xp.inf))
    return found, _reach_in_own_basis(ctx, problem, found.z, start.step, weights, known_step)
