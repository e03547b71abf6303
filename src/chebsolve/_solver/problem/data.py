"""One chunk of the caller's data, ready for the solver.

`prepare` turns a chunk's operands into a `Problem`: it casts them, marks the lanes whose data are
invalid, and gathers the constraints into blocks. The other functions evaluate a problem's rows, for
the methods, the repair and the certificate.
"""

from functools import reduce
from operator import and_, or_
from typing import Any, NamedTuple

from ..._core.arrays import Array, join, map_tree
from ..._core.context import Context
from ..._core.operands import ConstraintArrays, Operands
from ..constraints.block import Block
from ..constraints.discs import Discs, Round
from ..constraints.region import Region
from ..matrices.dense import Dense
from ..matrices.matrix import Matrix, formed
from ..matrices.stack import stacked
from .real_layout import for_real_unknowns
from .row_order import gatherings_of, has_straight_rows, objective_block


class Problem(NamedTuple):
    """One chunk of problems, in one precision and free of NaN.

    Each lane minimises the largest norm of `weights * (A z - f)`, with C z in the constraint set.

    Attributes:
        A: The objective's matrix, of shape (lanes, m, n).
        objective: The discs or balls about f. The error is the least radius at which they hold the
            weighted residuals.
        weights: (lanes, m), or None for weights of 1.
        C: The rows of all constraints, in the solver's order. None if there are no constraints.
        region: The constraint set, with its centres. None if there are no constraints.
        valid: (lanes,). Whether the caller's data were valid. If not, the bad numbers are now 0.
    """

    A: Matrix
    objective: Round
    weights: Array | None
    C: Matrix
    region: Region | None
    valid: Array

    @property
    def f(self) -> Array:
        """The target, as (lanes, m)."""
        return self.objective.centre

    def formed(self, ctx: Context) -> "Problem":
        """Return the same problem with dense matrices."""
        return self._replace(A=formed(ctx, self.A), C=self.C and formed(ctx, self.C))


class _Screen:
    """Casts the operands, and replaces invalid numbers by 0 so that they cannot reach other lanes.

    `verdicts` collects one mask for each check, which marks the lanes that have passed it. `count`
    is the number of lanes.
    """

    def __init__(self, ctx: Context, count: int) -> None:
        self.ctx, self.count = ctx, count
        self.verdicts = [ctx.full((count,), True, ctx.xp.bool)]

    def where_good(self, x: Array, good: Array) -> Array:
        """Return x with 0 where `good` fails, and record the lanes in which it holds throughout."""
        xp = self.ctx.xp
        self.verdicts.append(xp.all(xp.reshape(good, (x.shape[0], -1)), axis=1))
        return self.ctx.engine.unless(~self.verdicts[-1], lambda: xp.where(good, x, 0.0), x)

    def data(self, x: Array) -> Array:
        """Return x in the data's type, and require it to be finite."""
        x = self.ctx.as_data(x)
        return self.where_good(x, self.ctx.xp.isfinite(x))

    def weighted(self, x: Array, weights: Array | None) -> Array:
        """Return A or f in the data's type, and require the rows of positive weight to be finite.

        A row of weight 0 may hold anything. It becomes 0, unless it is finite and is shared with a
        lane that uses it.
        """
        if weights is None:
            return self.data(x)
        xp, x, kept = self.ctx.xp, self.ctx.as_data(x), weights > 0
        finite = xp.isfinite(x) if x.ndim == 2 else xp.all(xp.isfinite(x), axis=2)
        self.verdicts.append(xp.all(finite | ~kept, axis=1))
        good = finite & (xp.any(kept, axis=0, keepdims=True) if x.shape[0] == 1 else kept)
        spread = good if x.ndim == 2 else good[:, :, None]
        return self.ctx.engine.unless(~xp.all(good, axis=1), lambda: xp.where(spread, x, 0.0), x)

    def radii(self, x: Array) -> Array:
        """Return x in the real type, and require it to be at least 0. It may be infinite."""
        x = self.ctx.as_real(x)
        return self.where_good(x, x >= 0)

    def matrix(self, name: str, x: Array | None, rows: int, weights: Array = None) -> Matrix:
        """Return the named operand as the kind of matrix that the call has chosen for it."""
        kind = self.ctx.kind
        cls = dict(kind.matrix_kinds).get(name, Dense)
        matrix = cls.of(self.ctx, self.weighted(x, weights) if cls.stores_entries else x, rows)
        return formed(self.ctx, matrix) if name in kind.formed else matrix

    def constraint(
        self, block: type[Block], number: int, arrays: ConstraintArrays
    ) -> ConstraintArrays:
        """Return the checked arrays of the caller's `constraints[number]`, with A as a `Matrix`."""
        ctx, limits = self.ctx, ConstraintArrays(lb=arrays.lb, ub=arrays.ub)
        limits = map_tree(lambda x: self.widened(ctx.as_real(x)), limits)
        good = ~reduce(or_, block.faults(ctx.xp, limits).values())
        rows = self.matrix(f"constraints[{number}].A", arrays.A, ctx.kind.constraints[number][1])
        if block.straight and not ctx.kind.complex_z:
            rows = rows.real_part(ctx)
        centre = map_tree(lambda x: self.widened(self.data(x)), arrays.centre)
        return map_tree(lambda x: self.where_good(x, good), limits)._replace(A=rows, centre=centre)

    def widened(self, x: Array) -> Array:
        """Broadcast an array that may be shared to all lanes."""
        return self.ctx.xp.broadcast_to(x, (self.count, *x.shape[1:]))


