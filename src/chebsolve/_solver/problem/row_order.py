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
from ..._core.context import Context, Kind
from ..constraints import BLOCKS
from ..constraints.balls import Balls
from ..constraints.block import Block
from ..constraints.discs import Discs, Round


class Gathering(NamedTuple):
    """The caller's constraints that make up one block.

    Attributes:
        block: The class of the block.
        members: Their indices in the caller's `constraints`.
    """

    block: type[Block]
    members: list[int]


class _Run(NamedTuple):
    """A run of rows that are consecutive in both orders.

    Attributes:
        ours: The number of its first row in the solver's order.
        theirs: The number of its first row in the caller's order.
        length: Its number of rows.
    """

    ours: int
    theirs: int
    length: int


def gatherings_of(kind: Kind) -> list[Gathering]:
    """Return the blocks that the caller's `constraints` make, in the solver's order.

    Balls share a block only if they have equally many rows.
    """
    found: dict[tuple[str, int], Gathering] = {}
    for number, (name, rows) in enumerate(kind.constraints):
        if rows:
            block = BLOCKS[name]
            key = name, (kind.constraint_groups[number] or rows) * block.joint
            found.setdefault(key, Gathering(block, [])).members.append(number)
    return list(found.values())


def objective_block(kind: Kind) -> tuple[type[Round], int]:
    """Return the type of the objective's block, and the number of its discs or balls."""
    return Discs if kind.group == 1 else Balls, kind.m // kind.group


def has_balls(kind: Kind) -> bool:
    """Return whether any rows, of A or of a constraint, are bounded together by their 2-norm."""
    return objective_block(kind)[0].joint or any(x.block.joint for x in gatherings_of(kind))


def has_cuts(kind: Kind) -> bool:
    """Return whether the simplex supports the problem: it needs dense rows, and no balls."""
    return not (has_balls(kind) or kind.matrix_free)


def is_small(kind: Kind) -> bool:
    """Return whether dense matrices would be so small that any rescue may form them."""
    return kind.rows * kind.n <= 2**20 and kind.n <= 256


def has_straight_rows(kind: Kind) -> bool:
    """Return whether there are linear constraints, which are half planes."""
    return any(x.block.straight for x in gatherings_of(kind))


def is_all_straight(kind: Kind) -> bool:
    """Return whether there are no constraints other than linear ones."""
    return not kind.disc_rows and all(x.block.straight for x in gatherings_of(kind))


@cache
def _runs(kind: Kind) -> tuple[_Run, ...]:
    """Return the runs that cover all of the solver's rows, in its order."""
    sizes = [rows for _, rows in kind.constraints]
    starts = list(accumulate(sizes, initial=kind.m + kind.l + kind.n))
    runs = [_Run(0, 0, kind.m + kind.disc_rows)]
    for number in (number for x in gatherings_of(kind) for number in x.members):
        last = runs[-1]
        if last.theirs + last.length == starts[number]:
            runs[-1] = last._replace(length=last.length + sizes[number])
        else:
            runs.append(_Run(last.ours + last.length, starts[number], sizes[number]))
    return tuple(runs)


def callers_dual(ctx: Context, dual: Array) -> Array:
    """Reorder multipliers for the caller: from (lanes, rows) to (lanes, `kind.dual_size`)."""
    kind, runs = ctx.kind, sorted(_runs(ctx.kind), key=lambda run: run.theirs)
    pieces = [dual[:, run.ours : run.ours + run.length] for run in runs]
    if not kind.simple_discs:
        pieces.insert(1, ctx.full((dual.shape[0], kind.n), 0, dual.dtype))
    return ctx.xp.concat(pieces, axis=1) if len(pieces) > 1 else dual


def solvers_dual(ctx: Context, dual: Array) -> Array:
    """Reorder multipliers for the solver: from (lanes, `kind.dual_size`) to (lanes, rows)."""
    pieces = [dual[:, run.theirs : run.theirs + run.length] for run in _runs(ctx.kind)]
    return ctx.xp.concat(pieces, axis=1) if len(pieces) > 1 else pieces[0]


def _renumbered(ctx: Context, basis: Array, moves: list[_Run]) -> Array:
    """Renumber the rows of a basis, of shape (lanes, basis size, 2).

    Each move takes the rows that start at its first field to start at its second. A row that is in
    no move becomes -1, which marks an unused slot.
    """
    xp, row = ctx.xp, basis[:, :, 0]
    new = xp.full_like(row, -1)
    for source, target, length in moves:
        new = xp.where((row >= source) & (row < source + length), row + (target - source), new)
    return xp.stack([new, basis[:, :, 1]], axis=2)


def callers_basis(ctx: Context, basis: Array) -> Array:
    """Renumber the rows of a basis from the solver's order to the caller's."""
    runs = _runs(ctx.kind)
    return _renumbered(ctx, basis, list(runs)) if len(runs) > 1 else basis


def solvers_basis(ctx: Context, basis: Array) -> Array:
    """Renumber the rows of a basis from the caller's order to the solver's."""
    runs = [_Run(theirs, ours, length) for ours, theirs, length in _runs(ctx.kind)]
    return _renumbered(ctx, basis, runs) if len(runs) > 1 else basis
