"""Solve one chunk: condition, run the simplex, certify, and try again where that fails.

A later attempt starts from what the earlier ones found. If the best point is infeasible it
looks for a feasible one, which is also how infeasibility is proved. Otherwise it conditions
the problem anew around the best point.
"""

import math
from functools import partial
from typing import NamedTuple

from .._core.arrays import Array, map_tree, select
from .._core.context import DONE, Context, Stage
from .._core.operands import Operands, Tolerances
from .._status import Status
from .certificate import Bound, Point, measure, prove
from .condition.constrained import condition_constrained
from .condition.factor import Factor, factorise
from .condition.frame import Plan
from .condition.free import condition_free
from .outcome import Outcome
from .problem import Problem, prepare
from .scales import Scales, scales_of
from .simplex.run import run_simplex
from .simplex.translate import Warm, row_count, to_caller, to_guess

_MAX_ATTEMPTS = 5


class _Task(NamedTuple):
    problem: Problem
    factor: Factor
    scales: Scales
    warm: Warm | None


class _Standing(NamedTuple):
    """The best that the attempts so far have found."""

    phase: Array
    attempts: Array
    pivots: Array
    sought_feasible: Array  # in the last attempt
    point: Point
    bound: Bound
    basis: Array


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
    guess = None if task.warm is None else to_guess(ctx, problem, frame, task.warm, first)
    answer = run_simplex(ctx, program, wanted, guess)
    z, dual, basis = to_caller(ctx, problem, frame, answer)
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
    dual = ctx.full((count, row_count(ctx, problem)), 0, ctx.data_dtype)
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
        warm = Warm(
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
