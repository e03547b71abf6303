"""One attempt by the interior method, in the caller's own basis or in orthonormal coordinates."""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, join, map_tree, matvec, reciprocal
from ..._core.context import DONE, Context, patternless
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.imbalance import Reach, reach_of
from ..cuts import basis_of_multipliers
from ..matrices.dense import Dense
from ..matrices.stack import stacked
from ..plan import Plan
from ..precondition.axes import Axes, typical_weight, unit_of
from ..precondition.frame import Frame, frame_about, frame_of
from ..precondition.joint import constraint_weights
from ..problem.data import Problem, straight_rows, weigh
from ..problem.real_layout import to_numbers, to_parts, to_unknowns
from ..problem.scales import Scales
from ..singletons import completed
from ..solution import Candidate
from .path import follow_path, lane_bytes
from .polish import from_an_answer, polished
from .rows import RowMap, Structure, adjoint, least_squares_matrix, structure_of
from .start import first_iterate, pose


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
    warm: tuple[Array, Array] | None = None,
) -> Candidate:
    """`warm` has an earlier z and its multipliers, for an attempt in the caller's own basis."""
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
        start = polished(ctx, structure, posed, guess, start.phase != DONE, start)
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


def attempt_in_own_basis(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    wanted: Array,
    warm: tuple[Array, Array] | None,
) -> tuple[Candidate, Reach]:
    """This needs no factor of A, and keeps its structure. Ill-conditioned lanes are skipped."""
    xp, kind, row_length, weights = ctx.xp, ctx.kind, None, None
    matrix = problem.A if problem.C is None else stacked(ctx, [problem.A, problem.C])
    structure = structure_of(problem)
    rows = RowMap(matrix.prepared(ctx, wanted.shape[0]), problem.weights)

    def with_gain(gain: Array) -> RowMap:
        return rows._replace(
            gain=join(xp, [weigh(problem, ctx.full((1, kind.m), 1)), gain], axis=1)
        )

    if problem.C is not None:
        weights = constraint_weights(ctx, problem, scales, plan, unit_of(ctx, scales.data))
        rows = with_gain(weights * math.sqrt(kind.m))
        steps = scales.step / typical_weight(ctx, problem)[:, None]
        row_length = xp.sqrt(map_tree(lambda x: x**2, scales.abs_C).matvec(ctx, steps**2) / kind.n)
    fit = partial(_fit_in_own_basis, ctx)
    if rows.matrix.shape[0] == 1 and (rows.gain is None or rows.gain.shape[0] == 1):
        origin, condition, columns = fit(rows, problem)
    else:
        each = lane_bytes(ctx, rows)
        origin, condition, columns = ctx.engine.in_tiles(fit, each, rows, problem)
    limit = tol.own_basis_condition(kind.eps, structured=matrix.working_set_share == 0)
    estimate, usable = condition, condition < limit
    known_reach = problem.A.distance_bound(ctx, problem.weights)
    if known_reach is not None:  # then an ill condition only spoils the estimate of the reach
        estimate, usable = xp.where(usable, condition, xp.inf), xp.ones_like(usable)
    origin = xp.where(usable[:, None], origin, 0.0)
    frame = frame_about(ctx, problem, scales, tolerances, plan, origin, row_length)
    if frame.constraints is not None:
        rows = with_gain(frame.constraints.gain)
    rank = xp.where(usable, ctx.integers(usable.shape, kind.n), 0)
    conditioned = _Conditioned(structure, rows, frame, None, rank, condition)
    found = _solve(ctx, conditioned, plan, wanted & usable, warm)
    # The probe's entries are below 1/2, so the condition is at least twice its estimate.
    step = xp.sqrt((estimate + 1) * (2 * kind.m))[:, None] / columns
    reach = reach_of(ctx, problem, step, weights)
    if known_reach is None:
        return found, reach
    return completed(ctx, problem, scales, found, reach, known_reach)
