"""Repair a method's multipliers, so that they are dual feasible to the certificate's standard.

The certificate asks that each component of the dual residual r = A^H (w y) + C^H v be within a few
roundings of its own terms, by (C14) in docs/certificate.md. A method's multipliers are accurate
only relative to the largest terms, so a component with few or small terms can fail although the
point is optimal. Two kinds of step remove r:

- *Absorb.* A singleton row, such as a bound on one unknown, takes that unknown's component of r
  into its own multiplier. This lowers the bound by about r times the row's slack.
- *Project.* The multipliers take the least change, relative to their own sizes, that removes r.

The early steps set the multipliers that are only round-off to 0, and keep the active set. If they
fail, the late steps start again, and let inactive rows take small multipliers too. The repair runs
between a method and the certificate, and nothing in it is trusted: the certificate checks the
result.
"""

import math
from functools import partial, reduce
from operator import or_
from typing import NamedTuple

from .._core.arrays import Array, at_least, broadcast_concat, map_tree, reciprocal, select
from .._core.context import DONE, Context, Stage
from . import tolerances as tol
from .certificate.accurate import underflow_threshold
from .certificate.proof import dual_residual, is_dual_feasible
from .matrices.row_map import RowMap, adjoint, forward, least_squares_normal
from .matrices.stack import stack_matrices
from .problem.data import (
    Problem,
    admissible_dual,
    apply_weights,
    linear_row_mask,
    offsets,
    residuals,
)
from .problem.real_layout import from_components, to_components
from .problem.scales import Scales
from .singletons import absorb_dual_residual

_STEP_SEQUENCE = "nappa|appapppa"
"""Each step drops negligible multipliers (n), absorbs (a) or projects (p). The step "|" starts
again from the method's own multipliers, and the late steps follow it. The test after each step ends
the repair as soon as it succeeds. Absorbing is cheap, so it comes first. Projections are repeated
because each can set multipliers to 0, which leaves a new dual residual.
"""
_RESTART_INDEX = _STEP_SEQUENCE.index("|")


class _Rows(NamedTuple):
    """The rows of A and then of C, at the method's point. Each field has shape (lanes, rows).

    Attributes:
        offset: The weighted residual, or C z - centre.
        slack: The row's distance from the boundary of its set, or 0 if it lies outside. It is inf
            if the row may have no multiplier.
        radius: That of its disc or ball. It is the error for a row of A, and 0 for a half plane.
        weight: The row's weight, which is 1 for a constraint.
    """

    offset: Array
    slack: Array
    radius: Array
    weight: Array


class _RepairData(NamedTuple):
    """The data that stay fixed during a repair.

    Attributes:
        problem: The problem.
        scales: The sizes of its data.
        rows: Its rows at the method's point.
        dual: (lanes, rows). The method's own multipliers.
        lagrangian: (lanes,). What those would prove if their dual residual were 0.
    """

    problem: Problem
    scales: Scales
    rows: _Rows
    dual: Array
    lagrangian: Array


class _RepairState(NamedTuple):
    """The state of the repair's loop.

    Attributes:
        phase: (lanes,). It is 0 until a lane is DONE.
        step_index: (lanes,). The index in `_STEP_SEQUENCE` of the next step.
        dual: (lanes, rows). The multipliers so far.
        is_excluded: (lanes, rows). The half planes to which a projection has given a multiplier of
            the wrong sign. A late projection no longer gives them a new one.
    """

    phase: Array
    step_index: Array
    dual: Array
    is_excluded: Array


