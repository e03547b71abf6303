"""Choose a method, and run it in its coordinates.

The first pass and the rescue both make each attempt through `run_method`, which returns a candidate
and the distance bound that the certificate needs for it.
"""

from enum import IntEnum

from .._core.arrays import Array
from .._core.context import Context
from .._core.operands import Tolerances
from . import tolerances as tol
from .certificate.imbalance import Reach, reach_of
from .interior.attempt import attempt_conditioned, attempt_in_own_basis
from .plan import Plan
from .precondition.axes import Axes, free_axes
from .precondition.factor import orthonormalise, rank_of
from .precondition.joint import joint_axes
from .problem.row_order import has_cuts, has_straight_rows
from .simplex.attempt import Warm, attempt_simplex
from .solution import Candidate
from .task import Task

NO_LIMIT = 2**31 - 1
"""An iteration limit that is never reached: the largest 32-bit integer."""
WARM_PIVOTS = 4
"""The iteration limit for a start that is nearly optimal. It is enough for Newton's method and a
few pivots to finish.
"""


class Method(IntEnum):
    """A method, with the coordinates in which it runs.

    The interior methods come first, so that a comparison tells them from the simplex.

    Attributes:
        INTERIOR_IN_OWN_BASIS: The interior method in the caller's own unknowns. It needs no factor
            of A, and so keeps the structure of A.
        INTERIOR: The interior method in orthonormal coordinates.
        SHARED_SIMPLEX: The simplex, in coordinates that let the lanes share the rows of A.
        SIMPLEX: The simplex in orthonormal coordinates.
    """

    INTERIOR_IN_OWN_BASIS = 0
    INTERIOR = 1
    SHARED_SIMPLEX = 2
    SIMPLEX = 3


def first_method(ctx: Context, task: Task) -> tuple[Method, int]:
    """Return the method of the first pass, and its iteration limit."""
    kind, problem = ctx.kind, task.problem
    shared = problem.A.shape[0] == 1 < problem.valid.shape[0]
    own_weights = problem.weights is not None and problem.weights.shape[0] > 1
    own_coordinates = own_weights or problem.C is not None
    simplex = Method.SHARED_SIMPLEX if shared and own_coordinates else Method.SIMPLEX
    if not kind.interior:
        return simplex, NO_LIMIT
    if task.warm is not None and has_cuts(kind):  # interior steps gain little from a start
        return simplex, WARM_PIVOTS
    if kind.polygons and kind.complex_data:  # interior steps can only give the simplex a start
        return Method.INTERIOR, NO_LIMIT
    return Method.INTERIOR_IN_OWN_BASIS, NO_LIMIT


def needs_newton(ctx: Context, tolerances: Tolerances) -> Array | None:
    """Return whether the interior method goes first, and cannot give all the digits asked for.

    Newton's method, within the simplex, must then finish its answer. Return None if that cannot
    happen at any tolerance.
    """
    if not (ctx.kind.interior and ctx.kind.smooth and has_cuts(ctx.kind)):
        return None
    gap = tolerances.rtol * tolerances.rtol_safety_factor
    return gap < tol.least_interior_gap(ctx.kind.eps, smooth=True)


def _precondition(ctx: Context, task: Task, plan: Plan, reduce: bool) -> tuple[Axes, Reach]:
    """Return orthonormal coordinates, and the distance bound that they give.

    The bound is (C21) in docs/certificate.md. `reduce` is passed on to `joint_axes`.
    """
    xp, problem = ctx.xp, task.problem
    factor = task.factor or orthonormalise(ctx, problem.A.to_dense(ctx), problem.weights)
    if problem.region is None:
        axes = held = free_axes(ctx, factor)
    else:
        axes = held = joint_axes(ctx, problem, factor, task.scales, plan, reduce)
    if has_straight_rows(ctx.kind):  # their weights are guesses, so A alone must bound z
        held = free_axes(ctx, factor)
    step = xp.sum(xp.abs(held.transform), axis=2)  # squares could overflow
    if held is not axes:
        step = xp.where((rank_of(ctx, factor) == ctx.kind.n)[:, None], step, xp.inf)
    return axes, reach_of(ctx, problem, step, held.weights)


def run_method(
    ctx: Context,
    tolerances: Tolerances,
    task: Task,
    method: Method,
    plan: Plan,
    wanted: Array,
    warm: Warm | None,
) -> tuple[Candidate, Reach]:
    """Run the method on the lanes marked `wanted`, and return its candidate and distance bound."""
    common = (ctx, task.problem, task.scales, tolerances, plan)
    if method == Method.INTERIOR_IN_OWN_BASIS:
        # If the simplex supports the problem, it has already tried the warm start.
        start = None if warm is None or has_cuts(ctx.kind) else (warm.z, warm.dual, warm.use)
        return attempt_in_own_basis(*common, wanted, start)
    share = method == Method.SHARED_SIMPLEX
    axes, reach = _precondition(ctx, task, plan, share)
    if method == Method.INTERIOR:
        return attempt_conditioned(*common, axes, wanted), reach
    return attempt_simplex(*common, axes, wanted, warm, share), reach
