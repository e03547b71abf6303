"""The first pass: precondition, run one method once, and certify what it offers."""

from typing import NamedTuple

from .._core.arrays import Array
from .._core.context import Context
from .._core.operands import Tolerances
from .certificate.decision import Decision
from .certificate.imbalance import Reach, within_reach
from .certificate.proof import Bound, Point, is_final, measure, prove
from .methods import Method, first_method, run_method
from .plan import Plan
from .problem.data import snapped
from .solution import Candidate
from .task import Task


class Judged(NamedTuple):
    """An offer, with what the certificate makes of its point and of its multipliers."""

    offer: Candidate
    point: Point
    bound: Bound
    skipped: Array  # the lanes too ill-conditioned for the method to try; None if it tries all


def first_pass(ctx: Context, tolerances: Tolerances, task: Task, wanted: Array) -> Judged:
    """Solve the lanes where `wanted` holds."""
    method, limit = first_method(ctx, task)
    plan = Plan(ctx.xp.minimum(ctx.integers(wanted.shape, limit), tolerances.max_iter))
    offer, reach = run_method(ctx, tolerances, task, method, plan, wanted, task.warm)
    return certify(ctx, tolerances, task, method, offer, reach)


def certify(
    ctx: Context, tolerances: Tolerances, task: Task, method: Method, offer: Candidate, reach: Reach
) -> Judged:
    """Recompute the error and the bound from the problem's own data."""
    xp, problem, scales = ctx.xp, task.problem, task.scales
    offer = offer._replace(z=snapped(ctx, problem, xp.where(xp.isfinite(offer.z), offer.z, 0.0)))
    point = measure(ctx, problem, scales, tolerances, offer.z)
    discount = within_reach(ctx, reach)
    bound = prove(ctx, problem, scales, tolerances, point, offer.dual, offer.rank, discount)
    skipped = offer.rank == 0 if method == Method.INTERIOR_IN_OWN_BASIS else None
    return Judged(offer, point, bound, skipped)


def decision_of(ctx: Context, judged: Judged) -> Decision:
    """What the first pass has settled by itself."""
    offer, point, bound, skipped = judged
    decided = is_final(ctx, point, bound)
    if skipped is not None:  # its z = 0 may be right, but its rank is not known
        decided = decided & ~skipped
    return Decision(decided, point, bound, offer.iterations, offer.basis, offer.rank)
