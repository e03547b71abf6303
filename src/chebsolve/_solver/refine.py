"""Iterative refinement in the caller's own data.

A method is accurate beside the largest numbers of its own coordinates. These small corrections
make each sum accurate beside its own terms, as the certificate asks. Like a method, they only
offer: the certificate judges the outcome.
"""

from typing import NamedTuple

from .._core.arrays import Array, at_least, matvec, reciprocal, vecmat
from .._core.context import Context
from .._core.operands import Tolerances
from . import tolerances as tol
from .accurate import accurate_residual, tiny
from .certificate import imbalance_of, into_simple_discs
from .condition.factor import adjoint_product, squared_lengths
from .pabs import modulus
from .problem import Problem, all_rows, has_simple_discs, weigh
from .scales import Scales, bounded_step

_PASSES = 4


class _Primal(NamedTuple):
    z: Array
    held: Array  # the rows that have needed correction
    free: Array  # the unknowns that the last correction was large enough to move


def _ridge_solve(ctx: Context, matrix: Array, right: Array) -> Array:
    """Solve the normal equations of a matrix of modest entries, which may be singular."""
    gram = adjoint_product(ctx, matrix, matrix)
    largest = at_least(
        ctx.xp, ctx.xp.max(ctx.xp.sum(ctx.xp.abs(gram), axis=2), axis=1), ctx.kind.eps
    )
    ridge = (tol.RIDGE_ROUNDINGS * ctx.kind.eps * largest)[:, None, None] * ctx.eye(ctx.kind.n)
    return ctx.as_data(ctx.engine.solve_positive(gram + ridge, ctx.in_field(right)))


