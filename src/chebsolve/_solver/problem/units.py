"""Rescale data near the ends of the floating-point range, so that their products stay within it.

`task.py` applies this equilibration before the first pass, and undoes it in the solution. The units
are powers of two, so the problem stays exactly the caller's. They are held as exponents, which are
0 for data of ordinary size.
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
    """The exponents of the powers of two by which each kind of data has been divided.

    Attributes:
        column: (lanes, n). For the columns of A and of C. Each unknown is multiplied by that power.
        target: (lanes, 1). For f, the centres, the radii and z.
        weight: (lanes, 1). For the weights.
        row: (lanes, rows of C). For each row of C, with its centre and its limits. None if there
            are no constraints.
    """

    column: Array
    target: Array
    weight: Array
    row: Array


def _ordinary(ctx: Context) -> int:
    """Return the largest exponent at which a product of five numbers stays in range."""
    return 192 if ctx.kind.double else 24


def _excess(ctx: Context, exponent: Array) -> Array:
    """Return the signed whole amount by which an exponent lies outside the ordinary range.

    An exponent that is not finite, such as that of 0, gives 0.
    """
    xp, limit = ctx.xp, _ordinary(ctx)
    exponent = xp.round(xp.where(xp.isfinite(exponent), exponent, 0.0))
    return exponent - at_most(xp, at_least(xp, exponent, -limit), limit)


def is_extreme(ctx: Context, problem: Problem, scales: Scales) -> Array:
    """Mark the lanes whose data need rescaling."""
    xp = ctx.xp
    # A column too small or too large to have a step counts, but data that are all 0 do not.
    sizes = [scales.data[:, None]] + ([] if problem.C is None else [scales.row_size])
    if problem.weights is not None:
        sizes.append(xp.max(problem.weights, axis=1, keepdims=True))
    others = join(xp, sizes, axis=1)
    exponents = xp.log2(join(xp, [scales.step, xp.where(others == 0, 1.0, others)], axis=1))
    return ~(xp.max(xp.abs(exponents), axis=1) <= _ordinary(ctx))


def units_of(ctx: Context, problem: Problem, scales: Scales) -> Units | None:
    """Return the units that bring the data into the ordinary range.

    Return None if the call takes all data to be ordinary, or the engine can tell that they are.
    """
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
        """Return log2 of each constraint's largest entry, with the columns in these units."""
        entries = scales.abs_C.row_exponents(ctx, columns)
        return region.pooled(ctx, entries, lambda x: xp.max(x, axis=2))

    # A constraint that z = 0 breaks can call for a larger A z than f does.
    moves = largest_entry(xp.where(xp.isfinite(columns), columns, 0.0))
    forced = xp.log2(at_least(xp, region.excess(ctx, -region.centre(ctx)), 0.0)) - moves
    target = xp.maximum(target, xp.max(xp.where(xp.isfinite(forced), forced, -xp.inf), axis=1))
    row, kind = _excess(ctx, largest_entry(column)), ctx.kind
    if kind.simple_discs:  # their rows stay the identity
        row = join(xp, [row[:, : kind.l], -column, row[:, kind.disc_rows :]], axis=1)
    return Units(column, _excess(ctx, target)[:, None], weight, row)


def in_units(ctx: Context, problem: Problem, units: Units) -> Problem:
    """Return the same problem, with each kind of data divided by its unit."""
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
    """Return the multipliers, with those of the constraints multiplied by 2**exponent."""
    m = ctx.kind.m
    return ctx.xp.concat([dual[:, :m], times_power_of_two(ctx, dual[:, m:], exponent)], axis=1)


def start_in_units(ctx: Context, z: Array, dual: Array, units: Units) -> tuple[Array, Array]:
    """Convert a warm start's z and multipliers to the units of the rescaled problem."""
    if units.row is not None:
        dual = _with_constraints_times(ctx, dual, units.row - units.weight)
    return times_power_of_two(ctx, z, units.column - units.target), dual


def in_callers_units(
    ctx: Context, problem: Problem, scales: Scales, units: Units, solution: Solution
) -> Solution:
    """Convert a solution of the rescaled `problem` back to the caller's units.

    An answer that the precision cannot hold in those units becomes INACCURATE, with an infinite
    error.
    """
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
        # An infeasibility certificate may have any scale, so the multiplier that would grow most is
        # left as it is.
        used = dual[:, ctx.kind.m :] != 0
        least = xp.min(xp.where(used, units.row, xp.inf), axis=1, keepdims=True)
        exponent = xp.where(infeasible[:, None], least, units.weight) - units.row
        dual = _with_constraints_times(ctx, dual, xp.where(used, exponent, 0.0))

    # Convert z back again, to see whether it has lost digits to overflow or underflow.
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
