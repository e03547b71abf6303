"""One chunk of the caller's data, ready for the solver."""

from typing import NamedTuple

from .._core.arrays import Array, join, map_tree
from .._core.context import Context
from .._core.operands import Operands


class Problem(NamedTuple):
    """One chunk, in one precision and free of NaN. The simple discs follow the general ones."""

    A: Array
    f: Array
    weights: Array | None
    C: Array  # None, with the centres and radii, if there are no discs
    centre: Array
    radius: Array
    valid: Array


def prepare(ctx: Context, chunk: Operands, count: int) -> Problem:
    """Cast a chunk, and blank any bad numbers so that they cannot reach other lanes."""
    xp, n = ctx.xp, ctx.kind.n
    verdicts = [ctx.full((count,), True, xp.bool)]

    def screen(x: Array, good: Array) -> Array:
        verdicts.append(xp.all(xp.reshape(good, (x.shape[0], -1)), axis=1))
        return ctx.engine.unless(~verdicts[-1], lambda: xp.where(good, x, 0.0), x)

    def data(x: Array) -> Array:
        x = ctx.as_data(x)
        return screen(x, xp.isfinite(x))

    def radii(x: Array) -> Array:
        x = ctx.as_real(x)
        return screen(x, x >= 0)

    def widen(x: Array) -> Array:
        return xp.broadcast_to(x, (count, *x.shape[1:]))

    weights = map_tree(ctx.as_real, chunk.weights)
    if weights is not None:
        weights = screen(weights, (weights >= 0) & xp.isfinite(weights))
    groups = []
    if chunk.B is not None:
        groups.append((data(chunk.B), data(chunk.g), radii(chunk.c)))
    if chunk.d is not None:
        groups.append((ctx.as_data(ctx.eye(n))[None, ...], data(chunk.h), radii(chunk.d)))
    C = centre = radius = None
    if groups:
        C, centre, radius = (join(xp, list(parts), axis=1) for parts in zip(*groups, strict=True))
        centre, radius = widen(centre), widen(radius)
    A, f = data(chunk.A), widen(data(chunk.f))
    valid = verdicts[0]
    for verdict in verdicts[1:]:
        valid = valid & verdict
    return Problem(A, f, weights, C, centre, radius, valid)


def weigh(problem: Problem, values: Array) -> Array:
    """Multiply one value a row of A by that row's weight."""
    return values if problem.weights is None else values * problem.weights


def all_rows(ctx: Context, problem: Problem) -> tuple[Array, Array]:
    """The rows of A and of the discs, unweighted, with their targets."""
    if problem.C is None:
        return problem.A, problem.f
    pairs = ([problem.A, problem.C], [problem.f, problem.centre])
    return join(ctx.xp, pairs[0], axis=1), join(ctx.xp, pairs[1], axis=1)


def row_count(ctx: Context, problem: Problem) -> int:
    return ctx.kind.m + (0 if problem.C is None else int(problem.C.shape[1]))


def has_simple_discs(ctx: Context, problem: Problem) -> bool:
    return row_count(ctx, problem) > ctx.kind.m + ctx.kind.l
