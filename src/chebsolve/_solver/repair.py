"""Repair a method's multipliers, so that they are dual feasible to the certificate's standard.

The certificate asks that each component of the dual residual r = A^H (w y) + C^H v be within a few
roundings of its own terms, by (C14) in docs/certificate.md. A method's multipliers are accurate
only relative to the largest terms, so a component with few or small terms can fail although the
point is optimal. Two kinds of round remove r:

- *Absorb.* A singleton row, such as a bound on one unknown, takes that unknown's component of r
  into its own multiplier. This lowers the bound by about r times the row's slack.
- *Project.* The multipliers take the least change, relative to their own sizes, that removes r.

The early rounds set the multipliers that are only noise to 0, and keep the active set. If they
fail, the late rounds start again, and let inactive rows take small multipliers too. The repair runs
between a method and the certificate, and nothing in it is trusted: the certificate checks the
result.
"""

import math
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

from .._core.arrays import Array, at_least, join, map_tree, reciprocal, select
from .._core.context import DONE, Context, Stage
from . import tolerances as tol
from .certificate.accurate import tiny
from .certificate.proof import dual_residual, is_dual_feasible
from .matrices.row_map import RowMap, adjoint, forward, least_squares_matrix
from .matrices.stack import stacked
from .problem.data import Problem, admissible, offsets, residuals, straight_rows, weigh
from .problem.real_layout import from_parts, to_parts
from .problem.scales import Scales
from .singletons import absorbed

_ROUNDS = "nappa|appapppa"
"""Each round drops noise (n), absorbs (a) or projects (p). The round "|" starts again from the
method's own multipliers, and the late rounds follow it."""
_RESTART = _ROUNDS.index("|")


class _Rows(NamedTuple):
    """The rows of A and then of C, at the method's point. Each field has shape (lanes, rows).

    Attributes:
        offset: The weighted residual, or C z - centre.
        slack: The row's distance from the boundary of its set. It is inf if the row may have no
            multiplier.
        radius: That of its disc or ball. It is the error for a row of A, and 0 for a half plane.
        weight: The row's weight, which is 1 for a constraint.
    """

    offset: Array
    slack: Array
    radius: Array
    weight: Array


class _Given(NamedTuple):
    """The data that stay fixed during a repair.

    Attributes:
        problem: The problem.
        scales: The sizes of its data.
        rows: Its rows at the method's point.
        dual: (lanes, rows). The method's own multipliers.
        value: (lanes,). What those would prove if their dual residual were 0.
    """

    problem: Problem
    scales: Scales
    rows: _Rows
    dual: Array
    value: Array


class _Repair(NamedTuple):
    """The state of the repair's loop.

    Attributes:
        phase: (lanes,). It is 0 until a lane is DONE.
        round: (lanes,). The index in `_ROUNDS` of the next round.
        dual: (lanes, rows). The multipliers so far.
        barred: (lanes, rows). The half planes to which a projection has given a multiplier of the
            wrong sign. A late projection no longer offers them a new one.
    """

    phase: Array
    round: Array
    dual: Array
    barred: Array


def _rows_at(ctx: Context, problem: Problem, z: Array, is_conflict: Array) -> _Rows:
    """Describe the rows at z.

    `is_conflict`, of shape (lanes, 1), marks the lanes whose multipliers are to be an infeasibility
    certificate, and which therefore may have none on the rows of A.
    """
    xp, weight = ctx.xp, weigh(problem, ctx.full((1, ctx.kind.m), 1))
    offset = weigh(problem, residuals(ctx, problem, z))
    size = problem.objective.pooled(ctx, xp.abs(offset))
    error = xp.max(size, axis=1, keepdims=True) + xp.zeros_like(size)
    of_A = _Rows(offset, xp.where((weight > 0) & ~is_conflict, error - size, xp.inf), error, weight)
    if (region := problem.region) is None:
        return of_A
    offset, radius = offsets(ctx, problem, z), region.half_width(ctx)
    if (straight := region.straight(ctx)) is not None:
        radius = xp.where(straight, 0.0, radius)
    slack, ones = at_least(xp, -region.excess(ctx, offset), 0.0), ctx.full((1, problem.C.rows), 1)
    return map_tree(lambda *both: join(xp, list(both), axis=1), of_A, (offset, slack, radius, ones))


def _pooled(ctx: Context, problem: Problem, sizes: Array) -> Array:
    """Give each row of A and of C the 2-norm of `sizes`, (lanes, rows), over its group or ball."""
    m = ctx.kind.m
    own = [] if problem.region is None else [problem.region.pooled(ctx, sizes[:, m:])]
    return join(ctx.xp, [problem.objective.pooled(ctx, sizes[:, :m]), *own], axis=1)


