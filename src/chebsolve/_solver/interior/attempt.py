"""One attempt by the interior method, in the caller's own basis or in conditioned coordinates."""

import math
from functools import partial

from ..._core.arrays import (
    Array,
    at_least,
    diagonal_of,
    in_row_order,
    join,
    matvec,
    reciprocal,
    select,
)
from ..._core.context import DONE, Context, Stage
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..condition.axes import Axes, nearest_points, typical_weight, unit_of
from ..condition.frame import Frame, frame_about, frame_of
from ..condition.joint import disc_weights
from ..cuts import basis_of_multipliers
from ..imbalance import Reach, reach_of
from ..plan import Plan
from ..problem import Problem, has_simple_discs, weigh
from ..scales import Scales
from ..solution import Candidate
from .cone import lorentz
from .finish import finish
from .rows import (
    RowMap,
    Structure,
    adjoint,
    forward,
    gather_pattern,
    normal_matrix,
    products_of,
    solver_of,
    stacked_rows,
    to_numbers,
)
from .step import ConeProgram, Iterate, step

_MOST_STEPS = 120  # 10 to 30 are usual, but discs that only just meet take up to 100
_PRODUCTS_UP_TO, _PRODUCT_ENTRIES = 16, 2**15  # unknowns; and entries, for each of a few lanes
_DIAGONAL_FROM = 24  # with fewer unknowns, simple discs cost less as ordinary rows


def _program(ctx: Context, rows: RowMap, frame: Frame, plan: Plan) -> tuple[ConeProgram, Array]:
    """The program, and the target of each row."""
    xp, m, discs = ctx.xp, ctx.kind.m, frame.discs
    slope = ctx.as_real(ctx.arange(rows.matrix.shape[1]) < m)[None, None, :]
    rtol = at_least(
        xp, frame.rtol * tol.INTERIOR_AIM, tol.least_interior_gap(ctx.kind.eps, ctx.kind.smooth)
    )
    rtol, atol = rtol[:, None, None], at_least(xp, frame.atol, ctx.kind.eps)[:, None, None]
    budget = xp.where(plan.budget < _MOST_STEPS, plan.budget, _MOST_STEPS)
    most_ridge = ctx.full((1,), tol.MOST_RIDGE)
    if discs is None:
        return ConeProgram(
            rows, slope, None, None, None, rtol, atol, budget, most_ridge
        ), frame.target
    radius = xp.where(discs.gain > 0, discs.radius, 1.0)
    radius = xp.concat([xp.zeros_like(ctx.real(frame.target)), radius], axis=1)[:, None, :]
    target = xp.concat([frame.target, discs.target], axis=1)
    roomy, least = ctx.as_real(radius > rtol), xp.full_like(rtol, ctx.kind.eps)
    return ConeProgram(rows, slope, radius, roomy, least, rtol, atol, budget, most_ridge), target


def _start(ctx: Context, program: ConeProgram, target: Array, wanted: Array) -> Iterate:
    """x = 0, with the same gap in every cone and multipliers that balance."""
    xp, m, count = ctx.xp, ctx.kind.m, target.shape[0]
    u, error = -target[:, None, :], ctx.full((count, 1, 1), tol.START_ROOM)
    size, t, shift, closed = xp.abs(u), program.slope * error, None, None
    idle = xp.max(size[:, 0, :m], axis=1) <= program.atol[:, 0, 0]
    if program.radius is not None:
        outside = tol.START_ROOM * size + tol.START_WIDTH - program.radius
        shift = at_least(xp, outside, 0.0) * (1 - program.slope)
        t, closed = t + program.radius + shift, error < 0
        idle &= xp.max((size - program.radius)[:, 0, m:], axis=1) <= 0
    slack = xp.concat([t, *ctx.parts(u)], axis=1)
    dual = xp.concat([(tol.START_ROOM / m) / t, 0 * slack[:, 1:, :]], axis=1)
    steps, gaps = ctx.integers((count,), 0), xp.full_like(t, tol.START_ROOM / m)
    phase = xp.where(wanted & ~idle & (program.budget > 0), steps, DONE)
    x = ctx.full((count, ctx.kind.basis_size - 1), 0)
    return Iterate(
        phase,
        x,
        error,
        slack,
        dual,
        shift,
        closed,
        steps,
        ctx.full((count, 1), 1),
        gaps,
        error * (gaps.shape[2] / m),
    )


def _lane_bytes(ctx: Context, structure: Structure, rows: RowMap) -> int:
    height, size = rows.matrix.shape[1], ctx.kind.basis_size
    weighted = (
        (rows.products is None) * 2 * (height - sum(structure)) * ctx.kind.n * ctx.kind.number_bytes
    )
    return int(weighted + (30 * height + 3 * size**2) * (8 if ctx.kind.double else 4))


