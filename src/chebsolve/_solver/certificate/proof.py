"""Check a point and its multipliers against the caller's own data.

Nothing here trusts a method. `measure` makes a `Point` of a candidate's z, `prove` makes a `Bound`
of its multipliers, and `is_decided` compares the two. The basis is weak duality, (C4) in
docs/certificate.md: if the dual residual A^H (w y) + C^H v is 0, every feasible z has

    error(z) * sum|y| >= -Re(y^H (w f) + v^H centre) - support(v).

The support function is the largest Re(v^H u) over the constraint set, which for discs is
`radius @ |v|`. With sum|y| = 1 the right side is a lower bound. With y = 0, a positive right side
is an infeasibility certificate, (C5). If the rows of A count in groups, sum|y| is the sum of the
groups' 2-norms.

Each row, constraint and column may be off only by a few rounding errors of its own terms, so that a
large number in one excuses nothing in another. What the dual residual could cost is subtracted from
the bound, so that the bound applies to the data exactly as given. Equation numbers that begin with
C refer to docs/certificate.md, which also says which steps are estimates.
"""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

from ..._core.arrays import Array, Namespace, reciprocal
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..constraints.region import support
from ..pabs import dual_modulus, modulus
from ..problem.data import Problem, admissible, offsets, residuals, weigh
from ..problem.scales import Scales, constraint_terms, row_terms
from .accurate import tiny
from .imbalance import Reach, discounted


class Point(NamedTuple):
    """A point, as measured in the caller's data. All fields but z have shape (lanes,).

    Attributes:
        z: (lanes, n). The unknowns.
        error: The largest weighted residual, or the largest norm of a group of them.
        violation: The largest excess over a constraint, or 0 if there is none.
        bound_needed: The lower bound that would prove z optimal, (C12) or (C13). It is infinite if
            z is infeasible.
        round_off: One rounding error of the weighted row that has the largest terms.
    """

    z: Array
    error: Array
    violation: Array
    bound_needed: Array
    round_off: Array


class Bound(NamedTuple):
    """What some multipliers prove. All fields but `dual` have shape (lanes,).

    Attributes:
        dual: (lanes, rows). The normalised multipliers of the rows of A, and then of C.
        lower: The lower bound on the error, (C43). It is infinite if `dual` proves infeasibility,
            and 0 if it proves nothing.
        round_off: How far rounding the data could move the bound, (C38).
        allowance: The duality gap that this round-off accounts for, (C45).
        least_error: A point with a smaller error owes that to the round-off that is allowed in the
            constraints, (C46). It is -inf where this is not tested.
        round_off_ratio: `round_off` divided by that of the point at which the bound was computed.
    """

    dual: Array
    lower: Array
    round_off: Array
    allowance: Array
    least_error: Array
    round_off_ratio: Array


def _is_decided(xp: Namespace, *numbers: Array) -> Array:
    """Evaluate (C47) in docs/certificate.md entry by entry, for `engine.fused`."""
    error, needed, point_round_off, lower, round_off, allowance, least_error, round_off_ratio = (
        numbers
    )
    # The bound may have been computed at a far smaller z, which was allowed far less round-off.
    growth = round_off_ratio * point_round_off - round_off
    beats_the_bound = error + (error - needed) < least_error + xp.where(growth > 0, growth, 0.0)
    return (lower + allowance >= needed) & ~beats_the_bound


def is_decided(ctx: Context, point: Point, bound: Bound) -> Array:
    """Mark the lanes whose bound proves the point optimal, or proves that none is feasible."""
    return ctx.engine.fused(
        _is_decided, point.error, point.bound_needed, point.round_off, *bound[1:]
    )


def has_heavy_row(ctx: Context, point: Point, bound: Bound) -> Array:
    """Mark the lanes in which one row's round-off is far above the bound's, and not negligible.

    The error then depends on how z was rounded, and plain arithmetic cannot measure it. This is
    (C48) in docs/certificate.md.
    """
    least = tol.HEAVY_ROW * bound.round_off + tol.round_off_share(ctx.kind.double) * bound.lower
    return (bound.lower > 0) & (point.round_off > least)


def is_final(ctx: Context, point: Point, bound: Bound) -> Array:
    """Mark the lanes that are decided, and that a more precise measurement could not change."""
    return is_decided(ctx, point, bound) & ~has_heavy_row(ctx, point, bound)