def prepare(ctx: Context, chunk: Operands, count: int) -> Problem:
    """Cast the chunk, mark the lanes with invalid data, and gather the constraints into blocks."""
    xp, screen = ctx.xp, _Screen(ctx, count)

    def joined(*parts: Array) -> Array:
        return join(xp, list(parts), axis=1)

    weights = map_tree(ctx.as_real, chunk.weights)
    if weights is not None:
        weights = screen.where_good(weights, (weights >= 0) & xp.isfinite(weights))
    # The general discs and then the simple ones, whose matrix is the identity, make the first
    # block.
    each_disc = [("B", chunk.B, chunk.g, chunk.c), ("d", None, chunk.h, chunk.d)]
    discs = [
        (screen.matrix(name, rows, radius.shape[1]), screen.data(centre), screen.radii(radius))
        for name, rows, centre, radius in each_disc
        if radius is not None
    ]
    matrices: list[Any] = [x[0] for x in discs]
    blocks: list[Block] = []
    if discs:
        centre, radius = map_tree(joined, *(x[1:] for x in discs))
        blocks = [Discs(screen.widened(centre), screen.widened(radius))]
    # The caller's `constraints` follow, with those of one kind joined into one block.
    for block, members in gatherings_of(ctx.kind) if chunk.constraints else ():
        each = [screen.constraint(block, k, chunk.constraints[k]) for k in members]
        matrices += [x.A for x in each]
        blocks.append(block.of(ctx, map_tree(joined, *(x._replace(A=None) for x in each))))
    C: Any = stacked(ctx, matrices) if blocks else None
    # The objective is a block about f, with a radius of 0.
    A = screen.matrix("A", chunk.A, ctx.kind.m, weights)
    round_block, cones = objective_block(ctx.kind)
    f = screen.widened(screen.weighted(chunk.f, weights))
    objective, region = round_block(f, ctx.full((1, cones), 0)), Region(tuple(blocks))
    valid = reduce(and_, screen.verdicts)
    return Problem(A, objective, weights, C, region if blocks else None, valid)


def weigh(problem: Problem, values: Array) -> Array:
    """Multiply each entry of `values`, of shape (lanes, m), by the weight of its row of A."""
    return values if problem.weights is None else values * problem.weights


def residuals(ctx: Context, problem: Problem, z: Array) -> Array:
    """Return the unweighted residuals A z - f, as (lanes, m)."""
    return problem.A.matvec(ctx, z) - problem.f


def offsets(ctx: Context, problem: Problem, z: Array) -> Array:
    """Return the offsets C z - centre, as (lanes, rows of C)."""
    assert problem.region is not None
    return problem.C.matvec(ctx, z) - problem.region.centre(ctx)


def snapped(ctx: Context, problem: Problem, z: Array) -> Array:
    """Return z, moved so that it meets exactly each constraint on a single unknown."""
    return z if problem.region is None else problem.region.snapped(ctx, problem.C, z)


def admissible(ctx: Context, problem: Problem, dual: Array) -> Array:
    """Return the multipliers, (lanes, rows), without any component whose support is infinite.

    A half plane's multiplier must be real, and must have the sign of a finite end.
    """
    if problem.region is None or not has_straight_rows(ctx.kind):
        return dual
    m = ctx.kind.m
    return ctx.xp.concat([dual[:, :m], problem.region.admissible(ctx, dual[:, m:])], axis=1)


def all_rows(ctx: Context, problem: Problem) -> tuple[Array, Array]:
    """Return the unweighted dense matrix [A; C] and its targets [f; centre].

    Their shapes are (lanes, rows, n) and (lanes, rows).
    """
    if problem.region is None:
        return problem.A.to_dense(ctx), problem.f
    matrices = [x.to_dense(ctx) for x in (problem.A, problem.C)]
    targets = [problem.f, problem.region.centre(ctx)]
    return join(ctx.xp, matrices, axis=1), join(ctx.xp, targets, axis=1)


def needs_real_unknowns(ctx: Context) -> bool:
    """Return whether a least-squares solve on all rows must be written in the real unknowns.

    It must if z is complex and there are half planes, as Re(row @ z) is not linear over the complex
    numbers.
    """
    return ctx.kind.complex_z and has_straight_rows(ctx.kind)


def straight_rows(ctx: Context, problem: Problem) -> Array | None:
    """Mark the linear rows among those of A and C, as (1, rows), or return None if there are none.

    Only the real component of such a row counts.
    """
    straight = problem.region and problem.region.straight(ctx)
    if straight is None:
        return None
    return ctx.xp.concat([ctx.full((1, ctx.kind.m), False, ctx.xp.bool), straight], axis=1)


def in_real_unknowns(ctx: Context, problem: Problem, matrix: Array) -> Array:
    """Rewrite a matrix of all rows, (lanes, rows, n), to act on the 2n real unknowns.

    The result stays complex, but a linear row gives only its real component.
    """
    rows, straight = for_real_unknowns(ctx, matrix), straight_rows(ctx, problem)
    assert straight is not None
    return ctx.xp.where(straight[:, :, None], ctx.as_data(ctx.xp.real(rows)), rows)
