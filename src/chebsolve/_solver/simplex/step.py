"""One pivot of the revised simplex method, taken in every lane at once.

The linear program minimises e over the points (x, e), subject to the cuts of all rows. With u the
residual of a row, its cut at the angle θ is

    Re(exp(-iθ) u) <= radius + slope * e.

A row of the objective has radius 0 and slope 1, and a constraint usually has slope 0. A point has
*size* coordinates, and the basis has as many *slots*, each of which holds one cut. Write those cuts
as M point <= b. Their *vertex* is the point where they all meet, and their *weights* are their
Lagrange multipliers, which are kept at least 0. So the vertex has the least e that those cuts
allow, which is a lower bound on the error.

A pivot exchanges one cut of the basis for a cut that the vertex violates, which raises that bound:

1. Price a point, to find the row that it violates most (`pricing`).
2. Take the cut of that row that the point violates most. This is the entering cut.
3. Find the leaving cut by the ratio test (`ratio`).
4. Exchange the two, and update the inverse, the vertex and the weights (`basis`).

The textbook method prices the vertex. This one usually prices a point between the vertex and the
best point so far; see `usual_blend`. `rounds` calls `pivot` a fixed number of times in a row.
"""

from typing import NamedTuple

from ..._core.arrays import Array, Namespace, matvec
from ..._core.context import Context
from ..cuts import ARTIFICIAL
from ..pabs import pabs_in
from .basis import Entering, Leaving, exchange
from .pricing import Priced, better_of, constraint_is_worst, price
from .program import LinearProgram, fetch, fetch_constraints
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


class Round(NamedTuple):
    """The values that stay the same through a round of pivots.

    An array has the shape (lanes,) unless another is given.
    """

    lanes: Array
    """The lane numbers 0, 1, ..., for indexing."""
    lower: Array
    """The best lower bound that was proven before the round."""
    perturbation: Array
    """What the ratio test adds to each weight, (lanes, size)."""
    least_pivot: Array
    """The size that a pivot element must exceed."""
    full_pivot: Array
    """The size below which a pivot element needs a violation that is larger in proportion."""
    least_progress: Array
    """The value that violation * min(pivot element, `full_pivot`) must exceed. It is `full_pivot`
    times the round-off of a residual.
    """
    usual_blend: Array
    """The value of the function `usual_blend`."""
    starts_pinned: Array | None
    """The slots, (lanes, size), whose starting cut pins a coordinate at 0; see `start`. It is None
    if there is no constraint, as only a constraint can release them.
    """


def usual_blend(ctx: Context) -> float:
    """Return the fraction of the way from the best point to the vertex at which to price.

    In many dimensions the vertex swings widely from pivot to pivot. Cuts that are made nearer the
    best point stay in the basis longer, so the fraction falls as the basis grows.
    """
    return float(min(0.5, max(0.12, 1.1 / ctx.kind.basis_size**0.5)))


def _entering_cut(
    ctx: Context, program: LinearProgram, lanes: Array, found: Priced, vertex: Array, level: Array
) -> Entering:
    """Return the cut of the worst row that the priced point violates most.

    The row's residual is u = `maps @ point - target`. The angle θ of the cut is the one of the p
    angles that is nearest to the argument of u. With d = (cos θ, sin θ), the cut is

        d @ maps @ point - slope * e <= d @ target + radius.

    Its violation is measured at the vertex, which need not be the point that was priced.
    """
    xp, constraints, point = ctx.xp, program.constraints, found.best.point

    # Take the worst row of the objective, or the worst constraint if that is violated more. `tilt`
    # is the row's slope times the unit vector of e.
    row, tilt, own = found.objective_row, ctx.error_axis, None
    maps, target = fetch(ctx, program.objective, lanes, row)
    if constraints is not None and found.constraint_row is not None:
        chosen = constraint_is_worst(program, found, level)
        own = fetch_constraints(ctx, constraints, lanes, found.constraint_row)
        row = xp.where(chosen, found.constraint_row + ctx.kind.m, row)
        maps = xp.where(chosen[:, None, None], own.maps, maps)
        target = xp.where(chosen[:, None], own.target, target)
        tilt = xp.where(chosen, constraints.slope, 1.0)[:, None] * tilt

    # PABS of the row's residual gives the angle of the cut, and its direction d.
    _, angle, unit = pabs_in(ctx, (maps @ point[:, :, None])[:, :, 0] - target)
    normal = ctx.engine.thin_product(unit[:, None, :], maps)[:, 0, :]
    normal -= tilt
    violation = xp.vecdot(normal, vertex) - xp.vecdot(unit, target)
    if own is not None:
        violation = violation - xp.where(chosen, own.radius_towards(ctx, unit[:, 0]), 0.0)
    return Entering(row, angle, normal, violation)


