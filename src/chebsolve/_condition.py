"""Change variables so that the simplex sees a well-scaled problem.

With z = origin + unit * transform @ x, the origin is a least-squares fit, the columns are
orthogonal, and residuals are of order 1 however small the error is beside the data.
"""

import math
from typing import NamedTuple

from ._arrays import Array, at_least, join, matvec, reciprocal, select
from ._context import Context
from ._factor import (
    Factor,
    adjoint_product,
    coordinates,
    orthonormalise,
    principal_axes,
    rank_threshold,
    squared_lengths,
    weighted_matrix,
)
from ._problem import Problem, Tolerances, weigh
from ._realify import block_of, per_coordinate
from ._scales import Scales, disc_round_off, residual_round_off
from ._simplex.program import Block, Discs, Program


class Plan(NamedTuple):
    """What earlier attempts have taught about each lane."""

    attempt: Array
    seek_feasible: Array  # ignore the objective, and minimise the excess over the discs
    anchored: Array  # take `z` as the origin, and `error` as the size of the optimum
    z: Array
    error: Array
    pivots: Array


class Frame(NamedTuple):
    """The way between the program's coordinates and the caller's."""

    origin: Array
    unit: Array
    transform: Array
    inverse: Array | None  # made only for a warm start
    disc_gain: Array | None  # what each constraint was multiplied by


def _fit(ctx: Context, factor: Factor, values: Array) -> Array:
    return matvec(factor.transform, ctx.as_data(coordinates(ctx, factor.Q, values)))


def _miss(problem: Problem, z: Array) -> Array:
    return weigh(problem, problem.f - matvec(problem.A, z))


def _length(ctx: Context, x: Array) -> Array:
    return ctx.xp.sqrt(squared_lengths(ctx, x, -1))


def _unit_of(ctx: Context, largest: Array) -> Array:
    return ctx.xp.where(reciprocal(ctx.xp, largest) > 0, largest, 1.0)


def _blur(ctx: Context, plan: Plan, *blocks: Block) -> Array:
    xp = ctx.xp
    blur = xp.where(plan.attempt == 0, xp.ones_like(plan.error), xp.inf)
    for block in blocks:
        if block.mix is not None:
            blur = xp.maximum(blur, xp.max(xp.abs(block.mix), axis=(1, 2)) / 4)
    return blur


def _stopping_rules(
    ctx: Context, scales: Scales, tolerances: Tolerances, plan: Plan, frame: Frame
) -> dict[str, Array]:
    """Aim inside the tolerances, so that the answer still meets them in the caller's data."""
    xp, unit = ctx.xp, frame.unit
    round_off = residual_round_off(ctx, scales, frame.origin) / unit
    one = xp.ones_like(unit)
    rtol = one * tolerances.rtol
    atol = xp.where(one * tolerances.atol < 0, round_off, 0.5 * tolerances.atol / unit)
    return {
        "rtol": xp.where(plan.seek_feasible, 0.5, 0.7 * rtol),
        "atol": atol,
        # An imbalance is multiplied by z, which may be far larger than the error.
        "leak": 1e-3 * rtol / (1 + round_off / ctx.kind.eps),
        "budget": tolerances.max_iter - plan.pivots,
    }


def _condition_free(
    ctx: Context,
    problem: Problem,
    factor: Factor,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    invertible: bool,
) -> tuple[Program, Frame]:
    xp, root = ctx.xp, math.sqrt(ctx.kind.m)
    origin = _fit(ctx, factor, weigh(problem, problem.f))
    origin = origin + _fit(ctx, factor, _miss(problem, origin))
    origin = select(xp, plan.anchored, plan.z, origin)
    miss = _miss(problem, origin)
    unit = _unit_of(ctx, xp.max(xp.abs(miss), axis=1))
    miss = miss * (1 / unit)[:, None]

    transform = factor.transform * root
    inverse = None
    if invertible:
        inverse = adjoint_product(ctx, factor.Q, weighted_matrix(problem)) / root
    frame = Frame(origin, unit, transform, inverse, None)
    objective = block_of(ctx, problem.A, problem.weights, transform, miss, factor.Q * root)
    program = Program(
        objective=objective,
        discs=None,
        blur=_blur(ctx, plan, objective),
        seen=per_coordinate(ctx, xp.any(transform != 0, axis=1)),
        reach=_length(ctx, coordinates(ctx, factor.Q, miss)) / root,
        ceiling=xp.full_like(unit, xp.inf),
        **_stopping_rules(ctx, scales, tolerances, plan, frame),
    )
    return program, frame


