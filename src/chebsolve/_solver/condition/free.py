"""Condition a problem with no constraints: A's own factor gives the coordinates."""

import math

from ..._core.arrays import select
from ..._core.context import Context
from ..._core.operands import Tolerances
from ..problem import Problem, weigh
from ..scales import Scales
from ..simplex.program import Program
from ..simplex.realify import block_of, per_coordinate
from .factor import (
    Factor,
    coordinates,
    square_factor,
    weighted_matrix,
)
from .frame import Frame, Plan, blur_of, fit, miss_at, norm, stopping_rules, unit_of


def condition_free(
    ctx: Context,
    problem: Problem,
    factor: Factor,
    scales: Scales,
    tolerances: Tolerances,
    plan: Plan,
    invertible: bool,
) -> tuple[Program, Frame]:
    xp, root = ctx.xp, math.sqrt(ctx.kind.m)
    origin = fit(ctx, factor, weigh(problem, problem.f))
    origin = origin + fit(ctx, factor, miss_at(problem, origin))
    origin = select(xp, plan.anchored, plan.z, origin)
    miss = miss_at(problem, origin)
    unit = unit_of(ctx, xp.max(xp.abs(miss), axis=1))
    miss = miss * (1 / unit)[:, None]

    transform = factor.transform * root
    inverse = None
    if invertible:
        inverse = square_factor(ctx, factor.Q, weighted_matrix(problem)) / root
    frame = Frame(origin, unit, transform, inverse, None)
    objective = block_of(ctx, problem.A, problem.weights, transform, miss, factor.Q * root)
    program = Program(
        objective=objective,
        discs=None,
        blur=blur_of(ctx, plan, objective),
        seen=per_coordinate(ctx, xp.any(transform != 0, axis=1)),
        reach=norm(ctx, coordinates(ctx, factor.Q, miss)) / root,
        ceiling=xp.full_like(unit, xp.inf),
        **stopping_rules(ctx, scales, tolerances, plan, frame),
    )
    return program, frame
