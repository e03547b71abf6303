"""The state of the simplex method, which every stage takes and returns.

Every array has a fixed shape, with one lane for each problem. Its shape is (lanes,) unless another
is given. `run` makes the first state, and lists the stage of each phase.
"""

from typing import NamedTuple

from ..._core.arrays import Array
from ..._core.context import Context
from .newton import NewtonIterate

# The phases of a lane. Each is the index of its stage in the list that `run` gives the engine.
NEWTON, REFACTOR, PIVOT_IN_SINGLE, PIVOT, REVIEW = range(5)


class Basis(NamedTuple):
    """A simplex basis: one cut in each slot, with the basic solution that the cuts define.

    The cut at the angle θ of a row with residual u is Re(exp(-iθ) u) <= radius + slope * e. With
    the cuts of the basis written as M point <= b, equation (3) of docs/method.md is

        M vertex = b,    M' weight = (0, ..., 0, -1).
    """

    row: Array
    """The row of each cut, (lanes, size). It is `ARTIFICIAL` for a starting cut."""
    angle: Array
    """The index k of each cut's angle θ = 2 pi k / p, held as a float, (lanes, size)."""
    inverse: Array
    """The inverse of M', (lanes, size, size). Its row k is the move of the vertex that raises the
    left side of cut k by 1, and leaves those of the other cuts unchanged.
    """
    vertex: Array
    """The point where all the cuts meet, (lanes, size). Its e is a lower bound on the optimum."""
    weight: Array
    """The Lagrange multipliers of the cuts, (lanes, size), which are the basic variables of the
    dual linear program. Each pivot keeps them at least 0.
    """


class Incumbent(NamedTuple):
    """A point with its measured error and excess. `SimplexState.best` is the best so far."""

    point: Array
    """The point, (lanes, size). Its last coordinate need not be its error."""
    error: Array
    """The largest modulus of a residual of the objective, or its PABS if the caller has set p."""
    excess: Array
    """The largest excess over the `Constraints.relaxed` radii, which is at most 0 if the point is
    feasible. It is None if there are no constraints.
    """


class DualBound(NamedTuple):
    """Lagrange multipliers on some rows, with the lower bound that they prove."""

    row: Array
    """The row of each slot, (lanes, size)."""
    multiplier: Array
    """The multiplier of each slot, (lanes, size). A row has a nonzero one in at most one slot."""
    lower: Array
    """The lower bound on the error."""
    from_newton: Array
    """Whether the multipliers come from Newton's method, and not from a basis."""


class Progress(NamedTuple):
    """The counts and thresholds that steer a lane between the phases.

    A *step* is a call of `pivot`, whether or not it changes the basis.
    """

    pivots: Array
    """The number of pivots so far."""
    in_single: Array
    """Whether single precision is still accurate enough to pivot in."""
    blend: Array
    """Where to price next, on the line from the best point (0) to the vertex (1)."""
    newton_gap: Array
    """The relative duality gap at which to try Newton's method next, or -inf for never."""
    steps_since_review: Array
    """The number of steps since the last review."""
    factored_at: Array
    """The value of `pivots` when the inverse was last computed afresh. It is -1 for a warm start
    whose basis has yet to be inverted.
    """
    best_gap: Array
    """The duality gap at the last review that found progress."""
    stalled_steps: Array
    """The number of steps since that review, with four more for each later review."""


class SimplexState(NamedTuple):
    """Everything that the simplex method keeps for each lane."""

    phase: Array
    """The phase that the lane is in, or DONE."""
    basis: Basis
    """The current basis."""
    best: Incumbent
    """The best point so far."""
    bound: DualBound
    """The multipliers that prove the best lower bound so far."""
    newton: NewtonIterate
    """The iterate of Newton's method, which each review resets."""
    progress: Progress
    """The counts and thresholds."""


def pivot_phase(ctx: Context, progress: Progress) -> Array:
    """Return PIVOT_IN_SINGLE for the lanes that may still use single precision, and else PIVOT."""
    return ctx.xp.where(
        progress.in_single, PIVOT_IN_SINGLE, ctx.xp.full_like(progress.pivots, PIVOT)
    )
