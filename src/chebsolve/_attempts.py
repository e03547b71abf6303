"""Solve one chunk: condition, run the simplex, certify, and try again where that fails.

A later attempt starts from what the earlier ones found. If the best point is infeasible it
looks for a feasible one, which is also how infeasibility is proved. Otherwise it conditions
the problem anew around the best point.
"""

import math
from functools import partial
from typing import NamedTuple

from ._arrays import Array, map_tree, matvec, reciprocal, select
from ._certificate import Bound, Point, measure, prove
from ._condition.constrained import condition_constrained
from ._condition.factor import Factor, factorise
from ._condition.frame import Frame, Plan
from ._condition.free import condition_free
from ._condition.realify import from_point, to_point
from ._context import DONE, Context, Stage
from ._problem import Operands, Problem, Tolerances, prepare
from ._scales import Scales, scales_of
from ._simplex.proof import merge_cuts
from ._simplex.run import Answer, Guess, run_simplex
from ._status import Status

_MAX_ATTEMPTS = 5


class Outcome(NamedTuple):
    """The array fields of a `Result`."""

    z: Array
    error: Array
    lower_bound: Array
    violation: Array
    status: Array
    iterations: Array
    dual: Array
    basis: Array


class _Warm(NamedTuple):
    z: Array
    dual: Array
    basis: Array


class _Task(NamedTuple):
    problem: Problem
    factor: Factor
    scales: Scales
    warm: _Warm | None


class _Standing(NamedTuple):
    """The best that the attempts so far have found."""

    phase: Array
    attempts: Array
    pivots: Array
    sought_feasible: Array  # in the last attempt
    point: Point
    bound: Bound
    basis: Array


def _row_count(ctx: Context, problem: Problem) -> int:
    return ctx.kind.m + (0 if problem.C is None else int(problem.C.shape[1]))


def _row_gain(ctx: Context, frame: Frame, row: Array) -> Array:
    """What each of these rows was multiplied by in conditioning, beyond its weight."""
    xp, m = ctx.xp, ctx.kind.m
    if frame.disc_gain is None:
        return ctx.full((1, 1), 1)
    lanes = ctx.arange(row.shape[0])[:, None]
    return xp.where(row < m, 1.0, frame.disc_gain[lanes, xp.where(row < m, 0, row - m)])


