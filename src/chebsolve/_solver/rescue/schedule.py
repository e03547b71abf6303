"""The schedule of the rescue: each attempt's method, what it starts from, and what follows it.

`schedule_of` lists the attempts, `plan_of` gives each its options, and `scheduled` holds every
transition between the phases. The loop in `attempts` calls all three.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ..._core.arrays import Array, at_least
from ..._core.context import DONE, Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.proof import is_decided, is_final
from ..methods import NO_LIMIT, WARM_PIVOTS, Method, first_method, needs_newton
from ..plan import Anchor, Plan
from ..problem.data import Problem
from ..problem.row_order import has_cuts, is_small
from ..task import Task
from .search import REFINE_BOUND, REFINE_POINT, Search

REFINEMENTS = 3
"""The number of refinements of a candidate: one of its bound, one of its point, and one of its
point with the unknowns that are only round-off set to 0.
"""

NO_MORE_ATTEMPTS = 100
"""A value of `Search.turn` that is beyond the end of every schedule."""

_RETRIES = 4
"""The number of retries that end the usual schedule."""

_MATRIX_FREE_RETRIES = 2
"""The number of retries that keep the structure of the matrices, in a matrix-free problem."""

_WORK_MULTIPLE = 4
"""No later attempt may take more than this many times the work of the first pass."""
_LEAST_STEPS = 30
"""A shorter first pass counts as this many interior steps, for the limit on work."""

_PIVOTS_PER_STEP = 25
"""The most pivots that one interior step counts as.

