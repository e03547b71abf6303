"""Solve one chunk: the first pass, and then the rescue of whatever that leaves undecided.

`solve_chunk` is the solver's entry point, which the drivers call. Outside `jit`, JAX's driver calls
the same steps one by one, so that it can compile each when it is first needed.
"""

from functools import partial

from .._core.arrays import Array
from .._core.context import Context
from .._core.operands import Operands, Tolerances
from .certificate.decision import Decision, solution_with_status
from .first_pass import first_pass, first_pass_decision
from .methods import needs_newton
from .precondition.factor import Factor
from .rescue import rescue
from .solution import Solution
from .task import Task, in_callers_terms, prepare_task


def needs_rescue(
    ctx: Context, tolerances: Tolerances, task: Task, first_decision: Decision
) -> Array:
    """Mark the lanes that are undecided, or that ask for more digits than the first method gives.

    A lane with invalid data, or with no iterations left, is never marked.
    """
    is_unfinished = ~first_decision.decided
    if (needs_more_digits := needs_newton(ctx, tolerances)) is not None:
        is_unfinished = is_unfinished | needs_more_digits
    return is_unfinished & task.problem.valid & (first_decision.iterations < tolerances.max_iter)


def final_solution(
    ctx: Context, tolerances: Tolerances, task: Task, decision: Decision
) -> Solution:
    """Return the solution with its statuses, in the caller's units and order of rows."""
    solution = solution_with_status(ctx, task.problem, tolerances, decision)
    return in_callers_terms(ctx, task, solution)


def solve_chunk(
    ctx: Context, chunk: Operands, count: int, tolerances: Tolerances, factor: Factor | None
) -> Solution:
    """Solve the `count` problems of a chunk together.

    `factor` is the result of `shared_factor`, which a driver may compute once for all chunks.
    """
    task = prepare_task(ctx, chunk, count, factor)
    if ctx.kind.rescue and not ctx.engine.can_read_values:
        # The rescue must be traced anyway. Its loop takes the first pass too, to trace it once.
        return final_solution(ctx, tolerances, task, rescue(ctx, tolerances, task, None))
    first_certified = first_pass(ctx, tolerances, task, task.problem.valid)
    decision = first_pass_decision(ctx, task, first_certified)
    rescue_mask = partial(needs_rescue, ctx, tolerances, task, decision)
    if ctx.kind.rescue and ctx.engine.may_be_true(rescue_mask):
        decision = rescue(ctx, tolerances, task, first_certified)
    return final_solution(ctx, tolerances, task, decision)