def _disc_weights(
    ctx: Context, problem: Problem, factor: Factor, scales: Scales, plan: Plan
) -> Array:
    """Weights that make each disc about as wide as the optimal error is likely to be."""
    xp, eps = ctx.xp, ctx.kind.eps
    assert problem.C is not None and scales.row_size is not None
    data = _unit_of(ctx, scales.data)
    # The error lies between that of the free fit and the data: guess the geometric mean.
    free = xp.max(xp.abs(_miss(problem, _fit(ctx, factor, weigh(problem, problem.f)))), axis=1)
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


def _condition_constrained(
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
    on = ctx.as_real(~plan.seek_feasible)[:, None]
    weight = _disc_weights(ctx, problem, factor, scales, plan)

    # A enters through its square factor, so its rows are not touched again.
    square = ctx.as_data(adjoint_product(ctx, factor.Q, weighted_matrix(problem))) / root
    stack = join(xp, [square * on[:, :, None], C * weight[:, :, None]], axis=1)
    joint, seen = _separate_unseen(ctx, orthonormalise(ctx, stack), scales)

    def misses(z: Array) -> tuple[Array, Array, Array]:
        miss, disc_miss = _miss(problem, z) * on, centre - matvec(C, z)
        reduced = ctx.as_data(coordinates(ctx, factor.Q, miss)) / root
        return miss, disc_miss, xp.concat([reduced, disc_miss * weight], axis=1)

    # The origin is drawn to each disc's point nearest 0, so a wide disc cannot drag it far.
    inward = centre * xp.where(xp.abs(centre) > radius, radius / xp.abs(centre), 1.0)
    origin = ctx.full((centre.shape[0], n), 0, ctx.data_dtype)
    shift = xp.concat([origin, inward * weight], axis=1)
    for _ in range(2):
        origin = origin + _fit(ctx, joint, misses(origin)[2] - shift)
    origin = select(xp, plan.anchored, plan.z, origin)
    miss, disc_miss, stacked_miss = misses(origin)

    # Give each disc's row the length of a typical row of A, so that excesses compare.
    disc_rows = joint.Q[:, n:, :]
    length = _length(ctx, disc_rows) * reciprocal(xp, weight) / math.sqrt(n)
    gain = reciprocal(xp, xp.where(length > 0, length, xp.abs(disc_miss) / _unit_of(ctx, scales.data)[:, None]))
    gain = xp.where(xp.isfinite(radius), gain, 0.0)
    radius = xp.where(xp.isfinite(radius), radius, 0.0)
    excess = xp.max((xp.abs(disc_miss) - radius) * gain, axis=1)
    unit = _unit_of(ctx, xp.maximum(xp.max(xp.abs(miss), axis=1), excess))
    per_unit = (1 / unit)[:, None]

    margin = 0.5 * tolerances.rtol * radius + 4 * disc_round_off(ctx, problem, scales, origin)
    discs = Discs(
        block=block_of(ctx, C, gain, joint.transform, disc_miss * (gain * per_unit)),
        radius=radius * (gain * per_unit),
        limit=(radius + margin) * (gain * per_unit),
        slope=1 - on[:, 0],
    )
    inverse = adjoint_product(ctx, joint.Q, stack) if invertible else None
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
        blur=_blur(ctx, plan, objective, discs.block),
        seen=per_coordinate(ctx, select(xp, plan.seek_feasible, alive, seen)),
        reach=_length(ctx, radius * weight * per_unit)
        + _length(ctx, coordinates(ctx, joint.Q, stacked_miss * per_unit)),
        ceiling=1e3 * (1 + scales.data / unit),
        **_stopping_rules(ctx, scales, tolerances, plan, frame),
    )
    return program, frame


def condition(
    ctx: Context,
    problem: Problem,
    factor: Factor,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    invertible: bool,
) -> tuple[Program, Frame]:
    """The program for one attempt. `invertible` asks for the map from z to x as well."""
    method = _condition_free if problem.C is None else _condition_constrained
    return method(ctx, problem, factor, scales, tolerances, plan, invertible)
