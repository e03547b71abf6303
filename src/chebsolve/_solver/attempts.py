"""Solve one chunk: let a method offer an answer, judge it, and try again where that fails.

An answer that falls short is first refined. A later attempt starts from what the earlier ones
found. If the best point is infeasible it looks for a feasible one, which is also how
infeasibility is proved. Otherwise it conditions the problem anew around the best point.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

from .._core.arrays import Array, at_least, map_tree, select
from .._core.context import DONE, Context, Stage
from .._core.operands import Operands, Tolerances
from . import tolerances as tol
from .certificate import Point, into_simple_discs, is_decided, measure, prove
from .condition.axes import Axes, Plan, free_axes
from .condition.factor import Factor, orthonormalise
from .condition.joint import joint_axes
from .interior.attempt import attempt_conditioned, attempt_in_own_basis
from .problem import Problem, prepare
from .refine import accurate_residual, refine_dual, refine_point, without_noise
from .scales import Scales, row_terms, scales_of
from .search import (
    Phase,
    Search,
    has_heavy_row,
    is_final,
    keep_best,
    new_search,
    solution_of,
    unless_invalid,
)
from .simplex.attempt import Warm, attempt_simplex
from .solution import Candidate, Solution

_SIMPLEX_ATTEMPTS = 5
_WARM_PIVOTS = 4
_REFINEMENTS = 2  # the second may give multipliers to rows that had none, and zero unknowns
_MATRIX_COPIES = 8  # of its own rows, that a lane holds while it is conditioned or refined


class Task(NamedTuple):
    problem: Problem
    scales: Scales
    factor: Factor | None  # of A, if it serves the whole batch
    warm: Warm | None


class Attempt(NamedTuple):
    phase: Phase
    retries: int = 0  # earlier attempts by the same method that this one is to improve on
    afresh: bool = False  # ignore the best point so far
    limit: int = 2**31 - 1  # of iterations


def schedule_of(ctx: Context, task: Task) -> tuple[Attempt, ...]:
    problem = task.problem
    if ctx.kind.offered:
        return (Attempt(Phase.OFFERED, afresh=True),)
    shared = problem.A.shape[0] == 1 < problem.valid.shape[0]
    own_weights = problem.weights is not None and problem.weights.shape[0] > 1
    sharing = shared and (own_weights or problem.C is not None)
    first = Attempt(Phase.SHARED_SIMPLEX if sharing else Phase.SIMPLEX, afresh=True)
    retries = [Attempt(Phase.SIMPLEX, k) for k in range(1, _SIMPLEX_ATTEMPTS)]
    if not ctx.kind.interior:
        return (first, *retries)
    interior = [Attempt(x, afresh=True) for x in (Phase.INTERIOR_IN_OWN_BASIS, Phase.INTERIOR)]
    if ctx.kind.polygons and ctx.kind.complex_data:
        interior = interior[1:]  # it can only give the simplex a start
    if task.warm is not None:
        # An interior method gains little from a start, but Newton's method or a few pivots may
        # need nothing more.
        interior.insert(0, first._replace(limit=_WARM_PIVOTS))
    return (*interior, Attempt(Phase.SIMPLEX), *retries)


def _of_attempt(ctx: Context, attempts: Array, values: Sequence[int], after: int) -> Array:
    """Each lane's entry of a table with one value an attempt."""
    found = ctx.xp.full_like(attempts, after)
    for number, value in enumerate(values):
        if value != after:
            found = ctx.xp.where(attempts == number, int(value), found)
    return found


def _handover(schedule: tuple[Attempt, ...]) -> int:
    """The number of the attempt in which the simplex takes over from the interior method."""
    return len(schedule) - _SIMPLEX_ATTEMPTS


def _wants_newton(ctx: Context, tolerances: Tolerances) -> Array:
    """Whether more digits are asked for than interior steps can give."""
    if not (ctx.kind.interior and ctx.kind.smooth) or ctx.kind.offered:
        return False
    return tolerances.rtol * tolerances.care < tol.least_interior_gap(ctx.kind.eps, True)