A step has the arithmetic of one pivot for each slot of the basis. But it is made of matrix
products, which run so much faster that the count is capped.
"""


class Attempt(NamedTuple):
    """One entry of the schedule."""

    method: Method
    """The method, and the coordinates in which it runs."""
    retries: int = 0
    """Which retry this is, or 0 if it is none. `plan_of` changes more options in later retries."""
    afresh: bool = False
    """Whether to ignore the best point so far."""
    limit: int = NO_LIMIT
    """The most iterations, if this is the first pass."""
    only_if_skipped: bool = False
    """Whether this attempt is only for the lanes that every earlier one skipped."""


_HANDOVER = Attempt(Method.SIMPLEX)
"""The attempt in which the simplex, or Newton's method within it, starts from the interior method's
candidate.
"""


def is_refined(ctx: Context, method: Method) -> bool:
    """Return whether the candidates of this method are refined.

    The refinements need dense matrices, so they do not follow an attempt that does without them.
    """
    return not (ctx.kind.matrix_free and method == Method.INTERIOR_IN_OWN_BASIS)


def _matrix_free_schedule(ctx: Context) -> tuple[Attempt, ...]:
    """Return the schedule of a problem whose matrices are too costly to make dense at once.

    The first pass and its retries keep the structure. One attempt with dense matrices follows if
    the problem is small. A large problem gets it only if the call allows that, and only in the
    lanes that were skipped.
    """
    retries = range(_MATRIX_FREE_RETRIES + 1)
    own = [Attempt(Method.INTERIOR_IN_OWN_BASIS, k, afresh=k == 0) for k in retries]
    dense = Attempt(Method.INTERIOR, afresh=True, only_if_skipped=not is_small(ctx.kind))
    return (*own, dense) if is_small(ctx.kind) or ctx.kind.may_form else tuple(own)


def schedule_of(ctx: Context, task: Task) -> tuple[Attempt, ...]:
    """Return the attempts in order, beginning with the first pass.

    After the first pass come fresh runs of the interior method. If the interior method went first,
    the simplex then takes over its candidate. The retries come last, and are by the simplex if it
    supports the problem.
    """
    kind, (first, limit) = ctx.kind, first_method(ctx, task)
    if kind.matrix_free:
        return _matrix_free_schedule(ctx)
    if not kind.interior:
        # If round discs leave the constraint set no interior, the multipliers are unbounded and
        # cuts make little progress. So the interior method gets a turn.
        afresh = [Method.INTERIOR_IN_OWN_BASIS] * (kind.smooth and task.problem.C is not None)
    elif kind.polygons and kind.complex_data:
        afresh = [Method.INTERIOR]
    else:
        afresh = [Method.INTERIOR_IN_OWN_BASIS, Method.INTERIOR]
    retried = Method.SIMPLEX if has_cuts(kind) else Method.INTERIOR
    return (
        Attempt(first, afresh=True, limit=limit),
        *(Attempt(method, afresh=True) for method in afresh if method != first),
        *([_HANDOVER] if kind.interior and has_cuts(kind) else []),
        *(Attempt(retried, retries) for retries in range(1, _RETRIES + 1)),
    )


def _of_attempt(ctx: Context, turn: Array, values: Sequence[int], after: int) -> Array:
    """Return `values[turn]` for each lane, or `after` if its turn is past the end of the
    schedule.
    """
    found = ctx.xp.full_like(turn, after)
    for number, value in enumerate(values):
        if value != after:
            found = ctx.xp.where(turn == number, int(value), found)
    return found


def _most_iterations(ctx: Context, schedule: tuple[Attempt, ...], search: Search) -> Array:
    """Return the limit on the iterations of each lane's next attempt, as (lanes,).

    The work of the first pass is counted in interior steps, multiplied by `_WORK_MULTIPLE`, and
    converted to the iterations of the next method.
    """
    kind = ctx.kind

    # If the caller passed `p`, interior steps give only a start, from which the simplex does most
    # of the work. So the count of pivots for each step is not capped.
    pivots = kind.basis_size if kind.polygons else min(kind.basis_size, _PIVOTS_PER_STEP)
    per_step = [pivots if x.method >= Method.SHARED_SIMPLEX else 1 for x in schedule]
    steps = at_least(ctx.xp, search.first_iterations // per_step[0], _LEAST_STEPS)
    most = _WORK_MULTIPLE * steps * _of_attempt(ctx, search.turn, per_step, 1)
    return ctx.xp.where(search.turn == 0, schedule[0].limit, most)


def plan_of(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    problem: Problem,
    old: Search,
) -> Plan:
    """Return the options and the budget of each lane's next attempt.

    Unless the attempt starts afresh, it depends on the best point so far. If that is infeasible,
    the attempt seeks a feasible point, which is also how infeasibility is proved; but no two
    attempts in a row do so. Otherwise it preconditions the problem anew around the best point. Each
    later retry also changes more of the options of `Plan`.
    """
    xp, point = ctx.xp, old.point
    _, retries, afresh, _, _ = zip(*schedule, strict=True)
    fresh, feasible = _of_attempt(ctx, old.turn, afresh, 0) > 0, xp.isfinite(point.bound_needed)
    seek = ~(fresh | feasible | old.sought_feasible) & (problem.C is not None)
    anchored = ~fresh & ~seek & xp.isfinite(point.error)
    error = xp.where(feasible & (point.bound_needed > 0), point.bound_needed, point.error)
    z, lower = point.z, old.bound.lower
    if problem.C is not None:
        # A point that was found only for being feasible can be far from the optimum. It then makes
        # a worse origin than the last candidate, even if that violates the constraints. If the last
        # attempt only sought a feasible point, there is no such candidate, and the retry takes no
        # origin from earlier attempts.
        remote = anchored & (lower > 0) & (error > tol.REMOTE_ERROR * lower)
        anchored = anchored & ~(remote & old.sought_feasible)
        z = xp.where((remote & anchored)[:, None], old.last.z, z)
        error = xp.where(remote, lower, error)
    limit = _most_iterations(ctx, schedule, old)
    if ctx.kind.interior and has_cuts(ctx.kind):
        # An answer that is already proven gets Newton's method, but no long run of pivots.
        limit = xp.where(is_decided(ctx, point, old.bound), WARM_PIVOTS, limit)
    budget = xp.minimum(tolerances.max_iter - old.last.iterations, limit)
    retry = _of_attempt(ctx, old.turn, retries, 0)
    return Plan(
        budget,
        Anchor(z, error, is_origin=anchored, sets_row_sizes=retry >= 2),
        refit=(old.turn > 0) & ~anchored,
        seek_feasible=seek,
        cautious=retry >= 1,
        heavy_equalities=retry >= 3,
        # Half planes can leave no interior, as the two sides of an equality do. Their multipliers
        # then grow as the interior method shrinks its shifts.
        planes_as_equalities=retry % 2 == 1,
        open_side=tol.OPEN_SIDE * tol.OPEN_SIDE_GROWTH ** ctx.as_real(retry)[:, None],
    )


def _is_nearly_right(ctx: Context, search: Search) -> Array:
    """Mark the lanes whose duality gap is about as small as interior steps can make it."""
    point, lower = search.point, search.bound.lower
    gap = tol.NEARLY_RIGHT * tol.least_interior_gap(ctx.kind.eps, True) * point.error
    return (lower > point.bound_needed - gap) & (lower > 0) & ctx.xp.isfinite(point.bound_needed)


def scheduled(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    problem: Problem,
    new: Search,
) -> Search:
    """Return the search with each lane's next phase, after its latest proposal has been certified.

    The first transition whose condition holds gives the phase. If none holds, the lane takes the
    next attempt of the schedule, or is DONE at the end of it.
    """
    xp, spent = ctx.xp, new.last.iterations >= tolerances.max_iter
    for_newton: list[tuple[Array, int]] = []
    turn = new.turn
    if (wanted := needs_newton(ctx, tolerances)) is not None:
        # The caller may want more digits than the interior method can give. An interior candidate
        # that is nearly right then goes straight to the handover, for Newton's method.
        handover = schedule.index(_HANDOVER)
        interior = (new.turn <= handover) & (new.turn > 0) & new.is_new
        interior &= (new.turn > 1) | (schedule[0].method < Method.SHARED_SIMPLEX)
        onward = wanted & interior & _is_nearly_right(ctx, new) & ~spent

        # The candidate of Newton's method identifies the active rows. So if it has not been kept,
        # it is refined, even though an earlier candidate may be proven.
        unused = xp.any(new.basis != new.last.basis, axis=(1, 2)) & (new.refinements == 0)
        turn = xp.where(onward, handover, turn)
        for_newton = [
            (wanted & unused & ~spent & (new.turn == handover + 1), REFINE_BOUND),
            (onward, _HANDOVER.method),
        ]
    transitions: list[tuple[Array, int]] = [
        # Invalid lanes go through one attempt, so that the other lanes round as they always do.
        (~problem.valid, DONE),
        *for_newton,
        (is_final(ctx, new.point, new.bound) | spent, DONE),
        (new.refinements == 0, REFINE_BOUND),
        (new.refinements < REFINEMENTS, REFINE_POINT),
        (is_decided(ctx, new.point, new.bound), DONE),
    ]
    if schedule[-1].only_if_skipped:
        transitions.append(((new.turn == len(schedule) - 1) & (new.rank > 0), DONE))

    # Apply the transitions in reverse, so that the first one that holds has the last word.
    phase = _of_attempt(ctx, new.turn, [x.method for x in schedule], DONE)
    for holds, following in reversed(transitions):
        phase = xp.where(holds, int(following), phase)
    return new._replace(phase=phase, turn=turn)
