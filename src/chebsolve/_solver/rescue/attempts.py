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
from ..certificate.dual_residual import DistanceBound, bound_by_correction, with_full_arrays
from ..certificate.proof import measure_point
from ..first_pass import Certified, certify, estimate_optimal_error, sanitised_point, was_skipped
from ..methods import MAX_WARM_PIVOTS, Method, run_method
from ..plan import Plan
from ..problem.data import residuals
from ..problem.scales import row_terms
from ..simplex.attempt import WarmStart
from ..solution import Candidate
from ..task import Task
from .refine import refine_point
from .schedule import (
    NO_MORE_ATTEMPTS,
    REFINEMENTS,
    Attempt,
    build_schedule,
    choose_next_phase,
    plan_attempt,
    uses_refinement,
)
from .state import (
    CERTIFY,
    REFINE_BOUND,
    REFINE_POINT,
    RescueState,
    best_decision,
    initial_state,
    keep_best,
)

_MATRIX_COPIES = 8
"""How many dense copies of its rows a lane holds while it is preconditioned or refined."""


def _warm_start(
    ctx: Context, task: Task, method: Method, plan: Plan, state: RescueState
) -> WarmStart | None:
    """Return the warm start of an attempt, or None if no lane can have one.

    The first pass uses the caller's. When the simplex takes over from the interior method, it uses
    that method's last candidate.
    """
    warm = task.warm and task.warm._replace(is_used=state.next_attempt == 0)
    if not (ctx.kind.interior_first and method == Method.SIMPLEX):
        return warm
    assert plan.reference is not None
    takes_over = (state.next_attempt > 0) & ~plan.no_shortcuts & plan.reference.is_origin
    handover = WarmStart(state.last.z, state.last.dual, state.last.basis, takes_over)
    return handover if warm is None else select(ctx.xp, warm.is_used, warm, handover)


def _record_attempt(
    ctx: Context,
    method: Method,
    plan: Plan,
    state: RescueState,
    candidate: Candidate,
    distance_bound: DistanceBound,
) -> RescueState:
    """Record an attempt's candidate and its distance bound, and send the lanes to CERTIFY."""
    xp, skipped = ctx.xp, was_skipped(method, candidate)
    last = candidate._replace(iterations=state.last.iterations + candidate.iterations)

    # An attempt that stopped early, or skipped the lane, leaves nothing that is worth refining.
    hit_limit = candidate.iterations >= plan.max_iterations
    cut_short = (hit_limit | (candidate.rank == 0)) & ~plan.seek_feasible
    skip_refinement = cut_short | (not uses_refinement(ctx, method))

    # If the simplex has run out of pivots, its retries would only run out again.
    is_exhausted = hit_limit & (plan.max_iterations > MAX_WARM_PIVOTS)
    is_exhausted &= method == Method.SIMPLEX
    if skipped is None:
        skipped = xp.zeros_like(state.from_attempt)
    else:
        skipped = skipped & (plan.max_iterations > 0)
    return state._replace(
        phase=xp.full_like(state.phase, CERTIFY),
        next_attempt=xp.where(is_exhausted, NO_MORE_ATTEMPTS, state.next_attempt + 1),
        refinements=xp.where(skip_refinement, REFINEMENTS, xp.zeros_like(state.next_attempt)),
        from_attempt=xp.ones_like(state.from_attempt),
        was_skipped=skipped,
        sought_feasible=plan.seek_feasible,
        first_iterations=xp.where(
            state.next_attempt == 0, candidate.iterations, state.first_iterations
        ),
        last=last,
        trial=candidate.z,
        refined_rank=candidate.rank,
        distance_bound=with_full_arrays(ctx, distance_bound, candidate.z.shape[0]),
    )


def _run_attempt(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    method: Method,
    task: Task,
    state: RescueState,
) -> RescueState:
    """Run `method` on the lanes in its phase, each with the options of `plan_attempt`."""
    xp = ctx.xp
    plan = plan_attempt(ctx, tolerances, schedule, task.problem, state)
    selected = task.problem.valid & (state.phase == int(method))
    warm = _warm_start(ctx, task, method, plan, state)
    candidate, distance_bound = run_method(ctx, tolerances, task, method, plan, selected, warm)
    if task.problem.C is not None:
        # A search for a feasible point ignores A, so it says nothing about the multipliers of A's
        # rows or about the rank.
        is_ignored_row = plan.seek_feasible[:, None] & (ctx.arange(ctx.kind.rows) < ctx.kind.m)
        candidate = candidate._replace(
            dual=xp.where(is_ignored_row, 0.0, candidate.dual),
            rank=xp.where(plan.seek_feasible, state.rank, candidate.rank),
        )
    return _record_attempt(ctx, method, plan, state, candidate, distance_bound)


def _record_certified(ctx: Context, state: RescueState, certified: Certified) -> RescueState:
    """Update the state with the certificate's findings.

    This keeps the best point and bound. It also stores the repaired multipliers in `last`, for the
    refinements that follow.
    """
    xp = ctx.xp
    candidate, _, point, bound = certified

    # After a refinement the residuals are computed more accurately. If the point is still the best
    # one, that measurement replaces the old.
    is_same = xp.all(point.z == state.point.z, axis=1) & ~state.from_attempt
    remeasured = state._replace(point=select(xp, is_same, point, state.point))
    updated = ctx.engine.where_rare(
        state.was_skipped, lambda: state, keep_best(ctx, remeasured, candidate, point, bound)
    )
    last = state.last._replace(
        z=select(xp, state.from_attempt, point.z, state.last.z), dual=candidate.dual
    )
    new_estimate = estimate_optimal_error(ctx, point)
    error_estimate = select(xp, state.from_attempt, new_estimate, state.error_estimate)
    return updated._replace(last=last, error_estimate=error_estimate)


