"""The order of the rows: the solver's, block by block, and the caller's, which `dual` has.

Both begin with the rows of A, of B and of z. The caller's has those of z even without simple
discs, and then each of `constraints` in turn. The solver's gathers constraints of one kind.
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
    """The constraints that make one block, by their places in `constraints`."""

    block: type[Block]
    members: list[int]


class _Run(NamedTuple):
    """Rows that are neighbours in both orders."""

    ours: int
    theirs: int
    length: int


def gatherings_of(kind: Kind) -> list[Gathering]:
    """In the solver's order. Balls make one block if they have equally many rows."""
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
    """Whether any rows, of A or of a constraint, are bounded together."""
    return objective_block(kind)[0].joint or any(x.block.joint for x in gatherings_of(kind))


def has_cuts(kind: Kind) -> bool:
    """Whether the simplex can take the problem."""
    return not (has_balls(kind) or kind.matrix_free)


def is_small(kind: Kind) -> bool:
    """Whether dense matrices would be so small that any rescue may form them."""
    return kind.rows * kind.n <= 2**20 and kind.n <= 256


def has_straight_rows(kind: Kind) -> bool:
    """Whether there are half planes."""
    return any(x.block.straight for x in gatherings_of(kind))


def is_all_straight(kind: Kind) -> bool:
    """Whether half planes are the only constraints."""
    return not kind.disc_rows and all(x.block.straight for x in gatherings_of(kind))


@cache
def _runs(kind: Kind) -> tuple[_Run, ...]:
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
    """From the solver's order of rows."""
    kind, runs = ctx.kind, sorted(_runs(ctx.kind), key=lambda run: run.theirs)
    pieces = [dual[:, run.ours : run.ours + run.length] for run in runs]
    if not kind.simple_discs:
        pieces.insert(1, ctx.full((dual.shape[0], kind.n), 0, dual.dtype))
    return ctx.xp.concat(pieces, axis=1) if len(pieces) > 1 else dual


def solvers_dual(ctx: Context, dual: Array) -> Array:
    """From the caller's order of rows."""
    pieces = [dual[:, run.theirs : run.theirs + run.length] for run in _runs(ctx.kind)]
    return ctx.xp.concat(pieces, axis=1) if len(pieces) > 1 else pieces[0]


def _renumbered(ctx: Context, basis: Array, moves: list[_Run]) -> Array:
    """With each run's rows moved from its first number to its second, and others unnamed."""
    xp, row = ctx.xp, basis[:, :, 0]
    new = xp.full_like(row, -1)
    for source, target, length in moves:
        new = xp.where((row >= source) & (row < source + length), row + (target - source), new)
    return xp.stack([new, basis[:, :, 1]], axis=2)


def callers_basis(ctx: Context, basis: Array) -> Array:
    runs = _runs(ctx.kind)
    return _renumbered(ctx, basis, list(runs)) if len(runs) > 1 else basis


def solvers_basis(ctx: Context, basis: Array) -> Array:
    runs = [_Run(theirs, ours, length) for ours, theirs, length in _runs(ctx.kind)]
    return _renumbered(ctx, basis, runs) if len(runs) > 1 else basis
