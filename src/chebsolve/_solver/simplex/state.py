"""The state of the simplex: fixed shapes, one lane a problem."""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context
from .newton import NewtonIterate

# Phases, in the order of the stages that serve them.
NEWTON, REFACTOR, PIVOT_IN_SINGLE, PIVOT, REVIEW = range(5)


class Basis(NamedTuple):
    """A cut Re(conj(direction) * u_row) <= radius + slope * e in each slot."""

    row: Array
    angle: Array  # an index of the p directions, held as a float
    inverse: Array  # row k is the move of the vertex that lifts cut k alone by one
    vertex: Array  # the point where all the cuts meet
    weight: Array  # the basic variables of the dual


class Incumbent(NamedTuple):
    """The best point found."""

    point: Array
    error: Array
    excess: Array  # over the limits of the constraints; at most 0 if the point is feasible


class Multipliers(NamedTuple):
    """Multipliers on some rows, each row at most once, and the bound that they prove."""

    row: Array
    multiplier: Array
    lower: Array
    from_newton: Array


class Progress(NamedTuple):
    """The counts and thresholds that steer a lane between the phases."""

    pivots: Array
    in_single: Array  # whether single precision is still good enough to pivot in
    blend: Array  # where to price next: 0 at the best point, 1 at the vertex
    newton_gap: Array  # the relative gap at which to try Newton's method next
    unreviewed: Array  # steps since the last review
    factored_at: Array  # the count of pivots when the inverse was last computed afresh
    record_gap: Array
    idle: Array  # steps since the record was set


class State(NamedTuple):
    phase: Array
    basis: Basis
    best: Incumbent
    proof: Multipliers
    newton: NewtonIterate
    progress: Progress


def pivot_phase(ctx: Context, progress: Progress) -> Array:
    """Of the two, the one in the precision that each lane is due."""
    return ctx.xp.where(
        progress.in_single, PIVOT_IN_SINGLE, ctx.xp.full_like(progress.pivots, PIVOT)
    )
