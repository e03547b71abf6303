"""The pivot: price, choose the entering cut, run the ratio test, update the basis."""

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
    """The part of the state that a pivot changes."""

    basis: Basis
    best: Incumbent
    pivots: Array
    blend: Array


class Round(NamedTuple):
    """What stays the same through a round of pivots."""

    lanes: Array
    lower: Array
    perturbation: Array
    least_pivot: Array
    full_pivot: Array
    least_progress: Array  # of the violation times the pivot, up to a full one
    usual_blend: Array
    starts_pinned: Array | None  # the slots that start pinned, if a constraint could release them


def usual_blend(ctx: Context) -> float:
    """How far from the best point towards the vertex to price.

    The vertex swings widely in many dimensions; cuts made nearer the best point last longer.
    """
    return float(min(0.5, max(0.12, 1.1 / ctx.kind.basis_size**0.5)))


def _entering_cut(
    ctx: Context, program: LinearProgram, lanes: Array, found: Priced, vertex: Array, level: Array
) -> Entering:
    """The deepest cut of the priced point's worst row."""
    xp, constraints, point = ctx.xp, program.constraints, found.best.point
    row, tilt, own = found.objective_row, ctx.error_axis, None
    maps, target = fetch(ctx, program.objective, lanes, row)
    if constraints is not None and found.constraint_row is not None:
        chosen = constraint_is_worst(program, found, level)
        own = fetch_constraints(ctx, constraints, lanes, found.constraint_row)
        row = xp.where(chosen, found.constraint_row + ctx.kind.m, row)
        maps = xp.where(chosen[:, None, None], own.maps, maps)
        target = xp.where(chosen[:, None], own.target, target)
        tilt = xp.where(chosen, constraints.slope, 1.0)[:, None] * tilt
    _, angle, unit = pabs_in(ctx, (maps @ point[:, :, None])[:, :, 0] - target)
    normal = ctx.engine.thin_product(unit[:, None, :], maps)[:, 0, :]
    normal -= tilt
    violation = xp.vecdot(normal, vertex) - xp.vecdot(unit, target)
    if own is not None:
        violation = violation - xp.where(chosen, own.radius_towards(ctx, unit[:, 0]), 0.0)
    return Entering(row, angle, normal, violation)


def _blended(xp: Namespace, best: Array, vertex: Array, blend: Array) -> Array:
    return best + blend * (vertex - best)


def _pivot_taken(xp: Namespace, *numbers: Array) -> tuple[Array, ...]:
    """The `Leaving` pivot and whether to take it, then the count of pivots and the next blend."""
    element, size, violation, pivots, budget, least_pivot, full_pivot, least_progress, blend = (
        numbers
    )
    go = xp.minimum(size, full_pivot) * violation > least_progress
    go = go & (size > least_pivot) & (pivots < budget)
    # A cut that misses the vertex means that the vertex is good: price it next.
    return (
        xp.where(go, element, xp.inf),
        go,
        xp.where(go, pivots + 1, pivots),
        xp.where(go, blend, 1.0),
    )


def pivot(ctx: Context, program: LinearProgram, fixed: Round, iterate: PivotState) -> PivotState:
    """One step of the revised simplex in every lane."""
    xp, lanes, basis = ctx.xp, fixed.lanes, iterate.basis
    level = (
        fixed.lower if program.constraints is None else xp.maximum(basis.vertex[:, -1], fixed.lower)
    )

    point = ctx.engine.fused(_blended, iterate.best.point, basis.vertex, iterate.blend[:, None])
    found = price(ctx, program, lanes, point)
    entering = _entering_cut(ctx, program, lanes, found, basis.vertex, level)

    # basis matrix' @ column = entering cut: equation (4) of docs/method.md.
    column = matvec(basis.inverse, entering.normal)
    pinned = (
        None if fixed.starts_pinned is None else fixed.starts_pinned & (basis.row == ARTIFICIAL)
    )
    slot, element = ratio_test(ctx, lanes, column, basis.weight, fixed.perturbation, pinned)
    size = element
    if pinned is not None:
        size = xp.where(ctx.engine.pick(pinned, lanes, slot), xp.abs(element), element)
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
