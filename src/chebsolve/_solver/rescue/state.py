"""The state of the rescue: the best point and bound so far, and what each lane is to try next.

The stages in `attempts` advance this state, and `schedule` reads it to choose the next phase.
"""

import math
from typing import NamedTuple

from ..._core.arrays import Array, select
from ..._core.context import Context
from .. import tolerances as tol
from ..certificate.decision import Decision
from ..certificate.dual_residual import DistanceBound, with_full_arrays
from ..certificate.proof import Bound, Point, is_decided
from ..methods import Method
from ..problem.data import Problem
from ..solution import Candidate

CERTIFY, REFINE_BOUND, REFINE_POINT = range(len(Method), len(Method) + 3)
"""The phases other than attempts. The phase of an attempt is the number of its `Method`."""


class RescueState(NamedTuple):
    """The state of the rescue. An array has the shape (lanes,) unless another is given."""

    phase: Array
    """The phase that the lane is in, or DONE."""
    next_attempt: Array
    """The index in the schedule of the next attempt."""
    refinements: Array
    """How many refinements the last attempt has had. It is `REFINEMENTS` if it is to have none."""
    sought_feasible: Array
    """Whether the last attempt only sought a feasible point."""
    first_iterations: Array
    """The number of iterations of the first pass."""
    last: Candidate
    """The last attempt's candidate. Its `iterations` count those of all the attempts so far."""
    trial: Array
    """The point to certify next, (lanes, n): that of `last`, or a refinement of it."""
    from_attempt: Array
    """Whether `trial` comes straight from an attempt, and not from a refinement."""
    was_skipped: Array
    """Whether the last attempt skipped this lane as too ill-conditioned."""
    distance_bound: DistanceBound
    """The distance bound with which to certify the multipliers of `last`."""
    refined_rank: Array
    """The rank of `last`, or less if the refined bound relies on exactly dependent columns."""
    error_estimate: Array
    """About the error of `last`."""
    point: Point
    """The best point so far, as the certificate measured it."""
    bound: Bound
    """The best lower bound so far, with its multipliers."""
    basis: Array
    """The simplex basis that goes with `bound`, (lanes, basis size, 2)."""
    rank: Array
    """The rank that goes with `bound`."""


def initial_state(ctx: Context, problem: Problem, first_method: Method) -> RescueState:
    """Return the state before any attempt: no point, no bound, and `first_method` due next."""
    xp, count = ctx.xp, problem.valid.shape[0]
    nan = ctx.full((count,), xp.nan)
    int_zero = ctx.full_int((count,), 0)
    zero = ctx.full((count,), 0)
    z = ctx.full((count, ctx.kind.n), xp.nan, ctx.data_dtype)
    dual = ctx.full((count, ctx.kind.rows), 0, ctx.data_dtype)
    basis = ctx.full_int((count, ctx.kind.basis_size, 2), -1)
    return RescueState(
        phase=int_zero + int(first_method),
        next_attempt=int_zero,
        refinements=int_zero,
        sought_feasible=int_zero > 0,
        first_iterations=int_zero,
        last=Candidate(z, dual, basis, int_zero, int_zero),
        trial=z,
        from_attempt=int_zero > 0,
        was_skipped=int_zero > 0,
        distance_bound=with_full_arrays(ctx, DistanceBound(None, 0.0), count),
        refined_rank=int_zero,
        error_estimate=zero,
        point=Point(z, nan, nan, ctx.full((count,), math.inf), zero),
        bound=Bound(dual, ctx.full((count,), -1), zero, zero, zero, zero),
        basis=basis,
        rank=int_zero,
    )


def keep_best(
    ctx: Context, old: RescueState, candidate: Candidate, point: Point, bound: Bound
) -> RescueState:
    """Update the best point and the best bound with a candidate that has been certified.

    `point` and `bound` are what the certificate made of `candidate`. While a lane is undecided, the
    two are kept separately, so they may come from different candidates. Once it is decided, they
    are replaced only together, by a candidate that is decided too and is no worse.
    """
    xp, was_decided = ctx.xp, is_decided(ctx, old.point, old.bound)

    # A feasible point is better than an infeasible one. Of two feasible points, the better needs
    # the smaller lower bound to be proven optimal. Of two infeasible ones, it has less violation.
    feasible, was_feasible = xp.isfinite(point.bound_needed), xp.isfinite(old.point.bound_needed)
    is_better_point = xp.where(
        was_feasible,
        point.bound_needed < old.point.bound_needed,
        feasible | (point.violation < old.point.violation) | ~xp.isfinite(old.point.error),
    )
    decided = is_decided(ctx, point, bound)

    # Of two equally good proofs, prefer the later. That is the one from Newton's method, which has
    # no multipliers on inactive rows.
    old_gap = old.point.error - old.bound.lower + tol.ROW_ROUNDINGS * bound.round_off
    as_good = (point.error - bound.lower <= old_gap) & feasible
    replace_both = decided & (~was_decided | (point.error < old.point.error) | as_good)
    replace_bound = replace_both | (~was_decided & (bound.lower > old.bound.lower))
    point = select(xp, replace_both | (~was_decided & is_better_point), point, old.point)
    bound = select(xp, replace_bound, bound, old.bound)

    # Keep a finite lower bound from exceeding the error of a feasible point.
    lower = xp.where(
        xp.isfinite(point.bound_needed), xp.minimum(bound.lower, point.error), bound.lower
    )
    return old._replace(
        point=point,
        bound=bound._replace(lower=xp.where(xp.isinf(bound.lower), bound.lower, lower)),
        basis=select(xp, replace_bound, candidate.basis, old.basis),
        rank=xp.where(replace_bound, candidate.rank, old.rank),
    )


def best_decision(ctx: Context, state: RescueState) -> Decision:
    """Return the best point and bound so far, and whether together they decide the lane."""
    decided = is_decided(ctx, state.point, state.bound)
    return Decision(
        decided, state.point, state.bound, state.last.iterations, state.basis, state.rank
    )
