"""The table that `Result.pairings` returns, which groups the cuts of a simplex basis by row.

A cut is one side of the polygon that stands for a row's disc. Streit's paper speaks of a natural
pairing when two neighbouring cuts of one row are both in the basis.
"""

from bisect import bisect_right
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ._core.arrays import Array


class Pairing(NamedTuple):
    """The cuts that one row of one problem has in the simplex basis."""

    problem: tuple[int, ...]  # the problem's index in the batch
    group: str  # where the row comes from: "A", "B", "z", or a name such as "constraints[0]"
    row: int  # the row's index within that matrix
    angles: tuple[int, ...]  # the angle index of each cut


class Pairings(tuple[Pairing, ...]):
    """A tuple of `Pairing` that prints as a table."""

    __slots__ = ()

    def __repr__(self) -> str:
        is_batched = any(entry.problem for entry in self)
        lines = [("problem", "row", "cuts", "angles")]
        for problem, matrix_name, row, angles in self:
            cuts = {1: "single", 2: "pair"}.get(len(angles), str(len(angles)))
            lines.append((str(problem), f"{matrix_name}[{row}]", cuts, " ".join(map(str, angles))))
        columns = list(zip(*lines, strict=True))[0 if is_batched else 1 :]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def find_pairings(basis: Array, rows_by_name: dict[str, int], p: int) -> Pairings:
    """Group the cuts of each problem's simplex basis by row.

    `basis` is a NumPy array of shape (..., slots, 2), as in `Result`, and `p` is the number of
    angles. `rows_by_name` gives the name and the number of rows of each matrix, in the order of
    `Result.dual`.
    """
    table = []
    names = list(rows_by_name)
    starts = list(accumulate(rows_by_name.values(), initial=0))
    for problem in np.ndindex(basis.shape[:-2]):
        rows, angles = basis[problem].T
        for row in np.unique(rows[rows >= 0]).tolist():
            matrix_index = bisect_right(starts, row) - 1
            row_angles = sorted(angles[rows == row].tolist())
            if len(row_angles) == 2 and row_angles[1] - row_angles[0] > p // 2:
                row_angles.reverse()  # so that a pair that straddles angle 0 is anticlockwise too
            row_in_matrix = row - starts[matrix_index]
            table.append(Pairing(problem, names[matrix_index], row_in_matrix, tuple(row_angles)))
    return Pairings(table)
