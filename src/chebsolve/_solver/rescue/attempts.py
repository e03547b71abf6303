"""The rescue's loop, and the stage of each of its phases.

Each lane goes through attempts and refinements in the order that `schedule` sets. An attempt or a
refinement only proposes a point, multipliers or a distance bound. One stage, CERTIFY, follows them
all and checks the proposal, so that under `jit` each piece of work is traced only once.
"""

from functools import partial

from ..._core.arrays import select
from ..._core.context import Context, Stage
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.accurate import accurate_residual
from ..certificate.decision import Decision
from ..certificate.imbalance import Reach, by_exact_balance, in_full
from ..certificate.proof import measure
from ..first_pass import Judged, certify, level_of, usable_point, was_skipped
from ..methods import WARM_PIVOTS, Method, run_method
from ..plan import Plan
from ..problem.data import residuals
from ..problem.scales import row_terms
from ..simplex.attempt import Warm
from ..solution import Candidate
from ..task import Task
from .refine import refine_point
from .schedule import (
    NO_MORE_ATTEMPTS,
    REFINEMENTS,
    Attempt,
    is_refined,
    plan_of,
    schedule_of,
    scheduled,
)
from .search import (
    CERTIFY,
    REFINE_BOUND,
    REFINE_POINT,
    Search,
    best_decision,
    keep_best,
    new_search,
)

_MATRIX_COPIES = 8
"""How many dense copies of its rows a lane holds while it is preconditioned or refined."""


def _warm_start(ctx: Context, task: Task, method: Method, plan: Plan, old: Search) -> Warm | None:
    """Return the warm start of an attempt, or None if no lane can have one.

    The first pass uses the caller's. When the simplex takes over from the interior method, it uses
    that method's last candidate.
    """
    warm = task.warm and task.warm._replace(use=old.turn == 0)
    if not (ctx.kind.interior and method == Method.SIMPLEX):
        return warm
    assert plan.anchor is not None
    offered = Warm(*old.last[:3], (old.turn > 0) & ~plan.cautious & plan.anchor.is_origin)
    return offered if warm is None else select(ctx.xp, warm.use, warm, offered)


def _after_attempt(
    ctx: Context,
    method: Method,
    plan: Plan,
    old: Search,
    offer: Candidate,
    reach: Reach,
) -> Search:
    """Record an attempt's candidate `offer` and its distance bound, and send the lanes to
    CERTIFY.
    """
    xp, skipped = ctx.xp, was_skipped(method, offer)
    last = offer._replace(iterations=old.last.iterations + offer.iterations)

    # An attempt that stopped early, or skipped the lane, leaves nothing that is worth refining.
    cut_short = ((offer.iterations >= plan.budget) | (offer.rank == 0)) & ~plan.seek_feasible
    passed_over = cut_short | (not is_refined(ctx, method))

    # If the simplex has run out of pivots, its retries would only run out again.
    is_exhausted = (offer.iterations >= plan.budget) & (plan.budget > WARM_PIVOTS)
    is_exhausted &= method == Method.SIMPLEX
    return old._replace(
        phase=xp.full_like(old.phase, CERTIFY),
        turn=xp.where(is_exhausted, NO_MORE_ATTEMPTS, old.turn + 1),
        refinements=xp.where(passed_over, REFINEMENTS, xp.zeros_like(old.turn)),
        is_new=xp.ones_like(old.is_new),
        is_void=xp.zeros_like(old.is_new) if skipped is None else skipped & (plan.budget > 0),
        sought_feasible=plan.seek_feasible,
        first_iterations=xp.where(old.turn == 0, offer.iterations, old.first_iterations),
        last=last,
        trial=offer.z,
        refined_rank=offer.rank,
        reach=in_full(ctx, reach, offer.z.shape[0]),
    )


def _attempt(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    method: Method,
    task: Task,
    old: Search,
) -> Search:
    """Run `method` on the lanes in its phase, with the options that `plan_of` chooses for each."""
    xp, plan = ctx.xp, plan_of(ctx, tolerances, schedule, task.problem, old)
    wanted = task.problem.valid & (old.phase == int(method))
    warm = _warm_start(ctx, task, method, plan, old)
    offer, reach = run_method(ctx, tolerances, task, method, plan, wanted, warm)
    if task.problem.C is not None:
        # A search for a feasible point ignores A, so it says nothing about the multipliers of A's
        # rows or about the rank.
        void = plan.seek_feasible[:, None] & (ctx.arange(ctx.kind.rows) < ctx.kind.m)
        offer = offer._replace(
            dual=xp.where(void, 0.0, offer.dual),
            rank=xp.where(plan.seek_feasible, old.rank, offer.rank),
        )
    return _after_attempt(ctx, method, plan, old, offer, reach)


def _taken_in(ctx: Context, old: Search, judged: Judged) -> Search:
    """Update the search with the certificate's findings.

    This keeps the best point and bound. It also stores the repaired multipliers in `last`, for the
    refinements that follow.
    """
    xp, (offer, _, point, bound) = ctx.xp, judged

    # After a refinement the residuals are computed more accurately. If the point is still the best
    # one, that measurement replaces the old.
    is_same = xp.all(point.z == old.point.z, axis=1) & ~old.is_new
    remeasured = old._replace(point=select(xp, is_same, point, old.point))
    new = ctx.engine.unless(
        old.is_void, lambda: old, keep_best(ctx, remeasured, offer, point, bound)
    )
    last = old.last._replace(z=select(xp, old.is_new, point.z, old.last.z), dual=offer.dual)
    return new._replace(last=last, level=select(xp, old.is_new, level_of(ctx, point), old.level))


