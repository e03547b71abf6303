"""Iterative refinement of a point in the caller's own data, for the REFINE_POINT phase.

A method's answer is accurate only relative to the largest numbers in its preconditioned
coordinates. The certificate asks for more: each residual must be accurate relative to its own
terms. The small least-squares corrections here provide that. Like a method, they only propose a
point, which the certificate then checks.
"""

from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, at_least, join, matvec, reciprocal, select, vecmat
from ..._core.context import Context
from ..._core.operands import Tolerances
from .. import tolerances as tol
from ..certificate.accurate import accurate_residual, tiny
from ..pabs import modulus
from ..precondition.factor import adjoint_product
from ..problem.data import (
    Problem,
    all_rows,
    in_real_unknowns,
    needs_real_unknowns,
    offsets,
    snapped,
    weigh,
)
from ..problem.real_layout import to_numbers
from ..problem.row_order import has_balls
from ..problem.scales import Scales, bounded_step

_PASSES = 4
"""The number of corrections in one refinement."""


class _Primal(NamedTuple):
    """The state between the corrections of `refine_point`."""

    z: Array
    """The point, (lanes, n)."""
    held: Array
    """The rows, (lanes, rows), that a correction must take into account: those that have needed
    one, and those that are held from the start.
    """
    free: Array
    """The unknowns, (lanes, n), that may still change. An unknown is frozen once its correction is
    too small to move it.
    """


def _as_its_group(ctx: Context, problem: Problem, sizes: Array) -> Array:
    """Return the weighted 2-norm of each row's group, divided by that row's own weight.

    `sizes`, (lanes, m), are those of the unweighted rows of A. Without groups they are unchanged.
    """
    objective = problem.objective
    if not objective.joint or problem.weights is None:
        return objective.pooled(ctx, sizes)
    return objective.pooled(ctx, weigh(problem, sizes)) * reciprocal(ctx.xp, problem.weights)


def _pooled(ctx: Context, problem: Problem, sizes: Array) -> Array:
    """Replace the size of each row, of A or of a constraint, by that of its group or ball.

    `sizes` is (lanes, rows). The rows of A are treated as in `_as_its_group`.
    """
    if not has_balls(ctx.kind):
        return sizes
    m, of_A = ctx.kind.m, _as_its_group(ctx, problem, sizes[:, : ctx.kind.m])
    if problem.region is None:
        return of_A
    return ctx.xp.concat([of_A, problem.region.pooled(ctx, sizes[:, m:])], axis=1)


def _ridge_solve(ctx: Context, matrix: Array, right: Array) -> Array:
    """Solve (M^H M + ridge I) x = right, where the ridge is of the size of the round-off in M^H M.

    M is `matrix`, (lanes, rows, n). Its entries must be of moderate size, but its rank may be any.
    """
    gram = adjoint_product(ctx, matrix, matrix)
    largest = at_least(
        ctx.xp, ctx.xp.max(ctx.xp.sum(ctx.xp.abs(gram), axis=2), axis=1), ctx.kind.eps
    )
    ridge = (tol.RIDGE_ROUNDINGS * ctx.kind.eps * largest)[:, None, None] * ctx.eye(ctx.kind.n)
    return ctx.as_data(ctx.engine.solve_positive(gram + ridge, ctx.in_field(right)))


def _least_change(ctx: Context, problem: Problem, rows: Array, miss: Array) -> Array:
    """Return the least-squares solution, (lanes, n), of `rows @ change = miss`.

    If z is complex and some rows bound only a real component, the system is solved in the real and
    imaginary components of z.
    """
    if not needs_real_unknowns(ctx):
        return _ridge_solve(ctx, rows, ctx.conj(vecmat(ctx.conj(miss), rows)))
    real, rows = ctx.with_real_unknowns(), in_real_unknowns(ctx, problem, rows)
    return to_numbers(ctx, ctx.real(_least_change(real, problem, rows, miss)))


def _without_noise(ctx: Context, problem: Problem, scales: Scales, z: Array) -> Array:
    """Return z with 0 for each unknown that is lost in the round-off of the others.

    A sum of only such unknowns cannot be made to vanish, relative to its own terms, in any other
    way.
    """
    xp = ctx.xp
    size = xp.abs(z) / scales.step
    noise = tol.COLUMN_ROUNDINGS * ctx.kind.eps * xp.max(size, axis=1, keepdims=True)
    return snapped(ctx, problem, xp.where(size > noise, z, 0.0))


