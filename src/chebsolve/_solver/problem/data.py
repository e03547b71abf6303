"""One chunk of the caller's data, ready for the solver."""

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
    """One chunk, in one precision and free of NaN. C z must lie in the region."""

    A: Matrix
    objective: Round  # about f; the error is its least radius that holds the weighted residuals
    weights: Array | None
    C: Matrix  # None, with the region, if there are no constraints
    region: Region | None
    valid: Array

    @property
    def f(self) -> Array:
        return self.objective.centre

    def formed(self, ctx: Context) -> "Problem":
        """Return the same problem with dense matrices."""
        return self._replace(A=formed(ctx, self.A), C=self.C and formed(ctx, self.C))


class _Screen:
    """Casts data, and blanks any bad numbers so that they cannot reach other lanes."""

    def __init__(self, ctx: Context, count: int) -> None:
        self.ctx, self.count = ctx, count
        self.verdicts = [ctx.full((count,), True, ctx.xp.bool)]

    def where_good(self, x: Array, good: Array) -> Array:
        xp = self.ctx.xp
        self.verdicts.append(xp.all(xp.reshape(good, (x.shape[0], -1)), axis=1))
        return self.ctx.engine.unless(~self.verdicts[-1], lambda: xp.where(good, x, 0.0), x)

    def data(self, x: Array) -> Array:
        x = self.ctx.as_data(x)
        return self.where_good(x, self.ctx.xp.isfinite(x))

    def weighted(self, x: Array, weights: Array | None) -> Array:
        """A or f. A row of weight 0 may hold anything, and is blanked unless other lanes use it."""
        if weights is None:
            return self.data(x)
        xp, x, kept = self.ctx.xp, self.ctx.as_data(x), weights > 0
        finite = xp.isfinite(x) if x.ndim == 2 else xp.all(xp.isfinite(x), axis=2)
        self.verdicts.append(xp.all(finite | ~kept, axis=1))
        good = finite & (xp.any(kept, axis=0, keepdims=True) if x.shape[0] == 1 else kept)
        spread = good if x.ndim == 2 else good[:, :, None]
        return self.ctx.engine.unless(~xp.all(good, axis=1), lambda: xp.where(spread, x, 0.0), x)

    def radii(self, x: Array) -> Array:
        x = self.ctx.as_real(x)
        return self.where_good(x, x >= 0)

    def matrix(self, name: str, x: Array | None, rows: int, weights: Array = None) -> Matrix:
        """Return that operand as the kind of matrix that the call has chosen for it."""
        kind = self.ctx.kind
        cls = dict(kind.matrix_kinds).get(name, Dense)
        matrix = cls.of(self.ctx, self.weighted(x, weights) if cls.stores_entries else x, rows)
        return formed(self.ctx, matrix) if name in kind.formed else matrix

    def constraint(
        self, block: type[Block], number: int, arrays: ConstraintArrays
    ) -> ConstraintArrays:
        ctx, limits = self.ctx, ConstraintArrays(lb=arrays.lb, ub=arrays.ub)
        limits = map_tree(lambda x: self.widened(ctx.as_real(x)), limits)
        good = ~reduce(or_, block.faults(ctx.xp, limits).values())
        rows = self.matrix(f"constraints[{number}].A", arrays.A, ctx.kind.constraints[number][1])
        if block.straight and not ctx.kind.complex_z:
            rows = rows.real_part(ctx)
        centre = map_tree(lambda x: self.widened(self.data(x)), arrays.centre)
        return map_tree(lambda x: self.where_good(x, good), limits)._replace(A=rows, centre=centre)

    def widened(self, x: Array) -> Array:
        return self.ctx.xp.broadcast_to(x, (self.count, *x.shape[1:]))


def prepare(ctx: Context, chunk: Operands, count: int) -> Problem:
    """Cast the chunk, mark the lanes with bad numbers, and gather the constraints into blocks."""
    xp, screen = ctx.xp, _Screen(ctx, count)

    def joined(*parts: Array) -> Array:
        return join(xp, list(parts), axis=1)

    weights = map_tree(ctx.as_real, chunk.weights)
    if weights is not None:
        weights = screen.where_good(weights, (weights >= 0) & xp.isfinite(weights))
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
    for block, members in gatherings_of(ctx.kind) if chunk.constraints else ():
        each = [screen.constraint(block, k, chunk.constraints[k]) for k in members]
        matrices += [x.A for x in each]
        blocks.append(block.of(ctx, map_tree(joined, *(x._replace(A=None) for x in each))))
    C: Any = stacked(ctx, matrices) if blocks else None
    A = screen.matrix("A", chunk.A, ctx.kind.m, weights)
    round_block, cones = objective_block(ctx.kind)
    f = screen.widened(screen.weighted(chunk.f, weights))
    objective, region = round_block(f, ctx.full((1, cones), 0)), Region(tuple(blocks))
    valid = reduce(and_, screen.verdicts)
    return Problem(A, objective, weights, C, region if blocks else None, valid)


def weigh(problem: Problem, values: Array) -> Array:
    """Multiply one value a row of A by that row's weight."""
    return values if problem.weights is None else values * problem.weights


def residuals(ctx: Context, problem: Problem, z: Array) -> Array:
    """A z - f, with no weights."""
    return problem.A.matvec(ctx, z) - problem.f


def offsets(ctx: Context, problem: Problem, z: Array) -> Array:
    """C z - centre."""
    assert problem.region is not None
    return problem.C.matvec(ctx, z) - problem.region.centre(ctx)


def snapped(ctx: Context, problem: Problem, z: Array) -> Array:
    """z moved so that it meets exactly each constraint on a single unknown."""
    return z if problem.region is None else problem.region.snapped(ctx, problem.C, z)


def admissible(ctx: Context, problem: Problem, dual: Array) -> Array:
    """The multipliers without any that press on a half plane from the wrong side."""
    if problem.region is None or not has_straight_rows(ctx.kind):
        return dual
    m = ctx.kind.m
    return ctx.xp.concat([dual[:, :m], problem.region.admissible(ctx, dual[:, m:])], axis=1)


def all_rows(ctx: Context, problem: Problem) -> tuple[Array, Array]:
    """The dense rows of A and of the constraints, unweighted, with their targets."""
    if problem.region is None:
        return problem.A.to_dense(ctx), problem.f
    matrices = [x.to_dense(ctx) for x in (problem.A, problem.C)]
    targets = [problem.f, problem.region.centre(ctx)]
    return join(ctx.xp, matrices, axis=1), join(ctx.xp, targets, axis=1)


def needs_real_unknowns(ctx: Context) -> bool:
    """Re(row @ z) is not linear over the complex numbers."""
    return ctx.kind.complex_z and has_straight_rows(ctx.kind)


def straight_rows(ctx: Context, problem: Problem) -> Array | None:
    """Of all rows, those of which only the real part counts; None if there are none."""
    straight = problem.region and problem.region.straight(ctx)
    if straight is None:
        return None
    return ctx.xp.concat([ctx.full((1, ctx.kind.m), False, ctx.xp.bool), straight], axis=1)


def in_real_unknowns(ctx: Context, problem: Problem, matrix: Array) -> Array:
    """A matrix of all rows as a map from the real unknowns to what counts of each row."""
    rows, straight = for_real_unknowns(ctx, matrix), straight_rows(ctx, problem)
    assert straight is not None
    return ctx.xp.where(straight[:, :, None], ctx.as_data(ctx.xp.real(rows)), rows)