def _certify(
    ctx: Context, tolerances: Tolerances, schedule: tuple[Attempt, ...], task: Task, old: Search
) -> Search:
    """Certify the trial point with the last multipliers, and choose each lane's next phase.

    After a refinement, the residuals are computed with `accurate_residual`. Multipliers that come
    straight from an attempt are repaired if they need it.
    """
    problem, z = task.problem, usable_point(ctx, task, old.trial)
    is_due, residual = old.phase == CERTIFY, residuals(ctx, problem, z)
    if any(is_refined(ctx, x.method) for x in schedule):
        residual = ctx.engine.where_needed(
            is_due & ~old.is_new,
            lambda: accurate_residual(ctx, problem.A.to_dense(ctx), z, problem.f),
            residual,
        )
    point = measure(ctx, problem, task.scales, tolerances, z, residual)
    offer = old.last._replace(z=z, rank=old.refined_rank)
    judged = certify(ctx, tolerances, task, offer, old.reach, point, is_due & old.is_new)
    return scheduled(ctx, tolerances, schedule, problem, _taken_in(ctx, old, judged))


def _after_refinement(ctx: Context, old: Search) -> Search:
    """Count a refinement, and send the lanes to CERTIFY."""
    phase, is_new = ctx.xp.full_like(old.phase, CERTIFY), ctx.xp.zeros_like(old.is_new)
    return old._replace(phase=phase, is_new=is_new, refinements=old.refinements + 1)


def _refine_bound(ctx: Context, task: Task, old: Search) -> Search:
    """Find the lower bound that the last multipliers prove once their dual residual is removed.

    This is (C36) in docs/certificate.md. The result is stored in `Search.reach`, for the next
    CERTIFY to apply.
    """
    reach, rank = by_exact_balance(ctx, task.problem, task.scales, old.last, old.level)
    return _after_refinement(ctx, old)._replace(trial=old.last.z, reach=reach, refined_rank=rank)


def _refine_point(ctx: Context, tolerances: Tolerances, task: Task, old: Search) -> Search:
    """Refine the last attempt's point with `refine_point`.

    That moves it onto its constraints, and brings the rows whose round-off matters down to about
    the lower bound. The second refinement of a point also sets to 0 the unknowns that are only
    round-off.
    """
    xp, problem, scales, z = ctx.xp, task.problem, task.scales, old.last.z

    # Aim half the gap tolerance above the lower bound. With no positive bound, aim at the point's
    # own error, unless the fit is exact up to round-off.
    level = old.bound.lower * (1 + tolerances.rtol / 2)
    largest = xp.max(row_terms(ctx, problem, scales, z), axis=1)
    is_exact = old.level <= tol.CANCELLATION * ctx.kind.eps * largest
    level = xp.where((level > 0) | is_exact, level, old.level / (1 - tolerances.rtol))
    trial = refine_point(ctx, problem, scales, tolerances, z, level, denoise=old.refinements > 1)
    return _after_refinement(ctx, old)._replace(trial=trial)


def stages_of(ctx: Context, tolerances: Tolerances, task: Task) -> list[Stage | None]:
    """Return the stage of each phase, in the order of the phases' numbers.

    A phase that no lane can enter has None.
    """
    schedule = schedule_of(ctx, task)
    dense_bytes = _MATRIX_COPIES * ctx.kind.rows * ctx.kind.n * ctx.kind.number_bytes
    stages: list[Stage | None] = [None] * (REFINE_POINT + 1)
    for method in {x.method for x in schedule}:
        advance = partial(_attempt, ctx, tolerances, schedule, method)
        stages[method] = Stage(advance, task, 0 if method == schedule[0].method else dense_bytes)
    stages[CERTIFY] = Stage(partial(_certify, ctx, tolerances, schedule), task)
    if any(is_refined(ctx, x.method) for x in schedule):
        stages[REFINE_BOUND] = Stage(partial(_refine_bound, ctx), task, dense_bytes)
        stages[REFINE_POINT] = Stage(partial(_refine_point, ctx, tolerances), task, dense_bytes)
    return stages


def search_after(ctx: Context, tolerances: Tolerances, task: Task, first: Judged | None) -> Search:
    """Return the state in which the rescue starts, given the outcome `first` of the first pass.

    If `first` is None, the first pass is still to be taken, as the first attempt of the schedule.
    """
    schedule = schedule_of(ctx, task)
    search = new_search(ctx, task.problem, schedule[0].method)
    if first is None:
        return search
    plan = plan_of(ctx, tolerances, schedule, task.problem, search)
    search = _after_attempt(ctx, schedule[0].method, plan, search, *first[:2])
    return scheduled(ctx, tolerances, schedule, task.problem, _taken_in(ctx, search, first))


def rescue(ctx: Context, tolerances: Tolerances, task: Task, first: Judged | None) -> Decision:
    """Follow the schedule until every lane is DONE, and return the best point and bound of each.

    `first` is the outcome of the first pass. If it is None, the loop takes the first pass too.
    """
    start = search_after(ctx, tolerances, task, first)
    return best_decision(ctx, ctx.engine.run(stages_of(ctx, tolerances, task), start))
