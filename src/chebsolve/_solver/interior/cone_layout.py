"""The division of the rows into blocks of cones, which holds no arrays and is the same in all
lanes.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

from ..._core.arrays import Array
from ..constraints.block import Cones
from ..problem.data import Problem


class ConeLayout(NamedTuple):
    """The types and sizes of a problem's cones.

    Attributes:
        cones: The cones of each block in the order of the rows, so the objective's come first.
        objective: The objective's cones alone. In `cones` they may be joined with the next block's.
    """

    cones: tuple[Cones, ...]
    objective: Cones

    @property
    def cone_count(self) -> int:
        return sum([cones.count for cones in self.cones])

    def split_by_block(self, x: Array) -> list[Array]:
        """Split an array into one for each block, along a last axis that has one entry for each
        row.
        """
        if len(self.cones) == 1:
            return [x]
        ends = list(accumulate((cones.rows for cones in self.cones), initial=0))
        return [x[..., start:end] for start, end in pairwise(ends)]


def cone_layout_of(problem: Problem) -> ConeLayout:
    """Return the cones of a problem.

    The objective's are joined with the first constraint block's if they can be, since each block
    costs a separate pass in every step. `Region.with_first_block` joins the blocks in the same way.
    """
    objective = problem.objective.cones()
    constraint_cones = (
        [x.cones() for x in problem.feasible_set.blocks] if problem.feasible_set else []
    )
    merged = objective.merged_with(constraint_cones[0]) if constraint_cones else None
    return ConeLayout(
        (objective, *constraint_cones) if merged is None else (merged, *constraint_cones[1:]),
        objective,
    )
