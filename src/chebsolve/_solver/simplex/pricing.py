"""Pricing: find the row that a point violates most, and keep the best point seen.

A violated cut is a variable of the dual linear program with a negative reduced cost, so this is the
pricing of the revised simplex method. It needs only one residual for each row, however many cuts
the row has, and it measures the point's error on the way. `step` prices a point for each pivot, and
`finish` for each Newton step.

The module also has the duality gap and the stopping test. There, `level`, (lanes,), is the lower
bound on the error with which a point is compared.
"""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, length
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import pabs_in
from .program import Constraints, LinearProgram, RowGroup, residuals
from .state import Incumbent


class Priced(NamedTuple):
    """A point that has been priced, with its worst rows."""

    best: Incumbent
    """The point itself, with its error and its excess. It need not be the best so far."""
    objective_row: Array
    """The row of the objective with the largest residual, (lanes,)."""
    constraint_row: Array | None
    """The constraint with the largest excess, (lanes,), counted from the first constraint. It is
    None if there are no constraints.
    """


def _worst(
    ctx: Context, block: RowGroup, own: Constraints | None, lanes: Array, point: Array
) -> tuple[Array, Array]:
    """Return the worst row of `block` at the point, and its value, each as (lanes,).

    For the objective, `own` is None and the value is the modulus of the residual. For the
    constraints, `own` has their radii and the value is the excess. If the caller passed `p`, PABS
    takes the place of the modulus.
    """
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
        # Squares rank the rows of the objective just as moduli do, and need no square root.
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
    """Evaluate every row at a point, (lanes, size), and return the worst ones.

    `lanes` holds the lane numbers.
    """
    row, error = _worst(ctx, program.objective, None, lanes, point)
    if program.constraints is None:
        return Priced(Incumbent(point, error, None), row, None)
    constraint, excess = _worst(ctx, program.constraints.rows, program.constraints, lanes, point)
    return Priced(Incumbent(point, error, excess), row, constraint)


def _gap(xp: Namespace, error: Array, excess: Array, slope: Array, level: Array) -> Array:
    """Do the entrywise work of `gap`, in the form that `engine.fused` takes."""
    return xp.maximum(error - level, excess - slope * level)


def gap(ctx: Context, program: LinearProgram, best: Incumbent, level: Array) -> Array:
    """Return how far a point is from being feasible with an error of `level`, as (lanes,).

    This is max(error - level, excess - slope * level). Without constraints it is the duality gap.
    """
    if program.constraints is None:
        return best.error - level
    return ctx.engine.fused(_gap, best.error, best.excess, program.constraints.slope, level)


def better_of(
    ctx: Context, program: LinearProgram, new: Incumbent, old: Incumbent, level: Array
) -> Incumbent:
    """Return, in each lane, the point with the smaller `gap`. A new point with NaN is never
    chosen.
    """
    where = ctx.xp.where
    if program.constraints is None:
        wins, excess = new.error < old.error, None
    else:
        wins = gap(ctx, program, new, level) < gap(ctx, program, old, level)
        excess = where(wins, new.excess, old.excess)
    point = where(wins[:, None], new.point, old.point)
    return Incumbent(point, where(wins, new.error, old.error), excess)


def constraint_is_worst(program: LinearProgram, found: Priced, level: Array) -> Array:
    """Mark the lanes in which a constraint, and not the objective, sets the priced point's
    `gap`.
    """
    assert program.constraints is not None
    return found.best.excess - program.constraints.slope * level > found.best.error - level


def noise(ctx: Context, best: Incumbent) -> Array:
    """Estimate the round-off in a residual near the best point, as (lanes,)."""
    return tol.PRICING_ROUNDINGS * ctx.kind.eps * (length(ctx.xp, best.point[:, :-1]) + best.error)


def is_solved(ctx: Context, program: LinearProgram, best: Incumbent, level: Array) -> Array:
    """Mark the lanes in which a lower bound of `level` would prove the best point optimal.

    The error must be within the gap tolerances of `level`, and the point must be feasible, both up
    to round-off.
    """
    floor = noise(ctx, best)
    allowed = level * (1 + program.rtol) + floor
    solved = best.error <= allowed + program.atol
    if program.constraints is None:
        return solved
    return solved & (best.excess <= floor + program.constraints.slope * allowed)
