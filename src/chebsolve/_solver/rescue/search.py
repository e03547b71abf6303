"""The best point and the best bound found so far, and what each lane is to try next."""

import math
from typing import NamedTuple

from ..._core.arrays import Array, select
from ..._core.context import Context
from .. import tolerances as tol
from ..certificate.decision import Decision
from ..certificate.imbalance import Reach, in_full
from ..certificate.proof import Bound, Point, is_decided
from ..methods import Method
from ..problem.data import Problem
from ..solution import Candidate

CERTIFY, REFINE_BOUND, REFINE_POINT = range(len(Method), len(Method) + 3)
"""The phases of a lane, beside those that are the methods themselves."""


class Search(NamedTuple):
    """The state of the rescue."""

    phase: Array
    turn: Array  # the row of the schedule that is due
    refinements: Array  # of the last attempt
    sought_feasible: Array  # in the last attempt
    first_iterations: Array  # of the first pass
    last: Candidate  # its iterations are those of all attempts
    trial: Array  # the point to certify: that of `last`, or a refinement of it
    is_new: Array  # whether it comes straight from the attempt
    is_void: Array  # whether the attempt skipped this lane
    reach: Reach
    refined_rank: Array  # that of `last`, or less if the refined bound leans on dependent columns
    level: Array  # about the error of `last`
    point: Point
    bound: Bound
    basis: Array
    rank: Array


def new_search(ctx: Context, problem: Problem, first: Method) -> Search:
    """Before any attempt: no point, and no bound."""
    xp, count = ctx.xp, problem.valid.shape[0]
    unknown, none = ctx.full((count,), xp.nan), ctx.integers((count,), 0)
    zero = ctx.full((count,), 0)
    z = ctx.full((count, ctx.kind.n), xp.nan, ctx.data_dtype)
    dual = ctx.full((count, ctx.kind.rows), 0, ctx.data_dtype)
    basis = ctx.integers((count, ctx.kind.basis_size, 2), -1)
    return Search(
        phase=none + int(first),
        turn=none,
        refinements=none,
        sought_feasible=none > 0,
        first_iterations=none,
        last=Candidate(z, dual, basis, none, none),
        trial=z,
        is_new=none > 0,
        is_void=none > 0,
        reach=in_full(ctx, Reach(None, 0.0), count),
        refined_rank=none,
        level=zero,
        point=Point(z, unknown, unknown, ctx.full((count,), math.inf), zero),
        bound=Bound(dual, ctx.full((count,), -1), zero, zero, zero, zero),
        basis=basis,
        rank=none,
    )


def keep_best(ctx: Context, old: Search, last: Candidate, point: Point, bound: Bound) -> Search:
    """Take in a judged candidate. The best point and bound may come from different ones."""
    xp, settled = ctx.xp, is_decided(ctx, old.point, old.bound)
    feasible, was_feasible = xp.isfinite(point.bound_needed), xp.isfinite(old.point.bound_needed)
    closer = xp.where(
        was_feasible,
        point.bound_needed < old.point.bound_needed,
        feasible | (point.violation < old.point.violation) | ~xp.isfinite(old.point.error),
    )
    decided = is_decided(ctx, point, bound)
    # Of two proofs as good, the later is Newton's, which has no multipliers on idle rows.
    old_gap = old.point.error - old.bound.lower + tol.ROW_ROUNDINGS * bound.round_off
    as_good = (point.error - bound.lower <= old_gap) & feasible
    wins = decided & (~settled | (point.error < old.point.error) | as_good)
    stronger = wins | (~settled & (bound.lower > old.bound.lower))
    point = select(xp, wins | (~settled & closer), point, old.point)
    bound = select(xp, stronger, bound, old.bound)
    lower = xp.where(
        xp.isfinite(point.bound_needed), xp.minimum(bound.lower, point.error), bound.lower
    )
    return old._replace(
        point=point,
        bound=bound._replace(lower=xp.where(xp.isinf(bound.lower), bound.lower, lower)),
        basis=select(xp, stronger, last.basis, old.basis),
        rank=xp.where(stronger, last.rank, old.rank),
    )


def best_decision(ctx: Context, end: Search) -> Decision:
    decided = is_decided(ctx, end.point, end.bound)
    return Decision(decided, end.point, end.bound, end.last.iterations, end.basis, end.rank)