def _scatter(ctx: Context, row: Array, values: Array, length: int) -> Array:
    """A dense vector from (row, value) pairs, with no item assignment.

    Splitting a row number into two digits turns the scatter into a small matrix product.
    """
    xp, base = ctx.xp, math.isqrt(length - 1) + 1
    digits = ctx.arange(base)
    high = ctx.as_real((row // base)[:, None, :] == digits[:, None])
    low = ctx.as_real((row % base)[:, :, None] == digits)
    dense = ctx.combine([(high * part[:, None, :]) @ low for part in ctx.parts(values)])
    return xp.reshape(dense, (row.shape[0], -1))[:, :length]


def _guess(ctx: Context, task: _Task, frame: Frame, use: Array) -> Guess | None:
    """Carry a warm start into the program's coordinates."""
    if task.warm is None:
        return None
    xp, (z, dual, basis) = ctx.xp, task.warm
    known = (basis[:, :, 0] >= 0) & (basis[:, :, 0] < _row_count(ctx, task.problem))
    row = xp.where(known, basis[:, :, 0], -1)
    multiplier = dual[ctx.arange(row.shape[0])[:, None], xp.where(known, row, 0)]
    multiplier = merge_cuts(ctx, row, multiplier * reciprocal(xp, _row_gain(ctx, frame, row)))
    # Merging counted a paired row twice.
    copies = xp.sum(ctx.as_real(row[:, :, None] == row[:, None, :]), axis=2)
    x = matvec(frame.inverse, z - frame.origin) * (1 / frame.unit)[:, None]
    use = use & xp.all(xp.isfinite(x), axis=1) & xp.any(known, axis=1)
    angle = xp.where(known, ctx.as_real(basis[:, :, 1]), 0.0)
    return Guess(use, to_point(ctx, x), row, angle, multiplier / copies)


def _to_caller(
    ctx: Context, problem: Problem, frame: Frame, answer: Answer
) -> tuple[Array, Array, Array]:
    """z, the dense multipliers and the basis of an answer."""
    xp, n, proof = ctx.xp, ctx.kind.n, answer.proof
    z = frame.origin + matvec(frame.transform, from_point(ctx, answer.point)) * frame.unit[:, None]
    rows = _row_count(ctx, problem)
    if rows > ctx.kind.m + ctx.kind.l:
        fixed = ctx.as_data(ctx.in_field(problem.centre[:, -n:]))
        z = xp.where(problem.radius[:, -n:] == 0, fixed, z)
    dual = _scatter(ctx, proof.row, proof.multiplier * _row_gain(ctx, frame, proof.row), rows)
    angle = ctx.as_integer(answer.angle) % ctx.kind.p
    return z, dual, xp.stack([answer.row, angle], axis=2)


def _is_decided(point: Point, bound: Bound) -> Array:
    return (point.feasible & (bound.lower >= point.needed)) | (bound.lower == math.inf)


def _attempt(ctx: Context, tolerances: Tolerances, task: _Task, old: _Standing) -> _Standing:
    xp, problem, scales = ctx.xp, task.problem, task.scales
    first = old.attempts == 0
    seek = ~(first | old.point.feasible | old.sought_feasible) & (problem.C is not None)
    anchored = ~first & ~seek & xp.isfinite(old.point.error)
    plan = Plan(old.attempts, seek, anchored, old.point.z, old.point.error, old.pivots)

    condition = condition_free if problem.C is None else condition_constrained
    program, frame = condition(
        ctx, problem, task.factor, scales, tolerances, plan, task.warm is not None
    )
    wanted = problem.valid & (old.phase != DONE)
    answer = run_simplex(ctx, program, wanted, _guess(ctx, task, frame, first))
    z, dual, basis = _to_caller(ctx, problem, frame, answer)
    # A search for a feasible point has blanked the objective, so its multipliers mean nothing.
    dual = xp.where(seek[:, None] & (ctx.arange(dual.shape[1]) < ctx.kind.m), 0.0, dual)
    point = measure(ctx, problem, scales, tolerances, z)
    bound = prove(ctx, problem, scales, tolerances, point, dual)

    closer = xp.where(
        old.point.feasible,
        point.feasible & (point.error < old.point.error),
        point.feasible | (point.violation < old.point.violation),
    )
    wins = first | _is_decided(point, bound)
    stronger = wins | (bound.lower > old.bound.lower)
    point = select(xp, wins | closer, point, old.point)
    bound = select(xp, stronger, bound, old.bound)

    attempts, pivots = old.attempts + 1, old.pivots + answer.pivots
    spent = (attempts >= _MAX_ATTEMPTS) | (pivots >= tolerances.max_iter)
    phase = xp.where(_is_decided(point, bound) | spent | ~wanted, DONE, old.phase)
    basis = select(xp, stronger, basis, old.basis)
    return _Standing(phase, attempts, pivots, seek, point, bound, basis)


def _nothing_found(ctx: Context, problem: Problem) -> _Standing:
    xp, count = ctx.xp, problem.valid.shape[0]
    unknown, none = ctx.full((count,), xp.nan), ctx.integers((count,), 0)
    z = ctx.full((count, ctx.kind.n), xp.nan, ctx.data_dtype)
    dual = ctx.full((count, _row_count(ctx, problem)), 0, ctx.data_dtype)
    return _Standing(
        phase=none,
        attempts=none,
        pivots=none,
        sought_feasible=none > 0,
        point=Point(z, unknown, unknown, none > 0, unknown),
        bound=Bound(dual, unknown),
        basis=ctx.integers((count, ctx.kind.basis_size, 2), -1),
    )


def _outcome(ctx: Context, problem: Problem, tolerances: Tolerances, end: _Standing) -> Outcome:
    xp, kind, point, bound = ctx.xp, ctx.kind, end.point, end.bound
    status = xp.full_like(end.phase, int(Status.INACCURATE))
    for verdict, holds in (
        (Status.MAX_ITER, end.pivots >= tolerances.max_iter),
        (Status.OPTIMAL, _is_decided(point, bound)),
        (Status.INFEASIBLE, bound.lower == xp.inf),
        (Status.INVALID_INPUT, ~problem.valid),
    ):
        status = xp.where(holds, int(verdict), status)
    dual = bound.dual
    if dual.shape[1] == kind.m + kind.l:
        dual = xp.concat([dual, ctx.full((dual.shape[0], kind.n), 0, dual.dtype)], axis=1)
    status, pivots, basis = (xp.astype(x, xp.int32) for x in (status, end.pivots, end.basis))
    z = ctx.in_field(point.z)
    return Outcome(z, point.error, bound.lower, point.violation, status, pivots, dual, basis)


def blank_outcome(ctx: Context, count: int) -> Outcome:
    """Zeros in the shapes and types of the outcome of `count` problems."""
    kind, int32 = ctx.kind, ctx.xp.int32
    return Outcome(
        z=ctx.full((count, kind.n), 0, ctx.z_dtype),
        error=ctx.full((count,), 0),
        lower_bound=ctx.full((count,), 0),
        violation=ctx.full((count,), 0),
        status=ctx.full((count,), 0, int32),
        iterations=ctx.full((count,), 0, int32),
        dual=ctx.full((count, kind.m + kind.l + kind.n), 0, ctx.data_dtype),
        basis=ctx.full((count, kind.basis_size, 2), 0, int32),
    )


def shared_factor(ctx: Context, operands: Operands) -> Factor | None:
    """The factor of A, if one serves the whole batch."""
    A, weights = operands.A, operands.weights
    if A.shape[0] > 1 or (weights is not None and weights.shape[0] > 1):
        return None
    return factorise(ctx, prepare(ctx, Operands(A, operands.f[:1, ...], weights), 1))


def solve_chunk(
    ctx: Context, chunk: Operands, count: int, tolerances: Tolerances, factor: Factor | None
) -> Outcome:
    """Solve `count` problems together."""
    problem = prepare(ctx, chunk, count)
    factor = factorise(ctx, problem) if factor is None else factor
    warm = None
    if chunk.warm_z is not None:
        warm = _Warm(
            ctx.as_data(chunk.warm_z),
            ctx.as_data(chunk.warm_dual),
            ctx.as_integer(chunk.warm_basis),
        )
        warm = map_tree(lambda x: ctx.xp.broadcast_to(x, (count, *x.shape[1:])), warm)
    task = _Task(problem, factor, scales_of(ctx, problem, factor.columns), warm)
    stage = Stage(partial(_attempt, ctx, tolerances), task)
    # Invalid lanes go through the motions, so that their neighbours round as they always do.
    nothing = _nothing_found(ctx, problem)
    end = select(ctx.xp, problem.valid, ctx.engine.run([stage], nothing), nothing)
    return _outcome(ctx, problem, tolerances, end)
