"""Prepare a chunk for the solver, and convert its solution back to the caller's terms.

`chunk.py` makes one `Task` of a chunk's operands. The first pass and the rescue then work on that,
in the solver's own units and order of rows.
"""

from typing import NamedTuple

from .._core.arrays import Array, map_tree
from .._core.context import Context
from .._core.operands import Operands
from .precondition.factor import Factor, orthonormalise
from .problem.data import Problem, apply_weights, prepare_problem, residuals
from .problem.row_order import (
    callers_basis,
    callers_dual,
    simplex_supports,
    solvers_basis,
    solvers_dual,
)
from .problem.scales import Scales, measure_scales
from .problem.units import (
    Units,
    choose_units,
    in_callers_units,
    rescale_problem,
    rescale_warm_start,
)
from .simplex.attempt import WarmStart
from .solution import Solution


class Task(NamedTuple):
    """A chunk of problems, with all that the attempts at it share.

    Attributes:
        problem: The checked data, rescaled if there are `units`.
        scales: The sizes of those data.
        factor: The factor of the weighted A, if one serves the whole batch.
        warm: The warm start, if there is one and it is likely to help.
        units: The units that the other fields are in. None if they are the caller's.
    """

    problem: Problem
    scales: Scales
    factor: Factor | None
    warm: WarmStart | None
    units: Units | None


def shared_factor(ctx: Context, operands: Operands) -> Factor | None:
    """Return the factor of the weighted A, if one serves the whole batch and is surely needed."""
    A, weights = operands.A, operands.weights
    has_lane_weights = weights is not None and weights.shape[0] > 1
    if ctx.kind.interior_first or A is None or A.shape[0] > 1 or has_lane_weights:
        return None
    problem = prepare_problem(ctx, Operands(A, operands.f[:1, ...], weights), 1)
    return orthonormalise(ctx, problem.A.to_dense(ctx), problem.weights)


def _warm_start_may_help(ctx: Context, problem: Problem, warm: WarmStart) -> bool:
    """Return whether a few Newton steps or pivots are likely to solve most lanes from the start.

    They cannot if many inactive rows now have a larger residual than the smallest of the rows that
    were active. An engine that cannot read values always gets True.
    """
    xp = ctx.xp

    def helps_most_lanes() -> Array:
        residual_size = apply_weights(problem, xp.abs(residuals(ctx, problem, warm.z)))
        is_active = warm.dual[:, : ctx.kind.m] != 0
        least_active = xp.min(xp.where(is_active, residual_size, xp.inf), axis=1, keepdims=True)
        violation_count = xp.count_nonzero((residual_size > least_active) & ~is_active, axis=1)
        is_helped = violation_count <= ctx.kind.basis_size
        return 2 * xp.count_nonzero(is_helped, axis=0, keepdims=True) >= is_helped.shape[0]

    return ctx.engine.may_be_true(helps_most_lanes)


def prepare_task(ctx: Context, chunk: Operands, count: int, factor: Factor | None) -> Task:
    """Check and rescale the chunk, and keep its warm start if that is likely to help."""
    problem, warm = prepare_problem(ctx, chunk, count), None
    scales = measure_scales(ctx, problem)
    if (units := choose_units(ctx, problem, scales)) is not None:
        problem, factor = rescale_problem(ctx, problem, units), None
        scales = measure_scales(ctx, problem)
    if chunk.warm_z is not None:
        z, dual = ctx.as_data(chunk.warm_z), solvers_dual(ctx, ctx.as_data(chunk.warm_dual))
        basis = solvers_basis(ctx, ctx.as_integer(chunk.warm_basis))
        warm = WarmStart(z, dual, basis, problem.valid)
        warm = map_tree(lambda x: ctx.xp.broadcast_to(x, (count, *x.shape[1:])), warm)
        if units is not None:
            warm = WarmStart(*rescale_warm_start(ctx, warm.z, warm.dual, units), *warm[2:])
        if (
            ctx.kind.interior_first
            and simplex_supports(ctx.kind)
            and not _warm_start_may_help(ctx, problem, warm)
        ):
            warm = None
    return Task(problem, scales, factor, warm, units)


def in_callers_terms(ctx: Context, task: Task, solution: Solution) -> Solution:
    """Convert a solution to the caller's units and order of rows."""
    if task.units is not None:
        solution = in_callers_units(ctx, task.problem, task.scales, task.units, solution)
    return solution._replace(
        dual=callers_dual(ctx, solution.dual), basis=callers_basis(ctx, solution.basis)
    )
