"""Pricing: find the row that a point violates most, and keep the best point seen.

A violated cut is a variable of the dual linear program with a negative reduced cost, so this is the
pricing of the revised simplex method. It needs only one residual for each row, however many cuts
the row has, and it measures the point's error on the way. `step` prices a point for each pivot, and
`finish` for each Newton step.

The module also has the duality gap and the stopping test. There, `lower_bound`, (lanes,), is the
bound on the error with which a point is compared.
"""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, vector_norm
from ..._core.context import Context
from .. import tolerances as tol
from ..pabs import pabs_in_context
from .program import Constraints, LinearProgram, RowBlock, residuals
from .state import Incumbent


class PricedPoint(NamedTuple):
    """A point that has been priced, with its worst rows."""

    trial: Incumbent
    """The point itself, with its error and its excess. It need not be the best so far."""
    objective_row: Array
    """The row of the objective with the largest residual, (lanes,)."""
    constraint_row: Array | None
    """The constraint with the largest excess, (lanes,), counted from the first constraint. It is
    None if there are no constraints.
    """


def _worst_row(
    ctx: Context, block: RowBlock, constraints: Constraints | None, lanes: Array, point: Array
) -> tuple[Array, Array]:
    """Return the worst row of `block` at the point, and its value, each as (lanes,).

    For the objective, `constraints` is None and the value is the modulus of the residual. Otherwise
    `constraints` supplies the radii, and the value is the excess. If the caller passed `p`, PABS
    takes the place of the modulus.
    """
    xp = ctx.xp
    components = residuals(ctx, block, point)
    is_squared = False
    radius = constraints and constraints.relaxed.radius
    if constraints is not None and constraints.relaxed.left_radius is not None:
        radius = xp.where(components[0] < 0, constraints.relaxed.left_radius, radius)
    if constraints is not None and constraints.imag_mask is not None:
        components[1] *= constraints.imag_mask
    if not ctx.kind.complex_data:
        score = xp.abs(components[0])
    elif ctx.kind.is_discretised:
        score = pabs_in_context(ctx, xp.stack(components, axis=2))[0]
    else:
        # Squares rank the rows of the objective just as moduli do, and need no square root.
        score, imag = components
        score *= score
        imag *= imag
        score += imag
        is_squared = radius is None
        if not is_squared:
            score = xp.sqrt(score)
    if radius is not None:
        score -= radius
    row = xp.argmax(score, axis=1)
    value = ctx.engine.take_entries(score, lanes, row)
    return row, xp.sqrt(value) if is_squared else value


def price(ctx: Context, program: LinearProgram, lanes: Array, point: Array) -> PricedPoint:
    """Evaluate every row at a point, (lanes, size), and return the worst ones.

    `lanes` holds the lane numbers.
    """
    row, error = _worst_row(ctx, program.objective, None, lanes, point)
    if program.constraints is None:
        return PricedPoint(Incumbent(point, error, None), row, None)
    constraint, excess = _worst_row(
        ctx, program.constraints.rows, program.constraints, lanes, point
    )
    return PricedPoint(Incumbent(point, error, excess), row, constraint)


def _entrywise_gap(
    xp: Namespace, error: Array, excess: Array, slope: Array, lower_bound: Array
) -> Array:
    """Do the entrywise work of `gap`, in the form that `engine.fused` takes."""
    return xp.maximum(error - lower_bound, excess - slope * lower_bound)


def gap(ctx: Context, program: LinearProgram, incumbent: Incumbent, lower_bound: Array) -> Array:
    """Return how far a point is from being feasible with an error of `lower_bound`, as (lanes,).

    This is max(error - lower_bound, excess - slope * lower_bound). Without constraints it is the
    duality gap.
    """
    if program.constraints is None:
        return incumbent.error - lower_bound
    return ctx.engine.fused(
        _entrywise_gap, incumbent.error, incumbent.excess, program.constraints.slope, lower_bound
    )


def better_point(
    ctx: Context, program: LinearProgram, new: Incumbent, old: Incumbent, lower_bound: Array
) -> Incumbent:
    """Return, in each lane, the point with the smaller `gap`. A new point with NaN never wins."""
    where = ctx.xp.where
    if program.constraints is None:
        is_better, excess = new.error < old.error, None
    else:
        is_better = gap(ctx, program, new, lower_bound) < gap(ctx, program, old, lower_bound)
        excess = where(is_better, new.excess, old.excess)
    point = where(is_better[:, None], new.point, old.point)
    return Incumbent(point, where(is_better, new.error, old.error), excess)


def constraint_is_worst(program: LinearProgram, priced: PricedPoint, lower_bound: Array) -> Array:
    """Mark the lanes in which a constraint, not the objective, sets the priced point's `gap`."""
    assert program.constraints is not None
    trial = priced.trial
    return trial.excess - program.constraints.slope * lower_bound > trial.error - lower_bound


def pricing_round_off(ctx: Context, best: Incumbent) -> Array:
    """Estimate the round-off in a residual near the best point, as (lanes,)."""
    terms = vector_norm(ctx.xp, best.point[:, :-1]) + best.error
    return tol.PRICING_ROUNDINGS * ctx.kind.eps * terms


def is_solved(ctx: Context, program: LinearProgram, best: Incumbent, lower_bound: Array) -> Array:
    """Mark the lanes in which `lower_bound` would prove the best point optimal.

    The error must be within the gap tolerances of the bound, and the point must be feasible, both
    up to round-off.
    """
    round_off = pricing_round_off(ctx, best)
    max_error = lower_bound * (1 + program.rtol) + round_off
    solved = best.error <= max_error + program.atol
    if program.constraints is None:
        return solved
    return solved & (best.excess <= round_off + program.constraints.slope * max_error)
