"""Judge a point and its multipliers from the caller's own data.

Nothing here trusts a method. For multipliers y with A^H (w y_A) + C^H y_C = 0, every
feasible z has

    error(z) * sum|y_A| >= -Re(y_A^H (w f) + y_C^H centre) - cost(y_C),    (2) in docs/method.md,

where the cost is the largest Re(y_C^H u) over the region: radius @ |y_C| for discs.

With sum|y_A| = 1 the right side is a lower bound. With y_A = 0, a positive right side shows
that no z is feasible. If the rows of A count in groups, sum|y_A| is that of the groups' 2-norms.

Each row, constraint and column may be off only by a few rounding errors of its own terms, so
that a large number in one excuses nothing in another. What a column's round-off could cost is taken
off the bound, which therefore holds for the data exactly as given.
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
    """A z, as measured in the caller's data."""

    z: Array
    error: Array
    violation: Array
    bound_needed: Array  # the lower bound that would prove z optimal; infinite if z is infeasible
    round_off: Array  # of the row that has most


class Bound(NamedTuple):
    """What some multipliers prove."""

    dual: Array  # for the rows of A, then for the constraints
    lower: Array  # infinite if `dual` proves infeasibility
    round_off: Array  # how far rounding the data could move it
    allowance: Array  # the gap that this round-off accounts for
    least_error: Array  # a point with less owes it to the round-off allowed in the constraints
    round_off_ratio: Array  # `round_off` over that of the point where the bound was taken


def _is_decided(xp: Namespace, *numbers: Array) -> Array:
    error, needed, point_round_off, lower, round_off, allowance, least_error, round_off_ratio = (
        numbers
    )
    # The bound may have been taken at a far smaller z, whose round-off allowed far less.
    growth = round_off_ratio * point_round_off - round_off
    beats_the_bound = error + (error - needed) < least_error + xp.where(growth > 0, growth, 0.0)
    return (lower + allowance >= needed) & ~beats_the_bound


def is_decided(ctx: Context, point: Point, bound: Bound) -> Array:
    """Whether the bound proves the point optimal, or proves that no point is feasible."""
    return ctx.engine.fused(
        _is_decided, point.error, point.bound_needed, point.round_off, *bound[1:]
    )


def has_heavy_row(ctx: Context, point: Point, bound: Bound) -> Array:
    """Whether one row's round-off is far above the proof's, and a fair share of the bound.

    The error is then a matter of how z was rounded, and plain arithmetic cannot measure it.
    """
    least = tol.HEAVY_ROW * bound.round_off + tol.round_off_share(ctx.kind.double) * bound.lower
    return (bound.lower > 0) & (point.round_off > least)


def is_final(ctx: Context, point: Point, bound: Bound) -> Array:
    """Whether it is decided, and measuring the point to more digits could not change that."""
    return is_decided(ctx, point, bound) & ~has_heavy_row(ctx, point, bound)


def _bound_needed(
    ctx: Context, problem: Problem, scales: Scales, tolerances: Tolerances, z: Array, size: Array
) -> tuple[Array, Array]:
    """The least bound that every row meets, to the tolerances or to its own round-off; and the
    largest round-off.
    """
    xp, unit = ctx.xp, tol.ROW_ROUNDINGS * ctx.kind.eps
    largest, share = xp.max(size, axis=1), tol.round_off_share(ctx.kind.double)
    round_off = unit * problem.objective.norms(ctx, row_terms(ctx, problem, scales, z))
    data = weigh(problem, scales.data[:, None])
    if problem.objective.joint:
        data = problem.objective.norms(ctx, xp.broadcast_to(data, scales.abs_f.shape))
    # The caps keep a huge z from buying itself a huge tolerance.
    exact = xp.all(size <= xp.minimum(round_off, share * data), axis=1)
    if (fast := problem.A.matvec_round_off(ctx, xp.abs(z))) is not None:
        size = size + problem.objective.norms(ctx, weigh(problem, fast))
        largest = xp.max(size, axis=1)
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
    """The error and the violation of z. The caller may have a more accurate `A z - f`."""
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
        slack = tol.CONSTRAINT_ROUNDINGS * ctx.kind.eps * constraint_terms(ctx, problem, scales, z)
        # The cap keeps a huge z from buying itself a huge tolerance.
        extent = region.pooled(ctx, xp.abs(region.centre(ctx)) + xp.abs(offset))
        extent = extent + scales.row_size * scales.data[:, None]
        slack = xp.minimum(slack, tol.round_off_share(ctx.kind.double) * extent)
        feasible = feasible & xp.all(excess <= slack, axis=1)
    return Point(z, error, violation, xp.where(feasible, needed, xp.inf), round_off)


def dual_residual(
    ctx: Context, problem: Problem, scales: Scales, dual: Array, size: Array
) -> tuple[Array, Array]:
    """The dual residual A^H (w y_A) + C^H y_C, and the moduli that it is summed from."""
    m = ctx.kind.m
    imbalance = problem.A.rmatvec(ctx, weigh(problem, dual[:, :m]))
    terms = scales.abs_A.rmatvec(ctx, weigh(problem, size[:, :m]))
    if problem.C is not None:
        imbalance = imbalance + problem.C.rmatvec(ctx, dual[:, m:])
        terms = terms + scales.abs_C.rmatvec(ctx, size[:, m:])
    return ctx.as_data(ctx.in_field(imbalance)), terms


