"""The caller's data as one flat batch, from which chunks are drawn."""

import math
from typing import NamedTuple

from .arrays import Array, Namespace, Tree, map_tree
from .context import Context, Kind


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
    data_error: float = 1.0  # rounding errors in each entry of A, at its column's usual size
    care: float = 1.0  # a method aims at this share of rtol; the verdict is still by rtol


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

    def whole(self) -> Operands:
        """All lanes, with no gather."""
        xp, arrays = self.ctx.xp, {}
        for name, x in present(self.operands):
            if 1 < x.shape[0] < self.count:
                x = xp.reshape(x, (*self._shapes[name], *x.shape[1:]))
                own = x.shape[x.ndim - CORE_AXES[name] :]
                x = xp.reshape(xp.broadcast_to(x, (*self.shape, *own)), (self.count, *own))
            arrays[name] = x
        return Operands(**arrays)

    def chunk(self, lanes: Array) -> Operands:
        return Operands(
            **{
                name: x
                if x.shape[0] == 1
                else self.ctx.xp.take(x, self._position(name, lanes), axis=0)
                for name, x in present(self.operands)
            }
        )
