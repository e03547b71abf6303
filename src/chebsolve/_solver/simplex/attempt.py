"""One attempt by the simplex method, which is the entry point of this package.

`methods.run_method` passes in the problem and its orthonormal coordinates. This module builds the
`LinearProgram` in the unknowns x of `z = origin + unit * transform @ x`, has `run` solve it, and
maps the answer back to a candidate for the certificate.
"""

import math
from typing import NamedTuple

from ..._core.arrays import Array, map_tree, matvec, reciprocal
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..cuts import merge_cuts
from ..plan import Plan, if_set
from ..precondition.axes import Axes, coordinates_of, misses_at
from ..precondition.frame import Frame, frame_of, norm
from ..problem.data import Problem
from ..problem.scales import Scales
from ..solution import Candidate
from .program import Constraints, LinearProgram, Outline, RowGroup
from .realify import block_of, from_point, per_coordinate, plain_block, to_point
from .run import Guess, reported_basis, run_simplex

_ROUGHLY = 0.5
"""The relative gap tolerance of a search for a feasible point. It is loose, because only the sign
of the least excess over the constraints matters.
"""


class Warm(NamedTuple):
    """A warm start: an earlier answer, with its rows in the solver's order."""

    z: Array
    """The point, (lanes, n)."""
    dual: Array
    """The multipliers of all the rows, (lanes, rows)."""
    basis: Array
    """The row and the angle index of each cut, (lanes, size, 2)."""
    use: Array
    """Whether each lane is to use the warm start, (lanes,)."""


def _row_gain(ctx: Context, frame: Frame, row: Array) -> Array:
    """Return the row scale that preconditioning gave each of the rows `row`, (lanes, size).

    It is 1 for a row of A, whose weight does not count here.
    """
    xp, m = ctx.xp, ctx.kind.m
    if frame.constraints is None:
        return ctx.full((1, 1), 1)
    gain = frame.constraints.gain
    return xp.where(
        row < m, 1.0, gain[ctx.arange(gain.shape[0])[:, None], xp.where(row < m, 0, row - m)]
    )


def _objective(ctx: Context, problem: Problem, axes: Axes, frame: Frame, share: bool) -> RowGroup:
    """Return the weighted rows of A in the preconditioned coordinates.

    With `share`, the lanes keep one matrix where that saves memory, and each has its own `mix`.
    """
    root = math.sqrt(ctx.kind.m)
    if not share:
        return plain_block(ctx, axes.objective * root, frame.target)
    if axes.outer is not None and axes.outer.shape[0] == 1:
        # Share the orthonormal factor Q of A. The `mix` then stays small, however ill-conditioned A
        # is.
        return block_of(ctx, axes.outer * root, None, axes.objective, frame.target)
    transform = axes.transform * ctx.as_real(axes.in_row_space)[:, None, :]
    return block_of(ctx, problem.A.to_dense(ctx), problem.weights, transform, frame.target)


def _constraints(
    ctx: Context, problem: Problem, plan: Plan, axes: Axes, frame: Frame, share: bool
) -> Constraints:
    """Return the rows of the constraints in the preconditioned coordinates, with their radii."""
    assert frame.constraints is not None
    xp, (gain, region, round_off) = ctx.xp, frame.constraints
    if share:
        rows = block_of(ctx, problem.C.to_dense(ctx), gain, axes.transform, region.centre(ctx))
    else:
        gain = gain * reciprocal(xp, axes.weights)
        rows = plain_block(ctx, axes.constraints * gain[:, :, None], region.centre(ctx))
    straight, (ahead, behind) = region.straight(ctx), region.sides(ctx)
    outline = Outline(ahead, None if straight is None else behind)

    # Aim a small margin inside each round disc. A linear constraint needs none, since a vertex
    # meets it exactly. A cautious retry has none either, as the margin may be why an earlier
    # attempt failed.
    inside = tol.DISC_MARGIN / tol.GAP_SAFETY_FACTOR * float(ctx.kind.smooth)
    margin, height = if_set(xp, plan.cautious, 0.0, inside * frame.rtol)[:, None], None
    if straight is not None:
        margin = xp.where(straight, 0.0, margin)
        height = ctx.as_real(~straight) if ctx.kind.complex_z else None
    return Constraints(
        rows,
        tightened=map_tree(lambda side: side - xp.minimum(margin, side / 2), outline),
        limit=map_tree(
            lambda side: side + round_off + tol.CONSTRAINT_ROUNDINGS * ctx.kind.eps, outline
        ),
        height=height,
        slope=if_set(xp, plan.seek_feasible, 1.0, xp.zeros_like(frame.unit)),
    )


