"""One attempt by the interior method, in the caller's own basis or in orthonormal coordinates."""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, join, map_tree, matvec, reciprocal
from ..._core.context import DONE, Context, patternless
from ..._core.operands import Tolerances
from ..._core.stacked import stacked
from .. import tolerances as tol
from ..certificate.imbalance import Reach, reach_of
from ..cuts import basis_of_multipliers
from ..plan import Plan
from ..precondition.axes import Axes, typical_weight, unit_of
from ..precondition.frame import Frame, frame_about, frame_of
from ..precondition.joint import constraint_weights
from ..problem.data import Problem, straight_rows, weigh
from ..problem.real_layout import to_numbers, to_parts, to_unknowns
from ..problem.scales import Scales
from ..solution import Candidate
from .normal import least_squares_matrix, moment_places, normal_diagonal, products_of, solver_of
from .path import follow_path, lane_bytes
from .polish import from_an_answer, polished
from .rows import RowMap, Structure, adjoint, row_map
from .start import cones_of, first_iterate, pose

_PRODUCTS_UP_TO, _PRODUCT_ENTRIES = 16, 2**15  # unknowns; and entries, for each of a few lanes
_DIAGONAL_FROM = 24  # with fewer unknowns, simple discs cost less as ordinary rows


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


def _stacked(ctx: Context, objective: Array, C: Array | None) -> Array:
    return objective if C is None else stacked(ctx.xp, [objective, C])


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
    C, structure = None, Structure(cones_of(ctx, problem.region))
    if frame.constraints is not None:
        C = axes.constraints * (frame.constraints.gain * reciprocal(xp, axes.weights))[:, :, None]
    matrix = _stacked(ctx, axes.objective * math.sqrt(ctx.kind.m), C)
    rows = row_map(ctx, matrix, None, wanted.shape[0])
    rank = xp.sum(ctx.as_integer(xp.any(axes.transform != 0, axis=1)), axis=1)
    conditioned = _Conditioned(
        structure, rows, frame, axes.transform, rank, xp.ones_like(frame.unit)
    )
    return _solve(ctx, conditioned, plan, wanted)


def _own_rows(ctx: Context, problem: Problem, lanes: int) -> tuple[Structure, RowMap]:
    """The caller's rows, with whatever makes their normal matrices cheap."""
    kind, matrix = ctx.kind, _stacked(ctx, problem.A, problem.C)
    rows = row_map(ctx, matrix, problem.weights, lanes)
    if kind.identity:
        return Structure(cones_of(ctx, problem.region)), rows
    diagonal = kind.simple_discs and (kind.toeplitz or kind.n >= _DIAGONAL_FROM)
    structure = Structure(cones_of(ctx, problem.region), kind.m * kind.toeplitz, kind.n * diagonal)
    if structure.special:
        return structure, rows._replace(moment_places=moment_places(ctx))
    small = matrix.shape[1] * kind.n**2 <= _PRODUCT_ENTRIES * min(lanes, 16)
    if (
        (kind.complex_data or kind.group > 1)
        and matrix.shape[0] == 1
        and kind.n <= _PRODUCTS_UP_TO
        and small
    ):
        return structure, rows._replace(products=products_of(ctx, matrix))
    return structure, rows


def _fit_in_own_basis(
    ctx: Context, structure: Structure, rows: RowMap, problem: Problem
) -> tuple[Array, Array, Array]:
    """A least-squares fit, an estimate of its condition, and the lengths of the columns.

    With G the rows, it solves G' G [p, x] = [probe, G' target]. The probe has no pattern, so p
    grows with the condition.
    """
    xp, size = ctx.xp, ctx.kind.basis_size - 1
    lanes = max(rows.matrix.shape[0], 1 if rows.gain is None else rows.gain.shape[0])
    ones = ctx.full((lanes, 1, ctx.kind.rows), 1)
    normal = least_squares_matrix(ctx, structure, rows, ones, straight_rows(ctx, problem))
    root = xp.sqrt(normal_diagonal(ctx, normal))
    probe = ctx.constant(patternless(size) ** 2 * size % 1 - 0.5) * root
    target = problem.f
    if problem.region is not None:
        centre = problem.region.centre(ctx)
        target = xp.concat([target, centre + problem.region.fit_target(ctx, -centre)], axis=1)
    target = target if rows.gain is None else target * rows.gain
    right = xp.reshape(adjoint(ctx, rows, to_parts(ctx, target)), (lanes, -1, size))
    found = solver_of(ctx, normal)(xp.concat([probe[:, None, :], right], axis=1))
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
    structure, rows = _own_rows(ctx, problem, wanted.shape[0])

    def with_gain(gain: Array) -> RowMap:
        return rows._replace(
            gain=join(xp, [weigh(problem, ctx.full((1, kind.m), 1)), gain], axis=1)
        )

    if problem.C is not None:
        weights = constraint_weights(ctx, problem, scales, plan, unit_of(ctx, scales.data))
        rows = with_gain(weights * math.sqrt(kind.m))
        steps = scales.step / typical_weight(ctx, problem)[:, None]
        row_length = xp.sqrt(matvec(map_tree(lambda x: x**2, scales.abs_C), steps**2) / kind.n)
    fit = partial(_fit_in_own_basis, ctx, structure)
    if rows.matrix.shape[0] == 1 and (rows.gain is None or rows.gain.shape[0] == 1):
        origin, condition, columns = fit(rows, problem)
    else:
        each = lane_bytes(ctx, structure, rows)
        origin, condition, columns = ctx.engine.in_tiles(fit, each, rows, problem)
    estimate, usable = condition, condition < tol.own_basis_condition(kind.eps, kind.toeplitz)
    if kind.identity:  # its steps need no condition, but an ill one is no measure of the reach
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
    return found, reach_of(ctx, problem, step, weights)