def _rows_at(ctx: Context, problem: Problem, z: Array, proves_infeasible: Array) -> _Rows:
    """Describe the rows at z.

    `proves_infeasible`, of shape (lanes, 1), marks the lanes whose multipliers are to be an
    infeasibility certificate, and which therefore may have none on the rows of A.
    """
    xp, weight = ctx.xp, apply_weights(problem, ctx.full((1, ctx.kind.m), 1))
    offset = apply_weights(problem, residuals(ctx, problem, z))
    size = problem.objective.group_norm_per_row(ctx, xp.abs(offset))
    error = xp.max(size, axis=1, keepdims=True) + xp.zeros_like(size)
    slack = xp.where((weight > 0) & ~proves_infeasible, error - size, xp.inf)
    objective_rows = _Rows(offset, slack, error, weight)
    if (feasible_set := problem.feasible_set) is None:
        return objective_rows
    offset, radius = offsets(ctx, problem, z), feasible_set.half_width(ctx)
    if (is_linear := feasible_set.linear_mask(ctx)) is not None:
        radius = xp.where(is_linear, 0.0, radius)
    slack = at_least(xp, -feasible_set.excess(ctx, offset), 0.0)
    constraint_rows = (offset, slack, radius, ctx.full((1, problem.C.rows), 1))
    return map_tree(
        lambda *pair: broadcast_concat(xp, list(pair), axis=1), objective_rows, constraint_rows
    )


def _group_norm_per_row(ctx: Context, problem: Problem, sizes: Array) -> Array:
    """Give each row of A and of C the 2-norm of `sizes`, (lanes, rows), over its group or ball."""
    m = ctx.kind.m
    norms = [problem.objective.group_norm_per_row(ctx, sizes[:, :m])]
    if problem.feasible_set is not None:
        norms.append(problem.feasible_set.group_norm_per_row(ctx, sizes[:, m:]))
    return broadcast_concat(ctx.xp, norms, axis=1)


def _lagrangian(ctx: Context, problem: Problem, rows: _Rows, dual: Array) -> Array:
    """Return the bound, (lanes,), that the multipliers would prove if their dual residual were 0.

    This is the right side of (C3) in docs/certificate.md at the method's point. It is divided by
    the dual norm of the objective's multipliers, unless that is 0.
    """
    xp, m, size = ctx.xp, ctx.kind.m, ctx.xp.abs(dual)
    value = ctx.real(xp.vecdot(dual, rows.offset))
    if problem.feasible_set is not None:
        support = problem.feasible_set.support_per_row(ctx, dual[:, m:], size[:, m:])
        value = value - xp.sum(support, axis=1)
    dual_norm = problem.objective.dual_norm(ctx, size[:, :m])
    return value / xp.where(dual_norm > 0, dual_norm, 1.0)


def _abs_matvec(ctx: Context, data: _RepairData, x: Array) -> Array:
    """Return |G| x for the weighted rows G of A and C: from a real (lanes, n) to (lanes, rows)."""
    moduli = [m for m in (data.scales.abs_A, data.scales.abs_C) if m is not None]
    return broadcast_concat(ctx.xp, [m.matvec(ctx, x) for m in moduli], axis=1) * data.rows.weight


def _unnormalised_bound(ctx: Context, data: _RepairData) -> Array:
    """Return `|data.lagrangian|` at the scale of the method's multipliers, as (lanes, 1)."""
    dual_norm = data.problem.objective.dual_norm(ctx, ctx.xp.abs(data.dual[:, : ctx.kind.m]))
    return (ctx.xp.abs(data.lagrangian) * ctx.xp.where(dual_norm > 0, dual_norm, 1.0))[:, None]


def _drop_negligible(ctx: Context, data: _RepairData) -> Array:
    """Return the method's multipliers, with 0 for those that are only round-off.

    A multiplier is measured by its largest term in the dual residual, once the columns are
    equilibrated. It is round-off if that is a tiny fraction of the largest such term.
    """
    xp, scales, exponents = ctx.xp, data.scales, -ctx.xp.log2(data.scales.column_scale)
    row_exponents = [
        m.row_exponents(ctx, exponents) for m in (scales.abs_A, scales.abs_C) if m is not None
    ]
    largest_entry = xp.exp(math.log(2) * broadcast_concat(xp, row_exponents, axis=1))
    largest_term = xp.abs(data.dual) * data.rows.weight * largest_entry
    fraction = tol.negligible_dual_fraction(ctx.kind.eps)
    threshold = fraction * xp.max(largest_term, axis=1, keepdims=True)
    is_kept = _group_norm_per_row(ctx, data.problem, largest_term) > threshold
    return xp.where(is_kept, data.dual, 0.0)