def _bound_needed(
    ctx: Context, problem: Problem, scales: Scales, tolerances: Tolerances, z: Array, size: Array
) -> tuple[Array, Array]:
    """Return the lower bound that would prove z optimal, and the largest round-off of a row.

    Every row must meet that bound to within the tolerances, or by default to within its own
    round-off. See (C11) to (C13) in docs/certificate.md. `size` is the norm of each group's
    weighted residuals, as (lanes, groups). Both results have shape (lanes,).
    """
    xp, unit = ctx.xp, tol.ROW_ROUNDINGS * ctx.kind.eps
    largest, share = xp.max(size, axis=1), tol.round_off_share(ctx.kind.double)
    round_off = unit * problem.objective.norms(ctx, row_terms(ctx, problem, scales, z))
    data = weigh(problem, scales.data[:, None])
    if problem.objective.joint:
        data = problem.objective.norms(ctx, xp.broadcast_to(data, scales.abs_f.shape))
    # Test for an exact fit. Here and in `cap`, the data limit the tolerance that a huge z gets.
    exact = xp.all(size <= xp.minimum(round_off, share * data), axis=1)
    # A residual from an FFT may be larger than it was computed to be, by (C8) or (C9).
    if (fast := problem.A.matvec_round_off(ctx, xp.abs(z))) is not None:
        size = size + problem.objective.norms(ctx, weigh(problem, fast))
        largest = xp.max(size, axis=1)
    # Excuse each row its round-off, (C11). A negative `atol` stands for the default.
    cap = share / 2 * largest[:, None] + unit * tol.CANCELLATION * data
    level = xp.max(size - xp.minimum(round_off, cap), axis=1) * (1 - tolerances.rtol)
    atol = xp.zeros_like(largest) + tolerances.atol
    level = xp.where(atol < 0, xp.where(exact, 0.0, level), largest * (1 - tolerances.rtol) - atol)
    return level, xp.max(round_off, axis=1) / tol.ROW_ROUNDINGS


def measure(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    z: Array,
    residual: Array | None = None,
) -> Point:
    """Compute the error and the violation of z, and the bound that would prove it optimal.

    z has shape (lanes, n). Pass `residual`, of shape (lanes, m), to supply a more accurate
    `A z - f`. If the call asks for polygons, optimality and feasibility are judged with those, but
    the error and the violation are still measured with the true modulus.
    """
    xp = ctx.xp
    residual = residuals(ctx, problem, z) if residual is None else residual
    size = problem.objective.norms(ctx, weigh(problem, xp.abs(residual)))
    error = xp.max(size, axis=1)
    if ctx.kind.polygons:
        size = weigh(problem, modulus(ctx, residual))
    needed, round_off = _bound_needed(ctx, problem, scales, tolerances, z, size)
    measured = xp.all(xp.isfinite(size), axis=1)  # XLA's long maxima pass over NaN
    feasible, violation = measured & xp.isfinite(needed), xp.zeros_like(error)
    if (region := problem.region) is not None:
        offset = offsets(ctx, problem, z)
        excess = region.excess(ctx, offset)
        violation = xp.maximum(xp.max(excess, axis=1), violation)
        if ctx.kind.polygons:
            excess = region.excess(ctx, offset, partial(modulus, ctx))
        # The feasibility test, (C10).
        slack = tol.CONSTRAINT_ROUNDINGS * ctx.kind.eps * constraint_terms(ctx, problem, scales, z)
        # This cap keeps a huge z from earning a huge tolerance.
        extent = region.pooled(ctx, xp.abs(region.centre(ctx)) + xp.abs(offset))
        extent = extent + scales.row_size * scales.data[:, None]
        slack = xp.minimum(slack, tol.round_off_share(ctx.kind.double) * extent)
        feasible = feasible & xp.all(excess <= slack, axis=1)
    return Point(z, error, violation, xp.where(feasible, needed, xp.inf), round_off)


def dual_residual(
    ctx: Context, problem: Problem, scales: Scales, dual: Array, size: Array
) -> tuple[Array, Array]:
    """Return the dual residual A^H (w y) + C^H v, and the terms of each of its sums.

    These are (C2) and (C6) in docs/certificate.md, each of shape (lanes, n). `dual` holds y and
    then v, as (lanes, rows), and `size` holds their moduli. For real unknowns only the real
    component is kept.
    """
    m = ctx.kind.m
    imbalance = problem.A.rmatvec(ctx, weigh(problem, dual[:, :m]))
    terms = scales.abs_A.rmatvec(ctx, weigh(problem, size[:, :m]))
    if problem.C is not None:
        imbalance = imbalance + problem.C.rmatvec(ctx, dual[:, m:])
        terms = terms + scales.abs_C.rmatvec(ctx, size[:, m:])
    return ctx.as_data(ctx.in_field(imbalance)), terms


def is_dual_feasible(ctx: Context, residual: Array, terms: Array) -> Array:
    """Mark each component of the dual residual that is within a few roundings of its terms.

    This is (C14) in docs/certificate.md, for which `terms` must include `tiny`. That is because
    terms that underflow, as in the tails of a Gaussian, are rounded more coarsely than eps.
    """
    return ctx.xp.abs(residual) <= tol.COLUMN_ROUNDINGS * ctx.kind.eps * terms


def _fast_round_off(ctx: Context, problem: Problem, size: Array) -> Array | None:
    """Bound the error that products by FFT leave in the dual residual, as (lanes, n).

    Return None if all products are plain sums. See (C8) and (C9) in docs/certificate.md.
    """
    m = ctx.kind.m
    bounds = [problem.A.rmatvec_round_off(ctx, weigh(problem, size[:, :m]))]
    if problem.C is not None:
        bounds.append(problem.C.rmatvec_round_off(ctx, size[:, m:]))
    bounds = [x for x in bounds if x is not None]
    return reduce(add, bounds) if bounds else None


