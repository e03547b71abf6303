"""Turn the last point on the central path into an answer that the certificate can accept.

On the path every row has a nonzero multiplier, and equalities hold only as closely as the gap. This
module sets the multipliers of the inactive rows to 0. With one more normal matrix, it then makes
the others dual feasible again, and moves x onto the equalities. The notation is that of `step.py`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ..._core.arrays import Array, component_norm
from ..._core.context import DONE, Context, Stage
from .. import tolerances as tol
from ..constraints.block import Cones
from ..matrices.row_map import adjoint, forward, least_squares_normal
from ..problem.real_layout import from_components
from .cone import ConePair
from .cone_layout import ConeLayout
from .start import Formulation
from .step import Iterate
from .system import concat_blocks

# The rounds of `_make_dual_feasible`. The last two run only if the active rows alone give no
# acceptable multipliers.
_ACTIVE_ROWS, _ALL_ROWS, _ALL_ROWS_AGAIN = range(3)


class InteriorAnswer(NamedTuple):
    """The answer of the interior method, in preconditioned coordinates.

    Attributes:
        x: The real unknowns, as (lanes, unknowns).
        dual: The multiplier of each row, as (lanes, rows) in the data's type.
        bound_fraction: The fraction of the lower bound that each row carries, as (lanes, rows). It
            is 0 for an inactive row, and 2 for an equality. The rows of `Result.basis` are those
            with the largest fractions.
    """

    x: Array
    dual: Array
    bound_fraction: Array


class _ClassifiedRows(NamedTuple):
    """The rows at the end of the path. A number for each row has shape (lanes, 1, rows).

    Attributes:
        multipliers: y, as (lanes, components, rows).
        width: How far the row may be from its target: slope e plus the constraint's half width.
        weight: How readily `_make_dual_feasible` changes the row's multiplier, usually p / width.
        bound_fraction: The row's fraction of the lower bound, p width / e. It is 2 for an equality.
        is_active: Whether the row keeps its multiplier.
        is_equality: Whether the row is an equality. None without constraints.
        seems_infeasible: Whether the multipliers have diverged, which suggests that the constraints
            are infeasible, as (lanes,). None without constraints.
    """

    multipliers: Array
    width: Array
    weight: Array
    bound_fraction: Array
    is_active: Array
    is_equality: Array
    seems_infeasible: Array


class _CorrectionState(NamedTuple):
    """The state of the loop over `_make_dual_feasible`.

    Attributes:
        phase: (lanes,). It is DONE once a lane needs no further round.
        round: The number of the next round, as (lanes,).
        x: The real unknowns, as (lanes, unknowns).
        multipliers: y, as (lanes, components, rows).
        weight: The weight of each row, as (lanes, 1, rows). An inactive row's is 0 at first.
        drop_tolerance: The modulus below which a multiplier is set to 0, since its row is inactive
            after all.
    """

    phase: Array
    round: Array
    x: Array
    multipliers: Array
    weight: Array
    drop_tolerance: Array


def _classify_rows(
    ctx: Context, layout: ConeLayout, formulation: Formulation, final_iterate: Iterate
) -> _ClassifiedRows:
    """Decide which rows are active at the end of the path, and give each its weight."""
    xp, feasible_set, cone_count = ctx.xp, formulation.feasible_set, layout.cone_count
    error, shift_cost = final_iterate.error, final_iterate.shift_cost

    def join_blocks(block_values: Callable[[Cones, ConePair], Array]) -> Array:
        by_block = zip(layout.cones, final_iterate.pairs, strict=True)
        return concat_blocks(ctx, [block_values(cones, pair) for cones, pair in by_block])

    p = join_blocks(lambda cones, pair: cones.per_row(ctx, pair.dual[:, :1, :]))
    multipliers = join_blocks(lambda cones, pair: cones.multipliers(ctx, pair.dual))
    width = formulation.slope * error
    if feasible_set is not None:
        half_width, is_linear = feasible_set.half_width(ctx), feasible_set.linear_mask(ctx)
        # The distance to an open side is arbitrary, so it is no measure of a half plane's width.
        if is_linear is not None:
            half_width = xp.where(is_linear, xp.minimum(half_width, error[:, 0, :]), half_width)
        width = width + half_width[:, None, :]
    # By complementarity, a row's bound fraction times its relative slack, (t - |u|) / width, is
    # about mu / e. The smaller of the two is tending to 0, so compare the first with sqrt(mu / e).
    bound_fraction = p * width / error
    relative_mu = final_iterate.gap / (cone_count * error)
    is_active = bound_fraction > tol.ACTIVE_THRESHOLD_FACTOR * xp.sqrt(relative_mu)
    if feasible_set is None:
        return _ClassifiedRows(multipliers, width, p / width, bound_fraction, is_active, None, None)
    # An infeasibility certificate has no multipliers on the rows of A. It keeps the constraints
    # that carry more than a negligible fraction of the shifts' cost, or a bound fraction above 1.
    seems_infeasible = shift_cost > tol.INFEASIBLE_SHIFT_COST
    shift = join_blocks(lambda cones, pair: cones.per_row(ctx, pair.shift))
    carries_cost = p * shift > tol.NEGLIGIBLE_FRACTION / cone_count * shift_cost
    is_significant = carries_cost | (bound_fraction > 1)
    is_equality = (width == 0) & ~seems_infeasible
    return _ClassifiedRows(
        multipliers,
        width,
        weight=p / (width + xp.where(seems_infeasible, shift, 0.0)),
        bound_fraction=xp.where(is_equality, 2.0, bound_fraction),
        is_active=xp.where(
            seems_infeasible,
            is_significant & (ctx.arange(ctx.kind.rows) >= ctx.kind.m),
            is_active | is_equality,
        ),
        is_equality=is_equality,
        seems_infeasible=seems_infeasible[:, 0, 0],
    )


def _is_gap_preserved(
    ctx: Context,
    layout: ConeLayout,
    formulation: Formulation,
    final_iterate: Iterate,
    x: Array,
    y: Array,
) -> Array:
    """Mark the lanes in which the multipliers y still prove that x is as nearly optimal as asked.

    Let `norm_sum` be the sum of the norms of the objective's multipliers. Dual feasible y give the
    lower bound (y . u - support function) / norm_sum, as in equation (2) of docs/method.md.
    `scaled_gap` is `norm_sum` times the distance from that bound up to the error.
    """
    xp, program, y_moduli = ctx.xp, formulation.program, component_norm(ctx.xp, y)
    feasible_set, error = formulation.feasible_set, final_iterate.error
    residual = forward(ctx, program.rows, x) - formulation.target
    m = layout.objective.rows
    norm_sum = xp.sum(layout.objective.size(ctx, y[:, :, :m]), axis=(1, 2))
    if feasible_set is not None:  # in a search for a feasible point, the error widens all rows
        norm_sum = norm_sum + xp.vecdot(y_moduli[:, :, m:], formulation.slope[:, :, m:])[:, 0]
    scaled_gap = norm_sum * error[:, 0, 0] - xp.sum(y * residual, axis=(1, 2))
    rtol = program.rtol / tol.INTERIOR_SAFETY_FACTOR
    allowed_gap = (rtol * error + program.atol + final_iterate.gap)[:, 0, 0]
    if feasible_set is not None:
        support = feasible_set.support_per_row(ctx, from_components(ctx, y), y_moduli[:, 0, :])
        scaled_gap = scaled_gap + xp.sum(support, axis=1)
    # If an active row was dropped by mistake, all the multipliers shrink to round-off or to 0.
    return (scaled_gap < allowed_gap * norm_sum) & (norm_sum > tol.NEGLIGIBLE_FRACTION)


def _make_dual_feasible(
    ctx: Context,
    layout: ConeLayout,
    data: tuple[Formulation, Iterate, _ClassifiedRows],
    old: _CorrectionState,
) -> _CorrectionState:
    """Take one round of corrections that make y dual feasible, and make x meet the equalities.

    The changes are the least in the norms that the diagonal matrix D of the weights defines. With r
    the residuals of the equalities, and 0 in the other rows, each correction solves

        M' D M [q1, q2] = M' [y, D r],    and then takes    y - D M q1    and    x - q2.

    The first round uses only the active rows. If that leaves a dual residual above round-off, or
    loses the gap, two more rounds start from the path's own multipliers on all rows.
    """
    xp, eps, (formulation, final_iterate, classified) = ctx.xp, ctx.kind.eps, data
    rows, weight, is_equality = formulation.program.rows, old.weight, classified.is_equality
    is_linear = None
    if formulation.feasible_set and ctx.kind.complex_z:
        is_linear = formulation.feasible_set.linear_mask(ctx)
    if is_equality is not None:
        # An equality has no width, so it gets a weight far above that of all other rows together.
        other_weights = xp.sum(xp.where(is_equality, 0.0, weight), axis=2, keepdims=True)
        weight = xp.where(is_equality, tol.max_weight_ratio(eps) * other_weights, weight)
    # Factorise M' D M. The norms of the weighted columns give the scale of the round-off in M' y.
    normal = least_squares_normal(ctx, rows, weight, is_linear)
    column_norms, solve = xp.sqrt(normal.diagonal(ctx)), normal.factorise(ctx)
    if is_linear is not None:
        # The multiplier of a half plane has no imaginary component.
        weight = xp.concat([weight, xp.where(is_linear[:, None, :], 0.0, weight)], axis=1)

    def correct(state: tuple[Array, Array]) -> tuple[Array, Array]:
        x, y = state
        y = rhs = xp.where(component_norm(xp, y) < old.drop_tolerance, 0.0, y)
        if is_equality is not None:
            residual = forward(ctx, rows, x) - formulation.target
            rhs = xp.concat([y, xp.where(is_equality, weight * residual, 0.0)], axis=1)
        corrections = solve(adjoint(ctx, rows, rhs))
        if is_equality is not None:
            x = x - xp.where(xp.isfinite(corrections[:, 1, :]), corrections[:, 1, :], 0.0)
        return x, y - weight * forward(ctx, rows, corrections[:, 0, :])

    # Correct several times with the one factorisation, and judge the result.
    x, y = ctx.engine.repeat(normal.correction_steps, correct, (old.x, old.multipliers))
    dual_residual = xp.abs(adjoint(ctx, rows, y))[:, 0, :]
    is_acceptable = xp.all(dual_residual <= tol.REFINABLE_ROUNDINGS * eps * column_norms, axis=1)
    is_acceptable = is_acceptable & _is_gap_preserved(ctx, layout, formulation, final_iterate, x, y)
    if classified.seems_infeasible is not None:
        is_acceptable = is_acceptable | classified.seems_infeasible
    new_round = old.round + 1
    phase = xp.where(new_round == _ALL_ROWS_AGAIN, old.phase, DONE)
    new = old._replace(phase=phase, round=new_round, x=x, multipliers=y)

    def restart_on_all_rows() -> _CorrectionState:
        """Start again from the end of the path, with some weight on every row.

        At a very degenerate optimum the multipliers fall off gradually from row to row, and no
        small subset of them is dual feasible alone.
        """
        min_weight = (
            tol.inactive_row_weight(eps)
            * final_iterate.error
            / (layout.cone_count * classified.width**2)
        )
        start = (final_iterate.x[:, 0, :], classified.multipliers, classified.weight + min_weight)
        return _CorrectionState(old.phase, new.round, *start, xp.zeros_like(old.drop_tolerance))

    return ctx.engine.where_needed(
        ~is_acceptable & (old.round == _ACTIVE_ROWS), restart_on_all_rows, new
    )


def finish(
    ctx: Context, layout: ConeLayout, formulation: Formulation, final_iterate: Iterate
) -> InteriorAnswer:
    """Set the multipliers of the inactive rows to 0, and make the others dual feasible."""
    xp = ctx.xp
    classified = _classify_rows(ctx, layout, formulation, final_iterate)
    zeros = xp.zeros_like(final_iterate.steps)
    y, weight, bound_fraction = (
        xp.where(classified.is_active, x, 0.0)
        for x in (classified.multipliers, classified.weight, classified.bound_fraction)
    )
    drop_tolerance = tol.NEGLIGIBLE_FRACTION * component_norm(xp, y)
    if classified.is_equality is not None:
        drop_tolerance = xp.where(classified.is_equality, 0.0, drop_tolerance)
    data = (formulation, final_iterate, classified)
    start = _CorrectionState(zeros, zeros, final_iterate.x[:, 0, :], y, weight, drop_tolerance)
    final_state = ctx.engine.run([Stage(partial(_make_dual_feasible, ctx, layout), data)], start)
    dual = from_components(ctx, final_state.multipliers)
    return InteriorAnswer(final_state.x, dual, bound_fraction[:, 0, :])
