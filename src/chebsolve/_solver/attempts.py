"""Solve one chunk: let a method offer an answer, judge it, and try again where that fails."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from .._core.arrays import Array, at_least, map_tree, matvec, select
from .._core.context import DONE, Context, Stage
from .._core.operands import Operands, Tolerances
from . import tolerances as tol
from .accurate import accurate_residual
from .certificate import Point, measure, prove
from .condition.axes import Axes, free_axes
from .condition.factor import Factor, orthonormalise, rank_of
from .condition.joint import joint_axes
from .imbalance import Reach, by_exact_balance, reach_of, within_reach
from .interior.attempt import attempt_conditioned, attempt_in_own_basis
from .layout import (
    callers_basis,
    callers_dual,
    has_cuts,
    has_straight_rows,
    solvers_basis,
    solvers_dual,
)
from .plan import Plan
from .problem import Problem, prepare, snapped, weigh
from .refine import refine_dual, refine_point, without_noise
from .scales import Scales, row_terms, scales_of
from .schedule import REFINEMENTS, Attempt, plan_of, schedule_of, scheduled
from .search import (
    Phase,
    Search,
    has_heavy_row,
    is_final,
    keep_best,
    new_search,
    solution_of,
)
from .simplex.attempt import Warm, attempt_simplex
from .solution import Candidate, Solution
from .units import Units, in_callers_units, in_units, is_extreme, start_in_units, units_of

_MATRIX_COPIES = 8  # of its own rows, that a lane holds while it is conditioned or refined


class Task(NamedTuple):
    problem: Problem
    scales: Scales
    factor: Factor | None  # of A, if it serves the whole batch
    warm: Warm | None
    units: Units | None  # that the rest is in


Offer = tuple[Candidate, Reach]


def _axes(ctx: Context, task: Task, plan: Plan, reduce: bool) -> tuple[Axes, Reach]:
    xp, problem = ctx.xp, task.problem
    factor = task.factor or orthonormalise(ctx, problem.A, problem.weights)
    if problem.region is None:
        axes = held = free_axes(ctx, factor)
    else:
        axes = held = joint_axes(ctx, problem, factor, task.scales, plan, reduce)
    if has_straight_rows(ctx.kind):  # their weights are guesses, so A alone must hold z
        held = free_axes(ctx, factor)
    step = xp.sum(xp.abs(held.transform), axis=2)  # squares could overflow
    if held is not axes:
        step = xp.where((rank_of(ctx, factor) == ctx.kind.n)[:, None], step, xp.inf)
    return axes, reach_of(ctx, problem, step, held.weights)


def _by_simplex(
    ctx: Context, tolerances: Tolerances, task: Task, plan: Plan, old: Search, share: bool
) -> Offer:
    (axes, reach), wanted = _axes(ctx, task, plan, share), task.problem.valid & (old.phase != DONE)
    warm = task.warm and task.warm._replace(use=old.turn == 0)
    if ctx.kind.interior and not share:
        offered = Warm(*old.last[:3], (old.turn > 0) & (plan.retries == 0) & plan.anchored)
        warm = offered if warm is None else select(ctx.xp, warm.use, warm, offered)
    found = attempt_simplex(
        ctx, task.problem, task.scales, tolerances, plan, axes, wanted, warm, share
    )
    return found, reach


def _by_interior(
    ctx: Context, tolerances: Tolerances, task: Task, plan: Plan, old: Search, own_basis: bool
) -> Offer:
    problem, scales, wanted = task.problem, task.scales, task.problem.valid & (old.phase != DONE)
    if own_basis:
        # Where it can, the simplex has had its try at the warm start.
        warm = None if task.warm is None or has_cuts(ctx.kind) else task.warm[:2]
        return attempt_in_own_basis(ctx, problem, scales, tolerances, plan, wanted, warm)
    axes, reach = _axes(ctx, task, plan, False)
    return attempt_conditioned(ctx, problem, scales, tolerances, plan, axes, wanted), reach


def _attempt(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    method: Callable[..., Offer],
    task: Task,
    old: Search,
    *,
    ranked: bool,
) -> Search:
    xp, problem, scales = ctx.xp, task.problem, task.scales
    plan = plan_of(ctx, tolerances, schedule, problem, old)
    offer, reach = method(ctx, tolerances, task, plan, old)
    dual = offer.dual
    if problem.C is not None:
        # A search for a feasible point has blanked the objective, so those multipliers are void.
        void = plan.seek_feasible[:, None] & (ctx.arange(dual.shape[1]) < ctx.kind.m)
        dual = xp.where(void, 0.0, dual)
    offer = offer._replace(
        z=snapped(ctx, problem, xp.where(xp.isfinite(offer.z), offer.z, 0.0)),
        dual=dual,
        iterations=old.last.iterations + offer.iterations,
        rank=xp.where(plan.seek_feasible, old.rank, offer.rank),
    )
    point = measure(ctx, problem, scales, tolerances, offer.z)
    discount = within_reach(ctx, reach)
    bound = prove(ctx, problem, scales, tolerances, point, dual, offer.rank, discount)
    new = keep_best(ctx, old, offer, point, bound)
    if not ranked:
        # A skipped lane offers z = 0, which may be right, but its rank is not yet known.
        skipped = (offer.rank == 0) & (plan.budget > 0)
        new = ctx.engine.unless(skipped, lambda: old._replace(last=offer), new)
    # There is nothing to refine in an attempt that gave way to the next before it was through.
    cut_short = (offer.iterations - old.last.iterations >= plan.budget) | (offer.rank == 0)
    passed_over = cut_short & (offer.iterations < tolerances.max_iter) & ~plan.seek_feasible
    return new._replace(
        turn=old.turn + 1,
        refinements=xp.where(passed_over, REFINEMENTS, xp.zeros_like(old.turn)),
        sought_feasible=plan.seek_feasible,
    )


def _refine(ctx: Context, tolerances: Tolerances, task: Task, old: Search) -> Search:
    xp, problem, scales, last = ctx.xp, task.problem, task.scales, old.last
    second = old.refinements > 0
    first = measure(ctx, problem, scales, tolerances, last.z)
    level = xp.where(xp.isfinite(first.needed), at_least(xp, first.needed, 0.0), first.error)
    dual = refine_dual(ctx, problem, scales, tolerances, last.dual, level, second)
    discount, leans = by_exact_balance(ctx, problem, scales, last.z, level, dual)
    lowered = last._replace(rank=last.rank - ctx.as_integer(leans & (last.rank == ctx.kind.n)))

    def with_proof(search: Search, point: Point) -> Search:
        bound = prove(ctx, problem, scales, tolerances, point, dual, lowered.rank, discount)
        return keep_best(ctx, search, lowered, point, bound)._replace(last=last)

    new = with_proof(old, first)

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
        best = select(xp, has_heavy_row(ctx, new), accurately(new.point.z), new.point)
        return with_proof(new._replace(point=best), accurately(z))

    new = ctx.engine.where_needed(~is_final(ctx, new), with_point_refined, new)
    return new._replace(refinements=old.refinements + 1)


def stages_of(ctx: Context, tolerances: Tolerances, task: Task) -> list[Stage | None]:
    """The stage of each phase; None for a phase that no lane can enter."""
    schedule = schedule_of(ctx, task.problem, task.warm is not None)
    own_bytes = _MATRIX_COPIES * ctx.kind.rows * ctx.kind.n * ctx.kind.number_bytes
    methods: dict[Phase, Callable[..., Offer]] = {
        Phase.INTERIOR_IN_OWN_BASIS: partial(_by_interior, own_basis=True),
        Phase.INTERIOR: partial(_by_interior, own_basis=False),
        Phase.SHARED_SIMPLEX: partial(_by_simplex, share=True),
        Phase.SIMPLEX: partial(_by_simplex, share=False),
    }
    attempt = partial(_attempt, ctx, tolerances, schedule)
    work = {
        phase: partial(attempt, method, ranked=phase != Phase.INTERIOR_IN_OWN_BASIS)
        for phase, method in methods.items()
    }
    work[Phase.REFINE] = partial(_refine, ctx, tolerances)

    def advance(phase: Phase, task: Task, old: Search) -> Search:
        return scheduled(ctx, tolerances, schedule, task.problem, work[phase](task, old))

    return [
        Stage(partial(advance, phase), task, 0 if phase == schedule[0].phase else own_bytes)
        if phase in (*(x.phase for x in schedule), Phase.REFINE)
        else None
        for phase in Phase
    ]


def shared_factor(ctx: Context, operands: Operands) -> Factor | None:
    """The factor of A, if one serves the whole batch and is sure to be needed."""
    A, weights = operands.A, operands.weights
    if ctx.kind.interior or A.shape[0] > 1 or (weights is not None and weights.shape[0] > 1):
        return None
    problem = prepare(ctx, Operands(A, operands.f[:1, ...], weights), 1)
    return orthonormalise(ctx, problem.A, problem.weights)


def _may_follow(ctx: Context, problem: Problem, warm: Warm) -> bool:
    """Whether a few Newton steps or pivots are likely to carry most warm starts to the new data.

    They cannot if many rows have risen above the lowest of those that were active.
    """
    xp = ctx.xp

    def mostly() -> Array:
        size = weigh(problem, xp.abs(matvec(problem.A, warm.z) - problem.f))
        active = warm.dual[:, : ctx.kind.m] != 0
        above = size > xp.min(xp.where(active, size, xp.inf), axis=1, keepdims=True)
        few = xp.count_nonzero(above & ~active, axis=1) <= ctx.kind.basis_size
        return 2 * xp.count_nonzero(few, axis=0, keepdims=True) >= few.shape[0]

    return ctx.engine.may_hold(mostly)


def task_of(ctx: Context, chunk: Operands, count: int, factor: Factor | None) -> Task:
    problem, warm = prepare(ctx, chunk, count), None
    scales = scales_of(ctx, problem)
    if (units := units_of(ctx, problem, scales)) is not None:
        problem, factor = in_units(ctx, problem, units), None
        scales = scales_of(ctx, problem)
    if chunk.warm_z is not None:
        z, dual = ctx.as_data(chunk.warm_z), solvers_dual(ctx, ctx.as_data(chunk.warm_dual))
        warm = Warm(z, dual, solvers_basis(ctx, ctx.as_integer(chunk.warm_basis)), problem.valid)
        warm = map_tree(lambda x: ctx.xp.broadcast_to(x, (count, *x.shape[1:])), warm)
        if units is not None:
            warm = Warm(*start_in_units(ctx, warm.z, warm.dual, units), *warm[2:])
        if ctx.kind.interior and has_cuts(ctx.kind) and not _may_follow(ctx, problem, warm):
            warm = None
    return Task(problem, scales, factor, warm, units)


def answer_to(ctx: Context, tolerances: Tolerances, task: Task, end: Search) -> Solution:
    solution = solution_of(ctx, task.problem, tolerances, end)
    if task.units is not None:
        solution = in_callers_units(ctx, task.problem, task.scales, task.units, solution)
    return solution._replace(
        dual=callers_dual(ctx, solution.dual), basis=callers_basis(ctx, solution.basis)
    )


def is_unusual(ctx: Context, task: Task, first: Search) -> Array:
    """Whether a first attempt was wrong to take the data for `ordinary`, and so is void."""
    unusual = is_extreme(ctx, task.problem, task.scales)
    if first_phase(ctx, task) != Phase.INTERIOR_IN_OWN_BASIS:
        unusual |= first.last.rank < ctx.kind.n
    return unusual & task.problem.valid


def first_phase(ctx: Context, task: Task) -> Phase:
    return schedule_of(ctx, task.problem, task.warm is not None)[0].phase


def first_search(ctx: Context, task: Task) -> Search:
    return new_search(ctx, task.problem, first_phase(ctx, task))


def solve_chunk(
    ctx: Context, chunk: Operands, count: int, tolerances: Tolerances, factor: Factor | None
) -> Solution:
    """Solve `count` problems together."""
    task = task_of(ctx, chunk, count, factor)
    end = ctx.engine.run(stages_of(ctx, tolerances, task), first_search(ctx, task))
    return answer_to(ctx, tolerances, task, end)
