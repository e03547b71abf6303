"""The first pass: precondition, run one method once, repair its multipliers, and certify them."""

from functools import partial
from typing import NamedTuple

from .._core.arrays import Array, at_least
from .._core.context import Context
from .._core.operands import Tolerances
from .certificate.decision import Decision
from .certificate.imbalance import Reach, by_exact_balance, in_full
from .certificate.proof import Bound, Point, is_final, measure, prove
from .methods import Method, first_method, run_method
from .plan import Plan
from .problem.data import snapped
from .problem.row_order import has_straight_rows
from .repair import repaired
from .solution import Candidate
from .task import Task


class Judged(NamedTuple):
    """An offer, with what the certificate makes of its point and of its multipliers."""

    offer: Candidate
    reach: Reach
    point: Point
    bound: Bound


def first_pass(ctx: Context, tolerances: Tolerances, task: Task, wanted: Array) -> Judged:
    """Solve the lanes where `wanted` holds."""
    method, limit = first_method(ctx, task)
    plan = Plan(ctx.xp.minimum(ctx.integers(wanted.shape, limit), tolerances.max_iter))
    offer, reach = run_method(ctx, tolerances, task, method, plan, wanted, task.warm)
    offer = offer._replace(z=usable_point(ctx, task, offer.z))
    point = measure(ctx, task.problem, task.scales, tolerances, offer.z)
    return certify(ctx, tolerances, task, offer, reach, point, wanted, is_first=True)


def usable_point(ctx: Context, task: Task, z: Array) -> Array:
    """Return a method's z with no bad numbers, and exactly within the bounds on single unknowns."""
    return snapped(ctx, task.problem, ctx.xp.where(ctx.xp.isfinite(z), z, 0.0))


def certify(
    ctx: Context,
    tolerances: Tolerances,
    task: Task,
    offer: Candidate,
    reach: Reach,
    point: Point,
    may_repair: Array,
    *,
    is_first: bool = False,
) -> Judged:
    """Compute the bound from the problem's own data, with multipliers repaired if they need it.

    If only half planes hold z in some direction, a method cannot say how far z could go. The
    first pass then removes the dual residual exactly, as the rescue does in a stage of its own.
    """
    xp, problem, scales = ctx.xp, task.problem, task.scales

    def judged(offer: Candidate, reach: Reach) -> Judged:
        bound, rank = prove(ctx, problem, scales, tolerances, point, offer.dual, offer.rank, reach)
        return Judged(offer._replace(rank=rank), reach, point, bound)

    def with_repair(wanted: Array) -> Judged:
        dual = repaired(ctx, problem, scales, tolerances.rtol, offer.z, offer.dual, wanted)
        if not (is_first and has_straight_rows(ctx.kind)) or ctx.kind.matrix_free:
            return judged(offer._replace(dual=dual), reach)
        offered = offer._replace(dual=dual)
        exactly = partial(by_exact_balance, ctx, problem, scales, offered, level_of(ctx, point))
        is_loose = wanted & xp.any(xp.isinf(reach.step), axis=1)
        usual = in_full(ctx, reach, wanted.shape[0]), offer.rank
        found, rank = ctx.engine.where_needed(is_loose, exactly, usual)
        return judged(offered._replace(rank=rank), found)

    if ctx.kind.ordinary:
        return judged(offer, reach)
    may_repair = may_repair & (offer.rank > 0) & (point.bound_needed > 0)
    if not ctx.engine.can_look:  # then the certificate is traced only once
        return with_repair(may_repair)
    plain = judged(offer, reach)
    needed = may_repair & (plain.bound.lower == 0)
    return with_repair(needed) if ctx.engine.may_hold(lambda: needed) else plain


def level_of(ctx: Context, point: Point) -> Array:
    """Return about the optimal error, if the point is nearly optimal."""
    xp, needed = ctx.xp, point.bound_needed
    return xp.where(xp.isfinite(needed), at_least(xp, needed, 0.0), point.error)


def was_skipped(method: Method, offer: Candidate) -> Array | None:
    """Mark the lanes that were too ill-conditioned for the method; None if it tries all."""
    return offer.rank == 0 if method == Method.INTERIOR_IN_OWN_BASIS else None


def decision_of(ctx: Context, task: Task, judged: Judged) -> Decision:
    """What the first pass has settled by itself."""
    offer, _, point, bound = judged
    decided = is_final(ctx, point, bound)
    if (skipped := was_skipped(first_method(ctx, task)[0], offer)) is not None:
        decided = decided & ~skipped  # its z = 0 may be right, but its rank is not known
    return Decision(decided, point, bound, offer.iterations, offer.basis, offer.rank)
