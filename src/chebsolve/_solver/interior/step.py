"""One predictor-corrector step.

Row j asks for |u_j| <= t_j, with u = forward(x) - target and t = radius + slope * e + shift.
The shift lets the method start outside a disc, and shrinks to 0. An equality is a disc whose
shift shrinks only as fast as the gap, which keeps its multiplier bounded.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._core.arrays import Array, at_least, at_most
from ..._core.context import DONE, Context
from .. import tolerances as tol
from .cone import Scaling, corrected_dual, eigenvalues, lorentz, scale, scaling_of
from .rows import Rows, Structure, adjoint, conjugate_of, forward, normal_matrix, solver_of


class Program(NamedTuple):
    rows: Rows
    slope: Array  # (1, 1, rows): 1 for a row of A, 0 for a disc
    radius: Array  # (lanes, 1, rows); None, with the margin, if there are no discs
    margin: Array  # the shift that may remain
    rtol: Array
    atol: Array
    budget: Array


class Iterate(NamedTuple):
    phase: Array
    x: Array
    error: Array
    slack: Array
    dual: Array
    shift: Array | None
    steps: Array
    gap: Array


class Direction(NamedTuple):
    x: Array
    error: Array
    slack: Array


class _System(NamedTuple):
    """The normal equations, with the error eliminated."""

    solve: Callable[[Array], Array]
    coupling: Array  # of x to the error
    response: Array  # of x to a unit change of the error
    stiffness: Array


def _direction(
    ctx: Context, program: Program, system: _System, free: Array, load: Array, shrink: Array
) -> Direction:
    """The move, from that of x with the error held, and the load that this leaves on the error."""
    xp = ctx.xp
    if free is None:
        error = load / system.stiffness
        x = system.response * error[:, None]
    else:
        error = (load + xp.vecdot(system.coupling, free)) / system.stiffness
        x = free + system.response * error[:, None]
    t = program.slope * error[:, None, None]
    u = forward(ctx, program.rows, x)[:, None, :]
    return Direction(
        x, error, xp.concat([t if shrink is None else t - shrink, *ctx.parts(u)], axis=1)
    )


def _total(ctx: Context, x: Array) -> Array:
    return ctx.xp.sum(x[:, 0, :], axis=1)


def _largest(ctx: Context, x: Array) -> Array:
    return ctx.xp.max(x[:, 0, :], axis=1)


def _predictor(
    ctx: Context, structure: Structure, program: Program, scaling: Scaling, shift: Array
) -> tuple[_System, Direction]:
    """Factor the normal equations, and find the move that would close the gap at once."""
    xp, rows, m = ctx.xp, program.rows, ctx.kind.m
    time, space = scaling.axis[:, :1, :], conjugate_of(ctx, scaling.axis)
    solve = solver_of(ctx, rows, normal_matrix(ctx, structure, rows, scaling.spread, space))
    pulls = time if shift is None else time * xp.concat([program.slope + 0 * shift, -shift], axis=1)
    gradients = adjoint(ctx, rows, space * pulls)
    moves = solve(gradients)
    coupling, response = gradients[:, 0, :], moves[:, 0, :]
    stiffness = _total(ctx, (time * time - scaling.spread)[:, :, :m]) - xp.vecdot(
        coupling, response
    )
    system = _System(solve, coupling, response, stiffness)
    return system, _direction(
        ctx, program, system, None if shift is None else moves[:, 1, :], -1, shift
    )


def step(ctx: Context, structure: Structure, program: Program, old: Iterate) -> Iterate:
    """A pure function with no host read."""
    xp, slack, dual, count = ctx.xp, old.slack, old.dual, old.slack.shape[2]
    slack_square, dual_square = lorentz(ctx, slack, slack), lorentz(ctx, dual, dual)
    gaps = lorentz(ctx, slack, dual)
    scaling, gap = scaling_of(ctx, slack, dual, slack_square, dual_square, gaps), _total(ctx, gaps)

    system, affine = _predictor(ctx, structure, program, scaling, old.shift)
    # The dual's eigenvalues are -1 less the slack's, so one pair gives the affine step length.
    own = eigenvalues(ctx, slack, slack_square, affine.slack)
    blocked = at_least(xp, _largest(ctx, xp.abs(own.mean + 0.5) + own.half_difference) + 0.5, 1.0)
    centring = at_least(xp, (1 - 1 / blocked) ** 2, tol.LEAST_CENTRING)[:, None, None]

    centre = (centring * (gap / count)[:, None, None]) / slack_square
    aim = corrected_dual(ctx, scaling, slack, affine.slack, own, centre)
    pull, shrink = conjugate_of(ctx, aim), None
    if old.shift is not None:
        shrink = xp.where(old.shift > program.radius, old.shift * (1 - centring), old.shift)
        pull = pull + conjugate_of(ctx, scaling.axis) * (scaling.axis[:, :1, :] * shrink)
    free = -system.solve(adjoint(ctx, program.rows, pull))[:, 0, :]
    move = _direction(ctx, program, system, free, _total(ctx, aim[:, :, : ctx.kind.m]) - 1, shrink)
    aim -= scale(ctx, scaling, move.slack)
    aim -= dual

    mean, half, _ = eigenvalues(ctx, slack, slack_square, move.slack)
    dual_mean, dual_half, _ = eigenvalues(ctx, dual, dual_square, aim)
    blocked = _largest(ctx, xp.maximum(half - mean, dual_half - dual_mean))
    sound = xp.isfinite(blocked)
    length = xp.where(sound, at_most(xp, tol.TO_BOUNDARY / at_least(xp, blocked, 0.5), 1.0), 0.0)
    return _advanced(ctx, program, old, move, aim, shrink, length, sound)


def _advanced(
    ctx: Context,
    program: Program,
    old: Iterate,
    move: Direction,
    dual_move: Array,
    shrink: Array,
    length: Array,
    sound: Array,
) -> Iterate:
    xp, each = ctx.xp, length[:, None, None]
    slack, dual = move.slack * each, dual_move * each
    slack += old.slack
    dual += old.dual
    error = xp.where(sound, old.error + length * move.error, old.error)
    gap, shift = _total(ctx, lorentz(ctx, slack, dual)), None
    allowed = program.rtol * error + program.atol
    done = gap <= allowed
    if shrink is not None:
        shift = xp.where(sound[:, None, None], old.shift - each * shrink, old.shift)
        bought = _total(ctx, shift * dual[:, :1, :])
        done = (gap + bought <= allowed) & (_largest(ctx, shift) <= program.margin)
        done |= bought > tol.CONFLICT_RATIO * (1 + error)
    steps = old.steps + 1
    done |= (length < tol.LEAST_STEP) | (steps >= program.budget)
    return Iterate(
        phase=xp.where(done, DONE, old.phase),
        x=xp.where(sound[:, None], old.x + length[:, None] * move.x, old.x),
        error=error,
        slack=slack,
        dual=xp.where(sound[:, None, None], dual, old.dual),
        shift=shift,
        steps=steps,
        gap=xp.where(sound, gap, old.gap),
    )
