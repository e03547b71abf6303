"""The schedule of the rescue: each attempt's method, what it starts from, and what follows it.

`build_schedule` lists the attempts, `plan_attempt` gives each its options, and `choose_next_phase`
holds every transition between the phases. The loop in `attempts` calls all three.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..._core.arrays import Array, at_least
from ..._core.context import DONE, Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.proof import is_decided, is_final
from ..methods import MAX_WARM_PIVOTS, NO_ITERATION_LIMIT, Method, first_method, needs_newton
from ..plan import Plan, ReferencePoint
from ..problem.data import Problem
from ..problem.row_order import is_small_when_dense, simplex_supports
from ..task import Task
from .state import REFINE_BOUND, REFINE_POINT, RescueState

REFINEMENTS = 3
"""The number of refinements of a candidate: one of its bound, one of its point, and one of its
point with the unknowns that are only round-off set to 0.
"""

NO_MORE_ATTEMPTS = 100
"""A value of `RescueState.next_attempt` that is beyond the end of every schedule."""

_RETRIES = 4
"""The number of retries that end the usual schedule."""

_MATRIX_FREE_RETRIES = 2
"""The number of retries that keep the structure of the matrices, in a matrix-free problem."""

_WORK_MULTIPLE = 4
"""No later attempt may take more than this many times the work of the first pass."""
_MIN_FIRST_STEPS = 30
"""A shorter first pass counts as this many interior steps, for the limit on work."""

_MAX_PIVOTS_PER_STEP = 25
"""The most pivots that one interior step counts as.

