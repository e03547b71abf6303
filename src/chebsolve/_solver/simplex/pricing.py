"""Pricing: find the row that a point violates most, and keep the best point seen."""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, length
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import pabs_in
from .program import Constraints, LinearProgram, RowGroup, residuals
from .state import Incumbent


class Priced(NamedTuple):
    """A point with its worst rows."""

    best: Incumbent
    objective_row: Array
    constraint_row: Array | None


def _worst(
    ctx: Context, block: RowGroup, own: Constraints | None, lanes: Array, point: Array
) -> tuple[Array, Array]:
    """The row whose residual most exceeds its limit, and by how much."""
    xp = ctx.xp
    parts = residuals(ctx, block, point)
    squared, limit = False, own and own.limit.radius
    if own is not None and own.limit.behind is not None:
        limit = xp.where(parts[0] < 0, own.limit.behind, limit)
    if own is not None and own.height is not None:
        parts[1] *= own.height
    if not ctx.kind.complex_data:
        score = xp.abs(parts[0])
    elif ctx.kind.polygons:
        score = pabs_in(ctx, xp.stack(parts, axis=2))[0]
    else:
        # Squares rank the objective's rows as well as moduli do, and need no root.
        score, imag = parts
        score *= score
        imag *= imag
        score += imag
        squared = limit is None
        if not squared:
            score = xp.sqrt(score)
    if limit is not None:
        score -= limit
    row = xp.argmax(score, axis=1)
    value = ctx.engine.pick(score, lanes, row)
    return row, xp.sqrt(value) if squared else value


def price(ctx: Context, program: LinearProgram, lanes: Array, point: Array) -> Priced:
    """Price every row at a point."""
    row, error = _worst(ctx, program.objective, None, lanes, point)
    if program.constraints is None:
        return Priced(Incumbent(point, error, None), row, None)
    constraint, excess = _worst(ctx, program.constraints.rows, program.constraints, lanes, point)
    return Priced(Incumbent(point, error, excess), row, constraint)


def _gap(xp: Namespace, error: Array, excess: Array, slope: Array, level: Array) -> Array:
    return xp.maximum(error - level, excess - slope * level)


def gap(ctx: Context, program: LinearProgram, best: Incumbent, level: Array) -> Array:
    """How far a point is from being feasible with an error of `level`."""
    if program.constraints is None:
        return best.error - level
    return ctx.engine.fused(_gap, best.error, best.excess, program.constraints.slope, level)


def better_of(
    ctx: Context, program: LinearProgram, new: Incumbent, old: Incumbent, level: Array
) -> Incumbent:
    """Keep the point with the smaller gap; NaN never wins."""
    where = ctx.xp.where
    if program.constraints is None:
        wins, excess = new.error < old.error, None
    else:
        wins = gap(ctx, program, new, level) < gap(ctx, program, old, level)
        excess = where(wins, new.excess, old.excess)
    point = where(wins[:, None], new.point, old.point)
    return Incumbent(point, where(wins, new.error, old.error), excess)


def constraint_is_worst(program: LinearProgram, found: Priced, level: Array) -> Array:
    """Whether a constraint, rather than the objective, sets the gap of the priced point."""
    assert program.constraints is not None
    return found.best.excess - program.constraints.slope * level > found.best.error - level


def noise(ctx: Context, best: Incumbent) -> Array:
    """The round-off in a residual near the best point."""
    return tol.PRICING_ROUNDINGS * ctx.kind.eps * (length(ctx.xp, best.point[:, :-1]) + best.error)


def is_solved(ctx: Context, program: LinearProgram, best: Incumbent, level: Array) -> Array:
    """Whether a lower bound of `level` would settle the problem."""
    floor = noise(ctx, best)
    allowed = level * (1 + program.rtol) + floor
    solved = best.error <= allowed + program.atol
    if program.constraints is None:
        return solved
    return solved & (best.excess <= floor + program.constraints.slope * allowed)
