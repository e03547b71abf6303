"""The division of the rows into blocks of cones. It holds no arrays, and all lanes share it."""

from itertools import accumulate, pairwise
from typing import NamedTuple

from ..._core.arrays import Array
from ..constraints.block import Cones
from ..problem.data import Problem


class ConeLayout(NamedTuple):
    """The types and sizes of a problem's cones.

    Attributes:
        cones: The cones of each block in the order of the rows, so the objective's come first.
        objective: The objective's cones alone. In `cones` they may be merged with the next block's.
    """

    cones: tuple[Cones, ...]
    objective: Cones

    @property
    def cone_count(self) -> int:
        return sum([cones.count for cones in self.cones])

    def split_by_block(self, x: Array) -> list[Array]:
        """Split an array of shape (..., rows) into one array for each block."""
        if len(self.cones) == 1:
            return [x]
        ends = list(accumulate((cones.rows for cones in self.cones), initial=0))
        return [x[..., start:end] for start, end in pairwise(ends)]


def cone_layout_of(problem: Problem) -> ConeLayout:
    """Return the cones of a problem.

    The objective's are merged with the first constraint block's if they can be, since each block
    costs a separate pass in every step. `FeasibleSet.with_first_block` merges the blocks
    themselves in the same way.
    """
    objective = problem.objective.cones()
    blocks = problem.feasible_set.blocks if problem.feasible_set else ()
    constraint_cones = [block.cones() for block in blocks]
    merged = objective.merged_with(constraint_cones[0]) if constraint_cones else None
    if merged is None:
        return ConeLayout((objective, *constraint_cones), objective)
    return ConeLayout((merged, *constraint_cones[1:]), objective)
