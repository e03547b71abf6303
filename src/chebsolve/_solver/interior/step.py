"""One predictor-corrector step.

Row j asks for |u_j| <= t_j, with u = forward(x) - target and t = radius + slope * e + shift.
The shift lets the method start outside a disc, and shrinks to 0. An equality is a disc whose
shift shrinks only as fast as the gap, which keeps its multiplier bounded. Once the gap is closed,
the steps hold it and remove what is left of the shifts. No disc is narrowed to keep z inside it,
as that could cost more than a tiny error allows, or leave no z at all.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..._core.arrays import Array, at_most
from ..._core.context import DONE, Context
from .. import tolerances as tol
from .cone import Scaling, corrected_dual, eigenvalues, lorentz, scale, scaling_of
from .rows import RowMap, Structure, adjoint, conjugate_of, forward, normal_matrix, solver_of


class ConeProgram(NamedTuple):
    """Here and in `Iterate`, a real number for each lane has shape (lanes, 1, 1)."""

    rows: RowMap
    slope: Array  # (1, 1, rows): 1 for a row of A, 0 for a disc
    radius: Array  # (lanes, 1, rows); None, with the next two, if there are no discs
    roomy: Array  # 1 for a disc, and 0 for a row of A or what is as good as an equality
    least_shift: Array  # that is worth removing
    rtol: Array
    atol: Array
    budget: Array
    most_ridge: Array  # beyond which a normal matrix that cannot be factored ends the run


class Iterate(NamedTuple):
    phase: Array
    x: Array
    error: Array
    slack: Array
    dual: Array
    shift: Array  # None, with `closed`, if there are no discs
    closed: Array  # whether the gap is
    steps: Array
    ridge: Array  # (lanes, 1): in units of the usual
    gaps: Array  # of each cone
    gap: Array


class Direction(NamedTuple):
    x: Array
    error: Array
    slack: Array


class _System(NamedTuple):
    """The normal equations, with the error eliminated by its Schur complement:

    [N  -c] [dx]   [r]
    [-c' k] [de] = [s],    de = (s + c' N^-1 r) / (k - c' N^-1 c),    dx = N^-1 r + de N^-1 c.
    """

    solve: Callable[[Array], Array]
    per_t: Array  # the conjugate multiplier that a unit change of each t causes
    coupling: Array  # c
    response: Array  # N^-1 c
    schur: Array  # k - c' N^-1 c


def _direction(
    ctx: Context,
    program: ConeProgram,
    system: _System,
    free: Array,
    error_rhs: Array,
    shrink: Array,
) -> Direction:
    """The move, from that of x with the error held, and the right side of the error's equation."""
    xp = ctx.xp
    if free is not None:
        error_rhs = error_rhs + xp.vecdot(system.coupling, free)[:, None, None]
    error = error_rhs / system.schur
    x, t = system.response * error[:, 0, :], program.slope * error
    if free is not None:
        x += free
    if shrink is not None:
        t -= shrink
    u = forward(ctx, program.rows, x)[:, None, :]
    return Direction(x, error, xp.concat([t, *ctx.parts(u)], axis=1))


def _predictor(
    ctx: Context, structure: Structure, program: ConeProgram, scaling: Scaling, old: Iterate
) -> tuple[_System, Direction]:
    """Factor the normal equations, and find the move that would close the gap at once."""
    xp, rows, shift = ctx.xp, program.rows, old.shift
    time, space = scaling.axis[:, :1, :], conjugate_of(ctx, scaling.axis)
    solve = solver_of(ctx, normal_matrix(ctx, structure, rows, scaling.spread, space), old.ridge)
    per_t = space * time
    conjugates = (
        per_t if shift is None else xp.concat([per_t * program.slope, per_t * -shift], axis=1)
    )
    gradients = adjoint(ctx, rows, conjugates)
    moves = solve(gradients)
    coupling, response = gradients[:, 0, :], moves[:, 0, :]
    own = xp.vecdot(time * time - scaling.spread, program.slope)
    schur = (own - xp.vecdot(coupling, response)[:, None])[:, :, None]
    system, free = _System(solve, per_t, coupling, response, schur), None
    if shift is not None:
        free = moves[:, 1, :]
    return system, _direction(ctx, program, system, free, -1, shift)


def step(ctx: Context, structure: Structure, program: ConeProgram, old: Iterate) -> Iterate:
    """A pure function with no host read."""
    xp, slack, dual, count = ctx.xp, old.slack, old.dual, old.slack.shape[2]
    slack_square, dual_square = lorentz(ctx, slack, slack), lorentz(ctx, dual, dual)
    scaling = scaling_of(ctx, slack, dual, slack_square, dual_square, old.gaps)

    system, affine = _predictor(ctx, structure, program, scaling, old)
    # The dual's eigenvalues are -1 less the slack's, so one pair gives the affine step length.
    own = eigenvalues(ctx, slack, slack_square, affine.slack)
    blocked = xp.max(xp.abs(own.mean + 0.5) + own.half_difference, axis=2, keepdims=True)
    centring = ((blocked - 0.5) / (blocked + 0.5)) ** 2 + tol.LEAST_CENTRING
    kept = centring if old.shift is None else xp.where(old.closed, 1.0, centring)
    centre = (kept * old.gap / count) / slack_square
    dual_move = corrected_dual(ctx, scaling, slack, affine.slack, own, centre)

    conjugate, shrink = conjugate_of(ctx, dual_move), None
    if old.shift is not None:
        slowly = xp.where(old.closed, 1.0, 1 - centring)
        shrink = old.shift * xp.where(old.shift > program.radius, slowly, 1.0)
        conjugate = conjugate + system.per_t * shrink
    free = -system.solve(adjoint(ctx, program.rows, conjugate))[:, 0, :]
    error_rhs = xp.vecdot(dual_move[:, :1, :], program.slope)[:, :, None] - 1
    move = _direction(ctx, program, system, free, error_rhs, shrink)
    dual_move -= scale(ctx, scaling, move.slack)
    dual_move -= dual

    mean, half, _ = eigenvalues(ctx, slack, slack_square, move.slack)
    dual_mean, dual_half, _ = eigenvalues(ctx, dual, dual_square, dual_move)
    blocked = xp.max(xp.maximum(half - mean, dual_half - dual_mean), axis=2, keepdims=True)
    # A short step stops further from the boundary, as the point is already badly centred.
    longest = 1 / xp.where(blocked < tol.TO_BOUNDARY, tol.TO_BOUNDARY, blocked)
    length = longest * (tol.TO_BOUNDARY - tol.SHORT_STEP_CAUTION * (1 - longest))
    return _advanced(
        ctx, program, old, move, dual_move, shrink, at_most(xp, length, 1.0), length > 0
    )


def _advanced(
    ctx: Context,
    program: ConeProgram,
    old: Iterate,
    move: Direction,
    dual_move: Array,
    shrink: Array,
    length: Array,
    sound: Array,
) -> Iterate:
    """A lane whose move is not `sound` stays where it is, and tries again with a larger ridge."""
    xp, slack, shift, closed = ctx.xp, move.slack, None, None
    slack *= length
    slack += old.slack
    dual_move *= length
    dual_move += old.dual
    gaps, error = lorentz(ctx, slack, dual_move), old.error + length * move.error
    gap = xp.sum(gaps, axis=2, keepdims=True)
    allowed = program.rtol * error + program.atol
    going = allowed < gap
    if shrink is not None:
        shift = old.shift - length * shrink
        shift_cost = xp.vecdot(shift, dual_move[:, :1, :])[:, :, None]
        # The central path stays this far inside each disc, so a smaller shift leaves z inside too.
        inside = gap / xp.vecdot(program.roomy, dual_move[:, :1, :])[:, :, None]
        harmless = xp.minimum(inside * (tol.SHIFT_SHARE / gaps.shape[2]), program.rtol)
        closed = gap + shift_cost < allowed
        going = ~closed | (xp.max(shift, axis=2, keepdims=True) > harmless + program.least_shift)
        going &= shift_cost < tol.CONFLICT_GAP
    steps = old.steps + 1
    going = (going & (length > tol.LEAST_STEP))[:, 0, 0] & (steps < program.budget)
    x = old.x + length[:, 0, :] * move.x
    new = Iterate(
        xp.where(going, old.phase, DONE),
        x,
        error,
        slack,
        dual_move,
        shift,
        closed,
        steps,
        old.ridge,
        gaps,
        gap,
    )

    def held_back() -> Iterate:
        again = (old.ridge[:, 0] < program.most_ridge) & (steps < program.budget)
        phase, ridge = xp.where(again, old.phase, DONE), old.ridge * tol.RIDGE_GROWTH
        return old._replace(phase=phase, steps=steps, ridge=ridge)

    return ctx.engine.unless(~sound[:, 0, 0], held_back, new)
