"""Solve one chunk: the first pass, and then the rescue of whatever that leaves undecided.

`solve_chunk` is the solver's entry point, which the drivers call. Outside `jit`, JAX's driver calls
the same steps one by one, so that it can compile each when it is first needed.
"""

from functools import partial

from .._core.arrays import Array
from .._core.context import Context
from .._core.operands import Operands, Tolerances
from .certificate.decision import Decision, solution_of
from .first_pass import decision_of, first_pass
from .methods import needs_newton
from .precondition.factor import Factor
from .rescue import rescue
from .solution import Solution
from .task import Task, in_callers_terms, task_of


def needs_rescue(ctx: Context, tolerances: Tolerances, task: Task, first: Decision) -> Array:
    """Mark the lanes that are undecided, or that ask for more digits than the first method gives.

    A lane with invalid data, or with no iterations left, is never marked.
    """
    unfinished = ~first.decided
    if (more_digits := needs_newton(ctx, tolerances)) is not None:
        unfinished = unfinished | more_digits
    return unfinished & task.problem.valid & (first.iterations < tolerances.max_iter)


def answer_to(ctx: Context, tolerances: Tolerances, task: Task, decision: Decision) -> Solution:
    """Return the solution with its statuses, in the caller's units and order of rows."""
    return in_callers_terms(ctx, task, solution_of(ctx, task.problem, tolerances, decision))


def solve_chunk(
    ctx: Context, chunk: Operands, count: int, tolerances: Tolerances, factor: Factor | None
) -> Solution:
    """Solve the `count` problems of a chunk together.

    `factor` is the result of `shared_factor`, which a driver may compute once for all chunks.
    """
    task = task_of(ctx, chunk, count, factor)
    if ctx.kind.rescue and not ctx.engine.can_look:
        # The rescue must be traced anyway. Its loop takes the first pass too, to trace it once.
        return answer_to(ctx, tolerances, task, rescue(ctx, tolerances, task, None))
    first = first_pass(ctx, tolerances, task, task.problem.valid)
    decision = decision_of(ctx, task, first)
    needed = partial(needs_rescue, ctx, tolerances, task, decision)
    if ctx.kind.rescue and ctx.engine.may_hold(needed):
        decision = rescue(ctx, tolerances, task, first)
    return answer_to(ctx, tolerances, task, decision)