def _blended(xp: Namespace, best: Array, vertex: Array, blend: Array) -> Array:
    """Return the point that lies the fraction `blend` of the way from `best` to `vertex`."""
    return best + blend * (vertex - best)


def _pivot_taken(xp: Namespace, *numbers: Array) -> tuple[Array, ...]:
    """Decide whether each lane takes its pivot, in the form that `engine.fused` takes.

    A lane does so if the vertex violates the entering cut by more than round-off, the pivot element
    is large enough, and the budget allows another pivot. `size` is the pivot element, or its
    absolute value in a pinned slot.

    Return `Leaving.pivot`, `Leaving.go`, the new count of pivots and the next blend, each as
    (lanes,).
    """
    element, size, violation, pivots, budget, least_pivot, full_pivot, least_progress, blend = (
        numbers
    )
    go = xp.minimum(size, full_pivot) * violation > least_progress
    go = go & (size > least_pivot) & (pivots < budget)

    # If the cut does not cut off the vertex, the vertex may be a good point. So a lane that takes
    # no pivot prices the vertex itself next, with a blend of 1.
    return (
        xp.where(go, element, xp.inf),
        go,
        xp.where(go, pivots + 1, pivots),
        xp.where(go, blend, 1.0),
    )


def pivot(ctx: Context, program: LinearProgram, fixed: Round, iterate: PivotState) -> PivotState:
    """Take one step of the revised simplex method in every lane.

    A lane that finds no acceptable pivot keeps its basis, but may still improve its best point.
    """
    xp, lanes, basis = ctx.xp, fixed.lanes, iterate.basis

    # This lower bound is needed only to weigh the error of a point against its excess.
    level = (
        fixed.lower if program.constraints is None else xp.maximum(basis.vertex[:, -1], fixed.lower)
    )

    # Price a point between the best point and the vertex, and make the entering cut there.
    point = ctx.engine.fused(_blended, iterate.best.point, basis.vertex, iterate.blend[:, None])
    found = price(ctx, program, lanes, point)
    entering = _entering_cut(ctx, program, lanes, found, basis.vertex, level)

    # Express the entering cut in the cuts of the basis, by equation (4) of docs/method.md:
    #
    #     M' column = entering.normal.
    column = matvec(basis.inverse, entering.normal)

    # Find the leaving cut. A slot stays pinned for as long as it holds its starting cut.
    pinned = (
        None if fixed.starts_pinned is None else fixed.starts_pinned & (basis.row == ARTIFICIAL)
    )
    slot, element = ratio_test(ctx, lanes, column, basis.weight, fixed.perturbation, pinned)
    size = element
    if pinned is not None:
        size = xp.where(ctx.engine.pick(pinned, lanes, slot), xp.abs(element), element)

    # Decide which lanes take the pivot, and exchange the two cuts in those.
    limits = (program.budget, fixed.least_pivot, fixed.full_pivot, fixed.least_progress)
    element, go, pivots, blend = ctx.engine.fused(
        _pivot_taken, element, size, entering.violation, iterate.pivots, *limits, fixed.usual_blend
    )
    return PivotState(
        basis=exchange(ctx, basis, lanes, entering, column, Leaving(slot, element, go)),
        best=better_of(ctx, program, found.best, iterate.best, level),
        pivots=pivots,
        blend=blend,
    )
