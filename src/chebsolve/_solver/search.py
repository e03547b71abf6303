"""The best point and the best bound found so far, and what each lane is to try next."""

import math
from enum import IntEnum
from typing import NamedTuple

from .._core.arrays import Array, select
from .._core.context import Context
from .._core.operands import Tolerances
from .._status import Status
from . import tolerances as tol
from .certificate import Bound, Point, is_decided
from .problem import Problem
from .solution import Candidate, Solution


class Phase(IntEnum):
    INTERIOR_IN_OWN_BASIS = 0
    INTERIOR = 1
    SHARED_SIMPLEX = 2  # in coordinates that let the lanes share the rows of A
    SIMPLEX = 3
    REFINE = 4


class Search(NamedTuple):
    phase: Array
    turn: Array  # the row of the schedule that is due
    refinements: Array  # of the last attempt
    sought_feasible: Array  # in the last attempt
    last: Candidate  # its iterations are those of all attempts
    point: Point
    bound: Bound
    basis: Array
    rank: Array


def new_search(ctx: Context, problem: Problem, first: Phase) -> Search:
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
        last=Candidate(z, dual, basis, none, none),
        point=Point(z, unknown, unknown, ctx.full((count,), math.inf), zero),
        bound=Bound(dual, ctx.full((count,), -1), zero, zero, zero, zero),
        basis=basis,
        rank=none,
    )


def keep_best(ctx: Context, old: Search, last: Candidate, point: Point, bound: Bound) -> Search:
    """Take in a judged candidate. The best point and bound may come from different ones."""
    xp, settled = ctx.xp, is_decided(ctx, old.point, old.bound)
    feasible, was_feasible = xp.isfinite(point.needed), xp.isfinite(old.point.needed)
    closer = xp.where(
        was_feasible,
        point.needed < old.point.needed,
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
    lower = xp.where(xp.isfinite(point.needed), xp.minimum(bound.lower, point.error), bound.lower)
    return old._replace(
        last=last,
        point=point,
        bound=bound._replace(lower=xp.where(xp.isinf(bound.lower), bound.lower, lower)),
        basis=select(xp, stronger, last.basis, old.basis),
        rank=xp.where(stronger, last.rank, old.rank),
    )


def has_heavy_row(ctx: Context, search: Search) -> Array:
    """Whether one row's round-off is far above the proof's, and a fair share of the bound.

    The error is then a matter of how z was rounded, and plain arithmetic cannot measure it.
    """
    point, bound = search.point, search.bound
    least = tol.HEAVY_ROW * bound.round_off + tol.round_off_share(ctx.kind.double) * bound.lower
    return (bound.lower > 0) & (point.round_off > least)


def is_final(ctx: Context, search: Search) -> Array:
    return is_decided(ctx, search.point, search.bound) & ~has_heavy_row(ctx, search)


def solution_of(ctx: Context, problem: Problem, tolerances: Tolerances, end: Search) -> Solution:
    """With the rows in the solver's order."""
    xp = ctx.xp
    end = ctx.engine.unless(~problem.valid, lambda: new_search(ctx, problem, Phase.SIMPLEX), end)
    point, bound = end.point, end.bound
    status = xp.full_like(end.phase, int(Status.INACCURATE))
    for verdict, holds in (
        (Status.MAX_ITER, end.last.iterations >= tolerances.max_iter),
        (Status.OPTIMAL, is_decided(ctx, point, bound)),
        (Status.INFEASIBLE, bound.lower == xp.inf),
        (Status.INVALID_INPUT, ~problem.valid),
    ):
        status = xp.where(holds, int(verdict), status)
    dual, lower = bound.dual, xp.where(problem.valid, bound.lower, xp.nan)
    status, iterations, basis, rank = (
        xp.astype(x, xp.int32) for x in (status, end.last.iterations, end.basis, end.rank)
    )
    z = ctx.in_field(point.z)
    return Solution(z, point.error, lower, point.violation, status, iterations, dual, basis, rank)