def _basis(ctx: Context, dual: Array, share: Array) -> Array:
    """The basis of the rows that matter most; a degenerate optimum may have more active ones."""
    xp, size = ctx.xp, ctx.kind.basis_size
    row = ctx.engine.largest(share, min(size, share.shape[1]))
    lanes, missing = ctx.arange(row.shape[0])[:, None], size - row.shape[1]
    multiplier = xp.where(share[lanes, row] > 0, dual[lanes, row], 0.0)
    if missing:
        row, multiplier = (
            xp.concat([x, ctx.full((row.shape[0], missing), 0, x.dtype)], axis=1)
            for x in (row, multiplier)
        )
    return basis_of_multipliers(ctx, row, multiplier)


def _iterate(ctx: Context, structure: Structure, program: ConeProgram, start: Iterate) -> Iterate:
    lane_bytes = _lane_bytes(ctx, structure, program.rows)
    stage = Stage(partial(step, ctx, structure), program, lane_bytes)
    return ctx.engine.run([stage], start)


def _in_single(
    ctx: Context,
    structure: Structure,
    program: ConeProgram,
    target: Array,
    start: Iterate,
    condition: Array,
) -> Iterate:
    """Take the first steps in single precision, at half the cost."""
    xp, single = ctx.xp, ctx.in_single_precision()
    gap = at_least(xp, condition * tol.SINGLE_GAP_A_CONDITION, tol.SINGLE_GAP)
    rough = program._replace(
        rtol=xp.maximum(gap[:, None, None], program.rtol), most_ridge=0 * program.most_ridge
    )
    if program.radius is not None:
        rough = rough._replace(least_shift=program.least_shift + xp.inf)
    begin = start._replace(phase=xp.where(gap < tol.SINGLE_WORTHWHILE, start.phase, DONE))
    end = ctx.cast(single, _iterate(single, structure, *single.cast(ctx, (rough, begin))))

    # The slacks are made to agree with x again, which may leave one outside its cone.
    t, u = program.slope * end.error, forward(ctx, program.rows, end.x) - target
    t = t if end.shift is None else t + program.radius + end.shift
    slack = xp.concat([t, *ctx.parts(u[:, None, :])], axis=1)
    inside = xp.all(
        (lorentz(ctx, slack, slack) > 0) & (lorentz(ctx, end.dual, end.dual) > 0), axis=2
    )
    going = xp.where(end.steps < program.budget, start.phase, DONE)
    return select(
        xp,
        inside[:, 0],
        end._replace(
            slack=slack, closed=start.closed, ridge=start.ridge, gaps=lorentz(ctx, slack, end.dual)
        ),
        start,
    )._replace(phase=going, steps=end.steps)


def _run(
    ctx: Context,
    structure: Structure,
    rows: RowMap,
    frame: Frame,
    plan: Plan,
    wanted: Array,
    transform: Array | None,
    rank: Array,
    condition: Array,
) -> Candidate:
    xp, m = ctx.xp, ctx.kind.m
    program, target = _program(ctx, rows, frame, plan)
    lane_bytes, end = _lane_bytes(ctx, structure, rows), _start(ctx, program, target, wanted)
    if ctx.kind.double and wanted.shape[0] * lane_bytes > ctx.engine.single_pays_from:
        end = _in_single(ctx, structure, program, target, end, condition)
    end = _iterate(ctx, structure, program, end)
    x, dual, share = ctx.engine.in_tiles(
        partial(finish, ctx, structure), lane_bytes, program, target, end
    )
    move, basis = to_numbers(ctx, x), _basis(ctx, dual, share)
    move = move if transform is None else matvec(transform, move)
    if frame.discs is not None:
        dual = xp.concat([dual[:, :m], dual[:, m:] * frame.discs.gain], axis=1)
    z = frame.origin + move * frame.unit[:, None]
    return Candidate(z, dual, basis, end.steps, xp.broadcast_to(rank, wanted.shape))


def attempt_conditioned(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    axes: Axes,
    wanted: Array,
) -> Candidate:
    xp, frame = ctx.xp, frame_of(ctx, problem, scales, tolerances, plan, axes)
    discs = None
    if frame.discs is not None:
        discs = axes.discs * (frame.discs.gain * reciprocal(xp, axes.disc_weights))[:, :, None]
    matrix = in_row_order(xp, stacked_rows(ctx, axes.objective * math.sqrt(ctx.kind.m), discs))
    kept = xp.any(axes.transform != 0, axis=1)
    rows, rank = RowMap(matrix, None, None), xp.sum(ctx.as_integer(kept), axis=1)
    return _run(
        ctx, Structure(), rows, frame, plan, wanted, axes.transform, rank, xp.ones_like(frame.unit)
    )


