"""Build the cone program of a preconditioned problem, and the iterate at which its steps start.

`step.py` states the program and its notation. The origin x = 0 is usually a least-squares fit, and
the unit is chosen so that no residual there is above 1.
"""

from functools import reduce
from operator import or_
from typing import NamedTuple

from ..._core.arrays import Array, at_least, at_most
from ..._core.context import DONE, Context
from .. import tolerances as tol
from ..constraints.region import Region
from ..matrices.row_map import RowMap, forward
from ..plan import Plan, if_set
from ..precondition.frame import Frame
from ..problem.real_layout import to_parts
from ..problem.row_order import has_cuts, has_straight_rows
from .cone import ConePair
from .step import Iterate, dual_cost
from .structure import Structure
from .system import ConeProgram, ConeShape

_MOST_STEPS = 120  # 10 to 30 are usual, but discs that only just meet take up to 100


class Posed(NamedTuple):
    """A cone program, with the data that the start and the finish need but the steps do not.

    Attributes:
        program: The data that the steps read.
        target: The target of each row in u = M x - target, as (lanes, components, rows).
        slope: The slope of each row's cone, as (lanes, 1, rows).
        limits: The t of each block's cones at e = 0 and with no shift. None without constraints.
        region: The constraint set of all rows, with the objective in front as discs or balls of
            radius 0. None without constraints.
    """

    program: ConeProgram
    target: Array
    slope: Array
    limits: tuple[Array, ...] | None
    region: Region | None


def pose(ctx: Context, structure: Structure, rows: RowMap, frame: Frame, plan: Plan) -> Posed:
    """Return the cone program of `rows` in the coordinates of `frame`, with its stopping rule."""
    xp, slope = ctx.xp, ctx.as_real(ctx.arange(ctx.kind.rows) < ctx.kind.m)[None, None, :]
    if not has_cuts(ctx.kind):  # otherwise the simplex seeks feasible points
        slope = if_set(xp, plan.seek_feasible, 1.0, slope)
    by_block = zip(structure.cones, structure.by_block(slope), strict=True)
    slopes = [cones.per_cone(ctx, own) for cones, own in by_block]
    # Aim a little below the gap tolerance, but no lower than the normal equations can reach.
    rtol = at_least(
        xp,
        frame.rtol * tol.INTERIOR_SAFETY_FACTOR,
        tol.least_interior_gap(ctx.kind.eps, ctx.kind.smooth or not has_cuts(ctx.kind)),
    )
    rtol, atol = rtol[:, None, None], at_least(xp, frame.atol, ctx.kind.eps)[:, None, None]
    budget = xp.where(plan.budget < _MOST_STEPS, plan.budget, _MOST_STEPS)
    program = ConeProgram(rows, (ConeShape(slopes[0]),), None, rtol, atol, budget)
    if frame.constraints is None:
        return Posed(program, to_parts(ctx, frame.target), slope, None, None)

    region = frame.constraints.region.after(ctx, frame.objective)
    as_equalities = plan.planes_as_equalities if has_straight_rows(ctx.kind) else None
    shapes = []
    for block, own in zip(region.blocks, slopes, strict=True):
        half_width = block.cones().per_cone(ctx, block.half_width(ctx)[:, None, :])
        has_interior = ctx.as_real(half_width > rtol)
        if block.straight:
            half_width = if_set(xp, as_equalities, 0.0, half_width)
        shapes.append(ConeShape(own, half_width, has_interior))
    # An attempt that treats half planes as equalities only needs to improve the lower bound. So it
    # stops when the gap is closed, whatever is left of the shifts.
    least_shift = if_set(xp, as_equalities, xp.inf, xp.full_like(rtol, ctx.kind.eps))
    program = program._replace(shapes=tuple(shapes), least_shift=least_shift)
    limits = tuple(block.cone_limits(ctx) for block in region.blocks)
    return Posed(program, to_parts(ctx, region.centre(ctx)), slope, limits, region)


def first_iterate(ctx: Context, structure: Structure, posed: Posed, wanted: Array) -> Iterate:
    """Return the starting point: x = 0, e = START_WIDTH, and duals that are exactly centred.

    Each constraint gets a shift that puts x = 0 well inside its cone. Each dual is
    `mu slack / <slack, slack>`, which gives every cone the gap mu. The duals need not be feasible.

    A lane is DONE at once if it is not `wanted`, if it has no budget, or if x = 0 is feasible and
    has an error within `atol`.
    """
    xp, program, count = ctx.xp, posed.program, posed.target.shape[0]
    error = ctx.full((count, 1, 1), tol.START_WIDTH)
    slacks, inverses, shifts, going = [], [], [], []
    for k, u in enumerate(structure.by_block(-posed.target)):
        cones, slope = structure.cones[k], program.shapes[k].slope
        size, t, shift = cones.size(ctx, u), slope * error, None
        if posed.limits is None:
            going.append(xp.any(size > program.atol, axis=2))
        else:
            room = at_most(xp, (tol.START_WIDTH - 1) * size, tol.MOST_START_ROOM)
            outside = size - posed.limits[k] + room + cones.start_width
            shift = at_least(xp, outside, 0.0) * (1 - slope)
            t = t + posed.limits[k] + shift
            going.append(xp.any(size - posed.limits[k] > slope * program.atol, axis=2))
        slacks.append(slack := cones.vector(ctx, t, u))
        inverses.append(slack / cones.inner(ctx, slack, slack))
        shifts.append(shift)
    # Choose mu so that the p of the objective's cones add up to 1.
    mu = 1 / xp.sum(inverses[0][:, :1, : structure.objective.count], axis=2, keepdims=True)
    pairs = tuple(
        ConePair(slack, mu * inverse, mu + xp.zeros_like(slack[:, :1, :]), shift)
        for slack, inverse, shift in zip(slacks, inverses, shifts, strict=True)
    )
    steps = ctx.integers((count,), 0)
    return Iterate(
        phase=xp.where(wanted & reduce(or_, going)[:, 0] & (program.budget > 0), steps, DONE),
        x=ctx.full((count, 1, ctx.kind.basis_size - 1), 0),
        error=error,
        pairs=pairs,
        gap=mu * structure.cone_count,
        shift_cost=None if posed.limits is None else dual_cost(ctx, shifts, pairs),
        closed=None if posed.limits is None else error < 0,
        steps=steps,
    )


def slacks_at(
    ctx: Context, structure: Structure, posed: Posed, x: Array, error: Array, shifts: list[Array]
) -> list[Array]:
    """Compute each block's slacks (t, u) from x, the error and the shifts.

    The steps only update the slacks, so theirs can differ from these by round-off.
    """
    offsets = structure.by_block(forward(ctx, posed.program.rows, x[:, 0, :]) - posed.target)
    slacks = []
    for k, u in enumerate(offsets):
        t = posed.program.shapes[k].slope * error
        t = t if posed.limits is None else t + posed.limits[k] + shifts[k]
        slacks.append(structure.cones[k].vector(ctx, t, u))
    return slacks
