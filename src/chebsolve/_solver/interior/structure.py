"""The runs of cones into which the interior method divides the rows."""

from itertools import accumulate, pairwise
from typing import NamedTuple

from ..._core.arrays import Array
from ..constraints.block import Cones
from ..problem.data import Problem


class Structure(NamedTuple):
    """The cones of each block, with the objective's first."""

    cones: tuple[Cones, ...]
    objective: Cones  # its own, which in `cones` may be joined with the next block's

    @property
    def cone_count(self) -> int:
        return sum([cones.count for cones in self.cones])

    def by_block(self, x: Array) -> list[Array]:
        """Split along the last axis, which has one entry a row."""
        if len(self.cones) == 1:
            return [x]
        ends = list(accumulate((cones.rows for cones in self.cones), initial=0))
        return [x[..., start:end] for start, end in pairwise(ends)]


def structure_of(problem: Problem) -> Structure:
    """The blocks are joined as `Region.after` joins them, since each run of cones costs a pass."""
    objective = problem.objective.cones()
    others = [x.cones() for x in problem.region.blocks] if problem.region else []
    both = objective.joined(others[0]) if others else None
    return Structure((objective, *others) if both is None else (both, *others[1:]), objective)
