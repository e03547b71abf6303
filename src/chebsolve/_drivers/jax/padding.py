"""Pad the rows of a chunk to one of a few sizes, so that calls of nearby shapes share programs.

`untraced.py` pads each chunk before it is solved, and trims the solution afterwards. A padding row
is 0 and has infinite bounds, so it cannot be active, and dropping its multiplier leaves every sum
of the certificate unchanged. The functions here work on NumPy or JAX arrays. Throughout, `kind`
describes the caller's problem, and `padded_kind` the padded one.
"""

import math
from itertools import accumulate

import numpy as np

from ..._core.arrays import Array, Namespace, map_tree
from ..._core.context import ProblemKind
from ..._core.operands import ConstraintArrays, Operands
from ..._solver.solution import Solution

# Up to so many rows are left unpadded, as such a small number is seldom an arbitrary choice.
_MAX_UNPADDED_ROWS = 16
# The padded sizes are these multiples of a power of two.
_SIZE_MULTIPLES = (1, 1.25, 1.5, 2)


def _padded_size(rows: int, group: int = 1) -> int:
    """Return the padded size for so many rows, which is a whole number of groups."""
    if group > 1:
        return group * _padded_size(rows // group)
    if rows <= _MAX_UNPADDED_ROWS:
        return rows
    octave = 2 ** int(math.log2(rows))
    return next(int(octave * multiple) for multiple in _SIZE_MULTIPLES if octave * multiple >= rows)


def _implicit_matrix_names(kind: ProblemKind) -> set[str]:
    """Return the names of the matrices that do not store their rows, and so cannot be padded."""
    return {name for name, cls in kind.matrix_classes if not cls.stores_entries}


def with_padded_sizes(kind: ProblemKind) -> ProblemKind:
    """Return `kind` with the rows of A, of B and of each constraint rounded up to padded sizes."""
    unpaddable = _implicit_matrix_names(kind)

    def padded_rows(name: str, rows: int, group: int = 1) -> int:
        return rows if name in unpaddable else _padded_size(rows, group)

    numbered_constraints = enumerate(zip(kind.constraints, kind.constraint_groups, strict=True))
    constraints = tuple(
        (constraint_kind, padded_rows(f"constraints[{k}].A", rows, group))
        for k, ((constraint_kind, rows), group) in numbered_constraints
    )
    m, l = padded_rows("A", kind.m, kind.group), padded_rows("B", kind.l)
    return kind._replace(m=m, l=l, constraints=constraints)


def _dual_section_sizes(kind: ProblemKind) -> list[int]:
    """Return the lengths of the sections of `Result.dual`: for A, B, z and each constraint."""
    return [kind.m, kind.l, kind.n, *(rows for _, rows in kind.constraints)]


def _row_maps(kind: ProblemKind, padded_kind: ProblemKind) -> tuple[Array, Array]:
    """Return two tables that map row numbers, in the order of `Result.dual`.

    The first gives the padded number of each of the caller's rows. The second gives the caller's
    number of each padded row, or -1 for padding. Both end with an extra -1, so that -1 maps to
    itself.
    """
    starts = accumulate(_dual_section_sizes(padded_kind), initial=0)
    sections = zip(starts, _dual_section_sizes(kind), strict=False)
    to_padded = np.concatenate([start + np.arange(size) for start, size in sections])
    to_original = np.full(padded_kind.dual_size + 1, -1)
    to_original[to_padded] = np.arange(len(to_padded))
    return np.append(to_padded, -1).astype(np.int32), to_original.astype(np.int32)


def _renumber_basis_rows(xp: Namespace, basis: Array, row_map: Array) -> Array:
    """Renumber the rows of a simplex basis, (lanes, size, 2), by a table of `_row_maps`.

    A row number that is out of range becomes -1.
    """
    row = basis[..., 0]
    row = xp.asarray(row_map)[xp.where((row >= 0) & (row < len(row_map)), row, -1)]
    return xp.stack([row, basis[..., 1].astype(row.dtype)], axis=-1)


def pad_chunk(
    xp: Namespace, chunk: Operands, kind: ProblemKind, padded_kind: ProblemKind
) -> Operands:
    """Return the operands of a chunk with their rows padded from `kind` to `padded_kind`."""

    def pad_rows(x: Array, rows: int, value: float = 0) -> Array:
        """Extend axis 1 of x to `rows` entries with `value`. Integers are cast to hold inf."""
        if x is None or x.shape[1] == rows:
            return x
        if value and not xp.issubdtype(x.dtype, xp.floating):
            x = x.astype(xp.float64 if kind.double else xp.float32)
        padding = xp.full((x.shape[0], rows - x.shape[1], *x.shape[2:]), value, x.dtype)
        return xp.concatenate([x, padding], axis=1)

    def pad_constraint(
        x: ConstraintArrays, original_rows: int, rows: int, group: int
    ) -> ConstraintArrays:
        if rows == original_rows:
            return x
        x = x._replace(A=pad_rows(x.A, rows), centre=pad_rows(x.centre, rows))
        # A norm constraint needs further radii only if it has groups.
        if x.lb is None:
            return x._replace(ub=pad_rows(x.ub, rows // group, math.inf)) if group else x
        return x._replace(lb=pad_rows(x.lb, rows, -math.inf), ub=pad_rows(x.ub, rows, math.inf))

    if padded_kind.m > kind.m:
        padded = {x: pad_rows(getattr(chunk, x), padded_kind.m) for x in ("A", "f", "weights")}
        chunk = chunk._replace(**padded)
    if padded_kind.l > kind.l:
        B, g = pad_rows(chunk.B, padded_kind.l), pad_rows(chunk.g, padded_kind.l)
        chunk = chunk._replace(B=B, g=g, c=pad_rows(chunk.c, padded_kind.l, math.inf))
    original_rows = [rows for _, rows in kind.constraints]
    padded_rows = [rows for _, rows in padded_kind.constraints]
    groups = kind.constraint_groups
    constraints = map(pad_constraint, chunk.constraints, original_rows, padded_rows, groups)
    chunk = chunk._replace(constraints=tuple(constraints))
    if chunk.warm_dual is None:
        return chunk
    to_padded, to_original = _row_maps(kind, padded_kind)
    # Renumber the warm start. Padding rows have the index -1, and so take the appended 0.
    dual = pad_rows(chunk.warm_dual, kind.dual_size + 1)[:, to_original[:-1]]
    basis = _renumber_basis_rows(xp, chunk.warm_basis, to_padded)
    return chunk._replace(warm_dual=dual, warm_basis=basis)


def trim_solution(
    xp: Namespace, solution: Solution, count: int, kind: ProblemKind, padded_kind: ProblemKind
) -> Solution:
    """Return the first `count` lanes of a padded solution, with only the caller's rows."""
    solution = map_tree(lambda x: x[:count], solution)
    if kind == padded_kind:
        return solution
    to_padded, to_original = _row_maps(kind, padded_kind)
    return solution._replace(
        dual=solution.dual[:, to_padded[:-1]],
        basis=_renumber_basis_rows(xp, solution.basis, to_original),
    )
