"""Turn the best point and bound of each lane into a solution with a status.

Both the first pass and the rescue end with a `Decision`, which `chunk.py` passes to
`solution_with_status`.
"""

from typing import NamedTuple

from ..._core.arrays import Array, select
from ..._core.context import Context
from ..._core.operands import Tolerances
from ..._status import Status
from ..problem.data import Problem
from ..solution import Solution
from .proof import Bound, Point


class Decision(NamedTuple):
    """The best point and bound of each lane, and whether they decide its problem.

    Attributes:
        decided: (lanes,). Whether the bound proves the point optimal, or that none is feasible.
        point: The best point.
        bound: The best bound, which may come from another attempt than the point.
        iterations: (lanes,). The pivots and interior steps of all attempts together.
        basis: (lanes, basis size, 2). The row and the angle index of each cut.
        rank: (lanes,). The number of independent directions of z that the proof assumes.
    """

    decided: Array
    point: Point
    bound: Bound
    iterations: Array
    basis: Array
    rank: Array


def solution_with_status(
    ctx: Context, problem: Problem, tolerances: Tolerances, decision: Decision
) -> Solution:
    """Return the solution with its statuses, in the solver's units and order of rows.

    A lane with invalid data gets INVALID_INPUT, and NaN for its point, error and bound.
    """
    xp, point, bound = ctx.xp, decision.point, decision.bound
    # Each status in this list overrides those before it.
    status = xp.full_like(decision.iterations, int(Status.INACCURATE))
    for new_status, applies in (
        (Status.MAX_ITER, decision.iterations >= tolerances.max_iter),
        (Status.OPTIMAL, decision.decided),
        (Status.INFEASIBLE, bound.lower == xp.inf),
    ):
        status = xp.where(applies, int(new_status), status)
    status, iterations, basis, rank = (xp.astype(x, xp.int32) for x in (status, *decision[3:]))
    z = ctx.project_to_z_field(point.z)
    solution = Solution(
        z, point.error, bound.lower, point.violation, status, iterations, bound.dual, basis, rank
    )

    def invalid_solution() -> Solution:
        nan = xp.nan
        fill_values = Solution(nan, nan, nan, nan, int(Status.INVALID_INPUT), 0, 0, -1, 0)
        return Solution(*map(xp.full_like, solution, fill_values))

    if not ctx.engine.may_be_true(lambda: ~problem.valid):
        return solution
    return select(xp, problem.valid, solution, invalid_solution())