def _fit_in_own_basis(
    ctx: Context, structure: Structure, rows: RowMap, problem: Problem
) -> tuple[Array, Array, Array]:
    """A least-squares fit from the normal equations, an estimate of their condition, and the
    lengths of the columns.
    """
    xp, size = ctx.xp, ctx.kind.basis_size - 1
    ones = ctx.full((1 if rows.gain is None else rows.gain.shape[0], 1, rows.matrix.shape[1]), 1)
    ones = xp.broadcast_to(ones, (max(ones.shape[0], rows.matrix.shape[0]), *ones.shape[1:]))
    normal = normal_matrix(ctx, structure, rows, ones, None)
    root = xp.sqrt(diagonal_of(xp, normal))
    probe = ((ctx.jitter[:size] ** 2 * size) % 1 - 0.5) * root
    target = problem.f
    if problem.C is not None:
        target = xp.concat([target, problem.centre + nearest_points(ctx, problem)], axis=1)
    target = target if rows.gain is None else target * rows.gain
    right, solve = adjoint(ctx, rows, ctx.conj(target)[:, None, :]), solver_of(ctx, normal)
    if normal.shape[0] == 1:
        found = solve(xp.concat([probe[:, None, :], xp.reshape(right, (1, -1, size))], axis=1))
        answer, x = found[:, 0, :], found[0, 1:, :]
    else:
        found = solve(xp.concat([probe[:, None, :], right], axis=1))
        answer, x = found[:, 0, :], found[:, 1, :]
    condition = xp.max(xp.where(root > 0, xp.abs(answer * root), xp.inf), axis=1)
    return to_numbers(ctx, x), condition, root[:, :: size // ctx.kind.n]


def attempt_in_own_basis(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    wanted: Array,
) -> tuple[Candidate, Reach]:
    """This needs no factor of A, and keeps its structure. Ill-conditioned lanes are skipped."""
    xp, kind, matrix = ctx.xp, ctx.kind, stacked_rows(ctx, problem.A, problem.C)
    diagonal = has_simple_discs(ctx, problem) and (kind.toeplitz or kind.n >= _DIAGONAL_FROM)
    structure = Structure(kind.m * kind.toeplitz, kind.n * diagonal)
    small = matrix.shape[1] * kind.n**2 <= _PRODUCT_ENTRIES * min(wanted.shape[0], 16)
    tabled = kind.complex_data and matrix.shape[0] == 1 and kind.n <= _PRODUCTS_UP_TO and small
    products = products_of(ctx, matrix) if tabled and not kind.toeplitz else None
    gather = gather_pattern(ctx) if any(structure) else None
    rows, row_length = RowMap(in_row_order(xp, matrix), problem.weights, gather, products), None
    weights = None

    def with_disc_gain(gain: Array) -> RowMap:
        return rows._replace(
            gain=join(xp, [weigh(problem, ctx.full((1, kind.m), 1)), gain], axis=1)
        )

    if problem.C is not None:
        weights = disc_weights(ctx, problem, scales, plan, unit_of(ctx, scales.data))
        rows = with_disc_gain(weights * math.sqrt(kind.m))
        steps = scales.step / typical_weight(ctx, problem)[:, None]
        row_length = xp.sqrt(matvec(scales.abs_C**2, steps**2) / kind.n)
    fit = partial(_fit_in_own_basis, ctx, structure)
    if rows.matrix.shape[0] == 1 and (rows.gain is None or rows.gain.shape[0] == 1):
        origin, condition, columns = fit(rows, problem)
    else:
        origin, condition, columns = ctx.engine.in_tiles(
            fit, _lane_bytes(ctx, structure, rows), rows, problem
        )
    usable = condition < tol.own_basis_condition(kind.eps, kind.toeplitz)
    origin = xp.where(usable[:, None], origin, 0.0)
    frame = frame_about(ctx, problem, scales, tolerances, plan, origin, row_length)
    if frame.discs is not None:
        rows = with_disc_gain(frame.discs.gain)
    rank = xp.where(usable, ctx.integers(usable.shape, kind.n), 0)
    found = _run(ctx, structure, rows, frame, plan, wanted & usable, None, rank, condition)
    # The probe's entries are below 1/2, so the condition is at least twice its estimate.
    step = xp.sqrt((condition + 1) * (2 * kind.m))[:, None] / columns
    return found, reach_of(ctx, problem, step, weights)