def without_noise(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """z with 0 for each unknown that is lost in the round-off of the others.

    A sum of such unknowns alone cannot be made to vanish beside its own terms in any other way.
    """
    xp = ctx.xp
    size = xp.abs(z) / scales.step
    noise = tol.COLUMN_ROUNDINGS * ctx.kind.eps * xp.max(size, axis=1, keepdims=True)
    return into_simple_discs(ctx, problem, xp.where(size > noise, z, 0.0))


def refine_point(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    z: Array,
    level: Array,
    free: Array,
) -> Array:
    """The least change of the `free` unknowns that meets the discs, and brings any row whose
    round-off matters down to `level`.
    """
    xp, eps, (matrix, target) = ctx.xp, ctx.kind.eps, all_rows(ctx, problem)
    step = bounded_step(ctx, problem, scales, scales.step * (scales.data[:, None] + tiny(ctx)))
    if has_simple_discs(ctx, problem):
        step = xp.where(problem.radius[:, -ctx.kind.n :] > 0, step, 0.0)
    step = step * reciprocal(xp, xp.max(step, axis=1, keepdims=True))
    m, abs_matrix = ctx.kind.m, xp.abs(matrix)
    gain = reciprocal(xp, matvec(abs_matrix, step))
    scaled = matrix * gain[:, :, None] * step[:, None, :]
    per_weight = 1 / weigh(problem, xp.ones_like(scales.abs_f))
    allowed = xp.where(xp.isfinite(per_weight), level[:, None] * per_weight, xp.inf)

    def correct(state: _Primal) -> _Primal:
        z = state.z
        # A row is moved if its round-off matters, and is left alone if it is far beyond that.
        terms = matvec(abs_matrix, xp.abs(z)) + xp.abs(target)
        round_off = eps * terms[:, :m]
        goal = at_least(xp, allowed - round_off, 0.0)
        limit = allowed + xp.minimum(2 * round_off, tol.round_off_share(ctx.kind.double) * allowed)
        limit = xp.where(round_off > 0.1 * tolerances.rtol * allowed, limit, xp.inf)
        limit = xp.where(allowed > 0, limit, 2 * round_off)
        tolerance = xp.where(xp.isfinite(allowed) & (allowed > 0), allowed, round_off)
        if problem.C is not None:
            tolerance = xp.concat([tolerance, eps * terms[:, m:]], axis=1)
            goal = xp.concat([goal, problem.radius], axis=1)
            edge = problem.radius + tol.EDGE_ROUNDINGS * eps * terms[:, m:]
            limit = xp.concat([limit, edge], axis=1)
        residual = accurate_residual(ctx, matrix, z, target)
        size = modulus(ctx, residual)
        excess = xp.where(size > limit, residual * (1 - goal / size), 0.0)
        held = state.held | (size > limit)
        # A row that has more to give yields to one that has less.
        slack = xp.where(held, tolerance * gain, 0.0)
        most = xp.max(slack, axis=1, keepdims=True)
        priority = ctx.as_real(held) * most / (most + tol.priority(eps) * slack + tiny(ctx))
        rows = scaled * priority[:, :, None] * ctx.as_real(state.free)[:, None, :]
        right = ctx.conj(vecmat(ctx.conj(excess * gain * priority), rows))
        change = _ridge_solve(ctx, rows, right)
        noise = tol.VANISHED * xp.max(xp.abs(change), axis=1, keepdims=True) * step
        change = change * step
        vanished = xp.abs(z - change) < xp.maximum(tol.VANISHED * xp.abs(z), noise)
        moved = xp.where(vanished, 0.0, z - change)
        free = state.free & ((xp.abs(change) > eps * xp.abs(z)) | (change == 0))
        return _Primal(into_simple_discs(ctx, problem, moved), held, free)

    held = allowed == 0
    if problem.C is not None:
        held = xp.concat([held, problem.radius == 0], axis=1)
    return ctx.engine.repeat(_PASSES, correct, _Primal(z, held, free)).z


def refine_dual(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    dual: Array,
    level: Array,
    recruit: Array,
) -> Array:
    """The least relative change of the multipliers that balances every column.

    A multiplier can be too small for a method to see, as a heavy row's is. In the lanes that
    `recruit`, rows without one may therefore take what little is needed.
    """
    xp, m, eps = ctx.xp, ctx.kind.m, ctx.kind.eps
    matrix = all_rows(ctx, problem)[0]
    weight = weigh(problem, xp.ones_like(scales.abs_f))
    total = xp.sum(xp.abs(dual[:, :m]), axis=1, keepdims=True)
    affordable = tol.SPARE_MULTIPLIER * tolerances.rtol**0.5 * total + xp.zeros_like(weight)
    if problem.C is not None:
        conflict = xp.vecdot(xp.abs(dual[:, m:]), xp.abs(problem.centre))[:, None]
        value = xp.where(total > 0, total * level[:, None], conflict)
        spare = tolerances.rtol**0.5 * value / (problem.radius + tiny(ctx))
        affordable = xp.concat([affordable, spare], axis=1)
        weight = xp.concat([weight, ctx.as_real(xp.isfinite(problem.radius))], axis=1)
    abs_matrix = xp.abs(matrix)

    def corrected(dual: Array, size: Array, imbalance: Array, terms: Array) -> Array:
        # The multiplier at which each row would rival the terms of some column.
        rival = reciprocal(xp, matvec(abs_matrix, reciprocal(xp, terms)) * weight)
        spare = xp.minimum(affordable, tol.priority(eps) * rival)
        room = size + xp.where(recruit[:, None], spare, 0.0)
        rows = matrix * (room * weight)[:, :, None]
        scale = reciprocal(xp, vecmat(room * weight, abs_matrix))
        rows = rows * scale[:, None, :]
        even = reciprocal(xp, xp.sqrt(squared_lengths(ctx, rows, -2)))
        rows = rows * even[:, None, :]
        change = room * matvec(rows, _ridge_solve(ctx, rows, ctx.conj(imbalance) * scale * even))
        negligible = xp.maximum(tol.VANISHED * size, eps / ctx.kind.n * rival)
        return xp.where(xp.abs(dual - change) > negligible, dual - change, 0.0)

    def balance(dual: Array) -> Array:
        size = xp.abs(dual)
        imbalance, terms = imbalance_of(ctx, problem, scales, dual, size)
        off = xp.any(xp.abs(imbalance) > tol.BALANCED_ROUNDINGS * eps * terms, axis=1)
        return ctx.engine.where_needed(off, lambda: corrected(dual, size, imbalance, terms), dual)

    return ctx.engine.repeat(_PASSES, balance, dual)
