"""Which method each attempt uses, what it starts from, and what follows it.

`schedule_of` lists the attempts, `plan_of` gives each its start, and `scheduled` holds every
transition between them.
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
"""Of each offer: its bound, its point, and its point with the unknowns that are noise set to 0."""

NO_MORE_ATTEMPTS = 100
"""A turn beyond the end of every schedule."""

_RETRIES = 4
_MATRIX_FREE_RETRIES = 2
_WORK_MULTIPLE = 4
"""No later attempt may take more than this many times the work of the first pass."""
_LEAST_STEPS = 30
"""A first pass that gave up sooner counts as this many interior steps."""
_PIVOTS_PER_STEP = 25
"""An interior step is the work of one pivot for each column of the basis, but matrix products are
so much faster that it counts as no more pivots than this."""


class Attempt(NamedTuple):
    """One row of the schedule."""

    method: Method
    retries: int = 0  # earlier attempts by the same method that this one is to improve on
    afresh: bool = False  # ignore the best point so far
    limit: int = NO_LIMIT  # of the iterations of a first pass
    only_if_skipped: bool = False  # for lanes that no earlier attempt could take


_HANDOVER = Attempt(Method.SIMPLEX)
"""The simplex, or Newton's method within it, takes over the interior method's answer."""


def is_refined(ctx: Context, method: Method) -> bool:
    """The refinements need dense matrices, so they follow no attempt that does without them."""
    return not (ctx.kind.matrix_free and method == Method.INTERIOR_IN_OWN_BASIS)


def _matrix_free_schedule(ctx: Context) -> tuple[Attempt, ...]:
    """Retry with the structure, and turn to dense matrices only if the call allows that."""
    retries = range(_MATRIX_FREE_RETRIES + 1)
    own = [Attempt(Method.INTERIOR_IN_OWN_BASIS, k, afresh=k == 0) for k in retries]
    dense = Attempt(Method.INTERIOR, afresh=True, only_if_skipped=not is_small(ctx.kind))
    return (*own, dense) if is_small(ctx.kind) or ctx.kind.may_form else tuple(own)


def schedule_of(ctx: Context, task: Task) -> tuple[Attempt, ...]:
    """The attempts in order, beginning with the first pass."""
    kind, (first, limit) = ctx.kind, first_method(ctx, task)
    if kind.matrix_free:
        return _matrix_free_schedule(ctx)
    if not kind.interior:
        # Where round discs leave no interior the multipliers are unbounded, and cuts only creep.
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
    """Each lane's entry of a table with one value an attempt."""
    found = ctx.xp.full_like(turn, after)
    for number, value in enumerate(values):
        if value != after:
            found = ctx.xp.where(turn == number, int(value), found)
    return found


def _most_iterations(ctx: Context, schedule: tuple[Attempt, ...], search: Search) -> Array:
    """The limit on the iterations of the attempt that is due, from the work of the first pass."""
    kind = ctx.kind
    # Interior steps only give polygons a start, from which the simplex does most of the work.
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
    """If the best point is infeasible, a retry looks for a feasible one, which is also how
    infeasibility is proved. Otherwise it conditions the problem anew around the best point.
    """
    xp, point = ctx.xp, old.point
    _, retries, afresh, _, _ = zip(*schedule, strict=True)
    fresh, feasible = _of_attempt(ctx, old.turn, afresh, 0) > 0, xp.isfinite(point.bound_needed)
    seek = ~(fresh | feasible | old.sought_feasible) & (problem.C is not None)
    anchored = ~fresh & ~seek & xp.isfinite(point.error)
    error = xp.where(feasible & (point.bound_needed > 0), point.bound_needed, point.error)
    z, lower = point.z, old.bound.lower
    if problem.C is not None:
        # A point found for being feasible can be far from the optimum, and then makes a worse
        # origin than an offer that misses the constraints. If the last attempt only sought a
        # feasible point, there is no such offer, and the retry takes no origin.
        remote = anchored & (lower > 0) & (error > tol.REMOTE_ERROR * lower)
        anchored = anchored & ~(remote & old.sought_feasible)
        z = xp.where((remote & anchored)[:, None], old.last.z, z)
        error = xp.where(remote, lower, error)
    limit = _most_iterations(ctx, schedule, old)
    if ctx.kind.interior and has_cuts(ctx.kind):
        # A proven answer gets Newton's method, but no long run of pivots.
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
        # Half planes can leave no interior, as the two sides of an equality do, and their
        # multipliers then grow as the shifts shrink.
        planes_as_equalities=retry % 2 == 1,
        open_side=tol.OPEN_SIDE * tol.OPEN_SIDE_GROWTH ** ctx.as_real(retry)[:, None],
    )


def _is_nearly_right(ctx: Context, search: Search) -> Array:
    """Whether the gap is about as small as interior steps can make it."""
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
    """The search with each lane's next phase: by the first transition whose condition holds."""
    xp, spent = ctx.xp, new.last.iterations >= tolerances.max_iter
    for_newton: list[tuple[Array, int]] = []
    turn = new.turn
    if (wanted := needs_newton(ctx, tolerances)) is not None:
        handover = schedule.index(_HANDOVER)
        interior = (new.turn <= handover) & (new.turn > 0) & new.is_new
        interior &= (new.turn > 1) | (schedule[0].method < Method.SHARED_SIMPLEX)
        onward = wanted & interior & _is_nearly_right(ctx, new) & ~spent
        # Newton's offer tells the active rows, so it is refined even if an earlier one is proven.
        unused = xp.any(new.basis != new.last.basis, axis=(1, 2)) & (new.refinements == 0)
        turn = xp.where(onward, handover, turn)
        for_newton = [
            (wanted & unused & ~spent & (new.turn == handover + 1), REFINE_BOUND),
            (onward, _HANDOVER.method),
        ]
    transitions: list[tuple[Array, int]] = [
        # Invalid lanes get one attempt, so that their neighbours round as they always do.
        (~problem.valid, DONE),
        *for_newton,
        (is_final(ctx, new.point, new.bound) | spent, DONE),
        (new.refinements == 0, REFINE_BOUND),
        (new.refinements < REFINEMENTS, REFINE_POINT),
        (is_decided(ctx, new.point, new.bound), DONE),
    ]
    if schedule[-1].only_if_skipped:
        transitions.append(((new.turn == len(schedule) - 1) & (new.rank > 0), DONE))
    phase = _of_attempt(ctx, new.turn, [x.method for x in schedule], DONE)
    for holds, following in reversed(transitions):
        phase = xp.where(holds, int(following), phase)
    return new._replace(phase=phase, turn=turn)
