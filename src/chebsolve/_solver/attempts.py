"""Solve one chunk: let a method offer an answer, judge it, and try again where that fails.

An answer that falls short is first refined. A later attempt starts from what the earlier ones
found. If the best point is infeasible it looks for a feasible one, which is also how
infeasibility is proved. Otherwise it conditions the problem anew around the best point.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._core.arrays import at_least, map_tree, select
from .._core.context import DONE, Context, Stage
from .._core.operands import Operands, Tolerances
from . import tolerances as tol
from .certificate import into_simple_discs, is_decided, measure, prove
from .condition.axes import Axes, Plan, free_axes
from .condition.factor import Factor, orthonormalise
from .condition.joint import joint_axes
from .problem import Problem, prepare
from .refine import accurate_residual, refine_dual, refine_point, without_noise
from .scales import Scales, row_terms, scales_of
from .search import Phase, Search, is_final, keep_best, new_search, solution_of, unless_invalid
from .simplex.attempt import Warm, attempt_simplex
from .solution import Candidate, Solution

_SIMPLEX_ATTEMPTS = 5
_REFINEMENTS = 2  # the second may give multipliers to rows that had none, and zero unknowns
_MATRIX_COPIES = 8  # of its own rows, that a lane holds while it is conditioned or refined


class Task(NamedTuple):
    problem: Problem
    scales: Scales
    factor: Factor | None  # of A, if it serves the whole batch
    warm: Warm | None


def schedule_of(ctx: Context, task: Task) -> tuple[Phase, ...]:
    """The method of each attempt."""
    problem = task.problem
    shared = problem.A.shape[0] == 1 < problem.valid.shape[0]
    own_weights = problem.weights is not None and problem.weights.shape[0] > 1
    sharing = shared and (own_weights or problem.C is not None)
    first = Phase.SHARED_SIMPLEX if sharing else Phase.SIMPLEX
    return (first, *[Phase.SIMPLEX] * (_SIMPLEX_ATTEMPTS - 1))


def _plan(ctx: Context, tolerances: Tolerances, problem: Problem, old: Search) -> Plan:
    xp, point = ctx.xp, old.point
    first, feasible = old.attempts == 0, xp.isfinite(point.needed)
    seek = ~(first | feasible | old.sought_feasible) & (problem.C is not None)
    anchored = ~first & ~seek & xp.isfinite(point.error)
    error = xp.where(feasible & (point.needed > 0), point.needed, point.error)
    budget = tolerances.max_iter - old.last.iterations
    return Plan(old.attempts, seek, anchored, point.z, error, budget)


def _axes(ctx: Context, task: Task, plan: Plan, reduce: bool) -> Axes:
    problem = task.problem
    factor = task.factor or orthonormalise(ctx, problem.A, problem.weights)
    if problem.C is None:
        return free_axes(ctx, factor)
    return joint_axes(ctx, problem, factor, task.scales, plan, reduce)


def _by_simplex(
    ctx: Context, tolerances: Tolerances, task: Task, plan: Plan, old: Search, share: bool
) -> Candidate:
    axes, wanted = _axes(ctx, task, plan, share), task.problem.valid & (old.phase != DONE)
    warm = task.warm and task.warm._replace(use=old.attempts == 0)
    return attempt_simplex(
        ctx, task.problem, task.scales, tolerances, plan, axes, wanted, warm, share
    )


def _scheduled(
    ctx: Context, tolerances: Tolerances, schedule: tuple[Phase, ...], task: Task, new: Search
) -> Search:
    """The search with each lane's next phase."""
    xp, phase = ctx.xp, ctx.xp.full_like(new.phase, DONE)
    for attempts, method in enumerate(schedule):
        phase = xp.where(new.attempts == attempts, int(method), phase)
    spent = is_decided(new.point, new.bound) | (new.last.iterations >= tolerances.max_iter)
    phase = xp.where(
        new.refinements < _REFINEMENTS, int(Phase.REFINE), xp.where(spent, DONE, phase)
    )
    phase = xp.where(is_final(ctx, tolerances, new), DONE, phase)
    return new._replace(phase=unless_invalid(ctx, task.problem, phase))