def _project(ctx: Context, data: _RepairData, old: _RepairState, terms: Array) -> _RepairState:
    """Move the multipliers to the nearest ones that have no dual residual.

    Let G be the weighted rows of A and C, and D the diagonal matrix of the squares of `freedom`,
    which says how freely each multiplier may change. This solves

        G^H D G move = G^H dual,

    and takes dual - D G move. `terms`, of shape (lanes, n), are those of the present dual residual.
    """
    xp, eps, problem, rows = ctx.xp, ctx.kind.eps, data.problem, data.rows
    size = xp.abs(old.dual)
    # With a multiplier of this size, a row's terms would be comparable to the present terms in some
    # component of the dual residual, and larger in none.
    matching_size = reciprocal(xp, _abs_matvec(ctx, data, reciprocal(xp, terms)))
    # A row is as free as its multiplier is large. In a late step a row with no multiplier gets some
    # freedom too, up to a multiple of `matching_size` and up to what the bound can afford. A unit
    # multiplier lowers the bound by about the slack, and by more, on the scale of the radius, if
    # it points the wrong way.
    max_affordable = (
        tol.inactive_row_freedom(eps)
        * _unnormalised_bound(ctx, data)
        / (rows.slack + rows.radius + underflow_threshold(ctx))
    )
    inactive_freedom = xp.minimum(max_affordable, tol.max_weight_ratio(eps) * matching_size)
    may_activate = (old.step_index > _RESTART_INDEX)[:, None] & ~old.is_excluded
    inactive_freedom = xp.where(may_activate, inactive_freedom, 0.0)
    freedom = _group_norm_per_row(ctx, problem, size) + inactive_freedom
    freedom = freedom * reciprocal(xp, xp.max(freedom * rows.weight, axis=1, keepdims=True))

    matrices = [x for x in (problem.A, problem.C) if x is not None]
    matrix, is_linear = stack_matrices(ctx, matrices), linear_row_mask(ctx, problem)
    weighted_rows, scaled_rows = RowMap(matrix, rows.weight), RowMap(matrix, rows.weight * freedom)
    normal = least_squares_normal(ctx, scaled_rows, xp.ones_like(size)[:, None, :], is_linear)
    solve = normal.factorise(ctx, is_singular=True)

    def correct(dual: Array) -> Array:
        move = solve(adjoint(ctx, weighted_rows, to_components(ctx, dual)))[:, 0, :]
        change = from_components(ctx, forward(ctx, scaled_rows, move)) * freedom
        if is_linear is not None:
            change = xp.where(is_linear, ctx.as_data(ctx.real(change)), change)
        return dual - change

    # Solve with iterative refinement, which reuses the one factorisation.
    dual = ctx.engine.repeat(normal.correction_steps, correct, old.dual)
    # A multiplier that the projection all but cancels was round-off, and must become exactly 0.
    negligible = xp.maximum(tol.NEGLIGIBLE_FRACTION * size, eps / ctx.kind.n * matching_size)
    dual = xp.where(xp.abs(dual) > negligible, dual, 0.0)
    new_dual = admissible_dual(ctx, problem, dual)
    has_wrong_sign = (new_dual == 0) & (dual != 0)
    return old._replace(dual=new_dual, is_excluded=old.is_excluded | has_wrong_sign)


def _absorb(
    ctx: Context, rtol: Array, data: _RepairData, old: _RepairState, residual: Array
) -> _RepairState:
    """Move the dual residual, (lanes, n), into the singleton rows where the bound can afford it."""
    xp, rows = ctx.xp, data.rows
    size = _group_norm_per_row(ctx, data.problem, ctx.xp.abs(old.dual))
    # A change may cost the bound a quarter of the tolerance. An early step gives no inactive row a
    # multiplier.
    max_loss = _unnormalised_bound(ctx, data) * (rtol / 4)
    is_usable = (size > 0) | (rows.slack == 0) | (old.step_index > _RESTART_INDEX)[:, None]

    def estimate_loss(change: Array) -> Array:
        """Estimate what a change of this size in each multiplier costs the bound, or return inf.

        The cost is the change times the row's slack, and more if the multiplier turns away from the
        direction of the row's offset.
        """
        loss = change * (rows.slack + rows.radius * (change / (size + change)))
        return xp.where(is_usable & (loss <= max_loss), loss, xp.inf)

    dual = absorb_dual_residual(ctx, data.problem, old.dual, residual, estimate_loss)
    return old._replace(dual=dual)


