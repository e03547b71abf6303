"""The paper's table of natural pairings."""

from typing import NamedTuple

import numpy as np

from ._core.arrays import Array


class Pairing(NamedTuple):
    """The cuts that one row has in the basis."""

    problem: tuple[int, ...]
    group: str  # "A", "B" or "z"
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


def pairings_of(basis: Array, m: int, l: int, p: int) -> Pairings:
    table = []
    for problem in np.ndindex(basis.shape[:-2]):
        rows, angles = basis[problem].T
        for row in np.unique(rows[rows >= 0]).tolist():
            group, first = ("A", 0) if row < m else ("B", m) if row < m + l else ("z", m + l)
            own = sorted(angles[rows == row].tolist())
            if len(own) == 2 and own[1] - own[0] > p // 2:
                own.reverse()  # a pair astride angle 0 reads anticlockwise too
            table.append(Pairing(problem, group, row - first, tuple(own)))
    return Pairings(table)
