"""The caller's data as one flat batch, and chunks of it ready for the solver."""

import math
from typing import NamedTuple

from ._arrays import Array, Namespace, Tree, join, map_tree
from ._context import Context, Kind


class Operands(NamedTuple):
    """The arrays of a call. Those from `warm_z` on come from a warm start."""

    A: Array
    f: Array
    weights: Array | None = None
    B: Array | None = None
    g: Array | None = None
    c: Array | None = None
    h: Array | None = None
    d: Array | None = None
    warm_z: Array | None = None
    warm_dual: Array | None = None
    warm_basis: Array | None = None


CORE_AXES = dict(zip(Operands._fields, (2, 1, 1, 2, 1, 1, 1, 1, 1, 1, 2), strict=True))


class Tolerances(NamedTuple):
    """Numbers that JAX traces, so that changing one does not compile anew."""

    rtol: float
    atol: float  # negative for the default, round-off at the scale of the data
    max_iter: int
    data_error: float = 1.0  # rounding errors in each entry of the data, which scale the default


class Problem(NamedTuple):
    """One chunk, in one precision and free of NaN. The simple discs follow the general ones."""

    A: Array
    f: Array
    weights: Array | None
    C: Array  # None, with the centres and radii, if there are no discs
    centre: Array
    radius: Array
    valid: Array


class Call(NamedTuple):
    """A checked call of `solve`."""

    operands: Operands
    shape: tuple[int, ...]  # of the batch
    kind: Kind
    tolerances: Tolerances


def batch_shape(name: str, x: Array) -> tuple[int, ...]:
    return tuple(x.shape[: x.ndim - CORE_AXES[name]])


def present(operands: Operands) -> list[tuple[str, Array]]:
    return [(name, x) for name, x in operands._asdict().items() if x is not None]


def in_batch_shape(xp: Namespace, tree: Tree, shape: tuple[int, ...]) -> Tree:
    """Unfold the flat batch axis of each array."""
    return map_tree(lambda x: xp.reshape(x, (*shape, *x.shape[1:])), tree)


class Batch:
    """Operands that broadcast, from which chunks are drawn without expanding any of them."""

    def __init__(self, ctx: Context, operands: Operands, shape: tuple[int, ...]) -> None:
        self.ctx = ctx
        self.shape = shape
        self.count = math.prod(self.shape)
        self._shapes, flat = {}, {}
        for name, x in present(operands):
            own = self._shapes[name] = batch_shape(name, x)
            flat[name] = ctx.xp.reshape(x, (math.prod(own), *x.shape[len(own) :]))
        self.operands = Operands(**flat)

    def _position(self, name: str, lanes: Array) -> Array:
        """Where in its flattened batch an operand holds each lane's value."""
        position, outer, inner = self.ctx.xp.zeros_like(lanes), 1, 1
        for own, full in zip(self._shapes[name][::-1], self.shape[::-1], strict=False):
            if own > 1:
                position = position + lanes // outer % full * inner
            outer, inner = outer * full, inner * own
        return position

    def chunk(self, lanes: Array) -> Operands:
        return Operands(
            **{
                name: x
                if x.shape[0] == 1
                else self.ctx.xp.take(x, self._position(name, lanes), axis=0)
                for name, x in present(self.operands)
            }
        )


def prepare(ctx: Context, chunk: Operands, count: int) -> Problem:
    """Cast a chunk, and blank any bad numbers so that they cannot reach other lanes."""
    xp, n = ctx.xp, ctx.kind.n
    verdicts = [ctx.full((count,), True, xp.bool)]

    def screen(x: Array, good: Array) -> Array:
        verdicts.append(xp.all(xp.reshape(good, (x.shape[0], -1)), axis=1))
        return ctx.engine.where_needed(~verdicts[-1], lambda: xp.where(good, x, 0.0), x)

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
