"""Judge a point and its multipliers from the caller's own data.

Nothing here trusts the simplex. For multipliers y with A^H (w y_A) + C^H y_C = 0, every
feasible z has

    error(z) * sum|y_A| >= -Re(y_A^H (w f) + y_C^H centre) - radius @ |y_C|.

With sum|y_A| = 1 the right side is a lower bound. With y_A = 0, a positive right side shows
that no z is feasible.
"""

from typing import NamedTuple

from .._core.arrays import Array, matvec, reciprocal, vecmat
from .._core.context import Context
from .._core.operands import Tolerances
from .pabs import dual_modulus, modulus
from .problem import Problem, weigh
from .scales import Scales, disc_round_off, natural_size, residual_round_off

# Allowances, in rounding errors.
_GAP, _DISC, _IMBALANCE = 4, 32, 256


class Point(NamedTuple):
    z: Array
    error: Array
    violation: Array
    feasible: Array
    needed: Array  # the lower bound that would prove z optimal


class Bound(NamedTuple):
    dual: Array  # for the rows of A, then for the discs
    lower: Array  # infinite if `dual` proves infeasibility


def _doubt(ctx: Context) -> float:
    """The share of an error that round-off may take before nothing can be claimed."""
    return 1e-3 if ctx.kind.double else 2e-2


def measure(
    ctx: Context, problem: Problem, scales: Scales, tolerances: Tolerances, z: Array
) -> Point:
    """The error and the violation of z."""
    xp = ctx.xp
    residual = matvec(problem.A, z) - problem.f
    error = judged = xp.max(weigh(problem, xp.abs(residual)), axis=1)
    if ctx.kind.polygons:
        judged = xp.max(weigh(problem, modulus(ctx, residual)), axis=1)
    # The cap keeps a huge z from buying itself a huge tolerance.
    round_off = _GAP * tolerances.data_error * residual_round_off(ctx, scales, z)
    round_off = xp.minimum(round_off, _doubt(ctx) * scales.data)
    atol = xp.zeros_like(error) + tolerances.atol
    needed = judged - tolerances.rtol * judged - xp.where(atol < 0, round_off, atol)
    if problem.C is None:
        return Point(z, error, xp.zeros_like(error), xp.isfinite(error), needed)

    offset = matvec(problem.C, z) - problem.centre
    violation = xp.maximum(xp.max(xp.abs(offset) - problem.radius, axis=1), xp.zeros_like(error))
    slack = _DISC * disc_round_off(ctx, problem, scales, z)
    extent = xp.abs(problem.centre) + problem.radius + scales.row_size * scales.data[:, None]
    slack = xp.minimum(slack, _doubt(ctx) * extent)
    inside = modulus(ctx, offset) <= problem.radius * (1 + tolerances.rtol) + slack
    return Point(z, error, violation, xp.all(inside, axis=1) & xp.isfinite(error), needed)


def prove(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    point: Point,
    dual: Array,
) -> Bound:
    """What the multipliers prove. If nothing, they are replaced by 0, which proves 0."""
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps
    size = dual_modulus(ctx, dual)
    total = xp.sum(size[:, :m], axis=1)
    natural = natural_size(ctx, scales, point.z)

    pull = weigh(problem, ctx.conj(dual[:, :m]))
    imbalance = vecmat(pull, problem.A)
    value = -ctx.real(xp.vecdot(weigh(problem, dual[:, :m]), problem.f))
    terms = total * xp.sum(natural / scales.step, axis=1)
    if problem.C is not None:
        imbalance = imbalance + vecmat(ctx.conj(dual[:, m:]), problem.C)
        cost = xp.sum(size[:, m:] * xp.where(size[:, m:] > 0, problem.radius, 0.0), axis=1)
        value = value - ctx.real(xp.vecdot(dual[:, m:], problem.centre)) - cost
        extent = matvec(xp.abs(problem.C), natural) + xp.abs(problem.centre)
        terms = terms + xp.sum(size[:, m:] * extent, axis=1)
    imbalance = ctx.as_data(ctx.in_field(imbalance))

    # The most that the imbalance could shift the bound, for any z of natural size.
    leak = xp.sum(xp.abs(imbalance) * natural, axis=1)
    balanced = leak <= _IMBALANCE * eps * terms + 0.1 * tolerances.rtol * value
    # The bound is taken at z too, where the imbalance matters least, and the lower one kept.
    value = xp.minimum(value, value + ctx.real(xp.sum(imbalance * point.z, axis=1)))

    # If z is so large that round-off rivals the error, A is singular to working precision,
    # and directions that were dropped as unseen might lower the error.
    blur = _GAP * residual_round_off(ctx, scales, point.z)
    sharp = blur <= xp.maximum(_doubt(ctx) * point.error, 1024 * eps * scales.data)
    bounds = balanced & sharp & (total > 0) & (value > 0) & xp.isfinite(value / total)
    refutes = (total == 0) & (leak <= _IMBALANCE * eps * terms) & (value > 2 * leak + eps * terms)

    lower = value * reciprocal(xp, total)
    # A point that uses the constraints' tolerance can lie just below the bound.
    lower = xp.where(point.feasible, xp.minimum(lower, point.error), lower)
    lower = xp.where(refutes, xp.inf, xp.where(bounds, lower, 0.0))
    factor = reciprocal(xp, xp.where(refutes, xp.sum(size, axis=1), total))
    return Bound(xp.where((bounds | refutes)[:, None], dual * factor[:, None], 0.0), lower)
