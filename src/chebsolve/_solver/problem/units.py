"""Bring data from the ends of the floating-point range to where their products cannot leave it.

The units are powers of two, so the problem stays exactly the caller's. They are held as exponents,
and are 0 for data of ordinary size.
"""

from functools import partial, reduce
from operator import mul
from typing import NamedTuple

from ..._core.arrays import Array, at_least, at_most, join
from ..._core.context import Context
from ..._core.powers import power_of_two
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


def _factors(ctx: Context, exponent: Array) -> tuple[Array, ...]:
    """Of 2**exponent, as that power itself may be out of range."""
    third = ctx.xp.trunc(exponent / 3)
    powers = power_of_two(ctx.xp, ctx.xp.stack([third, exponent - 2 * third]), ctx.device)
    return (powers[0, ...],) * 2 + (powers[1, ...],)


def _times(ctx: Context, x: Array, exponent: Array) -> Array:
    """x * 2**exponent."""
    return reduce(mul, _factors(ctx, exponent), x)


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
    if ctx.kind.identity:  # its columns' largest entries
        abs_A = ctx.full((1, 1, ctx.kind.n), 1)
    if problem.weights is not None:
        kept = problem.weights > 0
        abs_f = xp.where(kept, abs_f, 0.0)
        kept = xp.any(kept, axis=0, keepdims=True) if abs_A.shape[0] == 1 else kept
        abs_A = abs_A if ctx.kind.identity else xp.where(kept[:, :, None], abs_A, 0.0)
        weight = _excess(ctx, xp.log2(xp.max(problem.weights, axis=1, keepdims=True)))
    columns, target = (xp.log2(xp.max(x, axis=1)) for x in (abs_A, abs_f))
    column = _excess(ctx, columns)
    if (region := problem.region) is None:
        return Units(column, _excess(ctx, target)[:, None], weight, None)

    def largest_entry(columns: Array) -> Array:
        if ctx.kind.identity:
            entries = xp.log2(scales.abs_C.by_row(xp, partial(xp.max, axis=2), lambda x: x))
        else:
            entries = xp.max(xp.log2(scales.abs_C) - columns[:, None, :], axis=2)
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

    def scaled(x: Array, unit: Array) -> Array:
        """Only padding, in a dropped row, can overflow."""
        x = _times(ctx, x, -unit)
        return x if weights is None else xp.where(xp.isfinite(x), x, 0.0)

    problem = problem._replace(
        A=problem.A if ctx.kind.identity else scaled(problem.A, units.column[:, None, :]),
        f=scaled(problem.f, units.target),
        weights=None if weights is None else _times(ctx, weights, -units.weight),
    )
    if (region := problem.region) is None:
        return problem
    for factor in _factors(ctx, -units.row - units.target):
        region = region.scaled(ctx, factor)
    if ctx.kind.identity:
        C = C.times_rows(partial(_times, ctx), -units.row)
    elif ctx.kind.l or ctx.kind.further_rows:
        C = _times(ctx, C, -units.row[:, :, None] - units.column[:, None, :])
    return problem._replace(C=C, region=region)


def _with_constraints_times(ctx: Context, dual: Array, exponent: Array) -> Array:
    m = ctx.kind.m
    return ctx.xp.concat([dual[:, :m], _times(ctx, dual[:, m:], exponent)], axis=1)


def start_in_units(ctx: Context, z: Array, dual: Array, units: Units) -> tuple[Array, Array]:
    """A warm start's z and multipliers, for the problem `in_units`."""
    if units.row is not None:
        dual = _with_constraints_times(ctx, dual, units.row - units.weight)
    return _times(ctx, z, units.column - units.target), dual


def in_callers_units(
    ctx: Context, problem: Problem, scales: Scales, units: Units, solution: Solution
) -> Solution:
    """An answer that the caller's precision cannot hold is INACCURATE, with an infinite error."""
    xp, dual, violation = ctx.xp, solution.dual, solution.violation
    infeasible = solution.status == int(Status.INFEASIBLE)
    z = _times(ctx, solution.z, units.target - units.column)
    error, lower = (
        _times(ctx, x, (units.weight + units.target)[:, 0])
        for x in (solution.error, solution.lower_bound)
    )
    if problem.region is not None:
        excess = problem.region.excess(ctx, offsets(ctx, problem, ctx.as_data(solution.z)))
        excess = _times(ctx, excess, units.row + units.target)
        violation = xp.where(violation > 0, xp.max(excess, axis=1), violation)
        # The multipliers of a conflict have no scale, so the largest keeps its own.
        used = dual[:, ctx.kind.m :] != 0
        least = xp.min(xp.where(used, units.row, xp.inf), axis=1, keepdims=True)
        exponent = xp.where(infeasible[:, None], least, units.weight) - units.row
        dual = _with_constraints_times(ctx, dual, xp.where(used, exponent, 0.0))

    rounding = xp.abs(_times(ctx, z, units.column - units.target) - solution.z) / scales.step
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
