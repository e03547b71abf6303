"""Rescale data near the ends of the floating-point range, so that their products stay within it.

`task.py` applies this equilibration before the first pass, and undoes it in the solution. The units
are powers of two, so the problem stays exactly the caller's. They are held as exponents, which are
0 for data of ordinary size.
"""

from typing import NamedTuple

from ..._core.arrays import Array, at_least, at_most, broadcast_concat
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


def _max_ordinary_exponent(ctx: Context) -> int:
    """Return the largest exponent at which a product of five numbers stays in range."""
    return 192 if ctx.kind.double else 24


def _exponent_overshoot(ctx: Context, exponent: Array) -> Array:
    """Return the signed whole amount by which an exponent lies outside the ordinary range.

    An exponent that is not finite, such as that of 0, gives 0.
    """
    xp, limit = ctx.xp, _max_ordinary_exponent(ctx)
    exponent = xp.round(xp.where(xp.isfinite(exponent), exponent, 0.0))
    return exponent - at_most(xp, at_least(xp, exponent, -limit), limit)


def needs_rescaling(ctx: Context, problem: Problem, scales: Scales) -> Array:
    """Mark the lanes whose data need rescaling."""
    xp = ctx.xp
    # A column whose scale has become 0 or inf counts, but data that are all 0 do not.
    sizes = [scales.data_size[:, None]] + ([] if problem.C is None else [scales.row_size])
    if problem.weights is not None:
        sizes.append(xp.max(problem.weights, axis=1, keepdims=True))
    other_sizes = broadcast_concat(xp, sizes, axis=1)
    other_sizes = xp.where(other_sizes == 0, 1.0, other_sizes)
    exponents = xp.log2(broadcast_concat(xp, [scales.column_scale, other_sizes], axis=1))
    return ~(xp.max(xp.abs(exponents), axis=1) <= _max_ordinary_exponent(ctx))


def choose_units(ctx: Context, problem: Problem, scales: Scales) -> Units | None:
    """Return the units that bring the data into the ordinary range.

    Return None if the call takes all data to be ordinary, or the engine can tell that they are.
    """
    xp, abs_A, abs_f, weight = ctx.xp, scales.abs_A, scales.abs_f, ctx.full((1, 1), 0)
    if ctx.kind.assume_regular:
        return None
    if not ctx.engine.may_be_true(lambda: needs_rescaling(ctx, problem, scales)):
        return None
    has_weight = None
    if problem.weights is not None:
        has_weight = problem.weights > 0
        abs_f = xp.where(has_weight, abs_f, 0.0)
        weight = _exponent_overshoot(ctx, xp.log2(xp.max(problem.weights, axis=1, keepdims=True)))
    log_columns = xp.log2(abs_A.column_maxima(ctx, has_weight))
    target = xp.log2(xp.max(abs_f, axis=1))
    column = _exponent_overshoot(ctx, log_columns)
    if (feasible_set := problem.feasible_set) is None:
        return Units(column, _exponent_overshoot(ctx, target)[:, None], weight, None)

    def log_largest_entry(log_columns: Array) -> Array:
        """Return log2 of each constraint's largest entry, with the columns in these units."""
        entries = scales.abs_C.row_exponents(ctx, log_columns)
        return feasible_set.group_norm_per_row(ctx, entries, lambda x: xp.max(x, axis=2))

    # A constraint that z = 0 breaks can call for a larger A z than f does.
    log_row_sizes = log_largest_entry(xp.where(xp.isfinite(log_columns), log_columns, 0.0))
    excess_at_zero = feasible_set.excess(ctx, -feasible_set.centre(ctx))
    log_forced_size = xp.log2(at_least(xp, excess_at_zero, 0.0)) - log_row_sizes
    log_forced_size = xp.where(xp.isfinite(log_forced_size), log_forced_size, -xp.inf)
    target = xp.maximum(target, xp.max(log_forced_size, axis=1))
    row, kind = _exponent_overshoot(ctx, log_largest_entry(column)), ctx.kind
    if kind.simple_discs:  # their rows stay the identity
        row = broadcast_concat(xp, [row[:, : kind.l], -column, row[:, kind.disc_rows :]], axis=1)
    return Units(column, _exponent_overshoot(ctx, target)[:, None], weight, row)