def _plan(
    ctx: Context, tolerances: Tolerances, schedule: tuple[Attempt, ...], task: Task, old: Search
) -> Plan:
    xp, point = ctx.xp, old.point
    _, retries, afresh, limits = zip(*schedule, strict=True)
    fresh, feasible = _of_attempt(ctx, old.attempts, afresh, 0) > 0, xp.isfinite(point.needed)
    seek = ~(fresh | feasible | old.sought_feasible) & (task.problem.C is not None)
    anchored = ~fresh & ~seek & xp.isfinite(point.error)
    error = xp.where(feasible & (point.needed > 0), point.needed, point.error)
    limit = _of_attempt(ctx, old.attempts, limits, schedule[-1].limit)
    if ctx.kind.interior:  # a proven answer gets Newton's method, but no long run of pivots
        limit = xp.where(is_decided(point, old.bound), _WARM_PIVOTS, limit)
    budget = xp.minimum(tolerances.max_iter - old.last.iterations, limit)
    return Plan(_of_attempt(ctx, old.attempts, retries, 0), seek, anchored, point.z, error, budget)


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
    if ctx.kind.interior and not share:
        offered = Warm(*old.last[:3], (old.attempts > 0) & (plan.retries == 0) & plan.anchored)
        warm = (
            offered
            if warm is None
            else select(ctx.xp, warm.use, _trimmed(warm, offered.dual), offered)
        )
    return attempt_simplex(
        ctx, task.problem, task.scales, tolerances, plan, axes, wanted, warm, share
    )


def _trimmed(warm: Warm, like: Array) -> Warm:
    """A caller's result has multipliers for simple discs, even if there are none."""
    return warm._replace(dual=warm.dual[:, : like.shape[1]])


def _by_interior(
    ctx: Context, tolerances: Tolerances, task: Task, plan: Plan, old: Search, own_basis: bool
) -> Candidate:
    problem, scales, wanted = task.problem, task.scales, task.problem.valid & (old.phase != DONE)
    if own_basis:
        return attempt_in_own_basis(ctx, problem, scales, tolerances, plan, wanted)
    axes = _axes(ctx, task, plan, False)
    return attempt_conditioned(ctx, problem, scales, tolerances, plan, axes, wanted)


def _as_offered(
    ctx: Context, tolerances: Tolerances, task: Task, plan: Plan, old: Search
) -> Candidate:
    assert task.warm is not None
    z, dual, basis, _ = _trimmed(task.warm, old.last.dual)
    return Candidate(z, dual, basis, old.attempts, old.attempts + ctx.kind.n)


def _scheduled(
    ctx: Context, tolerances: Tolerances, schedule: tuple[Attempt, ...], task: Task, new: Search
) -> Search:
    """The search with each lane's next phase."""
    xp = ctx.xp
    spent = is_decided(new.point, new.bound) | (new.last.iterations >= tolerances.max_iter)
    phase = xp.where(spent, DONE, _of_attempt(ctx, new.attempts, [x.phase for x in schedule], DONE))
    phase = xp.where(new.refinements < _REFINEMENTS, int(Phase.REFINE), phase)
    phase = xp.where(is_final(ctx, new), DONE, phase)
    if (wanted := _wants_newton(ctx, tolerances)) is not False:
        # An answer that is nearly right goes straight on to Newton's method, proven or not.
        handover, point = _handover(schedule), new.point
        gap = tol.NEARLY_RIGHT * tol.least_interior_gap(ctx.kind.eps, True) * point.error
        near = (
            (new.bound.lower > point.needed - gap)
            & (new.bound.lower > 0)
            & xp.isfinite(point.needed)
        )
        onward = wanted & near & (new.attempts <= handover) & (new.phase <= int(Phase.INTERIOR))
        onward &= new.last.iterations < tolerances.max_iter
        phase = xp.where(onward, int(Phase.SIMPLEX), phase)
        new = new._replace(attempts=xp.where(onward, handover, new.attempts))
    return new._replace(phase=unless_invalid(ctx, task.problem, phase))


def _attempt(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    method: Callable[..., Candidate],
    task: Task,
    old: Search,
) -> Search:
    xp, problem, scales = ctx.xp, task.problem, task.scales
    plan = _plan(ctx, tolerances, schedule, task, old)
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
    # There is nothing to refine in an attempt that gave way to the next before it was through.
    cut_short = (offer.iterations - old.last.iterations >= plan.budget) | (offer.rank == 0)
    passed_over = cut_short & (offer.iterations < tolerances.max_iter) & ~plan.seek_feasible
    return new._replace(
        attempts=old.attempts + 1,
        refinements=xp.where(passed_over, _REFINEMENTS, xp.zeros_like(old.attempts)),
        sought_feasible=plan.seek_feasible,
    )