def _attempt(
    ctx: Context, tolerances: Tolerances, method: Callable[..., Candidate], task: Task, old: Search
) -> Search:
    xp, problem, scales = ctx.xp, task.problem, task.scales
    plan = _plan(ctx, tolerances, problem, old)
    offer = method(ctx, tolerances, task, plan, old)
    dual = offer.dual
    if problem.C is not None:
        # A search for a feasible point has blanked the objective, so those multipliers are void.
        void = plan.seek_feasible[:, None] & (ctx.arange(dual.shape[1]) < ctx.kind.m)
        dual = xp.where(void, 0.0, dual)
    offer = offer._replace(
        z=into_simple_discs(ctx, problem, xp.where(xp.isfinite(offer.z), offer.z, 0.0)),
        dual=dual,
        iterations=old.last.iterations + offer.iterations,
        rank=xp.where(plan.seek_feasible, old.rank, offer.rank),
    )
    point = measure(ctx, problem, scales, tolerances, offer.z)
    new = keep_best(ctx, old, offer, point, prove(ctx, problem, scales, point, dual, offer.rank))
    return new._replace(
        attempts=old.attempts + 1,
        refinements=xp.zeros_like(old.attempts),
        sought_feasible=plan.seek_feasible,
    )


def _refine(ctx: Context, tolerances: Tolerances, task: Task, old: Search) -> Search:
    xp, problem, scales, last = ctx.xp, task.problem, task.scales, old.last
    second = old.refinements > 0
    first = measure(ctx, problem, scales, tolerances, last.z)
    level = xp.where(xp.isfinite(first.needed), at_least(xp, first.needed, 0.0), first.error)
    dual = refine_dual(ctx, problem, scales, tolerances, last.dual, level, second)
    bound = prove(ctx, problem, scales, first, dual, last.rank)

    level = xp.maximum(bound.lower, old.bound.lower) * (1 + tolerances.rtol / 2)
    largest = xp.max(row_terms(ctx, problem, scales, last.z), axis=1)
    exact = first.error <= tol.CANCELLATION * ctx.kind.eps * largest
    level = xp.where((level > 0) | exact, level, first.error)
    z = select(xp, second, without_noise(ctx, problem, scales, last.z), last.z)
    z = refine_point(ctx, problem, scales, tolerances, z, level, (z != 0) | ~second[:, None])
    residual = accurate_residual(ctx, problem.A, z, problem.f)
    point = measure(ctx, problem, scales, tolerances, z, residual)
    # The bound is kept only as far as it holds at both points.
    again = prove(ctx, problem, scales, point, dual, last.rank)
    new = keep_best(ctx, old, last, point, select(ctx.xp, xp.isfinite(point.needed), again, bound))
    return new._replace(refinements=old.refinements + 1)


def stages_of(ctx: Context, tolerances: Tolerances, task: Task) -> list[Stage | None]:
    """The stage of each phase; None for a phase that no lane can enter."""
    problem, schedule = task.problem, schedule_of(ctx, task)
    rows = ctx.kind.m + (0 if problem.C is None else problem.C.shape[1])
    own_bytes = _MATRIX_COPIES * rows * ctx.kind.n * ctx.kind.number_bytes
    work = {
        Phase.SHARED_SIMPLEX: partial(_attempt, ctx, tolerances, partial(_by_simplex, share=True)),
        Phase.SIMPLEX: partial(_attempt, ctx, tolerances, partial(_by_simplex, share=False)),
        Phase.REFINE: partial(_refine, ctx, tolerances),
    }

    def advance(phase: Phase, task: Task, old: Search) -> Search:
        return _scheduled(ctx, tolerances, schedule, task, work[phase](task, old))

    return [
        Stage(partial(advance, phase), task, 0 if phase == schedule[0] else own_bytes)
        if phase in (*schedule, Phase.REFINE)
        else None
        for phase in Phase
    ]


def shared_factor(ctx: Context, operands: Operands) -> Factor | None:
    """The factor of A, if one serves the whole batch."""
    A, weights = operands.A, operands.weights
    if A.shape[0] > 1 or (weights is not None and weights.shape[0] > 1):
        return None
    problem = prepare(ctx, Operands(A, operands.f[:1, ...], weights), 1)
    return orthonormalise(ctx, problem.A, problem.weights)


def task_of(ctx: Context, chunk: Operands, count: int, factor: Factor | None) -> Task:
    problem, warm = prepare(ctx, chunk, count), None
    if chunk.warm_z is not None:
        z, dual = ctx.as_data(chunk.warm_z), ctx.as_data(chunk.warm_dual)
        warm = Warm(z, dual, ctx.as_integer(chunk.warm_basis), problem.valid)
        warm = map_tree(lambda x: ctx.xp.broadcast_to(x, (count, *x.shape[1:])), warm)
    return Task(problem, scales_of(ctx, problem), factor, warm)


def first_search(ctx: Context, task: Task) -> Search:
    return new_search(ctx, task.problem, schedule_of(ctx, task)[0])


def solve_chunk(
    ctx: Context, chunk: Operands, count: int, tolerances: Tolerances, factor: Factor | None
) -> Solution:
    """Solve `count` problems together."""
    task = task_of(ctx, chunk, count, factor)
    end = ctx.engine.run(stages_of(ctx, tolerances, task), first_search(ctx, task))
    return solution_of(ctx, task.problem, tolerances, end)