def refine_point(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    tolerances: Tolerances,
    z: Array,
    level: Array,
    denoise: Array,
) -> Array:
    """Return z after a least change that meets the constraints and corrects the rows of A.

    A row of A is corrected only if its round-off matters, beside the gap tolerance. Its weighted
    residual is then brought down to `level`, (lanes,). In the lanes where `denoise` holds, the
    unknowns that are only round-off become 0, and stay 0.

    Each of the corrections solves, by weighted least squares over the held rows G of A and C,

        G change = the part of each residual or offset that is in excess,

    and subtracts the change from z. The right side is 0 for a held row that needs no correction.
    """
    z = select(ctx.xp, denoise, _without_noise(ctx, problem, scales, z), z)
    xp, eps, (matrix, target) = ctx.xp, ctx.kind.eps, all_rows(ctx, problem)

    # Equilibrate the columns by `step`, and the rows by `gain`. An unknown that is fixed by a
    # simple disc of radius 0 gets a step of 0.
    step = bounded_step(ctx, problem, scales, scales.step * (scales.data[:, None] + tiny(ctx)))
    region = problem.region
    half_width: Array = region and region.half_width(ctx)
    if ctx.kind.simple_discs:
        step = xp.where(half_width[:, ctx.kind.l : ctx.kind.disc_rows] > 0, step, 0.0)
    step = step * reciprocal(xp, xp.max(step, axis=1, keepdims=True))
    m, abs_matrix = ctx.kind.m, xp.abs(matrix)
    gain = reciprocal(xp, _pooled(ctx, problem, matvec(abs_matrix, step)))
    scaled = matrix * gain[:, :, None] * step[:, None, :]

    # The modulus that each unweighted residual may have.
    per_weight = 1 / weigh(problem, xp.ones_like(scales.abs_f))
    allowed = xp.where(xp.isfinite(per_weight), level[:, None] * per_weight, xp.inf)

    def correct(state: _Primal) -> _Primal:
        z = state.z

        # A row of A is corrected if it passes its `limit`, and is then moved to its `goal`, one
        # rounding inside what is allowed. A row whose round-off does not matter has no limit.
        terms = _pooled(ctx, problem, matvec(abs_matrix, xp.abs(z)) + xp.abs(target))
        round_off = eps * terms[:, :m]
        goal = at_least(xp, allowed - round_off, 0.0)
        limit = allowed + xp.minimum(2 * round_off, tol.round_off_share(ctx.kind.double) * allowed)
        limit = xp.where(round_off > 0.1 * tolerances.rtol * allowed, limit, xp.inf)
        limit = xp.where(allowed > 0, limit, 2 * round_off)
        tolerance = xp.where(xp.isfinite(allowed) & (allowed > 0), allowed, round_off)
        residual, rows = accurate_residual(ctx, matrix, z, target), scaled
        size = _as_its_group(ctx, problem, modulus(ctx, residual[:, :m]))
        if problem.objective.joint:
            # The row scales are those of the weighted groups. Only the component of a change along
            # a group's weighted residual alters the group's norm.
            block = problem.objective.centred(ctx, problem.f, level)
            facing = block.facing(ctx, scaled[:, :m, :], weigh(problem, residual[:, :m]))
            rows = join(xp, [facing, scaled[:, m:, :]], axis=1)
        broken, excess = size > limit, residual[:, :m] * (1 - goal / size)
        if region is not None:
            # A constraint is corrected if it is violated by more than a few roundings.
            offset, own_modulus = residual[:, m:], partial(modulus, ctx)
            tolerance = xp.concat([tolerance, eps * terms[:, m:]], axis=1)
            outside = (
                region.excess(ctx, offset, own_modulus) > tol.EDGE_ROUNDINGS * eps * terms[:, m:]
            )
            beyond = region.beyond(ctx, offset, own_modulus)
            if has_balls(ctx.kind):
                facing = region.facing(ctx, scaled[:, m:, :], offset)
                rows = join(xp, [rows[:, :m, :], facing], axis=1)
            broken, excess = (xp.concat(x, axis=1) for x in ([broken, outside], [excess, beyond]))
        excess, held = xp.where(broken, excess, 0.0), state.held | broken

        # Weight the held rows, so that one with a wide tolerance yields to one with a narrow one.
        slack = xp.where(held, tolerance * gain, 0.0)
        most = xp.max(slack, axis=1, keepdims=True)
        priority = ctx.as_real(held) * most / (most + tol.priority(eps) * slack + tiny(ctx))
        rows = rows * priority[:, :, None] * ctx.as_real(state.free)[:, None, :]
        change = _least_change(ctx, problem, rows, excess * gain * priority)

        # An unknown that the correction all but cancels was round-off, and becomes exactly 0.
        noise = tol.VANISHED * xp.max(xp.abs(change), axis=1, keepdims=True) * step
        change = change * step
        vanished = xp.abs(z - change) < xp.maximum(tol.VANISHED * xp.abs(z), noise)
        moved = xp.where(vanished, 0.0, z - change)
        free = state.free & ((xp.abs(change) > eps * xp.abs(z)) | (change == 0))
        return _Primal(snapped(ctx, problem, moved), held, free)

    # Hold from the start the rows of A that must be met exactly, and the equalities.
    held = allowed == 0
    if region is not None:
        pinned = half_width == 0
        if (straight := region.straight(ctx)) is not None:
            # A half plane is active too if it is no further inside than the worst constraint is
            # outside, since correcting the one could violate the other. But round-off must be free
            # to vanish, so with `denoise` only the half planes that are met exactly are held, such
            # as a bound that `snapped` enforces.
            distance = region.excess(ctx, offsets(ctx, problem, z)) * gain[:, m:]
            worst = at_least(xp, xp.max(distance, axis=1, keepdims=True), 0.0)
            pinned |= straight & select(xp, denoise, distance == 0, distance >= -worst)
        held = xp.concat([held, pinned], axis=1)
    free = (z != 0) | ~denoise[:, None]
    return ctx.engine.repeat(_PASSES, correct, _Primal(z, held, free)).z
