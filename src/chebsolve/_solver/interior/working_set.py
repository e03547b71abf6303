"""Take the last steps with only those rows of A that may still prove to be active.

Once the gap is narrow, most rows are far inside their cones, yet each costs a step as much as any
other. So `path.py` goes on with a smaller problem, which keeps the rows of A with the least slack
and all the constraints. The rows that were dropped are checked once, at the end.
"""

from dataclasses import replace
from typing import NamedTuple

from ..._core.arrays import Array, at_least, component_norm, map_tree
from ..._core.context import DONE, Context
from .. import tolerances as tol
from ..constraints.block import Cones
from ..matrices.dense import Dense
from ..matrices.row_map import RowMap, forward
from ..matrices.stack import stack_matrices
from .cone_layout import ConeLayout
from .finish import InteriorAnswer
from .start import Formulation
from .step import Iterate

_MAX_WORKING_SET_STEPS = 10
"""With all the active rows, 3 to 8 steps are usual. If one is missing, progress is very slow."""


class WorkingSet(NamedTuple):
    """The problem on a working set. Its first four fields are the arguments for solving it.

    Attributes:
        ctx: A context whose `kind.m` is the number of rows of A that are kept.
        layout: The cones that are kept.
        formulation: The cone program of those cones.
        start: The iterate on those cones. A lane is DONE if too many of its rows may be active.
        row_indices: The index of each kept row among all rows, as (lanes, rows kept).
    """

    ctx: Context
    layout: ConeLayout
    formulation: Formulation
    start: Iterate
    row_indices: Array


def _max_working_set_cones(ctx: Context, layout: ConeLayout, rows: RowMap) -> int:
    """Return the most cones of the objective that a working set can have and still save time."""
    constraint_rows = ctx.kind.rows - ctx.kind.m
    max_rows = int(rows.matrix.max_working_set_fraction * ctx.kind.rows) - constraint_rows
    return max_rows * layout.objective.count // ctx.kind.m


def working_set_saves_time(ctx: Context, layout: ConeLayout, rows: RowMap) -> bool:
    """Return whether a working set is likely to save time.

    Under `jit` its size cannot be read. On a GPU the lanes step together, so one lane that must
    start again with all rows would cost the whole batch those kernel launches.
    """
    min_cones = tol.min_working_set_size(ctx.kind.basis_size)
    is_possible = ctx.engine.can_read_values and not ctx.kind.on_gpu
    return is_possible and _max_working_set_cones(ctx, layout, rows) >= 1.1 * min_cones


