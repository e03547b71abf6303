"""Map between the solver's order of rows and the caller's, which `Result.dual` has.

Both begin with the rows of A, of B and of the simple discs. The caller's order has n rows for the
simple discs even if there are none, and then each of `constraints` in turn. The solver's order
gathers the constraints of one kind into a block. This module also says which kinds of block a call
has.
"""

from functools import cache
from itertools import accumulate
from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context, ProblemKind
from ..constraints import BLOCK_TYPES
from ..constraints.balls import Balls
from ..constraints.block import Block
from ..constraints.discs import Discs, NormBlock


class BlockConstraints(NamedTuple):
    """The caller's constraints that make up one block.

    Attributes:
        block_type: The class of the block.
        indices: The positions of the constraints in the caller's `constraints`.
    """

    block_type: type[Block]
    indices: list[int]


class _RowRun(NamedTuple):
    """A run of rows that are consecutive in both orders.

    Attributes:
        solver_start: The number of its first row in the solver's order.
        caller_start: The number of its first row in the caller's order.
        length: Its number of rows.
    """

    solver_start: int
    caller_start: int
    length: int


def constraints_by_block(kind: ProblemKind) -> list[BlockConstraints]:
    """Return the blocks that the caller's `constraints` make, in the solver's order.

    Balls share a block only if they have equally many rows.
    """
    by_key: dict[tuple[str, int], BlockConstraints] = {}
    for index, (name, rows) in enumerate(kind.constraints):
        if rows:
            block_type = BLOCK_TYPES[name]
            key = name, (kind.constraint_groups[index] or rows) * block_type.is_grouped
            by_key.setdefault(key, BlockConstraints(block_type, [])).indices.append(index)
    return list(by_key.values())


def objective_block_type(kind: ProblemKind) -> tuple[type[NormBlock], int]:
    """Return the type of the objective's block, and the number of its discs or balls."""
    return Discs if kind.group == 1 else Balls, kind.m // kind.group


def has_balls(kind: ProblemKind) -> bool:
    """Return whether any rows, of A or of a constraint, are bounded together by their 2-norm."""
    objective_type, _ = objective_block_type(kind)
    constraints = constraints_by_block(kind)
    return objective_type.is_grouped or any(x.block_type.is_grouped for x in constraints)


def simplex_supports(kind: ProblemKind) -> bool:
    """Return whether the simplex supports the problem: it needs dense rows, and no balls."""
    return not (has_balls(kind) or kind.matrix_free)


def is_small_when_dense(kind: ProblemKind) -> bool:
    """Return whether dense matrices would be so small that any rescue may form them."""
    return kind.rows * kind.n <= 2**20 and kind.n <= 256


def has_linear_rows(kind: ProblemKind) -> bool:
    """Return whether there are linear constraints, which are half planes."""
    return any(x.block_type.is_linear for x in constraints_by_block(kind))


def is_all_linear(kind: ProblemKind) -> bool:
    """Return whether there are no constraints other than linear ones."""
    return not kind.disc_rows and all(x.block_type.is_linear for x in constraints_by_block(kind))


@cache
def _row_runs(kind: ProblemKind) -> tuple[_RowRun, ...]:
    """Return the runs that cover all of the solver's rows, in its order."""
    sizes = [rows for _, rows in kind.constraints]
    starts = list(accumulate(sizes, initial=kind.m + kind.l + kind.n))
    runs = [_RowRun(0, 0, kind.m + kind.disc_rows)]
    for index in (index for x in constraints_by_block(kind) for index in x.indices):
        last = runs[-1]
        if last.caller_start + last.length == starts[index]:
            runs[-1] = last._replace(length=last.length + sizes[index])
        else:
            runs.append(_RowRun(last.solver_start + last.length, starts[index], sizes[index]))
    return tuple(runs)


def callers_dual(ctx: Context, dual: Array) -> Array:
    """Reorder multipliers for the caller: from (lanes, rows) to (lanes, `kind.dual_size`)."""
    kind, runs = ctx.kind, sorted(_row_runs(ctx.kind), key=lambda run: run.caller_start)
    segments = [dual[:, run.solver_start : run.solver_start + run.length] for run in runs]
    if not kind.simple_discs:
        segments.insert(1, ctx.full((dual.shape[0], kind.n), 0, dual.dtype))
    return ctx.xp.concat(segments, axis=1) if len(segments) > 1 else dual


def solvers_dual(ctx: Context, dual: Array) -> Array:
    """Reorder multipliers for the solver: from (lanes, `kind.dual_size`) to (lanes, rows)."""
    segments = [
        dual[:, run.caller_start : run.caller_start + run.length] for run in _row_runs(ctx.kind)
    ]
    return ctx.xp.concat(segments, axis=1) if len(segments) > 1 else segments[0]


def _renumbered(ctx: Context, basis: Array, moves: list[_RowRun]) -> Array:
    """Renumber the rows of a basis, of shape (lanes, basis size, 2).

    Each move takes the rows that start at its first field to start at its second. A row that is in
    no move becomes -1, which marks an unused slot.
    """
    xp, row = ctx.xp, basis[:, :, 0]
    new_row = xp.full_like(row, -1)
    for source, target, length in moves:
        is_moved = (row >= source) & (row < source + length)
        new_row = xp.where(is_moved, row + (target - source), new_row)
    return xp.stack([new_row, basis[:, :, 1]], axis=2)


def callers_basis(ctx: Context, basis: Array) -> Array:
    """Renumber the rows of a basis from the solver's order to the caller's."""
    runs = _row_runs(ctx.kind)
    return _renumbered(ctx, basis, list(runs)) if len(runs) > 1 else basis


def solvers_basis(ctx: Context, basis: Array) -> Array:
    """Renumber the rows of a basis from the caller's order to the solver's."""
    runs = [_RowRun(run.caller_start, run.solver_start, run.length) for run in _row_runs(ctx.kind)]
    return _renumbered(ctx, basis, runs) if len(runs) > 1 else basis
