"""The first pass: precondition, run one method once, repair its multipliers, and certify them.

`chunk.py` runs this on every lane, and it decides nearly all ordinary problems. The rescue takes
the others, and checks its own candidates with the same `certify`.
"""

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
    """A candidate, with what the certificate makes of its point and of its multipliers.

    Attributes:
        offer: The candidate, with any repair of its multipliers and the rank that the proof
            assumes.
        reach: The distance bound that the proof has used.
        point: The candidate's z, as measured in the caller's data.
        bound: What its multipliers prove.
    """

    offer: Candidate
    reach: Reach
    point: Point
    bound: Bound


def first_pass(ctx: Context, tolerances: Tolerances, task: Task, wanted: Array) -> Judged:
    """Run the first method on the lanes marked `wanted`, and certify its candidate."""
    method, limit = first_method(ctx, task)
    plan = Plan(ctx.xp.minimum(ctx.integers(wanted.shape, limit), tolerances.max_iter))
    offer, reach = run_method(ctx, tolerances, task, method, plan, wanted, task.warm)
    offer = offer._replace(z=usable_point(ctx, task, offer.z))
    point = measure(ctx, task.problem, task.scales, tolerances, offer.z)
    return certify(ctx, tolerances, task, offer, reach, point, wanted, is_first=True)


def usable_point(ctx: Context, task: Task, z: Array) -> Array:
    """Return a method's z with 0 for NaN or inf, and moved into the bounds on single unknowns."""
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
    """Compute the bound that a candidate proves, and repair its multipliers if they need it.

    `point` is the candidate's z as `measure` has found it. Only the lanes marked `may_repair` are
    repaired, and none if the call takes its data to be ordinary.

    If only half planes limit z in some direction, a method has no finite distance bound. The first
    pass, which sets `is_first`, then removes the dual residual with `by_exact_balance`. The rescue
    does that in a stage of its own.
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
    # A repair cannot help a lane that the method has skipped, or one that a bound of 0 decides.
    may_repair = may_repair & (offer.rank > 0) & (point.bound_needed > 0)
    if not ctx.engine.can_look:  # then the certificate is traced only once
        return with_repair(may_repair)
    # Otherwise try the multipliers as they are, and repair only those that prove nothing.
    plain = judged(offer, reach)
    needed = may_repair & (plain.bound.lower == 0)
    return with_repair(needed) if ctx.engine.may_hold(lambda: needed) else plain


def level_of(ctx: Context, point: Point) -> Array:
    """Estimate the optimal error from a nearly optimal point, as (lanes,)."""
    xp, needed = ctx.xp, point.bound_needed
    return xp.where(xp.isfinite(needed), at_least(xp, needed, 0.0), point.error)


def was_skipped(method: Method, offer: Candidate) -> Array | None:
    """Mark the lanes that were too ill-conditioned for the method; None if it never skips any."""
    return offer.rank == 0 if method == Method.INTERIOR_IN_OWN_BASIS else None


def decision_of(ctx: Context, task: Task, judged: Judged) -> Decision:
    """Return the decision that the first pass has reached by itself."""
    offer, _, point, bound = judged
    decided = is_final(ctx, point, bound)
    if (skipped := was_skipped(first_method(ctx, task)[0], offer)) is not None:
        decided = decided & ~skipped  # its z = 0 may be right, but its rank is not known
    return Decision(decided, point, bound, offer.iterations, offer.basis, offer.rank)
