"""One pivot of the revised simplex method, taken in every lane at once.

The linear program minimises e over the points (x, e), subject to the cuts of all rows. With u the
weighted residual of a row of A, or the offset of a constraint, the row's cut at the angle θ is

    Re(exp(-iθ) u) <= radius + slope * e.

There are p angles, and p is very large unless the caller sets it. A row of the objective has radius
0 and slope 1. A constraint has slope 0, or 1 in a lane that only seeks a feasible point. The rows
of the constraints are numbered from m.

A point has *size* coordinates, and the basis has as many *slots*, each of which holds one cut.
Write those cuts as M point <= b. Their *vertex* is the point where they all meet, and their
*weights* are their Lagrange multipliers, which are kept at least 0. So the vertex has the least e
that those cuts allow, which is a lower bound on the error. The first basis has artificial cuts that
hold at an optimum; see `start`.

A pivot exchanges one cut of the basis for a cut that the vertex violates. That raises the bound,
unless the leaving cut has a weight of 0:

1. Price a point: find the row that it violates most, with the lower bound as e (`pricing`).
2. Take the cut of that row that the point violates most. This is the entering cut.
3. Find the leaving cut by the ratio test (`ratio`).
4. Exchange the two, and update the inverse, the vertex and the weights (`basis`).

The textbook method prices the vertex. This one usually prices a point between the vertex and the
best point so far; see `default_blend`. `rounds` calls `pivot` a fixed number of times in a row.
"""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, matvec
from ..._core.context import Context
from ..cuts import ARTIFICIAL
from ..pabs import pabs_in_context
from .basis import EnteringCut, LeavingCut, exchange_cuts
from .pricing import PricedPoint, better_point, constraint_is_worst, price
from .program import LinearProgram, fetch_constraints, fetch_rows
from .ratio import ratio_test
from .state import Basis, Incumbent


class PivotState(NamedTuple):
    """The fields of the state that a pivot changes."""

    basis: Basis
    """The current basis."""
    best: Incumbent
    """The best point that has been priced."""
    pivots: Array
    """The number of pivots so far, (lanes,)."""
    blend: Array
    """Where to price next, on the line from the best point (0) to the vertex (1), as (lanes,)."""


class RoundConstants(NamedTuple):
    """The values that stay the same through a round of pivots.

    An array has the shape (lanes,) unless another is given.
    """

    lanes: Array
    """The lane numbers 0, 1, ..., for indexing."""
    lower: Array
    """The best lower bound that was proven before the round."""
    perturbation: Array
    """What the ratio test adds to each weight, (lanes, size)."""
    min_pivot: Array
    """The size that a pivot element must exceed."""
    small_pivot: Array
    """The size below which a pivot element needs a violation that is larger in proportion."""
    min_progress: Array
    """The value that violation * min(pivot element, `small_pivot`) must exceed. It is `small_pivot`
    times the round-off of a residual.
    """
    default_blend: Array
    """The value of the function `default_blend`."""
    pinned_at_start: Array | None
    """The slots, (lanes, size), whose starting cut pins a coordinate at 0. Such a coordinate moves
    no row of A, so only a constraint can release it, and this is None if there is no constraint.
    """


def default_blend(ctx: Context) -> float:
    """Return the fraction of the way from the best point to the vertex at which to price.

    In many dimensions the vertex swings widely from pivot to pivot. Cuts that are made nearer the
    best point stay in the basis longer, so the fraction falls as the basis grows. The numbers are
    empirical.
    """
    return float(min(0.5, max(0.12, 1.1 / ctx.kind.basis_size**0.5)))


def _entering_cut(
    ctx: Context,
    program: LinearProgram,
    lanes: Array,
    priced: PricedPoint,
    vertex: Array,
    lower_bound: Array,
) -> EnteringCut:
    """Return the cut of the worst row that the priced point violates most.

    The components of the row's residual u are `maps @ point - target`, where `maps` has shape
    (lanes, components, size) and is 0 in the column of e. The angle θ of the cut is the one of the
    p angles that is nearest to the argument of u. With d = (cos θ, sin θ), the cut is

        d @ maps @ point - slope * e <= d @ target + radius.

    Its violation is measured at the vertex, which need not be the point that was priced.
    """
    xp, constraints, point = ctx.xp, program.constraints, priced.trial.point

    # Take the worst row of the objective, or the worst constraint if that is violated more.
    # `slope_term` is the row's slope times the unit vector of e.
    row = priced.objective_row
    slope_term = ctx.error_axis
    constraint_rows = None
    maps, target = fetch_rows(ctx, program.objective, lanes, row)
    if constraints is not None and priced.constraint_row is not None:
        is_constraint = constraint_is_worst(program, priced, lower_bound)
        constraint_rows = fetch_constraints(ctx, constraints, lanes, priced.constraint_row)
        row = xp.where(is_constraint, priced.constraint_row + ctx.kind.m, row)
        maps = xp.where(is_constraint[:, None, None], constraint_rows.maps, maps)
        target = xp.where(is_constraint[:, None], constraint_rows.target, target)
        slope_term = xp.where(is_constraint, constraints.slope, 1.0)[:, None] * slope_term

    # PABS of the row's residual gives the angle of the cut, and its direction d.
    _, angle, cos_sin = pabs_in_context(ctx, (maps @ point[:, :, None])[:, :, 0] - target)
    normal = ctx.engine.low_rank_product(cos_sin[:, None, :], maps)[:, 0, :]
    normal -= slope_term
    violation = xp.vecdot(normal, vertex) - xp.vecdot(cos_sin, target)
    if constraint_rows is not None:
        radius = constraint_rows.radius_towards(ctx, cos_sin[:, 0])
        violation = violation - xp.where(is_constraint, radius, 0.0)
    return EnteringCut(row, angle, normal, violation)


