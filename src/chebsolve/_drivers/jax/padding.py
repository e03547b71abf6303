"""Bring a chunk to one of few shapes, so that calls of nearby shapes share their programs.

A padding row is 0, with no limit, so it cannot bind; dropping its multiplier leaves every sum of
the proof as it is. The functions here work in NumPy or in JAX.
"""

import math
from itertools import accumulate

import numpy as np

from ..._core.arrays import Array, Namespace, map_tree
from ..._core.context import Kind
from ..._core.operands import ConstraintArrays, Operands
from ..._solver.solution import Solution

_LEAST_PADDED = 16  # rows; so few are seldom a matter of taste
_STEPS = (1, 1.25, 1.5, 2)  # in each octave


def _usual(rows: int, group: int = 1) -> int:
    if group > 1:
        return group * _usual(rows // group)
    if rows <= _LEAST_PADDED:
        return rows
    octave = 2 ** int(math.log2(rows))
    return next(int(octave * step) for step in _STEPS if octave * step >= rows)


def _defined_by_parameters(kind: Kind) -> set[str]:
    """Name the matrices whose arrays do not hold their rows, and so cannot be padded."""
    return {name for name, cls in kind.matrix_kinds if not cls.stores_entries}


def usual_kind(kind: Kind) -> Kind:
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
    return [kind.m, kind.l, kind.n, *(rows for _, rows in kind.constraints)]


def _places(kind: Kind, usual: Kind) -> tuple[Array, Array]:
    """Where each multiplier is among the padded ones, and the reverse. Both end in -1."""
    starts = accumulate(_sizes(usual), initial=0)
    there = np.concatenate([k + np.arange(n) for k, n in zip(starts, _sizes(kind), strict=False)])
    back = np.full(usual.dual_size + 1, -1)
    back[there] = np.arange(len(there))
    return np.append(there, -1).astype(np.int32), back.astype(np.int32)


def _with_rows(xp: Namespace, basis: Array, table: Array) -> Array:
    row = basis[..., 0]
    row = xp.asarray(table)[xp.where((row >= 0) & (row < len(table)), row, -1)]
    return xp.stack([row, basis[..., 1].astype(row.dtype)], axis=-1)


def padded(xp: Namespace, chunk: Operands, kind: Kind, usual: Kind) -> Operands:
    def grown(x: Array, rows: int, value: float = 0) -> Array:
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
    dual = grown(chunk.warm_dual, kind.dual_size + 1)[:, back[:-1]]
    return chunk._replace(warm_dual=dual, warm_basis=_with_rows(xp, chunk.warm_basis, there))


def trimmed(xp: Namespace, piece: Solution, count: int, kind: Kind, usual: Kind) -> Solution:
    """The first `count` lanes, with the caller's rows."""
    piece = map_tree(lambda x: x[:count], piece)
    if kind == usual:
        return piece
    there, back = _places(kind, usual)
    return piece._replace(dual=piece.dual[:, there[:-1]], basis=_with_rows(xp, piece.basis, back))