def prove(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    point: Point,
    dual: Array,
    rank: Array,
    reach: Reach,
) -> tuple[Bound, Array]:
    """Return the bound that the multipliers prove, and the rank that the proof assumes.

    This follows (C38) to (C46) in docs/certificate.md. `dual` has shape (lanes, rows), and `rank`
    (lanes,). `reach` is the distance bound about `point`. Multipliers that prove nothing are
    replaced by 0, which proves a bound of 0.
    """
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps

    # Test dual feasibility, (C14). `total` is the S of the equations.
    dual = admissible(ctx, problem, dual)
    size = dual_modulus(ctx, dual)
    total, weighted_size = (
        problem.objective.dual_norm(ctx, size[:, :m]),
        weigh(problem, size[:, :m]),
    )
    imbalance, column_terms = dual_residual(ctx, problem, scales, dual, size)
    balanced = xp.all(is_dual_feasible(ctx, imbalance, column_terms + tiny(ctx)), axis=1)
    rounding = eps * (column_terms + tiny(ctx))

    # The dual objective, (C2), and its round-off, (C38). The constraints' share follows below.
    value = -ctx.real(xp.vecdot(weigh(problem, dual[:, :m]), problem.f))
    terms = xp.vecdot(weighted_size, scales.abs_f) + xp.vecdot(column_terms, xp.abs(point.z))
    # Take the value at z too, where the dual residual matters least. The lower one is kept.
    at_z = ctx.real(xp.vecdot(imbalance, point.z))
    if (fast := _fast_round_off(ctx, problem, size)) is not None:
        rounding, at_z = rounding + fast, at_z - xp.sum(fast * xp.abs(point.z), axis=1)
    share = tol.round_off_share(ctx.kind.double)
    conflict_round_off = round_off = eps * terms
    if problem.region is not None:
        cost, cost_terms = support(ctx, problem.region, dual[:, m:], size[:, m:])
        value, terms = value - cost, terms + cost_terms
        # (C39): a search for a feasible point may end at any huge z, whose round-off must not hide
        # an infeasibility.
        most = xp.vecdot(size[:, m:], scales.row_size) * scales.data * (share / ctx.kind.n)
        conflict_round_off, round_off = (
            xp.minimum(conflict_round_off, most) + eps * cost_terms,
            eps * terms,
        )
        at_z = xp.where(total > 0, at_z, xp.maximum(at_z, -conflict_round_off))
    # This is the V of (C40).
    value = xp.minimum(value, value + at_z)
    highest = value + round_off
    # Bound the true dual residual, (C15), in which a term that has underflowed may be as large as
    # `tiny`. Then subtract what it could cost, (C41).
    most_residual = xp.abs(imbalance) + rounding + tiny(ctx)
    value, is_deficient = discounted(ctx, reach, value, total, most_residual, column_terms > 0)
    if is_deficient is not None:
        rank = rank - ctx.as_integer(is_deficient & (rank == ctx.kind.n))

    # (C42) and (C43). If z is so large that round-off rivals the error, the data are nearly
    # singular. The bound then gives up all of its round-off, and is void if directions were dropped
    # too.
    ordinary = terms <= tol.CANCELLATION * scales.data * xp.sum(weighted_size, axis=1)
    resolved = ordinary | (tol.ROW_ROUNDINGS * round_off <= share * value)
    lower = (
        value - round_off * xp.where(resolved, tol.BOUND_ROUNDINGS, xp.ones_like(value))
    ) / total
    bounds = balanced & (resolved | (rank == ctx.kind.n)) & (lower > 0) & xp.isfinite(lower)
    # Test for an infeasibility certificate, (C44).
    feasible = xp.isfinite(point.bound_needed)
    refutes = (
        balanced & (total == 0) & (value > tol.CONFLICT_ROUNDINGS * conflict_round_off) & ~feasible
    )

    # Choose the claim, and scale the multipliers to a sum of 1.
    lower = xp.where(feasible, xp.minimum(lower, point.error), lower)
    lower = xp.where(refutes, xp.inf, xp.where(bounds, lower, 0.0))
    factor = reciprocal(xp, xp.where(refutes, xp.sum(size, axis=1), total))
    dual = xp.where((bounds | refutes)[:, None], dual * factor[:, None], 0.0)
    # The duality gap that round-off accounts for, (C45).
    allowance = xp.minimum(
        tol.ROW_ROUNDINGS / 2 * round_off * factor, share / 2 * lower * ctx.as_real(resolved)
    )
    # A caller's own `atol` takes the place of round-off.
    default_atol = xp.zeros_like(value) + tolerances.atol < 0
    allowance = xp.where(bounds & default_atol, allowance, 0.0)
    # The error below which a point must be exploiting its constraints' round-off, (C46).
    least_error = highest * factor * (1 - share / 2 * ctx.as_real(default_atol))
    least_error = xp.where(bounds & ~(ordinary & default_atol), least_error, -xp.inf)
    round_off = xp.where(bounds, round_off * factor, 0.0)
    return Bound(dual, lower, round_off, allowance, least_error, round_off / point.round_off), rank