def _lagrangian(ctx: Context, problem: Problem, rows: _Rows, dual: Array) -> Array:
    """Return the bound, (lanes,), that the multipliers would prove if their dual residual were 0.

    This is the right side of (C3) in docs/certificate.md at the method's point. It is divided by
    the dual norm of the objective's multipliers, unless that is 0.
    """
    xp, m, size = ctx.xp, ctx.kind.m, ctx.xp.abs(dual)
    value = ctx.real(xp.vecdot(dual, rows.offset))
    if problem.region is not None:
        value = value - xp.sum(problem.region.cost(ctx, dual[:, m:], size[:, m:]), axis=1)
    total = problem.objective.dual_norm(ctx, size[:, :m])
    return value / xp.where(total > 0, total, 1.0)


def _through_moduli(ctx: Context, given: _Given, x: Array) -> Array:
    """Return |G| x as (lanes, rows), for the weighted rows G of A and C and a real x, (lanes,
    n).
    """
    moduli = [m for m in (given.scales.abs_A, given.scales.abs_C) if m is not None]
    return join(ctx.xp, [m.matvec(ctx, x) for m in moduli], axis=1) * given.rows.weight


def _worth(ctx: Context, given: _Given) -> Array:
    """Return the modulus of `given.value` at the scale of the method's multipliers, as (lanes,
    1).
    """
    total = given.problem.objective.dual_norm(ctx, ctx.xp.abs(given.dual[:, : ctx.kind.m]))
    return (ctx.xp.abs(given.value) * ctx.xp.where(total > 0, total, 1.0))[:, None]


def _without_noise(ctx: Context, given: _Given) -> Array:
    """Return the method's multipliers, with 0 for those that are only noise.

    A multiplier is measured by its largest term in the dual residual, once the columns are
    equilibrated. It is noise if that is a tiny share of the largest such term.
    """
    xp, scales, exponents = ctx.xp, given.scales, -ctx.xp.log2(given.scales.step)
    each = [m.row_exponents(ctx, exponents) for m in (scales.abs_A, scales.abs_C) if m is not None]
    pull = xp.abs(given.dual) * given.rows.weight * xp.exp(math.log(2) * join(xp, each, axis=1))
    noise = tol.noise_share(ctx.kind.eps) * xp.max(pull, axis=1, keepdims=True)
    return xp.where(_pooled(ctx, given.problem, pull) > noise, given.dual, 0.0)


def _projected(ctx: Context, given: _Given, old: _Repair, terms: Array) -> _Repair:
    """Move the multipliers to the nearest ones that have no dual residual.

    Let G be the weighted rows of A and C, y the multipliers, and D the diagonal matrix of the
    squares of `freedom`, which says how freely each multiplier may change. This solves

        G' D G p = G' y,

    and takes y - D G p. `terms`, of shape (lanes, n), are those of the present dual residual.
    """
    xp, eps, (problem, _, rows, *_), size = ctx.xp, ctx.kind.eps, given, ctx.xp.abs(old.dual)
    # With a multiplier of this size, a row would match the present terms of some component.
    rival = reciprocal(xp, _through_moduli(ctx, given, reciprocal(xp, terms)))
    # An active row is as free as its multiplier is large. In a late round an inactive row gets some
    # freedom too, which is limited by what it would cost the bound, and to a multiple of `rival`.
    affordable = tol.spare_share(eps) * _worth(ctx, given) / (rows.slack + rows.radius + tiny(ctx))
    spare = xp.minimum(affordable, tol.priority(eps) * rival)
    may_recruit = (old.round > _RESTART)[:, None] & ~old.barred
    freedom = _pooled(ctx, problem, size) + xp.where(may_recruit, spare, 0.0)
    freedom = freedom * reciprocal(xp, xp.max(freedom * rows.weight, axis=1, keepdims=True))

    matrices = [x for x in (problem.A, problem.C) if x is not None]
    matrix, straight = stacked(ctx, matrices), straight_rows(ctx, problem)
    weighted, freed = RowMap(matrix, rows.weight), RowMap(matrix, rows.weight * freedom)
    normal = least_squares_matrix(ctx, freed, xp.ones_like(size)[:, None, :], straight)
    solve = normal.solver(ctx, is_singular=True)

    def correct(dual: Array) -> Array:
        move = solve(adjoint(ctx, weighted, to_parts(ctx, dual)))[:, 0, :]
        change = from_parts(ctx, forward(ctx, freed, move)) * freedom
        if straight is not None:
            change = xp.where(straight, ctx.as_data(ctx.real(change)), change)
        return dual - change

    # Solve with iterative refinement, which reuses the one factorisation.
    dual = ctx.engine.repeat(normal.corrections, correct, old.dual)
    # A multiplier that the projection all but cancels was noise, and must become exactly 0.
    negligible = xp.maximum(tol.VANISHED * size, eps / ctx.kind.n * rival)
    dual = xp.where(xp.abs(dual) > negligible, dual, 0.0)
    allowed = admissible(ctx, problem, dual)
    return old._replace(dual=allowed, barred=old.barred | ((allowed == 0) & (dual != 0)))


