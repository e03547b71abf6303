"""The paper's table of natural pairings."""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ._core.arrays import Array


class Pairing(NamedTuple):
    """The cuts that one row has in the basis."""

    problem: tuple[int, ...]
    group: str  # "A", "B", "z", or one such as "constraints[0]"
    row: int  # within the group
    angles: tuple[int, ...]


class Pairings(tuple[Pairing, ...]):
    """A tuple of `Pairing` that prints as a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        batched = any(entry.problem for entry in self)
        lines = [("problem", "row", "cuts", "angles")]
        for problem, group, row, angles in self:
            cuts = {1: "single", 2: "pair"}.get(len(angles), str(len(angles)))
            lines.append((str(problem), f"{group}[{row}]", cuts, " ".join(map(str, angles))))
        columns = list(zip(*lines, strict=True))[0 if batched else 1 :]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def pairings_of(basis: Array, groups: dict[str, int], p: int) -> Pairings:
    """`groups` has the number of rows in each, in order."""
    table, names, starts = [], list(groups), list(accumulate(groups.values(), initial=0))
    for problem in np.ndindex(basis.shape[:-2]):
        rows, angles = basis[problem].T
        for row in np.unique(rows[rows >= 0]).tolist():
            group = bisect_right(starts, row) - 1
            own = sorted(angles[rows == row].tolist())
            if len(own) == 2 and own[1] - own[0] > p // 2:
                own.reverse()  # a pair astride angle 0 reads anticlockwise too
            table.append(Pairing(problem, names[group], row - starts[group], tuple(own)))
    return Pairings(table)
