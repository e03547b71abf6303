"""One attempt by the interior method, from a `Problem` to a `Candidate`.

`methods.py` calls one of two entry points. `attempt_in_own_basis` works in the caller's basis,
changing only the origin and the unit, so it keeps the structure of A and never factorises it.
`attempt_conditioned` works in orthonormal coordinates, and serves ill-conditioned problems too.
Both build the cone program with `start.py`, solve it with `path.py`, and map the answer back.
"""

import math
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, join, length, map_tree, matvec, reciprocal, select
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
    """A preconditioned problem, with z = origin + unit * transform @ x.

    Attributes:
        structure: The division of the rows into cones.
        rows: The map from x to the scaled rows of A and C.
        frame: The origin and the unit, with the targets, constraints and tolerances in those terms.
        transform: The change of basis, as (lanes, n, n). None in the caller's own basis.
        rank: The rank to report for each lane. In the caller's basis, 0 marks a skipped lane.
        condition: An estimate of the condition number of the least-squares normal matrix.
    """

    structure: Structure
    rows: RowMap
    frame: Frame
    transform: Array | None
    rank: Array
    condition: Array


def _basis(ctx: Context, dual: Array, share: Array) -> Array:
    """Return `Result.basis`, from the rows with the largest `share` of the lower bound.

    A degenerate optimum may have more active rows than a simplex basis can hold. `dual` and `share`
    have shape (lanes, rows).
    """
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
    """Solve the `wanted` lanes of a preconditioned problem, and answer in the caller's terms.

    `warm` has an earlier z, its multipliers, and a mask of the lanes that are to start from them.
    It is only for an attempt in the caller's own basis.
    """
    xp, m, (structure, rows, frame, transform, rank, condition) = ctx.xp, ctx.kind.m, problem
    posed = pose(ctx, structure, rows, frame, plan)
    start = first_iterate(ctx, structure, posed, wanted)
    if warm is not None:
        # Try Newton's method from the warm start. Where it fails, the usual start remains.
        x = to_unknowns(ctx, (warm[0] - frame.origin) * (1 / frame.unit)[:, None])
        dual = warm[1]
        if frame.constraints is not None:
            per_gain = reciprocal(xp, frame.constraints.gain)
            dual = xp.concat([dual[:, :m], dual[:, m:] * per_gain], axis=1)
        guess = from_an_answer(ctx, structure, posed, start, x, dual)
        start = polished(ctx, structure, posed, guess, (start.phase != DONE) & warm[2], start)
    # Mark the lanes that ask for a narrower gap than the steps can reach.
    finer = (start.phase != DONE) & (
        frame.rtol * tol.INTERIOR_SAFETY_FACTOR < posed.program.rtol[:, 0, 0]
    )
    (x, dual, share), steps = follow_path(ctx, structure, posed, start, condition, finer)

    # Undo the change of coordinates, and the scaling of the constraints' rows.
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
    """Run the method in the orthonormal coordinates of `axes`, at any condition and rank."""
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
    """Return a least-squares fit, an estimate of its condition number, and the columns' lengths.

    With M the scaled rows, it solves

        M' M [q, x] = [probe, M' target].

    The probe is a fixed vector with no pattern, so q grows with the condition number. One step of
    inverse iteration follows, with q as the probe. The estimate is the largest entry of either
    answer, scaled as if the columns had length 1, and is inf if a solve fails. The fit is
    (lanes, n). The estimate is (lanes,) and the lengths are (lanes, n), with one lane if M is
    shared.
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
    solve = normal.solver(ctx)
    found = solve(xp.concat([probe[:, None, :], right], axis=1))
    answer, x = found[:, 0, :] * root, xp.reshape(found[:, 1:, :], (-1, size))
    # The fixed probe may be nearly orthogonal to a weak direction, but its answer is not.
    probe = answer * (0.5 / length(xp, answer))[:, None] * root
    largest = xp.maximum(xp.abs(answer), xp.abs(solve(probe[:, None, :])[:, 0, :] * root))
    solved = (root > 0) & xp.isfinite(largest)
    condition = xp.max(xp.where(solved, largest, xp.inf), axis=1)
    return to_numbers(ctx, x), condition, root[:, :: size // ctx.kind.n]


class _Start(NamedTuple):
    """A least-squares fit, and what its normal matrix shows about the rows.

    Attributes:
        origin: The fit, as (lanes, n). It is 0 where the rows are too ill-conditioned.
        condition: The estimate of the normal matrix's condition number.
        step: How far each unknown can move if the rows move by 1, or inf if that is not known.
    """

    origin: Array
    condition: Array
    step: Array


def _start_in_own_basis(ctx: Context, problem: Problem, rows: RowMap) -> _Start:
    """Fit the rows by least squares, and derive a distance bound from the condition estimate."""
    xp, fit = ctx.xp, partial(_fit_in_own_basis, ctx)
    if rows.matrix.shape[0] == 1 and (rows.gain is None or rows.gain.shape[0] == 1):
        origin, condition, columns = fit(rows, problem)
    else:
        origin, condition, columns = ctx.engine.in_tiles(fit, lane_bytes(ctx, rows), rows, problem)
    # This is (C22) in docs/certificate.md. The probes' entries are at most 1/2, so the condition
    # is at least twice its estimate.
    step = xp.sqrt((condition + 1) * (2 * ctx.kind.m))[:, None] / columns
    is_usable = (condition < tol.own_basis_condition(ctx.kind.eps))[:, None]
    return _Start(xp.where(is_usable, origin, 0.0), condition, xp.where(is_usable, step, xp.inf))


def _with_gain(ctx: Context, problem: Problem, rows: RowMap, of_constraints: Array) -> RowMap:
    """Return the map whose row scales are the weights for A, and `of_constraints` for C."""
    of_A = weigh(problem, ctx.full((1, ctx.kind.m), 1))
    return rows._replace(gain=join(ctx.xp, [of_A, of_constraints], axis=1))


def _held_by_half_planes(
    ctx: Context, problem: Problem, rows: RowMap, row_length: Array, start: _Start
) -> _Start:
    """Fit the ill-conditioned lanes again, with every constraint at the scale of the rows of A.

    A half plane has no width, so it has little or no weight in the first fit, and the other rows
    may leave z undetermined. The new fit gives the steps a start, but for the same reason it gives
    no bound on how far z could move.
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
    """Return the distance bound that the certificate needs for an attempt in the caller's basis.

    `step` is from `_Start`, and `weights` are the constraints' weights in that fit. `known_step` is
    from `Matrix.distance_bound`, and replaces `step` unless it is None or inf. See (C23) and (C24)
    in docs/certificate.md.
    """
    xp, reach = ctx.xp, reach_of(ctx, problem, step, weights)
    if known_step is not None:
        is_known = known_step < xp.inf
        step = xp.where(is_known, math.sqrt(ctx.kind.n) * known_step, step)
        reach = Reach(step, xp.where(xp.all(is_known, axis=1), 0.0, reach.width))
    # No refinement follows that could prove infeasibility, so supply the distance that it needs.
    if ctx.kind.matrix_free:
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
    """Run the method in the caller's basis, and return the candidate and its distance bound.

    This needs no factorisation of A, and keeps its structure. Lanes that are too ill-conditioned
    are skipped, and get a rank of 0. `warm` is as in `_solve`.
    """
    xp, kind, row_length, weights = ctx.xp, ctx.kind, None, None
    # Scale the rows, and fit them by least squares for an origin and a condition estimate.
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
    # If the structure of A bounds z, the steps do not need a good condition number.
    usable = (start.condition < tol.own_basis_condition(kind.eps)) | (known_step is not None)

    # Choose the origin and the unit, and give the constraints their final row scales.
    origin = start.origin
    if plan.anchor is not None:
        origin = select(xp, plan.anchor.is_origin, plan.anchor.z, origin)
    if (is_needless := needless_bounds(ctx, problem, origin)) is not None:
        row_length = xp.where(is_needless, xp.inf, row_length)  # which gives them a scale of 0
    frame = frame_about(ctx, problem, scales, tolerances, plan, origin, row_length)
    if frame.constraints is not None:
        rows = _with_gain(ctx, problem, rows, frame.constraints.gain)
        if plan.seek_feasible is not None and kind.matrix_free:
            # In a search for a feasible point, the rows of A only keep z from drifting.
            is_idle = plan.seek_feasible[:, None] & (ctx.arange(kind.rows) < kind.m)
            rows = rows._replace(gain=xp.where(is_idle, kind.eps**0.25 * rows.gain, rows.gain))
    rank = xp.where(usable, ctx.integers(usable.shape, kind.n), 0)
    conditioned = _Conditioned(structure_of(problem), rows, frame, None, rank, start.condition)
    found = _solve(ctx, conditioned, plan, wanted & usable, warm)
    if known_step is not None:
        found = found._replace(z=on_target_if_exact(ctx, problem, found.z, known_step < xp.inf))
    return found, _reach_in_own_basis(ctx, problem, found.z, start.step, weights, known_step)