def _absorbed(ctx: Context, rtol: Array, given: _Given, old: _Repair, residual: Array) -> _Repair:
    """Move the dual residual, (lanes, n), into the singleton rows where the bound can afford it."""
    xp, rows, size = ctx.xp, given.rows, _pooled(ctx, given.problem, ctx.xp.abs(old.dual))
    # A change may cost the bound a quarter of the tolerance. An early round gives no inactive row a
    # multiplier.
    allowed = _worth(ctx, given) * (rtol / 4)
    is_usable = (size > 0) | (rows.slack == 0) | (old.round > _RESTART)[:, None]

    def loss_of(change: Array) -> Array:
        """Estimate what a change of this size in each multiplier costs the bound, or return inf.

        The cost is the change times the row's slack, and more if the multiplier turns away from the
        direction of the row's offset.
        """
        loss = change * (rows.slack + rows.radius * (change / (size + change)))
        return xp.where(is_usable & (loss <= allowed), loss, xp.inf)

    return old._replace(dual=absorbed(ctx, given.problem, old.dual, residual, loss_of))


def _round(ctx: Context, rtol: Array, given: _Given, old: _Repair) -> _Repair:
    """Test the multipliers, and then finish, restart or take the next round in each lane."""
    xp, (problem, scales, rows, *_) = ctx.xp, given
    residual, terms = dual_residual(ctx, problem, scales, old.dual, xp.abs(old.dual))
    # Only the late rounds allow for underflow, so that the early ones remove what it would hide.
    underflow = ctx.as_real(old.round > _RESTART)[:, None] * tiny(ctx)
    is_feasible = is_dual_feasible(ctx, residual, terms + underflow)
    is_early, is_repaired = (old.round > 0) & (old.round <= _RESTART), xp.all(is_feasible, axis=1)
    # If the active rows cannot remove the dual residual, a projection shrinks all their multipliers
    # to noise. So an early success counts only if it has kept the bound.
    holds = _lagrangian(ctx, problem, rows, old.dual) >= given.value * (1 - rtol / 4)
    is_done = (is_repaired & (holds | ~is_early)) | (old.round == len(_ROUNDS))
    restarts = is_early & (is_repaired | (old.round == _RESTART)) & ~is_done

    # Take the kind of round that is due in each lane.
    rounds = {
        "n": lambda: old._replace(dual=_without_noise(ctx, given)),
        "p": lambda: _projected(ctx, given, old, terms),
    }
    if problem.C is not None or ctx.kind.matrix_free:
        rounds["a"] = lambda: _absorbed(ctx, rtol, given, old, xp.where(is_feasible, 0.0, residual))
    new = old
    for letter, take in rounds.items():
        is_due = reduce(or_, [old.round == k for k, x in enumerate(_ROUNDS) if x == letter])
        new = ctx.engine.where_needed(is_due & ~is_done & ~restarts, take, new)
    return _Repair(
        phase=xp.where(is_done, DONE, old.phase),
        round=xp.where(restarts, _RESTART, old.round) + 1,
        dual=select(xp, restarts, given.dual, new.dual),
        barred=new.barred & ~restarts[:, None],
    )


def repaired(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    rtol: Array,
    z: Array,
    dual: Array,
    wanted: Array,
) -> Array:
    """Return the multipliers, (lanes, rows), repaired in those `wanted` lanes that need it.

    z is the method's point, and `rtol` limits how much of the bound the repair may give up.
    """
    xp, dual = ctx.xp, admissible(ctx, problem, dual)
    rows = _rows_at(ctx, problem, z, xp.all(dual[:, : ctx.kind.m] == 0, axis=1, keepdims=True))
    given = _Given(problem, scales, rows, dual, _lagrangian(ctx, problem, rows, dual))
    first, barred = ctx.integers(wanted.shape, 0), xp.zeros_like(dual, dtype=xp.bool)
    lane_bytes = 8 * ctx.kind.rows * ctx.kind.number_bytes
    lane_bytes += sum(x.step_bytes(ctx) for x in (problem.A, problem.C) if x is not None)
    stage = Stage(partial(_round, ctx, rtol), given, lane_bytes if ctx.engine.can_look else 0)
    return ctx.engine.run([stage], _Repair(xp.where(wanted, first, DONE), first, dual, barred)).dual
