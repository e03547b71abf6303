"""Which method each attempt uses, what it starts from, and what follows it.

`schedule_of` lists the attempts, `plan_of` gives each its start, and `scheduled` holds every
transition between them.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._core.arrays import Array
from .._core.context import DONE, Context
from .._core.operands import Tolerances
from . import tolerances as tol
from .certificate import is_decided
from .layout import has_cuts
from .plan import Plan
from .problem import Problem
from .search import Phase, Search, is_final

REFINEMENTS = 2  # the second may give multipliers to rows that had none, and zero unknowns

_RETRIES = 4
_WARM_PIVOTS = 4


class Attempt(NamedTuple):
    phase: Phase
    retries: int = 0  # earlier attempts by the same method that this one is to improve on
    afresh: bool = False  # ignore the best point so far
    limit: int = 2**31 - 1  # of iterations


_HANDOVER = Attempt(Phase.SIMPLEX)
"""The simplex, or Newton's method within it, takes over the interior method's answer."""


def schedule_of(ctx: Context, problem: Problem, warm: bool) -> tuple[Attempt, ...]:
    kind, constrained = ctx.kind, problem.C is not None
    if not has_cuts(kind):
        return (
            Attempt(Phase.INTERIOR_IN_OWN_BASIS, afresh=True),
            *(Attempt(Phase.INTERIOR, retries, retries == 0) for retries in range(_RETRIES + 1)),
        )
    shared = problem.A.shape[0] == 1 < problem.valid.shape[0]
    own_weights = problem.weights is not None and problem.weights.shape[0] > 1
    first = Phase.SHARED_SIMPLEX if shared and (own_weights or constrained) else Phase.SIMPLEX
    # With polygons, the interior method can only give the simplex a start.
    by_interior = kind.interior and not (kind.polygons and kind.complex_data)
    # Where round discs leave no interior the multipliers are unbounded, and cuts only creep.
    as_fallback = not kind.interior and kind.smooth and constrained
    table = [
        (not kind.interior, Attempt(first, afresh=True)),
        # Interior steps gain little from a start, but Newton's method or a few pivots may suffice.
        (kind.interior and warm, Attempt(first, afresh=True, limit=_WARM_PIVOTS)),
        (by_interior or as_fallback, Attempt(Phase.INTERIOR_IN_OWN_BASIS, afresh=True)),
        (kind.interior, Attempt(Phase.INTERIOR, afresh=True)),
        (kind.interior, _HANDOVER),
        *((True, Attempt(Phase.SIMPLEX, retries)) for retries in range(1, _RETRIES + 1)),
    ]
    return tuple(attempt for applies, attempt in table if applies)


def _of_attempt(ctx: Context, turn: Array, values: Sequence[int], after: int) -> Array:
    """Each lane's entry of a table with one value an attempt."""
    found = ctx.xp.full_like(turn, after)
    for number, value in enumerate(values):
        if value != after:
            found = ctx.xp.where(turn == number, int(value), found)
    return found


def _wants_newton(ctx: Context, tolerances: Tolerances) -> Array:
    """Whether more digits are asked for than interior steps can give."""
    if not (ctx.kind.interior and ctx.kind.smooth and has_cuts(ctx.kind)):
        return False
    return tolerances.rtol * tolerances.care < tol.least_interior_gap(ctx.kind.eps, True)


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
    _, retries, afresh, limits = zip(*schedule, strict=True)
    fresh, feasible = _of_attempt(ctx, old.turn, afresh, 0) > 0, xp.isfinite(point.needed)
    seek = ~(fresh | feasible | old.sought_feasible) & (problem.C is not None)
    anchored = ~fresh & ~seek & xp.isfinite(point.error)
    error = xp.where(feasible & (point.needed > 0), point.needed, point.error)
    z, lower = point.z, old.bound.lower
    if problem.C is not None:
        # A point found for being feasible can be far from the optimum, and then makes a worse
        # origin than an offer that misses the constraints.
        remote = anchored & (lower > 0) & (error > tol.REMOTE_ERROR * lower)
        anchored = anchored & ~(remote & old.sought_feasible)
        z = xp.where((remote & anchored)[:, None], old.last.z, z)
        error = xp.where(remote, lower, error)
    limit = _of_attempt(ctx, old.turn, limits, schedule[-1].limit)
    if ctx.kind.interior and has_cuts(ctx.kind):
        # A proven answer gets Newton's method, but no long run of pivots.
        limit = xp.where(is_decided(ctx, point, old.bound), _WARM_PIVOTS, limit)
    budget = xp.minimum(tolerances.max_iter - old.last.iterations, limit)
    return Plan(_of_attempt(ctx, old.turn, retries, 0), seek, anchored, z, error, budget)


def _is_nearly_right(ctx: Context, search: Search) -> Array:
    """Whether the gap is about as small as interior steps can make it."""
    point, lower = search.point, search.bound.lower
    gap = tol.NEARLY_RIGHT * tol.least_interior_gap(ctx.kind.eps, True) * point.error
    return (lower > point.needed - gap) & (lower > 0) & ctx.xp.isfinite(point.needed)


def scheduled(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    problem: Problem,
    new: Search,
) -> Search:
    """The search with each lane's next phase: by the first transition whose condition holds."""
    xp, spent = ctx.xp, new.last.iterations >= tolerances.max_iter
    for_newton, turn = [], new.turn
    if (wanted := _wants_newton(ctx, tolerances)) is not False:
        handover = schedule.index(_HANDOVER)
        interior = (new.phase == int(Phase.INTERIOR_IN_OWN_BASIS)) | (
            new.phase == int(Phase.INTERIOR)
        )
        onward = wanted & interior & _is_nearly_right(ctx, new) & ~spent
        # Newton's offer tells the active rows, so it is refined even if an earlier one is proven.
        unused = xp.any(new.basis != new.last.basis, axis=(1, 2)) & (new.refinements == 0)
        turn = xp.where(onward, handover, turn)
        for_newton = [
            (wanted & unused & (new.turn == handover + 1), Phase.REFINE),
            (onward, _HANDOVER.phase),
        ]
    transitions = [
        # Invalid lanes get one attempt, so that their neighbours round as they always do.
        (~problem.valid, DONE),
        *for_newton,
        (is_final(ctx, new), DONE),
        (new.refinements < REFINEMENTS, Phase.REFINE),
        (is_decided(ctx, new.point, new.bound) | spent, DONE),
    ]
    phase = _of_attempt(ctx, new.turn, [x.phase for x in schedule], DONE)
    for holds, following in reversed(transitions):
        phase = xp.where(holds, int(following), phase)
    return new._replace(phase=phase, turn=turn)