def _refine(ctx: Context, tolerances: Tolerances, task: Task, old: Search) -> Search:
    xp, problem, scales, last = ctx.xp, task.problem, task.scales, old.last
    second = old.refinements > 0
    first = measure(ctx, problem, scales, tolerances, last.z)
    level = xp.where(xp.isfinite(first.needed), at_least(xp, first.needed, 0.0), first.error)
    dual = refine_dual(ctx, problem, scales, tolerances, last.dual, level, second)
    bound = prove(ctx, problem, scales, first, dual, last.rank)
    new = keep_best(ctx, old, last, first, bound)

    def accurately(z: Array) -> Point:
        residual = accurate_residual(ctx, problem.A, z, problem.f)
        return measure(ctx, problem, scales, tolerances, z, residual)

    def with_point_refined() -> Search:
        level = new.bound.lower * (1 + tolerances.rtol / 2)
        largest = xp.max(row_terms(ctx, problem, scales, last.z), axis=1)
        exact = first.error <= tol.CANCELLATION * ctx.kind.eps * largest
        level = xp.where((level > 0) | exact, level, first.error)
        z = select(xp, second, without_noise(ctx, problem, scales, last.z), last.z)
        z = refine_point(ctx, problem, scales, tolerances, z, level, (z != 0) | ~second[:, None])
        point, true = accurately(z), accurately(new.point.z)
        best = new._replace(point=new.point._replace(error=true.error))
        best = select(xp, has_heavy_row(ctx, new), best, new)
        return keep_best(
            ctx, best, last, point, prove(ctx, problem, scales, point, dual, last.rank)
        )

    new = ctx.engine.where_needed(~is_final(ctx, new), with_point_refined, new)
    return new._replace(refinements=old.refinements + 1)


def stages_of(ctx: Context, tolerances: Tolerances, task: Task) -> list[Stage | None]:
    """The stage of each phase; None for a phase that no lane can enter."""
    problem, schedule = task.problem, schedule_of(ctx, task)
    rows = ctx.kind.m + (0 if problem.C is None else problem.C.shape[1])
    own_bytes = _MATRIX_COPIES * rows * ctx.kind.n * ctx.kind.number_bytes
    methods: dict[Phase, Callable[..., Candidate]] = {
        Phase.INTERIOR_IN_OWN_BASIS: partial(_by_interior, own_basis=True),
        Phase.INTERIOR: partial(_by_interior, own_basis=False),
        Phase.SHARED_SIMPLEX: partial(_by_simplex, share=True),
        Phase.SIMPLEX: partial(_by_simplex, share=False),
        Phase.OFFERED: _as_offered,
    }
    work = {k: partial(_attempt, ctx, tolerances, schedule, x) for k, x in methods.items()}
    work[Phase.REFINE] = partial(_refine, ctx, tolerances)

    def advance(phase: Phase, task: Task, old: Search) -> Search:
        return _scheduled(ctx, tolerances, schedule, task, work[phase](task, old))

    return [
        Stage(partial(advance, phase), task, 0 if phase == schedule[0].phase else own_bytes)
        if phase in (*(x.phase for x in schedule), Phase.REFINE)
        else None
        for phase in Phase
    ]


def shared_factor(ctx: Context, operands: Operands) -> Factor | None:
    """The factor of A, if one serves the whole batch and is sure to be needed."""
    A, weights = operands.A, operands.weights
    if (
        ctx.kind.interior
        or ctx.kind.offered
        or A.shape[0] > 1
        or (weights is not None and weights.shape[0] > 1)
    ):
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
    return new_search(ctx, task.problem, schedule_of(ctx, task)[0].phase)


def solve_chunk(
    ctx: Context, chunk: Operands, count: int, tolerances: Tolerances, factor: Factor | None
) -> Solution:
    """Solve `count` problems together."""
    task = task_of(ctx, chunk, count, factor)
    end = ctx.engine.run(stages_of(ctx, tolerances, task), first_search(ctx, task))
    return solution_of(ctx, task.problem, tolerances, end)
