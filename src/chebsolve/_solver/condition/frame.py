"""What the two conditioners share."""

from typing import NamedTuple

from ..._core.arrays import Array, matvec, reciprocal
from ..._core.context import Context
from ..._core.operands import Tolerances
from ..problem import Problem, weigh
from ..scales import Scales, residual_round_off
from ..simplex.program import Block
from .factor import (
    Factor,
    coordinates,
    squared_lengths,
)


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


def fit(ctx: Context, factor: Factor, values: Array) -> Array:
    return matvec(factor.transform, ctx.as_data(coordinates(ctx, factor.Q, values)))


def miss_at(problem: Problem, z: Array) -> Array:
    return weigh(problem, problem.f - matvec(problem.A, z))


def norm(ctx: Context, x: Array) -> Array:
    return ctx.xp.sqrt(squared_lengths(ctx, x, -1))


def unit_of(ctx: Context, largest: Array) -> Array:
    return ctx.xp.where(reciprocal(ctx.xp, largest) > 0, largest, 1.0)


def blur_of(ctx: Context, plan: Plan, *blocks: Block) -> Array:
    xp = ctx.xp
    blur = xp.where(plan.attempt == 0, xp.ones_like(plan.error), xp.inf)
    for block in blocks:
        if block.mix is not None:
            blur = xp.maximum(blur, xp.max(xp.abs(block.mix), axis=(1, 2)) / 4)
    return blur


def stopping_rules(
    ctx: Context, scales: Scales, tolerances: Tolerances, plan: Plan, frame: Frame
) -> dict[str, Array]:
    """Aim inside the tolerances, so that the answer still meets them in the caller's data."""
    xp, unit = ctx.xp, frame.unit
    round_off = residual_round_off(ctx, scales, frame.origin) / unit
    one = xp.ones_like(unit)
    rtol = one * tolerances.rtol
    atol = xp.where(
        one * tolerances.atol < 0, tolerances.data_error * round_off, 0.5 * tolerances.atol / unit
    )
    return {
        "rtol": xp.where(plan.seek_feasible, 0.5, 0.7 * rtol),
        "atol": atol,
        # An imbalance is multiplied by z, which may be far larger than the error.
        "leak": 1e-3 * rtol / (1 + round_off / ctx.kind.eps),
        "budget": tolerances.max_iter - plan.pivots,
    }
