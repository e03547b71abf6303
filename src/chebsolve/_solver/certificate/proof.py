"""Check a point and its multipliers against the caller's own data.

`measure_point` makes a `Point` of a candidate's z, `prove_bound` makes a `Bound` of its
multipliers, and `is_decided` compares the two. They use weak duality, (C4) in docs/certificate.md:
if the dual residual A^H (w y) + C^H v is 0, every feasible z has

    error(z) * sum|y| >= -Re(y^H (w f) + v^H centre) - support(v).

Here support(v) is the largest Re(v^H u) over the allowed offsets u, which for discs is
`radius @ |v|`. `support_function` returns it together with the term in the centre. With sum|y| = 1
the right side is a lower bound. With y = 0, a positive right side is an infeasibility certificate,
(C5). If the rows of A count in groups, sum|y| is the sum of the groups' 2-norms.

Each row, constraint and column may be off only by a few rounding errors of its own terms, so that a
large number in one excuses nothing in another. What the dual residual could cost is subtracted from
the bound, so that the bound applies to the data exactly as given. Equation numbers that begin with
C refer to docs/certificate.md, which also says which steps are estimates. The allowances for
round-off are capped in terms of the sizes of the data, which `Scales` defines.
"""

from functools import partial, reduce
from operator import add
from typing import NamedTuple

