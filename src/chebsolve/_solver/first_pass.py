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
from .certificate.dual_residual import DistanceBound, bound_by_correction, with_full_arrays
from .certificate.proof import Bound, Point, is_final, measure_point, prove_bound
from .methods import Method, first_method, run_method
from .plan import Plan
from .problem.data import project_to_bounds
from .problem.row_order import has_linear_rows
from .repair import repair_multipliers
from .solution import Candidate
from .task import Task


class Certified(NamedTuple):
    """A candidate, with what the certificate makes of its point and of its multipliers.

    Attributes:
        candidate: The candidate, with any repair of its multipliers and the rank that the proof
            assumes.
        distance_bound: The one that the proof has used.
        point: The candidate's z, as measured in the caller's data.
        bound: What its multipliers prove.
    """

    candidate: Candidate
    distance_bound: DistanceBound
    point: Point
    bound: Bound


def first_pass(ctx: Context, tolerances: Tolerances, task: Task, selected: Array) -> Certified:
    """Run the first method on the lanes marked `selected`, and certify its candidate."""
    method, max_iterations = first_method(ctx, task)
    plan = Plan(ctx.xp.minimum(ctx.full_int(selected.shape, max_iterations), tolerances.max_iter))
    candidate, distance_bound = run_method(ctx, tolerances, task, method, plan, selected, task.warm)
    candidate = candidate._replace(z=sanitised_point(ctx, task, candidate.z))
    point = measure_point(ctx, task.problem, task.scales, tolerances, candidate.z)
    return certify(ctx, tolerances, task, candidate, distance_bound, point, selected, is_first=True)


def sanitised_point(ctx: Context, task: Task, z: Array) -> Array:
    """Return a method's z with 0 for NaN or inf, and moved into the bounds on single unknowns."""
    return project_to_bounds(ctx, task.problem, ctx.xp.where(ctx.xp.isfinite(z), z, 0.0))


def certify(
    ctx: Context,
    tolerances: Tolerances,
    task: Task,
    candidate: Candidate,
    distance_bound: DistanceBound,
    point: Point,
    may_repair: Array,
    *,
    is_first: bool = False,
) -> Certified:
    """Compute the bound that a candidate proves, and repair its multipliers if they need it.

    `point` is the candidate's z, from `measure_point`. Only the lanes marked `may_repair` are
    repaired. Under `assume_regular` no lane is, as JAX compiles the repair separately.

    If only half planes limit z in some direction, a method has no finite distance bound. The first
    pass, which sets `is_first`, then limits the bound to what exactly dual feasible multipliers
    nearby would prove, with `bound_by_correction`. The rescue does that in a stage of its own. It
    needs dense matrices, so a matrix-free problem goes without it.
    """
    xp, problem, scales = ctx.xp, task.problem, task.scales

    def certify_as_given(candidate: Candidate, distance_bound: DistanceBound) -> Certified:
        bound, rank = prove_bound(
            ctx, problem, scales, tolerances, point, candidate.dual, candidate.rank, distance_bound
        )
        return Certified(candidate._replace(rank=rank), distance_bound, point, bound)

    def certify_with_repair(selected: Array) -> Certified:
        dual = repair_multipliers(
            ctx, problem, scales, tolerances.rtol, candidate.z, candidate.dual, selected
        )
        repaired = candidate._replace(dual=dual)
        if not (is_first and has_linear_rows(ctx.kind)) or ctx.kind.matrix_free:
            return certify_as_given(repaired, distance_bound)
        error_estimate = estimate_optimal_error(ctx, point)
        correction = partial(bound_by_correction, ctx, problem, scales, repaired, error_estimate)
        is_unbounded = selected & xp.any(xp.isinf(distance_bound.unit_distance), axis=1)
        default = with_full_arrays(ctx, distance_bound, selected.shape[0]), candidate.rank
        new_distance_bound, rank = ctx.engine.where_needed(is_unbounded, correction, default)
        return certify_as_given(repaired._replace(rank=rank), new_distance_bound)

    if ctx.kind.assume_regular:
        return certify_as_given(candidate, distance_bound)
    # A repair cannot help a lane of rank 0, in which the method has not moved z, or one whose point
    # a lower bound of 0 already proves optimal.
    may_repair = may_repair & (candidate.rank > 0) & (point.bound_needed > 0)
    if not ctx.engine.can_read_values:  # then the certificate is traced only once
        return certify_with_repair(may_repair)
    # Otherwise try the multipliers as they are, and repair only those that prove nothing.
    unrepaired = certify_as_given(candidate, distance_bound)
    needs_repair = may_repair & (unrepaired.bound.lower == 0)
    if ctx.engine.may_be_true(lambda: needs_repair):
        return certify_with_repair(needs_repair)
    return unrepaired


def estimate_optimal_error(ctx: Context, point: Point) -> Array:
    """Estimate the optimal error from a nearly optimal point, as (lanes,).

    The estimate is `bound_needed`, the lower bound that would prove the point optimal. Unlike the
    error, that leaves out the rows' round-off. An infeasible point has none, and gives its error.
    """
    xp, bound_needed = ctx.xp, point.bound_needed
    return xp.where(xp.isfinite(bound_needed), at_least(xp, bound_needed, 0.0), point.error)


def was_skipped(method: Method, candidate: Candidate) -> Array | None:
    """Mark the lanes that were too ill-conditioned for the method; None if it never skips any."""
    return candidate.rank == 0 if method == Method.INTERIOR_ORIGINAL_BASIS else None


def first_pass_decision(ctx: Context, task: Task, certified: Certified) -> Decision:
    """Return the decision that the first pass has reached by itself."""
    candidate, _, point, bound = certified
    decided = is_final(ctx, point, bound)
    if (is_skipped := was_skipped(first_method(ctx, task)[0], candidate)) is not None:
        decided = decided & ~is_skipped  # its z = 0 may be right, but its rank is not known
    return Decision(decided, point, bound, candidate.iterations, candidate.basis, candidate.rank)
