"""One chunk of the caller's data, ready for the solver.

`prepare_problem` turns a chunk's operands into a `Problem`: it casts them, marks the lanes whose
data are invalid, and gathers the constraints into blocks. The other functions evaluate a problem's
rows, for the methods, the repair and the certificate.
"""

from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

from ..._core.arrays import Array, broadcast_concat, map_tree
from ..._core.context import Context
from ..._core.operands import ConstraintArrays, Operands
from ..constraints.block import Block
from ..constraints.discs import Discs, NormBlock
from ..constraints.feasible_set import FeasibleSet
from ..matrices.dense import Dense
from ..matrices.matrix import Matrix, as_dense_matrix
from ..matrices.stack import stack_matrices
from .real_layout import rows_for_real_unknowns
from .row_order import constraints_by_block, has_linear_rows, objective_block_type


class Problem(NamedTuple):
    """One chunk of problems, in one precision and free of NaN.

    Each lane minimises the largest norm of `weights * (A z - f)`, with C z in the constraint set.

    Attributes:
        A: The objective's matrix, of shape (lanes, m, n).
        objective: The discs or balls about f. The error is the least radius at which they hold the
            weighted residuals.
        weights: (lanes, m), or None for weights of 1.
        C: The rows of all constraints, in the solver's order. None if there are no constraints.
        feasible_set: The constraint set, with its centres. None if there are no constraints.
        valid: (lanes,). Whether the caller's data were valid. If not, the bad numbers are now 0.
    """

    A: Matrix
    objective: NormBlock
    weights: Array | None
    C: Matrix
    feasible_set: FeasibleSet | None
    valid: Array

    @property
    def f(self) -> Array:
        """The target, as (lanes, m)."""
        return self.objective.centre

    def with_dense_matrices(self, ctx: Context) -> "Problem":
        """Return the same problem with dense matrices."""
        return self._replace(
            A=as_dense_matrix(ctx, self.A), C=self.C and as_dense_matrix(ctx, self.C)
        )


