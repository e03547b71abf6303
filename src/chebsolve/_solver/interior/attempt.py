"""One attempt by the interior method, in the caller's own basis or in conditioned coordinates."""

import math
from functools import partial, reduce
from operator import and_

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
from ..condition.axes import Axes, typical_weight, unit_of
from ..condition.frame import Frame, frame_about, frame_of
from ..condition.joint import constraint_weights
from ..cuts import basis_of_multipliers
from ..imbalance import Reach, reach_of
from ..layout import has_cuts
from ..plan import Plan
from ..problem import Problem, straight_rows, weigh
from ..real_layout import to_numbers, to_unknowns
from ..scales import Scales
from ..solution import Candidate
from .finish import Finished, finish
from .polish import from_an_answer, from_the_path, polished
from .rows import (
    RowMap,
    Structure,
    adjoint,
    gather_pattern,
    products_of,
    solver_of,
    stacked_rows,
    weighted_normal,
)
from .start import Posed, cones_of, first_iterate, pose, slacks_at
from .step import Iterate, step
from .system import ConeProgram
from .working_set import may_pay, on_all_rows, working_set

_PRODUCTS_UP_TO, _PRODUCT_ENTRIES = 16, 2**15  # unknowns; and entries, for each of a few lanes
_DIAGONAL_FROM = 24  # with fewer unknowns, simple discs cost less as ordinary rows


def _lane_bytes(ctx: Context, structure: Structure, rows: RowMap) -> int:
    height, size = rows.matrix.shape[1], ctx.kind.basis_size
    weighted = (
        (rows.products is None)
        * 2
        * (height - structure.special)
        * ctx.kind.n
        * ctx.kind.number_bytes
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


def _only_until(ctx: Context, program: ConeProgram, gap: Array) -> ConeProgram:
    """The program that ends at that gap, whatever is left of the shifts."""
    rough = program._replace(rtol=ctx.xp.maximum(gap[:, None, None], program.rtol))
    if program.least_shift is None:
        return rough
    return rough._replace(least_shift=program.least_shift + ctx.xp.inf)


def _narrowed(ctx: Context, structure: Structure, program: ConeProgram, start: Iterate) -> Iterate:
    """Step on until the gap tells the idle rows, where single precision could not get so far."""
    xp, wide = ctx.xp, (start.gap > tol.WORKING_SET_GAP * start.error)[:, 0, 0]
    rough = _only_until(ctx, program, ctx.full((1,), tol.WORKING_SET_GAP))
    end = _iterate(ctx, structure, rough, start._replace(phase=xp.where(wide, start.phase, DONE)))
    going = xp.where(end.steps < program.budget, start.phase, DONE)
    return end._replace(phase=going, closed=start.closed)


def _in_single(
    ctx: Context,
    structure: Structure,
    posed: Posed,
    start: Iterate,
    condition: Array,
    least_gap: float,
) -> Iterate:
    """Take the first steps in single precision, at half the cost."""
    xp, single, program = ctx.xp, ctx.in_single_precision(), posed.program
    gap = at_least(xp, condition * tol.SINGLE_GAP_A_CONDITION, least_gap)
    rough = _only_until(ctx, program, gap)._replace(most_ridge=0 * program.most_ridge)
    begin = start._replace(phase=xp.where(gap < tol.SINGLE_WORTHWHILE, start.phase, DONE))
    end = ctx.cast(single, _iterate(single, structure, *single.cast(ctx, (rough, begin))))

    # The slacks are made to agree with x again, which may leave one outside its cone.
    slacks = slacks_at(ctx, structure, posed, end.x, end.error, [pair.shift for pair in end.pairs])
    pairs, inside = [], []
    for cones, pair, slack in zip(structure.cones, end.pairs, slacks, strict=True):
        pairs.append(pair._replace(slack=slack, gaps=cones.inner(ctx, slack, pair.dual)))
        inside.append(
            xp.all(
                (cones.inner(ctx, slack, slack) > 0)
                & (pairs[-1].gaps > 0)
                & (cones.inner(ctx, pair.dual, pair.dual) > 0),
                axis=2,
            )
        )
    going = xp.where(end.steps < program.budget, start.phase, DONE)
    carried = end._replace(pairs=tuple(pairs), closed=start.closed, ridge=start.ridge)
    usable = reduce(and_, inside)[:, 0] & (start.phase != DONE)
    return select(xp, usable, carried, start)._replace(phase=going, steps=end.steps)


def _to_the_end(
    ctx: Context, structure: Structure, posed: Posed, start: Iterate, finer: Array
) -> tuple[Finished, Iterate]:
    """`finer` marks the lanes that want more digits than the steps can give."""
    end = _iterate(ctx, structure, posed.program, start)
    if not has_cuts(ctx.kind):  # otherwise that is left to the simplex
        polish = partial(polished, ctx, structure, posed, from_the_path(ctx, end), finer, end)
        end = ctx.engine.where_needed(finer, polish, end)
    lane_bytes = _lane_bytes(ctx, structure, posed.program.rows)
    return ctx.engine.in_tiles(partial(finish, ctx, structure), lane_bytes, posed, end), end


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
    warm: tuple[Array, Array] | None = None,
) -> Candidate:
    """`warm` has an earlier z and its multipliers, for an attempt in the caller's own basis."""
    xp, m = ctx.xp, ctx.kind.m
    posed = pose(ctx, structure, rows, frame, plan)
    lane_bytes, end = (
        _lane_bytes(ctx, structure, rows),
        first_iterate(ctx, structure, posed, wanted),
    )
    if warm is not None and frame.constraints is not None:
        x = to_unknowns(ctx, (warm[0] - frame.origin) * (1 / frame.unit)[:, None])
        per_gain = reciprocal(xp, frame.constraints.gain)
        dual = xp.concat([warm[1][:, :m], warm[1][:, m:] * per_gain], axis=1)
        guess = from_an_answer(ctx, structure, posed, end, x, dual)
        end = polished(ctx, structure, posed, guess, end.phase != DONE, end)
    least_gap = posed.program.rtol[:, 0, 0]
    finer, few = (end.phase != DONE) & (frame.rtol * tol.INTERIOR_AIM < least_gap), None
    if ctx.kind.double and wanted.shape[0] * lane_bytes > ctx.engine.single_pays_from:
        selective = may_pay(ctx, structure, rows)
        gap = tol.WORKING_SET_GAP if selective else tol.SINGLE_GAP
        end = _in_single(ctx, structure, posed, end, condition, gap)
        if selective:
            end = _narrowed(ctx, structure, posed.program, end)
            few = working_set(ctx, structure, posed, end)
    if few is None:
        (x, dual, share), end = _to_the_end(ctx, structure, posed, end, finer)
        steps = end.steps
    else:
        found, last = _to_the_end(*few[:4], finer & (few.start.phase != DONE))
        found, right = on_all_rows(ctx, posed, few, found, last.error)

        def with_every_row() -> tuple[Finished, Array]:
            again = end._replace(phase=xp.where(right, DONE, end.phase), steps=last.steps)
            found, again = _to_the_end(ctx, structure, posed, again, finer & ~right)
            return found, again.steps

        (x, dual, share), steps = ctx.engine.where_needed(
            wanted & ~right, with_every_row, (found, last.steps)
        )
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
    xp, frame = ctx.xp, frame_of(ctx, problem, scales, tolerances, plan, axes, far_sides=True)
    C, structure = None, Structure(cones_of(ctx, problem.region))
    if frame.constraints is not None:
        C = axes.constraints * (frame.constraints.gain * reciprocal(xp, axes.weights))[:, :, None]
    matrix = in_row_order(xp, stacked_rows(ctx, axes.objective * math.sqrt(ctx.kind.m), C))
    kept = xp.any(axes.transform != 0, axis=1)
    rows, rank = RowMap(matrix, None, None), xp.sum(ctx.as_integer(kept), axis=1)
    return _run(
        ctx, structure, rows, frame, plan, wanted, axes.transform, rank, xp.ones_like(frame.unit)
    )