def _program(
    ctx: Context, problem: Problem, plan: Plan, axes: Axes, frame: Frame, share: bool
) -> LinearProgram:
    """Build the linear program of one attempt, with its criteria for stopping."""
    xp, blocks = ctx.xp, [_objective(ctx, problem, axes, frame, share)]
    norm_bound, constraints, own_miss = xp.zeros_like(frame.unit), None, None
    if frame.constraints is not None:
        constraints = _constraints(ctx, problem, plan, axes, frame, share)
        blocks.append(constraints.rows)

        # In orthonormal coordinates, |x| is at most the error, plus the norm of the weighted radii,
        # plus the length of the least-squares fit to the targets. `norm_bound` is the sum of the
        # last two.
        per_gain, (widest, behind) = reciprocal(xp, frame.constraints.gain), constraints.limit
        own_miss = frame.constraints.region.centre(ctx) * per_gain
        widest = widest if behind is None else xp.maximum(widest, behind)
        norm_bound = norm(ctx, widest * per_gain * axes.weights)

    # A large `mix` magnifies round-off. A cautious retry does without single precision.
    amplification = if_set(xp, plan.cautious, xp.inf, xp.ones_like(frame.unit))
    for mix in (block.mix for block in blocks if block.mix is not None):
        amplification = xp.maximum(amplification, xp.max(xp.abs(mix), axis=(1, 2)) / 4)

    # Very large multipliers suggest discs that only just meet. The simplex then gives way to the
    # interior method, if that has not gone first.
    multiplier_limit = None
    if constraints is not None and ctx.kind.smooth and not ctx.kind.interior:
        multiplier_limit = xp.full_like(frame.unit, tol.MULTIPLIER_LIMIT)
        multiplier_limit = if_set(xp, plan.cautious, xp.inf, multiplier_limit)
    return LinearProgram(
        objective=blocks[0],
        constraints=constraints,
        in_row_space=per_coordinate(ctx, axes.in_row_space),
        norm_bound=norm_bound + norm(ctx, coordinates_of(ctx, axes, frame.target, own_miss)),
        rtol=if_set(xp, plan.seek_feasible, _ROUGHLY, frame.rtol),
        atol=frame.atol,
        error_limit=xp.full_like(frame.unit, xp.inf) if constraints is None else frame.error_limit,
        multiplier_limit=multiplier_limit,
        budget=plan.budget,
        amplification=amplification,
    )


def _guess(
    ctx: Context, problem: Problem, scales: Scales, axes: Axes, frame: Frame, warm: Warm
) -> Guess:
    """Carry a warm start into the preconditioned coordinates.

    A lane does not use it if its point is not finite, or if its basis names no row of the problem.
    """
    xp, (z, dual, basis, use) = ctx.xp, warm

    # Look up the multiplier of each row of the basis, and adjust it for the row scale.
    known = (basis[:, :, 0] >= 0) & (basis[:, :, 0] < ctx.kind.rows)
    row = xp.where(known, basis[:, :, 0], -1)
    multiplier = dual[ctx.arange(row.shape[0])[:, None], xp.where(known, row, 0)]
    multiplier = merge_cuts(ctx, row, multiplier * reciprocal(xp, _row_gain(ctx, frame, row)))

    # Merging has counted a row's multiplier once for each of its cuts, which is undone below.
    copies = xp.sum(ctx.as_real(row[:, :, None] == row[:, None, :]), axis=2)

    # Find the x that moves the residuals from those of the origin to those of z.
    before, after = (misses_at(ctx, problem, scales, at) for at in (frame.origin, z))
    own_move = None if problem.C is None else before[2] - after[2]
    x = coordinates_of(ctx, axes, before[0] - after[0], own_move) * (1 / frame.unit)[:, None]
    use = use & xp.all(xp.isfinite(x) & xp.isfinite(z), axis=1) & xp.any(known, axis=1)
    angle = xp.where(known, ctx.as_real(basis[:, :, 1]), 0.0)
    return Guess(use, to_point(ctx, x), row, angle, multiplier / copies)


def attempt_simplex(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    axes: Axes,
    wanted: Array,
    warm: Warm | None,
    share: bool,
) -> Candidate:
    """Solve the lanes where `wanted` holds by the simplex method, and return the candidate.

    `axes` are the orthonormal coordinates, and `plan` has the options of this attempt. With
    `share`, all the lanes price with one copy of A, although each has its own weights or
    coordinates.
    """
    xp, frame = ctx.xp, frame_of(ctx, problem, scales, tolerances, plan, axes)
    guess = warm and _guess(ctx, problem, scales, axes, frame, warm)
    end = run_simplex(ctx, _program(ctx, problem, plan, axes, frame, share), wanted, guess)
    move = matvec(axes.transform, from_point(ctx, end.best.point))
    multiplier = end.proof.multiplier * _row_gain(ctx, frame, end.proof.row)
    rank = xp.sum(ctx.as_integer(xp.any(axes.transform != 0, axis=1)), axis=1)
    return Candidate(
        z=frame.origin + move * frame.unit[:, None],
        dual=ctx.engine.scatter(end.proof.row, multiplier, ctx.kind.rows),
        basis=reported_basis(ctx, end),
        iterations=end.progress.pivots,
        rank=xp.broadcast_to(rank, wanted.shape),
    )
