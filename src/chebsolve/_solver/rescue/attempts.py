"""The rescue's loop. Each lane takes attempts and refinements as the schedule sends it."""

from functools import partial

from ..._core.arrays import Array, at_least, select
from ..._core.context import DONE, Context, Stage
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.accurate import accurate_residual
from ..certificate.decision import Decision
from ..certificate.imbalance import by_exact_balance
from ..certificate.proof import Point, has_heavy_row, is_final, measure, prove
from ..first_pass import Judged, certify
from ..methods import Method, run_method
from ..plan import Plan
from ..problem.scales import row_terms
from ..simplex.attempt import Warm
from ..task import Task
from .refine import refine_dual, refine_point
from .schedule import REFINEMENTS, Attempt, plan_of, schedule_of, scheduled
from .search import REFINE, Search, best_decision, keep_best, new_search

_MATRIX_COPIES = 8  # of its own rows, that a lane holds while it is conditioned or refined


def _warm_start(ctx: Context, task: Task, method: Method, plan: Plan, old: Search) -> Warm | None:
    """The caller's, in the first pass; the interior method's answer, at the handover."""
    warm = task.warm and task.warm._replace(use=old.turn == 0)
    if not (ctx.kind.interior and method == Method.SIMPLEX):
        return warm
    assert plan.anchor is not None
    offered = Warm(*old.last[:3], (old.turn > 0) & ~plan.cautious & plan.anchor.is_origin)
    return offered if warm is None else select(ctx.xp, warm.use, warm, offered)


def _taken_in(
    ctx: Context, tolerances: Tolerances, plan: Plan, old: Search, judged: Judged
) -> Search:
    """The search after one more attempt."""
    xp, (offer, point, bound, skipped) = ctx.xp, judged
    last = offer._replace(iterations=old.last.iterations + offer.iterations)
    new = keep_best(ctx, old, last, point, bound)
    if skipped is not None:
        new = ctx.engine.unless(skipped & (plan.budget > 0), lambda: old._replace(last=last), new)
    # There is nothing to refine in an attempt that gave way to the next before it was through.
    cut_short = (offer.iterations >= plan.budget) | (offer.rank == 0)
    passed_over = cut_short & (last.iterations < tolerances.max_iter) & ~plan.seek_feasible
    return new._replace(
        turn=old.turn + 1,
        refinements=xp.where(passed_over, REFINEMENTS, xp.zeros_like(old.turn)),
        sought_feasible=plan.seek_feasible,
    )


def _attempt(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    method: Method,
    task: Task,
    old: Search,
) -> Search:
    """What the first pass does, with the options that the earlier attempts suggest."""
    xp, plan = ctx.xp, plan_of(ctx, tolerances, schedule, task.problem, old)
    wanted = task.problem.valid & (old.phase != DONE)
    warm = _warm_start(ctx, task, method, plan, old)
    offer, reach = run_method(ctx, tolerances, task, method, plan, wanted, warm)
    if task.problem.C is not None:
        # A search for a feasible point has blanked A, so tells nothing of its multipliers or rank.
        void = plan.seek_feasible[:, None] & (ctx.arange(ctx.kind.rows) < ctx.kind.m)
        offer = offer._replace(
            dual=xp.where(void, 0.0, offer.dual),
            rank=xp.where(plan.seek_feasible, old.rank, offer.rank),
        )
    judged = certify(ctx, tolerances, task, method, offer, reach)
    return _taken_in(ctx, tolerances, plan, old, judged)


def _refine(ctx: Context, tolerances: Tolerances, task: Task, old: Search) -> Search:
    """Refine the last offer in the problem's own data: its multipliers, and then its point."""
    xp, problem, scales, last = ctx.xp, task.problem, task.scales, old.last
    second = old.refinements > 0
    first = measure(ctx, problem, scales, tolerances, last.z)
    level = xp.where(
        xp.isfinite(first.bound_needed), at_least(xp, first.bound_needed, 0.0), first.error
    )
    dual = refine_dual(ctx, problem, scales, tolerances, last.dual, level, second)
    discount, rank_deficient_proof = by_exact_balance(ctx, problem, scales, last.z, level, dual)
    lowered = last._replace(
        rank=last.rank - ctx.as_integer(rank_deficient_proof & (last.rank == ctx.kind.n))
    )

    def with_proof(search: Search, point: Point) -> Search:
        bound = prove(ctx, problem, scales, tolerances, point, dual, lowered.rank, discount)
        return keep_best(ctx, search, lowered, point, bound)._replace(last=last)

    new = with_proof(old, first)

    def accurately(z: Array) -> Point:
        residual = accurate_residual(ctx, problem.A.to_dense(ctx), z, problem.f)
        return measure(ctx, problem, scales, tolerances, z, residual)

    def with_point_refined() -> Search:
        level = new.bound.lower * (1 + tolerances.rtol / 2)
        largest = xp.max(row_terms(ctx, problem, scales, last.z), axis=1)
        exact = first.error <= tol.CANCELLATION * ctx.kind.eps * largest
        level = xp.where((level > 0) | exact, level, first.error)
        z = refine_point(ctx, problem, scales, tolerances, last.z, level, denoise=second)
        heavy = has_heavy_row(ctx, new.point, new.bound)
        best = select(xp, heavy, accurately(new.point.z), new.point)
        return with_proof(new._replace(point=best), accurately(z))

    new = ctx.engine.where_needed(~is_final(ctx, new.point, new.bound), with_point_refined, new)
    return new._replace(refinements=old.refinements + 1)


def stages_of(ctx: Context, tolerances: Tolerances, task: Task) -> list[Stage | None]:
    """The stage of each phase; None for a phase that no lane can enter."""
    schedule = schedule_of(ctx, task)
    own_bytes = _MATRIX_COPIES * ctx.kind.rows * ctx.kind.n * ctx.kind.number_bytes

    def advance(phase: int, task: Task, old: Search) -> Search:
        if phase == REFINE:
            new = _refine(ctx, tolerances, task, old)
        else:
            new = _attempt(ctx, tolerances, schedule, Method(phase), task, old)
        return scheduled(ctx, tolerances, schedule, task.problem, new)

    return [
        Stage(partial(advance, phase), task, 0 if phase == schedule[0].method else own_bytes)
        if phase in (*(x.method for x in schedule), REFINE)
        else None
        for phase in range(REFINE + 1)
    ]


def search_after(ctx: Context, tolerances: Tolerances, task: Task, first: Judged | None) -> Search:
    """Where the rescue starts: after the first pass, or with None before it."""
    schedule = schedule_of(ctx, task)
    search = new_search(ctx, task.problem, schedule[0].method)
    if first is None:
        return search
    plan = plan_of(ctx, tolerances, schedule, task.problem, search)
    search = _taken_in(ctx, tolerances, plan, search, first)
    return scheduled(ctx, tolerances, schedule, task.problem, search)


def rescue(ctx: Context, tolerances: Tolerances, task: Task, first: Judged | None) -> Decision:
    """Go on from the first pass, or with None take that too, until the schedule is through."""
    start = search_after(ctx, tolerances, task, first)
    return best_decision(ctx, ctx.engine.run(stages_of(ctx, tolerances, task), start))