def _fit_in_own_basis(
    ctx: Context, structure: Structure, rows: RowMap, problem: Problem
) -> tuple[Array, Array, Array]:
    """A least-squares fit from the normal equations, an estimate of their condition, and the
    lengths of the columns.
    """
    xp, size = ctx.xp, ctx.kind.basis_size - 1
    lanes = max(rows.matrix.shape[0], 1 if rows.gain is None else rows.gain.shape[0])
    ones = ctx.full((lanes, ctx.kind.rows), 1)
    normal = weighted_normal(ctx, structure, rows, ones, straight_rows(ctx, problem))
    root = xp.sqrt(diagonal_of(xp, normal))
    probe = ((ctx.jitter[:size] ** 2 * size) % 1 - 0.5) * root
    target = problem.f
    if problem.region is not None:
        centre = problem.region.centre(ctx)
        target = xp.concat([target, centre + problem.region.aim(ctx, -centre)], axis=1)
    target = target if rows.gain is None else target * rows.gain
    right, solve = adjoint(ctx, rows, ctx.conj(target)[:, None, :]), solver_of(ctx, normal)
    if normal.shape[0] == 1:
        found = solve(xp.concat([probe[:, None, :], xp.reshape(right, (1, -1, size))], axis=1))
        answer, x = found[:, 0, :], found[0, 1:, :]
    else:
        found = solve(xp.concat([probe[:, None, :], right], axis=1))
        answer, x = found[:, 0, :], found[:, 1, :]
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
    xp, kind, matrix = ctx.xp, ctx.kind, stacked_rows(ctx, problem.A, problem.C)
    diagonal = kind.simple_discs and (kind.toeplitz or kind.n >= _DIAGONAL_FROM)
    structure = Structure(cones_of(ctx, problem.region), kind.m * kind.toeplitz, kind.n * diagonal)
    small = matrix.shape[1] * kind.n**2 <= _PRODUCT_ENTRIES * min(wanted.shape[0], 16)
    tabled = kind.complex_data and matrix.shape[0] == 1 and kind.n <= _PRODUCTS_UP_TO and small
    products = products_of(ctx, matrix) if tabled and not kind.toeplitz else None
    gather = gather_pattern(ctx) if structure.special else None
    rows, row_length = RowMap(in_row_order(xp, matrix), problem.weights, gather, products), None
    weights = None

    def with_gain(gain: Array) -> RowMap:
        return rows._replace(
            gain=join(xp, [weigh(problem, ctx.full((1, kind.m), 1)), gain], axis=1)
        )

    if problem.C is not None:
        weights = constraint_weights(ctx, problem, scales, plan, unit_of(ctx, scales.data))
        rows = with_gain(weights * math.sqrt(kind.m))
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
    if frame.constraints is not None:
        rows = with_gain(frame.constraints.gain)
    rank = xp.where(usable, ctx.integers(usable.shape, kind.n), 0)
    found = _run(ctx, structure, rows, frame, plan, wanted & usable, None, rank, condition, warm)
    # The probe's entries are below 1/2, so the condition is at least twice its estimate.
    step = xp.sqrt((condition + 1) * (2 * kind.m))[:, None] / columns
    return found, reach_of(ctx, problem, step, weights)
