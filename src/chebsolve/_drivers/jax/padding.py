"""Pad the rows of a chunk to one of a few sizes, so that calls of nearby shapes share programs.

`staged.py` pads each chunk before it is solved, and trims the solution afterwards. A padding row is
0 and has infinite bounds, so it cannot be active, and dropping its multiplier leaves every sum of
the certificate unchanged. The functions here work on NumPy or JAX arrays. Throughout, `kind`
describes the caller's problem, and `usual` the padded one.
"""

import math
from itertools import accumulate

import numpy as np

from ..._core.arrays import Array, Namespace, map_tree
from ..._core.context import Kind
from ..._core.operands import ConstraintArrays, Operands
from ..._solver.solution import Solution

# Up to so many rows are left unpadded, as such a small number is seldom an arbitrary choice.
_LEAST_PADDED = 16
# The padded sizes are these multiples of a power of two.
_STEPS = (1, 1.25, 1.5, 2)


def _usual(rows: int, group: int = 1) -> int:
    """Return the padded size for so many rows, which is a whole number of groups."""
    if group > 1:
        return group * _usual(rows // group)
    if rows <= _LEAST_PADDED:
        return rows
    octave = 2 ** int(math.log2(rows))
    return next(int(octave * step) for step in _STEPS if octave * step >= rows)


def _defined_by_parameters(kind: Kind) -> set[str]:
    """Return the names of the matrices that do not store their rows, and so cannot be padded."""
    return {name for name, cls in kind.matrix_kinds if not cls.stores_entries}


def usual_kind(kind: Kind) -> Kind:
    """Return `kind` with the rows of A, of B and of each constraint rounded up to padded sizes."""
    fixed = _defined_by_parameters(kind)

    def usual(name: str, rows: int, group: int = 1) -> int:
        return rows if name in fixed else _usual(rows, group)

    each = enumerate(zip(kind.constraints, kind.constraint_groups, strict=True))
    constraints = tuple(
        (block, usual(f"constraints[{k}].A", rows, group)) for k, ((block, rows), group) in each
    )
    m, l = usual("A", kind.m, kind.group), usual("B", kind.l)
    return kind._replace(m=m, l=l, constraints=constraints)


def _sizes(kind: Kind) -> list[int]:
    """Return the lengths of the sections of `Result.dual`: for A, B, z and each constraint."""
    return [kind.m, kind.l, kind.n, *(rows for _, rows in kind.constraints)]


def _places(kind: Kind, usual: Kind) -> tuple[Array, Array]:
    """Return two tables that map row numbers, in the order of `Result.dual`.

    The first gives the padded number of each of the caller's rows. The second gives the caller's
    number of each padded row, or -1 for padding. Both end with an extra -1, so that -1 maps to
    itself.
    """
    starts = accumulate(_sizes(usual), initial=0)
    there = np.concatenate([k + np.arange(n) for k, n in zip(starts, _sizes(kind), strict=False)])
    back = np.full(usual.dual_size + 1, -1)
    back[there] = np.arange(len(there))
    return np.append(there, -1).astype(np.int32), back.astype(np.int32)


def _with_rows(xp: Namespace, basis: Array, table: Array) -> Array:
    """Renumber the rows of a simplex basis, (lanes, size, 2), by a table of `_places`.

    A row number that is out of range becomes -1.
    """
    row = basis[..., 0]
    row = xp.asarray(table)[xp.where((row >= 0) & (row < len(table)), row, -1)]
    return xp.stack([row, basis[..., 1].astype(row.dtype)], axis=-1)


def padded(xp: Namespace, chunk: Operands, kind: Kind, usual: Kind) -> Operands:
    """Return the operands of a chunk with their rows padded from `kind` to `usual`."""

    def grown(x: Array, rows: int, value: float = 0) -> Array:
        """Extend axis 1 of x to `rows` entries with `value`. Integers are cast to hold inf."""
        if x is None or x.shape[1] == rows:
            return x
        if value and not xp.issubdtype(x.dtype, xp.floating):
            x = x.astype(xp.float64 if kind.double else xp.float32)
        spare = xp.full((x.shape[0], rows - x.shape[1], *x.shape[2:]), value, x.dtype)
        return xp.concatenate([x, spare], axis=1)

    def constraint(x: ConstraintArrays, own_rows: int, rows: int, group: int) -> ConstraintArrays:
        if rows == own_rows:
            return x
        x = x._replace(A=grown(x.A, rows), centre=grown(x.centre, rows))
        # A norm constraint needs further radii only if it has groups.
        if x.lb is None:
            return x._replace(ub=grown(x.ub, rows // group, math.inf)) if group else x
        return x._replace(lb=grown(x.lb, rows, -math.inf), ub=grown(x.ub, rows, math.inf))

    if usual.m > kind.m:
        chunk = chunk._replace(
            **{x: grown(getattr(chunk, x), usual.m) for x in ("A", "f", "weights")}
        )
    if usual.l > kind.l:
        B, g = grown(chunk.B, usual.l), grown(chunk.g, usual.l)
        chunk = chunk._replace(B=B, g=g, c=grown(chunk.c, usual.l, math.inf))
    sizes = _sizes(kind)[3:], _sizes(usual)[3:], kind.constraint_groups
    chunk = chunk._replace(constraints=tuple(map(constraint, chunk.constraints, *sizes)))
    if chunk.warm_dual is None:
        return chunk
    there, back = _places(kind, usual)
    # Renumber the warm start. Padding rows have the index -1, and so take the appended 0.
    dual = grown(chunk.warm_dual, kind.dual_size + 1)[:, back[:-1]]
    return chunk._replace(warm_dual=dual, warm_basis=_with_rows(xp, chunk.warm_basis, there))


def trimmed(xp: Namespace, piece: Solution, count: int, kind: Kind, usual: Kind) -> Solution:
    """Return the first `count` lanes of a padded solution, with only the caller's rows."""
    piece = map_tree(lambda x: x[:count], piece)
    if kind == usual:
        return piece
    there, back = _places(kind, usual)
    return piece._replace(dual=piece.dual[:, there[:-1]], basis=_with_rows(xp, piece.basis, back))