def _repair_step(ctx: Context, rtol: Array, data: _RepairData, old: _RepairState) -> _RepairState:
    """Test the multipliers, and then finish, restart or take the next step in each lane."""
    xp, problem, scales, rows = ctx.xp, data.problem, data.scales, data.rows
    residual, terms = dual_residual(ctx, problem, scales, old.dual, xp.abs(old.dual))
    # Only the late steps allow for underflow, so that the early ones remove what it would hide.
    underflow = ctx.as_real(old.step_index > _RESTART_INDEX)[:, None] * underflow_threshold(ctx)
    is_feasible = is_dual_feasible(ctx, residual, terms + underflow)
    # `step_index` is that of the next step, so this marks the multipliers from an early step.
    is_early = (old.step_index > 0) & (old.step_index <= _RESTART_INDEX)
    is_repaired = xp.all(is_feasible, axis=1)
    # If the active rows cannot remove the dual residual, a projection shrinks all their multipliers
    # to round-off. So an early success counts only if it has kept the bound.
    keeps_bound = _lagrangian(ctx, problem, rows, old.dual) >= data.lagrangian * (1 - rtol / 4)
    is_done = (is_repaired & (keeps_bound | ~is_early)) | (old.step_index == len(_STEP_SEQUENCE))
    restarts = is_early & (is_repaired | (old.step_index == _RESTART_INDEX)) & ~is_done

    # Take the kind of step that is due in each lane.
    steps = {
        "n": lambda: old._replace(dual=_drop_negligible(ctx, data)),
        "p": lambda: _project(ctx, data, old, terms),
    }
    if problem.C is not None or ctx.kind.matrix_free:  # the identity's rows are singletons too
        steps["a"] = lambda: _absorb(ctx, rtol, data, old, xp.where(is_feasible, 0.0, residual))
    new = old
    for letter, take_step in steps.items():
        indices = [k for k, x in enumerate(_STEP_SEQUENCE) if x == letter]
        is_due = reduce(or_, [old.step_index == k for k in indices])
        new = ctx.engine.where_needed(is_due & ~is_done & ~restarts, take_step, new)
    return _RepairState(
        phase=xp.where(is_done, DONE, old.phase),
        step_index=xp.where(restarts, _RESTART_INDEX, old.step_index) + 1,
        dual=select(xp, restarts, data.dual, new.dual),
        is_excluded=new.is_excluded & ~restarts[:, None],
    )


def repair_multipliers(
    ctx: Context,
    problem: Problem,
    scales: Scales,
    rtol: Array,
    z: Array,
    dual: Array,
    selected: Array,
) -> Array:
    """Return the multipliers, (lanes, rows), repaired in those `selected` lanes that need it.

    z is the method's point. `rtol` limits how much of the bound the early steps may give up. If
    every step fails, the last multipliers are returned, and the certificate will refuse them.
    """
    xp, dual = ctx.xp, admissible_dual(ctx, problem, dual)
    rows = _rows_at(ctx, problem, z, xp.all(dual[:, : ctx.kind.m] == 0, axis=1, keepdims=True))
    data = _RepairData(problem, scales, rows, dual, _lagrangian(ctx, problem, rows, dual))
    zeros, is_excluded = ctx.full_int(selected.shape, 0), xp.zeros_like(dual, dtype=xp.bool)
    lane_bytes = 8 * ctx.kind.rows * ctx.kind.entry_bytes
    lane_bytes += sum(x.step_bytes(ctx) for x in (problem.A, problem.C) if x is not None)
    step = partial(_repair_step, ctx, rtol)
    stage = Stage(step, data, lane_bytes if ctx.engine.can_read_values else 0)
    start = _RepairState(xp.where(selected, zeros, DONE), zeros, dual, is_excluded)
    return ctx.engine.run([stage], start).dual
