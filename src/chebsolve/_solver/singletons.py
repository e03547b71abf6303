"""Complete an offer where each row of A is a singleton, and so holds an unknown of its own."""

import math

from .._core.arrays import Array, reciprocal, select
from .._core.context import Context
from . import tolerances as tol
from .certificate.imbalance import Reach
from .certificate.proof import imbalance_of
from .constraints.region import support
from .problem.data import Problem, admissible, weigh
from .problem.scales import Scales
from .solution import Candidate


def _tightest_limits(ctx: Context, problem: Problem, entries: Array) -> tuple[Array, Array]:
    """Bound each unknown's modulus by the singleton constraints, and say which row sets it."""
    xp, C = ctx.xp, problem.C
    assert problem.region is not None
    extent = xp.where(entries != 0, problem.region.extent(ctx) / xp.abs(entries), xp.inf)
    least = C.column_minima(ctx, extent)

    def is_least(values: Array, of_columns: Array) -> Array:
        spread = C.matvec(ctx, ctx.as_data(xp.where(of_columns < xp.inf, of_columns, 0.0)))
        return (values < xp.inf) & (values <= ctx.real(spread / entries))

    place = xp.where(is_least(extent, least), ctx.as_real(ctx.arange(C.shape[1])), xp.inf)
    return least, is_least(place, C.column_minima(ctx, place))


def _as_conflict(ctx: Context, problem: Problem, dual: Array, entries: Array, own: Array) -> Array:
    """The constraints' multipliers alone, balanced by the tightest limit on each unknown."""
    xp, m = ctx.xp, ctx.kind.m
    kept = xp.where(own, 0.0, dual[:, m:])
    rest = problem.C.matvec(ctx, ctx.as_data(ctx.in_field(problem.C.rmatvec(ctx, kept))))
    found = xp.where(own, rest * -reciprocal(xp, xp.abs(entries) ** 2), kept)
    return xp.concat([xp.zeros_like(dual[:, :m]), found], axis=1)


def _balanced(ctx: Context, problem: Problem, scales: Scales, dual: Array, per_row: Array) -> Array:
    """Each row of A takes up what is left of its own column's imbalance.

    One of weight 0 cannot, so multipliers that are only noise go first.
    """
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps
    dual = admissible(ctx, problem, dual)
    of_A, others = dual[:, :m], dual[:, m:]
    if problem.C is not None:
        largest = 2.0 ** scales.abs_C.row_exponents(ctx, ctx.full((1, ctx.kind.n), 0))
        pull = xp.abs(others) * largest
        most = xp.max(
            xp.concat([weigh(problem, xp.abs(of_A)), pull], axis=1), axis=1, keepdims=True
        )
        others = xp.where(pull > eps * most, others, 0.0)
    dual = xp.concat([of_A, others], axis=1)
    imbalance, terms = imbalance_of(ctx, problem, scales, dual, xp.abs(dual))
    is_off = xp.abs(imbalance) > tol.REFINABLE_ROUNDINGS * eps * terms
    is_off &= xp.any(of_A != 0, axis=1, keepdims=True)  # a conflict has no part for A
    return xp.concat([xp.where(is_off, of_A - imbalance * per_row, of_A), others], axis=1)


def _on_target_if_exact(ctx: Context, problem: Problem, z: Array, counts: Array) -> Array:
    """Where f is 0, an exact fit has no round-off of its own to excuse any miss."""
    xp, target = ctx.xp, ctx.as_data(ctx.in_field(problem.f))
    noise = tol.COLUMN_ROUNDINGS * ctx.kind.eps * xp.max(xp.abs(z), axis=1, keepdims=True)
    is_exact = xp.all((xp.abs(z - target) <= noise) | ~counts, axis=1, keepdims=True)
    return xp.where(is_exact & counts, target, z)


def completed(
    ctx: Context, problem: Problem, scales: Scales, offer: Candidate, reach: Reach, bound: Array
) -> tuple[Candidate, Reach]:
    """Refine an offer, and its reach by A's own `distance_bound`. Where that is infinite, `reach`
    is from the condition of all rows.

    If nothing holds an unknown, the rescue must decide the rank. A problem that has no rescue takes
    the rows as dependent, and says so by its rank.
    """
    xp, n, counts = ctx.xp, ctx.kind.n, bound < ctx.xp.inf
    z = _on_target_if_exact(ctx, problem, offer.z, counts)
    dual = _balanced(ctx, problem, scales, offer.dual, xp.where(counts, bound, 0.0))
    extents = ctx.full((1, n), math.inf)
    if problem.region is not None and (entries := problem.C.singleton_entries(ctx)) is not None:
        extents, is_tightest = _tightest_limits(ctx, problem, entries)
        conflict = _as_conflict(ctx, problem, dual, entries, is_tightest)
        most, terms = support(ctx, problem.region, conflict[:, n:], xp.abs(conflict[:, n:]))
        refutes = most < -tol.CONFLICT_ROUNDINGS * ctx.kind.eps * terms
        dual = select(xp, refutes & xp.all(extents < xp.inf, axis=1), conflict, dual)
    terms = imbalance_of(ctx, problem, scales, dual, xp.abs(dual))[1]
    is_conflict = xp.all(dual[:, :n] == 0, axis=1, keepdims=True)
    distance = extents + xp.abs(z)
    step = xp.where(counts, math.sqrt(n) * bound, reach.step)
    width = xp.where(xp.all(counts, axis=1), 0.0, reach.width)
    is_loose = xp.isinf(xp.where(is_conflict, distance, step))
    rank = offer.rank - ctx.as_integer(xp.any(is_loose & (terms > 0), axis=1))
    is_dropped = is_loose & ((terms == 0) | (not ctx.kind.may_form))
    step, distance = (xp.where(is_dropped, 0.0, x) for x in (step, distance))
    return offer._replace(z=z, dual=dual, rank=rank), Reach(step, width, distance)