def _certify(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    task: Task,
    state: RescueState,
) -> RescueState:
    """Certify the trial point with the last multipliers, and choose each lane's next phase.

    After a refinement, the residuals are computed with `accurate_residual`. Multipliers that come
    straight from an attempt are repaired if they need it.
    """
    problem = task.problem
    z = sanitised_point(ctx, task, state.trial)
    is_due = state.phase == CERTIFY
    residual = residuals(ctx, problem, z)
    if any(uses_refinement(ctx, x.method) for x in schedule):
        residual = ctx.engine.where_needed(
            is_due & ~state.from_attempt,
            lambda: accurate_residual(ctx, problem.A.to_dense(ctx), z, problem.f),
            residual,
        )
    point = measure_point(ctx, problem, task.scales, tolerances, z, residual)
    candidate = state.last._replace(z=z, rank=state.refined_rank)
    certified = certify(
        ctx, tolerances, task, candidate, state.distance_bound, point, is_due & state.from_attempt
    )
    state = _record_certified(ctx, state, certified)
    return choose_next_phase(ctx, tolerances, schedule, problem, state)


def _record_refinement(ctx: Context, state: RescueState) -> RescueState:
    """Count a refinement, and send the lanes to CERTIFY."""
    return state._replace(
        phase=ctx.xp.full_like(state.phase, CERTIFY),
        from_attempt=ctx.xp.zeros_like(state.from_attempt),
        refinements=state.refinements + 1,
    )


def _refine_bound(ctx: Context, task: Task, state: RescueState) -> RescueState:
    """Find the lower bound that the last multipliers prove once their dual residual is removed.

    This is (C36) in docs/certificate.md. The result is stored in `RescueState.distance_bound`, for
    the next CERTIFY to apply.
    """
    distance_bound, rank = bound_by_correction(
        ctx, task.problem, task.scales, state.last, state.error_estimate
    )
    return _record_refinement(ctx, state)._replace(
        trial=state.last.z, distance_bound=distance_bound, refined_rank=rank
    )


def _refine_point(
    ctx: Context, tolerances: Tolerances, task: Task, state: RescueState
) -> RescueState:
    """Refine the last attempt's point with `refine_point`.

    That moves it onto its constraints, and brings the rows whose round-off matters down to about
    the lower bound. The second refinement of a point also sets to 0 the unknowns that are only
    round-off.
    """
    xp, problem, scales, z = ctx.xp, task.problem, task.scales, state.last.z

    # Aim half the gap tolerance above the lower bound. With no positive bound, aim at the point's
    # own error, unless the fit is exact up to round-off.
    target_error = state.bound.lower * (1 + tolerances.rtol / 2)
    max_terms = xp.max(row_terms(ctx, problem, scales, z), axis=1)
    is_exact = state.error_estimate <= tol.MAX_CANCELLATION * ctx.kind.eps * max_terms
    target_error = xp.where(
        (target_error > 0) | is_exact, target_error, state.error_estimate / (1 - tolerances.rtol)
    )
    trial = refine_point(
        ctx, problem, scales, tolerances, z, target_error, zero_negligible=state.refinements > 1
    )
    return _record_refinement(ctx, state)._replace(trial=trial)


def rescue_stages(ctx: Context, tolerances: Tolerances, task: Task) -> list[Stage | None]:
    """Return the stage of each phase, in the order of the phases' numbers.

    A phase that no lane can enter has None.
    """
    schedule = build_schedule(ctx, task)
    dense_bytes = _MATRIX_COPIES * ctx.kind.rows * ctx.kind.n * ctx.kind.entry_bytes
    stages: list[Stage | None] = [None] * (REFINE_POINT + 1)
    for method in {x.method for x in schedule}:
        advance = partial(_run_attempt, ctx, tolerances, schedule, method)
        stages[method] = Stage(advance, task, 0 if method == schedule[0].method else dense_bytes)
    stages[CERTIFY] = Stage(partial(_certify, ctx, tolerances, schedule), task)
    if any(uses_refinement(ctx, x.method) for x in schedule):
        stages[REFINE_BOUND] = Stage(partial(_refine_bound, ctx), task, dense_bytes)
        stages[REFINE_POINT] = Stage(partial(_refine_point, ctx, tolerances), task, dense_bytes)
    return stages


def start_rescue(
    ctx: Context, tolerances: Tolerances, task: Task, first_outcome: Certified | None
) -> RescueState:
    """Return the state in which the rescue starts, given the outcome of the first pass.

    If that is None, the first pass is still to be taken, as the first attempt of the schedule.
    """
    schedule = build_schedule(ctx, task)
    state = initial_state(ctx, task.problem, schedule[0].method)
    if first_outcome is None:
        return state
    plan = plan_attempt(ctx, tolerances, schedule, task.problem, state)
    state = _record_attempt(ctx, schedule[0].method, plan, state, *first_outcome[:2])
    state = _record_certified(ctx, state, first_outcome)
    return choose_next_phase(ctx, tolerances, schedule, task.problem, state)


def rescue(
    ctx: Context, tolerances: Tolerances, task: Task, first_outcome: Certified | None
) -> Decision:
    """Follow the schedule until every lane is DONE, and return the best point and bound of each.

    `first_outcome` comes from the first pass. If it is None, the loop takes the first pass too.
    """
    start = start_rescue(ctx, tolerances, task, first_outcome)
    return best_decision(ctx, ctx.engine.run(rescue_stages(ctx, tolerances, task), start))
