"""Choose a method, and run it in its coordinates.

The first pass and the rescue both make each attempt through `run_method`, which returns a candidate
and the distance bound that the certificate needs for it.
"""

from enum import IntEnum

from .._core.arrays import Array
from .._core.context import Context
from .._core.operands import Tolerances
from . import tolerances as tol
from .certificate.dual_residual import DistanceBound, make_distance_bound
from .interior.attempt import attempt_in_original_basis, attempt_orthonormal
from .plan import Plan
from .precondition.axes import Axes, unconstrained_axes
from .precondition.factor import orthonormalise, rank_of
from .precondition.joint import joint_axes
from .problem.row_order import has_linear_rows, simplex_supports
from .simplex.attempt import WarmStart, attempt_simplex
from .solution import Candidate
from .task import Task

NO_ITERATION_LIMIT = 2**31 - 1
"""An iteration limit that is never reached: the largest 32-bit integer."""
MAX_WARM_PIVOTS = 4
"""The iteration limit for a start that is nearly optimal. It is enough for Newton's method and a
few pivots to finish.
"""


class Method(IntEnum):
    """A method, with the coordinates in which it runs.

    The interior methods come first, so that a comparison tells them from the simplex.

    Attributes:
        INTERIOR_ORIGINAL_BASIS: The interior method in the original unknowns z. It needs no factor
            of A, and so keeps the structure of A.
        INTERIOR: The interior method in orthonormal coordinates.
        SHARED_SIMPLEX: The simplex, in coordinates that let the lanes share the rows of A.
        SIMPLEX: The simplex in orthonormal coordinates.
    """

    INTERIOR_ORIGINAL_BASIS = 0
    INTERIOR = 1
    SHARED_SIMPLEX = 2
    SIMPLEX = 3


def first_method(ctx: Context, task: Task) -> tuple[Method, int]:
    """Return the method of the first pass, and its iteration limit."""
    kind, problem = ctx.kind, task.problem
    is_A_shared = problem.A.shape[0] == 1 < problem.valid.shape[0]
    has_lane_weights = problem.weights is not None and problem.weights.shape[0] > 1
    has_lane_coordinates = has_lane_weights or problem.C is not None
    simplex = Method.SHARED_SIMPLEX if is_A_shared and has_lane_coordinates else Method.SIMPLEX
    if not kind.interior_first:
        return simplex, NO_ITERATION_LIMIT
    if task.warm is not None and simplex_supports(kind):
        # Interior steps gain little from a warm start.
        return simplex, MAX_WARM_PIVOTS
    if kind.is_discretised and kind.complex_data:
        # With polygons the interior method only finds a start, from which the rescue's simplex
        # goes on.
        return Method.INTERIOR, NO_ITERATION_LIMIT
    return Method.INTERIOR_ORIGINAL_BASIS, NO_ITERATION_LIMIT


def needs_newton(ctx: Context, tolerances: Tolerances) -> Array | None:
    """Return whether the interior method was chosen, and cannot give all the digits asked for.

    The rescue must then pass its answer to the simplex's Newton finish. Return None if that cannot
    happen at any tolerance.
    """
    if not (ctx.kind.interior_first and ctx.kind.is_curved and simplex_supports(ctx.kind)):
        return None
    gap = tolerances.rtol * tolerances.rtol_safety_factor
    return gap < tol.min_interior_gap(ctx.kind.eps, is_curved=True)


def _precondition(
    ctx: Context, task: Task, plan: Plan, use_square_factor: bool
) -> tuple[Axes, DistanceBound]:
    """Return orthonormal coordinates, and the distance bound that they give.

    The bound is (C21) in docs/certificate.md. `use_square_factor` is passed on to `joint_axes`.
    """
    xp, problem = ctx.xp, task.problem
    factor = task.factor or orthonormalise(ctx, problem.A.to_dense(ctx), problem.weights)
    if problem.feasible_set is None:
        axes = unconstrained_axes(ctx, factor)
    else:
        axes = joint_axes(ctx, problem, factor, task.scales, plan, use_square_factor)
    bounding_axes = axes
    if has_linear_rows(ctx.kind):
        # A half plane has no width from which to derive a row scale, so A alone must bound z.
        bounding_axes = unconstrained_axes(ctx, factor)
    # This is how far each unknown can move if the rows move by 1, as (lanes, n). The 1-norm of each
    # row of the transform bounds its 2-norm, and has no squares that could overflow.
    unit_distance = xp.sum(xp.abs(bounding_axes.transform), axis=2)
    if bounding_axes is not axes:
        has_full_rank = rank_of(ctx, factor) == ctx.kind.n
        unit_distance = xp.where(has_full_rank[:, None], unit_distance, xp.inf)
    return axes, make_distance_bound(ctx, problem, unit_distance, bounding_axes.weights)


def run_method(
    ctx: Context,
    tolerances: Tolerances,
    task: Task,
    method: Method,
    plan: Plan,
    selected: Array,
    warm: WarmStart | None,
) -> tuple[Candidate, DistanceBound]:
    """Run the method on the `selected` lanes, and return its candidate and distance bound."""
    common_args = (ctx, task.problem, task.scales, tolerances, plan)
    if method == Method.INTERIOR_ORIGINAL_BASIS:
        # If the simplex supports the problem, it has already tried the warm start.
        start = None
        if warm is not None and not simplex_supports(ctx.kind):
            start = warm.z, warm.dual, warm.is_used
        return attempt_in_original_basis(*common_args, selected, start)
    shares_rows = method == Method.SHARED_SIMPLEX
    axes, distance_bound = _precondition(ctx, task, plan, shares_rows)
    if method == Method.INTERIOR:
        return attempt_orthonormal(*common_args, axes, selected), distance_bound
    return attempt_simplex(*common_args, axes, selected, warm, shares_rows), distance_bound