def is_dual_feasible(ctx: Context, residual: Array, terms: Array) -> Array:
    """Mark each component of the dual residual that is within a few roundings of its terms.

    Terms that underflow, as in the tails of a Gaussian, round more coarsely than eps.
    """
    return ctx.xp.abs(residual) <= tol.COLUMN_ROUNDINGS * ctx.kind.eps * (terms + tiny(ctx))


def _fast_round_off(ctx: Context, problem: Problem, size: Array) -> Array | None:
    """Bound the error that products such as FFTs leave in the dual residual, or return None."""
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
    """Return what the multipliers prove, and the rank that the proof assumes. If they prove
    nothing, they are replaced by 0, which proves 0.
    """
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps

    # Do they balance?
    dual = admissible(ctx, problem, dual)
    size = dual_modulus(ctx, dual)
    total, weighted_size = (
        problem.objective.dual_norm(ctx, size[:, :m]),
        weigh(problem, size[:, :m]),
    )
    imbalance, column_terms = dual_residual(ctx, problem, scales, dual, size)
    balanced = xp.all(is_dual_feasible(ctx, imbalance, column_terms), axis=1)
    rounding = eps * (column_terms + tiny(ctx))

    # The right side of (2), and its round-off.
    value = -ctx.real(xp.vecdot(weigh(problem, dual[:, :m]), problem.f))
    terms = xp.vecdot(weighted_size, scales.abs_f) + xp.vecdot(column_terms, xp.abs(point.z))
    # The bound is taken at z too, where the imbalance matters least, and the lower one kept.
    at_z = ctx.real(xp.vecdot(imbalance, point.z))
    if (fast := _fast_round_off(ctx, problem, size)) is not None:
        rounding, at_z = rounding + fast, at_z - xp.sum(fast * xp.abs(point.z), axis=1)
    share = tol.round_off_share(ctx.kind.double)
    conflict_round_off = round_off = eps * terms
    if problem.region is not None:
        cost, cost_terms = support(ctx, problem.region, dual[:, m:], size[:, m:])
        value, terms = value - cost, terms + cost_terms
        # A search for a feasible point may end at any huge z, which must not hide a conflict.
        most = xp.vecdot(size[:, m:], scales.row_size) * scales.data * (share / ctx.kind.n)
        conflict_round_off, round_off = (
            xp.minimum(conflict_round_off, most) + eps * cost_terms,
            eps * terms,
        )
        at_z = xp.where(total > 0, at_z, xp.maximum(at_z, -conflict_round_off))
    value = xp.minimum(value, value + at_z)
    highest = value + round_off
    # A term that has underflowed may be as large as the least number.
    most_residual = xp.abs(imbalance) + rounding + tiny(ctx)
    value, is_deficient = discounted(ctx, reach, value, total, most_residual, column_terms > 0)
    if is_deficient is not None:
        rank = rank - ctx.as_integer(is_deficient & (rank == ctx.kind.n))

    # If z is so large that round-off rivals the error, the data are nearly singular. The bound
    # then gives up all of its round-off, and is void if directions were dropped as well.
    ordinary = terms <= tol.CANCELLATION * scales.data * xp.sum(weighted_size, axis=1)
    resolved = ordinary | (tol.ROW_ROUNDINGS * round_off <= share * value)
    lower = (
        value - round_off * xp.where(resolved, tol.BOUND_ROUNDINGS, xp.ones_like(value))
    ) / total
    bounds = balanced & (resolved | (rank == ctx.kind.n)) & (lower > 0) & xp.isfinite(lower)
    feasible = xp.isfinite(point.bound_needed)
    refutes = (
        balanced & (total == 0) & (value > tol.CONFLICT_ROUNDINGS * conflict_round_off) & ~feasible
    )

    # Scale the multipliers to a sum of 1, and say how much of a gap round-off accounts for.
    lower = xp.where(feasible, xp.minimum(lower, point.error), lower)
    lower = xp.where(refutes, xp.inf, xp.where(bounds, lower, 0.0))
    factor = reciprocal(xp, xp.where(refutes, xp.sum(size, axis=1), total))
    dual = xp.where((bounds | refutes)[:, None], dual * factor[:, None], 0.0)
    allowance = xp.minimum(
        tol.ROW_ROUNDINGS / 2 * round_off * factor, share / 2 * lower * ctx.as_real(resolved)
    )
    # A caller's own `atol` takes the place of round-off.
    default_atol = xp.zeros_like(value) + tolerances.atol < 0
    allowance = xp.where(bounds & default_atol, allowance, 0.0)
    least_error = highest * factor * (1 - share / 2 * ctx.as_real(default_atol))
    least_error = xp.where(bounds & ~(ordinary & default_atol), least_error, -xp.inf)
    round_off = xp.where(bounds, round_off * factor, 0.0)
    return Bound(dual, lower, round_off, allowance, least_error, round_off / point.round_off), rank