class _Validator:
    """Casts the operands, and replaces invalid numbers by 0 so that they cannot reach other lanes.

    `valid_masks` collects one mask for each check, which marks the lanes that have passed it.
    `count` is the number of lanes.
    """

    def __init__(self, ctx: Context, count: int) -> None:
        self.ctx, self.count = ctx, count
        self.valid_masks = [ctx.full((count,), True, ctx.xp.bool)]

    def zero_invalid(self, x: Array, is_valid: Array) -> Array:
        """Return x with 0 where `is_valid` fails, and mark those lanes as invalid."""
        xp = self.ctx.xp
        self.valid_masks.append(xp.all(xp.reshape(is_valid, (x.shape[0], -1)), axis=1))
        return self.ctx.engine.where_rare(
            ~self.valid_masks[-1], lambda: xp.where(is_valid, x, 0.0), x
        )

    def checked_data(self, x: Array) -> Array:
        """Return x in the data's type, and require it to be finite."""
        x = self.ctx.as_data(x)
        return self.zero_invalid(x, self.ctx.xp.isfinite(x))

    def checked_weighted(self, x: Array, weights: Array | None) -> Array:
        """Return A or f in the data's type, and require the rows of positive weight to be finite.

        A row of weight 0 may hold anything. It becomes 0, unless it is finite and is shared with a
        lane that uses it.
        """
        if weights is None:
            return self.checked_data(x)
        xp, x, has_weight = self.ctx.xp, self.ctx.as_data(x), weights > 0
        is_finite = xp.isfinite(x) if x.ndim == 2 else xp.all(xp.isfinite(x), axis=2)
        self.valid_masks.append(xp.all(is_finite | ~has_weight, axis=1))
        is_used = xp.any(has_weight, axis=0, keepdims=True) if x.shape[0] == 1 else has_weight
        is_valid = is_finite & is_used
        entry_mask = is_valid if x.ndim == 2 else is_valid[:, :, None]
        return self.ctx.engine.where_rare(
            ~xp.all(is_valid, axis=1), lambda: xp.where(entry_mask, x, 0.0), x
        )

    def checked_radii(self, x: Array) -> Array:
        """Return x in the real type, and require it to be at least 0. It may be infinite."""
        x = self.ctx.as_real(x)
        return self.zero_invalid(x, x >= 0)

    def checked_matrix(
        self, name: str, x: Array | None, rows: int, weights: Array = None
    ) -> Matrix:
        """Return the named operand as the kind of matrix that the call has chosen for it."""
        kind = self.ctx.kind
        cls = dict(kind.matrix_classes).get(name, Dense)
        array = self.checked_weighted(x, weights) if cls.stores_entries else x
        matrix = cls.from_array(self.ctx, array, rows)
        return as_dense_matrix(self.ctx, matrix) if name in kind.densified else matrix

    def checked_constraint(
        self, block_type: type[Block], index: int, arrays: ConstraintArrays
    ) -> ConstraintArrays:
        """Return the checked arrays of the caller's `constraints[index]`, with A as a `Matrix`."""
        ctx, limits = self.ctx, ConstraintArrays(lb=arrays.lb, ub=arrays.ub)
        limits = map_tree(lambda x: self.to_all_lanes(ctx.as_real(x)), limits)
        is_valid = ~reduce(or_, block_type.invalid_masks(ctx.xp, limits).values())
        _, row_count = ctx.kind.constraints[index]
        rows = self.checked_matrix(f"constraints[{index}].A", arrays.A, row_count)
        if block_type.is_linear and not ctx.kind.complex_z:
            rows = rows.real_part(ctx)
        centre = map_tree(lambda x: self.to_all_lanes(self.checked_data(x)), arrays.centre)
        limits = map_tree(lambda x: self.zero_invalid(x, is_valid), limits)
        return limits._replace(A=rows, centre=centre)

    def to_all_lanes(self, x: Array) -> Array:
        """Broadcast an array that may be shared to all lanes."""
        return self.ctx.xp.broadcast_to(x, (self.count, *x.shape[1:]))


def prepare_problem(ctx: Context, chunk: Operands, count: int) -> Problem:
    """Cast the chunk, mark the lanes with invalid data, and gather the constraints into blocks."""
    xp, validator = ctx.xp, _Validator(ctx, count)

    def join_rows(*arrays: Array) -> Array:
        return broadcast_concat(xp, list(arrays), axis=1)

    weights = map_tree(ctx.as_real, chunk.weights)
    if weights is not None:
        weights = validator.zero_invalid(weights, (weights >= 0) & xp.isfinite(weights))
    # The first block is the general discs and then the simple ones, whose matrix is the identity.
    disc_operands = [("B", chunk.B, chunk.g, chunk.c), ("d", None, chunk.h, chunk.d)]
    discs = [
        (
            validator.checked_matrix(name, rows, radius.shape[1]),
            validator.checked_data(centre),
            validator.checked_radii(radius),
        )
        for name, rows, centre, radius in disc_operands
        if radius is not None
    ]
    matrices: list[Any] = [x[0] for x in discs]
    blocks: list[Block] = []
    if discs:
        centre, radius = map_tree(join_rows, *(x[1:] for x in discs))
        blocks = [Discs(validator.to_all_lanes(centre), validator.to_all_lanes(radius))]
    # The caller's `constraints` follow, with those of one kind joined into one block.
    for block_type, indices in constraints_by_block(ctx.kind) if chunk.constraints else ():
        checked = [
            validator.checked_constraint(block_type, k, chunk.constraints[k]) for k in indices
        ]
        matrices += [x.A for x in checked]
        joined = map_tree(join_rows, *(x._replace(A=None) for x in checked))
        blocks.append(block_type.from_arrays(ctx, joined))
    C: Any = stack_matrices(ctx, matrices) if blocks else None
    # The objective is a block about f, with a radius of 0.
    A = validator.checked_matrix("A", chunk.A, ctx.kind.m, weights)
    objective_type, group_count = objective_block_type(ctx.kind)
    f = validator.to_all_lanes(validator.checked_weighted(chunk.f, weights))
    objective = objective_type(f, ctx.full((1, group_count), 0))
    feasible_set = FeasibleSet(tuple(blocks)) if blocks else None
    valid = reduce(and_, validator.valid_masks)
    return Problem(A, objective, weights, C, feasible_set, valid)