def choose_working_set(
    ctx: Context, layout: ConeLayout, formulation: Formulation, start: Iterate
) -> WorkingSet | None:
    """Return the problem on the cones with the least slack at `start`.

    A cone of the objective may be active if its slack t - |u| is below `WORKING_SET_SLACK_FACTOR`
    times the gap. All lanes keep equally many cones, which is enough for every lane that does not
    have too many such cones. The result is None if every lane has too many, or is DONE.
    """
    xp, kind, min_cones = ctx.xp, ctx.kind, tol.min_working_set_size(ctx.kind.basis_size)
    objective_cones, rows_per_cone = layout.objective.count, kind.m // layout.objective.count
    # Count the cones that may be active, and choose the rows to keep.
    slack = start.pairs[0].slack[:, :, :objective_cones]
    slack = (slack[:, :1, :] - component_norm(xp, slack[:, 1:, :]))[:, 0, :]
    max_slack = tol.WORKING_SET_SLACK_FACTOR * start.gap[:, 0, :]
    nearly_active_count = xp.count_nonzero(slack < max_slack, axis=1)
    max_cones = _max_working_set_cones(ctx, layout, formulation.program.rows)
    is_small_enough = (nearly_active_count <= max_cones) & (start.phase != DONE)
    if (kept_count := int(xp.max(xp.where(is_small_enough, nearly_active_count, -1)))) < 0:
        return None
    kept_count, lanes = max(kept_count, min_cones), ctx.arange(slack.shape[0])[:, None]
    constraint_rows = xp.broadcast_to(
        ctx.arange(kind.rows)[kind.m :], (slack.shape[0], kind.rows - kind.m)
    )
    kept_cones = ctx.engine.top_k_indices(-slack, kept_count)
    objective_rows = xp.reshape(
        kept_cones[:, :, None] * rows_per_cone + ctx.arange(rows_per_cone), (slack.shape[0], -1)
    )
    kept_rows = xp.concat([objective_rows, constraint_rows], axis=1)
    dropped_cones = objective_cones - kept_count
    dropped_rows = dropped_cones * rows_per_cone

    def reduce_cones(x: Cones) -> Cones:
        """Return the cones of the first block, less those that are dropped."""
        return replace(x, rows=x.rows - dropped_rows, count=x.count - dropped_cones)

    def gather_kept(x: Array) -> Array:
        """Gather each lane's kept entries along the last axis.

        That axis has either the rows of A followed by any others, or one entry for each group.
        """
        index = kept_rows[:, : kept_count * rows_per_cone + x.shape[-1] - kind.m]
        index = kept_cones if x.shape[-1] < kind.m else index
        if x.ndim == 2:
            return ctx.engine.take_entries(x, lanes * int(x.shape[0] > 1), index)
        return xp.stack([gather_kept(x[:, k, :]) for k in range(x.shape[1])], axis=1)

    def trim_uniform(x: Array) -> Array:
        """Shorten the last axis of an array whose entries are the same for all rows of A."""
        dropped = dropped_rows if x.shape[-1] >= kind.m else dropped_cones
        return x[..., dropped:]

    # Restrict the matrix, the program and the iterate to those rows.
    matrix, row_scale = formulation.program.rows
    # The top submatrix holds the rows of A, and may hold some of the others.
    top_submatrix, *other_submatrices = matrix.submatrices
    kept_entries = top_submatrix.take_rows(
        ctx, kept_rows[:, : kept_count * rows_per_cone + top_submatrix.shape[1] - kind.m]
    )
    rows = RowMap(
        stack_matrices(ctx, [Dense(kept_entries), *other_submatrices]),
        map_tree(gather_kept, row_scale),
    )
    constants = formulation.program.constants
    limits, feasible_set = formulation.limits, formulation.feasible_set
    program = formulation.program._replace(
        rows=rows, constants=(map_tree(trim_uniform, constants[0]), *constants[1:])
    )
    max_steps = xp.minimum(program.max_steps, start.steps + _MAX_WORKING_SET_STEPS)
    program = program._replace(max_steps=max_steps)
    if limits is not None and feasible_set is not None:
        limits = (trim_uniform(limits[0]), *limits[1:])
        feasible_set = feasible_set._replace(
            blocks=(map_tree(gather_kept, feasible_set.blocks[0]), *feasible_set.blocks[1:])
        )
    pairs = (map_tree(gather_kept, start.pairs[0]), *start.pairs[1:])
    return WorkingSet(
        Context(xp, ctx.device, ctx.engine, kind._replace(m=kept_count * rows_per_cone)),
        ConeLayout(
            (reduce_cones(layout.cones[0]), *layout.cones[1:]), reduce_cones(layout.objective)
        ),
        Formulation(
            program,
            gather_kept(formulation.target),
            trim_uniform(formulation.slope),
            limits,
            feasible_set,
        ),
        start._replace(
            phase=xp.where(is_small_enough, start.phase, DONE),
            pairs=pairs,
            gap=sum(xp.sum(pair.gaps, axis=2, keepdims=True) for pair in pairs),
        ),
        kept_rows,
    )


def extend_to_all_rows(
    ctx: Context,
    layout: ConeLayout,
    formulation: Formulation,
    reduced: WorkingSet,
    answer: InteriorAnswer,
    final_iterate: Iterate,
) -> tuple[InteriorAnswer, Array]:
    """Extend a working set's answer to all rows, and mark the lanes in which it is valid.

    The dropped rows get multipliers of 0. If one of them is active after all, the steps either
    violate it or stall. So an answer is valid if its gap is closed, and no dropped row has a
    residual above both the error and the residuals of the kept rows.
    """
    xp, m = ctx.xp, ctx.kind.m
    residual = forward(ctx, formulation.program.rows, answer.x) - formulation.target
    cones = layout.objective
    residual_norms = cones.per_row(ctx, cones.size(ctx, residual[:, :, :m]))[:, 0, :]
    lanes = ctx.arange(residual_norms.shape[0])[:, None]
    kept_rows = reduced.row_indices[:, : reduced.ctx.kind.m]
    max_kept_norm = xp.max(ctx.engine.take_entries(residual_norms, lanes, kept_rows), axis=1)
    allowed_norm = xp.maximum(max_kept_norm, final_iterate.error[:, 0, 0])
    is_within_error = xp.max(residual_norms, axis=1) <= allowed_norm
    program, min_gap = formulation.program, tol.min_interior_gap(ctx.kind.eps, is_curved=True)
    rtol = at_least(xp, program.rtol, tol.NEAR_OPTIMAL_GAP_FACTOR * min_gap)
    is_gap_closed = final_iterate.gap < rtol * final_iterate.error + program.atol
    dual, bound_fraction = (
        ctx.engine.scatter_add(reduced.row_indices, x, ctx.kind.rows)
        for x in (answer.dual, answer.bound_fraction)
    )
    is_valid = is_within_error & is_gap_closed[:, 0, 0] & (reduced.start.phase != DONE)
    return InteriorAnswer(answer.x, dual, bound_fraction), is_valid
