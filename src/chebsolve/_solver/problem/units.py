"""Bring data from the ends of the floating-point range to where their products cannot leave it.

The units are powers of two, so the problem stays exactly the caller's. They are held as exponents,
and are 0 for data of ordinary size.
"""

from typing import NamedTuple

from ..._core.arrays import Array, at_least, at_most, join
from ..._core.context import Context
from ..._core.powers import factors_of_power, times_power_of_two
from ..._status import Status
from ..solution import Solution
from .data import Problem, offsets
from .scales import Scales


class Units(NamedTuple):
    """What each kind of data has been divided by."""

    column: Array  # of A and of C; each unknown is multiplied by it
    target: Array  # (lanes, 1): f, the centres, the radii and z
    weight: Array  # (lanes, 1)
    row: Array  # each row of C, with its part of the region; None if there are none


def _ordinary(ctx: Context) -> int:
    """The exponent up to which a product of five numbers stays in range."""
    return 192 if ctx.kind.double else 24


def _excess(ctx: Context, exponent: Array) -> Array:
    """How far an exponent is beyond the ordinary; 0 for the exponent of 0."""
    xp, limit = ctx.xp, _ordinary(ctx)
    exponent = xp.round(xp.where(xp.isfinite(exponent), exponent, 0.0))
    return exponent - at_most(xp, at_least(xp, exponent, -limit), limit)


def is_extreme(ctx: Context, problem: Problem, scales: Scales) -> Array:
    """The lanes whose data need units."""
    xp = ctx.xp
    # A column too small or too large to have a step counts, but data that are all 0 do not.
    sizes = [scales.data[:, None]] + ([] if problem.C is None else [scales.row_size])
    if problem.weights is not None:
        sizes.append(xp.max(problem.weights, axis=1, keepdims=True))
    others = join(xp, sizes, axis=1)
    exponents = xp.log2(join(xp, [scales.step, xp.where(others == 0, 1.0, others)], axis=1))
    return ~(xp.max(xp.abs(exponents), axis=1) <= _ordinary(ctx))


def units_of(ctx: Context, problem: Problem, scales: Scales) -> Units | None:
    """None if the engine can tell that no lane needs any."""
    xp, abs_A, abs_f, weight = ctx.xp, scales.abs_A, scales.abs_f, ctx.full((1, 1), 0)
    if ctx.kind.ordinary or not ctx.engine.may_hold(lambda: is_extreme(ctx, problem, scales)):
        return None
    kept = None
    if problem.weights is not None:
        kept = problem.weights > 0
        abs_f = xp.where(kept, abs_f, 0.0)
        weight = _excess(ctx, xp.log2(xp.max(problem.weights, axis=1, keepdims=True)))
    columns, target = xp.log2(abs_A.column_maxima(ctx, kept)), xp.log2(xp.max(abs_f, axis=1))
    column = _excess(ctx, columns)
    if (region := problem.region) is None:
        return Units(column, _excess(ctx, target)[:, None], weight, None)

    def largest_entry(columns: Array) -> Array:
        entries = scales.abs_C.row_exponents(ctx, columns)
        return region.pooled(ctx, entries, lambda x: xp.max(x, axis=2))

    moves = largest_entry(xp.where(xp.isfinite(columns), columns, 0.0))
    forced = xp.log2(at_least(xp, region.excess(ctx, -region.centre(ctx)), 0.0)) - moves
    target = xp.maximum(target, xp.max(xp.where(xp.isfinite(forced), forced, -xp.inf), axis=1))
    row, kind = _excess(ctx, largest_entry(column)), ctx.kind
    if kind.simple_discs:  # their rows stay the identity
        row = join(xp, [row[:, : kind.l], -column, row[:, kind.disc_rows :]], axis=1)
    return Units(column, _excess(ctx, target)[:, None], weight, row)


def in_units(ctx: Context, problem: Problem, units: Units) -> Problem:
    """The same problem, with each kind of data divided by its unit."""
    xp, weights, C = ctx.xp, problem.weights, problem.C
    f = times_power_of_two(ctx, problem.f, -units.target)
    if weights is not None:  # only a row of weight 0 can overflow
        f, weights = (
            xp.where(xp.isfinite(f), f, 0.0),
            times_power_of_two(ctx, weights, -units.weight),
        )
    A, objective = problem.A.scaled(ctx, None, -units.column), problem.objective._replace(centre=f)
    problem = problem._replace(A=A, objective=objective, weights=weights)
    if (region := problem.region) is None:
        return problem
    for factor in factors_of_power(ctx, -units.row - units.target):
        region = region.scaled(ctx, factor)
    if ctx.kind.l or ctx.kind.further_rows:
        C = C.scaled(ctx, -units.row, -units.column)
    return problem._replace(C=C, region=region)


def _with_constraints_times(ctx: Context, dual: Array, exponent: Array) -> Array:
    m = ctx.kind.m
    return ctx.xp.concat([dual[:, :m], times_power_of_two(ctx, dual[:, m:], exponent)], axis=1)


def start_in_units(ctx: Context, z: Array, dual: Array, units: Units) -> tuple[Array, Array]:
    """A warm start's z and multipliers, for the problem `in_units`."""
    if units.row is not None:
        dual = _with_constraints_times(ctx, dual, units.row - units.weight)
    return times_power_of_two(ctx, z, units.column - units.target), dual


def in_callers_units(
    ctx: Context, problem: Problem, scales: Scales, units: Units, solution: Solution
) -> Solution:
    """An answer that the caller's precision cannot hold is INACCURATE, with an infinite error."""
    xp, dual, violation = ctx.xp, solution.dual, solution.violation
    infeasible = solution.status == int(Status.INFEASIBLE)
    z = times_power_of_two(ctx, solution.z, units.target - units.column)
    error, lower = (
        times_power_of_two(ctx, x, (units.weight + units.target)[:, 0])
        for x in (solution.error, solution.lower_bound)
    )
    if problem.region is not None:
        excess = problem.region.excess(ctx, offsets(ctx, problem, ctx.as_data(solution.z)))
        excess = times_power_of_two(ctx, excess, units.row + units.target)
        violation = xp.where(violation > 0, xp.max(excess, axis=1), violation)
        # The multipliers of a conflict have no scale, so the largest keeps its own.
        used = dual[:, ctx.kind.m :] != 0
        least = xp.min(xp.where(used, units.row, xp.inf), axis=1, keepdims=True)
        exponent = xp.where(infeasible[:, None], least, units.weight) - units.row
        dual = _with_constraints_times(ctx, dual, xp.where(used, exponent, 0.0))

    rounding = (
        xp.abs(times_power_of_two(ctx, z, units.column - units.target) - solution.z) / scales.step
    )
    size = xp.max(xp.abs(solution.z) / scales.step, axis=1, keepdims=True)
    lost = ~xp.all(rounding <= ctx.kind.eps * size, axis=1) | (error == xp.inf)
    lost &= ~infeasible & problem.valid
    largest = float(xp.finfo(ctx.real_dtype).max)
    return solution._replace(
        z=z,
        error=xp.where(lost, xp.inf, error),
        lower_bound=xp.where((lower > largest) & ~infeasible, largest, lower),
        violation=violation,
        status=xp.where(lost, int(Status.INACCURATE), solution.status),
        dual=dual,
    )