def apply_weights(problem: Problem, values: Array) -> Array:
    """Multiply each entry of `values`, of shape (lanes, m), by the weight of its row of A."""
    return values if problem.weights is None else values * problem.weights


def residuals(ctx: Context, problem: Problem, z: Array) -> Array:
    """Return the unweighted residuals A z - f, as (lanes, m)."""
    return problem.A.matvec(ctx, z) - problem.f


def offsets(ctx: Context, problem: Problem, z: Array) -> Array:
    """Return the offsets C z - centre, as (lanes, rows of C)."""
    assert problem.feasible_set is not None
    return problem.C.matvec(ctx, z) - problem.feasible_set.centre(ctx)


def project_to_bounds(ctx: Context, problem: Problem, z: Array) -> Array:
    """Return z, moved so that it meets exactly each constraint on a single unknown."""
    if problem.feasible_set is None:
        return z
    return problem.feasible_set.project_to_bounds(ctx, problem.C, z)


def admissible_dual(ctx: Context, problem: Problem, dual: Array) -> Array:
    """Return the multipliers, (lanes, rows), without any component whose support is infinite.

    A half plane's multiplier must be real, and must have the sign of a finite end.
    """
    if problem.feasible_set is None or not has_linear_rows(ctx.kind):
        return dual
    m = ctx.kind.m
    constraint_dual = problem.feasible_set.admissible_dual(ctx, dual[:, m:])
    return ctx.xp.concat([dual[:, :m], constraint_dual], axis=1)


def dense_rows_and_targets(ctx: Context, problem: Problem) -> tuple[Array, Array]:
    """Return the unweighted dense matrix [A; C] and its targets [f; centre].

    Their shapes are (lanes, rows, n) and (lanes, rows).
    """
    if problem.feasible_set is None:
        return problem.A.to_dense(ctx), problem.f
    matrices = [x.to_dense(ctx) for x in (problem.A, problem.C)]
    targets = [problem.f, problem.feasible_set.centre(ctx)]
    return broadcast_concat(ctx.xp, matrices, axis=1), broadcast_concat(ctx.xp, targets, axis=1)


def needs_real_unknowns(ctx: Context) -> bool:
    """Return whether a least-squares solve on all rows must be written in the real unknowns.

    It must if z is complex and there are half planes, as Re(row @ z) is not linear over the complex
    numbers.
    """
    return ctx.kind.complex_z and has_linear_rows(ctx.kind)


def linear_row_mask(ctx: Context, problem: Problem) -> Array | None:
    """Mark the linear rows among those of A and C, as (1, rows), or return None if there are none.

    Only the real component of such a row counts.
    """
    is_linear = problem.feasible_set and problem.feasible_set.linear_mask(ctx)
    if is_linear is None:
        return None
    return ctx.xp.concat([ctx.full((1, ctx.kind.m), False, ctx.xp.bool), is_linear], axis=1)


def in_real_unknowns(ctx: Context, problem: Problem, matrix: Array) -> Array:
    """Rewrite a matrix of all rows, (lanes, rows, n), to act on the 2n real unknowns.

    The result stays complex, but a linear row gives only its real component.
    """
    rows, is_linear = rows_for_real_unknowns(ctx, matrix), linear_row_mask(ctx, problem)
    assert is_linear is not None
    return ctx.xp.where(is_linear[:, :, None], ctx.as_data(ctx.xp.real(rows)), rows)
