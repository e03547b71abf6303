"""Repair a method's multipliers, so that they are dual feasible to the certificate's standard.

The certificate asks that each component of the dual residual r = A^H (w y_A) + C^H y_C be within a
few roundings of its own terms. A method's multipliers are accurate only beside the largest terms,
so a component with few or small terms can fail although the point is optimal. Two kinds of round
remove r:

- *Absorb.* A singleton row, such as a bound on one unknown, takes that unknown's component of r
  into its own multiplier. This costs the bound no more than r times the row's slack.
- *Project.* The multipliers take the least change, relative to their own sizes, that removes r.

The early rounds set the multipliers that are noise to 0, and keep the active set. If they fail, the
late rounds start again, and let idle rows take small multipliers too. Nothing here is trusted: the
certificate judges the result.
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
    """What the repair needs to know of each row of A and then of C, at the method's point."""

    offset: Array  # the weighted residual, or C z - centre
    slack: Array  # its distance from the edge of its set; inf if it may have no multiplier
    radius: Array  # of its disc or ball, which for a row of A is the error; 0 for a half plane
    weight: Array


class _Given(NamedTuple):
    problem: Problem
    scales: Scales
    rows: _Rows
    dual: Array  # the method's own
    value: Array  # what that would prove if its dual residual were 0


class _Repair(NamedTuple):
    phase: Array
    round: Array
    dual: Array
    barred: Array  # half planes whose multipliers a projection has given the wrong sign


