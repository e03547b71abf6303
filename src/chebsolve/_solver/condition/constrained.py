"""Condition a problem with discs: the coordinates come from A and the discs together.

A direction in which A is weak may be one in which the discs are tight, and the simplex needs
both kinds of row to be well conditioned.
"""

import math

from ..._core.arrays import Array, at_least, join, matvec, reciprocal, select
from ..._core.context import Context
from ..._core.operands import Tolerances
from ..problem import Problem, weigh
from ..scales import Scales, disc_round_off
from ..simplex.program import Discs, Program
from ..simplex.realify import block_of, per_coordinate
from .factor import (
    Factor,
    coordinates,
    orthonormalise,
    principal_axes,
    rank_threshold,
    square_factor,
    squared_lengths,
    weighted_matrix,
)
from .frame import Frame, Plan, blur_of, fit, miss_at, norm, stopping_rules, unit_of


def _disc_weights(
    ctx: Context, problem: Problem, factor: Factor, scales: Scales, plan: Plan
) -> Array:
    """Weights that make each disc about as wide as the optimal error is likely to be."""
    xp, eps = ctx.xp, ctx.kind.eps
    data = unit_of(ctx, scales.data)
    # The error lies between that of the free fit and the data: guess the geometric mean.
    free = xp.max(xp.abs(miss_at(problem, fit(ctx, factor, weigh(problem, problem.f)))), axis=1)
    guess = xp.sqrt(at_least(xp, free / data, math.sqrt(eps)))
    guess = xp.where(plan.anchored, at_least(xp, plan.error / data, eps**0.75), guess)
    error = data * xp.where(plan.seek_feasible, 1.0, guess)
    # An equality would get an infinite weight, and hide the weak directions of A.
    heaviest = xp.where(plan.attempt < 3, 30.0, xp.full_like(data, eps ** (-1 / 3)))
    # A weak column of A suggests a large unknown; an earlier attempt may know better.
    observed = disc_round_off(ctx, problem, scales, plan.z) / (eps * data[:, None])
    row_size = xp.where(observed < scales.row_size, observed, scales.row_size)
    width = xp.maximum(problem.radius / error[:, None], row_size / heaviest[:, None])
    return reciprocal(xp, width) / math.sqrt(max(1, problem.C.shape[1] / ctx.kind.n))


def _separate_unseen(ctx: Context, joint: Factor, scales: Scales) -> tuple[Factor, Array]:
    """Rotate so that each direction that A does not see is a coordinate of its own."""
    xp, n = ctx.xp, ctx.kind.n
    alive = ctx.as_real(xp.any(joint.transform != 0, axis=1))
    # The extra rows keep the columns beyond the rank from mixing with the others.
    dead = ctx.as_data(2 * ctx.eye(n) * (1 - alive)[:, None, :])
    values, axes = principal_axes(ctx, xp.concat([joint.Q[:, :n, :], dead], axis=1))
    axes = axes * ctx.as_real(values < 2)[:, None, :]
    Q, transform = joint.Q @ axes, joint.transform @ axes
    terms = squared_lengths(ctx, transform * scales.columns[:, :, None], -2)
    seen = squared_lengths(ctx, Q[:, :n, :], -2) > rank_threshold(ctx) ** 2 * (terms + n)
    # Rotating spreads the round-off of the weak directions over all, so do it only if needed.
    needed = xp.any(~seen & (values < 2), axis=1)
    rotated = Factor(Q, transform, joint.columns)
    return select(xp, needed, rotated, joint), select(xp, needed, seen, alive > 0)


def condition_constrained(
    ctx: Context,
    problem: Problem,
    factor: Factor,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    invertible: bool,
) -> tuple[Program, Frame]:
    xp, n, root = ctx.xp, ctx.kind.n, math.sqrt(ctx.kind.m)
    C, centre, radius = problem.C, problem.centre, problem.radius
    on = ctx.as_real(~plan.seek_feasible)[:, None]  # 0 blanks the objective
    weight = _disc_weights(ctx, problem, factor, scales, plan)

    # A enters through its square factor, so its rows are not touched again.
    square = square_factor(ctx, factor.Q, weighted_matrix(problem)) / root
    stack = join(xp, [square * on[:, :, None], C * weight[:, :, None]], axis=1)
    joint, seen = _separate_unseen(ctx, orthonormalise(ctx, stack), scales)

    def misses(z: Array) -> tuple[Array, Array, Array]:
        miss, disc_miss = miss_at(problem, z) * on, centre - matvec(C, z)
        reduced = ctx.as_data(coordinates(ctx, factor.Q, miss)) / root
        return miss, disc_miss, xp.concat([reduced, disc_miss * weight], axis=1)

    # The origin is drawn to each disc's point nearest 0, so a wide disc cannot drag it far.
    inward = centre * xp.where(xp.abs(centre) > radius, radius / xp.abs(centre), 1.0)
    origin = ctx.full((centre.shape[0], n), 0, ctx.data_dtype)
    shift = xp.concat([origin, inward * weight], axis=1)
    for _ in range(2):
        origin = origin + fit(ctx, joint, misses(origin)[2] - shift)
    origin = select(xp, plan.anchored, plan.z, origin)
    miss, disc_miss, stacked_miss = misses(origin)

    # Give each disc's row the length of a typical row of A, so that excesses compare.
    disc_rows = joint.Q[:, n:, :]
    length = norm(ctx, disc_rows) * reciprocal(xp, weight) / math.sqrt(n)
    if_zero_row = xp.abs(disc_miss) / unit_of(ctx, scales.data)[:, None]
    gain = reciprocal(xp, xp.where(length > 0, length, if_zero_row))
    gain = xp.where(xp.isfinite(radius), gain, 0.0)
    radius = xp.where(xp.isfinite(radius), radius, 0.0)
    excess = xp.max((xp.abs(disc_miss) - radius) * gain, axis=1)
    unit = unit_of(ctx, xp.maximum(xp.max(xp.abs(miss), axis=1), excess))
    per_unit = (1 / unit)[:, None]

    margin = 0.5 * tolerances.rtol * radius + 4 * disc_round_off(ctx, problem, scales, origin)
    discs = Discs(
        block=block_of(ctx, C, gain, joint.transform, disc_miss * (gain * per_unit)),
        radius=radius * (gain * per_unit),
        limit=(radius + margin) * (gain * per_unit),
        slope=1 - on[:, 0],
    )
    inverse = square_factor(ctx, joint.Q, stack) if invertible else None
    frame = Frame(origin, unit, joint.transform, inverse, gain)
    seen_transform = joint.transform * ctx.as_real(seen)[:, None, :]
    alive = xp.any(joint.transform != 0, axis=1)
    if factor.Q.shape[0] == 1:
        # Through Q the mix stays small, however ill-conditioned A is.
        objective = block_of(ctx, factor.Q * root, None, square @ seen_transform, miss * per_unit)
    else:
        objective = block_of(ctx, problem.A, problem.weights, seen_transform, miss * per_unit)
    program = Program(
        objective=objective,
        discs=discs,
        blur=blur_of(ctx, plan, objective, discs.block),
        seen=per_coordinate(ctx, select(xp, plan.seek_feasible, alive, seen)),
        reach=norm(ctx, radius * weight * per_unit)
        + norm(ctx, coordinates(ctx, joint.Q, stacked_miss * per_unit)),
        ceiling=1e3 * (1 + scales.data / unit),
        **stopping_rules(ctx, scales, tolerances, plan, frame),
    )
    return program, frame