A step has the arithmetic of one pivot for each slot of the basis. But it is made of matrix
products, which run so much faster that the count is capped.
"""


class Attempt(NamedTuple):
    """One entry of the schedule."""

    method: Method
    """The method, and the coordinates in which it runs."""
    retry: int = 0
    """The number of this retry, or 0 if it is not one. Later retries change more options."""
    from_scratch: bool = False
    """Whether to ignore the best point so far."""
    max_iterations: int = NO_ITERATION_LIMIT
    """The most iterations, if this is the first pass."""
    only_if_skipped: bool = False
    """Whether this attempt is only for the lanes that every earlier one skipped."""


_HANDOVER = Attempt(Method.SIMPLEX)
"""The attempt in which the simplex, or Newton's method within it, starts from the interior method's
candidate.
"""


def uses_refinement(ctx: Context, method: Method) -> bool:
    """Return whether the candidates of this method are refined.

    The refinements need dense matrices, so they do not follow an attempt that does without them.
    """
    return not (ctx.kind.matrix_free and method == Method.INTERIOR_ORIGINAL_BASIS)


def _matrix_free_schedule(ctx: Context) -> tuple[Attempt, ...]:
    """Return the schedule of a problem whose matrices are too costly to make dense at once.

    The first pass and its retries keep the structure. One attempt with dense matrices follows if
    the problem is small. A large problem gets it only if the call allows that, and only in the
    lanes that were skipped.
    """
    retries = range(_MATRIX_FREE_RETRIES + 1)
    structured = [Attempt(Method.INTERIOR_ORIGINAL_BASIS, k, from_scratch=k == 0) for k in retries]
    is_small = is_small_when_dense(ctx.kind)
    dense = Attempt(Method.INTERIOR, from_scratch=True, only_if_skipped=not is_small)
    return (*structured, dense) if is_small or ctx.kind.may_densify else tuple(structured)


def build_schedule(ctx: Context, task: Task) -> tuple[Attempt, ...]:
    """Return the attempts in order, beginning with the first pass.

    After the first pass come fresh runs of the interior method. If the interior method went first,
    the simplex then takes over its candidate. The retries come last, and are by the simplex if it
    supports the problem.
    """
    kind = ctx.kind
    first, limit = first_method(ctx, task)
    if kind.matrix_free:
        return _matrix_free_schedule(ctx)
    if not kind.interior_first:
        # If round discs leave the constraint set no interior, the multipliers are unbounded and
        # cuts make little progress. So the interior method gets a turn.
        may_have_discs = kind.is_curved and task.problem.C is not None
        fresh_methods = [Method.INTERIOR_ORIGINAL_BASIS] if may_have_discs else []
    elif kind.is_discretised and kind.complex_data:
        fresh_methods = [Method.INTERIOR]
    else:
        fresh_methods = [Method.INTERIOR_ORIGINAL_BASIS, Method.INTERIOR]
    retry_method = Method.SIMPLEX if simplex_supports(kind) else Method.INTERIOR
    return (
        Attempt(first, from_scratch=True, max_iterations=limit),
        *(Attempt(method, from_scratch=True) for method in fresh_methods if method != first),
        *([_HANDOVER] if kind.interior_first and simplex_supports(kind) else []),
        *(Attempt(retry_method, retry) for retry in range(1, _RETRIES + 1)),
    )


def _attempt_value(ctx: Context, next_attempt: Array, values: Sequence[int], default: int) -> Array:
    """Return `values[next_attempt]` for each lane, or `default` past the end of the schedule."""
    result = ctx.xp.full_like(next_attempt, default)
    for number, value in enumerate(values):
        if value != default:
            result = ctx.xp.where(next_attempt == number, int(value), result)
    return result


def _max_iterations(ctx: Context, schedule: tuple[Attempt, ...], state: RescueState) -> Array:
    """Return the limit on the iterations of each lane's next attempt, as (lanes,).

    The work of the first pass is counted in interior steps, multiplied by `_WORK_MULTIPLE`, and
    converted to the iterations of the next method.
    """
    kind = ctx.kind

    # If the caller passed `p`, interior steps give only a start, from which the simplex does most
    # of the work. So the count of pivots for each step is not capped.
    pivots = kind.basis_size if kind.is_discretised else min(kind.basis_size, _MAX_PIVOTS_PER_STEP)
    per_step = [pivots if x.method >= Method.SHARED_SIMPLEX else 1 for x in schedule]
    steps = at_least(ctx.xp, state.first_iterations // per_step[0], _MIN_FIRST_STEPS)
    limit = _WORK_MULTIPLE * steps * _attempt_value(ctx, state.next_attempt, per_step, 1)
    return ctx.xp.where(state.next_attempt == 0, schedule[0].max_iterations, limit)


def plan_attempt(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    problem: Problem,
    state: RescueState,
) -> Plan:
    """Return the options and the budget of each lane's next attempt.

    Unless the attempt starts afresh, it depends on the best point so far. If that is infeasible,
    the attempt seeks a feasible point, which is also how infeasibility is proved; but no two
    attempts in a row do so. Otherwise it preconditions the problem anew around the best point. Each
    later retry also changes more of the options of `Plan`.
    """
    xp, point = ctx.xp, state.point
    _, retries, from_scratch, _, _ = zip(*schedule, strict=True)
    is_fresh = _attempt_value(ctx, state.next_attempt, from_scratch, 0) > 0
    feasible = xp.isfinite(point.bound_needed)
    seek_feasible = ~(is_fresh | feasible | state.sought_feasible) & (problem.C is not None)
    is_origin = ~is_fresh & ~seek_feasible & xp.isfinite(point.error)
    error = xp.where(feasible & (point.bound_needed > 0), point.bound_needed, point.error)
    z, lower = point.z, state.bound.lower
    if problem.C is not None:
        # A point that was found only for being feasible can be far from the optimum. It then makes
        # a worse origin than the last candidate, even if that violates the constraints. If the last
        # attempt only sought a feasible point, there is no such candidate, and the retry takes no
        # origin from earlier attempts.
        is_far = is_origin & (lower > 0) & (error > tol.FAR_POINT_ERROR_RATIO * lower)
        is_origin = is_origin & ~(is_far & state.sought_feasible)
        z = xp.where((is_far & is_origin)[:, None], state.last.z, z)
        error = xp.where(is_far, lower, error)
    limit = _max_iterations(ctx, schedule, state)
    if ctx.kind.interior_first and simplex_supports(ctx.kind):
        # An answer that is already proven gets Newton's method, but no long run of pivots.
        limit = xp.where(is_decided(ctx, point, state.bound), MAX_WARM_PIVOTS, limit)
    budget = xp.minimum(tolerances.max_iter - state.last.iterations, limit)
    retry = _attempt_value(ctx, state.next_attempt, retries, 0)
    open_side_growth = tol.OPEN_SIDE_GROWTH ** ctx.as_real(retry)[:, None]
    return Plan(
        budget,
        ReferencePoint(z, error, is_origin=is_origin, sets_row_sizes=retry >= 2),
        refine_fit=(state.next_attempt > 0) & ~is_origin,
        seek_feasible=seek_feasible,
        no_shortcuts=retry >= 1,
        heavy_equalities=retry >= 3,
        # Half planes can leave no interior, as the two sides of an equality do. Their multipliers
        # then grow as the interior method shrinks its shifts.
        planes_as_equalities=retry % 2 == 1,
        open_side_distance=tol.OPEN_SIDE_DISTANCE * open_side_growth,
    )


def _is_near_optimal(ctx: Context, state: RescueState) -> Array:
    """Mark the lanes whose duality gap is about as small as interior steps can make it."""
    point, lower = state.point, state.bound.lower
    max_gap = (
        tol.NEAR_OPTIMAL_GAP_FACTOR
        * tol.min_interior_gap(ctx.kind.eps, is_curved=True)
        * point.error
    )
    is_close = (lower > point.bound_needed - max_gap) & (lower > 0)
    return is_close & ctx.xp.isfinite(point.bound_needed)


def choose_next_phase(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    problem: Problem,
    state: RescueState,
) -> RescueState:
    """Return the state with each lane's next phase, after its latest proposal has been certified.

    The first transition whose condition holds gives the phase. If none holds, the lane takes the
    next attempt of the schedule, or is DONE at the end of it.
    """
    xp = ctx.xp
    out_of_iterations = state.last.iterations >= tolerances.max_iter
    newton_transitions: list[tuple[Array, int]] = []
    next_attempt = state.next_attempt
    if (newton_needed := needs_newton(ctx, tolerances)) is not None:
        # The caller may want more digits than the interior method can give. An interior candidate
        # that is nearly right then goes straight to the handover, for Newton's method.
        handover = schedule.index(_HANDOVER)
        may_use_newton = newton_needed & ~out_of_iterations
        after_interior = (next_attempt <= handover) & (next_attempt > 0) & state.from_attempt
        after_interior &= (next_attempt > 1) | (schedule[0].method < Method.SHARED_SIMPLEX)
        hands_over = may_use_newton & after_interior & _is_near_optimal(ctx, state)

        # The candidate of Newton's method identifies the active rows. So if it has not been kept,
        # it is refined, even though an earlier candidate may be proven.
        basis_differs = xp.any(state.basis != state.last.basis, axis=(1, 2))
        was_discarded = basis_differs & (state.refinements == 0)
        after_handover = state.next_attempt == handover + 1
        next_attempt = xp.where(hands_over, handover, next_attempt)
        newton_transitions = [
            (may_use_newton & was_discarded & after_handover, REFINE_BOUND),
            (hands_over, _HANDOVER.method),
        ]
    transitions: list[tuple[Array, int]] = [
        # Invalid lanes go through one attempt, so that the other lanes round as they always do.
        (~problem.valid, DONE),
        *newton_transitions,
        (is_final(ctx, state.point, state.bound) | out_of_iterations, DONE),
        (state.refinements == 0, REFINE_BOUND),
        (state.refinements < REFINEMENTS, REFINE_POINT),
        (is_decided(ctx, state.point, state.bound), DONE),
    ]
    if schedule[-1].only_if_skipped:
        transitions.append(((state.next_attempt == len(schedule) - 1) & (state.rank > 0), DONE))

    # Apply the transitions in reverse, so that the first one that holds has the last word.
    phase = _attempt_value(ctx, state.next_attempt, [x.method for x in schedule], DONE)
    for condition, next_phase in reversed(transitions):
        phase = xp.where(condition, int(next_phase), phase)
    return state._replace(phase=phase, next_attempt=next_attempt)