def _blended_point(xp: Namespace, best: Array, vertex: Array, blend: Array) -> Array:
    """Return the point that lies the fraction `blend` of the way from `best` to `vertex`."""
    return best + blend * (vertex - best)


def _accept_pivot(
    xp: Namespace,
    element: Array,
    magnitude: Array,
    violation: Array,
    pivots: Array,
    max_pivots: Array,
    min_pivot: Array,
    small_pivot: Array,
    min_progress: Array,
    blend: Array,
) -> tuple[Array, ...]:
    """Decide whether each lane takes its pivot, in the form that `engine.fused` takes.

    A lane does so if the vertex violates the entering cut by more than round-off, the pivot element
    is large enough, and `max_pivots` allows another one. `magnitude` is the pivot element, or its
    absolute value in a pinned slot.

    Return `LeavingCut.pivot`, `LeavingCut.takes_pivot`, the new count of pivots and the next
    blend, each as (lanes,).
    """
    # Dividing by a small pivot element magnifies round-off, so it needs a larger violation.
    takes_pivot = xp.minimum(magnitude, small_pivot) * violation > min_progress
    takes_pivot = takes_pivot & (magnitude > min_pivot) & (pivots < max_pivots)

    # If the cut does not cut off the vertex, the vertex may be a good point. So a lane that takes
    # no pivot prices the vertex itself next, with a blend of 1.
    return (
        xp.where(takes_pivot, element, xp.inf),
        takes_pivot,
        xp.where(takes_pivot, pivots + 1, pivots),
        xp.where(takes_pivot, blend, 1.0),
    )


def pivot(
    ctx: Context, program: LinearProgram, constants: RoundConstants, iterate: PivotState
) -> PivotState:
    """Take one step of the revised simplex method in every lane.

    A lane that finds no acceptable pivot keeps its basis, but may still improve its best point.
    """
    xp, lanes, basis = ctx.xp, constants.lanes, iterate.basis

    # This lower bound is needed only to compare the rows of A with the constraints, in choosing the
    # entering cut and the better point.
    lower_bound = constants.lower
    if program.constraints is not None:
        lower_bound = xp.maximum(basis.vertex[:, -1], lower_bound)

    # Price a point between the best point and the vertex, and make the entering cut there.
    point = ctx.engine.fused(
        _blended_point, iterate.best.point, basis.vertex, iterate.blend[:, None]
    )
    priced = price(ctx, program, lanes, point)
    entering = _entering_cut(ctx, program, lanes, priced, basis.vertex, lower_bound)

    # Express the entering cut in the cuts of the basis, by equation (4) of docs/method.md:
    #
    #     M' column = entering.normal.
    column = matvec(basis.inverse, entering.normal)

    # Find the leaving cut. A slot stays pinned for as long as it holds its starting cut.
    pinned = None
    if constants.pinned_at_start is not None:
        pinned = constants.pinned_at_start & (basis.row == ARTIFICIAL)
    slot, element = ratio_test(ctx, lanes, column, basis.weight, constants.perturbation, pinned)
    magnitude = element
    if pinned is not None:
        magnitude = xp.where(ctx.engine.take_entries(pinned, lanes, slot), xp.abs(element), element)

    # Decide which lanes take the pivot, and exchange the two cuts in those.
    element, takes_pivot, pivots, blend = ctx.engine.fused(
        _accept_pivot,
        element,
        magnitude,
        entering.violation,
        iterate.pivots,
        program.max_pivots,
        constants.min_pivot,
        constants.small_pivot,
        constants.min_progress,
        constants.default_blend,
    )
    leaving = LeavingCut(slot, element, takes_pivot)
    return PivotState(
        basis=exchange_cuts(ctx, basis, lanes, entering, column, leaving),
        best=better_point(ctx, program, priced.trial, iterate.best, lower_bound),
        pivots=pivots,
        blend=blend,
    )