from ..._core.arrays import Array, Namespace, reciprocal
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..constraints.feasible_set import support_function
from ..pabs import dual_modulus, modulus
from ..problem.data import Problem, admissible_dual, apply_weights, offsets, residuals
from ..problem.scales import Scales, constraint_terms, row_terms
from .accurate import underflow_threshold
from .dual_residual import DistanceBound, subtract_residual_loss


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
        round_off_gap: The duality gap that this round-off accounts for, (C45).
        min_valid_error: A point with a smaller error owes that to the round-off that is allowed in
            the constraints, (C46). It is -inf where this is not tested.
        round_off_ratio: `round_off` divided by that of the point at which the bound was computed.
    """

    dual: Array
    lower: Array
    round_off: Array
    round_off_gap: Array
    min_valid_error: Array
    round_off_ratio: Array


def _is_decided(
    xp: Namespace,
    error: Array,
    bound_needed: Array,
    point_round_off: Array,
    lower: Array,
    round_off: Array,
    round_off_gap: Array,
    min_valid_error: Array,
    round_off_ratio: Array,
) -> Array:
    """Evaluate (C47) in docs/certificate.md entry by entry, for `engine.fused`."""
    # The bound may have been computed at a far smaller z, which was allowed far less round-off.
    round_off_growth = round_off_ratio * point_round_off - round_off
    error_floor = min_valid_error + xp.where(round_off_growth > 0, round_off_growth, 0.0)
    # A point whose error, plus its tolerance, is below the bound owes that to the round-off that is
    # allowed in its constraints, so it is refused.
    is_below_bound = error + (error - bound_needed) < error_floor
    # An infeasibility certificate has lower = inf, and so passes for any point.
    return (lower + round_off_gap >= bound_needed) & ~is_below_bound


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
    negligible = tol.round_off_fraction(ctx.kind.double) * bound.lower
    threshold = tol.HEAVY_ROW_RATIO * bound.round_off + negligible
    return (bound.lower > 0) & (point.round_off > threshold)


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
    xp, row_tolerance = ctx.xp, tol.ROW_ROUNDINGS * ctx.kind.eps
    largest, fraction = xp.max(size, axis=1), tol.round_off_fraction(ctx.kind.double)
    round_off = row_tolerance * problem.objective.norms(ctx, row_terms(ctx, problem, scales, z))
    data_size = apply_weights(problem, scales.data_size[:, None])
    if problem.objective.is_grouped:
        data_size = problem.objective.norms(ctx, xp.broadcast_to(data_size, scales.abs_f.shape))
    # Test for an exact fit. Here and in `cap`, the data limit the tolerance that a huge z gets.
    is_exact_fit = xp.all(size <= xp.minimum(round_off, fraction * data_size), axis=1)
    # A residual from an FFT may be larger than it was computed to be, by (C8) or (C9).
    if (fft_error := problem.A.matvec_round_off(ctx, xp.abs(z))) is not None:
        size = size + problem.objective.norms(ctx, apply_weights(problem, fft_error))
        largest = xp.max(size, axis=1)
    # Excuse each row its round-off, (C11). A negative `atol` stands for the default.
    cap = fraction / 2 * largest[:, None] + row_tolerance * tol.MAX_CANCELLATION * data_size
    by_default = xp.max(size - xp.minimum(round_off, cap), axis=1) * (1 - tolerances.rtol)
    by_default = xp.where(is_exact_fit, 0.0, by_default)
    atol = xp.zeros_like(largest) + tolerances.atol
    bound_needed = xp.where(atol < 0, by_default, largest * (1 - tolerances.rtol) - atol)
    return bound_needed, xp.max(round_off, axis=1) / tol.ROW_ROUNDINGS


def measure_point(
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
    size = problem.objective.norms(ctx, apply_weights(problem, xp.abs(residual)))
    error = xp.max(size, axis=1)
    if ctx.kind.is_discretised:
        size = apply_weights(problem, modulus(ctx, residual))
    bound_needed, round_off = _bound_needed(ctx, problem, scales, tolerances, z, size)
    is_finite = xp.all(xp.isfinite(size), axis=1)  # XLA's long maxima pass over NaN
    is_feasible, violation = is_finite & xp.isfinite(bound_needed), xp.zeros_like(error)
    if (feasible_set := problem.feasible_set) is not None:
        offset = offsets(ctx, problem, z)
        excess = feasible_set.excess(ctx, offset)
        violation = xp.maximum(xp.max(excess, axis=1), violation)
        if ctx.kind.is_discretised:
            excess = feasible_set.excess(ctx, offset, partial(modulus, ctx))
        # The feasibility test, (C10).
        terms = constraint_terms(ctx, problem, scales, z)
        tolerance = tol.CONSTRAINT_ROUNDINGS * ctx.kind.eps * terms
        # This cap keeps a huge z from earning a huge tolerance.
        constraint_size = xp.abs(feasible_set.centre(ctx)) + xp.abs(offset)
        constraint_size = feasible_set.group_norm_per_row(ctx, constraint_size)
        constraint_size = constraint_size + scales.row_size * scales.data_size[:, None]
        tolerance = xp.minimum(tolerance, tol.round_off_fraction(ctx.kind.double) * constraint_size)
        is_feasible = is_feasible & xp.all(excess <= tolerance, axis=1)
    return Point(z, error, violation, xp.where(is_feasible, bound_needed, xp.inf), round_off)


def dual_residual(
    ctx: Context, problem: Problem, scales: Scales, dual: Array, size: Array
) -> tuple[Array, Array]:
    """Return the dual residual A^H (w y) + C^H v, and the terms of each of its sums.

    These are (C2) and (C6) in docs/certificate.md, each of shape (lanes, n). `dual` holds y and
    then v, as (lanes, rows), and `size` holds their moduli. For real unknowns only the real
    component is kept.
    """
    m = ctx.kind.m
    residual = problem.A.rmatvec(ctx, apply_weights(problem, dual[:, :m]))
    terms = scales.abs_A.rmatvec(ctx, apply_weights(problem, size[:, :m]))
    if problem.C is not None:
        residual = residual + problem.C.rmatvec(ctx, dual[:, m:])
        terms = terms + scales.abs_C.rmatvec(ctx, size[:, m:])
    return ctx.as_data(ctx.project_to_z_field(residual)), terms


def is_dual_feasible(ctx: Context, residual: Array, terms: Array) -> Array:
    """Mark each component of the dual residual that is within a few roundings of its terms.

    This is (C14) in docs/certificate.md. For that, `terms` must include `underflow_threshold`, as
    terms that underflow, like those in the tails of a Gaussian, are rounded more coarsely than eps.
    """
    return ctx.xp.abs(residual) <= tol.DUAL_RESIDUAL_ROUNDINGS * ctx.kind.eps * terms


def _fft_round_off(ctx: Context, problem: Problem, size: Array) -> Array | None:
    """Bound the error that products by FFT leave in the dual residual, as (lanes, n).

    Return None if all products are plain sums. See (C8) and (C9) in docs/certificate.md.
    """
    m = ctx.kind.m
    bounds = [problem.A.rmatvec_round_off(ctx, apply_weights(problem, size[:, :m]))]
    if problem.C is not None:
        bounds.append(problem.C.rmatvec_round_off(ctx, size[:, m:]))
    bounds = [x for x in bounds if x is not None]
    return reduce(add, bounds) if bounds else None


def prove_bound(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    point: Point,
    dual: Array,
    rank: Array,
    distance_bound: DistanceBound,
) -> tuple[Bound, Array]:
    """Return the bound that the multipliers prove, and the rank that the proof assumes.

    This follows (C38) to (C46) in docs/certificate.md. `dual` has shape (lanes, rows), and `rank`
    (lanes,). `distance_bound` must be measured from `point`. Multipliers that prove nothing are
    replaced by 0, which proves a bound of 0.
    """
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps

    # Test dual feasibility, (C14). `dual_norm` is the S of the equations.
    dual = admissible_dual(ctx, problem, dual)
    size = dual_modulus(ctx, dual)
    dual_norm = problem.objective.dual_norm(ctx, size[:, :m])
    weighted_size = apply_weights(problem, size[:, :m])
    residual, column_terms = dual_residual(ctx, problem, scales, dual, size)
    terms_with_underflow = column_terms + underflow_threshold(ctx)
    dual_feasible = xp.all(is_dual_feasible(ctx, residual, terms_with_underflow), axis=1)
    residual_round_off = eps * terms_with_underflow

    # The dual objective, (C2), and its round-off, (C38). The constraints' terms follow below.
    value = -ctx.real(xp.vecdot(apply_weights(problem, dual[:, :m]), problem.f))
    terms = xp.vecdot(weighted_size, scales.abs_f) + xp.vecdot(column_terms, xp.abs(point.z))
    # Take the value at z too, where the dual residual matters least. The lower one is kept.
    change_at_z = ctx.real(xp.vecdot(residual, point.z))
    if (fft_error := _fft_round_off(ctx, problem, size)) is not None:
        residual_round_off = residual_round_off + fft_error
        change_at_z = change_at_z - xp.sum(fft_error * xp.abs(point.z), axis=1)
    fraction = tol.round_off_fraction(ctx.kind.double)
    infeasibility_round_off = round_off = eps * terms
    if problem.feasible_set is not None:
        support_value, support_terms = support_function(
            ctx, problem.feasible_set, dual[:, m:], size[:, m:]
        )
        value, terms = value - support_value, terms + support_terms
        # (C39): a search for a feasible point may end at any huge z, whose round-off must not hide
        # an infeasibility.
        constraint_size = xp.vecdot(size[:, m:], scales.row_size) * scales.data_size
        round_off_cap = constraint_size * (fraction / ctx.kind.n)
        infeasibility_round_off = xp.minimum(round_off, round_off_cap) + eps * support_terms
        round_off = eps * terms
        capped_change = xp.maximum(change_at_z, -infeasibility_round_off)
        change_at_z = xp.where(dual_norm > 0, change_at_z, capped_change)
    # This is the V of (C40).
    value = xp.minimum(value, value + change_at_z)
    max_value = value + round_off
    # Bound the true dual residual, (C15), in which a term that has underflowed may be as large as
    # `underflow_threshold`. Then subtract what it could cost, (C41).
    residual_bound = xp.abs(residual) + residual_round_off + underflow_threshold(ctx)
    value, is_rank_deficient = subtract_residual_loss(
        ctx, distance_bound, value, dual_norm, residual_bound, column_terms > 0
    )
    if is_rank_deficient is not None:
        rank = rank - ctx.as_integer(is_rank_deficient & (rank == ctx.kind.n))

    # (C42) and (C43). If z is so large that round-off rivals the error, the data are nearly
    # singular. The bound then gives up a whole rounding in place of the usual half, and is void if
    # the rank is below n too. A division by a `dual_norm` of 0 is masked out below.
    max_ordinary_terms = tol.MAX_CANCELLATION * scales.data_size * xp.sum(weighted_size, axis=1)
    has_ordinary_terms = terms <= max_ordinary_terms
    is_well_resolved = has_ordinary_terms | (tol.ROW_ROUNDINGS * round_off <= fraction * value)
    roundings = xp.where(is_well_resolved, tol.BOUND_ROUNDINGS, xp.ones_like(value))
    lower = (value - round_off * roundings) / dual_norm
    is_reliable = is_well_resolved | (rank == ctx.kind.n)
    proves_bound = dual_feasible & is_reliable & (lower > 0) & xp.isfinite(lower)
    # Test for an infeasibility certificate, (C44).
    is_feasible = xp.isfinite(point.bound_needed)
    proves_infeasible = (
        dual_feasible
        & (dual_norm == 0)
        & (value > tol.INFEASIBILITY_ROUNDINGS * infeasibility_round_off)
        & ~is_feasible
    )

    # Choose the claim, and scale the multipliers to a sum of 1.
    lower = xp.where(is_feasible, xp.minimum(lower, point.error), lower)
    lower = xp.where(proves_infeasible, xp.inf, xp.where(proves_bound, lower, 0.0))
    normalisation = reciprocal(xp, xp.where(proves_infeasible, xp.sum(size, axis=1), dual_norm))
    dual = xp.where((proves_bound | proves_infeasible)[:, None], dual * normalisation[:, None], 0.0)
    # The duality gap that round-off accounts for, (C45).
    round_off_gap = xp.minimum(
        tol.ROW_ROUNDINGS / 2 * round_off * normalisation,
        fraction / 2 * lower * ctx.as_real(is_well_resolved),
    )
    # A caller's own `atol` takes the place of round-off.
    has_default_atol = xp.zeros_like(value) + tolerances.atol < 0
    round_off_gap = xp.where(proves_bound & has_default_atol, round_off_gap, 0.0)
    # The error below which a point must be exploiting its constraints' round-off, (C46).
    min_valid_error = max_value * normalisation * (1 - fraction / 2 * ctx.as_real(has_default_atol))
    is_tested = proves_bound & ~(has_ordinary_terms & has_default_atol)
    min_valid_error = xp.where(is_tested, min_valid_error, -xp.inf)
    round_off = xp.where(proves_bound, round_off * normalisation, 0.0)
    round_off_ratio = round_off / point.round_off
    return Bound(dual, lower, round_off, round_off_gap, min_valid_error, round_off_ratio), rank
