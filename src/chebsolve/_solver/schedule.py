"""Which method each attempt uses, and what it starts from.

An answer that falls short is first refined. A later attempt starts from what the earlier ones
found. If the best point is infeasible it looks for a feasible one, which is also how
infeasibility is proved. Otherwise it conditions the problem anew around the best point,
unless that is far worse than the bound.
"""

from collections.abc import Sequence
from typing import NamedTuple

from .._core.arrays import Array
from .._core.context import DONE, Context
from .._core.operands import Tolerances
from . import tolerances as tol
from .certificate import is_decided
from .condition.axes import Plan
from .problem import Problem
from .search import Phase, Search, is_final, unless_invalid

REFINEMENTS = 2  # the second may give multipliers to rows that had none, and zero unknowns

_SIMPLEX_ATTEMPTS = 5
_WARM_PIVOTS = 4


class Attempt(NamedTuple):
    phase: Phase
    retries: int = 0  # earlier attempts by the same method that this one is to improve on
    afresh: bool = False  # ignore the best point so far
    limit: int = 2**31 - 1  # of iterations


def schedule_of(ctx: Context, problem: Problem, warm: bool) -> tuple[Attempt, ...]:
    if ctx.kind.offered:
        return (Attempt(Phase.OFFERED, afresh=True),)
    shared = problem.A.shape[0] == 1 < problem.valid.shape[0]
    own_weights = problem.weights is not None and problem.weights.shape[0] > 1
    sharing = shared and (own_weights or problem.C is not None)
    first = Attempt(Phase.SHARED_SIMPLEX if sharing else Phase.SIMPLEX, afresh=True)
    retries = [Attempt(Phase.SIMPLEX, k) for k in range(1, _SIMPLEX_ATTEMPTS)]
    if not ctx.kind.interior:
        # Where round discs leave no interior the multipliers are unbounded, and cuts only creep.
        curved = ctx.kind.smooth and problem.C is not None
        return (first, *[Attempt(Phase.INTERIOR_IN_OWN_BASIS, afresh=True)] * curved, *retries)
    interior = [Attempt(x, afresh=True) for x in (Phase.INTERIOR_IN_OWN_BASIS, Phase.INTERIOR)]
    if ctx.kind.polygons and ctx.kind.complex_data:
        interior = interior[1:]  # it can only give the simplex a start
    if warm:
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


def plan_of(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    problem: Problem,
    old: Search,
) -> Plan:
    xp, point = ctx.xp, old.point
    _, retries, afresh, limits = zip(*schedule, strict=True)
    fresh, feasible = _of_attempt(ctx, old.attempts, afresh, 0) > 0, xp.isfinite(point.needed)
    seek = ~(fresh | feasible | old.sought_feasible) & (problem.C is not None)
    anchored = ~fresh & ~seek & xp.isfinite(point.error)
    error = xp.where(feasible & (point.needed > 0), point.needed, point.error)
    z, lower = point.z, old.bound.lower
    if problem.C is not None:
        # A point found for being feasible can be far from the optimum, and then makes a worse
        # origin than an offer that misses the discs.
        astray = anchored & (lower > 0) & (error > tol.ASTRAY * lower)
        anchored = anchored & ~(astray & old.sought_feasible)
        z = xp.where((astray & anchored)[:, None], old.last.z, z)
        error = xp.where(astray, lower, error)
    limit = _of_attempt(ctx, old.attempts, limits, schedule[-1].limit)
    if ctx.kind.interior:  # a proven answer gets Newton's method, but no long run of pivots
        limit = xp.where(is_decided(point, old.bound), _WARM_PIVOTS, limit)
    budget = xp.minimum(tolerances.max_iter - old.last.iterations, limit)
    return Plan(_of_attempt(ctx, old.attempts, retries, 0), seek, anchored, z, error, budget)


def scheduled(
    ctx: Context,
    tolerances: Tolerances,
    schedule: tuple[Attempt, ...],
    problem: Problem,
    new: Search,
) -> Search:
    """The search with each lane's next phase."""
    xp = ctx.xp
    spent = is_decided(new.point, new.bound) | (new.last.iterations >= tolerances.max_iter)
    phase = xp.where(spent, DONE, _of_attempt(ctx, new.attempts, [x.phase for x in schedule], DONE))
    phase = xp.where(new.refinements < REFINEMENTS, int(Phase.REFINE), phase)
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
        # Newton's offer tells the active rows, so it is refined even if an earlier one is proven.
        lost = xp.any(new.basis != new.last.basis, axis=(1, 2)) & (new.refinements == 0)
        phase = xp.where(wanted & lost & (new.attempts == handover + 1), int(Phase.REFINE), phase)
        new = new._replace(attempts=xp.where(onward, handover, new.attempts))
    return new._replace(phase=unless_invalid(ctx, problem, phase))
