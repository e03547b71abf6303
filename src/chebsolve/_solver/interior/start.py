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
from ..constraints.feasible_set import FeasibleSet
from ..matrices.row_map import RowMap, forward
from ..plan import Plan, where_option
from ..precondition.frame import Frame
from ..problem.real_layout import to_components
from ..problem.row_order import has_linear_rows, simplex_supports
from .cone import ConePair
from .cone_layout import ConeLayout
from .step import Iterate, dual_cost
from .system import ConeConstants, ConeProgram

_MAX_STEPS = 120  # 10 to 30 are usual, but discs that only just meet take up to 100


class Formulation(NamedTuple):
    """A cone program, with the data that the start and the finish need but the steps do not.

    Attributes:
        program: The data that the steps read.
        target: The target of each row in u = M x - target, as (lanes, components, rows).
        slope: The slope of each row's cone, as (lanes, 1, rows).
        limits: The t of each block's cones at e = 0 and with no shift. None without constraints.
        feasible_set: The constraint set of all rows, with the objective in front as discs or balls
            of radius 0. None without constraints.
    """

    program: ConeProgram
    target: Array
    slope: Array
    limits: tuple[Array, ...] | None
    feasible_set: FeasibleSet | None


def formulate(
    ctx: Context, layout: ConeLayout, rows: RowMap, frame: Frame, plan: Plan
) -> Formulation:
    """Return the cone program of `rows` in the coordinates of `frame`, with its stopping rule."""
    xp, slope = ctx.xp, ctx.as_real(ctx.arange(ctx.kind.rows) < ctx.kind.m)[None, None, :]
    if not simplex_supports(ctx.kind):  # otherwise the simplex seeks feasible points
        slope = where_option(xp, plan.seek_feasible, 1.0, slope)
    by_block = zip(layout.cones, layout.split_by_block(slope), strict=True)
    slopes = [cones.per_cone(ctx, block_slope) for cones, block_slope in by_block]
    # Aim a little below the gap tolerance, but no lower than the normal equations can reach.
    is_curved = ctx.kind.is_curved or not simplex_supports(ctx.kind)
    min_gap = tol.min_interior_gap(ctx.kind.eps, is_curved)
    rtol = at_least(xp, frame.rtol * tol.INTERIOR_SAFETY_FACTOR, min_gap)
    rtol, atol = rtol[:, None, None], at_least(xp, frame.atol, ctx.kind.eps)[:, None, None]
    max_steps = xp.where(plan.max_iterations < _MAX_STEPS, plan.max_iterations, _MAX_STEPS)
    program = ConeProgram(rows, (ConeConstants(slopes[0]),), None, rtol, atol, max_steps)
    if frame.constraints is None:
        return Formulation(program, to_components(ctx, frame.target), slope, None, None)

    feasible_set = frame.constraints.feasible_set.with_first_block(ctx, frame.objective)
    as_equalities = plan.planes_as_equalities if has_linear_rows(ctx.kind) else None
    constants = []
    for block, block_slope in zip(feasible_set.blocks, slopes, strict=True):
        half_width = block.cones().per_cone(ctx, block.half_width(ctx)[:, None, :])
        has_interior = ctx.as_real(half_width > rtol)
        if block.is_linear:
            half_width = where_option(xp, as_equalities, 0.0, half_width)
        constants.append(ConeConstants(block_slope, half_width, has_interior))
    # An attempt that treats half planes as equalities only needs to improve the lower bound. So it
    # stops when the gap is closed, whatever is left of the shifts.
    min_shift = where_option(xp, as_equalities, xp.inf, xp.full_like(rtol, ctx.kind.eps))
    program = program._replace(constants=tuple(constants), min_shift=min_shift)
    limits = tuple(block.cone_limits(ctx) for block in feasible_set.blocks)
    target = to_components(ctx, feasible_set.centre(ctx))
    return Formulation(program, target, slope, limits, feasible_set)


def first_iterate(
    ctx: Context, layout: ConeLayout, formulation: Formulation, selected: Array
) -> Iterate:
    """Return the starting point: x = 0, e = START_RADIUS_FACTOR, and exactly centred duals.

    Each constraint gets a shift that puts x = 0 well inside its cone. Each dual is
    `mu slack / <slack, slack>`, which gives every cone the gap mu. The duals need not be feasible.

    A lane is DONE at once if it is not `selected`, if its `max_steps` is 0, or if x = 0 is feasible
    and has an error within `atol`.
    """
    xp, program, lane_count = ctx.xp, formulation.program, formulation.target.shape[0]
    error = ctx.full((lane_count, 1, 1), tol.START_RADIUS_FACTOR)
    slacks, inverses, shifts, needs_steps = [], [], [], []
    for k, u in enumerate(layout.split_by_block(-formulation.target)):
        cones, slope = layout.cones[k], program.constants[k].slope
        u_norm, t, shift = cones.size(ctx, u), slope * error, None
        if formulation.limits is None:
            needs_steps.append(xp.any(u_norm > program.atol, axis=2))
        else:
            margin = at_most(xp, (tol.START_RADIUS_FACTOR - 1) * u_norm, tol.MAX_START_SLACK)
            needed_shift = u_norm - formulation.limits[k] + margin + cones.min_start_slack
            shift = at_least(xp, needed_shift, 0.0) * (1 - slope)
            t = t + formulation.limits[k] + shift
            needs_steps.append(
                xp.any(u_norm - formulation.limits[k] > slope * program.atol, axis=2)
            )
        slacks.append(slack := cones.slack_vector(ctx, t, u))
        inverses.append(slack / cones.lorentz_product(ctx, slack, slack))
        shifts.append(shift)
    # Choose mu so that the p of the objective's cones add up to 1.
    mu = 1 / xp.sum(inverses[0][:, :1, : layout.objective.count], axis=2, keepdims=True)
    pairs = tuple(
        ConePair(slack, mu * inverse, mu + xp.zeros_like(slack[:, :1, :]), shift)
        for slack, inverse, shift in zip(slacks, inverses, shifts, strict=True)
    )
    steps = ctx.full_int((lane_count,), 0)
    is_running = selected & reduce(or_, needs_steps)[:, 0] & (program.max_steps > 0)
    return Iterate(
        phase=xp.where(is_running, steps, DONE),
        x=ctx.full((lane_count, 1, ctx.kind.basis_size - 1), 0),
        error=error,
        pairs=pairs,
        gap=mu * layout.cone_count,
        shift_cost=None if formulation.limits is None else dual_cost(ctx, shifts, pairs),
        is_gap_closed=None if formulation.limits is None else error < 0,
        steps=steps,
    )


def slacks_at(
    ctx: Context,
    layout: ConeLayout,
    formulation: Formulation,
    x: Array,
    error: Array,
    shifts: list[Array],
) -> list[Array]:
    """Compute each block's slacks (t, u) from x, the error and the shifts.

    The steps only update the slacks, so theirs can differ from these by round-off.
    """
    offsets = layout.split_by_block(
        forward(ctx, formulation.program.rows, x[:, 0, :]) - formulation.target
    )
    slacks = []
    for k, u in enumerate(offsets):
        t = formulation.program.constants[k].slope * error
        t = t if formulation.limits is None else t + formulation.limits[k] + shifts[k]
        slacks.append(layout.cones[k].slack_vector(ctx, t, u))
    return slacks