def rescale_problem(ctx: Context, problem: Problem, units: Units) -> Problem:
    """Return the same problem, with each kind of data divided by its unit."""
    xp, weights, C = ctx.xp, problem.weights, problem.C
    f = times_power_of_two(ctx, problem.f, -units.target)
    if weights is not None:
        f = xp.where(xp.isfinite(f), f, 0.0)  # only a row of weight 0 can overflow
        weights = times_power_of_two(ctx, weights, -units.weight)
    A, objective = problem.A.scaled(ctx, None, -units.column), problem.objective._replace(centre=f)
    problem = problem._replace(A=A, objective=objective, weights=weights)
    if (feasible_set := problem.feasible_set) is None:
        return problem
    for factor in factors_of_power(ctx, -units.row - units.target):
        feasible_set = feasible_set.scaled(ctx, factor)
    if ctx.kind.l or ctx.kind.extra_rows:
        C = C.scaled(ctx, -units.row, -units.column)
    return problem._replace(C=C, feasible_set=feasible_set)


def _scale_constraint_duals(ctx: Context, dual: Array, exponent: Array) -> Array:
    """Return the multipliers, with those of the constraints multiplied by 2**exponent."""
    m = ctx.kind.m
    return ctx.xp.concat([dual[:, :m], times_power_of_two(ctx, dual[:, m:], exponent)], axis=1)


def rescale_warm_start(ctx: Context, z: Array, dual: Array, units: Units) -> tuple[Array, Array]:
    """Convert a warm start's z and multipliers to the units of the rescaled problem."""
    if units.row is not None:
        dual = _scale_constraint_duals(ctx, dual, units.row - units.weight)
    return times_power_of_two(ctx, z, units.column - units.target), dual


def in_callers_units(
    ctx: Context, problem: Problem, scales: Scales, units: Units, solution: Solution
) -> Solution:
    """Convert a solution of the rescaled `problem` back to the caller's units.

    An answer that the precision cannot hold in those units becomes INACCURATE, with an infinite
    error.
    """
    xp, dual, violation = ctx.xp, solution.dual, solution.violation
    is_infeasible = solution.status == int(Status.INFEASIBLE)
    z = times_power_of_two(ctx, solution.z, units.target - units.column)
    error_exponent = (units.weight + units.target)[:, 0]
    error = times_power_of_two(ctx, solution.error, error_exponent)
    lower = times_power_of_two(ctx, solution.lower_bound, error_exponent)
    if problem.feasible_set is not None:
        excess = problem.feasible_set.excess(ctx, offsets(ctx, problem, ctx.as_data(solution.z)))
        excess = times_power_of_two(ctx, excess, units.row + units.target)
        violation = xp.where(violation > 0, xp.max(excess, axis=1), violation)
        # An infeasibility certificate may have any scale, so the multiplier that would grow most is
        # left as it is.
        is_nonzero = dual[:, ctx.kind.m :] != 0
        min_exponent = xp.min(xp.where(is_nonzero, units.row, xp.inf), axis=1, keepdims=True)
        exponent = xp.where(is_infeasible[:, None], min_exponent, units.weight) - units.row
        dual = _scale_constraint_duals(ctx, dual, xp.where(is_nonzero, exponent, 0.0))

    # Convert z back again, to see whether it has lost digits to overflow or underflow.
    round_trip_z = times_power_of_two(ctx, z, units.column - units.target)
    round_trip_error = xp.abs(round_trip_z - solution.z) / scales.column_scale
    size = xp.max(xp.abs(solution.z) / scales.column_scale, axis=1, keepdims=True)
    has_lost_digits = ~xp.all(round_trip_error <= ctx.kind.eps * size, axis=1) | (error == xp.inf)
    has_lost_digits &= ~is_infeasible & problem.valid
    max_float = float(xp.finfo(ctx.real_dtype).max)
    return solution._replace(
        z=z,
        error=xp.where(has_lost_digits, xp.inf, error),
        lower_bound=xp.where((lower > max_float) & ~is_infeasible, max_float, lower),
        violation=violation,
        status=xp.where(has_lost_digits, int(Status.INACCURATE), solution.status),
        dual=dual,
    )