def _rows_at(ctx: Context, problem: Problem, z: Array, is_conflict: Array) -> _Rows:
    """Describe the rows at z. `is_conflict` marks the lanes whose multipliers are to prove
    infeasibility, and which therefore may have none on the rows of A.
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
    """Give each row of A and of C the norm of the rows with which it is bounded."""
    m = ctx.kind.m
    own = [] if problem.region is None else [problem.region.pooled(ctx, sizes[:, m:])]
    return join(ctx.xp, [problem.objective.pooled(ctx, sizes[:, :m]), *own], axis=1)


def _lagrangian(ctx: Context, problem: Problem, rows: _Rows, dual: Array) -> Array:
    """Return what the multipliers would prove if the dual residual were 0."""
    xp, m, size = ctx.xp, ctx.kind.m, ctx.xp.abs(dual)
    value = ctx.real(xp.vecdot(dual, rows.offset))
    if problem.region is not None:
        value = value - xp.sum(problem.region.cost(ctx, dual[:, m:], size[:, m:]), axis=1)
    total = problem.objective.dual_norm(ctx, size[:, :m])
    return value / xp.where(total > 0, total, 1.0)


def _through_moduli(ctx: Context, given: _Given, x: Array) -> Array:
    """Return |G| x, for the weighted rows G of A and of C."""
    moduli = [m for m in (given.scales.abs_A, given.scales.abs_C) if m is not None]
    return join(ctx.xp, [m.matvec(ctx, x) for m in moduli], axis=1) * given.rows.weight


def _worth(ctx: Context, given: _Given) -> Array:
    """Return the proof's value for multipliers of the method's own scale, as (lanes, 1)."""
    total = given.problem.objective.dual_norm(ctx, ctx.xp.abs(given.dual[:, : ctx.kind.m]))
    return (ctx.xp.abs(given.value) * ctx.xp.where(total > 0, total, 1.0))[:, None]


def _without_noise(ctx: Context, given: _Given) -> Array:
    """A multiplier pulls by its largest term in the dual residual, in columns of one scale."""
    xp, scales, exponents = ctx.xp, given.scales, -ctx.xp.log2(given.scales.step)
    each = [m.row_exponents(ctx, exponents) for m in (scales.abs_A, scales.abs_C) if m is not None]
    pull = xp.abs(given.dual) * given.rows.weight * xp.exp(math.log(2) * join(xp, each, axis=1))
    noise = tol.noise_share(ctx.kind.eps) * xp.max(pull, axis=1, keepdims=True)
    return xp.where(_pooled(ctx, given.problem, pull) > noise, given.dual, 0.0)


def _projected(ctx: Context, given: _Given, old: _Repair, terms: Array) -> _Repair:
    """Return the nearest multipliers with no dual residual.

    With G the weighted rows and D the squares of how freely each multiplier may change, this solves
    G' D G p = G' y, and takes y - D G p.
    """
    xp, eps, (problem, _, rows, *_), size = ctx.xp, ctx.kind.eps, given, ctx.xp.abs(old.dual)
    # With this multiplier, a row would rival the present terms of some component.
    rival = reciprocal(xp, _through_moduli(ctx, given, reciprocal(xp, terms)))
    # An idle row may take a multiplier that is small beside that, and costs the bound little.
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

    dual = ctx.engine.repeat(normal.corrections, correct, old.dual)
    # What one projection all but cancels was noise, and must be exactly 0.
    negligible = xp.maximum(tol.VANISHED * size, eps / ctx.kind.n * rival)
    dual = xp.where(xp.abs(dual) > negligible, dual, 0.0)
    allowed = admissible(ctx, problem, dual)
    return old._replace(dual=allowed, barred=old.barred | ((allowed == 0) & (dual != 0)))


def _absorbed(ctx: Context, rtol: Array, given: _Given, old: _Repair, residual: Array) -> _Repair:
    xp, rows, size = ctx.xp, given.rows, _pooled(ctx, given.problem, ctx.xp.abs(old.dual))
    # The proof may lose a share of the tolerance. An early round gives no idle row a multiplier.
    allowed = _worth(ctx, given) * (rtol / 4)
    is_usable = (size > 0) | (rows.slack == 0) | (old.round > _RESTART)[:, None]

    def loss_of(change: Array) -> Array:
        """A multiplier loses its row's slack, and more if it turns away from the row's offset."""
        loss = change * (rows.slack + rows.radius * (change / (size + change)))
        return xp.where(is_usable & (loss <= allowed), loss, xp.inf)

    return old._replace(dual=absorbed(ctx, given.problem, old.dual, residual, loss_of))


def _round(ctx: Context, rtol: Array, given: _Given, old: _Repair) -> _Repair:
    """Take one round, unless the last has done the work."""
    xp, (problem, scales, rows, *_) = ctx.xp, given
    residual, terms = dual_residual(ctx, problem, scales, old.dual, xp.abs(old.dual))
    is_feasible = is_dual_feasible(ctx, residual, terms)
    is_early, is_repaired = (old.round > 0) & (old.round <= _RESTART), xp.all(is_feasible, axis=1)
    # If the active rows cannot remove the residual, a projection shrinks them all to noise.
    holds = _lagrangian(ctx, problem, rows, old.dual) >= given.value * (1 - rtol / 4)
    is_done = (is_repaired & (holds | ~is_early)) | (old.round == len(_ROUNDS))
    restarts = is_early & (is_repaired | (old.round == _RESTART)) & ~is_done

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
    """Return the multipliers, repaired in those of the wanted lanes that need it."""
    xp, dual = ctx.xp, admissible(ctx, problem, dual)
    rows = _rows_at(ctx, problem, z, xp.all(dual[:, : ctx.kind.m] == 0, axis=1, keepdims=True))
    given = _Given(problem, scales, rows, dual, _lagrangian(ctx, problem, rows, dual))
    first, barred = ctx.integers(wanted.shape, 0), xp.zeros_like(dual, dtype=xp.bool)
    lane_bytes = 8 * ctx.kind.rows * ctx.kind.number_bytes
    lane_bytes += sum(x.step_bytes(ctx) for x in (problem.A, problem.C) if x is not None)
    stage = Stage(partial(_round, ctx, rtol), given, lane_bytes if ctx.engine.can_look else 0)
    return ctx.engine.run([stage], _Repair(xp.where(wanted, first, DONE), first, dual, barred)).dual
